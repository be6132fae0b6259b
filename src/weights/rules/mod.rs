//! Weights from where the units are: by contiguity, by distance, or on a lattice.

mod contiguity;
mod index;
mod lattice;
mod points;

pub(crate) use index::PlaceIndex;
use serde::{Deserialize, Serialize};

use super::decay::Decay;
use super::{Links, Order, Weights, distances};
use crate::error::{Error, Result, excerpt, fail, listing};
use crate::ids::{Id, Ids};
use crate::memory;
use crate::shapes::{Place, Shapes, fits_degrees};
use crate::table::Table;

/// The most links that a rule may make: 3 GB, and several times that in a fit.
pub(crate) const MOST_LINKS: usize = 250_000_000;
/// Beyond this, the weights of ordinary distances leave the range of doubles.
const MOST_POWER: f64 = 20.0;

/// What a rule needs to know about the geometry, and how distances and masses become weights.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RuleOptions {
    /// The two columns of coordinates (default: the points, or the centres of the polygons, in the data)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules", value_name = "X,Y", value_delimiter = ','))]
    pub coords: Vec<String>,
    /// The coordinates are longitude and latitude in degrees; distances are great-circle km
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules"))]
    pub lonlat: bool,
    /// Measure distances in the plane of the coordinates, even if the data say that they are degrees
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules"))]
    pub planar: bool,
    /// Polygons this close touch (default: 1e-9 of the map's extent)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules", value_name = "DISTANCE"))]
    pub snap: Option<f64>,
    /// The weights of every idw rule are 1/distance^P (default: 1)
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules", value_name = "P", allow_negative_numbers = true))]
    pub power: Option<f64>,
    /// The weights file holds distances, which this rule turns into weights: idw:inf, idw:50, exp:20, gauss:20, knn:6, band:50
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules", value_name = "RULE"))]
    pub distances: Option<String>,
    /// Multiply each weight of every W by this column of the unit that it leads to, before normalizing
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules", value_name = "COLUMN", alias = "size"))]
    pub mass: Option<String>,
    /// With --mass, multiply the weight from i to j by m_j/(m_i + m_j) instead
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Rules"))]
    pub mass_share: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Rule {
    /// Whether a shared point is enough, or an edge is needed.
    Contiguity {
        corners: bool,
    },
    Lattice {
        corners: bool,
    },
    Nearest(usize),
    /// Every pair within the distance, which is infinite for all pairs.
    Band {
        distance: f64,
        decay: Decay,
    },
}

impl Rule {
    /// `None` if the text names a file.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        let lower = text.trim().to_lowercase();
        let mut parts = lower.split(':').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let arguments: Vec<&str> = parts.collect();
        let positive = |text: &str| text.parse::<f64>().ok().filter(|number| *number > 0.0);
        let within = |distance: &str, decay: Decay| positive(distance).map(|distance| Self::Band { distance, decay });
        let kernel = |range: &str, distance: &str| {
            let range = positive(range).filter(|range| range.is_finite())?;
            within(distance, if name == "exp" { Decay::Exponential { range } } else { Decay::Gaussian { range } })
        };
        let rule = match (name, &arguments[..]) {
            ("queen" | "rook", []) => Some(Self::Contiguity { corners: name == "queen" }),
            ("grid-queen" | "grid-rook", []) => Some(Self::Lattice { corners: name == "grid-queen" }),
            ("knn", [count]) => count.parse().ok().filter(|&count| count > 0).map(Self::Nearest),
            ("band", [distance]) => within(distance, Decay::Flat),
            ("idw", [distance]) => within(distance, Decay::Inverse { power: 1.0 }),
            ("exp" | "gauss", [range]) => kernel(range, "inf"),
            ("exp" | "gauss", [range, distance]) => kernel(range, distance),
            ("queen" | "rook" | "grid-queen" | "grid-rook" | "knn" | "band" | "idw" | "exp" | "gauss", _) => None,
            _ => return Ok(None),
        };
        if rule.is_none() {
            fail!(
                Usage,
                "cannot read the rule {}; the rules are queen, rook, grid-queen, grid-rook, knn:6, band:50, idw:50, idw:inf, \
                 exp:20 and gauss:20, or exp:20:50 and gauss:20:50 within a distance",
                excerpt(text)
            );
        }
        Ok(rule)
    }

    /// Refuses a `--power` that none of these rules has a use for.
    pub fn check_power(rules: &[Self], power: Option<f64>) -> Result<()> {
        let Some(power) = power else { return Ok(()) };
        if !rules.iter().any(|rule| matches!(rule, Self::Band { decay: Decay::Inverse { .. }, .. })) {
            fail!(Usage, "--power is for the rules idw:D and idw:inf; leave it out, or use one of them");
        } else if !(power > 0.0 && power <= MOST_POWER) {
            fail!(Usage, "--power is the P of 1/distance^P, above 0 and at most {MOST_POWER}; not {power}");
        }
        Ok(())
    }

    /// The same rule with the `--power` of an inverse distance.
    pub fn with_power(self, power: Option<f64>) -> Self {
        match (self, power) {
            (Self::Band { distance, decay: Decay::Inverse { .. } }, Some(power)) => {
                Self::Band { distance, decay: Decay::Inverse { power } }
            }
            _ => self,
        }
    }
}

