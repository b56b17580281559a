//! Key files, passphrase files and the passphrase prompt.
//! A secret is wiped from memory when dropped and never appears in an error; a key file is never overwritten.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use crate::error::{Dismiss, Result};
use crate::keys::Key;
use crate::text::{self, show};

/// The environment variable that names a passphrase file.
const PASSPHRASE_VARIABLE: &str = "SHARDFS_PASSPHRASE_FILE";
/// A longer file is the wrong file, and may be a device that never ends.
const MAX_FILE_BYTES: usize = 64 * 1024;

/// What unlocks a pool.
#[derive(Clone)]
pub enum Secret {
    Key(Key),
    Passphrase(Zeroizing<String>),
    /// Read with hashes as the only check.
    None,
}

impl Secret {
    /// The key in `key_file`, or else a passphrase.
    pub fn read(key_file: Option<&Path>, passphrase_file: Option<&Path>) -> Result<Self> {
        Ok(match key_file {
            Some(path) => Self::Key(read_key(path)?),
            None => Self::Passphrase(passphrase(passphrase_file)?),
        })
    }
}

/// Reads a key: 64 hex digits in either case, in any common encoding, with any white space.
pub fn read_key(path: &Path) -> Result<Zeroizing<[u8; 32]>, String> {
    let mut digits = read_text(path, "key")?;
    digits.retain(|c| !c.is_whitespace());
    let mut key = Zeroizing::new([0; 32]);
    // The decoder's error would quote a character of the file.
    if hex::decode_to_slice(digits.as_bytes(), key.as_mut_slice()).is_err() {
        let found = if digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            digits.len().to_string()
        } else {
            "other characters".to_owned()
        };
        return Err(format!(
            "{} is not a key file: a key is 64 hex digits, and it has {found}",
            show(path)
        ));
    }
    Ok(key)
}

/// Writes a key durably to a new file that only its owner can read. A failure leaves no file behind.
pub fn write_key(path: &Path, key: &[u8; 32]) -> io::Result<()> {
    let mut line = Zeroizing::new([b'\n'; 65]);
    hex::encode_to_slice(key, &mut line[..64]).map_err(io::Error::other)?;
    let dir = path
        .parent()
        .filter(|dir| !dir.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let outcome = fill_durably(&mut file, line.as_slice(), dir);
    if outcome.is_err() {
        fs::remove_file(path).ignore_because("the failure is reported, and no pool relies on this file");
    }
    outcome
}

/// Writes a new file, and flushes it and its name in `dir`.
fn fill_durably(file: &mut File, bytes: &[u8], dir: &Path) -> io::Result<()> {
    file.write_all(bytes)?;
    file.sync_all()?;
    File::open(dir)?.sync_all()
}

/// Reads the one line of a file that is not blank. Spaces in that line are part of the passphrase.
pub fn read_passphrase(path: &Path) -> Result<Zeroizing<String>, String> {
    let text = read_text(path, "passphrase")?;
    let mut lines = text.lines().filter(|line| !line.trim().is_empty());
    match (lines.next(), lines.next()) {
        (Some(line), None) => Ok(Zeroizing::new(line.to_owned())),
        (None, _) => Err(format!("the passphrase file {} is empty", show(path))),
        _ => Err(format!(
            "the passphrase file {} has several lines of text: a passphrase is one line",
            show(path)
        )),
    }
}

/// A pool's passphrase: from `file`, else from the file named in the environment, else from the terminal.
pub fn passphrase(file: Option<&Path>) -> Result<Zeroizing<String>, String> {
    match passphrase_file(file) {
        Some(file) => read_passphrase(&file),
        None => prompt("Passphrase: "),
    }
}

/// The passphrase that a pool is to have: from `file`, or else typed twice on the terminal.
pub fn new_passphrase(file: Option<&Path>) -> Result<Zeroizing<String>, String> {
    if let Some(file) = file {
        return read_passphrase(file);
    }
    if !io::stdin().is_terminal() {
        return Err(
            "there is no terminal to ask for the new passphrase on: name a file that holds it with \
                    --new-passphrase-file"
                .into(),
        );
    }
    let first = prompt("New passphrase: ")?;
    if prompt("The same again: ")? != first {
        return Err("the two differ, so the passphrase stays as it was".into());
    }
    Ok(first)
}

fn passphrase_file(given: Option<&Path>) -> Option<PathBuf> {
    let from_environment = || {
        std::env::var_os(PASSPHRASE_VARIABLE)
            .filter(|file| !file.is_empty())
            .map(PathBuf::from)
    };
    given.map(Path::to_owned).or_else(from_environment)
}

fn prompt(question: &str) -> Result<Zeroizing<String>, String> {
    if !io::stdin().is_terminal() {
        return Err(format!(
            "a passphrase is needed, and there is no terminal to ask on: \
             name a file that holds it with --passphrase-file or {PASSPHRASE_VARIABLE}"
        ));
    }
    match rpassword::prompt_password(question).map(Zeroizing::new) {
        Ok(answer) if answer.trim().is_empty() => Err("the passphrase is empty".to_owned()),
        Ok(answer) => Ok(answer),
        Err(error) => Err(format!("cannot read the passphrase from the terminal: {error}")),
    }
}

/// Reads without asking for the length, so that a pipe works too.
fn read_text(path: &Path, what: &str) -> Result<Zeroizing<String>, String> {
    let failed = |why: String| format!("cannot read the {what} file {}: {why}", show(path));
    // With room to spare the buffer never moves, so it leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_FILE_BYTES));
    let file = File::open(path).map_err(|error| failed(error.to_string()))?;
    file.take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| failed(error.to_string()))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(failed(format!("it is too long to be a {what}")));
    }
    text::decode(&bytes).map_err(failed)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    fn file(contents: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(contents.as_ref()).unwrap();
        file
    }

    fn as_editors_save(line: &str) -> [Vec<u8>; 4] {
        let untidy = format!("\u{feff}\r\n{line}\r\n \r\n");
        let little = untidy.encode_utf16().flat_map(u16::to_le_bytes).collect();
        [
            line.into(),
            untidy.into(),
            little,
            line.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ]
    }

    #[test]
    fn a_key_is_written_once_and_privately() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        write_key(&path, &[0xab; 32]).unwrap();
        assert_eq!(
            write_key(&path, &[1; 32]).unwrap_err().kind(),
            io::ErrorKind::AlreadyExists
        );
        assert_eq!(fs::read_to_string(&path).unwrap(), "ab".repeat(32) + "\n");
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    }

    #[test]
    fn secrets_survive_editors() {
        for bytes in as_editors_save(&"aB".repeat(32)) {
            assert_eq!(*read_key(file(bytes).path()).unwrap(), [0xab; 32]);
        }
        for bytes in as_editors_save(" caf\u{e9} au lait ") {
            assert_eq!(*passphrase(Some(file(bytes).path())).unwrap(), " caf\u{e9} au lait ");
        }
    }

    #[test]
    fn the_wrong_file_is_refused_without_being_quoted() {
        assert!(
            read_key(file("ab".repeat(31)).path())
                .unwrap_err()
                .contains("it has 62")
        );
        assert!(!read_key(file("open sesame").path()).unwrap_err().contains("sesame"));
        assert!(
            read_key(file(vec![b'a'; MAX_FILE_BYTES + 1]).path())
                .unwrap_err()
                .contains("too long")
        );
        assert!(
            read_passphrase(file("\u{feff}\r\n \n").path())
                .unwrap_err()
                .contains("is empty")
        );
        assert!(
            read_passphrase(file("one\ntwo\n").path())
                .unwrap_err()
                .contains("several lines")
        );
    }
}
