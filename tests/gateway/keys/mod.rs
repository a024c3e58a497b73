//! Group keys and identity hiding. `store_suite::keys` has what depends on the store.

mod federation;
mod hiding;
mod kms;

use std::sync::Arc;

use crate::support::*;

const DI: &str = "sip:di@north.example";

/// North and south, not yet started, each under a KMS of its own.
fn partners(mut providers: [Provider; 2]) -> ([Provider; 2], [Arc<Kms>; 2]) {
    let servers = [
        Kms::new("north", DECADE),
        Kms::with_form("south", DECADE / 3, xcap_gateway::mikey::UidForm::Base64),
    ];
    providers.iter_mut().zip(&servers).for_each(|(provider, kms)| _ = provider.under(kms, ""));
    providers[0].route_with_keys(&providers[1], &servers[1], "uid_form = 'base64'\ndialect = 'openmcx'");
    providers[1].route_with_keys(&providers[0], &servers[0], "");
    (providers, servers)
}

fn running_partners() -> ([Provider; 2], [Arc<Kms>; 2]) {
    let (providers, servers) = partners(["north", "south"].map(Provider::new));
    (providers.map(Provider::started), servers)
}
