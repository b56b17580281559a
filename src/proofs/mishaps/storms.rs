//! Storms: any number of disks err, hang, vanish, fill and return, among writes, snapshots, reshaping and
//! power cuts. At most m disks are harmed for good, each at a moment when the others hold everything.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::files::{Files, MAIN, read_all};
use super::host::{Host, may_fail};
use super::weather::Weather;
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::backend::sim::Trap;
use crate::coding::codec::CodecKind;
use crate::error::Result;
use crate::proofs::rig::{Rig, Setup, defrag, remove_shard, replace_shard};
use crate::proofs::seeds;
use crate::shards::head::Compression;

const STEPS: usize = 100;

struct Storm {
    host: Rc<Host>,
    weather: Rc<RefCell<Weather>>,
    rng: Rng,
    setup: Setup,
    next_disk: usize,
    volumes_made: usize,
}

/// Decoding novelpoly would take half the time of all the storms, so only those of the soak have it.
fn slow_codec() -> CodecKind {
    if seeds::soaking() {
        CodecKind::Novelpoly
    } else {
        CodecKind::Rs
    }
}

fn setup(seed: u64) -> Setup {
    let setups = [
        Setup::rs(2, 1),
        Setup {
            spares: 1,
            ..Setup::rs(2, 1)
        },
        Setup::rs(1, 1),
        Setup {
            shards: 5,
            ..Setup::rs(2, 1)
        },
        Setup {
            spares: 1,
            ..Setup::rs(3, 2)
        },
        Setup {
            encrypt: true,
            ..Setup::rs(2, 2)
        },
        Setup {
            spares: 1,
            ..Setup::rs(1, 1)
        },
        Setup::rs(4, 2).packed(Compression::Lz4, Some(4096)),
        Setup {
            shards: 4,
            spares: 2,
            ..Setup::new(slow_codec(), 2, 1)
        },
        Setup::new(CodecKind::Clay, 3, 2),
        Setup::new(CodecKind::Raptorq, 2, 1),
    ];
    let setup = Setup {
        cache_dir: seed % 5 == 2,
        ..setups[seed as usize % setups.len()]
    };
    if seed % 3 == 1 { setup.banded() } else { setup }
}

impl Storm {
    fn new(seed: u64, setup: Setup) -> Self {
        let (rig, pool) = Rig::found(setup);
        let host = Host::new(rig, Files::new(), Vec::new());
        host.adopt(pool);
        host.unmount().unwrap();
        let weather = Weather::new(setup.settings.geometry, Rng::with_seed(!seed));
        let weather = Rc::new(RefCell::new(weather));
        let shared = weather.clone();
        host.meanwhile.replace(Some(Box::new(move |host, pool| {
            shared.borrow_mut().meanwhile(host, pool)
        })));
        Self {
            host,
            weather,
            rng: Rng::with_seed(seed),
            setup,
            next_disk: setup.shards + setup.spares,
            volumes_made: 0,
        }
    }

    /// Tries to mount, whatever the disks are doing. The user goes on only from a state that could be read.
    fn mount(&mut self) {
        let host = &self.host;
        // A fork is for a person to settle.
        if self.weather.borrow().can_fork || self.rng.u8(..3) == 0 {
            host.end_passing_faults();
            host.mount_and_read();
            return;
        }
        self.weather.borrow_mut().set_trap(host);
        if self.rng.u8(..4) == 0 {
            may_fail(self.check_and_collect());
            may_fail(host.unmount());
            return;
        }
        host.files.borrow_mut().await_judgement();
        match host.mount().and_then(|pool| Ok((read_all(&pool)?, pool))) {
            Ok((found, pool)) if !pool.fs().catalog_is_damaged() => host.accept(&pool, found),
            // The trap may fail the mount or a read. The user tries again at a later step.
            _ => {
                host.wait(Duration::from_secs(2));
                may_fail(host.unmount());
            }
        }
    }

    /// Runs fsck and gc on the pool while it is not mounted.
    fn check_and_collect(&self) -> Result<()> {
        let pool = self.host.open()?;
        may_fail(pool.check(Depth::Fsck, &Job::unwatched()));
        self.host.ask(Request::Collect)
    }

    fn pick_file_len(&mut self) -> usize {
        match self.rng.u8(..100) {
            0 => 1_100_000 * self.setup.settings.geometry.k(),
            1..10 => self.rng.usize(..200_000),
            _ => self.rng.usize(..9000),
        }
    }

    fn use_files(&mut self, pool: &Pool) {
        let volume = self.rng.choice(self.host.files.borrow().now.keys()).unwrap().clone();
        let is_snapshot = volume.starts_with('s');
        let len = self.pick_file_len();
        self.volumes_made += 1;
        let number = self.volumes_made;
        let mut files = self.host.files.borrow_mut();
        match self.rng.u8(..10) {
            0 if files.now.len() < 4 => may_fail(files.snapshot(pool, &format!("s{number}"))),
            1 if is_snapshot => may_fail(files.clone_volume(pool, &volume, &format!("c{number}"))),
            0 | 1 if volume != MAIN => may_fail(files.delete_volume(pool, &volume)),
            2 | 3 => {
                if let Some(name) = self.rng.choice(files.now[MAIN].keys()).cloned() {
                    may_fail(files.delete(pool, &name));
                }
            }
            6 => may_fail(files.scatter(pool)),
            7 if is_snapshot => {
                if let Some(name) = self.rng.choice(files.now[&volume].keys()).cloned() {
                    may_fail(files.purge(pool, &name));
                }
            }
            4 | 5 if !is_snapshot => may_fail(files.write(pool, &volume, len)),
            _ => may_fail(files.store(pool, len)),
        }
    }

