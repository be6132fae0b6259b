//! Units within groups, whose intercepts and slopes are random (Elhorst 2014, section 3.8).

mod errors;
mod mixed;

use errors::{Filter, OwnErrors};
use faer::{ColRef, Mat};
use mixed::Mixed;

use super::concentrated::Point;
use super::profile::{Axis, Lag, Profile, Summit, without_errors};
use super::{EDGE, cautions};
use crate::backend::Matrix;
use crate::dense::{add_scaled, invert_upper, pick, span, triangular};
use crate::design::{
    COLLINEAR, Design, Grouping, Layout, Means, Regressor, Residuals, Role, combine, dropped_note, in_every_unit,
    period_dummies,
};
use crate::error::{Result, counted, fail};
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::{Fit, Group, Levels};
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::spec::Fixed;
use crate::spectrum::{Form, Traces};

/// Each step of the search grows with the fourth power of the coefficients that vary.
const MOST_VARYING: usize = 5;
/// With fewer groups their variance is too small on average, and intervals are too narrow.
const FEW_GROUPS: usize = 30;

struct Model<'a> {
    problem: &'a Problem<'a>,
    mixed: Mixed,
    /// The names of the varying coefficients, and what turns those of the orthonormal Z into them.
    terms: Vec<String>,
    scales: Mat<f64>,
    dummies: Vec<Vec<f64>>,
    lag: Option<&'a Traces<'a>>,
}

impl<'a> Model<'a> {
    fn new(
        problem: &'a Problem<'a>,
        design: &Design<'_>,
        grouping: &Grouping,
        lag: Option<&'a Traces<'a>>,
    ) -> Result<Self> {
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
        let dummies = if problem.plan.fixed.time() { period_dummies(sample.periods, true) } else { Vec::new() };
        let mut columns = design.columns.clone();
        columns.splice(k..k, dummies.iter().map(|dummy| in_every_unit(dummy, sample.units)));
        let terms =
            ["intercept".into()].into_iter().chain(varying.iter().map(|variable| variable.name.clone())).collect();
        let mixed = Mixed { groups: grouping.of_unit.clone(), count, columns, z: given * &scales };
        Ok(Self { problem, mixed, terms, scales, dummies, lag })
    }

    /// The entries of the triangular root L.
    fn spreads(&self) -> usize {
        self.terms.len() * (self.terms.len() + 1) / 2
    }

    /// L, from the last parameters.
    fn root(&self, at: &[f64]) -> Mat<f64> {
        let own = &at[at.len() - self.spreads()..];
        Mat::from_fn(
            self.terms.len(),
            self.terms.len(),
            |a, b| if b <= a { own[a * (a + 1) / 2 + b].sinh() } else { 0.0 },
        )
    }

    /// Without `spreads` to start from, the groups do not differ.
    fn climb(&self, filter: Filter<'_>, spreads: Option<&[f64]>) -> Result<Summit> {
        let mut axes = filter.axes()?;
        let width = self.terms.len();
        let start = [&vec![0.0; axes.len()][..], spreads.unwrap_or_default()].concat();
        axes.resize(start.len(), Axis::SPREAD);
        let reduce = |at: &[f64]| {
            self.problem.progress.report("searching", 0, 1)?;
            filter.reduce(&self.mixed, at, &spreads.map_or(Mat::zeros(width, width), |_| self.root(at)))
        };
        let observations = self.mixed.z.nrows() as f64;
        let periods = self.problem.sample.periods as f64;
        let summit = Profile {
            observations,
            axes,
            lag: self.lag.map(|traces| Lag { traces, periods, removed: Default::default() }),
            ordering: None,
            reduce: &reduce,
        }
        .climb(start)?;
        if !summit.reached {
            fail!(
                Estimation,
                "the search for the variances of the groups did not converge; let fewer slopes vary, or use more groups"
            );
        }
        Ok(summit)
    }

