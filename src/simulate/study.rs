//! Runs the replications of a design.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::design::Case;
use super::maps::COORDINATES;
use super::results::{Record, Study};
use super::{Design, Generator};
use crate::backend::Devices;
use crate::error::{Error, Result, excerpt, fail, listing};
use crate::estimators::Estimation;
use crate::fit::Fit;
use crate::progress::Reporter;
use crate::spec::Spec;
use crate::spectrum::prepared::{Spectrum, SpectrumOptions};
use crate::threads::{self, with_threads};
use crate::weights::Weights;
use crate::weights::rules::RuleOptions;

/// Replications in hand at once. They are added up in their order, so the threads cannot change a result.
const BATCH: usize = 256;

/// The part of a design to run.
#[derive(Debug, Clone, Default, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub(crate) struct Plan {
    /// The replications to run, as in 1:500 (default: all those of the design)
    #[arg(long, value_name = "FIRST:LAST")]
    pub range: Option<String>,
    /// Run only the case of this name; may be repeated
    #[arg(long, value_name = "NAME")]
    pub case: Vec<String>,
    /// Threads; results do not depend on their number (default: all cores)
    #[arg(long)]
    pub threads: Option<usize>,
}

impl Plan {
    fn replications(&self, all: u64) -> Result<RangeInclusive<u64>> {
        let Some(text) = &self.range else { return Ok(1..=all) };
        match text
            .split_once(':')
            .and_then(|(first, last)| Some(first.trim().parse().ok()?..=last.trim().parse().ok()?))
        {
            Some(range) if *range.start() >= 1 && !range.is_empty() && *range.end() <= all => Ok(range),
            _ => fail!(Usage, "--range is FIRST:LAST, within the design's 1:{all}; not {}", excerpt(text)),
        }
    }
}

impl Design {
    pub fn run(&self, plan: &Plan, progress: &Reporter) -> Result<Study> {
        let range = plan.replications(self.written.replications)?;
        if let Some(name) = plan.case.iter().find(|&name| self.cases.iter().all(|case| case.name != *name)) {
            fail!(
                Usage,
                "the design has no case {}; it has [{}]",
                excerpt(name),
                listing(self.cases.iter().map(|case| &case.name))
            );
        }
        let cases: Vec<&Case> =
            self.cases.iter().filter(|case| plan.case.is_empty() || plan.case.contains(&case.name)).collect();
        let each = (range.end() - range.start() + 1) as usize;
        let mut results = Vec::new();
        let mut devices = Devices::for_many_fits();
        with_threads(plan.threads, || {
            for (at, case) in cases.iter().enumerate() {
                let advance =
                    |done: usize| progress.report("replications", at * each + done, each.saturating_mul(cases.len()));
                results.extend(self.run_case(case, range.clone(), &mut devices, &advance)?);
            }
            Ok(())
        })?;
        Ok(Study::new(self.written.clone(), results))
    }

    fn run_case(
        &self,
        case: &Case,
        range: RangeInclusive<u64>,
        devices: &mut Devices,
        advance: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Vec<Record>> {
        let generator = Generator::new(&case.process, &self.folder, self.written.seed)?;
        // Each fit finds the accuracy that it needs, and keeps what it computes for the others.
        let options = SpectrumOptions {
            normalize: case.process.normalize,
            tolerance: 1.0,
            seed: self.written.seed,
            ..Default::default()
        };
        let open = |(_, spec): &(String, Spec)| devices.backend(spec.backend, spec.adapter.as_deref());
        let backends = case.estimators.iter().map(open).collect::<Result<Vec<_>>>()?;
        let specs = Vec::from_iter(case.estimators.iter().map(|(_, spec)| Spec { adapter: None, ..spec.clone() }));
        let prepare = |weights: &Weights| {
            Spectrum::prepare(weights.clone(), &options, backends.first().cloned(), Reporter::default())
        };
        let w = prepare(&generator.weights)?;
        let m = generator.error_weights.as_ref().map(prepare).transpose()?;
        let done = std::sync::atomic::AtomicUsize::new(0);
        let replicate = |number: u64| {
            let data = generator.draw(number, &Reporter::default())?;
            let fit = |(spec, backend): (&Spec, &Arc<_>)| {
                let errors = m.as_ref().filter(|_| spec.model.has_lambda());
                let estimation = Estimation {
                    prepared: [&w].into_iter().chain(errors).filter(|_| spec.normalize == options.normalize).collect(),
                    error_weights: errors.map(Spectrum::weights),
                    durbin_weights: generator.durbin_weights.as_ref().filter(|_| spec.model.has_theta()),
                    second_weights: generator.second_weights.as_ref().filter(|_| !spec.model.is_linear()),
                    places: RuleOptions { coords: COORDINATES.map(String::from).into(), ..RuleOptions::default() },
                    wants_impacts: false,
                    ..Estimation::new(&data, spec).weights(w.weights()).backend(Arc::clone(backend))
                };
                match estimation.run() {
                    Ok(mut fit) => {
                        fit.warnings.extend(devices.warning());
                        Ok(Ok(Fit { observations: Default::default(), ..fit }))
                    }
                    Err(Error::Input(cause) | Error::Estimation(cause)) => Ok(Err(cause)),
                    Err(other) => Err(other),
                }
            };
            let fits = specs.iter().zip(&backends).map(fit).collect::<Result<Vec<_>>>()?;
            advance(1 + done.fetch_add(1, std::sync::atomic::Ordering::Relaxed)).map(|()| fits)
        };
        let mut records: Vec<Record> =
            case.estimators.iter().map(|(name, _)| Record::new(&case.name, name, &range)).collect();
        for first in range.clone().step_by(BATCH) {
            let batch = first..(first + BATCH as u64).min(range.end() + 1);
            for fits in threads::try_map(batch, replicate)? {
                records.iter_mut().zip(fits).for_each(|(record, fit)| record.add(fit, &case.process));
            }
        }
        Ok(records)
    }
}
