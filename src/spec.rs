//! What to estimate. The command line's options are derived from these types, so both use the same words.

use serde::{Deserialize, Serialize};

use crate::error::{Result, fail};

/// The probability that an interval covers, unless an option says otherwise.
pub(crate) const DEFAULT_LEVEL: f64 = 0.95;

/// Declares an option with named values, spelt the same in JSON, on the command line and in messages.
macro_rules! choice {
    ($(#[$outer:meta])* $name:ident {
        $($(#[$inner:meta])* $variant:ident = $word:literal $(| $alias:literal)*,)*
    }) => {
        $(#[$outer])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        #[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
        #[non_exhaustive]
        pub enum $name {
            $(
                $(#[$inner])*
                #[serde(rename = $word $(, alias = $alias)*)]
                #[cfg_attr(feature = "cli", value(name = $word $(, alias = $alias)*))]
                $variant,
            )*
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(match self { $(Self::$variant => $word,)* })
            }
        }
    };
}
pub(crate) use choice;

choice! {
    /// Which spatial terms the model has.
    Model {
        /// No spatial terms
        Ols = "ols",
        /// W X
        Slx = "slx",
        /// W y (alias: lag)
        Sar = "sar" | "lag" | "slm",
        /// W u (alias: error)
        Sem = "sem" | "error",
        /// W y and W u (alias: sarar)
        Sac = "sac" | "sarar",
        /// W y and W X (alias: durbin)
        Sdm = "sdm" | "durbin",
        /// W X and W u
        Sdem = "sdem" | "durbin-error",
        /// W y, W X and W u
        Gns = "gns" | "manski",
    }
}

impl Model {
    pub(crate) fn has_rho(self) -> bool {
        matches!(self, Self::Sar | Self::Sac | Self::Sdm | Self::Gns)
    }

    pub(crate) fn has_lambda(self) -> bool {
        matches!(self, Self::Sem | Self::Sac | Self::Sdem | Self::Gns)
    }

    pub(crate) fn has_theta(self) -> bool {
        matches!(self, Self::Slx | Self::Sdm | Self::Sdem | Self::Gns)
    }

    /// Whether least squares is the maximum likelihood estimator.
    pub(crate) fn is_linear(self) -> bool {
        !self.has_rho() && !self.has_lambda()
    }
}

choice! {
    /// How W is scaled.
    Normalize {
        /// Each row sums to 1
        Row = "row",
        /// As given
        None = "none",
        /// Divided by the largest eigenvalue
        Spectral = "spectral",
        /// D^-1/2 W D^-1/2, with D the row sums
        Symmetric = "symmetric",
        /// Each column sums to 1
        Column = "column",
    }
}

choice! {
    /// The fixed effects of a panel.
    Fixed {
        /// Pooled
        None = "none",
        /// One for each unit
        Unit = "unit",
        /// One for each period
        Time = "time",
        /// Unit and time effects
        Both = "both",
    }
}

impl Fixed {
    pub(crate) fn unit(self) -> bool {
        matches!(self, Self::Unit | Self::Both)
    }

    pub(crate) fn time(self) -> bool {
        matches!(self, Self::Time | Self::Both)
    }

    pub(crate) fn with_unit(self) -> Self {
        if self.time() { Self::Both } else { Self::Unit }
    }
}

choice! {
    /// How the estimator deals with fixed effects.
    Approach {
        /// Maximum likelihood on demeaned data, uncorrected
        Direct = "direct",
        /// Direct, then the analytic bias correction
        Corrected = "corrected",
        /// Lee and Yu's orthonormal transformation
        Transform = "transform",
        /// Dynamic: recentred scores, consistent for any number of periods
        FixedT = "fixed-t",
        /// Dynamic: the filter I - W, bias-corrected; also for explosive data
        SpatialDifference = "spatial-difference",
        /// Dynamic: direct, then the correction for tau + rho + eta = 1
        Cointegrated = "cointegrated",
        /// Dynamic: direct, then the correction for tau = 1 and rho + eta = 0
        UnitRoot = "unit-root",
        /// Dynamic with spatial errors: the likelihood has the first period too
        Unconditional = "unconditional",
        /// Static: each score loses its exact mean, which does for any W what transform does for equal row sums
        Recentred = "recentred" | "recentered",
    }
}

impl Approach {
    /// Whether its likelihood leaves out the observations that the effects use up.
    pub(crate) fn counts_effects(self) -> bool {
        matches!(self, Self::Transform | Self::SpatialDifference | Self::Recentred)
    }

    pub(crate) fn needs_dynamics(self) -> bool {
        !matches!(self, Self::Direct | Self::Corrected | Self::Transform | Self::Recentred)
    }
}

choice! {
    /// The random effects of a panel.
    Random {
        /// Independent between units
        Unit = "unit",
        /// Spatially correlated like the errors (Kapoor, Kelejian and Prucha)
        Kkp = "kkp",
        /// With a spatial parameter of their own, lambda_unit
        Spatial = "spatial",
    }
}

choice! {
    /// How coefficients differ between units.
    Heterogeneity {
        /// Each unit has its own
        Unit = "unit",
        /// They are drawn around a common mean
        Random = "random",
    }
}

choice! {
    /// A restriction on a dynamic model.
    Restriction {
        /// rho = 0
        NoRho = "no-rho",
        /// eta = -tau rho
        Separable = "separable",
    }
}

choice! {
    /// Which lags of y a dynamic panel has.
    Dynamic {
        /// Its own last value, with tau
        Time = "time",
        /// That of its neighbours, with eta
        Spacetime = "spacetime",
        /// tau and eta
        Both = "both",
    }
}

choice! {
    /// Which estimator fits the model.
    Estimator {
        /// Maximum likelihood
        Ml = "ml",
        /// Spatial two-stage least squares
        Iv = "iv",
        /// Kelejian and Prucha's moments for lambda, then least squares or iv
        Gm = "gm",
        /// Arellano and Bond's GMM on differences
        DiffGmm = "diff-gmm",
        /// Blundell and Bond's GMM on differences and levels
        SysGmm = "sys-gmm",
        /// Markov chain Monte Carlo
        Bayes = "bayes",
    }
}

impl Estimator {
    pub(crate) fn has_likelihood(self) -> bool {
        matches!(self, Self::Ml | Self::Bayes)
    }

    /// Whether it removes unit effects by differencing, and takes its instruments from the past.
    pub(crate) fn differences(self) -> bool {
        matches!(self, Self::DiffGmm | Self::SysGmm)
    }
}

choice! {
    /// How standard errors are computed.
    StdErrors {
        /// For errors with one variance; under ml, from the expected information
        Classic = "classic",
        /// Also right for errors that are not normal
        Qml = "qml",
        /// The sandwich, for variances that differ between units; Windmeijer's in two-step GMM
        Robust = "robust",
        /// For errors that are correlated within the groups of --cluster
        Cluster = "cluster",
        /// For errors that are correlated within the distance of --cutoff
        Conley = "conley",
        /// For errors that are correlated between all units, and over a few periods
        DriscollKraay = "driscoll-kraay",
    }
}

choice! {
    /// How the weight of a pair falls with its distance, under `--se conley`.
    Kernel {
        /// In a straight line, to 0 at the cut-off
        Triangular = "triangular" | "bartlett",
        /// Not at all, up to the cut-off
        Uniform = "uniform",
    }
}

choice! {
    /// How the standard errors of impacts are computed.
    ImpactErrors {
        /// By the delta method
        Delta = "delta",
        /// As the standard deviation of the draws, as in Elhorst's tables
        Draws = "draws",
    }
}

choice! {
    /// How log-determinants and other sums over W's eigenvalues are computed.
    Logdet {
        /// Exact up to 30,000 regions (fewer with many neighbours, and in some further models), then the fastest accurate method
        Auto = "auto",
        /// Exact, from dense eigenvalues
        Eigen = "eigen",
        /// Exact, from sparse Cholesky or LU factors
        Sparse = "sparse",
        /// Power series with probed traces
        BarryPace = "barry-pace",
        /// Chebyshev series with probed traces; W's eigenvalues must be real, or near the real line
        Chebyshev = "chebyshev",
    }
}

choice! {
    /// Where sparse products and probes run.
    BackendChoice {
        /// A hardware GPU for heavy work, else the CPU
        Auto = "auto",
        /// Threads and SIMD
        Cpu = "cpu",
        /// Compute shaders, on the best adapter there is
        Gpu = "gpu",
    }
}

impl BackendChoice {
    pub(crate) fn check_adapter(self, adapter: Option<&str>) -> Result<()> {
        match adapter {
            Some(_) if self == Self::Cpu => {
                fail!(Usage, "--adapter chooses a GPU, so it cannot be used with --backend cpu")
            }
            Some(name) if name.trim().is_empty() => fail!(Usage, "--adapter needs a name; `geolag devices` lists them"),
            _ => Ok(()),
        }
    }

    pub(crate) fn check(self, logdet: Logdet) -> Result<()> {
        if self == Self::Gpu && matches!(logdet, Logdet::Eigen | Logdet::Sparse) {
            fail!(
                Usage,
                "--logdet {logdet} runs on the CPU, so it cannot be used with --backend gpu; use barry-pace, chebyshev or auto"
            );
        }
        Ok(())
    }
}

choice! {
    /// What to do with units that lack a value or a row.
    Missing {
        /// Refuse, naming the rows
        Error = "error",
        /// Drop the units, subset W and normalize it again
        Drop = "drop",
        /// The unit exists and affects its neighbours, so W stays whole
        Unobserved = "unobserved",
        /// The unit does not exist in that period, so W is subset period by period
        Absent = "absent",
    }
}

impl Missing {
    /// Whether a unit keeps its other periods.
    pub(crate) fn leaves_holes(self) -> bool {
        matches!(self, Self::Unobserved | Self::Absent)
    }

    /// Refuses the choices that only a fit can honour.
    pub(crate) fn check_outside_fit(self) -> Result<()> {
        if self.leaves_holes() {
            fail!(Usage, "--missing {self} is for a fit; here it is error or drop");
        }
        Ok(())
    }
}

choice! {
    /// The order of the rows of a W that has no ids.
    UnitOrder {
        /// That of the ids, sorted
        Sorted = "sorted",
        /// That in which the ids first appear in the data
        Rows = "rows",
    }
}

/// A model and how to estimate it. Start from [`Spec::new`] and set the fields that differ.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Spec {
    /// The model, as in "y ~ x1 + log(x2/x3) + I(x4^2) + x1:x2 + C(group) + lag(x1)"
    #[cfg_attr(feature = "cli", arg(short, long, help_heading = "Model"))]
    pub formula: String,
    /// In place of `formula`, those of a spatial SUR. A single one gives an equation for each period.
    #[cfg_attr(feature = "cli", arg(skip))]
    pub equations: Vec<String>,
    /// Spatial terms
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", ignore_case = true, default_value_t = Spec::default().model))]
    pub model: Model,
    /// Lag only these terms by W, separated by commas (default: all)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", value_name = "TERMS"))]
    pub durbin: Vec<String>,
    /// Add the row sums of W as a term, so that the level of y cannot move rho where those sums differ
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub lag_intercept: bool,
    /// Scaling of W
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", default_value_t = Spec::default().normalize))]
    pub normalize: Normalize,
    /// The column that matches rows to the units of W
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "COLUMN"))]
    pub id: Option<String>,
    /// The column of periods, which makes the data a panel
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "COLUMN"))]
    pub time: Option<String>,
    /// The order of the rows of a W without ids (default: sorted, unless the data leave that in doubt)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data"))]
    pub unit_order: Option<UnitOrder>,
    /// Units with missing values or rows
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", default_value_t = Spec::default().missing))]
    pub missing: Missing,
    /// Keep only the rows for which this holds, as in "year >= 1990 & state != 'AK'"
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "CONDITION"))]
    pub subset: Option<String>,
    /// Positive weights, such as population: the variance of an error is sigma2 over its weight
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "TERM"))]
    pub case_weights: Option<String>,
    /// Further fixed effects, with any number of levels, as in state:year,coast
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", value_name = "TERMS"))]
    pub absorb: Vec<String>,
    /// Fixed effects (default: unit in a panel without --random)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub fixed: Option<Fixed>,
    /// Random unit effects
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub random: Option<Random>,
    /// Lags of y in time
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub dynamic: Option<Dynamic>,
    /// Impose a restriction on a dynamic model
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub restrict: Option<Restriction>,
    /// Coefficients that differ between units
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub coefficients: Option<Heterogeneity>,
    /// The column of groups, each with a random intercept: a multilevel model
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", value_name = "COLUMN"))]
    pub group: Option<String>,
    /// Terms whose slopes vary between the groups too, separated by commas
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model", value_name = "TERMS"))]
    pub varying: Vec<String>,
    /// Give each group its own sigma2, and its own lambda on the links within it
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Model"))]
    pub group_errors: bool,
    /// Add the error-correction form of a dynamic model
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation"))]
    pub ecm: bool,
    /// Add the path of the impacts of a dynamic model, up to so many periods after a lasting change
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation", value_name = "PERIODS"))]
    pub horizon: Option<usize>,
    /// Treatment of the fixed effects (default: the one that is consistent for the data)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation"))]
    pub approach: Option<Approach>,
    /// The estimator
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation", default_value_t = Spec::default().estimator))]
    pub estimator: Estimator,
    /// Terms of the formula that may depend on the error, separated by commas
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments", value_name = "TERMS"))]
    pub endogenous: Vec<String>,
    /// Terms of the formula that may depend on past errors
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments", value_name = "TERMS"))]
    pub predetermined: Vec<String>,
    /// Further instruments, as in "z,W*x1"
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments", value_name = "TERMS"))]
    pub instruments: Vec<String>,
    /// The highest power of W on X among the instruments of iv and gm (default: 2)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments", value_name = "POWER"))]
    pub w_lags: Option<usize>,
    /// The past periods that give instruments, as in 2:4, or 2: for all (default: 2:4, collapsed)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments", value_name = "A:B"))]
    pub gmm_lags: Option<String>,
    /// One instrument for each lag, not one for each lag and period
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments"))]
    pub collapse: bool,
    /// Steps of diff-gmm and sys-gmm, 1 or 2 (default: 2)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Instruments"))]
    pub steps: Option<usize>,
    /// Estimates that are consistent whatever the variances of the errors
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation", alias = "heteroscedastic"))]
    pub heteroskedastic: bool,
    /// Standard errors (default: classic; robust for --heteroskedastic, diff-gmm and sys-gmm)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Standard errors"))]
    pub se: Option<StdErrors>,
    /// The groups of --se cluster: one column, or two separated by a comma
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Standard errors", value_name = "COLUMNS"))]
    pub cluster: Vec<String>,
    /// The distance up to which --se conley allows correlation, in the units of the coordinates or in km
    #[cfg_attr(
        feature = "cli",
        arg(long, help_heading = "Standard errors", value_name = "DISTANCE", allow_negative_numbers = true)
    )]
    pub cutoff: Option<f64>,
    /// The weights of --se conley (default: triangular)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Standard errors"))]
    pub kernel: Option<Kernel>,
    /// The periods over which --se driscoll-kraay allows correlation (default: 4 (T/100)^(2/9), rounded down)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Standard errors", value_name = "PERIODS"))]
    pub se_lags: Option<usize>,
    /// Add the specification tests that apply
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation"))]
    pub tests: bool,
    /// Chains of --estimator bayes (default: 4)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation"))]
    pub chains: Option<usize>,
    /// The probability that each interval covers
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation", default_value_t = Spec::default().level))]
    pub level: f64,
    /// Standard errors of the impacts (default: delta; draws under bayes)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation"))]
    pub impact_errors: Option<ImpactErrors>,
    /// Draws for the intervals of impacts; under bayes, those of each chain
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Estimation", default_value_t = Spec::default().draws))]
    pub draws: usize,
    /// Method for log-determinants and traces
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", default_value_t = Spec::default().logdet))]
    pub logdet: Logdet,
    /// Where the heavy work runs
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", default_value_t = Spec::default().backend))]
    pub backend: BackendChoice,
    /// The GPU to use, by a part of its name in `geolag devices` (default: the best)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", value_name = "NAME"))]
    pub adapter: Option<String>,
    /// Seed of the probes and draws
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", default_value_t = Spec::default().seed))]
    pub seed: u64,
    /// Threads; results do not depend on their number (default: all cores)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation"))]
    pub threads: Option<usize>,
}

