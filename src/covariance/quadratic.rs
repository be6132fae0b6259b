//! The quadratic parts e'L e of the scores: their diagonals, and the covariance that they cause between units.
//!
//! No L is ever stored. Both quantities come from its products with probes on a colouring of the map, which are exact
//! up to 256 units.

use faer::Mat;

use super::cells::{between_groups, projected_diagonals};
use crate::dense::{add_scaled, dot};
use crate::design::{Partition, Projection, unit_means, unit_products};
use crate::error::Result;
use crate::spectrum::{Form, Spectrum};
use crate::threads;

/// Numbers held for one batch of probes.
const BATCH: usize = 1 << 22;
/// So many products of a probe and a unit leave about 0.1% of noise in a standard error.
const PRODUCTS: usize = 200_000;
const LEAST_PROBES: usize = 8;

/// For each score with a quadratic part and each lag in time, a variable.
pub(crate) type ByLag = Vec<Vec<Vec<f64>>>;

/// Matrices, or their transposes, times each period of a variable.
type Product<'a, T> = Box<dyn Fn(Form, Vec<f64>) -> Result<T> + 'a>;

/// A term l'L r of a score.
pub(crate) struct QuadraticForm<'a> {
    pub score: usize,
    /// l: the errors over their variance.
    pub left: &'a [f64],
    /// r: the errors, which are uncorrelated.
    pub right: &'a [f64],
    /// The mean of a unit's sum of l r: its number of independent periods.
    pub periods: f64,
    pub times: Product<'a, Vec<f64>>,
}

/// The terms of a dynamic model, in which an error also enters the scores of all later periods.
pub(crate) struct LaggedForms<'a> {
    pub spectrum: &'a Spectrum,
    pub scores: Vec<usize>,
    /// Each unit's variance over the common one. The errors of a dynamic model must not be correlated over time, so
    /// this says all there is to know of them.
    pub variances: Vec<f64>,
    /// The matrix of each score at each lag.
    pub times: Product<'a, ByLag>,
    /// The same as matrices over all periods.
    pub stacked: Vec<QuadraticForm<'a>>,
}

pub(crate) enum QuadraticParts<'a> {
    None,
    /// Each L acts on every period alike. The W is that whose colouring keeps the probes apart.
    Static(&'a Spectrum, Vec<QuadraticForm<'a>>),
    Dynamic(LaggedForms<'a>),
    /// Each L acts on whole variables, and Q need not be balanced. The parts by observation may be `centred` already.
    Stacked {
        spectrum: &'a Spectrum,
        forms: Vec<QuadraticForm<'a>>,
        centred: bool,
    },
}

/// What the quadratic parts contribute to the units' own parts of the scores.
pub(super) struct Moments {
    /// For each score, the mean of each unit's part. It is empty where that is the same for all units.
    pub means: Vec<Vec<f64>>,
    /// The sum of the covariances between the parts of different units.
    pub between_units: Mat<f64>,
}

impl<'a> QuadraticParts<'a> {
    /// The forms, and for each the mean of every cell's part, unless that has been taken away.
    pub(super) fn by_cell(self, projection: &Projection) -> Result<(Vec<QuadraticForm<'a>>, Vec<Vec<f64>>)> {
        match self {
            Self::None => Ok(Default::default()),
            Self::Static(spectrum, forms) => {
                let in_every_period = |(form, diagonal): (&QuadraticForm<'_>, Vec<f64>)| {
                    let share = form.periods * projection.free_share() / projection.periods as f64;
                    Vec::from_iter(diagonal.iter().map(|entry| share * entry)).repeat(projection.periods)
                };
                let means = forms.iter().zip(static_diagonals(spectrum, &forms)?).map(in_every_period).collect();
                Ok((forms, means))
            }
            Self::Stacked { forms, centred: true, .. } => Ok((forms, Vec::new())),
            Self::Dynamic(LaggedForms { spectrum, stacked: forms, .. }) | Self::Stacked { spectrum, forms, .. } => {
                let means = projected_diagonals(spectrum, &forms, projection)?;
                Ok((forms, means))
            }
        }
    }

