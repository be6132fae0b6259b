//! One W across many fits, on data in memory: `cargo run --release --example reuse`.

use geolag::{Estimation, Model, Spec, Spectrum, SpectrumOptions, Table, Weights};

fn main() -> geolag::Result<()> {
    // Regions on a ring, each a neighbour of the next, with made-up data.
    const UNITS: usize = 5000;
    let links = (0..UNITS).flat_map(|unit| [(unit, (unit + 1) % UNITS, 1.0), ((unit + 1) % UNITS, unit, 1.0)]);
    let wave = |frequency: f64| (0..UNITS).map(move |unit| (frequency * (unit * unit) as f64).sin());
    let y = wave(0.3).zip(wave(0.7)).enumerate().map(|(unit, (x, noise))| x + noise + (unit as f64 / 40.0).sin());
    let data = Table::new()
        .with_numbers("id", (0..UNITS).map(|unit| unit as f64))?
        .with_numbers("x", wave(0.3))?
        .with_numbers("y", y)?;

    let prepared = Spectrum::new(Weights::from_links(0..UNITS, links)?, &SpectrumOptions::default())?;
    println!("ln|I - 0.5 W| = {:.4}", prepared.logdet(0.5)?);
    for model in [Model::Sar, Model::Sem, Model::Sdm, Model::Sdem] {
        let mut spec = Spec::new("y ~ x");
        (spec.id, spec.model) = (Some("id".into()), model);
        let fit = Estimation::new(&data, &spec).prepared(&prepared).run()?;
        println!("{model:5} AIC {:.2}", fit.aic.unwrap_or_default());
    }
    Ok(())
}
