//! The equations of a spatial VAR as one small factor, and their estimates by least squares or instruments.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, ColRef, Mat, c64};
use rayon::prelude::*;

use crate::dense::{add_scaled, cholesky, dot, invert_upper, solve_upper, triangular};
use crate::design::{Effects, Projection, Sample, check_rank, combine, reduce};
use crate::error::{Result, counted, fail};
use crate::inference::statistics::weighting_inflation;
use crate::spec::Fixed;
use crate::spectrum::{Form, Spectrum};

/// Where each coefficient is. They run equation after equation: for each lag and variable its own value and its
/// spatial lag, then any intercept, then any current spatial lag.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub variables: usize,
    pub lags: usize,
    pub intercept: bool,
    pub structural: bool,
}

impl Shape {
    /// The regressors that all equations share.
    pub fn shared(self) -> usize {
        2 * self.variables * self.lags + usize::from(self.intercept)
    }

    pub fn width(self) -> usize {
        self.shared() + usize::from(self.structural)
    }

    /// The coefficients of a variable, `lag` periods ago, and of its spatial lag.
    pub fn pair(self, values: &[f64], equation: usize, lag: usize, variable: usize) -> [f64; 2] {
        let at = equation * self.width() + 2 * ((lag - 1) * self.variables + variable);
        [values[at], values[at + 1]]
    }

    pub fn theta(self, values: &[f64], equation: usize) -> f64 {
        if self.structural { values[equation * self.width() + self.shared()] } else { 0.0 }
    }

    /// The response of each variable, period after period, to a shock along an eigenvector of W with eigenvalue w.
    pub fn response(self, values: &[f64], w: c64, shocked: usize, periods: usize) -> Vec<c64> {
        let mut path = Vec::with_capacity(periods * self.variables);
        for period in 0..periods {
            for equation in 0..self.variables {
                let mut sum = c64::from(f64::from(period == 0 && equation == shocked));
                for lag in 1..=self.lags.min(period) {
                    for variable in 0..self.variables {
                        let [own, spatial] = self.pair(values, equation, lag, variable);
                        sum += (own + spatial * w) * path[(period - lag) * self.variables + variable];
                    }
                }
                path.push(if self.structural { sum / (1.0 - self.theta(values, equation) * w) } else { sum });
            }
        }
        path
    }

    /// The largest modulus among the eigenvalues of the companion matrix at w.
    pub fn largest_root(self, values: &[f64], w: c64) -> f64 {
        let k = self.variables;
        let size = self.variables * self.lags;
        let companion = Mat::from_fn(size, size, |row, at| {
            if row >= k {
                return c64::from(f64::from(row == at + k));
            }
            // Without the others' current values each equation has its own filter.
            let [own, spatial] = self.pair(values, row, 1 + at / k, at % k);
            (own + spatial * w) / (1.0 - self.theta(values, row) * w)
        });
        companion.eigenvalues().map_or(f64::NAN, |roots| roots.iter().fold(0.0, |most, root| root.norm().max(most)))
    }
}

/// Coefficients with their covariance.
#[derive(Clone)]
pub(super) struct Solution {
    pub values: Vec<f64>,
    pub covariance: Mat<f64>,
    /// False if the estimator's equations have no root, and these values come nearest to one.
    pub solved: bool,
}

pub(super) struct System<'a> {
    pub spectrum: &'a Spectrum,
    pub shape: Shape,
    pub fixed: Fixed,
    pub periods: usize,
    /// Observations less fixed effects.
    pub free: usize,
    /// Those of the variables, and of the shared regressors.
    pub names: Vec<String>,
    pub regressors: Vec<String>,
    /// Without the effects: the shared regressors and the variables; if structural, W times each, and its instrument.
    pub columns: Vec<Vec<f64>>,
    means: Vec<Effects>,
    /// The same columns in as few rows, with the same inner products.
    upper: Mat<f64>,
    /// The reduced form's coefficients, a column for each equation.
    pub reduced: Mat<f64>,
    pub warnings: Vec<String>,
}

