//! A model's columns: the regressors, W y and y, with the effects removed.

use faer::Mat;
use rayon::prelude::*;

use super::effects::{Groups, Means};
use super::factor::Factor;
use super::{Regressor, Role, Sample, rank};
use crate::dense::{add_scaled, dot, mean, stacked, triangular};
use crate::error::{Result, counted, fail};
use crate::formula::Variable;
use crate::spec::{Dynamic, Fixed, Random};
use crate::spectrum::{Form, Spectrum};

/// Which columns and effects a model has.
#[derive(Clone)]
pub(crate) struct Layout<'a> {
    pub intercept: bool,
    pub fixed: Fixed,
    pub random: Option<Random>,
    pub dynamic: Option<Dynamic>,
    pub groups: Option<Groups>,
    /// W and, for each term, whether it is lagged.
    pub durbin: Option<(&'a Spectrum, &'a [bool])>,
    /// The W of rho, and that of lambda, where the model has them.
    pub lag_map: Option<&'a Spectrum>,
    pub error_map: Option<&'a Spectrum>,
    /// The columns of `--lag-intercept`.
    pub row_sums: &'a [Variable],
    /// Names of regressors that are not to be used.
    pub left_out: Vec<String>,
}

pub(crate) struct Design<'a> {
    pub layout: Layout<'a>,
    pub units: usize,
    pub periods: usize,
    pub regressors: Vec<Regressor>,
    /// The regressors, then W y if the model has rho, then y.
    pub columns: Vec<Vec<f64>>,
    /// M times each column, if the model has lambda.
    lagged: Vec<Vec<f64>>,
    pub means: Vec<Means>,
    /// Under random effects, of the variation within units only.
    pub factor: Factor,
    pub between: Option<Between>,
    /// The names of the columns that were dropped because others span them.
    pub dropped: Vec<String>,
    pub warnings: Vec<String>,
}

/// Columns with a row for each unit: in a design, the means times the root of the number of periods.
pub(crate) struct Between {
    pub columns: Vec<Vec<f64>>,
    /// Of these and their lags by M.
    pub factor: Factor,
}

/// The residuals of a model at some parameters. Random effects are still in them.
pub(crate) struct Residuals {
    /// Before the error filter.
    pub u: Vec<f64>,
    pub e: Vec<f64>,
    pub effects: Means,
}

impl Layout<'_> {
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

    /// Time effects in each period.
    pub fn levels(&self) -> usize {
        self.groups.as_ref().map_or(usize::from(self.fixed.time()), |groups| groups.0.len())
    }

    /// Observations less fixed effects.
    pub fn free_observations(&self, units: usize, periods: usize) -> usize {
        (units - self.levels()) * (periods - usize::from(self.fixed.unit()))
    }

    fn check_size(&self, sample: &Sample, regressors: usize) -> Result<()> {
        let parameters = regressors + [self.lag_map, self.error_map].iter().flatten().count();
        let free = self.free_observations(sample.units, sample.periods);
        if (self.fixed.unit() || self.random.is_some()) && sample.periods < 2 {
            fail!(
                Input,
                "too few periods: unit effects need at least 2 periods after any lags, and the data leave 1; add periods, or use --fixed none"
            );
        } else if free <= parameters {
            let after = if self.fixed == Fixed::None { "" } else { " after the fixed effects" };
            fail!(
                Input,
                "the model has {} and the data have only {}{after}; use fewer terms",
                counted(parameters, "coefficient"),
                counted(free, "observation")
            );
        }
        Ok(())
    }

    pub fn remove_effects(&self, column: &mut [f64], units: usize) -> Means {
        let mut means = Means::remove(column, units, self.fixed);
        self.groups.iter().for_each(|groups| groups.remove(column, units));
        if self.random.is_some() {
            means.restore_level(column);
        }
        means
    }
}

