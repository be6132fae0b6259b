//! Options that combine: `--se qml` and `robust` in second-order, SUR and random-effects fits, and random effects in a
//! second-order model. Each is held against dense matrices over all cells.

use faer::Mat;
use geolag::{Estimation, Fit, Fixed, Model, Random, Series, StdErrors};
use rayon::prelude::*;

use crate::dense::{self, assert_peak, beside, blocks, column, contrasts, gaussian, identity, inverse, ones};
use crate::maps::{Links, Noise, Panel, Process, assert_close};
use crate::sandwiches::calibration;
use crate::{assert_std_errors, parameters, says, test};

const PROCESS: Process = Process { unit_effects: 1.5, skewed: true, uneven: 1.0, ..crate::static_models::PROCESS };

/// A score l'(z + L r) - tr L, where r are uncorrelated errors and l are those times their inverse variance.
struct Score {
    linear: Mat<f64>,
    quadratic: Mat<f64>,
}

/// The variance of the scores, clustered by unit. Row i belongs to unit i modulo `units`.
fn clustered(scores: &[Score], left: &Mat<f64>, right: &Mat<f64>, units: usize) -> Mat<f64> {
    let of_units = ones(left.nrows() / units).kron(identity(units));
    let own = |score: &Score| {
        let change = &score.linear + &score.quadratic * right;
        let parts =
            Mat::from_fn(left.nrows(), 1, |row, _| left[(row, 0)] * change[(row, 0)] - score.quadratic[(row, row)]);
        of_units.transpose() * parts
    };
    let own = beside(&Vec::from_iter(scores.iter().map(own)));
    let by_pair = |score: &Score| {
        let size = left.nrows();
        let terms = Mat::from_fn(size, size, |row, at| left[(row, 0)] * score.quadratic[(row, at)] * right[(at, 0)]);
        of_units.transpose() * terms * &of_units
    };
    let by_pair: Vec<Mat<f64>> = scores.iter().map(by_pair).collect();
    let others = || (0..units).flat_map(|i| (0..units).filter(move |&j| j != i).map(move |j| (i, j)));
    let between = Mat::from_fn(scores.len(), scores.len(), |a, b| {
        others().map(|(i, j)| by_pair[a][(i, j)] * by_pair[b][(j, i)]).sum::<f64>()
    });
    own.transpose() * &own + between
}

fn mean_power(values: &Mat<f64>, power: i32) -> f64 {
    values.col_iter().flat_map(|column| column.iter().map(|value| value.powi(power))).sum::<f64>()
        / values.nrows() as f64
}

/// What the cumulants of independent shocks s add to the variance of scores that are z'e + e'A e, with e = `loads` s.
fn non_normal(scores: &[Score], loads: &Mat<f64>, [third, fourth]: [f64; 2]) -> Mat<f64> {
    let linear = beside(&Vec::from_iter(scores.iter().map(|score| loads.transpose() * &score.linear)));
    let diagonal =
        |score: &Score| (loads.transpose() * &score.quadratic * loads).diagonal().column_vector().as_mat().to_owned();
    let diagonals = beside(&Vec::from_iter(scores.iter().map(diagonal)));
    third * (linear.transpose() * &diagonals + diagonals.transpose() * &linear)
        + fourth * diagonals.transpose() * &diagonals
}

fn inverse_root(matrix: &Mat<f64>) -> Mat<f64> {
    let eigen = matrix.self_adjoint_eigen(faer::Side::Lower).unwrap();
    let scaled = Mat::from_fn(matrix.nrows(), matrix.nrows(), |row, at| eigen.U()[(row, at)] / eigen.S()[at].sqrt());
    scaled * eigen.U().transpose()
}

/// One equation with one or two W's. Its parameters are three slopes, each rho, each lambda, any lambda_unit, sigma2 and
/// any sigma2_unit.
struct Equation {
    y: Mat<f64>,
    x: Mat<f64>,
    w: Vec<Mat<f64>>,
    periods: usize,
    model: Model,
    random: Option<Random>,
}

/// The matrices of one period, and the variances.
struct Parts {
    s: Mat<f64>,
    b: Mat<f64>,
    c: Mat<f64>,
    sigma2: f64,
    sigma2_unit: f64,
}

