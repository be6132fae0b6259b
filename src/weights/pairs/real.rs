//! Single and double precision behind one trait, with the elementary functions that weights need.
//!
//! The standard library's `exp`, `ln` and `asin` are calls, which keep a loop from becoming SIMD instructions, and the
//! processor's root and division are slow. These versions are short polynomials without branches, good to a few units
//! in the last place.

use std::ops::{Add, Div, Mul, Sub};

use pulp::Simd;

pub(crate) trait Real:
    Copy
    + Default
    + Send
    + Sync
    + PartialOrd
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Into<f64>
{
    /// As many as one SIMD register holds.
    type Vector<S: Simd>: Copy;

    fn of(value: f64) -> Self;
    /// `self * factor + addend`, rounded once.
    fn fused(self, factor: Self, addend: Self) -> Self;
    /// 1 / sqrt(self), for a positive number.
    fn reciprocal_root(self) -> Self;
    /// e^self, and 0 where that would be subnormal.
    fn exponential(self) -> Self;
    /// ln(self), for a positive number.
    fn logarithm(self) -> Self;
    /// asin(s) / s, given s^2 of at most 1/4.
    fn arcsine_ratio(self) -> Self;

    fn splat<S: Simd>(simd: S, value: Self) -> Self::Vector<S>;
    fn fused_vectors<S: Simd>(simd: S, factors: [Self::Vector<S>; 2], addend: Self::Vector<S>) -> Self::Vector<S>;
    fn vectors<S: Simd>(values: &[Self]) -> &[Self::Vector<S>];
    fn vectors_mut<S: Simd>(values: &mut [Self]) -> &mut [Self::Vector<S>];
}

/// The Taylor coefficients of three functions, each from the one before.
const fn taylor() -> [[f64; 24]; 3] {
    let [mut exponential, mut logarithm, mut arcsine] = [[1.0; 24]; 3];
    let mut order = 1;
    while order < 24 {
        let k = order as f64;
        exponential[order] = exponential[order - 1] / k;
        logarithm[order] = 1.0 / (2.0 * k + 1.0);
        arcsine[order] = arcsine[order - 1] * (2.0 * k - 1.0) * (2.0 * k - 1.0) / (2.0 * k * (2.0 * k + 1.0));
        order += 1;
    }
    [exponential, logarithm, arcsine]
}

/// e^x in powers of x.
const EXPONENTIAL: [f64; 24] = taylor()[0];
/// atanh(s) / s in powers of s^2.
const HYPERBOLIC: [f64; 24] = taylor()[1];
/// asin(s) / s in powers of s^2.
const ARCSINE: [f64; 24] = taylor()[2];
/// ln 2 as a number of nine bits, whose multiples are exact, and the rest.
const LN_2_PARTS: [f64; 2] = [0.693_359_375, -2.121_944_400_546_905_8e-4];

/// Horner's rule, written out so that the loop around it is the innermost one.
macro_rules! polynomial {
    ($x:expr, $coefficients:expr, [$last:literal]) => {
        Self::of($coefficients[$last])
    };
    ($x:expr, $coefficients:expr, [$first:literal $($rest:literal)+]) => {
        polynomial!($x, $coefficients, [$($rest)+]).mul_add($x, Self::of($coefficients[$first]))
    };
}

