//! An equation for each unit: the lag form by full-information ML, and the error form as a SUR across units.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat};

use crate::backend::Matrix;
use crate::dense::{invert_positive, invert_upper, log_diagonal, triangular};
use crate::error::{Result, fail};
use crate::estimators::gls;
use crate::estimators::likelihood::concentrated::{Slice, gaussian};
use crate::estimators::likelihood::errors::Whitened;
use crate::inference::statistics::weighting_inflation;
use crate::optimize::{self, Derivatives, FLAT};
use crate::progress::Reporter;
use crate::weights::Map;
use crate::weights::extremes::is_stationary;

/// Each unit's slopes, unit after unit, and then in a lag form each unit's rho. That of an island is 0.
pub(super) struct UnitEstimates {
    pub values: Col<f64>,
    pub covariance: Mat<f64>,
    pub sigma2: f64,
    pub log_likelihood: Option<f64>,
    /// The variances and covariances of the errors.
    pub variances: usize,
}

/// D W, with D the diagonal of each unit's rho.
fn spillovers(map: &Map, rhos: &[f64]) -> Result<Matrix> {
    Ok(map.matrix.stored()?.map(|row, _, weight| rhos[row] * weight))
}

/// The likelihood of the lag form, with each unit's slopes and variance concentrated out (Elhorst 2014, (3.58)): the sum
/// of the units' own `slices`, plus T ln|I - D W|. With G = W (I - D W)^-1, that has the gradient -T G_ii and the
/// Hessian -T G_ij G_ji. `None` where D W is not stationary.
fn lag_likelihood(slices: &[Slice], map: &Map, w: &Mat<f64>, rhos: &[f64]) -> Result<Option<Derivatives>> {
    let spillovers = spillovers(map, rhos)?;
    if !is_stationary(&spillovers)? {
        return Ok(None);
    }
    let size = slices.len();
    let periods = slices[0].observations;
    let lu = spillovers.filter(1.0).dense().partial_piv_lu();
    let g = w * lu.inverse();
    let mut likelihood = Derivatives {
        value: periods * log_diagonal(lu.U()),
        gradient: (0..size).map(|unit| -periods * g[(unit, unit)]).collect(),
        hessian: Mat::from_fn(size, size, |a, b| -periods * g[(a, b)] * g[(b, a)]),
    };
    for (unit, slice) in slices.iter().enumerate() {
        likelihood.add(1.0, &slice.derivatives(&rhos[unit..=unit]), unit);
        // Nothing depends on an island's rho, and this keeps it at 0.
        likelihood.hessian[(unit, unit)] -= f64::from(map.row_sums[unit] == 0.0);
    }
    Ok(likelihood.value.is_finite().then_some(likelihood))
}

