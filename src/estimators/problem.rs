//! What every estimator starts from, and how its outcome becomes a [`Fit`].

use super::impacts::Impacts;
use crate::backend::{Backend, credit};
use crate::covariance::StandardErrors;
use crate::dense::{add_scaled, centred_squares, dot, mean};
use crate::design::{Design, Layout, Residuals, Sample, dropped_note};
use crate::error::Result;
use crate::fit::{Comparison, Equation, Fit, Levels, Numerics, Observations, Posterior, Variance};
use crate::formula::{Formula, Variable};
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::plan::Family;
use crate::plan::Plan;
use crate::progress::Reporter;
use crate::spec::{Approach, BackendChoice, Dynamic, Estimator, Fixed, Logdet, Model, Random};
use crate::spectrum::{Method, Probed, Spectrum, Stack, Traces};
use crate::table::Table;

/// The promise on `error_in_se`.
pub(super) const ACCURACY: f64 = 0.01;

pub(crate) struct Problem<'a> {
    pub plan: &'a Plan<'a>,
    pub data: &'a Table,
    pub sample: &'a Sample,
    pub std_errors: &'a StandardErrors,
    /// The columns of `--lag-intercept`.
    pub row_sums: &'a [Variable],
    /// W, then any second W or that of the errors; or else the W of each period, from the last to the first.
    pub spectra: &'a [Spectrum],
    /// The W of W X, if that has its own.
    pub durbin: Option<&'a Spectrum>,
    pub backend: &'a dyn Backend,
    pub progress: &'a Reporter,
    /// A Monte Carlo study or a refit reads only the coefficients.
    pub wants_impacts: bool,
}

/// What an estimator found.
pub(super) struct Outcome<'a> {
    pub approach: Approach,
    pub estimates: Estimates,
    pub sigma2: f64,
    /// Those of a model that has several.
    pub variances: Vec<Variance>,
    pub log_likelihood: Option<f64>,
    /// The maximum of the direct likelihood, and its free parameters if they are not those of this fit.
    pub direct: Option<(f64, Option<usize>)>,
    /// They are weighted like the columns of the design.
    pub residuals: Residuals,
    /// (I - rho W)^-1 u: the part of y that X and the effects do not predict.
    pub unpredicted: Option<Vec<f64>>,
    pub instruments: Option<usize>,
    /// The rows of the estimator's equation, if those are not the cells of the sample.
    pub observations: Option<usize>,
    /// All that the estimates rest on, those of rho first.
    pub traces: Vec<Traces<'a>>,
    /// The name of the method behind a log-determinant that no traces gave.
    pub logdet: Option<&'static str>,
    /// What probes did for such a log-determinant. `error_in_se` includes their share, and `log_likelihood_error` does not.
    pub probed: Option<Probed>,
    /// The probes behind the means of the scores in a real panel.
    pub cell_probes: usize,
    /// The impacts, where they are not those of one equation with at most one rho.
    pub impacts: Option<Impacts>,
    /// The name and the response of each equation of a SUR. The residuals then run equation after equation.
    pub responses: Vec<(String, Vec<f64>)>,
    pub posterior: Option<Posterior>,
    pub levels: Option<Levels>,
    /// The free parameters, if they are not the coefficients and the variances.
    pub parameters: Option<usize>,
    pub error_in_se: f64,
    pub log_likelihood_error: f64,
    pub tests: Tests,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Outcome<'_> {
    pub fn new(estimates: Estimates, sigma2: f64, residuals: Residuals) -> Self {
        Self {
            approach: Approach::Direct,
            estimates,
            sigma2,
            variances: Vec::new(),
            log_likelihood: None,
            direct: None,
            residuals,
            unpredicted: None,
            instruments: None,
            observations: None,
            traces: Vec::new(),
            logdet: None,
            probed: None,
            cell_probes: 0,
            impacts: None,
            responses: Vec::new(),
            posterior: None,
            levels: None,
            parameters: None,
            error_in_se: 0.0,
            log_likelihood_error: 0.0,
            tests: Tests::default(),
            warnings: Vec::new(),
            notes: Vec::new(),
        }
    }
}

