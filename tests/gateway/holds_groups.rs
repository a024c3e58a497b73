//! In front of a GMS that keeps its groups and knows nothing of partners.

#[allow(clippy::duplicate_mod, reason = "the same tests, on other providers")]
#[path = "../regroup_suite/mod.rs"]
mod regroups;
#[path = "../fronted_suite/mod.rs"]
mod suites;

use std::sync::{Arc, Barrier, OnceLock};

use jsonwebtoken::Algorithm;
use serde_json::json;

use crate::support::*;

const DISPATCH: &str = "sip:dispatch@north.example";
const STORM: &str = "sip:storm@south.example";

fn provider(name: &str) -> Provider {
    before(&StandIn::start(), name)
}

fn before(gms: &Arc<StandIn>, name: &str) -> Provider {
    Provider::new(name).before(gms)
}

/// North in front of a GMS that has fire, and south with ems in its store.
fn world() -> (Arc<StandIn>, Provider, Provider) {
    let gms = StandIn::start();
    let [north, south] = peered([before(&gms, "north"), Provider::new("south")]);
    north.create("fire", &[CY, BO], "");
    south.create("ems", &[], "");
    (gms, north, south)
}

fn form_at(south: &Provider) -> Message {
    south.user("dispatch").post(&home(&south.id("dispatch"), "t"), &formation(STORM, &[FIRE, EMS], ""))
}

#[test]
fn a_mark_shows_in_every_read_under_an_etag_that_changes_with_it() {
    let (gms, north, south) = world();
    let (ana, paths) = (north.user("ana"), [by_id(FIRE), home(ANA, "fire")]);
    let plain = ana.get(&paths[0]).is(200);
    assert_eq!(plain.etag(), "\"v1\"");
    let mut etags = vec![plain.etag()];
    for _ in 0..2 {
        form_at(&south).is(200);
        let etag = ana.get(&paths[0]).etag();
        for (reader, path) in [
            (&ana, &paths[0]),
            (&ana, &paths[1]),
            (&north.user("cy"), &paths[1]),
            (&south.user("bo"), &paths[0]),
        ] {
            assert_eq!(
                reader.with("If-None-Match", &etags.join(", ")).get(path).is(200).has(STORM).etag(),
                etag
            );
            reader.with("If-None-Match", &etag).get(path).is(304);
            assert_eq!(reader.ask("HEAD", path).is(200).etag(), etag);
            reader.post(path, &gmop("get-excluding-memberlist", "")).is(200).has(STORM).lacks(CY);
            for selector in [
                mark_at(path, STORM),
                format!("{path}/~~/group/list-service"),
                node(path, "*[3]/@temporary-MCPTT-group-ID"),
            ] {
                assert_eq!(reader.get(&selector).is(200).has(STORM).etag(), etag);
            }
            assert_eq!(reader.get(&node(path, "display-name")).is(200).etag(), etag);
        }
        north.user("stranger").get(&paths[0]).is(403).has("refused by the GMS");
        north.user("stranger").get(&mark_at(&paths[1], STORM)).is(403);
        north.visitor(&south, "gms").get(&paths[0]).is(200).has(STORM).lacks(CY);

        south.user("dispatch").delete(&by_id(STORM)).is(200);
        for path in &paths {
            assert_eq!(ana.with("If-None-Match", &etag).get(path).is(200).body, plain.body);
            ana.with("If-None-Match", &plain.etag()).get(path).is(304);
            ana.get(&mark_at(path, STORM)).is(404);
        }
        etags.push(etag);
    }
    assert!(
        gms.mock.seen().iter().all(|request| request.method() != "POST" && !request.body.contains("regroup"))
    );
}

