//! `geolag weights`.

use std::path::{Path, PathBuf};

use clap::builder::RangedU64ValueParser;

use super::output::{check_destinations, given, say, write_all};
use crate::design::{Keys, Match};
use crate::error::{Result, fail};
use crate::io::matrices::write::write;
use crate::io::{ReadOptions, extension};
use crate::report::Format;
use crate::spec::{Missing, Normalize, Spec, UnitOrder};
use crate::table::Table;
use crate::threads::with_threads;
use crate::weights::rules::{Rule, RuleOptions, Units};
use crate::weights::{Map, Order, Weights};

pub(super) const EXAMPLE: &str = "Examples:\n  geolag weights data/counties/queen.gal\n  \
    geolag weights knn:6 --data data/counties/counties.csv --id FIPS --coords lon,lat --lonlat -o knn6.gal";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A weights file, or a rule: queen, rook, knn:6, band:50, idw:50, idw:inf, exp:20, gauss:20, grid-queen, grid-rook
    source: String,
    /// The table whose units W is for: rules and --mass need it, and a file is matched to it
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// The column of the data that names the units
    #[arg(long, value_name = "COLUMN", requires = "data")]
    id: Option<String>,
    /// Units of W that the data lack
    #[arg(long, requires = "data")]
    missing: Option<Missing>,
    /// The order of the rows of a W without ids
    #[arg(long, requires = "id")]
    unit_order: Option<UnitOrder>,
    /// Give each one-way link a way back
    #[arg(long)]
    mutual: bool,
    /// Link the units that are exactly so many links apart
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    order: Option<usize>,
    /// With --order, link the nearer ones too
    #[arg(long, requires = "order")]
    cumulative: bool,
    /// Scale W (default: write it as it is, and describe the range of rho after row)
    #[arg(long)]
    normalize: Option<Normalize>,
    /// Threads (default: all cores)
    #[arg(long)]
    threads: Option<usize>,
    #[command(flatten)]
    rule: RuleOptions,
    #[command(flatten)]
    reading: ReadOptions,
    /// The format of the description
    #[arg(long, help_heading = "Output", default_value_t = Format::Text)]
    format: Format,
    /// Write W: .gal, .gwt, .mtx, .csv (an edge list), .txt (Stata) or .swm
    #[arg(short, long, help_heading = "Output", value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Arguments {
    /// W for the units of the data, in their order and with their ids.
    fn for_data(&self, path: &Path) -> Result<Weights> {
        let table = Table::read_with(path, &self.reading)?;
        let given = match Rule::parse(&self.source)? {
            Some(_) => Weights::from_checked_rule(&self.source, &table, self.id.as_deref(), &self.rule),
            None => Weights::read_as_asked(&self.source, &self.rule, &self.reading),
        };
        let given = given.map_err(|error| error.after(&table.notes))?;
        let said = [&table.notes[..], &given.notes, &given.warnings].concat();
        self.matched(given, &table).map_err(|error| error.after(&said))
    }

    fn matched(&self, given: Weights, table: &Table) -> Result<Weights> {
        let id = self.id.as_deref();
        if self.unit_order.is_some() && given.order != Order::Unnamed {
            fail!(Usage, "--unit-order is for weights that have no ids; leave it out");
        }
        let spec = Spec {
            id: self.id.clone(),
            missing: self.missing.unwrap_or(Missing::Error),
            unit_order: self.unit_order,
            ..Spec::default()
        };
        spec.missing.check_outside_fit()?;
        let units = Units::new(table, id)?;
        let found = Match::new(&Keys::of_units(table, &spec)?, &given, &spec)?;
        let notes = [table.notes.clone(), found.notes].concat();
        let mut weights = Weights {
            matrix: given.matrix.select(&found.positions),
            unnamed: 0,
            notes,
            warnings: found.warnings,
            ..given
        };
        if let Some(name) = id {
            weights.ids = units.ids.clone();
            weights.order = Order::Ids;
            weights.id_column = Some(name.into());
            weights.padding = table.column(name)?.zero_padding();
        } else if given.unnamed > 0 {
            weights.ids = units.ids.clone();
        }
        self.reshape(weights, self.rule.mass.as_ref().map(|name| units.values(name)).transpose()?)
    }

    fn reshape(&self, mut weights: Weights, masses: Option<Vec<f64>>) -> Result<Weights> {
        if self.mutual {
            weights.make_mutual();
        }
        self.order.map(|order| weights.of_order(order, self.cumulative)).transpose()?;
        if let Some((masses, name)) = masses.zip(self.rule.mass.as_ref()) {
            weights.weigh_by(&masses, name, self.rule.mass_share)?;
        }
        Ok(weights)
    }
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { source, data, normalize, output, .. } = arguments;
    arguments.rule.check(&[source])?;
    if data.is_none() {
        arguments.reading.check_without_data()?;
    }
    check_destinations(&given([output]), &[given([data]), vec![Path::new(source)]].concat())?;
    let (description, file) = with_threads(arguments.threads, || {
        let mut weights = match data {
            Some(path) => arguments.for_data(path)?,
            None if Rule::parse(source)?.is_some() => {
                fail!(Usage, "the rule {source} needs the units; name their table with --data")
            }
            None if arguments.rule.mass.is_some() => fail!(Usage, "--mass names a column; name its table with --data"),
            None => arguments.reshape(Weights::read_as_asked(source, &arguments.rule, &arguments.reading)?, None)?,
        };
        let mut description = weights.describe(normalize.unwrap_or(Normalize::Row))?;
        let Some(path) = output else { return Ok((description, None)) };
        if let Some(normalize) = normalize {
            weights.matrix = Map::new(&weights.matrix, *normalize, &weights.source)?.matrix;
        }
        let (bytes, notes) = write(&weights, &extension(path)).map_err(|error| error.after(&description.notes))?;
        description.notes.extend(notes);
        Ok((description, Some((path.as_path(), bytes))))
    })?;
    description.notes.iter().for_each(|note| say("note", note));
    description.warnings.iter().for_each(|warning| say("warning", warning));
    write_all(&description.render(arguments.format), &Vec::from_iter(file))
}
