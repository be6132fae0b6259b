//! W as a model uses it: normalized, with the facts about it that choose numerical methods.

use rayon::prelude::*;

use super::extremes::{End, arnoldi, lanczos};
use super::graph::{self, breadth_first};
use super::links::Links;
use super::matrix::{Matrix, ROW_CHUNK};
use crate::cache::Lazy;
use crate::error::{Error, Result, fail};
use crate::spec::Normalize;

/// Above this multiple of -1/radius, the true lower end of the range makes no difference and is not computed.
pub(crate) const NEAR_END: f64 = 0.9;

/// From so many neighbours for each unit, a product costs more than the dense algebra around it.
const WIDE: usize = 64;

/// A matrix times a vector, by whoever should do the work of a pass over all pairs.
pub(crate) type Product<'a> = &'a (dyn Fn(&Links, &[f64]) -> Result<Vec<f64>> + Sync);

fn on_cpu(matrix: &Links, vector: &[f64]) -> Result<Vec<f64>> {
    Ok(matrix.times(vector))
}

/// A normalized weights matrix.
pub(crate) struct Map {
    pub matrix: Links,
    pub row_sums: Vec<f64>,
    /// The largest eigenvalue, which no eigenvalue exceeds in modulus.
    pub radius: f64,
    pub symmetric: Option<Symmetric>,
    /// How many of its islands stand for units that do not exist in its period.
    pub absent: usize,
    /// The transpose, if all links are mutual.
    mirror: Option<Links>,
    transposed: Lazy<Links>,
    column_sums: Lazy<Vec<f64>>,
    own_transpose: Lazy<bool>,
    lowest: Lazy<f64>,
}

/// The symmetric matrix that W is similar to: `matrix` = D W D^-1, with D = diag(`scale`).
pub(crate) struct Symmetric {
    pub matrix: Links,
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
        Some(Self { matrix: matrix.map(|row, column, value| value * scale[row] / scale[column]).into(), scale })
    }
}

/// A row or column without links is left as it is.
fn reciprocals(sums: &[f64]) -> Vec<f64> {
    sums.iter().map(|&sum| if sum > 0.0 { 1.0 / sum } else { 1.0 }).collect()
}

fn row_sums(matrix: &Links, product: Product<'_>) -> Result<Vec<f64>> {
    match matrix {
        Links::Stored(stored) => Ok(stored.row_sums()),
        Links::Pairs(_) => product(matrix, &vec![1.0; matrix.size()]),
    }
}

/// Whether a link leads to a unit whose row is empty. The links of pairs are mutual.
fn leads_to_island(matrix: &Links, sums: &[f64]) -> bool {
    let has_such_link = |stored: &Matrix| stored.columns().iter().any(|&column| sums[column as usize] == 0.0);
    sums.contains(&0.0) && matrix.if_stored().is_some_and(has_such_link)
}

/// W after any normalization by sums of the `given` weights. `sums` are those of its rows.
fn normalized(given: &Links, sums: &[f64], normalize: Normalize, source: &str, product: Product<'_>) -> Result<Links> {
    Ok(match normalize {
        Normalize::None | Normalize::Spectral => given.clone(),
        Normalize::Row => {
            let scale = reciprocals(sums);
            given.scaled(|row| scale[row], |_| 1.0)
        }
        Normalize::Column => {
            let scale = reciprocals(&row_sums(&given.transpose(), product)?);
            given.scaled(|_| 1.0, |column| scale[column])
        }
        Normalize::Symmetric if leads_to_island(given, sums) => fail!(
            Input,
            "--normalize symmetric divides by row sums, and a unit that {source} links to has none; use row"
        ),
        Normalize::Symmetric => {
            let scale = Vec::from_iter(reciprocals(sums).into_iter().map(f64::sqrt));
            given.scaled(|row| scale[row], |column| scale[column])
        }
    })
}

impl Map {
    pub fn new(given: &Links, normalize: Normalize, source: &str) -> Result<Self> {
        Self::with_product(given, normalize, source, &on_cpu)
    }

