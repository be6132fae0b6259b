//! Whole fits of the kinds that people wait for, on simulated data.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::workload::Answer;
use crate::backend::Backend;
use crate::dense::add_scaled;
use crate::error::Result;
use crate::estimators::Estimation;
use crate::memory;
use crate::progress::Reporter;
use crate::simulate::maps::{Shape, generate};
use crate::spec::{BackendChoice, Model, Normalize, Random, Spec, choice};
use crate::table::Table;
use crate::weights::rules::RuleOptions;
use crate::weights::{Links, Map, Weights};

/// The neighbours of a unit in the middle of the band's map, unless that is more than a quarter of all units.
const BAND_NEIGHBOURS: f64 = 500.0;
/// A bound on the peak of a job on the CPU.
const BYTES_PER_OBSERVATION: u64 = 1500;

choice! {
    /// A fit that is timed as a whole.
    Job {
        /// Inverse distance between all pairs of 16,000 points
        AllPairs = "all-pairs",
        /// A band with 500 neighbours among 40,000 points, at rho = 0.8
        Band = "band",
        /// Six nearest neighbours among 200,000 points, at rho = 0.95
        StrongKnn = "strong-knn",
        /// Spatial errors with random effects, on a lattice of 40,000 units in 10 periods
        RandomSem = "random-sem",
    }
}

pub(crate) const JOBS: [Job; 4] = [Job::AllPairs, Job::Band, Job::StrongKnn, Job::RandomSem];

/// How the data of a job are drawn.
struct Process {
    units: usize,
    periods: usize,
    /// rho, or lambda.
    dependence: f64,
    /// Terms of the series for (I - dependence W)^-1. Between all pairs, the later ones add little but a constant.
    terms: usize,
}

impl Job {
    fn process(self, units: Option<usize>) -> Process {
        let (usual, periods, dependence, terms) = match self {
            Self::AllPairs => (16_000, 1, 0.6, 4),
            Self::Band => (40_000, 1, 0.8, 25),
            Self::StrongKnn => (200_000, 1, 0.95, 150),
            Self::RandomSem => (40_000, 10, 0.5, 15),
        };
        Process { units: units.unwrap_or(usual), periods, dependence, terms }
    }

    /// Refuses a number of units with which the job would not fit into memory.
    pub fn check_memory(self, units: Option<usize>) -> Result<()> {
        let Process { units, periods, .. } = self.process(units);
        memory::check((units * periods) as u64 * BYTES_PER_OBSERVATION, &format!("timing {self} on {units} units"))
    }

    fn weights(self, units: usize, seed: u64) -> Result<Weights> {
        let radius = (BAND_NEIGHBOURS / units as f64).min(0.25).sqrt() / std::f64::consts::PI.sqrt();
        let rule = match self {
            Self::AllPairs => "idw:inf".into(),
            Self::Band => format!("band:{radius}"),
            Self::StrongKnn => return generate(Shape::Knn, units, 1, None, seed),
            Self::RandomSem => return generate(Shape::Queen, units, 1, None, seed),
        };
        let mut generator = ChaCha8Rng::seed_from_u64(!seed);
        let mut points = Table::new().with_numbers("id", (1..=units).map(|id| id as f64))?;
        for axis in ["x", "y"] {
            points = points.with_numbers(axis, (0..units).map(|_| generator.random::<f64>()))?;
        }
        Weights::from_rule(
            &rule,
            &points,
            Some("id"),
            &RuleOptions { coords: vec!["x,y".into()], ..Default::default() },
        )
    }
}

/// A job with its data.
pub(super) struct Inputs {
    pub weights: Weights,
    table: Table,
    spec: Spec,
}

impl Inputs {
    pub fn new(job: Job, units: Option<usize>, seed: u64) -> Result<Self> {
        let process = job.process(units);
        let Process { units, periods, .. } = process;
        let weights = job.weights(units, seed)?;
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        let mut draw =
            |count: usize| Vec::<f64>::from_iter((0..count).map(|_| generator.sample::<f64, _>(StandardNormal)));
        let [x1, x2, x3, mut shock] = [(); 4].map(|()| draw(units * periods));
        let mut trend = vec![0.0; units * periods];
        [(1.0, &x1), (-0.5, &x2), (0.25, &x3)].into_iter().for_each(|(beta, x)| add_scaled(&mut trend, beta, x));
        let mut spec = Spec { id: Some("id".into()), model: Model::Sdm, seed, ..Spec::new("y ~ x1 + x2 + x3") };
        let y = if job == Job::RandomSem {
            spec = Spec { model: Model::Sem, time: Some("t".into()), random: Some(Random::Unit), ..spec };
            add_scaled(&mut trend, 1.0, &draw(units).repeat(periods));
            add_scaled(&mut trend, 1.0, &process.spread(&weights, &shock)?);
            trend
        } else {
            add_scaled(&mut shock, 1.0, &trend);
            process.spread(&weights, &shock)?
        };
        let mut table = Table::new()
            .with_numbers("id", (0..units * periods).map(|cell| (1 + cell % units) as f64))?
            .with_numbers("t", (0..units * periods).map(|cell| (1 + cell / units) as f64))?;
        for (name, values) in [("y", y), ("x1", x1), ("x2", x2), ("x3", x3)] {
            table = table.with_numbers(name, values)?;
        }
        Ok(Self { weights, table, spec })
    }

    /// The fit that `--backend cpu` gives, or `--backend gpu` on a device.
    pub fn fit(&self, backend: &Arc<dyn Backend>, progress: &Reporter) -> Result<Answer> {
        let choice = if backend.adapter().is_some() { BackendChoice::Gpu } else { BackendChoice::Cpu };
        let spec = Spec { backend: choice, ..self.spec.clone() };
        let estimation = Estimation { progress: progress.clone(), ..Estimation::new(&self.table, &spec) };
        Ok(Answer::of_fit(&estimation.weights(&self.weights).backend(backend.clone()).run()?))
    }
}

impl Process {
    /// (I - dependence W)^-1 times each period of a variable, with W normalized by rows.
    fn spread(&self, weights: &Weights, shock: &[f64]) -> Result<Vec<f64>> {
        // Products with a band skip its far pairs only in this order.
        let order = weights.matrix.locality_order();
        let w: Links = Map::new(&weights.matrix.select(&order), Normalize::Row, &weights.source)?.matrix;
        let cells = Vec::from_iter(
            (0..self.periods).flat_map(|period| order.iter().map(move |&unit| period * self.units + unit as usize)),
        );
        let sorted = Vec::from_iter(cells.iter().map(|&cell| shock[cell]));
        let sum = (0..self.terms).fold(sorted.clone(), |sum, _| {
            let mut next = sorted.clone();
            add_scaled(&mut next, self.dependence, &w.times_each(&sum));
            next
        });
        let mut spread = vec![0.0; shock.len()];
        cells.into_iter().zip(sum).for_each(|(cell, value)| spread[cell] = value);
        Ok(spread)
    }
}
