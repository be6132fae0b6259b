//! tr f(W) V and 1' f(W) V 1 for a second matrix V, which the impacts need when W X has weights of its own.
//!
//! Neither is a sum over W's eigenvalues, but both are linear in f. So the moments z' P_k(W) V z of a series give
//! them as rules, just as z' P_k(W) z gives tr f(W). The trace sums over unit vectors z where that is affordable, and
//! is then exact. Otherwise it sums over coloured probes, in as many colours as the accuracy asks for.

use std::sync::Arc;

use faer::c64;

use super::contour::terms_for;
use super::rule::{Function, Rule};
use super::series::Series;
use super::tiles::Tiles;
use super::{Form, Spectrum, Traces};
use crate::backend::{Dots, Probes, Program, Step};
use crate::dense::{add_scaled, dot, mean};
use crate::error::Result;

/// Unit vectors are used up to this many units, and beyond that if they take at most so many multiplications.
const EXACT_UP_TO: usize = 256;
const EXACT_COST: f64 = 2e9;
/// The palettes that are tried in turn, for as long as one takes at most so many multiplications.
const PALETTES: [u32; 7] = [64, 128, 256, 512, 1024, 2048, 4096];
const MOST_COST: f64 = 1e12;
/// Colours that are probed a second time, with other signs, to measure the noise.
const REPEATED: u32 = 16;
/// Vectors that are held at a time.
const BLOCK: usize = 32;
/// What a series may leave out, relative to its first term: with exact traces of W, and with approximate ones.
const TOLERANCES: [f64; 2] = [1e-11, 1e-6];
/// A rho that needs a longer series is left to sparse factors, unless W is wide: large, and with more links a unit.
const MOST_TERMS: usize = 300;
const WIDE: usize = 200;
/// On a wide W the series is as long as the estimate needs, within reason. It gets twice that for the draws, or at
/// least this many terms.
const FEWEST_WIDE_TERMS: usize = 64;
const MOST_WIDE_TERMS: usize = 20_000;

/// The vectors z over which a trace is summed. Each covers the units of one colour.
struct Vectors {
    /// `None` if each unit has its own.
    colours: Option<Arc<Vec<u32>>>,
    count: u32,
    seed: u64,
}

impl Vectors {
    fn probes(&self, indices: std::ops::Range<u32>) -> Probes<'_> {
        let colouring = self.colours.as_ref().map(|colours| (&colours[..], self.count));
        // Other signs than those of W's own moments, so that the two errors are independent.
        Probes { indices, colouring, ..Probes::new(self.seed.wrapping_add(0x5eed), 0) }
    }

    /// All of them, a few at a time.
    fn blocks(&self, size: usize) -> impl Iterator<Item = Vec<Vec<f64>>> {
        let signs = self.probes(0..0);
        let entry = move |row: usize, index: u32| match self.colours {
            Some(_) => signs.entry(row, index),
            None => f64::from(row == index as usize),
        };
        (0..self.count).step_by(BLOCK).map(move |first| {
            let indices = first..self.count.min(first + BLOCK as u32);
            indices.map(|index| (0..size).map(|row| entry(row, index)).collect()).collect()
        })
    }
}

/// The rules for tr f(W) V and for 1' f(W) V 1.
pub(crate) struct MixedRules {
    pub trace: Rule,
    pub ones: Rule,
    /// The error in the mean diagonal of f(W) V, for the function that the rules were made for.
    pub error: f64,
    vectors: Vectors,
}

/// W and V, with the series in W.
struct Product<'a> {
    w: &'a Spectrum,
    v: &'a Spectrum,
    series: Series,
    terms: usize,
}

