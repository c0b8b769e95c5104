//! The rollback journal: segments, each a header padded to a sector and then records. A record is a
//! page's number, its former content and a checksum.
//!
//! The journal of a writer that is still alive may be reused at any moment. But until that writer
//! commits, it has only pages that the database has too, and those are left out.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::logs::{Pages, is_page_size, word};
use crate::file::content;
use crate::store::workers::Open;

pub(super) const MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];
const HEADER: u64 = 28;
/// The length of a super-journal's name, its checksum, and the magic number.
const TRAILER: u64 = 16;

/// `None` if it has nothing to roll back.
pub(super) fn parse(journal: &Open, database: &Open) -> io::Result<Option<Pages>> {
    let Open { file, stat } = journal;
    let header = content::read(file, 0..HEADER)?;
    let [former_pages, sector, page_size] = [16, 20, 24].map(|at| u64::from(word(&header, at)));
    let is_sector_size = sector.is_power_of_two() && (32..=65536).contains(&sector);
    if header[..8] != MAGIC || !is_page_size(page_size) || !is_sector_size {
        return Ok(None);
    }
    if stat.size < sector || was_committed_elsewhere(journal)? {
        return Ok(None);
    }
    let mut pages =
        Pages { page_size, places: BTreeMap::new(), database_size: former_pages * page_size };
    let (mut record, mut next) = (vec![0; page_size as usize + 8], 0);
    'segments: while next + sector <= stat.size {
        let header = content::read(file, next..next + HEADER)?;
        if header[..8] != MAGIC {
            break;
        }
        next += sector;
        let (records, nonce) = (word(&header, 8), word(&header, 12));
        for _ in 0..records {
            file.read_padded(&mut record, next)?;
            let (number, page) = (u64::from(word(&record, 0)), &record[4..][..page_size as usize]);
            let is_whole = next + record.len() as u64 <= stat.size
                && word(&record, record.len() - 4) == checksum(nonce, page);
            if number == 0 || !is_whole {
                break 'segments;
            }
            let offset = (number - 1) * page_size;
            if content::read(&database.file, offset..offset + page_size)? != page {
                pages.places.entry(offset).or_insert(next + 4);
            }
            next += record.len() as u64;
        }
        next = next.next_multiple_of(sector);
    }
    Ok(Some(pages))
}

/// The nonce plus every 200th byte, counted from the page's end.
fn checksum(nonce: u32, page: &[u8]) -> u32 {
    let sampled = page[1..].iter().rev().skip(199).step_by(200);
    sampled.fold(nonce, |sum, &byte| sum.wrapping_add(byte.into()))
}

/// A transaction over several databases names a super-journal, and commits by deleting that.
fn was_committed_elsewhere(Open { file, stat }: &Open) -> io::Result<bool> {
    let end = stat.size - TRAILER;
    let trailer = content::read(file, end..stat.size)?;
    let length = u64::from(word(&trailer, 0));
    if trailer[8..] != MAGIC || !(1..=end.min(libc::PATH_MAX as u64)).contains(&length) {
        return Ok(false);
    }
    let name = content::read(file, end - length..end)?;
    Ok(!Path::new(OsStr::from_bytes(&name)).try_exists()?)
}
