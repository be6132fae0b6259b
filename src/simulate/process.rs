//! y = rho W y + (tau + eta W) y(t-1) + X beta + W X theta + effects + u, with u = lambda M u + e.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::maps::Shape;
use crate::error::{Result, counted, fail};
use crate::spec::{Normalize, choice};
use crate::weights::distances;
use crate::weights::rules::Rule;

const MOST_PERIODS: usize = 100_000;

choice! {
    /// The distribution of the errors.
    Errors {
        /// Normal
        Normal = "normal",
        /// Exponential, less its mean: skewness 2
        Skewed = "skewed",
    }
}

/// A model with all its parameters, on a map.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Process {
    /// A file of weights
    #[arg(short, long, help_heading = "Map", value_name = "FILE")]
    pub weights: Option<PathBuf>,
    /// A second file, for lambda
    #[arg(long, help_heading = "Map", value_name = "FILE")]
    pub error_weights: Option<PathBuf>,
    /// A second file, for W X
    #[arg(long, help_heading = "Map", value_name = "FILE")]
    pub durbin_weights: Option<PathBuf>,
    /// The file of -w holds distances, which this rule turns into weights: idw:inf, exp:20, gauss:20, knn:6, band:50
    #[arg(long, help_heading = "Map", value_name = "RULE")]
    pub distances: Option<String>,
    /// The weights of idw are 1/distance^P (default: 1)
    #[arg(long, help_heading = "Map", value_name = "P")]
    pub power: Option<f64>,
    /// A second file, for rho2 and lambda2 (default: the neighbours' neighbours)
    #[arg(long, help_heading = "Map", value_name = "FILE")]
    pub second_weights: Option<PathBuf>,
    /// A generated map, in place of a file (default: rook)
    #[arg(long, help_heading = "Map")]
    pub map: Option<Shape>,
    /// Its units (default: 400)
    #[arg(long, help_heading = "Map")]
    pub units: Option<usize>,
    /// The unconnected copies of it that they form (default: 1)
    #[arg(long, help_heading = "Map")]
    pub blocks: Option<usize>,
    /// Neighbours of each unit (default: 2 on a ring, 6 for knn)
    #[arg(long, help_heading = "Map")]
    pub neighbours: Option<usize>,
    /// Scaling of W
    #[arg(long, help_heading = "Map", default_value_t = Normalize::Row)]
    pub normalize: Normalize,
    /// Add the place of each unit of a generated map, as the columns cx and cy
    #[arg(long, help_heading = "Map")]
    pub coordinates: bool,
    /// Periods in the data, the first lag included
    #[arg(long, help_heading = "Model", default_value_t = 1)]
    pub periods: usize,
    /// Periods before those, which are thrown away (default: 50 if the past matters)
    #[arg(long, help_heading = "Model")]
    pub burn_in: Option<usize>,
    /// The constant
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub intercept: f64,
    /// The coefficients of x1, x2 and so on, separated by commas
    #[arg(long, help_heading = "Model", value_delimiter = ',', allow_hyphen_values = true, default_value = "1")]
    pub beta: Vec<f64>,
    /// Those of W x1, W x2 and so on
    #[arg(long, help_heading = "Model", value_delimiter = ',', allow_hyphen_values = true)]
    pub theta: Vec<f64>,
    /// Of W y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub rho: f64,
    /// Of W u
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub lambda: f64,
    /// Of the second W times y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub rho2: f64,
    /// Of the second W times u
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub lambda2: f64,
    /// Of the last y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub tau: f64,
    /// Of the last W y
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub eta: f64,
    /// The variance of the errors
    #[arg(long, help_heading = "Errors", default_value_t = 1.0)]
    pub sigma2: f64,
    /// That of the unit effects
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub sigma2_unit: f64,
    /// That of the time effects
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub sigma2_time: f64,
    /// Pass the unit effects through the filter of the errors, as --random kkp assumes
    #[arg(long, help_heading = "Errors")]
    pub kkp: bool,
    /// The spatial parameter of the unit effects, as --random spatial has it
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub lambda_unit: f64,
    /// Divide the units, in their order, into so many groups; these become the column group
    #[arg(long, help_heading = "Errors")]
    pub groups: Option<usize>,
    /// The variance of the groups' intercepts
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub sigma2_group: f64,
    /// The variance of an effect for each group in each period, which --absorb group:t removes
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub sigma2_group_time: f64,
    /// Give each unit a size, whose log has this standard deviation, and errors with sigma2 over it as their variance
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub log_size_sd: f64,
    /// How much of its last value is in each error
    #[arg(long, help_heading = "Errors", default_value_t = 0.0)]
    pub error_persistence: f64,
    /// The share of the rows that are left out at random, although their units exist
    #[arg(long, help_heading = "Model", default_value_t = 0.0)]
    pub missing_share: f64,
    /// For each x, the variance of its slope between groups or, without --groups, between units
    #[arg(long, help_heading = "Errors", value_delimiter = ',')]
    pub slope_variance: Vec<f64>,
    /// The distribution of the errors
    #[arg(long, help_heading = "Errors", default_value_t = Errors::Normal)]
    pub errors: Errors,
    /// For each x, the variance of its own noise (default: 1)
    #[arg(long, help_heading = "Regressors", value_delimiter = ',')]
    pub x_variance: Vec<f64>,
    /// How much of its last value is in each x
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_persistence: Vec<f64>,
    /// How much of the unit effect
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_effects: Vec<f64>,
    /// How much of the error, which makes it endogenous
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_feedback: Vec<f64>,
    /// How much of an instrument, which becomes column z1, z2 and so on
    #[arg(long, help_heading = "Regressors", value_delimiter = ',', allow_hyphen_values = true)]
    pub x_instrument: Vec<f64>,
}

