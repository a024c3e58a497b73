//! What RFC 4825 demands of a server. Each test names its section.

use crate::support::*;

/// A group whose extension element is a playground, and the URI of a node in it.
struct Playground {
    north: Provider,
    ana: Client,
}

impl Playground {
    fn new(content: &str) -> Self {
        let north = Provider::new("north").started();
        north.create("fire", &[], &Self::wrap(content));
        Self { ana: north.user("ana"), north }
    }

    fn wrap(content: &str) -> String {
        format!("<t xmlns='urn:t'>{content}</t>")
    }

    fn at(selector: &str) -> String {
        node(&by_id(FIRE), &format!("t:t/{selector}?xmlns(t=urn:t)xmlns(u=urn:u)"))
    }

    fn reset(&self, content: &str) {
        self.ana.put(&by_id(FIRE), &group(FIRE, &[], &Self::wrap(content))).is(200);
    }

    #[track_caller]
    fn holds(&self, content: &str) {
        assert_eq!(self.ana.get(&by_id(FIRE)).body, group(FIRE, &[], &Self::wrap(content)));
    }
}

#[test]
fn s6_3_selectors_pick_by_name_position_and_attribute() {
    let (first, second, third) =
        ("<a k='1'/>", "<b k=\"x/]&amp;'é\" xml:lang='sv'/>", "<a k='3' xmlns:v='urn:u' v:k='4'> <c/> </a>");
    let ground = Playground::new(&format!("{first}<!-- -->{second}{third}"));
    for (selector, expected) in [
        ("t:b", second),
        ("t:a[2]", third),
        ("*%5B2%5D", second),
        ("t:a[@k='1']", first),
        ("*[@k=%22x/]%26amp;'%C3%A9%22]", second),
        ("t:a[2][@k=\"3\"]/t:c", "<c/>"),
        ("*[@u:k='4']/@k", "'3'"),
        ("t:a[2]/@u:k", "'4'"),
        ("t:b/@xml:lang", "'sv'"),
    ] {
        assert_eq!(ground.ana.get(&Playground::at(selector)).is(200).body, expected, "{selector}");
    }
    for no_single_match in [
        "t:a",
        "a",
        "t:a[3]",
        "t:a[0]",
        "t:a[1][@k='3']",
        "t:a/t:c",
        "t:b/@j",
        "*[@xmlns='urn:t']",
        "t:a[2]/@v",
    ] {
        ground.ana.get(&Playground::at(no_single_match)).is(404);
    }
}

#[test]
fn s6_4_prefixes_come_from_xmlns_parts_and_other_parts_are_ignored() {
    let ground = Playground::new("<a xmlns='urn:(x)'/>");
    let path = node(&by_id(FIRE), "p:t/q:a");
    ground
        .ana
        .get(&format!(
            "{path}?other(xmlns(p=urn:no))xmlns(p=urn:old)%20xmlns(p=urn%3At)xmlns(q=urn:%5E(x%5E))"
        ))
        .is(200);
    ground.ana.get(&format!("{path}?xmlns(p=urn:t)")).is(400).has("\"q\" is not bound");
    ground.ana.get(&format!("{}/%7E%7E/group", by_id(FIRE))).is(200);
}

#[test]
fn s8_unknown_usages_users_and_selectors_are_404() {
    let Playground { ana, north: _north } = Playground::new("");
    for path in [
        "unknown/users/sip:ana@north.example/index",
        &home("nobody", "fire"),
        &home(ANA, "other"),
        &node(&by_id(FIRE), "text()"),
        &node(&by_id(FIRE), "list[last()]"),
    ] {
        ana.get(path).is(404);
        ana.delete(path).is(404);
    }
}

#[test]
fn s8_1_other_methods_are_405_with_allow() {
    let Playground { ana, north: _north } = Playground::new("");
    let (fire, bindings) = (by_id(FIRE), node(&by_id(FIRE), "namespace::*"));
    for (method, path, allowed) in [
        ("PATCH", &*fire, "GET, HEAD, PUT, DELETE, POST"),
        ("POST", &node(&fire, "list"), "GET, HEAD, PUT, DELETE"),
        ("PUT", &bindings, "GET, HEAD"),
        ("DELETE", &bindings, "GET, HEAD"),
        ("PUT", "xcap-caps/global/index", "GET, HEAD"),
    ] {
        assert_eq!(ana.ask(method, path).is(405).header("allow"), Some(allowed));
    }
}

