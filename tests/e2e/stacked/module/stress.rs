//! Everything at once, in the mount and below it, while the controller is killed again and again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use nix::libc;
use rustix::fs::{CWD, RenameFlags};

use crate::stacked::{View, eventually};

/// What racing for a name can come to, and what a dead controller adds.
const EXPECTED: &[i32] = &[
    libc::ENOENT,
    libc::EEXIST,
    libc::ENOTEMPTY,
    libc::EINVAL,
    libc::ESTALE,
    libc::ELOOP,
    libc::ENOTCONN,
];
/// Maps files until its input ends. Nobody shortens one, so no page of a mapping can go.
const MAPPER: &str = r#"
import mmap, os, random, select, sys
maps = 0
while not select.select([sys.stdin], [], [], 0)[0]:
    try:
        with open(f"{random.choice(['on', 'off'])}/{random.choice('pq')}/{random.randrange(4)}", "r+b") as file:
            mapped = mmap.mmap(file.fileno(), 0)
    except (OSError, ValueError):
        continue
    assert set(mapped[:]) == {ord("x")}
    mapped[0] = ord("x")
    maps += 1
print(maps)
"#;

fn directory(root: &Path, random: &mut fastrand::Rng) -> PathBuf {
    root.join(["on", "off"][random.usize(..2)]).join(["p", "q", "p/q", "q/p"][random.usize(..4)])
}

fn step(root: &Path, random: &mut fastrand::Rng) -> io::Result<()> {
    let dirs = [(); 2].map(|()| directory(root, random));
    let [a, b] = dirs.each_ref().map(|dir| dir.join(random.u8(..4).to_string()));
    let exchange =
        |a: &Path, b: &Path| Ok(rustix::fs::renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE)?);
    let is_whole = |content: Vec<u8>| assert!(content.iter().all(|&byte| byte == b'x'));
    match random.u8(..14) {
        0..4 => File::options().create(true).append(true).open(a)?.write_all(&[b'x'; 100]),
        4 => fs::read(a).map(is_whole),
        5 => fs::read(a.with_file_name(format!("{}#{}", random.u8(..4), random.u8(..3))))
            .map(is_whole),
        6 => fs::rename(a, b),
        7 => exchange(&a, &b),
        8 => fs::remove_file(a),
        9 => fs::hard_link(a, b),
        10 => fs::create_dir_all(&dirs[0]),
        11 => fs::rename(&dirs[0], &dirs[1]),
        12 => exchange(&dirs[0], &dirs[1]),
        _ => fs::read_dir(&dirs[0])?.try_for_each(|entry| entry?.metadata().map(drop)),
    }
}

#[test]
#[ignore = "needs the module"]
fn renames_unlinks_opens_and_mappings_outlive_killed_controllers() {
    let kills = std::env::var("FORKFS_TEST_KILLS").map_or(5, |count| count.parse().unwrap());
    let mut v =
        View::unmounted(&[("on/p/0", "x"), ("on/q/0", "x"), ("off/p/0", "x"), ("off/q/0", "x")]);
    v.p.forkfs("dirmaxv -s 3 on").ok();
    let flags = ["--no-sync", "--show-versions"];
    v.start(v.mount(&flags));
    let mut mapper =
        v.p.program("python3").args(["-c", MAPPER]).current_dir(v.path("")).into_command();
    let piped = std::process::Stdio::piped;
    let mapper = mapper.stdin(piped()).stdout(piped()).spawn().unwrap();
    let (ends, done) = (AtomicBool::new(false), AtomicU64::new(0));
    let roots = [v.path(""), v.path(""), v.path(""), v.path(""), v.p.path("")];
    std::thread::scope(|scope| {
        for (seed, root) in (1..).zip(&roots) {
            let (ends, done, is_below) = (&ends, &done, seed == 5);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                while !ends.load(Relaxed) {
                    match step(root, &mut random) {
                        Ok(()) if is_below => {
                            std::thread::sleep(std::time::Duration::from_millis(20))
                        }
                        Ok(()) => _ = done.fetch_add(1, Relaxed),
                        Err(cause) => {
                            assert!(EXPECTED.contains(&cause.raw_os_error().unwrap()), "{cause}")
                        }
                    }
                }
            });
        }
        let rounds = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for _ in 0..kills {
                let goal = done.load(Relaxed) + 40;
                eventually(|| done.load(Relaxed) >= goal);
                v.kill();
                v.start(v.mount(&flags));
            }
        }));
        ends.store(true, Relaxed);
        rounds.unwrap();
    });
    let mapped = mapper.wait_with_output().unwrap();
    assert!(mapped.status.success() && mapped.stdout != b"0\n", "{mapped:?}");
    let listing = "find on off ! -name '*#*' -printf '%p %i %s %n\\n' | sort";
    assert_eq!(v.sh(listing), v.sh(&format!("cd ../project; {listing}")));
    v.unmount();
}
