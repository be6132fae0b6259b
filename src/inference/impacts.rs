//! Direct, indirect and total impacts (Elhorst 2014, section 2.7).
//!
//! A variable acts through (I - rho W)^-1 (beta I + theta W) = beta I + (rho beta + theta) G. Its direct impact is
//! the mean diagonal of that matrix and its total impact the mean row sum, so W enters through tr G and 1'G1 alone.
//! If W X has [weights of its own](super::durbin), those take the place of W beside theta.
//!
//! Standard errors are by the delta method. An impact has a pole at the end of the range of rho, so the standard
//! deviation of draws need not exist, and follows the seed. Quantiles do exist, and give the intervals.

use super::draws::{Draws, standard_normal};
use super::durbin::DurbinWeights;
use super::{Combination, Estimates};
use crate::dense::{add_scaled, central_interval, centred_squares, mean};
use crate::error::Result;
use crate::fit::{Effect, Horizon, Impact};
use crate::spec::{Estimator, ImpactErrors, Spec};
use crate::spectrum::Traces;

/// The step of a numerical derivative, on the scale of its parameter. An estimate keeps further than that from a pole.
const STEP: f64 = 1e-7;

/// The direct, indirect and total impact of a beta of 1, and those of a theta of 1.
pub(crate) type Multipliers = [[f64; 3]; 2];

/// The three impacts of `scale` times a matrix with this mean diagonal and mean row sum.
fn parts(scale: f64, diagonal: f64, row_sum: f64) -> [f64; 3] {
    [diagonal, row_sum - diagonal, row_sum].map(|part| scale * part)
}

/// The multipliers of `scale` times (I - rho W)^-1, given tr G / N and 1'G1 / N.
pub(crate) fn multipliers(rho: f64, scale: f64, diagonal: f64, row_sum: f64) -> Multipliers {
    let lagged = parts(scale, diagonal, row_sum);
    [[scale + rho * lagged[0], rho * lagged[1], scale + rho * lagged[2]], lagged]
}

/// Whether each of some W's has this rho in its range.
pub(crate) fn all_admit(traces: &[Traces<'_>], rho: f64) -> Result<bool> {
    traces.iter().try_fold(true, |so_far, own| Ok(so_far && own.admits(rho)?))
}

/// What has a row of impacts.
pub(crate) struct Variable {
    pub name: String,
    /// One entry for the variable itself, and in the long run one more for each of its lags.
    pub slopes: Vec<DelayedSlopes>,
}

/// A variable's coefficient and that of its spatial lag, which act so many periods after it changes.
pub(crate) struct DelayedSlopes {
    pub beta: Combination,
    pub theta: Combination,
    pub delay: usize,
}

impl DelayedSlopes {
    pub fn new(beta: usize, theta: Option<usize>) -> Self {
        Self { beta: Combination::of(Some(beta)), theta: Combination::of(theta), delay: 0 }
    }
}

impl Variable {
    pub fn new(estimates: &Estimates, beta: usize, theta: Option<usize>) -> Self {
        Self { name: estimates.name(beta).into(), slopes: vec![DelayedSlopes::new(beta, theta)] }
    }

    /// One for each column of the formula's terms.
    pub fn all(estimates: &Estimates) -> Vec<Self> {
        estimates.variables().into_iter().map(|(beta, theta)| Self::new(estimates, beta, theta)).collect()
    }

    /// Its row, where the impacts do not exist.
    pub fn empty_row(&self, horizon: Horizon) -> Impact {
        row(&self.name, horizon, [Effect::default(); 3])
    }
}

fn row(name: &str, horizon: Horizon, [direct, indirect, total]: [Effect; 3]) -> Impact {
    Impact { variable: name.into(), horizon, period: None, direct, indirect, total }
}

/// One part of an impact, from its value at the estimates, its standard error by the delta method, and its draws.
fn effect(spec: &Spec, estimate: f64, by_delta: Option<f64>, mut drawn: Vec<f64>) -> Effect {
    let has_draws = drawn.len() > 1;
    let estimate = if spec.estimator == Estimator::Bayes { mean(&drawn) } else { estimate };
    let std_error = match spec.errors_of_impacts() {
        ImpactErrors::Delta => by_delta,
        ImpactErrors::Draws => has_draws.then(|| (centred_squares(&drawn) / (drawn.len() - 1) as f64).sqrt()),
    };
    let interval = has_draws.then(|| central_interval(&mut drawn, spec.level));
    // Adding 0 turns -0 into 0.
    let [low, high] = [0, 1].map(|end| interval.map(|ends| ends[end] + 0.0));
    Effect { estimate: Some(estimate + 0.0), std_error, low, high }
}

/// The row of a model whose impacts cost too much to find at each draw, so that the draws follow their tangent.
/// It takes the three parts with their standard errors by the delta method.
pub(crate) fn along_tangent(spec: &Spec, name: &str, parts: [(f64, f64); 3]) -> Impact {
    let normal = standard_normal(spec.draws, spec.seed);
    let effect = |(estimate, std_error): (f64, f64)| {
        effect(spec, estimate, Some(std_error), normal.iter().map(|z| estimate + std_error * z).collect())
    };
    row(name, Horizon::Static, parts.map(effect))
}

/// The values of the coefficients at which impacts are found.
pub(crate) struct Points<'a> {
    pub estimates: &'a Estimates,
    spec: &'a Spec,
    /// The estimates; a step down and a step up in each of `steps`; and the draws.
    pub all: Vec<Vec<f64>>,
    /// The position and the step of each parameter that the multipliers depend on.
    steps: Vec<(usize, f64)>,
}

