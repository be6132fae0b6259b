//! The order of periods: numbers, dates, quarters and months sort by time, never as text.

use crate::error::{Result, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::table::{Table, is_missing, plain_number};

pub(super) struct Periods {
    /// The period of each row; the earliest is 0.
    pub of_row: Vec<u32>,
    pub labels: Vec<String>,
    /// Each period's place on a common scale, or why they have none.
    times: std::result::Result<Vec<f64>, String>,
}

impl Periods {
    pub fn single(rows: usize) -> Self {
        Self { of_row: vec![0; rows], labels: vec![String::new()], times: Ok(vec![0.0]) }
    }

    pub fn read(table: &Table, name: &str) -> Result<Self> {
        let column = table.column(name)?;
        let (mut seen, mut labels, mut of_row) = (Ids::default(), Vec::new(), Vec::with_capacity(table.rows()));
        for row in 0..table.rows() {
            let Some(id) = column.id(row).filter(|id| !matches!(id, Id::Text(text) if is_missing(text))) else {
                fail!(
                    Input,
                    "row {} of {} has no period in column {name}; fill it in or remove the row",
                    row + 1,
                    table.source
                );
            };
            of_row.push(seen.insert(id));
            if seen.len() > labels.len() {
                labels.push(column.label(row));
            }
        }
        let mut times = timeline(&seen.iter().map(Id::to_string).collect::<Vec<_>>());
        let mut order: Vec<usize> = (0..labels.len()).collect();
        match &mut times {
            Ok(times) => {
                order.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
                if let Some(pair) = order.windows(2).find(|pair| times[pair[0]] == times[pair[1]]) {
                    let (first, second) = (&labels[pair[0]], &labels[pair[1]]);
                    fail!(
                        Input,
                        "{first} and {second} in column {name} of {} are the same period; write it one way",
                        table.source
                    );
                }
                times.sort_by(f64::total_cmp);
            }
            Err(_) => order.sort_by_key(|&at| &labels[at]),
        }
        let mut rank = vec![0; order.len()];
        order.iter().enumerate().for_each(|(place, &at)| rank[at] = place as u32);
        of_row.iter_mut().for_each(|period| *period = rank[*period as usize]);
        Ok(Self { of_row, labels: order.iter().map(|&at| labels[at].clone()).collect(), times })
    }

    /// Lags need periods in a known order, at equal steps.
    pub fn check_consecutive(&self, source: &str) -> Result<()> {
        let times = match &self.times {
            Ok(times) => times,
            Err(reason) => fail!(
                Input,
                "lags need the order of the periods in {source}, but {reason}; write them as numbers, 2001-03-31 or 2001Q1"
            ),
        };
        let steps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let least = steps.iter().copied().fold(f64::INFINITY, f64::min);
        // Decimal years are often rounded.
        let slack = if times.iter().all(|time| time.fract() == 0.0) { 1.0 } else { 1.2 };
        if let Some(at) = steps.iter().position(|&step| step > slack * least) {
            let (before, after) = (&self.labels[at], &self.labels[at + 1]);
            fail!(
                Input,
                "the periods of {source} have a gap between {before} and {after}, so a lag is not defined; add the missing periods, or number them 1, 2, 3 if they do follow each other"
            );
        }
        Ok(())
    }
}

/// `1 dec 2019`, `01dec2019`, `december 1, 2019` or `dec-19`, year first and in digits.
fn with_month_as_number(label: &str) -> Option<String> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let word = label.split(|c: char| !c.is_alphabetic()).find(|word| word.len() >= 3)?;
    let month = 1 + MONTHS.iter().position(|name| name.starts_with(word))?;
    let runs: Vec<&str> = label.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).collect();
    // Two digits are a year from 1950 to 2049.
    let year = |run: &str| run.parse::<u32>().ok().map(|year| if year < 100 { 1950 + (year + 50) % 100 } else { year });
    match runs[..] {
        [only] => Some(format!("{}-{month}", year(only)?)),
        [first, day] if first.len() == 4 => Some(format!("{first}-{month}-{day}")),
        [day, last] => Some(format!("{}-{month}-{day}", year(last)?)),
        _ => None,
    }
}

