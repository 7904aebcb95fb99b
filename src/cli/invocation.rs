//! What every command has at hand: the global flags, the progress bar, and the ways to print its report.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use spc::{Page, Progress, ReadOptions, Report, Weights};

use super::bar::Bar;
use super::common::{CommonArgs, InputArgs};
use super::{Failure, say};

/// One run of `spc`.
pub struct Invocation {
    pub common: CommonArgs,
    bar: Bar,
    pub progress: Progress,
    /// The HTML page of `--report`.
    pub page: Option<Page>,
}

impl Invocation {
    pub fn new(common: CommonArgs) -> Result<Self, Failure> {
        let (bar, progress) = Bar::new(common.quiet);
        let page = common.report.as_ref().map(Page::new).transpose()?;
        Ok(Self { common, bar, progress, page })
    }
    pub fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.limits = self.common.limits();
        options.progress = self.progress.clone();
        if let Some(page) = &self.page {
            page.watch(&mut options);
        }
        options
    }

    pub fn open(&self, input: &InputArgs) -> Result<Weights, Failure> {
        input.open(self.read_options())
    }

    /// Writes the page of `--report`, and prints the report.
    pub fn finish(self, report: &Report) -> Result<(), Failure> {
        if let Some(page) = &self.page {
            page.write(report)?;
        }
        Ok(self.print(report, &report.warnings, report.output.as_deref())?)
    }

    /// Clears the progress bar, and prints a report, the path of its `output` and its warnings.
    ///
    /// Only JSON goes to standard output, which may otherwise be carrying weights.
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
        common.warn(warnings);
        Ok(())
    }
}