impl RuleOptions {
    /// The coordinates, or the centre of the shape, of each row's unit.
    pub(crate) fn places_by_row(&self, table: &Table, id: Option<&str>) -> Result<Vec<Place>> {
        let units = Units::new(table, id)?;
        let places = units.places(self)?;
        Ok(units.of_row.iter().map(|&unit| places[unit as usize]).collect())
    }

    /// The shapes of a table, if they give the coordinates and are said to be in degrees, and no option overrides that.
    fn shapes_in_degrees<'a>(&self, table: &'a Table) -> Option<&'a Shapes> {
        let left_open = self.coords.is_empty() && !self.lonlat && !self.planar;
        table.shapes.as_ref().filter(|shapes| shapes.in_degrees && left_open)
    }

    /// Whether distances are on the sphere: by the option, or by the reference system of the table's shapes.
    pub(crate) fn on_sphere(&self, table: &Table) -> bool {
        self.lonlat || self.shapes_in_degrees(table).is_some_and(Shapes::fit_degrees)
    }

    /// The warning that coordinates which look like degrees are not taken for such.
    pub(crate) fn planar_warning(&self) -> Option<String> {
        let in_degrees = self.coords.first().is_some_and(|name| name.to_lowercase().starts_with("lon"));
        (in_degrees && !self.lonlat && !self.planar)
            .then(|| "the coordinates are taken to be planar; if they are degrees, add --lonlat".into())
    }

    /// What was made of shapes in degrees.
    pub(crate) fn degrees_note(&self, table: &Table) -> Option<String> {
        let source = &table.source;
        Some(match self.shapes_in_degrees(table)?.fit_degrees() {
            true => format!(
                "the geometry of {source} is in degrees, so distances are great-circle km, as under --lonlat; --planar measures them in the plane"
            ),
            false => format!(
                "{source} says that it is in degrees, but its coordinates cannot be; they are taken to be planar"
            ),
        })
    }

    /// Refuses the options that none of these weights, each a rule or a file, would use.
    pub(crate) fn check(&self, sources: &[&str]) -> Result<()> {
        self.check_with_places(sources, false)
    }

    /// The same for a command that may need the `places` of the units whatever the weights are, for a map or for
    /// Conley's standard errors.
    pub(crate) fn check_with_places(&self, sources: &[&str], places: bool) -> Result<()> {
        let mut rules =
            sources.iter().filter_map(|source| Rule::parse(source).transpose()).collect::<Result<Vec<Rule>>>()?;
        let polygons = rules.iter().filter(|rule| matches!(rule, Rule::Contiguity { .. })).count();
        let uses_geometry = places || !rules.is_empty();
        let uses_coordinates = places || polygons < rules.len();
        if !self.coords.is_empty() && !uses_coordinates {
            fail!(
                Usage,
                "--coords is for --plot, --se conley and the rules knn, band, idw, exp, gauss, grid-queen and grid-rook; leave it out, or use one of them with -w"
            );
        } else if self.lonlat && !uses_geometry {
            fail!(
                Usage,
                "--lonlat is for --plot, --se conley or a rule such as -w knn:6; a weights file is used as it is"
            );
        } else if self.planar && !uses_geometry {
            fail!(
                Usage,
                "--planar is for --plot, --se conley or a rule such as -w knn:6; a weights file is used as it is"
            );
        } else if self.planar && self.lonlat {
            fail!(Usage, "--planar is the opposite of --lonlat; give one of them");
        } else if self.snap.is_some_and(|snap| polygons == 0 || !(0.0..1e100).contains(&snap)) {
            fail!(Usage, "--snap is a distance of 0 or more, for the rules queen and rook");
        } else if self.mass_share && self.mass.is_none() {
            fail!(Usage, "--mass-share needs --mass, which names the column of masses");
        } else if self.mass.is_some() && sources.is_empty() {
            fail!(Usage, "--mass scales spatial weights; give them with -w, or leave it out");
        }
        rules.extend(self.rule_of_distances(sources)?);
        Rule::check_power(&rules, self.power)
    }

    /// The rule of `--distances`, which is for the one file among the `sources`.
    fn rule_of_distances(&self, sources: &[&str]) -> Result<Option<Rule>> {
        let Some(text) = &self.distances else { return Ok(None) };
        let rule = distances::parse_rule(text)?;
        let mut files = Vec::from_iter(sources.iter().filter(|source| matches!(Rule::parse(source), Ok(None))));
        files.sort_unstable();
        files.dedup();
        match files.len() {
            0 => fail!(
                Usage,
                "--distances is for a file of distances, as in -w minutes.csv --distances {text}; on coordinates, give the rule after -w"
            ),
            1 => Ok(Some(rule)),
            _ => fail!(
                Usage,
                "--distances does not say which of {} holds distances; turn that one into weights first, with `geolag weights FILE --distances {text} -o W.gwt`",
                listing(files)
            ),
        }
    }

    /// The rule of `--distances` with its `--power`, which may be meant for another rule.
    #[cfg(any(feature = "capi", feature = "cli"))]
    pub(crate) fn for_distances(&self) -> Result<Option<(&str, Option<f64>)>> {
        let Some(text) = &self.distances else { return Ok(None) };
        let takes_power = Rule::check_power(&[distances::parse_rule(text)?], self.power).is_ok();
        Ok(Some((text, self.power.filter(|_| takes_power))))
    }
}

