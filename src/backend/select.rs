//! Which backend a fit uses.

use std::sync::Arc;

#[cfg(feature = "gpu")]
use super::auto::{Auto, Card};
use super::{Backend, Cpu};
use crate::error::{Error, Result, fail};
use crate::progress::Reporter;
use crate::spec::BackendChoice;
use crate::weights::Links;

/// The name of the backend that chooses between the CPU and a card, job by job.
pub(super) const AUTO: &str = "auto";

/// A backend, and whether the CPU takes over if it fails.
pub(crate) struct Selection {
    backend: Result<Arc<dyn Backend>>,
    falls_back: bool,
    devices: Devices,
}

impl Selection {
    pub fn new(choice: BackendChoice, adapter: Option<&str>, given: Option<Arc<dyn Backend>>) -> Self {
        let mut devices = Devices::default();
        let backend = match (given, adapter) {
            (Some(_), Some(_)) => Err(Error::Usage("an adapter cannot be named beside a backend of your own".into())),
            (Some(given), None) => Ok(given),
            (None, _) => devices.backend(choice, adapter),
        };
        Self { backend, falls_back: choice == BackendChoice::Auto, devices }
    }

    /// One product, ahead of the job. If the caller's backend fails under `auto`, the job will find that out too.
    pub fn times(&self, links: &Links, vector: &[f64], progress: &Reporter) -> Result<Vec<f64>> {
        match self.backend.clone().and_then(|backend| backend.times(links, vector, progress)) {
            Err(Error::Device(_)) if self.falls_back => Ok(links.times(vector)),
            outcome => outcome.map_err(with_way_out),
        }
    }

    /// Runs `job`, and again on the CPU if the caller's backend fails under `auto`. Returns the warning for a failure
    /// that the CPU made up for.
    pub fn run<T>(self, job: impl Fn(Arc<dyn Backend>) -> Result<T>) -> Result<(T, Option<String>)> {
        match self.backend.and_then(&job) {
            Err(Error::Device(cause)) if self.falls_back => Ok((job(Arc::new(Cpu::new()))?, Some(taken_over(&cause)))),
            outcome => Ok((outcome.map_err(with_way_out)?, self.devices.warning())),
        }
    }
}

fn with_way_out(error: Error) -> Error {
    if let Error::Device(cause) = error { Error::Device(format!("{cause}; use --backend cpu")) } else { error }
}

fn taken_over(cause: &str) -> String {
    format!("{cause}; the CPU did the work instead")
}

/// The backend and the device that a result names as having done its work.
pub(crate) fn credit(backend: &dyn Backend) -> (String, Option<String>) {
    let adapter = backend.adapter();
    match backend.name() {
        AUTO if adapter.is_some() => ("gpu".into(), adapter),
        AUTO => ("cpu".into(), None),
        name => (name.into(), adapter),
    }
}

/// The source of backends that share their devices, so that each is opened at most once.
#[derive(Default)]
pub(crate) struct Devices {
    /// By the name that was asked for.
    #[cfg(feature = "gpu")]
    cards: Vec<(Option<String>, Arc<Card>)>,
    /// Whether so many fits will follow that the time to open a device does not count.
    #[cfg(feature = "gpu")]
    lasting: bool,
}

impl Devices {
    #[cfg(feature = "cli")]
    pub fn for_many_fits() -> Self {
        Self { lasting: true, ..Self::default() }
    }

    pub fn backend(&mut self, choice: BackendChoice, adapter: Option<&str>) -> Result<Arc<dyn Backend>> {
        choice.check_adapter(adapter)?;
        if choice == BackendChoice::Cpu { Ok(Arc::new(Cpu::new())) } else { self.with_card(choice, adapter) }
    }
}

#[cfg(feature = "gpu")]
impl Devices {
    fn with_card(&mut self, choice: BackendChoice, name: Option<&str>) -> Result<Arc<dyn Backend>> {
        let card = match self.cards.iter().find(|(known, _)| known.as_deref() == name) {
            Some((_, card)) => card.clone(),
            None => {
                let card = Arc::new(Card::new(name.map(super::Adapter::named).transpose()?));
                self.cards.push((name.map(String::from), card.clone()));
                card
            }
        };
        if choice == BackendChoice::Gpu {
            return Ok(card.open()?);
        }
        if let Some(adapter) = name.and_then(|_| card.adapter()).filter(|adapter| adapter.software) {
            fail!(Usage, "--backend auto never takes a software adapter such as {adapter}; add --backend gpu");
        }
        Ok(Arc::new(Auto::new(card, self.lasting)))
    }

    /// Says so if a card has failed under `auto`.
    pub fn warning(&self) -> Option<String> {
        self.cards.iter().find_map(|(_, card)| card.failure()).map(taken_over)
    }
}

#[cfg(not(feature = "gpu"))]
impl Devices {
    fn with_card(&mut self, choice: BackendChoice, name: Option<&str>) -> Result<Arc<dyn Backend>> {
        if name.is_some() {
            fail!(Usage, "geolag was built without its gpu feature, so it has no adapter to choose");
        } else if choice == BackendChoice::Gpu {
            fail!(Device, "geolag was built without its gpu feature");
        }
        Ok(Arc::new(Cpu::new()))
    }

    pub fn warning(&self) -> Option<String> {
        None
    }
}
