//! Weights that decay with distance, from coordinates and from files, and masses. Each is held against its formula.

use geolag::{ReadOptions, RuleOptions, Spec, Table, Weights};
use serde_json::json;
use tempfile::TempDir;

use crate::maps::{Noise, assert_close};
use crate::reading::save;
use crate::{assert_refused, options};

fn entry(weights: &Weights, from: usize, to: usize) -> f64 {
    let matrix = weights.matrix();
    let mut span = matrix.starts()[from] as usize..matrix.starts()[from + 1] as usize;
    span.find(|&at| matrix.columns()[at] as usize == to).map_or(0.0, |at| matrix.values()[at])
}

#[track_caller]
fn assert_entries(weights: &Weights, want: impl Fn(usize, usize) -> f64, what: &str) {
    for from in 0..weights.units() {
        for to in 0..weights.units() {
            let want = if from == to { 0.0 } else { want(from, to) };
            assert_close(entry(weights, from, to), want, 1e-12 * want, (what, from, to));
        }
    }
}

#[test]
fn each_rule_has_its_formula_on_coordinates_and_on_distances() {
    let mut noise = Noise::new(1);
    let [x, y, mass] = [(); 3].map(|()| Vec::from_iter((0..25).map(|_| 0.1 + 10.0 * noise.uniform())));
    let distance = |from: usize, to: usize| (x[from] - x[to]).hypot(y[from] - y[to]);
    let columns = [("x", &x), ("y", &y), ("mass", &mass)];
    let table =
        columns.into_iter().fold(Table::new(), |table, (name, all)| table.with_numbers(name, all.clone()).unwrap());
    let pairs = (0..25).flat_map(|from| (0..25).map(move |to| (from, to)));
    let distances = Weights::from_links(0..25, pairs.map(|(from, to)| (from, to, distance(from, to)))).unwrap();
    type Formula = fn(f64) -> f64;
    let rules: [(&str, Option<f64>, Formula); 7] = [
        ("idw:inf", None, |d| 1.0 / d),
        ("idw:inf", Some(2.0), |d| 1.0 / (d * d)),
        ("idw:4", Some(0.5), |d| f64::from(d <= 4.0) / d.sqrt()),
        ("exp:3", None, |d| (-d / 3.0).exp()),
        ("gauss:3", None, |d| (-d * d / 18.0).exp()),
        ("gauss:3:5", None, |d| f64::from(d <= 5.0) * (-d * d / 18.0).exp()),
        ("band:5", None, |d| f64::from(d <= 5.0)),
    ];
    for (rule, power, formula) in rules {
        let plain = |from, to| formula(distance(from, to));
        let build = |mass: Option<&str>, share: bool| {
            let given = json!({"coords": ["x", "y"], "power": power, "mass": mass, "mass_share": share});
            Weights::from_rule(rule, &table, None, &options(given)).unwrap()
        };
        assert_entries(&build(None, false), plain, rule);
        assert_entries(&distances.clone().by_distance(rule, power).unwrap(), plain, rule);
        assert_entries(&build(Some("mass"), false), |from, to| plain(from, to) * mass[to], rule);
        let share = |from: usize, to: usize| plain(from, to) * mass[to] / (mass[from] + mass[to]);
        assert_entries(&build(Some("mass"), true), share, rule);
    }
}

#[test]
fn options_without_a_use_are_refused() {
    let table = Table::new().with_numbers("x", [0.0, 1.0, 3.0]).unwrap().with_numbers("y", [1.0, 0.0, 2.0]).unwrap();
    let cases = [
        ("knn:1", json!({"power": 2}), "--power is for"),
        ("idw:inf", json!({"power": -1}), "above 0"),
        ("idw:inf", json!({"mass_share": true}), "needs --mass"),
        ("idw:inf", json!({"mass": "y"}), "y of unit 2 is 0"),
        ("idw:inf", json!({"distances": "idw:inf"}), "for a file of distances"),
        ("exp:0", json!({}), "cannot read the rule"),
        ("gauss:inf", json!({}), "cannot read the rule"),
        ("idw:2:3", json!({}), "cannot read the rule"),
    ];
    for (rule, given, words) in cases {
        let mut given: RuleOptions = options(given);
        given.coords = vec!["x,y".into()];
        assert_refused(Weights::from_rule(rule, &table, None, &given), &[words]);
    }
}

