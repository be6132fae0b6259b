//! The filters of a panel with all its periods stacked, and the matrices by which its errors enter each score.
//!
//! W is then block-diagonal, and may have another block in each period. With A the shift by one period and O the roots
//! of the case weights, S = I - rho W - tau A - eta W A and B = I - lambda M. The matrices are
//!
//! ```text
//! rho: O B W S^-1 B^-1 O^-1     tau: O A S^-1 O^-1     eta: O W A S^-1 O^-1     lambda: O M B^-1 O^-1
//! ```

use std::ops::{Index, IndexMut};

use faer::c64;

use super::solve::{EXACT, MOST_SINGLE_TERMS, MOST_TERMS};
use super::{Form, Spectrum};
use crate::backend::{Program, Step};
use crate::dense::add_scaled;
use crate::error::Result;

/// From so many terms on, a factor of a sparse W is faster than a series.
const LONG: usize = 600;

/// How accurate a solve must be.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Accuracy {
    /// To rounding.
    Exact,
    /// For columns of data, beside estimates that are approximate anyway.
    Data,
    /// Within this relative error, and in single precision: for probes, which are far noisier.
    Probes(f64),
}

/// One W over all periods.
#[derive(Clone, Copy)]
pub(crate) struct Stack<'a> {
    /// One for all periods, or else one for each, from the last to the first.
    pub spectra: &'a [Spectrum],
}

impl<'a> Stack<'a> {
    pub fn constant(spectrum: &'a Spectrum) -> Self {
        Self { spectra: std::slice::from_ref(spectrum) }
    }

    pub fn changes(&self) -> bool {
        self.spectra.len() > 1
    }

    pub fn units(&self) -> usize {
        self.spectra[0].size()
    }

    pub fn in_period(&self, period: usize) -> &'a Spectrum {
        &self.spectra[self.spectra.len() - 1 - period % self.spectra.len()]
    }

    /// The cells that have this one as a neighbour, with the weight that they give it.
    pub fn column(&self, cell: usize) -> impl Iterator<Item = (usize, f64)> + use<> {
        let unit = cell % self.units();
        let links = self.in_period(cell / self.units()).map.transposed().row(unit);
        links.into_iter().map(move |(other, weight)| (cell - unit + other, weight))
    }

    /// The upper end of the range of its parameter.
    pub fn top(&self) -> f64 {
        self.spectra.iter().map(|spectrum| 1.0 / spectrum.map.radius).fold(f64::INFINITY, f64::min)
    }

    /// The lower end, or a bound that is as good for this value.
    pub fn bottom_around(&self, value: f64) -> Result<f64> {
        self.spectra.iter().try_fold(f64::NEG_INFINITY, |bottom, own| Ok(bottom.max(own.map.range_around(value)?.0)))
    }

    /// Runs a job for each W on its own of these periods, which are those of whole variables.
    fn by_map(
        &self,
        periods: &mut [&mut [f64]],
        job: impl Fn(&Spectrum, &mut [&mut [f64]]) -> Result<()>,
    ) -> Result<()> {
        (0..self.spectra.len()).try_for_each(|period| {
            let own = periods.iter_mut().skip(period).step_by(self.spectra.len());
            job(self.in_period(period), &mut Vec::from_iter(own.map(|values| &mut **values)))
        })
    }

    /// Replaces the periods of some variables by their products with W or W'.
    pub fn lag(&self, form: Form, periods: &mut [&mut [f64]]) -> Result<()> {
        self.by_map(periods, |spectrum, own| spectrum.lag_periods(form, own))
    }

    /// W or W' times some variables that stand one after the other.
    pub fn lagged(&self, form: Form, mut variables: Vec<f64>) -> Result<Vec<f64>> {
        self.lag(form, &mut Vec::from_iter(variables.chunks_mut(self.units()))).map(|()| variables)
    }

    /// The same for I - `value` W.
    pub fn filtered(&self, value: f64, form: Form, mut variables: Vec<f64>) -> Result<Vec<f64>> {
        let lagged = self.lagged(form, variables.clone())?;
        add_scaled(&mut variables, -value, &lagged);
        Ok(variables)
    }

    /// The same for the inverse of that, times W if it is to be `lagged`.
    pub fn solved(
        &self,
        value: f64,
        lagged: bool,
        form: Form,
        mut variables: Vec<f64>,
        accuracy: Accuracy,
    ) -> Result<Vec<f64>> {
        let mut periods = Vec::from_iter(variables.chunks_mut(self.units()));
        self.by_map(&mut periods, |spectrum, own| spectrum.solve_periods(value, lagged, form, own, accuracy))?;
        Ok(variables)
    }
}

