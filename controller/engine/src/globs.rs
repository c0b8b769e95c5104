//! `--exclude`, `--share`, `--only` and private paths, which read as lines of `.gitignore` do.
//!
//! There are two differences, since a glob is given alone and not in a file. A leading `#` starts no
//! comment, and `./` is the root as `/` is. A glob that git would silently never match is an error.

use gix_ignore::glob::Pattern;
use gix_ignore::glob::pattern::Case;
use gix_ignore::glob::wildmatch::Mode;

use crate::error::{Error, Problem, Result};
use crate::key::Key;

const CLASSES: [&str; 12] = [
    "alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space",
    "upper", "xdigit",
];
/// The matcher recurses for each, and reports no match beyond a depth of 64.
const MOST_STARS: usize = 60;

/// Of those that match a path, the last decides.
pub struct Globs(Vec<Pattern>);

impl Globs {
    pub fn new(globs: &[String]) -> Result<Self> {
        let compile = |(index, glob): (usize, &String)| {
            let pattern = match parse(glob) {
                Ok(pattern) if index == 0 && pattern.is_negative() => {
                    Err("a negation needs an earlier glob to take from; for a name, write \\!")
                }
                outcome => outcome,
            };
            pattern.map_err(|cause| {
                let problem = Problem::new(format!("`{glob}` is not a glob: {cause}"));
                Error::Usage(problem.with_hint("write one like target, '*.log' or 'src/**/*.c'"))
            })
        };
        globs.iter().enumerate().map(compile).collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether they match `path` itself, whatever the directories above it.
    pub fn matches(&self, path: &Key, is_dir: bool) -> bool {
        self.verdict(path.as_bytes(), is_dir) == Some(true)
    }

    /// Whether they select `path`. With no match of its own it goes as its directory does, so a
    /// negation can take a file out of a selected directory, as in git's sparse checkouts.
    pub fn covers(&self, path: &Key, is_dir: bool) -> bool {
        if self.is_empty() {
            return false;
        }
        let mut names = path.ancestors().filter(|it| !it.as_bytes().is_empty()).enumerate();
        names.find_map(|(up, it)| self.verdict(it.as_bytes(), is_dir || up > 0)) == Some(true)
    }

    /// `None` if no glob matches, and false if a negation decides.
    pub fn verdict(&self, path: &[u8], is_dir: bool) -> Option<bool> {
        let last = self.0.iter().rev().find(|pattern| fits(pattern, path, is_dir));
        last.map(|pattern| !pattern.is_negative())
    }

    /// The positions of all that match `path` itself.
    pub fn matching(&self, path: &[u8], is_dir: bool) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(move |&index| fits(&self.0[index], path, is_dir))
    }
}

fn fits(pattern: &Pattern, path: &[u8], is_dir: bool) -> bool {
    let name = memchr::memrchr(b'/', path).map(|slash| slash + 1);
    let (case, mode) = (Case::Sensitive, Mode::NO_MATCH_SLASH_LITERAL);
    pattern.matches_repo_relative_path(path.into(), name, Some(is_dir), case, mode)
}

/// The error is what is wrong with it.
fn parse(glob: &str) -> Result<Pattern, &'static str> {
    let (sign, text) = glob.strip_prefix('!').map_or(("", glob), |rest| ("!", rest));
    let text = &text[..significant_length(text)?];
    let unanchored = text.trim_start_matches("./").trim_start_matches('/');
    let names = unanchored.trim_end_matches('/');
    let anchor = if unanchored.len() < text.len() { "/" } else { "" };
    let slash = if names.len() < unanchored.len() { "/" } else { "" };
    // A backslash with nothing to escape stands for itself.
    let is_lone = (names.len() - names.trim_end_matches('\\').len()) % 2 == 1;
    let escaped = if is_lone { "\\" } else { "" };
    if names.matches('*').count() > MOST_STARS {
        return Err("it has too many stars");
    }
    let pattern = Pattern::from_bytes(format!("{sign}{anchor}{names}{escaped}{slash}").as_bytes());
    pattern.filter(|_| !names.is_empty()).ok_or("it is empty")
}

/// Its length without the spaces at its end that no backslash protects. Also checks its brackets.
fn significant_length(glob: &str) -> Result<usize, &'static str> {
    let (mut rest, mut length) = (glob.as_bytes(), 0);
    while let [first, after @ ..] = rest {
        rest = match first {
            b'\\' => after.get(1..).unwrap_or_default(),
            b'[' => after_brackets(after)?,
            _ => after,
        };
        if *first != b' ' {
            length = glob.len() - rest.len();
        }
    }
    Ok(length)
}

/// `set` is all that follows a `[`. Its first member may be a `]`.
fn after_brackets(set: &[u8]) -> Result<&[u8], &'static str> {
    let mut rest = set.strip_prefix(b"!").or(set.strip_prefix(b"^")).unwrap_or(set);
    loop {
        rest = match rest {
            [b'[', b':', class @ ..] => CLASSES
                .iter()
                .find_map(|name| class.strip_prefix(name.as_bytes())?.strip_prefix(b":]"))
                .ok_or("a [: starts no class such as [:digit:]")?,
            [b'\\', _, after @ ..] | [_, after @ ..] => after,
            [] => return Err("a [ is not closed; for a name, write \\["),
        };
        if let [b']', after @ ..] = rest {
            return Ok(after);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(globs: &str, path: &str) -> bool {
        let globs: Vec<_> = globs.split(',').map(String::from).collect();
        Globs::new(&globs).unwrap().covers(&Key::new(path), false)
    }

    #[test]
    fn spellings_that_git_lacks_mean_what_they_look_like() {
        assert!(covers("./a", "a/x") && !covers("./a", "b/a") && covers("//a//", "a/x"));
        assert!(covers("#a#", "b/#a#") && covers("a\\", "a\\") && covers("a\nb", "a\nb"));
    }

    #[test]
    fn negation_takes_a_file_out_of_a_selected_directory() {
        assert!(covers("src,!*.o", "src/a.c") && !covers("src,!*.o", "src/a.o"));
    }

    #[test]
    fn glob_that_could_match_nothing_is_an_error() {
        for bad in ["", " ", "/", "[", "a[]", "[!]", "[a\\]", "[[:digits:]]", "!a", "!"] {
            assert!(Globs::new(&[bad.into()]).is_err(), "{bad}");
        }
    }
}
