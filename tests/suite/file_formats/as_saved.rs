//! Archives, side files, code pages and reference systems.

use std::io::{Cursor, Write};
use std::path::Path;

use geolag::{Estimation, Model, ReadOptions, RuleOptions, Spec, Table, Weights};
use serde_json::json;
use tempfile::TempDir;

use super::{assert_like, fit_town, sample, with_weights};
use crate::reading::save;
use crate::{assert_close, assert_refused, options};

fn bytes_of(name: &str) -> Vec<u8> {
    std::fs::read(sample(name)).unwrap()
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// An archive of samples, each under the name given.
fn zipped(members: &[(&str, &str)]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, sample) in members {
        writer.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        writer.write_all(&bytes_of(sample)).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

#[test]
fn archives_give_the_fit_of_their_contents() {
    let folder = TempDir::new().unwrap();
    let queen = Weights::read(sample("queen.gal")).unwrap();
    for name in ["town.csv", "town.dta"] {
        let table = Table::read(save(&folder, &format!("{name}.gz"), gzipped(&bytes_of(name)))).unwrap();
        assert_like(fit_town(&table, &queen, None), "queen.gal");
    }
    let packed = gzipped(&bytes_of("queen.gal"));
    assert_like(with_weights(save(&folder, "w.gal.gz", &packed), None), "queen.gal");
    assert_refused(Weights::read(save(&folder, "w.gal.gz", &packed[..packed.len() - 9])), &["w.gal.gz", "damaged"]);
    let map = [
        ("a/t.shp", "town.shp"),
        ("a/T.DBF", "town.dbf"),
        ("__MACOSX/a/._t.shp", "town.cpg"),
        ("readme.txt", "town.cpg"),
    ];
    let table = Table::read(save(&folder, "map.zip", zipped(&map))).unwrap();
    let rook = Weights::from_rule("rook", &table, Some("id"), &RuleOptions::default()).unwrap();
    assert_like(fit_town(&table, &rook, None), "rook.gal");
    let both = save(&folder, "both.zip", zipped(&[("town.csv", "town.csv"), ("queen.gal", "queen.gal")]));
    assert_refused(Table::read(&both), &["town.csv, queen.gal", "--layer"]);
    assert_eq!(Table::read_with(&both, &options(json!({"sheet": "town"}))).unwrap().rows(), 60);
    assert_like(with_weights(&both, Some("queen.gal")), "queen.gal");
}

#[test]
fn other_programs_formats_are_named() {
    let folder = TempDir::new().unwrap();
    for (name, bytes, owner) in [
        ("data.rds", vec![1], "by R"),
        ("data", gzipped(b"X\n\0\0\0\x03"), "by R"),
        ("data.sas7bdat", vec![1], "SAS"),
        ("data.dat", b"$FL2@(#)".into(), "SPSS"),
        ("w.stswm", vec![1], "spmatrix export"),
    ] {
        let path = save(&folder, name, bytes);
        assert_refused(Table::read(&path), &[name, owner]);
        assert_refused(Weights::read(&path), &[name, owner]);
    }
}

/// The nearest neighbour of the first of the three northern places, counted from 0.
fn nearest(path: impl AsRef<Path>, rule: serde_json::Value) -> u32 {
    let weights = Weights::from_rule("knn:1", &Table::read(path).unwrap(), Some("id"), &options(rule)).unwrap();
    weights.matrix().columns()[0]
}

#[test]
fn geometry_in_degrees_is_measured_on_the_globe() {
    for name in ["north.shp", "north.gpkg", "north.geojson", "north.parquet"] {
        assert_eq!(
            [nearest(sample(name), json!({})), nearest(sample(name), json!({"planar": true}))],
            [1, 2],
            "{name}"
        );
    }
    let folder = TempDir::new().unwrap();
    let text = String::from_utf8(bytes_of("north.geojson")).unwrap();
    let unstated = text.replace("\"crs\"", "\"other\"");
    for (text, neighbour) in [
        (text.replace("OGC:1.3:CRS84", "EPSG::3857"), 2),
        (text.replace("OGC:1.3:CRS84", "EPSG::4269"), 1),
        (unstated.replace(", 6", ", 56"), 2),
        (unstated, 1),
    ] {
        assert_eq!(nearest(save(&folder, "north.geojson", &text), json!({})), neighbour, "{text}");
    }
    save(&folder, "north.dbf", bytes_of("north.dbf"));
    save(&folder, "north.prj", [b"PROJCS[\"UTM\",", &bytes_of("north.prj")[..], b"]"].concat());
    assert_eq!(nearest(save(&folder, "north.shp", bytes_of("north.shp")), json!({})), 2);
    let both: RuleOptions = options(json!({"planar": true, "lonlat": true}));
    assert_refused(Weights::from_rule("knn:1", &Table::read(sample("north.shp")).unwrap(), None, &both), &["--planar"]);
}

#[test]
fn the_index_says_which_shape_belongs_to_which_row() {
    let folder = TempDir::new().unwrap();
    save(&folder, "north.dbf", bytes_of("north.dbf"));
    let mut index = bytes_of("north.shx");
    // The entries of the second and the third row change places.
    index[108..124].rotate_left(8);
    save(&folder, "north.shx", index);
    assert_eq!(nearest(save(&folder, "north.shp", bytes_of("north.shp")), json!({})), 1);
}

/// A dBase table from the name, the type and the cells of each field.
fn dbase(language: u8, fields: &[(&str, u8, [&[u8]; 3])]) -> Vec<u8> {
    let mut bytes = vec![0; 32];
    bytes[0] = 3;
    bytes[4] = 3;
    bytes[8] = 33 + 32 * fields.len() as u8;
    bytes[10] = 1 + fields.iter().map(|field| field.2[0].len() as u8).sum::<u8>();
    bytes[29] = language;
    for (name, kind, cells) in fields {
        let mut block = [0; 32];
        block[..name.len()].copy_from_slice(name.as_bytes());
        block[11] = *kind;
        block[16] = cells[0].len() as u8;
        bytes.extend(block);
    }
    bytes.push(b'\r');
    for row in 0..3 {
        bytes.push(b' ');
        fields.iter().for_each(|field| bytes.extend(field.2[row]));
    }
    bytes
}

/// Passes only if the column holds just these three ids.
#[track_caller]
fn assert_ids(table: Table, column: &str, ids: [&str; 3]) {
    let table = table.with_numbers("outcome", [1.0, 2.0, 6.0]).unwrap();
    let ring = Weights::from_links(ids, [(0, 1, 1.0), (1, 2, 1.0), (2, 0, 1.0)]).unwrap();
    let mut spec = Spec::new("outcome ~ 1");
    spec.model = Model::Ols;
    spec.id = Some(column.into());
    assert_eq!(Estimation::new(&table, &spec).weights(&ring).run().unwrap().n_units, 3);
}

#[test]
fn dbase_fields_keep_their_values() {
    let [owed, small, large] = [-12_500i64, 25_000, 77_500].map(i64::to_le_bytes);
    let long = ["617700169958293501", "617700169958293502", "617700169958293503"];
    let fields = [
        ("id", b'N', long.map(str::as_bytes)),
        ("y", b'Y', [&owed[..], &small, &large]),
        ("day", b'D', [&b"00000000"[..], b"20010331", b"        "]),
    ];
    let table = Table::read(save(&TempDir::new().unwrap(), "t.dbf", dbase(0, &fields))).unwrap();
    let mut spec = Spec::new("y ~ 1");
    spec.model = Model::Ols;
    assert_close(Estimation::new(&table, &spec).run().unwrap().coefficients[0].estimate, 3.0, 1e-12, "currency");
    assert_ids(table, "id", long);
}

#[test]
fn code_pages_come_from_the_side_file_or_the_header() {
    for (page, language, cell, name) in [
        ("936", 0, b"\xb6\xab", "东"),
        ("", 0x4d, b"\xb6\xab", "东"),
        ("ANSI 1251", 0x57, b"\xc4\xe0", "Да"),
        ("88592", 0, b"\xa3\xf3", "Łó"),
        ("", 0x02, b"K\x94", "Kö"),
        ("CP852", 0, b"\x9d\xa2", "Łó"),
        ("", 0x03, b"\xc3\xa9", "é"),
        ("UTF-8", 0x57, b"K\xf6", "Kö"),
    ] {
        let folder = TempDir::new().unwrap();
        save(&folder, "t.CPG", page);
        let path = save(&folder, "t.dbf", dbase(language, &[("name", b'C', [&cell[..], b"a ", b"b "])]));
        assert_ids(Table::read(path).unwrap(), "name", [name, "a", "b"]);
    }
}

#[test]
fn statas_long_strings_are_read_in_the_encoding_of_the_file() {
    assert_ids(Table::read(sample("names-117.dta")).unwrap(), "name", ["Genève", "Zürich", "Bern"]);
    // pandas wrote UTF-8. Stata itself writes the code page of the computer, here with a space to keep the length.
    let mut bytes = bytes_of("names-117.dta");
    for (unicode, in_page) in [("Genève", b"Gen\xe8ve "), ("Zürich", b"Z\xfcrich ")] {
        let at = bytes.windows(7).position(|window| window == unicode.as_bytes()).unwrap();
        bytes[at..at + 7].copy_from_slice(in_page);
    }
    let folder = TempDir::new().unwrap();
    let path = save(&folder, "names.dta", bytes);
    assert_ids(Table::read(&path).unwrap(), "name", ["Genève", "Zürich", "Bern"]);
    let named: ReadOptions = options(json!({"encoding": "windows-1251"}));
    assert_ids(Table::read_with(&path, &named).unwrap(), "name", ["Genиve", "Zьrich", "Bern"]);
}

#[test]
fn options_for_text_are_honoured_or_refused_by_other_formats() {
    let read = |name: &str, reading| Table::read_with(sample(name), &options(reading));
    assert_eq!(read("town.xlsx", json!({"skip": 20})).unwrap().rows(), 40);
    assert_refused(read("town.dta", json!({"skip": 1})), &["--skip"]);
    let marked = read("town.parquet", json!({"na": ["1.225"]})).unwrap();
    assert_refused(fit_town(&marked, &Weights::read(sample("queen.gal")).unwrap(), None), &["x is missing in row 1"]);
}

#[test]
fn na_is_a_level_in_a_format_that_has_nulls() {
    let table = Table::read(sample("north.parquet")).unwrap().with_numbers("y", [1.0, 7.0, 3.0]).unwrap();
    let mut spec = Spec::new("y ~ C(country)");
    spec.model = Model::Ols;
    let fit = Estimation::new(&table, &spec).run().unwrap();
    assert_close(fit.coefficient("C(country)[ZA]").unwrap().estimate, 5.0, 1e-12, "against Namibia");
}
