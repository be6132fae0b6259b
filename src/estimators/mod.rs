//! One [`Spec`] in, one [`Fit`] out.

mod bayes;
mod by_unit;
mod gls;
mod impacts;
mod level;
mod likelihood;
mod moments;
mod problem;
mod real_panel;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use problem::Problem;

use crate::backend::{Backend, Selection};
use crate::covariance::StandardErrors;
use crate::design::{ExtraTerms, GivenWeights, Sample, period_labels};
use crate::error::{Result, fail};
use crate::fit::Fit;
use crate::formula::Variable;
use crate::plan::{Family, Given, Plan};
use crate::progress::{Progress, Reporter};
use crate::spec::{Estimator, Spec, StdErrors};
use crate::spectrum::{Spectrum, prepared};
use crate::table::Table;
use crate::threads::with_threads;
use crate::weights::rules::RuleOptions;
use crate::weights::{Links, Weights};

/// A model with its inputs, ready to [`run`](Self::run).
#[derive(Clone)]
pub struct Estimation<'a> {
    pub(crate) data: &'a Table,
    pub(crate) spec: &'a Spec,
    pub(crate) weights: Option<&'a Weights>,
    pub(crate) second_weights: Option<&'a Weights>,
    pub(crate) error_weights: Option<&'a Weights>,
    pub(crate) durbin_weights: Option<&'a Weights>,
    /// The W of each period before the last, latest first, if it changes.
    pub(crate) earlier_weights: Option<Vec<&'a Weights>>,
    /// Where the coordinates of Conley's standard errors are.
    pub(crate) places: RuleOptions,
    pub(crate) wants_impacts: bool,
    pub(crate) prepared: Vec<&'a prepared::Spectrum>,
    pub(crate) backend: Option<Arc<dyn Backend>>,
    pub(crate) progress: Reporter,
}

impl<'a> Estimation<'a> {
    /// The model `spec` on `data`.
    pub fn new(data: &'a Table, spec: &'a Spec) -> Self {
        Self {
            data,
            spec,
            weights: None,
            second_weights: None,
            error_weights: None,
            durbin_weights: None,
            earlier_weights: None,
            places: RuleOptions::default(),
            wants_impacts: true,
            prepared: Vec::new(),
            backend: None,
            progress: Reporter::default(),
        }
    }

    /// Sets W, which every model but `ols` needs.
    pub fn weights(self, weights: &'a Weights) -> Self {
        Self { weights: Some(weights), earlier_weights: None, ..self }
    }

    /// Sets one W for each period of the data, earliest first. This is for `ml`, `diff-gmm` and `sys-gmm`.
    pub fn weights_by_period(self, all: impl IntoIterator<Item = &'a Weights>) -> Self {
        let mut earlier = Vec::from_iter(all);
        let weights = earlier.pop();
        earlier.reverse();
        Self { weights, earlier_weights: Some(earlier), ..self }
    }

    /// Sets W from a prepared one, whose ordering, factors and moments then serve this fit and any other. The result
    /// is the same as with [`weights`](Self::weights). A fit that drops units has another W, and shares nothing.
    pub fn prepared(self, spectrum: &'a prepared::Spectrum) -> Self {
        Self { prepared: vec![spectrum], ..self.weights(spectrum.weights()) }
    }

    /// Sets the W of `rho2` or `lambda2`, which makes the model one of second order.
    pub fn second_weights(self, weights: &'a Weights) -> Self {
        Self { second_weights: Some(weights), ..self }
    }

    /// Sets a second W, for `lambda`.
    pub fn error_weights(self, weights: &'a Weights) -> Self {
        Self { error_weights: Some(weights), ..self }
    }

    /// Sets another W for W X. The impacts are then those of (I - rho W)^-1 (beta I + theta W2).
    pub fn durbin_weights(self, weights: &'a Weights) -> Self {
        Self { durbin_weights: Some(weights), ..self }
    }

    /// Says where the units are, for [`StdErrors::Conley`]: by the `coords`, `lonlat` and `planar` of these options.
    /// Without this, they are at the points or the centres of the polygons in the data.
    pub fn coordinates(self, options: &RuleOptions) -> Self {
        Self { places: options.clone(), ..self }
    }

