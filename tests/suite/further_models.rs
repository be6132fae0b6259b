//! The further models as the command gives them: their designs, formats and refusals.
#![cfg(feature = "cli")]

use geolag::{Fit, Format};
use serde_json::Value;

use crate::command::{folder, run, run_with};
use crate::maps::assert_close;
use crate::number;

#[test]
fn each_design_recovers_its_parameters_with_intervals_that_cover() {
    // Each with a parameter that must be among those checked.
    let designs = [
        ("second-order", "rho2"),
        ("sur", "~"),
        ("bayes", "W*x1"),
        ("unconditional", "tau"),
        ("restricted", "eta"),
        ("spatial-effects", "lambda_unit"),
        ("coefficients", "var(x1)"),
        ("multilevel", "var(intercept)"),
    ];
    for (design, own) in designs {
        let path = format!("{}/examples/designs/{design}.toml", env!("CARGO_MANIFEST_DIR"));
        let outcome = run_with(&folder(), "montecarlo --range 1:100 --format json", |command| command.arg(&path));
        let study: Value = serde_json::from_str(&outcome.out).expect(&outcome.said);
        for record in study["results"].as_array().unwrap() {
            let known = Vec::from_iter(
                record["quantities"].as_array().unwrap().iter().filter(|row| !row["coverage"].is_null()),
            );
            assert!(record["failed"] == 0 && known.len() >= 4, "{design}: {record}");
            assert!(known.iter().any(|row| row["name"].as_str().unwrap().contains(own)), "{design} lacks {own}");
            // Noise alone gives 0.1 here. The limit on each estimate would let a bias of 0.6 in all of them pass.
            let squares = known.iter().map(|row| (number(&row["bias"]) / number(&row["sd"])).powi(2));
            assert_close((squares.sum::<f64>() / known.len() as f64).sqrt(), 0.0, 0.25, (design, "the mean bias"));
            for row in &known {
                // Three and a half standard errors of the mean, and a little for the bias of a small map.
                assert_close(number(&row["bias"]), 0.0, 0.6 * number(&row["sd"]), (design, row));
                assert!(number(&row["coverage"]) >= 0.87, "{design}: {row}");
            }
            assert_close(
                known.iter().map(|row| number(&row["coverage"])).sum::<f64>() / known.len() as f64,
                0.95,
                0.035,
                design,
            );
        }
    }
}

const DRAW: &str = "simulate --units 36 --periods 45 --beta 1,-0.5 --rho 0.3 --tau 0.2 --sigma2-unit 1 --groups 9 -o d.csv --save-weights m.gal";
const ON: &str = "d.csv -w m.gal --id id --time t -f y~x1";

#[test]
fn every_model_is_saved_read_back_and_written_in_every_format() {
    let folder = folder();
    run(&folder, DRAW);
    run(&folder, "weights m.gal --order 2 -o m2.gal");
    let cases = [
        ("fit", "-w m2.gal", "rho2"),
        ("sur", "-f x2~x1 --model sem --fixed both", "x2~lambda"),
        ("fit", "--estimator bayes", "R-hat"),
        ("fit", "--model sem --dynamic time --approach unconditional --ecm", "sigma2_first"),
        ("fit", "--dynamic both --restrict separable --ecm", "Convergence effect"),
        ("fit", "--random spatial", "lambda_unit"),
        ("fit", "--coefficients unit --fixed unit", "rho[36]"),
        ("fit", "--coefficients random --model sem --fixed unit", "x1[36]"),
        ("fit", "--group group --varying x1 --model sdem", "var(x1)"),
    ];
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    for (command, options, shown) in cases {
        let outcome = run(
            &folder,
            &format!(
                "{command} {ON} {options} --tests -o f.json --save-fitted r.csv --save-effects e.csv --plot p.svg"
            ),
        );
        assert_eq!(outcome.status, 0, "{options}: {}", outcome.said);
        let fit = Fit::from_json(&read("f.json")).unwrap();
        assert_eq!(fit.render(Format::Json), read("f.json"));
        assert!(fit.to_string().contains(shown) && !fit.impacts.is_empty(), "{fit}");
        for format in [Format::Csv, Format::Markdown, Format::Latex, Format::Html] {
            assert!(fit.render(format).lines().count() > fit.coefficients.len() && !fit.render(format).contains("NaN"));
        }
        assert_eq!(read("r.csv").lines().count(), 1 + fit.n_obs * fit.equations.len().max(1), "{options}");
        assert!(read("e.csv").lines().count() > 36 && read("p.svg").contains("direct"), "{options}");
    }
    for (weights, file) in [("m.gal", "a.json"), ("m2.gal", "b.json")] {
        run(&folder, &format!("fit {} --estimator bayes -o {file}", ON.replace("m.gal", weights)));
    }
    let table = run(&folder, "table a.json b.json").out;
    assert!(
        table.lines().any(|line| line.split_whitespace().eq(["Posterior", "probability", "1.0000", "0.0000"])),
        "{table}"
    );
}

#[test]
fn options_that_a_model_cannot_honour_are_wrong_usage() {
    let cases = [
        ("-w m.gal -w m.gal", "once, or twice"),
        ("-w m.gal --model sac", "--error-weights gives"),
        ("-w m.gal --estimator iv", "--estimator iv"),
        ("-w m.gal --estimator sys-gmm", "--estimator sys-gmm"),
        ("-w m.gal --logdet eigen", "--logdet eigen"),
        ("-w m.gal --group g", "cannot be combined with --group"),
        ("--estimator bayes --dynamic time", "--dynamic is for"),
        ("--estimator bayes --model sac", "not sac"),
        ("--estimator bayes --draws 5", "20 --draws"),
        ("--chains 2", "bayes"),
        ("--approach unconditional --dynamic time", "sem, sdem, not sar"),
        ("--model sem --approach unconditional", "--dynamic time"),
        ("--model sem --dynamic both", "--dynamic both"),
        ("--model sem --dynamic time --fixed none", "--fixed none"),
        ("--model sem --dynamic time --approach fixed-t", "--approach fixed-t"),
        ("--restrict no-rho", "needs --dynamic"),
        ("--dynamic time --restrict separable", "--dynamic both"),
        ("--ecm", "--dynamic time or both"),
        ("--coefficients unit --backend gpu", "--backend gpu"),
        ("--coefficients unit --se robust", "--se robust"),
        ("--coefficients unit --fixed both", "--fixed both"),
        ("--group g --random unit", "--random unit"),
        ("--group g --varying z", "not a term"),
        ("--varying x1", "needs --group"),
    ];
    for (options, words) in cases {
        let outcome = run(&folder(), &format!("fit {ON} {options}"));
        assert!(outcome.status == 2 && outcome.said.contains(words), "{options}: {}", outcome.said);
    }
}
