// Sums the segments into which long rows were cut, and stores them as extra rows at the end of the source block.
struct Params {
    cells: u32,
    first_row: u32,
    rows: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> spans: array<vec2<u32>>;
@group(0) @binding(2) var<storage, read> columns: array<u32>;
@group(0) @binding(3) var<storage, read> values: array<Real>;
@group(0) @binding(4) var<storage, read_write> block: array<Stored>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    hidden_zero = id.z;
    let row = id.x / params.cells;
    if row >= params.rows {
        return;
    }
    let cell = id.x % params.cells;
    let span = spans[row];
    var sum = Cell();
    for (var entry = span.x; entry < span.y; entry += WEAVE) {
        sum = plus(sum, scaled(values[entry], load(block[columns[entry] * params.cells + cell])));
    }
    block[(params.first_row + row) * params.cells + cell] = store(sum);
}