#[test]
fn a_client_puts_back_what_it_read_and_the_gms_never_sees_the_mark() {
    let (gms, north, south) = world();
    let ana = north.user("ana");
    let plain = ana.get(&by_id(FIRE));
    form_at(&south).is(200);
    for path in [by_id(FIRE), home(ANA, "fire")] {
        for selector in ["", "/~~/group/list-service", "/~~/group/list-service/mcpttgi:on-network-regrouped"]
        {
            let (target, media_type) =
                (format!("{path}{selector}"), if selector.is_empty() { GROUP } else { ELEMENT });
            let read = ana.get(&target).is(200).has(STORM);
            let put = |client: &Client, etag: &str| {
                client.with("If-Match", etag).send("PUT", &target, media_type, &read.body)
            };
            put(&ana, &plain.etag()).is(412);
            put(&north.user("stranger"), &read.etag()).is(403);
            assert_eq!(put(&ana, &read.etag()).is(200).etag(), ana.get(&path).etag());
            assert_eq!(gms.document(FIRE).unwrap(), plain.body);
        }
        let (read, member) = (ana.get(&path), north.id(&path.len().to_string()));
        let add = |client: &Client| {
            client
                .with("If-Match", &read.etag())
                .put_element(&entry(&path, &member), &format!("<entry uri='{member}'/>"))
        };
        add(&north.user("cy")).is(403).has("refused by the GMS");
        assert_eq!(add(&ana).is(201).etag(), ana.get(&path).has(&member).has(STORM).etag());
        assert!(
            gms.mock
                .seen()
                .iter()
                .rfind(|request| request.method() == "PUT")
                .unwrap()
                .header("if-match")
                .unwrap()
                .starts_with("\"v")
        );
        add(&ana).is(412);
        ana.put(&path, &read.body).is(200);
    }
    assert!(!gms.has_seen_a_mark());
}

#[test]
fn no_spelling_of_a_body_brings_a_mark_to_the_gms() {
    let (gms, north, _south) = world();
    let (ana, fire, mark) = (north.user("ana"), by_id(FIRE), mark(STORM, DISPATCH));
    let marked = group(FIRE, &[], &mark);
    ana.put(&fire, &marked).is(403);
    ana.put(&format!("{AUID}/users/{ANA}/folder/new"), &marked).is(403);
    ana.put_element(&node(&fire, "display-name"), &mark).is(409);
    ana.put(&fire, &marked.replace("</group>", "")).is(409);
    ana.put(
        &fire,
        &group(FIRE, &[], "")
            .replace("</group>", &format!("<list-service uri='{FLOOD}'>{mark}</list-service></group>")),
    )
    .is(409);
    ana.put(
        &fire,
        &format!("<!DOCTYPE group [<!ENTITY m '&#60;gi:re&#103;rouped/>'>]>{}", group(FIRE, &[], "&m;")),
    )
    .is(409);
    ana.send("PUT", &fire, GROUP, marked.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .is(409);
    assert_eq!(gms.mock.count("PUT"), 1);
}

#[test]
fn a_temporary_id_and_an_id_of_the_gms_never_collide() {
    let (_gms, north, _south) = world();
    let (ana, dispatch) = (north.user("ana"), north.user("dispatch"));
    north.create("fire-2", &[], "");
    for id in [FIRE, "sip:fire@North.Example"] {
        let refusal =
            dispatch.post(&home(DISPATCH, "t"), &formation(id, &["sip:fire-2@north.example", EMS], ""));
        refusal.conflicts("uniqueness-failure").has("<alt-value>sip:fire-3@north.example<");
    }
    dispatch.put(&home(DISPATCH, "plain"), &group(&north.id("plain"), &[], "")).is(201);
    dispatch
        .post(&home(DISPATCH, "plain"), &formation(FLOOD, &[FIRE, EMS], ""))
        .conflicts("constraint-failure");

    form(&north, &[FIRE, EMS], "").is(200);
    ana.put(&home(ANA, "flood"), &group("sip:flood@NORTH.example", &[], "")).conflicts("uniqueness-failure");
    ana.put(&home(ANA, "fire-2"), &group(FLOOD, &[], "")).conflicts("constraint-failure");
    dispatch
        .get(&format!("org.openmobilealliance.xcap-directory/users/{DISPATCH}/directory.xml"))
        .is(200)
        .has(&home(DISPATCH, "t"));
    dispatch.delete(&by_id(FLOOD)).is(200);
    eventually("the ID is free", || ana.put(&home(ANA, "flood"), &group(FLOOD, &[], "")).status() == 201);
}

#[test]
fn a_group_is_not_marked_while_the_gms_deletes_it() {
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    let gms = StandIn::knowing_senders_by(move |request| {
        if request.method() == "DELETE" {
            held.wait();
        }
        asserted_sender(request)
    });
    let (north, south, _mock) = with_mock_south(before(&gms, "north"), "", "upstream_timeout = '1m'");
    let fire = north.create("fire", &[], "");
    std::thread::scope(|scope| {
        scope.spawn(|| north.user("ana").delete(&fire).is(200));
        eventually("the GMS is deleting", || gms.mock.count("DELETE") == 1);
        let (reads, request) = (
            gms.mock.count("GET"),
            gmop("group-regroup-notification", &mark(STORM, "sip:dispatch@south.example")),
        );
        let (partner, address) = (north.visitor(&south, "gms"), mark_at(&fire, STORM));
        scope.spawn(move || partner.post(&address, &request).is(404));
        eventually("the mark is tried again", || gms.mock.count("GET") > reads + 1);
        gate.wait();
    });
    assert_eq!(north.json(&["regroup", "list", "--json"])["marks"], json!([]));
}

#[test]
fn members_of_a_fronted_constituent_read_the_temporary_group_wherever_it_is() {
    let (gms, mut north, south) = world();
    form(&north, &[FIRE, EMS], "").is(200);
    for member in [north.user("cy"), south.user("bo")] {
        member.get(&by_id(FLOOD)).is(200);
    }
    north.user("di").get(&by_id(FLOOD)).is(403);
    north.add_member(&by_id(FIRE), &north.id("di"));
    north.user("di").get(&by_id(FLOOD)).is(200);
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);

    form_at(&south).is(200);
    for member in [north.user("cy"), south.user("bo")] {
        member.get(&by_id(STORM)).is(200);
    }
    north.user("stranger").get(&by_id(STORM)).is(403);
    north.reload(|north| {
        north.replace("[upstream]", "sip:mcptt@", "sip:nobody@");
    });
    north.user("di").get(&by_id(STORM)).is(503);
    gms.mock.script(|_| Action::Close);
    south.user("dispatch").delete(&by_id(STORM)).is(200);
    assert_eq!(north.json(&["regroup", "list", "--json"])["marks"], json!([]));
    form_at(&south).is(403).has(FIRE);
}

