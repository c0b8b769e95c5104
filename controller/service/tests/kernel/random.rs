//! Random work by several processes. After each step, the holders must be what `/proc` shows.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::OFlags;

use crate::actor::{Cast, Order, SEATS};
use crate::scene::Scene;

const STEPS: usize = 300;
const STEPS_BEFORE_WATCH: usize = 40;
const DIRECTORIES: [&str; 6] = ["tree", "tree/a", "tree/a/b", "tree/c", "outside", "outside/d"];
const NAMES: [&str; 3] = ["x", "y", "z"];

#[test]
fn holders_equal_a_scan_of_proc() {
    for seed in seeds() {
        Play::new(&Scene::new(), "", seed).run();
    }
}

#[test]
fn holders_equal_a_scan_of_proc_on_overlayfs() {
    let mut scene = Scene::new();
    scene.mount_overlay();
    Play::new(&scene, "merged/", seeds()[0]).run();
}

fn seeds() -> Vec<u64> {
    std::env::var("FORKFS_TEST_SEED").map_or(vec![1, 2], |seed| vec![seed.parse().unwrap()])
}

struct Play<'a> {
    scene: &'a Scene,
    prefix: &'a str,
    seed: u64,
    random: Rng,
    cast: Cast,
    has_executed: [bool; SEATS],
    /// Whether something has come from outside the tree since it last settled.
    has_imported: bool,
}

impl<'a> Play<'a> {
    fn new(scene: &'a Scene, prefix: &'a str, seed: u64) -> Self {
        for directory in DIRECTORIES {
            NAMES.iter().for_each(|name| scene.write(&format!("{prefix}{directory}/{name}"), "."));
        }
        let mut path =
            std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect::<Vec<_>>();
        path.retain(|directory| directory.join("cat").exists());
        fs::copy(path[0].join("cat"), scene.path(&format!("{prefix}tree/cat"))).unwrap();
        let (random, cast, has_executed) = (Rng::with_seed(seed), Cast::new(), [false; SEATS]);
        Play { scene, prefix, seed, random, cast, has_executed, has_imported: false }
    }

    fn run(mut self) {
        (0..STEPS_BEFORE_WATCH).for_each(|_| self.step());
        self.scene.watch(&self.name("tree"));
        let mut ever_held = BTreeSet::new();
        for step in 0..STEPS {
            if step == STEPS / 2 {
                self.scene.begin_watch(&self.name("tree/a"));
            }
            ever_held.extend(self.compare(step));
            self.step();
        }
        assert!(ever_held.len() > 8 && ever_held.contains("cat"), "too tame: {ever_held:?}");
        (0..SEATS).for_each(|seat| self.cast.dismiss(seat));
        self.scene.assert_held(&self.name("tree"), &[]);
    }

    fn name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scene.path(&self.name(name))
    }

    fn any_file(&mut self) -> String {
        let directory = self.random.choice(DIRECTORIES).unwrap();
        format!("{directory}/{}", self.random.choice(NAMES).unwrap())
    }

    fn step(&mut self) {
        let (seat, other) = (self.random.usize(..SEATS), self.random.usize(..SEATS));
        if self.has_executed[seat] && self.random.bool() {
            self.has_executed[seat] = false;
            return self.cast.dismiss(seat);
        } else if self.has_executed[seat] {
            return self.rearrange();
        } else if self.cast.pid(seat).is_none() {
            self.cast.hire(seat);
        }
        let pick = self.random.usize(..64);
        let order = match self.random.u32(..20) {
            0..=5 => self.opening(),
            6 => Order::Duplicate(pick),
            7..=10 => Order::Close(pick),
            11 | 12 => Order::Map(pick),
            13 => Order::Unmap(pick),
            14 | 15 if other != seat => {
                self.cast.dismiss(other);
                self.has_executed[other] = false;
                Order::Fork(other)
            }
            16 => {
                self.has_executed[seat] = true;
                Order::Execute(self.path("tree/cat"))
            }
            17 if self.cast.pid(other).is_some() && !self.has_executed[other] => {
                self.cast.order(seat, &Order::Post(pick));
                return self.cast.order(other, &Order::Collect);
            }
            18 => return self.cast.dismiss(seat),
            _ => return self.rearrange(),
        };
        self.cast.order(seat, &order);
    }

    /// Some of these fail.
    fn opening(&mut self) -> Order {
        let is_directory = self.random.u32(..8) == 0;
        let name = self.any_file();
        let name = if is_directory { name.rsplit_once('/').unwrap().0 } else { &name };
        let access = [OFlags::RDONLY, OFlags::RDONLY, OFlags::WRONLY, OFlags::RDWR];
        let extra = [OFlags::empty(), OFlags::CLOEXEC, OFlags::CREATE];
        let flags = self.random.choice(access).unwrap() | self.random.choice(extra).unwrap();
        Order::Open(self.path(name), flags.bits())
    }

    /// Renames a file over another, or makes two directories change places.
    fn rearrange(&mut self) {
        let (from, to) = (self.any_file(), self.any_file());
        if self.random.u32(..4) == 0 {
            self.scene.exchange(&self.name("tree/c"), &self.name("outside/d"));
            self.has_imported = true;
        } else if self.path(&from).exists() {
            self.scene.rename(&self.name(&from), &self.name(&to));
            self.has_imported |= from.starts_with("outside") && to.starts_with("tree");
        }
    }

    fn compare(&mut self, step: usize) -> BTreeSet<String> {
        let context = format!("seed {}, step {step}", self.seed);
        if std::mem::take(&mut self.has_imported) && self.listed("tree").is_none() {
            self.scene.settle();
        }
        let held = self.scan();
        assert_eq!(self.listed("tree"), Some(beneath(&held, &self.path("tree"))), "{context}");
        let file = self.any_file();
        for part in [&file, file.rsplit_once('/').unwrap().0] {
            if part.starts_with("tree") && self.path(part).exists() {
                let expected = Some(beneath(&held, &self.path(part)));
                assert_eq!(self.listed(part), expected, "{context}, {part}");
            }
        }
        beneath(&held, &self.path("tree"))
    }

    fn listed(&self, name: &str) -> Option<BTreeSet<String>> {
        self.scene.held_paths(&self.name(name)).map(BTreeSet::from_iter)
    }

    /// What the actors have open, mapped or running, deleted files apart.
    fn scan(&self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for pid in (0..SEATS).filter_map(|seat| self.cast.pid(seat)) {
            let process = PathBuf::from(format!("/proc/{}", pid.as_raw_pid()));
            let links = fs::read_dir(process.join("fd")).unwrap().map(|it| it.unwrap().path());
            paths.extend(links.chain([process.join("exe")]).map(|it| it.read_link().unwrap()));
            let maps = fs::read_to_string(process.join("maps")).unwrap();
            paths.extend(maps.lines().filter_map(|line| Some(line[line.find('/')?..].into())));
        }
        paths.retain(|path| !path.to_string_lossy().ends_with(" (deleted)"));
        paths
    }
}

fn beneath(paths: &[PathBuf], top: &Path) -> BTreeSet<String> {
    let relative = paths.iter().filter_map(|path| path.strip_prefix(top).ok());
    relative.map(|path| path.to_str().unwrap().to_owned()).collect()
}
