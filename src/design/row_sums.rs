//! The spatial lag of the intercept, W1.
//!
//! Adding c to y adds c W1 to W y. If the rows of W have equal sums, the intercept takes that up. Otherwise rho does,
//! unless W1 is a regressor. Under time effects each period has a level of its own, and so needs its own W1.

use faer::Mat;

use super::Sample;
use crate::dense::{dot, mean, span};
use crate::formula::Variable;
use crate::weights::Map;

/// The row sums of one W in each period of a sample, which are the same in all unless W changes.
pub(crate) struct RowSums<'a> {
    /// `W`, or `W2` for the second of two.
    pub symbol: &'static str,
    pub maps: Vec<&'a Map>,
}

impl RowSums<'_> {
    /// Whether effects of the units, or else a constant, span them in every period.
    pub fn are_spanned(&self, unit_effects: bool, constant: bool) -> bool {
        let first = self.maps[0];
        let never_change = self.maps.iter().all(|map| std::ptr::eq(*map, first) || map.row_sums == first.row_sums);
        never_change && (unit_effects || (constant && first.common_row_sum().is_some()))
    }

    pub fn are_unequal(&self) -> bool {
        // An absent unit has no row at all.
        let common = |map: &Map| {
            map.linked_row_sum().filter(|_| map.row_sums.iter().filter(|&&sum| sum == 0.0).count() == map.absent)
        };
        let differs = |map: &&Map| {
            common(map).zip(common(self.maps[0])).is_none_or(|(own, first)| (own - first).abs() > 1e-12 * first)
        };
        self.maps.iter().any(differs)
    }

    /// The row sums times a number for each period.
    fn scaled(&self, name: String, scales: impl Iterator<Item = f64>) -> Variable {
        let periods = self.maps.iter().zip(scales);
        Variable::new(name, periods.flat_map(|(map, scale)| map.row_sums.iter().map(move |sum| scale * sum)).collect())
    }

    pub fn name(&self) -> String {
        format!("{}*intercept", self.symbol)
    }

    /// One column for all periods.
    pub fn pooled(&self) -> Variable {
        self.scaled(self.name(), std::iter::repeat(1.0))
    }

    /// A column for each period.
    pub fn by_period(&self, labels: &[String]) -> Vec<Variable> {
        let of_period = |(own, label): (usize, &String)| {
            self.scaled(format!("{}[{label}]", self.name()), (0..).map(|period| f64::from(period == own)))
        };
        labels.iter().enumerate().map(of_period).collect()
    }

    /// Combinations of the columns [`by_period`](Self::by_period) that give least squares the same slopes as all of
    /// them do. Their number does not grow with T.
    ///
    /// In each period, regress a variable on the row sums and a constant. Its T slopes say which combination it is
    /// correlated with, and a combination that no variable is correlated with changes no coefficient.
    pub fn condensed(&self, sample: &Sample) -> Vec<Variable> {
        let terms = sample.terms.iter().flatten().map(|variable| &variable.values);
        let variables: Vec<&Vec<f64>> = [&sample.response.values, &sample.previous]
            .into_iter()
            .chain(terms)
            .filter(|all| !all.is_empty())
            .collect();
        let mut slopes = Mat::zeros(sample.periods, 2 * variables.len() + 1);
        for (period, map) in self.maps.iter().enumerate() {
            let level = mean(&map.row_sums);
            let centred: Vec<f64> = map.row_sums.iter().map(|sum| sum - level).collect();
            let for_lags = map.transposed().times(&centred);
            slopes[(period, 0)] = 1.0;
            for (at, variable) in variables.iter().enumerate() {
                let values = &variable[period * sample.units..][..sample.units];
                slopes[(period, 2 * at + 1)] = dot(&centred, values);
                slopes[(period, 2 * at + 2)] = dot(&for_lags, values);
            }
        }
        let (basis, _) = span(slopes.as_ref(), 0..slopes.ncols(), 1e-8);
        let combination = |at: usize| self.scaled(format!("{}[{at}]", self.name()), basis.col(at).iter().copied());
        (0..basis.ncols()).map(combination).collect()
    }
}
