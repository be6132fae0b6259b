//! The C interface. `include/geolag.h` is generated from this file, and says at its top what callers promise.
//!
//! Handles cross as `Option<&T>` and `Option<Box<T>>`, which are nullable pointers. `unsafe` is needed to export the
//! names, to read strings and arrays, and to write through pointers to memory that may be uninitialized.
#![allow(unsafe_code, clippy::missing_safety_doc)]

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::format;
use crate::error::{Error, Result, fail};
use crate::fit::Fit;
use crate::keywords::Keywords;
use crate::progress::Reporter;
use crate::request::{Data, Options, WeightsSource};
use crate::spectrum::prepared::{Spectrum, SpectrumOptions};
use crate::table::Table;
use crate::threads::on_new_pool;
use crate::weights::Weights;

/// What a call came to. After anything but `GEOLAG_STATUS_OK`, `geolag_last_error` has the message.
#[repr(C)]
pub enum GeolagStatus {
    /// Done.
    Ok = 0,
    /// A file, a table or a matrix is at fault.
    Input = 1,
    /// An option or an argument is wrong.
    Usage = 2,
    /// The model cannot be estimated on these data.
    Estimation = 3,
    /// A GPU is missing or has failed.
    Device = 4,
    /// A bug in geolag.
    Internal = 5,
}

/// Named columns of equal length.
pub struct GeolagTable(Arc<Table>);
/// Spatial weights, before normalization.
pub struct GeolagWeights(Arc<Weights>);
/// A W prepared for log-determinants, traces and impact multipliers.
pub struct GeolagSpectrum(Spectrum);
/// A fitted model.
pub struct GeolagFit(Fit);

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// Runs a call, so that neither an error nor a panic leaves it as anything but a status.
fn guard(work: impl FnOnce() -> Result<()>) -> GeolagStatus {
    let (status, message) = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(())) => return GeolagStatus::Ok,
        Ok(Err(Error::Input(message))) => (GeolagStatus::Input, message),
        Ok(Err(Error::Usage(message))) => (GeolagStatus::Usage, message),
        Ok(Err(Error::Device(message))) => (GeolagStatus::Device, message),
        Ok(Err(other)) => (GeolagStatus::Estimation, other.to_string()),
        Err(_) => (GeolagStatus::Internal, "geolag failed unexpectedly; please report this as a bug".into()),
    };
    LAST_ERROR.set(c_string(&message));
    status
}

fn needed<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| Error::Usage(format!("the argument {name} is NULL")))
}

unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: the caller promises a string that ends with a zero.
    let text = needed((!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }), name)?;
    text.to_str().map_err(|_| Error::Usage(format!("the argument {name} is not UTF-8")))
}

unsafe fn json<'a>(pointer: *const c_char) -> Result<&'a str> {
    // SAFETY: as for `text`.
    if pointer.is_null() { Ok("{}") } else { unsafe { text(pointer, "options") } }
}

unsafe fn array<'a, T>(pointer: *const T, length: usize, name: &str) -> Result<&'a [T]> {
    // SAFETY: the caller promises an array of this length.
    if length == 0 {
        Ok(&[])
    } else {
        needed((!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, length) }), name)
    }
}

unsafe fn texts<'a>(pointer: *const *const c_char, length: usize, name: &str) -> Result<Vec<&'a str>> {
    // SAFETY: as for `array` and `text`.
    unsafe {
        array(pointer, length, name)?
            .iter()
            .map(|&cell| if cell.is_null() { Ok("") } else { text(cell, name) })
            .collect()
    }
}

unsafe fn put<T: Copy>(out: *mut T, values: &[T]) -> Result<()> {
    // SAFETY: the caller promises room for this many values.
    needed(
        (!out.is_null()).then(|| unsafe { out.copy_from_nonoverlapping(values.as_ptr(), values.len()) }),
        "for the result",
    )
}

