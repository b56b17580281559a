//! `pool.toml`: where this host finds a pool's shards and key, and whom it tells about their health.
//! The file is replaced whole or not at all, and an edit keeps every comment that its owner wrote.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{self, Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use crate::error::Dismiss;
use crate::text::{self, show};

/// The name of the file in a pool directory.
pub const FILE_NAME: &str = "pool.toml";

/// The contents of `pool.toml`. After [`PoolConfig::load`], every path but a bare hook name is absolute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolConfig {
    /// The pool's id: 32 hex digits in lower case.
    pub id: String,
    /// Directories and `s3://` addresses.
    pub shards: Vec<OsString>,
    /// Where the key is, if it is not in the pool directory.
    pub key_file: Option<PathBuf>,
    /// The program to run when health changes, then its arguments. Empty for none.
    pub hook: Vec<OsString>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    id: Option<Spanned<String>>,
    shards: Option<Spanned<Vec<Spanned<String>>>>,
    key_file: Option<String>,
    hook: Option<Hook>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "hook must be a string, or an array of strings")]
enum Hook {
    Program(String),
    Command(Vec<String>),
}

/// A decoded `pool.toml`, kept so that errors and edits can refer to places in it.
struct Source {
    dir: PathBuf,
    path: PathBuf,
    text: String,
}

impl PoolConfig {
    /// Reads `pool.toml` in any common encoding. An error names the file, and the line if there is one.
    pub fn load(pool_dir: &Path) -> Result<PoolConfig, String> {
        let source = Source::read(pool_dir)?;
        let document = source.parse()?;
        let id = document.id.ok_or_else(|| source.lacks("id"))?;
        let digits = id.get_ref().trim();
        if digits.len() != 32 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return Err(source.error_at(id.span(), "id must be 32 hex digits"));
        }
        let shards = document.shards.ok_or_else(|| source.lacks("shards"))?;
        if shards.get_ref().is_empty() {
            return Err(source.error_at(shards.span(), "shards must name at least one shard"));
        }
        if let Some(empty) = shards.get_ref().iter().find(|shard| shard.get_ref().is_empty()) {
            return Err(source.error_at(empty.span(), "a shard's location cannot be empty"));
        }
        Ok(PoolConfig {
            id: digits.to_ascii_lowercase(),
            shards: shards
                .get_ref()
                .iter()
                .map(|shard| source.resolve(shard.get_ref()))
                .collect(),
            key_file: document
                .key_file
                .filter(|file| !file.is_empty())
                .map(|file| source.resolve(&file).into()),
            hook: source.hook_command(document.hook),
        })
    }

    /// Writes a new `pool.toml`. Paths inside the pool directory are stored relative, so that it can be moved.
    pub fn save(&self, pool_dir: &Path) -> io::Result<()> {
        let dir = path::absolute(pool_dir)?;
        let id = quote(self.id.as_ref());
        let shards: String = self
            .shards
            .iter()
            .map(|shard| format!("    {},\n", quote_path(&dir, shard)))
            .collect();
        let key_file = match &self.key_file {
            Some(file) => format!("key_file = {}", quote_path(&dir, file.as_ref())),
            None => "# key_file = \"/etc/shardfs/pool.key\"".to_owned(),
        };
        let hook = if self.hook.is_empty() {
            "# hook = [\"/usr/local/bin/pool-alert\", \"admin@example.org\"]".to_owned()
        } else {
            let words: Vec<_> = self.hook.iter().map(|word| quote(word)).collect();
            format!("hook = [{}]", words.join(", "))
        };
        let text = format!(
            "# A shardfs pool: see pool.toml(5). Relative paths start at this directory.\n\n\
             # The id in every shard's label. Do not change it.\nid = {id}\n\n\
             # Where to look for the shards, in any order. Edit a path when its disk has moved;\n\
             # to add, remove or replace a disk, use `shardfs shard`.\nshards = [\n{shards}]\n\n\
             # Where the key is, if it is not the file `key` in this directory.\n{key_file}\n\n\
             # A program and its arguments, run when the pool's health changes.\n{hook}\n"
        );
        replace_file(&dir.join(FILE_NAME), &text)
    }

    /// Rewrites the list of shards, and leaves the other keys and all comments in place.
    pub fn set_shards(pool_dir: &Path, shards: &[OsString]) -> Result<(), String> {
        let source = Source::read(pool_dir)?;
        let array = source.parse()?.shards.ok_or_else(|| source.lacks("shards"))?;
        let (mut entries, closing_comments) = source.entries(&array);
        let mut lines = String::new();
        for shard in shards {
            let is_this_shard = |entry: &Entry| Path::new(&entry.location) == Path::new(shard);
            match entries.iter().position(is_this_shard) {
                Some(index) => lines += &entries.remove(index).lines_if_kept(),
                None => lines += &format!("    {},\n", quote_path(&source.dir, shard)),
            }
        }
        for entry in entries {
            lines += &entry.lines_if_removed();
        }
        let mut text = source.text;
        text.replace_range(array.span(), &format!("[\n{lines}{closing_comments}]"));
        replace_file(&source.path, &text).map_err(|error| format!("cannot write {}: {error}", show(&source.path)))
    }
}

