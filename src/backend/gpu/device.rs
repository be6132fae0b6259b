//! Adapters, and an open device whose every failure becomes an error value.

use std::sync::{Arc, Mutex, mpsc};

use serde::Serialize;
use wgpu::{Buffer, BufferUsages, ComputePipeline, DeviceType};

use super::Gpu;
use super::shaders::{Cell, Stage};
use crate::backend::Traffic;
use crate::cache::{Memo, lock};
use crate::error::{Error, Result, fail};

/// A device that can run the shaders.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Adapter {
    /// The driver's name for it.
    pub name: String,
    /// The graphics interface: `vulkan`, `metal` or `dx12`.
    pub api: String,
    /// Whether it is a program on the CPU. Such a device proves results, never GPU speed.
    pub software: bool,
    /// Whether its shaders have double precision.
    pub f64: bool,
    #[serde(skip)]
    pub(super) handle: wgpu::Adapter,
}

/// The adapters of this computer, best first. wgpu's environment variables, such as `WGPU_BACKEND`, apply.
pub fn adapters() -> Vec<Adapter> {
    let plain = wgpu::InstanceDescriptor {
        flags: wgpu::InstanceFlags::empty(),
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    };
    let mut found = pollster::block_on(wgpu::Instance::new(plain.with_env()).enumerate_adapters(wgpu::Backends::all()));
    let ranking = [
        DeviceType::DiscreteGpu,
        DeviceType::IntegratedGpu,
        DeviceType::VirtualGpu,
        DeviceType::Other,
        DeviceType::Cpu,
    ];
    let has_f64 = |handle: &wgpu::Adapter| handle.features().contains(wgpu::Features::SHADER_F64);
    found.sort_by_key(|handle| {
        (ranking.iter().position(|&kind| kind == handle.get_info().device_type), !has_f64(handle))
    });
    let describe = |handle: wgpu::Adapter| {
        let info = handle.get_info();
        Adapter {
            name: info.name,
            api: info.backend.to_string(),
            software: info.device_type == DeviceType::Cpu,
            f64: has_f64(&handle),
            handle,
        }
    };
    found.into_iter().map(describe).collect()
}

impl std::fmt::Display for Adapter {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} [{}{}]", self.name, self.api, if self.software { ", software" } else { "" })
    }
}

impl Adapter {
    /// Opens the device, with the adapter's own limits.
    pub fn open(&self) -> Result<Gpu> {
        self.open_within(self.handle.limits())
    }

    /// For the tests, and no part of the interface: a device with no buffer above `most_bytes`, and a function that
    /// destroys it.
    #[doc(hidden)]
    pub fn open_to_fail(&self, most_bytes: Option<u64>) -> Result<(Gpu, impl Fn() + Send + Sync + use<>)> {
        let mut limits = self.handle.limits();
        limits.max_buffer_size = most_bytes.unwrap_or(limits.max_buffer_size);
        let gpu = self.open_within(limits)?;
        let handle = gpu.device.handle.clone();
        Ok((gpu, move || handle.destroy()))
    }

    pub(super) fn open_within(&self, limits: wgpu::Limits) -> Result<Gpu> {
        let required_features = self.handle.features() & (wgpu::Features::SHADER_F64 | wgpu::Features::SHADER_INT64);
        let request =
            wgpu::DeviceDescriptor { required_features, required_limits: limits.clone(), ..Default::default() };
        let opened = pollster::block_on(self.handle.request_device(&request));
        let (handle, queue) = opened.map_err(|cause| Error::Device(format!("{self} could not be opened: {cause}")))?;
        // Without these handlers wgpu panics on any error.
        let failure = Arc::new(Mutex::new(None));
        let on_error = failure.clone();
        let on_loss = failure.clone();
        handle.on_uncaptured_error(Arc::new(move |error: wgpu::Error| {
            lock(&on_error).get_or_insert_with(|| error.to_string().split_whitespace().collect::<Vec<_>>().join(" "));
        }));
        handle.set_device_lost_callback(move |_, message| {
            *lock(&on_loss) = Some(format!("the device was lost {message}").trim().into())
        });
        let device = Device {
            label: self.to_string(),
            software: self.software,
            has_f64: self.f64,
            // Shaders index with 32 bits.
            most_bytes: limits.max_storage_buffer_binding_size.min(1 << 31) as usize,
            most_workgroups: limits.max_compute_workgroups_per_dimension as usize,
            handle,
            queue,
            failure,
            pipelines: Memo::default(),
            traffic: Mutex::default(),
        };
        Ok(Gpu { device, busy: Mutex::default() })
    }
}

