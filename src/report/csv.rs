//! Results as CSV.

use crate::fit::Fit;
#[cfg(feature = "cli")]
use crate::fit::Series;
use crate::inference::statistics::two_sided;
pub(crate) use crate::io::csv::{number, table};
#[cfg(feature = "cli")]
use crate::threads;

pub(super) const HEADER: [&str; 9] =
    ["section", "name", "horizon", "estimate", "std_error", "statistic", "p", "df", "df2"];

pub(super) fn rows(fit: &Fit) -> Vec<Vec<String>> {
    let mut rows: Vec<Vec<String>> = Vec::new();
    let mut add = |section: &str, name: &str, horizon: String, numbers: &[Option<f64>]| {
        let numbers = (0..6).map(|at| number(numbers.get(at).copied().flatten()));
        rows.push([section.into(), name.into(), horizon].into_iter().chain(numbers).collect());
    };
    for row in &fit.coefficients {
        add("coefficient", &row.name, String::new(), &[row.estimate, row.std_error, row.z, row.p].map(Some));
    }
    for row in fit.error_correction.iter().flat_map(|form| &form.coefficients) {
        add("error_correction", &row.name, String::new(), &[row.estimate, row.std_error, row.z, row.p].map(Some));
    }
    for row in &fit.variances {
        let std_error = Some(row.std_error).filter(|error| error.is_finite());
        add("variance", &row.name, String::new(), &[Some(row.estimate), std_error]);
    }
    for row in
        fit.impacts.iter().chain(&fit.impact_path).chain(fit.error_correction.iter().map(|form| &form.convergence))
    {
        for (part, effect) in [("direct", row.direct), ("indirect", row.indirect), ("total", row.total)] {
            let z = effect
                .estimate
                .zip(effect.std_error)
                .map(|(estimate, error)| estimate / error)
                .filter(|z| z.is_finite());
            let horizon = row.period.map_or(row.horizon.to_string(), |period| period.to_string());
            add(part, &row.variable, horizon.clone(), &[effect.estimate, effect.std_error, z, z.map(two_sided)]);
            for (end, value) in [("low", effect.low), ("high", effect.high)] {
                value
                    .into_iter()
                    .for_each(|value| add(&format!("{part}_{end}"), &row.variable, horizon.clone(), &[Some(value)]));
            }
        }
    }
    for test in &fit.tests {
        let [df, df2] = [test.df, test.df2].map(|df| df.map(|df| df as f64));
        add("test", &test.name, String::new(), &[None, None, Some(test.statistic), Some(test.p), df, df2]);
    }
    let mut single = |section: &str, name: &str, value: f64| add(section, name, String::new(), &[Some(value)]);
    fit.equations.iter().for_each(|equation| single("r2", &equation.name, equation.r2));
    for row in &fit.coefficients {
        for (section, end) in [("coefficient_low", row.low), ("coefficient_high", row.high)] {
            end.into_iter().for_each(|end| single(section, &row.name, end));
        }
    }
    if let Some(all) = fit.comparable() {
        for (name, value) in [("log_likelihood", all.log_likelihood), ("aic", all.aic), ("bic", all.bic)] {
            single("comparison", name, value);
        }
    }
    if let Some(posterior) = &fit.posterior {
        for row in &posterior.parameters {
            let all = [("lower", row.lower), ("upper", row.upper), ("r_hat", row.r_hat), ("ess", row.ess)];
            all.into_iter().for_each(|(section, value)| single(section, &row.name, value));
        }
        posterior.models.iter().for_each(|row| single("probability", &row.model.to_string(), row.probability));
        single("fit", "log_marginal_likelihood", posterior.log_marginal_likelihood);
    }
    for (levels, group) in fit.levels.iter().flat_map(|levels| levels.groups.iter().map(move |group| (levels, group))) {
        levels
            .terms
            .iter()
            .zip(&group.effects)
            .for_each(|(term, &value)| single("group", &format!("{term}[{}]", group.name), value));
    }
    let measures = [
        ("n_units", Some(fit.n_units as f64)),
        ("n_periods", Some(fit.n_periods as f64)),
        ("n_obs", Some(fit.n_obs as f64)),
        ("sigma2", Some(fit.sigma2)),
        ("log_likelihood", fit.log_likelihood),
        ("aic", fit.aic),
        ("r2", fit.r2),
        ("squared_correlation", fit.squared_correlation),
        ("error_in_se", Some(fit.numerics.error_in_se)),
    ];
    let dynamic = fit.stability.iter().flat_map(|all| {
        [("largest_eigenvalue", Some(all.largest_eigenvalue)), ("unstable_draws", Some(all.unstable_draws))]
    });
    let instruments = fit.n_instruments.map(|count| ("n_instruments", Some(count as f64)));
    measures
        .into_iter()
        .chain(dynamic)
        .chain(instruments)
        .for_each(|(name, value)| add("fit", name, String::new(), &[value]));
    rows
}

