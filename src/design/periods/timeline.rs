//! Labels of periods to places in time: numbers, dates, timestamps, quarters, months, spans of years and counted labels.
//!
//! Where labels can be read in several ways, the readings with equal steps are kept, and these must agree on the order.

use crate::error::excerpt;
use crate::table::plain_number;

/// Each label's place in time, in units in which consecutive periods are equally far apart.
type Times = Vec<f64>;

/// The times, or why the labels have none. The labels are distinct, and in the order in which the data first have them.
pub(super) fn timeline(labels: &[String]) -> Result<Times, String> {
    if labels.is_empty() {
        return Ok(Vec::new());
    }
    if let Some(numbers) = labels.iter().map(plain_number).collect() {
        return Ok(from_numbers(labels, numbers));
    }
    let lower: Vec<String> = labels.iter().map(|label| label.to_lowercase()).collect();
    let labels: Vec<&str> = lower.iter().map(String::as_str).collect();
    let moments: Vec<Moment<'_>> = labels.iter().map(|label| Moment::read(label)).collect();
    if moments.iter().any(|moment| moment.seconds.is_some()) {
        return from_moments(&moments);
    }
    from_counted(&labels).unwrap_or_else(|| from_calendar(&labels))
}

fn order(times: &Times) -> Vec<usize> {
    let mut order: Vec<usize> = (0..times.len()).collect();
    order.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
    order
}

fn is_distinct(times: &Times) -> bool {
    order(times).windows(2).all(|pair| times[pair[0]] < times[pair[1]])
}

fn is_even(times: &Times) -> bool {
    let steps: Times = order(times).windows(2).map(|pair| times[pair[1]] - times[pair[0]]).collect();
    steps.iter().all(|&step| step == steps[0] && step > 0.0)
}

fn choose(mut readings: Vec<Times>) -> Option<Times> {
    if readings.iter().any(is_even) {
        readings.retain(is_even);
    }
    let agree = readings.windows(2).all(|pair| order(&pair[0]) == order(&pair[1]));
    readings.pop().filter(|_| agree)
}

/// Numbers, which may spell a month (`200112`, `2001.12`), a day (`20011231`) or a year in two digits.
fn from_numbers(labels: &[String], numbers: Times) -> Times {
    let digits = |label: &str, span: std::ops::Range<usize>| label.get(span)?.parse::<u16>().ok().map(i64::from);
    let year = |label: &str| digits(label, 0..4).filter(|year| (1000..3000).contains(year));
    let month = |label: &str, span| digits(label, span).filter(|month| (1..=12).contains(month));
    let as_month = |label: &String| match label.as_bytes() {
        [_, _, _, _, b'.', ..] => Some((12 * year(label)? + month(label, 5..label.len())?) as f64),
        [_, _, _, _, _, _] => Some((12 * year(label)? + month(label, 4..6)?) as f64),
        _ => None,
    };
    let as_day = |label: &String| {
        Date::new(year(label)?, month(label, 4..6)?, digits(label, 6..8).filter(|_| label.len() == 8)?)
    };
    let months: Option<Times> = labels.iter().map(as_month).collect();
    // 2001.1 may also be a tenth of the year, or its first quarter.
    let has_points = labels.iter().any(|label| label.contains('.'));
    let months =
        months.filter(|months| !has_points || is_even(months) || labels.iter().any(|label| label.ends_with(".10")));
    let days = || labels.iter().map(as_day).collect::<Option<Vec<Date>>>().map(|dates| date_times(&dates));
    let years = || {
        across_century(
            &labels
                .iter()
                .map(|label| Run::of(label).pop().filter(|run| run.digits == label.len()))
                .collect::<Option<Vec<_>>>()?,
        )
    };
    months.or_else(days).or_else(years).unwrap_or(numbers)
}

/// A run of digits.
#[derive(Clone, Copy)]
struct Run {
    value: i64,
    digits: usize,
}

impl Run {
    fn of(label: &str) -> Vec<Self> {
        let runs = label.split(|c: char| !c.is_ascii_digit());
        runs.filter_map(|run| Some(Self { value: run.parse::<u32>().ok()?.into(), digits: run.len() })).collect()
    }
}

/// Years in full. With two digits, the century turns where that keeps the years closest together: 00 follows 99.
/// `None` if they go evenly round the whole century.
fn full_years(runs: &[Run]) -> Option<Vec<i64>> {
    let mut short: Vec<i64> = runs.iter().filter(|run| run.digits <= 2).map(|run| run.value).collect();
    short.sort_unstable();
    short.dedup();
    let gap_before = |at: usize| (short[at] - short[(at + short.len() - 1) % short.len()] + 99) % 100;
    let widest = (0..short.len()).map(gap_before).max();
    let starts: Vec<i64> = (0..short.len()).filter(|&at| Some(gap_before(at)) == widest).map(|at| short[at]).collect();
    let start = match starts[..] {
        [] => 0,
        [only] => only,
        _ => return None,
    };
    let century = if start < 50 && short.first() == Some(&start) { 2000 } else { 1900 };
    let full = |run: &Run| match run.digits {
        3.. => run.value,
        _ if run.value < start => century + 100 + run.value,
        _ => century + run.value,
    };
    Some(runs.iter().map(full).collect())
}

