//! A dense matrix on the device, stored or computed from coordinates, as the tiles in which `tiles.wgsl` takes it.

use std::ops::Range;
use std::sync::Arc;

use wgpu::Buffer;

use super::block::{Product, Shape};
use super::device::Device;
use super::launch::{Draft, words};
use super::shaders::{BAND, Curve, GRID, Precision, Rule, Stage};
use crate::backend::{Matrix, Pairs};
use crate::cache::Memo;
use crate::error::Result;
use crate::weights::Links;
use crate::weights::decay::Decay;
use crate::weights::pairs::PANEL;

/// Tiles in a band of rows, so that even a few bands fill a large card.
const TILES_IN_A_BAND: usize = 64;
/// Columns in a tile. Fewer would not repay storing its sums, and more would come near lavapipe's 65,535 iterations.
const TILE_LENGTH: Range<usize> = 256..16_384;
/// The work of one launch, as a [`Draft`] counts it.
const MOST_WORK: usize = 1 << 30;
/// The most bytes in one buffer of a stored matrix.
const MOST_STORED: usize = 1 << 26;
/// In single precision a squared distance is off by up to 5e-7 of itself, and a pair at the very cut-off must stay
/// inside. A rule with many pairs just outside is stored, and does not come here.
const SLACK_IN_REACH: f64 = 2e-6;

pub(super) struct Tiled {
    links: Links,
    /// The tiles of each band of rows.
    bands: Vec<Range<usize>>,
    /// For each tile and one more, the columns in the tiles before it.
    columns_before: Vec<usize>,
    /// `bands`, each tile's first row and run of columns, and for pairs the cell of each point.
    buffers: [Buffer; 3],
    /// The bands that share a buffer of numbers.
    bands_in_a_buffer: usize,
    /// By the first band. Each is uploaded when it is first needed.
    numbers: Memo<(Precision, usize), Buffer>,
}

/// For each band of rows, the runs of columns to which it has weights. This uses the thread pool.
pub(super) fn runs(links: &Links) -> Vec<Vec<Range<usize>>> {
    let size = links.size();
    let of_band = |first: usize| {
        let Links::Pairs(pairs) = links else { return Vec::from_iter(std::iter::once(0..size)) };
        let panels = first / PANEL..size.min(first + BAND).div_ceil(PANEL);
        let mut all = Vec::from_iter(panels.flat_map(|panel| pairs.reachable(panel)));
        all.sort_by_key(|run| run.start);
        let mut runs: Vec<Range<usize>> = Vec::new();
        for run in all.into_iter().map(|run| run.start * PANEL..size.min(run.end * PANEL)) {
            match runs.last_mut() {
                Some(last) if run.start <= last.end => last.end = last.end.max(run.end),
                _ => runs.push(run),
            }
        }
        runs
    };
    (0..size).step_by(BAND).map(of_band).collect()
}

impl Tiled {
    /// Whether a stored matrix is better taken in tiles, and a band of it fits a binding.
    pub fn suits(device: &Device, matrix: &Matrix) -> bool {
        matrix.is_dense() && band_bytes(matrix.size()) <= device.most_bytes
    }

    pub fn new(device: &Device, links: &Links, runs: &[Vec<Range<usize>>]) -> Result<Self> {
        let mut tiles: Vec<[u32; 3]> = Vec::new();
        let mut bands = Vec::new();
        let mut columns_before = vec![0];
        for (band, runs) in runs.iter().enumerate() {
            let columns: usize = runs.iter().map(Range::len).sum();
            let length = (columns / TILES_IN_A_BAND).clamp(TILE_LENGTH.start, TILE_LENGTH.end).next_multiple_of(PANEL);
            let first_tile = tiles.len();
            for run in runs {
                for first in run.clone().step_by(length) {
                    let end = run.end.min(first + length);
                    columns_before.push(columns_before[tiles.len()] + end - first);
                    tiles.push([band * BAND, first, end].map(|at| at as u32));
                }
            }
            bands.push(first_tile..tiles.len());
        }
        let spans = Vec::from_iter(bands.iter().map(|tiles| [tiles.start as u32, tiles.end as u32]));
        let (cells, bands_in_a_buffer) = match links {
            Links::Pairs(pairs) => (grid_cells(pairs), bands.len()),
            Links::Stored(_) => (Vec::new(), (device.most_bytes.min(MOST_STORED) / band_bytes(links.size())).max(1)),
        };
        let buffers = [
            device.stored(bytemuck::cast_slice(&spans))?,
            device.stored(bytemuck::cast_slice(&tiles))?,
            device.stored(bytemuck::cast_slice(&cells))?,
        ];
        Ok(Self { links: links.clone(), bands, columns_before, buffers, bands_in_a_buffer, numbers: Memo::default() })
    }

