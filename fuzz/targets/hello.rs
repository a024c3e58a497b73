#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| xcap_gateway::fuzzing::hello(data));
