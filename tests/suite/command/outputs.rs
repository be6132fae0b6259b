//! No output harms an input or belies its name, what is written is read back, and a failure keeps its notes.

use super::{FIT, folder, run, run_with};
use crate::reading::{csv, gal, save};

#[test]
#[cfg(feature = "gis")]
fn no_output_replaces_a_side_file() {
    let folder = folder();
    let names = ["north.shp", "north.shx", "north.dbf", "north.prj", "north.cpg"];
    let original = |name: &str| std::fs::read(format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    names.into_iter().for_each(|name| drop(save(&folder, name, original(name))));
    for name in names {
        for line in [
            "fit north.shp -f id~1 --model ols --save-fitted",
            "moran north.dbf --column id -w w.gal -o",
            "weights knn:1 --data north.shp -o",
        ] {
            let done = run(&folder, &format!("{line} ./{name}"));
            assert!(done.status == 2 && done.said.contains("also an input"), "{line} {name}: {}", done.said);
        }
        assert_eq!(std::fs::read(folder.path().join(name)).unwrap(), original(name));
    }
}

#[test]
fn no_output_replaces_the_weights_of_a_period() {
    let folder = folder();
    (2001..2004).for_each(|year| drop(save(&folder, &format!("w{year}.txt"), gal())));
    let line = "fit data.csv -f y~x1 -w w{period}.txt --id id --time année --estimator diff-gmm --dynamic time -o";
    let done = run(&folder, &format!("{line} w2002.txt"));
    assert!(done.status == 2 && done.said.contains("also an input"), "{}", done.said);
    assert_eq!(std::fs::read_to_string(folder.path().join("w2002.txt")).unwrap(), gal());
    assert_eq!(run(&folder, &format!("{line} wfit.txt")).status, 0);
    // The refusal comes before the weights are read, and so before the fit.
    save(&folder, "w2003.txt", "not a W");
    assert!(run(&folder, &format!("{line} w2002.txt")).said.contains("also an input"));
}

#[test]
fn a_file_gets_the_format_that_its_name_says_or_is_not_written() {
    let folder = folder();
    for more in [
        "-o x.xlsx",
        "-o x.PDF",
        "-o x.json.gz",
        "-o x.csv --format json",
        "--save-fitted x.dta",
        "--save-effects x.json",
    ] {
        let done = run(&folder, &format!("{FIT} {more}"));
        assert_eq!(done.status, 2, "{more}: {}", done.said);
    }
    for line in [
        "devices -o x.xlsx",
        "bench --plot x.png",
        "moran data.csv --column y -w w.gal -o x.dta",
        "weights w.gal -o x.xlsx",
    ] {
        assert_eq!(run(&folder, line).status, 2, "{line}");
    }
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 2);
    for (name, more, start) in
        [("x.htm", "", "<"), ("x.txt", "--format json", "{"), ("x.log", "--format csv", "section,")]
    {
        assert_eq!(run(&folder, &format!("{FIT} -o {name} {more}")).status, 0);
        assert!(std::fs::read_to_string(folder.path().join(name)).unwrap().starts_with(start), "{name}");
    }
}

#[test]
#[cfg(unix)]
fn streams_are_added_to_and_piped_data_are_an_input() {
    let folder = folder();
    let log = save(&folder, "log", "earlier\n");
    for name in ["/dev/stdout", "/dev/fd/1"] {
        let stream = std::fs::File::options().append(true).open(&log).unwrap();
        assert_eq!(run_with(&folder, &format!("{FIT} -o {name}"), |command| command.stdout(stream)).status, 0);
    }
    assert_eq!(std::fs::read_to_string(log).unwrap(), format!("earlier\n{}", run(&folder, FIT).out.repeat(2)));
    if cfg!(target_os = "linux") {
        let data = std::fs::File::open(folder.path().join("data.csv")).unwrap();
        let line = FIT.replace("data.csv", "-") + " --save-fitted data.csv";
        assert!(run_with(&folder, &line, |command| command.stdin(data)).said.contains("also an input"));
    }
}

#[test]
fn odd_ids_and_weights_survive_a_saved_w() {
    let folder = folder();
    let ids = [
        "-a",
        "=b",
        "'=b",
        "+c",
        "@d",
        "-7",
        "1.1",
        "1.10",
        "NA",
        "to",
        "e,f",
        "g;h",
        "6177001699582935030001",
        "*i",
        "#j",
    ];
    let link = |at: usize| format!("{} {} {}\n", ids[at], ids[(at + 1) % ids.len()], [1.125, 350.0, 2.375][at % 3]);
    let links: String = (0..ids.len()).map(link).collect();
    save(&folder, "odd.gwt", format!("{}\n{links}", ids.len()));
    for name in ["out.csv", "out.txt", "out.gwt"] {
        for line in [format!("weights odd.gwt -o {name}"), format!("weights {name} -o back.gwt")] {
            let done = run(&folder, &line);
            assert_eq!(done.status, 0, "{line}: {}", done.said);
        }
        assert_eq!(std::fs::read_to_string(folder.path().join("back.gwt")).unwrap().split_once('\n').unwrap().1, links);
    }
    save(&folder, "spaced.csv", "from,to\na b,a_b\na_b,a b\n");
    assert!(run(&folder, "weights spaced.csv -o out.gal").said.contains("would not be read back"));
}

#[test]
fn a_failure_prints_the_notes_that_came_before_it() {
    let folder = folder();
    let in_code_page = |text: String| text.chars().map(|c| c as u8).collect::<Vec<u8>>();
    save(&folder, "data.csv", in_code_page(csv().replace("\n1001", "\nKöln")));
    save(&folder, "ragged.csv", in_code_page(csv() + "1,2\n"));
    for line in [
        FIT,
        &FIT.replace("data", "ragged"),
        &FIT.replace("w.gal", "absent.gal"),
        "weights w.gal --data data.csv --id id",
    ] {
        let done = run(&folder, line);
        let said: Vec<&str> = done.said.lines().collect();
        assert!(done.status == 1 && said.len() == 2, "{line}: {}", done.said);
        assert!(said[0].starts_with("note:") && said[0].contains("--encoding") && said[1].starts_with("error:"));
    }
}
