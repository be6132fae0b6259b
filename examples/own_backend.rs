//! A backend of one's own, in plain loops: `cargo run --release --example own_backend`.

use std::sync::Arc;

use geolag::backend::{Backend, Dots, Matrix, Probes, Program, Resident};
use geolag::{Error, Estimation, Logdet, Result, Spec, Table, Weights};

struct Plain;

impl Plain {
    fn run(program: &Program<'_>, column: &mut [f64]) -> Result<Dots> {
        let mut registers = vec![column.to_vec(); program.registers()];
        let mut dots = Dots::new();
        for step in &program.steps {
            let matrix: &Matrix =
                program.matrices[step.matrix].downcast_ref().ok_or(Error::Device("not my matrix".into()))?;
            let source = &registers[step.source];
            let old = &registers[step.target];
            let partner = &registers[step.partner];
            let new_row = |row: usize| {
                let entries = matrix.starts()[row] as usize..matrix.starts()[row + 1] as usize;
                let product: f64 = entries.map(|at| matrix.values()[at] * source[matrix.columns()[at] as usize]).sum();
                step.product * product + step.shift * source[row] + step.keep * old[row] + step.add * partner[row]
            };
            let new: Vec<f64> = (0..program.size).map(new_row).collect();
            if step.measure {
                dots.push([&new, partner].map(|other| new.iter().zip(other).map(|(a, b)| a * b).sum()));
            }
            registers[step.target] = new;
        }
        column.copy_from_slice(&registers[program.result()]);
        Ok(dots)
    }
}

impl Backend for Plain {
    fn name(&self) -> &str {
        "plain"
    }

    fn upload(&self, matrix: &Matrix) -> Result<Resident> {
        Ok(Box::new(matrix.clone()))
    }

    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        columns.iter_mut().map(|column| Self::run(program, column)).collect()
    }

    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        let signs = |probe| (0..program.size).map(|row| probes.entry(row, probe)).collect::<Vec<_>>();
        probes.indices.clone().map(|probe| Self::run(program, &mut signs(probe))).collect()
    }
}

fn main() -> Result<()> {
    let data = Table::read("data/counties/counties.csv")?;
    let weights = Weights::read("data/counties/queen.gal")?;
    let mut spec = Spec::new("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)");
    spec.id = Some("FIPS".into());
    spec.logdet = Logdet::Chebyshev;
    println!("{}", Estimation::new(&data, &spec).weights(&weights).backend(Arc::new(Plain)).run()?);
    Ok(())
}
