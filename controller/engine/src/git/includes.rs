//! Config that git includes because of where a repository lies: by `includeIf gitdir:`, or by a
//! relative path. A fork lies elsewhere, so its own config names those files.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::command::{fields, path_of};
use super::repository::Repository;
use super::settings::{self, CONFIG, key_and_value};
use super::{config, files};
use crate::error::Result;

/// One setting that is in effect.
struct Line {
    file: PathBuf,
    key: Vec<u8>,
    value: Vec<u8>,
}

/// Makes the settings of `own` those of `source`, as far as adding to its config can.
pub fn carry(source: &Repository, own: &Repository) -> Result<()> {
    if !may_include(source)? {
        return Ok(());
    }
    let Some(wanted) = list(source)? else { return Ok(()) };
    let Some(mut present) = list(own)? else { return Ok(()) };
    let own_files = settings::files_of(source).map(|(_, file)| file);
    let is_present =
        |it: &Line| present.iter().any(|one| one.key == it.key && one.value == it.value);
    let mut missing: Vec<_> =
        wanted.iter().filter(|it| !is_present(it)).map(|it| &it.file).collect();
    missing.retain(|file| !own_files.contains(file));
    missing.dedup();

    let file = own.dir.join(CONFIG);
    if !missing.is_empty() {
        let mut text = Vec::new();
        for path in missing.iter().map(|path| config::quoted(path.as_os_str().as_bytes())) {
            text.extend([b"[include]\n\tpath = ", &path[..], b"\n"].concat());
        }
        // They go first, so that the repository's own settings still win.
        text.extend(files::read(&file)?.unwrap_or_default());
        files::write_like(&file, &text, &file)?;
        present = list(own)?.unwrap_or_default();
    }
    // What is left is a matter of order, or is included only at the fork's path.
    let present = last_values(&present);
    for (key, value) in last_values(&wanted) {
        if present.get(key).is_some_and(|other| *other != value) {
            let git = own.git("config --add --file").arg(&file).arg("--");
            git.arg(OsStr::from_bytes(key)).arg(OsStr::from_bytes(value)).run()?;
        }
    }
    Ok(())
}

fn last_values(lines: &[Line]) -> BTreeMap<&[u8], &[u8]> {
    lines.iter().map(|line| (&line.key[..], &line.value[..])).collect()
}

/// `None` if git is missing, or refuses the repository.
fn list(repository: &Repository) -> Result<Option<Vec<Line>>> {
    let git = repository.git("config --list --show-origin -z").with_callers_config();
    let Some(listing) = git.attempt()? else { return Ok(None) };
    let (records, mut lines): (Vec<_>, _) = (fields(&listing, 0).collect(), Vec::new());
    for [origin, record] in records.as_chunks().0 {
        let (key, value) = key_and_value(record);
        let is_structure = key.starts_with(b"include") || settings::LAYOUT.contains(&key);
        let file = origin.strip_prefix(b"file:").filter(|_| !is_structure);
        let file = files::resolved(file.map(|file| repository.work_tree.join(path_of(file))))?;
        lines.extend(file.map(|file| Line { file, key: key.to_vec(), value: value.to_vec() }));
    }
    Ok(Some(lines))
}

/// False if no file that git starts from has an `include` section: most forks need no process.
fn may_include(source: &Repository) -> Result<bool> {
    let variable = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let (home, programs) = (variable("HOME"), variable("PATH").unwrap_or_default());
    let xdg = variable("XDG_CONFIG_HOME").or_else(|| Some(home.as_ref()?.join(".config")));
    let git_dir = std::env::split_paths(&programs).find(|dir| dir.join("git").is_file());
    let starts = [
        Some("/etc/gitconfig".into()),
        git_dir.map(|dir| dir.join("../etc/gitconfig")),
        xdg.map(|dir| dir.join("git/config")),
        home.map(|dir| dir.join(".gitconfig")),
        variable("GIT_CONFIG_SYSTEM"),
        variable("GIT_CONFIG_GLOBAL"),
    ];
    let [(_, shared), (_, own), _] = settings::files_of(source);
    // Git passes over a user's file that it can't read.
    let texts = starts.into_iter().flatten().filter_map(|file| files::read(&file).ok().flatten());
    let mut texts = texts.chain(files::read(&shared)?).chain(files::read(&own)?);
    Ok(texts.any(|text| text.windows(8).any(|it| it.eq_ignore_ascii_case(b"[include"))))
}