#[test]
fn s8_2_1_a_missing_parent_is_reported_with_the_closest_ancestor() {
    let Playground { ana, north } = Playground::new("<a/><a/>");
    ana.put_element(&node(&home(ANA, "other"), "list"), "<list/>").conflicts("no-parent");
    ana.put(&home(ANA, "folder/other"), &group(FLOOD, &[], "")).conflicts("no-parent");
    ana.send("PUT", &Playground::at("t:b/@k"), ATTRIBUTE, "'1'").conflicts("no-parent");
    let report = ana.put_element(&Playground::at("t:a/t:b"), "<b/>").conflicts("no-parent").body;
    let ancestor =
        report.split(['<', '>']).find_map(|text| text.strip_prefix(&format!("{}/", north.root()))).unwrap();
    assert_eq!(ana.get(ancestor).is(200).body, Playground::wrap("<a/><a/>"));
}

#[test]
fn s8_2_2_bodies_must_be_well_formed_utf8_of_the_right_type() {
    let ground = Playground::new("<a/>");
    let (ana, fire, element, attribute) =
        (&ground.ana, by_id(FIRE), Playground::at("t:a"), Playground::at("t:a/@k"));
    let document = group(FIRE, &[], "");
    for path in [&fire, &element, &attribute] {
        ana.send("PUT", path, "application/xml", "<a/>").is(415);
    }
    for body in [
        "",
        "<group>",
        "<a/><b/>",
        "<x:a/>",
        "<:a/>",
        "<a></:a>",
        "<a :k='1'/>",
        "<a xmlns:p='u' p:xmlns ='v'/>",
    ] {
        ana.put(&fire, body).conflicts("not-well-formed");
    }
    for body in [
        "",
        "text",
        "<a>",
        "<a/><a/>",
        "<a/>text",
        "<!-- --><a/>",
        "<a/></t><t xmlns='urn:t'>",
        "<x:a/>",
        "<a>&nbsp;</a>",
    ] {
        ana.put_element(&element, body).conflicts("not-xml-frag");
    }
    for body in ["", "bare", "\"a<b\"", "\"a&b\"", "\"a\" j=\"b\"", "'a\""] {
        ana.send("PUT", &attribute, ATTRIBUTE, body).conflicts("not-xml-att-value");
    }
    let utf16: Vec<u8> = document.encode_utf16().flat_map(u16::to_le_bytes).collect();
    ana.send("PUT", &fire, GROUP, utf16).conflicts("not-utf-8");
    ana.put(&fire, &format!("<?xml version='1.0' encoding='ISO-8859-1'?>{document}")).conflicts("not-utf-8");
    ana.send("PUT", &fire, &format!("{GROUP}; charset=windows-1252"), &document).conflicts("not-utf-8");
    ana.send("PUT", &element, ELEMENT, b"<a>\xe9</a>").conflicts("not-utf-8");
    ana.send("PUT", &attribute, ATTRIBUTE, b"'\xe9'").conflicts("not-utf-8");
    ground.holds("<a/>");
}

