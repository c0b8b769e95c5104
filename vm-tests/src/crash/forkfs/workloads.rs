//! The workloads. Between them they reach every step of `forkfs crash-points`.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::model::{Act, Change, Name, World};
use super::tree::{Content, Node, Tree};

/// The base that is edited between a cut and recovery. It is a file at all times.
pub const VICTIM: &str = "a";

#[derive(Default)]
pub struct Workload {
    pub base: Tree,
    /// These are made durable before the power may fail.
    pub prepare: Vec<Act>,
    pub acts: Vec<Act>,
    /// As on a filesystem whose `rename` takes no flags.
    pub without_exchange: bool,
    pub through_service: bool,
    pub trees: Trees,
    /// A pass of a step at which all is flushed and the machine crashes, so that recovery is tried.
    pub crash_at: Option<(&'static str, usize)>,
}

/// How trees are forked.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Trees {
    /// By reflinks where there are any.
    #[default]
    Copied,
    /// As snapshots on btrfs, and lazily elsewhere.
    Instantly,
    Lazily,
}

type Maker = fn() -> Workload;

pub const ALL: [(&str, Maker); 22] = [
    ("one-file", || commit_files(1, &[])),
    ("files", two_commits),
    // More than the engine flushes one by one.
    ("batch", || commit_files(25, &[])),
    ("in-place", in_place),
    ("no-exchange", || Workload { without_exchange: true, ..commit_files(2, &[]) }),
    ("tree", commit_tree),
    ("git", git),
    ("undo", undo),
    ("service", || Workload { through_service: true, ..undo() }),
    ("fork", fork),
    ("discard", reset_discard_collect),
    ("discard-tree", reset_and_discard_tree),
    ("collect", || collected(commit_files(2, &[]))),
    ("collect-tree", || collected(commit_tree())),
    ("recover-tree", || Workload { crash_at: Some(("commit.flush-dirs", 1)), ..commit_tree() }),
    ("recover-in-place", || Workload { crash_at: Some(("commit.rewrite", 2)), ..in_place() }),
    ("instant-fork", instant_forks),
    ("instant-tree", || instantly(collected(commit_tree()))),
    ("instant-git", || instantly(git())),
    ("instant-discard", || instantly(reset_and_discard_tree())),
    ("instant-nested", || instantly(nested())),
    ("fill", fill),
];

impl Workload {
    pub fn named(name: &str) -> Result<Self> {
        Ok(ALL.iter().find(|(known, _)| *known == name).context("no such workload")?.1())
    }

    /// The world before the first act, and after each.
    pub fn worlds(&self) -> Vec<World> {
        let mut worlds =
            vec![self.prepare.iter().fold(World::new(self.base.clone()), World::after)];
        for (index, act) in self.acts.iter().enumerate() {
            worlds.push(worlds[index].clone().after(act));
        }
        worlds
    }

    pub fn rewrites(&self) -> bool {
        self.acts.iter().any(|act| matches!(act, Act::Commit(_, ["--in-place"])))
    }
}

/// Each line has its number, so a block in the wrong place shows.
fn file(label: &str, size: usize) -> Node {
    let line = |number| format!("{:-<255}\n", format!("{label} {number} ")).into_bytes();
    let mut bytes = (0..size.div_ceil(256)).map(line).collect::<Vec<_>>().concat();
    bytes.truncate(size);
    Node::new(Content::File(bytes), 0o644)
}

fn old(path: &str, size: usize) -> (PathBuf, Node) {
    let attributes = [("user.state".to_owned(), b"old".to_vec())].into();
    (path.into(), Node { attributes, aged: true, ..file(&format!("old {path}"), size) })
}

fn new(path: &str, size: usize) -> Change {
    let attributes = [("user.state".to_owned(), b"new".to_vec())].into();
    let node =
        Node { attributes, mode: 0o664, owner: (7, 8), ..file(&format!("new {path}"), size) };
    Change::Put(path.into(), node)
}

fn directory(mode: u32) -> Node {
    Node::new(Content::Directory, mode)
}

fn symlink(target: &str) -> Node {
    Node::new(Content::Symlink(target.into()), 0o777)
}

/// Paths with their sizes before and after. One grows, one shrinks, and one is big enough to be
/// reflinked; btrfs keeps the smallest in their inodes.
fn files(count: usize) -> Vec<(String, usize, usize)> {
    let first = [(VICTIM, 9000, 21_000), ("d/b", 30_000, 5000), ("d/c", 70_000, 70_000)];
    let first = first.into_iter().map(|(path, before, after)| (path.to_owned(), before, after));
    first.chain((0..).map(|number| (format!("d/{number}"), 100, 200))).take(count).collect()
}

fn base_of(files: &[(String, usize, usize)]) -> Tree {
    let files = files.iter().map(|(path, size, _)| old(path, *size));
    files.chain([("d".into(), directory(0o755)), old("untouched", 100)]).collect()
}

fn fork_and_edit(name: Name, files: &[(String, usize, usize)]) -> Vec<Act> {
    vec![
        Act::Fork(name, files.iter().map(|(path, ..)| path.into()).collect()),
        Act::Edit(name, files.iter().map(|(path, _, size)| new(path, *size)).collect()),
    ]
}

