#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("control_message"), |bytes: &[u8]| {
    fuzzing::control_message(bytes);
});
