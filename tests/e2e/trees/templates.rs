//! Frozen forks, and the files that their forks share.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::fixture::{EVERY_CHANGE, SAMPLE};
use crate::project::Project;

const IMAGE: &str = "echo weights >big.img";

/// A project with the template `golden`, and the template's path.
fn with_template() -> (Project, PathBuf) {
    let p = Project::made_by(&format!("{SAMPLE}; {IMAGE}"));
    let template = p.fork_tree(". golden");
    assert_eq!(p.forkfs("template promote golden").json(0)["forks"][0]["template"], true);
    (p, template)
}

#[test]
fn fork_of_a_template_commits_into_the_base() {
    let (p, template) = with_template();
    p.write("src/lib", "theirs\n");
    let fork = p.fork_edited(". try --from golden", EVERY_CHANGE);
    assert_eq!(p.read(fork.join("src/lib")), "old src/lib\n");
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, IMAGE, EVERY_CHANGE, "echo theirs >src/lib"]);
    p.assert_tree(template, &[SAMPLE, IMAGE]);
}

#[test]
fn edit_to_the_base_since_the_template_was_made_is_a_conflict() {
    let (p, _) = with_template();
    p.write("a", "theirs\n");
    p.fork_edited(". try --from golden", "echo ours >a");
    p.forkfs("commit try").exits(4);
    assert_eq!(p.read("a"), "theirs\n");
}

#[test]
fn template_with_forks_stays_as_it_is_until_the_last_has_gone() {
    let (p, template) = with_template();
    for name in ["one", "two"] {
        p.fork_tree(&format!(". {name} --from golden"));
    }
    p.forkfs("discard one").ok();
    let forced = ["discard --force", "reset --force", "commit --mode force --timeout 0"];
    for command in ["template demote", "discard", "reset", "commit"].iter().chain(&forced) {
        p.forkfs(command).arg("golden").exits(3);
    }
    p.assert_tree(template, &[SAMPLE, IMAGE]);
    p.forkfs("discard two").ok();
    assert_eq!(p.forkfs("template demote golden").json(0)["forks"][0]["template"], false);
    p.forkfs("discard golden").ok();
}

#[test]
fn gc_leaves_a_template() {
    let (p, _) = with_template();
    p.write(".forkfs/config.toml", "fork_max_age = 0\n");
    p.forkfs("gc").ok();
    assert_eq!(p.fork_names(), ["golden"]);
}

#[test]
fn share_links_the_matching_files_read_only() {
    let (p, template) = with_template();
    let fork = p.fork_tree(". try --from golden --share *.img");
    let is_linked = |path| p.stat(fork.join(path)).ino() == p.stat(template.join(path)).ino();
    assert!(is_linked("big.img") && !is_linked("a"));
    assert_eq!(p.stat(fork.join("big.img")).mode() & 0o222, 0);
    assert_eq!(p.forkfs("diff try").ok().text(), "");
    p.write(fork.join("a"), "new\n");
    p.forkfs("commit try").ok();
    p.assert_tree("", &[SAMPLE, IMAGE, "echo new >a"]);
    p.forkfs("check").ok();
}

#[test]
fn second_fork_that_shares_a_file_does_not_change_the_first() {
    let (p, _) = with_template();
    for name in ["one", "two"] {
        p.fork_tree(&format!(". {name} --from golden --share *.img"));
    }
    p.forkfs("discard two").ok();
    assert!(p.forkfs("commit one").json(0)["id"].is_null());
}

#[test]
fn shared_inode_never_moves_into_the_base() {
    let (p, template) = with_template();
    p.fork_edited(". try --from golden --share *.img", "mv big.img moved.img");
    p.forkfs("commit try").ok();
    assert_eq!((p.read("moved.img").as_str(), p.stat("moved.img").nlink()), ("weights\n", 1));
    assert_eq!(p.read(template.join("big.img")), "weights\n");
}

#[test]
fn sharing_a_file_does_not_make_the_bases_read_only() {
    let (p, _) = with_template();
    p.fork_tree(". try --from golden --share *.img");
    p.forkfs("discard try").ok();
    p.forkfs("template demote golden").ok();
    p.forkfs("commit golden").ok();
    assert_ne!(p.stat("big.img").mode() & 0o200, 0);
}

#[test]
fn share_needs_a_template() {
    let p = Project::made_by(IMAGE);
    p.fork_tree(". plain");
    for from in ["", "--from plain"] {
        p.forkfs(&format!("fork . try --share *.img {from}")).exits(2).says("template");
    }
    assert_eq!(p.fork_names(), ["plain"]);
}

#[test]
fn check_reports_a_write_through_a_shared_link() {
    let (p, _) = with_template();
    p.fork_edited(". try --from golden --share *.img", "chmod u+w big.img; echo x >>big.img");
    let findings = p.forkfs("check").json(1)["findings"].to_string();
    assert!(findings.contains("big.img"), "{findings}");
    assert_eq!(p.read("big.img"), "weights\n");
}

#[test]
fn write_to_a_template_while_it_is_readied_for_sharing_is_kept() {
    let p = Project::made_by("echo old >a; echo old >b");
    let template = p.fork_tree(". built");
    p.forkfs("template promote built").ok();
    let holder = crate::holder::Holder::appending(&p, template.join("a"));
    p.fork_tree(". try --from built --share b");
    holder.write_and_exit("precious");
    p.forkfs("gc").ok();
    let mut places = p.late_versions();
    places.push(p.read(template.join("a")));
    assert!(places.contains(&"old\nprecious\n".to_owned()), "{places:?}");
}
