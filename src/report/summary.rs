//! A fit as a document for people.

use super::document::{Cell, Document, Grid, Rounding, STARS};
use super::model_parts;
use crate::error::counted;
use crate::fit::{Coefficient, Correlation, Effect, Fit, Horizon, Impact, Stability, Test, Variance};
use crate::inference::statistics::two_sided;
use crate::spec::{Approach, Estimator, Fixed, ImpactErrors, Missing, Model, Random, StdErrors};

pub(super) fn document(fit: &Fit) -> Document {
    let estimator = match (fit.estimator, fit.steps) {
        (Estimator::Iv, _) => "two-stage least squares",
        (Estimator::Gm, _) => "generalized moments",
        (Estimator::DiffGmm, Some(1)) => "one-step difference GMM",
        (Estimator::DiffGmm, _) => "two-step difference GMM",
        (Estimator::SysGmm, Some(1)) => "one-step system GMM",
        (Estimator::SysGmm, _) => "two-step system GMM",
        (Estimator::Bayes, _) => "Markov chain Monte Carlo",
        _ if fit.heterogeneity.is_some() && fit.log_likelihood.is_none() => "generalized least squares",
        _ if fit.restrict.is_some() && fit.approach != Approach::Direct => "minimum distance",
        _ if fit.approach == Approach::FixedT
            || (fit.heteroskedastic && !fit.model.is_linear())
            || (fit.approach == Approach::Recentred
                && !fit.model.is_linear()
                && (fit.fixed.time() || is_real_panel(fit))) =>
        {
            "recentred quasi-likelihood"
        }
        _ if fit.model.is_linear() && fit.variances.is_empty() => "least squares",
        _ => "maximum likelihood",
    };
    let of_horizon = |(horizon, title)| {
        let rows: Vec<&Impact> =
            fit.impacts.iter().chain(&fit.impact_path).filter(|row| row.horizon == horizon).collect();
        [impacts(title, &rows), intervals(fit.level, &rows)]
    };
    let horizons = [
        (Horizon::Static, "Impact"),
        (Horizon::Short, "Short-run impact"),
        (Horizon::Long, "Long-run impact"),
        (Horizon::Path, "Impact after periods"),
    ];
    let measured =
        measures(fit).into_iter().filter_map(|(name, value)| Some(vec![Cell::text(name), Cell::number(value?)]));
    let mut grids: Vec<Grid> =
        [coefficients(&fit.coefficients), variances(fit), Grid::new(&["Fit", "Value"], measured)]
            .into_iter()
            .chain(horizons.into_iter().flat_map(of_horizon))
            .chain(model_parts::grids(fit))
            .chain([tests(&fit.tests)])
            .collect();
    grids.retain(|grid| !grid.rows.is_empty());
    Document {
        title: format!("{} of {}, by {estimator}", model_name(fit.model), fit.response),
        above: [sample(fit)]
            .into_iter()
            .chain(rows(fit))
            .chain(model_parts::lines(fit))
            .chain(fit.stability.as_ref().map(stability))
            .collect(),
        grids,
        below: [format!("{STARS}{}", std_errors(fit))]
            .into_iter()
            .chain(fit.impact_notes.iter().map(|note| format!("Note: {note}.")))
            .chain(remedies(fit))
            .chain(tested_residuals(&fit.tests))
            .chain([computation(fit)])
            .collect(),
    }
}

fn is_real_panel(fit: &Fit) -> bool {
    !fit.absorb.is_empty() || fit.case_weights.is_some() || fit.missing.is_some()
}

fn std_errors(fit: &Fit) -> String {
    let kind = match (&fit.correlation, fit.se) {
        (Some(Correlation::Clusters { columns, counts }), _) => {
            let sets =
                columns.iter().zip(counts).map(|(column, &count)| format!("{column} ({})", counted(count, "cluster")));
            format!("are clustered by {}", Vec::from_iter(sets).join(" and by "))
        }
        (Some(Correlation::Distance { cutoff, kernel, in_km }), _) => {
            format!("are Conley's, with a {kernel} kernel up to {cutoff}{}", if *in_km { " km" } else { "" })
        }
        (Some(Correlation::Periods { lags }), _) => format!("are Driscoll and Kraay's, with {}", counted(*lags, "lag")),
        (_, StdErrors::Qml) => "allow for skewness and kurtosis".into(),
        (_, StdErrors::Robust) if fit.steps == Some(2) => "are clustered by unit, with Windmeijer's correction".into(),
        (_, StdErrors::Robust) if fit.n_periods > 1 => "are clustered by unit".into(),
        (_, StdErrors::Robust) => "allow each unit its own variance".into(),
        _ => return String::new(),
    };
    format!(" Standard errors {kind}.")
}

