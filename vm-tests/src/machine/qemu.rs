//! One QEMU process, with a socket to its monitor and one to the guest's init.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Hardware, Listener};
use crate::guest::{GREETING, KERNEL_ARGUMENT};
use crate::message::{self, Reply, Request};
use crate::tool;

pub const PROGRAM: &str = "qemu-system-x86_64";
/// A snapshot fits only a machine with the same devices, so every guest has this many disks.
const DISKS: usize = 4;
const MONITOR_TIMEOUT: Duration = Duration::from_secs(120);
const PANIC: &str = "Kernel panic";
/// Any oops ends the machine. The rest leaves out work that is slow to emulate: at a random
/// address, for one, a program would be translated anew at each start.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet oops=panic panic=-1 mitigations=off \
    cryptomgr.notests init_on_alloc=0 nowatchdog audit=0 tsc=reliable no_timer_check norandmaps";

#[derive(Clone, Copy, Hash)]
pub enum Accelerator {
    Kvm,
    Tcg,
}

pub enum Origin<'a> {
    Boot { initramfs: &'a Path },
    Snapshot(&'a Path),
}

pub struct Qemu {
    process: Child,
    monitor: BufReader<UnixStream>,
    port: UnixStream,
    logs: TempDir,
}

impl Qemu {
    pub fn start(
        hardware: &Hardware,
        accelerator: Accelerator,
        kernel: &Path,
        origin: Origin,
        disks: &[PathBuf],
    ) -> Result<Self> {
        let logs = tempfile::tempdir()?;
        let (monitor, their_monitor) = UnixStream::pair()?;
        let (port, their_port) = UnixStream::pair()?;
        let mut command = machine(hardware, accelerator, kernel)?;
        add_disks(&mut command, disks)?;
        match origin {
            Origin::Boot { initramfs } => command.arg("-initrd").arg(initramfs),
            Origin::Snapshot(path) => {
                command.env("SNAPSHOT", path).args(["-incoming", r#"exec:cat "$SNAPSHOT""#])
            }
        };
        command.current_dir(logs.path()).stderr(File::create(logs.path().join("qemu"))?);
        command.stdin(OwnedFd::from(their_monitor)).stdout(OwnedFd::from(their_port));
        let process = command.spawn().context("cannot start QEMU")?;
        monitor.set_read_timeout(Some(MONITOR_TIMEOUT))?;
        Ok(Self { process, monitor: BufReader::new(monitor), port, logs })
    }

    pub fn send(&mut self, request: &Request) -> Result<()> {
        message::send(&self.port, request).map_err(|_| self.stopped())
    }

    /// Passes output on until init is done with the boot or with a request.
    pub fn finish(&mut self, limit: Duration, output: Listener) -> Result<i32> {
        let start = Instant::now();
        loop {
            let left = limit.saturating_sub(start.elapsed());
            let reply = if left.is_zero() {
                Err(io::ErrorKind::WouldBlock.into())
            } else {
                self.port.set_read_timeout(Some(left))?;
                message::receive(&self.port)
            };
            match reply {
                Ok(Reply::Output(stream, bytes)) => output(stream, &bytes)?,
                Ok(Reply::Done(done)) => return done.map_err(|error| self.with_logs(&error)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let seconds = limit.as_secs();
                    let what = format!("it hung: no end in {seconds} s; see --timeout");
                    return Err(self.with_logs(&what));
                }
                Err(_) => return Err(self.stopped()),
            }
        }
    }

    pub fn save(mut self, snapshot: &Path) -> Result<()> {
        self.ask("qmp_capabilities", json!({}))?;
        self.ask("stop", json!({}))?;
        self.ask("migrate-set-parameters", json!({ "max-bandwidth": 1u64 << 40 }))?;
        self.ask("migrate", json!({ "uri": "exec:cat >snapshot && touch saved" }))?;
        self.wait_for("query-migrate", "completed")?;
        let start = Instant::now();
        while !self.logs.path().join("saved").exists() {
            ensure!(start.elapsed() < MONITOR_TIMEOUT, self.with_logs("no snapshot was saved"));
            thread::sleep(Duration::from_millis(5));
        }
        let partial = snapshot.with_extension("partial");
        fs::copy(self.logs.path().join("snapshot"), &partial)?;
        Ok(fs::rename(partial, snapshot)?)
    }

    /// Anything sent to the guest before this returns could be lost.
    pub fn resume(&mut self) -> Result<()> {
        self.ask("qmp_capabilities", json!({}))?;
        self.wait_for("query-status", "paused")?;
        self.ask("cont", json!({})).map(drop)
    }

    fn wait_for(&mut self, query: &str, wanted: &str) -> Result<()> {
        loop {
            let answer = self.ask(query, json!({}))?;
            if answer["status"] == wanted {
                return Ok(());
            }
            ensure!(answer["status"] != "failed", "QEMU failed: {answer}");
            thread::sleep(Duration::from_millis(5));
        }
    }

    fn ask(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments }).to_string();
        self.monitor.get_ref().write_all(request.as_bytes()).map_err(|_| self.stopped())?;
        loop {
            let mut line = String::new();
            if !matches!(self.monitor.read_line(&mut line), Ok(1..)) {
                return Err(self.stopped());
            }
            let mut answer: Value = serde_json::from_str(&line)?;
            if let Some(error) = answer.get("error") {
                bail!("QEMU refused `{command}`: {error}");
            }
            if let Some(value) = answer.get_mut("return") {
                return Ok(value.take());
            }
        }
    }

    fn log(&self, name: &str) -> String {
        let bytes = fs::read(self.logs.path().join(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).replace('\r', "")
    }

    /// The line of the panic, if the kernel had one before it started init.
    pub fn panic_before_init(&self) -> Option<String> {
        panic_before_init(&self.log("console")).map(Into::into)
    }

    fn stopped(&self) -> anyhow::Error {
        let panicked = self.log("console").contains(PANIC);
        self.with_logs(if panicked { "the guest's kernel panicked" } else { "the guest stopped" })
    }

    fn with_logs(&self, what: &str) -> anyhow::Error {
        let logs = self.log("console") + &self.log("qemu");
        let lines: Vec<_> = logs.lines().collect();
        let last = &lines[lines.len().saturating_sub(80)..];
        anyhow!("{what}{}", last.iter().flat_map(|line| ["\n  ", line]).collect::<String>())
    }
}

impl Drop for Qemu {
    /// Cuts the power: the guest flushes nothing.
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// An init that is missing, or that dies before its first words, is the fault of the harness.
fn panic_before_init(console: &str) -> Option<&str> {
    let is_ours = [GREETING, "Attempted to kill init", "Unable to mount root", "No working init"];
    let panic = console.lines().find(|line| line.contains(PANIC));
    panic.filter(|_| !is_ours.iter().any(|words| console.contains(words)))
}

fn machine(hardware: &Hardware, accelerator: Accelerator, kernel: &Path) -> Result<Command> {
    let mut command = tool::command("setpriv")?;
    command.args(["--pdeathsig", "KILL"]).arg(tool::find(PROGRAM)?);
    command.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"]);
    command.args(["-nic", "none", "-smp", "2", "-m", &hardware.memory.to_string()]);
    command.args(match accelerator {
        Accelerator::Kvm => ["-accel", "kvm", "-cpu", "host"],
        // With ERMS the guest copies memory by an instruction that is emulated byte by byte.
        Accelerator::Tcg => ["-accel", "tcg,thread=multi", "-cpu", "max,la57=off,erms=off"],
    });
    command.args(["-chardev", "socket,id=monitor,fd=0", "-mon", "monitor,mode=control"]);
    command.args(["-chardev", "socket,id=port,fd=1", "-device", "virtio-serial-pci,max_ports=2"]);
    command.args(["-device", "virtserialport,chardev=port", "-serial", "file:console"]);
    // Makes the kernel reseed its random numbers when a snapshot is resumed.
    command.args(["-device", "vmgenid"]);
    let ((name, value), extra) = (KERNEL_ARGUMENT, hardware.append.join(" "));
    command.arg("-kernel").arg(kernel.join("vmlinux"));
    command.arg("-append").arg(format!("{KERNEL_ARGUMENTS} {name}={value} {extra}"));
    Ok(command)
}

fn add_disks(command: &mut Command, disks: &[PathBuf]) -> Result<()> {
    ensure!(disks.len() <= DISKS, "a guest has room for {} disks", DISKS - 1);
    for index in 0..DISKS {
        let name = format!("disk{index}");
        let backend = match disks.get(index) {
            Some(image) => json!({
                "node-name": name, "driver": "file", "filename": std::path::absolute(image)?,
                "locking": "off", "cache": { "no-flush": true },
            }),
            None => json!({ "node-name": name, "driver": "null-co", "size": 0 }),
        };
        command.arg("-blockdev").arg(backend.to_string());
        command.arg("-device").arg(format!("virtio-blk-pci,drive={name},num-queues=1"));
    }
    Ok(())
}
