//! Finds out, on an object of its own, whether a store honours conditional writes.
//! A form of `If-Match` is used only if the store turned down a false one and accepted a true one in that form.

use std::io::{self, ErrorKind};

use bytes::Bytes;

use super::bucket::{Bucket, Condition, is_conflict};
use super::deadline::Deadline;

pub const KEY_PREFIX: &str = ".shardfs-probe-";

/// How an ETag is written in `If-Match`.
#[derive(Clone, Copy)]
pub enum TagForm {
    /// As the store gave it, which is in quotes.
    Verbatim,
    /// Some versions of Ceph give it in quotes, and match it only without.
    Unquoted,
}

impl TagForm {
    pub fn condition(self, tag: &str) -> Condition {
        Condition::Tagged(match self {
            Self::Verbatim => tag.to_owned(),
            Self::Unquoted => tag.trim_matches('"').to_owned(),
        })
    }
}

/// Returns the form in which the store honours conditions. The first refused request ends the probe.
pub fn prove_conditions(bucket: &Bucket, token: &str, deadline: &Deadline) -> io::Result<TagForm> {
    let probe = Probe {
        bucket,
        deadline,
        key: format!("{KEY_PREFIX}{token}"),
    };
    probe.put(Condition::Always)?;
    let verdict = probe.find_form(&format!("\"{token}\""));
    if let Err(error) = bucket.delete(std::slice::from_ref(&probe.key), deadline) {
        log::debug!("a probe object stays behind: {error}");
    }
    match verdict {
        Ok(Some(form)) => Ok(form),
        Ok(None) => Err(no_conditions()),
        // The plain PUT was accepted, so it is the condition that the store has refused.
        Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Other) => {
            log::debug!("the probe for conditional writes was refused: {error}");
            Err(no_conditions())
        }
        Err(error) => Err(error),
    }
}

fn no_conditions() -> io::Error {
    io::Error::new(
        ErrorKind::Unsupported,
        "the store does not honour conditional writes (If-None-Match and If-Match), so it cannot keep a second \
         host from writing. To use it all the same, add fencing=off to the shard's URL",
    )
}

/// What came of a conditional PUT.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Stored,
    NotStored,
}

struct Probe<'a> {
    bucket: &'a Bucket,
    deadline: &'a Deadline,
    key: String,
}

impl Probe<'_> {
    fn find_form(&self, false_tag: &str) -> io::Result<Option<TagForm>> {
        // The object exists, so this condition is false.
        if self.put_if(Condition::Absent)? == Outcome::Stored {
            return Ok(None);
        }
        for form in [TagForm::Verbatim, TagForm::Unquoted] {
            if self.put_if(form.condition(false_tag))? == Outcome::Stored {
                return Ok(None);
            }
            // A store whose ETags are not content hashes fails the repeat of a write that arrived: ask once more.
            for _ in 0..2 {
                if self.put_with_true_tag(form)? == Outcome::Stored {
                    return Ok(Some(form));
                }
            }
        }
        Ok(None)
    }

    fn put_with_true_tag(&self, form: TagForm) -> io::Result<Outcome> {
        match self.bucket.tag(&self.key, self.deadline)? {
            Some(tag) => self.put_if(form.condition(&tag)),
            None => Ok(Outcome::NotStored),
        }
    }

    fn put_if(&self, condition: Condition) -> io::Result<Outcome> {
        match self.put(condition) {
            Ok(_) => Ok(Outcome::Stored),
            Err(error) if is_conflict(&error) => Ok(Outcome::NotStored),
            Err(error) => Err(error),
        }
    }

    /// The bytes never change, so a repeat after a lost reply gets the same answer.
    fn put(&self, condition: Condition) -> io::Result<Option<String>> {
        self.bucket
            .put(&self.key, Bytes::from_static(b"probe"), condition, self.deadline)
    }
}
