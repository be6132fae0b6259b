//! Units within groups, whose intercepts and slopes are random (Elhorst 2014, section 3.8).

mod errors;
mod mixed;

use errors::{GroupErrors, OwnErrors};
use faer::{ColRef, Mat};
use mixed::{GroupSums, Mixed};

use super::accuracy;
use super::cautions::{self, EDGE};
use super::equation::{Operators, Point};
use super::errors::ErrorParameters;
use super::jacobian::Jacobian;
use super::maximum::{FIRST_TARGET, ProfileSearch};
use super::profile::{ProfileMaximum, without_errors};
use crate::backend::Matrix;
use crate::dense::{add_scaled, invert_upper, pick, span, triangular};
use crate::design::{
    COLLINEAR, Design, Effects, Grouping, Layout, Regressor, Residuals, Role, combine, dropped_note, residual_weights,
};
use crate::error::{Result, counted, fail};
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::{Fit, Group, Levels, Variance};
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::spec::Fixed;
use crate::spectrum::{Form, Operator, Settled};

/// Each step of the search grows with the fourth power of the coefficients that vary.
const MOST_VARYING: usize = 5;
/// With fewer groups their variance is too small on average, and intervals are too narrow.
const FEW_GROUPS: usize = 30;

struct Multilevel<'a> {
    problem: &'a Problem<'a>,
    mixed: Mixed,
    /// The names of the varying coefficients, and what turns those of the orthonormal Z into them.
    terms: Vec<String>,
    scales: Mat<f64>,
    /// The time dummies, which follow the regressors among the columns.
    dummies: Vec<Vec<f64>>,
}

impl<'a> Multilevel<'a> {
    fn new(problem: &'a Problem<'a>, design: &Design<'_>, grouping: &Grouping) -> Result<Self> {
        let sample = problem.sample;
        let k = design.regressors.len();
        let varying = Vec::from_iter(problem.plan.varying.iter().flat_map(|&term| &sample.terms[term]));
        let cells = sample.rows.len();
        let width = 1 + varying.len();
        let count = grouping.names.len();
        if width > MOST_VARYING {
            fail!(
                Input,
                "at most {} slopes can vary beside the intercept, and --varying has {}; name fewer",
                MOST_VARYING - 1,
                width - 1
            );
        } else if count <= width || count * width >= cells {
            fail!(
                Input,
                "{} that vary need more groups than that, and more observations than that in the mean group; the data have {} of {cells} observations",
                counted(width, "coefficient"),
                counted(count, "group")
            );
        }
        let given = Mat::from_fn(cells, width, |cell, at| if at == 0 { 1.0 } else { varying[at - 1].values[cell] });
        let (_, independent) = span(given.as_ref(), 0..width, COLLINEAR);
        if let Some(at) = (1..width).find(|at| !independent.contains(at)) {
            fail!(
                Input,
                "the slope of {} cannot vary, since the intercept and the other terms of --varying span it",
                varying[at - 1].name
            );
        }
        let scales = (cells as f64).sqrt() * invert_upper(triangular(given.as_ref()).as_ref());
        let dummies = if problem.plan.fixed.time() { design.projection.period_dummies(true) } else { Vec::new() };
        let mut columns = design.columns.clone();
        columns.splice(k..k, dummies.iter().map(|dummy| design.projection.in_every_unit(dummy)));
        let terms =
            ["intercept".into()].into_iter().chain(varying.iter().map(|variable| variable.name.clone())).collect();
        let mixed = Mixed { groups: grouping.of_unit.clone(), count, columns, z: given * &scales };
        Ok(Self { problem, mixed, terms, scales, dummies })
    }

    /// Errors without a lambda.
    fn errors<'b>(&'b self, sums: &'b GroupSums, known_logdet: f64) -> GroupErrors<'b> {
        let periods = self.problem.sample.periods as f64;
        let progress = self.problem.progress;
        GroupErrors {
            sums,
            operator: Operator::Identity,
            known_logdet: periods * known_logdet,
            periods,
            known_root: None,
            progress,
        }
    }