impl Default for Process {
    fn default() -> Self {
        Self {
            weights: None,
            error_weights: None,
            durbin_weights: None,
            distances: None,
            power: None,
            second_weights: None,
            map: None,
            units: None,
            blocks: None,
            neighbours: None,
            normalize: Normalize::Row,
            coordinates: false,
            periods: 1,
            burn_in: None,
            intercept: 0.0,
            beta: vec![1.0],
            theta: Vec::new(),
            rho: 0.0,
            lambda: 0.0,
            rho2: 0.0,
            lambda2: 0.0,
            tau: 0.0,
            eta: 0.0,
            sigma2: 1.0,
            sigma2_unit: 0.0,
            sigma2_time: 0.0,
            kkp: false,
            lambda_unit: 0.0,
            groups: None,
            sigma2_group: 0.0,
            sigma2_group_time: 0.0,
            log_size_sd: 0.0,
            error_persistence: 0.0,
            missing_share: 0.0,
            slope_variance: Vec::new(),
            errors: Errors::Normal,
            x_variance: Vec::new(),
            x_persistence: Vec::new(),
            x_effects: Vec::new(),
            x_feedback: Vec::new(),
            x_instrument: Vec::new(),
        }
    }
}

pub(super) fn entry(list: &[f64], at: usize) -> f64 {
    list.get(at).copied().unwrap_or(0.0)
}

