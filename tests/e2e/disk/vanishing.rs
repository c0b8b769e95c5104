//! A project that is renamed, deleted or unmounted under a command: the command ends, and nothing is lost.

use crate::mounts::Mount;
use crate::project::Project;
use crate::trees::fixture::{EVERY_CHANGE, SAMPLE, result_of};
use crate::trees::listing::listing;

/// Each command, with the steps at which it is stopped.
const OPERATIONS: [(&str, &[&str]); 6] = [
    ("fork . other --method copy", &["fork.copy", "fork.publish", "fork.flush", "fork.record"]),
    ("reset try", &["fork.copy", "reset.exchange", "reset.record"]),
    (
        "commit try",
        &["commit.stage", "commit.intent", "commit.exchange:2", "commit.finish", "commit.retire"],
    ),
    ("undo", &["commit.stage", "commit.exchange"]),
    ("discard try", &["discard.record", "collect.remove"]),
    ("gc", &["collect.remove"]),
];

/// Runs each operation in `place`, with `vanish` while it is stopped and `come_back` after its end.
fn assert_each_ends(p: &Project, vanish: &str, come_back: Option<&str>) {
    let (old, new) = (result_of(&[SAMPLE]), result_of(&[SAMPLE, EVERY_CHANGE]));
    for (index, (command, step)) in OPERATIONS
        .iter()
        .flat_map(|(command, steps)| steps.iter().map(move |it| (*command, it)))
        .enumerate()
    {
        let place = format!("disk/{index}");
        let forkfs = |arguments: &str| {
            p.forkfs_locally(arguments).current_dir(p.path(&place)).arg("--no-sync")
        };
        p.edit("", &format!("mkdir -p {place}; cd {place}; {SAMPLE}"));
        let fork = forkfs("fork . try --method copy").ok().text();
        p.edit(fork.trim_end(), EVERY_CHANGE);
        if ["undo", "gc"].contains(&command) {
            forkfs("commit try --keep").ok();
            p.write(
                format!("{place}/.forkfs/config.toml"),
                if command == "gc" { "undo_window = 0" } else { "" },
            );
        }
        // A command that spins is killed by these limits, which no working one comes near.
        let stopped = forkfs(command).after_shell("ulimit -t 20; ulimit -d 1000000").stop_at(step);
        p.edit("", &vanish.replace("PLACE", &place));
        let outcome = stopped.resume();
        assert!(matches!(outcome.status.code(), Some(0 | 1 | 3 | 4)), "{outcome}");
        assert!(!p.path(&place).exists(), "it made the project anew: {outcome}");

        let Some(come_back) = come_back else { continue };
        p.edit("", &come_back.replace("PLACE", &place));
        forkfs("recover").ok();
        forkfs("check").ok();
        let base = listing(&p.path(&place));
        assert!(base == old || base == new, "{outcome}");
        if command.starts_with("commit") && base == old {
            assert!(!outcome.status.success(), "{outcome}");
            forkfs("commit try").ok();
            assert!(listing(&p.path(&place)) == new, "{outcome}");
        }
    }
}

#[test]
fn every_command_ends_when_its_project_is_renamed() {
    assert_each_ends(&Project::new(), "mv PLACE away", Some("mv away PLACE"));
}

#[test]
fn every_command_ends_when_its_project_is_deleted() {
    assert_each_ends(&Project::new(), "rm -rf PLACE", None);
}

#[test]
fn as_root_every_command_ends_when_its_project_is_unmounted() {
    needs!(Mounts);
    let p = Project::new();
    let _real = Mount::new(&p, "-t tmpfs tmpfs", "real");
    let _disk = Mount::new(&p, "--bind real", "disk");
    assert_each_ends(&p, "umount --lazy disk", Some("mount --bind real disk"));
}
