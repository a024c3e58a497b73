//! The status page in headless Chromium.

use std::process::Command;

use crate::support::*;

/// The page's DOM once its script has run. It also leaves a screenshot under `target/tmp`.
fn render(provider: &Provider, query: &str, screenshot: &str) -> String {
    let dom = open(
        provider,
        &format!("http://127.0.0.1:{}/{query}", provider.admin().port),
        "1240,1020",
        screenshot,
    );
    dom.split("<script").next().unwrap().split("</style>").nth(1).unwrap().into()
}

/// What is cut off or broken in the middle at a width. A frame gives it, as no window is as narrow as a phone.
fn flaws_at(provider: &Provider, width: usize) -> String {
    let page = provider.admin().get("").is(200).body.replace('&', "&amp;").replace('"', "&quot;");
    provider.write(
        "frame.html",
        include_str!("frame.html").replace("WIDTH", &width.to_string()).replace("PAGE", &page),
    );
    let url = format!("file://{}", provider.path("frame.html").display());
    let dom = open(provider, &url, &format!("{},2400", width.max(500)), &format!("status-{width}.png"));
    between(&dom, "<output>", "</output>").into()
}

fn open(provider: &Provider, url: &str, size: &str, screenshot: &str) -> String {
    let mut command = Command::new("chromium");
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    command.args([
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--virtual-time-budget=3000",
        &format!("--window-size={size}"),
        "--hide-scrollbars",
        "--dump-dom",
    ]);
    command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    command
        .arg(format!("--user-data-dir={}", provider.path("chromium").display()))
        .arg(format!("--screenshot={}/{screenshot}", env!("CARGO_TARGET_TMPDIR")));
    Ran::of(command.arg(url)).ok()
}

#[test]
fn the_page_shows_partners_regroups_and_a_route() {
    let [mut north, south, mut east] = federation(["north", "south", "east"]);
    north.with_admin().with_sip("").route(&south, &south.sip_hop("tls"));
    north.route(&east, &format!("mutual_aid = 'untrusted'\n{}", east.sip_hop("tls")));
    let [fire, _] = ["fire", "rescue"].map(|name| north.start().create(name, &[BO], ""));
    let (ems, police) = (south.create("ems", &[ANA], ""), east.id("police"));
    east.create("police", &[], "");
    for (name, ids) in [("flood", [FIRE, EMS]), ("storm", [&north.id("rescue"), &police])] {
        north
            .user("dispatch")
            .post(&home(&north.id("dispatch"), name), &formation(&north.id(name), &ids, ""))
            .is(200);
    }
    east.kill();
    north.user("dispatch").delete(&by_id(&north.id("storm"))).is(200);
    for _ in 0..12 {
        north.user("ana").get(&ems).is(200);
        south.user("bo").get(&fire).is(200);
    }
    north.reload(|north| north.signal(rustix::process::Signal::HUP));

    let dom = render(&north, &format!("?id={EMS}"), "status.png");
    for text in [
        "south<span class=\"badge\">up<",
        "east<span class=\"badge\">down<",
        "12 requests →",
        "← 12 requests",
        "expires in",
        &format!("<td class=\"\">{FLOOD}</td>"),
        &format!("<td class=\"\">{police}</td>"),
        ": applied.",
        "It goes to partner south",
        "waiting to be removed since 20",
        "A mark says that",
    ] {
        assert!(dom.contains(text), "{text} is missing from {dom}");
    }
    for width in [390, 768, 1240] {
        assert_eq!(flaws_at(&north, width), "none", "at {width} px");
    }
}

#[test]
fn users_text_stays_text() {
    let mut north = Provider::new("north");
    let markup = "<img src=x onerror=alert(1)>";
    north.write(
        &format!("routes/{markup}.toml"),
        "xcap_root = 'http://127.0.0.1:1'\npsi = 'sip:x@y'\ngroups = []\ncheck_interval = '0s'",
    );
    north.with_admin().start();
    north.write("routes/bad.toml", format!("'</script>{markup}' = 1"));
    north.awaits_log("reload rejected");
    let dom = render(&north, "?id=%3Cimg%20src=x%3E", "text.png");
    assert!(
        !dom.contains("<img")
            && dom.contains("was rejected")
            && dom.contains("in its place since 20")
            && dom.contains("&lt;/script&gt;&lt;img")
            && dom.contains("&lt;img src=x&gt; is not a group ID"),
        "{dom}"
    );
    assert_eq!(dom.matches("&lt;img src=x onerror").count(), 2, "{dom}");
}

#[test]
fn a_refusal_an_issuer_without_keys_and_stale_reads_each_get_a_banner() {
    let [mut north, south, east] = ["north", "south", "east"].map(Provider::new);
    let (mock, east) = (north.route_to_mock(&south, "stale_for = '1h'"), east.started());
    north.route(&east, "");
    north.add(
        "[[issuer]]",
        &format!("[[issuer]]\nkeys = 'http://127.0.0.1:{}'\nusers = ['tel:*']", free_ports()),
    );
    north.with_admin().start().user("ana").get(&by_id(EMS)).is(200);
    mock.script(|_| reply(503, &[], ""));
    north.user("ana").get(&by_id(EMS)).is(200);
    north.awaits_state(0, "refusing");
    north.awaits_log("cannot fetch");
    let dom = render(&north, "", "troubles.png");
    for text in ["is refusing us since", "The token issuer at", "stale answers for south", "1 served"] {
        assert!(dom.contains(text), "{text} is missing from {dom}");
    }
}

#[test]
fn the_page_shows_the_habits_of_a_fronted_gms_and_what_to_fix() {
    let mut north = Provider::new("north").before(&StandIn::with(VECTORCORE));
    north.replace("[upstream]", "guard = true", "").with_admin().start();
    north.user("cy").get(&north.create("fire", &[CY], "")).is(200);
    let page = render(&north, "", "status-fronted.png");
    for words in ["the gateway turns that into 404", "To fix: set guard = true"] {
        assert!(page.contains(words), "{words} is missing from {page}");
    }
    assert!(!page.contains("id=\"fronted\" hidden"));
}
