//! One linear equation with instruments: two-stage least squares, the efficient second step, and their tests.
//!
//! The rows of [Z X y] are made for a few units at a time, and only sums over them are kept. Moments are in a basis
//! where Z'Z = I, so that the scale of the instruments cannot matter.

use std::ops::Range;

use faer::{Col, ColRef, Mat, MatRef, Side};

use crate::dense::{invert_upper, span, stacked, triangular};
use crate::design::unit_products;
use crate::error::{Error, Result, counted, fail, listing};
use crate::inference::statistics::{Tests, WEAK};
use crate::progress::Reporter;
use crate::threads;

const BLOCK_ROWS: usize = 2048;
/// A column is redundant if those before it leave less than this share of its length.
const COLLINEAR: f64 = 1e-9;

#[derive(Clone, Copy)]
pub(super) struct Dimensions {
    /// Errors are independent between units.
    pub units: usize,
    pub periods: usize,
    pub instruments: usize,
    pub regressors: usize,
    /// The rows that carry information.
    pub observations: usize,
}

/// y = X beta + e with the instruments Z, whose rows are made on demand.
pub(super) trait Equation: Sync {
    fn dimensions(&self) -> Dimensions;
    /// Writes [Z X y] of these units into zeros, period after period.
    fn fill(&self, units: Range<usize>, rows: &mut Mat<f64>);
}

/// The rows of a few units.
pub(super) struct Block<'a> {
    pub units: Range<usize>,
    pub z: MatRef<'a, f64>,
    pub x: MatRef<'a, f64>,
    all: &'a Mat<f64>,
}

impl Block<'_> {
    pub fn residuals(&self, beta: &Col<f64>) -> Vec<f64> {
        (self.all.col(self.all.ncols() - 1) - self.x * beta).iter().copied().collect()
    }

    /// Each unit's inner product of two columns.
    pub fn by_unit(&self, left: &[f64], right: &[f64]) -> Vec<f64> {
        unit_products(left, right, self.units.len())
    }

    /// A column with each unit's rows multiplied by its own number.
    pub fn scaled(&self, column: &[f64], by_unit: &[f64]) -> Col<f64> {
        column.iter().zip(by_unit.iter().cycle()).map(|(value, scale)| value * scale).collect()
    }
}

