//! The service's config file.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::User;
use toml_edit::{DocumentMut, Item, TomlError, Value};

use crate::Error;

const DEFAULT_FILE: &str = "/etc/forkfs/service.toml";
const LARGEST_FILE: u64 = 1 << 20;
const LONGEST_TIME: Duration = Duration::from_secs(366 * 86_400);

#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) file: PathBuf,
    /// Who gets workers, besides the service's own user.
    pub(crate) operations: Vec<u32>,
    pub(crate) state_directory: Option<PathBuf>,
    pub(crate) recovery_delay: Duration,
    /// Zero for never.
    pub(crate) gc_interval: Duration,
    pub(crate) bpf: bool,
    pub(crate) gate: bool,
}

impl Config {
    /// Reads the named file, or the default one if it exists.
    pub fn load(named: Option<&Path>) -> Result<Self, Error> {
        let file = named.unwrap_or(Path::new(DEFAULT_FILE));
        let text = match read(file) {
            Err(cause) if named.is_none() && cause.kind() == io::ErrorKind::NotFound => {
                String::new()
            }
            text => text.map_err(|cause| Error::cannot("read", file, cause, "check the file"))?,
        };
        Self::parse(file, &text)
            .map_err(|cause| Error::cannot("use", file, cause, "correct the file"))
    }

    pub(crate) fn parse(file: &Path, text: &str) -> Result<Self, String> {
        let document: DocumentMut = text.parse().map_err(|cause: TomlError| {
            let before = text.bytes().take(cause.span().map_or(0, |span| span.start));
            format!(
                "line {}: {}",
                before.filter(|&byte| byte == b'\n').count() + 1,
                cause.message()
            )
        })?;
        let mut config = Self {
            file: file.to_owned(),
            operations: Vec::new(),
            state_directory: None,
            recovery_delay: Duration::from_millis(100),
            gc_interval: Duration::from_secs(3600),
            bpf: true,
            gate: true,
        };
        for (key, item) in document.iter() {
            config.set(key, item).map_err(|cause| format!("{}: {cause}", key.escape_debug()))?;
        }
        Ok(config)
    }

    fn set(&mut self, key: &str, item: &Item) -> Result<(), String> {
        let switch = || item.as_bool().ok_or("write true or false");
        match key {
            "operations" => {
                let users = item.as_array().ok_or(r#"write a list, such as ["ann", 1001]"#)?;
                self.operations = users.iter().map(uid).collect::<Result<_, _>>()?;
            }
            "state_directory" => {
                let path = item.as_str().map(PathBuf::from).filter(|path| path.is_absolute());
                self.state_directory = Some(path.ok_or("write an absolute path, in quotes")?);
            }
            "recovery_delay" => self.recovery_delay = time(item)?,
            "gc_interval" => self.gc_interval = time(item)?,
            "bpf" => self.bpf = switch()?,
            "gate" => self.gate = switch()?,
            _ => {
                let known = "operations, state_directory, recovery_delay, gc_interval, bpf or gate";
                return Err(format!("unknown key: use {known}"));
            }
        }
        Ok(())
    }
}

fn read(path: &Path) -> io::Result<String> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let mut text = String::new();
    if file.take(LARGEST_FILE + 1).read_to_string(&mut text)? as u64 > LARGEST_FILE {
        return Err(io::Error::other("it is larger than the limit of 1 MiB"));
    }
    Ok(text)
}

fn uid(value: &Value) -> Result<u32, String> {
    let Some(name) = value.as_str() else {
        let number = value.as_integer().and_then(|number| number.try_into().ok());
        return number.ok_or_else(|| "write each user as a name in quotes, or a number".into());
    };
    let user =
        User::from_name(name).map_err(|cause| format!("cannot look up {name:?}: {cause}"))?;
    let advice = if name.parse::<u32>().is_ok() { "; write a number without quotes" } else { "" };
    Ok(user.ok_or_else(|| format!("there is no user {name:?}{advice}"))?.uid.as_raw())
}

fn time(item: &Item) -> Result<Duration, &'static str> {
    let seconds = item.as_float().or(item.as_integer().map(|number| number as f64));
    let time = match (seconds.or_else(|| item.as_str()?.parse().ok()), item.as_str()) {
        (Some(seconds), _) => Duration::try_from_secs_f64(seconds).ok(),
        (None, text) => text.and_then(|text| humantime::parse_duration(text).ok()),
    };
    time.filter(|time| *time <= LONGEST_TIME)
        .ok_or(r#"write a time of up to a year, such as 30, "200ms" or "6h""#)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config, String> {
        Config::parse(Path::new("service.toml"), text)
    }

    #[test]
    fn every_key_is_read() {
        let text = "\u{feff}operations = ['root', 7]\r\nstate_directory = '/s'\r\n\
            recovery_delay = 0.5\ngc_interval = '2h'\nbpf = false\ngate = false";
        let config = parse(text).unwrap();
        assert_eq!((config.operations, config.state_directory), (vec![0, 7], Some("/s".into())));
        assert_eq!((config.recovery_delay.as_millis(), config.gc_interval.as_secs()), (500, 7200));
        assert!(!config.bpf && !config.gate);
    }

    #[test]
    fn a_bad_value_is_named() {
        let lines = [
            "operations = 'root'",
            "operations = [-1]",
            "operations = ['no such user']",
            "state_directory = 'relative'",
            "recovery_delay = -1",
            "gc_interval = nan",
            "gc_interval = '999years'",
            "bpf = 'no'",
            "bfp = false",
        ];
        for line in lines {
            let (key, _) = line.split_once(' ').unwrap();
            assert!(parse(line).unwrap_err().starts_with(key), "{line}");
        }
        assert!(parse("bpf = true\n= 1").unwrap_err().starts_with("line 2"));
    }
}
