//! Excel and OpenDocument workbooks. Titles, footnotes and blank rows are found as in CSV.

use std::io::{Cursor, Write};

use calamine::{Data, Reader, Sheets};

use super::cells::{self, Builder};
use crate::error::{Result, counted, fail, listing};
use crate::io::file::ZIP_SIGNATURE;
use crate::io::grid::Grid;
use crate::io::layout::{self, WINDOW};
use crate::io::numerals::Habit;
use crate::io::{File, archive};
use crate::table::Table;

type Book<'a> = Sheets<Cursor<&'a [u8]>>;

/// The sheet that is named, or else the first that has cells, with a note if there was a choice.
pub(in crate::io) fn sheet<'a>(file: &'a File<'_>) -> Result<Grid<'a>> {
    let mut repacked = None;
    if file.bytes.starts_with(ZIP_SIGNATURE) {
        // The reader would unpack without a limit.
        let members = archive::unpack(file, std::io::sink)?;
        repacked =
            members.iter().any(|(name, _)| name == "content.xml").then(|| without_empty_runs(file)).transpose()?;
    }
    let bytes = repacked.as_deref().unwrap_or(&file.bytes);
    let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(|cause| file.damaged(cause))?;
    let names = book.sheet_names();
    for name in names.iter().filter(|name| file.part.allows(name)) {
        let mut grid = Grid::new(&file.name, Habit::Points);
        fill(&mut grid, &mut book, name).map_err(|cause| file.damaged(cause))?;
        if grid.height() == 0 {
            continue;
        } else if file.part.name.is_none() && names.len() > 1 {
            let all = listing(&names);
            let option = file.part.option;
            grid.notes
                .push(format!("read the sheet '{name}' of {}, which has {all}; {option} names another", file.name));
        }
        return Ok(grid);
    }
    match file.part.name {
        Some(wanted) => {
            fail!(Input, "{} has no sheet '{wanted}' with cells; its sheets are {}", file.name, listing(&names))
        }
        None => fail!(Input, "{} is empty", file.name),
    }
}

/// Reads the cells one by one where the format allows it: one stray cell can stretch their rectangle to gigabytes.
fn fill(grid: &mut Grid<'_>, book: &mut Book<'_>, name: &str) -> std::result::Result<(), calamine::Error> {
    let mut cells: Vec<((u32, u32), Data)> = Vec::new();
    let mut keep = |place: (u32, u32), data: Data| cells.extend((data != Data::Empty).then_some((place, data)));
    match book {
        Sheets::Xlsx(book) => match book.worksheet_cells_reader(name) {
            Err(calamine::XlsxError::NotAWorksheet(_)) => {}
            reader => {
                let mut reader = reader?;
                while let Some(cell) = reader.next_cell()? {
                    keep(cell.get_position(), cell.get_value().clone().into());
                }
            }
        },
        Sheets::Xlsb(book) => {
            let mut reader = book.worksheet_cells_reader(name)?;
            while let Some(cell) = reader.next_cell()? {
                keep(cell.get_position(), cell.get_value().clone().into());
            }
        }
        other => {
            let range = other.worksheet_range(name)?;
            range.used_cells().for_each(|(row, column, data)| keep((row as u32, column as u32), data.clone()));
        }
    }
    cells.sort_by_key(|(place, _)| *place);
    const MOST_COLUMNS: u32 = 1 << 14;
    for ((row, column), data) in cells {
        if column >= MOST_COLUMNS {
            return Err(calamine::Error::Msg("a cell lies outside its sheet"));
        }
        grid.push(row as usize, column as usize, text(&data).trim(), matches!(data, Data::Float(_) | Data::Int(_)));
    }
    Ok(())
}

fn text(data: &Data) -> String {
    match data {
        Data::Bool(truth) => u8::from(*truth).to_string(),
        Data::DateTime(moment) if moment.is_datetime() => {
            let (year, month, day, hour, minute, second, _) = moment.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}").replace(" 00:00:00", "")
        }
        other => other.to_string().replace(['\t', '\n', '\r'], " "),
    }
}

/// An OpenDocument file with one empty row for each run of them, because the reader fills in the whole rectangle.
fn without_empty_runs(file: &File<'_>) -> Result<Vec<u8>> {
    const ROW_END: &str = "</table:table-row>";
    const REPEATED: &str = "table:number-rows-repeated=\"";
    let shortened = |row: &str| {
        let (before, count) = row.split_once(REPEATED).filter(|_| !row.contains("office:value-type"))?;
        Some(format!("{before}{REPEATED}1\"{}", count.split_once('"')?.1))
    };
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for (name, mut bytes) in archive::unpack(file, Vec::new)? {
        if name == "content.xml" {
            let content = String::from_utf8(bytes).map_err(|cause| file.damaged(cause))?;
            let rows = content.split_inclusive(ROW_END).map(|row| shortened(row).unwrap_or_else(|| row.into()));
            bytes = rows.collect::<String>().into();
        }
        writer.start_file(name, stored).map_err(|cause| file.damaged(cause))?;
        writer.write_all(&bytes).map_err(|cause| file.damaged(cause))?;
    }
    Ok(writer.finish().map_err(|cause| file.damaged(cause))?.into_inner())
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let mut grid = sheet(file)?;
    grid.remove_margin();
    let top = 0..grid.height().min(WINDOW);
    let first = grid.window(top.clone(), top.map(|row| grid.width(row)).max().unwrap_or(0));
    let titles = layout::titles(&first);
    grid.notes.extend(layout::titles_note(titles, &file.name));
    grid.remove_rows(0..(titles + 1).saturating_add(file.options.skip.unwrap_or(0)).min(grid.height()));
    // A column without a name cannot be used, and a row with nothing in the others is no row of the table.
    let named: Vec<(usize, &String)> =
        first[titles].cells.iter().enumerate().filter(|(_, name)| !name.is_empty()).collect();
    grid.remove_footnotes(named.len());
    cells::check_size(file, grid.height() as u64, named.len())?;
    let rows: Vec<usize> =
        (0..grid.height()).filter(|&row| named.iter().any(|&(at, _)| !grid.cell(row, at).is_empty())).collect();
    if rows.len() < grid.height() {
        let stray = counted(grid.height() - rows.len(), "row");
        grid.notes.push(format!("skipped {stray} of {} with cells only outside the table", file.name));
    }
    let column = |&(at, name): &(usize, &String)| {
        let mut column = Builder::new(name);
        for &row in &rows {
            let cell = grid.cell(row, at);
            if grid.is_typed(row, at) { column.number(cell.parse().ok()) } else { column.text(cell) }
        }
        column
    };
    let mut table =
        cells::finish(file, named.iter().map(column).collect()).map_err(|error| error.after(&grid.notes))?;
    // A sheet has no missing value of its own, so people type NA into it.
    table.columns.iter_mut().for_each(|column| column.verbatim = false);
    table.notes.splice(0..0, grid.notes);
    super::tidied(table)
}