/// One shard in the array, with the comments that belong to it.
struct Entry<'a> {
    location: OsString,
    spelling: &'a str,
    above: String,
    beside: &'a str,
}

impl Entry<'_> {
    fn lines_if_kept(&self) -> String {
        let line = format!("    {}, {}", self.spelling, self.beside);
        format!("{}{}\n", self.above, line.trim_end())
    }

    /// Its comments, which outlive it.
    fn lines_if_removed(&self) -> String {
        let mut lines = self.above.clone();
        if !self.beside.is_empty() {
            lines += &format!("    # removed: {} {}\n", self.spelling.replace('\n', " "), self.beside);
        }
        lines
    }
}

impl Source {
    fn read(pool_dir: &Path) -> Result<Source, String> {
        let dir = path::absolute(pool_dir).map_err(|error| format!("cannot find '{}': {error}", show(pool_dir)))?;
        let path = dir.join(FILE_NAME);
        let bytes = fs::read(&path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => format!(
                "{} is not a pool: it has no {FILE_NAME}. Make a new pool with `shardfs init`, \
                 or recover one from its shards with `shardfs import`",
                show(pool_dir)
            ),
            _ => format!("cannot read {}: {error}", show(&path)),
        })?;
        let text = text::decode(&bytes)
            .map_err(|why| format!("cannot read {}: {why}", show(&path)))?
            .to_string();
        Ok(Source { dir, path, text })
    }

    fn parse(&self) -> Result<Document, String> {
        toml::from_str(&self.text).map_err(|error| {
            let message = error.message().replacen("unknown field", "unknown key", 1);
            self.error_at(error.span().unwrap_or_default(), &show(message))
        })
    }

    fn error_at(&self, span: Range<usize>, message: &str) -> String {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}: {message}", show(&self.path))
    }

    fn lacks(&self, key: &str) -> String {
        format!(
            "{} has no `{key}`: restore the file, or make the pool again with `shardfs import`",
            show(&self.path)
        )
    }

    /// Makes a path absolute and drops its trailing slash. An address stays as it is.
    fn resolve(&self, value: &str) -> OsString {
        let location = os_string(value);
        if is_address(&location) {
            location
        } else {
            self.dir.join(location).components().collect::<PathBuf>().into()
        }
    }

    /// The hook's program and arguments. Empty if there is none, or its program is "".
    fn hook_command(&self, hook: Option<Hook>) -> Vec<OsString> {
        let words = match hook {
            Some(Hook::Program(program)) => vec![program],
            Some(Hook::Command(words)) => words,
            None => Vec::new(),
        };
        let Some(program) = words.first().filter(|program| !program.is_empty()) else {
            return Vec::new();
        };
        let mut command: Vec<OsString> = words.iter().map(|word| os_string(word)).collect();
        // As in a shell, a name without a slash is looked up in PATH.
        if program.contains('/') {
            command[0] = self.resolve(program);
        }
        command
    }

    /// Splits the array into its entries and the comments after the last one.
    fn entries(&self, array: &Spanned<Vec<Spanned<String>>>) -> (Vec<Entry<'_>>, String) {
        let between = |range: Range<usize>| self.text.get(range).unwrap_or_default();
        let mut entries: Vec<Entry> = Vec::new();
        let mut start = array.span().start;
        let mut values = array.get_ref().iter();
        loop {
            let value = values.next();
            let end = value.map_or(array.span().end, |value| value.span().start);
            // Between two strings there is only punctuation and comments, so any '#' opens a comment.
            let mut comments = between(start..end)
                .lines()
                .map(|line| line.find('#').map(|at| &line[at..]));
            if let Some(previous) = entries.last_mut() {
                previous.beside = comments.next().flatten().unwrap_or_default();
            }
            let above = comments.flatten().map(|comment| format!("    {comment}\n")).collect();
            let Some(value) = value else { return (entries, above) };
            let location = self.resolve(value.get_ref());
            entries.push(Entry {
                location,
                spelling: between(value.span()),
                above,
                beside: "",
            });
            start = value.span().end;
        }
    }
}

