//! Streams with good digests and bad records. Each is refused and changes nothing, or makes a tree that fsck accepts.

use fastrand::Rng;

use super::{pair, receive, refused, replicate};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::replica::frames::{FrameWriter, Protocol};
use crate::admin::replica::records::{Attributes, Header, Named, Record};
use crate::error::Result;
use crate::fs::items::{EntryNo, FileFlags, Inode, InodeNo, Timestamp};
use crate::fs::names::RenameMode;
use crate::fs::records::{Family, Maker};
use crate::fs::{Cost, Txn};
use crate::ids::{PeerId, SnapshotId};
use crate::proofs::model::Model;
use crate::proofs::rig::{Rig, noise};
use crate::proofs::seeds;
use crate::shards::head::Compression;
use crate::tree::node::Key;
use crate::wire;

const ROOT: InodeNo = InodeNo::ROOT;
/// The base is /outer/inner/file. Each has the entry with its own number.
const OUTER: InodeNo = InodeNo(16);
const INNER: InodeNo = InodeNo(17);
const FILE: InodeNo = InodeNo(18);
const NEW: InodeNo = InodeNo(19);
const FILE_BYTES: u64 = 5000;

fn destination() -> (Rig, Pool) {
    let [(_rig, from), (rig, to)] = pair();
    from.make(ROOT, "outer", libc::S_IFDIR);
    from.make(OUTER, "inner", libc::S_IFDIR);
    assert_eq!(from.make(INNER, "file", libc::S_IFREG), FILE);
    from.write_in(from.fs().main_volume(), FILE, 0, &noise(1, FILE_BYTES as usize))
        .unwrap();
    from.snap("base");
    replicate(&from, &to);
    (rig, to)
}

fn header(pool: &Pool) -> Header {
    let id = SnapshotId::fresh().unwrap();
    let base = pool.fs().snapshots(Family::MAIN).pop().unwrap();
    Header {
        id,
        name: id.to_string().into(),
        created: Timestamp::default(),
        maker: Maker::Person,
        gave_way_to: None,
        source: PeerId([1; 16]),
        base: Some(pool.fs().snapshot_id(&base)),
        resumes_at: None,
        total_bytes: 0,
    }
}

fn offer_with(pool: &Pool, header: &Header, records: &[Record]) -> Result<()> {
    let mut frame = Vec::new();
    for record in records {
        wire::put(&mut frame, record);
        if let Record::Data { len, .. } = record {
            frame.extend(noise(2, *len as usize));
        }
    }
    wire::put(&mut frame, &Record::Reached(Key::MAX));
    let mut stream = Vec::new();
    let job = Job::unwatched();
    let mut writer = FrameWriter::new(&mut stream, Protocol::Stream, Compression::None, &job);
    for payload in [wire::encode(header), frame, wire::encode(&Record::End)] {
        writer.write(&payload).unwrap();
    }
    receive(pool, None, &stream).map(|_| ())
}

fn offer(pool: &Pool, records: &[Record]) -> Result<()> {
    offer_with(pool, &header(pool), records)
}

fn attributes(format: u32, links: u32, size: u64) -> Attributes {
    Inode {
        mode: format | 0o644,
        links,
        size,
        ..Inode::default()
    }
    .into()
}

fn file(number: InodeNo, links: u32, size: u64) -> Record<'static> {
    Record::File(number, attributes(libc::S_IFREG, links, size))
}

fn dir(number: InodeNo, subdirs: u32, entries: u64) -> Record<'static> {
    Record::File(number, attributes(libc::S_IFDIR, 2 + subdirs, entries))
}

fn link(entry: u64, dir: InodeNo) -> Record<'static> {
    Record::Link {
        entry: EntryNo(entry),
        dir: Some(dir),
    }
}

fn unlink(entry: u64) -> Record<'static> {
    Record::Link {
        entry: EntryNo(entry),
        dir: None,
    }
}

fn entry(number: u64, inode: InodeNo, format: u32, name: &[u8]) -> Record<'_> {
    let named = Named {
        inode,
        file_type: (format >> 12) as u8,
        name,
    };
    Record::Entry {
        number: EntryNo(number),
        named: Some(named),
    }
}

fn no_entry(number: u64) -> Record<'static> {
    Record::Entry {
        number: EntryNo(number),
        named: None,
    }
}

fn new_file_named(name: &[u8]) -> Vec<Record<'_>> {
    vec![
        dir(ROOT, 1, 2),
        entry(19, NEW, libc::S_IFREG, name),
        file(NEW, 1, 0),
        link(19, ROOT),
    ]
}

fn in_file(record: Record) -> Vec<Record> {
    vec![file(FILE, 1, FILE_BYTES), record]
}

fn share(offset: u64, len: u64, inode: InodeNo, from: u64) -> Record<'static> {
    Record::Share {
        offset,
        len,
        snapshot: None,
        inode,
        from,
    }
}

