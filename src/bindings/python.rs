//! The module `geolag._core`. The package in `python/` converts data frames and matrices for it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::format;
use crate::analysis::{Setup, Task};
use crate::error::{Error, Result};
use crate::fit::Series;
use crate::keywords::Keywords;
use crate::progress::Reporter;
use crate::request::{Data, Options, WeightsSource};
use crate::simulate::results::Study;
use crate::simulate::{Design, Generator, Plan, Process};
use crate::spectrum::prepared::{self, SpectrumOptions};
use crate::table::Column;
use crate::threads::on_new_pool;

/// As in the command: without it a short fit spends a third of its time on page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pyo3::import_exception!(geolag._errors, UsageError);
pyo3::import_exception!(geolag._errors, InputError);
pyo3::import_exception!(geolag._errors, EstimationError);
pyo3::import_exception!(geolag._errors, DeviceError);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::Usage(message) => UsageError::new_err(message),
            Error::Input(message) => InputError::new_err(message),
            Error::Device(message) => DeviceError::new_err(message),
            other => EstimationError::new_err(other.to_string()),
        }
    }
}

/// Runs `work` on other threads, without the GIL. Ctrl-C returns at once, and the work ends at its next report.
fn interruptible<T: Send + 'static>(
    py: Python<'_>,
    threads: Option<usize>,
    work: impl FnOnce(Reporter) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let stop = Arc::new(AtomicBool::new(false));
    let (sender, mut receiver) = mpsc::channel();
    let progress = Reporter::default().stopped_by(stop.clone());
    std::thread::Builder::new().spawn(move || drop(sender.send(on_new_pool(threads, || work(progress)))))?;
    loop {
        let waiting = &mut receiver;
        match py.detach(move || waiting.recv_timeout(Duration::from_millis(50))) {
            Ok(outcome) => return Ok(outcome?),
            Err(mpsc::RecvTimeoutError::Timeout) => {
                py.check_signals().inspect_err(|_| stop.store(true, Ordering::Relaxed))?
            }
            Err(mpsc::RecvTimeoutError::Disconnected) => {
                return Err(PyRuntimeError::new_err("geolag failed unexpectedly; please report this as a bug"));
            }
        }
    }
}

fn as_bytes<'py>(py: Python<'py>, values: &[f64]) -> Bound<'py, PyBytes> {
    PyBytes::new(py, bytemuck::cast_slice(values))
}

#[pyclass(frozen, module = "geolag._core")]
struct Table(Data);

#[pymethods]
impl Table {
    /// Each column is a buffer of doubles or a list of strings. `shapes` are well-known binary, one for each row.
    /// `categories` are the levels of each column that is a factor, in their order.
    #[new]
    fn new(
        py: Python<'_>,
        columns: Vec<(String, Bound<'_, PyAny>)>,
        shapes: Option<Vec<Option<Vec<u8>>>>,
        in_degrees: bool,
        mut categories: HashMap<String, Vec<String>>,
    ) -> PyResult<Self> {
        let mut table = crate::table::Table::new();
        for (name, values) in columns {
            let categories = categories.remove(&name);
            let column = match PyBuffer::<f64>::get(&values) {
                Ok(numbers) => Column::from_numbers(name, numbers.to_vec(py)?),
                Err(_) => Column::from_verbatim_text(name, values.extract::<Vec<String>>()?.into_iter().collect()),
            };
            table = table.with(Column { categories, ..column })?;
        }
        table.shapes = shapes.map(|all| crate::io::wkb::shapes(&all, table.rows())).transpose()?;
        table.shapes.iter_mut().for_each(|shapes| shapes.in_degrees = in_degrees);
        Ok(Self(Data::Given(Arc::new(table))))
    }

    #[staticmethod]
    fn at(path: std::path::PathBuf) -> Self {
        Self(Data::File(path.into()))
    }
}

#[pyclass(frozen, module = "geolag._core")]
struct Weights(WeightsSource);

#[pymethods]
impl Weights {
    /// If the values `are_distances`, an entry of 0 is a link and one that is infinite or NaN is none.
    #[new]
    fn new(
        py: Python<'_>,
        starts: PyBuffer<u32>,
        columns: PyBuffer<u32>,
        values: PyBuffer<f64>,
        ids: Option<Vec<String>>,
        are_distances: bool,
    ) -> PyResult<Self> {
        let starts = starts.to_vec(py)?;
        let columns = columns.to_vec(py)?;
        let mut values = values.to_vec(py)?;
        if are_distances {
            values.iter_mut().for_each(|value| *value = crate::weights::distances::stored(*value));
        }
        let weights = interruptible(py, None, move |_| {
            let weights = crate::weights::Weights::from_csr(&starts, &columns, &values)?;
            ids.into_iter().try_fold(weights, crate::weights::Weights::with_ids)
        })?;
        Ok(Self(WeightsSource::Given(Arc::new(weights))))
    }

    #[staticmethod]
    fn named(source: String) -> Self {
        Self(WeightsSource::Named(source))
    }

