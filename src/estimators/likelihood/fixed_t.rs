//! `--approach fixed-t`: recentred scores for a dynamic panel with unit effects and few periods.
//!
//! Demeaning gives the scores of tau, eta and rho a mean that is a known sum over W's eigenvalues w. With
//! s = 1 / (1 - rho w) and A = (tau + eta w) s, taking that mean away is the same as maximizing the likelihood of T - 1
//! periods plus the sum over w of
//!
//! ```text
//! F(A) = sum over h from 0 to T - 2 of (T - 1 - h) A^(h+1) / (T (h + 1))
//! ```
//!
//! The estimate is the peak of that next above the QML estimate. The manual has the scores and their covariance.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, c64};

use super::concentrated::Slice;
use super::equation::Point;
use super::errors::Whitened;
use crate::dense::invert_upper;
use crate::design::{Design, Role};
use crate::error::Result;
use crate::optimize::{self, Derivatives, FLAT};
use crate::spectrum::{Budget, Function, Operator, Precision, Rule, Traces};

/// A root this large is no estimate: beyond its first peak the recentred likelihood rises for ever.
const LARGEST_ROOT: f64 = 3.0;
/// The places of the three dynamic parameters in arrays over them.
const TAU: usize = 0;
const ETA: usize = 1;
const RHO: usize = 2;

/// One eigenvalue's term of each sum, over tau, eta and rho.
struct Terms {
    /// F(A) and the Jacobian of T - 1 periods.
    value: c64,
    /// What is added to each score. It is also minus tr(Q L_a), with Q the demeaning over time and L_a the T x T
    /// response of that parameter's regressor to the errors.
    gradient: [c64; 3],
    hessian: [[c64; 3]; 3],
    /// tr(Q L_a Q L_b).
    variance: [[c64; 3]; 3],
}

impl Terms {
    fn new([tau, eta, rho]: [f64; 3], periods: usize, w: c64) -> Self {
        let t = periods as f64;
        let s = 1.0 / (1.0 - rho * w);
        let a = (tau + eta * w) * s;
        let g = w * s;
        // For j = 0, 1, 2: the sums over h of (T - h - j) A^h, and of h + 1 times that.
        let mut sums = [c64::ZERO; 3];
        let mut weighted_sums = [c64::ZERO; 3];
        let mut f = c64::ZERO;
        let mut power = c64::ONE;
        for h in (0..periods).map(|h| h as f64) {
            for j in 0..3 {
                let term = (t - h - j as f64).max(0.0) * power;
                sums[j] += term;
                weighted_sums[j] += (h + 1.0) * term;
            }
            power *= a;
            f += (t - 1.0 - h) / (t * (h + 1.0)) * power;
        }
        // F'(A), F''(A), and the derivatives of A, for the chain rule.
        let f_first = sums[1] / t;
        let f_second = weighted_sums[2] / t;
        let a_first = [s, g, g * a];
        let hessian = |i: usize, j: usize| {
            let through_a = f_second * a_first[i] * a_first[j];
            match (i.min(j), i.max(j)) {
                (RHO, RHO) => through_a + 2.0 * f_first * g * a_first[RHO] - (t - 1.0) * g * g,
                (other, RHO) => through_a + f_first * g * a_first[other],
                _ => through_a,
            }
        };
        // L_a has the entries scale A^(t - u - delay) for t - u >= delay.
        let scales = [s, g, g];
        let delays = [1, 1, 0];
        let variance = |i: usize, j: usize| {
            let delay = delays[i] + delays[j];
            let undemeaned = if delay == 0 { t } else { 0.0 };
            let of_means = sums[delays[i]] * sums[delays[j]] / (t * t);
            scales[i] * scales[j] * (undemeaned - 2.0 * weighted_sums[delay] / t + of_means)
        };
        Self {
            value: f - (t - 1.0) * s.ln(),
            gradient: [f_first * s, f_first * g, f_first * a_first[RHO] - (t - 1.0) * g],
            hessian: std::array::from_fn(|i| std::array::from_fn(|j| hessian(i, j))),
            variance: std::array::from_fn(|i| std::array::from_fn(|j| variance(i, j))),
        }
    }
}

