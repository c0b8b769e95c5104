//! Paths that the config calls private.

use super::{holds, project, shell};
use crate::project::Project;

#[test]
fn private_paths_are_in_no_object() {
    holds(
        r#"
        configure 'private = ["*.key", "/vault"]'; mkdir -p "$XDG_CONFIG_HOME/forkfs" "$P/vault"
        echo 'git.private = [".env"]' >"$XDG_CONFIG_HOME/forkfs/config.toml"
        for file in .env d/tls.key vault/x; do echo hunter2 >"$P/$file"; done
        echo hunter2 >"$(fork try)/new.key"
        clone; is 'a d/b' git ls-files; is 0 kept hunter2; is 0 kept '\.key'
        refused 'is private' git ls-remote "forkfs::$P/vault"
        git clone -q "forkfs::$P/d" ../part; is b git -C ../part ls-files"#,
    );
}

#[test]
fn path_that_becomes_private_leaves_the_history_too() {
    holds(
        r#"
        echo hunter2 >"$P/old"; clone; mv "$P/old" ../old; git pull -q; tip=$(git rev-parse HEAD)
        configure 'private = ["unused"]'; git fetch -q; is "$tip" git rev-parse origin/main
        configure 'private = ["old"]'; git fetch 2>&1 | grep -q 'new history'
        is 0 kept hunter2; is 1 git rev-list --count origin/main"#,
    );
}

#[test]
fn push_neither_changes_nor_deletes_a_private_path() {
    holds(
        r#"
        configure 'private = ["*.key"]'; echo mine >"$P/d/tls.key"; try=$(fork try); clone
        save d/tls.key pushed; refused 'is private' git push
        git reset -q --hard HEAD~; git rm -qr d; save d file; refused conflict git push
        git rm -q d; ln -s .. d; git add d; git commit -qm link; refused conflict git push
        git rm -q d; git commit -qm gone; git push -q; is tls.key ls "$P/d"; is mine cat "$P/d/tls.key"
        echo edited >"$try/d/tls.key"; refused 'private files' git push origin :try
        is edited cat "$try/d/tls.key""#,
    );
}

#[test]
fn config_that_would_hide_nothing_is_an_error() {
    holds(
        r#"
        for line in 'private = ".env"' 'private = [1]' 'privat = []' 'private = ["["]' 'private = ["!a"]' \
            'private = [""]' 'private = [".env "]' 'private = ["../x"]' 'private = ["~/x"]' "private = ['$P/a']" \
            'databases = ["*.db"]' 'databases = ["/x.db"]' 'databases = ["d/"]' 'redact = ["_"]'; do
            configure "$line"; refused config.toml git ls-remote "forkfs::$P"
        done
        printf '\357\273\277[git]\r\nprivate = ["./d/",]\r\n' >"$P/.forkfs/config.toml"; clone; is a git ls-files"#,
    );
}

#[test]
fn glob_that_matches_nothing_gets_a_warning_at_each_fetch() {
    holds(
        r#"
        configure 'private = [".evn", "a/", "*.key", "tls.*", "/out/old"]'
        mkdir "$P/out"; echo out >"$P/.gitignore"; touch "$P/out/old" "$(fork try)/tls.key"
        for _ in 1 2; do git ls-remote "forkfs::$P" 2>&1 | grep -F 'private `.evn`, `a/` matches nothing'; done
        configure 'private = ["/a"]'; git ls-remote "forkfs::$P" 2>said; ! grep 'matches nothing' said"#,
    );
}

#[test]
fn negation_reveals_only_what_its_own_file_hides() {
    holds(
        r#"
        configure 'private = [".env*", "!.env.*"]'; mkdir -p "$XDG_CONFIG_HOME/forkfs"
        echo 'git.private = ["*.live"]' >"$XDG_CONFIG_HOME/forkfs/config.toml"
        touch "$P/.env" "$P/.env.live" "$P/.env.example"; clone; is '.env.example a d/b' git ls-files"#,
    );
}

#[test]
fn what_an_outer_store_calls_private_stays_private() {
    holds(
        r#"
        mkdir -p "$P/d/.forkfs" "$P/d/vault"; for file in tls.key vault/x; do echo hunter2 >"$P/d/$file"; done
        outer=$P; P=$P/d; git clone -q "forkfs::$P" early
        (P=$outer; configure 'private = ["*.key", "/d/vault/", "/b"]')
        clone; is b git ls-files; is 0 kept hunter2; save new.key pushed; refused 'is private' git push
        (P=$outer; configure 'private = ["/d"]'); refused 'is private' git fetch"#,
    );
}

