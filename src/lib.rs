//! Spatial econometric models on large maps, with full inference at any size and a measured numerical error.
//!
//! Read or build a [`Table`] and [`Weights`], describe the model in a [`Spec`], and run an [`Estimation`]:
//!
//! ```
//! use geolag::{Estimation, Model, Spec, Table, Weights};
//!
//! let data = Table::read("data/counties/counties.csv")?;
//! let weights = Weights::read("data/counties/queen.gal")?;
//! let mut spec = Spec::new("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)");
//! spec.id = Some("FIPS".into());
//! spec.model = Model::Sdm;
//! let fit = Estimation::new(&data, &spec).weights(&weights).run()?;
//! let rho = fit.coefficient("rho").expect("an sdm has rho");
//! assert!((rho.estimate - 0.656098).abs() < 1e-6);
//! # Ok::<(), geolag::Error>(())
//! ```
//!
//! A [`Task`] is Moran's I, a unit root test or a spatial VAR.
//! A [`Spectrum`] is the numerical core alone, for a likelihood or a sampler of your own.
//!
//! The library never prints or exits. Notes and warnings are part of the [`Fit`].
#![deny(unsafe_code)]
#![warn(missing_docs)]

mod analysis;
pub mod backend;
#[cfg(feature = "cli")]
mod bench;
#[cfg(any(feature = "capi", feature = "python"))]
mod bindings;
mod cache;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod covariance;
mod dense;
mod design;
mod error;
mod estimators;
mod fit;
mod formula;
mod ids;
mod inference;
mod io;
#[cfg(any(feature = "capi", feature = "cli"))]
mod keywords;
mod memory;
mod optimize;
mod plan;
mod progress;
mod report;
#[cfg(any(feature = "capi", feature = "cli"))]
mod request;
mod shapes;
#[cfg(feature = "cli")]
mod simulate;
mod spec;
mod spectrum;
mod table;
mod threads;
mod weights;

pub use analysis::moran::MoranSpec;
pub use analysis::unit_root::UnitRootSpec;
pub use analysis::var::{VarForm, VarSpec, Weighting};
pub use analysis::{Analysis, Setup, Task};
pub use error::{Error, Result};
pub use estimators::Estimation;
pub use fit::{
    Coefficient, Comparison, Correlation, Effect, Equation, ErrorCorrection, Evidence, Fit, Group, Horizon, Impact,
    Levels, Marginal, Numerics, Posterior, Regime, Series, Stability, Test, Variance,
};
pub use io::ReadOptions;
pub use progress::Progress;
pub use report::Format;
pub use spec::{
    Approach, BackendChoice, Dynamic, Estimator, Fixed, Heterogeneity, ImpactErrors, Kernel, Logdet, Missing, Model,
    Normalize, Random, Restriction, Spec, StdErrors, UnitOrder,
};
pub use spectrum::prepared::{Multipliers, Spectrum, SpectrumOptions};
pub use table::Table;
pub use weights::Weights;
pub use weights::rules::RuleOptions;

#[cfg(test)]
extern crate self as geolag;
#[cfg(test)]
#[path = "../tests/suite/maps.rs"]
mod maps;
