//! One suite for every backend, against dense products.

use faer::{Col, ColRef, Mat};

use super::{Backend, Cpu, Dots, Pairs, Permutations, Probes, Program, Resident, Step};
use crate::maps::{Links, Noise, assert_close};
use crate::weights::decay::Decay;
use crate::weights::pairs::Kernel;

/// Every kind of step, on two matrices.
fn steps() -> Vec<Step> {
    let step = |matrix, [source, target, partner]: [usize; 3], [product, shift, keep, add]: [f64; 4], measure| Step {
        matrix,
        source,
        target,
        partner,
        product,
        shift,
        keep,
        add,
        measure,
    };
    vec![
        step(0, [0, 1, 0], [1.0, 0.0, 0.0, 0.0], true),
        step(1, [1, 2, 0], [2.0, -0.3, 0.0, -1.0], false),
        step(0, [2, 1, 2], [0.7, 0.2, -1.0, 0.5], true),
        step(0, [2, 0, 1], [0.0, 0.4, 1.5, -1.0], true),
    ]
}

fn by_dense(matrices: &[Mat<f64>], input: &[f64]) -> (Col<f64>, Dots) {
    let mut registers = vec![ColRef::from_slice(input).to_owned(); 3];
    let mut dots = Dots::new();
    for step in steps() {
        let [source, old, partner] = [step.source, step.target, step.partner].map(|at| registers[at].clone());
        let new = step.product * (&matrices[step.matrix] * &source)
            + step.shift * source
            + step.keep * old
            + step.add * &partner;
        dots.extend(step.measure.then(|| [new.transpose() * &new, new.transpose() * &partner]));
        registers[step.target] = new;
    }
    (registers.swap_remove(0), dots)
}

#[track_caller]
fn assert_same_dots(got: &Dots, want: &Dots, tolerance: f64) {
    assert_eq!(got.len(), want.len());
    for (got, want) in got.iter().zip(want) {
        (0..2).for_each(|which| assert_close(got[which], want[which], tolerance * (1.0 + want[0]), "a dot product"));
    }
}

/// Runs [`steps`] on columns and on probes, where the `residents` stand for the `dense` matrices.
fn agrees_on(backend: &dyn Backend, residents: &[Resident; 2], dense: &[Mat<f64>; 2], single_tolerance: f64) {
    let size = dense[0].nrows();
    let program =
        Program { matrices: residents.iter().collect(), steps: steps(), ..Program::powers(&residents[0], size, 0) };
    for (count, is_single) in [(1, false), (3, false), (17, false), (6, true)] {
        let inputs: Vec<Vec<f64>> = (0..count).map(|seed| Noise::new(seed).normal(size)).collect();
        let mut outputs = inputs.clone();
        let mut columns = Vec::from_iter(outputs.iter_mut().map(|column| &mut column[..]));
        let dots = match is_single {
            true => backend.apply_single(&program, &mut columns).unwrap(),
            false => backend.apply(&program, &mut columns).unwrap(),
        };
        let tolerance = if is_single { 3.0 * single_tolerance } else { 1e-12 };
        assert_eq!(dots.len(), inputs.len());
        for ((input, output), dots) in inputs.iter().zip(&outputs).zip(&dots) {
            let (want, want_dots) = by_dense(dense, input);
            assert_close((want - ColRef::from_slice(output)).norm_max(), 0.0, tolerance, (count, "columns"));
            assert_same_dots(dots, &want_dots, tolerance);
        }
    }
    let values = Noise::new(3).normal(size);
    let permutations = Permutations::new(5, 3..22);
    let dots = backend.permute(&program, &values, &permutations).unwrap();
    assert_eq!(dots.len(), 19);
    for (permutation, dots) in (3..).zip(&dots) {
        let mut input = vec![0.0; size];
        permutations.fill(permutation, &values, &mut input);
        assert_same_dots(dots, &by_dense(dense, &input).1, 1e-12);
    }
    let colours: Vec<u32> = (0..size as u32).map(|row| row * 7 % 20).collect();
    for (indices, colouring) in [(0..16, None), (30..33, None), (27..70, None), (0..36, Some((&colours[..], 20)))] {
        let probes = Probes { indices: indices.clone(), colouring, ..Probes::new(9, 0) };
        let dots = backend.probe(&program, &probes).unwrap();
        assert_eq!(dots.len(), indices.len());
        for (probe, dots) in indices.zip(&dots) {
            let input: Vec<f64> = (0..size).map(|row| probes.entry(row, probe)).collect();
            assert_same_dots(dots, &by_dense(dense, &input).1, single_tolerance);
        }
    }
}

pub(super) fn agrees_with_dense_products(backend: &dyn Backend) {
    for side in [3, 48] {
        let maps = [
            Links::triangles(side, 1).weighted().with_hub().with_islands(2),
            Links::nearest(side, 3, 2).with_islands(3),
        ]
        .map(|map| map.row_normalized());
        let residents = maps.each_ref().map(|map| backend.upload(map.weights().matrix()).unwrap());
        agrees_on(backend, &residents, &maps.each_ref().map(Links::dense), 3e-6);
    }
}

