//! Probes for what the effects and holes take from the means of the scores.
//!
//! They are coloured, and are run again with other signs. The differences measure the noise, and say how many more rounds
//! or colours it takes to bring that down to the target. tr P and tr(P K), with K the first term in the series of an L,
//! are known exactly. The same probes' errors in those tell most of their error in tr(P L P).

use faer::{Mat, MatRef};

use super::means::Measurement;
use super::search::weighted;
use crate::dense::{add_scaled, dot, solve_upper, span};
use crate::design::{Projection, unit_products};
use crate::error::Result;
use crate::spectrum::{CellProbes, Coefficient, Coefficients, Form, Responses};

/// The error to reach, in standard errors.
const PROBE_TARGET: f64 = 0.0075;
const PALETTES: [usize; 3] = [64, 256, 1024];
/// The most products of a probe and a cell on one palette: a few minutes.
const MOST_PRODUCTS: usize = 1 << 32;
/// Up to so many periods have probes of their own.
const MOST_CLASSES: usize = 16;

/// The part of the space of all variables that a set of probes covers.
#[derive(Clone, Copy, PartialEq)]
enum Stratum {
    Whole,
    /// What the unit dummies span. A probe has one sign for each unit, in all its periods.
    BetweenUnits,
    /// The rest.
    WithinUnits,
}

/// One pass over a set of probes.
#[derive(Default)]
struct Round {
    /// For each probe, its part of each trace, and then of those that are known: tr P and the first orders.
    samples: Vec<Vec<f64>>,
    diagonals: Vec<Vec<f64>>,
}

/// How probes are laid over the cells.
#[derive(Clone, Copy)]
struct ProbeLayout {
    strata: &'static [Stratum],
    palette: usize,
    /// With a class for each period, no probe meets the entries that the effects put between periods. With one class,
    /// far fewer probes may do.
    classes: usize,
}

impl ProbeLayout {
    /// The probes that it takes to learn the noise.
    fn first_probes(&self) -> usize {
        self.strata.len() * self.palette * (self.classes + 1)
    }
}

/// What the probes have found.
pub(super) struct Probed {
    /// tr(P L P) for each coefficient.
    pub traces: Vec<f64>,
    pub diagonals: Vec<Vec<f64>>,
    pub error: f64,
    pub probes: usize,
}

/// The coefficients of each of the `targets` on some `controls`, with 0 for a control that adds nothing.
fn regression(controls: MatRef<'_, f64>, targets: MatRef<'_, f64>) -> Mat<f64> {
    let varies = |&at: &usize| controls.col(at).norm_l2() > 1e-4;
    let (basis, kept) = span(controls, (0..controls.ncols()).filter(varies), 1e-3);
    let upper = basis.transpose() * Mat::from_fn(controls.nrows(), kept.len(), |row, at| controls[(row, kept[at])]);
    let solved = solve_upper(upper.as_ref(), (basis.transpose() * targets).as_ref());
    Mat::from_fn(controls.ncols(), targets.ncols(), |control, at| {
        kept.binary_search(&control).map_or(0.0, |row| solved[(row, at)])
    })
}

