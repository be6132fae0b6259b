//! Geometries as well-known binary.

use super::bytes::Bytes;
use crate::shapes::Shapes;

/// Collections within collections.
const MOST_DEPTH: usize = 8;

/// Adds one geometry. No count that it declares is trusted further than its bytes go.
pub(super) fn add_geometry(shapes: &mut Shapes, bytes: &mut Bytes<'_>, depth: usize) -> Option<()> {
    bytes.big_endian = bytes.take(1)? == [0];
    let kind = bytes.u32()?;
    // Heights and measures are marked in the thousands, or else in the two highest bits.
    let (flagged, kind) = ((kind >> 30).count_ones() as usize, kind & 0x3fff_ffff);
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
pub(crate) fn shapes(geometries: &[Option<Vec<u8>>], rows: usize) -> crate::Result<Shapes> {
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
