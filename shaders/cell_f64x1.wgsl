// One column of data, in double precision.
enable wgpu_f64;
alias Real = f64;
alias Cell = f64;

fn times(a: Cell, b: Cell) -> Cell {
    return a * b;
}
