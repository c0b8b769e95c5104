//! Pushes that are rejected with a reason, and change nothing.

use super::{holds, project, shell};
use crate::holder::Holder;

#[test]
fn busy_file_rejects_every_ref_of_the_push() {
    let p = project();
    shell(&p, "fork try; fork doomed; clone; save a new; save d/b new").ok();
    let holder = Holder::reading(&p, "d/b");
    let push = "git push origin main HEAD:try HEAD:new :doomed";
    let script = format!(
        r#"cd clone; refused 'd/b is in use' {push}; is 'doomed main try' branches
        is 'a b a' cat "$P/a" "$P/d/b" "$(forkfs path "$P" try)/a"; is 0 kept new"#
    );
    shell(&p, &script).ok();
    drop(holder);
    shell(&p, &format!("cd clone; {push}; is 'main new try' branches")).ok();
    assert_eq!(p.read("d/b"), "new\n");
}

#[test]
fn write_since_the_refs_were_listed_is_not_overwritten_even_by_force() {
    holds(
        r#"
        clone; save a pushed; mkdir -p .git/hooks
        printf '#!/bin/sh\necho theirs >"$P/a"\n' >.git/hooks/pre-push; chmod +x .git/hooks/pre-push
        refused 'has changed in the meantime' git push -f; is theirs cat "$P/a""#,
    );
}

#[test]
fn what_git_ignores_is_neither_overwritten_nor_followed() {
    holds(
        r#"
        mkdir outside; printf 'local\nlink\n' >"$P/.gitignore"; echo mine >"$P/local"; ln -s ../outside "$P/link"
        clone; save a new; save local pushed; refused conflict git push
        git reset -q --hard HEAD~; save link/x pushed; refused conflict git push
        is 'a mine' cat "$P/a" "$P/local"; is '' ls ../outside"#,
    );
}

#[test]
fn tree_with_a_path_that_leads_astray_is_refused_whole() {
    holds(
        r#"
        mkdir outside; clone; blob=$(echo evil | git hash-object -w --stdin)
        link=$(printf ../outside | git hash-object -w --stdin)
        raw() { for byte in $(echo "$1" | sed 's/../& /g'); do printf "\\$(printf %o "0x$byte")"; done; }
        tree() {
            while [ $# -gt 0 ]; do printf '%s %s\0' "$1" "$2"; raw "$3"; shift 3; done |
                git hash-object -w -t tree --literally --stdin
        }
        pushing() { git push origin "$(git commit-tree -p HEAD -m bad "$(tree "$@" 100644 z "$blob")"):main"; }
        dir=$(tree 100644 config.toml "$blob")
        for name in .. . .git .GiT git~1 ../outside; do refused 'main' pushing 40000 "$name" "$dir"; done
        for name in .forkfs .ForkFS; do refused 'is not a path' pushing 40000 $name "$dir"; done
        refused 'is not a path' pushing 40000 d "$(tree 40000 .forkfs "$dir")"
        refused 'is not a path' pushing 40000 .forkfs "$(tree)"
        refused 'too long' pushing 100644 a "$blob" 100644 "n$(printf %0300d 0)" "$blob"
        refused duplicate pushing 120000 l "$link" 40000 l "$dir"
        refused duplicate pushing 100644 a "$blob" 100644 a "$link"
        refused submodule pushing 160000 sub "$(git rev-parse HEAD)"
        save .forkfs/x evil; git rm -qr .forkfs; git commit -qm hidden; refused 'is not a path' git push
        is '' ls ../outside; is '.forkfs a d' ls -A "$P"; test ! -e "$P/.forkfs/config.toml"; is 0 kept evil"#,
    );
}

#[test]
fn main_tags_and_templates_take_no_such_push() {
    holds(
        r#"
        fork golden; forkfs template promote "$P" golden; clone; save a new; git tag v1
        refused "can't be deleted" git push origin :main
        refused 'only branches' git push origin main v1
        refused 'is a template' git push origin main HEAD:golden
        refused 'longer than 100' git push origin "HEAD:$(printf %0101d 0)"
        is a cat "$P/a"; is 'golden main' branches"#,
    );
}
