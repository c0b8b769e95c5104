//! A fork whose parent was discarded or reset may have the only copy of that parent's work.

use super::fixture::notices_of;
use crate::project::Project;

const WORK: &str = "echo good >a; mkdir new; echo good >new/file";

fn orphaned(by: &str) -> Project {
    let p = Project::made_by("echo old >a; echo old >b");
    let parent = p.fork_edited(". parent", WORK);
    p.fork_tree(". child --from parent");
    p.edit(parent, "echo bad >a");
    p.forkfs(&format!("{by} parent --force")).ok();
    p
}

#[test]
fn inherited_work_is_listed_and_can_be_taken() {
    for by in ["discard", "reset"] {
        let p = orphaned(by);
        let refusal = p.forkfs("commit child").json(4);
        assert_eq!(p.relative(&refusal["error"]["conflicts"]).len(), 3, "{refusal}");
        p.forkfs("commit child --overwrite").ok();
        if by == "reset" {
            p.forkfs("commit parent").ok();
        }
        p.assert_tree("", &["echo old >b", WORK]);
        assert!(p.fork_names().is_empty());
    }
}

#[test]
fn fork_stays_with_its_inherited_work_when_its_own_is_committed() {
    let p = orphaned("discard");
    let child = p.forkfs("path child").ok().text();
    p.edit(child.trim_end(), "echo own >b");
    assert!(notices_of(&p.forkfs("commit child").json(0), "fork_kept").contains("former parent"));
    assert_eq!(p.edit("", "cat a b"), "old\nown\n");
    assert_eq!(p.edit(child.trim_end(), "cat a"), "good\n");
    p.forkfs("commit child").exits(4).says("new/file");
}

#[test]
fn fork_goes_once_the_base_has_all_that_it_inherited() {
    let p = orphaned("discard");
    p.edit("", WORK);
    p.commit("b", "landed by another fork\n");
    p.forkfs("commit child").ok();
    assert!(p.fork_names().is_empty());
}

#[test]
fn untouched_forks_of_files_are_not_dropped() {
    let p = Project::made_by("echo old >a; echo old >b");
    p.write(&p.fork_all(&["a", "b"], "parent")[0], "good\n");
    p.forkfs("fork a b child --from parent").ok();
    p.forkfs("discard parent --force").ok();
    for flags in ["", "--merge"] {
        let refusal = p.forkfs(&format!("commit child {flags}")).json(4);
        assert_eq!(p.relative(&refusal["error"]["conflicts"]), ["a"]);
    }
    p.forkfs("commit child --overwrite").ok();
    assert_eq!(p.edit("", "cat a b"), "good\nold\n");
}

#[test]
fn inherited_git_commits_are_parked() {
    needs!(Program("git"));
    let save = "git -c user.name=t -c user.email=t@example.invalid commit -q --allow-empty -m";
    let p = Project::made_by(&format!("git init -q; {save} first"));
    p.fork_edited(". parent", &format!("{save} inherited"));
    p.fork_tree(". child --from parent");
    p.forkfs("discard parent --force").ok();
    p.forkfs("commit child").ok();
    assert_eq!(p.edit("", "git log --all --format=%s | sort"), "first\ninherited\n");
}

#[test]
fn fork_stays_with_a_repository_that_its_parent_made() {
    needs!(Program("git"));
    let p = Project::made_by("echo old >a");
    p.fork_edited(". parent", "git init -q sub; echo good | tee a >sub/file");
    p.fork_tree(". child --from parent");
    p.forkfs("discard parent --force").ok();
    p.forkfs("commit child --overwrite --only /a").ok();
    assert_eq!(p.edit("", "cat a; ls"), "good\na\n");
    p.forkfs("commit child --overwrite").ok().says("sub/.git");
    assert_eq!(p.fork_names(), ["child"]);
}
