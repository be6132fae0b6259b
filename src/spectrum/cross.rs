//! The traces in the information matrix that are not sums over eigenvalues.
//!
//! With S = I - rho W and B = I - lambda M, let A_rho = B W S^-1 B^-1 and A_lambda = M B^-1. The information needs
//! tr(A_a A_b) + tr(A_a' A_b). That is twice tr(A_a A_b), which the eigenvalues give, plus half the inner product of
//! A_a - A_a' and A_b - A_b'. Only this excess is probed: it is small, so a few probes are enough.

use faer::linalg::solvers::Solve;
use faer::{Mat, c64};

use super::cholesky::{Cholesky, Ordering};
use super::factors::Factored;
use super::probes::{as_variable, joint_basis, project_off};
use super::{Form, Traces, eigen, solve};
use crate::backend::{Matrix, Probes, Program, Step};
use crate::cache::lock;
use crate::dense::{add_scaled, centred_squares, dot, mean};
use crate::error::Result;
use crate::{memory, threads};

/// The relative noise in each trace that is good enough for standard errors, which get at most half of it.
pub(crate) const NOISE: f64 = 2e-3;
const MOST_PROBES: usize = 1024;
/// Probes that are held as columns at one time.
const MOST_COLUMNS: u32 = 64;
/// On a wide map, the directions of so many eigenvalues are measured whole.
const LARGE_EIGENVALUES: usize = 8;
/// The longest series under moments.
const MOST_TERMS: usize = 4000;
/// The same where sparse factors are at hand anyway, or W is wide, so that an iteration soon converges.
const MOST_TERMS_WITH_FACTORS: usize = 100;
/// On a map this large, four probes are tried first.
const LARGE: usize = 30_000;
/// The size up to which solving for every unit vector is the fastest exact way.
const UNIT_VECTORS_FASTEST: usize = 250;
/// The size up to which it is affordable.
const UNIT_VECTORS_AFFORDABLE: usize = 4096;

/// One probe's squared lengths and inner product of the two differences A - A', and the same of the two sums.
type Sample = [f64; 6];

/// A value of rho or lambda, with the traces of its W.
#[derive(Clone, Copy)]
pub(crate) struct SpatialParameter<'a> {
    pub traces: &'a Traces<'a>,
    pub value: f64,
}

