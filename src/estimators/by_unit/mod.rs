//! Coefficients that differ between units, as fixed numbers or as random draws (Elhorst 2014, section 3.7).
//! These models are dense in N by nature, and have a limit on it.

mod forms;
mod swamy;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat};
use forms::UnitEstimates;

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

/// Where each estimate is, once the means have been put first: the k mean slopes, the mean rho, the slopes unit after
/// unit, and then any rho of each unit.
#[derive(Clone, Copy)]
struct Positions {
    units: usize,
    k: usize,
    has_rho: bool,
}

impl Positions {
    fn means(self) -> usize {
        self.k + 1
    }

    fn slope(self, unit: usize, regressor: usize) -> usize {
        self.means() + unit * self.k + regressor
    }

    fn rho(self, unit: usize) -> usize {
        self.means() + self.units * self.k + unit
    }
}

/// The periods that each unit's slopes leave, unless the panel is too wide or too short for this model.
fn free_periods(design: &Design<'_>) -> Result<usize> {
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
    Ok(periods - taken)
}

/// Each unit's regressors, any W y, and y, unless they are collinear in some unit.
fn unit_columns(design: &Design<'_>, label: &dyn Fn(usize) -> String) -> Result<Vec<Mat<f64>>> {
    let units = design.units();
    let periods = design.periods();
    let k = design.regressors.len();
    let lag = design.layout.lag_map();
    let of_unit = |unit: usize| {
        let columns =
            Mat::from_fn(periods, design.columns.len(), |period, at| design.columns[at][period * units + unit]);
        let upper = triangular(columns.as_ref());
        let island = lag.is_some_and(|spectrum| spectrum.map.row_sums[unit] == 0.0);
        let length = |at: usize| {
            columns.col(at).norm_l2() + design.effects[at].of_units.get(unit).map_or(0.0, |mean| mean.abs())
        };
        // An island's W y is 0, and takes no row of the factor.
        let left = |at: usize| upper.get(if island { at.min(k) } else { at }.., at).norm_l2();
        match (0..columns.ncols()).find(|&at| left(at) <= COLLINEAR * length(at) && !(island && at == k)) {
            Some(at) => {
                let name = design
                    .regressors
                    .get(at)
                    .map_or(if at + 1 < columns.ncols() { "W y" } else { "y" }, |regressor| &regressor.name);
                fail!(
                    Input,
                    "in unit {}, {name} is constant or collinear with the terms before it; leave out that unit or that term",
                    label(unit)
                )
            }
            None => Ok(columns),
        }
    };
    (0..units).map(of_unit).collect()
}

/// The mean impacts through (I - D W)^-1 (diag beta + diag theta W), by the delta method. `place` says which of the
/// `values` is a unit's slope; the rho come last, if the model has them.
fn mean_impacts(
    spec: &Spec,
    design: &Design<'_>,
    map: Option<&Map>,
    common: &Estimates,
    all: &UnitEstimates,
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
    let column_sums: Vec<f64> = inverse.col_iter().map(|column| column.sum()).collect();
    let of_variable = |(beta, theta): (usize, Option<usize>)| {
        // The gradients of the direct and the total impact. Both are linear in the slopes, so those give their values.
        let mut of_direct = Col::<f64>::zeros(size);
        let mut of_total = Col::<f64>::zeros(size);
        for unit in 0..units {
            of_direct[place(unit, beta)] += inverse[(unit, unit)] / units as f64;
            of_total[place(unit, beta)] += column_sums[unit] / units as f64;
            if let Some(theta) = theta {
                of_direct[place(unit, theta)] += g[(unit, unit)] / units as f64;
                of_total[place(unit, theta)] += column_sums[unit] * row_sums[unit] / units as f64;
            }
        }
        let direct: f64 = of_direct.transpose() * &all.values;
        let total: f64 = of_total.transpose() * &all.values;
        if let Some(first) = first_rho {
            // The derivative of (I - D W)^-1 in rho_j is its column j times row j of G = W (I - D W)^-1.
            for j in 0..units {
                for i in 0..units {
                    let beta_i = all.values[place(i, beta)];
                    let theta_i = theta.map_or(0.0, |theta| all.values[place(i, theta)]);
                    of_direct[first + j] += g[(j, i)] * (beta_i * inverse[(i, j)] + theta_i * g[(i, j)]) / units as f64;
                    of_total[first + j] += column_sums[j] * g[(j, i)] * (beta_i + theta_i * row_sums[i]) / units as f64;
                }
            }
        }
        let std_error = |gradient: &Col<f64>| f64::max(gradient.transpose() * (&all.covariance * gradient), 0.0).sqrt();
        let indirect = (total - direct, std_error(&(&of_total - &of_direct)));
        let parts = [(direct, std_error(&of_direct)), indirect, (total, std_error(&of_total))];
        impacts::along_tangent(spec, common.name(beta), parts)
    };
    common.variables().into_iter().map(of_variable).collect()
}