impl Equation {
    fn counts(&self) -> [usize; 2] {
        let has = [matches!(self.model, Model::Sar | Model::Sac), matches!(self.model, Model::Sem | Model::Sac)];
        has.map(|has| usize::from(has) * self.w.len())
    }

    fn parts(&self, at: &[f64]) -> Parts {
        let [lags, errors] = self.counts();
        let filter =
            |values: &[f64]| values.iter().zip(&self.w).fold(identity(self.w[0].nrows()), |f, (&v, w)| f - v * w);
        let b = filter(&at[3 + lags..3 + lags + errors]);
        let (of_effects, variances) =
            at[3 + lags + errors..].split_at(usize::from(self.random == Some(Random::Spatial)));
        let c = if self.random == Some(Random::Kkp) { b.clone() } else { filter(of_effects) };
        Parts {
            s: filter(&at[3..3 + lags]),
            b,
            c,
            sigma2: variances[0],
            sigma2_unit: *variances.get(1).unwrap_or(&0.0),
        }
    }

    fn each_period(&self, matrix: &Mat<f64>) -> Mat<f64> {
        identity(self.periods).kron(matrix)
    }

    /// The mean and the variance of y.
    fn moments(&self, at: &[f64]) -> (Mat<f64>, Mat<f64>) {
        let Parts { s, b, c, sigma2, sigma2_unit } = self.parts(at);
        let errors = self.each_period(&inverse(&(&b * &s)));
        let effects = ones(self.periods).kron(inverse(&(&c * &s)));
        let mean = self.each_period(&inverse(&s)) * &self.x * column(&at[..3]);
        (mean, sigma2 * &errors * errors.transpose() + sigma2_unit * &effects * effects.transpose())
    }

    /// The covariance of the estimates under `--se qml` and under `robust`.
    fn sandwiches(&self, at: &[f64], bread: &Mat<f64>) -> [Mat<f64>; 2] {
        let Parts { s, b, c, sigma2, sigma2_unit } = self.parts(at);
        let (units, cells, periods) = (s.nrows(), self.y.nrows(), self.periods as f64);
        let h = &b * inverse(&c);
        let loads = ones(self.periods).kron(&h);
        let variance = identity(cells) + sigma2_unit / sigma2 * &loads * loads.transpose();
        let mean = &self.x * column(&at[..3]);
        let e = self.each_period(&b) * (self.each_period(&s) * &self.y - &mean);

        // With w the filtered errors times the inverse of `variance`, each score is (z'w + w'N w) / sigma2.
        let quadratic = |matrix: Mat<f64>| Score { linear: Mat::zeros(cells, 1), quadratic: matrix };
        let x = self.each_period(&b) * &self.x;
        let slope = |at: usize| Score { linear: x.get(.., at..at + 1).to_owned(), quadratic: Mat::zeros(cells, cells) };
        let mut scores: Vec<Score> = (0..3).map(slope).collect();
        let [lags, errors] = self.counts();
        for w in &self.w[..lags] {
            let g = &b * w * inverse(&s);
            let quadratic = self.each_period(&(&g * inverse(&b))) * &variance;
            scores.push(Score { linear: self.each_period(&g) * &mean, quadratic });
        }
        for w in &self.w[..errors] {
            let a = self.each_period(&(w * inverse(&b)));
            scores.push(quadratic(if self.random == Some(Random::Kkp) { a * &variance } else { a }));
        }
        if self.random == Some(Random::Spatial) {
            scores.push(quadratic(sigma2_unit / sigma2 * &loads * &self.w[0] * inverse(&c) * loads.transpose()));
        }
        scores.push(quadratic(identity(cells) / (2.0 * sigma2)));
        scores.extend(self.random.map(|_| quadratic(&loads * loads.transpose() / (2.0 * sigma2))));
        let transformed = |by: &Mat<f64>, divisor: f64| {
            let one = |score: &Score| Score {
                linear: by * &score.linear / divisor,
                quadratic: by * &score.quadratic * by / divisor,
            };
            Vec::from_iter(scores.iter().map(one))
        };

        let root = inverse_root(&variance);
        let white = &root * &e;
        let robust = clustered(&transformed(&root, 1.0), &(&white / sigma2), &white, units);

        let averaging = ones(self.periods).transpose().kron(identity(units)) / periods;
        let demeaning = identity(cells) - f64::from(self.random.is_some()) * ones(self.periods).kron(&averaging);
        let within = &demeaning * &e;
        let of_errors = [
            mean_power(&within, 3) / mean_power(&demeaning, 3),
            (mean_power(&within, 4) - 3.0 * mean_power(&within, 2).powi(2)) / mean_power(&demeaning, 4),
        ];
        let in_errors = transformed(&inverse(&variance), sigma2);
        let mut excess = non_normal(&in_errors, &identity(cells), of_errors);
        if self.random.is_some() {
            let means = &averaging * &e;
            let expected =
                (&averaging * &variance * averaging.transpose()).diagonal().column_vector().as_mat().to_owned();
            let if_normal = 3.0 * mean_power(&expected, 2) * (mean_power(&means, 2) / mean_power(&expected, 1)).powi(2);
            let third = (mean_power(&means, 3) - of_errors[0] / periods.powi(2)) / mean_power(&h, 3);
            let fourth = (mean_power(&means, 4) - if_normal - of_errors[1] / periods.powi(3)) / mean_power(&h, 4);
            // No distribution has a smaller fourth cumulant than this.
            let of_effects = [third, fourth.max(-2.0 * sigma2_unit * sigma2_unit)];
            excess += non_normal(&in_errors, &loads, of_effects);
        }
        [bread + bread * excess * bread, bread * robust * bread]
    }
}

