//! Polynomials in W: Barry and Pace's powers, and their Chebyshev form.

use std::f64::consts::PI;

use faer::c64;

use super::rule::{Function, Rule};
use crate::backend::{Dots, Program, Step};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Basis {
    /// Converges for any W, on a disc that holds its eigenvalues.
    Power,
    /// Converges much faster, but only where the eigenvalues are real.
    Chebyshev,
}

/// A basis in X = (W - centre) / half, whose eigenvalues have modulus at most 1.
#[derive(Debug, Clone, Copy)]
pub(super) struct Series {
    pub basis: Basis,
    centre: f64,
    half: f64,
}

/// The angles of the nodes for a series of `terms`, with the cosines of all their multiples.
struct Angles {
    count: usize,
    cosines: Vec<f64>,
}

impl Angles {
    /// So many that aliasing starts at three times the order at which the series is cut.
    fn new(terms: usize) -> Self {
        let count = 2 * terms + 16;
        Self { count, cosines: (0..4 * count).map(|at| (PI * at as f64 / (2 * count) as f64).cos()).collect() }
    }

    /// The sum of `values[i]` times the cosine of `first + i * stride` quarter steps.
    fn transform(&self, values: &[f64], first: usize, stride: usize) -> f64 {
        let mut at = first;
        values.iter().fold(0.0, |sum, value| {
            let term = value * self.cosines[at];
            at += stride;
            at -= if at >= self.cosines.len() { self.cosines.len() } else { 0 };
            sum + term
        })
    }
}

impl Series {
    pub fn new(basis: Basis, lowest: f64, highest: f64) -> Self {
        Self { basis, centre: 0.5 * (highest + lowest), half: 0.5 * (highest - lowest) }
    }

    pub fn in_basis(self, basis: Basis) -> Self {
        Self { basis, ..self }
    }

    /// The factor by which each term shrinks, for a function whose nearest pole is at w = 1/rho. 1 if none does.
    pub fn decay(&self, rho: f64) -> f64 {
        let pole = ((1.0 / rho - self.centre) / self.half).abs().clamp(1.0, 1e3);
        if self.basis == Basis::Power { pole } else { pole + (pole * pole - 1.0).sqrt() }
    }

    /// Terms after which the rest of such a function's series is `tolerance` of its first term.
    pub fn terms(&self, rho: f64, tolerance: f64) -> usize {
        let decay = self.decay(rho);
        if decay > 1.0 { (-(tolerance * (1.0 - 1.0 / decay)).ln() / decay.ln()).ceil() as usize } else { usize::MAX }
    }

    /// Terms, in steps of 4, after which the rest of each function's series is `tolerance` of its largest term.
    pub fn terms_for(&self, functions: &[Function<'_>], tolerance: f64, most: usize) -> Option<usize> {
        let needed = |function: Function<'_>, tried: usize| {
            let c = self.coefficients(function, tried);
            let limit = tolerance * c.iter().fold(0.0f64, |most, value| most.max(value.abs()));
            let last = c.iter().rposition(|value| value.abs() > limit).unwrap_or(0);
            (last <= tried && limit.is_finite()).then_some(last.max(8).next_multiple_of(4))
        };
        let tries = || (5..).map(|power| 1 << power).take_while(|&tried| tried <= most);
        functions
            .iter()
            .map(|&function| tries().find_map(|tried| needed(function, tried)))
            .try_fold(0, |most, terms| Some(terms?.max(most)))
    }

    /// Points z round the eigenvalues, at which ln|z - W| is a cosine series with the moments in its coefficients:
    /// that of order k is the moment times the factor returned for k. Terms shrink by `decay` there.
    pub fn contour(&self, count: usize, decay: f64) -> (Vec<c64>, impl Fn(usize) -> f64) {
        let power = self.basis == Basis::Power;
        let centre = self.centre;
        let half = self.half;
        let point = |at: usize| {
            let z = c64::from_polar(decay, PI * (at as f64 + 0.5) / count as f64);
            centre + half * if power { z } else { 0.5 * (z + 1.0 / z) }
        };
        ((0..count).map(point).collect(), move |order| {
            -(if power { 1.0 } else { 2.0 }) / (order as f64 * decay.powi(order as i32))
        })
    }

    /// The values of rho at which terms shrink by at least `decay`.
    pub fn reach(&self, decay: f64) -> (f64, f64) {
        let pole = if self.basis == Basis::Power { decay } else { 0.5 * (decay + 1.0 / decay) };
        (1.0 / (self.centre - self.half * pole), 1.0 / (self.centre + self.half * pole))
    }

    /// At each node, Re f is a cosine series in the angle whose coefficients are those of f in the basis.
    fn nodes(&self, count: usize) -> impl Iterator<Item = c64> {
        (0..count).map(move |at| {
            let (sine, cosine) = (PI * (at as f64 + 0.5) / count as f64).sin_cos();
            self.centre + self.half * c64::new(cosine, if self.basis == Basis::Power { sine } else { 0.0 })
        })
    }

