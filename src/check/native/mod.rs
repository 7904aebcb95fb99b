//! Builds the C of a folder with the host's compiler, and runs it in a process of its own.
//!
//! The code is linked with a small driver, `layer.c` or `model.c`, which reads a call from standard input and writes
//! its results to standard output. So code that crashes cannot take spc with it.

mod layer;
mod model;

use std::io::{self, Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

pub(crate) use model::NativeModel;

use crate::error::{Context, Result, bail};

/// The host's compiler. It is not `$CC`, which in a Makefile is often a cross compiler.
const COMPILER: &str = "cc";
/// The flag that lets the code use the host's own vectors. Compilers for some machines lack it.
const FOR_HOST: &str = "-march=native";
/// The file name of the built program.
const PROGRAM: &str = "program";

/// What the user is told when the host has no compiler.
pub(crate) const NO_COMPILER: &str = "the C code was not run, since there is no `cc` to build it with";

/// Whether the compiler takes [`FOR_HOST`]. It is asked once, since a folder may have hundreds of layers.
static TAKES_HOST_FLAG: LazyLock<bool> = LazyLock::new(|| {
    let mut probe = Command::new(COMPILER);
    probe.args([FOR_HOST, "-E", "-x", "c", "-"]).stdin(Stdio::null());
    probe.output().is_ok_and(|outcome| outcome.status.success())
});

/// A built program, which is deleted when this is dropped.
pub(crate) struct Executable {
    scratch: TempDir,
}

impl Executable {
    /// Links the folder's `NAME.c` with a driver that includes `NAME.h`. Gives `None` if there is no compiler.
    fn build(folder: &Path, name: &str, driver: &str, defines: &[String]) -> Result<Option<Self>> {
        Self::build_with(&[], folder, name, driver, defines)
    }

    /// The same, with all the instructions of the host if the compiler can be asked for those, as users are told to.
    fn build_for_host(folder: &Path, name: &str, driver: &str, defines: &[String]) -> Result<Option<Self>> {
        Self::build_with(if *TAKES_HOST_FLAG { &[FOR_HOST] } else { &[] }, folder, name, driver, defines)
    }

    fn build_with(flags: &[&str], folder: &Path, name: &str, driver: &str, defines: &[String]) -> Result<Option<Self>> {
        let scratch = tempfile::tempdir().at("cannot make a folder to build the C code in")?;
        let driver_path = scratch.path().join("driver.c");
        std::fs::write(&driver_path, [include_str!("exchange.c"), driver].concat())?;
        let mut command = Command::new(COMPILER);
        command.current_dir(folder).args(["-O1", "-w", "-DSPC_DIR=\".\"", "-include", &format!("./{name}.h")]);
        command.args(flags).args(defines.iter().map(|define| format!("-D{define}")));
        command.arg(format!("./{name}.c")).arg(std::path::absolute(driver_path)?);
        command.arg("-o").arg(std::path::absolute(scratch.path().join(PROGRAM))?);
        let outcome = match command.stdin(Stdio::null()).output() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            outcome => outcome.at(format_args!("cannot run {COMPILER}"))?,
        };
        if !outcome.status.success() {
            let messages = String::from_utf8_lossy(&outcome.stderr);
            let first = messages.lines().find(|line| line.contains("error")).or(messages.lines().next());
            bail!("{COMPILER} cannot build {name}.c: {}", first.unwrap_or("it gave no reason"));
        }
        Ok(Some(Self { scratch }))
    }

    fn command(&self) -> Command {
        Command::new(self.scratch.path().join(PROGRAM))
    }

    /// Runs the program on `pieces` as its standard input, and returns its output.
    fn exchange(&self, pieces: &[&[u8]]) -> Result<Vec<u8>> {
        let mut request = tempfile::tempfile_in(self.scratch.path())?;
        for piece in pieces {
            request.write_all(piece)?;
        }
        request.rewind()?;
        let outcome = self.command().stdin(request).output().at("cannot run the C code")?;
        if !outcome.status.success() {
            bail!("the C code ended with {}", outcome.status);
        }
        Ok(outcome.stdout)
    }
}
