//! A k-d tree that finds the places within a distance of another, for uses other than W.

use std::f64::consts::FRAC_PI_2;

use kiddo::{ImmutableKdTree, SquaredEuclidean};

use super::points::{RADIUS, on_sphere};
use crate::error::{Result, fail};
use crate::shapes::Place;

pub(crate) struct PlaceIndex {
    points: Vec<[f64; 3]>,
    tree: ImmutableKdTree<f64, 3>,
    lonlat: bool,
}

impl PlaceIndex {
    /// With `lonlat` the places are in degrees, and distances are great-circle km.
    pub fn new(places: &[Place], lonlat: bool) -> Result<Self> {
        let point = |place: &Place| if lonlat { on_sphere(place) } else { [place[0], place[1], 0.0] };
        let points = Vec::from_iter(places.iter().map(point));
        let Ok(tree) = ImmutableKdTree::new_from_slice_parallel(&points) else {
            fail!(Input, "the coordinates cannot be indexed")
        };
        Ok(Self { points, tree, lonlat })
    }

    /// The other places within a distance of one, in their order, each with its distance.
    pub fn within(&self, place: usize, distance: f64) -> Vec<(usize, f64)> {
        let chord = if self.lonlat { 2.0 * RADIUS * (0.5 * distance / RADIUS).min(FRAC_PI_2).sin() } else { distance };
        // Coordinates on a lattice carry rounding errors, and a pair at the very distance counts.
        let reach = chord.min(1e150).powi(2) * (1.0 + 1e-12);
        let found = self.tree.query(&self.points[place]).within::<SquaredEuclidean<f64>>(reach).execute();
        let arc = |chord: f64| if self.lonlat { 2.0 * RADIUS * (0.5 * chord / RADIUS).min(1.0).asin() } else { chord };
        let mut near = Vec::from_iter(found.into_iter().map(|near| (near.item as usize, arc(near.distance.sqrt()))));
        near.retain(|&(other, _)| other != place);
        near.sort_unstable_by_key(|&(other, _)| other);
        near
    }
}
