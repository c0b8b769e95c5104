//! Branches, and their names.
//!
//! A fork's name can't have a `/`, so it writes one as `%2F`. A branch's name writes what git forbids
//! as `%XX`.

use std::collections::HashSet;
use std::path::PathBuf;

use forkfs::Fork;

use crate::error::Error;
use crate::listing::Id;

pub const MAIN: &str = "main";
pub const HEADS: &str = "refs/heads/";

const SLASH: &str = "%2F";
/// A client keeps a ref in a file, and adds `.lock` to its name.
const LONGEST_PART: usize = 250;

#[derive(Clone)]
pub struct Branch {
    pub name: String,
    /// `None` for the base.
    pub fork: Option<Fork>,
    pub dir: PathBuf,
    pub tip: Id,
    /// Why the tip may be behind the directory.
    pub fault: Option<Error>,
}

/// The branch of each fork; `None` for one whose name can't be made to fit.
pub fn names(forks: &[&str]) -> Vec<Option<String>> {
    let plain: Vec<_> = forks.iter().map(|fork| of_fork(fork)).collect();
    let taken: HashSet<_> = plain.iter().map(String::as_str).chain([MAIN]).collect();
    let name = |(fork, branch): (&&str, &String)| {
        // Git can't have both `a` and `a/b`.
        let is_blocked = branch.match_indices('/').any(|(end, _)| taken.contains(&branch[..end]));
        let name = if is_blocked { escaped(fork) } else { branch.clone() };
        fits(&name).then_some(name)
    };
    forks.iter().zip(&plain).map(name).collect()
}

/// The fork that a new branch would be, if that fork's branch is this one.
pub fn fork_for(branch: &str) -> Option<String> {
    let mut parts = branch.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        bytes.push(u8::from_str_radix(part.get(..2)?, 16).ok()?);
        bytes.extend(part.get(2..)?.as_bytes());
    }
    let fork = String::from_utf8(bytes).ok()?.replace('/', SLASH);
    (of_fork(&fork) == branch && fits(branch)).then_some(fork)
}

fn fits(branch: &str) -> bool {
    branch.split('/').all(|part| part.len() <= LONGEST_PART)
}

fn of_fork(fork: &str) -> String {
    match fork {
        MAIN | "HEAD" | "@" => format!("%{:02X}{}", fork.as_bytes()[0], &fork[1..]),
        _ if fork.split(SLASH).any(str::is_empty) => escaped(fork),
        _ => fork.split(SLASH).map(escaped).collect::<Vec<_>>().join("/"),
    }
}

fn escaped(part: &str) -> String {
    let mut name = String::new();
    for (index, character) in part.char_indices() {
        let rest = &part[index + character.len_utf8()..];
        let is_forbidden = match character {
            '.' => index == 0 || rest.is_empty() || rest == "lock" || rest.starts_with('.'),
            '@' => rest.starts_with('{'),
            other => " ~^:?*[\\%".contains(other) || other.is_ascii_control(),
        };
        if is_forbidden {
            name += &format!("%{:02X}", u32::from(character))
        } else {
            name.push(character)
        }
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_fork_has_a_valid_branch_that_leads_back_to_it() {
        let forks = "main HEAD @ a.lock .a a. a@{1} 100% x%2Fy x%2F.y %2F é~^:?*[\\ %6Dain v1.2";
        let forks: Vec<_> = forks.split(' ').chain(["two words"]).collect();
        for (fork, branch) in forks.iter().zip(names(&forks)) {
            let branch = branch.unwrap();
            let full = format!("{HEADS}{branch}");
            assert!(gix_validate::reference::name(full.as_str().into()).is_ok(), "{full}");
            assert_ne!(branch, MAIN);
            assert_eq!(fork_for(&branch).as_deref(), Some(*fork));
        }
    }

    #[test]
    fn branch_that_another_blocks_has_no_slash() {
        let expected = ["a", "a%252Fb", "main%252Fc"].map(|name| Some(name.to_owned()));
        assert_eq!(names(&["a", "a%2Fb", "main%2Fc"]), expected);
        assert_eq!(names(&[&"?".repeat(100)]), [None]);
        assert_eq!(fork_for(&"%3F".repeat(100)), None);
    }
}
