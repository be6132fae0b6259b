//! An equation for each unit: the lag form by full-information ML, and the error form as a SUR across units.

use std::f64::consts::TAU;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, Mat};

use crate::backend::Matrix;
use crate::dense::{invert_positive, invert_upper, log_diagonal, triangular};
use crate::error::{Result, fail};
use crate::estimators::gls;
use crate::inference::statistics::weighting_inflation;
use crate::optimize::{FLAT, Local, ascend};
use crate::progress::Reporter;
use crate::weights::Map;
use crate::weights::extremes::is_stationary;

/// Each unit's slopes, unit after unit, and then in a lag form each unit's rho. That of an island is 0.
pub(super) struct Separate {
    pub values: Col<f64>,
    pub covariance: Mat<f64>,
    pub sigma2: f64,
    pub log_likelihood: Option<f64>,
    /// The variances and covariances of the errors.
    pub variances: usize,
}

/// D W, with D the diagonal of each unit's rho.
fn spillovers(map: &Map, rhos: &[f64]) -> Matrix {
    map.matrix.map(|row, _, weight| rhos[row] * weight)
}

/// Elhorst's (3.58). `units` hold each one's regressors, W y and y, and `free` are the periods that its slopes leave.
pub(super) fn lag(units: &[Mat<f64>], map: &Map, free: f64, progress: &Reporter) -> Result<Separate> {
    let size = units.len();
    let k = units[0].ncols() - 2;
    let periods = units[0].nrows() as f64;
    let uppers = Vec::from_iter(units.iter().map(|own| triangular(own.as_ref())));
    let w = map.matrix.dense();
    let along = |unit: usize, rho: f64| uppers[unit][(k, k + 1)] - rho * uppers[unit][(k, k)];
    let squares = |unit: usize, rho: f64| along(unit, rho).powi(2) + uppers[unit][(k + 1, k + 1)].powi(2);
    let island = |unit: usize| map.row_sums[unit] == 0.0;
    let local = |rhos: &[f64]| {
        progress.report("searching", 0, 1)?;
        let spillovers = spillovers(map, rhos);
        if !is_stationary(&spillovers)? {
            return Ok(None);
        }
        let lu = spillovers.filter(1.0).dense().partial_piv_lu();
        let g = &w * lu.inverse();
        let mut local = Local {
            value: free * log_diagonal(lu.U()),
            slope: vec![0.0; size],
            bend: Mat::from_fn(size, size, |a, b| -free * g[(a, b)] * g[(b, a)]),
        };
        for (unit, &rho) in rhos.iter().enumerate() {
            let lag = if island(unit) { 0.0 } else { uppers[unit][(k, k)] };
            let squares = squares(unit, rho);
            let pull = lag * along(unit, rho) / squares;
            local.value -= 0.5 * free * squares.ln();
            local.slope[unit] = free * (pull - g[(unit, unit)]);
            local.bend[(unit, unit)] += free * (2.0 * pull * pull - lag * lag / squares) - f64::from(island(unit));
        }
        Ok(Some(local).filter(|local| local.value.is_finite()))
    };
    let (rhos, reached) = ascend(local, vec![0.0; size], &vec![4.0 / map.radius; size], FLAT)?;
    let peak = local(&rhos)?.filter(|_| reached);
    let Some((of_rhos, peak)) = peak.and_then(|peak| Some((invert_positive((-&peak.bend).as_ref())?, peak))) else {
        fail!(
            Estimation,
            "the likelihood has no maximum at which the units' rho are stationary; use more periods, or --group with --varying"
        );
    };
    // How the slopes and the rho follow an error in the rho.
    let mut values = Col::zeros(size * (k + 1));
    let mut follows = Mat::zeros(size * (k + 1), size);
    let mut covariance = Mat::zeros(values.nrows(), values.nrows());
    let mut sigma2 = 0.0;
    for (unit, upper) in uppers.iter().enumerate() {
        let inverse = invert_upper(upper.get(..k, ..k));
        let own = unit * k..(unit + 1) * k;
        let rho = if island(unit) { 0.0 } else { rhos[unit] };
        let variance = squares(unit, rhos[unit]) / (free - f64::from(!island(unit)));
        values.get_mut(own.clone()).copy_from(&inverse * (upper.get(..k, k + 1) - rho * upper.get(..k, k)));
        follows.get_mut(own.clone(), unit).copy_from(-(&inverse * upper.get(..k, k)));
        (values[size * k + unit], follows[(size * k + unit, unit)]) = (rho, f64::from(!island(unit)));
        covariance.get_mut(own.clone(), own).copy_from(variance * &inverse * inverse.transpose());
        sigma2 += variance / size as f64;
    }
    covariance += &follows * of_rhos * follows.transpose();
    let log_likelihood = periods * (peak.value / free - 0.5 * size as f64 * ((TAU / periods).ln() + 1.0));
    Ok(Separate { values, covariance, sigma2, log_likelihood: Some(log_likelihood), variances: size })
}

/// Elhorst's (3.51). GLS is iterated to the maximum of the likelihood, if there are enough periods for one to exist.
pub(super) fn error(units: &[Mat<f64>], free: usize, notes: &mut Vec<String>) -> Result<Separate> {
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
    let found = gls::weigh(&all, &owners, Mat::from_fn(periods, size, |row, unit| left[unit][row]), free as f64, steps);
    let parts = |found: gls::Weighted| {
        Some((invert_positive(found.information.as_ref())?, gls::root(&found.errors, periods as f64)?, found))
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
    Ok(Separate {
        values: &back * Col::from_fn(size * k, |at| along[at / k][at % k] + found.shift[at]),
        covariance: weighting_inflation(size, free) * &back * inverse * back.transpose(),
        sigma2: found.errors.squared_norm_l2() / (size * free) as f64,
        log_likelihood: (steps > 1)
            .then(|| -(periods as f64) * (0.5 * size as f64 * (TAU.ln() + 1.0) + log_diagonal(root.as_ref()))),
        variances: size * (size + 1) / 2,
    })
}
