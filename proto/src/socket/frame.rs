//! One message on a stream socket. Nothing here blocks, so both ends share it.
//!
//! ```text
//! "fk"  version: u16  kind: u16  descriptors: u16  length: u32  fields: length bytes
//! ```
//!
//! The descriptors travel with the first byte. The version changes only if an old reader would
//! misread a message: new kinds and new fields need no new one.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use bytes::{Buf, BufMut};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use super::message::{MOST_GATES, Reason, Refusal};
use super::wire::Message;

pub const VERSION: u16 = 1;
/// Room for the longest command line and environment that Linux starts a program with.
pub const MOST_BYTES: usize = 8 << 20;
pub const MOST_DESCRIPTORS: usize = 3 * MOST_GATES;

const MAGIC: [u8; 2] = *b"fk";
const HEADER_BYTES: usize = 12;
/// A frame's buffer grows by this much, so that a length that is only claimed costs nothing.
const STEP: usize = 16 << 10;
/// For all the descriptors that Linux passes in one call.
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(253));

/// A frame on its way out.
pub struct Outgoing<'a> {
    bytes: Vec<u8>,
    sent: usize,
    descriptors: &'a [BorrowedFd<'a>],
}

impl<'a> Outgoing<'a> {
    pub fn new(message: &impl Message, descriptors: &'a [BorrowedFd<'a>]) -> io::Result<Self> {
        let mut fields = Vec::new();
        message.put_fields(&mut fields);
        check_size(fields.len(), MOST_BYTES, descriptors.len())?;
        let mut bytes = Vec::with_capacity(HEADER_BYTES + fields.len());
        bytes.put_slice(&MAGIC);
        bytes.put_u16_le(VERSION);
        bytes.put_u16_le(message.kind());
        bytes.put_u16_le(descriptors.len() as u16);
        bytes.put_u32_le(fields.len() as u32);
        bytes.put_slice(&fields);
        Ok(Self { bytes, sent: 0, descriptors })
    }

    /// Sends the rest. After `WouldBlock`, call it again.
    pub fn send(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        while self.sent < self.bytes.len() {
            let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
            let mut control = SendAncillaryBuffer::new(&mut space);
            if self.sent == 0 && !self.descriptors.is_empty() {
                control.push(SendAncillaryMessage::ScmRights(self.descriptors));
            }
            let rest = [IoSlice::new(&self.bytes[self.sent..])];
            let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
            self.sent += sendmsg(socket, &rest, &mut control, flags)?;
        }
        Ok(())
    }
}

/// A frame on its way in. It never reads past its own end.
pub struct Incoming {
    bytes: Vec<u8>,
    most_bytes: usize,
    pub descriptors: Vec<OwnedFd>,
}

struct Header {
    kind: u16,
    descriptors: usize,
    length: usize,
}

impl Incoming {
    pub fn new(most_bytes: usize) -> Self {
        Self { bytes: Vec::new(), most_bytes, descriptors: Vec::new() }
    }

    pub fn has_begun(&self) -> bool {
        !self.bytes.is_empty()
    }

    /// Reads once, and says whether the frame is whole. After `WouldBlock`, call it again. Any other
    /// error is the stream's end; one that is the sender's fault holds a [`Refusal`].
    pub fn receive(&mut self, socket: BorrowedFd<'_>) -> io::Result<bool> {
        let missing = self.missing()?;
        self.read(socket, missing.min(STEP))?;
        check_size(0, 0, self.descriptors.len())?;
        Ok(self.missing()? == 0)
    }

    /// The message in a whole frame. The stream goes on after an error here.
    pub fn message<M: Message>(&self) -> Result<M, Refusal> {
        let malformed = |message: String| Refusal::new(Reason::Malformed, message);
        let Header { kind, descriptors, .. } =
            self.header()?.ok_or_else(|| malformed("the message is cut short".into()))?;
        let came = self.descriptors.len();
        if descriptors != came {
            return Err(malformed(format!("{descriptors} descriptors were stated; {came} came")));
        }
        let message = M::decode(kind, &self.bytes[HEADER_BYTES..]);
        message.map_err(|cause| malformed(cause.to_string()))?.ok_or_else(|| {
            Refusal::new(Reason::Unsupported, format!("this release knows no message {kind}"))
        })
    }

    fn missing(&self) -> io::Result<usize> {
        let Some(header) = self.header().map_err(io::Error::other)? else {
            return Ok(HEADER_BYTES - self.bytes.len());
        };
        check_size(header.length, self.most_bytes, header.descriptors)?;
        Ok(HEADER_BYTES + header.length - self.bytes.len())
    }

    fn header(&self) -> Result<Option<Header>, Refusal> {
        let Some(header) = self.bytes.get(..HEADER_BYTES) else { return Ok(None) };
        let Some(mut header) = header.strip_prefix(&MAGIC) else {
            return Err(Refusal::new(Reason::Malformed, "that is no forkfs message"));
        };
        let version = header.get_u16_le();
        if version != VERSION {
            let message = format!("a message of version {version} came to version {VERSION}");
            return Err(Refusal::new(Reason::Unsupported, message));
        }
        let (kind, descriptors) = (header.get_u16_le(), header.get_u16_le().into());
        Ok(Some(Header { kind, descriptors, length: header.get_u32_le() as usize }))
    }

    fn read(&mut self, socket: BorrowedFd<'_>, most: usize) -> io::Result<()> {
        let (mut chunk, mut space) = (vec![0; most], [MaybeUninit::uninit(); CONTROL_BYTES]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
        let received = recvmsg(socket, &mut [IoSliceMut::new(&mut chunk)], &mut control, flags)?;
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                self.descriptors.extend(descriptors);
            }
        }
        self.bytes.put_slice(&chunk[..received.bytes]);
        if received.flags.contains(ReturnFlags::CTRUNC) {
            Err(beyond_limit("the receiver has no room for more descriptors".into()))
        } else if received.bytes == 0 {
            Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"))
        } else {
            Ok(())
        }
    }
}

fn check_size(bytes: usize, most_bytes: usize, descriptors: usize) -> io::Result<()> {
    if bytes > most_bytes {
        Err(beyond_limit(format!("a message of {bytes} bytes is over the limit of {most_bytes}")))
    } else if descriptors > MOST_DESCRIPTORS {
        Err(beyond_limit(format!("a message takes at most {MOST_DESCRIPTORS} descriptors")))
    } else {
        Ok(())
    }
}

fn beyond_limit(message: String) -> io::Error {
    io::Error::other(Refusal::new(Reason::Limit, message))
}
