//! Well-formed inputs for the fuzz targets, for mutation to start from. Each target accepts all of its own.

use std::sync::Arc;

use super::{NO_KEYS, POOL, geometry, segment};
use crate::admin::job::Job;
use crate::admin::replica::frames::{FrameWriter, Protocol};
use crate::admin::replica::records::{Header, Named, Record as StreamRecord};
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::compress;
use crate::block::record::{Change, Edit, Record, TableUpdate, Totals};
use crate::block::table::{Entry, MapOutline, MapPlace};
use crate::coding::codec::CodecKind;
use crate::coding::layout::{Segment, Span, SpanKind, Spans};
use crate::fs::extent::{Detail, Packing};
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, Timestamp};
use crate::fs::records::Maker;
use crate::ids::{Generation, PeerId, SegmentNo, ShardId, Slot, SnapshotId, WriterId};
use crate::shards::annex::{Annex, Doubt, Kept};
use crate::shards::head::{Compression, Head, Member, Role, Settings};
use crate::shards::label::{Encryption, Label};
use crate::shards::tip::{CommitId, Tip};
use crate::stripe::piece::Signer;
use crate::tree::node::{Branch, Child, Edge, Item, Key, Leaf, Node};
use crate::wire;

/// The hash and the HMAC that end a label or a head.
const SEALS_LEN: usize = 64;
const SHARD: ShardId = ShardId([4; 16]);
const GENERATION: Generation = Generation(9);
const INODE: InodeNo = InodeNo::FIRST;
const BLOCK: BlockRef = BlockRef {
    addr: Addr(1000),
    len: 5000,
};

/// An extended attribute named `a`, whose value is an ACL.
const ACL_XATTR: &[u8] = b"\x01a\x02\0\0\0\x01\0\x06\0\0\0\0\0\x04\0\x04\0\0\0\0\0\x20\0\x04\0\0\0\0\0";

const CONTROL_MESSAGES: [&str; 6] = [
    r#""AwaitExit""#,
    r#"{"Execute":{"CreateSnapshot":{"clone":null,"name":"caf\ufffde9"}}}"#,
    r#"{"Execute":{"Schedule":{"keep":[24,7,null,null]}}}"#,
    r#"{"Execute":{"Restripe":{"data":8,"parity":3,"codec":"clay","rate":1000}}}"#,
    r#"{"Progress":{"task":"scrub","done_bytes":1,"total_bytes":2}}"#,
    r#"{"Done":{"Changes":[{"change":"renamed","path":"/a","from":"/b"}]}}"#,
];

/// An entry with its map inline.
struct SampleEntry {
    entry: Entry,
    map: MapOutline,
    /// Where the map would be stored.
    map_span: Span,
}

/// Inputs that the target of this name accepts, for mutation to start from.
pub fn samples(target: &str) -> Vec<Vec<u8>> {
    match target {
        "label" => in_each_codec(label_and_head),
        "piece_header" => in_each_codec(pieces),
        "segment_map" => in_each_codec(segment_maps),
        "commit_record" => in_each_codec(records),
        "tree_node" => vec![branch(), leaf(Compression::Lz4), leaf(Compression::Zstd)],
        "stream" => streams(),
        "control_message" => CONTROL_MESSAGES.map(Vec::from).into(),
        _ => panic!("there is no fuzz target named {target}"),
    }
}

/// Writes a target's samples to the directory that `SHARDFS_FUZZ_CORPUS` names, if it is set.
#[cfg(feature = "fuzzing")]
pub fn seed(target: &str) {
    use std::path::Path;
    use std::{env, fs};

    let Some(corpus) = env::var_os("SHARDFS_FUZZ_CORPUS") else {
        return;
    };
    for (index, sample) in samples(target).iter().enumerate() {
        let path = Path::new(&corpus).join(format!("sample-{index}"));
        fs::write(path, sample).expect("the corpus can be written");
    }
}

