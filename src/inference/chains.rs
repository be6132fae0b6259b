//! What Markov chains say of one parameter, and how far they can be trusted (Gelman et al. 2013, 11.4 and 11.5).

use crate::dense::{central_interval, centred_squares, dot, mean};
use crate::fit::Marginal;

/// The interval, R-hat and effective sample size of `draws`, which run chain after chain.
///
/// Each chain is split in two. R-hat is the root of the variance over all halves, divided by that within them. The
/// effective size is the number of draws over 1 + 2 (r_1 + r_2 + ...), with r_k the autocorrelations.
pub(crate) fn marginal(name: &str, mut draws: Vec<f64>, chains: usize, level: f64) -> Marginal {
    let each = draws.len() / chains;
    let half = draws.len() / chains / 2;
    let halves: Vec<&[f64]> = draws.chunks(each).flat_map(|chain| chain.chunks_exact(half).take(2)).collect();
    let means: Vec<f64> = halves.iter().map(|part| mean(part)).collect();
    let centred: Vec<Vec<f64>> =
        halves.iter().zip(&means).map(|(part, mean)| part.iter().map(|draw| draw - mean).collect()).collect();
    let total = (half * halves.len()) as f64;
    let covariance =
        |lag: usize| centred.iter().map(|part| dot(&part[lag..], &part[..half - lag])).sum::<f64>() / total;
    let within = covariance(0) * half as f64 / (half - 1) as f64;
    let pooled = covariance(0) + centred_squares(&means) / (means.len() - 1) as f64;
    let correlation = |lag: usize| if lag == 0 { 1.0 } else { 1.0 - (within - covariance(lag)) / pooled };
    // Geyer's rule: add the correlations in pairs for as long as those are positive.
    let pairs = (0..half / 2).map(|pair| correlation(2 * pair) + correlation(2 * pair + 1));
    let autocorrelation_time = 2.0 * pairs.take_while(|&sum| sum > 0.0).sum::<f64>() - 1.0;
    let [lower, upper] = central_interval(&mut draws, level);
    Marginal {
        name: name.into(),
        lower,
        upper,
        r_hat: (pooled / within).sqrt().min(f64::MAX),
        ess: total / autocorrelation_time.max(1.0),
    }
}

#[cfg(test)]
mod tests {
    use crate::maps::{Noise, assert_close};

    #[test]
    fn an_autoregression_has_its_known_sample_size_and_chains_apart_show() {
        let mut draws = Noise::new(1).normal(80_000);
        (1..draws.len()).for_each(|at| draws[at] += 0.6 * draws[at - 1]);
        let found = super::marginal("x", draws.clone(), 4, 0.95);
        assert_close(found.ess, 80_000.0 * 0.4 / 1.6, 1500.0, "ess");
        assert_close(found.r_hat, 1.0, 1e-3, "together");
        assert_close(found.upper, 1.96 * 1.25, 0.05, "upper");
        // Two of the eight halves move by 1.25 standard deviations.
        draws[..20_000].iter_mut().for_each(|draw| *draw += 1.25 * 1.25);
        assert_close(super::marginal("x", draws, 4, 0.95).r_hat, (1.0 + 1.5625 * 1.5 / 7.0f64).sqrt(), 0.02, "apart");
    }
}
