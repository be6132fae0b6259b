//! Tests of what a model's own residuals still show: unequal variances, a shape that is not normal, and correlation
//! between all units or over time.
//!
//! The residuals are e = Q eps. The effects leave them smaller than the errors, nearer to normal, and correlated
//! within a unit, so each test takes its mean and its variance from Q. Without effects they are the textbook ones.

use std::collections::BTreeMap;

use faer::{Col, ColRef, Mat};

use super::statistics::{Tests, two_sided};
use crate::covariance::Clustered;
use crate::dense::{add_scaled, dot, mean, span, span_above};
use crate::design::{Design, Partition, Projection, Role, Sample, unit_products};
use crate::error::Result;
use crate::spec::{Spec, StdErrors};
use crate::spectrum::CellProbes;

/// The most work for Pesaran's test on an unbalanced panel: a few seconds.
const MOST_PRODUCTS: usize = 1 << 31;

pub(crate) struct ResidualTests<'a> {
    pub spec: &'a Spec,
    pub sample: &'a Sample,
    pub design: &'a Design<'a>,
    pub projection: &'a Projection,
    /// They are weighted, and without any effects.
    pub e: &'a [f64],
}

impl ResidualTests<'_> {
    /// `estimates` are the errors of the estimates of a dynamic model, unit by unit.
    pub fn run(&self, estimates: Option<&Clustered>, tests: &mut Tests) -> Result<()> {
        let diagonal = self.projection.diagonal();
        self.breusch_pagan(&diagonal, tests)?;
        self.jarque_bera(&diagonal, tests);
        if self.projection.free_periods() > 1 {
            self.pesaran_cd(&diagonal, tests);
            self.serial(&diagonal, estimates, tests);
        }
        self.advise(tests);
        Ok(())
    }

    /// Names the option that deals with what a test has found, unless that is in use.
    fn advise(&self, tests: &mut Tests) {
        let spec = self.spec;
        let is_classic = matches!(spec.se, None | Some(StdErrors::Classic)) && !spec.heteroskedastic;
        let is_qml = spec.se == Some(StdErrors::Qml);
        let unequal = "the variance of the errors moves with the regressors";
        if spec.model.is_linear() && (is_classic || is_qml) {
            tests.advise("breusch_pagan", unequal, "--se robust allows for that");
        } else if !spec.model.is_linear() && !spec.heteroskedastic {
            tests.advise("breusch_pagan", unequal, "--heteroskedastic keeps the estimates consistent then");
        }
        if is_classic {
            let remedy = if self.projection.is_balanced() && !self.sample.w_changes {
                "--se qml allows for that"
            } else {
                "--se robust allows for that"
            };
            tests.advise("jarque_bera", "the errors are not normal", remedy);
        }
        if spec.se != Some(StdErrors::DriscollKraay) {
            let remedy = "time effects (--fixed both) remove common shocks, and with many periods --se driscoll-kraay allows for them";
            tests.advise("pesaran_cd", "the errors of all units move together", remedy);
        }
        let over_time = "the errors of a unit are correlated over time";
        if spec.dynamic.is_some() {
            tests.advise(
                "serial",
                over_time,
                "that biases tau, which --estimator diff-gmm with --gmm-lags 3:5 avoids if it is short-lived",
            );
        } else if is_classic || is_qml {
            tests.advise(
                "serial",
                over_time,
                "--se robust or --se cluster allows for that, and --dynamic time models it",
            );
        }
    }

    fn sigma2(&self) -> f64 {
        dot(self.e, self.e) / self.projection.trace() as f64
    }

    /// The small groups within which the effects tie the residuals together, if there are any.
    fn tied_cells(&self) -> Option<Partition> {
        if self.projection.fixed.unit() {
            return Some(self.sample.by_unit());
        }
        let finest = self.sample.absorbed.iter().max_by_key(|effect| effect.count)?;
        (20 * finest.count > self.sample.observations()).then(|| finest.clone())
    }

    /// Koenker's (1981) form of Breusch and Pagan's test: n R^2 in the regression of e^2 on X. Where the effects tie the
    /// squares together, the variance of their products with X is taken from the sums over those groups.
    fn breusch_pagan(&self, diagonal: &[f64], tests: &mut Tests) -> Result<()> {
        const NAME: &str = "breusch_pagan";
        let (regressors, mut columns) = self.design.layout.columns(self.sample, usize::MAX)?;
        let mut roles = regressors.iter().map(|regressor| regressor.role);
        columns.retain(|_| roles.next().is_some_and(|role| !matches!(role, Role::Intercept | Role::Tau | Role::Eta)));
        let sigma2 = self.sigma2();
        let excess = Vec::from_iter(self.e.iter().zip(diagonal).map(|(e, share)| e * e - sigma2 * share));
        let lengths = Vec::from_iter(columns.iter().map(|column| dot(column, column).sqrt()));
        for column in &mut columns {
            let level = dot(column, diagonal) / self.projection.trace() as f64;
            column.iter_mut().for_each(|value| *value -= level);
        }
        let scaled = Mat::from_fn(diagonal.len(), columns.len(), |cell, at| diagonal[cell] * columns[at][cell]);
        let (basis, kept) = span_above(scaled.as_ref(), 0..columns.len(), |at| 1e-9 * lengths[at]);
        match self.tied_cells() {
            _ if kept.is_empty() => {}
            Some(groups) if groups.count <= 4 * kept.len() => {
                tests.skip(NAME, "there are too few units for so many regressors")
            }
            Some(groups) => {
                let sums = Vec::from_iter(
                    kept.iter().map(|&at| groups.sums(columns[at].iter().zip(&excess).map(|(x, excess)| x * excess))),
                );
                let (basis, kept) = span(
                    Mat::from_fn(groups.count, sums.len(), |group, at| sums[at][group]).as_ref(),
                    0..sums.len(),
                    1e-9,
                );
                tests.chi_squared(
                    NAME,
                    (basis.transpose() * Col::<f64>::ones(groups.count)).squared_norm_l2(),
                    kept.len(),
                );
            }
            None => {
                let relative = Col::from_fn(diagonal.len(), |cell| {
                    if diagonal[cell] > 0.0 { excess[cell] / diagonal[cell] } else { 0.0 }
                });
                let variance = dot(&excess, &excess) / dot(diagonal, diagonal);
                tests.chi_squared(NAME, (basis.transpose() * relative).squared_norm_l2() / variance, kept.len());
            }
        }
        Ok(())
    }

    /// Jarque and Bera's (1980) test, as the sums of the third and fourth Hermite polynomials of the residuals. Under
    /// normal errors those have the variances 6 and 24 times the sum of that power of all entries of Q.
    fn jarque_bera(&self, diagonal: &[f64], tests: &mut Tests) {
        let has_effects = self.projection.trace() < self.e.len();
        let level = if has_effects { 0.0 } else { mean(self.e) };
        let scale = (self.sigma2() - level * level).sqrt();
        let mut third = 0.0;
        let mut fourth = 0.0;
        for (z, share) in self.e.iter().map(|e| (e - level) / scale).zip(diagonal) {
            third += z * (z * z - 3.0 * share);
            fourth += z.powi(4) - 6.0 * share * z * z + 3.0 * share * share;
        }
        let [cubes, fourth_powers] = self.projection.sums_of_powers();
        // Two periods leave residuals that are symmetric, whatever the errors.
        let shows_skewness = cubes > 0.02 * fourth_powers;
        let of_skewness = if shows_skewness { third * third / (6.0 * cubes) } else { 0.0 };
        tests.chi_squared(
            "jarque_bera",
            of_skewness + fourth * fourth / (24.0 * fourth_powers),
            1 + usize::from(shows_skewness),
        );
    }

    /// Pesaran's (2021) CD: the sum over pairs of units of sqrt(T_ij) times the correlation of their residuals in the
    /// T_ij periods that they share, over the root of the number of pairs. Units with the same periods are summed
    /// first, so a balanced panel takes O(NT).
    fn pesaran_cd(&self, diagonal: &[f64], tests: &mut Tests) {
        let Projection { units, periods, .. } = *self.projection;
        if self.projection.fixed.time() || !self.sample.absorbed.is_empty() {
            let reason =
                "time effects or absorbed ones make the residuals of a period sum to about 0, whatever the errors";
            return tests.notes.push(format!("pesaran_cd is left out: {reason}"));
        }
        let mut by_pattern: BTreeMap<Vec<usize>, Vec<usize>> = BTreeMap::new();
        for unit in 0..units {
            by_pattern
                .entry((0..periods).filter(|period| diagonal[period * units + unit] > 0.0).collect())
                .or_default()
                .push(unit);
        }
        if by_pattern.len() * units * periods > MOST_PRODUCTS {
            return tests.skip("pesaran_cd", "the units have too many different sets of periods");
        }
        // The sum of some units' residuals in some periods, each centred and at length 1, and how many of them vary.
        let standardized = |members: &[usize], shared: &[usize]| {
            let mut sum = vec![0.0; shared.len()];
            let mut count = 0.0;
            for unit in members {
                let mut own = Vec::from_iter(shared.iter().map(|period| self.e[period * units + unit]));
                let level = mean(&own);
                own.iter_mut().for_each(|value| *value -= level);
                if dot(&own, &own) > 0.0 {
                    add_scaled(&mut sum, 1.0 / dot(&own, &own).sqrt(), &own);
                    count += 1.0;
                }
            }
            (sum, count)
        };
        let mut sum = 0.0;
        let mut all_pairs = 0.0;
        let mut variance = 0.0;
        for (at, (own_periods, members)) in by_pattern.iter().enumerate() {
            for (other_periods, others) in by_pattern.iter().skip(at) {
                let shared = Vec::from_iter(
                    own_periods.iter().copied().filter(|period| other_periods.binary_search(period).is_ok()),
                );
                if shared.len() < 2 {
                    continue;
                }
                let (own, count) = standardized(members, &shared);
                let (correlations, pairs) = if members == others {
                    (0.5 * (dot(&own, &own) - count), 0.5 * count * (count - 1.0))
                } else {
                    let (theirs, their_count) = standardized(others, &shared);
                    (dot(&own, &theirs), count * their_count)
                };
                let length = shared.len() as f64;
                sum += length.sqrt() * correlations;
                all_pairs += pairs;
                // A correlation has the variance 1 / (T - 1), which the published statistic takes to be 1 / T.
                variance += pairs * length / (length - 1.0);
            }
        }
        tests.add("pesaran_cd", sum / all_pairs.sqrt(), [None, None], Some(two_sided(sum / variance.sqrt())));
    }

    /// For each unit, the mean of the sum of e_t e_(t-1) as a share of that of the sum of e_t^2.
    fn correlation_from_effects(&self, diagonal: &[f64]) -> Vec<f64> {
        let Projection { units, periods, fixed, .. } = *self.projection;
        if self.projection.is_balanced() {
            return vec![if fixed.unit() { -1.0 / periods as f64 } else { 0.0 }; units];
        }
        // No two periods of a unit share a probe, so the entries of Q that matter here come out all but exactly.
        let probes = CellProbes::unmapped([units, periods], periods.max(64), self.spec.seed);
        let mut sums = vec![0.0; units];
        for run in probes.runs() {
            let block = probes.block(run);
            let projected = self.projection.times(block.clone());
            for (probe, projected) in block.chunks(units * periods).zip(projected.chunks(units * periods)) {
                add_scaled(&mut sums, 1.0, &unit_products(&probe[units..], projected, units));
            }
        }
        let free = unit_products(diagonal, &vec![1.0; diagonal.len()], units);
        sums.iter().zip(free).map(|(sum, free)| if free > 0.0 { sum / free } else { 0.0 }).collect()
    }

    /// Born and Breitung's (2016) test: each unit's sum of e_t e_(t-1), less what the effects put there, has the mean 0
    /// for any T, and its variance is taken from the units. In a dynamic model the error of tau adds to that.
    fn serial(&self, diagonal: &[f64], estimates: Option<&Clustered>, tests: &mut Tests) {
        let units = self.projection.units;
        let e = self.e;
        let shares = self.correlation_from_effects(diagonal);
        // The statistic is e'A e / 2, and this is A e.
        let mut gradient = Vec::from_iter(e.iter().zip(shares.iter().cycle()).map(|(e, share)| -2.0 * share * e));
        add_scaled(&mut gradient[units..], 1.0, e);
        add_scaled(&mut gradient, 1.0, &e[units..]);
        let parts = Vec::from_iter(unit_products(e, &gradient, units).into_iter().map(|twice| 0.5 * twice));
        let variance = match estimates {
            None => ColRef::from_slice(&parts).squared_norm_l2(),
            Some(estimates) => {
                let columns = &self.design.columns[..self.design.columns.len() - 1];
                let in_estimates =
                    Col::from_fn(estimates.size(), |at| columns.get(at).map_or(0.0, |column| -dot(&gradient, column)));
                estimates.variance_of(&parts, &in_estimates)
            }
        };
        if variance <= 1e-20 * dot(e, e).powi(2) {
            return tests.skip("serial", "no unit has three periods");
        }
        tests.normal("serial", parts.iter().sum::<f64>() / variance.sqrt());
    }
}
