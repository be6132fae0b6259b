//! A square matrix, dense or sparse, in a MATLAB level 5 file. It has no ids. No crate reads the sparse ones.

use std::io::Read;

use super::Entries;
use crate::error::{Result, fail, listing};
use crate::io::File;
use crate::io::bytes::Bytes;
use crate::weights::Weights;

const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const SPARSE_CLASS: u32 = 5;
const COMPLEX_FLAG: u32 = 0x800;

/// The type and the contents of the next element.
fn element<'a>(bytes: &mut Bytes<'a>) -> Option<(u32, Bytes<'a>)> {
    let tag = bytes.u32()?;
    // Up to four bytes share a short tag.
    let (kind, size, padded) = match tag >> 16 {
        0 => bytes.u32().map(|size| {
            (tag, size as usize, if tag == COMPRESSED { size as usize } else { (size as usize).next_multiple_of(8) })
        })?,
        size => (tag & 0xffff, size as usize, 4),
    };
    let contents = bytes.take(padded.min(bytes.rest.len()))?.get(..size)?;
    Some((kind, Bytes { rest: contents, ..*bytes }))
}

/// The numbers of the next element. MATLAB stores doubles in the smallest type that holds them.
fn numbers<'a>(bytes: &mut Bytes<'a>) -> Option<impl Iterator<Item = f64> + use<'a>> {
    let (kind, mut data) = element(bytes)?;
    Some(std::iter::from_fn(move || match kind {
        1 => data.number().map(i8::from_le_bytes).map(f64::from),
        2 => data.number().map(u8::from_le_bytes).map(f64::from),
        3 => data.number().map(i16::from_le_bytes).map(f64::from),
        4 => data.number().map(u16::from_le_bytes).map(f64::from),
        5 => data.number().map(i32::from_le_bytes).map(f64::from),
        6 => data.u32().map(f64::from),
        7 => data.number().map(f32::from_le_bytes).map(f64::from),
        9 => data.f64(),
        12 => data.number().map(|bytes| i64::from_le_bytes(bytes) as f64),
        13 => data.number().map(|bytes| u64::from_le_bytes(bytes) as f64),
        _ => None,
    }))
}

struct Variable<'a> {
    name: String,
    size: usize,
    sparse: bool,
    data: Bytes<'a>,
}

impl<'a> Variable<'a> {
    /// `None` unless it is a real square matrix of more than one row.
    fn square(mut data: Bytes<'a>) -> Option<Self> {
        let flags = element(&mut data)?.1.u32()?;
        let sizes = numbers(&mut data)?.take(3).collect::<Vec<f64>>();
        let name = String::from_utf8_lossy(element(&mut data)?.1.rest).into_owned();
        let real = (SPARSE_CLASS..=15).contains(&(flags & 0xff)) && flags & COMPLEX_FLAG == 0;
        (real && sizes.len() == 2 && sizes[0] == sizes[1] && sizes[0] > 1.0).then(|| Self {
            name,
            size: sizes[0] as usize,
            sparse: flags & 0xff == SPARSE_CLASS,
            data,
        })
    }

    /// Both kinds run down the columns.
    fn links(mut self, entries: Entries) -> Option<Vec<(u32, u32, f64)>> {
        let size = self.size;
        if !self.sparse {
            let mut count = 0;
            let values = numbers(&mut self.data)?.map(|number| entries.stored(number));
            let all = values.inspect(|_| count += 1).enumerate().filter(|entry| entry.1 != 0.0);
            let links = all.map(|(at, weight)| ((at % size) as u32, (at / size) as u32, weight)).collect();
            return (count == size * size).then_some(links);
        }
        let mut rows = numbers(&mut self.data)?;
        let starts = numbers(&mut self.data)?.collect::<Vec<f64>>();
        // MATLAB labels the bytes of a logical matrix as doubles.
        let stored = element(&mut { self.data })?.1.rest;
        let logical = stored.len() as f64 == *starts.last()?;
        let mut bytes = stored.iter().copied();
        let mut values = numbers(&mut self.data)?;
        let columns = (0..)
            .zip(starts.windows(2))
            .flat_map(|(column, span)| (span[0] as usize..span[1] as usize).map(move |_| column));
        let link = |column| {
            Some((
                rows.next().filter(|row| (0.0..size as f64).contains(row))? as u32,
                column,
                if logical { f64::from(bytes.next()?) } else { entries.stored(values.next()?) },
            ))
        };
        (starts.len() == size + 1 && starts.is_sorted()).then(|| columns.map(link).collect())?
    }
}

pub(super) fn read(file: &File<'_>, entries: Entries) -> Result<Weights> {
    let mut bytes = match file.bytes.get(124..128) {
        Some([0, 1, b'I', b'M']) => Bytes::new(&file.bytes[128..]),
        Some([1, 0, b'M', b'I']) => Bytes { rest: &file.bytes[128..], big_endian: true },
        _ => fail!(Input, "{} is not a MATLAB level 5 file; save it with -v7, not -v7.3 or -v4", file.name),
    };
    let mut matrices = Vec::new();
    let mut unpacked = Vec::new();
    let mut total = 0;
    while !bytes.rest.is_empty() {
        match element(&mut bytes).ok_or_else(|| file.damaged("it ends inside a variable"))? {
            (MATRIX, contents) => matrices.push(contents),
            (COMPRESSED, contents) => {
                let mut stream = flate2::read::ZlibDecoder::new(contents.rest);
                let mut tag = [0; 8];
                let mut inner = Vec::new();
                stream.read_exact(&mut tag).map_err(|cause| file.damaged(cause))?;
                let size = u64::from(Bytes { rest: &tag[4..], ..bytes }.u32().unwrap_or_default());
                total += size;
                file.check_unpacked(total)?;
                // One byte more, so that the stream's end and its checksum are read.
                stream.take(size + 1).read_to_end(&mut inner).map_err(|cause| file.damaged(cause))?;
                unpacked.push(inner);
            }
            _ => {}
        }
    }
    let mut squares: Vec<Variable<'_>> = matrices
        .into_iter()
        .chain(unpacked.iter().map(|rest| Bytes { rest, ..bytes }))
        .filter_map(Variable::square)
        .collect();
    let names = listing(squares.iter().map(|variable| &variable.name));
    squares.retain(|variable| file.part.name.is_none_or(|wanted| wanted == variable.name));
    let (Some(variable), true) = (squares.pop(), squares.is_empty()) else {
        fail!(Input, "the real square matrices in {} are [{names}]; name one with --matrix", file.name);
    };
    let size = variable.size;
    Weights::check_units(&file.name, size)?;
    Weights::without_ids(
        &file.name,
        size,
        &variable.links(entries).ok_or_else(|| file.damaged("its entries do not fit its size"))?,
    )
}
