// Sixteen probes: a software device pays for each index that it reads, so one index serves a whole cache line.
alias Real = f32;
alias Cell = mat4x4<f32>;
const LANES = 16u;

fn times(a: Cell, b: Cell) -> Cell {
    return Cell(a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]);
}

fn from_quads(a: vec4<f32>, b: vec4<f32>, c: vec4<f32>, d: vec4<f32>) -> Cell {
    return Cell(a, b, c, d);
}
