//! The filters of a further model, whose determinants are no sums over the eigenvalues of one W. Sparse factors answer
//! for them on a small map, and probes and series on the backend on a large one.
//!
//! On probes, a search runs on [`Expansion`]s at one centre, which then moves to what the search found. That is Newton's
//! method for the log-determinants, while the rest of the likelihood is exact. The first centres take a few plain probes.
//! The last take coloured ones, and more of them until the error is small.

use std::sync::atomic::{AtomicBool, Ordering as Memory};
use std::sync::{Arc, Mutex};

use faer::{Col, Mat};

use super::cholesky::{CholeskyFactor, Ordering};
use super::expansion::{Effort, Errors, Expansion};
use super::filter_matrix::FilterMatrix;
use super::filter_series::{FilterSeries, diverges};
use super::series::Basis;
use super::{Budget, FilterFactors, Form, Method, Precision, Spectrum, colouring};
use crate::cache::{Lazy, Memo, lock};
use crate::dense::add_scaled;
use crate::error::{Error, Result, fail};
use crate::optimize::Derivatives;
use crate::spec::Logdet;

/// `auto` factors up to this many units, unless they have very many neighbours.
const EXACT_UP_TO: usize = 5000;
const FIRST_EFFORT: Effort = Effort { palette: Some(64), residual: 5e-4 };
const MOST_COLOURS: u32 = 8192;
const MOST_CENTRES: usize = 60;
/// How often a centre at which no series converges is moved back.
const MOST_RETREATS: usize = 6;
/// A new centre keeps at least this share of the last one's room to the edge of the range.
const ROOM_KEPT: f64 = 0.2;
/// Once a search moves less than this, plain probes have done their work.
const ROUGHLY_NEAR: f64 = 0.1;
// Costs are nanoseconds on one core, as in `adapt`.
/// The most that is spent on one expansion beyond the first effort.
const MOST_COST: f64 = 1e11;
/// What the exact path may cost to be the first choice on a small map.
const EXACT_FIRST_COST: f64 = 2e10;
/// What it may cost to be the last resort on any map.
const EXACT_LAST_COST: f64 = 4e12;

pub(crate) struct Filters<'a> {
    pub spectra: &'a [Spectrum],
    method: Method,
    series: FilterSeries<'a>,
    factors: Lazy<Result<FilterFactors>>,
    /// Once set, it stays.
    is_exact: AtomicBool,
    effort: Mutex<Effort>,
    known: Mutex<Vec<Arc<Expansion>>>,
    /// By the palette, for two W's together.
    colourings: Memo<u32, Vec<u32>>,
}

/// The matrices of a likelihood at some parameters, each with the multiple of its log-determinant that enters.
pub(crate) type Matrices<'a> = &'a dyn Fn(&[f64]) -> Result<Vec<(f64, FilterMatrix)>>;

/// A search from some parameters, on an expansion there for each of the [`Matrices`]. The exact path gives it none.
pub(crate) type Search<'a, T> = &'a mut dyn FnMut(&[f64], &[Arc<Expansion>]) -> Result<Found<T>>;

/// Where a search ended.
pub(crate) struct Found<T> {
    pub value: T,
    pub parameters: Vec<f64>,
    /// How each estimate, in a row, moves with the score of each parameter, in standard errors. There are none unless the
    /// search found a proper peak.
    pub shifts: Option<Mat<f64>>,
}

/// What probes did for an estimate.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Probed {
    pub method: Logdet,
    pub probes: usize,
    pub terms: usize,
    pub error_in_se: f64,
    pub log_likelihood_error: f64,
}

impl<'a> Filters<'a> {
    /// Those of one W or of two. The method's target is not used, since each search has its own.
    pub fn new(spectra: &'a [Spectrum], method: Method) -> Result<Self> {
        let is_directed = spectra.iter().any(|own| own.map.symmetric.is_none());
        if method.logdet == Logdet::Chebyshev && spectra.len() > 1 && is_directed {
            fail!(
                Estimation,
                "--logdet chebyshev needs real eigenvalues, and one of these W's is directed; use --logdet barry-pace or auto"
            );
        }
        let is_small = spectra[0].size() <= EXACT_UP_TO && FilterFactors::least_cost(spectra) <= EXACT_FIRST_COST;
        let is_exact = match method.logdet {
            Logdet::Auto => is_small && !method.prefers_moments,
            asked => matches!(asked, Logdet::Eigen | Logdet::Sparse),
        };
        Ok(Self {
            spectra,
            method,
            series: FilterSeries::new(spectra),
            factors: Lazy::default(),
            is_exact: is_exact.into(),
            effort: Mutex::new(FIRST_EFFORT),
            known: Mutex::default(),
            colourings: Memo::default(),
        })
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact.load(Memory::Relaxed)
    }

