//! The options of a spatial VAR, checked against each other.

use serde::{Deserialize, Serialize};

use crate::analysis::variables;
use crate::error::{Result, excerpt, fail};
use crate::formula::Atom;
use crate::plan::{MOST_DRAWS, MOST_HORIZON};
use crate::spec::{Approach, Fixed, choice};

const MOST_COEFFICIENTS: usize = 1000;

choice! {
    /// Whether a VAR has current spatial lags.
    VarForm {
        /// Lags in time and their spatial lags, by least squares
        Reduced = "reduced",
        /// Also each variable's current spatial lag, by instrumental variables
        Structural = "structural",
    }
}

choice! {
    /// How a VAR weighs its units.
    Weighting {
        /// Equally
        Equal = "equal",
        /// By the inverse covariance of their errors, which needs more periods than units
        Sur = "sur",
    }
}

/// The options of a spatial VAR.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct VarSpec {
    /// Columns or terms, separated by commas
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", value_name = "TERMS", required = true))]
    pub variables: Vec<String>,
    /// Lags in time (default: 1)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub lags: Option<usize>,
    /// Choose the lags by Schwarz's criterion, up to so many
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", value_name = "LAGS"))]
    pub max_lags: Option<usize>,
    /// Fixed effects
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", default_value_t = VarSpec::default().fixed))]
    pub fixed: Fixed,
    /// The form
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", default_value_t = VarSpec::default().form))]
    pub form: VarForm,
    /// direct, or corrected for the bias that unit effects put on the lags
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", hide_possible_values = true, default_value_t = VarSpec::default().approach))]
    pub approach: Approach,
    /// Weights of the units (default: sur in a direct reduced form with more periods than units)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub weighting: Option<Weighting>,
    /// Test each equation's errors for spatial and serial correlation
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub tests: bool,
    /// Forecast every unit so many periods ahead
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Responses", value_name = "PERIODS"))]
    pub forecast: Option<usize>,
    /// Follow a shock of size 1 to one variable in one unit
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Responses", value_name = "VARIABLE@UNIT"))]
    pub shock: Option<String>,
    /// Periods after the shock (default: 10)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Responses", value_name = "PERIODS"))]
    pub horizon: Option<usize>,
    /// Shock every unit, by the correlation of its residuals with those of UNIT
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Responses"))]
    pub correlated: bool,
    /// Give bands for this unit too, beside the shocked one and its neighbours; may be repeated
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Responses", value_name = "UNIT"))]
    pub watch: Vec<String>,
    /// Draws for the bands (default: 1000)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Responses"))]
    pub draws: Option<usize>,
}

impl Default for VarSpec {
    fn default() -> Self {
        Self {
            variables: Vec::new(),
            lags: None,
            max_lags: None,
            fixed: Fixed::Unit,
            form: VarForm::Reduced,
            approach: Approach::Direct,
            weighting: None,
            tests: false,
            forecast: None,
            shock: None,
            horizon: None,
            correlated: false,
            watch: Vec::new(),
            draws: None,
        }
    }
}

impl VarSpec {
    pub(crate) fn check(&self) -> Result<Vec<Atom>> {
        let atoms = variables("--variables", &self.variables)?;
        let lags = self.lags.or(self.max_lags).unwrap_or(1);
        let about_shock = self.horizon.or(self.draws).is_some() || self.correlated || !self.watch.is_empty();
        if self.lags.is_some() && self.max_lags.is_some() {
            fail!(Usage, "--max-lags chooses the lags, so it cannot be used with --lags; leave one out");
        } else if lags == 0 || lags.saturating_mul(2 * atoms.len().pow(2)) > MOST_COEFFICIENTS {
            fail!(
                Usage,
                "a VAR has at least 1 lag, and at most {MOST_COEFFICIENTS} slopes: 2 x lags x variables squared"
            );
        } else if !matches!(self.approach, Approach::Direct | Approach::Corrected) {
            fail!(Usage, "the --approach of a VAR is direct or corrected, not {}", self.approach);
        } else if self.approach == Approach::Corrected && !self.fixed.unit() {
            fail!(Usage, "--approach corrected removes the bias from unit effects; use --fixed unit or both");
        } else if self.weighting == Some(Weighting::Sur) && !self.can_weigh() {
            fail!(Usage, "--weighting sur is for --form reduced with --approach direct");
        } else if about_shock && self.shock.is_none() {
            fail!(Usage, "--horizon, --correlated, --watch and --draws are about a shock; give --shock VARIABLE@UNIT");
        } else if self.horizon > Some(MOST_HORIZON) || self.forecast > Some(MOST_HORIZON) || self.forecast == Some(0) {
            fail!(Usage, "--horizon is from 0, and --forecast from 1, to {MOST_HORIZON}");
        } else if self.draws.is_some_and(|draws| !(40..=MOST_DRAWS / 10).contains(&draws)) {
            fail!(Usage, "--draws is from 40 to {}", MOST_DRAWS / 10);
        }
        self.shocked(&atoms)?;
        Ok(atoms)
    }

    pub(super) fn can_weigh(&self) -> bool {
        self.form == VarForm::Reduced && self.approach == Approach::Direct
    }

    /// The position of the shocked variable, and the name of the unit. Either may hold an @ of its own.
    pub(super) fn shocked(&self, atoms: &[Atom]) -> Result<Option<(usize, &str)>> {
        let Some(text) = &self.shock else { return Ok(None) };
        let split = |(at, _): (usize, &str)| {
            let named = variables("--shock", &[text[..at].into()]).ok()?;
            Some((atoms.iter().position(|atom| named == std::slice::from_ref(atom))?, &text[at + 1..]))
        };
        match text.match_indices('@').find_map(split) {
            None => fail!(Usage, "--shock is one of --variables, then @ and a unit's id; not {}", excerpt(text)),
            found => Ok(found),
        }
    }
}