/// A header and a frame of records, each by itself, and both as a stream in each compression.
fn streams() -> Vec<Vec<u8>> {
    let id = SnapshotId([5; 16]);
    let header = wire::encode(&Header {
        id,
        name: b"monday".to_vec(),
        created: Timestamp::default(),
        maker: Maker::Person,
        gave_way_to: None,
        source: PeerId([6; 16]),
        base: Some(id),
        resumes_at: Some(INODE.key_after_bytes(4096)),
        total_bytes: 1 << 30,
    });
    let records = stream_records(id);
    let job = Job::unwatched();
    let mut samples = Vec::new();
    for compression in [Compression::None, Compression::Lz4, Compression::Zstd] {
        let mut stream = Vec::new();
        let mut writer = FrameWriter::new(&mut stream, Protocol::Stream, compression, &job);
        for payload in [&header, &records] {
            writer.write(payload).expect("a vector takes any write");
        }
        samples.push(stream);
    }
    samples.extend([header, records]);
    samples
}

fn stream_records(id: SnapshotId) -> Vec<u8> {
    let named = Some(Named {
        inode: INODE,
        file_type: 8,
        name: b"name",
    });
    let mut records = Vec::new();
    for record in [
        StreamRecord::Gone(INODE),
        StreamRecord::File(INODE, Inode::default().into()),
        StreamRecord::Link {
            entry: EntryNo::FIRST,
            dir: Some(InodeNo::ROOT),
        },
        StreamRecord::Xattr {
            name: b"a",
            value: Some(&ACL_XATTR[2..]),
        },
        StreamRecord::Hole { offset: 0, len: 4096 },
        StreamRecord::Share {
            offset: 4096,
            len: 4096,
            snapshot: Some(id),
            inode: INODE,
            from: 0,
        },
        StreamRecord::Entry {
            number: EntryNo::FIRST,
            named,
        },
        StreamRecord::Data { offset: 8192, len: 200 },
    ] {
        wire::put(&mut records, &record);
    }
    records.extend([b'x'; 200]);
    wire::put(&mut records, &StreamRecord::Reached(INODE.key_after_all()));
    records
}

fn in_each_codec(make: fn(Segment) -> [Vec<u8>; 2]) -> Vec<Vec<u8>> {
    let codecs = [CodecKind::Rs, CodecKind::Novelpoly, CodecKind::Clay, CodecKind::Raptorq];
    codecs
        .into_iter()
        .flat_map(|codec| make(segment(geometry(codec))))
        .collect()
}

fn label_and_head(segment: Segment) -> [Vec<u8>; 2] {
    let label = Label::new(POOL, SHARD, &NO_KEYS, Encryption::On, None);
    let sealed = [label.encode(&NO_KEYS), head(segment).encode(&NO_KEYS)];
    sealed.map(|bytes| bytes[..bytes.len() - SEALS_LEN].to_vec())
}

fn head(segment: Segment) -> Head {
    let settings = Settings {
        geometry: segment.geometry,
        confirm: 1,
        compression: Compression::Lz4,
        dedup_bytes: Some(4096),
    };
    let commit_id = CommitId {
        writer: WriterId([5; 16]),
        generation: GENERATION,
    };
    let record = Span {
        at: 0,
        len: 900,
        kind: SpanKind::Record,
    };
    let tip = Tip {
        segment,
        record,
        generation: GENERATION,
        hash: [6; 32],
    };
    let kept = Kept {
        why: Doubt::Undecided(tip.clone()),
        numbers: SegmentNo(0)..SegmentNo(4),
    };
    Head {
        annex: Annex {
            kept: vec![kept],
            written_off: vec![Slot(0)],
            ..Annex::default()
        },
        members: vec![leaving_member()],
        writers: vec![commit_id],
        confirmed: Some(commit_id),
        tip: Some(tip),
        ..Head::new(POOL, settings)
    }
}

fn leaving_member() -> Member {
    Member {
        slot: Slot(0),
        id: SHARD,
        location: "/d".into(),
        role: Role::Leaving {
            successor: Some(Slot(1)),
        },
        behind: None,
        errors: 1,
    }
}

fn pieces(segment: Segment) -> [Vec<u8>; 2] {
    [piece(&segment, SpanKind::Data), piece(&segment, SpanKind::Record)]
}

fn piece(segment: &Segment, kind: SpanKind) -> Vec<u8> {
    let layout = segment.layout().expect("4+2 suits every codec");
    let stripe = layout.stripe(
        Span {
            at: 4096,
            len: 40,
            kind,
        },
        0,
    );
    let signer = Signer::new(NO_KEYS.clone(), POOL, segment);
    let columns = signer.encode(&[(stripe, &[7; 40])], None).expect("the stripe is sound");
    [wire::encode(&(segment.geometry, 4096u32)), columns[0].to_vec()].concat()
}

