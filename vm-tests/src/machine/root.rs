//! The files of a guest: an initramfs that only boots, and a root disk with the programs. The
//! guest reads from the disk just the pages that it runs, however big the programs are.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::guest::boot::VIRTUAL_FILESYSTEMS;
use crate::guest::{INIT, MODULES, PROGRAMS};
use crate::tool::{self, Run};

const DISK_BYTES: u64 = 16 << 30;

/// A directory of the host that stands for the guest's `/`.
pub struct Root(TempDir);

impl Root {
    /// One with a shell, BusyBox's commands, and the users root and nobody.
    pub fn new() -> Result<Self> {
        let root = Self(tempfile::tempdir()?);
        // BusyBox's own shell would prefer its commands to those in PATH.
        root.add_program_at(Path::new("/bin/sh"), Path::new("/bin/sh"))?;
        root.add_program_at(&tool::find("busybox")?, Path::new("/bin/busybox"))?;
        let commands = tool::command("busybox")?.arg("--list").run()?;
        for name in commands.lines().filter(|name| !["sh", "busybox"].contains(name)) {
            symlink("busybox", root.place(&Path::new("/bin").join(name))?)?;
        }
        symlink("../bin", root.place(Path::new("/usr/bin"))?)?;
        root.write("/etc/passwd", "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n")?;
        root.write("/etc/group", "root:x:0:\nnogroup:x:65534:\n")?;
        root.write("/root/.profile", "")?;
        Ok(root)
    }

    /// Puts a program in the guest's `PATH`, and returns its path there.
    pub fn add_program(&self, program: impl AsRef<Path>) -> Result<PathBuf> {
        let source = tool::find(program)?;
        let inside = Path::new(PROGRAMS).join(source.file_name().unwrap_or_default());
        self.add_program_at(&source, &inside)?;
        Ok(inside)
    }

    pub fn add_program_at(&self, source: &Path, inside: &Path) -> Result<()> {
        self.copy(source, inside)?;
        self.add_libraries([source].into_iter())
    }

    pub fn add_tree(&self, tree: &Path) -> Result<()> {
        let tree =
            tree.canonicalize().with_context(|| format!("cannot find {}", tree.display()))?;
        for (_, point) in VIRTUAL_FILESYSTEMS {
            let shown = tree.display();
            ensure!(
                !tree.starts_with(point),
                "the guest's own {point} would hide {shown}; move it elsewhere"
            );
        }
        tool::command("cp")?.arg("-aT").arg(&tree).arg(self.place(&tree)?).run()?;
        let mut find = tool::command("find")?;
        find.arg(&tree)
            .args(["-type", "f", "(", "-perm", "-u+x", "-o", "-name", "*.so", ")", "-print0"]);
        self.add_libraries(find.run()?.split_terminator('\0').map(Path::new))
    }

    fn add_libraries<'p>(&self, programs: impl Iterator<Item = &'p Path>) -> Result<()> {
        let is_lacking = |library: &&PathBuf| self.place(library).is_ok_and(|it| !it.exists());
        libraries(programs)?
            .iter()
            .filter(is_lacking)
            .try_for_each(|library| self.copy(library, library))
    }

    pub fn add_script(&self, inside: &Path, text: &str) -> Result<()> {
        self.write(inside, text)?;
        Ok(fs::set_permissions(self.place(inside)?, Permissions::from_mode(0o755))?)
    }

    fn write(&self, inside: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result<()> {
        let path = self.place(inside.as_ref())?;
        fs::write(&path, content)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
    }

    fn copy(&self, source: &Path, inside: &Path) -> Result<()> {
        let path = self.place(inside)?;
        fs::copy(source, &path).with_context(|| format!("cannot copy {}", source.display()))?;
        Ok(fs::set_permissions(path, Permissions::from_mode(0o755))?)
    }

    /// Makes the directories above a path of the guest, open to all whatever the umask is.
    fn place(&self, inside: &Path) -> Result<PathBuf> {
        let path = self.0.path().join(inside.strip_prefix("/")?);
        ensure!(!inside.iter().any(|part| part == ".."), "{} has `..` in it", inside.display());
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        for directory in path.ancestors().skip(1).take_while(|&above| above != self.0.path()) {
            fs::set_permissions(directory, Permissions::from_mode(0o755))?;
        }
        Ok(path)
    }

    pub(super) fn write_disk(&self, image: &Path) -> Result<()> {
        File::create(image)?.set_len(DISK_BYTES)?;
        let mut mkfs = tool::command("mkfs.ext4")?;
        mkfs.args(["-q", "-N", "16384", "-O", "^has_journal,^metadata_csum,^resize_inode"]);
        mkfs.arg("-d").arg(self.0.path()).arg(image).run().map(drop)
    }
}

pub(super) fn write_initramfs(kernel: &Path, archive: &Path) -> Result<()> {
    let root = Root(tempfile::tempdir()?);
    root.add_program_at(&std::env::current_exe()?, Path::new(INIT))?;
    for module in fs::read_dir(kernel.join("modules"))? {
        let module = module?;
        root.copy(&module.path(), &Path::new(MODULES).join(module.file_name()))?;
    }
    let mut shell = tool::command("sh")?;
    shell.args(["-c", r#""$0" find . -mindepth 1 | "$0" cpio -o -H newc -R 0:0"#]);
    shell.arg(std::path::absolute(tool::find("busybox")?)?).current_dir(root.0.path());
    shell.stdout(File::create(archive)?).run().map(drop)
}

/// A script or a static program has none, and `ldd` fails on it.
fn libraries<'p>(programs: impl Iterator<Item = &'p Path>) -> Result<Vec<PathBuf>> {
    let programs: Vec<_> = programs.collect();
    let output = tool::command("ldd")?.args(&programs).output()?;
    let listing = String::from_utf8_lossy(&output.stdout);
    ensure!(
        !listing.contains("not found"),
        "{} lacks a library:\n{listing}",
        programs[0].display()
    );
    let path = |line: &str| Some(PathBuf::from(&line[line.find('/')?..line.rfind(" (")?]));
    Ok(listing.lines().filter(|line| line.starts_with('\t')).filter_map(path).collect())
}
