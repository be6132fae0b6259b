//! The equations of Arellano and Bond (1991) and of Blundell and Bond (1998), as one equation in levels.
//!
//! With D the differencing matrix, the moments Z'(D e) are (D'Z)'e. So an instrument of the differenced equation is
//! added in its period and subtracted in the one before, and least squares on these has the usual first-step weights.

use std::ops::Range;

use faer::Mat;

use super::linear::{Block, Dimensions, Equation};
use crate::dense::dot;
use crate::design::{Layout, Regressor, Role, unit_means};
use crate::error::{Result, fail};
use crate::estimators::problem::Problem;
use crate::formula::{NO_ROW, Variable};
use crate::plan::{Kind, LaggedTerm};
use crate::spec::Estimator;
use crate::spectrum::Form;
use crate::threads;

/// Far above good practice: each step takes the cube of this.
const MOST_INSTRUMENTS: usize = 2000;

/// Where a column of instruments comes from.
enum Origin {
    /// A regressor that is its own instrument, counted from the first time dummy.
    Exogenous(usize),
    /// A column of `outside`.
    Outside(usize),
    /// The level of a history for the differenced equation, or else its change for that in levels.
    Past { history: usize, lag: usize, periods: Range<usize>, in_levels: bool },
}

/// A variable whose past values are instruments.
struct History {
    /// Over all periods of the data, with NaN where there is no value.
    values: Vec<f64>,
    kind: Kind,
    /// Whether `--instruments` asked for it.
    is_requested: bool,
}

pub(super) struct Differences {
    pub units: usize,
    pub periods: usize,
    /// Whether the equation in levels counts too.
    system: bool,
    /// 1 in each cell that has all its values, and in each that has them one period earlier too.
    pub complete: Vec<f64>,
    pub paired: Vec<f64>,
    /// The periods that have a dummy. These come before the regressors.
    pub dummies: Vec<usize>,
    pub regressors: Vec<Regressor>,
    /// The regressors, W y and y, with 0 in cells that are not complete.
    pub columns: Vec<Vec<f64>>,
    /// The exogenous instruments that are not regressors.
    outside: Vec<Vec<f64>>,
    histories: Vec<History>,
    origins: Vec<Origin>,
}

/// Multiplies each period by its W. `first` is the first period among those of the data.
fn lag(problem: &Problem<'_>, values: &mut [f64], first: usize) -> Result<()> {
    let units = problem.sample.units;
    let spectra = &problem.spectra;
    let (gaps, whole): (Vec<_>, Vec<_>) =
        values.chunks_mut(units).zip(first..).partition(|(period, _)| period.iter().any(|value| value.is_nan()));
    for (period, _) in gaps {
        period.fill(f64::NAN);
    }
    match &spectra[..] {
        [only] => only.lag_periods(Form::Plain, &mut whole.into_iter().map(|(period, _)| period).collect::<Vec<_>>()),
        // The W of the last period comes first.
        _ => whole
            .into_iter()
            .try_for_each(|(period, at)| spectra[spectra.len() - 1 - at].lag_periods(Form::Plain, &mut [period])),
    }
}

/// Each column of each source, times its power of W, with the position of the source.
fn lagged(
    problem: &Problem<'_>,
    sources: &[LaggedTerm],
    all: &[Vec<Variable>],
    first: usize,
) -> Result<Vec<(Vec<f64>, usize)>> {
    let mut columns = Vec::new();
    for (source, variables) in all.iter().enumerate() {
        for variable in variables {
            let mut values = variable.values.clone();
            for _ in 0..sources[source].power {
                lag(problem, &mut values, first)?;
            }
            columns.push((values, source));
        }
    }
    Ok(columns)
}

/// The regressors, and the columns of those, of any W y and of y, with NaN where there is no value.
fn model_columns(problem: &Problem<'_>, system: bool, left_out: &[String]) -> Result<(Vec<Regressor>, Vec<Vec<f64>>)> {
    let sample = problem.sample;
    let plan = problem.plan;
    let ones = vec![1.0; if system && plan.formula.intercept { sample.rows.len() } else { 0 }];
    let layout = Layout { left_out: left_out.to_vec(), ..problem.layout(plan.spec.model) };
    let mut regressors = Vec::new();
    let mut columns = Vec::new();
    for (regressor, values, is_spatial) in layout.sources(sample, &ones) {
        let mut column = values.to_vec();
        if is_spatial {
            // The column of eta takes the W of the period before.
            lag(problem, &mut column, sample.lost - usize::from(regressor.role == Role::Eta))?;
        }
        columns.push(column);
        regressors.push(regressor);
    }
    if layout.lag_map().is_some() {
        let mut column = sample.response.values.clone();
        lag(problem, &mut column, sample.lost)?;
        columns.push(column);
    }
    columns.push(sample.response.values.clone());
    Ok((regressors, columns))
}

