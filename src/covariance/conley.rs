//! `--se conley`: the variance of the scores if errors are correlated up to a distance (Conley 1999).
//!
//! The parts of two units in one period count with the weight k_ij of their distance, and those of one unit count in
//! full across all its periods. The pairs come from a k-d tree, unit by unit, and are never stored.

use faer::Mat;

use super::cells::{BATCH, CellScores};
use super::quadratic::QuadraticForm;
use crate::backend::Probes;
use crate::dense::add_scaled;
use crate::design::{Partition, Sample};
use crate::error::Result;
use crate::progress::Reporter;
use crate::shapes::Place;
use crate::spec::Kernel;
use crate::spectrum::Form;
use crate::threads;
use crate::weights::rules::PlaceIndex;

/// Units that one thread takes at a time. Sums are formed in these runs, so they do not depend on the threads.
const RUN: usize = 256;

pub(super) struct Conley {
    index: PlaceIndex,
    /// The unit at each place of the index. One without any row has no place, and no part in the scores.
    placed: Vec<usize>,
    by_unit: Partition,
    units: usize,
    cutoff: f64,
    kernel: Kernel,
}

impl Conley {
    /// `places` has one for each row of the table.
    pub fn new(sample: &Sample, places: &[Place], lonlat: bool, cutoff: f64, kernel: Kernel) -> Result<Self> {
        let with_rows =
            sample.row_of_each_unit().into_iter().enumerate().filter_map(|(unit, row)| Some((unit, places[row?])));
        let (placed, places): (Vec<usize>, Vec<Place>) = with_rows.unzip();
        let index = PlaceIndex::new(&places, lonlat)?;
        Ok(Self { index, placed, by_unit: sample.by_unit(), units: sample.units, cutoff, kernel })
    }

    /// The other units that count with the one at this place, and their weights.
    fn neighbours(&self, place: usize) -> impl Iterator<Item = (usize, f64)> {
        self.index.within(place, self.cutoff).into_iter().map(|(other, distance)| {
            let weight = if self.kernel == Kernel::Uniform { 1.0 } else { (1.0 - distance / self.cutoff).max(0.0) };
            (self.placed[other], weight)
        })
    }

    /// The mean number of other units within the cut-off and the mean sum of their weights, from a sample of the units.
    pub fn reach(&self) -> (f64, f64) {
        let sample = Vec::from_iter((0..self.placed.len()).step_by(self.placed.len().div_ceil(500)));
        let weights = Vec::from_iter(sample.iter().flat_map(|&place| self.neighbours(place)).map(|(_, weight)| weight));
        (weights.len() as f64 / sample.len() as f64, weights.iter().sum::<f64>() / sample.len() as f64)
    }

    pub fn variance(&self, scores: &CellScores<'_>, seed: u64, progress: &Reporter) -> Result<Mat<f64>> {
        let size = scores.parts.ncols();
        let periods = scores.parts.nrows() / self.units;
        // A column for each unit, so that all its parts lie together.
        let by_unit = Mat::from_fn(periods * size, self.units, |at, unit| {
            scores.parts[(at % periods * self.units + unit, at / periods)]
        });
        let shared = SharedProducts::new(&scores.forms, self.units, periods, seed)?;
        let of_run = |first: usize| {
            progress.report("pairs within the cut-off", first, self.placed.len())?;
            let mut sum = Mat::<f64>::zeros(size, size);
            for place in first..self.placed.len().min(first + RUN) {
                let unit = self.placed[place];
                let mut around = vec![0.0; periods * size];
                for (other, weight) in self.neighbours(place) {
                    add_scaled(&mut around, weight, by_unit.col_as_slice(other));
                    shared.add(&mut sum, -weight, unit, other);
                }
                let as_matrix = |parts| faer::MatRef::from_column_major_slice(parts, periods, size);
                sum += as_matrix(by_unit.col_as_slice(unit)).transpose() * as_matrix(&around);
            }
            Ok(sum)
        };
        let runs = threads::try_map((0..self.placed.len()).step_by(RUN), of_run)?;
        let sum = runs.into_iter().fold(Mat::zeros(size, size), |sum, run| sum + run);
        Ok(scores.clustered(&self.by_unit, seed)? + 0.5 * (&sum + sum.transpose()))
    }
}

/// The products M_ij M_ji that two cells of one period share through the quadratic forms, with M_ij = l_i L_ij r_j.
///
/// Clustering by unit adds them all, and the kernel then counts them again with its weight, so that much is taken back.
/// Unit j is in the probes of colour j modulo their number. With z and z' two independent sets of signs on a colour,
/// z_j (M z)_i estimates M_ij, and z'_j (M'z')_i estimates M_ji.
struct SharedProducts {
    scores: Vec<usize>,
    units: usize,
    periods: usize,
    colours: usize,
    /// z_j z'_j of each cell.
    signs: Vec<f64>,
    /// For each form, the products with the probes of each colour.
    forward: Vec<Vec<f64>>,
    backward: Vec<Vec<f64>>,
}

impl SharedProducts {
    fn new(forms: &[QuadraticForm<'_>], units: usize, periods: usize, seed: u64) -> Result<Self> {
        let cells = units * periods;
        let colours = if units <= 256 { units } else { 61 }.min((BATCH / cells).max(3));
        let signs = Probes::new(!seed, 0);
        let products = |set: u32, direction: Form| {
            let of_form = |form: &QuadraticForm<'_>| {
                let mut block = vec![0.0; colours * cells];
                (0..cells).for_each(|cell| block[cell % units % colours * cells + cell] = signs.entry(cell, set));
                form.pair_products(direction, block)
            };
            forms.iter().map(of_form).collect::<Result<Vec<_>>>()
        };
        Ok(Self {
            scores: forms.iter().map(|form| form.score).collect(),
            units,
            periods,
            colours,
            signs: (0..cells).map(|cell| signs.entry(cell, 0) * signs.entry(cell, 1)).collect(),
            forward: products(0, Form::Plain)?,
            backward: products(1, Form::Transposed)?,
        })
    }

    /// Adds a multiple of the products between two units, in all periods, to a matrix over the scores.
    fn add(&self, sum: &mut Mat<f64>, multiple: f64, unit: usize, other: usize) {
        let of_colour = other % self.colours * self.signs.len();
        for (&a, forward) in self.scores.iter().zip(&self.forward) {
            for (&b, backward) in self.scores.iter().zip(&self.backward) {
                let in_period = |period: usize| {
                    let at = of_colour + period * self.units + unit;
                    self.signs[period * self.units + other] * forward[at] * backward[at]
                };
                sum[(a, b)] += multiple * (0..self.periods).map(in_period).sum::<f64>();
            }
        }
    }
}
