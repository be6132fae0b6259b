//! The filter of a multilevel model's errors: a common one, or each group's own (Elhorst 2014, (3.75)).

use std::sync::Arc;

use faer::Mat;

use super::mixed::Mixed;
use crate::backend::Matrix;
use crate::design::Grouping;
use crate::error::{Result, counted, fail};
use crate::estimators::likelihood::profile::{Axis, Profile, Reduced, Summit};
use crate::estimators::problem::Problem;
use crate::spec::Normalize;
use crate::spectrum::{Spectrum, Traces};
use crate::weights::Map;
use crate::weights::matrix::Rows;

const LEAST_OBSERVATIONS: usize = 20;

#[derive(Clone, Copy)]
pub(super) enum Filter<'a> {
    /// One that has no parameter, with its log-determinant.
    Known(&'a Matrix, f64),
    /// That of a lambda, which is the first parameter.
    Spatial(&'a Traces<'a>),
}

impl Filter<'_> {
    pub fn axes(self) -> Result<Vec<Axis>> {
        if let Self::Spatial(traces) = self { Ok(vec![Axis::spatial(traces)?]) } else { Ok(Vec::new()) }
    }

    pub fn at(self, at: &[f64]) -> Result<(Matrix, f64)> {
        match self {
            Self::Known(matrix, logdet) => Ok((matrix.clone(), logdet)),
            Self::Spatial(traces) => Ok((traces.spectrum.map.matrix.filter(at[0]), traces.at(at[0])?.logdet)),
        }
    }

    pub fn reduce(self, mixed: &Mixed, at: &[f64], root: &Mat<f64>) -> Result<Reduced> {
        let (matrix, logdet) = self.at(at)?;
        let Reduced { upper, jacobian } = mixed.solve(&matrix, root)?.0;
        Ok(Reduced { upper, jacobian: jacobian + (mixed.z.nrows() / matrix.size()) as f64 * logdet })
    }
}

/// Each group's lambda and sigma2, and the filter that leaves errors of the common variance.
pub(super) struct OwnErrors {
    pub groups: Vec<Summit>,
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
            let filter = traces.as_ref().map_or(Filter::Known(&identity, 0.0), Filter::Spatial);
            let axes = filter.axes()?;
            let reduce = |at: &[f64]| filter.reduce(&own, at, root);
            let start = vec![0.0; axes.len()];
            let summit =
                Profile { observations: own.z.nrows() as f64, axes, lag: None, ordering: None, reduce: &reduce }
                    .climb(start)?;
            if !summit.reached {
                fail!(
                    Estimation,
                    "the lambda of group {name} has no maximum inside its range; merge small groups, or leave out --group-errors"
                );
            }
            (0..summit.at.len()).try_for_each(|axis| summit.check_determined(axis, &format!("lambda[{name}]")))?;
            let (matrix, own_logdet) = filter.at(&summit.at)?;
            let scale = (sigma2 / summit.sigma2).sqrt();
            matrix
                .entries()
                .for_each(|(row, at, value)| rows[members[row] as usize].push((members[at], scale * value)));
            logdet += own_logdet + members.len() as f64 * scale.ln();
            groups.push(summit);
        }
        Ok(Self { groups, filter: Rows::from_lists(&rows).finish(), logdet })
    }
}
