//! Markov chain Monte Carlo for one spatial parameter (Elhorst 2014, section 2.6).
//!
//! beta and sigma2 integrate out in closed form. Each step proposes the spatial parameter from a t distribution
//! round the mode, draws the others given that, and accepts all by Metropolis's rule. A step needs only the small
//! factor and the traces, so its cost does not grow with N.

use std::f64::consts::PI;

use faer::{Mat, c64};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{ChiSquared, StandardNormal, StudentT};
use statrs::function::gamma::ln_gamma;

use super::likelihood::concentrated::Slice;
use super::likelihood::equation::{Likelihood, Point, Side};
use super::likelihood::errors::{ErrorParameters, FilteredColumns};
use super::likelihood::fitted::Fitted;
use super::likelihood::jacobian::Jacobian;
use super::likelihood::maximum::{Maximum, maximize};
use super::likelihood::recentring::TimeEffectPart;
use super::likelihood::{accuracy, approach};
use crate::dense::{add_scaled, centred_squares, log_diagonal, mean, solve_upper};
use crate::design::{Design, Layout};
use crate::error::{Error, Result, fail, listing};
use crate::estimators::impacts::Impacts;
use crate::estimators::problem::{ACCURACY, Outcome, Problem};
use crate::fit::{Evidence, Fit, Posterior, Variance};
use crate::inference::impacts::Points;
use crate::inference::statistics::Tests;
use crate::inference::{Estimates, chains};
use crate::optimize::maximize_scalar;
use crate::plan::DEFAULT_CHAINS;
use crate::spec::{Logdet, Model};
use crate::spectrum::{Operator, Rule, Traces};
use crate::threads;

const BURN_IN: usize = 100;
/// The proposal's degrees of freedom, and its scale in standard deviations.
const TAILS: f64 = 6.0;
const WIDTH: f64 = 1.05;
/// A series must reach to where the log density has fallen by this much.
const NEGLIGIBLE: f64 = 8.0;
const PRIORS: &str = "flat on the slopes and on ln sigma2, and uniform on the range of the spatial parameter";
use crate::weights::NEAR_END;

/// The posterior of the spatial parameter.
struct Density<'a> {
    likelihood: Likelihood<'a>,
    traces: &'a Traces<'a>,
    /// The rule for 1'f(W)1, in a lag model with time effects.
    ones_rule: Option<Rule>,
    /// In a lag model, the one slice there is.
    slice: Option<Slice>,
    observations: f64,
}

/// One proposal.
struct Step {
    /// beta, the spatial parameter and sigma2. Empty outside the range.
    values: Vec<f64>,
    /// The logs of the posterior and of the marginal likelihood's integrand, both over the proposal's density.
    weight: f64,
    evidence: f64,
}

struct Sampled<'a> {
    maximum: Maximum<'a>,
    /// Chain after chain.
    draws: Vec<Vec<f64>>,
    acceptance: f64,
    log_marginal: f64,
}

impl<'a> Density<'a> {
    fn new(likelihood: Likelihood<'a>, traces: &'a Traces<'a>, mode: f64) -> Result<Self> {
        let design = likelihood.design;
        let far = mode + 0.5 * (traces.top() - mode);
        let logs = [mode, far].map(|value| move |w: c64| accuracy::log_filter(value, w));
        let has_rho = design.layout.lag_map().is_some();
        let ones_rule = (has_rho && design.layout.fixed.time()).then(|| traces.ones_rule(mode, &[&logs[0], &logs[1]]));
        Ok(Self {
            likelihood,
            traces,
            ones_rule: ones_rule.transpose()?,
            slice: has_rho.then(|| FilteredColumns::new(likelihood, &[]).slice(0.0)),
            observations: design.projection.trace() as f64,
        })
    }

    /// The Jacobian of the periods that unit effects leave, less what the time effects take. `None` outside the range.
    fn jacobian(&self, value: f64) -> Result<Option<f64>> {
        let design = self.likelihood.design;
        let periods = design.projection.free_periods() as f64;
        let mut jacobian = Jacobian::new(Operator::One(self.traces), periods);
        if design.layout.fixed.time() {
            // The whole density is needed, so rho's part is the exact integral and no stand-in.
            let part = match &self.ones_rule {
                Some(rule) => TimeEffectPart::Integral(rule, design.units() as f64),
                None => self.likelihood.recentring.part(Side::Errors, &[]),
            };
            jacobian = jacobian.without(periods, part);
        }
        self.traces.admits(value)?.then(|| jacobian.value(&[value])).transpose()
    }

