//! One [`Spec`] in, one [`Fit`] out.

mod checked;
mod climb;
mod ml;
mod problem;

use std::sync::Arc;

pub(crate) use checked::Checked;
use problem::Problem;

use crate::backend::{Backend, Selection};
use crate::design::Sample;
use crate::error::{Error, Result, fail};
use crate::fit::Fit;
use crate::progress::{Progress, Reporter};
use crate::spec::Spec;
use crate::spectrum::Spectrum;
use crate::table::Table;
use crate::weights::Weights;

/// A model with its inputs, ready to [`run`](Self::run).
#[derive(Clone)]
pub struct Estimation<'a> {
    pub(crate) data: &'a Table,
    pub(crate) spec: &'a Spec,
    pub(crate) weights: Option<&'a Weights>,
    pub(crate) error_weights: Option<&'a Weights>,
    pub(crate) backend: Option<Arc<dyn Backend>>,
    pub(crate) progress: Reporter,
}

impl<'a> Estimation<'a> {
    /// The model `spec` on `data`.
    pub fn new(data: &'a Table, spec: &'a Spec) -> Self {
        Self { data, spec, weights: None, error_weights: None, backend: None, progress: Reporter::default() }
    }

    /// Sets W, which every model but `ols` needs.
    pub fn weights(self, weights: &'a Weights) -> Self {
        Self { weights: Some(weights), ..self }
    }

    /// Sets a second W, for `lambda`.
    pub fn error_weights(self, weights: &'a Weights) -> Self {
        Self { error_weights: Some(weights), ..self }
    }

    /// Uses this backend in place of the one that [`Spec::backend`] would open. That choice still says what happens
    /// around it: under `auto` a failure ends in the CPU's result with a warning, and under `gpu` moments are preferred.
    pub fn backend(self, backend: Arc<dyn Backend>) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// Calls `listener`, from any thread, as long work advances.
    pub fn progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Reporter::new(listener), ..self }
    }

    /// Estimates the model.
    pub fn run(&self) -> Result<Fit> {
        let checked = Checked::new(self.spec, self.weights.is_some(), self.error_weights.is_some())?;
        with_threads(self.spec.threads, || {
            self.progress.report("matching data and W", 0, 1);
            let weights: Vec<&Weights> = self.weights.into_iter().chain(self.error_weights).collect();
            let sample = Sample::new(self.data, &checked.formula, self.spec, &weights)?;
            let links =
                if self.spec.model.is_linear() { 0 } else { weights.iter().map(|weights| weights.links()).sum() };
            let (mut fit, fallback) =
                Selection::new(self.spec.backend, self.backend.clone(), links).run(|backend| {
                    let spectra = sample
                        .maps
                        .iter()
                        .map(|map| Spectrum::new(map.clone(), backend.clone(), self.spec.seed, self.progress.clone()));
                    ml::fit(&Problem {
                        checked: &checked,
                        sample: &sample,
                        spectra: spectra.collect(),
                        backend: &*backend,
                        progress: &self.progress,
                    })
                })?;
            fit.warnings.extend(fallback);
            let observations = &mut fit.observations;
            (observations.table_rows, observations.rows, observations.observed) =
                (self.data.rows(), sample.rows, sample.response.values);
            Ok(fit)
        })
    }
}

/// Runs `work` on so many threads, or on the caller's pool.
pub(crate) fn with_threads<T: Send>(threads: Option<usize>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    const MOST_THREADS: usize = 4096;
    if threads.is_some_and(|threads| !(1..=MOST_THREADS).contains(&threads)) {
        fail!(Usage, "--threads is from 1 to {MOST_THREADS}");
    }
    match threads.filter(|&threads| rayon::current_thread_index().is_none() || threads != rayon::current_num_threads())
    {
        // Inside the pool, a parallel loop starts without waking another thread first.
        None => rayon::scope(|_| work()),
        Some(threads) => {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
            pool.map_err(|cause| Error::Usage(format!("cannot start {threads} threads ({cause}); lower --threads")))?
                .install(work)
        }
    }
}