/// `units` hold each one's regressors, W y and y, and `free` are the periods that its slopes leave. Counting only those
/// leaves the peak where it is, and gives the curvature its degrees of freedom.
pub(super) fn lag(units: &[Mat<f64>], map: &Map, free: f64, progress: &Reporter) -> Result<UnitEstimates> {
    let size = units.len();
    let k = units[0].ncols() - 2;
    let periods = units[0].nrows() as f64;
    let slice = |own: &Mat<f64>| Slice::new(Whitened { upper: triangular(own.as_ref()), logdet: 0.0 }, 1, free);
    let slices: Vec<Slice> = units.iter().map(slice).collect();
    let w = map.matrix.dense();
    let objective = |rhos: &[f64]| {
        progress.report("searching", 0, 1)?;
        lag_likelihood(&slices, map, &w, rhos)
    };
    let optimum = optimize::maximize(&objective, vec![0.0; size], &vec![4.0 / map.radius; size], FLAT)?;
    let peak = objective(&optimum.at)?.filter(|_| optimum.converged());
    let Some((of_rhos, peak)) = peak.and_then(|peak| Some((invert_positive((-&peak.hessian).as_ref())?, peak))) else {
        fail!(
            Estimation,
            "the likelihood has no maximum at which the units' rho are stationary; use more periods, or --group with --varying"
        );
    };
    // The covariance is that given the rho, plus how the slopes and the rho respond to an error in the rho.
    let mut values = Col::zeros(size * (k + 1));
    let mut responses = Mat::zeros(values.nrows(), size);
    let mut covariance = Mat::zeros(values.nrows(), values.nrows());
    let mut sigma2 = 0.0;
    for (unit, slice) in slices.iter().enumerate() {
        let has_rho = map.row_sums[unit] != 0.0;
        let rho = if has_rho { optimum.at[unit] } else { 0.0 };
        let inverse = invert_upper(slice.upper.get(..k, ..k));
        let variance = slice.squares(&[rho]) / (free - f64::from(has_rho));
        let slopes = unit * k..(unit + 1) * k;
        values.get_mut(slopes.clone()).copy_from(Col::from_iter(slice.beta(&[rho])));
        values[size * k + unit] = rho;
        responses.get_mut(slopes.clone(), unit).copy_from(-(&inverse * slice.upper.get(..k, k)));
        responses[(size * k + unit, unit)] = f64::from(has_rho);
        covariance.get_mut(slopes.clone(), slopes).copy_from(variance * &inverse * inverse.transpose());
        sigma2 += variance / size as f64;
    }
    covariance += &responses * of_rhos * responses.transpose();
    // The likelihood itself counts every period, also in each unit's variance.
    let log_likelihood = periods * (peak.value / free + 0.5 * size as f64 * (periods / free).ln());
    Ok(UnitEstimates { values, covariance, sigma2, log_likelihood: Some(log_likelihood), variances: size })
}

/// Elhorst's (3.51). GLS is iterated to the maximum of the likelihood, if there are enough periods for one to exist.
pub(super) fn error(units: &[Mat<f64>], free: usize, notes: &mut Vec<String>) -> Result<UnitEstimates> {
    let size = units.len();
    let k = units[0].ncols() - 1;
    let periods = units[0].nrows();
    let factors: Vec<_> = units.iter().map(|own| own.get(.., ..k).qr()).collect();
    let bases: Vec<Mat<f64>> = factors.iter().map(|qr| qr.compute_thin_Q()).collect();
    let along: Vec<Col<f64>> = (0..size).map(|unit| bases[unit].transpose() * units[unit].col(k)).collect();
    let left: Vec<Col<f64>> = (0..size).map(|unit| units[unit].col(k) - &bases[unit] * &along[unit]).collect();
    let all = Mat::from_fn(periods, size * k, |row, at| bases[at / k][(row, at % k)]);
    let owners = Vec::from_iter((0..size * k).map(|at| at / k));
    let needed = size * (k + 1) + periods - free - k;
    let steps = if periods > needed { gls::UNTIL_SETTLED } else { 1 };
    notes.extend((steps == 1).then(|| {
        format!(
            "the likelihood may have no maximum without more than {needed} periods, so the estimator is two-step GLS"
        )
    }));
    let found =
        gls::iterate(&all, &owners, Mat::from_fn(periods, size, |row, unit| left[unit][row]), free as f64, steps);
    let parts = |found: gls::Gls| {
        Some((
            invert_positive(found.information.as_ref())?,
            gls::covariance_root(&found.errors, periods as f64)?,
            found,
        ))
    };
    let Some((inverse, root, found)) = found.filter(|found| found.settled || steps == 1).and_then(parts) else {
        fail!(
            Estimation,
            "the errors are collinear between units; leave out any unit that is the sum or mean of others"
        );
    };
    let mut back = Mat::zeros(size * k, size * k);
    (0..size)
        .for_each(|unit| back.submatrix_mut(unit * k, unit * k, k, k).copy_from(invert_upper(factors[unit].thin_R())));
    Ok(UnitEstimates {
        values: &back * Col::from_fn(size * k, |at| along[at / k][at % k] + found.shift[at]),
        covariance: weighting_inflation(size, free) * &back * inverse * back.transpose(),
        sigma2: found.errors.squared_norm_l2() / (size * free) as f64,
        log_likelihood: (steps > 1).then(|| gaussian(periods as f64, size, 2.0 * log_diagonal(root.as_ref()))),
        variances: size * (size + 1) / 2,
    })
}