    /// The coefficients of a function, up to about twice the order `terms`.
    pub fn coefficients(&self, function: Function<'_>, terms: usize) -> Vec<f64> {
        let angles = Angles::new(terms);
        let values: Vec<f64> = self.nodes(angles.count).map(|node| function(node).re / angles.count as f64).collect();
        (0..angles.count)
            .map(|order| if order == 0 { 1.0 } else { 2.0 } * angles.transform(&values, order, 2 * order))
            .collect()
    }

    /// The rule that has these moments, and none beyond.
    pub fn rule(&self, moments: &[f64]) -> Rule {
        let angles = Angles::new(moments.len() - 1);
        let weight = |at: usize| (2.0 * angles.transform(moments, 0, 2 * at + 1) - moments[0]) / angles.count as f64;
        Rule(self.nodes(angles.count).enumerate().map(|(at, node)| (node, weight(at))).collect())
    }

    /// The moments in this basis, from the traces of W^0, W^1, ...
    pub fn moments_of_powers(&self, traces: &[f64]) -> Vec<f64> {
        let mut before = vec![0.0; traces.len()];
        let mut now = vec![0.0; traces.len()];
        now[0] = 1.0;
        let mut moments = Vec::new();
        for order in 1..=traces.len() {
            moments.push(crate::dense::dot(&now, traces));
            let step = self.step(order);
            let raised = |power: usize| if power == 0 { 0.0 } else { now[power - 1] };
            let next = (0..traces.len())
                .map(|at| step.product * raised(at) + step.shift * now[at] + step.keep * before[at])
                .collect();
            before = std::mem::replace(&mut now, next);
        }
        moments
    }

    /// The recurrence that makes the polynomial of this order from the two before it: P_k = X P_{k-1} for powers, and
    /// T_k = 2 X T_{k-1} - T_{k-2} for Chebyshev polynomials.
    pub fn step(&self, order: usize) -> Step {
        let has_three_terms = self.basis == Basis::Chebyshev && order > 1;
        let scale = if has_three_terms { 2.0 } else { 1.0 };
        let keep = if has_three_terms { -1.0 } else { 0.0 };
        Step { product: scale / self.half, shift: -scale * self.centre / self.half, keep, ..Step::default() }
    }

    /// Steps that measure z' P(X) z for each order up to `terms`. With a symmetric matrix each gives two orders.
    pub fn moment_steps(&self, terms: usize, symmetric: bool) -> Vec<Step> {
        let step = |order: usize| {
            let step = Step { measure: true, ..self.step(order) };
            match order {
                _ if symmetric => Step { source: 1 - order % 2, partner: 1 - order % 2, target: order % 2, ..step },
                // Register 0 keeps z, so the term of order 0 comes from there.
                1 => Step { target: 1, ..step },
                2 => Step { source: 1, target: 2, add: step.keep, keep: 0.0, ..step },
                _ => Step { source: 1 + order % 2, target: 2 - order % 2, ..step },
            }
        };
        (1..=if symmetric { terms.div_ceil(2) } else { terms }).map(step).collect()
    }

    /// The moments of one vector, from what those steps measured and its squared length.
    pub fn moments(&self, dots: &Dots, length: f64, symmetric: bool) -> Vec<f64> {
        let mut moments = vec![length];
        for &[square, cross] in dots {
            match (symmetric, self.basis) {
                (false, _) => moments.push(cross),
                (true, Basis::Power) => moments.extend([cross, square]),
                // T_2k = 2 T_k^2 - T_0, and T_2k-1 = 2 T_k T_k-1 - T_1.
                (true, Basis::Chebyshev) => moments.extend([2.0 * cross - dots[0][1], 2.0 * square - length]),
            }
        }
        moments
    }

    /// Appends Clenshaw's (for powers, Horner's) steps for f(matrix) times the register `input`, cut after `terms`.
    /// Returns the two scratch registers, first the one that holds the result.
    pub fn evaluate(
        &self,
        program: &mut Program<'_>,
        matrix: usize,
        function: Function<'_>,
        terms: usize,
        input: usize,
        scratch: [usize; 2],
    ) -> [usize; 2] {
        let terms = terms.max(2);
        let c = self.coefficients(function, terms);
        let [mut last, mut free] = scratch;
        // The highest partial sum is a multiple of the input, so it needs no register of its own.
        let top = self.step(2);
        let first =
            Step { product: top.product * c[terms], shift: top.shift * c[terms] + c[terms - 1], ..Step::default() };
        program.steps.push(Step { matrix, source: input, partner: input, target: last, ..first });
        for order in (0..terms - 1).rev() {
            let follows_highest = order + 2 == terms;
            let keep = if follows_highest { 0.0 } else { top.keep };
            let add = if follows_highest { c[order] + top.keep * c[terms] } else { c[order] };
            program.steps.push(Step {
                matrix,
                source: last,
                partner: input,
                target: free,
                keep,
                add,
                ..self.step(order + 1)
            });
            std::mem::swap(&mut last, &mut free);
        }
        [last, free]
    }
}
