//! The adapters of this computer.

use std::sync::Mutex;

use serde::Serialize;
use wgpu::DeviceType;

use super::Gpu;
use super::device::Device;
use crate::error::{Error, Result, excerpt, fail, listing};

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

pub(crate) fn no_adapter() -> Error {
    let needed = "a Vulkan, Metal or Direct3D 12 driver is needed";
    Error::Device(format!("no GPU adapter was found (`geolag devices` lists them; {needed})"))
}

impl Adapter {
    /// The adapter whose description contains `name`, in any case. Of one card under two interfaces, the better.
    pub(crate) fn named(name: &str) -> Result<Self> {
        let all = adapters();
        let wanted = name.trim().to_lowercase();
        let is_meant = |adapter: &&Self| adapter.name.to_lowercase() == wanted;
        let mut found = Vec::from_iter(all.iter().filter(is_meant));
        if found.is_empty() {
            found.extend(all.iter().filter(|adapter| adapter.to_string().to_lowercase().contains(&wanted)));
        }
        let name = excerpt(name);
        match found[..] {
            [] if all.is_empty() => fail!(Usage, "--adapter names {name}, and this computer has no GPU adapter"),
            [] => fail!(Usage, "--adapter {name} matches no adapter; this computer has {}", listing(all.iter())),
            [best, ..] if found.iter().all(|other| other.name == best.name) => Ok(best.clone()),
            _ => fail!(Usage, "--adapter {name} matches {}; give more of the name", listing(found.iter())),
        }
    }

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
        Ok(Gpu { device: Device::open(self, limits)?, busy: Mutex::default() })
    }
}
