//! `peer`: linking two providers with one file each way.

mod add;
mod card;

use std::path::{Path, PathBuf};

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print what a partner needs of us, as one file. It holds no secret
    #[command(after_help = "Example: xcap-gateway peer card > north.card")]
    Card {
        /// The authority of our certificates [default: certs/ca.crt, or the root in tls.cert]
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// Show what a partner's card claims, ask, and write its route file and its CA
    #[command(
        after_help = "Example: xcap-gateway peer add south.card --may-regroup 'sip:dispatch*@south.example'"
    )]
    Add(add::Arguments),
}

pub async fn run(config: &Path, command: Command) -> Result<()> {
    let (snapshot, _) = super::load(config)?;
    match command {
        Command::Card { ca } => card::print(config, &snapshot, ca.as_deref()),
        Command::Add(arguments) => add::run(config, &snapshot, &arguments).await,
    }
}
