//! The further models on probes against their exact path, which other tests hold against dense computations.

use geolag::{Estimation, Fit, Logdet, Table, Weights};
use serde_json::{Value, json};

use crate::maps::{Links, Panel, Process, assert_close, has_adapter};
use crate::{assert_refused, assert_same_fit, parameters, says, spec_with};

const PROCESS: Process = Process {
    rho: 0.0,
    lambda: 0.0,
    theta: 0.0,
    unit_effects: 1.0,
    time_effects: 0.0,
    tau: 0.0,
    eta: 0.0,
    confounding: 0.0,
    skewed: false,
    uneven: 0.0,
};

struct Case {
    panel: Panel,
    table: Table,
    weights: Vec<Weights>,
    options: Value,
}

impl Case {
    /// Data on the first of some maps, in groups of twelve units.
    fn new(process: Process, maps: &[&Links], options: Value) -> Self {
        let panel = process.draw(maps[0], 4, 1);
        let groups = (0..panel.y.len()).map(|cell| (cell % panel.units / 12) as f64);
        let table = panel.table().with_numbers("g", groups).unwrap();
        Self { panel, table, weights: maps.iter().map(|map| map.weights()).collect(), options }
    }

    fn try_fit(&self, more: Value) -> geolag::Result<Fit> {
        let mut options = self.options.clone();
        options.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let spec = spec_with(&self.panel, &options);
        let estimation = Estimation::new(&self.table, &spec).weights(&self.weights[0]);
        self.weights[1..].iter().fold(estimation, Estimation::second_weights).run()
    }

    #[track_caller]
    fn fit(&self, more: Value) -> Fit {
        self.try_fit(more).unwrap_or_else(|error| panic!("{error}\n{}", self.options))
    }

    /// Fits by a series, and checks all that the fit reports against the exact one.
    #[track_caller]
    fn check(&self, logdet: Logdet) {
        let exact = self.fit(json!({"logdet": "sparse"}));
        let got = self.fit(json!({"logdet": logdet}));
        let what = (&self.options, &got.numerics);
        assert_eq!(exact.numerics.error_in_se, 0.0);
        assert!(got.numerics.error_in_se > 0.0 && got.numerics.error_in_se <= 0.01, "{what:?}");
        assert!(got.numerics.logdet == logdet.to_string() && got.numerics.probes > 0, "{what:?}");
        assert_same_fit(&got, &exact, 0.04, 0.01);
        let [(values, _), (wanted, std_errors)] = [&got, &exact].map(parameters);
        for at in (0..values.len()).filter(|&at| std_errors[at].is_finite()) {
            assert_close(values[at], wanted[at], 0.04 * std_errors[at], (at, what));
        }
        let allowed = 4.0 * got.numerics.log_likelihood_error;
        assert_close(got.log_likelihood.unwrap(), exact.log_likelihood.unwrap(), allowed, what);
        assert_eq!((got.impacts.len(), got.tests.len()), (exact.impacts.len(), exact.tests.len()), "{what:?}");
        for (got, want) in got.impacts.iter().zip(&exact.impacts) {
            let std_error = want.direct.std_error.unwrap();
            assert_close(got.direct.estimate.unwrap(), want.direct.estimate.unwrap(), 0.04 * std_error, what);
        }
        for (got, want) in got.tests.iter().zip(&exact.tests) {
            assert_close(got.statistic, want.statistic, 0.1 + 0.02 * want.statistic.abs(), (&want.name, what));
        }
    }
}

/// One small model of each kind.
fn one_of_each(side: usize, strength: f64) -> Vec<Case> {
    let map = Links::triangles(side, 1);
    let errors = Process { lambda: strength, ..PROCESS };
    vec![
        Case::new(errors, &[&map], json!({"model": "sem", "random": "unit"})),
        Case::new(Process { rho: strength, ..PROCESS }, &[&map, &Links::queen(side)], json!({})),
        Case::new(errors, &[&map], json!({"model": "sem", "group": "g"})),
        Case::new(Process { tau: 0.4, ..errors }, &[&map], json!({"model": "sem", "dynamic": "time"})),
    ]
}

#[test]
fn random_effects_on_probes() {
    let process = Process { rho: 0.3, lambda: 0.5, ..PROCESS };
    let map = Links::triangles(16, 1).with_islands(2);
    let directed = Links::nearest(16, 5, 2);
    let recentred = json!({"model": "sac", "random": "unit", "fixed": "time", "approach": "recentred"});
    Case::new(process, &[&map], recentred).check(Logdet::Chebyshev);
    Case::new(process, &[&directed], json!({"model": "sem", "random": "unit"})).check(Logdet::BarryPace);
    Case::new(process, &[&map], json!({"model": "sem", "random": "spatial", "tests": true})).check(Logdet::Chebyshev);
    Case::new(process, &[&map], json!({"model": "ols", "random": "spatial"})).check(Logdet::Chebyshev);
    let sandwich = json!({"model": "sem", "random": "unit", "se": "qml"});
    Case::new(process, &[&Links::rook(9)], sandwich).check(Logdet::Chebyshev);
}

#[test]
fn weak_spatial_effects_are_left_to_factors() {
    let process = Process { lambda: 0.4, unit_effects: 0.1, ..PROCESS };
    let case = Case::new(process, &[&Links::triangles(12, 1)], json!({"model": "sem", "random": "spatial"}));
    assert_refused(case.try_fit(json!({"logdet": "chebyshev"})), &["too weak", "--logdet sparse"]);
}

