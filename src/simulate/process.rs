//! y = rho W y + (tau + eta W) y(t-1) + X beta + W X theta + effects + u, with u = lambda M u + e.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, StandardNormal};
use serde::{Deserialize, Serialize};

use super::maps::{self, Shape};
use crate::backend::Cpu;
use crate::dense::add_scaled;
use crate::error::{Result, counted, fail};
use crate::progress::Reporter;
use crate::spec::{Normalize, choice};
use crate::spectrum::{Form, Spectrum};
use crate::weights::{Map, Order, graph};
use crate::{Table, Weights};

const DEFAULT_UNITS: usize = 400;
const BURN_IN: usize = 50;
const MOST_PERIODS: usize = 100_000;
const MOST_VALUES: f64 = 2e8;

choice! {
    /// The distribution of the errors.
    Errors {
        /// Normal
        Normal = "normal",
        /// Exponential, less its mean: skewness 2
        Skewed = "skewed",
    }
}

/// A model with all its parameters, on a map.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Process {
    /// A file of weights
    #[arg(short, long, help_heading = "Map", value_name = "FILE")]
    pub weights: Option<PathBuf>,
    /// A second file, for lambda
    #[arg(long, help_heading = "Map", value_name = "FILE")]
    pub error_weights: Option<PathBuf>,
    /// A generated map, in place of a file (default: rook)
    #[arg(long, help_heading = "Map")]
    pub map: Option<Shape>,
    /// Its units (default: 400)
    #[arg(long, help_heading = "Map")]
    pub units: Option<usize>,
    /// The unconnected copies of it that they form (default: 1)
    #[arg(long, help_heading = "Map")]
    pub blocks: Option<usize>,
    /// Neighbours of each unit (default: 2 on a ring, 6 for knn)
    #[arg(long, help_heading = "Map")]
    pub neighbours: Option<usize>,
    /// Scaling of W
    #[arg(long, help_heading = "Map", default_value_t = Normalize::Row)]
    pub normalize: Normalize,
    /// Periods in the data, the first lag included
    #[arg(long, help_heading = "Model", default_value_t = 1)]
    pub periods: usize,
    /// Periods before those, which are thrown away (default: 50 if the past matters)
    #[arg(long, help_heading = "Model")]
    pub burn_in: Option<usize>,
    /// The constant
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub intercept: f64,
    /// The coefficients of x1, x2 and so on, separated by commas
    #[arg(long, help_heading = "Model", value_delimiter = ',', allow_hyphen_values = true, default_value = "1")]
    pub beta: Vec<f64>,
    /// Those of W x1, W x2 and so on
    #[arg(long, help_heading = "Model", value_delimiter = ',', allow_hyphen_values = true)]
    pub theta: Vec<f64>,
    /// Of W y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub rho: f64,
    /// Of W u
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub lambda: f64,
    /// Of the last y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub tau: f64,
    /// Of the last W y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub eta: f64,
    /// The variance of the errors
    #[arg(long, help_heading = "Errors", default_value_t = 1.0)]
    pub sigma2: f64,
    /// That of the unit effects
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub sigma2_unit: f64,
    /// That of the time effects
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub sigma2_time: f64,
    /// Pass the unit effects through the filter of the errors, as --random kkp assumes
    #[arg(long, help_heading = "Errors")]
    pub kkp: bool,
    /// The distribution of the errors
    #[arg(long, help_heading = "Errors", default_value_t = Errors::Normal)]
    pub errors: Errors,
    /// For each x, the variance of its own noise (default: 1)
    #[arg(long, help_heading = "Regressors", value_delimiter = ',')]
    pub x_variance: Vec<f64>,
    /// How much of its last value is in each x
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_persistence: Vec<f64>,
    /// How much of the unit effect
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_effects: Vec<f64>,
    /// How much of the error, which makes it endogenous
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_feedback: Vec<f64>,
    /// How much of an instrument, which becomes column z1, z2 and so on
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_instrument: Vec<f64>,
}

