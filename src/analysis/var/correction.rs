//! Removes the bias that unit effects put on every lag, own and spatial, for any number of periods.
//!
//! An instrument z responds to equation l's errors through L(W), and the demeaning Q gives z'Qe_k a mean. With
//! c(W) = tr(Q L) over the periods, that is the mean of the sum over l of e_k' c(W) e_l / (T - 1), whatever the
//! covariance of the errors between units. The estimate solves the moments less that sum. For one variable without W
//! this inverts Nickell's formula, which is Beenstock and Felsenstein's (17).

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, ColRef, Mat, c64};

use super::system::{Influence, Solution, System};
use crate::dense::{add_scaled, dot};
use crate::design::Projection;
use crate::error::{Error, Result, fail};
use crate::spec::Fixed;
use crate::spectrum::Function;
use crate::threads;

const MOST_STEPS: usize = 2000;
/// Steps end when they are this small, in standard errors.
const SETTLED: f64 = 1e-7;
/// Without a solution, the nearest point to one will do if its step is no longer than sampling noise explains.
const NOISE: f64 = 3.0;
const MOST_NEWTON_STEPS: usize = 30;

struct Moments<'a> {
    system: &'a System<'a>,
    std_errors: Vec<f64>,
    influences: Vec<Influence>,
    /// The rule for C' f(W) C / (T - 1), with C the columns: nodes, each with a matrix of weights.
    rule: Vec<(c64, Mat<f64>)>,
}

fn no_root() -> Error {
    Error::Estimation(
        "the bias correction has no solution, as happens when the series are very persistent or the instruments weak; difference them, or use --approach direct".into(),
    )
}

/// The point of a search at which the step was shortest.
struct Nearest {
    values: Vec<f64>,
    /// The length of that step, in standard errors.
    miss: f64,
}