/// Numbers such as 98, 99, 00 and 01, if only as years they follow each other.
fn across_century(runs: &[Run]) -> Option<Times> {
    let years: Times = full_years(runs)?.into_iter().map(|year| year as f64).collect();
    let has = |range: std::ops::Range<i64>| runs.iter().any(|run| range.contains(&run.value));
    (runs.iter().all(|run| run.digits == 2) && has(90..100) && has(0..10) && is_even(&years)).then_some(years)
}

/// A label with one number in it, such as `wave 3`, `t-6` or `year -7`.
struct Counted<'a> {
    before: &'a str,
    after: &'a str,
    run: Run,
    /// The sign that stands directly before the number.
    sign: Option<char>,
    /// Whether that sign also touches a letter, so that it may be a hyphen.
    joined: bool,
}

impl<'a> Counted<'a> {
    fn read(label: &'a str) -> Option<Self> {
        let run = match Run::of(label)[..] {
            [only] => only,
            // Among t-1 and t+1, t is 0.
            [] if !label.contains(|c: char| c.is_ascii_digit()) => {
                return Some(Self {
                    before: label,
                    after: "",
                    run: Run { value: 0, digits: 0 },
                    sign: None,
                    joined: false,
                });
            }
            _ => return None,
        };
        let (before, rest) = label.split_at(label.find(|c: char| c.is_ascii_digit())?);
        let signed = before.trim_end();
        let sign = signed.chars().next_back().filter(|c| ['-', '+', '\u{2212}', '\u{2013}'].contains(c));
        let stem = sign.and_then(|sign| signed.strip_suffix(sign)).unwrap_or(signed);
        // A dash with a space on each side is as doubtful as one with none.
        let joined = stem.ends_with(char::is_alphabetic) || signed.len() < before.len();
        Some(Self { before: stem.trim_end(), after: rest.get(run.digits..)?.trim(), run, sign, joined })
    }

    fn has_dash(&self) -> bool {
        self.sign.is_some_and(|sign| sign != '+')
    }
}

/// `None` if the labels are not of this kind.
fn from_counted(labels: &[&str]) -> Option<Result<Times, String>> {
    let all: Vec<Counted<'_>> = labels.iter().map(|label| Counted::read(label)).collect::<Option<_>>()?;
    let first = &all[0];
    let alike = all.iter().all(|label| label.before == first.before && label.after == first.after);
    let numbered = all.iter().all(|label| label.run.digits > 0) || all.iter().any(|label| label.sign.is_some());
    if !alike || !numbered || month_name(labels[0]).is_some() {
        return None;
    }
    let runs: Vec<Run> = all.iter().map(|label| label.run).collect();
    let as_signs =
        || all.iter().map(|label| (if label.has_dash() { -label.run.value } else { label.run.value }) as f64).collect();
    let as_hyphens = || across_century(&runs).unwrap_or_else(|| runs.iter().map(|run| run.value as f64).collect());
    if all.iter().all(|label| !label.has_dash()) {
        return Some(Ok(as_hyphens()));
    } else if all.iter().any(|label| !label.has_dash() || !label.joined || label.sign == Some('\u{2212}')) {
        return Some(Ok(as_signs()));
    }
    // Every label has a dash that may be a hyphen. Its name and the order of the rows must then agree.
    let is_padded = runs.iter().any(|run| run.digits > run.value.to_string().len());
    let is_year = runs.iter().all(|run| run.value > 1000);
    let counts_up = ["wave", "w", "round", "phase", "visit", "survey", "q", "fy"].contains(&first.before);
    let rising = runs.is_sorted_by_key(|run| run.value);
    let falling = runs.is_sorted_by_key(|run| -run.value);
    Some(match first.before {
        _ if is_padded || is_year => Ok(as_hyphens()),
        "t" if falling => Ok(as_signs()),
        name if name != "t" && (rising || (counts_up && !falling)) => Ok(as_hyphens()),
        _ => Err(format!("the dash in {} may be a hyphen or a minus sign", excerpt(labels[0]))),
    })
}

/// A date with its time of day.
struct Moment<'a> {
    date: &'a str,
    seconds: Option<f64>,
    /// Seconds ahead of UTC.
    offset: f64,
}

