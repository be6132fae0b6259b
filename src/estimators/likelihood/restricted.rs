//! The dynamic models with rho = 0 and with eta = -tau rho (Elhorst 2014, section 4.4.2).
//!
//! Under `direct` the estimate is the restricted maximum. The other approaches are consistent where that is not, so
//! their estimate is the nearest point that meets the restriction, in the metric of their own covariance.

use faer::{Col, ColRef, Mat};

use super::equation::{Likelihood, Operators, Point, Side};
use super::errors::{Axis, ErrorModel, ErrorParameters, Whitened};
use super::fitted::Fitted;
use super::jacobian::Jacobian;
use super::profile::Profile;
use super::solution::Solution;
use crate::dense::triangular;
use crate::design::{Design, Role, residual_weights};
use crate::error::{Result, fail};
use crate::inference::statistics::two_sided;
use crate::spec::{Approach, Restriction};
use crate::spectrum::Precision;

const MOST_STEPS: usize = 500;

/// The separable model, S y = tau S y(-1) + X beta + e. Given rho it is a regression of filtered variables, just as a
/// model with spatial errors is given lambda.
struct Separable<'a> {
    /// The factor of the columns, of which the last four are y(-1), W y(-1), W y and y.
    upper: Mat<f64>,
    jacobian: Jacobian<'a>,
}

impl ErrorModel for Separable<'_> {
    fn axes(&self) -> Result<Vec<Axis>> {
        Axis::spatial(self.jacobian.operator, Precision::Accurate)
    }

    fn whiten(&self, rho: &[f64]) -> Result<Whitened> {
        let earlier = self.upper.ncols() - 4;
        let [lagged_earlier, lagged_now, now] = [1, 2, 3].map(|after| earlier + after);
        let filtered = Mat::from_fn(self.upper.nrows(), earlier + 2, |row, column| match column.checked_sub(earlier) {
            None => self.upper[(row, column)],
            Some(0) => self.upper[(row, earlier)] - rho[0] * self.upper[(row, lagged_earlier)],
            Some(_) => self.upper[(row, now)] - rho[0] * self.upper[(row, lagged_now)],
        });
        Ok(Whitened { upper: triangular(filtered.as_ref()), logdet: self.jacobian.value(rho)? })
    }
}

/// The restricted maximum, as beta and then rho, and its value.
pub(super) fn maximum(
    restriction: Restriction,
    likelihood: &Likelihood<'_>,
    operators: Operators<'_>,
    start: f64,
) -> Result<(Vec<f64>, f64)> {
    let slice = likelihood.slice(&ErrorParameters::default())?;
    if restriction == Restriction::NoRho {
        return Ok(([slice.beta(&[0.0]), vec![0.0]].concat(), slice.value(&[0.0])));
    }
    let model = Separable { upper: slice.upper, jacobian: likelihood.jacobian(operators, Side::Lag, &[]) };
    let found = Profile::new(&model, likelihood.observations())?.maximize(vec![start])?;
    if !found.converged {
        fail!(Estimation, "the restricted likelihood has no maximum inside the range of rho; leave out --restrict");
    }
    let tau = found.beta[found.beta.len() - 1];
    let rho = found.parameters[0];
    Ok(([&found.beta[..], &[-tau * rho, rho]].concat(), found.value))
}

/// A restriction c = 0 on beta and rho, at one point.
struct Constraint {
    value: f64,
    gradient: Col<f64>,
}

impl Constraint {
    fn at(restriction: Restriction, design: &Design<'_>, values: &Col<f64>) -> Self {
        let rho = values.nrows() - 1;
        let mut gradient = Col::zeros(rho + 1);
        let (Restriction::Separable, Some(tau), Some(eta)) =
            (restriction, design.position(Role::Tau), design.position(Role::Eta))
        else {
            gradient[rho] = 1.0;
            return Self { value: values[rho], gradient };
        };
        gradient[tau] = values[rho];
        gradient[eta] = 1.0;
        gradient[rho] = values[tau];
        Self { value: values[eta] + values[tau] * values[rho], gradient }
    }

    /// g'V g, with g the gradient.
    fn variance(&self, covariance: &Mat<f64>) -> f64 {
        self.gradient.transpose() * (covariance * &self.gradient)
    }
}

/// The point of minimum distance from the `free` estimates, if the search for it settles. Each step projects them on
/// the restriction's tangent at the point before: free - V g (c + g'(free - point)) / g'V g.
fn nearest(
    constraint_at: impl Fn(&Col<f64>) -> Constraint,
    free: &Col<f64>,
    covariance: &Mat<f64>,
    mut point: Col<f64>,
) -> Option<Col<f64>> {
    for _ in 0..MOST_STEPS {
        let constraint = constraint_at(&point);
        let miss = constraint.value + constraint.gradient.transpose() * (free - &point);
        let next = free - miss / constraint.variance(covariance) * (covariance * &constraint.gradient);
        if (0..free.nrows()).all(|at| (next[at] - point[at]).abs() <= 1e-9 * covariance[(at, at)].sqrt()) {
            return Some(next);
        }
        point = next;
    }
    None
}

/// Replaces the estimates by restricted ones. Returns a warning if the data reject the restriction.
pub(super) fn impose(
    restriction: Restriction,
    likelihood: &Likelihood<'_>,
    approach: Approach,
    solution: &mut Solution<'_>,
) -> Result<Option<String>> {
    let design = likelihood.design;
    let operators = likelihood.operators(&solution.maximum.traces);
    let slopes = solution.point.beta.len();
    let free: Col<f64> = solution.point.beta.iter().chain(&solution.point.rho).copied().collect();
    let covariance = solution.covariance.get(..slopes + 1, ..slopes + 1).to_owned();
    let constraint_at = |values: &Col<f64>| Constraint::at(restriction, design, values);
    let (peak, value) = maximum(restriction, likelihood, operators, free[slopes])?;
    let peak = Col::from_iter(peak);
    let found =
        if approach == Approach::Direct { Some(peak) } else { nearest(constraint_at, &free, &covariance, peak) };
    let values = match found {
        Some(values) if solution.maximum.traces[0].admits(values[slopes])? => values,
        _ => fail!(
            Estimation,
            "the estimates are too far from --restrict {restriction} for it to be imposed; leave it out"
        ),
    };

    let beta = Vec::from_iter(values.iter().take(slopes).copied());
    let rho = vec![if restriction == Restriction::NoRho { 0.0 } else { values[slopes] }];
    let upper = design.factor.unfiltered();
    let squares =
        |beta: &[f64], rho: &[f64]| (&upper * ColRef::from_slice(&residual_weights(beta, rho))).squared_norm_l2();
    let variance_ratio = squares(&beta, &rho) / squares(&solution.point.beta, &solution.point.rho);
    solution.point = Point { beta, rho, ..solution.point.rescaled(variance_ratio) };
    // The covariance given c = 0 is V - V g g'V / g'V g.
    let constraint = constraint_at(&values);
    let along = &covariance * &constraint.gradient;
    solution.covariance =
        variance_ratio * (&covariance - &along * along.transpose() / constraint.variance(&covariance));
    solution.errors = Fitted::new(*likelihood, operators, &solution.point)?.errors()?;
    solution.maximum.value = value;

    let unrestricted = constraint_at(&free);
    let z = unrestricted.value / unrestricted.variance(&covariance).sqrt();
    Ok((two_sided(z) < 0.01).then(|| {
        format!("the data reject --restrict {restriction} (z = {z:.1}), so the restricted estimates are not reliable")
    }))
}