#[test]
fn config_that_cannot_be_read_fails_the_request() {
    let refuses = |p: &Project, closed: &str| {
        p.chmod(closed, 0);
        shell(p, r#"refused 'ermission denied' git ls-remote "forkfs::$P""#).unprivileged().ok();
        p.chmod(closed, 0o700);
    };
    for closed in ["d/.forkfs", "../.forkfs", "../home/.config"] {
        let p = project();
        shell(&p, "branches").ok();
        p.write(format!("{closed}/config.toml"), "");
        refuses(&p, closed);
    }
    holds(
        r#"
        mkdir "$XDG_CONFIG_HOME"; ln -s moved "$XDG_CONFIG_HOME/forkfs"
        refused 'leads nowhere' git ls-remote "forkfs::$P""#,
    );
}

#[test]
fn as_root_strangers_store_in_a_directory_open_to_all_stops_nothing() {
    needs!(Root);
    let p = project();
    p.write("../.forkfs/config.toml", "");
    p.chmod("../.forkfs", 0o700);
    p.give_away("../.forkfs");
    shell(&p, r#"refused 'may keep paths out of git' git ls-remote "forkfs::$P""#)
        .unprivileged()
        .ok();
    p.chmod("..", 0o1777);
    shell(&p, "is main branches").unprivileged().ok();
}

#[test]
fn fork_does_not_export_what_a_store_within_its_base_keeps_back() {
    holds(
        r#"
        (P=$P/d; configure 'private = ["b"]'); echo hunter2 >"$P/d/b"; echo /d >"$P/.gitignore"
        rm "$(fork try)/.gitignore"; git clone -q "forkfs::$P" clone 2>said
        grep 'another store is in use' said; is 0 kept hunter2"#,
    );
}

#[test]
fn store_by_any_name_is_neither_exported_nor_written_to() {
    holds(
        r#"
        branches; cd "$P"; forkfs --store d/state fork a old; echo hunter2 >d/state/token; cd ..
        fork try; clone; is 'a d/b' git ls-files; is 0 kept hunter2
        save d/state/config.toml pushed; refused 'is not a path' git push
        refused 'in a fork or a store' env FORKFS_STORE="$PWD/../other" git ls-remote "forkfs::$P/d/state"
        "#,
    );
}

#[test]
fn logs_of_a_private_database_are_private_too() {
    holds(
        r#"
        configure 'private = ["*.db", "/d/state"]'
        for file in app.db app.db-wal app.db-shm d/state-journal; do echo hunter2 >"$P/$file"; done
        clone; is 'a d/b' git ls-files; is 0 kept hunter2
        save d/state-wal pushed; refused 'is private' git push"#,
    );
}

#[test]
fn push_cannot_reach_a_config_file_that_lies_in_the_project() {
    holds(
        r#"
        mkdir -p "$P/dots/forkfs"; echo hunter2 >"$P/.env"; echo 'git.private = [".env"]' >"$P/d/own.toml"
        ln -s d/own.toml "$P/link"; ln -s ../../link "$P/dots/forkfs/config.toml"
        ln -s dots "$P/.config"; export XDG_CONFIG_HOME=$P/.config
        clone; is 'a d/b' git ls-files
        for file in d/own.toml link .config dots/forkfs/config.toml; do
            save $file '# nothing'; refused 'is not a path' git push; git reset -q --hard HEAD~
        done"#,
    );
}

#[test]
fn fork_that_is_being_placed_in_the_project_is_no_part_of_main() {
    let p = project();
    shell(&p, r#"configure 'private = ["/d"]'; echo hunter2 >"$P/d/b""#).ok();
    let fork = p.forkfs("fork . try --method copy --at inside").stop_at("fork.record");
    shell(&p, r#"test -e "$P/inside/d/b"; clone; is a git ls-files; is 0 kept hunter2"#).ok();
    fork.resume().exits(0);
}

#[test]
fn another_store_does_not_export_what_the_projects_own_keeps_back() {
    holds(
        r#"
        configure 'private = ["*.key"]'; echo hunter2 >"$P/d/tls.key"
        for dir in "$P" "$P/d"; do
            refused 'another store is in use' env FORKFS_STORE="$PWD/other" git ls-remote "forkfs::$dir"
        done
        mkdir outer; mv "$P" outer/inner; P=$PWD/outer; refused 'another store is in use' git ls-remote "forkfs::$P"
        configure 'private = ["/inner"]'; clone; is '' git ls-files; is 0 kept hunter2"#,
    );
}