impl Moments<'_> {
    /// The row in `loads` of an equation's instrument, for the errors of `source`.
    fn row(&self, equation: usize, at: usize, source: usize) -> usize {
        let layout = self.system.layout;
        (at + if at == layout.shared() { equation } else { 0 }) * layout.variables + source
    }

    /// L at one eigenvalue: how each instrument responds to each equation's error, a column for each delay.
    fn loads(&self, values: &[f64], w: c64) -> Mat<c64> {
        let layout = self.system.layout;
        let periods = self.system.periods;
        let k = layout.variables;
        let shared = layout.shared();
        let mut loads = Mat::zeros((shared + if layout.structural { k } else { 0 }) * k, periods);
        for source in 0..k {
            let path = layout.response(values, w, source, periods - 1);
            for at in 0..shared {
                let lag = 1 + at / 2 / k;
                let variable = at / 2 % k;
                for delay in lag..periods {
                    let load = path[(delay - lag) * k + variable] * if at % 2 == 1 { w } else { c64::ONE };
                    loads[(at * k + source, delay)] = load;
                    for equation in (0..k).filter(|_| layout.structural) {
                        loads[((shared + equation) * k + source, delay)] +=
                            self.system.reduced[(at, equation)] * w * load;
                    }
                }
            }
        }
        loads
    }

    /// c(w), from those loads.
    fn demeaned_traces(&self, loads: &Mat<c64>) -> Col<c64> {
        let periods = self.system.periods;
        loads * Col::from_fn(periods, |delay| c64::from(delay as f64 / periods as f64 - 1.0))
    }

    /// Makes the rule long enough for these values. Returns whether it was already.
    fn extend_rule(&mut self, values: &[f64], terms: &mut usize) -> Result<bool> {
        let system = self.system;
        let layout = self.system.layout;
        let thetas = || (0..layout.variables).map(|equation| layout.theta(values, equation));
        if !thetas().all(|theta| theta.abs() * system.spectrum.map.radius < 0.99) {
            fail!(
                Estimation,
                "a current spatial lag is outside its range, so the bias has no formula; use --approach direct or --form reduced"
            );
        }
        let demeaned_trace = |row: usize| {
            let moments = &*self;
            move |w: c64| moments.demeaned_traces(&moments.loads(values, w))[row]
        };
        let demeaned_traces: Vec<_> = (0..self.loads(values, c64::ZERO).nrows()).map(demeaned_trace).collect();
        let functions: Vec<Function<'_>> =
            demeaned_traces.iter().map(|demeaned_trace| demeaned_trace as Function<'_>).collect();
        let needed = system.spectrum.terms(0.0, &functions).map_err(|_| no_root())?;
        if needed <= *terms {
            return Ok(true);
        }
        // A reduced form gives polynomials, whose degree is below the number of periods.
        *terms =
            if layout.structural { needed + needed / 2 } else { (needed + needed / 2).min(system.periods.max(needed)) };
        let columns = &system.columns;
        let count = system.columns.len();
        let products =
            |lagged: &[Vec<f64>]| threads::map(0..count * count, |at| dot(&columns[at / count], &lagged[at % count]));
        let rules = system.spectrum.measured_rules(0.0, *terms, columns.clone(), &products)?;
        let weights = |node: usize| {
            Mat::from_fn(count, count, |a, b| rules[a * count + b].0[node].1 / (system.periods - 1) as f64)
        };
        self.rule = rules[0].0.iter().enumerate().map(|(node, &(w, _))| (w, weights(node))).collect();
        Ok(false)
    }

    /// The change that the recentred moments ask for, if their mean stayed as it is: (Z'X)^-1 (Z'e - E Z'e).
    fn step(&self, values: &[f64]) -> Vec<f64> {
        let layout = self.system.layout;
        let weights = self.system.all_weights(values);
        let errors = self.system.errors(values);
        let of_node = |(w, products): &(c64, Mat<f64>)| {
            let demeaned_traces = self.demeaned_traces(&self.loads(values, *w));
            let between = weights.transpose() * products * &weights;
            Mat::from_fn(layout.width(), layout.variables, |at, equation| {
                (0..layout.variables)
                    .map(|source| demeaned_traces[self.row(equation, at, source)].re * between[(equation, source)])
                    .sum::<f64>()
            })
        };
        let all: Vec<Mat<f64>> = threads::map(&self.rule, of_node);
        let means = all.into_iter().fold(Mat::<f64>::zeros(layout.width(), layout.variables), |sum, part| sum + part);
        let mut step = Vec::new();
        for (equation, influence) in self.influences.iter().enumerate() {
            let change = &influence.of_errors * errors.col(equation) - &influence.of_moments * means.col(equation);
            step.extend(change.iter());
        }
        step
    }

    /// Plain steps end at the first solution beyond the start. Newton's are for a structural form, where those can
    /// overshoot.
    fn solve(&self, start: &[f64], newton: bool) -> Nearest {
        let mut values = start.to_vec();
        let mut best = Nearest { values: start.to_vec(), miss: f64::INFINITY };
        for _ in 0..if newton { MOST_NEWTON_STEPS } else { MOST_STEPS } {
            let mut step = self.step(&values);
            let length = step.iter().zip(&self.std_errors).map(|(step, error)| step / error).fold(0.0, f64::hypot);
            if length < best.miss {
                best = Nearest { values: values.clone(), miss: length };
            }
            if !(SETTLED..1e9).contains(&length) {
                break;
            } else if newton {
                step = (self.inverse_jacobian(&values) * ColRef::from_slice(&step)).iter().copied().collect();
            }
            add_scaled(&mut values, 1.0, &step);
        }
        best
    }

    /// The inverse of the steps' slope, by which any error in them is multiplied.
    fn inverse_jacobian(&self, values: &[f64]) -> Mat<f64> {
        const BY: f64 = 1e-3;
        let size = values.len();
        let scale = &self.std_errors;
        let moved = |at: usize| {
            [BY, -BY].map(|by| {
                let mut there = values.to_vec();
                there[at] += by * scale[at];
                self.step(&there)
            })
        };
        let all: Vec<[Vec<f64>; 2]> = threads::map(0..size, moved);
        let slope = Mat::from_fn(size, size, |row, at| (all[at][1][row] - all[at][0][row]) / (2.0 * BY * scale[row]));
        let inverse = slope.partial_piv_lu().inverse();
        Mat::from_fn(size, size, |row, at| inverse[(row, at)] * scale[row] / scale[at])
    }

    /// The covariance of the steps, for normal errors that are independent between units. It is the usual one, plus
    /// tr(Q L_a Q L_b), less twice what the recentring takes. The residuals serve as probes for these traces.
    fn variance(&self, values: &[f64]) -> Mat<f64> {
        let system = self.system;
        let periods = self.system.periods;
        let width = self.system.layout.width();
        let sigma = system.sigma(values);
        let weights = system.all_weights(values);
        let rows = self.loads(values, c64::ZERO).nrows();
        let demeaning = Projection::new(1, periods, Fixed::Unit);
        let overlap = Mat::from_fn(periods, periods, |h, g| c64::from(demeaning.shifted_trace(h, g)));
        let mut paired = Mat::<f64>::zeros(rows, rows);
        let mut recentring = Mat::<f64>::zeros(rows, rows);
        for (w, products) in &self.rule {
            let loads = self.loads(values, *w);
            let between = weights.transpose() * products * &weights;
            let weight =
                (0..sigma.nrows()).map(|at| between[(at, at)] / sigma[(at, at)]).sum::<f64>() / sigma.nrows() as f64;
            let product = &loads * &overlap * loads.transpose();
            let demeaned_traces = self.demeaned_traces(&loads);
            paired += Mat::from_fn(rows, rows, |a, b| weight * product[(a, b)].re);
            recentring += Mat::from_fn(rows, rows, |a, b| {
                weight * (demeaned_traces[a] * demeaned_traces[b]).re / (periods - 1) as f64
            });
        }
        let size = values.len();
        let sources = || (0..sigma.nrows()).flat_map(|l| (0..sigma.nrows()).map(move |r| (l, r)));
        let quadratic = Mat::from_fn(size, size, |a, b| {
            let k = a / width;
            let m = b / width;
            let term = |(l, r)| {
                let at = (self.row(k, a % width, l), self.row(m, b % width, r));
                sigma[(l, m)] * sigma[(r, k)] * (paired[at] - recentring[at])
                    - sigma[(k, m)] * sigma[(l, r)] * recentring[at]
            };
            sources().map(term).sum::<f64>()
        });
        let inverse = Mat::from_fn(size, size, |a, b| {
            f64::from(a / width == b / width) * self.influences[a / width].of_moments[(a % width, b % width)]
        });
        system.covariance(&self.influences, &sigma) + &inverse * quadratic * inverse.transpose()
    }
}

