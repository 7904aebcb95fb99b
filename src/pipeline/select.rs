//! The model stage: decides what happens to each layer, before any weights are loaded.

mod rules;
mod skipped;

use std::path::{Path, PathBuf};

use super::layers::Pruner;
use super::{BuildOptions, PruneOptions};
use crate::error::{Error, Result, one_line};
use crate::matrix::{Dtype, Glob, LayerInfo, Pattern};
use crate::model::Weights;
use crate::prune::Sparsity;
use crate::report::{Report, Skipped};
use rules::{Rule, Rules};
pub(super) use skipped::unchecked;

const NO_RULE: &str = "no rule gives it nm or sparsity";

/// Which layers to work on. Each entry is a glob over a layer's NAME, node, tensor or `@index`.
///
/// A glob that matches nothing is an error.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// Work on these alone. If it is empty, work on all.
    pub only: Vec<String>,
    /// Do not work on these.
    pub skip: Vec<String>,
    /// Do not prune these. They still get a dense kernel.
    pub keep_dense: Vec<String>,
    /// Prune these even if they are of a kind that is left dense by default.
    pub force: Vec<String>,
}

pub(super) struct Choice {
    pub is_selected: bool,
    /// Why the layer is not pruned, and need not fit a pattern.
    pub left_dense: Option<String>,
    /// Whether only the user's word could leave it dense.
    pub can_be_pruned: bool,
    pub rule: Rule,
}

pub(super) struct Plan {
    /// That of the layers whose rules name none.
    pub sparsity: Option<Sparsity>,
    pub choices: Vec<Choice>,
    pub rules: Rules,
    pub pruner: Pruner,
    /// What is built gains only from N:M, so a search chooses among patterns.
    pub needs_pattern: bool,
    /// For each layer, the coarser type that a build will round it to.
    pub stored_as: Vec<Option<Dtype>>,
    /// The files of samples and of rules.
    pub inputs: Vec<PathBuf>,
    /// A warning, if `--force` names some weights that it cannot prune among others that it can.
    unforced: Option<String>,
}

impl Plan {
    pub fn for_pruning(weights: &mut Weights, options: &PruneOptions) -> Result<Self> {
        let pruner = Pruner::open(weights, &options.pruning)?;
        let selection = &options.layers;
        let sparsity = options.sparsity;
        let config = options.config.as_deref();
        let mut plan = Self::with_rules(weights, selection, Some(sparsity), sparsity.pattern(), config)?;
        // Layers that share weights are pruned together or not at all, since the file has one copy.
        let skipped = matching(weights, "--skip", &selection.skip)?;
        let mut is_wanted = vec![false; skipped.len()];
        let mut is_barred = vec![false; skipped.len()];
        for (index, choice) in plan.choices.iter().enumerate() {
            is_wanted[weights.family(index)] |= choice.is_selected;
            is_barred[weights.family(index)] |= skipped[index] || choice.rule.skip;
        }
        for (index, choice) in plan.choices.iter_mut().enumerate() {
            if is_barred[weights.family(index)] {
                choice
                    .left_dense
                    .get_or_insert_with(|| "it shares its weights with a layer that --skip names".to_owned());
            } else {
                choice.is_selected = is_wanted[weights.family(index)];
            }
        }
        // The choice that --max-error saved may be to prune nothing.
        let may_be_idle = pruner.quantises() || plan.choices.iter().any(|choice| choice.rule.keep_dense);
        if sparsity != Sparsity::ByRules || !may_be_idle {
            plan.require_pruned(weights)?;
        }
        plan.with_pruner(weights, pruner)
    }

    pub fn for_building(weights: &mut Weights, options: &BuildOptions, needs_pattern: bool) -> Result<Self> {
        let pruner = Pruner::open(weights, &options.pruning)?;
        let plan = Self::for_any_build(weights, options, needs_pattern)?;
        // One job of a parallel build may well get nothing but dense layers.
        let Selection { only, skip, keep_dense, .. } = &options.layers;
        if options.prune.is_some()
            && only.is_empty()
            && skip.is_empty()
            && keep_dense.is_empty()
            && plan.rules.is_empty()
        {
            plan.require_pruned(weights)?;
        }
        plan.require_selected(weights)?.with_pruner(weights, pruner)
    }

