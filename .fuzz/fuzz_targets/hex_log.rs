#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| cellbridge::fuzzing::hex_log(data));
