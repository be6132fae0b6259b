//! The CPU against every adapter: kernels by the size of the map, and the fits that take long, with their
//! agreement and their transfers.

mod jobs;
mod workload;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use jobs::{JOBS, Job};
use rayon::prelude::*;
use serde::Serialize;
pub(crate) use workload::Workload;

use crate::backend::{Adapter, Backend, Cpu, Traffic, adapters};
use crate::error::{Error, Result};
use crate::progress::Reporter;
use crate::spec::choice;

choice! {
    /// What is timed.
    Kernel {
        /// W times 8 columns of data, in double precision, transfers included.
        Product = "product",
        /// 16 products of 32 probes, each reduced to its moments.
        Moments = "moments",
        /// A spatial Durbin fit with standard errors and impacts, from data in memory.
        Fit = "fit",
    }
}

pub(crate) const KERNELS: [Kernel; 3] = [Kernel::Product, Kernel::Moments, Kernel::Fit];

#[derive(Serialize)]
pub(crate) struct Benchmark {
    schema: u32,
    pub threads: usize,
    /// Bytes read and written per second by all threads, on arrays far larger than the cache.
    pub memory_bandwidth: f64,
    pub backends: Vec<Contender>,
    pub results: Vec<Timing>,
    pub jobs: Vec<JobTiming>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct Contender {
    pub name: String,
    pub software: bool,
    /// Paid once by a process, and not part of any timing.
    pub open_seconds: f64,
    /// For each kernel, the size from which this adapter beat the CPU at every size measured.
    pub wins_from: std::collections::BTreeMap<String, Option<usize>>,
}

#[derive(Serialize)]
pub(crate) struct Timing {
    pub kernel: Kernel,
    pub units: usize,
    pub links: usize,
    pub backend: String,
    /// The median, after one run that builds pipelines and fills caches.
    pub seconds: f64,
    /// The CPU's time over this one.
    pub speedup: f64,
    /// Links times columns per second.
    pub throughput: Option<f64>,
    /// The least traffic with memory that the kernel needs, per second.
    pub bytes_per_second: Option<f64>,
    /// From the CPU's result: relative for a kernel, in standard errors for a fit.
    pub disagreement: f64,
    /// Of one run.
    pub traffic: Traffic,
}

/// One run of a whole fit. On a device it includes the compiling of any shader that has not run before.
#[derive(Serialize)]
pub(crate) struct JobTiming {
    pub job: Job,
    pub units: usize,
    pub links: usize,
    pub backend: String,
    pub seconds: f64,
    /// The CPU's time over this one.
    pub speedup: f64,
    /// From the CPU's estimates, in standard errors.
    pub disagreement: f64,
    pub traffic: Traffic,
}

/// What to time, beside the workloads of the kernels.
pub(crate) struct Request<'a> {
    pub jobs: &'a [Job],
    /// In place of each job's own number.
    pub job_units: Option<usize>,
    /// The only adapter to time.
    pub adapter: Option<&'a str>,
    /// Timed runs of each kernel.
    pub repeats: usize,
    pub seed: u64,
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

fn memory_bandwidth() -> f64 {
    const LENGTH: usize = 1 << 24;
    let mut target = vec![1.0; LENGTH];
    let source = vec![2.0; LENGTH];
    let mut pass = || {
        target
            .par_chunks_mut(1 << 16)
            .zip(source.par_chunks(1 << 16))
            .for_each(|(target, source)| crate::dense::add_scaled(target, 0.5, source))
    };
    let best = (0..5).map(|_| timed(&mut pass).1).fold(f64::INFINITY, f64::min);
    (3 * size_of_val(&std::hint::black_box(target)[..])) as f64 / best
}

impl Benchmark {
    /// Workloads are made one at a time, so that only one is in memory.
    pub fn run(
        workloads: impl ExactSizeIterator<Item = Result<Workload>>,
        request: &Request<'_>,
        progress: &Reporter,
    ) -> Result<Self> {
        let contender = |name: String, software, open_seconds| Contender {
            name,
            software,
            open_seconds,
            wins_from: Default::default(),
        };
        let threads = rayon::current_num_threads();
        let backends = vec![contender("cpu".into(), false, 0.0)];
        let mut all = Self {
            schema: 1,
            threads,
            memory_bandwidth: memory_bandwidth(),
            backends,
            results: Vec::new(),
            jobs: Vec::new(),
            warnings: Vec::new(),
        };
        let mut opened: Vec<Arc<dyn Backend>> = vec![Arc::new(Cpu::new())];
        let (found, listing) = timed(|| match request.adapter {
            Some(name) => Adapter::named(name).map(|adapter| vec![adapter]),
            None => Ok(adapters()),
        });
        for adapter in found? {
            match timed(|| adapter.open()) {
                (Ok(gpu), seconds) => {
                    opened.push(Arc::new(gpu));
                    all.backends.push(contender(adapter.to_string(), adapter.software, listing + seconds));
                }
                (Err(error), _) => all.warnings.push(error.to_string()),
            }
        }
        let total = workloads.len() * KERNELS.len();
        for (size, workload) in workloads.enumerate() {
            let workload = workload?;
            for (at, kernel) in KERNELS.into_iter().enumerate() {
                progress.report("timing", size * KERNELS.len() + at, total)?;
                all.compare(&workload, kernel, &opened, request.repeats)?;
            }
        }
        for &job in request.jobs {
            all.compare_job(job, request, &opened, progress)?;
        }
        for contender in &mut all.backends[1..] {
            for kernel in KERNELS {
                let own = all
                    .results
                    .iter()
                    .rev()
                    .filter(|timing| timing.kernel == kernel && timing.backend == contender.name);
                contender.wins_from.insert(
                    kernel.to_string(),
                    own.take_while(|timing| timing.speedup > 1.0).last().map(|timing| timing.units),
                );
            }
        }
        Ok(all)
    }

