//! The root of the scores, with their means from a few probes.
//!
//! A few fixed probes give each mean as a smooth function of the coefficients. Its level is noisy, but its slope is
//! good. So the level is measured well at one point, the [`Anchor`], and only the change from there is left to them.

use std::cell::{Cell, RefCell};

use faer::linalg::solvers::Solve;
use faer::{Col, Mat};

use super::equation::{Equation, Filtered, Point};
use crate::dense::{add_scaled, cholesky, dot, solve_upper};
use crate::design::combine;
use crate::error::{Error, Result};
use crate::optimize::falling_root;
use crate::spectrum::{Accuracy, CellProbes, Coefficient, Coefficients, Form, Responses, Stack};
use crate::weights::NEAR_END;

const MOST_STEPS: usize = 100;
/// A root this near, relatively, to an end of its range counts as none.
const MARGIN: f64 = 2e-4;
/// A tau or an eta this large is no estimate.
const LARGEST_ROOT: f64 = 3.0;
/// Where the score of lambda is scanned in a model that has rho too, and so may have two roots.
const SCAN: [f64; 9] = [-0.8, -0.5, -0.2, 0.1, 0.35, 0.55, 0.7, 0.82, 0.92];

/// What accurate probes have found at one point. The mean of a score is d'e^2 + sigma2 (pilot's trace + offset).
#[derive(Default)]
pub(super) struct Anchor {
    /// For each coefficient; empty before anything is measured.
    pub offsets: Vec<f64>,
    /// The d of each coefficient; empty if the errors have one variance.
    pub weights: Vec<Vec<f64>>,
}

pub(super) struct Search<'a> {
    equation: &'a Equation<'a>,
    responses: Responses<'a>,
    pub probes: CellProbes,
    signs: Vec<f64>,
    /// The variance of each error, up to a factor; empty if they are equal.
    pub variances: Vec<f64>,
    pub anchor: Anchor,
}

/// The pilot's probes z at one lambda. A trace tr(Q L V) is `scale` times `left`'L `right`.
struct Pilot {
    left: Vec<f64>,
    right: Vec<f64>,
    /// It makes tr(Q V) come out as tr Q.
    scale: f64,
}

fn no_root(cause: &str) -> Error {
    Error::Estimation(format!("the recentred scores have no root: {cause}"))
}

fn beyond_range(name: &str, end: f64) -> Error {
    no_root(&format!(
        "{name} runs to the end of its range, at {end:.4}; W may not suit the data, or the effects may leave too little to estimate it from"
    ))
}

/// The sum of d_i e_i c_i.
pub(super) fn weighted_product(d: &[f64], e: &[f64], column: &[f64]) -> f64 {
    d.iter().zip(e).zip(column).map(|((d, e), c)| d * e * c).sum()
}

/// Each of several variables, times a weight for each cell.
pub(super) fn weighted(variables: &[f64], weights: &[f64]) -> Vec<f64> {
    variables.iter().zip(weights.iter().cycle()).map(|(value, weight)| value * weight).collect()
}

impl<'a> Search<'a> {
    /// `None` for a model that least squares solves.
    pub fn new(equation: &'a Equation<'a>) -> Option<Self> {
        let spec = equation.problem.plan.spec;
        let responses = equation.responses(Coefficients::default(), equation.for_probes())?;
        let design = equation.design;
        let products: usize = if spec.heteroskedastic { 80_000 } else { 30_000 };
        // A function of a wide W has a few large directions, which do not average out over the units.
        let fewest = if responses.lag.spectra[0].map.is_wide() { 16 } else { 1 };
        let count = (products / design.projection.cells()).max(fewest);
        let probes = CellProbes::plain(design.units(), design.periods(), count, spec.seed ^ 0x5eed_0000_0000_0003);
        let signs = probes.block(0..probes.count());
        Some(Self { equation, responses, probes, signs, variances: Vec::new(), anchor: Anchor::default() })
    }

