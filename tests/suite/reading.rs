//! Files as people save them give the clean file's result, or a message.

mod fuzzing;
mod layouts;
mod numbers;
mod periods;

use std::path::PathBuf;

use geolag::{Estimation, Fit, Model, ReadOptions, Spec, Table, Weights};
use proptest::prelude::*;
use tempfile::TempDir;

use crate::maps::Links;
use crate::static_models::PROCESS;
use crate::{assert_refused, assert_same_fit, cases};

pub fn save(folder: &TempDir, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::write(&path, contents).unwrap();
    path
}

pub fn map() -> Links {
    Links::nearest(4, 3, 1).with_islands(1)
}

/// Ids from 1001, and three periods from 2001. x2 is in the thousands.
pub fn csv() -> String {
    let panel = PROCESS.draw(&map(), 3, 1);
    let row = |at: usize| {
        format!(
            "{},{},{:.4},{:.4},{:.2}\n",
            1001 + at % 17,
            2001 + at / 17,
            panel.y[at],
            panel.x[0][at],
            5000.0 + 1000.0 * panel.x[1][at]
        )
    };
    (0..51).map(row).fold("id,année,y,x1,x2\n".into(), |text: String, row| text + &row)
}

pub fn gal() -> String {
    let unit = |from: usize| {
        let neighbours: Vec<String> =
            map().links.iter().filter(|link| link.0 == from).map(|link| (1001 + link.1).to_string()).collect();
        format!("{} {}\n{}\n", 1001 + from, neighbours.len(), neighbours.join(" "))
    };
    (0..17).map(unit).fold("0 17 map id\n".into(), |text: String, unit| text + &unit)
}

fn gwt() -> String {
    map()
        .links
        .iter()
        .fold("17\n".into(), |text: String, link| text + &format!("{} {} 1\n", 1001 + link.0, 1001 + link.1))
}

pub fn spec() -> Spec {
    let mut spec = Spec::new("y ~ lag(x1) + x2");
    (spec.model, spec.id, spec.time, spec.draws) = (Model::Sar, Some("id".into()), Some("année".into()), 2);
    spec
}

pub fn fit_files(
    data: impl AsRef<[u8]>,
    name: &str,
    weights: impl AsRef<[u8]>,
    options: &ReadOptions,
) -> geolag::Result<Fit> {
    let folder = TempDir::new().unwrap();
    let table = Table::read_with(save(&folder, "data.csv", data), options)?;
    Estimation::new(&table, &spec()).weights(&Weights::read_with(save(&folder, name, weights), options)?).run()
}

pub fn fit_data(data: impl AsRef<[u8]>) -> geolag::Result<Fit> {
    fit_files(data, "w.gal", gal(), &ReadOptions::default())
}

pub fn fit_weights(name: &str, weights: impl AsRef<[u8]>) -> geolag::Result<Fit> {
    fit_files(csv(), name, weights, &ReadOptions::default())
}

#[track_caller]
pub fn assert_clean(fit: geolag::Result<Fit>) {
    assert_same_fit(&fit.unwrap(), &fit_data(csv()).unwrap(), 1e-9, 1e-9);
}

/// The clean table with each cell below the header rewritten, given its column.
fn recast(separator: &str, cell: impl Fn(usize, &str) -> String) -> String {
    let line = |(row, line): (usize, &str)| {
        line.split(',')
            .enumerate()
            .map(|(at, text)| if row == 0 { text.into() } else { cell(at, text) })
            .collect::<Vec<_>>()
            .join(separator)
            + "\n"
    };
    csv().lines().enumerate().map(line).collect()
}

