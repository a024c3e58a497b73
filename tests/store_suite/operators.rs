//! The operator's commands, run while the gateway serves.

use serde_json::json;

use crate::support::*;

#[test]
fn list_and_show_summarise_groups_and_keep_text_harmless() {
    let north = Provider::new("north").started();
    let services = "<o:supported-services xmlns:o='urn:oma:xml:xdm:extensions'><o:service enabler='urn:urn-7:3gpp-service.ims.icsi.mcvideo'/></o:supported-services>";
    let member =
        format!("<entry uri='{CY}'><gi:on-network-required/><gi:user-priority>9</gi:user-priority></entry>");
    let fire = north.create("fire", &[&member, BO], &format!("{services}<gi:on-network-disabled/><gi:on-network-group-priority>7</gi:on-network-group-priority>"));
    north
        .user("ana")
        .put_element(&node(&fire, "display-name"), "<display-name>a\nb\u{9b}2J</display-name>")
        .is(200);

    let listed = north.run(&["group", "list"]).ok();
    assert_eq!(
        listed.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>(),
        [FIRE, "2", "disabled", ANA, "fire", "a\\nb\\u{9b}2J"]
    );
    let shown = north.run(&["group", "show", FIRE]).ok();
    assert!(
        ["MCVideo", "7 (a higher number wins)", "disabled", CY, BO].iter().all(|fact| shown.contains(fact)),
        "{shown}"
    );
    assert_eq!(
        north.json(&["group", "show", FIRE, "--json"])["members"][0],
        json!({"uri": CY, "display_name": null, "priority": 9, "required": true})
    );
    assert_eq!(north.run(&["group", "show", FIRE, "--xml"]).ok(), north.user("ana").get(&fire).body);
    north.run(&["group", "show", FLOOD]).fails("has no group");
}

#[test]
fn export_then_import_keeps_owners_names_and_bytes() {
    let (source, target) = (Provider::new("north").started(), Provider::new("north").started());
    let names = ["index", "fire.xml", ".hidden", "a%2Fb%3A%2541%20%C3%A9~"];
    for (number, name) in names.iter().enumerate() {
        source
            .user("chief")
            .put(&home(CY, name), &format!("\u{feff}{}", group(&source.id(&number.to_string()), &[], "")))
            .is(201);
    }
    let folder = source.path("export");
    let folder = folder.to_str().unwrap();
    source.run(&["group", "export", folder]).ok();
    source.run(&["group", "export", folder]).fails("not empty");
    assert!(target.run(&["group", "import", folder]).ok().contains("4 new"));
    for name in names {
        assert_eq!(
            target.user("cy").get(&home(CY, name)).is(200).body,
            source.user("cy").get(&home(CY, name)).body
        );
    }
    assert!(target.run(&["group", "import", folder]).ok().contains("4 unchanged"));
}

#[test]
fn import_takes_other_encodings_and_the_gateway_sees_it_at_once() {
    let north = Provider::new("north").started();
    let fire = north.create("fire", &[], "");
    north.user("cy").get(&fire).is(403);
    let document = |id: &str, encoding: &str| {
        format!(
            "<?xml version='1.0' encoding='{encoding}'?>{}",
            group(&north.id(id), &[CY], "<gi:owner>Räddning €</gi:owner>")
        )
    };
    north.write(
        &format!("in/{ANA}/fire"),
        format!("\u{feff}{}", document("fire", "UTF-16"))
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect::<Vec<_>>(),
    );
    north.write("in/legacy.XML", encoding_rs::WINDOWS_1252.encode(&document("legacy", "windows-1252")).0);
    north.write("in/notes.txt", "not a group");
    north.run(&["group", "import", "in"]).fails("--owner");
    assert!(
        north.run(&["group", "import", "in", "--owner", CY, "--dry-run"]).ok().contains("1 new, 1 replaced")
    );
    north.user("cy").get(&fire).is(403);

    let imported = north.run(&["group", "import", "in", "--owner", CY]);
    assert_eq!(
        (imported.code, &*imported.err),
        (
            Some(0),
            "warning: in/notes.txt is left out, as its name does not end in .xml\nChecked 2 of 2 files\n"
        )
    );
    assert_eq!(north.user("cy").get(&fire).body, document("fire", "UTF-8"));
    assert_eq!(north.user("cy").get(&home(CY, "legacy.XML")).body, document("legacy", "UTF-8"));
}

#[test]
fn import_reports_every_bad_file_and_imports_none() {
    let north = Provider::new("north").started();
    north.create("fire", &[], "");
    let bad = [
        ("foreign", group(EMS, &[], "").into_bytes(), "does not belong"),
        ("invalid", group("sip:i@north.example", &["<entry/>"], "").into_bytes(), "(line 5)"),
        ("latin", b"<a>\n\xe9</a>".to_vec(), "line 2 is not valid UTF-8"),
        ("taken", group(FIRE, &[], "").into_bytes(), "already stored"),
        ("twin", group(FLOOD, &[], "").into_bytes(), "good.xml has"),
    ];
    north.write("in/good.xml", group(FLOOD, &[], ""));
    for (name, content, _) in &bad {
        north.write(&format!("in/{name}.xml"), content);
    }
    let report = north.run(&["group", "import", "in", "--owner", CY]).fails("5 of 6 files");
    for (name, _, why) in bad {
        assert!(
            report.lines().any(|line| line.contains(&format!("{name}.xml: ")) && line.contains(why)),
            "{name} is missing from {report}"
        );
    }
    north.user("cy").get(&by_id(FLOOD)).is(404);
}

