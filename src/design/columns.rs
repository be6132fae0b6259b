//! A model's columns: the regressors, W y and y, with the effects removed.

use std::sync::Arc;

use faer::Mat;

use super::factor::QrFactor;
use super::{Components, Dummies, Effects, Projection, Regressor, Role, Sample, rank};
use crate::dense::{add_scaled, dot, stacked, triangular};
use crate::error::{Result, counted, fail};
use crate::formula::Variable;
use crate::spec::{Dynamic, Fixed, Random};
use crate::spectrum::{Form, Spectrum, Stack, filtered_dummy};
use crate::threads;

/// Which columns and effects a model has.
#[derive(Clone)]
pub(crate) struct Layout<'a> {
    pub intercept: bool,
    pub fixed: Fixed,
    pub random: Option<Random>,
    pub dynamic: Option<Dynamic>,
    pub components: Option<Components>,
    /// The W of W X and, for each term, whether it is lagged.
    pub durbin: Option<(&'a Spectrum, &'a [bool])>,
    /// The W of each rho, and that of each lambda. A second-order model has two on one side.
    pub lag_maps: &'a [Spectrum],
    pub error_maps: &'a [Spectrum],
    /// If W changes, that of each period, which then takes the place of all these.
    pub changing: Option<Stack<'a>>,
    /// The columns of `--lag-intercept`.
    pub row_sums: &'a [Variable],
    /// Names of regressors that are not to be used.
    pub left_out: Vec<String>,
}

pub(crate) struct Design<'a> {
    pub layout: Layout<'a>,
    pub projection: Projection,
    pub regressors: Vec<Regressor>,
    /// The regressors, then W y for each rho, then y. They are weighted, and without the effects.
    pub columns: Vec<Vec<f64>>,
    /// For each lambda, its M times each column.
    pub lagged: Vec<Vec<Vec<f64>>>,
    /// What the projection took from each column.
    pub effects: Vec<Effects>,
    /// Under random effects, of the variation within units only.
    pub factor: QrFactor,
    pub between: Option<Between>,
    /// The names of the columns that were dropped because others span them.
    pub dropped: Vec<String>,
    pub warnings: Vec<String>,
}

/// Columns with a row for each unit: in a design, the means times the root of the number of periods.
pub(crate) struct Between {
    pub columns: Vec<Vec<f64>>,
    /// Of these and their lags by M.
    pub factor: QrFactor,
}

/// The residuals of a model at some parameters. Random effects are still in them.
pub(crate) struct Residuals {
    /// Before the error filter.
    pub u: Vec<f64>,
    pub e: Vec<f64>,
    pub effects: Effects,
}

