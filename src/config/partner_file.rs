//! The routing database: our own patterns, and one file for each partner.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::sip::SipSettings;
use super::table::Table;
use super::{CallSettings, Snapshot, certificates, trust, upstream};
use crate::group::gmop::GmopMediaType;
use crate::group::{Directory, Identity, Pattern, PatternSet};
use crate::identity::{Issuer, Peer, PeerKind, Peers, Signer, USUAL_SCOPES};
use crate::keys::KeySettings;
use crate::routing::{Owner, Partner, Route, Routes};
use crate::stale::{LastAnswers, Terms};
use crate::tls::Authority;
use crate::upstream::{Link, LinkSettings};
use crate::xcap::XcapRoot;

/// What partner files are read against.
pub struct Home<'a> {
    pub psi: Option<&'a Identity>,
    pub xcap_root: Option<&'a XcapRoot>,
    pub own: Option<&'a certificates::Own>,
    pub issuers: &'a [Issuer],
    pub stale_bytes: usize,
    pub sip: Option<&'a SipSettings>,
    pub keys: Option<&'a KeySettings>,
    pub calls: Option<&'a CallSettings>,
    pub mc_servers: &'a PatternSet,
    pub has_store: bool,
    pub previous: Option<&'a Snapshot>,
}

#[derive(Default)]
pub struct Database {
    pub routes: Routes,
    pub partners: BTreeMap<Arc<str>, Arc<Partner>>,
    pub peers: Peers,
}

impl Database {
    /// Reads `groups` and the folder `routes` of the `[provider]` table.
    pub fn read(provider: &Table<'_>, home: &Home<'_>) -> Self {
        let mut database = Self::default();
        database.add_routes(provider, provider.located(provider.require("groups")), &Owner::Us);
        let folder = folder(provider);
        warn_of_strays(provider, &folder);
        match provider.reader().list(&folder, "toml") {
            Ok(files) => {
                for file in files {
                    provider.reader().file(&file, |table| database.add_partner(table, home));
                }
            }
            Err(error) if error.kind() == ErrorKind::NotFound && !provider.has("routes") => {}
            Err(error) => {
                provider
                    .error("routes", format_args!("cannot read the folder {}: {error}", folder.display()));
            }
        }
        database
    }

    fn add_partner(&mut self, table: &Table<'_>, home: &Home<'_>) -> Option<()> {
        let name: Arc<str> = table.file_path().file_stem()?.to_string_lossy().into();
        let psi = table.required::<Identity>("psi");
        let groups: Vec<(Pattern, _)> = table.located(table.require("groups"));
        let sample = groups
            .iter()
            .map(|(pattern, _)| pattern)
            .min_by_key(|pattern| matches!(pattern, Pattern::Exact(_)));
        let (sample, check_interval) =
            (sample.and_then(|pattern| pattern.example("probe", 0)), trust::check_interval(table));
        let (roots, authority) = (roots(table), certificates::authority(table));
        let (cert_name, asserts) = (table.get::<String>("cert_name"), trust::identities(table, "asserts"));
        let sees_members =
            table.choice("mutual_aid", &[("trusted", true), ("untrusted", false)]).unwrap_or(true);
        let may_regroup = table.patterns("may_regroup");
        let directory = table.get("directory").unwrap_or(Directory::CURRENT);
        let gmop_media_type = table.get("gmop_media_type").unwrap_or(GmopMediaType::CURRENT);

        let (credentials, keys) =
            (certificates::client(table, home.own), super::keys::of_partner(table, home.keys));
        let (sip, stale_for) = (table.get("sip"), table.get::<Option<Duration>>("stale_for").flatten());
        let (calls_psi, call_servers) = (self.calls_psi(table, home), table.patterns("call_servers"));
        warn_of_idle_keys(table, home);
        if authority.as_ref().is_some_and(Authority::is_placeholder) {
            table.warn("ca", "it is the placeholder that `init` wrote, so this link cannot work; run `peer add` with the partner's card, or delete this file");
        }
        if cert_name.is_some() && !table.has("ca") {
            table.error("cert_name", "it needs a ca to check the certificate against");
        }
        if !table.has("ca") && roots.iter().any(XcapRoot::is_https) {
            table.warn(
                "xcap_root",
                "with no ca, any authority that this system trusts can vouch for the partner's server",
            );
        }
        let is_our_user = |pattern: &Pattern| {
            pattern
                .example("user", 1)
                .is_some_and(|user| home.issuers.iter().any(|issuer| issuer.users.contains(&user)))
        };
        if let Some((pattern, ())) = asserts.iter().find(|(pattern, ())| is_our_user(pattern)) {
            table.warn(
                "asserts",
                format_args!("{pattern} lets this partner speak as users of our own issuers"),
            );
        }
        let psi = psi?;
        if home.psi == Some(&psi) {
            table.error("psi", "it is our own psi");
        } else if let Some(other) =
            self.partners.values().find(|other| other.psi == psi || other.name == name)
        {
            table.error("psi", format_args!("partner {} has the same psi or name", other.name));
        }

        let settings =
            LinkSettings { name: name.to_string(), roots, authority: authority.clone(), credentials };
        let previous = home.previous.and_then(|previous| previous.partners.get(&name));
        let link = Link::renew(settings, previous.map(|partner| &partner.link))
            .map_err(|cause| table.error("xcap_root", cause))
            .ok()?;
        if let Some((cert_name, authority)) = cert_name.zip(authority) {
            self.peers.insert(Peer {
                name: name.clone(),
                kind: PeerKind::Partner { psi: psi.clone(), sees_members },
                cert_name,
                authority,
                asserts: asserts.iter().map(|(pattern, ())| pattern.clone()).collect(),
            });
        }
        let terms = stale_for.map(|stale_for| Terms { stale_for, bytes: home.stale_bytes });
        let stale = terms.map(|terms| last_answers(terms, previous.filter(|previous| previous.psi == psi)));
        let partner = Arc::new(Partner {
            stale,
            file: table.file_path().clone(),
            name: name.clone(),
            psi,
            link,
            signer: signer(table, home, previous),
            check_interval,
            sample,
            may_regroup,
            asserts,
            calls_psi,
            call_servers,
            sees_members,
            directory,
            gmop_media_type,
            sip,
            keys,
        });
        self.add_routes(table, groups, &Owner::Partner(partner.clone()));
        self.partners.insert(name, partner);
        Some(())
    }

