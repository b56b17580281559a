#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("stream"), |bytes: &[u8]| {
    fuzzing::stream(bytes);
});
