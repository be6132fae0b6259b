//! `geolag simulate` and `geolag montecarlo`.
#![cfg(feature = "cli")]

use serde_json::Value;
use tempfile::TempDir;

use crate::command::{folder, run};
use crate::maps::assert_close;
use crate::reading::save;

fn json(folder: &TempDir, line: &str) -> Value {
    let outcome = run(folder, &format!("{line} --format json"));
    assert_eq!(outcome.status, 0, "{}", outcome.said);
    serde_json::from_str(&outcome.out).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[test]
fn a_fit_finds_the_parameters_of_simulated_data() {
    let folder = folder();
    let cases = [
        (
            "--map knn --theta 0.3,0 --rho 0.4 --lambda -0.3",
            "--model gns",
            &[("rho", 0.4), ("lambda", -0.3), ("W*x1", 0.3)][..],
        ),
        (
            "--map queen --periods 5 --rho 0.2 --tau 0.4 --eta -0.2 --sigma2-unit 1 --sigma2-time 1 --errors skewed",
            "--time t --dynamic both --fixed both",
            &[("tau", 0.4), ("eta", -0.2)],
        ),
        (
            "--map ring --rho 0.3 --x-feedback 0,1 --x-instrument 0,1",
            "--estimator iv --endogenous x2 --instruments z2",
            &[("rho", 0.3)],
        ),
    ];
    for (process, model, truths) in cases {
        let drawn =
            run(&folder, &format!("simulate --units 2000 --beta 1,-0.5 {process} -o drawn.csv --save-weights map.gal"));
        assert_eq!(drawn.status, 0, "{}", drawn.said);
        let fit = json(&folder, &format!("fit drawn.csv -f y~x1+x2 -w map.gal --id id {model}"));
        for (name, truth) in truths.iter().chain(&[("x1", 1.0), ("x2", -0.5)]) {
            let row = list(&fit["coefficients"]).iter().find(|row| row["name"] == *name).unwrap();
            assert_close(
                row["estimate"].as_f64().unwrap(),
                *truth,
                3.5 * row["std_error"].as_f64().unwrap(),
                (process, name),
            );
        }
    }
}

const DESIGN: &str = r#"
replications = 300
cases = [{ name = "short", periods = 3 }]
[process]
units = 196
rho = 0.3
lambda = 0.4
sigma2_unit = 0.5
kkp = true
[[estimators]]
name = "kkp"
model = "sac"
estimator = "gm"
random = "kkp"
[[estimators]]
name = "hopeless"
formula = "y ~ x1 + I(2*x1)"
"#;

#[test]
fn ranges_merge_into_the_whole_study_and_failures_are_counted() {
    let folder = folder();
    save(&folder, "design.toml", DESIGN);
    let whole = json(&folder, "montecarlo design.toml");
    let said = run(&folder, "montecarlo design.toml --range 1:77 --threads 1 -o a.json").said;
    assert!(said.contains("hopeless: 77 of 77 fits failed") && said.contains("collinear"), "{said}");
    run(&folder, "montecarlo design.toml --range 78:300 -o b.json");
    let merged = json(&folder, "montecarlo --merge b.json a.json");
    assert_eq!(merged["results"][1], whole["results"][1]);
    assert_eq!(whole["results"][1]["failed"], 300);
    let [merged, whole] = [&merged, &whole].map(|study| list(&study["results"][0]["quantities"]));
    assert_eq!((merged.len(), whole.len()), (6, 6));
    for (merged, whole) in merged.iter().zip(whole) {
        for key in ["count", "mean", "bias", "sd", "rmse", "coverage"] {
            assert_close(merged[key].as_f64().unwrap(), whole[key].as_f64().unwrap(), 1e-12, key);
        }
        assert_close(whole["coverage"].as_f64().unwrap(), 0.95, 0.05, whole);
    }
    assert!(run(&folder, "montecarlo --merge a.json a.json").said.contains("replication 1 is in two"));
    save(&folder, "other.toml", DESIGN.replace("0.3", "0.2"));
    run(&folder, "montecarlo other.toml --range 78:79 -o c.json");
    assert!(run(&folder, "montecarlo --merge a.json c.json").said.contains("different designs"));
}

#[test]
fn a_study_reports_the_moments_of_single_fits() {
    let folder = folder();
    save(
        &folder,
        "design.toml",
        "replications = 3\nseed = 7\n[process]\nunits = 64\nrho = 0.5\n[[estimators]]\nname = 'ml'",
    );
    let rho = |number: usize| {
        run(
            &folder,
            &format!("simulate --units 64 --rho 0.5 --seed 7 --replication {number} -o d.csv --save-weights m.gal"),
        );
        json(&folder, "fit d.csv -f y~x1 -w m.gal --id id")["coefficients"][2]["estimate"].as_f64().unwrap()
    };
    let (errors, study) = ([1, 2, 3].map(|number| rho(number) - 0.5), json(&folder, "montecarlo design.toml"));
    let reported = |key: &str| study["results"][0]["quantities"][2][key].as_f64().unwrap();
    assert_close(reported("bias"), errors.iter().sum::<f64>() / 3.0, 1e-9, "bias");
    assert_close(reported("rmse"), (errors.iter().map(|error| error * error).sum::<f64>() / 3.0).sqrt(), 1e-9, "rmse");
}

#[test]
fn saguattis_table_is_reproduced() {
    let (folder, designs) = (folder(), concat!(env!("CARGO_MANIFEST_DIR"), "/examples/designs"));
    // Her Table 2.4 at N = 121: the bias of the time lag and its standard deviation, from 999 draws.
    for (file, estimator, bias, sd) in [("saguatti-qml", 0, -0.1216, 0.0317), ("saguatti-gmm", 2, -0.0156, 0.0723)] {
        let text = std::fs::read_to_string(format!("{designs}/{file}.toml")).unwrap();
        save(&folder, "design.toml", text.replace("2.4 N=121", "this"));
        let study = json(&folder, "montecarlo design.toml --case this --range 1:400");
        let tau = &study["results"][estimator]["quantities"][1];
        assert_close(tau["bias"].as_f64().unwrap(), bias, 3.0 * sd * (1.0 / 400.0 + 1.0 / 999f64).sqrt(), tau);
    }
    for design in std::fs::read_dir(designs).unwrap() {
        let path = design.unwrap().path();
        let outcome = crate::command::run_with(&folder, "montecarlo --range 1:1", |command| command.arg(&path));
        assert_eq!(outcome.status, 0, "{path:?}: {}", outcome.said);
    }
}

#[test]
fn a_faulty_design_or_process_says_why() {
    let folder = folder();
    for (from, to, words) in [
        ("rho =", "roh =", "did you mean rho"),
        ("rho = 0.3", "rho = 1.5", "outside its range"),
        ("rho = 0.3", "rho = nan", "finite"),
        ("rho = 0.3", "rho = ", "line 6"),
        ("model = \"sac\"", "draws = 5", "draws has no place"),
        ("model = \"sac\"", "model = \"sar\"", "estimator kkp: --estimator gm"),
        ("\"hopeless\"", "\"kkp\"", "have the name kkp"),
        ("replications = 300", "schema = 2", "later release"),
    ] {
        save(&folder, "design.toml", DESIGN.replace(from, to));
        let outcome = run(&folder, "montecarlo design.toml");
        assert!(outcome.status == 1 && outcome.said.contains(words), "{to}: {}", outcome.said);
    }
    for (options, words) in [
        ("--tau 1000", "explode"),
        ("--theta 1,2", "--theta needs 1 number"),
        ("--units 10 --blocks 3", "--blocks"),
        ("-w w.gal --units 9", "generated map"),
        ("--units 1000000 --periods 1000 --map ring", "more than"),
    ] {
        let outcome = run(&folder, &format!("simulate {options} -o drawn.csv"));
        assert!(
            outcome.said.contains(words) && !folder.path().join("drawn.csv").exists(),
            "{options}: {}",
            outcome.said
        );
    }
}
