//! Linear functions of a model's coefficients.

/// A constant plus a weighted sum of coefficients, which are named by their positions.
#[derive(Debug, Clone, Default)]
pub(crate) struct Combination {
    pub constant: f64,
    pub weights: Vec<(usize, f64)>,
}

impl Combination {
    /// One coefficient, or 0 if the model lacks it.
    pub fn of(position: Option<usize>) -> Self {
        Self { constant: 0.0, weights: position.map(|at| (at, 1.0)).into_iter().collect() }
    }

    /// The tangent to the product of two coefficients, which has its value and its gradient at `values`.
    pub fn product(first: usize, second: usize, values: &[f64]) -> Self {
        Self {
            constant: -values[first] * values[second],
            weights: vec![(first, values[second]), (second, values[first])],
        }
    }

    /// Whether no coefficient enters it.
    pub fn is_constant(&self) -> bool {
        self.weights.is_empty()
    }

    pub fn at(&self, values: &[f64]) -> f64 {
        self.constant + self.weights.iter().map(|&(at, weight)| weight * values[at]).sum::<f64>()
    }

    /// Adds `scale` times its derivative in each coefficient to a gradient.
    pub fn add_gradient(&self, scale: f64, gradient: &mut [f64]) {
        for &(at, weight) in &self.weights {
            gradient[at] += scale * weight;
        }
    }

    /// This plus `scale` times another.
    pub fn plus(mut self, scale: f64, other: &Self) -> Self {
        self.constant += scale * other.constant;
        self.weights.extend(other.weights.iter().map(|&(at, weight)| (at, scale * weight)));
        self
    }

    pub fn minus(self, constant: f64) -> Self {
        Self { constant: self.constant - constant, ..self }
    }
}
