//! Readers and writers of weights.

mod dense;
mod edges;
mod entries;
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

use entries::Entries;

use super::grid::Grid;
use super::numerals::Mark;
use super::tables::Format;
use super::{File, Part, ReadOptions, optional};
use crate::error::{Result, fail};
use crate::weights::Weights;

impl Weights {
    /// Reads GAL, GWT, KWT, SWM, Matrix Market, npy, npz, mat or Stata text; or a square matrix or an edge list in any
    /// format of [`Table::read`](crate::Table::read).
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(path, &ReadOptions::default())
    }

    /// Reads a file whose encoding or matrix has to be named. The other options are those of the data, and do not
    /// apply, but that the decimal mark settles weights that are in doubt.
    pub fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        Self::read_entries(path.as_ref(), options, false)
    }

    /// Reads a file of distances in any of those formats, and turns them into weights as
    /// [`by_distance`](Self::by_distance) does. A distance of 0 between two units is a link. A cell that is empty, `NA`
    /// or `Inf` is none.
    pub fn read_distances(
        path: impl AsRef<Path>,
        rule: &str,
        power: Option<f64>,
        options: &ReadOptions,
    ) -> Result<Self> {
        let distances = Self::read_entries(path.as_ref(), options, true)?;
        let notes = distances.notes.clone();
        distances.by_distance(rule, power).map_err(|error| error.after(&notes))
    }

    /// Reads a file of weights or, under `--distances`, of distances.
    #[cfg(any(feature = "capi", feature = "cli"))]
    pub(crate) fn read_as_asked(
        path: impl AsRef<Path>,
        rules: &crate::weights::rules::RuleOptions,
        options: &ReadOptions,
    ) -> Result<Self> {
        match rules.for_distances()? {
            Some((rule, power)) => Self::read_distances(path, rule, power, options),
            None => Self::read_with(path, options),
        }
    }

    fn read_entries(path: &Path, options: &ReadOptions, are_distances: bool) -> Result<Self> {
        let entries = Entries { mark: Mark::given(options.decimal)?, are_distances };
        let own = ReadOptions { encoding: options.encoding.clone(), ..ReadOptions::default() };
        let file = File::read(path, &own, Part::of_weights(options))?;
        let table = Format::of(&file).filter(|_| file.extension != "npz");
        if file.part.name.is_some() && file.extension != "mat" && !table.is_some_and(Format::has_parts) {
            fail!(
                Usage,
                "--matrix names a part of a MATLAB file, a workbook, a GeoPackage or a zip archive, and {} has no such part",
                file.name
            );
        }
        let parse: fn(&str, &str, Entries) -> Result<Self> = match (file.extension.as_str(), table) {
            ("swm", _) => return swm::read(&file, entries),
            ("npy", _) => return optional!("matrices", &file, |file| scipy::read_array(file, entries)),
            ("npz", _) => return optional!("matrices", &file, |file| scipy::read(file, entries)),
            ("mat", _) => return optional!("matrices", &file, |file| matlab::read(file, entries)),
            #[cfg(feature = "excel")]
            (_, Some(Format::Workbook)) => {
                return super::foreign::guarded(&file, |file| grid::parse(super::tables::excel::sheet(file)?, entries));
            }
            (_, Some(Format::Shapefile | Format::GeoJson)) => {
                fail!(Input, "{} is a map, and not yet W; give it as the data, with a rule such as -w queen", file.name)
            }
            (_, Some(format)) => return grid::parse(Grid::from_table(&format.read(&file)?), entries),
            ("gal", _) => |text, source, _| gal::parse(text, source),
            ("gwt" | "kwt", _) => gwt::parse,
            ("mtx" | "mm", _) => market::parse,
            ("csv" | "tsv" | "tab" | "txt" | "dat" | "", _) => by_contents,
            _ => fail!(
                Input,
                "cannot tell the format of {}: weights end in .gal, .gwt, .kwt, .swm, .mtx, .npy, .npz, .mat or .txt, or as a table does",
                file.name
            ),
        };
        let padded = |text: &str| Ok(Self { padding: zero_padding(text), ..parse(text, &file.name, entries)? });
        let (mut weights, note) = file.parse_text(padded)?;
        weights.notes.extend(note);
        Ok(weights)
    }
}

fn by_contents(text: &str, source: &str, entries: Entries) -> Result<Weights> {
    let first: Vec<&str> = text.trim_start().lines().next().unwrap_or_default().split_whitespace().collect();
    let is_count = |word: &str| word.parse::<u32>().is_ok();
    let is_name = |word: &str| word.chars().any(char::is_alphabetic) && !super::numerals::is_number(word);
    let gal_or_gwt = || gal::parse(text, source).or_else(|_| gwt::parse(text, source, entries));
    let as_table = || grid::parse(Grid::from_text(text, source)?, entries);
    match first[..] {
        [start, ..] if start.starts_with("%%") => market::parse(text, source, entries),
        ["0", count, name, ..] | ["1", count, name, _, ..] if is_count(count) && is_name(name) => gal_or_gwt(),
        // A GAL or GWT file with a short header starts like Stata's, and has more lines.
        [count] if is_count(count) => stata::parse(text, source, entries).unwrap_or_else(gal_or_gwt),
        _ => stata::parse(text, source, entries).unwrap_or_else(as_table),
    }
}

/// The width of the first id that starts a line with a leading zero, so that a converted file can keep it.
fn zero_padding(text: &str) -> usize {
    let width = |at: usize| text.as_bytes()[at + 1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    memchr::memmem::find_iter(text.as_bytes(), b"\n0").map(width).find(|&width| width > 1).unwrap_or(0)
}
