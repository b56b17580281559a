#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("segment_map"), |bytes: &[u8]| {
    fuzzing::segment_map(bytes);
});