    /// Uses this backend in place of the one that [`Spec::backend`] would open. That choice still says what happens
    /// around it: under `auto` a failure ends in the CPU's result with a warning, and under `gpu` moments are preferred.
    pub fn backend(self, backend: Arc<dyn Backend>) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// Calls `listener`, from any thread, as long work advances.
    pub fn progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: self.progress.heard_by(listener), ..self }
    }

    /// Ends the work with [`Error::Interrupted`](crate::Error::Interrupted) at its next stage once `flag` is set.
    pub fn stop_when(self, flag: Arc<AtomicBool>) -> Self {
        Self { progress: self.progress.stopped_by(flag), ..self }
    }

    /// Estimates the model.
    pub fn run(&self) -> Result<Fit> {
        let count = self.weights.map_or(0, |_| 1 + usize::from(self.second_weights.is_some()));
        let by_period = self.earlier_weights.is_some();
        let given = Given {
            weights: count,
            errors: self.error_weights.is_some(),
            durbin: self.durbin_weights.is_some(),
            by_period,
        };
        let plan = Plan::on(Some(self.data), self.spec, given)?;
        if let Some(other) =
            self.prepared.iter().map(|spectrum| spectrum.options.normalize).find(|&other| other != self.spec.normalize)
        {
            fail!(
                Usage,
                "W was prepared with normalize {other}, and the model asks for {}; make them the same",
                self.spec.normalize
            );
        }
        if let Some(earlier) = &self.earlier_weights {
            let Some(time) = self.spec.time.as_ref() else {
                fail!(Usage, "a W for each period needs a panel; name its periods with --time");
            };
            let periods = period_labels(self.data, time)?.len();
            let given = earlier.len() + usize::from(self.weights.is_some());
            if periods != given {
                fail!(Input, "the data have {periods} periods, and there are weights for {given}; give one W for each");
            }
        }
        with_threads(self.spec.threads, || {
            self.progress.report("matching data and W", 0, 1)?;
            let weights: Vec<&Weights> = self
                .weights
                .into_iter()
                .chain(self.second_weights)
                .chain(self.error_weights)
                .chain(self.earlier_weights.iter().flatten().copied())
                .collect();
            let extra_terms = extra_terms(&plan);
            let selection = Selection::new(self.spec.backend, self.spec.adapter.as_deref(), self.backend.clone());
            let product = |links: &Links, vector: &[f64]| selection.times(links, vector, &self.progress);
            let weights = GivenWeights {
                all: &weights,
                by_period,
                durbin: self.durbin_weights,
                prepared: &self.prepared,
                product: &product,
            };
            let mut sample = Sample::new(self.data, &plan.formula, &extra_terms, self.spec, weights)?;
            let (row_sums, note) = level::columns(&plan, &sample);
            sample.notes.extend(plan.notes.iter().cloned().chain(note));
            let job = |backend: Arc<dyn Backend>| {
                let spectrum = |map| match self.prepared.iter().find(|known| Arc::ptr_eq(&known.core.map, map)) {
                    Some(known) => known.core.fork(backend.clone(), self.spec.seed, self.progress.clone()),
                    None => Spectrum::new(map.clone(), backend.clone(), self.spec.seed, self.progress.clone()),
                };
                let spectra: Vec<Spectrum> = sample.maps.iter().map(spectrum).collect();
                let durbin = sample.durbin_map.as_ref().map(spectrum);
                let estimate = |plan: &Plan<'_>, row_sums: &[Variable], wants_impacts: bool| {
                    estimate(&Problem {
                        plan,
                        std_errors: &StandardErrors::new(plan, self.data, &sample, &self.places, &self.progress)?,
                        data: self.data,
                        sample: &sample,
                        row_sums,
                        spectra: &spectra,
                        durbin: durbin.as_ref(),
                        backend: &*backend,
                        progress: &self.progress,
                        wants_impacts,
                    })
                };
                let mut fit = estimate(&plan, &row_sums, self.wants_impacts)?;
                if self.wants_impacts {
                    let refit = |plan: &Plan<'_>, row_sums: &[Variable]| estimate(plan, row_sums, false);
                    let warning = level::warning(&plan, self.data, given, &sample, &fit, refit)?;
                    fit.warnings.extend(warning);
                }
                Ok(fit)
            };
            let (mut fit, fallback) = selection.run(job).map_err(|error| error.after(&sample.notes))?;
            fit.warnings.extend(fallback);
            let observations = &mut fit.observations;
            (observations.table_rows, observations.rows) = (self.data.rows(), sample.rows);
            // Those of any further formulas are there already.
            let of_other_equations = std::mem::replace(&mut observations.observed, sample.response.values);
            observations.observed.extend(of_other_equations);
            Ok(fit)
        })
    }
}

/// What the sample must hold beside the formula's terms.
fn extra_terms<'a>(plan: &'a Plan<'_>) -> ExtraTerms<'a> {
    let mut histories = Vec::from_iter(plan.instruments.histories.iter().map(|instrument| &instrument.term));
    if plan.family == Family::Unconditional {
        histories.extend(&plan.formula.terms);
    }
    ExtraTerms {
        consecutive: plan.spec.estimator.differences() || plan.se == StdErrors::DriscollKraay,
        instruments: plan.instruments.outside.iter().map(|instrument| &instrument.term).collect(),
        histories,
        of_rows: Some(&plan.rows),
        takes_unbalanced: plan.family == Family::Standard
            && matches!(plan.spec.estimator, Estimator::Ml | Estimator::Iv)
            && plan.spec.random.is_none(),
    }
}

fn estimate(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let has_closed_forms = problem.sample.is_regular() && !problem.sample.w_changes && !spec.heteroskedastic;
    match problem.plan.family {
        Family::Standard if spec.estimator == Estimator::Ml && !has_closed_forms => real_panel::fit(problem),
        Family::Standard if spec.estimator == Estimator::Ml => likelihood::fit(problem),
        Family::Standard => moments::fit(problem),
        Family::SecondOrder => likelihood::fit(problem),
        Family::Sur => likelihood::sur::fit(problem),
        Family::Bayes => bayes::fit(problem),
        Family::Unconditional => likelihood::unconditional::fit(problem),
        Family::ByUnit => by_unit::fit(problem),
        Family::Multilevel => likelihood::multilevel::fit(problem),
    }
}