/// Runs `make`, and hands its result over. The pointer is NULL if it fails.
unsafe fn create<T>(out: *mut *mut T, make: impl FnOnce() -> Result<T>) -> GeolagStatus {
    // SAFETY: as for `put`.
    guard(|| unsafe { put(out, &[std::ptr::null_mut()]).and_then(|()| put(out, &[Box::into_raw(Box::new(make()?))])) })
}

/// The message of this thread's last failed call. It is valid until the next one fails.
#[unsafe(no_mangle)]
pub extern "C" fn geolag_last_error() -> *const c_char {
    LAST_ERROR.with_borrow(|message| message.as_ptr())
}

/// Makes a table without columns.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_table_new(table: *mut *mut GeolagTable) -> GeolagStatus {
    // SAFETY: here and below, the pointers are as the header promises.
    unsafe { create(table, || Ok(GeolagTable(Arc::default()))) }
}

/// Reads a table. Options: `separator`, `decimal`, `encoding`, `na`, `skip`, `sheet`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_table_read(
    path: *const c_char,
    options: *const c_char,
    table: *mut *mut GeolagTable,
) -> GeolagStatus {
    unsafe {
        create(table, || {
            let path = text(path, "path")?;
            let mut keywords = Keywords::parse(json(options)?)?;
            let reading = keywords.take().and_then(|reading| keywords.finish(reading))?;
            on_new_pool(None, || Ok(GeolagTable(Arc::new(Table::read_with(path, &reading)?))))
        })
    }
}

/// Adds a copy of a column of numbers, in which NaN marks a missing value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_table_add_numbers(
    table: Option<&mut GeolagTable>,
    name: *const c_char,
    values: *const f64,
    rows: usize,
) -> GeolagStatus {
    guard(|| unsafe {
        let column =
            crate::table::Column::from_numbers(text(name, "name")?.into(), array(values, rows, "values")?.to_vec());
        Arc::make_mut(&mut needed(table, "table")?.0).add(column)
    })
}

/// Adds a copy of a column of text, in which NULL or an empty string marks a missing value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_table_add_text(
    table: Option<&mut GeolagTable>,
    name: *const c_char,
    values: *const *const c_char,
    rows: usize,
) -> GeolagStatus {
    guard(|| unsafe {
        let column = crate::table::Column::from_text(
            text(name, "name")?.into(),
            texts(values, rows, "values")?.into_iter().collect(),
        );
        Arc::make_mut(&mut needed(table, "table")?.0).add(column)
    })
}

/// Frees a table.
#[unsafe(no_mangle)]
pub extern "C" fn geolag_table_free(table: Option<Box<GeolagTable>>) {
    drop(table);
}

/// Reads weights from a file, or builds them by a rule such as `knn:6`. `data` is NULL unless a rule or a mass needs it.
/// Options: `id`, `coords`, `lonlat`, `planar`, `snap`, `power`, `distances`, `mass`, `mass_share`, `encoding`, `matrix`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_weights_open(
    source: *const c_char,
    data: Option<&GeolagTable>,
    options: *const c_char,
    weights: *mut *mut GeolagWeights,
) -> GeolagStatus {
    unsafe {
        create(weights, || {
            let source = text(source, "source")?;
            let mut keywords = Keywords::parse(json(options)?)?;
            let options = Options::of_weights(&mut keywords).and_then(|options| keywords.finish(options))?;
            let source = WeightsSource::Named(source.into());
            on_new_pool(None, || Ok(GeolagWeights(Arc::new(options.weights(&source, data.map(|data| &*data.0))?))))
        })
    }
}

