//! Files that other programs wrote (`tests/data/make.py`), whole and damaged.
#![cfg(feature = "formats")]

mod as_saved;

use std::path::{Path, PathBuf};

use geolag::{Estimation, Fit, Model, ReadOptions, RuleOptions, Spec, Table, UnitOrder, Weights};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use tempfile::TempDir;

use crate::reading::{damaged, save};
use crate::{assert_refused, assert_same_fit, cases};

pub fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

fn fit_town(table: &Table, weights: &Weights, order: Option<UnitOrder>) -> geolag::Result<Fit> {
    let mut spec = Spec::new("y ~ lag(x) + C(zone)");
    (spec.model, spec.id, spec.time, spec.draws, spec.unit_order) =
        (Model::Sar, Some("id".into()), Some("month".into()), 2, order);
    Estimation::new(table, &spec).weights(weights).run()
}

fn with_weights(path: impl AsRef<Path>, matrix: Option<&str>) -> geolag::Result<Fit> {
    let mut options = ReadOptions::default();
    options.matrix = matrix.map(String::from);
    fit_town(&Table::read(sample("town.csv"))?, &Weights::read_with(path, &options)?, None)
}

#[track_caller]
fn assert_like(got: geolag::Result<Fit>, weights: &str) {
    let (got, want) = (got.unwrap(), with_weights(sample(weights), None).unwrap());
    assert_same_fit(&got, &want, 1e-9, 1e-9);
    assert!(got.coefficients.iter().zip(&want.coefficients).all(|(got, want)| got.name == want.name));
}

const TABLES: [&str; 15] = [
    "town.feather",
    "town-polars.feather",
    "town-geo.parquet",
    "town-brotli.parquet",
    "town.xls",
    "town.xlsx",
    "town.ods",
    "town.dta",
    "town-114.dta",
    "town.parquet",
    "town-zstd.parquet",
    "town.dbf",
    "town.geojson",
    "town.shp",
    "town.gpkg",
];
const DIRECTED: [&str; 16] = [
    "directed.npy",
    "directed-dense.npz",
    "directed.dta",
    "directed-id.dta",
    "directed-index.parquet",
    "directed-links.parquet",
    "directed-links.xlsx",
    "directed-links.dbf",
    "directed-csr.npz",
    "directed-csc.npz",
    "directed-coo.npz",
    "directed-dia.npz",
    "directed-bsr.npz",
    "directed-sparse.mat",
    "directed.mtx",
    "directed-array.mtx",
];

#[test]
fn every_table_gives_the_fit_of_the_csv() {
    let weights = Weights::read(sample("queen.gal")).unwrap();
    TABLES
        .into_iter()
        .for_each(|name| assert_like(fit_town(&Table::read(sample(name)).unwrap(), &weights, None), "queen.gal"));
    let mut options = ReadOptions::default();
    options.sheet = Some("Lost".into());
    assert_refused(Table::read_with(sample("town.xlsx"), &options), &["'Lost'", "Panel, Rook"]);
    assert_refused(Table::read_with(sample("town.gpkg"), &options), &["[town]", "--layer"]);
    assert_refused(Table::read_with(sample("town.csv"), &options), &["--sheet"]);
}

#[test]
fn a_dbase_float_keeps_its_digits_and_a_deleted_record_takes_its_shape_along() {
    let (folder, mut bytes) = (TempDir::new().unwrap(), std::fs::read(sample("town.dbf")).unwrap());
    // y is the third field.
    bytes[3 * 32 + 11] = b'F';
    assert_like(
        fit_town(
            &Table::read(save(&folder, "town.dbf", &bytes)).unwrap(),
            &Weights::read(sample("queen.gal")).unwrap(),
            None,
        ),
        "queen.gal",
    );
    let [start, size] = [8, 10].map(|at| usize::from(u16::from_le_bytes([bytes[at], bytes[at + 1]])));
    [0, 20, 40].into_iter().for_each(|record| bytes[start + record * size] = b'*');
    save(&folder, "town.dbf", bytes);
    let table = Table::read(save(&folder, "town.shp", std::fs::read(sample("town.shp")).unwrap())).unwrap();
    let left = Weights::from_rule("rook", &table, Some("id"), &RuleOptions::default()).unwrap();
    // Unit 1 had two neighbours on land, and one round its exclave.
    assert_eq!((left.units(), left.links()), (19, Weights::read(sample("rook.gal")).unwrap().links() - 6));
}

