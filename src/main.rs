//! The `geolag` command.

fn main() -> std::process::ExitCode {
    geolag::cli::run(std::env::args_os()).into()
}
