//! A map with simulated data, and the jobs that are timed on it.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::Kernel;
use crate::backend::{Backend, Matrix, Probes, Program};
use crate::dense::add_scaled;
use crate::error::Result;
use crate::estimators::Estimation;
use crate::fit::Fit;
use crate::memory;
use crate::simulate::maps::{Shape, generate};
use crate::spec::{BackendChoice, Model, Normalize, Spec};
use crate::table::Table;
use crate::weights::{Map, Weights, graph};

const COLUMNS: usize = 8;
const PROBES: usize = 32;
const PRODUCTS: usize = 16;
const RHO: f64 = 0.6;
/// The peak of all jobs on the CPU, as measured on a lattice.
const BYTES_PER_UNIT: u64 = 800;

pub(crate) struct Workload {
    weights: Weights,
    /// Row-normalized, in the order that a fit would use.
    matrix: Matrix,
    table: Table,
    seed: u64,
}

/// Numbers that every backend should agree on, and the size against which each is compared.
#[derive(Clone)]
pub(super) struct Answer {
    values: Vec<f64>,
    scales: Vec<f64>,
}

impl Answer {
    fn relative(values: Vec<f64>) -> Self {
        Self { scales: vec![values.iter().fold(f64::MIN_POSITIVE, |most, value| value.abs().max(most))], values }
    }

    pub fn of_fit(fit: &Fit) -> Self {
        let (values, scales) = fit.coefficients.iter().map(|row| (row.estimate, row.std_error)).unzip();
        Self { values, scales }
    }

    pub fn distance(&self, reference: &Self) -> f64 {
        let gaps = self.values.iter().zip(&reference.values).zip(reference.scales.iter().cycle());
        gaps.map(|((value, wanted), scale)| (value - wanted).abs() / scale).fold(0.0, f64::max)
    }
}

impl Workload {
    /// Refuses a number of units whose jobs would not fit into memory.
    pub fn check_memory(units: usize) -> Result<()> {
        memory::check(units as u64 * BYTES_PER_UNIT, &format!("timing {units} units"))
    }

    /// A square lattice of about so many units, each with eight neighbours.
    pub fn lattice(units: usize, seed: u64) -> Result<Self> {
        let side = (units as f64).sqrt().round() as usize;
        Self::new(generate(Shape::Queen, side * side, 1, None, seed)?, seed)
    }

    /// Islands that the file cannot name are left out.
    pub fn new(weights: Weights, seed: u64) -> Result<Self> {
        Self::check_memory(weights.matrix.size())?;
        let weights = Weights { unnamed: 0, order: crate::weights::Order::Rows, ..weights };
        let w = Map::new(&weights.matrix, Normalize::Row, &weights.source)?.matrix.stored()?.clone();
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        let [x1, x2, x3, mut shock] =
            [(); 4].map(|()| (0..w.size()).map(|_| generator.sample(StandardNormal)).collect::<Vec<f64>>());
        [(1.0, &x1), (-0.5, &x2), (0.25, &x3), (0.3, &w.times(&x1))]
            .into_iter()
            .for_each(|(beta, x)| add_scaled(&mut shock, beta, x));
        let y = (0..40)
            .fold(shock.clone(), |y, _| w.times(&y).iter().zip(&shock).map(|(lag, shock)| RHO * lag + shock).collect());
        let table = Table::new()
            .with_numbers("y", y)?
            .with_numbers("x1", x1)?
            .with_numbers("x2", x2)?
            .with_numbers("x3", x3)?;
        Ok(Self { matrix: w.select(&graph::locality_order(&w)), weights, table, seed })
    }

    pub fn units(&self) -> usize {
        self.matrix.size()
    }

    pub fn links(&self) -> usize {
        self.matrix.links()
    }

    /// Links times columns, and the bytes that must move: the matrix once for each cache line of columns, and each
    /// register that a step reads or writes.
    pub(super) fn work(&self, kernel: Kernel) -> Option<(f64, f64)> {
        let (columns, bytes, registers) = match kernel {
            Kernel::Product => (COLUMNS, 8, 2),
            Kernel::Moments => (PROBES * PRODUCTS, 4, 3),
            Kernel::Fit => return None,
        };
        let matrix = self.links() * (4 + bytes) + 4 * self.units();
        Some((
            (self.links() * columns) as f64,
            (columns * bytes * (matrix + 64 * registers * self.units()) / 64) as f64,
        ))
    }

    /// Uploads what a kernel needs, and returns the job to time. A fit does its own uploads.
    pub(super) fn prepare<'a>(
        &'a self,
        kernel: Kernel,
        backend: &'a Arc<dyn Backend>,
    ) -> Result<Box<dyn Fn() -> Result<Answer> + 'a>> {
        let size = self.units();
        Ok(match kernel {
            Kernel::Product => {
                let resident = backend.upload(&self.matrix)?;
                let input = self.table.column("y")?.numbers.repeat(COLUMNS);
                Box::new(move || {
                    let mut columns = input.clone();
                    backend.apply(
                        &Program::powers(&resident, size, 1),
                        &mut columns.chunks_mut(size).collect::<Vec<_>>(),
                    )?;
                    Ok(Answer::relative(columns.split_off(size * (COLUMNS - 1))))
                })
            }
            Kernel::Moments => {
                let resident = backend.upload(&self.matrix)?;
                Box::new(move || {
                    let dots = backend
                        .probe(&Program::powers(&resident, size, PRODUCTS), &Probes::new(self.seed, PROBES as u32))?;
                    Ok(Answer::relative(dots.concat().concat()))
                })
            }
            Kernel::Fit => Box::new(move || {
                // Under `gpu` the given backend takes the moments at any size, and does not fall back.
                let spec = Spec {
                    model: Model::Sdm,
                    backend: BackendChoice::Gpu,
                    seed: self.seed,
                    ..Spec::new("y ~ x1 + x2 + x3")
                };
                let fit = Estimation::new(&self.table, &spec).weights(&self.weights).backend(backend.clone()).run()?;
                Ok(Answer::of_fit(&fit))
            }),
        })
    }
}
