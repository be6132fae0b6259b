//! Recentred scores for a dynamic panel with few periods and unit effects.
//!
//! Demeaning gives the scores of tau, eta and rho a mean that is a known sum over W's eigenvalues w. With
//! s = 1/(1 - rho w) and A = (tau + eta w) s, taking it away is the same as adding to the likelihood of T - 1 periods
//! the sum of F(A) = sum over h of (T - 1 - h) A^(h+1) / (T (h + 1)). The estimate is the peak next above the QML one.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, ColRef, Mat, c64};

use super::concentrated::{Likelihood, Point};
use crate::dense::{invert_upper, solve_upper};
use crate::design::{Design, Role};
use crate::error::Result;
use crate::optimize::{FLAT, Local, ascend};
use crate::spectrum::{Budget, Function, Rule, Traces};

/// A root this large is no estimate: beyond its first peak the recentred likelihood rises for ever.
const LARGEST_ROOT: f64 = 3.0;

/// One eigenvalue's share of everything, over tau, eta and rho.
#[derive(Default)]
struct Share {
    value: c64,
    /// What is added to each score; also minus tr(Q L_a), with Q the demeaning and L_a the response of Z_a to the errors.
    slope: [c64; 3],
    bend: [[c64; 3]; 3],
    /// tr(Q L_a Q L_b).
    variance: [[c64; 3]; 3],
}

impl Share {
    fn new([tau, eta, rho]: [f64; 3], periods: usize, w: c64) -> Self {
        let t = periods as f64;
        let s = 1.0 / (1.0 - rho * w);
        let a = (tau + eta * w) * s;
        let g = w * s;
        // Sums over h of A^h (T - h - j), plain and times h + 1, for j = 0, 1, 2.
        let mut plain = [c64::ZERO; 3];
        let mut raised = [c64::ZERO; 3];
        let mut f = c64::ZERO;
        let mut power = c64::ONE;
        for h in (0..periods).map(|h| h as f64) {
            for j in 0..3 {
                let term = (t - h - j as f64).max(0.0) * power;
                (plain[j], raised[j]) = (plain[j] + term, raised[j] + (h + 1.0) * term);
            }
            power *= a;
            f += (t - 1.0 - h) / (t * (h + 1.0)) * power;
        }
        let first = plain[1] / t;
        let second = raised[2] / t;
        let changes = [s, g, g * a];
        let scales = [s, g, g];
        let lags = [1, 1, 0];
        let bend = |i: usize, j: usize| match (i.min(j), i.max(j)) {
            (2, 2) => second * changes[2] * changes[2] + 2.0 * first * g * changes[2] - (t - 1.0) * g * g,
            (other, 2) => second * changes[other] * changes[2] + first * g * changes[other],
            _ => second * changes[i] * changes[j],
        };
        let variance = |i: usize, j: usize| {
            let lag = lags[i] + lags[j];
            scales[i]
                * scales[j]
                * (if lag == 0 { t } else { 0.0 } - 2.0 * raised[lag] / t + plain[lags[i]] * plain[lags[j]] / (t * t))
        };
        Self {
            value: f - (t - 1.0) * s.ln(),
            slope: [first * s, first * g, first * changes[2] - (t - 1.0) * g],
            bend: std::array::from_fn(|i| std::array::from_fn(|j| bend(i, j))),
            variance: std::array::from_fn(|i| std::array::from_fn(|j| variance(i, j))),
        }
    }
}

pub(super) struct Recentred {
    pub point: Point,
    /// Over beta, rho and ln sigma2: minus the inverse Jacobian of the scores, and the covariance under normal errors.
    pub bread: Mat<f64>,
    pub covariance: Mat<f64>,
    pub budget: Budget,
}

struct Scores<'a> {
    design: &'a Design<'a>,
    upper: Mat<f64>,
    /// Which of tau, eta and rho the model has. Their columns end the factor, before y.
    present: Vec<usize>,
    first: usize,
    observations: f64,
}

