//! `geolag fit`.

use std::path::PathBuf;

use super::output::{Output, check_destinations, given, say};
use super::progress::with_bar;
use crate::error::{Result, fail};
use crate::estimators::{Checked, with_threads};
use crate::report::csv;
use crate::{Estimation, Fixed, ReadOptions, Spec, Table, Weights};

pub(super) const EXAMPLE: &str = "Example:\n  geolag fit data/counties/counties.csv -w data/counties/queen.gal --id FIPS --model sdm \\\n    \
    -f \"log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)\"";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A table with a header row: CSV or TSV
    data: PathBuf,
    /// Spatial weights: a GAL, GWT or KWT file
    #[arg(short, long, help_heading = "Model", value_name = "FILE")]
    weights: Option<PathBuf>,
    /// A second W, for lambda
    #[arg(long, help_heading = "Model", value_name = "FILE")]
    error_weights: Option<PathBuf>,
    #[command(flatten)]
    spec: Spec,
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
    let Arguments { data, weights, error_weights, spec, reading, output, save_fitted, save_effects } = arguments;
    if Checked::new(spec, weights.is_some(), error_weights.is_some())?.fixed == Fixed::None
        && spec.random.is_none()
        && save_effects.is_some()
    {
        fail!(Usage, "--save-effects needs a model with effects; give --time, and --fixed or --random");
    }
    check_destinations(
        &given([&output.output, save_fitted, save_effects]),
        &[given([weights, error_weights]), vec![data]].concat(),
    )?;
    let (table, fit) = with_bar(|progress| {
        with_threads(spec.threads, || {
            progress.report("reading", 0, 1);
            let read = |path: &Option<PathBuf>| path.as_ref().map(|path| Weights::read_with(path, reading)).transpose();
            let ((weights, error_weights), table) =
                rayon::join(|| (read(weights), read(error_weights)), || Table::read_with(data, reading));
            let (table, weights, error_weights) = (table?, weights?, error_weights?);
            let fit = Estimation {
                weights: weights.as_ref(),
                error_weights: error_weights.as_ref(),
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
