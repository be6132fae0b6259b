//! Readers and writers of weights.

mod dense;
mod edges;
mod gal;
mod grid;
mod gwt;
mod market;
#[cfg(feature = "matrices")]
mod matlab;
#[cfg(feature = "matrices")]
mod scipy;
mod stata;
mod swm;
mod tokens;
#[cfg(feature = "cli")]
pub(crate) mod write;

use std::path::Path;

use super::{File, ReadOptions, optional};
use crate::error::{Result, fail};
use crate::weights::Weights;

impl Weights {
    /// Reads GAL, GWT, KWT, SWM, Matrix Market, npz, mat, Stata text, a dense table or an edge list.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(path, &ReadOptions::default())
    }

    /// Reads a file whose encoding or matrix has to be named. The other options are those of the data, and do not apply.
    pub fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let file = File::read(path.as_ref(), options)?;
        if options.matrix.is_some() && !["mat", "xlsx", "xlsm", "xls", "ods"].contains(&file.extension.as_str()) {
            fail!(Usage, "--matrix is for a MATLAB file or a workbook, and {} is neither", file.name);
        }
        let parse = match file.extension.as_str() {
            "swm" => return swm::read(&file),
            "npz" => return optional!("matrices", &file, scipy::read),
            "mat" => return optional!("matrices", &file, matlab::read),
            "xlsx" | "xlsm" | "xls" | "ods" => return optional!("excel", &file, from_workbook),
            "gal" => gal::parse,
            "gwt" | "kwt" => gwt::parse,
            "mtx" | "mm" => market::parse,
            "csv" | "tsv" | "txt" | "dat" | "" => by_contents,
            _ => fail!(
                Input,
                "cannot tell the format of {}: weights end in .gal, .gwt, .kwt, .swm, .mtx, .npz, .mat, .txt, .csv or .xlsx",
                file.name
            ),
        };
        let (text, note) = file.text()?;
        let mut weights = parse(&text, &file.name)?;
        weights.padding = zero_padding(&text);
        weights.notes.extend(note);
        Ok(weights)
    }
}

fn by_contents(text: &str, source: &str) -> Result<Weights> {
    let first: Vec<&str> = text.trim_start().lines().next().unwrap_or_default().split_whitespace().collect();
    let is_count = |word: &str| word.parse::<u32>().is_ok();
    match first[..] {
        [start, ..] if start.starts_with("%%") => market::parse(text, source),
        ["0", count, name, ..] if is_count(count) && name.parse::<f64>().is_err() => {
            gal::parse(text, source).or_else(|_| gwt::parse(text, source))
        }
        // A GAL or GWT file with a short header starts like Stata's, and has more lines.
        [count] if is_count(count) => {
            stata::parse(text, source).unwrap_or_else(|| gal::parse(text, source).or_else(|_| gwt::parse(text, source)))
        }
        _ => stata::parse(text, source).unwrap_or_else(|| grid::parse(text, source)),
    }
}

#[cfg(feature = "excel")]
fn from_workbook(file: &File<'_>) -> Result<Weights> {
    let (text, note) = super::tables::excel::sheet_text(file, file.options.matrix.as_deref(), "--matrix")?;
    let mut weights = grid::parse(&text, &file.name)?;
    weights.notes.extend(note);
    Ok(weights)
}

/// The width of the first id that starts a line with a leading zero, so that a converted file can keep it.
fn zero_padding(text: &str) -> usize {
    let width = |at: usize| text.as_bytes()[at + 1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    memchr::memmem::find_iter(text.as_bytes(), b"\n0").map(width).find(|&width| width > 1).unwrap_or(0)
}