    /// With `random`, beta and sigma2 are drawn too.
    fn step(&self, value: f64, jacobian: Option<f64>, random: Option<(&mut ChaCha8Rng, ChiSquared<f64>)>) -> Step {
        let Some(jacobian) = jacobian else { return Step { values: Vec::new(), weight: f64::MIN, evidence: f64::MIN } };
        let (slice, rho) = match &self.slice {
            Some(slice) => (slice, &[value][..]),
            None => (&FilteredColumns::new(self.likelihood, &[value]).slice(0.0), &[][..]),
        };
        let k = self.likelihood.design.regressors.len();
        let n = self.observations;
        let squares = slice.squares(rho);
        let upper = slice.upper.get(..k, ..k);
        let mut values = Vec::new();
        if let Some((random, chi_squared)) = random {
            let sigma2 = squares / random.sample(chi_squared);
            let noise = solve_upper(upper, Mat::from_fn(k, 1, |_, _| random.sample(StandardNormal)).as_ref());
            values = slice.beta(rho);
            add_scaled(&mut values, sigma2.sqrt(), noise.col_as_slice(0));
            values.extend([value, sigma2]);
        }
        Step {
            values,
            weight: jacobian - log_diagonal(upper) - 0.5 * (n - k as f64) * squares.ln(),
            // A flat prior has no marginal likelihood, so here the slopes have Kass and Wasserman's unit information.
            evidence: jacobian - 0.5 * n * (PI * squares).ln() - 0.5 * k as f64 * n.ln_1p(),
        }
    }

    fn log(&self, value: f64) -> Result<f64> {
        Ok(self.step(value, self.jacobian(value)?, None).weight)
    }

    /// The peak of the density, from that of the likelihood. Time effects can put the two many deviations apart.
    fn mode(&self, start: f64) -> Result<f64> {
        let (low, high) = self.traces.bounds()?;
        let top = self.traces.top();
        let by = 1e-4 * top;
        let bounds = (low + 1e-3 * top, high - 1e-3 * top);
        if !self.likelihood.design.layout.fixed.time() || !(bounds.0..bounds.1).contains(&start) {
            return Ok(start);
        }
        let mode = maximize_scalar(&|value| Ok(self.log(value + by)? - self.log(value - by)?), start, bounds, top)?;
        Ok(if mode == bounds.0 || mode == bounds.1 { start } else { mode })
    }

