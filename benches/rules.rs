//! Building W by a rule, beside the fit that follows and beside a tenth of the size. Reading is not timed.

#[path = "../tests/suite/maps.rs"]
mod maps;

use criterion::{Criterion, criterion_group, criterion_main};
use geolag::{Estimation, Model, RuleOptions, Spec, Table, Weights};
use maps::{Links, Noise, Process};

/// Times the rule, and a spatial Durbin fit on data drawn from its W.
fn time(criterion: &mut Criterion, rule: &str, table: Table, options: &RuleOptions) {
    let build = || Weights::from_rule(rule, &table, None, options).unwrap();
    let weights = build();
    let mut group = criterion.benchmark_group(format!("{rule}/{}", table.rows()));
    group.bench_function("rule", |bencher| bencher.iter(build));
    let starts = weights.matrix().starts();
    let columns = weights.matrix().columns();
    let links = (0..table.rows())
        .flat_map(|from| (starts[from]..starts[from + 1]).map(move |at| (from, columns[at as usize] as usize, 1.0)));
    let data = Process { rho: 0.6, ..Process::default() }
        .draw(&Links { units: table.rows(), links: links.collect() }, 1, 1)
        .table();
    let mut spec = Spec::new("y ~ x1 + x2");
    spec.model = Model::Sdm;
    group.bench_function("fit", |bencher| {
        bencher.iter(|| Estimation::new(&data, &spec).weights(&weights).run().unwrap())
    });
}

fn nearest(criterion: &mut Criterion) {
    for units in [100_000, 1_000_000] {
        let mut noise = Noise::new(1);
        let mut options = RuleOptions::default();
        let table = ["x", "y"]
            .into_iter()
            .fold(Table::new(), |table, name| table.with_numbers(name, (0..units).map(|_| noise.uniform())).unwrap());
        options.coords = vec!["x,y".into()];
        time(criterion, "knn:6", table, &options);
    }
}

/// The part of a convex polygon that is nearer to `own` than to `other`.
fn clip(polygon: Vec<[f64; 2]>, own: [f64; 2], other: [f64; 2]) -> Vec<[f64; 2]> {
    let side = |at: [f64; 2]| {
        (0..2).map(|axis| (at[axis] - 0.5 * (own[axis] + other[axis])) * (other[axis] - own[axis])).sum::<f64>()
    };
    let kept = polygon.iter().zip(polygon.iter().cycle().skip(1)).flat_map(|(&from, &to)| {
        let crossing = [0, 1].map(|axis| from[axis] + (to[axis] - from[axis]) * side(from) / (side(from) - side(to)));
        [(side(from) <= 0.0).then_some(from), (side(from) * side(to) < 0.0).then_some(crossing)]
    });
    kept.flatten().collect()
}

/// The Voronoi cells of one random point in each square of a lattice, in random order, to six decimals.
fn voronoi(side: usize) -> String {
    let mut noise = Noise::new(1);
    let end = side as f64;
    let points: Vec<[f64; 2]> =
        (0..side * side).map(|at| [at % side, at / side].map(|base| base as f64 + noise.uniform())).collect();
    let around = |at: usize| at.saturating_sub(3)..side.min(at + 4);
    let feature = |own: usize| {
        let others = around(own / side)
            .flat_map(|row| around(own % side).map(move |column| row * side + column))
            .filter(|&other| other != own);
        let cell = others.fold(vec![[0.0, 0.0], [end, 0.0], [end, end], [0.0, end]], |cell, other| {
            clip(cell, points[own], points[other])
        });
        let ring: Vec<[f64; 2]> =
            cell.iter().chain(&cell[..1]).map(|at| at.map(|value| (1e6 * value).round() / 1e6)).collect();
        serde_json::json!({"type": "Feature", "properties": {"id": own}, "geometry": {"type": "Polygon", "coordinates": [ring]}})
    };
    serde_json::json!({"type": "FeatureCollection", "features": noise.permutation(side * side).into_iter().map(feature).collect::<Vec<_>>()}).to_string()
}

fn queen(criterion: &mut Criterion) {
    for side in [100, 317] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, voronoi(side)).unwrap();
        time(criterion, "queen", Table::read(&file).unwrap(), &RuleOptions::default());
    }
}

criterion_group! { name = all; config = Criterion::default().sample_size(10); targets = nearest, queen }
criterion_main!(all);
