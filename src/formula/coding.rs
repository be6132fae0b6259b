//! Which factors keep their base level. The rule is R's (Chambers and Hastie 1992, section 2.4.1): in a term, a
//! factor leaves out its base only if the model spans that term without the factor.

use super::{Atom, Expr, Term};
use crate::error::{Result, fail};

/// What a model spans before any of its terms.
#[derive(Default)]
pub(crate) struct Spanned<'a> {
    /// Whether there is an intercept, or effects that take its place.
    pub constant: bool,
    /// The columns of the data whose levels are fixed effects.
    pub effects: Vec<&'a str>,
}

impl Spanned<'_> {
    fn includes(&self, product: &[&Atom]) -> bool {
        match product {
            [] => self.constant,
            [Atom { value: Expr::Column(name), factor: Some(_), .. }] => self.effects.contains(&name.as_str()),
            _ => false,
        }
    }
}

/// Whether a term spans a product of atoms. Summing over the levels of a factor removes it, so the term may have
/// further factors, but no further numbers.
fn spans(term: &Term, product: &[&Atom]) -> bool {
    product.iter().all(|atom| term.0.contains(atom))
        && term.0.iter().all(|atom| atom.is_factor() || product.contains(&atom))
}

/// Gives every mention of a factor the base that one of them names.
fn share_bases(terms: &mut [Term]) -> Result<()> {
    let with_base = |atom: &Atom| Some((atom.clone(), atom.factor.as_ref()?.base.clone()?));
    let named: Vec<(Atom, String)> = terms.iter().flat_map(|term| &term.0).filter_map(with_base).collect();
    for (factor, base) in named {
        let mentions = terms.iter_mut().flat_map(|term| &mut term.0).filter(|atom| **atom == factor);
        for coding in mentions.filter_map(|atom| atom.factor.as_mut()) {
            if let Some(other) = coding.base.replace(base.clone()).filter(|other| *other != base) {
                fail!(Usage, "{} has two bases, {base} and {other}; name one", factor.name);
            }
        }
    }
    Ok(())
}

/// Sets the coding of each factor in each term. Returns a note for each `base=` that no term has a use for.
pub(crate) fn code_factors(terms: &mut [Term], given: &Spanned<'_>) -> Result<Vec<String>> {
    share_bases(terms)?;
    // Main effects count as earlier than interactions, wherever they are typed.
    let mut order: Vec<usize> = (0..terms.len()).collect();
    order.sort_by_key(|&at| terms[at].0.len());
    for (place, &at) in order.iter().enumerate() {
        let term = terms[at].clone();
        for (position, factor) in term.0.iter().enumerate().filter(|(_, atom)| atom.is_factor()) {
            let rest: Vec<&Atom> = term.0.iter().filter(|atom| *atom != factor).collect();
            let is_spanned = given.includes(&rest) || order[..place].iter().any(|&other| spans(&terms[other], &rest));
            if let Some(coding) = &mut terms[at].0[position].factor {
                coding.keeps_base = !is_spanned;
            }
        }
    }
    let atoms = || terms.iter().flat_map(|term| &term.0);
    let keeps_base = |atom: &Atom| atom.factor.as_ref().is_some_and(|coding| coding.keeps_base);
    let mut notes = Vec::new();
    for factor in atoms().filter(|atom| atom.factor.as_ref().is_some_and(|coding| coding.base.is_some())) {
        let note = format!("{} keeps every level in this model, so it has no base level", factor.name);
        if atoms().filter(|atom| *atom == factor).all(keeps_base) && !notes.contains(&note) {
            notes.push(note);
        }
    }
    Ok(notes)
}
