//! What must not change a result.

use geolag::{Estimation, Fit, Fixed, Logdet, Model, Weights};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::maps::{Links, Noise, Panel, assert_close};
use crate::static_models::PROCESS;
use crate::{MODELS, assert_same_fit, cases, fit};

fn example(seed: u64) -> (Links, Panel) {
    let map =
        if seed.is_multiple_of(2) { Links::triangles(7, seed).with_islands(1) } else { Links::nearest(7, 4, seed) };
    let panel = PROCESS.draw(&map, 3, seed);
    (map, panel)
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn the_order_of_units_and_rows(seed in 0..1000u64, model in prop::sample::select(&MODELS[..]), fixed in prop::sample::select(&[Fixed::None, Fixed::Unit, Fixed::Both][..])) {
        let (map, panel) = example(seed);
        let mut spec = panel.spec(model);
        spec.fixed = Some(fixed);
        let want = fit(&panel, &map, &spec);
        let table = panel.table_of_rows(&Noise::new(seed).permutation(panel.y.len()));
        let shuffled = Estimation::new(&table, &spec).weights(&map.weights()).run().unwrap();
        prop_assert_eq!((&shuffled.coefficients, &shuffled.impacts), (&want.coefficients, &want.impacts));
        let place = Noise::new(seed).permutation(map.units);
        let mut ids = vec![0; map.units];
        place.iter().enumerate().for_each(|(id, &at)| ids[at] = id);
        let weights = geolag::Weights::from_links(ids, map.links.iter().map(|&(from, to, weight)| (place[from], place[to], weight))).unwrap();
        let reordered = Estimation::new(&table, &spec).weights(&weights).run().unwrap();
        assert_same_fit(&reordered, &want, 1e-7, 1e-7);
        assert_close(reordered.impacts[0].total.std_error.unwrap() / want.impacts[0].total.std_error.unwrap(), 1.0, 1e-5, "an impact's standard error");
    }

    #[test]
    fn the_scale_of_a_column(seed in 0..1000u64, model in prop::sample::select(&MODELS[..]), powers in [-12..12i32, -12..12, -12..12]) {
        let (map, panel) = example(seed);
        let scaled = |values: &[f64], at: usize| values.iter().map(|value| value * 10f64.powi(powers[at])).collect::<Vec<_>>();
        let other = Panel { units: panel.units, y: scaled(&panel.y, 2), x: [0, 1].map(|at| scaled(&panel.x[at], at)) };
        let [want, got] = [&panel, &other].map(|panel| fit(panel, &map, &panel.spec(model)));
        got.coefficients.iter().zip(&want.coefficients).for_each(|(got, want)| assert_close(got.z, want.z, 1e-6, &want.name));
        let factor = 10f64.powi(powers[2] - powers[0]);
        assert_close(got.coefficients[0].estimate / factor, want.coefficients[0].estimate, 1e-8, "x1");
        assert_close(got.impacts[0].total.std_error.unwrap() / factor / want.impacts[0].total.std_error.unwrap(), 1.0, 1e-5, "an impact's standard error");
    }
}

/// Ways of writing the same data down.
#[derive(Clone, Copy, Debug)]
enum Rewriting {
    Nothing,
    OrderOfRows,
    OrderOfUnits,
    ScaleOfX1,
    LabelsOfLevels,
    LevelOfY,
}

/// Every estimator, with its periods and its number of W's.
fn estimators() -> Vec<(Value, usize, usize)> {
    let two_equations = json!(["y ~ x1 + x1:C(kind) + C(kind)", "x2 ~ x1"]);
    vec![
        (json!({"model": "sdm"}), 1, 1),
        (json!({"model": "gns", "fixed": "both", "normalize": "spectral"}), 4, 1),
        (json!({"model": "sdem", "fixed": "time", "se": "robust"}), 3, 1),
        (json!({"model": "slx", "approach": "corrected"}), 3, 1),
        (json!({"random": "unit", "model": "sac"}), 4, 1),
        (json!({"random": "kkp", "model": "sac", "fixed": "time", "approach": "recentred", "se": "qml"}), 4, 1),
        (json!({"random": "spatial"}), 6, 1),
        (json!({"dynamic": "both", "fixed": "both"}), 8, 1),
        (json!({"dynamic": "both", "approach": "corrected", "restrict": "separable"}), 8, 1),
        (json!({"dynamic": "time", "model": "sem"}), 5, 1),
        (json!({"estimator": "iv", "normalize": "spectral", "se": "robust", "fixed": "none"}), 2, 1),
        (json!({"estimator": "gm", "model": "sac", "random": "kkp"}), 4, 1),
        (json!({"estimator": "diff-gmm", "dynamic": "time", "fixed": "both", "steps": 1}), 7, 1),
        (json!({"estimator": "sys-gmm", "dynamic": "time"}), 7, 1),
        (json!({"estimator": "bayes", "model": "sdm", "draws": 5000}), 1, 1),
        (json!({"fixed": "both"}), 3, 2),
        (json!({"formula": "", "equations": two_equations, "fixed": "time"}), 3, 1),
        (json!({"group": "region"}), 3, 1),
        (json!({"coefficients": "unit"}), 40, 1),
        (json!({"coefficients": "random", "fixed": "unit"}), 40, 1),
    ]
}

