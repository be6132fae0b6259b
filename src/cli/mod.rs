//! The command line: parse, call the library, print.

mod bench;
mod devices;
mod fit;
mod output;
mod progress;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use crate::error::Error;

/// Spatial econometric models on large maps, on the CPU and the GPU.
#[derive(Parser)]
#[command(name = "geolag", version, max_term_width = 120)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Estimate a model, with its impacts
    #[command(after_help = fit::EXAMPLE)]
    Fit(Box<fit::Arguments>),
    /// Time the CPU against every GPU adapter
    #[command(after_help = bench::EXAMPLE)]
    Bench(bench::Arguments),
    /// List the GPU adapters, and say which one is used
    #[command(after_help = "Example:\n  geolag devices --format json")]
    Devices(output::Output),
}

/// Runs a command line and returns its exit status: 0 done, 1 the input or the estimation failed, 2 wrong usage.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let outcome = match Arguments::try_parse_from(arguments) {
        Ok(Arguments { command: Command::Fit(arguments) }) => fit::run(&arguments),
        Ok(Arguments { command: Command::Bench(arguments) }) => bench::run(&arguments),
        Ok(Arguments { command: Command::Devices(output) }) => devices::run(&output),
        Err(usage) => {
            // There is nowhere left to report a failure to print.
            let _ = usage.print();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    let Err(error) = outcome else { return 0 };
    output::say("error", &error.to_string());
    if matches!(error, Error::Usage(_)) { 2 } else { 1 }
}
