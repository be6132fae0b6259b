//! W as one object that answers tr f(W): from eigenvalues, from sparse factors, or from probed moments.
//!
//! A [`Spectrum`] depends on W alone and keeps what it has computed. An estimator sees it through [`Traces`], at the
//! accuracy that [`settle`] finds for the data. What a fit gets does not depend on what was computed before it.

mod adapt;
pub(crate) mod cholesky;
mod colouring;
mod cross;
mod eigen;
mod factors;
mod low_order;
mod moments;
mod rule;
mod series;
mod solve;
#[cfg(test)]
mod tests;
mod tiles;
mod traces;

use std::sync::Arc;

pub(crate) use adapt::{Method, Need, Trial, settle};
pub(crate) use cross::{Pair, cross_traces};
pub(crate) use moments::Budget;
pub(crate) use rule::{Curve, Function};
pub(crate) use traces::Traces;

use crate::backend::{Backend, Program, Resident};
use crate::cache::{Lazy, Memo};
use crate::error::Result;
use crate::progress::Reporter;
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
    backend: Arc<dyn Backend>,
    seed: u64,
    progress: Reporter,
    residents: [Lazy<Resident>; 3],
    eigenvalues: Lazy<rule::Rule>,
    factors: Lazy<factors::Factors>,
    low_order: Lazy<Vec<f64>>,
    colourings: Memo<u32, Vec<u32>>,
    batches: Memo<(moments::Plan, u32), Vec<Vec<f64>>>,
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
            eigenvalues: Lazy::default(),
            factors: Lazy::default(),
            low_order: Lazy::default(),
            colourings: Memo::default(),
            batches: Memo::default(),
            logdet_tiles: tiles::Tiles::default(),
            row_sum_tiles: tiles::Tiles::default(),
        }
    }

    pub fn size(&self) -> usize {
        self.map.size()
    }

    fn resident(&self, form: Form) -> Result<&Resident> {
        let (slot, matrix) = match (form, &self.map.symmetric) {
            _ if self.map.is_own_transpose() => (0, &self.map.matrix),
            (Form::Transposed, _) => (1, self.map.transposed()),
            (Form::Similar, Some(symmetric)) => (2, &symmetric.matrix),
            _ => (0, &self.map.matrix),
        };
        self.residents[slot].try_get(|| self.backend.upload(matrix))
    }

    /// Replaces each period of each variable by its product with W or W'.
    pub fn lag(&self, form: Form, variables: &mut [Vec<f64>]) -> Result<()> {
        let mut program = Program::powers(self.resident(form)?, self.size(), 1);
        program.steps[0].measure = false;
        self.backend.apply(&program, &mut self.periods(variables)).map(drop)
    }

    fn periods<'a>(&self, variables: &'a mut [Vec<f64>]) -> Vec<&'a mut [f64]> {
        variables.iter_mut().flat_map(|variable| variable.chunks_mut(self.size())).collect()
    }

    fn factors(&self) -> Result<&factors::Factors> {
        self.factors.try_get(|| {
            self.progress.report("ordering W", 0, 1);
            factors::Factors::new(self.map.clone())
        })
    }
}
