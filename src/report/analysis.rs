//! Moran's I, the unit root test and the spatial VAR, as documents and as CSV.

use super::csv::{self, number};
use super::document::{Cell, Document, Grid, Rounding, STARS};
use super::{Format, json, summary};
use crate::analysis::moran::{Cluster, MoranFindings};
use crate::analysis::unit_root::UnitRootFindings;
use crate::analysis::var::responses::{Band, Named, Paths, Responses};
use crate::analysis::var::{VarFindings, VarForm, Weighting};
use crate::analysis::{Analysis, Findings};
use crate::error::counted;

/// A document lists no more units than this. JSON and CSV have them all.
const MOST_LISTED: usize = 100;
const HEADER: [&str; 11] =
    ["section", "name", "unit", "period", "estimate", "std_error", "lower", "upper", "statistic", "p", "df"];

impl Analysis {
    /// The result in one of the output formats. Notes and warnings are part of the JSON only.
    pub fn render(&self, format: Format) -> String {
        match (format, &self.findings) {
            (Format::Json, _) => json(self),
            (Format::Csv, Findings::Moran(found)) => moran_csv(found),
            (Format::Csv, _) => self.csv(),
            _ => self.document().render(format),
        }
    }

    fn document(&self) -> Document {
        let mut document = match &self.findings {
            Findings::Moran(found) => moran(found, self.numerics.draws),
            Findings::UnitRoot(found) => unit_root(found, self.numerics.draws),
            Findings::Var(found) => var(found, self.numerics.draws),
        };
        document.above.insert(0, format!("{}, {}.", counted(self.n_units, "unit"), counted(self.n_periods, "period")));
        document.grids.splice(..0, [summary::coefficients(&self.coefficients), summary::tests(&self.tests)]);
        document.grids.retain(|grid| !grid.rows.is_empty());
        document.below.insert(0, STARS.into());
        document
    }

    fn csv(&self) -> String {
        let line = |section: &str, [name, unit]: [&str; 2], period: Option<usize>, numbers: &[Option<f64>]| {
            let keys =
                [section.into(), name.into(), unit.into(), period.map_or(String::new(), |period| period.to_string())];
            Vec::from_iter(keys.into_iter().chain((0..7).map(|at| number(numbers.get(at).copied().flatten()))))
        };
        let mut rows = Vec::new();
        for row in &self.coefficients {
            let numbers = [Some(row.estimate), Some(row.std_error), None, None, Some(row.z), Some(row.p)];
            rows.push(line("coefficient", [&row.name, ""], None, &numbers));
        }
        for test in &self.tests {
            let numbers = [None, None, None, None, Some(test.statistic), Some(test.p), test.df.map(|df| df as f64)];
            rows.push(line("test", [&test.name, ""], None, &numbers));
        }
        let found = match &self.findings {
            Findings::Var(found) => found,
            other => {
                let ratios = if let Findings::UnitRoot(found) = other { &found.units[..] } else { &[] };
                let ratio = |row: &crate::analysis::unit_root::UnitRatio| {
                    line("unit", ["t", &row.unit], None, &[None, None, None, None, Some(row.t)])
                };
                return csv::table(&HEADER, rows.into_iter().chain(ratios.iter().map(ratio)));
            }
        };
        for own in &found.equations {
            rows.push(line("sigma2", [&own.variable, ""], None, &[Some(own.sigma2)]));
            rows.extend(own.first_stage_f.map(|f| line("first_stage_f", [&own.variable, ""], None, &[Some(f)])));
        }
        rows.extend(
            found
                .stability
                .iter()
                .map(|roots| line("fit", ["largest_eigenvalue", ""], None, &[Some(roots.largest_eigenvalue)])),
        );
        for own in &found.lag_selection {
            rows.extend(
                [("aic", own.aic), ("bic", own.bic)]
                    .map(|(name, value)| line("lags", [name, ""], Some(own.lags), &[Some(value)])),
            );
        }
        let ends = |band: &Band, step: usize| [band.lower.get(step).copied(), band.upper.get(step).copied()];
        for (name, band) in found.responses.iter().flat_map(|all| &all.irf_neighbours.0) {
            for (step, &value) in band.estimate.iter().enumerate() {
                rows.push(line(
                    "irf_neighbours",
                    [name, ""],
                    Some(step),
                    &[[Some(value), None], ends(band, step)].concat(),
                ));
            }
        }
        // These are made as they are written, since they have a row for every unit and period.
        let irf = found.responses.iter().flat_map(|all| {
            all.irf.0.iter().zip(&all.irf_bands.0).map(|(paths, bands)| ("irf", 0, paths, &bands.1.0[..]))
        });
        let forecasts =
            found.forecasts.iter().flat_map(|all| all.0.iter().map(|paths| ("forecast", 1, paths, &[][..])));
        let paths = irf.chain(forecasts).flat_map(|(section, first, (name, paths), bands)| {
            paths.units.iter().enumerate().flat_map(move |(at, unit)| {
                let band = bands.iter().find(|band| band.0 == *unit);
                paths.steps.iter().enumerate().map(move |(step, values)| {
                    let numbers =
                        [[Some(values[at]), None], band.map_or([None; 2], |band| ends(&band.1, step))].concat();
                    line(section, [name, unit], Some(first + step), &numbers)
                })
            })
        });
        csv::table(&HEADER, rows.into_iter().chain(paths))
    }
}

