//! The numerical core for callers with a likelihood or a sampler of their own.

use std::sync::Arc;

use faer::{Mat, c64};
use serde::{Deserialize, Serialize};

use super::traces::{Detached, Traces};
use super::{Method, Spectrum as Core, accurate};
use crate::backend::{Backend, Selection};
use crate::error::{Result, fail};
use crate::progress::Reporter;
use crate::spec::{BackendChoice, Logdet, Normalize, Spec};
use crate::threads::with_threads;
use crate::weights::{Links, Map, Weights};

/// The share of 1/radius, on either side of 0, that is prepared at once.
const PREPARED: f64 = 0.95;
/// The tolerance is a bound, so the root mean square error is kept this many times below it.
const SAFETY: f64 = 4.0;

/// How a [`Spectrum`] is prepared. The options are those of a [`Spec`], and a tolerance.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SpectrumOptions {
    /// Scaling of W.
    pub normalize: Normalize,
    /// The error allowed in a log-determinant, for each unit of the map.
    pub tolerance: f64,
    /// The method.
    pub logdet: Logdet,
    /// Where the heavy work runs.
    pub backend: BackendChoice,
    /// The GPU to use, by a part of its name.
    pub adapter: Option<String>,
    /// Seed of the probes.
    pub seed: u64,
    /// Threads for the preparation; by default, those of the current rayon pool.
    pub threads: Option<usize>,
}

impl Default for SpectrumOptions {
    fn default() -> Self {
        let Spec { normalize, logdet, backend, adapter, seed, threads, .. } = Spec::default();
        Self { normalize, tolerance: 1e-6, logdet, backend, adapter, seed, threads }
    }
}

/// The impacts of a variable are `beta` times the first two of these, plus `theta` times the last two.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Multipliers {
    /// The mean diagonal of (I - rho W)^-1.
    pub direct: f64,
    /// Its mean row sum.
    pub total: f64,
    /// The mean diagonal of (I - rho W)^-1 W.
    pub lag_direct: f64,
    /// Its mean row sum.
    pub lag_total: f64,
}

/// A W prepared for log-determinants, traces and impact multipliers, and for [reuse](crate::Estimation::prepared)
/// across fits.
///
/// For |rho| up to 0.95 of the upper end of its range, an answer costs microseconds. Beyond, it is as accurate and
/// may be slower.
///
/// ```
/// use geolag::{Spectrum, SpectrumOptions, Weights};
///
/// // Two units that neighbour each other: |I - rho W| = 1 - rho^2.
/// let weights = Weights::from_links(["a", "b"], [(0, 1, 1.0), (1, 0, 1.0)])?;
/// let core = Spectrum::new(weights, &SpectrumOptions::default())?;
/// assert!((core.logdet(0.5)? - 0.75f64.ln()).abs() < 1e-12);
/// assert!((core.multipliers(&[0.5])?[0].total - 2.0).abs() < 1e-12);
/// # Ok::<(), geolag::Error>(())
/// ```
pub struct Spectrum {
    weights: Weights,
    pub(crate) options: SpectrumOptions,
    pub(crate) core: Core,
    /// The position in the weights of each row of the core's W.
    pub(crate) order: Vec<u32>,
    central: Detached,
    warnings: Vec<String>,
}

impl Spectrum {
    /// Normalizes W and does the work that all values of rho share.
    pub fn new(weights: Weights, options: &SpectrumOptions) -> Result<Self> {
        Self::prepare(weights, options, None, Reporter::default())
    }

    /// The same on the caller's backend, as in [`Estimation::backend`](crate::Estimation::backend).
    pub fn with_backend(weights: Weights, options: &SpectrumOptions, backend: Arc<dyn Backend>) -> Result<Self> {
        Self::prepare(weights, options, Some(backend), Reporter::default())
    }

