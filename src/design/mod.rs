//! From a table and a formula to the few numbers that a likelihood needs: keys, lags, effects, and the k x k factor.

mod columns;
mod effects;
mod factor;
mod grouping;
mod keys;
mod matching;
mod periods;
mod rank;
mod regressors;
mod row_sums;
mod sample;

pub(crate) use columns::{Design, Layout, Residuals, combine};
pub(crate) use effects::{Groups, Means, demeaned_overlap, in_every_unit, period_dummies, unit_means};
pub(crate) use factor::{Factor, reduce};
pub(crate) use grouping::Grouping;
pub(crate) use rank::{COLLINEAR, check as check_rank, spanned};
pub(crate) use regressors::{Regressor, Role, dropped_note};
pub(crate) use row_sums::RowSums;
pub(crate) use sample::{ExtraTerms, Sample, period_labels};
#[cfg(feature = "cli")]
pub(crate) use {keys::Keys, matching::Match};
