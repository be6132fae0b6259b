//! A W that links many pairs: never stored, deflated, and still the fit of the dense formulas.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use faer::Mat;
use geolag::backend::{Backend, Cpu, Dots, Matrix, Probes, Program, Resident};
use geolag::{Estimation, Fit, Logdet, Model, Normalize, RuleOptions, Spec, Table, Weights};
use serde_json::json;

use crate::dense::{column, filter, impact_parts, inverse, least_squares, logdet, ones, trace};
use crate::maps::{Links, Noise, Panel, Process, assert_close};
use crate::{assert_same_fit, estimate, options, says, spec_with};

/// Units at random in the unit square.
struct Scatter(Vec<[f64; 2]>);

impl Scatter {
    fn new(units: usize) -> Self {
        let mut noise = Noise::new(4);
        Self((0..units).map(|_| [noise.uniform(), noise.uniform()]).collect())
    }

    fn mass(unit: usize) -> f64 {
        1.5f64.powi((unit * 7 % 13) as i32)
    }

    /// By the plain formula, which is given the distance and the two units.
    fn links(&self, weight: impl Fn(f64, usize, usize) -> f64) -> Links {
        let units = self.0.len();
        let distance = |i: usize, j: usize| (self.0[i][0] - self.0[j][0]).hypot(self.0[i][1] - self.0[j][1]);
        let pairs = (0..units).flat_map(|i| (0..units).map(move |j| (i, j))).filter(|(i, j)| i != j);
        Links {
            units,
            links: pairs.map(|(i, j)| (i, j, weight(distance(i, j), i, j))).filter(|link| link.2 > 0.0).collect(),
        }
    }

    fn table(&self, panel: &Panel) -> Table {
        let of_cells =
            |value: &dyn Fn(usize) -> f64| Vec::from_iter((0..panel.y.len()).map(|cell| value(cell % panel.units)));
        let table = panel.table().with_numbers("px", of_cells(&|unit| self.0[unit][0])).unwrap();
        let table = table.with_numbers("py", of_cells(&|unit| self.0[unit][1])).unwrap();
        table.with_numbers("m", of_cells(&Self::mass)).unwrap()
    }
}

fn unstored(rule: &str, table: &Table, mut given: serde_json::Value) -> Weights {
    given["coords"] = json!(["px", "py"]);
    let weights = Weights::from_rule(rule, table, Some("id"), &options::<RuleOptions>(given)).unwrap();
    assert!(weights.pairs().is_some(), "{rule} was stored");
    weights
}

fn fit(table: &Table, weights: &Weights, spec: &Spec) -> Fit {
    Estimation::new(table, spec).weights(weights).run().unwrap_or_else(|error| panic!("{error}\n{spec:?}"))
}

const PROCESS: Process = Process {
    rho: 0.6,
    lambda: 0.0,
    theta: 2.0,
    unit_effects: 1.0,
    time_effects: 0.0,
    tau: 0.0,
    eta: 0.0,
    confounding: 0.0,
    skewed: false,
    uneven: 0.0,
};

