//! Seeded maps and data, shared by the unit tests, the integration tests and the benchmarks.
#![allow(dead_code)]

use std::io::Write;

use faer::Mat;
use geolag::{Table, Weights};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub struct Noise(ChaCha8Rng);

impl Noise {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub fn normal(&mut self, count: usize) -> Vec<f64> {
        (0..count).map(|_| self.0.sample(rand_distr::StandardNormal)).collect()
    }

    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    pub fn permutation(&mut self, count: usize) -> Vec<usize> {
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_by_cached_key(|_| self.0.random::<u64>());
        order
    }
}

#[derive(Clone, Debug)]
pub struct Links {
    pub units: usize,
    pub links: Vec<(usize, usize, f64)>,
}

impl Links {
    fn lattice(side: usize, mut diagonals: impl FnMut() -> [bool; 2]) -> Self {
        let mut pairs = Vec::new();
        for at in 0..side * side {
            let (right, down) = (at % side + 1 < side, at / side + 1 < side);
            let [falling, rising] = diagonals().map(|wanted| wanted && right && down);
            let all =
                [(right, at, at + 1), (down, at, at + side), (falling, at, at + side + 1), (rising, at + 1, at + side)];
            pairs.extend(all.into_iter().filter(|pair| pair.0).flat_map(|(_, a, b)| [(a, b, 1.0), (b, a, 1.0)]));
        }
        Self { units: side * side, links: pairs }
    }

    pub fn queen(side: usize) -> Self {
        Self::lattice(side, || [true, true])
    }

    pub fn rook(side: usize) -> Self {
        Self::lattice(side, || [false, false])
    }

    /// A lattice with one random diagonal in each cell: 4 to 8 neighbours, like a map of counties.
    pub fn triangles(side: usize, seed: u64) -> Self {
        let mut noise = Noise::new(seed);
        Self::lattice(side, || if noise.uniform() < 0.5 { [true, false] } else { [false, true] })
    }

    /// The nearest neighbours of points scattered about a lattice: directed, with complex eigenvalues.
    pub fn nearest(side: usize, count: usize, seed: u64) -> Self {
        let mut noise = Noise::new(seed);
        let points: Vec<[f64; 2]> =
            (0..side * side).map(|at| [at % side, at / side].map(|base| base as f64 + 2.0 * noise.uniform())).collect();
        let around = |at: usize| at.saturating_sub(4)..side.min(at + 5);
        let of = |from: usize| {
            let distance = |to: &usize| (points[from][0] - points[*to][0]).hypot(points[from][1] - points[*to][1]);
            let mut near: Vec<usize> = around(from / side)
                .flat_map(|row| around(from % side).map(move |column| row * side + column))
                .collect();
            near.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
            near[1..=count].iter().map(|&to| (from, to, 1.0)).collect::<Vec<_>>()
        };
        Self { units: side * side, links: (0..side * side).flat_map(of).collect() }
    }

    pub fn with_islands(self, count: usize) -> Self {
        Self { units: self.units + count, ..self }
    }

    /// Adds a unit that neighbours every other.
    pub fn with_hub(mut self) -> Self {
        let hub = self.units;
        self.links.extend((0..hub).flat_map(|other| [(hub, other, 1.0), (other, hub, 1.0)]));
        self.with_islands(1)
    }

    /// Unequal weights, the same in both directions.
    pub fn weighted(mut self) -> Self {
        self.links.iter_mut().for_each(|(from, to, weight)| *weight = 0.5 + ((*from + 1) * (*to + 1) % 7) as f64 / 4.0);
        self
    }

    pub fn weights(&self) -> Weights {
        Weights::from_links(0..self.units, self.links.iter().copied()).unwrap()
    }

    pub fn row_normalized(&self) -> Self {
        let mut sums = vec![0.0; self.units];
        self.links.iter().for_each(|&(from, _, weight)| sums[from] += weight);
        Self {
            units: self.units,
            links: self.links.iter().map(|&(from, to, weight)| (from, to, weight / sums[from])).collect(),
        }
    }

    pub fn dense(&self) -> Mat<f64> {
        let mut dense = Mat::zeros(self.units, self.units);
        self.links.iter().for_each(|&(from, to, weight)| dense[(from, to)] = weight);
        dense
    }

    pub fn times(&self, vector: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; self.units];
        self.links.iter().for_each(|&(from, to, weight)| product[from] += weight * vector[to]);
        product
    }

    /// (I - rho W)^-1 times a vector, by damped iteration, which converges below -1 too.
    pub fn solve(&self, rho: f64, vector: &[f64]) -> Vec<f64> {
        let (mut solution, damping) = (vector.to_vec(), if rho < -0.9 { 0.5 } else { 1.0 });
        loop {
            let mut change: f64 = 0.0;
            for ((value, lagged), given) in
                self.times(&solution).into_iter().zip(&mut solution).map(|(a, b)| (b, a)).zip(vector)
            {
                let step = given + rho * lagged - *value;
                *value += damping * step;
                change = change.max(step.abs());
            }
            if change < 1e-8 {
                return solution;
            }
        }
    }
}

