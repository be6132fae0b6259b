//! What stands round a table or a W, and what separates its cells.

use geolag::ReadOptions;
use serde_json::json;

use super::numbers::{assert_mean, mean_fit, read_weights};
use super::{assert_clean, csv, fit_data, fit_files, fit_weights, gwt, map, recast};
use crate::assert_refused;

const PLAIN: &str = "name,y,x\na,1,10\nb,2,20\nc,3,30\nd,6,40\n";

#[test]
fn titles_footnotes_and_totals_are_skipped_with_a_note() {
    for (above, below) in [
        ("Exported:,2023-04-25\n", ""),
        ("Unit,Values,\n", ""),
        ("```csv\n", "```\n"),
        ("", "\nOwn survey\n"),
        ("", "Source: Eurostat, 2024\n"),
        ("", ",,\n,,\nData from a database,,\nLast Updated: 01/01/2025,,\n"),
        ("", "__________\n\"Two lines,\nin one cell\"\n(C) 2024\n"),
        ("", "Note: in euros, at current prices, rounded\n"),
        ("", "\nCompiled by A, B, and C\n"),
        ("", "Data from the statistical office,,\n"),
        ("", "Total,12,100\n"),
    ] {
        for ending in ["\n", "\r\n"] {
            let fit = assert_mean(&format!("{above}{PLAIN}{below}").replace('\n', ending), json!({}), 3.0);
            assert!(fit.notes[0].starts_with("skipped"), "{:?}", fit.notes);
        }
    }
    let unnamed = assert_mean(&format!("{PLAIN}World,12,100\n"), json!({}), 4.8);
    assert!(unnamed.notes[0].contains("sum of the others"));
}

#[test]
fn a_row_that_is_damaged_or_empty_is_no_footnote() {
    for last in ["e,4", "e", "New Yo", "5"] {
        assert_refused(mean_fit(&format!("{PLAIN}{last}"), json!({})), &["row 5 of", "the header has 3"]);
    }
    assert_refused(mean_fit(&format!("{PLAIN}e,,\n"), json!({})), &["y is missing in row 5"]);
}

#[test]
fn a_second_header_needs_skip() {
    let described = PLAIN.replacen('\n', "\nGeography,Estimate,Margin\n", 1);
    assert_refused(mean_fit(&described, json!({})), &["'Estimate'", "--skip 1"]);
    assert_mean(&described, json!({"skip": 1}), 3.0);
    assert_refused(mean_fit(&described, json!({"skip": 9})), &["no rows"]);
}

#[test]
fn markers_of_missing_values() {
    for (cell, markers) in [(": ", ""), ("..", ""), ("(X)", "-,(X)"), ("-999.0", "-999")] {
        let text = PLAIN.replace("b,2", &format!("b,{cell}"));
        assert_refused(mean_fit(&text, json!({"na": [markers]})), &["y is missing in row 2"]);
    }
}

#[test]
fn a_quotation_mark_never_swallows_rows() {
    for (second, fourth) in [("\"big", "ok"), ("\"big", "\"small"), ("\"big", "5\""), ("\"", "\"")] {
        let text = format!("y,x,remark\n1,1,ok\n2,1,{second}\n3,1,ok\n6,1,{fourth}\n3,1,ok\n");
        assert_refused(mean_fit(&text, json!({})), &["line 3 of", "quotation mark"]);
    }
    assert_mean("y,x,remark\n1,1,\"two\nlines, \"\"quoted\"\"\"\n2,1,5\" of rain\n3,1,ok\n6,1,ok\n", json!({}), 3.0);
    let links = "from,to,remark\n1,2,ok\n2,1,\"big\n2,3,ok\n3,2,ok\n";
    assert_refused(read_weights("w.csv", links, &ReadOptions::default()), &["line 3 of", "quotation mark"]);
}

