//! W as a model uses it: normalized, with the facts about it that choose numerical methods.

use rayon::prelude::*;

use super::extremes::{End, arnoldi, lanczos};
use super::graph::breadth_first;
use super::matrix::{Matrix, ROW_CHUNK};
use crate::cache::Lazy;
use crate::error::{Result, fail};
use crate::spec::Normalize;

/// A normalized weights matrix.
pub(crate) struct Map {
    pub matrix: Matrix,
    pub row_sums: Vec<f64>,
    /// The largest eigenvalue, which no eigenvalue exceeds in modulus.
    pub radius: f64,
    pub symmetric: Option<Symmetric>,
    transposed: Lazy<Matrix>,
    lowest: Lazy<f64>,
}

/// The symmetric matrix that W is similar to: `matrix` = D W D^-1, with D = diag(`scale`).
pub(crate) struct Symmetric {
    pub matrix: Matrix,
    pub scale: Vec<f64>,
}

impl Symmetric {
    /// Looks for positive d with d_i w_ij = d_j w_ji. Row or column normalization of symmetric weights leaves one.
    fn find(matrix: &Matrix) -> Option<Self> {
        let weight = |from: usize, to: usize| matrix.get(from, to).unwrap_or(f64::NAN);
        let mutual = |row: usize| matrix.entries_of(row).all(|(column, _)| weight(column, row) > 0.0);
        if !(0..matrix.size()).step_by(97).all(mutual) {
            return None;
        }
        let mut mass = vec![1.0; matrix.size()];
        breadth_first(matrix, |from, to| mass[to] = mass[from] * weight(from, to) / weight(to, from));
        let balanced = |row: usize| {
            let agrees = |(column, value): (usize, f64)| {
                (mass[row] * value - mass[column] * weight(column, row)).abs() <= 1e-11 * mass[row] * value
            };
            (1e-12..1e12).contains(&mass[row]) && matrix.entries_of(row).all(agrees)
        };
        (0..matrix.size()).into_par_iter().with_min_len(ROW_CHUNK).all(balanced).then(|| {
            let scale: Vec<f64> = mass.iter().map(|mass| mass.sqrt()).collect();
            Self { matrix: matrix.map(|row, column, value| value * scale[row] / scale[column]), scale }
        })
    }
}

fn reciprocals(sums: Vec<f64>) -> Vec<f64> {
    sums.into_iter().map(|sum| if sum > 0.0 { 1.0 / sum } else { 0.0 }).collect()
}

impl Map {
    pub fn new(given: &Matrix, normalize: Normalize, source: &str) -> Result<Self> {
        if given.links() == 0 {
            fail!(Input, "{source} has no links among the units of the data");
        }
        let matrix = match normalize {
            Normalize::None | Normalize::Spectral => given.clone(),
            Normalize::Row => {
                let scale = reciprocals(given.row_sums());
                given.map(|row, _, value| value * scale[row])
            }
            Normalize::Column => {
                let scale = reciprocals(given.transpose().row_sums());
                given.map(|_, column, value| value * scale[column])
            }
            Normalize::Symmetric => {
                let scale = reciprocals(given.row_sums());
                if given.columns().iter().any(|&column| scale[column as usize] == 0.0) {
                    fail!(
                        Input,
                        "--normalize symmetric divides by row sums, and a unit that {source} links to has none; use row"
                    );
                }
                given.map(|row, column, value| value * (scale[row] * scale[column]).sqrt())
            }
        };
        let row_sums = matrix.row_sums();
        if !row_sums.iter().all(|&sum| sum == 0.0 || (1e-30..1e30).contains(&sum)) || matrix.values().contains(&0.0) {
            fail!(Input, "the weights of {source} are too large or too small to compute with; rescale them");
        }
        let symmetric = Symmetric::find(&matrix);
        let mut map =
            Self { matrix, row_sums, radius: 1.0, symmetric, transposed: Lazy::default(), lowest: Lazy::default() };
        map.radius = map.find_radius(normalize, source)?;
        if normalize == Normalize::Spectral {
            let divided = |matrix: &Matrix| matrix.map(|_, _, value| value / map.radius);
            let symmetric = map.symmetric.take().map(|form| Symmetric { matrix: divided(&form.matrix), ..form });
            let matrix = divided(&map.matrix);
            map = Self {
                row_sums: matrix.row_sums(),
                matrix,
                radius: 1.0,
                symmetric,
                transposed: Lazy::default(),
                ..map
            };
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

    pub fn size(&self) -> usize {
        self.matrix.size()
    }

    pub fn transposed(&self) -> &Matrix {
        self.transposed.get(|| match &self.symmetric {
            Some(form) => form.matrix.map(|row, column, value| value * form.scale[row] / form.scale[column]),
            None => self.matrix.transpose(),
        })
    }

    /// A matrix with an entry wherever W or W' has one.
    pub fn undirected(&self) -> Matrix {
        if self.symmetric.is_some() { self.matrix.clone() } else { self.matrix.sum(self.transposed()) }
    }

    /// Whether W equals its transpose.
    pub fn is_own_transpose(&self) -> bool {
        self.symmetric.as_ref().is_some_and(|form| form.scale.iter().all(|scale| (scale - 1.0).abs() < 1e-12))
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
