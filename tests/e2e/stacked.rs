//! `forkfs mount`. The project is the lower directory, and the mount is beside it.

mod attributes;
mod checkout;
mod engine;
mod lifecycle;
mod module;
mod posix;
mod programs;
mod projection;
mod rights;
mod versions;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use nix::sched::{CloneFlags, unshare};
use rustix::mount::{MountPropagationFlags, mount_change};

use crate::invocation::Invocation;
use crate::needs::is_root;
use crate::project::{Project, items};

pub struct View {
    pub p: Project,
    server: Option<Child>,
}

impl View {
    /// Not mounted yet. Root gets a namespace, so that no other test's can keep a copy of the mount.
    fn unmounted(files: &[(&str, &str)]) -> Self {
        if is_root() && unshare(CloneFlags::CLONE_NEWNS).is_ok() {
            mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
        }
        let p = Project::with(files);
        fs::create_dir(p.outside("view")).unwrap();
        Self { p, server: None }
    }

    fn of(files: &[(&str, &str)]) -> Self {
        Self::unmounted(files).mounted(&[])
    }

    fn versioned(limit: u32, files: &[(&str, &str)]) -> Self {
        let view = Self::of(files);
        view.forkfs(&format!("dirmaxv -s {limit} .")).ok();
        view
    }

    fn mounted(mut self, flags: &[&str]) -> Self {
        self.start(self.mount(flags));
        self
    }

    fn mount(&self, flags: &[&str]) -> Invocation {
        self.p.forkfs("mount project view").args(flags).current_dir(self.p.outside("."))
    }

    fn start(&mut self, mount: Invocation) {
        let log =
            fs::File::options().create(true).append(true).open(self.p.outside("log")).unwrap();
        let mut command = mount.arg("--foreground").into_command();
        let server =
            self.server.insert(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(server.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert!(line.starts_with("mounted"), "{}", self.log());
        if let Ok(backend) = std::env::var("FORKFS_TEST_BACKEND") {
            assert_eq!(self.backend(), backend);
        }
    }

    fn backend(&self) -> &'static str {
        match rustix::fs::statfs(self.path("")).unwrap().f_type {
            nix::libc::FUSE_SUPER_MAGIC => "fuse",
            magic if magic == i64::from(forkfs_proto::module::SUPER_MAGIC) => "kernel",
            _ => "none",
        }
    }

    fn unmount(&mut self) {
        self.p.forkfs("unmount ../view").ok();
        assert!(
            self.server.take().is_none_or(|mut it| it.wait().unwrap().success()),
            "{}",
            self.log()
        );
    }

    fn kill(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.kill().unwrap();
            server.wait().unwrap();
        }
    }

    fn log(&self) -> String {
        self.p.read(self.p.outside("log"))
    }

    fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.p.outside("view").join(path)
    }

    #[track_caller]
    fn read(&self, path: &str) -> String {
        self.p.read(self.path(path))
    }

    fn write(&self, path: &str, content: &str) {
        self.p.write(self.path(path), content);
    }

    /// The error number of reading it.
    #[track_caller]
    fn refusal(&self, path: &str) -> i32 {
        errno(fs::read(self.path(path)))
    }

    /// `forkfs` in the mount's root.
    fn forkfs(&self, arguments: &str) -> Invocation {
        self.p.forkfs(arguments).current_dir(self.path(""))
    }

    fn shell(&self, script: &str) -> Invocation {
        let identity = ["AUTHOR_NAME", "AUTHOR_EMAIL", "COMMITTER_NAME", "COMMITTER_EMAIL"];
        let shell = self.p.program("sh").args(["-euc", script]).current_dir(self.path(""));
        identity.iter().fold(shell, |it, name| it.env(&format!("GIT_{name}"), "a@example.com"))
    }

    /// What a script prints in the mount's root. It must succeed.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let outcome = self.shell(script).run();
        assert!(outcome.status.success(), "{outcome}\n--- log\n{}", self.log());
        outcome.text()
    }

    #[track_caller]
    fn versions(&self, file: &str) -> Vec<String> {
        self.p.versions(self.path(file))
    }

    #[track_caller]
    fn states(&self, paths: &str) -> String {
        let document = self.forkfs(&format!("state {paths}")).json(0);
        let states = items(&document["paths"]).iter().map(|it| it["state"].as_str().unwrap());
        states.collect::<Vec<_>>().join(" ")
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.kill();
        self.p.forkfs("unmount ../view").run();
    }
}

#[track_caller]
fn errno<T>(outcome: std::io::Result<T>) -> i32 {
    outcome.err().expect("it succeeded").raw_os_error().unwrap()
}

/// For what the mount learns of by itself, a moment later.
#[track_caller]
fn eventually(condition: impl Fn() -> bool) {
    let holds = (0..6000).any(|_| {
        condition() || {
            std::thread::sleep(std::time::Duration::from_millis(5));
            false
        }
    });
    assert!(holds);
}
