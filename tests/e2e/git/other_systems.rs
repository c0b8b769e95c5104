//! A `.jj` or `.hg` commits whole, with the git state that it rests on, or is a conflict.

use super::Repository;

const JJ: &str = "export JJ_USER=t JJ_EMAIL=t@example.invalid\n";
const JJ_VIEW: &str =
    "jj log --no-graph -r 'all()' -T 'commit_id ++ bookmarks ++ \"\\n\"'; jj status
    git show-ref --heads --head";
const JJ_WORK: &str =
    "echo fork >a; jj commit --quiet -m fork; jj bookmark create --quiet -r @- topic
    jj bookmark delete --quiet old; echo unfinished >new; jj status >/dev/null";

fn colocated() -> Repository {
    let script = format!("start; git branch old; {JJ} jj git init --colocate --quiet");
    Repository::made_by_newest_git(&script)
}

fn jj(repository: &Repository, script: &str) -> String {
    repository.in_base(&format!("{JJ}{script}"))
}

#[test]
fn base_becomes_what_the_fork_was_with_jj() {
    needs!(Tool("jj"));
    let r = colocated();
    let expected = r.sh(&r.fork(&format!("{JJ}{JJ_WORK}")), &format!("{JJ}{JJ_VIEW}"));
    r.commit().ok();
    assert_eq!(jj(&r, JJ_VIEW), expected);
    r.assert_sound(&r.base);
}

#[test]
fn work_on_both_sides_is_a_conflict_with_jj() {
    needs!(Tool("jj"));
    for in_base in ["jj new --quiet", "git branch other", "git commit -q --allow-empty -m base"] {
        let r = colocated();
        r.fork(&format!("{JJ}{JJ_WORK}"));
        jj(&r, in_base);
        let refusal = r.commit().json(4);
        assert_eq!(r.project.relative(&refusal["error"]["conflicts"]), [".jj"], "{in_base}");
        assert_eq!(r.in_base("cat a"), "a");
        r.commit().arg("--overwrite").exits(4);
        r.commit().args(["--only", "/*", "--only", "!/.jj"]).ok();
        assert_eq!(jj(&r, "jj diff --summary"), "M a\nA new", "{in_base}");
    }
}

#[test]
fn undo_is_whole_or_leaves_the_repository_with_jj() {
    needs!(Tool("jj"));
    for since in ["", "jj describe --quiet -m later"] {
        let r = colocated();
        let before = jj(&r, JJ_VIEW);
        r.fork(&format!("{JJ}{JJ_WORK}"));
        r.commit().ok();
        jj(&r, since);
        r.forkfs("undo").ok();
        assert_eq!(r.in_base("cat a"), "a");
        match since {
            "" => assert_eq!(jj(&r, JJ_VIEW), before),
            _ => assert!(jj(&r, "jj op log >/dev/null; jj log -r 'all()'").contains("later")),
        }
    }
}

const HG: &str = "export HGUSER=t; hg_save() { echo $2 >$1; hg commit -qAm $2 -X .forkfs; }\n";

#[test]
fn mercurial_history_goes_in_whole_or_not_at_all() {
    needs!(Program("hg"));
    let r = Repository::made_by(&format!("{HG} hg init; hg_save a first"));
    let log = || r.in_base("hg verify -q; hg log -T '{desc} '");
    r.fork(&format!("{HG} hg_save b second; echo unfinished >c"));
    r.commit().args(["--only", "b", "--only", ".hg"]).ok();
    assert_eq!(log(), "first");
    r.in_base(&format!("{HG} hg bookmark mine"));
    r.commit().exits(4).says(".hg");
    r.commit().arg("--overwrite").ok();
    assert_eq!(log(), "second first");
    assert_eq!(r.in_base("hg bookmarks -q"), "");
}

#[test]
fn looking_at_a_mercurial_repository_is_no_work_in_it() {
    needs!(Program("hg"));
    let r = Repository::made_by(&format!("{HG} hg init; hg_save a first"));
    let log = || r.in_base("hg status >/dev/null; hg verify -q; hg log -T '{desc} '");
    for (file, history) in [("b", "b first"), ("c", "c b first")] {
        r.fork(&format!("{HG} hg_save {file} {file}"));
        r.in_base("hg log >/dev/null; hg branches; hg tags");
        r.commit().ok();
        assert_eq!(log(), history);
    }
    for history in ["b first", "first"] {
        r.forkfs("undo").ok();
        assert_eq!(log(), history);
    }
}
