//! Moran's I and the unit root test.

use faer::Mat;
use geolag::{BackendChoice, Task};
use serde_json::{Value, json};

use crate::dense::{beside, column, inverse, least_squares, ones};
use crate::maps::{Links, Noise, Panel, Process, assert_close, has_adapter};
use crate::{analyse, assert_refused, named, number, options};

fn moran(panel: &Panel, map: &Links, given: Value) -> geolag::Result<Value> {
    analyse(Task::Moran(options(given)), &panel.table(), map, |_| ())
}

fn of_values(units: usize, y: Vec<f64>) -> Panel {
    Panel { units, x: [y.clone(), vec![1.0; y.len()]], y }
}

fn orders(count: usize) -> Vec<Vec<usize>> {
    let grow = |all: Vec<Vec<usize>>, new: usize| {
        all.iter().flat_map(|order| (0..=new).map(move |at| [&order[..at], &[new], &order[at..]].concat())).collect()
    };
    (0..count).fold(vec![vec![]], grow)
}

#[test]
fn moran_agrees_with_every_permutation_of_a_small_directed_map_with_an_island() {
    let links =
        vec![(0, 1, 1.0), (0, 2, 2.0), (1, 0, 1.0), (2, 3, 1.0), (3, 4, 1.0), (3, 1, 3.0), (4, 5, 1.0), (5, 0, 1.0)];
    let (map, y) = (Links { units: 7, links }, vec![3.0, 2.5, 4.0, 0.5, -1.0, 0.0, 9.0]);
    let (w, level) = (map.row_normalized(), y.iter().sum::<f64>() / 7.0);
    let z: Vec<f64> = y.iter().map(|y| y - level).collect();
    let local = |order: &[usize]| {
        let placed: Vec<f64> = order.iter().map(|&at| z[at]).collect();
        let square = z.iter().map(|z| z * z).sum::<f64>() / 7.0;
        placed.iter().zip(w.times(&placed)).map(|(z, lag)| z * lag / square).collect::<Vec<f64>>()
    };
    let (orders, own) = (orders(7), local(&[0, 1, 2, 3, 4, 5, 6]));
    let all: Vec<f64> = orders.iter().map(|order| local(order).iter().sum::<f64>() / 6.0).collect();
    let (i, mean) = (own.iter().sum::<f64>() / 6.0, all.iter().sum::<f64>() / 5040.0);
    let variance = all.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / 5040.0;
    let extreme = all.iter().filter(|value| (*value - mean).abs() >= (i - mean).abs() - 1e-12).count() as f64 / 5040.0;
    let found = moran(&of_values(7, y), &map, json!({"column": "y", "local": true, "permutations": 40_000})).unwrap();
    let found = &found["moran"][0];
    assert_close(number(&found["i"]), i, 1e-12, "I");
    assert_close(number(&found["expected"]), mean, 1e-12, "mean");
    assert_close(number(&found["z_random"]), (i - mean) / variance.sqrt(), 1e-10, "z");
    assert_close(number(&found["p_permutation"]), extreme, 0.01, "p");
    for unit in 0..7 {
        let given: Vec<f64> =
            orders.iter().filter(|order| order[unit] == unit).map(|order| local(order)[unit]).collect();
        let tail =
            |sign: f64| given.iter().filter(|&&value| sign * (value - own[unit]) >= -1e-12).count() as f64 / 720.0;
        assert_close(number(&found["local"][unit]["i"]), own[unit], 1e-12, unit);
        assert_close(
            number(&found["local"][unit]["p_permutation"]),
            (2.0 * tail(1.0).min(tail(-1.0))).min(1.0),
            0.02,
            unit,
        );
    }
}

#[test]
fn moran_holds_its_size_and_finds_a_planted_cluster() {
    let map = Links::triangles(10, 1);
    let found = moran(&of_values(100, Noise::new(1).normal(60_000)), &map, json!({"column": "y", "permutations": 199}))
        .unwrap();
    let periods = found["moran"].as_array().unwrap();
    let rate = |rejects: fn(&Value) -> bool| periods.iter().filter(|row| rejects(row)).count() as f64 / 600.0;
    assert_close(rate(|row| number(&row["p_permutation"]) <= 0.05), 0.05, 0.025, "permutations");
    assert_close(rate(|row| number(&row["z_normal"]).abs() > 1.96), 0.05, 0.025, "normal");

    let mut y = Noise::new(2).normal(100);
    (0..100).filter(|at| at % 10 < 3 && at / 10 < 3).for_each(|at| y[at] += 6.0);
    let found = moran(&of_values(100, y), &map, json!({"column": "y", "local": true})).unwrap();
    assert_eq!(found["moran"][0]["local"][11]["cluster"], "high-high");
}

