//! Chooses how to evaluate the traces of each W, and spends more until the error that an estimator measures is small.

use faer::{Mat, MatRef, c64};

use super::ellipse::LONG_SERIES;
use super::factors::Factors;
use super::moments::{Budget, Moments, ProbePlan, REPEATED};
use super::series::{Basis, Series};
use super::traces::{Evaluator, Traces};
use super::{Function, Spectrum, eigen, tiles};
use crate::error::{Error, Result, fail};
use crate::spec::Logdet;

/// `auto` is exact up to this many units, unless the factor would be too dense.
const EXACT_UP_TO: usize = 30_000;
/// Dense eigenvalues are faster than factors up to this size.
const EIGEN_UP_TO: usize = 200;
/// On a wide map, the exact path costs about a second up to this size. Above it, moments are tried first.
const WIDE_EXACT_UP_TO: usize = 1000;
const MOST_TERMS: usize = 4096;
const RANDOM_PROBES: [u32; 4] = [32, 64, 128, 256];
/// The relative error that a short series may leave in the curvature of a wide W's log-determinant.
const CURVATURE_ERROR: f64 = 2e-3;
const DEFLATED: [u32; 6] = [32, 64, 96, 128, 192, 256];
const PALETTES: [u32; 13] = [64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 8192];
// Costs are nanoseconds on one core, from a fixed model, so that the choice never depends on the machine.
/// The most that is spent on one set of moments, unless W is so large that a few products cost that much.
const MOST_COST: f64 = 1e11;
/// What the exact path may cost to be the first choice on a small map.
const EXACT_FIRST_COST: f64 = 2e10;
/// What it may cost to be the last resort on any map.
const EXACT_LAST_COST: f64 = 4e12;

/// What the user asked for.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Method {
    pub logdet: Logdet,
    /// Whether `auto` keeps to the backend's moments for as long as they can reach the accuracy.
    pub prefers_moments: bool,
    /// Whether the likelihood may have several peaks, so that the first search should see far.
    pub several_peaks: bool,
    /// The error to reach, in standard errors.
    pub target: f64,
}

/// What an estimate showed about the traces of one W.
#[derive(Debug, Clone, Default)]
pub(crate) struct Need {
    /// Whether a peak may lie beyond the lower or the upper bound of the search.
    pub below: bool,
    pub above: bool,
    /// Values of rho at which the traces were used, or will be.
    pub points: Vec<f64>,
    /// The lowest value that draws for the impacts are likely to take.
    pub lowest_draw: f64,
    /// In standard errors.
    pub budget: Budget,
}

/// An estimate, with a [`Need`] for each W.
pub(crate) struct Trial<T> {
    pub value: T,
    pub needs: Vec<Need>,
}

pub(crate) struct Settled<'a, T> {
    pub value: T,
    pub traces: Vec<Traces<'a>>,
    /// In standard errors. It exceeds the target if no allowed method reaches that.
    pub error: f64,
}

