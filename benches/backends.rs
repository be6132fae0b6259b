//! Each kernel and a whole fit, on the CPU and on every adapter. A software adapter says nothing about GPU speed.

#[path = "../tests/suite/maps.rs"]
mod maps;

use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use geolag::backend::{Backend, Cpu, Permutations, Probes, Program, adapters};
use geolag::{Dynamic, Estimation, Estimator, Fixed, Logdet, Model, MoranSpec, Random, Setup, Spec, Task, VarSpec};
use geolag::{RuleOptions, Table, Weights};
use maps::{Links, Noise, Panel, Process};

fn backends() -> Vec<(String, Arc<dyn Backend>)> {
    let cpu: (String, Arc<dyn Backend>) = ("cpu".into(), Arc::new(Cpu::new()));
    let gpus = adapters()
        .into_iter()
        .map(|adapter| (adapter.to_string(), Arc::new(adapter.open().unwrap()) as Arc<dyn Backend>));
    [cpu].into_iter().chain(gpus).collect()
}

fn kernels(criterion: &mut Criterion) {
    let map = Links::queen(300).row_normalized();
    let mut group = criterion.benchmark_group("kernels");
    for (name, backend) in backends() {
        let resident = backend.upload(map.weights().matrix()).unwrap();
        let product = Program::powers(&resident, map.units, 1);
        let recurrence = Program::powers(&resident, map.units, 16);
        let columns = Noise::new(1).normal(8 * map.units);
        group.throughput(Throughput::Elements(8 * map.links.len() as u64));
        group.bench_function(format!("product/{name}"), |bencher| {
            bencher.iter(|| {
                backend.apply(&product, &mut columns.clone().chunks_mut(map.units).collect::<Vec<_>>()).unwrap()
            });
        });
        group.throughput(Throughput::Elements(16 * 32 * map.links.len() as u64));
        group.bench_function(format!("moments/{name}"), |bencher| {
            bencher.iter(|| backend.probe(&recurrence, &Probes::new(1, 32)).unwrap())
        });
        group.throughput(Throughput::Elements(64 * map.links.len() as u64));
        group.bench_function(format!("permutations/{name}"), |bencher| {
            bencher.iter(|| backend.permute(&product, &columns[..map.units], &Permutations::new(1, 0..64)).unwrap())
        });
    }
}

/// The tiled kernels: weights from coordinates in the plane and on the sphere, and a dense matrix that is stored.
fn tiles(criterion: &mut Criterion) {
    const UNITS: usize = 4000;
    let mut noise = Noise::new(1);
    let mut table = Table::new();
    for (axis, least) in [("lon", -120.0), ("lat", 10.0)] {
        table = table.with_numbers(axis, (0..UNITS).map(|_| least + 40.0 * noise.uniform())).unwrap();
    }
    let columns = noise.normal(8 * UNITS);
    let mut group = criterion.benchmark_group("tiles");
    for (case, rule, lonlat) in [
        ("idw-plane", "idw:inf", false),
        ("idw-sphere", "idw:inf", true),
        ("exp-plane", "exp:10", false),
        ("exp-sphere", "exp:1000", true),
        ("stored", "idw:inf", false),
    ] {
        let mut options = RuleOptions::default();
        options.coords = vec!["lon,lat".into()];
        (options.lonlat, options.planar) = (lonlat, !lonlat);
        let weights = Weights::from_rule(rule, &table, None, &options).unwrap();
        let pairs = weights.pairs().unwrap();
        for (name, backend) in backends() {
            let resident =
                if case == "stored" { backend.upload(pairs.stored().unwrap()) } else { backend.upload_pairs(pairs) };
            let resident = resident.unwrap();
            let product = Program::powers(&resident, UNITS, 1);
            group.throughput(Throughput::Elements((8 * UNITS * UNITS) as u64));
            group.bench_function(format!("{case}/product/{name}"), |bencher| {
                bencher
                    .iter(|| backend.apply(&product, &mut Vec::from_iter(columns.clone().chunks_mut(UNITS))).unwrap())
            });
            group.throughput(Throughput::Elements((32 * UNITS * UNITS) as u64));
            group.bench_function(format!("{case}/probes/{name}"), |bencher| {
                bencher.iter(|| backend.probe(&product, &Probes::new(1, 32)).unwrap())
            });
        }
    }
}

