//! What an estimator sees of W: sums over its eigenvalues, however they are evaluated.

use std::sync::Arc;

use faer::{MatRef, c64};

use super::moments::{Budget, Moments};
use super::rule::{Curve, Function, Rule};
use super::series::Basis;
use super::{Spectrum, eigen};
use crate::error::{Result, fail};
use crate::spec::Logdet;
use crate::weights::NEAR_END;

/// Searches stop this far, relatively, from a pole of the likelihood.
const MARGIN: f64 = 1e-6;
/// A series is searched only where its last term is at most this fraction of its first.
const TRUSTED: f64 = 0.05;

/// What evaluates the sums over eigenvalues.
#[derive(Clone)]
pub(super) enum Evaluator {
    /// The eigenvalues themselves.
    Eigen(Arc<Rule>),
    /// Sparse factors, which are exact, with a few cheap moments to say where to look.
    Factors { pilot: Arc<Moments> },
    /// Approximate, from probes.
    Moments(Arc<Moments>),
}

/// Traces without their borrow of the spectrum, so that they can be stored beside it.
pub(super) struct Detached {
    evaluator: Evaluator,
    wide: bool,
    thorough: bool,
}

impl Detached {
    pub fn attach<'a>(&self, spectrum: &'a Spectrum) -> Traces<'a> {
        Traces { spectrum, evaluator: self.evaluator.clone(), wide: self.wide, thorough: self.thorough }
    }
}

/// ln|I - rho W|, and the traces of G = W (I - rho W)^-1 and of other functions of W.
pub(crate) struct Traces<'a> {
    pub spectrum: &'a Spectrum,
    pub(super) evaluator: Evaluator,
    /// Whether the lower end of the range has been found.
    pub(super) wide: bool,
    /// Whether traces that are not sums over eigenvalues must be exact too.
    pub(super) thorough: bool,
}

impl Moments {
    fn reach(&self) -> (f64, f64) {
        let (low, high) = self.convergence().reach(TRUSTED.powf(-1.0 / self.plan.terms as f64));
        // A short series would go on past the poles of the eigenvalues that it leaves out.
        let (bottom, top) = self.series.reach(1.0);
        if self.plan.is_short() { (low.max(NEAR_END * bottom), high.min(top * (1.0 - MARGIN))) } else { (low, high) }
    }

    /// How far down a short series could go, if W's range does. A pole must stay outside the nodes of its rule too.
    fn lowest_reach(&self) -> f64 {
        let decay = TRUSTED.powf(-1.0 / self.plan.terms as f64);
        self.convergence().reach(decay).0.max(self.series.near_centre(self.plan.terms).reach(decay).0)
    }

    /// Whether no longer series would reach further up.
    pub(super) fn reaches_top(&self) -> bool {
        self.reach().1 >= self.series.reach(1.0).1 * (1.0 - MARGIN)
    }
}