/// Puts the means of the slopes and of the rho before the units' own values. Under `shrink` those become predictions.
fn with_means(
    mut all: UnitEstimates,
    pooled: &swamy::Pooled,
    shrink: Option<Mat<f64>>,
    linked: &[usize],
) -> UnitEstimates {
    let k = pooled.weights.nrows();
    let slopes = pooled.weights.ncols();
    let size = all.values.nrows();
    let means = &pooled.weights * all.values.get(..slopes);
    let slopes_with_units = &pooled.weights * all.covariance.get(..slopes, ..);
    if let Some(shrink) = shrink {
        all.values = &all.values - &shrink * all.values.get(..slopes);
        all.covariance = &all.covariance - &shrink * all.covariance.get(..slopes, ..);
    }
    // The mean rho is over the units that have neighbours.
    let rho_weights = Col::from_fn(size, |at| {
        f64::from(at >= slopes && linked.contains(&(at - slopes))) / linked.len().max(1) as f64
    });
    let rho_with_units = &all.covariance * &rho_weights;
    let mean_rho = k;
    let first_unit = k + 1;
    let upper_entry = |row: usize, column: usize| -> f64 {
        if column < mean_rho {
            pooled.covariance[(row, column)]
        } else if column == mean_rho && row < mean_rho {
            slopes_with_units.row(row) * &rho_weights
        } else if column == mean_rho {
            rho_with_units.transpose() * &rho_weights
        } else if row < mean_rho {
            slopes_with_units[(row, column - first_unit)]
        } else if row == mean_rho {
            rho_with_units[column - first_unit]
        } else {
            all.covariance[(row - first_unit, column - first_unit)]
        }
    };
    let covariance = Mat::from_fn(first_unit + size, first_unit + size, |a, b| upper_entry(a.min(b), a.max(b)));
    let rho: f64 = rho_weights.transpose() * &all.values;
    let values = means.iter().copied().chain([rho]).chain(all.values.iter().copied()).collect();
    UnitEstimates { values, covariance, ..all }
}

/// Wald's tests that all units have the slopes of the first, and that all `linked` units have the same rho.
fn homogeneity_tests(design: &Design<'_>, by_unit: &UnitEstimates, linked: &[usize]) -> Tests {
    let k = design.regressors.len();
    let first_rho = design.units() * k;
    let is_slope = |at: &usize| design.regressors[at % k].role != Role::Intercept;
    let slopes: Vec<_> = (k..first_rho).filter(is_slope).map(|at| (at, Some(at % k))).collect();
    let rhos: Vec<_> = linked.iter().skip(1).map(|unit| (first_rho + unit, Some(first_rho + linked[0]))).collect();
    let values = Vec::from_iter(by_unit.values.iter().copied());
    let mut tests = Tests::default();
    for (name, pairs) in [("wald_equal", slopes), ("wald_equal(rho)", rhos)] {
        if !pairs.is_empty() {
            tests.equal(name, &pairs, &values, &by_unit.covariance);
        }
    }
    tests
}

/// The mean slopes and any mean rho, under the names of the regressors.
fn mean_estimates(design: &Design<'_>, all: &UnitEstimates, positions: Positions) -> Result<Estimates> {
    let names = design.regressors.iter().cloned().chain(positions.has_rho.then(|| Regressor::new("rho", Role::Rho)));
    let covariance = all.covariance.get(..positions.means(), ..positions.means()).to_owned();
    Estimates::of(names.zip(all.values.iter().copied()), covariance)
}