/// Runs `estimate` on better and better traces until it needs no more.
pub(crate) fn settle<'a, T>(
    spectra: &[&'a Spectrum],
    method: Method,
    estimate: impl Fn(&[Traces<'a>]) -> Result<Trial<T>>,
) -> Result<Settled<'a, T>> {
    let method = Method { target: method.target / (spectra.len() as f64).sqrt(), ..method };
    let mut traces = spectra.iter().map(|spectrum| spectrum.initial_traces(method)).collect::<Result<Vec<_>>>()?;
    loop {
        let Trial { value, needs } = estimate(&traces)?;
        let mut improved = false;
        for (traces, need) in traces.iter_mut().zip(&needs) {
            if let Some(better) = traces.improved(need, method)? {
                *traces = better;
                improved = true;
            }
        }
        if !improved {
            return Ok(Settled {
                value,
                traces,
                error: needs.iter().fold(0.0, |sum, need| need.budget.total().hypot(sum)),
            });
        }
    }
}

/// Traces that give each combination `weights` (one a row) of the traces of `functions` within the target, and the
/// error left. The functions have their poles where I - rho W is singular for the rho in `points`.
pub(crate) fn accurate<'a>(
    spectrum: &'a Spectrum,
    method: Method,
    points: &[f64],
    functions: &[Function<'_>],
    weights: MatRef<'_, f64>,
) -> Result<(Traces<'a>, f64)> {
    let mut settled = settle(&[spectrum], method, |traces| {
        let (low, high) = if traces[0].is_exact() { (f64::MIN, f64::MAX) } else { traces[0].bounds()? };
        let below = points.iter().any(|&rho| rho < low);
        let above = points.iter().any(|&rho| rho > high);
        let need = Need {
            below,
            above,
            points: points.to_vec(),
            lowest_draw: 0.0,
            budget: traces[0].budget(functions, weights),
        };
        Ok(Trial { value: (), needs: vec![need] })
    })?;
    Ok((settled.traces.remove(0), settled.error))
}

impl Spectrum {
    /// The exact method that `asked` names, or else the faster one.
    pub fn exact_method(&self, asked: Logdet) -> Logdet {
        match asked {
            Logdet::Eigen | Logdet::Sparse => asked,
            _ if self.suits_eigenvalues() => Logdet::Eigen,
            _ => Logdet::Sparse,
        }
    }

    /// Exact traces over the whole range.
    pub fn exact_traces(&self, asked: Logdet) -> Result<Traces<'_>> {
        let method =
            Method { logdet: self.exact_method(asked), prefers_moments: false, several_peaks: false, target: 0.0 };
        Ok(Traces { wide: true, ..self.initial_traces(method)? })
    }

    fn suits_eigenvalues(&self) -> bool {
        self.size() <= EIGEN_UP_TO || (self.map.is_dense() && self.size() <= eigen::MOST_UNITS)
    }

    /// The traces for a first estimate: exact if that is asked for or cheap, and else a few moments.
    fn initial_traces(&self, method: Method) -> Result<Traces<'_>> {
        let symmetric = self.map.symmetric.is_some();
        let exact_up_to = if self.map.is_wide() { WIDE_EXACT_UP_TO } else { EXACT_UP_TO };
        let may_choose = method.logdet == Logdet::Auto && !method.prefers_moments && self.size() <= exact_up_to;
        if method.logdet == Logdet::Chebyshev && !symmetric {
            let (series, terms) = self.ellipse(|_| 24)?.ok_or_else(too_complex)?;
            return self.approximate(ProbePlan::random(series.basis, terms, self.fewest_probes()));
        } else if matches!(method.logdet, Logdet::Eigen | Logdet::Sparse)
            || (may_choose && self.exact_costs_at_most(EXACT_FIRST_COST)?)
        {
            return self.exact(method, method.several_peaks && symmetric, 0);
        }
        let basis = if symmetric && method.logdet != Logdet::BarryPace { Basis::Chebyshev } else { Basis::Power };
        let terms = if basis == Basis::Power { 20 } else { 12 } * if method.several_peaks { 2 } else { 1 };
        let mut plan = ProbePlan::random(basis, terms, self.fewest_probes());
        if self.starts_deflated()? {
            plan.deflated = DEFLATED[0];
        }
        self.approximate(self.short_plan()?.filter(|_| method.logdet != Logdet::Chebyshev).unwrap_or(plan))
    }

    /// Whether the large eigenvalues are so few that finding them costs less than any probes would.
    fn starts_deflated(&self) -> Result<bool> {
        Ok(self.map.is_wide() && self.large_eigenvalues()? <= 0.5 * f64::from(DEFLATED[0]))
    }

    /// A few powers, if deflation leaves only small eigenvalues.
    fn short_plan(&self) -> Result<Option<ProbePlan>> {
        let is_rest_small = self.starts_deflated()? && self.deflation(DEFLATED[0])?.rest <= 0.5 * self.map.radius;
        let plan = ProbePlan { deflated: DEFLATED[0], ..ProbePlan::random(Basis::Power, 8, self.fewest_probes()) };
        Ok(is_rest_small.then_some(plan))
    }

    /// Moments that answer from well below -1 to the very top of the range, as a wide posterior needs, if W allows any.
    pub fn far_reaching_traces(&self) -> Result<Option<Traces<'_>>> {
        let plan = self.short_plan()?.filter(|_| self.map.symmetric.is_some());
        plan.map(|plan| Ok(Traces { wide: true, ..self.approximate(plan)? })).transpose()
    }

    /// About how many eigenvalues are of the size of the largest: tr W^2 over its square.
    pub(super) fn large_eigenvalues(&self) -> Result<f64> {
        Ok((self.low_order_traces()?[2] / self.map.radius.powi(2)).max(1.0))
    }

    /// Eigenvalues, or factors with a pilot that keeps the `longest` series that was found to be needed.
    fn exact(&self, method: Method, wide: bool, longest: usize) -> Result<Traces<'_>> {
        if self.exact_method(method.logdet) == Logdet::Eigen {
            let evaluator = Evaluator::Eigen(self.eigenvalues()?);
            return Ok(Traces { spectrum: self, evaluator, wide: true, thorough: true });
        }
        let basis = if self.map.symmetric.is_some() { Basis::Chebyshev } else { Basis::Power };
        let terms = if basis == Basis::Chebyshev { 48 } else { 96 };
        let pilot =
            self.moments(ProbePlan { wide, ..ProbePlan::random(basis, longest.max(terms), self.fewest_probes()) })?;
        let thorough = method.logdet == Logdet::Sparse || self.size() <= EXACT_UP_TO;
        Ok(Traces { spectrum: self, evaluator: Evaluator::Factors { pilot: pilot.into() }, wide, thorough })
    }

    fn approximate(&self, plan: ProbePlan) -> Result<Traces<'_>> {
        Ok(Traces {
            spectrum: self,
            evaluator: Evaluator::Moments(self.moments(plan)?.into()),
            wide: plan.wide,
            thorough: false,
        })
    }

    fn exact_costs_at_most(&self, limit: f64) -> Result<bool> {
        let size = self.size() as f64;
        if self.suits_eigenvalues() {
            // The eigenvalues, and one inverse for the standard errors.
            return Ok(size.powi(3) * if self.map.symmetric.is_some() { 0.3 } else { 2.0 } <= limit);
        } else if self.map.is_wide() {
            // Even ordering such a W is slow. A cut through a planar map meets about sqrt(links / pi) units, and nested
            // dissection takes ten times the cube of that. The standard errors take hundreds of solves.
            let links = self.map.matrix.work() as f64;
            let least_cost = 10.0 * (links / std::f64::consts::PI).powf(1.5) + 1000.0 * links;
            if least_cost > limit || self.map.similar().stored().is_err() {
                return Ok(false);
            }
        }
        // Ordering W is not free, and is of no use if even a factor without fill would cost too much.
        let factorizations = 1.3 * tiles::NODES as f64;
        let without_fill = Factors::cost_of(&self.map, 0.75 * self.map.matrix.work() as f64, 0.0);
        Ok(factorizations * without_fill <= limit && factorizations * self.factors()?.cost() <= limit)
    }

    /// The cost of one product with so many probes.
    fn product_cost(&self, probes: f64) -> f64 {
        let links = self.map.matrix.work() as f64;
        match self.map.matrix.if_stored() {
            Some(matrix) if !matrix.is_dense() => 0.07 * (links + 3.0 * self.size() as f64) * probes,
            // A tile of weights is made once for a block of probes.
            _ => links * (0.6 * (probes / 80.0).ceil() + 0.02 * probes),
        }
    }

    fn most_cost(&self) -> f64 {
        MOST_COST.max(self.product_cost(20_000.0))
    }

    /// The cost of a plan, when so many eigenvalues are `known` already.
    fn cost(&self, plan: ProbePlan, known: u32) -> f64 {
        let size = self.size() as f64;
        let probes = f64::from(plan.probes);
        let products = if self.map.symmetric.is_some() { plan.terms / 2 } else { plan.terms } as f64;
        let vectors = if plan.deflated == known { 0.0 } else { f64::from(plan.deflated) };
        let deflation = 12.0 * self.product_cost(vectors) + size * vectors * vectors;
        deflation
            + match plan.coloured {
                false => products * self.product_cost(probes),
                // The colouring keeps a bit for each unit and colour.
                true if size * probes > 4e9 => f64::INFINITY,
                true => {
                    products * self.product_cost(probes + f64::from(REPEATED)) + size * probes * (12.0 + probes / 100.0)
                }
            }
    }
}