fn fit_on(panel: &Panel, maps: &[Links], model: Model, change: impl Fn(&mut geolag::Spec)) -> Fit {
    let mut spec = panel.spec(model);
    spec.draws = 2;
    change(&mut spec);
    let (table, weights) = (panel.table(), Vec::from_iter(maps.iter().map(Links::weights)));
    let first = Estimation::new(&table, &spec).weights(&weights[0]);
    weights[1..]
        .iter()
        .fold(first, Estimation::second_weights)
        .run()
        .unwrap_or_else(|error| panic!("{error}\n{spec:?}"))
}

#[test]
fn second_order_and_random_effects_fits_match_the_dense_likelihood_and_sandwiches() {
    let maps = [Links::nearest(5, 3, 1).weighted().with_islands(1), Links::queen(5).with_islands(1)];
    let cases = [
        (2, Model::Sar, None, 1),
        (2, Model::Sem, None, 3),
        (2, Model::Sar, Some(Random::Unit), 3),
        (2, Model::Sem, Some(Random::Kkp), 3),
        (2, Model::Sem, Some(Random::Unit), 3),
        (1, Model::Sac, Some(Random::Kkp), 3),
        (1, Model::Sem, Some(Random::Unit), 3),
        (1, Model::Sac, Some(Random::Unit), 4),
        (1, Model::Sem, Some(Random::Spatial), 3),
        (1, Model::Sar, Some(Random::Spatial), 3),
        (1, Model::Ols, Some(Random::Spatial), 3),
    ];
    cases.into_par_iter().for_each(|(order, model, random, periods)| {
        let panel = PROCESS.draw(&maps[0], periods, 3);
        let with = |se: StdErrors| {
            fit_on(&panel, &maps[..order], model, |spec| {
                (spec.fixed, spec.random, spec.se) = (Some(Fixed::None), random, Some(se))
            })
        };
        let classic = with(StdErrors::Classic);
        let equation = Equation {
            y: column(&panel.y),
            x: beside(&[ones(panel.y.len()), column(&panel.x[0]), column(&panel.x[1])]),
            w: maps[..order].iter().map(|map| map.row_normalized().dense()).collect(),
            periods,
            model,
            random,
        };
        let (mut at, std_errors) = parameters(&classic);
        at.extend(random.is_none().then_some(classic.sigma2));
        assert_peak(|at| gaussian(&equation.y, equation.moments(at)), &at, classic.log_likelihood);
        let bread = dense::covariance(|at| equation.moments(at), &at);
        // With two W's, tr(A_1 A_2) is a one-sided difference of the log-determinant, which is good to about this.
        let tolerance = if order == 2 { 1e-3 } else { 1e-5 };
        assert_std_errors(&std_errors, &bread, tolerance);
        for (se, want) in [StdErrors::Qml, StdErrors::Robust].into_iter().zip(equation.sandwiches(&at, &bread)) {
            let got = with(se);
            let is_unfiltered =
                random == Some(Random::Spatial) || (random == Some(Random::Unit) && model != Model::Sar);
            assert_eq!(says(&got.warnings, "neighbours' means"), is_unfiltered && se == StdErrors::Robust);
            let (estimates, std_errors) = parameters(&got);
            assert_eq!(estimates, at[..estimates.len()]);
            // The inverse information, with that error, stands twice in a sandwich.
            let tolerance = if order == 2 { 2.0 * tolerance } else { tolerance };
            for (row, got) in std_errors.iter().enumerate() {
                assert_close(got / want[(row, row)].sqrt(), 1.0, tolerance, (order, model, random, se, row));
            }
        }
        if random.is_some() {
            // The best linear prediction of the effects is their covariance with y times its inverse variance.
            let Parts { s, c, sigma2_unit, .. } = equation.parts(&at);
            let (mean, variance) = equation.moments(&at);
            let in_y = ones(periods).kron(inverse(&(&c * &s)));
            let want = sigma2_unit * inverse(&c) * in_y.transpose() * inverse(&variance) * (&equation.y - mean);
            let got = classic.series(Series::UnitEffect);
            (0..want.nrows())
                .for_each(|unit| assert_close(got[unit].unwrap(), want[(unit, 0)], 1e-6, (order, model, unit)));
        }
    });
}

