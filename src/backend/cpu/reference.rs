//! A program run the plain way, with faer.

use faer::{Col, ColRef};

use crate::backend::{Dots, Matrix, Step};

pub(super) fn run(steps: &[Step], matrices: &[&Matrix], column: &mut [f64]) -> Dots {
    let mut registers = vec![ColRef::from_slice(column).to_owned()];
    let mut dots = Dots::new();
    for step in steps {
        let needed = 1 + step.source.max(step.target).max(step.partner);
        registers.resize(registers.len().max(needed), Col::zeros(column.len()));
        let source = &registers[step.source];
        let partner = &registers[step.partner];
        let product = matrices[step.matrix].transposed_view().transpose() * source;
        let mut target = step.product * product + step.shift * source + step.add * partner;
        if step.keep != 0.0 {
            target += step.keep * &registers[step.target];
        }
        if step.measure {
            dots.push([target.transpose() * &target, target.transpose() * partner]);
        }
        registers[step.target] = target;
    }
    let result = &registers[steps.last().map_or(0, |step| step.target)];
    column.iter_mut().zip(result.iter()).for_each(|(value, result)| *value = *result);
    dots
}
