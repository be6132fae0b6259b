//! Draws data from a process.

use std::path::Path;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Exp1, StandardNormal};

use super::maps::{self, Shape};
use super::process::{Errors, Process, entry};
use crate::backend::Cpu;
use crate::dense::add_scaled;
use crate::error::{Result, fail};
use crate::progress::Reporter;
use crate::spectrum::cholesky::CholeskyFactor;
use crate::spectrum::{FilterFactors, Form, Spectrum};
use crate::table::Table;
use crate::weights::{Map, Order, Weights};

const DEFAULT_UNITS: usize = 400;
const BURN_IN: usize = 50;
const MOST_VALUES: f64 = 2e8;

/// A process with its map made ready.
pub(crate) struct Generator {
    process: Process,
    pub weights: Weights,
    pub second_weights: Option<Weights>,
    pub error_weights: Option<Weights>,
    pub durbin_weights: Option<Weights>,
    /// Those of a second-order process.
    filters: Option<FilterFactors>,
    seed: u64,
    /// The position in the weights of each row of the spectra.
    order: Vec<u32>,
    /// W, then the W of the errors if that is another.
    spectra: Vec<Spectrum>,
    /// The W of W X, if that is another.
    durbin: Option<Spectrum>,
}

/// The inverse of a spatial filter, ready to be applied in every period.
enum InverseFilter<'a> {
    FirstOrder { spectrum: &'a Spectrum, value: f64 },
    SecondOrder { filters: &'a FilterFactors, factor: CholeskyFactor<'a>, values: [f64; 2] },
}

impl InverseFilter<'_> {
    fn times(&self, variable: Vec<f64>) -> Result<Vec<f64>> {
        match self {
            Self::FirstOrder { spectrum, value } => spectrum.solve(*value, Form::Plain, variable),
            Self::SecondOrder { filters, factor, values } => Ok(filters.solve(factor, values, Form::Plain, variable)),
        }
    }
}

fn read(path: &Path) -> Result<Weights> {
    with_all_ids(Weights::read(path)?)
}

fn with_all_ids(weights: Weights) -> Result<Weights> {
    if weights.unnamed > 0 {
        fail!(Input, "{} does not name its islands; add them with geolag weights --data", weights.source);
    }
    let units = weights.units();
    if weights.order == Order::Ids { Ok(weights) } else { weights.with_ids(1..=units) }
}

/// Refuses a spatial parameter that is outside its range on these maps.
fn check_ranges(process: &Process, spectra: &[Spectrum], filters: Option<&FilterFactors>) -> Result<()> {
    let parameters = [
        ("rho", process.rho, process.rho2),
        ("lambda", process.lambda, process.lambda2),
        ("lambda_unit", process.lambda_unit, 0.0),
    ];
    for (name, value, second) in parameters {
        if let Some(filters) = filters.filter(|_| second != 0.0) {
            if !filters.holds(&[value, second])? {
                fail!(
                    Input,
                    "{name} = {value} and {name}2 = {second} are outside the stationarity region of these maps"
                );
            }
            continue;
        }
        let spectrum = &spectra[if name == "rho" { 0 } else { spectra.len() - 1 }];
        let (low, high) = spectrum.map.range_around(value)?;
        if value <= low * (1.0 - 1e-6) || value >= high * (1.0 - 1e-6) {
            fail!(
                Input,
                "{name} = {value} is outside its range on this map, which ends at {:.6}",
                if value > 0.0 { high } else { low }
            );
        }
    }
    Ok(())
}

impl Generator {
    /// The paths in `process` start from `folder`.
    pub fn new(process: &Process, folder: &Path, seed: u64) -> Result<Self> {
        process.check()?;
        let weights = match (&process.weights, &process.distances) {
            (Some(path), None) => read(&folder.join(path))?,
            (Some(path), Some(rule)) => {
                with_all_ids(Weights::read_distances(folder.join(path), rule, process.power, &Default::default())?)?
            }
            (None, _) => {
                let shape = process.map.unwrap_or(Shape::Rook);
                let units = process.units.unwrap_or(DEFAULT_UNITS);
                maps::generate(shape, units, process.blocks.unwrap_or(1), process.neighbours, seed)?
            }
        };
        if (weights.units() * process.periods) as f64 * (3 + 2 * process.beta.len()) as f64 > MOST_VALUES {
            fail!(
                Usage,
                "these data would have more than {MOST_VALUES:e} values; use fewer units, periods or regressors"
            );
        }
        let order = weights.matrix.locality_order();
        let error_weights = process.error_weights.as_ref();
        let error_weights = error_weights.map(|path| read(&folder.join(path))).transpose()?;
        let durbin_weights = process.durbin_weights.as_ref().map(|path| read(&folder.join(path))).transpose()?;
        let mut second_weights = process.second_weights.as_ref().map(|path| read(&folder.join(path))).transpose()?;
        if process.is_second_order() && second_weights.is_none() {
            let second = second_weights.insert(weights.clone());
            second.of_order(2, false)?;
            second.source = format!("the second order of {}", weights.source);
        }
        if process.groups > Some(weights.units()) {
            fail!(Usage, "--groups is at most the {} units of the map", weights.units());
        }
        let spectrum = |other: &Weights| {
            let positions = order.iter().map(|&at| other.ids.position(weights.ids.get(at as usize)));
            let Some(positions) = positions.collect::<Option<Vec<u32>>>().filter(|all| all.len() == other.units())
            else {
                fail!(Input, "{} and {} do not have the same units", weights.source, other.source);
            };
            let map = Map::new(&other.matrix.select(&positions), process.normalize, &other.source)?;
            Ok(Spectrum::new(Arc::new(map), Arc::new(Cpu::new()), seed, Reporter::default()))
        };
        let spectra = [&weights].into_iter().chain(&error_weights).map(spectrum).collect::<Result<Vec<_>>>()?;
        let filters = second_weights
            .as_ref()
            .map(|second| FilterFactors::new(vec![spectra[0].map.clone(), spectrum(second)?.map]))
            .transpose()?;
        check_ranges(process, &spectra, filters.as_ref())?;
        let durbin = durbin_weights.as_ref().map(spectrum).transpose()?;
        Ok(Self {
            process: process.clone(),
            weights,
            second_weights,
            error_weights,
            durbin_weights,
            filters,
            seed,
            order,
            spectra,
            durbin,
        })
    }

