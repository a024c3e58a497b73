//! What the fuzz targets in `fuzz/` run: each of our parsers, with what must hold of its result.
//! The tests below run the same on the seeds and on every input that ever failed.

#![allow(clippy::unwrap_used, clippy::missing_panics_doc, missing_docs, reason = "a panic is the finding")]

use http::{HeaderMap, HeaderValue};

use crate::group::gmop::{Operation, Phase};
use crate::group::rights::{Principal, Role};
use crate::group::{self, Checks, Group, GroupId, Pattern, PatternSet, Resource};
use crate::hiding::{Canonical, SignedPart, UriHost, XmlKeys};
use crate::identity::header::{self, ASSERTED_IDENTITY};
use crate::keys::response::Response;
use crate::mcptt::configuration::Configuration;
use crate::mcptt::info::{self, Info, Parameter};
use crate::mcptt::place::Path;
use crate::mcptt::regroup::Notice;
use crate::mcptt::settings::{self, Entity, Settings};
use crate::mikey::{Message, Parameters};
use crate::sip::authorisation;
use crate::sip::calls::Question;
use crate::sip::message::framing::{self, Frame};
use crate::sip::message::{Reply, mime};
use crate::sip::notifier::body::Body;
use crate::upstream::response::Decoder;
use crate::xcap::selector::encode_steps;
use crate::xcap::xml::{self, XmlLimits};
use crate::xcap::{NodeSelector, XcapUri, diff, node, patch};

pub fn uri(data: &[u8]) {
    let Some(uri) = str::from_utf8(data).ok().and_then(|text| XcapUri::parse(text).ok()) else { return };
    assert!(
        uri.segments().all(|segment| segment != ".." && !segment.contains(|c: char| c.is_ascii_control()))
    );
    if let Some(path) = Path::of(&uri) {
        assert_eq!(
            XcapUri::parse(&path.selector())
                .ok()
                .map(|uri| Path::of(&uri).unwrap())
                .as_ref()
                .unwrap_or(&path),
            &path
        );
    }
    if let resource @ Resource::Group(group::Address::Id(_)) = Resource::of(&uri) {
        let respelt = XcapUri::parse(&group::Directory::CURRENT.respell(&uri)).unwrap();
        assert_eq!(
            (Resource::of(&respelt), respelt.node_selector(), respelt.query()),
            (resource, uri.node_selector(), uri.query())
        );
    }
}

fn parse_selector(text: &str) -> Option<NodeSelector> {
    NodeSelector::of(&XcapUri::parse(&format!("d/~~/{text}")).ok()?, group::GROUPS.namespaces, 64).ok()?
}

pub fn selector(data: &[u8]) {
    let Some(selector) = str::from_utf8(data).ok().and_then(parse_selector) else { return };
    let encoded = encode_steps(&selector.steps);
    // Decoded dots can look like a way out of the document, which is refused however they are spelt.
    if XcapUri::parse(&format!("d/~~/{encoded}")).is_ok() {
        assert_eq!(parse_selector(&encoded).unwrap().steps, selector.steps);
    }
}

pub fn id(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    if let Ok(id) = text.parse::<GroupId>() {
        assert_eq!(id.as_str().parse().as_ref(), Ok(&id));
        assert_eq!(
            Resource::of(&XcapUri::parse(&group::Directory::CURRENT.selector(&id)).unwrap_or_default())
                .group_id()
                .unwrap_or(&id),
            &id
        );
    }
    if let Ok(pattern) = text.parse::<Pattern>() {
        assert_eq!(pattern.to_string().parse().as_ref(), Ok(&pattern));
        let example = pattern.example("user", 1);
        assert!(example.is_none_or(|id| [pattern].into_iter().collect::<PatternSet>().contains(&id)));
    }
}

pub fn asserted_identity(data: &[u8]) {
    let read = |value| header::read(&HeaderMap::from_iter([(ASSERTED_IDENTITY, value)]), &ASSERTED_IDENTITY);
    if let Ok(Ok(Some(identity))) = HeaderValue::from_bytes(data).map(read) {
        let value = header::value(&identity);
        assert_eq!(value.to_str().unwrap().matches('"').count(), 2);
        assert_eq!(read(value), Ok(Some(identity)));
    }
}