/// Folds the blocks in a fixed number of lanes, so that the result cannot depend on the threads.
fn fold(
    equation: &dyn Equation,
    progress: &Reporter,
    part: &(dyn Fn(&Block<'_>) -> Mat<f64> + Sync),
    merge: &(dyn Fn(Mat<f64>, Mat<f64>) -> Mat<f64> + Sync),
) -> Result<Mat<f64>> {
    let Dimensions { units, periods, instruments, regressors, .. } = equation.dimensions();
    let width = instruments + regressors + 1;
    let units_per_block = BLOCK_ROWS.max(4 * width).div_ceil(periods);
    let blocks = units.div_ceil(units_per_block);
    let lanes = ((1 << 24) / (width * width)).clamp(2, 64).min(blocks);
    let lane = |lane: usize| {
        let mut total: Option<Mat<f64>> = None;
        for block in (lane..blocks).step_by(lanes) {
            progress.report("summing moments", lane, lanes)?;
            let block_units = block * units_per_block..units.min((block + 1) * units_per_block);
            let mut all = Mat::zeros(block_units.len() * periods, width);
            equation.fill(block_units.clone(), &mut all);
            let z = all.get(.., ..instruments);
            let x = all.get(.., instruments..width - 1);
            let of_block = part(&Block { units: block_units, z, x, all: &all });
            total = Some(match total {
                Some(so_far) => merge(so_far, of_block),
                None => of_block,
            });
        }
        Ok(total)
    };
    let totals = threads::try_map(0..lanes, lane)?;
    Ok(totals.into_iter().flatten().reduce(merge).unwrap_or_else(Mat::new))
}

/// F with F'F the inverse of a covariance, or its pseudo-inverse.
fn inverse_root(covariance: MatRef<'_, f64>) -> Result<Mat<f64>> {
    let failed =
        |_| Error::Estimation("the covariance of the moments cannot be factored; rescale the variables".into());
    let eigen = covariance.self_adjoint_eigen(Side::Lower).map_err(failed)?;
    let size = covariance.nrows();
    let kept: Vec<usize> = (0..size).filter(|&at| eigen.S()[at] > 1e-12 * eigen.S()[size - 1]).collect();
    Ok(Mat::from_fn(kept.len(), size, |row, at| eigen.U()[(at, kept[row])] / eigen.S()[kept[row]].sqrt()))
}

/// One step of GMM: beta = (X'Z A Z'X)^-1 X'Z A Z'y, which minimizes e'Z A Z'e for the weights A.
pub(super) struct Step {
    pub beta: Col<f64>,
    /// (X'Z A Z'X)^-1, with A the weights.
    pub bread: Mat<f64>,
    /// The change in beta for a change in the moments.
    pub influence: Mat<f64>,
    /// e'Z A Z'e at beta.
    pub criterion: f64,
    /// A times the moments at beta.
    weighted_moments: Col<f64>,
    /// The rank of A.
    pub rank: usize,
}

impl Step {
    /// `moments` is Z'[X y], and A = `root`' `root`. `None` if they do not determine beta.
    fn new(moments: MatRef<'_, f64>, root: MatRef<'_, f64>) -> Option<Self> {
        let weighted = root * moments;
        let size = moments.ncols() - 1;
        let upper = (root.nrows() >= size).then(|| triangular(weighted.as_ref()))?;
        if (0..size).any(|at| upper[(at, at)].abs() <= COLLINEAR * upper.col(at).norm_l2()) {
            return None;
        }
        let inverse = invert_upper(upper.get(..size, ..size));
        let x = weighted.get(.., ..size);
        let beta = &inverse * upper.get(..size, size);
        let bread = &inverse * inverse.transpose();
        Some(Self {
            influence: &inverse * (x * &inverse).transpose() * root,
            weighted_moments: root.transpose() * (weighted.col(size) - x * &beta),
            criterion: upper[(size, size)].powi(2),
            rank: root.nrows(),
            beta,
            bread,
        })
    }

    /// The robust covariance of beta: H S H', with H the influence and S the covariance of the moments.
    pub fn sandwich(&self, moment_covariance: &Mat<f64>) -> Mat<f64> {
        &self.influence * moment_covariance * self.influence.transpose()
    }
}

/// An equation reduced to its triangular factor, from which every step is found without its rows.
pub(super) struct Linear<'a> {
    equation: &'a dyn Equation,
    progress: &'a Reporter,
    /// The triangular factor of [Z X y], and a basis of its columns of Z.
    upper: Mat<f64>,
    basis: Mat<f64>,
    /// Z times this is orthonormal, and has no collinear columns.
    pub whiten: Mat<f64>,
    /// Z'[X y].
    moments: Mat<f64>,
}

impl<'a> Linear<'a> {
    pub fn new(equation: &'a dyn Equation, progress: &'a Reporter) -> Result<Self> {
        let merge =
            |first: Mat<f64>, second: Mat<f64>| triangular(stacked(&[first.as_ref(), second.as_ref()]).as_ref());
        let upper = fold(equation, progress, &|block| triangular(block.all.as_ref()), &merge)?;
        let count = equation.dimensions().instruments;
        let (basis, kept) = span(upper.as_ref(), 0..count, COLLINEAR);
        let within = basis.transpose() * &upper;
        let inverse = invert_upper(Mat::from_fn(kept.len(), kept.len(), |row, at| within[(row, kept[at])]).as_ref());
        let mut whiten = Mat::zeros(count, kept.len());
        for (row, &at) in kept.iter().enumerate() {
            whiten.row_mut(at).copy_from(inverse.row(row));
        }
        Ok(Self { equation, progress, moments: within.get(.., count..).to_owned(), upper, basis, whiten })
    }

    /// The instruments that are not collinear.
    pub fn count(&self) -> usize {
        self.basis.ncols()
    }

    /// The triangular factor of [X y].
    pub fn factor(&self) -> Mat<f64> {
        triangular(self.data())
    }

    fn data(&self) -> MatRef<'_, f64> {
        self.upper.get(.., self.equation.dimensions().instruments..)
    }

    /// The sum of `part` over all blocks of units, which takes one pass over the data.
    pub fn sum(&self, part: &(dyn Fn(&Block<'_>) -> Mat<f64> + Sync)) -> Result<Mat<f64>> {
        fold(self.equation, self.progress, part, &|first, second| first + second)
    }

    /// Two-stage least squares. `way_out` says how to get more instruments.
    pub fn first_step(&self, names: &[String], way_out: &str) -> Result<Step> {
        let count = self.count();
        let size = names.len();
        if count < size {
            let count = counted(count, "independent instrument");
            let size = counted(size, "coefficient");
            fail!(Estimation, "the model is not identified: it has {size} and {count}; {way_out}");
        }
        let fitted = triangular(self.moments.as_ref());
        let unidentified = (0..size).find(|&at| fitted[(at, at)].abs() <= COLLINEAR * self.data().col(at).norm_l2());
        match (unidentified, Step::new(self.moments.as_ref(), Mat::<f64>::identity(count, count).as_ref())) {
            (None, Some(step)) => Ok(step),
            _ => fail!(
                Estimation,
                "the instruments do not identify {}; {way_out}",
                names[unidentified.unwrap_or(size - 1)]
            ),
        }
    }

    /// S, the sum over units of Z_i'e_i e_i'Z_i, with the residuals at `beta`. The moments are not centred.
    pub fn moment_covariance(&self, beta: &Col<f64>) -> Result<Mat<f64>> {
        self.sum(&|block| {
            let errors = block.residuals(beta);
            let mut moments = Mat::zeros(block.units.len(), block.z.ncols());
            for at in 0..block.z.ncols() {
                moments.col_as_slice_mut(at).copy_from_slice(&block.by_unit(block.all.col_as_slice(at), &errors));
            }
            let white = moments * &self.whiten;
            white.transpose() * &white
        })
    }

    /// The efficient step, whose weights are A = S^-1. `None` if there are too few units for it.
    pub fn second_step(&self, moment_covariance: &Mat<f64>) -> Result<Option<Step>> {
        Ok(Step::new(self.moments.as_ref(), inverse_root(moment_covariance.as_ref())?.as_ref()))
    }

    /// Windmeijer's (2005) covariance of the second step, which counts the dependence of its weights on the first.
    ///
    /// With V1 the sandwich of the first step, V2 the bread of the second, and D the derivative of the second estimate
    /// in the first, it is V2 + D V2 + V2 D' + D V1 D'. Column j of D is -H (dS / d beta_j) A Z'e.
    pub fn windmeijer(&self, first: &Step, moment_covariance: &Mat<f64>, second: &Step) -> Result<Mat<f64>> {
        let weighted_moments = &self.whiten * &second.weighted_moments;
        // With q = Z A Z'e, and u the first residuals, column j sums Z_i'(x_ij q_i'u_i + u_i q_i'x_ij) over the units.
        let slopes = self.sum(&|block| {
            let errors = block.residuals(&first.beta);
            let q = Vec::from_iter((block.z * &weighted_moments).iter().copied());
            let q_errors = block.by_unit(&q, &errors);
            let mut terms = Mat::<f64>::zeros(errors.len(), block.x.ncols());
            for at in 0..block.x.ncols() {
                let x = block.all.col_as_slice(block.z.ncols() + at);
                let q_x = block.by_unit(&q, x);
                terms.col_mut(at).copy_from(block.scaled(x, &q_errors) + block.scaled(&errors, &q_x));
            }
            block.z.transpose() * terms
        })?;
        let d = &second.influence * (self.whiten.transpose() * slopes);
        let cross = &d * &second.bread;
        Ok(&second.bread + &cross + cross.transpose() + &d * first.sandwich(moment_covariance) * d.transpose())
    }

    /// Sargan's or Hansen's test of the moments beyond those that determine beta: the criterion over `variance`.
    pub fn overidentification(&self, name: &str, step: Option<&Step>, variance: f64, tests: &mut Tests) {
        match step {
            Some(step) if step.rank < self.count() => tests.skip(name, "there are more instruments than units"),
            None => tests.skip(name, "there are more coefficients than units"),
            Some(step) if step.rank == step.beta.nrows() => tests.skip(name, "the model is exactly identified"),
            Some(step) => tests.chi_squared(name, step.criterion / variance, step.rank - step.beta.nrows()),
        }
    }

    /// Tests the `suspect` instruments, given the others: what they add to Hansen's statistic, with the same weights.
    pub fn difference_in_hansen(
        &self,
        name: &str,
        suspect: &[bool],
        moment_covariance: &Mat<f64>,
        whole: &Step,
        tests: &mut Tests,
    ) -> Result<()> {
        let others = span(self.upper.as_ref(), (0..suspect.len()).filter(|&at| !suspect[at]), COLLINEAR).0;
        let within = others.transpose() * &self.basis;
        let df = self.count().saturating_sub(others.ncols());
        if df == 0 || whole.rank < self.count() {
            return Ok(());
        }
        let root =
            (df < self.count()).then(|| inverse_root((&within * moment_covariance * within.transpose()).as_ref()));
        match root.transpose()?.and_then(|root| Step::new((&within * &self.moments).as_ref(), root.as_ref())) {
            Some(step) => tests.chi_squared(name, (whole.criterion - step.criterion).max(0.0), df),
            None => tests.skip(name, "the other instruments do not identify the model"),
        }
        Ok(())
    }

    /// A warning that names the `instrumented` regressors with a small conditional F (Sanderson and Windmeijer 2016):
    /// how well the instruments explain one once the other regressors are allowed for.
    pub fn weakness(&self, first: &Step, names: &[String], instrumented: &[bool]) -> Option<String> {
        let size = names.len();
        let free = self.equation.dimensions().observations.saturating_sub(self.count());
        let first_stage_f = |at: usize| {
            let weights: ColRef<'_, f64> = first.bread.col(at);
            let explained = weights[at];
            let total = (self.data().get(.., ..size) * weights).squared_norm_l2();
            explained / (self.count() + 1 - size) as f64 * free as f64 / (total - explained).max(f64::MIN_POSITIVE)
        };
        let ratios = (0..size).filter(|&at| instrumented[at]).map(|at| (&names[at], first_stage_f(at)));
        let weak =
            listing(ratios.filter(|(_, ratio)| *ratio < WEAK).map(|(name, ratio)| format!("{name} (F = {ratio:.1})")));
        (!weak.is_empty()).then(|| format!("the instruments are weak for {weak}; with a first-stage F below {WEAK}, estimates are biased and tests unreliable"))
    }
}
