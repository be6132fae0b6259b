//! A sparse matrix on the device: long rows cut into segments, and rows woven together in parts that fit its limits.

use std::ops::Range;
use std::sync::Arc;

use wgpu::Buffer;

use super::block::{MOST_TURNS, Product, Shape};
use super::device::Device;
use super::launch::{Draft, words};
use super::shaders::{MOST_CELLS, Precision, Stage, WEAVE, WORKGROUP};
use crate::backend::Matrix;
use crate::cache::Memo;
use crate::error::Result;
use crate::weights::matrix::Rows;

/// Bounds on the length of a row. The upper one keeps an invocation far below lavapipe's 65,535 loop iterations.
const LONGEST_ROW: Range<usize> = 32..512;
/// Entries in a part, so that no single dispatch runs long.
const MOST_ENTRIES: usize = 1 << 23;

pub(super) struct Sparse {
    cut: Cut,
    /// Parts that sum segments, in the order in which they must run.
    segments: Vec<Part>,
    parts: Vec<Part>,
}

struct Part {
    rows: Range<usize>,
    /// Places in its arrays, of which some are padding.
    entries: usize,
    /// The first place of each row, and that after its last. Its places are `WEAVE` apart.
    spans: Vec<[u32; 2]>,
    pattern: [Buffer; 2],
    /// Each uploaded when it is first needed.
    values: Memo<Precision, Buffer>,
}

/// A matrix whose long rows refer to extra rows, each the sum of a segment. Segments may be cut in turn.
struct Cut {
    matrix: Matrix,
    /// All rows, if any was cut.
    rows: Option<Rows>,
    /// The extra rows, by depth: each range uses only earlier ones.
    levels: Vec<Range<usize>>,
}

impl Cut {
    fn new(matrix: &Matrix) -> Self {
        let size = matrix.size();
        let longest = (4 * matrix.links() / size).clamp(LONGEST_ROW.start, LONGEST_ROW.end);
        let is_long = |row: &usize| matrix.neighbours(*row).len() > longest;
        let mut long: Vec<Vec<(usize, f64)>> =
            (0..size).filter(is_long).map(|row| matrix.entries_of(row).collect()).collect();
        if long.is_empty() {
            return Self { matrix: matrix.clone(), rows: None, levels: Vec::new() };
        }
        let mut extra = Vec::new();
        let mut levels = Vec::new();
        while long.iter().any(|row| row.len() > longest) {
            let first = size + extra.len();
            for row in long.iter_mut().filter(|row| row.len() > longest) {
                let start = size + extra.len();
                extra.extend(row.chunks(longest).map(<[_]>::to_vec));
                *row = (start..size + extra.len()).map(|segment| (segment, 1.0)).collect();
            }
            levels.push(first..size + extra.len());
        }
        let mut shortened = long.into_iter();
        let own = (0..size).map(|row| {
            if is_long(&row) { shortened.next().unwrap_or_default() } else { matrix.entries_of(row).collect() }
        });
        let mut rows = Rows { starts: vec![0], columns: Vec::new(), values: Vec::new() };
        for row in own.chain(extra) {
            rows.columns.extend(row.iter().map(|entry| entry.0 as u32));
            rows.values.extend(row.iter().map(|entry| entry.1));
            rows.starts.push(rows.columns.len() as u32);
        }
        Self { matrix: matrix.clone(), rows: Some(rows), levels }
    }

    fn row(&self, row: usize) -> (&[u32], &[f64]) {
        self.rows.as_ref().map_or_else(|| self.matrix.row(row), |rows| rows.row(row))
    }

