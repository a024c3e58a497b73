//! `probe`: tests each link step by step, and says what to fix at the first step that fails.

mod connect;
mod fronted;
mod partner;
mod report;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use serde_json::json;

use super::output::say;
use crate::config::Snapshot;
use crate::group::WrittenId;
use crate::identity::RemoteKeys;
use crate::store::{Store, StoreSettings};
use report::{Fault, Report};

#[derive(clap::Args)]
pub struct Arguments {
    /// The stem of its file in the routes folder [default: every partner, the fronted server, each issuer and the store]
    partner: Option<String>,
    /// Test the fronted GMS on this group of its own, which should have members. Nothing is changed
    #[arg(long, value_name = "GROUP-ID", value_parser = super::written_id, conflicts_with = "partner")]
    group: Option<WrittenId>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(config: &Path, Arguments { partner: name, group, json }: &Arguments) -> Result<()> {
    let (snapshot, _) = super::load(config)?;
    let reports = match name {
        Some(name) => {
            let known = || snapshot.partners.keys().map(AsRef::as_ref).collect::<Vec<&str>>();
            let partner = snapshot.partners.get(name.as_str());
            let partner =
                partner.with_context(|| format!("there is no partner {name:?}; there are {:?}", known()))?;
            partner::probe(&snapshot, partner).await
        }
        None if let Some(id) = group => on_group(&snapshot, id).await?,
        None => everything(&snapshot).await,
    };
    let mut broken: Vec<_> =
        reports.iter().filter(|report| !report.ok).map(|report| report.name.as_str()).collect();
    broken.dedup();
    if *json {
        say!("{}", serde_json::to_string_pretty(&json!({"ok": broken.is_empty(), "links": reports}))?);
    } else {
        reports.iter().try_for_each(Report::print)?;
    }
    ensure!(broken.is_empty() || group.is_none(), "the fronted GMS has failed a test");
    ensure!(broken.is_empty(), "the link to {} does not work", broken.join(", "));
    match name {
        _ if *json => {}
        Some(name) => say!("The link to {name} works. To test the way to us too, have {name} probe us."),
        None if group.is_some() => say!("The gateway can front this GMS."),
        None if reports.is_empty() => say!("There is no link to test."),
        None => say!("Every link works."),
    }
    Ok(())
}

async fn everything(snapshot: &Snapshot) -> Vec<Report> {
    let (partners, fronted, issuers, store) = tokio::join!(
        join_all(snapshot.partners.values().map(|partner| partner::probe(snapshot, partner))),
        fronted::probe(snapshot, None),
        join_all(snapshot.trust.issuers.remotes().map(|remote| probe_issuer(remote))),
        join_all(snapshot.startup.store.iter().map(probe_store)),
    );
    partners.into_iter().flatten().chain(fronted).chain(issuers).chain(store).collect()
}

async fn on_group(snapshot: &Snapshot, id: &WrittenId) -> Result<Vec<Report>> {
    ensure!(
        snapshot.home().is_fronted(),
        "--group tests a fronted GMS, and there is none: our groups are not in [upstream]"
    );
    ensure!(
        snapshot.routes.is_ours(&id.id),
        "{} is not in provider.groups; name one of the fronted GMS's groups",
        id.id
    );
    Ok(fronted::probe(snapshot, Some(id)).await)
}

async fn probe_issuer(remote: &RemoteKeys) -> Report {
    let mut report = Report::new("issuer", "issuer", remote);
    remote.fetch(true).await;
    let outcome = if let Some(cause) = &remote.health().last_error {
        Err(Fault::new(
            "keys",
            cause,
            "keys must be the URL of the issuer, of its discovery document or of its JWKS, and ca its server's authority",
        ))
    } else {
        report.pass("keys", "fetched");
        Ok(())
    };
    report.end(outcome)
}

async fn probe_store(settings: &StoreSettings) -> Report {
    let mut report = Report::new("store", "store", "store.url");
    let outcome = match Store::open_as_it_is(settings).await {
        Ok(Some(_)) => {
            report.pass("open", "it has this release's format");
            Ok(())
        }
        Ok(None) => {
            report.pass("open", "the gateway creates or migrates it when it starts");
            Ok(())
        }
        Err(cause) => Err(Fault::new("open", cause, "check [store], and that the database is running")),
    };
    report.end(outcome)
}
