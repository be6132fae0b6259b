//! Several fits side by side.

use super::document::{Cell, Document, Grid, Rounding, STARS};
use super::{Format, csv, json, summary};
use crate::fit::{Correlation, Fit, Horizon};
use crate::inference::statistics::two_sided;
use crate::spec::Estimator;

/// A row's name, an estimate and its standard error.
type Entry = (String, f64, f64);

pub(crate) fn compare(fits: &[(String, Fit)], format: Format) -> String {
    let probabilities = Fit::probabilities(fits.iter().map(|(_, fit)| fit)).unwrap_or_default();
    match format {
        Format::Json => {
            let mut fits: Vec<_> =
                fits.iter().map(|(name, fit)| serde_json::json!({ "name": name, "fit": fit })).collect();
            fits.iter_mut().zip(probabilities).for_each(|(fit, probability)| fit["probability"] = probability.into());
            json(&serde_json::json!({ "schema": 1, "fits": fits }))
        }
        Format::Csv => {
            let rows = fits.iter().enumerate().flat_map(|(at, (name, fit))| {
                let probability = probabilities.get(at).map(|value| {
                    Vec::from(
                        ["fit", "probability", "", &csv::number(Some(*value)), "", "", "", "", ""].map(String::from),
                    )
                });
                csv::rows(fit).into_iter().chain(probability).map(move |row| [name.clone()].into_iter().chain(row))
            });
            csv::table(&[&["fit"][..], &csv::HEADER].concat(), rows)
        }
        _ => document(fits, &probabilities).render(format),
    }
}

fn document(fits: &[(String, Fit)], probabilities: &[f64]) -> Document {
    let header = |title| [title].into_iter().chain(fits.iter().map(|(name, _)| name.as_str())).collect::<Vec<_>>();
    let coefficients = |fit: &Fit| {
        let variances = fit.variances.iter().map(|row| (row.name.clone(), row.estimate, row.std_error));
        fit.coefficients.iter().map(|row| (row.name.clone(), row.estimate, row.std_error)).chain(variances).collect()
    };
    let each =
        |entries: &dyn Fn(&Fit) -> Vec<Entry>| estimates(&fits.iter().map(|(_, fit)| entries(fit)).collect::<Vec<_>>());
    let mut described: Vec<Vec<(String, String)>> = fits.iter().map(|(_, fit)| description(fit)).collect();
    described
        .iter_mut()
        .zip(probabilities)
        .for_each(|(own, value)| own.push(("Posterior probability".into(), format!("{value:.4}"))));
    let measures = merged(&described, |entry| &entry.0).into_iter().map(|(name, cells)| {
        [Cell::text(name)]
            .into_iter()
            .chain(cells.into_iter().map(|cell| Cell::number(cell.map_or("", |entry| &entry.1))))
            .collect()
    });
    let mut grids = vec![
        Grid::new(&header("Coefficient"), each(&coefficients)),
        Grid::new(&header("Impact"), each(&impacts)),
        Grid::new(&header("Fit"), measures),
    ];
    grids.retain(|grid| !grid.rows.is_empty());
    let mut below = vec![format!("Standard errors in parentheses. {STARS}")];
    for note in fits.iter().flat_map(|(_, fit)| &fit.impact_notes).map(|note| format!("Note: {note}.")) {
        if !below.contains(&note) {
            below.push(note);
        }
    }
    Document { title: "Models compared".into(), above: Vec::new(), grids, below }
}

fn impacts(fit: &Fit) -> Vec<Entry> {
    let parts = fit.impacts.iter().flat_map(|row| {
        [("direct", row.direct), ("indirect", row.indirect), ("total", row.total)].map(|part| (row, part))
    });
    let entries = parts.filter_map(|(row, (part, effect))| {
        let run = if row.horizon == Horizon::Static { String::new() } else { format!(", {} run", row.horizon) };
        Some((
            format!("{}, {part}{run}", row.variable),
            effect.estimate?,
            effect.std_error.filter(|&error| error > 0.0)?,
        ))
    });
    entries.collect()
}

fn kind_of_errors(fit: &Fit) -> String {
    match &fit.correlation {
        _ if fit.posterior.is_some() => "posterior".into(),
        Some(Correlation::Clusters { columns, .. }) => format!("{} ({})", fit.se, columns.join(", ")),
        Some(Correlation::Distance { cutoff, .. }) => format!("{} ({cutoff})", fit.se),
        Some(Correlation::Periods { lags }) => format!("{} ({lags})", fit.se),
        None => fit.se.to_string(),
    }
}

fn description(fit: &Fit) -> Vec<(String, String)> {
    let effects = [
        ("Fixed effects", (fit.n_periods > 1).then(|| fit.fixed.to_string())),
        ("Absorbed effects", (!fit.absorb.is_empty()).then(|| fit.absorb.join(", "))),
        ("Random effects", fit.random.map(|random| random.to_string())),
        ("Case weights", fit.case_weights.clone()),
        ("Subset", fit.subset.clone()),
        ("Missing cells", fit.missing.map(|missing| missing.to_string())),
        ("Heteroskedastic", fit.heteroskedastic.then(|| "yes".into())),
    ];
    let choices = [
        ("Response", Some(fit.response.clone())),
        ("Model", Some(fit.model.to_string())),
        ("Estimator", Some(fit.estimator.to_string())),
        ("Approach", (fit.n_periods > 1 && fit.estimator == Estimator::Ml).then(|| fit.approach.to_string())),
    ];
    let all = choices
        .into_iter()
        .chain(effects)
        .chain([("Standard errors", Some(kind_of_errors(fit)))])
        .chain(summary::measures(fit));
    all.filter_map(|(name, value)| Some((name.into(), value?))).collect()
}

/// Each name once, with each column's entry for it. A new name goes before the next one that its column shares.
fn merged<T>(columns: &[Vec<T>], name: impl Fn(&T) -> &String) -> Vec<(String, Vec<Option<&T>>)> {
    let mut names: Vec<&String> = Vec::new();
    for column in columns {
        let mut place = names.len();
        for own in column.iter().rev().map(&name) {
            place = names.iter().position(|known| *known == own).unwrap_or_else(|| {
                names.insert(place, own);
                place
            });
        }
    }
    names
        .into_iter()
        .map(|wanted| {
            (wanted.clone(), columns.iter().map(|column| column.iter().find(|entry| name(entry) == wanted)).collect())
        })
        .collect()
}

/// Each estimate above its standard error.
fn estimates(columns: &[Vec<Entry>]) -> Vec<Vec<Cell>> {
    let rounding = Rounding::new(columns.iter().flatten().map(|entry| entry.2));
    let rows = |(name, entries): (String, Vec<Option<&Entry>>)| {
        let cells = |first: String, cell: &dyn Fn(f64, f64) -> Cell| {
            [Cell::Text(first)]
                .into_iter()
                .chain(entries.iter().map(|entry| entry.map_or(Cell::number(""), |entry| cell(entry.1, entry.2))))
                .collect()
        };
        [
            cells(name, &|estimate, error| Cell::starred(rounding.show(estimate, error), two_sided(estimate / error))),
            cells(String::new(), &|_, error| {
                Cell::number(if error.is_finite() {
                    format!("({})", rounding.show(error, error))
                } else {
                    String::new()
                })
            }),
        ]
    };
    merged(columns, |entry| &entry.0).into_iter().flat_map(rows).collect()
}
