//! The points of a W that is never stored, in panels whose bounding boxes say which tiles of pairs are too far apart.

use std::ops::Range;

use crate::threads;
use crate::weights::matrix::{Matrix, Rows};

/// The side of a tile. A panel is so many units in a row of the order.
pub(crate) const PANEL: usize = 64;
/// Panels that share a box of their own, so that a search for near panels need not look at all.
const GROUP: usize = 64;

#[derive(Debug)]
pub(crate) struct Points {
    pub size: usize,
    /// x, y and z of each unit. The last unit is repeated to fill the last panel, and z is 0 in the plane.
    pub axes: [Vec<f64>; 3],
    boxes: Vec<Bounds>,
}

#[derive(Debug, Clone, Copy)]
struct Bounds {
    low: [f64; 3],
    high: [f64; 3],
}

impl Bounds {
    fn of_point(point: [f64; 3]) -> Self {
        Self { low: point, high: point }
    }

    fn around(parts: impl Iterator<Item = Self>) -> Self {
        parts.fold(Self { low: [f64::INFINITY; 3], high: [f64::NEG_INFINITY; 3] }, |all, part| Self {
            low: std::array::from_fn(|axis| all.low[axis].min(part.low[axis])),
            high: std::array::from_fn(|axis| all.high[axis].max(part.high[axis])),
        })
    }

    /// The square of the shortest line between the two boxes.
    fn least_square(self, other: Self) -> f64 {
        let gap = |axis: usize| (self.low[axis] - other.high[axis]).max(other.low[axis] - self.high[axis]).max(0.0);
        (0..3).map(|axis| gap(axis).powi(2)).sum()
    }

    fn greatest_square(self, other: Self) -> f64 {
        let span = |axis: usize| (self.high[axis] - other.low[axis]).max(other.high[axis] - self.low[axis]);
        (0..3).map(|axis| span(axis).powi(2)).sum()
    }
}

impl Points {
    pub fn new(points: &[[f64; 3]]) -> Self {
        let size = points.len();
        let axis = |axis: usize| (0..size.next_multiple_of(PANEL)).map(|at| points[at.min(size - 1)][axis]).collect();
        let around = |panel: &[[f64; 3]]| Bounds::around(panel.iter().copied().map(Bounds::of_point));
        Self { size, axes: std::array::from_fn(axis), boxes: points.chunks(PANEL).map(around).collect() }
    }

    #[inline(always)]
    pub fn get(&self, unit: usize) -> [f64; 3] {
        [self.axes[0][unit], self.axes[1][unit], self.axes[2][unit]]
    }

    pub fn panels(&self) -> usize {
        self.boxes.len()
    }

    pub fn units_of(&self, panel: usize) -> Range<usize> {
        panel * PANEL..self.size.min((panel + 1) * PANEL)
    }

    /// The square of the straight line between two units.
    pub fn square(&self, first: usize, second: usize) -> f64 {
        self.axes.iter().map(|axis| (axis[first] - axis[second]).powi(2)).sum()
    }

    /// The square of the shortest line from a unit to the box of a panel.
    pub fn least_square(&self, unit: usize, panel: usize) -> f64 {
        self.boxes[panel].least_square(Bounds::of_point(self.get(unit)))
    }

    /// A bound on the square for any unit of one panel and any of another.
    pub fn greatest_square(&self, first: usize, second: usize) -> f64 {
        self.boxes[first].greatest_square(self.boxes[second])
    }

    /// A bound on that for any two units.
    pub fn diameter_square(&self) -> f64 {
        let all = Bounds::around(self.boxes.iter().copied());
        all.greatest_square(all)
    }

    /// For each panel, the square of a distance within which each of its units has `count` others.
    pub fn enough_neighbours(&self, count: usize) -> Vec<f64> {
        threads::map(0..self.panels(), |panel| {
            // A last panel that is short looks into the one before it.
            let end = self.units_of(panel).end;
            let of_unit = |unit: usize| {
                let mut squares =
                    Vec::from_iter((end.saturating_sub(PANEL)..end).map(|other| self.square(unit, other)));
                let place = count.min(squares.len() - 1);
                *squares.select_nth_unstable_by(place, f64::total_cmp).1
            };
            self.units_of(panel).map(of_unit).fold(0.0, f64::max)
        })
    }

    /// For each panel, the runs of panels that come within the horizon of either. Horizons are squared distances.
    pub fn runs(&self, horizons: &[f64]) -> Vec<Vec<Range<usize>>> {
        let groups = Vec::from_iter(self.boxes.chunks(GROUP).map(|boxes| Bounds::around(boxes.iter().copied())));
        let furthest = Vec::from_iter(horizons.chunks(GROUP).map(|own| own.iter().copied().fold(0.0, f64::max)));
        threads::map(self.boxes.iter().zip(horizons), |(own, &horizon)| {
            let is_near = |other: Bounds, other_horizon: f64| own.least_square(other) <= horizon.max(other_horizon);
            let mut runs: Vec<Range<usize>> = Vec::new();
            for group in (0..groups.len()).filter(|&group| is_near(groups[group], furthest[group])) {
                let panels = group * GROUP..self.panels().min((group + 1) * GROUP);
                for panel in panels.filter(|&panel| is_near(self.boxes[panel], horizons[panel])) {
                    match runs.last_mut() {
                        Some(run) if run.end == panel => run.end += 1,
                        _ => runs.push(panel..panel + 1),
                    }
                }
            }
            runs
        })
    }

    /// Links from each unit to the `count` nearest others.
    pub fn nearest(&self, count: usize) -> Matrix {
        let runs = self.runs(&self.enough_neighbours(count));
        let lists = threads::map(runs.iter().enumerate(), |(panel, runs)| {
            let of_unit = |unit: usize| {
                let candidates = runs.iter().cloned().flatten().flat_map(|other| self.units_of(other));
                let others = candidates.filter(|&other| other != unit);
                let mut near = Vec::from_iter(others.map(|other| (other as u32, self.square(unit, other))));
                if near.len() > count {
                    near.select_nth_unstable_by(count, |a, b| a.1.total_cmp(&b.1));
                }
                Vec::from_iter(near.iter().take(count).map(|&(other, _)| (other, 1.0)))
            };
            Vec::from_iter(self.units_of(panel).map(of_unit))
        });
        Rows::from_lists(&lists.concat()).finish()
    }

    /// The order of a k-d tree whose leaves are panels, so that each panel has a small box.
    pub fn compact_order(&self) -> Vec<u32> {
        let mut order = Vec::from_iter(0..self.size as u32);
        self.split(&mut order);
        order
    }

    fn split(&self, units: &mut [u32]) {
        if units.len() < 2 {
            return;
        }
        let Bounds { low, high } = Bounds::around(units.iter().map(|&unit| Bounds::of_point(self.get(unit as usize))));
        let widest = (0..3).max_by(|&a, &b| (high[a] - low[a]).total_cmp(&(high[b] - low[b]))).unwrap_or(0);
        let middle = (units.len() / 2).next_multiple_of(if units.len() > PANEL { PANEL } else { 1 });
        // The other axes break ties, so that the order of the data's rows has no say.
        let compare = |a: u32, b: u32| {
            let along = |axis: usize| self.axes[axis][a as usize].total_cmp(&self.axes[axis][b as usize]);
            along(widest).then_with(|| along(0).then(along(1)).then(along(2)).then(a.cmp(&b)))
        };
        units.select_nth_unstable_by(middle, |&a, &b| compare(a, b));
        let (first, second) = units.split_at_mut(middle);
        self.split(first);
        self.split(second);
    }
}
