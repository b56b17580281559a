//! The guide's recipes, read from the guide and run with the real programs. Servers get a network of their own.

use super::Site;

const GUIDE: &str = include_str!("../../docs/guide.md");

/// The first block of code after a heading that holds `word`, with the site's paths for the guide's.
pub fn recipe(site: &Site, heading: &str, word: &str) -> String {
    let section = GUIDE
        .split_once(&format!("# {heading}\n"))
        .expect("the guide has the heading")
        .1;
    let block = section
        .split("```")
        .skip(1)
        .step_by(2)
        .find(|block| block.contains(word))
        .expect("it has the block");
    let mut text = block.split_once('\n').unwrap().1.to_owned();
    for (given, own) in [
        ("/data", "mnt"),
        ("/srv/pool", "pool"),
        ("/mnt/backup", "backup"),
        ("/mnt/box", "box"),
    ] {
        text = text.replace(given, site.path(own).to_str().unwrap());
    }
    text
}

/// Runs a script in namespaces of its own, which end its servers with it.
fn with_servers(site: &Site, script: &str) {
    site.write("servers", format!("set -x; ip link set lo up\n{script}"));
    site.sh("timeout -s KILL 40 unshare --net --pid --kill-child bash -euo pipefail servers");
}

#[test]
fn windows_sees_every_snapshot_as_a_previous_version() {
    let site = Site::with("", "--allow-other");
    let state = site.path("samba");
    let dirs = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let dirs: String = dirs.map(|name| format!("{name} = {}\n", state.display())).concat();
    let global = "interfaces = lo\nbind interfaces only = yes\ndisable netbios = yes\nload printers = no\nmap to guest = bad user";
    let share = recipe(&site, "Samba", "shadow_copy2");
    site.write(
        "smb.conf",
        format!(
            "[global]\n{global}\nlog file = {}/log\n{dirs}{share}guest ok = yes\n",
            state.display()
        ),
    );
    with_servers(
        &site,
        r#"mkdir -m 777 samba mnt/family
        for name in monday 'before the move' ünï; do echo "$name" > mnt/family/doc; mkdir "mnt/.snapshots/$name"; done
        echo now > mnt/family/doc; smbd -F --no-process-group -s smb.conf < /dev/null &
        client() { smbclient //127.0.0.1/family -N -s smb.conf -c "$1"; }
        until client 'put smb.conf copy'; do sleep 0.1; done; cmp smb.conf mnt/family/copy
        for time in $(client 'allinfo doc' | grep ^@GMT- | sort -u); do client "get $time/doc got"; cat got >> versions; done"#,
    );
    site.holds("versions", "monday\nbefore the move\nünï\n");
    site.finish();
}

/// Runs the recipe twice with a change to one file of three between, and returns what the second run said.
fn back_up_twice(site: &Site, script: &str) -> String {
    site.write("nightly", script);
    site.sh("mkdir backup; for n in 1 2 3; do head -c 99K /dev/urandom > mnt/$n; done; touch -d 2001-01-01 mnt/?; touch mnt/last
        bash -eu nightly; echo more >> mnt/1");
    let second = site.sh("bash -eu nightly 2>&1").stdout;
    assert_eq!(site.names("snapshot list mnt"), [""; 0]);
    site.finish();
    second
}

#[test]
fn restic_reads_only_what_has_changed() {
    let mut site = Site::mounted();
    site.rig.set_env("RESTIC_REPOSITORY", site.path("repository"));
    site.rig.set_env("RESTIC_CACHE_DIR", site.path("cache"));
    site.rig.set_env("RESTIC_PASSWORD", "x");
    site.sh("restic init");
    let said = back_up_twice(&site, &recipe(&site, "restic and borg", "restic"));
    assert!(
        said.split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .contains("Files: 0 new, 1 changed, 3 unmodified"),
        "{said}"
    );
}

#[test]
#[ignore = "needs borg, which `make soak` installs"]
fn borg_reads_only_what_has_changed() {
    let mut site = Site::mounted();
    site.rig.set_env("BORG_REPO", site.path("repository"));
    site.rig.set_env("BORG_BASE_DIR", site.path("borg"));
    site.sh("borg init -e none");
    let script =
        recipe(&site, "restic and borg", "restic").replace("restic backup", "borg create --list ::$RANDOM$RANDOM");
    let said = back_up_twice(&site, &script);
    let state = |name: &str| {
        said.lines()
            .find(|line| line.ends_with(&format!("/backup/{name}")))
            .map(|line| &line[..1])
    };
    assert_eq!(["1", "2", "3"].map(state), [Some("M"), Some("U"), Some("U")], "{said}");
}

#[test]
#[ignore = "needs NFS-Ganesha, which `make soak` installs"]
fn an_nfs_client_reads_and_writes_through_ganesha() {
    let site = Site::with("", "--allow-other");
    let core = "NFS_CORE_PARAM { Protocols = 4; Enable_NLM = false; Enable_RQUOTA = false; }";
    let export = recipe(&site, "NFS", "EXPORT").replace("192.168.1.0/24", "127.0.0.0/8");
    let recovery = site.path("recovery");
    site.write(
        "ganesha.conf",
        format!(
            "{core}\nNFSV4 {{ Graceless = true; RecoveryRoot = {}; }}\n{export}",
            recovery.display()
        ),
    );
    with_servers(
        &site,
        r#"chmod 777 mnt; mkdir mnt/dir; echo old > mnt/dir/f; mkdir mnt/.snapshots/s; echo new > mnt/dir/f
        url() { echo "nfs://127.0.0.1/pool/$1?version=4"; }
        ganesha.nfsd -F -f ganesha.conf -L ganesha.log -p ganesha.pid &
        until nfs-cat $(url dir/f) | grep new; do sleep 0.2; done; nfs-cat $(url .snapshots/s/dir/f) | grep old
        nfs-cp ganesha.conf $(url copy); cmp ganesha.conf mnt/copy"#,
    );
    site.finish();
}

#[test]
#[ignore = "needs Podman, which `make soak` installs"]
fn podman_runs_with_its_layers_its_volume_or_its_root_in_the_pool() {
    let site = Site::with("", "--allow-other -o suid,dev");
    site.sh("mkdir -p box image/bin mnt/volumes/db; cp /bin/dash image/bin/sh
        for library in $(ldd /bin/dash | grep -o '/[^ ]*'); do install -D $library image$library; done
        tar -C image -cf image.tar .; cp -a image mnt/debian");
    site.write(
        "containers.conf",
        "[containers]\nnetns = 'none'\ncgroups = 'disabled'\ndefault_ulimits = ['nofile=1024:1024', 'nproc=1024:1024']
        [engine]\nruntime = 'crun'\ncgroup_manager = 'cgroupfs'\nevents_logger = 'none'\n",
    );
    site.write("recipe", recipe(&site, "Containers", "podman"));
    site.sh("shardfs unmount mnt");
    site.in_namespace(r#"mount -t cgroup2 none /sys/fs/cgroup; shardfs mount pool mnt --allow-other -o suid,dev
        export CONTAINERS_CONF=$PWD/containers.conf; here=$PWD
        podman() { command podman --runroot $here/run --tmpdir $here/tmp --root $here/mnt/containers --storage-driver overlay "$@"; }
        podman import image.tar debian; . ./recipe; test -e mnt/volumes/db/made -a -e box/debian/made -a ! -e mnt/debian/made
        ! mountpoint -q mnt/containers/overlay || umount -i mnt/containers/overlay
        shardfs unmount box; shardfs unmount mnt; shardfs fsck pool"#);
}
