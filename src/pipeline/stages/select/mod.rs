//! The select stage: decides what happens to each layer, before any weights are loaded.
//!
//! A layer is *selected* if the command works on it at all. A selected layer may still be *left dense*, which means
//! that it is not pruned and need not fit a pattern. Layers that share weights are a *family*, and get one treatment.

mod globs;
mod rules;
mod skipped;

use std::path::Path;

pub use globs::Selection;
pub(crate) use globs::choose_built_layers;
pub(crate) use rules::ChosenAmount;
pub(crate) use skipped::why_not_checkable;

use crate::calibrate::LayerOutcome;
use crate::error::{Error, Result, one_line};
use crate::matrix::{LayerInfo, Pattern};
use crate::model::Weights;
use crate::prune::Sparsity;
use crate::report::{Report, Skipped};
use globs::matching;
use rules::{LayerRule, Rules};

const NO_RULE: &str = "no rule gives it nm or sparsity";

/// The options that decide what happens to the layers.
pub(crate) struct Criteria<'a> {
    pub selection: &'a Selection,
    /// What to prune a layer to if its rule does not say.
    pub sparsity: Option<Sparsity>,
    /// The pattern that layers are expected to fit. A Conv with fewer channels than one of its groups is left dense.
    pub pattern: Option<Pattern>,
    /// The file of rules.
    pub config: Option<&'a Path>,
}

/// What happens to one layer.
pub(crate) struct LayerChoice {
    pub is_selected: bool,
    /// Why the layer is not pruned, and need not fit a pattern.
    pub left_dense: Option<String>,
    /// Whether nothing but the user's word keeps the layer from being pruned.
    pub can_be_pruned: bool,
    pub rule: LayerRule,
}

/// What happens to each layer of some weights.
pub(crate) struct LayerChoices {
    /// What to prune a layer to if its rule does not say. `None` means that the command prunes nothing.
    pub sparsity: Option<Sparsity>,
    pub layers: Vec<LayerChoice>,
    pub rules: Rules,
    pub selection: Selection,
    /// A warning, if `--force` names some weights that it cannot prune among others that it can.
    force_warning: Option<String>,
}

impl LayerChoices {
    pub fn new(weights: &Weights, criteria: &Criteria<'_>) -> Result<Self> {
        let selection = criteria.selection;
        let rules = Rules::open(criteria.config, weights)?;
        if let Some(sparsity) = criteria.sparsity {
            sparsity.check()?;
        }
        let only = matching(weights, "--layer", &selection.only)?;
        let skip = matching(weights, "--skip", &selection.skip)?;
        let keep_dense = matching(weights, "--keep-dense", &selection.keep_dense)?;
        let force = matching(weights, "--force", &selection.force)?;
        let force_warning = skipped::check_force(weights, "--force", &selection.force)?;

        let mut layers = Vec::new();
        for (index, rule) in rules.resolve(weights)?.into_iter().enumerate() {
            let info = &weights.layers[index];
            let is_forced = force[index] || rule.force;
            let by_default = if is_forced { None } else { dense_by_default(info, criteria.pattern_for(&rule)) };
            let can_be_pruned = info.pinned.is_none() && by_default.is_none();
            let left_dense = match &info.pinned {
                Some(reason) => Some(reason.clone()),
                None if keep_dense[index] => Some("--keep-dense".to_owned()),
                None if rule.keep_dense => Some("a rule says keep_dense".to_owned()),
                None if by_default.is_none() && criteria.lacks_amount(&rule) => Some(NO_RULE.to_owned()),
                None => by_default,
            };
            let is_selected = (selection.only.is_empty() || only[index]) && !skip[index] && !rule.skip;
            layers.push(LayerChoice { is_selected, left_dense, can_be_pruned, rule });
        }

        // Rules that leave every layer dense count too, since the choice that --max-error saved may be just that.
        let has_amounts = layers.iter().any(|choice| choice.rule.sparsity().is_some());
        let leaves_all_dense = !rules.is_empty() && layers.iter().all(|choice| choice.left_dense.is_some());
        let sparsity = criteria.sparsity.or((has_amounts || leaves_all_dense).then_some(Sparsity::ByRules));

        let mut choices = Self { sparsity, layers, rules, selection: selection.clone(), force_warning };
        choices.leave_families_dense(weights);
        choices.require_one_amount_per_family(weights)?;
        Ok(choices)
    }

    /// Chooses the layers for a command that never prunes, and reads no rules.
    pub fn without_pruning(weights: &Weights, selection: &Selection, pattern: Option<Pattern>) -> Result<Self> {
        Self::new(weights, &Criteria { selection, sparsity: None, pattern, config: None })
    }

