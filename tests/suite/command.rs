//! The command line: streams, exit statuses, formats and files.
#![cfg(feature = "cli")]

use std::process::Command;

use geolag::Fit;
use tempfile::TempDir;

use crate::maps::assert_close;
use crate::reading::{csv, fit_data, gal, save};

pub struct Outcome {
    pub status: i32,
    pub out: String,
    pub said: String,
}

/// A folder with data.csv and w.gal.
pub fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    save(&folder, "data.csv", csv());
    save(&folder, "w.gal", gal());
    folder
}

/// Runs geolag with the words of `line`.
pub fn run_with(folder: &TempDir, line: &str, change: impl FnOnce(&mut Command) -> &mut Command) -> Outcome {
    let done = change(Command::new(env!("CARGO_BIN_EXE_geolag")).current_dir(folder).args(line.split_whitespace()))
        .output()
        .unwrap();
    Outcome {
        status: done.status.code().unwrap(),
        out: String::from_utf8(done.stdout).unwrap(),
        said: String::from_utf8(done.stderr).unwrap(),
    }
}

pub fn run(folder: &TempDir, line: &str) -> Outcome {
    run_with(folder, line, |command| command)
}

pub const FIT: &str = "fit data.csv -f y~lag(x1)+x2 -w w.gal --id id --time année";

#[test]
fn the_readme_command_prints_a_table() {
    let files = ["data/counties/counties.csv", "-w", "data/counties/queen.gal", "-f", crate::counties::FORMULA];
    let done = run_with(&folder(), "fit --id FIPS --model durbin", |command| command.current_dir(".").args(files));
    assert!(done.status == 0 && done.said.starts_with("note:"));
    let words = done.out.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in ["rho 0.6561*** 0.0172", "Log-likelihood 2256.77", "log(pc_college) 0.1871***", "numerical error 0 "] {
        assert!(words.contains(part), "{part} is not in\n{}", done.out);
    }
}

#[test]
fn every_format_holds_the_same_numbers() {
    let (folder, want) = (folder(), fit_data(csv()).unwrap());
    let rho = want.coefficient("rho").unwrap().estimate;
    let print = |format: &str| run(&folder, &format!("{FIT} --tests --format {format}")).out;
    let saved: Fit = serde_json::from_str(&print("json")).unwrap();
    assert_eq!(saved.coefficients, want.coefficients);
    assert!(print("csv").contains(&format!("coefficient,rho,,{rho},")));
    for (format, before) in [("text", "\nrho"), ("markdown", "| rho |"), ("latex", "rho & $")] {
        let printed = print(format);
        let shown = printed.split_once(before).unwrap().1.trim_start().split([' ', '*', '\\', '$']).next().unwrap();
        assert_close(shown.parse().unwrap(), rho, 5e-5, format);
        assert!(printed.contains(if format == "text" { "lm_lag" } else { "lm\\_lag" }));
    }
}

#[test]
fn names_stay_text_in_every_format() {
    let folder = folder();
    save(&folder, "data.csv", csv().replace("x2", "<b>$|&\\x").replace("\n1001", "\n=A1"));
    save(&folder, "w.gal", gal().replace("1001", "=A1"));
    let print = |more: &str| run(&folder, &format!("{} {more}", FIT.replace("x2", "`<b>$|&\\x`"))).out;
    assert!(print("--format markdown").contains(r"\`\<b\>\$\|\&\\x\`"));
    assert!(
        print("--format latex --save-effects e.csv")
            .contains(r"\textless{}b\textgreater{}\$\textbar{}\&\textbackslash{}x")
    );
    assert!(std::fs::read_to_string(folder.path().join("e.csv")).unwrap().contains("unit,'=A1,"));
}

#[test]
fn saved_series_add_up() {
    let folder = folder();
    let done =
        run(&folder, &format!("{FIT} --fixed both -o fit.json --save-fitted rows.csv --save-effects effects.csv"));
    assert_eq!((done.status, done.out.as_str()), (0, ""));
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    let fit: Fit = serde_json::from_str(&read("fit.json")).unwrap();
    let rows = read("rows.csv");
    assert!(rows.starts_with("id,année,observed,fitted,residual\n1001,2002,") && rows.lines().count() == 1 + fit.n_obs);
    for line in rows.lines().skip(1) {
        let cells: Vec<f64> = line.split(',').map(|cell| cell.parse().unwrap()).collect();
        assert_close(cells[2], cells[3] + cells[4], 1e-12, line);
    }
    assert_eq!(["unit,", "time,"].map(|kind| read("effects.csv").matches(kind).count()), [17, 2]);
}

#[test]
fn a_failure_has_its_status_and_leaves_files_alone() {
    let folder = folder();
    let kept = save(&folder, "out.txt", "earlier");
    for (more, status, word) in [
        ("--model none", 2, "sdm"),
        ("--backend gpu --logdet eigen", 2, "--backend gpu"),
        ("--save-fitted data.csv", 2, "also an input"),
        ("--fixed none --save-effects e.csv", 2, "--save-effects"),
        ("--save-fitted no/such/rows.csv", 1, "cannot write no/such/rows.csv"),
        ("--error-weights absent.gal --model sem", 1, "absent.gal"),
    ] {
        let done = run(&folder, &format!("{FIT} -o out.txt {more}"));
        assert!(done.status == status && done.said.contains(word) && done.out.is_empty(), "{more}: {}", done.said);
    }
    assert_eq!(std::fs::read_to_string(kept).unwrap(), "earlier");
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 3);
}

#[test]
fn without_an_adapter_auto_is_the_cpu_and_gpu_is_an_error() {
    let folder = folder();
    let bare = |line: &str| {
        run_with(&folder, line, |command| command.env("WGPU_BACKEND", "vulkan").env("VK_ICD_FILENAMES", "missing"))
    };
    let line = format!("{FIT} --logdet barry-pace --format json --backend");
    assert_eq!(bare(&format!("{line} auto")).out, run(&folder, &format!("{line} cpu")).out);
    let refused = bare(&format!("{line} gpu"));
    assert!(refused.status == 1 && refused.said.contains("no GPU adapter") && refused.said.contains("--backend cpu"));
    assert!(bare("devices").out.contains("--backend auto takes the CPU"));
}

#[test]
fn bench_compares_every_backend() {
    let folder = folder();
    let done = run(&folder, "bench --sizes 400,100 --repeats 1 --format json --plot chart.svg");
    let all: serde_json::Value = serde_json::from_str(&done.out).unwrap();
    let (backends, results) = (all["backends"].as_array().unwrap(), all["results"].as_array().unwrap());
    assert_eq!(backends.len() > 1, crate::maps::has_adapter("bench on an adapter"));
    assert_eq!(results.len(), 2 * 3 * backends.len());
    for row in results {
        assert!(row["disagreement"].as_f64().unwrap() < 1e-4, "{row}");
        assert_eq!(row["backend"] == "cpu", row["traffic"]["dispatches"] == 0, "{row}");
    }
    assert!(
        backends.iter().all(|backend| backend["software"] == backend["name"].as_str().unwrap().contains("software"))
    );
    assert!(std::fs::read_to_string(folder.path().join("chart.svg")).unwrap().starts_with("<svg"));
    assert!(run(&folder, "bench -w w.gal --repeats 1").out.contains("memory bandwidth"));
}
