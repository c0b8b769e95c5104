//! Reading an overlay that is not mounted, by the kernel's rules.
//!
//! The top layer that has a name decides. A directory is merged with those of its name beneath,
//! unless it is marked opaque; one that was renamed is marked with where they are.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::fork::tree::TreePath;
use crate::key::Key;
use crate::store::layout::OperationId;
use crate::store::record::{Frozen, Overlay};
use crate::store::resolver::PathResolver;
use crate::sys::stat::Stat;
use crate::sys::{Errno, process, xattr};

/// An entry, as a mount would show it.
#[derive(Clone)]
pub struct Node {
    /// Where it really is.
    pub key: Key,
    pub stat: Stat,
    /// For a directory: those that are merged in it, the top one first.
    stack: Vec<Key>,
}

pub struct Union {
    upper: Key,
    root: Node,
    prefix: &'static str,
    /// The marks are `trusted.` attributes, which the caller can't see.
    pub blind: bool,
}

impl Union {
    pub fn of(resolver: &PathResolver, frozen: &Frozen, overlay: &Overlay) -> Result<Self> {
        let upper = overlay.upper();
        let stat = resolver
            .stat(&upper)?
            .ok_or_else(|| resolver.cannot("open", &upper)(Errno::NOENT.into()))?;
        let stack =
            [upper.clone()].into_iter().chain(frozen.all().map(OperationId::layer_tree)).collect();
        Ok(Self {
            root: Node { key: upper.clone(), stat, stack },
            upper,
            prefix: if overlay.trusted { "trusted.overlay." } else { "user.overlay." },
            blind: overlay.trusted && !process::sees_trusted_attributes(),
        })
    }

    pub fn mark(&self, resolver: &PathResolver, key: &Key, name: &str) -> Option<Vec<u8>> {
        key.beneath(self.upper.as_bytes())?;
        xattr::peek(&resolver.path(key), [self.prefix, name].concat().as_bytes())
    }

    /// The same for a directory, where a mark that is missed would change what the fork has.
    fn dir_mark(&self, resolver: &PathResolver, dir: &Key, name: &str) -> Result<Option<Vec<u8>>> {
        if dir.beneath(self.upper.as_bytes()).is_none() {
            return Ok(None);
        }
        let name = [self.prefix, name].concat();
        resolver
            .open_dir(dir)
            .and_then(|dir| xattr::get(&dir, name.as_bytes()))
            .map_err(resolver.cannot("read", dir))
    }

    pub fn find(&self, resolver: &PathResolver, path: &TreePath) -> Result<Option<Node>> {
        self.descend(resolver, self.root.clone(), path.as_bytes())
    }

    fn descend(
        &self,
        resolver: &PathResolver,
        mut node: Node,
        path: &[u8],
    ) -> Result<Option<Node>> {
        for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            let Some(child) = self.child(resolver, &node.stack, name)? else { return Ok(None) };
            node = child;
        }
        Ok(Some(node))
    }

    fn child(&self, resolver: &PathResolver, stack: &[Key], name: &[u8]) -> Result<Option<Node>> {
        let mut found: Option<Node> = None;
        for (index, dir) in stack.iter().enumerate() {
            let key = dir.join(name);
            let Some(stat) = resolver.stat(&key)? else { continue };
            if !stat.is_dir() {
                let file = (!stat.is_whiteout()).then(|| Node { key, stat, stack: Vec::new() });
                return Ok(found.or(file));
            }
            let node =
                found.get_or_insert_with(|| Node { key: key.clone(), stat, stack: Vec::new() });
            node.stack.push(key.clone());
            if self.dir_mark(resolver, &key, "opaque")?.is_some_and(|value| value == b"y") {
                break;
            } else if let Some(former) = self.dir_mark(resolver, &key, "redirect")? {
                let beneath = if former.starts_with(b"/") {
                    &self.root.stack[1..]
                } else {
                    &stack[index + 1..]
                };
                let former =
                    self.descend(resolver, Node { key, stat, stack: beneath.to_vec() }, &former)?;
                node.stack.extend(former.into_iter().flat_map(|former| former.stack));
                break;
            }
        }
        Ok(found)
    }

    /// The directory of the layers that a mount would take the directory's inode number from.
    pub fn lower_of(&self, dir: &Node) -> Option<Key> {
        dir.stack.iter().find(|it| it.beneath(self.upper.as_bytes()).is_none()).cloned()
    }

    /// Every entry beneath `path`, each directory before its entries.
    pub fn walk(
        &self,
        resolver: &PathResolver,
        path: &TreePath,
        enter: impl Fn(&TreePath) -> bool,
    ) -> Result<Vec<(TreePath, Node)>> {
        let (mut found, mut pending) = (
            Vec::new(),
            Vec::from_iter(self.find(resolver, path)?.map(|node| (path.clone(), node.stack))),
        );
        while let Some((dir, stack)) = pending.pop() {
            let mut names = BTreeSet::new();
            for layer in &stack {
                names.extend(resolver.list(layer)?.iter().map(|key| key.split().1.to_vec()));
            }
            for name in names {
                let Some(mut node) = self.child(resolver, &stack, &name)? else { continue };
                let (path, stack) = (dir.join(name), std::mem::take(&mut node.stack));
                pending.extend((!stack.is_empty() && enter(&path)).then(|| (path.clone(), stack)));
                found.push((path, node));
            }
        }
        Ok(found)
    }
}
