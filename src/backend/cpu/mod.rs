//! The CPU backend: threaded SIMD kernels for a sparse and for a dense W, and faer as their reference.

mod reference;
mod step;
mod tiled;

use std::ops::Range;

use rayon::prelude::*;

use super::{Backend, Dots, Matrix, Pairs, Probes, Program, Resident, residents};
use crate::cache::Lazy;
use crate::error::Result;
use crate::weights::Links;
use crate::weights::matrix::ROW_CHUNK;
use crate::weights::pairs::Real;
use step::{Sparse, Workspace};

/// Below this many rows threads take a block each; above, they share the rows of one block.
const SHARED_FROM: usize = 32_768;

/// Runs programs in this process, on the current rayon pool. Results do not depend on the number of threads.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cpu {
    reference: bool,
}

struct Prepared {
    matrix: Links,
    single: Lazy<Vec<f32>>,
}

/// The matrices of a program, by the kernel that runs it.
enum Operands<'a> {
    Reference(Vec<&'a Matrix>),
    /// Each with its values in single precision, once they are needed.
    Sparse(Vec<(&'a Matrix, &'a Lazy<Vec<f32>>)>),
    /// At least one is dense.
    Tiled(Vec<&'a Links>),
}

fn in_single<'a>(matrices: &[(&'a Matrix, &'a Lazy<Vec<f32>>)]) -> Vec<Sparse<'a, f32>> {
    let narrow =
        |matrix: &Matrix| matrix.values().par_iter().with_min_len(8 * ROW_CHUNK).map(|&value| value as f32).collect();
    matrices.iter().map(|&(matrix, single)| Sparse::new(matrix, single.get(|| narrow(matrix)))).collect()
}

impl Cpu {
    /// The tuned backend, with the widest SIMD instructions that this processor has.
    pub fn new() -> Self {
        Self::default()
    }

    /// Plain faer products in double precision on one thread: slow, and the standard for every other backend.
    pub fn reference() -> Self {
        Self { reference: true }
    }

    /// Checks the program too, against the `lengths` of its columns or colours.
    fn operands<'a>(self, program: &Program<'a>, lengths: impl Iterator<Item = usize>) -> Result<Operands<'a>> {
        let prepared: Vec<&Prepared> = residents(program)?;
        program.check(prepared.iter().map(|own| own.matrix.size()).chain(lengths))?;
        if self.reference {
            return prepared.iter().map(|own| own.matrix.stored()).collect::<Result<_>>().map(Operands::Reference);
        }
        let sparse =
            |own: &&'a Prepared| Some((own.matrix.if_stored().filter(|matrix| !matrix.is_dense())?, &own.single));
        Ok(match prepared.iter().map(sparse).collect() {
            Some(all) => Operands::Sparse(all),
            None => Operands::Tiled(prepared.iter().map(|own| &own.matrix).collect()),
        })
    }
}

/// Runs `work` on each block with scratch registers, and joins the dot products in order.
fn over_blocks<B: Send, T: Real, const LANES: usize>(
    program: &Program<'_>,
    blocks: Vec<B>,
    work: impl Fn(&mut Workspace<T, LANES>, B) -> Vec<Dots> + Sync,
) -> Vec<Dots> {
    let workspace = || Workspace::new(program.size, program.registers());
    let per_thread =
        if program.size < SHARED_FROM { blocks.len().div_ceil(rayon::current_num_threads()) } else { blocks.len() };
    blocks.into_par_iter().with_min_len(per_thread.max(1)).map_init(workspace, &work).flatten_iter().collect()
}

