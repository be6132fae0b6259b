//! Where results and messages go. A file is written whole or not at all.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

pub(super) use super::destination::check_destinations;
use super::destination::{Destination, unwritable};
use crate::error::{Result, fail};
use crate::io::extension;
use crate::report::Format;

/// Extensions that name a format in which no result is written. Any other, such as .log or .1, names none.
const FOREIGN: &str = "xlsx xlsm xlsb xls ods dta dbf parquet feather arrow shp shx prj cpg gpkg geojson sqlite db tsv \
    rds rda rdata sav sas7bdat mat npy npz h5 hdf5 nc pkl pickle gal gwt kwt swm mtx pdf doc docx odt rtf ppt pptx \
    svg png jpg jpeg gif tif tiff eps ps xml yaml yml toml jsonl ipynb gz zip bz2 xz zst 7z tar";

/// The format of results that the extension of a path names, if it names one; or why the path is refused.
fn named_format(path: &Path, option: &str, way_out: &str) -> Result<Option<Format>> {
    match extension(path).as_str() {
        // Every format is text.
        "text" => Ok(None),
        "htm" => Ok(Some(Format::Html)),
        foreign if FOREIGN.split_whitespace().any(|known| known == foreign) => {
            fail!(Usage, "{option} cannot write {} in the format that .{foreign} names; {way_out}", path.display())
        }
        other => Ok(clap::ValueEnum::from_str(other, true).ok()),
    }
}

/// Refuses a name that promises another format than CSV.
pub(super) fn check_csv(path: &Option<PathBuf>, option: &str) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    match named_format(path, option, "it writes CSV, so name it .csv")? {
        None | Some(Format::Csv) => Ok(()),
        Some(_) => fail!(Usage, "{option} writes CSV, which {} does not suggest; name it .csv", path.display()),
    }
}

#[derive(clap::Args)]
pub(super) struct Output {
    /// The format of the result (default: by the extension of -o, else text)
    #[arg(long, help_heading = "Output")]
    format: Option<Format>,
    /// Write the result to this file, not to standard output
    #[arg(short, long, help_heading = "Output", value_name = "FILE")]
    pub output: Option<PathBuf>,
}

impl Output {
    /// The format that the name of the file asks for.
    fn named(&self) -> Result<Option<Format>> {
        let way_out = "name it .txt, .json, .csv, .md, .tex or .html";
        self.output.as_deref().map_or(Ok(None), |path| named_format(path, "-o", way_out))
    }

    pub fn format(&self) -> Format {
        self.format.or_else(|| self.named().ok()?).unwrap_or(Format::Text)
    }

    /// Refuses a file whose name promises another format than it would get. A command calls this before its work.
    pub fn check(&self) -> Result<()> {
        match (self.named()?, self.format) {
            (Some(named), Some(format)) if named != format => {
                fail!(Usage, "the name after -o asks for {named}, and --format for {format}; change one of them")
            }
            _ => Ok(()),
        }
    }

    /// Writes the result, to its file or to standard output, and any further files.
    pub fn write<'a>(&'a self, result: String, files: Vec<(&'a Path, String)>) -> Result<()> {
        let (printed, saved) = match self.output.as_deref() {
            Some(path) => (String::new(), Some((path, result))),
            None => (result, None),
        };
        let all = files.into_iter().chain(saved);
        write_all(&printed, &all.map(|(path, text)| (path, text.into_bytes())).collect::<Vec<_>>())
    }
}

/// Writes the files and then prints. No file is replaced before all have been written in full.
pub(super) fn write_all(printed: &str, files: &[(&Path, Vec<u8>)]) -> Result<()> {
    let staged = files.iter().map(|(path, contents)| Destination::stage(path, contents)).collect::<Result<Vec<_>>>()?;
    for ((path, contents), destination) in files.iter().zip(staged) {
        destination.finish(path, contents)?;
    }
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(printed.as_bytes()).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(unwritable(Path::new("standard output"), cause)),
        _ => Ok(()),
    }
}

/// The paths that were given.
pub(super) fn given<const N: usize>(paths: [&Option<PathBuf>; N]) -> Vec<&Path> {
    paths.into_iter().filter_map(Option::as_deref).collect()
}

/// One line on standard error.
pub(super) fn say(kind: &str, message: &str) {
    // There is nowhere left to report a failure to print.
    let _ = writeln!(std::io::stderr(), "{kind}: {}", message.replace(char::is_control, " "));
}

pub(super) fn remark(notes: &[String], warnings: &[String]) {
    notes.iter().for_each(|note| say("note", note));
    warnings.iter().for_each(|warning| say("warning", warning));
}

/// Refuses a name that promises another kind of image.
pub(super) fn check_plot(path: &Option<PathBuf>) -> Result<()> {
    match path.as_ref().filter(|path| path.extension().is_some_and(|end| !end.eq_ignore_ascii_case("svg"))) {
        Some(path) => fail!(Usage, "--plot writes SVG, which {} does not suggest; name it .svg", path.display()),
        None => Ok(()),
    }
}
