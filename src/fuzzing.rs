//! What the fuzz targets in `fuzz/` call. Each entry decodes bytes as a reader without the key would,
//! uses what it decoded, and returns whether the bytes were accepted. None may panic, hang or hoard memory.

use std::hint::black_box;
use std::sync::{Arc, LazyLock};

use crate::admin::request::Request;
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::{compress, decompress};
use crate::block::record::{Change, Edit, Record, TableUpdate, Totals};
use crate::block::table::{Entry, MapOutline, MapPlace, SegmentMap, Table};
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{HEADER_LEN, Layout, Segment, Span, SpanKind, Spans};
use crate::fs::acl::Acl;
use crate::fs::catalog::VolumeRecord;
use crate::fs::extent::{Body, Detail, Extent, Packing};
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, split_xattr};
use crate::ids::{Generation, PoolId, SegmentId, SegmentNo, ShardId, Slot, WriterId};
use crate::keys::{Keys, hash};
use crate::mount::control::{Answer, Call, parse_call};
use crate::shards::annex::{Annex, Doubt, Kept};
use crate::shards::head::{Compression, Head, Member, Role, Settings};
use crate::shards::label::Encryption;
use crate::shards::label::Label;
use crate::shards::tip::{CommitId, Tip};
use crate::stripe::piece::{Signer, stated_hash};
use crate::tree::node::{Branch, Child, Item, Key, Leaf, Node};
use crate::{text, wire};

static NO_KEYS: LazyLock<Arc<Keys>> = LazyLock::new(|| Arc::new(Keys::absent()));
const POOL: PoolId = PoolId([1; 16]);
const SEALS_LEN: usize = 64;
/// How much of a span or a segment is looked at. Either may claim to be terabytes long.
const STEPS: usize = 16;

/// A label or a head, without its hash and HMAC.
pub fn label(content: &[u8]) -> bool {
    black_box(Label::decode(content, &NO_KEYS).is_ok());
    let sealed = [content, &hash(content), &[0; 32]].concat();
    if let Ok(label) = Label::decode(&sealed, &NO_KEYS) {
        assert_eq!(Label::decode(&label.encode(&NO_KEYS), &NO_KEYS), Ok(label));
        return true;
    }
    let Ok(mut head) = Head::decode(&sealed, &NO_KEYS) else {
        return false;
    };
    assert_eq!(Head::decode(&head.encode(&NO_KEYS), &NO_KEYS).as_ref(), Ok(&head));
    for commit_id in head.writers.clone().into_iter().chain(head.confirmed) {
        black_box(head.kinship(commit_id));
        head.note_writer(commit_id);
    }
    black_box((
        head.quorum(),
        Layout::new(head.settings.geometry)
            .map(|layout| layout.batch_len())
            .ok(),
    ));
    head.members
        .iter()
        .for_each(|member| _ = black_box(text::show(&member.location)));
    head.tip
        .iter()
        .for_each(|tip| lay_out(tip.segment.layout().expect("the tip was checked"), tip.record));
    true
}

/// A segment's geometry and a file offset, then a piece's header and bytes.
pub fn piece_header(mut bytes: &[u8]) -> bool {
    let Ok((geometry, at)) = wire::take::<(Geometry, u32)>(&mut bytes, "place") else {
        return false;
    };
    // Wide codecs are slow to build, and the other targets try them.
    let geometry = Geometry {
        data: geometry.data % 11,
        parity: geometry.parity % 5,
        ..geometry
    };
    let (Ok(layout), Some((header, body))) = (Layout::new(geometry), bytes.split_first_chunk::<HEADER_LEN>()) else {
        return false;
    };
    let signer = Signer::new(NO_KEYS.clone(), POOL, &segment(geometry));
    let Some(outline) = signer.outline(at.into(), header) else {
        return false;
    };
    black_box(layout.stripe_disk_len(outline.codec, outline.len));
    let len = if outline.kind == SpanKind::Data {
        outline.len as u64
    } else {
        outline.span_len
    };
    let span = Span {
        at: at.into(),
        len,
        kind: outline.kind,
    };
    lay_out(layout, span);
    let Some(stripe) = layout.stripes(span, 0..len).next() else {
        return false;
    };
    let check = |hash| signer.check(&stripe, (0, 0), header, &hash);
    black_box(check(hash(body)).is_ok());
    check(stated_hash(header))
        .map(|digests| black_box(digests.match_data(&[hash(body)])))
        .is_ok()
}

