//! What a clone or a fetch gets.

use super::{holds, project, shell};

#[test]
fn clone_has_the_directory_as_it_is() {
    holds(
        r#"
        cd "$P"; echo run >tool; chmod +x tool; ln -s ../nowhere link; head -c 5000000 /dev/zero >big
        for name in 'caf\351' 'two\nlines' '"quo\\ted"' ' d.' d-b; do echo odd >"$(printf "$name")"; done
        mkfifo pipe; mkdir empty .GIT; echo x >.GIT/x; cd ..
        clone; is main git branch --show-current; git fsck --strict
        diff -r --no-dereference -x .git -x .forkfs -x pipe -x empty -x .GIT "$P" .
        test -x tool; test ! -x a; test ! -e .forkfs; test ! -e .GIT; test ! -e ../.forkfs
        cd "$P"; forkfs check"#,
    );
}

#[test]
fn fetch_adds_one_commit_for_what_changed_and_none_for_nothing() {
    holds(
        r#"
        clone; git pull -q; is 1 git rev-list --count HEAD
        touch -r "$P/a" ../time; echo A >"$P/a"; touch -r ../time "$P/a"
        rm -r "$P/d"; echo file >"$P/d"
        git pull -q --ff-only; is 'A file' cat a d
        touch "$P/a"; git pull -q; is 2 git rev-list --count HEAD"#,
    );
}

#[test]
fn each_tree_fork_is_a_branch_until_it_is_gone_and_then_is_pruned() {
    holds(
        r#"
        echo doomed >"$(fork one)/a"; echo 2 >"$(fork two --from one --at inside)/new"
        forkfs fork "$P/a" file; forkfs fork "$P/d" part
        clone; is 'main one two' branches; is 'a d/b' git ls-files
        is a git diff --name-only main...origin/one; is new git diff --name-only origin/one...origin/two
        forkfs discard "$P" two; forkfs discard "$P" one; is 1 kept doomed
        git fetch -q --prune; is '' git branch -r --list '*/one'; is 0 kept doomed
        fork one; git fetch -q; is "$(git rev-parse main)" git rev-parse origin/one"#,
    );
}

#[test]
fn merging_a_fork_keeps_what_the_base_gained_since_it_was_made() {
    holds(
        r#"
        echo forked >"$(fork try)/a"; echo clash >"$(fork rival)/d/b"; echo later >"$P/d/b"
        clone; git merge -q --no-edit origin/try; is 'forked later' cat a d/b
        refused CONFLICT git merge --no-edit origin/rival"#,
    );
}

#[test]
fn file_that_both_sides_changed_merges_from_the_snapshot_that_had_its_ancestor() {
    holds(
        r#"
        seq 7 >"$P/a"; clone; sed -i s/1/fork/ "$(fork try)/a"; sed -i s/7/base/ "$P/a"
        git pull -q; git merge -q --no-edit origin/try; is 'fork 2 3 4 5 6 base' cat a
        is 1 git rev-list --count --max-parents=0 HEAD"#,
    );
}

