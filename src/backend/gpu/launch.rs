//! Launches of shaders: bound to their buffers, and sent to the device in submissions that are neither long nor many.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use wgpu::{BindGroup, Buffer};

use super::device::{Device, Kernel};
use super::shaders::{Cell, Stage};
use crate::cache::lock;
use crate::error::Result;

/// Bytes between the parameters of two launches; no device asks for a wider alignment.
const STRIDE: usize = 256;
/// The work of a job's first submission: well under a second on the slowest card, where Windows allows two.
const FIRST_SUBMISSION: usize = 1 << 29;
const LARGEST_SUBMISSION: usize = 1 << 35;
/// Submissions grow while they take less than this, so that a fast card does not idle between them.
const BRIEF: Duration = Duration::from_millis(25);
/// What any launch counts for, which bounds their number in a submission.
const LEAST_WORK: usize = 1 << 18;

/// A launch before its parameters are on the device.
pub(super) struct Draft {
    pub stage: Stage,
    pub params: Vec<u8>,
    pub buffers: Vec<Buffer>,
    pub workgroups: usize,
    /// In products of a sparse link and a column in single precision.
    pub work: usize,
}

pub(super) struct Launch {
    kernel: Arc<Kernel>,
    bindings: BindGroup,
    /// Where its parameters are.
    offset: u32,
    workgroups: u32,
    pub work: usize,
}

/// The whole numbers among the parameters of a launch, padded to where any others start.
pub(super) fn words(values: &[usize]) -> Vec<u8> {
    let mut bytes = Vec::from_iter(values.iter().flat_map(|&value| (value as u32).to_ne_bytes()));
    bytes.resize(bytes.len().next_multiple_of(32), 0);
    bytes
}

/// Uploads the parameters of many drafts at once, and binds each to its buffers.
pub(super) fn bind(device: &Device, cell: Cell, drafts: &[Draft]) -> Result<Vec<Launch>> {
    let mut launches = Vec::new();
    for drafts in drafts.chunks((device.most_bytes / STRIDE).max(1)) {
        let mut params = vec![0; drafts.len() * STRIDE];
        for (slot, draft) in params.chunks_mut(STRIDE).zip(drafts) {
            slot[..draft.params.len()].copy_from_slice(&draft.params);
        }
        let uniforms = device.uniforms(&params)?;
        #[allow(clippy::mutable_key_type)]
        let mut groups = FxHashMap::default();
        for (at, draft) in drafts.iter().enumerate() {
            let kernel = device.kernel(draft.stage, cell)?;
            let group = groups.entry((draft.stage, &draft.buffers));
            let bindings = group.or_insert_with(|| bind_group(device, &kernel, &uniforms, &draft.buffers)).clone();
            device.check()?;
            let offset = (at * STRIDE) as u32;
            let work = draft.work.max(LEAST_WORK);
            launches.push(Launch { kernel, bindings, offset, workgroups: draft.workgroups as u32, work });
        }
    }
    Ok(launches)
}

fn bind_group(device: &Device, kernel: &Kernel, uniforms: &Buffer, buffers: &[Buffer]) -> BindGroup {
    let params = wgpu::BufferBinding { buffer: uniforms, offset: 0, size: wgpu::BufferSize::new(STRIDE as u64) };
    let resources =
        [wgpu::BindingResource::Buffer(params)].into_iter().chain(buffers.iter().map(Buffer::as_entire_binding));
    let entries =
        &Vec::from_iter((0..).zip(resources).map(|(binding, resource)| wgpu::BindGroupEntry { binding, resource }));
    device.handle.create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout: &kernel.layout, entries })
}

/// The launches of one job on their way to the device. While one submission runs, the next is recorded.
pub(super) struct Stream<'a> {
    device: &'a Device,
    /// Told the work that is finished, and may stop the job.
    report: &'a dyn Fn(usize) -> Result<()>,
    /// The work of a full submission.
    limit: usize,
    recorded: usize,
    submitted: usize,
    last_submission: Option<Instant>,
}

impl<'a> Stream<'a> {
    pub fn new(device: &'a Device, report: &'a dyn Fn(usize) -> Result<()>) -> Self {
        Self { device, report, limit: FIRST_SUBMISSION, recorded: 0, submitted: 0, last_submission: None }
    }

    pub fn launch(&mut self, launches: &[Launch]) -> Result<()> {
        let mut waiting = launches.iter().peekable();
        while waiting.peek().is_some() {
            if self.recorded >= self.limit {
                self.submit()?;
            }
            self.device.record(|encoder| {
                let mut pass = encoder.begin_compute_pass(&wgpu::ComputePassDescriptor::default());
                while let Some(next) = waiting.next_if(|_| self.recorded < self.limit) {
                    pass.set_pipeline(&next.kernel.pipeline);
                    pass.set_bind_group(0, &next.bindings, &[next.offset]);
                    pass.dispatch_workgroups(next.workgroups, 1, 1);
                    self.recorded += next.work;
                    lock(&self.device.traffic).dispatches += 1;
                }
            });
        }
        Ok(())
    }

    fn submit(&mut self) -> Result<()> {
        self.device.wait()?;
        match self.last_submission.replace(Instant::now()).map(|start| start.elapsed()) {
            Some(taken) if taken < BRIEF => self.limit = LARGEST_SUBMISSION.min(2 * self.limit),
            Some(taken) if taken > 8 * BRIEF => self.limit = FIRST_SUBMISSION.max(self.limit / 2),
            _ => {}
        }
        self.device.submit()?;
        let finished = self.submitted;
        self.submitted += std::mem::take(&mut self.recorded);
        (self.report)(finished)
    }

    /// As [`Device::read`].
    pub fn read<T>(&mut self, buffer: &Buffer, bytes: usize, reader: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let value = self.device.read(buffer, bytes, reader)?;
        self.submitted += std::mem::take(&mut self.recorded);
        self.last_submission = None;
        Ok(value)
    }
}
