//! Faults that pass, and faults during repairs. The daemon's own duties run here on simulated time.
//! The verdicts compare bytes with what the test wrote, and take the pool's word for nothing.

mod files;
mod host;
mod jobs;
mod lulls;
mod moves;
mod outages;
mod points;
mod room;
mod space;
mod storms;
mod transfers;
mod trials;
mod verdicts;
mod weather;