impl std::fmt::Display for Analysis {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.render(Format::Text))
    }
}

fn decimals(value: Option<f64>, places: usize) -> Cell {
    Cell::number(value.map_or("none".into(), |value| format!("{value:.places$}")))
}

fn moran_csv(found: &MoranFindings) -> String {
    let rows = found.moran.iter().flat_map(|all| {
        let line = |unit: &str, numbers: [Option<f64>; 5], cluster: String| {
            Vec::from_iter(
                [all.period.clone().unwrap_or_default(), unit.into()]
                    .into_iter()
                    .chain(numbers.map(number))
                    .chain([cluster]),
            )
        };
        let global =
            line("", [Some(all.i), Some(all.expected), all.z_normal, all.z_random, all.p_permutation], String::new());
        let local = all.local.iter().map(move |own| {
            line(&own.unit, [Some(own.i), None, None, None, Some(own.p_permutation)], own.cluster.to_string())
        });
        [global].into_iter().chain(local)
    });
    csv::table(&["period", "unit", "i", "expected", "z_normal", "z_random", "p_permutation", "cluster"], rows)
}

fn moran(found: &MoranFindings, permutations: usize) -> Document {
    const KINDS: [Cluster; 5] =
        [Cluster::HighHigh, Cluster::LowLow, Cluster::HighLow, Cluster::LowHigh, Cluster::Neither];
    let mut global = Vec::new();
    let mut counts = Vec::new();
    let mut units = Vec::new();
    for own in &found.moran {
        let period = Cell::text(own.period.clone().unwrap_or("all".into()));
        let p = own.p_permutation.or(own.z_random.map(crate::inference::statistics::two_sided)).unwrap_or(1.0);
        let numbers = [(Some(own.expected), 4), (own.z_normal, 2), (own.z_random, 2), (own.p_permutation, 4)];
        let first = [period.clone(), Cell::starred(format!("{:.4}", own.i), p)];
        global.push(first.into_iter().chain(numbers.map(|(value, places)| decimals(value, places))).collect());
        let count = |kind| Cell::number(own.local.iter().filter(|unit| unit.cluster == kind).count());
        counts.extend((!own.local.is_empty()).then(|| [period.clone()].into_iter().chain(KINDS.map(count)).collect()));
        for unit in own.local.iter().filter(|unit| unit.cluster != Cluster::Neither) {
            let numbers = [unit.i, unit.p_permutation].map(|value| decimals(Some(value), 4));
            units.push(
                [&[period.clone(), Cell::text(&unit.unit), Cell::text(unit.cluster.to_string())][..], &numbers]
                    .concat(),
            );
        }
    }
    let mut below = vec![format!("Two-sided p-values, from {}.", counted(permutations, "permutation"))];
    if units.len() > MOST_LISTED {
        units.clear();
        below.push("The formats csv and json list every unit.".into());
    }
    Document {
        title: format!("Moran's I of {}", found.column),
        above: Vec::new(),
        grids: vec![
            Grid::new(&["Period", "I", "Expected", "z (normal)", "z (random)", "p (permutation)"], global),
            Grid::new(&["Clusters at 5%", "High-high", "Low-low", "High-low", "Low-high", "None"], counts),
            Grid::new(&["Period", "Unit", "Cluster", "Local I", "p"], units),
        ],
        below,
    }
}

fn unit_root(found: &UnitRootFindings, walks: usize) -> Document {
    let terms = if found.trend { "an intercept, a trend" } else { "an intercept" };
    Document {
        title: format!("Im-Pesaran-Shin test of {}", found.column),
        above: vec![format!("Each unit has {terms} and {}.", counted(found.lags, "lagged change"))],
        grids: Vec::new(),
        below: vec![
            "The null is a unit root in every unit; a small p says that some are stationary.".into(),
            format!(
                "Under it a t ratio has mean {:.3} and variance {:.3}, from {walks} random walks.",
                found.null_mean, found.null_variance
            ),
        ],
    }
}

