//! Maps that need no data. Their units are numbered from 1.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::error::{Result, fail};
use crate::ids::Id;
use crate::spec::choice;
use crate::table::Table;
use crate::weights::Weights;
use crate::weights::rules::RuleOptions;

const MOST_UNITS: usize = 20_000_000;
const MOST_LINKS: usize = 250_000_000;
/// The columns of the [`places`].
pub(super) const COORDINATES: [&str; 2] = ["cx", "cy"];

choice! {
    /// A kind of generated map.
    Shape {
        /// A square lattice, filled row by row, with four neighbours
        Rook = "rook",
        /// The same with eight
        Queen = "queen",
        /// A circle, with half of the neighbours ahead and half behind
        Ring = "ring",
        /// Random points in a square, with their nearest neighbours
        Knn = "knn",
    }
}

/// `blocks` separate copies of a shape, with `units` in all.
pub(crate) fn generate(
    shape: Shape,
    units: usize,
    blocks: usize,
    neighbours: Option<usize>,
    seed: u64,
) -> Result<Weights> {
    let size = units.checked_div(blocks).filter(|&size| size >= 2 && size * blocks == units && units <= MOST_UNITS);
    let Some(size) = size else {
        fail!(Usage, "--units is at most {MOST_UNITS}, and divides into --blocks of at least 2 units each");
    };
    let count = neighbours.unwrap_or(if shape == Shape::Ring { 2 } else { 6 });
    let links = match shape {
        Shape::Rook | Shape::Queen if neighbours.is_some() => fail!(Usage, "--neighbours is for --map ring and knn"),
        Shape::Rook | Shape::Queen => lattice(size as u32, shape == Shape::Queen),
        _ if count == 0 || count >= size || count * units > MOST_LINKS => {
            fail!(Usage, "--neighbours is from 1 to {}, and makes at most {MOST_LINKS} links", size - 1)
        }
        Shape::Ring if count % 2 == 1 => fail!(Usage, "a ring has an even number of --neighbours"),
        Shape::Ring => {
            let steps = (1..=count / 2).flat_map(|step| [step, size - step]);
            (0..size)
                .flat_map(|from| steps.clone().map(move |step| (from as u32, ((from + step) % size) as u32)))
                .collect()
        }
        Shape::Knn => nearest(size, count, seed)?,
    };
    let copy = |first: u32| links.iter().map(move |&(from, to)| (first + from, first + to, 1.0));
    let all: Vec<_> = (0..units as u32).step_by(size).flat_map(copy).collect();
    Weights::from_positions(&format!("the {shape} map"), (1..=units as i64).map(Id::Whole).collect(), &all)
}

fn lattice(size: u32, corners: bool) -> Vec<(u32, u32)> {
    let side = (size - 1).isqrt() + 1;
    let around = |at: u32| at.saturating_sub(1)..side.min(at + 2);
    let of = |from: u32| {
        around(from / side).flat_map(move |row| around(from % side).map(move |column| (from, row * side + column)))
    };
    let touches = |&(from, to): &(u32, u32)| {
        from != to && to < size && (corners || from / side == to / side || from % side == to % side)
    };
    (0..size).flat_map(of).filter(touches).collect()
}

/// Where the units of a generated map are: the x of all, and the y of all. Neighbours are about 1 apart, and each block
/// is far from the others.
pub(super) fn places(shape: Shape, units: usize, blocks: usize, seed: u64) -> [Vec<f64>; 2] {
    let size = units / blocks;
    let side = (size - 1).isqrt() + 1;
    let radius = size as f64 / std::f64::consts::TAU;
    let [x, y] = match shape {
        Shape::Rook | Shape::Queen => [|at: usize, side: usize| at % side, |at, side| at / side]
            .map(|axis| Vec::from_iter((0..size).map(|at| axis(at, side) as f64))),
        Shape::Ring => [f64::cos, f64::sin].map(|axis| (0..size).map(|at| radius * axis(at as f64 / radius)).collect()),
        Shape::Knn => {
            random_points(size, seed).map(|axis| axis.iter().map(|value| value * (size as f64).sqrt()).collect())
        }
    };
    let shifted = (0..units).map(|unit| x[unit % size] + (unit / size * 10 * size) as f64);
    [shifted.collect(), y.repeat(blocks)]
}

/// In the unit square.
fn random_points(size: usize, seed: u64) -> [Vec<f64>; 2] {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    // The streams from 0 up belong to the replications.
    random.set_stream(u64::MAX);
    [(); 2].map(|()| (0..size).map(|_| random.random()).collect())
}

fn nearest(size: usize, count: usize, seed: u64) -> Result<Vec<(u32, u32)>> {
    let [x, y] = random_points(size, seed);
    let points = Table::new().with_numbers("x", x)?.with_numbers("y", y)?;
    let options = RuleOptions { coords: vec!["x,y".into()], ..RuleOptions::default() };
    let weights = Weights::from_rule(&format!("knn:{count}"), &points, None, &options)?;
    Ok(weights.matrix.stored()?.entries().map(|(from, to, _)| (from as u32, to as u32)).collect())
}