    fn factors(&self) -> Result<&FilterFactors> {
        let new = || FilterFactors::new(self.spectra.iter().map(|own| own.map.clone()).collect());
        self.factors.get(new).as_ref().map_err(Error::clone)
    }

    /// That of the factor which each evaluation holds on the exact path.
    pub fn ordering(&self) -> Option<&Ordering> {
        self.is_exact().then(|| self.factors().ok()).flatten().map(|factors| &factors.ordering)
    }

    /// Exact traces of the first W.
    pub fn exact_traces(&self) -> Result<super::Traces<'a>> {
        self.spectra[0].exact_traces(self.method.logdet)
    }

    /// A matrix, or its transpose, times each period of a variable.
    pub fn times(&self, matrix: &FilterMatrix, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        if !self.is_exact() {
            return self.series.times(matrix, form, variable);
        }
        let factors = self.factors()?;
        let terms = match matrix {
            FilterMatrix::Filter(values) => return Ok(factors.apply(values, form, &variable)),
            FilterMatrix::Squares(terms) => terms,
        };
        let mut sum = vec![0.0; variable.len()];
        for (weight, values) in terms {
            let filtered = factors.apply(values, Form::Plain, &variable);
            add_scaled(&mut sum, *weight, &factors.apply(values, Form::Transposed, &filtered));
        }
        Ok(sum)
    }

    /// The inverse of a matrix, unless a factor shows it to be singular.
    pub fn inverse(&self, matrix: FilterMatrix) -> Result<Option<Inverse<'_>>> {
        if !self.is_exact() {
            return Ok(Some(Inverse { filters: self, matrix, factor: None }));
        }
        let terms = match &matrix {
            FilterMatrix::Filter(values) => vec![(1.0, &values[..])],
            FilterMatrix::Squares(terms) => terms.iter().map(|(weight, values)| (*weight, &values[..])).collect(),
        };
        let factor = self.factors()?.factor(&terms)?;
        Ok(factor.map(|factor| Inverse { filters: self, matrix, factor: Some(factor) }))
    }

    /// Whether a filter's values are in the stationarity region, as far as this path can reach it.
    pub(super) fn holds(&self, values: &[f64]) -> Result<bool> {
        match self.is_exact() {
            true => self.factors()?.holds(values),
            false => Ok(self.accurate_near(&FilterMatrix::Filter(values.to_vec()))?.is_some()),
        }
    }

    /// ln|F| with its derivatives.
    pub(super) fn logdet(&self, values: &[f64], precision: Precision) -> Result<Derivatives> {
        match self.is_exact() {
            true => self.factors()?.logdet_by_differences(values, precision),
            false => self.probed_logdet(&FilterMatrix::Filter(values.to_vec())),
        }
    }

    /// The log-determinant of any matrix, which is minus infinity where that is singular.
    pub fn logdet_value(&self, matrix: FilterMatrix) -> Result<f64> {
        self.inverse(matrix)?.map_or(Ok(f64::NEG_INFINITY), |inverse| inverse.logdet())
    }

    fn probed_logdet(&self, matrix: &FilterMatrix) -> Result<Derivatives> {
        Ok(self.accurate_near(matrix)?.ok_or_else(diverges)?.logdet(matrix))
    }

    fn accurate_near(&self, matrix: &FilterMatrix) -> Result<Option<Arc<Expansion>>> {
        let effort = *lock(&self.effort);
        self.expansion(matrix, effort, near(matrix))
    }

    /// The nearest known expansion with this effort, if it is `within` that distance.
    fn known(&self, matrix: &FilterMatrix, effort: Effort, within: f64) -> Option<Arc<Expansion>> {
        let known = lock(&self.known);
        let near = known.iter().filter(|own| own.effort == effort && own.distance(matrix) <= within);
        near.min_by(|a, b| a.distance(matrix).total_cmp(&b.distance(matrix))).cloned()
    }

    /// That, or else a new one, unless no series converges there.
    fn expansion(&self, matrix: &FilterMatrix, effort: Effort, within: f64) -> Result<Option<Arc<Expansion>>> {
        if let Some(known) = self.known(matrix, effort, within) {
            return Ok(Some(known));
        }
        let colours = effort.palette.map(|palette| self.colours(palette)).transpose()?;
        let colours = colours.as_ref().map(|colours| &colours[..]);
        let expansion = self.series.expand(matrix, self.basis(matrix), effort, colours)?.map(Arc::new);
        lock(&self.known).extend(expansion.clone());
        Ok(expansion)
    }

    fn basis(&self, matrix: &FilterMatrix) -> Basis {
        if self.method.logdet == Logdet::BarryPace { Basis::Power } else { self.series.fastest_basis(matrix) }
    }

    /// Units of one colour must be far apart on both W's.
    fn colours(&self, palette: u32) -> Result<Arc<Vec<u32>>> {
        let [first, second] = self.spectra else { return self.spectra[0].colours(palette) };
        self.colourings.try_get(palette, || {
            colouring::colour(&first.map.proximity()?.sum(&second.map.proximity()?), palette, &first.progress)
        })
    }

    /// The predicted cost of expanding these matrices, which is infinite where no series reaches.
    fn cost(&self, matrices: &[(f64, FilterMatrix)], effort: Effort) -> Result<f64> {
        let size = self.spectra[0].size();
        let (summed, repeated) = effort.probes(size);
        // A colouring keeps a bit for each unit and colour.
        let mut cost = if size as f64 * f64::from(summed) > 4e9 { f64::INFINITY } else { 0.0 };
        let directions = self.series.directions(effort) as f64;
        // With dominant directions, all is in double precision.
        let precision = if directions > 0.0 { 2.0 } else { 1.0 };
        let curved = f64::from(effort.of_curvature(size));
        for (_, matrix) in matrices {
            let attempts = self.series.attempts(matrix, self.basis(matrix), self.series.tolerance(effort))?;
            let Some(&attempt) = attempts.first() else { return Ok(f64::INFINITY) };
            for (probes, curvature) in [(curved + directions, true), (f64::from(summed + repeated) - curved, false)] {
                cost += precision * probes * self.series.probing(matrix, attempt, curvature)?.cost();
            }
        }
        Ok(cost)
    }

    /// Takes the exact path from now on, if the method allows that and its predicted cost is at most `limit`.
    fn go_exact_within(&self, limit: f64) -> bool {
        // Only an ordering tells what the factors cost, and it is not worth making against probes that cost less.
        let goes = self.method.logdet == Logdet::Auto
            && FilterFactors::least_cost(self.spectra) <= limit
            && self.factors().is_ok_and(|factors| factors.search_cost() <= limit);
        self.is_exact.fetch_or(goes, Memory::Relaxed);
        goes
    }

    /// Runs `search` until it ends at the centre of expansions whose error is at most `target` standard errors, or no
    /// better ones can be had.
    ///
    /// On the exact path it runs once, and nothing is [`Probed`].
    pub fn settle<T>(
        &self,
        start: Vec<f64>,
        target: f64,
        matrices: Matrices<'_>,
        search: Search<'_, T>,
    ) -> Result<(T, Option<Probed>)> {
        let mut is_rough = true;
        let mut centre = start.clone();
        let mut last_centre = start.clone();
        let mut retreats = 0;
        for _ in 0..MOST_CENTRES {
            let mut effort = *lock(&self.effort);
            let at_centre = matrices(&centre)?;
            // An earlier search may have left accurate expansions nearby.
            let is_known = at_centre.iter().all(|(_, matrix)| self.known(matrix, effort, 0.5 * ROUGHLY_NEAR).is_some());
            let within = if is_rough { 0.5 * ROUGHLY_NEAR } else { 0.0 };
            is_rough &= !is_known;
            let compares = !self.is_exact() && !self.method.prefers_moments;
            // The last centre is seldom the first that takes this effort.
            if self.is_exact()
                || (compares && self.go_exact_within(EXACT_LAST_COST.min(2.0 * self.cost(&at_centre, effort)?)))
            {
                break;
            } else if is_rough {
                effort = Effort::ROUGH;
            }
            let expansions = at_centre.iter().map(|(_, matrix)| self.expansion(matrix, effort, within));
            let Some(expansions) = expansions.collect::<Result<Option<Vec<_>>>>()? else {
                retreats += 1;
                if centre == last_centre || retreats > MOST_RETREATS {
                    break;
                }
                centre = halfway(&last_centre, &centre);
                continue;
            };
            let found = match search(&centre, &expansions) {
                Err(Error::Estimation(_)) if self.go_exact_within(EXACT_LAST_COST) => break,
                found => found?,
            };
            let at_found = matrices(&found.parameters)?;
            let distances = expansions.iter().zip(&at_found).map(|(expansion, (_, matrix))| expansion.distance(matrix));
            let moved = distances.fold(0.0, f64::max);
            let is_near =
                expansions.iter().zip(&at_found).all(|(own, (_, matrix))| own.distance(matrix) <= near(matrix));
            last_centre.clone_from(&centre);
            centre = self.safe_step(&centre, found.parameters.clone(), matrices)?;
            if is_rough || moved > ROUGHLY_NEAR {
                is_rough &= moved > ROUGHLY_NEAR;
                continue;
            }
            let (budget, remainder) = match &found.shifts {
                Some(shifts) => worst_errors(&expansions, &found.parameters, matrices, shifts)?,
                None => Default::default(),
            };
            let falls_short = found.shifts.is_none() || budget.total() > 0.95 * target;
            if falls_short && let Some(better) = self.better_effort(effort, budget, target, &at_found)? {
                *lock(&self.effort) = better;
            } else if falls_short && self.go_exact_within(EXACT_LAST_COST) {
                break;
            } else if is_near && remainder <= 0.3 * target {
                let of_value = expansions.iter().zip(&at_found).map(|(own, (weight, _))| own.value_errors(*weight));
                let is_power = expansions.iter().any(|own| own.attempt.series.basis == Basis::Power);
                let probed = Probed {
                    method: if is_power { Logdet::BarryPace } else { Logdet::Chebyshev },
                    probes: effort.probes(self.spectra[0].size()).0 as usize,
                    terms: expansions.iter().map(|own| own.attempt.terms).max().unwrap_or(0),
                    error_in_se: budget.total().hypot(remainder),
                    log_likelihood_error: sum_of(of_value).0.total(),
                };
                return Ok((found.value, Some(probed)));
            }
        }
        if !self.is_exact() && !self.go_exact_within(EXACT_LAST_COST) {
            return Err(diverges());
        }
        Ok((search(&start, &[])?.value, None))
    }

    /// Takes the exact path from now on, if the method allows that and it can be afforded. Says whether it does.
    pub fn prefer_exact(&self) -> bool {
        self.is_exact() || self.go_exact_within(EXACT_LAST_COST)
    }

    /// The point towards `to` that keeps enough room. Taylor's polynomial has no pole, so a search can go too far.
    fn safe_step(&self, from: &[f64], mut to: Vec<f64>, matrices: Matrices<'_>) -> Result<Vec<f64>> {
        for (at, (_, before)) in matrices(from)?.iter().enumerate() {
            let least = ROOM_KEPT * self.series.room(before)?;
            for _ in 0..20 {
                if self.series.room(&matrices(&to)?[at].1)? >= least {
                    break;
                }
                to = halfway(from, &to);
            }
        }
        Ok(to)
    }

    /// More colours or more terms, whichever the errors ask for, unless neither can be afforded or would help.
    fn better_effort(
        &self,
        effort: Effort,
        budget: Budget,
        target: f64,
        matrices: &[(f64, FilterMatrix)],
    ) -> Result<Option<Effort>> {
        let mut better = effort;
        if budget.truncation > 0.3 * target {
            better.residual *= 0.1;
        }
        if budget.noise > 0.6 * target {
            let growth = if budget.noise > 10.0 * target { 4 } else { 2 };
            better.palette = effort.palette.map(|palette| (growth * palette).min(MOST_COLOURS));
        }
        let differs = better.palette != effort.palette || self.series.tolerance(better) < self.series.tolerance(effort);
        Ok((differs && self.cost(matrices, better)? <= MOST_COST).then_some(better))
    }
}