/// The means, and then each coefficient in every unit. `labelled` has the units in the order of the data.
fn reported_estimates(
    means: &Estimates,
    all: &UnitEstimates,
    positions: Positions,
    labelled: &[(usize, &String)],
    linked: &[usize],
) -> Result<Estimates> {
    let mut names = means.regressors.clone();
    let mut places = Vec::from_iter(0..names.len());
    for at in 0..means.regressors.len() {
        let is_slope = at < positions.k;
        for &(unit, label) in labelled {
            if is_slope || linked.contains(&unit) {
                names.push(Regressor::new(format!("{}[{label}]", means.name(at)), Role::Other));
                places.push(if is_slope { positions.slope(unit, at) } else { positions.rho(unit) });
            }
        }
    }
    let values = places.iter().map(|&at| all.values[at]);
    Estimates::of(names.into_iter().zip(values), pick(&all.covariance, &places, &places))
}

/// y - rho W y - X beta with each unit's own coefficients, and the same of its means, which is its effect.
fn residuals(design: &Design<'_>, columns: &[Mat<f64>], all: &UnitEstimates, positions: Positions) -> Residuals {
    let units = design.units();
    let weights = |unit: usize| {
        let slopes = (0..positions.k).map(|at| positions.slope(unit, at));
        let places = slopes.chain(positions.has_rho.then(|| positions.rho(unit)));
        Vec::from_iter(places.map(|at| -all.values[at]).chain([1.0]))
    };
    let errors: Vec<Col<f64>> = (0..units).map(|unit| &columns[unit] * Col::from_iter(weights(unit))).collect();
    let effect =
        |unit: usize| dot(&weights(unit), &Vec::from_iter(design.effects.iter().map(|means| means.of_units[unit])));
    let effects =
        Effects { of_units: (0..design.effects[0].of_units.len()).map(effect).collect(), of_periods: Vec::new() };
    let e = (0..units * design.periods()).map(|cell| errors[cell % units][cell / units]).collect();
    Residuals { u: Vec::new(), e, effects }
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let map = problem.spectra.first().map(|spectrum| &*spectrum.map);
    let mut notes = Vec::new();
    let design = problem.design(Layout { error_maps: &[], ..problem.layout(spec.model) })?;
    let (order, labels) = problem.sample.units_as_given(problem.data, spec.id.as_deref())?;
    let label =
        |unit: usize| order.iter().position(|&other| other == unit).map_or(String::new(), |at| labels[at].clone());
    let free = free_periods(&design)?;
    let columns = unit_columns(&design, &label)?;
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
    let by_unit = match map.filter(|_| lag) {
        Some(map) => forms::lag(&columns, map, free as f64, problem.progress)?,
        None => forms::error(&columns, free, &mut notes)?,
    };
    notes.extend((!lag).then(|| "the errors have a free covariance between units, so there is no lambda".into()));
    let linked = Vec::from_iter((0..units).filter(|&unit| lag && map.is_some_and(|map| map.row_sums[unit] > 0.0)));
    let tests = if spec.tests { homogeneity_tests(&design, &by_unit, &linked) } else { Tests::default() };
    let (pooled, shrink) = match random {
        true => swamy::pool(&by_unit, units, k, &mut notes).map(|(pooled, shrink)| (pooled, Some(shrink)))?,
        false => (swamy::average(&by_unit, units, k), None),
    };
    let all = with_means(by_unit, &pooled, shrink, &linked);
    let positions = Positions { units, k, has_rho: lag };
    let common = mean_estimates(&design, &all, positions)?;
    let labelled = Vec::from_iter(order.iter().copied().zip(&labels));
    let estimates = reported_estimates(&common, &all, positions, &labelled, &linked)?;
    // Random slopes act through their means.
    let place_of_slope = |unit: usize, at: usize| if random { at } else { positions.slope(unit, at) };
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
            rows: mean_impacts(spec, &design, map, &common, &all, place_of_slope),
            draws: spec.draws,
            ..Impacts::default()
        }),
        parameters: Some(units * k + linked.len() + all.variances),
        warnings: Vec::from_iter((free < FEW_PERIODS).then(|| format!("each unit's slopes leave only {free} periods, so its intervals are too narrow and any rho is biased; {WAY_OUT}"))),
        tests,
        notes,
        ..Outcome::new(estimates, all.sigma2, residuals(&design, &columns, &all, positions))
    };
    problem.finish(Some(&design), outcome)
}
