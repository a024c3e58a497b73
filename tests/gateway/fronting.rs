//! In front of an existing XCAP server or GMS.

use crate::support::*;

const LISTS: &str = "resource-lists/users/sip:ana@north.example/index";
const CAPS: &str = "xcap-caps/global/index";
const DIRECTORY: &str = "org.openmobilealliance.xcap-directory/users/sip:ana@north.example/directory.xml";

fn in_front_of_mock(keys: &str) -> (Provider, Mock) {
    let (mut north, fronted) = (Provider::new("north"), Mock::start(None));
    north.set("[upstream]", &format!("xcap_root = '{}'\n{keys}", fronted.root()));
    (north, fronted)
}

/// North's gateway, a second gateway as its existing GMS, and south. The GMS reaches south, and is
/// reached, only through the gateway.
fn in_front_of_gms(mutual_aid: &str) -> [Provider; 3] {
    let (mut north, south) = (Provider::new("north"), Provider::new("south"));
    let mut gms = north.sibling();
    let gms_cert = north.ca.issue("mcptt.north.example");
    gms.write("gms.crt", &gms_cert.pem);
    gms.write("gms.key", &gms_cert.key);
    gms.route_at(&south, &north.root(), "");
    gms.write("routes/south.crt", north.ca.pem());
    gms.write(
        "routes/south.toml",
        gms.read("routes/south.toml").replace("'gms.south.example'", "'gms.north.example'"),
    );
    gms.replace("[provider]", "name = 'north'", "name = 'gms'")
        .replace("[[trusted]]", "mcptt.north", "gms.north")
        .add("[[listen]]", "require_client_cert = true");
    north.remove("[store]").set("[upstream]", &format!("xcap_root = '{}'\nca = 'ca.crt'", gms.root()));
    north.route(&south, &format!("mutual_aid = '{mutual_aid}'"));
    south.route(&north, "");
    [north, gms, south].map(Provider::started)
}

#[test]
fn a_second_gateway_stands_in_as_the_existing_gms() {
    let [north, gms, south] = in_front_of_gms("trusted");
    let fire = north.create("fire", &[BO, CY], &ruleset("<is-list-member/>"));
    assert_eq!(gms.json(&["group", "show", FIRE, "--json"])["owner"], ANA);
    south.user("bo").get(&fire).is(200).has(CY);
    north.user("stranger").get(&fire).is(403);
    north.user("ana").get(DIRECTORY).is(200).has(&home(ANA, "fire"));

    let ems = south.create("ems", &[CY], "");
    north.trusted("cy").get(&ems).is(200).has(CY);
}

#[test]
fn regroups_pass_through_in_both_directions() {
    for mutual_aid in ["trusted", "untrusted"] {
        let [north, _gms, south] = in_front_of_gms(mutual_aid);
        let groups = [(&north, north.create("fire", &[], "")), (&south, south.create("ems", &[], ""))];
        for owner in [&north, &south] {
            let (dispatch, id) = (owner.user("dispatch"), owner.id("flood"));
            dispatch.post(&home(&owner.id("dispatch"), "t"), &formation(&id, &[FIRE, EMS], "")).is(200);
            for (provider, path) in &groups {
                provider.user("ana").get(path).has(&id);
            }
            dispatch.delete(&by_id(&id)).is(200);
            for (provider, path) in &groups {
                provider.user("ana").get(path).lacks(&id);
            }
        }
    }
}

#[test]
fn an_untrusted_partner_learns_no_member_from_the_fronted_gms() {
    let [north, _gms, south] = in_front_of_gms("untrusted");
    let fire = north.create(
        "fire",
        &[CY, BO],
        &ruleset(&format!("<cp:identity><cp:one id='{CY}'/><cp:one id='{BO}'/></cp:identity>")),
    );
    let bo = north.visitor(&south, "bo");
    let etag = bo.with("Range", "bytes=0-").get(&fire).is(200).has(BO).lacks(CY).etag();
    bo.with("If-None-Match", &etag).get(&fire).is(304);
    bo.get(&entry(&fire, CY)).is(404);
    bo.get(&node(&fire, "list/entry[1]/@uri")).is(200).has(BO);
    bo.post(&fire, &gmop("get-excluding-memberlist", "")).is(200).lacks(CY).lacks("<list>");
    north.visitor(&south, "gms").get(&fire).is(200).lacks(CY).lacks(BO);
    bo.put_element(&entry(&fire, CY), "<entry/>").is(403);
    bo.delete(&fire).is(403);
}

