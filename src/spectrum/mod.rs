//! W as one object that answers tr f(W): from eigenvalues, from sparse factors, or from probed moments.
//!
//! A [`Spectrum`] depends on W alone and keeps what it has computed. An estimator sees it through [`Traces`], at the
//! accuracy that [`settle`] finds for the data. What a fit gets does not depend on what was computed before it.

mod adapt;
mod cell_probes;
pub(crate) mod cholesky;
mod colouring;
mod contour;
mod cross;
mod deflation;
mod dominant;
mod eigen;
mod ellipse;
mod expansion;
mod factors;
mod filter_factors;
mod filter_matrix;
mod filter_series;
mod filters;
mod iterate;
mod krylov;
mod lanes;
mod low_order;
mod mixed;
mod moments;
mod operator;
pub(crate) mod prepared;
mod probes;
mod rule;
pub(crate) mod semidefinite;
mod series;
mod solve;
mod stack;
#[cfg(test)]
mod tests;
mod tiles;
mod traces;

use std::sync::{Arc, Mutex};

use faer::c64;

pub(crate) use adapt::{Method, Need, Settled, Trial, accurate, settle};
pub(crate) use cell_probes::CellProbes;
pub(crate) use cross::{NOISE, cross_traces, spectral_part};
pub(crate) use expansion::Expansion;
pub(crate) use filter_factors::FilterFactors;
pub(crate) use filter_matrix::FilterMatrix;
pub(crate) use filters::{Filters, Found, Inverse, Probed};
pub(crate) use moments::Budget;
pub(crate) use operator::{Filter, FilterPair, Operator, Precision, filtered_dummy};
pub(crate) use probes::probe_block;
pub(crate) use rule::{Curve, Function, Rule};
pub(crate) use stack::{Accuracy, Coefficient, Coefficients, Responses, Stack};
pub(crate) use traces::Traces;

use crate::backend::{Backend, Permutations, Program, Resident, Step};
use crate::cache::{Lazy, Memo, lock};
use crate::error::Result;
use crate::progress::Reporter;
use crate::threads;
use crate::weights::Map;

/// Which matrix a product uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Plain,
    Transposed,
    /// The symmetric matrix that W is similar to, or W itself if there is none.
    Similar,
}

pub(crate) struct Spectrum {
    pub map: Arc<Map>,
    pub backend: Arc<dyn Backend>,
    pub seed: u64,
    progress: Reporter,
    residents: [Lazy<Resident>; 3],
    kept: Arc<Kept>,
    /// The largest relative noise that this fit's probes have had to leave in a trace of the standard errors.
    unresolved_noise: Mutex<f64>,
}

/// What has been computed from W, and can serve any fit.
#[derive(Default)]
struct Kept {
    eigenvalues: Lazy<Arc<Rule>>,
    factors: Lazy<factors::Factors>,
    low_order: Lazy<Vec<f64>>,
    colourings: Memo<u32, Vec<u32>>,
    /// By the seed, the backend's name, the plan and the first probe.
    batches: Memo<(u64, String, moments::ProbePlan, u32), Vec<Vec<f64>>>,
    /// By the seed, the backend's name and the number of vectors.
    deflations: Memo<(u64, String, u32), deflation::Deflation>,
    /// Whether the polynomials stay bounded, by the backend's name, the basis and their number.
    ellipses: Memo<(String, series::Basis, usize), bool>,
    reduced: Lazy<Option<krylov::ReducedW>>,
    contours: Memo<(bool, usize), Rule>,
    logdet_tiles: tiles::Tiles,
    row_sum_tiles: tiles::Tiles,
}

impl Spectrum {
    pub fn new(map: Arc<Map>, backend: Arc<dyn Backend>, seed: u64, progress: Reporter) -> Self {
        Self {
            map,
            backend,
            seed,
            progress,
            residents: Default::default(),
            kept: Arc::default(),
            unresolved_noise: Mutex::default(),
        }
    }

    /// The same W for another fit, sharing all that either computes.
    pub fn fork(&self, backend: Arc<dyn Backend>, seed: u64, progress: Reporter) -> Self {
        Self { kept: self.kept.clone(), ..Self::new(self.map.clone(), backend, seed, progress) }
    }

    pub fn size(&self) -> usize {
        self.map.size()
    }

    /// The warning that probes have left the standard errors much noisier than they aim for.
    pub fn noise_warning(&self) -> Option<String> {
        // A standard error has at most half the noise of a trace.
        let percent = 50.0 * *lock(&self.unresolved_noise);
        (percent > 150.0 * NOISE).then(|| {
            format!("probes leave the standard errors of the spatial parameters uncertain by up to {percent:.1}%; --logdet eigen is exact")
        })
    }

