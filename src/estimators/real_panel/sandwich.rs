//! The Jacobian and the variance of the recentred scores, and the scores in the form that standard errors take.
//!
//! With eps the errors, the score of a coefficient is z'Q eps + eps'A eps less its mean, where A = Q L, or Q H Q for
//! lambda, and z is its regressor's expected value. Its mean is 0 at any true values, so minus its expected derivative
//! is its covariance with the score of the full likelihood. Over sigma2, and for normal errors,
//!
//! ```text
//! J[a,b] = z_a'Q z_b / sigma2 + tr(A_a L_b) + tr(A_a L_b')      V[a,b] = z_a'Q z_b / sigma2 + tr(A_a A_b) + tr(A_a A_b')
//! ```
//!
//! (Meng and Yang's adjusted quasi scores). z holds the effects, whose estimates add tr(Q L_a P L_b') to z_a'Q z_b on
//! average; that is taken from the traces. Without effects J = V is the information matrix. A dynamic model, and one with
//! unequal variances, use the observed regressors in place of z, which adds tr(Q L_a L_b').

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef};

use super::equation::{Equation, Filtered, Point};
use super::search::{weighted, weighted_product};
use crate::covariance::{QuadraticForm, QuadraticParts, Scores};
use crate::dense::{add_scaled, centred_squares, cholesky, dot, invert_upper};
use crate::design::Projection;
use crate::error::{Result, fail};
use crate::spectrum::{Accuracy, CellProbes, Coefficient, Form, Responses};

/// So many products of a probe and a cell leave about 0.1% of noise in a standard error.
const PRODUCTS: usize = 100_000;
/// The relative noise to reach in the entry of each coefficient. A standard error gets half of it.
pub(super) const NOISE: f64 = 5e-3;
const MOST_PROBES: usize = 512;
const SOLVES: Accuracy = Accuracy::Probes(1e-4);

/// What stands for sigma2 if each error has its own variance.
#[derive(Clone, Copy)]
pub(super) struct Unequal<'a> {
    /// The estimate of each variance, over sigma2.
    pub variances: &'a [f64],
    /// For each coefficient, the d by which the mean of its score is d'e^2.
    pub weights: &'a [Vec<f64>],
    /// The same for single cells, which may be in other clusters than those against which they cancel.
    pub steady_weights: &'a [Vec<f64>],
}

/// The traces of the Jacobian and of the variance, over tau, eta, rho and lambda.
struct TraceTerms {
    jacobian: Mat<f64>,
    variance: Mat<f64>,
    /// tr A.
    single: Vec<f64>,
    /// For each coefficient, every probe's part of its own entry of the Jacobian.
    samples: Vec<Vec<f64>>,
}

/// Its rows are the columns of the design, any lambda, and ln sigma2 unless the variances are unequal.
pub(super) struct Sandwich<'a> {
    equation: &'a Equation<'a>,
    filtered: &'a Filtered<'a>,
    point: &'a Point,
    unequal: Option<Unequal<'a>>,
    /// The residuals over sigma2.
    scaled: Vec<f64>,
    pub bread: Mat<f64>,
    /// The covariance of the estimates under normal errors with one variance.
    pub normal: Mat<f64>,
    /// The largest relative noise that the probes leave in the entry of a coefficient.
    pub noise: f64,
}

impl<'a> Sandwich<'a> {
    /// With as many probes as standard errors need.
    pub fn new(
        equation: &'a Equation<'a>,
        filtered: &'a Filtered<'a>,
        point: &'a Point,
        unequal: Option<Unequal<'a>>,
    ) -> Result<Self> {
        let Projection { units, periods, .. } = filtered.projection;
        let seed = equation.problem.plan.spec.seed ^ 0x5eed_0000_0000_0005;
        let count = if equation.is_exact { usize::MAX } else { (PRODUCTS / (units * periods)).max(4) };
        let first = Self::on(&CellProbes::plain(units, periods, count, seed), equation, filtered, point, unequal)?;
        if first.noise <= NOISE || count >= MOST_PROBES {
            return Ok(first);
        }
        let more = ((1.3 * count as f64 * (first.noise / NOISE).powi(2)) as usize).min(MOST_PROBES);
        Self::on(&CellProbes::plain(units, periods, more, seed), equation, filtered, point, unequal)
    }

