//! `--backend auto`: each job goes to the CPU or to a card, by the work that it is predicted to take.
//!
//! Work is counted in products of a link and a column in single precision, of which a CPU does some 2e10 a second. The
//! prices below are estimates, since no hardware GPU has been measured. None depends on a clock or on the number of
//! threads, so a request makes the same choices each time.

use std::sync::{Arc, Mutex, OnceLock};

use super::gpu::{Precision, no_adapter};
use super::select::AUTO;
use super::{
    Adapter, Backend, Cpu, Dots, Gpu, Matrix, Pairs, Permutations, Probes, Program, Resident, Traffic, adapters,
    residents,
};
use crate::cache::{Lazy, lock};
use crate::error::{Error, Result};
use crate::weights::Links;

/// Finding the adapters, opening one and compiling the shaders.
pub(crate) const OPENING: f64 = 5e9;
/// Setting up a job and waiting for its end.
const ROUND_TRIP: f64 = 4e7;
const LAUNCH: f64 = 2e6;
/// Arranging a byte on the host and sending it across.
const BYTE: f64 = 20.0;
/// A step reads and writes about three registers, whatever its links.
const ROW: f64 = 3.0;
/// In a tile, a product is arithmetic alone, but each weight must be computed or gathered first.
const TILED: f64 = 0.3;
const WEIGHT: f64 = 10.0;

/// An adapter that is looked for and opened only when it is needed.
pub(super) struct Card {
    adapter: OnceLock<Option<Adapter>>,
    gpu: OnceLock<Result<Arc<Gpu>>>,
    /// Why `auto` no longer uses it.
    failure: OnceLock<String>,
}

impl Card {
    /// The given adapter, or else the best one.
    pub fn new(adapter: Option<Adapter>) -> Self {
        let adapter = adapter.map_or_else(OnceLock::new, |adapter| Some(adapter).into());
        Self { adapter, gpu: OnceLock::new(), failure: OnceLock::new() }
    }

    pub fn adapter(&self) -> Option<&Adapter> {
        self.adapter.get_or_init(|| adapters().into_iter().next()).as_ref()
    }

    pub fn open(&self) -> Result<Arc<Gpu>> {
        self.gpu.get_or_init(|| self.adapter().ok_or_else(no_adapter)?.open().map(Arc::new)).clone()
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    fn opened(&self) -> Option<&Gpu> {
        self.gpu.get()?.as_deref().ok()
    }
}

pub(super) struct Auto {
    card: Arc<Card>,
    /// Whether the card is worth opening for any gain at all.
    lasting: bool,
    account: Mutex<Account>,
}

/// The work of the jobs so far.
#[derive(Default)]
struct Account {
    on_cpu: f64,
    on_card: f64,
    /// What a card would have saved, had it been open.
    gain: f64,
}

/// A matrix that is uploaded to a backend when a job first needs it there.
struct Pending {
    links: Links,
    on_cpu: Lazy<Resident>,
    on_card: Lazy<Resident>,
}

impl Pending {
    fn resident(links: Links) -> Resident {
        Box::new(Self { links, on_cpu: Lazy::default(), on_card: Lazy::default() })
    }

    fn upload(&self, backend: &dyn Backend) -> Result<Resident> {
        backend.upload_links(&self.links)
    }

    /// The work of a product with so many columns.
    fn work(&self, columns: f64) -> f64 {
        let weights = self.links.work() as f64;
        match &self.links {
            Links::Stored(matrix) if !matrix.is_dense() => weights * columns,
            _ => weights * (TILED * columns + WEIGHT),
        }
    }

    fn bytes(&self) -> f64 {
        self.links.if_stored().map_or(0.0, |matrix| 8.0 * matrix.links() as f64)
    }
}

/// What a job does beside its program.
#[derive(Clone, Copy)]
struct Load {
    columns: usize,
    precision: Precision,
    /// Whether the columns go to the device and back, or are made there.
    travels: bool,
}

impl Auto {
    pub fn new(card: Arc<Card>, lasting: bool) -> Self {
        Self { card, lasting, account: Mutex::default() }
    }

