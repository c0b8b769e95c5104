//! The Rust library, as a program that embeds it sees it.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use forkfs::{CommitMode, Error, ForkRegistry};
use rustix::fs::{FlockOperation, fcntl_lock};

use crate::holder::Holder;
use crate::project::Project;

/// Runs `body` in a new process that runs only this test, in a project with the file `a`.
///
/// The environment, the current directory and signal handling belong to the whole process.
fn in_own_process(body: fn() -> Result<(), Error>) {
    const MARK: &str = "FORKFS_TEST_IN_OWN_PROCESS";
    if std::env::var_os(MARK).is_some() {
        print!("<body>");
        body().unwrap();
        return println!("</body>");
    }
    let p = Project::with(&[("a", "old\n")]);
    let test = std::thread::current().name().unwrap().to_owned();
    let child = p.program(std::env::current_exe().unwrap()).env(MARK, "1");
    let outcome = child.args(["--exact", "--nocapture", &test]).ok();
    let silent = outcome.text().contains("<body></body>") && outcome.stderr.is_empty();
    assert!(silent, "the library printed: {outcome}");
}

fn proc_lines(file: &str, prefixes: &[&str]) -> io::Result<Vec<String>> {
    let text = fs::read_to_string(format!("/proc/thread-self/{file}"))?;
    let wanted = |line: &&str| prefixes.iter().any(|prefix| line.starts_with(prefix));
    Ok(text.lines().filter(wanted).map(String::from).collect())
}

#[test]
fn floor_calls_fork_commit_and_discard() {
    in_own_process(|| {
        let mut r = ForkRegistry::init(".")?;
        r.set_commit_mode(CommitMode::Agent);
        let fork: std::path::PathBuf = r.fork("a", "draft")?;
        fs::write(&fork, "new\n")?;
        r.commit("a", "draft")?;
        assert_eq!(fs::read_to_string("a")?, "new\n");

        let fork = r.fork("a", "draft")?;
        r.discard("a", "draft")?;
        assert!(!fork.exists());
        assert!(r.commit("a", "draft").is_err());
        Ok(())
    });
}

#[test]
fn refusal_matches_the_busy_pattern_and_another_call_names_the_file() {
    in_own_process(|| {
        let mut r = ForkRegistry::init(".")?;
        fs::write(r.fork("a", "draft")?, "new\n")?;
        let file = File::open("a")?;
        assert!(matches!(r.commit("a", "draft"), Err(Error::Busy)));
        assert_eq!(r.busy()[0].path, fs::canonicalize("a")?);
        drop(file);
        r.commit("a", "draft")?;
        Ok(())
    });
}

#[test]
fn posix_locks_of_the_caller_are_kept() {
    in_own_process(|| {
        let mut r = ForkRegistry::init(".")?;
        let lock = |path: &std::path::Path| {
            let file = File::options().write(true).open(path)?;
            fcntl_lock(&file, FlockOperation::LockExclusive)?;
            io::Result::Ok(file)
        };
        let is_locked = |file: &File| {
            let locks = proc_lines(&format!("fdinfo/{}", file.as_raw_fd()), &["lock:"]);
            !locks.unwrap().is_empty()
        };
        let base = lock("a".as_ref())?;
        let fork = r.fork("a", "draft")?;
        assert!(is_locked(&base), "after fork");

        fs::write(&fork, "new\n")?;
        let fork = lock(&fork)?;
        assert!(matches!(r.commit("a", "draft"), Err(Error::Busy)));
        assert!(is_locked(&base) && is_locked(&fork), "after commit");
        assert!(matches!(r.discard("a", "draft"), Err(Error::Busy)));
        drop(r);
        assert!(is_locked(&base) && is_locked(&fork), "after discard");
        Ok(())
    });
}

#[test]
fn signal_handling_umask_and_current_directory_are_left_alone() {
    in_own_process(|| {
        let state = || {
            let status = proc_lines("status", &["SigBlk", "SigIgn", "SigCgt", "Umask"])?;
            io::Result::Ok((status, std::env::current_dir()?))
        };
        let before = state()?;
        let mut r = ForkRegistry::init(".")?;
        fs::write(r.fork("a", "draft")?, "new\n")?;
        r.commit("a", "draft")?;
        assert_eq!(state()?, before);
        Ok(())
    });
}

#[test]
fn descriptors_that_the_caller_closes_are_really_closed() {
    in_own_process(|| {
        let (mut reader, writer) = io::pipe()?;
        let mut r = ForkRegistry::init(".")?;
        r.fork("a", "draft")?;
        drop(writer);
        rustix::fs::fcntl_setfl(&reader, rustix::fs::OFlags::NONBLOCK).unwrap();
        assert_eq!(io::Read::read(&mut reader, &mut [0])?, 0);
        Ok(())
    });
}

#[test]
fn holders_are_named_by_a_call_of_their_own() {
    let p = Project::with(&[("a", "old\n")]);
    let holder = Holder::reading(&p, "a");
    let found = forkfs::holders(&[p.path("a")]).unwrap();
    assert_eq!(found.iter().map(|found| found.pid).collect::<Vec<_>>(), [holder.pid()]);
}