/// Copies a matrix in compressed sparse row form, counted from 0: `starts` has `units + 1` entries, and `columns`
/// and `values` have `starts[units]`. `ids` has `units` strings, or is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_weights_from_csr(
    units: usize,
    starts: *const u32,
    columns: *const u32,
    values: *const f64,
    ids: *const *const c_char,
    weights: *mut *mut GeolagWeights,
) -> GeolagStatus {
    unsafe {
        create(weights, || {
            Weights::check_units("the matrix", units)?;
            let starts = array(starts, units + 1, "starts")?;
            let columns = array(columns, starts[units] as usize, "columns")?;
            let values = array(values, starts[units] as usize, "values")?;
            let plain = on_new_pool(None, || Weights::from_csr(starts, columns, values))?;
            Ok(GeolagWeights(Arc::new(if ids.is_null() {
                plain
            } else {
                plain.with_ids(texts(ids, units, "ids")?)?
            })))
        })
    }
}

/// Frees weights.
#[unsafe(no_mangle)]
pub extern "C" fn geolag_weights_free(weights: Option<Box<GeolagWeights>>) {
    drop(weights);
}

/// Estimates a model. `options` has `formula` and any other option of `geolag fit`, as in
/// `{"formula": "y ~ x", "model": "sdm", "id": "FIPS"}`. Either W may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_fit(
    data: Option<&GeolagTable>,
    weights: Option<&GeolagWeights>,
    error_weights: Option<&GeolagWeights>,
    options: *const c_char,
    fit: *mut *mut GeolagFit,
) -> GeolagStatus {
    unsafe { geolag_fit_durbin(data, weights, error_weights, None, options, fit) }
}

/// The same with a W of its own for W X, as under `--durbin-weights`. Any W may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_fit_durbin(
    data: Option<&GeolagTable>,
    weights: Option<&GeolagWeights>,
    error_weights: Option<&GeolagWeights>,
    durbin_weights: Option<&GeolagWeights>,
    options: *const c_char,
    fit: *mut *mut GeolagFit,
) -> GeolagStatus {
    unsafe {
        create(fit, || {
            let options = Options::from_json(json(options)?)?;
            let data = Data::Given(needed(data, "data")?.0.clone());
            let sources = [weights, error_weights, durbin_weights]
                .map(|weights| weights.map(|weights| WeightsSource::Given(weights.0.clone())));
            on_new_pool(options.spec.threads, || Ok(GeolagFit(options.fit(&data, sources, Reporter::default())?.1)))
        })
    }
}

/// The same with a W for each of the data's `periods`, earliest first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_fit_by_period(
    data: Option<&GeolagTable>,
    weights: *const *const GeolagWeights,
    periods: usize,
    options: *const c_char,
    fit: *mut *mut GeolagFit,
) -> GeolagStatus {
    unsafe {
        create(fit, || {
            let options = Options { by_period: true, ..Options::from_json(json(options)?)? };
            let data = Data::Given(needed(data, "data")?.0.clone());
            let source =
                |own: &*const GeolagWeights| Ok(WeightsSource::Given(needed(own.as_ref(), "weights")?.0.clone()));
            let all = array(weights, periods, "weights")?.iter().map(source).collect::<Result<_>>()?;
            let sources = [Some(WeightsSource::Several(all)), None, None];
            on_new_pool(options.spec.threads, || Ok(GeolagFit(options.fit(&data, sources, Reporter::default())?.1)))
        })
    }
}

/// Gives the estimate and the standard error of the coefficient of that name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_fit_coefficient(
    fit: Option<&GeolagFit>,
    name: *const c_char,
    estimate: *mut f64,
    std_error: *mut f64,
) -> GeolagStatus {
    guard(|| unsafe {
        let name = text(name, "name")?;
        let Some(found) = needed(fit, "fit")?.0.coefficient(name) else {
            fail!(Usage, "the fit has no coefficient {name}")
        };
        put(estimate, &[found.estimate]).and_then(|()| put(std_error, &[found.std_error]))
    })
}

