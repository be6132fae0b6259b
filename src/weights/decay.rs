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

impl Decay {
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
