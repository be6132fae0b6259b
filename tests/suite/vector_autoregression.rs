//! The spatial VAR, against dummy variables and dense companion matrices, and on simulated data.

use faer::Mat;
use geolag::{BackendChoice, Table, Task};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::dense::{beside, column, filter, identity, inverse, least_squares, ones};
use crate::maps::{Links, Noise, assert_close, has_adapter};
use crate::{analyse, assert_refused, named, number, options};

const NAMES: [&str; 2] = ["a", "b"];
/// For each equation: on lag(a), W*lag(a), lag(b) and W*lag(b).
const SLOPES: [[f64; 4]; 2] = [[0.45, 0.25, 0.2, -0.15], [-0.1, 0.3, 0.3, 0.2]];
const TERMS: [&str; 4] = ["lag(a)", "W*lag(a)", "lag(b)", "W*lag(b)"];

#[derive(Clone, Copy, Default)]
struct Truth {
    theta: [f64; 2],
    /// On a, two periods ago, in its own equation.
    deeper: f64,
    /// Of the errors of a on those of its neighbours, and of all errors on a common shock.
    lambda: f64,
    common: f64,
}

impl Truth {
    fn step(&self, w: &Links, past: &[[Vec<f64>; 2]], push: [Vec<f64>; 2]) -> [Vec<f64>; 2] {
        let last = &past[past.len() - 1];
        let terms = [last[0].clone(), w.times(&last[0]), last[1].clone(), w.times(&last[1])];
        [0, 1].map(|k| {
            let deeper = |i: usize| f64::from(k == 0) * self.deeper * past[past.len() - 2][0][i];
            let sum = |i: usize| push[k][i] + deeper(i) + (0..4).map(|at| SLOPES[k][at] * terms[at][i]).sum::<f64>();
            w.solve(self.theta[k], &Vec::from_iter((0..w.units).map(sum)))
        })
    }

    /// Both variables, period after period. Their errors are correlated.
    fn draw(&self, map: &Links, periods: usize, seed: u64) -> [Vec<f64>; 2] {
        let (w, n, mut noise) = (map.row_normalized(), map.units, Noise::new(seed));
        let (effects, mut path) = (noise.normal(2 * n), vec![[vec![0.0; n], vec![0.0; n]]; 2]);
        for _ in 0..periods + 15 {
            let (a, b, common) = (w.solve(self.lambda, &noise.normal(n)), noise.normal(n), noise.normal(2));
            let shared = |k: usize, i: usize| effects[k * n + i] + self.common * common[k] * (i % 3) as f64;
            let push = [0, 1].map(|k| (0..n).map(|i| shared(k, i) + [a[i], 0.5 * a[i] + b[i]][k]).collect());
            path.push(self.step(&w, &path, push));
        }
        [0, 1].map(|k| path[17..].iter().flat_map(|period| period[k].clone()).collect())
    }

    /// After a shock to a in one unit.
    fn responses(&self, map: &Links, unit: usize, periods: usize) -> Vec<[Vec<f64>; 2]> {
        let (w, zero) = (map.row_normalized(), vec![0.0; map.units]);
        let mut path = vec![[zero.clone(), zero.clone()]; 2];
        for period in 0..periods {
            let shock = (0..map.units).map(|other| f64::from(period == 0 && other == unit)).collect();
            path.push(self.step(&w, &path, [shock, zero.clone()]));
        }
        path.split_off(2)
    }
}

fn table(data: &[Vec<f64>; 2], units: usize) -> Table {
    let key = |of: fn(usize, usize) -> usize| (0..data[0].len()).map(move |cell| of(cell, units) as f64);
    let keys =
        Table::new().with_numbers("id", key(|cell, n| cell % n)).unwrap().with_numbers("t", key(|cell, n| cell / n));
    (0..2).fold(keys.unwrap(), |table, k| table.with_numbers(NAMES[k], data[k].clone()).unwrap())
}

fn task(mut given: Value) -> Task {
    given.as_object_mut().unwrap().entry("variables").or_insert(json!(["a,b"]));
    Task::Var(options(given))
}

fn var(data: &[Vec<f64>; 2], map: &Links, given: Value) -> geolag::Result<Value> {
    analyse(task(given), &table(data, map.units), map, |_| ())
}

fn coefficient(found: &Value, equation: usize, term: &str) -> [f64; 2] {
    let row = named(&found["coefficients"], &format!("{}~{term}", NAMES[equation]));
    [number(&row["estimate"]), number(&row["std_error"])]
}

/// The regressors of two lags with their names, unit dummies, any time dummies, and the current values.
struct Stacked {
    x: Mat<f64>,
    y: [Mat<f64>; 2],
    w: Mat<f64>,
    terms: Vec<String>,
}

