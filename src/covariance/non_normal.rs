//! `--se qml`: what skewness and kurtosis add to the variance of the scores.
//!
//! For independent shocks with a common distribution, and scores z'e + e'L e whose L has the diagonal d, it is
//!
//! ```text
//! Omega[a,b] = kappa3 (z_a'd_b + z_b'd_a) + kappa4 d_a'd_b
//! ```
//!
//! with kappa3 and kappa4 the third and fourth cumulants (the matrix Omega of Lee and Yu 2009, section 2.1).

use faer::Mat;

use crate::dense::dot;
use crate::error::Result;

/// The joint cumulants of the shocks of several equations.
///
/// The scores of equation j are z'l_j + l_j'L r_j, where r_j are its shocks and l_j those of all equations weighted by
/// row j of their inverse covariance. With one equation, r = e and l = e / sigma2.
#[derive(Clone)]
pub(crate) struct Cumulants {
    /// Of l_j, l_k and r_k, at (j, k).
    pub third: Mat<f64>,
    /// Of l_j, r_j, l_k and r_k.
    pub fourth: Mat<f64>,
}

impl Cumulants {
    /// Those of samples whose means are 0.
    pub fn of_sample(left: &[Vec<f64>], right: &[Vec<f64>]) -> Self {
        let size = left.len();
        let moment = |a: &[f64], b: &[f64]| dot(a, b) / a.len() as f64;
        let product = |(left, right): (&Vec<f64>, &Vec<f64>)| left.iter().zip(right).map(|(l, r)| l * r).collect();
        let products: Vec<Vec<f64>> = left.iter().zip(right).map(product).collect();
        // Isserlis's theorem gives the fourth moment of normal shocks.
        let if_normal = |j: usize, k: usize| {
            moment(&left[j], &right[j]) * moment(&left[k], &right[k])
                + moment(&left[j], &left[k]) * moment(&right[j], &right[k])
                + moment(&left[j], &right[k]) * moment(&right[j], &left[k])
        };
        Self {
            third: Mat::from_fn(size, size, |j, k| moment(&left[j], &products[k])),
            fourth: Mat::from_fn(size, size, |j, k| moment(&products[j], &products[k]) - if_normal(j, k)),
        }
    }
}

/// The coefficients z of a score on some shocks, if it has a linear part.
type LinearPart<'a> = Box<dyn Fn(usize) -> Result<Option<Vec<f64>>> + 'a>;

/// The scores in terms of one set of independent shocks, such as the errors or the random effects.
pub(crate) struct Shocks<'a> {
    pub cumulants: Cumulants,
    /// The equation of each score.
    pub equations: Vec<usize>,
    pub linear: LinearPart<'a>,
    /// Each score that has a quadratic part, with the diagonal d of that.
    pub diagonals: Vec<(usize, Vec<f64>)>,
}

/// Omega, summed over the sets of shocks.
pub(super) fn excess_variance(all: &[Shocks<'_>], size: usize) -> Result<Mat<f64>> {
    let mut excess = Mat::<f64>::zeros(size, size);
    for Shocks { cumulants, equations, linear, diagonals } in all {
        for a in 0..size {
            let Some(coefficients) = linear(a)? else { continue };
            for (b, diagonal) in diagonals {
                let from_skewness = cumulants.third[(equations[a], equations[*b])] * dot(&coefficients, diagonal);
                excess[(a, *b)] += from_skewness;
                excess[(*b, a)] += from_skewness;
            }
        }
        for (a, first) in diagonals {
            for (b, second) in diagonals {
                excess[(*a, *b)] += cumulants.fourth[(equations[*a], equations[*b])] * dot(first, second);
            }
        }
    }
    Ok(excess)
}
