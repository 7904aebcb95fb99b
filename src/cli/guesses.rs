//! Names the right command for a wrong guess, such as `spc schedule` or `spc pack --format sextans`.
//!
//! clap only suggests a word that is spelled alike. A newcomer more often has the right word in the wrong place, since
//! an engine may be a target of `compile` or a format of `pack`.

use std::path::Path;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Error};
use spc::{Cpu, FileFormat, Format, Method, Pattern, ReorderMethod, Target};

use super::args::Cli;

/// Commands as people guess them, by the command that does that.
const VERBS: [(&str, &[&str]); 10] = [
    ("prune", &["sparsify", "mask"]),
    ("quantize", &["calibrate", "quant"]),
    ("reorder", &["permute", "order", "sort", "tile", "partition"]),
    ("convert", &["export", "import", "transpose", "unpack", "decode"]),
    ("inspect", &["info", "stats", "show", "describe", "analyze", "analyse", "list", "plot", "spy"]),
    ("advise", &["recommend", "suggest", "compare", "estimate", "tune"]),
    ("pack", &["encode", "compress", "format"]),
    ("compile", &["build", "emit", "gen", "generate", "codegen", "lower"]),
    ("run", &["simulate", "sim", "execute", "multiply", "matmul", "spmv", "spmm", "spgemm", "bench", "profile"]),
    ("verify", &["check", "test", "validate"]),
];

/// The verb for what `compile` does on the [`SCHEDULED`] targets.
const SCHEDULE: &str = "schedule";
const SCHEDULED: [Target; 2] = [Target::Sextans, Target::Mentor];

/// What to type instead, if the word that clap refused among `arguments` has a place elsewhere.
pub fn tip(error: &Error, arguments: &[String]) -> Option<String> {
    let context = |kind| match error.get(kind) {
        Some(ContextValue::String(word)) => Some(word.as_str()),
        _ => None,
    };
    match error.kind() {
        ErrorKind::InvalidSubcommand => for_command(context(ContextKind::InvalidSubcommand)?),
        // The formats of input files are recognised, so no command that names one would help.
        ErrorKind::InvalidValue if context(ContextKind::InvalidArg)?.starts_with("--from") => None,
        ErrorKind::InvalidValue => for_value(context(ContextKind::InvalidValue)?),
        ErrorKind::UnknownArgument => {
            let flag = context(ContextKind::InvalidArg)?;
            let owners = for_flag(flag);
            // A flag that means nothing elsewhere, and is spelled like one of this command's, is a slip.
            if owners.is_none() && context(ContextKind::SuggestedArg).is_some() {
                return None;
            }
            value_of(flag, arguments).and_then(for_value).or(owners)
        }
        _ => None,
    }
}

fn for_command(word: &str) -> Option<String> {
    let verb = word.to_ascii_lowercase();
    if verb == SCHEDULE {
        return Some(try_any(SCHEDULED.map(|target| format!("compile --target {target}"))));
    }
    if let Some((command, _)) = VERBS.iter().find(|(_, verbs)| verbs.contains(&verb.as_str())) {
        return Some(try_any([command.to_string()]));
    }
    for_value(word).or_else(|| Path::new(word).is_file().then(|| try_any([format!("inspect {word}")])))
}

/// Says what a word names, and which commands take it.
fn for_value(word: &str) -> Option<String> {
    let name = word.to_ascii_lowercase();
    let places = [
        (name.parse::<Target>().is_ok(), "a target", "compile --target"),
        (name.parse::<Format>().is_ok(), "a storage format", "pack --format"),
        (name.parse::<ReorderMethod>().is_ok(), "a method of reordering", "reorder --method"),
        (name.parse::<Method>().is_ok(), "a method of pruning", "prune --method"),
        (name.parse::<FileFormat>().is_ok(), "a file format", "convert --to"),
        (name.parse::<Cpu>().is_ok(), "a core", "compile --target rvv --cpu"),
        (name.parse::<Pattern>().is_ok(), "a pattern", "prune --nm"),
    ];
    let found = || places.iter().filter(|(is_there, ..)| *is_there);
    let meanings: Vec<&str> = found().map(|&(_, meaning, _)| meaning).collect();
    let commands = try_any(found().map(|(.., command)| format!("{command} {name}")));
    (!meanings.is_empty()).then(|| format!("'{name}' is {}; {commands}", meanings.join(" and ")))
}

/// Names the commands that have a flag, or the one that is named like it.
fn for_flag(flag: &str) -> Option<String> {
    let long = flag.strip_prefix("--")?;
    let cli = Cli::command();
    if cli.find_subcommand(long).is_some() {
        return Some(try_any([long.to_owned()]));
    }
    let owners =
        cli.get_subcommands().filter(|command| command.get_arguments().any(|arg| arg.get_long() == Some(long)));
    let commands: Vec<String> = owners.map(|command| format!("{} {flag}", command.get_name())).collect();
    (!commands.is_empty()).then(|| try_any(commands))
}

/// The word that follows a flag, or its `=`.
fn value_of<'a>(flag: &str, arguments: &'a [String]) -> Option<&'a str> {
    let joined = arguments.iter().find_map(|argument| argument.strip_prefix(flag)?.strip_prefix('='));
    joined.or_else(|| arguments.iter().skip_while(|argument| *argument != flag).nth(1).map(String::as_str))
}

fn try_any(commands: impl IntoIterator<Item = String>) -> String {
    let quoted: Vec<String> = commands.into_iter().map(|command| format!("`spc {command}`")).collect();
    format!("try {}", quoted.join(" or "))
}
