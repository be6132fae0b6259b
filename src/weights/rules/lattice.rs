//! Neighbours on a regular lattice, which may have holes.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Made, Units};
use crate::error::{Result, fail};
use crate::shapes::Place;
use crate::weights::matrix::Rows;

/// How far, in steps, a rounded coordinate may lie from its line.
const SLACK: f64 = 0.05;

/// The line of the lattice that each value is on, and the mean step; or two values that are no whole steps apart.
fn lines(values: Vec<f64>) -> std::result::Result<(Vec<i64>, f64), [f64; 2]> {
    let mut distinct = values.clone();
    distinct.par_sort_unstable_by(f64::total_cmp);
    let extent = distinct[distinct.len() - 1] - distinct[0];
    distinct.dedup_by(|next, kept| *next - *kept <= 1e-9 * extent);
    let mut step = distinct.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::INFINITY, f64::min);
    let mut numbers = vec![0];
    for pair in distinct.windows(2) {
        let steps = (pair[1] - pair[0]) / step;
        if (steps - steps.round()).abs() > SLACK {
            return Err([pair[0], pair[1]]);
        }
        numbers.push(numbers[numbers.len() - 1] + steps.round() as i64);
        step = (pair[1] - distinct[0]) / numbers[numbers.len() - 1] as f64;
    }
    Ok((values.iter().map(|value| numbers[distinct.partition_point(|line| line <= value) - 1]).collect(), step))
}

pub(super) fn build(units: &Units<'_>, places: &[Place], corners: bool, lonlat: bool) -> Result<Made> {
    let source = &units.table.source;
    let ((columns, step), (rows, _)) = match [0, 1].map(|axis| lines(places.iter().map(|place| place[axis]).collect()))
    {
        [Ok(across), Ok(down)] => (across, down),
        [Err([a, b]), _] | [_, Err([a, b])] => fail!(
            Input,
            "the coordinates in {source} are not on a regular lattice: {a} and {b} are no whole number of steps apart; use knn or band"
        ),
    };
    // A lattice of longitudes closes round the globe.
    let around = (lonlat && (360.0 / step - (360.0 / step).round()).abs() < SLACK && step <= 120.0)
        .then(|| (360.0 / step).round() as i64);
    let cell = |column: i64, row: i64| (around.map_or(column, |around| column.rem_euclid(around)), row);
    let mut at = FxHashMap::with_capacity_and_hasher(places.len(), Default::default());
    for unit in 0..places.len() {
        if let Some(other) = at.insert(cell(columns[unit], rows[unit]), unit as u32) {
            let first = units.ids.get(other as usize);
            let second = units.ids.get(unit);
            fail!(
                Input,
                "units {first} and {second} of {source} are in the same cell of the lattice; remove one, or give --id if the data are a panel"
            );
        }
    }
    let moves = &[(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)][..if corners { 8 } else { 4 }];
    let of_unit = |unit: usize| {
        moves
            .iter()
            .filter_map(|(right, down)| Some((*at.get(&cell(columns[unit] + right, rows[unit] + down))?, 1.0)))
            .collect()
    };
    let lists: Vec<Vec<(u32, f64)>> = (0..places.len()).into_par_iter().map(of_unit).collect();
    Ok(Made { links: Rows::from_lists(&lists).finish().into(), notes: Vec::new() })
}
