//! The means of the scores at one point, as accurately as the estimates need them.
//!
//! With one variance a mean is tr(Q L) = tr L - tr(P L P), where P = I - Q. The first comes from the spectrum of W, and
//! only the second is probed. With a variance for each error the whole diagonal of Q L is wanted, and all is probed.
//!
//! The probes are coloured, and are run again with other signs. The differences measure the noise, and say how many
//! more rounds or colours it takes to bring that down to the target.

use faer::{Mat, MatRef, c64};

use super::equation::{Equation, Filtered};
use crate::dense::{add_scaled, dot};
use crate::design::{Projection, unit_products};
use crate::error::Result;
use crate::spectrum::{Accuracy, CellProbes, Coefficient, Coefficients, Form, Responses, Traces, accurate};

/// The error to reach with the probes and with each spectrum, in standard errors.
const PROBE_TARGET: f64 = 0.007;
const SPECTRUM_TARGET: f64 = 0.004;
const PALETTES: [usize; 3] = [64, 256, 1024];
/// More rounds than this cost as much as the next palette, which also keeps the units of a colour further apart.
const MOST_ROUNDS: usize = 10;
/// The most products of a probe and a cell on one palette: a few minutes.
const MOST_PRODUCTS: usize = 1 << 32;
/// Under unequal variances, up to so many periods have probes of their own.
const MOST_CLASSES: usize = 16;

pub(super) struct Means<'a> {
    /// tr(Q L) for each coefficient, under one variance.
    pub traces: Vec<f64>,
    /// The diagonal of Q L for each, and of Q H Q for lambda, under unequal variances.
    pub diagonals: Vec<Vec<f64>>,
    /// In standard errors.
    pub error: f64,
    pub probes: usize,
    /// Those behind tr L, with the coefficient of each.
    pub spectra: Vec<(Coefficient, Traces<'a>)>,
}

/// The part of the space of all variables that a set of probes covers.
#[derive(Clone, Copy, PartialEq)]
enum Stratum {
    Whole,
    /// What the unit dummies span. A probe has one sign for each unit, in all its periods.
    BetweenUnits,
    /// The rest.
    WithinUnits,
}

pub(super) struct Measurement<'a, 'b> {
    pub equation: &'a Equation<'a>,
    pub filtered: &'b Filtered<'a>,
    pub values: Coefficients,
    pub wanted: &'b [Coefficient],
    /// The variance of each error over sigma2; empty if they are equal.
    pub variances: &'b [f64],
    /// How far an error of 1 in each wanted mean moves each estimate, a row for each, in its standard errors.
    pub sensitivity: MatRef<'b, f64>,
}

/// One pass over a set of probes.
#[derive(Default)]
struct Round {
    /// For each probe, its part of each trace, and last that of tr P.
    samples: Vec<Vec<f64>>,
    diagonals: Vec<Vec<f64>>,
}

impl Round {
    fn totals(&self, size: usize) -> Vec<f64> {
        (0..size).map(|at| self.samples.iter().map(|sample| sample[at]).sum()).collect()
    }
}

/// Probes of one kind, at one point.
struct Prober<'a, 'b> {
    of: &'b Measurement<'a, 'b>,
    responses: Responses<'a>,
    projection: &'b Projection,
    /// Each unit's weighted dummy at length 1.
    unit_dummies: Vec<f64>,
}

impl Prober<'_, '_> {
    /// Some probes of a stratum, as whole variables.
    fn block(&self, stratum: Stratum, probes: &CellProbes, which: &[usize]) -> Vec<f64> {
        let units = self.projection.units;
        let mut block = probes.block(which.iter().copied());
        match stratum {
            Stratum::Whole => {}
            Stratum::BetweenUnits => {
                let spread = |signs: &[f64]| {
                    Vec::from_iter(self.unit_dummies.iter().zip(signs.iter().cycle()).map(|(dummy, sign)| dummy * sign))
                };
                block = block.chunks(units).flat_map(spread).collect();
            }
            Stratum::WithinUnits => drop(crate::threads::map(block.chunks_mut(self.projection.cells()), |probe| {
                let along = unit_products(probe, &self.unit_dummies, units);
                for (period, dummies) in probe.chunks_mut(units).zip(self.unit_dummies.chunks(units)) {
                    period
                        .iter_mut()
                        .zip(dummies)
                        .zip(&along)
                        .for_each(|((value, dummy), along)| *value -= dummy * along);
                }
            })),
        }
        block
    }

