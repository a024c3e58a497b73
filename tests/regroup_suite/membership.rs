//! A member of any constituent may read a temporary group, and no partner hears more names than it must.

use super::provider;
use crate::support::*;

const POLICE: &str = "sip:police@east.example";

/// A partner's GMS that takes every mark, and has `members` in every group.
fn serve(mock: &Mock, members: impl Fn(&str) -> Vec<String> + Send + Sync + 'static) {
    mock.script(move |request| {
        let id = request.target().rsplit('/').next().unwrap();
        let members = members(id);
        reply(200, &[], &group(id, &members.iter().map(String::as_str).collect::<Vec<_>>(), ""))
    });
}

fn has_heard(mock: &Mock, name: &str) -> bool {
    mock.seen().iter().any(|request| format!("{:?}", request.headers).contains(name))
}

#[test]
fn an_untrusted_partner_hears_a_name_only_when_nobody_else_says_yes() {
    let [mut north, south, east, west] = ["north", "south", "east", "west"].map(provider);
    let untrusted = north.route_to_mock(&south, "mutual_aid = 'untrusted'");
    let (trusted, readers_own) = (north.route_to_mock(&east, ""), north.route_to_mock(&west, ""));
    serve(&untrusted, |_| vec!["sip:medic@north.example".into()]);
    serve(&trusted, |_| vec!["sip:officer@north.example".into()]);
    serve(&readers_own, |_| vec!["sip:diver@west.example".into()]);
    north.start().create("fire", &[CY, "sip:guest@east.example"], "");
    form(&north, &[EMS, POLICE, "sip:boats@west.example", FIRE], "").is(200);

    for reader in [
        north.user("cy"),
        north.visitor(&east, "guest"),
        north.visitor(&west, "diver"),
        north.user("officer"),
    ] {
        reader.get(&by_id(FLOOD)).is(200);
    }
    for name in ["sip:cy@", "sip:guest@", "sip:diver@", "sip:officer@"] {
        assert!(!has_heard(&untrusted, name), "{name}");
        assert_eq!(has_heard(&trusted, name), name == "sip:officer@", "{name}");
    }
    north.user("medic").get(&by_id(FLOOD)).is(200);
    north.user("stranger").get(&by_id(FLOOD)).is(403);
}

#[test]
fn forty_members_read_a_group_of_sixty_three_constituents_at_once() {
    let (mut north, south) = (provider("north"), provider("south"));
    let mock = north.route_to_mock(&south, "");
    serve(&mock, |id| {
        (0..40).filter(|_| id.starts_with("sip:g62@")).map(|n| format!("sip:m{n}@north.example")).collect()
    });
    north.set("[limits]", "upstream_in_flight = 16\nupstream_timeout = '1m'").start();
    let ids: Vec<_> = (0..63).map(|n| south.id(&format!("g{n}"))).collect();
    form(&north, &ids.iter().map(String::as_str).collect::<Vec<_>>(), "").is(200);
    std::thread::scope(|scope| {
        for reader in (0..40).map(|n| north.user(&format!("m{n}"))) {
            scope.spawn(move || reader.get(&by_id(FLOOD)).is(200));
        }
    });
    let mut reader = north.user("m0").connect();
    eventually("a read needs no question", || {
        let asked = mock.count("GET");
        reader.get(&by_id(FLOOD)).is(200);
        mock.count("GET") == asked
    });
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    eventually("every mark is removed", || mock.count("DELETE") >= 63);
}

#[test]
fn an_answer_that_is_neither_yes_nor_no_gives_503() {
    let (mut north, south) = (provider("north"), provider("south"));
    let mock = north.route_to_mock(&south, "");
    north.start().create("fire", &[], "");
    form(&north, &[FIRE, EMS], "").is(200);
    let coded = &[("Xcap-Gateway-Refusal", "no-route")][..];
    let cases = [
        (403, &[][..], "no", 403),
        (404, &[], "no", 403),
        (404, &[], "no route matches this group ID\n", 503),
        (404, coded, "in other words", 503),
        (403, &[], "this needs the client certificate of a known peer\n", 503),
        (401, &[], "", 503),
        (429, &[], "", 503),
        (302, &[], "", 503),
        (500, &[], "", 503),
        (200, &[], "<html/>", 503),
    ];
    for (number, (status, headers, body, expected)) in cases.into_iter().enumerate() {
        mock.script(move |_| reply(status, headers, body));
        let answer = north.user(&format!("u{number}")).get(&by_id(FLOOD)).is(expected);
        assert_eq!(answer.header("retry-after").is_some(), expected == 503);
    }
}
