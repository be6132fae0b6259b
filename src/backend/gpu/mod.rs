//! The GPU backend: the shaders in `shaders/`, run through wgpu.

mod adapter;
mod block;
mod device;
mod job;
mod launch;
mod shaders;
mod sparse;
mod template;
#[cfg(test)]
mod tests;
mod tiled;

use std::sync::Mutex;

pub(super) use adapter::no_adapter;
pub use adapter::{Adapter, adapters};
use block::{Product, Shape};
use device::Device;
use job::Job;
use shaders::Cell;
pub(super) use shaders::Precision;
use sparse::Sparse;
use tiled::Tiled;
use wgpu::Buffer;

use super::{Backend, Dots, Matrix, Pairs, Permutations, Probes, Program, Resident, Traffic, residents};
use crate::cache::lock;
use crate::error::{Result, fail};
use crate::weights::Links;

/// Runs programs as compute shaders. Probes and permutations are made and reduced on the device; only their dot
/// products come back.
///
/// Columns of data need double precision. A device without it (Metal, Direct3D) holds each of their numbers as the sum
/// of two in single precision, which keeps about 14 digits.
pub struct Gpu {
    device: Device,
    /// Held for the length of a job, whose buffers may take most of the device's memory. Nothing may use the thread
    /// pool meanwhile, since a thread that waits there takes up other tasks, which may be jobs too.
    busy: Mutex<()>,
}

/// A matrix on the device.
enum Uploaded {
    Sparse(Sparse),
    Tiled(Tiled),
}

impl Uploaded {
    fn size(&self) -> usize {
        match self {
            Self::Sparse(sparse) => sparse.size(),
            Self::Tiled(tiled) => tiled.size(),
        }
    }

    fn is_tiled(&self) -> bool {
        matches!(self, Self::Tiled(_))
    }

    /// Rows that a register needs, and that the sums of tiles cannot do without.
    fn height(&self) -> usize {
        match self {
            Self::Sparse(sparse) => sparse.height(),
            Self::Tiled(tiled) => tiled.size().max(tiled.least_sums()),
        }
    }

    /// Rows that the sums of its tiles take.
    fn tile_rows(&self, device: &Device, shape: Shape) -> usize {
        if let Self::Tiled(tiled) = self { tiled.sums(device, shape) } else { 0 }
    }

    /// The parts in which a step goes through the rows, with the product if that is `wanted`. The `buffers` are its
    /// source, and one for the sums of tiles.
    fn products(&self, device: &Device, shape: Shape, buffers: [&Buffer; 2], wanted: bool) -> Result<Vec<Product>> {
        match self {
            Self::Sparse(sparse) => sparse.products(device, shape, buffers, wanted),
            Self::Tiled(tiled) => tiled.products(device, shape, buffers, wanted),
        }
    }
}

/// Refuses weights that split values cannot hold to all their digits.
fn check_range(device: &Device, precision: Precision, weights: &[f64]) -> Result<()> {
    let largest = || weights.iter().fold(0.0, |most: f64, weight| most.max(weight.abs()));
    if precision == Precision::Split && largest() != 0.0 && !(1e-20..1e20).contains(&largest()) {
        fail!(Device, "{} has no double precision, which weights of {:.0e} need", device.label, largest());
    }
    Ok(())
}

impl Gpu {
    /// Opens the first of [`adapters`].
    pub fn best() -> Result<Self> {
        adapters().first().ok_or_else(no_adapter)?.open()
    }

    /// A job on so many columns, whose own `lengths` must fit the program. It may use wide cells if it `can_widen`.
    fn job<'a>(
        &'a self,
        program: &'a Program<'a>,
        precision: Precision,
        can_widen: bool,
        lengths: impl Iterator<Item = usize>,
    ) -> Result<Job<'a>> {
        let matrices: Vec<&Uploaded> = residents(program)?;
        program.check(matrices.iter().map(|own| own.size()).chain(lengths))?;
        let wide = can_widen && self.device.software && !matrices.iter().any(|own| own.is_tiled());
        let has_int64 = self.device.handle.features().contains(wgpu::Features::SHADER_INT64);
        let kinds: &[Cell] = match precision {
            Precision::Single if wide && has_int64 => &[Cell::F32x16, Cell::F32x4],
            Precision::Single => &[Cell::F32x4],
            _ if !self.device.has_f64 => &[Cell::Split],
            _ if wide => &[Cell::F64x4, Cell::F64x1],
            _ => &[Cell::F64x1],
        };
        Ok(Job { device: &self.device, program, matrices, kinds })
    }

    /// Runs a program on columns of data. If it fails, `dots` has those of the columns that it has overwritten.
    pub(super) fn apply_in(
        &self,
        precision: Precision,
        program: &Program<'_>,
        columns: &mut [&mut [f64]],
        dots: &mut Vec<Dots>,
    ) -> Result<()> {
        let can_widen = columns.len() * precision.bytes() > 16;
        let job = self.job(program, precision, can_widen, columns.iter().map(|column| column.len()))?;
        let _busy = lock(&self.busy);
        job.apply(columns, dots)
    }

    fn in_tiles(&self, links: &Links) -> Result<Resident> {
        let runs = tiled::runs(links);
        self.resident(|device| Tiled::new(device, links, &runs).map(Uploaded::Tiled))
    }

    fn resident(&self, upload: impl Fn(&Device) -> Result<Uploaded>) -> Result<Resident> {
        let _busy = lock(&self.busy);
        Ok(Box::new(self.device.within_memory(usize::MAX, || upload(&self.device))?))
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
        if Tiled::suits(&self.device, matrix) {
            return self.in_tiles(&Links::Stored(matrix.clone()));
        }
        self.resident(|device| Sparse::new(device, matrix).map(Uploaded::Sparse))
    }

    fn upload_pairs(&self, pairs: &Pairs) -> Result<Resident> {
        self.in_tiles(&Links::Pairs(pairs.clone()))
    }

    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        let mut dots = Vec::new();
        self.apply_in(Precision::Double, program, columns, &mut dots).map(|()| dots)
    }

    fn apply_single(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        let mut dots = Vec::new();
        self.apply_in(Precision::Single, program, columns, &mut dots).map(|()| dots)
    }

    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        let lengths = probes.colouring.iter().map(|(colours, _)| colours.len());
        let job = self.job(program, Precision::Single, probes.indices.len() > 4, lengths)?;
        let _busy = lock(&self.busy);
        job.probe(probes)
    }

    fn permute(&self, program: &Program<'_>, values: &[f64], permutations: &Permutations) -> Result<Vec<Dots>> {
        let job = self.job(program, Precision::Double, false, [values.len()].into_iter())?;
        let _busy = lock(&self.busy);
        job.permute(values, permutations)
    }

    fn traffic(&self) -> Traffic {
        *lock(&self.device.traffic)
    }
}
