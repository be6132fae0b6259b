//! The scores cell by cell, for the standard errors that allow any pattern of correlation.
//!
//! A score is the sum of the cells' parts s_i. Its variance is the sum of s_i s_j' over the pairs whose errors may be
//! correlated, and that is all if it is linear. But the parts of a quadratic score e'L e are correlated even where the
//! errors are not, since e_i L_ij e_j belongs to cell i and e_j L_ji e_i to cell j. Those products must be added for
//! every pair that the pattern leaves out.

use faer::Mat;

use super::{QuadraticForm, Scores};
use crate::backend::Probes;
use crate::dense::{add_scaled, mean};
use crate::design::{Partition, Projection};
use crate::error::Result;
use crate::spectrum::{CellProbes, Form, Spectrum};
use crate::threads;

/// The products of a probe and a cell that one sum over pairs may take.
const AFFORDABLE: usize = 1 << 25;
/// So many products of a probe and a group leave about 0.1% of noise in a standard error.
const ENOUGH: usize = 20_000;
const LEAST_PROBES: usize = 8;
/// Up to so many groups, each has a probe to itself if that is affordable, and the sum is exact.
const EXACT_UP_TO: usize = 256;
/// Numbers held for one batch of probes.
pub(super) const BATCH: usize = 1 << 21;

pub(super) struct CellScores<'a> {
    /// Each cell's part of each score, less its mean.
    pub parts: Mat<f64>,
    pub forms: Vec<QuadraticForm<'a>>,
}

impl<'a> CellScores<'a> {
    pub fn new(scores: &'a dyn Scores) -> Result<Self> {
        let projection = scores.projection();
        let mut parts = Mat::zeros(projection.cells(), scores.bread().ncols());
        for score in 0..parts.ncols() {
            parts.col_as_slice_mut(score).copy_from_slice(&scores.by_observation(score)?);
        }
        let (forms, means) = scores.quadratic_parts()?.by_cell(projection)?;
        for (form, means) in forms.iter().zip(means) {
            add_scaled(parts.col_as_slice_mut(form.score), -1.0, &means);
        }
        for score in 0..parts.ncols() {
            let own = parts.col_as_slice_mut(score);
            let level = mean(own);
            own.iter_mut().for_each(|part| *part -= level);
        }
        Ok(Self { parts, forms })
    }

    /// The sums of the parts, in a row for each group.
    pub fn sums(&self, groups: &Partition) -> Mat<f64> {
        let parts = &self.parts;
        let sums = threads::map(0..parts.ncols(), |score| groups.sums(parts.col_as_slice(score).iter().copied()));
        Mat::from_fn(groups.count, sums.len(), |group, score| sums[score][group])
    }

    /// The variance of the scores if the errors of different groups are independent.
    pub fn clustered(&self, groups: &Partition, seed: u64) -> Result<Mat<f64>> {
        let sums = self.sums(groups);
        Ok(sums.transpose() * &sums + between_groups(&self.forms, groups, sums.ncols(), seed)?)
    }
}

/// The diagonal of Q L Q for the L of each form, which is the mean of each cell's part.
pub(super) fn projected_diagonals(
    spectrum: &Spectrum,
    forms: &[QuadraticForm<'_>],
    projection: &Projection,
) -> Result<Vec<Vec<f64>>> {
    let cells = projection.cells();
    let shape = [projection.units, projection.periods];
    let palette = if cells <= 1500 { cells.next_multiple_of(64) } else { 64 };
    let probes = CellProbes::coloured(spectrum, shape, palette, 1, spectrum.seed)?;
    let mut diagonals = vec![vec![0.0; cells]; forms.len()];
    for run in probes.runs() {
        let block = probes.block(run);
        let projected = projection.times(block.clone());
        for (form, diagonal) in forms.iter().zip(&mut diagonals) {
            let products = projection.times((form.times)(Form::Plain, projected.clone())?);
            add_scaled(diagonal, 1.0, &crate::design::unit_products(&block, &products, cells));
        }
    }
    Ok(diagonals)
}

impl QuadraticForm<'_> {
    /// With M_ij = l_i L_ij r_j, the product of M or M' with some variables.
    pub(super) fn pair_products(&self, direction: Form, mut variables: Vec<f64>) -> Result<Vec<f64>> {
        let [outer, inner] = if direction == Form::Plain { [self.left, self.right] } else { [self.right, self.left] };
        variables.iter_mut().zip(inner.iter().cycle()).for_each(|(value, error)| *value *= error);
        let mut products = (self.times)(direction, variables)?;
        products.iter_mut().zip(outer.iter().cycle()).for_each(|(value, error)| *value *= error);
        Ok(products)
    }
}