fn apply_in_blocks<T: Real, const LANES: usize>(
    program: &Program<'_>,
    matrices: &[Sparse<'_, T>],
    columns: &mut [&mut [f64]],
) -> Vec<Dots> {
    over_blocks(program, columns.chunks_mut(LANES).collect(), |workspace: &mut Workspace<T, LANES>, block| {
        workspace.input().for_each(|(first, rows)| {
            for (lane, column) in block.iter().enumerate() {
                rows.iter_mut().zip(&column[first..]).for_each(|(row, value)| row[lane] = T::of(*value));
            }
        });
        let dots = workspace.run(&program.steps, matrices, block.len());
        let result = workspace.register(program.result());
        block.par_iter_mut().enumerate().for_each(|(lane, column)| {
            column.iter_mut().zip(result).for_each(|(value, row)| *value = row[lane].into());
        });
        dots
    })
}

fn probe_in_blocks<const LANES: usize>(
    program: &Program<'_>,
    matrices: &[Sparse<'_, f32>],
    probes: &Probes<'_>,
) -> Vec<Dots> {
    // A block ends at a multiple of its width, so that its signs come from one hash.
    let lanes = LANES as u32;
    let Range { start, end } = probes.indices.clone();
    let blocks =
        (start / lanes..end.div_ceil(lanes)).map(|block| start.max(block * lanes)..end.min((block + 1) * lanes));
    over_blocks(program, blocks.collect(), |workspace, block| {
        load_probes::<LANES>(workspace, probes, &block);
        workspace.run(&program.steps, matrices, block.len())
    })
}

fn load_probes<const LANES: usize>(workspace: &mut Workspace<f32, LANES>, probes: &Probes<'_>, block: &Range<u32>) {
    let word = block.start / 32;
    let bit = block.start % 32;
    let quads: [[f32; 4]; 16] =
        std::array::from_fn(|bits| std::array::from_fn(|at| 1.0 - 2.0 * (bits >> at & 1) as f32));
    let own: [u32; LANES] =
        std::array::from_fn(|lane| probes.colouring.map_or(0, |(_, palette)| (block.start + lane as u32) % palette));
    workspace.input().for_each(|(first, rows)| {
        for (row, lanes) in (first..).zip(rows) {
            let signs = probes.signs(row, word) >> bit;
            lanes
                .as_chunks_mut()
                .0
                .iter_mut()
                .enumerate()
                .for_each(|(at, quad)| *quad = quads[(signs >> (4 * at) & 15) as usize]);
            if let Some((colours, _)) = probes.colouring {
                lanes
                    .iter_mut()
                    .zip(own)
                    .for_each(|(value, own)| *value = if own == colours[row] { *value } else { 0.0 });
            }
        }
    });
}

impl Backend for Cpu {
    fn name(&self) -> &str {
        "cpu"
    }

    fn upload(&self, matrix: &Matrix) -> Result<Resident> {
        Ok(Box::new(Prepared { matrix: matrix.clone().into(), single: Lazy::default() }))
    }

    fn upload_pairs(&self, pairs: &Pairs) -> Result<Resident> {
        // The tiles that count are found now, and not by every thread at once.
        pairs.reachable(0);
        Ok(Box::new(Prepared { matrix: Links::Pairs(pairs.clone()), single: Lazy::default() }))
    }

    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        match self.operands(program, columns.iter().map(|column| column.len()))? {
            Operands::Reference(matrices) => {
                Ok(columns.iter_mut().map(|column| reference::run(&program.steps, &matrices, column)).collect())
            }
            Operands::Tiled(matrices) => tiled::apply::<f64>(program, &matrices, columns),
            Operands::Sparse(matrices) => {
                let matrices = Vec::from_iter(matrices.iter().map(|(matrix, _)| Sparse::new(matrix, matrix.values())));
                Ok(match columns.len() {
                    1 => apply_in_blocks::<f64, 1>(program, &matrices, columns),
                    2..16 => apply_in_blocks::<f64, 4>(program, &matrices, columns),
                    _ => apply_in_blocks::<f64, 8>(program, &matrices, columns),
                })
            }
        }
    }

    fn apply_single(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        match self.operands(program, columns.iter().map(|column| column.len()))? {
            Operands::Reference(_) => self.apply(program, columns),
            Operands::Tiled(matrices) => tiled::apply::<f32>(program, &matrices, columns),
            Operands::Sparse(matrices) => Ok(apply_in_blocks::<f32, 16>(program, &in_single(&matrices), columns)),
        }
    }

    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        match self.operands(program, probes.colouring.iter().map(|(colours, _)| colours.len()))? {
            Operands::Reference(matrices) => {
                let column = |probe| Vec::from_iter((0..program.size).map(|row| probes.entry(row, probe)));
                let run = |probe| reference::run(&program.steps, &matrices, &mut column(probe));
                Ok(probes.indices.clone().map(run).collect())
            }
            Operands::Tiled(matrices) => tiled::probe(program, &matrices, probes),
            // Sixteen probes are one cache line of each row.
            Operands::Sparse(matrices) if probes.indices.len() > 4 => {
                Ok(probe_in_blocks::<16>(program, &in_single(&matrices), probes))
            }
            Operands::Sparse(matrices) => Ok(probe_in_blocks::<4>(program, &in_single(&matrices), probes)),
        }
    }
}
