//! Holds the source to the layout in docs/development.md: imports go one way, between folders and between files.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use imports::{Imports, ModulePath};

/// The folders of `src/`. Each may import only those before it, and the files that lie in `src/` itself.
const FOLDERS: [&str; 15] = [
    "matrix",
    "io",
    "prune",
    "reorder",
    "pack",
    "schedule",
    "graph",
    "model",
    "lower",
    "calibrate",
    "emit",
    "check",
    "report",
    "pipeline",
    "cli",
];

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The imports of the library and of the binary.
fn all_imports() -> Imports {
    ["lib.rs", "main.rs"].iter().flat_map(|root| imports::of_crate(&source_folder().join(root))).collect()
}

/// A module's folder as an index into `FOLDERS`. A file in `src/` itself has none, which sorts before any.
fn rank(module: &ModulePath) -> Option<usize> {
    FOLDERS.iter().position(|folder| module[0] == *folder)
}

fn describe(importer: &ModulePath, imported: &ModulePath) -> String {
    format!("{} imports {}", importer.join("::"), imported.join("::"))
}

/// The imports that go against the order of the folders.
fn upward_imports(imports: &Imports) -> Vec<String> {
    let between_modules = imports.iter().filter(|(importer, imported)| !importer.is_empty() && !imported.is_empty());
    let upward = between_modules.filter(|(importer, imported)| rank(imported) > rank(importer));
    upward.map(|(importer, imported)| describe(importer, imported)).collect()
}

/// The imports that are part of a circle. Those between a module and its descendants do not count.
fn circular_imports(imports: &Imports) -> Vec<String> {
    let mut successors: BTreeMap<&ModulePath, Vec<&ModulePath>> = BTreeMap::new();
    for (importer, imported) in imports {
        if !importer.starts_with(imported) && !imported.starts_with(importer) {
            successors.entry(importer).or_default().push(imported);
        }
    }
    let mut circular = Vec::new();
    for (importer, imported_modules) in &successors {
        for imported in imported_modules {
            if reaches(&successors, imported, importer) {
                circular.push(describe(importer, imported));
            }
        }
    }
    circular
}

fn reaches(successors: &BTreeMap<&ModulePath, Vec<&ModulePath>>, start: &ModulePath, goal: &ModulePath) -> bool {
    let mut seen = BTreeSet::new();
    let mut waiting = vec![start];
    while let Some(module) = waiting.pop() {
        if seen.insert(module) {
            waiting.extend(successors.get(module).into_iter().flatten());
        }
    }
    seen.contains(goal)
}

#[test]
fn every_folder_has_a_place_in_the_order() {
    let entries = fs::read_dir(source_folder()).unwrap().map(|entry| entry.unwrap());
    let folders = entries.filter(|entry| entry.path().is_dir());
    let found: BTreeSet<String> = folders.map(|entry| entry.file_name().into_string().unwrap()).collect();
    assert_eq!(found, FOLDERS.map(str::to_owned).into());
}

#[test]
fn a_folder_imports_only_those_before_it() {
    let upward = upward_imports(&all_imports());
    assert!(upward.is_empty(), "these go against the order of the folders: {upward:#?}");
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circular = circular_imports(&all_imports());
    assert!(circular.is_empty(), "these are in circles: {circular:#?}");
}

/// The imports of a crate with these files.
fn imports_of(files: &[(&str, &str)]) -> Imports {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    imports::of_crate(&folder.path().join("lib.rs"))
}

#[test]
fn an_upward_import_is_found_in_each_of_its_spellings() {
    for text in [
        "use crate::graph::Node;",
        "use crate::{Node as Renamed};",
        "use super::graph::*;",
        "fn f() { crate::graph::Node::new(); }",
        "fn f() { println!(\"{}\", (crate::graph::Node::COUNT)); }",
    ] {
        let root = "mod io; mod graph; pub use graph::Node;";
        let imports = imports_of(&[("lib.rs", root), ("io.rs", text), ("graph.rs", "pub struct Node;")]);
        assert_eq!(upward_imports(&imports), ["io imports graph"], "{text}");
    }
}

#[test]
fn a_circle_is_found_through_the_exports_of_a_parent() {
    let imports = imports_of(&[
        ("lib.rs", "mod io;"),
        ("io/mod.rs", "mod read; mod write; use read::Reader; use write::Writer; struct Shared;"),
        ("io/read.rs", "use super::{Shared, Writer}; pub struct Reader;"),
        ("io/write.rs", "use super::Reader; pub struct Writer;"),
    ]);
    assert_eq!(circular_imports(&imports), ["io::read imports io::write", "io::write imports io::read"]);
}