    /// Leaves a layer dense if another of its family is.
    fn leave_families_dense(&mut self, weights: &Weights) {
        let mut first_dense_member = vec![None; self.layers.len()];
        for (index, choice) in self.layers.iter().enumerate() {
            if choice.left_dense.is_some() {
                first_dense_member[weights.family(index)].get_or_insert(index);
            }
        }
        for (index, choice) in self.layers.iter_mut().enumerate() {
            if let Some(other) = first_dense_member[weights.family(index)] {
                let name = &weights.layers[other].name;
                choice.left_dense.get_or_insert_with(|| format!("it shares its weights with {name}"));
            }
        }
    }

    fn require_one_amount_per_family(&self, weights: &Weights) -> Result<()> {
        for (index, choice) in self.layers.iter().enumerate() {
            let head = weights.family(index);
            if choice.left_dense.is_none() && self.amount_of(index) != self.amount_of(head) {
                let first = &weights.layers[head].name;
                let second = &weights.layers[index].name;
                let label = &self.rules.label;
                return Err(Error::option(format!(
                    "{label}: {first} and {second} share their weights, so give them one rule"
                )));
            }
        }
        Ok(())
    }

    /// Prunes each family whole or not at all, for a command that writes back a file with one copy of its weights.
    pub fn select_whole_families(&mut self, weights: &Weights, selection: &Selection) -> Result<()> {
        let skip = matching(weights, "--skip", &selection.skip)?;
        let mut is_wanted = vec![false; skip.len()];
        let mut is_barred = vec![false; skip.len()];
        for (index, choice) in self.layers.iter().enumerate() {
            is_wanted[weights.family(index)] |= choice.is_selected;
            is_barred[weights.family(index)] |= skip[index] || choice.rule.skip;
        }
        for (index, choice) in self.layers.iter_mut().enumerate() {
            let family = weights.family(index);
            if is_barred[family] {
                let reason = "it shares its weights with a layer that --skip names";
                choice.left_dense.get_or_insert_with(|| reason.to_owned());
            } else {
                choice.is_selected = is_wanted[family];
            }
        }
        Ok(())
    }

    /// Leaves dense each layer whose rule gives it neither an amount to prune nor a pattern to fit.
    pub fn leave_dense_without_rule(&mut self) {
        for choice in &mut self.layers {
            if choice.rule.sparsity().is_none() && choice.rule.pattern.is_none() {
                choice.left_dense.get_or_insert_with(|| NO_RULE.to_owned());
            }
        }
    }

    pub fn is_selected(&self, index: usize) -> bool {
        self.layers[index].is_selected
    }

    /// Returns for each layer whether it is selected.
    pub fn selected(&self) -> Vec<bool> {
        self.layers.iter().map(|choice| choice.is_selected).collect()
    }

    /// Returns the amount that the layer's rule or else the command names, even if the layer is left dense.
    fn amount_of(&self, index: usize) -> Option<Sparsity> {
        self.layers[index].rule.sparsity().or(self.sparsity)
    }

    /// Returns what to prune the layer to, if it is to be pruned.
    pub fn sparsity_of(&self, index: usize) -> Option<Sparsity> {
        let choice = &self.layers[index];
        if !choice.is_selected || choice.left_dense.is_some() {
            return None;
        }
        self.amount_of(index).filter(|&sparsity| sparsity != Sparsity::ByRules)
    }

    /// Returns the option that has spc search for each layer's amount, such as `--max-error`, and its value.
    pub fn search_option(&self) -> Option<(&'static str, f64)> {
        self.sparsity?.search_option()
    }

    /// Says why the layer is still dense after pruning had this `outcome`, if it is.
    pub fn why_dense(&self, index: usize, outcome: &LayerOutcome) -> Option<String> {
        if let Some(reason) = &self.layers[index].left_dense {
            return Some(reason.clone());
        }
        if outcome.pruned.is_some() {
            return None;
        }
        let option = match self.sparsity_of(index)?.search_option() {
            Some((search, _)) => search,
            None => "--permute-only",
        };
        Some(option.to_owned())
    }

    /// Returns a warning if the user asked for pruning, and no layer is to be pruned.
    pub fn why_nothing_is_pruned(&self, weights: &Weights) -> Option<String> {
        // --quantize alone prunes by rules, and has none.
        if self.sparsity? == Sparsity::ByRules && self.rules.is_empty() {
            return None;
        }
        let reason = self.require_pruned(weights).err()?;
        Some(format!("{reason}; nothing was pruned"))
    }