/// The root of the recentred moments that lies next to the direct estimates in `start`, with its sandwich covariance.
pub(super) fn correct(system: &System<'_>, start: &Solution) -> Result<Solution> {
    let influences = system.influences()?;
    let std_errors = (0..start.values.len()).map(|at| start.covariance[(at, at)].sqrt()).collect();
    let mut moments = Moments { system, std_errors, influences, rule: Vec::new() };
    let mut nearest = Nearest { values: start.values.clone(), miss: 0.0 };
    let mut terms = 0;
    // A solution may need a longer rule than the one that found it, and is then found again.
    while !moments.extend_rule(&nearest.values, &mut terms)? {
        nearest = moments.solve(&start.values, false);
        if nearest.miss >= SETTLED && system.layout.structural {
            let by_newton = moments.solve(&start.values, true);
            if by_newton.miss < SETTLED {
                nearest = by_newton;
            }
        }
        if nearest.miss > NOISE {
            return Err(no_root());
        }
    }
    let Nearest { values, miss } = nearest;
    let inverse_jacobian = moments.inverse_jacobian(&values);
    let covariance = &inverse_jacobian * moments.variance(&values) * inverse_jacobian.transpose();
    if (0..values.len()).all(|at| covariance[(at, at)] > 0.0) {
        Ok(Solution { values, covariance, solved: miss < SETTLED })
    } else {
        Err(no_root())
    }
}
