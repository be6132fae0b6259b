//! Holes, absorbed effects, case weights, a changing W and unequal variances, against the estimating equation written
//! out with dense matrices.

use faer::{Mat, Side};
use geolag::{Estimation, Fit, Missing, Model, Series, Spec, Table, Weights};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::dense::{beside, blocks, column, filter, identity, impact_parts, inverse, least_squares, trace};
use crate::maps::{Links, Noise, Panel, Process, assert_close, has_adapter};
use crate::{MODELS, assert_refused, assert_same_fit, coverage, estimate, says, spec_with};

pub const PROCESS: Process = Process {
    rho: 0.4,
    lambda: 0.0,
    theta: 0.3,
    unit_effects: 1.0,
    time_effects: 0.5,
    tau: 0.0,
    eta: 0.0,
    confounding: 0.3,
    skewed: false,
    uneven: 0.0,
};

/// A panel with further columns: `state`, a band of the map; `pop`, which changes over time; and the places `cx`, `cy`.
pub struct Study {
    pub panel: Panel,
    pub map: Links,
    pub pop: Vec<f64>,
    /// The rows that the table lacks.
    pub holes: Vec<bool>,
}

impl Study {
    pub fn new(process: Process, map: &Links, periods: usize, missing: f64, seed: u64) -> Self {
        let panel = process.draw(map, periods, seed);
        let mut noise = Noise::new(!seed);
        let pop = panel.y.iter().map(|_| 0.5 + 2.0 * noise.uniform()).collect();
        let holes = panel.y.iter().map(|_| noise.uniform() < missing).collect();
        Self { panel, map: map.clone(), pop, holes }
    }

    pub fn state(&self, cell: usize) -> usize {
        cell % self.map.units * 4 / self.map.units
    }

    pub fn place(&self, cell: usize) -> [f64; 2] {
        let (unit, side) = (cell % self.map.units, self.map.units.isqrt());
        [(unit % side) as f64, (unit / side) as f64]
    }

    pub fn table_of(&self, cells: &[usize]) -> Table {
        let columns: [(&str, &dyn Fn(usize) -> f64); 4] = [
            ("state", &|cell| self.state(cell) as f64),
            ("pop", &|cell| self.pop[cell]),
            ("cx", &|cell| self.place(cell)[0]),
            ("cy", &|cell| self.place(cell)[1]),
        ];
        columns.into_iter().fold(self.panel.table_of_rows(cells), |table, (name, value)| {
            table.with_numbers(name, cells.iter().map(|&cell| value(cell))).unwrap()
        })
    }

    pub fn table(&self) -> Table {
        self.table_of(&Vec::from_iter((0..self.holes.len()).filter(|&cell| !self.holes[cell])))
    }

    pub fn spec(&self, options: &Value) -> Spec {
        let mut spec = spec_with(&self.panel, options);
        spec.draws = 2;
        spec
    }

    pub fn try_fit(&self, options: &Value) -> geolag::Result<Fit> {
        let places = crate::options(json!({"coords": ["cx", "cy"]}));
        Estimation::new(&self.table(), &self.spec(options)).weights(&self.map.weights()).coordinates(&places).run()
    }

    #[track_caller]
    pub fn fit(&self, options: &Value) -> Fit {
        self.try_fit(options).unwrap_or_else(|error| panic!("{error}\n{options}"))
    }

    /// The row-normalized W of each period, without the units that are absent then.
    fn by_period(&self, maps: &[Links], absent: bool) -> Vec<Mat<f64>> {
        let units = self.map.units;
        let of_period = |period: usize| {
            let is_there = |unit: usize| !(absent && self.holes[period * units + unit]);
            let mut map = maps[period % maps.len()].clone();
            map.links.retain(|&(from, to, _)| is_there(from) && is_there(to));
            map.row_normalized().dense()
        };
        (0..self.panel.periods()).map(of_period).collect()
    }

