//! Debian's kernels, unpacked rather than installed.
//!
//! A kernel's directory in the cache holds `vmlinux`, its `release`, and `modules/NN-NAME` in the order of loading.
//! All are uncompressed, since an emulated processor is slow to decompress.

use std::collections::HashMap;
use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::cache::Cache;
use crate::guest::DISK_DRIVER;
use crate::tool::{self, Run};

/// The filesystems ask for crc32c by name, and a guest has no `modprobe` to answer.
const MODULES: [&str; 12] = [
    "virtio_pci",
    "virtio_console",
    "crc32c_generic",
    "ext4",
    "xfs",
    "btrfs",
    "overlay",
    "fuse",
    "loop",
    "dm_flakey",
    "dm_log_writes",
    DISK_DRIVER,
];

#[derive(Clone, Copy, Hash, ValueEnum, Serialize, Deserialize)]
pub enum Kernel {
    #[value(name = "6.12")]
    V6_12,
    #[value(name = "6.1")]
    V6_1,
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::V6_12 => "6.12",
            Self::V6_1 => "6.1",
        })
    }
}

impl Kernel {
    /// Returns its directory, after downloading it if the cache has none.
    pub(super) fn fetch(self, cache: &Cache) -> Result<PathBuf> {
        let directory = cache.directory.join(format!("linux-{self}"));
        if !directory.exists() {
            let scratch = tempfile::tempdir_in(&cache.directory)?;
            let (release, package) = self.download(scratch.path()).with_context(|| {
                format!(
                    "cannot fetch Linux {self}; it takes Debian 12's sources and `apt-get update`"
                )
            })?;
            let made = scratch.path().join("made");
            fs::create_dir_all(made.join("modules"))?;
            fs::write(made.join("release"), release)?;
            extract_vmlinux(&package, &made.join("vmlinux"))?;
            extract_modules(&package, &made.join("modules"))?;
            fs::rename(made, &directory)?;
        }
        Ok(directory)
    }

    /// Returns the directory to build a module in, after downloading it if the cache has none.
    pub fn fetch_headers(self) -> Result<PathBuf> {
        let cache = Cache::lock()?;
        let kernel = self.fetch(&cache)?;
        let failure = || {
            format!(
                "cannot fetch the headers of Linux {self}; delete {}, and `apt-get update`",
                kernel.display()
            )
        };
        let release = fs::read_to_string(kernel.join("release")).with_context(failure)?;
        let (headers, package) = (kernel.join("headers"), format!("linux-headers-{release}"));
        let build = Path::new("usr/src").join(&package);
        if !headers.exists() {
            let scratch = tempfile::tempdir_in(&cache.directory)?;
            let depends = tool::command("apt-cache")?
                .args(["depends", &package])
                .run()
                .with_context(failure)?;
            let is_part = |word: &&str| {
                word.starts_with("linux-headers-") || word.starts_with("linux-kbuild-")
            };
            for part in depends.split_whitespace().filter(is_part) {
                unpack(part, scratch.path()).with_context(failure)?;
            }
            // It includes the common one by the path that it would be installed at.
            let makefile = scratch.path().join(&build).join("Makefile");
            let text = fs::read_to_string(&makefile).with_context(failure)?;
            fs::write(
                makefile,
                text.replace("/usr/src/", "$(dir $(lastword $(MAKEFILE_LIST)))../"),
            )?;
            fs::rename(scratch.keep(), &headers)?;
        }
        Ok(headers.join(build))
    }

    /// The newest that has headers. While the archive is being updated, the meta-package's may have none.
    fn package_with_headers(self) -> Result<Option<String>> {
        let names = tool::command("apt-cache")?.args(["pkgnames", "linux-"]).run()?;
        let names: Vec<_> = names.lines().collect();
        let image = |headers: &&str| {
            let release = headers.strip_prefix("linux-headers-")?;
            let rest = release.strip_prefix(&format!("{self}."))?.strip_suffix("-amd64")?;
            let number: u32 =
                rest.split('+').next()?.parse().ok().filter(|_| !rest.contains('-'))?;
            let images = ["", "-unsigned"].map(|suffix| format!("linux-image-{release}{suffix}"));
            Some((number, images.into_iter().find(|it| names.contains(&it.as_str()))?))
        };
        Ok(names.iter().filter_map(image).max().map(|it| it.1))
    }

