//! The highest peak of one equation's likelihood: a scan with rough log-determinants, and then an ascent from each
//! peak that it finds with the accurate ones.

use std::f64::consts::PI;
use std::sync::Arc;

use super::accuracy::Sensitivity;
use super::concentrated::Slice;
use super::equation::{Likelihood, Operators, Point, Side};
use super::errors::{ErrorParameters, FilteredColumns, NearbyVariance, PanelErrors};
use super::profile::Profile;
use super::recentring;
use super::system::System;
use crate::design::residual_weights;
use crate::error::{Error, Result, fail};
use crate::optimize::{Optimum, maximize_scalar};
use crate::progress::Reporter;
use crate::spectrum::{Expansion, FilterMatrix, Filters, Found, Operator, Precision, Probed};
use crate::threads;

/// gamma times the root of N below which gamma is within about four standard errors of 0.
const WEAK_EFFECTS: f64 = 6.0;
const RHO_GRID: usize = 41;
const LAMBDA_GRID: usize = 81;
const EFFECTS_GRID: [f64; 10] = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0];
/// With two W's and more units than this, a rough series saves most of the factors.
const ROUGH_FROM: usize = 2000;

#[derive(Debug, Clone)]
pub(super) struct Peak {
    pub point: Point,
    /// The log-likelihood. It is minus infinity if the search did not converge.
    pub value: f64,
    /// The scores of rho and of lambda, which are not zero on a bound.
    scores: [f64; 2],
    /// Where the ascent has found it.
    pub sensitivity: Option<Sensitivity>,
    /// If the ascent took log-determinants from probes of its own.
    pub probed: Option<Probed>,
}

impl Peak {
    fn inside(point: Point, value: f64) -> Self {
        Self { point, value, scores: [0.0; 2], sensitivity: None, probed: None }
    }

    /// The most that a concave likelihood could reach between a bound and the end of the range.
    pub fn ceiling(&self, operators: Operators<'_>) -> f64 {
        let gain = |(side, score): (Side, f64)| {
            let top = operators.of(side).traces()?.top();
            Some(if score > 0.0 { score * (top - self.point.values(side)[0]) } else { -score * 2.0 * top })
        };
        self.value + Side::BOTH.into_iter().zip(self.scores).filter_map(gain).sum::<f64>()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub likelihood: Likelihood<'a>,
    pub operators: Operators<'a>,
    pub precision: Precision,
    /// The error that probes of the likelihood's [`Filters`] may leave, in standard errors.
    pub target: f64,
    pub progress: &'a Reporter,
}

impl Search<'_> {
    /// The best rho and variance of the effects at one lambda.
    fn ridge(&self, columns: &FilteredColumns<'_>, rho: &[f64], effects_scale: f64) -> Result<Peak> {
        let [lag, errors] = Side::BOTH.map(|side| self.likelihood.jacobian(self.operators, side, columns.lambda()));
        let (slice, point) = columns.concentrate(effects_scale, &|slice| slice.best_rho(&lag, rho, self.precision))?;
        let lag = lag.at(&point.rho, self.precision)?;
        let errors = errors.at(columns.lambda(), self.precision)?;
        let score = |of_fit: Vec<f64>, of_jacobian: &[f64]| of_fit.iter().chain(of_jacobian).sum();
        let value = slice.value(&point.rho) + lag.value + errors.value;
        Ok(Peak {
            scores: [
                score(slice.gradient(&point.rho), &lag.gradient),
                score(columns.lambda_gradient(&point), &errors.gradient),
            ],
            ..Peak::inside(point, value)
        })
    }

