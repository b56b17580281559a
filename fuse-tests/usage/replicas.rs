//! `send`, `receive` and `replicate` as people run them: between mounts and bare pools, over ssh, and from a timer.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use super::Site;
use super::install::as_installed;
use crate::rig::{MIB, eventually};

/// Prints all that there is to say of each file in a tree.
const DESCRIBE: &str = r#"describe() (
    cd "$1"; export LC_ALL=C
    find . -print0 | sort -z | xargs -0 stat -c '%N %F %a %u:%g %h %s %t:%T %.9X %.9Y %.9Z %.9W'
    find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex
    find . -type f -size -100M -print0 | sort -z | xargs -0 cksum
    find . '(' -type f -o -type d ')' -print0 | sort -z | xargs -0 lsattr -d
)
same() { describe "$1" > one; describe "$2" > other; diff -a one other; }
"#;

/// The site's pool, and `pool2` mounted at `mnt2`.
fn two_pools(flags: &str) -> Site {
    let site = Site::mounted();
    site.sh(&format!(
        "mkdir mnt2; shardfs init pool2 e{{0..2}} {flags}; shardfs mount pool2 mnt2"
    ));
    site
}

fn finish(site: &Site) {
    site.sh("shardfs unmount mnt2; shardfs fsck pool2");
    site.finish();
}

fn sent_bytes(site: &Site, command: &str) -> usize {
    site.sh(&format!("shardfs {command} --json")).json()["sent_bytes"]
        .as_u64()
        .unwrap() as usize
}

#[test]
fn everything_arrives_in_a_pool_of_another_make_and_comes_back() {
    let site = two_pools("--codec raptorq --compress zstd --dedup --encrypt");
    site.sh(&format!(
        r#"{DESCRIBE} cd mnt; mkdir -p dir/deep empty; head -c 3M /dev/urandom > big; cp big dir/copy; seq 99999 > text
        ln text dir/deep/link; ln -s ../nowhere symlink; mkfifo fifo; mknod null c 1 3; mknod disk b 259 70000
        python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("socket")'
        truncate -s 1T sparse; echo middle | dd of=sparse bs=1M seek=5000 conv=notrunc status=none
        echo x > $'caf\xe9\n'; chown 123:456 text; chmod 4751 text; touch -d '1960-01-02 03:04:05.678' text
        setfacl -m u:7:rw big; setfacl -dm g:8:rx dir; setfattr -n user.big -v "$(seq -s, 9000)" .; setfattr -hn trusted.x symlink
        echo log > append; chattr +a append; chattr +i dir/copy; chattr +d empty; cd ..
        shardfs snapshot create mnt $'one\xff'
        echo more >> mnt/append; mv mnt/dir mnt/moved; rm mnt/text; setfacl -b mnt/big; fallocate -p -o 5000 -l 1M mnt/big
        shardfs snapshot create mnt two
        shardfs replicate mnt mnt2 --verify | grep 'Verified: 2 snapshots'
        diff <(shardfs snapshot list mnt --json) <(shardfs snapshot list mnt2 --json)
        same mnt/.snapshots/one* mnt2/.snapshots/one*; same mnt/.snapshots/two mnt2/.snapshots/two; same mnt mnt2
        test $(stat -c %b mnt2/sparse) -lt 9; test $(dd if=mnt2/sparse bs=1M skip=5000 count=1 | head -1) = middle
        if echo x > mnt2/moved/copy; then false; fi
        mkdir mnt3; shardfs init pool3 f0 f1; shardfs replicate mnt2 pool3; shardfs fsck pool3
        shardfs mount pool3 mnt3; same mnt mnt3; shardfs unmount mnt3"#
    ));
    let again = site.sh("shardfs replicate mnt mnt2 --json").json();
    assert!(again["snapshots"] == serde_json::json!([]) && again["sent_bytes"].as_u64().unwrap() < 200);
    finish(&site);
}

