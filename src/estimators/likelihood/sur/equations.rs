//! The design of each equation of a SUR: one for each formula, or with a single formula one for each period.

use crate::design::{Design, Layout};
use crate::error::{Error, Result, counted, fail};
use crate::estimators::problem::Problem;
use crate::spec::Fixed;

/// Each step of the search is cubic in the columns of all equations.
const MOST_COLUMNS: usize = 1500;

#[derive(Default)]
pub(super) struct Equations<'a> {
    pub names: Vec<String>,
    pub designs: Vec<Design<'a>>,
    /// The response of each, as it was given.
    pub observed: Vec<Vec<f64>>,
}

impl<'a> Equations<'a> {
    /// `layout` is that of all their terms together.
    pub fn new(problem: &'a Problem<'_>, layout: &Layout<'a>) -> Result<Self> {
        let plan = problem.plan;
        let sample = problem.sample;
        let time = plan.spec.time.as_ref().filter(|_| plan.equations.len() == 1);
        let count = if time.is_some() { sample.periods } else { plan.equations.len() };
        if count < 2 {
            fail!(
                Input,
                "too few periods: an equation for each needs at least 2, and the data leave 1; use geolag fit"
            );
        }
        problem.progress.report("building the design", 0, 1)?;
        let turns_dummies = layout.error_maps.iter().any(|spectrum| spectrum.map.common_row_sum().is_none());
        let mut equations = Self::default();
        let mut first_term = 0;
        let mut columns = 0;
        for at in 0..count {
            let formula = &plan.equations[if time.is_some() { 0 } else { at }];
            let terms = first_term..first_term + formula.terms.len();
            let (name, part) = match time {
                Some(time) => {
                    let part = sample.part(&sample.response, terms.clone(), at..at + 1);
                    let period = problem.data.column(time)?.label(part.rows[0] as usize);
                    (format!("{}[{period}]", sample.response.name), part)
                }
                None => {
                    // The sample has the responses after the first as its last terms.
                    let response =
                        if at == 0 { &sample.response } else { &sample.terms[sample.terms.len() + at - count][0] };
                    first_term = terms.end;
                    (response.name.clone(), sample.part(response, terms.clone(), 0..sample.periods))
                }
            };
            let own = Layout {
                intercept: formula.intercept || plan.fixed != Fixed::None,
                durbin: layout.durbin.map(|(spectrum, lagged)| (spectrum, &lagged[terms])),
                ..layout.clone()
            };
            let mut design = Design::new(&part, own).map_err(|cause| match cause {
                Error::Input(cause) => Error::Input(format!("in the equation of {name}: {cause}")),
                other => other,
            })?;
            let has_dummies = layout.fixed.time() && turns_dummies;
            let dummies = if has_dummies { design.projection.free_periods() } else { 0 };
            columns += (design.columns.len() + dummies) * (1 + design.lagged.len());
            let parameters = design.columns.len() - 1 + dummies + design.lagged.len();
            check_size(count, columns, parameters, design.projection.trace())?;
            if has_dummies {
                design = design.with_time_dummies()?;
            }
            equations.names.push(name);
            equations.designs.push(design);
            equations.observed.push(part.response.values);
        }
        Ok(equations)
    }
}

/// `columns` are those of the equations so far. The `parameters` and the `observations` are those of the latest.
fn check_size(equations: usize, columns: usize, parameters: usize, observations: usize) -> Result<()> {
    if columns > MOST_COLUMNS {
        fail!(
            Input,
            "{} have more columns than the limit of {MOST_COLUMNS}; use fewer equations or terms",
            counted(equations, "equation")
        );
    } else if observations < equations + parameters {
        fail!(
            Input,
            "the covariance of {equations} equations needs at least {} observations in each, and the data have {observations}; use fewer equations",
            equations + parameters
        );
    }
    Ok(())
}
