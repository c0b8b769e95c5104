//! Directories that fold case. Not every host's kernel has them, so these run in a guest.

use super::image;
use crate::mounts::Mount;
use crate::project::Project;

const TREE: &str =
    "mkdir -p Docs/Deep; echo read >Readme; echo guide >Docs/Deep/Guide; echo s >Straße";

/// `folding` makes directories in `disk/p`, which then gets [`TREE`] in `place`.
fn project(folding: &str, place: &str) -> (Project, Mount) {
    let p = Project::new();
    let disk = image(&p, "mkfs.ext4 -O casefold");
    p.edit("disk", &format!("mkdir -p p/{place}"));
    let dir = std::fs::File::open(p.path("disk").join(folding)).unwrap();
    let flags = rustix::fs::ioctl_getflags(&dir).unwrap();
    rustix::fs::ioctl_setflags(&dir, flags | rustix::fs::IFlags::from_bits_retain(1 << 30))
        .unwrap();
    p.edit(format!("disk/p/{place}"), &format!("{TREE}; test -e README"));
    (p, disk)
}

fn contents(p: &Project, directory: impl AsRef<std::path::Path>) -> String {
    p.edit(
        directory,
        "find . -name .forkfs -prune -o -type f -exec grep -H . {} + -o -print | sort",
    )
}

#[test]
#[ignore = "needs a kernel that folds case: use vm-tests/run"]
fn as_root_change_of_case_alone_is_committed_and_undone() {
    let changes = [
        "mv Readme x; mv x README",
        "mv Readme x; mv x README; echo more >>README",
        "mv Docs x; mv x docs; mv Straße x; mv x STRASSE",
    ];
    for (folding, place) in [("p", ""), ("p/sub", "sub")] {
        let (p, _disk) = project(folding, place);
        let forkfs = |arguments: &str| p.forkfs(arguments).current_dir(p.path("disk/p"));
        let before = contents(&p, "disk/p");
        for change in changes {
            let fork = p.path(forkfs("fork . try").ok().text().trim_end());
            p.edit(fork.join(place), &format!("test -e README; {change}"));
            let after = contents(&p, &fork);
            assert!(!forkfs("diff try").ok().stdout.is_empty(), "{change}");

            forkfs("commit try").fault("commit.flush-dirs=EIO").exits(1);
            assert_eq!(contents(&p, "disk/p"), before, "{change}");
            forkfs("commit try").ok();
            assert_eq!(contents(&p, "disk/p"), after, "{change}");
            forkfs("undo").ok();
            assert_eq!(contents(&p, "disk/p"), before, "{change}");
        }
        forkfs("check").ok();
    }
}

#[test]
#[ignore = "needs a kernel that folds case: use vm-tests/run"]
fn as_root_name_that_the_base_took_in_another_case_is_a_conflict() {
    let (p, _disk) = project("p", "");
    let forkfs = |arguments: &str| p.forkfs(arguments).current_dir(p.path("disk/p"));
    p.edit(forkfs("fork . try").ok().text().trim_end(), "echo ours >notes; echo more >>Readme");
    p.write("disk/p/NOTES", "theirs\n");
    let before = contents(&p, "disk/p");
    forkfs("commit try").exits(4);
    assert_eq!(contents(&p, "disk/p"), before);
    forkfs("fork DOCS other").exits(2).says("another case");
}
