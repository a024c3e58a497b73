//! Nothing that we send to a fronted GMS loses a member, or a change.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use jsonwebtoken::Algorithm;

use super::{DI, fronting, fronting_a_gateway, regroup};
use crate::support::*;

const NEW: &str = "sip:new@north.example";

#[test]
fn no_command_writes_back_the_view_of_a_gateway_with_default_settings() {
    for is_relay in [false, true] {
        let (mut north, gms) = fronting_a_gateway();
        if is_relay {
            north = north.relaying();
        }
        gms.create("fire", &[CY, DI, BO], "");
        north.does(&format!("group add {FIRE} {NEW}")).ok();
        north.does(&format!("group set {FIRE} --name Renamed")).ok();
        north.does(&format!("group remove {FIRE} {DI}")).ok();
        assert_eq!(gms.members(FIRE), [CY, BO, NEW]);

        // Neither of these is shown the list.
        let before = gms.user("ana").get(&by_id(FIRE)).body;
        for writer in [CY, "sip:gms@north.example"] {
            for line in [
                format!("add {FIRE} {DI}"),
                format!("set {FIRE} --name Other"),
                format!("remove {FIRE} {CY}"),
            ] {
                north.does(&format!("group {line} --as {writer}")).fails("upstream.reads_as");
            }
        }
        assert_eq!(gms.user("ana").get(&by_id(FIRE)).body, before);
    }
}

#[test]
fn a_writer_who_is_shown_only_a_view_has_no_node_write_made_from_it() {
    let mut north = fronting(&[Habit::Views, Habit::WholeDocumentsOnly, Habit::AdministratorsOnly]);
    let fire = north.start().create("fire", &[&administrator(CY), DI], "");
    north.add_member(&fire, BO);
    let before = north.gms().document(FIRE);
    north.user("cy").put_element(&node(&fire, "display-name"), "<display-name>Mine</display-name>").is(409);
    assert_eq!(north.gms().document(FIRE), before);
}

#[test]
fn a_blank_is_no_group_to_a_command_a_regroup_or_a_reader() {
    let north = fronting(VECTORCORE).started();
    north.create("fire", &[CY], "");
    let off = north.create("off", &[CY, DI], "<gi:on-network-disabled/>");
    let (before, typo) = (north.gms().groups.lock().unwrap().documents.len(), north.id("fier"));
    for id in [north.id("off"), typo.clone()] {
        north.does(&format!("group add {id} {BO}")).fails("no group");
        form(&north, &[FIRE, &id], "").is(403).has("404");
        let (ana, path) = (north.user("ana"), by_id(&id));
        for answer in [
            ana.get(&path),
            ana.ask("HEAD", &path),
            ana.get(&node(&path, "display-name")),
            ana.post(&path, &gmop("get-excluding-memberlist", "")),
            ana.with("If-None-Match", "\"any\"").get(&path),
        ] {
            answer.is(404);
        }
        assert!(ana.put_element(&entry(&path, BO), &format!("<entry uri='{BO}'/>")).status() >= 400);
    }
    north.user("ana").get(&home(ANA, "anything")).is(404);
    north.user("cy").get(&off).is(404);
    assert_eq!(north.gms().members(&north.id("off")), [CY, DI]);
    assert_eq!(north.gms().groups.lock().unwrap().documents.len(), before);
}

#[test]
fn a_real_group_without_members_is_not_taken_for_a_blank() {
    let north = fronting(&[Habit::Blanks]).started();
    north.user("ana").get(&north.create("fire", &[], "")).is(200).has("A group");
    north.does(&format!("group add {FIRE} {CY}")).ok();
    assert_eq!(north.gms().members(FIRE), [CY]);
}

