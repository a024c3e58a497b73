//! A phone's way from being switched on to its first call, with its profiles at a fronted server, and in hiding.

use crate::support::*;

const IMPU: &str = "sip:+15550100@ims.example";
const CORE: &str = "trusted_addresses = ['127.0.0.1']\nnotify_interval = '10ms'";

#[test]
fn a_phone_goes_from_login_to_a_redirected_call_on_a_temporary_group() {
    let [mut north, mut south] = ["north", "south"].map(Provider::new);
    let [of_north, of_south] = [&mut north, &mut south].map(|provider| provider.with_kms(""));
    north.route_with_keys(&south, &of_south, "calls_psi = 'sip:lookup@south.example'");
    south.route_with_keys(&north, &of_north, "calls_psi = 'sip:lookup@north.example'");
    north.with_calls(CORE).with_authorisation().set("[cms]", "anonymous_init_config = true").start();
    south.with_calls(CORE).start().create("ems", &[CY, BO], &prearranged());
    north.create("fire", &[CY], &chat());
    north.create("coast", &[ANA], &chat());
    let [initial, ue, service] = north.put_other_configurations(CY);
    north.put_profile(CY, 1, false, &[]).is(201);
    north.put_profile(CY, 2, true, &[FIRE, EMS]).is(201);

    north.client(None).get(&initial).is(200);
    north.write("certs/idms.key", north.signer.private_pem());
    let token = north.run(&["token", CY]).ok().trim().to_owned();
    assert!(north.run(&["token", "--explain", &token]).ok().contains("service authorisation"));
    let (reader, mut of_configuration) = (north.client(None).bearer(&token), Phone::udp(&north));
    of_configuration.subscribe(&token, &[&ue, &service, &profiles_of(CY)]).is(200);
    of_configuration
        .comes_to_know(&truth(&reader, &[&ue, &service, &profile_path(CY, 1), &profile_path(CY, 2)]));

    north.behind_core(IMPU).publish(&authorising(&token, &client_id(1), None)).is(200);
    let mut call_server = north.behind_core(&north.id("mcptt"));
    call_server.watch(CY).is(200);
    let active = between(&call_server.sees_clients(1).body, ":user-profile-index>", "<").parse().unwrap();

    let profile = reader.get(&profile_path(CY, active)).is(200).body;
    let ids: Vec<_> =
        profile.split("<uri-entry>").skip(1).map(|rest| rest.split('<').next().unwrap()).collect();
    assert_eq!(ids, [FIRE, EMS]);
    for (id, kms) in ids.into_iter().zip([&of_north, &of_south]) {
        let mut phone = Phone::udp(&north);
        phone.subscribe(&token, &[&by_id(id)]).is(200);
        phone.comes_to_know(&truth(&reader, &[&by_id(id)]));
        assert_eq!(Member::subscribe(&north, "cy", id, [&of_north, kms]).keys(1).keys().next().unwrap(), id);
    }

    form(&north, &[&north.id("coast"), EMS], "").is(200);
    assert!(Member::subscribe(&north, "cy", EMS, [&of_north, &of_south]).keys(2).contains_key(FLOOD));
    north.call_server().calls(FLOOD, CY).leads_to(&south.id("mcptt"), EMS, "prearranged");
}

