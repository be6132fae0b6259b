//! The options of the moment estimators, checked against the model: which terms are instrumented, and by what.

use crate::design::Further;
use crate::error::{Result, excerpt, fail};
use crate::formula::{self, Formula, Term};
use crate::spec::{Dynamic, Estimator, Fixed, Random, Spec, StdErrors};

const MOST_W_LAGS: usize = 10;
/// With one column for each lag, these keep the instruments few however many periods there are.
const DEFAULT_LAGS: (usize, usize) = (2, 4);

/// How a variable relates to the errors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Exogenous,
    /// It may depend on past errors.
    Predetermined,
    /// It may depend on the present one too.
    Endogenous,
}

/// A power of W times a term.
pub(crate) struct Source {
    pub power: usize,
    pub term: Term,
    pub kind: Kind,
}

pub(crate) struct Instruments {
    /// One for each term of the formula.
    pub kinds: Vec<Kind>,
    /// Exogenous variables that are not regressors.
    pub outside: Vec<Source>,
    /// Variables whose past values are instruments. The last `asked` come from `--instruments`.
    pub histories: Vec<Source>,
    pub asked: usize,
    pub w_lags: usize,
    pub lags: (usize, usize),
    pub collapse: bool,
    pub steps: usize,
}

impl Instruments {
    pub fn new(spec: &Spec, formula: &Formula, durbin: &[bool], has_weights: bool) -> Result<Self> {
        let (kinds, response) = (kinds(spec, formula)?, Term(vec![formula.response.clone()]));
        let (mut outside, mut histories) = (Vec::new(), Vec::new());
        let instrumented = || (0..kinds.len()).filter(|&at| kinds[at] != Kind::Exogenous);
        if spec.estimator.differences() {
            let spatial = spec.model.has_rho() || spec.dynamic.is_some_and(|dynamic| dynamic != Dynamic::Time);
            let powers = usize::from(spatial || spec.dynamic.is_some()) + usize::from(spatial);
            histories.extend((0..powers).map(|power| Source { power, term: response.clone(), kind: Kind::Endogenous }));
            for at in instrumented() {
                let source = |power| Source { power, term: formula.terms[at].clone(), kind: kinds[at] };
                histories.extend((0..=usize::from(durbin[at])).map(source));
            }
        }
        let own = histories.len();
        for list in &spec.instruments {
            for (power, term) in formula::parse_lagged_terms(list)? {
                let known = formula.terms.iter().position(|known| known.same_as(&term)).map(|at| kinds[at]);
                let known = known.or(term.same_as(&response).then_some(Kind::Endogenous));
                let (kind, name) = (known.unwrap_or(Kind::Exogenous), "W*".repeat(power) + &term.name());
                if known.is_some() && power == 0 {
                    fail!(Usage, "--instruments names {name}, which is in the formula; list only further variables");
                } else if power > 0 && !has_weights {
                    fail!(Usage, "the instrument {name} needs spatial weights; give them with -w");
                } else if kind != Kind::Exogenous && !spec.estimator.differences() {
                    fail!(Usage, "{name} cannot be an instrument, since {} is endogenous", term.name());
                }
                if kind == Kind::Exogenous { &mut outside } else { &mut histories }.push(Source { power, term, kind });
            }
        }
        let spatial = spec.model.has_rho() || instrumented().any(|at| durbin[at]);
        let w_lags = spec.w_lags.unwrap_or(if spatial { 2 } else { 0 });
        let nothing_to_instrument = !spatial && instrumented().next().is_none();
        if spec.w_lags.is_some_and(|lags| lags > MOST_W_LAGS || (lags > 0 && !has_weights)) {
            fail!(Usage, "--w-lags is at most {MOST_W_LAGS}, and needs spatial weights");
        } else if nothing_to_instrument && spec.estimator == Estimator::Iv {
            fail!(
                Usage,
                "--model {} has nothing for --estimator iv to instrument; name a term in --endogenous",
                spec.model
            );
        } else if nothing_to_instrument && spec.estimator == Estimator::Gm && (w_lags > 0 || !outside.is_empty()) {
            fail!(Usage, "--model {} needs no --instruments or --w-lags unless a term is --endogenous", spec.model);
        } else if histories.is_empty() && (spec.gmm_lags.is_some() || spec.collapse) {
            fail!(Usage, "--gmm-lags and --collapse need --dynamic, a rho, or an endogenous or predetermined term");
        }
        Ok(Self {
            asked: histories.len() - own,
            lags: spec.gmm_lags.as_deref().map_or(Ok(DEFAULT_LAGS), lag_range)?,
            collapse: spec.collapse || spec.gmm_lags.is_none(),
            steps: spec.steps.unwrap_or(2),
            kinds,
            outside,
            histories,
            w_lags,
        })
    }

