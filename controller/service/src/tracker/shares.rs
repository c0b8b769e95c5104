//! Which users asked for which watch or gate. One lasts while any of them still has it.

use std::collections::HashMap;
use std::hash::Hash;

use hashlink::LinkedHashSet;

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
        let own = self.by_user.entry(uid).or_default();
        own.insert(key);
        let oldest = (own.len() > self.most_each).then(|| own.pop_front())??;
        self.by_user.values().all(|keys| !keys.contains(&oldest)).then_some(oldest)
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
    fn one_user_cannot_push_out_what_another_has() {
        let mut shares = Shares::new(1);
        assert_eq!([shares.renew(1, 'a'), shares.renew(2, 'a'), shares.renew(2, 'b')], [None; 3]);
        assert_eq!(shares.renew(1, 'c'), Some('a'));
    }
}
