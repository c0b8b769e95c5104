//! From `PATH... NAME` and `--files-from` to the forks that they mean.

use std::ffi::OsString;
use std::path::PathBuf;

use forkfs::Bases;

use super::Outcome;
use crate::args::Forks;
use crate::failure::{Failure, Kind};
use crate::path_list;

/// The forks that a command line names.
pub struct Selection {
    /// `None` for every fork of the name.
    pub paths: Option<Vec<PathBuf>>,
    pub name: String,
}

impl Selection {
    pub fn of(Forks { mut words, files_from, null }: Forks) -> Outcome<Self> {
        let name = words.pop().unwrap_or_default().into_string().map_err(|name: OsString| {
            Failure::new(Kind::Usage, format!("the fork name {name:?} is not UTF-8"))
                .hint("use one like `draft`")
        })?;
        forkfs::check_name(&name)?;
        let mut paths: Vec<PathBuf> = words.into_iter().map(Into::into).collect();
        let all = paths.is_empty() && files_from.is_none();
        if let Some(file) = files_from {
            if !paths.is_empty() {
                let failure = Failure::new(
                    Kind::Usage,
                    "there are paths both in arguments and in --files-from",
                );
                return Err(failure.hint("put them all in one place, and the fork's name last"));
            }
            paths = path_list::read(&file, null)?;
        }
        Ok(Self { paths: (!all).then_some(paths), name })
    }

    pub fn paths(&self) -> &[PathBuf] {
        self.paths.as_deref().unwrap_or_default()
    }

    pub fn bases(&self) -> Bases<'_> {
        self.paths.as_ref().map_or(Bases::ALL, Bases::from)
    }
}
