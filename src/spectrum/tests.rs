//! Every source of traces, against dense matrices.

use std::sync::Arc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{ColRef, Mat, c64};

use super::cross::SpatialParameter;
use super::moments::ProbePlan;
use super::series::Basis;
use super::traces::Evaluator;
use super::*;
use crate::backend::Cpu;
use crate::maps::{Links, Noise, assert_close};
use crate::spec::{Logdet, Normalize};

fn spectrum(map: &Links, normalize: Normalize, seed: u64) -> Spectrum {
    let map = Map::new(&map.weights().matrix, normalize, "W").unwrap();
    Spectrum::new(Arc::new(map), Arc::new(Cpu::new()), seed, Reporter::default())
}

fn dense(spectrum: &Spectrum) -> Mat<f64> {
    Links { units: spectrum.size(), links: spectrum.map.matrix.stored().unwrap().entries().collect() }.dense()
}

fn filter(w: &Mat<f64>, rho: f64) -> Mat<f64> {
    Mat::<f64>::identity(w.nrows(), w.nrows()) - rho * w
}

fn multiplier(w: &Mat<f64>, rho: f64) -> Mat<f64> {
    w * filter(w, rho).partial_piv_lu().inverse()
}

fn trace(matrix: Mat<f64>) -> f64 {
    matrix.diagonal().column_vector().sum()
}

fn traces(spectrum: &Spectrum, logdet: Logdet) -> Traces<'_> {
    let method = Method { logdet, prefers_moments: false, several_peaks: false, target: 1.0 };
    settle(&[spectrum], method, |_| Ok(Trial { value: (), needs: vec![Need::default()] })).unwrap().traces.remove(0)
}

fn approximate(spectrum: &Spectrum, plan: ProbePlan) -> Traces<'_> {
    Traces {
        spectrum,
        evaluator: Evaluator::Moments(spectrum.moments(plan).unwrap().into()),
        wide: plan.wide,
        thorough: false,
    }
}

fn examples() -> Vec<Spectrum> {
    vec![
        spectrum(&Links::triangles(17, 1).with_islands(2), Normalize::Row, 1),
        spectrum(&Links::nearest(17, 4, 2).with_islands(2), Normalize::Row, 1),
        spectrum(&Links::queen(17).weighted().with_islands(2), Normalize::None, 1),
        spectrum(&Links::nearest(17, 4, 3).weighted().with_islands(2), Normalize::Spectral, 1),
        spectrum(&Links::rook(17).with_hub().with_islands(1), Normalize::Column, 1),
    ]
}