impl<'a> System<'a> {
    pub fn new(sample: &Sample, spectrum: &'a Spectrum, fixed: Fixed, lags: usize, structural: bool) -> Result<Self> {
        let units = sample.units;
        let variables = Vec::from_iter(sample.terms.iter().flatten());
        let shape = Shape { variables: variables.len(), lags, intercept: fixed == Fixed::None, structural };
        let periods = sample.periods.saturating_sub(lags);
        let free = (units - usize::from(fixed.time())) * periods.saturating_sub(usize::from(fixed.unit()));
        if free < shape.width() + shape.variables {
            fail!(
                Input,
                "too few periods: {} leave {} of {}, for {} in each equation beside the effects; use fewer lags or variables",
                counted(lags, "lag"),
                counted(periods, "period"),
                counted(units, "unit"),
                counted(shape.width(), "coefficient")
            );
        }
        let mut lagged: Vec<Vec<f64>> = variables.iter().map(|variable| variable.values.clone()).collect();
        spectrum.lag(Form::Plain, &mut lagged)?;
        let ago = |values: &[f64], lag: usize| values[(lags - lag) * units..][..periods * units].to_vec();
        let mut regressors = Vec::new();
        let mut columns = Vec::new();
        for lag in 1..=lags {
            for (variable, lagged) in variables.iter().zip(&lagged) {
                let name = format!("lag({}{})", variable.name, if lag > 1 { format!(",{lag}") } else { String::new() });
                regressors.extend([name.clone(), format!("W*{name}")]);
                columns.extend([ago(&variable.values, lag), ago(lagged, lag)]);
            }
        }
        regressors.extend(shape.intercept.then(|| "intercept".into()));
        columns.extend(shape.intercept.then(|| vec![1.0; periods * units]));
        columns.extend(variables.iter().map(|variable| ago(&variable.values, 0)));
        columns.extend(lagged.into_iter().filter(|_| structural).map(|lagged| ago(&lagged, 0)));
        let projection = Projection::new(units, columns[0].len() / units, fixed);
        let remove = |column: &mut Vec<f64>| (dot(column, column).sqrt(), projection.remove_effects(column));
        let (lengths, means): (Vec<f64>, Vec<Effects>) = columns.par_iter_mut().map(remove).unzip();
        let factor =
            |all: &[Vec<f64>]| reduce(periods * units, all.len(), |rows, at, out| out.copy_from_slice(&all[at][rows]));
        let names = Vec::from_iter(variables.iter().map(|variable| variable.name.clone()));
        let shared = shape.shared();
        let upper = factor(&columns);
        let warnings = check_rank(upper.as_ref(), &[&regressors[..], &names].concat(), &lengths, shared, fixed)?;
        let reduced = solve_upper(upper.get(..shared, ..shared), upper.get(..shared, shared..shared + shape.variables));
        let mut system =
            Self { spectrum, shape, fixed, periods, free, names, regressors, columns, means, upper, reduced, warnings };
        for (equation, variable) in variables.iter().enumerate().filter(|_| structural) {
            let own = [system.reduced.col_as_slice(equation), &[0.0]].concat();
            let mut fitted = ago(&variable.values, 0);
            add_scaled(&mut fitted, -1.0, &combine(&system.columns, &system.weights(equation, &own)));
            let mut instrument = spectrum.lagged(Form::Plain, fitted)?;
            projection.remove_effects(&mut instrument);
            system.columns.push(instrument);
        }
        if structural {
            system.upper = factor(&system.columns);
        }
        Ok(system)
    }

    /// The columns of an equation's regressors, or of its instruments.
    fn positions(&self, equation: usize, instruments: bool) -> Vec<usize> {
        let Shape { variables, structural, .. } = self.shape;
        let own = self.shape.shared() + (1 + usize::from(instruments)) * variables + equation;
        (0..self.shape.shared()).chain(structural.then_some(own)).collect()
    }

    fn part(&self, equation: usize, instruments: bool) -> Mat<f64> {
        let positions = self.positions(equation, instruments);
        Mat::from_fn(self.upper.nrows(), positions.len(), |row, at| self.upper[(row, positions[at])])
    }

    /// The weights on the columns that give an equation's residuals, from its own coefficients.
    fn weights(&self, equation: usize, own: &[f64]) -> Vec<f64> {
        let mut weights = vec![0.0; self.columns.len()];
        self.positions(equation, false).into_iter().zip(own).for_each(|(at, value)| weights[at] = -value);
        weights[self.shape.shared() + equation] = 1.0;
        weights
    }

    /// An equation's residuals and its effects.
    pub fn residuals(&self, equation: usize, values: &[f64]) -> (Vec<f64>, Effects) {
        let weights = self.weights(equation, &values[equation * self.shape.width()..]);
        (combine(&self.columns, &weights), Effects::combined(&self.means, &weights))
    }

    /// The inner products of a variable with an equation's regressors.
    pub fn products(&self, equation: usize, values: &[f64]) -> Col<f64> {
        self.positions(equation, false).into_iter().map(|at| dot(&self.columns[at], values)).collect()
    }

    /// The weights on the columns that give the residuals, a column for each equation.
    pub fn all_weights(&self, values: &[f64]) -> Mat<f64> {
        let all: Vec<Vec<f64>> =
            values.chunks(self.shape.width()).enumerate().map(|(at, own)| self.weights(at, own)).collect();
        Mat::from_fn(self.columns.len(), all.len(), |row, at| all[at][row])
    }

    /// The residuals of all equations, in the rows of the factor.
    pub fn errors(&self, values: &[f64]) -> Mat<f64> {
        &self.upper * self.all_weights(values)
    }

    /// The covariance of the errors between equations. Its divisor counts slopes and effects.
    pub fn sigma(&self, values: &[f64]) -> Mat<f64> {
        let errors = self.errors(values);
        errors.transpose() * &errors / (self.free - self.shape.width()) as f64
    }

