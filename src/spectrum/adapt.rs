//! Chooses how to evaluate the traces of each W, and spends more until the error that an estimator measures is small.

use faer::MatRef;

use super::moments::{Budget, Moments, ProbePlan, REPEATED};
use super::series::{Basis, Series};
use super::traces::{Evaluator, Traces};
use super::{Function, Spectrum, tiles};
use crate::error::{Result, fail};
use crate::spec::Logdet;

/// `auto` is exact up to this many units, unless the factor would be too dense.
const EXACT_UP_TO: usize = 30_000;
/// Dense eigenvalues are faster than factors up to this size.
const EIGEN_UP_TO: usize = 200;
/// The same if W itself is dense.
const EIGEN_OF_DENSE_UP_TO: usize = 4000;
const MOST_TERMS: usize = 4096;
const RANDOM_PROBES: [u32; 4] = [32, 64, 128, 256];
const PALETTES: [u32; 13] = [64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 8192];
// Costs are nanoseconds on one core, from a fixed model, so that the choice never depends on the machine.
/// The most that is spent on one set of moments.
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
            _ if self.size() <= EIGEN_UP_TO => Logdet::Eigen,
            _ => Logdet::Sparse,
        }
    }

    /// Exact traces over the whole range.
    pub fn exact_traces(&self, asked: Logdet) -> Result<Traces<'_>> {
        let method =
            Method { logdet: self.exact_method(asked), prefers_moments: false, several_peaks: false, target: 0.0 };
        Ok(Traces { wide: true, ..self.initial_traces(method)? })
    }

    /// The traces for a first estimate: exact if that is asked for or cheap, and else a few moments.
    fn initial_traces(&self, method: Method) -> Result<Traces<'_>> {
        let size = self.size();
        let symmetric = self.map.symmetric.is_some();
        let basis = if symmetric && method.logdet != Logdet::BarryPace { Basis::Chebyshev } else { Basis::Power };
        let may_choose = method.logdet == Logdet::Auto && !method.prefers_moments;
        let suits_eigenvalues =
            size <= EIGEN_UP_TO || (size <= EIGEN_OF_DENSE_UP_TO && self.map.matrix.work() > size * size / 10);
        if method.logdet == Logdet::Chebyshev && !symmetric {
            fail!(
                Estimation,
                "--logdet chebyshev needs real eigenvalues, and this W is directed; use --logdet barry-pace or auto"
            );
        } else if method.logdet == Logdet::Eigen || (may_choose && suits_eigenvalues) {
            let values = self.eigenvalues()?;
            Ok(Traces { spectrum: self, evaluator: Evaluator::Eigen(values), wide: true, thorough: true })
        } else if method.logdet == Logdet::Sparse
            || (may_choose && size <= EXACT_UP_TO && self.exact_cost()? <= EXACT_FIRST_COST)
        {
            self.exact(method, method.several_peaks && symmetric, 0)
        } else {
            let terms = if basis == Basis::Power { 20 } else { 12 } * if method.several_peaks { 2 } else { 1 };
            self.approximate(ProbePlan { basis, wide: false, terms, probes: 16, coloured: false })
        }
    }

    /// The pilot keeps the `longest` series that was found to be needed.
    fn exact(&self, method: Method, wide: bool, longest: usize) -> Result<Traces<'_>> {
        let basis = if self.map.symmetric.is_some() { Basis::Chebyshev } else { Basis::Power };
        let terms = if basis == Basis::Chebyshev { 48 } else { 96 };
        let pilot = self.moments(ProbePlan { basis, wide, terms: longest.max(terms), probes: 16, coloured: false })?;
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

    fn exact_cost(&self) -> Result<f64> {
        Ok(1.3 * tiles::NODES as f64 * self.factors()?.cost())
    }

    fn cost(&self, plan: ProbePlan) -> f64 {
        let size = self.size() as f64;
        let links = self.map.matrix.work() as f64;
        let probes = f64::from(plan.probes);
        let products = if self.map.symmetric.is_some() { plan.terms / 2 } else { plan.terms } as f64;
        let per_probe = 0.07 * (links + 3.0 * size) * products;
        match plan.coloured {
            false => probes * per_probe,
            // The colouring keeps a bit for each unit and colour.
            true if size * probes > 4e9 => f64::INFINITY,
            true => (probes + f64::from(REPEATED)) * per_probe + size * probes * (12.0 + probes / 100.0),
        }
    }
}

