//! The matrices of the further models, and the steps by which a backend multiplies by them or by a function of them.
//!
//! Each is a multiple of I - P, with P the sum of c_ij A_i' A_j, where A_0 = I and A_1 and A_2 are the W's. Nothing is
//! formed but the few c_ij, so a W need not be stored. The eigenvalues of P lie left of 1, and a series in P gives
//! the inverse and the logarithm just as one in W does for I - rho W at rho = 1.

use faer::Mat;

use super::rule::Function;
use super::series::Series;
use super::{Form, Spectrum};
use crate::backend::{Program, Step};
use crate::error::Result;

/// A matrix made of filters F = I - v1 W1 - v2 W2, each given by its values. A value that is not given is 0.
#[derive(Debug, Clone)]
pub(crate) enum FilterMatrix {
    /// F itself.
    Filter(Vec<f64>),
    /// The sum of weight times F'F.
    Squares(Vec<(f64, Vec<f64>)>),
}

impl FilterMatrix {
    pub(super) fn is_symmetric(&self) -> bool {
        matches!(self, Self::Squares(_))
    }

    /// The coefficient of I.
    pub(super) fn scale(&self) -> f64 {
        match self {
            Self::Filter(_) => 1.0,
            Self::Squares(terms) => terms.iter().map(|(weight, _)| weight).sum(),
        }
    }

    /// The coefficient of each A_i' A_j in the matrix itself, for so many W's.
    pub(super) fn coefficients(&self, maps: usize) -> Mat<f64> {
        let part = |values: &[f64], at: usize| if at == 0 { 1.0 } else { -values.get(at - 1).unwrap_or(&0.0) };
        Mat::from_fn(maps + 1, maps + 1, |i, j| match self {
            Self::Filter(values) => f64::from(i == 0) * part(values, j),
            Self::Squares(terms) => {
                terms.iter().map(|(weight, values)| weight * part(values, i) * part(values, j)).sum()
            }
        })
    }

    /// Those in P.
    pub(super) fn dependence(&self, maps: usize) -> Mat<f64> {
        let mut dependence = self.coefficients(maps) / -self.scale();
        dependence[(0, 0)] = 0.0;
        dependence
    }

    /// The places (i, j) of the coefficients of P that are free.
    pub(super) fn places(&self, maps: usize) -> Vec<(usize, usize)> {
        let last_row = |j: usize| if self.is_symmetric() { j } else { 0 };
        (1..=maps).flat_map(|j| (0..=last_row(j)).map(move |i| (i, j))).collect()
    }

    /// Those coefficients. For a filter they are its values.
    pub(super) fn coordinates(&self, maps: usize) -> Vec<f64> {
        let dependence = self.dependence(maps);
        self.places(maps).into_iter().map(|place| dependence[place]).collect()
    }

    /// The derivative of P in each coordinate.
    pub(super) fn directions(&self, maps: usize) -> Vec<Mat<f64>> {
        let direction = |place: (usize, usize)| {
            Mat::from_fn(maps + 1, maps + 1, |i, j| {
                f64::from((i, j) == place || (self.is_symmetric() && (j, i) == place))
            })
        };
        self.places(maps).into_iter().map(direction).collect()
    }
}

/// The register that holds A_j times the source while it waits for A_i'.
const BETWEEN: usize = 1;
/// The two that a series alternates between.
pub(super) const SCRATCH: [usize; 2] = [2, 3];
/// The first that the steps here leave alone, beside register 0.
pub(super) const FIRST_FREE: usize = 4;

/// A program under construction.
pub(super) struct Steps<'a> {
    spectra: &'a [Spectrum],
    pub program: Program<'a>,
}

impl<'a> Steps<'a> {
    pub fn new(spectra: &'a [Spectrum]) -> Result<Self> {
        Ok(Self { spectra, program: spectra[0].program(Form::Plain)? })
    }

    /// Appends a step whose matrix is A_at, or its transpose.
    fn with_map(&mut self, at: usize, form: Form, step: Step) -> Result<()> {
        let matrix = self.program.slot(self.spectra[at - 1].resident(form)?);
        self.program.steps.push(Step { matrix, ..step });
        Ok(())
    }

