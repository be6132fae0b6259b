//! The files that a command writes: none replaces an input, and each is written whole or not at all.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{Error, Result, fail};
use crate::io::extension;

/// The files that make up a shapefile. Its table may be read alone, and must not lose the others for that.
const SHAPEFILE_PARTS: [&str; 11] = ["shp", "shx", "dbf", "prj", "cpg", "dbt", "fpt", "qix", "sbn", "sbx", "shp.xml"];
/// Changes to a GeoPackage that SQLite has not yet moved into it.
const GEOPACKAGE_PARTS: [&str; 3] = ["gpkg-wal", "gpkg-shm", "gpkg-journal"];

pub(super) enum Destination {
    /// The contents wait beside the file that they will replace.
    File { temporary: NamedTempFile, target: PathBuf },
    /// A device, a pipe or a stream that the caller has opened. These are added to, never replaced.
    Stream { descriptor: Option<u32> },
}

pub(super) fn unwritable(path: &Path, cause: std::io::Error) -> Error {
    Error::Input(format!("cannot write {}: {}", path.display(), cause.kind()))
}

/// The file that a path means, through any links, even if it does not exist yet.
fn resolved(path: &Path) -> std::io::Result<PathBuf> {
    path.canonicalize().or_else(|_| {
        let whole = std::path::absolute(path)?;
        Ok(whole.parent().unwrap_or(&whole).canonicalize()?.join(whole.file_name().unwrap_or_default()))
    })
}

/// The number of the open stream that a path such as /dev/stdout names. Under `>> log`, its last link is to the log.
fn descriptor(path: &Path) -> Option<u32> {
    const MOST_LINKS: usize = 16;
    let follow = |link: &PathBuf| Some(link.parent()?.join(link.read_link().ok()?));
    let number = |link: PathBuf| {
        let folder = link.parent()?.canonicalize().ok()?;
        let lists_streams = folder.ends_with("fd") && (folder.starts_with("/proc") || folder.starts_with("/dev"));
        link.file_name()?.to_str()?.parse().ok().filter(|_| lists_streams)
    };
    std::iter::successors(std::path::absolute(path).ok(), follow).take(MOST_LINKS).find_map(number)
}

impl Destination {
    /// Does all of the writing that can be undone.
    pub fn stage(path: &Path, contents: &[u8]) -> Result<Self> {
        let staged = || {
            let existing = path.metadata().ok();
            match (&existing, descriptor(path)) {
                (Some(found), _) if found.is_dir() => return Err(ErrorKind::IsADirectory.into()),
                (Some(found), descriptor) if descriptor.is_some() || !found.is_file() => {
                    return Ok(Self::Stream { descriptor });
                }
                (Some(found), _) if found.permissions().readonly() => return Err(ErrorKind::PermissionDenied.into()),
                _ => {}
            }
            let target = resolved(path)?;
            let create = |path: &Path| std::fs::File::create_new(path);
            let mut temporary =
                tempfile::Builder::new().prefix(".geolag").make_in(target.parent().unwrap_or(&target), create)?;
            existing.map(|found| temporary.as_file().set_permissions(found.permissions())).transpose()?;
            temporary.write_all(contents)?;
            Ok(Self::File { temporary, target })
        };
        staged().map_err(|cause| unwritable(path, cause))
    }

    pub fn finish(self, path: &Path, contents: &[u8]) -> Result<()> {
        let written = match self {
            Self::File { temporary, target } => temporary.persist(target).map(drop).map_err(|failure| failure.error),
            // Opening the stream again would give it a position of its own.
            Self::Stream { descriptor: Some(1) } => std::io::stdout().write_all(contents),
            Self::Stream { descriptor: Some(2) } => std::io::stderr().write_all(contents),
            Self::Stream { .. } => {
                std::fs::File::options().append(true).open(path).and_then(|mut stream| stream.write_all(contents))
            }
        };
        written.map_err(|cause| unwritable(path, cause))
    }
}

/// An input, and the files that belong to it, whether or not they exist: a new one would change how it is read.
fn with_side_files(input: &Path) -> Vec<PathBuf> {
    let parts: &[&str] = match extension(input).as_str() {
        "shp" | "dbf" => &SHAPEFILE_PARTS,
        "gpkg" => &GEOPACKAGE_PARTS,
        _ => &[],
    };
    let own = if input.as_os_str() == "-" { Path::new("/dev/stdin") } else { input };
    let spellings =
        parts.iter().flat_map(|part| [input.with_extension(part), input.with_extension(part.to_uppercase())]);
    spellings.chain([own.into()]).collect()
}

/// Refuses, before any work, outputs that cannot be written or would replace an input or each other.
pub(super) fn check_destinations(outputs: &[&Path], inputs: &[&Path]) -> Result<()> {
    if outputs.is_empty() {
        return Ok(());
    }
    let files = inputs.iter().flat_map(|input| with_side_files(input));
    let mut taken: Vec<PathBuf> = files.filter_map(|path| resolved(&path).ok()).collect();
    for path in outputs {
        if let Destination::File { target, .. } = Destination::stage(path, &[])? {
            if taken.contains(&target) {
                fail!(
                    Usage,
                    "{} is also an input, a part of one, or another output of this command; choose another name",
                    path.display()
                );
            }
            taken.push(target);
        }
    }
    Ok(())
}
