//! W's moments from probes (Barry and Pace 1999), with the error that they put on any sum over eigenvalues.

use std::sync::Arc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{ColRef, Mat, MatRef, c64};

use super::deflation::Deflation;
use super::rule::{Function, Rule};
use super::series::{Basis, ELLIPSES, Series};
use super::{Form, Spectrum, low_order};
use crate::backend::Probes;
use crate::dense::{add_scaled, invert_upper, triangular};
use crate::error::Result;
use crate::weights::Links;

/// Colours that are probed a second time, with other signs, to measure the noise.
pub(super) const REPEATED: u32 = 16;
/// The error of a moment computed in single precision, relative to its magnitude.
const ROUNDING: f64 = f32::EPSILON as f64;

/// How much is spent on the moments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ProbePlan {
    pub basis: Basis,
    /// Whether the series is fitted to W's true lowest eigenvalue, so that it reaches the whole range of rho.
    pub wide: bool,
    pub terms: usize,
    pub probes: u32,
    /// Whether each probe covers one colour, or every unit.
    pub coloured: bool,
    /// How many of the largest eigenvalues are found, and left out of the series.
    pub deflated: u32,
}

/// Root mean square errors, by cause.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Budget {
    pub noise: f64,
    pub truncation: f64,
    pub rounding: f64,
}

impl Budget {
    pub fn total(&self) -> f64 {
        self.noise.hypot(self.truncation).hypot(self.rounding)
    }
}

/// The traces of the polynomials P_k of a series. Each is estimated as the mean of z'P_k(W) z over probes z.
pub(super) struct Moments {
    pub plan: ProbePlan,
    pub series: Series,
    pub rule: Rule,
    pub deflation: Option<Arc<Deflation>>,
    /// Without the deflated eigenvalues.
    values: Vec<f64>,
    /// The size of the numbers from which a moment is computed, to which its rounding is relative.
    magnitude: f64,
    /// Orders that are exact.
    exact: usize,
    /// Rows whose squared products with a function's coefficients add up to the variance of its trace.
    deviations: Mat<f64>,
}

impl Spectrum {
    pub(super) fn series(&self, basis: Basis, wide: bool) -> Result<Series> {
        let lowest = match basis {
            Basis::Ellipse(index) => ELLIPSES[usize::from(index)].0 * self.map.radius,
            _ if wide && self.map.symmetric.is_some() => self.lowest()?,
            _ => -self.map.radius,
        };
        Ok(Series::new(basis, lowest, self.map.radius))
    }

    /// A pass over a dense W costs little more for 32 probes than for one.
    pub(super) fn fewest_probes(&self) -> u32 {
        if self.map.is_dense() || self.map.matrix.if_stored().is_none() { 32 } else { 16 }
    }

    pub(super) fn deflation(&self, count: u32) -> Result<Arc<Deflation>> {
        self.kept.deflations.try_get((self.seed, self.backend.name().into(), count), || self.deflate(count as usize))
    }

    /// The moments of each probe. Probes run in batches that are kept, so a plan with more of them adds to the last.
    fn probe_moments(&self, plan: ProbePlan, series: Series, deflation: Option<&Deflation>) -> Result<Vec<Vec<f64>>> {
        let symmetric = self.map.symmetric.is_some();
        let colours = plan.coloured.then(|| self.colours(plan.probes)).transpose()?;
        let mut lengths = vec![if plan.coloured { 0.0 } else { self.size() as f64 }; plan.probes as usize];
        for &colour in colours.iter().flat_map(|colours| colours.iter()) {
            lengths[colour as usize] += 1.0;
        }
        // Under a wide W a few heavy pairs can make most of the noise, and a sample of the colours would miss them.
        let repeated = if self.map.is_wide() && (plan.probes as usize) < self.size() { plan.probes } else { REPEATED };
        let total = if plan.coloured { plan.probes + repeated } else { plan.probes };
        // A random probe is the same however many there are, so their number is no part of its key.
        let key = if plan.coloured { plan } else { ProbePlan { probes: 0, ..plan } };
        let mut all = Vec::new();
        let mut first = 0;
        while first < total {
            self.progress.report("probing W", first as usize, total as usize)?;
            let end = total.min(if plan.coloured { first + 256 } else { (2 * first).max(self.fewest_probes()) });
            let batch = self.kept.batches.try_get((self.seed, self.backend.name().into(), key, first), || {
                let mut program = self.program(Form::Similar)?;
                program.steps = series.moment_steps(plan.terms, symmetric);
                let colouring = colours.as_ref().map(|colours| (&colours[..], plan.probes));
                let probes = Probes { indices: first..end, colouring, ..Probes::new(self.seed, 0) };
                let dots = self.backend.probe(&program, &probes)?;
                let of_probe = |(probe, dots)| series.moments(dots, lengths[(probe % plan.probes) as usize], symmetric);
                let mut each = Vec::from_iter((first..end).zip(&dots).map(of_probe));
                deflation.iter().for_each(|deflation| deflation.remove(series, &probes, &mut each));
                Ok(each)
            })?;
            all.extend_from_slice(&batch);
            first = end;
        }
        Ok(all)
    }