    /// The maximum of these errors, with any rho and lambda that the operators have.
    fn ascend(&self, errors: GroupErrors<'_>, operators: Operators<'_>) -> Result<ProfileMaximum> {
        let errors = GroupErrors { operator: operators.errors, ..errors };
        errors.profile()?.with_lag(Jacobian::new(operators.lag, errors.periods)).maximize(errors.start())
    }

    /// The same on traces that are good enough.
    fn maximize<'b>(&self, errors: GroupErrors<'_>, search: &ProfileSearch<'b>) -> Result<Settled<'b, ProfileMaximum>> {
        let Settled { value: (value, ()), traces, error } =
            search.settle(self.problem, &|operators| Ok((self.ascend(errors, operators)?, ())))?;
        if !value.converged {
            fail!(
                Estimation,
                "the search for the variances of the groups did not converge; let fewer slopes vary, or use more groups"
            );
        }
        Ok(Settled { value, traces, error })
    }

    /// The likelihood ratio statistic against groups that do not differ.
    fn against_pooled(
        &self,
        errors: GroupErrors<'_>,
        search: &ProfileSearch<'_>,
        fitted: &Settled<'_, ProfileMaximum>,
    ) -> Result<f64> {
        let no_variation = Mat::zeros(self.terms.len(), self.terms.len());
        let pooled = GroupErrors { known_root: Some(&no_variation), ..errors };
        let own = self.maximize(pooled, search)?;
        let mut value = own.value.value;
        // Where the two are close, they must share their traces, so that the error of an approximation cancels.
        if fitted.value.value - value < 100.0 && fitted.error + own.error > 0.0 {
            let shared = self.ascend(pooled, search.operators(&fitted.traces))?;
            value = if shared.converged { shared.value } else { value };
        }
        Ok(2.0 * (fitted.value.value - value))
    }

    /// The residuals, and the predicted effects with a column for each group.
    fn predict(
        &self,
        errors: &GroupErrors<'_>,
        own: Option<&OwnErrors>,
        maximum: &ProfileMaximum,
    ) -> Result<(Residuals, Mat<f64>)> {
        let mixed = &self.mixed;
        let weights = residual_weights(&maximum.beta, &maximum.rho);
        let root = errors.root(&maximum.parameters);
        let varying = self.terms.len();
        let lambda = &maximum.parameters[..errors.operator.order()];
        let (_, by_column) = errors.sums.solve(lambda, &root)?;
        let standardized = by_column * ColRef::from_slice(&weights);
        let effects = root * Mat::from_fn(varying, mixed.count, |at, group| standardized[group * varying + at]);
        let group = |cell: usize| mixed.groups[cell % mixed.groups.len()] as usize;
        let u = combine(&mixed.columns, &weights);
        let unfiltered =
            Vec::from_iter((0..u.len()).map(|cell| u[cell] - mixed.z.row(cell) * effects.col(group(cell))));
        // A group's own filter is scaled, and its residuals are not.
        let e = match own.map(|own| &own.filter) {
            Some(filter) => filter.map(|row, _, value| value / filter.entry(row, row)).times_each(&unfiltered),
            None => errors.operator.at(lambda)?.apply(Form::Plain, unfiltered)?,
        };
        let effects = &self.scales * effects;
        let mut of_periods = vec![0.0; self.dummies.first().map_or(0, Vec::len)];
        for (dummy, &value) in self.dummies.iter().zip(&maximum.beta[maximum.beta.len() - self.dummies.len()..]) {
            add_scaled(&mut of_periods, value, dummy);
        }
        let of_units = mixed.groups.iter().map(|&group| effects[(0, group as usize)]).collect();
        Ok((Residuals { u, e, effects: Effects { of_units, of_periods } }, effects))
    }

