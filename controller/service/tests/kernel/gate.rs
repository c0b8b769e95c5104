//! The gate. These tests play the engine's part: lease, gate, exchange.
//!
//! Those in `working` need a kernel that has the gate.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::thread::{self, JoinHandle};

use forkfs_service::kernel::Gate;

use crate::scene::Scene;
use crate::sys;

const NAME: &str = "tree/file";

fn gate(scene: &Scene) -> Gate {
    let [file, parent, slots] = [NAME, "tree", "outside"].map(|name| scene.locate(name));
    scene.kernel().gate(file.as_fd(), parent.as_fd(), slots.as_fd()).unwrap()
}

fn append(path: &Path, text: &str) -> io::Result<()> {
    File::options().append(true).open(path)?.write_all(text.as_bytes())
}

fn leased(scene: &Scene, name: &str) -> File {
    let file = scene.hold(name);
    assert!(sys::lease(&file));
    file
}

fn await_opener(lease: &File) {
    while !sys::is_lease_wanted(lease) {
        thread::yield_now();
    }
}

/// Leases the file, and returns once a thread that wants to append `+` is waiting for it.
fn stall_appender(scene: &Scene) -> (File, JoinHandle<io::Result<()>>) {
    scene.write(NAME, "old");
    scene.write("outside/slot", "new");
    let (lease, path) = (leased(scene, NAME), scene.path(NAME));
    let appender = thread::spawn(move || append(&path, "+"));
    await_opener(&lease);
    (lease, appender)
}

/// Exchanges and lets the appender go. Returns what the live and the displaced file then hold.
fn finish(scene: &Scene, (lease, appender): (File, JoinHandle<io::Result<()>>)) -> [String; 2] {
    scene.exchange(NAME, "outside/slot");
    drop(lease);
    appender.join().unwrap().unwrap();
    [scene.read(NAME), scene.read("outside/slot")]
}

#[test]
fn a_waiting_opener_is_redirected_wherever_the_kernel_allows() {
    let scene = Scene::new();
    let is_old = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.");
    let is_active = fs::read_to_string("/sys/kernel/security/lsm").unwrap().contains("bpf");
    let stalled = stall_appender(&scene);
    let gate = gate(&scene);
    assert_eq!((gate.opens, gate.redirected), (2, false));
    let outcome = finish(&scene, stalled);
    if is_active && !is_old {
        assert_eq!(scene.kernel().gate_support(), Ok(()));
        assert_eq!(outcome, ["new+", "old"]);
    } else {
        let reason = scene.kernel().gate_support().unwrap_err();
        assert!(reason.contains(if is_old { "Linux 6.9" } else { "lsm=" }), "{reason}");
        assert_eq!(gate.id, None);
        assert_eq!(outcome, ["new", "old+"]);
    }
}

#[test]
fn a_false_parent_is_refused() {
    let scene = Scene::new();
    scene.write(NAME, "");
    fs::hard_link(scene.path(NAME), scene.path("outside/link")).unwrap();
    let [file, other] = [NAME, "outside"].map(|name| scene.locate(name));
    let error = scene.kernel().gate(file.as_fd(), other.as_fd(), other.as_fd()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EINVAL));
}

mod working {
    use std::collections::BTreeSet;
    use std::os::fd::AsRawFd;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::time::{Duration, Instant};

    use forkfs_service::kernel::Settings;

    use super::*;

    #[test]
    fn a_gate_keeps_its_id_until_it_is_removed() {
        let scene = Scene::new();
        let stalled = stall_appender(&scene);
        let id = gate(&scene).id.unwrap();
        assert_eq!(gate(&scene).id, Some(id));
        scene.kernel().ungate(id);
        assert_eq!(finish(&scene, stalled), ["new", "old+"]);
    }

    #[test]
    #[ignore = "waits over a minute"]
    fn a_forgotten_gate_expires_and_the_next_one_works() {
        let scene = Scene::with(&Settings::default());
        scene.write(NAME, "");
        gate(&scene);
        scene.await_events(|_| scene.counter("gates") == 0);
        let stalled = stall_appender(&scene);
        gate(&scene);
        assert_eq!(finish(&scene, stalled), ["new+", "old"]);
    }

    #[test]
    fn it_fails_open_when_the_service_goes() {
        let mut scene = Scene::with(&Settings::default());
        let stalled = stall_appender(&scene);
        gate(&scene).id.unwrap();
        scene.unload();
        assert_eq!(finish(&scene, stalled), ["new", "old+"]);
    }

    #[test]
    fn only_the_displaced_name_is_redirected_and_no_open_fails() {
        let mut scene = Scene::new();
        [NAME, "bound"].iter().for_each(|name| scene.write(name, "old"));
        scene.write("outside/slot", "new");
        fs::hard_link(scene.path(NAME), scene.path("outside/link")).unwrap();
        scene.mount(&["-o", "bind", NAME], "bound");
        let (located, before) = (scene.locate(NAME), scene.counter("redirects"));
        gate(&scene);
        assert_eq!(scene.read(NAME), "old");
        scene.exchange(NAME, "outside/slot");
        assert_eq!([NAME, "outside/link", "bound"].map(|it| scene.read(it)), ["new", "old", "old"]);
        assert_eq!(scene.counter("redirects"), before);

        // These lead to the displaced file again, and pass on the second try.
        for name in ["outside/slot", &format!("/proc/self/fd/{}", located.as_raw_fd())] {
            assert_eq!([scene.read(name), scene.read(name)], ["old", "old"]);
        }
        assert_eq!(scene.counter("redirects"), before + 4);
        assert!(!gate(&scene).redirected);
    }

