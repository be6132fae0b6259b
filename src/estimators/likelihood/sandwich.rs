//! The variance of the scores when the errors are not normal, or not of one variance.
//!
//! Each score is linear plus quadratic in the errors. The quadratic part of parameter a is e' L_a e, where L_a is a
//! function of W for each lag h in time. Skewness and kurtosis enter through the diagonals of these; unequal
//! variances, through the products of the entries (i, j) and (j, i). Both come from probes on a colouring.

use faer::Mat;
use rayon::prelude::*;

use super::concentrated::{Likelihood, Point, Sides, pairs};
use super::information::Errors;
use crate::dense::{add_scaled, dot, mean};
use crate::design::{Role, demeaned_overlap, unit_means};
use crate::error::Result;
use crate::spectrum::{Form, multiply};

/// Numbers held for one batch of probes.
const BATCH: usize = 1 << 22;
/// So many products of a probe and a unit leave about 0.1% of noise in a standard error.
const PRODUCTS: usize = 200_000;
const LEAST_PROBES: usize = 8;

/// For each parameter with a quadratic part and each lag, a variable.
type ByLag = Vec<Vec<Vec<f64>>>;

pub(super) struct Scores<'a> {
    pub likelihood: &'a Likelihood<'a>,
    pub sides: Sides<'a>,
    pub point: &'a Point,
    pub errors: &'a Errors,
}

