//! The command line: parse, call the library, print.

mod analysis;
mod bench;
mod destination;
mod devices;
mod fit;
mod montecarlo;
mod output;
mod progress;
mod simulate;
mod table;
mod weights;

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::analysis::Task;
use crate::analysis::moran::MoranSpec;
use crate::analysis::unit_root::UnitRootSpec;
use crate::analysis::var::VarSpec;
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
    /// Estimate several equations with correlated errors (spatial SUR)
    #[command(after_help = fit::SUR, mut_args = fit::for_sur)]
    Sur(Box<fit::Arguments>),
    /// Estimate a spatial VAR, with impulse responses and forecasts
    #[command(after_help = analysis::VAR)]
    Var(Box<analysis::Arguments<VarSpec>>),
    /// Measure spatial autocorrelation by Moran's I, global and local
    #[command(after_help = analysis::MORAN)]
    Moran(Box<analysis::Arguments<MoranSpec>>),
    /// Test a panel for unit roots (Im, Pesaran and Shin)
    #[command(after_help = analysis::UNIT_ROOT)]
    Unitroot(Box<analysis::Arguments<UnitRootSpec>>),
    /// Build, convert and describe spatial weights
    #[command(after_help = weights::EXAMPLE)]
    Weights(Box<weights::Arguments>),
    /// Put saved fits side by side
    #[command(after_help = table::EXAMPLE)]
    Table(table::Arguments),
    /// Draw data from a model with known parameters
    #[command(after_help = simulate::EXAMPLE)]
    Simulate(Box<simulate::Arguments>),
    /// Measure the bias and the coverage of estimators on simulated data
    #[command(after_help = montecarlo::EXAMPLE)]
    Montecarlo(montecarlo::Arguments),
    /// Time the CPU against every GPU adapter
    #[command(after_help = bench::EXAMPLE)]
    Bench(bench::Arguments),
    /// List the GPU adapters, and say which one is used
    #[command(after_help = "Example:\n  geolag devices --format json")]
    Devices(output::Output),
    /// Print a script that completes geolag's options in a shell
    #[command(after_help = "Example:\n  geolag completions bash > ~/.local/share/bash-completion/completions/geolag")]
    Completions { shell: clap_complete::Shell },
}

/// Runs a command line and returns its exit status: 0 done, 1 the input or the estimation failed, 2 wrong usage.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !crate::io::foreign::is_guarded() {
            usual(panic)
        }
    }));
    let matches = Arguments::command().try_get_matches_from(arguments);
    let mut equations = Vec::new();
    if let Some(own) = matches.as_ref().ok().and_then(|all| all.subcommand_matches("sur")) {
        equations.extend(own.get_many::<String>("formula").into_iter().flatten().cloned());
    }
    let outcome = match matches.and_then(|all| Arguments::from_arg_matches(&all)).map(|arguments| arguments.command) {
        Ok(Command::Fit(arguments) | Command::Sur(arguments)) => fit::run(&arguments, equations),
        Ok(Command::Var(arguments)) => analysis::run(*arguments, Task::Var),
        Ok(Command::Moran(arguments)) => analysis::run(*arguments, Task::Moran),
        Ok(Command::Unitroot(arguments)) => analysis::run(*arguments, Task::UnitRoot),
        Ok(Command::Weights(arguments)) => weights::run(&arguments),
        Ok(Command::Table(arguments)) => table::run(&arguments),
        Ok(Command::Simulate(arguments)) => simulate::run(&arguments),
        Ok(Command::Montecarlo(arguments)) => montecarlo::run(&arguments),
        Ok(Command::Bench(arguments)) => bench::run(&arguments),
        Ok(Command::Devices(output)) => devices::run(&output),
        Ok(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "geolag", &mut script);
            output::write_all(&String::from_utf8_lossy(&script), &[])
        }
        Err(usage) => {
            // There is nowhere left to report a failure to print.
            let _ = usage.print();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    let Err(error) = outcome else { return 0 };
    let (message, notes) = error.message_and_notes();
    output::remark(&notes, &[]);
    output::say("error", &message);
    if matches!(error, Error::Usage(_)) { 2 } else { 1 }
}