/// Row-normalized weights of every kind, with the same by their plain formula. The map has a coincident pair, a very
/// close one and a remote unit, and lies far from the origin.
fn pairs_of_every_kind(size: usize) -> Vec<(Pairs, Mat<f64>)> {
    let mut noise = Noise::new(3);
    let mut places = Vec::from_iter((0..size).map(|_| [noise.uniform(), noise.uniform()]));
    places.sort_by(|a, b| a[0].total_cmp(&b[0]));
    places[1] = places[0];
    places[3] = [places[2][0] + 1e-6, places[2][1]];
    places[size - 1] = [1.3, 1.0];
    let masses = Vec::from_iter(noise.normal(size).into_iter().map(|z| 1e6 * (2.0 * z).exp()));
    let in_plane = Vec::from_iter(places.iter().map(|place| [4e6 + 100.0 * place[0], 100.0 * place[1], 0.0]));
    let on_sphere = |degrees: f64| {
        let point = |place: &[f64; 2]| {
            let [lon, lat] = [2.0 * place[0], place[1] - 0.5].map(|share| (share * degrees).to_radians());
            [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()].map(|value| 100.0 * value)
        };
        Vec::from_iter(places.iter().map(point))
    };
    let infinite = f64::INFINITY;
    let kinds = [
        (&in_plane, Decay::Inverse { power: 1.0 }, infinite, None),
        (&in_plane, Decay::Inverse { power: 2.0 }, 50.0, Some(false)),
        (&in_plane, Decay::Flat, 25.0, Some(true)),
        (&in_plane, Decay::Gaussian { range: 2.0 }, infinite, None),
        (&on_sphere(20.0), Decay::Inverse { power: 1.5 }, infinite, None),
        (&on_sphere(160.0), Decay::Exponential { range: 40.0 }, infinite, Some(true)),
    ];
    let of_kind = |(points, decay, cut_off, share): (&Vec<[f64; 3]>, Decay, f64, Option<bool>)| {
        let square = |i: usize, j: usize| (0..3).map(|axis| (points[i][axis] - points[j][axis]).powi(2)).sum::<f64>();
        let radius = (points[0][2] != 0.0).then_some(100.0);
        let kernel = Kernel { decay, radius, reach: cut_off * cut_off, closest: square(2, 3) };
        let raw = Mat::from_fn(size, size, |i, j| {
            let chord = square(i, j).max(kernel.closest).sqrt();
            let distance = radius.map_or(chord, |radius| 2.0 * radius * (0.5 * chord / radius).asin());
            let mass = share.map_or(1.0, |share| masses[j] / if share { masses[i] + masses[j] } else { 1.0 });
            if i == j || chord > cut_off { 0.0 } else { mass * decay.weight(distance) }
        });
        let scale = Vec::from_iter(raw.row_iter().map(|row| if row.sum() > 0.0 { 1.0 / row.sum() } else { 1.0 }));
        let pairs = Pairs::new(points, kernel);
        let pairs = share.map_or(pairs.clone(), |share| pairs.with_masses(&masses, share));
        (pairs.scaled(|row| scale[row], |_| 1.0), Mat::from_fn(size, size, |i, j| scale[i] * raw[(i, j)]))
    };
    kinds.map(of_kind).into()
}

/// Each kind of pairs, beside a sparse matrix, a dense one, and its own squares.
pub(super) fn agrees_on_dense_weights(backend: &dyn Backend) {
    let sparse = Links::nearest(17, 3, 2).with_islands(2).row_normalized();
    let kinds = pairs_of_every_kind(sparse.units);
    for (at, (pairs, dense)) in kinds.iter().enumerate() {
        let (other, other_dense) = match at % 3 {
            0 => (backend.upload(sparse.weights().matrix()), sparse.dense()),
            1 => (backend.upload(kinds[0].0.stored().unwrap()), kinds[0].1.clone()),
            _ => (
                backend.upload_pairs(&pairs.squares()),
                Mat::from_fn(pairs.size(), pairs.size(), |i, j| dense[(i, j)].powi(2)),
            ),
        };
        // The remote unit's exponent is about -100, whose last digit in single precision is 1e-5.
        agrees_on(
            backend,
            &[backend.upload_pairs(pairs).unwrap(), other.unwrap()],
            &[dense.clone(), other_dense],
            2e-5,
        );
    }
}

#[test]
fn the_reference_agrees_with_dense_products() {
    agrees_with_dense_products(&Cpu::reference());
    agrees_on_dense_weights(&Cpu::reference());
}

#[test]
fn the_tuned_kernel_agrees_with_dense_products() {
    agrees_with_dense_products(&Cpu::new());
    agrees_on_dense_weights(&Cpu::new());
}

#[test]
fn probes_are_balanced_and_unrelated() {
    const ROWS: usize = 40_000;
    let columns: Vec<Vec<f64>> = [(1, 0), (1, 1), (1, 32), (2, 0), (1 << 32, 0)]
        .into_iter()
        .map(|(seed, probe)| (0..=ROWS).map(|row| Probes::new(seed, 0).entry(row, probe)).collect())
        .chain([vec![1.0; ROWS + 1]])
        .collect();
    for (at, left) in columns.iter().enumerate().take(5) {
        for right in columns[at + 1..].iter().map(|right| &right[..ROWS]).chain([&left[1..]]) {
            assert_close(crate::dense::dot(&left[..ROWS], right), 0.0, 4.0 * (ROWS as f64).sqrt(), at);
        }
    }
}

#[test]
fn a_program_that_does_not_fit_is_refused() {
    let resident = Cpu::new().upload(Links::rook(3).weights().matrix()).unwrap();
    let mut program = Program::powers(&resident, 9, 2);
    assert!(Cpu::new().apply(&program, &mut [&mut [0.0; 8]]).unwrap_err().to_string().contains("9 rows"));
    program.steps[0].target = 0;
    assert!(Cpu::new().probe(&program, &Probes::new(1, 4)).unwrap_err().to_string().contains("neither its source"));
    let foreign: Resident = Box::new(1);
    assert!(
        Cpu::new()
            .probe(&Program::powers(&foreign, 9, 1), &Probes::new(1, 4))
            .unwrap_err()
            .to_string()
            .contains("another backend")
    );
}
