//! A fitted VAR run forward on the map: impulse responses with their bands, and forecasts.

use std::sync::Arc;

use faer::{Mat, c64};
use serde::{Serialize, Serializer};

use super::options::VarSpec;
use super::system::System;
use crate::analysis::{Context, Remarks};
use crate::dense::{add_scaled, central_interval, dot, mean};
use crate::design::unit_means;
use crate::error::{Error, Result, fail};
use crate::inference::Estimates;
use crate::inference::draws::Draws;
use crate::spec::DEFAULT_LEVEL;
use crate::spectrum::Form;
use crate::threads;

const MOST_VALUES: usize = 100_000_000;
/// The neighbours, strongest first, that get bands of their own.
const MOST_NEIGHBOURS: usize = 12;
/// A draw whose current spatial lag is beyond this share of its range is redrawn.
const REACH: f64 = 0.97;

/// Pairs that are written as a JSON object, in their order.
#[derive(Debug, Clone)]
pub(crate) struct Named<T>(pub Vec<(String, T)>);

impl<T: Serialize> Serialize for Named<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

/// One variable in every unit, step after step. It is written by unit.
#[derive(Debug, Clone)]
pub(crate) struct Paths {
    pub units: Arc<Vec<String>>,
    pub steps: Vec<Vec<f64>>,
}

impl Paths {
    pub fn of(&self, unit: usize) -> Vec<f64> {
        self.steps.iter().map(|step| step[unit]).collect()
    }
}

impl Serialize for Paths {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.units.iter().enumerate().map(|(at, unit)| (unit, self.of(at))))
    }
}