impl Spec {
    /// A spatial lag model of `formula`, with every option at its default.
    pub fn new(formula: impl Into<String>) -> Self {
        Self { formula: formula.into(), ..Self::default() }
    }

    pub(crate) fn errors_of_impacts(&self) -> ImpactErrors {
        let usual = if self.estimator == Estimator::Bayes { ImpactErrors::Draws } else { ImpactErrors::Delta };
        self.impact_errors.unwrap_or(usual)
    }
}

impl Default for Spec {
    fn default() -> Self {
        Self {
            formula: String::new(),
            equations: Vec::new(),
            model: Model::Sar,
            durbin: Vec::new(),
            lag_intercept: false,
            normalize: Normalize::Row,
            id: None,
            time: None,
            unit_order: None,
            missing: Missing::Error,
            subset: None,
            case_weights: None,
            absorb: Vec::new(),
            fixed: None,
            random: None,
            dynamic: None,
            restrict: None,
            coefficients: None,
            group: None,
            varying: Vec::new(),
            group_errors: false,
            ecm: false,
            horizon: None,
            approach: None,
            estimator: Estimator::Ml,
            endogenous: Vec::new(),
            predetermined: Vec::new(),
            instruments: Vec::new(),
            w_lags: None,
            gmm_lags: None,
            collapse: false,
            steps: None,
            heteroskedastic: false,
            se: None,
            cluster: Vec::new(),
            cutoff: None,
            kernel: None,
            se_lags: None,
            tests: false,
            chains: None,
            level: DEFAULT_LEVEL,
            impact_errors: None,
            draws: 1000,
            logdet: Logdet::Auto,
            backend: BackendChoice::Auto,
            adapter: None,
            seed: 1,
            threads: None,
        }
    }
}
