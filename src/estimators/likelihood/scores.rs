//! The scores of the likelihood, in the form from which every kind of standard error follows.
//!
//! Let r be the whitened errors of an equation, and l those of all equations weighted by its row of Sigma^-1. The score
//! of a parameter is l'(z + L r) - tr L, with z + L r the change that it makes in r. This holds for every model that
//! has an [`Information`](super::information::Information): the number of equations, of W's and the kind of random
//! effects only change what [`Fitted`] answers.

use faer::{Mat, MatRef};

use super::errors::{InverseRoot, UnitVariance};
use super::fitted::{Fitted, FittedResiduals, Parameter, parameters, replace_unit_means};
use crate::cache::Lazy;
use crate::covariance::{self, ByLag, Cumulants, LaggedForms, QuadraticForm, QuadraticParts, Scores, Shocks};
use crate::dense::{add_scaled, dot, invert_positive, mean};
use crate::design::{Projection, Role, add_to_each_period, combine, unit_means, unit_products};
use crate::error::{Error, Result};
use crate::spectrum::{Accuracy, Coefficient, Coefficients, Form, Responses, Spectrum, Stack};

pub(super) struct LikelihoodScores<'a> {
    equations: &'a [Fitted<'a>],
    errors: &'a [FittedResiduals],
    /// The covariance between the errors of the equations, and its inverse.
    sigma: &'a Mat<f64>,
    sigma_inverse: Mat<f64>,
    bread: &'a Mat<f64>,
    classic: &'a Mat<f64>,
    parameters: Vec<(usize, Parameter)>,
    /// Classic standard errors never need these.
    innovations: Lazy<Innovations<'a>>,
}

/// The two sides of the scores of each equation.
struct Weighted {
    /// l = Sigma^-1 r.
    left: Vec<Vec<f64>>,
    /// The errors r.
    right: Vec<Vec<f64>>,
}

/// The residuals, whitened.
struct Innovations<'a> {
    /// V^-1/2, under random effects.
    root: Option<InverseRoot<'a>>,
    all: Weighted,
    /// Their deviations from the unit means, and those means times the root of T, if V is no multiple of the identity.
    strata: Option<[Weighted; 2]>,
}