    /// The F of the excluded instrument in an equation's first stage.
    pub fn first_stage(&self, equation: usize) -> f64 {
        let instruments = self.part(equation, true);
        let last = self.shape.shared();
        let lag = self.positions(equation, false)[last];
        let both = Mat::from_fn(self.upper.nrows(), last + 2, |row, at| {
            if at > last { self.upper[(row, lag)] } else { instruments[(row, at)] }
        });
        let upper = triangular(both.as_ref());
        (upper[(last, last + 1)] / upper[(last + 1, last + 1)]).powi(2) * (self.free - last - 1) as f64
    }

    /// For each equation (Z'X)^-1, which turns its moments Z'e into a change in its coefficients, and that times Z'.
    pub fn influences(&self) -> Result<Vec<[Mat<f64>; 2]>> {
        let of_equation = |equation: usize| {
            let instruments = self.part(equation, true);
            let last = self.shape.width() - 1;
            let qr = instruments.qr();
            let basis = qr.compute_thin_Q();
            let upper = qr.thin_R();
            if upper[(last, last)].abs() <= 1e-10 * instruments.col(last).norm_l2() {
                fail!(
                    Estimation,
                    "W*{} has no instrument, since the second spatial lags add nothing to the first on this W; use --form reduced",
                    self.names[equation]
                );
            }
            let inverse = (basis.transpose() * self.part(equation, false)).partial_piv_lu().inverse();
            Ok([&inverse * invert_upper(upper).transpose(), inverse * basis.transpose()])
        };
        (0..self.shape.variables).map(of_equation).collect()
    }

    /// The covariance of coefficients whose errors are each equation's `spreads` times its errors.
    pub fn covariance(&self, spreads: &[Mat<f64>], sigma: &Mat<f64>) -> Mat<f64> {
        let all = crate::dense::stacked(&spreads.iter().map(Mat::as_ref).collect::<Vec<_>>());
        let width = self.shape.width();
        let products = &all * all.transpose();
        Mat::from_fn(all.nrows(), all.nrows(), |a, b| products[(a, b)] * sigma[(a / width, b / width)])
    }

    /// Beenstock and Felsenstein (2007): (30) by least squares with dummies, or (16a) exactly identified.
    pub fn direct(&self) -> Result<Solution> {
        let spreads: Vec<Mat<f64>> = self.influences()?.into_iter().map(|[_, spread]| spread).collect();
        let mut values = Vec::new();
        for (equation, spread) in spreads.iter().enumerate() {
            values.extend((spread * self.upper.col(self.shape.shared() + equation)).iter());
        }
        Ok(Solution { covariance: self.covariance(&spreads, &self.sigma(&values)), values, solved: true })
    }

    /// The periods that are left to estimate the covariance between units.
    pub fn free_periods(&self) -> usize {
        self.periods - usize::from(self.fixed.unit())
    }

    /// Their section 4.1: each equation by feasible GLS, with the covariance between units of its `first` residuals.
    pub fn weighted(&self, first: &Solution) -> Result<Solution> {
        let units = self.spectrum.size();
        let width = self.shape.width();
        let mut solution = Solution {
            values: Vec::new(),
            covariance: Mat::zeros(first.values.len(), first.values.len()),
            solved: true,
        };
        let by_period =
            |values: &[f64]| Mat::from_fn(units, self.periods, |unit, period| values[period * units + unit]);
        for equation in 0..self.shape.variables {
            let errors = by_period(&self.residuals(equation, &first.values).0);
            let omega = &errors * errors.transpose() / self.free_periods() as f64;
            // Time effects leave no variance along the constant, and no data either.
            let constant = if self.fixed.time() { omega[(0, 0)] / units as f64 } else { 0.0 };
            let Some(root) = cholesky((omega + Mat::full(units, units, constant)).as_ref()) else {
                let name = &self.names[equation];
                fail!(Estimation, "the residuals of {name} are collinear between units; use --weighting equal");
            };
            let whiten = invert_upper(root.as_ref());
            let white: Vec<Mat<f64>> = (0..width)
                .chain([width + equation])
                .map(|at| whiten.transpose() * by_period(&self.columns[at]))
                .collect();
            let upper = reduce(units * self.periods, width + 1, |rows, at, out| {
                out.iter_mut().zip(rows).for_each(|(out, cell)| *out = white[at][(cell % units, cell / units)]);
            });
            let inverse = invert_upper(upper.get(..width, ..width));
            let own = equation * width..(equation + 1) * width;
            let right: ColRef<'_, f64> = upper.get(..width, width);
            solution.values.extend((&inverse * right).iter());
            let inflation = weighting_inflation(units - usize::from(self.fixed.time()), self.free_periods());
            solution.covariance.get_mut(own.clone(), own).copy_from(inflation * &inverse * inverse.transpose());
        }
        Ok(solution)
    }
}
