//! Geometries as well-known binary.

use super::bytes::Bytes;
use crate::shapes::Shapes;

/// Collections within collections.
const MOST_DEPTH: usize = 8;

/// Adds one geometry. No count that it declares is trusted further than its bytes go.
pub(super) fn add_geometry(shapes: &mut Shapes, bytes: &mut Bytes<'_>, depth: usize) -> Option<()> {
    bytes.big_endian = bytes.take(1)? == [0];
    let kind = bytes.u32()?;
    // PostGIS flags the number of a reference system, which then comes first.
    bytes.take(if kind & 0x2000_0000 == 0 { 0 } else { 4 })?;
    // Heights and measures are marked in the thousands, or else in the two highest bits.
    let flagged = (kind >> 30).count_ones() as usize;
    let kind = kind & 0x1fff_ffff;
    let extra = 8 * (flagged + [0, 1, 1, 2].get(kind as usize / 1000)?);
    let point = |bytes: &mut Bytes<'_>| Some([bytes.f64()?, bytes.f64()?]).filter(|_| bytes.take(extra).is_some());
    let line = |bytes: &mut Bytes<'_>| (0..bytes.u32()?).map(|_| point(bytes)).collect::<Option<Vec<_>>>();
    match kind % 1000 {
        1 => shapes.add_ring([point(bytes)?], false),
        2 => drop(line(bytes)?),
        3 => (0..bytes.u32()?).try_for_each(|ring| line(bytes).map(|points| shapes.add_ring(points, ring > 0)))?,
        4..=7 if depth < MOST_DEPTH => (0..bytes.u32()?).try_for_each(|_| add_geometry(shapes, bytes, depth + 1))?,
        _ => return None,
    }
    Some(())
}

/// One geometry, or none, for each of so many rows.
#[cfg(feature = "python")]
pub(crate) fn shapes(geometries: &[Option<Vec<u8>>], rows: usize) -> crate::error::Result<Shapes> {
    let mut shapes = Shapes::default();
    for row in 0..rows {
        if geometries
            .get(row)
            .and_then(Option::as_ref)
            .is_some_and(|bytes| add_geometry(&mut shapes, &mut Bytes::new(bytes), 0).is_none())
        {
            crate::error::fail!(Input, "the geometry in row {} is not made of points and polygons", row + 1);
        }
        shapes.end_row();
    }
    Ok(shapes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Mostly well-formed pieces, since random bytes seldom get past the first kind.
    fn piece() -> impl Strategy<Value = Vec<u8>> {
        let kinds = vec![1u32, 2, 3, 4, 6, 7, 1003, 3001, 0x2000_0003, 0xc000_0001, u32::MAX];
        prop_oneof![
            prop::sample::select(kinds).prop_map(|kind| [&[1], &kind.to_le_bytes()[..]].concat()),
            prop::sample::select(vec![0u32, 1, 1, 2, 4, u32::MAX]).prop_map(|count| count.to_le_bytes().to_vec()),
            prop::collection::vec(prop::num::f64::ANY, 2..9)
                .prop_map(|all| all.into_iter().flat_map(f64::to_le_bytes).collect()),
            prop::collection::vec(any::<u8>(), 0..6),
        ]
    }

    proptest! {
        #![proptest_config(crate::maps::cases(2000))]

        #[test]
        fn any_bytes_give_a_finite_centre_or_none(pieces in prop::collection::vec(piece(), 1..12)) {
            let mut shapes = Shapes::default();
            add_geometry(&mut shapes, &mut Bytes::new(&pieces.concat()), 0);
            shapes.end_row();
            prop_assert!(shapes.centre(0).is_none_or(|centre| centre.iter().all(|value| value.is_finite())));
        }
    }
}
