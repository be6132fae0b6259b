//! All eigenvalues, one connected component at a time. This is the small-N path: it holds a dense matrix.

use faer::{Mat, Side, c64};

use super::rule::Rule;
use crate::error::{Error, Result, fail};
use crate::threads;
use crate::weights::{Links, Map};

/// A component this large takes 800 MB and minutes.
pub(super) const MOST_UNITS: usize = 10_000;

pub(super) fn eigenvalues(map: &Map) -> Result<Rule> {
    let components = map.components()?;
    let largest = components.iter().map(Vec::len).max().unwrap_or(0);
    if largest > MOST_UNITS {
        fail!(
            Estimation,
            "--logdet eigen is dense, and W connects {largest} units where the limit is {MOST_UNITS}; --logdet sparse is exact too"
        );
    }
    let mut local = vec![0; map.size()];
    components.iter().for_each(|nodes| nodes.iter().enumerate().for_each(|(at, &node)| local[node as usize] = at));
    let of_component = |nodes: &Vec<u32>| {
        let dense = match map.similar() {
            Links::Pairs(pairs) => pairs.select(nodes).dense(),
            Links::Stored(matrix) => {
                let mut dense = Mat::<f64>::zeros(nodes.len(), nodes.len());
                for (row, &node) in nodes.iter().enumerate() {
                    matrix.entries_of(node as usize).for_each(|(column, value)| dense[(row, local[column])] = value);
                }
                dense
            }
        };
        let found = match map.symmetric {
            Some(_) => {
                dense.self_adjoint_eigenvalues(Side::Lower).map(|real| real.into_iter().map(c64::from).collect())
            }
            None => dense.eigenvalues(),
        };
        found.map_err(|_| Error::Estimation("the eigenvalues of W did not converge; use --logdet sparse".into()))
    };
    let all = threads::try_map(&components, of_component)?;
    Ok(Rule(all.into_iter().flatten().map(|value| (value, 1.0)).collect()))
}

/// The smallest real eigenvalue. Rounding splits a repeated one into a pair that is slightly complex.
pub(super) fn lowest(eigenvalues: &Rule, radius: f64) -> f64 {
    let real = eigenvalues.0.iter().filter(|(value, _)| value.im.abs() < 1e-6 * radius);
    real.fold(-1e-3 * radius, |lowest, (value, _)| lowest.min(value.re))
}
