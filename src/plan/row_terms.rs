//! The options that say something of each row in the language of formulas: whether it is kept, its weight, its
//! further effects and its clusters.

use crate::error::{Error, Result, fail};
use crate::formula::{Atom, Coding, Term, parse_expression, parse_lagged_terms};
use crate::spec::Spec;

#[derive(Default)]
pub(crate) struct RowTerms {
    pub subset: Option<Atom>,
    pub case_weights: Option<Atom>,
    /// Each of these terms, like those of the clusters, is made of factors alone.
    pub absorbed: Vec<Term>,
    pub clusters: Vec<Term>,
}

impl RowTerms {
    pub(super) fn new(spec: &Spec) -> Result<Self> {
        let expression = |option: &str, text: &Option<String>| {
            text.as_deref().map(|text| parse_expression(text).map_err(in_option(option))).transpose()
        };
        let subset = expression("--subset", &spec.subset)?;
        let case_weights = expression("--case-weights", &spec.case_weights)?;
        let clusters = groupings("--cluster", &spec.cluster)?;
        if clusters.len() > 2 {
            fail!(Usage, "--cluster takes one or two columns; for the combinations of two, write a:b");
        }
        Ok(Self { subset, case_weights, absorbed: groupings("--absorb", &spec.absorb)?, clusters })
    }

    /// What must have a value in every row that is kept.
    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.case_weights.iter().chain(self.absorbed.iter().chain(&self.clusters).flat_map(|term| &term.0))
    }

    pub fn lost_periods(&self) -> usize {
        self.atoms().chain(&self.subset).map(|atom| atom.value.lost_periods()).max().unwrap_or(0)
    }
}

fn in_option(option: &str) -> impl Fn(Error) -> Error {
    move |cause| Error::Usage(format!("in {option}, {cause}"))
}

/// The terms that an option lists, with every column read as a factor.
fn groupings(option: &str, lists: &[String]) -> Result<Vec<Term>> {
    let mut terms: Vec<Term> = Vec::new();
    for list in lists {
        for (power, mut term) in parse_lagged_terms(list, None).map_err(in_option(option))? {
            if power > 0 {
                fail!(Usage, "{option} names columns of groups, and {} is none", term.lagged_name(power));
            }
            term.0.iter_mut().for_each(|atom| atom.factor = Some(Coding::default()));
            if terms.iter().any(|known| known.same_as(&term)) {
                fail!(Usage, "{option} names {} twice; leave one out", term.name());
            }
            terms.push(term);
        }
    }
    Ok(terms)
}
