//! GWT and KWT: one link a line, as `FROM TO WEIGHT`.

use rayon::prelude::*;

use super::tokens::header;
use super::{numerals, text};
use crate::error::{Result, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::table::plain_number;
use crate::weights::Weights;

pub(super) fn parse(text: &str, source: &str) -> Result<Weights> {
    let (units, body) = header(text, source)?;
    let mut links = Vec::new();
    for part in text::pieces(body).into_par_iter().map(scan).collect::<Vec<_>>() {
        match part {
            Ok(part) => links.extend(part),
            Err(line) => {
                let number = text[..line.as_ptr() as usize - text.as_ptr() as usize].matches('\n').count() + 1;
                fail!(Input, "line {number} of {source} is {}, not two ids and a weight", excerpt(line.trim()));
            }
        }
    }
    let seen = links.iter().map(|link| &link.0).chain(links.iter().map(|link| &link.1));
    let ids = in_numeric_order(seen.cloned().collect(), units);
    if ids.len() > units {
        fail!(Input, "{source} announces {units} units but links {}; correct its first line", ids.len());
    }
    let position = |id: &Id| ids.position(id).unwrap_or_default();
    let links: Vec<_> = links.par_iter().map(|(from, to, weight)| (position(from), position(to), *weight)).collect();
    let varies = links.windows(2).any(|pair| pair[0].0 == pair[1].0 && pair[0].2 != pair[1].2);
    let unnamed = units - ids.len();
    let mut weights = Weights::from_positions(source, ids, &links)?;
    weights.unnamed = unnamed;
    if varies {
        weights
            .notes
            .push(format!("the third column of {source} is taken as the weight; GeoDa writes distances there"));
    }
    Ok(weights)
}

/// The links in a piece of the file, or its first bad line.
fn scan(piece: &str) -> std::result::Result<Vec<(Id, Id, f64)>, &str> {
    let link = |line: &str| {
        let mut words = line.split_whitespace();
        let (from, to, weight) = (words.next()?, words.next()?, words.next()?);
        let weight = plain_number(weight).or_else(|| numerals::number(weight, ','))?;
        words.next().is_none().then(|| (Id::parse(from), Id::parse(to), weight))
    };
    piece.lines().filter(|line| !line.trim().is_empty()).map(|line| link(line).ok_or(line)).collect()
}

/// Ids that are positions give the order of the units, whatever the order of the lines.
fn in_numeric_order(ids: Ids, units: usize) -> Ids {
    let positions = ids.iter().map(|id| match id {
        Id::Whole(whole) if (0..=units as i64).contains(whole) => Some(*whole),
        _ => None,
    });
    let Some(mut positions) = positions.collect::<Option<Vec<i64>>>() else { return ids };
    positions.sort_unstable();
    positions.into_iter().map(Id::Whole).collect()
}
