//! The kernel back end, beside its lower filesystem, overlayfs and the FUSE back end.
//!
//! Each side has a tree of its own, the same. In a round they take turns at short batches.

use std::ffi::CString;
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, Mode, OFlags, RawDir, openat, statat, unlinkat};

use crate::figure::{Figure, Target, median, seconds};
use crate::{directory, file};

const ROUNDS: usize = 7;
const BATCHES: usize = 16;
const DIRECTORIES: usize = 20;
const FILES: usize = 50;
const BIG: u64 = 16 << 20;
const SIDES: [&str; 4] = ["native", "overlayfs", "fuse", "kernel"];
const NATIVE: usize = 0;
const OVERLAY: usize = 1;
const FUSE: usize = 2;
const KERNEL: usize = 3;

struct Side {
    root: File,
    big: File,
}

fn run(words: &[&str], dir: &Path) {
    let status = Command::new(words[0]).args(&words[1..]).current_dir(dir).status().unwrap();
    assert!(status.success(), "{words:?}");
}

/// Returns where it is shown.
fn set_up(top: &Path, names: &[String]) -> PathBuf {
    let (lower, view) = (directory(top, "lower"), directory(top, "view"));
    names.iter().for_each(|name| _ = file(&lower, name));
    match top.file_name().unwrap().to_str().unwrap() {
        "native" => return lower,
        "overlayfs" => {
            let _ = ["upper", "work"].map(|name| directory(top, name));
            run(
                &[
                    "mount",
                    "-t",
                    "overlay",
                    "-o",
                    "lowerdir=lower,upperdir=upper,workdir=work",
                    "none",
                    "view",
                ],
                top,
            );
        }
        backend => run(&["forkfs", "--quiet", "mount", "--backend", backend, "lower", "view"], top),
    }
    view
}

