//! The matrices by which errors enter the scores of the spatial parameters.
//!
//! With S = I - rho W and B = I - lambda M, they are A_rho = B W S^-1 B^-1 and A_lambda = M B^-1.

use super::{Form, Traces};
use crate::error::Result;

/// A spatial parameter, with the traces of its W.
#[derive(Clone, Copy)]
pub(crate) struct Pair<'a> {
    pub traces: &'a Traces<'a>,
    pub value: f64,
}

/// Whether rho and lambda have different W's. Otherwise B commutes with W, and drops out of A_rho.
pub(super) fn two_maps(pairs: &[Pair<'_>]) -> bool {
    pairs.len() == 2 && !std::ptr::eq(pairs[0].traces.spectrum, pairs[1].traces.spectrum)
}

/// The matrix of `pairs[at]`, or its transpose, times each period of a variable.
pub(crate) fn multiply(pairs: &[Pair<'_>], at: usize, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
    let solve = |pair: &Pair<'_>, variable| pair.traces.solve(pair.value, form, variable);
    let own = |variable| solve(&pairs[at], pairs[at].traces.spectrum.lagged(form, variable)?);
    let filter = |variable| pairs[1].traces.spectrum.filter(pairs[1].value, form, variable);
    match form {
        _ if at > 0 || !two_maps(pairs) => own(variable),
        Form::Transposed => solve(&pairs[1], own(filter(variable)?)?),
        _ => filter(own(solve(&pairs[1], variable)?)?),
    }
}
