//! Micro-benchmarks of the codecs, the hash and cipher, the tree, and the segment table of a 100 TB pool.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use shardfs::internals::*;

const PIECE_LEN: usize = 32 << 10;
/// 100 TB in segments of 1 GiB, which is what a large pool at 4+2 has.
const SEGMENTS: u64 = 93_133;

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn four_and_two(codec: CodecKind) -> Geometry {
    Geometry {
        codec,
        data: 4,
        parity: 2,
    }
}

fn codecs(criterion: &mut Criterion) {
    for kind in [CodecKind::Rs, CodecKind::Novelpoly, CodecKind::Clay, CodecKind::Raptorq] {
        let codec = four_and_two(kind).codec().unwrap();
        let mut chunks = vec![noise(codec.shape().chunk_len); 6];
        let mut group = criterion.benchmark_group(format!("{kind} 4+2"));
        group.throughput(Throughput::Bytes(4 * codec.shape().payload_len as u64));
        let mut encode = || {
            codec
                .encode(&mut chunks.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())
                .unwrap()
        };
        encode();
        group.bench_function("encode", |bencher| bencher.iter(&mut encode));
        let survivors: Vec<_> = chunks
            .iter()
            .enumerate()
            .map(|(index, chunk)| (index >= 2).then_some(&chunk[..]))
            .collect();
        group.bench_function("decode two", |bencher| {
            bencher.iter(|| codec.decode(&survivors).unwrap())
        });
    }
}

fn hashes(criterion: &mut Criterion) {
    let mut pieces = noise(12 * PIECE_LEN);
    let mut group = criterion.benchmark_group("pieces");
    group.throughput(Throughput::Bytes(pieces.len() as u64));
    group.bench_function("hash singly", |bencher| {
        bencher.iter(|| pieces.chunks(PIECE_LEN).map(hash).collect::<Vec<_>>())
    });
    group.bench_function("hash together", |bencher| {
        bencher.iter(|| hash_each(pieces.chunks(PIECE_LEN)))
    });
    let cipher = Keys::new(&[7; 32].into()).cipher(SegmentId([1; 16]));
    group.bench_function("encrypt", |bencher| {
        bencher.iter(|| pieces.chunks_mut(PIECE_LEN).for_each(|piece| cipher.apply(0, 0, piece)))
    });
}

fn tree(criterion: &mut Criterion) {
    let dir = tempfile::tempdir().unwrap();
    let shards = trial_shards(dir.path());
    shards
        .iter()
        .for_each(|shard| std::fs::create_dir_all(shard.to_os_string()).unwrap());
    let settings = Plan::settings(four_and_two(CodecKind::Rs), 0, Compression::None, None).unwrap();
    let plan = Plan {
        shards,
        spares: Vec::new(),
        settings,
        encryption: Encryption::Off,
    };
    let pool = plan
        .found(&[7; 32].into(), None, None, &OpenOptions::new(Claim::Write))
        .unwrap();
    let (nodes, mut tree, mut rng) = (pool.fs().nodes(), Tree::empty(), fastrand::Rng::with_seed(1));
    let (key, item) = (
        |object| Key {
            object,
            kind: 0,
            offset: 0,
        },
        Item {
            block: None,
            value: &[0; 40],
        },
    );
    (0..1_000_000).for_each(|object| tree.put(nodes, key(object), item).unwrap());
    let mut group = criterion.benchmark_group("tree of 1,000,000");
    group.bench_function("get", |bencher| {
        bencher.iter(|| {
            tree.get(nodes, key(rng.u64(..1_000_000)), |item| Ok(item.value.len()))
                .unwrap()
        })
    });
    group.bench_function("put", |bencher| {
        bencher.iter(|| tree.put(nodes, key(rng.u64(..1_000_000)), item).unwrap())
    });
}

fn resident_bytes() -> u64 {
    std::fs::read_to_string("/proc/self/statm")
        .unwrap()
        .split(' ')
        .nth(1)
        .unwrap()
        .parse::<u64>()
        .unwrap()
        * 4096
}

fn segment_table(criterion: &mut Criterion) {
    let entry = |number: u64| {
        let shards = (0..6).map(Slot).collect();
        let segment = Arc::new(Segment {
            number: SegmentNo(number),
            id: SegmentId([9; 16]),
            geometry: four_and_two(CodecKind::Rs),
            shards,
        });
        // The largest map that stays in the table: five commits.
        let spans = [(SpanKind::Data, 200 << 20), (SpanKind::Record, 16 << 10)].repeat(5);
        let map = MapPlace::Inline(MapOutline {
            spans,
            runs: vec![(0, 1 << 30)],
        });
        Arc::new(Entry {
            segment,
            start: Addr(number << 30),
            end: Addr((number + 1) << 30),
            data_len: 1 << 30,
            file_len: 257 << 20,
            map,
        })
    };
    let before = resident_bytes();
    let mut table = Table::default();
    (0..SEGMENTS).for_each(|number| table.insert(entry(number)));
    let memory = resident_bytes() - before;
    let table = TableUpdate::Checkpoint {
        entries: table.from(SegmentNo(0)).cloned().collect(),
        start: Addr(0),
        spans: Vec::new(),
    };
    let (generation, previous_hash, next_segment, totals, root, changes) = Default::default();
    let bytes = encode(&Record {
        generation,
        previous_hash,
        next_segment,
        totals,
        root,
        table,
        changes,
    });
    println!(
        "each of {SEGMENTS} segments: {} bytes of memory, {} of checkpoint",
        memory / SEGMENTS,
        bytes.len() as u64 / SEGMENTS
    );
    let load = || {
        let TableUpdate::Checkpoint { entries, .. } = Record::decode(&bytes).unwrap().0.table else {
            unreachable!()
        };
        let mut table = Table::default();
        entries.into_iter().for_each(|entry| table.insert(entry));
        black_box(table)
    };
    criterion.bench_function("load the segment table of 100 TB", |bencher| bencher.iter(load));
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(std::time::Duration::from_millis(300)).measurement_time(std::time::Duration::from_secs(1));
    targets = segment_table, codecs, hashes, tree
}
criterion_main!(benches);
