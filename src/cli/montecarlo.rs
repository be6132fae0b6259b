//! `geolag montecarlo`.

use std::path::{Path, PathBuf};

use super::output::{Output, check_destinations, given, say};
use super::progress::with_bar;
use crate::error::Result;
use crate::io::saved;
use crate::simulate::results::Study;
use crate::simulate::{Design, Plan};

pub(super) const EXAMPLE: &str = "Examples:\n  geolag montecarlo examples/designs/counties.toml\n  \
    geolag montecarlo design.toml --range 1:500 -o first.json\n  geolag montecarlo --merge first.json second.json";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The design, in TOML
    #[arg(required_unless_present = "merge")]
    design: Option<PathBuf>,
    #[command(flatten)]
    plan: Plan,
    /// Run nothing, but merge these results of one design, saved as JSON
    #[arg(long, num_args = 1.., value_name = "RESULT", conflicts_with_all = ["design", "range", "case", "threads"])]
    merge: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(Arguments { design: path, plan, merge, output }: &Arguments) -> Result<()> {
    let design = path.as_deref().map(Design::read).transpose()?;
    let named = design.as_ref().map(Design::inputs).unwrap_or_default();
    let inputs: Vec<&Path> = path.iter().chain(merge).chain(&named).map(PathBuf::as_path).collect();
    check_destinations(&given([&output.output]), &inputs)?;
    output.check()?;
    let study = match design {
        Some(design) => with_bar(|progress| design.run(plan, &progress))?,
        None => {
            Study::merged(merge.iter().map(|path| Ok(saved::read(path, Study::from_json)?.0)).collect::<Result<_>>()?)?
        }
    };
    study.warnings().iter().for_each(|warning| say("warning", warning));
    output.write(study.render(output.format()), Vec::new())
}
