//! The expected information of a system (Anselin 1988, chapter 10), and the correction for fixed effects.
//!
//! Errors enter the score of a spatial parameter through A = W F^-1, with F its filter. tr(A_a A_b) comes with the
//! log-determinant. Only what tr(A_a' A_b) has beyond that is probed, and it is exact on a small map.

use faer::{Col, Mat};
use rayon::prelude::*;

use super::source::Source;
use super::surface::{State, System};
use crate::dense::{add_scaled, dot, invert_positive};
use crate::design::{Means, Residuals};
use crate::error::{Result, fail};
use crate::fit::Variance;
use crate::spec::Fixed;
use crate::spectrum::{Form, Pair, probe_block, spectral_part};

pub(super) struct Inference {
    pub covariance: Mat<f64>,
    pub variances: Vec<Variance>,
    /// For each equation, the inverse of its lag filter times u.
    pub unpredicted: Vec<Vec<f64>>,
}

impl System<'_> {
    fn error_filter(&self, lambdas: &[f64], variable: Vec<f64>) -> Result<Vec<f64>> {
        let mut filtered = variable.clone();
        for (spectrum, lambda) in self.spectra.iter().zip(lambdas) {
            add_scaled(&mut filtered, -lambda, &spectrum.lagged(Form::Plain, variable.clone())?);
        }
        Ok(filtered)
    }

    /// tr A and tr(A_a A_b) over the spatial parameters, less what a transformation has removed.
    fn traces(&self, source: Source<'_>, state: &State) -> Result<(Vec<f64>, Mat<f64>)> {
        let gains: Vec<f64> =
            self.filters().into_iter().flat_map(|filter| self.gains(&state.values[filter]).0).collect();
        let traces =
            state.logdets.iter().flat_map(|logdet| &logdet.slope).zip(&gains).map(|(slope, gain)| -slope - gain);
        let whole = match source {
            Source::Nothing => Mat::new(),
            Source::One { traces, .. } => {
                0.5 * spectral_part(&Vec::from_iter(
                    self.spatial().into_iter().map(|at| Pair { traces, value: state.values[at] }),
                ))?
            }
            Source::Two { .. } => -&state.logdets[0].bend,
        };
        Ok((traces.collect(), Mat::from_fn(gains.len(), gains.len(), |a, b| whole[(a, b)] - gains[a] * gains[b])))
    }

    /// (A - A') times the probes, for each spatial parameter.
    fn asymmetries(&self, source: Source<'_>, state: &State) -> Result<Vec<Vec<f64>>> {
        let Some(first) = self.spectra.first() else { return Ok(Vec::new()) };
        let centred = |mut variable: Vec<f64>| {
            Means::remove(&mut variable, self.units(), if self.removed { Fixed::Time } else { Fixed::None });
            variable
        };
        let probes = centred(probe_block(self.units(), !first.seed));
        let mut all = Vec::new();
        for filter in self.filters() {
            let solve = source.solver(&state.values[filter])?;
            let solved = solve(Form::Plain, probes.clone())?;
            for spectrum in self.spectra {
                let mut difference = spectrum.lagged(Form::Plain, solved.clone())?;
                add_scaled(
                    &mut difference,
                    -1.0,
                    &solve(Form::Transposed, spectrum.lagged(Form::Transposed, probes.clone())?)?,
                );
                all.push(centred(difference));
            }
        }
        Ok(all)
    }

    /// The inner products of the expected losses. A lambda has none, and a rho has its own less the noise in W y.
    fn expected_losses(&self, state: &State, unpredicted: &[Vec<f64>]) -> Result<Mat<f64>> {
        let mut losses = state.losses.clone();
        let mut noises = Vec::new();
        for ((equation, range), unpredicted) in self.equations.iter().zip(self.ranges()).zip(unpredicted) {
            let lambdas = range.end - equation.errors..range.end;
            losses.get_mut(.., lambdas.clone()).fill(0.0);
            for (spectrum, at) in self.spectra.iter().zip(range.start + equation.slopes..lambdas.start) {
                let mut noise = self
                    .error_filter(&state.values[lambdas.clone()], spectrum.lagged(Form::Plain, unpredicted.clone())?)?;
                equation.demean(&mut noise);
                noises.push((at, noise));
            }
        }
        let lost = self.upper * &losses;
        let columns = Vec::from_iter(self.equations.iter().flat_map(|equation| &equation.columns));
        let mut gram = lost.transpose() * &lost;
        for (at, noise) in &noises {
            let products: Vec<f64> = columns.par_iter().map(|column| dot(column, noise)).collect();
            for (other, shared) in (losses.transpose() * Col::from_iter(products)).iter().enumerate() {
                gram[(*at, other)] -= shared;
                gram[(other, *at)] -= shared;
            }
            noises.iter().for_each(|(other, theirs)| gram[(*at, *other)] += dot(noise, theirs));
        }
        Ok(gram)
    }

    pub fn infer(&self, source: Source<'_>, state: &State, residuals: &[Residuals]) -> Result<Inference> {
        let owners = self.owners();
        let spatial = self.spatial();
        let n = self.observations();
        let mut unpredicted = Vec::new();
        for ((equation, range), residuals) in self.equations.iter().zip(self.ranges()).zip(residuals) {
            let rhos = &state.values[range.start + equation.slopes..][..equation.lags];
            unpredicted.push(source.solver(rhos)?(Form::Plain, residuals.u.clone())?);
        }
        let gram = self.expected_losses(state, &unpredicted)?;
        let (traces, products) = self.traces(source, state)?;
        let asymmetries = self.asymmetries(source, state)?;
        let mut information =
            Mat::from_fn(owners.len(), owners.len(), |a, b| state.precision[(owners[a], owners[b])] * gram[(a, b)]);
        for ((a, &row), (b, &at)) in
            spatial.iter().enumerate().flat_map(|a| spatial.iter().enumerate().map(move |b| (a, b)))
        {
            let pair = (owners[row], owners[at]);
            let same = f64::from(pair.0 == pair.1);
            let tied = state.precision[pair] * state.sigma[pair];
            // The covariance between equations is concentrated out.
            let centred = products[(a, b)] - self.periods * traces[a] * traces[b] / n;
            information[(row, at)] +=
                self.periods * ((same + tied) * centred + 0.5 * tied * dot(&asymmetries[a], &asymmetries[b]));
        }
        let apart = |inverse: &Mat<f64>| spatial.iter().all(|&at| inverse[(at, at)] * information[(at, at)] < 1e7);
        let Some(inverse) = invert_positive(information.as_ref()).filter(apart) else {
            fail!(
                Estimation,
                "the information matrix is singular, so these data cannot tell the spatial parameters apart; use a simpler model"
            );
        };
        let covariance = &state.directions * inverse * state.directions.transpose();
        let variance = |(m, l): (usize, usize)| {
            let sigma = &state.sigma;
            let [first, second] = [l, m].map(|at| &self.equations[at].name);
            let mut gradient = Col::zeros(owners.len());
            for (&at, trace) in spatial.iter().zip(&traces) {
                gradient[at] = self.periods * trace / n
                    * sigma[(m, l)]
                    * (f64::from(owners[at] == m) + f64::from(owners[at] == l));
            }
            let own = (sigma[(m, m)] * sigma[(l, l)] + sigma[(m, l)].powi(2)) / n;
            let name = if m == l { format!("{first}~sigma2") } else { format!("cov({first},{second})") };
            Variance {
                name,
                estimate: sigma[(m, l)],
                std_error: (own + gradient.transpose() * (&covariance * &gradient)).sqrt(),
            }
        };
        let count = self.equations.len();
        let pairs = (0..count).map(|at| (at, at)).chain((0..count).flat_map(|l| (l + 1..count).map(move |m| (m, l))));
        Ok(Inference { variances: pairs.map(variance).collect(), covariance, unpredicted })
    }

    /// What the time effect of one period takes from the trace in each spatial score: b'A b / b'b, with b the
    /// filtered dummy.
    fn time_effect_parts(&self, source: Source<'_>, state: &State) -> Result<Vec<f64>> {
        let ends: Vec<usize> = self.ranges().map(|range| range.end).collect();
        let owners = self.owners();
        let mut parts = Vec::new();
        for filter in self.filters() {
            let owner = owners[filter.start];
            let lambdas = &state.values[ends[owner] - self.equations[owner].errors..ends[owner]];
            let dummy = self.error_filter(lambdas, vec![1.0; self.units()])?;
            let solved = source.solver(&state.values[filter])?(Form::Plain, dummy.clone())?;
            for spectrum in self.spectra {
                parts.push(dot(&dummy, &spectrum.lagged(Form::Plain, solved.clone())?) / dot(&dummy, &dummy));
            }
        }
        Ok(parts)
    }

    /// The root of the recentred scores, by Newton's method from the peak of this likelihood. Its scores differ from
    /// those only in taking the mean row sums for eigenvalues.
    pub fn recentre(&self, source: Source<'_>, mut state: State) -> Result<State> {
        const MOST_STEPS: usize = 50;
        // In squared standard errors. Differences of factors, and series, are good to about this.
        const NEGLIGIBLE: f64 = 1e-9;
        if !self.removed || self.spectra.iter().all(|spectrum| spectrum.map.common_row_sum().is_some()) {
            return Ok(state);
        }
        for _ in 0..MOST_STEPS {
            let local = self.local(&state);
            let assumed = self.filters().into_iter().flat_map(|filter| self.gains(&state.values[filter]).0);
            let gaps = self.time_effect_parts(source, &state)?.into_iter().zip(assumed).map(|(exact, own)| exact - own);
            let scores: Col<f64> =
                local.slope.iter().zip(gaps).map(|(slope, gap)| slope + self.periods * gap).collect();
            let Some(inverse) = invert_positive((-&local.bend).as_ref()) else { break };
            let step = inverse * &scores;
            let moved: Vec<f64> =
                self.spatial().into_iter().zip(step.iter()).map(|(at, by)| state.values[at] + by).collect();
            let Some(next) = self.at(source, &moved)? else { break };
            state = next;
            if scores.transpose() * &step < NEGLIGIBLE {
                return Ok(state);
            }
        }
        fail!(Estimation, "the recentred scores have no root that the search can find; use --approach corrected")
    }

    /// From the direct maximum: counts only the periods that unit effects leave, and takes one step against the mean
    /// that time effects give the scores.
    pub fn correct(&mut self, source: Source<'_>, state: State) -> Result<State> {
        let fixed = self.equations[0].design.layout.fixed;
        let units = self.units();
        let spatial = self.spatial();
        let mut at: Vec<f64> = spatial.iter().map(|&at| state.values[at]).collect();
        self.periods -= f64::from(fixed.unit());
        let state = self.with(&at, state.logdets)?;
        if !fixed.time() {
            return Ok(state);
        }
        let (traces, _) = self.traces(source, &state)?;
        let parts = self.time_effect_parts(source, &state)?;
        let means = parts.iter().zip(traces).map(|(part, trace)| self.periods * (part - trace / units as f64));
        let step = invert_positive((-self.local(&state).bend).as_ref()).map(|inverse| inverse * Col::from_iter(means));
        at.iter_mut().zip(step.iter().flat_map(Col::iter)).for_each(|(value, step)| *value += step);
        let (Some(mut state), Some(_)) = (self.at(source, &at)?, step) else {
            fail!(Estimation, "the bias correction takes a spatial parameter out of its range; use --approach direct");
        };
        let share = (units - 1) as f64 / units as f64;
        (state.sigma, state.precision) = (&state.sigma / share, &state.precision * share);
        Ok(state)
    }
}