#[test]
fn what_cannot_be_filtered_does_not_reach_an_untrusted_partner() {
    let ((mut north, fronted), south) = (in_front_of_mock(""), Provider::new("south"));
    north.route(&south, "mutual_aid = 'untrusted'");
    north.remove("[store]").start();
    let two_lists = group(FIRE, &[BO], &format!("<list><entry uri='{CY}'/></list>"));
    for (status, body, expected) in [
        (200, two_lists, 403),
        (200, format!("{{\"members\": [\"{CY}\"]}}"), 403),
        (409, CY.into(), 409),
        (200, group(FIRE, &[CY], ""), 200),
        (200, group(FIRE, &[], &format!("<gi:owner>{CY}</gi:owner>")), 200),
    ] {
        fronted.script(move |_| reply(status, &[("X-Members", CY)], &body));
        north.visitor(&south, "bo").get(&by_id(FIRE)).is(expected).lacks(CY);
    }
}

#[test]
fn with_a_store_groups_stay_here_and_the_rest_goes_to_the_fronted_server() {
    let (mut north, fronted) = in_front_of_mock("");
    north.start().create("fire", &[], "");
    north.user("ana").get(&by_id("sip:x@nowhere.example")).is(404);
    north.client(None).get(LISTS).is(403);
    assert!(fronted.seen().is_empty());
    north.user("ana").with("Cookie", "a=b").get(LISTS).is(200).has("mock");
    let seen = fronted.last().lacks("authorization");
    assert_eq!(
        (seen.target(), seen.header(ASSERTED), seen.header("cookie")),
        (&*format!("/mock/{LISTS}"), Some(&*format!("\"{ANA}\"")), Some("a=b"))
    );
    north.reload(|north| {
        north.remove("[upstream]");
    });
    north.user("ana").get(LISTS).is(404);
}

#[test]
fn passthrough_leaves_credentials_to_the_fronted_server() {
    let (mut north, fronted) = in_front_of_mock("auth = 'passthrough'");
    assert!(north.run(&["check"]).err.contains("Digest"));
    north.start();
    fronted.script(|_| reply(401, &[("WWW-Authenticate", "Digest realm=\"r\"")], ""));
    for path in [LISTS, CAPS, DIRECTORY] {
        assert_eq!(
            north.client(None).get(path).is(401).header("www-authenticate"),
            Some("Digest realm=\"r\"")
        );
    }
    for credentials in ["Digest username=\"ana\"", "Bearer of-its-own"] {
        north
            .client(None)
            .with("Authorization", credentials)
            .with("X_3GPP_Asserted_Identity", CY)
            .get(LISTS)
            .is(401);
        assert_eq!(fronted.last().lacks("asserted").header("authorization"), Some(credentials));
    }
    north.client(None).asserting(ANA).get(LISTS).is(403);
    north.client(None).get(&by_id(FIRE)).is(403);
    assert_eq!(fronted.seen().len(), 5);
}

#[test]
fn capabilities_and_directories_are_merged_and_work_without_the_fronted_server() {
    let (mut north, fronted) = in_front_of_mock("");
    north.start().create("fire", &[], "");
    let (ana, root) = (north.user("ana"), fronted.root());
    fronted.script(move |request| {
        let caps = "<c:xcap-caps xmlns:c='urn:ietf:params:xml:ns:xcap-caps'><c:auids><c:auid>xcap-caps</c:auid><c:auid>resource-lists</c:auid></c:auids></c:xcap-caps>";
        let directory = format!("<xcap-directory xmlns='urn:oma:xml:xdm:xcap-directory'><folder auid='resource-lists'><entry uri='{root}/{LISTS}' etag='1'/></folder></xcap-directory>");
        reply(200, &[], if request.target().ends_with(CAPS) { caps } else { &directory })
    });
    let caps = ana.get(CAPS).is(200).has(">resource-lists<").has(&format!("<c:auid>{AUID}<")).has(GROUP_INFO);
    assert_eq!(caps.body.matches(">xcap-caps<").count(), 1);
    ana.get(&format!("{CAPS}/~~/xcap-caps/auids/auid[2]")).is(200).has("resource-lists");
    ana.get(DIRECTORY).is(200).has(&format!("{}/{LISTS}", north.root())).has(&home(ANA, "fire"));

    for action in [|| reply(404, &[], ""), || reply(200, &[], "<html/>"), || Action::Close] {
        fronted.script(move |_| action());
        ana.get(CAPS).is(200).has(AUID).lacks(">resource-lists<");
        ana.get(DIRECTORY).is(200).has(&home(ANA, "fire"));
    }
}