    /// That of I - v1 W, on this `spectrum`, or of I - v1 W - v2 W2 if the second value is not 0.
    fn inverse_filter<'a>(&'a self, spectrum: &'a Spectrum, values: [f64; 2]) -> Result<InverseFilter<'a>> {
        let Some(filters) = self.filters.as_ref().filter(|_| values[1] != 0.0) else {
            return Ok(InverseFilter::FirstOrder { spectrum, value: values[0] });
        };
        match filters.factor(&[(1.0, &values)])? {
            Some(factor) => Ok(InverseFilter::SecondOrder { filters, factor, values }),
            None => fail!(Input, "{values:?} is on the very edge of the stationarity region"),
        }
    }

    /// The group of the unit at a position in the weights. Without groups each unit is its own.
    fn group(&self, position: usize) -> usize {
        self.process.groups.map_or(position, |count| position * count / self.order.len())
    }

    /// How far each unit's intercept, and then each of its slopes, is from the mean; empty where they do not vary.
    fn deviations(&self, replication: u64) -> Vec<Vec<f64>> {
        let p = &self.process;
        let mut random = ChaCha8Rng::seed_from_u64(!self.seed);
        random.set_stream(replication);
        let draw = |variance: f64| {
            let count = if variance > 0.0 { p.groups.unwrap_or(self.order.len()) } else { 0 };
            let drawn: Vec<f64> =
                (0..count).map(|_| variance.sqrt() * random.sample::<f64, _>(StandardNormal)).collect();
            self.order.iter().filter_map(|&at| drawn.get(self.group(at as usize)).copied()).collect()
        };
        [p.sigma2_group].into_iter().chain((0..p.beta.len()).map(|at| entry(&p.slope_variance, at))).map(draw).collect()
    }

