//! What makes large groups and busy groups cheap changes nothing that is kept.

use serde_json::json;

use crate::support::*;

#[test]
fn many_small_edits_of_a_large_group_survive_a_crash_a_backup_and_a_purge_byte_for_byte() {
    let mut north = Provider::new("north").started();
    let members: Vec<_> = (0..2000).map(|number| format!("sip:user{number}@north.example")).collect();
    let fire = north.create("fire", &members.iter().map(String::as_str).collect::<Vec<_>>(), "");
    let (ana, mut versions) = (north.user("ana"), Vec::new());
    let mut expected = ana.get(&fire).body;
    for (number, member) in members.iter().enumerate().step_by(50) {
        let old = format!("<entry uri=\"{member}\"/>");
        let new = if number % 100 == 0 {
            format!("<entry uri='{member}'><gi:user-priority>1</gi:user-priority></entry>")
        } else {
            String::new()
        };
        let edited = if new.is_empty() {
            ana.delete(&entry(&fire, member))
        } else {
            ana.put_element(&entry(&fire, member), &new)
        };
        expected = expected.replace(&old, &new);
        versions.push((edited.is(200).etag(), expected.clone()));
        if number % 950 == 0 {
            assert_eq!(north.start().user("ana").get(&fire).body, expected);
        }
    }
    let directory = ana.get(&format!("org.openmobilealliance.xcap-directory/users/{ANA}/directory.xml"));
    directory.has(&format!("size=\"{}\"", expected.len()));
    let groups_of = |north: &Provider, member: &str| {
        north.json(&["group", "list", "--member", member, "--json"]).as_array().unwrap().len()
    };
    north.does("backup copy.db").ok();
    let copy = Provider::new("north");
    copy.run(&["restore", north.path("copy.db").to_str().unwrap()]).ok();
    for store in [&north, &copy] {
        assert_eq!(store.does(&format!("group show {FIRE} --xml")).ok(), expected);
        assert_eq!([50, 100].map(|number| groups_of(store, &members[number])), [0, 1]);
    }
    copy.does(&format!("group revert {FIRE} {}", versions[0].0)).ok();
    assert_eq!(
        (copy.does(&format!("group show {FIRE} --xml")).ok(), groups_of(&copy, &members[50])),
        (versions[0].1.clone(), 1)
    );

    north.does(&format!("group purge {FIRE} --yes")).ok();
    assert!(
        !String::from_utf8_lossy(&std::fs::read(north.path("data/groups.db")).unwrap_or_default())
            .contains(&members[1950])
    );
    north.add_member(&fire, BO);
    let last = ana.get(&fire).has(BO).body;
    assert_eq!(north.start().user("ana").get(&fire).body, last);
    ana.put(&fire, &group(FIRE, &[CY], "")).is(200);
    assert_eq!(north.start().user("ana").get(&fire).body, group(FIRE, &[CY], ""));
    ana.delete(&fire).is(200);
    assert_eq!(north.json(&["group", "list", "--member", CY, "--json"]), json!([]));
}

#[test]
fn of_writes_that_wait_together_on_one_condition_exactly_one_wins() {
    let north = Provider::new("north").started();
    let fire = &north.create("fire", &[], "");
    for round in 0..5 {
        let ana = &north.user("ana").with("If-Match", &north.user("ana").get(fire).etag());
        let mut statuses: Vec<_> = std::thread::scope(|scope| {
            let put = |member: String| {
                ana.put_element(&entry(fire, &member), &format!("<entry uri='{member}'/>")).status()
            };
            let writers: Vec<_> =
                (0..12).map(|number| scope.spawn(move || put(format!("sip:{round}-{number}@h")))).collect();
            writers.into_iter().map(|writer| writer.join().unwrap()).collect()
        });
        statuses.sort_unstable();
        assert_eq!(
            (statuses[0], statuses[1], statuses[11], north.members(FIRE).len()),
            (201, 412, 412, round + 1)
        );
    }
}