    pub(super) fn moments(self, projection: &Projection, size: usize) -> Result<Moments> {
        let units = projection.units;
        let mut moments = Moments { means: vec![Vec::new(); size], between_units: Mat::zeros(size, size) };
        let (scores, between_units) = match &self {
            Self::None => return Ok(moments),
            Self::Stacked { spectrum, .. } => {
                let seed = spectrum.seed;
                let by_unit = Partition::new("unit", (0..projection.cells()).map(|cell| Some(cell % units)));
                let (forms, means) = self.by_cell(projection)?;
                for (form, means) in forms.iter().zip(means) {
                    moments.means[form.score] = by_unit.sums(means.into_iter());
                }
                return Ok(Moments { between_units: between_groups(&forms, &by_unit, size, seed)?, ..moments });
            }
            Self::Static(spectrum, forms) => {
                let diagonals = static_diagonals(spectrum, forms)?;
                for (form, diagonal) in forms.iter().zip(&diagonals) {
                    let means = &mut moments.means[form.score];
                    means.resize(units, 0.0);
                    add_scaled(means, form.periods * projection.free_share(), diagonal);
                }
                (forms.iter().map(|form| form.score).collect(), static_covariance(spectrum, forms, &diagonals)?)
            }
            Self::Dynamic(forms) => {
                let (diagonals, covariance) = forms.diagonals_and_covariance(projection)?;
                for (&score, by_lag) in forms.scores.iter().zip(&diagonals) {
                    let means = unit_means(&projection.diagonal_of_product(by_lag), units);
                    moments.means[score] = means.iter().map(|mean| projection.periods as f64 * mean).collect();
                }
                (forms.scores.clone(), covariance)
            }
        };
        for (a, &row) in scores.iter().enumerate() {
            for (b, &column) in scores.iter().enumerate() {
                moments.between_units[(row, column)] += 0.5 * (between_units[(a, b)] + between_units[(b, a)]);
            }
        }
        Ok(moments)
    }
}

/// Adds z_i (L z)_i to the diagonal of L, for each probe z.
fn add_to_diagonal(diagonal: &mut [f64], probes: &[f64], products: &[f64]) {
    let sums = unit_products(probes, products, diagonal.len());
    add_scaled(diagonal, 1.0, &sums);
}

/// Several matrices times each period of a variable.
type Products<'a> = &'a dyn Fn(&[f64]) -> Result<Vec<Vec<f64>>>;

/// The diagonals of `count` matrices that are functions of W.
pub(crate) fn diagonals(spectrum: &Spectrum, count: usize, products: Products<'_>) -> Result<Vec<Vec<f64>>> {
    let units = spectrum.size();
    let mut diagonals = vec![vec![0.0; units]; count];
    for probes in spectrum.coloured_probes((2 * BATCH / (units * count.max(2))).max(1))? {
        for (diagonal, product) in diagonals.iter_mut().zip(products(&probes)?) {
            add_to_diagonal(diagonal, &probes, &product);
        }
    }
    Ok(diagonals)
}

