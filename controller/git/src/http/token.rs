//! The secret that every request must bring.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::leak::Search;
use crate::error::{Context, Error, Result};

const VARIABLE: &str = "FORKFS_TOKEN";
const LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;
const GROUP_AND_OTHERS: u32 = 0o066;

pub struct Token {
    /// Hashes compare in constant time, whatever the lengths of the tokens.
    hash: blake3::Hash,
    pub search: Search,
    /// A warning, if other users can read or change its file.
    pub exposure: Option<String>,
}

impl Token {
    /// From `named`, else from the environment, else from `own`, which is made if it is missing.
    /// Also returns the file.
    pub fn find(named: Option<PathBuf>, own: &Path) -> Result<(Self, Option<PathBuf>)> {
        let file = match (named, std::env::var_os(VARIABLE)) {
            (Some(file), _) => file,
            (None, Some(token)) => return Ok((Self::new(&token.into_vec(), VARIABLE)?, None)),
            (None, None) if own.exists() => own.to_owned(),
            (None, None) => make(own).cannot("write", own).map(|()| own.to_owned())?,
        };
        let mut text = Vec::new();
        let stat = File::open(&file)
            .and_then(|it| (&it).take(4096).read_to_end(&mut text).and_then(|_| it.metadata()))
            .cannot("read", &file)?;
        let token = Self::new(&text, &file.display().to_string())?;
        Ok((Self { exposure: exposure(&file, &stat), ..token }, Some(file)))
    }

    fn new(text: &[u8], source: &str) -> Result<Self> {
        let token = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
        if !LENGTHS.contains(&token.len()) || !token.iter().all(u8::is_ascii_graphic) {
            let message =
                format!("the token in {source} is not one word of 16 to 1024 ASCII characters");
            return Err(Error::new(message, "make one with `openssl rand -hex 32`"));
        }
        Ok(Self { hash: blake3::hash(token), search: Search::new(token), exposure: None })
    }

    /// Whether an `Authorization` header has it: as a bearer token, or as any user's password.
    pub fn is_in(&self, header: &str) -> bool {
        let offered = match header.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim().into(),
            Some((scheme, login)) if scheme.eq_ignore_ascii_case("basic") => {
                let login = BASE64_STANDARD.decode(login.trim()).unwrap_or_default();
                login.splitn(2, |&byte| byte == b':').nth(1).unwrap_or_default().to_vec()
            }
            _ => Vec::new(),
        };
        blake3::hash(&offered) == self.hash
    }
}

/// An ACL that lets others in shows in the group's bits.
fn exposure(file: &Path, stat: &Metadata) -> Option<String> {
    let is_strangers = ![0, rustix::process::geteuid().as_raw()].contains(&stat.uid());
    (stat.is_file() && (is_strangers || stat.mode() & GROUP_AND_OTHERS != 0)).then(|| {
        format!(
            "other users can read or change the token file {}, and so the project; put a new token in a file of your own with mode 600",
            file.display()
        )
    })
}

/// Only its owner can read it, from the start.
fn make(path: &Path) -> io::Result<()> {
    let mut random = [0; 32];
    getrandom::fill(&mut random).map_err(|cause| io::Error::other(cause.to_string()))?;
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    writeln!(file, "{}", random.map(|byte| format!("{byte:02x}")).concat())?;
    file.as_file().sync_all()?;
    fs::rename(file.into_temp_path().keep()?, path)
}
