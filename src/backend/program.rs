//! The jobs that a backend runs.

use std::ops::Range;

use super::Resident;
use crate::error::{Result, fail};
use crate::progress::Reporter;

/// One fused pass over the rows:
///
/// `target = product * matrix * source + shift * source + keep * target + add * partner`
///
/// A register holds one vector for each column or probe. `target` differs from `source` and from `partner`. When
/// `keep` is 0 the target's old contents are not read, and may be anything.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// A position in [`Program::matrices`].
    pub matrix: usize,
    /// The register that is multiplied.
    pub source: usize,
    /// The register that is written.
    pub target: usize,
    /// The register that is added, and with which the second dot product is taken.
    pub partner: usize,
    /// The coefficient of the product.
    pub product: f64,
    /// The coefficient of the source.
    pub shift: f64,
    /// The coefficient of the target's old contents.
    pub keep: f64,
    /// The coefficient of the partner.
    pub add: f64,
    /// Whether the dot products of the new target are wanted.
    pub measure: bool,
}

/// For one column, and each step that measures: `[target . target, target . partner]`.
pub type Dots = Vec<[f64; 2]>;

/// Steps to run in order. Register 0 starts as the column or probe.
#[derive(Clone)]
#[non_exhaustive]
pub struct Program<'a> {
    /// The length of every vector.
    pub size: usize,
    /// Matrices from this backend's `upload`.
    pub matrices: Vec<&'a Resident>,
    /// The steps.
    pub steps: Vec<Step>,
    pub(crate) progress: Reporter,
}

impl<'a> Program<'a> {
    /// `count` products with a matrix of `size` rows, each measured against the input.
    pub fn powers(matrix: &'a Resident, size: usize, count: usize) -> Self {
        let register = |power: usize| if power == 0 { 0 } else { 2 - power % 2 };
        let step = |power| Step {
            source: register(power),
            target: register(power + 1),
            product: 1.0,
            measure: true,
            ..Step::default()
        };
        Self { size, matrices: vec![matrix], steps: (0..count).map(step).collect(), progress: Reporter::default() }
    }

    pub(crate) fn new(size: usize, progress: &Reporter) -> Self {
        Self { size, matrices: Vec::new(), steps: Vec::new(), progress: progress.clone() }
    }

    /// Tells the caller how far a long job has come. The error is the caller's wish to stop, and should be returned.
    pub fn report(&self, done: usize, total: usize) -> Result<()> {
        self.progress.report("multiplying by W", done, total)
    }

    /// The position of a matrix, which is added if it is new.
    pub(crate) fn slot(&mut self, matrix: &'a Resident) -> usize {
        self.matrices.iter().position(|&known| std::ptr::eq(known, matrix)).unwrap_or_else(|| {
            self.matrices.push(matrix);
            self.matrices.len() - 1
        })
    }

    /// How many registers the steps use.
    pub fn registers(&self) -> usize {
        1 + self.steps.iter().map(|step| step.source.max(step.target).max(step.partner)).max().unwrap_or(0)
    }

    /// The register that holds the result.
    pub fn result(&self) -> usize {
        self.steps.last().map_or(0, |step| step.target)
    }

    /// Refuses a job whose parts do not fit. `lengths` are those of its matrices, columns and colours.
    pub(super) fn check(&self, mut lengths: impl Iterator<Item = usize>) -> Result<()> {
        if self.size == 0 || lengths.any(|length| length != self.size) {
            fail!(Usage, "the matrices and columns of a program must all have its {} rows", self.size);
        }
        let unsound =
            |step: &Step| step.matrix >= self.matrices.len() || [step.source, step.partner].contains(&step.target);
        if self.steps.iter().any(unsound) {
            fail!(
                Usage,
                "a step must name a matrix of its program, and a target that is neither its source nor its partner"
            );
        }
        Ok(())
    }
}

/// Vectors of random signs, defined by a hash so that every backend makes the same ones where it needs them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Probes<'a> {
    /// Chooses the signs.
    pub seed: u32,
    /// Which probes of the seed's sequence.
    pub indices: Range<u32>,
    /// A colour for each row, and the number of colours. Probe q is then 0 but on rows of colour q modulo that number.
    pub colouring: Option<(&'a [u32], u32)>,
}

/// A bijection that lets each bit of its input change half the bits of its output. `hash.wgsl` has its twin.
#[inline(always)]
pub(super) fn mix(mut x: u32) -> u32 {
    x = (x ^ (x >> 16)).wrapping_mul(0x85eb_ca6b);
    x = (x ^ (x >> 13)).wrapping_mul(0xc2b2_ae35);
    x ^ (x >> 16)
}

impl Probes<'_> {
    /// The first `count` probes of a seed, without a colouring.
    pub fn new(seed: u64, count: u32) -> Self {
        Self { seed: mix(mix((seed >> 32) as u32) ^ seed as u32), indices: 0..count, colouring: None }
    }

    /// The signs of one row in the 32 probes from `32 * word`, as bits.
    #[inline(always)]
    pub(super) fn signs(&self, row: usize, word: u32) -> u32 {
        mix(mix(row as u32 ^ self.seed).wrapping_add(mix(self.seed.wrapping_add(word))))
    }

    /// One entry of one probe: 1, -1 or 0.
    pub fn entry(&self, row: usize, probe: u32) -> f64 {
        match self.colouring {
            Some((colours, palette)) if colours[row] != probe % palette => 0.0,
            _ => 1.0 - 2.0 * f64::from(self.signs(row, probe / 32) >> (probe % 32) & 1),
        }
    }
}
