//! ArcGIS's binary spatial weights matrix.

use super::Entries;
use crate::error::{Result, fail};
use crate::ids::{Id, Ids};
use crate::io::File;
use crate::io::bytes::Bytes;
use crate::weights::Weights;

/// A unit's id, and its links.
type Unit = (i64, Vec<(i64, f64)>);

/// The units, if this reading ends with the file. libpysal writes a row sum for an island; ArcGIS does not.
fn units(mut bytes: Bytes<'_>, fixed: bool, wide: bool, island_sums: bool) -> Option<Vec<Unit>> {
    let whole = |bytes: &mut Bytes<'_>| {
        if wide {
            bytes.number().map(i64::from_le_bytes)
        } else {
            bytes.number().map(i32::from_le_bytes).map(i64::from)
        }
    };
    let count = whole(&mut bytes)?;
    let _standardized = whole(&mut bytes)?;
    let unit = |_| {
        let id = whole(&mut bytes)?;
        let count = usize::try_from(whole(&mut bytes)?).ok()?;
        let neighbours = (0..count).map(|_| whole(&mut bytes)).collect::<Option<Vec<i64>>>()?;
        let weights =
            (0..if fixed { count.min(1) } else { count }).map(|_| bytes.f64()).collect::<Option<Vec<f64>>>()?;
        bytes.take(if count > 0 || island_sums { 8 } else { 0 })?;
        Some((id, neighbours.into_iter().zip(weights.into_iter().cycle()).collect()))
    };
    (0..count).map(unit).collect::<Option<Vec<Unit>>>().filter(|units| !units.is_empty() && bytes.rest.is_empty())
}

pub(super) fn read(file: &File<'_>, entries: Entries) -> Result<Weights> {
    let end = memchr::memchr(b'\n', &file.bytes).ok_or_else(|| file.damaged("it has no header line"))?;
    let header = String::from_utf8_lossy(&file.bytes[..end]);
    let body = Bytes::new(&file.bytes[end + 1..]);
    let value = |key: &str| header.split(';').find_map(|pair| pair.trim().strip_prefix(key)?.strip_prefix('@'));
    let [fixed, wide] =
        ["FIXEDWEIGHTS", "HASID64"].map(|key| value(key).is_some_and(|value| value.eq_ignore_ascii_case("true")));
    let units = [false, true].into_iter().find_map(|island_sums| units(body, fixed, wide, island_sums));
    let units = units.ok_or_else(|| file.damaged("its lists of neighbours do not end with the file"))?;
    let ids: Ids = units.iter().map(|unit| Id::Whole(unit.0)).collect();
    if ids.len() < units.len() {
        return Err(file.damaged("it lists a unit twice"));
    }
    let mut links = Vec::new();
    for (row, (id, neighbours)) in (0..).zip(&units) {
        for &(neighbour, weight) in neighbours {
            let Some(column) = ids.position(&Id::Whole(neighbour)) else {
                fail!(
                    Input,
                    "in {}, unit {id} has the neighbour {neighbour}, which is not a unit of the file",
                    file.name
                );
            };
            links.push((row, column, entries.stored(weight)));
        }
    }
    let id_column = value("UNIQUEID").or(header.split(';').next()).map(str::to_owned);
    Ok(Weights { id_column, ..Weights::from_positions(&file.name, ids, &links)? })
}