/// The units of a table: their ids, the first row of each, and the unit of each row.
pub(crate) struct Units<'a> {
    table: &'a Table,
    pub ids: Ids,
    first_rows: Vec<u32>,
    of_row: Vec<u32>,
}

impl<'a> Units<'a> {
    pub fn new(table: &'a Table, id: Option<&str>) -> Result<Self> {
        let (ids, first_rows, of_row) = table.units(id, false)?;
        Ok(Self {
            table,
            ids: ids.unwrap_or_else(|| (1..=table.rows() as i64).map(Id::Whole).collect()),
            first_rows,
            of_row,
        })
    }

    /// One number for each unit. In a panel it must be the same in every period.
    pub fn values(&self, name: &str) -> Result<Vec<f64>> {
        let column = self.table.column(name)?;
        let source = &self.table.source;
        if let Some(doubt) = &column.doubt {
            fail!(Input, "in column {name} of {source}, {doubt}");
        }
        let values: Vec<f64> = self.first_rows.iter().map(|&row| column.numbers[row as usize] + 0.0).collect();
        match (0..self.of_row.len())
            .find(|&row| column.numbers[row] != values[self.of_row[row] as usize] || column.numbers[row].abs() > 1e100)
        {
            None => Ok(values),
            Some(row) if column.numbers[row].abs() <= 1e100 => {
                fail!(
                    Input,
                    "{name} of id {} changes in row {} of {source}; each unit needs one value",
                    self.ids.get(self.of_row[row] as usize),
                    row + 1
                )
            }
            Some(row) => {
                fail!(
                    Input,
                    "the unit needs a number for {name} in row {} of {source}; fill it in or remove the row",
                    row + 1
                )
            }
        }
    }