#[test]
fn s8_2_3_an_element_is_inserted_where_the_rules_say() {
    let start = " <a k='1'/> <a k='2'/> <!--x--> <b k='1'/> <?p?> ";
    let ground = Playground::new(start);
    for (selector, body, expected) in [
        ("t:a[@k='n']", "<a k='n'/>", " <a k='1'/> <a k='2'/># <!--x--> <b k='1'/> <?p?> "),
        ("t:a[3]", "<a/>", " <a k='1'/> <a k='2'/># <!--x--> <b k='1'/> <?p?> "),
        ("t:a[2][@k='n']", "<a k='n'/>", " <a k='1'/># <a k='2'/> <!--x--> <b k='1'/> <?p?> "),
        ("t:b[1][@k='n']", "<b k='n'/>", " <a k='1'/> <a k='2'/> <!--x--> #<b k='1'/> <?p?> "),
        ("*[1][@k='n']", "<b k='n'/>", " #<a k='1'/> <a k='2'/> <!--x--> <b k='1'/> <?p?> "),
        ("*[3][@k='n']", "<c k='n'/>", " <a k='1'/> <a k='2'/># <!--x--> <b k='1'/> <?p?> "),
        ("*[4]", "<a/>", " <a k='1'/> <a k='2'/> <!--x--> <b k='1'/># <?p?> "),
        ("*[@k='n']", "<a k='n'/>", " <a k='1'/> <a k='2'/> <!--x--> <b k='1'/> <?p?> #"),
        (
            "t:c",
            "<p:c xmlns:p='urn:t' xmlns:unused='urn:u'/>",
            " <a k='1'/> <a k='2'/> <!--x--> <b k='1'/> <?p?> #",
        ),
        ("t:c[1]", "<c/>", " <a k='1'/> <a k='2'/> <!--x--> <b k='1'/> <?p?> #"),
        ("t:b/*", "<c/>", " <a k='1'/> <a k='2'/> <!--x--> <b k='1'>#</b> <?p?> "),
    ] {
        ground.ana.put_element(&Playground::at(selector), body).is(201);
        ground.holds(&expected.replace('#', body));
        assert_eq!(ground.ana.get(&Playground::at(selector)).body, body);
        ground.reset(start);
    }
    for (selector, body) in [
        ("t:a[4]", "<a/>"),
        ("*[5]", "<a/>"),
        ("t:c[2]", "<c/>"),
        ("t:c", "<d/>"),
        ("t:c[@k='1']", "<c k='2'/>"),
        ("t:a", "<a/>"),
        ("t:a[0]", "<a/>"),
    ] {
        ground.ana.put_element(&Playground::at(selector), body).conflicts("cannot-insert");
    }
    ground.ana.put_element(&format!("{}/~~/other", by_id(FIRE)), "<other/>").conflicts("cannot-insert");
    ground.holds(start);
}

#[test]
fn s8_2_4_a_replacement_must_still_be_selected() {
    let ground = Playground::new("<a k='1'>old</a> <a  k = '2' />");
    let put_attribute = |selector, body| ground.ana.send("PUT", &Playground::at(selector), ATTRIBUTE, body);
    ground.ana.put_element(&Playground::at("t:a[@k='1']"), "<a k='3'/>").conflicts("cannot-insert");
    ground.ana.put_element(&Playground::at("t:a[1]"), "<b/>").conflicts("cannot-insert");
    put_attribute("t:a[@k='1']/@k", "'3'").conflicts("cannot-insert");
    put_attribute("t:a[1]/@xmlns", "'urn:t'").conflicts("cannot-insert");

    assert_eq!(ground.ana.put_element(&Playground::at("t:a[1]"), "<a>new</a>\r\n").is(200).body, "");
    put_attribute("t:a[2]/@k", "\"it's &lt;\"").is(200);
    put_attribute("t:a[1]/@j", "'1'").is(201);
    put_attribute("t:a[2]/@u:j", "'2'").is(201);
    ground.holds("<a j='1'>new</a> <a  k = \"it's &lt;\"  xmlns:u=\"urn:u\" u:j='2'/>");
}

#[test]
fn s8_2_5_an_edit_or_a_removal_must_leave_the_document_valid() {
    let north = Provider::new("north").started();
    let (fire, ana) = (north.create("fire", &[CY], ""), north.user("ana"));
    ana.put_element(&node(&fire, "list/entry[2]"), "<entry/>").conflicts("schema-validation-error");
    ana.put_element(&node(&fire, "list/entry[2]"), &format!("<entry uri='{CY}'/>"))
        .conflicts("constraint-failure");
    ana.send("PUT", &node(&fire, "@uri"), ATTRIBUTE, format!("'{FLOOD}'")).conflicts("constraint-failure");
    for required in
        [node(&fire, "list/entry/@uri"), format!("{fire}/~~/group/list-service"), format!("{fire}/~~/group")]
    {
        ana.delete(&required).conflicts("schema-validation-error");
    }
    assert_eq!(ana.get(&fire).body, group(FIRE, &[CY], ""));
}

