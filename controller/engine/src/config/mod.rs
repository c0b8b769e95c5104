//! `config.toml`, the user's and a store's.

mod git;

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use rustix::fs::OFlags;
use toml_edit::{DocumentMut, Item};

pub use self::git::GitConfig;
use crate::error::{Context, Error, Problem, Result};
use crate::sys::dir::Dir;
use crate::sys::{self, ABSENT, Errno, beneath};

const FILE_NAME: &str = "config.toml";
const LARGEST_FILE: u64 = 1 << 20;
const DAY: u64 = 24 * 60 * 60;
/// Keeps sums of times far from overflow.
const LONGEST_TIME: Duration = Duration::from_secs(200 * 365 * DAY);

/// What a commit does when a file is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommitMode {
    /// Refuse at once.
    #[default]
    Agent,
    /// Wait up to 45 s, then refuse.
    Interactive,
    /// Wait up to 5 s, then go on. Open descriptors keep the old file.
    Force,
}

impl CommitMode {
    /// How long it waits unless a timeout is set.
    pub fn default_timeout(self) -> Duration {
        Duration::from_secs(match self {
            Self::Agent => 0,
            Self::Interactive => 45,
            Self::Force => 5,
        })
    }
}

impl FromStr for CommitMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        [Self::Agent, Self::Interactive, Self::Force]
            .into_iter()
            .find(|mode| mode.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| {
                let message = format!("`{text}` is not a mode: use agent, interactive or force");
                Error::Usage(Problem::new(message))
            })
    }
}

impl fmt::Display for CommitMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Agent => "agent",
            Self::Interactive => "interactive",
            Self::Force => "force",
        })
    }
}

/// Reads a number of seconds (`0.5`) or a time with units (`200ms`, `7d`), as config files do.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let time = match text.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    time.filter(|&time| time <= LONGEST_TIME).ok_or_else(|| {
        let message = format!("`{text}` is not a time from 0 to 200 years, such as 30, 2m or 7d");
        Error::Usage(Problem::new(message))
    })
}

/// The settings of the store's config file, over those of the user's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The command's default mode. A registry keeps to [`CommitMode::Agent`] until it is told.
    pub mode: CommitMode,
    /// How long the command waits in interactive and force mode.
    pub timeout: Option<Duration>,
    /// How long what a commit displaced is kept.
    pub undo_window: Duration,
    /// When collection may remove an unchanged fork.
    pub fork_max_age: Duration,
    /// What the git adapter keeps back.
    pub git: GitConfig,
}

impl Config {
    /// Sets `mode` in the user's config file, keeps the rest of it, and returns its path.
    pub fn save_user_mode(mode: CommitMode) -> Result<PathBuf> {
        let path = user_file().ok_or_else(|| {
            let problem = Problem::new("there is no place for the user's config file");
            Error::Config(problem.with_hint("set HOME or XDG_CONFIG_HOME"))
        })?;
        let mut document = read(&path)?;
        let decor = document.get("mode").and_then(Item::as_value).map(|old| old.decor().clone());
        let mut value = toml_edit::Value::from(mode.to_string());
        *value.decor_mut() = decor.unwrap_or_default();
        document["mode"] = Item::Value(value);
        replace(&path, &document.to_string()).cannot("write", &path)?;
        Ok(path)
    }

    /// The user's, and the store's. Neither need exist.
    pub(crate) fn files(store: &Path) -> (Option<PathBuf>, PathBuf) {
        (user_file(), store.join(FILE_NAME))
    }

    /// The `[git]` table of one file.
    pub(crate) fn git_in(path: &Path) -> Result<GitConfig> {
        let mut git = GitConfig::default();
        let added = read(path)?.get("git").map(|table| git.add(table)).transpose();
        added.map(|_| git).map_err(|cause| invalid(path, format!("git: {cause}")))
    }

