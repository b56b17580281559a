//! The fuzz targets. Each decodes bytes as a reader without the key would, uses what it decoded, and returns
//! whether the bytes were accepted. None may panic, hang or hoard memory.

use std::hint::black_box;
use std::sync::Arc;

use super::{NO_KEYS, POOL, geometry, segment};
use crate::admin::request::Request;
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::decompress;
use crate::block::record::{Edit, Record, TableUpdate};
use crate::block::table::{Entry, MapPlace, SegmentMap, Table};
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{HEADER_LEN, Layout, Span, SpanKind, Spans};
use crate::fs::acl::Acl;
use crate::fs::catalog::VolumeRecord;
use crate::fs::extent::{Body, Detail, Extent};
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, split_xattr};
use crate::ids::SegmentNo;
use crate::keys::hash;
use crate::mount::control::{Answer, Call, parse_call};
use crate::shards::head::Head;
use crate::shards::label::Label;
use crate::stripe::piece::{Signer, stated_hash};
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
    let check = |hash| signer.check(&stripe, 0, 0, header, &hash);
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