    /// The exact traces of W's first powers, from W^0.
    pub(super) fn low_order_traces(&self) -> Result<&Vec<f64>> {
        self.kept.low_order.try_get(|| match self.map.similar() {
            Links::Stored(_) => low_order::traces(&self.map),
            // tr W^2 is the sum of the squared weights of the symmetric form.
            Links::Pairs(pairs) => {
                let sums =
                    self.backend.times(&Links::Pairs(pairs.squares()), &vec![1.0; self.size()], &self.progress)?;
                Ok(vec![self.size() as f64, 0.0, sums.iter().sum()])
            }
        })
    }

    pub(super) fn moments(&self, plan: ProbePlan) -> Result<Moments> {
        let series = self.series(plan.basis, plan.wide)?;
        let deflation = (plan.deflated > 0).then(|| self.deflation(plan.deflated)).transpose()?;
        let (each, powers) =
            rayon::join(|| self.probe_moments(plan, series, deflation.as_deref()), || self.low_order_traces());
        let each = each?;
        let powers = powers?;
        let each = Mat::from_fn(each.len(), each[0].len(), |probe, order| each[probe][order]);
        let known = powers.len();
        let first_powers = series.first_powers(known, each.ncols() - 1);
        let mut exact = Vec::from_iter((first_powers.get(..known, ..) * ColRef::from_slice(powers)).iter().copied());
        deflation.iter().for_each(|deflation| add_scaled(&mut exact, -1.0, &deflation.moments(series, known - 1)));
        let (mut values, mut deviations) = match (plan.coloured, plan.basis) {
            (true, _) => sum_of_colours(each.as_ref(), plan.probes as usize),
            (false, Basis::Power) => controlled_mean(each.as_ref(), &exact[1..]),
            (false, _) => controlled_mean(each.as_ref(), &[]),
        };
        if self.map.is_wide() {
            // Most eigenvalues are near 0, where each polynomial is its first powers. So the errors of the probes in
            // the known orders recur in all others, and are taken out there too.
            let recurrence = &first_powers * first_powers.get(..known, ..).partial_piv_lu().inverse();
            let errors = ColRef::from_slice(&values[..known]) - ColRef::from_slice(&exact);
            values.iter_mut().zip((&recurrence * errors).iter()).for_each(|(value, error)| *value -= error);
            deviations = &deviations - deviations.get(.., ..known) * recurrence.transpose();
        }
        values[..known].copy_from_slice(&exact);
        deviations.get_mut(.., ..known).fill(0.0);

        let is_short = plan.is_short();
        let mut rule = if is_short { series.rule_near_centre(&values) } else { series.rule(&values) };
        rule.0.extend(deflation.iter().flat_map(|deflation| &deflation.values).map(|&value| (value, 1.0)));
        // Powers of a wide W shrink a probe at once, where other polynomials keep its length.
        let of_powers = plan.terms as f64 * (powers[2].abs() / self.map.radius.powi(2) + 1.0);
        let magnitude = if is_short { of_powers } else { self.size() as f64 };
        Ok(Moments { plan, series, rule, deflation, values, magnitude, exact: known, deviations })
    }
}

impl ProbePlan {
    /// The plainest plan: every probe covers every unit, and nothing is deflated.
    pub fn random(basis: Basis, terms: usize, probes: u32) -> Self {
        Self { basis, wide: false, terms, probes, coloured: false, deflated: 0 }
    }

    /// Whether the series need only converge on the eigenvalues that deflation leaves, and not up to W's radius.
    pub fn is_short(self) -> bool {
        self.deflated > 0 && self.basis == Basis::Power && !self.wide
    }
}