#[test]
fn two_ws_on_probes() {
    let maps = [Links::triangles(16, 1), Links::queen(16), Links::nearest(16, 5, 2)];
    let lag = Process { rho: 0.8, ..PROCESS };
    let errors = Process { lambda: 0.5, ..PROCESS };
    Case::new(lag, &[&maps[0], &maps[1]], json!({"model": "sdm", "fixed": "both"})).check(Logdet::Chebyshev);
    Case::new(lag, &[&maps[0], &maps[2]], json!({"fixed": "both", "approach": "corrected"})).check(Logdet::BarryPace);
    Case::new(errors, &[&maps[0], &maps[1]], json!({"model": "sem", "random": "unit"})).check(Logdet::Chebyshev);
    let directed = Case::new(lag, &[&maps[0], &maps[2]], json!({}));
    assert_refused(directed.try_fit(json!({"logdet": "chebyshev"})), &["directed", "--logdet barry-pace"]);
}

#[test]
fn groups_and_the_first_period_on_probes() {
    let map = Links::triangles(18, 1);
    let process = Process { rho: 0.3, lambda: 0.5, ..PROCESS };
    let slopes = json!({"model": "sac", "group": "g", "varying": ["x1"], "tests": true});
    Case::new(process, &[&map], slopes).check(Logdet::Chebyshev);
    let dynamic = Process { lambda: 0.5, tau: 0.4, ..PROCESS };
    Case::new(dynamic, &[&map], json!({"model": "sem", "dynamic": "time"})).check(Logdet::BarryPace);
    Case::new(dynamic, &[&map], json!({"model": "sem", "dynamic": "time", "random": "unit"})).check(Logdet::Chebyshev);
}

const SIDE: usize = 17;

fn place(unit: usize) -> [f64; 2] {
    [unit % SIDE, unit / SIDE].map(|at| at as f64)
}

/// Inverse distance between all points of a lattice.
fn all_pairs() -> Links {
    let weight = |from: usize, to: usize| 1.0 / (place(from)[0] - place(to)[0]).hypot(place(from)[1] - place(to)[1]);
    let units = SIDE * SIDE;
    let pairs = (0..units).flat_map(|from| (0..units).filter(move |&to| to != from).map(move |to| (from, to)));
    Links { units, links: pairs.map(|(from, to)| (from, to, weight(from, to))).collect() }
}

#[test]
fn groups_are_summed_without_storing_a_rule() {
    let options = json!({"model": "sem", "group": "g", "varying": ["x1"]});
    let mut case = Case::new(Process { lambda: 0.4, ..PROCESS }, &[&all_pairs()], options);
    let stored = case.fit(json!({}));
    let units = 0..SIDE * SIDE;
    let mut points = Table::new().with_numbers("id", units.clone().map(|unit| unit as f64)).unwrap();
    for (axis, name) in ["east", "north"].into_iter().enumerate() {
        points = points.with_numbers(name, units.clone().map(|unit| place(unit)[axis])).unwrap();
    }
    let rule = crate::options(json!({"coords": ["east", "north"]}));
    case.weights = vec![Weights::from_rule("idw:inf", &points, Some("id"), &rule).unwrap()];
    assert_same_fit(&case.fit(json!({})), &stored, 1e-4, 1e-4);
}

#[test]
fn a_w_of_all_pairs_on_probes() {
    let map = all_pairs();
    let case = Case::new(Process { lambda: 0.3, ..PROCESS }, &[&map], json!({"model": "sem", "random": "unit"}));
    case.check(Logdet::Chebyshev);
}

#[test]
fn the_error_of_probed_filters_is_honest() {
    for case in &one_of_each(20, 0.7)[..2] {
        let exact = case.fit(json!({"draws": 2}));
        let mut real = vec![0.0; exact.coefficients.len()];
        let mut reported = 0.0;
        for seed in 0..4 {
            let got = case.fit(json!({"logdet": "chebyshev", "seed": seed, "draws": 2}));
            for ((got, want), real) in got.coefficients.iter().zip(&exact.coefficients).zip(&mut real) {
                *real += ((got.estimate - want.estimate) / want.std_error).powi(2) / 4.0;
            }
            reported += got.numerics.error_in_se.powi(2) / 4.0;
        }
        let real = real.into_iter().fold(0.0, f64::max).sqrt();
        assert!(real <= (2.0 * reported.sqrt()).max(0.001), "{}: {real} against {}", case.options, reported.sqrt());
    }
}

#[test]
fn each_further_model_runs_on_the_gpu() {
    if has_adapter("further models on the GPU") {
        for case in one_of_each(8, 0.3) {
            let got = case.fit(json!({"backend": "gpu"}));
            assert!(got.numerics.backend == "gpu" && got.numerics.logdet == "chebyshev", "{:?}", got.numerics);
            assert_same_fit(&got, &case.fit(json!({})), 0.04, 0.01);
        }
    }
}

#[test]
fn beyond_the_reach_of_a_series_two_ws_go_exact_or_say_so() {
    // Directed triangles have complex eigenvalues on the unit circle, so no power series converges below -1.
    let map = Links { units: 36, links: (0..36).map(|from| (from, from - from % 3 + (from + 1) % 3, 1.0)).collect() };
    let case = Case::new(Process { rho: -1.2, ..PROCESS }, &[&map, &Links::rook(6)], json!({}));
    assert_refused(case.try_fit(json!({"logdet": "barry-pace"})), &["--logdet sparse"]);
    let spec = spec_with(&case.panel, &json!({"backend": "gpu"}));
    let stand_in = std::sync::Arc::new(geolag::backend::Cpu::new());
    let estimation = Estimation::new(&case.table, &spec).weights(&case.weights[0]).second_weights(&case.weights[1]);
    let got = estimation.backend(stand_in).run().unwrap();
    assert!(got.numerics.logdet == "sparse" && says(&got.warnings, "cannot reach the accuracy"), "{:?}", got.numerics);
    assert_same_fit(&got, &case.fit(json!({})), 1e-6, 1e-6);
}
