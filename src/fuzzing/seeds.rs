//! The inputs that fuzzing starts from, and those that it has found.

#[test]
fn every_seed_and_every_past_finding_passes() {
    let targets = [
        ("uri", super::uri as fn(&[u8])),
        ("selector", super::selector),
        ("id", super::id),
        ("asserted_identity", super::asserted_identity),
        ("gmop", super::gmop),
        ("edit", super::edit),
        ("view", super::view),
        ("response", super::response),
        ("sip", super::sip),
        ("hello", super::hello),
        ("mikey", super::mikey),
        ("hiding", super::hiding),
        ("mcptt", super::mcptt),
    ];
    for (name, target) in targets {
        let inputs =
            std::fs::read_dir(format!("{}/tests/fuzz_inputs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(inputs.map(|input| target(&std::fs::read(input.unwrap().path()).unwrap())).count() > 0);
    }
}