fn fits(criterion: &mut Criterion) {
    let map = Links::queen(300);
    let panel = Process { rho: 0.6, theta: 0.3, ..Process::default() }.draw(&map, 1, 1);
    let table = panel.table();
    let weights = map.weights();
    let mut spec = panel.spec(Model::Sdm);
    let mut group = criterion.benchmark_group("fit");
    spec.logdet = Logdet::Chebyshev;
    for (name, backend) in backends() {
        group.bench_function(name, |bencher| {
            bencher.iter(|| Estimation::new(&table, &spec).weights(&weights).backend(backend.clone()).run().unwrap())
        });
    }
    spec.logdet = Logdet::Sparse;
    group.bench_function("exact", |bencher| {
        bencher.iter(|| Estimation::new(&table, &spec).weights(&weights).run().unwrap())
    });
}

/// Each richer panel model beside the static fit on the same data.
fn panels(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("panel");
    let process = Process { rho: 0.4, theta: 0.3, tau: 0.3, unit_effects: 1.0, ..Process::default() };
    let map = Links::queen(200);
    let mut time = |name: &str, map: &Links, panel: &Panel, spec: &Spec| {
        let table = panel.table();
        let weights = map.weights();
        group.bench_function(name, |bencher| {
            bencher.iter(|| Estimation::new(&table, spec).weights(&weights).run().unwrap())
        });
    };
    let panel = process.draw(&map, 10, 1);
    let mut spec = panel.spec(Model::Sdm);
    spec.fixed = Some(Fixed::Both);
    time("40000x10/static", &map, &panel, &spec);
    spec.dynamic = Some(Dynamic::Both);
    time("40000x10/dynamic", &map, &panel, &spec);
    spec.estimator = Estimator::SysGmm;
    time("40000x10/sys-gmm", &map, &panel, &spec);
    let map = Links::triangles(56, 1);
    let panel = Process { lambda: 0.5, unit_effects: 1.0, ..Process::default() }.draw(&map, 20, 1);
    let mut spec = panel.spec(Model::Sem);
    time("3136x20/fixed", &map, &panel, &spec);
    spec.random = Some(Random::Unit);
    time("3136x20/random", &map, &panel, &spec);
}

/// The further models on 40,000 regions, and MCMC beside ML.
fn further(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("further");
    let map = Links::queen(200);
    let rook = Links::rook(200).weights();
    let panel = Process { tau: 0.3, lambda: 0.5, unit_effects: 1.0, ..Process::default() }.draw(&map, 10, 1);
    let mut time = |name: &str, map: &Links, panel: &Panel, change: fn(&mut Spec)| {
        let table = panel.table();
        let weights = map.weights();
        let mut spec = panel.spec(Model::Sem);
        change(&mut spec);
        let first = Estimation::new(&table, &spec).weights(&weights);
        let estimation = if name.ends_with("second-order") { first.second_weights(&rook) } else { first };
        group.bench_function(name, |bencher| bencher.iter(|| estimation.run().unwrap()));
    };
    time("40000x10/second-order", &map, &panel, |spec| spec.model = Model::Sar);
    time("40000x10/sur", &map, &panel, |spec| spec.equations = vec![std::mem::take(&mut spec.formula)]);
    time("40000x10/bayes", &map, &panel, |spec| spec.estimator = Estimator::Bayes);
    time("40000x10/unconditional", &map, &panel, |spec| spec.dynamic = Some(Dynamic::Time));
    time("40000x10/spatial-effects", &map, &panel, |spec| spec.random = Some(Random::Spatial));
    let map = Links::triangles(274, 1);
    let panel = Process { lambda: 0.6, ..Process::default() }.draw(&map, 1, 1);
    time("75076/ml", &map, &panel, |_| ());
    time("75076/bayes", &map, &panel, |spec| (spec.estimator, spec.draws) = (Estimator::Bayes, 2500));
}

/// A VAR at two sizes, to show how it scales, and Moran's permutations.
fn analyses(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("analysis");
    let mut time = |name: &str, map: Links, periods: usize, task: Task| {
        let table = Process { eta: 0.2, ..Process::default() }.draw(&map, periods, 1).table();
        let weights = map.weights();
        let mut setup = Setup::default();
        setup.id = Some("id".into());
        setup.time = Some("t".into());
        group.bench_function(name, |bencher| bencher.iter(|| task.run(&table, Some(&weights), &setup).unwrap()));
    };
    let mut var = VarSpec::default();
    let mut moran = MoranSpec::default();
    var.variables = vec!["y,x1,x2".into()];
    var.shock = Some("y@500".into());
    var.horizon = Some(20);
    moran.column = "y".into();
    time("3969x10/var", Links::queen(63), 10, Task::Var(var.clone()));
    time("40000x10/var", Links::queen(200), 10, Task::Var(var));
    time("75076/moran", Links::triangles(274, 1), 1, Task::Moran(moran));
}

criterion_group! { name = all; config = Criterion::default().sample_size(10); targets = kernels, tiles, fits, panels, further, analyses }
criterion_main!(all);
