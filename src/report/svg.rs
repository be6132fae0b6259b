//! Charts as plain SVG.

use std::fmt::Write;

use super::html::escape;

/// Okabe and Ito's colours, which stay distinct under colour blindness.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const PANEL: [f64; 2] = [250.0, 220.0];
const LEFT: f64 = 70.0;
const TOP: f64 = 64.0;

/// One panel of a chart with two logarithmic axes. Each line is a list of positive points.
pub(crate) struct Panel {
    pub title: String,
    pub lines: Vec<Vec<[f64; 2]>>,
}

struct Canvas(String);

impl Canvas {
    fn add(&mut self, element: std::fmt::Arguments<'_>) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.0, "{element}");
    }

    fn text(&mut self, [x, y]: [f64; 2], style: &str, text: &str) {
        self.add(format_args!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{}</text>"#, escape(text)));
    }

    fn line(&mut self, points: &[[f64; 2]], colour: &str, width: f64) {
        let points: Vec<String> = points.iter().map(|[x, y]| format!("{x:.1},{y:.1}")).collect();
        self.add(format_args!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#,
            points.join(" ")
        ));
    }

    fn series(&mut self, points: &[[f64; 2]], at: usize) {
        let colour = COLOURS[at % COLOURS.len()];
        self.line(points, colour, 2.0);
        points
            .iter()
            .for_each(|[x, y]| self.add(format_args!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)));
    }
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
    let (width, bottom) = ((LEFT + PANEL[0]) * panels.len() as f64 + 30.0, TOP + PANEL[1]);
    let (mut canvas, height) = (Canvas(String::new()), bottom + 60.0 + 20.0 * names.len() as f64);
    canvas.add(format_args!(r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#));
    canvas.add(format_args!(r#"<rect width="{width}" height="{height}" fill="white"/>"#));
    canvas.text([LEFT, 24.0], r#"font-size="16" font-weight="bold""#, title);
    canvas.text([-(TOP + PANEL[1] / 2.0), 18.0], r#"text-anchor="middle" transform="rotate(-90)""#, axes[1]);
    for (at, panel) in panels.iter().enumerate() {
        let left = LEFT + (LEFT + PANEL[0]) * at as f64;
        let share =
            |axis: usize, log: f64| (log - f64::from(decades[axis].0)) / f64::from(decades[axis].1 - decades[axis].0);
        let (x, y) = (|log: f64| left + PANEL[0] * share(0, log), |log: f64| bottom - PANEL[1] * share(1, log));
        canvas.text([left, TOP - 10.0], r#"font-weight="bold""#, &panel.title);
        canvas.text([left + PANEL[0] / 2.0, bottom + 36.0], r#"text-anchor="middle""#, axes[0]);
        for power in decades[0].0..=decades[0].1 {
            canvas.line(&[[x(power.into()), TOP], [x(power.into()), bottom]], "#ddd", 1.0);
            canvas.text([x(power.into()), bottom + 18.0], r#"text-anchor="middle""#, &power_label(power));
        }
        for power in decades[1].0..=decades[1].1 {
            canvas.line(&[[left, y(power.into())], [left + PANEL[0], y(power.into())]], "#ddd", 1.0);
            canvas.text([left - 6.0, y(power.into()) + 4.0], r#"text-anchor="end""#, &power_label(power));
        }
        for (at, line) in panel.lines.iter().enumerate() {
            canvas.series(&line.iter().map(|point| [x(point[0].log10()), y(point[1].log10())]).collect::<Vec<_>>(), at);
        }
    }
    for (at, name) in names.iter().enumerate() {
        let level = bottom + 60.0 + 20.0 * at as f64;
        canvas.series(&[[LEFT, level], [LEFT + 24.0, level]], at);
        canvas.text([LEFT + 34.0, level + 4.0], "", name);
    }
    canvas.0 + "</svg>\n"
}
