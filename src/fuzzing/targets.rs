//! The fuzz targets. Each decodes bytes as a reader without the key would, uses what it decoded, and returns
//! whether the bytes were accepted. None may panic, hang or hoard memory.
#![allow(
    clippy::disallowed_methods,
    reason = "most inputs are malformed, and a target asks only that they be refused without a panic"
)]

use std::hint::black_box;
use std::sync::Arc;

use super::{NO_KEYS, POOL, geometry, segment};
use crate::admin::job::Job;
use crate::admin::replica::frames::{FrameReader, Protocol};
use crate::admin::replica::messages::{FileDigest, Inventory, Order};
use crate::admin::replica::records::{Header, Record as StreamRecord};
use crate::admin::request::Request;
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::decompress;
use crate::block::record::{Edit, Record, TableUpdate};
use crate::block::table::{Entry, MapPlace, SegmentMap, Table};
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{HEADER_LEN, Layout, Span, SpanKind, Spans};
use crate::fs::acl::Acl;
use crate::fs::arrival::gaps::{Gaps, uncommon};
use crate::fs::extent::{Body, Extent};
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, split_xattr};
use crate::fs::records::VolumeRecord;
use crate::ids::SegmentNo;
use crate::keys::hash;
use crate::mount::control::{Answer, Call, parse_call};
use crate::shards::head::Head;
use crate::shards::label::Label;
use crate::stripe::piece::{Outline, Signer, stated_hash};
use crate::tree::node::{Item, Key, Node};
use crate::{text, wire};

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
    let Ok(head) = Head::decode(&sealed, &NO_KEYS) else {
        return false;
    };
    assert_eq!(Head::decode(&head.encode(&NO_KEYS), &NO_KEYS).as_ref(), Ok(&head));
    use_head(head);
    true
}

fn use_head(mut head: Head) {
    let mut commit_ids = head.writers.clone();
    if let Some(confirmed) = head.confirmed {
        commit_ids.push(confirmed);
    }
    for commit_id in commit_ids {
        black_box(head.kinship(commit_id));
        head.note_writer(commit_id);
    }
    black_box(head.quorum());
    if let Ok(layout) = Layout::new(head.settings.geometry) {
        black_box(layout.batch_len());
    }
    for member in &head.members {
        black_box(text::show(&member.location));
    }
    if let Some(tip) = &head.tip {
        lay_out(tip.segment.layout().expect("the tip was checked"), tip.record);
    }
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
    let Ok(layout) = Layout::new(geometry) else {
        return false;
    };
    let Some((header, body)) = bytes.split_first_chunk::<HEADER_LEN>() else {
        return false;
    };
    let signer = Signer::new(NO_KEYS.clone(), POOL, &segment(geometry));
    let Some(outline) = signer.outline(at.into(), header) else {
        return false;
    };
    black_box(layout.stripe_disk_len(outline.codec, outline.len));
    let span = span_of(outline, at.into());
    lay_out(layout, span);
    let Some(stripe) = layout.stripes(span, 0).next() else {
        return false;
    };
    let check = |hash| signer.check(&stripe, 0, 0, header, &hash);
    black_box(check(hash(body)).is_ok());
    let Ok(digests) = check(stated_hash(header)) else {
        return false;
    };
    black_box(digests.match_data(&[hash(body)]));
    true
}

/// The span that a stripe at `at` would begin.
fn span_of(outline: Outline, at: u64) -> Span {
    let len = if outline.kind == SpanKind::Data {
        outline.len as u64
    } else {
        outline.span_len
    };
    Span {
        at,
        len,
        kind: outline.kind,
    }
}

/// A segment's entry in the table, then its stored map.
pub fn segment_map(mut bytes: &[u8]) -> bool {
    let Ok(entry) = wire::take::<Entry>(&mut bytes, "entry") else {
        return false;
    };
    entry.check().is_ok() && use_entry(&entry, bytes).is_some()
}

/// A commit record, and the segment table that it makes of an empty one.
pub fn commit_record(bytes: &[u8]) -> bool {
    let Ok((record, _)) = Record::decode(bytes) else {
        return false;
    };
    assert_eq!(
        Record::decode(&wire::encode(&record)).map(|(again, _)| again).as_ref(),
        Ok(&record)
    );
    let table = table_after(record.table);
    for entry in table.from(SegmentNo(0)) {
        black_box(table.holding(entry.start));
        black_box(use_entry(entry, &[]));
    }
    if let Ok(main) = wire::decode::<VolumeRecord>(&record.root, "root") {
        black_box(main.created.to_rfc3339());
    }
    true
}

fn table_after(update: TableUpdate) -> Table {
    let geometry = geometry(CodecKind::Clay);
    let layout = Layout::new(geometry).expect("4+2 suits every codec");
    let mut table = Table::default();
    match update {
        TableUpdate::Checkpoint { entries, start, spans } => {
            for entry in entries {
                table.insert(entry);
            }
            if let Ok(spans) = Spans::from_outline(&layout, &spans) {
                let end = start + spans.data_len();
                let whole = start.0..end.0;
                let open = Entry::inline(Arc::new(segment(geometry)), &spans, start..end, &[whole]);
                table.insert(Arc::new(open));
            }
        }
        TableUpdate::Delta {
            previous,
            data_len,
            edits,
        } => {
            lay_out(layout, previous);
            let data = Span {
                at: layout.end_of(previous),
                len: data_len,
                kind: SpanKind::Data,
            };
            lay_out(layout, data);
            for Edit { removed, added } in edits {
                for number in removed {
                    table.remove(number);
                }
                if let Some(entry) = added {
                    table.insert(entry);
                }
            }
        }
    }
    table
}