#[test]
fn marks_survive_a_crash_and_a_backup_and_are_audited() {
    let (_gms, mut north, south) = world();
    north.set("[log]", "audit = 'audit.log'").start();
    form_at(&south).is(200);
    let etag = north.user("ana").get(&by_id(FIRE)).etag();
    assert!(north.read("audit.log").contains(&format!(r#""action":"update","sender":"sip:gms@south.example","peer":"south","old_etag":"v1","new_etag":{etag}"#)));
    assert!(north.run(&["backup", "backup.db"]).ok().contains("1 marked fronted group"));
    north.set("[store]", "url = 'heir.db'").run(&["restore", "backup.db"]).ok();
    assert_eq!(north.start().user("ana").get(&by_id(FIRE)).has(STORM).etag(), etag);
    north.run(&["group", "import", "."]).fails("holds_groups");
    north.remove("[store]").run(&["check"]).fails("needs [store]");
}

#[test]
fn with_passthrough_the_gms_still_checks_credentials_and_the_store_still_needs_a_token() {
    let gms = StandIn::knowing_senders_by(|request| {
        let digest =
            request.header("Authorization").filter(|digest| *digest == format!("Digest {}", request.line));
        digest.map(|_| ANA.into()).or_else(|| asserted_sender(request))
    });
    let mut north = before(&gms, "north").started();
    let (fire, _) = (north.create("fire", &[], ""), north.create("boats", &[], ""));
    north.create("plain", &[], "");
    form(&north, &[FIRE, &north.id("boats")], "").is(200);
    north.reload(|north| {
        north.add("[upstream]", "auth = 'passthrough'");
    });
    let signed = |method: &str, path: &str| {
        north.client(None).with("Authorization", &format!("Digest {method} /mock/{path} HTTP/1.1"))
    };
    let read = signed("GET", &fire).get(&fire).is(200).has(FLOOD);
    signed("PUT", &fire).with("If-Match", &read.etag()).put(&fire, &read.body).is(200);
    let name = node(&home(ANA, "plain"), "display-name");
    signed("GET", &name).get(&name).is(200);
    north.client(None).get(&fire).is(401);
    north.client(None).put(&fire, &read.body).is(401);
    north.client(None).put(&fire, "").is(401);
    north.client(None).with("If-Match", "\"old\"").delete(&fire).is(401).lacks(FLOOD);
    north.client(None).with("Authorization", "Digest forged").delete(&fire).is(401).lacks(FLOOD);
    north.client(None).get(&by_id(FLOOD)).is(403);
    north.user("dispatch").get(&by_id(FLOOD)).is(200);
    let unscoped = north.signer.token(DISPATCH, &json!({"scope": "other"}));
    north.client(None).bearer(&unscoped).delete(&by_id(FLOOD)).is(403).has("scope");
    assert!(!gms.has_seen_a_mark());
}

#[test]
fn a_gms_that_takes_only_bearer_tokens_gets_ours_for_each_sender() {
    use jsonwebtoken::{DecodingKey, Validation, decode, decode_header, jwk::JwkSet};
    for algorithm in [Algorithm::ES256, Algorithm::ES384, Algorithm::RS256, Algorithm::EdDSA] {
        let trusted = Arc::new(OnceLock::<JwkSet>::new());
        let known = trusted.clone();
        let gms = StandIn::knowing_senders_by(move |request| {
            let token = request
                .header("Authorization")?
                .strip_prefix("Bearer ")
                .filter(|_| request.header(ASSERTED).is_none())?;
            let key = DecodingKey::from_jwk(known.get()?.find(&decode_header(token).ok()?.kid?)?).ok()?;
            let mut validation = Validation::new(algorithm);
            validation.set_audience(&["gms"]);
            let claims = decode::<serde_json::Value>(token, &key, &validation).ok()?.claims;
            assert!(claims["exp"].as_i64()? - claims["iat"].as_i64()? <= 360);
            assert!(claims["scope"].as_str()?.contains("3gpp:mc:ptt_group_management_service"));
            claims["mcptt_id"].as_str().map(Into::into)
        });
        let (mut north, key) = (before(&gms, "north"), Signer::new(algorithm));
        north.run(&["upstream-key"]).fails("token_key");
        north
            .add("[upstream]", "auth = 'token'\ntoken_aud = 'gms'")
            .run(&["check"])
            .fails("token_key: it is required");
        north.write("gateway.key", key.private_pem());
        north
            .add("[upstream]", "token_key = 'gateway.key'")
            .set("[log]", "level = 'trace'\naccess = 'access.log'");
        assert_eq!(north.run(&["upstream-key"]).ok(), key.pem());
        let [mut north, south] = peered([north, Provider::new("south")]);
        north.user("ana").get(&by_id(FIRE)).is(502).has("the gateway's token");
        trusted.set(serde_json::from_value(north.json(&["upstream-key", "--jwks"])).unwrap()).unwrap();

        let fire = north.create("fire", &[BO], "");
        south.create("ems", &[], "");
        form_at(&south).is(200);
        let token_of = |reader: &Client| {
            reader.get(&fire).is(200).has(STORM);
            gms.mock.last().header("Authorization").unwrap().to_owned()
        };
        let token = token_of(&south.user("bo"));
        north.reload(|north| {
            north.add("[policy]", "multiple_regroups = true");
        });
        assert_eq!(token_of(&south.user("bo")), token);
        assert_ne!(token_of(&north.user("ana")), token);
        south.user("stranger").get(&fire).is(403);
        north.user("ana").ask("TRACE", "other").is(405);
        assert!(!(north.log() + &north.read("access.log")).contains(token.rsplit('.').next().unwrap()));
    }
}

#[test]
fn of_two_writers_with_one_etag_one_wins_though_the_gms_has_only_weak_ones() {
    let (gms, north, south) = world();
    form_at(&south).is(200);
    let document = std::sync::Mutex::new(group(FIRE, &[], ""));
    gms.mock.script(move |request| {
        let mut document = document.lock().unwrap();
        if request.method() == "PUT" {
            document.clone_from(&request.body);
        }
        reply(200, &[("ETag", "W/\"same\"")], &document)
    });
    let read = north.user("ana").get(&by_id(FIRE)).is(200);
    let renamed = read.body.replace("A group", "Renamed");
    let put = || north.user("ana").with("If-Match", &read.etag()).put(&by_id(FIRE), &renamed);
    assert_eq!(put().is(200).etag(), north.user("ana").get(&by_id(FIRE)).etag());
    put().is(412);
}

#[test]
fn a_document_that_is_hard_to_read_gets_round_no_ban() {
    let (_gms, north, _south) = world();
    let ana = north.user("ana");
    form(&north, &[FIRE, EMS], "").is(200);
    let deep =
        format!("<entry uri='sip:di@north.example'>{}{}</entry>", "<a>".repeat(200), "</a>".repeat(200));
    ana.put_element(&entry(&by_id(FIRE), "sip:di@north.example"), &deep).is(409);
    let two_groups =
        group(FLOOD, &[], "").replace("</group>", "<list-service uri='sip:x@north.example'/></group>");
    for document in [group(FLOOD, &[], "<list/>"), two_groups] {
        ana.put(&home(ANA, "new"), &document).conflicts("uniqueness-failure");
    }
    ana.put(&by_id(FIRE), &ana.get(&by_id(FIRE)).body.replace("</list>", "</list><list/>")).is(200);
}

#[test]
fn a_directory_is_not_served_without_the_groups_of_the_gms() {
    let (gms, north, _south) = world();
    let directory = format!("org.openmobilealliance.xcap-directory/users/{ANA}/directory.xml");
    gms.mock.script(|_| reply(503, &[], ""));
    north.user("ana").get(&directory).is(503);
    gms.mock.script(|_| Action::Close);
    north.user("ana").get(&directory).is(502);
}

#[test]
fn a_second_mark_in_a_request_is_refused() {
    let (north, south, _mock) = with_mock_partner("", "");
    let (fire, gms) = (north.create("fire", &[], ""), north.visitor(&south, "gms"));
    let marks = mark(STORM, &south.id("dispatch")) + &mark(FLOOD, &south.id("evil"));
    gms.post(&fire, &gmop("group-regroup-notification", &marks)).is(400).has("more than one");
    gms.put_element(&mark_at(&fire, STORM), &marks.replace("gi:", "mcpttgi:")).is(400).has("more than one");
}

#[test]
fn a_list_in_another_namespace_is_not_shown_to_a_partner() {
    let (gms, north, south) = world();
    let foreign =
        group(FIRE, &[CY], "").replace("<list>", "<list xmlns='urn:ietf:params:xml:ns:resource-lists'>");
    gms.groups.lock().unwrap().write(&format!("users/{ANA}/fire"), foreign);
    north.visitor(&south, "gms").get(&by_id(FIRE)).is(403).lacks(CY);
}

#[test]
fn a_command_makes_a_group_in_the_fronted_gms_and_says_what_xcap_cannot_do() {
    let (mut north, gms) = (Provider::new("north"), StandIn::start());
    north = north.in_front_of(gms.clone(), &gms.mock.root());
    for has_store in [true, false] {
        if !has_store {
            north.remove("[store]").replace("[upstream]", "holds_groups = true", "");
        }
        north.does(&format!("group create {FIRE} --owner {ANA} --member {CY}")).ok();
        assert!(gms.groups.lock().unwrap().documents[&format!("users/{ANA}/fire.xml")].text.contains(CY));
        north.does(&format!("group add {FIRE} {BO} --as {CY}")).fails("--as");
        north.does(&format!("group add {FIRE} {BO} --as {ANA}")).ok();
        assert_eq!(north.members(FIRE), [CY, BO]);
        north.does(&format!("group move {FIRE} --owner {CY}")).fails("XCAP cannot move");
        north.does(&format!("group history {FIRE}")).fails("store");
        north.does(&format!("group delete {FIRE} --yes")).ok();
    }
}