impl Scores<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.likelihood.design.units, self.likelihood.design.periods)
    }

    /// The positions of tau, eta, rho and lambda, as far as the model has them.
    fn quadratic(&self) -> Vec<usize> {
        let design = self.likelihood.design;
        let k = self.point.beta.len();
        [Role::Tau, Role::Eta]
            .into_iter()
            .filter_map(|role| design.position(role))
            .chain((k..).take(self.sides.iter().flatten().count()))
            .collect()
    }

    fn lags(&self) -> usize {
        if self.likelihood.design.layout.dynamic.is_some() { self.shape().1 } else { 1 }
    }

    /// L_a at each lag, or its transpose, times the probes.
    fn responses(&self, form: Form, probes: Vec<f64>) -> Result<ByLag> {
        let design = self.likelihood.design;
        let (pairs, _) = pairs(self.sides, self.point.spatial);
        if design.layout.dynamic.is_none() {
            return (0..pairs.len()).map(|at| Ok(vec![multiply(&pairs, at, form, probes.clone())?])).collect();
        }
        let [tau, eta] = [Role::Tau, Role::Eta].map(|role| design.position(role).map(|at| self.point.beta[at]));
        let mut own = vec![vec![0.0; probes.len()]];
        let mut lagged = vec![vec![0.0; probes.len()]];
        let mut shock = probes;
        for lag in 1..=self.lags() {
            own.push(pairs[0].traces.solve(pairs[0].value, form, shock)?);
            lagged.push(pairs[0].traces.spectrum.lagged(form, own[lag].clone())?);
            shock = own[lag]
                .iter()
                .zip(&lagged[lag])
                .map(|(own, lagged)| tau.unwrap_or(0.0) * own + eta.unwrap_or(0.0) * lagged)
                .collect();
        }
        let now = lagged[1..].to_vec();
        own.pop();
        lagged.pop();
        Ok(tau.map(|_| own).into_iter().chain(eta.map(|_| lagged)).chain([now]).collect())
    }

    /// tr(Q S^h Q S^g), with S the shift by one period and Q what removes unit effects.
    fn overlap(&self, h: usize, g: usize) -> f64 {
        let periods = self.shape().1;
        if self.likelihood.design.layout.fixed.unit() {
            demeaned_overlap(periods, h, g)
        } else {
            f64::from(h + g == 0) * periods as f64
        }
    }

    /// For each two parameters, the sum over lags and cells of `overlap` times `left` times `weights` times `right`.
    fn paired(&self, left: &ByLag, weights: &[f64], right: &ByLag) -> Mat<f64> {
        let of_lag = |g: usize| {
            let mixed = |lags: &Vec<Vec<f64>>| {
                let mut sum = vec![0.0; lags[0].len()];
                lags.iter().enumerate().for_each(|(h, values)| add_scaled(&mut sum, self.overlap(h, g), values));
                sum.iter_mut().zip(weights.iter().cycle()).for_each(|(value, weight)| *value *= weight);
                sum
            };
            let mixed: Vec<Vec<f64>> = left.iter().map(mixed).collect();
            Mat::from_fn(left.len(), left.len(), |a, b| dot(&mixed[a], &right[b][g]))
        };
        (0..self.lags())
            .into_par_iter()
            .map(of_lag)
            .collect::<Vec<_>>()
            .into_iter()
            .fold(Mat::zeros(left.len(), left.len()), |sum, part| sum + part)
    }

    /// The diagonal of each L_a at each lag and, given each unit's relative variance, the covariance between the
    /// scores of different units.
    fn probe(&self, variances: Option<&[f64]>) -> Result<(ByLag, Mat<f64>)> {
        let units = self.shape().0;
        let count = self.quadratic().len();
        let mut diagonals = vec![vec![vec![0.0; units]; self.lags()]; count];
        let mut between = Mat::zeros(count, count);
        let Some(traces) = self.sides.iter().flatten().next() else { return Ok((diagonals, between)) };
        for probes in traces.spectrum.coloured_probes((BATCH / (units * self.lags())).max(1))? {
            let forward = self.responses(Form::Plain, probes.clone())?;
            for (diagonal, response) in diagonals.iter_mut().flatten().zip(forward.iter().flatten()) {
                probes
                    .iter()
                    .zip(response)
                    .enumerate()
                    .filter(|(_, (sign, _))| **sign != 0.0)
                    .for_each(|(cell, (sign, value))| diagonal[cell % units] += sign * value);
            }
            if let Some(variances) = variances {
                let scaled =
                    probes.iter().zip(variances.iter().cycle()).map(|(sign, variance)| sign * variance).collect();
                between += self.paired(&self.responses(Form::Transposed, scaled)?, variances, &forward);
            }
        }
        if let Some(variances) = variances {
            between -= self.paired(
                &diagonals,
                &variances.iter().map(|variance| variance * variance).collect::<Vec<_>>(),
                &diagonals,
            );
        }
        Ok((diagonals, 0.5 * (&between + between.transpose())))
    }

    /// The covariance between the scores of different units of a static model, whatever the correlation over time
    /// within each: the sum over i != j of A_a[i,j] A_b[j,i] (e_i'e_j)^2 / sigma2^2.
    ///
    /// With z a probe, unit i's part of e'A(z e) is the sum over j of z_j A[i,j] e_i'e_j. The product of that with the
    /// same for A' has the wanted mean. `weighted` takes the place of one e under random effects.
    fn between_clusters(&self, diagonals: &ByLag, weighted: &[f64]) -> Result<Mat<f64>> {
        let (units, _) = self.shape();
        let (pairs, _) = pairs(self.sides, self.point.spatial);
        let e = &self.errors.residuals.e;
        let mut sum = Mat::<f64>::zeros(pairs.len(), pairs.len());
        let Some(first) = pairs.first() else { return Ok(sum) };
        let own_squares = unit_products(e, weighted, units);
        let count = (PRODUCTS / units).max(LEAST_PROBES);
        for probes in first.traces.spectrum.merged_probes(count, (BATCH / e.len()).max(1))? {
            let from_others = |at: usize, form: Form, [left, right]: [&[f64]; 2]| {
                let signed =
                    probes.chunks(units).flat_map(|probe| right.iter().zip(probe.iter().cycle()).map(|(e, z)| e * z));
                let responses = multiply(&pairs, at, form, signed.collect())?;
                let mut parts: Vec<f64> =
                    responses.chunks(e.len()).flat_map(|one| unit_products(left, one, units)).collect();
                for (cell, (part, sign)) in parts.iter_mut().zip(&probes).enumerate() {
                    *part -= sign * diagonals[at][0][cell % units] * own_squares[cell % units];
                }
                Ok(parts)
            };
            let each =
                |form, order| (0..pairs.len()).map(|at| from_others(at, form, order)).collect::<Result<Vec<_>>>();
            let forward = each(Form::Plain, [weighted, e])?;
            let backward = each(Form::Transposed, [e, weighted])?;
            sum += Mat::from_fn(pairs.len(), pairs.len(), |a, b| dot(&forward[a], &backward[b]));
        }
        Ok(0.5 * (&sum + sum.transpose()) / self.point.sigma2.powi(2))
    }

    /// The diagonal of the quadratic form in one parameter's score, by period and unit, after the fixed effects.
    fn demeaned(&self, lags: &[Vec<f64>]) -> Vec<f64> {
        let (units, periods) = self.shape();
        let layout = &self.likelihood.design.layout;
        let mut diagonal = lags[0].repeat(periods);
        for (period, values) in diagonal.chunks_mut(units).enumerate().filter(|_| layout.fixed.unit()) {
            lags.iter().take(periods - period).for_each(|lag| add_scaled(values, -1.0 / periods as f64, lag));
        }
        diagonal.into_iter().map(|value| value * (1.0 - layout.levels() as f64 / units as f64)).collect()
    }

    /// The filtered column of a regressor or of W y.
    fn column(&self, at: usize) -> Vec<f64> {
        let design = self.likelihood.design;
        design.filtered(
            &(0..design.columns.len()).map(|other| f64::from(other == at)).collect::<Vec<_>>(),
            self.point.spatial[1],
        )
    }

    /// The variance of the scores if the errors of different units are independent: clustered by unit.
    pub fn robust(&self, size: usize) -> Result<Mat<f64>> {
        let (units, periods) = self.shape();
        let sigma2 = self.point.sigma2;
        let e = &self.errors.residuals.e;
        let layout = &self.likelihood.design.layout;
        let weighted = self.likelihood.weigh(self.point, e.clone())?;
        let by_unit =
            |values: &[f64]| Vec::from_iter(unit_products(values, &weighted, units).iter().map(|sum| sum / sigma2));
        let squares = by_unit(e);
        let variances: Vec<f64> =
            squares.iter().map(|square| square / (periods - usize::from(layout.fixed.unit())) as f64).collect();
        // The errors of a dynamic model must not be correlated over time, so there a unit's variance says it all.
        let (diagonals, mut between) = self.probe(layout.dynamic.map(|_| &variances[..]))?;
        if layout.dynamic.is_none() {
            between = self.between_clusters(&diagonals, &weighted)?;
        }
        let mut own: Vec<Vec<f64>> = (0..self.point.beta.len() + usize::from(self.sides[0].is_some()))
            .map(|at| by_unit(&self.column(at)))
            .collect();
        own.extend(
            self.sides[1]
                .map(|traces| traces.spectrum.lagged(Form::Plain, self.errors.residuals.u.clone()))
                .transpose()?
                .map(|lagged| by_unit(&lagged)),
        );
        own.extend(layout.random.map(|_| {
            unit_means(&weighted, units).iter().map(|mean| 0.5 * periods as f64 * mean * mean / sigma2).collect()
        }));
        own.push(squares.iter().map(|square| 0.5 * square).collect());
        let quadratic = self.quadratic();
        quadratic.iter().zip(&diagonals).for_each(|(&at, lags)| {
            add_scaled(&mut own[at], -(periods as f64), &unit_means(&self.demeaned(lags), units))
        });
        let levels: Vec<f64> = own.iter().map(|scores| mean(scores)).collect();
        let centred = Mat::from_fn(units, size, |unit, at| own[at][unit] - levels[at]);
        let mut variance = centred.transpose() * &centred;
        quadratic.iter().enumerate().for_each(|(a, &row)| {
            quadratic.iter().enumerate().for_each(|(b, &column)| variance[(row, column)] += between[(a, b)])
        });
        Ok(variance)
    }

    /// What skewness and kurtosis add to the variance of the scores (Lee and Yu 2009, the matrix Omega).
    pub fn non_normal(&self, size: usize) -> Result<Mat<f64>> {
        let (units, periods) = self.shape();
        let layout = &self.likelihood.design.layout;
        let sigma = self.point.sigma2.sqrt();
        let t = periods as f64;
        let random = layout.random.is_some();
        let share = self.point.mix.cosh().powi(-2);
        let mut e: Vec<f64> = self.errors.residuals.e.iter().map(|e| e / sigma).collect();
        let means = unit_means(&e, units);
        if random {
            e.chunks_mut(units).for_each(|period| add_scaled(period, -1.0, &means));
        }
        // Demeaning over n values keeps these shares of the third and the fourth cumulant.
        let kept = |n: f64| [(n - 1.0) * (n - 2.0) / (n * n), ((n - 1.0).powi(4) + n - 1.0) / n.powi(4)];
        let over = [(layout.fixed.unit() || random).then_some(t), layout.fixed.time().then_some(units as f64)];
        let kept = over.into_iter().flatten().map(kept).fold([1.0; 2], |all, one| [all[0] * one[0], all[1] * one[1]]);
        let found = cumulants(&e);
        let of_means = cumulants(&means);
        let of_errors = [if kept[0] > 0.0 { found[0] / kept[0] } else { 0.0 }, (found[1] / kept[1]).max(-2.0)];
        let of_effects = [of_means[0] - of_errors[0] / (t * t), of_means[1] - of_errors[1] / t.powi(3)];

        // The diagonal of each quadratic form, for the errors and for any random effects.
        let mut forms: Vec<(usize, Vec<f64>, Vec<f64>)> = Vec::new();
        for (at, lags) in
            self.quadratic().into_iter().zip(self.probe(None)?.0).chain([(size - 1, vec![vec![0.5; units]])])
        {
            let within = self.demeaned(&lags).into_iter().map(|value| value * (1.0 - (1.0 - share) / t)).collect();
            forms.push((at, within, lags[0].iter().map(|value| t * share * value).collect()));
        }
        forms.extend(
            random.then(|| (size - 2, vec![0.5 * share * share / t; e.len()], vec![0.5 * t * share * share; units])),
        );
        let [skewness, kurtosis] = [0, 1].map(|order| [of_errors[order], if random { of_effects[order] } else { 0.0 }]);
        let mut extra = Mat::<f64>::zeros(size, size);
        for at in 0..self.point.beta.len() + usize::from(self.sides[0].is_some()) {
            let mut linear = self.column(at);
            if at == self.point.beta.len() {
                add_scaled(&mut linear, -1.0, &self.errors.lag_noise);
            }
            let linear = self.likelihood.weigh(self.point, linear)?;
            let of_units = unit_means(&linear, units);
            for (other, within, between) in &forms {
                let term = (skewness[0] * dot(&linear, within) + skewness[1] * t * dot(&of_units, between)) / sigma;
                extra[(at, *other)] += term;
                extra[(*other, at)] += term;
            }
        }
        for ((a, a_within, a_between), (b, b_within, b_between)) in
            forms.iter().flat_map(|a| forms.iter().map(move |b| (a, b)))
        {
            extra[(*a, *b)] += kurtosis[0] * dot(a_within, b_within) + kurtosis[1] * dot(a_between, b_between);
        }
        Ok(extra)
    }
}

/// Each unit's inner product of two variables.
fn unit_products(left: &[f64], right: &[f64], units: usize) -> Vec<f64> {
    let mut sums = vec![0.0; units];
    for (left, right) in left.chunks(units).zip(right.chunks(units)) {
        sums.iter_mut().zip(left.iter().zip(right)).for_each(|(sum, (left, right))| *sum += left * right);
    }
    sums
}

/// The third and fourth cumulants of values whose mean is 0.
fn cumulants(values: &[f64]) -> [f64; 2] {
    let [second, third, fourth] =
        [2, 3, 4].map(|order| values.iter().map(|value| value.powi(order)).sum::<f64>() / values.len() as f64);
    [third, fourth - 3.0 * second * second]
}
