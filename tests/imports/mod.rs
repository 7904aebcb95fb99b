//! Finds which of a crate's files import which, from their text.
//!
//! A path counts as an import of the file that defines its item, whatever re-exports it goes through.
//! Modules that exist only in tests are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};

/// The names that lead from the crate's root to a module.
pub type ModulePath = Vec<String>;

/// Pairs of a module and one that it imports.
pub type Imports = BTreeSet<(ModulePath, ModulePath)>;

/// A path as the source spells it, such as `super::plan::Plan`.
type WrittenPath = Vec<String>;

/// What one file names.
#[derive(Default)]
struct Module {
    /// The names in its `mod NAME;` lines.
    children: Vec<String>,
    /// What each name that a `use` brings in stands for.
    aliases: BTreeMap<String, WrittenPath>,
    paths: Vec<WrittenPath>,
}

type Modules = BTreeMap<ModulePath, Module>;

/// The imports within the crate whose root is this file.
pub fn of_crate(root: &Path) -> Imports {
    let mut modules = Modules::new();
    load(root, root.parent().unwrap(), ModulePath::new(), &mut modules);
    let mut imports = Imports::new();
    for (importer, module) in &modules {
        let imported_modules = module.paths.iter().map(|path| defining_module(&modules, importer, path));
        for imported in imported_modules.filter(|imported| imported != importer) {
            imports.insert((importer.clone(), imported));
        }
    }
    imports
}

/// Reads a module's file, and then those of its children, which lie in `folder`.
fn load(file: &Path, folder: &Path, path: ModulePath, modules: &mut Modules) {
    let mut module = Module::default();
    module.visit_file(&syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap());
    for child in &module.children {
        let child_folder = folder.join(child);
        let plain_file = child_folder.with_extension("rs");
        let child_file = if plain_file.exists() { plain_file } else { child_folder.join("mod.rs") };
        load(&child_file, &child_folder, joined(&path, child), modules);
    }
    modules.insert(path, module);
}

fn joined(path: &[String], name: &str) -> Vec<String> {
    [path, &[name.to_owned()]].concat()
}

/// The module that defines what `path` names in the module `start`. For another crate's item, that is `start`.
fn defining_module(modules: &Modules, start: &ModulePath, path: &[String]) -> ModulePath {
    let mut current = start.clone();
    for (index, name) in path.iter().enumerate() {
        let module = &modules[&current];
        match name.as_str() {
            "self" => {}
            "crate" => current.clear(),
            "super" => current.truncate(current.len().saturating_sub(1)),
            _ if module.children.contains(name) => current.push(name.clone()),
            // An alias that starts with its own name, as in `use fmt::fmt`, would be followed for ever.
            _ => match module.aliases.get(name).filter(|target| target[0] != *name) {
                Some(target) => return defining_module(modules, &current, &[target, &path[index + 1..]].concat()),
                None => break,
            },
        }
    }
    current
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &syn::UseTree) {
        match tree {
            syn::UseTree::Path(path) => self.add_use(&joined(prefix, &path.ident.to_string()), &path.tree),
            syn::UseTree::Name(name) if name.ident == "self" => self.add_alias(prefix.last().unwrap(), prefix.to_vec()),
            syn::UseTree::Name(name) => self.add_alias(&name.ident, joined(prefix, &name.ident.to_string())),
            syn::UseTree::Rename(name) => self.add_alias(&name.rename, joined(prefix, &name.ident.to_string())),
            syn::UseTree::Glob(_) => self.paths.push(prefix.to_vec()),
            syn::UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(prefix, item);
                }
            }
        }
    }

    fn add_alias(&mut self, name: &impl ToString, target: WrittenPath) {
        self.paths.push(target.clone());
        self.aliases.insert(name.to_string(), target);
    }

    /// A macro's arguments are not parsed, so any names that are joined by `::` count as a path.
    fn add_paths_in(&mut self, tokens: TokenStream) {
        let mut path = WrittenPath::new();
        let mut colons = 0;
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if colons != 2 {
                self.add_path(std::mem::take(&mut path));
            }
            colons = 0;
            match token {
                TokenTree::Ident(name) => path.push(name.to_string()),
                TokenTree::Group(group) => self.add_paths_in(group.stream()),
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
        }
        self.add_path(path);
    }

    /// A lone name is a local one, or else its `use` has been counted.
    fn add_path(&mut self, path: WrittenPath) {
        if path.len() > 1 {
            self.paths.push(path);
        }
    }
}

fn is_only_for_tests(attribute: &syn::Attribute) -> bool {
    attribute.path().is_ident("cfg") && attribute.parse_args::<syn::Ident>().is_ok_and(|condition| condition == "test")
}

impl Visit<'_> for Module {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if item.attrs.iter().any(is_only_for_tests) {
            return;
        }
        if item.content.is_none() {
            self.children.push(item.ident.to_string());
        }
        visit::visit_item_mod(self, item);
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    /// The path in `pub(in ...)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.add_paths_in(call.tokens.clone());
        visit::visit_macro(self, call);
    }
}