    /// The weights on the columns that give the residuals, with the groups' effects still in them.
    fn weights(&self, summit: &Summit) -> Vec<f64> {
        summit.beta.iter().chain(self.lag.map(|_| &summit.rho)).map(|value| -value).chain([1.0]).collect()
    }

    /// The residuals, and the predicted effects with a column for each group.
    fn predict(&self, filter: Filter<'_>, summit: &Summit, k: usize) -> Result<(Residuals, Mat<f64>)> {
        let mixed = &self.mixed;
        let weights = self.weights(summit);
        let root = self.root(&summit.at);
        let width = self.terms.len();
        let matrix = filter.at(&summit.at)?.0;
        let u = combine(&mixed.columns, &weights);
        let standard = mixed.solve(&matrix, &root)?.1 * ColRef::from_slice(&weights);
        let effects = root * Mat::from_fn(width, mixed.count, |at, group| standard[group * width + at]);
        let group = |cell: usize| mixed.groups[cell % mixed.groups.len()] as usize;
        let left: Vec<f64> = (0..u.len()).map(|cell| u[cell] - mixed.z.row(cell) * effects.col(group(cell))).collect();
        // A group's own filter is scaled, and its residuals are not.
        let unscaled = matrix.map(|row, _, value| value / matrix.get(row, row).unwrap_or(1.0));
        let effects = &self.scales * effects;
        let mut of_periods = vec![0.0; self.dummies.first().map_or(0, Vec::len)];
        self.dummies
            .iter()
            .zip(&summit.beta[k..])
            .for_each(|(dummy, &value)| add_scaled(&mut of_periods, value, dummy));
        let of_units = mixed.groups.iter().map(|&group| effects[(0, group as usize)]).collect();
        Ok((Residuals { u, e: unscaled.times_each(&left), effects: Means { of_units, of_periods } }, effects))
    }
}

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let sample = problem.sample;
    let whole = problem.layout(problem.plan.spec.model);
    let column = spec.group.clone().unwrap_or_default();
    let grouping = Grouping::read(problem.data, &column, sample)?;
    spec.group_errors.then(|| errors::check(&grouping, sample.periods)).transpose()?;
    // Time effects become dummies; demeaning once names any term that they absorb.
    let demeaned =
        whole.fixed.time().then(|| problem.design(Layout { error_map: None, ..whole.clone() })).transpose()?;
    let left_out = demeaned.map(|design| design.dropped).unwrap_or_default();
    let mut notes = Vec::from_iter(dropped_note(&left_out));
    let design = problem.design(Layout { fixed: Fixed::None, error_map: None, left_out, ..whole.clone() })?;
    let [lag, error] =
        [whole.lag_map, whole.error_map].map(|map| map.map(|spectrum| spectrum.exact_traces(spec.logdet)).transpose());
    let lag = lag?;
    let error = error?;
    let identity = Matrix::identity(sample.units);
    let model = Model::new(problem, &design, &grouping, lag.as_ref())?;
    let k = design.regressors.len();
    let width = model.terms.len();
    let common = error.as_ref().map_or(Filter::Known(&identity, 0.0), Filter::Spatial);
    let start: Vec<f64> = (0..width).flat_map(|a| (0..=a).map(move |b| 0.5 * f64::from(a == b))).collect();
    let mut summit = model.climb(common, Some(&start))?;
    let own = spec.group_errors.then(|| {
        let u = combine(&model.mixed.columns, &model.weights(&summit));
        OwnErrors::new(problem, &model.mixed, &grouping, &u, (&model.root(&summit.at), summit.sigma2))
    });
    let own = own.transpose()?;
    let filter = own.as_ref().map_or(common, |own| Filter::Known(&own.filter, own.logdet));
    let mut rescale = 1.0 / summit.sigma2;
    if own.is_some() {
        summit = model.climb(filter, Some(&start))?;
    }
    // The groups' variances keep their ratios, and this fit sets their level.
    rescale *= summit.sigma2;

    let lambda = error.as_ref().filter(|_| own.is_none()).map(|_| summit.at[0]);
    lambda.map(|_| summit.check_determined(0, "lambda")).transpose()?;
    let spatial = usize::from(lag.is_some()) + usize::from(lambda.is_some());
    let shown: Vec<usize> = (0..k).chain(summit.beta.len()..summit.beta.len() + spatial).collect();
    let mut covariance = pick(&summit.covariance, &shown, &shown);
    let rho = lag.as_ref().map(|_| summit.rho);
    let mut entries =
        Vec::from_iter(Estimates::new(&design.regressors, &summit.beta[..k], [rho, lambda], &covariance)?.entries());
    let mut variances = Vec::from_iter(own.is_none().then(|| summit.variance("sigma2", |_| 1.0)));
    for (a, b) in (0..width).map(|at| (at, at)).chain((0..width).flat_map(|a| (a + 1..width).map(move |b| (a, b)))) {
        let name = if a == b {
            format!("var({})", model.terms[a])
        } else {
            format!("cov({},{})", model.terms[a], model.terms[b])
        };
        let loads = |at: &[f64]| &model.scales * model.root(at);
        variances.push(summit.variance(&name, |at| loads(at).row(a) * loads(at).row(b).transpose()));
    }
    let mut sigma2 = if own.is_some() { 0.0 } else { summit.sigma2 };
    for ((group, name), members) in own.iter().flat_map(|own| &own.groups).zip(&grouping.names).zip(&grouping.members) {
        sigma2 += rescale * group.sigma2 * members.len() as f64 / sample.units as f64;
        variances.push(group.variance(&format!("sigma2[{name}]"), |_| rescale));
        for &lambda in &group.at {
            entries.push((Regressor::new(format!("lambda[{name}]"), Role::Other), lambda));
            covariance.resize_with(entries.len(), entries.len(), |a, b| f64::from(a == b) * group.covariance[(0, 0)]);
        }
    }
    let estimates = Estimates::of(entries, covariance)?;
    let mut tests = Tests::default();
    if spec.tests {
        tests.on_boundary("lr_groups", 2.0 * (summit.value - model.climb(filter, None)?.value), model.spreads());
        tests.spatial_terms(&estimates);
    }
    let point =
        Point { spatial: [summit.rho, lambda.unwrap_or(0.0)], mix: 0.0, lambda_unit: 0.0, beta: Vec::new(), sigma2 };
    let mut warnings = cautions(problem, [lag.as_ref(), error.as_ref()], &point)?;
    let root = model.root(&summit.at);
    warnings.extend((0..width).any(|at| root[(at, at)].abs() < EDGE).then(|| "the covariance of the groups' coefficients is singular, on the edge of its range: some do not vary, or vary together".into()));
    warnings.extend(without_errors(&variances));
    warnings.extend((model.mixed.count < FEW_GROUPS).then(|| format!("with only {}, their variances are uncertain, and the intervals of the coefficients that vary are too narrow", counted(model.mixed.count, "group"))));
    let (residuals, effects) = model.predict(filter, &summit, k)?;
    let group = |(at, name): (usize, String)| Group {
        name,
        n_units: grouping.members[at].len(),
        effects: effects.col_as_slice(at).into(),
    };
    let levels = Levels {
        column,
        terms: model.terms.clone(),
        groups: grouping.names.iter().cloned().enumerate().map(group).collect(),
    };
    notes.extend((own.is_some() && error.is_some()).then(|| {
        "each group's lambda uses the links within it, normalized again; a group without such links has none".into()
    }));
    let outcome = Outcome {
        variances,
        log_likelihood: Some(summit.value),
        direct: Some((summit.value, None)),
        unpredicted: Some(
            lag.as_ref()
                .map_or(Ok(residuals.u.clone()), |traces| traces.solve(summit.rho, Form::Plain, residuals.u.clone()))?,
        ),
        tests,
        warnings,
        notes,
        traces: lag.into_iter().chain(error).collect(),
        ..Outcome::new(estimates, sigma2, residuals)
    };
    Ok(Fit { levels: Some(levels), ..problem.finish(Some(&design), outcome)? })
}