/// A label as its runs of digits, and what is left when those are written `#`.
fn shape(label: &str) -> (String, Vec<i64>) {
    let label = label.trim_end_matches('Z').trim_end_matches("T00:00:00").trim_end_matches(" 00:00:00").to_lowercase();
    let label = with_month_as_number(&label).unwrap_or(label);
    let numbers =
        label.split(|c: char| !c.is_ascii_digit()).filter_map(|run| run.parse::<u32>().ok()).map(i64::from).collect();
    let mut pattern = String::new();
    for c in label.chars().filter(|c| !c.is_whitespace()) {
        let c = if c.is_ascii_digit() { '#' } else { c };
        if c != '#' || !pattern.ends_with('#') {
            pattern.push(c);
        }
    }
    (pattern, numbers)
}

/// Each label's place in time, in units in which consecutive periods are equally far apart.
fn timeline(labels: &[String]) -> std::result::Result<Vec<f64>, String> {
    if let Some(numbers) = labels.iter().map(plain_number).collect() {
        return Ok(numbers);
    }
    let (patterns, numbers): (Vec<String>, Vec<Vec<i64>>) = labels.iter().map(|label| shape(label)).unzip();
    let unknown = |at: usize| format!("{} is not a number or a date", excerpt(&labels[at]));
    if let Some(odd) =
        (0..labels.len()).find(|&at| patterns[at] != patterns[0] || numbers[at].len() != numbers[0].len())
    {
        return Err(format!(
            "{} and {} are not numbers or dates of one kind",
            excerpt(&labels[0]),
            excerpt(&labels[odd])
        ));
    }
    let within = |at: usize, most: i64| numbers.iter().all(|parts| (1..=most).contains(&parts[at]));
    let each = |time: &dyn Fn(&[i64]) -> i64| Ok(numbers.iter().map(|parts| time(parts) as f64).collect());
    match numbers[0].len() {
        1 => each(&|parts| parts[0]),
        2 => {
            let (year, part) = if within(0, 53) && !within(1, 53) { (1, 0) } else { (0, 1) };
            let marks = [('q', 4), ('h', 2), ('s', 2), ('w', 52)];
            let per_year = marks.iter().find(|mark| patterns[0].contains(mark.0)).map_or(12, |mark| mark.1);
            if within(part, per_year) {
                each(&|parts| parts[year] * per_year + parts[part])
            } else if numbers.iter().all(|parts| parts[1] % 100 == (parts[0] + 1) % 100) {
                // Years such as 2019/20.
                each(&|parts| parts[0])
            } else {
                Err(unknown(0))
            }
        }
        3 => {
            let orders: &[[usize; 3]] = if within(0, 31) { &[[2, 1, 0], [2, 0, 1]] } else { &[[0, 1, 2]] };
            let possible = orders.iter().filter(|order| within(order[1], 12) && within(order[2], 31));
            let readings: Vec<Vec<f64>> = possible
                .map(|order| date_times(numbers.iter().map(|parts| order.map(|at| parts[at])).collect()))
                .collect();
            choose_reading(readings)
                .ok_or_else(|| format!("in {} the day cannot be told from the month", excerpt(&labels[0])))
        }
        _ => Err(unknown(0)),
    }
}

/// Of day-first and month-first, the only reading, or the only one with equal steps.
fn choose_reading(mut readings: Vec<Vec<f64>>) -> Option<Vec<f64>> {
    let ranks = |times: &Vec<f64>| {
        let mut order: Vec<usize> = (0..times.len()).collect();
        order.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
        order
    };
    let even =
        |times: &Vec<f64>| ranks(times).windows(3).all(|at| times[at[1]] - times[at[0]] == times[at[2]] - times[at[1]]);
    if readings.iter().any(even) {
        readings.retain(even);
    }
    let agree = readings.windows(2).all(|pair| ranks(&pair[0]) == ranks(&pair[1]));
    readings.pop().filter(|_| agree)
}

/// Dates as months if no two share a month and all fall on one day or at its end, else as days.
fn date_times(dates: Vec<[i64; 3]>) -> Vec<f64> {
    let days = |[year, month, day]: [i64; 3]| {
        // Counted from March, so that a leap day ends the year.
        let (year, month) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
        365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day
    };
    let ends_month =
        |&[year, month, day]: &[i64; 3]| days([year, month, day]) + 1 == days([year + month / 12, month % 12 + 1, 1]);
    let monthly = dates.iter().all(|date| date[2] == dates[0][2]) || dates.iter().all(ends_month);
    dates.into_iter().map(|date| if monthly { 12 * date[0] + date[1] } else { days(date) } as f64).collect()
}