    fn pilot(&self, filtered: &Filtered<'_>) -> Pilot {
        let left = filtered.projection.times(self.signs.clone());
        let right = if self.variances.is_empty() { left.clone() } else { weighted(&self.signs, &self.variances) };
        Pilot { scale: self.equation.free() / dot(&left, &right), left, right }
    }

    /// tr(Q L_a V) for tau, eta and rho, and its derivatives tr(Q L_a L_b V).
    fn lag_traces(&self, pilot: &Pilot, lags: &[Coefficient], values: Coefficients) -> Result<(Vec<f64>, Mat<f64>)> {
        let responses = Responses { values, ..self.responses };
        let forward = responses.times(lags, &pilot.right)?;
        let transposed = |&which: &Coefficient| responses.of(which, Form::Transposed, pilot.left.clone());
        let backward = lags.iter().map(transposed).collect::<Result<Vec<_>>>()?;
        let traces = forward.iter().map(|product| pilot.scale * dot(&pilot.left, product)).collect();
        Ok((traces, Mat::from_fn(lags.len(), lags.len(), |a, b| pilot.scale * dot(&backward[a], &forward[b]))))
    }

    /// tr(Q H Q V).
    fn error_trace(&self, pilot: &Pilot, filtered: &Filtered<'_>, values: Coefficients) -> Result<f64> {
        let right =
            if self.variances.is_empty() { pilot.left.clone() } else { filtered.projection.times(pilot.right.clone()) };
        let product = Responses { values, ..self.responses }.of(Coefficient::Lambda, Form::Plain, right)?;
        Ok(pilot.scale * dot(&pilot.left, &product))
    }

    /// The pilot's trace for each coefficient.
    pub fn traces(&self, filtered: &Filtered<'_>, values: Coefficients) -> Result<Vec<f64>> {
        let pilot = self.pilot(filtered);
        let mut traces = self.lag_traces(&pilot, self.equation.of_lags(), values)?.0;
        traces.extend(self.equation.has_lambda().then(|| self.error_trace(&pilot, filtered, values)).transpose()?);
        Ok(traces)
    }

    /// A score e'c less its mean, for the coefficient at this place, given the pilot's trace.
    fn score(&self, at: usize, point: &Point, column: &[f64], trace: f64) -> f64 {
        let of_squares = self.anchor.weights.get(at).map_or(0.0, |d| weighted_product(d, &point.e, &point.e));
        dot(&point.e, column) - of_squares - point.sigma2 * (trace + self.anchor.offsets.get(at).unwrap_or(&0.0))
    }

    /// The columns of tau, eta and rho, less what the slopes explain of them.
    fn partial_columns(&self, filtered: &Filtered<'_>) -> Vec<Vec<f64>> {
        let slopes = self.equation.slopes;
        let partial = |at: usize| {
            let on_slopes =
                solve_upper(filtered.upper.get(..slopes, ..slopes), filtered.upper.get(..slopes, at..at + 1));
            let mut column = filtered.columns[at].clone();
            add_scaled(&mut column, -1.0, &combine(&filtered.columns, on_slopes.col_as_slice(0)));
            column
        };
        (slopes..filtered.columns.len() - 1).map(partial).collect()
    }

