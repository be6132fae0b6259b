//! The formula language, against columns computed by hand.

use geolag::{Estimation, Fit, Fixed, Model, Spec, Table};
use proptest::prelude::*;

use crate::maps::{Links, Noise};
use crate::{assert_refused, assert_same_fit, cases, names};

const UNITS: usize = 16;
const ROWS: usize = 5 * UNITS;

fn positive(seed: u64) -> Vec<f64> {
    Noise::new(seed).normal(ROWS).into_iter().map(|value| (0.5 * value).exp()).collect()
}

fn table() -> Table {
    let numbers = [("y", 1), ("a", 2), ("b", 3), ("rho", 4), ("odd name", 5)];
    let table =
        numbers.into_iter().fold(Table::new(), |table, (name, seed)| table.with_numbers(name, positive(seed)).unwrap());
    let table = table.with_numbers("id", (0..ROWS).map(|row| (row % UNITS) as f64)).unwrap();
    let table = table.with_numbers("size", (0..ROWS).map(|row| [10.0, 9.0, 100.0][row % 3])).unwrap();
    // As text, 10 would sort before 8.
    let table = table.with_text("t", (0..ROWS).map(|row| (8 + row / UNITS).to_string())).unwrap();
    table.with_text("g", (0..ROWS).map(|row| ["west", "east", "north"][row % 3])).unwrap()
}

fn pooled(table: &Table, formula: &str, change: impl FnOnce(&mut Spec)) -> geolag::Result<Fit> {
    let mut spec = Spec::new(formula);
    (spec.model, spec.id, spec.time, spec.fixed) = (Model::Ols, Some("id".into()), Some("t".into()), Some(Fixed::None));
    change(&mut spec);
    Estimation::new(table, &spec).weights(&Links::queen(4).weights()).run()
}

#[test]
fn terms_are_what_they_say() {
    let (a, b) = (positive(2), positive(3));
    let all: [(&str, &dyn Fn(usize) -> f64); 14] = [
        ("log(a / b)", &|row| (a[row] / b[row]).ln()),
        ("I(-a^2 + 3*b - 1e-1/a)", &|row| -(a[row] * a[row]) + 3.0 * b[row] - 0.1 / a[row]),
        ("I(2^a**-b - a - b)", &|row| 2f64.powf(a[row].powf(-b[row])) - a[row] - b[row]),
        ("sqrt(abs(log10(a) * (exp(b) - 2)))", &|row| (a[row].log10() * (b[row].exp() - 2.0)).abs().sqrt()),
        ("a:log1p(b)", &|row| a[row] * (1.0 + b[row]).ln()),
        ("np.power(np.sqrt(a), b) ", &|row| a[row].sqrt().powf(b[row])),
        ("I(a > 1)", &|row| f64::from(a[row] > 1.0)),
        ("I(a + 1 <= 2*b | a >= 2 & size != 9)", &|row| {
            f64::from(a[row] + 1.0 <= 2.0 * b[row] || (a[row] >= 2.0 && row % 3 != 1))
        }),
        ("I(a * (g == 'east'))", &|row| a[row] * f64::from(row % 3 == 1)),
        ("I(g != \"west\")", &|row| f64::from(row % 3 != 0)),
        ("lag(a)", &|row| a[row - UNITS]),
        ("lag(log(a), 2)", &|row| a[row - 2 * UNITS].ln()),
        ("diff(a)", &|row| a[row] - a[row - UNITS]),
        ("I(diff(lag(a)) / b)", &|row| (a[row - UNITS] - a[row - 2 * UNITS]) / b[row]),
    ];
    for (term, value) in all {
        let by_hand = table()
            .with_numbers("z", (0..ROWS).map(|row| if row < 2 * UNITS { f64::NAN } else { value(row) }))
            .unwrap();
        let [got, want] = [term, "z"].map(|term| pooled(&by_hand, &format!("y ~ {term} + lag(y, 2)"), |_| ()).unwrap());
        assert_same_fit(&got, &want, 1e-9, 1e-9);
        assert_eq!((names(&got)[1], got.n_periods, got.n_obs), (term.replace(' ', "").as_str(), 3, 3 * UNITS));
    }
}

