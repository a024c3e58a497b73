//! `binding`: which users are authorised, at which clients.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;
use serde::de::IgnoredAny;

use super::output::{print_table, say};
use crate::format::clock::Timestamp;
use crate::group::Identity;
use crate::mcptt::settings::{AnswerMode, ClientId};
use crate::store::Binding;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the bindings that have not expired
    #[command(after_help = "Example: xcap-gateway binding list sip:ana@north.example")]
    #[command(after_help = "Example: xcap-gateway binding list sip:ana@north.example")]
    List {
        /// Only those of this user
        user: Option<Identity>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Serialize)]
struct Listed {
    user: Identity,
    client: ClientId,
    impu: Identity,
    answer_mode: Option<AnswerMode>,
    profile_index: Option<u8>,
    expires: String,
}

pub async fn run(config: &Path, Command::List { user, json }: Command) -> Result<()> {
    let (_, store) = super::open_store(config).await?;
    let mut bindings: Vec<Binding<IgnoredAny>> = match &user {
        Some(user) => store.bindings_of(user).await?,
        None => store.all_bindings().await?,
    };
    bindings.retain(|binding| Timestamp::now() < binding.expires);
    bindings.sort_by(|a, b| (&a.user, &a.client).cmp(&(&b.user, &b.client)));
    let listed =
        bindings.into_iter().map(|Binding { user, client, impu, settings, profile, expires, .. }| Listed {
            user,
            client,
            impu,
            answer_mode: settings.answer_mode,
            profile_index: profile,
            expires: expires.to_string(),
        });
    if json {
        say!("{}", serde_json::to_string_pretty(&listed.collect::<Vec<_>>())?);
        return Ok(());
    }
    let row = |Listed { user, client, impu, answer_mode, profile_index, expires }| {
        let (mode, profile) =
            (answer_mode.map_or("", AnswerMode::name), profile_index.map(|index| index.to_string()));
        [
            user.to_string(),
            client.to_string(),
            impu.to_string(),
            mode.into(),
            profile.unwrap_or_default(),
            expires,
        ]
    };
    print_table(["USER", "CLIENT", "IMPU", "ANSWER MODE", "PROFILE", "EXPIRES"], listed.map(row))
}
