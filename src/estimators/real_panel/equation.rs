//! The data's side of the estimating equation: the projection and the columns at a lambda, and the residuals.

use std::borrow::Cow;
use std::sync::Arc;

use faer::Mat;

use crate::dense::{add_scaled, dot, solve_upper};
use crate::design::{Design, Dummies, Effects, Projection, Residuals, Role, combine, reduce, residual_weights};
use crate::error::Result;
use crate::estimators::problem::Problem;
use crate::spec::{BackendChoice, Logdet};
use crate::spectrum::{Accuracy, Coefficient, Coefficients, Form, Responses, Stack};
use crate::threads;

/// Up to so many cells, a probe for each costs about a second, and makes every trace exact.
const EXACT_UP_TO: usize = 1500;
/// The same where an exact `--logdet` is asked for: a few minutes.
pub(super) const EXACT_IF_ASKED: usize = 15_000;

pub(super) struct Equation<'a> {
    pub problem: &'a Problem<'a>,
    /// Its columns are those at lambda = 0.
    pub design: &'a Design<'a>,
    /// Those of tau, eta and rho that the model has, in the order of their columns, and then any lambda.
    pub coefficients: Vec<Coefficient>,
    /// The number of columns before those.
    pub slopes: usize,
    /// W and the W of the errors, unless the model has no such coefficient.
    maps: Option<[Stack<'a>; 2]>,
    /// The dummies with their lags, if lambda is to be estimated.
    dummies: Option<Arc<Dummies>>,
    pub is_exact: bool,
}

/// Q, and Q O B times each column of the design, at one lambda.
pub(super) struct Filtered<'a> {
    pub lambda: f64,
    pub projection: Projection,
    pub columns: Cow<'a, [Vec<f64>]>,
    /// Their triangular factor.
    pub upper: Mat<f64>,
}

/// Values of tau, eta, rho and lambda, with the slopes that are best given those.
pub(super) struct Point {
    pub values: Coefficients,
    /// The coefficient of each column but y.
    pub of_columns: Vec<f64>,
    /// Q O B (S y - X beta).
    pub e: Vec<f64>,
    /// e'e / tr Q.
    pub sigma2: f64,
}

impl<'a> Equation<'a> {
    /// A model that lacks lambda can have its score all the same, to test that it is 0.
    pub fn new(problem: &'a Problem<'a>, design: &'a Design<'a>, has_lambda_score: bool) -> Result<Self> {
        let spec = problem.plan.spec;
        let layout = &design.layout;
        let present = [
            (Coefficient::Tau, design.position(Role::Tau).is_some()),
            (Coefficient::Eta, design.position(Role::Eta).is_some()),
            (Coefficient::Rho, spec.model.has_rho()),
        ];
        let mut coefficients = Vec::from_iter(present.into_iter().filter(|own| own.1).map(|own| own.0));
        let slopes = design.columns.len() - 1 - coefficients.len();
        coefficients.extend(has_lambda_score.then_some(Coefficient::Lambda));
        let ends = problem.spectra.first().zip(problem.spectra.last()).filter(|_| !coefficients.is_empty());
        let maps = ends.map(|(lag, errors)| [layout.stack(lag), layout.stack(errors)]);
        let filtered =
            |[_, errors]: [Stack<'_>; 2]| Dummies::new(problem.sample, layout.fixed, &layout.lagging(), Some(errors));
        let dummies = maps.filter(|_| spec.model.has_lambda()).map(filtered).transpose()?.map(Arc::new);
        let most_cells = match spec.logdet {
            Logdet::Eigen | Logdet::Sparse => EXACT_IF_ASKED,
            Logdet::Auto if spec.backend != BackendChoice::Gpu => EXACT_UP_TO,
            _ => 0,
        };
        Ok(Self {
            problem,
            design,
            coefficients,
            slopes,
            maps,
            dummies,
            is_exact: design.projection.cells() <= most_cells,
        })
    }

    /// The coefficients that have a column: all but lambda.
    pub fn of_lags(&self) -> &[Coefficient] {
        &self.coefficients[..self.design.columns.len() - 1 - self.slopes]
    }

    pub fn has_lambda(&self) -> bool {
        self.coefficients.contains(&Coefficient::Lambda)
    }

    pub fn is_dynamic(&self) -> bool {
        self.design.layout.dynamic.is_some()
    }

    /// The place of a coefficient among all estimates.
    pub fn row(&self, which: Coefficient) -> usize {
        self.slopes + self.coefficients.iter().take_while(|&&other| other != which).count()
    }

    /// tr Q, which is the same at every lambda.
    pub fn free(&self) -> f64 {
        self.design.projection.trace() as f64
    }

    /// An error in a solve adds up over the cells, while the standard deviation of a score grows with their root.
    pub fn for_probes(&self) -> Accuracy {
        Accuracy::Probes(2e-3 / (self.design.projection.cells() as f64).sqrt())
    }

    /// The matrices L of the coefficients, if there are any. Where traces are exact, so are all solves.
    pub fn responses(&self, values: Coefficients, accuracy: Accuracy) -> Option<Responses<'a>> {
        let [lag, errors] = self.maps?;
        let accuracy = if self.is_exact { Accuracy::Exact } else { accuracy };
        let weight_roots = &self.problem.sample.weight_roots;
        Some(Responses { lag, errors, periods: self.design.periods(), weight_roots, values, accuracy })
    }

