//! The impacts that a fit reports, and what must be said of them.

use faer::{Mat, c64};

use super::problem::{ACCURACY, Problem};
use crate::dense::mean;
use crate::error::{Result, listing};
use crate::fit::{ErrorCorrection, Horizon, Impact, Stability};
use crate::formula::{Feedback, Formula, Term};
use crate::inference::Estimates;
use crate::inference::durbin::DurbinWeights;
use crate::inference::dynamics::{Dynamics, error_correction};
use crate::inference::impacts::{Points, Variable};
use crate::inference::lags::Lags;
use crate::spectrum::{Spectrum, Stack, Traces, accurate};

/// The impacts, what the dynamics add to them, and the draws that they took.
#[derive(Default)]
pub(super) struct Impacts {
    pub rows: Vec<Impact>,
    pub draws: usize,
    /// What probes for `--durbin-weights` leave in the impacts.
    pub error_in_se: f64,
    pub path: Vec<Impact>,
    pub stability: Option<Stability>,
    pub error_correction: Option<ErrorCorrection>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

fn empty_rows(variables: &[Variable], horizon: Horizon) -> Vec<Impact> {
    variables.iter().map(|variable| variable.empty_row(horizon)).collect()
}

impl Problem<'_> {
    /// The impacts of one equation, given the `traces` of its W, or of each if it changes. Without any, a rho is outside
    /// its range.
    pub fn impacts(&self, estimates: &Estimates, traces: &[Traces<'_>]) -> Result<Impacts> {
        let spec = self.plan.spec;
        let variables = Variable::all(estimates);
        self.progress.report("impacts", 0, 1)?;
        if !self.wants_impacts || (spec.dynamic.is_none() && variables.is_empty()) {
            return Ok(Impacts::default());
        } else if spec.dynamic.is_some() {
            return self.dynamic_impacts(estimates, traces);
        } else if estimates.rho.is_some() && traces.is_empty() {
            return Ok(Impacts { rows: empty_rows(&variables, Horizon::Static), ..Impacts::default() });
        }
        let in_multipliers = Vec::from_iter(estimates.rho.zip(traces.first().map(Traces::top)));
        let (points, warning) = Points::drawn(estimates, spec, &in_multipliers, traces)?;
        Ok(Impacts { draws: spec.draws, warnings: Vec::from_iter(warning), ..self.static_impacts(&points, traces)? })
    }

    /// `traces` are those of rho, if the model has it.
    pub fn static_impacts(&self, points: &Points<'_>, traces: &[Traces<'_>]) -> Result<Impacts> {
        let estimates = points.estimates;
        let durbin = self.durbin.map(|spectrum| DurbinWeights::new(spectrum, estimates));
        let rows = if estimates.rho.is_some() && !traces.is_empty() {
            points.immediate(traces, durbin.as_ref(), Horizon::Static, &Variable::all(estimates))?
        } else {
            let w = self.changing_w().or(self.durbin_map().map(Stack::constant));
            let mean_row_sum = |own: &Spectrum| own.map.row_sums.iter().sum::<f64>() / own.map.present() as f64;
            points.local(w.map_or(0.0, |w| mean(&Vec::from_iter(w.spectra.iter().map(mean_row_sum)))))
        };
        Ok(Impacts { rows, error_in_se: durbin.as_ref().map_or(0.0, DurbinWeights::error_in_se), ..Impacts::default() })
    }

