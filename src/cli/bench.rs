//! `geolag bench`.

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;

use super::output::{Output, check_destinations, check_plot, given, say};
use super::progress::with_bar;
use crate::bench::{Benchmark, Workload};
use crate::error::Result;
use crate::spec::Spec;
use crate::threads::with_threads;
use crate::weights::Weights;

pub(super) const EXAMPLE: &str = "Example:\n  geolag bench --sizes 10000,100000,1000000 --plot bench.svg";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Regions in each square lattice to time, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "2500,10000,40000,160000", value_parser = RangedU64ValueParser::<usize>::new().range(25..=25_000_000))]
    sizes: Vec<usize>,
    /// Time this W in place of the lattices
    #[arg(short, long, value_name = "FILE", conflicts_with = "sizes")]
    weights: Option<PathBuf>,
    /// Timed runs of each job; the median counts
    #[arg(long, default_value_t = 3, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    repeats: usize,
    /// Seed of the data and the probes
    #[arg(long, default_value_t = Spec::default().seed)]
    seed: u64,
    /// CPU threads (default: all cores)
    #[arg(long)]
    threads: Option<usize>,
    #[command(flatten)]
    output: Output,
    /// Draw the times as an SVG chart
    #[arg(long, help_heading = "Output", value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { sizes, weights, repeats, seed, threads, output, plot } = arguments;
    check_destinations(&given([&output.output, plot]), &given([weights]))?;
    output.check()?;
    check_plot(plot)?;
    if weights.is_none() {
        sizes.iter().try_for_each(|&units| Workload::check_memory(units))?;
    }
    let sizes = std::collections::BTreeSet::from_iter(sizes);
    let benchmark = with_bar(|progress| {
        with_threads(*threads, || match weights {
            Some(path) => Benchmark::run([Workload::new(Weights::read(path)?, *seed)].into_iter(), *repeats, &progress),
            None => {
                Benchmark::run(sizes.into_iter().map(|&units| Workload::lattice(units, *seed)), *repeats, &progress)
            }
        })
    })?;
    benchmark.warnings.iter().for_each(|warning| say("warning", warning));
    output
        .write(benchmark.render(output.format()), Vec::from_iter(plot.as_deref().map(|path| (path, benchmark.chart()))))
}
