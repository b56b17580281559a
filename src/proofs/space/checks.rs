//! `fsck` checks most volumes only by what differs from the one before. That must miss nothing that the whole check finds.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::admin::pool::Pool;
use crate::block::address::BlockRef;
use crate::flow::Flow;
use crate::fs::check::LostRanges;
use crate::fs::items::{Inode, InodeNo, Kind};
use crate::fs::records::VolumeRecord;
use crate::proofs::rig::{Rig, Setup, noise};
use crate::proofs::run::{Run, Step};
use crate::proofs::seeds;
use crate::tree::Tree;
use crate::tree::node::{Branch, Item, Key, Node};

type Owned = (Key, Option<BlockRef>, Vec<u8>);

fn items_of(pool: &Pool, record: &VolumeRecord) -> Vec<Owned> {
    let mut items = Vec::new();
    let scan = Tree::at(record.root).scan(pool.fs().nodes(), Key::MIN..=Key::MAX, |key, item| {
        items.push((key, item.block, item.value.to_vec()));
        Ok(Flow::GoOn)
    });
    scan.unwrap();
    items
}

fn nudge(number: u64, rng: &mut Rng) -> u64 {
    number.saturating_add_signed(rng.choice([-700, -2, -1, 1, 2, 700]).unwrap())
}

/// An item that is a little other than it was.
fn distort((mut key, block, mut value): Owned, rng: &mut Rng) -> Owned {
    match rng.u8(..6) {
        0 => key.offset = nudge(key.offset, rng),
        1 => key.object = nudge(key.object, rng),
        2 => key.kind = rng.u8(..8),
        _ if Kind::of(key) == Some(Kind::Inode) => {
            let mut inode = Inode::decode(&value).unwrap();
            match rng.u8(..4) {
                0 => inode.links = nudge(inode.links.into(), rng) as u32,
                1 => inode.size = nudge(inode.size, rng),
                2 => inode.allocated = nudge(inode.allocated, rng),
                _ => inode.mode = rng.choice([libc::S_IFDIR, libc::S_IFREG]).unwrap(),
            }
            value = inode.encode();
        }
        _ => match rng.choice(value.iter_mut().take(6)) {
            Some(byte) => *byte ^= 1 << rng.u8(..3),
            None => value.push(1),
        },
    }
    (key, block, value)
}

#[test]
fn a_volume_that_passes_beside_another_passes_whole() {
    seeds::for_each(
        |seed| seed < if seeds::soaking() { 200 } else { 6 },
        |seed| {
            let mut run = Run::new(Setup::rs(1, 1), seed, 6000);
            for _ in 0..300 {
                run.step(Step::Change);
            }
            let (pool, mut rng) = (run.pool(), Rng::with_seed(seed));
            let (fs, lost) = (pool.fs(), LostRanges::default());
            let sound = pool.snap("sound");
            let items = items_of(pool, &sound);
            let base = (fs.view(sound.id).unwrap(), Default::default());
            let mut faults = 0;
            for _ in 0..400 {
                let old = rng.choice(&items).unwrap().clone();
                let (key, block, value) = distort(old.clone(), &mut rng);
                let overwritten = items.iter().find(|(own, ..)| *own == key);
                let put = |(key, block, value): &Owned| {
                    fs.falsify(fs.main_volume(), |txn| {
                        txn.tamper(*key, Some(Item { block: *block, value }))
                    })
                };
                let remove = |key| fs.falsify(fs.main_volume(), |txn| txn.tamper(key, None));
                if rng.bool() {
                    remove(old.0).unwrap();
                }
                if rng.u8(..5) > 0 {
                    put(&(key, block, value)).unwrap();
                }
                let view = fs.view(fs.main_volume()).unwrap();
                let whole = view.check_whole(&lost).unwrap();
                faults += usize::from(!whole.faults.is_empty());
                let passes = view.check_beside(&base, &lost).is_some();
                assert!(
                    !passes || whole.faults.is_empty(),
                    "{old:?} as {key:?}: {:?}",
                    whole.faults
                );
                remove(key).unwrap();
                for item in overwritten.into_iter().chain([&old]) {
                    put(item).unwrap();
                }
                assert!(fs.view(fs.main_volume()).unwrap().check_beside(&base, &lost).is_some());
            }
            assert!(faults > 200, "only {faults} faults were made");
        },
    );
}

#[test]
fn a_shared_subtree_under_the_wrong_keys_does_not_pass() {
    let (_rig, pool) = Rig::found(Setup::rs(1, 1));
    pool.crowd(300);
    let nodes = pool.fs().nodes();
    let sound = Tree::at(pool.snap("s").root);
    let Node::Branch(branch) = &*nodes.load(sound.stored_root().unwrap()).unwrap() else {
        panic!("the tree is one leaf")
    };
    let with = |change: &dyn Fn(&mut Branch)| {
        let mut branch = branch.clone();
        change(&mut branch);
        Tree::at(nodes.store_sharing(Node::Branch(branch)).unwrap()).check_shape_beside(&sound, nodes)
    };
    let last = branch.children.len() - 1;
    assert!(with(&|_| ()).is_ok());
    assert!(with(&|branch| branch.children[last].least.object += 2).is_err());
    assert!(with(&|branch| branch.children[last].least.object -= 2).is_err());
}

#[test]
fn lost_bytes_are_named_in_just_the_volumes_that_have_them() {
    let (_rig, pool) = Rig::found(Setup::rs(1, 1));
    pool.crowd(100);
    pool.snap("before");
    let file = pool.put("file", &noise(1, 5000)).unwrap();
    pool.snap("made");
    pool.edit(|txn| txn.link(file, InodeNo::ROOT, b"link"));
    let linked = pool.snap("linked");
    let block = pool.fs().view(linked.id).unwrap().parts(file, 0..5000).unwrap()[0]
        .block()
        .unwrap();
    pool.put("file", &noise(2, 5000)).unwrap();
    pool.snap("overwritten");
    let mut named = BTreeSet::new();
    for (record, report) in pool.fs().check_volumes(&LostRanges::new(vec![block.range()])).unwrap() {
        named.extend(
            pool.fs()
                .lost_paths(&record, &report)
                .unwrap()
                .into_iter()
                .map(|path| String::from_utf8(path).unwrap()),
        );
    }
    let expected = [
        "/.snapshots/linked/file",
        "/.snapshots/linked/link",
        "/.snapshots/made/file",
    ];
    assert_eq!(Vec::from_iter(named), expected);
}
