//! dBase, alone or as the attributes of a shapefile. The `dbase` crate is not used, because it rounds long ids and
//! Float fields, takes the integer of a Currency field for a double, and refuses GDAL's empty dates.

use super::cells::{self, Builder};
use super::code_page::CodePage;
use crate::error::Result;
use crate::io::File;
use crate::io::bytes::Bytes;
use crate::table::Table;

/// The size of the header, and of the description of each field after it.
const BLOCK: usize = 32;
/// The Julian day of 1 January 1970.
const UNIX_EPOCH: i64 = 2_440_588;

struct Field<'a> {
    name: &'a [u8],
    kind: u8,
    /// Its place in a record.
    span: std::ops::Range<usize>,
    /// Its bit in Visual FoxPro's hidden field of null flags.
    null_bit: Option<usize>,
}

struct Layout<'a> {
    fields: Vec<Field<'a>>,
    /// Each starts with a byte that says whether it was deleted.
    records: Vec<&'a [u8]>,
    language: u8,
}

fn up_to_zero(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

impl<'a> Layout<'a> {
    fn read(file: &'a File<'_>) -> Result<Self> {
        Self::parse(&file.bytes).ok_or_else(|| file.damaged("its header does not fit its records"))
    }

    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut header = Bytes::new(bytes.get(4..BLOCK)?);
        let count = header.u32()? as usize;
        let start = usize::from(header.u16()?);
        let size = usize::from(header.u16()?);
        let is_visual_foxpro = (0x30..=0x32).contains(&bytes[0]);
        let mut fields = Vec::new();
        let mut end = 1;
        let mut flags = 0;
        for block in bytes.get(BLOCK..start)?.chunks_exact(BLOCK).take_while(|block| block[0] != b'\r') {
            let kind = block[11];
            let span = end..end + usize::from(block[16]);
            // A field of varying length takes a flag too.
            flags += usize::from(b"VQ".contains(&kind));
            let null_bit = (is_visual_foxpro && block[18] & 2 != 0).then_some(flags);
            flags += usize::from(null_bit.is_some());
            end = span.end;
            fields.push(Field { name: up_to_zero(&block[..11]), kind, span, null_bit });
        }
        let fits = end <= size && fields.iter().all(|field| field.kind.is_ascii_graphic() && !field.span.is_empty());
        let records = bytes.get(start..)?.get(..count.checked_mul(size)?).filter(|_| fits)?;
        Some(Self { fields, records: records.chunks(size).collect(), language: bytes[29] })
    }

    fn live(&self) -> impl Iterator<Item = &'a [u8]> {
        self.records.iter().copied().filter(|record| is_live(record))
    }

    /// All text, names included.
    fn texts(&self) -> impl Iterator<Item = &'a [u8]> {
        let of_field = |field: &Field<'_>| {
            let span = field.span.clone();
            self.live().map(move |record| up_to_zero(&record[span.clone()]))
        };
        let names = self.fields.iter().map(|field| field.name);
        names.chain(self.fields.iter().filter(|field| field.kind == b'C').flat_map(of_field))
    }
}

fn is_live(record: &[u8]) -> bool {
    record[0] != b'*'
}

/// What a dBase file holds.
pub(super) struct Records {
    /// A row for each record that has not been deleted.
    pub table: Table,
    /// Whether each record is still there. A deleted one keeps its place, and its shape.
    pub live: Vec<bool>,
}

fn add(column: &mut Builder, kind: u8, cell: &[u8], page: &CodePage) -> Option<()> {
    let mut binary = Bytes::new(cell);
    let ascii = || str::from_utf8(up_to_zero(cell).trim_ascii()).ok();
    match kind {
        b'C' => column.text(&page.decode(up_to_zero(cell))),
        // Stars stand for no value, and for one that did not fit.
        b'N' | b'F' => column.numeral(ascii()?.trim_start_matches('*')),
        b'D' => match ascii()?.parse::<u32>() {
            Ok(date @ 1..) => column.text(&format!("{:04}-{:02}-{:02}", date / 10_000, date / 100 % 100, date % 100)),
            _ => column.number(None),
        },
        b'L' if b"TtYy1".contains(&cell[0]) => column.whole(1),
        b'L' if b"FfNn0".contains(&cell[0]) => column.whole(0),
        b'I' => column.whole(i32::from_le_bytes(binary.number()?).into()),
        b'B' if cell.len() == 8 => column.number(binary.f64()),
        // Currency counts ten-thousandths.
        b'Y' => column.number(Some(i64::from_le_bytes(binary.number()?) as f64 / 1e4)),
        b'T' => match (binary.u32()?, binary.u32()?) {
            (0 | 0x2020_2020, _) => column.number(None),
            (day, milliseconds) => column.date(i64::from(day) - UNIX_EPOCH, i64::from(milliseconds) / 1000),
        },
        _ => column.number(None),
    }
    Some(())
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    Ok(read_records(file, file.beside("cpg")?)?.table)
}

/// `page_file` is the .cpg that names the code page.
pub(super) fn read_records(file: &File<'_>, page_file: Option<File<'_>>) -> Result<Records> {
    let layout = Layout::read(file)?;
    let (page, note) = CodePage::choose(file, page_file, layout.language, layout.texts())?;
    let null_flags = layout.fields.iter().find(|field| field.kind == b'0');
    let mut columns = Vec::new();
    for field in layout.fields.iter().filter(|field| field.kind != b'0') {
        let mut column = Builder::new(&page.decode(field.name));
        for record in layout.live() {
            let flag =
                |(flags, bit): (&Field<'_>, usize)| Some(record[flags.span.clone()].get(bit / 8)? >> (bit % 8) & 1);
            if null_flags.zip(field.null_bit).and_then(flag) == Some(1) {
                column.number(None);
            } else if add(&mut column, field.kind, &record[field.span.clone()], &page).is_none() {
                return Err(file.damaged(format!("a value of {} is not of the field's type", column.name())));
            }
        }
        columns.push(column);
    }
    let mut table = cells::finish(file, columns)?;
    table.notes.extend(note);
    Ok(Records { table, live: layout.records.iter().copied().map(is_live).collect() })
}