    pub fn on(
        probes: &CellProbes,
        equation: &'a Equation<'a>,
        filtered: &'a Filtered<'a>,
        point: &'a Point,
        unequal: Option<Unequal<'a>>,
    ) -> Result<Self> {
        let scaled = point.e.iter().map(|error| error / point.sigma2).collect();
        let mut sandwich =
            Self { equation, filtered, point, unequal, scaled, bread: Mat::new(), normal: Mat::new(), noise: 0.0 };
        let traces = sandwich.trace_terms(probes)?;
        let columns = filtered.columns.len() - 1;
        let first = equation.slopes;
        let end = first + equation.coefficients.len();
        let size = end + usize::from(unequal.is_none());

        // Both matrices are c'c / sigma2 for the observed columns c, plus a rest.
        let mut common = sandwich.data_terms(size)?;
        if unequal.is_none() {
            for (row, &trace) in (first..).zip(&traces.single) {
                common[(row, end)] = trace;
                common[(end, row)] = trace;
            }
            common[(end, end)] = 0.5 * equation.free();
        }
        // In these coordinates c'c / sigma2 is the identity, and no digits are lost.
        let mut basis = Mat::<f64>::identity(size, size);
        basis
            .get_mut(..columns, ..columns)
            .copy_from(invert_upper(filtered.upper.get(..columns, ..columns)) * point.sigma2.sqrt());
        let in_basis = |block: &Mat<f64>| {
            let mut rest = common.clone();
            let mut of_traces = rest.get_mut(first..end, first..end);
            of_traces += block;
            basis.transpose() * rest * &basis + Mat::from_fn(size, size, |a, b| f64::from(a == b && a < columns))
        };
        let left = &basis * in_basis(&traces.jacobian).partial_piv_lu().inverse();
        sandwich.bread = &left * basis.transpose();
        let mut is_regular = sandwich.bread.is_all_finite();
        if unequal.is_none() {
            let variance = in_basis(&(0.5 * (&traces.variance + traces.variance.transpose())));
            // The squared pivot of a parameter is the information that those before it leave.
            let is_identified =
                |root: Mat<f64>| (0..size).all(|at| root[(at, at)].powi(2) > 1e-10 * variance[(at, at)]);
            is_regular &= cholesky(variance.as_ref()).is_some_and(is_identified);
            sandwich.normal = &left * variance * left.transpose();
        }
        if !is_regular {
            fail!(
                Estimation,
                "the variance of the scores is singular, so these data cannot tell the spatial parameters apart; use a simpler model"
            );
        }
        for (row, samples) in (first..).zip(&traces.samples).filter(|_| !probes.is_exact() && probes.count() > 1) {
            let count = samples.len() as f64;
            let noise = (centred_squares(samples) * count / (count - 1.0)).sqrt() * sandwich.bread[(row, row)].abs();
            sandwich.noise = sandwich.noise.max(noise);
        }
        Ok(sandwich)
    }

