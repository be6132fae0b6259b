//! W as a model uses it: normalized, with the facts about it that choose numerical methods.

use rayon::prelude::*;

use super::extremes::{End, arnoldi, lanczos};
use super::graph::breadth_first;
use super::matrix::{Matrix, ROW_CHUNK};
use crate::cache::Lazy;
use crate::error::{Result, fail};
use crate::spec::Normalize;

/// Above this multiple of -1/radius, the true lower end of the range makes no difference and is not computed.
pub(crate) const NEAR_END: f64 = 0.9;

/// A normalized weights matrix.
pub(crate) struct Map {
    pub matrix: Matrix,
    pub row_sums: Vec<f64>,
    /// The largest eigenvalue, which no eigenvalue exceeds in modulus.
    pub radius: f64,
    pub symmetric: Option<Symmetric>,
    /// The transpose, if all links are mutual.
    mirror: Option<Matrix>,
    transposed: Lazy<Matrix>,
    own_transpose: Lazy<bool>,
    lowest: Lazy<f64>,
}

/// The symmetric matrix that W is similar to: `matrix` = D W D^-1, with D = diag(`scale`).
pub(crate) struct Symmetric {
    pub matrix: Matrix,
    pub scale: Vec<f64>,
}

impl Symmetric {
    /// Looks for positive d with d_i w_ij = d_j w_ji, trying `likely` first. `mirror` is the transpose.
    fn find(matrix: &Matrix, mirror: &Matrix, likely: Vec<f64>) -> Option<Self> {
        let balances = |mass: &[f64]| {
            let balanced = |row: usize| {
                let agrees = |((column, value), back): ((usize, f64), &f64)| {
                    (mass[row] * value - mass[column] * back).abs() <= 1e-11 * mass[row] * value
                };
                (1e-12..1e12).contains(&mass[row]) && matrix.entries_of(row).zip(mirror.row(row).1).all(agrees)
            };
            (0..matrix.size()).into_par_iter().with_min_len(ROW_CHUNK).all(balanced)
        };
        let along_links = || {
            let mut mass = vec![1.0; matrix.size()];
            breadth_first(matrix, |from, to| mass[to] = mass[from] * matrix.entry(from, to) / mirror.entry(from, to));
            Some(mass).filter(|mass| balances(mass))
        };
        let mass = Some(likely).filter(|mass| balances(mass)).or_else(along_links)?;
        let scale: Vec<f64> = mass.into_iter().map(f64::sqrt).collect();
        Some(Self { matrix: matrix.map(|row, column, value| value * scale[row] / scale[column]), scale })
    }
}

fn reciprocals(sums: &[f64]) -> Vec<f64> {
    sums.iter().map(|&sum| if sum > 0.0 { 1.0 / sum } else { 0.0 }).collect()
}

impl Map {
    pub fn new(given: &Matrix, normalize: Normalize, source: &str) -> Result<Self> {
        if given.links() == 0 {
            fail!(Input, "{source} has no links among the units of the data");
        }
        let sums = given.row_sums();
        let matrix = match normalize {
            Normalize::None | Normalize::Spectral => given.clone(),
            Normalize::Row => {
                let scale = reciprocals(&sums);
                given.map(|row, _, value| value * scale[row])
            }
            Normalize::Column => {
                let scale = reciprocals(&given.transpose().row_sums());
                given.map(|_, column, value| value * scale[column])
            }
            Normalize::Symmetric => {
                let scale = reciprocals(&sums);
                if given.columns().iter().any(|&column| scale[column as usize] == 0.0) {
                    fail!(
                        Input,
                        "--normalize symmetric divides by row sums, and a unit that {source} links to has none; use row"
                    );
                }
                given.map(|row, column, value| value * (scale[row] * scale[column]).sqrt())
            }
        };
        let (mirror, (row_sums, vanishes)) =
            rayon::join(|| matrix.mirror(), || (matrix.row_sums(), matrix.values().contains(&0.0)));
        if vanishes || !row_sums.iter().all(|&sum| sum == 0.0 || (1e-30..1e30).contains(&sum)) {
            fail!(Input, "the weights of {source} are too large or too small to compute with; rescale them");
        }
        // Row normalization of symmetric weights, the usual case, leaves their row sums as d.
        let likely = sums.iter().map(|&sum| if normalize == Normalize::Row && sum > 0.0 { sum } else { 1.0 }).collect();
        let symmetric = mirror.as_ref().and_then(|mirror| Symmetric::find(&matrix, mirror, likely));
        let mut map = Self {
            matrix,
            row_sums,
            radius: 1.0,
            symmetric,
            mirror,
            transposed: Lazy::default(),
            own_transpose: Lazy::default(),
            lowest: Lazy::default(),
        };
        map.radius = map.find_radius(normalize, source)?;
        if normalize == Normalize::Spectral {
            let radius = std::mem::replace(&mut map.radius, 1.0);
            let forms = [&mut map.matrix]
                .into_iter()
                .chain(&mut map.mirror)
                .chain(map.symmetric.as_mut().map(|form| &mut form.matrix));
            forms.for_each(|matrix| *matrix = matrix.map(|_, _, value| value / radius));
            map.row_sums = map.matrix.row_sums();
        }
        Ok(map)
    }

