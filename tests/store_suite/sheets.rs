//! Spreadsheets go in as people save them, all or nothing, and come out as text.

use serde_json::json;

use crate::support::*;

fn import(north: &Provider, sheet: impl AsRef<[u8]>, flags: &str) -> Ran {
    north.write("fleet.csv", sheet);
    north.does(format!("group import fleet.csv {flags}").trim())
}

#[test]
fn every_usual_way_of_saving_a_sheet_gives_the_same_group() {
    let north = Provider::new("north");
    let plain = format!(
        "Group,Name,Owner,Member,Member name,Priority\n{FIRE},Räddning,{ANA},{CY},\"Cy; \"\"C\"\"\",7\n{FIRE},,,{BO},,\n"
    );
    import(&north, &plain, "").ok();
    assert!(import(&north, &plain, "--encoding windows-1250").ok().contains("1 unchanged"));
    let shown = north.json(&["group", "show", FIRE, "--json"]);
    assert_eq!(
        (&shown["display_name"], &shown["members"][0]["display_name"], &shown["members"][0]["priority"]),
        (&json!("Räddning"), &json!("Cy; \"C\""), &json!(7))
    );
    let utf16 = |text: &str| {
        [0xff, 0xfe].into_iter().chain(text.encode_utf16().flat_map(u16::to_le_bytes)).collect::<Vec<u8>>()
    };
    for saved in [
        format!(
            "\u{feff}Fleet of 2026;;\r\n\r\n{}\r\n;;;\r\n",
            plain.replace(',', ";").replace('\n', "\r\n")
        )
        .into_bytes(),
        utf16(&plain.replace(',', "\t")),
        plain.replace('\n', "\r").chars().map(|c| u8::try_from(c).unwrap()).collect(),
        plain
            .replace(',', " ,\u{a0}")
            .replace("Group ", "GROUP ID")
            .replace("Member name", "member_name")
            .into_bytes(),
        format!("sep=|\n{}", plain.replace(',', "|").replace("|7", "|7.00")).into_bytes(),
    ] {
        assert!(
            import(&north, &saved, "").ok().contains("1 unchanged"),
            "{}",
            String::from_utf8_lossy(&saved)
        );
    }
}

#[test]
fn every_bad_row_is_numbered_and_nothing_changes() {
    let north = Provider::new("north");
    let rows = [
        "Fleet".to_owned(),
        "Group,Owner,Member,Priority".into(),
        format!("{FIRE},{ANA},{CY},1"),
        String::new(),
        format!("{FIRE},{ANA},nobody,1"),
        format!("{FIRE},{ANA},{BO},256"),
        format!("{FIRE},{CY},{ANA},1"),
        format!("{FIRE},{ANA},{CY},2"),
        format!("{EMS},{ANA},{CY},"),
        format!("{FLOOD},,{CY},"),
        format!(",,{CY},"),
        format!("{FIRE},{ANA},sip:x@h,1,2"),
    ];
    let said = import(&north, rows.join("\n"), "").fails("8 of 9 rows");
    assert!((5..=12).all(|row| said.contains(&format!("row {row}: "))), "{said}");
    for sheet in [
        "Member name\nG,\"Ana\nG,\"Bo\"",
        "Member name\nG,\"Ana\nG,Bo\"",
        "Member,,\nG,sip:a@h,sip:b@h,",
        "Name,Member\nG,Fire",
    ] {
        import(&north, format!("Group,{}", sheet.replace('G', FIRE)), &format!("--owner {ANA}"))
            .fails("1 of 1 row");
    }
    import(&north, "PK\x03\x04", "").fails("save it as CSV");
    import(&north, "a,b\n1,2", "").fails("header Group");
    import(&north, format!("Group,Name\n{FIRE},\"open\n{FLOOD},x"), "").fails("row 2");
    assert_eq!(north.json(&["group", "list", "--json"]), json!([]));
}

#[test]
fn an_import_keeps_what_the_sheet_lacks_and_an_export_changes_nothing() {
    let north = Provider::new("north").started();
    let fire = north.create("fire", &[CY, ANA], &format!("<!-- kept -->{}", chat()));
    north.create("empty", &[], "");
    north.create("odd", &["<entry uri='sip:a@h'><display-name xmlns='urn:ietf:params:xml:ns:resource-lists'>O&#x92;Neil</display-name></entry>"], "");
    north.run(&["group", "add", FIRE, CY, "--name", "=1+1", "--priority", "3"]).ok();
    north.run(&["group", "set", FIRE, "--name", "'@Å,\"b\""]).ok();
    north.does("group export --csv out.csv").ok();
    north.does("group export --csv out.csv").fails("already exists");
    let sheet = north.read("out.csv");
    assert!(
        sheet.starts_with('\u{feff}') && sheet.contains(",'=1+1,3\r\n") && sheet.contains("\"''@Å"),
        "{sheet}"
    );
    assert!(north.does("group import out.csv").ok().contains("3 unchanged"));

    let (before, sheet) = (north.user("ana").get(&fire), format!("Member,Group\n{CY},{FIRE}\n{BO},{FIRE}"));
    let planned = import(&north, &sheet, "--dry-run").ok();
    assert!(planned.contains(&format!("- {ANA}\n  + {BO}")), "{planned}");
    assert_eq!(north.user("ana").get(&fire).etag(), before.etag());
    import(&north, &sheet, "").ok();
    assert_eq!(north.user("ana").get(&fire).body, before.body.replace(ANA, BO));
    import(&north, format!("Group,Owner\n{FIRE},{CY}"), "").ok();
    north.user("cy").get(&home(CY, "fire")).is(200).has(BO);
}
