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
use crate::spec::{Spec, StdErrors};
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
    /// Whether even a list of two weights has one for each period.
    #[cfg_attr(feature = "cli", arg(skip))]
    pub by_period: bool,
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
    /// One for each period, earliest first; or if there are two under ML, those of a second-order model.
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
    pub fn is_by_period(&self) -> bool {
        match self {
            Self::Named(name) => name.contains(PERIOD),
            other => matches!(other, Self::Several(_)),
        }
    }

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
            let read = |path: &String| Weights::read_as_asked(path, &options.rule, &options.reading);
            let all = threads::map(&files, read);
            return all
                .into_iter()
                .map(|weights| Ok(Self::Given(Arc::new(weights?))))
                .collect::<Result<_>>()
                .map(Self::Several);
        }
        let weights = match (Rule::parse(name)?, table) {
            (None, _) => Weights::read_as_asked(name, &options.rule, &options.reading)?,
            (Some(_), Some(table)) => {
                Weights::from_checked_rule(name, table, options.spec.id.as_deref(), &options.rule)?
            }
            (Some(_), None) => return Ok(self.clone()),
        };
        Ok(Self::Given(Arc::new(weights)))
    }

    /// The same with each matrix in memory changed by an `option`.
    fn changed(&self, option: &str, change: &dyn Fn(Weights) -> Result<Weights>) -> Result<Self> {
        match self {
            Self::Named(_) => Ok(self.clone()),
            Self::Given(weights) => change(Weights::clone(weights)).map(|changed| Self::Given(Arc::new(changed))),
            Self::Prepared(_) => fail!(Usage, "a prepared W is used as it is; give {option} when it is prepared"),
            Self::Several(each) => {
                each.iter().map(|source| source.changed(option, change)).collect::<Result<_>>().map(Self::Several)
            }
        }
    }

    /// The rules that it has, and one name for its files and matrices, which are alike if they are by period.
    /// `position` tells a matrix in memory from another.
    fn names(&self, position: usize) -> Vec<String> {
        match self {
            Self::Named(name) => vec![name.clone()],
            Self::Several(each) => {
                let all = each.iter().flat_map(|source| source.names(position));
                let (files, rules): (Vec<_>, Vec<_>) = all.partition(|name| matches!(Rule::parse(name), Ok(None)));
                files.into_iter().take(1).chain(rules).collect()
            }
            _ => vec![format!("matrix {}", position + 1)],
        }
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
    /// Turns the distances in a matrix into weights. A file's are turned as it is read.
    fn by_distance(&self, source: &WeightsSource) -> Result<WeightsSource> {
        let Some((rule, power)) = self.rule.for_distances()? else { return Ok(source.clone()) };
        source.changed("distances", &|distances| distances.by_distance(rule, power))
    }

    /// Applies any masses to weights that have been opened. Where there are `several` W's, a note says so of each.
    fn by_mass(&self, source: &WeightsSource, table: &Table, several: bool) -> Result<WeightsSource> {
        let Some(column) = &self.rule.mass else { return Ok(source.clone()) };
        source.changed("mass", &|weights| {
            let mut weights = weights.with_mass(column, self.rule.mass_share, table, &self.spec)?;
            let note = format!("--mass {column} applies to every W, and so to {}", weights.source);
            weights.notes.extend(several.then_some(note));
            Ok(weights)
        })
    }

    /// One W outside a fit. Only a rule and masses have a use for the `table`.
    #[cfg(any(feature = "capi", feature = "python"))]
    pub fn weights(&self, source: &WeightsSource, table: Option<&Table>) -> Result<Weights> {
        let names = source.names(0);
        self.rule.check(&Vec::from_iter(names.iter().map(String::as_str)))?;
        let name = names.concat();
        let needs_data = self.rule.mass.is_some() || Rule::parse(&name)?.is_some();
        match table {
            None if self.rule.mass.is_some() => fail!(Usage, "mass names a column; give its table as the data"),
            None if needs_data => fail!(Usage, "the rule {name} needs the units; give their table as the data"),
            None if self.spec.id.is_none() => self.reading.check_without_data()?,
            Some(_) if needs_data => {}
            _ => fail!(Usage, "the data and id are for a rule or a mass, and {name} is used as it is; leave them out"),
        }
        let mut opened = self.by_distance(source)?.opened(table, self, &|_| Ok(()))?;
        if let Some(table) = table {
            opened = self.by_mass(&opened, table, false)?;
        }
        opened.weights().cloned().ok_or_else(|| Error::Usage("a Spectrum has one W, not a list".into()))
    }

    /// Runs `work` on the data and the weights that are given, read or built. Wrong usage is refused before that.
    fn with_inputs<T: Send>(
        &self,
        data: &Data,
        sources: &[Option<WeightsSource>],
        progress: &Reporter,
        check_files: CheckFiles<'_>,
        work: impl FnOnce(&Arc<Table>, &[Option<WeightsSource>]) -> Result<T> + Send,
    ) -> Result<T> {
        let names = Vec::from_iter(sources.iter().flatten().enumerate().flat_map(|(at, source)| source.names(at)));
        let needs_places = self.plot || self.spec.se == Some(StdErrors::Conley);
        self.rule.check_with_places(&Vec::from_iter(names.iter().map(String::as_str)), needs_places)?;
        if let Data::Given(_) = data {
            self.reading.check_without_data()?;
        }
        let each = |all: &[Option<WeightsSource>], step: &dyn Fn(&WeightsSource) -> Result<WeightsSource>| {
            all.iter().map(|source| source.as_ref().map(step).transpose()).collect::<Result<Vec<_>>>()
        };
        let read_files = || each(sources, &|source| self.by_distance(source)?.opened(None, self, check_files));
        with_threads(self.spec.threads, || {
            progress.report("reading", 0, 1)?;
            // A file is read beside the data; a rule has to wait for them.
            let (read, table) = rayon::join(read_files, || data.open(&self.reading));
            let table = table?;
            let read = read.map_err(|error| error.after(&table.notes))?;
            let noted = |error: Error, sources: &[Option<WeightsSource>]| {
                sources.iter().flatten().fold(error.after(&table.notes), |error, source| source.noted(error))
            };
            let several = sources.iter().flatten().count() > 1;
            let opened =
                each(&read, &|source| self.by_mass(&source.opened(Some(&table), self, check_files)?, &table, several));
            let opened = opened.map_err(|error| noted(error, &read))?;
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
                fail!(Usage, "a W that changes by period is for a fit");
            }
            let analysis = task.run_with(table, all[0].as_ref().and_then(WeightsSource::weights), setup, &progress)?;
            let figure = self.figure(table, |geometry| analysis.plot(geometry))?;
            Ok((analysis, figure))
        })
    }

    /// `sources` are W, or a list of them; the W of the errors; and that of W X.
    #[cfg(any(feature = "capi", feature = "python"))]
    pub fn fit(
        &self,
        data: &Data,
        sources: [Option<WeightsSource>; 3],
        progress: Reporter,
    ) -> Result<(Arc<Table>, Fit)> {
        self.fit_checking_files(data, sources, progress, &|_| Ok(()))
    }

    /// The same for a caller that writes files, and must not replace one that it reads.
    pub fn fit_checking_files(
        &self,
        data: &Data,
        [first, errors, durbin]: [Option<WeightsSource>; 3],
        progress: Reporter,
        check_files: CheckFiles<'_>,
    ) -> Result<(Arc<Table>, Fit)> {
        let sources = match first {
            Some(WeightsSource::Several(mut both))
                if both.len() == 2 && !self.by_period && !self.spec.estimator.differences() =>
            {
                let second = both.pop();
                [both.pop(), second, errors, durbin]
            }
            first => [first, None, errors, durbin],
        };
        let weights = sources[..2].iter().flatten().count();
        let by_period = sources[0].as_ref().is_some_and(WeightsSource::is_by_period);
        Plan::new(
            &self.spec,
            Given { weights, errors: sources[2].is_some(), durbin: sources[3].is_some(), by_period },
        )?;
        self.with_inputs(data, &sources, &progress.clone(), check_files, |table, all| {
            let [weights, second_weights, error_weights, durbin_weights] =
                [0, 1, 2, 3].map(|at| all[at].as_ref().and_then(WeightsSource::weights));
            let prepared = all.iter().filter_map(|source| {
                if let Some(WeightsSource::Prepared(spectrum)) = source { Some(&**spectrum) } else { None }
            });
            let estimation = Estimation {
                weights,
                second_weights,
                error_weights,
                durbin_weights,
                prepared: prepared.collect(),
                places: self.rule.clone(),
                progress,
                ..Estimation::new(table, &self.spec)
            };
            let fit = match all {
                [_, others @ ..] if others.iter().any(|other| matches!(other, Some(WeightsSource::Several(_)))) => {
                    fail!(Usage, "a second W, or that of the errors or of W X, cannot change by period")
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