fn upcalls() -> f64 {
    let table = fs::read_to_string("/proc/self/mountstats").unwrap();
    table.split_once("upcalls=").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

/// The time of each side in each round.
fn race(sides: &[Side; 4], batch: impl Fn(&Side, usize)) -> [[f64; 4]; ROUNDS] {
    sides.iter().for_each(|side| batch(side, 0));
    [(); ROUNDS].map(|()| {
        let mut times = [const { Vec::new() }; 4];
        for number in 0..BATCHES {
            // Whoever follows FUSE finds colder caches, so the order changes.
            let mut order = [NATIVE, OVERLAY, FUSE, KERNEL];
            fastrand::shuffle(&mut order);
            order
                .into_iter()
                .for_each(|side| times[side].push(seconds(|| batch(&sides[side], number))));
        }
        times.map(median)
    })
}

fn ratio(
    work: &str,
    rounds: &[[f64; 4]],
    (over, under): (usize, usize),
    what: &str,
    target: Target,
) -> Figure {
    Figure::new(format!("{work}: {what}"), rounds.iter().map(|it| it[over] / it[under]), target)
}

fn metadata(sides: &[Side; 4], names: &[String]) -> Vec<Figure> {
    let files: Vec<_> = names.iter().map(|name| CString::new(&**name).unwrap()).collect();
    let stat = race(sides, |side, _| {
        files.iter().for_each(|it| _ = statat(&side.root, it, AtFlags::empty()).unwrap())
    });
    let open =
        |side: &Side, path: &_| openat(&side.root, path, OFlags::RDONLY, Mode::empty()).unwrap();
    let opens = race(sides, |side, _| files[..250].iter().for_each(|it| drop(open(side, it))));
    let listings = race(sides, |side, _| {
        for number in 0..DIRECTORIES {
            let (dir, mut buffer) = (
                open(side, &CString::new(format!("src/{number}")).unwrap()),
                [MaybeUninit::uninit(); 8192],
            );
            let (mut entries, mut count) = (RawDir::new(dir, &mut buffer), 0);
            while entries.next().transpose().unwrap().is_some() {
                count += 1;
            }
            assert_eq!(count, FILES + 2);
        }
    });
    let figures = |(work, rounds): (&str, [_; ROUNDS])| {
        [
            ratio(work, &rounds, (KERNEL, OVERLAY), "time over overlayfs", Target::AtMost(1.0)),
            ratio(work, &rounds, (KERNEL, NATIVE), "time over native", Target::AtMost(1.2)),
            ratio(work, &rounds, (FUSE, KERNEL), "times faster than FUSE", Target::None),
        ]
    };
    [("warm stat", stat), ("open and close", opens), ("readdir", listings)]
        .into_iter()
        .flat_map(figures)
        .collect()
}

fn data(sides: &[Side; 4]) -> Vec<Figure> {
    let cases = [("sequential", 128 << 10, 8), ("random", 4 << 10, 200)];
    let cases = cases.into_iter().flat_map(|it| [(it, "read"), (it, "write")]);
    let figures = |((pattern, size, count), access): ((&str, u64, u64), &str)| {
        let buffer = std::cell::RefCell::new(vec![7; size as usize]);
        let rounds = race(sides, |side, number| {
            let (mut random, mut buffer) =
                (fastrand::Rng::with_seed(number as u64), buffer.borrow_mut());
            for step in 0..count {
                let block =
                    if pattern == "random" { random.u64(..) } else { number as u64 * count + step };
                let offset = block % (BIG / size) * size;
                match access {
                    "read" => side.big.read_exact_at(&mut buffer, offset).unwrap(),
                    _ => side.big.write_all_at(&buffer, offset).unwrap(),
                }
            }
        });
        let work = format!("{pattern} {access} of {} KiB", size >> 10);
        [
            ratio(&work, &rounds, (NATIVE, KERNEL), "rate over native", Target::AtLeast(0.95)),
            ratio(&work, &rounds, (OVERLAY, KERNEL), "rate over overlayfs", Target::None),
        ]
    };
    cases.flat_map(figures).collect()
}

fn small_files(sides: &[Side; 4]) -> Vec<Figure> {
    let rounds = race(sides, |side, _| {
        let names = (0..20).map(|number| format!("src/0/new{number}"));
        for name in names.clone() {
            let made = openat(
                &side.root,
                name,
                OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
                Mode::RWXU,
            );
            File::from(made.unwrap()).write_all_at(&[7; 4096], 0).unwrap();
        }
        names.for_each(|name| unlinkat(&side.root, name, AtFlags::empty()).unwrap());
    });
    let work = "create, write and delete of 4 KiB";
    vec![
        ratio(work, &rounds, (FUSE, KERNEL), "times faster than FUSE", Target::AtLeast(3.0)),
        ratio(work, &rounds, (KERNEL, OVERLAY), "time over overlayfs", Target::None),
        ratio(work, &rounds, (KERNEL, NATIVE), "time over native", Target::None),
    ]
}

pub fn measure(root: &Path) -> Vec<Figure> {
    run(&["insmod", "/usr/local/bin/forkfs.ko"], root);
    let names: Vec<_> =
        (0..DIRECTORIES * FILES).map(|it| format!("src/{}/file{it}.c", it / FILES)).collect();
    let views = SIDES.map(|side| set_up(&directory(root, side), &names));
    let before = upcalls();
    let sides = views.each_ref().map(|view| {
        fs::write(view.join("big"), vec![1; BIG as usize]).unwrap();
        let big = File::options().read(true).write(true).open(view.join("big")).unwrap();
        big.sync_all().map(|()| Side { root: File::open(view).unwrap(), big }).unwrap()
    });
    let mut figures: Vec<_> = [metadata(&sides, &names), data(&sides), small_files(&sides)]
        .into_iter()
        .flatten()
        .collect();
    figures.push(Figure::new("upcalls in all that", [upcalls() - before], Target::AtMost(0.0)));
    drop(sides);
    run(&["umount", "overlayfs/view"], root);
    ["fuse/view", "kernel/view"]
        .into_iter()
        .for_each(|view| run(&["forkfs", "--quiet", "unmount", view], root));
    run(&["rmmod", "forkfs"], root);
    figures
}
