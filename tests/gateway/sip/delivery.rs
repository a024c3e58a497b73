//! A NOTIFY that fails is tried again, and a subscription that ends says so.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use serde_json::json;

use super::{edit, notified_at, notifier};
use crate::support::*;

const QUICK: &str = "notify_interval = '50ms'";

fn subscribed(north: &Provider, mut phone: Phone, path: &str) -> Phone {
    phone.subscribe(&north.token("cy"), &[path]).is(200);
    phone.notified();
    phone
}

fn has_ended(north: &Provider, reason: &str, count: u64) {
    eventually(&format!("{count} have ended as {reason}"), || {
        north.status()["subscriptions_ended"][reason] == count
    });
    north.admin().get("metrics").has(&format!("subscriptions_ended_total{{reason=\"{reason}\"}} {count}"));
}

#[test]
fn a_failure_that_may_pass_is_tried_again_when_the_subscriber_says() {
    let (north, fire) = notifier(QUICK, "");
    let mut phone = subscribed(&north, Phone::tcp(&north), &fire);
    let (etag, began) = (north.touch(&fire), Instant::now());
    phone.answers(503, "Retry-After: 2 (busy)\r\n");
    phone.answers(500, "").has(&etag);
    assert!(began.elapsed() >= Duration::from_secs(2));
    phone.notified().has(&etag);
    north.awaits_log("a NOTIFY failed, and is tried again");
    north.admin().get("metrics").has("notifications_failed_total 2");
}

#[test]
fn when_the_connection_closes_under_a_notify_it_goes_to_the_contact() {
    let (north, fire) = notifier(QUICK, "");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let contact = format!("<sip:phone@{};transport=tcp>", listener.local_addr().unwrap());
    let mut phone = subscribed(&north, Phone::tcp(&north).with("Contact", &contact), &fire);
    let etag = north.touch(&fire);
    phone.ignores().has(&etag);
    drop(phone);
    notified_at(&listener).has(&etag);
}

#[test]
fn a_refresh_from_a_new_address_abandons_the_old_notify() {
    let (north, fire) = notifier(QUICK, "");
    let mut phone = subscribed(&north, Phone::udp(&north), &fire);
    let etag = north.touch(&fire);
    phone.ignores().has(&etag);
    phone.move_to(Phone::udp(&north)).refresh(None).is(200);
    phone.notified().has(&etag).lacks("previous-etag");
    assert_eq!(north.status()["failed_notifications"], 0);
}

#[test]
fn a_group_that_a_lost_notify_may_have_named_is_told_as_removed() {
    let (north, _) = notifier(QUICK, "");
    let mut phone = subscribed(&north, Phone::udp(&north), &by_id(FLOOD));
    let flood = north.create("flood", &[CY], "");
    phone.ignores().has("new-etag");
    north.user("ana").delete(&flood).is(200);
    phone.move_to(Phone::udp(&north)).refresh(None).is(200);
    phone.notified().has(FLOOD).lacks("new-etag");
}

#[test]
fn each_ending_is_logged_and_counted_by_its_reason() {
    let (north, fire) = notifier(QUICK, "notify_retry = '100ms'");
    let [mut refusing, mut failing, mut absent, mut leaving] =
        [(); 4].map(|()| subscribed(&north, Phone::tcp(&north), &fire));
    leaving.set("Expires", "0").refresh(None).is(200);
    has_ended(&north, "unsubscribed", 1);
    let etag = north.touch(&fire);

    refusing.answers(481, "");
    has_ended(&north, "refused", 1);
    refusing.refresh(None).is(481);
    while failing.answers(500, "").header("subscription-state").unwrap().starts_with("active") {}
    has_ended(&north, "undeliverable", 1);
    absent.answers(408, "");
    has_ended(&north, "unanswered", 1);
    assert_eq!(north.status()["subscriptions"], 0);
    eventually("each loss is logged", || {
        north.log().matches("a subscription is lost user=\"sip:cy@north.example\"").count() == 3
    });

    // A phone that was out of reach has its subscription back with a refresh.
    absent.refresh(None).is(200);
    absent.notified().has(&etag);
    absent.notified_of(&north.touch(&fire));
}

