//! The impacts of a second-order lag model, through (I - rho W - rho2 W2)^-1 (beta I + theta W).
//!
//! Each value of that inverse costs a sparse factor or a run of probes, so the draws move it along its tangent at the estimates.

use super::Estimates;
use super::impacts::{Multipliers, Points, Variable};
use crate::dense::{dot, mean};
use crate::error::Result;
use crate::fit::{Horizon, Impact};
use crate::spec::Spec;
use crate::spectrum::{Filter, Form};

/// A value, and its derivatives in rho and rho2.
type Tangent = [f64; 3];

/// `filter` is S at the estimates, whose last two values are rho and rho2.
pub(crate) fn impacts(filter: &Filter<'_>, estimates: &Estimates, spec: &Spec) -> Result<Vec<Impact>> {
    let maps = filter.operator.maps();
    let rho = &filter.values;
    let first_rho = estimates.values.len() - 2;
    let units = maps[0].size();

    // tr(W_k S^-1) / N is minus the derivative of ln|S| / N, and S^-1 = I + rho W S^-1 + rho2 W2 S^-1.
    let logdet = filter.logdet()?;
    let of_lag = |k: usize| [logdet.gradient[k], logdet.hessian[(k, 0)], logdet.hessian[(k, 1)]];
    let lag_diagonals: [Tangent; 2] = [0, 1].map(|k| of_lag(k).map(|entry| -entry / units as f64));
    let mut own_diagonal: Tangent = [1.0, lag_diagonals[0][0], lag_diagonals[1][0]];
    for (order, entry) in own_diagonal.iter_mut().enumerate() {
        *entry += rho[0] * lag_diagonals[0][order] + rho[1] * lag_diagonals[1][order];
    }

    // The mean of S^-1 x has the derivative 1'S^-1 W_k S^-1 x / N in rho_k.
    let column_sums = filter.solve(Form::Transposed, vec![1.0; units])?;
    let mean_of_solved = |variable: Vec<f64>| -> Result<Tangent> {
        let solved = filter.solve(Form::Plain, variable)?;
        let slope = |k: usize| {
            filter
                .operator
                .lagged(k, Form::Plain, solved.clone())
                .map(|lagged| dot(&column_sums, &lagged) / units as f64)
        };
        Ok([mean(&solved), slope(0)?, slope(1)?])
    };
    let of_beta = [own_diagonal, mean_of_solved(vec![1.0; units])?];
    let of_theta = [lag_diagonals[0], mean_of_solved(maps[0].row_sums.clone())?];

    let curved = [0, 1].map(|k| (first_rho + k, 1.0 / maps[k].radius));
    let (points, _) = Points::drawn(estimates, spec, &curved, &[])?;
    let multipliers = |point: usize, _| -> Option<Multipliers> {
        let point = &points.all[point];
        let shift = [1.0, point[first_rho] - rho[0], point[first_rho + 1] - rho[1]];
        let parts = |tangents: [Tangent; 2]| {
            let [direct, total] = tangents.map(|tangent| dot(&tangent, &shift));
            [direct, total - direct, total]
        };
        Some([of_beta, of_theta].map(parts))
    };
    Ok(points.rows(Horizon::Static, &Variable::all(estimates), &multipliers))
}
