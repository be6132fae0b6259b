//! gzip and zip, with a limit on what they unpack to.

use std::io::{Cursor, Read, Write};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;

use super::file::MOST_UNPACKED;
use super::{File, extension};
use crate::error::{Result, fail, listing};

/// The members of an archive that may be its table or its W, the likeliest kind first. Text is often a read-me.
const KINDS: [&str; 2] = [
    "shp gpkg geojson csv tsv xlsx xls ods dta parquet feather arrow dbf gal gwt kwt swm mtx npz npy mat",
    "txt dat json",
];

/// The contents of a gzip file. It does not state their size, so large ones are measured before they are kept.
pub(super) fn from_gzip<'a>(file: &File<'a>) -> Result<File<'a>> {
    const SMALL: u64 = 32 << 20;
    let contents = |most: u64| MultiGzDecoder::new(&file.bytes[..]).take(most + 1);
    let damaged = |cause| file.damaged(cause);
    let mut bytes = Vec::new();
    if contents(SMALL).read_to_end(&mut bytes).map_err(damaged)? as u64 > SMALL {
        let mut stream = std::io::BufReader::with_capacity(1 << 20, contents(MOST_UNPACKED));
        let size = std::io::copy(&mut stream, &mut std::io::sink()).map_err(damaged)?;
        file.check_unpacked(size)?;
        bytes = Vec::with_capacity(size as usize);
        contents(size).read_to_end(&mut bytes).map_err(damaged)?;
    }
    let path = if file.extension == "gz" { file.path.with_extension("") } else { file.path.clone() };
    Ok(File { packed_with: Some(Vec::new()), ..file.other(path, file.name.clone(), bytes) })
}

/// The one file of data in a zip archive, or the one that is named. `None` if the archive is a workbook.
pub(super) fn from_zip<'a>(file: &File<'a>) -> Result<Option<File<'a>>> {
    let mut members = unpack(file, Vec::new)?;
    if members.iter().any(|(name, _)| name == "[Content_Types].xml" || name == "mimetype") {
        return Ok(None);
    }
    // macOS adds a hidden twin of every file.
    members.retain(|(name, _)| !name.rsplit('/').next().unwrap_or_default().starts_with('.'));
    let paths: Vec<&Path> = members.iter().map(|(name, _)| Path::new(name)).collect();
    let of_shapefile = |path: &Path| {
        let shapes = path.with_extension("shp");
        extension(path) == "dbf" && paths.iter().any(|other| other.as_os_str().eq_ignore_ascii_case(&shapes))
    };
    let [likely, others] = KINDS.map(|kinds| {
        let is_of_kind = |path: &Path| kinds.split(' ').any(|kind| kind == extension(path)) && !of_shapefile(path);
        (0..paths.len()).filter(|&at| is_of_kind(paths[at])).collect::<Vec<usize>>()
    });
    let is_named = |&at: &usize| {
        let spellings = [Some(paths[at].as_os_str()), paths[at].file_name(), paths[at].file_stem()];
        spellings.into_iter().flatten().any(|name| file.part.allows(&name.to_string_lossy()))
    };
    let named: Vec<usize> =
        likely.iter().chain(&others).copied().filter(|at| file.part.name.is_some() && is_named(at)).collect();
    let candidates = [&named, &likely, &others].into_iter().find(|found| !found.is_empty());
    let chosen = match candidates.map(Vec::as_slice) {
        Some(&[only]) => only,
        Some(several) => fail!(
            Input,
            "{} holds {}; name one with {}",
            file.name,
            listing(several.iter().map(|&at| paths[at].display())),
            file.part.layer_option()
        ),
        None => fail!(Input, "{} holds no file in a format that geolag reads", file.name),
    };
    let (name, bytes) = members.swap_remove(chosen);
    let mut member = file.other(name.as_str().into(), format!("{name} in {}", file.name), bytes);
    member.packed_with = Some(members);
    // A name that fits no member may be that of a sheet within the only one.
    member.part.name = member.part.name.filter(|_| named.is_empty());
    Ok(Some(member))
}

/// Unpacks each member of a zip archive into the writer that `open` makes for it, and returns names and writers.
pub(super) fn unpack<W: Write>(file: &File<'_>, open: impl Fn() -> W) -> Result<Vec<(String, W)>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(&file.bytes[..])).map_err(|cause| file.damaged(cause))?;
    let members = 0..archive.len();
    let sizes = members.clone().filter_map(|at| Some(archive.by_index_raw(at).ok()?.size()));
    file.check_unpacked(sizes.fold(0, u64::saturating_add))?;
    let unpacked = |at: usize| {
        let member = archive.by_index(at).map_err(|cause| file.damaged(cause))?;
        let name = String::from_utf8_lossy(member.name_raw()).into_owned();
        let size = member.size();
        let mut out = open();
        match std::io::copy(&mut member.take(size.saturating_add(1)), &mut out) {
            Ok(written) if written == size => Ok((name, out)),
            Ok(_) => Err(file.damaged("an entry is not of the size that it declares")),
            Err(cause) => Err(file.damaged(cause)),
        }
    };
    members.map(unpacked).collect()
}