    /// The variances of the groups' coefficients, and then their covariances.
    fn variances(&self, errors: &GroupErrors<'_>, maximum: &ProfileMaximum) -> Vec<Variance> {
        let varying = self.terms.len();
        let variance = |(a, b): (usize, usize)| {
            let name = match a == b {
                true => format!("var({})", self.terms[a]),
                false => format!("cov({},{})", self.terms[a], self.terms[b]),
            };
            maximum.variance(&name, |parameters| {
                let root = &self.scales * errors.root(parameters);
                root.row(a) * root.row(b).transpose()
            })
        };
        let off_diagonal = (0..varying).flat_map(|a| (a + 1..varying).map(move |b| (a, b)));
        (0..varying).map(|a| (a, a)).chain(off_diagonal).map(variance).collect()
    }

    fn doubts(&self, root: &Mat<f64>, variances: &[Variance]) -> Vec<String> {
        let mut warnings = Vec::new();
        if (0..root.nrows()).any(|at| root[(at, at)].abs() < EDGE) {
            warnings.push("the covariance of the groups' coefficients is singular, on the edge of its range: some do not vary, or vary together".into());
        }
        warnings.extend(without_errors(variances));
        if self.mixed.count < FEW_GROUPS {
            warnings.push(format!(
                "with only {}, their variances are uncertain, and the intervals of the coefficients that vary are too narrow",
                counted(self.mixed.count, "group")
            ));
        }
        warnings
    }
}

