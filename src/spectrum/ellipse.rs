//! Short series for a directed W whose eigenvalues keep near the real line, as those of nearest neighbours do.
//!
//! Powers converge on the whole disc, and so slowly near rho = 1. The polynomials of a thin ellipse converge about four
//! times as fast, but grow without bound at any eigenvalue outside it. Nothing cheap locates those eigenvalues, so
//! each ellipse is tried on a few probes, for as many terms as will be used. An eigenvalue that goes unnoticed for so
//! long either grows more slowly than the terms shrink, or has too little weight to matter.

use super::series::{Basis, ELLIPSES, Series};
use super::{Form, Spectrum};
use crate::backend::Probes;
use crate::error::Result;

/// A shorter series of powers costs less than trying an ellipse.
pub(super) const LONG_SERIES: usize = 48;
/// Inside its ellipse a polynomial is at most 1. A W that is far from normal lengthens some vectors all the same.
const MOST_GROWTH: f64 = 3.0;
const MOST_TRIED: usize = 8192;

impl Spectrum {
    /// The thinnest ellipse that holds W's eigenvalues, with the `terms` that it needs.
    pub(super) fn ellipse(&self, terms: impl Fn(Series) -> usize) -> Result<Option<(Series, usize)>> {
        for index in 0..ELLIPSES.len() as u8 {
            let series = self.series(Basis::Ellipse(index), false)?;
            let needed = terms(series);
            // In few lengths, so that one trial serves the moments, the standard errors and the solves.
            let tried = needed.clamp(64, MOST_TRIED).next_power_of_two();
            if needed <= tried && self.stays_bounded(series, tried)? {
                return Ok(Some((series, needed)));
            }
        }
        Ok(None)
    }

    fn stays_bounded(&self, series: Series, terms: usize) -> Result<bool> {
        let key = (self.backend.name().into(), series.basis, terms);
        let bounded = self.kept.ellipses.try_get(key, || {
            let mut program = self.program(Form::Plain)?;
            program.steps = series.moment_steps(terms, false);
            let dots = self.backend.probe(&program, &Probes::new(0, 4))?;
            let most = MOST_GROWTH * MOST_GROWTH * self.size() as f64;
            Ok(dots.iter().flatten().all(|&[square, _]| square <= most))
        })?;
        Ok(*bounded)
    }

    /// The series with the fewest terms that gives (I - rho W)^-1 to this `tolerance`, and their number.
    pub(super) fn shortest_series(&self, rho: f64, tolerance: f64) -> Result<(Series, usize)> {
        let series = self.fastest_series(rho)?;
        let terms = series.terms(rho, tolerance);
        let may_shorten = series.basis == Basis::Power && rho > 0.0 && (LONG_SERIES..=4 * MOST_TRIED).contains(&terms);
        let shorter = if may_shorten { self.ellipse(|ellipse| ellipse.terms(rho, tolerance))? } else { None };
        Ok(shorter.unwrap_or((series, terms)))
    }
}
