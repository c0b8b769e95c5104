//! What forkfs asks of the kernel, and how it takes a no, seen and injected with strace.

use crate::holder::Holder;
use crate::invocation::Outcome;
use crate::project::Project;

const FLUSHES: &str = "trace=fsync,fdatasync,syncfs,sync,sync_file_range";

/// Runs forkfs under strace with these `-e` expressions, and returns the calls too.
fn traced(p: &Project, arguments: &str, expressions: &[&str]) -> (Outcome, Vec<String>) {
    let log = p.outside("strace.log").display().to_string();
    let mut strace = vec!["strace", "-f", "-qq", "-y", "-e", "signal=none", "-o", &log];
    strace.extend(expressions.iter().flat_map(|expression| ["-e", expression]));
    let outcome = p.forkfs_locally(arguments).under(strace).run();
    (outcome, p.read(&log).lines().map(String::from).collect())
}

fn edited_fork() -> Project {
    let p = Project::with(&[("d/a", "old\n")]);
    p.fork_with("d/a", "draft", "new\n");
    p
}

/// The expression that makes `calls[index]` fail when the same run is repeated.
fn injection(calls: &[String], index: usize, error: &str) -> String {
    // Each line starts with a thread's id and a call's name, and strace counts by both.
    let start = calls[index].split_inclusive('(').next().unwrap();
    let nth = calls[..=index].iter().filter(|call| call.starts_with(start)).count();
    let name = start.split_whitespace().nth(1).unwrap().trim_end_matches('(');
    format!("inject={name}:error={error}:when={nth}")
}

#[test]
fn refusal_makes_no_flush() {
    needs!(Strace);
    let p = edited_fork();
    let holder = Holder::reading(&p, "d/a");
    let (outcome, flushes) = traced(&p, "commit draft", &[FLUSHES]);
    outcome.exits(3);
    assert_eq!(flushes, [""; 0]);

    drop(holder);
    p.write("d/a", "theirs\n");
    let (outcome, flushes) = traced(&p, "commit draft", &[FLUSHES]);
    outcome.exits(4);
    assert_eq!(flushes, [""; 0]);
}

#[test]
fn no_sync_flushes_nothing() {
    needs!(Strace);
    let p = Project::with(&[("a", "old\n")]);
    let flushes = |command: &str| {
        let (outcome, flushes) = traced(&p, &format!("{command} --no-sync"), &[FLUSHES]);
        assert_eq!(flushes, [""; 0], "{command}");
        outcome.exits(0).text()
    };
    p.write(flushes("fork a draft").trim_end(), "new\n");
    flushes("commit a draft");
    flushes("undo");
    assert_eq!(p.versions("a"), ["old\n", "new\n", "old\n"]);
}

#[test]
fn intent_is_flushed_before_the_exchange_and_the_directory_after() {
    needs!(Strace);
    let p = edited_fork();
    let (outcome, calls) = traced(&p, "commit draft", &[&format!("{FLUSHES},renameat2")]);
    outcome.exits(0);
    let exchange = calls.iter().position(|call| call.contains("RENAME_EXCHANGE"));
    let (before, after) = calls.split_at(exchange.unwrap());
    let flushes = |call: &String, path: &str| call.contains("sync(") && call.contains(path);
    assert!(before.iter().any(|call| flushes(call, "registry.db-wal>")), "{calls:#?}");
    assert!(after.iter().any(|call| flushes(call, "/project/d>")), "{calls:#?}");
}

#[test]
fn marker_of_a_commit_with_git_work_is_flushed_before_its_intent() {
    needs!(Strace);
    let p = Project::made_by("git init -q; echo old >a");
    p.fork_edited(". try", "git add a");
    let (outcome, calls) = traced(&p, "commit try", &[FLUSHES]);
    outcome.exits(0);
    let mut before = calls.iter().take_while(|call| !call.contains("registry.db-wal>"));
    assert!(before.any(|call| call.contains("/.forkfs/work>")), "{calls:#?}");
}

#[test]
fn commit_never_looks_at_other_processes() {
    needs!(Strace);
    let p = edited_fork();
    let scans = |call: &&String| {
        let mut rest = call.split("\"/proc").skip(1);
        rest.any(|rest| !rest.starts_with("/self") && !rest.starts_with("/thread-self"))
    };
    let holder = Holder::reading(&p, "d/a");
    let looks = |arguments, code| {
        let (outcome, calls) = traced(&p, arguments, &["trace=%file"]);
        outcome.exits(code);
        calls.iter().filter(scans).cloned().collect::<Vec<_>>()
    };
    assert_ne!(looks("holders d/a", 0), [""; 0]);
    assert_eq!(looks("commit draft", 3), [""; 0]);
    assert_eq!(looks("commit draft --mode interactive --timeout 20ms", 3), [""; 0]);
    drop(holder);
    assert_eq!(looks("commit draft", 0), [""; 0]);
}