fn stack(data: &[Vec<f64>; 2], map: &Links, time_effects: bool) -> Stacked {
    let (n, periods) = (map.units, data[0].len() / map.units - 2);
    let w = identity(periods).kron(map.row_normalized().dense());
    let ago = |k: usize, lag: usize| column(&data[k][(2 - lag) * n..][..periods * n]);
    let (mut parts, mut terms) = (Vec::new(), Vec::new());
    for (lag, k) in [(1, 0), (1, 1), (2, 0), (2, 1)] {
        let name = format!("lag({}{})", NAMES[k], ["", ",2"][lag - 1]);
        parts.extend([ago(k, lag), &w * ago(k, lag)]);
        terms.extend([name.clone(), format!("W*{name}")]);
    }
    parts.push(ones(periods).kron(identity(n)));
    parts.extend(time_effects.then(|| identity(periods).get(.., 1..).kron(ones(n))));
    Stacked { x: beside(&parts), y: [ago(0, 0), ago(1, 0)], w, terms }
}

#[test]
fn both_forms_their_responses_and_forecasts_agree_with_dense_matrices() {
    let map = Links::nearest(5, 3, 1).weighted().with_islands(1);
    let (n, w, data) =
        (26, map.row_normalized().dense(), Truth { theta: [0.2, 0.1], ..Truth::default() }.draw(&map, 14, 4));
    for (structural, time_effects) in [(false, false), (false, true), (true, false), (true, true)] {
        let (form, fixed) =
            (["reduced", "structural"][usize::from(structural)], ["unit", "both"][usize::from(time_effects)]);
        let given =
            json!({"lags": 2, "form": form, "fixed": fixed, "shock": "b@7", "correlated": time_effects, "forecast": 2});
        let (found, all) = (var(&data, &map, given).unwrap(), stack(&data, &map, time_effects));
        let (mut companion, mut constant, mut shock) =
            (Mat::zeros(4 * n, 4 * n), Mat::zeros(4 * n, 1), Mat::zeros(4 * n, 1));
        companion.get_mut(2 * n.., ..2 * n).copy_from(identity(2 * n));
        for (k, name) in NAMES.iter().enumerate() {
            let fitted = &all.y[k] - least_squares(&all.x, &all.y[k]).1;
            let [x, z] = [&all.y[k], &fitted]
                .map(|own| if structural { beside(&[all.x.clone(), &all.w * own]) } else { all.x.clone() });
            let spread = inverse(&(z.transpose() * &x)) * z.transpose();
            let (beta, last) = (&spread * &all.y[k], x.ncols() - 1);
            let e = &all.y[k] - &x * &beta;
            let variance = e.squared_norm_l2() / (x.nrows() - x.ncols()) as f64 * &spread * spread.transpose();
            let current = structural.then(|| (last, format!("W*{name}")));
            for (at, term) in all.terms.iter().cloned().enumerate().chain(current) {
                let [estimate, std_error] = coefficient(&found, k, &term);
                assert_close(estimate, beta[(at, 0)], 1e-8, (form, fixed, &term));
                assert_close(std_error, variance[(at, at)].sqrt(), 1e-8, (form, fixed, &term));
            }
            let solve = inverse(&filter(&w, f64::from(structural) * beta[(last, 0)]));
            for block in 0..4 {
                let both = beta[(2 * block, 0)] * identity(n) + beta[(2 * block + 1, 0)] * &w;
                companion.get_mut(k * n..(k + 1) * n, block * n..(block + 1) * n).copy_from(&solve * both);
            }
            let level = beta.get(8 + n..all.x.ncols(), ..).sum() / 12.0;
            constant.get_mut(k * n..(k + 1) * n, ..).copy_from(&solve * (beta.get(8..8 + n, ..) + level * ones(n)));
            let product = |i: usize, j: usize| (0..12).map(|t| e[(t * n + i, 0)] * e[(t * n + j, 0)]).sum::<f64>();
            let size = |i: usize| {
                if time_effects { product(i, 7) / (product(i, i) * product(7, 7)).sqrt() } else { f64::from(i == 7) }
            };
            shock.get_mut(k * n..(k + 1) * n, ..).copy_from(&solve * Mat::from_fn(n, 1, |i, _| k as f64 * size(i)));
        }
        let largest = companion.eigenvalues().unwrap().iter().fold(0.0, |most: f64, root| most.max(root.norm()));
        assert_close(number(&found["stability"]["largest_eigenvalue"]), largest, 1e-6, (form, fixed));
        let mut state = column(&[13, 12].map(|t| [0, 1].map(|k| &data[k][t * n..][..n]).concat()).concat());
        for step in 0..=10 {
            state = &companion * state + &constant;
            for (k, unit) in (0..2).flat_map(|k| (0..n).map(move |unit| (k, unit))) {
                let of = |field: &str| number(&found[field][NAMES[k]][unit.to_string()][step]);
                assert_close(of("irf"), shock[(k * n + unit, 0)], 1e-8, (form, fixed, step));
                if step < 2 {
                    assert_close(of("forecasts"), state[(k * n + unit, 0)], 1e-7, (form, fixed, step));
                }
            }
            shock = &companion * shock;
        }
    }
}