impl<'a> Design<'a> {
    pub fn new(sample: &Sample, layout: Layout<'a>) -> Result<Self> {
        let units = sample.units;
        let periods = sample.periods;
        let has_intercept = layout.intercept && (layout.fixed == Fixed::None || layout.random.is_some());
        let ones = vec![1.0; if has_intercept { sample.rows.len() } else { 0 }];
        let (regressors, mut values): (Vec<Regressor>, Vec<_>) = layout
            .sources(sample, &ones)
            .into_iter()
            .map(|(regressor, values, lag)| (regressor, (values, lag)))
            .unzip();
        layout.check_size(sample, regressors.iter().filter(|regressor| !regressor.may_be_dropped()).count())?;
        let response = &sample.response;
        values.extend(
            layout.lag_map.map(|_| (&response.values[..], true)).into_iter().chain([(&response.values[..], false)]),
        );
        let copies = |lag: bool| {
            values.par_iter().filter(|source| source.1 == lag).map(|source| source.0.to_vec()).collect::<Vec<_>>()
        };
        let plain = copies(false);
        let mut lags = copies(true);
        if let Some(spectrum) = layout.lag_map.or(layout.durbin.map(|(spectrum, _)| spectrum)) {
            spectrum.lag(Form::Plain, &mut lags)?;
        }
        let mut both = [plain.into_iter(), lags.into_iter()];
        let mut columns: Vec<Vec<f64>> =
            values.iter().filter_map(|source| both[usize::from(source.1)].next()).collect();
        let remove = |column: &mut Vec<f64>| (dot(column, column).sqrt(), layout.remove_effects(column, units));
        let (mut lengths, means): (Vec<f64>, Vec<Means>) = columns.par_iter_mut().map(remove).unzip();
        let mut lagged = Vec::new();
        if let Some(spectrum) = layout.error_map {
            lagged = columns.par_iter().cloned().collect();
            spectrum.lag(Form::Plain, &mut lagged)?;
        }
        let row_sums = layout.error_map.filter(|_| layout.fixed.time()).map(|spectrum| &spectrum.map.row_sums[..]);
        let (factor, between) = match layout.random {
            None => (Factor::new(&columns, &lagged, row_sums), None),
            Some(_) => {
                let [(within, columns), (within_lagged, lagged)] =
                    [&columns, &lagged].map(|all| split_by_unit(all, units));
                (
                    Factor::new(&within, &within_lagged, row_sums),
                    Some(Between { factor: Factor::new(&columns, &lagged, None), columns }),
                )
            }
        };
        let mut design = Self {
            layout,
            units,
            periods,
            regressors,
            columns,
            lagged,
            means,
            factor,
            between,
            dropped: Vec::new(),
            warnings: Vec::new(),
        };
        design.drop_spanned(&mut lengths);
        design.layout.check_size(sample, design.regressors.len())?;
        design.warnings = design.check_rank(&response.name, &lengths)?;
        Ok(design)
    }

    /// The factor of the columns, with their variation both within and between units.
    fn whole_factor(&self) -> Mat<f64> {
        let within = self.factor.at(0.0);
        match &self.between {
            Some(between) => triangular(stacked(&[within.as_ref(), between.factor.at(0.0).as_ref()]).as_ref()),
            None => within,
        }
    }

    /// Drops the columns that others span, as far as they may be dropped, and their `lengths` with them.
    fn drop_spanned(&mut self, lengths: &mut Vec<f64>) {
        if !self.regressors.iter().any(Regressor::may_be_dropped) {
            return;
        }
        let mut spanned = rank::spanned(self.whole_factor().as_ref(), lengths);
        spanned.retain(|&at| self.regressors.get(at).is_some_and(Regressor::may_be_dropped));
        if spanned.is_empty() {
            return;
        }
        let kept: Vec<usize> = (0..self.columns.len()).filter(|at| !spanned.contains(at)).collect();
        self.dropped = spanned.iter().map(|&at| self.regressors[at].name.clone()).collect();
        self.regressors = Regressor::select(&self.regressors, &kept);
        self.factor = self.factor.select(&kept);
        keep(&mut self.columns, &kept);
        keep(&mut self.lagged, &kept);
        keep(&mut self.means, &kept);
        keep(lengths, &kept);
        if let Some(between) = &mut self.between {
            between.factor = between.factor.select(&kept);
            keep(&mut between.columns, &kept);
        }
    }

    /// Refuses collinear columns, and returns a warning for each that is nearly so.
    fn check_rank(&self, response: &str, lengths: &[f64]) -> Result<Vec<String>> {
        let mut names: Vec<String> = self.regressors.iter().map(|regressor| regressor.name.clone()).collect();
        names.extend(self.layout.lag_map.map(|_| format!("W*{response}")));
        names.push(response.into());
        let last = names.len() - 1;
        if self.between.is_some() && self.factor.at(0.0).col(last).norm_l2() <= rank::COLLINEAR * lengths[last] {
            fail!(
                Input,
                "{response} does not vary within units, so the effects cannot be told from the errors; fit one period as a cross-section"
            );
        }
        rank::check(self.whole_factor().as_ref(), &names, lengths, self.regressors.len(), self.layout.fixed)
    }

    pub fn position(&self, role: Role) -> Option<usize> {
        self.regressors.iter().position(|regressor| regressor.role == role)
    }