    /// The neighbours' neighbours in a simulated map.
    fn second_order(&self) -> PyResult<Self> {
        let WeightsSource::Given(weights) = &self.0 else {
            return Err(Error::Usage("this is no simulated map".into()).into());
        };
        let mut second = crate::weights::Weights::clone(weights);
        second.of_order(2, false)?;
        Ok(Self(WeightsSource::Given(Arc::new(second))))
    }

    #[staticmethod]
    fn by_period(all: Vec<PyRef<'_, Self>>) -> Self {
        Self(WeightsSource::Several(all.iter().map(|weights| weights.0.clone()).collect()))
    }
}

#[pyclass(frozen, module = "geolag._core")]
struct Spectrum(Arc<prepared::Spectrum>);

impl Spectrum {
    /// Short work stays on this thread, where it costs microseconds.
    fn answer(
        &self,
        py: Python<'_>,
        rhos: Vec<f64>,
        quick: bool,
        work: fn(&prepared::Spectrum, &[f64]) -> Result<Vec<f64>>,
    ) -> PyResult<Vec<f64>> {
        if quick && rhos.len() <= 64 && rhos.iter().all(|&rho| self.0.is_prepared(rho)) {
            return Ok(work(&self.0, &rhos)?);
        }
        let spectrum = self.0.clone();
        interruptible(py, spectrum.options.threads, move |_| work(&spectrum, &rhos))
    }
}

fn logdets(spectrum: &prepared::Spectrum, rhos: &[f64]) -> Result<Vec<f64>> {
    rhos.iter().map(|&rho| spectrum.logdet(rho)).collect()
}

#[pymethods]
impl Spectrum {
    #[new]
    fn new(py: Python<'_>, weights: &Weights, data: Option<&Table>, options: &str) -> PyResult<Self> {
        let mut keywords = Keywords::parse(options)?;
        let source = weights.0.clone();
        let data = data.map(|table| table.0.clone());
        let options: SpectrumOptions = keywords.take()?;
        let opening = Options::of_weights(&mut keywords).and_then(|opening| keywords.finish(opening))?;
        let spectrum = interruptible(py, options.threads, move |progress| {
            let table = data.map(|data| data.open(&opening.reading)).transpose()?;
            prepared::Spectrum::prepare(opening.weights(&source, table.as_deref())?, &options, None, progress)
        })?;
        Ok(Self(Arc::new(spectrum)))
    }

    fn weights(&self) -> Weights {
        Weights(WeightsSource::Prepared(self.0.clone()))
    }

    fn options(&self) -> String {
        crate::report::json(&self.0.options)
    }

    fn units(&self) -> usize {
        self.0.weights().units()
    }

    fn warnings(&self) -> Vec<String> {
        self.0.warnings().to_vec()
    }

    fn range(&self, py: Python<'_>) -> PyResult<Vec<f64>> {
        self.answer(py, Vec::new(), false, |spectrum, _| spectrum.range().map(|(low, high)| vec![low, high]))
    }

    fn logdets(&self, py: Python<'_>, rhos: Vec<f64>) -> PyResult<Vec<f64>> {
        self.answer(py, rhos, true, logdets)
    }

    fn traces(&self, py: Python<'_>, rhos: Vec<f64>) -> PyResult<Vec<f64>> {
        self.answer(py, rhos, true, |spectrum, rhos| {
            Ok(rhos.iter().map(|&rho| spectrum.traces(rho)).collect::<Result<Vec<_>>>()?.concat())
        })
    }

    fn multipliers(&self, py: Python<'_>, rhos: Vec<f64>) -> PyResult<Vec<f64>> {
        self.answer(py, rhos, false, |spectrum, rhos| {
            Ok(spectrum
                .multipliers(rhos)?
                .iter()
                .flat_map(|at| [at.direct, at.total, at.lag_direct, at.lag_total])
                .collect())
        })
    }
}

#[pyclass(frozen, module = "geolag._core")]
struct Fit(crate::fit::Fit, Option<String>);

#[pymethods]
impl Fit {
    #[new]
    fn new(json: &str) -> PyResult<Self> {
        Ok(Self(crate::fit::Fit::from_json(json)?, None))
    }

    fn figure(&self) -> Option<&str> {
        self.1.as_deref()
    }

    fn render(&self, name: &str) -> PyResult<String> {
        Ok(self.0.render(format(name)?))
    }

    /// Each [`Series`] in order, as doubles, with NaN for a row that has no value.
    fn series<'py>(&self, py: Python<'py>) -> [Bound<'py, PyBytes>; 5] {
        let all = [Series::Observed, Series::Fitted, Series::Residual, Series::UnitEffect, Series::TimeEffect];
        all.map(|series| {
            as_bytes(py, &self.0.series(series).into_iter().map(|value| value.unwrap_or(f64::NAN)).collect::<Vec<_>>())
        })
    }
}