macro_rules! real {
    ($real:ident, $bits:ident, $vector:ident, [$splat:ident, $fused:ident, $vectors:ident, $vectors_mut:ident],
     root: $guess:literal then $steps:literal, exp: $exp:tt, ln: $ln:tt, asin: $asin:tt) => {
        impl Real for $real {
            type Vector<S: Simd> = S::$vector;

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn fused(self, factor: Self, addend: Self) -> Self {
                self.mul_add(factor, addend)
            }

            #[inline(always)]
            fn reciprocal_root(self) -> Self {
                // Halving the bits halves the exponent, which is right to 4%. Each Newton step squares that error.
                let mut root = Self::from_bits(<$bits>::wrapping_sub($guess, self.to_bits() >> 1));
                for _ in 0..$steps {
                    root *= (-0.5 * self * root).mul_add(root, 1.5);
                }
                root
            }

            #[inline(always)]
            fn exponential(self) -> Self {
                const FRACTION: u32 = $real::MANTISSA_DIGITS - 1;
                const BIAS: $real = ($real::MAX_EXP - 1) as $real;
                // Adding this rounds to a whole number, and leaves the biased exponent in the last bits.
                const ROUNDER: $real = 1.5 / $real::EPSILON + BIAS;
                // e^x = 2^n e^r, with |r| at most ln(2) / 2.
                let rounded = self.mul_add(std::$real::consts::LOG2_E, ROUNDER);
                let n = rounded - ROUNDER;
                let r = n.mul_add(Self::of(-LN_2_PARTS[1]), n.mul_add(Self::of(-LN_2_PARTS[0]), self));
                let value = polynomial!(r, EXPONENTIAL, $exp) * Self::from_bits(rounded.to_bits() << FRACTION);
                if n > 1.0 - BIAS { value } else { 0.0 }
            }

            #[inline(always)]
            fn logarithm(self) -> Self {
                const FRACTION: u32 = $real::MANTISSA_DIGITS - 1;
                const BIAS: $real = ($real::MAX_EXP - 1) as $real;
                const WHOLE: $real = 1.0 / $real::EPSILON;
                const LEAST: $bits = std::$real::consts::FRAC_1_SQRT_2.to_bits();
                // x = 2^n m, with m from sqrt(1/2) to sqrt(2), and ln m = 2 atanh((m - 1) / (m + 1)).
                let shifted = self.to_bits().wrapping_add($real::to_bits(1.0) - LEAST);
                let n = Self::from_bits(WHOLE.to_bits() | shifted >> FRACTION) - (WHOLE + BIAS);
                let m = Self::from_bits(LEAST.wrapping_add(shifted & ((1 << FRACTION) - 1)));
                let s = (m - 1.0) / (m + 1.0);
                n.mul_add(std::$real::consts::LN_2, 2.0 * s * polynomial!(s * s, HYPERBOLIC, $ln))
            }

            #[inline(always)]
            fn arcsine_ratio(self) -> Self {
                polynomial!(self, ARCSINE, $asin)
            }

            #[inline(always)]
            fn splat<S: Simd>(simd: S, value: Self) -> S::$vector {
                simd.$splat(value)
            }

            #[inline(always)]
            fn fused_vectors<S: Simd>(simd: S, [a, b]: [S::$vector; 2], addend: S::$vector) -> S::$vector {
                simd.$fused(a, b, addend)
            }

            #[inline(always)]
            fn vectors<S: Simd>(values: &[Self]) -> &[S::$vector] {
                S::$vectors(values).0
            }

            #[inline(always)]
            fn vectors_mut<S: Simd>(values: &mut [Self]) -> &mut [S::$vector] {
                S::$vectors_mut(values).0
            }
        }
    };
}

real!(f32, u32, f32s, [splat_f32s, mul_add_f32s, as_simd_f32s, as_mut_simd_f32s],
    root: 0x5f37_5a86 then 3, exp: [0 1 2 3 4 5 6 7], ln: [0 1 2 3 4], asin: [0 1 2 3 4 5 6 7 8 9]);
real!(f64, u64, f64s, [splat_f64s, mul_add_f64s, as_simd_f64s, as_mut_simd_f64s],
    root: 0x5fe6_eb50_c7b5_37a9 then 4, exp: [0 1 2 3 4 5 6 7 8 9 10 11 12 13], ln: [0 1 2 3 4 5 6 7 8 9 10],
    asin: [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23]);

#[cfg(test)]
mod tests {
    use super::Real;

    fn agrees_with_the_standard_library<T: Real>(epsilon: f64) {
        let check = |name: &str, x: f64, own: fn(T) -> T, standard: fn(f64) -> f64| {
            let x = T::of(x);
            let want = standard(x.into());
            let got: f64 = own(x).into();
            assert!((got - want).abs() <= 3.0 * epsilon * want.abs(), "{name}({:e}) = {got:e}, not {want:e}", x.into());
        };
        for step in 1..2000 {
            let exponent = 0.08 * f64::from(step - 1000);
            check("reciprocal root", exponent.exp(), T::reciprocal_root, |x| x.powf(-0.5));
            check("exp", exponent, T::exponential, f64::exp);
            check("ln", exponent.exp(), T::logarithm, f64::ln);
            check("asin", f64::from(step) / 8000.0, T::arcsine_ratio, |square| square.sqrt().asin() / square.sqrt());
        }
        for exponent in [-750.0, -1e9, -1e30] {
            assert_eq!(T::of(exponent).exponential().into(), 0.0);
        }
    }

    #[test]
    fn elementary_functions_are_good_to_their_last_digits() {
        agrees_with_the_standard_library::<f32>(f32::EPSILON.into());
        agrees_with_the_standard_library::<f64>(f64::EPSILON);
    }
}
