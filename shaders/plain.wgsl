// For a cell that is a number or a vector, and is stored as it is.
alias Stored = Cell;

fn load(stored: Stored) -> Cell {
    return stored;
}

fn store(cell: Cell) -> Stored {
    return cell;
}

fn times(a: Cell, b: Cell) -> Cell {
    return a * b;
}