fn responses(all: &Responses) -> Vec<Grid> {
    let of_variable = |(at, (name, bands)): (usize, &(String, Named<Band>))| {
        let mut columns = vec![(format!("In {}", all.shock.unit), &bands.0[0].1)];
        columns.extend(all.irf_neighbours.0.get(at).map(|mean| ("In neighbours".into(), &mean.1)));
        columns.extend(
            bands
                .0
                .iter()
                .filter(|band| all.shock.watched.contains(&band.0))
                .map(|band| (format!("In {}", band.0), &band.1)),
        );
        let largest =
            columns.iter().flat_map(|column| &column.1.estimate).fold(0.0, |most: f64, value| most.max(value.abs()));
        let rounding = Rounding::new([0.01 * largest]);
        let row = |step: usize| {
            let show = |path: &Vec<f64>| {
                Cell::number(path.get(step).map_or("none".into(), |&value| rounding.show(value + 0.0, 0.01 * largest)))
            };
            let cells = columns.iter().flat_map(|(_, band)| [&band.estimate, &band.lower, &band.upper].map(show));
            [Cell::number(step)].into_iter().chain(cells).collect()
        };
        let title = format!("{name} after periods");
        let names = columns.iter().flat_map(|column| [&column.0[..], "Lower", "Upper"]);
        Grid::new(&Vec::from_iter([&title[..]].into_iter().chain(names)), (0..columns[0].1.estimate.len()).map(row))
    };
    all.irf_bands.0.iter().enumerate().map(of_variable).collect()
}

fn forecasts(all: &Named<Paths>) -> Grid {
    let means = |step: usize| all.0.iter().map(move |(_, paths)| crate::dense::mean(&paths.steps[step]));
    let row = |step: usize| {
        let cells =
            means(step).map(|mean| Cell::number(Rounding::new([0.01 * mean.abs()]).show(mean, 0.01 * mean.abs())));
        [Cell::number(step + 1)].into_iter().chain(cells).collect()
    };
    let header =
        Vec::from_iter(["Mean forecast, periods ahead"].into_iter().chain(all.0.iter().map(|paths| &paths.0[..])));
    Grid::new(&header, (0..all.0[0].1.steps.len()).map(row))
}

fn var(found: &VarFindings, draws: usize) -> Document {
    let method = match (found.form, found.weighting) {
        (VarForm::Structural, _) => "instrumental variables",
        (_, Weighting::Sur) => "seemingly unrelated regressions",
        _ => "least squares",
    };
    let mut above =
        vec![format!("{}; fixed effects: {}; approach {}.", counted(found.lags, "lag"), found.fixed, found.approach)];
    above.extend(found.stability.iter().map(|roots| {
        format!(
            "{}: the largest eigenvalue is {:.4}.",
            if roots.stable { "Stable" } else { "Unstable" },
            roots.largest_eigenvalue
        )
    }));
    let header = &["Equation", "sigma2", "First-stage F"][..2 + usize::from(found.form == VarForm::Structural)];
    let equations = found.equations.iter().map(|own| {
        let sigma2 = Cell::number(Rounding::new([0.01 * own.sigma2]).show(own.sigma2, 0.01 * own.sigma2));
        [Cell::text(&own.variable), sigma2].into_iter().chain(own.first_stage_f.map(|f| decimals(Some(f), 1))).collect()
    });
    let criteria = found
        .lag_selection
        .iter()
        .map(|own| vec![Cell::number(own.lags), decimals(Some(own.aic), 2), decimals(Some(own.bic), 2)]);
    let mut grids = vec![Grid::new(header, equations), Grid::new(&["Lags", "AIC", "BIC"], criteria)];
    let mut below = Vec::new();
    if let Some(all) = &found.responses {
        let shock = &all.shock;
        let kind = if all.shock.correlated { ", with correlated shocks elsewhere" } else { "" };
        grids.extend(responses(all));
        below.push(format!(
            "Responses to a shock of 1 to {} in {}{kind}; 95% bands from {draws} draws.",
            shock.variable, shock.unit
        ));
    }
    grids.extend(found.forecasts.as_ref().map(forecasts));
    below.extend(
        (found.responses.is_some() || found.forecasts.is_some())
            .then(|| "The formats csv and json have every unit.".into()),
    );
    Document { title: format!("Spatial VAR, {} form, by {method}", found.form), above, grids, below }
}
