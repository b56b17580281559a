//! Well-formed inputs for the fuzz targets, for mutation to start from. Each target accepts all of its own.

use std::sync::Arc;

use super::{NO_KEYS, POOL, geometry, segment};
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::compress;
use crate::block::record::{Change, Edit, Record, TableUpdate, Totals};
use crate::block::table::{Entry, MapOutline, MapPlace};
use crate::coding::codec::CodecKind;
use crate::coding::layout::{Segment, Span, SpanKind, Spans};
use crate::fs::extent::{Detail, Packing};
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind};
use crate::ids::{Generation, SegmentNo, ShardId, Slot, WriterId};
use crate::shards::annex::{Annex, Doubt, Kept};
use crate::shards::head::{Compression, Head, Member, Role, Settings};
use crate::shards::label::{Encryption, Label};
use crate::shards::tip::{CommitId, Tip};
use crate::stripe::piece::Signer;
use crate::tree::node::{Branch, Child, Item, Key, Leaf, Node};
use crate::wire;

const SEALS_LEN: usize = 64;

/// Inputs that the target of this name accepts, for mutation to start from.
pub fn samples(target: &str) -> Vec<Vec<u8>> {
    let codecs = [CodecKind::Rs, CodecKind::Novelpoly, CodecKind::Clay, CodecKind::Raptorq];
    let each = |make: fn(Segment) -> [Vec<u8>; 2]| {
        codecs
            .iter()
            .flat_map(|codec| make(segment(geometry(*codec))))
            .collect()
    };
    match target {
        "label" => each(sample_envelopes),
        "piece_header" => each(|segment| [SpanKind::Data, SpanKind::Record].map(|kind| sample_piece(&segment, kind))),
        "segment_map" => each(|segment| {
            let (entry, outline, place) = sample_entry(segment);
            [
                wire::encode(&entry),
                wire::encode(&(
                    Entry {
                        map: MapPlace::Stored(place),
                        ..entry
                    },
                    outline,
                )),
            ]
        }),
        "commit_record" => each(sample_records),
        "tree_node" => sample_nodes(),
        "control_message" => [
            r#""AwaitExit""#,
            r#"{"Execute":{"CreateSnapshot":{"clone":null,"name":"caf\ufffde9"}}}"#,
            r#"{"Execute":{"Schedule":{"keep":[24,7,null,null]}}}"#,
            r#"{"Execute":{"Restripe":{"data":8,"parity":3,"codec":"clay","rate":1000}}}"#,
            r#"{"Progress":{"task":"scrub","done_bytes":1,"total_bytes":2}}"#,
            r#"{"Done":{"Changes":[{"change":"renamed","path":"/a","from":"/b"}]}}"#,
        ]
        .map(Vec::from)
        .into(),
        _ => panic!("there is no fuzz target named {target}"),
    }
}

/// Writes a target's samples to the directory that `SHARDFS_FUZZ_CORPUS` names, if it is set.
#[cfg(feature = "fuzzing")]
pub fn seed(target: &str) {
    let Some(corpus) = std::env::var_os("SHARDFS_FUZZ_CORPUS").map(std::path::PathBuf::from) else {
        return;
    };
    for (index, sample) in samples(target).iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{index}")), sample).expect("the corpus can be written");
    }
}

fn sample_envelopes(segment: Segment) -> [Vec<u8>; 2] {
    let (shard, generation) = (ShardId([4; 16]), Generation(9));
    let settings = Settings {
        geometry: segment.geometry,
        confirm: 1,
        compression: Compression::Lz4,
        dedup_bytes: Some(4096),
    };
    let (commit_id, record) = (
        CommitId {
            writer: WriterId([5; 16]),
            generation,
        },
        Span {
            at: 0,
            len: 900,
            kind: SpanKind::Record,
        },
    );
    let role = Role::Leaving {
        successor: Some(Slot(1)),
    };
    let tip = Tip {
        segment,
        record,
        generation,
        hash: [6; 32],
    };
    let kept = Kept {
        why: Doubt::Undecided(tip.clone()),
        numbers: SegmentNo(0)..SegmentNo(4),
    };
    let head = Head {
        annex: Annex {
            kept: vec![kept],
            written_off: vec![Slot(0)],
            ..Annex::default()
        },
        members: vec![Member {
            slot: Slot(0),
            id: shard,
            location: "/d".into(),
            role,
            behind: None,
            errors: 1,
        }],
        writers: vec![commit_id],
        confirmed: Some(commit_id),
        tip: Some(tip),
        ..Head::new(POOL, settings)
    };
    let sealed = [
        Label::new(POOL, shard, &NO_KEYS, Encryption::On, None).encode(&NO_KEYS),
        head.encode(&NO_KEYS),
    ];
    sealed.map(|bytes| bytes[..bytes.len() - SEALS_LEN].to_vec())
}

