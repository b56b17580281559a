//! Damage beyond the parity, to data, tree nodes, segment maps and the catalog. Only what it touches
//! fails, nothing is freed on an incomplete count, and discarding brings the pool back to clean.

use super::model::Node;
use super::rig::{Rig, Setup, noise};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::block::address::Addr;
use crate::block::table::MapPlace;
use crate::block::upkeep::plan::Policy;
use crate::coding::layout::{Segment, Span};
use crate::error::Error;
use crate::flow::Flow;
use crate::fs::extent::Extent;
use crate::fs::items::InodeNo;
use crate::fs::records::{Family, Maker};
use crate::shards::evidence::Consent;
use crate::shards::head::Compression;

/// Destroys, on every shard, the stripe that holds byte `offset` of a span.
fn destroy_stripe(rig: &Rig, segment: &Segment, span: Span, offset: u64) {
    let stripe = segment.layout().unwrap().stripe(span, offset);
    for slot in &segment.shards {
        let ruin = |file: &mut Vec<u8>| file[stripe.at as usize..][..stripe.disk_len()].fill(0xEE);
        rig.rack.disk(slot.0 as usize).medium.tamper(&segment.file_name(), ruin);
    }
}

pub(super) fn destroy(rig: &Rig, pool: &Pool, addr: Addr) {
    let entries = pool.blocks().closed_segments();
    let entry = entries
        .iter()
        .find(|entry| (entry.start..entry.end).contains(&addr))
        .unwrap();
    let (span, offset, _) = pool.blocks().map(entry).unwrap().locate(addr).unwrap();
    destroy_stripe(rig, &entry.segment, span, offset);
}

pub(super) fn first_address(pool: &Pool, name: &str) -> Addr {
    let view = pool.fs().view(pool.fs().main_volume()).unwrap();
    let mut first = None;
    let note = |extent: Extent| {
        first = extent.block();
        Ok(Flow::Stop)
    };
    view.extents(view.resolve(name.as_bytes()).unwrap(), 0..1, note)
        .unwrap();
    first.unwrap().addr
}

/// Stores a file in a segment of its own.
fn put_apart(pool: &Pool, name: &str, bytes: &[u8]) {
    pool.put(name, bytes).unwrap();
    pool.fs().close_log().unwrap();
}

/// Checks that neither gc nor a repair drops any data while the count is incomplete.
fn assert_nothing_is_freed(rig: &Rig, pool: &Pool) {
    let mut entries = pool.blocks().closed_segments();
    entries.retain(|entry| entry.data_len > 0);
    assert!(pool.blocks().totals().doubtful);
    assert!(pool.ask(Request::Collect).is_err());
    pool.blocks()
        .compact(&pool.blocks().plan(Policy::DESPERATE), &|_| Ok(()), pool.fs())
        .unwrap();
    assert!(pool.fsck().damage_remains());
    let names = rig.rack.disk(0).medium.segment_names();
    assert!(entries.iter().all(|entry| names.contains(&entry.segment.file_name())));
}

fn discard(rig: &Rig, pool: Pool) -> Pool {
    let report = pool
        .check(
            Depth::FsckAndDiscard(Consent::from_flag(true).unwrap()),
            &Job::unwatched(),
        )
        .unwrap();
    assert!(!report.damage_remains(), "{report:#?}");
    pool.assert_clean();
    let pool = rig.reopen(pool);
    pool.put("afterwards", &noise(9, 50_000)).unwrap();
    pool.ask(Request::Collect).unwrap();
    pool.assert_clean();
    pool
}

#[test]
fn lost_data_fails_only_its_own_file_in_every_snapshot() {
    let (rig, pool) = Rig::found(Setup::rs(4, 2));
    put_apart(&pool, "lost", &noise(1, 300_000));
    put_apart(&pool, "kept", &noise(2, 300_000));
    let snapshot = pool.fs().create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap().id;
    destroy(&rig, &pool, first_address(&pool, "lost") + 140_000);
    let pool = rig.reopen(pool);
    assert!(matches!(pool.get("lost"), Err(Error::Lost(_))));
    assert_eq!(pool.fsck().lost_files, ["/lost", "/.snapshots/s/lost"]);
    assert!(
        matches!(pool.get("lost"), Err(Error::Lost(_))),
        "a repair discarded without being asked"
    );
    let pool = discard(&rig, pool);
    assert_eq!(pool.get_in(snapshot, "lost"), Err(Error::NotFound));
    assert!(pool.get_in(snapshot, "kept").unwrap() == noise(2, 300_000));
}

