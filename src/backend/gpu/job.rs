//! A program on any number of columns: blocks follow each other on the device, and many share one round trip.

use std::ops::Range;

use wgpu::Buffer;

use super::Uploaded;
use super::block::{Block, Shape};
use super::device::Device;
use super::launch::{Draft, Stream, bind, words};
use super::shaders::{Cell, Precision, Stage, WORKGROUP};
use crate::backend::permutations::Network;
use crate::backend::{Dots, Permutations, Probes, Program};
use crate::error::{Result, fail};

/// The most blocks between two waits.
const MOST_BLOCKS: usize = 256;

pub(super) struct Job<'a> {
    pub device: &'a Device,
    pub program: &'a Program<'a>,
    pub matrices: Vec<&'a Uploaded>,
    /// The cells that would serve, best first.
    pub kinds: &'a [Cell],
}

/// A shader that makes columns on the device.
struct Maker {
    stage: Stage,
    /// What it reads.
    data: Vec<u8>,
    /// Its parameters after the number of the block's first column.
    params: Vec<usize>,
    /// By which its columns were divided.
    scale: f64,
}

impl Job<'_> {
    fn block(&self, columns: usize) -> Result<Block> {
        let shape = Shape::new(self.device, &self.matrices, self.program.size, self.kinds, columns);
        Block::new(self.device, self.program, &self.matrices, shape)
    }

    fn precision(&self) -> Precision {
        self.kinds[0].precision()
    }

    /// Runs `attempt` again with narrower blocks if memory runs out, down to one cell.
    fn within_memory(&self, attempt: impl FnMut() -> Result<()>) -> Result<()> {
        self.device.within_memory(self.program.size * self.kinds[self.kinds.len() - 1].bytes(), attempt)
    }

    /// How many blocks share a round trip, if each sends back so many bytes.
    fn blocks_in_a_trip(&self, bytes: usize) -> usize {
        (self.device.room() / 4 / bytes.max(1)).clamp(1, MOST_BLOCKS)
    }

    /// Reports the work that is finished, as a share of that of so many blocks.
    fn reporter(&self, block: &Block, blocks: usize) -> impl Fn(usize) -> Result<()> {
        let total = blocks * block.launches.iter().map(|launch| launch.work).sum::<usize>();
        move |work| self.program.report(work.min(total) >> 18, total >> 18)
    }

    /// Runs the program on columns of data. `dots` says how many are finished, and grows as more are.
    pub fn apply(&self, columns: &mut [&mut [f64]], dots: &mut Vec<Dots>) -> Result<()> {
        self.within_memory(|| {
            let columns = &mut columns[dots.len()..];
            let block = self.block(columns.len())?;
            let lanes = block.shape.lanes();
            let result_bytes = self.program.size * block.shape.row_bytes();
            let bytes = block.outcome_bytes + result_bytes;
            let report = self.reporter(&block, columns.len().div_ceil(lanes));
            let mut stream = Stream::new(self.device, &report);
            for trip in columns.chunks_mut(lanes * self.blocks_in_a_trip(bytes)) {
                let blocks = trip.len().div_ceil(lanes);
                let returned = self.device.readable(blocks * bytes)?;
                let scales = Vec::from_iter(trip.iter().map(|column| scale(self.precision(), column)));
                for (at, (columns, scales)) in trip.chunks(lanes).zip(scales.chunks(lanes)).enumerate() {
                    self.device.write(&block.registers[0], &self.interleaved(columns, scales, lanes))?;
                    stream.launch(&block.launches)?;
                    self.copy(&block.sums, &returned, at * bytes, block.outcome_bytes);
                    let result = &block.registers[self.program.result()];
                    self.copy(result, &returned, at * bytes + block.outcome_bytes, result_bytes);
                }
                stream.read(&returned, blocks * bytes, |all| {
                    for ((columns, scales), own) in
                        trip.chunks_mut(lanes).zip(scales.chunks(lanes)).zip(all.chunks(bytes))
                    {
                        let (outcomes, result) = own.split_at(block.outcome_bytes);
                        self.separate(result, lanes, scales, columns)?;
                        dots.extend(
                            block.dots(outcomes).into_iter().zip(scales).map(|(own, &scale)| rescaled(own, scale)),
                        );
                    }
                    Ok(())
                })??;
            }
            Ok(())
        })
    }

    /// Columns over their scales, as the rows of a block.
    fn interleaved(&self, columns: &[&mut [f64]], scales: &[f64], lanes: usize) -> Vec<u8> {
        let factors = Vec::from_iter(scales.iter().map(|scale| scale.recip()));
        let mut bytes = Vec::with_capacity(self.program.size * lanes * self.precision().bytes());
        let mut run = vec![0.0; RUN * lanes];
        for first in (0..self.program.size).step_by(RUN) {
            let rows = RUN.min(self.program.size - first);
            for (lane, (column, factor)) in columns.iter().zip(&factors).enumerate() {
                run.chunks_exact_mut(lanes).zip(&column[first..]).for_each(|(row, value)| row[lane] = factor * value);
            }
            bytes.extend_from_slice(&self.precision().encode(&run[..rows * lanes]));
        }
        bytes
    }

    /// The reverse of [`interleaved`](Self::interleaved). It changes nothing if it fails.
    fn separate(&self, bytes: &[u8], lanes: usize, scales: &[f64], columns: &mut [&mut [f64]]) -> Result<()> {
        let precision = self.precision();
        let runs = || bytes.chunks(RUN * lanes * precision.bytes()).map(|run| precision.decode(run));
        let has_overflowed = || runs().flatten().any(|value| !value.is_finite());
        if precision == Precision::Split
            && has_overflowed()
            && columns.iter().all(|column| column.iter().all(|value| value.is_finite()))
        {
            fail!(Device, "{} has no double precision, and the products with W exceed its range", self.device.label);
        }
        for (first, run) in (0..).step_by(RUN).zip(runs()) {
            for (lane, (column, scale)) in columns.iter_mut().zip(scales).enumerate() {
                column[first..]
                    .iter_mut()
                    .zip(run.chunks_exact(lanes))
                    .for_each(|(value, row)| *value = scale * row[lane]);
            }
        }
        Ok(())
    }

    fn copy(&self, from: &Buffer, to: &Buffer, offset: usize, bytes: usize) {
        if bytes > 0 {
            self.device.record(|encoder| encoder.copy_buffer_to_buffer(from, 0, to, offset as u64, bytes as u64));
        }
    }

    pub fn probe(&self, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        let (colours, palette) = probes.colouring.unwrap_or((&[0], 0));
        let data = bytemuck::cast_slice(colours).to_vec();
        let params = vec![probes.seed as usize, palette as usize];
        self.run_made(&Maker { stage: Stage::Probes, data, params, scale: 1.0 }, &probes.indices)
    }

    pub fn permute(&self, values: &[f64], permutations: &Permutations) -> Result<Vec<Dots>> {
        let scale = scale(self.precision(), values);
        let data = self.precision().encode(&Vec::from_iter(values.iter().map(|value| value / scale)));
        let Network { low_bits, highs, rounds } = Network::new(values.len());
        let [first_seed, second_seed] = permutations.seed;
        let params = [first_seed, second_seed, values.len() as u32, low_bits, highs, rounds].map(|word| word as usize);
        self.run_made(&Maker { stage: Stage::Permutations, data, params: params.into(), scale }, &permutations.indices)
    }

    /// Runs the program on some of the columns that a shader makes.
    fn run_made(&self, maker: &Maker, indices: &Range<u32>) -> Result<Vec<Dots>> {
        let mut dots = Vec::new();
        self.within_memory(|| {
            let data = self.device.stored(&maker.data)?;
            let wanted = indices.start as usize + dots.len()..indices.end as usize;
            let block = self.block(wanted.len())?;
            let lanes = block.shape.lanes();
            // A cell starts at a multiple of its width, so that its signs come from one hash.
            let start = wanted.start - wanted.start % block.shape.cell.lanes();
            let firsts = Vec::from_iter((start..wanted.end).step_by(lanes));
            let bytes = block.outcome_bytes;
            let report = self.reporter(&block, firsts.len());
            let mut stream = Stream::new(self.device, &report);
            for trip in firsts.chunks(self.blocks_in_a_trip(bytes)) {
                let returned = self.device.readable(trip.len() * bytes)?;
                let drafts = Vec::from_iter(trip.iter().flat_map(|&first| self.fills(maker, &data, &block, first)));
                let fills = bind(self.device, block.shape.cell, &drafts)?;
                for (at, fills) in fills.chunks(fills.len() / trip.len()).enumerate() {
                    stream.launch(fills)?;
                    stream.launch(&block.launches)?;
                    self.copy(&block.sums, &returned, at * bytes, bytes);
                }
                stream.read(&returned, trip.len() * bytes, |all| {
                    for (at, &first) in trip.iter().enumerate() {
                        let each = (first..).zip(block.dots(&all[at * bytes..][..bytes]));
                        let asked_for = each.filter(|(index, _)| wanted.contains(index));
                        dots.extend(asked_for.map(|(_, own)| rescaled(own, maker.scale)));
                    }
                })?;
            }
            Ok(())
        })?;
        Ok(dots)
    }

    /// The launches that fill register 0 with the columns from `first`.
    fn fills(&self, maker: &Maker, data: &Buffer, block: &Block, first: usize) -> Vec<Draft> {
        let cells = block.shape.cells;
        let most_rows = self.device.most_workgroups * WORKGROUP / cells;
        let fill = |first_row: usize| {
            let rows = most_rows.min(self.program.size - first_row);
            Draft {
                stage: maker.stage,
                params: words(&[&[cells, first_row, rows, first][..], &maker.params].concat()),
                buffers: vec![data.clone(), block.registers[0].clone()],
                workgroups: (rows * cells).div_ceil(WORKGROUP),
                work: block.shape.work(rows),
            }
        };
        (0..self.program.size).step_by(most_rows).map(fill).collect()
    }
}

/// Rows that are turned between columns and a block at once, so that both stay in the cache.
const RUN: usize = 256;

/// The power of two by which a column is divided, so that it and its squares fit the range of single precision. A
/// program is linear, so this changes no digit.
fn scale(precision: Precision, column: &[f64]) -> f64 {
    if precision == Precision::Double {
        return 1.0;
    }
    let exponent = column.iter().map(|value| (value.to_bits() >> 52) as u16 & 0x7ff).max().unwrap_or(0);
    f64::from_bits(u64::from(exponent.clamp(1, 2045)) << 52)
}

/// The dot products of a column, from those of the column over its scale.
fn rescaled(mut dots: Dots, scale: f64) -> Dots {
    dots.as_flattened_mut().iter_mut().for_each(|dot| *dot = *dot * scale * scale);
    dots
}
