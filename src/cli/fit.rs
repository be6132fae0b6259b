//! `geolag fit`.

use std::path::{Path, PathBuf};

use super::output::{Output, check_destinations, check_plot, given, remark};
use super::progress::with_bar;
use crate::error::{Result, fail};
use crate::estimators::Checked;
use crate::report::csv;
use crate::request::{Data, Options, Source};
use crate::spec::Fixed;

pub(super) const EXAMPLE: &str = "Example:\n  geolag fit data/counties/counties.csv -w data/counties/queen.gal --id FIPS --model sdm \\\n    \
    -f \"log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)\"";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The data: CSV, TSV, xlsx, dta, dbf, Parquet, GeoJSON, shp or gpkg; - is standard input
    data: PathBuf,
    /// W: a file (GAL, GWT, KWT, SWM, mtx, npz, mat, Stata text, a dense table, an edge list) or a rule
    /// (queen, rook, knn:6, band:50, idw:50, grid-queen, grid-rook). {period} in a file's name gives one W for each period
    #[arg(short, long, help_heading = "Model", value_name = "FILE|RULE")]
    weights: Option<String>,
    /// A second W, for lambda
    #[arg(long, help_heading = "Model", value_name = "FILE|RULE")]
    error_weights: Option<String>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    output: Output,
    /// Save each row's fitted value and residual as CSV
    #[arg(long, help_heading = "Output", value_name = "FILE", visible_alias = "save-residuals")]
    save_fitted: Option<PathBuf>,
    /// Save the fixed or predicted random effects as CSV
    #[arg(long, help_heading = "Output", value_name = "FILE")]
    save_effects: Option<PathBuf>,
    /// Draw the impacts with their intervals; and a map of the residuals, if there are shapes or --coords
    #[arg(long, help_heading = "Output", value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { data, weights, error_weights, options, output, save_fitted, save_effects, plot } = arguments;
    let options = Options { plot: plot.is_some(), ..options.clone() };
    let spec = &options.spec;
    if Checked::new(spec, weights.is_some(), error_weights.is_some())?.fixed == Fixed::None
        && spec.random.is_none()
        && save_effects.is_some()
    {
        fail!(Usage, "--save-effects needs a model with effects; give --time, and --fixed or --random");
    }
    let inputs: Vec<&Path> = weights.iter().chain(error_weights).map(Path::new).chain([data.as_path()]).collect();
    check_plot(plot)?;
    check_destinations(&given([&output.output, save_fitted, save_effects, plot]), &inputs)?;
    let sources = [weights, error_weights].map(|source| source.clone().map(Source::Named));
    let (table, fit) = with_bar(|progress| options.fit(&Data::File(data.as_path().into()), &sources, progress))?;
    remark(&fit.notes, &fit.warnings);
    let figure = plot.as_deref().zip(options.figure(&table, |geometry| Ok(fit.plot(geometry)))?);
    let keys = spec.id.iter().chain(&spec.time).map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;
    let fitted = save_fitted.as_deref().map(|path| (path, csv::fitted(&fit, &keys)));
    let effects = save_effects.as_deref().map(|path| (path, csv::effects(&fit, &keys)));
    output.write(fit.render(output.format()), fitted.into_iter().chain(effects).chain(figure).collect())
}
