//! The command line: streams, exit statuses, formats and files.
#![cfg(feature = "cli")]

mod limits;
mod outputs;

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

impl Outcome {
    fn of(command: &mut Command) -> Self {
        let done = command.output().unwrap();
        Self {
            status: done.status.code().unwrap(),
            out: String::from_utf8(done.stdout).unwrap(),
            said: String::from_utf8(done.stderr).unwrap(),
        }
    }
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
    Outcome::of(change(Command::new(env!("CARGO_BIN_EXE_geolag")).current_dir(folder).args(line.split_whitespace())))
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
fn bench_times_the_long_fits() {
    let folder = folder();
    let adapter = crate::maps::has_adapter("long fits on an adapter").then(|| geolag::backend::adapters().remove(0));
    let name = adapter.as_ref().and_then(|adapter| adapter.name.split(' ').next());
    let option = name.map_or(String::new(), |name| format!("--adapter {name}"));
    let jobs = "all-pairs,band,strong-knn,random-sem";
    let done = run(&folder, &format!("bench --jobs {jobs} --job-units 200 --format json {option}"));
    assert_eq!(done.status, 0, "{}", done.said);
    let all: serde_json::Value = serde_json::from_str(&done.out).unwrap();
    let rows = all["jobs"].as_array().unwrap();
    assert_eq!(rows.len(), 4 * (1 + adapter.iter().len()));
    assert_eq!(rows[0]["links"], 200 * 199);
    for row in rows {
        assert!(row["disagreement"].as_f64().unwrap() < 0.04, "{row}");
        assert_eq!(row["backend"] == "cpu", row["traffic"]["dispatches"] == 0, "{row}");
    }
    for line in ["bench --sizes 400 --job-units 200", "bench --jobs band --repeats 2", "bench --adapter no-such-card"] {
        assert_eq!(run(&folder, line).status, 2, "{line}");
    }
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

#[test]
fn data_come_from_standard_input_too() {
    let folder = folder();
    let piped = run_with(&folder, &FIT.replace("data.csv", "-"), |command| {
        command.stdin(std::fs::File::open(folder.path().join("data.csv")).unwrap())
    });
    assert_eq!((piped.status, piped.out), (0, run(&folder, FIT).out));
}

#[test]
fn weights_survive_every_conversion() {
    let folder = folder();
    save(&folder, "w.gal", gal().replace("10", "0010").replace("00100010", "001010"));
    assert_eq!(run(&folder, "weights w.gal --data data.csv --id id --size id -o sized.gwt").status, 0);
    let fit = |name: &str| {
        Fit::from_json(&run(&folder, &format!("{} --format json", FIT.replace("w.gal", name))).out).unwrap()
    };
    for (source, extension) in ["gwt", "mtx", "csv", "txt", "swm"]
        .map(|extension| ("sized.gwt", extension))
        .into_iter()
        .chain([("w.gal", "gal")])
    {
        let done = run(&folder, &format!("weights {source} --data data.csv --id id -o out.{extension}"));
        assert_eq!(done.status, 0, "{}", done.said);
        crate::assert_same_fit(&fit(&format!("out.{extension}")), &fit(source), 1e-9, 1e-9);
    }
    assert_eq!(run(&folder, "weights w.gal -o padded.gal").status, 0);
    assert!(std::fs::read_to_string(folder.path().join("padded.gal")).unwrap().contains("\n001001 3\n"));
    assert!(run(&folder, "weights sized.gwt --data data.csv --id id -o out.gal").said.contains("holds no weights"));
}

#[test]
fn weights_are_reshaped_and_described() {
    let folder = folder();
    // A chain of five units, with a link one way from the sixth, and an island.
    save(&folder, "chain.gal", "7\n1 1 2\n2 2 1 3\n3 2 2 4\n4 2 3 5\n5 1 4\n6 1 5\n7 0\n");
    let describe = |more: &str| {
        serde_json::from_str::<serde_json::Value>(&run(&folder, &format!("weights chain.gal --format json {more}")).out)
            .unwrap()
    };
    let plain = describe("");
    assert_eq!(plain["neighbour_counts"], serde_json::json!([[0, 1], [1, 3], [2, 3]]));
    assert!(
        plain["islands"][0] == "7"
            && plain["n_components"] == 2
            && plain["one_way_links"] == 1
            && plain["symmetric"] == false
    );
    assert_eq!(
        [describe("--mutual --order 2"), describe("--mutual --order 2 --cumulative")].map(|all| all["n_links"].clone()),
        [8, 18]
    );
    // The largest eigenvalue of a chain of n is 2 cos(pi / (n + 1)).
    let range = &describe("--mutual --normalize none")["rho_range"];
    [-0.5, 0.5].iter().enumerate().for_each(|(end, half)| {
        assert_close(range[end].as_f64().unwrap(), half / (std::f64::consts::PI / 7.0).cos(), 1e-6, end)
    });
    save(&folder, "sizes.csv", "id,people\n1,10\n2,20\n3,30\n4,40\n5,50\n6,60\n7,70\n");
    assert_eq!(
        run(&folder, "weights chain.gal --data sizes.csv --id id --size people --normalize row -o out.csv").status,
        0
    );
    assert!(std::fs::read_to_string(folder.path().join("out.csv")).unwrap().contains("\n2,1,0.25\n2,3,0.75\n"));
}

#[test]
fn saved_fits_go_side_by_side() {
    let folder = folder();
    ["sar", "sdm"]
        .into_iter()
        .for_each(|model| assert_eq!(run(&folder, &format!("{FIT} --model {model} -o {model}.json")).status, 0));
    let print = |format: &str| run(&folder, &format!("table sar.json sdm.json --format {format}")).out;
    let text = print("text");
    let cells = |name: &str| text.lines().find(|line| line.starts_with(name)).unwrap().split_whitespace().count() - 1;
    assert!(cells("rho") == 2 && cells("W*x2") == 1 && text.find("W*x2") < text.find("rho"), "{text}");
    assert!(print("latex").contains("Model & sar & sdm") && print("markdown").contains("| Coefficient | sar | sdm |"));
    assert!(print("csv").contains("\nsdm,coefficient,rho,") && print("json").contains("\"name\": \"sdm\""));
    assert!(run(&folder, "table sar.json data.csv").said.contains("data.csv: this is not a fit"));
}

#[test]
fn every_command_has_an_example_and_completions() {
    let folder = folder();
    let script = run(&folder, "completions bash").out;
    for command in ["fit", "weights", "table", "bench", "devices", "completions"] {
        assert!(
            run(&folder, &format!("{command} --help")).out.contains(&format!("\n  geolag {command} "))
                && script.contains(command),
            "{command}"
        );
    }
    assert_eq!(run(&folder, &format!("{FIT} --coords x1,x2")).status, 2);
}