#[test]
fn the_exact_path_on_unstored_pairs_has_the_dense_peak_information_and_impacts() {
    let scatter = Scatter::new(300);
    let map = scatter.links(|d, i, j| Scatter::mass(j) / (Scatter::mass(i) + Scatter::mass(j)) / d);
    let panel = PROCESS.draw(&map, 1, 1);
    let table = scatter.table(&panel);
    let got =
        fit(&table, &unstored("idw:inf", &table, json!({"mass": "m", "mass_share": true})), &panel.spec(Model::Sar));
    assert_eq!((got.numerics.logdet.as_str(), got.numerics.error_in_se), ("eigen", 0.0));

    let w = map.row_normalized().dense();
    let x = crate::dense::beside(&[ones(300), column(&panel.x[0]), column(&panel.x[1])]);
    let profile = |rho: f64| {
        let (_, residuals) = least_squares(&x, &(filter(&w, rho) * column(&panel.y)));
        logdet(&filter(&w, rho)) - 150.0 * residuals.squared_norm_l2().ln()
    };
    let rho = estimate(&got, "rho");
    assert_close((profile(rho + 1e-4) - profile(rho - 1e-4)) / 2e-4, 0.0, 1e-5, "the score of rho");
    // Anselin (1988), with beta and sigma2 partialled out.
    let g = &w * inverse(&filter(&w, rho));
    let beta = Mat::from_fn(3, 1, |at, _| got.coefficients[at].estimate);
    let (_, unexplained) = least_squares(&x, &(&g * &x * &beta));
    let information = trace(&(&g * &g)) + g.squared_norm_l2() - 2.0 * trace(&g).powi(2) / 300.0
        + unexplained.squared_norm_l2() / got.sigma2;
    assert_close(
        got.coefficient("rho").unwrap().std_error * information.sqrt(),
        1.0,
        1e-8,
        "the standard error of rho",
    );
    let impacts = impact_parts(&(beta[(1, 0)] * inverse(&filter(&w, rho))));
    for (got, want) in crate::impact_parts(&got.impacts[0])[0].into_iter().zip(impacts) {
        assert_close(got, want, 1e-8, "an impact");
    }
}

#[test]
fn the_real_error_of_deflated_moments_is_within_what_they_report() {
    let scatter = Scatter::new(400);
    let kinds = [
        ("idw:inf", json!({}), scatter.links(|d, _, _| 1.0 / d)),
        ("idw:inf", json!({"power": 2}), scatter.links(|d, _, _| d.powi(-2))),
        ("exp:0.1", json!({}), scatter.links(|d, _, _| (-d / 0.1).exp())),
        ("band:0.3", json!({}), scatter.links(|d, _, _| f64::from(d <= 0.3))),
    ];
    for (rule, given, map) in kinds {
        let panel = PROCESS.draw(&map, 3, 2);
        let table = scatter.table(&panel);
        let weights = unstored(rule, &table, given);
        assert_eq!(weights.links(), map.links.len());
        let exact = fit(&table, &map.weights(), &spec_with(&panel, &json!({"logdet": "eigen"})));
        let rho = exact.coefficient("rho").unwrap();
        let mut real = 0.0f64;
        let mut reported = 0.0f64;
        for seed in 1..=8 {
            let logdet = if seed % 2 == 0 { "barry-pace" } else { "chebyshev" };
            let got = fit(&table, &weights, &spec_with(&panel, &json!({"logdet": logdet, "seed": seed, "draws": 2})));
            assert_same_fit(&got, &exact, 0.04, 0.005);
            assert!(got.numerics.error_in_se <= 0.01 && got.numerics.probes < 400, "{rule}: {:?}", got.numerics);
            real = real.hypot((estimate(&got, "rho") - rho.estimate) / rho.std_error);
            reported = reported.hypot(got.numerics.error_in_se);
        }
        assert!(real <= 2.0 * reported, "{rule}: the error is {real}, and {reported} was reported");
    }
}

/// Each of these takes another way through the traces: unequal row sums, a directed W, probed standard errors.
#[test]
fn deflation_serves_other_normalizations_models_and_standard_errors() {
    let scatter = Scatter::new(300);
    let gravity = scatter.links(|d, _, j| Scatter::mass(j) / d);
    let directed = scatter.links(|d, i, j| (1.0 + ((3 * i + 5 * j) % 7) as f64) * Scatter::mass(j) / d);
    let panel = Process { rho: 0.3, tau: 0.2, uneven: 1.0, ..PROCESS }.draw(&gravity, 4, 3);
    let table = scatter.table(&panel);
    let pairs = unstored("idw:inf", &table, json!({"mass": "m"}));
    let cases = [
        (&pairs, &gravity, json!({"model": "sdm", "normalize": "spectral", "fixed": "both"})),
        (&pairs, &gravity, json!({"model": "sac"})),
        (&pairs, &gravity, json!({"dynamic": "time"})),
        (&directed.weights(), &directed, json!({"model": "sdm"})),
    ];
    for (weights, map, given) in cases {
        let mut spec = spec_with(&panel, &given);
        let exact = fit(&table, &map.weights(), &spec);
        spec.logdet = Logdet::BarryPace;
        let got = fit(&table, weights, &spec);
        assert_same_fit(&got, &exact, 0.04, 0.005);
        for (got, want) in got.impacts.iter().zip(&exact.impacts) {
            // An explosive model has no long run.
            assert_eq!(got.total.estimate.is_some(), want.total.estimate.is_some());
            if want.total.estimate.is_none() {
                continue;
            }
            let [[estimates, _], [wanted, std_errors]] = [got, want].map(crate::impact_parts);
            (0..3).for_each(|at| assert_close(estimates[at], wanted[at], 0.05 * std_errors[at], &given));
        }
    }
}

