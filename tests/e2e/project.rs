//! The fixture: a temporary project folder, with a home directory of its own beside it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::time::SystemTime;

use nix::libc;
use serde_json::Value;
use tempfile::TempDir;

use crate::daemon::{Daemon, NO_SOCKET, ServiceMode};
use crate::invocation::Invocation;

/// A user and group id other than that of whoever runs the tests.
pub const STRANGER: u32 = 54321;

/// Methods take paths relative to the project's root, or absolute ones such as a fork's.
pub struct Project {
    root: PathBuf,
    /// Started by the first program, so that it shares the mounts and filters that the test set up.
    service: Mutex<Option<Daemon>>,
    _sandbox: TempDir,
}

impl Project {
    /// Make the project before opening any file, in each thread that opens files.
    pub fn new() -> Self {
        isolate_descriptors();
        let parent =
            std::env::var_os("FORKFS_TEST_DIR").map_or_else(std::env::temp_dir, Into::into);
        let sandbox = TempDir::with_prefix_in("forkfs-test-", parent).unwrap();
        let root = sandbox.path().canonicalize().unwrap().join("project");
        make_root(&root);
        fs::create_dir(root.with_file_name("home")).unwrap();
        Self { root, service: Mutex::default(), _sandbox: sandbox }
    }

    /// A project that holds these files, given as (path, content).
    pub fn with(files: &[(&str, &str)]) -> Self {
        let project = Self::new();
        for (path, content) in files {
            project.write(path, content);
        }
        project
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    /// A path beside the project, on the same filesystem, removed with it.
    pub fn outside(&self, name: &str) -> PathBuf {
        self.root.with_file_name(name)
    }

    /// Writes in place, making the file and its directories if need be.
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn append(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let file = fs::File::options().append(true).open(self.path(path));
        file.unwrap().write_all(content.as_ref()).unwrap();
    }

    /// Saves as many editors do: writes a new file and renames it over the old one.
    pub fn save_by_rename(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        let temporary = path.with_file_name(".editor.tmp");
        fs::write(&temporary, content).unwrap();
        fs::rename(temporary, path).unwrap();
    }

    #[track_caller]
    pub fn bytes(&self, path: impl AsRef<Path>) -> Vec<u8> {
        let path = self.path(path);
        match fs::read(&path) {
            Ok(bytes) => bytes,
            Err(error) => panic!("cannot read {}: {error}", path.display()),
        }
    }

    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> String {
        String::from_utf8(self.bytes(path)).unwrap()
    }

    #[track_caller]
    pub fn stat(&self, path: impl AsRef<Path>) -> fs::Metadata {
        fs::symlink_metadata(self.path(path)).unwrap()
    }

    pub fn chmod(&self, path: impl AsRef<Path>, mode: u32) {
        fs::set_permissions(self.path(path), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Makes [`STRANGER`] the owner. Needs root.
    pub fn give_away(&self, path: impl AsRef<Path>) {
        chown(self.path(path), Some(STRANGER), Some(STRANGER)).unwrap();
    }

    /// The same for the project, its home and all that is in them.
    pub fn give_all_away(&self) {
        self.program("chown").args(["-R", &format!("{STRANGER}:{STRANGER}"), ".."]).ok();
    }

    pub fn mtime(&self, path: impl AsRef<Path>) -> SystemTime {
        self.stat(path).modified().unwrap()
    }

    pub fn set_mtime(&self, path: impl AsRef<Path>, time: SystemTime) {
        fs::File::open(self.path(path)).unwrap().set_modified(time).unwrap();
    }

    /// Every regular file under `directory`, by relative path, with its content.
    pub fn files_under(&self, directory: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        let top = self.path(directory);
        let mut files = BTreeMap::new();
        let mut pending = vec![top.clone()];
        while let Some(directory) = pending.pop() {
            for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
                let (path, kind) = (entry.path(), entry.file_type().unwrap());
                if kind.is_dir() {
                    pending.push(path);
                } else if kind.is_file() {
                    files.insert(path.strip_prefix(&top).unwrap().into(), self.bytes(&path));
                }
            }
        }
        files
    }

    /// `forkfs` with these space-separated arguments; add others with [`Invocation::arg`].
    pub fn forkfs(&self, arguments: &str) -> Invocation {
        self.program(binary()).args(ServiceMode::of_run().flag()).args(arguments.split_whitespace())
    }

    /// The same, but never in a worker of the service: for a test that observes or confines the
    /// command's own process.
    pub fn forkfs_locally(&self, arguments: &str) -> Invocation {
        match ServiceMode::of_run() {
            ServiceMode::Always => self.program(binary()).args(arguments.split_whitespace()),
            _ => self.forkfs(arguments),
        }
    }

    /// For a thread that has entered a new namespace: the next program starts a service in it.
    pub fn stop_service(&self) {
        self.service.lock().unwrap().take();
    }

    /// What a reboot does to lazy forks. Without root they stay until the tests' namespace ends.
    pub fn unmount_forks(&self) {
        let table = fs::read("/proc/thread-self/mountinfo").unwrap_or_default();
        for line in table.split(|&byte| byte == b'\n').rev() {
            let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
            let is_fork = fields
                .windows(3)
                .any(|it| it[..2] == [&b"-"[..], b"overlay"] && it[2].starts_with(b"forkfs"));
            let point = fields.get(4).map(|point| unescaped(point));
            if let Some(point) =
                point.filter(|it| is_fork && it.starts_with(self.root.parent().unwrap()))
            {
                rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH).ok();
            }
        }
    }

    fn socket(&self) -> PathBuf {
        match ServiceMode::of_run() {
            ServiceMode::Always => {
                self.service.lock().unwrap().get_or_insert_with(Daemon::unhurried).socket()
            }
            ServiceMode::Shared => std::env::var_os("FORKFS_TEST_SOCKET").unwrap().into(),
            _ => NO_SOCKET.into(),
        }
    }

    /// Any program, in the project's root, cut off from the settings of whoever runs the tests.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Invocation {
        let home = self.outside("home");
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| name == "PATH"))
            .env("XDG_CONFIG_HOME", home.join(".config"))
            .env("HOME", home)
            .env("FORKFS_SOCKET", self.socket())
            // So that no process outlives its test.
            .env("FORKFS_UPKEEP", "inline")
            .env("LC_ALL", "C");
        Invocation::new(command)
    }

    /// Forks one file and returns the fork's path.
    #[track_caller]
    pub fn fork(&self, base: impl AsRef<Path>, name: &str) -> PathBuf {
        let document = self.forkfs("fork").arg(base.as_ref()).arg(name).json(0);
        path_of(&document["forks"][0]["path"])
    }

    /// Forks one file, writes `content` to the fork, and returns the fork's path.
    #[track_caller]
    pub fn fork_with(
        &self,
        base: impl AsRef<Path>,
        name: &str,
        content: impl AsRef<[u8]>,
    ) -> PathBuf {
        let fork = self.fork(base, name);
        self.write(&fork, content);
        fork
    }

    /// Forks several files with one command and returns the forks' paths.
    #[track_caller]
    pub fn fork_all(&self, bases: &[impl AsRef<OsStr>], name: &str) -> Vec<PathBuf> {
        let document = self.forkfs("fork").args(bases).arg(name).json(0);
        items(&document["forks"]).iter().map(|fork| path_of(&fork["path"])).collect()
    }

    /// Gives a file new content by way of a fork and a commit.
    #[track_caller]
    pub fn commit(&self, base: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        self.fork_with(&base, "edit", content);
        self.forkfs("commit").arg(base.as_ref()).arg("edit").ok();
    }

    /// The content of each version of a file, oldest first, the live one last.
    #[track_caller]
    pub fn versions(&self, file: impl AsRef<Path>) -> Vec<String> {
        let document = self.forkfs("versions").arg(file.as_ref()).json(0);
        let read = |version: &Value| self.read(path_of(&version["path"]));
        items(&document["versions"]).iter().map(read).collect()
    }

    /// The content of each late version that `check` reports, which must be all that it finds.
    #[track_caller]
    pub fn late_versions(&self) -> Vec<String> {
        let outcome = self.forkfs("check --json").run();
        let document = outcome.document();
        let findings = items(&document["findings"]);
        outcome.exits(i32::from(!findings.is_empty()));
        let read = |finding: &Value| {
            assert_eq!(finding["kind"], "late_version", "{finding}");
            self.read(path_of(&finding["file"]))
        };
        findings.iter().map(read).collect()
    }
}

