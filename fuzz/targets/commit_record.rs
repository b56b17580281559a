#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("commit_record"), |bytes: &[u8]| {
    fuzzing::commit_record(bytes);
});