/// A node, and the value of each of its items.
pub fn tree_node(bytes: &[u8]) -> bool {
    let Ok(node) = Node::decode(bytes) else { return false };
    let encoded = node.encode();
    assert_eq!(Node::decode(&encoded).map(|again| again.encode()), Ok(encoded));
    black_box(node.fill_percent());
    black_box(node.references().into_iter().map(BlockRef::end).max());
    match &node {
        Node::Branch(branch) => {
            for (index, edge) in branch.children.iter().enumerate().skip(1) {
                assert_eq!(branch.route(edge.least), index);
            }
        }
        Node::Leaf(leaf) => {
            for (index, (key, item)) in leaf.items().enumerate() {
                assert_eq!(leaf.find(key), Ok(index));
                black_box(use_item(key, item, bytes));
            }
        }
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

/// A stream as it is, and then the same bytes as the payload of a frame, so that no digest stands in the way.
pub fn stream(bytes: &[u8]) -> bool {
    let job = Job::unwatched();
    let mut input = bytes;
    let mut reader = FrameReader::new(&mut input, Protocol::Stream, &job);
    let mut is_accepted = false;
    while let Ok(payload) = reader.read() {
        is_accepted |= use_payload(payload);
    }
    is_accepted | use_payload(bytes)
}

/// Returns whether it is a header, a message, or records to its end.
fn use_payload(mut payload: &[u8]) -> bool {
    let header = wire::decode::<Header>(payload, "header");
    if let Ok(header) = &header {
        black_box(header.created.to_rfc3339());
    }
    let is_message = wire::decode::<Order>(payload, "order").is_ok()
        | wire::decode::<Inventory>(payload, "inventory").is_ok()
        | wire::decode::<Vec<FileDigest>>(payload, "digests").is_ok();
    if let Ok((_, gaps)) = wire::decode::<(Header, Gaps)>(payload, "gaps") {
        let apart = uncommon(gaps.own.as_deref(), gaps.base.as_deref());
        assert!(apart.coarsened(2).includes(&apart));
        black_box(gaps.afresh.keys().count());
    }
    while let Ok((record, _)) = StreamRecord::take(&mut payload) {
        let encoded = wire::encode(&record);
        assert_eq!(wire::decode(&encoded, "record"), Ok(record));
        if let StreamRecord::Xattr { value: Some(value), .. } = record {
            black_box(Acl::parse(value).is_ok());
        }
        if payload.is_empty() {
            return true;
        }
    }
    header.is_ok() || is_message
}

/// Checks that the first few stripes of a span, and its last, lie inside it.
fn lay_out(layout: Layout, span: Span) {
    let end = layout.end_of(span);
    let first_few = layout.stripes(span, 0).take(STEPS);
    let last = layout.stripes(span, span.len.saturating_sub(1));
    for stripe in first_few.chain(last) {
        assert!(stripe.len > 0 && stripe.at + stripe.disk_len() as u64 <= end);
        assert_eq!(
            stripe.chunks().map(|chunk| chunk.end - chunk.start).sum::<u64>(),
            stripe.len as u64
        );
        for chunk in stripe.chunks() {
            assert!(chunk.end <= span.len && layout.stripe(span, chunk.end - 1) == stripe);
        }
    }
}

/// Returns `None` if the entry's map is refused.
fn use_entry(entry: &Entry, stored: &[u8]) -> Option<()> {
    black_box(entry.footprint());
    black_box(entry.segment.file_name());
    let map = match &entry.map {
        MapPlace::Inline(outline) => SegmentMap::new(entry, outline),
        MapPlace::Stored(_) => SegmentMap::decode(entry, stored),
    };
    let layout = entry.segment.layout().ok()?;
    let map = map.ok()?;
    for span in map.spans.all().iter().take(STEPS) {
        lay_out(layout, *span);
    }
    for addr in map.runs().take(STEPS).flat_map(|run| [run.start, run.end - 1]) {
        let (span, within, len) = map.locate(Addr(addr)).expect("a map holds its own runs");
        assert!(len > 0 && within + len <= span.len);
        assert_eq!(map.addresses_in(span, within..within + 1).next(), Some(addr..addr + 1));
    }
    assert_eq!(map.locate(entry.end), None);
    Some(())
}

/// Returns `None` if the item's value is refused. `noise` stands in for the bytes of a compressed block.
fn use_item(key: Key, item: Item, noise: &[u8]) -> Option<()> {
    match Kind::of(key)? {
        Kind::Inode => {
            black_box(Inode::decode(item.value).ok()?.modified.to_rfc3339());
        }
        Kind::Entry => {
            black_box(DirEntry::decode(item.value).ok()?.is_dir());
        }
        Kind::Link => {
            black_box(wire::decode::<InodeNo>(item.value, "link").ok()?);
        }
        Kind::Name => {
            black_box(wire::decode::<Vec<EntryNo>>(item.value, "name index").ok()?);
        }
        Kind::Orphan => {}
        Kind::Xattr => {
            let (_, value) = split_xattr(item.value).ok()?;
            let mut acl = Acl::parse(value).ok()?;
            acl.set_permissions(acl.permissions());
        }
        Kind::Extent => use_extent(key, item, noise)?,
    }
    Some(())
}

fn use_extent(key: Key, item: Item, noise: &[u8]) -> Option<()> {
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
    if let Body::Block(block, detail) = extent.body
        && let Some(packing) = detail.packing
    {
        let packed = &noise[noise.len().saturating_sub(block.len as usize)..];
        black_box(decompress(packing.compression, packed, packing.raw_len as usize).ok()?);
    }
    Some(())
}