/// The noise of a plan, up to a constant. On a planar map, units of one colour are about 0.7 sqrt(colours) links apart.
fn relative_noise(plan: ProbePlan, decay: f64, size: usize) -> f64 {
    let probes = f64::from(plan.probes);
    match plan.coloured {
        false => probes.powf(-0.5),
        true if plan.probes as usize >= size => 0.0,
        true => probes.powf(-0.5) * 0.5 * decay.powf(-(0.7 * probes.sqrt() - 4.0).max(0.0)),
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
        let beyond = need.below || need.above;
        if !widen && !beyond && need.budget.total() <= method.target {
            return Ok(None);
        }
        let (next, promising) =
            if widen { (ProbePlan { wide: true, ..plan }, true) } else { self.next_plan(moments, need, method.target) };
        let stuck = next == plan || spectrum.cost(next) > MOST_COST;
        if method.logdet == Logdet::Auto {
            // Ordering W costs about as much as this, so cheaper moments are not worth comparing.
            let compared = !method.prefers_moments && spectrum.cost(next) > 150.0 * spectrum.map.matrix.work() as f64;
            let limit = if stuck || !promising { EXACT_LAST_COST } else { spectrum.cost(next) };
            if (stuck || !promising || compared) && spectrum.exact_cost()? <= limit {
                return spectrum.exact(method, plan.wide || need.below, plan.terms).map(Some);
            }
        }
        if stuck && beyond {
            let (low, high) = self.bounds()?;
            fail!(
                Estimation,
                "the estimates lie beyond ({low:.4}, {high:.4}), where the {} series ends; use --logdet sparse",
                self.method()
            );
        }
        (!stuck).then(|| spectrum.approximate(next)).transpose()
    }

    /// The cheapest plan that should meet the target, and true; or else the best that can be afforded, and false.
    fn next_plan(&self, moments: &Moments, need: &Need, target: f64) -> (ProbePlan, bool) {
        let plan = moments.plan;
        let budget = need.budget;
        if need.below || need.above {
            return (ProbePlan { terms: (3 * plan.terms).min(MOST_TERMS), ..plan }, true);
        }
        let slowest = |series: Series| need.points.iter().map(|&rho| series.decay(rho)).fold(1e3, f64::min);
        let mut longer = plan;
        if budget.truncation > 0.3 * target {
            let more =
                ((budget.truncation / (0.1 * target)).ln() / slowest(moments.series).ln()).min(MOST_TERMS as f64);
            longer.terms = (plan.terms + more.ceil() as usize).next_multiple_of(4).min(MOST_TERMS);
        }
        let allowed = (0.91 * target * target - budget.rounding.powi(2)).max(0.0).sqrt();
        if budget.noise <= allowed || allowed == 0.0 {
            return (longer, allowed > 0.0);
        }
        // Influence spreads like a diffusion on a directed map too, so it fades at the Chebyshev rate.
        let fading = slowest(moments.series.in_basis(Basis::Chebyshev));
        let size = self.spectrum.size();
        let noise = |other: &ProbePlan| {
            budget.noise * relative_noise(*other, fading, size) / relative_noise(plan, fading, size)
        };
        let random = RANDOM_PROBES.iter().map(|&probes| ProbePlan { probes, coloured: false, ..longer });
        let coloured = PALETTES.iter().map(|&probes| ProbePlan { probes, coloured: true, ..longer });
        let larger =
            random.chain(coloured).filter(|other| (other.coloured, other.probes) > (plan.coloured, plan.probes));
        let cost = |other: &ProbePlan| self.spectrum.cost(*other);
        let options: Vec<ProbePlan> = larger.filter(|other| cost(other) <= MOST_COST).collect();
        match options.iter().filter(|other| noise(other) <= 0.9 * allowed).min_by(|a, b| cost(a).total_cmp(&cost(b))) {
            Some(&enough) => (enough, true),
            None => (options.last().copied().unwrap_or(longer), false),
        }
    }
}
