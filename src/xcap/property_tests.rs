//! Seeded property tests of selectors and edits.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::edit;
use super::selector::{Name, Namespaces, NodeSelector, Step, Terminal, encode_steps};
use super::xml::{self, Escaped, XmlLimits};
use super::{XcapUri, node};

const NAMESPACES: Namespaces = Namespaces { default: "urn:d", bound: &[] };

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(4825),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn element() -> impl Strategy<Value = String> {
    let filler = || {
        prop::sample::select(
            &["", " ", "\r\n\t", "é&amp;>", "<!-- <a> -->", "<?p <b/> ?>", "<![CDATA[</a>]]>"][..],
        )
    };
    let start = || {
        (
            prop::sample::select(&["a", "b", "p:a"][..]),
            prop::sample::select(&["", " ", " k='1'", "\nk = \"2\" j='/>'", " p:k='1'"][..]),
        )
    };
    start().prop_map(|(name, attributes)| format!("<{name}{attributes}/>")).prop_recursive(
        3,
        20,
        4,
        move |inner| {
            (start(), prop::collection::vec((filler(), inner), 0..4), filler()).prop_map(
                |((name, attributes), children, last)| {
                    let content: Vec<String> =
                        children.into_iter().map(|(filler, child)| filler.to_owned() + &child).collect();
                    format!("<{name}{attributes}>{}{last}</{name} >", content.concat())
                },
            )
        },
    )
}

fn document() -> impl Strategy<Value = String> {
    prop::collection::vec(element(), 0..4).prop_map(|children| {
        format!("\u{feff}<!--x--><r xmlns='urn:d' xmlns:p='urn:p'>{}</r>\n", children.join(" "))
    })
}

fn selector(terminal: &'static str) -> impl Strategy<Value = NodeSelector> {
    let step = "/(a|b|p:a|\\*)(\\[[1-3]\\])?(\\[@k='1'\\])?";
    prop::collection::vec(step, 1..3)
        .prop_map(move |steps| parse(&format!("r{}{terminal}?xmlns(p=urn:p)", steps.concat())))
}

fn parse(selector: &str) -> NodeSelector {
    NodeSelector::of(&XcapUri::parse(&format!("d/~~/{selector}")).unwrap(), NAMESPACES, 64).unwrap().unwrap()
}

fn get(text: &str, selector: &NodeSelector) -> Option<String> {
    node::read(&xml::parse(text, XmlLimits::NONE).unwrap(), selector)
}

/// Whether `longer` is `shorter` with `part` put in somewhere, and nothing else.
fn differs_by(longer: &str, shorter: &str, part: &str) -> bool {
    (0..longer.len()).any(|at| {
        longer.get(at..at + part.len()) == Some(part)
            && xml::splice(longer, at..at + part.len(), "") == shorter
    })
}

proptest! {
    #![proptest_config(ProptestConfig { max_global_rejects: 100_000, ..seeded(300) })]

    #[test]
    fn get_after_put_returns_the_element_and_no_other_byte_changes(text in document(), selector in selector(""), body in element()) {
        let edited = edit::put(&text, &selector, &body, XmlLimits::default());
        prop_assume!(edited.is_ok());
        let edited = edited.unwrap();
        prop_assert_eq!(get(&edited.text, &selector), Some(body.clone()));
        prop_assert_eq!(edited.created, get(&text, &selector).is_none());

        let after = xml::parse(&edited.text, XmlLimits::NONE).unwrap();
        let new = node::locate(&after, &selector.steps).unwrap();
        let undone = xml::splice(&edited.text, new.range(), &get(&text, &selector).unwrap_or_default());
        // An empty parent must be opened to take a child.
        let closing = format!("></{}>", xml::qualified_name(new.parent().unwrap()));
        let closed = xml::splice(&undone, new.range().start - 1..new.range().start - 1 + closing.len(), "/>");
        prop_assert!(undone == text || (edited.created && closed == text));
    }

    #[test]
    fn get_after_put_returns_the_attribute_and_no_other_byte_changes(text in document(), selector in selector("/@k"), value in "\\PC{0,8}") {
        let body = format!("\"{}\"", Escaped(&value));
        let edited = edit::put(&text, &selector, &body, XmlLimits::default());
        prop_assume!(edited.is_ok());
        let edited = edited.unwrap().text;
        prop_assert_eq!(get(&edited, &selector), Some(body.clone()));
        match get(&text, &selector) {
            Some(old) => prop_assert_eq!(edit::put(&edited, &selector, &old, XmlLimits::default()).unwrap().text, text),
            None => prop_assert!(differs_by(&edited, &text, &[" k=", &body].concat())),
        }
    }

    #[test]
    fn delete_takes_out_the_element_and_nothing_else(text in document(), selector in selector("")) {
        let edited = edit::delete(&text, &selector);
        prop_assume!(edited.is_ok());
        let edited = edited.unwrap();
        prop_assert_eq!(get(&edited, &selector), None);
        prop_assert!(differs_by(&text, &edited, &get(&text, &selector).unwrap()));
    }

    #[test]
    fn selectors_round_trip_through_a_uri(
        parts in prop::collection::vec((prop::option::of(("[a-zé_][a-z0-9.-]{0,4}", any::<bool>())), prop::option::of(0..1000_usize), prop::option::of("[\\PC\t\n&&[^.]]{0,12}")), 1..5),
        namespace in "urn:[a-z()^%&?#/=]{1,8}",
    ) {
        let name = |(local, is_prefixed): (String, bool)| Name { prefix: is_prefixed.then(|| "p".into()), namespace: Some(if is_prefixed { namespace.clone() } else { "urn:d".into() }), local };
        let test = |value| (Name { prefix: None, namespace: None, local: "k".into() }, value);
        let steps: Vec<Step> = parts.into_iter().map(|(named, position, value)| Step { name: named.map(name), position, attribute: value.map(test) }).collect();
        prop_assert_eq!(parse(&encode_steps(&steps)), NodeSelector { steps, terminal: Terminal::Element });
    }
}