/// The sum over groups g != h of M_a[g,h] M_b[h,g], where M[g,h] = l_g'L r_h, as a matrix over all `size` scores.
///
/// The groups are dealt at random among some probes, each with a sign z. For a group g outside a probe, the product of
/// (M z)_g and (M'z)_g has as its mean the wanted sum over the groups h in that probe.
pub(super) fn between_groups(
    forms: &[QuadraticForm<'_>],
    groups: &Partition,
    size: usize,
    seed: u64,
) -> Result<Mat<f64>> {
    let mut sum = Mat::<f64>::zeros(size, size);
    let Some(cells) = forms.iter().map(|form| form.right.len()).max().filter(|_| groups.count > 1) else {
        return Ok(sum);
    };
    let wanted = if groups.count <= EXACT_UP_TO { groups.count } else { ENOUGH / groups.count };
    let count = wanted.min(AFFORDABLE / cells).max(LEAST_PROBES).min(groups.count);
    let probe_of = deal(groups.count, count, seed);
    let signs = Probes::new(seed, 0);
    let width = (BATCH / cells).max(1);
    for first in (0..count).step_by(width) {
        let run = first..count.min(first + width);
        let by_group = |form: &QuadraticForm<'_>, direction: Form| {
            let length = form.right.len();
            let mut block = vec![0.0; run.len() * length];
            for (cell, group) in (0..length).filter_map(|cell| Some((cell, groups.group(cell)?))) {
                if run.contains(&probe_of[group]) {
                    block[(probe_of[group] - first) * length + cell] = signs.entry(group, 0);
                }
            }
            let products = form.pair_products(direction, block)?;
            Ok(Vec::from_iter(products.chunks(length).flat_map(|product| groups.sums(product.iter().copied()))))
        };
        let of_each =
            |direction: Form| forms.iter().map(|form| by_group(form, direction)).collect::<Result<Vec<Vec<f64>>>>();
        let mut forward = of_each(Form::Plain)?;
        let backward = of_each(Form::Transposed)?;
        for (own, products) in forms.iter().zip(&mut forward) {
            for (group, &probe) in probe_of.iter().enumerate().filter(|(_, probe)| run.contains(probe)) {
                products[(probe - first) * groups.count + group] = 0.0;
            }
            for (other, theirs) in forms.iter().zip(&backward) {
                sum[(own.score, other.score)] += crate::dense::dot(products, theirs);
            }
        }
    }
    // The pairs that share a probe were left out, and the others stand for them.
    let pairs = |members: usize| members as f64 * (members as f64 - 1.0);
    let sharing: f64 = (0..count).map(|probe| pairs((groups.count - probe).div_ceil(count))).sum();
    Ok(0.5 * (&sum + sum.transpose()) / (1.0 - sharing / pairs(groups.count)))
}

/// Gives each of so many items one of `count` places, at random but equally often.
fn deal(items: usize, count: usize, seed: u64) -> Vec<usize> {
    use rand::SeedableRng;
    use rand::seq::SliceRandom;
    let mut places = Vec::from_iter((0..items).map(|item| item % count));
    places.shuffle(&mut rand_chacha::ChaCha8Rng::seed_from_u64(seed));
    places
}
