//! Damaged versions, ancestors and registries: `check` finds them, and nothing is built on them.

use std::fs;
use std::path::PathBuf;

use super::findings;
use crate::project::{Project, notices, path_of};

const OLD: &str = "one\ntwo\nthree\nfour\nfive\n";

fn with_a_version() -> (Project, PathBuf) {
    let p = Project::with(&[("a", OLD), ("b", OLD)]);
    p.fork_with("a", "draft", "new\n");
    p.fork_with("b", "draft", "new\n");
    p.forkfs("commit draft").ok();
    let version = path_of(&p.forkfs("versions a").json(0)["versions"][0]["path"]);
    (p, version)
}

#[test]
fn damaged_version_is_not_restored_or_undone() {
    for damaged in ["", "one\n", &OLD.to_uppercase(), &format!("zero\n{OLD}")] {
        let (p, version) = with_a_version();
        let mtime = p.mtime(&version);
        p.write(&version, damaged);
        p.set_mtime(&version, mtime);
        for command in ["restore a 0", "undo", "undo --overwrite", "undo --dry-run"] {
            p.forkfs(command).exits(1).says("damaged").says(version.to_str().unwrap());
            assert_eq!([p.read("a"), p.read("b")], ["new\n"; 2], "{command}");
        }
        assert_eq!(p.late_versions(), [damaged]);
        p.forkfs("restore b 0").ok();
        assert_eq!(p.read("b"), OLD);
    }
}

#[test]
fn version_that_has_only_grown_comes_back_with_a_notice() {
    for command in ["restore a 0", "undo"] {
        let (p, version) = with_a_version();
        p.append(version, "late\n");
        assert_eq!(notices(&p.forkfs(command).json(0)), ["late_version"]);
        assert_eq!(p.read("a"), format!("{OLD}late\n"));
    }
}

#[test]
fn damaged_ancestor_is_not_merged_from() {
    let p = Project::with(&[("a", OLD)]);
    let fork = p.fork_with("a", "draft", OLD.replace("one", "ours"));
    p.write("a", OLD.replace("five", "theirs"));
    p.edit(".forkfs/ancestors", "printf X | dd of=$(ls) bs=1 seek=9 conv=notrunc status=none");
    assert_eq!(findings(&p, ""), ["damaged_ancestor"]);
    p.forkfs("commit draft --merge").exits(4).says("no copy of it from fork time");
    assert_eq!(
        [p.read("a"), p.read(fork)],
        [OLD.replace("five", "theirs"), OLD.replace("one", "ours")]
    );
}

#[test]
fn damaged_version_is_not_the_ancestor_of_a_merge() {
    let p = Project::with(&[("a", OLD)]);
    p.fork_edited(". try --method copy", "sed -i s/one/ours/ a");
    p.commit("a", format!("{OLD}theirs\n"));
    let version = path_of(&p.forkfs("versions a").json(0)["versions"][0]["path"]);
    p.write(&version, OLD.replace("three", "THREE"));
    p.forkfs("commit try --merge").exits(4);
    p.write(&version, OLD);
    p.forkfs("commit try --merge").ok();
    assert_eq!(p.read("a"), OLD.replace("one", "ours") + "theirs\n");
}

#[test]
fn registry_that_lost_its_log_is_refused_until_it_is_rebuilt() {
    let losses = ["rm registry.db-wal registry.db-shm", "truncate -s 0 registry.db-wal"];
    for (loss, flag) in losses.into_iter().zip(["", "--no-sync"]) {
        let p = Project::with(&[("a", OLD)]);
        let forkfs = |arguments: &str| p.forkfs(&format!("{arguments} {flag}"));
        p.write(forkfs("fork a first").ok().text().trim_end(), "new\n");
        forkfs("commit first").ok();
        p.write(forkfs("fork a draft").ok().text().trim_end(), "work\n");
        p.write(".forkfs/config.toml", "undo_window = 0\n");
        p.stop_service();
        p.edit(".forkfs", loss);

        for command in ["check", "commit draft", "undo", "restore a 0", "gc"] {
            p.forkfs(command).exits(1).says("registry.db-wal").says("forkfs recover");
        }
        p.forkfs("recover").ok();
        assert_eq!(p.versions("a").first().unwrap(), OLD);
        p.forkfs("commit draft").ok();
        assert_eq!(p.read("a"), "work\n");
    }
}

#[test]
fn registry_whose_log_sqlite_has_folded_in_is_whole() {
    needs!(Program("sqlite3"));
    let (p, _) = with_a_version();
    p.stop_service();
    p.edit(".forkfs", "sqlite3 registry.db 'SELECT count(*) FROM forks'");
    assert!(!fs::exists(p.path(".forkfs/registry.db-wal")).unwrap());
    p.forkfs("undo").ok();
    assert_eq!(p.read("a"), OLD);
}
