//! An open device, whose every failure becomes an error value.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use wgpu::wgc::device::WaitIdleError;
use wgpu::{BindGroupLayout, Buffer, BufferBindingType, BufferUsages, CommandEncoder, ComputePipeline};

use super::Adapter;
use super::shaders::{Cell, Stage};
use crate::backend::Traffic;
use crate::cache::{Memo, lock};
use crate::error::{Error, Result, fail};

/// The size of a register until an allocation has failed.
const ROOM: usize = 1 << 28;
/// A wait is for work of about a second on a card. A software device may be a hundred times slower, or share its cores.
const PATIENCE: [Duration; 2] = [Duration::from_secs(120), Duration::from_secs(1200)];

pub(super) struct Device {
    pub label: String,
    pub software: bool,
    pub has_f64: bool,
    /// The size of the largest storage binding.
    pub most_bytes: usize,
    pub most_workgroups: usize,
    /// The time limit of a wait.
    pub patience: Duration,
    /// The size from which an allocation fails as it does on a full card.
    #[cfg(test)]
    pub too_large: usize,
    pub handle: wgpu::Device,
    pub traffic: Mutex<Traffic>,
    queue: wgpu::Queue,
    health: Arc<Health>,
    room: AtomicUsize,
    /// Commands that have not been submitted.
    recording: Mutex<Option<CommandEncoder>>,
    /// Whether there has been a submission since the last wait.
    running: AtomicBool,
    kernels: Memo<(Stage, Cell), Kernel>,
}

#[derive(Default)]
struct Health {
    /// The first error. A device is not trusted after one.
    failure: Mutex<Option<String>>,
    /// Whether an allocation has just failed, which does the device no harm.
    short_of_memory: AtomicBool,
}

pub(super) struct Kernel {
    pub pipeline: ComputePipeline,
    pub layout: BindGroupLayout,
}

impl Device {
    pub fn open(adapter: &Adapter, limits: wgpu::Limits) -> Result<Self> {
        let request = wgpu::DeviceDescriptor {
            required_features: adapter.handle.features() & (wgpu::Features::SHADER_F64 | wgpu::Features::SHADER_INT64),
            required_limits: limits.clone(),
            // Otherwise memory is taken in pieces that a small card may not have.
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let opened = pollster::block_on(adapter.handle.request_device(&request));
        let (handle, queue) =
            opened.map_err(|cause| Error::Device(format!("{adapter} could not be opened: {cause}")))?;
        // Without these handlers wgpu panics on any error.
        let health = Arc::new(Health::default());
        let on_error = health.clone();
        let on_loss = health.clone();
        handle.on_uncaptured_error(Arc::new(move |error: wgpu::Error| match error {
            wgpu::Error::OutOfMemory { .. } => on_error.short_of_memory.store(true, Ordering::Relaxed),
            _ => _ = lock(&on_error.failure).get_or_insert_with(|| in_one_line(&error)),
        }));
        handle.set_device_lost_callback(move |_, message| {
            let cause = if message.is_empty() { String::new() } else { format!(" ({message})") };
            *lock(&on_loss.failure) = Some(format!("the device was lost{cause}"));
        });
        Ok(Self {
            label: adapter.to_string(),
            software: adapter.software,
            has_f64: adapter.f64,
            // Shaders index with 32 bits.
            most_bytes: limits.max_storage_buffer_binding_size.min(limits.max_buffer_size).min(1 << 31) as usize,
            most_workgroups: limits.max_compute_workgroups_per_dimension as usize,
            patience: PATIENCE[usize::from(adapter.software)],
            #[cfg(test)]
            too_large: usize::MAX,
            handle,
            traffic: Mutex::default(),
            queue,
            health,
            room: AtomicUsize::new(ROOM),
            recording: Mutex::default(),
            running: AtomicBool::new(false),
            kernels: Memo::default(),
        })
    }

    fn failed(&self, cause: impl ToString) -> Error {
        let cause = lock(&self.health.failure).get_or_insert_with(|| cause.to_string()).clone();
        Error::Device(format!("{} failed: {cause}", self.label))
    }

    pub fn check(&self) -> Result<()> {
        if lock(&self.health.failure).is_some() {
            return Err(self.failed(""));
        } else if self.health.short_of_memory.load(Ordering::Relaxed) {
            fail!(Device, "{} has too little free memory for this map", self.label);
        }
        Ok(())
    }

    /// The bytes that a register should keep within, if its block can be made narrower.
    pub fn room(&self) -> usize {
        self.room.load(Ordering::Relaxed).min(self.most_bytes)
    }

    /// Runs `attempt`, and again with half the [`room`](Self::room) whenever an allocation fails, down to `least`.
    pub fn within_memory<T>(&self, least: usize, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            let outcome = attempt();
            if !self.health.short_of_memory.swap(false, Ordering::Relaxed) {
                return outcome;
            }
            // Commands hold on to their buffers until they have run.
            self.submit()?;
            self.wait()?;
            if self.room() / 2 < least {
                return outcome;
            }
            self.room.store(self.room() / 2, Ordering::Relaxed);
        }
    }

    pub fn has_kernel(&self, stage: Stage, cell: Cell) -> bool {
        self.kernels.has(&(stage, cell))
    }

