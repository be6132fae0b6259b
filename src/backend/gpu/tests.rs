//! The shaders alone. Whole fits on a device are in `tests/suite`: here they would compile every estimator again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::shaders::{Cell, Curve, Precision, Rule, Stage};
use super::{Adapter, Gpu, adapters};
use crate::backend::tests::agrees_with_dense_products;
use crate::backend::{Backend, Cpu, Dots, Pairs, Permutations, Probes, Program, Step};
use crate::error::Error;
use crate::maps::{Links, Noise, assert_close, has_adapter};
use crate::progress::Reporter;
use crate::weights::Links as Operand;
use crate::weights::decay::Decay;
use crate::weights::pairs::Kernel;

fn open_with(change: impl FnOnce(&mut wgpu::Limits)) -> Gpu {
    let adapter = &adapters()[0];
    let mut limits = adapter.handle.limits();
    change(&mut limits);
    adapter.open_within(limits).unwrap()
}

#[test]
fn every_shader_is_valid_without_a_device() {
    let curves = [Curve::Flat, Curve::Inverse, Curve::InverseSquare, Curve::Power, Curve::Exponential, Curve::Gaussian];
    let rules = (0..).zip(curves).map(|(at, curve)| Some(Rule { curve, on_sphere: at % 2 == 0, has_shares: at < 2 }));
    let tiles = rules.chain([None]).map(|rule| Stage::Tiles { cells: 4, rule });
    for cell in [Cell::F32x4, Cell::F32x16, Cell::F64x1, Cell::F64x4, Cell::Split] {
        for stage in [Stage::Segments, Stage::Step, Stage::Reduce]
            .into_iter()
            .chain((cell.precision() == Precision::Single).then_some(Stage::Probes))
            .chain((cell.lanes() == 1).then_some(Stage::Permutations))
            .chain(tiles.clone().filter(|_| !matches!(cell, Cell::F32x16 | Cell::F64x4)))
        {
            let source = stage.source(cell);
            let module = naga::front::wgsl::parse_str(&source)
                .unwrap_or_else(|error| panic!("{}", error.emit_to_string(&source)));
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
fn blocks_are_halved_until_they_fit_the_memory() {
    if has_adapter("a card with little memory") {
        let mut gpu = Gpu::best().unwrap();
        // Sixteen columns would take 115,200 bytes.
        (gpu.device.software, gpu.device.too_large) = (false, 50_000);
        let map = Links::rook(30);
        let resident = gpu.upload(map.weights().matrix()).unwrap();
        let mut block = Noise::new(1).normal(900 * 16);
        let want = Vec::from_iter(block.chunks(900).flat_map(|column| map.times(column)));
        let dots = gpu.apply(&Program::powers(&resident, 900, 1), &mut Vec::from_iter(block.chunks_mut(900))).unwrap();
        assert_eq!(dots.len(), 16);
        block.iter().zip(want).for_each(|(&got, want)| assert_close(got, want, 1e-12, "a product"));
        gpu.device.too_large = 1000;
        let error = gpu.probe(&Program::powers(&resident, 900, 1), &Probes::new(1, 4)).unwrap_err();
        assert!(error.to_string().contains("too little free memory"), "{error}");
    }
}

#[test]
fn a_hub_longer_than_lavapipes_loops_is_summed_in_full() {
    if has_adapter("a hub of 90,000 neighbours") {
        let map = Links::rook(300).with_hub().row_normalized();
        let mut gpu = Gpu::best().unwrap();
        // A card's launches are wide enough here for a tree of two levels.
        gpu.device.software = false;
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

#[test]
fn split_values_keep_their_digits_at_any_scale_or_are_refused() {
    if has_adapter("data beyond the range of single precision") {
        let map = Links::rook(8).row_normalized();
        let mut gpu = Gpu::best().unwrap();
        gpu.device.has_f64 = false;
        let resident = gpu.upload(map.weights().matrix()).unwrap();
        for scale in [1e-100, 1e100] {
            let mut column = Vec::from_iter(Noise::new(1).normal(64).iter().map(|value| scale * value));
            let want = map.times(&column);
            let dots = gpu.apply(&Program::powers(&resident, 64, 1), &mut [&mut column]).unwrap();
            column.iter().zip(&want).for_each(|(&got, &want)| assert_close(got, want, 1e-13 * scale, scale));
            assert_close(dots[0][0][0], crate::dense::dot(&want, &want), 1e-12 * scale * scale, scale);
        }
        for (factor, steps, cause) in [(1e-40, 1, "which weights of"), (1e15, 3, "exceed its range")] {
            let resident = gpu.upload(&map.weights().matrix().map(|_, _, weight| factor * weight)).unwrap();
            let error = gpu.apply(&Program::powers(&resident, 64, steps), &mut [&mut [1.0; 64]]).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}

#[test]
fn many_blocks_share_one_round_trip() {
    if has_adapter("round trips") {
        let gpu = Gpu::best().unwrap();
        let resident = gpu.upload(Links::rook(20).weights().matrix()).unwrap();
        let program = Program::powers(&resident, 400, 1);
        let mut block = Noise::new(1).normal(400 * 100);
        gpu.permute(&program, &block[..400], &Permutations::new(1, 0..999)).unwrap();
        // Far less than the 3 MB that the permutations would take.
        assert!(gpu.traffic().uploaded_bytes < 100_000);
        gpu.apply(&program, &mut Vec::from_iter(block.chunks_mut(400))).unwrap();
        assert_eq!(gpu.traffic().readbacks, 2);
    }
}

#[test]
fn an_adapter_is_found_by_a_part_of_its_name() {
    if has_adapter("choosing an adapter") {
        let best = adapters().remove(0);
        assert_eq!(Adapter::named(&best.to_string()[1..].to_uppercase()).unwrap().name, best.name);
        assert!(matches!(Adapter::named("no such card"), Err(Error::Usage(message)) if message.contains(&best.name)));
    }
}

/// Points far from the origin, in a compact order. Two of them coincide, and two more nearly do.
fn scattered(size: usize, on_sphere: bool) -> Vec<[f64; 3]> {
    let mut noise = Noise::new(4);
    let mut points = Vec::from_iter((0..size).map(|_| match on_sphere {
        true => {
            let direction = noise.normal(3);
            let length = crate::dense::dot(&direction, &direction).sqrt();
            [0, 1, 2].map(|axis| 6371.0 * direction[axis] / length)
        }
        false => [5e4 + 1e4 * noise.uniform(), -3e5 + 1e4 * noise.uniform(), 0.0],
    }));
    points[1] = points[0];
    points[3] = [points[2][0] + 1e-4, points[2][1], points[2][2]];
    points
}

/// Row-normalized, in the order of a fit.
fn normalized(pairs: &Pairs) -> Pairs {
    let pairs = pairs.select(&pairs.points.compact_order());
    let sums = pairs.times(&vec![1.0; pairs.size()]);
    pairs.scaled(|row| sums[row].recip(), |_| 1.0)
}

fn pairs_of(points: &[[f64; 3]], decay: Decay, on_sphere: bool, cut_off: f64) -> Pairs {
    let reach = cut_off * cut_off * (1.0 + 1e-12);
    Pairs::new(points, Kernel { decay, radius: on_sphere.then_some(6371.0), reach, closest: 1e-8 })
}

/// One product with each matrix in turn, with all other parts of a step, in each of the three precisions.
fn agrees_with_the_reference(gpu: &mut Gpu, matrices: &[Operand], columns: usize) {
    let size = matrices[0].size();
    let run = |backend: &dyn Backend, single: bool| -> (Vec<f64>, Vec<Dots>) {
        let residents = Vec::from_iter(matrices.iter().map(|links| backend.upload_links(links).unwrap()));
        let mut program = Program::powers(&residents[0], size, matrices.len());
        program.matrices = residents.iter().collect();
        for (matrix, step) in program.steps.iter_mut().enumerate() {
            *step = Step { matrix, product: 0.9, shift: 0.2, add: -0.1, ..*step };
        }
        let mut block = Noise::new(2).normal(size * columns);
        let columns = &mut Vec::from_iter(block.chunks_mut(size));
        let dots = if single { backend.apply_single(&program, columns) } else { backend.apply(&program, columns) };
        (block, dots.unwrap())
    };
    let (want, want_dots) = run(&Cpu::reference(), false);
    let has_f64 = gpu.device.has_f64;
    for (single, native, tolerance) in [(true, true, 2e-5), (false, true, 1e-12), (false, false, 1e-11)] {
        gpu.device.has_f64 = has_f64 && native;
        let (got, dots) = run(gpu, single);
        let case = (matrices.iter().filter(|own| own.if_stored().is_none()).collect::<Vec<_>>(), single, native);
        let case = &case;
        got.iter().zip(&want).for_each(|(&got, &want)| assert_close(got, want, tolerance, case));
        for (got, want) in dots.concat().iter().zip(want_dots.concat()) {
            (0..2).for_each(|which| assert_close(got[which], want[which], tolerance * want[0], case));
        }
    }
    gpu.device.has_f64 = has_f64;
}

#[test]
fn each_decay_agrees_with_the_reference() {
    if has_adapter("weights from coordinates") {
        let mut gpu = Gpu::best().unwrap();
        let masses = Vec::from_iter(Noise::new(5).normal(300).iter().map(|log| (2.0 * log).exp()));
        for (decay, on_sphere) in [
            (Decay::Inverse { power: 1.0 }, true),
            (Decay::Inverse { power: 2.0 }, false),
            (Decay::Inverse { power: 1.5 }, false),
            (Decay::Exponential { range: 8000.0 }, true),
            (Decay::Gaussian { range: 150.0 }, false),
        ] {
            let mut pairs = pairs_of(&scattered(300, on_sphere), decay, on_sphere, f64::INFINITY);
            if decay == (Decay::Inverse { power: 2.0 }) {
                pairs = pairs.with_masses(&masses, true);
            }
            let pairs = normalized(&pairs);
            agrees_with_the_reference(&mut gpu, &[pairs.squares(), pairs].map(Operand::Pairs), 1);
        }
    }
}

/// A lattice with a ring of pairs at the very cut-off, where most tiles are skipped.
fn banded_lattice() -> Pairs {
    let points = Vec::from_iter((0..1100).map(|at| [0.1 * f64::from(at / 11), 0.1 * f64::from(at % 11), 0.0]));
    normalized(&pairs_of(&points, Decay::Flat, false, 0.5))
}

#[test]
fn a_program_may_mix_pairs_with_dense_and_sparse_matrices_under_low_limits() {
    if has_adapter("tiles under low limits") {
        let band = banded_lattice();
        assert!(band.work() < 1100 * 1100 / 3);
        let wide = normalized(&pairs_of(&scattered(1100, false), Decay::Inverse { power: 1.0 }, false, 6000.0));
        let [sparse, dense] = [&band, &wide].map(|pairs| pairs.stored().unwrap().clone());
        assert!(dense.is_dense() && !sparse.is_dense());
        // Two bands of the dense matrix fit a binding.
        let mut gpu = open_with(|limits| {
            (limits.max_storage_buffer_binding_size, limits.max_compute_workgroups_per_dimension) = (2_300_000, 7)
        });
        agrees_with_the_reference(&mut gpu, &[Operand::Pairs(band), dense.into(), sparse.into()], 7);
    }
}

#[test]
fn a_long_job_reports_its_progress_and_can_be_stopped() {
    if has_adapter("stopping a job") {
        let gpu = Gpu::best().unwrap();
        let resident = gpu.upload(Links::rook(4).row_normalized().weights().matrix()).unwrap();
        let stop = Arc::new(AtomicBool::new(false));
        let flag = stop.clone();
        let progress = Reporter::default().stopped_by(stop).heard_by(move |_| flag.store(true, Ordering::Relaxed));
        let long = Program { progress, ..Program::powers(&resident, 16, 5000) };
        assert_eq!(gpu.probe(&long, &Probes::new(1, 4)), Err(Error::Interrupted));
        assert!(gpu.traffic().dispatches < 5000);
        // The device is none the worse for it.
        let mut ones = [1.0; 16];
        gpu.apply(&Program::powers(&resident, 16, 2), &mut [&mut ones]).unwrap();
        ones.iter().for_each(|&one| assert_close(one, 1.0, 1e-13, "a row sum"));
    }
}

#[test]
fn a_wait_has_a_time_limit() {
    if has_adapter("the time limit") {
        let mut gpu = Gpu::best().unwrap();
        let resident = gpu.upload(Links::rook(300).weights().matrix()).unwrap();
        gpu.device.patience = Duration::ZERO;
        let error = gpu.probe(&Program::powers(&resident, 90_000, 20), &Probes::new(1, 16)).unwrap_err();
        assert!(matches!(&error, Error::Device(message) if message.contains("no answer")), "{error}");
        // The test must not end while the driver still works.
        gpu.device.handle.poll(wgpu::PollType::wait_indefinitely()).unwrap();
    }
}