#[test]
fn special_file_is_never_opened() {
    needs!(Strace);
    let p = Project::new();
    nix::unistd::mkfifo(&p.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let (outcome, mut opens) = traced(&p, "fork pipe draft", &["trace=/^open"]);
    outcome.exits(1);
    opens.retain(|call| call.contains("pipe") && !call.contains("O_PATH"));
    assert_eq!(opens, [""; 0]);
}

#[test]
fn failed_reflink_falls_back_to_a_whole_copy() {
    needs!(Strace);
    let content = "0123456789".repeat(20_000);
    let (_, calls) = traced(&Project::with(&[("a", &content)]), "fork a draft", &["trace=ioctl"]);
    let reflink = calls.iter().position(|call| call.contains("FICLONE")).unwrap();
    for error in ["EAGAIN", "EXDEV", "EINVAL", "EOPNOTSUPP"] {
        let p = Project::with(&[("a", &content)]);
        let inject = injection(&calls, reflink, error);
        let (outcome, calls) = traced(&p, "fork a draft", &["trace=ioctl", &inject]);
        assert!(calls.iter().any(|call| call.contains("FICLONE") && call.contains("INJECTED")));
        let fork = outcome.exits(0).text().trim_end().to_owned();
        assert!(p.read(&fork) == content, "{error}");
        p.append(&fork, "!");
        p.forkfs("commit a draft").ok();
        p.forkfs("check").ok();
    }
}

#[test]
fn copy_works_where_the_kernel_offers_no_shortcut() {
    needs!(Strace);
    let content = "0123456789".repeat(20_000);
    for error in ["EXDEV", "EINVAL", "EOPNOTSUPP", "ENOSYS"] {
        let p = Project::with(&[("a", &content)]);
        let inject = format!("inject=copy_file_range:error={error}");
        let no_reflink = "inject=ioctl:error=ENOTTY";
        let (outcome, _) = traced(&p, "fork a draft", &[&inject, no_reflink]);
        assert!(p.read(outcome.exits(0).text().trim_end()) == content, "{error}");
    }
}

#[test]
fn failed_flush_fails_the_commit_and_is_not_tried_again() {
    needs!(Strace);
    let (_, calls) = traced(&edited_fork(), "commit draft", &[FLUSHES]);
    assert!(calls.len() >= 3, "{calls:#?}");
    for index in 0..calls.len() {
        let p = edited_fork();
        let inject = injection(&calls, index, "EIO");
        let (outcome, calls) = traced(&p, "commit draft", &[FLUSHES, &inject]);
        // strace counts for each thread, so a worker that flushes may meet the error first.
        let failed = calls.iter().take(index + 1).find(|call| call.contains("INJECTED")).unwrap();
        p.forkfs("recover").ok();
        if outcome.status.success() {
            // Only housekeeping of the registry may fail unnoticed.
            let housekeeping = failed.contains("registry.db") || failed.contains(".forkfs>");
            assert!(housekeeping, "{failed} was ignored");
            assert_eq!(p.read("d/a"), "new\n", "{failed}");
        } else {
            outcome.exits(1);
            assert_eq!(p.read("d/a"), "old\n", "{failed}");
            assert_eq!(p.read(p.forkfs("path draft").ok().text().trim_end()), "new\n");
        }
        if index == 0 {
            let call = failed.split_inclusive(')').next().unwrap();
            assert!(!calls[1..].iter().any(|later| later.starts_with(call)), "{calls:#?}");
        }
        p.forkfs("check").ok();
    }
}

#[test]
fn with_toolchain_a_preloaded_profiler_writes_to_none_of_the_users_files() {
    needs!(Program("cc"));
    const PROFILER: &str = r#"
        #include <fcntl.h>
        #include <stdlib.h>
        #include <unistd.h>
        void *__libc_malloc(size_t);
        static int logs[16], opened;
        __attribute__((constructor)) static void start(void) {
            for (; opened < 16; opened++) logs[opened] = open(getenv("LOG"), O_WRONLY);
            unsetenv("LD_PRELOAD");
        }
        void *malloc(size_t size) {
            for (int at = 0; at < opened; at++) (void)!write(logs[at], "!", 1);
            return __libc_malloc(size);
        }"#;
    let p = Project::with(&[("a", "old\n")]);
    let (library, log) = (p.outside("profiler.so"), p.outside("log"));
    let compile = p.program("cc").args(["-shared", "-fPIC", "-xc", "-", "-o"]).arg(&library);
    compile.stdin(PROFILER).ok();
    p.write(&log, "");
    let profiled = |it| p.forkfs_locally(it).env("LD_PRELOAD", &library).env("LOG", &log).ok();

    let fork = profiled("fork a draft").text().trim_end().to_owned();
    assert_eq!(p.read(&fork), "old\n");
    p.write(&fork, "new\n");
    profiled("commit draft");
    assert_eq!(p.read("a"), "new\n");
    profiled("undo");
    assert_eq!(p.read("a"), "old\n");
    assert!(p.read(&log).starts_with('!'));
}