    /// A whole model needs no layer, so having none to prune is only a warning.
    pub fn for_whole_model(weights: &mut Weights, options: &BuildOptions, needs_pattern: bool) -> Result<Self> {
        let dtype = options.dtype.filter(|&dtype| dtype != Dtype::F32).map(|dtype| format!("--dtype {dtype}"));
        if let Some(option) = dtype.or(options.pattern.map(|_| "--pattern".to_owned())) {
            let instead = if options.dtype == Some(Dtype::I8) { "; use --quantize i8" } else { "" };
            return Err(Error::option(format!("{option} does not apply to --whole-model{instead}")));
        }
        let pruner = Pruner::open(weights, &options.pruning)?;
        let plan = Self::for_any_build(weights, options, needs_pattern)?;
        if let Some(key) = plan.choices.iter().find_map(|choice| choice.rule.first_key_of_kernels()) {
            return Err(Error::option(format!("{}: `{key}` does not apply to --whole-model", plan.rules.label)));
        }
        plan.with_pruner(weights, pruner)
    }

    /// The option that chooses each layer's amount, and its value.
    pub fn search_option(&self) -> Option<(&'static str, f64)> {
        self.sparsity?.search_option()
    }

    /// Why a plan that was asked to prune has nothing to prune, if so.
    pub fn why_idle(&self, weights: &Weights) -> Option<String> {
        let is_asked = self.sparsity.filter(|&own| own != Sparsity::ByRules || !self.rules.is_empty());
        is_asked.and(self.require_pruned(weights).err()).map(|why| format!("{why}; nothing was pruned"))
    }

    fn for_any_build(weights: &Weights, options: &BuildOptions, needs_pattern: bool) -> Result<Self> {
        let pattern = match options.prune {
            Some(Sparsity::KeepMacs(_) | Sparsity::MaxDrop(_)) => needs_pattern.then_some(Pattern::TWO_OF_FOUR),
            Some(sparsity) => sparsity.pattern(),
            None => Some(options.pattern.unwrap_or(Pattern::TWO_OF_FOUR)),
        };
        let mut plan = Self::with_rules(weights, &options.layers, options.prune, pattern, options.config.as_deref())?;
        plan.needs_pattern = needs_pattern;
        if options.save_weights.is_some() && plan.sparsity.is_none() && options.pruning.quantize.is_none() {
            return Err(Error::option("--save-weights keeps the result of pruning; add --nm or --sparsity"));
        }
        // Rules that prune some layers leave the rest dense, as they do in `prune`.
        if plan.sparsity == Some(Sparsity::ByRules) && options.pattern.is_none() {
            for choice in plan
                .choices
                .iter_mut()
                .filter(|choice| choice.rule.sparsity().is_none() && choice.rule.pattern.is_none())
            {
                choice.left_dense.get_or_insert_with(|| NO_RULE.to_owned());
            }
        }
        Ok(plan)
    }

    fn with_pruner(mut self, weights: &Weights, pruner: Pruner) -> Result<Self> {
        if pruner.quantises() {
            // With no rules, that prunes nothing.
            self.sparsity.get_or_insert(Sparsity::ByRules);
        }
        pruner.check(weights, &self)?;
        self.inputs.extend(pruner.inputs());
        self.pruner = pruner;
        Ok(self)
    }

    pub fn for_converting(weights: &Weights, selection: &Selection) -> Result<Self> {
        Self::new(weights, selection, None, None)?.require_selected(weights)
    }

    /// An input with no layers is no error here, since the point is to learn why. A gate that checks nothing is.
    pub fn for_inspecting(weights: &Weights, selection: &Selection, required: Option<Pattern>) -> Result<Self> {
        let plan = Self::new(weights, selection, None, Some(required.unwrap_or(Pattern::TWO_OF_FOUR)))?;
        if required.is_some() && !plan.choices.iter().any(|choice| choice.is_selected && choice.left_dense.is_none()) {
            return Err(plan.nothing_qualified(weights));
        }
        Ok(plan)
    }

    fn require_selected(self, weights: &Weights) -> Result<Self> {
        if self.choices.iter().any(|choice| choice.is_selected) {
            Ok(self)
        } else {
            Err(self.nothing_qualified(weights))
        }
    }

