//! Coefficients that differ between units, as fixed numbers or as random draws (Elhorst 2014, section 3.7).
//! These models are dense in N by nature, and have a limit on it.

mod forms;
mod swamy;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat};
use forms::Separate;

use super::impacts::Impacts;
use super::problem::{Outcome, Problem};
use crate::dense::{dot, pick, triangular};
use crate::design::{COLLINEAR, Design, Effects, Layout, Regressor, Residuals, Role};
use crate::error::{Result, counted, fail};
use crate::fit::{Fit, Impact, Variance};
use crate::inference::statistics::Tests;
use crate::inference::{Estimates, impacts};
use crate::spec::{Heterogeneity, Spec};
use crate::weights::Map;

const MOST_COEFFICIENTS: usize = 4000;
const MOST_UNITS: usize = 1500;
const FEW_PERIODS: usize = 15;
const WAY_OUT: &str = "--group with the id column and --varying gives random slopes at any size";

/// Each unit's columns, and the periods that its slopes leave.
fn by_unit(design: &Design<'_>, label: &dyn Fn(usize) -> String) -> Result<(Vec<Mat<f64>>, usize)> {
    let units = design.units();
    let periods = design.periods();
    let k = design.regressors.len();
    let lag = design.layout.lag_map();
    let taken = k + usize::from(design.layout.fixed.unit());
    if units > MOST_UNITS || units * (k + 1) > MOST_COEFFICIENTS {
        let most = MOST_UNITS.min(MOST_COEFFICIENTS / (k + 1));
        fail!(
            Input,
            "--coefficients is dense in N: with {} the limit is {most} units, and the data have {units}; {WAY_OUT}",
            counted(k, "slope")
        );
    } else if lag.is_some() && periods < taken + 4 {
        fail!(
            Input,
            "too few periods: each unit's own equation needs at least {}, and the data have {periods}; {WAY_OUT}",
            taken + 4
        );
    } else if lag.is_none() && periods <= taken + units {
        fail!(
            Input,
            "too few periods: the covariance between {units} units needs at least {}, and the data have {periods}; {WAY_OUT}",
            taken + units + 1
        );
    } else if units <= k + 1 || k == 0 {
        fail!(Input, "--coefficients needs at least one slope, and two more units than slopes");
    }
    let of_unit = |unit: usize| {
        let own = Mat::from_fn(periods, design.columns.len(), |period, at| design.columns[at][period * units + unit]);
        let upper = triangular(own.as_ref());
        let island = lag.is_some_and(|spectrum| spectrum.map.row_sums[unit] == 0.0);
        let length =
            |at: usize| own.col(at).norm_l2() + design.effects[at].of_units.get(unit).map_or(0.0, |mean| mean.abs());
        // An island's W y is 0, and takes no row of the factor.
        let left = |at: usize| upper.get(if island { at.min(k) } else { at }.., at).norm_l2();
        match (0..own.ncols()).find(|&at| left(at) <= COLLINEAR * length(at) && !(island && at == k)) {
            Some(at) => {
                let name = design
                    .regressors
                    .get(at)
                    .map_or(if at + 1 < own.ncols() { "W y" } else { "y" }, |regressor| &regressor.name);
                fail!(
                    Input,
                    "in unit {}, {name} is constant or collinear with the terms before it; leave out that unit or that term",
                    label(unit)
                )
            }
            None => Ok(own),
        }
    };
    Ok(((0..units).map(of_unit).collect::<Result<_>>()?, periods - taken))
}

