//! Input as people give it: files saved by any editor, and paths of any shape.

use std::fs;

use super::Site;

/// The ways in which editors save the same text.
fn ways_to_save(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    vec![
        crlf.into(),
        format!("\n\n{text}\n\n").into(),
        text.trim_end().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
    ]
}

#[test]
fn the_configuration_and_key_may_be_saved_in_any_way() {
    let site = Site::mounted();
    site.sh("echo kept > mnt/f; shardfs unmount mnt");
    let read = |name| ways_to_save(&fs::read_to_string(site.path(name)).unwrap());
    let keys = ways_to_save(&fs::read_to_string(site.path("pool/key")).unwrap().to_uppercase());
    for (n, (config, key)) in read("pool/pool.toml").into_iter().zip(keys).enumerate() {
        site.write("pool/pool.toml", config);
        site.write("pool/key", key);
        site.sh(&format!(
            "shardfs mount pool mnt; grep kept mnt/f; shardfs shard add mnt spare --spare; shardfs unmount mnt
            shardfs shard remove pool spare; shardfs import pool{n} d? --key-file pool/key; shardfs status pool"
        ));
    }
}

#[test]
fn a_passphrase_may_be_saved_in_any_way() {
    let site = Site::empty();
    site.write("phrase", "größe matters\n");
    site.sh("shardfs init pool a b c --encrypt --passphrase-file phrase");
    for saved in ways_to_save("größe matters\n") {
        site.write("phrase", saved);
        site.sh("shardfs status pool --passphrase-file phrase");
    }
    site.sh(
        "shardfs mount pool mnt --passphrase-file <(cat phrase); shardfs snapshot create mnt s; shardfs unmount mnt",
    );
    site.refuses(
        "echo other > phrase; shardfs mount pool mnt -o passphrase_file=phrase",
        "wrong passphrase",
    );
    site.refuses("setsid -w shardfs mount pool mnt", "--passphrase-file");
}

#[test]
fn a_misspelt_key_is_named_with_its_line() {
    let site = Site::empty();
    site.sh("shardfs init pool a b c; sed -i '2a hoook = \"x\"' pool/pool.toml");
    site.try_sh("shardfs mount pool mnt")
        .exits(1)
        .says("hoook")
        .says("line 3");
}

#[test]
fn paths_may_have_any_shape() {
    let long = format!("{0}/{0}/{0}/{0}/{0}/{0}", "long".repeat(60));
    for name in [
        "'with space'",
        "a,b=c",
        "$'\\xff\\xfe'",
        "$'line\\nbreak\\t\"\\\\%41\\e'",
        "./-dash",
        &long,
    ] {
        let site = Site::empty();
        // The links give the rig a plain name for what it must clean up.
        site.sh(&format!(
            r#"top={name}; mkdir -p "$top/m" "$top/real"; ln -s real "$top/link"; ln -s "$top/p" pool; ln -s "$top/m" point
            trap 'umount -l "$top/m" 2>/dev/null || true' EXIT
            shardfs init "$top/p/" "$top/a/" "$top/link/b" "$top/real/../c" --key-file "$top/key"
            shardfs mount "$top/p/" "$top/m/"; echo kept > "$top/m/f"
            for target in "$top/m" "$top/m/" "$top/p" point point/ pool; do shardfs sync "$target"; done
            (cd point; shardfs snapshot create . s; shardfs history f; shardfs status ../p --json > "$OLDPWD/json")
            shardfs status point > text; shardfs status point --prometheus > metrics
            shardfs unmount "$top/m/"; shardfs mount pool point; grep kept point/.snapshots/s/f; shardfs unmount point
            (cd "$top/real"; shardfs fsck ../p)"#
        ));
        assert_eq!(site.sh("cat json").json()["shards"].as_array().unwrap().len(), 3);
        let [text, metrics] = ["text", "metrics"].map(|name| fs::read_to_string(site.path(name)).unwrap());
        assert!(
            !format!("{text}{metrics}").contains(|c: char| c.is_control() && c != '\n'),
            "{text}{metrics}"
        );
        assert!(!text.contains("\nbreak"), "{text}");
        assert!(
            metrics
                .lines()
                .all(|line| line.starts_with("# ") || line.starts_with("shardfs_")),
            "{metrics}"
        );
    }
}

#[test]
fn a_target_that_is_not_the_pool_or_its_mount_point_is_not_taken_for_the_main_tree() {
    let site = Site::mounted();
    site.sh("mkdir mnt/.snapshots/s; shardfs clone create mnt s c; echo kept > mnt/f; mkdir mnt/d");
    site.refuses("shardfs snapshot rollback mnt/.clones/c s", "--clone");
    site.refuses("shardfs snapshot rollback mnt/d s", "mount point");
    site.sh("shardfs status mnt/d; shardfs sync mnt/f; grep kept mnt/f");
    site.finish();
}