    /// Newton's method for tau, eta and rho at one lambda. If it is `uncorrected`, y of the last period counts as
    /// exogenous, which gives the estimates from which the true root is the next one up.
    fn solve_lags(
        &self,
        filtered: &Filtered<'_>,
        pilot: &Pilot,
        start: Coefficients,
        uncorrected: bool,
    ) -> Result<Point> {
        let equation = self.equation;
        let lags = equation.of_lags();
        let size = lags.len();
        let columns = self.partial_columns(filtered);
        let gram = Mat::from_fn(size, size, |a, b| dot(&columns[a], &columns[b]));
        let mut point = equation.point(filtered, start);
        for step in 0..MOST_STEPS * size.min(1) {
            equation.problem.progress.report("solving the scores", step, MOST_STEPS)?;
            let (traces, slopes) = if uncorrected {
                let mut within_period = Coefficients::default();
                within_period[Coefficient::Rho] = point.values[Coefficient::Rho];
                let (trace, slope) = self.lag_traces(pilot, &[Coefficient::Rho], within_period)?;
                let of_rho = |a: usize, b: usize, value: f64| if a.min(b) == size - 1 { value } else { 0.0 };
                (
                    (0..size).map(|a| of_rho(a, a, trace[0])).collect(),
                    Mat::from_fn(size, size, |a, b| of_rho(a, b, slope[(0, 0)])),
                )
            } else {
                self.lag_traces(pilot, lags, point.values)?
            };
            let scores = Col::from_fn(size, |a| self.score(a, &point, &columns[a], traces[a]));
            let jacobian = Mat::from_fn(size, size, |a, b| {
                let of_squares = self.anchor.weights.get(a).map_or(0.0, |d| weighted_product(d, &point.e, &columns[b]));
                let mean = traces[a] + self.anchor.offsets.get(a).unwrap_or(&0.0);
                let of_sigma2 = mean * dot(&point.e, &columns[b]) / equation.free();
                gram[(a, b)] + point.sigma2 * slopes[(a, b)] - 2.0 * (of_squares + of_sigma2)
            });
            // Where the scores do not fall, their direction is followed until they do.
            let falls = cholesky((&jacobian + jacobian.transpose()).as_ref()).is_some();
            let change = if falls { &jacobian } else { &gram }.partial_piv_lu().solve(&scores);
            let in_std_errors = (change.transpose() * &scores / point.sigma2).abs().sqrt();
            point = equation.point(filtered, self.moved(point.values, &change)?);
            if falls && in_std_errors < if equation.is_exact { 1e-4 } else { 1e-2 } {
                return Ok(point);
            }
        }
        if size == 0 { Ok(point) } else { Err(no_root("Newton's method did not converge; simplify the model")) }
    }

    /// The values after a step, which is shortened so that it is modest and keeps rho in its range.
    fn moved(&self, mut values: Coefficients, change: &Col<f64>) -> Result<Coefficients> {
        let w = self.responses.lag;
        let lags = self.equation.of_lags();
        let scale = |which: Coefficient| if which == Coefficient::Tau { 1.0 } else { w.top() };
        let mut share: f64 = 1.0;
        for (&which, &change) in lags.iter().zip(change.iter()) {
            let mut room = 0.5 * scale(which);
            if which == Coefficient::Rho {
                let end = if change > 0.0 { w.top() } else { w.bottom_around(values[which] + change)? };
                if values[which] / end > 1.0 - MARGIN {
                    return Err(beyond_range("rho", end));
                }
                room = 0.7 * (end - values[which]).abs();
            }
            share = share.min(room / change.abs());
        }
        lags.iter().zip(change.iter()).for_each(|(&which, change)| values[which] += share * change);
        let is_sound = |&which: &Coefficient| {
            values[which].is_finite()
                && (which == Coefficient::Rho || values[which].abs() < LARGEST_ROOT * scale(which))
        };
        match lags.iter().all(is_sound) {
            true => Ok(values),
            false if self.equation.is_dynamic() => Err(no_root(
                "that can happen when y is very persistent and the periods are few; try --estimator sys-gmm on the complete units",
            )),
            false => Err(no_root("they are not finite; rescale the variables")),
        }
    }

    /// The score of lambda over sigma2, once the other coefficients solve theirs.
    fn error_score(&self, lambda: f64, start: &Cell<Coefficients>) -> Result<f64> {
        let filtered = self.equation.at(lambda)?;
        let pilot = self.pilot(&filtered);
        let point = self.solve_lags(&filtered, &pilot, start.get(), false)?;
        start.set(point.values);
        let responses = self.equation.responses(point.values, Accuracy::Data).unwrap_or(self.responses);
        let lagged = responses.of(Coefficient::Lambda, Form::Plain, point.e.clone())?;
        let trace = self.error_trace(&pilot, &filtered, point.values)?;
        Ok(self.score(self.equation.of_lags().len(), &point, &lagged, trace) / point.sigma2)
    }

