//! A fit as the command line and every binding ask for it: one set of options, and inputs that may yet be read.

use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;

use crate::design::period_labels;
use crate::error::{Result, fail};
use crate::estimators::Checked;
use crate::progress::Reporter;
use crate::threads::with_threads;
use crate::weights::rules::Rule;
use crate::{Estimation, Fit, ReadOptions, RuleOptions, Spec, Spectrum, Table, Weights};

/// Every option. One that is added to a part reaches all interfaces.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
pub(crate) struct Options {
    #[cfg_attr(feature = "cli", command(flatten))]
    pub spec: Spec,
    #[cfg_attr(feature = "cli", command(flatten))]
    pub rule: RuleOptions,
    #[cfg_attr(feature = "cli", command(flatten))]
    pub reading: ReadOptions,
}

/// The command line has only the first kind of each input, and the C interface only the others.
#[derive(Clone)]
#[cfg_attr(not(feature = "python"), allow(dead_code))]
pub(crate) enum Data {
    File(Box<Path>),
    Given(Arc<Table>),
}

#[derive(Clone)]
#[cfg_attr(not(feature = "python"), allow(dead_code))]
pub(crate) enum Source {
    /// A path or a rule.
    Named(String),
    Given(Arc<Weights>),
    Prepared(Arc<Spectrum>),
    /// Earliest first.
    ByPeriod(Vec<Source>),
}

/// In the name of a file of weights, this stands for each period in turn.
const PERIOD: &str = "{period}";

impl Data {
    pub fn open(&self, reading: &ReadOptions) -> Result<Arc<Table>> {
        match self {
            Self::File(path) => Table::read_with(path, reading).map(Arc::new),
            Self::Given(table) => Ok(table.clone()),
        }
    }
}

impl Source {
    /// Reads a file, and builds a rule if the data are there.
    fn opened(&self, table: Option<&Table>, options: &Options) -> Result<Self> {
        let name = match self {
            Self::Named(name) => name,
            Self::ByPeriod(each) => {
                return each
                    .iter()
                    .map(|source| source.opened(table, options))
                    .collect::<Result<_>>()
                    .map(Self::ByPeriod);
            }
            _ => return Ok(self.clone()),
        };
        if name.contains(PERIOD) {
            let Some(time) = &options.spec.time else {
                fail!(Usage, "{name} names a W for each period, and needs --time")
            };
            let Some(known) = table else { return Ok(self.clone()) };
            let read = |label: &String| Weights::read_with(name.replace(PERIOD, label), &options.reading);
            let all = period_labels(known, time)?.par_iter().map(read).collect::<Vec<_>>();
            return all
                .into_iter()
                .map(|weights| Ok(Self::Given(Arc::new(weights?))))
                .collect::<Result<_>>()
                .map(Self::ByPeriod);
        }
        let weights = match (Rule::parse(name)?, table) {
            (None, _) => Weights::read_with(name, &options.reading)?,
            (Some(_), Some(table)) => {
                Weights::from_checked_rule(name, table, options.spec.id.as_deref(), &options.rule)?
            }
            (Some(_), None) => return Ok(self.clone()),
        };
        Ok(Self::Given(Arc::new(weights)))
    }

    fn weights(&self) -> Option<&Weights> {
        match self {
            Self::Named(_) | Self::ByPeriod(_) => None,
            Self::Given(weights) => Some(weights),
            Self::Prepared(spectrum) => Some(spectrum.weights()),
        }
    }
}

impl Options {
    /// `sources` are W and the W of the errors. Wrong usage is refused before anything is read.
    pub fn fit(&self, data: &Data, sources: &[Option<Source>; 2], progress: Reporter) -> Result<(Arc<Table>, Fit)> {
        Checked::new(&self.spec, sources[0].is_some(), sources[1].is_some())?;
        let names = sources
            .iter()
            .filter_map(|source| if let Some(Source::Named(name)) = source { Some(name.as_str()) } else { None });
        self.rule.check(&names.collect::<Vec<_>>())?;
        with_threads(self.spec.threads, || {
            progress.report("reading", 0, 1)?;
            // A file is read beside the data; a rule has to wait for them.
            let (read, table) = rayon::join(
                || sources.iter().flatten().map(|source| source.opened(None, self)).collect::<Result<Vec<_>>>(),
                || data.open(&self.reading),
            );
            let table = table?;
            let all = read?.iter().map(|source| source.opened(Some(&table), self)).collect::<Result<Vec<_>>>()?;
            let [weights, error_weights] = [0, 1].map(|at| all.get(at).and_then(Source::weights));
            let prepared = all
                .iter()
                .filter_map(|source| if let Source::Prepared(spectrum) = source { Some(&**spectrum) } else { None });
            let estimation = Estimation {
                weights,
                error_weights,
                prepared: prepared.collect(),
                progress,
                ..Estimation::new(&table, &self.spec)
            };
            let fit = match &all[..] {
                [_, Source::ByPeriod(_)] => fail!(Usage, "the W of the errors cannot change by period"),
                [Source::ByPeriod(each), ..] => {
                    estimation.weights_by_period(each.iter().filter_map(Source::weights)).run()?
                }
                _ => estimation.run()?,
            };
            Ok((table.clone(), fit))
        })
    }
}
