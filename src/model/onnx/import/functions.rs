//! Local functions. Each call is replaced by the function's nodes.

use std::collections::HashMap;
use std::ops::Range;

use super::{BYTES_PER_ITEM, Context, Importer, opsets};
use crate::error::{Context as _, Result};
use crate::graph::Operator;
use crate::io::onnx::wire::{descend, messages, repeated};
use crate::limits::Limits;

/// The fields of a `FunctionProto`.
const NAME: u64 = 1;
const INPUT: u64 = 4;
const OUTPUT: u64 = 5;
const NODE: u64 = 7;
const OPSET: u64 = 9;
const DOMAIN: u64 = 10;
const DEFAULT: u64 = 11;
const OVERLOAD: u64 = 13;

#[derive(Default)]
pub(super) struct Functions {
    /// Each message by its operator's kind and its overload.
    messages: HashMap<(String, String), Range<usize>>,
    /// The bytes of the messages that were inlined so far. A few that call each other can stand for billions.
    inlined_bytes: u64,
}

impl Functions {
    pub fn list(file: &[u8], limits: &Limits) -> Result<Self> {
        let mut functions = Self::default();
        for field in messages(file, 0..file.len()) {
            if let (25, message) = field? {
                let text =
                    |number| descend(file, message.clone(), &[number]).map_or(String::new(), |field| field.text(file));
                let key = (opsets::qualified(&text(DOMAIN), &text(NAME)), text(OVERLOAD));
                functions.messages.insert(key, message);
                limits.check_memory("the ONNX graph", functions.messages.len() as u128 * BYTES_PER_ITEM)?;
            }
        }
        Ok(functions)
    }

    /// A call that passes a graph stays an unknown operator, since that graph's names belong to the caller.
    pub fn called_by(&self, operator: &Operator, overload: &str) -> Option<Range<usize>> {
        if self.messages.is_empty() || operator.bodies().next().is_some() {
            return None;
        }
        self.messages.get(&(operator.kind.clone(), overload.to_owned())).cloned()
    }
}

impl Importer<'_> {
    pub(super) fn inline(&mut self, function: Range<usize>, call: Operator) -> Result<()> {
        /// About how much larger a node is in memory than in the file.
        const GROWTH: u64 = 16;
        let file = self.file;
        self.functions.inlined_bytes += function.len() as u64;
        self.limits
            .check_ratio(file.len() as u64, self.functions.inlined_bytes * GROWTH)
            .at("inlining its functions")?;

        let mut names = HashMap::new();
        for (position, name) in repeated(file, function.clone(), INPUT)?.into_iter().enumerate() {
            names.insert(&file[name], call.input(position));
        }
        let mut aliases = Vec::new();
        for (name, &wire) in repeated(file, function.clone(), OUTPUT)?.into_iter().zip(&call.outputs) {
            match (names.get(&file[name.clone()]), wire) {
                (_, None) => {}
                (Some(&source), _) => aliases.push((source, wire)),
                (None, _) => drop(names.insert(&file[name], wire)),
            }
        }
        self.open_scope(names)?;
        let mut arguments = call.attributes.clone();
        for default in repeated(file, function.clone(), DEFAULT)? {
            arguments.extend(self.attribute(default)?);
        }
        let version = opsets::version(file, function.clone(), OPSET);
        let inner = Context { version, caller: Some(call.name.clone()), arguments };
        let outer = std::mem::replace(&mut self.context, inner);
        let nodes = repeated(file, function, NODE)?;
        for node in &nodes {
            self.declare_outputs(node.clone())?;
        }
        for node in nodes {
            self.node(node)?;
        }
        self.context = outer;
        self.scopes.pop();
        for (source, wire) in aliases {
            self.add(Operator { inputs: vec![source], outputs: vec![wire], ..call.helper("Identity") });
        }
        Ok(())
    }

    /// Parses a function with no arguments.
    pub(super) fn uncalled(&mut self, function: Range<usize>) -> Result<()> {
        self.inline(function, Operator::default())
    }
}
