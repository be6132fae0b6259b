//! The Gaussian likelihood of every model, with beta and sigma2 concentrated out (Lee and Yu 2009, section 2).

use std::f64::consts::TAU;

use faer::Mat;

use crate::dense::solve_upper;
use crate::design::Design;
use crate::error::Result;
use crate::spec::Approach;
use crate::spectrum::{Curve, Spectrum, Traces};

pub(super) struct Likelihood<'a> {
    pub design: &'a Design<'a>,
    /// As the likelihood counts them: the orthonormal transformation takes one for each kind of effect.
    pub periods: f64,
    pub observations: f64,
    /// Whether the transformation has removed the eigenvalue of the constant vector from each W.
    pub deflated: bool,
}

/// Values of all parameters. rho and lambda are 0 in a model without them.
#[derive(Debug, Clone)]
pub(super) struct Point {
    pub spatial: [f64; 2],
    pub beta: Vec<f64>,
    pub sigma2: f64,
}

/// The traces for rho and for lambda, where the model has them.
pub(super) type Sides<'a> = [Option<&'a Traces<'a>>; 2];

/// The least-squares problem at one lambda. Its sum of squares is a quadratic in rho.
pub(super) struct Slice<'a> {
    likelihood: &'a Likelihood<'a>,
    lambda: f64,
    upper: Mat<f64>,
}

impl<'a> Likelihood<'a> {
    pub fn new(design: &'a Design<'a>, approach: Approach) -> Self {
        let transformed = approach == Approach::Transform;
        let deflated = transformed && design.fixed.time();
        let periods = (design.periods - usize::from(transformed && design.fixed.unit())) as f64;
        Self { design, periods, observations: periods * (design.units - usize::from(deflated)) as f64, deflated }
    }

    /// The distinct W's that have a parameter.
    pub fn spectra(&self) -> Vec<&'a Spectrum> {
        let mut spectra: Vec<&Spectrum> = self.design.lag_map.into_iter().chain(self.design.error_map).collect();
        spectra.dedup_by(|a, b| std::ptr::eq(*a, *b));
        spectra
    }

    pub fn sides<'b>(&self, traces: &'b [Traces<'b>]) -> Sides<'b> {
        [self.design.lag_map, self.design.error_map]
            .map(|map| traces.iter().find(|traces| map.is_some_and(|map| std::ptr::eq(map, traces.spectrum))))
    }

    /// One parameter's share of the Jacobian, from the curve of its whole W: over all periods, and deflated.
    pub fn jacobian(&self, traces: &Traces<'_>, value: f64, curve: Curve) -> Curve {
        let removed = if self.deflated { traces.spectrum.map.row_sums[0] } else { 0.0 };
        let g = removed / (1.0 - value * removed);
        Curve {
            logdet: self.periods * (curve.logdet - (1.0 - value * removed).ln()),
            trace: self.periods * (curve.trace - g),
            square: self.periods * (curve.square - g * g),
        }
    }

    /// The Jacobian of each side; zero where the model lacks the parameter.
    pub fn jacobians(&self, sides: Sides<'_>, spatial: [f64; 2]) -> Result<[Curve; 2]> {
        let of = |at: usize| {
            sides[at]
                .map_or(Ok(Curve::default()), |traces| Ok(self.jacobian(traces, spatial[at], traces.at(spatial[at])?)))
        };
        Ok([of(0)?, of(1)?])
    }

    pub fn slice(&self, lambda: f64) -> Slice<'_> {
        Slice { likelihood: self, lambda, upper: self.design.factor.at(lambda) }
    }

    pub fn value(&self, sides: Sides<'_>, spatial: [f64; 2]) -> Result<f64> {
        let [lag, error] = self.jacobians(sides, spatial)?;
        Ok(self.slice(spatial[1]).fit(spatial[0]) + lag.logdet + error.logdet)
    }
}

impl Slice<'_> {
    /// W y and y after regression on X, in coordinates in which they have at most two entries.
    fn left_over(&self) -> (f64, [f64; 2]) {
        let (k, last) = (self.likelihood.design.regressors.len(), self.upper.ncols() - 1);
        if last == k {
            (0.0, [0.0, self.upper[(k, k)]])
        } else {
            (self.upper[(k, k)], [self.upper[(k, last)], self.upper[(last, last)]])
        }
    }

    pub fn squares(&self, rho: f64) -> f64 {
        let (lag, [along, across]) = self.left_over();
        (along - rho * lag).powi(2) + across * across
    }

    /// The log-likelihood without its Jacobian.
    pub fn fit(&self, rho: f64) -> f64 {
        let n = self.likelihood.observations;
        -0.5 * n * ((TAU * self.squares(rho) / n).ln() + 1.0)
    }

    /// The derivative of [`fit`](Self::fit) in rho.
    pub fn rho_slope(&self, rho: f64) -> f64 {
        let (lag, [along, _]) = self.left_over();
        self.likelihood.observations * lag * (along - rho * lag) / self.squares(rho)
    }

    /// The derivative of [`fit`](Self::fit) in lambda.
    pub fn lambda_slope(&self, rho: f64) -> f64 {
        let design = self.likelihood.design;
        self.likelihood.observations * design.factor.slope(self.lambda, &design.weights(&self.point(rho).beta, rho))
            / self.squares(rho)
    }

    pub fn point(&self, rho: f64) -> Point {
        let (k, last) = (self.likelihood.design.regressors.len(), self.upper.ncols() - 1);
        let filtered = self.upper.get(..k, last..) - rho * self.upper.get(..k, k..k + 1);
        let beta = solve_upper(self.upper.get(..k, ..k), filtered.as_ref()).col_as_slice(0).to_vec();
        Point { spatial: [rho, self.lambda], beta, sigma2: self.squares(rho) / self.likelihood.observations }
    }

    pub fn upper(&self) -> &Mat<f64> {
        &self.upper
    }
}
