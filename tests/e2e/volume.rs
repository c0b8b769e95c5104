//! `storage create`, `mount` and `compact`, on a small host of the test's own.

use std::fs::File;
use std::io::Write;

use crate::invocation::Invocation;
use crate::mounts::{Mount, fill};
use crate::project::{Project, STRANGER, notices};

const MIB: u64 = 1 << 20;

/// The images are on `host`, and the volume is at `host/work`.
struct Scene {
    _host: Mount,
    p: Project,
}

impl Scene {
    fn new(mkfs: &str) -> Self {
        let p = Project::new();
        p.edit("", &format!("truncate -s 420M ../image; {mkfs} -q ../image >/dev/null"));
        let scene = Self { _host: Mount::new(&p, "-o loop ../image", "host"), p };
        scene.outside("storage create host/work --size 300M").ok();
        scene
    }

    fn outside(&self, arguments: &str) -> Invocation {
        self.p.forkfs_locally(arguments).env("FORKFS_VOLUMES", self.p.path("host/volumes"))
    }

    fn forkfs(&self, arguments: &str) -> Invocation {
        self.outside(arguments).current_dir(self.p.path("host/work"))
    }

    fn on_host(&self) -> u64 {
        self.forkfs("storage status").json(0)["volumes"][0]["on_host"].as_u64().unwrap() / MIB
    }

    fn unmount(&self) {
        self.p.program("umount").arg("host/work").ok();
    }

    /// Returns the old content, and the fork's new one.
    fn fork_with_an_edit(&self) -> [Vec<u8>; 2] {
        let contents = [1, 2].map(|byte| vec![byte; 4 * MIB as usize]);
        self.p.write("host/work/a", &contents[0]);
        self.p.write(self.forkfs("fork a try").ok().text().trim_end(), &contents[1]);
        self.p.program("sync").args(["-f", "host/work"]).ok();
        contents
    }
}

#[test]
fn as_root_volume_is_sparse_has_reflinks_and_is_never_formatted_again() {
    needs!(Mounts, Program("mkfs.xfs"));
    let scene = Scene::new("mkfs.ext4");
    assert!(scene.on_host() < 100);
    scene.p.write("host/work/a", "precious\n");
    assert_eq!(scene.forkfs("fork a try").json(0)["forks"][0]["method"], "reflink");
    scene.unmount();
    let again = scene.outside("storage create host/work --size 1G").json(0);
    assert_eq!(again["volumes"][0]["change"], "mounted");
    assert!(notices(&again).contains(&"no_effect"));
    assert_eq!(scene.p.read("host/work/a"), "precious\n");
}

#[test]
fn as_root_volume_is_mounted_again_when_needed_and_takes_no_write_until_then() {
    needs!(Mounts, Program("mkfs.xfs"));
    let scene = Scene::new("mkfs.ext4");
    let [_, new] = scene.fork_with_an_edit();
    scene.unmount();
    assert!(File::create(scene.p.path("host/work/hidden")).is_err());
    scene.p.chmod("..", 0o755);
    scene
        .outside("show host/work/a try")
        .by_stranger(&[])
        .exits(1)
        .says("sudo forkfs storage mount");
    assert_eq!(notices(&scene.outside("commit host/work/a try").json(0)), ["volume_mounted"]);
    assert!(scene.p.bytes("host/work/a") == new);
}

#[test]
fn as_root_compact_gives_free_space_back_and_keeps_the_files() {
    needs!(Mounts, Program("mkfs.xfs"));
    let scene = Scene::new("mkfs.ext4");
    let [old, _] = scene.fork_with_an_edit();
    let before = scene.on_host();
    scene.p.edit("host/work", "head -c 60M /dev/zero >big; sync -f .; rm big; sync -f .");
    assert!(scene.on_host() >= before + 59);
    assert!(
        scene.forkfs("storage compact").json(0)["volumes"][0]["freed"].as_u64() >= Some(59 * MIB)
    );
    scene.unmount();
    scene.outside("storage mount").ok();
    assert!(scene.on_host() <= before + 2 && scene.p.bytes("host/work/a") == old);
}

#[test]
fn as_root_full_volume_loses_nothing() {
    needs!(Mounts, Program("mkfs.xfs"));
    let scene = Scene::new("mkfs.ext4 -m 0");
    let [old, new] = scene.fork_with_an_edit();
    fill(&scene.p.path("host/work/filler"));
    let done = scene.forkfs("commit try").run().status.success();
    assert!(scene.p.bytes("host/work/a") == *if done { &new } else { &old });
    std::fs::remove_file(scene.p.path("host/work/filler")).unwrap();
    if !done {
        scene.forkfs("commit try").ok();
    }
    assert!(scene.p.bytes("host/work/a") == new);
}

/// What `fsync` acknowledged is there after the next mount, and so is a commit that succeeded.
#[test]
fn as_root_full_host_loses_nothing() {
    needs!(Mounts, Program("mkfs.xfs"));
    // The first takes direct writes, and the second is written a page at a time.
    for mkfs in ["mkfs.ext4", "mkfs.ext4 -O ^extent,^64bit"] {
        let scene = Scene::new(mkfs);
        let (p, [old, new]) = (&scene.p, scene.fork_with_an_edit());
        p.edit("host", "head -c 2500K /dev/zero >gap");
        fill(&p.path("host/filler"));
        p.edit("host", "rm gap; sync -f .");

        let block = vec![7; MIB as usize];
        let write = |name: &String| {
            let mut file = File::create(p.path(name))?;
            file.write_all(&block).and_then(|()| file.sync_all())
        };
        let names = (0..200).map(|number| format!("host/work/{number}"));
        let acknowledged: Vec<_> = names.take_while(|name| write(name).is_ok()).collect();
        assert!(acknowledged.len() < 200, "the host never ran out");
        let done = scene.forkfs("commit try").run().status.success();

        p.edit("host", "rm filler; sync -f .");
        scene.unmount();
        scene.outside("storage mount").ok();
        assert!(acknowledged.iter().all(|name| p.bytes(name) == block), "{mkfs}");
        scene.forkfs("recover").ok();
        if !done && p.bytes("host/work/a") == old {
            scene.forkfs("commit try").ok();
        }
        assert!(p.bytes("host/work/a") == new, "{mkfs}");
    }
}

#[test]
fn as_root_bad_requests_make_nothing() {
    needs!(Mounts, Program("mkfs.xfs"));
    let scene = Scene::new("mkfs.ext4");
    scene.p.write("host/taken/file", "precious\n");
    scene.p.chmod("..", 0o755);
    scene.outside("storage create host/taken").exits(1).says("is not empty");
    scene.outside("storage create host/work/inner").exits(1).says("overlaps");
    scene.outside("storage create host/other --size 1M").exits(2).says("300M");
    scene.outside("storage create host/other --size much").exits(2).says("100G");
    scene.outside("storage create host/other").by_stranger(&[STRANGER]).exits(1).says("sudo");
    scene.outside("storage compact host/taken").exits(5).says("is not in a volume");
    assert!(!scene.p.path("host/other").exists());

    // The kernel trusts an image, so one that a user could have written is not mounted.
    scene.unmount();
    scene.p.edit("host/volumes", "chmod 666 */forkfs.img");
    scene.outside("storage mount").exits(1).says("forkfs.img");
}
