//! A costly function of rho, interpolated to working accuracy on fixed tiles that are computed when first touched.
//!
//! In u = ln((rho - low) / (high - rho)) every pole from a real eigenvalue lies at least pi from the real axis, so
//! tiles of equal width in u are equally accurate right up to the ends of the range.

use std::f64::consts::PI;

use crate::cache::Memo;
use crate::error::Result;

pub(super) const NODES: usize = 10;
/// A tile is halved, at most this often, while its last coefficient shows a complex pole nearby.
const MOST_HALVINGS: u8 = 6;

#[derive(Default)]
pub(super) struct Tiles(Memo<(u64, u8, i64), [f64; NODES]>);

impl Tiles {
    /// The function and its first two derivatives. `compute` gives exact values at a list of points.
    pub fn at(
        &self,
        rho: f64,
        (low, high): (f64, f64),
        compute: impl Fn(&[f64]) -> Result<Vec<f64>>,
    ) -> Result<[f64; 3]> {
        let u = ((rho - low) / (high - rho)).ln();
        let mut halvings = 0;
        loop {
            let half = 0.5f64.powi(1 + i32::from(halvings));
            let index = ((u + 0.5) / (2.0 * half)).floor();
            let centre = (2.0 * index + 1.0) * half - 0.5;
            let c = self.0.try_get((low.to_bits(), halvings, index as i64), || {
                let angles: [f64; NODES] = std::array::from_fn(|at| PI * (at as f64 + 0.5) / NODES as f64);
                let values =
                    compute(&angles.map(|angle| high - (high - low) / (1.0 + (centre + half * angle.cos()).exp())))?;
                let sum = |order: usize| {
                    angles.iter().zip(&values).map(|(angle, value)| value * (order as f64 * angle).cos()).sum::<f64>()
                };
                Ok(std::array::from_fn(|order| sum(order) * if order == 0 { 1.0 } else { 2.0 } / NODES as f64))
            })?;
            let smooth = c[NODES - 1].abs() + 0.1 * c[NODES - 2].abs()
                <= 3e-8 * (c[1].abs() + c[2].abs()) + 1e-12 * (1.0 + c[0].abs());
            if smooth || halvings == MOST_HALVINGS {
                let [value, first, second] = chebyshev(&c[..], (u - centre) / half);
                let left = 1.0 / (rho - low);
                let right = 1.0 / (high - rho);
                let speed = (left + right) / half;
                let acceleration = (right * right - left * left) / half;
                return Ok([value, first * speed, second * speed * speed + first * acceleration]);
            }
            halvings += 1;
        }
    }
}

/// A Chebyshev series and its first two derivatives.
fn chebyshev(coefficients: &[f64], x: f64) -> [f64; 3] {
    let mut before = [x, 1.0, 0.0];
    let mut now = [1.0, 0.0, 0.0];
    let mut sum = [0.0; 3];
    for coefficient in coefficients {
        sum = std::array::from_fn(|at| sum[at] + coefficient * now[at]);
        let raised = [x * now[0], now[0] + x * now[1], 2.0 * now[1] + x * now[2]];
        (before, now) = (now, std::array::from_fn(|at| 2.0 * raised[at] - before[at]));
    }
    sum
}
