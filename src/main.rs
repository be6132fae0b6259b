//! The `geolag` command.

/// Reuses freed memory and asks for huge pages: a short run otherwise spends a third of its time on page faults.
#[cfg(not(feature = "python"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    geolag::cli::run(std::env::args_os()).into()
}
