//! A call on a temporary group reaches the server of its caller's constituent, wherever the groups are kept.

use super::provider;
use crate::support::*;

const POLICE: &str = "sip:police@east.example";
const SPARE: &str = "sip:spare@north.example";
const ED: &str = "sip:ed@east.example";
const NOBODY: &str = "sip:nobody@north.example";

fn incident(route: &str) -> [Provider; 3] {
    let [north, south, east] = calling(["north", "south", "east"].map(provider), route);
    north.create("fire", &[CY], &chat());
    south.create("ems", &[BO, "sip:both@north.example"], &chat());
    east.create("police", &[ED], &prearranged());
    [north, south, east]
}

#[test]
fn each_caller_is_placed_though_no_partner_sees_a_member_list() {
    let [north, south, east] = incident("mutual_aid = 'untrusted'");
    form(&north, &[FIRE, EMS, POLICE], "").is(200);
    let mut server = north.call_server();
    server.calls(FLOOD, CY).leads_to(&north.id("mcptt"), FLOOD, "chat");
    assert_eq!(north.status()["calls"]["lookups"], serde_json::json!({}));
    server.calls(FLOOD, BO).leads_to(&south.id("mcptt"), EMS, "chat");
    server.calls(FLOOD, ED).leads_to(&east.id("mcptt"), POLICE, "prearranged");
    for (caller, named, code) in
        [(BO, POLICE, 109), (CY, EMS, 106), (BO, FIRE, 116), (BO, "sip:other@south.example", 116)]
    {
        server.invite(&call_info(FLOOD, caller, &associated(named))).warns(403, code);
    }
    server.invite(&call_info(FLOOD, BO, &uri_parameter("associated-group-id", EMS))).leads_to(
        &south.id("mcptt"),
        EMS,
        "chat",
    );
    server.calls(FLOOD, NOBODY).is(403);

    // A call on a constituent goes to the host, and from there to a call server, where the chain ends.
    south.call_server().calls(EMS, BO).leads_to(&north.id("lookup"), FLOOD, "chat").has(EMS);
    north.server_of(&south, "mcptt").calls(FLOOD, BO).leads_to(&south.id("mcptt"), EMS, "chat");
    south.server_of(&north, "mcptt").calls(EMS, "sip:both@north.example").leads_to(
        &south.id("mcptt"),
        EMS,
        "chat",
    );
    south.server_of(&north, "lookup").calls(EMS, CY).warns(403, 116);
    north.server_of(&south, "mcptt").calls(FLOOD, CY).warns(403, None);
    north
        .admin()
        .get("metrics")
        .has(r#"call_requests_total{method="INVITE",status="302",warning=""} 5"#)
        .has("call_lookups_total{partner=\"east\"");
}

#[test]
fn a_partner_may_ask_only_about_a_group_that_it_has_regrouped() {
    let [north, south, east] = incident("");
    let mut lookup = south.server_of(&north, "lookup");
    lookup.asks(EMS, BO).warns(403, None);
    form(&north, &[FIRE, EMS], "").is(200);
    let yes = lookup.asks(EMS, BO).warns(200, 147).has(EMS).has(">chat<");
    assert_eq!(yes.header("p-asserted-identity"), Some("<sip:mcptt@south.example>"));
    assert_eq!(
        yes.header("warning"),
        Some("399 south.example \"147 user is authorized to initiate a temporary group call\"")
    );
    lookup.asks(EMS, CY).warns(403, 106);
    lookup.asks("sip:gone@south.example", BO).warns(404, 113);
    south.call_server().asks(EMS, BO).warns(200, 147);
    for mut stranger in [
        south.server_of(&east, "lookup"),
        south.server_of(&north, "mcptt"),
        south.server_of(&north, "gms"),
        south.server_of(&east, "x").as_server(&north.id("lookup"), &south.id("lookup")),
        south.call_server().as_server(BO, &south.id("lookup")),
    ] {
        stranger.asks(EMS, BO).warns(403, None);
    }
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    eventually("the mark is gone", || lookup.asks(EMS, BO).status() == 403);
}

#[test]
fn a_preconfigured_regroup_borrows_a_document_and_outlasts_a_crash() {
    let [mut north, south, _east] = incident("");
    let only = "<gi:preconfigured-group-use-only>true</gi:preconfigured-group-use-only>";
    north.create("spare", &[], &format!("{PREARRANGED}{only}"));
    let mut server = north.call_server();
    server.calls(SPARE, CY).warns(403, 167);
    server.calls(FLOOD, CY).warns(404, 113);
    server.regroups("create", FLOOD, "sip:none@north.example", &[FIRE, EMS]).is(480);
    server.regroups("create", FIRE, SPARE, &[EMS]).warns(403, 165);
    server.regroups("remove", FLOOD, SPARE, &[]).warns(403, 163);
    server.regroups("remove", FIRE, SPARE, &[]).warns(403, 163);
    north.server_of(&south, "lookup").regroups("create", FLOOD, SPARE, &[FIRE, EMS]).warns(403, None);
    server.regroups("create", FLOOD, SPARE, &[FIRE, EMS]).is(200);
    server.regroups("create", FLOOD, SPARE, &[FIRE, EMS]).warns(403, 165);
    server.regroups("create", &north.id("storm"), SPARE, &[FIRE]).warns(403, 148);

    let mut server = north.start().call_server();
    let listed = &north.json(&["regroup", "list", "--json"])["preconfigured_regroups"][0];
    assert_eq!((&listed["id"], &listed["constituents"][1]), (&FLOOD.into(), &EMS.into()));
    assert!(north.run(&["regroup", "list"]).ok().contains(SPARE));
    assert!(north.run(&["backup", "copy.db"]).ok().contains("1 preconfigured regroup"));
    server.calls(FLOOD, CY).leads_to(&north.id("mcptt"), FLOOD, "prearranged");
    server.calls(FIRE, CY).warns(403, 148);
    server.calls(FLOOD, BO).warns(403, None);
    south.create("air", &[], &chat());
    for groups in [[EMS, "sip:x@unknown.example"], [EMS, FIRE], [FIRE, &south.id("air")]] {
        south.call_server().regroups("create", FLOOD, SPARE, &groups).is(200);
    }
    south.call_server().regroups("create", FLOOD, FIRE, &[EMS]).warns(403, 165);
    server.regroups("create", &north.id("storm"), SPARE, &[SPARE]).warns(403, 167);
    server.asks(SPARE, CY).warns(403, 167);
    let of_two = formation(&north.id("storm"), &[FIRE, POLICE], "");
    north
        .user("dispatch")
        .post(&home(&north.id("dispatch"), "t"), &of_two)
        .is(403)
        .has("preconfigured regroup");
    server.calls(FLOOD, BO).leads_to(&south.id("mcptt"), EMS, "chat");
    north.user("ana").put(&home(ANA, "flood"), &group(FLOOD, &[], "")).conflicts("uniqueness-failure");

    server.regroups("remove", FLOOD, SPARE, &[]).is(200);
    server.calls(FLOOD, CY).warns(404, 113);
    server.calls(FIRE, CY).leads_to(&north.id("mcptt"), FIRE, "chat");
    south.run(&["regroup", "forget", FLOOD]).ok();
    south.server_of(&north, "lookup").asks(EMS, BO).warns(403, None);

    let of_users = regroup_notice("create", FLOOD, SPARE, &[BO])
        .replace("groups-for", "users-for")
        .replace("<group>", "<user>")
        .replace("</group>", "</user>");
    server.send("MESSAGE", (REGROUP, &of_users)).is(200);
    server.calls(FLOOD, BO).leads_to(&north.id("mcptt"), FLOOD, "prearranged");
    server.calls(FLOOD, CY).warns(403, 116);
    north.user("ana").delete(&north.address_of("spare")).is(north.done);
    server.calls(FLOOD, BO).is(302);
}
