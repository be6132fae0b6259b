//! The expected information of one or more equations, at any N.
//!
//! Let parameter a belong to equation j, and b to equation l. Each changes the filtered errors of its equation by
//! z + A e, where z is a regressor or the expected value of W y, and A is a matrix: that of [`FilterPair::response`] for
//! a spatial parameter, and I/2 for ln sigma2. With Sigma the covariance between equations and Sigma^jl an entry of its
//! inverse,
//!
//! ```text
//! I[a,b] = Sigma^jl z_a'z_b + T ([j = l] tr(A_a A_b) + Sigma^jl Sigma_jl tr(A_a'A_b))
//! ```
//!
//! (Anselin 1988, chapter 10; Elhorst 2014, (3.24) and (3.25); Lee and Yu 2009, sections 2.1 and 3.2). The correlations
//! between equations need no rows: given the variances, no coefficient's score is correlated with theirs.
//!
//! [`FilterPair::response`]: crate::spectrum::FilterPair::response

use faer::Mat;

use super::concentrated::orthogonal_directions;
use super::equation::{Likelihood, Operators, Point, Side};
use super::errors::UnitVariance;
use super::fitted::{Fitted, FittedResiduals, Parameter, parameters};
use super::scores::LikelihoodScores;
use super::system::{System, SystemPoint};
use crate::dense::{add_scaled, cholesky, dot, invert_positive, invert_upper, mean, stacked, triangular};
use crate::design::Projection;
use crate::error::{Error, Result};
use crate::spec::{Approach, Fixed, StdErrors};
use crate::spectrum::{Filter, Form, NOISE, Operator, Precision, cross_traces, probe_block, spectral_part};

pub(super) struct Information<'a> {
    pub equations: Vec<Fitted<'a>>,
    pub errors: Vec<FittedResiduals>,
    /// The covariance between the errors of the equations.
    pub sigma: Mat<f64>,
    /// Its rows are the [`parameters`]. With several equations, those of the variances hold the correlations fixed, and so
    /// do not give their standard errors.
    pub inverse: Mat<f64>,
    /// The noise that probes leave in the entry of the first spatial parameter.
    pub noise: f64,
    /// For each spatial parameter, tr A summed over the periods, less what the time effects take.
    pub traces: Vec<f64>,
}

fn singular() -> Error {
    Error::Estimation(
        "the information matrix is singular, so these data cannot tell the spatial parameters apart; use a simpler model"
            .into(),
    )
}

impl<'a> Information<'a> {
    /// `allowed` is the relative noise of traces that are probed.
    pub fn new(system: &System<'a>, operators: Operators<'a>, point: &SystemPoint, allowed: f64) -> Result<Self> {
        let fit = |(likelihood, point): (&Likelihood<'a>, &Point)| Fitted::new(*likelihood, operators, point);
        let equations = system.equations.iter().zip(&point.equations).map(fit).collect::<Result<Vec<_>>>()?;
        let sigma = point.sigma();
        let sigma_inverse = invert_positive(sigma.as_ref()).ok_or_else(singular)?;
        let parts = InformationParts {
            equations: &equations,
            parameters: parameters(&equations),
            sigma: &sigma,
            sigma_inverse,
        };
        let (errors, traces) = rayon::join(
            || equations.iter().map(Fitted::errors).collect::<Result<Vec<FittedResiduals>>>(),
            || parts.spatial_traces(operators, allowed),
        );
        let errors = errors?;
        let traces = traces?;
        let (directions, mean_part) = parts.mean_part(&system.whitened_columns(point)?, &errors)?;
        let information = mean_part + parts.trace_part(&traces)?;

        // The squared pivot of a parameter is the information that those before it leave.
        let is_identified = |root: &Mat<f64>| {
            (0..root.nrows()).all(|at| root[(at, at)].powi(2) > traces.resolution * information[(at, at)])
        };
        let root = cholesky(information.as_ref()).filter(is_identified).ok_or_else(singular)?;
        let inverse_root = directions * invert_upper(root.as_ref());
        let inverse = &inverse_root * inverse_root.transpose();
        Ok(Self { inverse, noise: traces.noise, traces: traces.single, equations, errors, sigma })
    }

    pub fn of_one(likelihood: Likelihood<'a>, operators: Operators<'a>, point: &Point, allowed: f64) -> Result<Self> {
        Self::new(&System::of_one(likelihood), operators, &SystemPoint::of_one(point.clone()), allowed)
    }

    /// The information behind standard errors of this kind. A sandwich needs the true curvature, which has one period
    /// fewer than the direct likelihood counts, and the variance that goes with that.
    pub fn for_standard_errors(
        system: &System<'a>,
        operators: Operators<'a>,
        point: &SystemPoint,
        approach: Approach,
        kind: StdErrors,
    ) -> Result<Self> {
        if kind == StdErrors::Classic {
            return Self::new(system, operators, point, NOISE);
        }
        let within = system.within();
        let counted = system.equations[0].periods / within.equations[0].periods;
        Self::new(&within, operators, &point.rescaled(if approach == Approach::Direct { counted } else { 1.0 }), NOISE)
    }

    pub fn scores(&self) -> Result<LikelihoodScores<'_>> {
        LikelihoodScores::new(&self.equations, &self.errors, &self.sigma, &self.inverse, &self.inverse)
    }
}