#[pyfunction]
fn fit(
    py: Python<'_>,
    data: &Table,
    weights: Option<&Weights>,
    error_weights: Option<&Weights>,
    durbin_weights: Option<&Weights>,
    options: &str,
    plot: bool,
) -> PyResult<Fit> {
    let options = Options { plot, ..Options::from_json(options)? };
    let data = data.0.clone();
    let sources = [weights, error_weights, durbin_weights].map(|source| source.map(|source| source.0.clone()));
    interruptible(py, options.spec.threads, move |progress| {
        let (table, fit) = options.fit(&data, sources, progress)?;
        let figure = options.figure(&table, |geometry| Ok(fit.plot(geometry)))?;
        Ok(Fit(fit, figure))
    })
}

#[pyfunction]
fn probabilities(fits: Vec<PyRef<'_, Fit>>) -> PyResult<Vec<f64>> {
    Ok(crate::fit::Fit::probabilities(fits.iter().map(|fit| &fit.0))?)
}

#[pyclass(frozen, module = "geolag._core")]
struct Analysis(crate::analysis::Analysis, Option<String>);

#[pymethods]
impl Analysis {
    fn render(&self, name: &str) -> PyResult<String> {
        Ok(self.0.render(format(name)?))
    }

    /// The fields of the JSON that do not grow with the map.
    fn summary(&self) -> String {
        let crate::analysis::Analysis { coefficients, tests, notes, warnings, .. } = &self.0;
        serde_json::json!({"coefficients": coefficients, "tests": tests, "notes": notes, "warnings": warnings})
            .to_string()
    }

    fn figure(&self) -> Option<&str> {
        self.1.as_deref()
    }
}

#[pyfunction]
fn analyse(
    py: Python<'_>,
    command: &str,
    data: &Table,
    weights: Option<&Weights>,
    options: &str,
    plot: bool,
) -> PyResult<Analysis> {
    let mut keywords = Keywords::parse(options)?;
    let data = data.0.clone();
    let source = weights.map(|source| source.0.clone());
    let task = match command {
        "moran" => Task::Moran(keywords.take()?),
        "unitroot" => Task::UnitRoot(keywords.take()?),
        _ => Task::Var(keywords.take()?),
    };
    let setup: Setup = keywords.take()?;
    let options =
        Options { spec: setup.spec(), rule: keywords.take()?, reading: keywords.take()?, plot, by_period: false };
    keywords.finish(())?;
    let (analysis, figure) =
        interruptible(py, setup.threads, move |progress| options.analyse(&task, &setup, &data, source, progress))?;
    Ok(Analysis(analysis, figure))
}

/// The ids, the other columns by name, and the map.
type Simulated<'py> = (Vec<String>, Vec<(String, Bound<'py, PyBytes>)>, Weights);

#[pyfunction]
fn simulate<'py>(py: Python<'py>, options: &str, seed: u64, replication: u64) -> PyResult<Simulated<'py>> {
    let process: Process = Keywords::parse(options)?.only()?;
    let (data, weights) = interruptible(py, None, move |progress| {
        let generator = Generator::new(&process, std::path::Path::new(""), seed)?;
        Ok((generator.draw(replication, &progress)?, generator.weights))
    })?;
    let columns = data.columns[1..].iter().map(|column| (column.name.clone(), as_bytes(py, &column.numbers)));
    let ids = (0..data.rows()).map(|row| data.columns[0].label(row));
    Ok((ids.collect(), columns.collect(), Weights(WeightsSource::Given(Arc::new(weights)))))
}

/// The study as JSON, and its warnings.
#[pyfunction]
fn montecarlo(py: Python<'_>, design: std::path::PathBuf, options: &str) -> PyResult<(String, Vec<String>)> {
    let plan: Plan = Keywords::parse(options)?.only()?;
    let study = interruptible(py, plan.threads, move |progress| Design::read(&design)?.run(&plan, &progress))?;
    Ok((study.render(crate::report::Format::Json), study.warnings()))
}

#[pyfunction]
fn merge_studies(parts: Vec<String>, name: &str) -> PyResult<String> {
    Ok(Study::merged(parts.iter().map(|text| Study::from_json(text)).collect::<Result<_>>()?)?.render(format(name)?))
}

/// Runs the command line, and returns its exit status.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| crate::cli::run(arguments))
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Table>()?;
    module.add_class::<Weights>()?;
    module.add_class::<Spectrum>()?;
    module.add_class::<Fit>()?;
    module.add_class::<Analysis>()?;
    module.add_function(wrap_pyfunction!(analyse, module)?)?;
    module.add_function(wrap_pyfunction!(fit, module)?)?;
    module.add_function(wrap_pyfunction!(probabilities, module)?)?;
    module.add_function(wrap_pyfunction!(simulate, module)?)?;
    module.add_function(wrap_pyfunction!(montecarlo, module)?)?;
    module.add_function(wrap_pyfunction!(merge_studies, module)?)?;
    module.add_function(wrap_pyfunction!(command, module)?)
}