/// Probes of one kind, at one point.
pub(super) struct Prober<'a, 'b> {
    pub of: &'b Measurement<'a, 'b>,
    pub responses: Responses<'a>,
    pub projection: &'b Projection,
    /// Each unit's weighted dummy at length 1.
    pub unit_dummies: Vec<f64>,
    /// The trace of each L on those, if it is known.
    pub of_unit_dummies: Option<Vec<f64>>,
    /// The coefficients for which tr(P K) is known, where K is the first term in the series of L, with that trace.
    pub first_orders: Vec<(Coefficient, f64)>,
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
        let mut samples = vec![Vec::new(); block.len() / cells];
        let mut add = |left: &[f64], right: &[f64]| {
            let products = left.chunks(cells).zip(right.chunks(cells)).map(|(left, right)| dot(left, right));
            samples.iter_mut().zip(products).for_each(|(sample, product)| sample.push(product));
        };
        if variances.is_empty() {
            add_scaled(&mut block, -1.0, &projected);
            drop(projected);
            self.responses.times(self.of.wanted, &block)?.into_iter().for_each(|product| add(&block, &product));
            add(&block, &block);
            let at_zero = Responses { values: Coefficients::default(), ..self.responses };
            for &(which, _) in &self.first_orders {
                add(&block, &at_zero.times(&[which], &block)?[0]);
            }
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
                add(&block, &weighted(&product, variances));
            }
        }
        round.samples.append(&mut samples);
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

    /// The layouts to try, cheapest first.
    fn layouts(&self) -> Vec<ProbeLayout> {
        let Projection { periods, fixed, .. } = *self.projection;
        let by_period =
            |palette: usize| ProbeLayout { strata: &[Stratum::Whole], palette, classes: periods.min(MOST_CLASSES) };
        let strata: &[Stratum] = match self.of_unit_dummies {
            _ if !fixed.unit() => &[Stratum::Whole],
            Some(_) => &[Stratum::WithinUnits],
            None => &[Stratum::WithinUnits, Stratum::BetweenUnits],
        };
        let shared = |palette: usize| ProbeLayout { strata, palette, classes: 1 };
        let [few, more, most] = PALETTES;
        let has_controls = self.first_orders.len() == self.of.wanted.len() && strata.len() == 1;
        if !self.of.variances.is_empty() || periods == 1 || (periods <= 4 * strata.len() && !has_controls) {
            PALETTES.map(by_period).into()
        } else if periods > MOST_CLASSES {
            PALETTES.map(shared).into()
        } else {
            vec![
                shared(few),
                if has_controls { shared(more) } else { by_period(few) },
                by_period(more),
                by_period(most),
            ]
        }
    }

    /// The mean of some rounds, as tr(P L P) and the diagonals. The errors in the traces that are known, times
    /// `on_known`, are taken from the others.
    fn mean(&self, rounds: &[Round], strata: &[Stratum], on_known: MatRef<'_, f64>) -> Probed {
        let share = 1.0 / rounds.len() as f64;
        let mut traces = vec![0.0; rounds[0].samples[0].len()];
        let mut diagonals = vec![vec![0.0; self.projection.cells()]; rounds[0].diagonals.len()];
        for round in rounds {
            round.samples.iter().for_each(|sample| add_scaled(&mut traces, share, sample));
            diagonals.iter_mut().zip(&round.diagonals).for_each(|(mean, own)| add_scaled(mean, share, own));
        }
        let mut rank = self.projection.cells() - self.projection.trace();
        if let Some(of_units) = self.of_unit_dummies.as_ref().filter(|_| strata == [Stratum::WithinUnits]) {
            // A first order has no trace on the unit dummies, since no unit is its own neighbour.
            add_scaled(&mut traces, 1.0, of_units);
            rank -= self.projection.units;
        }
        let known = [rank as f64].into_iter().chain(self.first_orders.iter().map(|(_, trace)| *trace));
        let probed = traces.split_off(self.of.wanted.len());
        for ((probed, known), slopes) in probed.into_iter().zip(known).zip(on_known.row_iter()) {
            add_scaled(&mut traces, known - probed, &Vec::from_iter(slopes.iter().copied()));
        }
        Probed { traces, diagonals, error: 0.0, probes: 0 }
    }

    /// Probes in one layout, unless they would take more than so many to be accurate.
    fn with_layout(&self, layout: ProbeLayout, most_probes: usize, must_do: bool) -> Result<Option<Probed>> {
        let ProbeLayout { strata, palette, classes } = layout;
        let Projection { units, periods, .. } = *self.projection;
        let size = self.of.wanted.len();
        let map = &self.responses.lag.spectra[0];
        let probes_of = |&stratum: &Stratum| {
            let shape = [units, if stratum == Stratum::BetweenUnits { 1 } else { periods }];
            Ok((stratum, CellProbes::coloured(map, shape, palette, classes, map.seed ^ 0x5eed_0000_0000_0004)?))
        };
        let sets = strata.iter().map(probes_of).collect::<Result<Vec<_>>>()?;
        let per_round: usize = sets.iter().map(|(_, probes)| probes.count()).sum();
        // Each colour is repeated once, in one of the classes.
        let is_repeated = |probe: usize| classes == 1 || probe / palette == probe % palette % classes;
        let mut rounds = vec![self.round(&sets, 0, &|_| true)?];
        let repeat = self.round(&sets, 1, &is_repeated)?;
        let first =
            Vec::from_iter((0..per_round).filter(|&probe| is_repeated(probe)).map(|probe| &rounds[0].samples[probe]));
        let differences =
            Mat::from_fn(first.len(), first[0].len(), |probe, at| first[probe][at] - repeat.samples[probe][at]);
        let (of_wanted, of_known) = differences.split_at_col(size);
        let on_known = regression(of_known, of_wanted);
        let moves = (of_wanted - of_known * &on_known) * self.of.sensitivity.transpose();
        // A difference has twice the variance of a probe, and the regression has fitted a little of it.
        let scale = 0.5 * (classes * first.len()) as f64 / (first.len() - of_known.ncols()) as f64;
        let variance = moves.col_iter().map(|moved| scale * moved.squared_norm_l2()).fold(0.0, f64::max);
        rounds.extend((classes == 1).then_some(repeat));

        let needed = (variance / PROBE_TARGET.powi(2)).ceil() as usize;
        if needed.saturating_sub(rounds.len()).saturating_mul(per_round) > most_probes && !must_do {
            return Ok(None);
        }
        while rounds.len() < needed.min(1 + most_probes / per_round) {
            rounds.push(self.round(&sets, rounds.len() + 1, &|_| true)?);
        }
        let mean = self.mean(&rounds, strata, on_known.as_ref());
        Ok(Some(Probed { error: (variance / rounds.len() as f64).sqrt(), probes: rounds.len() * per_round, ..mean }))
    }

    /// Takes the first layout that is accurate with fewer further probes than the next would start with. The last of
    /// all is a probe for each cell.
    pub fn measure(&self) -> Result<Probed> {
        let cells = self.projection.cells();
        let affordable = MOST_PRODUCTS / cells;
        let mut layouts = self.layouts();
        layouts.retain(|layout| !self.of.equation.is_exact && layout.first_probes() < cells);
        for (at, &layout) in layouts.iter().enumerate() {
            let next = layouts.get(at + 1).map_or(cells, ProbeLayout::first_probes);
            if let Some(probed) = self.with_layout(layout, next.min(affordable), next > affordable)? {
                return Ok(probed);
            }
        }
        let every_cell = [(Stratum::Whole, CellProbes::exact(self.projection.units, self.projection.periods))];
        Ok(self.mean(&[self.round(&every_cell, 0, &|_| true)?], &[Stratum::Whole], Mat::new().as_ref()))
    }
}
