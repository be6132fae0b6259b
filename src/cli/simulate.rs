//! `geolag simulate`.

use std::path::{Path, PathBuf};

use super::output::{check_destinations, given, say, write_all};
use super::progress::with_bar;
use crate::error::{Result, fail};
use crate::io::extension;
use crate::io::matrices::write::write;
use crate::report::csv;
use crate::simulate::{Generator, Process};
use crate::threads::with_threads;

pub(super) const EXAMPLE: &str = "Example:\n  geolag simulate --map queen --units 10000 --periods 8 --beta 1,-0.5 --rho 0.4 --tau 0.3 \\\n    \
    --sigma2-unit 1 -o panel.csv --save-weights map.gal";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    process: Process,
    /// Seed of the data, and of a knn map
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Draw the data of this replication of a study with that seed
    #[arg(long, default_value_t = 1, value_name = "NUMBER")]
    replication: u64,
    /// Threads; the data do not depend on their number (default: all cores)
    #[arg(long)]
    threads: Option<usize>,
    /// Write the data, as CSV, to this file and not to standard output
    #[arg(short, long, help_heading = "Output", value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write the map: .gal, .gwt, .mtx, .csv (an edge list), .txt (Stata) or .swm
    #[arg(long, help_heading = "Output", value_name = "FILE")]
    save_weights: Option<PathBuf>,
}

pub(super) fn run(Arguments { process, seed, replication, threads, output, save_weights }: &Arguments) -> Result<()> {
    if let Some(path) =
        output.as_ref().filter(|path| path.extension().is_some_and(|end| !end.eq_ignore_ascii_case("csv")))
    {
        fail!(Usage, "the data are written as CSV, which {} does not suggest; name it .csv", path.display());
    }
    check_destinations(&given([output, save_weights]), &given(process.inputs()))?;
    let mut files = Vec::new();
    let mut notes = Vec::new();
    let data = with_bar(|progress| {
        with_threads(*threads, || {
            let generator = Generator::new(process, Path::new(""), *seed)?;
            notes.extend(generator.weights.notes.iter().chain(&generator.weights.warnings).cloned());
            if let Some(path) = save_weights {
                let (bytes, said) = write(&generator.weights, &extension(path))?;
                files.push((path.as_path(), bytes));
                notes.extend(said);
            } else if process.weights.is_none() {
                notes.push("a fit to these data needs their map; write it with --save-weights".into());
            }
            if process.is_second_order() && process.second_weights.is_none() {
                notes.push(
                    "the second W has the neighbours' neighbours; geolag weights --order 2 makes it from the map"
                        .into(),
                );
            }
            Ok(csv::data(&generator.draw(*replication, &progress)?))
        })
    })?;
    notes.iter().for_each(|note| say("note", note));
    let Some(path) = output else { return write_all(&data, &files) };
    files.push((path, data.into_bytes()));
    write_all("", &files)
}