    /// Under random effects, the regressors that fixed unit effects would absorb.
    pub fn constant_within_units(&self) -> Vec<String> {
        let within = self.factor.at(0.0);
        let constant = |&at: &usize| {
            within.col(at).norm_l2() <= rank::COLLINEAR * dot(&self.columns[at], &self.columns[at]).sqrt()
        };
        (0..self.regressors.len()).filter(constant).map(|at| self.regressors[at].name.clone()).collect()
    }

    /// The weights on the columns that give u = y - rho W y - X beta.
    pub fn weights(&self, beta: &[f64], rho: f64) -> Vec<f64> {
        beta.iter().chain(self.layout.lag_map.map(|_| &rho)).map(|value| -value).chain([1.0]).collect()
    }

    pub fn residuals(&self, beta: &[f64], rho: f64, lambda: f64) -> Residuals {
        let weights = self.weights(beta, rho);
        let mut u = combine(&self.columns, &weights);
        let mut effects = Means::combined(&self.means, &weights);
        let mut e = u.clone();
        if self.layout.error_map.is_some() {
            add_scaled(&mut e, -lambda, &combine(&self.lagged, &weights));
            for ((shift, effect), period) in
                self.project(&mut e, lambda).into_iter().zip(&mut effects.of_periods).zip(u.chunks_mut(self.units))
            {
                *effect += shift;
                period.iter_mut().for_each(|value| *value -= shift);
            }
        }
        Residuals { u, e, effects }
    }

    /// Removes the filtered time dummies from a filtered variable, and returns their coefficients.
    pub fn project(&self, values: &mut [f64], lambda: f64) -> Vec<f64> {
        if !self.layout.fixed.time() {
            return Vec::new();
        }
        let filtered = |spectrum: &Spectrum| spectrum.map.row_sums.iter().map(|sum| 1.0 - lambda * sum).collect();
        let dummy = self.layout.error_map.map_or_else(|| vec![1.0; self.units], filtered);
        let mut along: Vec<f64> =
            values.chunks(self.units).map(|period| dot(period, &dummy) / dot(&dummy, &dummy)).collect();
        // Under random effects the level of the periods is the intercept, which is a regressor.
        let level = if self.between.is_some() { mean(&along) } else { 0.0 };
        along.iter_mut().for_each(|along| *along -= level);
        values.chunks_mut(self.units).zip(&along).for_each(|(period, along)| add_scaled(period, -along, &dummy));
        self.layout.groups.iter().for_each(|groups| groups.remove(values, self.units));
        along
    }

    /// B times a combination of the columns, without the effects.
    pub fn filtered(&self, weights: &[f64], lambda: f64) -> Vec<f64> {
        let mut values = combine(&self.columns, weights);
        if !self.lagged.is_empty() {
            add_scaled(&mut values, -lambda, &combine(&self.lagged, weights));
            self.project(&mut values, lambda);
        }
        values
    }

    /// The inner products of the filtered columns with a variable that has been projected.
    pub fn products(&self, values: &[f64], lambda: f64) -> Mat<f64> {
        let product = |at: usize| {
            dot(&self.columns[at], values) - self.lagged.get(at).map_or(0.0, |lagged| lambda * dot(lagged, values))
        };
        let products: Vec<f64> = (0..self.columns.len()).into_par_iter().map(product).collect();
        Mat::from_fn(products.len(), 1, |at, _| products[at])
    }
}

/// Keeps the items at these positions, which are in ascending order.
fn keep<T>(items: &mut Vec<T>, kept: &[usize]) {
    let mut positions = 0..;
    items.retain(|_| positions.next().is_some_and(|at| kept.binary_search(&at).is_ok()));
}

/// The deviations of each variable from its unit means, and those means scaled so that the squares still add up.
fn split_by_unit(variables: &[Vec<f64>], units: usize) -> (Vec<Vec<f64>>, Vec<Vec<f64>>) {
    let split = |variable: &Vec<f64>| {
        let mut within = variable.clone();
        let scale = ((variable.len() / units) as f64).sqrt();
        let between = Means::remove(&mut within, units, Fixed::Unit).of_units.iter().map(|mean| scale * mean).collect();
        (within, between)
    };
    variables.par_iter().map(split).unzip()
}

pub(crate) fn combine(columns: &[Vec<f64>], weights: &[f64]) -> Vec<f64> {
    const CHUNK: usize = 8192;
    let mut sum = vec![0.0; columns[0].len()];
    sum.par_chunks_mut(CHUNK).enumerate().for_each(|(chunk, sum)| {
        columns
            .iter()
            .zip(weights)
            .filter(|(_, weight)| **weight != 0.0)
            .for_each(|(column, &weight)| add_scaled(sum, weight, &column[chunk * CHUNK..]));
    });
    sum
}