    pub(crate) fn prepare(
        weights: Weights,
        options: &SpectrumOptions,
        backend: Option<Arc<dyn Backend>>,
        progress: Reporter,
    ) -> Result<Self> {
        options.backend.check(options.logdet)?;
        if !(1e-8..=1.0).contains(&options.tolerance) {
            fail!(Usage, "the tolerance is from 1e-8 to 1");
        }
        Weights::check_units(&weights.source, weights.units())?;
        with_threads(options.threads, || {
            let mut order = weights.matrix.locality_order();
            order.extend(order.len() as u32..weights.units() as u32);
            let selection = Selection::new(options.backend, options.adapter.as_deref(), backend);
            let product = |links: &Links, vector: &[f64]| selection.times(links, vector, &progress);
            let map = Map::with_product(&weights.matrix.select(&order), options.normalize, &weights.source, &product)?;
            let map = Arc::new(map);
            let end = PREPARED / map.radius;
            let ((core, central, exact), fallback) = selection.run(|backend| {
                let core = Core::new(map.clone(), backend, options.seed, progress.clone());
                let traces = within_tolerance(&core, options, &[-end, end])?;
                // On the exact path this computes every tile now, so that later calls only interpolate.
                (-95..=95).try_for_each(|step| traces.at(end * f64::from(step) / 95.0).map(drop))?;
                let central = traces.detach();
                let exact = traces.is_exact();
                Ok((core.fork(core.backend.clone(), options.seed, Reporter::default()), central, exact))
            })?;
            let on_cpu = (exact && options.backend == BackendChoice::Gpu).then(|| {
                "moments on the GPU cannot reach the tolerance, so the log-determinant is exact and from the CPU".into()
            });
            let warnings = weights.warnings.iter().cloned().chain(fallback).chain(on_cpu).collect();
            Ok(Self { weights, options: options.clone(), core, order, central, warnings })
        })
    }

    /// The weights, as they were given.
    pub fn weights(&self) -> &Weights {
        &self.weights
    }

    /// What did not go as asked, such as a device that failed.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The open interval of rho in which I - rho W is invertible.
    pub fn range(&self) -> Result<(f64, f64)> {
        let traces = self.central.attach(&self.core);
        Ok((traces.bottom()?, traces.top()))
    }

    /// Whether an answer at `rho` needs no further work.
    pub(crate) fn is_prepared(&self, rho: f64) -> bool {
        rho.abs() <= PREPARED / self.core.map.radius
    }

    fn traces_for(&self, points: &[f64]) -> Result<Traces<'_>> {
        let central = self.central.attach(&self.core);
        let mut unprepared: Vec<f64> = points.iter().copied().filter(|&rho| !self.is_prepared(rho)).collect();
        for &rho in &unprepared {
            if rho.is_nan() || rho / if rho > 0.0 { central.top() } else { central.bottom()? } > 1.0 - 1e-6 {
                let (low, high) = self.range()?;
                fail!(Input, "rho = {rho} is not inside its range, from {low:.6} to {high:.6}");
            }
        }
        unprepared.sort_by(f64::total_cmp);
        match unprepared[..] {
            [low, .., high] | [low @ high] if !central.is_exact() => {
                let end = PREPARED * central.top();
                within_tolerance(&self.core, &self.options, &[low.min(-end), high.max(end)])
            }
            _ => Ok(central),
        }
    }

    /// ln|I - rho W|.
    pub fn logdet(&self, rho: f64) -> Result<f64> {
        Ok(self.traces_for(&[rho])?.at(rho)?.logdet)
    }

    /// tr G and tr G^2, with G = W (I - rho W)^-1: minus the first two derivatives of the log-determinant. Near the
    /// ends of the range each is less accurate than the one before.
    pub fn traces(&self, rho: f64) -> Result<[f64; 2]> {
        self.traces_for(&[rho])?.at(rho).map(|curve| [curve.trace, curve.square])
    }

    /// The multipliers at each value. If W's row sums differ each call takes some products, so pass all draws at once.
    pub fn multipliers(&self, rhos: &[f64]) -> Result<Vec<Multipliers>> {
        let traces = self.traces_for(rhos)?;
        let at = |(&rho, lag_total): (&f64, f64)| {
            let lag_direct = traces.trace(rho)? / self.core.size() as f64;
            Ok(Multipliers { direct: 1.0 + rho * lag_direct, total: 1.0 + rho * lag_total, lag_direct, lag_total })
        };
        rhos.iter().zip(traces.mean_row_sums(rhos)?).map(at).collect()
    }
}

/// Traces whose log-determinant is within the tolerance at both ends, and so between them.
fn within_tolerance<'a>(core: &'a Core, options: &SpectrumOptions, ends: &[f64; 2]) -> Result<Traces<'a>> {
    let method = Method {
        logdet: options.logdet,
        prefers_moments: options.backend == BackendChoice::Gpu,
        several_peaks: false,
        target: options.tolerance / SAFETY,
    };
    let [low, high] = ends.map(|rho| move |w: c64| (1.0 - rho * w).ln());
    let (traces, error) =
        accurate(core, method, ends, &[&low, &high], (Mat::<f64>::identity(2, 2) / core.size() as f64).as_ref())?;
    if SAFETY * error > options.tolerance {
        fail!(
            Estimation,
            "the {} series reaches a tolerance of only {:.1e}; allow that, or use logdet sparse",
            traces.method(),
            SAFETY * error
        );
    }
    Ok(traces)
}