/// How the noise of the moments falls with what is spent on them.
struct NoiseModel {
    size: usize,
    /// The factor by which influence fades over one link.
    fading: f64,
    /// How many units apart a link reaches, in the plane, compared with a link between contiguous units.
    stride: f64,
    /// As [`Spectrum::large_eigenvalues`].
    large_eigenvalues: f64,
    /// The highest rho, times the radius.
    strength: f64,
}

impl NoiseModel {
    /// The noise of a plan, up to a constant.
    fn of(&self, plan: ProbePlan) -> f64 {
        let probes = f64::from(plan.probes);
        // On a planar map, units of one colour are about 0.7 sqrt(colours) links apart.
        let links_apart = 0.7 * probes.sqrt() / self.stride;
        let of_colours = match plan.coloured {
            false => 1.0,
            true if plan.probes as usize >= self.size => 0.0,
            true if links_apart < 2.0 => 1.0,
            // Random probes of an ellipse lack the regression on low orders that powers have, so colours gain more.
            true if matches!(plan.basis, Basis::Ellipse(_)) => 0.33 * self.fading.powf(-(links_apart - 4.0).max(0.0)),
            true => 0.5 * self.fading.powf(-(links_apart - 4.0).max(0.0)),
        };
        probes.powf(-0.5) * of_colours * self.of_rest(f64::from(plan.deflated))
    }

