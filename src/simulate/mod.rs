//! Data drawn from a known model, and Monte Carlo studies of estimators on such data.

mod design;
mod generator;
pub(crate) mod maps;
mod process;
pub(crate) mod results;
mod study;

pub(crate) use design::Design;
pub(crate) use generator::Generator;
pub(crate) use process::Process;
pub(crate) use study::Plan;
