//! Deleting a branch, which discards its fork.

use super::holds;

#[test]
fn work_that_was_never_fetched_is_not_discarded() {
    holds(
        r#"
        try=$(fork try); clone; echo work >"$try/a"
        refused 'never fetched' git push origin :try; refused 'never fetched' git push -f origin :try
        git ls-remote -q; git fetch -q origin main; refused 'never fetched' git push origin :try
        git fetch -q; rm "$try/d/b"; refused 'never fetched' git push origin :try; is work cat "$try/a"
        git fetch -q; git push -q origin :try; is main branches"#,
    );
}

#[test]
fn mirror_push_keeps_a_fork_that_the_clone_has_not_heard_of() {
    holds(
        r#"
        git clone -q --mirror "forkfs::$P" mirror; cd mirror; echo work >"$(fork new)/c"
        refused 'never fetched' git push --mirror; is 'main new' branches"#,
    );
}

#[test]
fn fork_with_no_work_of_its_own_goes_unfetched() {
    holds(r#"clone; echo newer >"$P/a"; fork idle; git push -q origin :idle; is main branches"#);
}

#[test]
fn work_that_no_fetch_brings_is_not_discarded() {
    holds(
        r#"
        cd "$P"; echo notes >.gitignore; echo old >notes; git init -q; git add .; git commit -qm first; cd ..
        ignored=$(fork ignored); committed=$(fork committed); looked=$(fork looked)
        echo work >"$ignored/notes"; git -C "$looked" status
        (cd "$committed"; git switch -qc side; save c work; git switch -q -)
        clone; refused 'has written notes' git push origin :ignored; is work cat "$ignored/notes"
        refused '.git of its own' git push origin :committed; is work git -C "$committed" show side:c
        git push -q origin :looked; is 'committed ignored main' branches"#,
    );
}
