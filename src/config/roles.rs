//! The tables of the optional roles beside group management.

use super::table::Table;
use crate::group::{Identity, PatternSet};
use crate::mcptt::server::ServerUri;

#[derive(Debug)]
pub struct CmsSettings {
    /// Whether an initial configuration can be read without credentials.
    pub anonymous_init_config: bool,
    /// One more address at which phones may subscribe.
    pub psi: Option<Identity>,
}

#[derive(Debug)]
pub struct CallSettings {
    pub psi: Identity,
    /// Where calls on our groups go.
    pub server: ServerUri,
}

#[derive(Debug)]
pub struct AuthorisationSettings {
    pub psi: Identity,
}

pub fn authorisation(table: &Table<'_>, root: &Table<'_>) -> Option<AuthorisationSettings> {
    if !root.has("sip") || !root.has("store") {
        root.error("authorisation", "it needs [sip], and [store], which keeps the bindings");
    } else if !root.has("cms") && !root.has("upstream") {
        root.warn("authorisation", "with neither [cms] nor [upstream], no user has a profile");
    }
    Some(AuthorisationSettings { psi: table.required("psi")? })
}

pub fn calls(table: &Table<'_>, root: &Table<'_>, mc_servers: &PatternSet) -> Option<CallSettings> {
    if !root.has("sip") {
        root.error("calls", "it needs [sip]");
    }
    let (psi, server) = (table.required("psi"), table.required::<ServerUri>("server"));
    match server.as_ref().map(|server| &server.identity) {
        Some(server) if psi.as_ref() == Some(server) => {
            table.error("server", "it is calls.psi too, so a call would be redirected to us again");
        }
        Some(server) if !mc_servers.contains(server) => {
            table.warn("server", "it is not in policy.mc_servers, so its own INVITEs will get 403");
        }
        _ => {}
    }
    Some(CallSettings { psi: psi?, server: server? })
}

pub fn cms(table: &Table<'_>, root: &Table<'_>) -> CmsSettings {
    if !root.has("store") {
        root.error("cms", "it needs [store], which keeps the documents");
    }
    CmsSettings {
        anonymous_init_config: table.get("anonymous_init_config").unwrap_or(false),
        psi: table.get("psi"),
    }
}