impl<'a> Layout<'a> {
    /// The W of rho, or the first of two.
    pub fn lag_map(&self) -> Option<&'a Spectrum> {
        self.lag_maps.first()
    }

    /// The W of lambda, or the first of two.
    pub fn error_map(&self) -> Option<&'a Spectrum> {
        self.error_maps.first()
    }

    /// The two W's of a second-order model.
    pub fn second_order(&self) -> Option<&'a [Spectrum]> {
        [self.lag_maps, self.error_maps].into_iter().find(|maps| maps.len() > 1)
    }

    /// Each regressor with its values, and whether they are yet to be lagged by W.
    pub fn sources<'s>(&'s self, sample: &'s Sample, ones: &'s [f64]) -> Vec<(Regressor, &'s [f64], bool)> {
        let mut sources = Vec::new();
        if !ones.is_empty() {
            sources.push((Regressor::new("intercept", Role::Intercept), ones, false));
        }
        let mut lags = Vec::new();
        for sums in self.row_sums {
            // An equation of one period takes the first, since all are alike.
            lags.push((Regressor::new(&sums.name, Role::RowSums), &sums.values[..sample.rows.len()], false));
        }
        for (term, variables) in sample.terms.iter().enumerate() {
            for variable in variables {
                let own = Regressor::of_term(term, variable);
                if self.durbin.is_some_and(|(_, lagged)| lagged[term]) {
                    let lag =
                        Regressor { name: format!("W*{}", own.name), role: Role::Durbin(sources.len()), ..own.clone() };
                    lags.push((lag, &variable.values[..], true));
                }
                sources.push((own, &variable.values, false));
            }
        }
        sources.extend(lags);
        if matches!(self.dynamic, Some(Dynamic::Time | Dynamic::Both)) {
            sources.push((Regressor::new("tau", Role::Tau), &sample.previous, false));
        }
        if matches!(self.dynamic, Some(Dynamic::Spacetime | Dynamic::Both)) {
            sources.push((Regressor::new("eta", Role::Eta), &sample.previous, true));
        }
        let all: Vec<Regressor> = sources.iter().map(|source| source.0.clone()).collect();
        let kept: Vec<usize> = (0..all.len()).filter(|&at| !self.left_out.contains(&all[at].name)).collect();
        let with_values = |(regressor, &at): (Regressor, &usize)| (regressor, sources[at].1, sources[at].2);
        Regressor::select(&all, &kept).into_iter().zip(&kept).map(with_values).collect()
    }

    /// The W's through which a value in one cell reaches the equations of others.
    pub fn lagging(&self) -> Vec<Stack<'a>> {
        let mut spectra = Vec::from_iter(self.lag_map().into_iter().chain(self.durbin.map(|(spectrum, _)| spectrum)));
        spectra.dedup_by(|a, b| std::ptr::eq(*a, *b));
        spectra.into_iter().map(|spectrum| self.stack(spectrum)).collect()
    }

    /// One of its W's over all periods.
    pub fn stack(&self, spectrum: &'a Spectrum) -> Stack<'a> {
        self.changing.unwrap_or(Stack::constant(spectrum))
    }

    fn projection(&self, sample: &Sample) -> Result<Projection> {
        if !sample.is_regular() {
            let dummies = Dummies::new(sample, self.fixed, &self.lagging(), None)?;
            return Projection::off(&Arc::new(dummies), 0.0, sample, self.fixed);
        }
        Ok(Projection {
            components: self.components.clone(),
            keeps_level: self.random.is_some(),
            ..Projection::new(sample.units, sample.periods, self.fixed)
        })
    }

    /// `free` are the observations that the effects leave.
    fn check_size(&self, sample: &Sample, free: usize, regressors: usize) -> Result<()> {
        let parameters = regressors + self.lag_maps.len() + self.error_maps.len();
        if (self.fixed.unit() || self.random.is_some()) && sample.periods < 2 {
            fail!(
                Input,
                "too few periods: unit effects need at least 2 periods after any lags, and the data leave 1; add periods, or use --fixed none"
            );
        } else if free <= parameters {
            let after = match (sample.holes_are_unobserved, free < sample.observations()) {
                (true, _) => " after the holes and any effects",
                (_, true) => " after the fixed effects",
                _ => "",
            };
            fail!(
                Input,
                "the model has {} and the data have only {}{after}; use fewer terms",
                counted(parameters, "coefficient"),
                counted(free, "observation")
            );
        }
        Ok(())
    }

    /// The regressors, and the columns before any effect is removed.
    pub fn columns(&self, sample: &Sample, free: usize) -> Result<(Vec<Regressor>, Vec<Vec<f64>>)> {
        let has_effects = self.fixed != Fixed::None || !sample.absorbed.is_empty();
        let has_intercept = self.intercept && (!has_effects || self.random.is_some());
        let ones = vec![1.0; if has_intercept { sample.rows.len() } else { 0 }];
        let y = &sample.response.values[..];
        let (regressors, mut sources): (Vec<Regressor>, Vec<(&[f64], bool)>) =
            self.sources(sample, &ones).into_iter().map(|(regressor, values, lag)| (regressor, (values, lag))).unzip();
        self.check_size(sample, free, regressors.iter().filter(|regressor| !regressor.may_be_dropped()).count())?;
        sources.extend(self.lag_map().map(|_| (y, true)));
        let mut columns: Vec<Vec<f64>> = threads::map(&sources, |(values, _)| values.to_vec());
        // W X, the lag of W y in time and W y itself all go to the backend as one job, unless W X has its own W.
        let of_x = self.durbin.map(|(spectrum, _)| spectrum);
        let of_y = self.lag_map().or(of_x);
        let own = of_x.filter(|&of_x| of_y.is_some_and(|of_y| !std::ptr::eq(of_x, of_y)));
        let is_of_x =
            |at: usize| regressors.get(at).is_some_and(|own| matches!(own.role, Role::Durbin(_) | Role::LoneLag));
        for (spectrum, takes_own) in [(of_y, false), (own, true)] {
            let Some(spectrum) = spectrum else { continue };
            let is_wanted = |at: usize| sources[at].1 && (own.is_some() && is_of_x(at)) == takes_own;
            let to_lag = columns.iter_mut().enumerate().filter(|(at, _)| is_wanted(*at));
            let mut periods = Vec::from_iter(to_lag.flat_map(|(_, column)| column.chunks_mut(sample.units)));
            self.stack(spectrum).lag(Form::Plain, &mut periods)?;
        }
        for second in self.lag_maps.iter().skip(1) {
            columns.push(second.lagged(Form::Plain, y.to_vec())?);
        }
        columns.push(y.to_vec());
        Ok((regressors, columns))
    }

    /// The M of each lambda times each column.
    fn lag_for_errors(&self, columns: &[Vec<f64>]) -> Result<Vec<Vec<Vec<f64>>>> {
        let lag = |spectrum: &Spectrum| {
            let mut lagged: Vec<Vec<f64>> = threads::map(columns, Vec::clone);
            spectrum.lag(Form::Plain, &mut lagged).map(|()| lagged)
        };
        self.error_maps.iter().map(lag).collect()
    }
}

