//! A model's columns: the regressors, W y and y, with the effects removed.

use faer::Mat;
use rayon::prelude::*;

use super::Sample;
use super::effects::Means;
use super::factor::Factor;
use crate::dense::{add_scaled, dot, solve_upper};
use crate::error::{Result, counted, fail, listing};
use crate::spec::Fixed;
use crate::spectrum::{Form, Spectrum};

/// A column is redundant if the others leave less than this share of its length, and nearly so below the second.
const COLLINEAR: (f64, f64) = (1e-10, 1e-6);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Intercept,
    Own,
    /// W times the regressor at this position.
    Durbin(usize),
}

#[derive(Debug, Clone)]
pub(crate) struct Regressor {
    pub name: String,
    pub role: Role,
}

pub(crate) struct Design<'a> {
    pub units: usize,
    pub periods: usize,
    pub fixed: Fixed,
    pub regressors: Vec<Regressor>,
    /// The W of rho, and that of lambda, where the model has them.
    pub lag_map: Option<&'a Spectrum>,
    pub error_map: Option<&'a Spectrum>,
    /// The regressors, then W y if the model has rho, then y.
    pub columns: Vec<Vec<f64>>,
    /// M times each column, if the model has lambda.
    lagged: Vec<Vec<f64>>,
    means: Vec<Means>,
    pub factor: Factor,
    pub warnings: Vec<String>,
}

/// The residuals of a model at some parameters.
pub(crate) struct Residuals {
    /// Before the error filter.
    pub u: Vec<f64>,
    pub e: Vec<f64>,
    pub effects: Means,
}