    fn new(
        weights: &Weights,
        selection: &Selection,
        sparsity: Option<Sparsity>,
        pattern: Option<Pattern>,
    ) -> Result<Self> {
        Self::with_rules(weights, selection, sparsity, pattern, None)
    }

    /// A Conv with fewer channels than a group of `pattern` is left dense.
    fn with_rules(
        weights: &Weights,
        selection: &Selection,
        sparsity: Option<Sparsity>,
        pattern: Option<Pattern>,
        config: Option<&Path>,
    ) -> Result<Self> {
        let rules = Rules::open(config, weights)?;
        sparsity.map_or(Ok(()), Sparsity::check)?;
        let only = matching(weights, "--layer", &selection.only)?;
        let skip = matching(weights, "--skip", &selection.skip)?;
        let keep_dense = matching(weights, "--keep-dense", &selection.keep_dense)?;
        let force = matching(weights, "--force", &selection.force)?;
        let unforced = skipped::check_force(weights, "--force", &selection.force)?;
        let choice = |(index, (info, rule)): (usize, (&LayerInfo, Rule))| {
            let pattern = match rule.sparsity().or(sparsity) {
                Some(Sparsity::MaxError(_) | Sparsity::ByRules) => Some(Pattern::TWO_OF_FOUR),
                Some(Sparsity::KeepMacs(_) | Sparsity::MaxDrop(_)) => pattern,
                Some(own) => own.pattern(),
                None => rule.pattern.or(pattern),
            };
            let by_default = dense_by_default(info, pattern).filter(|_| !force[index] && !rule.force);
            let is_idle = sparsity == Some(Sparsity::ByRules) && rule.sparsity().is_none() && config.is_some();
            Choice {
                is_selected: (selection.only.is_empty() || only[index]) && !skip[index] && !rule.skip,
                can_be_pruned: info.pinned.is_none() && by_default.is_none(),
                left_dense: match &info.pinned {
                    Some(reason) => Some(reason.clone()),
                    None if keep_dense[index] => Some("--keep-dense".to_owned()),
                    None if rule.keep_dense => Some("a rule says keep_dense".to_owned()),
                    None => by_default.or(is_idle.then(|| NO_RULE.to_owned())),
                },
                rule,
            }
        };
        let mut choices: Vec<Choice> =
            weights.layers.iter().zip(rules.resolve(weights)?).enumerate().map(choice).collect();
        // The choice that --max-error saved may be to prune nothing.
        let has_amounts = choices.iter().any(|choice| choice.rule.sparsity().is_some())
            || (!rules.is_empty() && choices.iter().all(|choice| choice.left_dense.is_some()));

        let mut dense_member = vec![None; choices.len()];
        for index in (0..choices.len()).filter(|&index| choices[index].left_dense.is_some()) {
            dense_member[weights.family(index)].get_or_insert(index);
        }
        for (index, choice) in choices.iter_mut().enumerate() {
            if let Some(other) = dense_member[weights.family(index)] {
                choice
                    .left_dense
                    .get_or_insert_with(|| format!("it shares its weights with {}", weights.layers[other].name));
            }
        }
        let inputs = config.map(Path::to_owned).into_iter().collect();
        let sparsity = sparsity.or(has_amounts.then_some(Sparsity::ByRules));
        let (pruner, needs_pattern, stored_as) = Default::default();
        let plan = Self { sparsity, choices, rules, pruner, needs_pattern, stored_as, inputs, unforced };
        let amount = |index: usize| plan.choices[index].rule.sparsity().or(sparsity);
        let is_torn =
            |&index: &usize| plan.choices[index].left_dense.is_none() && amount(index) != amount(weights.family(index));
        if let Some(index) = (0..plan.choices.len()).find(is_torn) {
            let [a, b] = [weights.family(index), index].map(|index| &weights.layers[index].name);
            return Err(Error::option(format!(
                "{}: {a} and {b} share their weights, so give them one rule",
                plan.rules.label
            )));
        }
        Ok(plan)
    }

    pub fn selected(&self) -> Vec<bool> {
        self.choices.iter().map(|choice| choice.is_selected).collect()
    }