/// The traces over the spatial parameters of all equations, summed over the periods.
struct SpatialTraces {
    /// tr A.
    single: Vec<f64>,
    /// The trace term of the information.
    products: Mat<f64>,
    noise: f64,
    /// The smallest share of its information that can be told from rounding.
    resolution: f64,
}

/// What the parts of the information have in common.
struct InformationParts<'a> {
    equations: &'a [Fitted<'a>],
    parameters: Vec<(usize, Parameter)>,
    sigma: &'a Mat<f64>,
    sigma_inverse: Mat<f64>,
}

impl InformationParts<'_> {
    /// The rows of the parameters of one kind, with their equations.
    fn of_kind(&self, is_wanted: impl Fn(Parameter) -> bool) -> Vec<(usize, usize)> {
        let rows = self.parameters.iter().enumerate();
        rows.filter(|(_, (_, parameter))| is_wanted(*parameter)).map(|(row, (equation, _))| (row, *equation)).collect()
    }

    fn spatial(&self) -> Vec<(usize, usize)> {
        self.of_kind(|parameter| matches!(parameter, Parameter::Spatial(_)))
    }

    /// Sigma^jl Sigma_jl, the weight of tr(A_a'A_b).
    fn transposed_weight(&self, j: usize, l: usize) -> f64 {
        self.sigma_inverse[(j, l)] * self.sigma[(j, l)]
    }

    /// The weight of a trace in which transposing changes nothing.
    fn weight(&self, j: usize, l: usize) -> f64 {
        f64::from(j == l) + self.transposed_weight(j, l)
    }

    /// Sigma^jl z_a'z_b, along [`orthogonal_directions`], which it returns first.
    ///
    /// The expected value of W y is W y less its noise. W y is in the factor of the `columns`, so only the noise is new,
    /// and that has no large mean.
    fn mean_part(&self, columns: &Mat<f64>, errors: &[FittedResiduals]) -> Result<(Mat<f64>, Mat<f64>)> {
        let size = self.parameters.len();
        let mut directions = Mat::<f64>::identity(size, size);
        // The combination of the columns that each direction multiplies.
        let mut combinations = Mat::<f64>::zeros(columns.ncols(), size);
        let mut noises: Vec<(usize, &Vec<f64>)> = Vec::new();
        let mut first_column = 0;
        for (equation, fitted) in self.equations.iter().enumerate() {
            let first_row = self.parameters.iter().position(|(owner, _)| *owner == equation).unwrap_or(0);
            let slopes = fitted.point.beta.len();
            let width = slopes + fitted.point.rho.len();
            let own = orthogonal_directions(triangular(columns.subcols(first_column, width)).as_ref(), slopes);
            directions.submatrix_mut(first_row, first_row, width, width).copy_from(&own);
            combinations.submatrix_mut(first_column, first_row, width, width).copy_from(&own);
            noises.extend((first_row + slopes..).zip(&errors[equation].lag_noise));
            first_column += width + 1;
        }
        let observed = columns * &combinations;
        let mut gram = observed.transpose() * &observed;
        for &(row, noise) in &noises {
            let weighted = self.equations[self.parameters[row].0].weigh(noise.clone())?;
            let products = |fitted: &Fitted<'_>| fitted.design().products(&weighted, &fitted.point.errors.lambda);
            let products: Vec<Mat<f64>> = self.equations.iter().map(products).collect();
            let shared = combinations.transpose() * stacked(&Vec::from_iter(products.iter().map(Mat::as_ref)));
            for other in 0..size {
                gram[(row, other)] -= shared[(other, 0)];
                gram[(other, row)] -= shared[(other, 0)];
            }
            noises.iter().for_each(|&(other, theirs)| gram[(row, other)] += dot(&weighted, theirs));
        }
        let sigma_inverse = |a: usize, b: usize| self.sigma_inverse[(self.parameters[a].0, self.parameters[b].0)];
        Ok((directions, Mat::from_fn(size, size, |a, b| sigma_inverse(a, b) * gram[(a, b)])))
    }

    /// The likelihood of the periods in which the errors are white after their filter. Unit means whose variance is no
    /// multiple of the identity have a formula of their own.
    fn white_periods(&self) -> Likelihood<'_> {
        let first = &self.equations[0];
        let apart = f64::from(first.spatial_unit_variance().is_some());
        Likelihood { periods: first.likelihood.periods - apart, ..first.likelihood }
    }

    /// The terms of the information that depend on W alone.
    fn trace_part(&self, traces: &SpatialTraces) -> Result<Mat<f64>> {
        let size = self.parameters.len();
        let mut part = Mat::<f64>::zeros(size, size);
        let spatial = self.spatial();
        let variances = self.of_kind(|parameter| parameter == Parameter::Variance);
        for (a, &(row, j)) in spatial.iter().enumerate() {
            spatial.iter().enumerate().for_each(|(b, &(other, _))| part[(row, other)] = traces.products[(a, b)]);
            for &(variance, l) in &variances {
                part[(row, variance)] = 0.5 * self.weight(j, l) * traces.single[a];
                part[(variance, row)] = part[(row, variance)];
            }
        }
        let observations = self.white_periods().observations();
        for &(row, j) in &variances {
            variances.iter().for_each(|&(other, l)| part[(row, other)] = 0.25 * self.weight(j, l) * observations);
        }
        if let Some(variance) = &self.equations[0].unit_variance {
            let first = self.equations[0].point.beta.len();
            let mut after_slopes = part.get_mut(first.., first..);
            after_slopes += self.unit_means_part(variance, &self.parameters[first..])?;
        }
        Ok(part)
    }

    /// What the variance V of the unit means adds under random effects, over the parameters after the slopes.
    fn unit_means_part(&self, variance: &UnitVariance<'_>, parameters: &[(usize, Parameter)]) -> Result<Mat<f64>> {
        let fitted = &self.equations[0];
        let size = parameters.len();
        let units = fitted.design().units();
        if variance.is_scalar() {
            // The unit means are one more period, which the other parameters have counted already. There gamma has
            // A = I / (2 (1 + gamma)), so that I[gamma,b] = tr A_b / (1 + gamma).
            let share = 1.0 / (1.0 + variance.gamma());
            let spatial = fitted.filters.traces()?;
            let trace = |parameter: Parameter| match parameter {
                Parameter::Spatial(at) => spatial[at],
                Parameter::Gamma => 0.5 * share * units as f64,
                _ => 0.5 * units as f64,
            };
            let entry = |a: usize, b: usize| match (parameters[a].1, parameters[b].1) {
                (Parameter::Gamma, other) | (other, Parameter::Gamma) => share * trace(other),
                _ => 0.0,
            };
            return Ok(Mat::from_fn(size, size, entry));
        }
        // Half of tr(V^-1 V_a V^-1 V_b), with V_a = N_a + N_a'.
        let changes = |probes: &Vec<f64>| {
            let change = |&(_, parameter): &(usize, Parameter)| {
                let mut sum = fitted.between_units(variance, parameter, Form::Plain, probes.clone())?;
                match parameter {
                    Parameter::Gamma | Parameter::Variance => sum.iter_mut().for_each(|value| *value *= 2.0),
                    _ => add_scaled(
                        &mut sum,
                        1.0,
                        &fitted.between_units(variance, parameter, Form::Transposed, probes.clone())?,
                    ),
                }
                Ok(sum)
            };
            parameters.iter().map(change).collect::<Result<Vec<Vec<f64>>>>()
        };
        let seed = fitted.probing_spectrum().map_or(0, |spectrum| spectrum.seed);
        let probes = probe_block(&Vec::from_iter(fitted.probing_spectrum()), units, seed)?;
        let (left, right) = rayon::join(
            || changes(&variance.solve(probes.clone())?),
            || {
                // ln sigma2 changes V by V itself.
                let solved = |(change, own): (Vec<f64>, &(usize, Parameter))| match own.1 {
                    Parameter::Variance => Ok(probes.clone()),
                    _ => variance.solve(change),
                };
                changes(&probes)?.into_iter().zip(parameters).map(solved).collect::<Result<Vec<_>>>()
            },
        );
        let left = left?;
        let right = right?;
        Ok(Mat::from_fn(size, size, |a, b| 0.25 * (dot(&left[a], &right[b]) + dot(&left[b], &right[a]))))
    }

    fn spatial_traces(&self, operators: Operators<'_>, allowed: f64) -> Result<SpatialTraces> {
        let is_second_order = self.equations[0].design().layout.second_order().is_some();
        if operators.count() == 0 {
            Ok(SpatialTraces { single: Vec::new(), products: Mat::new(), noise: 0.0, resolution: 1e-12 })
        } else if self.equations.len() == 1 && !is_second_order {
            self.traces_of_one_pair(operators, allowed)
        } else {
            self.traces_of_many()
        }
    }

    /// For one rho and one lambda at most, the traces are exact, or probed until their noise is as `allowed`.
    fn traces_of_one_pair(&self, operators: Operators<'_>, allowed: f64) -> Result<SpatialTraces> {
        let fitted = &self.equations[0];
        let likelihood = self.white_periods();
        let mut single = Vec::new();
        for side in Side::BOTH {
            let jacobian = likelihood.jacobian(operators, side, &fitted.point.errors.lambda);
            single.extend(
                jacobian.at(fitted.point.values(side), Precision::Accurate)?.gradient.iter().map(|slope| -slope),
            );
        }
        let (of_one_period, relative_noise) = cross_traces(&fitted.filters.with_traces(), allowed)?;
        let mut products = likelihood.periods * of_one_period;
        if likelihood.removed > 0.0 {
            products -= likelihood.removed * time_effect_part(fitted)?;
        }
        Ok(SpatialTraces { single, noise: relative_noise * products[(0, 0)], products, resolution: 1e-12 })
    }

    /// For any number of parameters. tr(A_a A_b) comes with the log-determinants, and tr(A_a'A_b) is that plus half the
    /// inner product of A_a - A_a' and A_b - A_b'. Only this small excess is probed, and it is exact on a small map.
    fn traces_of_many(&self) -> Result<SpatialTraces> {
        let first = &self.equations[0];
        let Likelihood { periods, removed, .. } = self.white_periods();
        let filters = Vec::from_iter(self.equations.iter().flat_map(|own| [&own.filters.lag, &own.filters.errors]));
        let logdets = filters.iter().map(|filter| filter.logdet()).collect::<Result<Vec<_>>>()?;
        let gains = Vec::from_iter(filters.iter().flat_map(|filter| gains_on_constant(filter)));
        let traces = logdets.iter().flat_map(|logdet| &logdet.gradient).map(|derivative| -derivative);
        let single = traces.zip(&gains).map(|(trace, gain)| periods * trace - removed * gain).collect();
        let untransposed = match filters.iter().position(|filter| matches!(filter.operator, Operator::Two(_))) {
            Some(at) => -&logdets[at].hessian,
            None => {
                0.5 * spectral_part(&Vec::from_iter(self.equations.iter().flat_map(|own| own.filters.with_traces())))?
            }
        };

        let units = first.design().units();
        let projection = Projection::new(units, 1, if removed > 0.0 { Fixed::Time } else { Fixed::None });
        let layout = &first.design().layout;
        let mut spectra = Vec::from_iter(layout.lag_maps.iter().chain(layout.error_maps));
        spectra.dedup_by(|a, b| std::ptr::eq(*a, *b));
        // Other signs than those of the moments, so that the two errors are independent.
        let mut probes = probe_block(&spectra, units, !spectra.first().map_or(0, |spectrum| spectrum.seed))?;
        projection.remove_effects(&mut probes);
        let mut asymmetries = Vec::new();
        for filters in self.equations.iter().map(|fitted| &fitted.filters) {
            for parameter in 0..filters.count() {
                let mut difference = filters.response(parameter, Form::Plain, probes.clone())?;
                add_scaled(&mut difference, -1.0, &filters.response(parameter, Form::Transposed, probes.clone())?);
                projection.remove_effects(&mut difference);
                asymmetries.push(difference);
            }
        }
        let spatial = self.spatial();
        let product = |a: usize, b: usize| {
            let [j, l] = [a, b].map(|at| spatial[at].1);
            self.weight(j, l) * (periods * untransposed[(a, b)] - removed * gains[a] * gains[b])
                + self.transposed_weight(j, l) * 0.5 * periods * dot(&asymmetries[a], &asymmetries[b])
        };
        // The second differences of a log-determinant have about seven digits, and single precision leaves fewer.
        let is_probed = first.likelihood.filters.is_some_and(|filters| !filters.is_exact());
        Ok(SpatialTraces {
            single,
            products: Mat::from_fn(gains.len(), gains.len(), product),
            noise: 0.0,
            resolution: if is_probed { 1e-6 } else { 1e-7 },
        })
    }
}

