//! The write-ahead log: a header, then frames, each a header and a page.
//!
//! A frame counts if it has the log's salt and continues its checksum, and if a commit frame that
//! does the same follows it.

use std::collections::BTreeMap;
use std::io;

use super::logs::{Pages, is_page_size, word};
use crate::file::content;
use crate::store::workers::Open;

/// Its lowest bit is set if the checksums read words as big-endian.
pub(super) const MAGIC: u32 = 0x377f_0682;
pub(super) const HEADER: u64 = 32;
const FRAME_HEADER: usize = 24;

struct Checksum {
    big_endian: bool,
    sums: [u32; 2],
}

impl Checksum {
    fn add(&mut self, bytes: &[u8]) {
        let read =
            |at| if self.big_endian { word(bytes, at) } else { word(bytes, at).swap_bytes() };
        let [mut first, mut second] = self.sums;
        for at in (0..bytes.len()).step_by(8) {
            first = first.wrapping_add(read(at)).wrapping_add(second);
            second = second.wrapping_add(read(at + 4)).wrapping_add(first);
        }
        self.sums = [first, second];
    }

    fn is(&self, stored: &[u8]) -> bool {
        self.sums == [word(stored, 0), word(stored, 4)]
    }
}

/// `None` if it holds no committed transaction.
pub(super) fn parse(Open { file, stat }: &Open) -> io::Result<Option<Pages>> {
    let header = content::read(file, 0..HEADER)?;
    let (magic, page_size, salt) = (word(&header, 0), u64::from(word(&header, 8)), &header[16..24]);
    let mut checksum = Checksum { big_endian: magic & 1 == 1, sums: [0; 2] };
    checksum.add(&header[..24]);
    if magic & !1 != MAGIC || !is_page_size(page_size) || !checksum.is(&header[24..]) {
        return Ok(None);
    }
    let mut pages = Pages { page_size, places: BTreeMap::new(), database_size: 0 };
    let (mut frame, mut uncommitted) = (vec![0; FRAME_HEADER + page_size as usize], Vec::new());
    let frame_size = frame.len() as u64;
    for index in 0..stat.size.saturating_sub(HEADER) / frame_size {
        let start = HEADER + index * frame_size;
        file.read_padded(&mut frame, start)?;
        checksum.add(&frame[..8]);
        checksum.add(&frame[FRAME_HEADER..]);
        let (number, pages_after_commit) = (u64::from(word(&frame, 0)), word(&frame, 4));
        if number == 0 || frame[8..16] != *salt || !checksum.is(&frame[16..]) {
            break;
        }
        uncommitted.push(((number - 1) * page_size, start + FRAME_HEADER as u64));
        if pages_after_commit > 0 {
            pages.places.extend(uncommitted.drain(..));
            pages.database_size = u64::from(pages_after_commit) * page_size;
        }
    }
    Ok((pages.database_size > 0).then_some(pages))
}
