//! lambda from three moments of e = u - lambda M u: e'e, (Me)'(Me) and e'Me (Kelejian and Prucha 1999). Under random
//! effects there are three within units and three between them (Kapoor, Kelejian and Prucha 2007).

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat};

use crate::dense::{add_scaled, dot};
use crate::design::{Design, unit_means};
use crate::error::{Result, fail};
use crate::fit::Variance;
use crate::optimize::maximize_scalar;
use crate::spectrum::{Form, Spectrum};
use crate::weights::NEAR_END;

/// The search stops this far, relatively, from the ends of the range.
const MARGIN: f64 = 1e-4;
const GRID: usize = 200;

/// The variation of the residuals within units, or between them, or all of it.
struct Stratum {
    /// u, M u and M M u.
    variables: [Vec<f64>; 3],
    /// Their inner products, over `count`.
    products: Mat<f64>,
    /// The independent errors in this stratum.
    count: f64,
    /// The means of the three moments, if the errors have variance 1.
    means: Col<f64>,
    /// A, the weights of the moments.
    weights: Mat<f64>,
}

/// A stratum's criterion g'A g at one lambda, where g is its moments less the variance times their means.
struct Profile {
    /// The variance that minimizes the criterion.
    variance: f64,
    criterion: f64,
    /// Half the derivative of the criterion in lambda.
    slope: f64,
}

impl Stratum {
    fn new(spectrum: &Spectrum, variables: [Vec<f64>; 3], periods: usize, time_effects: bool) -> Self {
        let map = &spectrum.map;
        let units = spectrum.size() as f64;
        // Those of I, M'M and M, over the space that the time effects leave.
        let mut traces = [units, map.matrix.inner_product(&map.matrix), 0.0];
        if time_effects {
            let columns = map.column_sums();
            let level = map.row_sums.iter().sum::<f64>() / units;
            let lost = (dot(&map.row_sums, &map.row_sums) + dot(columns, columns)) / units - level * level;
            traces = [units - 1.0, traces[1] - lost, -level];
        }
        let count = traces[0] * periods as f64;
        let products = Mat::from_fn(3, 3, |row, at| dot(&variables[row], &variables[at]) / count);
        let means = Col::from_fn(3, |at| traces[at] / traces[0]);
        Self { variables, products, count, means, weights: Mat::identity(3, 3) }
    }

    /// The moments, and their derivatives in lambda.
    fn moments(&self, lambda: f64) -> [Col<f64>; 2] {
        let p = &self.products;
        // (M^a e)'(M^b e) is a quadratic in lambda, since M^a e = M^a u - lambda M^(a+1) u.
        let pairs = [(0, 0), (1, 1), (0, 1)];
        let terms = pairs.map(|(a, b)| [p[(a, b)], -p[(a + 1, b)] - p[(a, b + 1)], p[(a + 1, b + 1)]]);
        [
            terms.iter().map(|[constant, linear, square]| constant + lambda * (linear + lambda * square)).collect(),
            terms.iter().map(|[_, linear, square]| linear + 2.0 * lambda * square).collect(),
        ]
    }

    /// With m the moments and c their means, the best variance is c'A m / c'A c.
    fn profile(&self, lambda: f64) -> Profile {
        let [moments, slopes] = self.moments(lambda);
        let weighted_means = &self.weights * &self.means;
        let variance: f64 = (weighted_means.transpose() * &moments) / (weighted_means.transpose() * &self.means);
        let gap = moments - variance * &self.means;
        let weighted = &self.weights * &gap;
        Profile { variance, criterion: weighted.transpose() * &gap, slope: weighted.transpose() * &slopes }
    }
}

fn search(strata: &[Stratum], spectrum: &Spectrum) -> Result<(f64, bool)> {
    let criterion = |lambda: f64| strata.iter().map(|stratum| stratum.profile(lambda).criterion).sum::<f64>();
    let slope = |lambda: f64| strata.iter().map(|stratum| stratum.profile(lambda).slope).sum::<f64>();
    least_inside(&criterion, &slope, spectrum)
}

/// The least of a criterion's minima inside the range of lambda, and true; or else the better end, and false.
pub(super) fn least_inside(
    criterion: &dyn Fn(f64) -> f64,
    slope: &dyn Fn(f64) -> f64,
    spectrum: &Spectrum,
) -> Result<(f64, bool)> {
    let top = 1.0 / spectrum.map.radius;
    let (low, high) = spectrum.map.range_around(if slope(-NEAR_END * top) > 0.0 { -top } else { 0.0 })?;
    let low = low * (1.0 - MARGIN);
    let high = high * (1.0 - MARGIN);
    let grid: Vec<f64> = (0..=GRID).map(|step| low + (high - low) * step as f64 / GRID as f64).collect();
    let valleys = grid.windows(2).filter(|pair| slope(pair[0]) < 0.0 && slope(pair[1]) >= 0.0);
    let minima = valleys.map(|pair| maximize_scalar(&|at| Ok(-slope(at)), pair[0], (pair[0], pair[1]), top));
    let best = |all: Vec<f64>| all.into_iter().min_by(|&a, &b| criterion(a).total_cmp(&criterion(b)));
    let inside = best(minima.collect::<Result<_>>()?);
    Ok((inside.or_else(|| best(vec![low, high])).unwrap_or(high), inside.is_some()))
}