    fn dynamic_impacts(&self, estimates: &Estimates, traces: &[Traces<'_>]) -> Result<Impacts> {
        let spec = self.plan.spec;
        let lags = Lags::new(estimates, &self.plan.formula);
        let mut impacts = Impacts { notes: lags.notes.clone(), ..Impacts::default() };
        let Some(top) = traces.first().map(Traces::top) else {
            impacts.rows =
                [empty_rows(&lags.short_run, Horizon::Short), empty_rows(&lags.long_run, Horizon::Long)].concat();
            return Ok(impacts);
        };
        let [tau, eta] = lags.sums();
        // The multipliers depend on each coefficient in tau, eta and rho. Those of W y have the scale of 1 / radius.
        let scales = [(&tau, 1.0), (&eta, top), (&lags.rho, top)];
        let in_multipliers: Vec<(usize, f64)> =
            scales.iter().flat_map(|&(sum, scale)| sum.weights.iter().map(move |&(at, _)| (at, scale))).collect();
        let (points, warning) = Points::drawn(estimates, spec, &in_multipliers, traces)?;
        impacts.warnings.extend(warning);
        impacts.draws = spec.draws;
        let durbin = self.durbin.map(|spectrum| DurbinWeights::new(spectrum, estimates));
        let durbin = durbin.as_ref();
        impacts.rows = points.immediate(traces, durbin, Horizon::Short, &lags.short_run)?;
        impacts.error_in_se = durbin.map_or(0.0, DurbinWeights::error_in_se);
        if !lags.nonlinear.is_empty() {
            impacts.rows.extend(empty_rows(&lags.long_run, Horizon::Long));
            impacts.warnings.push(format!(
                "an earlier y enters {} other than as a sum of lags of the response, so there is no stability, long-run impact, path or error-correction form to report",
                listing(&lags.nonlinear)
            ));
            return Ok(impacts);
        }
        let dynamics = Dynamics::new(&points, &lags, traces, durbin, self.method(ACCURACY), spec.horizon)?;
        impacts.error_in_se = durbin.map_or(0.0, DurbinWeights::error_in_se);
        impacts.rows.extend(dynamics.long_run);
        impacts.warnings.extend(dynamics.warnings);
        impacts.path = dynamics.path;
        impacts.stability = Some(dynamics.stability);
        if spec.ecm {
            impacts.error_correction =
                error_correction(&points, &lags, traces, &self.sample.response.name, spec.level)?;
        }
        Ok(impacts)
    }

    /// Traces that are good enough for the impacts. Moments do not keep rho in its range, and outside there are none.
    pub fn impact_traces<'a>(
        &self,
        spectrum: &'a Spectrum,
        estimates: &Estimates,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Traces<'a>>> {
        let rho = estimates.rho.map_or(0.0, |at| estimates.values[at]);
        let std_error = estimates.rho.map_or(0.0, |at| estimates.std_error(at));
        if !spectrum.map.holds(rho)? {
            warnings.push(format!("rho = {rho:.4} is outside its range, so the impacts do not exist; the instruments may be weak, or W may not suit the data"));
            return Ok(None);
        } else if !self.wants_impacts {
            return Ok(None);
        }
        // The draws that are nearest to the pole need the best traces.
        let high_draw =
            if rho >= 0.0 { (rho + 3.0 * std_error).min(0.5 * (rho + 1.0 / spectrum.map.radius)) } else { rho };
        // A direct impact is beta + (rho beta + theta) tr G / N, and its error counts in standard errors of beta.
        let sensitivity = |(beta, theta): (usize, Option<usize>)| {
            (rho * estimates.values[beta] + theta.map_or(0.0, |at| estimates.values[at])).abs()
                / estimates.std_error(beta)
        };
        let weight = estimates.variables().into_iter().map(sensitivity).fold(1.0, f64::max) / spectrum.size() as f64;
        let multiplier = |w: c64| w / (1.0 - high_draw * w);
        let (traces, error) = accurate(
            spectrum,
            self.method(ACCURACY),
            &[rho, high_draw],
            &[&multiplier],
            Mat::full(1, 1, weight).as_ref(),
        )?;
        warnings.extend((error > ACCURACY).then(|| {
            format!("the numerical error of the impacts is up to {error:.2} standard errors; --logdet sparse is exact")
        }));
        Ok(Some(traces))
    }

    /// Where the formula keeps a row from being the effect of its variable.
    pub fn impact_notes(&self, estimates: &Estimates) -> Vec<String> {
        let plan = self.plan;
        let formulas = if plan.equations.is_empty() { std::slice::from_ref(&plan.formula) } else { &plan.equations };
        let mut notes = Vec::new();
        for note in formulas.iter().flat_map(|formula| formula_notes(formula, plan.spec.dynamic.is_some())) {
            if !notes.contains(&note) {
                notes.push(note);
            }
        }
        let lacks_its_lag = |(beta, theta): &(usize, Option<usize>)| {
            let regressor = &estimates.regressors[*beta];
            theta.is_none() && regressor.term.is_some_and(|term| plan.durbin[term])
        };
        let without_lag =
            listing(estimates.variables().iter().filter(|pair| lacks_its_lag(pair)).map(|pair| estimates.name(pair.0)));
        if !without_lag.is_empty() {
            notes.push(format!(
                "the spatial lag of {without_lag} was dropped, so the data do not tell the direct impacts of such levels from the indirect ones"
            ));
        }
        notes
    }
}

fn formula_notes(formula: &Formula, is_dynamic: bool) -> Vec<String> {
    let has_row = |term: &&Term| !is_dynamic || formula.feedback(term) == Feedback::None;
    let mut notes = Vec::new();
    for (atom, terms) in formula.shared_variables().into_iter().filter(|(_, terms)| terms.iter().any(has_row)) {
        let terms = listing(terms.into_iter().map(Term::name));
        notes.push(format!(
            "{0} enters {terms}; each row of impacts holds the other terms fixed, so none of them is the effect of {0}",
            atom.name
        ));
    }
    if !is_dynamic && formula.looks_back() {
        notes.push("the formula has a lag of the response, so the impacts are those within one period; --dynamic gives the long run".into());
    }
    notes
}
