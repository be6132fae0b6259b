//! The options of the moment estimators, checked against the model: which terms are instrumented, and by what.

use crate::error::{Result, excerpt, fail};
use crate::formula::{self, Formula, Spanned, Term, code_factors};
use crate::spec::{Dynamic, Estimator, Spec};
use crate::table::Table;

const MOST_W_LAGS: usize = 10;
/// With one column for each lag, these keep the instruments few however many periods there are.
const DEFAULT_LAGS: (usize, usize) = (2, 4);

/// How a variable relates to the errors, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Exogenous,
    /// It may depend on past errors.
    Predetermined,
    /// It may depend on the present one too.
    Endogenous,
}

/// A power of W times a term.
pub(crate) struct LaggedTerm {
    pub power: usize,
    pub term: Term,
    pub kind: Kind,
}

pub(crate) struct Instruments {
    /// One for each term of the formula.
    pub kinds: Vec<Kind>,
    /// Exogenous variables that are not regressors.
    pub outside: Vec<LaggedTerm>,
    /// Variables whose past values are instruments. The last `asked` come from `--instruments`.
    pub histories: Vec<LaggedTerm>,
    pub asked: usize,
    pub w_lags: usize,
    pub lags: (usize, usize),
    pub collapse: bool,
    pub steps: usize,
    pub warnings: Vec<String>,
}

impl Instruments {
    pub fn new(
        spec: &Spec,
        formula: &Formula,
        durbin: &[bool],
        has_weights: bool,
        data: Option<&Table>,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let kinds = kinds(spec, formula, data, notes)?;
        let response = Term(vec![formula.response.clone()]);
        let mut outside = Vec::new();
        let mut histories = Vec::new();
        let instrumented = || (0..kinds.len()).filter(|&at| kinds[at] != Kind::Exogenous);
        if spec.estimator.differences() {
            let spatial = spec.model.has_rho() || spec.dynamic.is_some_and(|dynamic| dynamic != Dynamic::Time);
            let powers = usize::from(spatial || spec.dynamic.is_some()) + usize::from(spatial);
            histories.extend((0..powers).map(|power| LaggedTerm {
                power,
                term: response.clone(),
                kind: Kind::Endogenous,
            }));
            for at in instrumented() {
                let source = |power| LaggedTerm { power, term: formula.terms[at].clone(), kind: kinds[at] };
                histories.extend((0..=usize::from(durbin[at])).map(source));
            }
        }
        let own = histories.len();
        let mut warnings = Vec::new();
        for (power, term) in listed_instruments(spec, formula, &kinds, data)? {
            let name = term.lagged_name(power);
            let regressors = formula.terms.iter().zip(kinds.iter().copied()).chain([(&response, Kind::Endogenous)]);
            let known = regressors.clone().find(|(known, _)| known.same_as(&term)).map(|(_, kind)| kind);
            let mut kind = known.unwrap_or(Kind::Exogenous);
            if known.is_some() && power == 0 {
                fail!(Usage, "--instruments names {name}, which is in the formula; list only further variables");
            } else if power > 0 && !has_weights {
                fail!(Usage, "the instrument {name} needs spatial weights; give them with -w");
            } else if kind != Kind::Exogenous && !spec.estimator.differences() {
                fail!(Usage, "{name} cannot be an instrument, since {} is endogenous", term.name());
            }
            let used = regressors.filter(|(other, theirs)| *theirs > kind && term.uses_all_of(other, 0));
            match used.max_by_key(|(_, kind)| *kind) {
                Some((cause, theirs)) if spec.estimator.differences() => {
                    notes.push(format!("only past values of {name} are instruments, since it uses {}", cause.name()));
                    kind = theirs;
                }
                // Higher moments of an endogenous variable can be instruments (Lewbel 1997), so this is no error.
                Some((cause, _)) => warnings.push(format!(
                    "the instrument {name} uses {}, which is endogenous, so it is not valid unless you have a special reason to think so",
                    cause.name()
                )),
                None => {}
            }
            if kind == Kind::Exogenous { &mut outside } else { &mut histories }.push(LaggedTerm { power, term, kind });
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
            warnings,
        })
    }
}

/// The terms of `--instruments` with their powers of W. Factors are coded as if the terms of each power were a
/// formula, in which those of power 0 follow the exogenous regressors.
fn listed_instruments(
    spec: &Spec,
    formula: &Formula,
    kinds: &[Kind],
    data: Option<&Table>,
) -> Result<Vec<(usize, Term)>> {
    let mut listed = Vec::new();
    for list in &spec.instruments {
        listed.extend(formula::parse_lagged_terms(list, data)?);
    }
    let powers = std::collections::BTreeSet::from_iter(listed.iter().map(|(power, _)| *power));
    for power in powers {
        let exogenous = formula.terms.iter().zip(kinds).filter(|(_, kind)| power == 0 && **kind == Kind::Exogenous);
        let mut terms: Vec<Term> = exogenous.map(|(term, _)| term.clone()).collect();
        let first = terms.len();
        let own: Vec<&mut Term> = listed.iter_mut().filter(|(own, _)| *own == power).map(|(_, term)| term).collect();
        terms.extend(own.iter().map(|term| Term::clone(term)));
        code_factors(&mut terms, &Spanned { constant: formula.intercept, ..Spanned::default() })?;
        own.into_iter().zip(terms.drain(first..)).for_each(|(term, coded)| *term = coded);
    }
    Ok(listed)
}

/// The kind of each term. One that uses all the columns of a named term, in the same period, is no better than that.
fn kinds(spec: &Spec, formula: &Formula, data: Option<&Table>, notes: &mut Vec<String>) -> Result<Vec<Kind>> {
    let endogenous = formula.positions("--endogenous", &spec.endogenous, data)?;
    let predetermined = formula.positions("--predetermined", &spec.predetermined, data)?;
    let mut kinds = vec![Kind::Exogenous; formula.terms.len()];
    predetermined.iter().for_each(|&at| kinds[at] = Kind::Predetermined);
    for &at in &endogenous {
        if std::mem::replace(&mut kinds[at], Kind::Endogenous) == Kind::Predetermined {
            fail!(Usage, "{} is both --endogenous and --predetermined; keep one", formula.terms[at].name());
        }
    }
    for (named, kind, word) in
        [(endogenous, Kind::Endogenous, "endogenous"), (predetermined, Kind::Predetermined, "predetermined")]
    {
        for cause in named.into_iter().map(|at| &formula.terms[at]) {
            for (term, own) in formula.terms.iter().zip(&mut kinds) {
                if *own < kind && term.uses_all_of(cause, 0) {
                    *own = kind;
                    notes.push(format!("{} is {word} too, since it uses {}", term.name(), cause.name()));
                }
            }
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
