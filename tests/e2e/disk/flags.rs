//! Inode flags travel with a file, or a notice says that they did not. `lsattr` is the oracle.

use super::image;
use crate::project::{Project, notices};
use crate::trees::fixture::notices_of;

fn flags(p: &Project, directory: impl AsRef<std::path::Path>, paths: &str) -> String {
    p.edit(directory, &format!("lsattr -d {paths}"))
}

#[test]
fn as_root_flags_outlast_fork_commit_undo_and_restore() {
    needs!(Mounts, Program("mkfs.btrfs"), Program("chattr"));
    let p = Project::new();
    let _disk = image(&p, "mkfs.btrfs");
    let forkfs = |arguments: &str| p.forkfs(arguments).current_dir(p.path("disk"));
    p.edit("disk", "touch a; chattr +CdA a; seq 100000 >a");
    let before = flags(&p, "disk", "a");
    for (edit, flag) in [("echo >>a", ""), ("seq 9 >t; mv t a", ""), ("echo >>a", "--in-place")] {
        let fork = p.path(forkfs("fork a try").ok().text().trim_end());
        assert_eq!(flags(&p, fork.parent().unwrap(), "a"), before);
        p.edit(fork.parent().unwrap(), edit);
        for command in [&format!("commit try {flag}"), "undo", "restore a 1"] {
            assert_eq!(notices(&forkfs(command).json(0)), [""; 0], "{command}");
            assert_eq!(flags(&p, "disk", "a"), before, "{edit}; {command}");
        }
    }
}

#[test]
fn as_root_flags_in_a_tree_are_kept_and_changed_by_every_method() {
    needs!(Mounts, Program("mkfs.btrfs"), Program("chattr"));
    for method in ["copy", "reflink", "lazy", "snapshot"] {
        let p = Project::new();
        let _disk = image(&p, "mkfs.btrfs");
        let forkfs = |arguments: &str| p.forkfs(arguments).current_dir(p.path("disk"));
        let setup =
            "mkdir d; touch a b d/old; chattr +C a d; chattr +d a d; seq 9999 >a; sleep 0.03";
        let change = "echo >>a; echo >>d/old; chattr +A b";
        p.edit("disk", &format!("{setup}; mkdir oracle; cd oracle; {setup}; {change}"));
        let (paths, before) = ("a b d d/old", flags(&p, "disk", "a b d d/old"));
        let fork = forkfs(&format!("fork . try --method {method}")).ok().text();
        assert_eq!(flags(&p, fork.trim_end(), paths), before, "{method}");
        p.edit(fork.trim_end(), change);
        forkfs("commit try").ok();
        assert_eq!(flags(&p, "disk", paths), flags(&p, "disk/oracle", paths), "{method}");
        forkfs("undo").ok();
        assert_eq!(flags(&p, "disk", paths), before, "{method}");
    }
}

#[test]
fn as_root_flag_that_a_fork_cannot_have_gets_a_notice_and_stays_on_the_base() {
    needs!(Mounts, Program("mkfs.ext4"), Program("chattr"));
    let p = Project::new();
    let _disk = image(&p, "mkfs.ext4");
    let forkfs = |arguments: &str| p.forkfs(arguments).current_dir(p.path("disk"));
    p.edit("disk", "mkdir d; echo old >a; echo old >b; chattr +d b; chattr +i a; chattr +a d");
    let before = flags(&p, "disk", "a d");
    let document = forkfs("fork . try --method copy").json(0);
    let said = notices_of(&document, "metadata");
    assert!(said.contains("flag +i") && said.contains("flag +a"), "{said}");
    p.edit(document["forks"][0]["path"].as_str().unwrap(), "chattr -d b");
    forkfs("commit try").ok();
    assert_eq!(flags(&p, "disk", "a d"), before);
    assert!(!flags(&p, "disk", "b").contains('d'));
}
