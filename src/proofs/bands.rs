//! Segments in bands: where their bytes lie, and that every way of reading and mending them agrees on it.

use super::rig::{MIB, Rig, Setup, defrag, noise, replace_shard};
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::backend::LABEL_FILES;
use crate::backend::sim::Fault;
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{Arrangement, Layout, Span, SpanKind};
use crate::shards::label::{Feature, Label};

const CODECS: [CodecKind; 4] = [CodecKind::Rs, CodecKind::Novelpoly, CodecKind::Clay, CodecKind::Raptorq];

/// The arrangements of the segments that hold much, oldest first.
fn arrangements(pool: &Pool) -> Vec<Arrangement> {
    let mut found: Vec<_> = pool
        .blocks()
        .segments()
        .iter()
        .filter(|(_, bytes)| *bytes > 100_000)
        .map(|(segment, _)| segment.arrangement)
        .collect();
    found.dedup();
    found
}

#[test]
fn the_chunks_of_a_span_tile_it_and_take_what_plain_ones_do() {
    for codec in CODECS {
        let geometry = Geometry {
            codec,
            data: 4,
            parity: 2,
        };
        let plain = Layout::new(geometry).unwrap();
        let banded = Layout::arranged(geometry, Arrangement::TurningBands).unwrap();
        let batch = plain.batch_len() as u64;
        for len in [1, 131_072, 131_073, 400_000, batch - 1, batch, 2 * batch + 300_001] {
            let span = Span {
                at: 5 << 20,
                len,
                kind: SpanKind::Data,
            };
            let mut chunks = Vec::new();
            let mut at = span.at;
            for stripe in banded.stripes(span, 0) {
                assert_eq!(stripe.at, at);
                at += stripe.disk_len() as u64;
                for column in stripe.data_columns().filter(|column| !stripe.chunk(*column).is_empty()) {
                    let chunk = stripe.chunk(column);
                    assert_eq!(banded.stripe(span, chunk.end - 1), stripe);
                    assert_eq!(stripe.piece_at(chunk.start), (column, 0));
                    chunks.push(chunk);
                }
            }
            assert_eq!((at, at), (plain.end_of(span), banded.end_of(span)));
            chunks.sort_by_key(|chunk| chunk.start);
            assert!(chunks.windows(2).all(|pair| pair[0].end == pair[1].start));
            assert_eq!(chunks[0].start..chunks[chunks.len() - 1].end, 0..len);
        }
    }
}

#[test]
fn each_codec_is_read_scrubbed_and_rebuilt_at_every_turn() {
    for (codec, encrypt) in CODECS.into_iter().zip([true, false, true, false]) {
        let (rig, pool) = Rig::found(Setup {
            encrypt,
            ..Setup::new(codec, 2, 2).roomy()
        });
        let bytes = noise(1, 9 * MIB + 70_001);
        pool.put("file", &bytes).unwrap();
        let mut pool = rig.reopen(pool);
        assert_eq!(arrangements(&pool), [Arrangement::TurningBands]);
        let segment = pool.largest_segment();
        let name = segment.file_name();
        let originals = rig.rack.media();

        rig.rack.disk(1).medium.tamper(&name, |file| {
            file.iter_mut().step_by(100_000).for_each(|byte| *byte ^= 1)
        });
        pool.ask(Request::Scrub { rate: None }).unwrap();
        rig.rack.set_fault(&[2], Some(Fault::Gone));
        pool.ask(replace_shard(rig.shard(2), rig.shard(4))).unwrap();
        for (mended, original) in [(1, 1), (4, 2)] {
            assert!(
                rig.rack.media()[mended].bytes(&name) == originals[original].bytes(&name),
                "{codec}"
            );
        }

        pool.close().unwrap();
        rig.rack.set_fault(&[0, 3], Some(Fault::Gone));
        pool = rig.open();
        assert!(pool.get("file").unwrap() == bytes, "{codec}");
    }
}

#[test]
fn a_search_for_an_earlier_commit_learns_the_arrangement_from_the_pieces() {
    let (mut rig, pool) = Rig::found(Setup::rs(2, 1).roomy());
    let bytes = noise(1, 5 * MIB);
    pool.put("file", &bytes).unwrap();
    let pool = rig.reopen(pool);
    pool.put("later", b"lost").unwrap();
    pool.close().unwrap();
    let tip = pool.set().head(|head| head.tip.clone()).unwrap();
    for disk in 0..3 {
        rig.rack.disk(disk).medium.lose(&tip.segment.file_name());
    }
    rig.accept_rollback = true;
    assert!(rig.open().get("file").unwrap() == bytes);
}

#[test]
fn an_old_pool_gets_bands_only_with_the_feature_and_both_kinds_mix() {
    let (rig, pool) = Rig::found(Setup {
        is_old: true,
        ..Setup::rs(2, 1).roomy()
    });
    let labelled = |pool: &Pool| {
        let has_bands = |disk| {
            let label = rig.rack.disk(disk).medium.bytes(LABEL_FILES[0]).unwrap();
            Label::decode(&label, pool.set().keys()).unwrap().has(Feature::Bands)
        };
        (0..3).filter(|disk| has_bands(*disk)).count()
    };
    let bytes = noise(1, 3 * MIB);
    pool.put("old", &bytes).unwrap();
    pool.ask(Request::Collect).unwrap();
    assert_eq!((arrangements(&pool), labelled(&pool)), (vec![Arrangement::Plain], 0));

    pool.ask(defrag(None)).unwrap();
    pool.put("new", &bytes).unwrap();
    let pool = rig.reopen(pool);
    assert_eq!(
        (arrangements(&pool), labelled(&pool)),
        (vec![Arrangement::Plain, Arrangement::TurningBands], 3)
    );
    assert!(pool.get("old").unwrap() == bytes && pool.get("new").unwrap() == bytes);
    pool.assert_clean();
}

#[test]
fn parity_stays_on_a_shard_that_is_away() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1).roomy());
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    let pool = rig.reopen(pool);
    pool.put("file", &noise(1, 5 * MIB)).unwrap();
    pool.fs().sync().unwrap();
    assert_eq!(arrangements(&pool), [Arrangement::Bands]);
}