    /// Columns id, t if there are several periods, y, the x, any z, group, size and coordinates. They depend only on the seed and
    /// `replication`. Each period solves
    ///
    /// ```text
    /// (I - rho W) y_t = tau y_{t-1} + X_t beta + W (eta y_{t-1} + X_t theta) + effects + (I - lambda M)^-1 e_t
    /// ```
    pub fn draw(&self, replication: u64, progress: &Reporter) -> Result<Table> {
        let p = &self.process;
        let units = self.order.len();
        let w = &self.spectra[0];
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
        // What a real panel adds has numbers of its own, so that the rest of a draw is the same without it.
        let mut further = ChaCha8Rng::seed_from_u64(self.seed ^ 0x5eed_0000_0000_0006);
        further.set_stream(replication);
        let mut normal =
            |count: usize, sd: f64| Vec::from_iter((0..count).map(|_| sd * further.sample::<f64, _>(StandardNormal)));
        let sizes = Vec::from_iter(normal(units, p.log_size_sd).into_iter().map(f64::exp));
        let mut last_errors = vec![0.0; units];
        let remembers = p.tau != 0.0
            || p.eta != 0.0
            || p.error_persistence != 0.0
            || p.x_persistence.iter().any(|&share| share != 0.0);
        let burn_in = p.burn_in.unwrap_or(if remembers { BURN_IN } else { 0 });
        let effects = noise(units, p.sigma2_unit, Errors::Normal);
        let mut y = vec![0.0; units];
        let m = &self.spectra[self.spectra.len() - 1];
        let deviations = self.deviations(replication);
        let effects = m.solve(p.lambda_unit, Form::Plain, effects)?;
        let of_errors = self.inverse_filter(m, [p.lambda, p.lambda2])?;
        let of_response = self.inverse_filter(w, [p.rho, p.rho2])?;
        let mut xs = vec![vec![0.0; units]; p.beta.len()];
        let with_instruments = || (0..p.beta.len()).filter(|&at| entry(&p.x_instrument, at) != 0.0);
        let mut kept = vec![Vec::with_capacity(units * p.periods); 1 + xs.len() + with_instruments().count()];
        for period in 0..burn_in + p.periods {
            progress.report("simulating", period, burn_in + p.periods)?;
            let mut errors = noise(units, p.sigma2, p.errors);
            errors.iter_mut().zip(&self.order).for_each(|(error, &at)| *error /= sizes[at as usize].sqrt());
            add_scaled(&mut errors, p.error_persistence, &last_errors);
            last_errors.clone_from(&errors);
            let mut zs = Vec::new();
            let mut right_side = vec![p.intercept + noise(1, p.sigma2_time, Errors::Normal)[0]; units];
            let mut from_neighbours = vec![0.0; units];
            for (at, x) in xs.iter_mut().enumerate() {
                let mut next = noise(units, p.x_variance.get(at).copied().unwrap_or(1.0), Errors::Normal);
                for (shares, source) in [(&p.x_persistence, &*x), (&p.x_effects, &effects), (&p.x_feedback, &errors)] {
                    add_scaled(&mut next, entry(shares, at), source);
                }
                if entry(&p.x_instrument, at) != 0.0 {
                    zs.push(noise(units, 1.0, Errors::Normal));
                    add_scaled(&mut next, p.x_instrument[at], &zs[zs.len() - 1]);
                }
                add_scaled(&mut right_side, p.beta[at], &next);
                for ((sum, slope), x) in right_side.iter_mut().zip(&deviations[1 + at]).zip(&next) {
                    *sum += slope * x;
                }
                add_scaled(&mut from_neighbours, entry(&p.theta, at), &next);
                *x = next;
            }
            add_scaled(if p.kkp { &mut errors } else { &mut right_side }, 1.0, &effects);
            add_scaled(&mut right_side, 1.0, &deviations[0]);
            if let Some(groups) = p.groups {
                let shocks = normal(groups, p.sigma2_group_time.sqrt());
                right_side.iter_mut().zip(&self.order).for_each(|(sum, &at)| *sum += shocks[self.group(at as usize)]);
            }
            add_scaled(&mut right_side, p.tau, &y);
            if let Some(own) = &self.durbin {
                let of_x = std::mem::replace(&mut from_neighbours, vec![0.0; units]);
                add_scaled(&mut right_side, 1.0, &own.lagged(Form::Plain, of_x)?);
            }
            add_scaled(&mut from_neighbours, p.eta, &y);
            add_scaled(&mut right_side, 1.0, &w.lagged(Form::Plain, from_neighbours)?);
            add_scaled(&mut right_side, 1.0, &of_errors.times(errors)?);
            y = of_response.times(right_side)?;
            if !y.iter().chain(xs.iter().flatten()).all(|value| value.abs() < 1e100) {
                fail!(
                    Input,
                    "the simulated data explode; use stable parameters, or fewer periods and a shorter --burn-in"
                );
            }
            if period < burn_in {
                continue;
            }
            for (column, values) in kept.iter_mut().zip([&y].into_iter().chain(&xs).chain(&zs)) {
                let first = column.len();
                column.resize(first + units, 0.0);
                for (&at, &value) in self.order.iter().zip(values) {
                    column[first + at as usize] = value;
                }
            }
        }
        let x_names = (0..xs.len()).map(|at| format!("x{}", at + 1));
        let z_names = with_instruments().map(|at| format!("z{}", at + 1));
        let mut columns = Vec::from_iter(["y".to_owned()].into_iter().chain(x_names).chain(z_names).zip(kept));
        let mut of_units = Vec::from_iter(
            p.groups.map(|_| ("group", Vec::from_iter((0..units).map(|at| 1.0 + self.group(at) as f64)))),
        );
        of_units.extend((p.log_size_sd > 0.0).then_some(("size", sizes)));
        if p.coordinates {
            let places = maps::places(p.map.unwrap_or(Shape::Rook), units, p.blocks.unwrap_or(1), self.seed);
            of_units.extend(maps::COORDINATES.into_iter().zip(places));
        }
        columns.extend(of_units.into_iter().map(|(name, values)| (name.into(), values.repeat(p.periods))));
        let cells =
            (0..units * p.periods).filter(|_| p.missing_share == 0.0 || further.random::<f64>() >= p.missing_share);
        self.table(columns, &Vec::from_iter(cells))
    }

    /// A row for each of these cells, with its id and any period, and then the named columns.
    fn table(&self, columns: Vec<(String, Vec<f64>)>, cells: &[usize]) -> Result<Table> {
        let units = self.order.len();
        let mut table = Table::new().with_text("id", cells.iter().map(|cell| self.weights.label(cell % units)))?;
        if self.process.periods > 1 {
            table = table.with_numbers("t", cells.iter().map(|cell| (1 + cell / units) as f64))?;
        }
        columns
            .into_iter()
            .try_fold(table, |table, (name, values)| table.with_numbers(name, cells.iter().map(|&cell| values[cell])))
    }
}
