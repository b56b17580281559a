#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("label"), |bytes: &[u8]| {
    fuzzing::label(bytes);
});