impl Spectrum {
    /// (I - rho W)^-1 or its transpose, times W if it is to be `lagged`, on each of some columns.
    fn solve_periods(
        &self,
        rho: f64,
        lagged: bool,
        form: Form,
        columns: &mut [&mut [f64]],
        accuracy: Accuracy,
    ) -> Result<()> {
        let tolerance = match accuracy {
            Accuracy::Exact => EXACT,
            Accuracy::Data => 1e-7,
            Accuracy::Probes(tolerance) => tolerance,
        };
        let run = |program: &Program<'_>, columns: &mut [&mut [f64]], terms: usize| match accuracy {
            Accuracy::Probes(_) if terms < MOST_SINGLE_TERMS => self.backend.apply_single(program, columns).map(drop),
            _ => self.backend.apply(program, columns).map(drop),
        };
        if rho != 0.0 {
            let (series, terms) = self.shortest_series(rho, tolerance)?;
            if terms <= if self.map.is_wide() { MOST_TERMS } else { LONG } {
                let mut program = self.program(form)?;
                let function = |w: c64| if lagged { w / (1.0 - rho * w) } else { 1.0 / (1.0 - rho * w) };
                series.evaluate(&mut program, 0, &function, terms + usize::from(lagged), 0, [1, 2]);
                return run(&program, columns, terms);
            }
            self.factors()?.at(rho)?.solve(form, columns);
        }
        if !lagged {
            return Ok(());
        }
        let mut program = self.program(form)?;
        program.steps.push(Step { target: 1, product: 1.0, ..Step::default() });
        run(&program, columns, 1)
    }
}

/// A coefficient whose score is quadratic in the errors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coefficient {
    Tau,
    Eta,
    Rho,
    Lambda,
}

/// The value of each, which is 0 if a model lacks it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Coefficients([f64; 4]);

impl Index<Coefficient> for Coefficients {
    type Output = f64;

    fn index(&self, which: Coefficient) -> &f64 {
        &self.0[which as usize]
    }
}

impl IndexMut<Coefficient> for Coefficients {
    fn index_mut(&mut self, which: Coefficient) -> &mut f64 {
        &mut self.0[which as usize]
    }
}

/// The matrix L of each coefficient, at some values. It acts on whole variables that stand one after the other.
#[derive(Clone, Copy)]
pub(crate) struct Responses<'a> {
    /// W, and M, which is W again unless the errors have their own.
    pub lag: Stack<'a>,
    pub errors: Stack<'a>,
    pub periods: usize,
    /// Empty if there are no case weights.
    pub weight_roots: &'a [f64],
    pub values: Coefficients,
    pub accuracy: Accuracy,
}