    fn calls_psi(&self, table: &Table<'_>, home: &Home<'_>) -> Option<Identity> {
        let psi: Identity = table.get("calls_psi")?;
        let mut ours =
            home.calls.iter().flat_map(|calls| [&calls.psi, &calls.server.identity]).chain(home.psi);
        if ours.any(|own| *own == psi) || home.mc_servers.contains(&psi) {
            table.error("calls_psi", "it is one of our own servers");
        } else if let Some(other) =
            self.partners.values().find(|other| other.psi == psi || other.calls_psi.as_ref() == Some(&psi))
        {
            table.error("calls_psi", format_args!("it is a server of partner {}", other.name));
        }
        Some(psi)
    }

    fn add_routes(&mut self, table: &Table<'_>, patterns: Vec<(Pattern, usize)>, owner: &Owner) {
        for (pattern, line) in patterns {
            let route = Route { owner: owner.clone(), file: table.file_path().clone(), line };
            if let Some((pattern, first)) =
                self.routes.insert(pattern, route).filter(|(_, first)| first.file != *table.file_path())
            {
                let message = format!(
                    "{pattern} already belongs to {}, at {}:{}",
                    first.owner,
                    first.file.display(),
                    first.line
                );
                table.error_at(line, "groups", message);
            }
        }
    }
}

/// `auth`: how the partner learns who the sender is.
fn signer(table: &Table<'_>, home: &Home<'_>, previous: Option<&Arc<Partner>>) -> Option<Arc<Signer>> {
    if table.choice("auth", &[("assert", false), ("token", true)]) != Some(true) {
        upstream::warn_of_token_keys(table);
        return None;
    }
    upstream::signer(table, USUAL_SCOPES.groups, home, previous.and_then(|previous| previous.signer.as_ref()))
}

pub fn folder(provider: &Table<'_>) -> PathBuf {
    provider.path("routes").unwrap_or_else(|| provider.resolve("routes"))
}

/// Files that somebody seems to mean as partners. Copies that editors and careful people leave are not.
fn warn_of_strays(provider: &Table<'_>, folder: &Path) {
    for path in folder
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.is_file())
    {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let advice = match name.rsplit_once('.').map(|(_, ending)| ending) {
            _ if name.starts_with(['.', '#', '~']) || name.ends_with('~') || name.starts_with("readme") => {
                continue;
            }
            // Notepad adds the ending, and Explorer hides it.
            Some("txt") if name.ends_with(".toml.txt") => "take the .txt off its name",
            Some("toml" | "crt" | "pem" | "cer" | "der" | "crl" | "key" | "p12" | "pfx" | "md") => continue,
            Some("card") => "a card is taken in by `peer add`",
            _ if name.contains(".toml.") => continue,
            _ => "the name of a partner's file must end in .toml",
        };
        provider.warn("routes", format_args!("{} is ignored; {advice}", path.display()));
    }
}

fn warn_of_idle_keys(table: &Table<'_>, home: &Home<'_>) {
    if home.sip.is_some_and(|sip| sip.outbound.is_none()) && !table.has("sip") {
        table.warn(
            "sip",
            "it is absent, as is sip.outbound, so subscriptions to this partner's groups stay pending",
        );
    }
    for (is_in_vain, keys, when) in [
        (
            !table.has("cert_name"),
            if table.has("calls_psi") { &["may_regroup"][..] } else { &["asserts", "may_regroup"] },
            "without cert_name, as the partner cannot call us",
        ),
        (!table.has("cert") && !table.has("token_key"), &["passphrase_file"], "without cert or token_key"),
        (home.calls.is_none(), &["calls_psi", "call_servers"], "without [calls] in the main file"),
        (home.sip.is_none(), &["sip"], "without [sip] in the main file"),
        (!home.has_store, &["gmop_media_type"], "without [store], as we form no temporary groups"),
    ] {
        if is_in_vain {
            table.warn_if_set(keys, when);
        }
    }
}

/// They outlast a reload, and so does a refusal that has withdrawn them.
fn last_answers(terms: Terms, previous: Option<&Arc<Partner>>) -> LastAnswers {
    let kept = previous.and_then(|previous| previous.stale.as_ref().map(|stale| (&previous.link, stale)));
    LastAnswers {
        terms,
        answers: kept.map(|(_, stale)| stale.answers.clone()).unwrap_or_default(),
        last_refused: kept.and_then(|(link, stale)| link.last_refused().max(stale.last_refused)),
    }
}

/// `xcap_root`: one root, or a list of them.
pub fn roots(table: &Table<'_>) -> Vec<XcapRoot> {
    let roots: Vec<XcapRoot> = table.some("xcap_root");
    if let Some(root) = roots.iter().find(|root| !root.is_https() && !root.is_on_loopback()) {
        table.warn(
            "xcap_root",
            format_args!("{root} is plain HTTP: identities and member lists cross the network unprotected"),
        );
    }
    roots
}
