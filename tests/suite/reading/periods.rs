//! Periods sort by time however they are spelt, or the doubt is named.

use super::{assert_clean, fit_data, recast};
use crate::assert_refused;

/// The clean panel with its three periods under these labels, earliest first in the file.
fn panel(labels: &str) -> String {
    let labels: Vec<&str> = labels.split('|').collect();
    recast(",", |at, text| match at {
        1 => format!("\"{}\"", labels[text.parse::<usize>().unwrap() - 2001]),
        _ => text.into(),
    })
}

fn latest_first(text: &str) -> String {
    let (header, rows) = text.split_once('\n').unwrap();
    rows.lines().rev().fold(format!("{header}\n"), |text, row| text + row + "\n")
}

#[test]
fn periods_sort_by_time() {
    let all = [
        "9|10|11",
        "-1|0|1",
        "99|00|01",
        "200111|200112|200201",
        "2001.9|2001.10|2001.11",
        "2001.11|2001.12|2002.01",
        "2001.50|2001.75|2002.00",
        "20011130|20011231|20020131",
        "2000Q4|2001Q1|2001Q2",
        "Q4 2000|Q1 2001|Q2 2001",
        "99Q4|00Q1|00Q2",
        "Q4 99|Q1 00|Q2 00",
        "y1 q4|y2 q1|y2 q2",
        "2000m12|2001m1|2001m2",
        "12/99|01/00|02/00",
        "FY99|FY00|FY01",
        "1995-1999|2000-2004|2005-2009",
        "1995\u{2013}99|2000\u{2013}04|2005\u{2013}09",
        "1998/99|1999/00|2000/01",
        "98/99|99/00|00/01",
        "2000-01-31|2000-02-29|2000-03-31",
        "2000-12-25|2001-01-01|2001-01-08",
        "31.12.1999|31.03.2000|30.06.2000",
        "12/1/2000|1/1/2001|2/1/2001",
        "12/31/99|12/31/00|12/31/01",
        "31.12.49|31.12.50|31.12.51",
        "01dec2000|01jan2001|01feb2001",
        "31-Dec-99|31-Jan-00|29-Feb-00",
        "Dec-99|Jan-00|Feb-00",
        "Dec-49|Jan-50|Feb-50",
        "April 30, 2001|May 31, 2001|June 30, 2001",
        "1999-01-01T00:00:00.000000|2000-01-01T00:00:00.000000|2001-01-01T00:00:00.000000",
        "2001-02-01 00:00:00+01:00|2001-03-01 00:00:00+01:00|2001-04-01 00:00:00+02:00",
        "2001-01-31T23:00:00Z|2001-02-28T23:00:00Z|2001-03-31T22:00:00Z",
        "2001-12-31 23:00|2002-01-01|2002-01-01 01:00",
        "2001-03-25T01:00+0100|2001-03-25T03:00+0200|2001-03-25T04:00+0200",
        "3/31/2001 11:00 AM|3/31/2001 12:00 PM|3/31/2001 1:00 PM",
        "01DEC2000:00:00:00|01JAN2001:00:00:00|01FEB2001:00:00:00",
        "wave 9|wave 10|wave 11",
        "year -3|year -2|year -1",
        "t\u{2212}3|t\u{2212}2|t\u{2212}1",
        "t-1|t|t+1",
        "t-1|t0|t1",
        "t-01|t-02|t-03",
    ];
    for labels in all {
        println!("{labels}");
        assert_clean(fit_data(panel(labels)));
        assert_clean(fit_data(latest_first(&panel(labels))));
    }
}

#[test]
fn a_dash_is_read_by_the_order_of_the_rows_or_not_at_all() {
    for labels in ["t-3|t-2|t-1", "wave-1|wave-2|wave-3"] {
        assert_clean(fit_data(panel(labels)));
        assert_refused(fit_data(latest_first(&panel(labels))), &["data.csv", "hyphen or a minus"]);
    }
}

#[test]
fn gaps_and_unknown_orders_are_refused() {
    for (labels, words) in [
        ("2000Q4|2001Q1|2001Q3", "gap between 2001Q1 and 2001Q3"),
        ("200111|200112|200202", "gap between 200112 and 200202"),
        ("1990-1994|1995-1999|2005-2009", "gap between 1995-1999 and 2005-2009"),
        ("before|during|after", "'before'"),
        ("01/02/2001|02/01/2001|03/04/2001", "cannot be told apart"),
    ] {
        assert_refused(fit_data(panel(labels)), &[words]);
    }
}
