//! Two providers are linked by one file each way, and no card gets more than its own.

use crate::support::*;

fn card(provider: &Provider) -> String {
    provider.does("peer card --ca ca.crt").ok()
}

fn add(provider: &Provider, card: &str, flags: &str) -> Ran {
    provider.write("their.card", card);
    provider.does(format!("peer add their.card {flags}").trim())
}

#[test]
fn cards_that_came_by_mail_link_two_providers_and_regrouping_must_be_granted() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    let mailed =
        card(&south).replace(" = \"", "\u{a0}=\u{a0}“").replace("\"\n", "”\n").replace('\n', "\r\n> ");
    let asked = add(&north, &mailed, "");
    let fingerprint = south.does("peer card --ca ca.crt").err.lines().nth(1).unwrap().trim().to_owned();
    assert!(
        fingerprint.len() == 95 && asked.out.contains(&fingerprint) && asked.out.contains("nobody"),
        "{asked:?}"
    );
    asked.fails("--yes");
    assert!(!north.path("routes/south.toml").exists());
    add(&north, &mailed, "--yes").ok();
    add(&south, &card(&north), "--yes --untrusted").ok();
    north.start().create("fire", &[], "");
    let ems = south.start().create("ems", &[ANA], "");
    north.user("ana").get(&ems).is(200);
    assert!(north.does("probe south").ok().contains("none of our dispatchers"));
    form(&north, &[FIRE, EMS], "").is(403);

    add(&south, &card(&north), "--yes").fails("--replace");
    add(&south, &card(&north), "--yes --replace --may-regroup sip:*@east.example").fails("none of its users");
    add(&south, &card(&north), "--yes --replace --may-regroup sip:dispatch*@north.example").ok();
    assert!(south.start().read("routes/north.toml").contains("untrusted"));
    assert!(!north.does("probe south").ok().contains("warning"));
    form(&north, &[FIRE, EMS], "").is(200);

    south.reload(|south| {
        south.write("routes/north.toml", south.read("routes/north.toml").replace("sip:gms@", "sip:gsm@"));
    });
    assert!(north.does("probe south").out.contains("the partner must set psi"));
    let revoked = north.read("certs/south-ca.crt") + &south.ca.revoke(&south.cert);
    north.reload(|north| north.write("certs/south-ca.crt", &revoked));
    add(&north, &card(&south), "--yes --replace").ok();
    assert!(
        north.read("certs/south-ca.crt") == revoked
            && north.read("routes/south.toml").contains("south-ca.crt")
    );
    // A restart, as the card may have caused a reload that is still to come.
    north.write("certs/south-ca.crt", south.ca.pem());
    north.start();
    let probed = south.does("probe north");
    assert!(probed.code == Some(1) && probed.out.contains("our route file says sip:gsm@"), "{probed:?}");
}

#[test]
fn a_card_that_claims_what_is_anothers_is_refused_and_writes_nothing() {
    let [mut north, south, east] = ["north", "south", "east"].map(Provider::new);
    north.route(&east, "");
    north.set(
        "[upstream]",
        "xcap_root = 'http://127.0.0.1:1'\nholds_groups = true\nreads_as = 'sip:reader@core.example'",
    );
    let (good, users, groups) = (card(&south), "asserts = [", "groups = [");
    for (old, new, cause) in [
        (users, "asserts = ['sip:chief@north.example', ", "our own"),
        (users, "asserts = ['sip:*@*.example', ", "our own"),
        (users, "asserts = ['*', ", "our own"),
        (users, "asserts = ['sip:*@core.example', ", "our own"),
        (users, "gms_uri = 'sip:gms@north.example'\nasserts = [", "our own"),
        ("gms.south.example", "gms.north.example", "our own"),
        (users, "asserts = ['sip:d*@EAST.example', ", "partner east"),
        (groups, "groups = ['sip:fire*@north.example', ", "claims the groups"),
        (groups, "groups = ['sip:police@east.example', ", "partner east"),
        ("sip:gms@south", "sip:ana@north", "our own"),
        ("gms.south.example", "mcptt.north.example", "cert_name"),
        ("\"south\"", "'../gateway'", "cannot name a file"),
        ("\"south\"", "'north'", "provider.name"),
        ("https://127.0.0.1", "http://192.0.2.1", "plain HTTP"),
        ("MII", "MI", "the ca in"),
        ("psi =", "psi", "line 4"),
    ] {
        add(&north, &good.replacen(old, new, 1), "--yes").fails(cause);
    }
    north.replace("[provider]", "'sip:*@north.example'", "'*'");
    add(&north, &good.replace(groups, "groups = ['sip:*@north.example', "), "--yes")
        .fails("claims the groups");
    add(&north, &card(&north), "--yes").fails("our own card");
    assert!(!north.path("certs").exists() && north.path("routes").read_dir().unwrap().count() == 2);
    north.does("peer card").fails("--ca");
    north.does("peer card --ca routes/east.crt").fails("would refuse");
}

#[test]
fn what_a_newcomer_gets_wrong_is_named() {
    let here = Provider::new("north");
    let of = |name: &str, line: &str| {
        Ran::of(
            here.command(&line.split(' ').collect::<Vec<_>>())
                .env("XCAP_GATEWAY_CONFIG", format!("{name}/gateway.toml")),
        )
    };
    for (dir, domain, name) in [
        ("police", "police.example", "police"),
        ("s", "south.example", "south"),
        ("f", "fire.a.gov", "fire-a-gov"),
    ] {
        here.does(&format!("init {dir} --domain {domain}")).ok();
        assert!(of(dir, "check").ok().contains(&format!("provider {name},")));
    }
    here.write("police/routes/east.conf", "");
    let warned = of("police", "check").err;
    assert!(warned.contains("placeholder") && warned.contains("east.conf is ignored"), "{warned}");
    here.write("south.card", of("s", "peer card").ok());
    of("police", "peer add south.card --yes").ok();
    assert!(!of("police", "check").err.contains("placeholder"));

    for (line, cause) in [("psi\u{a0}= 'sip:a@b'", "a no-break space"), ("psi = “sip:a@b”", "a curly quote")]
    {
        here.write("police/routes/east.toml", line);
        of("police", "check").fails(cause);
    }
    here.write("s/gateway.toml", here.read("s/gateway.toml") + "[limits]\nbody_bytes = '8MB'");
    here.write("in/a.xml", group(EMS, &[], "").replace("A group", "Fire & Rescue"));
    of("s", &format!("group import in --owner {BO}")).fails("&amp;");
    here.write("in/b.xml.txt", "");
    of("s", &format!("group import in --owner {BO}")).fails("take the .txt off");
}
