//! Timings on two logarithmic axes.

use super::canvas::{BOLD, CENTRED, COLOURS, Canvas, FLUSH_RIGHT, GRID, Key};

const PANEL: [f64; 2] = [250.0, 220.0];
const LEFT: f64 = 70.0;
const TOP: f64 = 64.0;

/// One panel of a chart with two logarithmic axes. Each line is a list of positive points.
pub(crate) struct Panel {
    pub title: String,
    pub lines: Vec<Vec<[f64; 2]>>,
}

fn power_label(power: i32) -> String {
    match power {
        3..6 => format!("{}k", 10i32.pow(power as u32 - 3)),
        6..9 => format!("{}M", 10i32.pow(power as u32 - 6)),
        _ => format!("{:.*}", (-power).max(0) as usize, 10f64.powi(power)),
    }
}

/// Panels side by side on the same axes, with one legend. `names` are those of the lines, in order.
pub(crate) fn log_chart(title: &str, axes: [&str; 2], names: &[String], panels: &[Panel]) -> String {
    let decades = [0, 1].map(|axis| {
        let logs = || panels.iter().flat_map(|panel| panel.lines.concat()).map(move |point| point[axis].log10());
        let low = logs().fold(9.0, f64::min).floor() as i32;
        (low, (logs().fold(-9.0, f64::max).ceil() as i32).max(low + 1))
    });
    let width = (LEFT + PANEL[0]) * panels.len() as f64 + 30.0;
    let bottom = TOP + PANEL[1];
    let mut canvas = Canvas::default();
    canvas.upright([18.0, TOP + PANEL[1] / 2.0], axes[1]);
    for (at, panel) in panels.iter().enumerate() {
        let left = LEFT + (LEFT + PANEL[0]) * at as f64;
        let share =
            |axis: usize, log: f64| (log - f64::from(decades[axis].0)) / f64::from(decades[axis].1 - decades[axis].0);
        let x = |log: f64| left + PANEL[0] * share(0, log);
        let y = |log: f64| bottom - PANEL[1] * share(1, log);
        canvas.text([left, TOP - 10.0], BOLD, &panel.title);
        canvas.text([left + PANEL[0] / 2.0, bottom + 36.0], CENTRED, axes[0]);
        for power in decades[0].0..=decades[0].1 {
            canvas.line(&[[x(power.into()), TOP], [x(power.into()), bottom]], GRID, 1.0);
            canvas.text([x(power.into()), bottom + 18.0], CENTRED, &power_label(power));
        }
        for power in decades[1].0..=decades[1].1 {
            canvas.line(&[[left, y(power.into())], [left + PANEL[0], y(power.into())]], GRID, 1.0);
            canvas.text([left - 6.0, y(power.into()) + 4.0], FLUSH_RIGHT, &power_label(power));
        }
        for (at, line) in panel.lines.iter().enumerate() {
            canvas.series(
                &line.iter().map(|point| [x(point[0].log10()), y(point[1].log10())]).collect::<Vec<_>>(),
                COLOURS[at % COLOURS.len()],
            );
        }
    }
    let keys = Vec::from_iter(
        names.iter().zip(COLOURS.iter().cycle()).map(|(name, colour)| (Key::Line(colour), name.clone())),
    );
    let height = canvas.legend([LEFT, bottom + 60.0], width, &keys);
    canvas.finish(title, [width, height])
}
