// The weights of a stored matrix that is mostly full, for `tiles.wgsl`. `numbers` has them band after band, and within
// a band column after column, so that adjacent invocations read adjacent addresses.

// The place of the row's first weight.
fn row_of(row: u32) -> u32 {
    return (row - params.first_row) / BAND * BAND * params.size + row % BAND;
}

fn stage_column(at: u32, column: u32) {}

fn weight(row: u32, at: u32, column: u32) -> Real {
    return numbers[row + column * BAND];
}