    /// What to prune the layer to, if anything.
    pub fn sparsity_of(&self, index: usize) -> Option<Sparsity> {
        let choice = &self.choices[index];
        let sparsity = choice.rule.sparsity().or(self.sparsity).filter(|&sparsity| sparsity != Sparsity::ByRules);
        sparsity.filter(|_| choice.is_selected && choice.left_dense.is_none())
    }

    fn require_pruned(&self, weights: &Weights) -> Result<()> {
        let any = (0..self.choices.len()).any(|index| self.sparsity_of(index).is_some());
        if any { Ok(()) } else { Err(self.nothing_qualified(weights)) }
    }

    fn nothing_qualified(&self, weights: &Weights) -> Error {
        let selected = self.choices.iter().zip(&weights.layers).filter(|(choice, _)| choice.is_selected);
        let dense = selected.filter_map(|(choice, info)| Some((info, choice.left_dense.as_ref()?)));
        let why = match (
            dense.rev().max_by_key(|(info, _)| info.dense_weights()),
            skipped::largest(weights.skipped.iter().filter(|skip| skip.shape.len() >= 2)),
        ) {
            (Some((info, _)), Some(skip)) if skip.size() > info.dense_weights() as f64 => skipped::describe(skip),
            (Some((info, reason)), _) => format!("{} is left dense ({reason})", info.name),
            (None, _) if !weights.layers.is_empty() => "--layer and --skip leave none".to_owned(),
            (None, Some(skip)) => skipped::describe(skip),
            (None, None) => "it has no weights of two or more dimensions".to_owned(),
        };
        Error::input(format!("{}: no layer qualified: {why}", weights.label))
    }

    /// A report of what is known before the work: what is skipped, and the reader's warnings.
    pub fn report(&self, weights: &Weights) -> Report {
        let unselected = weights.layers.iter().zip(&self.choices).filter(|(_, choice)| !choice.is_selected);
        let unselected = unselected.map(|(info, choice)| Skipped {
            source: info.source.clone(),
            shape: vec![info.rows, info.cols],
            reason: if choice.rule.skip { "a rule says skip" } else { "not chosen by --layer or --skip" }.to_owned(),
        });
        let others = weights.skipped.iter().cloned().map(|skip| Skipped {
            source: skip.source,
            shape: skip.shape,
            reason: skip.reason,
        });
        let mut warnings = weights.warnings.clone();
        if weights.is_pattern && self.sparsity.is_some() {
            warnings.push(
                "a pattern file has no values, so pruning sees only ties and keeps the lowest indices".to_owned(),
            );
        }
        warnings.extend(skipped::warning(weights));
        warnings.extend(self.unforced.clone());
        let warnings = warnings.iter().map(|warning| one_line(&format!("{}: {warning}", weights.label))).collect();
        let skipped_share = skipped::share(weights, &self.selected());
        Report { skipped: unselected.chain(others).collect(), skipped_share, warnings, ..Report::default() }
    }
}

fn dense_by_default(info: &LayerInfo, pattern: Option<Pattern>) -> Option<String> {
    let channels = info.conv.as_ref().map(|conv| conv.channels);
    let reason = match channels.zip(pattern) {
        Some((channels, pattern)) if channels < pattern.m() => {
            format!("a Conv with fewer input channels ({channels}) than a group of {}", pattern.m())
        }
        _ => info.left_dense.clone()?,
    };
    Some(format!("{reason}; --force prunes it"))
}

/// For each layer, whether any of `globs` names it.
fn matching(weights: &Weights, option: &str, globs: &[String]) -> Result<Vec<bool>> {
    let mut matched = vec![false; weights.layers.len()];
    for text in globs {
        let glob = Glob::new(text);
        let matches = |name: &String| glob.matches(name);
        let mut is_used = weights.skipped.iter().any(|skip| matches(&skip.source));
        for (index, info) in weights.layers.iter().enumerate() {
            let by_index = text.starts_with('@') && matches(&format!("@{index}"));
            if by_index || [&info.name, &info.source].into_iter().chain(&info.tensors).any(matches) {
                matched[index] = true;
                is_used = true;
            }
        }
        if !is_used {
            let example = weights.layers.first().map_or(String::new(), |info| format!("; the first is {}", info.name));
            return Err(Error::option(format!("{option} `{text}` matches no layer of {}{example}", weights.label)));
        }
    }
    Ok(matched)
}
