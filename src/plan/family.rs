//! Which family of models the options ask for, and what each family refuses.

use super::{Given, MOST_DRAWS};
use crate::error::{Result, fail, listing};
use crate::spec::{
    Approach, BackendChoice, Dynamic, Estimator, Fixed, Logdet, Model, Random, Restriction, Spec, StdErrors,
};

pub(crate) const DEFAULT_CHAINS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    /// One equation with common coefficients, by ML or by moments.
    Standard,
    SecondOrder,
    Sur,
    Bayes,
    Unconditional,
    ByUnit,
    Multilevel,
}

impl Family {
    pub fn of(spec: &Spec, given: Given) -> Result<Self> {
        let with_errors =
            spec.dynamic.is_some() && spec.estimator == Estimator::Ml && matches!(spec.model, Model::Sem | Model::Sdem);
        let asked = [
            (Self::SecondOrder, given.weights > 1),
            (Self::Sur, !spec.equations.is_empty()),
            (Self::Bayes, spec.estimator == Estimator::Bayes),
            (Self::ByUnit, spec.coefficients.is_some()),
            (Self::Multilevel, spec.group.is_some()),
            (Self::Unconditional, with_errors || spec.approach == Some(Approach::Unconditional)),
        ];
        let mut asked = asked.into_iter().filter(|pair| pair.1).map(|pair| pair.0);
        match (asked.next(), asked.next()) {
            (Some(first), Some(second)) => {
                fail!(Usage, "{} cannot be combined with {}; leave one out", first.name(), second.name())
            }
            (first, _) => Ok(first.unwrap_or(Self::Standard)),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Standard => "--random spatial",
            Self::SecondOrder => "a second-order model (-w twice)",
            Self::Sur => "a spatial SUR",
            Self::Bayes => "--estimator bayes",
            Self::Unconditional => "--dynamic with spatial errors (--approach unconditional)",
            Self::ByUnit => "--coefficients",
            Self::Multilevel => "--group",
        }
    }

    /// Whether the model needs exact factors on the CPU anyway.
    pub fn is_exact(self, spec: &Spec) -> bool {
        !matches!(self, Self::Standard | Self::Sur | Self::Bayes) || spec.random == Some(Random::Spatial)
    }

    /// Whether W is part of the model. With coefficients by unit, a free covariance takes the place of lambda.
    pub fn uses_weights(self, model: Model) -> bool {
        model != Model::Ols && (self, model) != (Self::ByUnit, Model::Sem)
    }

    /// Whether a panel has unit effects unless the options say otherwise.
    pub fn has_unit_effects(self, spec: &Spec) -> bool {
        !matches!(self, Self::ByUnit | Self::Multilevel) && spec.equations.len() != 1 && spec.random.is_none()
    }

