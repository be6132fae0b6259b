//! Moran's I in each period: Cliff and Ord's moments, permutations, and Anselin's (1995) local statistics.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::analysis::{Context, Remarks, variables};
use crate::backend::Permutations;
use crate::dense::{dot, mean};
use crate::error::{Result, fail};
use crate::formula::Atom;
use crate::spec::choice;
use crate::spectrum::{Form, Spectrum};
use crate::weights::Map;

const MOST_PERMUTATIONS: usize = 1_000_000;
/// Units times permutations between two reports of progress.
const JOB: usize = 1 << 26;
/// Numbers held for one batch of local permutations.
const BATCH: usize = 1 << 22;
/// A draw this close, relatively, to the observed value is a tie, and counts as extreme.
const TIE: f64 = 1e-10;
/// Local draws that are made for each one that a unit uses.
const POOL: usize = 64;
const LEVEL: f64 = 0.05;

/// The options of Moran's I.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MoranSpec {
    /// A column or a term, as in log(income)
    #[cfg_attr(feature = "cli", arg(long, value_name = "TERM"))]
    pub column: String,
    /// Random permutations for the p-values; 0 leaves them out
    #[cfg_attr(feature = "cli", arg(long, default_value_t = MoranSpec::default().permutations))]
    pub permutations: usize,
    /// Add each unit's own statistic and its cluster
    #[cfg_attr(feature = "cli", arg(long))]
    pub local: bool,
}

impl Default for MoranSpec {
    fn default() -> Self {
        Self { column: String::new(), permutations: 999, local: false }
    }
}