#[test]
fn coefficients_are_named_as_promised() {
    let fit = |formula, durbin: &[&str]| {
        pooled(&table(), formula, |spec| {
            (spec.model, spec.durbin) = (Model::Sdm, durbin.iter().map(|&list| list.into()).collect())
        })
        .unwrap()
    };
    assert_eq!(names(&fit("y ~ rho + `odd name` - 1", &[])), ["`rho`", "`odd name`", "W*`rho`", "W*`odd name`", "rho"]);
    assert_eq!(names(&fit("y ~ 0 + a*b + b:a + a", &["b:a"])), ["a", "b", "a:b", "W*a:b", "rho"]);
    assert_eq!(names(&fit("y ~ lag(a,2) + b + A", &["lag(a, 2), A"]))[4..], ["W*lag(a,2)", "W*A", "rho"]);
    assert_eq!(
        names(&fit("y ~ C(size) + a:C(g)", &["C(size)"]))[1..7],
        ["C(size)[10]", "C(size)[100]", "a:C(g)[east]", "a:C(g)[north]", "a:C(g)[west]", "W*C(size)[10]"]
    );
    assert_eq!(names(&fit("y ~ 0 + (a + b + size)**2", &["a"]))[..6], ["a", "b", "size", "a:b", "a:size", "b:size"]);
    assert_eq!(names(&fit("y ~ 0 + (a + b):size", &["a:size"])), ["a:size", "b:size", "W*a:size", "rho"]);
}

#[test]
fn a_factor_is_its_indicators() {
    let indicator = |level: usize| (0..ROWS).map(move |row| f64::from(row % 3 == level));
    let by_hand = table().with_numbers("north", indicator(2)).unwrap().with_numbers("west", indicator(0)).unwrap();
    let [got, want] = ["y ~ C(g)", "y ~ north + west"].map(|formula| pooled(&by_hand, formula, |_| ()).unwrap());
    assert_same_fit(&got, &want, 1e-12, 1e-12);
}

#[test]
fn a_bad_formula_says_where_and_why() {
    let deep = format!("y ~ I({}a{})", "(".repeat(100_000), ")".repeat(100_000));
    let long = format!("y ~ I(a{})", "+a".repeat(100_000));
    let crossed = format!("y ~ a{}", (0..64).map(|at| format!("*b{at}")).collect::<String>());
    let all = [
        ("y a", "expected ~"),
        ("y ~", "its end"),
        ("y ~ a^2", "I(...)"),
        ("y ~ a**2", "I(a^2)"),
        ("y ~ I(0 < a < 1)", "do not chain"),
        ("y ~ I(a = 1)", "=="),
        ("y ~ I(g == 'south')", "no row"),
        ("y ~ I(log(a - 1) > 0)", "no finite value"),
        ("y ~ C(g, base=south)", "east, north, west"),
        ("y ~ C(g, Treatment('west'))", "base=LEVEL"),
        ("y ~ C(g, base=west) + a:C(g, base=east)", "two bases"),
        ("y ~ a:a", "I(a^2)"),
        ("y ~ a - b", "I(a - b)"),
        ("y ~ log(a", "expected )"),
        ("y ~ sin(a)", "sin is not a function"),
        ("y ~ lag(a, 0.5)", "whole number"),
        ("y ~ lag(a, 5)", "use up 5 periods"),
        ("y ~ `a", "backtick"),
        ("y ~ g", "C(g)"),
        ("y ~ sise", "did you mean 'size'"),
        ("y ~ log(a - a)", "row 1 "),
        ("y ~ y", "nothing to estimate"),
        (&deep, "nests"),
        (&long, "nests"),
        (&crossed, "more than 5000 terms"),
    ];
    all.into_iter().for_each(|(formula, words)| assert_refused(pooled(&table(), formula, |_| ()), &[words]));
}

proptest! {
    #![proptest_config(cases(400))]

    #[test]
    fn any_text_gives_a_finite_fit_or_an_error(text in r"(a|b|g|log\(|lag\(|C\(|I\(|[-+*/^:,()`~é <=&']|[0-2]){0,9}") {
        if let Ok(fit) = pooled(&table(), &format!("y ~ {text}"), |_| ()) {
            prop_assert!(fit.coefficients.iter().all(|row| row.z.is_finite()));
        }
    }
}
