//! `reorder`.

use clap::Args;

use super::Failure;
use super::commands::Session;

#[derive(Args)]
pub struct Reorder {}

impl Reorder {
    pub fn run(&self, _: Session) -> Result<(), Failure> {
        Err(Failure::Message("reorder is not built yet".to_owned()))
    }
}