choice! {
    /// A unit's value, then that of its neighbours, where the local statistic is significant.
    Cluster {
        /// High among high
        HighHigh = "high-high",
        /// High among low
        HighLow = "high-low",
        /// Low among high
        LowHigh = "low-high",
        /// Low among low
        LowLow = "low-low",
        /// Not significant at 5%, or an island
        Neither = "none",
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct MoranFindings {
    pub column: String,
    pub moran: Vec<Moran>,
}

#[derive(Debug, Clone, Serialize)]
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) struct Moran {
    pub period: Option<String>,
    pub i: f64,
    pub expected: f64,
    pub z_normal: Option<f64>,
    pub z_random: Option<f64>,
    pub p_permutation: Option<f64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub local: Vec<Local>,
    /// The standardized values, and W times them.
    #[serde(skip)]
    pub scatter: [Vec<f64>; 2],
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Local {
    pub unit: String,
    pub i: f64,
    pub p_permutation: f64,
    pub cluster: Cluster,
}

/// Cliff and Ord's S0 = sum w_ij, S1 = sum (w_ij + w_ji)^2 / 2 and S2 = sum (w_i. + w_.i)^2.
struct WeightSums {
    s0: f64,
    s1: f64,
    s2: f64,
}

impl WeightSums {
    fn new(map: &Map) -> Self {
        let s0 = map.row_sums.iter().sum::<f64>();
        let s1 = 2.0 * map.symmetric_product(map);
        let s2: f64 = map.row_sums.iter().zip(map.column_sums()).map(|(row, column)| (row + column).powi(2)).sum();
        Self { s0, s1, s2 }
    }

    /// The mean of I^2 among n units without dependence: for normal values, and over the permutations of values with
    /// this kurtosis.
    fn second_moments(&self, n: f64, kurtosis: f64) -> [f64; 2] {
        let Self { s0, s1, s2 } = *self;
        let normal = (n * n * s1 - n * s2 + 3.0 * s0 * s0) / (n * n - 1.0);
        let random = (n * ((n * n - 3.0 * n + 3.0) * s1 - n * s2 + 3.0 * s0 * s0)
            - kurtosis * ((n * n - n) * s1 - 2.0 * n * s2 + 6.0 * s0 * s0))
            / ((n - 1.0) * (n - 2.0) * (n - 3.0));
        [normal / (s0 * s0), random / (s0 * s0)]
    }
}

impl MoranSpec {
    pub(crate) fn check(&self) -> Result<Vec<Atom>> {
        if self.permutations > MOST_PERMUTATIONS || (self.local && self.permutations < 39) {
            fail!(Usage, "--permutations is at most {MOST_PERMUTATIONS}, and at least 39 for the clusters of --local");
        }
        variables("--column", std::slice::from_ref(&self.column))
    }

    pub(crate) fn analyse(&self, context: &Context<'_>, remarks: &mut Remarks) -> Result<MoranFindings> {
        let spectrum = context.weights()?;
        let variable = &context.sample.response;
        let n = spectrum.size() as f64;
        if spectrum.size() < 4 {
            fail!(Input, "Moran's I needs at least 4 units, and the data have {n}");
        }
        let sums = WeightSums::new(&spectrum.map);
        let s0 = sums.s0;
        let expected = -1.0 / (n - 1.0);
        let mut seeds = ChaCha8Rng::seed_from_u64(context.setup.seed);
        let mut moran = Vec::new();
        for (period, values) in variable.values.chunks(spectrum.size()).enumerate() {
            let period = context.period(period);
            let place = period.as_ref().map_or(String::new(), |period| format!(" in period {period}"));
            let Some(z) = standardized(values) else {
                fail!(Input, "{} is constant{place}, so Moran's I does not exist", variable.name)
            };
            let lag = spectrum.lagged(Form::Plain, z.clone())?;
            // I = (n / S0) z'W z / z'z, and here z'z = n.
            let i = dot(&z, &lag) / s0;
            let kurtosis = z.iter().map(|z| z.powi(4)).sum::<f64>() / n;
            let [z_normal, z_random] = sums.second_moments(n, kurtosis).map(|second_moment| {
                let variance = second_moment - expected * expected;
                (variance > 1e-9 * expected * expected).then(|| (i - expected) / variance.sqrt())
            });
            if z_normal.and(z_random).is_none() {
                remarks.warnings.push(format!("I is the same however the values are placed{place}, so it has no z"));
            }
            let distance = (i - expected).abs() - TIE * (1.0 + i.abs());
            let drawn = self.permuted(context, spectrum, &z, &mut seeds)?;
            let extreme = drawn.iter().filter(|&&form| (form / s0 - expected).abs() >= distance).count();
            let p_permutation = (self.permutations > 0).then(|| (1 + extreme) as f64 / (1 + self.permutations) as f64);
            let scatter = [context.arranged(&z), context.arranged(&lag)];
            let mut local = Vec::new();
            if self.local {
                let p = context.arranged(&self.conditional(context, spectrum, &z, &lag, &mut seeds)?);
                local.extend(
                    (0..z.len()).map(|at| Local::new(&context.labels[at], scatter[0][at], scatter[1][at], p[at])),
                );
            }
            moran.push(Moran { period, i, expected, z_normal, z_random, p_permutation, local, scatter });
        }
        remarks.draws = self.permutations;
        if self.permutations == 0 {
            remarks.warnings.push("with --permutations 0 there is no p_permutation".into());
        }
        Ok(MoranFindings { column: variable.name.clone(), moran })
    }

    /// z'Wz for each permutation of z.
    fn permuted(
        &self,
        context: &Context<'_>,
        spectrum: &Spectrum,
        z: &[f64],
        seeds: &mut ChaCha8Rng,
    ) -> Result<Vec<f64>> {
        let seed = seeds.random();
        let batch = (JOB / z.len()).max(64).next_multiple_of(16);
        let mut forms = Vec::new();
        for first in (0..self.permutations).step_by(batch) {
            context.progress.report("permutations", first, self.permutations)?;
            let end = self.permutations.min(first + batch);
            forms.extend(spectrum.quadratic_forms(z, &Permutations::new(seed, first as u32..end as u32))?);
        }
        Ok(forms)
    }

    /// For each unit, twice the smaller tail of its lag when its neighbours are drawn from all other units.
    ///
    /// Each unit reads its own stretch of one pool of draws. These are among all units but the last, which stands in
    /// for the unit itself.
    fn conditional(
        &self,
        context: &Context<'_>,
        spectrum: &Spectrum,
        z: &[f64],
        lag: &[f64],
        seeds: &mut ChaCha8Rng,
    ) -> Result<Vec<f64>> {
        let matrix = spectrum.map.matrix.stored()?;
        let last = z.len() - 1;
        let most = (0..z.len()).map(|unit| matrix.neighbours(unit).len()).fold(1, usize::max);
        let batch = (BATCH / most).clamp(1, 1024);
        let mut tails = vec![[0usize; 2]; z.len()];
        for done in (0..self.permutations).step_by(batch) {
            context.progress.report("local permutations", done, self.permutations)?;
            let count = batch.min(self.permutations - done);
            let pool = (BATCH / most).clamp(count, POOL * count);
            let mut drawn = vec![(0, 0.0); most * pool];
            for permutation in 0..pool {
                for (place, unit) in rand::seq::index::sample(seeds, last, most).into_iter().enumerate() {
                    drawn[place * pool + permutation] = (unit, z[unit]);
                }
            }
            let tally = |sums: &mut Vec<f64>, (unit, tails): (usize, &mut [usize; 2])| {
                sums.fill(0.0);
                for (weight, drawn) in matrix.row(unit).1.iter().zip(drawn.chunks(pool)) {
                    for (sum, &(other, value)) in sums.iter_mut().zip(&drawn[unit * count % (pool - count + 1)..]) {
                        *sum += weight * if other == unit { z[last] } else { value };
                    }
                }
                let tie = TIE * spectrum.map.row_sums[unit];
                tails[0] += sums.iter().filter(|&&sum| sum >= lag[unit] - tie).count();
                tails[1] += sums.iter().filter(|&&sum| sum <= lag[unit] + tie).count();
            };
            tails.par_iter_mut().enumerate().for_each_init(|| vec![0.0; count], tally);
        }
        let p =
            |tails: &[usize; 2]| (2.0 * (1 + tails[0].min(tails[1])) as f64 / (1 + self.permutations) as f64).min(1.0);
        Ok(tails.iter().map(p).collect())
    }
}

impl Local {
    fn new(unit: &str, z: f64, lag: f64, p_permutation: f64) -> Self {
        let cluster = match (z > 0.0, lag > 0.0) {
            _ if p_permutation > LEVEL => Cluster::Neither,
            (true, true) => Cluster::HighHigh,
            (true, false) => Cluster::HighLow,
            (false, true) => Cluster::LowHigh,
            (false, false) => Cluster::LowLow,
        };
        Self { unit: unit.into(), i: z * lag + 0.0, p_permutation, cluster }
    }
}

/// With mean 0 and mean square 1, unless the values differ by rounding alone.
fn standardized(values: &[f64]) -> Option<Vec<f64>> {
    let level = mean(values);
    let centred: Vec<f64> = values.iter().map(|value| value - level).collect();
    let scale = faer::ColRef::from_slice(&centred).norm_l2() / (values.len() as f64).sqrt();
    (scale > 1e-13 * level.abs()).then(|| centred.into_iter().map(|value| value / scale).collect())
}
