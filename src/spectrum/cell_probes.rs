//! Probes with an entry for each cell of a panel, for traces and diagonals in which the effects tie periods together.
//!
//! The probes z of one set have the sum of z z' equal to I on average. The noise in the sum of z'L z comes from the
//! entries of L between two cells that share a probe, so such cells should be far apart on the map.

use std::ops::Range;
use std::sync::Arc;

use super::Spectrum;
use crate::backend::Probes;
use crate::error::Result;
use crate::threads;

/// Numbers in one block of probes.
const BLOCK: usize = 1 << 21;

#[derive(Clone)]
enum Pattern {
    /// One cell in each probe, which is exact.
    UnitVectors,
    /// Every cell in every probe.
    Plain(usize),
    /// Units of one colour, in the periods of one class. Within a class each period shifts the colours, so that a unit
    /// is not twice in one probe.
    Coloured { colours: Arc<Vec<u32>>, palette: usize, classes: usize },
}

#[derive(Clone)]
pub(crate) struct CellProbes {
    units: usize,
    periods: usize,
    pattern: Pattern,
    seed: u64,
}

impl CellProbes {
    pub fn exact(units: usize, periods: usize) -> Self {
        Self { units, periods, pattern: Pattern::UnitVectors, seed: 0 }
    }

    /// So many vectors of random signs, or unit vectors if those are no more.
    pub fn plain(units: usize, periods: usize, count: usize, seed: u64) -> Self {
        let pattern = if count < units * periods { Pattern::Plain(count) } else { Pattern::UnitVectors };
        Self { units, periods, pattern, seed }
    }

    /// Signs on a `palette` of colours, a multiple of 64, in each of some `classes` of periods; or unit vectors if those
    /// are no more.
    pub fn coloured(
        map: &Spectrum,
        [units, periods]: [usize; 2],
        palette: usize,
        classes: usize,
        seed: u64,
    ) -> Result<Self> {
        if palette * classes >= units * periods {
            return Ok(Self::exact(units, periods));
        }
        let colours = map.colours(palette as u32)?;
        Ok(Self { units, periods, pattern: Pattern::Coloured { colours, palette, classes }, seed })
    }

    /// Signs on colours that take no account of any map. With at least as many colours as periods, no two periods of a
    /// unit share a probe.
    pub fn unmapped([units, periods]: [usize; 2], palette: usize, seed: u64) -> Self {
        if units * periods <= 16 * palette {
            return Self::exact(units, periods);
        }
        let colours = Arc::new((0..units).map(|unit| (unit % palette) as u32).collect());
        Self { units, periods, pattern: Pattern::Coloured { colours, palette, classes: 1 }, seed }
    }

    /// The same pattern with signs that are independent of these.
    pub fn again(&self, round: usize) -> Self {
        Self { seed: self.seed.wrapping_add((round as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)), ..self.clone() }
    }

    pub fn is_exact(&self) -> bool {
        matches!(self.pattern, Pattern::UnitVectors)
    }

    pub fn count(&self) -> usize {
        match self.pattern {
            Pattern::UnitVectors => self.units * self.periods,
            Pattern::Plain(count) => count,
            Pattern::Coloured { palette, classes, .. } => palette * classes,
        }
    }

    /// How many probes of so many cells to hold at one time.
    pub fn width(cells: usize) -> usize {
        (BLOCK / cells).next_multiple_of(16).clamp(4, 64)
    }

    /// The probes in runs of that width.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let count = self.count();
        let width = Self::width(self.units * self.periods);
        (0..count).step_by(width).map(move |first| first..count.min(first + width))
    }

    /// These probes, one after the other.
    pub fn block(&self, probes: impl IntoIterator<Item = usize>) -> Vec<f64> {
        let probes = Vec::from_iter(probes);
        let cells = self.units * self.periods;
        let signs = Probes::new(self.seed, 0);
        let mut block = vec![0.0; probes.len() * cells];
        threads::map(block.chunks_mut(cells).zip(probes), |(values, probe)| match &self.pattern {
            Pattern::UnitVectors => values[probe] = 1.0,
            Pattern::Plain(count) => {
                let scale = 1.0 / (*count as f64).sqrt();
                values
                    .iter_mut()
                    .enumerate()
                    .for_each(|(cell, value)| *value = scale * signs.entry(cell, probe as u32));
            }
            Pattern::Coloured { colours, palette, classes } => {
                for (shift, period) in (probe / palette..self.periods).step_by(*classes).enumerate() {
                    let colour = ((probe + shift) % palette) as u32;
                    let members = colours.iter().enumerate().filter(|(_, own)| **own == colour);
                    members
                        .map(|(unit, _)| period * self.units + unit)
                        .for_each(|cell| values[cell] = signs.entry(cell, 0));
                }
            }
        });
        block
    }
}