    /// The same with any passes over unstored pairs left to `product`.
    pub fn with_product(given: &Links, normalize: Normalize, source: &str, product: Product<'_>) -> Result<Self> {
        let sums = row_sums(given, product)?;
        let out_of_range = || {
            Error::Input(format!("the weights of {source} are too large or too small to compute with; rescale them"))
        };
        if sums.iter().all(|&sum| sum == 0.0) {
            match given.links() {
                0 => fail!(Input, "{source} has no links among the units of the data"),
                _ => return Err(out_of_range()),
            }
        } else if !sums.iter().all(|&sum| sum == 0.0 || sum.is_normal()) {
            return Err(out_of_range());
        }
        let matrix = normalized(given, &sums, normalize, source, product)?;
        let mut map = match &matrix {
            Links::Stored(stored) => {
                let (mirror, vanishes) = rayon::join(|| stored.mirror(), || stored.values().contains(&0.0));
                if vanishes {
                    return Err(out_of_range());
                }
                // Row normalization of symmetric weights, the usual case, leaves their row sums as d.
                let likely = |&sum: &f64| if normalize == Normalize::Row && sum > 0.0 { sum } else { 1.0 };
                let find = |mirror| Symmetric::find(stored, mirror, sums.iter().map(likely).collect());
                let symmetric = mirror.as_ref().and_then(find);
                Self::of_forms(matrix.clone(), stored.row_sums(), mirror.map(Links::from), symmetric)
            }
            Links::Pairs(pairs) => {
                let row_sums = match normalize {
                    Normalize::None | Normalize::Spectral => sums,
                    Normalize::Row => sums.iter().map(|&sum| f64::from(sum > 0.0)).collect(),
                    _ => row_sums(&matrix, product)?,
                };
                let (similar, scale) = pairs.symmetric();
                let symmetric = Symmetric { matrix: Links::Pairs(similar), scale };
                Self::of_forms(matrix.clone(), row_sums, Some(matrix.transpose()), Some(symmetric))
            }
        };
        let largest_sum = map.row_sums.iter().copied().fold(0.0, f64::max);
        if map.row_sums.iter().any(|sum| sum.is_nan()) || !(1e-30..1e30).contains(&largest_sum) {
            return Err(out_of_range());
        }
        map.radius = map.find_radius(normalize, source, product)?;
        if normalize == Normalize::Spectral {
            let radius = std::mem::replace(&mut map.radius, 1.0);
            let forms = [&mut map.matrix]
                .into_iter()
                .chain(&mut map.mirror)
                .chain(map.symmetric.as_mut().map(|form| &mut form.matrix));
            forms.for_each(|matrix| *matrix = matrix.scaled(|_| 1.0 / radius, |_| 1.0));
            map.row_sums.iter_mut().for_each(|sum| *sum /= radius);
        }
        Ok(map)
    }

    /// The radius is yet to be found.
    fn of_forms(matrix: Links, row_sums: Vec<f64>, mirror: Option<Links>, symmetric: Option<Symmetric>) -> Self {
        Self {
            matrix,
            row_sums,
            radius: 1.0,
            symmetric,
            absent: 0,
            mirror,
            transposed: Lazy::default(),
            column_sums: Lazy::default(),
            own_transpose: Lazy::default(),
            lowest: Lazy::default(),
        }
    }

    fn find_radius(&self, normalize: Normalize, source: &str, product: Product<'_>) -> Result<f64> {
        if let Some(sum) = self.linked_row_sum() {
            return Ok(if normalize == Normalize::Row { 1.0 } else { sum });
        }
        // These are similar to a matrix whose rows or columns sum to 1 or 0. Unless every path ends at a unit
        // without neighbours, 1 is an eigenvalue; otherwise it is still a bound.
        if matches!(normalize, Normalize::Row | Normalize::Column | Normalize::Symmetric) {
            return Ok(1.0);
        }
        let most = self.row_sums.iter().fold(0.0, |most, &sum| sum.max(most));
        let tolerance = if normalize == Normalize::Spectral { 1e-11 } else { 1e-8 };
        let radius = self.extreme(End::Highest, tolerance, 0.0, product)?.min(most);
        if radius < 1e-8 * most {
            fail!(Input, "the links of {source} form no cycle, so all its eigenvalues are 0; use --normalize row");
        }
        Ok(radius)
    }

    fn extreme(&self, end: End, tolerance: f64, least: f64, product: Product<'_>) -> Result<f64> {
        match &self.symmetric {
            Some(Symmetric { matrix: pairs @ Links::Pairs(_), .. }) => {
                lanczos(self.size(), &|vector| product(pairs, vector), end, tolerance, least)
            }
            Some(form) => lanczos(self.size(), &|vector| on_cpu(&form.matrix, vector), end, tolerance, least),
            None => arnoldi(self.matrix.stored()?, end, tolerance),
        }
    }

    /// The smallest real eigenvalue. It takes many products, so it is found only when asked for.
    pub fn lowest(&self) -> Result<f64> {
        self.lowest_by(&on_cpu)
    }

    /// The same with any passes over unstored pairs left to `product`.
    pub fn lowest_by(&self, product: Product<'_>) -> Result<f64> {
        let find = || match self.matrix {
            Links::Stored(_) => self.lowest_within(1e-5, 0.0, product),
            // A smooth kernel has a crowd of eigenvalues just below 0, whose digits would take hundreds of passes and
            // only say how far below -10 the range of rho ends.
            Links::Pairs(_) => self.lowest_within(1e-2, 0.1 * self.radius, product),
        };
        self.lowest.try_get(find).copied()
    }

