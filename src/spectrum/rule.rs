//! A quadrature rule for sums over eigenvalues.

use faer::c64;

/// A function of an eigenvalue, real on the real line.
pub(crate) type Function<'a> = &'a (dyn Fn(c64) -> c64 + Sync);

/// ln|I - rho W|, and the traces of G = W (I - rho W)^-1 and of G^2, which are minus its two derivatives.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Curve {
    pub logdet: f64,
    pub trace: f64,
    pub square: f64,
}

/// tr f(W) as a weighted sum of Re f at some nodes: the eigenvalues themselves, or nodes that match W's moments.
#[derive(Debug, Clone)]
pub(crate) struct Rule(pub Vec<(c64, f64)>);

impl Rule {
    pub fn sum(&self, function: impl Fn(c64) -> c64) -> f64 {
        self.0.iter().map(|&(node, weight)| weight * function(node).re).sum()
    }

    /// The rule for this sum less `share` of another.
    pub fn without(&self, other: &Self, share: f64) -> Self {
        Self(self.0.iter().copied().chain(other.0.iter().map(|&(node, weight)| (node, -share * weight))).collect())
    }

    /// tr G.
    pub fn trace(&self, rho: f64) -> f64 {
        self.sum(|w| w / (1.0 - rho * w))
    }

    pub fn curve(&self, rho: f64) -> Curve {
        self.0.iter().fold(Curve::default(), |sum, &(node, weight)| {
            let filter = 1.0 - rho * node;
            let g = node / filter;
            Curve {
                logdet: sum.logdet + weight * 0.5 * filter.norm_sqr().ln(),
                trace: sum.trace + weight * g.re,
                square: sum.square + weight * (g * g).re,
            }
        })
    }
}
