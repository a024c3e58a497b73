//! The configuration documents are served with all of XCAP, to those whose they are.

use crate::support::*;

const DI: &str = "sip:di@north.example";

fn cms(keys: &str) -> Provider {
    let mut north = Provider::new("north");
    north
        .set("[cms]", keys)
        .with_sip("notify_interval = '10ms'\nkeep_subscriptions = true")
        .set("[log]", "audit = 'audit.log'")
        .start();
    north
}

#[test]
fn each_kind_is_written_by_an_administrator_and_read_by_whom_it_is_for() {
    let north = cms("");
    let ([initial, ue, service], own) = (north.put_other_configurations(CY), profile_path(CY, 1));
    north.put_profile(CY, 1, false, &[]).is(201);
    for (path, media_type, text) in other_configurations(CY) {
        let read = north.cms_user("cy").get(&path).is(200);
        assert_eq!((read.header("content-type"), &read.body), (Some(&*media_type), &text));
        north.cms_user("cy").send("PUT", &path, &media_type, &text).is(403);
        north.cms_user("chief").send("PUT", &path, PROFILE, &text).is(415);
        north
            .cms_user("chief")
            .send("PUT", &path, &media_type, profile(CY, 1, false, &[]))
            .conflicts("schema-validation-error");
    }
    let south = Provider::new("south");
    let mut north = north;
    north.reload(|north| north.route(&south, ""));
    for (path, of_another) in
        [(&initial, 200), (&service, 200), (&ue, 403), (&own, 403), (&profile_path(CY, 9), 403)]
    {
        north.cms_user("di").get(path).is(of_another);
        north.user("cy").get(path).is(403).has("configuration management scope");
        north.client(None).get(path).is(403);
        north.cms_user("cy").delete(path).is(403);
        for visitor in ["bo", "gms"] {
            north.visitor(&south, visitor).get(path).is(403);
        }
    }
    north.trusted("mcptt").get(&own).is(200);
    north.cms_user("cy").get(&profile_path(CY, 9)).is(404);
    north.cms_user("cy").get(&by_id(FIRE)).is(403);
    north
        .cms_user("chief")
        .send("PUT", "org.3gpp.mcptt.user-profile/global/x", PROFILE, "<a/>")
        .conflicts("no-parent");
    north.cms_user("chief").post(&own, "<a/>").is(405);
    assert_eq!(north.read("audit.log").matches("org.3gpp.mcptt.").count(), 4);

    north.reload(|north| _ = north.set("[cms]", "anonymous_init_config = true"));
    north.client(None).get(&initial).is(200);
    north.user("cy").get(&initial).is(200);
    north.client(None).delete(&initial).is(403);
    north.client(None).get(&ue).is(403);
    north.visitor(&south, "bo").get(&initial).is(403);
}

#[test]
fn nodes_and_conditions_work_as_for_groups() {
    let north = cms("");
    let (chief, path) = (north.cms_user("chief"), profile_path(CY, 1));
    let at = |selector: &str| format!("{path}/~~/mcptt-user-profile/{selector}");
    chief.put_element(&at("Name"), "<Name/>").conflicts("no-parent");
    let first = north.put_profile(CY, 1, false, &[FIRE]).is(201).etag();
    chief.with("If-None-Match", &first).get(&path).is(304);
    chief.get(&at("OnNetwork/MCPTTGroupInfo/entry/uri-entry")).is(200).has(FIRE);
    assert_eq!(chief.get(&at("@user-profile-index")).is(200).body, "'1'");
    chief.get(&at("namespace::*")).is(200).has("user-profile:1.0");
    chief.delete(&at("namespace::*")).is(405);

    let second = chief.with("If-Match", &first).put_element(&at("Name"), "<Name>Night</Name>").is(200).etag();
    chief.with("If-Match", &first).delete(&at("Name")).is(412);
    assert_eq!(north.cms_user("cy").get(&path).has("Night").etag(), second);
    chief.delete(&at("Name")).is(200);
    chief.get(&at("Name")).is(404);

    let directory = format!("org.openmobilealliance.xcap-directory/users/{CY}/directory.xml");
    north.cms_user("cy").get(&directory).is(200).has("mcptt-user-profile-1.xml").lacks(AUID);
    north.user("cy").get(&directory).is(200).lacks("user-profile");
    chief
        .get("xcap-caps/global/index")
        .has("org.3gpp.mcptt.ue-init-config")
        .has("urn:3gpp:ns:mcpttServiceConfig:1.0");
    chief.delete(&path).is(200);
    chief.delete(&path).is(404);
}

