//! Models of the errors. Each says how to whiten the columns, and the likelihood needs to know nothing else of it.
//!
//! If the errors have the variance sigma2 Omega, and P'P = Omega^-1, then P times the model is an ordinary regression,
//! whose likelihood gains ln|P|. An [`ErrorModel`] returns the triangular factor of the whitened columns, and ln|P|.
//!
//! | errors | implemented by |
//! | --- | --- |
//! | independent or spatial, with any kind of random unit effects | [`PanelErrors`] |
//! | random coefficients of groups | `GroupErrors` in [`multilevel`](super::multilevel) |
//! | a dynamic panel whose first period is modelled | `FirstPeriodErrors` in [`unconditional`](super::unconditional) |
//!
//! The trait asks for no derivatives, and [`Profile`](super::profile::Profile) takes differences. The commonest errors,
//! whose random effects if any share the spatial filter, have derivatives in closed form. Their search therefore uses
//! [`FilteredColumns`], the part of [`PanelErrors`] that whitens them, directly.

mod nearby;
mod panel;
mod unit_effects;

use faer::Mat;
pub(crate) use nearby::{NearbyVariance, VarianceParameters};
pub(crate) use panel::{ErrorParameters, FilteredColumns, PanelErrors};
pub(crate) use unit_effects::{InverseRoot, SpatialVariance, UnitVariance};

use crate::error::Result;
use crate::spectrum::cholesky::Ordering;
use crate::spectrum::{Operator, Precision};

/// The largest asinh of a ratio of standard deviations that a search tries.
pub(super) const MOST_SCALE: f64 = 25.0;

pub(crate) struct Whitened {
    /// The triangular factor of P times the regressors, W y if the model has rho, and y.
    pub upper: Mat<f64>,
    /// ln|P|.
    pub logdet: f64,
}

pub(crate) trait ErrorModel: Sync {
    /// The range of each parameter.
    fn axes(&self) -> Result<Vec<Axis>>;

    /// Outside the model's domain, the log-determinant is not finite.
    fn whiten(&self, parameters: &[f64]) -> Result<Whitened>;

    /// That of any large sparse factor which an evaluation holds, and which limits how many can run at once.
    fn ordering(&self) -> Option<&Ordering> {
        None
    }
}

/// Where a parameter may lie, and the size of a typical value.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Axis {
    pub bounds: (f64, f64),
    pub scale: f64,
}

impl Axis {
    /// The asinh of a ratio of standard deviations. The likelihood is even in it, so that a variance of 0 is an
    /// ordinary peak, and for a large ratio it is the logarithm.
    pub const RATIO: Self = Self { bounds: (-MOST_SCALE, MOST_SCALE), scale: 2.0 };

    /// One for each parameter of a spatial filter.
    pub fn spatial(operator: Operator<'_>, precision: Precision) -> Result<Vec<Self>> {
        let bounds = operator.bounds(precision)?;
        Ok(operator.scales().into_iter().map(|scale| Self { bounds, scale }).collect())
    }

    /// The distance to the nearer bound.
    pub fn room(&self, value: f64) -> f64 {
        (value - self.bounds.0).min(self.bounds.1 - value)
    }
}
