//! Beenstock and Felsenstein's (2007) spatial vector autoregression.

mod correction;
mod options;
pub(crate) mod responses;
mod system;

pub use options::{VarForm, VarSpec, Weighting};
use responses::{Impulse, Named, Paths, Responses};
use serde::Serialize;
use system::{Solution, System};

use crate::analysis::{Context, Remarks};
use crate::design::{Regressor, Role};
use crate::error::{Error, Result, fail, listing};
use crate::inference::Estimates;
use crate::inference::dependence::residual_moran;
use crate::inference::statistics::{WEAK, wald_of_gaps};
use crate::spec::{Approach, DEFAULT_LEVEL, Fixed};

#[derive(Debug, Clone, Serialize)]
pub(crate) struct VarFindings {
    pub variables: Vec<String>,
    pub lags: usize,
    pub fixed: Fixed,
    pub form: VarForm,
    pub approach: Approach,
    pub weighting: Weighting,
    pub equations: Vec<Equation>,
    /// Of the errors, between equations.
    pub error_covariance: Vec<Vec<f64>>,
    pub stability: Option<Roots>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lag_selection: Vec<Criteria>,
    #[serde(flatten)]
    pub responses: Option<Responses>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forecasts: Option<Named<Paths>>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Equation {
    pub variable: String,
    pub sigma2: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_stage_f: Option<f64>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Roots {
    pub largest_eigenvalue: f64,
    pub stable: bool,
}

/// Each is relative to the model with the most lags.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Criteria {
    pub lags: usize,
    pub aic: f64,
    pub bic: f64,
}

/// Wald's statistic that lags beyond `kept` are absent from these equations, and its degrees of freedom.
fn wald_of_later_lags(
    system: &System<'_>,
    solution: &Solution,
    kept: usize,
    equations: std::ops::Range<usize>,
) -> (f64, usize) {
    let layout = system.layout;
    let per_lag = 2 * system.layout.variables;
    let later = |equation: usize| (kept * per_lag..layout.lags * per_lag).map(move |at| equation * layout.width() + at);
    let tested: Vec<_> = equations.flat_map(later).map(|at| (at, None)).collect();
    (wald_of_gaps(&tested, &solution.values, &solution.covariance), tested.len())
}

impl VarSpec {
    fn system<'a>(&self, context: &'a Context<'_>, lags: usize) -> Result<System<'a>> {
        context.progress.report("building the design", 0, 1)?;
        System::new(context.sample, context.weights()?, self.fixed, lags, self.form == VarForm::Structural)
    }

    /// A fit for judging how many lags there are. It is corrected, since on a large map the bias passes for a lag.
    fn unbiased<'a>(&self, context: &'a Context<'_>, lags: usize) -> Result<(System<'a>, Solution)> {
        let system = self.system(context, lags)?;
        let mut solution = system.direct()?;
        if self.fixed.unit() {
            solution = correction::correct(&system, &solution)?;
        }
        Ok((system, solution))
    }

    /// Akaike's and Schwarz's criteria on one sample, with Wald's statistic in place of the likelihood ratio.
    fn criteria(&self, context: &Context<'_>, most: usize) -> Result<Vec<Criteria>> {
        let (system, solution) = self.unbiased(context, most).map_err(|cause| match cause {
            Error::Estimation(cause) => {
                Error::Estimation(format!("--max-lags needs a corrected fit, so give --lags instead ({cause})"))
            }
            other => other,
        })?;
        let of_lags = |lags: usize| {
            let (wald, dropped) = if lags < most {
                wald_of_later_lags(&system, &solution, lags, 0..system.layout.variables)
            } else {
                (0.0, 0)
            };
            if wald.is_nan() {
                fail!(Estimation, "the covariance of {most} lags is singular on these data; lower --max-lags");
            }
            Ok(Criteria {
                lags,
                aic: wald - 2.0 * dropped as f64,
                bic: wald - (system.free as f64).ln() * dropped as f64,
            })
        };
        (1..=most).map(of_lags).collect()
    }

