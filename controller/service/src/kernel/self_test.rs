//! Proves that each program runs. Attaching proves nothing: it succeeds for an inactive LSM, and
//! for a function that the compiler has inlined into its callers.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use super::sys::Mapping;
use super::{Kernel, LoadError};

const LSM_INACTIVE: &str = "the kernel's BPF LSM is not active; add bpf to the list in \
    /sys/kernel/security/lsm, pass that as lsm= on the kernel's command line, and reboot";

pub fn run(kernel: &mut Kernel) -> Result<(), LoadError> {
    let scratch =
        tempfile::Builder::new().prefix("forkfs-self-test-").tempdir().map_err(|error| {
            LoadError::new(format!("the self-test needs a directory: {error}; set TMPDIR"))
        })?;
    let test = Test::new(kernel, scratch.path())?;
    test.namespace()?;
    test.holders()?;
    if kernel.gate_support.is_ok() {
        kernel.gate_support = match test.gate_redirects() {
            Ok(true) => Ok(()),
            Ok(false) => Err(LSM_INACTIVE.to_owned()),
            Err(error) => Err(format!("its self-test failed: {error}")),
        };
    }
    scratch.close()?;
    kernel.drain()?;
    Ok(kernel.state().programs.restart_counters()?)
}

struct Test<'a> {
    kernel: &'a Kernel,
    outside: &'a Path,
    tree: PathBuf,
}

impl<'a> Test<'a> {
    fn new(kernel: &'a Kernel, outside: &'a Path) -> io::Result<Self> {
        let tree = outside.join("tree");
        fs::create_dir(&tree)?;
        Ok(Test { kernel, outside, tree })
    }

    /// A pass sees only the tasks of its own pid namespace.
    fn namespace(&self) -> Result<(), LoadError> {
        let description = self.kernel.state().programs.describe(locate(&self.tree)?.as_fd())?;
        if description.asker == std::process::id() {
            return Ok(());
        }
        Err(LoadError::new("the service cannot see every process; run it outside any container"))
    }

    /// Never has more than two holders at once, which is the least that the table has room for.
    fn holders(&self) -> Result<(), LoadError> {
        let create = |name| File::create_new(self.tree.join(name));
        let (open, mapping) = (create("open")?, Mapping::new(create("mapped")?.as_fd())?);
        let socket = send(create("sent")?)?;
        let watch = self.kernel.watch(locate(&self.tree)?.as_fd())?;
        self.kernel.settle()?;
        self.expect(Some(&["mapped", "open"]), "files opened before a watch")?;
        drop((open, mapping));
        self.expect(Some(&[]), "closes")?;
        let _held = (receive(&socket)?, create("new")?);
        self.expect(Some(&["new", "sent"]), "opens")?;
        fs::create_dir(self.tree.join("below"))?;
        fs::rename(self.tree.join("new"), self.tree.join("below/new"))?;
        self.expect(Some(&["below/new", "sent"]), "where renames start")?;
        let _moved = File::create_new(self.outside.join("moved"))?;
        fs::rename(self.outside.join("moved"), self.tree.join("moved"))?;
        self.expect(None, "renames")?;
        self.kernel.unwatch(watch);
        Ok(())
    }

    fn expect(&self, expected: Option<&[&str]>, events: &str) -> Result<(), LoadError> {
        let paths = self.kernel.holders(locate(&self.tree)?.as_fd())?.map(|held| {
            let own = held.into_iter().filter(|held| held.pid == std::process::id());
            let mut paths: Vec<_> = own.filter_map(|held| held.path).collect();
            paths.sort();
            paths
        });
        if paths == expected.map(|names| names.iter().map(|&name| name.into()).collect()) {
            return Ok(());
        }
        Err(LoadError::new(format!(
            "the BPF programs are attached, but do not see {events}; this kernel is not supported"
        )))
    }

    fn gate_redirects(&self) -> io::Result<bool> {
        let (name, slot) = (self.tree.join("gated"), self.outside.join("slot"));
        let file = File::create_new(&name)?;
        let (parent, slot_dir) = (locate(&self.tree)?, locate(self.outside)?);
        let gate = self.kernel.gate(file.as_fd(), parent.as_fd(), slot_dir.as_fd())?;
        fs::rename(name, &slot)?;
        File::open(slot)?;
        gate.id.into_iter().for_each(|id| self.kernel.ungate(id));
        Ok(self.kernel.state().programs.counts()?.redirects > 0)
    }
}

fn locate(path: &Path) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

/// Leaves the file open only in the queue of the socket that is returned.
fn send(file: File) -> io::Result<UnixDatagram> {
    let (sender, receiver) = UnixDatagram::pair()?;
    let (files, mut space) = ([file.as_fd()], [MaybeUninit::uninit(); 64]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&files));
    sendmsg(sender, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())?;
    Ok(receiver)
}

fn receive(socket: &UnixDatagram) -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); 64];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    Ok(control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    }))
}
