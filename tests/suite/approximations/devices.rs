//! Whole fits on a GPU: what they send to it, and what they do when it fails.
#![cfg(feature = "gpu")]

use std::sync::Arc;

use geolag::backend::{Backend, Gpu, adapters};
use geolag::{BackendChoice, Error, Estimation, Logdet, Model, Progress};

use crate::maps::{Links, Process, has_adapter};

#[test]
fn a_failing_device_gives_the_cpu_result_under_auto_and_an_error_under_gpu() {
    if !has_adapter("device failures") {
        return;
    }
    let map = Links::triangles(40, 1);
    let panel = Process { rho: 0.5, ..Process::default() }.draw(&map, 1, 1);
    let table = panel.table();
    let weights = map.weights();
    let mut spec = panel.spec(Model::Sdm);
    spec.logdet = Logdet::Chebyshev;
    let on_cpu = Estimation::new(&table, &spec).weights(&weights).run().unwrap();
    // Lost before the fit, lost in the middle of it, and unable to allocate a block of probes.
    for (lost_at, most_bytes) in [("matching data and W", None), ("standard errors", None), ("never", Some(20_000))] {
        for choice in [BackendChoice::Auto, BackendChoice::Gpu] {
            spec.backend = choice;
            let (gpu, destroy) = adapters()[0].open_to_fail(most_bytes).unwrap();
            let gpu = Arc::new(gpu);
            let lose = move |progress: Progress| {
                if progress.stage == lost_at {
                    destroy();
                }
            };
            match (choice, Estimation::new(&table, &spec).weights(&weights).backend(gpu).progress(lose).run()) {
                (BackendChoice::Auto, Ok(fit)) => {
                    assert_eq!((&fit.coefficients, &fit.numerics), (&on_cpu.coefficients, &on_cpu.numerics));
                    assert!(fit.warnings[0].contains("the CPU did the work instead"), "{:?}", fit.warnings);
                }
                (BackendChoice::Gpu, Err(Error::Device(message))) => {
                    assert!(message.contains("--backend cpu"), "{message}")
                }
                (_, other) => panic!("{choice}, lost at {lost_at}: {other:?}"),
            }
        }
    }
}

#[test]
fn an_adapter_is_used_by_its_name_or_refused() {
    let map = Links::rook(6);
    let panel = Process { rho: 0.3, ..Process::default() }.draw(&map, 1, 1);
    let fit = |backend: BackendChoice, name: &str| {
        let mut spec = panel.spec(Model::Sar);
        (spec.backend, spec.adapter) = (backend, Some(name.into()));
        Estimation::new(&panel.table(), &spec).weights(&map.weights()).run()
    };
    let assert_refused = |backend: BackendChoice, name: &str, cause: &str| match fit(backend, name) {
        Err(Error::Usage(message)) => assert!(message.contains(cause), "{message}"),
        other => panic!("{backend}, {name}: {other:?}"),
    };
    assert_refused(BackendChoice::Cpu, "any", "--backend cpu");
    assert_refused(BackendChoice::Gpu, " ", "needs a name");
    assert_refused(BackendChoice::Auto, "no such card", "no such card");
    if has_adapter("a fit on a named adapter") {
        let last = adapters().pop().unwrap();
        assert_eq!(fit(BackendChoice::Gpu, &last.to_string()).unwrap().numerics.adapter, Some(last.to_string()));
        if last.software {
            assert_refused(BackendChoice::Auto, &last.to_string(), "add --backend gpu");
        }
    }
}

#[test]
fn traffic_does_not_grow_with_likelihood_evaluations_or_draws() {
    if !has_adapter("transfer counts") {
        return;
    }
    let panel = Process { rho: 0.2, lambda: 0.2, ..Process::default() }.draw(&Links::triangles(60, 1), 1, 1);
    let gpu = Arc::new(Gpu::best().unwrap());
    let traffic = |map: &Links, model: Model, draws: usize| {
        let mut spec = panel.spec(model);
        (spec.backend, spec.draws) = (BackendChoice::Gpu, draws);
        let before = gpu.traffic();
        Estimation::new(&panel.table(), &spec).weights(&map.weights()).backend(gpu.clone()).run().unwrap();
        let after = gpu.traffic();
        [
            after.uploads - before.uploads,
            after.readbacks - before.readbacks,
            after.dispatches - before.dispatches,
            after.uploaded_bytes - before.uploaded_bytes,
            after.read_bytes - before.read_bytes,
        ]
    };
    let mut uneven = Links::triangles(60, 1);
    uneven.links.retain(|link| link.0 != 7);
    for map in [Links::triangles(60, 1), uneven] {
        assert_eq!(traffic(&map, Model::Sdm, 10), traffic(&map, Model::Sdm, 20_000));
    }
    // sac evaluates its likelihood some thousand times, a hundred times more often than sar.
    let [uploads, readbacks, ..] = traffic(&Links::triangles(60, 1), Model::Sac, 10);
    assert!(uploads < 60 && readbacks < 20, "{uploads} uploads, {readbacks} readbacks");
}
