//! Plain SVG: a canvas, and panels with two labelled axes.

use std::fmt::Write;

use crate::report::html::escape;

/// Okabe and Ito's colours, which stay distinct under colour blindness.
pub(super) const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
pub(super) const GRID: &str = "#e4e4e4";
pub(super) const BOLD: &str = r#"font-weight="bold""#;
pub(super) const CENTRED: &str = r#"text-anchor="middle""#;
pub(super) const FLUSH_RIGHT: &str = r#"text-anchor="end""#;
/// About the width of a letter.
pub(super) const LETTER: f64 = 7.0;

pub(super) type Point = [f64; 2];

#[derive(Default)]
pub(super) struct Canvas(String);

/// How an entry of a legend is drawn.
#[derive(Clone, Copy)]
pub(super) enum Key<'a> {
    Line(&'a str),
    Area(&'a str),
}

fn joined(points: &[Point]) -> String {
    points.iter().map(|[x, y]| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ")
}

/// Text cut to so many letters.
pub(super) fn shortened(text: &str, letters: usize) -> String {
    if text.chars().count() <= letters { text.into() } else { text.chars().take(letters - 1).chain(['…']).collect() }
}

impl Canvas {
    pub fn add(&mut self, element: std::fmt::Arguments<'_>) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.0, "{element}");
    }

    pub fn text(&mut self, [x, y]: Point, style: &str, text: &str) {
        self.add(format_args!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{}</text>"#, escape(text)));
    }

    /// Text that reads upwards.
    pub fn upright(&mut self, [x, y]: Point, text: &str) {
        self.text([-y, x], r#"text-anchor="middle" transform="rotate(-90)""#, text);
    }

    pub fn line(&mut self, points: &[Point], colour: &str, width: f64) {
        let points = joined(points);
        self.add(format_args!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#));
    }

    pub fn area(&mut self, points: &[Point], colour: &str) {
        self.add(format_args!(r#"<polygon points="{}" fill="{colour}"/>"#, joined(points)));
    }

    /// A round dot at each point, as one element.
    pub fn dots(&mut self, points: &[Point], colour: &str, width: f64) {
        let path: String = points.iter().map(|[x, y]| format!("M{x:.1} {y:.1}h0")).collect();
        self.add(format_args!(
            r#"<path d="{path}" stroke="{colour}" stroke-width="{width:.1}" stroke-linecap="round"/>"#
        ));
    }

    /// A line with its points marked.
    pub fn series(&mut self, points: &[Point], colour: &str) {
        self.line(points, colour, 2.0);
        self.dots(points, colour, if points.len() > 40 { 2.0 } else { 5.0 });
    }

    /// Entries side by side, in as many lines as `right` allows. Returns where they end.
    pub fn legend(&mut self, [left, mut y]: Point, right: f64, entries: &[(Key<'_>, String)]) -> f64 {
        let mut x = left;
        for (key, label) in entries {
            let width = 38.0 + LETTER * label.chars().count() as f64;
            if x > left && x + width > right {
                x = left;
                y += 20.0;
            }
            match key {
                Key::Line(colour) => self.line(&[[x, y], [x + 18.0, y]], colour, 2.0),
                Key::Area(colour) => self.line(&[[x, y], [x + 18.0, y]], colour, 12.0),
            }
            self.text([x + 24.0, y + 4.0], "", label);
            x += width;
        }
        y + 20.0
    }

    /// The file, with a title above everything.
    pub fn finish(mut self, title: &str, [width, height]: Point) -> String {
        let title = shortened(title, (width / 9.2) as usize);
        self.text([20.0, 28.0], r#"font-size="16" font-weight="bold""#, &title);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width:.0}\" height=\"{height:.0}\" viewBox=\"0 0 {width:.0} {height:.0}\" font-family=\"sans-serif\" font-size=\"12\">\n<title>{}</title>\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}</svg>\n",
            escape(&title),
            self.0
        )
    }
}

/// The values that one side of a panel spans.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub low: f64,
    pub high: f64,
    /// Whether ticks are at whole numbers only.
    whole: bool,
}

impl Span {
    /// From 0 or below to 0 or above, with a margin.
    pub fn around(values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) =
            values.into_iter().fold((0.0, 0.0), |(low, high), value: f64| (value.min(low), value.max(high)));
        let margin = if high - low > 1e-300 { 0.05 * (high - low) } else { 1.0 };
        Self { low: low - margin, high: high + margin, whole: false }
    }

    pub fn steps(last: usize) -> Self {
        Self { whole: true, ..Self::around([last as f64]) }
    }

    /// Round values, with their labels.
    fn ticks(self) -> Vec<(f64, String)> {
        let wanted = ((self.high - self.low) / 6.0).max(f64::from(self.whole));
        let power = 10f64.powf(wanted.log10().floor());
        let step = power * [1.0, 2.0, 5.0].into_iter().find(|multiple| multiple * power >= wanted).unwrap_or(10.0);
        let label = |value: f64| match (1e-4..1e5).contains(&step) || value == 0.0 {
            true => {
                format!("{value:.*}", if value == 0.0 { 0 } else { (-step.log10() - 1e-9).ceil().max(0.0) as usize })
            }
            false => format!("{value:.1e}"),
        };
        let multiples = (self.low / step).ceil() as i64..=(self.high / step).floor() as i64;
        multiples.map(|multiple| multiple as f64 * step).map(|value| (value, label(value))).collect()
    }
}

/// A rectangle of the canvas, and the values that it shows.
#[derive(Clone, Copy)]
pub(super) struct Panel {
    pub corner: Point,
    pub size: Point,
    pub spans: [Span; 2],
}

impl Panel {
    pub fn at(&self, value: Point) -> Point {
        let [x, y] =
            [0, 1].map(|axis| (value[axis] - self.spans[axis].low) / (self.spans[axis].high - self.spans[axis].low));
        [self.corner[0] + x * self.size[0], self.corner[1] + (1.0 - y) * self.size[1]]
    }

    /// The title, and for each axis that has a name its grid, ticks and name.
    pub fn draw(&self, canvas: &mut Canvas, title: &str, [across, up]: [&str; 2]) {
        let [left, top] = self.corner;
        let [right, bottom] = [0, 1].map(|axis| self.corner[axis] + self.size[axis]);
        let shade = |value: f64| if value == 0.0 { "#888" } else { GRID };
        canvas.text([left, top - 10.0], BOLD, &shortened(title, (self.size[0] / LETTER) as usize + 5));
        for (value, label) in self.spans[0].ticks() {
            let x = self.at([value, 0.0])[0];
            canvas.line(&[[x, top], [x, bottom]], shade(value), 1.0);
            canvas.text([x, bottom + 16.0], CENTRED, &label);
        }
        canvas.text([0.5 * (left + right), bottom + 34.0], CENTRED, across);
        for (value, label) in self.spans[1].ticks().into_iter().filter(|_| !up.is_empty()) {
            let y = self.at([0.0, value])[1];
            canvas.line(&[[left, y], [right, y]], shade(value), 1.0);
            canvas.text([left - 6.0, y + 4.0], FLUSH_RIGHT, &label);
        }
        canvas.upright([left - 58.0, 0.5 * (top + bottom)], up);
    }
}
