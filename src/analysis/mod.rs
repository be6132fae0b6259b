//! What Moran's I, the unit root test and the spatial VAR share: their options for data and W, and their result.

pub(crate) mod moran;
pub(crate) mod unit_root;
pub(crate) mod var;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::analysis::moran::{MoranFindings, MoranSpec};
use crate::analysis::unit_root::{UnitRootFindings, UnitRootSpec};
use crate::analysis::var::{VarFindings, VarSpec};
use crate::backend::{Backend, Selection, credit};
use crate::design::{ExtraTerms, GivenWeights, Sample};
use crate::error::{Result, excerpt, fail};
use crate::fit::{Coefficient, Numerics, SCHEMA, Test};
use crate::formula::{Atom, Formula, Term, parse_lagged_terms};
use crate::ids::Id;
use crate::inference::statistics::Tests;
use crate::progress::Reporter;
use crate::spec::{BackendChoice, Missing, Normalize, Spec, UnitOrder};
use crate::spectrum::Spectrum;
use crate::table::{Column, Table};
use crate::threads::with_threads;
use crate::weights::{Links, Weights};

/// How data and W are matched, and where the work runs. Each field means what it does in a [`Spec`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Setup {
    /// The column that matches rows to the units of W
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "COLUMN"))]
    pub id: Option<String>,
    /// The column of periods
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "COLUMN"))]
    pub time: Option<String>,
    /// The order of the rows of a W without ids (default: sorted, unless the data leave that in doubt)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data"))]
    pub unit_order: Option<UnitOrder>,
    /// Units with missing values or rows
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", default_value_t = Setup::default().missing))]
    pub missing: Missing,
    /// Scaling of W
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", default_value_t = Setup::default().normalize))]
    pub normalize: Normalize,
    /// Where the products with W run
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", default_value_t = Setup::default().backend))]
    pub backend: BackendChoice,
    /// The GPU to use, by a part of its name in `geolag devices` (default: the best)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", value_name = "NAME"))]
    pub adapter: Option<String>,
    /// Seed of the permutations and draws
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation", default_value_t = Setup::default().seed))]
    pub seed: u64,
    /// Threads; results do not depend on their number (default: all cores)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Computation"))]
    pub threads: Option<usize>,
}

impl Default for Setup {
    fn default() -> Self {
        let Spec { id, time, unit_order, missing, normalize, backend, adapter, seed, threads, .. } = Spec::default();
        Self { id, time, unit_order, missing, normalize, backend, adapter, seed, threads }
    }
}

impl Setup {
    pub(crate) fn spec(&self) -> Spec {
        let Self { id, time, unit_order, missing, normalize, backend, adapter, seed, threads } = self.clone();
        Spec { id, time, unit_order, missing, normalize, backend, adapter, seed, threads, ..Spec::default() }
    }
}

/// An analysis that is not a regression on one formula.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Task {
    /// Moran's I.
    Moran(MoranSpec),
    /// Im, Pesaran and Shin's test.
    UnitRoot(UnitRootSpec),
    /// A spatial vector autoregression.
    Var(VarSpec),
}

/// The result of a [`Task`]. Its serialized form is the JSON of the command, which has the task's own fields too.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The version of the JSON format.
    pub schema: u32,
    /// Units, islands included.
    pub n_units: usize,
    /// Periods that are left after lags.
    pub n_periods: usize,
    /// Their product.
    pub n_obs: usize,
    /// Those of a VAR.
    pub coefficients: Vec<Coefficient>,
    /// Tests, with fixed names.
    pub tests: Vec<Test>,
    #[serde(flatten)]
    pub(crate) findings: Findings,
    /// How the numbers were computed.
    pub numerics: Numerics,
    /// What may make the result unreliable.
    pub warnings: Vec<String>,
    /// What was assumed or done to the input.
    pub notes: Vec<String>,
    /// A row of the data for each unit, in the order of the findings.
    #[serde(skip)]
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub(crate) rows: Vec<u32>,
}

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub(crate) enum Findings {
    Moran(MoranFindings),
    UnitRoot(UnitRootFindings),
    Var(Box<VarFindings>),
}

