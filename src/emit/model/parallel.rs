//! What the header of a model for several cores has besides: `spc_model_parallel`.

use super::with_model_name;
use crate::emit::parallel::FOR_TYPE;
use crate::io::folder::ModelRecord;

/// The text that declares `spc_NAME_parallel` in the model's header.
pub(super) fn declarations(model: &ModelRecord) -> String {
    let parts: String = model.steps.iter().map(|step| format!("{}, ", step.parts.unwrap_or(1))).collect();
    let text = include_str!("parallel.h")
        .replace("CORES_HERE", &model.cores().to_string())
        .replace("PARTS_HERE", &parts)
        .replace("FOR_TYPE_HERE\n", FOR_TYPE);
    with_model_name(&text, &model.name)
}
