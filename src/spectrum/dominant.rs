//! The few directions that hold most of a wide W, for traces of matrices that are no functions of it.
//!
//! Where each unit has very many neighbours, colours cannot keep them apart. But such a W has a few large singular
//! values and a small rest. For any orthonormal Q, and with R = I - QQ',
//!
//! ```text
//! tr A = tr(Q'A Q) + tr(R A R)
//! ```
//!
//! If Q nearly spans what W maps to, R A R is small for any A that begins or ends with W or W', and probes of it have
//! little noise. Another Q only leaves more noise, which is measured.

use std::ops::Range;

use faer::Mat;

use super::{Form, Spectrum};
use crate::backend::{Dots, Probes, Program};
use crate::error::Result;

/// The columns that are held at one time.
const BLOCK: usize = 64;

fn columns(block: &mut Mat<f64>) -> Vec<&mut [f64]> {
    block.col_iter_mut().filter_map(|column| Some(column.try_as_col_major_mut()?.as_slice_mut())).collect()
}

/// Q.
pub(super) struct Dominant(Mat<f64>);

impl Dominant {
    /// So many directions of each W that is wide, from W W'W times random signs.
    pub fn new(spectra: &[Spectrum], count: usize) -> Result<Self> {
        let size = spectra[0].size();
        let mut all = Mat::zeros(size, 0);
        for spectrum in spectra.iter().filter(|own| own.map.is_wide()) {
            let signs = Probes::new(spectrum.seed ^ (1 << 61), 0);
            let mut block = Mat::from_fn(size, count, |row, at| signs.entry(row, at as u32));
            for form in [Form::Plain, Form::Transposed, Form::Plain] {
                spectrum.lag_periods(form, &mut columns(&mut block))?;
            }
            all = faer::concat![[all, block]];
        }
        Ok(Self(all.qr().compute_thin_Q()))
    }

    /// What a program measures on each column of Q.
    pub fn along(&self, spectrum: &Spectrum, program: &Program<'_>) -> Result<Vec<Dots>> {
        in_blocks(spectrum, program, self.0.ncols(), &|own| self.0.get(.., own).to_owned())
    }

    /// What it measures on R times each probe.
    pub fn beside(&self, spectrum: &Spectrum, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        in_blocks(spectrum, program, probes.indices.len(), &|own| {
            let first = probes.indices.start + own.start as u32;
            let block = Mat::from_fn(self.0.nrows(), own.len(), |row, at| probes.entry(row, first + at as u32));
            &block - &self.0 * (self.0.transpose() * &block)
        })
    }
}

fn in_blocks(
    spectrum: &Spectrum,
    program: &Program<'_>,
    count: usize,
    block: &dyn Fn(Range<usize>) -> Mat<f64>,
) -> Result<Vec<Dots>> {
    let mut dots = Vec::new();
    for first in (0..count).step_by(BLOCK) {
        dots.extend(spectrum.backend.apply(program, &mut columns(&mut block(first..count.min(first + BLOCK))))?);
    }
    Ok(dots)
}