    /// Whether the traces answer wherever the posterior has any mass.
    fn is_covered(&self, mode: f64) -> Result<bool> {
        for end in self.traces.open_ends()? {
            if self.log(end)? >= self.log(mode)? - NEGLIGIBLE {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The proposals of each chain.
    fn propose(&self, problem: &Problem<'_>, mode: f64) -> Result<Vec<Vec<Step>>> {
        let spec = problem.plan.spec;
        let top = self.traces.top();
        let by = 1e-3 * (top - mode);
        let curvature = (2.0 * self.log(mode)? - self.log(mode + by)? - self.log(mode - by)?) / (by * by);
        let scale =
            WIDTH * if (1.0..1e100).contains(&(curvature * top * top)) { curvature.powf(-0.5) } else { 0.5 * top };
        let free = self.observations - self.likelihood.design.regressors.len() as f64;
        let (Ok(student), Ok(chi_squared), true) = (StudentT::new(TAILS), ChiSquared::new(free), free > 4.0) else {
            fail!(Input, "the posterior has a variance only with 5 more observations than slopes; use fewer terms");
        };
        let constant = ln_gamma(0.5 * (TAILS + 1.0)) - ln_gamma(0.5 * TAILS) - (scale * (TAILS * PI).sqrt()).ln();
        let chains = spec.chains.unwrap_or(DEFAULT_CHAINS);
        // One thread asks the traces, which may have to factor in parallel.
        let places = |chain: usize| {
            problem.progress.report("sampling", chain, chains)?;
            let mut random = ChaCha8Rng::seed_from_u64(spec.seed);
            random.set_stream(chain as u64);
            let place = |_| {
                let t: f64 = random.sample(student);
                Ok((t, self.jacobian(mode + scale * t)?))
            };
            Ok(((0..BURN_IN + spec.draws).map(place).collect::<Result<Vec<_>>>()?, random))
        };
        let steps = |(places, mut random): (Vec<(f64, Option<f64>)>, ChaCha8Rng)| {
            let step = |(t, jacobian): (f64, Option<f64>)| {
                let step = self.step(mode + scale * t, jacobian, Some((&mut random, chi_squared)));
                let proposed = constant - 0.5 * (TAILS + 1.0) * (t * t / TAILS).ln_1p();
                Step { weight: step.weight - proposed, evidence: step.evidence - proposed, ..step }
            };
            places.into_iter().map(step).collect()
        };
        Ok(threads::map((0..chains).map(places).collect::<Result<Vec<_>>>()?, steps))
    }
}

fn sample<'a>(problem: &Problem<'_>, design: &'a Design<'a>) -> Result<Sampled<'a>> {
    let spec = problem.plan.spec;
    let likelihood = Likelihood::new(design, approach::by_likelihood(&design.layout), None);
    let mut maximum = maximize(problem, &likelihood)?;
    let mode = maximum.point.spatial().iter().sum();
    let spectrum = maximum.traces[0].spectrum;
    let mut is_covered = Density::new(likelihood, &maximum.traces[0], mode)?.is_covered(mode)?;
    // A wide W says little of rho, whose posterior then spreads over much of the range.
    if !is_covered
        && spec.logdet != Logdet::Chebyshev
        && mode * spectrum.map.radius > -NEAR_END
        && let Some(traces) = spectrum.far_reaching_traces()?
    {
        // An error d in tr G moves the mode by T d times its variance.
        let in_std_errors = Mat::full(1, 1, likelihood.periods * maximum.std_errors.last().unwrap_or(&1.0));
        let error = traces.budget(&[&|w: c64| w / (1.0 - mode * w)], in_std_errors.as_ref()).total();
        is_covered = error <= ACCURACY && Density::new(likelihood, &traces, mode)?.is_covered(mode)?;
        maximum.traces = vec![traces];
        maximum.error = error;
    }
    if !is_covered {
        if spec.logdet != Logdet::Auto {
            fail!(
                Estimation,
                "the posterior reaches beyond where the {} series ends; use --logdet sparse or auto",
                spec.logdet
            );
        }
        (maximum.traces, maximum.error) = (vec![spectrum.exact_traces(Logdet::Auto)?], 0.0);
    }
    let density = Density::new(likelihood, &maximum.traces[0], mode)?;
    let chains = density.propose(problem, density.mode(mode)?)?;
    let mut random = ChaCha8Rng::seed_from_u64(!spec.seed);
    let mut draws = Vec::new();
    let mut accepted = 0;
    for chain in &chains {
        let mut now = &chain[0];
        for (at, next) in chain.iter().enumerate() {
            if !next.values.is_empty() && random.random::<f64>().ln() < next.weight - now.weight {
                (now, accepted) = (next, accepted + usize::from(at >= BURN_IN));
            }
            draws.extend((at >= BURN_IN).then(|| now.values.clone()));
        }
    }
    if accepted < 2 * chains.len() || draws.iter().any(Vec::is_empty) {
        fail!(
            Estimation,
            "the chains do not move, since the posterior is piled up at an end of its range; simplify the model"
        );
    }
    // The proposals are independent, so they also give the marginal likelihood, by importance sampling.
    let logs: Vec<f64> = chains.iter().flatten().map(|step| step.evidence).collect();
    let most = logs.iter().copied().fold(f64::MIN, f64::max);
    let integral = most + mean(&Vec::from_iter(logs.iter().map(|log| (log - most).exp()))).ln();
    let bottom = if design.units() <= 5000 { density.traces.bottom()? } else { 1.0 / spectrum.map.roughly_lowest()? };
    let log_marginal = integral + ln_gamma(0.5 * density.observations) - (density.traces.top() - bottom).ln();
    Ok(Sampled { acceptance: accepted as f64 / draws.len() as f64, draws, log_marginal, maximum })
}

/// The four models on this W. Those with W X lag the terms that this one does, or else all.
fn rivals(problem: &Problem<'_>, own: f64, tests: &mut Tests) -> Result<Vec<Evidence>> {
    let plan = problem.plan;
    let mut found = Vec::new();
    let lagged: Vec<bool> = plan.durbin.iter().map(|&lagged| lagged || !plan.spec.model.has_theta()).collect();
    for model in
        [Model::Sar, Model::Sem, Model::Sdm, Model::Sdem].into_iter().take(if lagged.is_empty() { 2 } else { 4 })
    {
        let durbin = problem.durbin_map().filter(|_| model.has_theta()).map(|spectrum| (spectrum, &lagged[..]));
        let refit = || {
            Ok::<_, Error>(sample(problem, &problem.design(Layout { durbin, ..problem.layout(model) })?)?.log_marginal)
        };
        let log = if model == plan.spec.model { Ok(own) } else { refit() };
        found.extend(tests.unless_failed(&format!("the probability of {model}"), log)?.map(|log| (model, log)));
    }
    let probabilities = Evidence::probabilities(&Vec::from_iter(found.iter().map(|pair| pair.1)));
    let row =
        |((model, log_marginal_likelihood), probability)| Evidence { model, log_marginal_likelihood, probability };
    Ok(found.into_iter().zip(probabilities).map(row).collect())
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let design = problem.design(problem.layout(problem.plan.spec.model))?;
    let Sampled { maximum, draws, acceptance, log_marginal } = sample(problem, &design)?;
    let k = design.regressors.len();
    let count = draws.len();
    let chains = spec.chains.unwrap_or(DEFAULT_CHAINS);
    let by_parameter: Vec<Vec<f64>> = (0..k + 2).map(|at| draws.iter().map(|draw| draw[at]).collect()).collect();
    let means: Vec<f64> = by_parameter.iter().map(|all| mean(all)).collect();
    let centred = Mat::from_fn(count, k + 2, |row, at| by_parameter[at][row] - means[at]);
    let covariance = centred.transpose() * &centred / (count - 1) as f64;
    let (rho, lambda) = means[k..=k].split_at(design.layout.lag_maps.len());
    let estimates = Estimates::new(&design.regressors, &means[..k], rho, lambda, &covariance)?;
    let marginal =
        |(at, all)| chains::marginal(if at > k { "sigma2" } else { estimates.name(at) }, all, chains, spec.level);
    let parameters: Vec<_> = threads::map(by_parameter.into_iter().enumerate(), marginal);
    let doubtful = listing(parameters.iter().filter(|row| row.r_hat > 1.02 || row.ess < 400.0).map(|row| &row.name));
    let mut tests = Tests::default();
    let approach = approach::by_likelihood(&design.layout);
    let models = if spec.tests { rivals(problem, log_marginal, &mut tests)? } else { Vec::new() };
    let sigma2 = means[k + 1];
    let likelihood = Likelihood::new(&design, approach, None);
    let point = Point { beta: means[..k].into(), rho: rho.into(), errors: ErrorParameters::spatial(lambda), sigma2 };
    let operators = likelihood.operators(&maximum.traces);
    let errors = Fitted::new(likelihood, operators, &point)?.errors()?;
    let mut impacts = Impacts { draws: count, ..Impacts::default() };
    if problem.wants_impacts {
        let points = Points::new(&estimates, spec, &[], draws);
        impacts = Impacts {
            draws: count,
            ..problem.static_impacts(&points, operators.lag.traces().map_or(&[], std::slice::from_ref))?
        };
    }
    let posterior = Posterior {
        priors: PRIORS.into(),
        chains,
        acceptance,
        log_marginal_likelihood: log_marginal,
        total_squares: centred_squares(&problem.sample.response.values),
        parameters,
        models,
    };
    let outcome = Outcome {
        approach,
        variances: vec![Variance {
            name: "sigma2".into(),
            estimate: sigma2,
            std_error: covariance[(k + 1, k + 1)].sqrt(),
        }],
        unpredicted: Some(errors.unpredicted),
        impacts: Some(impacts),
        posterior: Some(posterior),
        error_in_se: maximum.error,
        log_likelihood_error: accuracy::likelihood_error(operators, &[point], likelihood.periods),
        warnings: Vec::from_iter((!doubtful.is_empty()).then(|| {
            format!("R-hat is above 1.02, or the effective sample size below 400, for {doubtful}; raise --draws")
        })),
        tests,
        traces: maximum.traces,
        ..Outcome::new(estimates, sigma2, errors.residuals)
    };
    problem.finish(Some(&design), outcome)
}
