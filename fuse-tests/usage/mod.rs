//! Everyday use: POSIX behaviour, snapshots, space, and the command line.
