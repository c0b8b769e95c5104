//! Set-id bits and times, with the lower filesystem as the oracle.

use super::View;

/// Writes through a mapping whose descriptor is closed, and says whether `stat` shows that at once.
const MAPPED_WRITE: &str = r#"
import ctypes, os, sys
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
size, shared, read_write, sync = ctypes.c_size_t(4096), 1, 3, 4
for name in sys.argv[1:]:
    file = os.open(name, os.O_RDWR | os.O_CREAT)
    os.ftruncate(file, 4096)
    os.utime(file, (1, 1))
    pages = ctypes.c_void_p(libc.mmap(None, size, read_write, shared, file, ctypes.c_long(0)))
    os.close(file)
    try:
        # It returns once the mount has dealt with the close, and with the events of the lower directory.
        os.getxattr(".", os.environ["SETTLE"])
    except OSError:
        pass
    before = os.stat(name).st_mtime
    ctypes.memset(pages, 1, 1)
    libc.msync(pages, size, sync)
    libc.munmap(pages, size)
    print(before == 1, os.stat(name).st_mtime > 1)
"#;

#[test]
fn as_root_set_id_bits_go_and_stay_as_they_do_below() {
    needs!(Fuse, Root, Program("python3"));
    let v = View::of(&[]);
    v.p.chmod("..", 0o755);
    v.sh("chmod 755 .; mkdir -m 755 ../plain");
    let python = v.p.program("python3").args(["-c", include_str!("set_id.py")]);
    let differences = python.arg(v.p.outside("plain")).arg(v.path("")).ok().text();
    assert!(differences == "compared\n", "below, and in the mount:\n{differences}");
}

#[test]
fn write_through_a_mapping_moves_mtime_as_it_does_below() {
    needs!(Fuse, Program("python3"));
    let v = View::of(&[("old", "old")]);
    v.sh("mkdir ../plain; echo old >../plain/old");
    let [below, mounted] = [v.p.outside("plain"), v.path("")].map(|dir| {
        let python = v.p.program("python3").args(["-c", MAPPED_WRITE, "old", "new"]);
        python.env("SETTLE", forkfs::mount::ASK_SETTLE).current_dir(dir).ok().text()
    });
    assert_eq!(mounted, below);
}
