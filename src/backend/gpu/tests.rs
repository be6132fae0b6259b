//! The shaders alone. Whole fits on a device are in `tests/suite`: here they would compile every estimator again.

use super::shaders::{Cell, Precision, Stage};
use super::{Gpu, adapters};
use crate::backend::tests::agrees_with_dense_products;
use crate::backend::{Backend, Cpu, Probes, Program};
use crate::maps::{Links, assert_close, has_adapter};

fn open_with(change: impl FnOnce(&mut wgpu::Limits)) -> Gpu {
    let adapter = &adapters()[0];
    let mut limits = adapter.handle.limits();
    change(&mut limits);
    adapter.open_within(limits).unwrap()
}

#[test]
fn every_shader_is_valid_without_a_device() {
    for cell in [Cell::F32x4, Cell::F32x16, Cell::F64x1, Cell::F64x4, Cell::Split] {
        for stage in [Stage::Segments, Stage::Step, Stage::Reduce]
            .into_iter()
            .chain((cell.precision() == Precision::Single).then_some(Stage::Probes))
            .chain((cell.lanes() == 1).then_some(Stage::Permutations))
        {
            let module = naga::front::wgsl::parse_str(&stage.source(cell)).unwrap();
            let needs = match cell {
                Cell::F32x4 | Cell::Split => naga::valid::Capabilities::empty(),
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
        let resident = gpu.upload(map.weights().matrix()).unwrap();
        let mut column: Vec<f64> = (0..map.units).map(|row| row as f64).collect();
        gpu.apply(&Program::powers(&resident, map.units, 1), &mut [&mut column]).unwrap();
        assert_close(column[90_000], 89_999.0 / 2.0, 1e-6, "the mean of 0 to 89,999");
        let on_host = Cpu::reference().upload(map.weights().matrix()).unwrap();
        let want = Cpu::reference().probe(&Program::powers(&on_host, map.units, 3), &Probes::new(1, 2)).unwrap();
        let got = gpu.probe(&Program::powers(&resident, map.units, 3), &Probes::new(1, 2)).unwrap();
        got.concat()
            .as_flattened()
            .iter()
            .zip(want.concat().as_flattened())
            .for_each(|(&got, &want)| assert_close(got, want, 0.02, "a dot product"));
    }
}
