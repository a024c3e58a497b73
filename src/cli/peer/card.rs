//! A provider's card: what it says of itself, in TOML that survives an e-mail.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::cli::output::{Printable, say};
use crate::config::Snapshot;
use crate::format::text;
use crate::group::{Identity, Pattern};
use crate::hop::SipTransport;
use crate::identity::PeerKind;
use crate::tls::{self, Authority, Contents, Credentials, Purpose};

/// Its field names are those of a route file. Those of later releases are passed over.
#[derive(Serialize, Deserialize)]
pub struct Card {
    pub name: String,
    pub xcap_root: String,
    pub psi: Identity,
    pub groups: Vec<Pattern>,
    pub asserts: Vec<Pattern>,
    pub cert_name: String,
    /// Only a wish.
    #[serde(default)]
    pub may_regroup: Vec<Pattern>,
    pub sip: Option<String>,
    pub calls_psi: Option<Identity>,
    pub call_servers: Option<Vec<Pattern>>,
    pub kms_uri: Option<String>,
    pub gms_uri: Option<String>,
    /// In PEM.
    pub ca: String,
}

pub type Certificates = Vec<CertificateDer<'static>>;

pub fn print(config: &Path, snapshot: &Snapshot, ca: Option<&Path>) -> Result<()> {
    let tls =
        snapshot.tls.as_ref().context("partners know us by our certificate, so add the [tls] table first")?;
    let authorities = our_authorities(config, [&tls.credentials, &tls.client], ca)?;
    let cert_name = tls
        .client
        .names()
        .into_iter()
        .filter(|name| !name.starts_with('*'))
        .min_by_key(|name| name == "localhost");
    let (provider, keys) = (&snapshot.provider, snapshot.keys.as_ref());
    let over_tls =
        snapshot.startup.sip.listeners.iter().find(|listener| listener.transport == SipTransport::Tls);
    let card = Card {
        name: provider.name.clone(),
        xcap_root: provider.xcap_root.to_string(),
        psi: provider.psi.clone(),
        groups: provider.groups.clone(),
        asserts: our_users(snapshot),
        cert_name: cert_name.context("our client certificate has no DNS or URI name without a wildcard, by which a partner could know it")?,
        may_regroup: snapshot.policy.may_regroup.patterns().cloned().collect(),
        sip: over_tls.map(|listener| {
            let host = provider.xcap_root.host().trim_matches(['[', ']']);
            let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
            format!("sip:{host}:{};transport=tls", listener.address.port())
        }),
        calls_psi: snapshot.calls.as_ref().map(|calls| calls.psi.clone()),
        call_servers: snapshot.calls.as_ref().map(|_| snapshot.trust.mc_servers.patterns().cloned().collect()),
        kms_uri: keys.and_then(|keys| Some(keys.keyring().ok()?.home_uri().into())),
        gms_uri: keys.map(|keys| keys.gms_uri.clone()).filter(|uri| uri != provider.psi.as_str()),
        ca: pem(&authorities),
    };
    say!(
        "# The card of a provider. To take it as a partner, run: xcap-gateway peer add FILE\n{}",
        toml::to_string(&card)?.trim_end()
    );
    eprintln!("Our CA's fingerprint, to read out by telephone:\n  {}", fingerprint(&authorities));
    if provider.xcap_root.is_on_loopback() {
        eprintln!(
            "warning: provider.xcap_root is {}, which only a partner on this machine can reach",
            provider.xcap_root
        );
    }
    Ok(())
}

/// Everybody whom our issuers and our servers may vouch for.
pub fn our_users(snapshot: &Snapshot) -> Vec<Pattern> {
    let of_servers =
        snapshot.trust.peers.iter().filter(|peer| peer.kind == PeerKind::Trusted).map(|peer| &peer.asserts);
    let sets = snapshot
        .trust
        .issuers
        .iter()
        .map(|issuer| &issuer.users)
        .chain(of_servers)
        .chain([&snapshot.trust.mc_servers]);
    let mut users = crate::group::PatternSet::default();
    for pattern in sets.flat_map(crate::group::pattern::PatternMap::patterns) {
        if !matches!(pattern, Pattern::Exact(id) if users.contains(id)) {
            users.insert(pattern.clone(), ());
        }
    }
    users.patterns().cloned().collect()
}

/// A partner has one `ca` for what we serve and for what we show as a client.
fn our_authorities(
    config: &Path,
    [server, client]: [&Credentials; 2],
    named: Option<&Path>,
) -> Result<Certificates> {
    let vouches = |certificates: &Certificates| {
        let authority = Authority::new(certificates.clone());
        authority
            .verify(server.chain(), Purpose::Server)
            .and(authority.verify(client.chain(), Purpose::Client))
    };
    let read = |file: &Path| certificates_in(&std::fs::read(file)?);
    if let Some(file) = named {
        let certificates = read(file).with_context(|| format!("cannot read {}", file.display()))?;
        vouches(&certificates).map_err(|flaw| {
            anyhow!("with {}, a partner would refuse our certificate: {flaw}", file.display())
        })?;
        return Ok(certificates);
    }
    let mut roots: Vec<_> = [server, client]
        .iter()
        .filter_map(|it| it.chain().last())
        .filter(|last| tls::names_as_issuer(last, last))
        .cloned()
        .collect();
    roots.dedup();
    let candidates = read(&config.with_file_name("certs/ca.crt")).into_iter().chain([roots]);
    candidates
        .into_iter()
        .find(|certificates| vouches(certificates).is_ok())
        .context("the authority of our certificate is not in certs/ca.crt; name its file with --ca")
}

pub fn certificates_in(file: &[u8]) -> Result<Certificates> {
    let certificates = Contents::read(file, None).map_err(|cause| anyhow!(cause))?.certificates;
    ensure!(!certificates.is_empty(), "it holds no certificate");
    Ok(certificates)
}

pub fn pem(certificates: &Certificates) -> String {
    let block = |certificate: &CertificateDer<'_>| {
        let lines: Vec<_> = certificate.chunks(48).map(|line| STANDARD.encode(line)).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    };
    certificates.iter().map(block).collect()
}

/// One SHA-256 of them all, so that none can be slipped in. Of one, it is what `openssl x509 -fingerprint -sha256` writes.
pub fn fingerprint(certificates: &Certificates) -> String {
    certificates
        .iter()
        .fold(Sha256::new(), Sha256::chain_update)
        .finalize()
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect::<Vec<_>>()
        .join(":")
}

impl Card {
    pub fn read(bytes: &[u8]) -> Result<Self> {
        // All that counts in a card is ASCII, so an unknown encoding can only be a mail program's.
        let decoded = text::decode(bytes)
            .or_else(|_| text::decode_as(encoding_rs::WINDOWS_1252, bytes))
            .map_err(|cause| anyhow!(cause))?;
        let mut plain = String::new();
        for line in decoded.replace("\r\n", "\n").split(['\n', '\r']) {
            for c in line.trim_start_matches(['>', ' ', '\u{a0}']).chars() {
                match text::typographic(c) {
                    Some((_, instead)) => plain += instead,
                    None => plain.push(c),
                }
            }
            plain += "\n";
        }
        toml::from_str(&plain).map_err(|error: toml::de::Error| {
            let before = error.span().filter(|span| span.start > 0).and_then(|span| plain.get(..span.start));
            let line = before.map(|before| format!("line {}: ", before.matches('\n').count() + 1));
            anyhow!("{}{}", line.unwrap_or_default(), Printable(error.message()))
        })
    }
}