/// A GMS whose own tools remove di just before the first write reaches it.
fn removing_di_before_a_write(habits: &'static [Habit]) -> (Provider, Arc<AtomicBool>) {
    let (is_armed, itself) = (Arc::new(AtomicBool::new(false)), Arc::new(OnceLock::<Weak<StandIn>>::new()));
    let (trigger, known) = (is_armed.clone(), itself.clone());
    let gms = StandIn::new(habits, Signer::new(Algorithm::ES256), move |request| {
        if request.method() == "PUT" && trigger.swap(false, SeqCst) {
            known.get()?.upgrade()?.edit(FIRE, |_| group(FIRE, &[CY], ""));
        }
        asserted_sender(request)
    });
    itself.set(Arc::downgrade(&gms)).unwrap();
    (Provider::new("north").before(&gms), is_armed)
}

#[test]
fn a_removal_between_a_commands_read_and_its_write_stands() {
    for habits in [&[][..], &[Habit::WeakTags]] {
        let (north, is_armed) = removing_di_before_a_write(habits);
        let north = north.started();
        north.create("fire", &[CY, DI], "");
        is_armed.store(true, SeqCst);
        north.does(&format!("group add {FIRE} {BO}")).ok();
        assert_eq!(north.gms().members(FIRE), [CY, BO]);
    }
}

#[test]
fn a_removal_between_our_read_and_the_put_that_stands_for_a_node_write_stands() {
    let (north, is_armed) = removing_di_before_a_write(&[Habit::WholeDocumentsOnly]);
    let north = north.started();
    let fire = north.create("fire", &[CY, DI], "");
    north.add_member(&fire, NEW);
    is_armed.store(true, SeqCst);
    north.add_member(&fire, BO);
    assert_eq!(north.gms().members(FIRE), [CY, BO]);
}

#[test]
fn a_command_says_what_the_gms_did_not_keep() {
    let north = fronting(VECTORCORE).started();
    north.create("fire", &[CY], "<gi:on-network-group-priority>7</gi:on-network-group-priority>");
    let added = north.does(&format!("group add {FIRE} {BO}"));
    assert!(
        added.code == Some(0) && added.err.contains("did not keep") && added.err.contains("priority"),
        "{added:?}"
    );
    assert!(north.does(&format!("group set {FIRE} --disable")).fails("did not change").contains("disabled"));
    let priority = "<gi:on-network-group-priority>9</gi:on-network-group-priority>";
    let address = node(&by_id(FIRE), &format!("gi:on-network-group-priority?xmlns(gi={GROUP_INFO})"));
    north.user("ana").put_element(&address, priority).conflicts("cannot-insert").has("does not keep");
    assert_eq!(north.gms().members(FIRE), [CY, BO]);
}

#[test]
fn a_ban_holds_whatever_the_client_accepts_and_a_copy_that_cannot_be_read_refuses_the_write() {
    let north = fronting(&[Habit::Negotiates]).started();
    north.create("fire", &[CY], "");
    regroup(&north);
    for accepted in ["application/json", ELEMENT] {
        north.user("ana").with("Accept", accepted).delete(&home(ANA, "fire")).is(403).has("temporary");
    }
    north.gms().edit(FIRE, |_| "{}".into());
    north.user("ana").delete(&home(ANA, "fire")).is(502);
    assert_eq!(north.gms().mock.count("DELETE"), 0);
}

#[test]
fn a_creation_that_must_be_new_replaces_nothing_at_a_gms_that_ignores_conditions() {
    for north in [fronting(VECTORCORE), fronting(VECTORCORE).relaying()].map(Provider::started) {
        let fire = north.create("fire", &[CY], "");
        for path in [fire.clone(), home(ANA, "other")] {
            north.user("ana").with("If-None-Match", "*").put(&path, &north.document("fire", &[], "")).is(412);
        }
        north.user("ana").with("If-Match", "\"old\"").delete(&fire).is(412);
        north.does(&format!("group create {FIRE} --owner {ANA}")).fails("group set");
        assert_eq!(north.gms().members(FIRE), [CY]);
    }
}
