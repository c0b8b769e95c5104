//! A directory to test in, and the loaded programs.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use forkfs_service::kernel::{Events, Held, Inode, Kernel, Settings};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use tempfile::TempDir;

/// Loading takes seconds under emulation, so the tests take turns with one set of programs.
static SHARED: LazyLock<Mutex<Kernel>> = LazyLock::new(|| Mutex::new(load(&Settings::default())));

fn load(settings: &Settings) -> Kernel {
    let is_guest = std::env::var_os("FORKFS_GUEST").is_some_and(|value| value == "1");
    assert!(is_guest, "these tests load BPF programs, so they run only in guests: vm-tests/run");
    Kernel::load(settings).unwrap_or_else(|error| panic!("{error}"))
}

pub struct Scene {
    own: Option<Kernel>,
    mounts: Vec<PathBuf>,
    root: TempDir,
    shared: MutexGuard<'static, Kernel>,
}

impl Scene {
    /// It has the empty directories `tree` and `outside`.
    pub fn new() -> Scene {
        let shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        // Ends the watches of earlier tests, whose directories are gone.
        shared.drain().unwrap();
        let root = tempfile::tempdir_in(std::env::var_os("FORKFS_TEST_DIR").unwrap()).unwrap();
        let scene = Scene { own: None, mounts: Vec::new(), root, shared };
        scene.make_directory("tree");
        scene.make_directory("outside");
        scene
    }

    pub fn with(settings: &Settings) -> Scene {
        let mut scene = Scene::new();
        scene.own = Some(load(settings));
        scene
    }

    pub fn kernel(&self) -> &Kernel {
        self.own.as_ref().unwrap_or(&self.shared)
    }

    /// Drops the programs that [`Scene::with`] loaded.
    pub fn unload(&mut self) {
        self.own = None;
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn make_directory(&self, name: &str) {
        fs::create_dir_all(self.path(name)).unwrap();
    }

    pub fn write(&self, name: &str, content: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn exchange(&self, one: &str, other: &str) {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        renameat_with(CWD, self.path(one), CWD, self.path(other), RenameFlags::EXCHANGE).unwrap();
    }

    /// Opens the file for reading, and makes it first if need be.
    pub fn hold(&self, name: &str) -> File {
        if !self.path(name).exists() {
            self.write(name, "");
        }
        File::open(self.path(name)).unwrap()
    }

    pub fn locate(&self, name: &str) -> OwnedFd {
        rustix::fs::open(self.path(name), OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap()
    }

    /// Watches without settling.
    pub fn begin_watch(&self, name: &str) -> Inode {
        self.kernel().watch(self.locate(name).as_fd()).unwrap()
    }

    pub fn watch(&self, name: &str) -> Inode {
        let inode = self.begin_watch(name);
        self.settle();
        inode
    }

    pub fn settle(&self) {
        self.kernel().settle().unwrap();
    }

    pub fn holders(&self, name: &str) -> Option<Vec<Held>> {
        self.kernel().holders(self.locate(name).as_fd()).unwrap()
    }

    /// The holders' paths, sorted, with `?` for a missing one.
    pub fn held_paths(&self, name: &str) -> Option<Vec<String>> {
        let text = |held: Held| held.path.map_or("?".into(), |it| String::from_utf8(it).unwrap());
        let mut paths: Vec<_> = self.holders(name)?.into_iter().map(text).collect();
        paths.sort();
        Some(paths)
    }

    #[track_caller]
    pub fn assert_held(&self, name: &str, paths: &[&str]) {
        assert_eq!(self.held_paths(name).expect("the answer is unknown"), paths);
    }

    #[track_caller]
    pub fn assert_unknown(&self, name: &str) {
        assert_eq!(self.held_paths(name), None);
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.kernel().counters().into_iter().find(|counter| counter.0 == name).unwrap().1
    }

    /// Waits for the events that `wanted` accepts.
    #[track_caller]
    pub fn await_events(&self, wanted: impl Fn(&Events) -> bool) {
        loop {
            let mut fds = [PollFd::from_borrowed_fd(self.kernel().readiness(), PollFlags::IN)];
            let patience = Timespec { tv_sec: 30, tv_nsec: 0 };
            assert_eq!(poll(&mut fds, Some(&patience)), Ok(1), "the event never came");
            if wanted(&self.kernel().drain().unwrap()) {
                return;
            }
        }
    }

    /// Runs `mount` with the arguments, in the scene's directory.
    pub fn mount(&mut self, arguments: &[&str], target: &str) {
        let mut mount = Command::new("mount");
        mount.args(arguments).arg(self.path(target)).current_dir(self.root.path());
        assert!(mount.status().unwrap().success());
        self.mounts.push(self.path(target));
    }

    /// Mounts an overlay of `lower` on `merged`.
    pub fn mount_overlay(&mut self) {
        ["lower", "upper", "work", "merged"].iter().for_each(|name| self.make_directory(name));
        let options = "lowerdir=lower,upperdir=upper,workdir=work";
        self.mount(&["-t", "overlay", "-o", options, "overlay"], "merged");
    }

    pub fn unmount_last(&mut self) {
        assert!(unmount(&self.mounts.pop().unwrap()));
    }
}

fn unmount(path: &Path) -> bool {
    Command::new("umount").arg(path).status().unwrap().success()
}

impl Drop for Scene {
    fn drop(&mut self) {
        let left = self.mounts.iter().rev().filter(|path| !unmount(path)).count();
        assert!(left == 0 || std::thread::panicking(), "a mount is busy");
    }
}