    /// Uploads `rows` in parts, for a shader whose invocations take up to `turns` rows each.
    fn parts(&self, device: &Device, mut rows: Range<usize>, turns: usize) -> Result<Vec<Part>> {
        let most_rows = (device.most_workgroups * turns * WORKGROUP / MOST_CELLS).min(device.most_bytes / 8);
        let most_entries = (device.most_bytes / 8).min(MOST_ENTRIES);
        let mut parts = Vec::new();
        while !rows.is_empty() {
            let end = rows.end.min(rows.start + most_rows);
            let mut spans = Vec::new();
            let mut entries = 0;
            for first in (rows.start..end).step_by(WEAVE) {
                let lengths = (first..end.min(first + WEAVE)).map(|row| self.row(row).0.len());
                let places = WEAVE * lengths.clone().max().unwrap_or(0);
                if entries > 0 && entries + places > most_entries {
                    break;
                }
                spans.extend((entries..).zip(lengths).map(|(at, length)| [at as u32, (at + WEAVE * length) as u32]));
                entries += places;
            }
            let own = rows.start..rows.start + spans.len();
            let columns = woven(&spans, entries, own.clone().map(|row| self.row(row).0));
            let pattern =
                [device.stored(bytemuck::cast_slice(&spans))?, device.stored(bytemuck::cast_slice(&columns))?];
            rows.start = own.end;
            parts.push(Part { rows: own, entries, spans, pattern, values: Memo::default() });
        }
        Ok(parts)
    }
}

fn woven<'a, T: Copy + Default + 'a>(
    spans: &[[u32; 2]],
    entries: usize,
    rows: impl Iterator<Item = &'a [T]>,
) -> Vec<T> {
    let mut places = vec![T::default(); entries];
    for (span, row) in spans.iter().zip(rows) {
        row.iter().enumerate().for_each(|(at, &entry)| places[span[0] as usize + WEAVE * at] = entry);
    }
    places
}

impl Sparse {
    pub fn new(device: &Device, matrix: &Matrix) -> Result<Self> {
        let cut = Cut::new(matrix);
        let mut segments = Vec::new();
        for level in &cut.levels {
            segments.extend(cut.parts(device, level.clone(), 1)?);
        }
        Ok(Self { parts: cut.parts(device, 0..matrix.size(), MOST_TURNS)?, segments, cut })
    }

    pub fn size(&self) -> usize {
        self.cut.matrix.size()
    }

    /// Rows that a source block needs: the matrix's, then one for each segment.
    pub fn height(&self) -> usize {
        self.cut.levels.last().map_or(self.size(), |level| level.end)
    }

    pub fn products(
        &self,
        device: &Device,
        shape: Shape,
        [source, sums]: [&Buffer; 2],
        wanted: bool,
    ) -> Result<Vec<Product>> {
        let mut before = Vec::new();
        for part in self.segments.iter().filter(|_| wanted) {
            before.push(Draft {
                stage: Stage::Segments,
                params: words(&[shape.cells, part.rows.start, part.rows.len()]),
                buffers: [&self.buffers(device, part, shape.cell.precision())?, std::slice::from_ref(source)].concat(),
                workgroups: (part.rows.len() * shape.cells).div_ceil(WORKGROUP),
                work: shape.work(part.entries),
            });
        }
        let product = |part: &Part| {
            let [spans, columns, values] = self.buffers(device, part, shape.cell.precision())?;
            Ok(Product {
                before: std::mem::take(&mut before),
                rows: part.rows.clone(),
                buffers: [spans, columns, values, sums.clone()],
                first_tile: None,
                work: shape.work(part.entries),
            })
        };
        self.parts.iter().map(product).collect()
    }

    /// The spans, columns and values of a part.
    fn buffers(&self, device: &Device, part: &Part, precision: Precision) -> Result<[Buffer; 3]> {
        let values = part.values.try_get(precision, || {
            let values = woven(&part.spans, part.entries, part.rows.clone().map(|row| self.cut.row(row).1));
            super::check_range(device, precision, &values)?;
            device.stored(&precision.encode(&values))
        })?;
        let [spans, columns] = part.pattern.clone();
        Ok([spans, columns, Arc::unwrap_or_clone(values)])
    }
}
