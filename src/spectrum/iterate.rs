//! (I - rho W)^-1 times columns by BiCGSTAB (van der Vorst 1992), for a wide W.
//!
//! A series must be accurate on the whole range of eigenvalues, and grows without bound as rho nears its end. A Krylov
//! method adapts to the few large eigenvalues that a wide W has, and takes some ten to thirty products at any rho.

use super::{Form, Spectrum};
use crate::dense::{add_scaled, dot};
use crate::error::Result;

/// Columns that share each product.
const BLOCK: usize = 64;
/// No residual falls far below this share of its column in double precision.
const LEAST_RESIDUAL: f64 = 1e-13;
/// The recurrence's own residual drifts from the true one, which may be so many times the tolerance.
const DRIFT: f64 = 1e3;

/// The iteration for one column b.
struct Iteration {
    solution: Vec<f64>,
    residual: Vec<f64>,
    /// The vector against which residuals are kept orthogonal.
    shadow: Vec<f64>,
    direction: Vec<f64>,
    /// The squared residual at which it ends.
    goal: f64,
}

impl Iteration {
    fn is_active(&self) -> bool {
        dot(&self.residual, &self.residual) > self.goal
    }
}

impl Spectrum {
    /// The solution for each period of a variable, to this relative `tolerance`. `None` if so many products do not do.
    pub(super) fn solve_by_iteration(
        &self,
        rho: f64,
        form: Form,
        variable: &[f64],
        tolerance: f64,
        most_products: usize,
    ) -> Result<Option<Vec<f64>>> {
        // A residual along the first eigenvector is magnified by 1 / (1 - rho radius).
        let residual = (tolerance * (1.0 - rho * self.map.radius).min(1.0)).max(LEAST_RESIDUAL);
        let mut solutions = Vec::with_capacity(variable.len());
        for block in variable.chunks(BLOCK * self.size()) {
            match self.iterate(rho, form, block, residual, most_products)? {
                Some(solved) => solutions.extend(solved),
                None => return Ok(None),
            }
        }
        Ok(Some(solutions))
    }

    fn iterate(
        &self,
        rho: f64,
        form: Form,
        block: &[f64],
        residual: f64,
        most_products: usize,
    ) -> Result<Option<Vec<f64>>> {
        let size = self.size();
        let start = |column: &[f64]| Iteration {
            solution: vec![0.0; size],
            residual: column.to_vec(),
            shadow: column.to_vec(),
            direction: column.to_vec(),
            goal: residual * residual * dot(column, column),
        };
        let mut all = Vec::from_iter(block.chunks(size).map(start));
        for _ in 0..most_products / 2 {
            let mut active = Vec::from_iter(all.iter_mut().filter(|own| own.is_active()));
            if active.is_empty() {
                break;
            }
            // A step of the biconjugate gradients,
            let along = self.filter(rho, form, active.iter().flat_map(|own| &own.direction).copied().collect())?;
            let mut slopes = Vec::new();
            for (own, along) in active.iter_mut().zip(along.chunks(size)) {
                let slope = dot(&own.shadow, along);
                let alpha = dot(&own.shadow, &own.residual) / slope;
                add_scaled(&mut own.solution, alpha, &own.direction);
                add_scaled(&mut own.residual, -alpha, along);
                slopes.push(slope);
            }
            // and one that minimizes the residual along itself.
            let turned = self.filter(rho, form, active.iter().flat_map(|own| &own.residual).copied().collect())?;
            for (at, own) in active.iter_mut().enumerate().filter(|(_, own)| own.is_active()) {
                let [along, turned] = [&along, &turned].map(|all| &all[at * size..][..size]);
                let omega = dot(turned, &own.residual) / dot(turned, turned);
                add_scaled(&mut own.solution, omega, &own.residual);
                add_scaled(&mut own.residual, -omega, turned);
                let beta = dot(&own.shadow, &own.residual) / (omega * slopes[at]);
                add_scaled(&mut own.direction, -omega, along);
                own.direction.iter_mut().zip(&own.residual).for_each(|(entry, rest)| *entry = rest + beta * *entry);
            }
        }
        // A breakdown leaves NaN, which fails this test too.
        let solutions = Vec::from_iter(all.iter().flat_map(|own| &own.solution).copied());
        let mut misses = self.filter(rho, form, solutions.clone())?;
        add_scaled(&mut misses, -1.0, block);
        let is_solved =
            |(own, miss): (&Iteration, &[f64])| !own.is_active() && dot(miss, miss) <= DRIFT * DRIFT * own.goal;
        Ok(all.iter().zip(misses.chunks(size)).all(is_solved).then_some(solutions))
    }
}
