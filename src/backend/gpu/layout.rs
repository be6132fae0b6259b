//! A matrix on the device: long rows cut into segments, and rows grouped into parts that fit the device's limits.

use std::borrow::Cow;
use std::ops::Range;

use wgpu::Buffer;

use super::device::Device;
use super::shaders::{Cell, MOST_CELLS, TURNS, WORKGROUP};
use crate::backend::Matrix;
use crate::cache::Lazy;
use crate::error::Result;

/// Bounds on the length of a row. The upper one keeps an invocation far below lavapipe's 65,535 loop iterations.
const LONGEST_ROW: Range<usize> = 32..512;
/// Entries in a part, so that no single dispatch runs long.
const MOST_ENTRIES: usize = 1 << 24;

pub(super) struct Uploaded {
    pub matrix: Matrix,
    /// Rows that a source block needs: the matrix's, then one for each segment.
    pub height: usize,
    /// Parts that sum segments, in the order in which they must run.
    pub segments: Vec<Part>,
    pub parts: Vec<Part>,
    /// The values, if rows were cut.
    cut_values: Option<Vec<f64>>,
}

pub(super) struct Part {
    pub rows: Range<usize>,
    pub entries: Range<usize>,
    pub starts: Buffer,
    pub columns: Buffer,
    /// In single and in double precision, each uploaded when it is first needed.
    values: [Lazy<Buffer>; 2],
}

/// A matrix whose long rows refer to extra rows, each the sum of a segment. Segments may be cut in turn.
struct Cut<'a> {
    starts: Cow<'a, [u32]>,
    columns: Cow<'a, [u32]>,
    values: Option<Vec<f64>>,
    /// The extra rows, by depth: each range uses only earlier ones.
    levels: Vec<Range<usize>>,
}

impl<'a> Cut<'a> {
    fn new(matrix: &'a Matrix) -> Self {
        let size = matrix.size();
        let longest = (4 * matrix.links() / size).clamp(LONGEST_ROW.start, LONGEST_ROW.end);
        let is_long = |row: &usize| matrix.neighbours(*row).len() > longest;
        let mut long: Vec<Vec<(usize, f64)>> =
            (0..size).filter(is_long).map(|row| matrix.entries_of(row).collect()).collect();
        if long.is_empty() {
            return Self {
                starts: matrix.starts().into(),
                columns: matrix.columns().into(),
                values: None,
                levels: Vec::new(),
            };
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
        let mut starts = vec![0];
        let mut columns = Vec::new();
        let mut values = Vec::new();
        for row in own.chain(extra) {
            columns.extend(row.iter().map(|entry| entry.0 as u32));
            values.extend(row.iter().map(|entry| entry.1));
            starts.push(columns.len() as u32);
        }
        Self { starts: starts.into(), columns: columns.into(), values: Some(values), levels }
    }

    /// Uploads `rows` in parts, for a shader whose invocations take `turns` cells each.
    fn parts(&self, device: &Device, mut rows: Range<usize>, turns: usize) -> Result<Vec<Part>> {
        let most_rows = (device.most_workgroups * WORKGROUP * turns / MOST_CELLS).min(device.most_bytes / 4 - 1);
        let most_entries = (device.most_bytes / 8).clamp(LONGEST_ROW.end, MOST_ENTRIES) as u32;
        let mut parts = Vec::new();
        while !rows.is_empty() {
            let starts = &self.starts[rows.start..=rows.end.min(rows.start + most_rows)];
            let starts = &starts[..starts.partition_point(|start| start - starts[0] <= most_entries)];
            let entries = starts[0] as usize..starts[starts.len() - 1] as usize;
            let relative: Vec<u32> = starts.iter().map(|start| start - starts[0]).collect();
            parts.push(Part {
                rows: rows.start..rows.start + starts.len() - 1,
                starts: device.stored(bytemuck::cast_slice(&relative))?,
                columns: device.stored(bytemuck::cast_slice(&self.columns[entries.clone()]))?,
                entries,
                values: Default::default(),
            });
            rows.start += starts.len() - 1;
        }
        Ok(parts)
    }
}

impl Uploaded {
    pub fn new(device: &Device, matrix: &Matrix) -> Result<Self> {
        let cut = Cut::new(matrix);
        let mut segments = Vec::new();
        for level in &cut.levels {
            segments.extend(cut.parts(device, level.clone(), 1)?);
        }
        let parts = cut.parts(device, 0..matrix.size(), TURNS)?;
        Ok(Self { matrix: matrix.clone(), height: cut.starts.len() - 1, segments, parts, cut_values: cut.values })
    }

    /// The three buffers of a part, in the order in which shaders bind them.
    pub fn buffers<'a>(&self, device: &Device, part: &'a Part, cell: Cell) -> Result<[&'a Buffer; 3]> {
        let all = self.cut_values.as_deref().unwrap_or(self.matrix.values());
        let values = part.values[usize::from(cell.is_double())]
            .try_get(|| device.stored(&cell.encode(&all[part.entries.clone()])))?;
        Ok([&part.starts, &part.columns, values])
    }
}
