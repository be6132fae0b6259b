//! Lee and Yu's (2009, section 3.1) cases of a dynamic model, and the tests of its restrictions.
//!
//! Here tau and eta are sums over all lags of y, and rho and eta are multiplied by W's largest eigenvalue.

use super::lags::Lags;
use super::statistics::Tests;
use super::{Combination, Estimates};
use crate::design::Role;
use crate::fit::Regime;

/// Tests that tau + rho + eta = 1, so that there is a root of 1 at W's largest eigenvalue, `radius`.
pub(crate) fn cointegration(estimates: &Estimates, lags: &Lags, radius: f64, tests: &mut Tests) {
    if !lags.nonlinear.is_empty() {
        return tests
            .skip("wald_cointegration", "an earlier y enters the model other than as a sum of lags of the response");
    }
    let [tau, eta] = lags.sums();
    tests.wald("wald_cointegration", &[tau.plus(radius, &eta).plus(radius, &lags.rho).minus(1.0)], estimates);
}

/// Tests each restriction of Elhorst's section 4.4.2 that the model does not have already.
pub(crate) fn restrictions(estimates: &Estimates, tests: &mut Tests) {
    let Some(rho) = estimates.rho else { return };
    tests.wald("wald_no_rho", &[Combination::of(Some(rho))], estimates);
    if let (Some(tau), Some(eta)) = (estimates.position(Role::Tau), estimates.position(Role::Eta)) {
        let eta = Combination::of(Some(eta));
        tests.wald("wald_no_eta", std::slice::from_ref(&eta), estimates);
        tests.wald("wald_separable", &[eta.plus(1.0, &Combination::product(tau, rho, &estimates.values))], estimates);
    }
}

/// The case that consistent estimates point to, by Wald tests at 5%. `largest` is the modulus of the largest root.
pub(super) fn classify(estimates: &Estimates, lags: &Lags, radius: f64, largest: f64) -> Regime {
    let mut tests = Tests::default();
    cointegration(estimates, lags, radius, &mut tests);
    let [tau, eta] = lags.sums();
    if !tau.is_constant() {
        let mut unit_root = vec![tau.minus(1.0), eta.plus(1.0, &lags.rho)];
        unit_root.retain(|restriction| !restriction.is_constant());
        tests.wald("unit root", &unit_root, estimates);
    }
    let stands = |name: &str| tests.done.iter().any(|test| test.name == name && test.p > 0.05);
    if stands("unit root") {
        Regime::UnitRoot
    } else if stands("wald_cointegration") {
        Regime::Cointegrated
    } else if largest < 1.0 {
        Regime::Stable
    } else {
        Regime::Explosive
    }
}

/// The case that uncorrected estimates from so many periods point to.
///
/// Demeaning pulls a root of 1 down by up to 3/(T + 1) (Harris and Tzavalis 1999), so a root that is within two
/// standard errors of that may be 1. This is also where the stable-case correction fails: it puts 1/(1 - A) for a sum
/// of T powers of the root A.
pub(crate) fn classify_uncorrected(estimates: &Estimates, lags: &Lags, radius: f64, periods: usize) -> Regime {
    let [tau, eta] = lags.sums();
    // By how many standard errors the root (tau + eta w) / (1 - rho w) exceeds a value.
    let excess = |w: f64, value: f64| {
        let gap = tau.clone().plus(w, &eta).plus(value * w, &lags.rho).minus(value);
        let mut gradient = vec![0.0; estimates.values.len()];
        gap.add_gradient(1.0, &mut gradient);
        gap.at(&estimates.values) / estimates.delta_method(&gradient)
    };
    let lowest_unit_root = 1.0 - 3.0 / (periods + 1) as f64;
    if excess(radius, 1.0) > 2.0 {
        Regime::Explosive
    } else if !tau.is_constant() && excess(0.0, lowest_unit_root) > -2.0 {
        Regime::UnitRoot
    } else if excess(radius, lowest_unit_root) > -2.0 {
        Regime::Cointegrated
    } else {
        Regime::Stable
    }
}
