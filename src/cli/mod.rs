//! The command line: parses arguments, shows progress, prints reports and sets the exit status.
//!
//! The work is all in the library. [`args`] lists the commands, and each has a file that turns its flags into the
//! library's options.

mod advise;
mod allocator;
mod args;
mod bar;
mod build;
mod commands;
mod common;
mod compile;
mod convert;
mod eval;
mod guesses;
mod inspect;
mod invocation;
mod kernel;
mod manuals;
mod pack;
mod parsers;
mod prune;
mod quantize;
mod reorder;
mod run;
mod samples;
mod verify;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind as ArgumentError;

/// The exit status of anything that went wrong, other than a check that was asked for.
const FAILED: u8 = 2;

/// The exit status of a check that was asked for and did not pass.
const CHECK_FAILED: u8 = 1;

/// Why a command ended early, which decides its exit status.
enum Failure {
    /// The reader of our output has all that it wants.
    ClosedPipe,
    /// A check that was asked for failed.
    Check(String),
    /// Any other error, a bug in spc included.
    Message(String),
}

impl From<spc::Error> for Failure {
    fn from(error: spc::Error) -> Self {
        if error.kind() == spc::ErrorKind::ClosedPipe { Self::ClosedPipe } else { Self::Message(error.to_string()) }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        spc::Error::from(error).into()
    }
}

pub fn main() -> ExitCode {
    report_file_size_limit_as_error();
    // A panic is a bug, but unwinding still removes the temporary files, and Make still sees status 2.
    std::panic::set_hook(Box::new(|panic| say(format_args!("spc: internal error: {}", one_line(&panic.to_string())))));
    match std::panic::catch_unwind(run) {
        Ok(Ok(status)) => status,
        Ok(Err(Failure::ClosedPipe)) => ExitCode::SUCCESS,
        Ok(Err(Failure::Check(message))) => {
            say(format_args!("spc: check failed: {message}"));
            ExitCode::from(CHECK_FAILED)
        }
        Ok(Err(Failure::Message(message))) => {
            say(format_args!("spc: error: {message}"));
            ExitCode::from(FAILED)
        }
        Err(_) => ExitCode::from(FAILED),
    }
}

/// Parses the arguments and runs the command. clap reports a request for help as an error too.
fn run() -> Result<ExitCode, Failure> {
    match args::Cli::try_parse() {
        Ok(cli) => commands::run(cli).map(|()| ExitCode::SUCCESS),
        Err(help) if !help.use_stderr() || help.kind() == ArgumentError::DisplayHelpOnMissingArgumentOrSubcommand => {
            help.print()?;
            Ok(ExitCode::from(if help.use_stderr() { FAILED } else { 0 }))
        }
        Err(error) => Err(Failure::Message(complaint_of(&error))),
    }
}

/// Returns what clap has against the arguments in one line, without the usage that it appends.
fn complaint_of(error: &clap::Error) -> String {
    let mut text = error.render().to_string();
    for appendix in ["\nUsage:", "\nFor more information"] {
        if let Some(start) = text.find(appendix) {
            text.truncate(start);
        }
    }
    let complaint = text.trim_start_matches("error: ");
    let arguments: Vec<String> = std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
    match guesses::tip(error, &arguments) {
        // The right command takes the place of clap's list of values and of its own tips.
        Some(tip) => one_line(&format!("{}; tip: {tip}", complaint.lines().next().unwrap_or_default())),
        None => one_line(complaint),
    }
}

fn one_line(text: &str) -> String {
    text.trim().replace("\n\n", "; ").split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Prints a line to standard error. If that is closed, there is nobody left to tell.
fn say(line: impl Display) {
    io::stderr().write_all(format!("{line}\n").as_bytes()).ok();
}

/// By default, going past `ulimit -f` kills the process before it can clean up.
fn report_file_size_limit_as_error() {
    #[cfg(unix)]
    // SAFETY: ignoring a signal installs no handler, so no code of ours runs in signal context.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}
