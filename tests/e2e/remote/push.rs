//! Pushes that go through, and those that are cut short.

use super::holds;

#[test]
fn push_writes_only_what_differs_as_one_commit_that_can_be_undone() {
    holds(
        r#"
        cd "$P"; mkdir -p gone/deep; echo x >gone/deep/x; echo same >same; echo tool >tool; ln -s d link
        chmod 600 a; chmod 640 tool; before=$(stat -c '%i %y' same); cd ..; cp -a project original
        clone; echo new >a; chmod +x tool; rm -r gone d link; echo file >d
        mkdir -p link n/e; echo in >link/in; ln -s ../../a n/e/w; echo odd >"$(printf 'caf\351')"
        git add -A; git commit -qm change; git push -q
        diff -r --no-dereference -x .git -x .forkfs "$P" .
        is '600 750' stat -c %a "$P/a" "$P/tool"; is "$before" stat -c '%i %y' "$P/same"
        git pull -q; is 'change Snapshot' git log --format=%s
        cd "$P"; forkfs log | grep -q git/push; forkfs undo; diff -r --no-dereference -x .forkfs ../original ."#,
    );
}

#[test]
fn new_branch_is_a_fork_of_the_closest_one_and_deleting_it_discards_that() {
    holds(
        r#"
        clone; save a one; git push -q origin HEAD:one; save c two; git push -q origin HEAD:two
        git reset -q --hard origin/main; git rm -qr .; git commit -qm nothing; git push -q origin HEAD:three
        cd "$P"; is 'a one two' cat a "$(forkfs path one)/a" "$(forkfs path two)/c"
        forkfs show two --json | grep -q '"parent":"one"'; forkfs show three --json | grep -q '"parent":null'
        is '' find "$(forkfs path three)" -mindepth 1 -maxdepth 1 ! -name .forkfs
        cd ../clone; refused 'has forks' git push origin :one
        git push -q origin :two :three; refused 'no fork' forkfs path "$P" two; is 0 kept nothing
        forkfs commit "$P" one; is one cat "$P/a"; is main branches"#,
    );
}

#[test]
fn push_that_is_no_fast_forward_needs_force_and_keeps_what_it_displaces() {
    holds(
        r#"
        clone; echo theirs >"$P/a"; save a ours
        refused 'fetch first' git push; is theirs cat "$P/a"
        git push -qf; is ours cat "$P/a"; is 0 kept theirs
        cd "$P"; forkfs undo; is theirs cat a"#,
    );
}

#[test]
fn shallow_clone_can_push_unless_its_history_is_missing_here() {
    holds(
        r#"
        branches; echo second >"$P/a"; git clone -q --depth 1 "forkfs::$P" shallow
        cd shallow; is 1 git rev-list --count HEAD; save a third; git push -q; is third cat "$P/a"
        git init -q ../other; cd ../other; save x 1; save x 2
        git clone -q --depth 1 "file://$PWD" ../cut; cd ../cut
        refused 'shallow update not allowed' git push "forkfs::$P" HEAD:refs/heads/cut; is main branches"#,
    );
}

#[test]
fn killed_push_leaves_every_directory_old_or_new_and_the_next_snapshot_agrees() {
    holds(
        r#"
        try=$(fork try); clone; before='a b a b'
        for step in intent exchange:2 exchanged:4 finish; do
            git reset -q --hard origin/main; echo $step >a; save d/b $step; git commit -qam both
            FORKFS_FAULT=commit.$step=kill git push -qf origin HEAD:main HEAD:try && exit 1
            git fetch -q; now=$(cat "$P/a" "$P/d/b" "$try/a" "$try/d/b" | xargs)
            [ "$now" = "$before" ] || [ "$now" = "$step $step $step $step" ]
            is "$now" git show origin/main:a origin/main:d/b origin/try:a origin/try:d/b; before=$now
        done
        is '' ls "$P"/.forkfs/git/*/incoming; git --git-dir "$P"/.forkfs/git/* fsck"#,
    );
}

#[test]
fn of_racing_pushes_one_wins_and_fetches_beside_them_are_whole() {
    holds(
        r#"
        clone; cd ..
        for n in 1 2 3; do cp -a clone $n; (cd $n; echo $n >a; git add a; save d/b $n); done
        for n in 1 2 3; do
            (cd $n; git push -q && echo $n >>../winners) &
            git clone -q "forkfs::$P" seen$n &
        done
        wait; winner=$(cat winners); is "$winner $winner" cat "$P/a" "$P/d/b"
        for n in 1 2 3; do case $(cat seen$n/a seen$n/d/b | xargs) in
            'a b' | "$winner $winner") ;; *) exit 1 ;;
        esac; done"#,
    );
}

#[test]
fn write_after_the_last_snapshot_is_a_conflict_and_the_new_fork_is_taken_back() {
    holds(
        r#"
        clone; save a pushed; pause fork.publish git push origin main HEAD:new
        echo theirs >"$P/a"; resume && exit 1
        grep -q 'conflict: .*/a has changed' "$HOME/said"; is theirs cat "$P/a"; is main branches"#,
    );
}

#[test]
fn new_fork_that_someone_has_written_to_is_not_taken_back() {
    holds(
        r#"
        clone; save a pushed; pause commit.stage git push origin main HEAD:new
        new=$(forkfs path "$P" new); echo theirs | tee "$P/a" "$new/d/b"; resume && exit 1
        grep -q 'the new fork new stays' "$HOME/said"; is 'theirs a theirs' cat "$P/a" "$new/a" "$new/d/b""#,
    );
}

#[test]
fn write_to_a_fork_while_a_push_deletes_it_is_kept() {
    holds(
        r#"
        try=$(fork try); clone; save a pushed
        pause fork.publish git push origin main HEAD:new :try; echo early >"$try/d/b"; resume && exit 1
        grep -q 'try (conflict' "$HOME/said"; is 'a early' cat "$P/a" "$try/d/b"; is 'main try' branches
        git fetch -q; pause commit.finish git push origin main :try; echo late >"$try/d/b"; resume && exit 1
        grep -q 'try (conflict' "$HOME/said"; is 'pushed late' cat "$P/a" "$try/d/b""#,
    );
}
