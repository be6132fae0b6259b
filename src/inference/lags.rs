//! How the coefficients of a dynamic model line up in time.
//!
//! With every lag of y in the formula, the model is
//!
//! ```text
//! (I - rho W) y_t = sum over k of (tau_k I + eta_k W) y_{t-k} + sum over l of (beta_l I + theta_l W) x_{t-l} + ...
//! ```

use faer::c64;

use super::impacts::{DelayedSlopes, Variable};
use super::{Combination, Estimates};
use crate::design::Role;
use crate::error::{Result, listing};
use crate::formula::{Feedback, Formula, Term};
use crate::spectrum::Traces;

pub(crate) struct Lags {
    pub rho: Combination,
    /// tau_k and eta_k, from k = 1.
    pub of_response: Vec<[Combination; 2]>,
    /// The terms in which an earlier y enters otherwise, so that the dynamics are not those of this equation.
    pub nonlinear: Vec<String>,
    /// Each variable that is not a lag of y.
    pub short_run: Vec<Variable>,
    /// The same, with the slopes of its lags as well.
    pub long_run: Vec<Variable>,
    /// Says which rows of the long run are sums, and which leave lags out.
    pub notes: Vec<String>,
}

/// A column that is not a lag of y.
struct Regressor<'a> {
    beta: usize,
    theta: Option<usize>,
    term: &'a Term,
}

/// A column in a variable's family, which is the sum of the head's lags 0, 1, ... with these weights.
struct Member<'a> {
    column: Regressor<'a>,
    weights: Vec<f64>,
}

/// Groups the columns that are sums of lags of one variable. The member that acts first is the head of its family.
fn families<'a>(estimates: &Estimates, mut columns: Vec<Regressor<'a>>) -> Vec<Vec<Member<'a>>> {
    columns.sort_by_key(|column| column.term.lost_periods());
    let levels = |column: &Regressor<'_>| &estimates.regressors[column.beta].levels;
    let mut families: Vec<Vec<Member<'a>>> = Vec::new();
    for column in columns {
        let weights_in = |(at, family): (usize, &Vec<Member<'_>>)| {
            let head = &family[0].column;
            if levels(head) != levels(&column) {
                return None;
            }
            Some((at, column.term.in_lags_of(head.term)?))
        };
        match families.iter().enumerate().find_map(weights_in) {
            Some((at, weights)) => families[at].push(Member { column, weights }),
            None => families.push(vec![Member { column, weights: vec![1.0] }]),
        }
    }
    families.sort_by_key(|family| family[0].column.beta);
    families
}

impl Lags {
    pub fn new(estimates: &Estimates, formula: &Formula) -> Self {
        let first = [Role::Tau, Role::Eta].map(|role| Combination::of(estimates.position(role)));
        let mut lags = Self {
            rho: Combination::of(estimates.rho),
            of_response: vec![first],
            nonlinear: Vec::new(),
            short_run: Vec::new(),
            long_run: Vec::new(),
            notes: Vec::new(),
        };
        let term_of = |beta: usize| estimates.regressors[beta].term.map(|term| &formula.terms[term]);
        let mut others = Vec::new();
        for (beta, theta) in estimates.variables() {
            let Some(term) = term_of(beta) else { continue };
            match formula.feedback(term) {
                Feedback::None => {
                    lags.short_run.push(Variable::new(estimates, beta, theta));
                    others.push(Regressor { beta, theta, term });
                }
                Feedback::Linear(weights) => lags.add(&weights, [Some(beta), theta]),
                Feedback::Nonlinear => lags.nonlinear.push(term.name()),
            }
        }
        lags.nonlinear.dedup();
        lags.gather(estimates, others);
        lags
    }

    /// Makes the rows of the long run: each variable with the terms that are sums of its lags.
    fn gather(&mut self, estimates: &Estimates, columns: Vec<Regressor<'_>>) {
        let families = families(estimates, columns);
        for family in &families {
            let head = &family[0].column;
            let name = estimates.name(head.beta);
            let mut slopes = Vec::new();
            for Member { column, weights } in family {
                let times = |weight: f64, at| Combination::default().plus(weight, &Combination::of(at));
                slopes.extend(weights.iter().enumerate().map(|(delay, &weight)| DelayedSlopes {
                    beta: times(weight, Some(column.beta)),
                    theta: times(weight, column.theta),
                    delay,
                }));
            }
            self.long_run.push(Variable { name: name.into(), slopes });
            let included = listing(family[1..].iter().map(|member| estimates.name(member.column.beta)));
            if !included.is_empty() {
                self.notes.push(format!("the long-run impacts of {name} include those of {included}"));
            }
            let uses_a_lag = |term: &&Term| {
                !term.same_as(head.term) && (1..=term.lost_periods()).any(|lag| term.uses_all_of(head.term, lag))
            };
            let left_out =
                listing(families.iter().map(|other| other[0].column.term).filter(uses_a_lag).map(Term::name));
            if !left_out.is_empty() {
                self.notes.push(format!("a lag of {name} enters {left_out}, which its long-run impacts hold fixed"));
            }
        }
    }

