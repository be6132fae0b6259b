// Fills a block with permutations of one column. The twin of `Permutations::fill`, which explains the network.
struct Params {
    cells: u32,
    first_row: u32,
    rows: u32,
    first_permutation: u32,
    first_seed: u32,
    second_seed: u32,
    size: u32,
    low_bits: u32,
    highs: u32,
    rounds: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> values: array<Stored>;
@group(0) @binding(2) var<storage, read_write> block: array<Stored>;

fn shuffled(key: u32, place: u32) -> u32 {
    let mask = (1u << params.low_bits) - 1u;
    var low = place & mask;
    var high = place >> params.low_bits;
    for (var turn = 0u; turn < params.rounds; turn++) {
        let of_high = scramble(key + turn * 0x9e3779b9u);
        high += ((scramble(low ^ of_high) >> 16u) * params.highs) >> 16u;
        high = min(high, high - params.highs);
        low = (low + scramble(high ^ scramble(~of_high))) & mask;
    }
    return (high << params.low_bits) | low;
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    if id.x / params.cells >= params.rows {
        return;
    }
    let row = params.first_row + id.x / params.cells;
    let cell = id.x % params.cells;
    let key = scramble(scramble((params.first_permutation + cell) ^ params.first_seed) + params.second_seed);
    var place = row;
    loop {
        place = shuffled(key, place);
        if place < params.size {
            break;
        }
    }
    block[row * params.cells + cell] = values[place];
}