/// A segment's entry in the table, then its stored map.
pub fn segment_map(mut bytes: &[u8]) -> bool {
    wire::take::<Entry>(&mut bytes, "entry").is_ok_and(|entry| entry.check().is_ok() && use_entry(&entry, bytes))
}

pub fn commit_record(bytes: &[u8]) -> bool {
    let Ok((record, _)) = Record::decode(bytes) else {
        return false;
    };
    assert_eq!(
        Record::decode(&wire::encode(&record)).map(|(again, _)| again).as_ref(),
        Ok(&record)
    );
    let layout = Layout::new(geometry(CodecKind::Clay)).expect("4+2 suits every codec");
    let mut table = Table::default();
    match record.table {
        TableUpdate::Checkpoint { entries, start, spans } => {
            entries.into_iter().for_each(|entry| table.insert(entry));
            if let Ok(spans) = Spans::from_outline(&layout, &spans) {
                let (end, segment) = (start + spans.data_len(), Arc::new(segment(geometry(CodecKind::Clay))));
                let whole = start.0..end.0;
                table.insert(Arc::new(Entry::inline(segment, &spans, start..end, &[whole])));
            }
        }
        TableUpdate::Delta {
            previous,
            data_len,
            edits,
        } => {
            lay_out(layout, previous);
            lay_out(
                layout,
                Span {
                    at: layout.end_of(previous),
                    len: data_len,
                    kind: SpanKind::Data,
                },
            );
            for Edit { removed, added } in edits {
                removed.into_iter().for_each(|number| table.remove(number));
                added.into_iter().for_each(|entry| table.insert(entry));
            }
        }
    }
    for entry in table.from(SegmentNo(0)) {
        black_box((table.holding(entry.start), use_entry(entry, &[])));
    }
    black_box(
        wire::decode::<VolumeRecord>(&record.root, "root")
            .map(|main| main.created.to_rfc3339())
            .ok(),
    );
    true
}

/// A node, and the value of each of its items.
pub fn tree_node(bytes: &[u8]) -> bool {
    let Ok(node) = Node::decode(bytes) else { return false };
    let encoded = node.encode();
    assert_eq!(Node::decode(&encoded).map(|again| again.encode()), Ok(encoded));
    black_box((
        node.fill_percent(),
        node.references().into_iter().map(BlockRef::end).max(),
    ));
    match &node {
        Node::Branch(branch) => {
            let mut children = branch.children.iter().enumerate().skip(1);
            assert!(children.all(|(index, (least, _))| branch.route(*least) == index));
        }
        Node::Leaf(leaf) => leaf.items().enumerate().for_each(|(index, (key, item))| {
            assert_eq!(leaf.find(key), Ok(index));
            black_box(use_item(key, item, bytes));
        }),
    }
    true
}

/// One line on the control socket, in either direction.
pub fn control_message(line: &[u8]) -> bool {
    let Ok(call) = parse_call(line) else {
        return serde_json::from_slice::<Answer>(line).is_ok();
    };
    assert!(parse_call(&serde_json::to_vec(&call).expect("a call is plain data")).is_ok());
    if let Call::Execute(request) = call {
        black_box(request.claim());
        if let Request::CreateSnapshot { name, .. } | Request::History { path: name, .. } = &request {
            let bytes = text::from_text(name);
            assert_eq!(text::from_text(&text::to_text(&bytes)), bytes);
            assert!(!text::escape(&bytes).contains(|c: char| c.is_ascii_control()));
        }
    }
    true
}

fn lay_out(layout: Layout, span: Span) {
    let (end, last) = (layout.end_of(span), span.len.saturating_sub(1)..span.len);
    for stripe in layout
        .stripes(span, 0..span.len)
        .take(STEPS)
        .chain(layout.stripes(span, last))
    {
        assert!(stripe.len > 0 && stripe.end() <= span.len && stripe.at + stripe.disk_len() as u64 <= end);
        assert_eq!(
            stripe.piece(stripe.geometry.k() - 1, stripe.shape.pieces - 1).end,
            stripe.len
        );
    }
}

