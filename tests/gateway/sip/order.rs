//! Changes are notified in the order in which they were made (RFC 5875 section 4.7).

use std::sync::{Arc, OnceLock};

use crate::support::*;

#[test]
fn writes_made_while_a_list_is_read_are_not_notified_in_reverse() {
    let mut north = Provider::new("north");
    north.with_sip("notify_interval = '50ms'");
    let (north, _, south) = with_mock_south(north, "", "");
    let ems = || reply(200, &[("ETag", "\"1\"")], &group(EMS, &[CY], ""));
    south.script(move |_| ems());
    let [air, water] = ["air", "water"].map(|name| north.create(name, &[CY], ""));
    north.create("fire", &[], "");
    form(&north, &[FIRE, EMS], "").is(200);
    let mut phone = Phone::tcp(&north);
    phone.subscribe(&north.token("cy"), &[&air, &by_id(FLOOD), &water]).is(200);
    phone.notified();

    // South is asked whether cy may read flood after air has been read, and before water is.
    let (ana, etags) = (north.user("ana"), Arc::new(OnceLock::new()));
    let written = etags.clone();
    south.script(move |_| {
        let name = "<display-name>New</display-name>";
        let rename = |path: &String| new_etag(&ana.put_element(&node(path, "display-name"), name).is(200));
        written.get_or_init(|| [&air, &water].map(rename));
        ems()
    });
    let mut told = String::new();
    eventually("the second write is notified", || {
        phone.refresh(None).is(200);
        told += &phone.notified().body;
        etags.get().is_some_and(|[_, second]| told.contains(second))
    });
    assert!(told.contains(&etags.get().unwrap()[0]), "{told}");
}
