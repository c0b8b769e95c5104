//! The harness must fail whenever a guest does. This binary is also what the guests run.

use std::env;
use std::process::{Command, Output};

/// Tests for the guests to run, some of which fail.
mod specimen {
    use std::{env, fs};

    #[test]
    #[ignore = "runs in a guest"]
    fn sees_its_surroundings() {
        assert_eq!(env::var("FORKFS_GUEST").unwrap(), "1");
        assert_eq!(env::var("FORKFS_TEST_STRICT").unwrap(), "1");
        assert!(fs::read_to_string("/sys/kernel/security/lsm").unwrap().contains("bpf"));
        assert_eq!(fs::read_dir("/sys/class/net").unwrap().count(), 1, "only the loopback");
        let directory = env::var("FORKFS_TEST_DIR").unwrap();
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        let mount = mounts.lines().find_map(|line| line.split_once(&format!(" {directory} ")));
        let filesystem = mount.unwrap().1.split(' ').next().unwrap();
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        println!("found {filesystem} under {release}");
    }

    #[test]
    #[ignore = "runs in a guest"]
    fn fails() {
        panic!("as it should");
    }
}

fn harness(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_forkfs-vm"));
    command.args(words.split(' '));
    command
}

fn specimen(options: &str, name: &str) -> Output {
    let mut command = harness(options);
    command.arg(env::current_exe().unwrap()).args(["--ignored", "--nocapture", name]);
    command.output().unwrap()
}

fn script(options: &str, text: &str) -> Output {
    harness(options).args(["sh", "-c", text]).output().unwrap()
}

#[track_caller]
fn expect(output: &Output, code: i32, text: &str) {
    let said = String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned();
    assert!(output.status.code() == Some(code) && said.contains(text), "{}\n{said}", output.status);
}

#[test]
fn tree_that_the_guest_would_hide_is_refused() {
    let output = script("run --with-tree /dev/shm", "true");
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("would hide /dev/shm"));
}

#[test]
fn tests_run_on_each_kernel_and_filesystem() {
    for kernel in ["6.12", "6.1"] {
        let output = specimen(&format!("test --kernel {kernel} --fs ext4,xfs,btrfs"), "sees_its");
        for filesystem in ["ext4", "xfs", "btrfs"] {
            expect(&output, 0, &format!("found {filesystem} under {kernel}."));
        }
    }
}

#[test]
fn failed_test_is_named() {
    expect(&specimen("test", "specimen"), 1, "FAILED on Linux 6.12, ext4: specimen::fails\n");
}

#[test]
fn running_no_test_is_a_failure() {
    expect(&specimen("test", "no_such_test"), 1, "no test ran");
    expect(&script("test", "true"), 1, "no test ran");
}

#[test]
fn tests_that_die_are_a_failure() {
    expect(&script("test", "kill -9 $$"), 1, "ended early");
}

#[test]
fn kernel_panic_is_an_error() {
    let text = r#"test "$FORKFS_GUEST" && echo c >/proc/sysrq-trigger"#;
    expect(&script("run", text), 2, "kernel panicked");
}

#[test]
fn hang_is_an_error() {
    expect(&script("run --timeout 1", "sleep 1000"), 2, "hung");
}

#[test]
fn leftover_process_does_not_hold_the_run_up() {
    expect(&script("run --env WORD=done", "sleep 1000 & echo $WORD"), 0, "done");
}

#[test]
fn programs_come_with_their_libraries() {
    expect(&script("run --with zstd", "zstd --version"), 0, "Zstandard");
}

#[test]
fn missing_qemu_is_explained() {
    let mut command = harness("run /bin/sh");
    expect(&command.env("PATH", "/nowhere").output().unwrap(), 2, "install qemu-system-x86");
}

/// A script stands in for QEMU, and has the consoles of one boot after another.
mod boots {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const PANIC: &str = "Kernel panic - not syncing: Fatal exception in interrupt";

    /// Returns what the harness said, and how often it booted.
    fn with_consoles(consoles: &[&str]) -> (Output, usize) {
        // The cache then knows its accelerator, and no trial boot is counted.
        expect(&script("run", "true"), 0, "");
        let dir = tempfile::tempdir().unwrap();
        let (qemu, count) = (dir.path().join("qemu-system-x86_64"), dir.path().join("count"));
        for (index, console) in consoles.iter().enumerate() {
            fs::write(dir.path().join((index + 1).to_string()), console).unwrap();
        }
        let text =
            r#"here=${0%/*}; echo >>"$here/count"; cp "$here/$(wc -l <"$here/count")" console"#;
        fs::write(&qemu, format!("#!/bin/sh\n{text}\n")).unwrap();
        fs::set_permissions(&qemu, fs::Permissions::from_mode(0o755)).unwrap();
        let path = format!("{}:{}", dir.path().display(), env::var("PATH").unwrap());
        let output = harness("run true").env("PATH", path).output().unwrap();
        (output, fs::read(count).unwrap().len())
    }

