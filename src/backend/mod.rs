//! The heavy work: products and recurrences over blocks of columns. It knows nothing of econometrics.
//!
//! A job is a whole [`Program`], so that data stay where the backend keeps them. Log-determinant series, trace
//! estimates and solves are all programs of one kind of [`Step`].

#[cfg(feature = "gpu")]
mod auto;
mod cpu;
#[cfg(feature = "gpu")]
mod gpu;
mod permutations;
mod program;
mod select;
#[cfg(test)]
mod tests;

use std::any::Any;

use serde::{Deserialize, Serialize};

pub use crate::weights::matrix::Matrix;
pub use crate::weights::pairs::Pairs;
#[cfg(feature = "cli")]
pub(crate) use auto::OPENING;
pub use cpu::Cpu;
#[cfg(feature = "gpu")]
pub use gpu::{Adapter, Gpu, adapters};
pub use permutations::Permutations;
pub use program::{Dots, Probes, Program, Step};
#[cfg(feature = "cli")]
pub(crate) use select::Devices;
pub(crate) use select::{Selection, credit};

use crate::error::{Error, Result};
use crate::progress::Reporter;
use crate::weights::Links;

/// A matrix in whatever form the backend that made it needs.
pub type Resident = Box<dyn Any + Send + Sync>;

/// Runs programs. Implementations report their failures as [`Error::Device`].
pub trait Backend: Send + Sync {
    /// A short name for reports, such as `cpu`.
    fn name(&self) -> &str;

    /// The device that does the work, unless it is this process's CPU.
    fn adapter(&self) -> Option<String> {
        None
    }

    /// Prepares a matrix for use in any number of programs.
    fn upload(&self, matrix: &Matrix) -> Result<Resident>;

    /// The same for weights that are computed from coordinates. By default they are stored first, which is an error if
    /// they are too many.
    fn upload_pairs(&self, pairs: &Pairs) -> Result<Resident> {
        self.upload(pairs.stored()?)
    }

    /// Runs the program on each column of data, in double precision, and overwrites the column with the last step's
    /// target. Returns the dot products of each column.
    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>>;

    /// The same in single precision or better, for columns that are no data, such as approximate eigenvectors.
    fn apply_single(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        self.apply(program, columns)
    }

    /// Runs the program on each probe, in single precision or better. Returns the dot products of each probe.
    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>>;

    /// Runs the program on each permutation of `values`, in double precision. Returns the dot products of each.
    fn permute(&self, program: &Program<'_>, values: &[f64], permutations: &Permutations) -> Result<Vec<Dots>> {
        permutations.apply(self, program, values)
    }

    /// What has crossed to and from the device so far.
    fn traffic(&self) -> Traffic {
        Traffic::default()
    }
}

impl dyn Backend + '_ {
    pub(crate) fn upload_links(&self, links: &Links) -> Result<Resident> {
        match links {
            Links::Stored(matrix) => self.upload(matrix),
            Links::Pairs(pairs) => self.upload_pairs(pairs),
        }
    }

    /// One product with a matrix that is of no further use to the backend.
    pub(crate) fn times(&self, links: &Links, vector: &[f64], progress: &Reporter) -> Result<Vec<f64>> {
        let resident = self.upload_links(links)?;
        let mut program = Program::new(links.size(), progress);
        program.slot(&resident);
        program.steps.push(Step { target: 1, product: 1.0, ..Step::default() });
        let mut product = vector.to_vec();
        self.apply(&program, &mut [&mut product]).map(|_| product)
    }
}

/// Counts of transfers and launches on a device.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Copies to the device.
    pub uploads: u64,
    /// Bytes in them.
    pub uploaded_bytes: u64,
    /// Copies from the device.
    pub readbacks: u64,
    /// Bytes in them.
    pub read_bytes: u64,
    /// Shader launches.
    pub dispatches: u64,
    /// Batches of launches.
    pub submissions: u64,
}

#[cfg(feature = "cli")]
impl Traffic {
    pub(crate) fn counts(self) -> [u64; 6] {
        [self.uploads, self.uploaded_bytes, self.readbacks, self.read_bytes, self.dispatches, self.submissions]
    }

    /// What each of so many runs has added since `before`.
    pub(crate) fn since(self, before: Self, runs: u64) -> Self {
        let [uploads, uploaded_bytes, readbacks, read_bytes, dispatches, submissions] =
            std::array::from_fn(|at| (self.counts()[at] - before.counts()[at]) / runs);
        Self { uploads, uploaded_bytes, readbacks, read_bytes, dispatches, submissions }
    }
}

/// The program's matrices as this backend's own type.
fn residents<'a, T: 'static>(program: &Program<'a>) -> Result<Vec<&'a T>> {
    let own = program.matrices.iter().map(|matrix| matrix.downcast_ref()).collect::<Option<_>>();
    own.ok_or_else(|| Error::Device("the program holds a matrix that another backend uploaded".into()))
}