/// The eigenvalue that each W F^-1 has on the constant, which a time effect removes. Where row sums differ their mean
/// stands in, which is off by a share of order 1/N of the information.
fn gains_on_constant(filter: &Filter<'_>) -> Vec<f64> {
    let sums = Vec::from_iter(filter.operator.maps().iter().map(|map| mean(&map.row_sums)));
    let filtered = 1.0 - dot(&sums, &filter.values);
    sums.iter().map(|sum| sum / filtered).collect()
}

/// What one time effect takes from tr(A_a A_b) + tr(A_a'A_b), on average if a period has several.
///
/// With p its filtered dummy at length 1 and Q = I - pp', tr(Q A_a Q A_b) + tr(Q A_a' Q A_b) falls short of the same
/// without Q by s_a's_b - (p's_a)(p's_b)/2, where s = (A + A')p.
fn time_effect_part(fitted: &Fitted<'_>) -> Result<Mat<f64>> {
    let projection = &fitted.design().projection;
    let dummy = fitted.filters.filtered_dummy(projection.units);
    let spatial = fitted.filters.with_traces();
    let both_ways = |at: usize| {
        let mut sum = fitted.filters.response(at, Form::Transposed, dummy.clone())?;
        match spatial[at].traces.spectrum.map.common_row_sum() {
            Some(w) => add_scaled(&mut sum, w / (1.0 - spatial[at].value * w), &dummy),
            None => add_scaled(&mut sum, 1.0, &fitted.filters.response(at, Form::Plain, dummy.clone())?),
        }
        Ok(sum)
    };
    let sums = (0..spatial.len()).map(both_ways).collect::<Result<Vec<Vec<f64>>>>()?;
    let everyone = [(0..projection.units as u32).collect()];
    let components = projection.components.as_ref().map_or(&everyone[..], |components| &components.0);
    Ok(Mat::from_fn(spatial.len(), spatial.len(), |a, b| {
        let of_component = |members: &Vec<u32>| {
            let inner = |left: &[f64], right: &[f64]| -> f64 {
                members.iter().map(|&unit| left[unit as usize] * right[unit as usize]).sum()
            };
            let length = inner(&dummy, &dummy);
            (inner(&sums[a], &sums[b]) - 0.5 * inner(&dummy, &sums[a]) * inner(&dummy, &sums[b]) / length) / length
        };
        components.iter().map(of_component).sum::<f64>() / components.len() as f64
    }))
}
