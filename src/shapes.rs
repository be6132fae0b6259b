//! The points or polygons of a table's rows.

use std::ops::Range;

pub(crate) type Place = [f64; 2];

/// For each row, some rings. A point is a ring of one place, and a ring does not repeat its first.
#[derive(Debug, Clone, Default)]
pub(crate) struct Shapes {
    places: Vec<Place>,
    /// Each ring's places, and whether it is a hole.
    rings: Vec<(Range<usize>, bool)>,
    /// Where each row's rings end.
    ends: Vec<usize>,
    /// Whether the source says that the places are longitudes and latitudes.
    pub in_degrees: bool,
}

/// Whether a place could be a longitude and a latitude. Maps of the whole globe overshoot a pole by a rounding error.
pub(crate) fn fits_degrees([lon, lat]: &Place) -> bool {
    lon.abs() <= 360.0 && lat.abs() <= 90.0 + 1e-6
}

#[cfg_attr(not(any(feature = "gis", feature = "geopackage")), allow(dead_code))]
impl Shapes {
    /// An empty point is written as NaN, and is left out.
    pub fn add_ring(&mut self, places: impl IntoIterator<Item = Place>, hole: bool) {
        let start = self.places.len();
        for place in places.into_iter().filter(|place| place.iter().all(|value| value.abs() < 1e100)) {
            if self.places[start..].last() != Some(&place) {
                // Adding 0 turns -0 into 0, so that equal places have equal bits.
                self.places.push(place.map(|value| value + 0.0));
            }
        }
        if self.places.len() > start + 1 && self.places.last() == Some(&self.places[start]) {
            self.places.pop();
        }
        self.rings.extend((self.places.len() > start).then_some((start..self.places.len(), hole)));
    }

    pub fn end_row(&mut self) {
        self.ends.push(self.rings.len());
    }

    /// Whether every place could be a longitude and a latitude.
    pub fn fit_degrees(&self) -> bool {
        self.places.iter().all(fits_degrees)
    }

    pub fn rings(&self, row: usize) -> impl Iterator<Item = (&[Place], bool)> {
        let own = row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row];
        self.rings[own].iter().map(|(places, hole)| (&self.places[places.clone()], *hole))
    }

    /// The centre of a row's area or, if it has none, the mean of its places.
    pub fn centre(&self, row: usize) -> Option<Place> {
        let origin = self.rings(row).next()?.0[0];
        let mut by_area = [0.0; 3];
        let mut by_count = [0.0; 3];
        for (ring, hole) in self.rings(row) {
            let mut own = [0.0; 3];
            for (from, to) in ring.iter().zip(ring.iter().cycle().skip(1)) {
                let [x, y] = [from[0] - origin[0], from[1] - origin[1]];
                let [u, v] = [to[0] - origin[0], to[1] - origin[1]];
                crate::dense::add_scaled(&mut own, x * v - u * y, &[(x + u) / 3.0, (y + v) / 3.0, 1.0]);
                crate::dense::add_scaled(&mut by_count, 1.0, &[x, y, 1.0]);
            }
            crate::dense::add_scaled(&mut by_area, own[2].signum() * if hole { -1.0 } else { 1.0 }, &own);
        }
        let sums = if by_area[2] > 0.0 { by_area } else { by_count };
        Some([origin[0] + sums[0] / sums[2], origin[1] + sums[1] / sums[2]])
    }
}
