//! `diff-gmm` and `sys-gmm`.

use faer::Mat;
use geolag::{Dynamic, Estimation, Estimator, Fit, Horizon, Model, Series, Spec, Weights};

use crate::dense::{column, identity, inverse};
use crate::maps::{Links, Panel, Process, assert_close};
use crate::{assert_refused, assert_same_fit, coverage, replicate, share, test};

fn process() -> Process {
    Process { rho: 0.3, tau: 0.4, unit_effects: 1.0, ..Process::default() }
}

fn dynamic(spec: &mut Spec, estimator: Estimator) {
    (spec.estimator, spec.dynamic, spec.tests) = (estimator, Some(Dynamic::Time), true);
}

/// One unit's stacked equations, as the papers write them.
struct Unit {
    z: Mat<f64>,
    x: Mat<f64>,
    y: Mat<f64>,
    h: Mat<f64>,
}

/// y on x1, x2, its own lag and any `spatial` lag, in the periods `first..last`. The instruments are x1, and lags 2
/// and 3 of y, x2 and the spatial lag, collapsed.
fn stack(panel: &Panel, spatial: Option<&[f64]>, unit: usize, [first, last]: [usize; 2], system: bool) -> Unit {
    let at = |values: &[f64], period: usize| values[period * panel.units + unit];
    let (levels, pasts) = (last - first - 1, [&panel.y[..], &panel.x[1]].into_iter().chain(spatial));
    let regressors = |t: usize| {
        let slopes = [at(&panel.x[0], t), at(&panel.x[1], t), at(&panel.y, t - 1)].into_iter();
        system.then_some(1.0).into_iter().chain(slopes).chain(spatial.map(|values| at(values, t))).collect::<Vec<_>>()
    };
    let differenced = (first + 2..last).map(|t| {
        let lagged = |values, lag: usize| if t >= first + lag { at(values, t - lag) } else { 0.0 };
        let own = [at(&panel.x[0], t) - at(&panel.x[0], t - 1), 0.0].into_iter();
        own.chain(pasts.clone().flat_map(|values| [lagged(values, 2), lagged(values, 3), 0.0])).collect::<Vec<_>>()
    });
    let in_levels = (first + 1..last).filter(|_| system).map(|t| {
        let change = |values| if t >= first + 2 { at(values, t - 1) - at(values, t - 2) } else { 0.0 };
        [at(&panel.x[0], t), 1.0]
            .into_iter()
            .chain(pasts.clone().flat_map(|values| [0.0, 0.0, change(values)]))
            .collect()
    });
    let rows: Vec<Vec<f64>> = differenced.chain(in_levels).collect();
    let used: Vec<usize> = (0..rows[0].len()).filter(|at| system || at % 3 != 1).collect();
    let transform = Mat::from_fn(rows.len(), levels, |row, at| match row.checked_sub(levels - 1) {
        None => f64::from(at == row + 1) - f64::from(at == row),
        Some(level) => f64::from(at == level),
    });
    Unit {
        z: Mat::from_fn(rows.len(), used.len(), |row, at| rows[row][used[at]]),
        x: &transform * Mat::from_fn(levels, regressors(last - 1).len(), |row, at| regressors(first + 1 + row)[at]),
        y: &transform * column(&Vec::from_iter((first + 1..last).map(|t| at(&panel.y, t)))),
        h: &transform * transform.transpose(),
    }
}

/// Compares a two-step fit with the textbook's. Windmeijer's derivative is taken numerically.
fn assert_textbook(fit: &Fit, units: &[Unit]) {
    let sum = |part: &dyn Fn(&Unit) -> Mat<f64>| units.iter().map(part).reduce(|a, b| a + b).unwrap();
    let (zx, zy) = (sum(&|unit| unit.z.transpose() * &unit.x), sum(&|unit| unit.z.transpose() * &unit.y));
    let influence = |weights: &Mat<f64>| inverse(&(zx.transpose() * weights * &zx)) * zx.transpose() * weights;
    let spread = |beta: &Mat<f64>| {
        sum(&|unit| {
            let moments = unit.z.transpose() * (&unit.y - &unit.x * beta);
            &moments * moments.transpose()
        })
    };
    let pull = influence(&inverse(&sum(&|unit| unit.z.transpose() * &unit.h * &unit.z)));
    let (first, size) = (&pull * &zy, zx.ncols());
    let second = |from: &Mat<f64>| influence(&inverse(&spread(from))) * &zy;
    let (beta, weights) = (second(&first), inverse(&spread(&first)));
    let slope = |at: usize| {
        let step = 1e-5 * identity(size).get(.., at..at + 1);
        (second(&(&first + &step)) - second(&(&first - &step))) / 2e-5
    };
    let (shift, bread) =
        (crate::dense::beside(&Vec::from_iter((0..size).map(slope))), inverse(&(zx.transpose() * &weights * &zx)));
    let covariance = &bread
        + &shift * &bread
        + &bread * shift.transpose()
        + &shift * &pull * spread(&first) * pull.transpose() * shift.transpose();
    assert_eq!((fit.coefficients.len(), fit.n_instruments), (size, Some(zx.nrows())));
    for (at, row) in fit.coefficients.iter().enumerate() {
        assert_close(row.estimate, beta[(at, 0)], 1e-8, &row.name);
        assert_close(row.std_error, covariance[(at, at)].sqrt(), 1e-5, &row.name);
    }
    let left = &zy - &zx * &beta;
    assert_close(test(fit, "hansen").statistic, (left.transpose() * &weights * &left)[(0, 0)], 1e-7, "hansen");
}