    fn residual_tests(
        &self,
        context: &Context<'_>,
        system: &System<'_>,
        solution: &Solution,
        remarks: &mut Remarks,
    ) -> Result<()> {
        // Errors that depend on their last values, or on their neighbours', would show as one more lag.
        let longer = match self.unbiased(context, system.layout.lags + 1) {
            Err(Error::Estimation(cause) | Error::Input(cause)) => {
                remarks.tests.skip("each test for serial correlation", format!("with one more lag, {cause}"));
                None
            }
            other => Some(other?),
        };
        for (equation, name) in system.names.iter().enumerate() {
            let block = equation * system.layout.width()..(equation + 1) * system.layout.width();
            let estimated = |both_lags: &[f64]| {
                let slope = system.products(equation, both_lags);
                slope.transpose() * (solution.covariance.get(block.clone(), block.clone()) * &slope)
            };
            let z = residual_moran(
                system.spectrum,
                self.fixed,
                &system.residuals(equation, &solution.values).0,
                estimated,
            )?;
            remarks.tests.normal(&format!("{name}~moran_residuals"), z);
            if let Some((longer, solution)) = &longer {
                let (statistic, df) = wald_of_later_lags(longer, solution, system.layout.lags, equation..equation + 1);
                remarks.tests.chi_squared(&format!("{name}~serial_correlation"), statistic, df);
            }
        }
        Ok(())
    }

    fn estimate(&self, system: &System<'_>, remarks: &mut Remarks) -> Result<(Solution, Weighting)> {
        let direct = system.direct()?;
        let units = system.spectrum.size();
        let periods = system.periods;
        let possible = self.can_weigh() && periods > units;
        if self.weighting == Some(Weighting::Sur) && !possible {
            fail!(
                Input,
                "--weighting sur needs more periods than units, and lags leave {periods} periods of {units} units"
            );
        } else if possible && self.weighting != Some(Weighting::Equal) {
            let note = "with more periods than units, each equation is weighted by the covariance between units (SUR); --weighting equal gives least squares";
            remarks.notes.extend(self.weighting.is_none().then(|| note.into()));
            return Ok((system.feasible_gls(&direct)?, Weighting::Sur));
        } else if self.approach == Approach::Direct {
            // Nickell's bias is about 1/T, against a standard error of about 1/sqrt(NT).
            let note = "unit effects bias the lags by about 1/T, which is more than their standard errors here; --approach corrected removes that";
            remarks.notes.extend((self.fixed.unit() && units > periods).then(|| note.into()));
            return Ok((direct, Weighting::Equal));
        }
        Ok((correction::correct(system, &direct)?, Weighting::Equal))
    }