/// Writes the whole fit as `json`, which has its notes and warnings, or as `text`, `csv`, `markdown`, `latex` or
/// `html`. Free the result with `geolag_string_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_fit_render(
    fit: Option<&GeolagFit>,
    format_name: *const c_char,
    result: *mut *mut c_char,
) -> GeolagStatus {
    guard(|| unsafe {
        put(result, &[std::ptr::null_mut()])?;
        put(result, &[c_string(&needed(fit, "fit")?.0.render(format(text(format_name, "format_name")?)?)).into_raw()])
    })
}

/// Frees a string from `geolag_fit_render`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_string_free(string: *mut c_char) {
    drop((!string.is_null()).then(|| unsafe { CString::from_raw(string) }));
}

/// Frees a fit.
#[unsafe(no_mangle)]
pub extern "C" fn geolag_fit_free(fit: Option<Box<GeolagFit>>) {
    drop(fit);
}

/// Prepares a W. Options: `normalize`, `tolerance` (for each unit; 1e-6), `logdet`, `backend`, `adapter`, `seed`,
/// `threads`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_spectrum_new(
    weights: Option<&GeolagWeights>,
    options: *const c_char,
    spectrum: *mut *mut GeolagSpectrum,
) -> GeolagStatus {
    unsafe {
        create(spectrum, || {
            let weights = Weights::clone(&needed(weights, "weights")?.0);
            let mut keywords = Keywords::parse(json(options)?)?;
            let options: SpectrumOptions = keywords.take().and_then(|options| keywords.finish(options))?;
            on_new_pool(options.threads, || Spectrum::new(weights, &options).map(GeolagSpectrum))
        })
    }
}

impl GeolagSpectrum {
    /// Work at a prepared `rho` stays on this thread, where it costs microseconds.
    fn at<T: Send>(&self, rho: Option<f64>, work: impl FnOnce(&Spectrum) -> Result<T> + Send) -> Result<T> {
        if rho.is_some_and(|rho| self.0.is_prepared(rho)) {
            work(&self.0)
        } else {
            on_new_pool(self.0.options.threads, || work(&self.0))
        }
    }
}

/// Gives ln|I - rho W|.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_spectrum_logdet(
    spectrum: Option<&GeolagSpectrum>,
    rho: f64,
    logdet: *mut f64,
) -> GeolagStatus {
    guard(|| unsafe { put(logdet, &[needed(spectrum, "spectrum")?.at(Some(rho), |core| core.logdet(rho))?]) })
}

/// Gives two numbers: tr G and tr G^2, with G = W (I - rho W)^-1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_spectrum_traces(
    spectrum: Option<&GeolagSpectrum>,
    rho: f64,
    traces: *mut f64,
) -> GeolagStatus {
    guard(|| unsafe { put(traces, &needed(spectrum, "spectrum")?.at(Some(rho), |core| core.traces(rho))?) })
}

/// Gives four numbers for each of `count` values of rho: the mean diagonal and the mean row sum of (I - rho W)^-1,
/// and the same of (I - rho W)^-1 W.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_spectrum_multipliers(
    spectrum: Option<&GeolagSpectrum>,
    rhos: *const f64,
    count: usize,
    multipliers: *mut f64,
) -> GeolagStatus {
    guard(|| unsafe {
        let rhos = array(rhos, count, "rhos")?;
        let all = needed(spectrum, "spectrum")?.at(None, |core| core.multipliers(rhos))?;
        put(
            multipliers,
            &all.iter().flat_map(|at| [at.direct, at.total, at.lag_direct, at.lag_total]).collect::<Vec<_>>(),
        )
    })
}

/// Gives two numbers: the ends of the range of rho.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn geolag_spectrum_range(spectrum: Option<&GeolagSpectrum>, range: *mut f64) -> GeolagStatus {
    guard(|| unsafe { put(range, &<[f64; 2]>::from(needed(spectrum, "spectrum")?.at(None, Spectrum::range)?)) })
}

/// Frees a prepared W.
#[unsafe(no_mangle)]
pub extern "C" fn geolag_spectrum_free(spectrum: Option<Box<GeolagSpectrum>>) {
    drop(spectrum);
}
