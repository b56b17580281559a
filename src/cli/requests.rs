//! Turns the arguments of a command into the request that a pool carries out.
//! Names and locations go in their lossless form, so a daemon gets the bytes that were typed.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

use super::args::{
    CloneCommand, CreateCloneArgs, DefragArgs, DeleteSnapshotArgs, DiffArgs, HoldArgs, Limit, PurgeArgs, QuotaArgs,
    RebalanceArgs, ReplaceArgs, RestripeArgs, ScrubArgs, SetArgs, ShardCommand, SnapshotCommand, StatusArgs,
};
use super::print::Style;
use crate::admin::open::mounts::{self, Part};
use crate::admin::request::{Dedup, NewSettings, Request, Text};
use crate::backend::location::{Location, resolved};
use crate::error::{Error, Result};
use crate::fs::names::{BY_TIME_DIR, CLONES_DIR, SNAPSHOTS_DIR};
use crate::text;

/// A request, with the pool or mount that it is for and the style in which its reply is printed.
pub struct Question {
    pub target: PathBuf,
    pub request: Request,
    pub style: Style,
}

impl Question {
    pub fn new(target: PathBuf, request: Request, style: Style) -> Self {
        Self { target, request, style }
    }
}

fn old_shard(typed: &OsStr) -> Result<Text> {
    Ok(Location::parse(typed)?.to_text())
}

/// A daemon may lack this command's environment, so what the shard takes from it goes along.
fn new_shard(typed: &OsStr) -> Result<Text> {
    Ok(Location::parse(typed)?.pinned()?.to_text())
}

pub fn status(args: StatusArgs) -> Question {
    let style = if args.prometheus {
        Style::Prometheus
    } else {
        args.output.style()
    };
    Question::new(args.target, Request::Status, style)
}

pub fn snapshot(command: SnapshotCommand) -> Question {
    match command {
        SnapshotCommand::Create { target, name, clone } => {
            let clone = clone.as_deref().map(text::from_os_str);
            let name = text::from_os_str(&name);
            Question::new(target, Request::CreateSnapshot { clone, name }, Style::Text)
        }
        SnapshotCommand::List {
            target,
            clone,
            space,
            output,
        } => {
            let clone = clone.as_deref().map(text::from_os_str);
            let request = if space {
                Request::WeighSnapshots { clone }
            } else {
                Request::ListSnapshots { clone }
            };
            Question::new(target, request, output.style())
        }
        SnapshotCommand::Hold(args) => about_hold(args, |clone, name| Request::Hold { clone, name }),
        SnapshotCommand::Release(args) => about_hold(args, |clone, name| Request::Release { clone, name }),
        SnapshotCommand::Delete(args) => delete_snapshot(args),
        SnapshotCommand::Rollback { target, name, clone } => {
            let clone = clone.as_deref().map(text::from_os_str);
            let name = text::from_os_str(&name);
            Question::new(target, Request::RollBack { clone, name }, Style::Text)
        }
        SnapshotCommand::Diff(args) => diff(args),
        SnapshotCommand::Schedule(args) => {
            let keep = [args.hourly, args.daily, args.weekly, args.monthly];
            let request = match args.clone.as_deref().map(text::from_os_str) {
                Some(clone) => Request::CloneSchedule { clone, keep },
                None => Request::Schedule { keep },
            };
            Question::new(args.target, request, Style::Text)
        }
    }
}

fn about_hold(args: HoldArgs, request: fn(Option<Text>, Text) -> Request) -> Question {
    let clone = args.clone.as_deref().map(text::from_os_str);
    Question::new(args.target, request(clone, text::from_os_str(&args.name)), Style::Text)
}

fn delete_snapshot(args: DeleteSnapshotArgs) -> Question {
    let clone = args.clone.as_deref().map(text::from_os_str);
    let measure = args.output.json;
    let dry_run = args.dry_run;
    let names: Vec<Text> = args.names.iter().map(|name| text::from_os_str(name)).collect();
    let request = match <[Text; 1]>::try_from(names) {
        // A daemon of release 1.0 knows only this form.
        Ok([name]) => Request::DeleteSnapshot {
            clone,
            name,
            measure,
            dry_run,
        },
        Err(names) => Request::DeleteSnapshots {
            clone,
            names,
            measure,
            dry_run,
        },
    };
    Question::new(args.target, request, args.output.style())
}