    /// Adds what these probes say to a round.
    fn sample(&self, mut block: Vec<f64>, round: &mut Round) -> Result<()> {
        let cells = self.projection.cells();
        let variances = self.of.variances;
        let projected = self.projection.times(block.clone());
        let mut products = Vec::new();
        if variances.is_empty() {
            add_scaled(&mut block, -1.0, &projected);
            drop(projected);
            products = self.responses.times(self.of.wanted, &block)?;
        } else {
            let of_lags = Vec::from_iter(self.of.wanted.iter().copied().filter(|&which| which != Coefficient::Lambda));
            let mut all = self.responses.times(&of_lags, &block)?;
            if of_lags.len() < self.of.wanted.len() {
                all.push(self.responses.of(Coefficient::Lambda, Form::Plain, projected)?);
            }
            round.diagonals.resize(all.len(), vec![0.0; cells]);
            for (product, diagonal) in all.into_iter().zip(&mut round.diagonals) {
                let product = self.projection.times(product);
                add_scaled(diagonal, 1.0, &unit_products(&block, &product, cells));
                products.push(super::search::weighted(&product, variances));
            }
        }
        for (at, probe) in block.chunks(cells).enumerate() {
            let mut sample = Vec::from_iter(products.iter().map(|product| dot(probe, &product[at * cells..][..cells])));
            sample.push(if variances.is_empty() { dot(probe, probe) } else { 0.0 });
            round.samples.push(sample);
        }
        Ok(())
    }

    /// The round of this number, over those probes of each stratum that `is_wanted` picks.
    fn round(
        &self,
        strata: &[(Stratum, CellProbes)],
        number: usize,
        is_wanted: &dyn Fn(usize) -> bool,
    ) -> Result<Round> {
        let mut round = Round::default();
        for (salt, (stratum, probes)) in strata.iter().enumerate() {
            let probes = probes.again(2 * number + salt);
            let wanted = Vec::from_iter((0..probes.count()).filter(|&probe| is_wanted(probe)));
            let width = CellProbes::width(self.projection.cells());
            for (done, which) in wanted.chunks(width).enumerate() {
                self.of.equation.problem.progress.report("means of the scores", done * width, wanted.len())?;
                self.sample(self.block(*stratum, &probes, which), &mut round)?;
            }
        }
        Ok(round)
    }

    /// The probed traces and the diagonals, with their error and the number of probes. `rank` is tr P on these strata.
    fn measure(&self, strata: &[Stratum], rank: f64) -> Result<(Vec<f64>, Vec<Vec<f64>>, f64, usize)> {
        let Projection { units, periods, .. } = *self.projection;
        let size = self.of.wanted.len();
        let map = &self.responses.lag.spectra[0];
        let classes = if self.of.variances.is_empty() { 1 } else { periods.min(MOST_CLASSES) };
        for palette in PALETTES {
            let probes_of = |&stratum: &Stratum| {
                let shape = [units, if stratum == Stratum::BetweenUnits { 1 } else { periods }];
                Ok((stratum, CellProbes::coloured(map, shape, palette, classes, map.seed ^ 0x5eed_0000_0000_0004)?))
            };
            let sets = strata.iter().map(probes_of).collect::<Result<Vec<_>>>()?;
            let per_round: usize = sets.iter().map(|(_, probes)| probes.count()).sum();
            if self.of.equation.is_exact || 2 * per_round >= units * periods {
                break;
            }
            // Each colour is repeated once, in one of the classes.
            let is_repeated = |probe: usize| probe / palette == probe % palette % classes || classes == 1;
            let mut rounds = vec![self.round(&sets, 0, &|_| true)?];
            let repeat = self.round(&sets, 1, &is_repeated)?;
            let first = Vec::from_iter(
                (0..per_round).filter(|&probe| is_repeated(probe)).map(|probe| &rounds[0].samples[probe]),
            );
            let differences =
                Mat::from_fn(first.len(), size + 1, |probe, at| first[probe][at] - repeat.samples[probe][at]);
            // tr P is known, so its error tells that of the traces, as far as the two go together.
            let control = differences.col(size);
            let on_control = differences.get(.., ..size).transpose() * control / control.squared_norm_l2().max(1e-9);
            let unexplained = differences.get(.., ..size) - control * on_control.transpose();
            let moves = unexplained * self.of.sensitivity.transpose();
            let variance =
                moves.col_iter().map(|moved| 0.5 * classes as f64 * moved.squared_norm_l2()).fold(0.0, f64::max);
            rounds.extend((classes == 1).then_some(repeat));

            let needed = (variance / PROBE_TARGET.powi(2)).ceil() as usize;
            let affordable = (MOST_PRODUCTS / (per_round * units * periods)).min(MOST_ROUNDS);
            let is_last = palette == PALETTES[PALETTES.len() - 1] || affordable < 8;
            if needed.min(MOST_ROUNDS + 1) * per_round >= units * periods {
                break;
            } else if needed > MOST_ROUNDS && !is_last {
                continue;
            }
            while rounds.len() < needed.min(affordable) {
                rounds.push(self.round(&sets, rounds.len() + 1, &|_| true)?);
            }
            let share = 1.0 / rounds.len() as f64;
            let mut totals = vec![0.0; size + 1];
            let mut diagonals = vec![vec![0.0; units * periods]; rounds[0].diagonals.len()];
            for round in &rounds {
                add_scaled(&mut totals, share, &round.totals(size + 1));
                diagonals.iter_mut().zip(&round.diagonals).for_each(|(mean, own)| add_scaled(mean, share, own));
            }
            let traces = (0..size).map(|at| totals[at] - on_control[at] * (totals[size] - rank)).collect();
            return Ok((traces, diagonals, (share * variance).sqrt(), rounds.len() * per_round));
        }
        let exact = |&stratum: &Stratum| {
            (stratum, CellProbes::exact(units, if stratum == Stratum::BetweenUnits { 1 } else { periods }))
        };
        let round = self.round(&Vec::from_iter(strata.iter().map(exact)), 0, &|_| true)?;
        Ok((round.totals(size), round.diagonals, 0.0, 0))
    }
}

