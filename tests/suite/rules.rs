//! Weights rules, against comparing every pair.

use geolag::{RuleOptions, Table, Weights};
use proptest::prelude::*;

use crate::maps::{Links, Noise, assert_close};
use crate::{assert_refused, cases};

fn build(rule: &str, places: &[[f64; 2]], ids: &[usize], lonlat: bool) -> geolag::Result<Weights> {
    let table = Table::new().with_numbers("id", ids.iter().map(|&id| id as f64))?;
    let table = table
        .with_numbers("x", places.iter().map(|place| place[0]))?
        .with_numbers("y", places.iter().map(|place| place[1]))?;
    let mut options = RuleOptions::default();
    (options.coords, options.lonlat) = (vec!["x".into(), "y".into()], lonlat);
    Weights::from_rule(rule, &table, Some("id"), &options)
}

fn row(weights: &Weights, unit: usize) -> Vec<(usize, f64)> {
    let matrix = weights.matrix();
    (matrix.starts()[unit] as usize..matrix.starts()[unit + 1] as usize)
        .map(|at| (matrix.columns()[at] as usize, matrix.values()[at]))
        .collect()
}

fn neighbours(weights: &Weights, unit: usize) -> Vec<usize> {
    row(weights, unit).into_iter().map(|link| link.0).collect()
}

fn haversine([lon, lat]: [f64; 2], [other_lon, other_lat]: [f64; 2]) -> f64 {
    let half = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    2.0 * 6371.0088
        * (half(lat - other_lat) + lat.to_radians().cos() * other_lat.to_radians().cos() * half(lon - other_lon))
            .sqrt()
            .asin()
}

proptest! {
    #![proptest_config(cases(60))]

    /// Whole coordinates in a small square: ties and duplicates everywhere.
    #[test]
    fn ties_go_to_the_smaller_id(cells in prop::collection::vec([0..7i32, 0..7], 12..90), count in 1..10usize, seed in 0..99u64) {
        let (places, ids) = (cells.iter().map(|cell| cell.map(|at| 500.0 + 0.1 * f64::from(at))).collect::<Vec<_>>(), Noise::new(seed).permutation(cells.len()));
        let [nearest, band] = [format!("knn:{count}"), "band:0.21".into()].map(|rule| build(&rule, &places, &ids, false).unwrap());
        for unit in 0..cells.len() {
            let squared = |other: usize| (cells[unit][0] - cells[other][0]).pow(2) + (cells[unit][1] - cells[other][1]).pow(2);
            let mut others: Vec<usize> = (0..cells.len()).filter(|&other| other != unit).collect();
            prop_assert_eq!(neighbours(&band, unit), others.iter().copied().filter(|&other| squared(other) <= 4).collect::<Vec<_>>());
            others.sort_by_key(|&other| (squared(other), ids[other]));
            others[..count].sort_unstable();
            prop_assert_eq!(neighbours(&nearest, unit), &others[..count]);
        }
    }
}

#[test]
fn great_circles_cross_the_date_line_and_the_poles() {
    let mut noise = Noise::new(1);
    let places: Vec<[f64; 2]> =
        (0..1500).map(|_| [360.0 * noise.uniform() - 180.0, 180.0 * noise.uniform() - 90.0]).collect();
    let [nearest, inverse] =
        ["knn:4", "idw:900"].map(|rule| build(rule, &places, &Vec::from_iter(0..1500), true).unwrap());
    for unit in 0..1500 {
        let mut others: Vec<(usize, f64)> = (0..1500)
            .filter(|&other| other != unit)
            .map(|other| (other, haversine(places[unit], places[other])))
            .collect();
        let within: Vec<_> = others.iter().filter(|other| other.1 <= 900.0).collect();
        assert_eq!(row(&inverse, unit).len(), within.len());
        row(&inverse, unit)
            .iter()
            .zip(within)
            .for_each(|(got, want)| assert_close(got.1 * want.1, 1.0, 1e-9, (unit, want)));
        others.sort_by(|a, b| a.1.total_cmp(&b.1));
        assert!(others[..4].iter().all(|other| neighbours(&nearest, unit).contains(&other.0)));
    }
    assert_refused(build("knn:1", &[[10.0, 100.0], [11.0, 101.0]], &[1, 2], true), &["longitude first"]);
}

#[test]
fn a_band_includes_its_edge_and_duplicates_get_the_largest_finite_weight() {
    let weights = build("idw:0.3", &[[0.1, 0.0], [0.1, 0.0], [0.4, 0.0], [0.6, 0.0]], &[1, 2, 3, 4], false).unwrap();
    assert_eq!(neighbours(&weights, 0), [1, 2]);
    assert_close(row(&weights, 0)[0].1, 5.0, 1e-9, "1 / 0.2");
}

