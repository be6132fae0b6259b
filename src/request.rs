//! A fit as the command line and every binding ask for it: one set of options, and inputs that may yet be read.

use std::path::Path;
use std::sync::Arc;

#[cfg(feature = "cli")]
use crate::analysis::{Analysis, Setup, Task};
use crate::design::period_labels;
use crate::error::{Error, Result, fail};
use crate::estimators::Estimation;
use crate::fit::Fit;
use crate::io::ReadOptions;
use crate::plan::{Given, Plan};
use crate::progress::Reporter;
#[cfg(feature = "cli")]
use crate::report::plots::Geometry;
use crate::spec::Spec;
use crate::spectrum::prepared::Spectrum;
use crate::table::Table;
use crate::threads::{self, with_threads};
use crate::weights::Weights;
use crate::weights::rules::{Rule, RuleOptions};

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
    /// Whether a figure is wanted, which has a use for coordinates.
    #[cfg_attr(feature = "cli", arg(skip))]
    pub plot: bool,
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
pub(crate) enum WeightsSource {
    /// A path or a rule.
    Named(String),
    Given(Arc<Weights>),
    Prepared(Arc<Spectrum>),
    /// One for each period, earliest first; or under ML, the two of a second-order model.
    Several(Vec<WeightsSource>),
}

/// In the name of a file of weights, this stands for each period in turn.
const PERIOD: &str = "{period}";

/// Sees the files that `{period}` stands for, which only the data reveal, and may refuse them before they are read.
type CheckFiles<'a> = &'a (dyn Fn(&[String]) -> Result<()> + Sync);

impl Data {
    pub fn open(&self, reading: &ReadOptions) -> Result<Arc<Table>> {
        match self {
            Self::File(path) => Table::read_with(path, reading).map(Arc::new),
            Self::Given(table) => Ok(table.clone()),
        }
    }
}

