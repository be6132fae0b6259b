//! Our own parsers give a result or a message for any input. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a long run.

use geolag::{Estimation, Model, Spec, Table, Weights};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tempfile::TempDir;

use super::{is_sound, save};
use crate::{cases, options};

const TEXT: &str = "0|1|7|-|+|.|,|;|\t| |\n|\r\n|\n\n|\"|'|e|E9|:|#|000|4294967295|9223372036854775807|1e308|é|\u{2212}|\u{a0}|\u{feff}|\
    Total|Source: |NA|w1|m2|from|to|sep=;\n|%";
const BINARY: [&[u8]; 8] =
    [b"\0", b"\x01", b"\xff", b"\x0e\0\0\0", b"\x05\0\0\0", b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\x01\0"];

/// One of the samples after a few edits, each of which puts a token in place of some bytes, or repeats some.
fn mutated(samples: Vec<Vec<u8>>, tokens: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let token = prop_oneof![6 => select(tokens), 1 => prop::collection::vec(any::<u8>(), 0..2)];
    let edits = prop::collection::vec((any::<Index>(), 0..8, token), 0..7);
    (select(samples), edits).prop_map(|(mut bytes, edits)| {
        for (place, kind, token) in edits {
            let at = place.index(bytes.len() + 1);
            let (length, new) = match kind {
                0 => (0, bytes[at..].iter().copied().take(20).collect()),
                1 => (25, Vec::new()),
                2 | 3 => (0, token),
                _ => (token.len(), token),
            };
            bytes.splice(at..bytes.len().min(at + length), new);
        }
        bytes
    })
}

fn text_like(samples: &str, tokens: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
    mutated(samples.split('|').map(Vec::from).collect(), tokens.split('|').map(Vec::from).collect())
}

fn like_files(names: &[&str]) -> impl Strategy<Value = Vec<u8>> + use<> {
    let read = |name: &&str| std::fs::read(format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    mutated(names.iter().map(read).collect(), BINARY.map(Vec::from).to_vec())
}

/// A panic that was caught round a reader leaves these words, and is a fault all the same.
fn ends_well<T>(outcome: geolag::Result<T>) -> bool {
    outcome.err().is_none_or(|error| !error.to_string().contains("do not fit together"))
}

fn least_squares(formula: &str, table: &Table, panel: bool) -> geolag::Result<geolag::Fit> {
    let mut spec = Spec::new(formula);
    spec.model = Model::Ols;
    spec.id = Some("id".into());
    spec.time = panel.then(|| "t".into());
    Estimation::new(table, &spec).run()
}

fn panel(periods: &[String]) -> Table {
    let rows = 5 * periods.len();
    let mut noise = crate::maps::Noise::new(1);
    let keys = Table::new().with_numbers("id", (0..rows).map(|row| (row % 5) as f64)).unwrap();
    let keys = keys.with_text("t", (0..rows).map(|row| &periods[row / 5])).unwrap();
    let table = keys.with_text("g", (0..rows).map(|row| ["a", "b", "c"][row % 3])).unwrap();
    ["y", "x", "z"].into_iter().fold(table, |table, name| table.with_numbers(name, noise.normal(rows)).unwrap())
}

const TABLES: &str = "id,y,x\n1,2.5,3\n2,1.10,4\n3,0.5,9\n4,7,1\n|Title\n\nid;y;x\na;1.200,5;3\nb;\"2,5\";4\nc;3;:\nd;8;1\nTotal;1.214;8\n\nSource: x\n|\
    \"id\" \"y\"\n\"1\" \"a b\" 1.125\n\"2\" \"c\" 2.250\n\"3\" \"d\" 4.000\n|id\ty\r\nUnit\tkg\r\n1\t\"a\nb\"\r\n2\t3\r\n|id,y\n1,1\n";
const WEIGHTS: &str = "0 3 map id\n1 2\n2 3\n2 1\n1\n3 0\n|3\n1 2 0.5\n2 1 1,5\n3 1 2\n|3\n1 0 1 .5\n2 1 0 0\n3 1 0 0\n|3\n1 2 3\n2 1\n3\n|\
    %%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 1 2\n|%%MatrixMarket matrix array real general\n2 2\n0\n1\n1\n0\n|\
    \"\",from,to\n1,1,2\n2,2,1\n3,2,3\n4,3,2\n|a b\n1 1 2\n2 2 1\n3 2 3\n4 3 2\n|id,w1,w2,w3,w4\n4,0,1,0,1\n3,1,0,1,0\n2,0,1,0,1\n1,1,0,1,0\n|\
    Title\n;a;b\na;0;1,5\nb;1;0\n\nSource: x\n|0,1,1\n1,0,0\n1,0,0\n|m1 m2\n0 1\n1 0\n|F,ID,NID,WEIGHT\n0,1,2,1\n0,2,1,1\n|from,to\n";
const PERIODS: &str = "t-3/t-2/t-1|99Q4/00Q1/00Q2|1990-94/1995-99/2000-04|31.12.99/31.12.00/31.12.01|200112/200201/200202|2001.9/2001.10/2001.11|\
    2001-01-01T23:00:00+01:00/2001-01-02T23:00:00.5Z/2001-01-03 11:00 pm|1 dec 99/1 jan 00/1 feb 00|99/00/01|20011231/20020131/20020228";
const FORMULAS: &str = "y ~ x + log(abs(z)/2) + I(x^2) + x:z - 1|y ~ C(g)*x + lag(x, 2) + diff(z)|log(exp(y)) ~ `x` + I(-x**2 > 1e-3) + C(g, base='b') + 0";
const FORMULA_TOKENS: &str =
    "(|)|~|+|-|*|/|^|:|,|`|'|=|>|&| |x|g|0|1|.|1e308|99999999999999999999|é|lag(|diff(|C(|I(|log(|((((((((";

proptest! {
    #![proptest_config(cases(400))]

    #[test]
    fn fuzzed_tables(bytes in text_like(TABLES, TEXT), skip in select(vec![None, None, Some(1)])) {
        let folder = TempDir::new().unwrap();
        let table = Table::read_with(save(&folder, "data.csv", bytes), &options(serde_json::json!({"skip": skip, "na": ["7"]})));
        prop_assert!(is_sound(table.and_then(|table| least_squares("y ~ 1", &table, false))));
    }

    #[test]
    fn fuzzed_weights(bytes in text_like(WEIGHTS, TEXT), name in select(vec!["w.txt", "w.txt", "w.txt", "w.gal", "w.gwt"])) {
        let weights = Weights::read(save(&TempDir::new().unwrap(), name, bytes));
        prop_assert!(weights.iter().flat_map(|weights| weights.matrix().values()).all(|value| value.is_finite() && *value > 0.0));
    }

    #[test]
    fn fuzzed_binary_files(
        matlab in like_files(&["directed-dense.mat", "directed-sparse.mat"]),
        swm in like_files(&["queen.swm"]),
        dbase in like_files(&["north.dbf"]),
    ) {
        let folder = TempDir::new().unwrap();
        for name in ["W", "links"] {
            let reading = options(serde_json::json!({"matrix": name}));
            prop_assert!(ends_well(Weights::read_with(save(&folder, "w.mat", &matlab), &reading)));
        }
        prop_assert!(ends_well(Weights::read(save(&folder, "w.swm", swm))));
        prop_assert!(ends_well(Table::read(save(&folder, "data.dbf", dbase))));
    }

    #[test]
    fn fuzzed_periods(bytes in text_like(PERIODS, TEXT), token in select(TEXT.split('|').collect::<Vec<_>>()), old in "[0-9:.-]") {
        // An edit of one label mostly makes it the odd one out, so all labels get a second one alike.
        let text = String::from_utf8_lossy(&bytes);
        let labels: Vec<String> = text.split('/').map(|label| label.replacen(&old, token, 1)).collect();
        prop_assert!(is_sound(least_squares("y ~ lag(x)", &panel(&labels), true)));
    }

    #[test]
    fn fuzzed_formulas(bytes in text_like(FORMULAS, FORMULA_TOKENS)) {
        let table = panel(&Vec::from_iter((1..9).map(|period| period.to_string())));
        prop_assert!(is_sound(least_squares(&String::from_utf8_lossy(&bytes), &table, true)));
    }
}
