// The arithmetic of a cell that is a number or a vector of the device's own.
fn plus(a: Cell, b: Cell) -> Cell {
    return a + b;
}

fn scaled(a: Real, b: Cell) -> Cell {
    return a * b;
}

fn times(a: Cell, b: Cell) -> Cell {
    return a * b;
}