#[test]
fn a_second_order_model_with_random_effects_has_hausmans_test_and_time_effects() {
    let maps = [Links::rook(9).with_islands(2), Links::queen(9).with_islands(2)];
    for (confounding, rejects) in [(0.0, false), (1.0, true)] {
        let process = Process { rho: 0.4, unit_effects: 1.0, time_effects: 2.0, confounding, ..Process::default() };
        let fit = fit_on(&process.draw(&maps[0], 4, 1), &maps, Model::Sar, |spec| {
            (spec.random, spec.fixed, spec.tests) = (Some(Random::Unit), Some(Fixed::Time), true);
            spec.approach = Some(geolag::Approach::Recentred);
        });
        assert_eq!((test(&fit, "hausman").p < 0.01, test(&fit, "hausman").df), (rejects, Some(4)));
        for (name, truth) in [("rho", 0.4), ("rho2", 0.0)].into_iter().filter(|_| !rejects) {
            let row = fit.coefficient(name).unwrap();
            assert_close(row.estimate, truth, 3.0 * row.std_error, name);
        }
    }
}

/// y on x1, and z on x1 and x2, with errors that are correlated and skewed.
fn sur(map: &Links, panel: &Panel, seed: u64, model: Model, se: StdErrors) -> (Fit, Vec<f64>) {
    let noise = Noise::new(seed).normal(panel.y.len());
    let shared = Process { skewed: true, uneven: 1.0, ..Process::default() }.draw(map, panel.periods(), seed);
    let z = Vec::from_iter((0..noise.len()).map(|at| noise[at] + shared.y[at]));
    let mut spec = panel.spec(model);
    (spec.formula, spec.equations) = (String::new(), vec!["y ~ x1".into(), "z ~ x1 + x2".into()]);
    (spec.se, spec.draws) = (Some(se), 2);
    let table = panel.table().with_numbers("z", z.clone()).unwrap();
    (Estimation::new(&table, &spec).weights(&map.weights()).run().unwrap(), z)
}