    /// With at most one rho and one lambda: the root of lambda's score along the ridge.
    fn nested_ascent(&self, start: &Point) -> Result<Peak> {
        let ridge = |lambda: &[f64]| {
            self.ridge(&FilteredColumns::new(self.likelihood, lambda), &start.rho, start.errors.effects_scale)
        };
        let Some(traces) = self.operators.errors.traces() else { return ridge(&[]) };
        let score = |lambda: f64| Ok(ridge(&[lambda])?.scores[1]);
        let bounds = self.operators.errors.bounds(self.precision)?;
        ridge(&[maximize_scalar(&score, start.errors.lambda[0], bounds, traces.top())?])
    }

    /// With two W's: Newton's method in their parameters.
    fn second_order_ascent(&self, filters: &Filters<'_>, start: &Point) -> Result<Peak> {
        let system = System::of_one(self.likelihood);
        let mut search = |start: &[f64], expansions: &[Arc<Expansion>]| {
            let operators = self.operators.expanded(expansions);
            let optimum = system.maximize(operators, start.to_vec(), self.precision, self.progress)?;
            let is_usable = optimum.converged() || self.precision == Precision::Rough;
            let state = is_usable.then(|| system.at(operators, &optimum.at, self.precision)).transpose()?;
            let sensitivity = state.as_ref().filter(|_| !expansions.is_empty()).and_then(Sensitivity::new);
            let shifts = sensitivity.as_ref().map(|own| own.shifts.clone());
            let peak = state.filter(|_| expansions.is_empty() || shifts.is_some()).map(|mut state| Peak {
                sensitivity,
                ..Peak::inside(state.point.equations.remove(0), state.likelihood.value)
            });
            Ok(Found { value: peak.ok_or_else(|| no_maximum(&optimum)), parameters: optimum.at, shifts })
        };
        let matrices = |values: &[f64]| Ok(vec![(self.likelihood.periods, FilterMatrix::Filter(values.to_vec()))]);
        let (peak, probed) = filters.settle(start.spatial(), self.target, &matrices, &mut search)?;
        Ok(Peak { probed, ..peak? })
    }

    /// With random effects that do not share the filter of the errors: Newton's method on the profile likelihood.
    fn profile_ascent(&self, filters: &Filters<'_>, means: &[Vec<f64>], start: &Point) -> Result<Peak> {
        let likelihood = self.likelihood;
        // Weak effects leave lambda_unit almost free, and a search on expansions then loses its way.
        let are_weak = start.errors.gamma() < WEAK_EFFECTS / (likelihood.design.units() as f64).sqrt();
        if likelihood.has_lambda_unit() && start.errors.lambda_unit == 0.0 && are_weak && !filters.prefer_exact() {
            fail!(
                Estimation,
                "the unit effects are too weak for probes to determine lambda_unit; use --logdet sparse or --random unit"
            );
        }
        let model = PanelErrors { likelihood, operators: self.operators, nearby: None };
        let jacobian = likelihood.jacobian(self.operators, Side::Lag, &start.errors.lambda);
        let mut weights = residual_weights(&start.beta, &start.rho);
        let mut search = |centre: &[f64], expansions: &[Arc<Expansion>]| {
            let errors = model.unpack(centre);
            let nearby = || NearbyVariance::new(filters, likelihood.of_variance(&errors), means, &weights, expansions);
            let nearby = (!expansions.is_empty()).then(nearby).transpose()?;
            let model =
                PanelErrors { likelihood, operators: self.operators.expanded(expansions), nearby: nearby.as_ref() };
            let profile = Profile::new(&model, likelihood.observations())?.with_lag(jacobian);
            let mut starts = vec![centre.to_vec()];
            if let Some(axis) = model.effects_axis()?.filter(|_| nearby.is_none()) {
                let pack =
                    |share: f64| model.pack(&ErrorParameters { lambda_unit: share * axis.scale, ..errors.clone() });
                starts = [-0.5, 0.0, 0.5, 0.85].map(pack).into();
            }
            let found = profile.maximize(profile.best_of(starts)?)?;
            weights = residual_weights(&found.beta, &found.rho);
            let mut errors = model.unpack(&found.parameters);
            if let Some(traces) = self.operators.errors.traces().filter(|_| !found.converged) {
                // A search that fails has run into the bound on its side, unless lambda_unit has stopped it.
                let (low, high) = traces.bounds()?;
                let bound = if errors.lambda[0] < 0.0 { low } else { high };
                if !likelihood.has_lambda_unit() || errors.lambda[0] / bound > 0.99 {
                    errors.lambda[0] = bound;
                }
            }
            let sensitivity = found.sensitivity(1..1 + errors.lambda.len());
            let point = Point::concentrated(&model.slice(&errors)?, &found.rho, errors);
            let value = if found.converged { found.value } else { f64::NEG_INFINITY };
            Ok(found.found(Peak { sensitivity, ..Peak::inside(point, value) }))
        };
        let matrices = |parameters: &[f64]| {
            let errors = model.unpack(parameters);
            let of_two =
                (errors.lambda.len() == 2).then(|| (likelihood.periods, FilterMatrix::Filter(errors.lambda.clone())));
            Ok(likelihood.of_variance(&errors).matrices().into_iter().chain(of_two).collect())
        };
        // At a variance of 0 the likelihood is stationary in any case, so the search must not start there.
        let first = ErrorParameters { effects_scale: start.errors.effects_scale.max(0.1), ..start.errors.clone() };
        let (peak, probed) = filters.settle(model.pack(&first), self.target, &matrices, &mut search)?;
        Ok(Peak { probed, ..peak })
    }

