//! GAL: for each unit its id, the number of its neighbours, and their ids.

use rayon::prelude::*;

use super::tokens::{Words, header};
use crate::error::{Result, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::weights::Weights;
use crate::weights::matrix::Rows;

pub(super) fn parse(text: &str, source: &str) -> Result<Weights> {
    let (units, id_column, body) = header(text, source)?;
    let words = Words::read(body, source)?;
    let quoted = |at: usize| excerpt(&words.id(at).to_string());
    let mut ids = Ids::default();
    let mut lists = Vec::with_capacity(units.min(words.len() / 2));
    let mut at = 0;
    for unit in 0..units {
        let count = match (at + 1 < words.len()).then(|| words.id(at + 1)) {
            Some(Id::Whole(count @ 0..)) => count as usize,
            Some(_) => fail!(
                Input,
                "in {source}, unit {} is followed by {}, not by a count of neighbours; check the count of the unit before it",
                quoted(at),
                quoted(at + 1)
            ),
            None => usize::MAX,
        };
        if count > words.len().saturating_sub(at + 2) {
            fail!(Input, "{source} announces {units} units but ends inside number {}; get a complete copy", unit + 1);
        }
        if ids.insert(words.id(at)) as usize != unit {
            fail!(
                Input,
                "{source} lists unit {} twice; remove one, or check the count of the unit before it",
                quoted(at)
            );
        }
        lists.push(at + 2..at + 2 + count);
        at += 2 + count;
    }
    if at < words.len() {
        fail!(
            Input,
            "{source} announces {units} units but goes on after them, with {}; correct its first line",
            quoted(at)
        );
    }
    const UNKNOWN: u32 = u32::MAX;
    let rows = Rows::build(
        units,
        |unit| lists[unit].len(),
        |unit, columns, values| {
            for (column, at) in columns.iter_mut().zip(lists[unit].clone()) {
                *column = ids.position(&words.id(at)).unwrap_or(UNKNOWN);
            }
            values.fill(1.0);
        },
    );
    if rows.columns.par_iter().any(|&column| column == UNKNOWN) {
        for (unit, list) in lists.into_iter().enumerate() {
            if let Some(at) = list.into_iter().find(|&at| ids.position(&words.id(at)).is_none()) {
                fail!(
                    Input,
                    "in {source}, unit {} has the neighbour {}, which is not a unit of the file",
                    ids.get(unit),
                    quoted(at)
                );
            }
        }
    }
    Ok(Weights { id_column, ..Weights::from_rows(source, ids, rows)? })
}