#[test]
fn a_sur_matches_the_dense_sandwiches() {
    const UNITS: usize = 25;
    const PERIODS: usize = 3;
    const CELLS: usize = UNITS * PERIODS;
    let map = Links::nearest(5, 3, 2).weighted();
    let panel = PROCESS.draw(&map, PERIODS, 1);
    let (robust, z) = sur(&map, &panel, 1, Model::Sac, StdErrors::Robust);
    assert!(says(&robust.warnings, "one equation at a time"));
    // y~x1, its rho and lambda; z~x1, z~x2, its rho and lambda; the two variances and the covariance.
    let (at, std_errors) = parameters(&robust);
    let keep = contrasts(PERIODS).kron(identity(UNITS)).transpose().to_owned();
    let rows = keep.nrows();
    let w = identity(PERIODS - 1).kron(map.row_normalized().dense());
    let [x1, x2] = panel.x.each_ref().map(|x| &keep * column(x));
    let stack = |parts: [Mat<f64>; 2]| faer::concat![[parts[0]], [parts[1]]];
    let filters = |values: [f64; 2]| blocks(&values.map(|value| dense::filter(&w, value)));
    let mean = |at: &[f64]| stack([at[0] * &x1, at[3] * &x1 + at[4] * &x2]);
    let sigma = |at: &[f64]| faer::mat![[at[7], at[9]], [at[9], at[8]]];
    let moments = |at: &[f64]| {
        let (s, b) = (filters([at[1], at[5]]), filters([at[2], at[6]]));
        let root = inverse(&(b * &s));
        (inverse(&s) * mean(at), &root * sigma(at).kron(identity(rows)) * root.transpose())
    };
    let bread = dense::covariance(moments, &at);

    let (s, b) = (filters([at[1], at[5]]), filters([at[2], at[6]]));
    let e = &b * (&s * stack([&keep * column(&panel.y), &keep * column(&z)]) - mean(&at));
    let precision = inverse(&sigma(&at)).kron(identity(rows));
    let only = |j: usize, matrix: &Mat<f64>| Mat::from_fn(2, 2, |a, b| f64::from(a == j && b == j)).kron(matrix);
    let nothing = || Mat::<f64>::zeros(2 * rows, 2 * rows);
    let slope = |j: usize, x: &Mat<f64>| Score {
        linear: &b * only(j, &identity(rows)) * ones(2).kron(x),
        quadratic: nothing(),
    };
    let rho =
        |j: usize| Score { linear: &b * only(j, &w) * inverse(&s) * mean(&at), quadratic: only(j, &w) * inverse(&s) };
    let quadratic = |matrix: Mat<f64>| Score { linear: Mat::zeros(2 * rows, 1), quadratic: matrix };
    let lambda = |j: usize| quadratic(only(j, &w) * inverse(&b));
    let entry = |pattern: Mat<f64>| quadratic(0.5 * pattern.kron(identity(rows)) * &precision);
    let mut scores = vec![slope(0, &x1), rho(0), lambda(0), slope(1, &x1), slope(1, &x2), rho(1), lambda(1)];
    scores.extend([only(0, &identity(1)), only(1, &identity(1)), faer::mat![[0.0, 1.0], [1.0, 0.0]]].map(entry));
    assert_std_errors(&std_errors, &(&bread * clustered(&scores, &(&precision * &e), &e, UNITS) * &bread), 1e-5);

    // Under qml the shocks are the pairs of errors in each cell, with tensors of joint cumulants.
    let loads = identity(2).kron(&keep);
    let residuals = loads.transpose() * &e;
    let demeaning = keep.transpose() * &keep;
    let moment = |of: &[usize]| {
        (0..CELLS).map(|cell| of.iter().map(|j| residuals[(j * CELLS + cell, 0)]).product::<f64>()).sum::<f64>()
            / CELLS as f64
    };
    let weighted = loads.transpose() * &precision;
    let linear = Vec::from_iter(scores.iter().map(|score| &weighted * &score.linear));
    let forms = Vec::from_iter(scores.iter().map(|score| &weighted * &score.quadratic * &loads));
    let mut excess = Mat::<f64>::zeros(10, 10);
    for [p, q, r, t] in (0..16).map(|bits| [0, 1, 2, 3].map(|bit| (bits >> bit) & 1)) {
        let third = f64::from(t == 0) * moment(&[p, q, r]) / mean_power(&demeaning, 3);
        let pairs =
            moment(&[p, q]) * moment(&[r, t]) + moment(&[p, r]) * moment(&[q, t]) + moment(&[p, t]) * moment(&[q, r]);
        let fourth = (moment(&[p, q, r, t]) - pairs) / mean_power(&demeaning, 4);
        for cell in 0..CELLS {
            let [p, q, r, t] = [p, q, r, t].map(|j| j * CELLS + cell);
            excess += Mat::from_fn(10, 10, |a, b| {
                third * (linear[a][(r, 0)] * forms[b][(p, q)] + linear[b][(r, 0)] * forms[a][(p, q)])
                    + fourth * forms[a][(p, q)] * forms[b][(r, t)]
            });
        }
    }
    let qml = parameters(&sur(&map, &panel, 1, Model::Sac, StdErrors::Qml).0).1;
    assert_std_errors(&qml[..7], &(&bread + &bread * excess * &bread), 1e-5);
    assert_eq!(qml[7..], std_errors[7..]);
}