/// Moments and their deviations from one probe (a row) for each colour, followed by the repeated ones.
fn sum_of_colours(each: MatRef<'_, f64>, colours: usize) -> (Vec<f64>, Mat<f64>) {
    let (first, again) = each.split_at_row(colours);
    let scale = (colours as f64 / (2 * again.nrows()) as f64).sqrt();
    (first.col_iter().map(|order| order.sum()).collect(), scale * (again - first.get(..again.nrows(), ..)))
}

/// The mean moments of random probes, less what their errors in the `known` orders from 1 predict, and their
/// deviations. High powers of W resemble low ones, so this removes most of their noise. Chebyshev polynomials do not.
fn controlled_mean(each: MatRef<'_, f64>, known: &[f64]) -> (Vec<f64>, Mat<f64>) {
    let count = each.nrows();
    let control =
        |probe: usize, at: usize| if at == 0 { 1.0 } else { (each[(probe, at)] - known[at - 1]) / each[(0, 0)].sqrt() };
    // The small ridge leaves out a control that does not vary.
    let ridge = |row: usize, at: usize| if at > 0 && row == at { 1e-3 } else { 0.0 };
    let size = 1 + known.len();
    let controls =
        Mat::from_fn(count + size, size, |row, at| if row < count { control(row, at) } else { ridge(row - count, at) });
    let inverse = invert_upper(triangular(controls.as_ref()).as_ref());
    let basis = controls.get(..count, ..) * &inverse;
    let along = basis.transpose() * each;
    let scale = (inverse.row(0).squared_norm_l2() / (count - size) as f64).sqrt();
    ((inverse.row(0) * &along).iter().copied().collect(), scale * (each - basis * along))
}

impl Moments {
    /// The series as far as its convergence goes.
    pub fn convergence(&self) -> Series {
        match &self.deflation {
            Some(deflation) if self.plan.is_short() => self.series.within(deflation.rest),
            _ => self.series,
        }
    }

    /// What a short series misses of each function, if each deflated eigenvalue is as far off as it may be. The
    /// moments make up for that only as far as they go.
    fn errors_of_eigenvalues(&self, functions: &[Function<'_>]) -> Mat<f64> {
        let Some(deflation) = self.deflation.as_ref().filter(|_| self.plan.is_short()) else {
            return Mat::zeros(0, functions.len());
        };
        let tail_at = |w: c64| {
            let polynomials = Vec::from_iter(self.series.polynomials(w, self.plan.terms).iter().map(|value| value.re));
            Rule(vec![(w, 1.0)]).without(&self.series.rule_near_centre(&polynomials), 1.0)
        };
        // The step is inwards, since outwards there may be a pole.
        let moved =
            |(&w, doubt): (&c64, &f64)| tail_at(w).without(&tail_at(w * (1.0 - doubt / w.norm().max(1e-150))), 1.0);
        let changes = Vec::from_iter(deflation.values.iter().zip(&deflation.doubts).map(moved));
        Mat::from_fn(changes.len(), functions.len(), |row, at| changes[row].sum(functions[at]))
    }

    /// The largest error in any of the combinations `weights` (one a row) of the traces of `functions`.
    pub fn budget(&self, functions: &[Function<'_>], weights: MatRef<'_, f64>) -> Budget {
        let kept = self.values.len();
        let each: Vec<Vec<f64>> =
            functions.iter().map(|&function| self.series.coefficients(function, kept - 1)).collect();
        let combined = Mat::from_fn(each[0].len(), each.len(), |order, at| each[at][order]) * weights.transpose();
        // The moments that were cut off are taken to be as large as the last that were computed.
        let last = self.values[kept - (kept / 4).max(4)..].iter().fold(0.0f64, |most, value| most.max(value.abs()));
        let sum = |values: &[f64]| values.iter().map(|value| value.abs()).sum::<f64>();
        let from_eigenvalues = self.errors_of_eigenvalues(functions) * weights.transpose();
        let mut worst = Budget::default();
        for at in 0..combined.ncols() {
            let (used, cut_off) = combined.col_as_slice(at).split_at(kept);
            worst.noise = worst.noise.max((&self.deviations * ColRef::from_slice(used)).norm_l2());
            worst.truncation = worst.truncation.max(last * sum(cut_off) + sum(from_eigenvalues.col_as_slice(at)));
            worst.rounding = worst.rounding.max(ROUNDING * self.magnitude * sum(&used[self.exact..]));
        }
        worst
    }
}
