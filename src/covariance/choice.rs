//! The kind of standard errors that a fit asks for, with what that kind needs to know of the sample.

use faer::{Mat, MatRef, Side};

use super::cells::CellScores;
use super::conley::Conley;
use super::{Clustered, Scores, non_normal};
use crate::design::{Partition, Projection, Regressor, Sample};
use crate::error::{Result, counted, fail};
use crate::fit::Correlation;
use crate::plan::Plan;
use crate::progress::Reporter;
use crate::spec::{Kernel, StdErrors};
use crate::table::Table;
use crate::weights::rules::RuleOptions;

/// Below so many independent clusters or periods, intervals are clearly too short (Cameron and Miller 2015, section VI).
const FEW: usize = 30;

enum Pattern {
    /// Classic, qml or robust errors need nothing more.
    None,
    /// One set of clusters, or two and then their pairs.
    Clusters(Vec<Partition>),
    Distance(Box<Conley>),
    Periods {
        groups: Partition,
        lags: usize,
    },
}

pub(crate) struct StandardErrors {
    pub kind: StdErrors,
    pattern: Pattern,
    seed: u64,
    progress: Reporter,
    /// The pattern, as a fit records it.
    pub described: Option<Correlation>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl StandardErrors {
    /// `places` says where to find the coordinates in the `table`.
    pub fn new(
        plan: &Plan<'_>,
        table: &Table,
        sample: &Sample,
        places: &RuleOptions,
        progress: &Reporter,
    ) -> Result<Self> {
        let spec = plan.spec;
        let mut chosen = Self {
            kind: plan.se,
            pattern: Pattern::None,
            seed: spec.seed,
            progress: progress.clone(),
            described: None,
            notes: Vec::new(),
            warnings: Vec::new(),
        };
        match (plan.se, spec.cutoff) {
            (StdErrors::Cluster, _) => chosen.use_clusters(sample, spec.random.is_some())?,
            (StdErrors::Conley, Some(cutoff)) => {
                let by_row = places.places_by_row(table, spec.id.as_deref())?;
                let kernel = spec.kernel.unwrap_or(Kernel::Triangular);
                let lonlat = places.on_sphere(table);
                chosen.use_distances(Conley::new(sample, &by_row, lonlat, cutoff, kernel)?, sample, cutoff);
                chosen.described = Some(Correlation::Distance { cutoff, kernel, in_km: lonlat });
                chosen.notes.extend(places.degrees_note(table));
                chosen.warnings.extend(places.planar_warning());
            }
            (StdErrors::DriscollKraay, _) => chosen.use_periods(sample, spec.se_lags)?,
            _ => {}
        }
        Ok(chosen)
    }

    fn use_clusters(&mut self, sample: &Sample, has_random_effects: bool) -> Result<()> {
        let mut sets = sample.clusters.clone();
        for Partition { name, count, .. } in &sets {
            if *count < 2 {
                fail!(Input, "{name} has one value in all rows, and --se cluster needs several clusters");
            } else if *count < FEW {
                self.warnings.push(format!("{name} has only {count} clusters; with fewer than {FEW} the standard errors tend to be too small, and tests reject too often"));
            }
        }
        if let Some(split) = sets.iter().find(|set| has_random_effects && !sample.by_unit().is_nested_in(set)) {
            fail!(
                Input,
                "--random ties all periods of a unit together, and --cluster {} divides them; cluster by groups of whole units",
                split.name
            );
        }
        self.described = Some(Correlation::Clusters {
            columns: sets.iter().map(|set| set.name.clone()).collect(),
            counts: sets.iter().map(|set| set.count).collect(),
        });
        if let [first, second] = &sets[..] {
            sets.push(first.crossed(second));
        }
        self.pattern = Pattern::Clusters(sets);
        Ok(())
    }

    fn use_distances(&mut self, conley: Conley, sample: &Sample, cutoff: f64) {
        let (neighbours, weight) = conley.reach();
        // The variance rests on about as many independent parts as there are separate neighbourhoods.
        let areas = sample.rows.len() as f64 / (1.0 + weight);
        if neighbours < 0.5 {
            self.warnings.push(format!("most units have no other within the --cutoff of {cutoff}, so these standard errors are close to those of --se robust; check the units of the coordinates"));
        } else if areas < FEW as f64 || weight > 0.25 * sample.units as f64 {
            self.warnings.push(format!("the --cutoff of {cutoff} takes in {neighbours:.0} of the {} units on average; with so few separate areas the standard errors tend to be too small", sample.units));
        }
        self.pattern = Pattern::Distance(Box::new(conley));
    }

    fn use_periods(&mut self, sample: &Sample, lags: Option<usize>) -> Result<()> {
        let periods = sample.periods;
        // Newey and West's (1994) rule.
        let lags = lags.unwrap_or((4.0 * (periods as f64 / 100.0).powf(2.0 / 9.0)) as usize);
        if periods < 3 {
            fail!(
                Input,
                "--se driscoll-kraay rests on many periods, and the data leave {periods}; use --se cluster or conley"
            );
        } else if lags >= periods {
            fail!(Input, "--se-lags is {lags}, and the data leave only {}; use fewer lags", counted(periods, "period"));
        } else if periods < FEW {
            self.warnings.push(format!("--se driscoll-kraay rests on the {periods} periods; with fewer than {FEW} the standard errors tend to be too small, and tests reject too often"));
        }
        self.described = Some(Correlation::Periods { lags });
        let groups = Partition::new("period", (0..sample.rows.len()).map(|cell| Some(cell / sample.units)));
        self.pattern = Pattern::Periods { groups, lags };
        Ok(())
    }

    /// The covariance of the estimates that have these scores.
    pub fn covariance(&self, scores: &dyn Scores) -> Result<Mat<f64>> {
        let bread = scores.bread();
        let variance = match (&self.pattern, self.kind) {
            (Pattern::None, StdErrors::Classic) => return Ok(scores.classic()),
            (Pattern::None, StdErrors::Qml) => {
                let excess = non_normal::excess_variance(&scores.shocks()?, bread.ncols())?;
                return Ok(scores.classic() + bread * excess * bread.transpose());
            }
            (Pattern::None, _) => return Ok(Clustered::new(scores)?.covariance()),
            (Pattern::Clusters(sets), _) => {
                // Cameron, Gelbach and Miller (2011): by one set, plus by the other, less by their pairs.
                let cells = CellScores::new(scores)?;
                let mut sum = Mat::zeros(bread.ncols(), bread.ncols());
                for (set, sign) in sets.iter().zip([1.0, 1.0, -1.0]) {
                    sum += sign * set.count as f64 / (set.count - 1) as f64 * cells.clustered(set, self.seed)?;
                }
                sum
            }
            (Pattern::Distance(conley), _) => conley.variance(&CellScores::new(scores)?, self.seed, &self.progress)?,
            // A period's part depends on no later error, so two periods share no product of errors.
            (Pattern::Periods { groups, lags }, _) => newey_west(CellScores::new(scores)?.sums(groups).as_ref(), *lags),
        };
        Ok(bread * variance * bread.transpose())
    }

    /// What to do about a covariance that is not positive definite.
    fn way_out(&self) -> &'static str {
        match &self.pattern {
            Pattern::Clusters(sets) if sets.len() > 1 => "cluster by one column",
            Pattern::Clusters(_) => "use more clusters, or fewer terms",
            Pattern::Distance(_) => "use a shorter --cutoff, or --kernel triangular",
            _ => "use fewer terms",
        }
    }