impl Default for Process {
    fn default() -> Self {
        Self {
            weights: None,
            error_weights: None,
            map: None,
            units: None,
            blocks: None,
            neighbours: None,
            normalize: Normalize::Row,
            periods: 1,
            burn_in: None,
            intercept: 0.0,
            beta: vec![1.0],
            theta: Vec::new(),
            rho: 0.0,
            lambda: 0.0,
            tau: 0.0,
            eta: 0.0,
            sigma2: 1.0,
            sigma2_unit: 0.0,
            sigma2_time: 0.0,
            kkp: false,
            errors: Errors::Normal,
            x_variance: Vec::new(),
            x_persistence: Vec::new(),
            x_effects: Vec::new(),
            x_feedback: Vec::new(),
            x_instrument: Vec::new(),
        }
    }
}

fn entry(list: &[f64], at: usize) -> f64 {
    list.get(at).copied().unwrap_or(0.0)
}

impl Process {
    pub fn check(&self) -> Result<()> {
        let lists = [
            ("theta", &self.theta),
            ("x-variance", &self.x_variance),
            ("x-persistence", &self.x_persistence),
            ("x-effects", &self.x_effects),
            ("x-feedback", &self.x_feedback),
            ("x-instrument", &self.x_instrument),
        ];
        let mut variances = [self.sigma2_unit, self.sigma2_time].into_iter().chain(self.x_variance.iter().copied());
        let single = [
            self.intercept,
            self.rho,
            self.lambda,
            self.tau,
            self.eta,
            self.sigma2,
            self.sigma2_unit,
            self.sigma2_time,
        ];
        let generated = self.map.is_some() || self.units.or(self.blocks).or(self.neighbours).is_some();
        if let Some((name, _)) = lists.iter().find(|(_, list)| !list.is_empty() && list.len() != self.beta.len()) {
            fail!(Usage, "--{name} needs {}, one for each in --beta", counted(self.beta.len(), "number"));
        } else if !lists.iter().flat_map(|list| list.1).chain(&self.beta).chain(&single).all(|value| value.is_finite())
        {
            fail!(Usage, "every parameter must be a finite number");
        } else if self.sigma2 <= 0.0 || variances.any(|variance| variance < 0.0) {
            fail!(Usage, "--sigma2 is positive, and no other variance is negative");
        } else if !(1..=MOST_PERIODS).contains(&self.periods) || self.burn_in > Some(MOST_PERIODS) {
            fail!(Usage, "--periods is at least 1, and it and --burn-in are at most {MOST_PERIODS}");
        } else if self.weights.is_some() && generated {
            fail!(
                Usage,
                "--map, --units, --blocks and --neighbours describe a generated map; leave them out, or leave out -w"
            );
        } else if self.lambda == 0.0 && (self.kkp || self.error_weights.is_some()) {
            fail!(Usage, "--kkp and --error-weights need a --lambda");
        } else if self.sigma2_unit == 0.0 && (self.kkp || self.x_effects.iter().any(|&share| share != 0.0)) {
            fail!(Usage, "--kkp and --x-effects need unit effects; give --sigma2-unit");
        }
        Ok(())
    }

    /// y on all the x.
    pub fn formula(&self) -> String {
        let terms: Vec<String> = (1..=self.beta.len()).map(|number| format!("x{number}")).collect();
        format!("y ~ {}", if terms.is_empty() { "1".into() } else { terms.join(" + ") })
    }

