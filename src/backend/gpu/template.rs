//! Shaders that come in many variants, as text from which each is cut.

/// The lines between `#if NAME`, `#else` and `#end` are kept according to `holds`. A line with `$NAME` is written once
/// for each of that name's `values`, which unrolls a loop whatever the device's compiler would do.
pub(super) fn expand(template: &str, holds: impl Fn(&str) -> bool, values: impl Fn(&str) -> Vec<String>) -> String {
    let mut text = String::new();
    let mut conditions = Vec::new();
    for line in template.lines().filter(|line| !line.trim_start().starts_with("//")) {
        if let Some(name) = line.strip_prefix("#if ") {
            conditions.push(holds(name));
        } else if line == "#else" {
            let opposite = conditions.pop().map(|held| !held);
            conditions.extend(opposite);
        } else if line == "#end" {
            conditions.pop();
        } else if conditions.iter().all(|&held| held) {
            let is_past_name =
                |letter: char| !(letter.is_ascii_uppercase() || letter.is_ascii_digit() || letter == '_');
            match line.split_once('$').and_then(|(_, rest)| rest.split(is_past_name).next()) {
                Some(name) => text.extend(values(name).iter().map(|own| line.replace(&format!("${name}"), own) + "\n")),
                None => text.extend([line, "\n"]),
            }
        }
    }
    text
}
