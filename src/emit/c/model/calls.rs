//! The functions that a model's users call, in C. They pass each routine its pointers.

use crate::emit::comment_safe;
use crate::emit::model::{ModelCode, c_type};
use crate::lower::steps::{Base, ModelPlan, PlannedStep, Pointer, RoutineCall};

const PARAMETERS: &str = "const void *const *inputs, void *const *outputs, void *arena";
/// Keeps a C compiler from warning of what a function does not use.
const ALL_USED: &str = "    (void)inputs, (void)outputs, (void)arena, (void)CONSTANTS;\n";

/// Every function that the model's header declares, after those of the steps.
pub(super) fn functions(model: &ModelCode<'_>) -> String {
    let name = &model.record.name;
    let steps = &model.plan.steps;
    let mut text: String =
        steps.iter().enumerate().map(|(number, step)| step_function(model.plan, number, step)).collect();
    let mut parts = String::new();
    for (number, step) in steps.iter().enumerate() {
        parts.extend((0..step.parts()).map(|part| format!("        {{{number}, step{number}_{part}}},\n")));
    }
    // A table takes less flash than a call of each part would. Its last entry is past any range of steps.
    text += &format!(
        "
int spc_{name}_steps({PARAMETERS}, size_t first, size_t end)
{{
    static const struct {{
        size_t step;
        int (*run)({PARAMETERS});
    }} parts[] = {{
{parts}        {{SIZE_MAX, NULL}},
    }};
    int status = 0;
    (void)CONSTANTS;
    for (size_t at = 0; status == 0 && parts[at].step < end; at++)
        if (parts[at].step >= first)
            status = parts[at].run(inputs, outputs, arena);
    return status;
}}
"
    );
    text += &format!("\nint spc_{name}_run({PARAMETERS})\n{{\n");
    text += &format!("    return spc_{name}_steps(inputs, outputs, arena, 0, {});\n}}\n", steps.len());
    if model.record.cores() > 1 {
        text += &one_part(model);
    }
    text + &with_arguments(model)
}

/// `spc_NAME`, which takes each tensor as an argument and calls `spc_NAME_run`.
fn with_arguments(model: &ModelCode<'_>) -> String {
    let record = model.record;
    let mut parameters = String::new();
    let mut arrays = String::new();
    for (qualifier, role, tensors) in [("const ", "input", &record.inputs), ("", "output", &record.outputs)] {
        let mut elements = String::new();
        for (index, tensor) in tensors.iter().enumerate() {
            parameters += &format!("{qualifier}{} *{role}{index}, ", c_type(tensor.dtype));
            elements += &format!("{role}{index}, ");
        }
        // C has no empty array.
        arrays += &format!("    {qualifier}void *const {role}s[] = {{{elements}NULL}};\n");
    }
    let name = &record.name;
    format!(
        "\nint spc_{name}({parameters}void *arena)\n{{\n{arrays}    return spc_{name}_run(inputs, outputs, arena);\n}}\n"
    )
}

/// A function for each part of a step, which makes that part's calls.
fn step_function(plan: &ModelPlan, number: usize, step: &PlannedStep) -> String {
    let mut text = format!("\n/* {}, for {} */\n", step.description, comment_safe(&step.origin));
    for part in 0..step.parts() {
        text += &format!("ROUTINE int step{number}_{part}({PARAMETERS})\n{{\n    int status = 0;\n{ALL_USED}");
        for round in step.rounds.iter().filter(|round| round.part == part) {
            let indent = if round.count > 1 { "        " } else { "    " };
            let calls: String = round.calls.iter().map(|call| format!("{indent}{}\n", statement(plan, call))).collect();
            text += &match round.count {
                1 => calls,
                count => format!("    for (ptrdiff_t turn = 0; turn < {count}; turn++) {{\n{calls}    }}\n"),
            };
        }
        text += "    return status;\n}\n";
    }
    text
}

/// `spc_NAME_part`, which runs one core's share of one step.
fn one_part(model: &ModelCode<'_>) -> String {
    let cores = model.record.cores();
    let mut text = format!("\nint spc_{}_part({PARAMETERS}, size_t step, size_t part)\n{{\n", model.record.name);
    text += &format!("{ALL_USED}    switch (step * {cores} + part) {{\n");
    for (number, step) in model.plan.steps.iter().enumerate() {
        for part in 0..step.parts() {
            let case = number * cores + part;
            text += &format!("    case {case}:\n        return step{number}_{part}(inputs, outputs, arena);\n");
        }
    }
    text + "    }\n    return 0;\n}\n"
}

/// The call of a routine. If that fails, the step returns its status.
fn statement(plan: &ModelPlan, call: &RoutineCall) -> String {
    let arguments: Vec<String> = call.pointers.iter().map(|&pointer| argument(plan, pointer)).collect();
    let text = format!("routine{}({})", call.routine.number, arguments.join(", "));
    if call.routine.can_fail { format!("if ((status = {text}) != 0) return status;") } else { text + ";" }
}

/// The address that `pointer` has in the iteration that the C variable `turn` counts.
fn argument(plan: &ModelPlan, pointer: Pointer) -> String {
    let (base, offset) = plan.address(pointer);
    let start = match base {
        Base::Input(index) => format!("(const char *)inputs[{index}]"),
        Base::Output(index) => format!("(char *)outputs[{index}]"),
        Base::Constants => "CONSTANTS".to_owned(),
        Base::Arena => "(char *)arena".to_owned(),
    };
    match pointer.advance {
        0 => format!("{start} + {offset}"),
        advance => format!("{start} + {offset} + turn * {advance}"),
    }
}
