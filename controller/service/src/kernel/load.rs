//! Loads the checked-in object for this kernel, and attaches its programs.

use std::error::Error;
use std::{fmt, fs, io};

use aya::programs::{Program, ProgramError};
use aya::{Btf, BtfError, Ebpf, EbpfLoader, Endianness};
use forkfs_proto::maps::{BLOCK_SLOTS, MOST_BLOCKS_ORDER};

use super::programs::Programs;
use super::{Settings, btf};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/forkfs.o");
const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";

/// Programs and their targets. `closed` comes before `opened`, and `moving` before `moved`.
const TARGETS: [(&str, &str); 8] = [
    ("request", ""),
    ("pass_descriptors", "task_file"),
    ("pass_mappings", "task_vma"),
    ("closed", "security_file_free"),
    ("opened", "security_file_open"),
    ("received", "security_file_receive"),
    ("moving", "__d_move"),
    ("moved", "__d_move"),
];

/// Descriptors come first, so that a file which is mapped and then closed is seen by one of them.
pub const PASSES: [&str; 2] = ["pass_descriptors", "pass_mappings"];

/// Why the programs cannot be used, and what to do about it.
#[derive(Debug)]
pub struct LoadError(String);

impl LoadError {
    pub(super) fn new(message: impl Into<String>) -> Self {
        LoadError(message.into())
    }

    fn refusal(action: &str, error: &(dyn Error + 'static)) -> Self {
        let cause = std::iter::successors(Some(error), |&error| error.source()).last();
        let cause = cause.unwrap_or(error);
        tracing::debug!("cannot {action}: {error}");
        let is_denied = cause.downcast_ref::<io::Error>().and_then(io::Error::raw_os_error);
        let way_out = if is_denied == Some(libc::EPERM) {
            "run the service as root, outside any container or lockdown that forbids BPF"
        } else {
            "the programs need Linux 6.1 or later, built with BTF and function tracing"
        };
        LoadError(format!("cannot {action}: {cause}; {way_out}"))
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl Error for LoadError {}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        LoadError(format!("cannot set up the BPF programs: {error}"))
    }
}

/// Also says why the gate is not loaded, if it is not.
pub fn load(settings: &Settings) -> Result<(Programs, Result<(), String>), LoadError> {
    let bytes = fs::read(KERNEL_BTF)
        .map_err(|error| LoadError::refusal(&format!("read {KERNEL_BTF}"), &error))?;
    let mut ebpf = create_maps(settings, &bytes)?;
    let btf = Btf::parse(&bytes, Endianness::default())
        .map_err(|error| LoadError::refusal(&format!("parse {KERNEL_BTF}"), &error))?;
    for (name, target) in TARGETS {
        attach(&mut ebpf, name, target, &btf)
            .map_err(|error| LoadError::refusal(&format!("load the BPF program {name}"), &error))?;
    }
    let gate_support =
        if settings.gate { load_gate(&mut ebpf, &btf) } else { Err("it is switched off".into()) };
    Ok((Programs::new(ebpf)?, gate_support))
}

fn create_maps(settings: &Settings, btf: &[u8]) -> Result<Ebpf, LoadError> {
    let offsets = btf::offsets(btf).map_err(|missing| {
        LoadError(format!("{KERNEL_BTF} lacks {missing}; this kernel is not supported"))
    })?;
    // With blocks half full on average, the chance that one overflows is negligible.
    let per_block = BLOCK_SLOTS / 2;
    let most_holders = settings.most_holders.clamp(2, per_block << MOST_BLOCKS_ORDER);
    let blocks = most_holders.div_ceil(per_block).next_power_of_two();
    EbpfLoader::new()
        .btf(None)
        .override_global("OFFSETS", &offsets, true)
        .override_global("MOST_HOLDERS", &most_holders, true)
        .override_global("BLOCK_COUNT", &blocks, true)
        .map_max_entries("BLOCKS", blocks)
        .load(OBJECT)
        .map_err(|error| LoadError::refusal("create the BPF maps", &error))
}

/// Loads a program, and attaches it if it is to run all the time.
fn attach(ebpf: &mut Ebpf, name: &str, target: &str, btf: &Btf) -> Result<(), ProgramError> {
    match ebpf.program_mut(name) {
        Some(Program::FEntry(hook)) => {
            hook.load(target, btf).and_then(|()| hook.attach().map(drop))
        }
        Some(Program::FExit(hook)) => hook.load(target, btf).and_then(|()| hook.attach().map(drop)),
        Some(Program::Lsm(gate)) => gate.load(target, btf),
        Some(Program::Iter(pass)) => pass.load(target, btf),
        Some(Program::RawTracePoint(request)) => request.load(),
        _ => Err(ProgramError::UnexpectedProgramType),
    }
}

fn load_gate(ebpf: &mut Ebpf, btf: &Btf) -> Result<(), String> {
    attach(ebpf, "gate", "file_post_open", btf).map_err(|error| match error {
        ProgramError::Btf(BtfError::UnknownBtfTypeName { .. }) => {
            "the kernel lacks the hook file_post_open; use Linux 6.9 or later, with CONFIG_BPF_LSM"
                .to_owned()
        }
        error => LoadError::refusal("load the gate's BPF program", &error).0,
    })
}