    /// What the sample must hold beside the formula's terms.
    pub fn further(&self, consecutive: bool) -> Further<'_> {
        let [instruments, histories] =
            [&self.outside, &self.histories].map(|all| all.iter().map(|source| &source.term).collect());
        Further { consecutive, instruments, histories }
    }
}

/// Refuses the options that belong to another estimator, and the models that this one cannot fit.
pub(crate) fn check(spec: &Spec, fixed: Fixed) -> Result<()> {
    let (estimator, model, differences) = (spec.estimator, spec.model, spec.estimator.differences());
    let (in_levels, dynamic_gmm) = (matches!(estimator, Estimator::Iv | Estimator::Gm), "diff-gmm or sys-gmm");
    let options = [
        ("--endogenous", !spec.endogenous.is_empty(), !estimator.has_likelihood(), "iv, gm, diff-gmm or sys-gmm"),
        ("--instruments", !spec.instruments.is_empty(), !estimator.has_likelihood(), "iv, gm, diff-gmm or sys-gmm"),
        ("--w-lags", spec.w_lags.is_some(), in_levels, "iv or gm"),
        ("--predetermined", !spec.predetermined.is_empty(), differences, dynamic_gmm),
        ("--gmm-lags", spec.gmm_lags.is_some(), differences, dynamic_gmm),
        ("--collapse", spec.collapse, differences, dynamic_gmm),
        ("--steps", spec.steps.is_some(), differences, dynamic_gmm),
        ("--dynamic", spec.dynamic.is_some(), estimator == Estimator::Ml || differences, "ml, diff-gmm or sys-gmm"),
        ("--approach", spec.approach.is_some(), estimator == Estimator::Ml, "ml"),
        ("--se qml", spec.se == Some(StdErrors::Qml), estimator == Estimator::Ml, "ml"),
        (
            "--se robust",
            spec.se == Some(StdErrors::Robust),
            !matches!(estimator, Estimator::Gm | Estimator::Bayes),
            "ml, iv, diff-gmm or sys-gmm",
        ),
        ("--random unit", spec.random == Some(Random::Unit), estimator == Estimator::Ml, "ml"),
        ("--random spatial", spec.random == Some(Random::Spatial), estimator == Estimator::Ml, "ml"),
        ("--restrict", spec.restrict.is_some(), estimator == Estimator::Ml, "ml"),
        ("--chains", spec.chains.is_some(), estimator == Estimator::Bayes, "bayes"),
        ("--random kkp", spec.random.is_some(), matches!(estimator, Estimator::Ml | Estimator::Gm), "ml or gm"),
        (
            "a model with lambda",
            model.has_lambda(),
            estimator.has_likelihood() || estimator == Estimator::Gm,
            "ml or gm, or bayes",
        ),
    ];
    if let Some((option, _, _, takers)) = options.iter().find(|(_, given, taken, _)| *given && !taken) {
        fail!(Usage, "{option} is for --estimator {takers}, not {estimator}");
    } else if estimator == Estimator::Gm && !model.has_lambda() {
        fail!(Usage, "--estimator gm estimates lambda, which --model {model} lacks; use sem or sac, or --estimator iv");
    } else if differences && !fixed.unit() {
        fail!(Usage, "--estimator {estimator} is for a panel with unit effects; give --time, and --fixed unit or both");
    } else if spec.steps.is_some_and(|steps| !(1..=2).contains(&steps)) {
        fail!(Usage, "--steps is 1 or 2");
    } else if estimator == Estimator::SysGmm && spec.steps == Some(1) && spec.se == Some(StdErrors::Classic) {
        fail!(
            Usage,
            "one-step sys-gmm has no classic errors, since its level equation keeps the unit effects; use --se robust"
        );
    }
    Ok(())
}

fn kinds(spec: &Spec, formula: &Formula) -> Result<Vec<Kind>> {
    let mut kinds = vec![Kind::Exogenous; formula.terms.len()];
    formula.positions("--endogenous", &spec.endogenous)?.into_iter().for_each(|at| kinds[at] = Kind::Endogenous);
    for at in formula.positions("--predetermined", &spec.predetermined)? {
        if std::mem::replace(&mut kinds[at], Kind::Predetermined) == Kind::Endogenous {
            fail!(Usage, "{} is both --endogenous and --predetermined; keep one", formula.terms[at].name());
        }
    }
    Ok(kinds)
}

fn lag_range(text: &str) -> Result<(usize, usize)> {
    let range = text.split_once(':').and_then(|(first, last)| {
        Some((first.trim().parse().ok()?, if last.trim().is_empty() { usize::MAX } else { last.trim().parse().ok()? }))
    });
    match range {
        Some((first, last)) if 2 <= first && first <= last => Ok((first, last)),
        _ => {
            fail!(Usage, "--gmm-lags is a range from 2 or later, as in 2:4, or 2: for all lags; not {}", excerpt(text))
        }
    }
}
