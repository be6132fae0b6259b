//! The description of a W.

use super::document::{Cell, Document, Grid};
use super::{Format, csv, json};
use crate::error::listing;
use crate::weights::reshape::Description;

impl Description {
    pub fn render(&self, format: Format) -> String {
        let yes = |truth: bool| if truth { "yes" } else { "no" }.to_owned();
        let counts = |end: Option<&[usize; 2]>| end.map(|count| count[0].to_string());
        let rounded = |value: f64| if format == Format::Csv { value.to_string() } else { format!("{value:.4}") };
        let range = |end: usize| self.rho_range.map(|range| rounded(range[end]));
        let facts = [
            ("Units", Some(self.n_units.to_string())),
            ("Links", Some(self.n_links.to_string())),
            ("Fewest neighbours", counts(self.neighbour_counts.first())),
            ("Mean neighbours", Some(rounded(self.n_links as f64 / self.n_units.max(1) as f64))),
            ("Most neighbours", counts(self.neighbour_counts.last())),
            ("Islands", Some(self.n_islands.to_string())),
            ("Components", Some(self.n_components.to_string())),
            ("Largest component", Some(self.largest_component.to_string())),
            ("One-way links", Some(self.one_way_links.to_string())),
            ("Symmetric", Some(yes(self.symmetric))),
            ("Similar to a symmetric matrix", self.real_eigenvalues.map(yes)),
            ("Lowest rho", range(0)),
            ("Highest rho", range(1)),
        ];
        let facts = facts.into_iter().filter_map(|(name, value)| Some((name, value?)));
        match format {
            Format::Json => json(self),
            Format::Csv => csv::table(&["name", "value"], facts.map(|(name, value)| [name.into(), value])),
            _ => {
                let mut grids = vec![Grid::new(
                    &["Property", "Value"],
                    facts.map(|(name, value)| vec![Cell::text(name), Cell::number(value)]),
                )];
                let few = self.neighbour_counts.len() <= 25;
                grids.extend(few.then(|| {
                    Grid::new(
                        &["Neighbours", "Units"],
                        self.neighbour_counts.iter().map(|count| count.map(Cell::number).to_vec()),
                    )
                }));
                let islands = (!self.islands.is_empty()).then(|| format!("Islands: {}.", listing(&self.islands)));
                let below = islands
                    .into_iter()
                    .chain([format!("The range of rho is that after --normalize {}.", self.normalize)])
                    .collect();
                Document { title: format!("Weights from {}", self.source), above: Vec::new(), grids, below }
                    .render(format)
            }
        }
    }
}
