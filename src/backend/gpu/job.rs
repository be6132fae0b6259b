//! A program as a list of dispatches, recorded once and run for each block of columns or probes.

use std::ops::Range;
use std::sync::Arc;

use wgpu::{BindGroup, Buffer, ComputePipeline};

use super::device::Device;
use super::layout::{Part, Uploaded};
use super::shaders::{Cell, FAN, MOST_CELLS, Stage, TURNS, WORKGROUP};
use crate::backend::{Dots, Probes, Program};
use crate::cache::lock;
use crate::error::Result;

/// Bytes between the parameters of two dispatches; no device asks for a wider alignment.
const STRIDE: usize = 256;
/// Entries times lanes in one submission: well under a second on the slowest card, where Windows allows two.
const WORK_PER_SUBMISSION: usize = 1 << 29;
const DISPATCHES_PER_SUBMISSION: usize = 1024;
/// Partial sums of each dot product that the host adds up, in double precision.
const HOST_SUMS: usize = 8;

/// A dispatch before its parameters are on the device.
struct Draft<'a> {
    stage: Stage,
    params: Vec<u8>,
    buffers: Vec<&'a Buffer>,
    invocations: usize,
    work: usize,
}

struct Dispatch {
    pipeline: Arc<ComputePipeline>,
    bindings: BindGroup,
    workgroups: u32,
    work: usize,
}

fn words(values: &[usize]) -> Vec<u8> {
    values.iter().flat_map(|&value| (value as u32).to_ne_bytes()).collect()
}

pub(super) struct Job<'a> {
    device: &'a Device,
    cell: Cell,
    /// Cells in a row of a block; a power of two.
    cells: usize,
    size: usize,
    registers: Vec<Buffer>,
    result: usize,
    /// Partial dot products: scratch space for the tree of one step, then the outcome of every step that measures.
    sums: Buffer,
    outcomes: Range<usize>,
    dispatches: Vec<Dispatch>,
}

impl<'a> Job<'a> {
    /// Takes the first of `kinds` whose blocks fit in a binding, and as many cells of it as fit and are of use.
    pub fn new(
        device: &'a Device,
        program: &Program<'_>,
        matrices: &[&Uploaded],
        kinds: &[Cell],
        columns: usize,
    ) -> Result<Self> {
        let height = matrices.iter().map(|own| own.height).fold(program.size, usize::max);
        let fitting = |cell: Cell| device.most_bytes / (height * cell.bytes());
        let cell = kinds.iter().copied().find(|&cell| fitting(cell) > 0).unwrap_or(kinds[kinds.len() - 1]);
        let wanted =
            if device.software { 1 } else { columns.div_ceil(cell.lanes()).next_power_of_two().min(MOST_CELLS) };
        let cells = 1 << wanted.min(fitting(cell)).max(1).ilog2();
        let registers =
            (0..program.registers()).map(|_| device.storage(height * cells * cell.bytes())).collect::<Result<_>>()?;
        let invocations = |own: &&Uploaded| own.parts.iter().map(|part| step_invocations(part, cells)).sum::<usize>();
        // The tree's later levels together are smaller than an eighth of its first, apart from rounding up.
        let scratch = matrices.iter().map(invocations).max().unwrap_or(0) * 9 / 4 + 16 * cells;
        let outcomes =
            scratch..scratch + program.steps.iter().filter(|step| step.measure).count() * HOST_SUMS * 2 * cells;
        let sums = device.storage(outcomes.end * cell.bytes())?;
        let mut job = Self {
            device,
            cell,
            cells,
            size: program.size,
            registers,
            result: program.result(),
            sums,
            outcomes,
            dispatches: Vec::new(),
        };
        job.dispatches = job.bind(job.drafts(program, matrices)?)?;
        Ok(job)
    }

    pub fn lanes(&self) -> usize {
        self.cells * self.cell.lanes()
    }