#[test]
fn moran_does_not_depend_on_threads_backend_or_the_order_of_rows() {
    let map = Links::nearest(12, 4, 1);
    let panel = Process { rho: 0.1, ..Process::default() }.draw(&map, 2, 1);
    let task = || Task::Moran(options(json!({"column": "y", "local": true})));
    let usual = analyse(task(), &panel.table(), &map, |_| ()).unwrap();
    assert_eq!(analyse(task(), &panel.table(), &map, |setup| setup.threads = Some(3)).unwrap(), usual);
    let backwards = analyse(task(), &panel.table_of_rows(&Vec::from_iter((0..288).rev())), &map, |_| ()).unwrap();
    assert_eq!(backwards["moran"][1]["local"][0], usual["moran"][1]["local"][143]);
    if has_adapter("moran on the device") {
        let on_gpu = analyse(task(), &panel.table(), &map, |setup| setup.backend = BackendChoice::Gpu).unwrap();
        assert_eq!(on_gpu["numerics"]["backend"], "gpu");
        assert_eq!(on_gpu["moran"][1]["p_permutation"], usual["moran"][1]["p_permutation"]);
    }
}

fn walks(units: usize, periods: usize, root: f64, seed: u64) -> Panel {
    let mut y = Noise::new(seed).normal(units * periods);
    (units..y.len()).for_each(|cell| y[cell] += root * y[cell - units]);
    of_values(units, y)
}

fn unit_root(panel: &Panel, given: Value) -> geolag::Result<Value> {
    analyse(Task::UnitRoot(options(given)), &panel.table(), &Links::rook(panel.units.isqrt()), |_| ())
}

#[test]
fn each_ratio_is_that_of_a_dickey_fuller_regression() {
    let panel = walks(4, 16, 0.9, 1);
    let found = unit_root(&panel, json!({"column": "y", "lags": 2, "trend": true})).unwrap();
    for unit in 0..4 {
        let level = |lag: usize| Mat::from_fn(13, 1, |t, _| panel.y[(t + 3 - lag) * 4 + unit]);
        let change = |lag: usize| level(lag) - level(lag + 1);
        let x = beside(&[level(1), change(1), change(2), ones(13), column(&Vec::from_iter((0..13).map(f64::from)))]);
        let (beta, e) = least_squares(&x, &change(0));
        let t = beta[(0, 0)] / (e.squared_norm_l2() / 8.0 * inverse(&(x.transpose() * &x))[(0, 0)]).sqrt();
        assert_close(number(&found["units"][unit]["t"]), t, 1e-9, unit);
    }
}

#[test]
fn the_unit_root_test_has_the_published_moments_and_tells_walks_from_stationary_series() {
    let test = |root: f64| unit_root(&walks(36, 16, root, 3), json!({"column": "y", "lags": 0})).unwrap();
    let (null, stationary) = (test(1.0), test(0.6));
    // Im, Pesaran and Shin (2003), Table 3, for 15 rows.
    assert_close(number(&null["null_mean"]), -1.514, 0.01, "mean");
    assert_close(number(&null["null_variance"]), 0.923, 0.02, "variance");
    assert!(number(&named(&null["tests"], "ips_wtbar")["p"]) > 0.05);
    assert!(number(&named(&stationary["tests"], "ips_wtbar")["p"]) < 0.001);
    assert!(number(&named(&null["tests"], "moran_residuals")["p"]) > 0.05);
}

#[test]
fn constant_columns_and_short_panels_are_refused() {
    let (panel, map) = (walks(9, 7, 1.0, 1), Links::rook(3));
    assert_refused(moran(&panel, &map, json!({"column": "x2"})), &["x2 is constant in period 0"]);
    assert_refused(moran(&panel, &map, json!({"column": "y,x1"})), &["one term"]);
    assert_refused(moran(&panel, &map, json!({"column": "C(y)"})), &["columns and calls"]);
    assert_refused(unit_root(&panel, json!({"column": "x2", "lags": 0})), &["x2 is constant", "0, 1"]);
    assert_refused(unit_root(&panel, json!({"column": "t", "lags": 0})), &["follows its own past"]);
    assert_refused(unit_root(&panel, json!({"column": "y"})), &["too few periods", "needs 8", "has 7"]);
    assert_refused(unit_root(&panel, json!({"column": "y", "lags": u64::MAX})), &["too few periods"]);
}
