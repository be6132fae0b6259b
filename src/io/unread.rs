//! Formats that geolag knows and does not read. The refusal says whose format it is, and how to export it.

use super::File;
use crate::error::{Result, fail};

struct Format {
    extensions: &'static [&'static str],
    signatures: &'static [&'static [u8]],
    what: &'static str,
    way_out: &'static str,
}

const FORMATS: [Format; 8] = [
    Format {
        extensions: &["rds", "rda", "rdata"],
        signatures: &[b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"],
        what: "an object saved by R",
        way_out: "export a table as CSV with write.csv, or neighbours with spdep's write.nb.gal",
    },
    Format {
        extensions: &["sas7bdat", "xpt"],
        signatures: &[b"\0\0\0\0\0\0\0\0\0\0\0\0\xc2\xea\x81\x60", b"HEADER RECORD*******"],
        what: "a SAS data set",
        way_out: "export it as CSV with PROC EXPORT",
    },
    Format {
        extensions: &["sav", "zsav", "por"],
        signatures: &[b"$FL2", b"$FL3"],
        what: "an SPSS data file",
        way_out: "export it as CSV or as Stata data with SAVE TRANSLATE",
    },
    Format {
        extensions: &["stswm", "spmat"],
        signatures: &[],
        what: "a W in Stata's binary format",
        way_out: "export it as text with spmatrix export, or with spmat export",
    },
    Format {
        extensions: &["pkl", "pickle"],
        signatures: &[],
        what: "a Python pickle",
        way_out: "export it as CSV or Parquet, or W with scipy.sparse.save_npz",
    },
    Format {
        extensions: &[],
        signatures: &[b"FEA1"],
        what: "in version 1 of Feather",
        way_out: "save it in version 2, or as Parquet",
    },
    Format {
        extensions: &["bz2", "xz", "zst", "7z", "rar"],
        signatures: &[b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a"],
        what: "compressed, but not by gzip or zip",
        way_out: "unpack it first",
    },
    Format { extensions: &["tar", "tgz"], signatures: &[], what: "a tar archive", way_out: "unpack it first" },
];

pub(super) fn check(file: &File<'_>) -> Result<()> {
    let fits = |format: &&Format| {
        format.extensions.contains(&file.extension.as_str())
            || format.signatures.iter().any(|signature| file.bytes.starts_with(signature))
    };
    match FORMATS.iter().find(fits) {
        Some(format) => {
            fail!(Input, "{} is {}, which geolag does not read; {}", file.name, format.what, format.way_out)
        }
        None => Ok(()),
    }
}
