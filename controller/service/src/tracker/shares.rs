//! Which users asked for which watch or gate. One lasts while any of them still has it.

use std::collections::HashMap;
use std::hash::Hash;

use hashlink::LinkedHashSet;

/// All users together get this many full shares. One person can have many user ids, the kernel's maps
/// are finite, and watches come out of the inotify allowance that all of root's programs live on.
const FULL_SHARES: usize = 4;

pub struct Shares<K> {
    most_each: usize,
    /// Oldest first.
    by_user: HashMap<u32, LinkedHashSet<K>>,
}

impl<K: Copy + Eq + Hash> Shares<K> {
    pub fn new(most_each: usize) -> Self {
        Self { most_each, by_user: HashMap::new() }
    }

    /// Makes `key` the user's newest. Returns one that had to go for it, if nobody else has that.
    pub fn renew(&mut self, uid: u32, key: K) -> Option<K> {
        self.by_user.entry(uid).or_default().insert(key);
        let loser = self.loser(uid)?;
        let oldest = self.by_user.get_mut(&loser)?.pop_front()?;
        self.by_user.retain(|_, keys| !keys.is_empty());
        self.by_user.values().all(|keys| !keys.contains(&oldest)).then_some(oldest)
    }

    /// Who must give one up, now that `uid` has taken one. Among equals it is someone else.
    fn loser(&self, uid: u32) -> Option<u32> {
        let (&largest, keys) =
            self.by_user.iter().max_by_key(|(user, keys)| (keys.len(), **user != uid))?;
        let is_full = self.count(|_| true) > FULL_SHARES * self.most_each;
        (is_full || keys.len() > self.most_each).then_some(largest)
    }

    pub fn forget(&mut self, key: K) {
        self.by_user.retain(|_, keys| {
            keys.remove(&key);
            !keys.is_empty()
        });
    }

    pub fn count(&self, counts: impl Fn(u32) -> bool) -> usize {
        self.by_user.iter().filter(|(uid, _)| counts(**uid)).map(|(_, keys)| keys.len()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_renewed_goes_first() {
        let mut shares = Shares::new(2);
        let gone = ['a', 'b', 'a', 'c', 'd'].map(|key| shares.renew(1, key));
        assert_eq!(gone, [None, None, None, Some('b'), Some('a')]);
    }

    #[test]
    fn many_users_together_are_bounded_and_the_largest_gives_way() {
        let mut shares = Shares::new(8);
        shares.renew(0, (0, 0));
        for key in (1..=10).flat_map(|uid| (0..8).map(move |number| (uid, number))) {
            assert_ne!(shares.renew(key.0, key), Some((0, 0)));
        }
        assert_eq!(shares.count(|_| true), FULL_SHARES * 8);
        assert!(shares.renew(0, (0, 1)).is_some());
        assert_eq!(shares.count(|uid| uid == 0), 2);
    }

    #[test]
    fn one_user_cannot_push_out_what_another_has() {
        let mut shares = Shares::new(1);
        assert_eq!([shares.renew(1, 'a'), shares.renew(2, 'a'), shares.renew(2, 'b')], [None; 3]);
        assert_eq!(shares.renew(1, 'c'), Some('a'));
    }
}