pub fn purge(args: PurgeArgs) -> Result<Question> {
    let refusal = |why: &str| Error::Invalid(format!("cannot purge {}: {why}", text::show(&args.path)));
    if !args.path.has_root() || args.path.components().any(|part| part == Component::ParentDir) {
        return Err(refusal("a path starts with / at the volume's root, and has no `..`"));
    }
    // `snapshot diff` names a clone's files by way of /.clones.
    let (part, path) = within_volume(Part::default(), &args.path)?;
    let clone = args.clone.as_deref().map(text::from_os_str);
    if part.snapshot.is_some() {
        return Err(refusal(
            "name the file as in the live tree, since it goes from every snapshot",
        ));
    }
    if clone.is_some() && part.clone.is_some() && clone != part.clone {
        return Err(refusal("it is in another clone than --clone names"));
    }
    let request = Request::Purge {
        clone: clone.or(part.clone),
        path: format!("/{}", path.unwrap_or_default()),
        dry_run: !args.yes,
    };
    Ok(Question::new(args.target, request, args.output.style()))
}

pub fn quota(args: QuotaArgs) -> Question {
    let clone = args.clone.as_deref().map(text::from_os_str);
    let request = match args.limit {
        None => Request::Quota { clone },
        Some(Limit::None) => Request::SetQuota {
            clone,
            limit_bytes: None,
        },
        Some(Limit::Bytes(bytes)) => Request::SetQuota {
            clone,
            limit_bytes: Some(bytes),
        },
    };
    Question::new(args.target, request, args.output.style())
}

pub fn set(args: SetArgs) -> Question {
    let dedup = match args.dedup {
        Some(chunk_bytes) => Some(Dedup::On { chunk_bytes }),
        None => args.no_dedup.then_some(Dedup::Off),
    };
    let new = NewSettings {
        compression: args.compress,
        dedup,
        confirm: args.confirm,
    };
    Question::new(args.target, Request::Set(new), args.output.style())
}

pub fn rebalance(args: RebalanceArgs) -> Question {
    Question::new(args.target, Request::Rebalance { rate: args.rate }, args.output.style())
}

fn diff(args: DiffArgs) -> Question {
    let request = Request::Diff {
        clone: args.clone.as_deref().map(text::from_os_str),
        from: text::from_os_str(&args.from),
        to: args.to.as_deref().map(text::from_os_str),
    };
    Question::new(args.target, request, args.output.style())
}

pub fn clone(command: CloneCommand) -> Question {
    match command {
        CloneCommand::Create(args) => create_clone(args),
        CloneCommand::List { target, space, output } => {
            let request = if space {
                Request::WeighClones
            } else {
                Request::ListClones
            };
            Question::new(target, request, output.style())
        }
        CloneCommand::Delete { target, name } => {
            let name = text::from_os_str(&name);
            Question::new(target, Request::DeleteClone { name }, Style::Text)
        }
    }
}

fn create_clone(args: CreateCloneArgs) -> Question {
    let request = Request::CreateClone {
        clone: args.clone.as_deref().map(text::from_os_str),
        snapshot: text::from_os_str(&args.snapshot),
        name: text::from_os_str(&args.name),
    };
    Question::new(args.target, request, Style::Text)
}

pub fn scrub(args: ScrubArgs) -> Question {
    Question::new(args.target, Request::Scrub { rate: args.rate }, args.output.style())
}

pub fn shard(command: ShardCommand) -> Result<Question> {
    match command {
        ShardCommand::Add { target, shard, spare } => {
            let shard = new_shard(&shard)?;
            Ok(Question::new(
                target,
                Request::AddShard {
                    shard,
                    spare,
                    advise: true,
                },
                Style::Text,
            ))
        }
        ShardCommand::Remove {
            target,
            shard,
            discard_lost,
        } => {
            let shard = old_shard(&shard)?;
            let request = Request::RemoveShard { shard, discard_lost };
            Ok(Question::new(target, request, Style::Text))
        }
        ShardCommand::Replace(args) => replace_shard(args),
        ShardCommand::Cancel { target, shard } => {
            let shard = old_shard(&shard)?;
            Ok(Question::new(target, Request::CancelShard { shard }, Style::Text))
        }
    }
}

