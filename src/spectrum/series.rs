//! Polynomials in W: Barry and Pace's powers, their Chebyshev form, and the Faber polynomials between the two.

use std::f64::consts::PI;

use faer::{Mat, c64};

use super::rule::{Function, Rule};
use crate::backend::{Dots, Program, Step};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Basis {
    /// Converges for any W, on a disc that holds its eigenvalues.
    Power,
    /// Converges much faster, but only where the eigenvalues are real.
    Chebyshev,
    /// Converges almost as fast, where they lie within this one of the [`ELLIPSES`].
    Ellipse(u8),
}

/// Ellipses that end at W's radius on the right, thinnest first: the left end as a share of the radius, and the height
/// over the width. The first holds the eigenvalues of six or more nearest neighbours, and the third those of three.
pub(super) const ELLIPSES: [(f64, f64); 4] = [(-0.7, 0.27), (-0.85, 0.36), (-1.0, 0.48), (-1.0, 0.68)];

impl Basis {
    /// The height over the width of the region on which the polynomials are at most 1: a disc, a line or an ellipse.
    fn thickness(self) -> f64 {
        match self {
            Self::Power => 1.0,
            Self::Chebyshev => 0.0,
            Self::Ellipse(index) => ELLIPSES[usize::from(index)].1,
        }
    }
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

    /// The same for eigenvalues that are no further than this from its centre.
    pub fn within(self, distance: f64) -> Self {
        Self { half: distance.clamp(1e-3 * self.half, self.half), ..self }
    }

    /// The factor by which each term shrinks, for a function whose nearest pole is at w = 1/rho. 1 if none does.
    pub fn decay(&self, rho: f64) -> f64 {
        let pole = ((1.0 / rho - self.centre) / self.half).abs().clamp(1.0, 1e3);
        let thickness = self.basis.thickness();
        (pole + (pole * pole - (1.0 - thickness * thickness)).sqrt()) / (1.0 + thickness)
    }

    /// Terms after which the rest of such a function's series is `tolerance` of its first term.
    pub fn terms(&self, rho: f64, tolerance: f64) -> usize {
        let decay = self.decay(rho);
        if decay > 1.0 + 1e-12 {
            (-(tolerance * (1.0 - 1.0 / decay)).ln() / decay.ln()).ceil() as usize
        } else {
            usize::MAX
        }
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
        let thickness = self.basis.thickness();
        let pole = 0.5 * ((1.0 + thickness) * decay + (1.0 - thickness) / decay);
        (1.0 / (self.centre - self.half * pole), 1.0 / (self.centre + self.half * pole))
    }

    /// At each node, Re f is a cosine series in the angle whose coefficients are those of f in the basis.
    fn nodes(&self, count: usize) -> impl Iterator<Item = c64> {
        (0..count).map(move |at| {
            let (sine, cosine) = (PI * (at as f64 + 0.5) / count as f64).sin_cos();
            self.centre + self.half * c64::new(cosine, self.basis.thickness() * sine)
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

    /// The same for a series of powers that is too short for a pole near its disc. Such a pole would spoil nodes on the
    /// rim, so they lie [`near_centre`](Self::near_centre).
    pub fn rule_near_centre(&self, moments: &[f64]) -> Rule {
        let inner = self.near_centre(moments.len() - 1);
        let share = inner.half / self.half;
        inner.rule(&Vec::from_iter((0..).zip(moments).map(|(order, moment)| moment / share.powi(order))))
    }

    /// The smallest disc to which moments of so many terms can be rescaled at a cost of five digits.
    pub fn near_centre(self, terms: usize) -> Self {
        self.within(self.half * 1e-5f64.powf(1.0 / (terms + 1) as f64))
    }

    /// The coefficients of W^0 to W^(powers - 1) in each polynomial up to the order `terms`, which has a row.
    pub fn first_powers(&self, powers: usize, terms: usize) -> Mat<f64> {
        let mut all = Mat::zeros(terms + 1, powers);
        all[(0, 0)] = 1.0;
        for order in 1..=terms {
            let step = self.step(order);
            for power in 0..powers {
                let raised = if power == 0 { 0.0 } else { all[(order - 1, power - 1)] };
                let before = if order == 1 { 0.0 } else { all[(order - 2, power)] };
                all[(order, power)] = step.product * raised + step.shift * all[(order - 1, power)] + step.keep * before;
            }
        }
        all
    }

    /// The value of each polynomial up to the order `terms` at an eigenvalue.
    pub fn polynomials(&self, w: c64, terms: usize) -> Vec<c64> {
        let mut values = vec![c64::from(1.0)];
        for order in 1..=terms {
            let step = self.step(order);
            values.push((step.product * w + step.shift) * values[order - 1] + step.keep * values[order.max(2) - 2]);
        }
        values
    }

    /// The recurrence that makes the polynomial of this order from the two before it.
    ///
    /// With X = (u + q / u) / (1 + q), the Faber polynomials of an ellipse are P_k = (u^k + q^k / u^k) / (1 + q^k). At
    /// q = 0 that is P_k = X P_{k-1}, the powers, and at q = 1 it is Chebyshev's T_k = 2 X T_{k-1} - T_{k-2}.
    pub fn step(&self, order: usize) -> Step {
        let q = (1.0 - self.basis.thickness()) / (1.0 + self.basis.thickness());
        let at_one = |order: usize| 1.0 + q.powi(order as i32);
        let scale = if order > 1 { (1.0 + q) * at_one(order - 1) / at_one(order) } else { 1.0 };
        let keep = if order > 1 && q > 0.0 { -q * at_one(order - 2) / at_one(order) } else { 0.0 };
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
                (true, _) => moments.extend([2.0 * cross - dots[0][1], 2.0 * square - length]),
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
        let top = self.step(terms);
        let first =
            Step { product: top.product * c[terms], shift: top.shift * c[terms] + c[terms - 1], ..Step::default() };
        program.steps.push(Step { matrix, source: input, partner: input, target: last, ..first });
        for order in (0..terms - 1).rev() {
            let follows_highest = order + 2 == terms;
            let keep = if follows_highest { 0.0 } else { self.step(order + 2).keep };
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