#[test]
fn each_impossible_record_or_tree_is_refused_by_name() {
    let (_rig, pool) = destination();
    let before = Model::read(pool.fs()).unwrap();
    let good = attributes(libc::S_IFREG, 1, FILE_BYTES);
    let with = |attributes| vec![Record::File(FILE, attributes)];
    let long = [b'x'; 70_000];
    let many_names: Vec<Vec<u8>> = (0..300).map(|index| format!("{index:0250}").into()).collect();
    let many_xattrs = many_names.iter().map(|name| Record::Xattr { name, value: Some(b"") });
    let mut cases = vec![
        ("not allowed", new_file_named(b".snapshots")),
        ("one name twice", new_file_named(b"outer")),
        (
            "many times",
            [dir(ROOT, 1, 1)]
                .into_iter()
                .chain((20..40).map(|number| entry(number, FILE, libc::S_IFREG, b"x")))
                .collect(),
        ),
        ("out of place", vec![link(19, ROOT)]),
        ("out of place", vec![Record::End]),
        ("inode number", vec![file(InodeNo(2), 1, 0)]),
        ("inode number", vec![file(InodeNo((1 << 40) - 1), 1, 0)]),
        ("entry's number", in_file(link(u64::MAX, ROOT))),
        ("no known type", with(Attributes { mode: 0o644, ..good })),
        (
            "impossible mode",
            with(Attributes {
                mode: good.mode | 1 << 20,
                ..good
            }),
        ),
        ("too long", with(Attributes { size: u64::MAX, ..good })),
        ("too long", with(attributes(libc::S_IFLNK, 1, 4096))),
        ("no link", with(Attributes { links: 0, ..good })),
        (
            "unknown flags",
            with(Attributes {
                flags: FileFlags(1),
                ..good
            }),
        ),
        (
            "impossible time",
            with(Attributes {
                modified: Timestamp {
                    seconds: 0,
                    nanos: 1 << 30,
                },
                ..good
            }),
        ),
        (
            "outside their file",
            in_file(Record::Data {
                offset: FILE_BYTES,
                len: 1,
            }),
        ),
        (
            "outside their file",
            in_file(Record::Hole {
                offset: u64::MAX,
                len: 2,
            }),
        ),
        (
            "outside their file",
            vec![dir(INNER, 0, 1), Record::Data { offset: 0, len: 1 }],
        ),
        ("with itself", in_file(share(0, 100, FILE, 50))),
        ("outside any file", in_file(share(0, 100, FILE, FILE_BYTES))),
        ("outside any file", in_file(share(0, 1, INNER, 0))),
        (
            "builds on",
            in_file(Record::Share {
                offset: 0,
                len: 1,
                snapshot: Some(SnapshotId([0; 16])),
                inode: FILE,
                from: 0,
            }),
        ),
        (
            "bad name",
            in_file(Record::Xattr {
                name: b"a\0b",
                value: Some(b""),
            }),
        ),
        (
            "too large",
            in_file(Record::Xattr {
                name: b"user.a",
                value: Some(&long),
            }),
        ),
        (
            "ACL",
            in_file(Record::Xattr {
                name: b"system.posix_acl_default",
                value: Some(b"x"),
            }),
        ),
        (
            "too many extended",
            [file(FILE, 1, FILE_BYTES)].into_iter().chain(many_xattrs).collect(),
        ),
        ("counts", with(Attributes { links: 2, ..good })),
        ("counts", vec![dir(INNER, 0, 2)]),
        ("counts", vec![dir(NEW, 0, 0)]),
        ("counts", in_file(entry(19, FILE, libc::S_IFREG, b"in a file"))),
        ("do not agree", vec![Record::Gone(FILE)]),
        ("do not agree", vec![Record::Gone(INNER)]),
        ("do not agree", with(attributes(libc::S_IFIFO, 1, 0))),
        (
            "do not agree",
            vec![dir(ROOT, 1, 2), entry(19, NEW, libc::S_IFREG, b"dangling")],
        ),
        ("root directory", vec![Record::Gone(ROOT)]),
        (
            "loop",
            vec![
                dir(ROOT, 0, 0),
                no_entry(16),
                dir(OUTER, 1, 1),
                unlink(16),
                link(19, INNER),
                dir(INNER, 1, 2),
                entry(19, OUTER, libc::S_IFDIR, b"outer"),
            ],
        ),
    ];
    for name in [b"".as_slice(), b".", b"..", b"../../etc", b"a\0", &long[..256]] {
        cases.push(("not allowed", new_file_named(name)));
    }
    for (words, records) in cases {
        refused(offer(&pool, &records), words);
    }
    for name in [b"..".as_slice(), b"a/b", b"a\n", &long[..256]] {
        refused(
            offer_with(
                &pool,
                &Header {
                    name: name.to_vec(),
                    ..header(&pool)
                },
                &[],
            ),
            "bad snapshot name",
        );
    }
    refused(
        offer_with(
            &pool,
            &Header {
                resumes_at: Some(Key::MIN),
                ..header(&pool)
            },
            &[],
        ),
        "does not have",
    );
    assert_eq!(Model::read(pool.fs()).unwrap().difference(&before), None);
    offer(&pool, &new_file_named(b"\xff is fine")).unwrap();
    pool.assert_clean();
}

