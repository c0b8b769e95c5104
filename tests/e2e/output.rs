//! The text that people read, as transcripts.
//!
//! The snapshots are inline, so that the test binary needs no access to the checkout.
//! `cargo insta review` updates them.

use insta::assert_snapshot;

use crate::holder::Holder;
use crate::project::Project;

/// Runs the comma-separated commands. Standard error is marked with `!`.
fn transcript(p: &Project, commands: &str) -> String {
    let mut text = String::new();
    for command in commands.split(", ") {
        let outcome = p.forkfs(command).run();
        text += &format!("$ forkfs {command}\n{}", outcome.text());
        text.extend(outcome.stderr.lines().map(|line| format!("! {line}\n")));
        if !outcome.status.success() {
            text += &format!("[{}]\n", outcome.status);
        }
    }
    text.replace(p.root().to_str().unwrap(), "[project]")
}

/// Hides what differs from run to run and from one filesystem to the next.
fn steady() -> impl Drop {
    let mut settings = insta::Settings::clone_current();
    settings.add_filter(r"\d{4}-\d\d-\d\dT[\d:]+Z", "[time]");
    settings.add_filter(r"versions/\S+", "versions/[file]");
    settings.add_filter(r"\b[0-9a-f]{16}\b", "[id]");
    settings.add_filter(r"\b\d+[sm]\b", "[age]");
    settings.add_filter(r"\b(copy|reflink)\b", "[method]");
    settings.add_filter(r"freed [\d.]+ \w+", "freed [size]");
    settings.add_filter(r"(\S)  +", "$1  ");
    settings.bind_to_scope()
}

#[test]
fn life_of_a_fork_reads_well() {
    let _settings = steady();
    let p = Project::with(&[("a", "one\ntwo\n"), ("b", "old\n")]);
    p.fork_with("a", "draft", "one\n2\n3\n");
    let commands = "fork b draft, list, show a draft, diff draft, diff draft --stat, \
        diff draft --name-status, reset b draft, discard b draft, commit draft --dry-run, \
        commit draft, list";
    assert_snapshot!(transcript(&p, commands), @r#"
    $ forkfs fork b draft
    [project]/.forkfs/forks/[id]-draft/b
    $ forkfs list
    NAME  AGE  METHOD  PARENT  CHANGES  BASE
    draft  [age]  [method]  -  modified  a
    draft  [age]  [method]  -  none  b
    $ forkfs show a draft
    name  draft
    base  [project]/a
    path  [project]/.forkfs/forks/[id]-draft/a
    method  [method]
    parent  -
    created  [time] ([age] ago)
    changes  modified
    $ forkfs diff draft
    diff --git a/a b/a
    index 814f4a422927b82f5f8a43f8fab6d3839e3983f2..26dde9c5eb9ce74384df73c4d5879a67b334a954 100644
    --- a/a
    +++ b/a
    @@ -1,2 +1,3 @@
     one
    -two
    +2
    +3
    $ forkfs diff draft --stat
     a |  3 ++-
     1 file changed, 2 insertions(+), 1 deletion(-)
    $ forkfs diff draft --name-status
    M	a
    $ forkfs reset b draft
    reset the fork of b
    $ forkfs discard b draft
    discarded the fork of b
    $ forkfs commit draft --dry-run
    would change a
    $ forkfs commit draft
    committed a as commit 1
    $ forkfs list
    "#);
}

#[test]
fn history_reads_well() {
    let _settings = steady();
    let p = Project::with(&[("a", "old\n")]);
    p.commit("a", "new\n");
    let commands = "undo, restore a 1, log, versions a, purge -k 2 a, check, recover, gc";
    assert_snapshot!(transcript(&p, commands), @r#"
    $ forkfs undo
    put back a as commit 2
    $ forkfs restore a 1
    restored a as commit 3
    $ forkfs log
    3  [time]  restore, 1 file
        a
    2  [time]  undo of 1, 1 file
        a
    1  [time]  commit edit, 1 file (undone by 2)
        a
    $ forkfs versions a
    N  SIZE  MODIFIED  NOTE  PATH
    0  4  [time]  before commit 1  .forkfs/versions/[file]
    1  4  [time]  before commit 2  .forkfs/versions/[file]
    2  4  [time]  before commit 3  .forkfs/versions/[file]
    3  4  [time]  live  a
    $ forkfs purge -k 2 a
    purged 2 versions
    $ forkfs check
    no findings
    $ forkfs recover
    nothing to recover
    $ forkfs gc
    freed [size] in all; removed 0 versions, 0 forks and 0 leftovers
    "#);
}

#[test]
fn refusals_say_what_is_wrong_and_what_to_do() {
    let _settings = steady();
    let p = Project::with(&[("busy", "old\n"), ("edited", "old\n"), ("gone", "old\n")]);
    for fork in p.fork_all(&["busy", "edited", "gone"], "draft") {
        p.write(fork, "ours\n");
    }
    let _holder = Holder::reading(&p, "busy");
    p.write("edited", "theirs\n");
    std::fs::remove_file(p.path("gone")).unwrap();
    let commands = "commit busy draft, commit busy draft --skip-busy, commit edited draft, \
        commit edited gone draft, commit busy other, fork busy draft, fork missing draft, \
        fork busy x/y, undo";
    assert_snapshot!(transcript(&p, commands), @r#"
    $ forkfs commit busy draft
    ! error: busy is in use
    ! hint: `forkfs holders PATH` says by whom; wait for it with --mode interactive
    [exit status: 3]
    $ forkfs commit busy draft --skip-busy
    skipped busy
    committed nothing
    ! error: busy is in use
    ! hint: `forkfs holders PATH` says by whom; commit again when it is free; its fork is still there
    [exit status: 3]
    $ forkfs commit edited draft
    ! error: conflict: edited has changed in the meantime
    ! hint: nothing was changed; combine both sides with --merge, or let the fork win with --overwrite
    [exit status: 4]
    $ forkfs commit edited gone draft
    ! error: conflicts in 2 files
    !  edited has changed in the meantime
    !  gone was deleted or renamed
    ! hint: nothing was changed; put the file back, or make it again with --overwrite; add --merge for what both sides edited
    [exit status: 4]
    $ forkfs commit busy other
    ! error: busy has no fork called other
    ! hint: `forkfs list` shows the forks
    [exit status: 5]
    $ forkfs fork busy draft
    ! error: busy already has a fork called draft
    ! hint: commit, discard or reset that fork, or choose another name
    [exit status: 1]
    $ forkfs fork missing draft
    ! error: missing does not exist
    ! hint: check the path
    [exit status: 5]
    $ forkfs fork busy x/y
    ! error: the fork name "x/y" has a `/` in it
    ! hint: the name comes after the paths; use one like `draft`
    [exit status: 2]
    $ forkfs undo
    ! error: there is no commit to undo
    ! hint: `forkfs log` lists the commits
    [exit status: 5]
    "#);
}