impl<'a> Measurement<'a, '_> {
    /// The traces of each W of rho and of lambda, and tr L over all periods, with its error. That of tau and eta is 0,
    /// since they reach only later periods.
    fn spectra(&self, responses: &Responses<'a>) -> Result<Means<'a>> {
        let mut means = Means { traces: Vec::new(), diagonals: Vec::new(), error: 0.0, probes: 0, spectra: Vec::new() };
        let periods = responses.periods as f64;
        for (at, &which) in self.wanted.iter().enumerate() {
            let value = self.values[which];
            let maps = match which {
                Coefficient::Rho => responses.lag.spectra,
                Coefficient::Lambda if value != 0.0 => responses.errors.spectra,
                _ => &[],
            };
            let weight = Mat::full(1, 1, periods * self.sensitivity.col(at).norm_max());
            let method = self.equation.problem.method(SPECTRUM_TARGET);
            let mut trace = 0.0;
            let mut error = 0.0;
            for spectrum in maps {
                let (traces, own) =
                    accurate(spectrum, method, &[value], &[&|w: c64| w / (1.0 - value * w)], weight.as_ref())?;
                trace += periods * traces.trace(value)? / maps.len() as f64;
                error += own / maps.len() as f64;
                means.spectra.push((which, traces));
            }
            means.traces.push(trace);
            means.error = means.error.hypot(error);
        }
        Ok(means)
    }

    pub fn run(&self) -> Result<Option<Means<'a>>> {
        let projection = &self.filtered.projection;
        let cells = projection.cells();
        // An error in a solve adds up over the cells, while a standard error grows with their root.
        let accuracy = Accuracy::Probes(2e-3 / (cells as f64).sqrt());
        let Some(responses) = self.equation.responses(self.values, accuracy) else { return Ok(None) };
        let mut means = self.spectra(&responses)?;
        let mut unit_dummies = vec![1.0; cells];
        projection.weigh(&mut unit_dummies);
        let squares = unit_products(&unit_dummies, &unit_dummies, projection.units);
        unit_dummies.iter_mut().zip(squares.iter().cycle()).for_each(|(dummy, square)| *dummy /= square.sqrt());
        let prober = Prober { of: self, responses, projection, unit_dummies };
        if !self.variances.is_empty() {
            let (_, diagonals, error, probes) = prober.measure(&[Stratum::Whole], 0.0)?;
            return Ok(Some(Means { diagonals, error, probes, ..means }));
        }

        let mut rank = cells - projection.trace();
        let strata: &[Stratum] = if !projection.fixed.unit() {
            &[Stratum::Whole]
        } else if self.equation.is_dynamic() || responses.lag.changes() {
            &[Stratum::WithinUnits, Stratum::BetweenUnits]
        } else {
            // L takes the unit dummies into themselves, with the trace of one period.
            rank -= projection.units;
            means.traces.iter_mut().for_each(|trace| *trace *= 1.0 - 1.0 / projection.periods as f64);
            &[Stratum::WithinUnits]
        };
        if rank > 0 {
            let (taken, _, error, probes) = prober.measure(strata, rank as f64)?;
            add_scaled(&mut means.traces, -1.0, &taken);
            means.error = means.error.hypot(error);
            means.probes = probes;
        }
        Ok(Some(means))
    }
}
