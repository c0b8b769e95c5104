// SPDX-License-Identifier: GPL-2.0
/*
 * Whether a dentry still tells the truth about the lower directory.
 *
 * Whatever moves, unhashes or instantiates a dentry changes its d_seq. So d_time
 * holds the lower d_seq at which the two were last compared, and a path walk
 * needs neither a lock nor a reference while that stands. Such counts are even,
 * which leaves the odd values for the states below.
 */

#include "shim.h"

#define FORKFS_UNCHECKED	(~0UL)
#define FORKFS_UNCACHED		(~2UL)

/* Holds until the dentry has followed, which changes its own d_seq. */
static unsigned long forkfs_moving(struct dentry *dentry)
{
	return (raw_read_seqcount(&dentry->d_seq) & INT_MAX) | 1;
}

/*
 * Takes over the reference to @lower. What a numbered name means depends on who
 * asks and when, so such a dentry serves only the lookup that made it.
 */
void forkfs_attach_lower(struct dentry *dentry, struct dentry *lower, bool cache)
{
	dentry->d_time = cache ? FORKFS_UNCHECKED : FORKFS_UNCACHED;
	WRITE_ONCE(dentry->d_fsdata, lower);
}

/* Under both d_locks. */
static bool forkfs_matches(struct dentry *dentry, struct dentry *lower)
{
	struct inode *inode = d_inode(dentry);

	return !d_unhashed(lower) &&
	       d_inode(lower) == (inode ? FORKFS_I(inode)->lower : NULL) &&
	       lower->d_parent == forkfs_lower(dentry->d_parent) &&
	       lower->d_name.len == dentry->d_name.len &&
	       !memcmp(lower->d_name.name, dentry->d_name.name, lower->d_name.len);
}

static bool forkfs_compare(struct dentry *dentry, bool moving_will_do)
{
	struct dentry *lower = forkfs_lower(dentry);
	bool matches, moving;

	spin_lock(&dentry->d_lock);
	spin_lock_nested(&lower->d_lock, DENTRY_D_LOCK_NESTED);
	matches = forkfs_matches(dentry, lower);
	moving = dentry->d_time == forkfs_moving(dentry);
	if (matches && !moving && dentry->d_time != FORKFS_UNCACHED)
		WRITE_ONCE(dentry->d_time, raw_seqcount_begin(&lower->d_seq));
	spin_unlock(&lower->d_lock);
	spin_unlock(&dentry->d_lock);
	return matches || (moving && moving_will_do);
}

/* The answer lasts only while the lower parent is locked. */
bool forkfs_is_current(struct dentry *dentry)
{
	return forkfs_compare(dentry, false);
}

/*
 * In a rename or a create, the lower dentry changes before ours. A walk that saw
 * the difference would invalidate ours, and unmount whatever is beneath it.
 */
void forkfs_set_moving(struct dentry *dentry, bool moving)
{
	spin_lock(&dentry->d_lock);
	if (dentry->d_time != FORKFS_UNCACHED)
		WRITE_ONCE(dentry->d_time,
			   moving ? forkfs_moving(dentry) : FORKFS_UNCHECKED);
	spin_unlock(&dentry->d_lock);
}

/*
 * If the caller's @refs are all that lead to a file, unhash it and return true.
 * The caller has its parent locked, so nobody can reach it from then on.
 */
bool forkfs_seclude(struct dentry *dentry, unsigned int refs)
{
	struct inode *inode = d_inode(dentry);
	bool alone;

	spin_lock(&inode->i_lock);
	spin_lock(&dentry->d_lock);
	alone = d_count(dentry) == refs &&
		hlist_is_singular_node(&dentry->d_u.d_alias, &inode->i_dentry);
	if (alone)
		__d_drop(dentry);
	spin_unlock(&dentry->d_lock);
	spin_unlock(&inode->i_lock);
	return alone;
}

static int forkfs_revalidate(struct dentry *dentry, unsigned int flags)
{
	unsigned long checked = READ_ONCE(dentry->d_time);
	struct dentry *lower = forkfs_lower(dentry);
	struct inode *inode;

	if (checked == FORKFS_UNCACHED)
		return flags & LOOKUP_RCU ? -ECHILD : 0;

	/* In an RCU walk @lower may have been put, but it has not been freed. */
	if (unlikely(checked != raw_seqcount_begin(&lower->d_seq) ||
		     d_mountpoint(lower))) {
		struct path path = { .dentry = lower };

		if (flags & LOOKUP_RCU)
			return -ECHILD;
		path.mnt = FORKFS_M(dentry->d_sb)->lower.mnt;
		if (!forkfs_compare(dentry, true) || path_is_mountpoint(&path))
			return 0;
	}
	inode = d_inode_rcu(dentry);
	if (inode)
		forkfs_check_attr(inode);
	return 1;
}

static int forkfs_d_delete(const struct dentry *dentry)
{
	return dentry->d_time == FORKFS_UNCACHED ||
	       d_unhashed(forkfs_lower(dentry));
}

static int forkfs_d_init(struct dentry *dentry)
{
	dentry->d_time = FORKFS_UNCACHED;
	return 0;
}

static void forkfs_d_release(struct dentry *dentry)
{
	dput(forkfs_lower(dentry));
}

/* For uprobes and IMA, which want the inode that has the pages. */
static struct dentry *forkfs_d_real(struct dentry *dentry, enum d_real_type type)
{
	return d_is_reg(dentry) ? d_real(forkfs_lower(dentry), type) : dentry;
}

const struct dentry_operations forkfs_dentry_ops = {
	.d_init		= forkfs_d_init,
	.d_revalidate	= forkfs_revalidate,
	.d_delete	= forkfs_d_delete,
	.d_release	= forkfs_d_release,
	.d_real		= forkfs_d_real,
};
