//! Measures the service and the module. It loads code into the kernel, so it runs only in a guest: `vm-tests/bench`.
//!
//! A guest is emulated, so only ratios mean anything. Each is taken round by round, from times that
//! met the same noise.

mod commits;
mod daemon;
mod figure;
mod holders;
mod memory;
mod module;
mod opens;

use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use figure::Figure;
use rustix::fs::{Mode, OFlags};

type Row = fn(&Path) -> Vec<Figure>;

const ROWS: [(&str, Row); 5] = [
    ("opens", opens::measure),
    ("holders", holders::measure),
    ("commits", commits::measure),
    ("memory", memory::measure),
    ("module", module::measure),
];

fn main() {
    let Some(root) = std::env::var_os("FORKFS_GUEST").and(std::env::var_os("FORKFS_TEST_DIR"))
    else {
        return println!("this benchmark runs only in a guest: use vm-tests/bench");
    };
    let chosen: Vec<_> = std::env::args().skip(1).collect();
    if let Some(unknown) = chosen.iter().find(|name| ROWS.iter().all(|row| row.0 != *name)) {
        eprintln!("there is no row {unknown}; there are {:?}", ROWS.map(|row| row.0));
        std::process::exit(2);
    }
    println!("| work | median | spread | target | |\n|---|---|---|---|---|");
    let mut all_met = true;
    for (name, measure) in ROWS {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            for figure in measure(&directory(Path::new(&root), name)) {
                println!("{figure}");
                all_met &= figure.is_met();
            }
        }
    }
    std::process::exit((!all_met).into());
}

fn directory(parent: &Path, name: &str) -> PathBuf {
    let path = parent.join(name);
    fs::create_dir_all(&path).unwrap();
    path
}

/// Makes the file, and the directories above it.
fn file(parent: &Path, name: &str) -> PathBuf {
    let path = parent.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, name).unwrap();
    path
}

fn locate(path: &Path) -> OwnedFd {
    rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap()
}
