//! Other users of root's mount.

use super::View;
use super::versions::IOCTL;
use crate::invocation::Invocation;
use crate::project::STRANGER;

const GROUP: u32 = 777;

fn shared() -> View {
    let v = View::versioned(9, &[]);
    v.p.chmod("..", 0o755);
    v.sh(&format!("chmod 755 .; mkdir -m 1777 open; mkdir -m 2770 team; chgrp {GROUP} team; mkdir -m 700 closed"));
    v
}

fn stranger(v: &View, script: &str) -> Invocation {
    v.shell(script).by_stranger(&[GROUP])
}

#[test]
fn as_root_others_have_their_own_rights_and_no_more() {
    needs!(Fuse, Root, Program("setfacl"));
    let v = shared();
    v.sh(&format!(
        "echo >closed/a; echo >open/roots; echo >secret; echo >denied; echo >granted; chmod 600 secret granted
        setfacl -m u:{STRANGER}:- denied; setfacl -m u:{STRANGER}:r granted"
    ));
    let forbidden = ["cat closed/a", "cat secret", "cat denied", "echo >new", "echo >open/roots"];
    for script in
        forbidden.into_iter().chain(["rm -f open/roots", "chmod 777 secret", "ln secret open/l"])
    {
        assert!(!stranger(&v, script).run().status.success(), "{script}");
    }
    stranger(&v, "cat granted; touch open/a team/a; mkdir team/d; ln -s a open/s").ok();
    let owners = v.sh("cd ../project; stat -c %u:%g open/a open/s team/a team/d");
    assert_eq!(
        owners,
        format!("{STRANGER}:{STRANGER}\n").repeat(2) + &format!("{STRANGER}:{GROUP}\n").repeat(2)
    );
}

#[test]
fn as_root_write_by_another_clears_set_id_bits() {
    needs!(Fuse, Root);
    let v = shared();
    for script in ["echo >>tool", "echo >tool", "truncate -s 9 tool", "fallocate -l 99 tool"] {
        v.sh("echo x >tool; chmod 6777 tool");
        stranger(&v, script).ok();
        assert_eq!(
            v.p.stat("tool").permissions(),
            std::os::unix::fs::PermissionsExt::from_mode(0o100_777),
            "{script}"
        );
    }
}

#[test]
fn as_root_others_see_only_their_own_versions() {
    needs!(Fuse, Root);
    let v = shared();
    v.sh("mkdir -m 700 open/d; echo secret >open/d/a; rm -r open/d");
    stranger(&v, "mkdir open/d; cat open/d/a#0").exits(1).says("No such file");
    stranger(&v, "rm open/d/a#0").exits(1).says("No such file");
    assert_eq!(stranger(&v, "cd open; echo 1 >own; echo 2 >own; cat own#0").ok().text(), "1\n");
    assert_eq!(v.read("open/d/a#0"), "secret\n");
    v.p.forkfs_locally("versions open/own")
        .current_dir(v.path(""))
        .by_stranger(&[])
        .exits(1)
        .says("belongs to root");
}

#[test]
fn as_root_setting_the_limit_takes_the_right_to_write() {
    needs!(Fuse, Root, Program("python3"));
    let v = shared();
    let set = |dir| {
        v.p.program("python3")
            .args(["-c", IOCTL, dir, "2"])
            .current_dir(v.path(""))
            .by_stranger(&[GROUP])
    };
    set(".").exits(1).says("Permission denied");
    assert_eq!(set("team").ok().text(), "2\n");
}

#[test]
fn as_root_others_are_not_told_of_a_limit_that_the_mount_would_ignore() {
    needs!(Fuse, Root);
    let v = shared();
    let set = v.p.forkfs_locally("dirmaxv -s 3 .").current_dir(v.path("open"));
    set.by_stranger(&[]).exits(1).says("run dirmaxv as root");
    assert!(!v.p.path("open/.forkfs").exists());
}