#[test]
fn lost_tree_nodes_free_nothing_and_can_be_discarded() {
    const FILES: u64 = 1500;
    let content = |index: u64| noise(index, if index.is_multiple_of(50) { 5000 } else { 900 });
    let (whole, pool) = Rig::found(Setup::rs(2, 1));
    let files: Vec<_> = (0..FILES)
        .map(|index| pool.put(&index.to_string(), &content(index)).unwrap())
        .collect();
    pool.fs().create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap();
    // This gives the live tree a root of its own, in a stripe of its own.
    pool.put(&(FILES - 1).to_string(), &content(FILES - 1)).unwrap();
    pool.fs().close_log().unwrap();
    pool.close().unwrap();

    let children = |block| pool.fs().nodes().load(block).unwrap().references();
    let root = pool.fs().volume(pool.fs().main_volume()).unwrap().root;
    let branch = children(root)[0];
    // The root, a branch, a leaf of the directory, and a leaf of files. Each takes the rest of its stripe along.
    for node in [root, branch, children(branch)[0], children(branch)[30]] {
        let rig = whole.with_media(whole.rack.media());
        destroy(&rig, &pool, node.addr);
        let kept = |pool: &Pool| {
            // By number, since a file whose name is lost moves to `lost+found`.
            let view = pool.fs().view(pool.fs().main_volume()).unwrap();
            let mut count = 0;
            for (index, file) in (0..).zip(&files) {
                // A file below the lost node cannot be read, and is not counted.
                let Ok(node) = Node::read(&view, *file) else { continue };
                assert!(node.bytes == content(index));
                count += 1;
            }
            count
        };
        let pool = rig.open();
        let readable = kept(&pool);
        assert_eq!(readable == 0, node == root);
        assert_nothing_is_freed(&rig, &pool);
        let kept = kept(&discard(&rig, pool));
        assert!(kept >= readable, "{kept} files were kept, and {readable} could be read");
    }
}

#[test]
fn a_lost_segment_map_frees_nothing_and_can_be_discarded() {
    let (rig, pool) = Rig::found(Setup::rs(4, 2));
    put_apart(&pool, "before", &noise(1, 9000));
    for round in 0..10 {
        pool.put("lost", &noise(round, 9000)).unwrap();
        pool.fs().sync().unwrap();
    }
    pool.fs().close_log().unwrap();
    put_apart(&pool, "after", &noise(2, 9000));
    for entry in pool.blocks().closed_segments() {
        if let MapPlace::Stored(span) = entry.map {
            destroy_stripe(&rig, &entry.segment, span, 0);
        }
    }
    let pool = rig.reopen(pool);
    assert!(pool.get("lost").is_err());
    assert_eq!(pool.fsck().lost_files, ["/lost"]);
    assert_nothing_is_freed(&rig, &pool);
    let pool = discard(&rig, pool);
    assert!(pool.get("before").unwrap() == noise(1, 9000) && pool.get("after").unwrap() == noise(2, 9000));
}

#[test]
fn a_lost_catalog_frees_nothing_and_can_be_discarded() {
    for home in [false, true] {
        let (rig, pool) = Rig::found(Setup {
            home,
            ..Setup::rs(4, 2)
        });
        put_apart(&pool, "kept", &noise(1, 90_000));
        put_apart(&pool, "only in the snapshot", &noise(2, 90_000));
        pool.fs().create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap();
        pool.fs().close_log().unwrap();
        let end = pool
            .blocks()
            .closed_segments()
            .iter()
            .map(|entry| entry.end)
            .max()
            .unwrap();
        pool.delete("only in the snapshot").unwrap();
        pool.fs().close_log().unwrap();
        destroy(&rig, &pool, Addr(end.0 - 1));
        let pool = rig.reopen(pool);
        assert!(pool.fs().catalog_is_damaged() && pool.fsck().damage_remains());
        if !home {
            assert_nothing_is_freed(&rig, &pool);
        }
        let pool = discard(&rig, pool);
        assert!(pool.get("kept").unwrap() == noise(1, 90_000));
        assert!(pool.blocks().totals().live_bytes < 150_000);
    }
}

#[test]
fn dedup_never_chooses_a_damaged_block() {
    let (rig, pool) = Rig::found(Setup::rs(4, 2).packed(Compression::None, Some(16 << 10)));
    let bytes = noise(1, 512 << 10);
    put_apart(&pool, "first", &bytes);
    put_apart(&pool, "second", &bytes);
    assert!(pool.blocks().totals().live_bytes < bytes.len() as u64 * 105 / 100);
    // The cache still has the good bytes, which must not count.
    assert!(pool.get("first").unwrap() == bytes);
    destroy(&rig, &pool, first_address(&pool, "first") + 200_000);
    put_apart(&pool, "third", &bytes);
    let pool = rig.reopen(pool);
    assert!(pool.get("first").is_err() && pool.get("third").unwrap() == bytes);
}

#[test]
fn a_damaged_file_is_named_though_its_directory_has_a_gap_before_it() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    for index in 0..1500 {
        pool.put(&format!("{index:0200}"), b"").unwrap();
    }
    put_apart(&pool, "last", &noise(1, 300_000));
    let nodes = pool.fs().nodes();
    let root = pool.fs().volume(pool.fs().main_volume()).unwrap().root;
    // The root directory's entries fill the first leaves, and the loss takes several of them along.
    let leaf = nodes.load(root).unwrap().references()[15];
    destroy(&rig, &pool, leaf.addr);
    destroy(&rig, &pool, first_address(&pool, "last") + 140_000);
    let pool = rig.reopen(pool);
    let (entries, listing) = pool.fs().view(pool.fs().main_volume()).unwrap().list(InodeNo::ROOT);
    assert!(matches!(listing, Err(Error::Lost(_))) && entries.len() < 1500);
    assert_eq!(pool.fsck().lost_files, ["/", "/last"]);
}