#[test]
fn streams_go_through_files_and_pipes_and_bad_ones_change_nothing() {
    let site = Site::mounted();
    site.sh(
        "head -c 3M /dev/urandom > mnt/f; mkdir mnt/.snapshots/one; echo new > mnt/g; mkdir mnt/.snapshots/two
        shardfs send mnt one > mnt/one.stream; cp mnt/one.stream .; shardfs unmount mnt
        shardfs send pool two --from one > two.stream; shardfs init pool2 e0 e1",
    );
    site.refuses("shardfs receive pool2 < two.stream", "lacks the base");
    site.refuses("head -c 2M one.stream | shardfs receive pool2", "ends before");
    site.refuses("shardfs receive pool2 < pool/pool.toml", "not a stream");
    site.refuses("shardfs receive pool2 < .", "cannot read the stream");
    site.refuses("shardfs send pool one > /dev/full", "No space left");
    site.refuses("shardfs send pool three > three.stream", "no snapshot named \"three\"");
    site.refuses("shardfs receive pool2 --into a/b < one.stream", "bad clone name");
    site.try_sh("shardfs replicate a:pool b:pool").exits(2);
    let status = site.sh("shardfs status pool2 --json").json();
    assert!(
        status["snapshots"] == 0 && status["notices"] == serde_json::json!([]),
        "{status}"
    );
    site.sh(
        "cat one.stream two.stream | shardfs receive pool2 --into c; shardfs send pool one | shardfs receive pool2
        shardfs replicate pool2 pool2 --clone c; shardfs fsck pool2; shardfs mount pool2 mnt
        grep new mnt/g mnt/.clones/c/g; cmp mnt/f mnt/.clones/c/.snapshots/one/f; shardfs unmount mnt",
    );
}

#[test]
fn a_mounted_destination_shows_each_update_and_its_open_files_stay_open() {
    let site = two_pools("");
    site.sh(
        "cd mnt; mkdir -p stays moves/inner goes; for f in same edited replaced deleted goes/f; do echo old > $f; done
        mkdir .snapshots/one; cd ..; shardfs replicate mnt mnt2
        mount -t tmpfs none mnt2/moves/inner; touch mnt2/moves/inner/mounted
        grep -r old mnt2; test ! -e mnt2/added",
    );
    let [same, edited] = ["mnt2/same", "mnt2/edited"].map(|name| File::open(site.path(name)).unwrap());
    site.sh(&format!(
        "{DESCRIBE} cd mnt; echo 'new and longer' > edited; echo new > tmp; mv tmp replaced; rm -r deleted goes; echo new > added
        mv moves stays/moved; chmod 700 stays; mkdir .snapshots/two; cd ..; shardfs replicate mnt mnt2
        test -e mnt2/stays/moved/inner/mounted; umount mnt2/stays/moved/inner
        test ! -e mnt2/deleted -a ! -e mnt2/goes/f -a ! -e mnt2/moves; same mnt mnt2"
    ));
    for (file, expected) in [(same, "old\n"), (edited, "new and longer\n")] {
        let mut bytes = [0; 100];
        let count = file.read_at(&mut bytes, 0).unwrap();
        assert_eq!(&bytes[..count], expected.as_bytes());
    }
    site.sh("echo mine > mnt2/same; echo theirs > mnt/other; mkdir mnt/.snapshots/three");
    site.refuses("shardfs replicate mnt mnt2", "has changed since the snapshot \"two\"");
    site.sh(&format!(
        "{DESCRIBE} shardfs replicate mnt mnt2 --force; same mnt mnt2; grep mine mnt2/.snapshots/before-receive-*/same"
    ));
    finish(&site);
}

#[test]
fn a_transfer_resumes_after_either_daemon_or_the_command_is_killed() {
    let site = two_pools("");
    site.sh("shardfs replicate mnt mnt2").says("has no snapshot");
    site.sh("head -c 40M /dev/urandom > mnt/f; mkdir mnt/.snapshots/one");
    let arrived_bytes = || {
        let status = site.sh("shardfs status pool2 --json").json();
        status["partial_snapshots"][0]["received_bytes"].as_u64().unwrap_or(0) as usize
    };
    for victim in ["pool", "pool2", "the command"] {
        let before = arrived_bytes();
        let mut command = site
            .command("shardfs")
            .args(["replicate", "mnt", "mnt2", "--rate", "4M"])
            .spawn()
            .unwrap();
        eventually("more has arrived", || arrived_bytes() > before + 4 * MIB);
        site.sh("shardfs sync mnt2");
        if victim == "the command" {
            command.kill().unwrap();
        } else {
            site.signal(victim, Signal::KILL);
            let point = victim.replace("pool", "mnt");
            site.sh(&format!(
                "flock {victim} true; umount -l {point}; shardfs mount {victim} {point}"
            ));
        }
        assert!(!command.wait().unwrap().success());
        eventually("the cut shows", || {
            site.sh("shardfs status mnt2").stdout.contains("--abort")
        });
        assert_eq!(site.sh("ls -A mnt2 mnt2/.snapshots | grep -v : | xargs").stdout, "\n");
    }
    assert!(sent_bytes(&site, "replicate mnt mnt2") < 29 * MIB);
    site.sh("cmp mnt/f mnt2/.snapshots/one/f; if shardfs status mnt2 | grep abort; then false; fi");

    // A transfer that is stuck holds up neither the source's gc nor an unmount.
    site.sh(
        "head -c 20M /dev/urandom > mnt/g; mkdir mnt/.snapshots/two; mkfifo stuck; exec 3<> stuck
        shardfs send mnt two > stuck & head -c 1M <&3 > /dev/null
        head -c 9M /dev/urandom > mnt/waste; sync mnt/waste; rm mnt/waste; shardfs gc mnt; shardfs unmount mnt; kill $!
        shardfs mount pool mnt; timeout 1 shardfs replicate mnt mnt2 --rate 4M || true; shardfs receive mnt2 --abort",
    );
    assert_eq!(arrived_bytes(), 0);
    finish(&site);
}

