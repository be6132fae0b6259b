//! What `geolag weights` does to a W: higher orders, mutual links, and a description.

use rayon::prelude::*;
use rustc_hash::FxHashSet;
use serde::Serialize;

use super::matrix::Rows;
use super::rules::check_links;
use super::{Links, Map, Weights, graph};
use crate::error::Result;
use crate::spec::Normalize;

#[derive(Serialize)]
pub(crate) struct Description {
    schema: u32,
    pub source: String,
    pub n_units: usize,
    pub n_links: usize,
    /// `[neighbours, units that have so many]`.
    pub neighbour_counts: Vec<[usize; 2]>,
    pub n_islands: usize,
    pub islands: Vec<String>,
    pub n_components: usize,
    pub largest_component: usize,
    pub one_way_links: usize,
    /// Of the weights as they are.
    pub symmetric: bool,
    pub normalize: Normalize,
    /// After normalization: whether W is similar to a symmetric matrix, and the range of rho.
    pub real_eigenvalues: Option<bool>,
    pub rho_range: Option<[f64; 2]>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// How the links of a W hang together, and whether they go both ways.
struct Shape {
    components: Vec<Vec<u32>>,
    one_way_links: usize,
    symmetric: bool,
}

impl Shape {
    fn of(links: &Links) -> Self {
        let matrix = match links {
            Links::Stored(matrix) => matrix,
            Links::Pairs(pairs) => {
                return Self { components: pairs.components(), one_way_links: 0, symmetric: pairs.is_own_transpose() };
            }
        };
        let back = matrix.transpose();
        Self {
            components: graph::components(&matrix.sum(&back)),
            one_way_links: matrix.entries().filter(|&(row, column, _)| back.get(row, column).is_none()).count(),
            symmetric: matrix.entries().all(|(row, column, weight)| {
                back.get(row, column).is_some_and(|other| (weight - other).abs() <= 1e-12 * weight)
            }),
        }
    }
}

impl Weights {
    /// Links, of weight 1, to the units that are exactly `order` links away or, if `cumulative`, at most so many.
    pub(crate) fn of_order(&mut self, order: usize, cumulative: bool) -> Result<()> {
        let matrix = self.matrix.stored()?;
        let size = self.matrix.size();
        let of_unit = |unit: usize| {
            let mut seen = FxHashSet::from_iter([unit as u32]);
            let mut found = vec![unit as u32];
            let mut ring = 0..1;
            for _ in 0..order {
                for at in ring.clone() {
                    found.extend(matrix.neighbours(found[at] as usize).iter().filter(|&&next| seen.insert(next)));
                }
                ring = ring.end..found.len();
            }
            found[if cumulative { 1 } else { ring.start }..].iter().map(|&other| (other, 1.0)).collect::<Vec<_>>()
        };
        let stride = size.div_ceil(32).max(1);
        check_links(
            &format!("--order {order}"),
            (stride * (0..size).step_by(stride).map(|unit| of_unit(unit).len()).sum::<usize>()) as f64,
        )?;
        self.matrix = Rows::from_lists(&(0..size).into_par_iter().map(of_unit).collect::<Vec<_>>()).finish().into();
        Ok(())
    }

    /// Gives each one-way link a way back, of the same weight.
    pub(crate) fn make_mutual(&mut self) {
        // The links of unstored pairs are mutual already.
        if let Some(matrix) = self.matrix.if_stored() {
            let both_ways = matrix.sum(&matrix.transpose());
            self.matrix = both_ways.map(|row, column, sum| matrix.get(row, column).unwrap_or(sum)).into();
        }
        self.warnings.retain(|warning| !warning.contains("--mutual"));
    }

    pub(crate) fn describe(&self, normalize: Normalize) -> Result<Description> {
        let matrix = &self.matrix;
        let mut counts = std::collections::BTreeMap::from_iter((self.unnamed > 0).then_some((0, self.unnamed)));
        (0..matrix.size()).for_each(|unit| *counts.entry(matrix.neighbour_count(unit)).or_default() += 1);
        let Shape { components, one_way_links, symmetric } = Shape::of(matrix);
        let map = (matrix.links() > 0).then(|| Map::new(matrix, normalize, &self.source)).transpose()?;
        let lacking = map.is_none().then(|| "W has no links, so rho has no range".into());
        Ok(Description {
            schema: 1,
            source: self.source.clone(),
            n_units: self.units(),
            n_links: self.links(),
            n_islands: counts.get(&0).copied().unwrap_or(0),
            neighbour_counts: counts.into_iter().map(<[usize; 2]>::from).collect(),
            islands: (0..matrix.size())
                .filter(|&unit| matrix.neighbour_count(unit) == 0)
                .map(|unit| self.label(unit))
                .collect(),
            n_components: components.len() + self.unnamed,
            largest_component: components.iter().map(Vec::len).max().unwrap_or(0),
            one_way_links,
            symmetric,
            normalize,
            real_eigenvalues: map.as_ref().map(|map| map.symmetric.is_some()),
            rho_range: map
                .map(|map| map.precisely_lowest().map(|lowest| [1.0 / lowest, 1.0 / map.radius]))
                .transpose()?,
            notes: self.notes.clone(),
            warnings: self.warnings.iter().cloned().chain(lacking).collect(),
        })
    }
}