/// The response that a cell of a series belongs to, if the fit has several; and the cell's row.
#[cfg(feature = "cli")]
fn place(fit: &Fit, cell: usize) -> (Option<String>, usize) {
    let all = &fit.observations;
    let rows = fit.observations.table_rows;
    ((all.residuals.len() > all.rows.len()).then(|| fit.equations[cell / rows].name.clone()), cell % rows)
}

/// The observed and fitted values and the residual of each row that was used, after its keys or its row number.
#[cfg(feature = "cli")]
pub(crate) fn fitted(fit: &Fit, keys: &[&crate::table::Column]) -> String {
    let all = [Series::Observed, Series::Fitted, Series::Residual].map(|series| fit.series(series));
    let names: Vec<&str> =
        if keys.is_empty() { vec!["row"] } else { keys.iter().map(|key| key.name.as_str()).collect() };
    let rows = (0..all[0].len()).filter(|&cell| all[0][cell].is_some()).map(|cell| {
        let (equation, row) = place(fit, cell);
        let labels = keys.iter().map(move |key| key.label(row)).chain(keys.is_empty().then(|| (row + 1).to_string()));
        labels.chain(equation).chain(all.each_ref().map(|series| number(series[cell])))
    });
    table(
        &[names, Vec::from_iter(place(fit, 0).0.map(|_| "equation")), vec!["observed", "fitted", "residual"]].concat(),
        rows,
    )
}

/// The effect of each unit and each period. `keys` are the id and time columns.
#[cfg(feature = "cli")]
pub(crate) fn effects(fit: &Fit, keys: &[&crate::table::Column]) -> String {
    let mut rows = Vec::new();
    for (at, (kind, series)) in [("unit", Series::UnitEffect), ("time", Series::TimeEffect)].into_iter().enumerate() {
        let mut seen = rustc_hash::FxHashSet::default();
        for (cell, effect) in fit.series(series).into_iter().enumerate().filter(|(_, effect)| effect.is_some()) {
            let (equation, row) = place(fit, cell);
            if keys.get(at).is_none_or(|key| seen.insert((equation.clone(), key.id(row)))) {
                let key = keys.get(at).map_or_else(|| (row + 1).to_string(), |key| key.label(row));
                rows.push([kind.into(), key].into_iter().chain(equation).chain([number(effect)]));
            }
        }
    }
    table(
        &[vec!["effect", "key"], Vec::from_iter(place(fit, 0).0.map(|_| "equation")), vec!["estimate"]].concat(),
        rows,
    )
}

/// A table whose first column is text, and whose others are numbers.
#[cfg(feature = "cli")]
pub(crate) fn data(data: &crate::table::Table) -> String {
    const ROWS: usize = 1 << 14;
    let names: Vec<&str> = data.columns.iter().map(|column| column.name.as_str()).collect();
    let cells = |row: usize| {
        let numbers = data.columns[1..].iter().map(move |column| number(Some(column.numbers[row])));
        [data.columns[0].label(row)].into_iter().chain(numbers)
    };
    let head = table(&names, (0..0).map(cells));
    let part = |first: usize| table(&names, (first..data.rows().min(first + ROWS)).map(cells)).split_off(head.len());
    let parts: Vec<String> = threads::map((0..data.rows()).step_by(ROWS), part);
    parts.iter().fold(head.clone(), |all, part| all + part)
}