impl Product<'_> {
    /// Measures z' P_k(W) V z for each order k from 0. Register 0 keeps z.
    fn program(&self) -> Result<Program<'_>> {
        let mut program = self.w.program(Form::Plain)?;
        let of_v = program.slot(self.v.resident(Form::Plain)?);
        program.steps.push(Step { matrix: of_v, target: 1, product: 1.0, measure: true, ..Step::default() });
        program.steps.extend((1..=self.terms).map(|order| Step {
            source: 2 - order % 2,
            target: 1 + order % 2,
            measure: true,
            ..self.series.step(order)
        }));
        Ok(program)
    }

    /// The multiplications for so many vectors.
    fn cost(&self, vectors: usize) -> f64 {
        let per_product = |spectrum: &Spectrum| (spectrum.map.matrix.work() + 3 * spectrum.size()) as f64;
        vectors as f64 * (self.terms as f64 * per_product(self.w) + per_product(self.v))
    }

    /// The moments, summed over some vectors, in double precision.
    fn moments(&self, program: &Program<'_>, mut vectors: Vec<Vec<f64>>) -> Result<Vec<f64>> {
        let dots = self.w.backend.apply(program, &mut self.w.periods(&mut vectors))?;
        Ok((0..=self.terms).map(|order| dots.iter().map(|dots| dots[order][1]).sum()).collect())
    }

    fn exact_moments(&self, program: &Program<'_>, vectors: &Vectors) -> Result<Vec<f64>> {
        let size = self.w.size();
        let mut sums = vec![0.0; self.terms + 1];
        for (at, block) in vectors.blocks(size).enumerate() {
            self.w.progress.report("impacts", at * BLOCK, size)?;
            add_scaled(&mut sums, 1.0, &self.moments(program, block)?);
        }
        Ok(sums)
    }

    /// The moments from probes, and the error that they put on the mean diagonal for these `coefficients` of f.
    fn probed_moments(
        &self,
        program: &Program<'_>,
        vectors: &Vectors,
        coefficients: &[f64],
    ) -> Result<(Vec<f64>, f64)> {
        // V has no diagonal, so f(0) z'V z is pure noise, and the largest part of it. Each moment loses its share.
        let at_zero = self.series.polynomials(0.0.into(), self.terms);
        let without_noise = |dots: &Dots| -> Vec<f64> {
            dots.iter().zip(&at_zero).map(|(measured, share)| measured[1] - share.re * dots[0][1]).collect()
        };
        let total = vectors.count + REPEATED;
        let mut each = Vec::new();
        for first in (0..total).step_by(256) {
            self.w.progress.report("impacts", first as usize, total as usize)?;
            let probes = vectors.probes(first..total.min(first + 256));
            each.extend(self.w.backend.probe(program, &probes)?.iter().map(without_noise));
        }
        let (once, again) = each.split_at(vectors.count as usize);
        let mut sums = vec![0.0; self.terms + 1];
        once.iter().for_each(|moments| add_scaled(&mut sums, 1.0, moments));
        // A difference between two probes of a colour has twice the variance of one.
        let gaps = again.iter().zip(once).map(|(a, b)| dot(coefficients, a) - dot(coefficients, b));
        let variance = 0.5 * f64::from(vectors.count) * mean(&Vec::from_iter(gaps.map(|gap| gap * gap)));
        let rounding = f64::from(f32::EPSILON) * self.v.map.radius * coefficients.iter().map(|c| c.abs()).sum::<f64>();
        Ok((sums, (variance.sqrt() / self.w.size() as f64).hypot(rounding)))
    }

    /// Rules that give the mean diagonal of `function`(W) V within `allowed`, if that can be afforded.
    fn rules(&self, function: Function<'_>, allowed: f64, may_be_exact: bool) -> Result<MixedRules> {
        let size = self.w.size();
        let seed = self.w.seed;
        let program = self.program()?;
        let ones = self.series.rule(&self.moments(&program, vec![vec![1.0; size]])?);
        let is_cheap = size <= EXACT_UP_TO || (may_be_exact && self.cost(size) <= EXACT_COST);
        let mut coefficients = self.series.coefficients(function, self.terms);
        coefficients.truncate(self.terms + 1);
        let palettes = PALETTES.into_iter().take_while(|&count| !is_cheap && 2 * (count as usize) < size);
        for count in palettes {
            let vectors = Vectors { colours: Some(self.w.colours(count)?), count, seed };
            let (moments, error) = self.probed_moments(&program, &vectors, &coefficients)?;
            // The colouring keeps a bit for each unit and colour.
            let next_is_too_dear = self.cost(2 * count as usize) > MOST_COST || size * count as usize > 2_000_000_000;
            if error <= allowed || next_is_too_dear || count == PALETTES[PALETTES.len() - 1] {
                return Ok(MixedRules { trace: self.series.rule(&moments), ones, error, vectors });
            }
        }
        let vectors = Vectors { colours: None, count: size as u32, seed };
        Ok(MixedRules { trace: self.series.rule(&self.exact_moments(&program, &vectors)?), ones, error: 0.0, vectors })
    }

    /// tr (I - rho W)^-1 V by a sparse factor, on the same vectors and without the same noise as the moments.
    fn trace_by_factor(&self, rho: f64, vectors: &Vectors) -> Result<f64> {
        let factor = self.w.factors()?.at(rho)?;
        let mut trace = 0.0;
        for block in vectors.blocks(self.w.size()) {
            self.w.progress.report("impacts", 0, 1)?;
            let lagged = Vec::from_iter(block.iter().map(|z| self.v.map.matrix.times(z)));
            let mut solved = lagged.clone();
            factor.solve(Form::Plain, &mut self.w.periods(&mut solved));
            for ((z, solved), lagged) in block.iter().zip(&solved).zip(&lagged) {
                trace += dot(z, solved) - dot(z, lagged);
            }
        }
        Ok(trace)
    }

    /// 1' (I - rho W)^-1 V 1 by a sparse factor.
    fn sum_by_factor(&self, rho: f64) -> Result<f64> {
        let mut column = self.v.map.row_sums.clone();
        self.w.factors()?.at(rho)?.solve(Form::Plain, &mut [&mut column]);
        Ok(column.iter().sum())
    }
}

