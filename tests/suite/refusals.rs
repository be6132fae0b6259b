//! Bad input names its cause and the way out; `--missing drop` is the same as removing the units.

use geolag::{
    Approach, BackendChoice, Dynamic, Error, Estimation, Fixed, Logdet, Missing, Model, Random, Spec, StdErrors, Table,
    Weights,
};

use crate::maps::{Links, Panel};
use crate::static_models::PROCESS;
use crate::{assert_refused, assert_same_fit, fit, try_fit};

pub type Change = fn(&mut Spec);

fn example() -> (Links, Panel) {
    (Links::queen(5), PROCESS.draw(&Links::queen(5), 4, 1))
}

#[test]
fn options_that_contradict_each_other_are_wrong_usage() {
    let (map, panel) = example();
    let all: [(Change, &str); 16] = [
        (|spec| (spec.time, spec.dynamic) = (None, Some(Dynamic::Time)), "--time"),
        (|spec| (spec.model, spec.dynamic) = (Model::Sac, Some(Dynamic::Time)), "sar and sdm"),
        (|spec| (spec.random, spec.fixed) = (Some(Random::Unit), Some(Fixed::Unit)), "--random"),
        (|spec| (spec.random, spec.approach) = (Some(Random::Unit), Some(Approach::Transform)), "direct"),
        (|spec| (spec.group, spec.se) = (Some("id".into()), Some(StdErrors::Robust)), "--se classic"),
        (|spec| spec.approach = Some(Approach::FixedT), "--dynamic"),
        (|spec| spec.horizon = Some(5), "--dynamic"),
        (|spec| spec.id = None, "--id"),
        (|spec| (spec.time, spec.fixed) = (None, Some(Fixed::Time)), "--time"),
        (|spec| (spec.time, spec.formula) = (None, "y ~ lag(x1)".into()), "--time"),
        (|spec| (spec.fixed, spec.approach) = (Some(Fixed::None), Some(Approach::Transform)), "--fixed"),
        (|spec| spec.durbin = vec!["x1".into()], "sdm"),
        (|spec| (spec.model, spec.durbin) = (Model::Sdm, vec!["x3".into()]), "x3"),
        (|spec| (spec.backend, spec.logdet) = (BackendChoice::Gpu, Logdet::Sparse), "--backend gpu"),
        (|spec| spec.draws = 1, "--draws"),
        (|spec| spec.threads = Some(0), "--threads"),
    ];
    for (change, word) in all {
        let mut spec = panel.spec(Model::Sar);
        change(&mut spec);
        assert!(matches!(try_fit(&panel, &map, &spec), Err(Error::Usage(message)) if message.contains(word)), "{word}");
    }
    let (table, spec, weights) = (panel.table(), panel.spec(Model::Sar), map.weights());
    assert_refused(Estimation::new(&table, &spec).run(), &["-w"]);
    assert_refused(
        Estimation::new(&table, &spec).weights(&weights).error_weights(&weights).run(),
        &["--error-weights"],
    );
}

#[test]
fn rows_that_do_not_match_w_are_named() {
    let (map, panel) = example();
    let run = |cells: Vec<usize>, map: &Links, change: Change| {
        let mut spec = panel.spec(Model::Sar);
        change(&mut spec);
        Estimation::new(&panel.table_of_rows(&cells), &spec).weights(&map.weights()).run()
    };
    let without = |skipped: fn(usize) -> bool| (0..100).filter(|&cell| !skipped(cell)).collect();
    assert_refused(run((0..100).chain([57]).collect(), &map, |_| ()), &["id 7", "period 2 twice", "rows 58 and 101"]);
    assert_refused(run((0..100).collect(), &map, |spec| spec.time = None), &["id 0", "--time"]);
    assert_refused(run(without(|cell| cell == 57), &map, |_| ()), &["unbalanced", "id 7", "--missing drop"]);
    assert_refused(run(without(|cell| cell % 25 == 13), &map, |_| ()), &["(13)", "--missing drop"]);
    assert_refused(run((0..100).collect(), &Links::queen(4), |_| ()), &["9 ids (16, 17"]);
    assert_refused(
        run((0..24).collect(), &map, |spec| (spec.id, spec.time) = (None, None)),
        &["24 rows", "25 units", "--id"],
    );
    assert_refused(
        run(without(|cell| cell / 25 == 2), &map, |spec| spec.formula = "y ~ lag(x1)".into()),
        &["gap between 1 and 3"],
    );
    assert_refused(
        run(without(|cell| cell / 25 == 2), &map, |spec| spec.dynamic = Some(Dynamic::Time)),
        &["gap between 1 and 3"],
    );
    assert_refused(run((0..50).collect(), &map, |spec| spec.dynamic = Some(Dynamic::Time)), &["too few periods"]);
    assert_refused(run((0..25).collect(), &map, |_| ()), &["2 periods", "--fixed none"]);
}

