#![no_main]

use shardfs::fuzzing;

libfuzzer_sys::fuzz_target!(init: fuzzing::seed("tree_node"), |bytes: &[u8]| {
    fuzzing::tree_node(bytes);
});
