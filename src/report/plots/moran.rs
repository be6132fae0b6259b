//! Moran scatterplots, and a map of the last period's values or clusters.

use std::collections::BTreeMap;

use super::canvas::{COLOURS, Canvas, Key, Panel, Point, Span};
use super::map::{Classes, DIVERGING, Geometry};
use super::{GUTTER, TOP, WIDTH, standard_map, whole_map};
use crate::analysis::moran::{Cluster, Moran, MoranFindings};

const MOST_PANELS: usize = 6;
/// Points that fall in one square of this side are drawn as one, darker the more they are.
const SQUARE: f64 = 3.0;
const DENSITIES: [(usize, &str, &str); 3] =
    [(1, "#7db8dc", "1 or 2 units"), (3, "#0072b2", "3 to 19"), (20, "#00304d", "20 or more")];

fn scatter(canvas: &mut Canvas, panel: &Panel, moran: &Moran) {
    let mut squares = BTreeMap::new();
    let [z, lag] = &moran.scatter;
    for point in z.iter().zip(lag).map(|(&z, &lag)| panel.at([z, lag])) {
        squares.entry(point.map(|value| (value / SQUARE) as i64)).or_insert((0, point)).0 += 1;
    }
    for (at, (_, colour, _)) in DENSITIES.iter().enumerate() {
        let own = squares.values().filter(|square| DENSITIES.iter().rposition(|level| level.0 <= square.0) == Some(at));
        canvas.dots(
            &own.map(|square| square.1).collect::<Vec<Point>>(),
            colour,
            if z.len() > 500 { 3.5 + at as f64 } else { 6.0 },
        );
    }
    // Least squares, whose slope is I where the rows of W sum to 1. The line ends at the edge of the panel.
    let slope = crate::dense::dot(z, lag) / z.len() as f64;
    let level = crate::dense::mean(lag);
    let [across, up] = panel.spans;
    let ends = [across.low, across.high].map(|x| match (level + slope * x).clamp(up.low, up.high) {
        y if y == level + slope * x => [x, y],
        y => [(y - level) / slope, y],
    });
    canvas.line(&ends.map(|end| panel.at(end)), COLOURS[1], 2.0);
}

pub(super) fn figure(found: &MoranFindings, rows: &[u32], geometry: Option<&Geometry<'_>>) -> String {
    let all = &found.moran;
    let mut canvas = Canvas::default();
    let count = all.len().min(MOST_PANELS);
    let shown: Vec<&Moran> = (0..count).map(|at| &all[at * (all.len() - 1) / (count - 1).max(1)]).collect();
    let spans = [0, 1].map(|axis| Span::around(shown.iter().flat_map(|moran| moran.scatter[axis].iter().copied())));
    let across = if count == 4 { 2 } else { count.min(3) };
    let width = if count == 1 && geometry.is_none() { 600.0 } else { WIDTH };
    let size = [
        ((width - 20.0) / across as f64 - GUTTER).min(700.0),
        if count > 2 || geometry.is_some() { 220.0 } else { 320.0 },
    ];
    for (at, moran) in shown.iter().enumerate() {
        let corner =
            [GUTTER + (at % across) as f64 * (size[0] + GUTTER), TOP + (at / across) as f64 * (size[1] + 76.0)];
        let panel = Panel { corner, size, spans };
        let period = moran.period.as_ref().map_or(String::new(), |period| format!("{period}: "));
        let p = moran.p_permutation.map_or(String::new(), |p| {
            format!(", p = {}", format!("{p:.4}").trim_end_matches('0').trim_end_matches('.'))
        });
        panel.draw(&mut canvas, &format!("{period}I = {:.3}{p}", moran.i), ["standardized value", "its spatial lag"]);
        scatter(&mut canvas, &panel, moran);
    }
    let mut keys = DENSITIES.map(|(_, colour, label)| (Key::Area(colour), label.into())).to_vec();
    keys.push((Key::Line(COLOURS[1]), "least squares".into()));
    let mut end = canvas.legend([GUTTER, TOP + count.div_ceil(across) as f64 * (size[1] + 76.0) - 20.0], width, &keys);
    if let (Some(geometry), Some(last)) = (geometry, all.last()) {
        let period = last.period.as_ref().map_or(String::new(), |period| format!(" in {period}"));
        let kinds = [
            (Cluster::LowLow, 0),
            (Cluster::LowHigh, 2),
            (Cluster::Neither, 4),
            (Cluster::HighLow, 6),
            (Cluster::HighHigh, 8),
        ];
        let classes = Classes(kinds.iter().map(|&(kind, shade)| (DIVERGING[shade], kind.to_string())).collect());
        let class = |cluster| kinds.iter().position(|kind| kind.0 == cluster).unwrap_or(2);
        end = if last.local.is_empty() {
            let values: Vec<(u32, f64)> = rows.iter().copied().zip(last.scatter[0].iter().copied()).collect();
            standard_map(&mut canvas, end + 20.0, &format!("Values{period}"), geometry, &values)
        } else {
            let units: Vec<(u32, usize)> =
                rows.iter().zip(&last.local).map(|(&row, local)| (row, class(local.cluster))).collect();
            whole_map(&mut canvas, end + 20.0, &format!("Local clusters{period}, at 5%"), geometry, &units, &classes)
        };
    }
    let part = if count < all.len() { format!(", in {count} of {} periods", all.len()) } else { String::new() };
    canvas.finish(&format!("Moran's I of {}{part}", found.column), [width, end])
}