    pub fn at(&self, lambda: f64) -> Result<Filtered<'a>> {
        let design = self.design;
        let Some((dummies, [_, errors])) = self.dummies.as_ref().zip(self.maps).filter(|_| lambda != 0.0) else {
            let columns = Cow::Borrowed(&design.columns[..]);
            return Ok(Filtered {
                lambda,
                projection: design.projection.clone(),
                columns,
                upper: design.factor.unfiltered(),
            });
        };
        self.problem.progress.report("removing the effects", 0, 1)?;
        let projection = Projection::off(dummies, lambda, self.problem.sample, design.layout.fixed)?;
        // The columns of the design differ from the raw ones by effects, which this projection removes as well.
        let filter = |column: &Vec<f64>| {
            let mut column = column.clone();
            projection.unweigh(&mut column);
            column = errors.filtered(lambda, Form::Plain, column)?;
            projection.weigh(&mut column);
            projection.remove_effects(&mut column);
            Ok(column)
        };
        let columns = threads::try_map(&design.columns, filter)?;
        let upper = reduce(projection.cells(), columns.len(), |rows, at, out| out.copy_from_slice(&columns[at][rows]));
        Ok(Filtered { lambda, projection, columns: Cow::Owned(columns), upper })
    }

    /// These values of tau, eta and rho, with the lambda of the columns and the slopes of least squares.
    pub fn point(&self, filtered: &Filtered<'_>, mut values: Coefficients) -> Point {
        values[Coefficient::Lambda] = filtered.lambda;
        let of_lags = Vec::from_iter(self.of_lags().iter().map(|&which| values[which]));
        let upper = &filtered.upper;
        let weights = residual_weights(&[], &of_lags);
        let target =
            upper.get(..self.slopes, self.slopes..) * faer::MatRef::from_column_major_slice(&weights, weights.len(), 1);
        let beta = solve_upper(upper.get(..self.slopes, ..self.slopes), target.as_ref());
        let of_columns = [beta.col_as_slice(0), &of_lags].concat();
        let e = combine(&filtered.columns, &residual_weights(&of_columns, &[]));
        Point { values, of_columns, sigma2: dot(&e, &e) / self.free(), e }
    }

    /// The residuals and the effects. `u`, which is before the error filter, is not weighted.
    pub fn residuals(&self, point: &Point) -> Result<Residuals> {
        let projection = &self.design.projection;
        let weights = residual_weights(&point.of_columns, &[]);
        let mut effects = Effects::combined(&self.design.effects, &weights);
        let mut u = point.e.clone();
        projection.unweigh(&mut u);
        if let Some([_, errors]) = self.maps.filter(|_| self.has_lambda()) {
            u = errors.solved(point.values[Coefficient::Lambda], false, Form::Plain, u, Accuracy::Exact)?;
            // The filter weighs the cells anew, which moves the effects from those of least squares.
            let mut moved = u.clone();
            projection.weigh(&mut moved);
            add_scaled(&mut moved, -1.0, &combine(&self.design.columns, &weights));
            effects = Effects::combined(&[effects, projection.remove_effects(&mut moved)], &[1.0, -1.0]);
        }
        Ok(Residuals { u, e: point.e.clone(), effects })
    }
}
