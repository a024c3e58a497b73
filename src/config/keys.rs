//! The `[keys]` table, and what a partner's file says about keys.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use zeroize::Zeroizing;

use super::certificates::{self, Own};
use super::table::Table;
use crate::group::Identity;
use crate::keys::{Access, KeySettings, Keyring, Kms, PartnerKeys, RemoteKms, Seal};
use crate::mikey::{Dialect, UidForm};
use crate::xcap::XcapRoot;

const FORMS: [(&str, UidForm); 3] =
    [("octets", UidForm::Octets), ("base64", UidForm::Base64), ("hex", UidForm::Hex)];
const DIALECTS: [(&str, Dialect); 2] = [("streamwide", Dialect::Streamwide), ("openmcx", Dialect::OpenMcx)];
const FOR_URL: [&str; 8] =
    ["ca", "cert", "key", "token_file", "token_url", "client_id", "client_secret_file", "scope"];

pub fn read(
    table: &Table<'_>,
    root: &Table<'_>,
    psi: Option<&Identity>,
    own: Option<&Own>,
    previous: Option<&KeySettings>,
) -> Option<KeySettings> {
    if !root.has("sip") {
        root.warn("keys", "it has no effect without [sip], as keys travel by SIP only");
    }
    let gms_uri = table.get("gms_uri").or(psi.map(ToString::to_string));
    let kms = match table.required::<String>("kms") {
        Some(url) if url.contains("://") => remote(table, own, previous).map(Kms::Remote),
        place => {
            table.warn_if_set(&FOR_URL, "with a folder of responses");
            place
                .and_then(|place| folder(table, &table.resolve(&place), gms_uri.as_deref()?, previous))
                .map(Kms::Folder)
        }
    };
    if root.has("store") {
        table.require("seal_key");
    } else {
        root.warn("keys", "without [store] no group keys are made, and only identities are hidden");
    }
    let [current, previous] = ["seal_key", "previous_seal_key"].map(|key| table.text_file(key, str::parse));
    let (uid_form, dialect) = (table.choice("uid_form", &FORMS), table.choice("dialect", &DIALECTS));
    let (recipients, clear_key_elements) = (table.list("recipients"), table.get("clear_key_elements"));
    let require_signatures = table.get("require_signatures").unwrap_or(false);
    let max_age = table.get("max_age").unwrap_or(Some(Duration::from_hours(24)));
    if max_age.is_some_and(|age| age < Duration::from_secs(1)) {
        table.error("max_age", "it must be a second or more, or \"0s\" for never");
    }
    Some(KeySettings {
        kms: kms?,
        seal: current.map(|current| Seal { current, previous, verdict: parking_lot::Mutex::default() }),
        gms_uri: gms_uri?,
        recipients,
        uid_form: uid_form.unwrap_or_default(),
        dialect: dialect.unwrap_or_default(),
        max_age,
        clear_key_elements: clear_key_elements.unwrap_or(false),
        require_signatures,
    })
}

fn folder(
    table: &Table<'_>,
    path: &Path,
    gms_uri: &str,
    previous: Option<&KeySettings>,
) -> Option<Arc<Keyring>> {
    let wrong = |path: &Path, cause: &dyn std::fmt::Display| {
        table.error("kms", format_args!("{}: {cause}", path.display()));
    };
    let files = table
        .reader()
        .list(path, "xml")
        .map_err(|cause| wrong(path, &format_args!("cannot read it: {cause}")))
        .ok()?;
    let read =
        |file| table.file_at("kms", file, |bytes| crate::format::text::decode_xml(bytes).map(Zeroizing::new));
    let texts: Vec<_> = files.iter().filter_map(|file| Some((file, read(file)?))).collect();
    let previous = previous.and_then(|previous| previous.keyring().ok());
    let (keyring, problems) =
        Keyring::of(texts.iter().map(|(file, text)| (*file, text.as_str())), previous.as_deref());
    for (file, cause) in &problems {
        wrong(file, cause);
    }
    if !keyring.has_home() && problems.is_empty() {
        wrong(path, &"no *.xml file there has our KMS's certificate, which is its answer to init");
    } else if problems.is_empty() && keyring.users().all(|user| user != gms_uri) {
        let instead =
            keyring.users().next().map(|user| format!(", but there are those of {user:?}; see keys.gms_uri"));
        wrong(path, &format_args!("there are no keys of {gms_uri}{}", instead.unwrap_or_default()));
    }
    Some(keyring.into())
}

fn remote(table: &Table<'_>, own: Option<&Own>, previous: Option<&KeySettings>) -> Option<Arc<RemoteKms>> {
    let secure = |key| {
        let url = table.get::<XcapRoot>(key)?;
        if !url.is_https() && !url.is_on_loopback() {
            table.error(key, "it must start with https://, unless it is on loopback");
        }
        Some(url)
    };
    let secret = |key| {
        table.text_file(key, |text| {
            Some(Zeroizing::new(text.trim().to_owned()))
                .filter(|secret| !secret.is_empty())
                .ok_or("it is empty".into())
        })
    };
    let (url, authority, scope) = (secure("kms"), certificates::authority(table), table.get("scope"));
    let credentials = certificates::client(table, own);
    let access = if table.has("token_url") {
        table.warn_if_set(&["token_file"], "with token_url");
        let (url, id, secret) =
            (secure("token_url"), table.required("client_id"), secret(table.require("client_secret_file")));
        Access::ClientCredentials {
            url: url?,
            ends_in_slash: table.get::<String>("token_url")?.ends_with('/'),
            id: id?,
            secret: secret?,
            scope: scope.unwrap_or("3gpp:mc:ptt_key_management_service".into()),
        }
    } else {
        table.warn_if_set(&["client_id", "client_secret_file", "scope"], "without token_url");
        if !table.has("token_file") {
            table.error(
                "kms",
                "a KMS at a URL needs token_file, or token_url with client_id and client_secret_file",
            );
        }
        Access::Token(secret("token_file")?)
    };
    let previous = previous
        .and_then(|previous| if let Kms::Remote(remote) = &previous.kms { Some(remote) } else { None });
    Some(RemoteKms::renew(url?, authority, credentials, access, previous))
}

pub fn of_partner(table: &Table<'_>, ours: Option<&KeySettings>) -> PartnerKeys {
    let keys = PartnerKeys {
        kms_uri: table.get("kms_uri"),
        gms_uri: table.get("gms_uri"),
        uid_form: table.choice("uid_form", &FORMS),
        dialect: table.choice("dialect", &DIALECTS),
    };
    match (ours.map(|ours| &ours.kms), &keys.kms_uri) {
        (None, _) => table
            .warn_if_set(&["kms_uri", "gms_uri", "uid_form", "dialect"], "without [keys] in the main file"),
        (Some(_), None) => {
            table.warn("kms_uri", "it is absent, so this partner's users get no keys of our groups");
        }
        (Some(Kms::Folder(keyring)), Some(uri)) if keyring.domain(uri, crate::keys::now()).is_none() => {
            table.warn(
                "kms_uri",
                "keys.kms has no valid certificate of it, so this partner's users get no keys of our groups",
            );
        }
        _ => {}
    }
    keys
}