#[test]
fn it_pushes_and_pulls_over_ssh_and_no_name_meets_a_shell() {
    let site = two_pools("");
    let script = r#"ip link set lo up; mkdir -p /run/sshd; ssh-keygen -qN '' -t ed25519 -f host; ssh-keygen -qN '' -t ed25519 -f id
        printf '%s\n' 'ListenAddress 127.0.0.1:2222' "HostKey $PWD/host" "AuthorizedKeysFile $PWD/id.pub" 'StrictModes no' \
            'PidFile none' 'UsePAM yes' "SetEnv PATH=$PATH" > sshd.conf
        $(command -v sshd) -f sshd.conf; echo "[127.0.0.1]:2222 $(cat host.pub)" > 'known hosts'
        rsh="ssh -F none -p 2222 -i id -o BatchMode=yes -o 'UserKnownHostsFile=\"known hosts\"'"
        until eval "$rsh 127.0.0.1 true"; do sleep 0.05; done
        fails() { if "${@:2}" 2> said; then false; fi; grep -F -- "$1" said; }
        odd="-a b'\"; touch pwned; \$(touch pwned) *"; shardfs init "./$odd" f0 f1
        head -c 5M /dev/urandom > mnt/f; shardfs snapshot create mnt -- "$odd"
        shardfs replicate mnt "root@127.0.0.1:$PWD/$odd" --rsh "$rsh" --into="$odd" --verify
        shardfs replicate "127.0.0.1:$PWD/$odd" mnt2 --rsh "$rsh" --clone="$odd" --json > pulled
        cmp mnt/f "mnt2/.snapshots/$odd/f"; test ! -e pwned -a ! -e ~/pwned
        echo new > mnt/g; mkdir mnt/.snapshots/two; shardfs replicate mnt "127.0.0.1:$PWD/mnt2" --rsh "$rsh"; grep new mnt2/g
        echo mine > mnt2/g; fails 'has changed since' shardfs replicate mnt "127.0.0.1:$PWD/mnt2" --rsh "$rsh"
        fails 'has changed since' shardfs replicate "127.0.0.1:$PWD/mnt" mnt2 --rsh "$rsh"
        fails /absent shardfs replicate mnt "127.0.0.1:$PWD/absent" --rsh "$rsh"
        fails "not a host's name" shardfs replicate --rsh "$rsh" -- mnt '-oProxyCommand=touch pwned:pool'
        fails 'login shell' shardfs replicate mnt "127.0.0.1:$PWD/mnt2" --rsh "sh -c 'echo Welcome; shift; exec \"\$@\"' sh"
        fails 'cannot run' shardfs replicate mnt 127.0.0.1:pool --rsh ./absent"#;
    site.write("servers", script);
    site.sh("timeout -s KILL 120 unshare --net --pid --kill-child bash -euxo pipefail servers");
    let pulled: serde_json::Value = serde_json::from_slice(&fs::read(site.path("pulled")).unwrap()).unwrap();
    assert!(pulled["snapshots"][0].as_str().unwrap().starts_with("-a b'"));
    finish(&site);
}

#[test]
fn the_timer_s_service_replicates_what_its_file_names() {
    let site = Site::mounted();
    site.sh("shardfs init 'pool 2' e0 e1; echo x > mnt/f; mkdir mnt/.snapshots/one");
    as_installed(
        &site,
        r#"units=$PWD/root/usr/lib/systemd/system; unit=$units/shardfs-replicate@.service
        SYSTEMD_UNIT_PATH=$units: systemd-analyze verify --man=no shardfs-replicate@nas.{timer,service} > said 2>&1
        if grep shardfs said; then false; fi
        eval "$(sed -n 's/^Environment=/export /p' $unit)"; SOURCE=$PWD/pool DEST="$PWD/pool 2" OPTIONS='--rate 9M --verify'
        # systemd passes ${NAME} as one word, and splits $NAME.
        eval "$(sed -n 's/^ExecStart=//p' $unit | sed 's/\${[A-Z]*}/"&"/g')" | grep Verified"#,
    );
    assert_eq!(site.names("snapshot list 'pool 2'"), ["one"]);
}
