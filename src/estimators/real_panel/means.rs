//! The means of the scores at one point, as accurately as the estimates need them.
//!
//! With one variance a mean is tr(Q L) = tr L - tr(P L P), where P = I - Q. The first comes from the spectrum of W, and
//! only the second is probed. With a variance for each error the whole diagonal of Q L is wanted, and all is probed.

use faer::{Mat, MatRef, c64};

use super::equation::{Equation, Filtered};
use super::probing::{Probed, Prober};
use crate::dense::add_scaled;
use crate::design::unit_products;
use crate::error::Result;
use crate::spectrum::{Coefficient, Coefficients, Responses, Stack, Traces, accurate};

/// The error to reach with each spectrum, in standard errors.
const SPECTRUM_TARGET: f64 = 0.004;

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
        let accuracy = self.equation.for_probes();
        let Some(responses) = self.equation.responses(self.values, accuracy) else { return Ok(None) };
        let mut means = self.spectra(&responses)?;
        let mut unit_dummies = vec![1.0; cells];
        projection.weigh(&mut unit_dummies);
        let squares = unit_products(&unit_dummies, &unit_dummies, projection.units);
        unit_dummies.iter_mut().zip(squares.iter().cycle()).for_each(|(dummy, square)| *dummy /= square.sqrt());
        // In a static model with one W, L takes the unit dummies into themselves, with the trace of one period.
        let keeps_unit_dummies = projection.fixed.unit() && !self.equation.is_dynamic() && !responses.lag.changes();
        let of_unit_dummies = keeps_unit_dummies
            .then(|| Vec::from_iter(means.traces.iter().map(|trace| trace / projection.periods as f64)));
        let mut prober =
            Prober { of: self, responses, projection, unit_dummies, of_unit_dummies, first_orders: Vec::new() };
        if !self.variances.is_empty() {
            let Probed { diagonals, error, probes, .. } = prober.measure()?;
            return Ok(Some(Means { diagonals, error, probes, ..means }));
        }
        match (cells - projection.trace(), &prober.of_unit_dummies) {
            (0, _) => {}
            (rank, Some(known)) if rank == projection.units => add_scaled(&mut means.traces, -1.0, known),
            _ => {
                let is_sparse = |w: Stack<'_>| !w.spectra[0].map.is_wide();
                if !self.equation.is_exact && is_sparse(responses.lag) && is_sparse(responses.errors) {
                    for &which in self.wanted {
                        let trace = projection.trace_on_effects(&|cell| responses.first_order(which, cell))?;
                        prober.first_orders.extend(trace.map(|trace| (which, trace)));
                    }
                }
                let probed = prober.measure()?;
                add_scaled(&mut means.traces, -1.0, &probed.traces);
                means.error = means.error.hypot(probed.error);
                means.probes = probed.probes;
            }
        }
        Ok(Some(means))
    }
}