    /// Checks that a fit solves the estimating equation, and has its sigma2.
    #[track_caller]
    fn assert_root(&self, fit: &Fit, spec: &Spec, maps: &[Links], errors: Option<&Links>) {
        let units = self.map.units;
        let lost = usize::from(spec.dynamic.is_some());
        let cells = self.holes.len() - lost * units;
        let periods = cells / units;
        let w = blocks(&self.by_period(maps, spec.missing == Missing::Absent)[lost..]);
        let m = errors.map_or(w.clone(), |own| blocks(&vec![own.row_normalized().dense(); periods]));
        let shift = Mat::from_fn(cells, cells, |row, at| f64::from(row == at + units));
        let value = |name: &str| fit.coefficient(name).map_or(0.0, |row| row.estimate);
        let filled = |all: &[f64], back: usize| {
            let cell = |at: usize| at + (lost - back) * units;
            column(&Vec::from_iter((0..cells).map(|at| if self.holes[cell(at)] { 0.0 } else { all[cell(at)] })))
        };

        let indicator = |holds: &dyn Fn(usize) -> bool| Mat::from_fn(cells, 1, |cell, _| f64::from(holds(cell)));
        let mut dummies = vec![Mat::zeros(cells, 1)];
        let fixed = fit.fixed.to_string();
        if fixed == "unit" || fixed == "both" {
            dummies.extend((0..units).map(|unit| indicator(&|cell| cell % units == unit)));
        }
        if fixed == "time" || fixed == "both" {
            dummies.extend((0..periods).map(|period| indicator(&|cell| cell / units == period)));
        }
        for level in (0..4 * periods).filter(|_| !spec.absorb.is_empty()) {
            dummies.push(indicator(&|cell| self.state(cell) * periods + cell / units == level));
        }
        let spills = spec.missing == Missing::Unobserved && !matches!(spec.model, Model::Ols | Model::Sem);
        for hole in (0..cells).filter(|&at| self.holes[at] || self.holes[at + lost * units]) {
            let dummy = indicator(&|cell| cell == hole);
            dummies.extend(spills.then(|| &w * &dummy));
            dummies.push(dummy);
        }

        // A hole has the mean weight of its unit's other rows.
        let weight = |cell: usize| {
            let known = Vec::from_iter(
                (lost * units + cell % units..self.holes.len()).step_by(units).filter(|&at| !self.holes[at]),
            );
            let mean = known.iter().map(|&at| self.pop[at]).sum::<f64>() / known.len() as f64;
            if self.holes[cell + lost * units] { mean } else { self.pop[cell + lost * units] }
        };
        let root = |cell: usize| if spec.case_weights.is_some() { weight(cell).sqrt() } else { 1.0 };
        let o = Mat::from_fn(cells, cells, |row, at| f64::from(row == at) * root(row));
        let b = filter(&m, value("lambda"));
        let whiten = &o * &b;
        let z = &whiten * beside(&dummies);
        let q = identity(cells) - &z * pseudo_inverse(&(z.transpose() * &z)) * z.transpose();

        let y = filled(&self.panel.y, 0);
        let regressor = |name: &str| match name {
            "intercept" => indicator(&|_| true),
            "x1" | "x2" => filled(&self.panel.x[usize::from(name == "x2")], 0),
            "W*x1" | "W*x2" => &w * filled(&self.panel.x[usize::from(name == "W*x2")], 0),
            "tau" => filled(&self.panel.y, 1),
            "eta" => &w * filled(&self.panel.y, 1),
            "rho" => &w * &y,
            _ => Mat::zeros(cells, 1),
        };
        let u = fit.coefficients.iter().fold(y.clone(), |rest, row| rest - row.estimate * regressor(&row.name));
        let e = &q * (&whiten * u);
        let is_linear = matches!(spec.model, Model::Ols | Model::Slx);
        let sigma2 = e.squared_norm_l2() / (trace(&q) - if is_linear { fit.coefficients.len() as f64 } else { 0.0 });
        assert_close(fit.sigma2 / sigma2, 1.0, 1e-6, ("sigma2", spec));

        let s = filter(&w, value("rho")) - value("tau") * &shift - value("eta") * &w * &shift;
        let to_y = inverse(&s) * inverse(&whiten);
        let h = &o * &m * inverse(&whiten);
        let squares = pseudo_inverse(&Mat::from_fn(cells, cells, |row, at| q[(row, at)].powi(2)));
        for row in &fit.coefficients {
            let (change, response) = match row.name.as_str() {
                "lambda" => (&h * &e, &q * &h * &q),
                "rho" => (&whiten * regressor("rho"), &q * &whiten * &w * &to_y),
                "tau" => (&whiten * regressor("tau"), &q * &whiten * &shift * &to_y),
                "eta" => (&whiten * regressor("eta"), &q * &whiten * &w * &shift * &to_y),
                name => (&whiten * regressor(name), Mat::zeros(cells, cells)),
            };
            let d = &squares * response.diagonal().column_vector();
            let of_squares = (0..cells).map(|cell| d[cell] * e[(cell, 0)].powi(2)).sum();
            let mean = if spec.heteroskedastic { of_squares } else { sigma2 * trace(&response) };
            let score = ((e.transpose() * &change)[(0, 0)] - mean) / sigma2;
            assert_close(score * row.std_error, 0.0, 1e-3, (&row.name, spec));
        }
    }
}