impl Differences {
    /// Without the regressors that are named in `left_out`.
    pub fn new(problem: &Problem<'_>, left_out: &[String]) -> Result<Self> {
        let sample = problem.sample;
        let plan = problem.plan;
        let units = sample.units;
        let options = &plan.instruments;
        let system = plan.spec.estimator == Estimator::SysGmm;
        let (regressors, mut columns) = model_columns(problem, system, left_out)?;
        let mut outside: Vec<Vec<f64>> = lagged(problem, &options.outside, &sample.instruments, sample.lost)?
            .into_iter()
            .map(|(values, _)| values)
            .collect();
        let mut complete: Vec<f64> = sample.rows.iter().map(|&row| f64::from(row != NO_ROW)).collect();
        for column in columns.iter().chain(&outside) {
            complete.iter_mut().zip(column).for_each(|(flag, value)| *flag *= f64::from(!value.is_nan()));
        }
        threads::map(columns.iter_mut().chain(&mut outside), |column| {
            column.iter_mut().zip(&complete).for_each(|(value, &flag)| *value = if flag == 0.0 { 0.0 } else { *value })
        });
        let mut paired = vec![0.0; units];
        paired.extend(complete[units..].iter().zip(&complete).map(|(now, before)| now * before));
        let with_pairs = (0..sample.periods).filter(|period| paired[period * units..][..units].contains(&1.0));
        if with_pairs.clone().next().is_none() {
            fail!(Input, "too few periods: differencing needs a unit with 2 periods in a row after any lags");
        }
        let history = |(values, source): (Vec<f64>, usize)| History {
            values,
            kind: options.histories[source].kind,
            is_requested: source + options.asked >= options.histories.len(),
        };
        let histories = lagged(problem, &options.histories, &sample.histories, 0)?.into_iter().map(history).collect();
        let mut equation = Self {
            dummies: with_pairs.filter(|_| plan.fixed.time()).collect(),
            histories,
            periods: sample.periods,
            origins: Vec::new(),
            units,
            system,
            complete,
            paired,
            regressors,
            columns,
            outside,
        };
        equation.origins = equation.choose_instruments(problem)?;
        Ok(equation)
    }

    /// The exogenous columns, and then for each history v the moments E[v_{t-s} (e_t - e_{t-1})] = 0 at each allowed
    /// lag s. A system adds E[(v_{t-r} - v_{t-r-1}) e_t] = 0, with r one less than the first s.
    fn choose_instruments(&self, problem: &Problem<'_>) -> Result<Vec<Origin>> {
        let options = &problem.plan.instruments;
        let lost = problem.sample.lost;
        let count = self.dummies.len();
        let instrumented = super::describe(problem, &self.regressors).1;
        let exogenous = (0..count + instrumented.len()).filter(|&at| at < count || !instrumented[at - count]);
        let mut origins: Vec<Origin> =
            exogenous.map(Origin::Exogenous).chain((0..self.outside.len()).map(Origin::Outside)).collect();
        for (history, &History { kind, .. }) in self.histories.iter().enumerate() {
            let first = options.lags.0 - usize::from(kind == Kind::Predetermined);
            let differenced = (first..=options.lags.1.min(self.periods + lost)).map(|lag| (lag, false));
            for (lag, in_levels) in differenced.chain(self.system.then_some((first - 1, true))) {
                let start = (lag + usize::from(in_levels)).saturating_sub(lost).max(usize::from(!in_levels));
                let length = if options.collapse { self.periods } else { 1 };
                let ranges = (start..self.periods).step_by(length).map(|from| from..self.periods.min(from + length));
                origins.extend(ranges.map(|periods| Origin::Past { history, lag, periods, in_levels }));
                if origins.len() > MOST_INSTRUMENTS {
                    fail!(
                        Input,
                        "these options make more than {MOST_INSTRUMENTS} instruments; use --collapse, or fewer --gmm-lags"
                    );
                }
            }
        }
        Ok(origins)
    }

    /// Which instruments are changes for the equation in levels, and which come from `--instruments`.
    pub fn suspect_instruments(&self) -> [Vec<bool>; 2] {
        let in_levels = |origin: &Origin| matches!(origin, Origin::Past { in_levels: true, .. });
        let is_requested = |origin: &Origin| match *origin {
            Origin::Exogenous(_) => false,
            Origin::Outside(_) => true,
            Origin::Past { history, .. } => self.histories[history].is_requested,
        };
        [self.origins.iter().map(in_levels).collect(), self.origins.iter().map(is_requested).collect()]
    }

    /// The length of each column of [X y] before any means are removed.
    pub fn lengths(&self) -> Vec<f64> {
        let dummies = self.dummies.iter().map(|period| &self.complete[period * self.units..][..self.units]);
        dummies.chain(self.columns.iter().map(|column| &column[..])).map(|column| dot(column, column).sqrt()).collect()
    }