#[test]
fn with_more_periods_than_units_each_equation_is_feasible_gls() {
    let map = Links::queen(2).with_hub().weighted();
    let data = Truth { common: 1.0, ..Truth::default() }.draw(&map, 42, 1);
    let (found, all) = (var(&data, &map, json!({"lags": 2})).unwrap(), stack(&data, &map, false));
    assert_eq!(found["weighting"], "sur");
    for k in 0..2 {
        let e = least_squares(&all.x, &all.y[k]).1;
        let by_period = Mat::from_fn(5, 40, |unit, t| e[(5 * t + unit, 0)]);
        let precision = identity(40).kron(inverse(&(&by_period * by_period.transpose() / 39.0)));
        let variance = inverse(&(all.x.transpose() * &precision * &all.x));
        let (beta, share) = (&variance * all.x.transpose() * precision * &all.y[k], 5.0 / 40.0);
        for (at, term) in all.terms.iter().enumerate() {
            let inflated = variance[(at, at)] * (1.0 + share - share * share) / (1.0 - share);
            assert_close(coefficient(&found, k, term)[0], beta[(at, 0)], 1e-9, term);
            assert_close(coefficient(&found, k, term)[1], inflated.sqrt(), 1e-9, term);
        }
    }
}

fn replicate(truth: Truth, map: &Links, periods: usize, count: u64, given: Value) -> Vec<Value> {
    (0..count).into_par_iter().map(|seed| var(&truth.draw(map, periods, seed), map, given.clone()).unwrap()).collect()
}

fn average(all: &[Value], of: impl Fn(&Value) -> f64) -> f64 {
    all.iter().map(of).sum::<f64>() / all.len() as f64
}

fn covers(all: &[Value], equation: usize, term: &str, truth: f64) -> f64 {
    average(all, |found| {
        f64::from((coefficient(found, equation, term)[0] - truth).abs() < 1.96 * coefficient(found, equation, term)[1])
    })
}

#[test]
fn weighted_intervals_cover_although_the_weights_are_estimated() {
    let all = replicate(Truth { common: 0.5, ..Truth::default() }, &Links::rook(5), 61, 200, json!({}));
    assert_close(covers(&all, 0, "lag(b)", SLOPES[0][2]), 0.94, 0.045, "own");
    assert_close(covers(&all, 0, "W*lag(b)", SLOPES[0][3]), 0.94, 0.045, "spatial");
}

#[test]
fn the_correction_removes_the_bias_at_ten_periods_and_the_bands_cover() {
    let structural = Truth { theta: [-0.2, 0.15], ..Truth::default() };
    // The instruments of the structural form are weak on a small map.
    let cases = [
        (Truth::default(), "reduced", "unit", Links::triangles(14, 1), 200),
        (structural, "structural", "both", Links::rook(34), 80),
    ];
    for (truth, form, fixed, map, count) in cases {
        let slack = 3.0 * (0.95 * 0.05 / count as f64).sqrt();
        let direct = replicate(truth, &map, 11, count / 5, json!({"form": form, "fixed": fixed}));
        let given =
            json!({"form": form, "fixed": fixed, "approach": "corrected", "shock": "a@90", "horizon": 5, "draws": 300});
        let corrected = replicate(truth, &map, 11, count, given);
        let bias = |all: &[Value], k: usize, at: usize| {
            average(all, |found| coefficient(found, k, TERMS[at])[0]) - SLOPES[k][at]
        };
        let biases = [(0, 0), (1, 2), (0, 1)].map(|(k, at)| bias(&direct, k, at));
        assert!(biases[0] < -0.1 && biases[1] < -0.08 && biases[2] < -0.02, "{form}: {biases:?}");
        for (k, at) in (0..2).flat_map(|k| (0..4).map(move |at| (k, at))) {
            let noise = average(&corrected, |found| coefficient(found, k, TERMS[at])[1]) / (count as f64).sqrt();
            assert_close(bias(&corrected, k, at), 0.0, 0.002 + 3.0 * noise, (form, k, at));
            assert_close(covers(&corrected, k, TERMS[at], SLOPES[k][at]), 0.95, slack, (form, k, at));
        }
        let path = truth.responses(&map, 90, 6);
        for (k, unit, step) in [(0, 90, 1), (0, 90, 5), (1, 90, 2), (0, 91, 1), (0, 91, 4), (1, 91, 3)] {
            let end = |found: &Value, end: &str| number(&found["irf_bands"][NAMES[k]][unit.to_string()][end][step]);
            let held = average(&corrected, |found| {
                f64::from((end(found, "lower")..end(found, "upper")).contains(&path[step][k][unit]))
            });
            assert_close(held, 0.95, slack, (form, k, unit, step));
        }
    }
}

