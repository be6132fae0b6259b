//! `--plot`, and the output formats of the commands that have it.
#![cfg(feature = "cli")]

use std::fmt::Write;

use crate::command::{folder, run};
use crate::maps::Noise;
use crate::reading::save;

/// A panel on a lattice, with its coordinates.
fn lattice(side: usize, periods: usize) -> String {
    let (mut text, noise) = ("id,t,x,y,a<b,c\n".to_owned(), Noise::new(1).normal(2 * side * side * periods));
    for (cell, pair) in noise.chunks(2).enumerate() {
        let (unit, period) = (cell % (side * side), cell / (side * side));
        writeln!(text, "{unit},{period},{},{},{:.3},{:.3}", unit % side, unit / side, pair[0], pair[1]).unwrap();
    }
    text
}

#[test]
fn each_figure_has_its_labels_and_each_format_its_numbers() {
    let folder = folder();
    save(&folder, "p.csv", lattice(8, 8));
    let shared = "p.csv -w grid-rook --coords x,y --id id --time t";
    let commands = [
        ("moran --column `a<b` --local", "z_normal", ["its spatial lag", "Local clusters in 7", "a&lt;b"]),
        (
            "var --variables c,`a<b` --shock c@27 --forecast 1",
            "irf",
            ["periods after the shock", "4 neighbours", "c after 10 periods"],
        ),
        ("fit -f c~`a<b` --model sdm", "direct", ["indirect", "Residuals of the last period", "95% interval"]),
    ];
    for (command, field, labels) in commands {
        let done = run(&folder, &format!("{command} {shared} --plot f.svg"));
        assert_eq!(done.status, 0, "{}", done.said);
        let figure = std::fs::read_to_string(folder.path().join("f.svg")).unwrap();
        assert!(labels.iter().all(|label| figure.contains(label)), "{command}");
        assert!(!["NaN", "inf", "a<b"].iter().any(|word| figure.contains(word)), "{command}");
        for (format, mark) in
            [("csv", field), ("json", field), ("markdown", "|"), ("latex", "\\toprule"), ("html", "<td")]
        {
            assert!(
                run(&folder, &format!("{command} {shared} --format {format}")).out.contains(mark),
                "{command} {format}"
            );
        }
    }
    for (line, words) in [
        ("var --variables c --plot g.svg", "--shock"),
        ("moran --column c --plot g.png", ".svg"),
        ("unitroot --column c --plot g.svg", "no figure"),
    ] {
        let refused = run(&folder, &format!("{line} {shared}"));
        assert!(refused.status == 2 && refused.said.contains(words), "{}", refused.said);
    }
    assert!(!folder.path().join("g.svg").exists());
}

#[test]
fn polygons_are_drawn_and_a_large_map_stays_small() {
    let folder = folder();
    save(&folder, "large.csv", lattice(317, 1));
    save(&folder, "town.geojson", include_str!("../data/town.geojson"));
    let figure = |line: &str| {
        assert_eq!(run(&folder, &format!("moran {line} --permutations 9 --plot f.svg")).status, 0);
        std::fs::read_to_string(folder.path().join("f.svg")).unwrap()
    };
    assert!(figure("large.csv --column c -w grid-rook --coords x,y").len() < 500_000);
    assert!(figure("town.geojson --column y -w queen").contains("evenodd"));
}