impl<'a> Points<'a> {
    /// `in_multipliers` are the position and the scale of each parameter that the multipliers depend on.
    pub fn new(
        estimates: &'a Estimates,
        spec: &'a Spec,
        in_multipliers: &[(usize, f64)],
        draws: Vec<Vec<f64>>,
    ) -> Self {
        let steps: Vec<(usize, f64)> = in_multipliers.iter().map(|&(at, scale)| (at, STEP * scale)).collect();
        let mut all = vec![estimates.values.clone()];
        for &(at, step) in &steps {
            for by in [-step, step] {
                let mut moved = estimates.values.clone();
                moved[at] += by;
                all.push(moved);
            }
        }
        all.extend(draws);
        Self { estimates, spec, all, steps }
    }

    /// With normal draws, and the warning if many had to be drawn again because rho left the range of `traces`.
    pub fn drawn(
        estimates: &'a Estimates,
        spec: &'a Spec,
        in_multipliers: &[(usize, f64)],
        traces: &[Traces<'_>],
    ) -> Result<(Self, Option<String>)> {
        let admits = |point: &[f64]| estimates.rho.map_or(Ok(true), |at| all_admit(traces, point[at]));
        let draws = Draws::new(estimates, &admits, spec.draws, spec.seed, "impacts")?;
        Ok((Self::new(estimates, spec, in_multipliers, draws.all), draws.warning))
    }

    /// The place of the first draw in `all`.
    pub fn first_draw(&self) -> usize {
        1 + 2 * self.steps.len()
    }

    /// The impacts of a model without rho, whose W has this mean row sum.
    pub fn local(&self, row_sum: f64) -> Vec<Impact> {
        let constant = multipliers(0.0, 1.0, 0.0, row_sum);
        self.rows(Horizon::Static, &Variable::all(self.estimates), &|_, _| Some(constant))
    }

    /// The impacts within the period of the change.
    pub fn immediate(
        &self,
        traces: &[Traces<'_>],
        durbin: Option<&DurbinWeights<'_>>,
        horizon: Horizon,
        variables: &[Variable],
    ) -> Result<Vec<Impact>> {
        let rho = Combination::of(self.estimates.rho);
        let filters: Vec<_> = self.all.iter().map(|point| Some((rho.at(point), 1.0))).collect();
        self.through(traces, durbin, horizon, variables, &filters)
    }

    /// The impacts through (I - r W)^-1 times a scale, both given for each point that has them. If W changes there
    /// are `traces` for each period, and the impacts are the mean over the periods.
    pub fn through(
        &self,
        traces: &[Traces<'_>],
        durbin: Option<&DurbinWeights<'_>>,
        horizon: Horizon,
        variables: &[Variable],
        filters: &[Option<(f64, f64)>],
    ) -> Result<Vec<Impact>> {
        let values_of_r: Vec<f64> = filters.iter().flatten().map(|&(r, _)| r).collect();
        let mut row_sums = vec![0.0; values_of_r.len()];
        let share = |own: &Traces<'_>| 1.0 / (own.spectrum.map.present() * traces.len()) as f64;
        for own in traces {
            add_scaled(&mut row_sums, own.spectrum.size() as f64 * share(own), &own.mean_row_sums(&values_of_r)?);
        }
        let mut row_sums = row_sums.into_iter();
        let mut of_durbin =
            durbin.map(|own| own.means(&traces[0], &values_of_r)).transpose()?.unwrap_or_default().into_iter();
        let mut of_filter = |(r, scale): (f64, f64)| {
            let diagonal = traces.iter().map(|own| Ok(own.trace(r)? * share(own))).sum::<Result<f64>>()?;
            let [of_beta, of_theta] = multipliers(r, scale, diagonal, row_sums.next().unwrap_or_default());
            let own = of_durbin.next().map(|[diagonal, row_sum]| parts(scale, diagonal, row_sum));
            Ok([of_beta, own.unwrap_or(of_theta)])
        };
        let all = filters.iter().map(|filter| filter.map(&mut of_filter).transpose()).collect::<Result<Vec<_>>>()?;
        Ok(self.rows(horizon, variables, &|point, _| all[point]))
    }

    /// One row for each variable. `multipliers` takes the place of a point and a delay.
    pub fn rows(
        &self,
        horizon: Horizon,
        variables: &[Variable],
        multipliers: &dyn Fn(usize, usize) -> Option<Multipliers>,
    ) -> Vec<Impact> {
        let of_variable = |variable: &Variable| {
            let effects = [0, 1, 2].map(|kind| {
                let multipliers =
                    |point, delay| multipliers(point, delay).map(|[of_beta, of_theta]| [of_beta[kind], of_theta[kind]]);
                self.effect(variable, multipliers).unwrap_or_default()
            });
            row(&variable.name, horizon, effects)
        };
        variables.iter().map(of_variable).collect()
    }

    /// One of a variable's three impacts, given what multiplies its beta and its theta.
    fn effect(&self, variable: &Variable, multipliers: impl Fn(usize, usize) -> Option<[f64; 2]>) -> Option<Effect> {
        let value = |point: usize| -> Option<f64> {
            let of_slopes = |slopes: &DelayedSlopes| {
                let [of_beta, of_theta] = multipliers(point, slopes.delay)?;
                Some(of_beta * slopes.beta.at(&self.all[point]) + of_theta * slopes.theta.at(&self.all[point]))
            };
            variable.slopes.iter().map(of_slopes).sum()
        };
        let gradient = || {
            let mut gradient = vec![0.0; self.estimates.values.len()];
            for slopes in &variable.slopes {
                let [of_beta, of_theta] = multipliers(0, slopes.delay)?;
                slopes.beta.add_gradient(of_beta, &mut gradient);
                slopes.theta.add_gradient(of_theta, &mut gradient);
            }
            // In the parameters that the multipliers depend on, the derivative is a central difference.
            for (order, &(at, step)) in self.steps.iter().enumerate() {
                gradient[at] = (value(2 * order + 2)? - value(2 * order + 1)?) / (2.0 * step);
            }
            Some(gradient)
        };
        let by_delta = gradient().map(|gradient| self.estimates.delta_method(&gradient));
        Some(effect(self.spec, value(0)?, by_delta, (self.first_draw()..self.all.len()).filter_map(value).collect()))
    }
}
