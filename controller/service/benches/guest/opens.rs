//! What the programs add to an open and a close.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::time::Duration;

use forkfs_service::kernel::{Kernel, Settings};
use rustix::fs::{Mode, OFlags};

use crate::figure::{Figure, Target, median, seconds};
use crate::{file, locate};

const ROUNDS: usize = 9;
const BATCHES: usize = 60;
const BATCH: usize = 100;
const NAME: &str = "project/src/module/file";

pub fn measure(root: &Path) -> Vec<Figure> {
    let cases = [
        ("an unwatched file, beside a watch", root.join("unwatched"), Target::AtMost(1.1)),
        ("an unwatched file, on another filesystem", "/tmp/a/b".into(), Target::AtMost(1.1)),
        ("a watched file", root.join("watched"), Target::None),
    ];
    let path = |top: &Path| CString::new(file(top, NAME).into_os_string().into_vec()).unwrap();
    let paths = cases.each_ref().map(|case| path(&case.1));
    let costs = || paths.each_ref().map(|path| cost(path));
    let held: Vec<_> = (0..100).map(|n| file(root, &format!("watched/{n}"))).collect();
    let _held: Vec<_> = held.iter().map(|path| File::open(path).unwrap()).collect();

    let rounds = [(); ROUNDS].map(|()| {
        // The kernel detaches the last round's programs in the background.
        std::thread::sleep(Duration::from_millis(500));
        let without = costs();
        let kernel = Kernel::load(&Settings::default()).unwrap();
        kernel.watch(locate(&root.join("watched")).as_fd()).unwrap();
        kernel.settle().unwrap();
        (costs(), without)
    });
    let figure = |(case, (work, _, target))| {
        let ratios = rounds.map(|(with, without)| with[case as usize] / without[case as usize]);
        Figure::new(format!("open and close of {work}: time over no programs"), ratios, target)
    };
    (0_u8..).zip(cases).map(figure).collect()
}

/// Loading takes seconds, in which an emulated processor's speed drifts by more than the programs
/// cost. So the unit is a `stat` of the same path, which no hook sees, timed in between.
fn cost(path: &CStr) -> f64 {
    let batch = |call: &dyn Fn()| seconds(|| (0..BATCH).for_each(|_| call()));
    let open = || drop(rustix::fs::open(path, OFlags::RDONLY, Mode::empty()).unwrap());
    let stat = || _ = rustix::fs::stat(path).unwrap();
    median((0..BATCHES).map(|_| batch(&open) / batch(&stat)))
}
