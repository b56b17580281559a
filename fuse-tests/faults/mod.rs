//! Failing, lying and vanishing shards, reshaping, codecs, remote shards and stored formats.
