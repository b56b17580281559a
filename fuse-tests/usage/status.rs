//! What a person or a script is told: `status` in its three forms, the hook, the log, and exit codes.

use std::fs;
use std::process::Stdio;

use serde_json::json;

use super::Site;
use crate::rig::{MIB, eventually, noise};

#[test]
fn status_answers_in_text_json_and_metrics() {
    let site = Site::with("--spare extra", "");
    site.write("mnt/f", noise(1, 2 * MIB));
    site.sh("shardfs sync mnt; shardfs status mnt")
        .says("healthy")
        .says("2 more")
        .says("4+2")
        .says("never");
    for (before, target) in [
        ("shardfs scrub mnt", "mnt"),
        ("true", "pool"),
        ("shardfs unmount mnt", "pool"),
    ] {
        site.sh(before);
        let status = site.sh(&format!("shardfs status {target} --json")).json();
        let summary = ["state", "data", "parity", "codec", "can_lose"].map(|key| &status[key]);
        assert_eq!(json!(summary), json!(["healthy", 4, 2, "rs", 2]));
        assert!((2 << 20..3 << 20).contains(&status["used_bytes"].as_u64().unwrap()));
        assert!(status["free_bytes"].as_u64().unwrap() > 0 && status["last_scrub"].is_string());
        let shard = |n: usize| json!(["location", "state", "errors"].map(|key| &status["shards"][n][key]));
        assert_eq!(
            [shard(0), shard(6)],
            [
                json!([site.path("d0"), "ok", 0]),
                json!([site.path("extra"), "spare", 0])
            ]
        );
        let metrics = site.sh(&format!("shardfs status {target} --prometheus"));
        metrics
            .says("\nshardfs_can_lose 2\n")
            .says("\nshardfs_state{state=\"healthy\"} 1\n");
    }
    site.try_sh("mv d1 away; shardfs status pool")
        .exits(3)
        .says("degraded")
        .says("1 more")
        .says("shardfs shard replace");
    let failed = site.try_sh("mv d2 d3 away; shardfs status pool --json").exits(4).json();
    assert_eq!(
        json!([failed["state"], failed["can_lose"], failed["shards"][1]["state"]]),
        json!(["failed", 0, "missing"])
    );
    site.try_sh("mv d? extra away; shardfs status pool --prometheus")
        .exits(4)
        .says("{state=\"failed\"} 1");
}

#[test]
fn status_shows_a_running_job() {
    let site = Site::mounted();
    site.write("mnt/f", noise(1, 16 * MIB));
    let mut scrub = site
        .command("shardfs")
        .args(["scrub", "mnt", "--rate", "256K"])
        .spawn()
        .unwrap();
    eventually("the scrub is shown", || {
        site.sh("shardfs status mnt").stdout.contains("running:")
    });
    scrub.kill().unwrap();
    scrub.wait().unwrap();
    site.finish();
}

#[test]
fn colour_and_progress_are_for_terminals() {
    let site = Site::mounted();
    site.write("mnt/f", noise(1, MIB));
    let on_terminal = |command: &str| site.sh(&format!("TERM=xterm script -qec '{command}' /dev/null")).stdout;
    assert!(on_terminal("env -u NO_COLOR shardfs status mnt").contains('\u{1b}'));
    assert!(!on_terminal("NO_COLOR=1 shardfs status mnt").contains('\u{1b}'));
    assert!(on_terminal("stty cols 100 rows 24; shardfs scrub mnt --rate 2M").contains(" left"));
    let piped = site.sh("shardfs status mnt; shardfs scrub mnt");
    assert!(!piped.stdout.contains('\u{1b}') && piped.stderr.is_empty(), "{piped:?}");
    site.finish();
}

#[test]
fn the_hook_hears_of_each_change_through_its_environment() {
    let site = Site::empty();
    site.write("hook", "#!/bin/sh\necho \"$SHARDFS_PREVIOUS_STATE>$SHARDFS_STATE $SHARDFS_CAN_LOSE $1 $SHARDFS_DETAILS\" >> \"$SHARDFS_POOL/heard\"\n");
    site.sh(
        r#"chmod +x hook; shardfs init pool a b 'c;$(d)'; echo 'hook = ["../hook", "$HOME *"]' >> pool/pool.toml
        shardfs mount pool mnt; mv c* away"#,
    );
    let heard = || fs::read_to_string(site.path("pool/heard")).unwrap_or_default();
    eventually("the hook hears of the loss", || {
        site.try_sh("date > mnt/f; shardfs sync mnt; shardfs status mnt");
        heard().contains("healthy>degraded 0 $HOME * ")
    });
    assert!(heard().contains("/c;$(d)"), "{}", heard());
    site.sh("mv away 'c;$(d)'");
    eventually("the hook hears of the return", || {
        heard().contains("degraded>healthy 1")
    });
    site.finish();
}

#[test]
fn without_syslog_the_daemon_logs_a_few_lines_in_the_pool_directory() {
    Site::empty().in_namespace(
        "[ ! -e /dev/log ] || mount --bind /dev/null /dev/log
        shardfs init pool d{0..5}; shardfs mount pool mnt; rm -r d1
        for n in $(seq 200); do echo $n > mnt/f; sync mnt/f; done
        until grep -q d1 pool/log; do shardfs status mnt || sleep 0.1; done
        shardfs unmount mnt; test $(wc -l < pool/log) -lt 20",
    );
}

#[test]
fn a_closed_pipe_is_no_panic_and_a_full_disk_is_an_error() {
    let site = Site::empty();
    site.sh("shardfs init pool a b c; shardfs snapshot create pool s");
    for command in [
        "--help",
        "completions bash",
        "status pool",
        "snapshot list pool --json",
        "fsck pool",
        "init pool2 x y",
        "status absent",
    ] {
        let closed = || Stdio::from(std::io::pipe().unwrap().1);
        let status = site
            .command("shardfs")
            .args(command.split(' '))
            .stdout(closed())
            .stderr(closed())
            .status()
            .unwrap();
        assert_eq!(status.code(), Some(command.ends_with("absent").into()), "{command}");
    }
    site.refuses("shardfs status pool > /dev/full", "No space left");
}

#[test]
fn exit_codes_tell_usage_from_failure() {
    let site = Site::empty();
    site.sh("shardfs init pool a b c");
    for (command, code) in [
        ("", 2),
        ("nonsense", 2),
        ("status", 2),
        ("status pool --json --prometheus", 2),
        ("status absent", 1),
        ("status mnt", 1),
        ("fsck", 16),
        ("fsck pool --discard-lost", 16),
        ("fsck absent", 8),
        ("scrub pool --rate fast", 16),
        ("scrub absent", 8),
        ("mount pool mnt --cache lots", 2),
        ("mount pool mnt -o nonsense", 2),
        ("mount absent mnt", 1),
        ("init pool2 --codec nonsense", 2),
        ("snapshot create pool", 2),
        ("snapshot delete pool absent --json", 1),
        ("unmount absent", 1),
        ("gc absent", 1),
    ] {
        let outcome = site.try_sh(&format!("shardfs {command}")).exits(code);
        assert!(outcome.stdout.is_empty() && !outcome.stderr.is_empty(), "{outcome:?}");
    }
}
