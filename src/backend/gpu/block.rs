//! A program as a list of launches, recorded once and run for each block of columns.

use std::ops::Range;

use wgpu::Buffer;

use super::Uploaded;
use super::device::Device;
use super::launch::{Draft, Launch, bind, words};
use super::shaders::{Cell, MOST_CELLS, MOST_TILED_CELLS, Precision, Stage, WORKGROUP};
use crate::backend::{Dots, Program, Step};
use crate::error::Result;

/// Workgroups that keep a large card busy. An invocation takes several rows only where that leaves so many.
const FULL_LAUNCH: usize = 1024;
pub(super) const MOST_TURNS: usize = 16;
/// Inputs for each output of `reduce.wgsl`.
const FAN: usize = 32;
/// Partial sums of each dot product that the host adds up, in double precision.
const HOST_SUMS: usize = 8;

/// The columns that go through a program together.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub cell: Cell,
    /// Cells in a row.
    pub cells: usize,
    /// Rows in a register.
    height: usize,
}

impl Shape {
    /// Takes the first of `kinds` that fits, and cuts the columns into as few blocks of it as fit, all of one width.
    pub fn new(device: &Device, matrices: &[&Uploaded], size: usize, kinds: &[Cell], columns: usize) -> Self {
        let height = matrices.iter().map(|own| own.height()).fold(size, usize::max);
        let fitting = |cell: Cell| device.room() / (height * cell.bytes());
        let cell = kinds.iter().copied().find(|&cell| fitting(cell) > 0).unwrap_or(kinds[kinds.len() - 1]);
        let widest = match cell {
            Cell::F32x16 | Cell::F64x4 => 1,
            Cell::F32x4 if matrices.iter().any(|own| own.is_tiled()) => MOST_TILED_CELLS,
            _ => MOST_CELLS,
        };
        let most = fitting(cell).clamp(1, widest);
        let wanted = columns.div_ceil(cell.lanes()).max(1);
        Self { cell, cells: wanted.div_ceil(wanted.div_ceil(most)), height }
    }

    pub fn lanes(self) -> usize {
        self.cells * self.cell.lanes()
    }

    pub fn row_bytes(self) -> usize {
        self.cells * self.cell.bytes()
    }

    /// The work of so many products with each column, as a [`Draft`] counts it.
    pub fn work(self, products: usize) -> usize {
        let price = match self.cell.precision() {
            Precision::Single => 1,
            Precision::Double => 2,
            Precision::Split => 4,
        };
        products * self.lanes() * price
    }

    /// The turns of each invocation of `step.wgsl` on so many rows, and its workgroups.
    fn spread(self, device: &Device, rows: usize) -> (usize, usize) {
        let in_one_turn = rows.div_ceil(WORKGROUP / self.cells);
        let turns = if device.software { MOST_TURNS } else { (in_one_turn / FULL_LAUNCH).clamp(1, MOST_TURNS) };
        let turns = turns.max(in_one_turn.div_ceil(device.most_workgroups));
        (turns, in_one_turn.div_ceil(turns))
    }
}

/// The registers of one block, and the launches that run a program on them.
pub(super) struct Block {
    pub shape: Shape,
    pub registers: Vec<Buffer>,
    /// Partial dot products: the outcome of every step that measures, then scratch space for their trees.
    pub sums: Buffer,
    /// The size of those outcomes.
    pub outcome_bytes: usize,
    pub launches: Vec<Launch>,
}

/// The product of a step on some rows, as `step.wgsl` takes it.
pub(super) struct Product {
    /// What must run first.
    pub before: Vec<Draft>,
    pub rows: Range<usize>,
    /// The spans, columns, values and tiles.
    pub buffers: [Buffer; 4],
    /// The first tile, unless the matrix is sparse.
    pub first_tile: Option<usize>,
    pub work: usize,
}

/// Steps whose dot products are added up by the same launches. Positions are in cells.
struct Trees {
    /// Sets of sums that each step leaves.
    sets: usize,
    steps: usize,
    first_outcome: usize,
}