#[test]
fn s8_2_5_a_taken_or_foreign_id_gets_an_alternative_that_is_accepted() {
    let north = Provider::new("north").started();
    north.create("fire", &[], "");
    for (name, proposed) in [("a", FIRE), ("b", "SIP:fire@NORTH.EXAMPLE"), ("c", EMS), ("d", "tel:+1")] {
        let report = north
            .user("cy")
            .put(&home(CY, name), &group(proposed, &[], ""))
            .conflicts("uniqueness-failure")
            .has("field=\"group/list-service/@uri\"")
            .body;
        let alternative = report.split(['<', '>']).find(|text| text.starts_with("sip:")).unwrap();
        let etag = north.user("cy").put(&home(CY, name), &group(alternative, &[], "")).is(201).etag();
        assert_eq!(north.user("cy").get(&by_id(alternative)).etag(), etag);
    }
}

/// The exchange of TS 24.481 annex A.2.1, with a group of our own in the names of 2016.
#[test]
fn the_gms_may_decide_the_id() {
    let mut north = Provider::new("north");
    north.replace("[provider]", "sip:*@north.example", "sip:Decided@north.example").start();
    let document = |id| {
        format!(
            "\u{feff}<?xml version=\"1.0\" encoding=\"utf-8\"?>\r\n{}",
            group(id, &[CY], "<invite-members>true</invite-members><gi:disabled/>").replace('\n', "\r\n")
        )
    };
    let ana = north.user("ana").with("Content-Encoding", "UTF-8");
    let put = |id| ana.send("PUT", &home(ANA, "g.xml"), &format!("{GROUP}; charset=\"utf-8\""), document(id));
    put("sip:Proposed@north.example")
        .conflicts("uniqueness-failure")
        .has("<alt-value>sip:Decided@north.example</alt-value>");
    put("sip:Decided@north.example").is(201);
    for path in [home(ANA, "g.xml"), format!("{AUID}/global/groupIDs/sip:Decided@north.example")] {
        assert_eq!(
            ana.with("Accept-Encoding", "").send("GET", &path, GROUP, "").body,
            document("sip:Decided@north.example")
        );
        assert_eq!(ana.get(&entry(&path, CY)).body, format!("<entry uri=\"{CY}\"/>"));
    }
}

#[test]
fn s8_2_6_conditions_take_lists_stars_and_weak_tags() {
    let Playground { ana, north: _north } = Playground::new("<a/>");
    let (fire, element, new) = (by_id(FIRE), Playground::at("t:b"), home(ANA, "new"));
    let etag = ana.get(&fire).etag();
    let (listed, weak) = (format!("\"x,y\", {etag}"), format!("W/{etag}"));
    for (header, value, read, write) in [
        ("If-Match", "\"other\"", 412, 412),
        ("If-Match", &weak, 412, 412),
        ("If-None-Match", &listed, 304, 412),
        ("If-None-Match", &weak, 304, 412),
        ("If-None-Match", "*", 304, 412),
    ] {
        let client = ana.with(header, value);
        client.get(&fire).is(read);
        client.get(&Playground::at("t:a")).is(read);
        client.put_element(&element, "<b/>").is(write);
        client.delete(&fire).is(write);
    }
    assert_eq!(ana.with("If-None-Match", &etag).get(&fire).etag(), etag);
    ana.with("If-Match", "\"other\"").with("If-Match", &listed).put_element(&element, "<b/>").is(201);
    ana.with("If-Match", "*").with("If-None-Match", &etag).delete(&element).is(200);
    ana.with("If-Match", "*").put(&new, &group(FLOOD, &[], "")).is(412);
    ana.with("If-None-Match", "*").put(&new, &group(FLOOD, &[], "")).is(201);
}

