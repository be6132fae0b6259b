//! Impulse responses over time, and their spread over the map.

use super::canvas::{BOLD, COLOURS, Canvas, Key, Panel, Point, Span, shortened};
use super::map::{Classes, Geometry};
use super::{GUTTER, TOP, WIDTH};
use crate::analysis::var::responses::{Band, Paths, Responses};

const HEIGHT: f64 = 150.0;
const SHADES: [&str; 2] = ["#bfdcec", "#f5d7bf"];
const FAINT: &str = "#999";

/// One band, over the faint lines of `others`.
fn chart(canvas: &mut Canvas, (corner, size): (Point, Point), title: &str, side: usize, band: &Band, others: &[&Band]) {
    let values =
        [&band.estimate, &band.lower, &band.upper].into_iter().chain(others.iter().map(|other| &other.estimate));
    let panel =
        Panel { corner, size, spans: [Span::steps(band.estimate.len() - 1), Span::around(values.flatten().copied())] };
    let points =
        |path: &[f64]| Vec::from_iter(path.iter().enumerate().map(|(step, &value)| panel.at([step as f64, value])));
    canvas.area(
        &Vec::from_iter(points(&band.lower).into_iter().chain(points(&band.upper).into_iter().rev())),
        SHADES[side],
    );
    panel.draw(canvas, title, ["periods after the shock", "response"]);
    others.iter().for_each(|other| canvas.line(&points(&other.estimate), FAINT, 0.7));
    canvas.series(&points(&band.estimate), COLOURS[side]);
}

/// Three maps of one variable, near the units that the shock reaches. Returns where they end.
fn spread(
    canvas: &mut Canvas,
    top: f64,
    (name, paths): &(String, Paths),
    rows: &[u32],
    geometry: &Geometry<'_>,
) -> f64 {
    let last = paths.steps.len() - 1;
    let mut steps = vec![last.min(1), last.div_ceil(3).max(2).min(last), last];
    steps.dedup();
    let largest = paths.steps[last.min(1)].iter().fold(1e-200, |most: f64, value| most.max(value.abs()));
    let limits = [4, 3, 2, 1].map(|down| 10f64.powi(largest.log10().ceil() as i32 - down));
    let (classes, class) = Classes::signed(&limits);
    let reached = |unit: &usize| paths.steps.iter().any(|step| step[*unit].abs() > 0.1 * limits[0]);
    let window = geometry.bounds((0..rows.len()).filter(reached).map(|unit| rows[unit]));
    let side = (WIDTH - 40.0) / 3.0;
    let mut height: f64 = 0.0;
    for (at, &step) in steps.iter().enumerate() {
        let units: Vec<(u32, usize)> =
            rows.iter().zip(&paths.steps[step]).map(|(&row, &value)| (row, class(value))).collect();
        let left = 20.0 + side * at as f64;
        canvas.text(
            [left + 10.0, top],
            BOLD,
            &format!("{} after {}", shortened(name, 22), crate::error::counted(step, "period")),
        );
        height =
            height.max(geometry.draw(canvas, ([left, top + 8.0], [side - 48.0, side]), window, &units, &classes)[1]);
    }
    canvas.legend([30.0, top + height + 28.0], WIDTH, &classes.keys())
}

pub(super) fn figure(responses: &Responses, rows: &[u32], geometry: Option<&Geometry<'_>>) -> String {
    let shock = &responses.shock;
    let mut canvas = Canvas::default();
    let mut top = TOP;
    let unit = shortened(&shock.unit, 20);
    let size = [(WIDTH - 20.0) / 2.0 - GUTTER, HEIGHT];
    for (at, (name, bands)) in responses.irf_bands.0.iter().enumerate() {
        let all = Vec::from_iter(bands.0.iter().map(|band| &band.1));
        let name = shortened(name, 30);
        chart(&mut canvas, ([GUTTER, top], size), &format!("{name} in {unit}"), 0, all[0], &[]);
        if let Some((_, mean)) = responses.irf_neighbours.0.get(at) {
            let title = format!("{name} in its {}", crate::error::counted(shock.n_neighbours, "neighbour"));
            chart(&mut canvas, ([2.0 * GUTTER + size[0], top], size), &title, 1, mean, &all[1..]);
        }
        top += HEIGHT + 76.0;
    }
    let keys = [
        (Key::Line(COLOURS[0]), "shocked unit"),
        (Key::Area(SHADES[0]), "its 95% band"),
        (Key::Line(COLOURS[1]), "mean of the neighbours"),
        (Key::Area(SHADES[1]), "its 95% band"),
        (Key::Line(FAINT), "single units"),
    ];
    let mut end = canvas.legend([GUTTER, top - 20.0], WIDTH, &keys.map(|(key, label)| (key, label.into())));
    if let (Some(geometry), Some(shocked)) = (geometry, responses.irf.0.iter().find(|paths| paths.0 == shock.variable))
    {
        end = spread(&mut canvas, end + 24.0, shocked, rows, geometry);
    }
    let kind = if shock.correlated { ", and correlated shocks elsewhere" } else { "" };
    canvas.finish(&format!("Responses to a shock of 1 to {} in {unit}{kind}", shock.variable), [WIDTH, end])
}
