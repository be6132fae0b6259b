//! The weights of one tile of pairs, as SIMD loops over a panel of rows.

use std::f64::consts::FRAC_PI_2;

use super::points::PANEL;
use super::real::Real;
use super::{Decay, Pairs};

/// The weights from a panel of rows to one column.
pub(crate) type Line<T> = [T; PANEL];

/// One line for each column of a panel.
#[repr(align(64))]
pub(crate) struct Tile<T>(pub [Line<T>; PANEL]);

impl<T: Real> Default for Tile<T> {
    fn default() -> Self {
        Self([[T::default(); PANEL]; PANEL])
    }
}

impl Pairs {
    /// Fills `tile` with the weights from one panel to another. Rows and columns past the last unit may hold anything.
    /// Returns a bit for each line that may have a weight, since near a cut-off half of them have none.
    pub(crate) fn fill<T: Real>(&self, rows: usize, columns: usize, tile: &mut Tile<T>) -> u64 {
        pulp::Arch::new().dispatch(Fill { pairs: self, rows, columns, tile })
    }
}

/// A closure would not be inlined into pulp's dispatch, and so would be compiled without the wide instructions.
struct Fill<'a, T> {
    pairs: &'a Pairs,
    rows: usize,
    columns: usize,
    tile: &'a mut Tile<T>,
}

#[inline(always)]
fn each<T: Real>(line: &mut Line<T>, new: impl Fn(usize, T) -> T) {
    for (row, value) in line.iter_mut().enumerate() {
        *value = new(row, *value);
    }
}

/// A number, or its logarithm, for each unit of a panel.
#[inline(always)]
fn of_panel<T: Real>(values: &[f64], panel: usize, in_logs: bool) -> Line<T> {
    let own = &values[panel * PANEL..];
    let mut line = [T::of(1.0); PANEL];
    for unit in 0..PANEL.min(own.len()) {
        line[unit] = T::of(if in_logs { own[unit].logarithm() } else { own[unit] });
    }
    line
}

/// Turns squared chords into squared great circles: d = 2 R asin(s), with s = chord / 2R.
#[inline(always)]
fn along_sphere<T: Real>(line: &mut Line<T>, radius: f64, greatest_square: f64) {
    let diameter = T::of(2.0 * radius);
    let to_sine_square = T::of(0.25 / (radius * radius));
    if greatest_square <= radius * radius {
        return each(line, |_, square| {
            let ratio = (square * to_sine_square).arcsine_ratio();
            square * ratio * ratio
        });
    }
    let root = |square: T| square * square.reciprocal_root();
    each(line, |_, square| {
        let sine_square = square * to_sine_square;
        let sine = root(sine_square);
        // Beyond 1/2, asin(s) = pi/2 - 2 asin(t), with t^2 = (1 - s) / 2.
        let is_far = sine_square > T::of(0.25);
        let reflected = (T::of(1.0) - sine) * T::of(0.5);
        let reflected = if reflected > T::of(1e-34) { reflected } else { T::of(1e-34) };
        let reduced = if is_far { reflected } else { sine_square };
        let angle = root(reduced) * reduced.arcsine_ratio();
        let distance = diameter * if is_far { angle.fused(T::of(-2.0), T::of(FRAC_PI_2)) } else { angle };
        distance * distance
    });
}

impl<T: Real> pulp::WithSimd for Fill<'_, T> {
    type Output = u64;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> u64 {
        let Self { pairs, rows, columns, tile } = self;
        let kernel = &pairs.kernel;
        let [x, y, z] = pairs.points.axes.each_ref().map(|axis| &axis.as_chunks::<PANEL>().0[rows]);
        let greatest_square = pairs.points.greatest_square(rows, columns);
        let row_scales = of_panel::<T>(&pairs.row_scales, rows, kernel.is_in_logs());
        let column_scales = of_panel::<T>(&pairs.column_scales, columns, kernel.is_in_logs());
        let row_masses = pairs.shares.as_ref().map(|masses| (masses, of_panel::<T>(masses, rows, false)));
        let floor = T::of(kernel.closest);
        let floored = |square: f64| if T::of(square) > floor { T::of(square) } else { floor };

        let mut in_use = 0;
        for column in pairs.points.units_of(columns) {
            let line = &mut tile.0[column % PANEL];
            if greatest_square > kernel.reach && pairs.points.least_square(column, rows) > kernel.reach {
                *line = [T::default(); PANEL];
                continue;
            }
            in_use |= 1 << (column % PANEL);
            let column_scale = column_scales[column % PANEL];
            // Differences are taken in double precision, which keeps the digits of a close pair.
            let point = pairs.points.get(column);
            let in_plane = |row: usize| (x[row] - point[0]).mul_add(x[row] - point[0], (y[row] - point[1]).powi(2));
            let in_space = |row: usize| (z[row] - point[2]).mul_add(z[row] - point[2], in_plane(row));
            match kernel.radius {
                None => each(line, |row, _| floored(in_plane(row))),
                Some(radius) => {
                    each(line, |row, _| floored(in_space(row)));
                    along_sphere(line, radius, greatest_square);
                }
            }
            match kernel.decay {
                Decay::Flat => each(line, |row, _| row_scales[row] * column_scale),
                Decay::Inverse { power: 1.0 } => {
                    each(line, |row, square| row_scales[row] * column_scale * square.reciprocal_root());
                }
                Decay::Inverse { power: 2.0 } => each(line, |row, square| row_scales[row] * column_scale / square),
                decay => {
                    // The weight is exp(rate g(d) + ln a_i + ln b_j), with g(d) = ln d^2, d or d^2.
                    let rate = match decay {
                        Decay::Inverse { power } => {
                            each(line, |_, square| square.logarithm());
                            -0.5 * power
                        }
                        Decay::Exponential { range } => {
                            each(line, |_, square| square * square.reciprocal_root());
                            -1.0 / range
                        }
                        Decay::Gaussian { range } => -0.5 / (range * range),
                        Decay::Flat => 0.0,
                    };
                    let rate = T::of(rate);
                    each(line, |row, g| g.fused(rate, row_scales[row] + column_scale).exponential());
                }
            }
            if let Some((masses, row_masses)) = &row_masses {
                let mass = T::of(masses[column]);
                each(line, |row, weight| weight / (row_masses[row] + mass));
            }
            if greatest_square > kernel.reach {
                each(line, |row, weight| if in_space(row) <= kernel.reach { weight } else { T::default() });
            }
            if pairs.squared {
                each(line, |_, weight| weight * weight);
            }
            if rows == columns {
                line[column % PANEL] = T::default();
            }
        }
        in_use
    }
}
