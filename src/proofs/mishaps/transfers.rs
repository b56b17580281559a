//! The jobs of replication, with the host's pool at either end and a second pool that meets no fault.
//! Whatever a mishap leaves, the next run must finish it.

use super::files::{State, read_all};
use super::host::Host;
use crate::admin::pool::Pool;
use crate::backend::sim::Trap;
use crate::error::Result;
use crate::proofs::replica::Errand;
use crate::proofs::rig::{Rig, Setup, noise};

const CLONE: &str = "received";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Source,
    Destination,
}

pub struct Peer {
    /// The host's.
    role: Role,
    pool: Pool,
    _rig: Rig,
}

impl Peer {
    pub fn new(role: Role) -> Self {
        let (rig, pool) = Rig::found(Setup::rs(1, 1).another_pool());
        if role == Role::Destination {
            pool.put("one", &noise(1, 3000)).unwrap();
            pool.snap("t1");
            pool.put("two", &noise(2, 2000)).unwrap();
            pool.delete("one").unwrap();
            pool.snap("t2");
        }
        Self { role, pool, _rig: rig }
    }

    fn replicate(&self, pool: &Pool, verify: bool) -> Result<()> {
        let is_source_here = self.role == Role::Source;
        let errand = Errand {
            into: Some(CLONE.into()),
            verify,
            is_source_here,
            ..Errand::default()
        };
        let (from, to) = if is_source_here {
            (pool, &self.pool)
        } else {
            (&self.pool, pool)
        };
        errand.run(from, to).map(|_| ())
    }

    /// Tells the host's user of the snapshots that have arrived, each of which must have come with its live tree.
    fn note_arrivals(&self, host: &Host, pool: &Pool) {
        let sent = read_all(&self.pool).unwrap();
        for name in ["t1", "t2"] {
            let has_arrived = pool.volume_named(Some(CLONE), Some(name)).is_ok();
            if self.role == Role::Destination && has_arrived {
                let volumes = State::from([name, CLONE].map(|volume| (volume.to_owned(), sent[name].clone())));
                host.files.borrow_mut().note_received(&volumes);
            }
        }
    }

    pub fn run(&self, host: &Host, trap: Trap) -> Result<()> {
        let pool = host.mount()?;
        host.set_trap(trap);
        let outcome = self.replicate(&pool, false);
        self.note_arrivals(host, &pool);
        if outcome.is_ok() && self.role == Role::Destination {
            host.files.borrow_mut().expect_durable("t2");
        }
        outcome
    }

    /// With the faults over, has the transfer finished and both sides compared.
    pub fn finish(&self, host: &Host) {
        let pool = host.open().unwrap();
        self.replicate(&pool, true).unwrap();
        let (sent, received) = match self.role {
            Role::Source => (read_all(&pool).unwrap()["s"].clone(), read_all(&self.pool)),
            Role::Destination => (read_all(&self.pool).unwrap()["t2"].clone(), read_all(&pool)),
        };
        assert!(received.unwrap()[CLONE] == sent, "the replica differs");
        assert!(pool.fs().partials().is_empty());
    }
}