#[test]
fn spaces_separate_cells_where_nothing_else_does() {
    assert_clean(fit_data(recast(" ", |_, text| text.into())));
    assert_clean(fit_data(recast("  ", |_, text| format!("{:>9}", text.replace('.', ",")))));
    assert_clean(fit_data(format!("A title of five words\n{}", csv().replace(',', ", "))));
    // As R's write.table has it, with no name for the row names.
    assert_mean("\"town\" \"y\"\n\"1\" \"New York\" 1\n\"2\" \"Salt Lake City\" 2\n\"3\" \"Rome\" 6\n", json!({}), 3.0);
    assert_mean("x y\n1 1\n 2\n3 6\n", json!({"separator": " "}), 3.0);
}

/// The links of the clean map, each as a line made from its number and its two ends.
fn links(header: &str, line: impl Fn(usize, usize, usize) -> String) -> String {
    let lines = map().links.into_iter().enumerate().map(|(at, link)| line(at + 1, 1001 + link.0, 1001 + link.1) + "\n");
    format!("{header}{}", lines.collect::<String>())
}

/// A fit without the island, which a plain list of links cannot name.
fn fit_mainland(weights: &str) -> geolag::Fit {
    let data: String = csv().split_inclusive('\n').filter(|line| !line.starts_with("1017")).collect();
    fit_files(data, "w.csv", weights, &ReadOptions::default()).unwrap_or_else(|error| panic!("{error}\n{weights}"))
}

#[test]
fn row_numbers_and_remarks_in_an_edge_list_are_neither_ids_nor_weights() {
    let want = fit_mainland(&links("", |_, from, to| format!("{from},{to}")));
    for text in [
        links("\"\",\"from\",\"to\"\n", |at, from, to| format!("\"{at}\",{from},{to}")),
        links(",V1,V2\n", |at, from, to| format!("{},{from},{to}", 3 * at)),
        links(",0,1\n", |at, from, to| format!("{},{from},{to}", at - 1)),
        links("\"a\" \"b\"\n", |at, from, to| format!("\"{at}\" {from} {to}")),
        links("X,from,to\n", |at, from, to| format!("{},{from},{to}", 7 * at % 101)),
        links("from to\n", |at, from, to| format!("\"{}\" {from} {to}", 7 * at % 101)),
        links("Unnamed: 0,a,b,c\n", |at, from, to| format!("{},{from},{to},1", 7 * at % 101)),
        links("id,from,to\n", |at, from, to| format!("{at},{from},{to}")),
        links("id,a,b\n", |at, from, to| format!("{at},{from},{to}")),
        links("to,from,\n", |at, from, to| format!("{to},{from},{at}")),
        links("", |at, from, to| format!("{at},{from},{to}")),
        links("", |at, from, to| format!("{at},{from},{to},1")),
        links("OID,TOWN,NID,WEIGHT\n", |at, from, to| format!("{at},{from},{to},1")),
        links("from,to,remark\n", |_, from, to| format!("{from},{to},checked")),
        links("# Exported: today\nfrom,to\n", |_, from, to| format!("{from},{to}")) + "\nSource: own survey\n",
    ] {
        println!("{}", &text[..40]);
        crate::assert_same_fit(&fit_mainland(&text), &want, 1e-9, 1e-9);
    }
}

#[test]
fn a_column_of_distances_does_not_pass_for_weights_in_silence() {
    for (heading, warns) in
        [("distance", true), ("NEAR_DIST", true), ("km", true), ("inv_dist", false), ("weight", false)]
    {
        let fit =
            fit_mainland(&links(&format!("from,to,{heading}\n"), |at, from, to| format!("{from},{to},{}", 1 + at % 5)));
        assert_eq!(fit.warnings.iter().any(|warning| warning.contains("--distances")), warns, "{heading}");
    }
}