#[test]
fn exact_sources_match_dense_matrices_over_the_whole_range() {
    for (example, spectrum) in examples().iter().enumerate() {
        let w = dense(spectrum);
        let real: Vec<f64> =
            w.eigenvalues().unwrap().iter().filter(|value| value.im.abs() < 1e-9).map(|value| value.re).collect();
        let bottom = 1.0 / real.iter().fold(0.0, |a: f64, &b| a.min(b));
        let top = 1.0 / real.iter().fold(0.0, |a: f64, &b| a.max(b));
        for logdet in [Logdet::Eigen, Logdet::Sparse] {
            let traces = traces(spectrum, logdet);
            assert_close(traces.top(), top, 1e-7 * top, (example, "top"));
            assert_close(traces.bottom().unwrap(), bottom, -1e-4 * bottom, (example, logdet, "bottom"));
            for rho in [0.98 * bottom, -0.5 * top, 0.0, 0.3 * top, 0.9 * top, 0.999 * top] {
                let curve = traces.at(rho).unwrap();
                let g = multiplier(&w, rho);
                let what = (example, logdet, rho);
                let want = filter(&w, rho)
                    .partial_piv_lu()
                    .U()
                    .diagonal()
                    .column_vector()
                    .iter()
                    .map(|pivot| pivot.abs().ln())
                    .sum();
                let square = trace(&g * &g);
                assert_close(curve.logdet, want, 1e-6, what);
                assert_close(curve.trace, trace(g.clone()), 1e-5 * square.sqrt(), what);
                assert_close(curve.square, square, 1e-4 * square, what);
                assert_close(
                    traces.mean_row_sums(&[rho]).unwrap()[0],
                    g.sum() / 291.0,
                    1e-7 * (1.0 + g.sum().abs() / 291.0),
                    what,
                );
                let column = Noise::new(1).normal(291);
                for (form, matrix) in [(Form::Plain, w.clone()), (Form::Transposed, w.transpose().to_owned())] {
                    let solved = traces.solve(rho, form, column.clone()).unwrap();
                    assert!(
                        (filter(&matrix, rho) * ColRef::from_slice(&solved) - ColRef::from_slice(&column)).norm_max()
                            < 1e-8,
                        "{what:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn one_probe_for_each_unit_makes_every_series_exact() {
    for (example, spectrum) in examples().iter().enumerate() {
        let w = dense(spectrum);
        for basis in [Basis::Power].into_iter().chain(spectrum.map.symmetric.as_ref().map(|_| Basis::Chebyshev)) {
            for wide in [false, true] {
                let traces = approximate(
                    spectrum,
                    ProbePlan { basis, wide, terms: 60, probes: 384, coloured: true, deflated: 0 },
                );
                for rho in [-0.6 * traces.top(), 0.7 * traces.top()] {
                    assert_close(
                        traces.at(rho).unwrap().trace,
                        trace(multiplier(&w, rho)),
                        2e-4 / traces.top(),
                        (example, basis, wide),
                    );
                }
            }
        }
    }
}

#[test]
fn low_orders_are_exact() {
    for spectrum in examples() {
        let w = dense(&spectrum);
        let mut power = Mat::<f64>::identity(291, 291);
        for got in low_order::traces(&spectrum.map).unwrap() {
            assert_close(got, trace(power.clone()), 1e-10 * (1.0 + got), "a trace");
            power = &power * &w;
        }
    }
}

#[test]
fn the_measured_noise_is_the_real_noise() {
    for map in [Links::triangles(30, 1), Links::nearest(30, 5, 1)] {
        let want = trace(multiplier(&map.row_normalized().dense(), 0.9));
        let noise = |probes: u32, coloured: bool| {
            let errors = (0..40).map(|seed| {
                let spectrum = spectrum(&map, Normalize::Row, seed);
                let traces = approximate(
                    &spectrum,
                    ProbePlan { basis: Basis::Power, wide: false, terms: 140, probes, coloured, deflated: 0 },
                );
                let budget = traces.budget(&[&|w: c64| w / (1.0 - 0.9 * w)], Mat::full(1, 1, 1.0).as_ref());
                ((traces.trace(0.9).unwrap() - want).powi(2), budget.total().powi(2))
            });
            let (real, reported) = errors.fold((0.0, 0.0), |sum, error| (sum.0 + error.0, sum.1 + error.1));
            assert_close((real / reported).sqrt(), 1.0, 0.35, (probes, coloured));
            real.sqrt()
        };
        assert!(noise(128, true) < 0.5 * noise(128, false), "a colouring must beat random probes");
    }
}

#[test]
fn cross_traces_match_dense_matrices_by_every_route() {
    // Unit vectors on the smallest maps, derivatives of a factor on the others, and probes under moments.
    for side in [6, 17] {
        let maps = [Links::triangles(side, 1), Links::nearest(side, 4, 2), Links::queen(side).weighted()];
        let spectra =
            [0, 1, 2].map(|at| spectrum(&maps[at], if at == 2 { Normalize::Spectral } else { Normalize::Row }, 1));
        for (lag, error, values) in [
            (0, 0, &[0.6][..]),
            (1, 1, &[-0.4]),
            (0, 0, &[0.5, 0.5]),
            (1, 1, &[0.7, -0.3]),
            (0, 1, &[0.4, 0.6]),
            (2, 2, &[0.3, 0.6]),
            (2, 0, &[0.3, 0.6]),
        ] {
            let w = dense(&spectra[lag]);
            let m = dense(&spectra[error]);
            let lambda = values[values.len() - 1];
            let a = [
                filter(&m, lambda) * multiplier(&w, values[0]) * filter(&m, lambda).partial_piv_lu().inverse(),
                multiplier(&m, lambda),
            ];
            let want =
                Mat::from_fn(values.len(), values.len(), |i, j| trace(&a[i] * &a[j]) + trace(a[i].transpose() * &a[j]));
            let plan =
                ProbePlan { basis: Basis::Power, wide: false, terms: 80, probes: 384, coloured: true, deflated: 0 };
            for (exact, tolerance) in [(true, 2e-6), (false, if side == 6 { 2e-2 } else { 8e-3 })] {
                let both = [lag, error].map(|at| {
                    if exact { traces(&spectra[at], Logdet::Sparse) } else { approximate(&spectra[at], plan) }
                });
                let pairs: Vec<SpatialParameter<'_>> =
                    both.iter().zip(values).map(|(traces, &value)| SpatialParameter { traces, value }).collect();
                let got = cross_traces(&pairs, NOISE).unwrap().0;
                assert!(
                    (&got - &want).norm_max() < tolerance * want.norm_max(),
                    "{side} {lag} {error} {values:?} {exact}: {got:?} {want:?}"
                );
            }
        }
    }
}

#[test]
fn factors_give_the_trace_of_any_smooth_function() {
    for (example, spectrum) in examples().iter().enumerate() {
        let w = dense(spectrum);
        let traces = traces(spectrum, Logdet::Sparse);
        let rho = 0.6 * traces.top();
        let cubed = |w: c64| (w / (1.0 - rho * w)).powi(3);
        let g = multiplier(&w, rho);
        let scale = traces.top().powi(-3);
        assert_close(traces.rule(rho, &[&cubed]).unwrap().sum(cubed), trace(&g * &g * &g), 1e-6 * scale, example);
        assert_close(traces.ones_rule(rho, &[&cubed]).unwrap().sum(cubed), (&g * &g * &g).sum(), 1e-4 * scale, example);
    }
}