#[test]
fn a_rename_keeps_a_tree_whole_in_which_two_directories_use_one_entry_number() {
    let (_rig, pool) = destination();
    let records = [
        dir(ROOT, 1, 3),
        entry(18, NEW, libc::S_IFREG, b"target"),
        entry(19, FILE, libc::S_IFREG, b"second name"),
        file(FILE, 2, FILE_BYTES),
        link(19, ROOT),
        file(NEW, 1, 0),
        link(18, ROOT),
    ];
    offer(&pool, &records).unwrap();
    let rename = |txn: &mut Txn| txn.rename((ROOT, b"second name"), (ROOT, b"target"), RenameMode::Exchange);
    pool.fs().edit(pool.fs().main_volume(), Cost::Alters, rename).unwrap();
    pool.fs().sync().unwrap();
    pool.assert_clean();
}

/// Changes that are right by themselves on the base, and so make a good start for wrong ones.
fn sound_changes() -> Vec<Vec<Record<'static>>> {
    vec![
        new_file_named(b"new"),
        vec![dir(INNER, 0, 0), no_entry(18), Record::Gone(FILE)],
        vec![
            dir(ROOT, 2, 2),
            entry(19, INNER, libc::S_IFDIR, b"moved"),
            dir(OUTER, 0, 0),
            no_entry(17),
            dir(INNER, 0, 1),
            unlink(17),
            link(19, ROOT),
        ],
        vec![
            dir(INNER, 1, 1),
            entry(18, FILE, libc::S_IFDIR, b"file"),
            dir(FILE, 0, 0),
        ],
        vec![
            dir(OUTER, 0, 1),
            entry(17, INNER, libc::S_IFREG, b"inner"),
            file(INNER, 1, 9),
            no_entry(18),
            Record::Gone(FILE),
        ],
        vec![
            file(FILE, 1, 9000),
            Record::Data {
                offset: 4000,
                len: 3000,
            },
            share(7000, 2000, FILE, 100),
            Record::Hole { offset: 10, len: 99 },
        ],
    ]
}

fn random_record(rng: &mut Rng) -> Record<'static> {
    let mut inode = || rng.choice([ROOT, OUTER, INNER, FILE, NEW]).unwrap();
    let (one, other) = (inode(), inode());
    let format = rng
        .choice([libc::S_IFREG, libc::S_IFDIR, libc::S_IFDIR, libc::S_IFLNK])
        .unwrap();
    let number = rng.u64(16..21);
    let mut amount = || rng.choice([0, 1, 2, 2000, FILE_BYTES]).unwrap();
    let (offset, len, from) = (amount(), amount(), amount());
    match rng.u8(..10) {
        0 => Record::Gone(one),
        1 | 2 => Record::File(one, attributes(format, rng.u32(1..4), len)),
        3 => link(number, other),
        4 => unlink(number),
        5 => entry(
            number,
            other,
            format,
            rng.choice([b"outer".as_slice(), b"inner", b"file"]).unwrap(),
        ),
        6 => no_entry(number),
        7 => Record::Data {
            offset,
            len: len as u32,
        },
        8 => Record::Hole { offset, len },
        _ => share(offset, len, other, from),
    }
}

#[test]
fn no_mutation_of_a_stream_makes_a_tree_that_fsck_rejects() {
    let count = if seeds::soaking() { 400 } else { 8 };
    seeds::for_each(
        |seed| seed < count,
        |seed| {
            let mut rng = Rng::with_seed(seed);
            let mut accepted = 0;
            let (mut _rig, mut pool) = destination();
            for round in 0..250 {
                let mut records = rng.choice(sound_changes()).unwrap();
                let mutations = if round < 6 { 0 } else { rng.u8(1..3) };
                for _ in 0..mutations {
                    let at = rng.usize(..records.len());
                    match rng.u8(..4) {
                        0 => records[at] = random_record(&mut rng),
                        1 => drop(records.remove(at)),
                        2 => records.insert(at + 1, random_record(&mut rng)),
                        _ => records.extend(rng.choice(sound_changes()).unwrap()),
                    }
                }
                let outcome = offer(&pool, &records);
                assert!(mutations > 0 || outcome.is_ok(), "{records:?}: {outcome:?}");
                pool.check_writable().unwrap();
                if outcome.is_ok() {
                    accepted += 1;
                    let report = pool.fsck();
                    assert!(report.problems.is_empty(), "{records:?}: {report:?}");
                    (_rig, pool) = destination();
                }
            }
            assert!((20..200).contains(&accepted), "{accepted} streams were accepted");
            pool.fs().sync().unwrap();
            pool.assert_clean();
        },
    );
}

#[test]
fn directories_may_lie_only_so_deep() {
    let (_rig, pool) = destination();
    let mut records = vec![dir(ROOT, 2, 2)];
    let mut parent = ROOT;
    for number in NEW.0..NEW.0 + (1 << 16) + 1 {
        records.push(entry(number, InodeNo(number), libc::S_IFDIR, b"d"));
        records.extend([dir(InodeNo(number), 1, 1), link(number, parent)]);
        parent = InodeNo(number);
    }
    records.push(dir(parent, 0, 0));
    refused(offer(&pool, &records), "deep");
}
