#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| cellbridge::fuzzing::stored_readings(data));
