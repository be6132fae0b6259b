//! The columns of each equation of a system.

use faer::Mat;

use crate::dense::add_scaled;
use crate::design::{Design, Layout, Means, Residuals, Sample, combine, in_every_unit, period_dummies, reduce};
use crate::error::{Error, Result, counted, fail};
use crate::estimators::problem::Problem;
use crate::spec::Fixed;
use crate::spectrum::{Form, Spectrum};

/// Each step of the search is cubic in the columns of all equations.
const MOST_COLUMNS: usize = 1500;

/// Its parameters are the slopes, then each rho, then each lambda.
pub(super) struct Equation<'a> {
    pub name: String,
    /// Without the spatial parameters.
    pub design: Design<'a>,
    pub observed: Vec<f64>,
    /// The regressors, and any time dummies. Those stand in for demeaning where an error filter would turn them.
    pub slopes: usize,
    pub lags: usize,
    pub errors: usize,
    /// Those of the slopes, each W times y, and y; then, for each lambda, its W times all of these.
    pub columns: Vec<Vec<f64>>,
    means: Vec<Means>,
}

impl<'a> Equation<'a> {
    fn new(
        name: String,
        sample: &Sample,
        layout: Layout<'a>,
        spectra: &[Spectrum],
        [lags, errors]: [usize; 2],
    ) -> Result<Self> {
        let design = Design::new(sample, layout)?;
        let units = sample.units;
        let k = design.regressors.len();
        let fixed = design.layout.fixed;
        let mut columns = design.columns[..k].to_vec();
        let mut means = design.means[..k].to_vec();
        if fixed.time() && spectra[..errors].iter().any(|spectrum| spectrum.map.common_row_sum().is_none()) {
            for dummy in period_dummies(sample.periods, fixed.unit()) {
                columns.push(in_every_unit(&dummy, units));
                let of_periods = dummy.iter().map(|value| -value).collect();
                means.push(Means { of_units: vec![0.0; design.means[k].of_units.len()], of_periods });
            }
        }
        let slopes = columns.len();
        for spectrum in &spectra[..lags] {
            let mut lagged = spectrum.lagged(Form::Plain, sample.response.values.clone())?;
            means.push(design.layout.remove_effects(&mut lagged, units));
            columns.push(lagged);
        }
        columns.push(design.columns[k].clone());
        means.push(design.means[k].clone());
        let mut equation =
            Self { name, design, observed: sample.response.values.clone(), slopes, lags, errors, columns, means };
        for spectrum in &spectra[..errors] {
            let mut lagged = equation.columns[..equation.width()].to_vec();
            spectrum.lag(Form::Plain, &mut lagged)?;
            lagged.iter_mut().for_each(|column| equation.demean(column));
            equation.columns.extend(lagged);
        }
        Ok(equation)
    }

    /// The columns before any error filter.
    pub fn width(&self) -> usize {
        self.slopes + self.lags + 1
    }

    pub fn parameters(&self) -> usize {
        self.slopes + self.lags + self.errors
    }

    /// Removes the effects that have no dummies.
    pub fn demean(&self, variable: &mut [f64]) {
        if self.slopes == self.design.regressors.len() {
            self.design.layout.remove_effects(variable, self.design.units);
        }
    }

    pub fn residuals(&self, values: &[f64]) -> Residuals {
        let (linear, lambdas) = values.split_at(self.width() - 1);
        let weights: Vec<f64> = linear.iter().map(|value| -value).chain([1.0]).collect();
        let u = combine(&self.columns[..self.width()], &weights);
        let mut e = u.clone();
        for (block, lambda) in self.columns.chunks(self.width()).skip(1).zip(lambdas) {
            add_scaled(&mut e, -lambda, &combine(block, &weights));
        }
        Residuals { u, e, effects: Means::combined(&self.means, &weights) }
    }
}

/// The one equation of a second-order model; or one for each formula, or for each period.
pub(super) fn all<'a>(problem: &'a Problem<'_>, spectra: &[Spectrum]) -> Result<Vec<Equation<'a>>> {
    let plan = problem.plan;
    let sample = problem.sample;
    let model = problem.plan.spec.model;
    let counts = [model.has_rho(), model.has_lambda()].map(|has| usize::from(has) * spectra.len());
    let layout = Layout { lag_map: None, error_map: None, ..problem.layout(model) };
    problem.progress.report("building the design", 0, 1)?;
    if plan.equations.is_empty() {
        return Ok(vec![Equation::new(sample.response.name.clone(), sample, layout, spectra, counts)?]);
    }
    let formulas = &plan.equations;
    let by_period = plan.equations.len() == 1;
    let count = if by_period { sample.periods } else { formulas.len() };
    let free = layout.free_observations(sample.units, if by_period { 1 } else { sample.periods });
    if count < 2 {
        fail!(Input, "too few periods: an equation for each needs at least 2, and the data leave 1; use geolag fit");
    }
    let mut equations = Vec::<Equation<'a>>::new();
    let mut first_term = 0;
    let mut columns = 0;
    for at in 0..count {
        let formula = &formulas[if by_period { 0 } else { at }];
        let terms = first_term..first_term + formula.terms.len();
        let periods = if by_period { at..at + 1 } else { 0..sample.periods };
        let response =
            if by_period || at == 0 { &sample.response } else { &sample.terms[sample.terms.len() + at - count][0] };
        let part = sample.part(response, terms.clone(), periods);
        let name = match plan.spec.time.as_ref().filter(|_| by_period) {
            Some(time) => format!("{}[{}]", response.name, problem.data.column(time)?.label(part.rows[0] as usize)),
            None => response.name.clone(),
        };
        let durbin = layout.durbin.map(|(spectrum, lagged)| (spectrum, &lagged[terms.clone()]));
        let own = Layout { intercept: formula.intercept || plan.fixed != Fixed::None, durbin, ..layout.clone() };
        equations.push(Equation::new(name.clone(), &part, own, spectra, counts).map_err(|cause| match cause {
            Error::Input(cause) => Error::Input(format!("in the equation of {name}: {cause}")),
            other => other,
        })?);
        (first_term, columns) = (if by_period { 0 } else { terms.end }, columns + equations[at].columns.len());
        if columns > MOST_COLUMNS {
            fail!(
                Input,
                "{} have more columns than the limit of {MOST_COLUMNS}; use fewer equations or terms",
                counted(count, "equation")
            );
        } else if free < count + equations[at].parameters() {
            fail!(
                Input,
                "the covariance of {count} equations needs at least {} observations in each, and the data have {free}; use fewer equations",
                count + equations[at].parameters()
            );
        }
    }
    Ok(equations)
}

/// The columns of all equations in as few rows, with the same inner products.
pub(super) fn factor(equations: &[Equation<'_>]) -> Mat<f64> {
    let all: Vec<&Vec<f64>> = equations.iter().flat_map(|equation| &equation.columns).collect();
    reduce(all[0].len(), all.len(), |rows, at, out| out.copy_from_slice(&all[at][rows]))
}