    /// Times one job on every backend, the CPU first. A software adapter would take minutes to say nothing of a card,
    /// so it has to be asked for by name.
    fn compare_job(
        &mut self,
        job: Job,
        request: &Request<'_>,
        backends: &[Arc<dyn Backend>],
        progress: &Reporter,
    ) -> Result<()> {
        progress.report("drawing data", 0, 1)?;
        let inputs = jobs::Inputs::new(job, request.job_units, request.seed)?;
        let links = inputs.weights.links();
        let mut on_cpu = None;
        for (backend, contender) in backends.iter().zip(&self.backends) {
            if contender.software && request.adapter.is_none() {
                continue;
            }
            let before = backend.traffic();
            let (answer, seconds) = match timed(|| inputs.fit(backend, progress)) {
                (Err(Error::Device(cause)), _) => {
                    self.warnings.push(format!("{job} is left out: {cause}"));
                    continue;
                }
                (answer, seconds) => (answer?, seconds),
            };
            let (reference, cpu_seconds) = on_cpu.get_or_insert_with(|| (answer.clone(), seconds));
            self.jobs.push(JobTiming {
                job,
                units: inputs.weights.units(),
                links,
                backend: contender.name.clone(),
                seconds,
                speedup: *cpu_seconds / seconds,
                disagreement: answer.distance(reference),
                traffic: backend.traffic().since(before, 1),
            });
        }
        Ok(())
    }

    /// Times one kernel on every backend, the CPU first. A device that fails costs its row only.
    fn compare(
        &mut self,
        workload: &Workload,
        kernel: Kernel,
        backends: &[Arc<dyn Backend>],
        repeats: usize,
    ) -> Result<()> {
        let mut on_cpu = None;
        for (backend, contender) in backends.iter().zip(&self.backends) {
            let measured = workload.prepare(kernel, backend).and_then(|job| {
                let answer = job()?;
                let before = backend.traffic();
                let mut times = (0..repeats)
                    .map(|_| timed(&job))
                    .map(|(outcome, seconds)| outcome.map(|_| seconds))
                    .collect::<Result<Vec<f64>>>()?;
                times.sort_by(f64::total_cmp);
                Ok((answer, times[repeats / 2], backend.traffic().since(before, repeats as u64)))
            });
            let (answer, seconds, traffic) = match measured {
                Err(Error::Device(cause)) => {
                    self.warnings.push(format!("{kernel} on {} units is left out: {cause}", workload.units()));
                    continue;
                }
                other => other?,
            };
            let (reference, cpu_seconds) = on_cpu.get_or_insert_with(|| (answer.clone(), seconds));
            let work = workload.work(kernel);
            self.results.push(Timing {
                kernel,
                units: workload.units(),
                links: workload.links(),
                backend: contender.name.clone(),
                seconds,
                speedup: *cpu_seconds / seconds,
                throughput: work.map(|work| work.0 / seconds),
                bytes_per_second: work.map(|work| work.1 / seconds),
                disagreement: answer.distance(reference),
                traffic,
            });
        }
        Ok(())
    }
}