#[test]
fn a_profile_fits_its_path_and_only_one_is_preselected_however_writers_race() {
    let north = cms("");
    let (chief, path) = (north.cms_user("chief"), profile_path(CY, 1));
    let put = |path: &str, text: String| chief.send("PUT", path, PROFILE, text);
    put(&path, profile(DI, 1, false, &[])).conflicts("constraint-failure");
    put(&path, profile(CY, 2, false, &[])).conflicts("constraint-failure");
    put(&path.replace("-1.", "-01."), profile(CY, 1, false, &[])).conflicts("constraint-failure");
    put(&path, profile(CY, 1, false, &[]).replace("'1'", "'256'")).conflicts("schema-validation-error");
    put(&path, profile(CY, 1, false, &[]).replace("XUI-URI", "other")).conflicts("schema-validation-error");

    let statuses: Vec<_> = std::thread::scope(|scope| {
        let north = &north;
        let writers: Vec<_> = (1..=8)
            .map(|index| scope.spawn(move || north.put_profile(CY, index, true, &[]).status()))
            .collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    assert_eq!(
        (statuses.iter().filter(|status| **status == 201).count(), statuses.iter().max()),
        (1, Some(&409))
    );
    north.put_profile(DI, 1, true, &[]).is(201);
    north.put_profile(DI, 1, true, &[FIRE]).is(200);
    north.put_profile(DI, 2, false, &[]).is(201);
    let at = |index, selector| format!("{}/~~/mcptt-user-profile/{selector}", profile_path(DI, index));
    let select = || chief.put_element(&at(2, "Pre-selected-indication"), "<Pre-selected-indication/>");
    select().conflicts("constraint-failure").has("mcptt-user-profile-1.xml");
    chief.send("PUT", &at(2, "@user-profile-index"), ATTRIBUTE, "'3'").conflicts("constraint-failure");
    chief.delete(&at(1, "Pre-selected-indication")).is(200);
    select().is(201);
}

#[test]
fn a_phone_hears_of_its_documents_and_folders_and_of_no_others() {
    let mut north = cms("");
    let ([_, ue, service], fire) = (north.put_other_configurations(CY), north.create("fire", &[CY], ""));
    let (one, two, token) = (profile_path(CY, 1), profile_path(CY, 2), north.token_for("cy", CMS_SCOPE));
    north.put_profile(CY, 1, false, &[]).is(201);
    north.put_profile(DI, 1, false, &[]).is(201);
    let mut phone = Phone::udp(&north);
    phone.subscribe(&token, &[&profiles_of(CY), "org.3gpp.mcptt.ue-config/", &service]).is(200);
    let mut hears =
        |north: &Provider| phone.comes_to_know(&truth(&north.cms_user("cy"), &[&one, &two, &ue, &service]));
    hears(&north);
    north.put_profile(CY, 2, true, &[]).is(201);
    hears(&north);
    north.start().cms_user("chief").delete(&one).is(200);
    hears(&north);
    north.write("in/profile.xml", profile(CY, 2, false, &[FIRE]));
    north.run(&["group", "import", "in"]).ok();
    hears(&north);

    let mut of_node = Phone::udp(&north);
    of_node.subscribe(&token, &[&format!("{two}/~~/mcptt-user-profile/OnNetwork")]).is(200);
    of_node.notified().has(FIRE);
    for (token, uri) in [
        (&token, &profiles_of(DI)),
        (&token, &profile_path(DI, 1)),
        (&token, &fire),
        (&north.token("cy"), &two),
    ] {
        Phone::udp(&north).subscribe(token, &[uri]).is(403);
    }
}

#[test]
fn they_are_exported_imported_backed_up_and_restored() {
    let north = cms("");
    north.create("fire", &[CY], "");
    let mut paths = north.put_other_configurations(CY).to_vec();
    for index in [1, 2] {
        north.put_profile(CY, index, index == 2, &[]).is(201);
        paths.push(profile_path(CY, index));
    }
    assert!(north.run(&["group", "export", "out"]).ok().contains("1 group and 5 configuration documents"));
    assert!(north.run(&["group", "import", "out"]).ok().contains("6 unchanged"));
    north.run(&["backup", "copy.db"]).ok();
    let [imported, restored] =
        [(&["group", "import"][..], "out"), (&["restore"], "copy.db")].map(|(command, source)| {
            let other = cms("");
            other.run(&[command, &[north.path(source).to_str().unwrap()]].concat()).ok();
            other
        });
    for path in &paths {
        let original = north.cms_user("cy").get(path);
        assert_eq!(imported.cms_user("cy").get(path).is(200).body, original.body);
        assert_eq!(restored.cms_user("cy").get(path).is(200).etag(), original.etag());
    }

    north.write("in/a.xml", profile(CY, 1, true, &[]));
    north.run(&["group", "import", "in"]).fails("pre-selected already");
    north.write("in/b.xml", profile(CY, 2, false, &[]));
    north.run(&["group", "import", "in"]).ok();
    north.cms_user("cy").get(&profile_path(CY, 1)).has("Pre-selected");
}
