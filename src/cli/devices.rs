//! `geolag devices`.

use super::output::Output;
use crate::backend::{Adapter, OPENING, adapters};
use crate::error::Result;
use crate::report::document::{Cell, Document, Grid};
use crate::report::{Format, csv, json};

/// Products of W with a column in a fit at moderate dependence.
const USUAL_PRODUCTS: f64 = 500.0;

pub(super) fn run(output: &Output) -> Result<()> {
    output.check()?;
    let found = adapters();
    let gpu = found.first().map(Adapter::to_string);
    let auto = found.iter().find(|adapter| !adapter.software).map(Adapter::to_string);
    let links = (OPENING / USUAL_PRODUCTS) as u64;
    let header = ["name", "api", "kind", "f64"];
    let row = |adapter: &Adapter| {
        [
            adapter.name.as_str(),
            &adapter.api,
            if adapter.software { "software" } else { "hardware" },
            if adapter.f64 { "yes" } else { "no" },
        ]
        .map(String::from)
    };
    let result = match output.format() {
        Format::Json => json(
            &serde_json::json!({ "schema": 1, "adapters": found, "gpu": gpu, "auto": auto, "auto_from_links": links, "auto_from_work": OPENING }),
        ),
        Format::Csv => csv::table(&header, found.iter().map(row)),
        format => {
            let below = vec![
                gpu.map_or("--backend gpu cannot run: no adapter was found.".into(), |name| {
                    format!("--backend gpu takes {name}.")
                }),
                auto.map_or("--backend auto takes the CPU: there is no hardware adapter.".into(), |name| {
                    format!(
                        "--backend auto takes {name} once it would save {OPENING:e} products of a link and a column, as in a usual fit with {links} links."
                    )
                }),
            ];
            let grid = (!found.is_empty())
                .then(|| Grid::new(&header, found.iter().map(|adapter| row(adapter).map(Cell::Text).to_vec())));
            Document { title: "GPU adapters".into(), above: Vec::new(), grids: Vec::from_iter(grid), below }
                .render(format)
        }
    };
    output.write(result, Vec::new())
}
