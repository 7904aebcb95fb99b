//! Turns the arguments into the library's options, runs the command and prints its report.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use serde::Serialize;
use spc::{
    ConvertOptions, InspectOptions, Limits, Output, Page, Progress, ReadOptions, Report, Selection, VerifyOptions,
    Weights,
};

use super::args::{Cli, Command, Common, Destination, Input};
use super::bar::Bar;
use super::{Failure, manuals, say};

pub fn run(Cli { command, common }: Cli) -> Result<(), Failure> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(common.threads.map_or(0, usize::from)).use_current_thread();
    pool.build_global()
        .map_err(|error| Failure::Message(format!("cannot start threads: {error}; try fewer --threads")))?;
    let (bar, progress) = Bar::new(common.quiet);
    let has_page = !matches!(
        command,
        Command::Advise(_)
            | Command::Eval(_)
            | Command::Run(_)
            | Command::Verify { .. }
            | Command::Completions { .. }
            | Command::Man { .. }
    );
    if common.report.is_some() && !has_page {
        return Err(Failure::Message(
            "--report applies to inspect, prune, quantize, reorder, convert, pack and compile".to_owned(),
        ));
    }
    let session = Session { page: common.report.as_ref().map(Page::new).transpose()?, common, bar, progress };
    let common = &session.common;
    let open = |input: &Input| session.open(input);
    let report = match command {
        Command::Compile(compile) => return compile.run(session),
        Command::Prune(prune) => return prune.run(session),
        Command::Quantize(quantize) => return quantize.run(session),
        Command::Eval(eval) => return eval.run(session),
        Command::Reorder(reorder) => return reorder.run(session),
        Command::Advise(advise) => return advise.run(session),
        Command::Completions { shell } => return manuals::completions(shell),
        Command::Man { output } => return manuals::man(output.as_deref()),
        Command::Convert { transpose, destination, input } => {
            input.refuse_pruning_options()?;
            let mut options = ConvertOptions::default();
            options.transpose = transpose;
            options.layers = input.selection();
            options.to = destination.to;
            options.depfile = common.depfile.clone();
            destination.write(common, |output| Ok(spc::convert(open(&input)?, &options, output)?))?
        }
        Command::Inspect { require, plot, input } => {
            common.refuse_depfile("inspect")?;
            let mut options = InspectOptions::default();
            options.layers = input.selection();
            options.require = require;
            options.plot = plot;
            let inspection = spc::inspect(open(&input)?, &options)?;
            if let Some(page) = &session.page {
                page.write_inspection(&inspection)?;
            }
            // A reader that leaves early must not turn a failed check into a pass.
            let printed = session.print(&inspection, &inspection.warnings, options.plot.as_deref());
            return match &inspection.violation {
                Some(violation) => Err(Failure::Check(violation.clone())),
                None => Ok(printed?),
            };
        }
        Command::Run(run) => return run.run(session),
        Command::Verify { folder, vlen, samples, input } => {
            common.refuse_depfile("verify, which writes no file")?;
            input.refuse_pruning_options()?;
            let mut options = VerifyOptions::default();
            options.layers = input.selection();
            options.vlen = vlen;
            options.input = samples;
            options.limits = common.limits();
            options.progress = session.progress.clone();
            let source = if input.path.is_some() {
                Some(open(&input)?)
            } else {
                input.refuse_reading_options().map(|()| None)?
            };
            let verification = spc::verify(&folder, source, &options)?;
            let Some(failure) = &verification.failure else {
                return Ok(session.print(&verification, &verification.warnings, None)?);
            };
            // A table of the layers that passed would bury the one line that matters.
            if common.json {
                session.print(&verification, &[], None).ok();
            }
            return Err(Failure::Check(failure.clone()));
        }
        Command::Pack { format, build, storage } => {
            let options = build.options(common)?;
            spc::pack(open(&build.input)?, format, &storage.options(), &options, &build.output)?
        }
    };
    session.finish(&report)
}

/// What every command has at hand.
pub struct Session {
    pub common: Common,
    bar: Bar,
    progress: Progress,
    page: Option<Page>,
}

