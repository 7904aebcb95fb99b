//! Starts the threads, and hands over to the command that was typed.

use super::args::{Cli, Command};
use super::invocation::Invocation;
use super::{Failure, manuals};

pub fn run(Cli { command, common }: Cli) -> Result<(), Failure> {
    start_threads(common.threads)?;
    if common.report.is_some() && !has_report_page(&command) {
        return Err(Failure::Message(
            "--report applies to inspect, prune, quantize, reorder, convert, pack and compile".to_owned(),
        ));
    }
    let invocation = Invocation::new(common)?;
    match command {
        Command::Prune(prune) => prune.run(invocation),
        Command::Quantize(quantize) => quantize.run(invocation),
        Command::Eval(eval) => eval.run(invocation),
        Command::Reorder(reorder) => reorder.run(invocation),
        Command::Convert(convert) => convert.run(invocation),
        Command::Inspect(inspect) => inspect.run(invocation),
        Command::Advise(advise) => advise.run(invocation),
        Command::Pack(pack) => pack.run(invocation),
        Command::Compile(compile) => compile.run(invocation),
        Command::Run(run) => run.run(invocation),
        Command::Verify(verify) => verify.run(invocation),
        Command::Completions { shell } => manuals::completions(shell),
        Command::Man { output } => manuals::man(output.as_deref()),
    }
}

/// Starts rayon's pool, with this thread as one of its own. To rayon, 0 threads means one for each core.
fn start_threads(threads: Option<u16>) -> Result<(), Failure> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.map_or(0, usize::from)).use_current_thread();
    pool.build_global().map_err(|error| Failure::Message(format!("cannot start threads: {error}; try fewer --threads")))
}

/// Whether the command can write its report as a page, with `--report`.
fn has_report_page(command: &Command) -> bool {
    matches!(
        command,
        Command::Inspect(_)
            | Command::Prune(_)
            | Command::Quantize(_)
            | Command::Reorder(_)
            | Command::Convert(_)
            | Command::Pack(_)
            | Command::Compile(_)
    )
}
