//! The masses in a column of the data, matched to the units of W.

use super::keys::Keys;
use super::matching::Match;
use crate::error::{Result, fail};
use crate::spec::{Missing, Spec};
use crate::table::Table;
use crate::weights::Weights;
use crate::weights::rules::Units;

impl Weights {
    /// Multiplies each weight w_ij by m_j, which is the value of a `column` for the unit that the link leads to; or,
    /// as a `share`, by m_j / (m_i + m_j). The units are matched to `data` as in a fit of `spec`.
    pub fn with_mass(mut self, column: &str, share: bool, data: &Table, spec: &Spec) -> Result<Self> {
        let units = Units::new(data, spec.id.as_deref())?;
        let of_data = units.values(column)?;
        // A file without ids could not name the unit.
        if let Some(unit) = of_data.iter().position(|&mass| mass <= 0.0) {
            let id = units.ids.get(unit);
            fail!(Input, "--mass needs positive numbers, and {column} of unit {id} is {}", of_data[unit]);
        }
        let found = Match::new(&Keys::of_units(data, spec)?, &self, spec)?;
        if spec.missing == Missing::Unobserved && self.units() - self.unnamed > of_data.len() {
            fail!(
                Input,
                "under --missing unobserved every unit of {} stays in W and needs its --mass, and some have no row in {}; give each a row with its {column}, and leave the rest of that row empty",
                self.source,
                data.source
            );
        }
        // Otherwise a unit that the data lack leaves W before it is normalized, so its mass does not matter.
        let mut masses = vec![1.0; self.matrix.size()];
        for (&position, mass) in found.positions.iter().zip(of_data) {
            if let Some(own) = masses.get_mut(position as usize) {
                *own = mass;
            }
        }
        self.weigh_by(&masses, column, share).map(|()| self)
    }
}
