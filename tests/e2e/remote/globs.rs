//! Random globs in each place that takes them, with `git check-ignore` as the oracle.

use std::collections::BTreeSet;
use std::path::Path;

use fastrand::Rng;

use super::shell;
use crate::project::Project;

type Paths = BTreeSet<String>;

const SEEDS: u64 = 12;
const NAMES: [&str; 12] =
    ["a", "b1", "build", "a.o", "B.o", ".x", "my x", "x ", "#x", "!x", "[a]", "é"];
/// Separated by commas.
const PARTS: &str = r"a,build,build,b[[:digit:]],[^a].o,[!b]*,*.o,?,??,*,**,.*,[a-c]*,[[:upper:]]*,my\ x,x\ ,a ,\#x,\!x,\[a],[[]a[]],b\1,é";

/// A tree, and globs for it.
struct Case {
    p: Project,
    files: Paths,
    globs: Vec<String>,
    /// The files that git ignores, with those globs as its `.gitignore`.
    matched: Paths,
}

impl Case {
    fn new(seed: u64, negates: bool) -> Self {
        let (mut rng, p) = (Rng::with_seed(seed), Project::new());
        let mut files = Paths::new();
        add_files(&mut rng, "", &mut files);
        for file in &files {
            p.write(file, "old");
            p.write(p.outside("oracle").join(file), "");
        }
        let globs = (0..4).map(|index| glob(&mut rng, negates && index > 1)).collect::<Vec<_>>();
        p.write("../oracle/.gitignore", globs.join("\n"));
        p.write("../files", files.iter().map(|file| format!("{file}\0")).collect::<String>());
        let ask = "cd oracle; git init -q; git check-ignore -z --stdin <../files || [ $? = 1 ]";
        let matched = listed(&p, ask);
        eprintln!("seed {seed}: {globs:?} match {} of {}", matched.len(), files.len());
        Self { p, files, globs, matched }
    }

    fn flags(&self, flag: &str) -> Vec<String> {
        self.globs.iter().map(|glob| format!("--{flag}={glob}")).collect()
    }

    fn unmatched(&self) -> Paths {
        &self.files - &self.matched
    }

    fn such_that(&self, holds: impl Fn(&str) -> bool) -> Paths {
        self.files.iter().filter(|file| holds(file)).cloned().collect()
    }

    fn cloned(&self) -> Paths {
        listed(&self.p, "rm -rf clone; clone; git ls-files -z -- . ':!.gitignore'")
    }
}

fn add_files(rng: &mut Rng, dir: &str, files: &mut Paths) {
    let depth = dir.matches('/').count();
    for name in NAMES {
        match rng.usize(..4 + 3 * depth) {
            0 if depth < 2 => add_files(rng, &format!("{dir}{name}/"), files),
            0..4 => drop(files.insert(format!("{dir}{name}"))),
            _ => {}
        }
    }
}

fn glob(rng: &mut Rng, may_negate: bool) -> String {
    let parts: Vec<_> = PARTS.split(',').collect();
    let names: Vec<_> = (0..rng.usize(2..6) / 2).map(|_| parts[rng.usize(..parts.len())]).collect();
    let sign = if may_negate && rng.bool() { "!" } else { "" };
    let [start, end] = [(); 2].map(|()| if rng.u8(..4) == 0 { "/" } else { "" });
    format!("{sign}{start}{}{end}", names.join("/"))
}

fn listed(p: &Project, script: &str) -> Paths {
    shell(p, script).ok().text().split_terminator('\0').map(String::from).collect()
}

#[test]
fn exclude_leaves_out_what_git_ignores() {
    for case in (0..SEEDS).map(|seed| Case::new(seed, true)) {
        let fork = case.p.forkfs("fork --no-sync . try").args(case.flags("exclude")).ok().text();
        let fork = Path::new(fork.trim_end());
        assert_eq!(case.such_that(|file| fork.join(file).exists()), case.unmatched());
    }
}

#[test]
fn only_and_share_take_what_git_ignores() {
    for case in (SEEDS..2 * SEEDS).map(|seed| Case::new(seed, false)) {
        let p = &case.p;
        let fork = p.fork_tree(". try");
        case.files.iter().for_each(|file| p.write(fork.join(file), "new"));
        p.forkfs("commit --no-sync try").args(case.flags("only")).ok();
        assert_eq!(case.such_that(|file| p.read(file) == "new"), case.matched);

        p.fork_tree(". golden --method copy");
        p.forkfs("template promote --no-sync golden").ok();
        let share = p.forkfs("fork --no-sync . job --from golden").args(case.flags("share"));
        let job = share.ok().text();
        let is_shared =
            |file: &str| p.stat(Path::new(job.trim_end()).join(file)).permissions().readonly();
        assert_eq!(case.such_that(is_shared), case.matched);
    }
}

#[test]
fn clone_lacks_what_git_ignores_whether_it_is_private_or_ignored() {
    for mut case in (2 * SEEDS..3 * SEEDS).map(|seed| Case::new(seed, true)) {
        let lines = case.globs.join("\n");
        // A config file refuses a space at the end, which git drops.
        for glob in case.globs.iter_mut().filter(|glob| !glob.ends_with(r"\ ")) {
            glob.truncate(glob.trim_end().len());
        }
        let private = format!("git.private = ['{}']", case.globs.join("', '"));
        case.p.write("../home/.config/forkfs/config.toml", private);
        assert_eq!(case.cloned(), case.unmatched());

        shell(&case.p, r#"rm -r "$P/.forkfs/git" "$XDG_CONFIG_HOME""#).ok();
        case.p.write(".gitignore", lines);
        assert_eq!(case.cloned(), case.unmatched());
    }
}
