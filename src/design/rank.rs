//! Finds the columns that add nothing to those before them.

use faer::MatRef;

use crate::dense::{solve_upper, span_above};
use crate::error::{Result, fail, listing};
use crate::spec::Fixed;

/// A column is redundant if the others leave less than this share of its length.
pub(crate) const COLLINEAR: f64 = 1e-10;
const NEARLY_COLLINEAR: f64 = 1e-6;

/// The columns that the effects or earlier columns span. `upper` and `lengths` are as in [`check`].
pub(crate) fn spanned(upper: MatRef<'_, f64>, lengths: &[f64]) -> Vec<usize> {
    let least = |at: usize| COLLINEAR * lengths[at];
    let columns = 0..upper.ncols();
    // The diagonal shows the first such column, but says nothing of those after it.
    if columns.clone().all(|at| upper[(at, at)].abs() > least(at)) {
        return Vec::new();
    }
    let (_, kept) = span_above(upper, columns.clone(), least);
    columns.filter(|at| kept.binary_search(at).is_err()).collect()
}

/// `upper` is the factor of the columns, of which the first `regressors` could be removed. `lengths` are from
/// before the effects were. Returns the warnings.
pub(crate) fn check(
    upper: MatRef<'_, f64>,
    names: &[String],
    lengths: &[f64],
    regressors: usize,
    fixed: Fixed,
) -> Result<Vec<String>> {
    check_beside(&[], upper, names, lengths, regressors, fixed)
}

/// The same with the names of further effects that have been `absorbed`.
pub(super) fn check_beside(
    absorbed: &[&str],
    upper: MatRef<'_, f64>,
    names: &[String],
    lengths: &[f64],
    regressors: usize,
    fixed: Fixed,
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (at, name) in names.iter().enumerate() {
        let left = upper[(at, at)].abs();
        let within = upper.col(at).norm_l2();
        let way_out = if at < regressors { "remove it from the model" } else { "there is nothing to estimate" };
        if lengths[at] < 1e-100 {
            fail!(Input, "{name} is 0 in every row, or too small to compute with; {way_out}");
        } else if within <= COLLINEAR * lengths[at] && !absorbed.is_empty() {
            let beside = if fixed == Fixed::None { String::new() } else { format!(" and --fixed {fixed}") };
            fail!(
                Input,
                "{name} does not vary once the effects of --absorb {}{beside} are removed, so they absorb it; {way_out}, or use fewer effects",
                absorbed.join(",")
            );
        } else if within <= COLLINEAR * lengths[at] {
            let random = if fixed.unit() { " (--random keeps terms that are constant over time)" } else { "" };
            fail!(
                Input,
                "{name} does not vary once the effects of --fixed {fixed} are removed, so they absorb it; {way_out}, or change --fixed{random}"
            );
        } else if left <= (COLLINEAR * lengths[at]).max(NEARLY_COLLINEAR * within) {
            let weights = solve_upper(upper.get(..at, ..at), upper.get(..at, at..at + 1));
            let involved =
                (0..at).filter(|&other| weights[(other, 0)].abs() * upper.col(other).norm_l2() > 1e-5 * within);
            let others = listing(involved.map(|other| &names[other]));
            if left <= COLLINEAR * lengths[at] {
                let effects = if fixed == Fixed::None && absorbed.is_empty() { "" } else { " and the fixed effects" };
                fail!(Input, "{name} is collinear with {others}{effects}; {way_out}");
            }
            warnings.push(format!(
                "{name} is nearly collinear with {others}, so rounding in the data can move the estimates"
            ));
        }
    }
    Ok(warnings)
}