/// The design without any effects or error filter, which [`Mixed`] deals with.
fn design<'a>(problem: &Problem<'_>, layout: &Layout<'a>, notes: &mut Vec<String>) -> Result<Design<'a>> {
    let unfiltered = Layout { error_maps: &[], ..layout.clone() };
    // Time effects become dummies. Demeaning once names any term that they absorb.
    let demeaned = layout.fixed.time().then(|| problem.design(unfiltered.clone())).transpose()?;
    let left_out = demeaned.map(|design| design.dropped).unwrap_or_default();
    notes.extend(dropped_note(&left_out));
    problem.design(Layout { fixed: Fixed::None, left_out, ..unfiltered })
}

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let sample = problem.sample;
    let layout = problem.layout(spec.model);
    let column = spec.group.clone().unwrap_or_default();
    let grouping = Grouping::read(problem.data, &column, sample)?;
    if spec.group_errors {
        errors::check(&grouping, sample.periods)?;
    }
    let mut notes = Vec::new();
    let design = design(problem, &layout, &mut notes)?;
    let model = Multilevel::new(problem, &design, &grouping)?;
    let periods = sample.periods as f64;
    let mut sums = match layout.error_map() {
        Some(spectrum) => model.mixed.under_spatial(spectrum, problem.progress)?,
        None => model.mixed.under_known(&Matrix::identity(sample.units))?,
    };
    // Under --group-errors the errors of two searches add up.
    let target = if spec.group_errors { 0.5 * FIRST_TARGET } else { FIRST_TARGET };
    let mut search = ProfileSearch { lag: layout.lag_map(), errors: layout.error_map(), lambda: 0, periods, target };
    let mut fitted = model.maximize(model.errors(&sums, 0.0), &search)?;

    // With --group-errors, a second step gives each group its own filter, and a third estimates the rest given those.
    let common_sigma2 = fitted.value.sigma2;
    let own_errors = spec.group_errors.then(|| {
        let common = &fitted.value;
        let u = combine(&model.mixed.columns, &residual_weights(&common.beta, &common.rho));
        let errors = GroupErrors { operator: search.operators(&fitted.traces).errors, ..model.errors(&sums, 0.0) };
        OwnErrors::new(problem, &model.mixed, &grouping, &u, (&errors.root(&common.parameters), common_sigma2))
    });
    let own_errors = own_errors.transpose()?;
    let mut first_traces = Vec::new();
    if let Some(own) = &own_errors {
        notes.extend(search.errors.take().map(|_| {
            "each group's lambda uses the links within it, normalized again; a group without such links has none".into()
        }));
        sums = model.mixed.under_known(&own.filter)?;
        let first = std::mem::replace(&mut fitted, model.maximize(model.errors(&sums, own.logdet), &search)?);
        fitted.error += first.error;
        first_traces = first.traces;
    }
    let operators = search.operators(&fitted.traces);
    let known_logdet = own_errors.as_ref().map_or(0.0, |own| own.logdet);
    let errors = GroupErrors { operator: operators.errors, ..model.errors(&sums, known_logdet) };
    let maximum = &fitted.value;

    let lambda = &maximum.parameters[..operators.errors.order()];
    (0..lambda.len()).try_for_each(|axis| maximum.check_determined(axis, "lambda"))?;
    let slopes = design.regressors.len();
    let spatial_rows = maximum.beta.len()..maximum.beta.len() + maximum.rho.len() + lambda.len();
    let shown: Vec<usize> = (0..slopes).chain(spatial_rows).collect();
    let mut covariance = pick(&maximum.covariance, &shown, &shown);
    let common = Estimates::new(&design.regressors, &maximum.beta[..slopes], &maximum.rho, lambda, &covariance)?;
    let mut entries = Vec::from_iter(common.entries());
    let mut variances = Vec::from_iter(own_errors.is_none().then(|| maximum.variance("sigma2", |_| 1.0)));
    variances.extend(model.variances(&errors, maximum));
    let mut sigma2 = maximum.sigma2;
    if let Some(own) = &own_errors {
        // The groups' variances keep their ratios, and the last step sets their level.
        let level = maximum.sigma2 / common_sigma2;
        sigma2 = 0.0;
        for ((group, name), members) in own.groups.iter().zip(&grouping.names).zip(&grouping.members) {
            sigma2 += level * group.sigma2 * members.len() as f64 / sample.units as f64;
            variances.push(group.variance(&format!("sigma2[{name}]"), |_| level));
            for &lambda in &group.parameters {
                entries.push((Regressor::new(format!("lambda[{name}]"), Role::Other), lambda));
                covariance
                    .resize_with(entries.len(), entries.len(), |a, b| f64::from(a == b) * group.covariance[(0, 0)]);
            }
        }
    }
    let estimates = Estimates::of(entries, covariance)?;

    let mut tests = Tests::default();
    if spec.tests {
        tests.on_boundary("lr_groups", model.against_pooled(errors, &search, &fitted)?, errors.root_entries());
        tests.spatial_terms(&estimates);
    }
    let point = Point { rho: maximum.rho.clone(), errors: ErrorParameters::spatial(lambda), ..Point::default() };
    let mut warnings = cautions::of_estimates(problem, operators, &point)?;
    warnings.extend(model.doubts(&errors.root(&maximum.parameters), &variances));
    let (residuals, effects) = model.predict(&errors, own_errors.as_ref(), maximum)?;
    let group = |(at, name): (usize, &String)| Group {
        name: name.clone(),
        n_units: grouping.members[at].len(),
        effects: effects.col_as_slice(at).into(),
    };
    let groups = grouping.names.iter().enumerate().map(group).collect();
    let unpredicted = operators.lag.at(&maximum.rho)?.solve(Form::Plain, residuals.u.clone())?;
    let outcome = Outcome {
        variances,
        log_likelihood: Some(maximum.value),
        direct: Some((maximum.value, None)),
        unpredicted: Some(unpredicted),
        levels: Some(Levels { column, terms: model.terms, groups }),
        tests,
        warnings,
        notes,
        error_in_se: fitted.error,
        log_likelihood_error: accuracy::likelihood_error(operators, &[point], periods),
        traces: fitted.traces.into_iter().chain(first_traces).collect(),
        ..Outcome::new(estimates, sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}
