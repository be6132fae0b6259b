//! From a table and a formula to the few numbers that a likelihood needs: keys, lags, effects, and the k x k factor.

mod cells;
mod columns;
mod dummies;
mod factor;
mod grouping;
mod keys;
mod linked_traces;
mod maps;
mod masses;
mod matching;
mod partition;
mod periods;
mod projection;
mod rank;
mod regressors;
mod row_sums;
mod sample;
mod sparse_projection;
mod variances;

pub(crate) use columns::{Design, Layout, Residuals, combine, residual_weights};
pub(crate) use dummies::Dummies;
pub(crate) use factor::{QrFactor, filter_blocks, reduce};
pub(crate) use grouping::Grouping;
pub(crate) use maps::GivenWeights;
pub(crate) use partition::Partition;
pub(crate) use projection::{Components, Effects, Projection, add_to_each_period, unit_means, unit_products};
pub(crate) use rank::{COLLINEAR, check as check_rank, spanned};
pub(crate) use regressors::{Regressor, Role, dropped_note};
pub(crate) use row_sums::RowSums;
pub(crate) use sample::{ExtraTerms, Sample, period_labels};
#[cfg(feature = "cli")]
pub(crate) use {keys::Keys, matching::Match};