#[test]
fn residual_tests_hold_their_size_and_the_criterion_finds_the_lags() {
    let map = Links::rook(12);
    let rejects =
        |all: &[Value], name: &str| average(all, |found| f64::from(number(&named(&found["tests"], name)["p"]) < 0.05));
    let given = json!({"tests": true, "max_lags": 2});
    let null = replicate(Truth::default(), &map, 12, 150, given);
    assert_close(rejects(&null, "a~serial_correlation"), 0.05, 0.045, "serial");
    assert_close(rejects(&null, "b~moran_residuals"), 0.05, 0.045, "spatial");
    assert_eq!(average(&null, |found| number(&found["lags"])), 1.0);
    let other = Truth { deeper: -0.3, lambda: 0.3, ..Truth::default() };
    let wrong = replicate(other, &map, 12, 4, json!({"tests": true}));
    assert_eq!([rejects(&wrong, "a~serial_correlation"), rejects(&wrong, "a~moran_residuals")], [1.0; 2]);
    let deeper = Truth { lambda: 0.0, ..other };
    assert_eq!(average(&replicate(deeper, &map, 12, 4, json!({"max_lags": 3})), |found| number(&found["lags"])), 2.0);
}

#[test]
fn the_correction_holds_when_errors_are_correlated_between_units() {
    let truth = Truth { lambda: 0.5, ..Truth::default() };
    let all = replicate(truth, &Links::triangles(40, 1), 7, 12, json!({"approach": "corrected"}));
    for (k, at) in (0..2).flat_map(|k| (0..4).map(move |at| (k, at))) {
        assert_close(average(&all, |found| coefficient(found, k, TERMS[at])[0]), SLOPES[k][at], 0.025, (k, at));
    }
}

#[test]
fn the_device_gives_what_the_cpu_does() {
    let map = Links::triangles(14, 2).with_islands(2);
    let data = Truth { theta: [0.2, 0.0], ..Truth::default() }.draw(&map, 12, 1);
    let given = json!({"form": "structural", "fixed": "both", "approach": "corrected", "shock": "a@30", "horizon": 3});
    if has_adapter("var on the device") {
        let on_cpu = var(&data, &map, given.clone()).unwrap();
        let on_gpu =
            analyse(task(given), &table(&data, map.units), &map, |setup| setup.backend = BackendChoice::Gpu).unwrap();
        assert_eq!(on_gpu["numerics"]["backend"], "gpu");
        for path in ["/coefficients/1/estimate", "/irf/b/31/2", "/irf_bands/b/31/upper/2"] {
            assert_close(number(on_gpu.pointer(path).unwrap()), number(on_cpu.pointer(path).unwrap()), 1e-6, path);
        }
    }
}

#[test]
fn bad_input_is_refused_and_doubtful_systems_get_a_warning() {
    let map = Links::rook(5);
    let mut data = Truth::default().draw(&map, 6, 1);
    let cases = [
        (json!({"shock": "a@99"}), "the unit '99', which the data do not have"),
        (json!({"shock": "c@1"}), "one of --variables"),
        (json!({"lags": 5}), "too few periods"),
        (json!({"lags": 0}), "at least 1 lag"),
        (json!({"variables": ["a,id"]}), "lag(id) does not vary"),
        (json!({"variables": ["a,a"]}), "a twice"),
        (json!({"correlated": true}), "give --shock"),
        (json!({"weighting": "sur"}), "more periods than units"),
        (json!({"approach": "corrected", "fixed": "time"}), "--fixed unit or both"),
        (json!({"approach": "transform"}), "direct or corrected"),
    ];
    cases.into_iter().for_each(|(given, words)| assert_refused(var(&data, &map, given), &[words]));
    let warns = |data: &[Vec<f64>; 2], given: Value, words: &str| {
        let warnings = var(data, &map, given).unwrap()["warnings"].to_string();
        assert!(warnings.contains(words), "{warnings}");
    };
    warns(
        &[Noise::new(1).normal(150), Noise::new(2).normal(150)],
        json!({"form": "structural"}),
        "instruments are weak",
    );
    let nearest = replicate(Truth::default(), &Links::rook(6), 6, 20, json!({"approach": "corrected"}));
    assert!(nearest.iter().any(|found| found["warnings"].to_string().contains("no exact solution")));
    (25..150).for_each(|cell| data[0][cell] += 1.5 * data[0][cell - 25]);
    warns(&data, json!({"shock": "a@1"}), "unstable");
}
