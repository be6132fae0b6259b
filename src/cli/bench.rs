//! `geolag bench`.

use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;

use super::output::{Output, check_destinations, check_plot, given, say};
use super::progress::with_bar;
use crate::bench::{Benchmark, JOBS, Job, Request, Workload};
use crate::error::{Result, fail};
use crate::spec::{BackendChoice, Spec};
use crate::threads::with_threads;
use crate::weights::Weights;

pub(super) const EXAMPLE: &str = "Examples:\n  geolag bench\n  geolag bench --jobs all-pairs --job-units 50000\n  \
    geolag bench --sizes 10000,100000,1000000 --plot bench.svg";
const SIZES: [usize; 4] = [2500, 10_000, 40_000, 160_000];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The long fits to time, separated by commas (default: all, unless --sizes or -w is given)
    #[arg(long, value_delimiter = ',')]
    jobs: Vec<Job>,
    /// Regions in each of those fits, in place of its own number
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(100..=5_000_000))]
    job_units: Option<usize>,
    /// Regions in each square lattice on which the kernels are timed, separated by commas (default:
    /// 2500,10000,40000,160000, unless --jobs is given)
    #[arg(long, value_delimiter = ',', value_parser = RangedU64ValueParser::<usize>::new().range(25..=25_000_000))]
    sizes: Vec<usize>,
    /// Time this W in place of the lattices
    #[arg(short, long, value_name = "FILE", conflicts_with = "sizes")]
    weights: Option<PathBuf>,
    /// Time only this GPU, by a part of its name in `geolag devices`
    #[arg(long, value_name = "NAME")]
    adapter: Option<String>,
    /// Timed runs of each kernel; the median counts (default: 3)
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    repeats: Option<usize>,
    /// Seed of the data and the probes
    #[arg(long, default_value_t = Spec::default().seed)]
    seed: u64,
    /// CPU threads (default: all cores)
    #[arg(long)]
    threads: Option<usize>,
    #[command(flatten)]
    output: Output,
    /// Draw the kernels' times as an SVG chart
    #[arg(long, help_heading = "Output", value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { jobs, job_units, sizes, weights, adapter, repeats, seed, threads, output, plot } = arguments;
    check_destinations(&given([&output.output, plot]), &given([weights]))?;
    output.check()?;
    check_plot(plot)?;
    BackendChoice::Gpu.check_adapter(adapter.as_deref())?;
    let is_unasked = jobs.is_empty() && sizes.is_empty() && weights.is_none();
    let (jobs, sizes) = if is_unasked { (&JOBS[..], &SIZES[..]) } else { (&jobs[..], &sizes[..]) };
    if jobs.is_empty() && job_units.is_some() {
        fail!(Usage, "--job-units is for the long fits; name them with --jobs, or leave that out");
    } else if sizes.is_empty() && weights.is_none() && (plot.is_some() || repeats.is_some()) {
        fail!(Usage, "--plot and --repeats are for the kernels; add --sizes or -w, or leave them out");
    }
    sizes.iter().try_for_each(|&units| Workload::check_memory(units))?;
    jobs.iter().try_for_each(|job| job.check_memory(*job_units))?;
    let adapter = adapter.as_deref();
    let request = Request { jobs, job_units: *job_units, adapter, repeats: repeats.unwrap_or(3), seed: *seed };
    let sizes = std::collections::BTreeSet::from_iter(sizes);
    let benchmark = with_bar(|progress| {
        with_threads(*threads, || match weights {
            Some(path) => Benchmark::run([Workload::new(Weights::read(path)?, *seed)].into_iter(), &request, &progress),
            None => {
                Benchmark::run(sizes.into_iter().map(|&units| Workload::lattice(units, *seed)), &request, &progress)
            }
        })
    })?;
    benchmark.warnings.iter().for_each(|warning| say("warning", warning));
    output
        .write(benchmark.render(output.format()), Vec::from_iter(plot.as_deref().map(|path| (path, benchmark.chart()))))
}
