//! Direct, indirect and total impacts (Elhorst 2014, section 2.7), with standard errors from draws.
//!
//! A variable acts through (I - rho W)^-1 (beta I + theta W) = beta I + (rho beta + theta) G. Its direct impact is
//! the mean diagonal of that matrix and its total impact the mean row sum, so W enters through tr G and 1'G1 alone.

use faer::{Mat, Side};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::Estimates;
use crate::dense::spread;
use crate::error::{Error, Result, fail};
use crate::fit::{Effect, Horizon, Impact};
use crate::spectrum::Traces;

/// What carries a change to other units.
pub(crate) enum Spillover<'a> {
    /// Only W X does, with this mean row sum of W.
    Local(f64),
    /// W y does.
    Global(&'a Traces<'a>),
}

pub(crate) struct Impacts {
    pub rows: Vec<Impact>,
    pub draws: usize,
    pub warnings: Vec<String>,
}

/// The direct, indirect and total impact, given tr G / N and 1'G1 / N.
fn parts(beta: f64, theta: f64, rho: f64, (diagonal, row_sum): (f64, f64)) -> [f64; 3] {
    let spilled = rho * beta + theta;
    [beta + spilled * diagonal, spilled * (row_sum - diagonal), beta + spilled * row_sum]
}

fn row(name: &str, estimates: [f64; 3], std_errors: [f64; 3]) -> Impact {
    let [direct, indirect, total] =
        [0, 1, 2].map(|part| Effect { estimate: Some(estimates[part] + 0.0), std_error: Some(std_errors[part]) });
    Impact { variable: name.into(), horizon: Horizon::Static, direct, indirect, total }
}

pub(crate) fn impacts(estimates: &Estimates, spillover: Spillover<'_>, draws: usize, seed: u64) -> Result<Impacts> {
    let variables = estimates.variables();
    match (spillover, estimates.rho) {
        (Spillover::Global(traces), Some(rho)) if !variables.is_empty() => {
            simulated(estimates, rho, traces, draws, seed)
        }
        (spillover, _) => {
            let means = (0.0, if let Spillover::Local(row_sum) = spillover { row_sum } else { 0.0 });
            Ok(Impacts {
                rows: variables.into_iter().map(|variable| linear(estimates, variable, means)).collect(),
                draws: 0,
                warnings: Vec::new(),
            })
        }
    }
}

/// Without rho an impact is linear in the coefficients, and its standard error needs no draws.
fn linear(estimates: &Estimates, (beta, theta): (usize, Option<usize>), means: (f64, f64)) -> Impact {
    let (v, other) = (&estimates.covariance, theta.unwrap_or(beta));
    let lagged = f64::from(theta.is_some());
    let (a, b) = (parts(1.0, 0.0, 0.0, means), parts(0.0, lagged, 0.0, means));
    let std_error = |at: usize| {
        (a[at] * a[at] * v[(beta, beta)] + 2.0 * a[at] * b[at] * v[(beta, other)] + b[at] * b[at] * v[(other, other)])
            .max(0.0)
            .sqrt()
    };
    row(
        estimates.name(beta),
        parts(estimates.values[beta], lagged * estimates.values[other], 0.0, means),
        [0, 1, 2].map(std_error),
    )
}

fn simulated(estimates: &Estimates, rho: usize, traces: &Traces<'_>, draws: usize, seed: u64) -> Result<Impacts> {
    // The estimates come first, so that they go through the same arithmetic as the draws.
    let mut points = vec![estimates.values.clone()];
    let (mut sampler, mut refused) = (Sampler::new(estimates, seed)?, 0);
    while points.len() <= draws {
        let point = sampler.draw();
        if traces.admits(point[rho])? {
            points.push(point);
        } else if refused < 1000 * draws {
            refused += 1;
        } else {
            fail!(Estimation, "rho is so uncertain that almost no draw falls in its range; simplify the model");
        }
    }
    let rhos: Vec<f64> = points.iter().map(|point| point[rho]).collect();
    let diagonals =
        rhos.iter().map(|&rho| Ok(traces.trace(rho)? / traces.spectrum.size() as f64)).collect::<Result<Vec<f64>>>()?;
    let means: Vec<(f64, f64)> = diagonals.into_iter().zip(traces.mean_row_sums(&rhos)?).collect();
    let of_variable = |(beta, theta): (usize, Option<usize>)| {
        let all: Vec<[f64; 3]> = points
            .iter()
            .zip(&means)
            .map(|(at, &means)| parts(at[beta], theta.map_or(0.0, |theta| at[theta]), at[rho], means))
            .collect();
        let deviation = |part: usize| {
            (spread(&all[1..].iter().map(|parts| parts[part]).collect::<Vec<_>>()) / (draws - 1) as f64).sqrt()
        };
        row(estimates.name(beta), all[0], [0, 1, 2].map(deviation))
    };
    let share = 100.0 * refused as f64 / (refused + draws) as f64;
    let warning = (share >= 0.5).then(|| format!("{share:.1}% of the draws of rho were outside its range and were redrawn; the standard errors of the impacts are unstable"));
    Ok(Impacts {
        rows: estimates.variables().into_iter().map(of_variable).collect(),
        draws,
        warnings: Vec::from_iter(warning),
    })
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