#[test]
fn every_matrix_gives_the_fit_of_the_dense_one() {
    DIRECTED.into_iter().for_each(|name| assert_like(with_weights(sample(name), None), "directed.csv"));
    assert_like(with_weights(sample("directed-dense.mat"), Some("W")), "directed.csv");
    assert_refused(with_weights(sample("directed-dense.mat"), None), &["[W, links]", "--matrix"]);
    for (name, matrix) in [
        ("rook-array.mtx", None),
        ("rook-pattern.mtx", None),
        ("directed-dense.mat", Some("links")),
        ("town.xlsx", Some("rook")),
    ] {
        assert_like(with_weights(sample(name), matrix), "rook.gal");
    }
    assert_like(with_weights(sample("queen.swm"), None), "queen.gal");
}

#[test]
fn text_matrices_in_their_variants() {
    let dense: Vec<Vec<String>> = std::fs::read_to_string(sample("directed.csv"))
        .unwrap()
        .lines()
        .map(|line| line.split(',').map(String::from).collect())
        .collect();
    // Rows in reverse and columns rotated, so that only the labels can put them right.
    let (rows, columns): (Vec<usize>, Vec<usize>) =
        ((0..20).rev().collect(), (0..20).map(|at| (at + 3) % 20).collect());
    let line = |first: String, cells: Vec<String>, separator: &str| first + &cells.join(separator) + "\n";
    let body = |order: &[usize], across: &[usize], label: &dyn Fn(usize) -> String, separator: &str| {
        order
            .iter()
            .map(|&row| line(label(row + 1), across.iter().map(|&at| dense[row][at].clone()).collect(), separator))
            .collect::<String>()
    };
    let header = |corner: &str, prefix: &str, order: &[usize]| {
        line(corner.into(), order.iter().map(|at| format!("{prefix}{}", at + 1)).collect(), ",")
    };
    let (labelled, plain) = (body(&rows, &columns, &|id| format!("{id},"), ","), Vec::from_iter(0..20));
    let links = |shape: &dyn Fn(usize, usize, &str) -> String| {
        (0..400)
            .filter(|at| dense[at / 20][at % 20] != "0")
            .map(|at| shape(at / 20 + 1, at % 20 + 1, &dense[at / 20][at % 20]) + "\n")
            .collect::<String>()
    };
    let all = [
        header("\"\",", "", &columns) + &labelled,
        header("id,", "X", &columns) + &labelled,
        header("0,", "", &columns) + &labelled,
        header("", "", &columns) + &labelled,
        format!("Weights of the town\n\n{}{labelled}", header(",", "", &columns)).replace(',', ";"),
        header("", "", &rows) + &body(&rows, &rows, &|_| String::new(), ","),
        header("", "V", &plain) + &body(&plain, &plain, &|_| String::new(), ","),
        body(&rows, &rows, &|id| format!("{id},"), ","),
        body(&plain, &plain, &|_| "  ".into(), "   "),
        format!("20\n{}", body(&rows, &rows, &|id| format!("{id} "), " ")),
        format!("20 5 5\n{}", body(&rows, &rows, &|id| format!("{id} "), " ")),
        format!("20\n{}", body(&plain, &plain, &|_| String::new(), " ")),
        links(&|from, to, weight| format!("{from},{to},{weight}")),
        links(&|from, to, weight| format!("{from} {to} .{weight}")),
        links(&|from, to, weight| format!("{from};{to};0,{weight}")),
        "weight,neighbor,focal\n".to_owned() + &links(&|from, to, weight| format!("{weight},{to},{from}")),
        "note,from,to,w,more\n".to_owned() + &links(&|from, to, weight| format!("a,{from},{to},{weight},")),
        ",from,to,w\n".to_owned() + &links(&|from, to, weight| format!("7,{from},{to},{weight}")),
    ];
    let folder = TempDir::new().unwrap();
    for text in all {
        crate::reading::encodings(&text)
            .into_iter()
            .for_each(|bytes| assert_like(with_weights(save(&folder, "w.txt", bytes), None), "directed.csv"));
    }
    let lists = (0..20).map(|row| {
        line(
            format!("{} ", row + 1),
            (0..20).filter(|&at| dense[row][at] != "0").map(|at| (at + 1).to_string()).collect(),
            " ",
        )
    });
    for text in [
        "20\n".to_owned() + &lists.collect::<String>(),
        "a,b\n".to_owned() + &links(&|from, to, _| format!("{from},{to}")),
    ] {
        assert_like(with_weights(save(&folder, "w.txt", text), None), "rook.gal");
    }
    let one_way = with_weights(
        save(&folder, "w.csv", (1..20).map(|id| format!("{id},{}\n", id + 1)).collect::<String>() + "20,1\n"),
        None,
    );
    assert!(one_way.unwrap().warnings[0].contains("one way only"));
}