impl Traces<'_> {
    pub(super) fn detach(&self) -> Detached {
        Detached { evaluator: self.evaluator.clone(), wide: self.wide, thorough: self.thorough }
    }

    pub fn method(&self) -> Logdet {
        match &self.evaluator {
            Evaluator::Eigen(_) => Logdet::Eigen,
            Evaluator::Factors { .. } => Logdet::Sparse,
            Evaluator::Moments(moments) if moments.plan.basis == Basis::Power => Logdet::BarryPace,
            Evaluator::Moments(_) => Logdet::Chebyshev,
        }
    }

    /// The probes and terms of an approximation.
    pub fn effort(&self) -> Option<(usize, usize)> {
        let Evaluator::Moments(moments) = &self.evaluator else { return None };
        Some((moments.plan.probes as usize, moments.plan.terms))
    }

    /// 1/radius: the upper end of the range, and the scale of rho.
    pub fn top(&self) -> f64 {
        1.0 / self.spectrum.map.radius
    }

    /// The lower end of the range.
    pub fn bottom(&self) -> Result<f64> {
        let map = &self.spectrum.map;
        let lowest = match &self.evaluator {
            Evaluator::Eigen(values) => eigen::lowest(values, map.radius),
            _ => self.spectrum.lowest()?,
        };
        Ok(1.0 / lowest)
    }

    /// The smallest interval free of poles that is known to hold `rho`. Unlike `Map::range_around`, it takes the lower
    /// end from the eigenvalues where those are at hand, so that the pole is just where these traces have it.
    pub(super) fn interval(&self, rho: f64) -> Result<(f64, f64)> {
        Ok((if rho >= -NEAR_END * self.top() { -self.top() } else { self.bottom()? }, self.top()))
    }

    /// Whether `rho` is in the range, and this evaluator can answer for it.
    pub fn admits(&self, rho: f64) -> Result<bool> {
        let (low, high) = match &self.evaluator {
            Evaluator::Moments(moments) if self.wide && moments.plan.is_short() => {
                return self.bounds().map(|(low, high)| (low..=high).contains(&rho));
            }
            Evaluator::Moments(moments) => moments.series.reach(1.0),
            _ => self.interval(rho)?,
        };
        Ok(low * (1.0 - MARGIN) <= rho && rho <= high * (1.0 - MARGIN))
    }

    /// Where a search may go.
    pub fn bounds(&self) -> Result<(f64, f64)> {
        Ok(match &self.evaluator {
            Evaluator::Moments(moments) if self.wide && moments.plan.is_short() => {
                (moments.lowest_reach().max(self.bottom()? * (1.0 - MARGIN)), moments.reach().1)
            }
            Evaluator::Moments(moments) => moments.reach(),
            _ if self.wide => (self.bottom()? * (1.0 - MARGIN), self.top() * (1.0 - MARGIN)),
            _ => (-NEAR_END * self.top(), self.top() * (1.0 - MARGIN)),
        })
    }

    /// Those of the [`bounds`](Self::bounds) at which a series ends and the range of rho does not.
    pub fn open_ends(&self) -> Result<Vec<f64>> {
        let Evaluator::Moments(moments) = &self.evaluator else { return Ok(Vec::new()) };
        let (low, high) = self.bounds()?;
        let reaches_bottom = self.wide && low <= self.bottom()? * (1.0 - MARGIN);
        Ok((!reaches_bottom).then_some(low).into_iter().chain((!moments.reaches_top()).then_some(high)).collect())
    }

    /// Where [`rough`](Self::rough) is of use.
    pub fn rough_bounds(&self) -> Result<(f64, f64)> {
        let (low, high) = self.bounds()?;
        let Evaluator::Factors { pilot } = &self.evaluator else { return Ok((low, high)) };
        Ok((low.max(pilot.reach().0), high.min(pilot.reach().1)))
    }

    /// A rule that costs no factorization.
    pub fn rough_rule(&self) -> &Rule {
        match &self.evaluator {
            Evaluator::Eigen(values) => values,
            Evaluator::Factors { pilot: moments } | Evaluator::Moments(moments) => &moments.rule,
        }
    }

    /// The largest |(tau + eta w) / (1 - rho w)| over the eigenvalues. If that is below `enough`, a bound may do.
    pub fn largest_root(&self, [tau, eta, rho]: [f64; 3], enough: f64) -> Result<f64> {
        let root = |w: c64| ((tau + eta * w) / (1.0 - rho * w)).norm();
        // The map takes a disc on the real line to another, so the largest modulus is at one of its two real points.
        let radius = self.spectrum.map.radius;
        let top = root(radius.into());
        let bound = if rho * radius > -1.0 { root((-radius).into()) } else { f64::INFINITY };
        Ok(match &self.evaluator {
            _ if top.max(bound) < enough => top.max(bound),
            Evaluator::Eigen(values) => values.0.iter().fold(0.0, |most, &(w, _)| root(w).max(most)),
            _ if bound <= top => top,
            _ => top.max(root(self.spectrum.lowest()?.into())),
        })
    }

    /// The largest value of a function at W's eigenvalues; as in [`Spectrum::largest`] where they are not at hand.
    pub fn largest(&self, function: &(dyn Fn(c64) -> f64 + Sync)) -> Result<f64> {
        match &self.evaluator {
            Evaluator::Eigen(values) => Ok(values.0.iter().fold(0.0, |most, &(w, _)| function(w).max(most))),
            _ => self.spectrum.largest(function),
        }
    }

    /// As [`at`](Self::at), but without any factorization.
    pub fn rough(&self, rho: f64) -> Curve {
        self.rough_rule().curve(rho)
    }

    /// ln|I - rho W|, and tr G and tr G^2, which are minus its first two derivatives.
    pub fn at(&self, rho: f64) -> Result<Curve> {
        let Evaluator::Factors { .. } = self.evaluator else { return Ok(self.rough(rho)) };
        let [logdet, first, second] =
            self.spectrum.kept.logdet_tiles.at(rho, self.interval(rho)?, |points| {
                self.spectrum.factors()?.logdets(points, &self.spectrum.progress)
            })?;
        if !logdet.is_finite() {
            fail!(Estimation, "I - rho W is singular near rho = {rho}; try --logdet eigen");
        }
        Ok(Curve { logdet, trace: -first, square: -second })
    }

    /// tr G alone, which is cheaper than the whole curve.
    pub fn trace(&self, rho: f64) -> Result<f64> {
        Ok(if let Evaluator::Factors { .. } = self.evaluator {
            self.at(rho)?.trace
        } else {
            self.rough_rule().trace(rho)
        })
    }

    pub fn is_exact(&self) -> bool {
        !matches!(self.evaluator, Evaluator::Moments(_))
    }

    /// The largest error in any of the combinations `weights` (one a row) of the traces of `functions`.
    pub fn budget(&self, functions: &[Function<'_>], weights: MatRef<'_, f64>) -> Budget {
        if let Evaluator::Moments(moments) = &self.evaluator {
            moments.budget(functions, weights)
        } else {
            Budget::default()
        }
    }
}
