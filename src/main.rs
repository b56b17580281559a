//! The `shardfs` binary.

fn main() -> std::process::ExitCode {
    shardfs::main()
}
