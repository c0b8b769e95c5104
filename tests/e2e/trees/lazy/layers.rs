//! Internal templates: what goes into a layer, and when one goes.

use super::{LAZY, layers};
use crate::project::Project;
use crate::trees::fixture::{EVERY_CHANGE, SAMPLE};
use crate::trees::listing::{assert_same, listing};

/// Enough files that a few changes don't make a new bottom layer.
const BALLAST: &str = "mkdir many; for n in $(seq 60); do echo $n >many/$n; done; sleep 0.03";

fn project() -> Project {
    Project::made_by(&format!("{SAMPLE}; {BALLAST}"))
}

#[test]
fn as_root_later_fork_adds_a_layer_with_only_what_changed() {
    needs!(Mounts);
    let p = project();
    let first = p.fork_tree(LAZY);
    p.fork_tree(". same --method lazy");
    assert_eq!(layers(&p).len(), 1);

    p.edit("", "echo new >src/lib; rm -r docs");
    let later = p.fork_tree(". later --method lazy");
    assert_eq!(p.edit(&layers(&p)[1], "find . | sort"), ".\n./docs\n./src\n./src/lib\n");
    assert_same(&listing(&later), &listing(p.root()));
    p.assert_tree(&first, &[SAMPLE, BALLAST]);
    p.assert_tree(&layers(&p)[0], &[SAMPLE, BALLAST]);
}

#[test]
fn as_root_every_fork_of_a_changing_base_is_exact_and_no_stack_is_deep() {
    needs!(Mounts);
    let (p, mut random, mut forks) = (project(), fastrand::Rng::with_seed(6), Vec::new());
    p.edit("", EVERY_CHANGE);
    for round in 0..24 {
        let mut name = || ["x", "y", "z", "x/y", "x/z", "y/x"][random.usize(..6)];
        let (one, other) = (name(), name());
        let edit = match round % 6 {
            0 | 3 => format!("rm -rf {one}; mkdir -p {one}; echo {round} >{one}/file"),
            1 => format!("rm -rf {one}; echo {round} >{one}"),
            2 => format!("mv -T {one} {other}"),
            4 => format!("rm -rf {one}; ln -s {other} {one}"),
            _ => format!("rm -rf {one}"),
        };
        p.edit("", &format!("({edit}) 2>&- || true; echo {round} >many/1"));
        forks.push((p.fork_tree(&format!(". f{round} --method lazy")), listing(p.root())));
    }
    for (fork, base) in &forks {
        assert_same(&listing(fork), base);
    }
    let table = p.edit("", "grep -F \"$PWD\" /proc/self/mountinfo | grep -o 'lowerdir=[^,]*'");
    let depths: Vec<_> = table.lines().map(|line| line.split(':').count()).collect();
    assert_eq!((depths.len(), depths.iter().max()), (24, Some(&8)));
    let list = p.forkfs("list").ok().text();
    assert_eq!(list.matches(" none ").count(), 24, "{list}");
}

#[test]
fn as_root_links_stay_links_when_only_one_of_them_moves() {
    needs!(Mounts);
    let p = project();
    p.edit("", "ln a docs/twin; sleep 0.03");
    p.fork_tree(LAZY);
    p.edit("", "mv docs manual");
    let later = p.fork_tree(". later --method lazy");
    assert_eq!(p.stamp(later.join("a")), p.stamp(later.join("manual/twin")));
}

#[test]
fn as_root_fork_of_a_template_does_not_look_at_it() {
    needs!(Mounts, Strace);
    let p = project();
    p.fork_edited(". built --method copy", "mkdir aloof; echo built >aloof/aloof");
    p.forkfs("template promote built").ok();
    // That froze it for `auto`, which may pick another method here.
    p.fork_tree(". first --from built --method lazy");
    let strace = ["strace", "-f", "-o", "../trace", "-e", "trace=%file"];
    let fork = p.forkfs_locally("fork . try --from built --method lazy").under(strace).ok().text();
    assert!(!p.read("../trace").contains("aloof"));
    assert_eq!(p.read(format!("{}/aloof/aloof", fork.trim_end())), "built\n");

    for command in ["discard first", "discard try", "template demote built"] {
        p.forkfs(command).ok();
    }
    p.edit(p.forkfs("path built").ok().text().trim_end(), "echo again >aloof/aloof");
    p.forkfs("template promote built").ok();
    assert_eq!(
        p.read(p.fork_tree(". try --from built --method lazy").join("aloof/aloof")),
        "again\n"
    );
}

#[test]
fn as_root_gc_takes_the_layers_that_nothing_rests_on() {
    needs!(Mounts);
    let p = project();
    let fork = p.fork_tree(LAZY);
    p.write("a", "new\n");
    p.fork_tree(". later --method lazy");
    p.forkfs("discard later").ok();
    p.forkfs("gc").ok();
    p.assert_tree(&fork, &[SAMPLE, BALLAST]);

    p.forkfs("commit try").ok();
    assert!(p.forkfs("storage status").json(0)["templates"].as_u64() > Some(60));
    p.forkfs("gc").ok();
    assert_eq!(
        p.edit(".forkfs", "find layers overlays trash forks -mindepth 1 ! -path 'forks/.git*'"),
        ""
    );
    assert_eq!(p.edit("", "grep -F \"$PWD\" /proc/self/mountinfo || true"), "");
}

#[test]
fn as_root_gc_spares_the_layers_of_a_fork_that_is_being_made() {
    needs!(Mounts);
    let p = project();
    let forking = p.forkfs("fork").args(LAZY.split(' ')).stop_at("fork.record");
    p.forkfs("gc").ok();
    p.assert_tree(forking.resume().exits(0).text().trim_end(), &[SAMPLE, BALLAST]);
}

#[test]
fn as_root_damaged_catalog_is_an_error_and_no_change() {
    needs!(Mounts);
    let p = project();
    p.fork_edited(LAZY, "rm -r docs");
    p.edit(&layers(&p)[0], "printf x | dd of=../catalog bs=1 seek=9 conv=notrunc status=none");
    p.forkfs("commit try").exits(1).says("catalog").says("damaged");
    p.assert_tree("", &[SAMPLE, BALLAST]);
    p.forkfs("discard try").ok();
}

#[test]
fn as_root_tree_with_marks_of_an_overlay_is_not_made_a_layer() {
    needs!(Mounts);
    let p = project();
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(p.path("docs"), "trusted.overlay.opaque", b"y", flags).unwrap();
    p.forkfs("fork").args(LAZY.split(' ')).exits(1).says("docs").says("--exclude");
    assert_ne!(p.forkfs("fork . try").json(0)["forks"][0]["method"], "lazy");
}