fn commit_files(count: usize, flags: &'static [&'static str]) -> Workload {
    let files = files(count);
    let (prepare, acts) = (fork_and_edit("draft", &files), vec![Act::Commit("draft", flags)]);
    Workload { base: base_of(&files), prepare, acts, ..Workload::default() }
}

fn in_place() -> Workload {
    commit_files(3, &["--in-place"])
}

/// The second begins while the end of the first is not yet durable.
fn two_commits() -> Workload {
    let files = files(5);
    Workload {
        base: base_of(&files),
        prepare: [fork_and_edit("one", &files[..3]), fork_and_edit("two", &files[3..])].concat(),
        acts: vec![Act::Commit("one", &[]), Act::Commit("two", &[])],
        ..Workload::default()
    }
}

fn commit_tree() -> Workload {
    let files = [VICTIM, "deleted", "moved", "to-dir", "to-link", "to-file/x", "gone/y", "kept/z"];
    let directories = ["to-file", "gone", "kept"].map(|path| (path.into(), directory(0o755)));
    let base = files.map(|path| old(path, 5000)).into_iter().chain(directories);
    let changes = vec![
        new(VICTIM, 9000),
        new("kept/added", 5000),
        Change::Put("kept".into(), directory(0o750)),
        Change::Remove("deleted"),
        Change::Rename("moved", "kept/moved"),
        Change::Rename("gone", "came"),
        Change::Remove("to-dir"),
        Change::Put("to-dir".into(), directory(0o700)),
        new("to-dir/inner", 100),
        Change::Remove("to-link"),
        Change::Put("to-link".into(), symlink(VICTIM)),
        Change::Remove("to-file"),
        new("to-file", 5000),
    ];
    Workload {
        base: base.collect(),
        prepare: vec![Act::Fork("draft", Vec::new()), Act::Edit("draft", changes)],
        acts: vec![Act::Commit("draft", &[])],
        ..Workload::default()
    }
}

fn git() -> Workload {
    let edit = |path: &str| Change::Put(path.into(), file(&format!("new {path}"), 5000));
    let plain = |path: &str| (path.into(), Node { aged: true, ..file(path, 3000) });
    Workload {
        base: [plain(VICTIM), plain("untouched")].into(),
        prepare: vec![
            Act::Git(None, "old"),
            Act::Fork("draft", Vec::new()),
            Act::Edit("draft", vec![edit(VICTIM), edit("added")]),
            Act::Git(Some("draft"), "new"),
        ],
        acts: vec![Act::Commit("draft", &[])],
        ..Workload::default()
    }
}

fn undo() -> Workload {
    let mut workload = commit_files(3, &[]);
    workload.acts.push(Act::Undo);
    workload
}

/// The first also makes the store.
fn fork() -> Workload {
    let some = vec![VICTIM.into(), "d/c".into()];
    let acts = vec![Act::Fork("files", some), Act::Fork("tree", Vec::new())];
    Workload { base: base_of(&files(3)), acts, ..Workload::default() }
}

fn reset_discard_collect() -> Workload {
    let files = files(4);
    let prepare = [
        fork_and_edit("draft", &files[..2]),
        fork_and_edit("unsaved", &files[2..3]),
        fork_and_edit("done", &files[3..]),
        vec![Act::Commit("done", &[]), Act::Expire],
    ];
    let acts = vec![Act::Reset("draft"), Act::Discard("draft"), Act::Collect];
    Workload { base: base_of(&files), prepare: prepare.concat(), acts, ..Workload::default() }
}

fn reset_and_discard_tree() -> Workload {
    let acts = vec![Act::Reset("draft"), Act::Discard("draft"), Act::Collect];
    Workload { acts, ..commit_tree() }
}

/// What the commit has spent is deleted while its last steps are not yet durable.
fn collected(mut workload: Workload) -> Workload {
    workload.acts.push(Act::Collect);
    workload
}

fn instantly(workload: Workload) -> Workload {
    Workload { trees: Trees::Instantly, ..workload }
}

/// The first makes the internal template, and the second adds to it what the commit has changed.
fn instant_forks() -> Workload {
    let files = files(5);
    let acts = vec![
        Act::Fork("first", Vec::new()),
        Act::Commit("draft", &[]),
        Act::Fork("second", Vec::new()),
    ];
    instantly(Workload {
        base: base_of(&files),
        prepare: fork_and_edit("draft", &files[..1]),
        acts,
        ..Workload::default()
    })
}

/// A commit into a fork has its slots on that fork's shelf.
fn nested() -> Workload {
    let Workload { base, mut prepare, acts, .. } = commit_tree();
    prepare.splice(..1, [Act::Fork("parent", Vec::new()), Act::ForkFrom("draft", "parent")]);
    Workload { base, prepare, acts, ..Workload::default() }
}

fn fill() -> Workload {
    let changes = vec![new(VICTIM, 100), new("d/added", 5000), Change::Remove("d/b")];
    Workload {
        base: base_of(&files(3)),
        prepare: vec![Act::Fork("draft", Vec::new()), Act::Edit("draft", changes), Act::Unmount],
        acts: vec![Act::Fill("draft"), Act::Collect],
        trees: Trees::Lazily,
        ..Workload::default()
    }
}