fn pseudo_inverse(matrix: &Mat<f64>) -> Mat<f64> {
    let eigen = matrix.self_adjoint_eigen(Side::Lower).unwrap();
    let inverted = |at: usize| if eigen.S()[at] > 1e-9 { 1.0 / eigen.S()[at] } else { 0.0 };
    Mat::from_fn(matrix.nrows(), matrix.ncols(), |row, at| eigen.U()[(row, at)] * inverted(at)) * eigen.U().transpose()
}

fn merged(first: &Value, second: &Value) -> Value {
    let mut all = first.clone();
    all.as_object_mut().unwrap().extend(second.as_object().unwrap().clone());
    all
}

#[test]
fn every_static_model_solves_the_equation_under_each_option_and_under_all() {
    let map = Links::triangles(6, 1).with_islands(1);
    let process = Process { lambda: 0.2, uneven: 0.5, ..PROCESS };
    let options = [
        (0.0, json!({"absorb": ["state:t"]})),
        (0.0, json!({"case_weights": "pop", "fixed": "both"})),
        (0.0, json!({"heteroskedastic": true, "fixed": "both"})),
        (0.05, json!({"missing": "unobserved", "fixed": "none"})),
        (0.08, json!({"missing": "absent", "fixed": "both", "case_weights": "pop"})),
        (0.04, json!({"missing": "unobserved", "absorb": ["state:t"], "case_weights": "pop", "heteroskedastic": true})),
    ];
    for (seed, (missing, options)) in (0..).zip(options) {
        let study = Study::new(process, &map, 5, missing, seed);
        // The two slowest models take turns. With unobserved cells and unequal variances, sem is the only model with a
        // lambda that can be fitted (docs/real-panels.md).
        let is_left_out = |model: Model| {
            model == [Model::Sac, Model::Gns][seed as usize % 2]
                || (seed == 5 && matches!(model, Model::Sac | Model::Sdem))
        };
        for model in MODELS.into_iter().filter(|&model| !is_left_out(model)) {
            let options = merged(&options, &json!({"model": model}));
            let fit = study.fit(&options);
            study.assert_root(&fit, &study.spec(&options), std::slice::from_ref(&map), None);
            assert_eq!(fit.n_obs, study.holes.iter().filter(|hole| !**hole).count());
        }
    }
}

#[test]
fn dynamic_models_solve_the_equation() {
    let map = Links::nearest(6, 3, 2);
    let process = Process { tau: 0.3, eta: 0.1, rho: 0.3, uneven: 0.5, ..PROCESS };
    let options = [
        (0.02, json!({"dynamic": "both", "missing": "unobserved", "model": "sdm", "fixed": "both"})),
        (0.0, json!({"dynamic": "time", "heteroskedastic": true, "absorb": ["state:t"]})),
        (0.0, json!({"dynamic": "spacetime", "case_weights": "pop"})),
    ];
    for (missing, options) in options {
        let study = Study::new(process, &map, 7, missing, 3);
        study.assert_root(&study.fit(&options), &study.spec(&options), std::slice::from_ref(&map), None);
    }
}

