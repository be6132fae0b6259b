//! How a weight falls with distance.

/// A weight as a function of the distance d.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Decay {
    /// 1, whatever the distance.
    Flat,
    /// 1 / d^power, which is infinite at distance 0.
    Inverse { power: f64 },
    /// exp(-d / range).
    Exponential { range: f64 },
    /// exp(-(d / range)^2 / 2).
    Gaussian { range: f64 },
}

/// Beyond an exponent of minus this, a weight is too near the end of double precision to be normalized.
const LEAST_EXPONENT: f64 = 650.0;

impl Decay {
    /// The distance beyond which a weight is below 1e-282, and is no link.
    pub fn vanishing_distance(self) -> f64 {
        match self {
            Self::Flat | Self::Inverse { .. } => f64::INFINITY,
            Self::Exponential { range } => LEAST_EXPONENT * range,
            Self::Gaussian { range } => (2.0 * LEAST_EXPONENT).sqrt() * range,
        }
    }

    pub fn weight(self, distance: f64) -> f64 {
        match self {
            Self::Flat => 1.0,
            Self::Inverse { power: 1.0 } => 1.0 / distance,
            Self::Inverse { power: 2.0 } => 1.0 / (distance * distance),
            Self::Inverse { power } => distance.powf(-power),
            Self::Exponential { range } => (-distance / range).exp(),
            Self::Gaussian { range } => (-0.5 * (distance / range).powi(2)).exp(),
        }
    }
}
