//! Im, Pesaran and Shin's (2003) test: the mean of each unit's Dickey-Fuller t ratio, standardized.
//!
//! The mean and variance of that ratio under the null are simulated for the exact number of periods, since a table's
//! rounding and interpolation are multiplied by the root of the number of units.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use serde::{Deserialize, Serialize};

use crate::analysis::{Context, Remarks};
use crate::dense::{add_scaled, mean};
use crate::error::{Result, fail, listing};
use crate::inference::dependence::residual_moran;
use crate::inference::statistics::two_sided;
use crate::spec::Fixed;
use crate::threads;

/// With fewer degrees of freedom a t ratio has no variance.
const LEAST_FREE: usize = 3;
/// Walks for each unit, which leave an error of 0.01 in the standardized statistic.
const WALKS_PER_UNIT: usize = 10_000;
/// The most that is simulated, in cells of all the regressions.
const MOST_CELLS: usize = 300_000_000;
const BATCH: usize = 4096;

/// The options of the unit root test.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct UnitRootSpec {
    /// A column or a term, as in diff(log(income))
    #[cfg_attr(feature = "cli", arg(long, value_name = "TERM"))]
    pub column: String,
    /// Lagged changes in each unit's regression
    #[cfg_attr(feature = "cli", arg(long, default_value_t = UnitRootSpec::default().lags))]
    pub lags: usize,
    /// Add a linear trend to each unit's regression
    #[cfg_attr(feature = "cli", arg(long))]
    pub trend: bool,
}