/// What a task works on.
pub(crate) struct Context<'a> {
    pub setup: &'a Setup,
    /// Its terms are the task's variables, one column each.
    pub sample: &'a Sample,
    pub spectrum: Option<Spectrum>,
    pub progress: &'a Reporter,
    /// The names of the units in the order of the data, which results keep, and each one's place in the sample.
    pub labels: Arc<Vec<String>>,
    order: &'a [usize],
    time: Option<&'a Column>,
}

/// What a task says beside its findings.
#[derive(Default)]
pub(crate) struct Remarks {
    pub lost_periods: usize,
    pub coefficients: Vec<Coefficient>,
    pub tests: Tests,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    pub error_in_se: f64,
    pub draws: usize,
}

impl Context<'_> {
    pub fn weights(&self) -> Result<&Spectrum> {
        let Some(spectrum) = &self.spectrum else {
            fail!(Usage, "this command needs spatial weights; give them with -w")
        };
        Ok(spectrum)
    }

    /// One value for each unit, from the order of the sample to that of the data.
    pub fn arranged<T: Clone>(&self, values: &[T]) -> Vec<T> {
        self.order.iter().map(|&at| values[at].clone()).collect()
    }

    /// The name of a unit of the sample.
    pub fn label(&self, unit: usize) -> &str {
        &self.labels[self.order.partition_point(|&at| self.sample.rows[at] < self.sample.rows[unit])]
    }

    /// The place in the sample of the unit that an option names.
    pub fn unit(&self, option: &str, name: &str) -> Result<usize> {
        let wanted = Id::parse(name.trim());
        let ids = || self.labels.iter().map(|label| Id::parse(label));
        let found = ids().position(|id| id == wanted).or_else(|| ids().position(|id| id.loosely() == wanted.loosely()));
        let Some(at) = found else {
            let known = crate::error::listing(self.labels.iter());
            fail!(
                Input,
                "{option} names the unit {}, which the data do not have; their ids are {known}",
                excerpt(name)
            );
        };
        Ok(self.order[at])
    }

    pub fn period(&self, period: usize) -> Option<String> {
        self.time.map(|column| column.label(self.sample.rows[period * self.sample.units] as usize))
    }
}

/// The numeric columns or calls that an option lists.
pub(crate) fn variables(option: &str, lists: &[String]) -> Result<Vec<Atom>> {
    let mut atoms: Vec<Atom> = Vec::new();
    for list in lists.iter().filter(|list| !list.trim().is_empty()) {
        for (power, term) in parse_lagged_terms(list, None)? {
            match &term.0[..] {
                [atom] if atoms.contains(atom) => fail!(Usage, "{option} has {} twice; keep one", atom.name),
                [atom] if power == 0 && !atom.is_factor() => atoms.push(atom.clone()),
                _ => fail!(Usage, "{option} takes columns and calls such as log(x) or I(a*b), not {}", excerpt(list)),
            }
        }
    }
    if atoms.is_empty() {
        fail!(Usage, "{option} is required");
    }
    Ok(atoms)
}

impl Task {
    /// Runs the task. Only the unit root test does without W.
    pub fn run(&self, data: &Table, weights: Option<&Weights>, setup: &Setup) -> Result<Analysis> {
        with_threads(setup.threads, || self.run_with(data, weights, setup, &Reporter::default()))
    }