    /// The true value of a coefficient or a variance, by its name in a fit.
    pub fn truth(&self, name: &str) -> Option<f64> {
        let position = |name: &str| (0..self.beta.len()).find(|at| name == format!("x{}", at + 1));
        match name {
            // Time effects that happen to be drawn move the level.
            "intercept" => (self.sigma2_time == 0.0).then_some(self.intercept),
            "rho" => Some(self.rho),
            "lambda" => Some(self.lambda),
            "tau" | "lag(y)" => Some(self.tau),
            "eta" | "W*lag(y)" => Some(self.eta),
            "sigma2" => Some(self.sigma2),
            "sigma2_unit" => Some(self.sigma2_unit),
            _ => match name.strip_prefix("W*") {
                Some(name) => position(name).map(|at| entry(&self.theta, at)),
                None => position(name).map(|at| self.beta[at]),
            },
        }
    }
}

/// A process with its map made ready.
pub(crate) struct Generator {
    process: Process,
    pub weights: Weights,
    pub error_weights: Option<Weights>,
    seed: u64,
    /// The position in the weights of each row of the spectra.
    order: Vec<u32>,
    /// W, then the W of the errors if that is another.
    spectra: Vec<Spectrum>,
}

fn read(path: &Path) -> Result<Weights> {
    let weights = Weights::read(path)?;
    if weights.unnamed > 0 {
        fail!(Input, "{} does not name its islands; add them with geolag weights --data", weights.source);
    }
    let units = weights.units();
    if weights.order == Order::Ids { Ok(weights) } else { weights.with_ids(1..=units) }
}

impl Generator {
    /// The paths in `process` start from `folder`.
    pub fn new(process: &Process, folder: &Path, seed: u64) -> Result<Self> {
        process.check()?;
        let weights = match &process.weights {
            Some(path) => read(&folder.join(path))?,
            None => {
                let (shape, units) = (process.map.unwrap_or(Shape::Rook), process.units.unwrap_or(DEFAULT_UNITS));
                maps::generate(shape, units, process.blocks.unwrap_or(1), process.neighbours, seed)?
            }
        };
        if (weights.units() * process.periods) as f64 * (3 + 2 * process.beta.len()) as f64 > MOST_VALUES {
            fail!(
                Usage,
                "these data would have more than {MOST_VALUES:e} values; use fewer units, periods or regressors"
            );
        }
        let (order, error_weights) = (graph::locality_order(&weights.matrix), process.error_weights.as_ref());
        let error_weights = error_weights.map(|path| read(&folder.join(path))).transpose()?;
        let spectrum = |own: &Weights| {
            let positions = order.iter().map(|&at| own.ids.position(weights.ids.get(at as usize)));
            let Some(positions) = positions.collect::<Option<Vec<u32>>>().filter(|all| all.len() == own.units()) else {
                fail!(Input, "{} and {} do not have the same units", weights.source, own.source);
            };
            let map = Map::new(&own.matrix.select(&positions), process.normalize, &own.source)?;
            Ok(Spectrum::new(Arc::new(map), Arc::new(Cpu::new()), seed, Reporter::default()))
        };
        let spectra = [&weights].into_iter().chain(&error_weights).map(spectrum).collect::<Result<Vec<_>>>()?;
        for (name, value, spectrum) in
            [("rho", process.rho, &spectra[0]), ("lambda", process.lambda, &spectra[spectra.len() - 1])]
        {
            let (low, high) = spectrum.map.range_around(value)?;
            if value <= low * (1.0 - 1e-6) || value >= high * (1.0 - 1e-6) {
                fail!(
                    Input,
                    "{name} = {value} is outside its range on this map, which ends at {:.6}",
                    if value > 0.0 { high } else { low }
                );
            }
        }
        Ok(Self { process: process.clone(), weights, error_weights, seed, order, spectra })
    }