impl<'a> Design<'a> {
    pub fn new(sample: &Sample, layout: Layout<'a>) -> Result<Self> {
        let projection = layout.projection(sample)?;
        let (regressors, mut columns) = layout.columns(sample, projection.trace())?;
        let remove = |column: &mut Vec<f64>| {
            projection.weigh(column);
            (dot(column, column).sqrt(), projection.remove_effects(column))
        };
        let (mut lengths, effects): (Vec<f64>, Vec<Effects>) = threads::map(&mut columns, remove).into_iter().unzip();
        let lagged = layout.lag_for_errors(&columns)?;
        let turn_dummies = layout.error_maps.iter().filter(|_| layout.fixed.time());
        let row_sums = Vec::from_iter(turn_dummies.map(|spectrum| &spectrum.map.row_sums[..]));
        let mut between = None;
        let factor = if layout.random.is_some() {
            let split = |all: &Vec<Vec<f64>>| -> (Vec<Vec<f64>>, Vec<Vec<f64>>) {
                threads::map(all, |column| projection.split_by_unit(column)).into_iter().unzip()
            };
            let (within, means) = split(&columns);
            let (lagged_within, lagged_means): (Vec<_>, Vec<_>) = lagged.iter().map(split).unzip();
            between = Some(Between { factor: QrFactor::new(&means, &lagged_means, &[]), columns: means });
            QrFactor::new(&within, &lagged_within, &row_sums)
        } else {
            QrFactor::new(&columns, &lagged, &row_sums)
        };
        let mut design = Self {
            layout,
            projection,
            regressors,
            columns,
            lagged,
            effects,
            factor,
            between,
            dropped: Vec::new(),
            warnings: Vec::new(),
        };
        let mut whole = design.whole_factor();
        if design.drop_spanned(&whole, &mut lengths) {
            whole = design.whole_factor();
        }
        design.layout.check_size(sample, design.projection.trace(), design.regressors.len())?;
        design.warnings = design.check_rank(&whole, sample, &lengths)?;
        Ok(design)
    }

