//! The errors of a multilevel model, whose filter is a common one or each group's own (Elhorst 2014, (3.75)).

use std::sync::Arc;

use faer::Mat;

use super::mixed::{GroupSums, Mixed};
use crate::backend::Matrix;
use crate::design::Grouping;
use crate::error::{Result, counted, fail};
use crate::estimators::likelihood::errors::{Axis, ErrorModel, Whitened};
use crate::estimators::likelihood::profile::{Profile, ProfileMaximum};
use crate::estimators::problem::Problem;
use crate::progress::Reporter;
use crate::spec::Normalize;
use crate::spectrum::cholesky::Ordering;
use crate::spectrum::{Operator, Precision, Spectrum};
use crate::weights::Map;
use crate::weights::matrix::Rows;

const LEAST_OBSERVATIONS: usize = 20;

/// Its parameters are any lambda and then, row by row, the asinh of each entry of the lower triangular L, where L L' is
/// the covariance of a group's coefficients over sigma2.
#[derive(Clone, Copy)]
pub(super) struct GroupErrors<'a> {
    pub sums: &'a GroupSums,
    /// That of lambda, if the filter has one.
    pub operator: Operator<'a>,
    /// What a filter without a parameter adds to the log-likelihood.
    pub known_logdet: f64,
    pub periods: f64,
    /// L, if it is not to be estimated.
    pub known_root: Option<&'a Mat<f64>>,
    pub progress: &'a Reporter,
}

impl GroupErrors<'_> {
    /// The parameters of L.
    pub fn root_entries(&self) -> usize {
        let varying = self.sums.width;
        if self.known_root.is_some() { 0 } else { varying * (varying + 1) / 2 }
    }

    /// L.
    pub fn root(&self, parameters: &[f64]) -> Mat<f64> {
        let varying = self.sums.width;
        let entries = &parameters[self.operator.order()..];
        let entry = |a: usize, b: usize| if b <= a { entries[a * (a + 1) / 2 + b].sinh() } else { 0.0 };
        self.known_root.cloned().unwrap_or_else(|| Mat::from_fn(varying, varying, entry))
    }

    /// No spatial dependence, and groups that differ by about half as much as the errors do.
    pub fn start(&self) -> Vec<f64> {
        let lower_triangle = (0..self.sums.width).flat_map(|a| (0..=a).map(move |b| 0.5 * f64::from(a == b)));
        let lambda = std::iter::repeat_n(0.0, self.operator.order());
        lambda.chain(lower_triangle.take(self.root_entries())).collect()
    }

    pub fn profile(&self) -> Result<Profile<'_>> {
        Profile::new(self, self.sums.cells as f64)
    }
}

impl ErrorModel for GroupErrors<'_> {
    fn axes(&self) -> Result<Vec<Axis>> {
        Ok([Axis::spatial(self.operator, Precision::Accurate)?, vec![Axis::RATIO; self.root_entries()]].concat())
    }

    fn whiten(&self, parameters: &[f64]) -> Result<Whitened> {
        self.progress.report("searching", 0, 1)?;
        let lambda = &parameters[..self.operator.order()];
        let (Whitened { upper, logdet }, _) = self.sums.solve(lambda, &self.root(parameters))?;
        Ok(Whitened { upper, logdet: logdet + self.known_logdet + self.periods * self.operator.logdet_value(lambda)? })
    }

    fn ordering(&self) -> Option<&Ordering> {
        Some(&self.sums.ordering)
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
            let sums = spectrum
                .as_ref()
                .map_or_else(|| own.under_known(&identity), |within| own.under_spatial(within, problem.progress))?;
            let errors = GroupErrors {
                sums: &sums,
                operator: traces.as_ref().map_or(Operator::Identity, Operator::One),
                known_logdet: 0.0,
                periods: problem.sample.periods as f64,
                known_root: Some(root),
                progress: problem.progress,
            };
            let maximum = errors.profile()?.maximize(errors.start())?;
            if !maximum.converged {
                fail!(
                    Estimation,
                    "the lambda of group {name} has no maximum inside its range; merge small groups, or leave out --group-errors"
                );
            }
            (0..maximum.parameters.len())
                .try_for_each(|axis| maximum.check_determined(axis, &format!("lambda[{name}]")))?;
            let matrix = match &spectrum {
                Some(within) => within.map.matrix.stored()?.filter(maximum.parameters[0]),
                None => identity,
            };
            let own_logdet = errors.operator.logdet_value(&maximum.parameters)?;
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