fn read(name: &str, text: &str, rule: &str) -> geolag::Result<Weights> {
    let folder = TempDir::new().unwrap();
    Weights::read_distances(save(&folder, name, text), rule, None, &ReadOptions::default())
}

#[test]
fn every_format_tells_a_distance_of_0_from_one_that_is_lacking() {
    // Units 1 and 2 share a place, there is no way from 1 to 4, and the way from 4 to 3 is longer than that back.
    let want = [[0.0, 0.5, 0.25, 0.0], [0.5, 0.0, 0.25, 0.125], [0.25, 0.25, 0.0, 0.5], [0.125, 0.125, 0.2, 0.0]];
    let list = "1 2 0\n1 3 4\n2 1 0\n2 3 4\n2 4 8\n3 1 4\n3 2 4\n3 4 2\n4 1 8\n4 2 8\n4 3 5\n";
    let with_weights = list.replace(' ', ",").replace('\n', ",0.3\n");
    let files = [
        ("plain.csv", "0,0,4,NA\n0,0,4,8\n4,4,0,2\n8,8,5,0\n".to_owned()),
        ("no-diagonal.csv", "NA,0,4,Inf\n0,NA,4,8\n4,4,NA,2\n8,8,5,NA\n".into()),
        ("labelled.csv", ",d,a,b,c\na,,0,0,4\nb,8,0,0,4\nc,2,4,4,0\nd,0,8,8,5\n".into()),
        ("empty-diagonal.csv", "id,a,b,c,d\na,,0,4,NA\nb,0,,4,8\nc,4,4,,2\nd,8,8,5,\n".into()),
        ("stata.txt", "4\n1 0 0 4 .\n2 0 0 4 8\n3 4 4 0 2\n4 8 8 5 0\n".into()),
        ("geoda.gwt", format!("0 4 map id\n{list}")),
        ("list.csv", format!("from,to,minutes\n{}1,4,\n4,4,0\n", list.replace(' ', ","))),
        ("both.csv", format!("from,to,km,weight\n{with_weights}")),
        ("sparse.mtx", format!("%%MatrixMarket matrix coordinate real general\n4 4 11\n{list}")),
    ];
    for (name, text) in files {
        let weights = read(name, &text, "idw:inf").unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(weights.units(), 4, "{name}");
        assert_entries(&weights, |from, to| want[from][to], name);
        // Unit 4 is as far from 1 as from 2.
        let nearest = [[1, 2], [0, 2], [0, 3], [0, 2]];
        assert_entries(&read(name, &text, "knn:2").unwrap(), |from, to| f64::from(nearest[from].contains(&to)), name);
    }
    // The first row of symmetric whole distances repeats the first column, as labels would.
    assert_eq!(read("whole.csv", "0,1,2,3\n1,0,4,5\n2,4,0,6\n3,5,6,0\n", "exp:2").unwrap().units(), 4);
}

#[test]
fn what_cannot_be_distances_is_refused() {
    assert_refused(read("w.gal", "2\n1 1\n2\n2 1\n1\n", "idw:inf"), &["holds no distances"]);
    let triangle = "0,0,0,0\n3,0,0,0\n4,5,0,0\n6,7,8,0\n";
    assert_refused(read("triangle.csv", triangle, "idw:inf"), &["distance 0 for 6 pairs", "NA"]);
    let metres = "0,3000,4000,5000\n3000,0,5000,5000\n4000,5000,0,5000\n5000,5000,5000,0\n";
    assert_refused(read("metres.csv", metres, "gauss:2"), &["too small", "unit of length"]);
    assert_refused(read("metres.csv", metres, "queen"), &["--distances takes a rule"]);
    assert_refused(read("metres.csv", metres, "knn:4"), &["more than 4 units"]);
    assert_refused(read("negative.csv", &metres.replace("3000", "-1"), "exp:2"), &["not negative"]);
}