fn static_diagonals(spectrum: &Spectrum, forms: &[QuadraticForm<'_>]) -> Result<Vec<Vec<f64>>> {
    let products = |probes: &[f64]| forms.iter().map(|form| (form.times)(Form::Plain, probes.into())).collect();
    diagonals(spectrum, forms.len(), &products)
}

/// The sum over units i != j of L_a[i,j] L_b[j,i] (l_i'r_j)_a (l_j'r_i)_b, whatever the correlation over time.
///
/// With z a probe, unit i's part of l'L(z r) is the sum over j of z_j L[i,j] l_i'r_j. The product of that with the
/// same for L' has the wanted mean, once the terms j = i are taken out.
fn static_covariance(spectrum: &Spectrum, forms: &[QuadraticForm<'_>], diagonals: &[Vec<f64>]) -> Result<Mat<f64>> {
    let units = spectrum.size();
    let cells = forms.iter().map(|form| form.right.len()).max().unwrap_or(units);
    let width = (BATCH / cells).max(1);
    let from_other_units = |probes: &[f64], form: &QuadraticForm<'_>, diagonal: &[f64], direction: Form| {
        let [outer, inner] = if direction == Form::Plain { [form.left, form.right] } else { [form.right, form.left] };
        let signed = probes.chunks(units).flat_map(|probe| inner.iter().zip(probe.iter().cycle()).map(|(e, z)| e * z));
        let products = (form.times)(direction, signed.collect())?;
        let mut parts = Vec::from_iter(products.chunks(inner.len()).flat_map(|one| unit_products(outer, one, units)));
        let own_squares = unit_products(outer, inner, units);
        for (cell, (part, sign)) in parts.iter_mut().zip(probes).enumerate() {
            *part -= sign * diagonal[cell % units] * own_squares[cell % units];
        }
        Ok(parts)
    };
    let of_each = |probes: &[f64], direction: Form| -> Result<Vec<Vec<f64>>> {
        forms
            .iter()
            .zip(diagonals)
            .map(|(form, diagonal)| from_other_units(probes, form, diagonal, direction))
            .collect()
    };
    // The errors enter these matrices, so their large directions are not those of W.
    let basis = spectrum.sketch(width, &|probes| Ok(of_each(probes, Form::Transposed)?.concat()))?;
    let mut sum = Mat::<f64>::zeros(forms.len(), forms.len());
    for probes in spectrum.merged_probes(basis, (PRODUCTS / units).max(LEAST_PROBES), width)? {
        let forward = of_each(&probes, Form::Plain)?;
        let backward = of_each(&probes, Form::Transposed)?;
        sum += Mat::from_fn(forms.len(), forms.len(), |a, b| dot(&forward[a], &backward[b]));
    }
    Ok(sum)
}

impl LaggedForms<'_> {
    /// The diagonal of each matrix at each lag, and the sum over lags h and g and over units i != j of
    /// tr(Q S^h Q S^g) L_a,h[i,j] L_b,g[j,i] v_i v_j, where v are the variances and S is the shift by one period.
    fn diagonals_and_covariance(&self, projection: &Projection) -> Result<(ByLag, Mat<f64>)> {
        let count = self.scores.len();
        let mut diagonals = vec![vec![vec![0.0; projection.units]; projection.periods]; count];
        let mut covariance = Mat::zeros(count, count);
        for probes in self.spectrum.coloured_probes((BATCH / (projection.units * projection.periods)).max(1))? {
            let forward = (self.times)(Form::Plain, probes.clone())?;
            for (diagonal, product) in diagonals.iter_mut().flatten().zip(forward.iter().flatten()) {
                add_to_diagonal(diagonal, &probes, product);
            }
            let scaled = probes.iter().zip(self.variances.iter().cycle()).map(|(sign, variance)| sign * variance);
            let backward = (self.times)(Form::Transposed, scaled.collect())?;
            covariance += sum_over_lags(projection, &backward, &self.variances, &forward);
        }
        let squares = Vec::from_iter(self.variances.iter().map(|variance| variance * variance));
        covariance -= sum_over_lags(projection, &diagonals, &squares, &diagonals);
        Ok((diagonals, covariance))
    }
}

/// For each two scores, the sum over lags h and g of tr(Q S^h Q S^g) times the inner product of `left` at h and `right`
/// at g, with a weight for each unit.
fn sum_over_lags(projection: &Projection, left: &ByLag, weights: &[f64], right: &ByLag) -> Mat<f64> {
    let count = left.len();
    let at_lag = |g: usize| {
        let summed_over_h = |by_lag: &Vec<Vec<f64>>| {
            let mut sum = vec![0.0; by_lag[0].len()];
            for (h, values) in by_lag.iter().enumerate() {
                add_scaled(&mut sum, projection.shifted_trace(h, g), values);
            }
            sum.iter_mut().zip(weights.iter().cycle()).for_each(|(value, weight)| *value *= weight);
            sum
        };
        let sums: Vec<Vec<f64>> = left.iter().map(summed_over_h).collect();
        Mat::from_fn(count, count, |a, b| dot(&sums[a], &right[b][g]))
    };
    let parts: Vec<Mat<f64>> = threads::map(0..projection.periods, at_lag);
    parts.into_iter().fold(Mat::zeros(count, count), |sum, part| sum + part)
}
