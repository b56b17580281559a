#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("piece_header"), |bytes: &[u8]| {
    fuzzing::piece_header(bytes);
});
