//! A spatial Durbin model of turnout in US counties: `cargo run --release --example counties`.

use geolag::{Estimation, Model, Spec, Table, Weights};

fn main() -> geolag::Result<()> {
    let data = Table::read("data/counties/counties.csv")?;
    let weights = Weights::read("data/counties/queen.gal")?;
    let mut spec = Spec::new("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)");
    spec.id = Some("FIPS".into());
    spec.model = Model::Sdm;
    println!("{}", Estimation::new(&data, &spec).weights(&weights).run()?);
    Ok(())
}