impl Problem<'_> {
    /// The layout of this model, or of another that a test compares it with.
    pub fn layout(&self, model: Model) -> Layout<'_> {
        let Plan { spec, formula, fixed, durbin, .. } = self.plan;
        // The W's of one side: the first of the spectra for rho, and the last for lambda.
        let order = self.spectra.len().min(if self.plan.family == Family::SecondOrder { 2 } else { 1 });
        Layout {
            intercept: formula.intercept || *fixed != Fixed::None,
            fixed: *fixed,
            random: spec.random,
            dynamic: spec.dynamic,
            components: None,
            durbin: self.durbin_map().filter(|_| model.has_theta()).map(|spectrum| (spectrum, &durbin[..])),
            lag_maps: if model.has_rho() { &self.spectra[..order] } else { &[] },
            error_maps: if model.has_lambda() { &self.spectra[self.spectra.len() - order..] } else { &[] },
            changing: self.changing_w(),
            row_sums: self.row_sums,
            left_out: Vec::new(),
        }
    }

    /// The W of each period, if it changes and the estimator takes all periods at once.
    pub fn changing_w(&self) -> Option<Stack<'_>> {
        (self.sample.w_changes && self.plan.spec.estimator == Estimator::Ml).then_some(Stack { spectra: self.spectra })
    }

    /// The W of W X.
    pub fn durbin_map(&self) -> Option<&Spectrum> {
        self.durbin.or(self.spectra.first())
    }

    pub fn design<'b>(&self, layout: Layout<'b>) -> Result<Design<'b>> {
        self.progress.report("building the design", 0, 1)?;
        Design::new(self.sample, layout)
    }

    pub fn method(&self, target: f64) -> Method {
        let spec = self.plan.spec;
        Method {
            logdet: match self.spectra.first() {
                None => Logdet::Eigen,
                Some(spectrum) if self.plan.family.is_exact() => spectrum.exact_method(spec.logdet),
                Some(_) => spec.logdet,
            },
            prefers_moments: spec.backend == BackendChoice::Gpu,
            several_peaks: false,
            target,
        }
    }

    pub fn finish(&self, design: Option<&Design<'_>>, mut outcome: Outcome<'_>) -> Result<Fit> {
        let spec = self.plan.spec;
        let sample = self.sample;
        let impacts = match outcome.impacts.take() {
            Some(impacts) => impacts,
            None => {
                let maps = self.changing_w().map_or(1, |w| w.spectra.len());
                self.impacts(&outcome.estimates, &outcome.traces[..maps.min(outcome.traces.len())])?
            }
        };
        outcome.warnings.extend(impacts.warnings);
        outcome.error_in_se = outcome.error_in_se.max(impacts.error_in_se);
        let parameters = outcome.parameters.unwrap_or(outcome.estimates.values.len() + outcome.variances.len().max(1));
        outcome.traces.retain(|_| !self.spectra.is_empty());
        let numerics = self.numerics(&mut outcome, impacts.draws);
        let fixed = self.plan.fixed;
        let equations = describe_equations(&outcome);
        // The equations of several formulas each cover the whole sample. Those by period share it.
        let several_responses = outcome.residuals.e.len() > sample.rows.len();
        let mut response = sample.response.name.clone();
        let mut r2 = r2(&sample.response.values, &outcome.residuals.e[..sample.rows.len()]);
        let mut total_squares = centred_squares(&sample.response.values);
        if !sample.is_regular() {
            let Residuals { e, effects, .. } = &mut outcome.residuals;
            design.iter().for_each(|design| design.projection.blank_unidentified(effects));
            let weighted = observed_squares(sample, &sample.weight_roots);
            r2 = (weighted > 0.0).then(|| 1.0 - dot(e, e) / weighted);
            total_squares = observed_squares(sample, &[]);
            e.iter_mut().zip(&sample.weight_roots).for_each(|(residual, root)| *residual /= root);
            e.iter_mut().zip(&sample.holes).filter(|(_, hole)| **hole).for_each(|(residual, _)| *residual = f64::NAN);
        }
        let mut other_responses = Vec::new();
        if several_responses {
            response = Vec::from_iter(equations.iter().map(|equation| equation.name.as_str())).join(", ");
            r2 = Some(equations.iter().map(|equation| equation.r2).sum::<f64>() / equations.len() as f64);
            total_squares = outcome.responses.iter().map(|(_, values)| centred_squares(values)).sum();
            other_responses.extend(outcome.responses[1..].iter().flat_map(|(_, values)| values));
        }
        let squared_correlation =
            design.zip(outcome.unpredicted).map(|(design, rest)| squared_correlation(design, rest));
        let of_design = design.map(|design| design.warnings.clone()).unwrap_or_default();
        let of_std_errors = self.std_errors.warnings.clone();
        let mut warnings =
            [sample.warnings.clone(), of_design, outcome.warnings, of_std_errors, outcome.tests.warnings].concat();
        warnings.extend(design.and_then(|design| self.std_errors.shrinkage(sample, &design.projection)));
        warnings.extend(self.std_errors.doubt(outcome.estimates.covariance.as_ref()));
        warnings.extend(self.biases(outcome.approach));
        warnings.extend(self.spectra.iter().chain(self.durbin).find_map(Spectrum::noise_warning));
        if r2.is_none() || squared_correlation == Some(None) {
            warnings.push("y or its prediction from X does not vary, so a measure of fit does not exist".into());
        }
        let impact_notes = [impacts.notes, self.impact_notes(&outcome.estimates)].concat();
        let dropped = Vec::from_iter(design.and_then(|design| dropped_note(&design.dropped)));
        let unused = Vec::from_iter(self.unused_weights());
        let mut notes =
            [sample.notes.clone(), unused, dropped, outcome.notes, outcome.tests.notes, impact_notes.clone()].concat();
        // A rule for W may have said the same of the coordinates.
        notes.extend(self.std_errors.notes.iter().filter(|note| !sample.notes.contains(note)).cloned());
        let mut said = std::collections::BTreeSet::new();
        warnings.retain(|warning| said.insert(warning.clone()));
        let observations = outcome.observations.unwrap_or(sample.observations());
        let comparison = outcome.direct.map(|(value, own)| {
            Comparison::new(value, own.unwrap_or(parameters) as f64, observations, Some(total_squares))
        });
        let mut coefficients = outcome.estimates.coefficients(spec.level);
        // A posterior has intervals of its own, which need not be symmetric.
        for (coefficient, marginal) in
            coefficients.iter_mut().zip(outcome.posterior.iter().flat_map(|own| &own.parameters))
        {
            coefficient.low = Some(marginal.lower);
            coefficient.high = Some(marginal.upper);
        }
        let Residuals { e, effects, .. } = outcome.residuals;
        Ok(Fit {
            schema: crate::fit::SCHEMA,
            formula: spec.formula.clone() + &spec.equations.join("; "),
            response,
            model: spec.model,
            estimator: spec.estimator,
            fixed,
            random: spec.random,
            dynamic: spec.dynamic,
            restrict: spec.restrict,
            heterogeneity: spec.coefficients,
            absorb: sample.absorbed.iter().map(|effect| effect.name.clone()).collect(),
            case_weights: spec.case_weights.clone(),
            subset: spec.subset.clone(),
            missing: (!sample.holes.is_empty() && !self.spectra.is_empty()).then_some(spec.missing),
            heteroskedastic: spec.heteroskedastic,
            approach: outcome.approach,
            se: self.plan.se,
            correlation: self.std_errors.described.clone(),
            level: spec.level,
            impact_errors: spec.errors_of_impacts(),
            steps: spec.estimator.differences().then_some(self.plan.instruments.steps),
            n_instruments: outcome.instruments,
            n_units: sample.units,
            n_periods: sample.periods,
            n_obs: observations,
            coefficients,
            sigma2: outcome.sigma2,
            sigma2_unit: outcome
                .variances
                .iter()
                .find(|variance| variance.name == "sigma2_unit")
                .map(|variance| variance.estimate),
            log_likelihood: outcome.log_likelihood,
            aic: outcome.log_likelihood.map(|value| 2.0 * (parameters as f64 - value)),
            comparison,
            variances: outcome.variances,
            r2,
            squared_correlation: squared_correlation.flatten(),
            impacts: impacts.rows,
            impact_notes,
            impact_path: impacts.path,
            stability: impacts.stability,
            equations,
            error_correction: impacts.error_correction,
            posterior: outcome.posterior,
            levels: outcome.levels,
            tests: outcome.tests.done,
            numerics,
            warnings,
            notes,
            observations: Observations {
                residuals: e,
                observed: other_responses,
                unit_effects: effects.of_units,
                time_effects: effects.of_periods,
                ..Default::default()
            },
        })
    }

    /// The note that `-w` was given to a model whose estimates do not depend on it.
    fn unused_weights(&self) -> Option<String> {
        let Plan { spec, family, instruments, .. } = self.plan;
        let has_second = self.spectra.len() > 1 && !self.sample.w_changes;
        let errors_have_their_own = spec.model == Model::Sem && has_second && *family != Family::SecondOrder;
        let lags_only_x = spec.model == Model::Slx || (spec.model == Model::Sdem && has_second);
        let is_replaced = errors_have_their_own || (lags_only_x && self.durbin.is_some());
        let in_model = (family.uses_weights(spec.model) && !is_replaced)
            || spec.dynamic.is_some_and(|dynamic| dynamic != Dynamic::Time)
            || (spec.random == Some(Random::Spatial) && !errors_have_their_own)
            || (spec.lag_intercept && self.durbin.is_none());
        let in_instruments = instruments.w_lags > 0
            || instruments.outside.iter().chain(&instruments.histories).any(|source| source.power > 0);
        let in_tests = spec.tests && *family == Family::Standard;
        (!self.spectra.is_empty() && !in_model && !in_instruments && !in_tests)
            .then(|| "the W of -w is not used in this model, and only says which units there are".into())
    }

    /// The biases that effects cause, where the estimator does not remove them.
    fn biases(&self, approach: Approach) -> Vec<String> {
        let Plan { spec, formula, equations, fixed, family, .. } = self.plan;
        let sample = self.sample;
        let is_mixed = spec.random.is_some() || spec.group.is_some();
        let has_effects = fixed.unit() || is_mixed || spec.coefficients.is_some();
        let looks_back = [formula].into_iter().chain(equations).any(Formula::looks_back);
        let has_dummies =
            fixed.time() && approach != Approach::Recentred && (is_mixed || *family == Family::Unconditional);
        let biases = [
            (
                has_effects && looks_back && !spec.estimator.differences(),
                "a lag of the response among the terms is biased by unit effects, and is not corrected; use --dynamic for the first lag",
            ),
            // The bias is of order 1/N, and the standard error of order 1/sqrt(NT).
            (
                has_dummies && !spec.model.is_linear() && 4 * sample.periods > sample.units,
                "with so many periods for these units, the time dummies bias rho and lambda downwards by a standard error or more; a static fit with --fixed both corrects that, as does --approach recentred under --random",
            ),
        ];
        biases.into_iter().filter(|bias| bias.0).map(|bias| bias.1.into()).collect()
    }

    /// Says who did the work and how well, with a warning or a note wherever that is not what was asked for.
    fn numerics(&self, outcome: &mut Outcome<'_>, draws: usize) -> Numerics {
        let spec = self.plan.spec;
        let error = outcome.error_in_se;
        let mut methods: Vec<String> = outcome.traces.iter().map(|traces| traces.method().to_string()).collect();
        methods.extend(outcome.logdet.map(String::from));
        methods.extend(outcome.probed.map(|probed| probed.method.to_string()));
        methods.dedup();
        let of_filters = outcome.probed.map(|probed| (probed.probes, probed.terms));
        let (probes, terms) =
            outcome.traces.iter().filter_map(Traces::effort).chain(of_filters).max().unwrap_or_default();
        let probes = probes.max(outcome.cell_probes);
        let on_backend = if methods.is_empty() { self.backend.traffic().dispatches > 0 } else { probes > 0 };
        if error > ACCURACY {
            outcome.warnings.push(format!("the numerical error is {error:.3} standard errors, above the {ACCURACY} that geolag aims for; --logdet sparse is exact"));
        }
        if spec.backend == BackendChoice::Gpu
            && (outcome.logdet.is_some() || outcome.traces.iter().any(Traces::is_exact))
        {
            outcome.warnings.push("moments on the GPU cannot reach the accuracy on these data, so the log-determinant is exact and from the CPU".into());
        }
        if methods.is_empty() && (spec.logdet != Logdet::Auto || spec.backend == BackendChoice::Gpu) {
            outcome.notes.push(format!(
                "--model {} has no log-determinant, so --logdet and --backend have at most W X to compute",
                spec.model
            ));
        }
        let (backend, adapter) = if on_backend { credit(self.backend) } else { ("cpu".into(), None) };
        Numerics {
            backend,
            adapter,
            logdet: if methods.is_empty() { "none".into() } else { methods.join("+") },
            error_in_se: error,
            log_likelihood_error: outcome
                .log_likelihood_error
                .hypot(outcome.probed.map_or(0.0, |probed| probed.log_likelihood_error)),
            probes,
            terms,
            draws,
            seed: spec.seed,
        }
    }
}

