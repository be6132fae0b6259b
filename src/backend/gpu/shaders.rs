//! The shaders' sources, and the constants that they share with the host.

pub(super) const WORKGROUP: usize = 64;
/// Rows of a sparse matrix whose entries alternate in memory, so that adjacent invocations read adjacent addresses
/// even when each has a row to itself.
pub(super) const WEAVE: usize = 16;
/// Rows in a tile of a dense matrix: two for each invocation.
pub(super) const BAND: usize = 2 * WORKGROUP;
/// The most cells in a row of a block.
pub(super) const MOST_CELLS: usize = 16;

/// How a number is held on the device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Precision {
    Single,
    Double,
    /// As the sum of two numbers in single precision, on a device that lacks double.
    Split,
}

impl Precision {
    pub(super) fn bytes(self) -> usize {
        if self == Self::Single { 4 } else { 8 }
    }

    pub(super) fn encode(self, values: &[f64]) -> Vec<u8> {
        let single = |&value: &f64| (value as f32).to_ne_bytes();
        let split = |value: &f64| [single(value), single(&(value - f64::from(*value as f32)))];
        match self {
            Self::Single => Vec::from_iter(values.iter().map(single)).into_flattened(),
            Self::Double => bytemuck::cast_slice(values).to_vec(),
            Self::Split => Vec::from_iter(values.iter().map(split)).into_flattened().into_flattened(),
        }
    }

    pub(super) fn decode(self, bytes: &[u8]) -> Vec<f64> {
        let single = |&number: &[u8; 4]| f64::from(f32::from_ne_bytes(number));
        let singles = bytes.as_chunks().0;
        match self {
            Self::Single => singles.iter().map(single).collect(),
            Self::Double => bytes.as_chunks().0.iter().map(|&number| f64::from_ne_bytes(number)).collect(),
            Self::Split => singles.as_chunks().0.iter().map(|[high, low]| single(high) + single(low)).collect(),
        }
    }
}

/// The part of a row that one invocation computes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Cell {
    F32x4,
    F32x16,
    F64x1,
    F64x4,
    Split,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Stage {
    Probes,
    Permutations,
    Segments,
    Step,
    Reduce,
}

macro_rules! wgsl {
    ($($name:literal),+) => {
        concat!($(include_str!(concat!("../../../shaders/", $name, ".wgsl"))),+)
    };
}

impl Cell {
    /// Columns in the cell.
    pub fn lanes(self) -> usize {
        match self {
            Self::F64x1 | Self::Split => 1,
            Self::F32x4 | Self::F64x4 => 4,
            Self::F32x16 => 16,
        }
    }

    pub fn precision(self) -> Precision {
        match self {
            Self::F32x4 | Self::F32x16 => Precision::Single,
            Self::F64x1 | Self::F64x4 => Precision::Double,
            Self::Split => Precision::Split,
        }
    }

    pub fn bytes(self) -> usize {
        self.lanes() * self.precision().bytes()
    }

    /// Whether it is one of the cells that suit a software device, where a row of a block is one cell.
    pub fn is_wide(self) -> bool {
        matches!(self, Self::F32x16 | Self::F64x4)
    }

    fn source(self) -> &'static str {
        match self {
            Self::F32x4 => wgsl!("cell_f32x4", "plain", "native"),
            Self::F32x16 => wgsl!("cell_f32x16"),
            Self::F64x1 => wgsl!("cell_f64x1", "plain", "native"),
            Self::F64x4 => wgsl!("cell_f64x4", "plain", "native"),
            Self::Split => wgsl!("cell_split", "plain"),
        }
    }
}

impl Stage {
    pub fn source(self, cell: Cell) -> String {
        let stage = match self {
            Self::Probes => wgsl!("hash", "probes"),
            Self::Permutations => wgsl!("hash", "permutations"),
            Self::Segments => wgsl!("segments"),
            Self::Step => wgsl!("step"),
            Self::Reduce => wgsl!("reduce"),
        };
        format!("{}const WEAVE = {WEAVE}u;\nconst BAND = {BAND}u;\n{stage}", cell.source())
    }

    /// After its parameters, a stage binds so many buffers that it reads, and then so many that it writes.
    pub fn buffers(self) -> [usize; 2] {
        match self {
            Self::Probes | Self::Permutations => [1, 1],
            Self::Segments => [3, 1],
            Self::Step => [6, 2],
            Self::Reduce => [0, 1],
        }
    }
}
