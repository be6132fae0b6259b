//! One suite for every backend, against dense products.

use faer::{Col, ColRef, Mat};

use super::{Backend, Cpu, Dots, Permutations, Probes, Program, Step};
use crate::maps::{Links, Noise, assert_close};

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

pub(super) fn agrees_with_dense_products(backend: &dyn Backend) {
    for side in [3, 48] {
        let maps = [
            Links::triangles(side, 1).weighted().with_hub().with_islands(2),
            Links::nearest(side, 3, 2).with_islands(3),
        ]
        .map(|map| map.row_normalized());
        let size = maps[0].units;
        let dense = maps.each_ref().map(Links::dense);
        let residents = maps.each_ref().map(|map| backend.upload(map.weights().matrix()).unwrap());
        let program =
            Program { matrices: residents.iter().collect(), steps: steps(), ..Program::powers(&residents[0], size, 0) };
        for count in [1, 3, 17] {
            let inputs: Vec<Vec<f64>> = (0..count).map(|seed| Noise::new(seed).normal(size)).collect();
            let mut outputs = inputs.clone();
            let dots = backend
                .apply(&program, &mut outputs.iter_mut().map(|column| &mut column[..]).collect::<Vec<_>>())
                .unwrap();
            assert_eq!(dots.len(), inputs.len());
            for ((input, output), dots) in inputs.iter().zip(&outputs).zip(&dots) {
                let (want, want_dots) = by_dense(&dense, input);
                assert!((want - ColRef::from_slice(output)).norm_max() < 1e-12);
                assert_same_dots(dots, &want_dots, 1e-12);
            }
        }
        let values = Noise::new(3).normal(size);
        let permutations = Permutations::new(5, 3..22);
        let dots = backend.permute(&program, &values, &permutations).unwrap();
        assert_eq!(dots.len(), 19);
        for (permutation, dots) in (3..).zip(&dots) {
            let mut input = vec![0.0; size];
            permutations.fill(permutation, &values, &mut input);
            assert_same_dots(dots, &by_dense(&dense, &input).1, 1e-12);
        }
        let colours: Vec<u32> = (0..size as u32).map(|row| row * 7 % 20).collect();
        for (indices, colouring) in [(0..16, None), (30..33, None), (27..70, None), (0..36, Some((&colours[..], 20)))] {
            let probes = Probes { indices: indices.clone(), colouring, ..Probes::new(9, 0) };
            let dots = backend.probe(&program, &probes).unwrap();
            assert_eq!(dots.len(), indices.len());
            for (probe, dots) in indices.zip(&dots) {
                let input: Vec<f64> = (0..size).map(|row| probes.entry(row, probe)).collect();
                assert_same_dots(dots, &by_dense(&dense, &input).1, 3e-6);
            }
        }
    }
}

#[test]
fn the_reference_agrees_with_dense_products() {
    agrees_with_dense_products(&Cpu::reference());
}

#[test]
fn the_tuned_kernel_agrees_with_dense_products() {
    agrees_with_dense_products(&Cpu::new());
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
    let foreign: super::Resident = Box::new(1);
    assert!(
        Cpu::new()
            .probe(&Program::powers(&foreign, 9, 1), &Probes::new(1, 4))
            .unwrap_err()
            .to_string()
            .contains("another backend")
    );
}
