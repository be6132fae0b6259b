//! Filters F = I - v W, or I - v1 W1 - v2 W2, and sparse factors of sums of F'F. These serve the models whose
//! determinants are no sums over the eigenvalues of one W.

use std::sync::{Arc, Mutex};

use super::cholesky::{Cholesky, CholeskyFactor, Ordering};
use super::{Form, Precision, Spectrum};
use crate::backend::{Matrix, Probes};
use crate::cache::lock;
use crate::dense::{add_scaled, dot};
use crate::error::{Result, fail};
use crate::optimize::Derivatives;
use crate::weights::Map;
use crate::weights::extremes::is_stationary;

const MOST_ENTRIES: f64 = 4e8;
/// Differences of a log-determinant are taken over this share of each parameter's scale.
const STEP: f64 = 3e-5;

pub(crate) struct FilterFactors {
    pub maps: Vec<Arc<Map>>,
    pub ordering: Ordering,
    cholesky: Cholesky,
    /// An entry wherever a W has one.
    links: Matrix,
    /// For each two of I and the W's, A'A or A'B + B'A, all on one pattern.
    parts: Vec<([usize; 2], Matrix)>,
    /// The log-determinants that have been differenced so far, with their points.
    known: Mutex<Vec<(Vec<f64>, Derivatives)>>,
}

impl FilterFactors {
    pub fn new(maps: Vec<Arc<Map>>) -> Result<Self> {
        let stored = maps.iter().map(|map| map.matrix.stored()).collect::<Result<Vec<_>>>()?;
        let links = stored[1..].iter().fold(stored[0].clone(), |sum, matrix| sum.sum(matrix));
        let size = links.size();
        let any = links.filter(-1.0);
        let paths: f64 = (0..size).map(|row| (any.neighbours(row).len() as f64).powi(2)).sum();
        if paths.min((size as f64).powi(2)) > MOST_ENTRIES {
            fail!(
                Estimation,
                "this model factors W'W, which could have more than {MOST_ENTRIES:e} entries here; use a W with fewer neighbours"
            );
        }
        let pattern = any.transpose().product(&any);
        let identity = Matrix::identity(size);
        let all: Vec<&Matrix> = [&identity].into_iter().chain(stored).collect();
        let part = |[a, b]: [usize; 2]| {
            let product = all[a].transpose().product(all[b]);
            let both = |row, column, _| product.entry(row, column) + f64::from(a != b) * product.entry(column, row);
            ([a, b], pattern.map(both))
        };
        let parts = (0..all.len()).flat_map(|b| (0..=b).map(move |a| [a, b])).map(part).collect();
        let ordering = Ordering::new(&pattern)?;
        if !ordering.fits() {
            fail!(
                Estimation,
                "this model factors W'W, and that factor does not fit in memory; use a W with fewer neighbours"
            );
        }
        Ok(Self {
            cholesky: Cholesky::new(&pattern, &ordering)?,
            ordering,
            links,
            parts,
            maps,
            known: Mutex::default(),
        })
    }

    /// A low guess at the [`search_cost`](Self::search_cost), which needs no ordering.
    pub(super) fn least_cost(spectra: &[Spectrum]) -> f64 {
        let size = spectra[0].size() as f64;
        let per_row = 1.0 + spectra.iter().map(|own| own.map.matrix.work() as f64).sum::<f64>() / size;
        size * per_row * (8000.0 + 20.0 * per_row)
    }

    /// The time of the factors that a search takes, in nanoseconds on one core.
    pub(super) fn search_cost(&self) -> f64 {
        const FACTORS: f64 = 30.0;
        FACTORS * (15.0 * self.ordering.entries + 0.15 * self.ordering.multiplications)
    }

