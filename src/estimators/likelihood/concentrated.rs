//! The Gaussian likelihood of every model, with beta and sigma2 concentrated out (Lee and Yu 2009, sections 2 and 3).
//!
//! Random effects add one parameter, `mix`: T sigma2_unit / sigma2 = sinh^2(mix), so that unit means get the weight
//! 1 / cosh(mix). The likelihood is even in it, which makes a variance of 0 an ordinary peak.

use std::f64::consts::TAU;

use faer::{ColRef, Mat};

use super::random::Unfiltered;
use super::recentring::{Recentring, RemovedEigenvalue};
use crate::dense::{add_scaled, solve_upper, stacked, triangular};
use crate::design::{Design, unit_means};
use crate::error::Result;
use crate::spec::Approach;
use crate::spectrum::{Curve, Pair, Spectrum, Traces};

#[derive(Clone, Copy)]
pub(super) struct Likelihood<'a> {
    pub design: &'a Design<'a>,
    /// As the likelihood counts them: an orthonormal transformation takes some away.
    pub periods: f64,
    /// The time effects of all periods that it takes into account, each of which uses up an observation.
    pub removed: f64,
    /// What one of them takes from the Jacobian.
    pub recentring: Recentring,
    /// For random effects that do not pass through the error filter.
    pub unfiltered: Option<&'a Unfiltered<'a>>,
}

/// Values of all parameters. Those that a model lacks are 0.
#[derive(Debug, Clone)]
pub(super) struct Point {
    pub spatial: [f64; 2],
    pub mix: f64,
    pub lambda_unit: f64,
    /// With tau and eta.
    pub beta: Vec<f64>,
    pub sigma2: f64,
}

impl Point {
    /// With sigma2 times a factor.
    pub fn rescaled(&self, factor: f64) -> Self {
        Self { sigma2: factor * self.sigma2, ..self.clone() }
    }
}

/// The traces for rho and for lambda, where the model has them.
pub(super) type Sides<'a> = [Option<&'a Traces<'a>>; 2];

/// Each spatial parameter that the model has, and its side.
pub(super) fn pairs<'a>(sides: Sides<'a>, spatial: [f64; 2]) -> (Vec<Pair<'a>>, Vec<usize>) {
    (0..2).filter_map(|side| Some((Pair { traces: sides[side]?, value: spatial[side] }, side))).unzip()
}

/// The least-squares problem at one lambda and one mix. Its sum of squares is a quadratic in rho.
#[derive(Clone)]
pub(super) struct Slice<'a> {
    likelihood: Likelihood<'a>,
    pub lambda: f64,
    pub mix: f64,
    pub upper: Mat<f64>,
    /// Under random effects, the factors within and between units.
    parts: Option<[Mat<f64>; 2]>,
    /// What the variance of the effects adds to the Jacobian.
    pub penalty: f64,
}

impl<'a> Likelihood<'a> {
    pub fn new(design: &'a Design<'a>, approach: Approach) -> Self {
        let layout = &design.layout;
        let periods = design.periods as f64;
        let direct = Self { design, periods, removed: 0.0, recentring: Recentring::default(), unfiltered: None };
        if !approach.counts_effects() {
            return direct;
        }
        let within = direct.within();
        // Beside random effects one of the time effects is the intercept, which is a regressor.
        let removed = layout.levels() as f64 * (within.periods - f64::from(layout.random.is_some()));
        if removed > 0.0 { Self { removed, recentring: Recentring::new(layout), ..within } } else { within }
    }

    /// Without the period that unit effects use up. A dynamic model has no such likelihood, and stays as it is.
    pub fn within(self) -> Self {
        let layout = &self.design.layout;
        Self {
            periods: (self.design.periods - usize::from(layout.fixed.unit() && layout.dynamic.is_none())) as f64,
            ..self
        }
    }

    pub fn observations(&self) -> f64 {
        self.periods * self.design.units as f64 - self.removed
    }

    fn maps(&self) -> [Option<&'a Spectrum>; 2] {
        [self.design.layout.lag_map, self.design.layout.error_map]
    }