/// Left and right eigenvectors say little of such a W, whose links run mostly one way.
#[test]
fn an_upwind_kernel_gets_its_standard_errors_right() {
    let scatter = Scatter::new(300);
    let map = scatter.links(|d, i, j| (-d / 0.2).exp() * if scatter.0[j][0] < scatter.0[i][0] { 1.0 } else { 0.02 });
    let panel = Process { rho: 0.0, lambda: 0.6, theta: 0.0, ..PROCESS }.draw(&map, 1, 9);
    let [exact, got] = ["eigen", "barry-pace"].map(|logdet| {
        fit(&panel.table(), &map.weights(), &spec_with(&panel, &json!({"model": "sem", "logdet": logdet})))
    });
    assert_same_fit(&got, &exact, 0.04, 0.005);
}

#[test]
fn a_wide_w_near_the_end_of_the_range_and_a_wide_posterior_stay_on_moments() {
    let scatter = Scatter::new(300);
    let map = scatter.links(|d, _, _| 1.0 / d);
    let w = map.row_normalized().dense();
    let mut panel = Process { rho: 0.0, theta: 0.0, ..PROCESS }.draw(&map, 6, 10);
    let weak = panel.clone();
    let multiplier = inverse(&filter(&w, 0.997));
    panel.y = panel.y.chunks(300).flat_map(|period| (&multiplier * column(period)).col_as_slice(0).to_vec()).collect();
    let weights = unstored("idw:inf", &scatter.table(&panel), json!({}));
    let [exact, got] = ["eigen", "barry-pace"]
        .map(|logdet| fit(&scatter.table(&panel), &weights, &spec_with(&panel, &json!({"logdet": logdet}))));
    assert!(estimate(&exact, "rho") > 0.99 && got.numerics.terms < 100, "{:?}", got.numerics);
    assert_same_fit(&got, &exact, 0.04, 0.005);

    let first_period = Panel { y: weak.y[..300].to_vec(), x: weak.x.map(|x| x[..300].to_vec()), units: 300 };
    let [exact, got] = ["eigen", "barry-pace"].map(|logdet| {
        let given = json!({"estimator": "bayes", "logdet": logdet});
        fit(&scatter.table(&first_period), &weights, &spec_with(&first_period, &given))
    });
    // The two chains share their random numbers, but one decision to accept may differ.
    assert_same_fit(&got, &exact, 0.04, 0.02);
}

#[test]
fn robust_errors_on_a_wide_map_do_not_follow_the_seed() {
    let scatter = Scatter::new(700);
    let map = scatter.links(|d, _, _| (-d / 0.3).exp());
    let panel = Process { theta: 0.0, uneven: 1.0, ..PROCESS }.draw(&map, 1, 5);
    let table = scatter.table(&panel);
    let weights = unstored("exp:0.3", &table, json!({}));
    let [first, second] = [1, 2].map(|seed| {
        let given = json!({"model": "sem", "se": "robust", "logdet": "chebyshev", "seed": seed});
        fit(&table, &weights, &spec_with(&panel, &given))
    });
    assert_same_fit(&first, &second, 0.04, 0.003);
}

