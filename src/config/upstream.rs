//! The `[upstream]` table.

use super::partner_file::{self, Home};
use super::table::Table;
use super::{Fronted, Provider, trust};
use crate::upstream::{Link, LinkSettings};

pub fn read(table: &Table<'_>, provider: Option<&Provider>, home: &Home<'_>) -> Option<Fronted> {
    let roots = partner_file::roots(table);
    let is_passthrough = table.choice("auth", &[("assert", false), ("passthrough", true)]).unwrap_or(false);
    let directory = table.get("directory");
    let (holds_groups, reads_as) = (table.get("holds_groups").unwrap_or(false), table.get("reads_as"));
    if holds_groups && !home.has_store {
        table.error("holds_groups", "it needs [store], which keeps the temporary groups and the marks");
    }
    if is_passthrough
        && provider.is_some_and(|provider| roots.iter().any(|root| root.path() != provider.xcap_root.path()))
    {
        table.warn("xcap_root", "its path differs from that of provider.xcap_root, and HTTP Digest covers the path, so Digest will fail");
    }
    let credentials = if table.has("cert") | table.has("key") {
        trust::credentials(table)
    } else {
        home.credentials.cloned()
    };
    let settings =
        LinkSettings { name: "upstream".into(), roots, authority: trust::authority(table), credentials };
    let previous = home.previous.and_then(|previous| previous.fronted.as_ref());
    let link = Link::renew(settings, previous.map(|fronted| &fronted.link))
        .map_err(|cause| table.error("xcap_root", cause))
        .ok()?;
    Some(Fronted { link, is_passthrough, directory, holds_groups, reads_as: reads_as.or(home.psi.cloned())? })
}