fn replace_shard(args: ReplaceArgs) -> Result<Question> {
    let request = Request::ReplaceShard {
        old: old_shard(&args.old)?,
        new: new_shard(&args.new)?,
        rate: args.rate,
        discard_lost: args.discard_lost,
    };
    Ok(Question::new(args.target, request, args.output.style()))
}

pub fn restripe(args: RestripeArgs) -> Question {
    let request = Request::Restripe {
        data: args.data,
        parity: args.parity,
        codec: args.codec,
        rate: args.rate,
    };
    Question::new(args.target, request, Style::Text)
}

/// The pool that a path in a mount belongs to, and a request that names its clone and its path within the volume.
pub fn history(path: &Path) -> Result<(PathBuf, Request)> {
    let Some((mount, inside)) = mounts::holding(path) else {
        return Err(Error::Invalid(format!(
            "{} is not in a mounted shardfs",
            text::show(path)
        )));
    };
    let names: Vec<&[u8]> = inside.iter().map(OsStr::as_encoded_bytes).collect();
    let (clone, names) = match &names[..] {
        [CLONES_DIR, clone, names @ ..] if mount.part.is_whole() => (Some(text::to_text(clone)), names),
        names => (None, names),
    };
    let names = match names {
        [SNAPSHOTS_DIR, BY_TIME_DIR, time, names @ ..] if time.starts_with(b"@GMT-") => names,
        [SNAPSHOTS_DIR, _, names @ ..] => names,
        names => names,
    };
    let request = Request::History {
        clone: clone.or(mount.part.clone),
        path: text::to_text(&names.join(&b'/')),
    };
    Ok((mount.pool, request))
}

pub fn defrag(args: DefragArgs) -> Result<Question> {
    let (pool, part) = match mounts::holding(&args.target) {
        Some((mount, inside)) if inside.as_os_str().is_empty() => (mount.pool, mount.part),
        _ => (resolved(&args.target), Part::default()),
    };
    let mut target = args.target;
    let (part, path) = match &args.path {
        None => (part, None),
        Some(path) => match mounts::holding(path) {
            Some((mount, _)) if path.is_absolute() && mount.pool != pool => {
                return Err(Error::Invalid(format!("{} is in another pool", text::show(path))));
            }
            Some((mount, inside)) if mount.pool == pool && (path.is_absolute() || path.exists()) => {
                // The path's own mount says which volume is meant.
                target = pool;
                within_volume(mount.part, &inside)?
            }
            _ => within_volume(part, path)?,
        },
    };
    let request = Request::Defrag {
        clone: part.clone,
        snapshot: part.snapshot,
        path,
        rate: args.rate,
    };
    Ok(Question::new(target, request, args.output.style()))
}

/// The volume that a path from the root of a mount of `part` leads into, and the rest of the path.
fn within_volume(mut part: Part, path: &Path) -> Result<(Part, Option<Text>)> {
    let mut names = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => names.push(name.as_encoded_bytes()),
            Component::ParentDir => {
                return Err(Error::Invalid(format!(
                    "{} is in no mount of the pool, so it may not hold `..`",
                    text::show(path)
                )));
            }
            Component::RootDir | Component::CurDir | Component::Prefix(_) => {}
        }
    }
    let mut names = names.as_slice();
    if part.is_whole()
        && let [CLONES_DIR, clone, rest @ ..] = names
    {
        part.clone = Some(text::to_text(clone));
        names = rest;
    }
    if part.snapshot.is_none()
        && let [SNAPSHOTS_DIR, snapshot, rest @ ..] = names
    {
        part.snapshot = Some(text::to_text(snapshot));
        names = rest;
    }
    if let [CLONES_DIR | SNAPSHOTS_DIR] = names {
        return Err(Error::Invalid(format!("name one of those in {}", text::show(path))));
    }
    Ok((part, Some(text::to_text(&names.join(&b'/')))))
}