    fn pick_request(&mut self, pool: &Pool) -> Request {
        let host = &self.host;
        let old = host.shard(self.rng.choice(host.rig.borrow().members(pool)).unwrap());
        let new = host.shard(self.next_disk);
        let may_grow = self.next_disk < host.rig.borrow().rack.disks().len();
        let leaving = pool.set().members().into_iter().find(|(member, _)| member.is_leaving());
        match self.rng.u8(..9) {
            0 | 2 | 4 | 6 if let Some((member, _)) = leaving => Request::CancelShard { shard: member.location },
            0 | 1 if may_grow => replace_shard(old, new),
            2 if may_grow => Request::AddShard {
                advise: true,
                shard: new,
                spare: self.rng.bool(),
            },
            3 => remove_shard(old),
            4 => {
                let codec = self.rng.choice([CodecKind::Rs, slow_codec(), CodecKind::Raptorq]);
                Request::Restripe {
                    data: None,
                    parity: None,
                    codec,
                    rate: None,
                }
            }
            5 => Request::Scrub { rate: None },
            6 => defrag(None),
            7 => Request::Rebalance { rate: None },
            _ => Request::Collect,
        }
    }

    fn administer(&mut self, pool: &Pool) {
        let request = self.pick_request(pool);
        if matches!(request, Request::ReplaceShard { .. } | Request::AddShard { .. }) {
            self.next_disk += 1;
        }
        may_fail(self.host.ask(request));
    }

    fn cut_power_soon(&mut self, pool: &Pool) {
        let after = self.rng.u64(..40);
        self.host.set_trap(Trap::Blackout { after });
        let meanwhile = self.host.meanwhile.take();
        if self.rng.bool() {
            self.administer(pool);
        }
        self.use_files(pool);
        self.host.wait(Duration::from_secs(self.rng.u64(..6)));
        self.host.cut_power(&mut self.rng);
        self.host.end_passing_faults();
        self.host.meanwhile.replace(meanwhile);
    }

    fn step(&mut self) {
        match self.host.pool() {
            Some(pool) => self.step_while_mounted(&pool),
            None => self.step_while_unmounted(),
        }
    }

    fn step_while_unmounted(&mut self) {
        let roll = self.rng.u8(..6);
        if roll == 0 {
            self.weather.borrow_mut().start_passing_fault(&self.host);
        } else if roll == 1 && self.rng.bool() {
            self.weather.borrow_mut().harm(&self.host);
        } else {
            self.mount();
        }
    }

    fn step_while_mounted(&mut self, pool: &Pool) {
        let host = self.host.clone();
        assert_eq!(
            pool.set().broken(),
            None,
            "a fault that passes has made the pool read-only"
        );
        if self.rng.u8(..4) == 0 {
            self.weather.borrow_mut().set_trap(&host);
        }
        match self.rng.u8(..42) {
            0..3 if self.setup.mixed => {
                let file_bytes = self.rng.u64(50_000..400_000);
                may_fail(host.files.borrow_mut().fill(pool, u64::MAX, file_bytes));
            }
            0..14 => self.use_files(pool),
            14..18 => self.weather.borrow_mut().start_passing_fault(&host),
            18..25 => host.wait(Duration::from_secs(self.rng.choice([1, 5, 150, 700]).unwrap())),
            25..30 => self.administer(pool),
            30 => self.weather.borrow_mut().harm(&host),
            31 => self.weather.borrow_mut().back_up(&host),
            32 | 40 | 41 => may_fail(host.unmount()),
            33 => host.kill(),
            34 | 35 => self.cut_power_soon(pool),
            36 => may_fail(read_all(pool)),
            _ => host.check_status(),
        }
    }
}

fn run_storms(count: u64, setup: impl Fn(u64) -> Setup + Sync) {
    seeds::for_each(
        |seed| seed < count,
        |seed| {
            let mut storm = Storm::new(seed, setup(seed));
            for step in 0..STEPS {
                log::debug!("==== step {step}");
                storm.step();
            }
            storm.host.judge();
            storm.host.rig.borrow().assert_no_disk_ran_full();
        },
    );
    println!("{count} storms");
}

#[test]
fn storms_lose_nothing() {
    run_storms(if seeds::soaking() { 10_000 } else { 200 }, setup);
}

#[test]
fn storms_pass_on_nearly_full_disks_of_mixed_sizes() {
    run_storms(if seeds::soaking() { 1500 } else { 22 }, |seed| Setup {
        disk_bytes: 3 << 20,
        mixed: true,
        ..setup(seed)
    });
}