impl<'a> LikelihoodScores<'a> {
    /// `bread` is minus the inverse Jacobian of the scores, and `classic` the covariance under normal errors. For a
    /// maximum of the likelihood both are the inverse information.
    pub fn new(
        equations: &'a [Fitted<'a>],
        errors: &'a [FittedResiduals],
        sigma: &'a Mat<f64>,
        bread: &'a Mat<f64>,
        classic: &'a Mat<f64>,
    ) -> Result<Self> {
        let singular = || Error::Estimation("the errors have no positive variance; simplify the model".into());
        let sigma_inverse = invert_positive(sigma.as_ref()).ok_or_else(singular)?;
        let parameters = parameters(equations);
        Ok(Self { equations, errors, sigma, sigma_inverse, bread, classic, parameters, innovations: Lazy::default() })
    }

    /// Random effects and dynamics exist only in a model of one equation, which is this.
    fn first(&self) -> &'a Fitted<'a> {
        &self.equations[0]
    }

    fn is_dynamic(&self) -> bool {
        self.first().design().layout.dynamic.is_some()
    }

    fn weighted(&self, right: Vec<Vec<f64>>) -> Weighted {
        let left = (0..right.len()).map(|j| combine(&right, self.sigma_inverse.col_as_slice(j))).collect();
        Weighted { left, right }
    }

    fn innovations(&self) -> Result<&Innovations<'a>> {
        self.innovations.try_get(|| {
            let projection = self.projection();
            let root = self.first().unit_variance.as_ref().map(UnitVariance::inverse_root).transpose()?;
            let whiten =
                |errors: &FittedResiduals| whitened(root.as_ref(), errors.residuals.e.clone(), projection.units);
            let all = self.weighted(self.errors.iter().map(whiten).collect::<Result<_>>()?);
            let strata = self.first().spatial_unit_variance().map(|_| {
                let (within, between) = projection.split_by_unit(&all.right[0]);
                [within, between].map(|stratum| self.weighted(vec![stratum]))
            });
            Ok(Innovations { root, all, strata })
        })
    }

    /// L on the whitened unit means, V^-1/2 N V^-1/2, or its transpose, times each period of a variable.
    fn on_unit_means(&self, parameter: Parameter, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        let (Some(variance), Some(root)) = (&self.first().unit_variance, &self.innovations()?.root) else {
            return Ok(variable);
        };
        root.times(&self.first().between_units(variance, parameter, form, root.times(&variable)?)?)
    }

    /// The scores whose L is a function of W within each period: tau, eta and the spatial parameters.
    fn spatial_scores(&self) -> Vec<usize> {
        let of_lags = [Role::Tau, Role::Eta].into_iter().filter_map(|role| self.first().design().position(role));
        let is_spatial = |&score: &usize| matches!(self.parameters[score].1, Parameter::Spatial(_));
        of_lags.chain((0..self.parameters.len()).filter(is_spatial)).collect()
    }

    /// The L of each of the [`spatial_scores`](Self::spatial_scores) at each lag in time, or its transpose, times the
    /// probes.
    ///
    /// In a dynamic model an error moves y by D^h S^-1 after h periods, with D = S^-1 (tau I + eta W). tau multiplies
    /// that one period later, eta its spatial lag one period later, and rho its spatial lag at once.
    fn responses(&self, form: Form, probes: Vec<f64>) -> Result<ByLag> {
        if !self.is_dynamic() {
            let all = self.equations.iter().flat_map(|own| (0..own.filters.count()).map(move |at| (&own.filters, at)));
            return all.map(|(filters, at)| Ok(vec![filters.response_to_probes(at, form, probes.clone())?])).collect();
        }
        let fitted = self.first();
        let [tau, eta] =
            [Role::Tau, Role::Eta].map(|role| fitted.design().position(role).map(|at| fitted.point.beta[at]));
        let nothing = vec![0.0; probes.len()];
        let mut of_y = Vec::new();
        let mut of_lagged_y = Vec::new();
        let mut impulse = probes;
        for _ in 0..self.projection().periods {
            let response = fitted.filters.lag.solve(form, impulse)?;
            let lagged = fitted.filters.lag.operator.lagged(0, form, response.clone())?;
            let carried = |(own, lagged): (&f64, &f64)| tau.unwrap_or(0.0) * own + eta.unwrap_or(0.0) * lagged;
            impulse = response.iter().zip(&lagged).map(carried).collect();
            of_y.push(response);
            of_lagged_y.push(lagged);
        }
        let delayed = |by_lag: &[Vec<f64>]| [std::slice::from_ref(&nothing), &by_lag[..by_lag.len() - 1]].concat();
        let of_lags = [tau.map(|_| delayed(&of_y)), eta.map(|_| delayed(&of_lagged_y))];
        Ok(of_lags.into_iter().flatten().chain([of_lagged_y]).collect())
    }

    /// The same matrices of a dynamic model, over all periods at once.
    fn stacked_forms<'s>(&'s self, spectrum: &'s Spectrum, errors: &'s Weighted) -> Vec<QuadraticForm<'s>> {
        let Fitted { point, .. } = self.first();
        let mut values = Coefficients::default();
        values[Coefficient::Rho] = point.rho[0];
        let mut present = Vec::new();
        for (which, role) in [(Coefficient::Tau, Role::Tau), (Coefficient::Eta, Role::Eta)] {
            if let Some(at) = self.first().design().position(role) {
                values[which] = point.beta[at];
                present.push(which);
            }
        }
        present.push(Coefficient::Rho);
        let w = Stack::constant(spectrum);
        let periods = self.projection().periods;
        let responses =
            Responses { lag: w, errors: w, periods, weight_roots: &[], values, accuracy: Accuracy::Probes(1e-5) };
        let form = |(score, which): (usize, Coefficient)| QuadraticForm {
            score,
            left: &errors.left[0],
            right: &errors.right[0],
            periods: self.projection().free_periods() as f64,
            times: Box::new(move |form, variables| responses.of(which, form, variables)),
        };
        self.spatial_scores().into_iter().zip(present).map(form).collect()
    }

    /// The coefficients of a score on the errors, if it has a linear part: its regressor, or the expected value of W y,
    /// times the inverse variance.
    fn linear_part(&self, score: usize) -> Result<Option<Vec<f64>>> {
        let (equation, parameter) = self.parameters[score];
        let fitted = &self.equations[equation];
        let Some(column) = fitted.column(parameter) else { return Ok(None) };
        let mut column = fitted.design().filtered(column, &fitted.point.errors.lambda);
        if let Parameter::Spatial(rho) = parameter {
            add_scaled(&mut column, -1.0, &self.errors[equation].lag_noise[rho]);
        }
        fitted.weigh(column).map(Some)
    }

    /// The diagonal of L at each lag, for each score that has an L within a period.
    fn diagonals(&self) -> Result<Vec<(usize, Vec<Vec<f64>>)>> {
        let scores = self.spatial_scores();
        let lags = if self.is_dynamic() { self.projection().periods } else { 1 };
        let mut all = Vec::new();
        if let Some(spectrum) = self.first().probing_spectrum().filter(|_| !scores.is_empty()) {
            let products =
                |probes: &[f64]| Ok(self.responses(Form::Plain, probes.into())?.into_iter().flatten().collect());
            let diagonals = covariance::diagonals(spectrum, scores.len() * lags, &products)?;
            all.extend(scores.into_iter().zip(diagonals.chunks(lags).map(<[Vec<f64>]>::to_vec)));
        }
        let variances = (0..self.parameters.len()).filter(|&score| self.parameters[score].1 == Parameter::Variance);
        all.extend(variances.map(|score| (score, vec![vec![0.5; self.projection().units]])));
        Ok(all)
    }

    /// The cumulants of the errors, from their residuals without any effects.
    fn error_cumulants(&self) -> Cumulants {
        let mut projection = self.projection().clone();
        let mut residuals = Vec::from_iter(self.errors.iter().map(|errors| errors.residuals.e.clone()));
        if self.first().unit_variance.is_some() {
            residuals[0] = projection.split_by_unit(&residuals[0]).0;
            projection.fixed = projection.fixed.with_unit();
        }
        let Weighted { left, right } = self.weighted(residuals);
        let mut cumulants = Cumulants::of_sample(&left, &right);
        // Two periods leave residuals that are symmetric whatever the errors, and then skewness does not matter.
        let third_share = projection.cumulant_share(3);
        cumulants.third *= faer::Scale(if third_share > 0.0 { 1.0 / third_share } else { 0.0 });
        cumulants.fourth *= faer::Scale(1.0 / projection.cumulant_share(4));
        for j in 0..left.len() {
            // The variance of l r cannot be negative.
            let if_normal = 1.0 + self.sigma_inverse[(j, j)] * self.sigma[(j, j)];
            cumulants.fourth[(j, j)] = cumulants.fourth[(j, j)].max(-if_normal);
        }
        cumulants
    }

    /// The cumulants of the random effects mu. A unit's mean residual is the mean of its T errors plus its row of H
    /// times mu, and the cumulants of independent terms add.
    fn effect_cumulants(&self, variance: &UnitVariance<'_>, of_errors: &Cumulants) -> Result<Cumulants> {
        let Projection { units, periods, .. } = *self.projection();
        let means = self.weighted(vec![unit_means(&self.errors[0].residuals.e, units)]);
        let mut cumulants = Cumulants::of_sample(&means.left, &means.right);
        cumulants.third[(0, 0)] -= of_errors.third[(0, 0)] / (periods as f64).powi(2);
        cumulants.fourth[(0, 0)] -= of_errors.fourth[(0, 0)] / (periods as f64).powi(3);
        let mut third = cumulants.third[(0, 0)];
        let mut fourth = cumulants.fourth[(0, 0)];
        if let Some(spectrum) = self.first().probing_spectrum().filter(|_| !variance.is_scalar()) {
            let [squares, cubes, fourth_powers] = row_powers(spectrum, variance)?;
            // The means differ in variance, and a mixture of normal distributions has a kurtosis of its own.
            let variances = Vec::from_iter(squares.iter().map(|sum| 1.0 + variance.gamma() * sum));
            let unevenness = dot(&variances, &variances) / units as f64 / mean(&variances).powi(2) - 1.0;
            fourth -= 3.0 * unevenness * (dot(&means.left[0], &means.right[0]) / units as f64).powi(2);
            third /= mean(&cubes);
            fourth /= mean(&fourth_powers);
        }
        cumulants.third[(0, 0)] = third;
        // Where the effects are small this difference is mostly noise, but the variance of mu^2 cannot be negative.
        cumulants.fourth[(0, 0)] = fourth.max(-2.0 * (variance.gamma() / periods as f64).powi(2));
        Ok(cumulants)
    }

    /// For each score after the slopes, the diagonal of V^-1 N V^-1 and that of H' times it times H. These are its
    /// quadratic forms in the mean errors and in the effects. `within` are the [`diagonals`](Self::diagonals).
    fn between_diagonals(
        &self,
        variance: &UnitVariance<'_>,
        within: &[(usize, Vec<Vec<f64>>)],
    ) -> Result<Vec<(usize, [Vec<f64>; 2])>> {
        let fitted = self.first();
        let scores = fitted.point.beta.len()..self.parameters.len();
        let Some(spectrum) = fitted.probing_spectrum().filter(|_| !variance.is_scalar()) else {
            // With H = I, N is (1 + gamma) L, and I/2 for gamma itself.
            let share = 1.0 / (1.0 + variance.gamma());
            let diagonal = |score: usize| match within.iter().find(|(own, _)| *own == score) {
                Some((_, by_lag)) => by_lag[0].iter().map(|entry| share * entry).collect(),
                None => vec![0.5 * share * share; self.projection().units],
            };
            return Ok(scores.map(|score| (score, [diagonal(score), diagonal(score)])).collect());
        };
        let products = |probes: &[f64]| {
            let on_errors = variance.solve(probes.to_vec())?;
            let on_effects = variance.solve(variance.load(Form::Plain, probes.to_vec())?)?;
            let mut all = Vec::new();
            for &(_, parameter) in &self.parameters[scores.clone()] {
                let times = |weighted: &Vec<f64>| {
                    fitted
                        .between_units(variance, parameter, Form::Plain, weighted.clone())
                        .and_then(|all| variance.solve(all))
                };
                all.push(times(&on_errors)?);
                all.push(variance.load(Form::Transposed, times(&on_effects)?)?);
            }
            Ok(all)
        };
        let diagonals = covariance::diagonals(spectrum, 2 * scores.len(), &products)?;
        Ok(scores.zip(diagonals.chunks(2)).map(|(score, both)| (score, [both[0].clone(), both[1].clone()])).collect())
    }
}

