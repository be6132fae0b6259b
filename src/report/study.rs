//! The results of a Monte Carlo study.

use super::document::{Cell, Document, Grid};
use super::{Format, csv, json};
use crate::simulate::results::{Quantity, Record, Study, Tally};

fn figures(quantity: &Quantity) -> [Option<f64>; 6] {
    [quantity.truth, Some(quantity.mean), quantity.bias, Some(quantity.sd), quantity.rmse, quantity.coverage]
}

/// One row for each quantity, or an empty one if every fit failed.
fn rows(record: &Record) -> Vec<(&str, [Option<f64>; 6])> {
    let all = record.quantities.iter().map(|quantity| (quantity.name.as_str(), figures(quantity)));
    all.chain(record.quantities.is_empty().then_some(("", [None; 6]))).collect()
}

fn grid(records: &[Record]) -> Grid {
    let of_record = |record: &Record| {
        let row = |(at, (name, figures)): (usize, (&str, [Option<f64>; 6]))| {
            let first = |text: String| if at == 0 { text } else { String::new() };
            let shown = figures.into_iter().zip([4, 4, 4, 4, 4, 3]);
            let numbers =
                shown.map(|(value, decimals)| value.map_or(String::new(), |value| format!("{value:.decimals$}")));
            let counts = [record.replications, record.failed].map(|count| first(count.to_string()));
            [first(record.estimator.clone()), name.into()]
                .map(Cell::text)
                .into_iter()
                .chain(numbers.chain(counts).map(Cell::number))
                .collect()
        };
        rows(record).into_iter().enumerate().map(row).collect::<Vec<_>>()
    };
    let title = if records[0].case.is_empty() { "Estimator" } else { &records[0].case };
    Grid::new(
        &[title, "Parameter", "True", "Mean", "Bias", "SD", "RMSE", "Coverage", "Runs", "Failed"],
        records.iter().flat_map(of_record),
    )
}

impl Study {
    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Json => json(self),
            Format::Csv => {
                let header = [
                    "case",
                    "estimator",
                    "replications",
                    "failed",
                    "name",
                    "truth",
                    "mean",
                    "bias",
                    "sd",
                    "rmse",
                    "coverage",
                ];
                let all = self.results.iter().flat_map(|record| rows(record).into_iter().map(move |row| (record, row)));
                csv::table(
                    &header,
                    all.map(|(record, (name, figures))| {
                        let [runs, failed] = [record.replications, record.failed].map(|count| count.to_string());
                        [record.case.clone(), record.estimator.clone(), runs, failed, name.into()]
                            .into_iter()
                            .chain(figures.map(csv::number))
                    }),
                )
            }
            _ => Document {
                title: self.design.title.clone(),
                above: vec![format!("Simulated data, seed {}.", self.design.seed)],
                grids: self.results.chunk_by(|a, b| a.case == b.case).map(grid).collect(),
                below: vec!["Coverage is that of 95% intervals. The figures leave out the fits that failed.".into()],
            }
            .render(format),
        }
    }

    /// One line for each kind of failure or warning of each estimator.
    pub fn warnings(&self) -> Vec<String> {
        let of_record = |record: &Record| {
            let place = [record.case.as_str(), &record.estimator].join(", ").trim_start_matches(", ").to_owned();
            let line = |verb: &str, Tally { message, count }: &Tally| {
                format!("{place}: {count} of {} fits {verb}, as in: {message}", record.replications)
            };
            let failures = record.failures.iter().map(|failure| line("failed", failure));
            failures.chain(record.warnings.iter().map(|warning| line("warned", warning))).collect::<Vec<_>>()
        };
        self.results.iter().flat_map(of_record).collect()
    }
}