    /// Values near the root at which the integral of lambda's score is highest, and whether the scan met several.
    fn scan(&self, errors: Stack<'_>) -> Result<(Coefficients, bool)> {
        let start = Cell::new(Coefficients::default());
        let mut before: Option<(Coefficients, f64)> = None;
        let mut integral = 0.0;
        let mut roots: Vec<(f64, Coefficients)> = Vec::new();
        for lambda in SCAN.map(|share| share * errors.top()) {
            let score = match self.error_score(lambda, &start) {
                Err(Error::Estimation(_)) => continue,
                found => found?,
            };
            if let Some((values, earlier)) = before {
                let width = lambda - values[Coefficient::Lambda];
                if earlier > 0.0 && score <= 0.0 {
                    roots.push((integral + 0.5 * width * earlier * earlier / (earlier - score), values));
                }
                integral += 0.5 * width * (earlier + score);
            }
            before = Some((start.get(), score));
        }
        // The score may still be rising where the scan ends.
        roots.extend(before.filter(|(_, score)| *score > 0.0).map(|(values, _)| (integral, values)));
        let best = roots.iter().max_by(|a, b| a.0.total_cmp(&b.0)).map(|root| root.1);
        Ok((best.unwrap_or_default(), roots.len() > 1))
    }

    /// The root, searched for from nothing, and whether there may be others.
    pub fn first_root(&self) -> Result<((Filtered<'a>, Point), bool)> {
        let equation = self.equation;
        if equation.is_dynamic() {
            let filtered = equation.at(0.0)?;
            let uncorrected = self.solve_lags(&filtered, &self.pilot(&filtered), Coefficients::default(), true)?;
            return Ok((self.root_near(uncorrected.values)?, false));
        } else if equation.coefficients.len() == 1 {
            return Ok((self.root(Coefficients::default(), 0.3)?, false));
        }
        let (start, has_several) = self.scan(self.responses.errors)?;
        Ok((self.root(start, 0.1)?, has_several))
    }

    /// The root next to an earlier one.
    pub fn root_near(&self, start: Coefficients) -> Result<(Filtered<'a>, Point)> {
        self.root(start, 1.0 / self.equation.free().sqrt())
    }

    /// `first_step` is that in lambda, as a share of its range.
    fn root(&self, start: Coefficients, first_step: f64) -> Result<(Filtered<'a>, Point)> {
        let equation = self.equation;
        let mut lambda = start[Coefficient::Lambda];
        let start = Cell::new(start);
        if equation.has_lambda() {
            let errors = self.responses.errors;
            // Each value costs a factor, and the search asks for some twice.
            let known = RefCell::new(Vec::<(f64, f64)>::new());
            let score = |lambda: f64| {
                let earlier = known.borrow().iter().find(|own| own.0 == lambda).map(|own| own.1);
                let score = earlier.map_or_else(|| self.error_score(lambda, &start), Ok)?;
                known.borrow_mut().push((lambda, score));
                Ok(score)
            };
            let top = errors.top();
            let tolerance = if equation.is_exact { 1e-9 } else { 1e-3 / equation.free().sqrt() };
            // The true lower end is found only if the search comes near it.
            let mut low = lambda.min(-NEAR_END * top);
            lambda = falling_root(&score, lambda, (low, top * (1.0 - MARGIN)), top, [first_step, tolerance])?;
            if lambda == low {
                low = errors.bottom_around(-top)? * (1.0 - MARGIN);
                lambda = falling_root(&score, lambda, (low, top * (1.0 - MARGIN)), top, [first_step, tolerance])?;
            }
            if lambda == low || lambda == top * (1.0 - MARGIN) {
                return Err(beyond_range("lambda", lambda / (1.0 - MARGIN)));
            }
        }
        let filtered = equation.at(lambda)?;
        let point = self.solve_lags(&filtered, &self.pilot(&filtered), start.get(), false)?;
        Ok((filtered, point))
    }
}