#[test]
fn a_partners_may_regroup_holds_for_a_gms_that_keeps_its_own_marks() {
    for mutual_aid in ["trusted", "untrusted"] {
        let ((mut north, fronted), south) = (in_front_of_mock(""), Provider::new("south"));
        north.route(&south, &format!("mutual_aid = '{mutual_aid}'"));
        north.remove("[store]").set("[log]", "audit = 'audit.log'").start();
        fronted.script(|request| {
            reply(200, &[], &if request.method() == "GET" { group(FIRE, &[], "") } else { String::new() })
        });
        let (gms, bo, storm) =
            (north.visitor(&south, "gms"), north.visitor(&south, "bo"), "sip:storm@south.example");
        let (fire, dispatch) = (by_id(FIRE), "sip:dispatch@south.example");
        let (address, notification) =
            (mark_at(&fire, storm), |requestor| gmop("group-regroup-notification", &mark(storm, requestor)));
        for refused in [
            gms.post(&address, &notification(BO)),
            gms.post(&fire, &notification(BO)),
            gms.post(&address, &notification(BO).replace("notification", "check")),
            gms.put_element(&address, &mark(storm, BO).replace("gi:", "mcpttgi:")),
            gms.put_element(&node(&fire, "*[3]"), &mark(storm, BO)),
            gms.put(&fire, &group(FIRE, &[], &mark(storm, BO))),
            gms.delete(&mark_at(&fire, FLOOD)),
            bo.post(&address, &notification(dispatch)),
            bo.delete(&address),
            bo.post(&home(BO, "t"), &formation(FLOOD, &[FIRE, EMS], "")),
        ] {
            refused.is(403);
        }
        assert!(fronted.seen().iter().all(|request| request.method() == "GET"));
        assert_eq!(north.read("audit.log"), "");

        gms.post(&address, &notification(dispatch)).is(200);
        assert_eq!(fronted.last().body, notification(dispatch));
        gms.delete(&address).is(200);
        let audit = north.read("audit.log");
        for action in ["post", "delete"] {
            assert!(
                audit.contains(&format!(
                    r#""group":"{FIRE}","action":"{action}","sender":"sip:gms@south.example""#
                )),
                "{audit}"
            );
        }
    }
}

#[test]
fn another_vendors_ordinary_group_reaches_an_untrusted_partner() {
    let ((mut north, fronted), south) = (in_front_of_mock(""), Provider::new("south"));
    north.route(&south, "mutual_aid = 'untrusted'");
    north.remove("[store]").start();
    let chief = format!("<entry uri='{CY}'><participant-type>Chief</participant-type></entry>");
    let document = group(
        FIRE,
        &[&chief, BO, "not an ID"],
        &format!("<gi:protect-media>{CY}</gi:protect-media><colour/><invite-members>true</invite-members>"),
    );
    fronted.script(move |_| reply(200, &[], &document));
    north
        .visitor(&south, "bo")
        .get(&by_id(FIRE))
        .is(200)
        .has(BO)
        .has("invite-members")
        .lacks(CY)
        .lacks("Chief");
}

