//! `--git`.

use std::collections::BTreeSet;

use super::View;

const REPOSITORY: &str = "
    mkdir -p d/e d.x; for n in 1 2 3 4 5 6; do echo $n >d/$n; echo e$n >d/e/$n; done; echo x >d.x/x
    echo old >a; : >empty; printf '#!/bin/sh\\necho ran' >tool; chmod +x tool; ln -s d/1 link; echo >\"$(printf '\\377 b')\"
    git add .; git update-index --add --cacheinfo 160000,$(git hash-object a),module; mkdir module
    git commit -qm one; git tag first; echo new >a; git commit -qam two";

fn with_repository(flags: &str) -> View {
    let v = View::unmounted(&[]);
    v.p.write("../log", "");
    v.sh(&format!("git init -qb main {flags} ../repo; cd ../repo; {REPOSITORY}"));
    v
}

#[test]
fn checkout_is_clean_without_hydrating_and_shows_each_edit() {
    needs!(Fuse, Program("git"));
    for flags in ["", "--object-format=sha256"] {
        let v = with_repository(flags).mounted(&["--git", "repo"]);
        let describe = "find . -name .git -prune -o ! -type d -printf '%p %s %M %l\\n' | sort";
        assert_eq!(v.sh(describe), v.sh(&format!("cd ../repo; {describe}")));
        assert_eq!(v.sh("git status --short --branch; git diff"), "## main...origin/main\n");
        assert_eq!(v.states("a tool d/1 d/e/1"), ["placeholder"; 4].join(" "));

        assert_eq!(v.sh("./tool; cat link; git status --short"), "ran\n1\n");
        v.sh("echo NEW >a; mv d/2 t; mv d/3 d/2; mv t d/3; rm d/4; chmod +x d/5; echo 7 >d/6; echo >z");
        assert_eq!(
            v.sh("git status --short"),
            " M a\n M d/2\n M d/3\n D d/4\n M d/5\n M d/6\n?? z\n"
        );
        v.sh("git add .; git commit -qm three; git fsck; git push -q origin HEAD:refs/heads/work");
        assert_eq!(
            v.sh("git status --short; git -C ../repo show work:a; git -C ../repo status --short"),
            "NEW\n"
        );
        assert_eq!(v.states("d/e/1"), "placeholder");
    }
}

#[test]
fn edits_made_before_git_first_runs_are_seen() {
    needs!(Fuse, Program("git"));
    let v = with_repository("").mounted(&["--git", "repo"]);
    v.sh("cp -p d/1 d/2; mv d/3 d/4; mv d.x moved; ln -sf a link");
    assert_eq!(
        v.sh("git status --short"),
        " D d.x/x\n M d/2\n D d/3\n M d/4\n M link\n?? moved/\n"
    );
}

#[test]
fn checkout_stays_at_its_revision_from_mount_to_mount() {
    needs!(Fuse, Program("git"));
    let mut v = with_repository("");
    v.mount(&["--git", "repo", "--rev=--help"]).exits(5).says("has no commit");
    v = v.mounted(&["--git", "repo", "--rev", "first"]);
    v.sh("ls");
    v.kill();
    v.mount(&["--git", "repo", "--rev", "main"]).exits(2).says("another provider or revision");
    v = v.mounted(&["--git", "repo"]);
    assert_eq!(v.sh("cat a; git status --short --branch"), "old\n## HEAD (no branch)\n");
    assert_eq!(v.sh("git switch -q main; git tag; cat a"), "first\nnew\n");
}

#[test]
fn partial_clone_fetches_a_directory_or_all_the_rest_at_a_time() {
    needs!(Fuse, Program("git"));
    let v = with_repository("");
    v.sh("cd ..; git -C repo config uploadpack.allowFilter true; git clone -q --bare --filter=blob:none file://$PWD/repo part");
    let packs =
        |v: &View| v.sh("ls ../part/objects/pack/*.pack").lines().collect::<BTreeSet<_>>().len();
    let v = v.mounted(&["--git", "part"]);
    assert_eq!((v.sh("cat d/1 d/2 d/3"), packs(&v)), ("1\n2\n3\n".into(), 3));
    assert_eq!((v.sh("git status --short; cat d/e/1 d.x/x"), packs(&v)), ("e1\nx\n".into(), 4));
    assert_eq!(v.sh("echo NEW >a; git commit -qam three; git show first:a"), "old\n");
}

#[test]
fn same_command_mounts_again_after_a_push() {
    needs!(Fuse, Program("git"));
    let (v, flags) = (with_repository(""), ["--git", "bare", "--rev", "main"]);
    v.sh("git clone -q --bare ../repo ../bare");
    let mut v = v.mounted(&flags);
    v.sh("echo NEW >a; git commit -qam three; git push -q");
    v.unmount();
    assert_eq!(v.mounted(&flags).sh("git status --short; cat a d/1"), "NEW\n1\n");
}

#[test]
fn fork_of_a_checkout_is_a_repository_whose_commits_come_back() {
    needs!(Fuse, Program("git"));
    let v = with_repository("").mounted(&["--git", "repo"]);
    let fork = v.forkfs("fork try").ok().text();
    v.sh(&format!(
        "cd '{}'; test -z \"$(git status --short)\"; echo NEW >a; git commit -qam three",
        fork.trim_end()
    ));
    v.forkfs("commit try").ok();
    assert_eq!(v.sh("git status --short; git log -1 --format=%s; cat a"), "three\nNEW\n");
}
