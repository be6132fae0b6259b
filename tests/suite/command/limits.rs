//! Small files that declare much, and jobs that are too large, under a cap on memory.
#![cfg(target_os = "linux")]

use std::process::Command;

use tempfile::TempDir;

use super::{Outcome, folder};
use crate::reading::save;

/// Runs geolag with 600 MB of address space.
fn run_capped(folder: &TempDir, line: &str) -> Outcome {
    let mut shell = Command::new("sh");
    shell.args(["-c", "ulimit -v 600000 && exec \"$@\"", "sh", env!("CARGO_BIN_EXE_geolag")]);
    // Each thread has a stack, so the need would grow with the number of cores.
    Outcome::of(shell.args(line.split_whitespace()).args(["--threads", "2"]).current_dir(folder))
}

#[track_caller]
fn assert_error(done: Outcome, words: &str) {
    assert!(done.status == 1 && done.said.starts_with("error:") && done.said.contains(words), "{}", done.said);
}

#[test]
#[cfg(feature = "excel")]
fn a_stray_cell_costs_no_memory() {
    let folder = folder();
    let fit = |name: &str| {
        save(&folder, name, std::fs::read(format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap());
        let done = run_capped(&folder, &format!("fit {name} -f y~x --model ols"));
        assert_eq!(done.status, 0, "{name}: {}", done.said);
        done.out
    };
    assert_eq!([fit("town-stray.xlsx"), fit("town-stray.ods")], [fit("town.csv"), fit("town.csv")]);
}

#[test]
fn a_job_that_cannot_fit_is_refused_before_it_starts() {
    let folder = folder();
    save(&folder, "w.mtx", "%%MatrixMarket matrix coordinate real general\n50000000 50000000 1\n1 2 1\n");
    assert_error(run_capped(&folder, "weights w.mtx"), "GB of memory");
    assert_error(run_capped(&folder, "bench --sizes 20000000"), "GB of memory");
}

#[test]
#[cfg(not(feature = "python"))]
fn running_out_of_memory_is_an_error_and_leaves_no_file() {
    let folder = folder();
    assert_error(run_capped(&folder, "simulate --map queen --units 20000000 -o big.csv"), "out of memory");
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 2);
}

#[test]
#[cfg(feature = "archives")]
fn gzip_is_measured_before_it_is_kept() {
    use std::io::Write;
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(&[b'0'; 1 << 20]).unwrap();
    // Members of one MiB each, which unpack one after the other.
    let member = encoder.finish().unwrap();
    let folder = folder();
    for (members, words) in [(5000, "limit of 4 GiB"), (700, "GB of memory")] {
        save(&folder, "big.csv.gz", member.repeat(members));
        assert_error(run_capped(&folder, "fit big.csv.gz -f y~x --model ols"), words);
    }
}