#[test]
fn lattices_with_holes_and_rounded_coordinates() {
    for (rule, full) in [("grid-queen", Links::queen(9)), ("grid-rook", Links::rook(9))] {
        let kept: Vec<usize> = (0..81).filter(|at| at % 9 != 4 && at % 7 != 3).collect();
        let places: Vec<[f64; 2]> =
            kept.iter().map(|at| [((at % 9) as f64 / 12.0 * 1e4).round() / 1e4, -30.0 * (at / 9) as f64]).collect();
        let weights = build(rule, &places, &kept, false).unwrap();
        for (unit, &from) in kept.iter().enumerate() {
            assert_eq!(
                neighbours(&weights, unit),
                (0..kept.len()).filter(|&to| full.links.contains(&(from, kept[to], 1.0))).collect::<Vec<_>>()
            );
        }
    }
    let ring: Vec<[f64; 2]> = (0..12).map(|at| [30.0 * f64::from(at) - 165.0, 0.0]).collect();
    assert_eq!(
        [false, true].map(|lonlat| build("grid-rook", &ring, &Vec::from_iter(0..12), lonlat).unwrap().links()),
        [22, 24]
    );
    assert_refused(
        build("grid-rook", &[[0.0, 0.0], [1.0, 0.0], [2.5, 0.0]], &[1, 2, 3], false),
        &["regular lattice", "2.5"],
    );
    assert_refused(build("grid-rook", &[[0.0, 0.0], [1.0, 0.0], [1.0, 0.0]], &[1, 2, 3], false), &["units 2 and 3"]);
}

#[cfg(feature = "gis")]
#[test]
fn polygons_touch_along_edges_and_within_the_tolerance() {
    let folder = tempfile::TempDir::new().unwrap();
    // A wide brick on two narrow ones, and one that meets it only at a corner. `gap` shrinks them all.
    let wall = |gap: f64, rule: &str, snap: Option<f64>| {
        let feature = |[left, bottom, right, top]: [f64; 4]| {
            let ring = [
                [left + gap, bottom + gap],
                [right - gap, bottom + gap],
                [right - gap, top - gap],
                [left + gap, top - gap],
                [left + gap, bottom + gap],
            ];
            serde_json::json!({"type": "Feature", "properties": {"a": 1}, "geometry": {"type": "Polygon", "coordinates": [ring]}})
        };
        let features =
            [[0.5, 1.0, 1.5, 2.0], [0.0, 0.0, 1.0, 1.0], [1.0, 0.0, 2.0, 1.0], [1.5, 2.0, 2.5, 3.0]].map(feature);
        let path = crate::reading::save(
            &folder,
            "wall.json",
            serde_json::json!({"type": "FeatureCollection", "features": features}).to_string(),
        );
        let mut options = RuleOptions::default();
        options.snap = snap;
        neighbours(&Weights::from_rule(rule, &Table::read(path).unwrap(), None, &options).unwrap(), 0)
    };
    assert_eq!([wall(0.0, "queen", None), wall(0.001, "queen", Some(0.01))], [[1, 2, 3]; 2]);
    assert_eq!([wall(0.0, "rook", None), wall(0.001, "rook", Some(0.01))], [[1, 2]; 2]);
    assert!(wall(0.001, "queen", None).is_empty());
}

#[test]
fn a_rule_that_cannot_be_followed_says_why() {
    let (places, ids) = (Noise::new(1).normal(60_000).as_chunks().0.to_vec(), Vec::from_iter(0..30_000));
    for (rule, word) in [
        ("knn:20000", "limit"),
        ("knn:30000", "more than 30000"),
        ("knn:0", "knn:6"),
        ("idw:-1", "idw:50"),
        ("queen", "--coords"),
    ] {
        assert_refused(build(rule, &places, &ids, false), &[word]);
    }
    // All pairs need no storing, until something asks for their links.
    let all_pairs = build("band:100", &places, &ids, false).unwrap();
    assert_refused(all_pairs.pairs().unwrap().stored(), &["limit"]);
    assert_eq!((all_pairs.links(), all_pairs.matrix().size()), (30_000 * 29_999, 0));
    let bare = Table::new().with_numbers("x", [0.0, 1.0]).unwrap();
    assert_refused(Weights::from_rule("queen", &bare, None, &RuleOptions::default()), &["polygons"]);
    assert_refused(build("knn:1", &[[0.0, 0.0], [1.0, f64::NAN]], &[1, 2], false), &["y in row 2"]);
    assert_refused(
        build("knn:1", &[[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]], &[1, 2, 1], false),
        &["x of id 1 changes in row 3"],
    );
    assert_eq!(build("knn:3", &vec![[1.0, 1.0]; 30_000], &ids, false).unwrap().links(), 90_000);
}

#[test]
fn an_option_of_another_rule_is_refused() {
    let table = Table::new().with_numbers("x", [0.0, 1.0, 3.0]).unwrap().with_numbers("y", [0.0; 3]).unwrap();
    let mut options = RuleOptions::default();
    (options.coords, options.snap) = (vec!["x,y".into()], Some(0.1));
    let refusal = Weights::from_rule("knn:1", &table, None, &options).err().unwrap();
    assert!(refusal.to_string().contains("--snap"), "{refusal}");
}
