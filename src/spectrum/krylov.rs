//! 1'f(W)1 on a wide map with unequal row sums, from a few Arnoldi steps in place of a long series.
//!
//! With V an orthonormal basis of 1, W1, W^2 1, ... and H = V'WV, 1'f(W)1 is near N f(H)[0,0] (Saad 1992). A wide W has
//! few large eigenvalues, so a small H serves every rho, right up to the end of its range.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat, MatRef};

use super::series::Series;
use super::{Form, Spectrum};
use crate::dense::{add_scaled, dot};
use crate::error::Result;
use crate::weights::NEAR_END;

const MOST_STEPS: usize = 120;
/// The relative residual of (I - rho W) x = 1 at which the steps end.
const TOLERANCE: f64 = 1e-9;

/// H.
pub(super) struct ReducedW(Mat<f64>);

/// (I - rho H)^-1 times the first unit vector.
fn solved(hessenberg: MatRef<'_, f64>, rho: f64) -> Col<f64> {
    let size = hessenberg.nrows();
    let filter = Mat::<f64>::identity(size, size) - rho * hessenberg;
    filter.partial_piv_lu().solve(Mat::<f64>::identity(size, 1)).col(0).to_owned()
}

impl ReducedW {
    /// 1'G1 / N.
    pub fn mean_row_sum(&self, rho: f64) -> f64 {
        self.0.row(0) * solved(self.0.as_ref(), rho)
    }

    /// 1'P_k(W)1 / N, for each order k of a series up to `terms`.
    pub fn moments(&self, series: Series, terms: usize) -> Vec<f64> {
        let mut before = Col::<f64>::zeros(self.0.nrows());
        let mut now = Col::from_fn(self.0.nrows(), |row| f64::from(row == 0));
        let mut moments = vec![1.0];
        for step in (1..=terms).map(|order| series.step(order)) {
            let next = step.product * (&self.0 * &now) + step.shift * &now + step.keep * before;
            before = std::mem::replace(&mut now, next);
            moments.push(now[0]);
        }
        moments
    }
}

impl Spectrum {
    /// `None` if W is not wide, or the steps do not converge.
    pub(super) fn reduced(&self) -> Result<Option<&ReducedW>> {
        let find = || if self.map.is_wide() { self.arnoldi_from_ones() } else { Ok(None) };
        self.kept.reduced.try_get(find).map(Option::as_ref)
    }

    fn arnoldi_from_ones(&self) -> Result<Option<ReducedW>> {
        let mut basis = vec![vec![(self.size() as f64).sqrt().recip(); self.size()]];
        let mut hessenberg = Mat::<f64>::zeros(MOST_STEPS + 1, MOST_STEPS);
        for step in 0..MOST_STEPS {
            let mut next = self.lagged(Form::Plain, basis[step].clone())?;
            // The second pass removes what rounding left.
            for (row, earlier) in basis.iter().enumerate().chain(basis.iter().enumerate()) {
                let along = dot(&next, earlier);
                add_scaled(&mut next, -along, earlier);
                hessenberg[(row, step)] += along;
            }
            let length = dot(&next, &next).sqrt();
            hessenberg[(step + 1, step)] = length;
            let reduced = hessenberg.get(..step + 1, ..step + 1);
            let has_converged = |rho: f64| {
                let solution = solved(reduced, rho);
                (rho * length * solution[step]).abs() <= TOLERANCE * solution.norm_l2()
            };
            if [-NEAR_END, 0.999].into_iter().all(|share| has_converged(share / self.map.radius)) {
                return Ok(Some(ReducedW(reduced.to_owned())));
            }
            next.iter_mut().for_each(|entry| *entry /= length);
            basis.push(next);
        }
        Ok(None)
    }
}