    /// The factor of the sum of weight times F'F over these filters, unless that is singular. A value that is
    /// not given is 0.
    pub fn factor(&self, terms: &[(f64, &[f64])]) -> Result<Option<CholeskyFactor<'_>>> {
        let mut sum = vec![0.0; self.parts[0].1.links()];
        for (pair, part) in &self.parts {
            let scale = |(weight, values): &(f64, &[f64])| {
                pair.iter().map(|&at| if at == 0 { 1.0 } else { -values.get(at - 1).unwrap_or(&0.0) }).product::<f64>()
                    * weight
            };
            add_scaled(&mut sum, terms.iter().map(scale).sum(), part.values());
        }
        self.cholesky.factor(&sum)
    }

    /// F, or its transpose, times each period of a variable.
    pub fn apply(&self, values: &[f64], form: Form, variable: &[f64]) -> Vec<f64> {
        let mut filtered = variable.to_vec();
        for (map, &value) in self.maps.iter().zip(values).filter(|(_, value)| **value != 0.0) {
            let matrix = if form == Form::Transposed { map.transposed() } else { &map.matrix };
            add_scaled(&mut filtered, -value, &matrix.times_each(variable));
        }
        filtered
    }

    /// The inverse of F, or of its transpose, times each period of a variable. `factor` is that of F'F.
    pub fn solve(&self, factor: &CholeskyFactor<'_>, values: &[f64], form: Form, variable: Vec<f64>) -> Vec<f64> {
        match form {
            Form::Transposed => self.apply(values, Form::Plain, &factor.solve_each(variable)),
            _ => factor.solve_each(self.apply(values, Form::Transposed, &variable)),
        }
    }

    /// ln|F|, which is minus infinity where F is singular.
    fn logdet(&self, values: &[f64]) -> Result<f64> {
        Ok(self.factor(&[(1.0, values)])?.map_or(f64::NEG_INFINITY, |factor| 0.5 * factor.logdet()))
    }

    /// ln|F| with its derivatives. The last step of a search is far shorter than the differences, so there it follows
    /// the expansion at the point before, and costs no factor.
    pub(super) fn logdet_by_differences(&self, values: &[f64], precision: Precision) -> Result<Derivatives> {
        let steps: Vec<f64> = self.maps.iter().map(|map| STEP / map.radius).collect();
        let stencil = Derivatives::stencil(values, &steps);
        if precision == Precision::Rough {
            let rough = |point: &Vec<f64>| Ok(self.rough_logdet(point).unwrap_or(f64::NEG_INFINITY));
            return Ok(Derivatives::by_differences(&self.ordering.map(&stencil, rough)?, &steps));
        }
        let nearby = |(centre, logdet): &(Vec<f64>, Derivatives)| {
            let gaps = Vec::from_iter(values.iter().zip(centre).map(|(value, centre)| value - centre));
            gaps.iter().zip(&steps).all(|(gap, step)| gap.abs() <= 0.1 * step).then(|| logdet.moved(&gaps))
        };
        if let Some(logdet) = lock(&self.known).iter().rev().find_map(nearby) {
            return Ok(logdet);
        }
        let logdet = Derivatives::by_differences(&self.ordering.map(&stencil, |point| self.logdet(point))?, &steps);
        lock(&self.known).push((values.to_vec(), logdet.clone()));
        Ok(logdet)
    }

    /// ln|F| by a short power series on a few probes, or `None` where that does not converge. It says where to look.
    fn rough_logdet(&self, values: &[f64]) -> Option<f64> {
        const TERMS: usize = 24;
        const PROBES: u32 = 2;
        let p = self.combined(values);
        let signs = Probes::new(0, 0);
        let probes: Vec<f64> = (0..PROBES)
            .flat_map(|probe| (0..p.size()).map(move |row| (row, probe)))
            .map(|(row, probe)| signs.entry(row, probe))
            .collect();
        // The first two traces, which have most of the noise, are exact.
        let mut power = p.times_each(&p.times_each(&probes));
        let square = p.entries().map(|(row, at, value)| value * p.entry(at, row));
        let mut logdet = -0.5 * square.sum::<f64>();
        for order in 3..=TERMS {
            power = p.times_each(&power);
            logdet -= dot(&probes, &power) / (order as f64 * f64::from(PROBES));
        }
        (dot(&power, &power) < 0.003 * probes.len() as f64).then_some(logdet)
    }

    /// I - F.
    fn combined(&self, values: &[f64]) -> Matrix {
        self.links.map(|row, column, _| {
            self.maps.iter().zip(values).map(|(map, value)| value * map.matrix.entry(row, column)).sum()
        })
    }

    /// Whether the values are in the stationarity region.
    pub fn holds(&self, values: &[f64]) -> Result<bool> {
        let on_constant: Option<f64> =
            self.maps.iter().zip(values).map(|(map, value)| Some(value * map.common_row_sum()?)).sum();
        Ok(on_constant.is_none_or(|root| root < 1.0) && is_stationary(&self.combined(values))?)
    }
}