/// The inverse root of the variance of the filtered errors, over sigma2, times a variable.
fn whitened(root: Option<&InverseRoot<'_>>, mut variable: Vec<f64>, units: usize) -> Result<Vec<f64>> {
    if let Some(root) = root {
        replace_unit_means(&mut variable, units, |means| root.times(&means))?;
    }
    Ok(variable)
}

/// The sums along each row of H of its squares, cubes and fourth powers. Units of one colour are far apart, so H times
/// their indicator has only one entry of a row that counts.
fn row_powers(spectrum: &Spectrum, variance: &UnitVariance<'_>) -> Result<[Vec<f64>; 3]> {
    let units = spectrum.size();
    let mut sums = [(); 3].map(|()| vec![0.0; units]);
    for probes in spectrum.merged_probes(Mat::zeros(units, 0), usize::MAX, 8)? {
        let entries = variance.load(Form::Plain, probes.iter().map(|sign| sign.abs()).collect())?;
        for (power, sums) in (2..).zip(&mut sums) {
            entries.iter().enumerate().for_each(|(cell, entry)| sums[cell % units] += entry.powi(power));
        }
    }
    Ok(sums)
}

impl Scores for LikelihoodScores<'_> {
    fn bread(&self) -> MatRef<'_, f64> {
        self.bread.as_ref()
    }

    fn classic(&self) -> Mat<f64> {
        self.classic.clone()
    }

    fn projection(&self) -> &Projection {
        &self.first().design().projection
    }

    fn by_observation(&self, score: usize) -> Result<Vec<f64>> {
        let Projection { units, periods, .. } = *self.projection();
        let (equation, parameter) = self.parameters[score];
        let fitted = &self.equations[equation];
        let innovations = self.innovations()?;
        let own = &innovations.all.right[equation];
        let whiten = |variable: Vec<f64>| whitened(innovations.root.as_ref(), variable, units);
        let between = || self.on_unit_means(parameter, Form::Plain, unit_means(own, units));
        // z + L r.
        let change = match (fitted.column(parameter), parameter) {
            (Some(column), _) => whiten(fitted.design().filtered(column, &fitted.point.errors.lambda))?,
            (_, Parameter::Spatial(at)) => {
                let u = self.errors[equation].residuals.u.clone();
                let lagged = fitted.filters.errors.operator.lagged(at - fitted.point.rho.len(), Form::Plain, u)?;
                let mut change = whiten(lagged)?;
                if innovations.strata.is_some() {
                    // Effects that do not share the filter make V depend on lambda too.
                    replace_unit_means(&mut change, units, |_| between())?;
                }
                change
            }
            (_, Parameter::Variance) => own.iter().map(|error| 0.5 * error).collect(),
            _ => between()?.repeat(periods),
        };
        Ok(change.iter().zip(&innovations.all.left[equation]).map(|(change, weight)| change * weight).collect())
    }

    fn quadratic_parts(&self) -> Result<QuadraticParts<'_>> {
        let Some(spectrum) = self.first().probing_spectrum() else { return Ok(QuadraticParts::None) };
        let projection = self.projection();
        let innovations = self.innovations()?;
        let periods = projection.free_periods() as f64;
        if self.is_dynamic() {
            let squares = unit_products(&innovations.all.left[0], &innovations.all.right[0], projection.units);
            return Ok(QuadraticParts::Dynamic(LaggedForms {
                spectrum,
                scores: self.spatial_scores(),
                variances: squares.iter().map(|square| square / periods).collect(),
                times: Box::new(|form, probes| self.responses(form, probes)),
                stacked: self.stacked_forms(spectrum, &innovations.all),
            }));
        }
        let within = innovations.strata.as_ref().map_or(&innovations.all, |[within, _]| within);
        let mut forms = Vec::new();
        for (score, &(equation, parameter)) in self.parameters.iter().enumerate() {
            if let Parameter::Spatial(at) = parameter {
                forms.push(QuadraticForm {
                    score,
                    left: &within.left[equation],
                    right: &within.right[equation],
                    periods: periods - f64::from(innovations.strata.is_some()),
                    times: Box::new(move |form, variable| {
                        self.equations[equation].filters.response_to_probes(at, form, variable)
                    }),
                });
            }
            let ties_units = !matches!(parameter, Parameter::Slope(_) | Parameter::Variance);
            if let Some([_, between]) = innovations.strata.as_ref().filter(|_| ties_units) {
                forms.push(QuadraticForm {
                    score,
                    left: &between.left[0],
                    right: &between.right[0],
                    periods: 1.0,
                    times: Box::new(move |form, variable| self.on_unit_means(parameter, form, variable)),
                });
            }
        }
        Ok(QuadraticParts::Static(spectrum, forms))
    }

    fn shocks(&self) -> Result<Vec<Shocks<'_>>> {
        let projection = self.projection();
        let within = self.diagonals()?;
        let mut errors = Shocks {
            cumulants: self.error_cumulants(),
            equations: self.parameters.iter().map(|(equation, _)| *equation).collect(),
            linear: Box::new(|score| self.linear_part(score)),
            diagonals: within.iter().map(|(score, by_lag)| (*score, projection.diagonal_of_product(by_lag))).collect(),
        };
        let Some(variance) = &self.first().unit_variance else { return Ok(vec![errors]) };

        // An error enters its unit's mean with the weight 1/T and the deviations with the rest. An effect enters all T
        // periods, through H.
        let periods = projection.periods as f64;
        let on_effects = move |score: usize| {
            let sums =
                |linear: Vec<f64>| unit_means(&linear, projection.units).iter().map(|mean| periods * mean).collect();
            self.linear_part(score)?.map(|linear| variance.load(Form::Transposed, sums(linear))).transpose()
        };
        let mut effects = Shocks {
            cumulants: self.effect_cumulants(variance, &errors.cumulants)?,
            equations: errors.equations.clone(),
            linear: Box::new(on_effects),
            diagonals: Vec::new(),
        };
        let of_deviations = std::mem::take(&mut errors.diagonals);
        for (score, [in_mean_errors, in_effects]) in self.between_diagonals(variance, &within)? {
            let mut diagonal = vec![0.0; projection.units * projection.periods];
            let mut weight_of_mean = 1.0 / periods;
            if let Some((_, deviations)) = of_deviations.iter().find(|(own, _)| *own == score) {
                add_scaled(&mut diagonal, 1.0 - 1.0 / periods, deviations);
                weight_of_mean *= projection.free_share();
            }
            add_to_each_period(&mut diagonal, weight_of_mean, &in_mean_errors);
            errors.diagonals.push((score, diagonal));
            effects.diagonals.push((score, in_effects.iter().map(|entry| periods * entry).collect()));
        }
        Ok(vec![errors, effects])
    }
}
