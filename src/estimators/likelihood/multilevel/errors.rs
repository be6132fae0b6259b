//! The errors of a multilevel model, whose filter is a common one or each group's own (Elhorst 2014, (3.75)).

use std::sync::Arc;

use faer::Mat;

use super::mixed::Mixed;
use crate::backend::Matrix;
use crate::design::Grouping;
use crate::error::{Result, counted, fail};
use crate::estimators::likelihood::errors::{Axis, ErrorModel, Whitened};
use crate::estimators::likelihood::profile::{Profile, ProfileMaximum};
use crate::estimators::problem::Problem;
use crate::progress::Reporter;
use crate::spec::Normalize;
use crate::spectrum::{Operator, Precision, Spectrum, Traces};
use crate::weights::Map;
use crate::weights::matrix::Rows;

const LEAST_OBSERVATIONS: usize = 20;

#[derive(Clone, Copy)]
pub(super) enum ErrorFilter<'a> {
    /// One that has no parameter, with its log-determinant.
    Known(&'a Matrix, f64),
    /// That of a lambda, which is the first parameter.
    Spatial(&'a Traces<'a>),
}

impl ErrorFilter<'_> {
    pub fn operator(&self) -> Operator<'_> {
        if let Self::Spatial(traces) = self { Operator::One(traces) } else { Operator::Identity }
    }

    /// The matrix, and its log-determinant.
    pub fn at(self, parameters: &[f64]) -> Result<(Matrix, f64)> {
        match self {
            Self::Known(matrix, logdet) => Ok((matrix.clone(), logdet)),
            Self::Spatial(traces) => {
                Ok((traces.spectrum.map.matrix.stored()?.filter(parameters[0]), traces.at(parameters[0])?.logdet))
            }
        }
    }
}

/// Its parameters are any lambda and then, row by row, the asinh of each entry of the lower triangular L, where L L' is
/// the covariance of a group's coefficients over sigma2.
pub(super) struct GroupErrors<'a> {
    pub mixed: &'a Mixed,
    pub filter: ErrorFilter<'a>,
    /// L, if it is not to be estimated.
    pub known_root: Option<&'a Mat<f64>>,
    pub progress: &'a Reporter,
}

impl GroupErrors<'_> {
    /// The parameters of L.
    pub fn root_entries(&self) -> usize {
        let varying = self.mixed.z.ncols();
        if self.known_root.is_some() { 0 } else { varying * (varying + 1) / 2 }
    }

    /// L.
    pub fn root(&self, parameters: &[f64]) -> Mat<f64> {
        let varying = self.mixed.z.ncols();
        let entries = &parameters[self.filter.operator().order()..];
        let entry = |a: usize, b: usize| if b <= a { entries[a * (a + 1) / 2 + b].sinh() } else { 0.0 };
        self.known_root.cloned().unwrap_or_else(|| Mat::from_fn(varying, varying, entry))
    }

    /// No spatial dependence, and groups that differ by about half as much as the errors do.
    pub fn start(&self) -> Vec<f64> {
        let lower_triangle = (0..self.mixed.z.ncols()).flat_map(|a| (0..=a).map(move |b| 0.5 * f64::from(a == b)));
        let lambda = std::iter::repeat_n(0.0, self.filter.operator().order());
        lambda.chain(lower_triangle.take(self.root_entries())).collect()
    }

    pub fn profile(&self) -> Result<Profile<'_>> {
        Profile::new(self, self.mixed.z.nrows() as f64)
    }
}

impl ErrorModel for GroupErrors<'_> {
    fn axes(&self) -> Result<Vec<Axis>> {
        Ok([Axis::spatial(self.filter.operator(), Precision::Accurate)?, vec![Axis::RATIO; self.root_entries()]]
            .concat())
    }

    fn whiten(&self, parameters: &[f64]) -> Result<Whitened> {
        self.progress.report("searching", 0, 1)?;
        let (matrix, of_filter) = self.filter.at(parameters)?;
        let (Whitened { upper, logdet }, _) = self.mixed.solve(&matrix, &self.root(parameters))?;
        let periods = self.mixed.z.nrows() / matrix.size();
        Ok(Whitened { upper, logdet: logdet + periods as f64 * of_filter })
    }
}

/// Each group's lambda and sigma2, and the filter that leaves errors of the common variance.
pub(super) struct OwnErrors {
    pub groups: Vec<ProfileMaximum>,
    pub filter: Matrix,
    pub logdet: f64,
}

/// Refuses groups that are too small for parameters of their own.
pub(super) fn check(grouping: &Grouping, periods: usize) -> Result<()> {
    match grouping.members.iter().zip(&grouping.names).find(|(members, _)| members.len() * periods < LEAST_OBSERVATIONS)
    {
        Some((members, name)) => {
            fail!(
                Input,
                "--group-errors needs {LEAST_OBSERVATIONS} observations in each group, and {name} has {}; merge small groups, or leave it out",
                counted(members.len() * periods, "observation")
            )
        }
        None => Ok(()),
    }
}

impl OwnErrors {
    /// By maximum likelihood in each group, from the residuals `u`, the root and the sigma2 of a fit with common errors.
    pub fn new(
        problem: &Problem<'_>,
        mixed: &Mixed,
        grouping: &Grouping,
        u: &[f64],
        (root, sigma2): (&Mat<f64>, f64),
    ) -> Result<Self> {
        let spec = problem.plan.spec;
        let mut rows = vec![Vec::new(); mixed.groups.len()];
        let normalize =
            if matches!(spec.normalize, Normalize::Row | Normalize::Column) { spec.normalize } else { Normalize::None };
        let mut groups = Vec::new();
        let mut logdet = 0.0;
        for (members, name) in grouping.members.iter().zip(&grouping.names) {
            let mut spectrum = None;
            if let Some(whole) = problem.spectra.last().filter(|_| spec.model.has_lambda())
                && let block = whole.map.matrix.select(members)
                && block.links() > 0
            {
                let map = Arc::new(Map::new(&block, normalize, &format!("W within group {name}"))?);
                spectrum = Some(Spectrum::new(map, whole.backend.clone(), whole.seed, problem.progress.clone()));
            }
            let traces = spectrum.as_ref().map(|spectrum| spectrum.exact_traces(spec.logdet)).transpose()?;
            let own = mixed.within(members, u);
            let identity = Matrix::identity(members.len());
            let filter = traces.as_ref().map_or(ErrorFilter::Known(&identity, 0.0), ErrorFilter::Spatial);
            let errors = GroupErrors { mixed: &own, filter, known_root: Some(root), progress: problem.progress };
            let maximum = errors.profile()?.maximize(errors.start())?;
            if !maximum.converged {
                fail!(
                    Estimation,
                    "the lambda of group {name} has no maximum inside its range; merge small groups, or leave out --group-errors"
                );
            }
            (0..maximum.parameters.len())
                .try_for_each(|axis| maximum.check_determined(axis, &format!("lambda[{name}]")))?;
            let (matrix, own_logdet) = filter.at(&maximum.parameters)?;
            let scale = (sigma2 / maximum.sigma2).sqrt();
            matrix
                .entries()
                .for_each(|(row, at, value)| rows[members[row] as usize].push((members[at], scale * value)));
            logdet += own_logdet + members.len() as f64 * scale.ln();
            groups.push(maximum);
        }
        Ok(Self { groups, filter: Rows::from_lists(&rows).finish(), logdet })
    }
}
