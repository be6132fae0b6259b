//! The shaders' sources, and the constants that they share with the host.

pub(super) const WORKGROUP: usize = 64;
/// Cells that an invocation of `step.wgsl` computes.
pub(super) const TURNS: usize = 16;
/// Inputs for each output of `reduce.wgsl`.
pub(super) const FAN: usize = 32;
/// The most cells in a row of a block.
pub(super) const MOST_CELLS: usize = 16;

/// The part of a row that one invocation computes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Cell {
    F32x4,
    F32x16,
    F64x1,
    F64x4,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    Probes,
    Segments,
    Step,
    Reduce,
}

impl Cell {
    pub fn lanes(self) -> usize {
        match self {
            Self::F64x1 => 1,
            Self::F32x4 | Self::F64x4 => 4,
            Self::F32x16 => 16,
        }
    }

    pub fn is_double(self) -> bool {
        matches!(self, Self::F64x1 | Self::F64x4)
    }

    pub fn bytes(self) -> usize {
        self.lanes() * if self.is_double() { 8 } else { 4 }
    }

    /// Numbers in this cell's precision, as bytes.
    pub fn encode(self, values: &[f64]) -> Vec<u8> {
        match self.is_double() {
            true => bytemuck::cast_slice(values).to_vec(),
            false => values.iter().flat_map(|&value| (value as f32).to_ne_bytes()).collect(),
        }
    }

    pub fn decode(self, bytes: &[u8]) -> Vec<f64> {
        match self.is_double() {
            true => bytes.as_chunks().0.iter().map(|&number| f64::from_ne_bytes(number)).collect(),
            false => bytes.as_chunks().0.iter().map(|&number| f32::from_ne_bytes(number).into()).collect(),
        }
    }
}

impl Stage {
    pub fn source(self, cell: Cell) -> String {
        let plain = if cell == Cell::F32x16 { "" } else { include_str!("../../../shaders/plain.wgsl") };
        let cell = match cell {
            Cell::F32x4 => include_str!("../../../shaders/cell_f32x4.wgsl"),
            Cell::F32x16 => include_str!("../../../shaders/cell_f32x16.wgsl"),
            Cell::F64x1 => include_str!("../../../shaders/cell_f64x1.wgsl"),
            Cell::F64x4 => include_str!("../../../shaders/cell_f64x4.wgsl"),
        };
        let stage = match self {
            Self::Probes => include_str!("../../../shaders/probes.wgsl"),
            Self::Segments => include_str!("../../../shaders/segments.wgsl"),
            Self::Step => include_str!("../../../shaders/step.wgsl"),
            Self::Reduce => include_str!("../../../shaders/reduce.wgsl"),
        };
        [cell, plain, stage].concat()
    }

    pub fn constants(self) -> &'static [(&'static str, f64)] {
        match self {
            Self::Step => &[("TURNS", TURNS as f64)],
            Self::Reduce => &[("FAN", FAN as f64)],
            Self::Probes | Self::Segments => &[],
        }
    }
}
