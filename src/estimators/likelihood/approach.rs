//! Which approaches a W allows, and which one is the default.

use crate::design::{Components, Layout};
use crate::error::{Result, fail};
use crate::fit::Regime;
use crate::spec::{Approach, Fixed};
use crate::weights::Map;

const UNEQUAL_SUMS: &str =
    "the rows of W have unequal sums, so time effects cannot be transformed away; the approach is recentred";

/// Whether Lee and Yu's transformation exists: under time effects, the constant must be an eigenvector of each W.
fn can_transform(layout: &Layout<'_>) -> bool {
    !layout.fixed.time()
        || layout.lag_maps.iter().chain(layout.error_maps).all(|spectrum| spectrum.map.common_row_sum().is_some())
}

/// The best approach that rests on the likelihood and its bias correction.
pub(crate) fn by_likelihood(layout: &Layout<'_>) -> Approach {
    match layout.fixed {
        _ if layout.random.is_some() => Approach::Direct,
        Fixed::None => Approach::Direct,
        _ if can_transform(layout) => Approach::Transform,
        _ if layout.dynamic.is_some() && layout.fixed.unit() => Approach::Corrected,
        _ => Approach::Recentred,
    }
}

/// Settles the approach, and gives the layout the time effects that it implies.
pub(super) fn choose(asked: Option<Approach>, layout: &mut Layout<'_>, notes: &mut Vec<String>) -> Result<Approach> {
    let dynamic = layout.dynamic.is_some() && layout.fixed.unit();
    match (asked, layout.lag_map()) {
        (Some(approach @ (Approach::Transform | Approach::SpatialDifference)), _) if !can_transform(layout) => fail!(
            Estimation,
            "with time effects --approach {approach} needs equal row sums, which W lacks (islands, or --normalize other than row); use --approach {}",
            if dynamic { "fixed-t" } else { "recentred" }
        ),
        (Some(Approach::SpatialDifference), Some(spectrum)) => {
            let components = spectrum.map.components()?;
            if spectrum.map.closed_classes() != components.len() {
                fail!(
                    Estimation,
                    "this directed W has several closed sets of units in one component, so I - W removes more than constants; use --approach fixed-t"
                );
            }
            notes.push(format!(
                "the filter I - W removes time effects, separately in each of W's connected components ({})",
                components.len()
            ));
            layout.components = Some(Components(components));
            Ok(Approach::SpatialDifference)
        }
        (Some(approach), _) => Ok(approach),
        (None, _) if dynamic => {
            notes.push("the approach is fixed-t, which is consistent however few the periods; the analytic corrections leave a bias of order 1/T^2".into());
            Ok(Approach::FixedT)
        }
        (None, _) => {
            let approach = by_likelihood(layout);
            notes.extend((approach == Approach::Recentred).then(|| UNEQUAL_SUMS.into()));
            Ok(approach)
        }
    }
}

/// The warning that the bias correction of a dynamic model was made for another case than the one that the
/// uncorrected estimates point to. `fixed-t` suits every case, unless it has been tried and has `no_root`.
pub(super) fn unsuited(approach: Approach, regime: Regime, no_root: bool) -> Option<String> {
    let assumed = match approach {
        Approach::Corrected | Approach::Transform => Regime::Stable,
        Approach::Cointegrated => Regime::Cointegrated,
        Approach::UnitRoot => Regime::UnitRoot,
        _ => return None,
    };
    let (found, suited) = match regime {
        Regime::Stable => ("the model is stable", "corrected"),
        Regime::Cointegrated => ("tau + rho + eta may be 1", "cointegrated or spatial-difference"),
        Regime::UnitRoot => ("tau may be 1", "unit-root, or cointegrated if only tau + rho + eta is 1"),
        Regime::Explosive => ("the model is explosive", "spatial-difference"),
    };
    // Where tau may be 1, so may its sum with rho and eta.
    let suits = regime == assumed || (regime, assumed) == (Regime::UnitRoot, Regime::Cointegrated);
    let always = if no_root { "" } else { ", or else fixed-t" };
    (!suits).then(|| {
        format!("by the uncorrected estimates {found}, where the correction of --approach {approach} does not hold, whatever its result looks like; use --approach {suited}{always}")
    })
}

/// How many eigenvalues of a row-normalized W are 1.
pub(super) fn unit_eigenvalues(map: &Map) -> Result<usize> {
    match map.linked_row_sum() {
        Some(sum) if (sum - 1.0).abs() < 1e-9 => {
            Ok(map.closed_classes() - map.row_sums.iter().filter(|&&sum| sum == 0.0).count())
        }
        _ => fail!(
            Estimation,
            "--approach cointegrated needs rows of W that sum to 1; use --normalize row, or --approach fixed-t"
        ),
    }
}
