//! A sparse matrix from `scipy.sparse.save_npz`, in any of its layouts, or a dense one from NumPy. It has no ids.

use npyz::{DType, NpyFile, TypeChar};

use super::Entries;
use crate::error::{Result, fail};
use crate::io::{File, archive};
use crate::weights::Weights;

type Link = (u32, u32, f64);

struct Array {
    shape: Vec<usize>,
    values: Vec<f64>,
}

/// An array of real numbers of any type, with its last index running fastest. Pickles are never opened.
fn numbers(bytes: &[u8]) -> Option<Array> {
    let array = NpyFile::new(bytes).ok()?;
    let (DType::Plain(kind), shape) =
        (array.dtype(), array.shape().iter().map(|&size| size as usize).collect::<Vec<_>>())
    else {
        return None;
    };
    shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size)).filter(|&count| count <= bytes.len())?;
    let by_columns = array.order() == npyz::Order::Fortran && shape.len() > 1;
    macro_rules! widened {
        ($kind:ty) => {
            array.into_vec::<$kind>().ok()?.into_iter().map(|value| value as f64).collect()
        };
    }
    let values: Vec<f64> = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Float, 8) => array.into_vec().ok()?,
        (TypeChar::Float, 4) => widened!(f32),
        (TypeChar::Int, 8) => widened!(i64),
        (TypeChar::Int, 4) => widened!(i32),
        (TypeChar::Int, 2) => widened!(i16),
        (TypeChar::Int, 1) => widened!(i8),
        (TypeChar::Uint, 8) => widened!(u64),
        (TypeChar::Uint, 4) => widened!(u32),
        (TypeChar::Uint, 2) => widened!(u16),
        (TypeChar::Uint, 1) => widened!(u8),
        (TypeChar::Bool, _) => array.into_vec::<bool>().ok()?.into_iter().map(f64::from).collect(),
        _ => return None,
    };
    let stored =
        |at: usize| shape.iter().rev().fold((at, 0), |(rest, place), size| (rest / size, place * size + rest % size)).1;
    Some(Array {
        values: if by_columns { (0..values.len()).map(|at| values[stored(at)]).collect() } else { values },
        shape,
    })
}

fn links(layout: &[u8], size: usize, array: impl Fn(&str) -> Option<Array>) -> Option<Vec<Link>> {
    let data = array("data")?;
    let inside = |index: f64| (index >= 0.0 && index < size as f64).then_some(index as u32);
    let link = |row: f64, column: f64, at: usize| Some((inside(row)?, inside(column)?, *data.values.get(at)?));
    match layout {
        b"coo" => {
            let both = array("coords")
                .map(|both| both.values)
                .or_else(|| Some([array("row")?.values, array("col")?.values].concat()))?;
            let (rows, columns) =
                both.split_at_checked(data.values.len()).filter(|(rows, columns)| rows.len() == columns.len())?;
            (0..rows.len()).map(|at| link(rows[at], columns[at], at)).collect()
        }
        b"dia" => {
            let offsets = array("offsets")?.values;
            let width = *data.shape.get(1)?;
            let place = |at: usize| {
                offsets.get(at / width).map(|offset| ((at % width) as f64 - offset, (at % width) as f64, at))
            };
            Some(
                (0..data.values.len())
                    .map(place)
                    .collect::<Option<Vec<_>>>()?
                    .into_iter()
                    .filter_map(|(row, column, at)| link(row, column, at))
                    .collect(),
            )
        }
        b"csr" | b"csc" | b"bsr" => {
            let starts = array("indptr")?.values;
            let indices = array("indices")?.values;
            let (tall, wide) = if layout == b"bsr" { (*data.shape.get(1)?, *data.shape.get(2)?) } else { (1, 1) };
            let whole = starts.is_sorted()
                && starts.len().checked_sub(1)?.checked_mul(tall)? == size
                && starts[0] == 0.0
                && wide <= size;
            let blocks = starts
                .windows(2)
                .enumerate()
                .flat_map(|(major, span)| (span[0] as usize..span[1] as usize).map(move |block| (major, block)));
            let cells = blocks.flat_map(|(major, block)| (0..tall * wide).map(move |cell| (major, block, cell)));
            let entry = |(major, block, cell): (usize, usize, usize)| {
                let major = (major * tall + cell / wide) as f64;
                let minor = indices.get(block)? * wide as f64 + (cell % wide) as f64;
                if layout == b"csc" {
                    link(minor, major, block)
                } else {
                    link(major, minor, block * tall * wide + cell)
                }
            };
            (whole && wide > 0).then(|| cells.map(entry).collect())?
        }
        _ => None,
    }
}

fn dense(file: &File<'_>, bytes: &[u8], entries: Entries) -> Result<Weights> {
    let array = numbers(bytes).ok_or_else(|| file.damaged("it is not an array of real numbers"))?;
    let size = match array.shape[..] {
        [rows, columns] if rows == columns => rows,
        _ => fail!(Input, "the array in {} has the shape {:?}, and W is square", file.name, array.shape),
    };
    Weights::check_units(&file.name, size)?;
    let stored = array.values.iter().map(|&number| entries.stored(number));
    let nonzero = stored.enumerate().filter(|&(_, weight)| weight != 0.0);
    let links: Vec<Link> = nonzero.map(|(at, weight)| ((at / size) as u32, (at % size) as u32, weight)).collect();
    Weights::without_ids(&file.name, size, &links)
}

/// The file of `numpy.save`.
pub(super) fn read_array(file: &File<'_>, entries: Entries) -> Result<Weights> {
    dense(file, &file.bytes, entries)
}

pub(super) fn read(file: &File<'_>, entries: Entries) -> Result<Weights> {
    let members = archive::unpack(file, Vec::new)?;
    if let [(_, only)] = &members[..] {
        return dense(file, only, entries);
    }
    let entry =
        |name: &str| members.iter().find(|entry| entry.0.strip_suffix(".npy") == Some(name)).map(|entry| &entry.1[..]);
    // The array is its header and then the three letters, as bytes or as UTF-32.
    let layout = entry("format")
        .and_then(|bytes| bytes.rsplit(|&byte| byte == b'\n').next())
        .map(|word| word.iter().copied().filter(|&byte| byte != 0).collect::<Vec<u8>>());
    let (Some(layout), Some(shape)) = (layout, entry("shape").and_then(numbers)) else {
        fail!(Input, "{} is not a sparse matrix; save W with scipy.sparse.save_npz", file.name);
    };
    let size = match shape.values[..] {
        [rows, columns] if rows == columns => rows as usize,
        _ => fail!(Input, "the matrix in {} is not square", file.name),
    };
    Weights::check_units(&file.name, size)?;
    let mut links = links(&layout, size, |name| numbers(entry(name)?))
        .ok_or_else(|| file.damaged("its arrays are not those of a real sparse matrix"))?;
    // SciPy adds up repeated entries.
    links.sort_by_key(|link| (link.0, link.1));
    links.dedup_by(|next, kept| ((next.0, next.1) == (kept.0, kept.1)).then(|| kept.2 += next.2).is_some());
    // Blocks and diagonals are padded with zeros, which are no distances.
    let is_padded = layout == b"bsr" || layout == b"dia";
    links.iter_mut().filter(|link| link.2 != 0.0 || !is_padded).for_each(|link| link.2 = entries.stored(link.2));
    Weights::without_ids(&file.name, size, &links)
}
