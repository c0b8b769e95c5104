//! The workloads, one a file.

mod big_store;
mod busy;
mod commit;
mod file_by_file;
mod memory;
mod recovery;
mod transaction;

use crate::Result;
use crate::figure::Figure;
use crate::site::Site;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Job {
    /// One durable commit through the library, against the replace floor
    Commit,
    /// Fork, edit and commit, file by file, against the plain protocol
    FileByFile,
    /// The same without flushes, for 10,000 files
    NoSync,
    /// 10,000 files as one transaction, against the plain protocol, the batch floor and fstx
    Transaction,
    /// Refusing a busy file, against a durable commit
    Busy,
    /// Recovering 1,000 interrupted paths, against committing them
    Recovery,
    /// Commands in a store with 100,000 versions, against an empty store
    BigStore,
    /// The command's peak memory
    Memory,
}

impl Job {
    pub fn run(self, site: &Site) -> Result<Vec<Figure>> {
        match self {
            Self::Commit => commit::run(site),
            Self::FileByFile => file_by_file::durable(site),
            Self::NoSync => file_by_file::without_flushes(site),
            Self::Transaction => transaction::run(site),
            Self::Busy => busy::run(site),
            Self::Recovery => recovery::run(site),
            Self::BigStore => big_store::run(site),
            Self::Memory => memory::run(site),
        }
    }
}
