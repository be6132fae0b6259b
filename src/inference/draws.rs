//! Draws from the distribution of the estimates.

use faer::{Mat, Side};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::Estimates;
use crate::error::{Error, Result, fail};

pub(crate) struct Draws {
    pub all: Vec<Vec<f64>>,
    pub warning: Option<String>,
}

impl Draws {
    /// Normal draws, of which any that `admits` refuses is drawn again. The warning names their `purpose`.
    pub fn new(
        estimates: &Estimates,
        admits: &dyn Fn(&[f64]) -> Result<bool>,
        count: usize,
        seed: u64,
        purpose: &str,
    ) -> Result<Self> {
        let mut sampler = Sampler::new(estimates, seed)?;
        let mut all = Vec::with_capacity(count);
        let mut refused = 0;
        while all.len() < count {
            let draw = sampler.draw();
            if admits(&draw)? {
                all.push(draw);
            } else if refused < 1000 * count {
                refused += 1;
            } else {
                fail!(
                    Estimation,
                    "the spatial lag is so uncertain that almost no draw falls in its range; simplify the model"
                );
            }
        }
        let share = 100.0 * refused as f64 / (refused + count) as f64;
        let warning = (share >= 0.5).then(|| format!("{share:.1}% of the draws had a spatial lag outside its range and were redrawn; the uncertainty of the {purpose} is unstable"));
        Ok(Self { all, warning })
    }
}

/// Draws of one standard normal variable.
pub(crate) fn standard_normal(count: usize, seed: u64) -> Vec<f64> {
    ChaCha8Rng::seed_from_u64(seed).sample_iter(StandardNormal).take(count).collect()
}

/// Draws from the normal distribution of the estimates.
struct Sampler<'a> {
    mean: &'a [f64],
    root: Mat<f64>,
    generator: ChaCha8Rng,
}

impl<'a> Sampler<'a> {
    /// Uses the symmetric root of the correlations. It is unique, so the draws move smoothly with the estimates.
    fn new(estimates: &'a Estimates, seed: u64) -> Result<Self> {
        let size = estimates.values.len();
        let scale = |at: usize| estimates.std_error(at);
        let correlations =
            Mat::from_fn(size, size, |row, column| estimates.covariance[(row, column)] / scale(row) / scale(column));
        let failed =
            |_| Error::Estimation("the covariance of the estimates cannot be factored; simplify the model".into());
        let eigen = correlations.self_adjoint_eigen(Side::Lower).map_err(failed)?;
        let scaled = Mat::from_fn(size, size, |row, column| {
            scale(row) * eigen.U()[(row, column)] * eigen.S()[column].max(0.0).sqrt()
        });
        Ok(Self {
            mean: &estimates.values,
            root: scaled * eigen.U().transpose(),
            generator: ChaCha8Rng::seed_from_u64(seed),
        })
    }

    fn draw(&mut self) -> Vec<f64> {
        let mut point = self.mean.to_vec();
        for column in 0..point.len() {
            crate::dense::add_scaled(&mut point, self.generator.sample(StandardNormal), self.root.col_as_slice(column));
        }
        point
    }
}