/// The dense tests follow the same formulas as the library. This one needs none.
#[test]
fn with_effects_outside_the_filter_the_sandwiches_are_as_wide_as_the_estimates_vary() {
    let maps = [Links::queen(8)];
    let normal = Process { lambda: 0.5, unit_effects: 1.0, ..Process::default() };
    let cases = [
        (Process { uneven: 2.0, ..normal }, StdErrors::Robust, 1),
        (Process { skewed: true, ..normal }, StdErrors::Qml, 4),
    ];
    for (process, se, telling) in cases {
        let [classic, sandwich] = [StdErrors::Classic, se].map(|se| {
            let one = |seed| {
                let panel = process.draw(&maps[0], 5, seed);
                parameters(&fit_on(&panel, &maps, Model::Sem, |spec| {
                    (spec.random, spec.se) = (Some(Random::Unit), Some(se))
                }))
            };
            (0..200).into_par_iter().map(one).collect::<Vec<_>>()
        });
        let ratio =
            |fits: &[(Vec<f64>, Vec<f64>)], at: usize| calibration(fits.iter().map(|fit| (fit.0[at], fit.1[at])));
        assert!(ratio(&classic, telling) < 0.8, "{se}: classic errors do as well");
        [0, 1, 2, 3, telling].into_iter().for_each(|at| assert_close(ratio(&sandwich, at), 1.0, 0.15, (se, at)));
    }
}

#[test]
fn small_effects_leave_their_variance_a_standard_error_under_qml() {
    let maps = [Links::queen(7)];
    let process = Process { lambda: 0.4, unit_effects: 0.1, skewed: true, ..Process::default() };
    for seed in 0..30 {
        let panel = process.draw(&maps[0], 3, seed);
        let [classic, qml] = [StdErrors::Classic, StdErrors::Qml].map(|se| {
            let fit = fit_on(&panel, &maps, Model::Sem, |spec| (spec.random, spec.se) = (Some(Random::Kkp), Some(se)));
            fit.variances[1].std_error
        });
        // At a variance of 0 the estimate is a sum of products of different errors, whose kurtosis does not matter.
        assert!((0.8 * classic..f64::INFINITY).contains(&qml), "seed {seed}: {qml} against {classic}");
    }
}

#[test]
fn the_recentred_scores_of_two_ws_have_their_root_near_the_edge_too() {
    let maps = [Links::rook(6).with_islands(4), Links::queen(6).with_islands(4)];
    let w = maps.each_ref().map(|map| map.row_normalized().dense());
    for seed in 0..4 {
        let panel = Process { rho: 0.95, time_effects: 2.0, ..Process::default() }.draw(&maps[0], 4, seed);
        let fit =
            fit_on(&panel, &maps, Model::Sar, |spec| (spec.fixed, spec.lag_intercept) = (Some(Fixed::Time), true));
        let rho = ["rho", "rho2"].map(|name| crate::estimate(&fit, name));
        let s = dense::filter(&w[0], rho[0]) - rho[1] * &w[1];
        let e = column(&Vec::from_iter(fit.series(Series::Residual).into_iter().flatten()));
        let demeaning = identity(40) - ones(40) * ones(40).transpose() / 40.0;
        for w in &w {
            let score = (e.transpose() * identity(4).kron(w) * column(&panel.y))[(0, 0)] / fit.sigma2;
            let mean = 4.0 * dense::trace(&(&demeaning * w * inverse(&s)));
            assert_close(score / mean, 1.0, 1e-5, seed);
        }
    }
}

#[test]
fn a_surs_variances_under_direct_have_errors_of_their_own_size() {
    let map = Links::queen(6);
    let panel = PROCESS.draw(&map, 2, 1);
    let [direct, transform] = [geolag::Approach::Direct, geolag::Approach::Transform].map(|approach| {
        let mut spec = panel.spec(Model::Sar);
        (spec.formula, spec.equations) = (String::new(), vec!["y ~ x1".into(), "x2 ~ x1".into()]);
        (spec.se, spec.approach) = (Some(StdErrors::Robust), Some(approach));
        crate::fit(&panel, &map, &spec).variances
    });
    // With two periods the direct estimates are half of the others.
    for (direct, transform) in direct.iter().zip(&transform) {
        assert_close(direct.estimate / transform.estimate, 0.5, 1e-6, &direct.name);
        assert_close(direct.std_error / transform.std_error, 0.5, 1e-6, &direct.name);
    }
}
