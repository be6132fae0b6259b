// Arithmetic on single numbers in each precision, with the functions that WGSL has for f32 alone. In double precision
// they refine a value in single precision, or sum a series.
#if SPLIT
fn add(a: Real, b: Real) -> Real { return plus(a, b); }
fn mul(a: Real, b: Real) -> Real { return times(a, b); }
fn exceeds(a: Real, b: Real) -> bool { return plus(a, -b).x > 0.0; }
fn real(x: f32) -> Real { return Real(x, 0.0); }
fn rough(x: Real) -> f32 { return x.x; }
fn of_integer(x: i32) -> Real { return plus(real(f32(x & ~255)), real(f32(x & 255))); }
#else
fn add(a: Real, b: Real) -> Real { return a + b; }
fn mul(a: Real, b: Real) -> Real { return a * b; }
fn exceeds(a: Real, b: Real) -> bool { return a > b; }
fn real(x: f32) -> Real { return Real(x); }
fn rough(x: Real) -> f32 { return f32(x); }
fn of_integer(x: i32) -> Real { return Real(x); }
#end

fn larger(a: Real, b: Real) -> Real {
    return select(b, a, exceeds(a, b));
}

fn reciprocal_root(x: Real) -> Real {
    let root = real(inverseSqrt(rough(x)));
#if SINGLE
    return root;
#else
    // With e = 1 - x r^2, the true value is r (1 + e/2 + 3 e^2/8 + ...), and e^3 is below 1e-19.
    let error = add(real(1.0), -mul(mul(x, root), root));
    return add(root, mul(mul(root, error), add(real(0.5), mul(real(0.375), error))));
#end
}

fn reciprocal(x: Real) -> Real {
    let root = reciprocal_root(x);
    return mul(root, root);
}

#if IN_LOGS
fn exponential(x: Real) -> Real {
#if SINGLE
    return exp(max(x, -100.0));
#else
    // e^x = 2^n e^r, with |r| at most about ln(2) / 2. Two factors make 2^n, since each must fit single precision.
    let n = i32(round(clamp(rough(x), -174.0, 174.0) * 1.442695));
    let r = add(x, mul(real(f32(-n)), $LN_2));
    var sum = Real();
    sum = add(mul(sum, r), $EXPONENTIAL);
    let first = real(bitcast<f32>((n / 2 + 127) << 23u));
    let second = real(bitcast<f32>((n - n / 2 + 127) << 23u));
    return select(Real(), mul(mul(sum, first), second), rough(x) > -174.0);
#end
}
#end

#if POWER
fn logarithm(x: Real) -> Real {
    let guess = real(log(rough(x)));
#if SINGLE
    return guess;
#else
    // ln x = y + ln(1 + t), with t = x e^-y - 1 below 1e-4.
    let t = add(mul(x, exponential(-guess)), real(-1.0));
    return add(guess, add(t, mul(mul(t, t), add(real(-0.5), real(rough(t) / 3.0)))));
#end
}
#end

#if SPHERE
// asin(s) / s, given s^2 of at most 1/4. A device's own `asin` may be right to only four digits.
fn arcsine_ratio(square: Real) -> Real {
    var sum = Real();
    sum = add(mul(sum, square), $ARCSINE);
    return sum;
}
#end
