//! What a Monte Carlo study found. The figures are enough to merge runs of other replications.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::Process;
use super::design::Written;
use crate::error::{Result, fail};
use crate::fit::Fit;
use crate::inference::statistics::critical_value;
use crate::spec::DEFAULT_LEVEL;

const SCHEMA: u32 = 1;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Study {
    schema: u32,
    pub design: Written,
    pub results: Vec<Record>,
}

/// One estimator in one case.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    pub case: String,
    pub estimator: String,
    /// The first and last number of each run of replications.
    ranges: Vec<[u64; 2]>,
    pub replications: u64,
    pub failed: u64,
    pub quantities: Vec<Quantity>,
    pub failures: Vec<Tally>,
    pub warnings: Vec<Tally>,
}

/// The estimates of one parameter, over the fits that succeeded.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Quantity {
    pub name: String,
    pub truth: Option<f64>,
    pub count: u64,
    pub mean: f64,
    pub bias: Option<f64>,
    /// With `count` as its divisor, so that rmse^2 = bias^2 + sd^2.
    pub sd: f64,
    pub rmse: Option<f64>,
    /// The share of 95% intervals that hold the truth.
    pub coverage: Option<f64>,
}

/// How often a message came that starts with the same words, and the first of them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub message: String,
    pub count: u64,
}

fn tally(all: &mut Vec<Tally>, new: Tally) {
    let words = |message: &str| {
        let words = message.split(' ').filter(|word| !word.contains(|sign: char| sign.is_ascii_digit()));
        words.take(5).collect::<String>()
    };
    match all.iter_mut().find(|known| words(&known.message) == words(&new.message)) {
        Some(known) => known.count = known.count.saturating_add(new.count),
        None => all.push(new),
    }
}

impl Quantity {
    fn new(name: &str, truth: Option<f64>, count: u64, [mean, sd]: [f64; 2], coverage: Option<f64>) -> Self {
        let bias = truth.map(|truth| mean - truth);
        Self { name: name.into(), truth, count, mean, bias, sd, rmse: bias.map(|bias| bias.hypot(sd)), coverage }
    }

    fn pooled(&self, other: &Self) -> Self {
        let count = self.count.saturating_add(other.count);
        let share = other.count as f64 / count.max(1) as f64;
        let between = |own: f64, theirs: f64| own + share * (theirs - own);
        let gap = other.mean - self.mean;
        let variance = between(self.sd.powi(2), other.sd.powi(2)) + share * (1.0 - share) * gap * gap;
        let covered = |own: f64, theirs: f64| (between(own, theirs) * count as f64).round() / count.max(1) as f64;
        let coverage = self.coverage.zip(other.coverage).map(|(own, theirs)| covered(own, theirs));
        Self::new(&self.name, self.truth, count, [between(self.mean, other.mean), variance.sqrt()], coverage)
    }
}

impl Record {
    pub(super) fn new(case: &str, estimator: &str, range: &RangeInclusive<u64>) -> Self {
        let ranges = vec![[*range.start(), *range.end()]];
        let replications = range.end() - range.start() + 1;
        Self {
            case: case.into(),
            estimator: estimator.into(),
            ranges,
            replications,
            failed: 0,
            quantities: Vec::new(),
            failures: Vec::new(),
            warnings: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, fit: std::result::Result<Fit, String>, process: &Process) {
        let fit = match fit {
            Ok(fit) => fit,
            Err(message) => {
                self.failed += 1;
                return tally(&mut self.failures, Tally { message, count: 1 });
            }
        };
        let coefficients = fit.coefficients.iter().map(|row| (row.name.as_str(), row.estimate, Some(row.std_error)));
        let variances = fit.variances.iter().map(|row| (row.name.as_str(), row.estimate, Some(row.std_error)));
        for (name, estimate, error) in
            coefficients.chain(variances).chain(fit.variances.is_empty().then_some(("sigma2", fit.sigma2, None)))
        {
            let truth = process.truth(name);
            // A value of one unit or group has another truth in each replication.
            if truth.is_none() && (fit.heterogeneity.is_some() || fit.levels.is_some()) && name.ends_with(']') {
                continue;
            }
            // An estimate without a standard error has no interval but itself.
            let reach = error.map(|error| if error.is_finite() { critical_value(DEFAULT_LEVEL) * error } else { 0.0 });
            let covered = truth.zip(reach).map(|(truth, reach)| f64::from((estimate - truth).abs() <= reach));
            self.pool(Quantity::new(name, truth, 1, [estimate, 0.0], covered));
        }
        fit.warnings.into_iter().for_each(|message| tally(&mut self.warnings, Tally { message, count: 1 }));
    }

    fn pool(&mut self, new: Quantity) {
        match self.quantities.iter_mut().find(|known| known.name == new.name) {
            Some(known) => *known = known.pooled(&new),
            None => self.quantities.push(new),
        }
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        self.ranges.extend(other.ranges);
        self.ranges.sort_unstable();
        if let Some(pair) = self.ranges.windows(2).find(|pair| pair[1][0] <= pair[0][1]) {
            fail!(Input, "replication {} is in two of the results; merge runs whose ranges do not overlap", pair[1][0]);
        }
        self.ranges.dedup_by(|next, kept| (next[0] - 1 == kept[1]).then(|| kept[1] = next[1]).is_some());
        self.replications = self.replications.saturating_add(other.replications);
        self.failed = self.failed.saturating_add(other.failed);
        other.quantities.into_iter().for_each(|quantity| self.pool(quantity));
        other.failures.into_iter().for_each(|failure| tally(&mut self.failures, failure));
        other.warnings.into_iter().for_each(|warning| tally(&mut self.warnings, warning));
        Ok(())
    }
}

impl Study {
    pub(super) fn new(design: Written, results: Vec<Record>) -> Self {
        Self { schema: SCHEMA, design, results }
    }

    pub fn from_json(text: &str) -> Result<Self> {
        crate::io::saved::from_json(text, "study", SCHEMA)
    }

    /// Runs of one design as if they had been one run, up to rounding.
    pub fn merged(parts: Vec<Self>) -> Result<Self> {
        let mut parts = parts.into_iter();
        let Some(mut all) = parts.next() else { fail!(Usage, "there are no results to merge") };
        for part in parts {
            // A study may be extended by raising its replications.
            let mut design = part.design;
            design.replications = design.replications.max(all.design.replications);
            all.design.replications = design.replications;
            if design != all.design {
                fail!(Input, "these results come from different designs, so they cannot be merged");
            }
            for record in part.results {
                match all
                    .results
                    .iter_mut()
                    .find(|known| (&known.case, &known.estimator) == (&record.case, &record.estimator))
                {
                    Some(known) => known.merge(record)?,
                    None => all.results.push(record),
                }
            }
        }
        Ok(all)
    }
}