#[test]
fn masses_are_matched_by_id_and_must_be_steady() {
    let weights = Weights::from_links(["a", "b", "c", "gone"], (0..4).map(|from| (from, (from + 1) % 3, 2.0))).unwrap();
    let weigh = |masses: [f64; 4], missing: &str| {
        let data = Table::new().with_text("id", ["c", "a", "b", "c"])?.with_numbers("m", masses)?;
        let spec: Spec = options(json!({"id": "id", "missing": missing}));
        weights.clone().with_mass("m", false, &data, &spec)
    };
    let weighed = weigh([7.0, 3.0, 5.0, 7.0], "drop").unwrap();
    assert_eq!([entry(&weighed, 0, 1), entry(&weighed, 1, 2), entry(&weighed, 2, 0)], [10.0, 14.0, 6.0]);
    assert_refused(weigh([7.0, 3.0, 5.0, 7.0], "error"), &["gone", "--missing drop"]);
    assert_refused(weigh([7.0, 3.0, 5.0, 8.0], "drop"), &["m of id c changes"]);
    assert_refused(weigh([7.0, f64::NAN, 5.0, 7.0], "drop"), &["needs a number for m in row 2"]);
    assert_refused(weigh([7.0, 3.0, -5.0, 7.0], "drop"), &["m of unit b is -5"]);
}

#[cfg(feature = "cli")]
#[test]
fn the_commands_agree_with_a_file_of_the_weights_themselves() {
    use crate::command::run;

    let folder = TempDir::new().unwrap();
    let mut noise = Noise::new(2);
    let minutes = Vec::from_iter((0..400).map(|_| 1.0 + (9.0 * noise.uniform()).floor()));
    let list = |heading: &str, value: &dyn Fn(f64, usize) -> f64| {
        let pairs = (0..400).filter(|at| at / 20 != at % 20);
        let rows = pairs.map(|at| format!("{},{},{}\n", at / 20 + 1, at % 20 + 1, value(minutes[at], at % 20 + 1)));
        format!("from,to,{heading}\n{}", String::from_iter(rows))
    };
    for name in ["d", "d1", "d2", "d3", "d4"] {
        save(&folder, &format!("{name}.csv"), list("minutes", &|distance, _| distance));
    }
    save(&folder, "w.csv", list("weight", &|distance, _| distance.powi(-2)));
    save(&folder, "gravity.csv", list("weight", &|distance, id| id as f64 * distance.powi(-2)));
    let drawn = "--periods 4 --rho 0.3 --tau 0.3 --theta 1";
    assert_eq!(run(&folder, &format!("simulate -w d.csv --distances idw:inf --power 2 {drawn} -o data.csv")).status, 0);
    let numbers = |line: &str| {
        let done = run(&folder, line);
        assert_eq!(done.status, 0, "{line}: {}", done.said);
        Vec::from_iter(done.out.split([',', '\n']).filter_map(|cell| cell.parse::<f64>().ok()))
    };
    let assert_same = |got: &str, want: &str| {
        let (got_numbers, want_numbers) = (numbers(got), numbers(want));
        assert!(got_numbers.len() == want_numbers.len() && got_numbers.len() > 3, "{got}");
        got_numbers.into_iter().zip(want_numbers).for_each(|(a, b)| assert_close(a, b, 1e-5 * (1.0 + b.abs()), got));
    };
    let by_distance = "--distances idw:inf --power 2";
    assert_same(&format!("simulate -w d.csv {by_distance} {drawn}"), &format!("simulate -w w.csv {drawn}"));
    assert_same(&format!("simulate -w w.csv --durbin-weights w.csv {drawn}"), &format!("simulate -w w.csv {drawn}"));
    let keys = "data.csv --id id --time t --format csv";
    for command in ["fit -f y~x1 --model sdm", "moran --column y", "var --variables y,x1"] {
        let line = format!("{command} {keys} -w");
        assert_same(&format!("{line} d.csv {by_distance} --mass id"), &format!("{line} gravity.csv"));
    }
    let gmm = format!("fit {keys} -f y~x1 --estimator diff-gmm -w");
    assert_same(&format!("{gmm} d{{period}}.csv {by_distance} --mass id"), &format!("{gmm} gravity.csv"));
    numbers(&format!("weights d.csv {by_distance} --data data.csv --id id --mass id -o made.gwt"));
    let fit = format!("fit {keys} -f y~x1 --model sdm -w");
    assert_same(&format!("{fit} made.gwt"), &format!("{fit} gravity.csv"));
    let two_files = run(&folder, &format!("{fit} w.csv --durbin-weights d.csv {by_distance}"));
    assert!(two_files.status == 2 && two_files.said.contains("which of d.csv, w.csv"), "{}", two_files.said);
    assert!(
        run(&folder, &format!("{fit} w.csv --durbin-weights made.gwt --mass id")).said.contains("applies to every W")
    );
    assert!(run(&folder, "weights d.csv --distances knn:3").said.contains("had a tie"));
}