    /// The distinct W's that have a parameter.
    pub fn spectra(&self) -> Vec<&'a Spectrum> {
        let mut spectra: Vec<&Spectrum> = self.maps().into_iter().flatten().collect();
        spectra.dedup_by(|a, b| std::ptr::eq(*a, *b));
        spectra
    }

    pub fn sides<'b>(&self, traces: &'b [Traces<'b>]) -> Sides<'b> {
        self.maps().map(|map| traces.iter().find(|traces| map.is_some_and(|map| std::ptr::eq(map, traces.spectrum))))
    }

    /// What the time effects take from rho's share of the Jacobian.
    pub fn removed_from_lag(&self, lambda: f64) -> RemovedEigenvalue {
        if self.removed > 0.0 { self.recentring.of_lag(lambda).times(self.removed) } else { Default::default() }
    }

    /// One side's share of the Jacobian, from the curve of its whole W: over all periods, less what was removed.
    pub fn jacobian(&self, side: usize, [rho, lambda]: [f64; 2], curve: Curve) -> Curve {
        let removed = match side {
            0 => self.removed_from_lag(lambda).curve(rho),
            _ => self.recentring.of_errors(lambda).times(self.removed),
        };
        curve.times_less(self.periods, removed)
    }

    /// The Jacobian of each side; zero where the model lacks the parameter.
    pub fn jacobians(&self, sides: Sides<'_>, spatial: [f64; 2]) -> Result<[Curve; 2]> {
        let of = |at: usize| {
            sides[at].map_or(Ok(Curve::default()), |traces| Ok(self.jacobian(at, spatial, traces.at(spatial[at])?)))
        };
        Ok([of(0)?, of(1)?])
    }

    /// Any random effects pass through the error filter here. That is exact unless they are `unfiltered`.
    pub fn slice(&self, lambda: f64, mix: f64) -> Slice<'a> {
        let upper = self.design.factor.at(lambda);
        let parts = self.design.between.as_ref().map(|between| [upper.clone(), between.factor.at(lambda)]);
        Slice { likelihood: *self, lambda, mix, upper, parts, penalty: 0.0 }.remixed(mix)
    }

    pub fn exact_slice(&self, lambda: f64, mix: f64, lambda_unit: f64) -> Result<Slice<'a>> {
        let (Some(unfiltered), Some(between)) = (self.unfiltered, &self.design.between) else {
            return Ok(self.slice(lambda, mix));
        };
        let (weighted, logdet) = unfiltered.at(lambda, mix.sinh().powi(2), lambda_unit)?.weigh(&between.columns)?;
        let upper = triangular(stacked(&[self.design.factor.at(lambda).as_ref(), weighted.as_ref()]).as_ref());
        Ok(Slice { likelihood: *self, lambda, mix, upper, parts: None, penalty: -0.5 * logdet })
    }

    pub fn value(&self, sides: Sides<'_>, point: &Point) -> Result<f64> {
        let [lag, error] = self.jacobians(sides, point.spatial)?;
        Ok(self.exact_slice(point.spatial[1], point.mix, point.lambda_unit)?.fit(point.spatial[0])
            + lag.logdet
            + error.logdet)
    }

    /// sigma2 times the inverse variance of the filtered residuals, applied to a variable. Without random effects it
    /// changes nothing; with them, it takes the predicted effects out of a residual.
    pub fn weigh(&self, point: &Point, mut values: Vec<f64>) -> Result<Vec<f64>> {
        if self.design.between.is_some() {
            let means = unit_means(&values, self.design.units);
            let mut change = match self.unfiltered {
                Some(unfiltered) => unfiltered.at_point(point)?.solve(means.clone()),
                None => means.iter().map(|mean| mean / point.mix.cosh().powi(2)).collect(),
            };
            add_scaled(&mut change, -1.0, &means);
            values.chunks_mut(self.design.units).for_each(|period| add_scaled(period, 1.0, &change));
        }
        Ok(values)
    }
}

impl Slice<'_> {
    pub fn remixed(&self, mix: f64) -> Self {
        let Some([within, between]) = &self.parts else { return self.clone() };
        let upper = triangular(stacked(&[within.as_ref(), (between / mix.cosh()).as_ref()]).as_ref());
        Self { mix, upper, penalty: -(self.likelihood.design.units as f64) * mix.cosh().ln(), ..self.clone() }
    }

    /// W y and y after regression on X, in coordinates in which they have at most two entries.
    fn left_over(&self) -> (f64, [f64; 2]) {
        let k = self.likelihood.design.regressors.len();
        let last = self.upper.ncols() - 1;
        if last == k {
            (0.0, [0.0, self.upper[(k, k)]])
        } else {
            (self.upper[(k, k)], [self.upper[(k, last)], self.upper[(last, last)]])
        }
    }

    pub fn squares(&self, rho: f64) -> f64 {
        let (lag, [along, across]) = self.left_over();
        (along - rho * lag).powi(2) + across * across
    }

    /// The log-likelihood without the log-determinants of rho and lambda.
    pub fn fit(&self, rho: f64) -> f64 {
        let n = self.likelihood.observations();
        self.penalty - 0.5 * n * ((TAU * self.squares(rho) / n).ln() + 1.0)
    }

    /// The derivative of [`fit`](Self::fit) in rho.
    pub fn rho_slope(&self, rho: f64) -> f64 {
        let (lag, [along, _]) = self.left_over();
        self.likelihood.observations() * lag * (along - rho * lag) / self.squares(rho)
    }

    /// Its derivative in lambda, and that in ln cosh(mix).
    pub fn other_slopes(&self, rho: f64) -> [f64; 2] {
        let design = self.likelihood.design;
        let point = self.point(rho);
        let weights = design.weights(&point.beta, rho);
        let share = self.mix.cosh().powi(-2);
        let between = design.between.as_ref();
        let in_lambda = |_| {
            design.factor.slope(self.lambda, &weights)
                + between.map_or(0.0, |between| share * between.factor.slope(self.lambda, &weights))
        };
        let in_mix = |[_, between]: &[Mat<f64>; 2]| {
            share * (between * ColRef::from_slice(&weights)).squared_norm_l2() / point.sigma2 - design.units as f64
        };
        [design.layout.error_map.map_or(0.0, in_lambda) / point.sigma2, self.parts.as_ref().map_or(0.0, in_mix)]
    }

    pub fn point(&self, rho: f64) -> Point {
        let k = self.likelihood.design.regressors.len();
        let last = self.upper.ncols() - 1;
        let filtered = self.upper.get(..k, last..) - rho * self.upper.get(..k, k..k + 1);
        let beta = solve_upper(self.upper.get(..k, ..k), filtered.as_ref()).col_as_slice(0).to_vec();
        Point {
            spatial: [rho, self.lambda],
            mix: self.mix,
            lambda_unit: 0.0,
            beta,
            sigma2: self.squares(rho) / self.likelihood.observations(),
        }
    }
}
