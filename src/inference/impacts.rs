//! Direct, indirect and total impacts (Elhorst 2014, section 2.7), with standard errors from draws.
//!
//! A variable acts through (I - rho W)^-1 (beta I + theta W) = beta I + (rho beta + theta) G. Its direct impact is
//! the mean diagonal of that matrix and its total impact the mean row sum, so W enters through tr G and 1'G1 alone.

use faer::{Col, ColRef, Mat, Side};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::Estimates;
use crate::dense::{mean, spread};
use crate::error::{Error, Result, fail};
use crate::fit::{Effect, Horizon, Impact};
use crate::spectrum::Traces;

/// The direct, indirect and total impact, given tr G / N and 1'G1 / N.
fn parts(beta: f64, theta: f64, rho: f64, (diagonal, row_sum): (f64, f64)) -> [f64; 3] {
    let spilled = rho * beta + theta;
    [beta + spilled * diagonal, spilled * (row_sum - diagonal), beta + spilled * row_sum]
}

fn row(name: &str, horizon: Horizon, estimates: [f64; 3], std_errors: [Option<f64>; 3]) -> Impact {
    let [direct, indirect, total] =
        [0, 1, 2].map(|part| Effect { estimate: Some(estimates[part] + 0.0), std_error: std_errors[part] });
    Impact { variable: name.into(), horizon, period: None, direct, indirect, total }
}

fn empty_row(name: &str, horizon: Horizon) -> Impact {
    let none = Effect::default();
    Impact { variable: name.into(), horizon, period: None, direct: none, indirect: none, total: none }
}

/// The rows of a model whose rho is outside its range.
pub(crate) fn lacking(estimates: &Estimates, horizons: &[Horizon]) -> Vec<Impact> {
    let rows = |&horizon| estimates.variables().into_iter().map(move |(at, _)| empty_row(estimates.name(at), horizon));
    horizons.iter().flat_map(rows).collect()
}

/// The impacts of a model without rho, whose W has this mean row sum.
pub(crate) fn local(estimates: &Estimates, row_sum: f64) -> Vec<Impact> {
    estimates.variables().into_iter().map(|variable| linear(estimates, variable, (0.0, row_sum))).collect()
}

/// Without rho an impact is linear in the coefficients, and its standard error needs no draws.
fn linear(estimates: &Estimates, (beta, theta): (usize, Option<usize>), means: (f64, f64)) -> Impact {
    let gradients = [means.0, means.1].map(|mean| {
        Col::from_fn(estimates.values.len(), |at| f64::from(at == beta) + f64::from(Some(at) == theta) * mean)
    });
    let values = gradients.each_ref().map(|gradient| gradient.transpose() * ColRef::from_slice(&estimates.values));
    by_gradient(estimates.name(beta), values, &gradients, &estimates.covariance)
}

/// An impact by the delta method, from its direct and total part and their gradients.
pub(crate) fn by_gradient(
    name: &str,
    [direct, total]: [f64; 2],
    gradients: &[Col<f64>; 2],
    covariance: &Mat<f64>,
) -> Impact {
    let std_error = |gradient: &Col<f64>| Some((gradient.transpose() * (covariance * gradient)).max(0.0).sqrt());
    let std_errors = [&gradients[0], &(&gradients[1] - &gradients[0]), &gradients[1]].map(std_error);
    row(name, Horizon::Static, [direct, total - direct, total], std_errors)
}

/// How beta and theta become the three parts of an impact, at one value of the other parameters.
pub(crate) type Multipliers = [[f64; 3]; 2];

/// The estimates, then draws from their distribution in which rho is in its range.
pub(crate) struct Draws<'a> {
    pub(super) estimates: &'a Estimates,
    pub points: Vec<Vec<f64>>,
    pub warning: Option<String>,
    /// Whether they are from a posterior, so that an impact is its mean over them.
    pub(super) posterior: bool,
}

