//! What each estimator accepts, in the words of the command line. Whatever its row does not list is refused.
//!
//! An entry is an option followed by the values that are accepted, if it has named values. A new option, or a new
//! value of an old one, is therefore refused by every estimator until a row here takes it. What depends on two options
//! at once is in [`rules`](super::rules).

use super::settings::Setting;
use super::{Family, Given, is_real_panel};
use crate::spec::{Estimator, Random, Spec};

/// One estimator of one family of models.
pub(super) struct Row {
    /// Its name in the manual's table, and in a list of the rows that accept something.
    pub title: &'static str,
    /// Its name in a message to someone who has asked for it.
    pub asked_as: &'static str,
    /// The options that it accepts beside those of [`EVERY_ROW`], each with its values.
    pub accepts: &'static [&'static str],
    /// What to do when one of these options is refused, where there is more to say than to leave it out.
    pub advice: &'static [(&'static str, &'static str)],
}

/// The options that describe the data, W and the report, which mean the same whatever the estimator. A row may list
/// one of them again, with more values.
pub(super) const EVERY_ROW: &[&str] = &[
    "--formula",
    "--durbin",
    "--lag-intercept",
    "--normalize row none spectral symmetric column",
    "--id",
    "--time",
    "--unit-order sorted rows",
    "--missing error drop",
    "--subset",
    "--tests",
    "--level",
    "--draws",
    "--adapter",
    "--seed",
    "--threads",
];

/// The rows, in the order of the manual's table.
pub(super) const TABLE: [&Row; 16] = [
    &STATIC,
    &UNFILTERED_EFFECTS,
    &DYNAMIC,
    &REAL,
    &REAL_DYNAMIC,
    &IV,
    &GM,
    &DIFFERENCE_GMM,
    &SYSTEM_GMM,
    &SECOND_ORDER,
    &SUR,
    &BAYES,
    &UNCONDITIONAL,
    &SPATIAL_EFFECTS,
    &BY_UNIT,
    &MULTILEVEL,
];

const HAS_EXACT_FACTORS: &str = "it has exact factors of its own, on the CPU, so leave that out";
const HAS_NO_LAMBDA: &str = "a model with lambda is for --estimator ml, gm or bayes";
const NEEDS_UNIT_EFFECTS: &str = "it is for a panel with unit effects, so give --fixed unit or both";

