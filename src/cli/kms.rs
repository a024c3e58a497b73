//! `kms`: the development KMS that `init` makes.

use std::num::NonZeroU64;
use std::path::Path;

use anyhow::{Context, Result, anyhow};

use super::output::say;
use crate::keys::DevelopmentKms;

/// Beside the configuration.
pub const KEY_FILE: &str = "certs/kms.key";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the private keys of an identity, as a KMS's answer to keyprov
    ///
    /// For the gateway's own identity, save them in the folder that keys.kms names.
    #[command(after_help = "Example: xcap-gateway kms issue sip:ana@north.example")]
    Issue {
        /// For example sip:ana@north.example
        #[arg(value_name = "URI")]
        user: String,
        /// For how many key periods, from the current one
        #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=100))]
        periods: u64,
    },
    /// Print its certificate, as a KMS's answer to init
    #[command(after_help = "Example: xcap-gateway kms certificate")]
    Certificate {
        /// As a partner needs it in its own folder
        #[arg(long)]
        for_partner: bool,
    },
    /// Print the secret of a new development KMS, to save as certs/kms.key
    #[command(after_help = "Example: xcap-gateway kms new kms.north.example")]
    New {
        /// Its name, such as kms.north.example
        uri: String,
        /// The length of a key period, in seconds [default: a year]
        #[arg(long)]
        period: Option<NonZeroU64>,
    },
}

pub fn open(config: &Path) -> Result<DevelopmentKms> {
    let path = config.with_file_name(KEY_FILE);
    let text = std::fs::read(&path).with_context(|| {
        format!("cannot read {}; `xcap-gateway init` or `kms new` makes one", path.display())
    })?;
    let parsed = crate::format::text::decode(&text).and_then(|text| text.parse().map_err(String::from));
    parsed.map_err(|cause| anyhow!("{}: {cause}", path.display()))
}

pub fn run(config: &Path, command: Command) -> Result<()> {
    let text = match command {
        Command::Issue { user, periods } => {
            let kms = open(config)?;
            kms.key_sets(&user, kms.next_periods(periods))?
        }
        Command::Certificate { for_partner } => open(config)?.certificate(for_partner),
        Command::New { uri, period } => {
            anyhow::ensure!(
                !uri.is_empty() && !uri.contains(char::is_whitespace),
                "the name of a KMS is one word"
            );
            DevelopmentKms::generate(&uri, period)?.export()
        }
    };
    say!("{}", text.trim_end());
    Ok(())
}
