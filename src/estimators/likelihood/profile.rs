//! The maximum of the likelihood under any [`ErrorModel`], and the observed information there.
//!
//! beta, rho and sigma2 are concentrated out, which leaves the profile likelihood of the few parameters of the errors.
//! Newton's method climbs it on differences.

use std::cell::RefCell;

use faer::{Col, Mat, Side};

use super::accuracy::Sensitivity;
use super::concentrated::Slice;
use super::errors::{Axis, ErrorModel};
use super::jacobian::Jacobian;
use crate::dense::{dot, invert_upper, stacked};
use crate::error::{Result, fail, listing};
use crate::fit::Variance;
use crate::optimize::{self, Derivatives};
use crate::spectrum::{Found, Operator, Precision};
use crate::threads;

/// Differences are taken over this share of a parameter's scale, or of its room.
const STEP: f64 = 2e-4;
/// Their rounding stays below this curvature. A standard error from less would be seven times the parameter's scale.
const FLAT_BY_DIFFERENCES: f64 = 0.02;
/// A search that ends with a ratio of standard deviations below this has found a variance of 0.
const NEGLIGIBLE_RATIO: f64 = 1e-4;

pub(super) struct Profile<'a> {
    errors: &'a dyn ErrorModel,
    axes: Vec<Axis>,
    observations: f64,
    /// That of rho.
    jacobian: Jacobian<'a>,
}

/// The maximum of the likelihood given the parameters of the errors.
struct Conditional {
    value: f64,
    /// beta, any rho, and ln sigma2.
    estimates: Vec<f64>,
    slice: Slice,
    /// That of rho, at its estimate.
    jacobian: Derivatives,
}

/// The conditional maxima on a stencil of differences.
struct Stencil {
    centre: Vec<f64>,
    steps: Vec<f64>,
    conditionals: Vec<Conditional>,
}

impl Stencil {
    fn profile(&self) -> Derivatives {
        Derivatives::by_differences(&Vec::from_iter(self.conditionals.iter().map(|one| one.value)), &self.steps)
    }

    /// The derivatives of the conditional estimates, one in each row, in the parameters of the errors.
    fn responses(&self) -> Mat<f64> {
        Mat::from_fn(self.conditionals[0].estimates.len(), self.steps.len(), |row, axis| {
            Derivatives::central_difference(|point| self.conditionals[point].estimates[row], axis, &self.steps)
        })
    }
}

/// Where a search of the profile likelihood ended.
#[derive(Clone)]
pub(super) struct ProfileMaximum {
    pub converged: bool,
    pub value: f64,
    pub beta: Vec<f64>,
    pub rho: Vec<f64>,
    /// Those of the error model.
    pub parameters: Vec<f64>,
    pub sigma2: f64,
    /// The inverse of the observed information, over beta, any rho, the parameters of the errors and ln sigma2. It
    /// takes the place along each flat direction as given.
    pub covariance: Mat<f64>,
    /// The directions among the parameters of the errors in which the likelihood is flat, each as long as their scale.
    flat: Vec<Vec<f64>>,
}

impl<'a> Profile<'a> {
    /// That of a model without rho.
    pub fn new(errors: &'a dyn ErrorModel, observations: f64) -> Result<Self> {
        Ok(Self { errors, axes: errors.axes()?, observations, jacobian: Jacobian::new(Operator::Identity, 0.0) })
    }

    pub fn with_lag(self, jacobian: Jacobian<'a>) -> Self {
        Self { jacobian, ..self }
    }

    fn conditional(&self, parameters: &[f64]) -> Result<Conditional> {
        let slice = Slice::new(self.errors.whiten(parameters)?, self.jacobian.operator.order(), self.observations);
        let rough = slice.best_rho(&self.jacobian, &[0.0], Precision::Rough)?;
        let rho = slice.best_rho(&self.jacobian, &rough, Precision::Accurate)?;
        let jacobian = self.jacobian.at(&rho, Precision::Accurate)?;
        let estimates = [&slice.beta(&rho)[..], &rho, &[slice.sigma2(&rho).ln()]].concat();
        Ok(Conditional { value: slice.value(&rho) + jacobian.value, estimates, slice, jacobian })
    }

    fn conditionals(&self, points: &[Vec<f64>]) -> Result<Vec<Conditional>> {
        match self.errors.ordering() {
            Some(ordering) => ordering.map(points, |point| self.conditional(point)),
            None => threads::try_map(points, |point| self.conditional(point)),
        }
    }

    /// `None` on a bound, and where the likelihood is not finite.
    fn stencil(&self, centre: &[f64]) -> Result<Option<Stencil>> {
        let axes = || self.axes.iter().zip(centre);
        if axes().any(|(axis, &value)| axis.room(value) < 1e-5 * axis.scale) {
            return Ok(None);
        }
        let steps: Vec<f64> = axes().map(|(axis, &value)| STEP * axis.room(value).min(axis.scale)).collect();
        let conditionals = self.conditionals(&Derivatives::stencil(centre, &steps))?;
        let is_finite = conditionals.iter().all(|conditional| conditional.value.is_finite());
        Ok(is_finite.then(|| Stencil { centre: centre.to_vec(), steps, conditionals }))
    }