pub(super) fn on_edge(lambda: f64) -> String {
    format!("lambda = {lambda:.6} is on the edge of its range; the standard errors are not reliable")
}

/// 2 tr(A B) / N for A and B among I, M'M and (M + M')/2: the covariance of the moments of one normal error.
fn moment_covariance(spectrum: &Spectrum) -> Result<Mat<f64>> {
    let mut sum = Mat::<f64>::zeros(3, 3);
    for probes in spectrum.coloured_probes(8)? {
        let mut lagged = spectrum.lagged(Form::Plain, probes.clone())?;
        let squared = spectrum.lagged(Form::Transposed, lagged.clone())?;
        add_scaled(&mut lagged, 1.0, &spectrum.lagged(Form::Transposed, probes.clone())?);
        let images = [probes, squared, lagged];
        let scales = [1.0, 1.0, 0.5];
        sum += Mat::from_fn(3, 3, |row, at| scales[row] * scales[at] * dot(&images[row], &images[at]));
    }
    Ok(2.0 / spectrum.size() as f64 * sum)
}

/// Each unit's mean, in every period.
fn between(values: &[f64], units: usize) -> Vec<f64> {
    unit_means(values, units).repeat(values.len() / units)
}

/// One stratum, or under random effects that within units and then that between them.
fn strata(design: &Design<'_>, spectrum: &Spectrum, u: Vec<f64>) -> Result<Vec<Stratum>> {
    let lag = |variable: &Vec<f64>| {
        let mut lagged = spectrum.lagged(Form::Plain, variable.clone())?;
        design.project(&mut lagged, &[]);
        Ok::<_, crate::Error>(lagged)
    };
    let once = lag(&u)?;
    let fixed = design.layout.fixed;
    let twice = lag(&once)?;
    let mut all = [u, once, twice];
    if design.between.is_none() {
        return Ok(vec![Stratum::new(spectrum, all, design.projection.free_periods(), fixed.time())]);
    }
    let means = all.each_ref().map(|variable| between(variable, design.units()));
    all.iter_mut().zip(&means).for_each(|(variable, means)| add_scaled(variable, -1.0, means));
    Ok(vec![Stratum::new(spectrum, all, design.periods() - 1, fixed.time()), Stratum::new(spectrum, means, 1, false)])
}

/// Weights the moments within and between units by their inverse covariance, with the variances at a first `lambda`
/// (Kapoor, Kelejian and Prucha 2007).
fn weigh_efficiently(within: &mut Stratum, between: &mut Stratum, lambda: f64, of_moments: &Mat<f64>) -> Result<()> {
    let Ok(factor) = of_moments.llt(faer::Side::Lower) else {
        fail!(Estimation, "on this W the moments of --estimator gm are collinear; use --estimator ml");
    };
    let [moments_between, _] = between.moments(lambda);
    let variances = [within.profile(lambda).variance, moments_between[0]];
    for (stratum, variance) in [within, between].into_iter().zip(variances) {
        stratum.weights = stratum.count / (variance * variance).max(f64::MIN_POSITIVE.sqrt()) * factor.inverse();
    }
    Ok(())
}

/// For each stratum, what carries an error in its moments into lambda and the variances, up to sign:
/// (sum J'A J)^-1 J'A, with J the Jacobian of its g.
fn sensitivities(strata: &[Stratum], lambda: f64) -> Vec<Mat<f64>> {
    let size = 1 + strata.len();
    let mut curvature = Mat::<f64>::zeros(size, size);
    let mut weighted_jacobians = Vec::new();
    for (variance_column, stratum) in (1..).zip(strata) {
        let [_, slopes] = stratum.moments(lambda);
        let jacobian = Mat::from_fn(3, size, |row, column: usize| match column {
            0 => slopes[row],
            _ => -f64::from(column == variance_column) * stratum.means[row],
        });
        let weighted = jacobian.transpose() * &stratum.weights;
        curvature += &weighted * &jacobian;
        weighted_jacobians.push(weighted);
    }
    let inverse = curvature.partial_piv_lu().inverse();
    weighted_jacobians.iter().map(|weighted| &inverse * weighted).collect()
}

/// For a combination of the first estimates, the variable whose inner product with u is its error.
pub(super) type Influence<'a> = &'a dyn Fn(&Col<f64>) -> Vec<f64>;

