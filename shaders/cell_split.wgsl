// One column of data on a device without f64. A number is the sum of two f32, which gives it about 46 bits.
alias Real = vec2<f32>;
alias Cell = vec2<f32>;

// The rounding errors below are 0 in algebra, and a shader compiler may simplify them away. It cannot know that
// `hidden_zero` is 0, so it must round x, and can say nothing of what comes back.
fn kept(x: f32) -> f32 {
    return bitcast<f32>(bitcast<u32>(x) | hidden_zero);
}

// The sum of a number and a much smaller one, as its nearest f32 and the rest.
fn settled(high: f32, low: f32) -> Cell {
    let sum = kept(high + kept(low));
    return Cell(sum, kept(kept(low) - kept(sum - high)));
}

// Knuth's exact sum of the high parts, and the low parts in single precision.
fn plus(a: Cell, b: Cell) -> Cell {
    let sum = kept(a.x + b.x);
    let of_b = kept(sum - a.x);
    let of_a = kept(sum - of_b);
    return settled(sum, kept(a.x - of_a) + kept(b.x - of_b) + a.y + b.y);
}

// The first 12 bits of a number and its last 12, of which any product is exact.
fn halves(x: f32) -> vec2<f32> {
    let first = bitcast<f32>(bitcast<u32>(x) & 0xfffff000u);
    return vec2(first, kept(x - first));
}

// Dekker's exact product of the high parts. `fma` would be shorter, but a device need not fuse it.
fn times(a: Cell, b: Cell) -> Cell {
    let product = kept(a.x * b.x);
    let p = halves(a.x);
    let q = halves(b.x);
    let error = kept(kept(kept(p.x * q.x - product) + p.x * q.y) + p.y * q.x) + p.y * q.y;
    return settled(product, error + a.x * b.y + a.y * b.x);
}

fn scaled(a: Real, b: Cell) -> Cell {
    return times(a, b);
}
