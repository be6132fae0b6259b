// One fused step of a recurrence: the product, the update and both dot products in one pass over memory.
// result = product * matrix * source + shift * source + keep * result + add * partner
struct Params {
    // In a row of a block; at most 32.
    cells: u32,
    first_row: u32,
    rows: u32,
    // Rows that an invocation computes. In each turn, a workgroup touches adjacent addresses.
    turns: u32,
    // Which of the parts below the step has.
    parts: u32,
    // Where the sets of dot products of this launch start, one set for each workgroup.
    first_sum: u32,
    // With tiles, the first whose sums are in `tiles`.
    first_tile: u32,
    @align(32) product: Real,
    shift: Real,
    keep: Real,
    add: Real,
}

const SPARSE = 1u;
const TILED = 2u;
const SHIFT = 4u;
const KEEP = 8u;
const MEASURE = 16u;

@group(0) @binding(0) var<uniform> params: Params;
// The entries of each row, or the tiles of each band of rows.
@group(0) @binding(1) var<storage, read> spans: array<vec2<u32>>;
@group(0) @binding(2) var<storage, read> columns: array<u32>;
@group(0) @binding(3) var<storage, read> values: array<Real>;
// What `tiles.wgsl` has left.
@group(0) @binding(4) var<storage, read> tiles: array<Stored>;
@group(0) @binding(5) var<storage, read> source: array<Stored>;
@group(0) @binding(6) var<storage, read> partner: array<Stored>;
@group(0) @binding(7) var<storage, read_write> result: array<Stored>;
@group(0) @binding(8) var<storage, read_write> sums: array<Stored>;

// The squares of each invocation, then its products with the partner.
var<workgroup> dots: array<Stored, 128>;

fn has(part: u32) -> bool {
    return (params.parts & part) != 0u;
}

// One cell of matrix * source, for a row of this launch.
fn lagged(row: u32, cell: u32) -> Cell {
    var sum = Cell();
    if has(SPARSE) {
        let span = spans[row];
        for (var entry = span.x; entry < span.y; entry += WEAVE) {
            sum = plus(sum, scaled(values[entry], load(source[columns[entry] * params.cells + cell])));
        }
    }
    if has(TILED) {
        let span = spans[(params.first_row + row) / BAND] - params.first_tile;
        for (var tile = span.x; tile < span.y; tile++) {
            sum = plus(sum, load(tiles[(tile * BAND + row % BAND) * params.cells + cell]));
        }
    }
    return sum;
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    hidden_zero = group.z;
    let cells = params.cells;
    let cell = lane % cells;
    let abreast = 64u / cells;
    let first = group.x * abreast * params.turns;
    // Invocations beyond the last whole row have nothing to do.
    let end = select(0u, min(first + abreast * params.turns, params.rows), lane < abreast * cells);
    var square = Cell();
    var mixed = Cell();
    for (var row = first + lane / cells; row < end; row += abreast) {
        let at = (params.first_row + row) * cells + cell;
        let other = load(partner[at]);
        var value = scaled(params.product, lagged(row, cell));
        if has(SHIFT) {
            value = plus(value, scaled(params.shift, load(source[at])));
        }
        if has(KEEP) {
            value = plus(value, scaled(params.keep, load(result[at])));
        }
        value = plus(value, scaled(params.add, other));
        result[at] = store(value);
        square = plus(square, times(value, value));
        mixed = plus(mixed, times(value, other));
    }
    if !has(MEASURE) {
        return;
    }
    dots[lane] = store(square);
    dots[64u + lane] = store(mixed);
    workgroupBarrier();
    if lane < 2u * cells {
        var sum = Cell();
        for (var row = 0u; row < abreast; row++) {
            sum = plus(sum, load(dots[lane / cells * 64u + row * cells + cell]));
        }
        sums[params.first_sum + group.x * 2u * cells + lane] = store(sum);
    }
}