    /// The root of the sum of f(w)^2 over the eigenvalues after so many, where f is G less its first two powers.
    ///
    /// The k-th eigenvalue of a kernel is about exp(-k / 2n), with n large ones, and its tail is slower. The sum is then
    /// about its first term over the rate at which its terms fall. It need only be rough, since more probes can follow.
    fn of_rest(&self, deflated: f64) -> f64 {
        let share = deflated / self.large_eigenvalues;
        let next = (-0.5 * share).exp().max(0.3 / (1.0 + share).sqrt());
        let gain = 1.0 / (1.0 - self.strength * next);
        next.powi(3) * gain / (2.0 + gain).sqrt()
    }
}

impl<'a> Traces<'a> {
    /// Better traces, if these fall short of `need` and better ones are allowed.
    fn improved(&self, need: &Need, method: Method) -> Result<Option<Traces<'a>>> {
        let spectrum = self.spectrum;
        let moments = match &self.evaluator {
            Evaluator::Moments(moments) => moments,
            _ => return (need.below && !self.wide).then(|| spectrum.exact(method, true, 0)).transpose(),
        };
        let plan = moments.plan;
        let symmetric = spectrum.map.symmetric.is_some();
        let widen = symmetric && !plan.wide && (need.below || need.lowest_draw < self.bounds()?.0);
        let beyond = need.below || (need.above && !moments.reaches_top());
        let need = &if widen || beyond { need.clone() } else { self.with_curvature(need, method.target) };
        if !widen && !beyond && need.budget.total() <= method.target {
            return Ok(None);
        }
        let (next, promising) = match (widen, beyond) {
            (true, _) if method.logdet == Logdet::BarryPace => (widened(plan, Basis::Power), true),
            (true, _) => (widened(plan, Basis::Chebyshev), true),
            (_, true) => (self.further_reaching(moments, need, method)?, true),
            _ => self.next_plan(moments, need, method)?,
        };
        let cost = spectrum.cost(next, plan.deflated);
        let stuck = next == plan || cost > spectrum.most_cost();
        if method.logdet == Logdet::Auto {
            // On a wide, directed W the probes of the standard errors cost more than the moments do.
            let whole_cost = if spectrum.map.is_wide() && !symmetric { 4.0 * cost } else { cost };
            let limit = if stuck || !promising { EXACT_LAST_COST } else { whole_cost };
            if (stuck || !promising || !method.prefers_moments) && spectrum.exact_costs_at_most(limit)? {
                // The pilot's powers need more terms than an ellipse does to reach as far.
                let longest = if matches!(plan.basis, Basis::Ellipse(_)) { 4 * plan.terms } else { plan.terms };
                return spectrum.exact(method, plan.wide || need.below, longest.min(MOST_TERMS)).map(Some);
            }
        }
        if stuck && beyond {
            let (low, high) = self.bounds()?;
            fail!(
                Estimation,
                "the estimates lie beyond ({low:.4}, {high:.4}), where the {} series ends; {}",
                self.method(),
                match method.logdet {
                    Logdet::Auto => "--logdet sparse goes further, if W and its factor fit in memory",
                    _ => "use --logdet sparse or auto",
                }
            );
        }
        (!stuck).then(|| spectrum.approximate(next)).transpose()
    }

    /// The need with the truncation of tr G^2 counted too, on a wide map. There the information rests on a few
    /// eigenvalues, while all the others add to the error of a series.
    fn with_curvature(&self, need: &Need, target: f64) -> Need {
        let mut need = need.clone();
        let radius = self.spectrum.map.radius;
        for rho in need.points.iter().filter(|_| self.spectrum.map.is_wide()) {
            let square = self.rough(*rho).square.abs();
            // Time effects take the first eigenvalue's part of the information away.
            let information = (square - (radius / (1.0 - rho * radius)).powi(2)).max(0.05 * square);
            let weight = Mat::full(1, 1, target / (CURVATURE_ERROR * information));
            let budget = self.budget(&[&|w: c64| (w / (1.0 - rho * w)).powi(2)], weight.as_ref());
            need.budget.truncation = need.budget.truncation.max(budget.truncation);
        }
        need
    }

    /// The plan for a search that has ended on a bound.
    fn further_reaching(&self, moments: &Moments, need: &Need, method: Method) -> Result<ProbePlan> {
        let plan = moments.plan;
        if need.below && plan.is_short() {
            return Ok(widened(plan, Basis::Power));
        }
        let longer = ProbePlan { terms: (3 * plan.terms).min(MOST_TERMS), ..plan };
        // Beyond this rho, the last term is no longer small.
        let (low, high) = moments.series.reach(20f64.powf(1.0 / longer.terms as f64));
        self.shortened(longer, if need.below { low } else { high }, method)
    }

    /// On a directed W, the same accuracy at `rho` in an ellipse that is known to hold the eigenvalues for that long.
    fn shortened(&self, plan: ProbePlan, rho: f64, method: Method) -> Result<ProbePlan> {
        let spectrum = self.spectrum;
        let is_long_power_series = plan.basis == Basis::Power && plan.terms >= LONG_SERIES && !plan.is_short();
        let may_change = is_long_power_series && method.logdet == Logdet::Auto && spectrum.map.symmetric.is_none();
        if !may_change && !matches!(plan.basis, Basis::Ellipse(_)) {
            return Ok(plan);
        }
        let digits = plan.terms as f64 * spectrum.series(plan.basis, false)?.decay(rho).ln();
        let terms_in = |series: Series| match series.basis == plan.basis {
            true => plan.terms,
            false => ((digits / series.decay(rho).ln()).min(MOST_TERMS as f64) as usize).max(16).next_multiple_of(4),
        };
        let powers = spectrum.series(Basis::Power, false)?;
        let in_powers = (method.logdet == Logdet::Auto).then(|| (powers, terms_in(powers)));
        let (series, terms) = spectrum.ellipse(terms_in)?.or(in_powers).ok_or_else(too_complex)?;
        Ok(ProbePlan { basis: series.basis, terms, ..plan })
    }

    /// The cheapest plan that should meet the target, and true; or else the best that can be afforded, and false.
    fn next_plan(&self, moments: &Moments, need: &Need, method: Method) -> Result<(ProbePlan, bool)> {
        let spectrum = self.spectrum;
        let plan = moments.plan;
        let budget = need.budget;
        let target = method.target;
        let slowest = |series: Series| need.points.iter().map(|&rho| series.decay(rho)).fold(1e3, f64::min);
        let mut longer = plan;
        if budget.truncation > 0.3 * target {
            let more = (budget.truncation / (0.1 * target)).ln() / slowest(moments.convergence()).ln();
            // A short series may be limited by the errors of the deflated eigenvalues, whose terms shrink slowly.
            let more = more.max(if plan.is_short() { plan.terms as f64 } else { 0.0 }).min(MOST_TERMS as f64);
            longer.terms = (plan.terms + more.ceil() as usize).next_multiple_of(4).min(MOST_TERMS);
            let slower = |a: &f64, b: &f64| moments.series.decay(*a).total_cmp(&moments.series.decay(*b));
            longer = self.shortened(longer, need.points.iter().copied().min_by(slower).unwrap_or(0.0), method)?;
        }
        let allowed = (0.91 * target * target - budget.rounding.powi(2)).max(0.0).sqrt();
        if budget.noise <= allowed || allowed == 0.0 {
            return Ok((longer, allowed > 0.0));
        }

        let is_wide = spectrum.map.is_wide();
        let size = spectrum.size();
        let large_eigenvalues = if is_wide { spectrum.large_eigenvalues()? } else { size as f64 };
        let model = NoiseModel {
            size,
            // Influence spreads like a diffusion on a directed map too, so it fades at the Chebyshev rate.
            fading: slowest(Series::new(Basis::Chebyshev, 1.0 / moments.series.reach(1.0).0, spectrum.map.radius)),
            // A unit with m neighbours of equal weight adds 1 / m to tr W^2.
            stride: (size as f64 / large_eigenvalues / 8.0).max(1.0).sqrt(),
            large_eigenvalues,
            strength: need.points.iter().fold(0.0f64, |most, rho| most.max(rho * spectrum.map.radius)).min(0.999),
        };
        let noise = |other: &ProbePlan| budget.noise * model.of(*other) / model.of(plan);
        let random = RANDOM_PROBES.iter().map(|&probes| ProbePlan { probes, coloured: false, ..longer });
        let coloured = PALETTES.iter().map(|&probes| ProbePlan { probes, coloured: true, ..longer });
        let no_fewer = [longer].into_iter().chain(random).chain(coloured);
        let no_fewer = no_fewer.filter(|other| (other.coloured, other.probes) >= (plan.coloured, plan.probes));
        let more_vectors =
            DEFLATED.into_iter().filter(|&count| is_wide && count > plan.deflated && 4 * count as usize <= size);
        let counts = Vec::from_iter([plan.deflated].into_iter().chain(more_vectors));
        let larger = no_fewer.flat_map(|other| counts.iter().map(move |&deflated| ProbePlan { deflated, ..other }));
        // Oblique deflation can leave its noise in a few units, which sixteen repeated colours would miss.
        let hides_noise = |other: &ProbePlan| {
            other.coloured && other.deflated > 0 && spectrum.map.symmetric.is_none() && (other.probes as usize) < size
        };
        let larger = larger.filter(|other| !hides_noise(other));
        let cost = |other: &ProbePlan| spectrum.cost(*other, plan.deflated);
        let options = Vec::from_iter(larger.filter(|other| *other != longer && cost(other) <= spectrum.most_cost()));
        let enough = options.iter().filter(|other| noise(other) <= 0.9 * allowed);
        Ok(match enough.min_by(|a, b| cost(a).total_cmp(&cost(b))) {
            Some(&enough) => (enough, true),
            None => (options.iter().copied().min_by(|a, b| noise(a).total_cmp(&noise(b))).unwrap_or(longer), false),
        })
    }
}

fn too_complex() -> Error {
    Error::Estimation(
        "--logdet chebyshev needs eigenvalues near the real line, and this directed W has others; use --logdet barry-pace or auto".into(),
    )
}

/// The plan for the whole range of rho. A short series does not reach that far, and starts again as a long one.
fn widened(plan: ProbePlan, basis: Basis) -> ProbePlan {
    let terms = if plan.is_short() { plan.terms.max(if basis == Basis::Power { 40 } else { 16 }) } else { plan.terms };
    ProbePlan { wide: true, basis, terms, ..plan }
}