    /// The same model with its time effects as regressors, after the others. Equations that are estimated together
    /// need that where each one's error filter turns the dummies its own way, so that no one projection serves all.
    pub fn with_time_dummies(mut self) -> Result<Self> {
        let by_period = self.projection.period_dummies(self.layout.fixed.unit());
        let dummies = Vec::from_iter(by_period.iter().map(|dummy| self.projection.in_every_unit(dummy)));
        let end = self.regressors.len();
        for (all, lagged) in self.lagged.iter_mut().zip(self.layout.lag_for_errors(&dummies)?) {
            all.splice(end..end, lagged);
        }
        // A residual weighs each regressor by minus its coefficient, which here is the effect.
        let of_units = vec![0.0; self.effects[0].of_units.len()];
        let effects = |dummy: &Vec<f64>| Effects {
            of_units: of_units.clone(),
            of_periods: dummy.iter().map(|value| -value).collect(),
        };
        self.effects.splice(end..end, by_period.iter().map(effects));
        self.regressors.extend(dummies.iter().map(|_| Regressor::new("a time effect", Role::TimeDummy)));
        self.columns.splice(end..end, dummies);
        self.factor = QrFactor::new(&self.columns, &self.lagged, &[]);
        Ok(self)
    }

    pub fn units(&self) -> usize {
        self.projection.units
    }

    pub fn periods(&self) -> usize {
        self.projection.periods
    }

    /// The factor of the columns, with their variation both within and between units.
    fn whole_factor(&self) -> Mat<f64> {
        let within = self.factor.unfiltered();
        match &self.between {
            Some(between) => triangular(stacked(&[within.as_ref(), between.factor.unfiltered().as_ref()]).as_ref()),
            None => within,
        }
    }

    /// Drops the columns that others span, as far as they may be dropped, and their `lengths` with them. Returns
    /// whether there were any.
    fn drop_spanned(&mut self, whole: &Mat<f64>, lengths: &mut Vec<f64>) -> bool {
        if !self.regressors.iter().any(Regressor::may_be_dropped) {
            return false;
        }
        let mut spanned = rank::spanned(whole.as_ref(), lengths);
        spanned.retain(|&at| self.regressors.get(at).is_some_and(Regressor::may_be_dropped));
        if spanned.is_empty() {
            return false;
        }
        let kept: Vec<usize> = (0..self.columns.len()).filter(|at| !spanned.contains(at)).collect();
        self.dropped = spanned.iter().map(|&at| self.regressors[at].name.clone()).collect();
        self.regressors = Regressor::select(&self.regressors, &kept);
        self.factor = self.factor.select(&kept);
        keep(&mut self.columns, &kept);
        self.lagged.iter_mut().for_each(|lagged| keep(lagged, &kept));
        keep(&mut self.effects, &kept);
        keep(lengths, &kept);
        if let Some(between) = &mut self.between {
            between.factor = between.factor.select(&kept);
            keep(&mut between.columns, &kept);
        }
        true
    }

    /// Refuses collinear columns, and returns a warning for each that is nearly so.
    fn check_rank(&self, whole: &Mat<f64>, sample: &Sample, lengths: &[f64]) -> Result<Vec<String>> {
        let response = &sample.response.name;
        let mut names: Vec<String> = self.regressors.iter().map(|regressor| regressor.name.clone()).collect();
        names.extend(["W", "W2"].iter().zip(self.layout.lag_maps).map(|(w, _)| format!("{w}*{response}")));
        names.push(response.into());
        let last = names.len() - 1;
        if self.between.is_some() && self.factor.unfiltered().col(last).norm_l2() <= rank::COLLINEAR * lengths[last] {
            fail!(
                Input,
                "{response} does not vary within units, so the effects cannot be told from the errors; fit one period as a cross-section"
            );
        }
        let absorbed = Vec::from_iter(sample.absorbed.iter().map(|effect| effect.name.as_str()));
        rank::check_beside(&absorbed, whole.as_ref(), &names, lengths, self.regressors.len(), self.layout.fixed)
    }

    pub fn position(&self, role: Role) -> Option<usize> {
        self.regressors.iter().position(|regressor| regressor.role == role)
    }

