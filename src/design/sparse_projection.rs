//! Q for any effects, holes and weights: I - Z (Z'Z)^- Z' with Z = O B D, by a sparse factor of Z'Z.
//!
//! The factor finds the dummies that others span, so tr Q is an exact count however the effects overlap.

use std::sync::Arc;

use super::dummies::Entry;
use super::{Dummies, Effects};
use crate::cache::Lazy;
use crate::dense::{dot, mean};
use crate::error::{Result, fail};
use crate::spectrum::semidefinite::SemidefiniteFactor;
use crate::threads;

/// Variables that share one pass over the factor.
const LANES: usize = 8;

pub(super) struct SparseProjection {
    pub dummies: Arc<Dummies>,
    lambda: f64,
    /// What brings each column of Z to length 1.
    scales: Vec<f64>,
    /// None if there are no columns.
    factor: Option<SemidefiniteFactor>,
    /// The entries of Z so scaled, cell by cell, each with the place of its column in the factor.
    entries: Vec<(u32, f64)>,
    diagonal: Lazy<Vec<f64>>,
}

impl SparseProjection {
    pub fn new(dummies: Arc<Dummies>, lambda: f64) -> Result<Self> {
        let scale = |column: usize| {
            let squares: f64 =
                dummies.by_column.get(column).iter().map(|entry| (entry.plain - lambda * entry.lagged).powi(2)).sum();
            if squares > 0.0 { 1.0 / squares.sqrt() } else { 0.0 }
        };
        let scales = Vec::from_iter((0..dummies.by_column.len()).map(scale));
        let mut projection =
            Self { dummies, lambda, scales, factor: None, entries: Vec::new(), diagonal: Lazy::default() };
        projection.factor = projection.factor_with(&|_| 1.0)?;
        if let Some(factor) = &projection.factor {
            let placed = |entry: &Entry| {
                let column = entry.index as usize;
                (factor.places[column], projection.scales[column] * (entry.plain - lambda * entry.lagged))
            };
            projection.entries = projection.dummies.by_cell.entries().iter().map(placed).collect();
        }
        projection.check()?;
        Ok(projection)
    }

    /// The factor of Z'Z with a further weight on each cell.
    fn factor_with(&self, weight: &dyn Fn(usize) -> f64) -> Result<Option<SemidefiniteFactor>> {
        let Dummies { by_column, by_cell, cholesky: Some(cholesky), .. } = &*self.dummies else { return Ok(None) };
        let mut sums = vec![0.0; by_column.len()];
        let mut gram = Vec::with_capacity(cholesky.pattern.links());
        for column in 0..by_column.len() {
            for own in by_column.get(column) {
                let cell = own.index as usize;
                let weighted = weight(cell) * (own.plain - self.lambda * own.lagged);
                for other in by_cell.get(cell) {
                    sums[other.index as usize] += weighted * (other.plain - self.lambda * other.lagged);
                }
            }
            let linked = cholesky.pattern.neighbours(column).iter().map(|&other| other as usize);
            gram.extend(
                linked.map(|other| self.scales[column] * self.scales[other] * std::mem::take(&mut sums[other])),
            );
        }
        SemidefiniteFactor::new(cholesky, &gram).map(Some)
    }

    /// Refuses a factor so ill-conditioned that projecting twice is not projecting once.
    fn check(&self) -> Result<()> {
        let mut variable = Vec::from_iter((0..self.dummies.by_cell.len()).map(|cell| (cell as f64).sin()));
        self.project_block::<1>(&mut [&mut variable]);
        let once = variable.clone();
        self.project_block::<1>(&mut [&mut variable]);
        variable.iter_mut().zip(&once).for_each(|(twice, once)| *twice -= once);
        if dot(&variable, &variable) <= 1e-10 * variable.len() as f64 {
            return Ok(());
        }
        fail!(
            Estimation,
            "the dummies of the effects and holes are too nearly collinear to be removed; narrow the range of any case weights, or under --missing unobserved use a W with fewer neighbours"
        )
    }

    pub fn trace(&self) -> usize {
        let masked = self.dummies.masked.iter().filter(|&&masked| masked).count();
        (self.dummies.by_cell.len() - masked).saturating_sub(self.rank())
    }

    /// That of Z.
    pub fn rank(&self) -> usize {
        self.factor.as_ref().map_or(0, SemidefiniteFactor::rank)
    }

    /// Some entries of Z with its columns at length 1. They are those of one `column`, or else those of one cell.
    pub fn scaled(&self, entries: &[Entry], column: Option<usize>) -> impl Iterator<Item = (usize, f64)> {
        entries.iter().map(move |entry| {
            let index = entry.index as usize;
            (index, self.scales[column.unwrap_or(index)] * (entry.plain - self.lambda * entry.lagged))
        })
    }

    #[inline(always)]
    fn row(&self, cell: usize) -> &[(u32, f64)] {
        &self.entries[self.dummies.by_cell.span(cell)]
    }

