//! Git's pkt-lines.

use std::io::{self, ErrorKind, Read, Write};

pub const FLUSH: &[u8] = b"0000";
/// What fits in a packet, after its length and the number of its band.
const LONGEST: usize = 65515;

/// `None` for a flush. It reads no further than the packet, since a pack may follow.
pub fn read(input: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut digits = [0; 4];
    input.read_exact(&mut digits)?;
    let length = str::from_utf8(&digits).ok().and_then(|it| usize::from_str_radix(it, 16).ok());
    let mut data = match length {
        Some(0) => return Ok(None),
        Some(length @ 4..) => vec![0; length - 4],
        _ => return Err(io::Error::new(ErrorKind::InvalidData, "that is not git's protocol")),
    };
    input.read_exact(&mut data)?;
    Ok(Some(data))
}

pub fn encode(data: impl AsRef<[u8]>) -> Vec<u8> {
    let data = data.as_ref();
    [format!("{:04x}", data.len() + 4).as_bytes(), data].concat()
}

pub fn write_band(output: &mut impl Write, band: u8, data: &[u8]) -> io::Result<()> {
    data.chunks(LONGEST).try_for_each(|part| output.write_all(&encode([&[band], part].concat())))
}