    /// `dir` is the outcome of opening the store. Its own file is not read through a symlink.
    pub(crate) fn load_beneath(store: &Path, dir: io::Result<Dir>) -> Result<Self> {
        let mut config = Self {
            mode: CommitMode::Agent,
            timeout: None,
            undo_window: Duration::from_secs(7 * DAY),
            fork_max_age: Duration::from_secs(30 * DAY),
            git: GitConfig::default(),
        };
        // A process that changed user often keeps a HOME that it may not enter.
        let reachable = |path: &PathBuf| fs::symlink_metadata(path).is_ok();
        let (users, stores) = Self::files(store);
        if let Some(users) = users.filter(reachable) {
            config.add(&users, &read(&users)?)?;
        }
        let opened = dir.and_then(|dir| beneath::open(&dir, FILE_NAME.as_bytes(), OFlags::RDONLY));
        config.add(&stores, &parse(&stores, opened)?)?;
        Ok(config)
    }

    fn add(&mut self, path: &Path, document: &DocumentMut) -> Result<()> {
        document.iter().try_for_each(|(key, item)| {
            self.set(key, item).map_err(|cause| invalid(path, format!("{key}: {cause}")))
        })
    }

    fn set(&mut self, key: &str, item: &Item) -> Result<()> {
        let text = item.as_str().map(str::to_owned);
        let text = text.or_else(|| item.as_integer().map(|number| number.to_string()));
        let text = text.or_else(|| item.as_float().map(|number| number.to_string()));
        let text = text.unwrap_or_else(|| format!("<{}>", item.type_name()));
        match key {
            "mode" => self.mode = text.parse()?,
            "timeout" => self.timeout = Some(parse_duration(&text)?),
            "undo_window" => self.undo_window = parse_duration(&text)?,
            "fork_max_age" => self.fork_max_age = parse_duration(&text)?,
            "git" => self.git.add(item)?,
            _ => {
                let message = "unknown key: use mode, timeout, undo_window, fork_max_age or git";
                return Err(Error::Config(Problem::new(message)));
            }
        }
        Ok(())
    }
}

fn user_file() -> Option<PathBuf> {
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    let dir = absolute("XDG_CONFIG_HOME").or_else(|| Some(absolute("HOME")?.join(".config")))?;
    Some(dir.join("forkfs/config.toml"))
}

fn invalid(path: &Path, cause: impl fmt::Display) -> Error {
    let problem = Problem::at(path, format!("{}: {cause}", path.display()));
    Error::Config(problem.with_hint("correct the file, or delete it"))
}

fn read(path: &Path) -> Result<DocumentMut> {
    parse(path, File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path))
}

/// A missing file reads as an empty one.
fn parse(path: &Path, opened: io::Result<File>) -> Result<DocumentMut> {
    let mut bytes = Vec::new();
    if let Some(file) = sys::unless(ABSENT, opened).cannot("read", path)? {
        file.take(LARGEST_FILE + 1).read_to_end(&mut bytes).cannot("read", path)?;
    }
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(invalid(path, "the file is larger than the limit of 1 MiB"));
    }
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| invalid(path, "the file is not UTF-8, as TOML must be"))?;
    text.parse().map_err(|cause: toml_edit::TomlError| {
        let before = text.bytes().take(cause.span().map_or(0, |span| span.start));
        let line = before.filter(|&byte| byte == b'\n').count() + 1;
        invalid(path, format!("line {line}: {}", cause.message()))
    })
}

/// Replaces the file, or the target of a symlink to it, in one step.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = sys::unless(&[Errno::NOENT], fs::canonicalize(path))?.unwrap_or(path.to_owned());
    let dir = path.parent().unwrap_or(Path::new("/"));
    fs::create_dir_all(dir)?;
    let temporary = path.with_extension(format!("{:016x}", fastrand::u64(..)));
    let mut file = File::create_new(&temporary)?;
    let written = (|| {
        if let Some(old) = sys::unless(ABSENT, fs::metadata(&path))? {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temporary, &path)
    })();
    if written.is_err() {
        fs::remove_file(&temporary)?;
    }
    written?;
    File::open(dir)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_seconds_or_have_units() {
        assert_eq!(parse_duration("0.5").unwrap(), Duration::from_millis(500));
        assert_eq!(parse_duration("7d").unwrap(), Duration::from_secs(7 * DAY));
        for bad in ["", "-1", "nan", "inf", "1e30", "soon", "999years"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }
}
