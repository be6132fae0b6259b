//! `geolag fit` and `geolag sur`.

use std::path::{Path, PathBuf};

use super::output::{Output, check_csv, check_destinations, check_plot, given, remark};
use super::progress::with_bar;
use crate::error::{Result, fail};
use crate::plan::{Given, Plan};
use crate::report::csv;
use crate::request::{Data, Options, WeightsSource};
use crate::spec::Fixed;

pub(super) const EXAMPLE: &str = "Example:\n  geolag fit data/counties/counties.csv -w data/counties/queen.gal --id FIPS --model sdm \\\n    \
    -f \"log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)\"";

pub(super) const SUR: &str = "Example:\n  geolag sur data/counties/counties.csv -w data/counties/queen.gal --id FIPS --model sem --tests \\\n    \
    -f \"log(pc_turnout) ~ log(pc_income)\" -f \"log(pc_college) ~ log(pc_income)\"";

/// An option of `fit` as `sur` has it. Those that it refuses are not shown.
pub(super) fn for_sur(option: clap::Arg) -> clap::Arg {
    const HIDDEN: &str =
        "error_weights random dynamic restrict coefficients group varying group_errors ecm horizon estimator chains";
    match option.get_id().as_str() {
        "formula" => option
            .action(clap::ArgAction::Append)
            .help("An equation; may be repeated. A single one, with --time, gives an equation for each period"),
        name if HIDDEN.split(' ').any(|hidden| hidden == name) || option.get_help_heading() == Some("Instruments") => {
            option.hide(true)
        }
        _ => option,
    }
}

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The data: text, xlsx, dta, dbf, Parquet, Feather, GeoJSON, shp or gpkg, also in gzip or zip; - is standard input
    data: PathBuf,
    /// W: a file (GAL, GWT, KWT, SWM, mtx, npy, npz, mat, Stata text; a matrix or an edge list in any table) or a rule
    /// (queen, rook, knn:6, band:50, idw:50, idw:inf, exp:20, gauss:20, exp:20:50, grid-queen, grid-rook). {period} in a
    /// file's name gives one W for each period. Given twice, it makes a second-order model
    #[arg(short, long, help_heading = "Model", value_name = "FILE|RULE")]
    weights: Vec<String>,
    /// A second W, for lambda
    #[arg(long, help_heading = "Model", value_name = "FILE|RULE")]
    error_weights: Option<String>,
    /// Another W, for W X
    #[arg(long, help_heading = "Model", value_name = "FILE|RULE")]
    durbin_weights: Option<String>,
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

/// With `equations`, the model is a spatial SUR.
pub(super) fn run(arguments: &Arguments, equations: Vec<String>) -> Result<()> {
    let Arguments { data, weights, error_weights, durbin_weights, options, output, save_fitted, save_effects, plot } =
        arguments;
    let mut options = Options { plot: plot.is_some(), ..options.clone() };
    if !equations.is_empty() {
        options.spec.formula = String::new();
        options.spec.equations = equations;
    }
    let spec = &options.spec;
    let by_period = weights.first().is_some_and(|name| WeightsSource::Named(name.clone()).is_by_period());
    let maps =
        Given { weights: weights.len(), errors: error_weights.is_some(), durbin: durbin_weights.is_some(), by_period };
    if save_effects.is_some() && !spec.absorb.is_empty() {
        fail!(
            Usage,
            "the effects of --absorb overlap with each other and with those of --fixed, so they have no values of their own to save; leave out --save-effects"
        );
    }
    if Plan::new(spec, maps)?.fixed == Fixed::None
        && spec.random.is_none()
        && spec.group.is_none()
        && save_effects.is_some()
    {
        fail!(Usage, "--save-effects needs a model with effects; give --time, and --fixed or --random");
    }
    let inputs: Vec<&Path> =
        weights.iter().chain(error_weights).chain(durbin_weights).map(Path::new).chain([data.as_path()]).collect();
    let outputs = given([&output.output, save_fitted, save_effects, plot]);
    check_plot(plot)?;
    check_destinations(&outputs, &inputs)?;
    output.check()?;
    check_csv(save_fitted, "--save-fitted")?;
    check_csv(save_effects, "--save-effects")?;
    let mut named: Vec<WeightsSource> = weights.iter().cloned().map(WeightsSource::Named).collect();
    let sources = [
        if named.len() > 1 { Some(WeightsSource::Several(named)) } else { named.pop() },
        error_weights.clone().map(WeightsSource::Named),
        durbin_weights.clone().map(WeightsSource::Named),
    ];
    let data = Data::File(data.as_path().into());
    let check_files = |files: &[String]| check_destinations(&outputs, &files.iter().map(Path::new).collect::<Vec<_>>());
    let (table, fit) = with_bar(|progress| options.fit_checking_files(&data, sources, progress, &check_files))?;
    remark(&fit.notes, &fit.warnings);
    let figure = plot.as_deref().zip(options.figure(&table, |geometry| Ok(fit.plot(geometry)))?);
    let keys = spec.id.iter().chain(&spec.time).map(|name| table.column(name)).collect::<Result<Vec<_>>>()?;
    let fitted = save_fitted.as_deref().map(|path| (path, csv::fitted(&fit, &keys)));
    let effects = save_effects.as_deref().map(|path| (path, csv::effects(&fit, &keys)));
    output.write(fit.render(output.format()), fitted.into_iter().chain(effects).chain(figure).collect())
}
