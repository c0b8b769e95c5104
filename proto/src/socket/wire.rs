//! How values become bytes.
//!
//! Integers are little-endian. A list is a count and its items. A record is a length and its fields,
//! so it can grow at its end: a reader skips fields that it does not know, and gives the default to
//! those that the writer did not know.

use std::fmt;

use bytes::{Buf, BufMut};

/// Bytes that are no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

impl fmt::Display for Malformed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the message is malformed")
    }
}

impl std::error::Error for Malformed {}

pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn get(input: &mut &[u8]) -> Result<Self, Malformed>;
}

macro_rules! integers {
    ($($type:ty, $put:ident, $get:ident;)*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.$put(*self);
            }

            fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
                input.$get().map_err(|_| Malformed)
            }
        }
    )*};
}

integers! {
    u8, put_u8, try_get_u8;
    u16, put_u16_le, try_get_u16_le;
    u32, put_u32_le, try_get_u32_le;
    u64, put_u64_le, try_get_u64_le;
}

impl Wire for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn get(_: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(())
    }
}

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        u8::from(*self).put(out);
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        u8::get(input)?.try_into().map_err(|_| Malformed)
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        self.iter().for_each(|item| item.put(out));
    }

    /// It grows with the items that are there, not with the count that is claimed.
    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        (0..get_length(input)?).map(|_| T::get(input)).collect()
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_length(self.len(), out);
        out.put_slice(self.as_bytes());
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        str::from_utf8(get_sized(input)?).map(str::to_owned).map_err(|_| Malformed)
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        bool::get(input)?.then(|| T::get(input)).transpose()
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_ok().put(out);
        match self {
            Ok(value) => value.put(out),
            Err(error) => error.put(out),
        }
    }

    fn get(input: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(if bool::get(input)? { Ok(T::get(input)?) } else { Err(E::get(input)?) })
    }
}

/// A length that does not fit makes a message that no frame takes.
fn put_length(length: usize, out: &mut Vec<u8>) {
    u32::try_from(length).unwrap_or(u32::MAX).put(out);
}

fn get_length(input: &mut &[u8]) -> Result<usize, Malformed> {
    let length = u32::get(input)? as usize;
    if length <= input.len() { Ok(length) } else { Err(Malformed) }
}

pub(super) fn put_sized(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let mut content = Vec::new();
    fill(&mut content);
    put_length(content.len(), out);
    out.put_slice(&content);
}

pub(super) fn get_sized<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let length = get_length(input)?;
    input.split_off(..length).ok_or(Malformed)
}

pub(super) fn get_field<T: Wire + Default>(input: &mut &[u8]) -> Result<T, Malformed> {
    if input.is_empty() { Ok(T::default()) } else { T::get(input) }
}

/// Defines records. New fields go last.
macro_rules! records {
    ($($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$about])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        impl wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                wire::put_sized(out, |out| { $(self.$field.put(out);)* });
            }

            fn get(input: &mut &[u8]) -> Result<Self, wire::Malformed> {
                let fields = &mut wire::get_sized(input)?;
                Ok(Self { $($field: wire::get_field(fields)?,)* })
            }
        }
    )*};
}

/// Defines enumerations of one byte. A code that the reader does not know becomes the default.
macro_rules! codes {
    ($($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $case:ident = $code:literal,)* })*) => {$(
        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $case = $code,)* }

        impl wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                (*self as u8).put(out);
            }

            fn get(input: &mut &[u8]) -> Result<Self, wire::Malformed> {
                Ok(match u8::get(input)? {
                    $($code => Self::$case,)*
                    _ => Self::default(),
                })
            }
        }
    )*};
}

/// What a frame carries: a kind, and fields that can grow as a record's do.
pub trait Message: Sized {
    fn kind(&self) -> u16;
    fn put_fields(&self, out: &mut Vec<u8>);
    /// `None` for a kind that this release does not know.
    fn decode(kind: u16, fields: &[u8]) -> Result<Option<Self>, Malformed>;
}

macro_rules! messages {
    ($($(#[$about:meta])* $name:ident {
        $($(#[$doc:meta])* $kind:literal $case:ident $({ $($field:ident: $type:ty),* })?,)*
    })*) => {$(
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $case $({ $($field: $type),* })?,)* }

        impl wire::Message for $name {
            fn kind(&self) -> u16 {
                match self { $(Self::$case { .. } => $kind,)* }
            }

            fn put_fields(&self, out: &mut Vec<u8>) {
                match self { $(Self::$case $({ $($field),* })? => { $($($field.put(out);)*)? })* }
            }

            fn decode(kind: u16, mut fields: &[u8]) -> Result<Option<Self>, wire::Malformed> {
                Ok(match kind {
                    $($kind => Some(Self::$case $({ $($field: wire::get_field(&mut fields)?),* })?),)*
                    _ => None,
                })
            }
        }
    )*};
}
