//! `peer add`: from a partner's card to its route file. Nothing on a card is believed that is somebody else's.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::{Table, Value};

use super::card::{self, Card, Certificates};
use crate::cli::output::{Printable, confirm, say};
use crate::config::{self, Snapshot};
use crate::group::{GroupId, Pattern, PatternSet};
use crate::identity::PeerKind;
use crate::routing::{Owner, Partner, Route};
use crate::store::Store;
use crate::tls::{self, Authority};
use crate::xcap::XcapRoot;

#[derive(clap::Args)]
pub struct Arguments {
    /// What the partner's `peer card` has printed
    file: PathBuf,
    /// Its users who may pull our groups into a temporary group. Repeat it for more [default: nobody]
    #[arg(long, value_name = "PATTERN")]
    may_regroup: Vec<Pattern>,
    /// Never show it our member lists
    #[arg(long)]
    untrusted: bool,
    /// Our name for it, and that of its route file [default: the card's]
    #[arg(long)]
    name: Option<String>,
    /// Take a new card of a partner that we have. Our own settings for it stay
    #[arg(long)]
    replace: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

pub async fn run(config: &Path, snapshot: &Snapshot, arguments: &Arguments) -> Result<()> {
    let file = arguments.file.display();
    let bytes = fs::read(&arguments.file).with_context(|| format!("cannot read {file}"))?;
    let card = Card::read(&bytes).with_context(|| {
        format!("{file} is not a card as `peer card` prints it, with no other text around it")
    })?;
    let authorities =
        card::certificates_in(card.ca.as_bytes()).with_context(|| format!("the ca in {file}"))?;
    ensure!(!Authority::new(authorities.clone()).is_placeholder(), "the ca in {file} is a placeholder");
    let name = arguments.name.as_ref().unwrap_or(&card.name);
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure!(
        is_plain && name.len() <= 100,
        "{name:?} cannot name a file; choose a name of letters, digits and '-' with --name"
    );
    let stored = claimed_from_store(&card, snapshot).await?;
    vet(&card, name, snapshot, &stored, arguments)
        .with_context(|| format!("{file} is refused, and nothing was changed"))?;

    let known = snapshot.partners.get(name.as_str()).filter(|partner| !is_example(partner));
    ensure!(
        known.is_none() || arguments.replace,
        "we have a partner {name} already; add --replace if this is its new card, or else give another --name"
    );
    let route_file = match snapshot.partners.get(name.as_str()) {
        Some(partner) => partner.file.to_path_buf(),
        None => snapshot.provider.routes.join(format!("{name}.toml")),
    };
    let earlier = known.map(|_| {
        anyhow::Ok(
            crate::format::text::decode(&fs::read(&route_file)?).map_err(|cause| anyhow!(cause))?.parse()?,
        )
    });
    let earlier: Table = earlier.transpose()?.unwrap_or_default();
    let mut route = route(earlier.clone(), &card, snapshot, arguments)?;
    describe(name, [&earlier, &route], &card, &authorities)?;
    confirm(
        arguments.yes,
        "Is the fingerprint the one that the partner reads out, and is the rest as you have agreed?",
    )?;

    let in_use = earlier.get("ca").and_then(Value::as_str).map(|path| route_file.with_file_name(path));
    let ca_file = ca_file(config, name, in_use, &authorities);
    let is_beside = fs::canonicalize(snapshot.provider.routes.join("..")).ok()
        == fs::canonicalize(config.with_file_name(".")).ok();
    let from_route = if let Some(same) =
        earlier.get("ca").and_then(Value::as_str).filter(|path| route_file.with_file_name(path) == ca_file)
    {
        same.into()
    } else if is_beside {
        Path::new("../certs").join(ca_file.file_name().unwrap_or_default())
    } else {
        std::path::absolute(&ca_file)?
    };
    route.insert("ca".into(), from_route.to_string_lossy().as_ref().into());
    // A file that has these certificates already may have revocation lists too.
    let is_there = fs::read(&ca_file)
        .is_ok_and(|bytes| card::certificates_in(&bytes).is_ok_and(|found| found == authorities));
    let files = (!is_there)
        .then(|| (&ca_file, card::pem(&authorities)))
        .into_iter()
        .chain([(&route_file, route.to_string())]);
    install(config, &files.collect::<Vec<_>>())?;
    say!(
        "Wrote {} and {}. Once {name} has added our card too, run `xcap-gateway probe {name}`.",
        route_file.display(),
        ca_file.display()
    );
    Ok(())
}

/// Only where we own every ID do the routes not say which are in use.
async fn claimed_from_store(card: &Card, snapshot: &Snapshot) -> Result<Vec<GroupId>> {
    let Some(settings) =
        snapshot.startup.store.as_ref().filter(|_| snapshot.provider.groups.contains(&Pattern::Any))
    else {
        return Ok(Vec::new());
    };
    let (Some(store), claims) =
        (Store::open_as_it_is(settings).await?, PatternSet::from_iter(card.groups.clone()))
    else {
        return Ok(Vec::new());
    };
    Ok(store.ids(|id| claims.contains(id) && snapshot.routes.is_ours(id)).await?)
}

fn is_example(partner: &Partner) -> bool {
    partner.link.settings().authority.as_ref().is_some_and(Authority::is_placeholder)
}

/// `stored` are the IDs of our groups that the card would take from us.
fn vet(
    card: &Card,
    name: &str,
    snapshot: &Snapshot,
    stored: &[GroupId],
    arguments: &Arguments,
) -> Result<()> {
    ensure!(card.psi != snapshot.provider.psi, "it claims our own psi, {}; is it our own card?", card.psi);
    let root: XcapRoot = card.xcap_root.parse().map_err(|cause| anyhow!("its xcap_root: {cause}"))?;
    ensure!(
        root.is_https() || root.is_on_loopback(),
        "its xcap_root is plain HTTP, over which anybody could pose as the partner"
    );

    let mut users: Vec<_> =
        ours(snapshot).into_iter().map(|pattern| (pattern, "our own".to_owned())).collect();
    for other in snapshot.partners.values().filter(|other| *other.name != *name) {
        let theirs = other
            .asserts
            .patterns()
            .cloned()
            .chain(other.calls_psi.iter().chain([&other.psi]).map(Into::into));
        users.extend(theirs.map(|pattern| (pattern, format!("partner {}'s", other.name))));
    }
    let claims = card.asserts.iter().cloned().chain(card.calls_psi.iter().chain([&card.psi]).map(Into::into));
    let at_kms = card.gms_uri.iter().filter_map(|uri| uri.parse().ok());
    for claim in claims.chain(at_kms).chain(card.call_servers.iter().flatten().cloned()) {
        if let Some((pattern, whose)) = users.iter().find(|(pattern, _)| pattern.overlaps(&claim)) {
            bail!("it claims to speak for {claim}, and {pattern} are {whose} users");
        }
    }
    for claim in &card.groups {
        let is_in_our_domain = || ours(snapshot).iter().any(|user| user.overlaps(claim));
        let is_taken = |(pattern, route): &&(Pattern, Route)| match (&route.owner, pattern) {
            (Owner::Partner(partner), _) if *partner.name == *name => false,
            // A default route is meant to give way to a new partner.
            (Owner::Partner(_), Pattern::Any) => false,
            (Owner::Us, Pattern::Any) => {
                is_in_our_domain() || stored.iter().any(|id| claim.overlaps(&Pattern::Exact(id.clone())))
            }
            _ => claim.overlaps(pattern),
        };
        if let Some((pattern, route)) = snapshot.routes.iter().find(is_taken) {
            bail!(
                "it claims the groups {claim}, and {pattern} belong to {}, at {}:{}",
                route.owner,
                route.file.display(),
                route.line
            );
        }
    }
    let mut others =
        snapshot.trust.peers.iter().filter(|peer| peer.kind == PeerKind::Trusted || *peer.name != *name);
    if let Some(peer) = others.find(|peer| peer.cert_name.eq_ignore_ascii_case(&card.cert_name)) {
        bail!("its cert_name is that of {}", peer.name);
    }
    let mut own_names = snapshot.tls.iter().flat_map(|tls| tls.client.names());
    ensure!(!own_names.any(|own| own.eq_ignore_ascii_case(&card.cert_name)), "its cert_name is our own");
    ensure!(
        root.is_on_loopback() || card.xcap_root != snapshot.provider.xcap_root.to_string(),
        "its xcap_root is our own"
    );
    ensure!(
        !card.name.eq_ignore_ascii_case(&snapshot.provider.name),
        "it has our provider.name, so each request would look like a loop; one of the two must change it"
    );
    if let Some(stray) =
        arguments.may_regroup.iter().find(|pattern| !card.asserts.iter().any(|user| user.overlaps(pattern)))
    {
        bail!("--may-regroup {stray} names none of its users, who are {}", listed(&card.asserts));
    }
    Ok(())
}

/// Our users, and every identity that our configuration gives a right or a role.
fn ours(snapshot: &Snapshot) -> Vec<Pattern> {
    let Snapshot { provider, policy, fronted, sip, calls, cms, authorisation, keys, .. } = snapshot;
    let servers = [
        Some(&provider.psi),
        fronted.as_ref().map(|fronted| &fronted.reads_as),
        sip.as_ref().map(|sip| &sip.proxy_psi),
        calls.as_ref().map(|calls| &calls.psi),
        calls.as_ref().map(|calls| &calls.server.identity),
        cms.as_ref().and_then(|cms| cms.psi.as_ref()),
        authorisation.as_ref().map(|authorisation| &authorisation.psi),
    ];
    // A wildcard for everybody names nobody of ours.
    let privileged = policy
        .admins
        .patterns()
        .chain(policy.may_regroup.patterns().filter(|pattern| **pattern != Pattern::Any));
    let named = servers
        .into_iter()
        .flatten()
        .map(Into::into)
        .chain(keys.iter().filter_map(|keys| keys.gms_uri.parse().ok()));
    card::our_users(snapshot).into_iter().chain(privileged.cloned()).chain(named).collect()
}

fn listed(patterns: &[Pattern]) -> String {
    patterns.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

/// The facts of the card that have an effect here, and our own decisions, over an `earlier` route.
fn route(mut earlier: Table, card: &Card, snapshot: &Snapshot, arguments: &Arguments) -> Result<Table> {
    let mut facts = Table::try_from(card)?;
    facts.retain(|key, _| match key {
        "xcap_root" | "psi" | "groups" | "asserts" | "cert_name" => true,
        "sip" => snapshot.sip.is_some(),
        "calls_psi" | "call_servers" => snapshot.calls.is_some(),
        "kms_uri" | "gms_uri" => snapshot.keys.is_some(),
        _ => false,
    });
    earlier.extend(facts);
    if arguments.untrusted {
        earlier.insert("mutual_aid".into(), "untrusted".into());
    }
    if !arguments.may_regroup.is_empty() {
        earlier.insert("may_regroup".into(), Value::try_from(&arguments.may_regroup)?);
    }
    Ok(earlier)
}

fn describe(
    name: &str,
    [earlier, route]: [&Table; 2],
    card: &Card,
    authorities: &Certificates,
) -> Result<()> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let fact = |key| {
        route.get(key).map(|value| {
            value
                .as_array()
                .map_or_else(|| text(value), |all| all.iter().map(text).collect::<Vec<_>>().join(", "))
        })
    };
    let wish = card
        .may_regroup
        .first()
        .map(|_| format!("; it asks for {}, which --may-regroup can grant", listed(&card.may_regroup)));
    let sees_members = fact("mutual_aid").is_none_or(|terms| terms != "untrusted");
    say!("Partner {name}");
    for (label, value) in [
        ("is reached at", fact("xcap_root")),
        ("and for SIP at", fact("sip")),
        ("owns the groups", fact("groups")),
        ("may speak for", fact("asserts")),
        ("has the GMS", fact("psi")),
        ("looks calls up as", fact("calls_psi")),
        ("has the call servers", fact("call_servers")),
        ("has the KMS", fact("kms_uri")),
        ("is known there as", fact("gms_uri")),
        ("may regroup ours", fact("may_regroup").or(Some(format!("nobody{}", wish.unwrap_or_default())))),
        (
            "sees member lists",
            Some(
                if sees_members {
                    "where a group's rules allow it; --untrusted forbids that"
                } else {
                    "never"
                }
                .into(),
            ),
        ),
        ("has a certificate for", fact("cert_name")),
    ] {
        if let Some(value) = value {
            say!("  {label:<22}{}", Printable(&value));
        }
    }
    for certificate in authorities {
        say!("  {:<22}{}", "from the CA", Printable(&tls::issuer(certificate)));
    }
    say!("  with the SHA-256 fingerprint\n    {}", card::fingerprint(authorities));
    let stated = Table::try_from(card)?;
    for (key, old) in earlier.iter().filter(|(key, _)| *key != "ca") {
        if route.get(key) != Some(old) {
            say!("Changes: {key}, which was {}", Printable(&old.to_string()));
        } else if !stated.contains_key(key) || key == "may_regroup" {
            say!("Stays from our earlier file: {key} = {}", Printable(&old.to_string()));
        }
    }
    Ok(())
}

/// A file that something else may rely on is never overwritten.
fn ca_file(config: &Path, name: &str, in_use: Option<PathBuf>, authorities: &Certificates) -> PathBuf {
    let is_free = |path: &PathBuf| match fs::read(path) {
        Ok(bytes) => card::certificates_in(&bytes)
            .is_ok_and(|found| found == *authorities || Authority::new(found).is_placeholder()),
        Err(_) => true,
    };
    let path = |suffix: String| config.with_file_name(format!("certs/{name}-ca{suffix}.crt"));
    in_use
        .into_iter()
        .chain(
            (1..=u32::MAX).map(|number| path(if number == 1 { String::new() } else { format!("-{number}") })),
        )
        .find(is_free)
        .unwrap_or_default()
}

/// Writes the files in order, and puts back what was there unless the configuration then loads.
fn install(config: &Path, files: &[(&PathBuf, String)]) -> Result<()> {
    let before: Vec<_> = files.iter().map(|(path, _)| (path, fs::read(path).ok())).collect();
    let outcome = files
        .iter()
        .try_for_each(|(path, text)| replace(path, text.as_bytes()))
        .and_then(|()| Ok(config::load(config, None).snapshot?));
    match outcome {
        Ok(snapshot) => {
            for warning in snapshot
                .warnings
                .0
                .iter()
                .filter(|warning| files.iter().any(|(path, _)| **path == warning.file))
            {
                eprintln!("{warning}");
            }
            Ok(())
        }
        Err(cause) => {
            for (path, content) in before.into_iter().rev() {
                let _ = content.map_or_else(|| Ok(fs::remove_file(path)?), |content| replace(path, &content));
            }
            bail!("the partner was not added, and nothing was changed: {cause:#}")
        }
    }
}

/// A running gateway sees the old file or the new one, and never half of it.
fn replace(path: &Path, content: &[u8]) -> Result<()> {
    let draft = path.with_file_name(format!(".{}.new", std::process::id()));
    let written = fs::create_dir_all(path.parent().unwrap_or(path))
        .and_then(|()| fs::write(&draft, content))
        .and_then(|()| {
            // Neither file is secret, and the service's user must read both, whatever root's umask is.
            let old = path.metadata().ok();
            fs::set_permissions(
                &draft,
                old.as_ref().map_or(fs::Permissions::from_mode(0o644), fs::Metadata::permissions),
            )?;
            let _ = old.map(|old| chown(&draft, Some(old.uid()), Some(old.gid())));
            fs::File::open(&draft)?.sync_all()
        });
    written
        .and_then(|()| fs::rename(&draft, path))
        .with_context(|| format!("cannot write {}", path.display()))
}