    fn current_package(self) -> Result<String> {
        if let Some(package) = self.package_with_headers()? {
            return Ok(package);
        }
        let meta = match self {
            Self::V6_12 => "linux-image-6.12-amd64",
            Self::V6_1 => "linux-image-amd64",
        };
        let depends = tool::command("apt-cache")?.args(["depends", meta]).run()?;
        let series = format!("linux-image-{self}.");
        let package = depends.split_whitespace().find(|word| word.starts_with(&series));
        Ok(package.with_context(|| format!("{meta} leads to no such kernel"))?.to_owned())
    }

    /// Returns its release, and the files of its package by name.
    fn download(self, scratch: &Path) -> Result<(String, Package)> {
        let package = self.current_package()?;
        let listing = unpack(&package, scratch)?;
        let files = listing.lines().map(|line| scratch.join(line));
        let release = package.trim_start_matches("linux-image-").trim_end_matches("-unsigned");
        Ok((release.to_owned(), files.filter_map(|path| Some((key(&path)?, path))).collect()))
    }
}

/// Returns the paths of its files, one a line.
fn unpack(package: &str, directory: &Path) -> Result<String> {
    eprintln!("fetching {package}");
    let scratch = tempfile::tempdir_in(directory)?;
    tool::command("apt-get")?.args(["download", package]).current_dir(&scratch).run()?;
    let archive = fs::read_dir(&scratch)?.next().context("apt-get left no file")??.path();
    tool::command("dpkg-deb")?.arg("--vextract").arg(archive).arg(directory).run()
}

/// The kernel's image as `vmlinuz`, and each module by its name.
type Package = HashMap<String, PathBuf>;

fn key(path: &Path) -> Option<String> {
    let name = path.file_name()?.to_str()?;
    if name.starts_with("vmlinuz-") {
        return Some("vmlinuz".to_owned());
    }
    Some(name.trim_end_matches(".xz").strip_suffix(".ko")?.replace('-', "_"))
}

/// QEMU boots the ELF file inside a bzImage by its PVH entry point.
fn extract_vmlinux(package: &Package, vmlinux: &Path) -> Result<()> {
    let image = fs::read(package.get("vmlinuz").context("the package has no kernel")?)?;
    let payload = payload(&image).context("the kernel is not a bzImage")?;
    let decompressor = match payload {
        [0xfd, b'7', b'z', ..] => "xz",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
        _ => bail!("the kernel is compressed with neither xz nor zstd"),
    };
    let compressed = vmlinux.with_extension("compressed");
    fs::write(&compressed, payload)?;
    decompress(decompressor, &compressed, vmlinux)?;
    Ok(fs::remove_file(compressed)?)
}

/// The offsets are those of the x86 boot protocol. The last four bytes are a size, and no part of
/// the compressed stream.
fn payload(image: &[u8]) -> Option<&[u8]> {
    let field = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let start = (usize::from(*image.get(0x1f1)?) + 1) * 512 + field(0x248)?;
    image.get(start..start + field(0x24c)?.checked_sub(4)?)
}

fn decompress(program: &str, from: &Path, to: &Path) -> Result<()> {
    let mut command = tool::command(program)?;
    command.arg("-dc").stdin(File::open(from)?).stdout(File::create(to)?).run().map(drop)
}

fn extract_modules(package: &Package, directory: &Path) -> Result<()> {
    let mut order = Vec::new();
    for name in MODULES {
        extract_module(package, name, directory, &mut order)?;
    }
    for (place, name) in order.iter().enumerate() {
        fs::rename(directory.join(name), directory.join(format!("{place:02}-{name}")))?;
    }
    Ok(())
}

fn extract_module(package: &Package, name: &str, to: &Path, order: &mut Vec<String>) -> Result<()> {
    let module = to.join(name);
    // One that the package lacks is built in.
    let Some(source) = package.get(name).filter(|_| !module.exists()) else { return Ok(()) };
    if source.extension().is_some_and(|extension| extension == "xz") {
        decompress("xz", source, &module)?;
    } else {
        fs::copy(source, &module)?;
    }
    for dependency in dependencies(&fs::read(&module)?) {
        extract_module(package, &dependency, to, order)?;
    }
    order.push(name.to_owned());
    Ok(())
}

/// The `.modinfo` section is a run of `key=value` strings.
fn dependencies(module: &[u8]) -> Vec<String> {
    let list = module.split(|&byte| byte == 0).find_map(|text| text.strip_prefix(b"depends="));
    let list = String::from_utf8_lossy(list.unwrap_or_default());
    list.split_terminator(',').map(|name| name.replace('-', "_")).collect()
}
