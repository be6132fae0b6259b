//! Polygons that share a point (queen) or an edge (rook).
//!
//! In a clean map neighbours have the same corners, which a hash table finds. Only the edges that are left without a
//! twin go into an R-tree: the coast, corners that lie on another's edge, and borders that were drawn twice.

use rayon::prelude::*;
use rstar::primitives::{GeomWithData, Line};
use rstar::{AABB, RTree, RTreeObject};
use rustc_hash::FxHashMap;

use super::{Made, Units, check_links};
use crate::error::{Result, fail};
use crate::shapes::Place;
use crate::weights::matrix::Rows;

/// A corner of one unit's ring.
#[derive(Clone, Copy, Default)]
struct Corner {
    unit: u32,
    /// The numbers of the place before it, of its own and of the one after.
    places: [u32; 3],
}

type Edge = GeomWithData<Line<Place>, u32>;

/// Every corner, unit after unit, and the distinct places.
fn corners(units: &Units<'_>) -> Result<(Vec<Corner>, Vec<Place>)> {
    let source = &units.table.source;
    let Some(shapes) = &units.table.shapes else {
        fail!(
            Input,
            "queen and rook need polygons, and {source} has none; use a shapefile, GeoJSON or GeoPackage as the data, or knn with --coords"
        );
    };
    let mut numbers = FxHashMap::with_capacity_and_hasher(2 * units.first_rows.len(), Default::default());
    let mut corners = Vec::new();
    let mut places = Vec::new();
    let mut own = Vec::new();
    for (unit, &row) in (0..).zip(&units.first_rows) {
        let before = corners.len();
        for (ring, _) in shapes.rings(row as usize).filter(|(ring, _)| ring.len() > 2) {
            own.clear();
            own.extend(ring.iter().map(|place| {
                *numbers.entry(place.map(f64::to_bits)).or_insert_with(|| {
                    places.push(*place);
                    places.len() as u32 - 1
                })
            }));
            let last = own.len() - 1;
            let next = |at: usize| if at + 1 == own.len() { 0 } else { at + 1 };
            corners.extend(
                (0..own.len()).map(|at| Corner {
                    unit,
                    places: [own[at.checked_sub(1).unwrap_or(last)], own[at], own[next(at)]],
                }),
            );
        }
        if corners.len() == before {
            fail!(Input, "row {} of {source} has no polygon; remove it, or use knn or band for points", row + 1);
        }
    }
    Ok((corners, places))
}

pub(super) fn build(units: &Units<'_>, by_corner: bool, snap: Option<f64>) -> Result<Made> {
    let (corners, places) = corners(units)?;
    let mut starts = vec![0; places.len() + 1];
    corners.iter().for_each(|corner| starts[corner.places[1] as usize + 1] += 1);
    check_links("contiguity", starts.iter().map(|&count: &usize| (count * count.saturating_sub(3)) as f64).sum())?;
    (0..places.len()).for_each(|place| starts[place + 1] += starts[place]);
    let mut by_place = vec![Corner::default(); corners.len()];
    let mut next = starts.clone();
    for corner in &corners {
        by_place[next[corner.places[1] as usize]] = *corner;
        next[corner.places[1] as usize] += 1;
    }
    let of_unit = |own: &[Corner]| {
        let mut neighbours = Vec::with_capacity(8);
        let mut loose = Vec::new();
        for &Corner { unit, places: [_, here, after] } in own {
            let mut twinned = false;
            for other in
                by_place[starts[here as usize]..starts[here as usize + 1]].iter().filter(|other| other.unit != unit)
            {
                let shares_edge = other.places[0] == after || other.places[2] == after;
                twinned |= shares_edge;
                if (by_corner || shares_edge) && neighbours.last() != Some(&(other.unit, 1.0)) {
                    neighbours.push((other.unit, 1.0));
                }
            }
            loose.extend((!twinned).then(|| Edge::new(Line::new(places[here as usize], places[after as usize]), unit)));
        }
        (neighbours, loose)
    };
    let (mut lists, loose): (Vec<Vec<_>>, Vec<Vec<Edge>>) =
        corners.par_chunk_by(|a, b| a.unit == b.unit).map(of_unit).unzip();
    let extent = AABB::from_points(&places);
    let snap =
        snap.unwrap_or(1e-9 * (extent.upper()[0] - extent.lower()[0]).max(extent.upper()[1] - extent.lower()[1]));
    for ((a, b), shared) in touching(loose.concat(), snap)? {
        // Where corners meet within the tolerance, a few edges seem to overlap by up to that much.
        if by_corner || shared > 4.0 * snap {
            lists[a as usize].push((b, 1.0));
            lists[b as usize].push((a, 1.0));
        }
    }
    lists.par_iter_mut().for_each(|list| {
        list.sort_unstable_by_key(|link| link.0);
        list.dedup();
    });
    Ok(Made { links: Rows::from_lists(&lists).finish().into(), notes: Vec::new() })
}

/// The pairs of units whose edges come within `snap`, and the length over which they run together.
fn touching(edges: Vec<Edge>, snap: f64) -> Result<FxHashMap<(u32, u32), f64>> {
    let tree = RTree::bulk_load(edges.clone());
    let near = |edge: &Edge| {
        let bounds = edge.envelope();
        tree.locate_in_envelope_intersecting(AABB::from_corners(
            bounds.lower().map(|value| value - snap),
            bounds.upper().map(|value| value + snap),
        ))
    };
    let stride = edges.len().div_ceil(32).max(1);
    check_links(
        "this --snap",
        (stride * edges.iter().step_by(stride).map(|edge| near(edge).count()).sum::<usize>()) as f64 / 4.0,
    )?;
    let of_edge = |edge: &Edge| {
        let others = near(edge).filter(|other| other.data > edge.data);
        others
            .filter_map(|other| Some(((edge.data, other.data), overlap(edge.geom(), other.geom(), snap)?)))
            .collect::<Vec<_>>()
    };
    let mut shared = FxHashMap::default();
    edges
        .par_iter()
        .flat_map_iter(of_edge)
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(|(pair, length)| *shared.entry(pair).or_default() += length);
    Ok(shared)
}

/// If an end of either segment is within `snap` of the other: the length between such ends, along both.
fn overlap(first: &Line<Place>, second: &Line<Place>, snap: f64) -> Option<f64> {
    let close = |(end, line): &(Place, &Line<Place>)| {
        let nearest = line.nearest_point(end);
        (nearest[0] - end[0]).hypot(nearest[1] - end[1]) <= snap
    };
    let ends: Vec<Place> = [(first.from, second), (first.to, second), (second.from, first), (second.to, first)]
        .into_iter()
        .filter(close)
        .map(|pair| pair.0)
        .collect();
    let along = |line: &Line<Place>| {
        let places =
            ends.iter().map(|end| line.nearest_point(end)).map(|on| (on[0] - line.from[0]).hypot(on[1] - line.from[1]));
        places.clone().fold(0.0, f64::max) - places.fold(f64::INFINITY, f64::min)
    };
    (!ends.is_empty()).then(|| along(first).min(along(second)))
}