#[test]
fn swm_with_fixed_weights_wide_ids_and_islands() {
    let folder = TempDir::new().unwrap();
    for (header, width, island_sum) in
        [("VERSION@10.1;UNIQUEID@id;FIXEDWEIGHTS@True", 4, 0), ("VERSION@10.1;FIXEDWEIGHTS@True;HASID64@True", 8, 8)]
    {
        let wholes =
            |values: &[i64]| values.iter().flat_map(|value| value.to_le_bytes()[..width].to_vec()).collect::<Vec<u8>>();
        let linked = |unit: &[i64]| [wholes(unit), [0.5f64, 2.0].map(f64::to_le_bytes).concat()].concat();
        let parts = [
            format!("{header}\n").into(),
            wholes(&[4, 1]),
            linked(&[7, 2, 8, 9]),
            wholes(&[5, 0]),
            vec![0; island_sum],
            linked(&[8, 1, 7]),
            linked(&[9, 1, 7]),
        ];
        let weights = Weights::read(save(&folder, "w.swm", parts.concat())).unwrap();
        assert_eq!(
            (weights.matrix().starts(), weights.matrix().columns(), weights.matrix().values()),
            (&[0, 2, 2, 3, 4][..], &[2, 3, 0, 0][..], &[0.5; 4][..])
        );
    }
}

#[test]
fn polygons_give_libpysals_neighbours_and_geopandas_centres() {
    let mut by_columns = RuleOptions::default();
    by_columns.coords = vec!["cx,cy".into()];
    for name in ["town.geojson", "town.shp", "town.gpkg", "town.feather", "town-geo.parquet"] {
        let table = Table::read(sample(name)).unwrap();
        let fit = |rule: &str, options: &RuleOptions| {
            fit_town(&table, &Weights::from_rule(rule, &table, Some("id"), options)?, None)
        };
        ["queen", "rook"]
            .into_iter()
            .for_each(|rule| assert_like(fit(rule, &RuleOptions::default()), &format!("{rule}.gal")));
        assert_same_fit(
            &fit("idw:1.7", &RuleOptions::default()).unwrap(),
            &fit("idw:1.7", &by_columns).unwrap(),
            1e-6,
            1e-6,
        );
    }
}