#[test]
fn a_second_w_and_a_w_for_each_period_enter_the_equation_and_the_impacts() {
    let maps = Vec::from_iter((0..5).map(|seed| Links::nearest(6, 3, seed)));
    let study = Study::new(PROCESS, &maps[0], 5, 0.05, 4);
    let table = study.table();
    let spec = study.spec(&json!({"model": "sac", "missing": "unobserved"}));
    let fit =
        Estimation::new(&table, &spec).weights(&maps[0].weights()).error_weights(&maps[1].weights()).run().unwrap();
    study.assert_root(&fit, &spec, &maps[..1], Some(&maps[1]));

    let weights = Vec::from_iter(maps.iter().map(Links::weights));
    let all = [
        json!({"model": "sdm", "missing": "absent"}),
        json!({"model": "sdem", "missing": "unobserved"}),
        json!({"model": "sdm", "missing": "unobserved", "dynamic": "both", "fixed": "none"}),
    ];
    for options in all {
        let spec = study.spec(&options);
        let fit = Estimation::new(&table, &spec).weights_by_period(&weights).run().unwrap();
        study.assert_root(&fit, &spec, &maps, None);
        let absent = spec.missing == Missing::Absent;
        let lost = usize::from(spec.dynamic.is_some());
        let mut mean = [0.0; 3];
        for (period, w) in study.by_period(&maps, absent).iter().enumerate().skip(lost) {
            let there = Vec::from_iter((0..36).filter(|unit| !(absent && study.holes[period * 36 + unit])));
            let w = Mat::from_fn(there.len(), there.len(), |row, at| w[(there[row], there[at])]);
            let slopes = estimate(&fit, "x1") * identity(there.len()) + estimate(&fit, "W*x1") * &w;
            let rho = fit.coefficient("rho").map_or(0.0, |row| row.estimate);
            let parts = impact_parts(&(inverse(&filter(&w, rho)) * slopes));
            mean.iter_mut().zip(parts).for_each(|(mean, part)| *mean += part / (5 - lost) as f64);
        }
        crate::impact_parts(&fit.impacts[0])[0]
            .iter()
            .zip(mean)
            .for_each(|(got, want)| assert_close(*got, want, 1e-8, &options));
    }
}

#[test]
fn absorbed_periods_and_equal_weights_give_the_balanced_fit_with_its_standard_errors() {
    let study = Study::new(Process { lambda: 0.3, ..PROCESS }, &Links::triangles(7, 1), 4, 0.0, 5);
    for model in MODELS {
        let balanced = study.fit(&json!({"model": model, "fixed": "both"}));
        assert_same_fit(&study.fit(&json!({"model": model, "absorb": ["t"]})), &balanced, 1e-4, 1e-5);
        let weighted = study.fit(&json!({"model": model, "fixed": "both", "case_weights": "4"}));
        assert_same_fit(&weighted, &balanced, 1e-4, 1e-5);
        assert_close(weighted.sigma2 / balanced.sigma2, 4.0, 1e-5, model);
        for series in [Series::Residual, Series::UnitEffect, Series::TimeEffect] {
            let pairs = weighted.series(series).into_iter().zip(balanced.series(series));
            pairs.for_each(|(got, want)| assert_close(got.unwrap(), want.unwrap(), 1e-5, (model, series)));
        }
    }
    let study = Study::new(Process { tau: 0.4, ..PROCESS }, &Links::triangles(7, 1), 6, 0.0, 5);
    let balanced = study.fit(&json!({"dynamic": "both"}));
    assert_same_fit(&study.fit(&json!({"dynamic": "both", "absorb": ["id"], "fixed": "none"})), &balanced, 1e-4, 1e-5);
}

#[test]
fn case_weights_without_effects_are_plain_maximum_likelihood() {
    let map = Links::nearest(8, 4, 1);
    let study = Study::new(Process { unit_effects: 0.0, lambda: 0.3, ..PROCESS }, &map, 1, 0.0, 6);
    let fit = study.fit(&json!({"model": "sac", "case_weights": "pop"}));
    let w = map.row_normalized().dense();
    let x = beside(&[crate::dense::ones(64), column(&study.panel.x[0]), column(&study.panel.x[1])]);
    let moments = |at: &[f64]| {
        let root = inverse(&(filter(&w, at[4]) * filter(&w, at[3])));
        let variances = Mat::from_fn(64, 64, |row, own| f64::from(row == own) * at[5] / study.pop[row]);
        (inverse(&filter(&w, at[3])) * (&x * column(&at[..3])), &root * variances * root.transpose())
    };
    let (mut at, std_errors) = crate::parameters(&fit);
    at.push(fit.sigma2);
    crate::dense::assert_peak(
        |at| crate::dense::gaussian(&column(&study.panel.y), moments(at)),
        &at,
        fit.log_likelihood,
    );
    crate::assert_std_errors(&std_errors, &crate::dense::covariance(moments, &at), 1e-5);
}

