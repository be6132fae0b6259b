//! The shaders' sources, and the constants that they share with the host.

use std::f64::consts::{FRAC_PI_2, LN_2};

use super::template::expand;

pub(super) const WORKGROUP: usize = 64;
/// Rows of a sparse matrix whose entries alternate in memory, so that adjacent invocations read adjacent addresses
/// even when each has a row to itself.
pub(super) const WEAVE: usize = 16;
/// Rows in a tile of a dense matrix: two for each invocation.
pub(super) const BAND: usize = 2 * WORKGROUP;
/// The most cells in a row of a block.
pub(super) const MOST_CELLS: usize = 16;

/// The same for probes in tiles, whose stage must fit the 16 KiB that any workgroup has.
pub(super) const MOST_TILED_CELLS: usize = 12;
/// The side of a cell of the grid in `pairs.wgsl`.
pub(super) const GRID: f64 = 1.0 / (1 << 30) as f64;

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

    /// A number in WGSL.
    fn literal(self, value: f64) -> String {
        let high = f64::from(value as f32);
        if self == Self::Split { format!("Real({high:e}, {:e})", value - high) } else { format!("Real({value:e})") }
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

/// The part of a row that one invocation computes. The two widest suit a software device, where a row is one cell.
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
    /// For so many cells in a row. Without a rule, the weights are stored.
    Tiles {
        cells: usize,
        rule: Option<Rule>,
    },
    Step,
    Reduce,
}

/// What a shader must know of the weights between pairs when it is compiled.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Rule {
    pub curve: Curve,
    pub on_sphere: bool,
    pub has_shares: bool,
}

/// A decay without its numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Curve {
    Flat,
    Inverse,
    InverseSquare,
    Power,
    Exponential,
    Gaussian,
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
            Self::Tiles { cells, rule } => &tiles(cells, rule, cell.precision()),
            Self::Step => wgsl!("step"),
            Self::Reduce => wgsl!("reduce"),
        };
        format!("{}{}const WEAVE = {WEAVE}u;\nconst BAND = {BAND}u;\n{stage}", cell.source(), wgsl!("common"))
    }

    /// After its parameters, a stage binds so many buffers that it reads, and then so many that it writes.
    pub fn buffers(self) -> [usize; 2] {
        match self {
            Self::Probes | Self::Permutations => [1, 1],
            Self::Segments => [3, 1],
            Self::Tiles { .. } => [4, 1],
            Self::Step => [6, 2],
            Self::Reduce => [0, 1],
        }
    }
}

/// One variant of the tiled kernel. [`expand`] explains the templates.
fn tiles(cells: usize, rule: Option<Rule>, precision: Precision) -> String {
    let curve = rule.map(|rule| rule.curve);
    let holds = |name: &str| match name {
        "SINGLE" => precision == Precision::Single,
        "SPLIT" => precision == Precision::Split,
        "SPHERE" => rule.is_some_and(|rule| rule.on_sphere),
        "SHARES" => rule.is_some_and(|rule| rule.has_shares),
        "POWER" => curve == Some(Curve::Power),
        "IN_LOGS" => matches!(curve, Some(Curve::Power | Curve::Exponential | Curve::Gaussian)),
        _ => false,
    };
    // A Taylor series from 1, by the ratio of each coefficient to the one before, in the order of Horner's rule.
    let series = |terms: u32, ratio: fn(f64) -> f64| {
        let coefficient = |order: u32| (1..=order).map(|k| ratio(k.into())).product();
        (0..terms).rev().map(|order| precision.literal(coefficient(order))).collect()
    };
    let decay = match curve {
        Some(Curve::Inverse) => "reciprocal_root(square)",
        Some(Curve::InverseSquare) => "reciprocal(square)",
        Some(Curve::Power) => "logarithm(square)",
        Some(Curve::Exponential) => "root_of(square)",
        Some(Curve::Gaussian) => "square",
        Some(Curve::Flat) | None => "real(1.0)",
    };
    let values = |name: &str| match name {
        "CELLS" => vec![format!("{cells}u")],
        "CELL" => (0..cells).map(|cell| format!("{cell}u")).collect(),
        "DECAY" => vec![decay.into()],
        "GRID" => vec![precision.literal(GRID)],
        "LN_2" => vec![precision.literal(LN_2)],
        "HALF_PI" => vec![precision.literal(FRAC_PI_2)],
        "EXPONENTIAL" => series(14, |k| 1.0 / k),
        "ARCSINE" => {
            let terms = if precision == Precision::Single { 10 } else { 24 };
            series(terms, |k| (2.0 * k - 1.0).powi(2) / (2.0 * k * (2.0 * k + 1.0)))
        }
        _ => Vec::new(),
    };
    expand(if rule.is_some() { wgsl!("real", "pairs", "tiles") } else { wgsl!("dense", "tiles") }, holds, values)
}
