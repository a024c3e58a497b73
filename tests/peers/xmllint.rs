//! What we store, libxml2 can read; and what it reads, we do not call malformed.

use std::process::Command;

use crate::support::*;

const DECLARATIONS: [&str; 18] = [
    "<?xml version='1.0'?>",
    "<?xml\nversion = \"1.0\"\tencoding='utf-8' standalone='no' ?>",
    "\u{feff}<?xml version='1.1' standalone='yes'?>",
    "<?xml?>",
    "<?xml version='2.0'?>",
    "<?xml version=''?>",
    "<?xml version='1.0x'?>",
    "<?xml versions='1.0'?>",
    "<?xml version:a='1.0'?>",
    "<?xml encoding='UTF-8'?>",
    "<?xml version='1.0' standalone='maybe'?>",
    "<?xml version='1.0' standalones='yes'?>",
    "<?xml version='1.0' standalone='yes' encoding='UTF-8'?>",
    "<?xml version='1.0'encoding='UTF-8'?>",
    "<?XML version='1.0'?>",
    " <?xml version='1.0'?>",
    "\u{feff}\u{feff}",
    "<?xml-stylesheet href='a'?>",
];

/// Pieces of markup, good and bad, for the inside of an extension.
const PIECES: [&str; 44] = [
    "<a>",
    "</a>",
    "</a >",
    "<a/>",
    "<x:a/>",
    "<x:a",
    "<a",
    "<xml:a",
    "<xmlns:a",
    "<x:",
    "<",
    ">",
    "/>",
    " ",
    "\n",
    ":",
    "1",
    "é",
    "\u{b7}",
    "\u{d7}",
    " b='1'",
    " x:b=\"'\"",
    " xmlns:p=''",
    " xmlns:p='urn:x' p:b='2'",
    " xmlns=''",
    " xmlns:xmlns='urn:x'",
    " xmlns:xml='urn:x'",
    " xmlns:xml='http://www.w3.org/XML/1998/namespace'",
    " xmlns:='urn:x'",
    " c='&#xD800;'",
    "&#0;",
    "&#x110000;",
    "&#xFFFE;",
    "&#233;",
    "&amp;",
    "&e;",
    "\u{1}",
    "\u{ffff}",
    "<!--",
    "-->",
    "<![CDATA[",
    "]]>",
    "<?p",
    "?>",
];

fn cases() -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut some = |most| -> String {
        (0..random.usize(..=most)).map(|_| PIECES[random.usize(..PIECES.len())]).collect()
    };
    let shapes = [
        ("", ""),
        ("<a", "/>"),
        ("<x:", "/>"),
        ("<?p", "?>"),
        ("<!--", "-->"),
        ("<![CDATA[", "]]>"),
        ("<a b='", "'/>"),
    ];
    let mut contents = Vec::new();
    for (before, after) in shapes {
        contents.extend(
            PIECES
                .iter()
                .flat_map(|piece| [piece.to_string(), piece.repeat(2)])
                .map(|middle| [before, &middle, after].concat()),
        );
        contents.extend((0..150).map(|_| [before, &some(4), after].concat()));
    }
    // XML forbids any attribute twice, and libxml2 overlooks this one.
    contents.retain(|content| content.matches("xmlns:xml=").count() < 2);
    let documents =
        contents.iter().map(|content| group(FIRE, &[], &format!("<x:y xmlns:x='urn:x'>{content}</x:y>")));
    documents.chain(DECLARATIONS.map(|declaration| declaration.to_owned() + &group(FIRE, &[], ""))).collect()
}

#[test]
fn we_and_xmllint_agree_on_what_is_well_formed() {
    let (north, cases) = (Provider::new("north").started(), cases());
    let names: Vec<_> = (0..cases.len()).map(|number| format!("{number}.xml")).collect();
    for (name, case) in names.iter().zip(&cases) {
        std::fs::write(north.path(name), case).unwrap();
    }
    let complaints = Ran::of(
        Command::new("xmllint").args(["--noout", "--nonet"]).args(&names).current_dir(north.path("")),
    )
    .err;
    let refused: Vec<_> = complaints
        .lines()
        .filter(|line| line.contains(" error : "))
        .filter_map(|line| line.split(':').next())
        .collect();

    let (fire, mut ana) = (north.create("fire", &[], ""), north.user("ana").connect());
    let (mut stored, mut disputed) = (0, Vec::new());
    for (name, case) in names.iter().zip(&cases) {
        let answer = ana.try_send("PUT", &fire, Some((GROUP, case.as_bytes()))).unwrap();
        stored += usize::from(answer.status() == 200);
        if (answer.status() == 200) == refused.contains(&name.as_str()) {
            disputed.push(format!(
                "{}: {:?}",
                answer.status(),
                case.replace("\n  ", "")
                    .rsplit("</list>")
                    .next()
                    .filter(|_| case.starts_with("<group"))
                    .or(case.split("<group").next())
            ));
        }
    }
    assert!(disputed.is_empty(), "{}", disputed.join("\n"));
    assert!(stored > 300 && cases.len() - stored > 300);
}