    /// A gate outlives its file, and the kernel soon gives the same addresses to another. An open
    /// that has made a file can't be tried again.
    #[test]
    fn a_new_file_in_the_place_of_a_gated_one_is_not_refused() {
        let scene = Scene::new();
        sys::stay_on_one_processor();
        for round in 0..20 {
            scene.write(NAME, "");
            gate(&scene);
            // Unlinking would keep the dentry for its old name, were the file not open.
            let open = scene.hold(NAME);
            fs::remove_file(scene.path(NAME)).unwrap();
            drop(open);
            // The memory is free after a grace period.
            thread::sleep(Duration::from_millis(100));
            File::create_new(scene.path(&format!("outside/{round}"))).unwrap();
        }
    }

    #[test]
    fn a_truncating_opener_leaves_the_displaced_file_whole() {
        let scene = Scene::new();
        scene.write(NAME, "old");
        scene.write("outside/slot", "new");
        let (lease, path) = (leased(&scene, NAME), scene.path(NAME));
        let writer = thread::spawn(move || fs::write(path, "mine"));
        await_opener(&lease);
        gate(&scene);
        assert_eq!(finish(&scene, (lease, writer)), ["mine", "old"]);
    }

    /// An opener holds up commits for only a second, so a round that was slower proves nothing.
    #[test]
    fn an_opener_on_its_way_is_reported_and_never_refused_twice() {
        let is_quick = (0..20).any(|_| {
            let scene = Scene::new();
            sys::stay_on_one_processor();
            let (first, appender) = stall_appender(&scene);
            let (second, start) = (leased(&scene, "outside/slot"), Instant::now());
            gate(&scene);
            scene.exchange(NAME, "outside/slot");
            assert!(!gate(&scene).redirected, "the committer's own lease was taken for an opener");
            // The appender is free to go on, but gets no time to.
            let before_refusal = sys::urgently(|| {
                drop(first);
                gate(&scene).redirected
            });
            await_opener(&second);
            let after_refusal = gate(&scene).redirected;
            let is_quick = start.elapsed() < Duration::from_secs(1);
            assert!(!is_quick || before_refusal && after_refusal);
            assert_eq!(finish(&scene, (second, appender)), ["old", "new+"]);
            is_quick
        });
        assert!(is_quick);
    }

    #[test]
    fn a_holder_of_the_displaced_file_does_not_hold_up_the_next_commit() {
        let scene = Scene::new();
        scene.write("outside/slot", "new");
        let _held = scene.hold(NAME);
        gate(&scene);
        scene.exchange(NAME, "outside/slot");
        assert!(!gate(&scene).redirected);
    }

    /// Replaces the file by a copy, unless someone is in the way.
    fn try_commit(scene: &Scene, slot: &str) -> bool {
        let lease = scene.hold(NAME);
        if !sys::lease(&lease) {
            return false;
        }
        scene.write(slot, &io::read_to_string(&lease).unwrap());
        let is_clear = !gate(scene).redirected && !sys::is_lease_wanted(&lease);
        if is_clear {
            scene.exchange(NAME, slot);
        }
        is_clear
    }

    /// Returns the lines that it wrote.
    fn append_until(stop: &AtomicBool, path: &Path, seed: u64) -> Vec<String> {
        let (mut random, mut lines) = (fastrand::Rng::with_seed(seed), Vec::new());
        while !stop.load(Relaxed) {
            lines.push(format!("{seed}.{}", lines.len()));
            append(path, &format!("{}\n", lines[lines.len() - 1])).unwrap();
            thread::sleep(Duration::from_micros(random.u64(..6000)));
        }
        lines
    }

    #[test]
    fn appenders_that_race_commits_lose_nothing() {
        let (scene, stop) = (Scene::new(), &AtomicBool::new(false));
        scene.kernel().gate_support().unwrap();
        scene.write(NAME, "");
        let (path, before) = (&scene.path(NAME), scene.counter("redirects"));
        let written = thread::scope(|scope| {
            let appenders = [1, 2].map(|seed| scope.spawn(move || append_until(stop, path, seed)));
            let mut commits = 0;
            while commits < 300 || commits < 20_000 && scene.counter("redirects") < before + 10 {
                commits += u32::from(try_commit(&scene, &format!("outside/{commits}")));
            }
            stop.store(true, Relaxed);
            appenders.map(|appender| appender.join().unwrap()).concat()
        });
        let live = scene.read(NAME);
        let live: BTreeSet<_> = live.lines().collect();
        let lost: Vec<_> = written.iter().filter(|line| !live.contains(line.as_str())).collect();
        assert!(lost.is_empty(), "lost {lost:?} of {}", written.len());
        assert!(scene.counter("redirects") >= before + 10, "the appenders hardly raced");
    }
}