#[test]
fn a_matrix_without_ids_is_never_matched_on_a_guess() {
    let (folder, text) = (TempDir::new().unwrap(), std::fs::read_to_string(sample("town.csv")).unwrap());
    let (header, rows) = text.split_once('\n').unwrap();
    let fit = |lines: Vec<String>, order| {
        fit_town(
            &Table::read(save(&folder, "data.csv", format!("{header}\n{}\n", lines.join("\n"))))?,
            &Weights::read(sample("directed.mtx"))?,
            order,
        )
    };
    let renamed = |name: fn(i32) -> i32| {
        rows.lines().map(move |line| {
            line.split_once(',').map(|(id, rest)| format!("{},{rest}", name(id.parse().unwrap()))).unwrap()
        })
    };
    assert!(fit(renamed(|id| 10 * id).collect(), None).unwrap().notes[0].contains("sorted order"));
    assert_like(fit(renamed(|id| id).rev().collect(), None), "directed.csv");
    assert_refused(fit(renamed(|id| 10 * id).rev().collect(), None), &["--unit-order"]);
    assert_like(fit(renamed(|id| 10 * id).rev().collect(), Some(UnitOrder::Sorted)), "directed.csv");
    assert_like(fit(renamed(|id| 100 - id).collect(), Some(UnitOrder::Rows)), "directed.csv");
}

#[test]
fn declared_sizes_are_refused_before_anything_is_made() {
    let folder = TempDir::new().unwrap();
    let refused = |name: &str, bytes: Vec<u8>, word: &str| {
        assert_refused(Weights::read(save(&folder, name, bytes)), &[name, word])
    };
    refused(
        "w.mtx",
        "%%MatrixMarket matrix coordinate real general\n4000000000 4000000000 1\n1 2 1\n".into(),
        "limits",
    );
    refused("w.mtx", "%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 2 1\n".into(), "has 1");
    refused("w.mtx", "%%MatrixMarket matrix coordinate complex general\n9 9 0\n".into(), "real");
    refused(
        "w.swm",
        [&b"id;x\n"[..], [i32::MAX, 0, 1, i32::MAX].map(i32::to_le_bytes).as_flattened()].concat(),
        "damaged",
    );
    let mut archive = std::fs::read(sample("directed-csc.npz")).unwrap();
    let entries: Vec<usize> = (0..archive.len()).filter(|&at| archive[at..].starts_with(b"PK\x01\x02")).collect();
    entries.into_iter().for_each(|at| archive[at + 27] = 0x7f);
    refused("w.npz", archive, "limit");
    let mut workbook = std::fs::read(sample("directed-dense.mat")).unwrap();
    workbook[125] = 2;
    refused("w.mat", workbook, "-v7");
}

#[test]
fn damaged_files_give_an_error_or_a_table_but_never_a_panic() {
    let folder = TempDir::new().unwrap();
    let weights =
        DIRECTED.into_iter().chain(["directed-dense.mat", "directed.csv", "queen.swm"]).map(|name| (name, false));
    for (name, is_table) in TABLES.map(|name| (name, true)).into_iter().chain(weights) {
        save(&folder, "town.dbf", std::fs::read(sample("town.dbf")).unwrap());
        let mut options = ReadOptions::default();
        options.matrix = name.ends_with(".mat").then(|| "W".into());
        let read = |bytes: Vec<u8>| {
            let path = save(&folder, name, bytes);
            let outcome = match is_table {
                true => Table::read(path).map(|table| {
                    ["queen", "knn:3"]
                        .map(|rule| Weights::from_rule(rule, &table, Some("id"), &RuleOptions::default()))
                        .len()
                }),
                false => Weights::read_with(path, &options).map(|weights| weights.links()),
            };
            prop_assert!(
                outcome
                    .err()
                    .is_none_or(|error| error.to_string().contains("town.") || error.to_string().contains(name))
            );
            Ok(())
        };
        TestRunner::new(cases(120)).run(&damaged(std::fs::read(sample(name)).unwrap()), read).unwrap();
    }
}
