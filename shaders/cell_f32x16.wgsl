// Sixteen probes, stored in pairs as 64-bit words. A software device pays for each number that it reads, whatever
// its width, so one index serves a whole cache line and one read brings two probes.
alias Real = f32;
alias Cell = mat4x4<f32>;
const LANES = 16u;

struct Stored {
    first: vec4<u64>,
    second: vec4<u64>,
}

fn half_of(pairs: vec4<u64>, shift: u32) -> vec4<f32> {
    return bitcast<vec4<f32>>(vec4<u32>(pairs >> vec4(shift)));
}

fn paired(even: vec4<f32>, odd: vec4<f32>) -> vec4<u64> {
    return vec4<u64>(bitcast<vec4<u32>>(even)) | (vec4<u64>(bitcast<vec4<u32>>(odd)) << vec4(32u));
}

fn load(s: Stored) -> Cell {
    return Cell(half_of(s.first, 0u), half_of(s.first, 32u), half_of(s.second, 0u), half_of(s.second, 32u));
}

fn store(cell: Cell) -> Stored {
    return Stored(paired(cell[0], cell[1]), paired(cell[2], cell[3]));
}

fn plus(a: Cell, b: Cell) -> Cell {
    return a + b;
}

fn scaled(a: Real, b: Cell) -> Cell {
    return a * b;
}

fn times(a: Cell, b: Cell) -> Cell {
    return Cell(a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]);
}

fn from_quads(a: vec4<f32>, b: vec4<f32>, c: vec4<f32>, d: vec4<f32>) -> Cell {
    return Cell(vec4(a.xz, b.xz), vec4(a.yw, b.yw), vec4(c.xz, d.xz), vec4(c.yw, d.yw));
}
