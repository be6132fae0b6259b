//! The filter of one side of an equation: with one W it rests on the traces, and with two on a sparse factor.

use crate::dense::{dot, mean};
use crate::error::{Error, Result};
use crate::fit::{Horizon, Impact};
use crate::inference::Estimates;
use crate::inference::impacts::{Multipliers, Points, Variable};
use crate::optimize::{Local, stencil};
use crate::spec::Spec;
use crate::spectrum::cholesky::CholeskyFactor;
use crate::spectrum::{Filters, Form, Traces};

/// `rough` sources are cheap, and only say where to look.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// The model has no spatial parameter.
    Nothing,
    One {
        traces: &'a Traces<'a>,
        rough: bool,
    },
    Two {
        filters: &'a Filters,
        rough: bool,
    },
}

pub(super) type Solver<'a> = Box<dyn Fn(Form, Vec<f64>) -> Result<Vec<f64>> + 'a>;

fn factor<'a>(filters: &'a Filters, values: &[f64]) -> Result<CholeskyFactor<'a>> {
    let singular = || Error::Estimation("the estimates are on the edge of the stationarity region; use one W".into());
    filters.factor(&[(1.0, values)])?.ok_or_else(singular)
}

impl<'a> Source<'a> {
    pub fn new(filters: Option<&'a Filters>, traces: &'a [Traces<'a>], rough: bool) -> Self {
        filters
            .map(|filters| Self::Two { filters, rough })
            .or(traces.first().map(|traces| Self::One { traces, rough }))
            .unwrap_or(Self::Nothing)
    }

    /// The log-determinant of the filter, or `None` outside its range.
    pub fn logdet(self, values: &[f64]) -> Result<Option<Local>> {
        match self {
            Self::Nothing => Ok(None),
            Self::One { traces, rough } => {
                let (low, high) = if rough { traces.rough_bounds()? } else { traces.bounds()? };
                if !(low..=high).contains(&values[0]) {
                    return Ok(None);
                }
                let curve = if rough { traces.rough(values[0]) } else { traces.at(values[0])? };
                Ok(Some(Local {
                    value: curve.logdet,
                    slope: vec![-curve.trace],
                    bend: faer::Mat::full(1, 1, -curve.square),
                }))
            }
            Self::Two { filters, rough } if filters.holds(values)? => {
                let steps: Vec<f64> = filters.maps.iter().map(|map| 3e-5 / map.radius).collect();
                let half = |point: &Vec<f64>| match rough {
                    true => Ok(filters.rough_logdet(point)),
                    false => Ok(filters.factor(&[(1.0, point)])?.map(|factor| 0.5 * factor.logdet())),
                };
                let all: Option<Vec<f64>> = filters.ordering.map(&stencil(values, &steps), half)?.into_iter().collect();
                Ok(all.map(|all| Local::by_differences(&all, &steps)))
            }
            Self::Two { .. } => Ok(None),
        }
    }

    /// The inverse of the filter, or of its transpose, times each period of a variable.
    pub fn solver(self, values: &[f64]) -> Result<Solver<'a>> {
        let values = values.to_vec();
        Ok(match self {
            Self::One { traces, .. } if !values.is_empty() => {
                Box::new(move |form, variable| traces.solve(values[0], form, variable))
            }
            Self::Two { filters, .. } if !values.is_empty() => {
                let factor = factor(filters, &values)?;
                Box::new(move |form, variable| Ok(filters.solve(&factor, &values, form, variable)))
            }
            _ => Box::new(|_, variable| Ok(variable)),
        })
    }
}

/// The impacts through (I - rho W - rho2 W2)^-1 (beta I + theta W). Each value of that inverse costs a factor, so the
/// draws move it along its tangent.
pub(super) fn impacts(filters: &Filters, estimates: &Estimates, logdet: &Local, spec: &Spec) -> Result<Vec<Impact>> {
    let first = estimates.values.len() - 2;
    let maps = &filters.maps;
    let rhos = &estimates.values[first..];
    let units = maps[0].size();
    let solve = Source::Two { filters, rough: false }.solver(rhos)?;
    let size = units as f64;
    let left = solve(Form::Transposed, vec![1.0; units])?;
    let mut tangents = Vec::new();
    // The mean diagonal of the inverse times each W, with its slopes in rho and rho2.
    let lagged =
        [0, 1].map(|at| [logdet.slope[at], logdet.bend[(at, 0)], logdet.bend[(at, 1)]].map(|entry| -entry / size));
    let own = [0, 1, 2]
        .map(|at| rhos[0] * lagged[0][at] + rhos[1] * lagged[1][at] + if at == 0 { 1.0 } else { lagged[at - 1][0] });
    for (diagonal, right) in [(own, vec![1.0; units]), (lagged[0], maps[0].row_sums.clone())] {
        let solved = solve(Form::Plain, right)?;
        let slope = |at: usize| dot(&left, &maps[at].matrix.times(&solved)) / size;
        tangents.push([diagonal, [mean(&solved), slope(0), slope(1)]]);
    }
    let curved = [0, 1].map(|at| (first + at, 1.0 / maps[at].radius));
    let (points, _) = Points::drawn(estimates, spec, &curved, None)?;
    let multipliers = |point: usize, _| -> Option<Multipliers> {
        let point = &points.all[point];
        let shift = [1.0, point[first] - rhos[0], point[first + 1] - rhos[1]];
        Some(
            [0, 1]
                .map(|at| tangents[at].map(|tangent| dot(&tangent, &shift)))
                .map(|[direct, total]| [direct, total - direct, total]),
        )
    };
    Ok(points.rows(Horizon::Static, &Variable::all(estimates), &multipliers))
}