impl Default for UnitRootSpec {
    fn default() -> Self {
        Self { column: String::new(), lags: 1, trend: false }
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct UnitRootFindings {
    pub column: String,
    pub lags: usize,
    pub trend: bool,
    /// Of one t ratio, under the null.
    pub null_mean: f64,
    pub null_variance: f64,
    pub units: Vec<UnitRatio>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct UnitRatio {
    pub unit: String,
    pub t: f64,
}

impl UnitRootSpec {
    fn regressors(&self) -> usize {
        self.lags.saturating_add(2 + usize::from(self.trend))
    }

    /// The t ratio of the lagged level, unless the regression is singular or exact. `work` ends with the residuals.
    ///
    /// The regression is of y_t - y_{t-1} on a constant, any trend, the earlier changes, and y_{t-1}.
    fn ratio(&self, series: &[f64], work: &mut Vec<f64>) -> Option<f64> {
        let times = self.lags + 1..series.len();
        let change = |t: usize| series[t] - series[t - 1];
        let rows = times.len();
        work.clear();
        work.extend(times.clone().map(|_| 1.0));
        work.extend(times.clone().filter(|_| self.trend).map(|t| t as f64));
        for lag in 1..=self.lags {
            work.extend(times.clone().map(|t| change(t - lag)));
        }
        work.extend(times.clone().map(|t| series[t - 1] - series[0]));
        work.extend(times.map(change));
        // Modified Gram-Schmidt in place: millions of these are too small to be worth a matrix type.
        let inner = |left: &[f64], right: &[f64]| left.iter().zip(right).map(|(a, b)| a * b).sum::<f64>();
        let size = inner(series, series).sqrt();
        let mut along = 0.0;
        let mut length = 0.0;
        for at in 0..=self.regressors() {
            let (done, rest) = work.split_at_mut(at * rows);
            let column = &mut rest[..rows];
            for basis in done.chunks(rows) {
                along = inner(basis, column);
                add_scaled(column, -along, basis);
            }
            length = inner(column, column).sqrt();
            if length <= 1e-12 * if at <= usize::from(self.trend) { 1.0 } else { size } {
                return None;
            }
            column.iter_mut().for_each(|value| *value /= length);
        }
        Some(along / length * ((rows - self.regressors()) as f64).sqrt())
    }

    /// The mean and variance of the ratio over Gaussian random walks.
    fn null_moments(&self, context: &Context<'_>, batches: usize) -> Result<(f64, f64)> {
        let mut seeds = ChaCha8Rng::seed_from_u64(context.setup.seed);
        let seeds: Vec<u64> = (0..batches).map(|_| seeds.random()).collect();
        let of_batch = |(at, &seed): (usize, &u64)| {
            context.progress.report("simulating random walks", at, batches)?;
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let mut work = Vec::new();
            let mut walk = vec![0.0; context.sample.periods];
            let mut sums = [0.0; 3];
            for _ in 0..BATCH {
                for t in 1..walk.len() {
                    walk[t] = walk[t - 1] + random.sample::<f64, _>(StandardNormal);
                }
                if let Some(t) = self.ratio(&walk, &mut work) {
                    add_scaled(&mut sums, 1.0, &[1.0, t, t * t]);
                }
            }
            Ok(sums)
        };
        let mut sums = [0.0; 3];
        for part in threads::try_map(seeds.iter().enumerate(), of_batch)? {
            add_scaled(&mut sums, 1.0, &part);
        }
        let [count, sum, squares] = sums;
        let mean = sum / count;
        Ok((mean, squares / count - mean.powi(2)))
    }

    pub(crate) fn analyse(&self, context: &Context<'_>, remarks: &mut Remarks) -> Result<UnitRootFindings> {
        let sample = context.sample;
        let variable = &context.sample.response;
        let units = sample.units;
        let needed = self.regressors().saturating_add(self.lags).saturating_add(1 + LEAST_FREE);
        if sample.periods < needed {
            fail!(
                Input,
                "too few periods: with --lags {} the test needs {needed}, and {} has {}; use fewer lags",
                self.lags,
                variable.name,
                sample.periods
            );
        }
        let rows = sample.periods - self.lags - 1;
        let of_unit = |unit: usize| {
            let series = Vec::from_iter(variable.values[unit..].iter().step_by(units).copied());
            let mut work = Vec::new();
            self.ratio(&series, &mut work).map(|t| (t, work.split_off(work.len() - rows)))
        };
        let all: Vec<Option<(f64, Vec<f64>)>> = threads::map(0..units, of_unit);
        let singular = listing((0..units).filter(|&unit| all[unit].is_none()).map(|unit| context.label(unit)));
        if !singular.is_empty() {
            let name = &variable.name;
            fail!(Input, "{name} is constant, or follows its own past exactly, in {singular}; leave those units out");
        }
        let (ratios, residuals): (Vec<f64>, Vec<Vec<f64>>) = all.into_iter().flatten().unzip();
        let affordable = MOST_CELLS / (rows * (self.regressors() + 1));
        let batches = (WALKS_PER_UNIT * units.max(20)).min(affordable).max(10 * BATCH).div_ceil(BATCH);
        let (null_mean, null_variance) = self.null_moments(context, batches)?;
        // W_tbar = sqrt(N) (tbar - E t) / sqrt(Var t). Stationary series put it in the lower tail.
        let standardized = (mean(&ratios) - null_mean) * (units as f64 / null_variance).sqrt();
        let tail = 0.5 * two_sided(standardized);
        let p = if standardized < 0.0 { tail } else { 1.0 - tail };
        remarks.tests.add("ips_tbar", mean(&ratios), [None; 2], Some(p));
        remarks.tests.add("ips_wtbar", standardized, [None; 2], Some(p));
        remarks.lost_periods = self.lags + 1;
        remarks.draws = batches * BATCH;
        remarks.error_in_se = (units as f64 / remarks.draws as f64).sqrt();
        if remarks.error_in_se > 0.1 {
            let error = remarks.error_in_se;
            remarks.warnings.push(format!("the simulated moments leave an error of about {error:.1} in ips_wtbar"));
        }
        if let Some(spectrum) = &context.spectrum {
            let stacked: Vec<f64> = (0..rows * units).map(|cell| residuals[cell % units][cell / units]).collect();
            let z = residual_moran(spectrum, Fixed::Unit, &stacked, |_| 0.0)?;
            remarks.tests.normal("moran_residuals", z);
            if two_sided(z) < 0.05 {
                remarks.warnings.push("the test takes the units to be independent, but neighbours' residuals are correlated, so its p is not reliable".into());
            }
        }
        let named = |(unit, t): (&String, f64)| UnitRatio { unit: unit.clone(), t };
        Ok(UnitRootFindings {
            column: variable.name.clone(),
            lags: self.lags,
            trend: self.trend,
            null_mean,
            null_variance,
            units: context.labels.iter().zip(context.arranged(&ratios)).map(named).collect(),
        })
    }
}