/// What was done to the rows, a sentence for each option.
fn rows(fit: &Fit) -> Option<String> {
    let holes = |missing| match missing {
        Missing::Absent => "A unit is absent from W where it has no row.",
        _ => "Missing cells are unobserved, and W is whole.",
    };
    let sentences = [
        (!fit.absorb.is_empty()).then(|| format!("Absorbed effects: {}.", fit.absorb.join(", "))),
        fit.case_weights.as_ref().map(|term| format!("Case weights: {term}.")),
        fit.subset.as_ref().map(|condition| format!("Rows with {condition}.")),
        fit.missing.map(|missing| holes(missing).into()),
        fit.heteroskedastic.then(|| "Each error has its own variance.".into()),
    ];
    Some(Vec::from_iter(sentences.into_iter().flatten()).join(" ")).filter(|line| !line.is_empty())
}

/// The notes that name the option which deals with what a test has found.
fn remedies(fit: &Fit) -> impl Iterator<Item = String> {
    let is_remedy = |note: &&String| fit.tests.iter().any(|test| note.starts_with(&format!("{} rejects", test.name)));
    fit.notes.iter().filter(is_remedy).map(|note| format!("Note: {note}."))
}

fn model_name(model: Model) -> &'static str {
    match model {
        Model::Ols => "Linear model (OLS)",
        Model::Slx => "Spatial lag of X model (SLX)",
        Model::Sar => "Spatial lag model (SAR)",
        Model::Sem => "Spatial error model (SEM)",
        Model::Sac => "Spatial lag and error model (SAC)",
        Model::Sdm => "Spatial Durbin model (SDM)",
        Model::Sdem => "Spatial Durbin error model (SDEM)",
        Model::Gns => "General nesting spatial model (GNS)",
    }
}

fn sample(fit: &Fit) -> String {
    let size = format!("{}, {}", counted(fit.n_units, "unit"), counted(fit.n_periods, "period"));
    if let Some(random) = fit.random {
        let filtered = match random {
            Random::Kkp if fit.model.has_lambda() => ", spatially correlated like the errors",
            Random::Spatial => ", with a spatial parameter of their own",
            _ => "",
        };
        return format!(
            "{size}; random unit effects{filtered}{}.",
            match fit.approach {
                _ if !fit.fixed.time() => "",
                Approach::Recentred => "; time dummies, with recentred scores",
                _ => "; time dummies",
            }
        );
    }
    let effects = match fit.fixed {
        Fixed::None if !fit.absorb.is_empty() && fit.n_periods > 1 => return format!("{size}."),
        Fixed::None if fit.n_periods == 1 => return format!("{}.", counted(fit.n_units, "unit")),
        Fixed::None if fit.levels.is_some() || fit.heterogeneity.is_some() || !fit.equations.is_empty() => {
            return format!("{size}.");
        }
        Fixed::None => return format!("{size}, pooled."),
        Fixed::Unit => "unit",
        Fixed::Time => "time",
        Fixed::Both => "unit and time",
    };
    let approach = match fit.approach {
        _ if fit.estimator != Estimator::Ml || fit.levels.is_some() || fit.heterogeneity.is_some() => {
            return format!("{size}; {effects} fixed effects.");
        }
        Approach::Direct => "demeaned, without bias correction",
        Approach::Corrected => "demeaned, with bias correction",
        Approach::Transform if fit.dynamic.is_some() => "Lee and Yu's transformation and bias correction",
        Approach::Transform => "Lee and Yu's orthonormal transformation",
        Approach::Recentred => "each score less its exact mean",
        Approach::FixedT => "consistent for any number of periods",
        Approach::SpatialDifference => "filtered by I - W, with bias correction",
        Approach::Cointegrated => "bias correction for spatial cointegration",
        Approach::UnitRoot => "bias correction for a unit root",
        Approach::Unconditional => "with the first period modelled",
    };
    format!("{size}; {effects} fixed effects; approach {} ({approach}).", fit.approach)
}

