//! Which backend a fit uses.

use std::sync::Arc;

use super::{Backend, Cpu};
use crate::error::{Error, Result};
use crate::spec::BackendChoice;

/// Links from which `auto` looks for a GPU. Below, the CPU's products take less time than opening a device.
#[cfg(feature = "gpu")]
pub(crate) const WORTH_A_GPU: usize = 10_000_000;

/// A backend, and whether the CPU takes over if it fails.
pub(crate) struct Selection {
    backend: Result<Arc<dyn Backend>>,
    falls_back: bool,
}

impl Selection {
    pub fn new(choice: BackendChoice, given: Option<Arc<dyn Backend>>, links: usize) -> Self {
        let backend = given.map(Ok).or_else(|| open_gpu(choice, links)).unwrap_or_else(|| Ok(Arc::new(Cpu::new())));
        Self { backend, falls_back: choice == BackendChoice::Auto }
    }

    /// Runs `job`, and again on the CPU if a device that `auto` chose fails. Returns the warning for that too.
    pub fn run<T>(self, job: impl Fn(Arc<dyn Backend>) -> Result<T>) -> Result<(T, Option<String>)> {
        match self.backend.and_then(&job) {
            Err(Error::Device(cause)) if self.falls_back => {
                Ok((job(Arc::new(Cpu::new()))?, Some(format!("{cause}; the CPU did the work instead"))))
            }
            Err(Error::Device(cause)) => Err(Error::Device(format!("{cause}; use --backend cpu"))),
            outcome => Ok((outcome?, None)),
        }
    }
}

#[cfg(feature = "gpu")]
fn open_gpu(choice: BackendChoice, links: usize) -> Option<Result<Arc<dyn Backend>>> {
    let gpu = match choice {
        BackendChoice::Gpu => super::Gpu::best(),
        BackendChoice::Auto if links >= WORTH_A_GPU => {
            super::adapters().iter().find(|adapter| !adapter.software)?.open()
        }
        _ => return None,
    };
    Some(gpu.map(|gpu| Arc::new(gpu) as Arc<dyn Backend>))
}

#[cfg(not(feature = "gpu"))]
fn open_gpu(choice: BackendChoice, _links: usize) -> Option<Result<Arc<dyn Backend>>> {
    (choice == BackendChoice::Gpu).then(|| Err(Error::Device("geolag was built without its gpu feature".into())))
}