    pub fn size(&self) -> usize {
        self.links.size()
    }

    /// Rows of sums that the tiles of one band may leave.
    pub fn least_sums(&self) -> usize {
        BAND * self.bands.iter().map(Range::len).max().unwrap_or(0)
    }

    /// Rows of sums that a launch may leave.
    pub fn sums(&self, device: &Device, shape: Shape) -> usize {
        let longest_launch =
            self.parts(shape, device.room() / 4 / shape.row_bytes()).map(|bands| self.tiles_of(&bands).len());
        BAND * longest_launch.max().unwrap_or(0)
    }

    fn tiles_of(&self, bands: &Range<usize>) -> Range<usize> {
        self.bands[bands.start].start..self.bands[bands.end - 1].end
    }

    /// The work of some tiles, as a [`Draft`] counts it. It is arithmetic, of which a card does about 16 operations in
    /// the time that it takes for a sparse link.
    fn work(&self, shape: Shape, tiles: &Range<usize>) -> usize {
        let of_weight = match &self.links {
            Links::Pairs(Pairs { kernel, .. }) => {
                16 + 32 * usize::from(kernel.is_in_logs()) + 48 * usize::from(kernel.radius.is_some())
            }
            Links::Stored(_) => 16,
        };
        let price = match shape.cell.precision() {
            Precision::Single => 1,
            Precision::Double => 4,
            Precision::Split => 12,
        };
        (self.columns_before[tiles.end] - self.columns_before[tiles.start]) * BAND * (shape.lanes() + of_weight) * price
            / 16
    }

    /// Runs of bands, each with few enough tiles for one launch and for so many rows of sums.
    fn parts(&self, shape: Shape, sums: usize) -> impl Iterator<Item = Range<usize>> {
        let mut start: usize = 0;
        std::iter::from_fn(move || {
            let last = self.bands.len().min((start + 1).next_multiple_of(self.bands_in_a_buffer));
            let fits = |&end: &usize| {
                let tiles = self.tiles_of(&(start..end));
                end == start + 1 || (tiles.len() * BAND <= sums && self.work(shape, &tiles) <= MOST_WORK)
            };
            let end = (start + 1..=last).take_while(fits).last()?;
            Some(std::mem::replace(&mut start, end)..end)
        })
    }

    /// `sums` must have the rows that [`sums`](Self::sums) asks for.
    pub fn products(
        &self,
        device: &Device,
        shape: Shape,
        [source, sums]: [&Buffer; 2],
        wanted: bool,
    ) -> Result<Vec<Product>> {
        let precision = shape.cell.precision();
        let [spans, tile_list, cells] = &self.buffers;
        let (rule, squared, constants) = match &self.links {
            Links::Pairs(pairs) => (Some(rule(pairs)), pairs.squared, precision.encode(&constants(pairs, precision))),
            Links::Stored(_) => (None, false, Vec::new()),
        };
        let stage = self.stage(device, shape, rule);
        let product = |bands: Range<usize>| {
            let tiles = self.tiles_of(&bands);
            let first_band = bands.start - bands.start % self.bands_in_a_buffer;
            let launch = |first: usize| {
                let own = first..tiles.end.min(first + device.most_workgroups);
                let place = first - tiles.start;
                let mut params = words(&[shape.cells, self.size(), first, place, first_band * BAND, squared.into()]);
                params.extend(&constants);
                let numbers = self.numbers(device, precision, first_band)?;
                let buffers = [tile_list, source, &numbers, cells, sums].map(Buffer::clone).into();
                Ok(Draft { stage, params, buffers, workgroups: own.len(), work: self.work(shape, &own) })
            };
            let firsts = tiles.clone().step_by(device.most_workgroups).filter(|_| wanted);
            Ok(Product {
                before: firsts.map(launch).collect::<Result<_>>()?,
                rows: bands.start * BAND..self.size().min(bands.end * BAND),
                // There are no columns and values, but something must be bound in their place.
                buffers: [spans, spans, spans, sums].map(Buffer::clone),
                first_tile: Some(tiles.start),
                work: 0,
            })
        };
        self.parts(shape, device.room() / 4 / shape.row_bytes()).map(product).collect()
    }

