//! Gives each layer its NAME: a C identifier that is also a safe file name.
//!
//! A layer's files, symbols and macros are all made from it, and none may clash with those of another layer.

use std::collections::HashSet;

/// The most characters of a name.
const LONGEST: usize = 48;

/// What follows `spc_NAME` in a layer's other symbols. `a` and `a_bias` would clash at link time.
const SYMBOL_SUFFIXES: [&str; 7] =
    ["_workspace", "_bias", "_fused", "_scale", "_conv", "_conv_workspace", "_conv_fused"];

/// Hands out names that are unique ignoring case. Earlier layers keep the plain name.
pub(crate) struct Namer {
    /// The stems of the macros and files so far, in lower case.
    stems: HashSet<String>,
    /// The symbols so far, without their `spc_`.
    symbols: HashSet<String>,
    /// How many names were handed out.
    count: usize,
}

impl Default for Namer {
    fn default() -> Self {
        // `spc.h` belongs to the build folder.
        Self { stems: HashSet::from(["spc".to_owned()]), symbols: HashSet::new(), count: 0 }
    }
}

impl Namer {
    /// A new name for the layer that its model calls `source`.
    ///
    /// A Conv also takes `NAME_conv` in any case, since its macros start like those of a layer of that name.
    pub fn name(&mut self, source: &str, is_conv: bool) -> String {
        let plain = identifier(source);
        let mut name = shortened("", &plain);
        // Starting at the number of names so far finds a free one at once, however many collide.
        let numbered = |number: usize| shortened("", &format!("{plain}_{number}"));
        let mut number = if self.is_free(&numbered(2), is_conv) { 2 } else { self.count + 1 };
        while !self.is_free(&name, is_conv) {
            name = numbered(number);
            number += 1;
        }
        self.stems.extend(macro_stems(&name, is_conv));
        self.count += 1;
        self.symbols.extend(symbols(&name));
        name
    }

    fn is_free(&self, name: &str, is_conv: bool) -> bool {
        !macro_stems(name, is_conv).any(|stem| self.stems.contains(&stem))
            && !symbols(name).any(|symbol| self.symbols.contains(&symbol))
    }
}

/// `name` behind `prefix`. The prefix survives if the result has to be shortened.
pub(crate) fn prefixed(prefix: &str, name: &str) -> String {
    shortened(&format!("{}_", identifier(prefix)), name)
}

/// What a layer's macros start with, in lower case.
fn macro_stems(name: &str, is_conv: bool) -> impl Iterator<Item = String> {
    let name = name.to_ascii_lowercase();
    let conv_stem = is_conv.then(|| format!("{name}_conv"));
    std::iter::once(name).chain(conv_stem)
}

/// Every symbol that a layer of this name may define.
fn symbols(name: &str) -> impl Iterator<Item = String> {
    SYMBOL_SUFFIXES.iter().map(move |suffix| format!("{name}{suffix}")).chain([name.to_owned()])
}

/// `source` as a C identifier, with an underscore for each run of other characters.
fn identifier(source: &str) -> String {
    let is_kept = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let words: Vec<&str> = source.split(|character| !is_kept(character)).filter(|word| !word.is_empty()).collect();
    match words.join("_") {
        joined if joined.is_empty() => "layer".to_owned(),
        joined if joined.starts_with(|first: char| first.is_ascii_digit()) => format!("layer_{joined}"),
        joined => joined,
    }
}

/// `head` and then `name`, in at most [`LONGEST`] characters.
///
/// A long name keeps its end, where exporters put what tells layers apart, and gets a hash of the whole.
fn shortened(head: &str, name: &str) -> String {
    if head.len() + name.len() <= LONGEST {
        return format!("{head}{name}");
    }
    let hash = format!("_{:08x}", crc32fast::hash(format!("{head}{name}").as_bytes()));
    let head = &head[..head.len().min(LONGEST / 2)];
    let room = LONGEST - head.len() - hash.len();
    let tail = &name[name.len().saturating_sub(room)..];
    let tail = tail.trim_start_matches(|first: char| !first.is_ascii_alphabetic());
    let tail = if head.is_empty() && tail.is_empty() { "layer" } else { tail };
    format!("{head}{tail}{hash}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(sources: &[&str]) -> Vec<String> {
        let mut namer = Namer::default();
        sources.iter().map(|source| namer.name(source, false)).collect()
    }

    #[test]
    fn sources_become_identifiers() {
        assert_eq!(
            names(&["/encoder/layer.0/MatMul", "onnx::MatMul_7", "2of4", "*/\n\"", "größe"]),
            ["encoder_layer_0_MatMul", "onnx_MatMul_7", "layer_2of4", "layer", "gr_e"]
        );
    }

    #[test]
    fn names_files_and_symbols_never_collide() {
        assert_eq!(names(&["a/b", "A.B", "a_b_2", "spc"]), ["a_b", "A_B_2", "a_b_2_2", "spc_2"]);
        assert_eq!(names(&["fc", "fc.bias", "w_workspace", "w"]), ["fc", "fc_bias_2", "w_workspace", "w_2"]);
    }

    #[test]
    fn long_names_are_short_and_distinct() {
        let tail = "x".repeat(60);
        let mut all = names(&[&format!("a{tail}"), &format!("b{tail}"), &format!("b{tail}"), &"7".repeat(90)]);
        all.push(prefixed("net", &all[0]));
        assert!(all.iter().all(|name| name.len() <= 48 && name.starts_with(char::is_alphabetic)), "{all:?}");
        assert_eq!(all.iter().collect::<HashSet<_>>().len(), 5);
        assert!(all[4].starts_with("net_x"));
    }
}
