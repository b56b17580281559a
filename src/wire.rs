//! Turns stored structures into bytes and back, in the postcard wire format.
//! Decoding never panics, and allocates no more than the input can justify.

use std::mem;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// Appends `value` to `out`.
pub fn put<T: Serialize>(out: &mut Vec<u8>, value: &T) {
    *out = postcard::to_extend(value, mem::take(out)).expect("stored types have known lengths");
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut out = Vec::with_capacity(64);
    put(&mut out, value);
    out
}

/// Takes one value off the front of `bytes`.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8], what: &str) -> Result<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|error| Error::Corrupt(format!("{what}: {error}")))?;
    *bytes = rest;
    Ok(value)
}

/// The same for a value that is left out at the end when it is the default.
pub fn take_if_any<'a, T: Deserialize<'a> + Default>(bytes: &mut &'a [u8], what: &str) -> Result<T> {
    if bytes.is_empty() {
        Ok(T::default())
    } else {
        take(bytes, what)
    }
}

/// Decodes one value, and ignores any padding after it.
pub fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8], what: &str) -> Result<T> {
    take(&mut bytes, what)
}

/// Fails with `Corrupt` unless `holds`.
#[expect(
    clippy::fn_params_excessive_bools,
    reason = "as in `assert!`, the argument is the condition itself"
)]
pub fn ensure(holds: bool, what: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::Corrupt(what.into()))
    }
}