#[test]
fn without_a_store_listings_and_errors_lead_to_us_and_capabilities_always_exist() {
    let (mut north, fronted) = in_front_of_mock("");
    let ana = north.remove("[store]").start().user("ana");
    for root in [fronted.root(), "http://gms.internal:8080/services/xcap".into()] {
        let directory = format!(
            "<xcap-directory xmlns='urn:oma:xml:xdm:xcap-directory'><folder auid='resource-lists'><entry uri='{root}/{LISTS}' etag='1'/></folder></xcap-directory>"
        );
        let error =
            format!("<xcap-error><no-parent><ancestor>{root}/{LISTS}</ancestor></no-parent></xcap-error>");
        fronted.script(move |request| match request.target() {
            target if target.contains("directory.xml") => reply(200, &[], &directory),
            target if target.contains(LISTS) => {
                reply(409, &[("Content-Type", "application/xcap-error+xml")], &error)
            }
            _ => reply(404, &[], ""),
        });
        let ours = format!("{}/{LISTS}", north.root());
        for reader in [&ana, &north.user("cy")] {
            reader.get(DIRECTORY).is(200).has(&format!("uri='{ours}'")).lacks(&root);
        }
        ana.put_element(&format!("{LISTS}/~~/a/b"), "<b/>").is(409).has(&format!(">{ours}<"));
    }
    ana.get(CAPS).is(200).has(AUID).has(GROUP_INFO);
    ana.get(&format!("{CAPS}/~~/xcap-caps/auids")).is(200).has(AUID);
    fronted.script(|_| reply(200, &[("ETag", "\"theirs\"")], "<xcap-caps/>"));
    assert_eq!(ana.get(CAPS).is(200).has("<xcap-caps/>").etag(), "\"theirs\"");
}

#[test]
fn check_warns_of_a_setting_that_has_no_effect() {
    let ((mut north, _fronted), south) =
        (in_front_of_mock(&format!("reads_as = '{ANA}'\ntoken_key = 'x'")), Provider::new("south"));
    north.route(&south, "sip = 'sip:127.0.0.1'\ngmop_media_type = 'application/g.3gpp.GMOP+xml'");
    north.write("routes/south.toml", north.read("routes/south.toml").replace("cert_name", "#"));
    let warnings = north.remove("[store]").run(&["check"]).err;
    for key in
        ["upstream.token_key", "policy.may_regroup", " asserts", " may_regroup", " sip", " gmop_media_type"]
    {
        assert!(warnings.contains(&format!("{key}: it has no effect")), "{key} is missing from {warnings}");
    }
    for key in ["mc_servers", "reads_as", "admins"] {
        assert!(!warnings.contains(key), "{key} has an effect, but {warnings}");
    }
}

#[test]
fn configuration_documents_go_to_the_fronted_server_unless_the_store_keeps_them() {
    let (mut north, server) = (Provider::new("north"), Mock::start(None));
    north.set("[upstream]", &format!("xcap_root = '{}'\ncheck_interval = '0s'", server.root())).start();
    north.cms_user("cy").get(&profile_path(CY, 1)).is(200);
    north.reload(|north| _ = north.set("[cms]", ""));
    north.cms_user("cy").get(&profile_path(CY, 1)).is(404);
    assert_eq!(server.seen().len(), 1);
}

#[test]
fn a_token_needs_the_scope_of_a_path_that_the_fronted_server_has() {
    let (mut north, fronted) = in_front_of_mock("");
    north.start();
    let id_token = north.client(None).bearer(&north.token_for("ana", "openid"));
    let profile = profile_path(ANA, 1);
    for path in [&profile, LISTS, DIRECTORY, &profile.replace("mcptt", "MCPTT")] {
        id_token.get(path).is(403).has("scope");
        id_token.put(path, "<a/>").is(403).has("scope");
    }
    north.user("ana").get(&profile).is(403).has("configuration management scope");
    assert!(fronted.seen().is_empty());
    north.cms_user("ana").get(&profile).is(200);
}

#[test]
fn no_token_or_pattern_speaks_as_a_server() {
    let reader = "sip:reader@north.example";
    let (mut north, fronted) = in_front_of_mock(&format!("holds_groups = true\nreads_as = '{reader}'"));
    let south = Provider::new("south");
    north.route(&south, "");
    let wide = north.read("routes/south.toml").replace("asserts = [", "asserts = ['sip:*@north.example', ");
    north.write("routes/south.toml", wide);
    north.with_calls("").start();
    for name in ["reader", "lookup", "gms-proxy"] {
        north.user(name).get(&by_id(FIRE)).is(401).has("cannot name a server");
        north.trusted(name).get(&by_id(FIRE)).is(403);
        north.client(Some(&south.cert)).asserting(&north.id(name)).get(&by_id(FIRE)).is(403);
        Phone::tcp(&north).subscribe(&north.token(name), &[&by_id(FIRE)]).is(403);
    }
    assert!(fronted.seen().is_empty());

    north.reload(|north| {
        north.replace("[[trusted]]", "sip:*@north.example", reader);
    });
    north.trusted("reader").get(&by_id(FIRE)).is(200);
}
