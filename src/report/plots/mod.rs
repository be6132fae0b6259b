//! Figures as SVG. Their size does not grow with the map.

mod canvas;
mod impacts;
mod map;
mod moran;
mod responses;
pub(crate) mod timings;

use canvas::{BOLD, Canvas};
use map::Classes;
pub(crate) use map::Geometry;

use crate::analysis::{Analysis, Findings, Task};
use crate::error::{Result, fail};

const WIDTH: f64 = 960.0;
/// Left of a panel, for its ticks and its axis's name.
const GUTTER: f64 = 84.0;
/// Where the first panel starts.
const TOP: f64 = 72.0;

impl Task {
    /// Refuses, before any work, a figure that this task cannot give.
    pub(crate) fn check_plot(&self) -> Result<()> {
        match self {
            Self::UnitRoot(_) => fail!(Usage, "the unit root test has no figure; leave out --plot"),
            Self::Var(spec) if spec.shock.is_none() => {
                fail!(Usage, "--plot draws the responses to a shock; give --shock VARIABLE@UNIT")
            }
            _ => Ok(()),
        }
    }
}

impl Analysis {
    pub(crate) fn plot(&self, geometry: Option<&Geometry<'_>>) -> Result<String> {
        match &self.findings {
            Findings::Moran(found) => Ok(moran::figure(found, &self.rows, geometry)),
            Findings::Var(found) if let Some(responses) = &found.responses => {
                Ok(responses::figure(responses, &self.rows, geometry))
            }
            _ => fail!(Estimation, "there are no responses to plot: {}", self.warnings.join("; ")),
        }
    }
}

/// A map across the figure from `top`, with its title and legend. Returns where it ends.
fn whole_map(
    canvas: &mut Canvas,
    top: f64,
    title: &str,
    geometry: &Geometry<'_>,
    units: &[(u32, usize)],
    classes: &Classes,
) -> f64 {
    canvas.text([20.0, top], BOLD, title);
    let window = geometry.bounds(units.iter().map(|unit| unit.0));
    let [width, height] = geometry.draw(canvas, ([20.0, top + 8.0], [WIDTH - 200.0, 500.0]), window, units, classes);
    let keys = Vec::from_iter(classes.keys().into_iter().rev());
    canvas.legend([width + 30.0, top + 24.0], 0.0, &keys).max(top + height + 20.0)
}

/// A map of values in their standard deviations.
fn standard_map(canvas: &mut Canvas, top: f64, title: &str, geometry: &Geometry<'_>, values: &[(u32, f64)]) -> f64 {
    let (classes, class) = Classes::signed(&[0.25, 0.5, 1.0, 2.0]);
    let units: Vec<(u32, usize)> = values.iter().map(|&(row, value)| (row, class(value))).collect();
    whole_map(canvas, top, &format!("{title}, in standard deviations"), geometry, &units, &classes)
}
