//! The layouts that the BPF programs and the service share. `docs/internals/ebpf.md` explains their use.
//!
//! Both sides are built together, so nothing here is versioned. Every structure is plain integers
//! without padding. A `u64` named after a kernel object is that object's address.

macro_rules! fields {
    ($($name:ident = $path:literal,)*) => {
        /// A member of a kernel structure that the programs read.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Field {
            $(#[doc = $path] $name,)*
        }

        impl Field {
            /// Every field in order, with the structure's name and the members that lead to it.
            pub const ALL: &[(Field, &str)] = &[$((Field::$name, $path),)*];
        }
    };
}

fields! {
    BackingDentry = "backing_file.user_path.dentry",
    BackingMount = "backing_file.user_path.mnt",
    CredUser = "cred.euid",
    DentryHashLink = "dentry.d_hash.pprev",
    DentryInode = "dentry.d_inode",
    DentryName = "dentry.d_name.name",
    DentryNameHash = "dentry.d_name.hash",
    DentryParent = "dentry.d_parent",
    DentrySuperblock = "dentry.d_sb",
    FileDentry = "file.f_path.dentry",
    FileFlags = "file.f_flags",
    FileInode = "file.f_inode",
    FileMode = "file.f_mode",
    FileMount = "file.f_path.mnt",
    FilesTable = "files_struct.fdt",
    InodeGeneration = "inode.i_generation",
    InodeLinks = "inode.i_nlink",
    InodeLocks = "inode.i_flctx",
    InodeMode = "inode.i_mode",
    InodeNumber = "inode.i_ino",
    InodeReaders = "inode.i_readcount",
    InodeSuperblock = "inode.i_sb",
    InodeWriters = "inode.i_writecount",
    LocksLeases = "file_lock_context.flc_lease",
    MappingFile = "vm_area_struct.vm_file",
    MountRoot = "vfsmount.mnt_root",
    MountSuperblock = "vfsmount.mnt_sb",
    SuperblockDepth = "super_block.s_stack_depth",
    TableFiles = "fdtable.fd",
    TableLength = "fdtable.max_fds",
    TaskCommand = "task_struct.comm",
    TaskCred = "task_struct.real_cred",
    TaskFiles = "task_struct.files",
    TaskLeader = "task_struct.group_leader",
    TaskMemory = "task_struct.mm",
    TaskProcess = "task_struct.tgid",
    TaskStart = "task_struct.start_boottime",
}

impl Field {
    /// Whether a kernel may lack the field. Its offset is then 0.
    pub fn is_optional(self) -> bool {
        matches!(self, Field::BackingDentry | Field::BackingMount)
    }
}

/// The offset in bytes of each [`Field`] in the running kernel.
pub type Offsets = [u32; Field::ALL.len()];

/// The filter has 2 to this power bits.
pub const FILTER_ORDER: u32 = 20;

/// Mixes an address down to `order` bits.
pub const fn scatter(address: u64, order: u32) -> u32 {
    (address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - order)) as u32
}

/// The filter's bit for a watched inode, its superblock, or a gated dentry.
pub const fn filter_bit(address: u64) -> u32 {
    scatter(address, FILTER_ORDER)
}

/// The number of holders that one block of the table has room for.
pub const BLOCK_SLOTS: u32 = 64;
/// The table has at most 2 to this power blocks.
pub const MOST_BLOCKS_ORDER: u32 = 12;
/// How many ancestors of a file are looked at before giving up.
pub const DEEPEST: u32 = 4096;
/// The longest path that is reported.
pub const LONGEST_PATH: usize = 2048;
/// The room that one name needs, with its terminator.
pub const NAME_ROOM: usize = 256;