/// Whether rho and lambda have different W's. Otherwise B commutes with W, and drops out of A_rho.
fn two_maps(parameters: &[SpatialParameter<'_>]) -> bool {
    parameters.len() == 2 && !std::ptr::eq(parameters[0].traces.spectrum, parameters[1].traces.spectrum)
}

/// tr(A_a A_b) + tr(A_a' A_b) for one parameter, or for rho and lambda in that order, and their relative noise.
pub(crate) fn cross_traces(parameters: &[SpatialParameter<'_>], allowed: f64) -> Result<(Mat<f64>, f64)> {
    let mut cross = spectral_part(parameters)?;
    let spectrum = parameters[0].traces.spectrum;
    if !two_maps(parameters) && spectrum.map.is_own_transpose() {
        return Ok((cross, 0.0));
    }
    spectrum.progress.report("standard errors", 0, 1)?;
    let size = spectrum.size();
    let thorough = parameters.iter().all(|parameter| parameter.traces.thorough);
    let program = if thorough { None } else { series_program(parameters, 2.5 * allowed)? };
    let maps = || parameters.iter().map(|parameter| &parameter.traces.spectrum.map);
    let is_small_and_dense = size <= eigen::MOST_UNITS && maps().any(|map| map.is_dense());
    if thorough && is_small_and_dense {
        return Ok((by_dense_inverse(parameters)?, 0.0));
    } else if thorough
        && size > UNIT_VECTORS_FASTEST
        && let Some(exact) = by_derivatives(parameters, &cross)?
    {
        return Ok((exact, 0.0));
    }
    // Where no series will do, a wide W is solved by iteration, unless it has been factored anyway.
    let iterates = parameters.iter().any(|own| own.traces.spectrum.map.is_wide() && !own.traces.is_exact());
    let has_factors = program.is_none() && !iterates;
    let solvers = parameters
        .iter()
        .filter(|_| has_factors)
        .map(|parameter| parameter.traces.spectrum.factors()?.at(parameter.value))
        .collect::<Result<Vec<_>>>()?;
    // A dense W from a file takes N x N memory already. Its inverse costs about as much as 2.5 N products of a probe.
    let may_invert = is_small_and_dense && maps().all(|map| map.matrix.if_stored().is_some());
    let products = program.as_ref().map_or(100, |program| program.steps.len());
    let most_probes = if may_invert { (5 * size / (2 * products)).min(MOST_PROBES) } else { MOST_PROBES };
    let (samples, noise) = if has_factors && size <= UNIT_VECTORS_AFFORDABLE {
        let unit = |at: usize| (0..size).map(|row| if row == at { (size as f64).sqrt() } else { 0.0 }).collect();
        (threads::try_map(0..size, |at| by_solves(parameters, &solvers, unit(at)))?.concat(), 0.0)
    } else {
        random_samples(parameters, program.as_ref(), &solvers, &cross, allowed, most_probes)?
    };
    if noise > allowed && may_invert {
        return Ok((by_dense_inverse(parameters)?, 0.0));
    }
    let mut unresolved = lock(&spectrum.unresolved_noise);
    *unresolved = unresolved.max(noise);
    let means: Sample = std::array::from_fn(|at| mean(&column(&samples, |sample| sample[at])));
    for at in 0..parameters.len() {
        cross[(at, at)] += 0.5 * means[at];
    }
    if parameters.len() == 2 {
        // With two maps no part is known. The probes give the correlation, which keeps the matrix positive definite.
        let correlated = means[5] * (cross[(0, 0)] * cross[(1, 1)] / (means[3] * means[4])).sqrt();
        cross[(0, 1)] = if two_maps(parameters) { correlated } else { cross[(0, 1)] + 0.5 * means[2] };
        cross[(1, 0)] = cross[(0, 1)];
    }
    Ok((cross, noise))
}

/// The samples of random probes, and their noise. Their number doubles until that is `allowed`, or there are too many.
/// They are measured by the `program` if there is one, and else by the `solvers`.
fn random_samples(
    parameters: &[SpatialParameter<'_>],
    program: Option<&Program<'_>>,
    solvers: &[Factored<'_>],
    spectral: &Mat<f64>,
    allowed: f64,
    most_probes: usize,
) -> Result<(Vec<Sample>, f64)> {
    let spectrum = parameters[0].traces.spectrum;
    let size = spectrum.size();
    // Other signs than those of the moments, so that the two errors are independent.
    let probes = Probes::new(!spectrum.seed, 0);
    let mut samples: Vec<Sample> = Vec::new();
    // A sample is a quadratic form in its vector, so those of a basis and of probes projected off it add up.
    let directions = parameters.iter().filter_map(|own| own.traces.deflated_directions(LARGE_EIGENVALUES));
    let basis = joint_basis(&Vec::from_iter(directions), size)?;
    let mut of_basis = Sample::default();
    // Where influence reaches far, as a long series shows, the traces average over fewer independent places.
    let is_local =
        !spectrum.map.is_wide() && program.is_none_or(|program| program.steps.len() <= 40 * parameters.len());
    let few_may_do = size > LARGE && is_local;
    loop {
        let done = samples.len() as u32;
        let end = match done {
            0 if few_may_do => 4,
            0 if basis.ncols() > 0 => 8,
            _ => (2 * done).max(16),
        };
        if let (Some(program), 0) = (program, basis.ncols()) {
            let dots = spectrum.backend.probe(program, &Probes { indices: done..end, ..probes.clone() })?;
            samples.extend(dots.iter().map(|dots| measured(dots)));
        } else {
            let signs = |probe| (0..size).map(move |row| (row, probe));
            let mut vectors = Vec::from_iter(
                (done..end.min(done + MOST_COLUMNS)).flat_map(signs).map(|(row, probe)| probes.entry(row, probe)),
            );
            project_off(basis.as_ref(), &mut vectors);
            let count = vectors.len() / size;
            if done == 0 {
                vectors.extend(as_variable(basis.as_ref()));
            }
            let mut each = match program {
                Some(program) => {
                    let dots = spectrum.backend.apply_single(program, &mut Vec::from_iter(vectors.chunks_mut(size)))?;
                    dots.iter().map(|dots| measured(dots)).collect()
                }
                None if solvers.is_empty() => by_solves(parameters, solvers, vectors)?,
                None => {
                    threads::try_map(vectors.chunks(size), |one| by_solves(parameters, solvers, one.to_vec()))?.concat()
                }
            };
            each.drain(count..).for_each(|sample| add_scaled(&mut of_basis, 1.0, &sample));
            each.iter_mut().for_each(|sample| add_scaled(sample, 1.0, &of_basis));
            samples.extend(each);
        }
        let noise = noise(&samples, spectral, two_maps(parameters));
        let needs_more = noise > allowed && samples.len() < most_probes;
        if !needs_more {
            return Ok((samples, noise));
        }
    }
}

fn column(samples: &[Sample], value: impl Fn(&Sample) -> f64) -> Vec<f64> {
    samples.iter().map(value).collect()
}

/// The largest relative standard error that the samples leave in a trace.
fn noise(samples: &[Sample], spectral: &Mat<f64>, two_maps: bool) -> f64 {
    // So few samples give only a rough idea of their own noise.
    let caution = if samples.len() < 16 { 2.0 } else { 1.0 };
    let of_mean =
        |values: Vec<f64>| caution * (centred_squares(&values) / (values.len() * (values.len() - 1)) as f64).sqrt();
    let excess = |at: usize| column(samples, |sample| 0.5 * sample[at]);
    let correlation =
        two_maps.then(|| 2.0 * of_mean(column(samples, |sample| sample[5] / (sample[3] * sample[4]).sqrt())));
    (0..spectral.nrows())
        .map(|at| of_mean(excess(at)) / (spectral[(at, at)] + mean(&excess(at))))
        .chain(correlation)
        .fold(0.0, f64::max)
}

/// Twice tr(A_a A_b), where the eigenvalues give it. On one W, tr(G_a G_b) = (tr G_a - tr G_b) / (a - b), which
/// tends to tr G^2 as the two values meet.
pub(crate) fn spectral_part(parameters: &[SpatialParameter<'_>]) -> Result<Mat<f64>> {
    let curves = parameters.iter().map(|parameter| parameter.traces.at(parameter.value)).collect::<Result<Vec<_>>>()?;
    Ok(Mat::from_fn(parameters.len(), parameters.len(), |a, b| {
        let gap = parameters[a].value - parameters[b].value;
        if a != b && two_maps(parameters) {
            0.0
        } else if gap.abs() <= 1e-3 * (parameters[a].traces.top() - parameters[a].value.max(parameters[b].value)) {
            curves[a].square + curves[b].square
        } else {
            2.0 * (curves[a].trace - curves[b].trace) / gap
        }
    }))
}

/// A program that measures one [`Sample`] for each probe, unless a series would be too long.
fn series_program<'a>(parameters: &[SpatialParameter<'a>], tolerance: f64) -> Result<Option<Program<'a>>> {
    let has_two_maps = two_maps(parameters);
    let mut program = parameters[0].traces.spectrum.program(Form::Plain)?;
    let mut free: Vec<usize> = (1..8).rev().collect();
    // f(W) or its transpose times a register, into a new one. The input is released unless it is the probe.
    let mut apply = |program: &mut Program<'a>,
                     parameter: &SpatialParameter<'a>,
                     form: Form,
                     power: i32,
                     lagged: bool,
                     input: usize|
     -> Result<Option<usize>> {
        let spectrum = parameter.traces.spectrum;
        let rho = parameter.value;
        // The eigenvalues of a wide W crowd at 0, so the errors of a series do not average out over them.
        let caution = if has_two_maps {
            50.0
        } else if spectrum.map.is_wide() {
            5.0
        } else {
            1.0
        };
        let (series, terms) = if power > 0 {
            (spectrum.fastest_series(rho)?, 1)
        } else {
            spectrum.shortest_series(rho, tolerance / caution)?
        };
        let most =
            if parameter.traces.is_exact() || spectrum.map.is_wide() { MOST_TERMS_WITH_FACTORS } else { MOST_TERMS };
        let (Some(first), Some(second), true) = (free.pop(), free.pop(), terms <= most) else { return Ok(None) };
        let function = |w: c64| (1.0 - rho * w).powi(power) * if lagged { w } else { 1.0.into() };
        let matrix = program.slot(spectrum.resident(form)?);
        let [result, spare] = series.evaluate(program, matrix, &function, terms, input, [first, second]);
        free.extend([spare, input].into_iter().filter(|&register| register != 0));
        Ok(Some(result))
    };
    let mut results = Vec::new();
    for (at, parameter) in parameters.iter().enumerate() {
        for (form, first_power) in [(Form::Plain, -1), (Form::Transposed, 1)] {
            let conjugated = [
                (&parameters[parameters.len() - 1], first_power, false),
                (parameter, -1, true),
                (&parameters[parameters.len() - 1], -first_power, false),
            ];
            let mut register = 0;
            for &(parameter, power, lagged) in if has_two_maps && at == 0 { &conjugated[..] } else { &conjugated[1..2] }
            {
                let Some(next) = apply(&mut program, parameter, form, power, lagged, register)? else {
                    return Ok(None);
                };
                register = next;
            }
            results.push(register);
        }
    }
    let combine = |target, keep, partner, add| Step {
        target,
        keep,
        partner,
        add,
        source: partner,
        measure: true,
        ..Step::default()
    };
    program.steps.extend(results.chunks(2).map(|both| combine(both[0], 1.0, both[1], -1.0)));
    if let [first, first_transposed, second, second_transposed] = results[..] {
        program.steps.push(combine(second, 1.0, first, 0.0));
        if has_two_maps {
            let sums = [(first_transposed, first), (second_transposed, second)];
            program.steps.extend(sums.map(|(transposed, difference)| combine(transposed, 2.0, difference, 1.0)));
            program.steps.push(combine(second_transposed, 1.0, first_transposed, 0.0));
        }
    }
    Ok(Some(program))
}

/// The [`Sample`] in what the last steps of [`series_program`] measured.
fn measured(dots: &[[f64; 2]]) -> Sample {
    std::array::from_fn(|at| dots.get(at).map_or(0.0, |dots| dots[usize::from(at % 3 == 2)]))
}

/// The [`Sample`] of each period of a variable: by sparse factors, or without any by solves on the backend.
fn by_solves(parameters: &[SpatialParameter<'_>], solvers: &[Factored<'_>], vectors: Vec<f64>) -> Result<Vec<Sample>> {
    let size = parameters[0].traces.spectrum.size();
    let times = |at: usize, form: Form, vectors: &[f64]| {
        let spectrum = parameters[at].traces.spectrum;
        match form {
            _ if solvers.is_empty() => spectrum.lagged(form, vectors.to_vec()),
            Form::Plain => Ok(spectrum.map.matrix.times_each(vectors)),
            _ => Ok(spectrum.map.transposed().times_each(vectors)),
        }
    };
    let solve = |at: usize, form: Form, mut vectors: Vec<f64>| match solvers.get(at) {
        Some(solver) => {
            solver.solve(form, &mut Vec::from_iter(vectors.chunks_mut(size)));
            Ok(vectors)
        }
        None => {
            parameters[at].traces.spectrum.solve_within(parameters[at].value, form, vectors, 1e-4, solve::MOST_TERMS)
        }
    };
    let filter = |form: Form, mut vectors: Vec<f64>| -> Result<Vec<f64>> {
        let lagged = times(1, form, &vectors)?;
        add_scaled(&mut vectors, -parameters[1].value, &lagged);
        Ok(vectors)
    };
    let multiplier = |at: usize, form: Form, vectors: &[f64]| solve(at, form, times(at, form, vectors)?);
    let both = |at: usize| -> Result<[Vec<f64>; 2]> {
        let [plain, transposed] = match at == 0 && two_maps(parameters) {
            true => [
                filter(Form::Plain, multiplier(0, Form::Plain, &solve(1, Form::Plain, vectors.clone())?)?)?,
                solve(
                    1,
                    Form::Transposed,
                    multiplier(0, Form::Transposed, &filter(Form::Transposed, vectors.clone())?)?,
                )?,
            ],
            false => [multiplier(at, Form::Plain, &vectors)?, multiplier(at, Form::Transposed, &vectors)?],
        };
        Ok([-1.0, 1.0].map(|sign| plain.iter().zip(&transposed).map(|(a, b)| a + sign * b).collect()))
    };
    let parts = (0..parameters.len()).map(both).collect::<Result<Vec<_>>>()?;
    let last = parameters.len() - 1;
    let sample = |first: usize| {
        std::array::from_fn(|at| {
            let (a, b) = [(0, 0), (last, last), (0, last)][at % 3];
            dot(&parts[a][at / 3][first..][..size], &parts[b][at / 3][first..][..size])
        })
    };
    Ok((0..vectors.len()).step_by(size).map(sample).collect())
}

/// The exact traces of a dense W that is small enough for its eigenvalues.
fn by_dense_inverse(parameters: &[SpatialParameter<'_>]) -> Result<Mat<f64>> {
    let size = parameters[0].traces.spectrum.size();
    memory::check(24 * (parameters.len() * size * size) as u64, "the exact path on this dense W")?;
    let filter = |at: usize| {
        Mat::<f64>::identity(size, size) - parameters[at].value * parameters[at].traces.spectrum.map.matrix.dense()
    };
    let mut responses = threads::map(0..parameters.len(), |at| {
        let factors = filter(at).partial_piv_lu();
        factors.solve(parameters[at].traces.spectrum.map.matrix.dense())
    });
    if two_maps(parameters) {
        // B^-1 = I + lambda A_lambda.
        let filtered = filter(1) * &responses[0];
        responses[0] = &filtered + parameters[1].value * (&filtered * &responses[1]);
    }
    Ok(Mat::from_fn(parameters.len(), parameters.len(), |a, b| {
        let of_column =
            |at: usize| responses[a].col(at).transpose() * (responses[b].col(at) + responses[b].row(at).transpose());
        (0..size).map(of_column).sum()
    }))
}

/// The exact traces, unless the factor would be too dense or too ill-conditioned.
///
/// Each A is P Q^-1 with Q = B S, so tr(A_a' A_b) is the derivative of ln|Q'Q + t P_a' P_b| at t = 0.
fn by_derivatives(parameters: &[SpatialParameter<'_>], spectral: &Mat<f64>) -> Result<Option<Mat<f64>>> {
    let stored = parameters.iter().map(|parameter| parameter.traces.spectrum.map.matrix.if_stored());
    let Some(matrices) = stored.collect::<Option<Vec<&Matrix>>>() else { return Ok(None) };
    let matrix = |at: usize| matrices[at];
    let gains = parameters.iter().map(|parameter| {
        parameter
            .traces
            .interval(parameter.value)
            .map(|(low, high)| (high / (high - parameter.value)).max(low / (low - parameter.value)))
    });
    let gains = gains.collect::<Result<Vec<f64>>>()?;
    let affordable = |left: &Matrix, right: &Matrix| {
        let paths: usize = left.columns().iter().map(|&middle| right.neighbours(middle as usize).len()).sum();
        paths <= 2000 * left.size()
    };
    let filters: Vec<Matrix> = (0..parameters.len()).map(|at| matrix(at).filter(parameters[at].value)).collect();
    if gains.iter().product::<f64>() > 1e4 || !affordable(&filters[parameters.len() - 1], &filters[0]) {
        return Ok(None);
    }
    let (q, numerators) = match &filters[..] {
        [s, b] => (b.product(s), vec![b.product(matrix(0)), matrix(1).product(s)]),
        _ => (filters[0].clone(), vec![matrix(0).clone()]),
    };
    let q_transposed = q.transpose();
    if !affordable(&q_transposed, &q) {
        return Ok(None);
    }
    let direction = |a: usize, b: usize| {
        let product = numerators[a].transpose().product(&numerators[b]);
        // With two maps tr(A_rho A_lambda) = tr(Q^-1 M W) is not a sum over eigenvalues either.
        if a != b && two_maps(parameters) {
            product.sum(&q_transposed.product(&matrix(1).product(matrix(0))))
        } else {
            product
        }
    };
    let wanted = &[(0, 0), (0, 1), (1, 1)][..2 * parameters.len() - 1];
    let (normal, directions) = rayon::join(
        || {
            let normal = q_transposed.product(&q);
            Ordering::new(&normal).map(|ordering| (normal, ordering))
        },
        || wanted.iter().map(|&(a, b)| direction(a, b)).collect::<Vec<Matrix>>(),
    );
    let (normal, ordering) = normal?;
    if !ordering.fits() {
        return Ok(None);
    }
    let cholesky = Cholesky::new(&normal, &ordering)?;
    let mut cross = spectral * 0.5;
    for (&(a, b), direction) in wanted.iter().zip(&directions) {
        let step = 3e-4 * parameters[a].traces.top() * parameters[b].traces.top() / (gains[a] * gains[b]);
        let symmetric =
            normal.map(|row, column, _| 0.5 * (direction.entry(row, column) + direction.entry(column, row)));
        let pivots = ordering.map(&[step, -step], |&step| {
            let mut values = normal.values().to_vec();
            add_scaled(&mut values, step, symmetric.values());
            Ok(cholesky.factor(&values)?.map(|factor| factor.log_pivots()))
        })?;
        let [Some(up), Some(down)] = &pivots[..] else { return Ok(None) };
        cross[(a, b)] += up.iter().zip(down).map(|(up, down)| up - down).sum::<f64>() / (2.0 * step);
        cross[(b, a)] = cross[(a, b)];
    }
    Ok(Some(cross))
}