    pub fn check(self, spec: &Spec, fixed: Fixed, given: Given) -> Result<()> {
        check_companions(spec)?;
        if self == Self::Standard && !self.is_exact(spec) {
            return Ok(());
        }
        let name = self.name();
        let model = spec.model;
        let approach = spec.approach.unwrap_or(Approach::Direct);
        let models: &[Model] = match self {
            Self::Standard | Self::Sur | Self::Multilevel => &[model],
            Self::Unconditional => &[Model::Sem, Model::Sdem],
            _ => &[Model::Sar, Model::Sem, Model::Sdm, Model::Sdem],
        };
        let takes_approach = match self {
            Self::Unconditional => approach == Approach::Unconditional,
            Self::SecondOrder | Self::Sur => !approach.needs_dynamics(),
            Self::Standard => matches!(approach, Approach::Direct | Approach::Recentred),
            _ => approach == Approach::Direct,
        };
        let takes_fixed = match self {
            Self::Unconditional => fixed.unit() || spec.random.is_some(),
            Self::ByUnit => !fixed.time(),
            Self::Multilevel => !fixed.unit(),
            _ => spec.equations.len() != 1 || fixed == Fixed::None,
        };
        let takes_logdet = match spec.logdet {
            Logdet::Auto => true,
            Logdet::Sparse => self != Self::ByUnit,
            Logdet::Eigen => !matches!(self, Self::ByUnit | Self::SecondOrder),
            _ => !self.is_exact(spec),
        };
        let takes_random =
            |random| self == Self::Standard || (self == Self::Unconditional && random != Random::Spatial);
        let takes_dynamic = |dynamic| self == Self::Unconditional && dynamic == Dynamic::Time;
        let refused = [
            (!spec.estimator.has_likelihood()).then(|| format!("--estimator {}", spec.estimator)),
            spec.se.filter(|&se| se != StdErrors::Classic).map(|se| format!("--se {se}")),
            spec.dynamic.filter(|&dynamic| !takes_dynamic(dynamic)).map(|dynamic| format!("--dynamic {dynamic}")),
            spec.random.filter(|&random| !takes_random(random)).map(|random| format!("--random {random}")),
            spec.approach.filter(|_| !takes_approach).map(|approach| format!("--approach {approach}")),
            (!takes_fixed).then(|| format!("--fixed {fixed}")),
            (given.errors && !matches!(self, Self::Standard | Self::Multilevel | Self::Unconditional))
                .then(|| "--error-weights".into()),
        ];
        let chains = spec.chains.unwrap_or(DEFAULT_CHAINS);
        if !models.contains(&model) {
            let way_out = if self == Self::SecondOrder { "; --error-weights gives lambda a W of its own" } else { "" };
            fail!(Usage, "{name} is for --model {}, not {model}{way_out}", listing(models));
        } else if let Some(option) = refused.into_iter().flatten().next() {
            fail!(Usage, "{name} cannot be combined with {option}; leave that out");
        } else if !takes_logdet || (self.is_exact(spec) && spec.backend == BackendChoice::Gpu) {
            let option = if takes_logdet { "--backend gpu".into() } else { format!("--logdet {}", spec.logdet) };
            fail!(Usage, "{name} has exact factors of its own, on the CPU, so it cannot use {option}; leave that out");
        } else if spec.time.is_none() && (self == Self::ByUnit || spec.equations.len() == 1) {
            let other = if self == Self::Sur { ", or give a formula for each equation" } else { "" };
            fail!(Usage, "{name} needs a panel; name its periods with --time{other}");
        } else if self == Self::Unconditional && spec.dynamic.is_none() {
            fail!(Usage, "--approach unconditional is for a model with --dynamic time");
        } else if self == Self::Standard && given.weights == 0 {
            fail!(Usage, "{name} needs spatial weights; give them with -w");
        } else if self == Self::Bayes
            && (spec.draws < 20 || !(1..=MOST_DRAWS).contains(&spec.draws.saturating_mul(chains)))
        {
            fail!(
                Usage,
                "{name} needs at least 1 of --chains and 20 --draws in each, and at most {MOST_DRAWS} draws in all"
            );
        }
        Ok(())
    }
}

/// Refuses the options that have no meaning without another.
fn check_companions(spec: &Spec) -> Result<()> {
    let has_tau = spec.dynamic.is_some_and(|dynamic| dynamic != Dynamic::Spacetime);
    let restrictable = spec.model.has_rho() && spec.dynamic.is_some();
    let needs = [
        ("--varying", !spec.varying.is_empty() && spec.group.is_none(), "--group"),
        ("--group-errors", spec.group_errors && spec.group.is_none(), "--group"),
        ("--ecm", spec.ecm && !has_tau, "--dynamic time or both"),
        ("--restrict", spec.restrict.is_some() && !restrictable, "--dynamic, and --model sar or sdm"),
        (
            "--restrict separable",
            spec.restrict == Some(Restriction::Separable) && spec.dynamic != Some(Dynamic::Both),
            "--dynamic both",
        ),
    ];
    match needs.iter().find(|need| need.1) {
        Some((option, _, other)) => fail!(Usage, "{option} needs {other}"),
        None => Ok(()),
    }
}
