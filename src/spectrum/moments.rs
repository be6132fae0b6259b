//! W's moments from probes (Barry and Pace 1999), with the error that they put on any sum over eigenvalues.

use faer::{Mat, MatRef};

use super::rule::{Function, Rule};
use super::series::{Basis, Series};
use super::{Form, Spectrum, colouring, low_order};
use crate::backend::{Probes, Program};
use crate::dense::{add_scaled, dot};
use crate::error::Result;

/// Colours that are probed a second time, with other signs, to measure the noise.
pub(super) const REPEATED: u32 = 16;
/// The error of a moment computed in single precision, relative to the moment of order 0.
const ROUNDING: f64 = f32::EPSILON as f64;

/// How much is spent on the moments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Plan {
    pub basis: Basis,
    /// Whether the series is fitted to W's true lowest eigenvalue, so that it reaches the whole range of rho.
    pub wide: bool,
    pub terms: usize,
    pub probes: u32,
    /// Whether each probe covers one colour, or every unit.
    pub coloured: bool,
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

pub(super) struct Moments {
    pub plan: Plan,
    pub series: Series,
    pub rule: Rule,
    values: Vec<f64>,
    /// Orders that are exact.
    exact: usize,
    /// Vectors whose squared products with a function's coefficients add up to the variance of its trace.
    deviations: Vec<Vec<f64>>,
}

impl Spectrum {
    pub(super) fn series(&self, basis: Basis, wide: bool) -> Result<Series> {
        let lowest = if wide && self.map.symmetric.is_some() { self.map.lowest()? } else { -self.map.radius };
        Ok(Series::new(basis, lowest, self.map.radius))
    }

    /// The moments of each probe. Probes run in batches that are kept, so a plan with more of them adds to the last.
    fn probe_moments(&self, plan: Plan, series: Series) -> Result<Vec<Vec<f64>>> {
        let symmetric = self.map.symmetric.is_some();
        let colour = || Ok(colouring::colour(&self.map.undirected(), plan.probes, &self.progress));
        let colours = plan.coloured.then(|| self.colourings.try_get(plan.probes, colour)).transpose()?;
        let mut lengths = vec![if plan.coloured { 0.0 } else { self.size() as f64 }; plan.probes as usize];
        colours.iter().flat_map(|colours| colours.iter()).for_each(|&colour| lengths[colour as usize] += 1.0);
        let (total, key) =
            if plan.coloured { (plan.probes + REPEATED, plan) } else { (plan.probes, Plan { probes: 0, ..plan }) };
        let (mut all, mut first) = (Vec::new(), 0);
        while first < total {
            self.progress.report("probing W", first as usize, total as usize);
            let end = total.min(if plan.coloured { first + 256 } else { (2 * first).max(16) });
            let batch = self.batches.try_get((key, first), || {
                let mut program = Program::new(self.size());
                program.slot(self.resident(Form::Similar)?);
                program.steps = series.moment_steps(plan.terms, symmetric);
                let colouring = colours.as_ref().map(|colours| (&colours[..], plan.probes));
                let dots = self
                    .backend
                    .probe(&program, &Probes { indices: first..end, colouring, ..Probes::new(self.seed, 0) })?;
                Ok((first..end)
                    .zip(&dots)
                    .map(|(probe, dots)| series.moments(dots, lengths[(probe % plan.probes) as usize], symmetric))
                    .collect())
            })?;
            all.extend_from_slice(&batch);
            first = end;
        }
        Ok(all)
    }

    pub(super) fn moments(&self, plan: Plan) -> Result<Moments> {
        let series = self.series(plan.basis, plan.wide)?;
        let each = self.probe_moments(plan, series)?;
        let (count, probes) = (f64::from(plan.probes), &each[..plan.probes as usize]);
        let mut values = vec![0.0; each[0].len()];
        probes.iter().for_each(|probe| add_scaled(&mut values, if plan.coloured { 1.0 } else { 1.0 / count }, probe));
        let exact = series.moments_of_powers(self.low_order.get(|| low_order::traces(&self.map)));
        let deviation = |probe: &[f64], other: &[f64], variance: f64| -> Vec<f64> {
            let differences = probe.iter().zip(other).map(|(a, b)| (a - b) * variance.sqrt());
            differences
                .enumerate()
                .map(|(order, difference)| if order < exact.len() { 0.0 } else { difference })
                .collect()
        };
        let deviations = match plan.coloured {
            true => each[probes.len()..]
                .iter()
                .zip(probes)
                .map(|(again, first)| deviation(again, first, count / f64::from(2 * REPEATED)))
                .collect(),
            false => probes.iter().map(|probe| deviation(probe, &values, 1.0 / (count * (count - 1.0)))).collect(),
        };
        values[..exact.len()].copy_from_slice(&exact);
        Ok(Moments { plan, series, rule: series.rule(&values), values, exact: exact.len(), deviations })
    }
}

impl Moments {
    /// The largest error in any of the combinations `weights` (one a row) of the traces of `functions`.
    pub fn budget(&self, functions: &[Function<'_>], weights: MatRef<'_, f64>) -> Budget {
        let kept = self.values.len();
        let each: Vec<Vec<f64>> =
            functions.iter().map(|&function| self.series.coefficients(function, kept - 1)).collect();
        let combined = Mat::from_fn(each[0].len(), each.len(), |order, at| each[at][order]) * weights.transpose();
        // The moments that were cut off are taken to be as large as the last that were computed.
        let last = self.values[kept - (kept / 4).max(4)..].iter().fold(0.0f64, |most, value| most.max(value.abs()));
        let sum = |values: &[f64]| values.iter().map(|value| value.abs()).sum::<f64>();
        (0..combined.ncols()).map(|at| combined.col_as_slice(at)).fold(Budget::default(), |worst, c| Budget {
            noise: worst
                .noise
                .max(self.deviations.iter().map(|deviation| dot(deviation, &c[..kept]).powi(2)).sum::<f64>().sqrt()),
            truncation: worst.truncation.max(last * sum(&c[kept..])),
            rounding: worst.rounding.max(ROUNDING * self.values[0] * sum(&c[self.exact..kept])),
        })
    }
}
