//! tr f(W) for any smooth f on the exact path: W's moments from complex log-determinants round its eigenvalues.

use std::f64::consts::PI;

use super::rule::{Function, Rule};
use super::series::Series;
use super::traces::{Evaluator, Traces};
use crate::error::{Result, fail};
use crate::weights::NEAR_END;

const TOLERANCE: f64 = 1e-10;
const MOST_TERMS: usize = 4096;

/// The terms that make a series of these functions exact for all purposes.
pub(super) fn terms_for(series: Series, rho: f64, functions: &[Function<'_>]) -> Result<usize> {
    match series.terms_for(functions, TOLERANCE, MOST_TERMS).filter(|_| series.decay(rho) > 1.0) {
        Some(terms) => Ok(terms),
        None => fail!(
            Estimation,
            "no series in W converges at rho = {rho:.4}, and the dynamics need one; use --logdet eigen or --approach corrected"
        ),
    }
}

impl Traces<'_> {
    /// A rule that is as accurate as this evaluator for these functions, whose only pole is that of `rho`.
    pub fn rule(&self, rho: f64, functions: &[Function<'_>]) -> Result<Rule> {
        let Evaluator::Factors { .. } = self.evaluator else { return Ok(self.rough_rule().clone()) };
        let spectrum = self.spectrum;
        let series = spectrum.fastest_series(rho)?;
        let count = terms_for(series, rho, functions)? + 1;
        let rule = spectrum.kept.contours.try_get((rho < -NEAR_END * self.top(), count), || {
            spectrum.progress.report("factoring", 0, 1)?;
            // Far enough out that aliasing is at the tolerance, and no further, since rounding grows with distance.
            let (points, factor) = series.contour(count, TOLERANCE.powf(-0.5 / count as f64));
            let factors = spectrum.factors()?;
            let logdets = factors.ordering.map(&points, |&z| factors.shifted_logdet(z))?;
            // Along the contour ln|z I - W| is a cosine series, whose coefficients are multiples of the moments.
            let moment = |order: usize| {
                let terms = logdets
                    .iter()
                    .enumerate()
                    .map(|(at, logdet)| logdet * (PI * order as f64 * (at as f64 + 0.5) / count as f64).cos());
                2.0 * terms.sum::<f64>() / count as f64 / factor(order)
            };
            let moments: Vec<f64> = [spectrum.size() as f64].into_iter().chain((1..count).map(moment)).collect();
            Ok(series.rule(&moments))
        })?;
        Ok(Rule::clone(&rule))
    }
}