#[test]
fn a_backup_restores_etags_temporary_groups_and_owed_removals() {
    let [north, mut south] = federation(["north", "south"]);
    let [fire, ..] = ["fire", "a", "b"].map(|name| north.create(name, &[], ""));
    south.create("ems", &[], "");
    let dispatch = |name: &str, ids: &[&str]| {
        north
            .user("dispatch")
            .post(&home(&north.id("dispatch"), name), &formation(&north.id(name), ids, ""))
            .is(200)
    };
    dispatch("kept", &[FIRE, &north.id("a")]);
    dispatch("flood", &[EMS, &north.id("b")]);
    south.kill();
    north.user("dispatch").delete(&by_id(FLOOD)).is(200);
    assert!(north.run(&["backup", "backup.db"]).ok().contains("4 groups and 1 unfinished regroup"));
    north.run(&["backup", "backup.db"]).fails("already exists");
    north.run(&["restore", "backup.db"]).fails("only into an empty one");

    let mut heir = north.sibling();
    heir.set("[store]", &crate::new_store())
        .run(&["restore", north.path("backup.db").to_str().unwrap()])
        .ok();
    assert_eq!(heir.json(&["group", "list", "--json"]), north.json(&["group", "list", "--json"]));
    let etag = north.user("ana").get(&fire).etag();
    drop(north);
    assert_eq!(heir.start().user("ana").get(&fire).has("sip:kept@").etag(), etag);
    south.start();
    eventually("the heir removes the owed mark", || !south.user("ana").get(&by_id(EMS)).body.contains(FLOOD));
}

#[test]
fn a_stranded_group_is_named_and_can_be_read_exported_and_deleted_but_not_edited() {
    let mut north = Provider::new("north");
    north.with_admin().start().create("fire", &[], "");
    north.create("boats", &[], "");
    north.reload(|north| {
        north.replace("[provider]", "sip:*@", "sip:b*@");
    });
    north.awaits_log(&format!("no longer give their IDs to this provider: {FIRE};"));
    assert_eq!(north.status()["store"]["stranded"], json!([FIRE]));
    north.admin().get("metrics").has("xcap_gateway_store_stranded_groups 1");
    let checked = north.run(&["check"]);
    assert!(checked.code == Some(0) && checked.err.contains(FIRE), "{checked:?}");

    let (ana, fire) = (north.user("ana"), home(ANA, "fire"));
    let document = ana.get(&fire).is(200).body;
    for refused in [ana.put(&fire, &document), ana.delete(&node(&fire, "display-name"))] {
        refused.conflicts("constraint-failure").has("stranded");
    }
    north.run(&["group", "export", "out"]).ok();
    assert_eq!(north.read("out/sip%3Aana@north.example/fire"), document);
    assert!(north.run(&["group", "import", "out"]).ok().contains("1 group: 0 new, 0 replaced, 1 unchanged"));
    ana.delete(&fire).is(200);
    assert_eq!(north.status()["store"]["stranded"], json!([]));
}

#[test]
fn an_import_brings_in_a_regroup_whole_or_not_at_all() {
    let [north, mut south] = federation(["north", "south"]);
    north.create("fire", &[], "");
    south.create("ems", &[], "");
    form(&north, &[FIRE, EMS], "").is(200);
    north.run(&["group", "export", "out"]).ok();
    let import = |path: &str| {
        let mut heir = north.sibling();
        heir.set("[store]", &crate::new_store()).run(&["group", "import", north.path(path).to_str().unwrap()])
    };
    import("out/sip%3Adispatch@north.example").fails(&format!("{FIRE} does not have its mark"));
    import("out/sip%3Aana@north.example").fails("no such temporary group");
    assert!(import("out").ok().contains("2 new"));
    south.run(&["regroup", "release", EMS]).ok();
    import("out").fails(&format!("{EMS} does not have its mark"));
    south.kill();
    import("out").fails("does not say");
}

#[test]
fn an_export_with_a_stranded_part_of_a_regroup_imports_without_that_regroup() {
    for (ours, imported) in
        [("'sip:boats@north.example', 'sip:fi*@", 2), ("'sip:boats@north.example', 'sip:fl*@", 1)]
    {
        let mut north = Provider::new("north").started();
        let (_, boats) = (north.create("fire", &[], ""), north.create("boats", &[], ""));
        form(&north, &[FIRE, &north.id("boats")], "").is(200);
        north.replace("[provider]", "'sip:*@", ours).run(&["group", "export", "out"]).ok();
        let mut heir = north.sibling();
        heir.replace("[provider]", "'sip:*@", ours).set("[store]", &crate::new_store());
        let said = heir.run(&["group", "import", north.path("out").to_str().unwrap()]).ok();
        assert!(said.contains(&format!("{imported} new")), "{said}");
        heir.start().user("ana").get(&boats).is(200).lacks(FLOOD);
    }
}

#[test]
fn an_import_refuses_a_temporary_group_that_no_formation_could_make() {
    let north = Provider::new("north");
    north.write("flood.xml", group(FLOOD, &[], &temporary(&[])));
    north.run(&["group", "import", "flood.xml", "--owner", ANA]).fails("at least two constituents");
}
