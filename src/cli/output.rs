//! Where results and messages go. A file is written whole or not at all.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{Error, Result, fail};
use crate::report::Format;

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
    pub fn format(&self) -> Format {
        let extension = self.output.as_deref().and_then(Path::extension).unwrap_or_default().to_string_lossy();
        self.format.or_else(|| clap::ValueEnum::from_str(&extension, true).ok()).unwrap_or(Format::Text)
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
    let staged = files
        .iter()
        .map(|(path, contents)| stage(path, contents).map_err(|cause| unwritable(path, cause)))
        .collect::<Result<Vec<_>>>()?;
    for ((path, contents), staged) in files.iter().zip(staged) {
        let written = match staged {
            Some((temporary, target)) => temporary.persist(target).map(drop).map_err(|failure| failure.error),
            None => std::fs::write(path, contents),
        };
        written.map_err(|cause| unwritable(path, cause))?;
    }
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(printed.as_bytes()).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(unwritable(Path::new("standard output"), cause)),
        _ => Ok(()),
    }
}

fn unwritable(path: &Path, cause: std::io::Error) -> Error {
    Error::Input(format!("cannot write {}: {}", path.display(), cause.kind()))
}

/// The file that a path means, through any links, even if it does not exist yet.
fn resolved(path: &Path) -> std::io::Result<PathBuf> {
    path.canonicalize().or_else(|_| {
        let whole = std::path::absolute(path)?;
        Ok(whole.parent().unwrap_or(&whole).canonicalize()?.join(whole.file_name().unwrap_or_default()))
    })
}

/// Writes the contents beside their destination. A device or a pipe cannot be replaced, so it gets `None`.
fn stage(path: &Path, contents: &[u8]) -> std::io::Result<Option<(NamedTempFile, PathBuf)>> {
    let existing = path.metadata().ok();
    match &existing {
        Some(found) if found.is_dir() => return Err(ErrorKind::IsADirectory.into()),
        Some(found) if !found.is_file() => return Ok(None),
        Some(found) if found.permissions().readonly() => return Err(ErrorKind::PermissionDenied.into()),
        _ => {}
    }
    let target = resolved(path)?;
    let create = |path: &Path| std::fs::File::create_new(path);
    let mut temporary =
        tempfile::Builder::new().prefix(".geolag").make_in(target.parent().unwrap_or(&target), create)?;
    existing.map(|found| temporary.as_file().set_permissions(found.permissions())).transpose()?;
    temporary.write_all(contents)?;
    Ok(Some((temporary, target)))
}

/// The paths that were given.
pub(super) fn given<const N: usize>(paths: [&Option<PathBuf>; N]) -> Vec<&Path> {
    paths.into_iter().filter_map(Option::as_deref).collect()
}

/// Refuses, before any work, outputs that cannot be written or would replace an input or each other.
pub(super) fn check_destinations(outputs: &[&Path], inputs: &[&Path]) -> Result<()> {
    let mut taken: Vec<PathBuf> = inputs.iter().filter_map(|path| resolved(path).ok()).collect();
    for path in outputs {
        if let Some((_, target)) = stage(path, &[]).map_err(|cause| unwritable(path, cause))? {
            if taken.contains(&target) {
                fail!(
                    Usage,
                    "{} is also an input or another output of this command; choose another name",
                    path.display()
                );
            }
            taken.push(target);
        }
    }
    Ok(())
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