#[test]
fn profiles_are_found_at_a_fronted_server_with_a_directory_or_without() {
    let (mut north, server) = (Provider::new("north"), Mock::start(None));
    north
        .with_sip(CORE)
        .with_authorisation()
        .set("[upstream]", &format!("xcap_root = '{}'", server.root()))
        .start();
    let serve = |profiles: &'static [(u8, bool)], has_directory: bool| {
        server.script(move |request| {
            let asked =
                profiles.iter().find(|(index, _)| request.target().ends_with(&profile_path(CY, *index)));
            let entries: Vec<_> = profiles
                .iter()
                .map(|(index, _)| format!("<entry uri='http://cms/{}'/>", profile_path(CY, *index)))
                .collect();
            let folder = format!("<folder auid='org.3gpp.mcptt.user-profile'>{}</folder>", entries.concat());
            match asked {
                Some((index, is_preselected)) => reply(200, &[], &profile(CY, *index, *is_preselected, &[])),
                None if has_directory && request.target().ends_with("directory.xml") => reply(
                    200,
                    &[],
                    &format!(
                        "<xcap-directory xmlns='urn:oma:xml:xdm:xcap-directory'>{folder}</xcap-directory>"
                    ),
                ),
                None => reply(404, &[], ""),
            }
        });
    };
    let mut phone = north.behind_core(IMPU);
    let mut active = |selected| {
        phone.publish(&authorising(&north.service_token("cy"), &client_id(1), selected)).is(200);
        north.bindings()[0]["profile_index"].as_u64()
    };
    serve(&[(1, false), (20, true), (250, false)], false);
    assert_eq!([None, Some(250), Some(2)].map(&mut active), [Some(20), Some(250), Some(20)]);
    assert_eq!(server.last().header(ASSERTED), Some(&*format!("\"{CY}\"")));
    serve(&[(5, false)], false);
    assert_eq!(active(None), Some(5));
    serve(&[(1, false), (250, true)], true);
    assert_eq!(active(None), Some(250));
    server.script(|_| reply(500, &[], ""));
    assert_eq!([None, Some(1)].map(&mut active), [Some(250), None]);
    north.awaits_log("profiles cannot be read");

    // Settings that wait for the server must not put the token back that was current when they came.
    let (release, held) = std::sync::mpsc::channel::<()>();
    let (held, before) = (std::sync::Mutex::new(held), server.count("GET"));
    server.script(move |request| {
        if request.target().ends_with("-9.xml") {
            let _ = held.lock().unwrap().recv();
        }
        reply(500, &[], "")
    });
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| north.behind_core(IMPU).publish(&setting(CY, &client_id(1), Some(9))));
        eventually("the settings wait", || server.count("GET") > before);
        active(Some(1));
        drop(release);
        slow.join().unwrap().is(500);
    });
}

#[test]
fn a_hidden_phone_is_authorised_and_its_key_serves_its_later_requests() {
    let mut north = Provider::new("north");
    let kms = north.with_kms("");
    north.with_sip(CORE).with_authorisation().start();
    let (hider, token, client) = (Hider::new(&kms, CY), north.service_token("cy"), client_id(1));
    let hidden =
        |name: &str, kind: &str, value: &str| hider.element(name, &format!("<{kind}>{value}</{kind}>"));
    let (of_token, of_client) = (
        hidden("mcptt-access-token", "mcpttString", &token),
        hidden("mcptt-client-id", "mcpttString", &client),
    );
    let of_user = hidden("mcptt-request-uri", "mcpttURI", CY);
    let signed = |info: &[&str], more: &[BodyPart]| {
        let xml = [(INFO, "info", mcptt_info(&info.concat())), settings("e", "manual", None)];
        [&xml[..], &[hider.signatures(&xml)], more].concat()
    };
    let (mut phone, csk) = (north.behind_core(IMPU), [hider.csk()]);
    phone.publish(&signed(&[&of_token, &client_info(&client)], &csk)).warns(403, 140);
    phone.publish(&signed(&[&token_info(&token), &of_client], &csk)).warns(403, 140);
    phone.publish(&signed(&[&of_token, &of_client], &[])[..2]).warns(403, 140);
    let of_ana = hidden("mcptt-access-token", "mcpttString", &north.service_token("ana"));
    phone.publish(&signed(&[&of_ana, &of_client], &csk)).warns(403, 139);

    let first = signed(&[&of_token, &of_client], &csk);
    let made = phone.publish(&first).is(200);
    assert_eq!(north.start().bindings()[0]["client"], client);
    north.behind_core("sip:thief@ims.example").publish(&first).warns(403, 139);
    phone.publish(&setting(CY, &client, None)).warns(403, 139);
    let refreshed = phone.republish(&made, &[]).is(200);
    phone.republish(&refreshed, &setting(CY, &client, None)).warns(403, 139);
    phone.publish(&signed(&[&of_user, &of_client], &[])).is(200);

    north.behind_core(IMPU).watch(CY).warns(403, 139);
    let (mut watcher, info) = (north.behind_core(IMPU), [(INFO, "info", mcptt_info(&of_user))]);
    watcher.send("SUBSCRIBE", (MULTIPART, &body_of(&[info[0].clone(), hider.signatures(&info)]))).is(200);
    assert!(hider.reveal(&watcher.answers(200, "").lacks(&client)).contains(&client));
}
