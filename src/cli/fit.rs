//! `geolag fit`.

use std::path::{Path, PathBuf};

use super::output::{Output, check_destinations, given, say};
use super::progress::with_bar;
use crate::error::{Result, fail};
use crate::estimators::{Checked, with_threads};
use crate::report::csv;
use crate::weights::rules::Rule;
use crate::{Estimation, Fixed, ReadOptions, RuleOptions, Spec, Table, Weights};

pub(super) const EXAMPLE: &str = "Example:\n  geolag fit data/counties/counties.csv -w data/counties/queen.gal --id FIPS --model sdm \\\n    \
    -f \"log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)\"";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The data: CSV, TSV, xlsx, dta, dbf, Parquet, GeoJSON, shp or gpkg; - is standard input
    data: PathBuf,
    /// W: a file (GAL, GWT, KWT, SWM, mtx, npz, mat, Stata text, a dense table, an edge list) or a rule
    /// (queen, rook, knn:6, band:50, idw:50, grid-queen, grid-rook)
    #[arg(short, long, help_heading = "Model", value_name = "FILE|RULE")]
    weights: Option<String>,
    /// A second W, for lambda
    #[arg(long, help_heading = "Model", value_name = "FILE|RULE")]
    error_weights: Option<String>,
    #[command(flatten)]
    spec: Spec,
    #[command(flatten)]
    rule: RuleOptions,
    #[command(flatten)]
    reading: ReadOptions,
    #[command(flatten)]
    output: Output,
    /// Save each row's fitted value and residual as CSV
    #[arg(long, help_heading = "Output", value_name = "FILE", visible_alias = "save-residuals")]
    save_fitted: Option<PathBuf>,
    /// Save the fixed or predicted random effects as CSV
    #[arg(long, help_heading = "Output", value_name = "FILE")]
    save_effects: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { data, weights, error_weights, spec, rule, reading, output, save_fitted, save_effects } = arguments;
    if Checked::new(spec, weights.is_some(), error_weights.is_some())?.fixed == Fixed::None
        && spec.random.is_none()
        && save_effects.is_some()
    {
        fail!(Usage, "--save-effects needs a model with effects; give --time, and --fixed or --random");
    }
    let sources: Vec<&str> = weights.iter().chain(error_weights).map(String::as_str).collect();
    rule.check(&sources)?;
    let inputs: Vec<&Path> = sources.iter().map(Path::new).chain([data.as_path()]).collect();
    check_destinations(&given([&output.output, save_fitted, save_effects]), &inputs)?;
    let (table, fit) = with_bar(|progress| {
        with_threads(spec.threads, || {
            progress.report("reading", 0, 1);
            // A file is read beside the data; a rule has to wait for them.
            let read =
                |source: &str| Rule::parse(source)?.is_none().then(|| Weights::read_with(source, reading)).transpose();
            let (files, table) = rayon::join(
                || sources.iter().map(|source| read(source)).collect::<Result<Vec<_>>>(),
                || Table::read_with(data, reading),
            );
            let table = table?;
            let complete = |(file, source): (Option<Weights>, &&str)| {
                file.map_or_else(|| Weights::from_rule(source, &table, spec.id.as_deref(), rule), Ok)
            };
            let all = files?.into_iter().zip(&sources).map(complete).collect::<Result<Vec<_>>>()?;
            let fit = Estimation {
                weights: all.first(),
                error_weights: all.get(1),
                progress,
                ..Estimation::new(&table, spec)
            }
            .run()?;
            Ok((table, fit))
        })
    })?;
    fit.notes.iter().for_each(|note| say("note", note));
    fit.warnings.iter().for_each(|warning| say("warning", warning));
    let keys = spec.id.iter().chain(&spec.time).map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;
    let fitted = save_fitted.as_deref().map(|path| (path, csv::fitted(&fit, &keys)));
    let effects = save_effects.as_deref().map(|path| (path, csv::effects(&fit, &keys)));
    output.write(fit.render(output.format()), fitted.into_iter().chain(effects).collect())
}