fn collapsed(panel: &Panel, model: Model, estimator: Estimator) -> Spec {
    let mut spec = panel.spec(model);
    dynamic(&mut spec, estimator);
    (spec.gmm_lags, spec.collapse, spec.endogenous) = (Some("2:3".into()), true, vec!["x2".into()]);
    spec
}

#[test]
fn a_w_that_changes_by_period_gives_the_textbook_result() {
    let maps: Vec<Links> = (1..=6).map(|seed| Links::triangles(8, seed)).collect();
    let (panel, weights) = (process().draw(&maps[0], 6, 1), Vec::from_iter(maps.iter().map(Links::weights)));
    let lagged: Vec<f64> =
        maps.iter().zip(panel.y.chunks(panel.units)).flat_map(|(map, y)| map.row_normalized().times(y)).collect();
    let table = panel.table();
    for estimator in [Estimator::DiffGmm, Estimator::SysGmm] {
        let spec = collapsed(&panel, Model::Sar, estimator);
        let run = |all: &[Weights]| Estimation::new(&table, &spec).weights_by_period(all).run();
        let unit = |unit| stack(&panel, Some(&lagged), unit, [0, 6], estimator == Estimator::SysGmm);
        assert_textbook(&run(&weights).unwrap(), &Vec::from_iter((0..panel.units).map(unit)));
        assert_refused(run(&weights[1..]), &["6 periods", "weights for 5"]);
    }
    let mut spec = panel.spec(Model::Sar);
    spec.estimator = Estimator::Iv;
    assert_refused(Estimation::new(&table, &spec).weights_by_period(&weights).run(), &["diff-gmm"]);
}

#[test]
fn an_unbalanced_panel_gives_the_textbook_result() {
    let panel = Process { rho: 0.0, ..process() }.draw(&Links::rook(10), 7, 2);
    let span = |unit: usize| [unit % 3, 7 - unit % 2];
    let kept = |&cell: &usize| (span(cell % 100)[0]..span(cell % 100)[1]).contains(&(cell / 100));
    let table = panel.table_of_rows(&Vec::from_iter((0..700).rev().filter(kept)));
    for estimator in [Estimator::DiffGmm, Estimator::SysGmm] {
        let fit = Estimation::new(&table, &collapsed(&panel, Model::Ols, estimator)).run().unwrap();
        let unit = |unit| stack(&panel, None, unit, span(unit), estimator == Estimator::SysGmm);
        assert_textbook(&fit, &Vec::from_iter((0..100).map(unit)));
        assert_eq!(fit.series(Series::Residual).iter().flatten().count(), table.rows() - 100);
        let [beta, tau] = ["x1", "tau"].map(|name| fit.coefficient(name).unwrap().estimate);
        let long = fit.impacts.iter().find(|row| row.horizon == Horizon::Long).unwrap();
        assert_close(long.total.estimate.unwrap(), beta / (1.0 - tau), 1e-10, "the long run");
        assert_same_fit(&Fit::from_json(&fit.render(geolag::Format::Json)).unwrap(), &fit, 0.0, 0.0);
    }
}

#[test]
fn intervals_cover_and_tests_have_their_size() {
    let fits = replicate(process(), &Links::rook(20), 6, 300, Model::Sar, |spec| {
        dynamic(spec, Estimator::SysGmm);
        spec.instruments = vec!["W*x1, W*x2".into()];
    });
    for (name, truth) in [("tau", 0.4), ("rho", 0.3), ("x1", 1.0)] {
        assert_close(coverage(&fits, name, truth), 0.95, 0.045, name);
    }
    for (name, size) in
        [("hansen", 0.05), ("diff_hansen_levels", 0.05), ("diff_hansen_instruments", 0.05), ("ar2", 0.05), ("ar1", 1.0)]
    {
        assert_close(share(&fits, |fit| test(fit, name).p < 0.05), size, 0.045, name);
    }
}

#[test]
fn too_many_instruments_get_a_warning() {
    let map = Links::rook(5);
    let panel = process().draw(&map, 10, 1);
    let mut spec = panel.spec(Model::Sar);
    dynamic(&mut spec, Estimator::DiffGmm);
    spec.gmm_lags = Some("2:".into());
    let fit = crate::fit(&panel, &map, &spec);
    // 36 lags each of y and W y, and the two x.
    assert_eq!(fit.n_instruments, Some(74));
    assert!(fit.warnings.iter().any(|warning| warning.contains("too many for 25 units")), "{:?}", fit.warnings);
}
