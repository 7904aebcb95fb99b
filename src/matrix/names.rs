//! A layer's NAME: a C identifier that is also a safe file name.

use std::collections::HashSet;

const LONGEST: usize = 48;

/// What follows `spc_NAME` in a layer's other symbols. `a` and `a_bias` would clash at link time.
const SYMBOL_SUFFIXES: [&str; 7] =
    ["_workspace", "_bias", "_fused", "_scale", "_conv", "_conv_workspace", "_conv_fused"];

/// Hands out names that are unique ignoring case. Earlier layers keep the plain name.
pub(crate) struct Namer {
    lowercase: HashSet<String>,
    symbols: HashSet<String>,
    count: usize,
}

impl Default for Namer {
    fn default() -> Self {
        // `spc.h` belongs to the build folder.
        Self { lowercase: HashSet::from(["spc".to_owned()]), symbols: HashSet::new(), count: 0 }
    }
}

impl Namer {
    /// A Conv also takes `NAME_conv` in any case, since its macros start like those of a layer of that name.
    pub fn name(&mut self, source: &str, is_conv: bool) -> String {
        let plain = identifier(source);
        let mut name = fit("", &plain);
        // Starting at the number of names so far finds a free one at once, however many collide.
        let mut number = if self.is_free(&fit("", &format!("{plain}_2")), is_conv) { 2 } else { self.count + 1 };
        while !self.is_free(&name, is_conv) {
            name = fit("", &format!("{plain}_{number}"));
            number += 1;
        }
        self.lowercase.extend(macro_stems(&name, is_conv));
        self.count += 1;
        self.symbols.extend(symbols(&name));
        name
    }

    fn is_free(&self, name: &str, is_conv: bool) -> bool {
        !macro_stems(name, is_conv).any(|stem| self.lowercase.contains(&stem))
            && !symbols(name).any(|symbol| self.symbols.contains(&symbol))
    }
}

/// `name` behind `prefix`. The prefix survives if the result has to be shortened.
pub(crate) fn prefixed(prefix: &str, name: &str) -> String {
    fit(&format!("{}_", identifier(prefix)), name)
}

fn macro_stems(name: &str, is_conv: bool) -> impl Iterator<Item = String> {
    let name = name.to_ascii_lowercase();
    is_conv.then(|| format!("{name}_conv")).into_iter().chain([name])
}

fn symbols(name: &str) -> impl Iterator<Item = String> {
    SYMBOL_SUFFIXES.iter().map(move |suffix| format!("{name}{suffix}")).chain([name.to_owned()])
}

fn identifier(source: &str) -> String {
    let is_kept = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let words: Vec<&str> = source.split(|character| !is_kept(character)).filter(|word| !word.is_empty()).collect();
    match words.join("_") {
        joined if joined.is_empty() => "layer".to_owned(),
        joined if joined.starts_with(|first: char| first.is_ascii_digit()) => format!("layer_{joined}"),
        joined => joined,
    }
}

/// Shortens by keeping the end, where exporters put what tells layers apart, and a hash of the whole.
fn fit(head: &str, name: &str) -> String {
    if head.len() + name.len() <= LONGEST {
        return format!("{head}{name}");
    }
    let hash = format!("_{:08x}", crc32fast::hash(format!("{head}{name}").as_bytes()));
    let head = &head[..head.len().min(LONGEST / 2)];
    let tail = &name[name.len().saturating_sub(LONGEST - head.len() - hash.len())..];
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