impl Block {
    pub fn new(device: &Device, program: &Program<'_>, matrices: &[&Uploaded], shape: Shape) -> Result<Self> {
        let register = |_| device.storage(shape.height * shape.row_bytes());
        let registers = (0..program.registers()).map(register).collect::<Result<Vec<_>>>()?;
        let tile_rows = matrices.iter().map(|own| own.tile_rows(device, shape)).max().unwrap_or(0);
        let tiles = device.storage(tile_rows * shape.row_bytes())?;
        let products_of = |step: &Step| {
            matrices[step.matrix].products(device, shape, [&registers[step.source], &tiles], step.product != 0.0)
        };
        let products = program.steps.iter().map(products_of).collect::<Result<Vec<_>>>()?;
        let sets_of = |products: &[Product]| products.iter().map(|own| shape.spread(device, own.rows.len()).1).sum();

        let width = 2 * shape.cells;
        let measured = program.steps.iter().filter(|step| step.measure).count();
        let outcomes = measured * HOST_SUMS * width;
        // The later levels of a tree are together smaller than a sixteenth of its first.
        let tree = products.iter().map(|own| sets_of(own)).fold(1, usize::max) * width * 17 / 16 + width;
        let together = (device.room() / 16 / (tree * shape.cell.bytes())).max(1).min(measured);
        let sums = device.storage((outcomes + together * tree) * shape.cell.bytes())?;
        let mut block =
            Self { shape, registers, sums, outcome_bytes: outcomes * shape.cell.bytes(), launches: Vec::new() };

        let mut drafts = Vec::new();
        let mut trees = Trees { sets: 0, steps: 0, first_outcome: 0 };
        for (step, products) in program.steps.iter().zip(products) {
            let sets = sets_of(&products);
            if step.measure && (trees.steps == together || trees.sets != sets) {
                block.reduce(device, &trees, outcomes, &mut drafts);
                trees = Trees { sets, steps: 0, first_outcome: trees.first_outcome + trees.steps * HOST_SUMS * width };
            }
            let mut first_sum = outcomes + trees.steps * sets * width;
            for mut product in products {
                drafts.append(&mut product.before);
                let draft = block.step(device, step, product, first_sum);
                first_sum += draft.workgroups * width;
                drafts.push(draft);
            }
            trees.steps += usize::from(step.measure);
        }
        block.reduce(device, &trees, outcomes, &mut drafts);
        block.launches = bind(device, shape.cell, &drafts)?;
        Ok(block)
    }

    fn step(&self, device: &Device, step: &Step, product: Product, first_sum: usize) -> Draft {
        let Product { rows, buffers, first_tile, work, .. } = product;
        let (turns, workgroups) = self.shape.spread(device, rows.len());
        let has_product = step.product != 0.0;
        // In the order of the shader's bits.
        let parts = [
            has_product && first_tile.is_none(),
            has_product && first_tile.is_some(),
            step.shift != 0.0,
            step.keep != 0.0,
            step.measure,
        ];
        let parts = parts.iter().rfold(0, |bits, &part| 2 * bits + usize::from(part));
        let mut params =
            words(&[self.shape.cells, rows.start, rows.len(), turns, parts, first_sum, first_tile.unwrap_or(0)]);
        params.extend(self.shape.cell.precision().encode(&[step.product, step.shift, step.keep, step.add]));
        let registers = [step.source, step.partner, step.target].map(|at| self.registers[at].clone());
        let buffers = buffers.into_iter().chain(registers).chain([self.sums.clone()]).collect();
        Draft { stage: Stage::Step, params, buffers, workgroups, work: work + self.shape.work(rows.len()) }
    }

    /// Adds up the sets of some steps, which start at `first_input`, level by level to `HOST_SUMS` for each step.
    fn reduce(&self, device: &Device, trees: &Trees, mut first_input: usize, drafts: &mut Vec<Draft>) {
        let width = 2 * self.shape.cells;
        let most = device.most_workgroups * WORKGROUP;
        let mut inputs = trees.sets;
        loop {
            let outputs = inputs.div_ceil(FAN).max(HOST_SUMS);
            let last = outputs == HOST_SUMS;
            let first_output = if last { trees.first_outcome } else { first_input + trees.steps * inputs * width };
            let invocations = trees.steps * outputs * width;
            for first in (0..invocations).step_by(most) {
                let end = invocations.min(first + most);
                drafts.push(Draft {
                    stage: Stage::Reduce,
                    params: words(&[width, first, end, first_input, inputs, first_output, outputs]),
                    buffers: vec![self.sums.clone()],
                    workgroups: (end - first).div_ceil(WORKGROUP),
                    work: 0,
                });
            }
            if last {
                return;
            }
            (first_input, inputs) = (first_output, outputs);
        }
    }

    /// The dot products of each lane, from the outcomes of one run.
    pub fn dots(&self, outcomes: &[u8]) -> Vec<Dots> {
        let lanes = self.shape.lanes();
        let sums = self.shape.cell.precision().decode(outcomes);
        let of_lane = |lane: usize| {
            let total = |step: &[f64], which: usize| step.chunks(2 * lanes).map(|set| set[which * lanes + lane]).sum();
            sums.chunks(HOST_SUMS * 2 * lanes).map(|step| [total(step, 0), total(step, 1)]).collect()
        };
        (0..lanes).map(of_lane).collect()
    }
}