    fn drafts<'b>(&'b self, program: &Program<'_>, matrices: &[&'b Uploaded]) -> Result<Vec<Draft<'b>>> {
        let mut drafts = Vec::new();
        let mut outcome = self.outcomes.start;
        let bits = self.cells.ilog2() as usize;
        for step in &program.steps {
            let matrix = matrices[step.matrix];
            let [source, partner, target] = [step.source, step.partner, step.target].map(|at| &self.registers[at]);
            let work = |part: &Part| (part.entries.len() + part.rows.len()) * self.lanes();
            for part in matrix.segments.iter().filter(|_| step.product != 0.0) {
                let buffers = [&matrix.buffers(self.device, part, self.cell)?[..], &[source]].concat();
                let params = words(&[part.rows.start, part.rows.len(), bits]);
                drafts.push(Draft {
                    stage: Stage::Segments,
                    params,
                    buffers,
                    invocations: part.rows.len() * self.cells,
                    work: work(part),
                });
            }
            let mut pairs = 0;
            for part in &matrix.parts {
                let buffers =
                    [&matrix.buffers(self.device, part, self.cell)?[..], &[source, partner, target, &self.sums]]
                        .concat();
                let mut params =
                    words(&[part.rows.start, part.rows.len(), bits, usize::from(step.measure), pairs, 0, 0, 0]);
                params.extend(self.cell.encode(&[step.product, step.shift, step.keep, step.add]));
                let invocations = step_invocations(part, self.cells);
                drafts.push(Draft { stage: Stage::Step, params, buffers, invocations, work: work(part) });
                pairs += invocations;
            }
            if step.measure {
                self.reduce(0..2 * pairs, outcome, &mut drafts);
                outcome += HOST_SUMS * 2 * self.cells;
            }
        }
        Ok(drafts)
    }

    /// Adds up `inputs`, level by level, to at most `HOST_SUMS` sets at `outcome`. Sets not written there stay zero.
    fn reduce<'b>(&'b self, mut inputs: Range<usize>, outcome: usize, drafts: &mut Vec<Draft<'b>>) {
        let width = 2 * self.cells;
        loop {
            let outputs = (inputs.len() / width).div_ceil(FAN) * width;
            let last = outputs <= HOST_SUMS * width;
            let first_output = if last { outcome } else { inputs.end };
            let most = self.device.most_workgroups * WORKGROUP;
            for done in (0..outputs).step_by(most) {
                let invocations = most.min(outputs - done);
                let params = words(&[
                    inputs.start + done * FAN,
                    inputs.len() - done * FAN,
                    first_output + done,
                    invocations,
                    width,
                ]);
                drafts.push(Draft { stage: Stage::Reduce, params, buffers: vec![&self.sums], invocations, work: 0 });
            }
            if last {
                return;
            }
            inputs = first_output..first_output + outputs;
        }
    }

    /// Uploads the parameters of all drafts at once, and binds each to its buffers.
    fn bind(&self, drafts: Vec<Draft<'_>>) -> Result<Vec<Dispatch>> {
        let mut params = vec![0; drafts.len() * STRIDE];
        params
            .chunks_mut(STRIDE)
            .zip(&drafts)
            .for_each(|(slot, draft)| slot[..draft.params.len()].copy_from_slice(&draft.params));
        let uniforms = self.device.uniforms(&params)?;
        let bind = |(at, draft): (usize, Draft<'_>)| {
            let pipeline = self.device.pipeline(draft.stage, self.cell)?;
            let own = wgpu::BufferBinding {
                buffer: &uniforms,
                offset: (at * STRIDE) as u64,
                size: wgpu::BufferSize::new(STRIDE as u64),
            };
            let resources = [wgpu::BindingResource::Buffer(own)]
                .into_iter()
                .chain(draft.buffers.iter().map(|buffer| buffer.as_entire_binding()));
            let entries: Vec<_> =
                (0..).zip(resources).map(|(binding, resource)| wgpu::BindGroupEntry { binding, resource }).collect();
            let layout = pipeline.get_bind_group_layout(0);
            let bindings = self.device.handle.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout: &layout,
                entries: &entries,
            });
            self.device.check()?;
            Ok(Dispatch {
                pipeline,
                bindings,
                workgroups: draft.invocations.div_ceil(WORKGROUP) as u32,
                work: draft.work,
            })
        };
        drafts.into_iter().enumerate().map(bind).collect()
    }

    /// Runs `before` and the program on register 0, and returns the dot products of the lanes asked for.
    fn run(&self, before: &[Dispatch], lanes: Range<usize>) -> Result<Vec<Dots>> {
        let mut waiting = before.iter().chain(&self.dispatches).peekable();
        while waiting.peek().is_some() {
            self.device.submit(|encoder| {
                let mut pass = encoder.begin_compute_pass(&wgpu::ComputePassDescriptor::default());
                let mut work = 0;
                let mut count = 0;
                while let Some(next) =
                    waiting.next_if(|_| work < WORK_PER_SUBMISSION && count < DISPATCHES_PER_SUBMISSION)
                {
                    pass.set_pipeline(&next.pipeline);
                    pass.set_bind_group(0, &next.bindings, &[]);
                    pass.dispatch_workgroups(next.workgroups, 1, 1);
                    work += next.work;
                    count += 1;
                }
                lock(&self.device.traffic).dispatches += count as u64;
            })?;
        }
        if self.outcomes.is_empty() {
            return Ok(vec![Dots::new(); lanes.len()]);
        }
        let bytes = self.cell.bytes();
        let width = self.cell.lanes();
        let sums = self.device.read(&self.sums, self.outcomes.start * bytes..self.outcomes.end * bytes, self.cell)?;
        let of_lane = |lane: usize| {
            let total = |step: &[f64], which: usize| {
                step.chunks(2 * self.lanes()).map(|set| set[(lane / width * 2 + which) * width + lane % width]).sum()
            };
            sums.chunks(HOST_SUMS * 2 * self.lanes()).map(|step| [total(step, 0), total(step, 1)]).collect()
        };
        Ok(lanes.map(of_lane).collect())
    }

    /// Runs the program on at most `lanes()` columns of data.
    pub fn apply(&self, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        let mut block = vec![0.0; self.size * self.lanes()];
        for (row, lanes) in block.chunks_mut(self.lanes()).enumerate() {
            lanes.iter_mut().zip(columns.iter()).for_each(|(value, column)| *value = column[row]);
        }
        self.device.write(&self.registers[0], bytemuck::cast_slice(&block))?;
        let dots = self.run(&[], 0..columns.len())?;
        let block = self.device.read(&self.registers[self.result], 0..size_of_val(&block[..]), self.cell)?;
        for (row, lanes) in block.chunks(self.lanes()).enumerate() {
            columns.iter_mut().zip(lanes).for_each(|(column, value)| column[row] = *value);
        }
        Ok(dots)
    }

    pub fn probe(&self, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        let (colours, palette) = probes.colouring.unwrap_or((&[0], 0));
        let colours = self.device.stored(bytemuck::cast_slice(colours))?;
        let start = probes.indices.start as usize;
        let end = probes.indices.end as usize;
        let most_rows = self.device.most_workgroups * WORKGROUP / self.cells;
        let mut dots = Vec::new();
        // A cell starts at a multiple of its width, so that its signs come from one hash.
        for first in (start - start % self.cell.lanes()..end).step_by(self.lanes()) {
            let fill = |first_row: usize| {
                let rows = most_rows.min(self.size - first_row);
                let params = words(&[
                    first_row,
                    rows,
                    self.cells.ilog2() as usize,
                    probes.seed as usize,
                    first,
                    palette as usize,
                ]);
                Draft {
                    stage: Stage::Probes,
                    params,
                    buffers: vec![&colours, &self.registers[0]],
                    invocations: rows * self.cells,
                    work: 0,
                }
            };
            let fills = self.bind((0..self.size).step_by(most_rows).map(fill).collect())?;
            dots.extend(self.run(&fills, start.saturating_sub(first)..self.lanes().min(end - first))?);
        }
        Ok(dots)
    }
}

/// Invocations of `step.wgsl` on a part, in whole workgroups.
fn step_invocations(part: &Part, cells: usize) -> usize {
    (part.rows.len() * cells).div_ceil(WORKGROUP * TURNS) * WORKGROUP
}