const STATIC: Row = Row {
    title: "static ML",
    asked_as: "a static model",
    accepts: &[
        "--estimator ml",
        "--model ols slx sar sem sac sdm sdem gns",
        "--durbin-weights",
        "--error-weights",
        "--fixed none unit time both",
        "--random unit kkp",
        "--approach direct corrected transform recentred",
        "--se classic qml robust cluster conley driscoll-kraay",
        "--cluster",
        "--cutoff",
        "--kernel triangular uniform",
        "--se-lags",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[("--approach", "add --dynamic and --fixed unit or both, or use transform or corrected")],
};

/// Random effects that the filter of the errors leaves out. The covariance of the unit means is then no function of
/// W's eigenvalues.
const UNFILTERED_EFFECTS: Row = Row {
    title: "unfiltered random effects",
    asked_as: "--random unit with lambda",
    accepts: &[
        "--estimator ml",
        "--model sem sac sdem gns",
        "--durbin-weights",
        "--error-weights",
        "--fixed none time",
        "--random unit",
        "--approach direct recentred",
        "--se classic qml robust cluster",
        "--cluster",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[],
};

const DYNAMIC: Row = Row {
    title: "dynamic ML",
    asked_as: "--dynamic",
    accepts: &[
        "--estimator ml",
        "--model sar sdm",
        "--durbin-weights",
        "--fixed none unit time both",
        "--dynamic time spacetime both",
        "--restrict no-rho separable",
        "--ecm",
        "--horizon",
        "--approach direct corrected transform recentred fixed-t spatial-difference cointegrated unit-root",
        "--se classic qml robust cluster conley driscoll-kraay",
        "--cluster",
        "--cutoff",
        "--kernel triangular uniform",
        "--se-lags",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[
        (
            "--model",
            "beside sar and sdm, --dynamic time takes sem and sdem, and --estimator diff-gmm and sys-gmm take ols and slx",
        ),
        ("--random", "leave one out, or use --model sem or sdem, which can have both"),
    ],
};

const ONLY_NORMAL_OR_ROBUST: &str = "--se robust is right for errors that are not normal too";

/// The rows of [`is_real_panel`](super::is_real_panel).
const REAL: Row = Row {
    title: "real panels",
    asked_as: "a model with holes, --absorb, --case-weights, --heteroskedastic or a changing W",
    accepts: &[
        "--estimator ml",
        "--model ols slx sar sem sac sdm sdem gns",
        "-w {period}",
        "--durbin-weights",
        "--error-weights",
        "--fixed none unit time both",
        "--absorb",
        "--case-weights",
        "--heteroskedastic",
        "--missing error drop unobserved absent",
        "--approach direct corrected recentred",
        "--se classic robust cluster conley driscoll-kraay",
        "--cluster",
        "--cutoff",
        "--kernel triangular uniform",
        "--se-lags",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[("--se", ONLY_NORMAL_OR_ROBUST), ("--random", "use --fixed unit"), ("--approach", "leave that out")],
};

const REAL_DYNAMIC: Row = Row {
    title: "dynamic real panels",
    asked_as: "--dynamic with holes, --absorb, --case-weights, --heteroskedastic or a changing W",
    accepts: &[
        "--estimator ml",
        "--model sar sdm",
        "-w {period}",
        "--durbin-weights",
        "--fixed none unit time both",
        "--absorb",
        "--case-weights",
        "--heteroskedastic",
        "--missing error drop unobserved",
        "--dynamic time spacetime both",
        "--ecm",
        "--horizon",
        "--approach fixed-t",
        "--se classic robust cluster conley driscoll-kraay",
        "--cluster",
        "--cutoff",
        "--kernel triangular uniform",
        "--se-lags",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[
        ("--se", ONLY_NORMAL_OR_ROBUST),
        ("--missing", "a unit that was absent a period ago has no lag of y, so use --missing unobserved or drop"),
    ],
};

const IV: Row = Row {
    title: "iv",
    asked_as: "--estimator iv",
    accepts: &[
        "--estimator iv",
        "--model ols slx sar sdm",
        "--durbin-weights",
        "--fixed none unit time both",
        "--endogenous",
        "--instruments",
        "--w-lags",
        "--absorb",
        "--case-weights",
        "--missing error drop unobserved absent",
        "--se classic robust cluster conley driscoll-kraay",
        "--cluster",
        "--cutoff",
        "--kernel triangular uniform",
        "--se-lags",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[
        ("--model", HAS_NO_LAMBDA),
        ("--heteroskedastic", "its estimates allow for that already, so use --se robust"),
    ],
};

const GM: Row = Row {
    title: "gm",
    asked_as: "--estimator gm",
    accepts: &[
        "--estimator gm",
        "--model sem sac sdem gns",
        "--durbin-weights",
        "--error-weights",
        "--fixed none unit time both",
        "--random kkp",
        "--endogenous",
        "--instruments",
        "--w-lags",
        "--heteroskedastic",
        "--se classic robust",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[("--model", "it estimates lambda, so use one of those, or --estimator iv")],
};

const DIFFERENCE_GMM: Row = Row {
    title: "diff-gmm",
    asked_as: "--estimator diff-gmm",
    accepts: &[
        "--estimator diff-gmm",
        "--model ols slx sar sdm",
        "-w {period}",
        "--fixed unit both",
        "--dynamic time spacetime both",
        "--ecm",
        "--horizon",
        "--endogenous",
        "--predetermined",
        "--instruments",
        "--gmm-lags",
        "--collapse",
        "--steps",
        "--se classic robust",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[("--model", HAS_NO_LAMBDA), ("--fixed", NEEDS_UNIT_EFFECTS)],
};

const SYSTEM_GMM: Row = Row {
    title: "sys-gmm",
    asked_as: "--estimator sys-gmm",
    accepts: &[
        "--estimator sys-gmm",
        "--model ols slx sar sdm",
        "-w {period}",
        "--fixed unit both",
        "--dynamic time spacetime both",
        "--ecm",
        "--horizon",
        "--endogenous",
        "--predetermined",
        "--instruments",
        "--gmm-lags",
        "--collapse",
        "--steps",
        "--se classic robust",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[("--model", HAS_NO_LAMBDA), ("--fixed", NEEDS_UNIT_EFFECTS)],
};

const SECOND_ORDER: Row = Row {
    title: "second-order models",
    asked_as: "a second-order model (-w twice)",
    accepts: &[
        "-w twice",
        "--estimator ml",
        "--model sar sem sdm sdem",
        "--fixed none unit time both",
        "--random unit kkp",
        "--approach direct corrected transform recentred",
        "--se classic qml robust cluster conley driscoll-kraay",
        "--cluster",
        "--cutoff",
        "--kernel triangular uniform",
        "--se-lags",
        "--impact-errors delta draws",
        "--logdet auto sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[
        ("--model", "--error-weights gives lambda a W of its own"),
        ("--logdet", "two W's have no eigenvalues in common, so use --logdet sparse, which is exact too"),
    ],
};

const SUR: Row = Row {
    title: "SUR",
    asked_as: "a spatial SUR",
    accepts: &[
        "equations",
        "--estimator ml",
        "--model ols slx sar sem sac sdm sdem gns",
        "--durbin-weights",
        "--fixed none unit time both",
        "--approach direct corrected transform recentred",
        "--se classic qml robust",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[],
};

const BAYES: Row = Row {
    title: "bayes",
    asked_as: "--estimator bayes",
    accepts: &[
        "--estimator bayes",
        "--model sar sem sdm sdem",
        "--durbin-weights",
        "--fixed none unit time both",
        "--chains",
        "--se classic",
        "--impact-errors draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[("--impact-errors", "the errors of its impacts are those of the posterior draws, so leave that out")],
};

const UNCONDITIONAL: Row = Row {
    title: "unconditional ML",
    asked_as: "--dynamic with spatial errors (--approach unconditional)",
    accepts: &[
        "--estimator ml",
        "--model sem sdem",
        "--error-weights",
        "--fixed none unit time both",
        "--random unit kkp",
        "--dynamic time",
        "--ecm",
        "--horizon",
        "--approach unconditional",
        "--se classic",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[],
};

const SPATIAL_EFFECTS: Row = Row {
    title: "spatial random effects",
    asked_as: "--random spatial",
    accepts: &[
        "--estimator ml",
        "--model ols slx sar sem sac sdm sdem gns",
        "--durbin-weights",
        "--error-weights",
        "--fixed none time",
        "--random spatial",
        "--approach direct recentred",
        "--se classic qml robust cluster",
        "--cluster",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[],
};

const BY_UNIT: Row = Row {
    title: "coefficients by region",
    asked_as: "--coefficients",
    accepts: &[
        "--coefficients unit random",
        "--estimator ml",
        "--model sar sem sdm sdem",
        "--fixed none unit",
        "--approach direct",
        "--se classic",
        "--impact-errors delta draws",
        "--logdet auto",
        "--backend auto cpu",
    ],
    advice: &[("--logdet", HAS_EXACT_FACTORS), ("--backend", HAS_EXACT_FACTORS)],
};

const MULTILEVEL: Row = Row {
    title: "multilevel models",
    asked_as: "--group",
    accepts: &[
        "--group",
        "--varying",
        "--group-errors",
        "--estimator ml",
        "--model ols slx sar sem sac sdm sdem gns",
        "--durbin-weights",
        "--error-weights",
        "--fixed none time",
        "--approach direct",
        "--se classic",
        "--impact-errors delta draws",
        "--logdet auto eigen sparse barry-pace chebyshev",
        "--backend auto cpu gpu",
    ],
    advice: &[],
};

impl Row {
    /// The row that answers for a request.
    pub fn of(family: Family, spec: &Spec, given: Given) -> &'static Self {
        match family {
            Family::SecondOrder => &SECOND_ORDER,
            Family::Sur => &SUR,
            Family::Bayes => &BAYES,
            Family::Unconditional => &UNCONDITIONAL,
            Family::ByUnit => &BY_UNIT,
            Family::Multilevel => &MULTILEVEL,
            Family::Standard => match spec.estimator {
                Estimator::Ml if is_real_panel(spec, given) && spec.dynamic.is_some() => &REAL_DYNAMIC,
                Estimator::Ml if is_real_panel(spec, given) => &REAL,
                Estimator::Ml if spec.random == Some(Random::Spatial) => &SPATIAL_EFFECTS,
                Estimator::Ml if spec.dynamic.is_some() => &DYNAMIC,
                Estimator::Ml if spec.random == Some(Random::Unit) && spec.model.has_lambda() => &UNFILTERED_EFFECTS,
                Estimator::Ml => &STATIC,
                Estimator::Iv => &IV,
                Estimator::Gm => &GM,
                Estimator::DiffGmm => &DIFFERENCE_GMM,
                Estimator::SysGmm => &SYSTEM_GMM,
                Estimator::Bayes => &BAYES,
            },
        }
    }

    /// The values that the row lists after an option, or `None` if it does not list the option.
    pub fn values(&self, option: &str) -> Option<Vec<&'static str>> {
        self.accepts.iter().chain(EVERY_ROW).find_map(|entry| {
            let mut words = entry.split(' ');
            (words.next() == Some(option)).then(|| words.collect())
        })
    }

    /// Whether the row lists the option, and its value too if that is a named one.
    pub fn takes(&self, setting: &Setting) -> bool {
        let Some(values) = self.values(setting.option) else { return false };
        setting.value.as_deref().is_none_or(|value| values.contains(&value))
    }
}
