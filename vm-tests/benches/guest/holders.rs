//! Asking for holders, on an idle machine and on a crowded one, against a scan of `/proc`.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use forkfs_proto::Connection;
use rustix::fs::AtFlags;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::daemon::Daemon;
use crate::figure::{Figure, Target, median, seconds};
use crate::{file, locate};

const ROUNDS: usize = 3;
const QUESTIONS: usize = 300;
const PROCESSES: usize = 2000;
/// Each process's own opens: 45 of an unwatched file, and 5 under another watch.
const OPENS: [usize; 2] = [45, 5];

pub fn measure(root: &Path) -> Vec<Figure> {
    let (_daemon, mut service) = Daemon::start(root);
    let (asked, tree) = (file(root, "tree/src/file"), root.join("tree"));
    let others = [file(root, "unwatched/file"), file(root, "other/file")];
    let _held = File::open(&asked).unwrap();
    let mut watch = |path: &Path| service.holders(&[locate(path).as_fd()], true).unwrap();
    assert!([&tree, &root.join("other")].iter().all(|path| watch(path)[0].is_ok()));

    let rounds = [(); ROUNDS].map(|()| {
        let idle = [&asked, &tree].map(|path| ask(&mut service, path));
        let crowd = Crowd::gather(&others.each_ref().map(|path| path.as_path()));
        let crowded = [&asked, &tree].map(|path| ask(&mut service, path));
        let scan = seconds(|| assert!(scan(&asked) >= 1));
        drop(crowd);
        (idle, crowded, scan)
    });
    let figures = |(case, what): (usize, &str)| {
        let faster = rounds.map(|(_, crowded, scan)| scan / crowded[case]);
        let growth = rounds.map(|(idle, crowded, _)| crowded[case] / idle[case]);
        let work = format!("holders of {what}, among 100,000 descriptors");
        [
            Figure::new(format!("{work}: times faster than a scan"), faster, Target::AtLeast(1e3)),
            Figure::new(format!("{work}: time over idle"), growth, Target::AtMost(1.2)),
        ]
    };
    ["a file", "a tree"].into_iter().enumerate().flat_map(figures).collect()
}

/// The time of one request, through the socket.
fn ask(service: &mut Connection, path: &Path) -> f64 {
    let file = locate(path);
    let mut once = || service.holders(&[file.as_fd()], false).unwrap().remove(0).unwrap();
    median((0..QUESTIONS).map(|_| seconds(|| assert_eq!(once().list.len(), 1))))
}

/// Counts the file's descriptors, as `fuser` would find them.
fn scan(path: &Path) -> usize {
    let wanted = path.metadata().map(|it| (it.dev(), it.ino())).unwrap();
    let count = |process: fs::DirEntry| {
        let directory = File::open(process.path().join("fd")).ok()?;
        let entries = rustix::fs::Dir::read_from(&directory).ok()?.map_while(Result::ok);
        let stat = |name: &_| rustix::fs::statat(&directory, name, AtFlags::empty()).ok();
        let found = entries.filter_map(|entry| stat(&entry.file_name().to_owned()));
        Some(found.filter(|it| (it.st_dev, it.st_ino) == wanted).count())
    };
    fs::read_dir("/proc").unwrap().map_while(Result::ok).filter_map(count).sum()
}

struct Crowd(Vec<Pid>);

impl Crowd {
    fn gather(paths: &[&Path; 2]) -> Crowd {
        let member = |_| {
            let opens = paths.iter().zip(OPENS).flat_map(|(it, n)| std::iter::repeat_n(it, n));
            let _inherited: Vec<_> = opens.map(|path| File::open(path).unwrap()).collect();
            fork_sleeper()
        };
        Crowd((0..PROCESSES).map(member).collect())
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.0.iter().for_each(|&pid| kill_process(pid, Signal::KILL).unwrap());
        self.0.iter().for_each(|&pid| _ = waitpid(Some(pid), WaitOptions::empty()).unwrap());
    }
}

#[allow(unsafe_code)]
fn fork_sleeper() -> Pid {
    // SAFETY: the child does nothing but wait to be killed.
    unsafe {
        match libc::fork() {
            0 => loop {
                libc::pause();
            },
            pid => Pid::from_raw(pid.max(0)).expect("cannot fork"),
        }
    }
}
