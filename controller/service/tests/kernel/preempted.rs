//! For a guest booted with `preempt=full`. While one task is preempted inside a hook, the kernel
//! skips that hook for the others on its processor.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::scene::Scene;
use crate::sys;

const ENOUGH_MISSES: u64 = 30;

#[test]
fn a_skipped_hook_gives_unknown_and_never_a_wrong_answer() {
    let (scene, stop) = (Scene::new(), AtomicBool::new(false));
    scene.write("tree/file", "");
    scene.make_directory("other");
    scene.watch("tree");
    scene.watch("other");
    sys::stay_on_one_processor();
    let wrong = thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                scene.hold("other/busy");
            }
        });
        let rounds = (0..20_000).take_while(|_| scene.counter("hooks_missed") < ENOUGH_MISSES);
        let wrong = sys::urgently(|| rounds.filter(|_| !is_round_right(&scene)).count());
        stop.store(true, Relaxed);
        wrong
    });
    assert_eq!(wrong, 0);
    assert!(scene.counter("hooks_missed") >= ENOUGH_MISSES, "is the kernel preemptible?");
}

/// Each nap lets the other thread run, and ends by preempting it.
fn is_round_right(scene: &Scene) -> bool {
    let nap = || thread::sleep(Duration::from_micros(500));
    let is_unknown_or = |paths: &[&str]| scene.held_paths("tree").is_none_or(|held| held == paths);
    scene.settle();
    nap();
    let file = scene.hold("tree/file");
    let is_open_right = is_unknown_or(&["file"]);
    scene.settle();
    nap();
    drop(file);
    scene.settle();
    is_open_right && is_unknown_or(&[])
}