impl Responses<'_> {
    /// O or O^-1 times the variables.
    fn weighted(&self, inverse: bool, mut variables: Vec<f64>) -> Vec<f64> {
        let cells = variables.iter_mut().zip(self.weight_roots.iter().cycle());
        cells.for_each(|(value, root)| *value = if inverse { *value / root } else { *value * root });
        variables
    }

    /// A or A' times the variables.
    fn shifted(&self, form: Form, mut variables: Vec<f64>) -> Vec<f64> {
        let units = self.lag.units();
        for variable in variables.chunks_mut(units * self.periods) {
            let last = variable.len() - units;
            let (kept, target, emptied) = if form == Form::Transposed { (units.., 0, last) } else { (0.., units, 0) };
            variable.copy_within(kept.start..kept.start + last, target);
            variable[emptied..][..units].fill(0.0);
        }
        variables
    }

    /// S^-1 or its transpose times the variables: each period is solved, and carries (tau + eta W) times its result
    /// into the next, or under the transpose into the one before.
    fn solved(&self, form: Form, mut variables: Vec<f64>) -> Result<Vec<f64>> {
        let [tau, eta, rho] = [Coefficient::Tau, Coefficient::Eta, Coefficient::Rho].map(|which| self.values[which]);
        let units = self.lag.units();
        let is_backward = form == Form::Transposed;
        let mut carried: Vec<f64> = Vec::new();
        for step in 0..self.periods {
            let period = if is_backward { self.periods - 1 - step } else { step };
            let mut own = Vec::from_iter(variables.chunks_mut(units).skip(period).step_by(self.periods));
            let mut add = |multiple: f64, carried: &[f64]| {
                own.iter_mut().zip(carried.chunks(units)).for_each(|(own, carried)| add_scaled(own, multiple, carried));
            };
            add(tau, &carried);
            if eta != 0.0 && step > 0 {
                // W A takes the W of the later period.
                add(eta, &self.lag.in_period(period + usize::from(is_backward)).lagged(form, carried)?);
            }
            self.lag.in_period(period).solve_periods(rho, false, form, &mut own, self.accuracy)?;
            carried = own.concat();
        }
        Ok(variables)
    }

    /// Whether B must be applied, which it need not be if it commutes with W.
    fn has_own_filter(&self) -> bool {
        self.values[Coefficient::Lambda] != 0.0 && !std::ptr::eq(self.lag.spectra, self.errors.spectra)
    }

    fn is_static(&self) -> bool {
        self.values[Coefficient::Tau] == 0.0 && self.values[Coefficient::Eta] == 0.0
    }

    /// L times the variables, for each of these coefficients.
    pub fn times(&self, all: &[Coefficient], variables: &[f64]) -> Result<Vec<Vec<f64>>> {
        let plain = Form::Plain;
        let lambda = self.values[Coefficient::Lambda];
        let errors = self.weighted(true, variables.to_vec());
        let is_dynamic = |which: &Coefficient| match which {
            Coefficient::Lambda => false,
            Coefficient::Rho => !self.is_static(),
            _ => true,
        };
        let of_y = if all.iter().any(is_dynamic) { self.solved(plain, errors.clone())? } else { Vec::new() };
        let product = |which: &Coefficient| {
            let multiplier =
                |variables| self.lag.solved(self.values[Coefficient::Rho], true, plain, variables, self.accuracy);
            let product = match which {
                Coefficient::Lambda => self.errors.solved(lambda, true, plain, errors.clone(), self.accuracy)?,
                Coefficient::Tau => self.shifted(plain, of_y.clone()),
                Coefficient::Eta => self.lag.lagged(plain, self.shifted(plain, of_y.clone()))?,
                Coefficient::Rho if is_dynamic(which) => self.lag.lagged(plain, of_y.clone())?,
                Coefficient::Rho if self.has_own_filter() => {
                    let unfiltered = self.errors.solved(lambda, false, plain, errors.clone(), self.accuracy)?;
                    self.errors.filtered(lambda, plain, multiplier(unfiltered)?)?
                }
                Coefficient::Rho => multiplier(errors.clone())?,
            };
            Ok(self.weighted(false, product))
        };
        all.iter().map(product).collect()
    }

    /// The entries of one column of L where all coefficients are 0: of W, A, W A or M, between O and O^-1.
    pub fn first_order(&self, which: Coefficient, cell: usize) -> Vec<(usize, f64)> {
        let next = Some(cell + self.lag.units()).filter(|&next| next < self.periods * self.lag.units());
        let mut entries = match which {
            Coefficient::Tau => Vec::from_iter(next.map(|next| (next, 1.0))),
            Coefficient::Eta => next.into_iter().flat_map(|next| self.lag.column(next)).collect(),
            Coefficient::Rho => self.lag.column(cell).collect(),
            Coefficient::Lambda => self.errors.column(cell).collect(),
        };
        if let Some(own) = self.weight_roots.get(cell) {
            entries.iter_mut().for_each(|(other, weight)| *weight *= self.weight_roots[*other] / own);
        }
        entries
    }

    /// L or L' times the variables, for one coefficient.
    pub fn of(&self, which: Coefficient, form: Form, variables: Vec<f64>) -> Result<Vec<f64>> {
        if form != Form::Transposed {
            return Ok(self.times(&[which], &variables)?.remove(0));
        }
        let lambda = self.values[Coefficient::Lambda];
        let weighted = self.weighted(false, variables);
        let multiplier =
            |variables| self.lag.solved(self.values[Coefficient::Rho], true, form, variables, self.accuracy);
        let product = match which {
            Coefficient::Lambda => self.errors.solved(lambda, true, form, weighted, self.accuracy)?,
            Coefficient::Tau => self.solved(form, self.shifted(form, weighted))?,
            Coefficient::Eta => self.solved(form, self.shifted(form, self.lag.lagged(form, weighted)?))?,
            Coefficient::Rho if !self.is_static() => self.solved(form, self.lag.lagged(form, weighted)?)?,
            Coefficient::Rho if self.has_own_filter() => {
                let product = multiplier(self.errors.filtered(lambda, form, weighted)?)?;
                self.errors.solved(lambda, false, form, product, self.accuracy)?
            }
            Coefficient::Rho => multiplier(weighted)?,
        };
        Ok(self.weighted(true, product))
    }
}