    #[test]
    fn panic_before_init_is_tried_again_but_not_for_ever() {
        let (output, boots) = with_consoles(&[PANIC; 4]);
        expect(&output, 2, "panicked before init started; boot 3 of 3 follows");
        assert_eq!(boots, 3);
    }

    #[test]
    fn any_other_end_of_a_boot_is_a_failure() {
        let after_init = format!("forkfs-vm: init has started\r\n{PANIC}");
        for console in [&after_init, "Kernel panic - not syncing: Attempted to kill init!", ""] {
            let (output, boots) = with_consoles(&[PANIC, console]);
            expect(&output, 2, "did not boot");
            assert_eq!(boots, 2, "{console}");
        }
    }
}

mod power_cuts {
    use std::fs;

    use serde_json::Value;
    use tempfile::TempDir;

    use super::*;

    const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/power-cut");

    fn crash(keep: &TempDir, words: &str) -> Output {
        let mut command = harness(&format!("crash --prepare prepare.sh {words}"));
        command.current_dir(EXAMPLE).arg("--keep").arg(keep.path()).output().unwrap()
    }

    /// Returns its path.
    fn write_script(directory: &TempDir, text: &str) -> String {
        let path = directory.path().join("script");
        fs::write(&path, text).unwrap();
        path.to_str().unwrap().to_owned()
    }

    #[test]
    fn rename_without_fsync_is_caught_and_the_failure_can_be_reproduced() {
        let keep = TempDir::new().unwrap();
        let output = crash(&keep, "careless.sh check.sh --fs xfs --subsets 0 --json");
        expect(&output, 1, "settings holds 'old', after these marks: saved");
        expect(&output, 1, "settings holds '', after");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let [message, command] =
            ["message", "reproduce"].map(|field| report["failures"][0][field].as_str().unwrap());
        expect(&Command::new("sh").args(["-c", command]).output().unwrap(), 1, message);
    }

    #[test]
    fn rename_with_fsync_passes() {
        let output = crash(&TempDir::new().unwrap(), "careful.sh check.sh --fs ext4 --subsets 1");
        expect(&output, 0, " passed, 0 failed");
    }

    #[test]
    fn workload_that_fails_is_an_error() {
        let keep = TempDir::new().unwrap();
        let script = write_script(&keep, "mark 'two words'; true");
        expect(&crash(&keep, &format!("{script} check.sh --fs ext4")), 2, "not `two words`");
    }

    #[test]
    fn workload_that_hangs_is_an_error() {
        let keep = TempDir::new().unwrap();
        let script = write_script(&keep, "sleep 1000");
        let output = crash(&keep, &format!("{script} check.sh --fs ext4 --timeout 2"));
        expect(&output, 2, "the workload did not finish: it hung");
    }

    #[test]
    fn check_that_cannot_start_is_an_error_and_no_verdict() {
        let keep = TempDir::new().unwrap();
        for (text, said) in [("#!/bin/absent\n", "`#!/bin/absent`"), ("true\r\n", "CRLF")] {
            let script = write_script(&keep, text);
            expect(&crash(&keep, &format!("careful.sh {script} --fs ext4")), 2, said);
        }
    }

    #[test]
    fn killed_run_leaves_no_files() {
        let (keep, scratch) = (TempDir::new().unwrap(), TempDir::new().unwrap());
        let script = write_script(&keep, "sleep 1000");
        let mut command = harness(&format!("crash {script} {script} --fs ext4"));
        let mut run = command.env("TMPDIR", scratch.path()).spawn().unwrap();
        let within_a_minute = |holds: &dyn Fn(Vec<fs::DirEntry>) -> bool| {
            (0..6000).any(|_| {
                std::thread::sleep(std::time::Duration::from_millis(10));
                holds(fs::read_dir(scratch.path()).unwrap().flatten().collect())
            })
        };
        let is_used = |it: &fs::DirEntry| fs::read_dir(it.path()).unwrap().count() > 0;
        let started = within_a_minute(&|entries| entries.iter().any(is_used));
        run.kill().and_then(|()| run.wait()).unwrap();
        assert!(started && within_a_minute(&|entries| entries.is_empty()));
    }

    #[test]
    fn missing_script_is_named() {
        expect(&crash(&TempDir::new().unwrap(), "absent.sh check.sh"), 2, "cannot read absent.sh");
    }
}
