//! A fit's impacts with their intervals, and a map of its residuals.

use super::canvas::{COLOURS, Canvas, FLUSH_RIGHT, Key, Panel, Span, shortened};
use super::map::Geometry;
use super::{TOP, WIDTH, standard_map};
use crate::fit::{Effect, Fit, Horizon};
use crate::report::summary::percent;

const MOST_PANELS: usize = 24;
const PARTS: [&str; 3] = ["direct", "indirect", "total"];

/// A label, a colour, an estimate and the ends of its interval.
type Interval = (String, &'static str, f64, [f64; 2]);

impl Fit {
    /// The intervals of each variable's impacts or, in a model that has none, of each coefficient.
    fn intervals(&self) -> Vec<(&str, Vec<Interval>)> {
        let mut panels: Vec<(&str, Vec<Interval>)> = Vec::new();
        for row in &self.impacts {
            let run = if row.horizon == Horizon::Static { String::new() } else { format!("{}-run ", row.horizon) };
            let interval = |(part, effect): (usize, Effect)| {
                let estimate = effect.estimate?;
                let ends = [effect.low, effect.high].map(|end| end.unwrap_or(estimate));
                Some((format!("{run}{}", PARTS[part]), COLOURS[part], estimate, ends))
            };
            let own = [row.direct, row.indirect, row.total].into_iter().enumerate().filter_map(interval);
            match panels.iter_mut().find(|panel| panel.0 == row.variable) {
                Some(panel) => panel.1.extend(own),
                None => panels.push((&row.variable, own.collect())),
            }
        }
        panels.retain(|panel| !panel.1.is_empty());
        if panels.is_empty() {
            let coefficients = self.coefficients.iter();
            panels.extend(coefficients.map(|row| {
                let ends = [row.low, row.high].map(|end| end.unwrap_or(row.estimate));
                (&row.name[..], vec![("coefficient".into(), COLOURS[0], row.estimate, ends)])
            }));
        }
        panels
    }

    pub(crate) fn plot(&self, geometry: Option<&Geometry<'_>>) -> String {
        let panels = self.intervals();
        let mut canvas = Canvas::default();
        let lines = panels.iter().map(|panel| panel.1.len()).max().unwrap_or(1);
        let shown = panels.len().min(MOST_PANELS);
        let size = [WIDTH / 2.0 - 160.0, 22.0 * lines as f64];
        // Each variable has its own units, and so its own axis.
        for (at, (name, intervals)) in panels[..shown].iter().enumerate() {
            let corner = [136.0 + (at % 2) as f64 * WIDTH / 2.0, TOP + (at / 2) as f64 * (size[1] + 76.0)];
            let span = Span::around(intervals.iter().flat_map(|row| [row.2, row.3[0], row.3[1]]));
            let panel = Panel { corner, size, spans: [span; 2] };
            panel.draw(&mut canvas, name, [&format!("change in {}", shortened(&self.response, 36)), ""]);
            for (line, (label, colour, estimate, ends)) in intervals.iter().enumerate() {
                let place = |value: f64| [panel.at([value, 0.0])[0], corner[1] + 22.0 * (line as f64 + 0.5)];
                canvas.text([corner[0] - 8.0, place(0.0)[1] + 4.0], FLUSH_RIGHT, label);
                canvas.line(&ends.map(place), colour, 2.0);
                canvas.dots(&[place(*estimate)], colour, 8.0);
            }
        }
        let below = TOP + shown.div_ceil(2) as f64 * (size[1] + 76.0) - 20.0;
        let mut end = canvas.legend(
            [136.0, below],
            WIDTH,
            &[(Key::Line("#555"), format!("{} interval, with the estimate", percent(self.level)))],
        );
        if let Some(geometry) = geometry {
            let all = &self.observations;
            let first = self.observations.rows.len() - self.n_units;
            let cells = all.rows[first..].iter().zip(&all.residuals[first..]).filter(|cell| !cell.1.is_nan());
            // Of several formulas, the map has the first.
            let several = all.residuals.len() > all.rows.len();
            let sigma = self.variances.first().filter(|_| several).map_or(self.sigma2, |own| own.estimate).sqrt();
            let values: Vec<(u32, f64)> = cells.map(|(&row, residual)| (row, residual / sigma)).collect();
            let whose = if several { format!(" of {}", self.equations[0].name) } else { String::new() };
            let title = format!("Residuals{whose}{}", if first > 0 { " of the last period" } else { "" });
            end = standard_map(&mut canvas, end + 20.0, &title, geometry, &values);
        }
        let part =
            if shown < panels.len() { format!(": the first {shown} of {}", panels.len()) } else { String::new() };
        canvas.finish(&format!("Effects on {}, by {}{part}", self.response, self.model), [WIDTH, end])
    }
}
