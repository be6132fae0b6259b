//! The modules of `src/` form layers: each imports only those before it, so it can be read without those after it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Every top-level module, from the one that imports nothing to those that nothing imports.
const LAYERS: &[&str] = &[
    // What everything else is made of.
    "error",
    "cache",
    "dense",
    "ids",
    "keywords",
    "memory",
    "optimize",
    "progress",
    "threads",
    // The inputs.
    "spec",
    "shapes",
    "table",
    "weights",
    "io",
    "formula",
    // The numerical core.
    "backend",
    "spectrum",
    // From options to results.
    "plan",
    "design",
    "fit",
    "covariance",
    "inference",
    "estimators",
    "analysis",
    "simulate",
    "bench",
    // The interfaces.
    "report",
    "request",
    "cli",
    "bindings",
];

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The Rust files in a folder and below it, or the file itself.
fn rust_files(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| rust_files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|extension| extension == "rs").then(|| path.into())),
    }
}

/// The files of each top-level module.
fn modules() -> BTreeMap<String, Vec<PathBuf>> {
    let mut modules = BTreeMap::<String, Vec<PathBuf>>::new();
    for file in rust_files(&source_folder()) {
        let top = file.strip_prefix(source_folder()).unwrap().iter().next().unwrap();
        let name = top.to_str().unwrap().trim_end_matches(".rs").to_owned();
        if name != "lib" && name != "main" {
            modules.entry(name).or_default().push(file);
        }
    }
    modules
}

/// A file without its comments and its unit tests, which may use any layer.
fn code(file: &Path) -> String {
    if file.ends_with("tests.rs") {
        return String::new();
    }
    let text = std::fs::read_to_string(file).unwrap();
    let lines: Vec<&str> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    lines.join("\n").split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned()
}

fn is_in_a_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

fn first_name(path: &str) -> &str {
    path.trim_start().split(|letter| !is_in_a_name(letter)).next().unwrap()
}

/// The first name of each path that follows `prefix`. After `crate::`, `{a::{b, c}, D}` gives `a` and `D`.
fn names_after<'a>(prefix: &str, code: &'a str) -> Vec<&'a str> {
    let mut names = Vec::new();
    for (start, _) in code.match_indices(prefix) {
        let path = &code[start + prefix.len()..];
        names.push(first_name(path));
        let mut depth = 0;
        for (at, letter) in path.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            if depth <= 0 {
                break;
            } else if depth == 1 && matches!(letter, '{' | ',') {
                names.push(first_name(&path[at + 1..]));
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// The module that defines each item that the crate's root exports, so that `crate::Table` counts as `table`.
fn homes_of_exports() -> BTreeMap<String, String> {
    let mut homes = BTreeMap::new();
    for statement in code(&source_folder().join("lib.rs")).split("pub use ").skip(1) {
        let path = statement.split(';').next().unwrap();
        let items = path.split(|letter| !is_in_a_name(letter)).filter(|name| name.starts_with(char::is_uppercase));
        homes.extend(items.map(|item| (item.to_owned(), first_name(path).to_owned())));
    }
    homes
}

/// The names that a file takes from the crate's root, through `crate` or through enough of `super`.
fn names_from_the_root(file: &Path) -> Vec<String> {
    let depth = file.strip_prefix(source_folder()).unwrap().iter().count() - usize::from(file.ends_with("mod.rs"));
    let code = code(file);
    let prefixes = ["crate::".to_owned(), "super::".repeat(depth)];
    prefixes.iter().flat_map(|prefix| names_after(prefix, &code)).map(str::to_owned).collect()
}

#[test]
fn imports_are_found_however_they_are_written() {
    let code = "use crate::a::{b, c};\nuse crate::{\n    d::{e, f},\n    G,\n};\nlet h = [crate::I::new(), j];";
    assert_eq!(names_after("crate::", code), ["a", "d", "G", "I"]);
    assert_eq!(homes_of_exports()["RuleOptions"], "weights");
}

#[test]
fn every_module_has_its_place_among_the_layers() {
    let found = modules();
    assert_eq!(BTreeSet::from_iter(found.keys().map(String::as_str)), BTreeSet::from_iter(LAYERS.iter().copied()));
}

#[test]
fn a_module_imports_only_those_before_it() {
    let homes = homes_of_exports();
    let modules = modules();
    let mut out_of_order = BTreeSet::new();
    for (layer, module) in LAYERS.iter().enumerate() {
        for file in &modules[*module] {
            for name in names_from_the_root(file) {
                let imported = homes.get(&name).unwrap_or(&name);
                if !LAYERS[..=layer].contains(&imported.as_str()) {
                    out_of_order.insert(format!("{} imports {imported}", file.display()));
                }
            }
        }
    }
    assert!(out_of_order.is_empty(), "{out_of_order:#?}");
}

#[test]
fn no_module_holds_more_than_a_quarter_of_the_lines() {
    let lines = |files: &[PathBuf]| -> usize {
        files.iter().map(|file| std::fs::read_to_string(file).unwrap().lines().count()).sum()
    };
    let total = lines(&rust_files(&source_folder()));
    for (module, files) in modules() {
        let own = lines(&files);
        assert!(4 * own <= total, "{module} holds {own} of {total} lines");
    }
}