impl<'a> Draws<'a> {
    pub fn new(
        estimates: &'a Estimates,
        admits: &dyn Fn(&[f64]) -> Result<bool>,
        draws: usize,
        seed: u64,
    ) -> Result<Self> {
        let mut points = vec![estimates.values.clone()];
        let (mut sampler, mut refused) = (Sampler::new(estimates, seed)?, 0);
        while points.len() <= draws {
            let point = sampler.draw();
            if admits(&point)? {
                points.push(point);
            } else if refused < 1000 * draws {
                refused += 1;
            } else {
                fail!(
                    Estimation,
                    "the spatial lag is so uncertain that almost no draw falls in its range; simplify the model"
                );
            }
        }
        let share = 100.0 * refused as f64 / (refused + draws) as f64;
        let warning = (share >= 0.5).then(|| format!("{share:.1}% of the draws had a spatial lag outside its range and were redrawn; the uncertainty of the impacts is unstable"));
        Ok(Self { estimates, points, warning, posterior: false })
    }

    pub fn of_posterior(estimates: &'a Estimates, draws: Vec<Vec<f64>>) -> Self {
        let points = [estimates.values.clone()].into_iter().chain(draws).collect();
        Self { estimates, points, warning: None, posterior: true }
    }

    /// The impacts within the period of the change.
    pub fn immediate(&self, traces: &Traces<'_>, horizon: Horizon) -> Result<Vec<Impact>> {
        let rho = |point: &Vec<f64>| Some((self.estimates.rho.map_or(0.0, |rho| point[rho]), 1.0));
        self.through(traces, horizon, &self.points.iter().map(rho).collect::<Vec<_>>())
    }

    /// The impacts through (I - r W)^-1 times a scale, both given for each point that has them.
    pub(super) fn through(
        &self,
        traces: &Traces<'_>,
        horizon: Horizon,
        filters: &[Option<(f64, f64)>],
    ) -> Result<Vec<Impact>> {
        let mut row_sums =
            traces.mean_row_sums(&filters.iter().flatten().map(|filter| filter.0).collect::<Vec<_>>())?.into_iter();
        let mut multipliers = |(r, scale): (f64, f64)| {
            let means = (traces.trace(r)? / traces.spectrum.size() as f64, row_sums.next().unwrap_or_default());
            Ok([parts(scale, 0.0, r, means), parts(0.0, scale, r, means)])
        };
        Ok(self.rows(
            horizon,
            &filters.iter().map(|filter| filter.map(&mut multipliers).transpose()).collect::<Result<Vec<_>>>()?,
        ))
    }

    /// One impact for each variable: its value at the first point, and its standard deviation over the others.
    pub fn rows(&self, horizon: Horizon, multipliers: &[Option<Multipliers>]) -> Vec<Impact> {
        let of_variable = |(beta, theta): (usize, Option<usize>)| {
            let name = self.estimates.name(beta);
            let at = |(point, multipliers): (&Vec<f64>, &Option<Multipliers>)| {
                multipliers.map(|[own, lagged]| {
                    [0, 1, 2]
                        .map(|part| point[beta] * own[part] + theta.map_or(0.0, |theta| point[theta] * lagged[part]))
                })
            };
            let mut all = self.points.iter().zip(multipliers).map(at);
            let Some(estimate) = all.next().flatten() else { return empty_row(name, horizon) };
            let drawn: Vec<[f64; 3]> = all.flatten().collect();
            let of_part = [0, 1, 2].map(|part| drawn.iter().map(|parts| parts[part]).collect::<Vec<_>>());
            let deviation = |all: &Vec<f64>| (all.len() > 1).then(|| (spread(all) / (all.len() - 1) as f64).sqrt());
            let estimate = if self.posterior { of_part.each_ref().map(|all| mean(all)) } else { estimate };
            row(name, horizon, estimate, of_part.each_ref().map(deviation))
        };
        self.estimates.variables().into_iter().map(of_variable).collect()
    }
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
