//! Results as text, JSON, CSV, Markdown, LaTeX, HTML and SVG.

mod analysis;
#[cfg(feature = "cli")]
mod benchmark;
#[cfg(feature = "cli")]
pub(crate) mod comparison;
pub(crate) mod csv;
pub(crate) mod document;
mod html;
mod latex;
mod markdown;
mod model_parts;
#[cfg(feature = "cli")]
pub(crate) mod plots;
#[cfg(feature = "cli")]
mod study;
mod summary;
mod text;
#[cfg(feature = "cli")]
mod weights;

use document::Document;

use crate::fit::Fit;
use crate::spec::choice;

choice! {
    /// How a result is written.
    Format {
        /// Aligned tables
        Text = "text",
        /// Every number in full, with notes and warnings
        Json = "json",
        /// One row for each number, in full
        Csv = "csv",
        /// Pipe tables
        Markdown = "markdown" | "md",
        /// Tables for the booktabs package
        Latex = "latex" | "tex",
        /// Tables for a notebook or a page
        Html = "html",
    }
}

impl Fit {
    /// The fit in one of the output formats. Notes and warnings are part of the JSON only.
    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Json => json(self),
            Format::Csv => csv::table(&csv::HEADER, csv::rows(self)),
            _ => summary::document(self).render(format),
        }
    }
}

impl std::fmt::Display for Fit {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.render(Format::Text))
    }
}

impl Document {
    /// In a format for people; any other gives text.
    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Markdown => markdown::render(self),
            Format::Latex => latex::render(self),
            Format::Html => html::render(self),
            _ => text::render(self),
        }
    }
}

pub(crate) fn json(value: &impl serde::Serialize) -> String {
    // Only a map with keys that are not strings can fail, and no result has one.
    serde_json::to_string_pretty(value).unwrap_or_default() + "\n"
}
