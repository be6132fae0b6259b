//! (I - rho W)^-1 times columns, and 1' G 1: by a series on the backend where that is short, else by a factor.

use faer::c64;

use super::contour::terms_for;
use super::ellipse::LONG_SERIES;
use super::rule::{Function, Rule};
use super::series::{Basis, Series};
use super::traces::Traces;
use super::{Form, Spectrum};
use crate::error::Result;
use crate::threads;
use crate::weights::NEAR_END;

/// Products of one column that cost about as much as a factorization.
const FACTOR_COST: usize = 300;
pub(super) const MOST_TERMS: usize = 20_000;
/// A longer series magnifies the rounding of single precision beyond its own tolerance.
pub(super) const MOST_SINGLE_TERMS: usize = 128;
const MOST_ITERATIONS: usize = 400;
const MOST_ROW_SUM_TERMS: usize = 1024;
pub(super) const EXACT: f64 = 1e-11;

impl Spectrum {
    /// The series that converges fastest at `rho`.
    pub(super) fn fastest_series(&self, rho: f64) -> Result<Series> {
        let basis = if self.map.symmetric.is_some() { Basis::Chebyshev } else { Basis::Power };
        self.series(basis, rho * self.map.radius < -NEAR_END)
    }

    /// (I - rho W)^-1, or its transpose, times each period of a variable, to rounding and without any traces.
    pub fn solve(&self, rho: f64, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        if rho == 0.0 { Ok(variable) } else { self.solve_within(rho, form, variable, EXACT, MOST_TERMS) }
    }

    /// By a series with this `tolerance`, or by a factor if that would take more than `most_terms`.
    pub(super) fn solve_within(
        &self,
        rho: f64,
        form: Form,
        mut variable: Vec<f64>,
        tolerance: f64,
        most_terms: usize,
    ) -> Result<Vec<f64>> {
        if self.map.is_wide() {
            let terms = self.fastest_series(rho)?.terms(rho, tolerance);
            let most_products = (terms / 2).min(MOST_ITERATIONS);
            if terms > LONG_SERIES
                && let Some(solved) = self.solve_by_iteration(rho, form, &variable, tolerance, most_products)?
            {
                return Ok(solved);
            }
        }
        let mut columns = variable.chunks_mut(self.size()).collect::<Vec<_>>();
        let (series, terms) = self.shortest_series(rho, tolerance)?;
        if terms > most_terms {
            self.factors()?.at(rho)?.solve(form, &mut columns);
            return Ok(variable);
        }
        let mut program = self.program(form)?;
        series.evaluate(&mut program, 0, &|w: c64| 1.0 / (1.0 - rho * w), terms, 0, [1, 2]);
        self.backend.apply(&program, &mut columns)?;
        Ok(variable)
    }

    /// The terms that make a series of these functions exact, if no rho of their poles is below `lowest`.
    pub fn terms(&self, lowest: f64, functions: &[Function<'_>]) -> Result<usize> {
        terms_for(self.fastest_series(lowest)?, lowest, functions)
    }

    /// A rule for each linear measure of f(W) times some variables. All have the same nodes.
    ///
    /// `lowest` and `terms` are as in [`terms`](Self::terms).
    pub fn measured_rules(
        &self,
        lowest: f64,
        terms: usize,
        mut now: Vec<Vec<f64>>,
        measure: &dyn Fn(&[Vec<f64>]) -> Vec<f64>,
    ) -> Result<Vec<Rule>> {
        let series = self.fastest_series(lowest)?;
        let mut before = now.clone();
        let mut moments = vec![measure(&now)];
        for order in 1..=terms {
            self.progress.report("powers of W", order, terms)?;
            let step = series.step(order);
            let mut lagged = now.clone();
            self.lag(Form::Plain, &mut lagged)?;
            threads::map(before.iter_mut().zip(&now).zip(lagged), |((next, now), lagged)| {
                for (next, (now, lagged)) in next.iter_mut().zip(now.iter().zip(lagged)) {
                    *next = step.product * lagged + step.shift * now + step.keep * *next;
                }
            });
            std::mem::swap(&mut before, &mut now);
            moments.push(measure(&now));
        }
        Ok((0..moments[0].len())
            .map(|at| series.rule(&moments.iter().map(|all| all[at]).collect::<Vec<_>>()))
            .collect())
    }

    /// The rule for 1' f(W) 1 if every row with links has the same sum: then 1 is made of two eigenvectors.
    fn regular_ones(&self) -> Option<Rule> {
        let sum = self.map.linked_row_sum()?;
        let islands = self.map.row_sums.iter().filter(|&&sum| sum == 0.0).count();
        Some(Rule(vec![(sum.into(), (self.size() - islands) as f64), (0.0.into(), islands as f64)]))
    }

    /// The rule for 1' f(W) 1, exact for polynomials up to order `terms`.
    fn ones(&self, series: Series, terms: usize) -> Result<Rule> {
        if let Some(reduced) = self.reduced()? {
            let means = reduced.moments(series, terms);
            return Ok(series.rule(&Vec::from_iter(means.iter().map(|mean| mean * self.size() as f64))));
        }
        let mut program = self.program(Form::Plain)?;
        program.steps = series.moment_steps(terms, false);
        let dots = self.backend.apply(&program, &mut [&mut vec![1.0; self.size()]])?;
        Ok(series.rule(&series.moments(&dots[0], self.size() as f64, false)))
    }
}

impl Traces<'_> {
    /// (I - rho W)^-1, or its transpose, times each period of a variable.
    pub fn solve(&self, rho: f64, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        let periods = variable.len() / self.spectrum.size();
        // Solutions enter standard errors, and through them a bias correction, which grows with the data.
        let tolerance = match periods {
            _ if self.is_exact() => EXACT,
            1 => 1e-4,
            _ => 1e-5,
        };
        let most_terms = match self.is_exact() {
            false => MOST_TERMS,
            // A dense factor costs about as much as N products of one column.
            true if self.spectrum.map.is_dense() => (self.spectrum.size() / periods.div_ceil(2)).max(LONG_SERIES),
            true => FACTOR_COST / periods.div_ceil(2),
        };
        self.spectrum.solve_within(rho, form, variable, tolerance, most_terms)
    }