/// What the service can ask of the program `request`, with the arguments that follow.
#[derive(Clone, Copy, Debug)]
#[repr(u64)]
pub enum Request {
    /// `descriptor`: replies with a [`Description`].
    Describe,
    /// `bit, value`: sets or clears a bit of the filter.
    Filter,
    /// `descriptor`: starts a watch, whose bits are already in the filter.
    Watch,
    /// `inode`: ends its watch, if it has one.
    Unwatch,
    /// `descriptor, block`: replies with a [`Found`] for each holder, from that block on. Returns
    /// the block to go on from, [`DONE`] or [`FAILED`].
    List,
    /// Returns [`DONE`] if no pass over the tasks is due. Otherwise one counts as begun.
    BeginPass,
    /// The pass that was begun has seen every task.
    EndPass,
    /// `closes`: a hook has missed events. Unsettles every watch, and for closes empties the table.
    Distrust,
    /// `dentry`: returns 1 if the gated dentry is displaced, and has an opener yet to be refused.
    Expecting,
    /// `thread`: removes its [`Mark`].
    Unmark,
}

impl Request {
    #[inline(always)]
    pub fn from_code(code: u64) -> Option<Request> {
        use Request::*;
        [Describe, Filter, Watch, Unwatch, List, BeginPass, EndPass, Distrust, Expecting, Unmark]
            .into_iter()
            .find(|&request| request as u64 == code)
    }
}

/// A request's result when there is nothing more to do.
pub const DONE: u32 = u32::MAX - 1;
/// A request's result when it could not be met.
pub const FAILED: u32 = u32::MAX;

/// The programs' counts. `W` is a 64-bit word: atomic for them, plain for the service.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Counts<W = u64> {
    /// Holders in the table now.
    pub held: W,
    /// Holders ever entered.
    pub entered: W,
    /// Holders that found the table full.
    pub dropped: W,
    /// Files with more than [`DEEPEST`] ancestors.
    pub too_deep: W,
    /// Moves between directories on watched filesystems.
    pub moves: W,
    /// Opens that the gate sent back.
    pub redirects: W,
    /// Passes over the tasks begun.
    pub passes: W,
}

/// What the kernel knows of a descriptor.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Description {
    pub dentry: u64,
    pub inode: u64,
    /// The inode of the directory that the dentry is in.
    pub parent: u64,
    pub superblock: u64,
    pub number: u64,
    pub generation: u32,
    pub name_hash: u32,
    /// Opens of the inode for reading only.
    pub readers: u32,
    /// Opens of the inode for writing.
    pub writers: u32,
    pub mode: u16,
    /// Not 0 if the inode has a lease.
    pub leased: u16,
    /// The asking process, in the initial pid namespace.
    pub asker: u32,
}

/// One open file.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Holder {
    pub dentry: u64,
    /// When the process started, in nanoseconds since boot.
    pub started: u64,
    pub command: [u8; 16],
    pub pid: u32,
    pub uid: u32,
    pub flags: u64,
}

impl Holder {
    pub const READ: u64 = 1;
    pub const WRITE: u64 = 2;
    pub const EXECUTE: u64 = 4;
    /// A stacked filesystem opened this file beneath one of its own. A mapping keeps only this one.
    pub const BACKING: u64 = 8;
}

/// A holder in a reply. It is followed by the names on its path, last first, each ending in NUL.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Found {
    pub holder: Holder,
    pub file: u64,
    /// Not 0 if the names are not to be used: the path is too long, or has been unlinked.
    pub pathless: u64,
}

/// A gate, kept under its dentry.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Gate {
    pub inode: u64,
    /// The inode of the directory that has the file's name.
    pub parent: u64,
    /// The inode of the directory that the file is displaced to.
    pub slot_directory: u64,
    /// In nanoseconds of the monotonic clock.
    pub expires: u64,
    /// Not 0 once an open of the displaced file has been let through.
    pub admitted: u64,
}

/// Kept under a thread's id, from when the gate refuses it until it next completes an open.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Mark {
    /// The gate's `parent`.
    pub parent: u64,
    /// In nanoseconds of the monotonic clock.
    pub made: u64,
}
