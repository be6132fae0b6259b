//! A W that is never stored: a rule on coordinates, whose weights are computed a tile at a time where they are used.

mod points;
mod real;
mod tile;

use std::ops::Range;
use std::sync::Arc;

use faer::Mat;
pub(crate) use points::{PANEL, Points};
pub(crate) use real::Real;
pub(crate) use tile::{Line, Tile};

use super::decay::Decay;
use super::matrix::{Matrix, Rows};
use super::rules::check_links;
use crate::cache::Lazy;
use crate::dense::add_scaled;
use crate::error::Result;
use crate::threads;

/// A product leaves out weights below e^-41 = 1e-18 of their row's largest, which rounding would lose anyway.
const NEGLIGIBLE_EXPONENT: f64 = 41.0;
/// No pair is closer than the root of this, in units of the map's extent, so that 1/d^2 fits single precision.
const LEAST_SQUARE: f64 = 1e-30;

/// The function of distance that all forms of one W share.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Kernel {
    pub decay: Decay,
    /// That of the sphere on which the points lie. Without one they lie in the plane.
    pub radius: Option<f64>,
    /// The square of the longest straight line between linked units. It may be infinite.
    pub reach: f64,
    /// A squared line below this counts as this, which is the rule for coincident points.
    pub closest: f64,
}

impl Kernel {
    /// Whether the scales of rows and columns enter as logarithms in an exponent. A remote unit may have weights and a
    /// row sum far below the range of single precision, and their ratio must still come out.
    pub fn is_in_logs(&self) -> bool {
        !matches!(self.decay, Decay::Flat | Decay::Inverse { power: 1.0 | 2.0 })
    }

    /// The distance that belongs to a squared straight line.
    pub fn distance(&self, square: f64) -> f64 {
        self.radius.map_or(square.sqrt(), |radius| 2.0 * radius * (0.5 * square.sqrt() / radius).min(1.0).asin())
    }

    /// The weight that belongs to a squared straight line within reach.
    pub fn weight(&self, square: f64) -> f64 {
        self.decay.weight(self.distance(square.max(self.closest)))
    }
}

/// Weights between all pairs of points, or all within a distance. It holds O(N) numbers, and clones share them.
///
/// The weight from i to j is a_i k(d_ij) b_j, with k a decay in distance. Masses and normalization are in a and b.
#[derive(Clone)]
pub struct Pairs {
    /// In a unit of length near the map's extent, as are the kernel's lengths.
    pub(crate) points: Arc<Points>,
    pub(crate) kernel: Kernel,
    /// a and b, which are positive.
    pub(crate) row_scales: Arc<Vec<f64>>,
    pub(crate) column_scales: Arc<Vec<f64>>,
    /// Masses m of at most 1, if each weight is also divided by m_i + m_j.
    pub(crate) shares: Option<Arc<Vec<f64>>>,
    /// Whether each weight is squared at the end.
    pub(crate) squared: bool,
    /// The largest mass over the smallest.
    mass_ratio: f64,
    pattern: Arc<Pattern>,
    stored: Arc<Lazy<Matrix>>,
}

/// What does not depend on the scales.
#[derive(Default)]
struct Pattern {
    reachable: Lazy<Vec<Vec<Range<usize>>>>,
    neighbour_counts: Lazy<Vec<usize>>,
}

impl std::fmt::Debug for Pairs {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Pairs").field("size", &self.size()).field("kernel", &self.kernel).finish_non_exhaustive()
    }
}

impl Pairs {
    pub(crate) fn new(points: &[[f64; 3]], kernel: Kernel) -> Self {
        // A power of two changes no digit, so a pair at the very cut-off stays on its side.
        let unit = (0.5 * Points::new(points).diameter_square().log2()).clamp(-400.0, 400.0).ceil().exp2();
        let (decay, factor) = match kernel.decay {
            Decay::Flat => (Decay::Flat, 1.0),
            Decay::Inverse { power } => (kernel.decay, unit.powf(-power)),
            Decay::Exponential { range } => (Decay::Exponential { range: range / unit }, 1.0),
            Decay::Gaussian { range } => (Decay::Gaussian { range: range / unit }, 1.0),
        };
        let kernel = Kernel {
            decay,
            radius: kernel.radius.map(|radius| radius / unit),
            reach: kernel.reach / (unit * unit),
            closest: (kernel.closest / (unit * unit)).max(LEAST_SQUARE),
        };
        Self {
            points: Points::new(&Vec::from_iter(points.iter().map(|point| point.map(|value| value / unit)))).into(),
            kernel,
            row_scales: vec![factor; points.len()].into(),
            column_scales: vec![1.0; points.len()].into(),
            shares: None,
            squared: false,
            mass_ratio: 1.0,
            pattern: Arc::default(),
            stored: Arc::default(),
        }
    }

    /// The number of rows, and of columns.
    pub fn size(&self) -> usize {
        self.points.size
    }

