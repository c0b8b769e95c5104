//! `--exclude`, `--share` and `--only`, which read as lines of `.gitignore` do.

use glob::{MatchOptions, Pattern};

use super::Relative;
use crate::error::{Error, Problem, Result};

/// Each pattern, and whether it is matched against the whole path rather than the last name.
pub struct Globs(Vec<(Pattern, bool)>);

impl Globs {
    pub fn new(globs: &[String]) -> Result<Self> {
        let compile = |glob: &String| {
            let trimmed = glob.trim_end_matches('/');
            let text = trimmed.trim_start_matches("./").trim_start_matches('/');
            let pattern = Pattern::new(text).map_err(|cause| cause.msg);
            let flaw = match glob {
                _ if text.is_empty() => Some("it is empty"),
                _ if glob.starts_with('!') => Some("there is no negation; for a name, write **/!…"),
                _ => None,
            };
            match flaw.map_or(pattern, Err) {
                Ok(pattern) => Ok((pattern, trimmed.contains('/'))),
                Err(cause) => {
                    let problem = Problem::new(format!("`{glob}` is not a glob: {cause}"));
                    Err(Error::Usage(
                        problem.with_hint("write one like target, '*.log' or 'src/**/*.c'"),
                    ))
                }
            }
        };
        globs.iter().map(compile).collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, path: &Relative) -> bool {
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        self.0.iter().any(|(pattern, whole)| {
            let text = if *whole { path.as_bytes() } else { path.split().1 };
            pattern.matches_with(&String::from_utf8_lossy(text), options)
        })
    }

    /// Whether it matches `path` or a directory above it.
    pub fn covers(&self, path: &Relative) -> bool {
        !self.is_empty()
            && path.ancestors().any(|above| !above.as_bytes().is_empty() && self.matches(&above))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slash_anchors_a_glob_unless_it_ends_it() {
        let covers =
            |glob: &str, path| Globs::new(&[glob.into()]).unwrap().covers(&Relative::new(path));
        assert!(
            covers("target/", "a/target/x")
                && covers("*.o", "a/b.o")
                && covers("a/**/c", "a/b/c/d")
        );
        assert!(!covers("/target", "a/target") && !covers("a/*.o", "a/b/c.o"));
        assert!(Globs::new(&["[".into()]).is_err() && Globs::new(&["/".into()]).is_err());
    }
}