    /// Under random effects, the regressors that fixed unit effects would absorb.
    pub fn constant_within_units(&self) -> Vec<String> {
        let within = self.factor.unfiltered();
        let constant = |&at: &usize| {
            within.col(at).norm_l2() <= rank::COLLINEAR * dot(&self.columns[at], &self.columns[at]).sqrt()
        };
        (0..self.regressors.len()).filter(constant).map(|at| self.regressors[at].name.clone()).collect()
    }

    pub fn residuals(&self, beta: &[f64], rho: &[f64], lambda: &[f64]) -> Residuals {
        let weights = residual_weights(beta, rho);
        let mut u = combine(&self.columns, &weights);
        let mut effects = Effects::combined(&self.effects, &weights);
        let mut e = u.clone();
        for (lagged, value) in self.lagged.iter().zip(lambda) {
            add_scaled(&mut e, -value, &combine(lagged, &weights));
        }
        if !self.lagged.is_empty() {
            // The filter weighs the units anew, which moves the time effects.
            let shifts = self.project(&mut e, lambda);
            add_scaled(&mut effects.of_periods, 1.0, &shifts);
            for (period, shift) in u.chunks_mut(self.units()).zip(shifts) {
                period.iter_mut().for_each(|value| *value -= shift);
            }
        }
        Residuals { u, e, effects }
    }

    /// Removes the time effects from a variable that has passed through the error filter, and returns them. Without
    /// a `lambda`, that filter is the identity.
    pub fn project(&self, values: &mut [f64], lambda: &[f64]) -> Vec<f64> {
        if !self.projection.is_balanced() {
            return self.projection.remove_effects(values).of_periods;
        } else if !self.layout.fixed.time() || self.position(Role::TimeDummy).is_some() {
            return Vec::new();
        }
        let maps = self.layout.error_maps.iter().map(|spectrum| &*spectrum.map);
        self.projection.remove_filtered_time_effects(values, &filtered_dummy(self.units(), maps, lambda))
    }

    /// B times one column, without the effects.
    pub fn filtered(&self, column: usize, lambda: &[f64]) -> Vec<f64> {
        let mut values = self.columns[column].clone();
        self.lagged.iter().zip(lambda).for_each(|(lagged, value)| add_scaled(&mut values, -value, &lagged[column]));
        if !self.lagged.is_empty() {
            self.project(&mut values, lambda);
        }
        values
    }

    /// The inner products of the filtered columns with a variable that has been projected.
    pub fn products(&self, values: &[f64], lambda: &[f64]) -> Mat<f64> {
        let product = |at: usize| {
            let of_lags = self.lagged.iter().zip(lambda).map(|(lagged, value)| value * dot(&lagged[at], values));
            dot(&self.columns[at], values) - of_lags.sum::<f64>()
        };
        let products: Vec<f64> = threads::map(0..self.columns.len(), product);
        Mat::from_fn(products.len(), 1, |at, _| products[at])
    }
}

/// Keeps the items at these positions, which are in ascending order.
fn keep<T>(items: &mut Vec<T>, kept: &[usize]) {
    let mut positions = 0..;
    items.retain(|_| positions.next().is_some_and(|at| kept.binary_search(&at).is_ok()));
}

/// The weights on a design's columns that give u = y - rho W y - X beta.
pub(crate) fn residual_weights(beta: &[f64], rho: &[f64]) -> Vec<f64> {
    beta.iter().chain(rho).map(|value| -value).chain([1.0]).collect()
}

/// The sum of the columns, each times its weight.
pub(crate) fn combine(columns: &[Vec<f64>], weights: &[f64]) -> Vec<f64> {
    const CHUNK: usize = 8192;
    let mut sum = vec![0.0; columns[0].len()];
    threads::map(sum.chunks_mut(CHUNK).enumerate(), |(chunk, sum)| {
        columns
            .iter()
            .zip(weights)
            .filter(|(_, weight)| **weight != 0.0)
            .for_each(|(column, &weight)| add_scaled(sum, weight, &column[chunk * CHUNK..]));
    });
    sum
}