impl<'a> Moment<'a> {
    fn read(label: &'a str) -> Self {
        Self::with_time(label).unwrap_or(Self { date: label, seconds: None, offset: 0.0 })
    }

    fn with_time(label: &'a str) -> Option<Self> {
        let colon = label.find(':')?;
        // SAS has a colon between the date and the time too.
        let after_date = label[..colon].contains(char::is_alphabetic)
            && label.matches(':').count() == 3
            && !label.contains(['t', ' ']);
        let start =
            if after_date { colon + 1 } else { label[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len() };
        let date = label[..start].strip_suffix(['t', ' ', ':', '_'])?.trim_end_matches([' ', ',']);
        let rest = &label[start..];
        let (clock, zone) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != ':' && c != '.').unwrap_or(rest.len()));
        let parts: Vec<f64> = clock.split(':').map(plain_number).collect::<Option<_>>()?;
        let hour = match zone.trim_start().get(..2) {
            Some("am") => parts[0] % 12.0,
            Some("pm") => parts[0] % 12.0 + 12.0,
            _ => parts[0],
        };
        let ahead = match Run::of(zone)[..] {
            [Run { value, digits: 4 }] => 3600 * (value / 100) + 60 * (value % 100),
            [hours] => 3600 * hours.value,
            [hours, minutes] => 3600 * hours.value + 60 * minutes.value,
            _ => 0,
        };
        let seconds = 3600.0 * hour + 60.0 * parts.get(1)? + parts.get(2).unwrap_or(&0.0);
        let offset = if zone.contains('-') { -ahead } else { ahead } as f64;
        (parts.len() <= 3 && hour <= 24.0 && Run::of(date).len() >= 2).then_some(Self {
            date,
            seconds: Some(seconds),
            offset,
        })
    }
}