/// The [distance](Expansion::distance) from its centre at which an expansion's curvature is good enough for standard
/// errors. A sum of squares enters the likelihood once, where a filter enters for each period.
fn near(matrix: &FilterMatrix) -> f64 {
    if matrix.is_symmetric() { 0.015 } else { 0.005 }
}

fn halfway(from: &[f64], to: &[f64]) -> Vec<f64> {
    from.iter().zip(to).map(|(from, to)| 0.5 * (from + to)).collect()
}

/// The errors of several expansions together, and apart from them the remainder.
fn sum_of(errors: impl Iterator<Item = Errors>) -> (Budget, f64) {
    let sum = errors.reduce(|sum, next| Errors {
        deviations: sum.deviations + next.deviations,
        truncation: sum.truncation + next.truncation,
        rounding: sum.rounding + next.rounding,
        remainder: sum.remainder + next.remainder,
    });
    let parts = |sum: Errors| {
        (Budget { noise: sum.deviations.norm_l2(), truncation: sum.truncation, rounding: sum.rounding }, sum.remainder)
    };
    sum.map(parts).unwrap_or_default()
}

/// The largest errors of any estimate. An error in the gradient of an expansion reaches the scores through the
/// derivatives of its coordinates in the parameters, and the estimates through the `shifts`.
fn worst_errors(
    expansions: &[Arc<Expansion>],
    parameters: &[f64],
    matrices: Matrices<'_>,
    shifts: &Mat<f64>,
) -> Result<(Budget, f64)> {
    let steps = vec![1e-6; parameters.len()];
    let stencil =
        Derivatives::stencil(parameters, &steps).iter().map(|point| matrices(point)).collect::<Result<Vec<_>>>()?;
    let mut worst = (Budget::default(), 0.0);
    for shifts in shifts.row_iter() {
        let of_expansion = |(at, expansion): (usize, &Arc<Expansion>)| {
            let (weight, matrix) = &stencil[0][at];
            let coordinates = Vec::from_iter(stencil.iter().map(|all| expansion.step_to(&all[at].1)));
            let weights = Col::from_fn(coordinates[0].len(), |j| {
                let slope = |axis: usize| Derivatives::central_difference(|point| coordinates[point][j], axis, &steps);
                weight * (0..steps.len()).map(|axis| shifts[axis] * slope(axis)).sum::<f64>()
            });
            expansion.gradient_errors(matrix, weights.as_ref())
        };
        let (budget, remainder) = sum_of(expansions.iter().enumerate().map(of_expansion));
        worst = (if budget.total() > worst.0.total() { budget } else { worst.0 }, remainder.max(worst.1));
    }
    Ok(worst)
}

