// SPDX-License-Identifier: GPL-2.0
/* Inodes: one for each lower inode, so that hard links share it. */

#include <linux/slab.h>

#include "shim.h"

#define FORKFS_COPIED_FLAGS	(S_APPEND | S_IMMUTABLE)
/* The lower filesystem keeps the times, and clears set-id bits on a write. */
#define FORKFS_OWN_FLAGS	(S_NOATIME | S_NOCMTIME | S_NOSEC)

static struct kmem_cache *forkfs_inode_cache;

static void forkfs_init_once(void *object)
{
	struct forkfs_inode *fi = object;

	inode_init_once(&fi->vfs);
}

int __init forkfs_inodes_init(void)
{
	forkfs_inode_cache = kmem_cache_create("forkfs_inode",
					       sizeof(struct forkfs_inode), 0,
					       SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT,
					       forkfs_init_once);
	return forkfs_inode_cache ? 0 : -ENOMEM;
}

void forkfs_inodes_exit(void)
{
	/* Inodes are freed a grace period late. */
	rcu_barrier();
	kmem_cache_destroy(forkfs_inode_cache);
}

struct inode *forkfs_alloc_inode(struct super_block *sb)
{
	struct forkfs_inode *fi = alloc_inode_sb(sb, forkfs_inode_cache, GFP_KERNEL);

	if (!fi)
		return NULL;
	memset(fi, 0, offsetof(struct forkfs_inode, vfs));
	return &fi->vfs;
}

void forkfs_free_inode(struct inode *inode)
{
	kmem_cache_free(forkfs_inode_cache, FORKFS_I(inode));
}

/* ->lower stays set, for RCU walks that have yet to notice. */
void forkfs_evict_inode(struct inode *inode)
{
	struct inode *lower = inode->i_private;

	clear_inode(inode);
	WRITE_ONCE(inode->i_private, NULL);
	iput(lower);
	mntput(FORKFS_I(inode)->version_mnt);
}

/*
 * exec reads an inode's mode and owner as a pair, and we can't copy them as one
 * from a file that changes below. So set-id bits never take effect here.
 */
static umode_t forkfs_mode(const struct inode *lower)
{
	umode_t mode = READ_ONCE(lower->i_mode);

	return S_ISDIR(mode) ? mode : mode & ~(S_ISUID | S_ISGID);
}

/* What the VFS reads from an inode without asking. stat() gets the real thing. */
void forkfs_copy_attr(struct inode *inode)
{
	struct inode *lower = FORKFS_I(inode)->lower;

	spin_lock(&inode->i_lock);
	/* An RCU walk may come this late, and set_nlink() would upset a count. */
	if (inode->i_state & I_FREEING)
		goto out;
	inode->i_uid = lower->i_uid;
	inode->i_gid = lower->i_gid;
	/* Our operations were chosen for the type, whatever befalls the lower. */
	inode->i_mode = (inode->i_mode & S_IFMT) | (forkfs_mode(lower) & S_IALLUGO);
	inode_set_flags(inode, (lower->i_flags & FORKFS_COPIED_FLAGS) | FORKFS_OWN_FLAGS,
			FORKFS_COPIED_FLAGS | FORKFS_OWN_FLAGS);
	i_size_write(inode, i_size_read(lower));
	set_nlink(inode, lower->i_nlink);
out:
	spin_unlock(&inode->i_lock);
}

/* The same, but it writes to nothing unless it must. */
void forkfs_check_attr(struct inode *inode)
{
	struct inode *lower = FORKFS_I(inode)->lower;

	if (unlikely(inode->i_mode != forkfs_mode(lower) ||
		     !uid_eq(inode->i_uid, lower->i_uid) ||
		     !gid_eq(inode->i_gid, lower->i_gid) ||
		     ((inode->i_flags ^ lower->i_flags) & FORKFS_COPIED_FLAGS) ||
		     inode->i_nlink != lower->i_nlink ||
		     i_size_read(inode) != i_size_read(lower)))
		forkfs_copy_attr(inode);
}

/* The caller holds a dentry of @lower. */
static int forkfs_set_lower(struct inode *inode, void *lower)
{
	ihold(lower);
	FORKFS_I(inode)->lower = lower;
	WRITE_ONCE(inode->i_private, lower);
	return 0;
}

static int forkfs_has_lower(struct inode *inode, void *lower)
{
	return FORKFS_I(inode)->lower == lower;
}

static void forkfs_init_inode(struct inode *inode)
{
	struct inode *lower = FORKFS_I(inode)->lower;

	inode->i_ino = lower->i_ino;
	inode->i_mode = lower->i_mode & S_IFMT;
#ifdef CONFIG_FS_POSIX_ACL
	inode->i_acl = ACL_DONT_CACHE;
	inode->i_default_acl = ACL_DONT_CACHE;
#endif
	forkfs_copy_attr(inode);

	inode->i_op = &forkfs_file_iops;
	switch (inode->i_mode & S_IFMT) {
	case S_IFREG:
		inode->i_fop = &forkfs_file_fops;
		break;
	case S_IFDIR:
		inode->i_op = &forkfs_dir_iops;
		inode->i_fop = &forkfs_dir_fops;
		break;
	case S_IFLNK:
		inode->i_op = &forkfs_symlink_iops;
		break;
	default:
		init_special_inode(inode, inode->i_mode, lower->i_rdev);
	}
}

struct inode *forkfs_iget(struct super_block *sb, struct inode *lower)
{
	struct inode *inode;

	inode = iget5_locked(sb, (unsigned long)lower, forkfs_has_lower,
			     forkfs_set_lower, lower);
	if (!inode)
		return ERR_PTR(-ENOMEM);
	if (inode->i_state & I_NEW) {
		forkfs_init_inode(inode);
		unlock_new_inode(inode);
	} else {
		forkfs_check_attr(inode);
	}
	return inode;
}

/* It is read-only, so it is never shared with the same file under a real name. */
struct inode *forkfs_version_inode(struct super_block *sb, const struct path *path)
{
	struct inode *inode = new_inode(sb);

	if (!inode)
		return ERR_PTR(-ENOMEM);
	FORKFS_I(inode)->version_mnt = mntget(path->mnt);
	forkfs_set_lower(inode, d_inode(path->dentry));
	forkfs_init_inode(inode);
	return inode;
}