impl Process {
    pub fn check(&self) -> Result<()> {
        let lists = [
            ("theta", &self.theta),
            ("slope-variance", &self.slope_variance),
            ("x-variance", &self.x_variance),
            ("x-persistence", &self.x_persistence),
            ("x-effects", &self.x_effects),
            ("x-feedback", &self.x_feedback),
            ("x-instrument", &self.x_instrument),
        ];
        let mut variances = [self.sigma2_unit, self.sigma2_time, self.sigma2_group, self.sigma2_group_time]
            .into_iter()
            .chain(self.x_variance.iter().chain(&self.slope_variance).copied());
        let single = [
            self.intercept,
            self.rho,
            self.lambda,
            self.rho2,
            self.lambda2,
            self.lambda_unit,
            self.sigma2_group,
            self.sigma2_group_time,
            self.tau,
            self.eta,
            self.sigma2,
            self.sigma2_unit,
            self.sigma2_time,
        ];
        let generated = self.map.is_some() || self.units.or(self.blocks).or(self.neighbours).is_some();
        if let Some((name, _)) = lists.iter().find(|(_, list)| !list.is_empty() && list.len() != self.beta.len()) {
            fail!(Usage, "--{name} needs {}, one for each in --beta", counted(self.beta.len(), "number"));
        } else if !lists.iter().flat_map(|list| list.1).chain(&self.beta).chain(&single).all(|value| value.is_finite())
        {
            fail!(Usage, "every parameter must be a finite number");
        } else if self.sigma2 <= 0.0 || variances.any(|variance| variance < 0.0) {
            fail!(Usage, "--sigma2 is positive, and no other variance is negative");
        } else if !(1..=MOST_PERIODS).contains(&self.periods) || self.burn_in > Some(MOST_PERIODS) {
            fail!(Usage, "--periods is at least 1, and it and --burn-in are at most {MOST_PERIODS}");
        } else if self.weights.is_some() && generated {
            fail!(
                Usage,
                "--map, --units, --blocks and --neighbours describe a generated map; leave them out, or leave out -w"
            );
        } else if self.lambda == 0.0 && self.lambda2 == 0.0 && (self.kkp || self.error_weights.is_some()) {
            fail!(Usage, "--kkp and --error-weights need a --lambda");
        } else if self.sigma2_unit == 0.0 && (self.kkp || self.x_effects.iter().any(|&share| share != 0.0)) {
            fail!(Usage, "--kkp and --x-effects need unit effects; give --sigma2-unit");
        } else if self.lambda_unit != 0.0 && (self.sigma2_unit == 0.0 || self.kkp) {
            fail!(Usage, "--lambda-unit needs --sigma2-unit, and takes the place of --kkp");
        } else if self.is_second_order() && self.error_weights.is_some() {
            fail!(Usage, "--rho2 and --lambda2 cannot be combined with --error-weights");
        } else if self.durbin_weights.is_some() && (self.theta.is_empty() || self.is_second_order()) {
            fail!(Usage, "--durbin-weights needs a --theta, and cannot be combined with --rho2 or --lambda2");
        } else if self.distances.is_some() && self.weights.is_none() {
            fail!(Usage, "--distances is for a file of distances; give it with -w");
        } else if self.second_weights.is_some() && !self.is_second_order() {
            fail!(Usage, "--second-weights needs a --rho2 or a --lambda2");
        } else if self.groups == Some(0) || (self.sigma2_group + self.sigma2_group_time > 0.0 && self.groups.is_none())
        {
            fail!(Usage, "--groups is at least 1, and --sigma2-group and --sigma2-group-time need it");
        } else if !(0.0..=10.0).contains(&self.log_size_sd) {
            fail!(Usage, "--log-size-sd is from 0 to 10");
        } else if !(-1.0..=1.0).contains(&self.error_persistence) {
            fail!(Usage, "--error-persistence is from -1 to 1");
        } else if !(0.0..=0.9).contains(&self.missing_share) {
            fail!(Usage, "--missing-share is from 0 to 0.9");
        } else if self.coordinates && self.weights.is_some() {
            fail!(Usage, "--coordinates is for a generated map; leave it out, or leave out -w");
        }
        Rule::check_power(self.distances.as_deref().map(distances::parse_rule).transpose()?.as_slice(), self.power)
    }

    pub fn is_second_order(&self) -> bool {
        self.rho2 != 0.0 || self.lambda2 != 0.0
    }

    /// The files that it names.
    pub fn inputs(&self) -> [&Option<PathBuf>; 4] {
        [&self.weights, &self.second_weights, &self.error_weights, &self.durbin_weights]
    }

    /// y on all the x.
    pub fn formula(&self) -> String {
        let terms: Vec<String> = (1..=self.beta.len()).map(|number| format!("x{number}")).collect();
        format!("y ~ {}", if terms.is_empty() { "1".into() } else { terms.join(" + ") })
    }

    /// The true value of a coefficient or a variance, by its name in a fit.
    pub fn truth(&self, name: &str) -> Option<f64> {
        let position = |name: &str| (0..self.beta.len()).find(|at| name == format!("x{}", at + 1));
        let varying = |name: &str| name.strip_prefix("var(")?.strip_suffix(')').and_then(position);
        match name {
            // In the equation of one period, the unit effects are part of the error.
            _ if let Some((_, term)) = name.split_once('~') => self.truth(term).filter(|_| term != "sigma2"),
            _ if let Some(at) = varying(name) => Some(entry(&self.slope_variance, at)),
            "var(intercept)" => Some(if self.groups.is_some() { self.sigma2_group } else { self.sigma2_unit }),
            "rho2" => Some(self.rho2),
            "lambda2" => Some(self.lambda2),
            "lambda_unit" => Some(if self.kkp { self.lambda } else { self.lambda_unit }),
            // Time effects that happen to be drawn move the level.
            "intercept" => (self.sigma2_time + self.sigma2_group_time == 0.0).then_some(self.intercept),
            "rho" => Some(self.rho),
            "lambda" => Some(self.lambda),
            "tau" | "lag(y)" => Some(self.tau),
            "eta" | "W*lag(y)" => Some(self.eta),
            // What sigma2 means then depends on the estimator.
            "sigma2" => (self.log_size_sd == 0.0 && self.error_persistence == 0.0).then_some(self.sigma2),
            "sigma2_unit" => Some(self.sigma2_unit),
            _ => match name.strip_prefix("W*") {
                Some(name) => position(name).map(|at| entry(&self.theta, at)),
                None => position(name).map(|at| self.beta[at]),
            },
        }
    }
}
