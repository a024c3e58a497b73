//! Our subscriptions at a partner's notifier of another make.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::support::*;

const BOATS: &str = "sip:boats@south.example";

struct Partner {
    wire: Phone,
    branches: BTreeSet<String>,
}

fn beside_partner() -> (Provider, Partner) {
    let (mut north, south, port) = (Provider::new("north"), Provider::new("south"), free_ports());
    north.route(&south, &format!("sip = 'sip:127.0.0.1:{port}'"));
    let wire = Phone::udp_on(north.with_sip("notify_interval = '50ms'").start(), port);
    (north, Partner { wire, branches: BTreeSet::new() })
}

impl Partner {
    /// The next SUBSCRIBE that is no retransmission.
    fn asked(&mut self) -> Message {
        self.asked_unless_idle().unwrap()
    }

    fn asked_unless_idle(&mut self) -> Option<Message> {
        loop {
            let message = self.wire.try_read().ok()?;
            if message.method() == "SUBSCRIBE" && self.branches.insert(message.header("via").unwrap().into())
            {
                return Some(message);
            }
        }
    }

    fn answer(&mut self, request: &Message, status: u16, headers: &str) {
        let to = format!("To: {}", request.header("to").unwrap());
        let tagged = if to.contains(";tag=") { to.clone() } else { format!("{to};tag=phone") };
        self.wire.write(
            sip_response(request, status).replace(&format!("{to}\r\n"), &format!("{tagged}\r\n{headers}")),
        );
    }

    fn notify(&mut self, request: &Message, state: &str, items: &str) {
        self.wire.call_id = request.header("call-id").unwrap().into();
        self.wire.to_tag = format!(";tag={}", request.header("from").unwrap().split_once(";tag=").unwrap().1);
        let diff = format!("<xcap-diff xmlns='urn:ietf:params:xml:ns:xcap-diff'>{items}</xcap-diff>");
        let notification = self
            .wire
            .set("Subscription-State", state)
            .compose("NOTIFY", ("application/xcap-diff+xml", &diff));
        self.wire.write(notification);
    }

    /// Accepts the next SUBSCRIBE for so many seconds, and notifies.
    fn serve(&mut self, seconds: u32, items: &str) -> Message {
        let request = self.asked();
        self.answer(&request, 200, &format!("Expires: {seconds}\r\n"));
        self.notify(&request, "active", items);
        request
    }
}

fn version(id: &str, etag: &str) -> String {
    format!("<document sel='{}' new-etag='{etag}'/>", by_id(id))
}

fn subscribed(north: &Provider, uris: &[&str]) -> Phone {
    let mut phone = Phone::tcp(north);
    phone.subscribe(&north.token("cy"), uris).is(200);
    phone.notified();
    phone
}

#[test]
fn a_full_state_replaces_the_old_and_repeats_nothing() {
    let (north, mut partner) = beside_partner();
    let large = node(&by_id(EMS), "list");
    let mut phone = subscribed(&north, &[&by_id(EMS), &by_id(BOATS), &large]);
    let lasting = format!("{}<element sel='{large}'/>", version(EMS, "1"));
    partner.serve(2, &format!("{lasting}{}", version(BOATS, "1")));
    phone.notified().has(BOATS).has("<element");

    let refresh = partner.asked();
    // This one was on its way before the refresh arrived, and is no full state.
    partner.notify(&refresh, "active", &version(EMS, "2").replace("new-", "previous-etag='1' new-"));
    partner.answer(&refresh, 200, "Expires: 3600\r\n");
    phone.notified().has("new-etag=\"2\"");
    std::thread::sleep(Duration::from_secs(2));
    partner.notify(&refresh, "active", &(lasting.replace("'1'", "'W/\"3\"'")));
    phone.notified().has("previous-etag=\"2\" new-etag").lacks(BOATS).lacks("<element");
    phone.notified().has(BOATS).lacks("new-etag").lacks(EMS);
    partner.notify(&refresh, "active", &format!("<element sel='{large}'/>"));
    phone.notified().has("<element");
}

#[test]
fn sixty_keys_all_arrive() {
    let (north, mut partner) = beside_partner();
    let keys: Knowledge = (0..60)
        .map(|number| {
            (
                format!("org.3gpp.MCPTT-GKTP/global/byGroupID/sip:g{number}@south.example/~~/*/GKTPs"),
                format!("{number:02}").repeat(650),
            )
        })
        .collect();
    let mut phone = subscribed(&north, &keys.keys().map(String::as_str).collect::<Vec<_>>());
    let items: Vec<_> = keys
        .iter()
        .map(|(sel, key)| format!("<element sel='{sel}'><k xmlns='urn:k'>{key}</k></element>"))
        .collect();
    let request = partner.serve(3600, &items[..30].concat());
    partner.notify(&request, "active", &items[30..].concat());
    phone.comes_to_know(&keys);
    phone.known.clear();
    phone.refresh(None).is(200);
    phone.comes_to_know(&keys);
}

