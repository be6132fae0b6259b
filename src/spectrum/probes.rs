//! Probes as columns, for the quantities that are no sums over eigenvalues.
//!
//! The probes v of one set have the sum of v v' equal to I on average. So the sum of v'L v estimates tr L, and that of
//! v_i (L v)_i the diagonal of L. On a wide map L has a few large directions, whose noise does not average out over the
//! units. The set is then an orthonormal basis of those directions, followed by probes that are projected off it.

use faer::{Mat, MatMut, MatRef};

use super::deflation::{Deflation, orthonormal};
use super::traces::Evaluator;
use super::{Spectrum, Traces};
use crate::backend::Probes;
use crate::error::Result;

/// The number of large directions that are sought.
const DIRECTIONS: usize = 32;

/// Removes from each period of a variable its part along an orthonormal basis.
pub(super) fn project_off(basis: MatRef<'_, f64>, variable: &mut [f64]) {
    if basis.ncols() > 0 {
        let periods = variable.len() / basis.nrows();
        let mut columns = MatMut::from_column_major_slice_mut(variable, basis.nrows(), periods);
        let along = basis * (basis.transpose() * &columns);
        columns -= along;
    }
}

pub(super) fn as_variable(columns: MatRef<'_, f64>) -> Vec<f64> {
    columns.col_iter().flat_map(|column| column.iter().copied()).collect()
}

impl Spectrum {
    /// Whether a function of W is dominated by so few directions that random probes need them taken out.
    fn has_large_directions(&self) -> Result<bool> {
        Ok(self.map.is_wide() && self.large_eigenvalues()? <= 8.0 * DIRECTIONS as f64)
    }

    /// The large directions of every function of W and of W', if there are any.
    fn large_directions(&self) -> Result<Mat<f64>> {
        if !self.has_large_directions()? {
            return Ok(Mat::zeros(self.size(), 0));
        }
        Ok(self.directions_of(&*self.deflation(DIRECTIONS as u32)?, DIRECTIONS))
    }

    fn directions_of(&self, deflation: &Deflation, eigenvalues: usize) -> Mat<f64> {
        deflation.both_sides(eigenvalues, self.map.symmetric.as_ref().map(|form| &form.scale[..]))
    }

    /// The large directions of other matrices, if W has any. `transposed` multiplies each period of a variable by
    /// their transposes, and joins the products.
    pub fn sketch(&self, width: usize, transposed: &dyn Fn(&[f64]) -> Result<Vec<f64>>) -> Result<Mat<f64>> {
        let size = self.size();
        if !self.has_large_directions()? {
            return Ok(Mat::zeros(size, 0));
        }
        // Other signs than those of the probes, which must be independent of the basis.
        let signs = Probes::new(self.seed ^ 0x5eed_0000_0000_0002, 0);
        let start = Vec::from_iter((0..DIRECTIONS * size).map(|cell| signs.entry(cell % size, (cell / size) as u32)));
        let products = start.chunks(width * size).map(transposed).collect::<Result<Vec<_>>>()?.concat();
        orthonormal(MatRef::from_column_major_slice(&products, size, products.len() / size))
    }

    /// Signs on a colouring, as variables of `width` periods each, one period for each colour. They give a diagonal
    /// exactly on a small map.
    pub fn coloured_probes(&self, width: usize) -> Result<impl Iterator<Item = Vec<f64>>> {
        let width = if self.map.is_dense() { width.max(DIRECTIONS) } else { width };
        self.merged_probes(joint_basis(&[self.large_directions()?], self.size())?, usize::MAX, width)
    }

    /// The same after this `basis`, and with about `most` periods, of which each then holds several colours.
    pub fn merged_probes(&self, basis: Mat<f64>, most: usize, width: usize) -> Result<impl Iterator<Item = Vec<f64>>> {
        let size = self.size();
        let palette = match size {
            ..=256 => 256,
            257..=30_000 => 128,
            _ => 64,
        };
        let colours = self.colours(palette)?;
        let signs = Probes::new(self.seed, 0);
        let used = size.min(palette as usize).min(most.max(basis.ncols().min(DIRECTIONS)));
        let of_basis = Vec::from_iter(as_variable(basis.as_ref()).chunks(width * size).map(<[f64]>::to_vec));
        let of_signs = (0..used).step_by(width).map(move |first| {
            let probes = Probes { colouring: Some((&colours[..], palette)), ..signs.clone() };
            let entry = |row: usize, probe: usize| match colours[row] {
                colour if colour as usize % used == probe => probes.entry(row, colour),
                _ => 0.0,
            };
            let columns =
                (first..used.min(first + width)).flat_map(|probe| (0..size).map(move |row| entry(row, probe)));
            let mut variable = Vec::from_iter(columns);
            project_off(basis.as_ref(), &mut variable);
            variable
        });
        Ok(of_basis.into_iter().chain(of_signs))
    }
}

/// Probes for functions of these W's, as the periods of one variable. They give a trace exactly on a small map.
pub(crate) fn probe_block(spectra: &[&Spectrum], size: usize, seed: u64) -> Result<Vec<f64>> {
    const MOST: usize = 256;
    // Fewer probes do on a larger map, whose traces average over more units. A backend works on whole blocks of them.
    let count = if size <= MOST { size } else { (1_000_000 / size / 16 * 16).clamp(8, MOST) };
    let signs = Probes::new(seed, 0);
    let entry = |row: usize, probe: usize| {
        if count == size { f64::from(row == probe) } else { signs.entry(row, probe as u32) / (count as f64).sqrt() }
    };
    let mut probes = Vec::from_iter((0..count * size).map(|cell| entry(cell % size, cell / size)));
    let directions = spectra.iter().map(|spectrum| spectrum.large_directions()).collect::<Result<Vec<_>>>()?;
    let basis = joint_basis(&directions, size)?;
    project_off(basis.as_ref(), &mut probes);
    probes.extend(as_variable(basis.as_ref()));
    Ok(probes)
}

impl Traces<'_> {
    /// Two directions for each of so many eigenvalues, if these traces have needed them deflated.
    pub(super) fn deflated_directions(&self, eigenvalues: usize) -> Option<Mat<f64>> {
        let Evaluator::Moments(moments) = &self.evaluator else { return None };
        Some(self.spectrum.directions_of(moments.deflation.as_ref()?, eigenvalues))
    }
}

/// An orthonormal basis of the directions of several W's.
pub(super) fn joint_basis(directions: &[Mat<f64>], size: usize) -> Result<Mat<f64>> {
    let joined = Vec::from_iter(directions.iter().flat_map(|own| as_variable(own.as_ref())));
    let all = MatRef::from_column_major_slice(&joined, size, joined.len() / size);
    if joined.is_empty() { Ok(all.to_owned()) } else { orthonormal(all) }
}