    /// Replaces up to `WIDTH` variables by Q times them, and returns their coefficients on Z, in the factor's order.
    fn project_block<const WIDTH: usize>(&self, variables: &mut [&mut [f64]]) -> Vec<[f64; WIDTH]> {
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || self.project_lanes(variables),
        )
    }

    /// The body of that, which is compiled for each kind of SIMD.
    #[inline(always)]
    fn project_lanes<const WIDTH: usize>(&self, variables: &mut [&mut [f64]]) -> Vec<[f64; WIDTH]> {
        for variable in variables.iter_mut() {
            variable
                .iter_mut()
                .zip(&self.dummies.masked)
                .filter(|(_, masked)| **masked)
                .for_each(|(value, _)| *value = 0.0);
        }
        let Some(factor) = &self.factor else { return Vec::new() };
        let cells = self.dummies.by_cell.len();
        let mut coefficients = vec![[0.0; WIDTH]; self.scales.len()];
        for cell in 0..cells {
            let values: [f64; WIDTH] = std::array::from_fn(|lane| variables.get(lane).map_or(0.0, |own| own[cell]));
            for &(place, entry) in self.row(cell) {
                coefficients[place as usize].iter_mut().zip(values).for_each(|(sum, value)| *sum += entry * value);
            }
        }
        factor.solve(&mut coefficients);
        for cell in 0..cells {
            let mut fitted = [0.0; WIDTH];
            for &(place, entry) in self.row(cell) {
                fitted.iter_mut().zip(coefficients[place as usize]).for_each(|(sum, own)| *sum += entry * own);
            }
            variables.iter_mut().zip(fitted).for_each(|(variable, fitted)| variable[cell] -= fitted);
        }
        coefficients
    }

    pub fn project(&self, variables: &mut [&mut [f64]]) {
        threads::map(variables.chunks_mut(LANES), |block| match block.len() {
            ..=2 => drop(self.project_block::<2>(block)),
            _ => drop(self.project_block::<LANES>(block)),
        });
    }

    /// Replaces a variable by Q times it. The normal equations lose digits, which a second pass wins back.
    pub fn remove_effects(&self, values: &mut [f64]) -> Effects {
        let passes = [(); 2].map(|()| self.project_block::<1>(&mut [values]));
        let Some(factor) = &self.factor else { return Effects::default() };
        let coefficient = |column: usize| {
            self.scales[column] * passes.iter().map(|pass| pass[factor.places[column] as usize][0]).sum::<f64>()
        };
        self.reported(&coefficient)
    }

    /// By how much arbitrary effects are missed when they are estimated from data without any error.
    pub fn errors_of_recovery(&self) -> Effects {
        let arbitrary = |column: usize| (column as f64).powi(2).sin();
        let of_cell = |cell: usize| -> f64 {
            let entries = self.dummies.by_cell.get(cell).iter();
            entries.map(|entry| (entry.plain - self.lambda * entry.lagged) * arbitrary(entry.index as usize)).sum()
        };
        let recovered = self.remove_effects(&mut Vec::from_iter((0..self.dummies.by_cell.len()).map(of_cell)));
        Effects::combined(&[recovered, self.reported(&arbitrary)], &[1.0, -1.0])
    }

    /// The effects of units and of periods, given the coefficient of each column.
    fn reported(&self, coefficient: &dyn Fn(usize) -> f64) -> Effects {
        let [of_units, of_periods] =
            self.dummies.reported.clone().map(|columns| Vec::from_iter(columns.map(coefficient)));
        let mut effects = Effects { of_units, of_periods };
        if !effects.of_units.is_empty() && !effects.of_periods.is_empty() {
            let level = mean(&effects.of_periods);
            effects.of_periods.iter_mut().for_each(|effect| *effect -= level);
            effects.of_units.iter_mut().for_each(|effect| *effect += level);
        }
        effects
    }

    /// z_i'(L L')^- z_i for the row z_i of each cell.
    fn leverages(&self, factor: Option<&SemidefiniteFactor>) -> Vec<f64> {
        let Dummies { by_column, by_cell, cholesky, .. } = &*self.dummies;
        let mut leverages = vec![0.0; by_cell.len()];
        let (Some(factor), Some(cholesky)) = (factor, cholesky) else { return leverages };
        let inverse = factor.inverse();
        let mut scattered = vec![0.0; by_column.len()];
        for column in 0..by_column.len() {
            for &other in cholesky.pattern.neighbours(column) {
                let place = factor.places[other as usize] as usize;
                scattered[place] = inverse(factor.places[column] as usize, place);
            }
            for own in by_column.get(column) {
                let cell = own.index as usize;
                let product: f64 = self.row(cell).iter().map(|&(place, entry)| entry * scattered[place as usize]).sum();
                leverages[cell] += self.scales[column] * (own.plain - self.lambda * own.lagged) * product;
            }
        }
        leverages
    }

    /// The diagonal of Q. It is exactly 0 in a cell that the effects fit perfectly.
    pub fn diagonal(&self) -> &[f64] {
        self.diagonal.get(|| {
            let left = |(cell, leverage): (usize, f64)| {
                let is_fitted = self.dummies.masked.get(cell) == Some(&true) || leverage > 1.0 - 1e-7;
                if is_fitted { 0.0 } else { 1.0 - leverage }
            };
            self.leverages(self.factor.as_ref()).into_iter().enumerate().map(left).collect()
        })
    }

    /// The diagonal of Q V Q for a diagonal V, which is (Q * Q) v with * elementwise.
    ///
    /// With P = I - Q that is v (2 Q_ii - 1) plus the diagonal of P V P, which is minus the derivative of the
    /// leverages when the cells get the weights 1 + t v.
    pub fn squared_times(&self, v: &[f64]) -> Result<Vec<f64>> {
        const STEP: f64 = 1e-4;
        let largest = v.iter().fold(0.0, |most: f64, value| most.max(value.abs()));
        let step = if largest > 0.0 { STEP / largest } else { STEP };
        let leverages = threads::try_map([-step, step], |t| {
            Ok(self.leverages(self.factor_with(&|cell| 1.0 + t * v[cell])?.as_ref()))
        })?;
        let entry = |(cell, &own): (usize, &f64)| {
            let of_leverage = (leverages[0][cell] - leverages[1][cell]) / (2.0 * step);
            if own > 0.0 { v[cell] * (2.0 * own - 1.0) + of_leverage } else { 0.0 }
        };
        Ok(self.diagonal().iter().enumerate().map(entry).collect())
    }
}
