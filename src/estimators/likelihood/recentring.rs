//! What time effects take from the Jacobian of each period.
//!
//! With S = I - rho W and B = I - lambda M, a period's dummy enters the errors as b = B1. Estimating its coefficient
//! takes from the mean of each score the part that lies along b (Meng and Yang's adjusted quasi scores):
//!
//! ```text
//! rho:     tr G      becomes  tr G      - b'B G 1 / b'b,   with G = W S^-1
//! lambda:  tr M B^-1 becomes  tr M B^-1 - b'M 1 / b'b
//! ```
//!
//! If the rows of W all sum to w, each of these parts is w / (1 - value w), and the scores are those of Lee and Yu's
//! transformation, which removes that eigenvalue. Otherwise lambda's part still has a closed form. rho's costs a solve,
//! so the search uses a stand-in of the form of a removed eigenvalue, which is matched to the exact part at the
//! estimates until those no longer move.

use faer::Mat;

use super::equation::{Likelihood, Operators, Point, Side};
use crate::dense::{dot, mean};
use crate::design::Layout;
use crate::error::{Result, fail};
use crate::optimize::Derivatives;
use crate::spectrum::{Form, Operator, Rule, Traces};

/// A number for each of at most two W's.
type ByMap = [f64; 2];

/// What the exact part of each tr G has beyond a removed eigenvalue, as a linear function of rho near a `centre`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Remainder {
    centre: ByMap,
    offsets: ByMap,
    slopes: [ByMap; 2],
}

/// What one time effect takes from ln|F|.
#[derive(Clone, Copy)]
pub(crate) enum TimeEffectPart<'a> {
    /// `share` ln(1 - rho w), with w the `eigenvalues`, less the integral of a `remainder`.
    RemovedEigenvalue { eigenvalues: ByMap, share: f64, remainder: Remainder },
    /// Half of ln(b'b / N).
    FilteredDummy(RowSumMoments),
    /// 1' ln(S) 1 / N, from the rule for 1'f(W)1 and N.
    Integral(&'a Rule, f64),
}

impl TimeEffectPart<'_> {
    pub fn at(&self, values: &[f64]) -> Derivatives {
        let size = values.len();
        match *self {
            Self::RemovedEigenvalue { eigenvalues, share, remainder: Remainder { centre, offsets, slopes } } => {
                let filtered = 1.0 - dot(values, &eigenvalues[..size]);
                let gains = eigenvalues.map(|eigenvalue| eigenvalue / filtered);
                let moves: ByMap = std::array::from_fn(|k| values.get(k).map_or(0.0, |value| value - centre[k]));
                let changes = slopes.map(|row| row[0] * moves[0] + row[1] * moves[1]);
                Derivatives {
                    value: share * filtered.ln() - dot(values, &offsets[..size]) - 0.5 * dot(&moves, &changes),
                    gradient: (0..size).map(|k| -share * gains[k] - offsets[k] - changes[k]).collect(),
                    hessian: Mat::from_fn(size, size, |k, l| -share * gains[k] * gains[l] - slopes[k][l]),
                }
            }
            Self::FilteredDummy(sums) => {
                let square = sums.dummy_square(values);
                let level = 1.0 - dot(values, &sums.means[..size]);
                let slope = |k: usize| (dot(values, &sums.covariance[k][..size]) - sums.means[k] * level) / square;
                let product = |k: usize, l: usize| sums.means[k] * sums.means[l] + sums.covariance[k][l];
                Derivatives {
                    value: 0.5 * square.ln(),
                    gradient: (0..size).map(slope).collect(),
                    hessian: Mat::from_fn(size, size, |k, l| product(k, l) / square - 2.0 * slope(k) * slope(l)),
                }
            }
            Self::Integral(rule, units) => {
                let mut part = Derivatives::zero(1);
                part.add(1.0 / units, &rule.curve(values[0]).into(), 0);
                part
            }
        }
    }
}

/// The means and the covariance, over the units, of the row sums of each M.
#[derive(Clone, Copy, Default)]
pub(crate) struct RowSumMoments {
    means: ByMap,
    covariance: [ByMap; 2],
}

impl RowSumMoments {
    fn new(sums: &[&[f64]]) -> Self {
        let mut moments = Self::default();
        sums.iter().zip(&mut moments.means).for_each(|(sums, level)| *level = mean(sums));
        for (k, l) in (0..sums.len()).flat_map(|k| (0..sums.len()).map(move |l| (k, l))) {
            let products = sums[k].iter().zip(sums[l]).map(|(a, b)| (a - moments.means[k]) * (b - moments.means[l]));
            moments.covariance[k][l] = products.sum::<f64>() / sums[k].len() as f64;
        }
        moments
    }