    /// The start with the highest likelihood.
    pub fn best_of(&self, mut starts: Vec<Vec<f64>>) -> Result<Vec<f64>> {
        let all = if starts.len() > 1 { self.conditionals(&starts)? } else { Vec::new() };
        Ok(starts.swap_remove((0..all.len()).max_by(|&a, &b| all[a].value.total_cmp(&all[b].value)).unwrap_or(0)))
    }

    pub fn maximize(&self, mut start: Vec<f64>) -> Result<ProfileMaximum> {
        for (value, axis) in start.iter_mut().zip(&self.axes) {
            *value = value.clamp(0.99 * axis.bounds.0, 0.99 * axis.bounds.1);
        }
        let latest = RefCell::new(None);
        let objective = |at: &[f64]| Ok(self.stencil(at)?.map(|stencil| latest.borrow_mut().insert(stencil).profile()));
        let scales = Vec::from_iter(self.axes.iter().map(|axis| axis.scale));
        let optimum = optimize::maximize(&objective, start, &scales, FLAT_BY_DIFFERENCES)?;
        let Some(stencil) = latest.take() else {
            fail!(
                Estimation,
                "the likelihood is not finite where its search starts; rescale the variables, or simplify the model"
            );
        };
        let centre = &stencil.conditionals[0];
        let responses = stencil.responses();
        let mut estimates = Col::from_iter(centre.estimates.iter().copied());
        if optimum.converged() {
            // The last step is too short to be worth another evaluation, so the estimates follow their tangent.
            estimates +=
                &responses * Col::from_iter(optimum.at.iter().zip(&stencil.centre).map(|(to, from)| to - from));
        }
        let mut beta = Vec::from_iter(estimates.iter().copied());
        let sigma2 = beta.pop().unwrap_or(0.0).exp();
        let rho = beta.split_off(centre.slice.slopes);
        let (error_root, flat) = self.principal_directions(&stencil.profile().hessian);
        let covariance = observed_covariance(centre, &responses, &error_root);
        let converged = optimum.converged();
        let mut parameters = optimum.at;
        for (value, axis) in parameters.iter_mut().zip(&self.axes) {
            if *axis == Axis::RATIO && value.abs() < NEGLIGIBLE_RATIO {
                *value = 0.0;
            }
        }
        Ok(ProfileMaximum { converged, value: centre.value, beta, rho, parameters, sigma2, covariance, flat })
    }

    /// The principal directions of the profile's curvature: first, as columns one standard error long, those in which
    /// the likelihood falls, and then those in which it is flat.
    fn principal_directions(&self, hessian: &Mat<f64>) -> (Mat<f64>, Vec<Vec<f64>>) {
        let size = self.axes.len();
        let scale = |axis: usize| self.axes[axis].scale;
        let curvature = Mat::from_fn(size, size, |a, b| -hessian[(a, b)] * scale(a) * scale(b));
        let Some(eigen) = (size > 0).then(|| curvature.self_adjoint_eigen(Side::Lower).ok()).flatten() else {
            let along = |own: usize| (0..size).map(|axis| scale(axis) * f64::from(axis == own)).collect();
            return (Mat::zeros(size, 0), (0..size).map(along).collect());
        };
        let direction = |which: usize| Vec::from_iter((0..size).map(|axis| scale(axis) * eigen.U()[(axis, which)]));
        let (curved, flat): (Vec<usize>, Vec<usize>) =
            (0..size).partition(|&which| eigen.S()[which] > FLAT_BY_DIFFERENCES);
        let root =
            Mat::from_fn(size, curved.len(), |axis, at| direction(curved[at])[axis] / eigen.S()[curved[at]].sqrt());
        (root, flat.into_iter().map(direction).collect())
    }
}

/// The inverse information over beta, any rho and ln sigma2, when the parameters of the errors are given; as a matrix
/// R with R R' equal to it.
///
/// With U the factor of the columns, the information is U'U / sigma2, with tr G^2 added for rho, n/2 for ln sigma2,
/// and tr G between the two. Eliminating ln sigma2 changes only rho's entry of U.
fn conditional_root(conditional: &Conditional) -> Mat<f64> {
    let n = conditional.slice.observations;
    let variance = conditional.estimates.len() - 1;
    let sigma = (0.5 * conditional.estimates[variance]).exp();
    let mut upper = conditional.slice.upper.get(..variance, ..variance).to_owned();
    let mut root = Mat::zeros(variance + 1, variance + 1);
    if let [slope] = conditional.jacobian.gradient[..] {
        let rho = variance - 1;
        let trace = -slope;
        let trace_of_square = -conditional.jacobian.hessian[(0, 0)];
        let from_traces = trace_of_square - 2.0 * trace * trace / n;
        upper[(rho, rho)] = (upper[(rho, rho)].powi(2) + sigma * sigma * from_traces).sqrt();
        root[(variance, rho)] = -2.0 * trace / n * sigma / upper[(rho, rho)];
    }
    root.get_mut(..variance, ..variance).copy_from(sigma * invert_upper(upper.as_ref()));
    root[(variance, variance)] = (2.0 / n).sqrt();
    root
}