/// The mean impacts through (I - D W)^-1 (diag beta + diag theta W), by the delta method. `place` says which of the
/// `values` is a unit's slope; the rho come last, if the model has them.
fn mean_impacts(
    spec: &Spec,
    design: &Design<'_>,
    map: Option<&Map>,
    common: &Estimates,
    all: &Separate,
    place: impl Fn(usize, usize) -> usize,
) -> Vec<Impact> {
    let units = design.units();
    let size = all.values.nrows();
    let first_rho = design.layout.lag_map().map(|_| size - units);
    let rhos: Vec<f64> = (0..units).map(|unit| first_rho.map_or(0.0, |first| all.values[first + unit])).collect();
    let w = map.map_or_else(|| Mat::zeros(units, units), |map| map.matrix.dense());
    let row_sums: Vec<f64> = w.row_iter().map(|row| row.sum()).collect();
    let filter = Mat::from_fn(units, units, |row, at| f64::from(row == at) - rhos[row] * w[(row, at)]);
    let inverse = filter.partial_piv_lu().inverse();
    let g = &w * &inverse;
    let sums: Vec<f64> = inverse.col_iter().map(|column| column.sum()).collect();
    let of_variable = |(beta, theta): (usize, Option<usize>)| {
        let mut gradients = [Col::<f64>::zeros(size), Col::zeros(size)];
        for unit in 0..units {
            let lagged = theta.map(|theta| (theta, [g[(unit, unit)], sums[unit] * row_sums[unit]]));
            for (at, parts) in [(beta, [inverse[(unit, unit)], sums[unit]])].into_iter().chain(lagged) {
                (0..2).for_each(|part| gradients[part][place(unit, at)] += parts[part] / units as f64);
            }
        }
        let values = gradients.each_ref().map(|gradient| gradient.transpose() * &all.values);
        for (j, i) in (0..units).flat_map(|j| (0..units).map(move |i| (j, i))) {
            let Some(first) = first_rho else { break };
            let own = all.values[place(i, beta)];
            let lagged = theta.map_or(0.0, |theta| all.values[place(i, theta)]);
            gradients[0][first + j] += g[(j, i)] * (own * inverse[(i, j)] + lagged * g[(i, j)]) / units as f64;
            gradients[1][first + j] += sums[j] * g[(j, i)] * (own + lagged * row_sums[i]) / units as f64;
        }
        let [direct, total] = values;
        let std_error = |gradient: &Col<f64>| f64::max(gradient.transpose() * (&all.covariance * gradient), 0.0).sqrt();
        let indirect = (total - direct, std_error(&(&gradients[1] - &gradients[0])));
        let parts = [(direct, std_error(&gradients[0])), indirect, (total, std_error(&gradients[1]))];
        impacts::along_tangent(spec, common.name(beta), parts)
    };
    common.variables().into_iter().map(of_variable).collect()
}