    /// Ascends from each start, and returns the distinct peaks, highest first.
    fn peaks<'p>(&self, starts: impl IntoIterator<Item = &'p Point>) -> Result<Vec<Peak>> {
        let mut peaks: Vec<Peak> = Vec::new();
        for start in starts {
            let design = self.likelihood.design;
            let unfiltered = self.likelihood.unfiltered_effects().filter(|_| self.precision == Precision::Accurate);
            let peak = if let Some((filters, between)) = unfiltered.zip(design.between.as_ref()) {
                self.profile_ascent(filters, &between.columns, start)?
            } else if let Some(filters) = self.likelihood.filters.filter(|_| design.layout.second_order().is_some()) {
                self.second_order_ascent(filters, start)?
            } else {
                self.nested_ascent(start)?
            };
            let is_same = |other: &Peak| {
                let gaps = other.point.spatial().into_iter().zip(peak.point.spatial()).map(|(a, b)| (a - b).abs());
                gaps.zip(self.operators.scales()).all(|(gap, scale)| gap <= 1e-5 * scale)
            };
            if !peaks.iter().any(is_same) {
                peaks.push(peak);
            }
        }
        peaks.sort_by(|a, b| b.value.total_cmp(&a.value));
        Ok(peaks)
    }

    /// Where the ridge has its peaks along a grid of lambda, bounds included.
    fn scan(&self) -> Result<Vec<Point>> {
        let rhos = grid(self.operators.lag, RHO_GRID)?;
        let jacobian = self.likelihood.jacobian(self.operators, Side::Lag, &[0.0]);
        let logdets =
            rhos.iter().map(|rho| Ok(jacobian.at(rho, self.precision)?.value)).collect::<Result<Vec<f64>>>()?;
        let scales = if self.likelihood.design.between.is_some() { &EFFECTS_GRID[..] } else { &[0.0] };
        let at_lambda = |lambda: &Vec<f64>| {
            let columns = FilteredColumns::new(self.likelihood, lambda);
            let slices: Vec<Slice> = scales.iter().map(|&scale| columns.slice(scale)).collect();
            let cells = (0..scales.len()).flat_map(|scale| (0..rhos.len()).map(move |rho| (scale, rho)));
            let values = cells.map(|(scale, rho)| (slices[scale].value(&rhos[rho]) + logdets[rho], scale, rho));
            let (_, scale, rho) = values.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
            self.ridge(&columns, &rhos[rho], scales[scale])
        };
        let ridge = threads::try_map(&grid(self.operators.errors, LAMBDA_GRID)?, at_lambda)?;
        let rises = |at: usize| ridge[at].scores[1] > 0.0;
        let turns = |&at: &usize| if rises(at) { at + 1 == ridge.len() || !rises(at + 1) } else { at == 0 };
        let highest = (0..ridge.len()).max_by(|&a, &b| ridge[a].value.total_cmp(&ridge[b].value));
        Ok((0..ridge.len()).filter(turns).chain(highest).map(|at| ridge[at].point.clone()).collect())
    }

    /// The places near which the highest peak may lie, the likeliest first.
    pub fn candidates(&self) -> Result<Vec<Point>> {
        let rough = Self { precision: Precision::Rough, ..*self };
        let design = self.likelihood.design;
        if let Some(filters) = self.likelihood.filters.filter(|_| design.layout.second_order().is_some()) {
            let rho = vec![0.0; self.operators.lag.order()];
            let columns = FilteredColumns::new(self.likelihood, &vec![0.0; self.operators.errors.order()]);
            let (_, origin) = columns.concentrate(1.0, &|_| Ok(rho.clone()))?;
            return Ok(vec![if design.units() > ROUGH_FROM && filters.is_exact() {
                rough.second_order_ascent(filters, &origin)?.point
            } else {
                origin
            }]);
        }
        let mut starts = rough.scan()?;
        if self.operators.count() == 2 {
            // With one W, rho and lambda can trade places, and two such peaks may be closer than the grid.
            let mut traded = starts.clone();
            traded.iter_mut().for_each(|point| std::mem::swap(&mut point.rho, &mut point.errors.lambda));
            starts.extend(traded);
        }
        let peaks = rough.peaks(&starts)?;
        let Some(best) = peaks.first().map(|best| best.value).filter(|value| value.is_finite()) else {
            fail!(Estimation, "the likelihood has no finite maximum; simplify the model");
        };
        // Far more than the error of the rough traces.
        let margin = 10.0 + self.likelihood.periods * (design.units() as f64).sqrt();
        Ok(peaks
            .into_iter()
            .filter(|peak| peak.ceiling(self.operators) + margin >= best)
            .map(|peak| peak.point)
            .collect())
    }

    /// The peaks next to some starts, highest first. The likelihood's recentring is made exact at the first.
    pub fn ascend(&mut self, starts: &[Point]) -> Result<Vec<Peak>> {
        let search = *self;
        recentring::until_exact(
            std::slice::from_mut(&mut self.likelihood),
            search.operators,
            search.peaks(starts)?,
            |peaks| vec![&peaks[0].point],
            |matched, peaks| Self { likelihood: matched[0], ..search }.peaks(peaks.iter().map(|peak| &peak.point)),
        )
    }
}

/// The error of a Newton search in the spatial parameters that did not converge.
pub(super) fn no_maximum(Optimum { at, stop }: &Optimum) -> Error {
    Error::Estimation(format!(
        "the likelihood has no maximum inside the range of the spatial parameters (the search ended at {at:.4?}, since {stop}); simplify the model"
    ))
}

/// Values of a filter's parameter from bound to bound, closer together near the ends and further apart far below -1.
fn grid(operator: Operator<'_>, points: usize) -> Result<Vec<Vec<f64>>> {
    let Some(traces) = operator.traces() else { return Ok(vec![Vec::new()]) };
    let (low, high) = traces.rough_bounds()?;
    let [from, to] = [low, high].map(|bound| (bound / traces.top()).atan());
    let share = |at: usize| 0.5 - 0.5 * (PI * at as f64 / (points - 1) as f64).cos();
    Ok((0..points).map(|at| vec![((from + (to - from) * share(at)).tan() * traces.top()).clamp(low, high)]).collect())
}