pub(super) struct ErrorMoments {
    pub lambda: f64,
    /// That of the errors and, under random effects, that plus T times the variance of the effects.
    variances: Vec<f64>,
    /// Of lambda and then the variances, for normal errors.
    pub covariance: Mat<f64>,
}

impl ErrorMoments {
    /// `u` are first residuals. Where those come from instruments, their error adds to that of lambda.
    pub fn new(
        design: &Design<'_>,
        spectrum: &Spectrum,
        u: Vec<f64>,
        influence: Option<Influence<'_>>,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut strata = strata(design, spectrum, u)?;
        let of_moments = moment_covariance(spectrum)?;
        let (mut lambda, mut inside) = search(&strata[..1], spectrum)?;
        if let [within, between] = &mut strata[..] {
            weigh_efficiently(within, between, lambda, &of_moments)?;
            (lambda, inside) = search(&strata, spectrum)?;
        }
        let variances: Vec<f64> = strata.iter().map(|stratum| stratum.profile(lambda).variance).collect();
        if !(variances[0] > 0.0 && variances.iter().all(|variance| variance.is_finite())) {
            fail!(Estimation, "the moments give no positive variance; use --estimator ml");
        } else if !inside {
            warnings.push(on_edge(lambda));
        }
        if variances.get(1).is_some_and(|&between| between < variances[0]) {
            warnings.push("sigma2_unit = 0 is on the edge of its range: the data show no unit effects".into());
        }
        // The strata are independent, so each adds its own sandwich.
        let sensitivities = sensitivities(&strata, lambda);
        let mut covariance = Mat::<f64>::zeros(1 + strata.len(), 1 + strata.len());
        for ((sensitivity, stratum), variance) in sensitivities.iter().zip(&strata).zip(&variances) {
            covariance += variance * variance / stratum.count * (sensitivity * &of_moments * sensitivity.transpose());
        }
        let mut found = Self { lambda, variances, covariance };
        if let Some(influence) = influence {
            found.covariance[(0, 0)] += found.inherited(design, spectrum, &strata, &sensitivities, influence)?;
        }
        Ok(found)
    }

    /// The variance that lambda inherits from the coefficients of endogenous regressors (Kelejian and Prucha 2010).
    fn inherited(
        &self,
        design: &Design<'_>,
        spectrum: &Spectrum,
        strata: &[Stratum],
        sensitivities: &[Mat<f64>],
        influence: Influence<'_>,
    ) -> Result<f64> {
        // The gradient of lambda in e, in two parts, of which the second is yet to be multiplied by M'.
        let mut gradient = vec![0.0; design.columns[0].len()];
        let mut inner = gradient.clone();
        for (stratum, sensitivity) in strata.iter().zip(sensitivities) {
            let [on_ee, on_me_me, on_e_me] = [0, 1, 2].map(|at| sensitivity[(0, at)] / stratum.count);
            for (sum, weights) in [(&mut gradient, [2.0 * on_ee, on_e_me]), (&mut inner, [on_e_me, 2.0 * on_me_me])] {
                for (power, weight) in weights.into_iter().enumerate() {
                    add_scaled(sum, weight, &stratum.variables[power]);
                    add_scaled(sum, -self.lambda * weight, &stratum.variables[power + 1]);
                }
            }
        }
        add_scaled(&mut gradient, 1.0, &spectrum.lagged(Form::Transposed, inner)?);
        design.project(&mut gradient, &[self.lambda]);
        let in_coefficients = design.products(&gradient, &[self.lambda]);
        let on_u = influence(&in_coefficients.get(..design.columns.len() - 1, 0).to_owned());
        let on_e = spectrum.solve(self.lambda, Form::Transposed, on_u)?;
        let means = between(&on_e, design.units());
        let extra = self.variances[0] * (1.0 / self.variance_ratio() - 1.0);
        Ok(self.variances[0] * dot(&on_e, &on_e) + extra * dot(&means, &means))
    }

    /// The variance within units over that between them, which is at most 1.
    pub fn variance_ratio(&self) -> f64 {
        self.variances[0] / self.variances.iter().fold(0.0, |most, variance| variance.max(most))
    }

    /// Those of the errors and of the random effects, if there are any.
    pub fn components(&self, periods: usize) -> Vec<Variance> {
        let &[within, between] = &self.variances[..] else { return Vec::new() };
        let v = &self.covariance;
        let error_of_gap = (v[(1, 1)] + v[(2, 2)] - 2.0 * v[(1, 2)]).sqrt();
        vec![
            Variance { name: "sigma2".into(), estimate: within, std_error: v[(1, 1)].sqrt() },
            Variance {
                name: "sigma2_unit".into(),
                estimate: (between - within).max(0.0) / periods as f64,
                std_error: error_of_gap / periods as f64,
            },
        ]
    }
}