pub fn encodings(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |mark: &str, bytes: fn(u16) -> [u8; 2]| format!("{mark}{text}").encode_utf16().flat_map(bytes).collect();
    vec![
        format!("\u{feff}{text}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        text.chars().map(|c| c as u8).collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', "\n\n").into(),
        text.trim_end().into(),
    ]
}

#[test]
pub fn encodings_and_line_ends_change_nothing() {
    encodings(&csv()).into_iter().for_each(|data| assert_clean(fit_data(data)));
    for (name, text) in [("w.gal", gal()), ("W.GWT", gwt())] {
        encodings(&text)
            .into_iter()
            .chain([text.replace(' ', " \t ").into()])
            .for_each(|weights| assert_clean(fit_weights(name, weights)));
    }
}

#[test]
fn separators_and_numerals_change_nothing() {
    let grouped = |at: usize, text: &str, mark: &str| {
        if at == 4 { format!("{}{mark}{}", &text[..1], &text[1..]) } else { text.into() }
    };
    let all = [
        recast("\t", |_, text| text.into()),
        recast("|", |_, text| text.into()),
        recast(" , ", |_, text| format!("\"{text}\"")),
        recast(";", |_, text| text.replace('.', ",")),
        recast(",", |_, text| format!("\"{}\"", text.replace('.', ","))),
        recast(";", |at, text| grouped(at, &text.replace('.', ","), ".")),
        recast(";", |at, text| grouped(at, &text.replace('.', ","), "\u{a0}")),
        recast(",", |at, text| format!("\"{}\"", grouped(at, text, ","))),
        recast(",", |_, text| text.replace('-', "\u{2212}")),
        format!("sep=;\n{}", recast(";", |_, text| text.into())),
        format!("Turnout by county\nSource: simulated,,,,\n,,,,\n{},,,,\n", csv()),
        csv().replace('\n', ",\n"),
        csv().replacen("id,année,y", " ID ,ANNÉE,Y", 1),
        recast(",", |at, text| if at == 0 { format!("00{text}") } else { text.into() }),
        recast(",", |at, text| if at == 0 { format!("{text}.0") } else { text.into() }),
    ];
    all.into_iter().for_each(|data| assert_clean(fit_data(data)));
}

#[test]
fn an_ambiguous_number_names_the_option_that_settles_it() {
    let data = recast("\t", |at, text| {
        if at < 2 {
            text.into()
        } else {
            format!("{:.3}", 1.0 + text.parse::<f64>().unwrap().abs() % 8.0).replace('.', ",")
        }
    });
    assert_refused(fit_data(&data), &["data.csv", "--decimal"]);
    let mut options = ReadOptions::default();
    options.decimal = Some(',');
    assert_same_fit(
        &fit_files(&data, "w.gal", gal(), &options).unwrap(),
        &fit_data(data.replace(',', ".")).unwrap(),
        0.0,
        0.0,
    );
}

#[test]
fn faults_in_a_table_are_named() {
    let with_cell = |cell: &str| fit_data(csv().replacen("1003,2002,", &format!("1003,2002,{cell}"), 1));
    assert_refused(with_cell("O"), &["y is 'O", "row 20 of", "data.csv"]);
    assert_refused(with_cell("1,"), &["row 20 of", "6 cells"]);
    for missing in ["", "NA", ".", "#N/A"] {
        assert_refused(
            fit_data(recast(",", |at, text| if at == 4 && text.starts_with('6') { missing } else { text }.into())),
            &["x2 is missing", "--missing drop"],
        );
    }
    assert_refused(fit_data([format!("é, ü\n{}", csv()).as_bytes(), b"\xff"].concat()), &["stray byte in line 54"]);
    assert_refused(fit_data(""), &["data.csv is empty"]);
    assert_refused(fit_data("id,y\n"), &["no rows"]);
    assert_refused(
        fit_data(
            csv().replacen("x1", "x2", 1).replacen("y,", "y,x1,", 1).replace('\n', ",0\n").replacen(",0\n", "\n", 1),
        ),
        &["2 columns named x2"],
    );
    assert_refused(Table::read("no/such.csv"), &["no/such.csv"]);
}

#[test]
fn weights_files_in_their_variants() {
    assert_clean(fit_weights("w.gal", gal().replacen("0 17 map id", "17", 1)));
    assert_clean(fit_weights("w.gal", gal().replacen("map", "\"my map\"", 1).replace("\n\n", "\n")));
    let kernel = fit_weights("w.kwt", gwt() + "1001 1001 1\n1002 1002 1\n");
    assert!(kernel.as_ref().unwrap().notes[0].contains("diagonal"));
    assert_clean(kernel);
    let named = |text: String| {
        (1001..1018).fold(text, |text, id| {
            text.replace(&format!("\n{id}"), &format!("\nu{id}")).replace(&format!(" {id}"), &format!(" u{id}"))
        })
    };
    assert_clean(fit_files(named(csv()), "w.gal", named(gal()), &ReadOptions::default()));
}

#[test]
fn faults_in_a_weights_file_are_named() {
    assert_refused(fit_weights("w.gal", &gal()[..100]), &["w.gal", "17 units but ends"]);
    assert_refused(fit_weights("w.gal", gal().replacen("17", "4000000000", 1)), &["4000000000 units but ends"]);
    assert_refused(fit_weights("w.gal", gal().replacen("17", "16", 1)), &["goes on after"]);
    assert_refused(fit_weights("w.gal", gal().replace("1017 0", "1017 1 77")), &["neighbour '77'"]);
    assert_refused(fit_weights("w.gal", gal().replace("1017 0", "1016 0")), &["'1016' twice"]);
    assert_refused(fit_weights("w.gwt", gwt() + "1001 1002\n"), &["line 50 of", "w.gwt"]);
    assert_refused(fit_weights("w.gwt", gwt().replacen("17", "16", 1)), &["(1017) not in"]);
    assert_refused(fit_weights("w.gwt", gwt().replacen("17", "4000000000", 1)), &["islands"]);
    assert_refused(fit_weights("w.doc", gal()), &["w.doc", ".gal"]);
}

/// A file cut short, with some bytes replaced.
pub fn damaged(bytes: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let size = bytes.len();
    let byte = prop_oneof![any::<u8>(), prop::sample::select(&b"0019 ,;.-\n\"e\0\xff"[..])];
    (prop_oneof![Just(size), 0..size], prop::collection::vec((0..size, byte), 0..4)).prop_map(
        move |(length, changes)| {
            let mut bytes = bytes.clone();
            changes.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            bytes.truncate(length);
            bytes
        },
    )
}

pub fn is_sound(outcome: geolag::Result<Fit>) -> bool {
    outcome
        .map_or_else(|error| !error.to_string().is_empty(), |fit| fit.coefficients.iter().all(|row| row.z.is_finite()))
}

proptest! {
    #![proptest_config(cases(300))]

    #[test]
    fn damaged_text_never_panics(data in damaged(csv().into()), gal in damaged(gal().into()), gwt in damaged(gwt().into())) {
        prop_assert!(is_sound(fit_data(data)) && is_sound(fit_weights("w.gal", gal)) && is_sound(fit_weights("w.gwt", gwt)));
    }
}

#[test]
fn ids_match_in_another_letter_case() {
    let named = |text: String, prefix: &str| {
        (1001..1018).fold(text, |text, id| {
            text.replace(&format!(" {id}"), &format!(" {prefix}{id}"))
                .replace(&format!("\n{id}"), &format!("\n{prefix}{id}"))
        })
    };
    for data in [named(csv(), "new york "), named(csv(), "New York ").replacen("New York", "NEW YORK", 20)] {
        let got = fit_files(data, "w.gal", named(gal(), "NEW_YORK_"), &ReadOptions::default());
        assert!(got.as_ref().unwrap().notes[0].contains("letter case"));
        assert_clean(got);
    }
}

#[test]
fn a_match_that_the_data_contradict_does_not_pass_silently() {
    let folder = TempDir::new().unwrap();
    let (weights, y) = (Weights::read(save(&folder, "w.gal", gal())).unwrap(), crate::maps::Noise::new(1).normal(17));
    let table =
        Table::new().with_numbers("y", y).unwrap().with_numbers("id", (1001..1018).rev().map(f64::from)).unwrap();
    let mut spec = Spec::new("y ~ 1");
    assert_refused(Estimation::new(&table, &spec).weights(&weights).run(), &["another order", "--id id"]);
    let table = table.with_numbers("other", (1001..1018).map(f64::from)).unwrap();
    spec.id = Some("other".into());
    assert!(Estimation::new(&table, &spec).weights(&weights).run().unwrap().warnings[0].contains("those of column id"));
}

#[test]
fn another_code_page_is_named() {
    let mut options = ReadOptions::default();
    options.encoding = Some("macintosh".into());
    let bytes: Vec<u8> = csv().chars().map(|c| if c == 'é' { 0x8e } else { c as u8 }).collect();
    assert_clean(fit_files(bytes, "w.gal", gal(), &options));
}