    pub fn kernel(&self, stage: Stage, cell: Cell) -> Result<Arc<Kernel>> {
        self.kernels.try_get((stage, cell), || {
            let [read, written] = stage.buffers();
            let entry = |binding: usize| wgpu::BindGroupLayoutEntry {
                binding: binding as u32,
                visibility: wgpu::ShaderStages::COMPUTE,
                ty: wgpu::BindingType::Buffer {
                    ty: match binding {
                        0 => BufferBindingType::Uniform,
                        _ => BufferBindingType::Storage { read_only: binding <= read },
                    },
                    // Launches that differ only in their parameters can then share their bindings.
                    has_dynamic_offset: binding == 0,
                    min_binding_size: None,
                },
                count: None,
            };
            let entries = &Vec::from_iter((0..=read + written).map(entry));
            let layout =
                self.handle.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries });
            let layouts = wgpu::PipelineLayoutDescriptor { bind_group_layouts: &[Some(&layout)], ..Default::default() };
            let source = wgpu::ShaderSource::Wgsl(stage.source(cell).into());
            let pipeline = self.handle.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: None,
                layout: Some(&self.handle.create_pipeline_layout(&layouts)),
                module: &self.handle.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
                entry_point: Some("main"),
                compilation_options: wgpu::PipelineCompilationOptions {
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: None,
            });
            self.check().map(|()| Kernel { pipeline, layout })
        })
    }

    fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
        // A binding cannot be empty.
        let size = bytes.max(64) as u64;
        let buffer = self.handle.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size,
            usage,
            mapped_at_creation: usage.contains(BufferUsages::MAP_WRITE),
        });
        #[cfg(test)]
        self.health.short_of_memory.fetch_or(bytes >= self.too_large, Ordering::Relaxed);
        self.check().map(|()| buffer)
    }

    pub fn storage(&self, bytes: usize) -> Result<Buffer> {
        if bytes > self.most_bytes {
            fail!(Device, "{} binds at most {} bytes, and this map needs {bytes}", self.label, self.most_bytes);
        }
        self.buffer(bytes, BufferUsages::STORAGE | BufferUsages::COPY_DST | BufferUsages::COPY_SRC)
    }

    pub fn stored(&self, contents: &[u8]) -> Result<Buffer> {
        let buffer = self.storage(contents.len())?;
        self.write(&buffer, contents).map(|()| buffer)
    }

    pub fn uniforms(&self, contents: &[u8]) -> Result<Buffer> {
        let buffer = self.buffer(contents.len(), BufferUsages::UNIFORM | BufferUsages::COPY_DST)?;
        self.write(&buffer, contents).map(|()| buffer)
    }

    /// A buffer to copy results to, for [`read`](Self::read).
    pub fn readable(&self, bytes: usize) -> Result<Buffer> {
        self.buffer(bytes, BufferUsages::MAP_READ | BufferUsages::COPY_DST)
    }

    /// Writes after the commands so far. The queue's own `write_buffer` would lose the device if memory ran out.
    pub fn write(&self, buffer: &Buffer, contents: &[u8]) -> Result<()> {
        let bytes = contents.len() as u64;
        if bytes == 0 {
            return Ok(());
        }
        let staging = self.buffer(contents.len(), BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC)?;
        staging.get_mapped_range_mut(..bytes).map_err(|cause| self.failed(cause))?.copy_from_slice(contents);
        staging.unmap();
        self.record(|encoder| encoder.copy_buffer_to_buffer(&staging, 0, buffer, 0, bytes));
        let mut traffic = lock(&self.traffic);
        traffic.uploads += 1;
        traffic.uploaded_bytes += bytes;
        self.check()
    }

    /// Adds commands to the next submission.
    pub fn record(&self, commands: impl FnOnce(&mut CommandEncoder)) {
        commands(lock(&self.recording).get_or_insert_with(|| self.handle.create_command_encoder(&Default::default())));
    }

    pub fn submit(&self) -> Result<()> {
        let Some(encoder) = lock(&self.recording).take() else { return self.check() };
        let commands = encoder.finish();
        // Uploads are among the commands, so the device cannot go on without them.
        self.check().map_err(|_| self.failed("it ran out of memory"))?;
        self.queue.submit([commands]);
        self.running.store(true, Ordering::Relaxed);
        lock(&self.traffic).submissions += 1;
        self.check().map_err(|_| self.failed("it ran out of memory"))
    }

    /// Waits for all that has been submitted.
    pub fn wait(&self) -> Result<()> {
        if self.running.swap(false, Ordering::Relaxed) {
            // wgpu's own `poll` panics if the device is lost meanwhile, where the one beneath it returns an error.
            let core = self.handle.as_core().ok_or_else(|| self.failed("it is not a native device"))?;
            match core.poll(wgpu::wgt::PollType::Wait { submission_index: None, timeout: Some(self.patience) }) {
                Ok(_) => {}
                Err(WaitIdleError::Timeout) => {
                    // Closing a queue waits for its work, without any limit.
                    std::mem::forget(self.queue.clone());
                    return Err(self.failed(format!("it gave no answer in {} s", self.patience.as_secs())));
                }
                Err(cause) => return Err(self.failed(cause)),
            }
        }
        self.check()
    }

    /// Runs all commands so far, and shows `reader` the first bytes of a [`readable`](Self::readable) buffer.
    pub fn read<T>(&self, buffer: &Buffer, bytes: usize, reader: impl FnOnce(&[u8]) -> T) -> Result<T> {
        self.submit()?;
        let (sender, receiver) = mpsc::channel();
        buffer.map_async(wgpu::MapMode::Read, .., move |outcome| drop(sender.send(outcome)));
        self.running.store(true, Ordering::Relaxed);
        self.wait()?;
        receiver.try_recv().map_err(|cause| self.failed(cause))?.map_err(|cause| self.failed(cause))?;
        let view = buffer.get_mapped_range(..).map_err(|cause| self.failed(cause))?;
        let mut traffic = lock(&self.traffic);
        traffic.readbacks += 1;
        traffic.read_bytes += bytes as u64;
        Ok(reader(&view[..bytes]))
    }
}

fn in_one_line(error: &wgpu::Error) -> String {
    error.to_string().split_whitespace().collect::<Vec<_>>().join(" ")
}
