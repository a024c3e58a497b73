//! A GMS with all the habits of a real one joins a federation.

use super::{DI, fronting};
use crate::support::*;

#[test]
fn a_partner_reads_edits_lose_nobody_both_sides_regroup_and_phones_hear_of_it_all() {
    let (mut north, mut south) = (fronting(VECTORCORE), Provider::new("south"));
    north.add("[upstream]", "poll_interval = '100ms'");
    for provider in [&mut north, &mut south] {
        provider.with_sip("notify_interval = '50ms'");
    }
    north.route(&south, &south.sip_hop("tls"));
    south.route(&north, &north.sip_hop("tls"));
    let [north, south] = [north, south].map(Provider::started);
    let fire = by_id(FIRE);
    north
        .does(&format!("group create {FIRE} --owner {ANA} --administrator {ANA} --member {CY} --member {BO}"))
        .ok();
    south.create("ems", &[BO], "");
    north.does(&format!("probe --group {FIRE}")).ok();
    south.user("bo").get(&fire).is(200).has(BO);
    south.user("stranger").get(&fire).is(403);

    let mut phones = [(&north, "cy"), (&south, "bo")].map(|(provider, user)| {
        let mut phone = Phone::tcp(provider);
        phone.subscribe(&provider.token(user), &[&fire]).is(200);
        (phone, provider.user(user))
    });
    let mut hear_and_refresh = || {
        for (phone, reader) in &mut phones {
            phone.comes_to_know(&truth(reader, &[&fire]));
            assert_eq!(phone.known.len(), 1);
            phone.refresh(None).is(200);
        }
    };
    hear_and_refresh();
    north.does(&format!("group add {FIRE} {DI} --as {ANA}")).ok();
    hear_and_refresh();
    north.add_member(&fire, "sip:ed@north.example");
    north.does(&format!("group set {FIRE} --name Fire --as {ANA}")).ok();
    hear_and_refresh();
    for provider in [&north, &south] {
        let incident = provider.id("incident");
        provider.does(&format!("regroup form {incident} {FIRE} {EMS} --as {}", provider.id("dispatch"))).ok();
        north.user("cy").get(&fire).is(200).has(&incident);
        north.user("cy").get(&by_id(&incident)).is(200);
        hear_and_refresh();
        provider.does(&format!("regroup dissolve {incident}")).ok();
        north.user("cy").get(&fire).is(200).lacks(&incident);
        hear_and_refresh();
    }
    assert_eq!(north.gms().members(FIRE), [CY, BO, DI, "sip:ed@north.example"]);
    assert!(!north.gms().has_seen_a_mark());
}