/// The inverse of the whole observed information, by the formula for a partitioned inverse:
///
/// ```text
/// Var(estimates) = Var(estimates | parameters) + D Var(parameters) D',     Cov(estimates, parameters) = D Var(parameters)
/// ```
///
/// D holds the `responses`, and Var(parameters) is `error_root` times its transpose.
fn observed_covariance(conditional: &Conditional, responses: &Mat<f64>, error_root: &Mat<f64>) -> Mat<f64> {
    let of_estimates = faer::concat![[conditional_root(conditional), responses * error_root]];
    let of_parameters = faer::concat![[Mat::<f64>::zeros(error_root.nrows(), responses.nrows()), error_root]];
    // The rows of the parameters come before that of ln sigma2.
    let (coefficients, variance) = of_estimates.split_at_row(of_estimates.nrows() - 1);
    let root = stacked(&[coefficients, of_parameters.as_ref(), variance]);
    &root * root.transpose()
}

impl ProfileMaximum {
    /// The row of the covariance at which the parameters of the errors begin.
    fn first_parameter(&self) -> usize {
        self.beta.len() + self.rho.len()
    }

    /// How the coefficients, with the parameters of the errors in the places of `lambda`, answer to the scores of rho and
    /// those. There is no answer unless the search converged.
    pub fn sensitivity(&self, lambda: std::ops::Range<usize>) -> Option<Sensitivity> {
        let first = self.first_parameter();
        let rows = Vec::from_iter((0..first).chain(lambda.map(|axis| first + axis)));
        self.converged.then(|| Sensitivity::of_covariance(&self.covariance, &rows, &rows[self.beta.len()..]))
    }

    /// What a search on expansions needs to know of it, beside a `value` of the caller's.
    pub fn found<T>(&self, value: T) -> Found<T> {
        let all = Vec::from_iter(0..self.covariance.nrows() - 1);
        let shifts = || Sensitivity::of_covariance(&self.covariance, &all, &all[self.first_parameter()..]).shifts;
        Found { value, parameters: self.parameters.clone(), shifts: self.converged.then(shifts) }
    }

    /// Whether the flat directions could add noticeably to the `variance` of a function with this gradient.
    fn is_flat_in(&self, gradient: &[f64], variance: f64) -> bool {
        self.flat.iter().map(|direction| dot(direction, gradient).powi(2) / FLAT_BY_DIFFERENCES).sum::<f64>()
            > 0.1 * variance
    }

    /// Refuses a parameter of the errors that the data do not determine.
    pub fn check_determined(&self, axis: usize, name: &str) -> Result<()> {
        let gradient: Vec<f64> = (0..self.parameters.len()).map(|other| f64::from(other == axis)).collect();
        let row = self.first_parameter() + axis;
        if self.is_flat_in(&gradient, self.covariance[(row, row)]) {
            fail!(
                Estimation,
                "the likelihood is flat in {name}, so these data do not determine it; use a simpler model"
            );
        }
        Ok(())
    }

    /// sigma2 times a function of the parameters of the errors, with its standard error by the delta method. That is
    /// infinite at 0, where the method does not hold, and along a flat direction.
    pub fn variance(&self, name: &str, ratio: impl Fn(&[f64]) -> f64) -> Variance {
        let steps = vec![1e-5; self.parameters.len()];
        let stencil = Derivatives::stencil(&self.parameters, &steps);
        let estimate =
            Derivatives::by_differences(&Vec::from_iter(stencil.iter().map(|at| self.sigma2 * ratio(at))), &steps);
        // Its derivative in ln sigma2 is its value.
        let gradient: Col<f64> = estimate.gradient.iter().copied().chain([estimate.value]).collect();
        let first = self.first_parameter();
        let variance: f64 = gradient.transpose() * (self.covariance.get(first.., first..) * &gradient);
        let has_error = estimate.value != 0.0 && !self.is_flat_in(&estimate.gradient, variance);
        let std_error = if has_error { variance.max(0.0).sqrt() } else { f64::INFINITY };
        Variance { name: name.into(), estimate: estimate.value + 0.0, std_error }
    }
}

/// Says which variances have no standard error, and why.
pub(super) fn without_errors(variances: &[Variance]) -> Vec<String> {
    let lacking = variances.iter().filter(|variance| variance.std_error.is_infinite());
    let (zero, flat): (Vec<&Variance>, Vec<&Variance>) = lacking.partition(|variance| variance.estimate == 0.0);
    let causes =
        [(zero, "the estimate is 0, on the edge of its range"), (flat, "the likelihood is flat in that direction")];
    let warning = |(all, cause): (Vec<&Variance>, &str)| {
        let names = listing(all.iter().map(|variance| &variance.name));
        (!all.is_empty()).then(|| format!("there is no standard error of {names}: {cause}"))
    };
    causes.into_iter().filter_map(warning).collect()
}
