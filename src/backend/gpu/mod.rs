//! The GPU backend: the shaders in `shaders/`, run through wgpu.

mod device;
mod job;
mod layout;
mod shaders;
#[cfg(test)]
mod tests;

use std::sync::Mutex;

use device::Device;
pub use device::{Adapter, adapters};
use job::Job;
use layout::Uploaded;
use shaders::Cell;

use super::{Backend, Cpu, Dots, Matrix, Probes, Program, Resident, Traffic, residents};
use crate::cache::lock;
use crate::error::{Result, fail};

/// Runs programs as compute shaders. Probes are made and reduced on the device; only their dot products come back.
///
/// Columns of data need double precision. A device without it (Metal, Direct3D) leaves them to the CPU.
pub struct Gpu {
    device: Device,
    /// Held for the length of a job, whose buffers may take most of the device's memory.
    busy: Mutex<()>,
}

impl Gpu {
    /// Opens the first of [`adapters`].
    pub fn best() -> Result<Self> {
        match adapters().first() {
            Some(adapter) => adapter.open(),
            None => fail!(
                Device,
                "no GPU adapter was found (`geolag devices` lists them; a Vulkan, Metal or Direct3D 12 driver is needed)"
            ),
        }
    }

    fn matrices<'a>(program: &Program<'a>, lengths: impl Iterator<Item = usize>) -> Result<Vec<&'a Uploaded>> {
        let matrices: Vec<&Uploaded> = residents(program)?;
        program.check(matrices.iter().map(|own| own.matrix.size()).chain(lengths))?;
        Ok(matrices)
    }
}

impl Backend for Gpu {
    fn name(&self) -> &str {
        "gpu"
    }

    fn adapter(&self) -> Option<String> {
        Some(self.device.label.clone())
    }

    fn upload(&self, matrix: &Matrix) -> Result<Resident> {
        let _busy = lock(&self.busy);
        Ok(Box::new(Uploaded::new(&self.device, matrix)?))
    }

    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        let matrices = Self::matrices(program, columns.iter().map(|column| column.len()))?;
        if !self.device.has_f64 {
            let on_host = matrices.iter().map(|own| Cpu::new().upload(&own.matrix)).collect::<Result<Vec<_>>>()?;
            return Cpu::new().apply(&Program { matrices: on_host.iter().collect(), ..program.clone() }, columns);
        }
        let _busy = lock(&self.busy);
        let cells: &[Cell] =
            if self.device.software && columns.len() > 2 { &[Cell::F64x4, Cell::F64x1] } else { &[Cell::F64x1] };
        let job = Job::new(&self.device, program, &matrices, cells, columns.len())?;
        let blocks = columns.chunks_mut(job.lanes()).map(|block| job.apply(block));
        Ok(blocks.collect::<Result<Vec<_>>>()?.concat())
    }

    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        let matrices = Self::matrices(program, probes.colouring.iter().map(|(colours, _)| colours.len()))?;
        let _busy = lock(&self.busy);
        let wide = self.device.software
            && probes.indices.len() > 4
            && self.device.handle.features().contains(wgpu::Features::SHADER_INT64);
        let cells: &[Cell] = if wide { &[Cell::F32x16, Cell::F32x4] } else { &[Cell::F32x4] };
        Job::new(&self.device, program, &matrices, cells, probes.indices.len())?.probe(probes)
    }

    fn traffic(&self) -> Traffic {
        *lock(&self.device.traffic)
    }
}