    /// Appends what `step` would do if its matrix were the sum of c_ij A_i' A_j.
    pub fn push(&mut self, c: &Mat<f64>, step: Step) -> Result<()> {
        let used = |i: usize| Vec::from_iter((1..c.ncols()).filter(|&j| c[(i, j)] != 0.0));
        // The first step takes all that is no product, and the others add to it.
        let mut next = Step { product: 0.0, shift: step.shift + step.product * c[(0, 0)], measure: false, ..step };
        let adding = Step { shift: 0.0, keep: 1.0, add: 0.0, ..next };
        if used(0).is_empty() {
            self.program.steps.push(next);
        }
        for j in used(0) {
            self.with_map(j, Form::Plain, Step { product: step.product * c[(0, j)], ..next })?;
            next = adding;
        }
        for i in 1..c.nrows() {
            let mut inner = Step {
                source: step.source,
                partner: step.source,
                target: BETWEEN,
                shift: c[(i, 0)],
                ..Step::default()
            };
            for j in used(i) {
                self.with_map(j, Form::Plain, Step { product: c[(i, j)], ..inner })?;
                inner = Step { shift: 0.0, keep: 1.0, ..inner };
            }
            if !used(i).is_empty() {
                self.with_map(i, Form::Transposed, Step { source: BETWEEN, product: step.product, ..adding })?;
            } else if c[(i, 0)] != 0.0 {
                self.with_map(i, Form::Transposed, Step { product: step.product * c[(i, 0)], ..adding })?;
            }
        }
        self.program.steps.last_mut().into_iter().for_each(|last| last.measure = step.measure);
        Ok(())
    }

    /// Appends Clenshaw's steps for f(P) times the register `input`, cut after `terms`. Returns the two scratch
    /// registers, first the one that holds the result.
    pub fn function(
        &mut self,
        p: &Mat<f64>,
        series: Series,
        function: Function<'_>,
        terms: usize,
        input: usize,
    ) -> Result<[usize; 2]> {
        // The steps are those for one stored matrix, each of which then becomes a few.
        let mut outline = self.spectra[0].program(Form::Plain)?;
        let registers = series.evaluate(&mut outline, 0, function, terms, input, SCRATCH);
        outline.steps.into_iter().try_for_each(|step| self.push(p, step))?;
        Ok(registers)
    }

    /// Appends f(P) times register 0 as the sum of its terms, in `target`. It measures `target` at its first term, and
    /// then each further polynomial of the series, from which any other function of P has its z'f(P) z.
    pub fn function_with_moments(
        &mut self,
        p: &Mat<f64>,
        series: Series,
        function: Function<'_>,
        terms: usize,
        target: usize,
    ) -> Result<()> {
        let coefficients = series.coefficients(function, terms);
        self.copy(0, coefficients[0], target);
        let register = |own: usize| if own == 0 { 0 } else { SCRATCH[own - 1] };
        for (step, &shift) in series.moment_steps(terms, false).into_iter().zip(&coefficients[1..]) {
            let polynomial = register(step.target);
            self.push(p, Step { source: register(step.source), target: polynomial, ..step })?;
            self.program.steps.push(Step { source: polynomial, target, shift, keep: 1.0, ..Step::default() });
        }
        Ok(())
    }

    /// Appends the residual z - (I - P) x of a solution x for register 0, and measures it.
    pub fn residual(&mut self, p: &Mat<f64>, solution: usize, target: usize) -> Result<()> {
        let residual = Step { source: solution, target, product: 1.0, shift: -1.0, add: 1.0, ..Step::default() };
        self.push(p, Step { measure: true, ..residual })
    }

    /// Appends `target = multiple * source`, measured against register 0.
    pub fn copy(&mut self, source: usize, multiple: f64, target: usize) {
        self.program.steps.push(Step { source, target, shift: multiple, measure: true, ..Step::default() });
    }

    /// Measures one register against another, and changes neither.
    pub fn measure(&mut self, target: usize, partner: usize) {
        self.program.steps.push(Step { source: partner, partner, target, keep: 1.0, measure: true, ..Step::default() });
    }

    /// The time of the program for one probe, in nanoseconds on one core, by the model of [`adapt`](super::adapt).
    pub fn cost(&self) -> f64 {
        let links =
            self.spectra.iter().map(|own| own.map.matrix.work() as f64).sum::<f64>() / self.spectra.len() as f64;
        let of_step = |step: &Step| f64::from(step.product != 0.0) * links + 3.0 * self.program.size as f64;
        0.07 * self.program.steps.iter().map(of_step).sum::<f64>()
    }
}
