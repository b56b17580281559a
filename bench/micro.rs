//! Micro-benchmarks of the codecs, the hash and cipher, the tree, and the segment table of a 100 TB pool.

use std::fs;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use shardfs::internals::*;

const PIECE_LEN: usize = 32 << 10;
/// 100 TB in segments of 1 GiB, which is what a large pool at 4+2 has.
const SEGMENTS: u64 = 93_133;
const TREE_ITEMS: u64 = 1_000_000;
const PAGE_BYTES: u64 = 4096;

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
            let mut slices: Vec<&mut [u8]> = chunks.iter_mut().map(Vec::as_mut_slice).collect();
            codec.encode(&mut slices).unwrap();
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
        bencher.iter(|| {
            for piece in pieces.chunks_mut(PIECE_LEN) {
                cipher.apply(0, 0, piece);
            }
        })
    });
}

fn tree(criterion: &mut Criterion) {
    let dir = tempfile::tempdir().unwrap();
    let shards = trial_shards(dir.path());
    for shard in &shards {
        fs::create_dir_all(shard.to_os_string()).unwrap();
    }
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
    let nodes = pool.fs().nodes();
    let key = |object| Key {
        object,
        kind: 0,
        offset: 0,
    };
    let item = Item {
        block: None,
        value: &[0; 40],
    };
    let mut tree = Tree::empty();
    for object in 0..TREE_ITEMS {
        tree.put(nodes, key(object), item).unwrap();
    }

    let mut rng = fastrand::Rng::with_seed(1);
    let mut group = criterion.benchmark_group("tree of 1,000,000");
    group.bench_function("get", |bencher| {
        bencher.iter(|| {
            tree.get(nodes, key(rng.u64(..TREE_ITEMS)), |item| Ok(item.value.len()))
                .unwrap()
        })
    });
    group.bench_function("put", |bencher| {
        bencher.iter(|| tree.put(nodes, key(rng.u64(..TREE_ITEMS)), item).unwrap())
    });
}

fn resident_bytes() -> u64 {
    let statm = fs::read_to_string("/proc/self/statm").unwrap();
    let resident_pages: u64 = statm.split(' ').nth(1).unwrap().parse().unwrap();
    resident_pages * PAGE_BYTES
}

/// The entry of a segment of 1 GiB.
fn entry(number: u64) -> Arc<Entry> {
    let shards = (0..6).map(Slot).collect();
    let segment = Arc::new(Segment {
        number: SegmentNo(number),
        id: SegmentId([9; 16]),
        geometry: four_and_two(CodecKind::Rs),
        arrangement: Arrangement::TurningBands,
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
}

/// A commit record that holds the table and nothing else.
fn checkpoint_of(table: &Table) -> Vec<u8> {
    encode(&Record {
        generation: Default::default(),
        previous_hash: Default::default(),
        next_segment: Default::default(),
        totals: Default::default(),
        root: Vec::new(),
        table: TableUpdate::Checkpoint {
            entries: table.from(SegmentNo(0)).cloned().collect(),
            start: Addr(0),
            spans: Vec::new(),
        },
        changes: Vec::new(),
    })
}

fn load_table(checkpoint: &[u8]) -> Table {
    let (record, _) = Record::decode(checkpoint).unwrap();
    let TableUpdate::Checkpoint { entries, .. } = record.table else {
        unreachable!("the record is a checkpoint")
    };
    let mut table = Table::default();
    for entry in entries {
        table.insert(entry);
    }
    table
}

fn segment_table(criterion: &mut Criterion) {
    let before = resident_bytes();
    let mut table = Table::default();
    for number in 0..SEGMENTS {
        table.insert(entry(number));
    }
    let memory = resident_bytes() - before;
    let checkpoint = checkpoint_of(&table);
    println!(
        "each of {SEGMENTS} segments: {} bytes of memory, {} of checkpoint",
        memory / SEGMENTS,
        checkpoint.len() as u64 / SEGMENTS
    );
    criterion.bench_function("load the segment table of 100 TB", |bencher| {
        bencher.iter(|| black_box(load_table(&checkpoint)))
    });
}

fn brief_runs() -> Criterion {
    Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
}

criterion_group! {
    name = benches;
    config = brief_runs();
    targets = segment_table, codecs, hashes, tree
}
criterion_main!(benches);