    /// The weights as a sparse matrix, which takes 12 bytes for each link. It is an error if they are too many.
    pub fn stored(&self) -> Result<&Matrix> {
        self.stored.try_get(|| {
            check_links("storing this W, as these options need,", self.links() as f64)?;
            let runs = self.points.runs(&vec![self.kernel.reach; self.points.panels()]);
            let panels = threads::map(runs.iter().enumerate(), |(panel, runs)| {
                let mut lists = vec![Vec::new(); self.points.units_of(panel).len()];
                self.visit(panel, runs, |column, line| {
                    let linked = lists.iter_mut().zip(line).filter(|(_, weight)| **weight > 0.0);
                    linked.for_each(|(list, &weight)| list.push((column as u32, weight)));
                });
                lists
            });
            Ok(Rows::from_lists(&Vec::from_iter(panels.iter().flatten())).finish())
        })
    }

    /// For the small-N paths only.
    pub(crate) fn dense(&self) -> Mat<f64> {
        let mut dense = Mat::zeros(self.size(), self.size());
        for panel in 0..self.points.panels() {
            self.visit(panel, self.reachable(panel), |column, line| {
                dense.col_as_slice_mut(column)[self.points.units_of(panel)].copy_from_slice(line);
            });
        }
        dense
    }

    /// The runs of panels to which a panel of rows has weights that count. The others may be skipped.
    pub(crate) fn reachable(&self, panel: usize) -> &[Range<usize>] {
        let find = || {
            let exponent = NEGLIGIBLE_EXPONENT + self.mass_ratio.ln();
            let fading = |horizon: &dyn Fn(f64) -> f64| {
                let nearest = self.points.enough_neighbours(1).into_iter().map(|square| self.kernel.distance(square));
                Vec::from_iter(nearest.map(|nearest| horizon(nearest).min(self.kernel.reach)))
            };
            self.points.runs(&match self.kernel.decay {
                Decay::Exponential { range } => fading(&|nearest| (nearest + exponent * range).powi(2)),
                Decay::Gaussian { range } => fading(&|nearest| nearest * nearest + 2.0 * exponent * range * range),
                _ => vec![self.kernel.reach; self.points.panels()],
            })
        };
        &self.pattern.reachable.get(find)[panel]
    }

    /// How many weights one product computes.
    pub(crate) fn work(&self) -> usize {
        let runs = (0..self.points.panels()).flat_map(|panel| self.reachable(panel));
        runs.map(|run| run.len() * PANEL * PANEL).sum()
    }

    /// Calls `visitor` with each column of these runs, and the weights from one panel's rows to it.
    fn visit(&self, panel: usize, runs: &[Range<usize>], mut visitor: impl FnMut(usize, &[f64])) {
        let mut tile = Tile::default();
        let rows = self.points.units_of(panel).len();
        for other in runs.iter().cloned().flatten() {
            self.fill(panel, other, &mut tile);
            self.points.units_of(other).zip(&tile.0).for_each(|(column, line)| visitor(column, &line[..rows]));
        }
    }

    /// This matrix times one vector.
    pub(crate) fn times(&self, vector: &[f64]) -> Vec<f64> {
        self.reachable(0);
        let of_panel = |panel: usize| {
            let mut sums = vec![0.0; self.points.units_of(panel).len()];
            self.visit(panel, self.reachable(panel), |column, line| add_scaled(&mut sums, vector[column], line));
            sums
        };
        threads::map(0..self.points.panels(), of_panel).concat()
    }

    /// The sum over all pairs of the weight here times the weight there.
    pub(crate) fn inner_product(&self, other: &Self) -> f64 {
        let of_panel = |panel: usize| {
            let rows = self.points.units_of(panel).len();
            let mut tile = Tile::default();
            let mut sum = 0.0;
            self.visit(panel, self.reachable(panel), |column, line| {
                if column % PANEL == 0 {
                    other.fill(panel, column / PANEL, &mut tile);
                }
                sum += crate::dense::dot(line, &tile.0[column % PANEL][..rows]);
            });
            sum
        };
        threads::map(0..self.points.panels(), of_panel).iter().sum()
    }

    /// One weight, by the plain formula.
    pub(crate) fn entry(&self, row: usize, column: usize) -> f64 {
        let square = self.points.square(row, column);
        if row == column || square > self.kernel.reach {
            return 0.0;
        }
        let both_masses = self.shares.as_ref().map_or(1.0, |masses| masses[row] + masses[column]);
        let weight = self.row_scales[row] * self.kernel.weight(square) * self.column_scales[column] / both_masses;
        if self.squared { weight * weight } else { weight }
    }

    fn is_complete(&self) -> bool {
        self.points.diameter_square() <= self.kernel.reach
    }

    /// A weight of 1 for each link, with the units in a compact order, and that order.
    fn binary(&self) -> (Self, Vec<u32>) {
        let order = self.points.compact_order();
        let ones = Arc::new(vec![1.0; self.size()]);
        let kernel = Kernel { decay: Decay::Flat, ..self.kernel };
        let sorted = Self { kernel, shares: None, ..self.select(&order) };
        (Self { row_scales: ones.clone(), column_scales: ones, ..sorted }, order)
    }