impl Session {
    pub fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.limits = self.common.limits();
        options.progress = self.progress.clone();
        if let Some(page) = &self.page {
            page.watch(&mut options);
        }
        options
    }

    pub fn open(&self, input: &Input) -> Result<Weights, Failure> {
        input.open(self.read_options())
    }

    pub fn finish(self, report: &Report) -> Result<(), Failure> {
        if let Some(page) = &self.page {
            page.write(report)?;
        }
        Ok(self.print(report, &report.warnings, report.output.as_deref())?)
    }

    /// Clears the progress bar, and prints a report.
    pub fn print(
        self,
        report: &(impl Display + Serialize),
        warnings: &[String],
        output: Option<&Path>,
    ) -> io::Result<()> {
        let Self { common, bar, .. } = self;
        drop(bar);
        if common.json {
            writeln!(io::stdout(), "{}", serde_json::to_string_pretty(report)?)?;
        } else if !common.quiet {
            say(report.to_string().trim_end());
            for path in output.into_iter().chain(common.report.as_deref()) {
                say(format_args!("wrote {}", path.display()));
            }
        }
        for warning in warnings.iter().filter(|_| !common.quiet) {
            say(format_args!("spc: warning: {warning}"));
        }
        Ok(())
    }
}

impl Common {
    pub fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_expansion = self.max_expansion.unwrap_or(limits.max_expansion);
        limits.max_dimension = self.max_dimension.unwrap_or(limits.max_dimension);
        limits.max_memory = self.max_memory.unwrap_or(limits.max_memory);
        limits
    }

    pub fn refuse_depfile(&self, command: &str) -> Result<(), Failure> {
        match self.depfile {
            Some(_) => Err(Failure::Message(format!("--depfile does not apply to {command}"))),
            None => Ok(()),
        }
    }
}

impl Destination {
    pub fn write(
        &self,
        common: &Common,
        write: impl FnOnce(Output<'_>) -> Result<Report, Failure>,
    ) -> Result<Report, Failure> {
        match self.output.as_deref().filter(|&path| path != "-") {
            Some(path) => write(Output::File(path)),
            None if common.json => {
                Err(Failure::Message("--json uses standard output, so the weights need -o FILE".to_owned()))
            }
            None if io::stdout().is_terminal() => write(Output::Folder(Path::new(""))),
            None => write(Output::Stream(&mut unbuffered_stdout()?)),
        }
    }
}

/// Rust's standard output searches everything that is written for line ends.
fn unbuffered_stdout() -> io::Result<impl Write + Send> {
    #[cfg(unix)]
    return Ok(std::fs::File::from(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?));
    #[cfg(not(unix))]
    return Ok(io::stdout());
}

impl Input {
    fn open(&self, mut options: ReadOptions) -> Result<Weights, Failure> {
        options.name = self.name.clone();
        options.prefix = self.prefix.clone();
        options.transposed = self.transposed.clone();
        options.not_transposed = self.not_transposed.clone();
        options.as_layers.clone_from(&self.force);
        match self.path.as_deref().filter(|&path| path != "-") {
            Some(path) => Ok(Weights::open(path, &options)?),
            None if io::stdin().is_terminal() => {
                Err(Failure::Message("no input: name a file of weights, or pipe one in".to_owned()))
            }
            None => Ok(Weights::read(io::stdin().lock(), "standard input", &options)?),
        }
    }

    pub fn refuse_pruning_options(&self) -> Result<(), Failure> {
        if self.keep_dense.is_empty() {
            Ok(())
        } else {
            Err(Failure::Message("--keep-dense does not apply to a command that never prunes".to_owned()))
        }
    }

    fn refuse_reading_options(&self) -> Result<(), Failure> {
        let has_globs = [&self.force, &self.transposed, &self.not_transposed].iter().any(|globs| !globs.is_empty());
        if has_globs || self.name.is_some() || self.prefix.is_some() {
            let options = "--name, --prefix, --force, --transposed and --not-transposed";
            return Err(Failure::Message(format!("{options} say how to read IN; name the weights after DIR")));
        }
        Ok(())
    }

    pub fn selection(&self) -> Selection {
        let mut selection = Selection::default();
        selection.only = self.layer.clone();
        selection.skip = self.skip.clone();
        selection.keep_dense = self.keep_dense.clone();
        selection.force = self.force.clone();
        selection
    }
}