    /// Adds a term that is a weighted sum of lags of y, given the positions of its coefficient and of its spatial lag.
    fn add(&mut self, weights: &[f64], positions: [Option<usize>; 2]) {
        self.of_response.resize(self.of_response.len().max(weights.len()), Default::default());
        for (pair, &weight) in self.of_response.iter_mut().zip(weights).filter(|(_, weight)| **weight != 0.0) {
            for (combination, position) in pair.iter_mut().zip(positions) {
                combination.weights.extend(position.map(|at| (at, weight)));
            }
        }
    }

    /// The sums of tau_k and of eta_k, which take the places of tau and eta in the long run.
    pub fn sums(&self) -> [Combination; 2] {
        [0, 1]
            .map(|which| self.of_response.iter().fold(Combination::default(), |sum, pair| sum.plus(1.0, &pair[which])))
    }

    pub fn at(&self, values: &[f64]) -> Recursion {
        let lags = self.of_response.iter().map(|[tau, eta]| [tau.at(values), eta.at(values)]);
        Recursion { rho: self.rho.at(values), lags: lags.collect() }
    }
}

/// How y carries a shock on, at one value of the coefficients. Along an eigenvector of W with eigenvalue w it is an
/// autoregression with the coefficients A_k = (tau_k + eta_k w) / (1 - rho w).
#[derive(Clone)]
pub(crate) struct Recursion {
    pub rho: f64,
    lags: Vec<[f64; 2]>,
}

impl Recursion {
    /// r and the scale 1 / (1 - tau), such that a variable acts in the long run through scale times
    /// (I - r W)^-1 (beta I + theta W). So r = (rho + eta) / (1 - tau), with tau and eta summed over the lags.
    pub fn long_run(&self) -> (f64, f64) {
        let [tau, eta] = [0, 1].map(|which| self.lags.iter().map(|pair| pair[which]).sum::<f64>());
        ((self.rho + eta) / (1.0 - tau), 1.0 / (1.0 - tau))
    }

    /// Whether anything passes between units.
    pub fn spreads(&self) -> bool {
        self.rho != 0.0 || self.lags.iter().any(|[_, eta]| *eta != 0.0)
    }

    pub fn with_rho(&self, rho: f64) -> Self {
        Self { rho, ..self.clone() }
    }

    /// The response to a lasting change, in periods 0 to `horizon`: R_h = 1 / (1 - rho w) + sum over k of A_k R_{h-k}.
    pub fn responses(&self, w: c64, horizon: usize) -> Vec<c64> {
        let first = 1.0 / (1.0 - self.rho * w);
        let mut responses: Vec<c64> = Vec::with_capacity(horizon + 1);
        for _ in 0..=horizon {
            let carried =
                self.lags.iter().zip(responses.iter().rev()).map(|([tau, eta], before)| (tau + eta * w) * before);
            responses.push(first * (1.0 + carried.sum::<c64>()));
        }
        responses
    }

    /// Whether every root of z^p - A_1 z^(p-1) - ... - A_p has a modulus below `bound`, by the Schur-Cohn test.
    fn roots_are_within(&self, w: c64, bound: f64) -> bool {
        let scaled =
            |(at, [tau, eta]): (usize, &[f64; 2])| -(tau + eta * w) / (1.0 - self.rho * w) / bound.powi(at as i32 + 1);
        let mut coefficients: Vec<c64> = self.lags.iter().enumerate().map(scaled).collect();
        while let Some(reflection) = coefficients.pop() {
            let room = 1.0 - reflection.norm_sqr();
            if room.is_nan() || room <= 0.0 {
                return false;
            }
            let pairs = coefficients.iter().zip(coefficients.iter().rev());
            coefficients =
                pairs.map(|(coefficient, mirrored)| (coefficient - reflection * mirrored.conj()) / room).collect();
        }
        true
    }

    /// The largest modulus of a root at one eigenvalue, by bisection below Cauchy's bound.
    fn largest_root_at(&self, w: c64) -> f64 {
        let sizes = self.lags.iter().map(|[tau, eta]| ((tau + eta * w) / (1.0 - self.rho * w)).norm());
        let mut high = 1.0 + sizes.fold(0.0, f64::max);
        let mut low = 0.0;
        for _ in 0..52 {
            let middle = 0.5 * (low + high);
            if self.roots_are_within(w, middle) {
                high = middle;
            } else {
                low = middle;
            }
        }
        high
    }

    /// The largest modulus of a root at any of W's eigenvalues.
    pub fn largest_root(&self, traces: &Traces<'_>) -> Result<f64> {
        match self.lags[..] {
            [[tau, eta]] => traces.largest_root([tau, eta, self.rho], 0.0),
            _ => traces.largest(&|w| self.largest_root_at(w)),
        }
    }

    /// Whether every root at every eigenvalue of W is inside the unit circle.
    pub fn is_stable(&self, traces: &Traces<'_>) -> Result<bool> {
        let radius = traces.spectrum.map.radius;
        let most: f64 = self.lags.iter().map(|[tau, eta]| tau.abs() + eta.abs() * radius).sum();
        Ok(match self.lags[..] {
            _ if most + self.rho.abs() * radius < 1.0 => true,
            [[tau, eta]] => traces.largest_root([tau, eta, self.rho], 1.0)? < 1.0,
            _ => traces.largest(&|w| f64::from(!self.roots_are_within(w, 1.0)))? == 0.0,
        })
    }
}
