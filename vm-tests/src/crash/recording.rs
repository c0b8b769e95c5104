//! All that happened to a disk, from empty.
//!
//! dm-log-writes leaves a header sector, and then for each entry a sector that describes it,
//! followed by its data. It holds an ordinary write back until a flush covers it, and logs a FUA
//! write or a mark at once. So the entries before a mark are just those that were durable then, and
//! the ordinary writes just before a flush are those that the disk was free to lose until it.

use std::fs::File;
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::trial::Mark;

/// The least that XFS accepts, and a little.
pub const DISK_BYTES: u64 = 320 << 20;
/// A write that is cut short is taken to tear only at multiples of this.
const BLOCK: u64 = 4096;
const SECTOR: u64 = 512;

const MAGIC: u64 = 0x006a_7366_7773_6872;
const FLUSH: u64 = 1;
const FUA: u64 = 2;
const DISCARD: u64 = 4;
const MARK: u64 = 8;
/// The target adds this mark when it is removed.
const END: &[u8] = b"dm-log-writes-end";

#[derive(Serialize, Deserialize)]
pub struct Write {
    pub offset: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub enum Event {
    /// A FUA write.
    Forced(Write),
    /// A flush, with the blocks that it made durable, in the order of their writing.
    Flushed(Vec<Write>),
    Mark(Mark),
}

#[derive(Serialize, Deserialize)]
pub struct Recording {
    /// The blocks that were not zero to begin with.
    pub initial: Vec<Write>,
    pub events: Vec<Event>,
}

impl Recording {
    pub fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.events.iter().filter_map(|event| match event {
            Event::Mark(mark) => Some(mark),
            _ => None,
        })
    }
}

/// Calls `visit` for each block of a sparse image that is not zero.
pub fn for_each_block(image: &Path, mut visit: impl FnMut(u64, &[u8])) -> Result<()> {
    let (file, mut end) = (File::open(image)?, 0);
    let mut block = [0; BLOCK as usize];
    loop {
        let start = match seek(&file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return Ok(()),
            found => found? / BLOCK * BLOCK,
        };
        end = seek(&file, SeekFrom::Hole(start))?.max(start + 1).next_multiple_of(BLOCK);
        for offset in (start..end).step_by(block.len()) {
            file.read_exact_at(&mut block, offset)?;
            if block != [0; BLOCK as usize] {
                visit(offset, &block);
            }
        }
    }
}

pub fn read_image(image: &Path) -> Result<Vec<Write>> {
    let mut blocks = Vec::new();
    for_each_block(image, |offset, bytes| blocks.push(Write { offset, bytes: bytes.to_vec() }))?;
    Ok(blocks)
}

pub fn read_log(log: &Path) -> Result<Vec<Event>> {
    parse(BufReader::new(File::open(log)?))
        .context("the log of writes is not whole; did the workload write too much?")
}

fn parse(mut log: impl Read) -> Result<Vec<Event>> {
    let ([magic, version, entries, sector_bytes], _) = read_header(&mut log)?;
    ensure!((magic, version, sector_bytes as u32) == (MAGIC, 1, SECTOR as u32), "unknown format");
    let (mut events, mut cached) = (Vec::new(), Vec::new());
    for _ in 0..entries {
        let ([sector, sectors, flags, text_bytes], rest) = read_header(&mut log)?;
        let text = rest.get(..text_bytes as usize).context("a mark is too long")?;
        if flags & FLUSH != 0 || text == END {
            events.push(Event::Flushed(std::mem::take(&mut cached)));
        }
        if text == END {
            return Ok(events);
        } else if flags & MARK != 0 {
            events.push(Event::Mark(serde_json::from_slice(text)?));
        } else if flags & DISCARD == 0 && sectors > 0 {
            // A discard has no data in the log, and a disk may ignore it.
            let mut write = Write { offset: sector * SECTOR, bytes: Vec::new() };
            log.by_ref().take(sectors * SECTOR).read_to_end(&mut write.bytes)?;
            match flags & FUA {
                0 => cached.extend(split(&write)),
                _ => events.push(Event::Forced(write)),
            }
        }
    }
    anyhow::bail!("it has no last entry")
}

/// Four little-endian numbers, and the rest of their sector.
fn read_header(log: &mut impl Read) -> Result<([u64; 4], Vec<u8>)> {
    let mut sector = [0; SECTOR as usize];
    log.read_exact(&mut sector)?;
    let (numbers, _) = sector.as_chunks();
    Ok((std::array::from_fn(|index| u64::from_le_bytes(numbers[index])), sector[32..].to_vec()))
}

fn split(write: &Write) -> Vec<Write> {
    let (mut blocks, mut offset, mut rest) = (Vec::new(), write.offset, &write.bytes[..]);
    while !rest.is_empty() {
        let (bytes, after) = rest.split_at(rest.len().min((BLOCK - offset % BLOCK) as usize));
        blocks.push(Write { offset, bytes: bytes.to_vec() });
        (offset, rest) = (offset + bytes.len() as u64, after);
    }
    blocks
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sector(numbers: [u64; 4], text: &[u8]) -> Vec<u8> {
        let mut bytes = [numbers.map(u64::to_le_bytes).as_flattened(), text].concat();
        bytes.resize(SECTOR as usize, 0);
        bytes
    }

    fn log(entries: u64) -> Vec<u8> {
        let parts = [
            sector([MAGIC, 1, entries, SECTOR], b""),
            sector([0, 0, MARK, 7], br#""Start""#),
            sector([7, 2, 0, 0], b""),
            vec![1; 1024],
            sector([64, 8, DISCARD, 0], b""),
            sector([1, 1, FLUSH | FUA, 0], b""),
            vec![2; 512],
            sector([0, 0, MARK, END.len() as u64], END),
        ];
        parts.concat()
    }

    #[test]
    fn writes_are_split_at_blocks_and_a_flush_precedes_its_own_data() {
        let events = parse(&log(5)[..]).unwrap();
        let [Event::Mark(Mark::Start), Event::Flushed(blocks), Event::Forced(forced), _] =
            &events[..]
        else {
            panic!("wrong events")
        };
        assert_eq!(blocks.iter().map(|block| block.offset).collect::<Vec<_>>(), [3584, 4096]);
        assert_eq!((forced.offset, &forced.bytes[..]), (512, &[2; 512][..]));
    }

    #[test]
    fn log_without_its_end_is_refused() {
        assert!(parse(&log(4)[..]).is_err());
    }
}
