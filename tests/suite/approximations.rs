//! Moments against the exact path, on both backends.

mod devices;
mod further;

use geolag::{BackendChoice, Estimation, Fit, Fixed, Logdet, Model};

use crate::maps::{Links, Panel, Process, assert_close, has_adapter};
use crate::static_models::PROCESS;
use crate::{assert_refused, assert_same_fit, fit, try_fit};

fn by(logdet: Logdet, backend: BackendChoice, panel: &Panel, map: &Links, model: Model) -> Fit {
    let mut spec = panel.spec(model);
    (spec.logdet, spec.backend, spec.fixed) = (logdet, backend, (panel.periods() > 1).then_some(Fixed::Both));
    fit(panel, map, &spec)
}

#[test]
fn moments_reach_the_promised_accuracy() {
    let maps = [
        (Links::triangles(40, 1).with_islands(5), &[Logdet::BarryPace, Logdet::Chebyshev][..]),
        (Links::nearest(40, 5, 2), &[Logdet::BarryPace]),
    ];
    for (map, methods) in maps {
        for (periods, model) in [(1, Model::Sdm), (1, Model::Sac), (5, Model::Sem), (5, Model::Sac)] {
            let panel = PROCESS.draw(&map, periods, 1);
            let exact = by(Logdet::Sparse, BackendChoice::Cpu, &panel, &map, model);
            assert_eq!(exact.numerics.error_in_se, 0.0);
            for &logdet in methods {
                let got = by(logdet, BackendChoice::Cpu, &panel, &map, model);
                assert!(
                    got.numerics.error_in_se > 0.0
                        && got.numerics.error_in_se <= 0.01
                        && got.numerics.logdet == logdet.to_string()
                );
                assert_same_fit(&got, &exact, 0.04, 0.01);
                assert_close(
                    got.log_likelihood.unwrap(),
                    exact.log_likelihood.unwrap(),
                    4.0 * got.numerics.log_likelihood_error,
                    model,
                );
            }
        }
    }
}

#[test]
fn a_seed_gives_both_backends_the_same_fit() {
    if has_adapter("fits on the GPU") {
        let maps = [Links::triangles(30, 1).with_islands(2), Links::nearest(30, 5, 2)];
        for (map, logdet) in
            [(&maps[0], Logdet::Chebyshev), (&maps[0], Logdet::BarryPace), (&maps[1], Logdet::BarryPace)]
        {
            let panel = Process { rho: 0.7, ..PROCESS }.draw(map, 3, 2);
            let [cpu, gpu] =
                [BackendChoice::Cpu, BackendChoice::Gpu].map(|backend| by(logdet, backend, &panel, map, Model::Gns));
            assert_same_fit(&gpu, &cpu, 1e-3, 1e-4);
            assert_eq!((gpu.numerics.backend.as_str(), gpu.numerics.probes), ("gpu", cpu.numerics.probes));
            assert!(gpu.numerics.adapter.is_some() && cpu.numerics.adapter.is_none());
        }
    }
}

#[test]
fn a_second_w_is_probed_too() {
    let maps = [Links::triangles(30, 1), Links::nearest(30, 5, 2)];
    let panel = PROCESS.draw(&maps[0], 3, 3);
    let [exact, got] = [Logdet::Sparse, Logdet::BarryPace].map(|logdet| {
        let mut spec = panel.spec(Model::Sac);
        (spec.logdet, spec.fixed) = (logdet, Some(Fixed::Both));
        Estimation::new(&panel.table(), &spec)
            .weights(&maps[0].weights())
            .error_weights(&maps[1].weights())
            .run()
            .unwrap()
    });
    assert_same_fit(&got, &exact, 0.04, 0.01);
}

#[test]
fn series_reach_below_minus_one_and_close_to_one() {
    let map = Links::queen(25);
    for rho in [-1.5, 0.99] {
        let panel = Process { rho, ..Process::default() }.draw(&map, 1, 4);
        let exact = by(Logdet::Eigen, BackendChoice::Cpu, &panel, &map, Model::Sar);
        assert_close(exact.coefficients[3].estimate, rho, 3.0 * exact.coefficients[3].std_error, "rho");
        for logdet in [Logdet::Sparse, Logdet::Chebyshev, Logdet::BarryPace] {
            assert_same_fit(&by(logdet, BackendChoice::Cpu, &panel, &map, Model::Sar), &exact, 0.04, 0.02);
        }
    }
}

#[test]
fn where_no_series_converges_auto_goes_exact_and_a_forced_one_says_so() {
    let map = Links::nearest(20, 8, 1);
    let panel = Process { rho: -1.5, ..Process::default() }.draw(&map, 1, 5);
    let mut spec = panel.spec(Model::Sar);
    for (logdet, way_out) in [(Logdet::BarryPace, "--logdet sparse"), (Logdet::Chebyshev, "--logdet")] {
        spec.logdet = logdet;
        assert_refused(try_fit(&panel, &map, &spec), &[way_out]);
    }
    (spec.logdet, spec.backend) = (Logdet::Auto, BackendChoice::Gpu);
    let stand_in = std::sync::Arc::new(geolag::backend::Cpu::new());
    let got = Estimation::new(&panel.table(), &spec).weights(&map.weights()).backend(stand_in).run().unwrap();
    assert_same_fit(&got, &by(Logdet::Eigen, BackendChoice::Cpu, &panel, &map, Model::Sar), 1e-4, 1e-4);
    assert!(
        got.numerics.logdet == "sparse" && got.warnings[0].contains("cannot reach the accuracy"),
        "{:?}",
        got.warnings
    );
}

#[test]
fn error_in_se_is_honest() {
    for map in [Links::triangles(45, 1), Links::nearest(45, 6, 2)] {
        for (rho, periods) in [(0.5, 1), (0.5, 10), (0.9, 1)] {
            let panel = Process { rho, ..Process::default() }.draw(&map, periods, 6);
            let (table, weights, mut spec) = (panel.table(), map.weights(), panel.spec(Model::Sar));
            let rho_of = |fit: &Fit| fit.coefficient("rho").cloned().unwrap();
            let exact = rho_of(&fit(&panel, &map, &spec));
            (spec.logdet, spec.draws) = (Logdet::BarryPace, 2);
            let (mut real, mut reported) = (0.0, 0.0);
            for seed in 0..12 {
                spec.seed = seed;
                let got = Estimation::new(&table, &spec).weights(&weights).run().unwrap();
                real += ((rho_of(&got).estimate - exact.estimate) / exact.std_error).powi(2) / 12.0;
                reported += got.numerics.error_in_se.powi(2) / 12.0;
            }
            assert!(
                real.sqrt() <= (2.0 * reported.sqrt()).max(0.002),
                "rho {rho}, T {periods}: {} against {}",
                real.sqrt(),
                reported.sqrt()
            );
        }
    }
}
