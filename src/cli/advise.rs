//! `advise`.

use clap::Args;

use super::Failure;
use super::commands::Session;

#[derive(Args)]
pub struct Advise {}

impl Advise {
    pub fn run(&self, _: Session) -> Result<(), Failure> {
        Err(Failure::Message("advise is not built yet".to_owned()))
    }
}