#[test]
fn s8_3_and_s10_each_kind_of_node_has_its_media_type() {
    let Playground { ana, north: _north } =
        Playground::new("<p:a xmlns:p='urn:u' k='&#65;'><gi:owner/></p:a>");
    let bindings = format!(
        "<p:a xmlns:p=\"urn:u\" xmlns=\"urn:t\" xmlns:cp=\"urn:ietf:params:xml:ns:common-policy\" xmlns:gi=\"{GROUP_INFO}\"/>"
    );
    for (path, media_type, body) in [
        (Playground::at("u:a/*"), ELEMENT, "<gi:owner/>"),
        (Playground::at("u:a/@k"), ATTRIBUTE, "'&#65;'"),
        (Playground::at("u:a/namespace::*"), "application/xcap-ns+xml", &bindings),
    ] {
        let response = ana.get(&path).is(200);
        assert_eq!((response.header("content-type"), &*response.body), (Some(media_type), body));
    }
    let (get, head) = (ana.get(&by_id(FIRE)), ana.ask("HEAD", &by_id(FIRE)));
    assert_eq!(
        (get.header("content-type"), get.header("cache-control")),
        (Some(GROUP), Some("no-cache, private"))
    );
    assert_eq!(
        (head.header("content-length").unwrap(), head.etag()),
        (&*get.body.len().to_string(), get.etag())
    );
}

#[test]
fn s8_4_a_removal_keeps_white_space_and_must_be_idempotent() {
    let ground = Playground::new(" <a k='1' j='2'/>\n<a k='2'/> ");
    ground.ana.delete(&Playground::at("t:a[1]")).conflicts("cannot-delete");
    ground.ana.delete(&Playground::at("t:a")).is(404);
    for selector in ["t:a[2]", "t:a/@k"] {
        ground.ana.delete(&Playground::at(selector)).is(200);
        ground.ana.delete(&Playground::at(selector)).is(404);
    }
    ground.holds(" <a j='2'/>\n ");
}

#[test]
fn s8_2_7_and_s8_5_both_addresses_and_all_nodes_share_one_etag_that_every_change_renews() {
    let Playground { ana, north: _north } = Playground::new("");
    let (fire, at_home, element) = (by_id(FIRE), home(ANA, "fire"), Playground::at("t:a"));
    let mut etags = vec![ana.get(&fire).etag()];
    let changes: [&dyn Fn() -> Message; 3] =
        [&|| ana.put_element(&element, "<a/>"), &|| ana.delete(&element), &|| {
            ana.put(&at_home, &group(FIRE, &[], ""))
        }];
    for change in changes {
        let etag = change().etag();
        assert!(!etags.contains(&etag) && etag.starts_with('"') && etag.len() < 20);
        assert!([&fire, &at_home, &node(&fire, "@uri")].iter().all(|path| ana.get(path).etag() == etag));
        etags.push(etag);
    }
    assert_eq!(ana.delete(&fire).is(200).header("etag"), None);
    ana.get(&at_home).is(404);
    ana.put(&fire, &group(FIRE, &[], "")).is(404);
    assert!(!etags.contains(&ana.put(&at_home, &group(FIRE, &[], "")).is(201).etag()));
}

#[test]
fn s12_capabilities_and_the_directory_describe_the_store() {
    let Playground { ana, north } = Playground::new("");
    let caps = ana
        .get("xcap-caps/global/index")
        .is(200)
        .has("<auid>xcap-caps</auid>")
        .has(AUID)
        .has(">urn:ietf:params:xml:ns:xcap-caps<");
    assert_eq!(caps.header("content-type"), Some("application/xcap-caps+xml"));
    ana.with("If-None-Match", &caps.etag()).get("xcap-caps/global/index").is(304);
    ana.get(&format!("xcap-caps/users/{ANA}/index")).is(404);

    let etag = ana.put(&home(ANA, "a%26b%20%C3%A9%22'--"), &group(FLOOD, &[], "")).is(201).etag();
    let path = format!("org.openmobilealliance.xcap-directory/users/{ANA}/directory.xml");
    let directory = ana.get(&path).is(200).body;
    let directory = roxmltree::Document::parse(&directory).unwrap();
    let entries: Vec<_> = directory
        .descendants()
        .filter(|node| node.has_tag_name(("urn:oma:xml:xdm:xcap-directory", "entry")))
        .collect();
    assert_eq!((entries.len(), entries[1].attribute("etag")), (2, Some(etag.trim_matches('"'))));
    ana.get(entries[1].attribute("uri").unwrap().strip_prefix(&format!("{}/", north.root())).unwrap())
        .is(200)
        .has(FLOOD);
    north.user("cy").get(&path).is(403);
}
