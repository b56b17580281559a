//! Addresses, credentials, layouts and the cache. These tests send no request.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::super::Address;
use super::super::cache::Cache;
use super::super::layout::{Layout, PART_BYTES, Part};
use super::super::settings::{self, Settings};

#[test]
fn addresses_print_as_typed() {
    for text in [
        "s3://b",
        "s3://b/p/",
        "s3://b/a@b?endpoint=http://[::1]:9/&region=r-1&credentials=/c&fencing=off",
    ] {
        assert_eq!(Address::parse(text).unwrap().to_string(), text);
    }
}

#[test]
fn bad_addresses_are_refused_without_an_echo() {
    for rest in [
        "",
        "id:hunter2@b/p",
        "id:hunter2/more@b/p",
        "b/p?endpoint=http://id:hunter2@h",
        "b/p?endpoint=http://h?hunter2",
        "b/p?endpoint=hunter2",
        "b/p?secret_key=hunter2",
        "b/p?hunter2",
        "b/p?credentials=id:hunter2",
        "b/p?region=a&region=b",
        "b/p?region=a/b",
        "b/p?fencing=no",
        "b/p/../q",
        "b/p//q",
    ] {
        assert!(
            !Address::parse(&format!("s3://{rest}")).unwrap_err().contains("hunter2"),
            "{rest}"
        );
    }
}

#[test]
fn nested_prefixes_are_one_place() {
    let parse = |text: &str| Address::parse(&format!("s3://{text}")).unwrap();
    let shard = parse("b/p/1?endpoint=http://localhost:80");
    for (other, is_same) in [
        ("b/p/1/?endpoint=http://127.0.0.1/&fencing=off", true),
        ("b?endpoint=http://localhost", true),
        ("b/p/1/x?endpoint=http://localhost", true),
        ("b/p/10?endpoint=http://localhost", false),
        ("c/p/1?endpoint=http://localhost", false),
        ("b/p/1?endpoint=http://localhost:81", false),
    ] {
        assert_eq!(
            (shard.same_place(&parse(other)), parse(other).same_place(&shard)),
            (is_same, is_same),
            "{other}"
        );
    }
}

#[test]
fn pinning_records_what_came_from_the_environment() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let pin = |text: &str| {
        let environment = |name: &str| match name {
            "AWS_ENDPOINT_URL" => Some("http://h:9/".to_owned()),
            "AWS_DEFAULT_REGION" => Some("r-1".to_owned()),
            _ => None,
        };
        settings::pin(&Address::parse(text).unwrap(), &environment)
            .unwrap()
            .to_string()
    };
    assert_eq!(pin("s3://b/p"), "s3://b/p?endpoint=http://h:9&region=r-1");
    assert_eq!(
        pin("s3://b/p?region=a&endpoint=http://i"),
        "s3://b/p?region=a&endpoint=http://i"
    );
    let with_file = format!("s3://b/p?credentials={}", file.path().display());
    assert_eq!(pin(&with_file), format!("{with_file}&endpoint=http://h:9&region=r-1"));
    fs::write(&file, "region = its-own").unwrap();
    assert_eq!(pin(&with_file), format!("{with_file}&endpoint=http://h:9"));
    assert_eq!(
        settings::pin(&Address::parse("s3://b/p").unwrap(), &|_| None)
            .unwrap()
            .to_string(),
        "s3://b/p"
    );
}

#[test]
fn a_credentials_file_is_private_and_stands_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("credentials");
    let address = Address::parse(&format!("s3://b/p?endpoint=http://h&credentials={}", path.display())).unwrap();
    let find = |text: &str, mode| {
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        Settings::find(&address, &|_| Some("environment".to_owned()))
    };
    let good = "# note\n[other]\naws_access_key_id=no\n[default]\nAWS_ACCESS_KEY_ID = id\r\n\
                aws_secret_access_key = \"hunter2=\"\nregion = eu-west-1\n";
    let settings = find(good, 0o600).unwrap();
    assert_eq!(
        (&**settings.key_id, &**settings.secret_key, &*settings.region),
        ("id", "hunter2=", "eu-west-1")
    );
    assert!(settings.token.is_none());
    for (text, mode, reason) in [
        (good, 0o640, "chmod 600"),
        ("hunter2", 0o600, "line 1"),
        ("aws_secret_access_key = hunter2", 0o600, "no credentials"),
        ("aws_access_key_id = hunter2\u{1}", 0o600, "printable"),
        ("[a]\nx = hunter2\n[b]\nx = y", 0o600, "several profiles"),
    ] {
        let message = find(text, mode).err().unwrap();
        assert!(message.contains(reason) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn merging_ends_with_few_parts_and_keeps_gaps() {
    let part = |sequence, offset, length| Part {
        sequence,
        offset,
        length,
    };
    let mut parts: Vec<_> = (0..8192).map(|index| part(index, index * 4096, 4096)).collect();
    parts.extend([
        part(9000, 100, 10),
        part(9001, 40 << 20, 40 << 20),
        part(9002, 50 << 20, 1),
    ]);
    let mut layout = Layout::new(parts);
    let mut from = 0;
    while let Some(range) = layout.next_merge(from).or_else(|| layout.next_merge(0)) {
        assert!(range.end - range.start <= 2 * PART_BYTES);
        layout.add(part(layout.newest_sequence() + 1, range.start, range.end - range.start));
        layout.take_hidden();
        from = range.end;
    }
    assert!(layout.part_count() <= 8, "{}", layout.part_count());
    assert_eq!(
        layout
            .extents(0..u64::MAX)
            .iter()
            .map(|extent| extent.part.length)
            .sum::<u64>(),
        72 << 20
    );
    assert!(layout.extents(32 << 20..40 << 20).is_empty());
}

#[test]
fn the_cache_is_bounded_and_keeps_what_is_in_use() {
    let mut cache = Cache::default();
    let _in_use = cache.segment("segments/first");
    for index in 0..5000 {
        cache.segment(&format!("segments/{index}"));
    }
    assert!(cache.iter().count() <= 4096);
    assert!(cache.find("segments/first").is_some() && cache.find("segments/0").is_none());
}