#[test]
fn headings_that_count_columns_are_not_ids() {
    let weight = |from, to| u8::from(map().links.iter().any(|link| (link.0, link.1) == (from, to))).to_string();
    let matrix = |corner: &str,
                  heading: &dyn Fn(usize) -> String,
                  label: &dyn Fn(usize) -> String,
                  columns: &[usize]| {
        let line =
            |cell: &dyn Fn(usize) -> String| columns.iter().map(|&at| cell(at)).collect::<Vec<_>>().join(",") + "\n";
        (0..17)
            .fold(format!("{corner}{}", line(heading)), |text, row| text + &label(row) + &line(&|at| weight(row, at)))
    };
    let in_order = Vec::from_iter(0..17);
    let mut as_text = in_order.clone();
    as_text.sort_by_key(|at| (at + 1).to_string());
    let counting = |at: usize| format!("m{}", at + 1);
    for text in [
        matrix("", &counting, &|_| String::new(), &in_order),
        matrix("", &counting, &|_| String::new(), &as_text),
        matrix("", &|at| format!("X{}", at + 1), &|_| String::new(), &in_order),
        matrix("id,", &counting, &|row| format!("{},", 1001 + row), &as_text),
        matrix("", &|at| char::from(b'A' + at as u8).into(), &|_| String::new(), &in_order),
        matrix("A,", &|at| char::from(b'B' + at as u8).into(), &|row| format!("{},", 1001 + row), &in_order),
        matrix("v1,", &|at| format!("v{}", at + 2), &|row| format!("{},", 1001 + row), &in_order),
        matrix("id,", &|at| format!("_{}", 1001 + at), &|row| format!("{},", 1001 + row), &as_text),
        matrix(",name,id,", &counting, &|row| format!("{row},town {row},{},", 1001 + row), &in_order),
    ] {
        println!("{}", &text[..40]);
        assert_clean(fit_weights("w.csv", text));
    }
    // The data may have just these names as ids, and they do not sort as they count.
    let wards: String =
        (0..17).fold(csv(), |text, at| text.replace(&format!("\n{}", 1001 + at), &format!("\n{}", counting(at))));
    assert_clean(fit_files(
        wards,
        "w.csv",
        matrix("", &counting, &|_| String::new(), &in_order),
        &ReadOptions::default(),
    ));
    let short = matrix("id,", &counting, &|row| format!("{},", 1001 + row), &in_order[..16]);
    assert_refused(fit_weights("w.csv", short), &["neither a square matrix"]);
}

#[test]
fn a_long_header_may_start_with_1() {
    ["w.gwt", "w.txt"]
        .into_iter()
        .for_each(|name| assert_clean(fit_weights(name, gwt().replacen("17", "1 17 map id", 1))));
}

#[test]
fn a_row_with_numbers_is_data_whatever_its_name() {
    for name in ["DE11: Stuttgart", "*d"] {
        let text = format!("name,y,x,p,q,r,s\na,1,10,1,1,1,1\nb,2,20,1,1,1,1\nc,3,30,1,1,1,1\n{name},6,40,,,,\n");
        assert_mean(&text, json!({}), 3.0);
    }
}

#[test]
fn a_header_between_spaces_may_lack_the_row_names_or_be_a_comment() {
    assert_mean("\"y\" \"x\"\n0 1 10\n1 2 20\n2 3 30\n3 6 40\n", json!({}), 3.0);
    assert_mean("# y x\n1 10\n2 20\n3 30\n6 40\n", json!({}), 3.0);
}

#[test]
fn weights_that_are_sorted_or_small_whole_numbers_are_no_row_numbers() {
    let notes = |name: &str, weight: fn(usize) -> usize| {
        let links: String = (1..=10)
            .map(|from| format!("{from},{},{}\n", [2, 1, 2][from % 3] + from / 3 % 2 * 10, weight(from)))
            .collect();
        let weights = read_weights("w.csv", &format!("a,b,{name}\n{links}"), &ReadOptions::default()).unwrap();
        format!("{weights:?}")
    };
    assert!(notes("commuters", |from| 1000 + 37 * from).contains("is taken as the weight"));
    assert!(notes("n", |from| [1, 2, 11][from % 3]).contains("is taken as the weight"));
}
