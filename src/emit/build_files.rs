//! What a Makefile and a CMake project include: `spc.mk` and `spc.cmake`.

use super::riscv::EMBEDDED_MARCH;
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles};

/// A source that not every program wants, and so has a variable of its own.
#[derive(Clone, Copy)]
pub(crate) struct NamedFile<'a> {
    /// The name of the variable, in both build files.
    pub variable: &'a str,
    pub file: &'a str,
    /// The comment above the variable.
    pub purpose: &'a str,
}

/// Writes `spc.mk` and `spc.cmake`. The `sources` are assembly for `march`, or C if there is no `march`.
pub(super) fn write_build_files(
    sources: &[String],
    march: Option<&str>,
    named_files: &[NamedFile<'_>],
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    files.text("spc.mk".to_owned(), &makefile(sources, march, named_files))?;
    files.text("spc.cmake".to_owned(), &cmake_file(sources, march, named_files))
}

/// The `-mabi` that the code gets on RV32.
fn rv32_abi(march: &str) -> &'static str {
    if march == EMBEDDED_MARCH { "ilp32" } else { "ilp32d" }
}

fn makefile(sources: &[String], march: Option<&str>, named_files: &[NamedFile<'_>]) -> String {
    let sources: String = sources.iter().map(|source| format!(" \\\n\t$(SPC_DIR)/{source}")).collect();
    let mut text = format!(
        r#"# {GENERATED}. Do not edit.
SPC_DIR := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
SPC_SOURCES :={sources}
# -idirafter, because a layer may have the name of a system header.
SPC_CFLAGS := -idirafter $(SPC_DIR) -DSPC_DIR='"$(SPC_DIR)"'
"#
    );
    if let Some(march) = march {
        let abi = rv32_abi(march);
        text += &format!(
            "# Set SPC_MARCH for another -march, such as RV32's, and SPC_MABI for another -mabi.
SPC_CFLAGS += -march=$(or $(SPC_MARCH),{march})
SPC_CFLAGS += $(addprefix -mabi=,$(or $(SPC_MABI),$(if $(filter rv32%,$(or $(SPC_MARCH),{march})),{abi})))
"
        );
    }
    for NamedFile { variable, file, purpose } in named_files {
        text += &format!("# {purpose}\n{variable} := $(SPC_DIR)/{file}\n");
    }
    text
}

fn cmake_file(sources: &[String], march: Option<&str>, named_files: &[NamedFile<'_>]) -> String {
    let sources: String = sources.iter().map(|source| format!("\n    \"${{SPC_DIR}}/{source}\"")).collect();
    let mut text = format!("# {GENERATED}. Do not edit.\n");
    text += &include_str!("library.cmake").replace("SOURCES_HERE", &sources);
    if let Some(march) = march {
        text += &include_str!("assembly.cmake").replace("MARCH_HERE", march).replace("ABI_HERE", rv32_abi(march));
    }
    for NamedFile { variable, file, purpose } in named_files {
        text += &format!("# {purpose}\nset({variable} \"${{SPC_DIR}}/{file}\")\n");
    }
    text
}