    /// The job's work, and whether the card should do it.
    ///
    /// The jobs to come are unknown, so the card is opened once those so far would have repaid that. At worst this
    /// loses the price of opening it.
    fn decide(&self, program: &Program<'_>, matrices: &[&Pending], load: Load) -> (f64, bool) {
        let rows = program.size as f64;
        let columns = load.columns as f64 * if load.precision == Precision::Single { 1.0 } else { 2.0 };
        let products = program.steps.iter().filter(|step| step.product != 0.0);
        let steps = program.steps.len() as f64;
        let work = products.filter_map(|step| matrices.get(step.matrix)).map(|own| own.work(columns)).sum::<f64>()
            + ROW * rows * columns * steps;
        let bytes = if load.travels { 2.0 * 4.0 * rows * columns } else { 0.0 };
        let gain = work - ROUND_TRIP - LAUNCH * steps - BYTE * bytes;
        let opening = OPENING + BYTE * matrices.iter().map(|own| own.bytes()).sum::<f64>();
        let repays = {
            let mut account = lock(&self.account);
            account.gain += gain.max(0.0);
            gain > 0.0 && (self.lasting || account.gain >= opening)
        };
        (work, repays && self.card.failure().is_none() && self.card.adapter().is_some_and(|adapter| !adapter.software))
    }