    /// Columns id, t if there are several periods, y, the x and any z. They depend only on the seed and `replication`.
    pub fn draw(&self, replication: u64, progress: &Reporter) -> Result<Table> {
        let (p, units, w) = (&self.process, self.order.len(), &self.spectra[0]);
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        random.set_stream(replication);
        // Drawn in the order of the weights, so that a better ordering of W would not change the data.
        let mut noise = |count: usize, variance: f64, errors: Errors| {
            let mut one = || {
                if errors == Errors::Normal {
                    random.sample(StandardNormal)
                } else {
                    random.sample::<f64, _>(Exp1) - 1.0
                }
            };
            let drawn: Vec<f64> = (0..count).map(|_| variance.sqrt() * one()).collect();
            if count == 1 { drawn } else { self.order.iter().map(|&at| drawn[at as usize]).collect() }
        };
        let remembers = p.tau != 0.0 || p.eta != 0.0 || p.x_persistence.iter().any(|&share| share != 0.0);
        let burn_in = p.burn_in.unwrap_or(if remembers { BURN_IN } else { 0 });
        let (effects, mut y) = (noise(units, p.sigma2_unit, Errors::Normal), vec![0.0; units]);
        let mut xs = vec![vec![0.0; units]; p.beta.len()];
        let with_instruments = || (0..p.beta.len()).filter(|&at| entry(&p.x_instrument, at) != 0.0);
        let mut kept = vec![Vec::with_capacity(units * p.periods); 1 + xs.len() + with_instruments().count()];
        for period in 0..burn_in + p.periods {
            progress.report("simulating", period, burn_in + p.periods)?;
            let (mut errors, mut zs) = (noise(units, p.sigma2, p.errors), Vec::new());
            let (mut own, mut spread) =
                (vec![p.intercept + noise(1, p.sigma2_time, Errors::Normal)[0]; units], vec![0.0; units]);
            for (at, x) in xs.iter_mut().enumerate() {
                let mut next = noise(units, p.x_variance.get(at).copied().unwrap_or(1.0), Errors::Normal);
                for (shares, source) in [(&p.x_persistence, &*x), (&p.x_effects, &effects), (&p.x_feedback, &errors)] {
                    add_scaled(&mut next, entry(shares, at), source);
                }
                if entry(&p.x_instrument, at) != 0.0 {
                    zs.push(noise(units, 1.0, Errors::Normal));
                    add_scaled(&mut next, p.x_instrument[at], &zs[zs.len() - 1]);
                }
                add_scaled(&mut own, p.beta[at], &next);
                add_scaled(&mut spread, entry(&p.theta, at), &next);
                *x = next;
            }
            add_scaled(if p.kkp { &mut errors } else { &mut own }, 1.0, &effects);
            add_scaled(&mut own, p.tau, &y);
            add_scaled(&mut spread, p.eta, &y);
            add_scaled(&mut own, 1.0, &w.lagged(Form::Plain, spread)?);
            add_scaled(&mut own, 1.0, &self.spectra[self.spectra.len() - 1].solve(p.lambda, Form::Plain, errors)?);
            y = w.solve(p.rho, Form::Plain, own)?;
            if !y.iter().chain(xs.iter().flatten()).all(|value| value.abs() < 1e100) {
                fail!(
                    Input,
                    "the simulated data explode; use stable parameters, or fewer periods and a shorter --burn-in"
                );
            }
            for (column, values) in
                kept.iter_mut().zip([&y].into_iter().chain(&xs).chain(&zs)).filter(|_| period >= burn_in)
            {
                let first = column.len();
                column.resize(first + units, 0.0);
                self.order.iter().zip(values).for_each(|(&at, &value)| column[first + at as usize] = value);
            }
        }
        let mut table =
            Table::new().with_text("id", (0..p.periods).flat_map(|_| 0..units).map(|unit| self.weights.label(unit)))?;
        if p.periods > 1 {
            table = table
                .with_numbers("t", (1..=p.periods).flat_map(|period| std::iter::repeat_n(period as f64, units)))?;
        }
        let names =
            (0..xs.len()).map(|at| format!("x{}", at + 1)).chain(with_instruments().map(|at| format!("z{}", at + 1)));
        ["y".to_owned()]
            .into_iter()
            .chain(names)
            .zip(kept)
            .try_fold(table, |table, (name, values)| table.with_numbers(name, values))
    }
}
