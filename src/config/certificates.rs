//! The keys that name certificates, keys, authorities and revocation lists, and what is amiss in them.

use std::time::Duration;

use super::table::Table;
use crate::format::clock::Timestamp;
use crate::tls::{self, Authority, Contents, Credentials, Purpose};
use crate::xcap::XcapRoot;

const EXPIRY_NOTICE: Duration = Duration::from_hours(30 * 24);

/// The `[tls]` table.
pub struct Own {
    pub server: Credentials,
    /// What we show to other servers, unless a table has a certificate for its own.
    pub client: Credentials,
    passphrase: Option<String>,
}

impl Own {
    pub fn read(table: &Table<'_>, root: Option<&XcapRoot>) -> Option<Self> {
        let passphrase = passphrase(table);
        let client = (table.has("client_cert") | table.has("client_key")).then(|| {
            for_purpose(table, ["client_cert", "client_key"], passphrase.as_deref(), Purpose::Client)
        });
        let server = for_purpose(table, ["cert", "key"], passphrase.as_deref(), Purpose::Server)?;
        if let Some(root) =
            root.filter(|root| root.is_https() && server.has_names() && !server.is_for_host(root.host()))
        {
            let hosts = server.chain().first().map(tls::hosts).unwrap_or_default();
            table.warn("cert", format_args!("it is for {hosts:?}, and not for {}, the host of provider.xcap_root, so clients will refuse it", root.host()));
        }
        if client.is_none() && !server.suits(Purpose::Client) {
            table.warn("cert", "its extended key usage lacks clientAuth, so partners will refuse it as a client certificate; name one for them in client_cert");
        }
        Some(Self { client: client.unwrap_or_else(|| Some(server.clone()))?, server, passphrase })
    }
}

/// Our client certificate at one server: the `cert` and `key` of its table, or else the usual one.
pub fn client(table: &Table<'_>, own: Option<&Own>) -> Option<Credentials> {
    if !(table.has("cert") | table.has("key")) {
        return own.map(|own| own.client.clone());
    }
    for_purpose(table, ["cert", "key"], passphrase_for(table, own).as_deref(), Purpose::Client)
}

/// A table's own passphrase, or else that of `[tls]`.
pub fn passphrase_for(table: &Table<'_>, own: Option<&Own>) -> Option<String> {
    passphrase(table).or_else(|| own?.passphrase.clone())
}

fn passphrase(table: &Table<'_>) -> Option<String> {
    table.text_file("passphrase_file", |text| Ok(text.split(['\r', '\n']).next().unwrap_or_default().into()))
}

/// The key may be in the certificate's own file, as it is in PKCS#12.
fn for_purpose(
    table: &Table<'_>,
    [cert, key]: [&'static str; 2],
    passphrase: Option<&str>,
    purpose: Purpose,
) -> Option<Credentials> {
    let certificates = table.binary_file(table.require(cert), |file| with_certificates(file, passphrase));
    // Read in any case, so that its absence is reported too and its arrival is noticed.
    let keys = table.binary_file(key, |file| Contents::read(file, passphrase));
    if certificates.as_ref().is_none_or(|contents| contents.keys.is_empty()) {
        table.require(key);
    }
    let Contents { certificates, keys: own_keys, others, .. } = certificates?;
    warn_of_others(table, cert, others.iter().map(|(label, _)| label.as_str()));
    let (named, keys) = if table.has(key) {
        (key, keys?.keys)
    } else {
        (cert, Some(own_keys).filter(|keys| !keys.is_empty())?)
    };
    let read = keys.into_iter().map(|key| Credentials::new(&certificates, key)).reduce(Result::or);
    let credentials = read
        .unwrap_or(Err("it holds no private key".into()))
        .map_err(|cause| {
            table.error(named, format_args!("{}: {cause}", table.path(named).unwrap_or_default().display()));
        })
        .ok()?;

    warn_of_expiry(table, cert, credentials.expiry());
    if credentials.chain().first() != certificates.first() {
        table.warn(cert, "its chain is in the wrong order: our own certificate belongs first, then its issuers; they are sent in that order");
    }
    if let Some([_, stray]) =
        credentials.chain().array_windows().find(|[issued, issuer]| !tls::names_as_issuer(issued, issuer))
    {
        table.warn(cert, format_args!("it has a certificate by {:?} that is no part of our chain; an intermediate certificate may be missing", tls::issuer(stray)));
    }
    if !credentials.has_names() {
        table
            .warn(cert, "it has no subject alternative name (SAN), and nobody takes a name from its subject");
    }
    if !credentials.suits(purpose) {
        table.warn(
            cert,
            format_args!("its extended key usage lacks {}, so the other side will refuse it", purpose.name()),
        );
    }
    Some(credentials)
}

/// `ca`, and `crl` beside it.
pub fn authority(table: &Table<'_>) -> Option<Authority> {
    if table.has("crl") && !table.has("ca") {
        table.error("crl", "it needs a ca");
    }
    let Contents { certificates, keys, mut revocation_lists, others } =
        table.binary_file("ca", |file| with_certificates(file, None))?;
    warn_of_others(
        table,
        "ca",
        others.iter().map(|(label, _)| label.as_str()).chain(keys.iter().map(|_| "PRIVATE KEY")),
    );
    let read_lists = |file: &[u8]| {
        Some(Contents::read(file, None)?)
            .filter(|contents| !contents.revocation_lists.is_empty())
            .ok_or("it holds no revocation list".into())
    };
    if let Some(lists) = table.binary_file("crl", read_lists) {
        warn_of_others(
            table,
            "crl",
            lists
                .others
                .iter()
                .map(|(label, _)| label.as_str())
                .chain(lists.certificates.iter().map(|_| "CERTIFICATE")),
        );
        revocation_lists.extend(lists.revocation_lists);
    }
    let authority = Authority::new(certificates).with_revocations(revocation_lists);
    warn_of_expiry(table, "ca", authority.expiry());
    for doubt in authority.doubts_of_lists() {
        table.warn(if table.has("crl") { "crl" } else { "ca" }, doubt);
    }
    Some(authority)
}

pub fn with_certificates(file: &[u8], passphrase: Option<&str>) -> Result<Contents, String> {
    Some(Contents::read(file, passphrase)?)
        .filter(|contents| !contents.certificates.is_empty())
        .ok_or("it holds no certificate".into())
}

fn warn_of_others<'a>(table: &Table<'_>, key: &'static str, labels: impl Iterator<Item = &'a str>) {
    for label in labels {
        table.warn(key, format_args!("its {label:?} block is not used"));
    }
}

fn warn_of_expiry(table: &Table<'_>, key: &'static str, expiry: Option<Timestamp>) {
    match expiry {
        Some(expiry) if expiry < Timestamp::now() => {
            table.warn(key, format_args!("the certificate expired at {expiry}"));
        }
        Some(expiry) if expiry < Timestamp::now() + EXPIRY_NOTICE => {
            table.warn(key, format_args!("the certificate expires soon, at {expiry}"));
        }
        _ => {}
    }
}