    fn places(&self, options: &RuleOptions) -> Result<Vec<Place>> {
        let source = &self.table.source;
        let names: Vec<&str> = options.coords.iter().flat_map(|names| names.split(',')).map(str::trim).collect();
        let places: Vec<Place> = match (&names[..], &self.table.shapes) {
            ([x, y], _) => self.values(x)?.into_iter().zip(self.values(y)?).map(Place::from).collect(),
            ([], Some(shapes)) => {
                let lacking = |row: u32| {
                    Error::Input(format!(
                        "row {} of {source} has no point or polygon; remove it, or give --coords X,Y",
                        row + 1
                    ))
                };
                self.first_rows
                    .iter()
                    .map(|&row| shapes.centre(row as usize).ok_or_else(|| lacking(row)))
                    .collect::<Result<_>>()?
            }
            _ => fail!(Usage, "two columns of coordinates are needed; name them with --coords X,Y"),
        };
        if let Some(unit) = places.iter().position(|place| options.lonlat && !fits_degrees(place)) {
            let [lon, lat] = places[unit];
            let row = self.first_rows[unit] + 1;
            fail!(
                Input,
                "({lon}, {lat}) in row {row} of {source} is not a longitude and a latitude; give longitude first, or leave out --lonlat"
            );
        }
        Ok(places)
    }
}

/// The links that a rule made, and what it had to decide.
struct Made {
    links: Links,
    notes: Vec<String>,
}

pub(crate) fn check_links(rule: &str, links: f64) -> Result<()> {
    if links > MOST_LINKS as f64 {
        fail!(
            Input,
            "{rule} would make about {links:.1e} links and the limit is {MOST_LINKS}; choose fewer neighbours or a shorter distance"
        );
    }
    // A link is held twice while W is built.
    memory::check((24.0 * links) as u64, &format!("{rule}, with about {links:.1e} links,"))
}

impl Weights {
    /// Builds W for the units of `data` by a rule: `queen`, `rook`, `knn:6`, `band:50`, `idw:50`, `idw:inf`,
    /// `exp:20`, `gauss:20`, `exp:20:50`, `gauss:20:50`, `grid-queen` or `grid-rook`. `id` is the column that names the
    /// units; without it each row is one.
    pub fn from_rule(rule: &str, data: &Table, id: Option<&str>, options: &RuleOptions) -> Result<Self> {
        options.check(&[rule])?;
        let mut weights = Self::from_checked_rule(rule, data, id, options)?;
        if let Some(column) = &options.mass {
            weights.weigh_by(&Units::new(data, id)?.values(column)?, column, options.mass_share)?;
        }
        Ok(weights)
    }

    /// The same without the masses, for a caller that has checked the options before reading any data, and against
    /// all of its rules.
    pub(crate) fn from_checked_rule(rule: &str, data: &Table, id: Option<&str>, options: &RuleOptions) -> Result<Self> {
        let Some(parsed) = Rule::parse(rule)?.map(|parsed| parsed.with_power(options.power)) else {
            fail!(Usage, "{} is not a rule such as queen or knn:6", excerpt(rule))
        };
        let units = Units::new(data, id)?;
        let on_sphere = options.on_sphere(data);
        let made = match parsed {
            Rule::Contiguity { corners } => contiguity::build(&units, corners, options.snap)?,
            Rule::Lattice { corners } => lattice::build(&units, &units.places(options)?, corners, on_sphere)?,
            _ => points::build(&units.ids, &units.places(options)?, parsed, rule, on_sphere)?,
        };
        let mut weights = Self::from_checked(&format!("the rule {}", rule.trim()), units.ids, made.links);
        weights
            .warnings
            .extend(options.planar_warning().filter(|_| matches!(parsed, Rule::Nearest(_) | Rule::Band { .. })));
        weights.notes.extend(options.degrees_note(data).filter(|_| !matches!(parsed, Rule::Contiguity { .. })));
        weights.notes.extend(made.notes);
        weights.padding = id.and_then(|name| data.column(name).ok()).map_or(0, |column| column.zero_padding());
        Ok(Self {
            id_column: id.map(str::to_owned),
            order: if id.is_some() { Order::Ids } else { Order::Rows },
            ..weights
        })
    }
}