#[test]
fn what_a_response_or_a_termination_says_is_heeded() {
    let (north, mut partner) = beside_partner();
    let mut phone = subscribed(&north, &[&by_id(EMS)]);
    let (first, refused) = (partner.asked(), Instant::now());
    partner.answer(&first, 503, "Retry-After: 3\r\n");
    let second = partner.asked();
    assert!(refused.elapsed() >= Duration::from_secs(3));
    partner.answer(&second, 423, "Min-Expires: 7200\r\n");
    let third = partner.serve(7200, &version(EMS, "1"));
    assert_eq!(third.header("expires"), Some("7200"));
    phone.notified().has("new-etag=\"1\"");

    let ended = Instant::now();
    partner.notify(&third, "terminated;reason=probation;retry-after=3", "");
    let fourth = partner.serve(7200, &version(EMS, "2"));
    assert!(ended.elapsed() >= Duration::from_secs(3) && fourth.header("call-id") != third.header("call-id"));
    phone.notified().has("new-etag=\"2\"");
    partner.notify(&fourth, "terminated;reason=noresource", "");
    phone.notified().has(EMS).lacks("new-etag");
}

#[test]
fn a_refusal_of_every_list_is_never_taken_for_a_lost_right() {
    let (north, mut partner) = beside_partner();
    let mut phone = subscribed(&north, &[&by_id(EMS)]);
    let first = partner.serve(3600, &version(EMS, "1"));
    phone.notified().has("new-etag=\"1\"");
    partner.notify(&first, "terminated;reason=deactivated", "");
    for has_entry in [true, false] {
        let request = partner.asked();
        assert_eq!(request.body.contains(EMS), has_entry);
        partner.answer(&request, 403, "");
    }
    north.awaits_log("a subscription at a partner is lost");
    partner.serve(3600, &version(EMS, "2"));
    phone.notified().has("previous-etag=\"1\" new-etag=\"2\"");
}

#[test]
fn a_list_that_is_too_long_for_the_partner_is_halved() {
    let (north, mut partner) = beside_partner();
    let mut phone = subscribed(&north, &[&by_id(EMS), &by_id(BOATS)]);
    let whole = partner.asked();
    partner.answer(&whole, 413, "");
    for _ in 0..2 {
        let half = partner.serve(3600, &(version(EMS, "1") + &version(BOATS, "1")));
        assert_eq!(half.body.matches("<entry").count(), 1);
    }
    phone.comes_to_know(&[EMS, BOATS].map(|id| (by_id(id), "1".into())).into());
}

#[test]
fn liveness_is_tested_with_one_dialog_and_all_are_renewed_when_that_is_lost() {
    let (north, mut partner) = beside_partner();
    let _phones = [(); 4].map(|()| {
        let mut phone = subscribed(&north, &[&by_id(EMS)]);
        partner.serve(3600, &version(EMS, "1"));
        phone.notified();
        phone
    });
    assert!(is_in_dialog(&partner.serve(3600, &version(EMS, "1"))));
    let (probed, probe) = (Instant::now(), partner.asked());
    assert!(probed.elapsed() > Duration::from_secs(10));
    partner.answer(&probe, 481, "");
    let mut renewed = 0;
    while renewed < 4 {
        let request = partner.asked();
        renewed += usize::from(!is_in_dialog(&request));
        partner.answer(&request, if is_in_dialog(&request) { 481 } else { 200 }, "");
    }
}

#[test]
fn the_refused_entries_are_found_at_a_partner_that_takes_no_empty_list() {
    let (north, mut partner) = beside_partner();
    let ids = ["sip:a@south.example", EMS, "sip:z@south.example"];
    let mut phone = subscribed(&north, &ids.map(by_id).each_ref().map(String::as_str));
    let first = partner.serve(3600, &ids.map(|id| version(id, "1")).concat());
    phone.notified().has(EMS);
    partner.notify(&first, "terminated;reason=deactivated", "");
    std::thread::spawn(move || {
        while let Some(request) = partner.asked_unless_idle() {
            let is_refused = request.body.contains(ids[0]) || request.body.contains(ids[2]);
            let status = if is_refused {
                403
            } else if request.body.contains("<list></list>") {
                404
            } else {
                200
            };
            partner.answer(&request, status, "");
            if status == 200 {
                partner.notify(
                    &request,
                    if request.body.is_empty() { "terminated" } else { "active" },
                    &version(EMS, "2"),
                );
            }
        }
    });
    phone.comes_to_know(&[(by_id(EMS), "2".into())].into());
}

#[test]
fn a_resource_that_a_partner_does_not_have_is_pending() {
    let (north, mut partner) = beside_partner();
    let mut phone = Phone::tcp(&north);
    let request = phone.compose("SUBSCRIBE", (MULTIPART, &super::list_of(&north, &[&by_id(EMS)])));
    phone.write(request);
    let asked = partner.asked();
    partner.notify(&asked, "terminated;reason=noresource", "");
    phone.read().is(200);
}

fn is_in_dialog(request: &Message) -> bool {
    request.header("To").unwrap().contains("tag=")
}

#[test]
fn every_refresh_has_the_list_as_some_partners_take_none_for_an_empty_one() {
    let (north, mut partner) = beside_partner();
    let _phone = subscribed(&north, &[&by_id(EMS)]);
    let first = partner.serve(1, &version(EMS, "1"));
    for _ in 0..3 {
        let refresh = partner.serve(1, &version(EMS, "1")).has(&by_id(EMS)).has(CY);
        assert!(is_in_dialog(&refresh));
        assert_eq!(refresh.header("Call-ID"), first.header("Call-ID"));
    }
}
