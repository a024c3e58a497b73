//! Changes are notified in the order in which they were made (RFC 5875 section 4.7).

use std::sync::{Arc, OnceLock};

use crate::support::*;

/// Writes to two groups after air has been read for a NOTIFY, and before water is. `prompt` brings on
/// such a NOTIFY. Gives the ETag of the first write, and what was notified up to the second.
fn written_while_read(names: [&'static str; 2], prompt: impl Fn(&Provider, &mut Phone)) -> (String, String) {
    let mut north = Provider::new("north");
    north.with_sip("notify_interval = '50ms'");
    let (north, _, south) = with_mock_south(north, "", "");
    let ems = || reply(200, &[("ETag", "\"1\"")], &group(EMS, &[CY], ""));
    south.script(move |_| ems());
    let [air, water] = ["air", "water"].map(|name| north.create(name, &[CY], &ruleset("")));
    north.create("fire", &[], "");
    form(&north, &[FIRE, EMS], "").is(200);
    let mut phone = Phone::tcp(&north).with("Event", "xcap-diff;diff-processing=xcap-patching");
    phone.subscribe(&north.token("cy"), &[&air, &by_id(FLOOD), &water]).is(200);
    phone.notified();

    // Between air and water, south is asked whether cy may read flood, once its last answer is old.
    let (ana, etags) = (north.user("ana"), Arc::new(OnceLock::new()));
    let written = etags.clone();
    south.script(move |_| {
        let rename = |name| {
            let element = format!("<display-name>{}</display-name>", fastrand::u64(..));
            new_etag(&ana.put_element(&node(&home(ANA, name), "display-name"), &element).is(200))
        };
        written.get_or_init(|| names.map(rename));
        ems()
    });
    let mut told = String::new();
    eventually("the second write is notified", || {
        prompt(&north, &mut phone);
        told += &phone.notified().body;
        etags.get().is_some_and(|[_, second]| told.contains(second))
    });
    (etags.get().unwrap()[0].clone(), told)
}

#[test]
fn writes_made_while_a_list_is_read_are_not_notified_in_reverse() {
    let (first, told) = written_while_read(["air", "water"], |_, phone| _ = phone.refresh(None).is(200));
    assert!(told.contains(&first), "{told}");
}

#[test]
fn reading_a_list_again_passes_over_no_patch() {
    let (first, told) = written_while_read(["air", "air"], |north, _| _ = north.touch(&home(ANA, "air")));
    assert!(told.contains(&first), "{told}");
}