fn is_address(location: &OsStr) -> bool {
    location.as_bytes().starts_with(b"s3://")
}

fn os_string(value: &str) -> OsString {
    OsString::from_vec(text::from_text(value))
}

fn quote(value: &OsStr) -> String {
    toml::Value::String(text::to_text(value.as_bytes())).to_string()
}

/// Quotes a location, relative to the pool directory if it lies inside and would be read back the same.
fn quote_path(pool_dir: &Path, location: &OsStr) -> String {
    match Path::new(location).strip_prefix(pool_dir).map(Path::as_os_str) {
        Ok(inside) if !inside.is_empty() && !is_address(inside) => quote(inside),
        _ => quote(location),
    }
}

/// Replaces a file atomically and durably, keeping its mode, its owner and any symbolic link to it.
fn replace_file(path: &Path, text: &str) -> io::Result<()> {
    let path = match fs::canonicalize(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => path.to_owned(),
        found => found?,
    };
    let draft = path.with_file_name(format!(".{FILE_NAME}.{:016x}", fastrand::u64(..)));
    let mut file = File::create_new(&draft)?;
    if let Err(error) = publish_draft(&mut file, &draft, &path, text) {
        fs::remove_file(&draft).ignore_because("nothing reads a draft");
        return Err(error);
    }
    File::open(path.parent().unwrap_or(Path::new("/")))?.sync_all()
}