    /// W (I - rho W)^-1, or its transpose, times each period of a variable that is made of probes. Where the traces are
    /// approximate too, this is one job in single precision, whose rounding is far below the probes' own noise.
    pub fn multiplier_of_probes(&self, rho: f64, form: Form, mut probes: Vec<f64>) -> Result<Vec<f64>> {
        let spectrum = self.spectrum;
        let shortest = (!self.is_exact()).then(|| spectrum.shortest_series(rho, 1e-5)).transpose()?;
        let Some((series, terms)) = shortest.filter(|&(_, terms)| terms < MOST_SINGLE_TERMS) else {
            return spectrum.lagged(form, self.solve(rho, form, probes)?);
        };
        let mut program = spectrum.program(form)?;
        series.evaluate(&mut program, 0, &|w: c64| w / (1.0 - rho * w), terms + 1, 0, [1, 2]);
        spectrum.backend.apply_single(&program, &mut Vec::from_iter(probes.chunks_mut(spectrum.size())))?;
        Ok(probes)
    }

    /// The rule for 1' f(W) 1, accurate for these functions, whose only pole is that of `rho`.
    pub fn ones_rule(&self, rho: f64, functions: &[Function<'_>]) -> Result<Rule> {
        if let Some(rule) = self.spectrum.regular_ones() {
            return Ok(rule);
        }
        let series = self.spectrum.fastest_series(rho)?;
        self.spectrum.ones(series, terms_for(series, rho, functions)?)
    }

    /// 1' G 1 / N, the mean row sum of G = W (I - rho W)^-1, at each of `points`.
    pub fn mean_row_sums(&self, points: &[f64]) -> Result<Vec<f64>> {
        let spectrum = self.spectrum;
        let size = self.spectrum.size() as f64;
        if let Some(rule) = spectrum.regular_ones() {
            return Ok(points.iter().map(|&rho| rule.trace(rho) / size).collect());
        } else if let Some(reduced) = spectrum.reduced()? {
            return Ok(points.iter().map(|&rho| reduced.mean_row_sum(rho)).collect());
        }
        let series = spectrum.fastest_series(points.iter().fold(0.0, |least, &rho| rho.min(least)))?;
        let terms = |rho: f64| {
            Some(series.terms(rho, if self.is_exact() { EXACT } else { 1e-7 }))
                .filter(|&terms| terms <= MOST_ROW_SUM_TERMS)
        };
        // In few sizes, so that more draws seldom mean more work.
        let rule = spectrum
            .ones(series, points.iter().filter_map(|&rho| terms(rho)).fold(32, usize::max).next_power_of_two())?;
        let by_factor = |&rho: &f64| {
            let mut column = spectrum.map.row_sums.clone();
            spectrum.factors()?.at(rho)?.solve(Form::Plain, &mut [&mut column]);
            Ok(crate::dense::mean(&column))
        };
        let at = |&rho: &f64| match terms(rho) {
            Some(_) => Ok(rule.trace(rho) / size),
            None => Ok(spectrum
                .kept
                .row_sum_tiles
                .at(rho, self.interval(rho)?, |nodes| spectrum.factors()?.ordering.map(nodes, by_factor))?[0]),
        };
        points.iter().map(at).collect()
    }
}
