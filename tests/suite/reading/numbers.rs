//! Decimal marks, thousands, and ids that only look like numbers.

use geolag::{Estimation, Fit, Model, ReadOptions, Spec, Table, Weights};
use serde_json::json;
use tempfile::TempDir;

use super::{assert_clean, csv, fit_data, fit_files, gal, save};
use crate::{assert_close, assert_refused, options};

/// A regression on a constant, whose estimate is the mean of y.
pub fn mean_fit(text: &str, reading: serde_json::Value) -> geolag::Result<Fit> {
    let table = Table::read_with(save(&TempDir::new().unwrap(), "data.csv", text), &options(reading))?;
    let mut spec = Spec::new("y ~ 1");
    spec.model = Model::Ols;
    Estimation::new(&table, &spec).run()
}

#[track_caller]
pub fn assert_mean(text: &str, reading: serde_json::Value, mean: f64) -> Fit {
    let fit = mean_fit(text, reading).unwrap_or_else(|error| panic!("{text}: {error}"));
    assert_close(fit.coefficients[0].estimate, mean, 1e-9, text);
    fit
}

pub fn read_weights(name: &str, text: &str, reading: &ReadOptions) -> geolag::Result<Weights> {
    Weights::read_with(save(&TempDir::new().unwrap(), name, text), reading)
}

#[test]
fn points_group_thousands_only_on_good_evidence() {
    for separator in [";", "\t", ","] {
        let counts = "n;y\n1;850\n2;23.517\n3;465\n4;1.168\n".replace(';', separator);
        assert_refused(mean_fit(&counts, json!({})), &["'23.517'", "--decimal"]);
        assert_mean(&counts, json!({"decimal": ","}), 6500.0);
    }
    let beside_rates = assert_mean("r;y\n0,5;850\n1,25;23.517\n2,5;465\n3;1.168\n", json!({}), 6500.0);
    assert!(beside_rates.notes[0].contains("23517") && beside_rates.notes[0].contains("--decimal ."));
    assert_mean("n;y\n1;1.000.000\n2;2.000\n3;3.000\n4;3.000\n", json!({}), 252_000.0);
    assert_mean("n;y\n1.000.000;1.000\n2;2.000\n3;3.500\n4;3.500\n", json!({}), 2500.0);
    assert_mean("n,y\n1,1.125\n2,2.375\n3,3.250\n4,1.250\n", json!({}), 2.0);
    assert_mean("n;y\n1;1.125\n2;2.375\n3;4.25\n4;0.25\n", json!({}), 2.0);
}

#[test]
fn one_odd_cell_does_not_turn_decimals_into_thousands() {
    assert_refused(mean_fit("w\ty\n1,2\t1.125\n3\t2.375\n3\t3.250\n4\t1.250\n", json!({})), &["--decimal"]);
    assert_mean("w,y\n\"1,2\",1.125\n3,2.375\n3,3.250\n4,1.250\n", json!({}), 2.0);
    assert_refused(mean_fit("w\ty\n1\t1,2\n2\t2.375\n3\t3.250\n4\t1.250\n", json!({})), &["--decimal"]);
    assert_refused(mean_fit("w;y\n1.2;1,125\n3;2,375\n3;3,250\n4;1,250\n", json!({})), &["--decimal"]);
}

#[test]
fn thousands_in_weights_are_never_decimals() {
    let values = |name: &str, text: &str, reading: &ReadOptions| {
        read_weights(name, text, reading).map(|weights| weights.matrix().values().to_vec())
    };
    let right = vec![1200.0, 350.0, 15_000.0, 80.0];
    let grouped = "from,to,weight\n1,2,\"1,200\"\n1,3,350\n2,1,\"15,000\"\n3,1,80\n";
    assert_eq!(values("w.csv", grouped, &ReadOptions::default()).unwrap(), right);
    for (name, text) in [
        ("w.csv", "1;2;1,200\n1;3;350\n2;1;15,000\n3;1;80\n"),
        ("w.txt", "1 2 1,200\n1 3 350\n2 1 15,000\n3 1 80\n"),
        ("w.tsv", "0\t1,200\t350\n15,000\t0\t0\n80\t0\t0\n"),
        ("w.gwt", "3\n1 2 1,200\n1 3 350\n2 1 15,000\n3 1 80\n"),
        ("w.txt", "3\n1 0 1,200 350\n2 15,000 0 0\n3 80 0 0\n"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n3 3 4\n1 2 1,200\n1 3 350\n2 1 15,000\n3 1 80\n"),
    ] {
        assert_refused(values(name, text, &ReadOptions::default()), &[name, "'1,200'", "--decimal"]);
        assert_eq!(values(name, text, &options(json!({"decimal": "."}))).unwrap(), right, "{text}");
        let decimals = text.replace("350", "0,5").replace("80", "0,25");
        assert_eq!(values(name, &decimals, &ReadOptions::default()).unwrap(), [1.2, 0.5, 15.0, 0.25], "{text}");
    }
}

/// The text with the ids 1001 to 1017 under other names.
fn renamed(text: &str, name: impl Fn(usize) -> String) -> String {
    let word = |word: &str| match word.trim_end_matches([' ', ',', '\n']).parse() {
        Ok(id @ 1001..=1017) => name(id - 1000) + &word[4..],
        _ => word.into(),
    };
    text.split_inclusive([' ', ',', '\n']).map(word).collect()
}

#[test]
fn ids_match_as_written_unless_they_are_whole_numbers() {
    type Name = fn(usize) -> String;
    let pairs: [(Name, Name); 6] = [
        (|unit| format!("1.{unit}"), |unit| format!("1.{unit}")),
        (|unit| format!("6177001699582935{unit:02}"), |unit| format!("6177001699582935{unit:02}.0")),
        (|unit| format!("006177001699582935030000{unit:02}"), |unit| format!("6177001699582935030000{unit:02}")),
        (|unit| format!("Li\u{e8}ge{unit}"), |unit| format!("Lie\u{300}ge{unit}")),
        (|unit| format!("{unit}e+05"), |unit| format!("{unit}00000")),
        (
            |unit| format!("{unit}E{}", 1 + usize::from(unit < 10)),
            |unit| format!("{unit}E{}", 1 + usize::from(unit < 10)),
        ),
    ];
    for (in_data, in_weights) in pairs {
        println!("{}", in_data(1));
        assert_clean(fit_files(
            renamed(&csv(), in_data),
            "w.gal",
            renamed(&gal(), in_weights),
            &ReadOptions::default(),
        ));
    }
    let code = |unit| format!("1.{unit}");
    let with_commas = renamed(&csv(), code).replace(',', ";").replace('.', ",");
    assert_clean(fit_files(with_commas, "w.gal", renamed(&gal(), code), &ReadOptions::default()));
    assert_clean(fit_data(csv().replace("ann\u{e9}e", "anne\u{301}e")));
}
