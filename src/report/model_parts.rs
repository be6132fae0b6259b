//! What only some models add to the summary of a fit.

use super::document::{Cell, Grid, Rounding};
use super::summary::{coefficients, impacts, intervals, percent};
use crate::error::counted;
use crate::fit::{Evidence, Fit, Marginal};
use crate::spec::{Heterogeneity, Restriction};

pub(super) fn lines(fit: &Fit) -> Vec<String> {
    let second = fit.coefficient("rho2").or(fit.coefficient("lambda2")).filter(|_| fit.numerics.logdet == "sparse");
    let lines = [
        second.map(|row| format!("Second order: {} is the parameter of the second W.", row.name)),
        (!fit.equations.is_empty())
            .then(|| format!("Spatial SUR: {} with correlated errors.", counted(fit.equations.len(), "equation"))),
        fit.restrict.map(|restriction| {
            format!("Restricted to {}.", if restriction == Restriction::NoRho { "rho = 0" } else { "eta = -tau rho" })
        }),
        fit.heterogeneity.map(|kind| match kind {
            Heterogeneity::Unit => "Each unit has its own coefficients; their means come first.".into(),
            Heterogeneity::Random => "Random slopes: their means come first, then each unit's predictions.".into(),
        }),
        fit.levels.as_ref().map(|levels| {
            format!(
                "Multilevel: {} of {}, with a random {}.",
                counted(levels.groups.len(), "group"),
                levels.column,
                levels.terms.join(", ")
            )
        }),
        fit.posterior.as_ref().map(|all| {
            let chains = counted(all.chains, "chain");
            let share = 100.0 * all.acceptance;
            format!("Posterior means and standard deviations, from {chains}; {share:.0}% of proposals accepted.")
        }),
        fit.posterior.as_ref().map(|all| format!("Priors: {}.", all.priors)),
    ];
    lines.into_iter().flatten().collect()
}

pub(super) fn grids(fit: &Fit) -> Vec<Grid> {
    let equations = fit.equations.iter().map(|row| vec![Cell::text(&row.name), Cell::number(format!("{:.4}", row.r2))]);
    let mut grids = vec![Grid::new(&["Equation", "R2"], equations)];
    if let Some(form) = &fit.error_correction {
        let mut own = coefficients(&form.coefficients);
        own.header[0] = "Error correction".into();
        grids.extend([
            own,
            impacts("Convergence effect", &[&form.convergence]),
            intervals(fit.level, &[&form.convergence]),
        ]);
    }
    if let Some(posterior) = &fit.posterior {
        let rough_error = |row: &Marginal| (row.upper - row.lower) / 4.0;
        let rounding = Rounding::new(posterior.parameters.iter().map(rough_error));
        let row = |name: String, numbers: &[String]| {
            [Cell::Text(name)].into_iter().chain(numbers.iter().map(Cell::number)).collect()
        };
        let parameter = |own: &Marginal| {
            let [lower, upper] = [own.lower, own.upper].map(|end| rounding.show(end, rough_error(own)));
            row(own.name.clone(), &[lower, upper, format!("{:.3}", own.r_hat), format!("{:.0}", own.ess)])
        };
        let model = |own: &Evidence| {
            row(
                own.model.to_string(),
                &[format!("{:.2}", own.log_marginal_likelihood), format!("{:.4}", own.probability)],
            )
        };
        grids.push(Grid::new(
            &[
                "Posterior",
                &percent(0.5 * (1.0 - fit.level)),
                &percent(0.5 * (1.0 + fit.level)),
                "R-hat",
                "Effective size",
            ],
            posterior.parameters.iter().map(parameter),
        ));
        grids.push(Grid::new(&["Model", "Log marginal likelihood", "Probability"], posterior.models.iter().map(model)));
    }
    grids
}
