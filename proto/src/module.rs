//! What crosses `/dev/forkfs`. `kmod-shim/uapi.h` defines and explains it; each name here is the one there
//! without its prefix, and a test of `forkfs-mount` has a C compiler compare the two.

#![allow(missing_docs)]

use bytes::Buf;
use rustix::ioctl::opcode;

macro_rules! constants {
    ($($name:ident = $value:expr,)*) => {
        $(pub const $name: u32 = $value;)*
        /// Every constant, by name.
        pub const CONSTANTS: &[(&str, u32)] = &[$((stringify!($name), $name),)*];
    };
}

constants! {
    PROTOCOL = 1,
    SUPER_MAGIC = 0x666f_726b,
    PATH_MAX = 0x1_0000,
    REQUEST_MAX = 0x2_1000,
    NAMES_MAX = 0x400_0000,

    OP_FILL = 1,
    OP_LIMIT = 2,
    OP_SET_LIMIT = 3,
    OP_WRITE = 4,
    OP_REMOVE = 5,
    OP_RENAME = 6,
    OP_END = 7,
    OP_CREATED = 8,
    OP_FIND = 9,
    OP_LIST = 10,
    OP_DELETE = 11,
    OP_SETTLE = 12,

    DURABLY = 0x01,
    EMPTIES = 0x02,
    NEW = 0x04,
    IDLE = 0x08,
    EXCHANGE = 0x10,

    UNIFORM = 0x01,
    NO_HISTORY = 0x02,

    LISTENS = 0x01,
    SHOWS_VERSIONS = 0x02,

    IOC_ATTACH = opcode::write::<Attach>(0xf0, 16) as _,
    IOC_REPLY = opcode::write::<Reply>(0xf0, 17) as _,
    IOC_REFRESH = opcode::none(0xf0, 18) as _,
}

/// A structure's name and size, and the name, offset and size of each member.
pub type Layout = (&'static str, usize, &'static [(&'static str, usize, usize)]);

macro_rules! structures {
    ($($name:ident { $($field:ident: $kind:ty,)* })*) => {
        $(
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
            #[repr(C)]
            pub struct $name { $(pub $field: $kind,)* }
        )*
        /// Every structure.
        pub const LAYOUTS: &[Layout] = &[$((
            stringify!($name),
            size_of::<$name>(),
            &[$((stringify!($field), std::mem::offset_of!($name, $field), size_of::<$kind>()),)*],
        ),)*];
    };
}

structures! {
    Name { dir: u64, ino: u64, length: u32, padding: u32, }
    Request { id: u64, op: u32, flags: u32, value: u32, uid: u32, thread: u32, padding: u32, names: [Name; 2], }
    Reply { id: u64, names: u64, names_size: u32, error: u32, value: u32, flags: u32, fd: i32, padding: u32, }
    Attach { protocol: u32, flags: u32, fd: i32, padding: u32, }
}

impl Request {
    /// What one `read` gave: the request and its two paths. `None` if the lengths don't add up.
    pub fn parse(bytes: &[u8]) -> Option<(Self, [&[u8]; 2])> {
        let (mut head, paths) = bytes.split_at_checked(size_of::<Self>())?;
        let id = head.get_u64_ne();
        let [op, flags, value, uid, thread, padding] = [(); 6].map(|()| head.get_u32_ne());
        let names = [(); 2].map(|()| Name {
            dir: head.get_u64_ne(),
            ino: head.get_u64_ne(),
            length: head.get_u32_ne(),
            padding: head.get_u32_ne(),
        });
        let (first, second) = paths.split_at_checked(names[0].length as usize)?;
        let request = Self { id, op, flags, value, uid, thread, padding, names };
        (second.len() == names[1].length as usize).then_some((request, [first, second]))
    }

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}
