//! `geolag moran`, `geolag unitroot` and `geolag var`.

use std::path::{Path, PathBuf};

use super::output::{Output, check_destinations, check_plot, given, remark};
use super::progress::with_bar;
use crate::analysis::{Setup, Task};
use crate::error::Result;
use crate::io::ReadOptions;
use crate::request::{Data, Options, WeightsSource};
use crate::weights::rules::RuleOptions;

pub(super) const MORAN: &str = "Example:\n  geolag moran data/counties/counties.csv --column \"log(pc_turnout)\" -w data/counties/queen.gal --id FIPS \\\n    \
    --local --coords lon,lat --lonlat --plot moran.svg";
pub(super) const UNIT_ROOT: &str =
    "Example:\n  geolag unitroot data/counties/simulated-panel.csv --column y --id FIPS --time year --lags 0";
pub(super) const VAR: &str = "Example:\n  \
    geolag simulate -w data/counties/queen.gal --periods 12 --tau 0.4 --eta 0.5 --x-persistence 0.5 --sigma2-unit 1 \\\n    \
    -o spreading.csv\n  \
    geolag var spreading.csv --variables y,x1 -w data/counties/queen.gal --id id --time t \\\n    \
    --approach corrected --shock y@20169 --plot responses.svg";

#[derive(clap::Args)]
pub(super) struct Arguments<T: clap::Args> {
    /// The data: text, xlsx, dta, dbf, Parquet, Feather, GeoJSON, shp or gpkg, also in gzip or zip; - is standard input
    data: PathBuf,
    /// W: a file or a rule, as in fit. With it, unitroot tests whether its units are independent
    #[arg(short, long, value_name = "FILE|RULE")]
    weights: Option<String>,
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    rule: RuleOptions,
    #[command(flatten)]
    reading: ReadOptions,
    #[command(flatten)]
    output: Output,
    /// Draw the scatterplot of moran, or the responses of var; with a map if there are shapes or --coords
    #[arg(long, help_heading = "Output", value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

pub(super) fn run<T: clap::Args>(arguments: Arguments<T>, task: fn(T) -> Task) -> Result<()> {
    let Arguments { data, weights, own, setup, rule, reading, output, plot } = arguments;
    let inputs: Vec<&Path> = weights.iter().map(Path::new).chain([data.as_path()]).collect();
    check_plot(&plot)?;
    check_destinations(&given([&output.output, &plot]), &inputs)?;
    output.check()?;
    let options = Options { spec: setup.spec(), rule, reading, plot: plot.is_some(), by_period: false };
    let data = Data::File(data.into());
    let source = weights.map(WeightsSource::Named);
    let (analysis, figure) = with_bar(|progress| options.analyse(&task(own), &setup, &data, source, progress))?;
    remark(&analysis.notes, &analysis.warnings);
    output.write(analysis.render(output.format()), Vec::from_iter(plot.as_deref().zip(figure)))
}
