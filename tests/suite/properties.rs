//! What must not change a result.

use geolag::{Estimation, Fixed, Logdet, Model};
use proptest::prelude::*;

use crate::maps::{Links, Noise, Panel, assert_close};
use crate::static_models::PROCESS;
use crate::{MODELS, assert_same_fit, cases, fit};

fn example(seed: u64) -> (Links, Panel) {
    let map =
        if seed.is_multiple_of(2) { Links::triangles(7, seed).with_islands(1) } else { Links::nearest(7, 4, seed) };
    let panel = PROCESS.draw(&map, 3, seed);
    (map, panel)
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn the_order_of_units_and_rows(seed in 0..1000u64, model in prop::sample::select(&MODELS[..]), fixed in prop::sample::select(&[Fixed::None, Fixed::Unit, Fixed::Both][..])) {
        let (map, panel) = example(seed);
        let mut spec = panel.spec(model);
        spec.fixed = Some(fixed);
        let want = fit(&panel, &map, &spec);
        let table = panel.table_of_rows(&Noise::new(seed).permutation(panel.y.len()));
        let shuffled = Estimation::new(&table, &spec).weights(&map.weights()).run().unwrap();
        prop_assert_eq!((&shuffled.coefficients, &shuffled.impacts), (&want.coefficients, &want.impacts));
        let place = Noise::new(seed).permutation(map.units);
        let mut ids = vec![0; map.units];
        place.iter().enumerate().for_each(|(id, &at)| ids[at] = id);
        let weights = geolag::Weights::from_links(ids, map.links.iter().map(|&(from, to, weight)| (place[from], place[to], weight))).unwrap();
        let reordered = Estimation::new(&table, &spec).weights(&weights).run().unwrap();
        assert_same_fit(&reordered, &want, 1e-7, 1e-7);
        assert_close(reordered.impacts[0].total.std_error.unwrap() / want.impacts[0].total.std_error.unwrap(), 1.0, 1e-5, "an impact's standard error");
    }

    #[test]
    fn the_scale_of_a_column(seed in 0..1000u64, model in prop::sample::select(&MODELS[..]), powers in [-12..12i32, -12..12, -12..12]) {
        let (map, panel) = example(seed);
        let scaled = |values: &[f64], at: usize| values.iter().map(|value| value * 10f64.powi(powers[at])).collect::<Vec<_>>();
        let other = Panel { units: panel.units, y: scaled(&panel.y, 2), x: [0, 1].map(|at| scaled(&panel.x[at], at)) };
        let [want, got] = [&panel, &other].map(|panel| fit(panel, &map, &panel.spec(model)));
        got.coefficients.iter().zip(&want.coefficients).for_each(|(got, want)| assert_close(got.z, want.z, 1e-6, &want.name));
        let factor = 10f64.powi(powers[2] - powers[0]);
        assert_close(got.coefficients[0].estimate / factor, want.coefficients[0].estimate, 1e-8, "x1");
        assert_close(got.impacts[0].total.std_error.unwrap() / factor / want.impacts[0].total.std_error.unwrap(), 1.0, 1e-5, "an impact's standard error");
    }
}

#[test]
fn a_large_mean() {
    let map = Links::triangles(12, 1);
    let panel = PROCESS.draw(&map, 1, 1);
    let shifted = |values: &[f64]| values.iter().map(|value| value + 1e7).collect::<Vec<_>>();
    let other = Panel { units: panel.units, y: shifted(&panel.y), x: [shifted(&panel.x[0]), panel.x[1].clone()] };
    let [want, got] = [&panel, &other].map(|panel| fit(panel, &map, &panel.spec(Model::Sdm)));
    got.coefficients
        .iter()
        .zip(&want.coefficients)
        .skip(1)
        .for_each(|(got, want)| assert_close(got.z, want.z, 1e-5, &want.name));
}

#[test]
fn the_number_of_threads() {
    let map = Links::triangles(190, 1);
    let panel = PROCESS.draw(&map, 1, 1);
    for logdet in [Logdet::Auto, Logdet::Sparse] {
        let [one, three] = [1, 3].map(|threads| {
            let mut spec = panel.spec(Model::Sdm);
            (spec.threads, spec.logdet) = (Some(threads), logdet);
            fit(&panel, &map, &spec)
        });
        assert!(one == three, "{logdet}");
        assert_eq!(one.numerics.logdet, if logdet == Logdet::Auto { "chebyshev" } else { "sparse" });
    }
}