    fn responses(&self, accuracy: Accuracy) -> Option<Responses<'a>> {
        self.equation.responses(self.point.values, accuracy)
    }

    /// The terms beside c'c / sigma2 that depend on the data.
    fn data_terms(&self, size: usize) -> Result<Mat<f64>> {
        let equation = self.equation;
        let e = &self.point.e;
        let columns = &self.filtered.columns[..self.filtered.columns.len() - 1];
        let mut terms = Mat::<f64>::zeros(size, size);
        let Some(responses) = self.responses(Accuracy::Data) else { return Ok(terms) };
        if let Some(Unequal { weights, .. }) = self.unequal {
            // The derivatives of d'e^2, and of e'H e.
            for (row, d) in (equation.slopes..).zip(weights) {
                columns
                    .iter()
                    .enumerate()
                    .for_each(|(at, column)| terms[(row, at)] = -2.0 * weighted_product(d, &self.scaled, column));
            }
            for form in [Form::Plain, Form::Transposed].into_iter().filter(|_| equation.has_lambda()) {
                let lagged = responses.of(Coefficient::Lambda, form, self.scaled.clone())?;
                columns.iter().enumerate().for_each(|(at, column)| terms[(columns.len(), at)] += dot(&lagged, column));
            }
        } else if !equation.is_dynamic() && !equation.of_lags().is_empty() {
            // The expected value of W y is W y less this noise.
            let noise = self.filtered.projection.times(responses.of(Coefficient::Rho, Form::Plain, e.clone())?);
            let rho = equation.slopes;
            for (at, column) in columns.iter().enumerate() {
                let shared = dot(&noise, column) / self.point.sigma2;
                terms[(rho, at)] -= shared;
                terms[(at, rho)] -= shared;
            }
            terms[(rho, rho)] += dot(&noise, &noise) / self.point.sigma2;
        }
        Ok(terms)
    }

    fn trace_terms(&self, probes: &CellProbes) -> Result<TraceTerms> {
        let all = &self.equation.coefficients;
        let size = all.len();
        let mut terms = TraceTerms {
            jacobian: Mat::zeros(size, size),
            variance: Mat::zeros(size, size),
            single: vec![0.0; size],
            samples: vec![Vec::new(); size],
        };
        let Some(responses) = self.responses(SOLVES) else { return Ok(terms) };
        let cells = self.filtered.projection.cells();
        for run in probes.runs() {
            self.equation.problem.progress.report("standard errors", run.start, probes.count())?;
            let pairs = match self.unequal {
                None => self.with_one_variance(&responses, probes.block(run), &mut terms)?,
                Some(unequal) => self.with_unequal_variances(&responses, probes.block(run), unequal, &mut terms)?,
            };
            for (samples, [left, right]) in terms.samples.iter_mut().zip(pairs) {
                samples.extend(left.chunks(cells).zip(right.chunks(cells)).map(|(left, right)| dot(left, right)));
            }
        }
        Ok(terms)
    }

    /// Adds the part of some probes to the traces. For each coefficient it returns two variables whose inner product is
    /// about their part of its own entry.
    fn with_one_variance(
        &self,
        responses: &Responses<'_>,
        probes: Vec<f64>,
        terms: &mut TraceTerms,
    ) -> Result<Vec<[Vec<f64>; 2]>> {
        let all = &self.equation.coefficients;
        let projection = &self.filtered.projection;
        let q = projection.times(probes);
        let forward = responses.times(all, &q)?;
        let backward =
            all.iter().map(|&which| responses.of(which, Form::Transposed, q.clone())).collect::<Result<Vec<_>>>()?;
        let projected = Vec::from_iter(backward.iter().map(|product| projection.times(product.clone())));
        for (a, &of_row) in all.iter().enumerate() {
            terms.single[a] += dot(&q, &forward[a]);
            for (b, &of_column) in all.iter().enumerate() {
                // tr(Q L_a Q L_b), tr(Q L_a Q L_b') and tr(Q L_a L_b).
                let both_projected = dot(&projected[a], &forward[b]);
                let transposed = dot(&projected[a], &projected[b]);
                let unprojected = dot(&backward[a], &forward[b]);
                let is_observed = self.equation.is_dynamic() && ![of_row, of_column].contains(&Coefficient::Lambda);
                let beyond_data = if is_observed { 0.0 } else { transposed };
                terms.variance[(a, b)] += both_projected + beyond_data;
                terms.jacobian[(a, b)] += match (of_row, of_column) {
                    (Coefficient::Lambda, _) => both_projected + transposed,
                    (_, Coefficient::Lambda) => unprojected + dot(&backward[a], &backward[b]),
                    _ => unprojected + beyond_data,
                };
            }
        }
        let pair = |(projected, mut forward): (Vec<f64>, Vec<f64>)| {
            add_scaled(&mut forward, f64::from(!self.equation.is_dynamic()), &projected);
            [projected, forward]
        };
        Ok(projected.into_iter().zip(forward).map(pair).collect())
    }

    /// The same where the errors have the variances V. The derivative of a mean in tau, eta or rho is tr(Q L_a L_b V).
    /// In lambda the score has the expected derivative -tr((A + A') H V), where A has lost Q diag(d) Q.
    fn with_unequal_variances(
        &self,
        responses: &Responses<'_>,
        probes: Vec<f64>,
        unequal: Unequal<'_>,
        terms: &mut TraceTerms,
    ) -> Result<Vec<[Vec<f64>; 2]>> {
        let all = &self.equation.coefficients;
        let lags = self.equation.of_lags().len();
        let projection = &self.filtered.projection;
        let q = projection.times(probes.clone());
        let forward = responses.times(all, &weighted(&probes, unequal.variances))?;
        let mut pairs = Vec::new();
        for (a, &which) in all.iter().enumerate() {
            let is_lambda = which == Coefficient::Lambda;
            let backward = responses.of(which, Form::Transposed, q.clone())?;
            (0..lags).filter(|_| !is_lambda).for_each(|b| terms.jacobian[(a, b)] += dot(&backward, &forward[b]));
            let mut symmetric = Vec::new();
            if let Some(of_lambda) = forward.get(lags) {
                symmetric = responses.of(which, Form::Plain, if is_lambda { q.clone() } else { probes.clone() })?;
                add_scaled(&mut symmetric, -2.0, &weighted(&q, &unequal.weights[a]));
                add_scaled(&mut symmetric, f64::from(is_lambda), &backward);
                symmetric = projection.times(symmetric);
                add_scaled(&mut symmetric, f64::from(!is_lambda), &backward);
                terms.jacobian[(a, lags)] += dot(&symmetric, of_lambda);
            }
            pairs.push([if is_lambda { symmetric } else { backward }, forward[a].clone()]);
        }
        Ok(pairs)
    }
}