impl Drop for Project {
    /// Lazy forks would keep the folder from being removed.
    fn drop(&mut self) {
        self.unmount_forks();
    }
}

/// On btrfs it is a subvolume, so that its forks are snapshots.
fn make_root(root: &Path) {
    if rustix::fs::statfs(root.parent().unwrap()).unwrap().f_type == libc::BTRFS_SUPER_MAGIC {
        let made = Command::new("btrfs").args(["subvolume", "create"]).arg(root).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    } else {
        fs::create_dir(root).unwrap();
    }
}

pub fn binary() -> PathBuf {
    std::env::var_os("FORKFS_BIN").map_or_else(|| env!("CARGO_BIN_EXE_forkfs").into(), Into::into)
}

#[track_caller]
pub fn items(array: &Value) -> &[Value] {
    match array {
        Value::Array(items) => items,
        other => panic!("not an array: {other}"),
    }
}

/// Decodes a path from JSON, where it is a string or, if not UTF-8, `{"base64": …}`.
#[track_caller]
pub fn path_of(value: &Value) -> PathBuf {
    use std::os::unix::ffi::OsStrExt;

    use base64::prelude::{BASE64_STANDARD, Engine};

    match (value.as_str(), value["base64"].as_str()) {
        (Some(text), _) => text.into(),
        (_, Some(encoded)) => OsStr::from_bytes(&BASE64_STANDARD.decode(encoded).unwrap()).into(),
        _ => panic!("not a path: {value}"),
    }
}

#[track_caller]
pub fn paths_of(array: &Value) -> Vec<PathBuf> {
    items(array).iter().map(path_of).collect()
}

/// The `kind` of each notice in a document.
#[track_caller]
pub fn notices(document: &Value) -> Vec<&str> {
    let kinds = items(&document["notices"]).iter();
    kinds.map(|notice| notice["kind"].as_str().unwrap()).collect()
}

/// Gives this thread a descriptor table of its own.
///
/// A child holds a copy of its parent's table until it execs. With one table for all tests, a file
/// that one test has just written could stay open in another test's child, and so look busy.
/// `unshare(CLONE_FILES)` does the same, but containers forbid it.
#[allow(unsafe_code)]
fn isolate_descriptors() {
    let (none, flags) = (libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE);
    // SAFETY: no descriptor has that number, so none is closed, and each open one stays valid in
    // this thread. Tests pass descriptors only to threads that they start later, which share them.
    let result = unsafe { libc::syscall(libc::SYS_close_range, none, none, flags) };
    assert_eq!(result, 0, "close_range: {}", std::io::Error::last_os_error());
}

/// The mount table writes white space and backslashes in octal.
fn unescaped(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.map(|part| part.split_at(3)) {
        bytes.push(u8::from_str_radix(str::from_utf8(digits).unwrap(), 8).unwrap());
        bytes.extend(rest);
    }
    <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(bytes).into()
}
