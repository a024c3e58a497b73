//! Seeded property tests of views.

use proptest::prelude::*;

use super::rights::{Principal, Role};
use super::{Checks, Group, Identity, ns};
use crate::xcap::property_tests::seeded;

/// Places outside the list where a document can name the member `#`.
const MENTIONS: [&str; 17] = [
    "<x:map xmlns:x='urn:x' href='https://gis.example/?unit=#&amp;zoom=3'/>",
    "<x:code xmlns:x='urn:x'>unit_#_7|lead=#+#</x:code>",
    "<x:a xmlns:x='urn:x:#' x:b='1'/>",
    "<gi:anyExt xmlns:x='https://h/#'><gi:mcptt-speech x:b='1'/></gi:anyExt>",
    "<gi:owner>*#*</gi:owner>",
    "<cp:ruleset><cp:rule id='ID'><cp:conditions><x:near xmlns:x='urn:x' whom='#'/></cp:conditions></cp:rule></cp:ruleset>",
    "<cp:ruleset><cp:rule id='ID'><cp:conditions><cp:sphere value='with-#'/></cp:conditions></cp:rule></cp:ruleset>",
    "<cp:ruleset><cp:rule id='ID'><cp:conditions><cp:identity><x:one xmlns:x='urn:x' id='#'/></cp:identity></cp:conditions></cp:rule></cp:ruleset>",
    "<!-- was <entry uri='#'/> -->",
    "<?note #?>",
    "<gi:owner>ask #.</gi:owner>",
    "<x:lead xmlns:x='urn:x' who='#'/>",
    "<x:a xmlns:x='urn:x'><x:b>a<![CDATA[ # ]]></x:b></x:a>",
    "<x:link xmlns:x='urn:x' to='https://h/lists/users/#/index'/>",
    "<cp:ruleset><cp:rule id='ID'><cp:conditions><cp:identity><cp:one id='#'/></cp:identity></cp:conditions></cp:rule></cp:ruleset>",
    "<cp:ruleset><cp:rule id='ID'><cp:conditions><cp:identity><cp:one id='sip:m0@h'/><cp:one id='#'/></cp:identity></cp:conditions></cp:rule></cp:ruleset>",
    "<cp:ruleset><cp:rule id='ID'><cp:conditions><cp:identity><cp:many><cp:except id='#'/></cp:many></cp:identity></cp:conditions></cp:rule></cp:ruleset>",
];

const ENTRIES: [&str; 5] = [
    "<entry uri='#' buddy='sip:m0@h'><!-- sip:m0@h --><x:boss xmlns:x='urn:x'>m0@h</x:boss></entry>",
    "<entry uri='#'/>",
    "\n  <entry uri='#'><gi:user-priority>1</gi:user-priority></entry>",
    "<!-- # --><entry uri = \"#\" />",
    "<entry uri='#-ptt'><gi:mcdata-mcdata-id uri='#'/></entry>",
];

fn document(entries: &[&str], mentions: &[(&str, usize)]) -> String {
    let member = |number: usize| format!("sip:m{}@h", number % entries.len());
    let list: Vec<String> =
        entries.iter().enumerate().map(|(number, entry)| entry.replace('#', &member(number))).collect();
    let rest: Vec<String> = mentions
        .iter()
        .enumerate()
        .map(|(id, (mention, number))| {
            mention.replace('#', &member(*number)).replace("ID", &format!("r{id}"))
        })
        .collect();
    format!(
        "<group xmlns='{}' xmlns:cp='{}' xmlns:gi='{}'><list-service uri='sip:g@h'><list>{}</list>{}</list-service></group>",
        ns::LIST_SERVICE,
        ns::POLICY,
        ns::GROUP_INFO,
        list.concat(),
        rest.join("\n")
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    /// Selectors and their errors see only the view, so what it lacks they cannot reveal.
    #[test]
    fn no_view_reveals_a_hidden_member_and_every_view_is_a_valid_group(
        entries in prop::collection::vec(prop::sample::select(&ENTRIES[..]), 1..9),
        mentions in prop::collection::vec((prop::sample::select(&MENTIONS[..]), 0..9_usize), 0..6),
        (reader, is_gms, is_untrusted) in (0..9_usize, any::<bool>(), any::<bool>()),
    ) {
        let group = Group::checked(document(&entries, &mentions), Checks::default()).unwrap();
        let reader = (!is_gms).then_some(reader % entries.len());
        let identity: Identity = reader.map_or("sip:gms@h".into(), |reader| format!("sip:m{reader}@h")).parse().unwrap();
        let principal = Principal { identity: &identity, role: if is_gms { Role::Gms } else { Role::User }, is_admin: false, is_untrusted };
        let view = principal.view(&"sip:owner@h".parse().unwrap(), &group).unwrap();

        let shown = Group::checked(String::from_utf8(group.render(&view).into()).unwrap(), Checks::default()).unwrap();
        prop_assert_eq!(shown.has_member(&identity), !is_gms);
        prop_assert!(!shown.text().contains("<cp:conditions></cp:conditions>"), "{}", shown.text());
        for hidden in (0..entries.len()).filter(|member| Some(*member) != reader) {
            prop_assert!(!shown.text().contains(&format!("m{hidden}@")), "{}", shown.text());
        }
    }
}
