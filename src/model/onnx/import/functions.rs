//! Inlines a model's local functions: each call is replaced by the function's nodes, so nothing later meets a call.

use std::collections::HashMap;
use std::ops::Range;

use super::{BYTES_PER_ITEM, CallContext, Importer, opsets};
use crate::error::{Context, Result};
use crate::graph::Operator;
use crate::io::onnx::wire::{descend, messages, repeated};
use crate::limits::Limits;
use crate::model::onnx::schema::function::{
    DEFAULT_ATTRIBUTE, DOMAIN, INPUT, NAME, NODE, OPSET_IMPORT, OUTPUT, OVERLOAD,
};
use crate::model::onnx::schema::model::FUNCTION;

/// About how many times larger a node is in memory than in the file.
const GROWTH: u64 = 16;

/// The local functions of a model.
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
            if let (FUNCTION, message) = field? {
                let text =
                    |number| descend(file, message.clone(), &[number]).map_or(String::new(), |field| field.text(file));
                let key = (opsets::qualified(&text(DOMAIN), &text(NAME)), text(OVERLOAD));
                functions.messages.insert(key, message);
                limits.check_memory("the ONNX graph", functions.messages.len() as u128 * BYTES_PER_ITEM)?;
            }
        }
        Ok(functions)
    }

    /// The message of the function that an operator calls, if it is such a call.
    ///
    /// A call that passes a graph stays an unknown operator, since that graph's names belong to the caller.
    pub fn called_by(&self, operator: &Operator, overload: &str) -> Option<Range<usize>> {
        if self.messages.is_empty() || operator.bodies().next().is_some() {
            return None;
        }
        self.messages.get(&(operator.kind.clone(), overload.to_owned())).cloned()
    }
}

impl Importer<'_> {
    /// Adds the nodes of the `function` message in the place of `call`.
    pub(super) fn inline(&mut self, function: Range<usize>, call: Operator) -> Result<()> {
        let file = self.file;
        self.functions.inlined_bytes += function.len() as u64;
        self.limits
            .check_ratio(file.len() as u64, self.functions.inlined_bytes * GROWTH)
            .at("inlining its functions")?;

        let mut names = HashMap::new();
        for (position, name) in repeated(file, function.clone(), INPUT)?.into_iter().enumerate() {
            names.insert(&file[name], call.input(position));
        }
        // An output that is also an input, or an earlier output, has a wire already, and an Identity passes it on.
        let mut aliases = Vec::new();
        for (name, &wire) in repeated(file, function.clone(), OUTPUT)?.into_iter().zip(&call.outputs) {
            if wire.is_none() {
                continue;
            }
            if let Some(&source) = names.get(&file[name.clone()]) {
                aliases.push((source, wire));
            } else {
                names.insert(&file[name], wire);
            }
        }
        self.open_scope(names)?;
        let mut arguments = call.attributes.clone();
        for default in repeated(file, function.clone(), DEFAULT_ATTRIBUTE)? {
            arguments.extend(self.attribute(default)?);
        }
        let version = opsets::imported_version(file, function.clone(), OPSET_IMPORT);
        let inner = CallContext { version, caller: Some(call.name.clone()), arguments };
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
}