impl Scores<'_> {
    fn roots(&self, values: &[f64]) -> [f64; 3] {
        std::array::from_fn(|which| self.present.iter().position(|&other| other == which).map_or(0.0, |at| values[at]))
    }

    /// The sums over the rule, for the parameters that are present, with the variance apart.
    fn sums(&self, rule: &Rule, values: &[f64]) -> (Local, Mat<f64>) {
        let size = values.len();
        let roots = self.roots(values);
        let mut sum = Local { value: 0.0, slope: vec![0.0; size], bend: Mat::zeros(size, size) };
        let mut variance = Mat::zeros(size, size);
        for &(w, weight) in &rule.0 {
            let share = Share::new(roots, self.design.periods, w);
            sum.value += weight * share.value.re;
            for (row, &i) in self.present.iter().enumerate() {
                sum.slope[row] += weight * share.slope[i].re;
                for (column, &j) in self.present.iter().enumerate() {
                    sum.bend[(row, column)] += weight * share.bend[i][j].re;
                    variance[(row, column)] += weight * share.variance[i][j].re;
                }
            }
        }
        (sum, variance)
    }

    /// The residuals, with beta concentrated out, in the few coordinates that are left.
    fn residuals(&self, values: &[f64]) -> Col<f64> {
        let rows = self.upper.get(self.first.., self.first..);
        let last = values.len();
        rows.col(last) - rows.get(.., ..last) * ColRef::from_slice(values)
    }

    fn local(&self, rule: &Rule, values: &[f64]) -> Local {
        let mut local = self.sums(rule, values).0;
        let n = self.observations;
        let columns = self.upper.get(self.first.., self.first..self.first + values.len());
        let residuals = self.residuals(values);
        let squares = residuals.squared_norm_l2();
        let along = columns.transpose() * residuals / squares;
        local.value -= 0.5 * n * squares.ln();
        local.slope.iter_mut().zip(along.iter()).for_each(|(slope, along)| *slope += n * along);
        local.bend += n * (2.0 * &along * along.transpose() - columns.transpose() * columns / squares);
        local
    }

    /// The rule for the sums near `values`. Time effects take 1'f(W)1/N from each.
    fn rule(&self, traces: &Traces<'_>, values: &[f64], rough: bool) -> Result<Rule> {
        let roots = self.roots(values);
        let periods = self.design.periods;
        let functions: [Function<'_>; 2] =
            [&|w| Share::new(roots, periods, w).slope[2], &|w| Share::new(roots, periods, w).slope[0]];
        let whole = if rough { traces.rough_rule().clone() } else { traces.rule(roots[2], &functions)? };
        Ok(match self.design.layout.fixed.time() {
            true => whole.without(&traces.ones_rule(roots[2], &functions)?, 1.0 / self.design.units as f64),
            false => whole,
        })
    }
}

/// `None` if the scores have no root above `start`, as can happen when the series are very persistent.
pub(super) fn solve(likelihood: &Likelihood<'_>, traces: &Traces<'_>, start: &Point) -> Result<Option<Recentred>> {
    let design = likelihood.design;
    let k = start.beta.len();
    let top = traces.top();
    let present: Vec<usize> =
        (0..3).filter(|&which| which == 2 || design.position([Role::Tau, Role::Eta][which]).is_some()).collect();
    let first = k + 1 - present.len();
    let observations = design.layout.free_observations(design.units, design.periods) as f64;
    let scales: Vec<f64> = present.iter().map(|&which| if which == 0 { 1.0 } else { top }).collect();
    let scores = Scores { design, upper: design.factor.at(0.0), present, first, observations };
    let climb = |from: &[f64], rough: bool| {
        let rule = scores.rule(traces, from, rough)?;
        let (low, high) = if rough { traces.rough_bounds()? } else { traces.bounds()? };
        let inside = |values: &[f64]| {
            (low..=high).contains(&values[values.len() - 1])
                && values.iter().zip(&scales).all(|(value, scale)| *value < LARGEST_ROOT * scale)
        };
        let (values, reached) = ascend(
            |values| Ok(inside(values).then(|| scores.local(&rule, values)).filter(|local| local.value.is_finite())),
            from.to_vec(),
            &scales,
            FLAT,
        )?;
        Ok(reached.then_some((values, rule)))
    };
    let from = [&start.beta[first..], &[start.spatial[0]]].concat();
    let Some((values, rule)) = climb(&climb(&from, true)?.map_or(from.clone(), |(values, _)| values), false)? else {
        return Ok(None);
    };

    let upper = &scores.upper;
    let size = values.len();
    let explained =
        upper.get(..first, k + 1..) - upper.get(..first, first..k + 1) * ColRef::from_slice(&values).as_mat();
    let beta =
        [solve_upper(upper.get(..first, ..first), explained.as_ref()).col_as_slice(0), &values[..size - 1]].concat();
    let sigma2 = scores.residuals(&values).squared_norm_l2() / observations;

    // In coordinates in which Z'Z / sigma2 is the identity, both matrices are that plus a small block.
    let (sums, variance) = scores.sums(&rule, &values);
    let mut basis = Mat::<f64>::identity(k + 2, k + 2);
    basis.get_mut(..k + 1, ..k + 1).copy_from(invert_upper(upper.get(..k + 1, ..k + 1)) * sigma2.sqrt());
    let whole = |block: Mat<f64>| {
        let mut extra = Mat::<f64>::zeros(k + 2, k + 2);
        extra.get_mut(first..k + 1, first..k + 1).copy_from(block);
        (0..size).for_each(|at| {
            (extra[(first + at, k + 1)], extra[(k + 1, first + at)]) = (-sums.slope[at], -sums.slope[at])
        });
        extra[(k + 1, k + 1)] = 0.5 * observations - 1.0;
        Mat::<f64>::identity(k + 2, k + 2) + basis.transpose() * extra * &basis
    };
    let half = &basis * whole(-&sums.bend).partial_piv_lu().inverse();
    let bread = &half * basis.transpose();
    let covariance = &half * whole(variance) * half.transpose();

    let roots = scores.roots(&values);
    let each: Vec<_> =
        scores.present.iter().map(|&which| move |w: c64| Share::new(roots, design.periods, w).slope[which]).collect();
    let weights = Mat::from_fn(k + 1, size, |row, at| bread[(row, first + at)] / covariance[(row, row)].sqrt());
    let budget =
        traces.budget(&each.iter().map(|function| function as Function<'_>).collect::<Vec<_>>(), weights.as_ref());
    Ok(Some(Recentred {
        point: Point { spatial: [roots[2], 0.0], mix: 0.0, lambda_unit: 0.0, beta, sigma2 },
        bread,
        covariance,
        budget,
    }))
}
