//! Other people's group servers, fronted or as partners, and what their habits must not lead to.

mod losses;
mod main_job;
mod making_up;
mod partners;
mod probing;
mod secrets;

use crate::support::*;

const DI: &str = "sip:di@north.example";

/// North, not yet started, in front of a stand-in with these habits.
fn fronting(habits: &'static [Habit]) -> Provider {
    Provider::new("north").before(&StandIn::with(habits))
}

/// North, not yet started and with no `reads_as`, and the running gateway that is its GMS.
fn fronting_a_gateway() -> (Provider, Provider) {
    let mut north = Provider::new("north");
    let mut gms = north.sibling();
    let certificate = north.ca.issue("groups.north.example");
    gms.write("gms.crt", &certificate.pem);
    gms.write("gms.key", &certificate.key);
    gms.replace("[provider]", "name = 'north'", "name = 'gms'")
        .replace("[[trusted]]", "mcptt.north", "gms.north")
        .replace("[[trusted]]", "asserts = [", "asserts = ['sip:gms@north.example', 'sip:*@south.example', ")
        .start();
    north.set("[upstream]", &format!("xcap_root = '{}'\nca = 'ca.crt'\nholds_groups = true", gms.root()));
    (north, gms)
}

/// Makes fire a constituent of flood.
fn regroup(north: &Provider) {
    north.create("boats", &[], "");
    form(north, &[FIRE, &north.id("boats")], "").is(200);
}

/// The methods of the requests that reach the GMS while `act` runs.
fn cost<T>(north: &Provider, act: impl FnOnce() -> T) -> Vec<String> {
    let before = north.gms().mock.seen().len();
    act();
    north.gms().mock.seen()[before..].iter().map(|request| request.method().into()).collect()
}