    pub(crate) fn analyse(&self, context: &Context<'_>, remarks: &mut Remarks) -> Result<VarFindings> {
        let shocked = match self.shocked(&self.check()?)? {
            Some((variable, unit)) => Some((variable, context.unit("--shock", unit)?)),
            None => None,
        };
        let watched = self.watch.iter().map(|unit| context.unit("--watch", unit)).collect::<Result<Vec<_>>>()?;
        let lag_selection = self.max_lags.map(|most| self.criteria(context, most)).transpose()?.unwrap_or_default();
        let chosen = lag_selection.iter().min_by(|a, b| a.bic.total_cmp(&b.bic)).map(|best| best.lags);
        let system = self.system(context, chosen.or(self.lags).unwrap_or(1))?;
        let (solution, weighting) = self.estimate(&system, remarks)?;
        let layout = system.layout;
        let values = &solution.values;
        let estimates = Estimates::new(&regressors(&system), values, &[], &[], &solution.covariance)?;
        remarks.coefficients = estimates.coefficients(DEFAULT_LEVEL);
        remarks.lost_periods = layout.lags;
        remarks.warnings.extend(system.warnings.iter().cloned());
        if !self.fixed.unit() && system.spectrum.map.common_row_sum().is_none() {
            remarks.warnings.push("the rows of W have unequal sums, so the level of a variable moves the coefficients of its spatial lags; --fixed unit or both removes that".into());
        }
        if !solution.solved {
            remarks.warnings.push("the bias correction has no exact solution, as happens with persistent series on a small map; the estimates come nearest to one, and their standard errors are not reliable".into());
        }
        if self.tests {
            self.residual_tests(context, &system, &solution, remarks)?;
        }
        let sigma = system.sigma(values);
        let equation = |(at, name): (usize, &String)| Equation {
            variable: name.clone(),
            sigma2: sigma[(at, at)],
            first_stage_f: layout.structural.then(|| system.first_stage(at).min(f64::MAX)),
        };
        let equations: Vec<Equation> = system.names.iter().enumerate().map(equation).collect();
        remarks.warnings.extend(weak_instruments(&equations));
        let stability = stability(&system, values, remarks)?;
        let responses = shocked.filter(|_| stability.is_some()).map(|(variable, unit)| {
            responses::respond(self, &system, &estimates, Impulse { variable, unit, watched }, context, remarks)
        });
        let forecasts = self
            .forecast
            .filter(|_| stability.is_some())
            .map(|steps| responses::forecast(&system, values, steps, context, remarks));
        Ok(VarFindings {
            variables: system.names.clone(),
            lags: layout.lags,
            fixed: self.fixed,
            form: self.form,
            approach: self.approach,
            weighting,
            equations,
            error_covariance: sigma.row_iter().map(|row| row.iter().copied().collect()).collect(),
            stability,
            lag_selection,
            responses: responses.transpose()?,
            forecasts: forecasts.transpose()?,
        })
    }
}

/// The coefficients of all equations, each named as equation~term.
fn regressors(system: &System<'_>) -> Vec<Regressor> {
    let of_equation = |name: &String| {
        let terms = system.regressors.iter().cloned().chain(system.layout.structural.then(|| format!("W*{name}")));
        Vec::from_iter(terms.map(|term| Regressor::new(format!("{name}~{term}"), Role::Own)))
    };
    system.names.iter().flat_map(of_equation).collect()
}

/// The warning that names each current spatial lag with a small first-stage F.
fn weak_instruments(equations: &[Equation]) -> Option<String> {
    let if_weak = |equation: &Equation| {
        equation.first_stage_f.filter(|&f| f < WEAK).map(|f| format!("W*{} (F = {f:.1})", equation.variable))
    };
    let weak = listing(equations.iter().filter_map(if_weak));
    (!weak.is_empty()).then(|| format!("the instruments are weak for {weak}; with a first-stage F below {WEAK}, estimates are biased and tests unreliable"))
}

/// `None` if a current spatial lag is outside its range, where the system has no solution to follow.
fn stability(system: &System<'_>, values: &[f64], remarks: &mut Remarks) -> Result<Option<Roots>> {
    for (equation, name) in system.names.iter().enumerate() {
        let theta = system.layout.theta(values, equation);
        if !system.spectrum.map.holds(theta)? {
            remarks.warnings.push(format!("{name}~W*{name} = {theta:.4} is outside its range, so the system is unstable, and has no roots, responses or forecasts"));
            return Ok(None);
        }
    }
    let largest = system.spectrum.largest(&|w| system.layout.largest_root(values, w))?;
    if !largest.is_finite() {
        fail!(Estimation, "the eigenvalues of the companion system did not converge; rescale the variables");
    } else if largest >= 1.0 {
        remarks.warnings.push(format!("the system is unstable: its largest eigenvalue is {largest:.4}, so shocks do not die out; consider differences of the variables"));
    }
    Ok(Some(Roots { largest_eigenvalue: largest, stable: largest < 1.0 }))
}
