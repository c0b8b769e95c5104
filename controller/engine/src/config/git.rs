//! The `[git]` table of a config file.

use toml_edit::Item;

use crate::error::{Error, Problem, Result};
use crate::globs::Globs;

/// What the git adapter keeps back. The store's lists add to the user's, so neither can reveal what
/// the other hides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GitConfig {
    /// Globs of the paths that are never exported, changed or deleted.
    pub private: Vec<String>,
    /// Relative paths of SQLite databases, which are exported as redacted dumps.
    pub databases: Vec<String>,
    /// More words that mark a table, column or row of those as a credential.
    pub redact: Vec<String>,
}

impl GitConfig {
    pub(super) fn add(&mut self, table: &Item) -> Result<()> {
        let table = table.as_table_like().ok_or_else(|| wrong("write it as a [git] table"))?;
        let own = self.private.len();
        for (key, item) in table.iter() {
            let (list, check): (_, fn(&str) -> Result<String>) = match key {
                "private" => (&mut self.private, glob),
                "databases" => (&mut self.databases, database),
                "redact" => (&mut self.redact, word),
                _ => {
                    return Err(wrong(format!(
                        "{key} is unknown: use private, databases or redact"
                    )));
                }
            };
            let no_list =
                || wrong(format!("{key} must be a list of strings, such as [\"a\", \"b\"]"));
            for value in item.as_array().ok_or_else(no_list)? {
                let text = value.as_str().ok_or_else(no_list)?;
                // A slip that matched nothing would export what it was meant to hide.
                let unescaped = text.strip_suffix("\\ ").map_or(text.trim_end(), |_| text);
                if unescaped.trim_start() != text || text.contains(char::is_control) {
                    let flaw = "has a control character, or white space at an end";
                    return Err(wrong(format!("{text:?} in {key} {flaw}")));
                }
                list.push(check(text)?);
            }
        }
        // A negation takes only from the globs of its own file.
        Globs::new(&self.private[own..]).map(drop)
    }
}

fn glob(text: &str) -> Result<String> {
    let inner = text.strip_prefix('!').unwrap_or(text).trim_start_matches("./").trim_matches('/');
    if text.starts_with("~/") || inner.split('/').any(|name| matches!(name, "" | "." | "..")) {
        return Err(wrong(format!("{text:?} can match nothing: start it in the project")));
    }
    Ok(text.to_owned())
}

fn database(text: &str) -> Result<String> {
    let path = text.trim_start_matches("./");
    let is_plain = |name| !matches!(name, "" | "." | ".." | "~");
    if !path.split('/').all(is_plain) || path.contains(['*', '?']) {
        return Err(wrong(format!(
            "{text:?} is not the path of one file, such as \"data/app.db\""
        )));
    }
    Ok(path.to_owned())
}

fn word(text: &str) -> Result<String> {
    if !text.contains(char::is_alphanumeric) {
        return Err(wrong(format!("{text:?} in redact is not a word")));
    }
    Ok(text.to_owned())
}

fn wrong(message: impl Into<String>) -> Error {
    Error::Config(Problem::new(message))
}
