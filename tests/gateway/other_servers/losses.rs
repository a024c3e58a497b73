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
        form(&north, &[FIRE, &id], "").is(403).has(&id).has("no such document");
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
        ana.put_element(&entry(&path, BO), &format!("<entry uri='{BO}'/>")).is(404);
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
    north
        .gms()
        .edit(FIRE, |text| text.replace("</list>", "</list><gi:protect-media>true</gi:protect-media>"));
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

/// A GMS that takes only whole documents and has cy, di and bo in fire. Anybody but mcptt is shown `view`.
fn showing(view: &'static [&'static str]) -> Provider {
    let north = fronting(&[]);
    north.gms().mock.script(move |request| {
        let members = if request.header(ASSERTED).unwrap().contains("mcptt@") { &[CY, DI, BO] } else { view };
        match request.method() {
            "GET" if request.target().ends_with(FIRE) => {
                reply(200, &[("ETag", "\"1\"")], &group(FIRE, members, ""))
            }
            // It gives blanks, as VectorCore does.
            "GET" => reply(
                200,
                &[],
                &group(request.target().rsplit('/').next().unwrap(), &[], "<!---->").replace("A group", ""),
            ),
            _ if request.target().contains("/~~/") => reply(405, &[], ""),
            _ => reply(204, &[], ""),
        }
    });
    north
}

fn whole_documents_put(north: &Provider) -> Vec<Message> {
    let seen = north.gms().mock.seen().into_iter();
    seen.filter(|request| request.method() == "PUT" && !request.target().contains("/~~/")).collect()
}

#[test]
fn a_view_that_has_some_members_or_none_is_not_written_back() {
    let rename = |north: &Provider| {
        north
            .user("chief")
            .put_element(&node(&by_id(FIRE), "display-name"), "<display-name>New</display-name>")
            .is(405);
    };
    let north = showing(&[CY, DI]).started();
    rename(&north);
    north.does(&format!("group add {FIRE} {NEW}")).fails("did not change");
    let [put] = whole_documents_put(&north).try_into().unwrap();
    put.has(CY).has(DI).has(BO).has(NEW);

    let mut north = showing(&[]);
    north.replace("[upstream]", "reads_as", "#").start();
    rename(&north);
    north.does(&format!("group set {FIRE} --name New")).fails("upstream.reads_as");
    assert!(north.does(&format!("probe --group {FIRE}")).out.contains("FAILED  reads_as"));
    assert!(whole_documents_put(&north).is_empty());
}

#[test]
fn a_node_that_the_gms_has_deleted_is_not_deleted_again() {
    let north = fronting(&[]).started();
    north.gms().mock.script(|request| match request.method() {
        "GET" => reply(200, &[("ETag", "\"2\"")], &group(FIRE, &[CY, BO], "")),
        _ => reply(200, &[], ""),
    });
    north.user("ana").delete(&node(&by_id(FIRE), "list/entry%5B2%5D")).is(200);
    assert_eq!(north.gms().mock.count("PUT"), 0);
}

#[test]
fn a_write_that_lands_after_its_timeout_undoes_no_later_one() {
    let (release, held) = std::sync::mpsc::channel::<()>();
    let held = std::sync::Mutex::new(held);
    let gms = StandIn::new(VECTORCORE, Signer::new(Algorithm::ES256), move |request| {
        if request.body.contains("<list-service") && request.body.contains("sip:slow@") {
            let _ = held.lock().unwrap().recv();
        }
        asserted_sender(request)
    });
    let mut north = Provider::new("north").before(&gms);
    let fire = north.set("[limits]", "upstream_timeout = '3s'").start().create("fire", &[CY], "");
    north.user("ana").put_element(&entry(&fire, "sip:slow@x"), "<entry uri='sip:slow@x'/>").is(504);
    std::thread::scope(|scope| {
        scope.spawn(|| north.add_member(&fire, BO));
        // Long enough for that write to be made, if it did not have to wait.
        std::thread::sleep(std::time::Duration::from_millis(300));
        drop(release);
    });
    eventually("the late write has landed", || gms.members(FIRE).contains(&"sip:slow@x".into()));
    assert!(gms.members(FIRE).contains(&BO.into()));
}

#[test]
fn a_gms_that_heeds_only_if_match_has_no_group_replaced_by_a_creation() {
    let north = fronting(&[]).relaying().started();
    north.gms().mock.script(|request| match (request.method(), request.header("If-Match")) {
        ("GET", _) => reply(200, &[("ETag", "\"1\"")], &group(FIRE, &[CY], "")),
        (_, None | Some("\"1\"")) => reply(200, &[("ETag", "\"1\"")], ""),
        _ => reply(412, &[], ""),
    });
    let (ana, document) = (north.user("ana"), group(FIRE, &[], ""));
    ana.with("If-Match", "\"1\"").put(&by_id(FIRE), &document).is(200);
    ana.with("If-None-Match", "*").put(&by_id(FIRE), &document).is(412);
}

#[test]
fn a_group_that_would_look_like_a_blank_is_not_created() {
    let north = fronting(VECTORCORE);
    north.does(&format!("group create {FIRE} --owner {ANA}")).fails("--name or a --member");
    assert_eq!(north.gms().document(FIRE), None);
}
