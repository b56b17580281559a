//! What container runtimes ask of the filesystem below them: overlayfs, and id-mapped mounts.

use super::Site;

#[test]
fn overlayfs_keeps_its_layers_in_the_pool() {
    let site = Site::with("", "--allow-other");
    site.sh(
        r#"mkdir merged mnt/{lower,upper,work} mnt/lower/d; echo a > mnt/lower/a; echo b > mnt/lower/d/b
        overlay() { mount -t overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work,index=on none merged; }
        overlay; (cd merged; echo c >> a; mv a moved; rm -r d; mkdir d); umount merged
        test "$(stat -c '%F %t:%T' mnt/upper/a)" = 'character special file 0:0'
        shardfs unmount mnt; shardfs mount pool mnt --allow-other
        overlay; test "$(cd merged; find . | sort | xargs; cat moved | xargs)" = $'. ./d ./moved\na c'; umount merged"#,
    );
    site.finish();
}

#[test]
fn an_id_mapped_mount_stores_the_container_s_ids() {
    let site = Site::with("", "--allow-other");
    site.python(r#"
sh("mkdir shifted; mkdir mnt/root; touch mnt/root/host")
keeper = bind_mapped("mnt/root", "shifted", 100000)
sh(f"""nsenter --user --target {keeper.pid} sh -ec 'cd shifted; test $(stat -c %u host) = 0; touch own; mkdir -m 2775 dir
    chown 5:6 dir; setfacl -m u:7:rx dir'""")
assert sh("stat -c %u shifted/own; cd mnt/root; stat -c '%u:%g %a' own dir; getfacl -n dir | grep user:7") == "100000\n0:0 644\n5:6 2775\nuser:7:r-x\n"
assert as_user(NOBODY, lambda: write("shifted/own", b"x")) == "EACCES"
keeper.communicate()
sh("umount -i shifted")
"#);
    site.finish();
}
