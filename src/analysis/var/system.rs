//! The equations of a spatial VAR as one small factor, and their estimates by least squares or instruments.

use faer::linalg::solvers::DenseSolveCore;
use faer::{Col, ColRef, Mat, c64};

use crate::dense::{add_scaled, cholesky, dot, invert_upper, solve_upper, stacked, triangular};
use crate::design::{Effects, Projection, Sample, check_rank, combine, reduce};
use crate::error::{Result, counted, fail};
use crate::inference::statistics::weighting_inflation;
use crate::spec::Fixed;
use crate::spectrum::{Form, Spectrum};
use crate::threads;

/// Where each coefficient is. They run equation after equation: for each lag and variable its own value and its
/// spatial lag, then any intercept, then any current spatial lag.
#[derive(Clone, Copy)]
pub(super) struct CoefficientLayout {
    pub variables: usize,
    pub lags: usize,
    pub intercept: bool,
    pub structural: bool,
}

impl CoefficientLayout {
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
    ///
    /// With A_k(w) the own plus w times the spatial coefficients of lag k, (I - w Theta) r_t = sum of A_k(w) r_{t-k}.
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

/// How one equation's coefficients respond to its errors.
pub(super) struct Influence {
    /// (Z'X)^-1, which turns the moments Z'e into a change in the coefficients.
    pub of_moments: Mat<f64>,
    /// (Z'X)^-1 Z', in the rows of the factor.
    pub of_errors: Mat<f64>,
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
    pub layout: CoefficientLayout,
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
        let layout =
            CoefficientLayout { variables: variables.len(), lags, intercept: fixed == Fixed::None, structural };
        let periods = sample.periods.saturating_sub(lags);
        let free = (units - usize::from(fixed.time())) * periods.saturating_sub(usize::from(fixed.unit()));
        if free < layout.width() + layout.variables {
            fail!(
                Input,
                "too few periods: {} leave {} of {}, for {} in each equation beside the effects; use fewer lags or variables",
                counted(lags, "lag"),
                counted(periods, "period"),
                counted(units, "unit"),
                counted(layout.width(), "coefficient")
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
        regressors.extend(layout.intercept.then(|| "intercept".into()));
        columns.extend(layout.intercept.then(|| vec![1.0; periods * units]));
        columns.extend(variables.iter().map(|variable| ago(&variable.values, 0)));
        columns.extend(lagged.into_iter().filter(|_| structural).map(|lagged| ago(&lagged, 0)));
        let projection = Projection::new(units, columns[0].len() / units, fixed);
        let remove = |column: &mut Vec<f64>| (dot(column, column).sqrt(), projection.remove_effects(column));
        let (lengths, means): (Vec<f64>, Vec<Effects>) = threads::map(&mut columns, remove).into_iter().unzip();
        let factor =
            |all: &[Vec<f64>]| reduce(periods * units, all.len(), |rows, at, out| out.copy_from_slice(&all[at][rows]));
        let names = Vec::from_iter(variables.iter().map(|variable| variable.name.clone()));
        let shared = layout.shared();
        let upper = factor(&columns);
        let warnings = check_rank(upper.as_ref(), &[&regressors[..], &names].concat(), &lengths, shared, fixed)?;
        let reduced =
            solve_upper(upper.get(..shared, ..shared), upper.get(..shared, shared..shared + layout.variables));
        let mut system = Self {
            spectrum,
            layout,
            fixed,
            periods,
            free,
            names,
            regressors,
            columns,
            means,
            upper,
            reduced,
            warnings,
        };
        // The instrument of a current spatial lag is W times the fitted values of the reduced form.
        for (equation, variable) in variables.iter().enumerate().filter(|_| structural) {
            let coefficients = [system.reduced.col_as_slice(equation), &[0.0]].concat();
            let mut fitted = ago(&variable.values, 0);
            add_scaled(&mut fitted, -1.0, &combine(&system.columns, &system.weights(equation, &coefficients)));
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
        let CoefficientLayout { variables, structural, .. } = self.layout;
        let spatial_lag = self.layout.shared() + (1 + usize::from(instruments)) * variables + equation;
        (0..self.layout.shared()).chain(structural.then_some(spatial_lag)).collect()
    }

    /// Those columns, in the rows of the factor.
    fn factor_columns(&self, equation: usize, instruments: bool) -> Mat<f64> {
        let positions = self.positions(equation, instruments);
        Mat::from_fn(self.upper.nrows(), positions.len(), |row, at| self.upper[(row, positions[at])])
    }

    /// The weights on the columns that give an equation's residuals, from its own coefficients.
    fn weights(&self, equation: usize, coefficients: &[f64]) -> Vec<f64> {
        let mut weights = vec![0.0; self.columns.len()];
        for (at, value) in self.positions(equation, false).into_iter().zip(coefficients) {
            weights[at] = -value;
        }
        weights[self.layout.shared() + equation] = 1.0;
        weights
    }

    /// An equation's residuals and its effects.
    pub fn residuals(&self, equation: usize, values: &[f64]) -> (Vec<f64>, Effects) {
        let weights = self.weights(equation, &values[equation * self.layout.width()..]);
        (combine(&self.columns, &weights), Effects::combined(&self.means, &weights))
    }

    /// The inner products of a variable with an equation's regressors.
    pub fn products(&self, equation: usize, values: &[f64]) -> Col<f64> {
        self.positions(equation, false).into_iter().map(|at| dot(&self.columns[at], values)).collect()
    }

    /// The weights on the columns that give the residuals, a column for each equation.
    pub fn all_weights(&self, values: &[f64]) -> Mat<f64> {
        let all: Vec<Vec<f64>> = values
            .chunks(self.layout.width())
            .enumerate()
            .map(|(equation, values)| self.weights(equation, values))
            .collect();
        Mat::from_fn(self.columns.len(), all.len(), |row, at| all[at][row])
    }

    /// The residuals of all equations, in the rows of the factor.
    pub fn errors(&self, values: &[f64]) -> Mat<f64> {
        &self.upper * self.all_weights(values)
    }

    /// The covariance of the errors between equations. Its divisor counts slopes and effects.
    pub fn sigma(&self, values: &[f64]) -> Mat<f64> {
        let errors = self.errors(values);
        errors.transpose() * &errors / (self.free - self.layout.width()) as f64
    }

    /// The F of the excluded instrument in an equation's first stage.
    pub fn first_stage(&self, equation: usize) -> f64 {
        let instruments = self.factor_columns(equation, true);
        let last = self.layout.shared();
        let lag = self.positions(equation, false)[last];
        let both = Mat::from_fn(self.upper.nrows(), last + 2, |row, at| {
            if at > last { self.upper[(row, lag)] } else { instruments[(row, at)] }
        });
        let upper = triangular(both.as_ref());
        (upper[(last, last + 1)] / upper[(last + 1, last + 1)]).powi(2) * (self.free - last - 1) as f64
    }

    /// That of each equation, unless one has no instrument.
    pub fn influences(&self) -> Result<Vec<Influence>> {
        let of_equation = |equation: usize| {
            let instruments = self.factor_columns(equation, true);
            let last = self.layout.width() - 1;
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
            let inverse = (basis.transpose() * self.factor_columns(equation, false)).partial_piv_lu().inverse();
            Ok(Influence {
                of_moments: &inverse * invert_upper(upper).transpose(),
                of_errors: inverse * basis.transpose(),
            })
        };
        (0..self.layout.variables).map(of_equation).collect()
    }

    /// The covariance of all coefficients. Its block for equations k and m is sigma_km H_k H_m', with H = (Z'X)^-1 Z'.
    pub fn covariance(&self, influences: &[Influence], sigma: &Mat<f64>) -> Mat<f64> {
        let all = stacked(&Vec::from_iter(influences.iter().map(|influence| influence.of_errors.as_ref())));
        let width = self.layout.width();
        let products = &all * all.transpose();
        Mat::from_fn(all.nrows(), all.nrows(), |a, b| products[(a, b)] * sigma[(a / width, b / width)])
    }

    /// Beenstock and Felsenstein (2007): (30) by least squares with dummies, or (16a) exactly identified.
    pub fn direct(&self) -> Result<Solution> {
        let influences = self.influences()?;
        let mut values = Vec::new();
        for (equation, influence) in influences.iter().enumerate() {
            values.extend((&influence.of_errors * self.upper.col(self.layout.shared() + equation)).iter());
        }
        Ok(Solution { covariance: self.covariance(&influences, &self.sigma(&values)), values, solved: true })
    }

    /// The periods that are left to estimate the covariance between units.
    pub fn free_periods(&self) -> usize {
        self.periods - usize::from(self.fixed.unit())
    }

    /// Their section 4.1: each equation by feasible GLS, with the covariance between units of its `first` residuals.
    ///
    /// This is not the GLS of `estimators::gls`, where each series has coefficients of its own and the covariance is
    /// iterated. Here all units share the coefficients, so one whitening of the columns leaves least squares.
    pub fn feasible_gls(&self, first: &Solution) -> Result<Solution> {
        let units = self.spectrum.size();
        let width = self.layout.width();
        let mut solution = Solution {
            values: Vec::new(),
            covariance: Mat::zeros(first.values.len(), first.values.len()),
            solved: true,
        };
        let by_period =
            |values: &[f64]| Mat::from_fn(units, self.periods, |unit, period| values[period * units + unit]);
        for equation in 0..self.layout.variables {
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
                for (out, cell) in out.iter_mut().zip(rows) {
                    *out = white[at][(cell % units, cell / units)];
                }
            });
            let inverse = invert_upper(upper.get(..width, ..width));
            let block = equation * width..(equation + 1) * width;
            let right: ColRef<'_, f64> = upper.get(..width, width);
            solution.values.extend((&inverse * right).iter());
            let inflation = weighting_inflation(units - usize::from(self.fixed.time()), self.free_periods());
            solution.covariance.get_mut(block.clone(), block).copy_from(inflation * &inverse * inverse.transpose());
        }
        Ok(solution)
    }
}