impl WeightsSource {
    /// Reads a file, and builds a rule if the data are there.
    fn opened(&self, table: Option<&Table>, options: &Options, check_files: CheckFiles<'_>) -> Result<Self> {
        let name = match self {
            Self::Named(name) => name,
            Self::Several(each) => {
                return each
                    .iter()
                    .map(|source| source.opened(table, options, check_files))
                    .collect::<Result<_>>()
                    .map(Self::Several);
            }
            _ => return Ok(self.clone()),
        };
        if name.contains(PERIOD) {
            let Some(time) = &options.spec.time else {
                fail!(Usage, "{name} names a W for each period, and needs --time")
            };
            let Some(known) = table else { return Ok(self.clone()) };
            let files: Vec<String> =
                period_labels(known, time)?.iter().map(|label| name.replace(PERIOD, label)).collect();
            check_files(&files)?;
            let read = |path: &String| Weights::read_with(path, &options.reading);
            let all = threads::map(&files, read);
            return all
                .into_iter()
                .map(|weights| Ok(Self::Given(Arc::new(weights?))))
                .collect::<Result<_>>()
                .map(Self::Several);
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

    /// An error, with what was said of these weights before it.
    fn noted(&self, error: Error) -> Error {
        match (self, self.weights()) {
            (Self::Several(each), _) => each.iter().fold(error, |error, source| source.noted(error)),
            (_, Some(weights)) => error.after(weights.notes.iter().chain(&weights.warnings)),
            (_, None) => error,
        }
    }

    fn weights(&self) -> Option<&Weights> {
        match self {
            Self::Named(_) | Self::Several(_) => None,
            Self::Given(weights) => Some(weights),
            Self::Prepared(spectrum) => Some(spectrum.weights()),
        }
    }
}

impl Options {
    /// Runs `work` on the data and the weights that are given, read or built. Wrong usage is refused before that.
    fn with_inputs<T: Send>(
        &self,
        data: &Data,
        sources: &[Option<WeightsSource>],
        progress: &Reporter,
        check_files: CheckFiles<'_>,
        work: impl FnOnce(&Arc<Table>, &[Option<WeightsSource>]) -> Result<T> + Send,
    ) -> Result<T> {
        let names = sources.iter().filter_map(|source| {
            if let Some(WeightsSource::Named(name)) = source { Some(name.as_str()) } else { None }
        });
        self.rule.check_with_plot(&names.collect::<Vec<_>>(), self.plot)?;
        if let Data::Given(_) = data {
            self.reading.check_without_data()?;
        }
        let open = |all: &[Option<WeightsSource>], table: Option<&Table>| {
            all.iter()
                .map(|source| source.as_ref().map(|source| source.opened(table, self, check_files)).transpose())
                .collect::<Result<Vec<_>>>()
        };
        with_threads(self.spec.threads, || {
            progress.report("reading", 0, 1)?;
            // A file is read beside the data; a rule has to wait for them.
            let (read, table) = rayon::join(|| open(sources, None), || data.open(&self.reading));
            let table = table?;
            let read = read.map_err(|error| error.after(&table.notes))?;
            let noted = |error: Error, sources: &[Option<WeightsSource>]| {
                sources.iter().flatten().fold(error.after(&table.notes), |error, source| source.noted(error))
            };
            let opened = open(&read, Some(&table)).map_err(|error| noted(error, &read))?;
            work(&table, &opened).map_err(|error| noted(error, &opened))
        })
    }

    /// The figure of a result, if one is wanted.
    #[cfg(feature = "cli")]
    pub fn figure(
        &self,
        table: &Table,
        draw: impl FnOnce(Option<&Geometry<'_>>) -> Result<String>,
    ) -> Result<Option<String>> {
        self.plot.then(|| draw(Geometry::find(table, self.spec.id.as_deref(), &self.rule)?.as_ref())).transpose()
    }

    /// The analysis, with its figure.
    #[cfg(feature = "cli")]
    pub fn analyse(
        &self,
        task: &Task,
        setup: &Setup,
        data: &Data,
        source: Option<WeightsSource>,
        progress: Reporter,
    ) -> Result<(Analysis, Option<String>)> {
        task.check(setup, source.is_some())?;
        self.plot.then(|| task.check_plot()).transpose()?;
        self.with_inputs(data, &[source], &progress, &|_| Ok(()), |table, all| {
            if let [Some(WeightsSource::Several(_))] = all {
                fail!(Usage, "a W that changes by period is for fit --estimator diff-gmm or sys-gmm");
            }
            let analysis = task.run_with(table, all[0].as_ref().and_then(WeightsSource::weights), setup, &progress)?;
            let figure = self.figure(table, |geometry| analysis.plot(geometry))?;
            Ok((analysis, figure))
        })
    }

    /// `sources` are W, or a list of them, and the W of the errors.
    #[cfg(any(feature = "capi", feature = "python"))]
    pub fn fit(
        &self,
        data: &Data,
        sources: [Option<WeightsSource>; 2],
        progress: Reporter,
    ) -> Result<(Arc<Table>, Fit)> {
        self.fit_checking_files(data, sources, progress, &|_| Ok(()))
    }

    /// The same for a caller that writes files, and must not replace one that it reads.
    pub fn fit_checking_files(
        &self,
        data: &Data,
        [first, errors]: [Option<WeightsSource>; 2],
        progress: Reporter,
        check_files: CheckFiles<'_>,
    ) -> Result<(Arc<Table>, Fit)> {
        let sources = match first {
            Some(WeightsSource::Several(mut both)) if both.len() == 2 && !self.spec.estimator.differences() => {
                let second = both.pop();
                [both.pop(), second, errors]
            }
            first => [first, None, errors],
        };
        Plan::new(&self.spec, Given { weights: sources[..2].iter().flatten().count(), errors: sources[2].is_some() })?;
        self.with_inputs(data, &sources, &progress.clone(), check_files, |table, all| {
            let [weights, second_weights, error_weights] =
                [0, 1, 2].map(|at| all[at].as_ref().and_then(WeightsSource::weights));
            let prepared = all.iter().filter_map(|source| {
                if let Some(WeightsSource::Prepared(spectrum)) = source { Some(&**spectrum) } else { None }
            });
            let estimation = Estimation {
                weights,
                second_weights,
                error_weights,
                prepared: prepared.collect(),
                progress,
                ..Estimation::new(table, &self.spec)
            };
            let fit = match all {
                [_, Some(WeightsSource::Several(_)), _] | [_, _, Some(WeightsSource::Several(_))] => {
                    fail!(Usage, "a second W, or that of the errors, cannot change by period")
                }
                [Some(WeightsSource::Several(each)), ..] => {
                    estimation.weights_by_period(each.iter().filter_map(WeightsSource::weights)).run()?
                }
                _ => estimation.run()?,
            };
            Ok((table.clone(), fit))
        })
    }
}