    /// Unless all pairs are linked, this takes a pass over those that are near.
    pub(crate) fn neighbour_counts(&self) -> &[usize] {
        self.pattern.neighbour_counts.get(|| {
            let mut counts = vec![self.size() - 1; self.size()];
            if !self.is_complete() {
                let (binary, order) = self.binary();
                let sums = binary.times(&binary.row_scales);
                order.iter().zip(sums).for_each(|(&unit, sum)| counts[unit as usize] = sum as usize);
            }
            counts
        })
    }

    pub(crate) fn links(&self) -> usize {
        self.neighbour_counts().iter().sum()
    }

    /// The units of each connected component.
    pub(crate) fn components(&self) -> Vec<Vec<u32>> {
        if self.is_complete() {
            return vec![Vec::from_iter(0..self.size() as u32)];
        }
        // Each unit points to another of its component, and the first of them to itself.
        let mut parents = Vec::from_iter(0..self.size());
        let first_of = |parents: &mut [usize], mut unit: usize| {
            while parents[unit] != unit {
                parents[unit] = parents[parents[unit]];
                unit = parents[unit];
            }
            unit
        };
        let (binary, order) = self.binary();
        for panel in 0..binary.points.panels() {
            binary.visit(panel, binary.reachable(panel), |column, line| {
                for (row, _) in binary.points.units_of(panel).zip(line).filter(|(_, weight)| **weight > 0.0) {
                    let [a, b] = [row, column].map(|at| first_of(&mut parents, order[at] as usize));
                    parents[a.max(b)] = a.min(b);
                }
            });
        }
        let mut members = vec![Vec::new(); self.size()];
        (0..self.size()).for_each(|unit| members[first_of(&mut parents, unit)].push(unit as u32));
        members.retain(|units| !units.is_empty());
        members
    }

    /// Keeps the rows and columns in `order`, in that order.
    pub(crate) fn select(&self, order: &[u32]) -> Self {
        let pick = |values: &Arc<Vec<f64>>| Arc::new(Vec::from_iter(order.iter().map(|&unit| values[unit as usize])));
        Self {
            points: Points::new(&Vec::from_iter(order.iter().map(|&unit| self.points.get(unit as usize)))).into(),
            row_scales: pick(&self.row_scales),
            column_scales: pick(&self.column_scales),
            shares: self.shares.as_ref().map(pick),
            pattern: Arc::default(),
            stored: Arc::default(),
            ..*self
        }
    }

    /// With these a and b in place of its own.
    fn with_scales(&self, row_scales: Arc<Vec<f64>>, column_scales: Arc<Vec<f64>>) -> Self {
        Self { row_scales, column_scales, stored: Arc::default(), ..self.clone() }
    }

    /// Each weight times a positive number for its row and one for its column.
    pub(crate) fn scaled(&self, of_row: impl Fn(usize) -> f64, of_column: impl Fn(usize) -> f64) -> Self {
        let rows = Vec::from_iter(self.row_scales.iter().enumerate().map(|(unit, scale)| scale * of_row(unit)));
        let columns = self.column_scales.iter().enumerate().map(|(unit, scale)| scale * of_column(unit));
        self.with_scales(rows.into(), Vec::from_iter(columns).into())
    }

    pub(crate) fn transpose(&self) -> Self {
        self.with_scales(self.column_scales.clone(), self.row_scales.clone())
    }

    /// The symmetric matrix D W D^-1, which has sqrt(a b) on both sides, and the diagonal of D = sqrt(b / a).
    pub(crate) fn symmetric(&self) -> (Self, Vec<f64>) {
        let both = || self.row_scales.iter().zip(self.column_scales.iter());
        let sides = Arc::new(Vec::from_iter(both().map(|(a, b)| a.sqrt() * b.sqrt())));
        (self.with_scales(sides.clone(), sides), both().map(|(a, b)| b.sqrt() / a.sqrt()).collect())
    }

    pub(crate) fn is_own_transpose(&self) -> bool {
        let ratio = |unit: usize| self.row_scales[unit] / self.column_scales[unit];
        (1..self.size()).all(|unit| (ratio(unit) / ratio(0) - 1.0).abs() <= 1e-14)
    }

    /// The matrix of the squares of the weights.
    pub(crate) fn squares(&self) -> Self {
        Self { squared: true, stored: Arc::default(), ..self.clone() }
    }

    /// Each weight times the positive mass m_j of the unit that it leads to, or as a `share` times m_j / (m_i + m_j).
    pub(crate) fn with_masses(&self, masses: &[f64], share: bool) -> Self {
        let largest = masses.iter().copied().fold(0.0, f64::max);
        let relative = Vec::from_iter(masses.iter().map(|mass| mass / largest));
        let weighed = self.scaled(|_| if share { 1.0 } else { largest }, |unit| relative[unit]);
        Self {
            mass_ratio: self.mass_ratio / relative.iter().copied().fold(1.0, f64::min),
            shares: if share { Some(relative.into()) } else { weighed.shares.clone() },
            pattern: Arc::default(),
            ..weighed
        }
    }
}