pub(super) fn coefficients(all: &[Coefficient]) -> Grid {
    let rounding = Rounding::new(all.iter().map(|row| row.std_error));
    let rows = all.iter().map(|row| {
        let [estimate, std_error] = [row.estimate, row.std_error].map(|value| rounding.show(value, row.std_error));
        let z = Cell::number(format!("{:.2}", row.z));
        vec![
            Cell::text(&row.name),
            Cell::starred(estimate, row.p),
            Cell::number(std_error),
            z,
            Cell::probability(row.p),
        ]
    });
    Grid::new(&["Coefficient", "Estimate", "Std. error", "z", "p"], rows)
}

fn stability(stability: &Stability) -> String {
    let largest = stability.largest_eigenvalue;
    let share = 100.0 * stability.unstable_draws;
    format!("Dynamics: {}; largest eigenvalue {largest:.4}; {share:.1}% of draws unstable.", stability.classification)
}

fn variances(fit: &Fit) -> Grid {
    let rounding = Rounding::new(fit.variances.iter().map(|row| row.std_error));
    let cells = |row: &Variance| {
        [row.estimate, row.std_error].map(|value| {
            Cell::number(if value.is_finite() { rounding.show(value, row.std_error) } else { "none".into() })
        })
    };
    Grid::new(
        &["Variance", "Estimate", "Std. error"],
        fit.variances.iter().map(|row| [&[Cell::text(&row.name)][..], &cells(row)].concat()),
    )
}

/// Whether a name is that of the variance of the errors, in all units or in one equation or group.
fn is_error_variance(name: &str) -> bool {
    name == "sigma2" || name.starts_with("sigma2[") || name.ends_with("~sigma2")
}