    /// Runs a job on the card if that pays, and otherwise, or if the card fails, on the CPU. `on_card` leaves the dot
    /// products of the columns that it has finished, and `on_cpu` is told how many those are.
    fn run<T>(
        &self,
        program: &Program<'_>,
        load: Load,
        mut input: T,
        on_card: impl FnOnce(&Gpu, &Program<'_>, &mut T, &mut Vec<Dots>) -> Result<()>,
        on_cpu: impl FnOnce(&Cpu, &Program<'_>, T, usize) -> Result<Vec<Dots>>,
    ) -> Result<Vec<Dots>> {
        let pending: Vec<&Pending> = residents(program)?;
        let (work, takes_card) = self.decide(program, &pending, load);
        let mut dots = Vec::new();
        if takes_card {
            let outcome = self.card.open().and_then(|gpu| {
                let matrices = pending.iter().map(|own| own.on_card.try_get(|| own.upload(&*gpu)));
                on_card(
                    &gpu,
                    &Program { matrices: matrices.collect::<Result<_>>()?, ..program.clone() },
                    &mut input,
                    &mut dots,
                )
            });
            match outcome {
                Err(Error::Device(cause)) => _ = self.card.failure.set(cause),
                outcome => {
                    lock(&self.account).on_card += work;
                    return outcome.map(|()| dots);
                }
            }
        }
        lock(&self.account).on_cpu += work;
        let cpu = Cpu::new();
        let matrices = pending.iter().map(|own| own.on_cpu.try_get(|| own.upload(&cpu))).collect::<Result<_>>()?;
        let rest = on_cpu(&cpu, &Program { matrices, ..program.clone() }, input, dots.len())?;
        dots.extend(rest);
        Ok(dots)
    }
}

impl Backend for Auto {
    fn name(&self) -> &str {
        AUTO
    }

    /// The card, if it has done most of the work and is still there.
    fn adapter(&self) -> Option<String> {
        let account = lock(&self.account);
        self.card.opened().filter(|_| account.on_card > account.on_cpu && self.card.failure().is_none())?.adapter()
    }

    fn upload(&self, matrix: &Matrix) -> Result<Resident> {
        Ok(Pending::resident(Links::Stored(matrix.clone())))
    }

    fn upload_pairs(&self, pairs: &Pairs) -> Result<Resident> {
        Ok(Pending::resident(Links::Pairs(pairs.clone())))
    }

    fn apply(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        self.run(
            program,
            Load { columns: columns.len(), precision: Precision::Double, travels: true },
            columns,
            |gpu, program, columns, dots| gpu.apply_in(Precision::Double, program, columns, dots),
            |cpu, program, columns, done| cpu.apply(program, &mut columns[done..]),
        )
    }

    fn apply_single(&self, program: &Program<'_>, columns: &mut [&mut [f64]]) -> Result<Vec<Dots>> {
        self.run(
            program,
            Load { columns: columns.len(), precision: Precision::Single, travels: true },
            columns,
            |gpu, program, columns, dots| gpu.apply_in(Precision::Single, program, columns, dots),
            |cpu, program, columns, done| cpu.apply_single(program, &mut columns[done..]),
        )
    }

    fn probe(&self, program: &Program<'_>, probes: &Probes<'_>) -> Result<Vec<Dots>> {
        self.run(
            program,
            Load { columns: probes.indices.len(), precision: Precision::Single, travels: false },
            (),
            |gpu, program, (), dots| gpu.probe(program, probes).map(|all| *dots = all),
            |cpu, program, (), _| cpu.probe(program, probes),
        )
    }

    fn permute(&self, program: &Program<'_>, values: &[f64], permutations: &Permutations) -> Result<Vec<Dots>> {
        self.run(
            program,
            Load { columns: permutations.indices.len(), precision: Precision::Double, travels: false },
            (),
            |gpu, program, (), dots| gpu.permute(program, values, permutations).map(|all| *dots = all),
            |cpu, program, (), _| cpu.permute(program, values, permutations),
        )
    }

    fn traffic(&self) -> Traffic {
        self.card.opened().map(Gpu::traffic).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::credit;
    use crate::maps::{Links, Noise, assert_close, has_adapter};

    /// `auto` on a computer whose first adapter is a card, and a function that makes that card fail.
    fn on_a_card(lasting: bool) -> (Auto, impl Fn()) {
        let mut adapter = adapters().remove(0);
        let (gpu, destroy) = adapter.open_to_fail(None).unwrap();
        adapter.software = false;
        let card = Card { gpu: Ok(Arc::new(gpu)).into(), ..Card::new(Some(adapter)) };
        (Auto::new(Arc::new(card), lasting), destroy)
    }

    #[test]
    fn light_work_does_not_even_look_for_a_card() {
        let auto = Auto::new(Arc::new(Card::new(None)), false);
        crate::backend::tests::agrees_with_dense_products(&auto);
        assert!(auto.card.adapter.get().is_none());
        assert_eq!(credit(&auto), ("cpu".into(), None));
    }

    #[test]
    fn the_card_is_taken_once_the_jobs_would_have_repaid_it() {
        if has_adapter("the choices of auto") {
            let (auto, _) = on_a_card(false);
            let resident = auto.upload(Links::rook(100).weights().matrix()).unwrap();
            let takes_card = |steps: usize, columns: usize, travels: bool| {
                let program = Program::powers(&resident, 10_000, steps);
                let load = Load { columns, precision: Precision::Single, travels };
                auto.decide(&program, &residents(&program).unwrap(), load).1
            };
            // Each is 2.1e9 products, so the third passes the price of opening.
            assert_eq!([(); 4].map(|()| takes_card(50, 600, false)), [false, false, true, true]);
            // Neither a short job nor one that only moves its columns is worth a trip.
            assert!(!takes_card(5, 16, false) && !takes_card(1, 10_000, true));
        }
    }

    #[test]
    fn the_cpu_finishes_when_the_card_fails() {
        if has_adapter("a failure under auto") {
            let (auto, destroy) = on_a_card(true);
            let weights = Links::rook(100).row_normalized().weights();
            let run = |backend: &dyn Backend| {
                let resident = backend.upload(weights.matrix()).unwrap();
                let mut block = Noise::new(1).normal(10_000 * 32);
                let mut columns = Vec::from_iter(block.chunks_mut(10_000));
                (backend.apply(&Program::powers(&resident, 10_000, 70), &mut columns).unwrap(), block)
            };
            let want = run(&Cpu::new());
            run(&auto).1.iter().zip(&want.1).for_each(|(&got, &want)| assert_close(got, want, 1e-12, "a product"));
            assert_eq!(credit(&auto).0, "gpu");
            destroy();
            assert!(run(&auto) == want);
            assert_eq!(credit(&auto), ("cpu".into(), None));
            assert!(auto.card.failure().is_some_and(|cause| cause.contains("failed")));
        }
    }
}