/// The time of day counts only where the dates alone do not tell the periods apart at equal steps. Midnight in summer
/// and in winter are different hours of UTC.
fn from_moments(moments: &[Moment<'_>]) -> Result<Times, String> {
    let dates: Vec<&str> = moments.iter().map(|moment| moment.date).collect();
    let by_date = from_calendar(&dates);
    let readings = Parts::read(&dates).map(|parts| parts.dates()).unwrap_or_default();
    let by_clock = |dates: Vec<Date>| {
        let seconds = |(date, moment): (&Date, &Moment<'_>)| {
            86_400.0 * date.days() as f64 + moment.seconds.unwrap_or(0.0) - moment.offset
        };
        dates.iter().zip(moments).map(seconds).collect()
    };
    match (by_date, choose(readings.into_iter().map(by_clock).collect())) {
        (Ok(times), Some(exact)) if !is_distinct(&times) || (!is_even(&times) && is_even(&exact)) => Ok(exact),
        (Err(_), Some(exact)) => Ok(exact),
        (by_date, _) => by_date,
    }
}

/// The number of the month that a label names in English.
fn month_name(label: &str) -> Option<i64> {
    const MONTHS: &str = "january february march april may june july august september october november december";
    let mut words = label.split(|c: char| !c.is_alphabetic()).filter(|word| word.len() >= 3);
    words.find_map(|word| Some(1 + MONTHS.split(' ').position(|name| name.starts_with(word))? as i64))
}

/// Labels of one kind, as their runs of digits.
struct Parts {
    /// What is left of a label when its runs are written `#`.
    pattern: String,
    /// For each place in the pattern, the run of each label.
    places: Vec<Vec<Run>>,
    /// Whether the month was named. Its number is then the last of the places.
    named_month: bool,
}

impl Parts {
    fn read(labels: &[&str]) -> Result<Self, String> {
        let split = |label: &str| {
            let mut runs = Run::of(label);
            if let Some(month) = month_name(label) {
                runs.push(Run { value: month, digits: 1 });
                return (String::new(), runs);
            }
            let mut pattern = String::new();
            for c in label.chars().filter(|c| !c.is_whitespace()).map(|c| if c.is_ascii_digit() { '#' } else { c }) {
                pattern.extend((c != '#' || !pattern.ends_with('#')).then_some(c));
            }
            (pattern, runs)
        };
        let (pattern, first) = split(labels[0]);
        let mut places = vec![Vec::new(); first.len()];
        for label in labels {
            let (own, runs) = split(label);
            if own != pattern || runs.len() != places.len() {
                return Err(format!(
                    "{} and {} are not numbers or dates of one kind",
                    excerpt(labels[0]),
                    excerpt(label)
                ));
            }
            places.iter_mut().zip(runs).for_each(|(place, run)| place.push(run));
        }
        Ok(Self { named_month: month_name(labels[0]).is_some(), pattern, places })
    }

    fn within(&self, place: usize, most: i64) -> bool {
        self.places[place].iter().all(|run| (1..=most).contains(&run.value))
    }

    /// Whether the year may be at this place: it has the most digits, and two at least if any place has.
    fn may_be_year(&self, place: usize) -> bool {
        let digits = |place: usize| self.places[place].iter().map(|run| run.digits).min().unwrap_or(0).min(3);
        (0..self.places.len()).all(|other| digits(other) <= digits(place))
    }

    /// Each way to read three places as a date.
    fn dates(&self) -> Vec<Vec<Date>> {
        // The places of the year, the month and the day.
        let orders: &[[usize; 3]] = match (self.places.len(), self.named_month) {
            (3, true) if self.may_be_year(1) => &[[1, 2, 0]],
            (3, true) => &[[0, 2, 1]],
            (3, false) => &[[0, 1, 2], [2, 1, 0], [2, 0, 1]],
            _ => &[],
        };
        let read = |&[year, month, day]: &[usize; 3]| {
            let years = full_years(&self.places[year]).filter(|_| self.may_be_year(year))?;
            let date =
                |(at, year): (usize, i64)| Date::new(year, self.places[month][at].value, self.places[day][at].value);
            years.into_iter().enumerate().map(date).collect()
        };
        orders.iter().filter_map(read).collect()
    }

    /// Each way to read two places as a year and its month, quarter, half or week.
    fn parts_of_years(&self) -> Vec<Times> {
        let marks = [('q', 4), ('h', 2), ('s', 2), ('w', 52)];
        let per_year = marks.iter().find(|mark| self.pattern.contains(mark.0)).map_or(12, |mark| mark.1);
        let read = |(year, part): (usize, usize)| {
            let years =
                full_years(&self.places[year]).filter(|_| self.may_be_year(year) && self.within(part, per_year))?;
            Some(
                years
                    .iter()
                    .zip(&self.places[part])
                    .map(|(year, part)| (year * per_year + part.value) as f64)
                    .collect(),
            )
        };
        // A named month is not in doubt, and neither are labels such as y1 q2, whose year is counted.
        let year_first = self.named_month || self.places[0].iter().all(|run| run.digits == 1) && self.may_be_year(0);
        [(0, 1), (1, 0)].into_iter().take(if year_first { 1 } else { 2 }).filter_map(read).collect()
    }

    /// The first year of spans such as `1990-1994`, `1990-94` or `2019/20`.
    fn spans(&self) -> Option<Times> {
        let is_span = |(first, last): (&Run, &Run)| match (first.digits, last.digits) {
            (4, 4) => first.value <= last.value,
            (2 | 4, 2) => (1..=25).contains(&(last.value - first.value).rem_euclid(100)),
            _ => false,
        };
        let years = full_years(&self.places[0]).filter(|_| self.places[0].iter().zip(&self.places[1]).all(is_span))?;
        let times: Times = years.into_iter().map(|year| year as f64).collect();
        // Weeks such as 2001-13 and 2001-14 would start together.
        (!self.named_month && is_distinct(&times)).then_some(times)
    }
}

fn from_calendar(labels: &[&str]) -> Result<Times, String> {
    let parts = Parts::read(labels)?;
    let readings = match parts.places.len() {
        2 => {
            let months = parts.parts_of_years();
            // 2000-04, 2005-09 and 2010-14 are spans, though the first two could be months.
            if months.is_empty() { Vec::from_iter(parts.spans()) } else { months }
        }
        _ => parts.dates().iter().map(|dates| date_times(dates)).collect(),
    };
    let example = excerpt(labels[0]);
    match readings.is_empty() {
        true => Err(format!("{example} is not a number or a date")),
        false => {
            choose(readings).ok_or_else(|| format!("in {example} the day, the month and the year cannot be told apart"))
        }
    }
}

#[derive(Clone, Copy)]
struct Date {
    year: i64,
    month: i64,
    day: i64,
}

impl Date {
    fn new(year: i64, month: i64, day: i64) -> Option<Self> {
        ((1..=12).contains(&month) && (1..=31).contains(&day)).then_some(Self { year, month, day })
    }

    /// Counted from a March, so that a leap day ends the year.
    fn days(self) -> i64 {
        let year = self.year - i64::from(self.month < 3);
        let month = (self.month + 9) % 12;
        365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + self.day
    }

    fn ends_month(self) -> bool {
        self.days() + 1 == Self { year: self.year + self.month / 12, month: self.month % 12 + 1, day: 1 }.days()
    }
}

/// Dates as months if all fall on one day of the month or at its end, else as days.
fn date_times(dates: &[Date]) -> Times {
    let monthly = dates.iter().all(|date| date.day == dates[0].day) || dates.iter().all(|date| date.ends_month());
    dates.iter().map(|date| if monthly { 12 * date.year + date.month } else { date.days() } as f64).collect()
}