pub(super) fn measures(fit: &Fit) -> [(&'static str, Option<String>); 10] {
    let decimals = |value: Option<f64>, decimals: usize| value.map(|value| format!("{value:.decimals$}"));
    let has_own_row = fit.variances.iter().any(|row| is_error_variance(&row.name));
    let comparison = fit.comparable();
    [
        ("Observations", Some(fit.n_obs.to_string())),
        ("Instruments", fit.n_instruments.map(|count| count.to_string())),
        ("sigma2", (!has_own_row).then(|| Rounding::new([0.01 * fit.sigma2]).show(fit.sigma2, 0.01 * fit.sigma2))),
        ("Log-likelihood", decimals(comparison.map(|all| all.log_likelihood), 2)),
        ("Log-likelihood of the approach", decimals(fit.log_likelihood.filter(|_| comparison.is_none()), 2)),
        ("Log marginal likelihood", decimals(fit.posterior.as_ref().map(|all| all.log_marginal_likelihood), 2)),
        ("AIC", decimals(comparison.map(|all| all.aic), 2)),
        ("BIC", decimals(comparison.map(|all| all.bic), 2)),
        ("R2", decimals(fit.r2, 4)),
        ("Squared correlation", decimals(fit.squared_correlation, 4)),
    ]
}

/// A probability in percent, with no more decimals than it needs.
pub(super) fn percent(probability: f64) -> String {
    format!("{}%", (1e8 * probability).round() / 1e6)
}

fn impact_rounding(rows: &[&Impact]) -> Rounding {
    Rounding::new(
        rows.iter().flat_map(|row| [row.direct, row.indirect, row.total]).filter_map(|effect| effect.std_error),
    )
}

fn impact_name(row: &Impact) -> Cell {
    Cell::text(row.period.map_or(row.variable.clone(), |period| format!("{}, {period}", row.variable)))
}

/// The intervals of the impacts that have any.
pub(super) fn intervals(level: f64, rows: &[&Impact]) -> Grid {
    let rounding = impact_rounding(rows);
    let cells = |effect: Effect| {
        let show = |end: f64| rounding.show(end, effect.std_error.unwrap_or(0.0));
        [effect.low, effect.high].map(|end| Cell::number(end.map_or(String::new(), show)))
    };
    let cells_of_row = |row: &&Impact| {
        [&[impact_name(row)][..], [row.direct, row.indirect, row.total].map(cells).as_flattened()].concat()
    };
    Grid::new(
        &[&format!("{} interval", percent(level)), "Direct from", "to", "Indirect from", "to", "Total from", "to"],
        rows.iter().filter(|row| row.total.low.is_some()).map(cells_of_row),
    )
}

pub(super) fn impacts(title: &str, rows: &[&Impact]) -> Grid {
    let rounding = impact_rounding(rows);
    let cells = |effect: Effect| match (effect.estimate, effect.std_error.unwrap_or(0.0)) {
        (None, _) => [Cell::number("none"), Cell::number("")],
        (Some(estimate), 0.0) => [Cell::starred(rounding.show(estimate, 0.0), 1.0), Cell::number("")],
        (Some(estimate), error) => [
            Cell::starred(rounding.show(estimate, error), two_sided(estimate / error)),
            Cell::number(rounding.show(error, error)),
        ],
    };
    let rows = rows
        .iter()
        .map(|row| [&[impact_name(row)][..], [row.direct, row.indirect, row.total].map(cells).as_flattened()].concat());
    Grid::new(&[title, "Direct", "Std. error", "Indirect", "Std. error", "Total", "Std. error"], rows)
}

pub(super) fn tests(all: &[Test]) -> Grid {
    let rows = all.iter().map(|test| {
        let df: Vec<String> = test.df.iter().chain(&test.df2).map(usize::to_string).collect();
        vec![
            Cell::text(&test.name),
            Cell::starred(format!("{:.3}", test.statistic), test.p),
            Cell::number(df.join(", ")),
            Cell::probability(test.p),
        ]
    });
    Grid::new(&["Test", "Statistic", "df", "p"], rows)
}

/// Says whose residuals Moran's I and the LM tests are of.
fn tested_residuals(tests: &[Test]) -> Option<String> {
    let model = tests.iter().find_map(|test| test.residuals)?;
    let terms = if model == Model::Slx { "X and W X" } else { "X alone" };
    Some(format!("Moran's I and the LM tests rest on the residuals of least squares on {terms} (model {model})."))
}

/// Whether the estimates needed no search.
fn is_closed_form(fit: &Fit) -> bool {
    match fit.estimator {
        Estimator::Ml => fit.variances.is_empty() && fit.heterogeneity.is_none(),
        Estimator::Iv | Estimator::DiffGmm | Estimator::SysGmm => true,
        Estimator::Gm | Estimator::Bayes => false,
    }
}

fn computation(fit: &Fit) -> String {
    let numerics = &fit.numerics;
    let estimator = fit.estimator;
    let place = numerics.adapter.clone().unwrap_or_else(|| format!("the {}", numerics.backend.replace("cpu", "CPU")));
    let method = match (numerics.logdet.as_str(), numerics.probes) {
        ("none", _) if is_closed_form(fit) => "Computed in closed form".into(),
        ("none", _) if fit.heterogeneity.is_some() => "Computed by generalized least squares".into(),
        ("none", _) => "Found by a numerical search".into(),
        (logdet, 0) if !estimator.has_likelihood() => format!("Exact traces for the impacts ({logdet})"),
        (logdet, probes) if !estimator.has_likelihood() => {
            format!("Traces for the impacts by {logdet} ({probes} probes, {} terms)", numerics.terms)
        }
        (logdet, 0) => format!("Exact log-determinant ({logdet})"),
        (logdet, probes) => format!("Log-determinant by {logdet} ({probes} probes, {} terms)", numerics.terms),
    };
    let error = if numerics.error_in_se == 0.0 { "0".into() } else { format!("{:.4}", numerics.error_in_se.max(1e-4)) };
    let draws = format!("{} draws, seed {}", numerics.draws, numerics.seed);
    let impacts = match fit.impact_errors {
        _ if numerics.draws == 0 => String::new(),
        ImpactErrors::Delta => format!(" Impacts by the delta method, with intervals from {draws}."),
        ImpactErrors::Draws => format!(" Impacts from {draws}."),
    };
    format!("{method} on {place}; numerical error {error} standard errors.{impacts}")
}
