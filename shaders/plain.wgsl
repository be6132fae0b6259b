// For a cell that is stored as it is.
alias Stored = Cell;

fn load(stored: Stored) -> Cell {
    return stored;
}

fn store(cell: Cell) -> Stored {
    return cell;
}