pub fn gmop(data: &[u8]) {
    match Operation::parse(data, XmlLimits::default()) {
        Ok(Operation::Mark(_, proposal)) => {
            let again = Operation::parse(proposal.request(Phase::Check).as_bytes(), XmlLimits::NONE).unwrap();
            assert!(matches!(again, Operation::Mark(Phase::Check, again) if again.mark == proposal.mark));
        }
        Ok(Operation::Form(document)) => drop(xml::parse(&document, XmlLimits::NONE).unwrap()),
        _ => {}
    }
}

/// A selector, a body and a document, on three lines or more.
pub fn edit(data: &[u8]) {
    let mut parts = str::from_utf8(data).unwrap_or_default().splitn(3, '\n');
    let (Some(selector), Some(body), Some(text)) =
        (parts.next().and_then(parse_selector), parts.next(), parts.next())
    else {
        return;
    };
    if xml::parse(text, XmlLimits::default()).is_err() {
        return;
    }
    let read = |text: &str| node::read(&xml::parse(text, XmlLimits::NONE).unwrap(), &selector);
    if let Ok(edited) = crate::xcap::edit::put(text, &selector, body, XmlLimits::default()) {
        assert_eq!(
            read(&edited.text).unwrap(),
            body.trim_start_matches('\u{feff}').trim_matches(xml::WHITESPACE)
        );
        if let Some(patch) = patch::between(text, &edited.text) {
            xml::parse(&patch, XmlLimits::NONE).unwrap();
        }
    }
    if let Ok(edited) = crate::xcap::edit::delete(text, &selector) {
        assert_eq!(read(&edited), None);
    }
}

/// Every view of a valid group is well-formed, and lists nobody else.
pub fn view(data: &[u8]) {
    let Ok(group) = xml::decode(data).and_then(|text| Group::checked(text.into(), Checks::default())) else {
        return;
    };
    let (reader, other) = ("sip:a@h".parse().unwrap(), "sip:b@h".parse().unwrap());
    let view =
        Principal { identity: &reader, role: Role::User, is_admin: false, is_untrusted: true }.own_entry();
    let shown = String::from_utf8(group.render(&view).into()).unwrap();
    let document = xml::parse(&shown, XmlLimits::NONE).unwrap();
    let is_secret =
        group.has_member(&other) && group.regrouping().temporary.is_none() && !group.has_member(&reader);
    assert!(
        !is_secret
            || document
                .descendants()
                .all(|node| !node.has_tag_name("entry") || xml::attribute(node, "uri") != Some("sip:b@h"))
    );
}

pub fn response(data: &[u8]) {
    let in_pieces = |size: usize| {
        let mut decoder = Decoder::new(false, 1000);
        let outcome = data.chunks(size).chain([&[][..]]).find_map(|piece| decoder.take(piece).transpose());
        outcome.unwrap().ok().map(|whole| (whole.response.status(), whole.response.into_body()))
    };
    assert_eq!(in_pieces(3), in_pieces(data.len() + 1));
}

pub fn sip(data: &[u8]) {
    let mut stream = framing::Stream::default();
    stream.buffer.extend_from_slice(data);
    for frame in std::iter::from_fn(|| stream.next(4096)).chain(framing::datagram(data, 4096)) {
        let (Frame::Request(request) | Frame::Unacceptable(request, _)) = frame else { continue };
        // Whatever is echoed, the answer is one head and no more.
        let answer = Reply::ok().into_bytes(&request, ([127, 0, 0, 1], 1).into());
        assert_eq!(memchr::memmem::find(&answer, b"\n\r\n"), Some(answer.len() - 3));
        for contact in request.headers.values("Contact") {
            let _ = contact.uri().parse::<crate::hop::Hop>();
        }
        let _ =
            mime::parts(&request.headers, &request.body).map(|parts| Body::of(&parts, XmlLimits::default()));
        let _ = mime::parts(&request.headers, &request.body)
            .map(|parts| authorisation::body::Body::of(&parts, XmlLimits::default()));
        let _ = (Question::of(&request, XmlLimits::default()), request.headers.warnings().count());
        let mut states = diff::States::new();
        if diff::apply(
            &mut states,
            str::from_utf8(&request.body).unwrap_or_default(),
            XmlLimits::default(),
            |_| true,
            |_| false,
        )
        .is_ok()
        {
            xml::parse(
                &diff::write(&"http://h".parse().unwrap(), &diff::States::new(), &states.into(), true, 300)
                    .xml,
                XmlLimits::NONE,
            )
            .unwrap();
        }
    }
}

