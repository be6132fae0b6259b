//! The outcome of `geolag bench`.

use super::document::{Cell, Document, Grid};
use super::plots::timings::{Panel, log_chart};
use super::{Format, csv, json};
use crate::bench::{Benchmark, Contender, JobTiming, KERNELS, Timing};
use crate::error::counted;

impl Benchmark {
    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Json => json(self),
            Format::Csv => self.csv(),
            _ => self.document().render(format),
        }
    }

    fn csv(&self) -> String {
        let header = "kernel,units,links,backend,seconds,speedup,throughput,bytes_per_second,disagreement,\
            uploads,uploaded_bytes,readbacks,read_bytes,dispatches,submissions";
        let row = |row: &Timing| {
            let numbers =
                [Some(row.seconds), Some(row.speedup), row.throughput, row.bytes_per_second, Some(row.disagreement)]
                    .map(csv::number);
            let keys = [row.kernel.to_string(), row.units.to_string(), row.links.to_string(), row.backend.clone()];
            [&keys[..], &numbers, &row.traffic.counts().map(|count| count.to_string())].concat()
        };
        let of_job = |row: &JobTiming| {
            let numbers = [Some(row.seconds), Some(row.speedup), None, None, Some(row.disagreement)].map(csv::number);
            let keys = [row.job.to_string(), row.units.to_string(), row.links.to_string(), row.backend.clone()];
            [&keys[..], &numbers, &row.traffic.counts().map(|count| count.to_string())].concat()
        };
        csv::table(
            &header.split(',').collect::<Vec<_>>(),
            self.results.iter().map(row).chain(self.jobs.iter().map(of_job)),
        )
    }

    /// A name that fits in a table.
    fn short_name(&self, name: &str) -> String {
        match self.backends.iter().position(|contender| contender.name == name) {
            Some(at @ 1..) => format!("{} {at}", if self.backends[at].software { "software" } else { "gpu" }),
            _ => name.into(),
        }
    }

    fn document(&self) -> Document {
        let keys = |row: &Timing| {
            vec![Cell::text(row.kernel.to_string()), Cell::number(row.units), Cell::text(self.short_name(&row.backend))]
        };
        let giga = |rate: Option<f64>| rate.map_or(String::new(), |rate| format!("{:.2}", rate / 1e9));
        let speed = self.results.iter().map(|row| {
            let gap = if row.backend == "cpu" { String::new() } else { format!("{:.1e}", row.disagreement) };
            let cells = [
                format!("{:.2}", 1e3 * row.seconds),
                format!("{:.3}", row.speedup),
                giga(row.throughput),
                giga(row.bytes_per_second),
                gap,
            ];
            [keys(row), cells.map(Cell::number).to_vec()].concat()
        });
        let transfers = self
            .results
            .iter()
            .filter(|row| row.backend != "cpu")
            .map(|row| [keys(row), row.traffic.counts().map(Cell::number).to_vec()].concat());
        let jobs = self.jobs.iter().map(|row| {
            let gap = if row.backend == "cpu" { String::new() } else { format!("{:.1e}", row.disagreement) };
            vec![
                Cell::text(row.job.to_string()),
                Cell::number(row.units),
                Cell::number(row.links),
                Cell::text(self.short_name(&row.backend)),
                Cell::number(format!("{:.2}", row.seconds)),
                Cell::number(format!("{:.2}", row.speedup)),
                Cell::number(gap),
            ]
        });
        let mut grids = vec![
            Grid::new(
                &["Kernel", "Units", "Backend", "ms", "Times the CPU", "1e9 links x columns/s", "GB/s", "Disagreement"],
                speed,
            ),
            Grid::new(
                &[
                    "Kernel",
                    "Units",
                    "Backend",
                    "Uploads",
                    "Bytes up",
                    "Readbacks",
                    "Bytes back",
                    "Dispatches",
                    "Submissions",
                ],
                transfers,
            ),
            Grid::new(&["Job", "Units", "Links", "Backend", "Seconds", "Times the CPU", "Disagreement"], jobs),
        ];
        grids.retain(|grid| !grid.rows.is_empty());
        let mut below =
            vec!["Disagreement with the CPU is relative for a kernel, and in standard errors for a fit.".to_owned()];
        below.extend(self.backends[1..].iter().map(|contender| self.verdict(contender)));
        below.extend((self.backends.len() == 1).then(|| "No GPU adapter was found.".into()));
        let above = vec![format!(
            "{}; measured memory bandwidth {:.1} GB/s.",
            counted(self.threads, "CPU thread"),
            self.memory_bandwidth / 1e9
        )];
        Document { title: "Backends on this computer".into(), above, grids, below }
    }

    fn verdict(&self, contender: &Contender) -> String {
        let wins: Vec<String> = contender
            .wins_from
            .iter()
            .filter_map(|(kernel, from)| Some(format!("{kernel} from {} units", (*from)?)))
            .collect();
        let kernels = match wins[..] {
            _ if self.results.is_empty() => String::new(),
            [] => " and is never faster than the CPU at the largest size".into(),
            _ => format!(" and is faster at {}", wins.join(", ")),
        };
        let own_jobs = self.jobs.iter().filter(|row| row.backend == contender.name);
        let gains = Vec::from_iter(own_jobs.map(|row| format!("{:.2} on {}", row.speedup, row.job)));
        let jobs = match gains[..] {
            [] if contender.software && !self.jobs.is_empty() => " It runs the jobs only if --adapter names it.".into(),
            [] => String::new(),
            _ => format!(" Its speed over the CPU's is {}.", gains.join(", ")),
        };
        let caveat = if contender.software {
            " It runs on the CPU, so it checks results and says nothing about the speed of a GPU."
        } else {
            ""
        };
        format!(
            "{} is {}: it opens in {:.0} ms{kernels}.{jobs}{caveat}",
            self.short_name(&contender.name),
            contender.name,
            1e3 * contender.open_seconds
        )
    }

    pub fn chart(&self) -> String {
        let panel = |kernel| {
            let own = |name: &String| {
                self.results
                    .iter()
                    .filter(|row| row.kernel == kernel && &row.backend == name)
                    .map(|row| [row.units as f64, row.seconds])
                    .collect()
            };
            Panel {
                title: format!("{kernel}"),
                lines: self.backends.iter().map(|contender| own(&contender.name)).collect(),
            }
        };
        let name = |contender: &Contender| {
            format!(
                "{}{}",
                contender.name,
                if contender.software { ": runs on the CPU, not a measure of GPU speed" } else { "" }
            )
        };
        log_chart(
            "Time by size of map (lower is faster)",
            ["regions", "seconds"],
            &self.backends.iter().map(name).collect::<Vec<_>>(),
            &KERNELS.map(panel),
        )
    }
}