    /// The cells of some units in one period.
    fn cells<'a>(&self, variable: &'a [f64], units: &Range<usize>, period: usize) -> &'a [f64] {
        &variable[period * self.units..][units.clone()]
    }

    /// Adds D'v to `out`, where v has these values in the rows of one period of the differenced equation.
    fn add_differenced(&self, out: &mut [f64], units: &Range<usize>, period: usize, values: impl Iterator<Item = f64>) {
        let (before, now) = out[(period - 1) * units.len()..].split_at_mut(units.len());
        for ((before, now), (flag, value)) in
            before.iter_mut().zip(now).zip(self.cells(&self.paired, units, period).iter().zip(values))
        {
            *now += flag * value;
            *before -= flag * value;
        }
    }

    /// An exogenous variable instruments the differenced equation by its changes, and the other by its levels.
    fn add_exogenous(&self, out: &mut [f64], units: &Range<usize>, values: &[f64]) {
        if self.system {
            out.copy_from_slice(values);
        }
        for (period, (before, now)) in (1..).zip(values.chunks(units.len()).zip(values.chunks(units.len()).skip(1))) {
            self.add_differenced(out, units, period, now.iter().zip(before).map(|(now, before)| now - before));
        }
    }

    fn copy(&self, out: &mut [f64], units: &Range<usize>, variable: &[f64]) {
        for (period, out) in out.chunks_mut(units.len()).enumerate() {
            out.copy_from_slice(self.cells(variable, units, period));
        }
    }

    /// D' times the differenced residuals of `order` periods earlier.
    pub fn earlier_changes(&self, block: &Block<'_>, errors: &[f64], order: usize) -> Vec<f64> {
        let units = &block.units;
        let mut out = vec![0.0; errors.len()];
        for period in 1..self.periods.saturating_sub(order) {
            let now = &errors[period * units.len()..];
            let before = &errors[(period - 1) * units.len()..];
            let changes = self.cells(&self.paired, units, period).iter().zip(now.iter().zip(before));
            self.add_differenced(
                &mut out,
                units,
                period + order,
                changes.map(|(flag, (now, before))| flag * (now - before)),
            );
        }
        out
    }
}

/// Takes from a variable, in the cells that `flags` mark, each unit's mean over those. Returns the means.
pub(super) fn demean(values: &mut [f64], flags: &[f64], units: usize) -> Vec<f64> {
    let [sums, counts] = [&*values, flags].map(|variable| unit_means(variable, units));
    let means: Vec<f64> =
        sums.iter().zip(counts).map(|(sum, count)| if count > 0.0 { sum / count } else { 0.0 }).collect();
    for (period, flags) in values.chunks_mut(units).zip(flags.chunks(units)) {
        period.iter_mut().zip(flags.iter().zip(&means)).for_each(|(value, (flag, mean))| *value -= flag * mean);
    }
    means
}

impl Equation for Differences {
    fn dimensions(&self) -> Dimensions {
        Dimensions {
            units: self.units,
            periods: self.periods,
            instruments: self.origins.len(),
            regressors: self.dummies.len() + self.columns.len() - 1,
            observations: if self.system { &self.complete } else { &self.paired }.iter().sum::<f64>() as usize,
        }
    }

    fn fill(&self, units: Range<usize>, rows: &mut Mat<f64>) {
        let first = self.origins.len();
        let length = units.len();
        let known = |value: f64| if value.is_nan() { 0.0 } else { value };
        let mut flags = vec![0.0; rows.nrows()];
        let mut values = vec![0.0; rows.nrows()];
        self.copy(&mut flags, &units, &self.complete);
        for (at, period) in (first..).zip(&self.dummies) {
            rows.col_as_slice_mut(at)[period * length..][..length].copy_from_slice(&flags[period * length..][..length]);
        }
        for (at, column) in (first + self.dummies.len()..).zip(&self.columns) {
            self.copy(rows.col_as_slice_mut(at), &units, column);
        }
        for (at, origin) in self.origins.iter().enumerate() {
            match origin {
                Origin::Exogenous(regressor) => values.copy_from_slice(rows.col_as_slice(first + regressor)),
                Origin::Outside(outside) => self.copy(&mut values, &units, &self.outside[*outside]),
                Origin::Past { history, lag, periods, in_levels } => {
                    let history = &self.histories[*history].values;
                    let out = rows.col_as_slice_mut(at);
                    let lost = history.len() / self.units - self.periods;
                    for period in periods.clone() {
                        let past = self.cells(history, &units, period + lost - lag);
                        if *in_levels {
                            let changes = past.iter().zip(self.cells(history, &units, period + lost - lag - 1));
                            let cells = out[period * length..].iter_mut().zip(&flags[period * length..]);
                            for ((out, flag), (now, before)) in cells.zip(changes) {
                                *out = flag * known(now - before);
                            }
                        } else {
                            self.add_differenced(out, &units, period, past.iter().copied().map(known));
                        }
                    }
                    continue;
                }
            }
            self.add_exogenous(rows.col_as_slice_mut(at), &units, &values);
        }
        // Differences do not see a unit's mean. Without it, what the effects absorb shows as a column of zeros.
        if !self.system {
            for at in first..rows.ncols() {
                demean(rows.col_as_slice_mut(at), &flags, length);
            }
        }
    }
}