/// The bodies of TS 24.379, and configuration documents.
pub fn mcptt(data: &[u8]) {
    let limits = XmlLimits::default();
    let Some(document) = str::from_utf8(data).ok().and_then(|text| xml::parse(text, limits).ok()) else {
        return;
    };
    let (information, user) = (Info(&document), "sip:a@h".parse().unwrap());
    let _ = (information.is_half_hidden(), information.id::<GroupId>(Parameter::AssociatedGroup));
    if let Some(text) = information.text(Parameter::RequestUri) {
        let written = info::write([(Parameter::RequestUri, text.as_str())]);
        assert_eq!(
            Info(&xml::parse(&written, XmlLimits::NONE).unwrap()).text(Parameter::RequestUri),
            Some(text)
        );
    }
    if let Ok(Notice { id, creates: Some(regroup) }) = Notice::read(&document) {
        assert!(regroup.groups.iter().all(|group| group.id != id.id));
        assert_eq!(serde_json::from_value(serde_json::json!(regroup)).ok(), Some(regroup));
    }
    // What a call server is told is what the client has said, and is about no other client.
    if let Ok((Some(client), read)) = Settings::read(&document, None) {
        let entity = Entity {
            client: &client,
            impu: &user,
            expires: String::new(),
            settings: &read,
            active_profile: read.selected_profile,
        };
        let written = settings::write([entity]);
        let (id, again) = Settings::read(&xml::parse(&written, XmlLimits::NONE).unwrap(), None).unwrap();
        assert_eq!(
            (id, again.answer_mode, again.selected_profile),
            (Some(client), read.answer_mode, read.selected_profile)
        );
    }
    let checked =
        |index| Configuration::checked(document.input_text().into(), &Path::of_profile(&user, index), limits);
    assert!(checked(0).is_err() || checked(1).is_err());
}

pub fn hello(data: &[u8]) {
    use crate::tls::hello::{Offer, is_partial};
    // What follows the first record changes nothing.
    if !is_partial(data) && data.first() == Some(&22) {
        assert_eq!(Offer::read(data), Offer::read(&[data, b"more"].concat()));
    }
}

pub fn mikey(data: &[u8]) {
    if let Ok(message) = Message::parse(data) {
        // No part of a message can be left out, and nothing can follow it.
        assert!(data.split_last().is_some_and(|(_, shorter)| Message::parse(shorter).is_err()));
        assert!(Message::parse(&[data, &[0]].concat()).is_err());
        assert_eq!(Message::parse(data).unwrap().digest(), message.digest());
    }
    let parameters = Parameters::from_bytes(data).ok().filter(|parameters| parameters.purpose <= 6);
    if let Some((bytes, parameters)) =
        parameters.and_then(|parameters| Some((parameters.to_bytes().ok()?, parameters)))
    {
        assert_eq!(Parameters::from_bytes(&bytes), Ok(parameters));
    }
}

/// Encrypted and signed XML, and a KMS's response.
pub fn hiding(data: &[u8]) {
    let (xml_keys, limits) = (XmlKeys::derive(&[7; 16].into(), 2 << 28, "sip:a@h"), XmlLimits::default());
    let Ok(text) = str::from_utf8(data) else { return };
    let _ = (xml_keys.reveal(text, limits), xml_keys.verify(data, &[], limits), Response::parse(text));
    let signatures = xml_keys.sign("a@h", data, Canonical::Exclusive);
    assert!(
        xml_keys
            .verify(signatures.as_bytes(), &[SignedPart { id: Some("a@h"), content: data }], limits)
            .is_ok()
    );
    let list = format!("<entry uri='{}'/>", xml_keys.hide_uri(text, UriHost::default()).unwrap());
    assert!(xml_keys.reveal(&list, XmlLimits::NONE).unwrap().uris.iter().all(|(clear, _)| clear == text));
    let Ok(document) = xml::parse(text, limits) else { return };
    for form in [Canonical::Inclusive, Canonical::Exclusive] {
        let once = form.write(document.root_element(), "");
        assert_eq!(form.write(xml::parse(&once, XmlLimits::NONE).unwrap().root_element(), ""), once);
    }
}

#[cfg(test)]
mod seeds;
