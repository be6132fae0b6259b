//! The numerical core, a W that serves many fits, and the C header.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use geolag::{Error, Estimation, Logdet, Missing, Model, Normalize, Spectrum, SpectrumOptions, Weights};

use crate::dense::{filter, inverse, logdet, trace};
use crate::maps::{Links, assert_close};
use crate::static_models::PROCESS;
use crate::{assert_refused, fit};

#[test]
fn the_core_keeps_its_tolerance_on_every_path() {
    for (map, lowest) in [(Links::triangles(20, 1).with_islands(3), -1.3), (Links::nearest(20, 4, 1), -0.98)] {
        let (w, units) = (map.row_normalized().dense(), map.units as f64);
        for method in [Logdet::Auto, Logdet::Eigen, Logdet::BarryPace] {
            let mut options = SpectrumOptions::default();
            options.logdet = method;
            let core = Spectrum::new(map.weights(), &options).unwrap();
            for rho in [lowest, -0.95, 0.0, 0.4, 0.95, 0.98] {
                let (solved, got) = (inverse(&filter(&w, rho)), core.multipliers(&[rho]).unwrap()[0]);
                assert_close(core.logdet(rho).unwrap(), logdet(&filter(&w, rho)), 1e-6 * units, (method, rho));
                assert_close(core.traces(rho).unwrap()[0], trace(&(&solved * &w)), 1e-4 * units, (method, rho));
                assert_close(got.direct, trace(&solved) / units, 1e-4, (method, rho));
                assert_close(got.lag_total, (&solved * &w).sum() / units, 1e-6, (method, rho));
            }
            [1.0, -9.0, f64::NAN]
                .into_iter()
                .for_each(|rho| assert_refused(core.logdet(rho), &["not inside its range"]));
        }
    }
}

#[test]
fn a_prepared_w_saves_work_and_changes_no_result() {
    let map = Links::triangles(25, 1);
    let (mut panel, core) =
        (PROCESS.draw(&map, 2, 1), Spectrum::new(map.weights(), &SpectrumOptions::default()).unwrap());
    for (model, method, seed) in
        [(Model::Sdm, Logdet::Auto, 1), (Model::Sem, Logdet::Chebyshev, 1), (Model::Sem, Logdet::Chebyshev, 2)]
    {
        let (mut spec, factored) = (panel.spec(model), Arc::new(AtomicUsize::new(0)));
        (spec.logdet, spec.seed) = (method, seed);
        let counter = factored.clone();
        let count = move |progress: geolag::Progress| {
            _ = counter.fetch_add(usize::from(progress.stage == "factoring"), Ordering::Relaxed)
        };
        assert!(
            Estimation::new(&panel.table(), &spec).prepared(&core).progress(count).run().unwrap()
                == fit(&panel, &map, &spec)
        );
        assert_eq!(factored.load(Ordering::Relaxed), 0);
    }
    let mut spec = panel.spec(Model::Sar);
    (panel.y[7], spec.missing) = (f64::NAN, Missing::Drop);
    assert_eq!(
        Estimation::new(&panel.table(), &spec).prepared(&core).run().unwrap().coefficients,
        fit(&panel, &map, &spec).coefficients
    );
    spec.normalize = Normalize::None;
    assert_refused(Estimation::new(&panel.table(), &spec).prepared(&core).run(), &["prepared with normalize row"]);
}

#[test]
fn a_flag_stops_the_work() {
    let (map, flag) = (Links::triangles(25, 1), Arc::new(AtomicBool::new(false)));
    let (panel, setter) = (PROCESS.draw(&map, 1, 1), flag.clone());
    let stop = move |progress: geolag::Progress| _ = setter.fetch_or(progress.stage == "factoring", Ordering::Relaxed);
    let outcome = Estimation::new(&panel.table(), &panel.spec(Model::Sar))
        .weights(&map.weights())
        .stop_when(flag)
        .progress(stop)
        .run();
    assert_eq!(outcome.unwrap_err(), Error::Interrupted);
}

#[test]
fn a_matrix_is_checked() {
    let weights = Weights::from_csr(&[0, 2, 3, 3], &[2, 1, 0], &[3.0, 1.0, 1.0]).unwrap();
    assert_eq!((weights.matrix().columns(), weights.matrix().values()), (&[1, 2, 0][..], &[1.0, 3.0, 1.0][..]));
    assert_refused(weights.with_ids(["a", "b"]), &["3 rows", "2 ids"]);
    assert_refused(Weights::from_csr(&[0, 2, 1], &[1], &[1.0]), &["must rise"]);
    assert_refused(Weights::from_csr(&[], &[], &[]), &["0 units"]);
}

#[test]
fn the_c_header_is_the_generated_one() {
    let (config, mut header) = (cbindgen::Config::from_file("cbindgen.toml").unwrap(), Vec::new());
    cbindgen::Builder::new().with_config(config).with_src("src/bindings/c.rs").generate().unwrap().write(&mut header);
    if std::env::var_os("GEOLAG_BLESS").is_some() {
        std::fs::write("include/geolag.h", &header).unwrap();
    }
    assert!(
        std::fs::read_to_string("include/geolag.h").unwrap().replace('\r', "").into_bytes() == header,
        "run GEOLAG_BLESS=1 cargo test header"
    );
}
