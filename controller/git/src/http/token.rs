//! The secret that every request must bring.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::error::{Context, Error, Result};

const VARIABLE: &str = "FORKFS_TOKEN";
const LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;

/// Only its hash is kept. Those compare in constant time, whatever the lengths of the tokens.
pub struct Token(blake3::Hash);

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
        File::open(&file)
            .and_then(|it| it.take(4096).read_to_end(&mut text))
            .cannot("read", &file)?;
        Ok((Self::new(&text, &file.display().to_string())?, Some(file)))
    }

    fn new(text: &[u8], source: &str) -> Result<Self> {
        let token = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
        if !LENGTHS.contains(&token.len()) || !token.iter().all(u8::is_ascii_graphic) {
            let message =
                format!("the token in {source} is not one word of 16 to 1024 ASCII characters");
            return Err(Error::new(message, "make one with `openssl rand -hex 32`"));
        }
        Ok(Self(blake3::hash(token)))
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
        blake3::hash(&offered) == self.0
    }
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