fn sample_piece(segment: &Segment, kind: SpanKind) -> Vec<u8> {
    let stripe = segment.layout().expect("4+2 suits every codec").stripe(
        Span {
            at: 4096,
            len: 40,
            kind,
        },
        0,
    );
    let columns = Signer::new(NO_KEYS.clone(), POOL, segment).encode(&[(stripe, &[7; 40])], None);
    [
        wire::encode(&(segment.geometry, 4096u32)),
        columns.expect("the stripe is sound")[0].to_vec(),
    ]
    .concat()
}

/// An entry with its map inline, that map, and where it would be stored.
fn sample_entry(segment: Segment) -> (Entry, MapOutline, Span) {
    let outline = MapOutline {
        spans: vec![
            (SpanKind::Data, 5_000_000),
            (SpanKind::Record, 300),
            (SpanKind::Data, 70),
        ],
        runs: vec![(0, 70), (30, 5_000_000)],
    };
    let spans = segment
        .layout()
        .and_then(|layout| Spans::from_outline(&layout, &outline.spans));
    let spans = spans.expect("the outline is sound");
    let entry = Entry::inline(
        Arc::new(segment),
        &spans,
        Addr(0)..Addr(5_000_100),
        &[0..70, 100..5_000_100],
    );
    (entry, outline, spans.next(SpanKind::Map, 100))
}

fn sample_records(segment: Segment) -> [Vec<u8>; 2] {
    let (entry, outline, previous) = sample_entry(segment);
    let edits = vec![Edit {
        removed: vec![SegmentNo(1)],
        added: Some(Arc::new(entry.clone())),
    }];
    let checkpoint = TableUpdate::Checkpoint {
        start: entry.end,
        entries: vec![entry.into()],
        spans: outline.spans,
    };
    [
        checkpoint,
        TableUpdate::Delta {
            previous,
            data_len: 70,
            edits,
        },
    ]
    .map(|table| {
        wire::encode(&Record {
            generation: Generation(9),
            previous_hash: [6; 32],
            next_segment: SegmentNo(4),
            totals: Totals::default(),
            root: vec![0; 24],
            table,
            changes: vec![(
                Generation(9),
                vec![Change {
                    start: 10,
                    len: 20,
                    by: -1,
                }],
            )],
        })
    })
}

fn sample_nodes() -> Vec<Vec<u8>> {
    let (inode, block) = (
        InodeNo::FIRST,
        BlockRef {
            addr: Addr(1000),
            len: 5000,
        },
    );
    let children = vec![
        (Key::MIN, Child::Stored(block)),
        (inode.key(Kind::Inode, 0), Child::Stored(block)),
    ];
    let acl = b"\x01a\x02\0\0\0\x01\0\x06\0\0\0\0\0\x04\0\x04\0\0\0\0\0\x20\0\x04\0\0\0\0\0";
    let leaf = |compression| {
        let packed = compress(compression, &[7; 5000]).expect("one repeated byte compresses");
        let packing = Some(Packing {
            compression,
            raw_len: 5000,
            skip: 10,
            len: 100,
        });
        let detail = Detail {
            packing,
            fingerprint: Some([8; 8]),
            duplicate: false,
        };
        let items = [
            (
                Kind::Inode,
                0,
                None,
                Inode {
                    mode: libc::S_IFREG,
                    size: 9000,
                    born: Some(Default::default()),
                    ..Inode::default()
                }
                .encode(),
            ),
            (Kind::Link, 16, None, wire::encode(&InodeNo::ROOT)),
            (Kind::Xattr, 1, None, acl.to_vec()),
            (Kind::Extent, 5, None, b"hello".to_vec()),
            (Kind::Extent, 6000, Some(block), Vec::new()),
            (
                Kind::Extent,
                9000,
                Some(block.slice(0..packed.len() as u32)),
                wire::encode(&detail),
            ),
            (
                Kind::Entry,
                16,
                None,
                wire::encode(&DirEntry {
                    inode,
                    file_type: 8,
                    name: b"a".to_vec(),
                }),
            ),
            (Kind::Name, 1, None, wire::encode(&vec![EntryNo::FIRST])),
        ];
        let mut leaf = Leaf::default();
        for (kind, offset, block, value) in items {
            leaf.insert(leaf.len(), inode.key(kind, offset), Item { block, value: &value });
        }
        [Node::Leaf(leaf).encode(), packed].concat()
    };
    vec![
        Node::Branch(Branch { level: 1, children }).encode(),
        leaf(Compression::Lz4),
        leaf(Compression::Zstd),
    ]
}