fn rewritten((options, periods, count): &(Value, usize, usize), rewriting: Rewriting, seed: u64) -> Fit {
    let side = if *periods > 10 { 3 } else { 8 };
    let maps = [Links::triangles(side, seed).with_islands(2), Links::nearest(side, 3, seed).with_islands(2)];
    let process = crate::maps::Process { rho: 0.3, unit_effects: 1.0, tau: 0.3, ..Default::default() };
    let mut panel = process.draw(&maps[0], *periods, seed);
    let units = panel.units;
    let mut cells: Vec<usize> = (0..panel.y.len()).collect();
    let mut order: Vec<usize> = (0..units).collect();
    let mut labels = ["a", "b", "c"];
    match rewriting {
        Rewriting::Nothing => {}
        Rewriting::OrderOfRows => cells = Noise::new(seed).permutation(cells.len()),
        Rewriting::OrderOfUnits => order = Noise::new(seed).permutation(units),
        Rewriting::ScaleOfX1 => panel.x[0].iter_mut().for_each(|x| *x *= 1e5),
        Rewriting::LabelsOfLevels => labels = ["west", "10", "9"],
        Rewriting::LevelOfY => panel.y.iter_mut().for_each(|y| *y += 50.0),
    }
    let table = panel.table_of_rows(&cells);
    let table = table.with_text("kind", cells.iter().map(|cell| labels[(cell % units + cell / units) % 3])).unwrap();
    let table = table
        .with_text("region", cells.iter().map(|cell| format!("{}{}", labels[cell % units % 3], cell % units / 16)))
        .unwrap();
    let weights = maps.each_ref().map(|map| {
        let place = |unit: usize| order.iter().position(|&other| other == unit).unwrap();
        Weights::from_links(order.clone(), map.links.iter().map(|&(from, to, weight)| (place(from), place(to), weight)))
            .unwrap()
    });
    let mut options = options.clone();
    options["lag_intercept"] = true.into();
    options.as_object_mut().unwrap().entry("formula").or_insert("y ~ x1 + x2 + C(kind)".into());
    let spec = crate::spec_with(&panel, &options);
    let estimation = Estimation::new(&table, &spec).weights(&weights[0]);
    let estimation = if *count > 1 { estimation.second_weights(&weights[1]) } else { estimation };
    estimation.run().unwrap_or_else(|error| panic!("{options}, {rewriting:?}: {error}"))
}

/// Whether an estimator depends, by its definition, on this way of writing the data.
fn depends_on(options: &Value, rewriting: Rewriting) -> bool {
    match rewriting {
        // Levels of y are instruments. A shift in them adds a constant, which only time dummies span.
        Rewriting::LevelOfY => options["estimator"] == "sys-gmm",
        _ => false,
    }
}

proptest! {
    // A seed has no simpler neighbour to shrink to.
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..cases(2) })]

    #[test]
    fn every_estimator_and_every_way_of_writing_the_data(seed in 0..1000u64) {
        use Rewriting::*;
        use rayon::prelude::*;
        estimators().par_iter().for_each(|case| {
            let want = rewritten(case, Nothing, seed);
            // The sampler's draws differ, by 0.5% of a posterior standard deviation or so.
            let tolerance = if want.posterior.is_some() { 0.03 } else { 2e-3 };
            for rewriting in [OrderOfRows, OrderOfUnits, ScaleOfX1, LabelsOfLevels, LevelOfY].into_iter().filter(|&own| !depends_on(&case.0, own)) {
                let got = rewritten(case, rewriting, seed);
                let what = (&case.0, rewriting);
                let is_kept = |name: &str| !["intercept", "C(kind)"].iter().any(|part| name.contains(part)) && name != "y~x1";
                for row in want.coefficients.iter().filter(|row| is_kept(&row.name)) {
                    assert_close(got.coefficient(&row.name).unwrap().z, row.z, tolerance * row.z.abs().max(1.0), (what, &row.name));
                }
                for (got, want) in got.impacts.iter().zip(&want.impacts).filter(|(_, row)| is_kept(&row.variable)) {
                    let [got, want] = [got, want].map(|row| row.total.estimate.zip(row.total.std_error).map_or(0.0, |(value, error)| value / error));
                    assert_close(got, want, 2.0 * tolerance * want.abs().max(1.0), (what, "an impact"));
                }
                assert_close(got.sigma2 / want.sigma2, 1.0, tolerance, what);
                let [got, want] = [&got, &want].map(|fit| fit.comparison.map_or(0.0, |all| all.aic));
                assert_close(got, want, 1e-5, (what, "AIC"));
            }
        });
    }
}

#[test]
fn a_large_mean() {
    let map = Links::triangles(12, 1);
    let panel = PROCESS.draw(&map, 1, 1);
    let shifted = |values: &[f64]| values.iter().map(|value| value + 1e7).collect::<Vec<_>>();
    let other = Panel { units: panel.units, y: shifted(&panel.y), x: [shifted(&panel.x[0]), panel.x[1].clone()] };
    let [want, got] = [&panel, &other].map(|panel| fit(panel, &map, &panel.spec(Model::Sdm)));
    got.coefficients
        .iter()
        .zip(&want.coefficients)
        .skip(1)
        .for_each(|(got, want)| assert_close(got.z, want.z, 1e-5, &want.name));
}

#[test]
fn the_number_of_threads() {
    let map = Links::triangles(190, 1);
    let panel = PROCESS.draw(&map, 1, 1);
    for logdet in [Logdet::Auto, Logdet::Sparse] {
        let [one, three] = [1, 3].map(|threads| {
            let mut spec = panel.spec(Model::Sdm);
            (spec.threads, spec.logdet) = (Some(threads), logdet);
            fit(&panel, &map, &spec)
        });
        assert!(one == three, "{logdet}");
        assert_eq!(one.numerics.logdet, if logdet == Logdet::Auto { "chebyshev" } else { "sparse" });
    }
}