/// Fills `file`, which is open at `draft`, and renames it to `path` once it is durable.
fn publish_draft(file: &mut File, draft: &Path, path: &Path, text: &str) -> io::Result<()> {
    if let Some(old) = fs::metadata(path).ok_because("a file that is not there yet has no owner or mode to keep") {
        fchown(&*file, Some(old.uid()), Some(old.gid()))
            .ignore_because("only root may give a file away; for anyone else the new file is their own");
        file.set_permissions(old.permissions())?;
    }
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const ID: &str = "00112233445566778899aabbccddeeff";

    fn pool(contents: impl AsRef<[u8]>) -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(FILE_NAME), contents).unwrap();
        dir
    }

    #[test]
    fn awkward_paths_round_trip() {
        let dir = tempfile::tempdir().unwrap();
        let shards = [
            &b"/mnt/caf\xe9"[..],
            b"/a, \"b\" #c\\",
            b"/x\ny\r\n\x1b'''",
            b"s3://b/p/?endpoint=http://h:1",
        ];
        let shards = shards.map(|bytes| OsString::from_vec(bytes.to_vec())).to_vec();
        let mut config = PoolConfig {
            id: ID.into(),
            shards,
            key_file: None,
            hook: Vec::new(),
        };
        for _ in 0..2 {
            config.save(dir.path()).unwrap();
            assert_eq!(PoolConfig::load(dir.path()).unwrap(), config);
            config.key_file = Some(config.shards[0].clone().into());
            config.hook = vec!["notify".into(), "a/b c".into()];
        }
        config.shards.reverse();
        PoolConfig::set_shards(dir.path(), &config.shards).unwrap();
        assert_eq!(PoolConfig::load(dir.path()).unwrap(), config);
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_pool_that_holds_its_shards_can_move() {
        let dir = tempfile::tempdir().unwrap();
        let old = dir.path().join("old");
        let new = dir.path().join("new");
        fs::create_dir(&old).unwrap();
        let shards = vec![old.join("shards/0").into()];
        PoolConfig {
            id: ID.into(),
            shards,
            key_file: None,
            hook: Vec::new(),
        }
        .save(&old)
        .unwrap();
        fs::rename(old, &new).unwrap();
        assert_eq!(PoolConfig::load(&new).unwrap().shards, [new.join("shards/0")]);
    }

    #[test]
    fn a_file_saved_on_windows_loads() {
        let id = ID.to_uppercase();
        let text = format!("\u{feff}\r\nid = '{id}'\r\n\r\nshards = ['./d1/']\r\nkey_file = 'k'\r\nhook = './h'");
        let dir = pool(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        let inside = |name| dir.path().join(name).into_os_string();
        let shards = vec![inside("d1")];
        let key_file = Some(inside("k").into());
        let hook = vec![inside("h")];
        assert_eq!(
            PoolConfig::load(dir.path()).unwrap(),
            PoolConfig {
                id: ID.into(),
                shards,
                key_file,
                hook
            }
        );
    }

    #[test]
    fn mistakes_are_named_with_their_line() {
        for (text, expected) in [
            (
                format!("id = '{ID}'\r\n\r\nshrads = ['a']"),
                "line 3: unknown key `shrads`",
            ),
            (format!("id = '{ID}'\nshards = ['a']\nhook = 3"), "line 3: hook must be"),
            (format!("id = '{ID}'\nshards = []"), "line 2: shards must"),
            (
                format!("id = '{ID}'\nshards = [\n'a',\n'']"),
                "line 4: a shard's location",
            ),
            (format!("id = '{ID}'\nshards = [/a]"), "line 2"),
            ("\nid = 'abc'\nshards = ['a']".to_owned(), "line 2: id must be"),
            (String::new(), "has no `id`"),
        ] {
            let error = PoolConfig::load(pool(text).path()).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        let error = PoolConfig::load(tempfile::tempdir().unwrap().path()).unwrap_err();
        assert!(
            ["not a pool", "shardfs init", "shardfs import"]
                .iter()
                .all(|part| error.contains(part)),
            "{error}"
        );
    }

    #[test]
    fn setting_shards_keeps_comments_and_mode() {
        let around = |array| format!("# mine\nid = '{ID}'\nshards = {array} # after\nhook = 'h'\n");
        let dir = pool(around(
            "[ # top\n  '/a#/', # bay 1\n  # old\n  '/b', # bay 2\n  '/c'\n  # end\n]",
        ));
        let file = dir.path().join(FILE_NAME);
        fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
        PoolConfig::set_shards(dir.path(), &["/a#".into(), "/d".into(), "/c".into()]).unwrap();
        let array = "[\n    # top\n    '/a#/', # bay 1\n    \"/d\",\n    '/c',\n    \
                     # old\n    # removed: '/b' # bay 2\n    # end\n]";
        assert_eq!(fs::read_to_string(&file).unwrap(), around(array));
        assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o640);
    }
}