/// The inverse of a [`FilterMatrix`], by a factor or by a series.
pub(crate) struct Inverse<'a> {
    filters: &'a Filters<'a>,
    matrix: FilterMatrix,
    /// Of the matrix if that is symmetric, and of F'F for a filter.
    factor: Option<CholeskyFactor<'a>>,
}

impl Inverse<'_> {
    /// It, or its transpose, times each period of a variable. A series leaves a relative residual of `tolerance`.
    pub fn times(&self, form: Form, variable: Vec<f64>, tolerance: f64) -> Result<Vec<f64>> {
        match (&self.factor, &self.matrix) {
            (None, _) => self.filters.series.solve(&self.matrix, form, variable, tolerance),
            (Some(factor), FilterMatrix::Squares(_)) => Ok(factor.solve_each(variable)),
            (Some(factor), FilterMatrix::Filter(values)) => {
                Ok(self.filters.factors()?.solve(factor, values, form, variable))
            }
        }
    }

    /// That of the matrix itself.
    pub fn logdet(&self) -> Result<f64> {
        match &self.factor {
            Some(factor) => Ok(factor.logdet() * if self.matrix.is_symmetric() { 1.0 } else { 0.5 }),
            None => Ok(self.filters.probed_logdet(&self.matrix)?.value),
        }
    }
}
