//! The arithmetic of erasure coding: the codes, and where a segment's bytes lie. It does no I/O.
//! Heads record geometries and room is reckoned by layout, so this lies below both shards and stripes.

pub mod codec;
pub mod layout;
