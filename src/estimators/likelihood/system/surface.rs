//! The likelihood of a system at its spatial parameters, with the slopes and the covariance between equations
//! concentrated out, and its exact derivatives.

use std::f64::consts::TAU;
use std::ops::Range;

use faer::{Col, ColRef, Mat, MatRef};

use super::equation::Equation;
use super::source::Source;
use crate::dense::{invert_positive, invert_upper, log_diagonal, mean, pick};
use crate::error::{Result, fail};
use crate::estimators::gls;
use crate::optimize::Local;
use crate::spec::{Approach, Fixed};
use crate::spectrum::Spectrum;

#[derive(Clone, Copy)]
pub(super) struct System<'a> {
    pub equations: &'a [Equation<'a>],
    /// The factor of their columns.
    pub upper: MatRef<'a, f64>,
    pub spectra: &'a [Spectrum],
    /// As the likelihood counts them.
    pub periods: f64,
    /// Whether time effects have removed the constant from each W.
    pub removed: bool,
    /// The eigenvalue of each W that goes with it. Where row sums differ there is none, and their mean stands in.
    eigenvalues: [f64; 2],
}

/// The system at one point. Derivatives are along `directions`, which leave the slopes of an equation orthonormal.
pub(super) struct State {
    pub value: f64,
    /// All parameters, equation after equation.
    pub values: Vec<f64>,
    pub sigma: Mat<f64>,
    pub precision: Mat<f64>,
    /// A column for each: how the parameters move, and what combination of the columns the errors lose.
    pub directions: Mat<f64>,
    pub losses: Mat<f64>,
    pub slope: Vec<f64>,
    pub bend: Mat<f64>,
    /// Of each filter in turn, for one period of the whole map.
    pub logdets: Vec<Local>,
}

/// One equation's least squares at its spatial parameters.
struct Alone {
    basis: Mat<f64>,
    left: Col<f64>,
    beta: Col<f64>,
    /// Over the slopes and each rho.
    directions: Mat<f64>,
}

