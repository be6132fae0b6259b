//! The table against the two other places that name the options: the command line and the manual.

use std::collections::{BTreeMap, BTreeSet};

use super::settings::Setting;
use super::table::{EVERY_ROW, Row, TABLE};
use super::{Family, Given, Plan, refusal};
use crate::error::{Error, Result};
use crate::spec::Spec;

type Options = BTreeMap<String, BTreeSet<String>>;

fn command() -> clap::Command {
    <Spec as clap::Args>::augment_args(clap::Command::new("fit"))
}

/// Every option of a `Spec`, with its named values.
fn options_of_the_command() -> Options {
    let entry = |option: &clap::Arg| {
        let values = option.get_possible_values().into_iter().filter(|_| option.get_action().takes_values());
        (format!("--{}", option.get_long().unwrap()), values.map(|value| value.get_name().to_owned()).collect())
    };
    command().get_arguments().map(entry).collect()
}

/// Plans a panel with so many W's, and the options of a command line.
fn plan(weights: usize, line: &str) -> Result<Family> {
    let words = "fit -f y~x --id id --time t".split(' ').chain(line.split_whitespace());
    let spec: Spec = clap::FromArgMatches::from_arg_matches(&command().try_get_matches_from(words).unwrap()).unwrap();
    Plan::new(&spec, Given { weights, ..Given::default() }).map(|plan| plan.family)
}

#[test]
fn the_table_names_the_options_and_values_of_the_command_and_no_others() {
    let mut listed = Options::new();
    for entry in TABLE.iter().flat_map(|row| row.accepts).chain(EVERY_ROW) {
        let mut words = entry.split(' ').map(str::to_owned);
        listed.entry(words.next().unwrap()).or_default().extend(words);
    }
    // The command line has these beside a `Spec`.
    for input in ["-w", "--error-weights", "--durbin-weights", "equations"] {
        assert!(listed.remove(input).is_some(), "{input}");
    }
    let known = options_of_the_command();
    assert_eq!(listed, known);
    for row in TABLE {
        let options = row.accepts.iter().map(|entry| entry.split(' ').next());
        assert_eq!(options.clone().count(), options.collect::<BTreeSet<_>>().len(), "{} repeats an option", row.title);
        assert!(row.advice.iter().all(|(option, _)| known.contains_key(*option)), "{}", row.title);
    }
}

#[test]
fn an_option_or_a_value_that_no_row_names_is_refused_by_all() {
    for row in TABLE {
        for (option, value) in [("--new", None), ("--se", Some("new")), ("--missing", Some("new"))] {
            let setting = Setting { option, value: value.map(str::to_owned) };
            let expected = Error::Usage(format!("no estimator accepts {setting}; leave that out"));
            assert_eq!(refusal::check(row, &[setting]), Err(expected));
        }
    }
}

/// The cells of the manual's table by row, the header first.
fn table_of_the_manual() -> Vec<Vec<&'static str>> {
    let (_, section) = include_str!("../../docs/models.md").split_once("## Models, estimators and limits").unwrap();
    let lines = section.lines().skip_while(|line| !line.starts_with('|')).take_while(|line| line.starts_with('|'));
    lines
        .filter(|line| !line.starts_with("| ---"))
        .map(|line| line.trim_matches('|').split('|').map(str::trim).collect())
        .collect()
}

#[test]
fn the_manual_says_what_the_table_accepts() {
    let known = options_of_the_command();
    let manual = table_of_the_manual();
    let header = &manual[0];
    let option_in = |column: usize| header[column].trim_matches('`');
    let columns_of_options: Vec<usize> = (0..header.len()).filter(|&at| known.contains_key(option_in(at))).collect();
    assert_eq!(columns_of_options.len(), 4);
    // The VAR has options of its own.
    let described: Vec<_> = manual[1..].iter().filter(|cells| !cells[0].starts_with("[VAR]")).collect();
    assert_eq!(described.len(), TABLE.len());

    for (cells, row) in described.into_iter().zip(TABLE) {
        assert_eq!(cells[0].trim_start_matches('[').split(']').next(), Some(row.title));
        for &column in &columns_of_options {
            let option = option_in(column);
            let said: BTreeSet<&str> = match cells[column] {
                "all" => known[option].iter().map(String::as_str).collect(),
                values => values.trim_matches('`').split_whitespace().collect(),
            };
            assert_eq!(said, BTreeSet::from_iter(row.values(option).unwrap_or_default()), "{option} of {}", row.title);
        }
        let limits = cells[header.len() - 1];
        let is_said_to_need_the_cpu = limits.starts_with("dense");
        assert_eq!(is_said_to_need_the_cpu, !takes_a_gpu(row), "limits of {}", row.title);
    }
}

fn takes_a_gpu(row: &Row) -> bool {
    row.takes(&Setting { option: "--backend", value: Some("gpu".into()) })
}

#[test]
fn a_refusal_names_the_option_who_takes_it_and_the_way_out() {
    let cases = [
        ("--collapse", "--collapse is for --estimator diff-gmm or sys-gmm, not ml; leave out --collapse"),
        ("--group g --estimator iv", "--group cannot be combined with --estimator iv; use --estimator ml"),
        (
            "--estimator iv --se qml",
            "--se qml is for --estimator ml, not iv; use --se classic, robust, cluster, conley or driscoll-kraay",
        ),
        (
            "--estimator bayes --dynamic time",
            "--dynamic is for --estimator ml, diff-gmm or sys-gmm, not bayes; leave out --dynamic time",
        ),
        (
            "--coefficients unit --group g",
            "--coefficients cannot be combined with --group, which is for multilevel models; leave out --group",
        ),
        (
            "--estimator iv --model sem",
            "--estimator iv is for --model ols, slx, sar, sdm, not sem; a model with lambda is for --estimator ml, gm or bayes",
        ),
    ];
    for (line, message) in cases {
        assert_eq!(plan(1, line), Err(Error::Usage(message.into())));
    }
}

#[test]
fn sandwiches_and_random_effects_combine_with_the_models_that_list_them() {
    for se in ["--se qml", "--se robust"] {
        for effects in ["", "--random unit", "--random kkp --approach recentred"] {
            assert_eq!(plan(2, &format!("--model sem {effects} {se}")), Ok(Family::SecondOrder));
        }
        for effects in ["--random unit", "--random spatial"] {
            assert_eq!(plan(1, &format!("--model sem {effects} {se}")), Ok(Family::Standard));
        }
        for model in ["--group g", "--coefficients unit", "--estimator bayes", "--model sem --dynamic time"] {
            assert!(plan(1, &format!("{model} {se}")).is_err_and(|error| error.to_string().contains(se)), "{model}");
        }
    }
    for effects in ["--random spatial", "--random kkp --fixed unit", "--random unit --fixed time --approach transform"]
    {
        assert!(plan(2, effects).is_err_and(|error| error.to_string().contains("--random")), "{effects}");
    }
}