/// y = rho W y + (tau + eta W) last y + x1 - 0.5 x2 + theta W x1 + effects + u, with u = lambda W u + e and W row-normalized.
#[derive(Clone, Copy, Debug, Default)]
pub struct Process {
    pub rho: f64,
    pub lambda: f64,
    pub theta: f64,
    /// Standard deviations.
    pub unit_effects: f64,
    pub time_effects: f64,
    pub tau: f64,
    pub eta: f64,
    /// How much of the unit effects is in x2.
    pub confounding: f64,
    /// Whether errors and unit effects have the skewness and kurtosis of a chi-squared with 1 degree of freedom.
    pub skewed: bool,
    /// How much larger the errors and x1 are in every third row of the map.
    pub uneven: f64,
}

/// Variables that run period after period.
#[derive(Clone, Debug)]
pub struct Panel {
    pub units: usize,
    pub y: Vec<f64>,
    pub x: [Vec<f64>; 2],
}

impl Process {
    pub fn draw(&self, map: &Links, periods: usize, seed: u64) -> Panel {
        let (w, units, mut noise) = (map.row_normalized(), map.units, Noise::new(seed));
        let shaped = |values: Vec<f64>| {
            values.into_iter().map(|z| if self.skewed { (z * z - 1.0) / 2f64.sqrt() } else { z }).collect::<Vec<_>>()
        };
        let scale = |at: usize| if (at / units.isqrt()).is_multiple_of(3) { 1.0 + self.uneven } else { 1.0 };
        let scaled =
            |values: Vec<f64>| values.into_iter().enumerate().map(|(at, value)| scale(at) * value).collect::<Vec<_>>();
        let (effects, mut y) = (shaped(noise.normal(units)), vec![0.0; units]);
        let mut panel = Panel { units, y: Vec::new(), x: Default::default() };
        let burn_in = if self.tau == 0.0 && self.eta == 0.0 { 0 } else { 10 };
        for period in 0..burn_in + periods {
            let (mut x, common) = ([scaled(noise.normal(units)), noise.normal(units)], noise.normal(1)[0]);
            x[1].iter_mut().zip(&effects).for_each(|(x, effect)| *x += self.confounding * effect);
            let (u, lagged, lagged_y) =
                (w.solve(self.lambda, &scaled(shaped(noise.normal(units)))), w.times(&x[0]), w.times(&y));
            let level = |at: usize| {
                1.0 + self.unit_effects * effects[at]
                    + self.time_effects * common
                    + self.tau * y[at]
                    + self.eta * lagged_y[at]
            };
            y = w.solve(
                self.rho,
                &(0..units)
                    .map(|at| level(at) + x[0][at] - 0.5 * x[1][at] + self.theta * lagged[at] + u[at])
                    .collect::<Vec<_>>(),
            );
            if period >= burn_in {
                panel.y.extend(&y);
                panel.x.iter_mut().zip(x).for_each(|(all, new)| all.extend(new));
            }
        }
        panel
    }
}

impl Panel {
    pub fn periods(&self) -> usize {
        self.y.len() / self.units
    }

    /// Columns id, t, y, x1 and x2.
    pub fn table(&self) -> Table {
        self.table_of_rows(&(0..self.y.len()).collect::<Vec<_>>())
    }

    pub fn table_of_rows(&self, cells: &[usize]) -> Table {
        let value = |column: usize, cell: usize| {
            [(cell % self.units) as f64, (cell / self.units) as f64, self.y[cell], self.x[0][cell], self.x[1][cell]]
                [column]
        };
        let names = ["id", "t", "y", "x1", "x2"].into_iter().enumerate();
        names.fold(Table::new(), |table, (column, name)| {
            table.with_numbers(name, cells.iter().map(|&cell| value(column, cell))).unwrap()
        })
    }

    /// The default model of y on x1 and x2.
    pub fn spec(&self, model: geolag::Model) -> geolag::Spec {
        let mut spec = geolag::Spec::new("y ~ x1 + x2");
        (spec.model, spec.id, spec.time) = (model, Some("id".into()), (self.periods() > 1).then(|| "t".into()));
        spec
    }
}

/// Whether a test that needs an adapter can run. In CI it must; elsewhere, it says that it was left out.
pub fn has_adapter(test: &str) -> bool {
    #[cfg(feature = "gpu")]
    if !geolag::backend::adapters().is_empty() {
        return true;
    }
    assert!(std::env::var_os("GEOLAG_REQUIRE_GPU").is_none(), "GEOLAG_REQUIRE_GPU is set, and there is no adapter");
    // Straight to the stream, since the test harness hides what a passing test prints.
    std::io::stderr().write_all(format!("left out, for want of a GPU adapter: {test}\n").as_bytes()).unwrap();
    false
}

#[track_caller]
pub fn assert_close(got: f64, want: f64, tolerance: f64, what: impl std::fmt::Debug) {
    assert!((got - want).abs() <= tolerance, "{what:?}: got {got}, want {want} +- {tolerance:e}");
}

/// A seeded, quick property test.
pub fn cases(count: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases: count, rng_seed, failure_persistence: None, ..Default::default() }
}