    /// The task's variables. Wrong usage is refused here, without any data.
    pub(crate) fn check(&self, setup: &Setup, has_weights: bool) -> Result<Vec<Atom>> {
        let atoms = match self {
            Self::Moran(spec) => spec.check()?,
            Self::UnitRoot(spec) => variables("--column", std::slice::from_ref(&spec.column))?,
            Self::Var(spec) => spec.check()?,
        };
        let needs_panel = !matches!(self, Self::Moran(_)) || atoms[0].value.lost_periods() > 0;
        if atoms.len() > 1 && !matches!(self, Self::Var(_)) {
            fail!(Usage, "--column takes one term; run the command once for each");
        } else if (needs_panel || setup.time.is_some()) && (setup.id.is_none() || setup.time.is_none()) {
            fail!(Usage, "this needs a panel; name its units with --id and its periods with --time");
        } else if !has_weights && !matches!(self, Self::UnitRoot(_)) {
            fail!(Usage, "this command needs spatial weights; give them with -w");
        } else if !has_weights && (setup.backend == BackendChoice::Gpu || setup.normalize != Normalize::Row) {
            fail!(Usage, "--backend gpu and --normalize are for W; give it with -w, or leave them out");
        } else if !has_weights && setup.adapter.is_some() {
            fail!(Usage, "--adapter is for the products with W; give W with -w, or leave that out");
        }
        setup.missing.check_outside_fit()?;
        setup.backend.check_adapter(setup.adapter.as_deref())?;
        Ok(atoms)
    }

    pub(crate) fn run_with(
        &self,
        data: &Table,
        weights: Option<&Weights>,
        setup: &Setup,
        progress: &Reporter,
    ) -> Result<Analysis> {
        let atoms = self.check(setup, weights.is_some())?;
        let terms = atoms.iter().map(|atom| Term(vec![atom.clone()])).collect();
        let formula = Formula { response: atoms[0].clone(), terms, intercept: true };
        let extra_terms = ExtraTerms { consecutive: !matches!(self, Self::Moran(_)), ..ExtraTerms::default() };
        progress.report("matching data and W", 0, 1)?;
        let selection = Selection::new(setup.backend, setup.adapter.as_deref(), None);
        let product = |links: &Links, vector: &[f64]| selection.times(links, vector, progress);
        let given =
            GivenWeights { all: weights.as_slice(), by_period: false, durbin: None, prepared: &[], product: &product };
        let sample = Sample::new(data, &formula, &extra_terms, &setup.spec(), given)?;
        let (order, labels) = sample.units_as_given(data, setup.id.as_deref())?;
        let labels = Arc::new(labels);
        let time = setup.time.as_ref().map(|name| data.column(name)).transpose()?;
        let job = |backend: Arc<dyn Backend>| {
            let spectrum = sample
                .maps
                .first()
                .map(|map| Spectrum::new(map.clone(), backend.clone(), setup.seed, progress.clone()));
            let context =
                Context { setup, sample: &sample, spectrum, progress, labels: labels.clone(), order: &order, time };
            let mut remarks = Remarks::default();
            let findings = match self {
                Self::Moran(spec) => Findings::Moran(spec.analyse(&context, &mut remarks)?),
                Self::UnitRoot(spec) => Findings::UnitRoot(spec.analyse(&context, &mut remarks)?),
                Self::Var(spec) => Findings::Var(Box::new(spec.analyse(&context, &mut remarks)?)),
            };
            Ok((findings, remarks, backend))
        };
        let ((findings, remarks, backend), fallback) =
            selection.run(job).map_err(|error| error.after(&sample.notes))?;
        let periods = sample.periods - remarks.lost_periods;
        let has_launched = backend.traffic().dispatches > 0;
        let (backend, adapter) = if has_launched { credit(&*backend) } else { ("cpu".into(), None) };
        Ok(Analysis {
            schema: SCHEMA,
            n_units: sample.units,
            n_periods: periods,
            n_obs: sample.units * periods,
            coefficients: remarks.coefficients,
            tests: remarks.tests.done,
            findings,
            numerics: Numerics {
                backend,
                adapter,
                logdet: "none".into(),
                error_in_se: remarks.error_in_se,
                log_likelihood_error: 0.0,
                probes: 0,
                terms: 0,
                draws: remarks.draws,
                seed: setup.seed,
            },
            rows: order.iter().map(|&at| sample.rows[at]).collect(),
            warnings: [sample.warnings, remarks.warnings, remarks.tests.warnings, Vec::from_iter(fallback)].concat(),
            notes: [sample.notes, remarks.notes].concat(),
        })
    }
}
