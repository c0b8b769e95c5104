//! The known stores: one small file for each in the state directory, so that they are known after a
//! power cut too. The service never opens a store; it only passes the path to a worker.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use forkfs_proto::Variable;
use forkfs_proto::socket::wire::{Malformed, Wire};
use hashlink::LinkedHashMap;
use rustix::process::Gid;
use rustix::thread::CapabilitySet;
use tokio::sync::Notify;

use crate::client::credentials::Credentials;
use crate::lock;

pub const MOST_STORES: usize = 1024;
const FORMAT: u8 = 1;
const SUFFIX: &str = ".store";

/// A store, and how its owner last came to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Store {
    pub path: PathBuf,
    pub credentials: Credentials,
    pub environment: Vec<Variable>,
}

pub type Key = (u32, PathBuf);

#[derive(Default)]
pub struct Stores {
    /// Without it, they are known only until the service stops.
    state: Option<State>,
    /// Each with the number of its file, the least recently used first.
    known: Mutex<LinkedHashMap<Key, (u64, Arc<Store>)>>,
    /// The last number given out. Held while files change; `known` is never held that long.
    numbers: Mutex<u64>,
    unflushed: Mutex<BTreeSet<u64>>,
    pub written: Notify,
}

struct State {
    /// It leads through `locked`, so nobody can put another directory in its place.
    path: PathBuf,
    locked: File,
}

impl Stores {
    pub fn open(directory: &Path) -> io::Result<Self> {
        let state = State::open(directory)?;
        let (mut known, mut last) = (LinkedHashMap::new(), 0);
        for number in state.numbers()? {
            last = number;
            match Store::decode(&fs::read(state.file(number))?) {
                Ok(store) => _ = known.insert(store.key(), (number, Arc::new(store))),
                Err(Malformed) => {
                    let file = directory.join(format!("{number}{SUFFIX}"));
                    tracing::warn!(?file, "a damaged record is removed");
                    fs::remove_file(state.file(number))?;
                }
            }
        }
        Ok(Self {
            state: Some(state),
            known: known.into(),
            numbers: last.into(),
            ..Self::default()
        })
    }

    pub fn all(&self) -> Vec<Arc<Store>> {
        lock(&self.known).values().map(|(_, store)| store.clone()).collect()
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Store>> {
        lock(&self.known).get(key).map(|(_, store)| store.clone())
    }

    pub fn count(&self, counts: impl Fn(u32) -> bool) -> usize {
        lock(&self.known).keys().filter(|(uid, _)| counts(*uid)).count()
    }

    /// It costs a write only if something about the store is new. A commit waits for it, so it leaves
    /// the flush for later: a store that a power cut makes unknown is recovered by its next user.
    pub fn remember(&self, store: Store) -> io::Result<()> {
        let key = store.key();
        if lock(&self.known).to_back(&key).is_some_and(|(_, known)| **known == store) {
            return Ok(());
        }
        let mut last = lock(&self.numbers);
        *last += 1;
        let number = lock(&self.known).get(&key).map_or(*last, |(number, _)| *number);
        self.state.iter().try_for_each(|state| state.write(number, &store.encode()))?;
        let uid = key.0;
        lock(&self.known).insert(key, (number, Arc::new(store)));
        drop(last);
        lock(&self.unflushed).insert(number);
        self.written.notify_one();
        self.surplus(uid).map_or(Ok(()), |oldest| self.forget(&oldest))
    }

    pub fn flush(&self) -> io::Result<()> {
        let numbers = std::mem::take(&mut *lock(&self.unflushed));
        let Some(state) = &self.state else { return Ok(()) };
        for number in numbers {
            match File::open(state.file(number)) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                file => file?.sync_all()?,
            }
        }
        state.locked.sync_all()
    }

    pub fn forget(&self, key: &Key) -> io::Result<()> {
        let _files = lock(&self.numbers);
        let number = lock(&self.known).remove(key).map(|(number, _)| number);
        let file = self.state.as_ref().zip(number).map(|(state, number)| state.file(number));
        file.map_or(Ok(()), fs::remove_file)
    }

    fn surplus(&self, uid: u32) -> Option<Key> {
        let known = lock(&self.known);
        let mut own = known.keys().filter(|key| key.0 == uid);
        own.next().filter(|_| own.count() >= MOST_STORES).cloned()
    }
}

