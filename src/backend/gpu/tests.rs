use std::sync::Arc;

use super::shaders::{Cell, Stage};
use super::{Gpu, adapters};
use crate::backend::tests::agrees_with_dense_products;
use crate::backend::{Backend, Cpu, Probes, Program};
use crate::maps::{Links, Process, assert_close, has_adapter};
use crate::{BackendChoice, Error, Estimation, Logdet, Model};

fn open_with(change: impl FnOnce(&mut wgpu::Limits)) -> Gpu {
    let adapter = &adapters()[0];
    let mut limits = adapter.handle.limits();
    change(&mut limits);
    adapter.open_within(limits).unwrap()
}

#[test]
fn every_shader_is_valid_without_a_device() {
    for cell in [Cell::F32x4, Cell::F32x16, Cell::F64x1, Cell::F64x4] {
        for stage in [Stage::Segments, Stage::Step, Stage::Reduce]
            .into_iter()
            .chain((!cell.is_double()).then_some(Stage::Probes))
        {
            let module = naga::front::wgsl::parse_str(&stage.source(cell)).unwrap();
            let needs = match cell {
                Cell::F32x4 => naga::valid::Capabilities::empty(),
                Cell::F32x16 => naga::valid::Capabilities::SHADER_INT64,
                Cell::F64x1 | Cell::F64x4 => naga::valid::Capabilities::FLOAT64,
            };
            naga::valid::Validator::new(naga::valid::ValidationFlags::all(), needs).validate(&module).unwrap();
        }
    }
}

#[test]
fn both_layouts_agree_with_dense_products() {
    if has_adapter("the shaders against dense products") {
        for (software, has_f64) in [(true, true), (false, true), (false, false)] {
            let mut gpu = Gpu::best().unwrap();
            (gpu.device.software, gpu.device.has_f64) = (software, has_f64 && gpu.device.has_f64);
            agrees_with_dense_products(&gpu);
            assert!(gpu.traffic().dispatches > 0);
        }
    }
}

#[test]
fn work_is_cut_to_fit_low_limits() {
    if has_adapter("chunking under low limits") {
        for (software, bytes, workgroups) in [(true, 80_000, 3), (false, 80_000, 3), (false, 1 << 20, 1)] {
            let mut gpu = open_with(|limits| {
                (limits.max_storage_buffer_binding_size, limits.max_compute_workgroups_per_dimension) =
                    (bytes, workgroups)
            });
            gpu.device.software = software;
            agrees_with_dense_products(&gpu);
        }
    }
}

#[test]
fn a_hub_longer_than_lavapipes_loops_is_summed_in_full() {
    if has_adapter("a hub of 90,000 neighbours") {
        let map = Links::rook(300).with_hub().row_normalized();
        let gpu = Gpu::best().unwrap();
        let resident = gpu.upload(&map.weights().matrix).unwrap();
        let mut column: Vec<f64> = (0..map.units).map(|row| row as f64).collect();
        gpu.apply(&Program::powers(&resident, map.units, 1), &mut [&mut column]).unwrap();
        assert_close(column[90_000], 89_999.0 / 2.0, 1e-6, "the mean of 0 to 89,999");
        let on_host = Cpu::reference().upload(&map.weights().matrix).unwrap();
        let want = Cpu::reference().probe(&Program::powers(&on_host, map.units, 3), &Probes::new(1, 2)).unwrap();
        let got = gpu.probe(&Program::powers(&resident, map.units, 3), &Probes::new(1, 2)).unwrap();
        got.concat()
            .as_flattened()
            .iter()
            .zip(want.concat().as_flattened())
            .for_each(|(&got, &want)| assert_close(got, want, 0.02, "a dot product"));
    }
}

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
    for (lost_at, most_bytes) in [("matching data and W", None), ("standard errors", None), ("never", Some(90_000))] {
        for choice in [BackendChoice::Auto, BackendChoice::Gpu] {
            spec.backend = choice;
            let gpu =
                Arc::new(open_with(|limits| limits.max_buffer_size = most_bytes.unwrap_or(limits.max_buffer_size)));
            let handle = gpu.device.handle.clone();
            let lose = move |progress: crate::Progress| {
                if progress.stage == lost_at {
                    handle.destroy();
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
fn traffic_does_not_grow_with_likelihood_evaluations_or_draws() {
    if !has_adapter("transfer counts") {
        return;
    }
    let panel = Process { rho: 0.2, lambda: 0.2, ..Process::default() }.draw(&Links::triangles(60, 1), 1, 1);
    let gpu = Arc::new(Gpu::best().unwrap());
    let traffic = |map: &Links, model: Model, draws: usize| {
        let spec = crate::Spec { backend: BackendChoice::Gpu, draws, ..panel.spec(model) };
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