#[test]
fn fetch_waits_for_a_commit_that_is_half_applied() {
    needs!(Program("sqlite3"));
    let p = project();
    shell(&p, r#"clone; try=$(fork try); echo new | tee "$try/a" "$try/d/b""#).ok();
    let commit = p.forkfs("commit try").stop_at("commit.exchange:2");
    let fetch =
        shell(&p, "cd clone; trap 'touch ended' EXIT; git pull -q; is 'new new' cat a d/b").spawn();
    // It is waiting once it has its turn, and has asked for a lock on the base.
    let waiting = "SELECT count(*) FROM holds WHERE shared";
    let wait = format!(
        r#"until [ -e clone/ended ] || sqlite3 "$P/.forkfs/registry.db" '{waiting}' | grep -q '^[1-9]'; do :; done"#
    );
    shell(&p, &wait).ok();
    commit.resume().exits(0);
    fetch.wait().exits(0);
}

#[test]
fn fork_with_any_name_has_a_branch_that_takes_pushes() {
    holds(
        r#"
        fork main; spaced=$(fork 'a b.lock')
        clone; is '%6Dain a%20b%2Elock main' branches
        save a new; git push -q origin HEAD:a%20b%2Elock HEAD:feature/x
        is 'new a new' cat "$spaced/a" "$P/a" "$(forkfs path "$P" feature%2Fx)/a"
        refused 'beside the branch' git push origin HEAD:feature"#,
    );
}

#[test]
fn own_and_nested_repositories_give_their_files_and_are_left_alone() {
    holds(
        r#"
        cd "$P"; git init -q; printf '*.log\nout/\n!keep.log\n' >.gitignore; save out/tracked t
        for file in debug.log keep.log out/junk; do echo x >$file; done
        git init -q nested; echo n >nested/n
        sum() { find "$P/.git" -type f -exec cksum {} + | sort | cksum; }; before=$(sum); cd ..
        clone; is '.gitignore a d/b keep.log nested/n out/tracked' git ls-files
        save forced.log f; git push -q; git pull -q; is f cat "$P/forced.log"
        is f git show origin/main:forced.log; is "$before" sum"#,
    );
}

#[test]
fn git_directory_by_another_name_is_left_out_too() {
    holds(
        r#"
        git init -q --separate-git-dir "$P/meta" "$P"; clone; is 'a d/b' git ls-files
        save meta/hooks/pre-commit evil; refused 'is not a path' git push"#,
    );
}

#[test]
fn nobodys_git_settings_have_a_say() {
    holds(
        r#"
        printf 'one\r\n$Id$\n' >"$P/a"; echo '* text eol=lf ident filter=evil export-ignore' >"$P/.gitattributes"
        git init -q "$P"; echo a >"$P/.git/info/exclude"; echo b >"$HOME/ignore"
        git clone -q --bare "forkfs::$P" bare; echo new >"$P/d/new"
        for file in "$HOME/.gitconfig" "$P/.git/config"; do
            git config -f "$file" filter.evil.clean "touch $PWD/ran"; git config -f "$file" core.autocrlf true
            git config -f "$file" uploadpack.packObjectsHook "touch $PWD/ran;"
            git config -f "$file" uploadpack.hideRefs refs/heads; git config -f "$file" core.excludesFile "$HOME/ignore"
        done
        GIT_DIR=bare GIT_INDEX_FILE=/nonexistent git fetch -q origin main:main
        is '.gitattributes a d/b d/new' git -C bare ls-tree -r --name-only main
        git -C bare cat-file blob main:a | cmp - "$P/a"; test ! -e ran"#,
    );
}

#[test]
fn moved_project_keeps_its_history_and_what_is_no_project_is_refused() {
    holds(
        r#"
        clone; mv "$P" ../moved; is "$(git rev-parse HEAD)	HEAD" git ls-remote "forkfs://$PWD/../moved" HEAD
        refused 'is not a directory' git fetch; mv ../moved "$P"
        refused 'is in a fork' git ls-remote "forkfs::$(fork try)"
        mkdir ../empty; git clone -q "forkfs::$PWD/../empty" ../nothing; is '' git -C ../nothing ls-files"#,
    );
}

#[test]
fn snapshot_that_is_cut_short_gives_no_fork_the_history_of_an_earlier_one() {
    holds(
        r#"
        echo doomed >"$(fork try)/a"; clone; forkfs discard "$P" try; fork try
        in_the_way=$(echo "$P"/.forkfs/git/*)/prune; mkdir "$in_the_way"; refused prune git fetch
        rmdir "$in_the_way"; git fetch -q; is "$(git rev-parse main)" git rev-parse origin/try"#,
    );
}

#[test]
fn as_root_lazy_fork_that_is_unmounted_under_a_snapshot_keeps_its_files() {
    needs!(Mounts);
    holds(
        r#"
        try=$(fork try --method lazy); shim git "case \$* in *ls-tree*) umount -l '$try' ;; esac"
        printf 'connect git-upload-pack\n0000' | PATH=$HOME/shim:$PATH git-remote-forkfs origin "$P"
        is 'a d/b' git --git-dir "$P"/.forkfs/git/* ls-tree -r --name-only try
        forkfs discard "$P" try"#,
    );
}