#[test]
fn what_is_too_large_for_a_subscriber_is_split() {
    let (north, fire) = notifier(QUICK, "");
    let spellings: Vec<_> = (0..20).map(|number| format!("{fire}?{number}{}", "x".repeat(4000))).collect();
    let list: Vec<_> = spellings.iter().map(String::as_str).collect();
    let expected: Knowledge = spellings
        .iter()
        .map(|sel| (sel.clone(), truth(&north.user("cy"), &[&fire])[&fire].clone()))
        .collect();
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &list).is(200);
    let whole = phone.answers(513, "").body.len();
    assert!(whole > 1 << 16 && phone.notified().body.len() <= whole / 2);
    phone.comes_to_know(&expected);

    phone.known.clear();
    phone.move_to(Phone::udp(&north)).refresh(None).is(200);
    phone.comes_to_know(&expected);
    north.awaits_log("goes in UDP fragments");
    north.awaits_log("the far end takes no TCP\"");
}

#[test]
fn no_more_time_is_granted_than_the_token_has() {
    let (north, fire) = notifier("", "");
    // Half a minute is allowed for clocks that differ.
    let (token, mut phone) = (north.signer.token(CY, &json!({"exp": now() + 70})), Phone::tcp(&north));
    let granted: u32 = phone.subscribe(&token, &[&fire]).is(200).header("expires").unwrap().parse().unwrap();
    assert!((40..=100).contains(&granted), "{granted}");
    assert_eq!(
        phone
            .subscribe(&north.signer.token(CY, &json!({"exp": now() + 9000})), &[&fire])
            .is(200)
            .header("expires"),
        Some("3600")
    );
}

#[test]
fn with_outlive_token_only_the_issuers_key_or_the_rights_end_it() {
    let (north, fire) = notifier(&format!("{QUICK}\noutlive_token = true"), "");
    let (token, mut phone) = (north.signer.token(CY, &json!({"exp": now() - 26})), Phone::tcp(&north));
    assert_eq!(phone.subscribe(&token, &[&fire]).is(200).header("expires"), Some("3600"));
    eventually("the token has expired", || north.client(None).bearer(&token).get(&fire).status() == 401);
    Phone::tcp(&north).subscribe(&token, &[&fire]).is(403);
    phone.subscribe(&token, &[&fire]).is(200);
    phone.refresh(None).is(200);
    phone.notified_of(&new_etag(&edit(&north, "Later")));

    north.write("idms.pem", Signer::new(jsonwebtoken::Algorithm::ES256).pem());
    while phone.notified().header("subscription-state") != Some("terminated;reason=deactivated") {}
    has_ended(&north, "token", 1);
}

#[test]
fn a_kept_subscription_has_no_token_and_its_notifications_write_nothing() {
    let (north, fire) = notifier(&format!("{QUICK}\nkeep_subscriptions = true"), "");
    let (token, mut phone) = (north.token("cy"), Phone::tcp(&north));
    phone.subscribe(&token, &[&fire]).is(200);
    let database = rusqlite::Connection::open(north.path("data/groups.db")).unwrap();
    let row = || -> (u32, String) {
        database.query_row("SELECT sequence, content FROM subscriptions", [], |row| row.try_into()).unwrap()
    };
    eventually("it is kept", || database.query_row("SELECT 1 FROM subscriptions", [], |_| Ok(())).is_ok());
    let before = row();
    assert!(token.split('.').all(|part| !before.1.contains(part)), "{}", before.1);
    for _ in 0..5 {
        phone.notified_of(&north.touch(&fire));
    }
    assert_eq!(row(), before);

    let mut storeless = Provider::new("north");
    storeless
        .remove("[store]")
        .with_sip("keep_subscriptions = true")
        .run(&["check"])
        .fails("it needs [store]");
}

#[test]
fn dialogs_that_are_only_remembered_do_not_get_a_user_past_the_limit() {
    let (north, fire) = notifier(QUICK, "subscriptions_per_user = 1");
    let [mut remembered, mut forgotten] = [1, 2].map(|count| {
        let mut phone = Phone::tcp(&north);
        phone.subscribe(&north.token("cy"), &[&fire]).is(200);
        phone.answers(408, "");
        has_ended(&north, "unanswered", count);
        phone
    });
    eventually("the second is let go", || forgotten.refresh(None).status() == 481);
    let _active = subscribed(&north, Phone::tcp(&north), &fire);
    remembered.refresh(None).is(403);
}
