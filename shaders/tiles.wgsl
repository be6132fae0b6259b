// A dense matrix times a block, one tile for each workgroup: a band of rows by a run of columns. Each weight is found
// once and used for every cell of the block. `step.wgsl` adds up the tiles of a band.
//
// `pairs.wgsl` or `dense.wgsl` supplies the weights. All three are templates, which `template.rs` explains.
struct Params {
    // In a row of the block; at most CELLS.
    cells: u32,
    size: u32,
    // The tile of the first workgroup, and the place of its sums.
    first_tile: u32,
    first_place: u32,
    // The first row that a dense matrix has in its buffer.
    first_row: u32,
    // The rest describes pairs.
    squared: u32,
    @align(32) rate: Real,
    closest: Real,
    reach: Real,
    diameter: Real,
    over_diameter_square: Real,
}

struct Tile {
    first_row: u32,
    first_column: u32,
    end: u32,
}

const CELLS = $CELLS;

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> tiles: array<Tile>;
@group(0) @binding(2) var<storage, read> source: array<Cell>;
@group(0) @binding(3) var<storage, read> numbers: array<Real>;
@group(0) @binding(5) var<storage, read_write> sums: array<Cell>;

// 64 rows of the source, which every invocation reads.
var<workgroup> staged: array<Cell, 64u * CELLS>;

fn keep(place: u32, cell: u32, upper: Cell, lower: Cell) {
    if cell < params.cells {
        sums[place * params.cells + cell] = upper;
        sums[(place + 64u) * params.cells + cell] = lower;
    }
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    hidden_zero = group.z;
    let tile = tiles[params.first_tile + group.x];
    // With two rows, each number read from the stage serves twice. Their sums are variables and not arrays, so that
    // they stay in registers.
    let upper_row = row_of(tile.first_row + lane);
    let lower_row = row_of(tile.first_row + lane + 64u);
    var upper_$CELL = Cell(); var lower_$CELL = Cell();
    for (var first = tile.first_column; first < tile.end; first += 64u) {
        let count = min(64u, tile.end - first);
        workgroupBarrier();
        for (var at = lane; at < count * params.cells; at += 64u) {
            staged[at / params.cells * CELLS + at % params.cells] = source[first * params.cells + at];
        }
        stage_column(lane, first + lane);
        workgroupBarrier();
        for (var at = 0u; at < count; at++) {
            let upper = weight(upper_row, at, first + at);
            let lower = weight(lower_row, at, first + at);
            let x_$CELL = staged[at * CELLS + $CELL];
            upper_$CELL = plus(upper_$CELL, scaled(upper, x_$CELL));
            lower_$CELL = plus(lower_$CELL, scaled(lower, x_$CELL));
        }
    }
    let place = (params.first_place + group.x) * BAND + lane;
    keep(place, $CELL, upper_$CELL, lower_$CELL);
}