#[test]
fn a_remote_unit_keeps_its_row_and_a_dropped_one_leaves_the_rest_whole() {
    let mut scatter = Scatter::new(300);
    // Its heaviest weight is about 1e-87.
    scatter.0[7] = [3.0, 0.5];
    let map = scatter.links(|d, _, _| (-0.5 * (d / 0.1).powi(2)).exp());
    let mut panel = PROCESS.draw(&map, 1, 6);
    panel.y[11] = f64::NAN;
    let table = scatter.table(&panel);
    let mut spec = spec_with(&panel, &json!({"model": "sdm", "missing": "drop"}));
    let exact = fit(&table, &map.weights(), &spec);
    let weights = unstored("gauss:0.1", &table, json!({}));
    assert_same_fit(&fit(&table, &weights, &spec), &exact, 1e-6, 1e-6);
    spec.logdet = Logdet::Chebyshev;
    let got = fit(&table, &weights, &spec);
    assert_same_fit(&got, &exact, 0.04, 0.005);
    assert!(!says(&got.notes, "island") && spec.normalize == Normalize::Row);
}

/// A backend with only the methods that must be written, as one from before there were pairs.
struct Plain;

impl Backend for Plain {
    fn name(&self) -> &str {
        "plain"
    }

    fn upload(&self, matrix: &Matrix) -> geolag::Result<Resident> {
        Cpu::new().upload(matrix)
    }

    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> geolag::Result<Vec<Dots>> {
        Cpu::new().apply(program, columns)
    }

    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> geolag::Result<Vec<Dots>> {
        Cpu::new().probe(program, probes)
    }
}

#[test]
fn a_backend_that_knows_no_pairs_gets_them_stored_and_a_product_can_be_interrupted() {
    let scatter = Scatter::new(300);
    let panel = PROCESS.draw(&scatter.links(|d, _, _| 1.0 / d), 1, 7);
    let table = scatter.table(&panel);
    let weights = unstored("idw:inf", &table, json!({}));
    let spec = spec_with(&panel, &json!({"logdet": "chebyshev"}));
    let estimation = Estimation::new(&table, &spec).weights(&weights);
    let got = estimation.clone().backend(Arc::new(Plain)).run().unwrap();
    assert_eq!(got.numerics.backend, "plain");
    assert_same_fit(&got, &estimation.run().unwrap(), 1e-3, 1e-3);

    let stop = Arc::new(AtomicBool::new(false));
    let flag = stop.clone();
    let listener =
        move |progress: geolag::Progress| flag.store(progress.stage == "multiplying by W", Ordering::Relaxed);
    assert_eq!(estimation.progress(listener).stop_when(stop).run().unwrap_err(), geolag::Error::Interrupted);
}

#[test]
fn strong_dependence_on_nearest_neighbours_takes_a_short_series_unless_the_eigenvalues_forbid_it() {
    let process = Process { rho: 0.95, theta: 0.0, ..PROCESS };
    let nearest = Links::nearest(40, 6, 1);
    // Cycles of three have eigenvalues on the unit circle, outside every ellipse.
    let cycles =
        Links { units: 1599, links: (0..1599).map(|unit| (unit, unit / 3 * 3 + (unit + 1) % 3, 1.0)).collect() };
    for (map, method) in [(nearest, "chebyshev"), (cycles, "barry-pace")] {
        let panel = process.draw(&map, 1, 8);
        let table = panel.table();
        let weights = map.weights();
        let exact = fit(&table, &weights, &spec_with(&panel, &json!({"logdet": "sparse"})));
        let powers = fit(&table, &weights, &spec_with(&panel, &json!({"logdet": "barry-pace"})));
        // Under `gpu`, moments are preferred at any size.
        let spec = spec_with(&panel, &json!({"backend": "gpu"}));
        let got = Estimation::new(&table, &spec).weights(&weights).backend(Arc::new(Cpu::new())).run().unwrap();
        assert_same_fit(&got, &exact, 0.04, 0.005);
        assert_eq!(got.numerics.logdet, method);
        assert!(method == "barry-pace" || 5 * got.numerics.terms < 2 * powers.numerics.terms, "{:?}", got.numerics);
    }
}