    fn find_radius(&self, normalize: Normalize, source: &str) -> Result<f64> {
        if let Some(sum) = self.linked_row_sum() {
            return Ok(if normalize == Normalize::Row { 1.0 } else { sum });
        }
        // These are similar to a matrix whose rows or columns sum to 1 or 0. Unless every path ends at a unit
        // without neighbours, 1 is an eigenvalue; otherwise it is still a bound.
        if matches!(normalize, Normalize::Row | Normalize::Column | Normalize::Symmetric) {
            return Ok(1.0);
        }
        let most = self.row_sums.iter().fold(0.0, |most, &sum| sum.max(most));
        let radius = self.extreme(End::Highest, if normalize == Normalize::Spectral { 1e-11 } else { 1e-8 })?.min(most);
        if radius < 1e-8 * most {
            fail!(Input, "the links of {source} form no cycle, so all its eigenvalues are 0; use --normalize row");
        }
        Ok(radius)
    }

    fn extreme(&self, end: End, tolerance: f64) -> Result<f64> {
        match &self.symmetric {
            Some(form) => Ok(lanczos(&form.matrix, end, tolerance)),
            None => arnoldi(&self.matrix, end, tolerance),
        }
    }

    /// The smallest real eigenvalue. It takes many products, so it is found only when asked for.
    pub fn lowest(&self) -> Result<f64> {
        let find = || Ok(self.extreme(End::Lowest, 1e-5)?.clamp(-self.radius, -1e-3 * self.radius));
        self.lowest.try_get(find).copied()
    }

    /// The same to about a percent, in far fewer products.
    pub fn roughly_lowest(&self) -> Result<f64> {
        Ok(self.extreme(End::Lowest, 1e-2)?.clamp(-self.radius, -1e-3 * self.radius))
    }

    /// The range of rho. Its lower end is -1/radius, which is always safe, unless `rho` comes near that.
    pub fn range_around(&self, rho: f64) -> Result<(f64, f64)> {
        Ok((1.0 / if rho * self.radius < -NEAR_END { self.lowest()? } else { -self.radius }, 1.0 / self.radius))
    }

    /// Whether `rho` is in its range, and not at the very end.
    pub fn holds(&self, rho: f64) -> Result<bool> {
        const EDGE: f64 = 1e-4;
        self.range_around(rho).map(|(low, high)| low * (1.0 - EDGE) < rho && rho < high * (1.0 - EDGE))
    }

    /// The trace of (W + W')/2 times the same of another.
    pub fn symmetric_product(&self, other: &Self) -> f64 {
        let both_ways = |row, column| other.matrix.entry(row, column) + other.matrix.entry(column, row);
        self.matrix.entries().map(|(row, column, value)| 0.5 * value * both_ways(row, column)).sum()
    }

    /// Whether the two differ at most in their scale.
    pub fn is_like(&self, other: &Self) -> bool {
        let same = |(a, b): ((usize, usize, f64), (usize, usize, f64))| {
            (a.0, a.1) == (b.0, b.1) && (a.2 * other.radius / (b.2 * self.radius) - 1.0).abs() < 1e-7
        };
        self.matrix.links() == other.matrix.links() && self.matrix.entries().zip(other.matrix.entries()).all(same)
    }

    pub fn size(&self) -> usize {
        self.matrix.size()
    }

    pub fn transposed(&self) -> &Matrix {
        self.mirror.as_ref().unwrap_or_else(|| self.transposed.get(|| self.matrix.transpose()))
    }

    /// A matrix with an entry wherever W or W' has one.
    pub fn undirected(&self) -> Matrix {
        if self.mirror.is_some() { self.matrix.clone() } else { self.matrix.sum(self.transposed()) }
    }

    /// Whether W equals its transpose.
    pub fn is_own_transpose(&self) -> bool {
        let equal =
            |mirror: &Matrix| self.matrix.values().iter().zip(mirror.values()).all(|(a, b)| (a - b).abs() <= 1e-14 * a);
        *self.own_transpose.get(|| self.mirror.as_ref().is_some_and(equal))
    }

    /// The sum that every row has, if there is one.
    pub fn common_row_sum(&self) -> Option<f64> {
        self.linked_row_sum().filter(|_| !self.row_sums.contains(&0.0))
    }

    /// The sum that every row with links has, provided that no link leads to a row without.
    pub fn linked_row_sum(&self) -> Option<f64> {
        let first = self.row_sums.iter().copied().find(|&sum| sum > 0.0)?;
        let equal = self.row_sums.iter().all(|&sum| sum == 0.0 || (sum - first).abs() <= 1e-12 * first);
        let closed = || {
            !self.row_sums.contains(&0.0) || self.matrix.columns().iter().all(|&to| self.row_sums[to as usize] > 0.0)
        };
        (equal && closed()).then_some(first)
    }
}
