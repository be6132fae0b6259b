//! Unequal row sums: `--lag-intercept`, and its warning.

use geolag::{Estimation, Fit, Table};
use serde_json::{Value, json};

use crate::maps::{Links, Panel, Process, assert_close};
use crate::{assert_same_fit, estimate, fit, names, says, spec_with, test};

fn example(level: f64) -> (Links, Panel) {
    let map = Links::triangles(7, 1).with_islands(2);
    let mut panel = Process { rho: 0.5, unit_effects: 0.5, ..Process::default() }.draw(&map, 9, 1);
    // Each period has a level of its own.
    let units = panel.units;
    panel.y.iter_mut().enumerate().for_each(|(cell, y)| *y += level * (1 + cell / units) as f64);
    (map, panel)
}

#[test]
fn the_lagged_intercept_is_the_row_sums_in_each_period() {
    let (map, panel) = example(0.0);
    let linked = (0..panel.y.len()).map(|cell| f64::from(cell % 51 < 49));
    let table: Table = panel.table().with_numbers("linked", linked).unwrap();
    let run =
        |options: Value| Estimation::new(&table, &spec_with(&panel, &options)).weights(&map.weights()).run().unwrap();
    for (fixed, terms) in [("none", "linked"), ("time", "linked:C(t)"), ("both", "linked:C(t)")] {
        let got = run(json!({"fixed": fixed, "lag_intercept": true}));
        assert_same_fit(&got, &run(json!({"fixed": fixed, "formula": format!("y ~ x1 + x2 + {terms}")})), 1e-8, 1e-8);
        assert_eq!(got.impacts.len(), 2);
    }
    let absorbed = run(json!({"lag_intercept": true}));
    assert!(names(&absorbed) == ["x1", "x2", "rho"] && says(&absorbed.notes, "W*intercept"));
    let durbin = run(json!({"fixed": "none", "model": "sdm", "lag_intercept": true, "tests": true}));
    assert_eq!(names(&durbin), ["intercept", "x1", "x2", "W*intercept", "W*x1", "W*x2", "rho"]);
    for (name, df) in [("lr_sdm_vs_sar", 2), ("wald_sdm_vs_sar", 2), ("lr_sdm_vs_sem", 3), ("wald_sdm_vs_sem", 3)] {
        assert_eq!(test(&durbin, name).df, Some(df), "{name}");
    }
}

#[test]
fn a_fit_warns_if_and_only_if_the_lagged_intercept_would_move_rho() {
    let all = [
        json!({"fixed": "none"}),
        json!({"fixed": "time", "model": "sdm"}),
        json!({"fixed": "both", "formula": "y ~ x1"}),
        json!({"fixed": "both", "dynamic": "time"}),
        json!({"random": "unit"}),
        json!({"fixed": "time", "estimator": "iv"}),
        json!({"fixed": "none", "estimator": "bayes", "draws": 200}),
    ];
    let mut warned = 0;
    for (level, options) in
        [0.0, 0.2, 3.0].into_iter().flat_map(|level| all.iter().map(move |options| (level, options)))
    {
        let (map, panel) = example(level);
        let mut spec = spec_with(&panel, options);
        let plain: Fit = fit(&panel, &map, &spec);
        spec.lag_intercept = true;
        let lagged = estimate(&fit(&panel, &map, &spec), "rho");
        let moved = (lagged - estimate(&plain, "rho")).abs() / plain.coefficient("rho").unwrap().std_error;
        let warning = plain.warnings.iter().find(|warning| warning.contains("--lag-intercept"));
        assert_eq!(warning.is_some(), moved > 0.5, "{options} at {level}: {moved}");
        if let Some((_, rest)) = warning.and_then(|warning| warning.split_once("rho is ")) {
            assert_close(rest.split(' ').next().unwrap().parse().unwrap(), lagged, 0.002, options);
            warned += 1;
        }
    }
    assert!((5..17).contains(&warned), "{warned} of 21 warn");
}

#[test]
fn the_level_also_moves_w_x_and_the_lm_tests() {
    let map = Links::triangles(7, 1).with_islands(2);
    let panel = Process { rho: 0.4, theta: 0.6, ..Process::default() }.draw(&map, 1, 1);
    for (options, words) in [
        (json!({"model": "slx", "formula": "y ~ I(x1 + 20)"}), "so W*I(x1+20) follows"),
        (json!({"model": "ols", "formula": "I(y + 100) ~ x1 + x2", "tests": true}), "the LM tests follow"),
    ] {
        let mut spec = spec_with(&panel, &options);
        assert!(says(&fit(&panel, &map, &spec).warnings, words), "{options}");
        spec.lag_intercept = true;
        assert!(fit(&panel, &map, &spec).warnings.is_empty(), "{options}");
    }
    // With equal row sums there is nothing to warn of, even where the intercept is missed.
    let regular = Links::queen(7);
    let panel = Process::default().draw(&regular, 1, 1);
    assert!(fit(&panel, &regular, &spec_with(&panel, &json!({"formula": "y ~ 0 + x1"}))).warnings.is_empty());
}

#[test]
fn dropping_units_warns_if_the_others_lose_many_links() {
    let map = Links::queen(10);
    let whole = Process::default().draw(&map, 1, 1);
    // A unit inside the map is the neighbour of 8, and the map has 684 links.
    for (holes, share) in [(&[11][..], None), (&[11, 14, 17, 41, 44], Some("6.2%"))] {
        let mut panel = whole.clone();
        holes.iter().for_each(|&unit| panel.y[unit] = f64::NAN);
        let got = fit(&panel, &map, &spec_with(&panel, &json!({"missing": "drop"})));
        assert!(share.map_or(got.warnings.is_empty(), |share| says(&got.warnings, share)), "{:?}", got.warnings);
    }
}