#[test]
fn a_redundant_column_is_named() {
    let (map, panel) = example();
    let all: [(&str, Fixed, &[&str]); 5] = [
        ("y ~ x1 + x2 + I(0.1*x1 - x2)", Fixed::None, &["I(0.1*x1-x2) is collinear with x1, x2"]),
        ("y ~ x1 + I(x2 - x2)", Fixed::None, &["I(x2-x2) is 0"]),
        ("y ~ x1 + sqrt(id)", Fixed::Unit, &["sqrt(id)", "absorb", "--fixed"]),
        ("y ~ x1 + sqrt(t)", Fixed::Both, &["sqrt(t)", "absorb"]),
        ("y ~ C(id):C(t) + C(id) + C(t)", Fixed::None, &["101 coefficients", "100 observations"]),
    ];
    for (formula, fixed, words) in all {
        let mut spec = panel.spec(Model::Sar);
        (spec.formula, spec.fixed) = (formula.into(), Some(fixed));
        assert_refused(try_fit(&panel, &map, &spec), words);
    }
}

#[test]
fn dropping_units_is_the_same_as_never_having_them() {
    let (map, mut panel) = example();
    panel.x[1][25 + 23] = f64::NAN;
    let mut spec = panel.spec(Model::Sdm);
    assert_refused(try_fit(&panel, &map, &spec), &["x2 is missing in row 49", "--missing drop"]);
    spec.missing = Missing::Drop;
    let cells: Vec<usize> = (0..100).filter(|cell| cell % 25 != 24 && *cell != 22).collect();
    let got = Estimation::new(&panel.table_of_rows(&cells), &spec).weights(&map.weights()).run().unwrap();
    let kept = |values: &[f64]| values.chunks(25).flat_map(|period| period[..22].to_vec()).collect::<Vec<_>>();
    let smaller = Links { units: 22, links: map.links.into_iter().filter(|link| link.0.max(link.1) < 22).collect() };
    assert_same_fit(
        &got,
        &fit(&Panel { units: 22, y: kept(&panel.y), x: panel.x.each_ref().map(|x| kept(x)) }, &smaller, &spec),
        1e-9,
        1e-9,
    );
    assert!(got.notes[0].contains("left out 1 unit") && got.notes[1].contains("dropped 2 units"), "{:?}", got.notes);
}

#[test]
fn bad_weights_and_tables_are_refused() {
    assert_refused(Weights::from_links(["1", "01"], []), &["01 twice"]);
    assert_refused(Weights::from_links(0..2, [(0, 2, 1.0)]), &["outside"]);
    assert_refused(Weights::from_links(0..2, [(0, 1, -1.0)]), &["from 0 to 1", "negative"]);
    assert_refused(Weights::from_links(0..2, [(0, 1, 1.0), (0, 1, 2.0)]), &["from 0 to 1 twice"]);
    assert_refused(Table::new().with_numbers("a", [1.0]).unwrap().with_numbers("b", []), &["b has 0 rows"]);
    let (_, panel) = example();
    assert_refused(
        try_fit(&panel, &Links { units: 25, links: vec![(3, 3, 1.0)] }, &panel.spec(Model::Sar)),
        &["no links"],
    );
}