impl Scores for Sandwich<'_> {
    fn bread(&self) -> MatRef<'_, f64> {
        self.bread.as_ref()
    }

    fn classic(&self) -> Mat<f64> {
        self.normal.clone()
    }

    fn projection(&self) -> &Projection {
        &self.filtered.projection
    }

    fn by_observation(&self, score: usize) -> Result<Vec<f64>> {
        let e = &self.point.e;
        let columns = &self.filtered.columns;
        let of_lambda =
            self.responses(Accuracy::Data).filter(|_| score + 1 == columns.len() && self.equation.has_lambda());
        let mut change = match of_lambda {
            Some(responses) => self.projection().times(responses.of(Coefficient::Lambda, Form::Plain, e.clone())?),
            None if score + 1 < columns.len() => columns[score].clone(),
            // No slope moves with the score of sigma2, so a linear model need not pay for the diagonal of Q.
            None if self.equation.coefficients.is_empty() => return Ok(vec![0.0; e.len()]),
            None => {
                let squares = weighted(e, &self.scaled);
                return Ok(squares
                    .iter()
                    .zip(self.projection().diagonal())
                    .map(|(square, mean)| 0.5 * (square - mean))
                    .collect());
            }
        };
        if let Some((unequal, at)) = self.unequal.zip(score.checked_sub(self.equation.slopes)) {
            add_scaled(&mut change, -1.0, &weighted(e, &unequal.steady_weights[at]));
        }
        Ok(weighted(&change, &self.scaled))
    }

    fn quadratic_parts(&self) -> Result<QuadraticParts<'_>> {
        let Some(responses) = self.responses(SOLVES) else { return Ok(QuadraticParts::None) };
        let form = |&which: &Coefficient| QuadraticForm {
            score: self.equation.row(which),
            left: &self.scaled,
            right: &self.point.e,
            periods: self.equation.free() / self.projection().units as f64,
            times: Box::new(move |form, variables| responses.of(which, form, variables)),
        };
        let forms = self.equation.coefficients.iter().map(form).collect();
        Ok(QuadraticParts::Stacked { spectrum: &responses.lag.spectra[0], forms, centred: self.unequal.is_some() })
    }
}