#[test]
fn a_model_without_w_takes_an_unbalanced_panel_as_it_is() {
    let study = Study::new(PROCESS, &Links::rook(5), 4, 0.2, 7);
    let cells = Vec::from_iter((0..100).filter(|&cell| !study.holes[cell]));
    let entry = |row: usize, at: usize| match at {
        0 | 1 => study.panel.x[at][cells[row]],
        2..27 => f64::from(cells[row] % 25 == at - 2),
        _ => f64::from(cells[row] / 25 == at - 26),
    };
    let x = Mat::from_fn(cells.len(), 30, |row, at| study.pop[cells[row]].sqrt() * entry(row, at));
    let y = Mat::from_fn(cells.len(), 1, |row, _| study.pop[cells[row]].sqrt() * study.panel.y[cells[row]]);
    let (beta, e) = least_squares(&x, &y);
    let covariance = inverse(&(x.transpose() * &x)) * (e.squared_norm_l2() / (cells.len() - 30) as f64);
    for estimator in ["ml", "iv"] {
        let mut spec =
            study.spec(&json!({"model": "ols", "fixed": "both", "case_weights": "pop", "estimator": estimator}));
        // A term that is its own instrument leaves least squares.
        if estimator == "iv" {
            (spec.endogenous, spec.instruments) = (vec!["x2".into()], vec!["I(2*x2)".into()]);
        }
        let fit = Estimation::new(&study.table(), &spec).run().unwrap();
        let (estimates, std_errors) = crate::parameters(&fit);
        (0..2).for_each(|at| assert_close(estimates[at], beta[(at, 0)], 1e-10, estimator));
        crate::assert_std_errors(&std_errors, &covariance, 1e-9);
        for (row, residual) in fit.series(Series::Residual).into_iter().enumerate() {
            assert_close(residual.unwrap() * study.pop[cells[row]].sqrt(), e[(row, 0)], 1e-9, row);
        }
    }
}

#[test]
fn a_subset_is_the_fit_to_those_rows_with_its_lags_from_all() {
    let mut study = Study::new(Process { tau: 0.3, ..PROCESS }, &Links::rook(6), 7, 0.0, 8);
    let cases = [
        ("t >= 3 & t < 6 & state != 2", 3, json!({"missing": "drop"})),
        ("t >= 3 & t < 6 & state != 2", 2, json!({"missing": "drop", "dynamic": "time"})),
        ("t >= 3 & t < 6 & state != 2", 2, json!({"missing": "drop", "dynamic": "time", "model": "sem"})),
        (
            "t >= 3 & t < 6 & state != 2",
            2,
            json!({"missing": "drop", "formula": "y ~ lag(x1) + x2", "estimator": "iv"}),
        ),
    ];
    for (condition, first, options) in cases {
        study.holes = vec![false; 252];
        let subset = study.fit(&merged(&options, &json!({"subset": condition, "missing": "error"})));
        study.holes = (0..252).map(|cell| !(first..6).contains(&(cell / 36)) || study.state(cell) == 2).collect();
        assert_same_fit(&subset, &study.fit(&options), 1e-6, 1e-5);
        assert_eq!((subset.n_units, subset.n_periods), (27, 3));
    }

    // A row that is left out may hold what no term could take.
    study.holes = vec![false; 252];
    let logged = json!({"formula": "y ~ log(x1 + 1.5)", "subset": "x1 > -1.5"});
    assert_refused(study.try_fit(&logged), &["--subset", "--missing unobserved", "--missing absent", "--missing drop"]);
    let subset = study.fit(&merged(&logged, &json!({"missing": "unobserved"})));
    study.holes = study.panel.x[0].iter().map(|&x| x <= -1.5).collect();
    assert_same_fit(&subset, &study.fit(&json!({"formula": "y ~ log(x1 + 1.5)", "missing": "unobserved"})), 1e-9, 1e-9);
}

