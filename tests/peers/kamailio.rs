//! In front of Kamailio's XCAP server, which has no application usage for groups.

use crate::support::*;

#[test]
fn resource_lists_go_to_kamailio_and_groups_to_the_store() {
    let (kamailio, mut north) = (Kamailio::xcap_server("DELETE"), Provider::new("north"));
    north.set("[upstream]", &format!("xcap_root = 'http://127.0.0.1:{}/xcap'", kamailio.port)).start();
    let (ana, lists) = (north.user("ana"), format!("resource-lists/users/{ANA}/index"));
    let directly = Client::plain(kamailio.port, "/xcap").asserting(ANA);

    let etag = ana.send("PUT", &lists, RESOURCE_LISTS, resource_list(&[CY])).is(200).etag();
    assert_eq!(ana.get(&lists).is(200).has(CY).etag(), etag);
    north.user("cy").get(&lists).is(403).has("refused by Kamailio");

    let (chunked, body) =
        (ana.with("Transfer-Encoding", "chunked").with("Content-Type", RESOURCE_LISTS), resource_list(&[BO]));
    let (first, second) = body.split_at(16);
    chunked
        .connect()
        .raw(
            chunked.head("PUT", &lists)
                + &format!("\r\n10\r\n{first}\r\n{:x}\r\n{second}\r\n0\r\n\r\n", second.len()),
        )
        .is(200);
    directly.get(&lists).is(200).has(&body);
    ana.get(&format!("{lists}/~~/resource-lists/list/entry%5B@uri=%22{BO}%22%5D")).is(200).has(BO);

    let fire = north.create("fire", &[CY], "");
    north.user("cy").get(&fire).is(200);
    assert_eq!(north.json(&["group", "list", "--json"])[0]["id"], FIRE);
    ana.get("xcap-caps/global/index").is(200).has(AUID);
    ana.get(&format!("org.openmobilealliance.xcap-directory/users/{ANA}/directory.xml"))
        .is(200)
        .has(&home(ANA, "fire"));

    ana.delete(&lists).is(200);
    directly.get(&lists).is(404);
}