    /// Fails unless some layer is selected.
    pub fn require_selected(&self, weights: &Weights) -> Result<()> {
        let is_any_selected = self.layers.iter().any(|choice| choice.is_selected);
        if is_any_selected { Ok(()) } else { Err(self.nothing_qualified(weights)) }
    }

    /// Fails unless some layer is to be pruned.
    pub fn require_pruned(&self, weights: &Weights) -> Result<()> {
        let is_any_pruned = (0..self.layers.len()).any(|index| self.sparsity_of(index).is_some());
        if is_any_pruned { Ok(()) } else { Err(self.nothing_qualified(weights)) }
    }

    /// Returns the error for having no layer to work on. It explains the largest weights, which the user likely meant.
    pub fn nothing_qualified(&self, weights: &Weights) -> Error {
        let selected = self.layers.iter().zip(&weights.layers).filter(|(choice, _)| choice.is_selected);
        let dense = selected.filter_map(|(choice, info)| Some((info, choice.left_dense.as_ref()?)));
        let largest_dense = dense.rev().max_by_key(|(info, _)| info.dense_weights());
        let largest_skipped = skipped::largest(weights.skipped.iter().filter(|skip| skip.shape.len() >= 2));
        let why = match (largest_dense, largest_skipped) {
            (Some((info, _)), Some(skip)) if skip.size() > info.dense_weights() as f64 => skipped::describe(skip),
            (Some((info, reason)), _) => format!("{} is left dense ({reason})", info.name),
            (None, _) if !weights.layers.is_empty() => "--layer and --skip leave none".to_owned(),
            (None, Some(skip)) => skipped::describe(skip),
            (None, None) => "it has no weights of two or more dimensions".to_owned(),
        };
        Error::input(format!("{}: no layer qualified: {why}", weights.label))
    }

    /// Starts a report with what is known before the work: what is skipped, and the warnings from reading the file.
    pub fn report(&self, weights: &Weights) -> Report {
        let mut report = Report { skipped_share: skipped::share(weights, &self.selected()), ..Report::default() };
        for (info, choice) in weights.layers.iter().zip(&self.layers) {
            if !choice.is_selected {
                let reason = if choice.rule.skip { "a rule says skip" } else { "not chosen by --layer or --skip" };
                let shape = vec![info.rows, info.cols];
                report.skipped.push(Skipped { source: info.source.clone(), shape, reason: reason.to_owned() });
            }
        }
        for skip in weights.skipped.iter().cloned() {
            report.skipped.push(Skipped { source: skip.source, shape: skip.shape, reason: skip.reason });
        }

        let mut warnings = weights.warnings.clone();
        if weights.is_pattern && self.sparsity.is_some() {
            warnings.push(
                "a pattern file has no values, so pruning sees only ties and keeps the lowest indices".to_owned(),
            );
        }
        warnings.extend(skipped::warning(weights));
        warnings.extend(self.force_warning.clone());
        report.warnings = warnings.iter().map(|warning| one_line(&format!("{}: {warning}", weights.label))).collect();
        report
    }
}

impl Criteria<'_> {
    /// Returns the pattern that a layer with this rule is expected to have in the end.
    fn pattern_for(&self, rule: &LayerRule) -> Option<Pattern> {
        match rule.sparsity().or(self.sparsity) {
            Some(Sparsity::MaxError(_) | Sparsity::ByRules) => Some(Pattern::TWO_OF_FOUR),
            Some(Sparsity::KeepMacs(_) | Sparsity::MaxDrop(_)) => self.pattern,
            Some(sparsity) => sparsity.pattern(),
            None => rule.pattern.or(self.pattern),
        }
    }

    /// Whether only the rules say how much to prune, and this one does not.
    fn lacks_amount(&self, rule: &LayerRule) -> bool {
        self.sparsity == Some(Sparsity::ByRules) && self.config.is_some() && rule.sparsity().is_none()
    }
}

/// Says why the layer is left dense unless `--force` names it, if it is.
fn dense_by_default(info: &LayerInfo, pattern: Option<Pattern>) -> Option<String> {
    let reason = match (&info.conv, pattern) {
        (Some(conv), Some(pattern)) if conv.channels < pattern.m() => {
            format!("a Conv with fewer input channels ({}) than a group of {}", conv.channels, pattern.m())
        }
        _ => info.left_dense.clone()?,
    };
    Some(format!("{reason}; --force prunes it"))
}