/// Puts the means of the slopes and of the rho before the units' own values. Under `shrink` those become predictions.
fn with_means(mut all: Separate, pooled: &swamy::Pooled, shrink: Option<Mat<f64>>, linked: &[usize]) -> Separate {
    let k = pooled.weights.nrows();
    let slopes = pooled.weights.ncols();
    let size = all.values.nrows();
    let means = &pooled.weights * all.values.get(..slopes);
    let shared = &pooled.weights * all.covariance.get(..slopes, ..);
    if let Some(shrink) = shrink {
        all.values = &all.values - &shrink * all.values.get(..slopes);
        all.covariance = &all.covariance - &shrink * all.covariance.get(..slopes, ..);
    }
    let share = Col::from_fn(size, |at| {
        f64::from(at >= slopes && linked.contains(&(at - slopes))) / linked.len().max(1) as f64
    });
    let of_rho = &all.covariance * &share;
    let head = k + 1;
    let entry = |a: usize, b: usize| match (a.cmp(&k), b.cmp(&k)) {
        (std::cmp::Ordering::Greater, _) => all.covariance[(a - head, b - head)],
        (_, std::cmp::Ordering::Greater) => {
            if a < k {
                shared[(a, b - head)]
            } else {
                of_rho[b - head]
            }
        }
        (_, std::cmp::Ordering::Equal) => {
            if a < k {
                shared.row(a) * &share
            } else {
                of_rho.transpose() * &share
            }
        }
        _ => pooled.covariance[(a, b)],
    };
    let covariance = Mat::from_fn(head + size, head + size, |a, b| entry(a.min(b), a.max(b)));
    let values =
        means.iter().copied().chain([share.transpose() * &all.values]).chain(all.values.iter().copied()).collect();
    Separate { values, covariance, ..all }
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let map = problem.spectra.first().map(|spectrum| &*spectrum.map);
    let mut notes = Vec::new();
    let design = problem.design(Layout { error_maps: &[], ..problem.layout(spec.model) })?;
    let (order, labels) = problem.sample.units_as_given(problem.data, spec.id.as_deref())?;
    let label =
        |unit: usize| order.iter().position(|&other| other == unit).map_or(String::new(), |at| labels[at].clone());
    let (own, free) = by_unit(&design, &label)?;
    let units = design.units();
    let k = design.regressors.len();
    let lag = spec.model.has_rho();
    let random = spec.coefficients == Some(Heterogeneity::Random);
    if lag && random && design.position(Role::Intercept).is_some() {
        // Adding c to y adds c (1 - rho) to a unit's intercept, and each unit has its own rho.
        const CAUSE: &str = "random intercepts beside each unit's own rho let the level of y move the mean slopes";
        if spec.lag_intercept {
            fail!(Usage, "{CAUSE}, which --lag-intercept cannot remove; add --fixed unit, which does");
        }
        notes.push(format!("{CAUSE}; --fixed unit removes that"));
    }
    let separate = match map.filter(|_| lag) {
        Some(map) => forms::lag(&own, map, free as f64, problem.progress)?,
        None => forms::error(&own, free, &mut notes)?,
    };
    notes.extend((!lag).then(|| "the errors have a free covariance between units, so there is no lambda".into()));
    let linked = Vec::from_iter((0..units).filter(|&unit| lag && map.is_some_and(|map| map.row_sums[unit] > 0.0)));
    let mut tests = Tests::default();
    if spec.tests {
        let varies = |at: &usize| design.regressors[at % k].role != Role::Intercept;
        let slopes: Vec<_> = (k..units * k).filter(varies).map(|at| (at, Some(at % k))).collect();
        let rhos: Vec<_> = linked.iter().skip(1).map(|unit| (units * k + unit, Some(units * k + linked[0]))).collect();
        let values = Vec::from_iter(separate.values.iter().copied());
        for (name, pairs) in
            [("wald_equal", slopes), ("wald_equal(rho)", rhos)].iter().filter(|test| !test.1.is_empty())
        {
            tests.equal(name, pairs, &values, &separate.covariance);
        }
    }
    let (pooled, shrink) = match random {
        true => swamy::pool(&separate, units, k, &mut notes).map(|(pooled, shrink)| (pooled, Some(shrink)))?,
        false => (swamy::average(&separate, units, k), None),
    };
    let all = with_means(separate, &pooled, shrink, &linked);
    let head = k + 1;
    let (slope, rho) = (|unit: usize, at: usize| head + unit * k + at, |unit: usize| head + units * k + unit);

    let means = design.regressors.iter().cloned().chain(lag.then(|| Regressor::new("rho", Role::Rho)));
    let mut shown: Vec<(Regressor, usize)> = means.zip(0..).collect();
    let common = Estimates::of(
        shown.iter().map(|(own, at)| (own.clone(), all.values[*at])),
        all.covariance.get(..head, ..head).to_owned(),
    )?;
    for at in 0..k + usize::from(lag) {
        for (&unit, label) in order.iter().zip(&labels).filter(|(unit, _)| at < k || linked.contains(unit)) {
            let place = if at < k { slope(unit, at) } else { rho(unit) };
            shown.push((Regressor::new(format!("{}[{label}]", common.name(at)), Role::Other), place));
        }
    }
    let (names, places): (Vec<Regressor>, Vec<usize>) = shown.into_iter().unzip();
    let estimates = Estimates::of(
        names.into_iter().zip(places.iter().map(|&at| all.values[at])),
        pick(&all.covariance, &places, &places),
    )?;
    let weights = |unit: usize| {
        Vec::from_iter(
            (0..k).map(|at| slope(unit, at)).chain(lag.then(|| rho(unit))).map(|at| -all.values[at]).chain([1.0]),
        )
    };
    let errors: Vec<Col<f64>> = (0..units).map(|unit| &own[unit] * Col::from_iter(weights(unit))).collect();
    let effect =
        |unit: usize| dot(&weights(unit), &Vec::from_iter(design.effects.iter().map(|means| means.of_units[unit])));
    let effects =
        Effects { of_units: (0..design.effects[0].of_units.len()).map(effect).collect(), of_periods: Vec::new() };
    let e = (0..units * design.periods()).map(|cell| errors[cell % units][cell / units]).collect();
    let variance = |at: usize| Variance {
        name: format!("var({})", common.name(at)),
        estimate: pooled.between[(at, at)],
        std_error: pooled.observed[(at, at)] * (2.0 / (units - 1) as f64).sqrt(),
    };
    let outcome = Outcome {
        variances: (0..k).filter(|_| random).map(variance).collect(),
        log_likelihood: all.log_likelihood.filter(|_| !random),
        direct: all.log_likelihood.filter(|_| !random).map(|value| (value, None)),
        logdet: lag.then_some("dense"),
        impacts: Some(Impacts {
            rows: mean_impacts(spec, &design, map, &common, &all, |unit, at| if random { at } else { slope(unit, at) }),
            draws: spec.draws,
            ..Impacts::default()
        }),
        parameters: Some(units * k + linked.len() + all.variances),
        warnings: Vec::from_iter((free < FEW_PERIODS).then(|| format!("each unit's slopes leave only {free} periods, so its intervals are too narrow and any rho is biased; {WAY_OUT}"))),
        tests,
        notes,
        ..Outcome::new(estimates, all.sigma2, Residuals { u: Vec::new(), e, effects })
    };
    problem.finish(Some(&design), outcome)
}