#[test]
fn a_missing_value_is_a_missing_row_and_what_has_nothing_left_gets_a_note() {
    let mut study = Study::new(PROCESS, &Links::rook(6), 5, 0.03, 9);
    (0..180).filter(|cell| cell % 36 == 7 || cell / 36 == 2).for_each(|cell| study.holes[cell] = true);
    let options = json!({"model": "sdm", "missing": "unobserved", "fixed": "both"});
    let without_rows = study.fit(&options);
    assert!(says(&without_rows.notes, "kept in W 1 unit without any complete row: 7"), "{:?}", without_rows.notes);
    for cell in (0..180).filter(|&cell| std::mem::take(&mut study.holes[cell])) {
        study.panel.x[cell % 2][cell] = f64::NAN;
    }
    let without_values = study.fit(&options);
    assert_same_fit(&without_values, &without_rows, 1e-6, 1e-6);
    assert!(says(&without_values.notes, "left out 1 period without any complete row: 2"));
    assert_eq!((without_values.n_units, without_values.n_periods), (36, 4));
    assert_eq!(without_values.series(Series::Residual).iter().flatten().count(), without_values.n_obs);
    let absent = study.fit(&json!({"missing": "absent"}));
    assert!(says(&absent.notes, "left out 1 unit without any complete row: 7") && absent.n_units == 35);
    assert_refused(
        study.try_fit(&json!({})),
        &["is missing in rows", "--missing unobserved", "--missing absent", "--missing drop"],
    );
}

#[test]
fn the_w_of_a_period_may_lack_the_units_that_are_absent_then() {
    let map = Links::queen(5);
    let study = Study::new(PROCESS, &map, 3, 0.1, 10);
    let of_period = |period: usize| {
        let there = Vec::from_iter((0..25).filter(|unit| !study.holes[period * 25 + unit]));
        let place = |unit: usize| there.iter().position(|&other| other == unit).map(|at| at as u32);
        let links = map.links.iter().filter_map(|&(from, to, _)| Some((place(from)?, place(to)?)));
        let (rows, columns): (Vec<u32>, Vec<u32>) = std::collections::BTreeSet::from_iter(links).into_iter().unzip();
        let starts = Vec::from_iter((0..=there.len() as u32).map(|row| rows.partition_point(|&own| own < row) as u32));
        Weights::from_csr(&starts, &columns, &vec![1.0; columns.len()]).unwrap().with_ids(&there).unwrap()
    };
    let weights = Vec::from_iter((0..3).map(of_period));
    let options = json!({"missing": "absent"});
    let run =
        |weights: &[Weights]| Estimation::new(&study.table(), &study.spec(&options)).weights_by_period(weights).run();
    assert_same_fit(&run(&weights).unwrap(), &study.fit(&options), 1e-6, 1e-6);
    assert_refused(run(&[1, 1, 2].map(of_period)), &["lacks", "that the data have in that period"]);
}

#[test]
fn a_group_of_two_units_does_not_blow_up_the_errors_under_unequal_variances() {
    // Its two residuals are equal but for their sign, so Q * Q is singular across clusters.
    let study = Study::new(PROCESS, &Links::triangles(7, 1), 5, 0.0, 13);
    let robust = study.fit(&json!({"absorb": ["I(id < 2):t"], "se": "robust"}));
    assert_same_fit(&study.fit(&json!({"absorb": ["I(id < 2):t"], "heteroskedastic": true})), &robust, 0.5, 0.1);
}

#[test]
fn the_variance_of_a_hole_cannot_be_estimated_through_a_small_lambda() {
    let study = Study::new(PROCESS, &Links::queen(9), 4, 0.05, 15);
    let options = json!({"model": "gns", "missing": "unobserved", "heteroskedastic": true, "fixed": "both"});
    assert_refused(study.try_fit(&options), &["too faintly", "--se robust"]);
}

#[test]
fn a_unit_that_is_never_observed_hides_its_neighbours_effects_and_needs_a_mass() {
    let mut study = Study::new(PROCESS, &Links::rook(6), 4, 0.0, 14);
    (7..144).step_by(36).for_each(|cell| study.holes[cell] = true);
    let options = json!({"missing": "unobserved"});
    let effects = study.fit(&options).series(Series::UnitEffect);
    let hidden =
        Vec::from_iter((0..36).filter(|&unit| unit != 7).zip(effects).filter(|own| own.1.is_none()).map(|own| own.0));
    assert_eq!(hidden, [1, 6, 8, 13]);
    assert_refused(
        study.map.weights().with_mass(
            "I",
            false,
            &study.table().with_numbers("I", vec![2.0; 140]).unwrap(),
            &study.spec(&options),
        ),
        &["needs its --mass"],
    );
}

