//! The service's resident memory, idle and after much work.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use forkfs_proto::Connection;

use crate::daemon::Daemon;
use crate::figure::{Figure, Target};
use crate::{directory, file, locate};

/// A request is about this many files, each of which counts as an operation.
const FILES: usize = 50;
const OPERATIONS: usize = 100_000;

pub fn measure(root: &Path) -> Vec<Figure> {
    let (daemon, mut service) = Daemon::start(root);
    let idle = daemon.resident_megabytes();
    // These fill the tables of watches and gates, which have limits.
    work(&mut service, root, OPERATIONS);
    let before = daemon.resident_megabytes();
    work(&mut service, root, OPERATIONS);
    let growth = daemon.resident_megabytes() / before;
    vec![
        Figure::new("the service's memory, idle: MB", [idle], Target::AtMost(20.0)),
        Figure::new("its memory after 100,000 operations: MB", [before], Target::AtMost(20.0)),
        Figure::new("its memory after 100,000 more: over before", [growth], Target::AtMost(1.05)),
    ]
}

/// Watches new files, asks for their holders, gates them and deletes them.
fn work(service: &mut Connection, root: &Path, operations: usize) {
    const ASKINGS: usize = 8;
    let (parent, slots) = (locate(&directory(root, "tree")), locate(&directory(root, "slots")));
    for _ in 0..operations / (FILES * (ASKINGS + 2)) {
        let paths: Vec<_> = (0..FILES).map(|n| file(root, &format!("tree/{n}"))).collect();
        let files: Vec<_> = paths.iter().map(|path| locate(path)).collect();
        let files: Vec<_> = files.iter().map(AsFd::as_fd).collect();
        assert!(service.watch(&files).unwrap().iter().all(Result::is_ok));
        let _held: Vec<_> = paths.iter().step_by(10).map(|it| File::open(it).unwrap()).collect();
        for _ in 0..ASKINGS {
            assert!(service.holders(&files, false).unwrap().iter().all(Result::is_ok));
        }
        let triples: Vec<_> = files.iter().map(|&it| [it, parent.as_fd(), slots.as_fd()]).collect();
        assert!(service.gate(&triples).unwrap().iter().all(Result::is_ok));
        paths.iter().for_each(|path| std::fs::remove_file(path).unwrap());
    }
}