    /// b'b / N, as a squared mean plus a variance, so that equal row sums lose no digits near the end of the range.
    fn dummy_square(&self, lambda: &[f64]) -> f64 {
        let size = lambda.len();
        let variance: f64 = (0..size).map(|k| lambda[k] * dot(lambda, &self.covariance[k][..size])).sum();
        (1.0 - dot(lambda, &self.means[..size])).powi(2) + variance
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Recentring {
    error_sums: RowSumMoments,
    /// The eigenvalue that rho's stand-in removes: the largest of one W, or the mean row sum of each of two.
    eigenvalues: ByMap,
    /// The share of it that is exact at rho = 0 is b'B W 1 / (b'b w). These are the coefficients of b'B W 1 / (N w) as
    /// a polynomial in lambda.
    share_by_lambda: [f64; 3],
    /// Whether the share follows lambda at all.
    follows_lambda: bool,
    /// What matching has made of the share and the remainder, which start at 1 and 0.
    scale: f64,
    remainder: Remainder,
}

impl Recentring {
    pub fn new(layout: &Layout<'_>) -> Self {
        let error_sums = Vec::from_iter(layout.error_maps.iter().map(|spectrum| &spectrum.map.row_sums[..]));
        let mut recentring = Self { error_sums: RowSumMoments::new(&error_sums), scale: 1.0, ..Self::default() };
        match layout.lag_maps {
            [first, second] => {
                recentring.eigenvalues = [first, second].map(|spectrum| mean(&spectrum.map.row_sums));
                recentring.share_by_lambda[0] = 1.0;
            }
            [lag] => {
                let sums = &lag.map.row_sums;
                let mut polynomial = [mean(sums), 0.0, 0.0];
                if let Some(errors) = layout.error_map() {
                    let lagged = errors.map.matrix.times(sums);
                    let mean_product = |values: &[f64]| dot(&errors.map.row_sums, values) / sums.len() as f64;
                    polynomial[1] = -mean(&lagged) - mean_product(sums);
                    polynomial[2] = mean_product(&lagged);
                    recentring.follows_lambda = true;
                }
                recentring.eigenvalues[0] = lag.map.radius;
                recentring.share_by_lambda = polynomial.map(|coefficient| coefficient / lag.map.radius);
            }
            _ => {}
        }
        recentring
    }

    /// With a stand-in that does not move with lambda. Newton's method needs that, since it takes the scores of rho and
    /// lambda for the gradient of one function. The root is the same.
    pub fn for_newton(self) -> Self {
        Self { follows_lambda: false, ..self }
    }

    fn share_at_zero(&self, lambda: &[f64]) -> f64 {
        let [constant, linear, square] = self.share_by_lambda;
        match lambda {
            [value] if self.follows_lambda => {
                (constant + value * (linear + value * square)) / self.error_sums.dummy_square(lambda)
            }
            _ => constant,
        }
    }

    pub fn part(&self, side: Side, lambda: &[f64]) -> TimeEffectPart<'static> {
        match side {
            Side::Errors => TimeEffectPart::FilteredDummy(self.error_sums),
            Side::Lag => TimeEffectPart::RemovedEigenvalue {
                eigenvalues: self.eigenvalues,
                // More than the whole eigenvalue would make the likelihood rise without end at its pole.
                share: (self.scale * self.share_at_zero(lambda)).min(1.0),
                remainder: self.remainder,
            },
        }
    }

    /// What the stand-in takes from each tr G.
    fn stand_in(&self, rho: &[f64], lambda: &[f64]) -> Vec<f64> {
        self.part(Side::Lag, lambda).at(rho).gradient.iter().map(|slope| -slope).collect()
    }

    /// This recentring, matched to the exact value and slope of rho's part at a point. `None` if the value agrees already.
    fn matched(&self, operators: Operators<'_>, point: &Point) -> Result<Option<Self>> {
        let maps = operators.lag.maps();
        let lambda = &point.errors.lambda;
        // If every row with links has the same sum, G1 is a multiple of W1, and the stand-in is exact without a lambda.
        let only_islands_differ = matches!(maps[..], [map] if map.linked_row_sum().is_some()) && lambda.is_empty();
        if only_islands_differ || maps.iter().all(|map| map.common_row_sum().is_some()) {
            return Ok(None);
        }
        let lag = operators.lag.at(&point.rho)?;
        let errors = operators.errors.at(lambda)?;
        let ones = vec![1.0; maps[0].size()];
        let dummy = errors.apply(Form::Plain, ones.clone())?;
        let length = dot(&dummy, &dummy);
        let weights = errors.apply(Form::Transposed, dummy)?;
        let along_dummy = |variable: &Vec<f64>| dot(&weights, variable) / length;
        let row_sums =
            (0..maps.len()).map(|k| lag.multiplier(k, Form::Plain, ones.clone())).collect::<Result<Vec<_>>>()?;
        let exact: Vec<f64> = row_sums.iter().map(along_dummy).collect();

        let tolerance = if operators.lag.traces().is_none_or(Traces::is_exact) { 1e-8 } else { 1e-3 };
        let current = self.stand_in(&point.rho, lambda);
        if (0..maps.len()).all(|k| (exact[k] - current[k]).abs() <= tolerance * (exact[k].abs() + maps[k].radius)) {
            return Ok(None);
        }
        // The derivative of G_k in rho_l is G_k G_l.
        let slope =
            |k: usize, l: usize| lag.multiplier(k, Form::Plain, row_sums[l].clone()).map(|all| along_dummy(&all));
        let mut matched = Self { scale: 1.0, remainder: Remainder::default(), ..*self };
        if let Operator::One(_) = operators.lag {
            // With one W, a share of its largest eigenvalue keeps the pole in the right place.
            let gain = self.eigenvalues[0] / (1.0 - point.rho[0] * self.eigenvalues[0]);
            let scale = slope(0, 0)? / (gain * gain * self.share_at_zero(lambda));
            matched.scale = if scale.is_finite() { scale } else { 1.0 };
        } else {
            let of_eigenvalue = -matched.part(Side::Lag, lambda).at(&point.rho).hessian;
            let across = 0.5 * (slope(0, 1)? + slope(1, 0)?) - of_eigenvalue[(0, 1)];
            matched.remainder.slopes =
                [[slope(0, 0)? - of_eigenvalue[(0, 0)], across], [across, slope(1, 1)? - of_eigenvalue[(1, 1)]]];
            matched.remainder.centre = [point.rho[0], point.rho[1]];
        }
        for (k, without_offset) in matched.stand_in(&point.rho, lambda).into_iter().enumerate() {
            matched.remainder.offsets[k] = exact[k] - without_offset;
        }
        Ok(Some(matched))
    }

    /// By how much the integral of rho's stand-in exceeds the exact one, 1' ln(S) 1 / N, by Simpson's rule.
    pub fn integral_error(&self, traces: &Traces<'_>, point: &Point) -> Result<f64> {
        const INTERVALS: usize = 32;
        if traces.spectrum.map.linked_row_sum().is_some() {
            return Ok(0.0);
        }
        let rho = point.rho[0];
        let nodes: Vec<f64> = (0..=INTERVALS).map(|at| rho * at as f64 / INTERVALS as f64).collect();
        let weight = |at: usize| if at.is_multiple_of(INTERVALS) { 1.0 } else { 2.0 + 2.0 * (at % 2) as f64 };
        let gap =
            |(at, exact): (usize, f64)| weight(at) * (exact - self.stand_in(&[nodes[at]], &point.errors.lambda)[0]);
        Ok(traces.mean_row_sums(&nodes)?.into_iter().enumerate().map(gap).sum::<f64>() * rho / (3 * INTERVALS) as f64)
    }
}

/// Searches again until the stand-in of each equation is exact at the peak, which is then a root of the recentred
/// scores. `points` gives the estimates of each equation in what a search has `found`.
pub(super) fn until_exact<'a, T>(
    equations: &mut [Likelihood<'a>],
    operators: Operators<'_>,
    mut found: T,
    points: impl Fn(&T) -> Vec<&Point>,
    search_from: impl Fn(&[Likelihood<'a>], &T) -> Result<T>,
) -> Result<T> {
    const MOST_SEARCHES: usize = 50;
    for _ in 0..MOST_SEARCHES {
        let mut is_exact = true;
        for (equation, point) in equations.iter_mut().zip(points(&found)).filter(|(own, _)| own.removed > 0.0) {
            if let Some(matched) = equation.recentring.matched(operators, point)? {
                equation.recentring = matched;
                is_exact = false;
            }
        }
        if is_exact {
            return Ok(found);
        }
        found = search_from(equations, &found)?;
    }
    fail!(Estimation, "the recentred scores have no root that the search can find; use --approach corrected")
}
