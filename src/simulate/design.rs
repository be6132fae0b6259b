//! The design of a Monte Carlo study, from its TOML file.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Process;
use crate::error::{Error, Result, fail};
use crate::io::saved;
use crate::keywords::Keywords;
use crate::plan::{Given, Plan};
use crate::spec::{Spec, StdErrors};

const SCHEMA: u32 = 1;
/// Options of a fit that the study sets, or that could not change what it reports.
const NOT_FOR_STUDIES: [&str; 11] =
    ["id", "time", "unit_order", "horizon", "ecm", "tests", "level", "impact_errors", "draws", "seed", "threads"];

type Settings = Map<String, Value>;

/// The file as it is written.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Written {
    schema: u32,
    pub title: String,
    pub replications: u64,
    pub seed: u64,
    process: Settings,
    fit: Settings,
    cases: Vec<Settings>,
    estimators: Vec<Settings>,
}

impl Default for Written {
    fn default() -> Self {
        Self {
            schema: SCHEMA,
            title: "Monte Carlo study".into(),
            replications: 1000,
            seed: 1,
            process: Default::default(),
            fit: Default::default(),
            cases: Default::default(),
            estimators: Default::default(),
        }
    }
}

/// One process, and the estimators with their names.
pub(super) struct Case {
    pub name: String,
    pub process: Process,
    pub estimators: Vec<(String, Spec)>,
}

pub(crate) struct Design {
    pub(super) written: Written,
    pub(super) cases: Vec<Case>,
    /// Where its paths start.
    pub(super) folder: PathBuf,
}

/// The name of each entry, and its settings on top of the common ones.
fn entries(kind: &str, all: &[Settings], common: &Settings) -> Result<Vec<(String, Settings)>> {
    let mut found: Vec<(String, Settings)> = Vec::new();
    for own in all {
        let mut own = own.clone();
        let Some(Value::String(name)) = own.remove("name") else { fail!(Input, "each of the [[{kind}]] needs a name") };
        if found.iter().any(|known| known.0 == name) {
            fail!(Input, "two of the [[{kind}]] have the name {name}");
        }
        found.push((
            name,
            common.clone().into_iter().chain(own).map(|(key, value)| (key.replace('-', "_"), value)).collect(),
        ));
    }
    Ok(found)
}

fn estimator(settings: &Settings, process: &Process, seed: u64) -> Result<Spec> {
    if let Some(key) = NOT_FOR_STUDIES.iter().find(|&&key| settings.contains_key(key)) {
        fail!(Input, "{key} has no place in a study; leave it out");
    }
    let mut spec = Spec {
        id: Some("id".into()),
        time: (process.periods > 1).then(|| "t".into()),
        seed,
        ..Keywords::new(settings.clone()).only()?
    };
    if spec.formula.is_empty() && spec.equations.is_empty() {
        spec.formula = process.formula();
    }
    if spec.se == Some(StdErrors::Conley) && !process.coordinates {
        fail!(Input, "conley needs to know where the units are; set coordinates = true in the process");
    }
    if !settings.contains_key("normalize") {
        spec.normalize = process.normalize;
    }
    Plan::new(
        &spec,
        Given {
            weights: 1 + usize::from(process.is_second_order() && !spec.model.is_linear()),
            durbin: process.durbin_weights.is_some() && spec.model.has_theta(),
            ..Given::default()
        },
    )?;
    Ok(spec)
}

impl Design {
    pub fn read(path: &Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new("")).into();
        Ok(saved::read(path, |text| Self::parse(text, folder))?.0)
    }

    fn parse(text: &str, folder: PathBuf) -> Result<Self> {
        let unreadable = |cause: toml::de::Error| {
            let line =
                cause.span().map_or(1, |span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
            Error::Input(format!("line {line}: {}", cause.message()))
        };
        let written: Written = toml::from_str(text).map_err(unreadable)?;
        // TOML has nan and inf, which would otherwise pass for an option left out.
        let all = [&written.process, &written.fit].into_iter().chain(&written.cases).chain(&written.estimators);
        if written.schema > SCHEMA {
            fail!(
                Input,
                "this design has schema {}, from a later release of geolag; upgrade to run it",
                written.schema
            );
        } else if written.estimators.is_empty() || written.replications == 0 {
            fail!(Input, "a design needs at least one of the [[estimators]], and one replication");
        } else if let Some((key, _)) = all.flatten().find(|(_, value)| value.is_null()) {
            fail!(Input, "{key} must be a finite number");
        }
        let estimators = entries("estimators", &written.estimators, &written.fit)?;
        let mut cases = entries("cases", &written.cases, &written.process)?;
        if cases.is_empty() {
            cases.push((String::new(), written.process.clone()));
        }
        let case = |(name, settings): (String, Settings)| {
            let within = |place: String| move |cause: Error| Error::Input(format!("{place}: {cause}"));
            let process = Keywords::new(settings).only().and_then(|process: Process| process.check().map(|()| process));
            let process =
                process.map_err(within(if name.is_empty() { "[process]".into() } else { format!("case {name}") }))?;
            let spec = |(name, settings): &(String, Settings)| {
                Ok((
                    name.clone(),
                    estimator(settings, &process, written.seed).map_err(within(format!("estimator {name}")))?,
                ))
            };
            Ok(Case { estimators: estimators.iter().map(spec).collect::<Result<_>>()?, name, process })
        };
        Ok(Self { cases: cases.into_iter().map(case).collect::<Result<_>>()?, written, folder })
    }

    /// The files that it names.
    pub fn inputs(&self) -> Vec<PathBuf> {
        let named = self.cases.iter().flat_map(|case| case.process.inputs().into_iter().flatten());
        named.map(|path| self.folder.join(path)).collect()
    }
}