fn sample_entry(segment: Segment) -> SampleEntry {
    let map = MapOutline {
        spans: vec![
            (SpanKind::Data, 5_000_000),
            (SpanKind::Record, 300),
            (SpanKind::Data, 70),
        ],
        runs: vec![(0, 70), (30, 5_000_000)],
    };
    let layout = segment.layout().expect("4+2 suits every codec");
    let spans = Spans::from_outline(&layout, &map.spans).expect("the outline is sound");
    let addresses = Addr(0)..Addr(5_000_100);
    SampleEntry {
        entry: Entry::inline(Arc::new(segment), &spans, addresses, &[0..70, 100..5_000_100]),
        map,
        map_span: spans.next(SpanKind::Map, 100),
    }
}

fn segment_maps(segment: Segment) -> [Vec<u8>; 2] {
    let SampleEntry { entry, map, map_span } = sample_entry(segment);
    let inline = wire::encode(&entry);
    let stored = Entry {
        map: MapPlace::Stored(map_span),
        ..entry
    };
    [inline, wire::encode(&(stored, map))]
}

fn records(segment: Segment) -> [Vec<u8>; 2] {
    let SampleEntry { entry, map, map_span } = sample_entry(segment);
    let edit = Edit {
        removed: vec![SegmentNo(1)],
        added: Some(Arc::new(entry.clone())),
    };
    let delta = TableUpdate::Delta {
        previous: map_span,
        data_len: 70,
        edits: vec![edit],
    };
    let checkpoint = TableUpdate::Checkpoint {
        start: entry.end,
        entries: vec![entry.into()],
        spans: map.spans,
    };
    [record(checkpoint), record(delta)]
}

fn record(table: TableUpdate) -> Vec<u8> {
    let change = Change {
        start: 10,
        len: 20,
        by: -1,
    };
    wire::encode(&Record {
        generation: GENERATION,
        previous_hash: [6; 32],
        next_segment: SegmentNo(4),
        totals: Totals::default(),
        root: vec![0; 24],
        table,
        changes: vec![(GENERATION, vec![change])],
    })
}

fn branch() -> Vec<u8> {
    let edge = |least| Edge {
        least,
        child: Child::Stored(BLOCK),
    };
    let children = vec![edge(Key::MIN), edge(INODE.key(Kind::Inode, 0))];
    Node::Branch(Branch { level: 1, children }).encode()
}

/// A leaf with items of most kinds, and then the block that its compressed extent refers to.
fn leaf(compression: Compression) -> Vec<u8> {
    let packed = compress(compression, &[7; 5000]).expect("one repeated byte compresses");
    let packed_block = BLOCK.slice(0..packed.len() as u32);
    let packing = Packing {
        compression,
        raw_len: 5000,
        skip: 10,
        len: 100,
    };
    let detail = Detail {
        packing: Some(packing),
        fingerprint: Some([8; 8]),
        duplicate: false,
    };
    let inode = Inode {
        mode: libc::S_IFREG,
        size: 9000,
        born: Some(Default::default()),
        ..Inode::default()
    };
    let dir_entry = DirEntry {
        inode: INODE,
        file_type: 8,
        name: b"a".to_vec(),
    };

    let mut leaf = Leaf::default();
    let mut add = |kind: Kind, offset: u64, block: Option<BlockRef>, value: &[u8]| {
        leaf.insert(leaf.len(), INODE.key(kind, offset), Item { block, value });
    };
    add(Kind::Inode, 0, None, &inode.encode());
    add(Kind::Link, 16, None, &wire::encode(&InodeNo::ROOT));
    add(Kind::Xattr, 1, None, ACL_XATTR);
    add(Kind::Extent, 5, None, b"hello");
    add(Kind::Extent, 6000, Some(BLOCK), &[]);
    add(Kind::Extent, 9000, Some(packed_block), &wire::encode(&detail));
    add(Kind::Entry, 16, None, &wire::encode(&dir_entry));
    add(Kind::Name, 1, None, &wire::encode(&vec![EntryNo::FIRST]));
    [Node::Leaf(leaf).encode(), packed].concat()
}
