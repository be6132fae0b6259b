// Fills a block with probes. The twin of `Probes::entry`.
struct Params {
    // In a row of the block.
    cells: u32,
    first_row: u32,
    rows: u32,
    first_probe: u32,
    seed: u32,
    // 0 without a colouring.
    palette: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> colours: array<u32>;
@group(0) @binding(2) var<storage, read_write> block: array<Stored>;

// Four probes from `first`, all within the word of `signs`.
fn quad(row: u32, signs: u32, first: u32) -> vec4<f32> {
    let probes = first + vec4(0u, 1u, 2u, 3u);
    let values = 1.0 - 2.0 * vec4<f32>((vec4(signs) >> (probes & vec4(31u))) & vec4(1u));
    if params.palette == 0u {
        return values;
    }
    return select(vec4(0.0), values, probes % params.palette == vec4(colours[row]));
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    if id.x / params.cells >= params.rows {
        return;
    }
    let row = params.first_row + id.x / params.cells;
    let cell = id.x % params.cells;
    let first = params.first_probe + cell * LANES;
    let signs = scramble(scramble(row ^ params.seed) + scramble(params.seed + first / 32u));
    block[row * params.cells + cell] = store(from_quads(
        quad(row, signs, first), quad(row, signs, first + 4u), quad(row, signs, first + 8u), quad(row, signs, first + 12u)));
}