    /// Refuses a covariance in which one of these coefficients has no positive variance.
    pub fn check(&self, covariance: &Mat<f64>, coefficients: impl Iterator<Item = Regressor>) -> Result<()> {
        match coefficients.enumerate().find(|&(at, _)| covariance[(at, at)] <= 0.0 && self.described.is_some()) {
            Some((_, Regressor { name, .. })) => fail!(
                Estimation,
                "the covariance of --se {} is not positive definite, and gives {name} no positive variance; {}",
                self.kind,
                self.way_out()
            ),
            None => Ok(()),
        }
    }

    /// The warning that a sandwich is too small, because effects that cut across its clusters shrink the residuals.
    pub fn shrinkage(&self, sample: &Sample, projection: &Projection) -> Option<String> {
        if matches!(self.kind, StdErrors::Classic | StdErrors::Qml)
            || (projection.is_balanced() && self.described.is_none())
        {
            return None;
        }
        let by_unit = sample.by_unit();
        let groups = match &self.pattern {
            Pattern::Clusters(sets) => &sets[..],
            Pattern::Periods { groups, .. } => std::slice::from_ref(groups),
            _ => std::slice::from_ref(&by_unit),
        };
        let is_nested = |effect: &&Partition| groups.iter().any(|set| effect.is_nested_in(set));
        let mut nested: usize = sample.absorbed.iter().filter(is_nested).map(|effect| effect.count).sum();
        let by_period = Partition::new("period", (0..projection.cells()).map(|cell| Some(cell / projection.units)));
        // Driscoll and Kraay's errors have their own warning of the few periods under which unit effects matter.
        let holds_units = self.kind == StdErrors::DriscollKraay || is_nested(&&by_unit);
        nested += if projection.fixed.unit() && holds_units { by_unit.count } else { 0 };
        nested += if projection.fixed.time() && is_nested(&&by_period) { by_period.count } else { 0 };
        // The lag of a hole seldom reaches out of a group of units.
        if sample.holes_are_unobserved && groups.iter().any(|set| 10 * set.count < by_unit.count) {
            nested += projection.cells() - sample.observations();
        }
        let across = (sample.observations() - projection.trace()).saturating_sub(nested);
        let share = across as f64 / (across + projection.trace()) as f64;
        (share > 0.1).then(|| {
            format!(
                "effects and holes that cut across the clusters of --se {} use up {:.0}% of the observations, so its standard errors may be too small by about {:.0}%; cluster by groups that hold whole effects",
                self.kind,
                100.0 * share,
                100.0 * (1.0 - (1.0 - share).sqrt())
            )
        })
    }

    /// The warning that a covariance of this kind is not positive definite.
    pub fn doubt(&self, covariance: MatRef<'_, f64>) -> Option<String> {
        let scale = |at: usize| covariance[(at, at)].sqrt();
        self.described.as_ref()?;
        let correlations =
            Mat::from_fn(covariance.nrows(), covariance.ncols(), |a, b| covariance[(a, b)] / scale(a) / scale(b));
        let least = *correlations.self_adjoint_eigenvalues(Side::Lower).ok()?.first()?;
        (least < 1e-12).then(|| {
            format!("the covariance of --se {} is not positive definite, so joint tests and the standard errors of the impacts are not reliable; {}", self.kind, self.way_out())
        })
    }
}

/// The long-run variance of the periods' scores, one in each row, with Bartlett's weights 1 - l / (lags + 1)
/// (Driscoll and Kraay 1998).
fn newey_west(by_period: MatRef<'_, f64>, lags: usize) -> Mat<f64> {
    let periods = by_period.nrows();
    let mut sum = by_period.transpose() * by_period;
    for lag in 1..=lags {
        let products = by_period.get(lag.., ..).transpose() * by_period.get(..periods - lag, ..);
        sum += (1.0 - lag as f64 / (lags + 1) as f64) * (&products + products.transpose());
    }
    sum
}
