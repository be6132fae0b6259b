//! `geolag table`.

use std::path::{Path, PathBuf};

use super::output::{Output, check_destinations, given, say};
use crate::error::{Result, fail};
use crate::fit::Fit;
use crate::io::saved;
use crate::report::comparison::compare;

pub(super) const EXAMPLE: &str =
    "Example, after `geolag fit ... -o sar.json` and `-o sdm.json`:\n  geolag table sar.json sdm.json --format latex";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Fits saved as JSON
    #[arg(required = true, value_name = "FIT")]
    fits: Vec<PathBuf>,
    /// The heading of each column, separated by commas (default: the names of the files)
    #[arg(long, value_delimiter = ',')]
    names: Vec<String>,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(Arguments { fits, names, output }: &Arguments) -> Result<()> {
    if !names.is_empty() && names.len() != fits.len() {
        fail!(Usage, "--names has {} names for {} fits; give one for each", names.len(), fits.len());
    }
    check_destinations(&given([&output.output]), &fits.iter().map(PathBuf::as_path).collect::<Vec<&Path>>())?;
    output.check()?;
    let mut columns = Vec::new();
    for (at, path) in fits.iter().enumerate() {
        let (fit, name) = saved::read(path, Fit::from_json)?;
        fit.warnings.iter().for_each(|warning| say("warning", &format!("in {name}: {warning}")));
        columns.push((
            names.get(at).cloned().unwrap_or_else(|| path.file_stem().unwrap_or_default().to_string_lossy().into()),
            fit,
        ));
    }
    incomparable(&columns).iter().for_each(|warning| say("warning", warning));
    if let Err(cause) = Fit::probabilities(columns.iter().map(|(_, fit)| fit))
        && columns.iter().all(|(_, fit)| fit.posterior.is_some())
    {
        say("warning", &cause.to_string());
    }
    output.write(compare(&columns, output.format()), Vec::new())
}

/// A warning for each fit whose measures cannot be set against those of the first.
fn incomparable(columns: &[(String, Fit)]) -> Vec<String> {
    let mut warnings = Vec::new();
    for (name, fit) in columns {
        let (first_name, first) = &columns[0];
        if let Some(difference) = fit.difference_from(first) {
            warnings.push(format!(
                "{first_name} and {name} differ in their {difference}, so their likelihoods, AIC, BIC and R2 cannot be compared"
            ));
        }
        if fit.log_likelihood.is_some() && fit.comparable().is_none() {
            warnings.push(format!(
                "{name} has only the likelihood of --approach {}, which cannot be compared with that of another approach; fit it again to get one that can",
                fit.approach
            ));
        }
    }
    warnings
}