/// The root of the recentred scores.
pub(super) struct Root {
    pub point: Point,
    /// Minus the inverse Jacobian of the scores, over beta, rho and ln sigma2.
    pub bread: Mat<f64>,
    /// That of the estimates under normal errors.
    pub covariance: Mat<f64>,
    /// What approximate traces leave in the estimates.
    pub budget: Budget,
}

/// The recentred likelihood as a function of the dynamic parameters.
struct Recentred<'a> {
    design: &'a Design<'a>,
    traces: &'a Traces<'a>,
    /// The likelihood without any sum over eigenvalues. Its "rho" are the dynamic parameters.
    slice: Slice,
    /// Which of tau, eta and rho the model has.
    present: Vec<usize>,
}

impl Recentred<'_> {
    /// tau, eta and rho, with 0 for one that the model lacks.
    fn all_three(&self, values: &[f64]) -> [f64; 3] {
        std::array::from_fn(|which| self.present.iter().position(|&other| other == which).map_or(0.0, |at| values[at]))
    }

    /// One parameter's term of the scores, as a function of the eigenvalue.
    fn score_term(&self, values: &[f64], which: usize) -> impl Fn(c64) -> c64 + Sync {
        let parameters = self.all_three(values);
        let periods = self.design.periods();
        move |w| Terms::new(parameters, periods, w).gradient[which]
    }

    /// The rule for the sums near `values`. Time effects take 1'f(W)1 / N from each.
    fn rule(&self, values: &[f64], precision: Precision) -> Result<Rule> {
        let rho = self.all_three(values)[RHO];
        let functions: [Function<'_>; 2] = [&self.score_term(values, RHO), &self.score_term(values, TAU)];
        let whole = match precision {
            Precision::Rough => self.traces.rough_rule().clone(),
            Precision::Accurate => self.traces.rule(rho, &functions)?,
        };
        if !self.design.layout.fixed.time() {
            return Ok(whole);
        }
        Ok(whole.without(&self.traces.ones_rule(rho, &functions)?, 1.0 / self.design.units() as f64))
    }

    /// The sums of the [`Terms`], for the parameters that are present: the function, and tr(Q L_a Q L_b).
    fn sums(&self, rule: &Rule, values: &[f64]) -> (Derivatives, Mat<f64>) {
        let parameters = self.all_three(values);
        let mut sum = Derivatives::zero(values.len());
        let mut variance = Mat::zeros(values.len(), values.len());
        for &(w, weight) in &rule.0 {
            let terms = Terms::new(parameters, self.design.periods(), w);
            sum.value += weight * terms.value.re;
            for (row, &i) in self.present.iter().enumerate() {
                sum.gradient[row] += weight * terms.gradient[i].re;
                for (column, &j) in self.present.iter().enumerate() {
                    sum.hessian[(row, column)] += weight * terms.hessian[i][j].re;
                    variance[(row, column)] += weight * terms.variance[i][j].re;
                }
            }
        }
        (sum, variance)
    }

    /// The peak next above `start`, if there is one, and the rule that it was found with.
    fn peak(&self, start: &[f64], precision: Precision) -> Result<Option<(Vec<f64>, Rule)>> {
        let rule = self.rule(start, precision)?;
        let scales =
            Vec::from_iter(self.present.iter().map(|&which| if which == TAU { 1.0 } else { self.traces.top() }));
        let objective = |values: &[f64]| {
            let is_bounded = values.iter().zip(&scales).all(|(value, scale)| *value < LARGEST_ROOT * scale);
            if !is_bounded || !Operator::One(self.traces).allows(&values[values.len() - 1..], precision)? {
                return Ok(None);
            }
            let mut likelihood = self.slice.derivatives(values);
            likelihood.add(1.0, &self.sums(&rule, values).0, 0);
            Ok(likelihood.value.is_finite().then_some(likelihood))
        };
        let optimum = optimize::maximize(&objective, start.to_vec(), &scales, FLAT)?;
        Ok(optimum.converged().then_some((optimum.at, rule)))
    }

    /// J^-1 and J^-1 V J^-1, over beta, rho and ln sigma2.
    ///
    /// With Z the regressors and W y, both minus the Jacobian J of the scores and their variance V are Z'Z / sigma2 plus
    /// a block over the dynamic parameters: minus the Hessian of the sums for J, and tr(Q L_a Q L_b) for V. Both have
    /// tr(Q L_a) beside ln sigma2, and n/2 for ln sigma2 itself.
    fn sandwich(&self, rule: &Rule, values: &[f64]) -> (Mat<f64>, Mat<f64>) {
        let (sums, variance) = self.sums(rule, values);
        let first = self.slice.slopes;
        let last = first + values.len();
        // In these coordinates Z'Z / sigma2 is the identity, and no digits are lost.
        let mut basis = Mat::<f64>::identity(last + 1, last + 1);
        let whiten = invert_upper(self.slice.upper.get(..last, ..last)) * self.slice.sigma2(values).sqrt();
        basis.get_mut(..last, ..last).copy_from(whiten);
        let in_basis = |block: Mat<f64>| {
            let mut rest = Mat::<f64>::zeros(last + 1, last + 1);
            rest.get_mut(first..last, first..last).copy_from(block);
            for (row, added) in (first..).zip(&sums.gradient) {
                rest[(row, last)] = -added;
                rest[(last, row)] = -added;
            }
            rest[(last, last)] = 0.5 * self.slice.observations - 1.0;
            Mat::<f64>::identity(last + 1, last + 1) + basis.transpose() * rest * &basis
        };
        let left = &basis * in_basis(-&sums.hessian).partial_piv_lu().inverse();
        (&left * basis.transpose(), &left * in_basis(variance) * left.transpose())
    }
}