    fn resident(&self, form: Form) -> Result<&Resident> {
        let (slot, matrix) = match (form, &self.map.symmetric) {
            _ if self.map.is_own_transpose() => (0, &self.map.matrix),
            (Form::Transposed, _) => (1, self.map.transposed()),
            (Form::Similar, Some(symmetric)) => (2, &symmetric.matrix),
            _ => (0, &self.map.matrix),
        };
        self.residents[slot].try_get(|| self.backend.upload_links(matrix))
    }

    /// A program without steps, whose matrix 0 is this form of W.
    fn program(&self, form: Form) -> Result<Program<'_>> {
        let mut program = Program::new(self.size(), &self.progress);
        program.slot(self.resident(form)?);
        Ok(program)
    }

    /// The smallest real eigenvalue, with the backend's help.
    fn lowest(&self) -> Result<f64> {
        self.map.lowest_by(&|matrix, vector| self.backend.times(matrix, vector, &self.progress))
    }

    /// Replaces each period of each variable by its product with W or W'.
    pub fn lag(&self, form: Form, variables: &mut [Vec<f64>]) -> Result<()> {
        self.lag_periods(form, &mut self.periods(variables))
    }

    pub fn lag_periods(&self, form: Form, periods: &mut [&mut [f64]]) -> Result<()> {
        let mut program = self.program(form)?;
        program.steps.push(Step { target: 1, product: 1.0, ..Step::default() });
        if periods.is_empty() { Ok(()) } else { self.backend.apply(&program, periods).map(drop) }
    }

    /// z'Wz for each permutation z of a column.
    pub fn quadratic_forms(&self, column: &[f64], permutations: &Permutations) -> Result<Vec<f64>> {
        let mut program = self.program(Form::Plain)?;
        program.steps.push(Step { target: 1, product: 1.0, measure: true, ..Step::default() });
        Ok(self.backend.permute(&program, column, permutations)?.iter().map(|dots| dots[0][1]).collect())
    }

    /// The largest value of a function at W's eigenvalues. On a large map they are taken to fill the real interval
    /// between the two extreme ones.
    pub fn largest(&self, function: &(dyn Fn(c64) -> f64 + Sync)) -> Result<f64> {
        const EIGEN_UP_TO: usize = 500;
        const STEPS: u32 = 200;
        let most = |nodes: Vec<c64>| threads::map(nodes, function).into_iter().max_by(f64::total_cmp).unwrap_or(0.0);
        if self.size() <= EIGEN_UP_TO {
            return Ok(most(self.eigenvalues()?.0.iter().map(|node| node.0).collect()));
        }
        let radius = self.map.radius;
        let from = |low: f64| {
            most((0..=STEPS).map(|at| (radius + (low - radius) * f64::from(at) / f64::from(STEPS)).into()).collect())
        };
        let positive = from(0.0);
        Ok(if from(-radius) <= positive { positive } else { from(self.lowest()?).max(positive) })
    }

    fn eigenvalues(&self) -> Result<Arc<Rule>> {
        self.progress.report("finding eigenvalues", 0, 1)?;
        self.kept.eigenvalues.try_get(|| eigen::eigenvalues(&self.map).map(Arc::new)).cloned()
    }

    /// (I - value W), or its transpose, times each period of a variable.
    pub fn filter(&self, value: f64, form: Form, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        let mut program = self.program(form)?;
        program.steps.push(Step { target: 1, product: -value, shift: 1.0, ..Step::default() });
        self.backend.apply(&program, &mut variable.chunks_mut(self.size()).collect::<Vec<_>>())?;
        Ok(variable)
    }

    /// W or W' times each period of one variable.
    pub fn lagged(&self, form: Form, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        self.lag(form, std::slice::from_mut(&mut variable)).map(|()| variable)
    }

    fn colours(&self, palette: u32) -> Result<Arc<Vec<u32>>> {
        self.kept.colourings.try_get(palette, || colouring::colour(&self.map.proximity()?, palette, &self.progress))
    }

    fn periods<'a>(&self, variables: &'a mut [Vec<f64>]) -> Vec<&'a mut [f64]> {
        variables.iter_mut().flat_map(|variable| variable.chunks_mut(self.size())).collect()
    }

    fn factors(&self) -> Result<&factors::Factors> {
        self.kept.factors.try_get(|| {
            self.progress.report("ordering W", 0, 1)?;
            factors::Factors::new(self.map.clone())
        })
    }
}
