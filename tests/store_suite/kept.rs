//! With `keep_subscriptions`, a dialog outlives the process.

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const KEEP: &str = "notify_interval = '50ms'\nkeep_subscriptions = true";

fn keeping() -> Provider {
    let mut north = Provider::new("north");
    north.with_sip(KEEP).with_admin().start();
    north
}

#[test]
fn after_a_restart_the_same_dialog_tells_of_what_was_missed() {
    for signal in [Signal::KILL, Signal::TERM] {
        let mut north = keeping();
        let [fire, left, gone] = ["fire", "lost", "gone"].map(|name| north.create(name, &[CY], ""));
        let (late, mut phone) =
            (by_id(&north.id("late")), Phone::udp(&north).with("Event", "xcap-diff;id=7"));
        let list = [fire.as_str(), &left, &gone, &late];
        phone.subscribe(&north.token("cy"), &list).is(200);
        north.create("late", &[CY], "");
        phone.comes_to_know(&truth(&north.user("cy"), &list));

        // A process that serves no SIP makes the changes.
        north.stop(signal).remove("[sip]").start().touch(&fire);
        for path in [entry(&left, CY), gone.clone(), late.clone()] {
            north.user("ana").delete(&path).is(200);
        }
        north.with_sip(KEEP).start();
        phone.comes_to_know(&truth(&north.user("cy"), &list));
        assert_eq!(phone.known.len(), 1);
        phone.refresh(Some(&list)).is(200);
        let notification = phone.notified_of(&north.touch(&fire)).remove(0);
        assert_eq!(
            (notification.header("call-id"), notification.header("event")),
            (Some(&*phone.call_id), Some("xcap-diff;id=7"))
        );

        phone.set("Expires", "0").refresh(None).is(200);
        has_state(phone.notified(), "terminated");
        north.start();
        phone.refresh(None).is(481);
    }
}

#[test]
fn a_group_that_came_into_a_collection_and_went_during_a_restart_is_told_as_removed() {
    let mut north = keeping();
    let mut phone = Phone::udp(&north);
    phone.subscribe(&north.token("cy"), &[&home(ANA, "")]).is(200);
    let fire = north.create("fire", &[CY], "");
    phone.notified_of(&home(ANA, "fire"));
    north.remove("[sip]").start().user("ana").delete(&fire).is(200);
    north.with_sip(KEEP).start();
    phone.comes_to_know(&Knowledge::new());
}

#[test]
fn credentials_are_judged_afresh() {
    let mut north = keeping();
    let (fire, own) = (north.create("fire", &[CY], ""), north.ca.issue("mcptt.north.example"));
    let (mut by_token, mut server) =
        (Phone::udp(&north), Phone::tls(&north, Some(&own)).with("P-Asserted-Identity", &north.id("mcptt")));
    by_token.subscribe(&north.token("cy"), &[&fire]).is(200);
    by_token.notified();
    server.refresh(Some(&[&fire])).is(200);

    north.kill();
    north.write("idms.pem", Signer::new(jsonwebtoken::Algorithm::ES256).pem());
    north.start();
    has_state(by_token.notified(), "terminated;reason=deactivated").lacks(FIRE);
    server.move_to(Phone::tls(&north, None)).refresh(None).is(403);
    server.move_to(Phone::tls(&north, Some(&own))).refresh(None).is(200);
    server.notified().has(FIRE);
    assert_eq!(north.status()["subscriptions_ended"]["token"], json!(1));
}

struct Handset(Phone, fn(&Provider) -> Phone);

impl Subscriber for Handset {
    fn refresh(&mut self, day: &BadDay) {
        self.0.refresh(Some(&day.list())).is(200);
    }

    fn lose_connection(&mut self, day: &BadDay) {
        self.0.move_to(self.1(&day.north)).refresh(None).is(200);
    }

    fn after_restart(&mut self, day: &BadDay) {
        // Over TCP it has no port of its own at which it could be called.
        if self.0.port == 9 {
            self.lose_connection(day);
        }
    }

    fn comes_to_know(&mut self, truth: &Knowledge) {
        self.0.comes_to_know(truth);
    }
}

fn survives(seed: u64, connect: fn(&Provider) -> Phone) {
    let mut day = BadDay::begin(seed.is_multiple_of(2));
    let mut handset = Handset(connect(&day.north), connect);
    handset.0.subscribe(&day.north.token("cy"), &day.list()).is(200);
    day.survive_by_chance(&mut handset, seed);
}

#[test]
fn over_udp_any_run_of_faults_ends_with_the_last_state_known() {
    survives(1, Phone::udp);
    survives(2, Phone::udp);
}

#[test]
fn over_tcp_any_run_of_faults_ends_with_the_last_state_known() {
    survives(3, Phone::tcp);
    survives(4, Phone::tcp);
}