fn use_entry(entry: &Entry, stored: &[u8]) -> bool {
    black_box((entry.footprint(), entry.segment.file_name()));
    let map = match &entry.map {
        MapPlace::Inline(outline) => SegmentMap::new(entry, outline),
        MapPlace::Stored(_) => SegmentMap::decode(entry, stored),
    };
    let (Ok(map), Ok(layout)) = (map, entry.segment.layout()) else {
        return false;
    };
    map.spans
        .all()
        .iter()
        .take(STEPS)
        .for_each(|span| lay_out(layout, *span));
    for addr in map.runs().take(STEPS).flat_map(|run| [run.start, run.end - 1]) {
        let (span, within, len) = map.locate(Addr(addr)).expect("a map holds its own runs");
        assert!(len > 0 && within + len <= span.len);
        let data = map.spans.data_before(span) + within;
        assert_eq!(map.addresses_at(data..data + 1).next(), Some(addr..addr + 1));
    }
    assert_eq!(map.locate(entry.end), None);
    true
}

/// `noise` stands in for the bytes of a compressed block.
fn use_item(key: Key, item: Item, noise: &[u8]) -> Option<()> {
    match Kind::of(key)? {
        Kind::Inode => _ = black_box(Inode::decode(item.value).ok()?.modified.to_rfc3339()),
        Kind::Entry => _ = black_box(DirEntry::decode(item.value).ok()?.is_dir()),
        Kind::Link => _ = black_box(wire::decode::<InodeNo>(item.value, "link").ok()?),
        Kind::Name => _ = black_box(wire::decode::<Vec<EntryNo>>(item.value, "name index").ok()?),
        Kind::Orphan => {}
        Kind::Xattr => {
            let mut acl = Acl::parse(split_xattr(item.value).ok()?.1).ok()?;
            acl.set_permissions(acl.permissions());
        }
        Kind::Extent => {
            let extent = Extent::decode(key, item).ok()?;
            let middle = extent.start + extent.len() / 2;
            let halves = [extent.clip(0..middle), extent.clip(middle..u64::MAX)];
            assert_eq!(halves.iter().flatten().map(Extent::len).sum::<u64>(), extent.len());
            for half in halves.iter().flatten() {
                black_box(half.savings());
                let key = Key {
                    offset: half.end(),
                    ..key
                };
                assert_eq!(half.as_item(|item| Extent::decode(key, item)).as_ref(), Ok(half));
            }
            if let Body::Block(
                block,
                Detail {
                    packing: Some(packing), ..
                },
            ) = extent.body
            {
                let packed = &noise[noise.len().saturating_sub(block.len as usize)..];
                black_box(decompress(packing.compression, packed, packing.raw_len as usize).ok()?);
            }
        }
    }
    Some(())
}

fn geometry(codec: CodecKind) -> Geometry {
    Geometry {
        codec,
        data: 4,
        parity: 2,
    }
}

fn segment(geometry: Geometry) -> Segment {
    let shards = (0..geometry.width() as u32).map(Slot).collect();
    Segment {
        number: SegmentNo(3),
        id: SegmentId([2; 16]),
        geometry,
        shards,
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..5) {
            0 => bytes[at] = rng.u8(..),
            1 => bytes[at] = rng.u8(..8),
            2 => bytes.insert(at, rng.u8(..)),
            3 => drop(bytes.remove(at)),
            _ => drop(bytes.splice(at..=at, wire::encode(&(u64::MAX >> rng.u32(..64))))),
        }
    }

    fn survives(name: &str, target: fn(&[u8]) -> bool) {
        let mut rng = fastrand::Rng::with_seed(1);
        for sample in samples(name) {
            assert!(target(&sample), "{name} refuses its sample {}", hex::encode(&sample));
            for _ in 0..1000 {
                let mut bytes = sample.clone();
                (0..rng.u8(1..4)).for_each(|_| mutate(&mut rng, &mut bytes));
                assert!(
                    std::panic::catch_unwind(|| target(&bytes)).is_ok(),
                    "{name}: {}",
                    hex::encode(&bytes)
                );
            }
        }
    }

    #[test]
    fn every_parser_accepts_its_samples_and_survives_their_mutations() {
        survives("label", label);
        survives("piece_header", piece_header);
        survives("segment_map", segment_map);
        survives("commit_record", commit_record);
        survives("tree_node", tree_node);
        survives("control_message", control_message);
    }
}
