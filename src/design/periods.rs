//! The order of periods: numbers, dates, quarters and months sort by time, never as text.

mod timeline;

use timeline::timeline;

use crate::error::{Result, fail};
use crate::ids::{Id, Ids};
use crate::table::{Table, is_missing};

pub(super) struct Periods {
    /// The period of each row; the earliest is 0.
    pub of_row: Vec<u32>,
    pub labels: Vec<String>,
    /// Each period's place on a common scale, or why they have none.
    times: std::result::Result<Vec<f64>, String>,
}

impl Periods {
    pub fn single(rows: usize) -> Self {
        Self { of_row: vec![0; rows], labels: vec![String::new()], times: Ok(vec![0.0]) }
    }

    pub fn read(table: &Table, name: &str) -> Result<Self> {
        let column = table.column(name)?;
        let mut seen = Ids::default();
        let mut labels = Vec::new();
        let mut of_row = Vec::with_capacity(table.rows());
        for row in 0..table.rows() {
            let Some(id) = column.id(row).filter(|id| !matches!(id, Id::Text(text) if is_missing(text))) else {
                fail!(
                    Input,
                    "row {} of {} has no period in column {name}; fill it in or remove the row",
                    row + 1,
                    table.source
                );
            };
            of_row.push(seen.insert(id));
            if seen.len() > labels.len() {
                labels.push(column.label(row));
            }
        }
        // An id has lost its thousands separators, which is welcome, and the leading zero of a year such as 01.
        let spelt = |(id, label): (&Id, &String)| {
            if label.starts_with('0') && label.len() == 2 { label.clone() } else { id.to_string() }
        };
        let mut times = timeline(&seen.iter().zip(&labels).map(spelt).collect::<Vec<_>>());
        let mut order: Vec<usize> = (0..labels.len()).collect();
        match &mut times {
            Ok(times) => {
                order.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
                if let Some(pair) = order.windows(2).find(|pair| times[pair[0]] == times[pair[1]]) {
                    let first = &labels[pair[0]];
                    let second = &labels[pair[1]];
                    fail!(
                        Input,
                        "{first} and {second} in column {name} of {} are the same period; write it one way",
                        table.source
                    );
                }
                times.sort_by(f64::total_cmp);
            }
            Err(_) => order.sort_by_key(|&at| &labels[at]),
        }
        let mut rank = vec![0; order.len()];
        order.iter().enumerate().for_each(|(place, &at)| rank[at] = place as u32);
        of_row.iter_mut().for_each(|period| *period = rank[*period as usize]);
        Ok(Self { of_row, labels: order.iter().map(|&at| labels[at].clone()).collect(), times })
    }

    /// Lags need periods in a known order, at equal steps.
    pub fn check_consecutive(&self, used: std::ops::Range<usize>, source: &str) -> Result<()> {
        let times = match &self.times {
            Ok(times) => times,
            Err(reason) => fail!(
                Input,
                "lags need the order of the periods in {source}, but {reason}; write them as numbers, 2001-03-31 or 2001Q1"
            ),
        };
        let times = &times[used.clone()];
        let labels = &self.labels[used];
        let steps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let least = steps.iter().copied().fold(f64::INFINITY, f64::min);
        // Decimal years are often rounded.
        let slack = if times.iter().all(|time| time.fract() == 0.0) { 1.0 } else { 1.2 };
        if let Some(at) = steps.iter().position(|&step| step > slack * least) {
            let before = &labels[at];
            let after = &labels[at + 1];
            fail!(
                Input,
                "the periods of {source} have a gap between {before} and {after}, so a lag is not defined; add the missing periods, or number them 1, 2, 3 if they do follow each other"
            );
        }
        Ok(())
    }
}