    /// The same to five digits, whatever they cost.
    #[cfg(feature = "cli")]
    pub fn precisely_lowest(&self) -> Result<f64> {
        self.lowest_within(1e-5, 0.0, &on_cpu)
    }

    /// The same to about a percent, in far fewer products.
    pub fn roughly_lowest(&self) -> Result<f64> {
        if self.matrix.if_stored().is_some() { self.lowest_within(1e-2, 0.0, &on_cpu) } else { self.lowest() }
    }

    fn lowest_within(&self, tolerance: f64, least: f64, product: Product<'_>) -> Result<f64> {
        Ok(self.extreme(End::Lowest, tolerance, least, product)?.clamp(-self.radius, -1e-3 * self.radius))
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
        0.5 * (self.matrix.inner_product(&other.matrix) + self.matrix.inner_product(other.transposed()))
    }

    /// Whether the two differ at most in their scale, in which case the Cauchy-Schwarz inequality is an equation.
    pub fn is_like(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|map| map.matrix.inner_product(&map.matrix).sqrt());
        self.matrix.inner_product(&other.matrix) >= (1.0 - 1e-12) * own * others
    }

    pub fn size(&self) -> usize {
        self.matrix.size()
    }

    /// The units that exist, over which an impact is averaged.
    pub fn present(&self) -> usize {
        self.size() - self.absent
    }

    /// Whether units have so many neighbours that a few large eigenvalues may stand apart from a small rest.
    pub fn is_wide(&self) -> bool {
        self.size() > 4 * WIDE && self.matrix.work() >= WIDE * self.size()
    }

    /// Whether a tenth of all pairs are linked, so that a sparse factor would be no sparser than a dense one.
    pub fn is_dense(&self) -> bool {
        self.is_wide() && self.matrix.work() > self.size() * self.size() / 10
    }

    /// The symmetric matrix that W is similar to, or W itself if there is none.
    pub fn similar(&self) -> &Links {
        self.symmetric.as_ref().map_or(&self.matrix, |form| &form.matrix)
    }

    pub fn transposed(&self) -> &Links {
        self.mirror.as_ref().unwrap_or_else(|| self.transposed.get(|| self.matrix.transpose()))
    }

    pub fn column_sums(&self) -> &[f64] {
        self.column_sums.get(|| self.transposed().row_sums())
    }

    /// A matrix with an entry wherever W or W' has one.
    fn undirected(&self) -> Result<Matrix> {
        let matrix = self.matrix.stored()?;
        Ok(if self.mirror.is_some() { matrix.clone() } else { matrix.sum(self.transposed().stored()?) })
    }

    /// Mutual links whose paths tell near units from far ones: all of them, or on a wide map those to the nearest.
    pub fn proximity(&self) -> Result<Matrix> {
        const NEAREST: usize = 8;
        if !self.is_wide() {
            return self.undirected();
        }
        let nearest = self.matrix.nearest(NEAREST);
        Ok(nearest.sum(&nearest.transpose()))
    }

    /// The units of each connected component.
    pub fn components(&self) -> Result<Vec<Vec<u32>>> {
        match &self.matrix {
            Links::Stored(_) => Ok(graph::components(&self.undirected()?)),
            Links::Pairs(pairs) => Ok(pairs.components()),
        }
    }

    /// As [`graph::closed_classes`]. Where links are mutual, these are the components.
    pub fn closed_classes(&self) -> usize {
        match self.transposed() {
            Links::Stored(transposed) => graph::closed_classes(transposed),
            Links::Pairs(pairs) => pairs.components().len(),
        }
    }

    /// Whether W equals its transpose.
    pub fn is_own_transpose(&self) -> bool {
        *self.own_transpose.get(|| match (&self.matrix, &self.mirror) {
            (Links::Stored(matrix), Some(Links::Stored(mirror))) => {
                matrix.values().iter().zip(mirror.values()).all(|(a, b)| (a - b).abs() <= 1e-14 * a)
            }
            (Links::Pairs(pairs), _) => pairs.is_own_transpose(),
            _ => false,
        })
    }

    /// The sum that every row has, if there is one.
    pub fn common_row_sum(&self) -> Option<f64> {
        self.linked_row_sum().filter(|_| !self.row_sums.contains(&0.0))
    }

    /// The sum that every row with links has, provided that no link leads to a row without.
    pub fn linked_row_sum(&self) -> Option<f64> {
        let first = self.row_sums.iter().copied().find(|&sum| sum > 0.0)?;
        let equal = self.row_sums.iter().all(|&sum| sum == 0.0 || (sum - first).abs() <= 1e-12 * first);
        (equal && !leads_to_island(&self.matrix, &self.row_sums)).then_some(first)
    }
}