/// Each equation of a SUR, with its own R^2.
fn describe_equations(outcome: &Outcome<'_>) -> Vec<Equation> {
    let length = outcome.responses.first().map_or(1, |(_, values)| values.len());
    let describe = |((name, y), residuals): (&(String, Vec<f64>), &[f64])| Equation {
        name: name.clone(),
        r2: r2(y, residuals).unwrap_or(0.0),
    };
    outcome.responses.iter().zip(outcome.residuals.e.chunks(length)).map(describe).collect()
}

/// The sum of squares of y round its mean over the cells that are no holes, weighted if there are `roots` of weights.
fn observed_squares(sample: &Sample, roots: &[f64]) -> f64 {
    let weight = |cell: usize| if sample.is_hole(cell) { 0.0 } else { roots.get(cell).map_or(1.0, |root| root * root) };
    let weighted = || sample.response.values.iter().enumerate().map(|(cell, y)| (weight(cell), y));
    let level =
        weighted().map(|(weight, y)| weight * y).sum::<f64>() / weighted().map(|(weight, _)| weight).sum::<f64>();
    weighted().map(|(weight, y)| weight * (y - level).powi(2)).sum()
}

/// Over the cells that have a residual.
fn r2(y: &[f64], residuals: &[f64]) -> Option<f64> {
    if residuals.iter().any(|residual| residual.is_nan()) {
        let (y, residuals): (Vec<f64>, Vec<f64>) = y.iter().zip(residuals).filter(|pair| !pair.1.is_nan()).unzip();
        return r2(&y, &residuals);
    }
    Some(centred_squares(y)).filter(|&total| total > 0.0).map(|total| 1.0 - dot(residuals, residuals) / total)
}

/// Elhorst (2014), section 3.3: y against (I - rho W)^-1 X beta, both without the effects.
fn squared_correlation(design: &Design<'_>, mut unpredicted: Vec<f64>) -> Option<f64> {
    design.projection.weigh(&mut unpredicted);
    design.project(&mut unpredicted, &[]);
    let y = design.columns.last()?;
    let mut predicted = y.clone();
    add_scaled(&mut predicted, -1.0, &unpredicted);
    let y_level = mean(y);
    let level = mean(&predicted);
    let covariance: f64 = y.iter().zip(&predicted).map(|(y, predicted)| (y - y_level) * (predicted - level)).sum();
    let y_squares = centred_squares(y);
    let predicted_squares = centred_squares(&predicted);
    let varies = design.regressors.iter().any(|regressor| regressor.role != crate::design::Role::Intercept);
    (varies && y_squares > 0.0 && predicted_squares > 0.0)
        .then(|| (covariance / y_squares) * (covariance / predicted_squares))
}