impl Traces<'_> {
    /// The rules for these functions, whose only pole is that of `rho`. The error is that of the first.
    pub fn mixed_rules(&self, v: &Spectrum, rho: f64, functions: &[Function<'_>], allowed: f64) -> Result<MixedRules> {
        let series = self.spectrum.fastest_series(rho)?;
        let product = Product { w: self.spectrum, v, series, terms: terms_for(series, rho, functions)? };
        product.rules(functions[0], allowed, self.is_exact())
    }

    /// The mean diagonal and the mean row sum of (I - rho W)^-1 V at each of `points`, and the error in the diagonal
    /// at the first point, which is at most `allowed` if that can be afforded.
    pub fn mixed_means(&self, v: &Spectrum, points: &[f64], allowed: f64) -> Result<(Vec<[f64; 2]>, f64)> {
        let w = self.spectrum;
        let Some(&estimate) = points.first() else { return Ok((Vec::new(), 0.0)) };
        let series = w.fastest_series(points.iter().fold(0.0, |least, &rho| rho.min(least)))?;
        let is_wide = w.size() > EXACT_UP_TO && w.map.matrix.work() > WIDE * w.size();
        let is_exact = self.is_exact() && !is_wide;
        let tolerance = TOLERANCES[usize::from(!is_exact)];
        let most = if is_wide { MOST_WIDE_TERMS } else { MOST_TERMS };
        let terms_at = |rho: f64| Some(series.terms(rho, tolerance)).filter(|&terms| terms <= most);
        let for_draws = terms_at(estimate).filter(|_| is_wide).map(|terms| FEWEST_WIDE_TERMS.max(2 * terms));
        let edge = for_draws.map_or(f64::INFINITY, |terms| series.reach(tolerance.powf(-1.0 / terms as f64)).1);
        let terms = points.iter().filter_map(|&rho| terms_at(rho.min(edge))).fold(8, usize::max);
        // Beyond the reach of the series, the noise is measured at its end and grows as the multiplier does.
        let (low, high) = series.reach(tolerance.powf(-0.5 / most as f64));
        let measured = if terms_at(estimate).is_some() { estimate } else { estimate.clamp(low, high) };
        let terms = terms.max(terms_at(measured).unwrap_or(most));
        let growth = ((1.0 - measured * w.map.radius) / (1.0 - estimate * w.map.radius)).max(1.0);
        let product = Product { w, v, series, terms };
        let rules = product.rules(&|value: c64| growth / (1.0 - measured * value), allowed, is_exact)?;

        let tiles = [Tiles::default(), Tiles::default()];
        let by_factor = |at: usize, rho: f64, exactly: &(dyn Fn(f64) -> Result<f64> + Sync)| {
            let compute = |nodes: &[f64]| w.factors()?.ordering.map(nodes, |&node| exactly(node));
            tiles[at].at(rho, self.interval(rho)?, compute).map(|curve| curve[0])
        };
        let sums = |rho: f64| -> Result<[f64; 2]> {
            if terms_at(rho).is_some() {
                return Ok([&rules.trace, &rules.ones].map(|rule| rule.sum(|value| 1.0 / (1.0 - rho * value))));
            }
            let trace = by_factor(0, rho, &|node| product.trace_by_factor(node, &rules.vectors))?;
            Ok([trace, by_factor(1, rho, &|node| product.sum_by_factor(node))?])
        };
        let means_at = |rho: f64| Ok(sums(rho)?.map(|sum| sum / w.size() as f64));
        let mut means = points.iter().map(|&rho| means_at(rho.min(edge))).collect::<Result<Vec<_>>>()?;
        if points.iter().any(|&rho| rho > edge) {
            let anchors = [2.0 * edge - self.top(), edge];
            self.extend_to_pole(anchors, [means_at(anchors[0])?, means_at(edge)?], points, &mut means)?;
        }
        Ok((means, rules.error))
    }

    /// Moves the `means` of the draws beyond the second of two `anchors`, at which they are `known`, out to their place.
    ///
    /// Near the pole only W's largest eigenvalues matter, and V acts on their eigenvectors almost as one number. So the
    /// means of (I - rho W)^-1 V are there nearly linear in those of (I - rho W)^-1 - I = rho G, which are at hand.
    fn extend_to_pole(
        &self,
        anchors: [f64; 2],
        known: [[f64; 2]; 2],
        points: &[f64],
        means: &mut [[f64; 2]],
    ) -> Result<()> {
        let beyond = Vec::from_iter((0..points.len()).filter(|&at| points[at] > anchors[1]));
        let all = Vec::from_iter(anchors.into_iter().chain(beyond.iter().map(|&at| points[at])));
        let mut own = Vec::new();
        for (&rho, row_sum) in all.iter().zip(self.mean_row_sums(&all)?) {
            own.push([rho * self.trace(rho)? / self.spectrum.size() as f64, rho * row_sum]);
        }
        for part in 0..2 {
            let rise = own[1][part] - own[0][part];
            // A W without a cycle has no pole, and no diagonal in any of its powers.
            let slope = if rise > 0.0 { (known[1][part] - known[0][part]) / rise } else { 0.0 };
            for (&at, there) in beyond.iter().zip(&own[2..]) {
                means[at][part] += slope * (there[part] - own[1][part]);
            }
        }
        Ok(())
    }
}