impl State {
    fn open(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let locked = File::open(path)?;
        let metadata = locked.metadata()?;
        // Its files say whose rights a worker gets.
        if metadata.uid() != Credentials::own().uid {
            return Err(io::Error::other(format!("it belongs to user {}", metadata.uid())));
        } else if metadata.mode() & 0o022 != 0 {
            return Err(io::Error::other("another user can write to it"));
        }
        let path = format!("/proc/self/fd/{}", locked.as_raw_fd()).into();
        match locked.try_lock() {
            Err(TryLockError::WouldBlock) => Err(io::Error::other("another service is using it")),
            taken => Ok(taken.map(|()| Self { path, locked })?),
        }
    }

    fn file(&self, number: u64) -> PathBuf {
        self.path.join(format!("{number}{SUFFIX}"))
    }

    fn numbers(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            let number = name.to_str().and_then(|name| name.strip_suffix(SUFFIX));
            numbers.extend(number.and_then(|number| number.parse::<u64>().ok()));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    fn write(&self, number: u64, bytes: &[u8]) -> io::Result<()> {
        let temporary = self.path.join("new");
        let mut options = File::options();
        let mut file =
            options.write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(bytes)?;
        fs::rename(temporary, self.file(number))
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // Closing does it too, but not while a child that is about to exec has the descriptor.
        self.locked.unlock().ok();
    }
}

impl Store {
    pub fn key(&self) -> Key {
        (self.credentials.uid, self.path.clone())
    }

    fn encode(&self) -> Vec<u8> {
        let Credentials { uid, gid, groups, capabilities } = &self.credentials;
        let mut out = vec![FORMAT];
        uid.put(&mut out);
        gid.put(&mut out);
        groups.iter().map(|group| group.as_raw()).collect::<Vec<_>>().put(&mut out);
        capabilities.bits().put(&mut out);
        self.path.as_os_str().as_bytes().to_vec().put(&mut out);
        self.environment.put(&mut out);
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let input = &mut bytes.strip_prefix(&[FORMAT]).ok_or(Malformed)?;
        let (uid, gid, groups) = (u32::get(input)?, u32::get(input)?, Vec::<u32>::get(input)?);
        // To the kernel, this id means "stay as you are".
        if [uid, gid].iter().chain(&groups).any(|id| *id == u32::MAX) {
            return Err(Malformed);
        }
        let groups = groups.into_iter().map(Gid::from_raw).collect();
        let capabilities = CapabilitySet::from_bits_retain(u64::get(input)?);
        Ok(Self {
            credentials: Credentials { uid, gid, groups, capabilities },
            path: OsString::from_vec(Wire::get(input)?).into(),
            environment: Wire::get(input)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store(uid: u32, path: &[u8]) -> Store {
        Store {
            path: OsString::from_vec(path.into()).into(),
            credentials: Credentials { uid, ..Credentials::own().clone() },
            environment: vec![Variable { name: b"HOME".into(), value: b"/\xff".into() }],
        }
    }

    #[test]
    fn stores_are_known_again_after_a_restart_despite_a_damaged_one() {
        let dir = tempfile::tempdir().unwrap();
        let [damaged, kept, forgotten] = [b"/a\n", b"/b\xff", b"/c "].map(|path| store(7, path));
        let stores = Stores::open(dir.path()).unwrap();
        for store in [&damaged, &kept, &kept, &forgotten] {
            stores.remember(store.clone()).unwrap();
        }
        stores.forget(&forgotten.key()).unwrap();
        drop(stores);
        fs::write(dir.path().join("1.store"), [FORMAT, 0]).unwrap();
        assert_eq!(Stores::open(dir.path()).unwrap().all(), [Arc::new(kept)]);
    }

    #[test]
    fn at_the_limit_a_user_loses_only_their_own_oldest() {
        let stores = Stores::default();
        stores.remember(store(8, b"/other")).unwrap();
        for number in (0..MOST_STORES).chain([0, MOST_STORES]) {
            stores.remember(store(7, number.to_string().as_bytes())).unwrap();
        }
        assert_eq!(stores.count(|_| true), MOST_STORES + 1);
        assert_eq!(stores.get(&store(7, b"1").key()), None);
    }
}
