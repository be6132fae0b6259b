// Sums the segments into which long rows were cut, and stores them as extra rows at the end of the source block.
struct Params {
    first_row: u32,
    rows: u32,
    cell_bits: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> starts: array<u32>;
@group(0) @binding(2) var<storage, read> columns: array<u32>;
@group(0) @binding(3) var<storage, read> values: array<Real>;
@group(0) @binding(4) var<storage, read_write> block: array<Stored>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    let row = id.x >> params.cell_bits;
    if row >= params.rows {
        return;
    }
    let cell = id.x & ((1u << params.cell_bits) - 1u);
    let end = starts[row + 1u];
    var sum = Cell();
    for (var entry = starts[row]; entry < end; entry++) {
        sum += values[entry] * load(block[(columns[entry] << params.cell_bits) + cell]);
    }
    block[((params.first_row + row) << params.cell_bits) + cell] = store(sum);
}