impl<'a> System<'a> {
    pub fn new(
        equations: &'a [Equation<'a>],
        upper: &'a Mat<f64>,
        spectra: &'a [Spectrum],
        approach: Approach,
    ) -> Self {
        let fixed = if approach.counts_effects() { equations[0].design.layout.fixed } else { Fixed::None };
        let eigenvalue =
            |at: usize| spectra.get(at).filter(|_| fixed.time()).map_or(0.0, |own| mean(&own.map.row_sums));
        Self {
            equations,
            upper: upper.as_ref(),
            spectra,
            periods: (equations[0].design.periods - usize::from(fixed.unit())) as f64,
            removed: fixed.time(),
            eigenvalues: [eigenvalue(0), eigenvalue(1)],
        }
    }

    pub fn units(&self) -> usize {
        self.equations[0].design.units
    }

    /// In each equation.
    pub fn observations(&self) -> f64 {
        self.periods * (self.units() - usize::from(self.removed)) as f64
    }

    fn spans(&self, length: fn(&Equation<'a>) -> usize) -> impl Iterator<Item = Range<usize>> {
        self.equations.iter().scan(0, move |end, equation| Some(std::mem::replace(end, *end + length(equation))..*end))
    }

    /// The places of each equation's parameters.
    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.spans(Equation::parameters)
    }

    /// The equation of each parameter.
    pub fn owners(&self) -> Vec<usize> {
        self.ranges().enumerate().flat_map(|(owner, range)| range.map(move |_| owner)).collect()
    }

    /// The places of the parameters of each filter.
    pub fn filters(&self) -> Vec<Range<usize>> {
        let both = |(equation, range): (&Equation<'_>, Range<usize>)| {
            [range.start + equation.slopes..range.end - equation.errors, range.end - equation.errors..range.end]
        };
        self.equations.iter().zip(self.ranges()).flat_map(both).filter(|range| !range.is_empty()).collect()
    }

    pub fn spatial(&self) -> Vec<usize> {
        self.filters().into_iter().flatten().collect()
    }

    /// One equation by itself.
    pub fn only(&self, at: usize) -> Self {
        let columns = self.spans(|equation| equation.columns.len()).nth(at).unwrap_or_default();
        Self { equations: &self.equations[at..=at], upper: self.upper.get(.., columns), ..*self }
    }

    /// The removed eigenvalue of each W over that of the filter, and the latter.
    pub fn gains(&self, values: &[f64]) -> (Vec<f64>, f64) {
        let sums = self.eigenvalues[..self.spectra.len()].iter().copied();
        let filtered = 1.0 - sums.clone().zip(values).map(|(sum, value)| sum * value).sum::<f64>();
        (sums.map(|sum| sum / filtered).collect(), filtered)
    }

    fn alone(&self, at: usize, spatial: &[f64]) -> Alone {
        let equation = &self.equations[at];
        let upper = self.only(at).upper;
        let (rhos, lambdas) = spatial.split_at(equation.lags);
        let width = equation.width();
        let k = equation.slopes;
        let filtered = lambdas.iter().enumerate().fold(upper.get(.., ..width).to_owned(), |rest, (at, lambda)| {
            rest - *lambda * upper.subcols((at + 1) * width, width)
        });
        let qr = filtered.get(.., ..k).qr();
        let basis = qr.compute_thin_Q();
        let inverse = invert_upper(qr.thin_R());
        let lags = filtered.subcols(k, equation.lags);
        let response = filtered.col(width - 1) - lags * ColRef::from_slice(rhos);
        let along = basis.transpose() * &response;
        let mut directions = Mat::identity(width - 1, width - 1);
        directions.get_mut(..k, k..).copy_from(-(&inverse * (basis.transpose() * lags)));
        directions.get_mut(..k, ..k).copy_from(&inverse);
        Alone { left: response - &basis * &along, beta: inverse * along, basis, directions }
    }

    /// `None` outside the range.
    pub fn at(&self, source: Source<'_>, spatial: &[f64]) -> Result<Option<State>> {
        let logdets = spatial
            .chunks(self.spectra.len().max(1))
            .map(|values| source.logdet(values))
            .collect::<Result<Option<Vec<_>>>>()?;
        logdets.map(|logdets| self.with(spatial, logdets)).transpose()
    }

    pub fn with(&self, spatial: &[f64], logdets: Vec<Local>) -> Result<State> {
        let count = self.equations.len();
        let rows = self.upper.nrows();
        let n = self.observations();
        let own = |at: usize| &spatial[at * (spatial.len() / count)..][..spatial.len() / count];
        let alone: Vec<Alone> = (0..count).map(|at| self.alone(at, own(at))).collect();
        let slopes: Vec<(usize, usize)> =
            (0..count).flat_map(|at| (0..self.equations[at].slopes).map(move |slope| (at, slope))).collect();
        let bases = Mat::from_fn(rows, slopes.len(), |row, at| alone[slopes[at].0].basis[(row, slopes[at].1)]);
        let left = Mat::from_fn(rows, count, |row, at| alone[at].left[row]);
        let whose = Vec::from_iter(slopes.iter().map(|slope| slope.0));
        let found = gls::weigh(&bases, &whose, left, n, gls::UNTIL_SETTLED).filter(|found| found.settled);
        let Some((root, found)) = found.and_then(|found| Some((gls::root(&found.errors, n)?, found))) else {
            fail!(
                Estimation,
                "the errors become collinear between equations, so the likelihood has no maximum; leave one equation out if the responses add up to a constant or explain each other, and use fewer if the units are few"
            );
        };
        let whiten = invert_upper(root.as_ref());
        let owners = self.owners();
        let precision = &whiten * whiten.transpose();
        let size = owners.len();
        let weighted = &found.errors * &precision;
        let mut directions = Mat::identity(size, size);
        let mut losses = Mat::zeros(self.upper.ncols(), size);
        let mut values = Vec::<f64>::new();
        let mut bend = Mat::<f64>::zeros(size, size);
        let places = self
            .ranges()
            .zip(self.spans(|equation| equation.columns.len()))
            .zip(self.spans(|equation| equation.slopes));
        for (at, ((range, columns), slopes)) in places.enumerate() {
            let equation = &self.equations[at];
            let moves = &alone[at].directions;
            let first = range.start;
            let width = equation.width();
            let linear = equation.width() - 1;
            values.extend(
                (&alone[at].beta + moves.get(..slopes.len(), ..slopes.len()) * found.shift.get(slopes))
                    .iter()
                    .chain(own(at)),
            );
            directions.submatrix_mut(first, first, linear, linear).copy_from(moves);
            losses.submatrix_mut(columns.start, first, linear, linear).copy_from(moves);
            for (lambda, block) in (first + linear..range.end).zip(columns.step_by(width).skip(1)) {
                losses.submatrix_mut(block, first, linear, linear).copy_from(-values[lambda] * moves);
                (0..width)
                    .for_each(|at| losses[(block + at, lambda)] = if at < linear { -values[first + at] } else { 1.0 });
                let second = moves.transpose() * (self.upper.subcols(block, linear).transpose() * weighted.col(at));
                (0..linear).for_each(|at| {
                    (bend[(first + at, lambda)], bend[(lambda, first + at)]) = (-second[at], -second[at])
                });
            }
        }
        let lost = self.upper * &losses;
        let pulls = lost.transpose() * &weighted;
        let explained = lost.transpose() * &found.errors * &whiten;
        let gram = lost.transpose() * &lost - &explained * explained.transpose() / n;
        bend += Mat::from_fn(size, size, |a, b| {
            pulls[(a, owners[b])] * pulls[(b, owners[a])] / n - precision[(owners[a], owners[b])] * gram[(a, b)]
        });
        let mut slope: Vec<f64> = (0..size).map(|at| pulls[(at, owners[at])]).collect();
        let mut value = -n * (0.5 * count as f64 * (TAU.ln() + 1.0) + log_diagonal(root.as_ref()));
        for (filter, logdet) in self.filters().into_iter().zip(&logdets) {
            let (gains, filtered) = self.gains(&values[filter.clone()]);
            value += self.periods * (logdet.value - filtered.ln());
            for (a, row) in filter.clone().enumerate() {
                slope[row] += self.periods * (logdet.slope[a] + gains[a]);
                filter
                    .clone()
                    .enumerate()
                    .for_each(|(b, at)| bend[(row, at)] += self.periods * (logdet.bend[(a, b)] + gains[a] * gains[b]));
            }
        }
        Ok(State {
            value,
            values,
            sigma: root.transpose() * &root,
            precision,
            directions,
            losses,
            slope,
            bend,
            logdets,
        })
    }

    /// The likelihood as a function of the spatial parameters alone.
    pub fn local(&self, state: &State) -> Local {
        let spatial = self.spatial();
        let slopes: Vec<usize> = (0..state.values.len()).filter(|at| !spatial.contains(at)).collect();
        let mut bend = pick(&state.bend, &spatial, &spatial);
        let cross = pick(&state.bend, &slopes, &spatial);
        if let Some(inverse) = invert_positive((-pick(&state.bend, &slopes, &slopes)).as_ref()) {
            bend += cross.transpose() * inverse * &cross;
        }
        Local { value: state.value, slope: spatial.iter().map(|&at| state.slope[at]).collect(), bend }
    }
}