    /// The narrowest shader that holds the block, or a wider one that is at hand where compiling would not repay.
    fn stage(&self, device: &Device, shape: Shape, rule: Option<Rule>) -> Stage {
        let of_width = |cells: usize| Stage::Tiles { cells, rule };
        let is_short = self.work(shape, &self.tiles_of(&(0..self.bands.len()))) <= MOST_WORK;
        let wider = (shape.cells..=4 * shape.cells).map(of_width).find(|&stage| device.has_kernel(stage, shape.cell));
        wider.filter(|_| is_short).unwrap_or(of_width(shape.cells.next_multiple_of(4)))
    }

    fn numbers(&self, device: &Device, precision: Precision, first_band: usize) -> Result<Arc<Buffer>> {
        self.numbers.try_get((precision, first_band), || {
            let numbers = match &self.links {
                Links::Pairs(pairs) => {
                    for scales in
                        [&pairs.row_scales, &pairs.column_scales].iter().filter(|_| !pairs.kernel.is_in_logs())
                    {
                        super::check_range(device, precision, scales)?;
                    }
                    point_numbers(pairs)
                }
                Links::Stored(matrix) => {
                    let end = matrix.size().min((first_band + self.bands_in_a_buffer) * BAND);
                    let weights = in_bands(matrix, first_band * BAND..end);
                    super::check_range(device, precision, &weights)?;
                    weights
                }
            };
            device.stored(&precision.encode(&numbers))
        })
    }
}

fn band_bytes(size: usize) -> usize {
    BAND * size * size_of::<f64>()
}

/// Some rows of a matrix, as `dense.wgsl` reads them.
fn in_bands(matrix: &Matrix, rows: Range<usize>) -> Vec<f64> {
    let mut weights = vec![0.0; rows.len().next_multiple_of(BAND) * matrix.size()];
    for (at, row) in rows.enumerate() {
        let own = &mut weights[at / BAND * BAND * matrix.size() + at % BAND..];
        matrix.entries_of(row).for_each(|(column, weight)| own[column * BAND] = weight);
    }
    weights
}

/// The nearest line of the grid. The map's extent is at most 1, so that two of them are at most 2^30 apart.
fn grid_line(coordinate: f64) -> f64 {
    (coordinate / GRID).round()
}

fn grid_cells(pairs: &Pairs) -> Vec<[i32; 4]> {
    let origin = pairs.points.get(0).map(grid_line);
    let cell = |point: [f64; 3]| {
        let [x, y, z] = [0, 1, 2].map(|axis| (grid_line(point[axis]) - origin[axis]) as i32);
        [x, y, z, 0]
    };
    (0..pairs.size()).map(|unit| cell(pairs.points.get(unit))).collect()
}

/// What `pairs.wgsl` knows of each unit beside its cell.
fn point_numbers(pairs: &Pairs) -> Vec<f64> {
    let of_unit = |unit: usize| {
        let [x, y, z] = pairs.points.get(unit).map(|coordinate| coordinate - GRID * grid_line(coordinate));
        let scales = [pairs.row_scales[unit], pairs.column_scales[unit]];
        let [a, b] = if pairs.kernel.is_in_logs() { scales.map(f64::ln) } else { scales };
        [x, y, z, a, b, pairs.shares.as_ref().map_or(1.0, |masses| masses[unit])]
    };
    (0..pairs.size()).flat_map(of_unit).collect()
}

fn rule(pairs: &Pairs) -> Rule {
    let curve = match pairs.kernel.decay {
        Decay::Flat => Curve::Flat,
        Decay::Inverse { power: 1.0 } => Curve::Inverse,
        Decay::Inverse { power: 2.0 } => Curve::InverseSquare,
        Decay::Inverse { .. } => Curve::Power,
        Decay::Exponential { .. } => Curve::Exponential,
        Decay::Gaussian { .. } => Curve::Gaussian,
    };
    Rule { curve, on_sphere: pairs.kernel.radius.is_some(), has_shares: pairs.shares.is_some() }
}

/// The last parameters of `tiles.wgsl`.
fn constants(pairs: &Pairs, precision: Precision) -> [f64; 5] {
    let kernel = &pairs.kernel;
    // A weight in logarithms is exp(rate g(d) + ln a_i + ln b_j), with g(d) = ln d^2, d or d^2.
    let rate = match kernel.decay {
        Decay::Flat => 0.0,
        Decay::Inverse { power } => -0.5 * power,
        Decay::Exponential { range } => -1.0 / range,
        Decay::Gaussian { range } => -0.5 / (range * range),
    };
    let slack = if precision == Precision::Single { SLACK_IN_REACH } else { 0.0 };
    let diameter = 2.0 * kernel.radius.unwrap_or(1.0);
    // No squared line exceeds 1, and a shader need not know infinity.
    [rate, kernel.closest, (kernel.reach * (1.0 + slack)).min(2.0), diameter, diameter.powi(-2)]
}
