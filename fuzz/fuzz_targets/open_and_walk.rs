#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| satchelfs::fuzz::open_and_walk(input));
