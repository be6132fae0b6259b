//! Units coloured by class: as polygons or dots while they are few, and as a grid of cells beyond that.

use std::fmt::Write;

use super::canvas::{Canvas, Key, Point};
use crate::error::Result;
use crate::shapes::{Place, Shapes};
use crate::table::Table;
use crate::weights::rules::RuleOptions;

/// Beyond these a unit is too small to see, and the file would grow with the map.
const MOST_UNITS: usize = 5000;
const MOST_BYTES: usize = 500_000;
/// ColorBrewer's red and blue, from low to high, which stay distinct under colour blindness.
pub(super) const DIVERGING: [&str; 9] =
    ["#2166ac", "#4393c3", "#92c5de", "#d1e5f0", "#e6e6e6", "#fddbc7", "#f4a582", "#d6604d", "#b2182b"];

/// Where the rows of a table are.
pub(crate) struct Geometry<'a> {
    places: Vec<Place>,
    shapes: Option<&'a Shapes>,
    /// The length of one step in x, against one in y.
    stretch: f64,
}

/// A colour and a label for each class.
pub(super) struct Classes(pub Vec<(&'static str, String)>);

impl Classes {
    pub fn keys(&self) -> Vec<(Key<'_>, String)> {
        self.0.iter().map(|(colour, label)| (Key::Area(colour), label.clone())).collect()
    }

    /// Classes on both sides of 0. `limits` rise, and are at most four.
    pub fn signed(limits: &[f64]) -> (Self, impl Fn(f64) -> usize) {
        let show = |value: f64| {
            if (1e-3..1e5).contains(&value.abs()) { format!("{}", value as f32) } else { format!("{value:.0e}") }
        };
        let cuts: Vec<f64> = limits.iter().rev().map(|limit| -limit).chain(limits.iter().copied()).collect();
        let class = |at: usize| {
            let label = match (at.checked_sub(1).map(|below| cuts[below]), cuts.get(at).copied()) {
                (Some(low), Some(high)) => format!("{} to {}", show(low), show(high)),
                (Some(low), None) => format!("above {}", show(low)),
                (_, high) => format!("below {}", show(high.unwrap_or(0.0))),
            };
            let depth = (4 * at.abs_diff(limits.len())).div_ceil(limits.len());
            (DIVERGING[if at < limits.len() { 4 - depth } else { 4 + depth }], label)
        };
        (Self((0..=cuts.len()).map(class).collect()), move |value| cuts.partition_point(|&cut| cut < value))
    }
}

impl<'a> Geometry<'a> {
    /// `None` if the table has neither shapes nor named coordinates.
    pub fn find(table: &'a Table, id: Option<&str>, options: &RuleOptions) -> Result<Option<Self>> {
        if options.coords.is_empty() && table.shapes.is_none() && !options.lonlat && !options.planar {
            return Ok(None);
        }
        let places = options.places_by_row(table, id)?;
        let latitude = places.iter().map(|place| place[1]).sum::<f64>() / places.len() as f64;
        let stretch = if options.on_sphere(table) { latitude.to_radians().cos().max(0.1) } else { 1.0 };
        Ok(Some(Self { places, shapes: table.shapes.as_ref().filter(|_| options.coords.is_empty()), stretch }))
    }

    fn outline(&self, row: u32) -> impl Iterator<Item = &[Place]> {
        self.shapes.into_iter().flat_map(move |shapes| shapes.rings(row as usize).map(|ring| ring.0))
    }

    /// The lowest and the highest corner of a box round these rows.
    pub(super) fn bounds(&self, rows: impl Iterator<Item = u32>) -> [Place; 2] {
        let places = rows.flat_map(|row| self.outline(row).flatten().chain([&self.places[row as usize]]));
        places.fold([[f64::MAX; 2], [f64::MIN; 2]], |[low, high], at| {
            [[low[0].min(at[0]), low[1].min(at[1])], [high[0].max(at[0]), high[1].max(at[1])]]
        })
    }

    /// Draws the part of the map round `window` into a box no larger than `most`, and returns the size that it takes.
    /// `units` are rows with their classes.
    pub(super) fn draw(
        &self,
        canvas: &mut Canvas,
        (corner, most): (Point, Point),
        [low, high]: [Place; 2],
        units: &[(u32, usize)],
        classes: &Classes,
    ) -> Point {
        const MARGIN: f64 = 10.0;
        let extent = [(high[0] - low[0]) * self.stretch, high[1] - low[1]];
        let scale = ((most[0] - 2.0 * MARGIN) / extent[0]).min((most[1] - 2.0 * MARGIN) / extent[1]);
        let scale = if scale.is_finite() { scale } else { 1.0 };
        let size = extent.map(|extent| (extent * scale + 2.0 * MARGIN).ceil());
        let at =
            |place: Place| [MARGIN + (place[0] - low[0]) * self.stretch * scale, MARGIN + (high[1] - place[1]) * scale];
        let inside = |place: &Place| at(*place).iter().zip(size).all(|(value, end)| (0.0..end).contains(value));
        let seen =
            |&(row, _): &(u32, usize)| inside(&self.places[row as usize]) || self.outline(row).flatten().any(inside);
        let seen: Vec<(u32, usize)> = units.iter().copied().filter(seen).collect();
        let [x, y] = corner;
        let [width, height] = size;
        canvas.add(format_args!(r#"<svg x="{x:.0}" y="{y:.0}" width="{width}" height="{height}">"#));
        let points = |class: usize| {
            Vec::from_iter(seen.iter().filter(|unit| unit.1 == class).map(|unit| at(self.places[unit.0 as usize])))
        };
        let spacing = (width * height / seen.len() as f64).sqrt();
        if let Some(paths) = self.polygons(&seen, &at, classes.0.len()) {
            for (path, (colour, _)) in paths.iter().zip(&classes.0) {
                canvas.add(format_args!(
                    r##"<path d="{path}" transform="scale(0.25)" fill="{colour}" fill-rule="evenodd" stroke="#777" stroke-width="{:.1}"/>"##,
                    (spacing / 12.0).min(2.0)
                ));
            }
        } else if seen.len() <= MOST_UNITS {
            // The largest class is the background of the others.
            let mut layers: Vec<(Vec<Point>, &str)> =
                classes.0.iter().enumerate().map(|(class, key)| (points(class), key.0)).collect();
            layers.sort_by_key(|layer| std::cmp::Reverse(layer.0.len()));
            layers.iter().for_each(|(points, colour)| canvas.dots(points, colour, (0.7 * spacing).clamp(2.0, 16.0)));
        } else {
            let layers: Vec<_> = classes.0.iter().enumerate().map(|(class, key)| (points(class), key.0)).collect();
            cells(canvas, size, (1.2 * spacing).max(3.0).round(), &layers);
        }
        canvas.add(format_args!("</svg>"));
        size
    }

    /// One path for each class, in quarters of a pixel, unless the units are points or the paths too long.
    fn polygons(&self, units: &[(u32, usize)], at: &dyn Fn(Place) -> Point, classes: usize) -> Option<Vec<String>> {
        let mut paths = vec![String::new(); classes];
        if units.len() > MOST_UNITS || !units.iter().all(|unit| self.outline(unit.0).any(|ring| ring.len() > 2)) {
            return None;
        }
        for &(row, class) in units {
            for ring in self.outline(row) {
                let mut corners =
                    ring.iter().map(|&place| at(place).map(|value| (4.0 * value).round().clamp(-1e6, 1e6) as i64));
                let mut last = corners.next()?;
                // Writing to a string cannot fail.
                let _ = write!(paths[class], "M{} {}l0 0", last[0], last[1]);
                for next in corners {
                    if (next[0] - last[0]).abs().max((next[1] - last[1]).abs()) >= 3 {
                        let _ = write!(paths[class], " {} {}", next[0] - last[0], next[1] - last[1]);
                        last = next;
                    }
                }
                paths[class].push('z');
            }
        }
        (paths.iter().map(String::len).sum::<usize>() <= MOST_BYTES).then_some(paths)
    }
}

/// Square cells, each in the colour of the layer that has its point nearest to the cell's centre.
fn cells(canvas: &mut Canvas, size: Point, side: f64, layers: &[(Vec<Point>, &str)]) {
    let [columns, rows] = size.map(|length| (length / side).ceil() as usize);
    let mut nearest = vec![(1.0, usize::MAX); columns * rows];
    for (layer, (points, _)) in layers.iter().enumerate() {
        for [x, y] in points.iter().map(|point| point.map(|value| value / side)) {
            let near = |value: f64, end: usize| (value - 0.5).max(0.0) as usize..end.min((value + 1.5) as usize);
            for (row, column) in near(y, rows).flat_map(|row| near(x, columns).map(move |column| (row, column))) {
                let distance = (x - column as f64 - 0.5).hypot(y - row as f64 - 0.5);
                let cell = &mut nearest[row * columns + column];
                *cell = if distance < cell.0 { (distance, layer) } else { *cell };
            }
        }
    }
    for (layer, (_, colour)) in layers.iter().enumerate() {
        let mut path = String::new();
        for (row, cells) in nearest.chunks(columns).enumerate() {
            let mut column = 0;
            for run in cells.chunk_by(|a, b| a.1 == b.1) {
                path.extend((run[0].1 == layer).then(|| format!("M{column} {row}.5h{}", run.len())));
                column += run.len();
            }
        }
        canvas.add(format_args!(
            r#"<path d="{path}" transform="scale({side})" stroke="{colour}" shape-rendering="crispEdges"/>"#
        ));
    }
}
