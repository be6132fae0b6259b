//! Weights in proportion to the size of a neighbour, as in a gravity model.

use super::{Links, Weights};
use crate::error::{Result, fail};

impl Weights {
    /// Multiplies each weight w_ij by m_j, the mass of the unit that it leads to; or, as a `share`, by
    /// m_j / (m_i + m_j). The masses are in the order of W's units, and come from this `column` of the data.
    pub(crate) fn weigh_by(&mut self, masses: &[f64], column: &str, share: bool) -> Result<()> {
        if let Some(unit) = masses.iter().position(|&mass| mass <= 0.0) {
            fail!(
                Input,
                "--mass needs positive numbers, and {column} of unit {} is {}",
                self.label(unit),
                masses[unit]
            );
        }
        let factor = |from: usize, to: usize| if share { masses[to] / (masses[from] + masses[to]) } else { masses[to] };
        self.matrix = match &self.matrix {
            Links::Stored(matrix) => matrix.map(|from, to, weight| weight * factor(from, to)).into(),
            Links::Pairs(pairs) => Links::Pairs(pairs.with_masses(masses, share)),
        };
        Ok(())
    }
}