/// `None` if the scores have no root above the `qml` estimates, as can happen when the series are very persistent.
pub(super) fn solve(design: &Design<'_>, traces: &Traces<'_>, qml: &Point) -> Result<Option<Root>> {
    let lags = [(TAU, Role::Tau), (ETA, Role::Eta)].into_iter().filter(|(_, role)| design.position(*role).is_some());
    let present = Vec::from_iter(lags.map(|(which, _)| which).chain([RHO]));
    // The columns of tau and eta are the last regressors, just before W y.
    let whitened = Whitened { upper: design.factor.unfiltered(), logdet: 0.0 };
    let slice = Slice::new(whitened, present.len(), design.projection.trace() as f64);
    let first = slice.slopes;
    let recentred = Recentred { design, traces, slice, present };

    let from_qml = [&qml.beta[first..], &qml.rho].concat();
    let start = recentred.peak(&from_qml, Precision::Rough)?.map_or(from_qml, |(values, _)| values);
    let Some((values, rule)) = recentred.peak(&start, Precision::Accurate)? else { return Ok(None) };
    let (bread, covariance) = recentred.sandwich(&rule, &values);

    let score_terms = Vec::from_iter(recentred.present.iter().map(|&which| recentred.score_term(&values, which)));
    let functions = Vec::from_iter(score_terms.iter().map(|term| term as Function<'_>));
    let in_std_errors = Mat::from_fn(first + values.len(), values.len(), |row, at| {
        bread[(row, first + at)] / covariance[(row, row)].sqrt()
    });
    let budget = traces.budget(&functions, in_std_errors.as_ref());

    let mut beta = [&recentred.slice.beta(&values)[..], &values].concat();
    let rho = beta.split_off(qml.beta.len());
    let point = Point { beta, rho, sigma2: recentred.slice.sigma2(&values), ..Point::default() };
    Ok(Some(Root { point, bread, covariance, budget }))
}
