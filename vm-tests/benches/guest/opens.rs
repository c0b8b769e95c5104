//! What the programs add to an open and a close.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use forkfs_service::kernel::{Kernel, Settings};
use rustix::fs::{Mode, OFlags};

use crate::figure::{Figure, Target, median, seconds};
use crate::{file, locate};

const ROUNDS: usize = 9;
const BATCHES: usize = 60;
const BATCH: usize = 100;
const NAME: &str = "project/src/module/file";

pub fn measure(root: &Path) -> Vec<Figure> {
    let path = |top: &Path| CString::new(file(top, NAME).into_os_string().into_vec()).unwrap();
    let tops = [root.join("unwatched"), "/tmp/opens/unwatched".into(), root.join("watched")];
    let paths = tops.each_ref().map(|top| path(top));
    let held: Vec<_> = (0..100).map(|n| file(root, &format!("watched/{n}"))).collect();
    let _held: Vec<_> = held.iter().map(|path| File::open(path).unwrap()).collect();
    let [tree, gated, slots] = [&tops[2], &held[0], root].map(locate);

    let rounds = [(); ROUNDS].map(|()| {
        let without = paths.each_ref().map(|path| cost(path));
        let kernel = Kernel::load(&Settings::default()).unwrap();
        kernel.watch(tree.as_fd()).unwrap();
        kernel.settle().unwrap();
        let [beside, elsewhere, watched] = [0, 1, 2].map(|n| cost(&paths[n]) / without[n]);
        kernel.gate(gated.as_fd(), tree.as_fd(), slots.as_fd()).unwrap().id.unwrap();
        [beside, elsewhere, cost(&paths[0]) / without[0], watched]
    });
    let cases = [
        ("an unwatched file beside a watch", Target::AtMost(1.1)),
        ("an unwatched file on another filesystem", Target::AtMost(1.1)),
        ("an unwatched file, in the minute after a commit", Target::AtMost(1.1)),
        ("a watched file", Target::None),
    ];
    let figure = |(case, (what, target))| {
        let work = format!("open and close of {what}: time over no programs");
        Figure::new(work, rounds.map(|ratios: [f64; 4]| ratios[case as usize]), target)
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
