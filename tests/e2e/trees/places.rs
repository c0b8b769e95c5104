//! A fork outside the store has a name that others can use too.

use super::fixture::SAMPLE;
use crate::project::Project;

const PRECIOUS: &str = "echo precious >precious";

#[test]
fn directory_that_took_a_forks_place_is_left_alone() {
    for (command, code) in [("commit try", 1), ("reset try", 1), ("discard try", 0)] {
        let p = Project::made_by(SAMPLE);
        p.fork_tree(&p.not_lazy(". try --at ../place"));
        p.edit("..", &format!("rm -r place; mkdir place; cd place; {PRECIOUS}"));
        p.forkfs(command).exits(code);
        p.forkfs("gc").ok();
        p.assert_tree("../place", &[PRECIOUS]);
        p.assert_tree("", &[SAMPLE]);
        assert_eq!(p.fork_names().is_empty(), code == 0);
    }
}

#[test]
fn copy_of_a_project_leaves_the_originals_fork_alone() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try --at ../place", PRECIOUS);
    p.edit("", "cp -a . ../copy");
    p.forkfs("discard try").current_dir(p.outside("copy")).ok();
    p.assert_tree(fork, &[SAMPLE, PRECIOUS]);
}

#[test]
fn fork_still_commits_when_its_project_is_moved_or_copied_with_it() {
    for (place, script) in [("../place", "mv one two"), ("place", "cp -a one two")] {
        let p = Project::made_by(&format!("mkdir one; cd one; {SAMPLE}"));
        p.forkfs("fork . try --at").arg(place).current_dir(p.path("one")).ok();
        p.edit(p.path("one").join(place), PRECIOUS);
        p.edit("", script);
        p.forkfs("commit try").current_dir(p.path("two")).ok();
        p.assert_tree("two", &[SAMPLE, PRECIOUS]);
    }
}

#[test]
fn fork_is_put_neither_on_its_base_nor_in_another_fork() {
    let p = Project::made_by(SAMPLE);
    p.fork_tree(". outer --at ../place");
    p.forkfs("fork empty try --at empty").exits(1);
    p.forkfs("fork . try --at ../place/inner").exits(1);
    assert_eq!(p.fork_names(), ["outer"]);
}

#[test]
fn discard_that_is_refused_at_the_last_moment_leaves_the_fork() {
    let p = Project::made_by(SAMPLE);
    let fork = p.fork_edited(". try --at ../place", PRECIOUS);
    let discard = p.forkfs("discard try").stop_at("discard.record");
    p.fork_tree(". child --from try");
    discard.resume().exits(3);
    p.assert_tree(fork, &[SAMPLE, PRECIOUS]);
}