#[test]
fn what_cannot_be_estimated_is_refused_with_the_reason() {
    let study = Study::new(PROCESS, &Links::rook(5), 4, 0.0, 11);
    let cases: [(Value, &[&str]); 12] = [
        (json!({"formula": "y ~ x1 + state:t", "absorb": ["state:t"]}), &["state:t does not vary", "--absorb"]),
        (json!({"absorb": ["id:t"]}), &["only 0 observations"]),
        (json!({"absorb": ["nowhere"]}), &["nowhere"]),
        (json!({"case_weights": "x1"}), &["positive", "x1"]),
        (json!({"absorb": ["state"], "random": "unit"}), &["--random"]),
        (json!({"absorb": ["state:t"], "approach": "direct"}), &["--approach direct", "biased"]),
        (json!({"absorb": ["state:t"], "estimator": "gm", "model": "sem"}), &["--absorb"]),
        (json!({"missing": "absent", "dynamic": "time"}), &["--missing absent", "no lag of y"]),
        (json!({"missing": "unobserved", "estimator": "iv"}), &["--estimator ml"]),
        (json!({"heteroskedastic": true, "se": "classic"}), &["one variance"]),
        (json!({"subset": "t > 9"}), &["keeps no row"]),
        (json!({"subset": "x1"}), &["true or false"]),
    ];
    for (options, words) in cases {
        assert_refused(study.try_fit(&options), words);
    }
}

#[test]
fn probes_agree_with_the_exact_traces_within_their_reported_error_on_either_backend() {
    let process = Process { tau: 0.2, uneven: 0.7, ..PROCESS };
    let study = Study::new(process, &Links::triangles(16, 1), 5, 0.03, 12);
    let all = [
        json!({"model": "sdm", "missing": "unobserved", "absorb": ["state:t"], "case_weights": "pop"}),
        json!({"model": "sem", "missing": "absent"}),
        json!({"missing": "unobserved", "dynamic": "time", "heteroskedastic": true}),
    ];
    for (at, options) in all.iter().enumerate() {
        let exact = study.fit(options);
        assert_eq!(exact.numerics.error_in_se, 0.0);
        let backends = ["cpu", "gpu"].into_iter().take(1 + usize::from(at == 0 && has_adapter("a real panel")));
        for backend in backends {
            let probed = study.fit(&merged(options, &json!({"logdet": "chebyshev", "backend": backend})));
            assert!(probed.numerics.error_in_se <= 0.01 && probed.numerics.backend == backend, "{:?}", probed.numerics);
            assert_same_fit(&probed, &exact, 3.0 * probed.numerics.error_in_se + 1e-3, 0.015);
        }
    }
}

#[test]
fn intervals_cover_with_holes_and_with_unequal_variances() {
    let map = Links::triangles(6, 2);
    let cases = [
        (0.08, PROCESS, json!({"model": "sdm", "missing": "unobserved", "absorb": ["state:t"]})),
        (
            0.0,
            Process { rho: 0.0, lambda: 0.4, uneven: 2.0, ..PROCESS },
            json!({"model": "sdem", "heteroskedastic": true, "fixed": "both"}),
        ),
        (
            0.0,
            Process { lambda: 0.4, uneven: 2.0, ..PROCESS },
            json!({"model": "gns", "heteroskedastic": true, "fixed": "both", "estimator": "gm"}),
        ),
    ];
    for (missing, process, options) in cases {
        let map = if options["estimator"] == "gm" { Links::triangles(18, 2) } else { map.clone() };
        let fits = Vec::from_par_iter(
            (0..100).into_par_iter().map(|seed| Study::new(process, &map, 4, missing, seed).fit(&options)),
        );
        for (name, truth) in [("rho", process.rho), ("lambda", process.lambda)].into_iter().filter(|own| own.1 != 0.0) {
            assert!(coverage(&fits, name, truth) > 0.87, "{name} {} {options}", coverage(&fits, name, truth));
        }
    }
}
