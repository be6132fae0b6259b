//! A fit as the command line and every binding ask for it: one set of options, and inputs that may yet be read.

use std::path::Path;
use std::sync::Arc;

use crate::error::Result;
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
}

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
        let Self::Named(name) = self else { return Ok(self.clone()) };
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
            Self::Named(_) => None,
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
            let fit = Estimation {
                weights,
                error_weights,
                prepared: prepared.collect(),
                progress,
                ..Estimation::new(&table, &self.spec)
            }
            .run()?;
            Ok((table.clone(), fit))
        })
    }
}