impl<'a> Design<'a> {
    /// `durbin` is W and, for each term, whether it is lagged.
    pub fn new(
        sample: &Sample,
        intercept: bool,
        fixed: Fixed,
        durbin: Option<(&Spectrum, &[bool])>,
        [lag_map, error_map]: [Option<&'a Spectrum>; 2],
    ) -> Result<Self> {
        let (units, periods, ones) = (
            sample.units,
            sample.periods,
            vec![1.0; if intercept && fixed == Fixed::None { sample.rows.len() } else { 0 }],
        );
        let mut sources = Vec::from_iter(
            (!ones.is_empty()).then(|| (Regressor { name: "intercept".into(), role: Role::Intercept }, &ones)),
        );
        let mut to_lag = Vec::new();
        for (term, variable) in sample
            .terms
            .iter()
            .enumerate()
            .flat_map(|(term, variables)| variables.iter().map(move |variable| (term, variable)))
        {
            if durbin.is_some_and(|(_, lagged)| lagged[term]) {
                to_lag.push((
                    Regressor { name: format!("W*{}", variable.name), role: Role::Durbin(sources.len()) },
                    &variable.values,
                ));
            }
            sources.push((Regressor { name: variable.name.clone(), role: Role::Own }, &variable.values));
        }
        let first_lagged = sources.len();
        let (regressors, mut values): (Vec<Regressor>, Vec<&Vec<f64>>) = sources.into_iter().chain(to_lag).unzip();
        let free = free_observations(units, periods, fixed);
        let parameters = regressors.len() + [lag_map, error_map].iter().flatten().count();
        if fixed.unit() && periods < 2 {
            fail!(Input, "unit effects need at least 2 periods after any lags, and the data have 1; use --fixed none");
        } else if free <= parameters {
            let after = if fixed == Fixed::None { "" } else { " after the fixed effects" };
            fail!(
                Input,
                "the model has {} and the data have only {}{after}; use fewer terms",
                counted(parameters, "coefficient"),
                counted(free, "observation")
            );
        }
        values.extend(lag_map.iter().map(|_| &sample.response.values).chain([&sample.response.values]));
        let mut columns: Vec<Vec<f64>> = values.into_par_iter().cloned().collect();
        let response = columns.len() - 1;
        if let Some(spectrum) = lag_map.or(durbin.map(|(spectrum, _)| spectrum)) {
            spectrum.lag(Form::Plain, &mut columns[first_lagged..response])?;
        }
        let remove = |column: &mut Vec<f64>| (dot(column, column).sqrt(), Means::remove(column, units, fixed));
        let (lengths, means): (Vec<f64>, Vec<Means>) = columns.par_iter_mut().map(remove).unzip();
        let mut lagged = Vec::new();
        if let Some(spectrum) = error_map {
            lagged = columns.par_iter().cloned().collect();
            spectrum.lag(Form::Plain, &mut lagged)?;
        }
        let factor = Factor::new(
            &columns,
            &lagged,
            error_map.filter(|_| fixed.time()).map(|spectrum| &spectrum.map.row_sums[..]),
        );
        let mut design = Self {
            units,
            periods,
            fixed,
            regressors,
            lag_map,
            error_map,
            columns,
            lagged,
            means,
            factor,
            warnings: Vec::new(),
        };
        design.check_rank(&lengths, &sample.response.name)?;
        Ok(design)
    }

    /// Names the first column that adds nothing to those before it. `lengths` are from before the effects were removed.
    fn check_rank(&mut self, lengths: &[f64], response: &str) -> Result<()> {
        let upper = self.factor.at(0.0);
        let mut names: Vec<String> = self.regressors.iter().map(|regressor| regressor.name.clone()).collect();
        names.extend(self.lag_map.map(|_| format!("W*{response}")).into_iter().chain([response.to_owned()]));
        for (at, name) in names.iter().enumerate() {
            let (left, within) = (upper[(at, at)].abs(), upper.col(at).norm_l2());
            let way_out =
                if at < self.regressors.len() { "remove it from the model" } else { "there is nothing to estimate" };
            if lengths[at] < 1e-100 {
                fail!(Input, "{name} is 0 in every row, or too small to compute with; {way_out}");
            } else if within <= COLLINEAR.0 * lengths[at] {
                fail!(
                    Input,
                    "{name} does not vary once the effects of --fixed {} are removed, so they absorb it; {way_out}, or change --fixed",
                    self.fixed
                );
            } else if left <= (COLLINEAR.0 * lengths[at]).max(COLLINEAR.1 * within) {
                let weights = solve_upper(upper.get(..at, ..at), upper.get(..at, at..at + 1));
                let involved =
                    (0..at).filter(|&other| weights[(other, 0)].abs() * upper.col(other).norm_l2() > 1e-5 * within);
                let others = listing(involved.map(|other| &names[other]));
                if left <= COLLINEAR.0 * lengths[at] {
                    fail!(Input, "{name} is collinear with {others}; {way_out}");
                }
                self.warnings.push(format!(
                    "{name} is nearly collinear with {others}, so rounding in the data can move the estimates"
                ));
            }
        }
        Ok(())
    }

    pub fn free_observations(&self) -> usize {
        free_observations(self.units, self.periods, self.fixed)
    }

    /// The weights on the columns that give u = y - rho W y - X beta.
    pub fn weights(&self, beta: &[f64], rho: f64) -> Vec<f64> {
        beta.iter().chain(self.lag_map.map(|_| &rho)).map(|value| -value).chain([1.0]).collect()
    }

    pub fn residuals(&self, beta: &[f64], rho: f64, lambda: f64) -> Residuals {
        let weights = self.weights(beta, rho);
        let (mut u, mut effects) = (combine(&self.columns, &weights), Means::combined(&self.means, &weights));
        let mut e = u.clone();
        if self.error_map.is_some() {
            add_scaled(&mut e, -lambda, &combine(&self.lagged, &weights));
            for ((shift, effect), period) in
                self.project(&mut e, lambda).into_iter().zip(&mut effects.of_periods).zip(u.chunks_mut(self.units))
            {
                *effect += shift;
                period.iter_mut().for_each(|value| *value -= shift);
            }
        }
        Residuals { u, e, effects }
    }

    /// Removes the filtered time dummies from a filtered variable, and returns their coefficients.
    pub fn project(&self, values: &mut [f64], lambda: f64) -> Vec<f64> {
        if !self.fixed.time() {
            return Vec::new();
        }
        let dummy = self.error_map.map_or_else(
            || vec![1.0; self.units],
            |spectrum| spectrum.map.row_sums.iter().map(|sum| 1.0 - lambda * sum).collect(),
        );
        let remove = |period: &mut [f64]| {
            let along = dot(period, &dummy) / dot(&dummy, &dummy);
            add_scaled(period, -along, &dummy);
            along
        };
        values.chunks_mut(self.units).map(remove).collect()
    }

    /// The inner products of the filtered columns with a variable that has been projected.
    pub fn products(&self, values: &[f64], lambda: f64) -> Mat<f64> {
        let product = |at: usize| {
            dot(&self.columns[at], values) - self.lagged.get(at).map_or(0.0, |lagged| lambda * dot(lagged, values))
        };
        let products: Vec<f64> = (0..self.columns.len()).into_par_iter().map(product).collect();
        Mat::from_fn(products.len(), 1, |at, _| products[at])
    }
}

/// Observations less fixed effects.
fn free_observations(units: usize, periods: usize, fixed: Fixed) -> usize {
    (units - usize::from(fixed.time())) * (periods - usize::from(fixed.unit()))
}

fn combine(columns: &[Vec<f64>], weights: &[f64]) -> Vec<f64> {
    const CHUNK: usize = 8192;
    let mut sum = vec![0.0; columns[0].len()];
    sum.par_chunks_mut(CHUNK).enumerate().for_each(|(chunk, sum)| {
        columns.iter().zip(weights).for_each(|(column, &weight)| add_scaled(sum, weight, &column[chunk * CHUNK..]));
    });
    sum
}