pub(super) struct Device {
    pub label: String,
    pub software: bool,
    pub has_f64: bool,
    /// The size of the largest storage binding.
    pub most_bytes: usize,
    pub most_workgroups: usize,
    pub handle: wgpu::Device,
    pub traffic: Mutex<Traffic>,
    queue: wgpu::Queue,
    /// The first error. A device is not trusted after one.
    failure: Arc<Mutex<Option<String>>>,
    pipelines: Memo<(Stage, Cell), ComputePipeline>,
}

impl Device {
    fn failed(&self, cause: impl ToString) -> Error {
        let cause = lock(&self.failure).get_or_insert_with(|| cause.to_string()).clone();
        Error::Device(format!("{} failed: {cause}", self.label))
    }

    pub fn check(&self) -> Result<()> {
        let healthy = lock(&self.failure).is_none();
        if healthy { Ok(()) } else { Err(self.failed("")) }
    }

    pub fn pipeline(&self, stage: Stage, cell: Cell) -> Result<Arc<ComputePipeline>> {
        self.pipelines.try_get((stage, cell), || {
            let source = wgpu::ShaderSource::Wgsl(stage.source(cell).into());
            let pipeline = self.handle.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: None,
                layout: None,
                module: &self.handle.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
                entry_point: Some("main"),
                compilation_options: wgpu::PipelineCompilationOptions {
                    constants: stage.constants(),
                    ..Default::default()
                },
                cache: None,
            });
            self.check().map(|()| pipeline)
        })
    }

    fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
        // A binding cannot be empty.
        let size = bytes.max(64) as u64;
        let buffer =
            self.handle.create_buffer(&wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false });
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

    pub fn write(&self, buffer: &Buffer, contents: &[u8]) -> Result<()> {
        self.queue.write_buffer(buffer, 0, contents);
        let mut traffic = lock(&self.traffic);
        traffic.uploads += 1;
        traffic.uploaded_bytes += contents.len() as u64;
        self.check()
    }

    pub fn submit(&self, record: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<()> {
        let mut encoder = self.handle.create_command_encoder(&wgpu::CommandEncoderDescriptor::default());
        record(&mut encoder);
        let commands = encoder.finish();
        self.check()?;
        self.queue.submit([commands]);
        lock(&self.traffic).submissions += 1;
        self.check()
    }

    /// Waits for all work so far, and returns a range of a buffer as numbers.
    pub fn read(&self, buffer: &Buffer, range: std::ops::Range<usize>, cell: Cell) -> Result<Vec<f64>> {
        let bytes = range.len() as u64;
        let staging = self.buffer(range.len(), BufferUsages::MAP_READ | BufferUsages::COPY_DST)?;
        self.submit(|encoder| encoder.copy_buffer_to_buffer(buffer, range.start as u64, &staging, 0, bytes))?;
        let (sender, receiver) = mpsc::channel();
        staging.map_async(wgpu::MapMode::Read, ..bytes, move |outcome| drop(sender.send(outcome)));
        self.handle.poll(wgpu::PollType::wait_indefinitely()).map_err(|cause| self.failed(cause))?;
        receiver.try_recv().map_err(|cause| self.failed(cause))?.map_err(|cause| self.failed(cause))?;
        let values = cell.decode(&staging.get_mapped_range(..bytes).map_err(|cause| self.failed(cause))?);
        let mut traffic = lock(&self.traffic);
        traffic.readbacks += 1;
        traffic.read_bytes += bytes;
        self.check().map(|()| values)
    }
}