/// A response with its 95% band, which is empty where the draws give none.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Band {
    pub estimate: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Shock {
    pub variable: String,
    pub unit: String,
    pub correlated: bool,
    /// The units that have the shocked one as a neighbour.
    pub n_neighbours: usize,
    pub watched: Vec<String>,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Responses {
    pub shock: Shock,
    pub irf: Named<Paths>,
    /// By variable and unit: the shocked one, its strongest neighbours, and those watched.
    pub irf_bands: Named<Named<Band>>,
    /// By variable, of the mean over all those neighbours.
    pub irf_neighbours: Named<Band>,
}

/// The variables in each of `steps` periods after those in `path`. The path ends early if it explodes.
///
/// Each solves (I - theta W) y_t = its lags + W times its spatial lags + what `add_exogenous` adds, which is given the
/// step and the equation.
fn advance(
    system: &System<'_>,
    values: &[f64],
    mut path: Vec<Vec<Vec<f64>>>,
    steps: usize,
    add_exogenous: impl Fn(usize, usize, &mut [f64]),
    context: &Context<'_>,
    remarks: &mut Remarks,
) -> Result<Vec<Vec<Vec<f64>>>> {
    let layout = system.layout;
    let spectrum = system.spectrum;
    let known = path.len();
    if steps * layout.variables * spectrum.size() > MOST_VALUES {
        fail!(Input, "{steps} periods of every unit would be more than {MOST_VALUES} numbers; ask for fewer periods");
    }
    for step in 0..steps {
        context.progress.report("responses", step, steps)?;
        let sums = |equation: usize| {
            let mut local = vec![0.0; spectrum.size()];
            let mut from_neighbours = vec![0.0; spectrum.size()];
            for (before, lag) in path.iter().rev().zip(1..=layout.lags) {
                for (variable, before) in before.iter().enumerate() {
                    let [own, spatial] = layout.pair(values, equation, lag, variable);
                    add_scaled(&mut local, own, before);
                    add_scaled(&mut from_neighbours, spatial, before);
                }
            }
            (local, from_neighbours)
        };
        let (local, mut from_neighbours): (Vec<Vec<f64>>, Vec<Vec<f64>>) = (0..layout.variables).map(sums).unzip();
        spectrum.lag(Form::Plain, &mut from_neighbours)?;
        let solve = |(equation, mut sum): (usize, Vec<f64>)| {
            add_scaled(&mut sum, 1.0, &from_neighbours[equation]);
            add_exogenous(step, equation, &mut sum);
            spectrum.solve(layout.theta(values, equation), Form::Plain, sum)
        };
        let next = local.into_iter().enumerate().map(solve).collect::<Result<Vec<_>>>()?;
        if !next.iter().flatten().all(|value| value.abs() < 1e100) {
            remarks.warnings.push(format!("the path explodes, and ends after {step} periods"));
            break;
        }
        path.push(next);
    }
    Ok(path.split_off(known))
}

fn by_variable(system: &System<'_>, context: &Context<'_>, path: Vec<Vec<Vec<f64>>>) -> Named<Paths> {
    let empty = |name: &String| (name.clone(), Paths { units: context.labels.clone(), steps: Vec::new() });
    let mut all: Vec<(String, Paths)> = system.names.iter().map(empty).collect();
    for step in path {
        for ((_, paths), values) in all.iter_mut().zip(step) {
            paths.steps.push(context.arranged(&values));
        }
    }
    Named(all)
}

/// The expected values after the last period. Future time effects are taken at their mean.
pub(super) fn forecast(
    system: &System<'_>,
    values: &[f64],
    steps: usize,
    context: &Context<'_>,
    remarks: &mut Remarks,
) -> Result<Named<Paths>> {
    let sample = context.sample;
    let layout = system.layout;
    let period = |at: usize| {
        sample.terms.iter().flatten().map(|all| all.values[at * sample.units..][..sample.units].to_vec()).collect()
    };
    let effects: Vec<_> = (0..layout.variables).map(|equation| system.residuals(equation, values).1).collect();
    let add_exogenous = |_, equation: usize, sum: &mut [f64]| {
        let effects = &effects[equation];
        let level = match layout.intercept {
            true => values[equation * layout.width() + layout.shared() - 1],
            false if effects.of_periods.is_empty() => 0.0,
            false => mean(&effects.of_periods),
        };
        sum.iter_mut().for_each(|value| *value += level);
        add_scaled(sum, 1.0, &effects.of_units);
    };
    let past = (sample.periods - layout.lags..sample.periods).map(period).collect();
    Ok(by_variable(system, context, advance(system, values, past, steps, add_exogenous, context, remarks)?))
}

/// Beenstock and Felsenstein's Table 4: the correlation over time of each unit's residuals with those of one.
fn correlations(mut residuals: Vec<f64>, units: usize, unit: usize) -> Vec<f64> {
    let means = unit_means(&residuals, units);
    let mut squares = vec![0.0; units];
    let mut products = vec![0.0; units];
    for period in residuals.chunks_mut(units) {
        add_scaled(period, -1.0, &means);
        for (other, e) in period.iter().enumerate() {
            squares[other] += e * e;
            products[other] += e * period[unit];
        }
    }
    let least = 1e-20 * dot(&residuals, &residuals) / units as f64;
    let correlation = |other: usize| match f64::min(squares[other], squares[unit]) > least {
        true => products[other] / (squares[other].sqrt() * squares[unit].sqrt()),
        false => f64::from(other == unit),
    };
    (0..units).map(correlation).collect()
}

fn mean_over(units: &[usize], values: &[f64]) -> f64 {
    units.iter().map(|&unit| values[unit]).sum::<f64>() / units.len() as f64
}

/// For each set of units, each period and each variable: the 2.5% and 97.5% points of their mean response over the
/// draws. A response is a function of W times the shock, so a draw costs nothing that grows with the map.
fn bands(
    system: &System<'_>,
    draws: &[Vec<f64>],
    shocked: usize,
    shock: &[f64],
    sets: &[Vec<usize>],
    periods: usize,
) -> Result<Vec<Vec<[f64; 2]>>> {
    let layout = system.layout;
    let thetas = draws.iter().flat_map(|draw| (0..layout.variables).map(|equation| layout.theta(draw, equation)));
    let poles = thetas.fold([0.0; 2], |[low, high], theta| [theta.min(low), theta.max(high)]);
    let spectrum = system.spectrum;
    let mut terms = periods + 1;
    for rho in poles.into_iter().filter(|&rho| rho != 0.0) {
        let hardest = |w: c64| (w / spectrum.map.radius / (1.0 - rho * w)).powi(periods as i32);
        terms = terms.max(spectrum.terms(poles[0], &[&|w: c64| 1.0 / (1.0 - rho * w), &hardest])?);
    }
    let of_sets = |all: &[Vec<f64>]| sets.iter().map(|set| mean_over(set, &all[0])).collect();
    let rules = spectrum.measured_rules(poles[0], terms, vec![shock.to_vec()], &of_sets)?;
    let weights = Mat::from_fn(rules[0].0.len(), sets.len(), |node, set| rules[set].0[node].1);
    let of_draw = |draw: &Vec<f64>| {
        let paths: Vec<_> = rules[0].0.iter().map(|&(w, _)| layout.response(draw, w, shocked, periods)).collect();
        let all = Mat::from_fn(periods * layout.variables, paths.len(), |cell, node| paths[node][cell].re);
        let sums = &all * &weights;
        // What is 0 by the structure of the map comes out as rounding.
        Mat::from_fn(sums.nrows(), sums.ncols(), |cell, set| {
            if sums[(cell, set)].abs() < 1e-13 * all.row(cell).norm_max() { 0.0 } else { sums[(cell, set)] }
        })
    };
    let drawn: Vec<Mat<f64>> = threads::map(draws.iter(), of_draw);
    if !drawn.iter().all(|all| all.is_all_finite()) {
        fail!(Estimation, "the responses explode in some of the draws");
    }
    let band = |set: usize, cell: usize| {
        let mut values: Vec<f64> = drawn.iter().map(|all| all[(cell, set)]).collect();
        central_interval(&mut values, DEFAULT_LEVEL)
    };
    Ok((0..sets.len()).map(|set| (0..periods * layout.variables).map(|cell| band(set, cell)).collect()).collect())
}

/// Where a shock falls, and which other units get bands.
pub(super) struct Impulse {
    pub variable: usize,
    pub unit: usize,
    pub watched: Vec<usize>,
}

/// The responses of every variable in every unit to a shock of size 1.
pub(super) fn respond(
    spec: &VarSpec,
    system: &System<'_>,
    estimates: &Estimates,
    impulse: Impulse,
    context: &Context<'_>,
    remarks: &mut Remarks,
) -> Result<Responses> {
    let Impulse { variable: shocked, unit, watched } = impulse;
    let values = &estimates.values;
    let layout = system.layout;
    let map = &system.spectrum.map;
    let mut shock: Vec<f64> = (0..map.size()).map(|other| f64::from(other == unit)).collect();
    if spec.correlated {
        shock = correlations(system.residuals(shocked, values).0, map.size(), unit);
        let periods = system.periods;
        let error = (system.periods as f64 - 1.0).max(1.0).powf(-0.5);
        remarks.warnings.push(format!("each correlation rests on {periods} periods, so it has a standard error of about {error:.2}, which the bands leave out"));
    }
    let add_exogenous = |step: usize, equation: usize, sum: &mut [f64]| {
        add_scaled(sum, f64::from(step == 0 && equation == shocked), &shock);
    };
    let path = advance(system, values, Vec::new(), 1 + spec.horizon.unwrap_or(10), add_exogenous, context, remarks)?;

    let mut links = map.transposed().row(unit);
    links.sort_by(|a, b| b.1.total_cmp(&a.1));
    let neighbours: Vec<usize> = links.iter().map(|link| link.0).collect();
    let mut sets = vec![vec![unit]];
    for &other in neighbours.iter().take(MOST_NEIGHBOURS).chain(&watched) {
        if !sets.contains(&vec![other]) {
            sets.push(vec![other]);
        }
    }
    let singles = sets.len();
    if !neighbours.is_empty() {
        sets.push(neighbours.clone());
    }
    let inside = |draw: &[f64]| Ok((0..layout.variables).all(|at| layout.theta(draw, at).abs() * map.radius < REACH));
    let draws = Draws::new(estimates, &inside, spec.draws.unwrap_or(1000), context.setup.seed, "responses");
    let limits = draws.and_then(|draws| {
        remarks.draws = draws.all.len();
        remarks.warnings.extend(draws.warning);
        bands(system, &draws.all, shocked, &shock, &sets, path.len())
    });
    let limits = match limits {
        Err(Error::Estimation(cause)) => {
            remarks.warnings.push(format!("the responses have no bands: {cause}"));
            vec![Vec::new(); sets.len()]
        }
        other => other?,
    };
    let band = |set: usize, variable: usize| {
        let level = |step: &Vec<Vec<f64>>| mean_over(&sets[set], &step[variable]);
        let [lower, upper] = [0, 1]
            .map(|end| limits[set].iter().skip(variable).step_by(layout.variables).map(|band| band[end]).collect());
        Band { estimate: path.iter().map(level).collect(), lower, upper }
    };
    let variables = || system.names.iter().cloned().zip(0..);
    let by_unit =
        |variable| Named((0..singles).map(|set| (context.label(sets[set][0]).into(), band(set, variable))).collect());
    Ok(Responses {
        shock: Shock {
            variable: system.names[shocked].clone(),
            unit: context.label(unit).into(),
            correlated: spec.correlated,
            n_neighbours: neighbours.len(),
            watched: watched.iter().map(|&unit| context.label(unit).into()).collect(),
        },
        irf_bands: Named(variables().map(|(name, at)| (name, by_unit(at))).collect()),
        irf_neighbours: Named(
            variables().filter(|_| sets.len() > singles).map(|(name, at)| (name, band(singles, at))).collect(),
        ),
        irf: by_variable(system, context, path),
    })
}
