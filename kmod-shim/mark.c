// SPDX-License-Identifier: GPL-2.0
/*
 * Placeholders. Their state is an attribute of the lower inode, which we read
 * by ourselves. It only ever moves towards "full", so that much is cached.
 */

#include <linux/slab.h>
#include <linux/unaligned.h>
#include <linux/xattr.h>

#include "shim.h"

#define FORKFS_MARK_BITS	2

static u32 forkfs_mark_epoch(struct dentry *dentry)
{
	return (u32)atomic_read(&forkfs_channel(dentry)->epoch) << FORKFS_MARK_BITS;
}

static void forkfs_cache_mark(struct dentry *dentry, u32 epoch, enum forkfs_mark mark)
{
	atomic_set(&FORKFS_I(d_inode(dentry))->mark, epoch | mark);
}

/* "Placeholder" is the one state that is never believed. */
void forkfs_forget_mark(struct inode *inode)
{
	atomic_set(&FORKFS_I(inode)->mark, FORKFS_PLACEHOLDER);
}

/* The caller need not be allowed to read the attribute. */
static int forkfs_read_mark(struct dentry *lower)
{
	struct inode *inode = d_inode(lower);
	u8 *value __free(kfree) = NULL;
	ssize_t len;

	len = __vfs_getxattr(lower, inode, FORKFS_MARK_XATTR, NULL, 0);
	if (len >= FORKFS_MARK_MIN) {
		value = kmalloc(len, GFP_KERNEL);
		if (!value)
			return -ENOMEM;
		len = __vfs_getxattr(lower, inode, FORKFS_MARK_XATTR, value, len);
	}
	if (len == -ENODATA || len == -EOPNOTSUPP)
		return FORKFS_PLAIN;
	if (len < 0)
		return len;
	/* A damaged one vouches for nothing. */
	if (len < FORKFS_MARK_MIN || value[FORKFS_MARK_FILLED] > 1)
		return FORKFS_PLACEHOLDER;
	if (value[FORKFS_MARK_FILLED])
		return FORKFS_FILLED;
	/* Only a write below gives it another size, and then it is the writer's. */
	if (S_ISREG(inode->i_mode) &&
	    get_unaligned_le64(value + FORKFS_MARK_SIZE) != i_size_read(inode))
		return FORKFS_FILLED;
	return FORKFS_PLACEHOLDER;
}

/* An enum forkfs_mark, or an error. */
int forkfs_mark(struct dentry *dentry)
{
	u32 epoch = forkfs_mark_epoch(dentry);
	u32 cached = atomic_read(&FORKFS_I(d_inode(dentry))->mark) ^ epoch;
	int mark;

	if (likely(cached > FORKFS_PLACEHOLDER && cached <= FORKFS_PLAIN))
		return cached;
	if (!d_is_reg(dentry) && !d_is_dir(dentry))
		return FORKFS_PLAIN;
	mark = forkfs_read_mark(forkfs_lower(dentry));
	if (mark > FORKFS_PLACEHOLDER)
		forkfs_cache_mark(dentry, epoch, mark);
	return mark;
}

/*
 * Filling changes an inode's ctime, and so does the change of its mark a moment
 * later. tar and git would take either for an edit, so stat() goes on giving the
 * former ctime until something else happens to the inode.
 */
void forkfs_disguise(struct dentry *dentry, struct kstat *stat)
{
	struct inode *inode = d_inode(dentry);
	struct forkfs_guise *guise = &FORKFS_I(inode)->guise;
	bool flipped = READ_ONCE(guise->mark_may_flip) &&
		       forkfs_read_mark(forkfs_lower(dentry)) == FORKFS_FILLED;

	spin_lock(&inode->i_lock);
	if (!timespec64_equal(&stat->ctime, &guise->lower_ctime)) {
		if (!flipped || !timespec64_equal(&stat->mtime, &guise->lower_mtime))
			guise->worn = false;
		guise->lower_ctime = stat->ctime;
		guise->mark_may_flip = false;
	}
	if (guise->worn) {
		stat->ctime = guise->ctime;
		stat->size = guise->size;
	}
	spin_unlock(&inode->i_lock);
}

void forkfs_drop_guise(struct inode *inode)
{
	if (unlikely(READ_ONCE(FORKFS_I(inode)->guise.worn))) {
		spin_lock(&inode->i_lock);
		FORKFS_I(inode)->guise.worn = false;
		spin_unlock(&inode->i_lock);
	}
}

static void forkfs_wear_guise(struct inode *inode, const struct kstat *before,
			      const struct kstat *after)
{
	struct forkfs_guise guise = {
		.worn		= true,
		.mark_may_flip	= true,
		.size		= S_ISDIR(inode->i_mode) ? before->size : after->size,
		.ctime		= before->ctime,
		.lower_ctime	= after->ctime,
		.lower_mtime	= after->mtime,
	};

	spin_lock(&inode->i_lock);
	if (!FORKFS_I(inode)->guise.worn)
		FORKFS_I(inode)->guise = guise;
	spin_unlock(&inode->i_lock);
}

static int forkfs_call_fill(struct dentry *dentry, u32 flags)
{
	struct path lower = forkfs_lower_path(dentry);
	struct forkfs_call call = {
		.op = FORKFS_OP_FILL,
		.flags = flags,
		.lower = { lower.dentry },
	};
	struct kstat before, after;
	int err;

	err = vfs_getattr_nosec(&lower, &before, STATX_BASIC_STATS, AT_STATX_SYNC_AS_STAT) ?:
	      forkfs_upcall(dentry->d_sb, &call) ?:
	      vfs_getattr_nosec(&lower, &after, STATX_BASIC_STATS, AT_STATX_SYNC_AS_STAT);
	if (!err && !flags)
		forkfs_wear_guise(d_inode(dentry), &before, &after);
	return err;
}

/*
 * Before a file's content or a directory's entries are used. A file is asked for
 * at each open until its mark has changed: if the flush before that fails, its
 * pages may be gone.
 */
int forkfs_fill(struct dentry *dentry)
{
	u32 epoch = forkfs_mark_epoch(dentry);
	int err, mark = forkfs_mark(dentry);

	if (likely(mark != FORKFS_PLACEHOLDER))
		return min(mark, 0);
	err = forkfs_call_fill(dentry, 0);
	if (!err && d_is_dir(dentry))
		forkfs_cache_mark(dentry, epoch, FORKFS_LISTED);
	return err;
}

/*
 * Before it changes. A mark that says "filled" may itself not be durable yet,
 * which only its controller can know or mend.
 */
int forkfs_fill_durably(struct dentry *dentry)
{
	u32 epoch = forkfs_mark_epoch(dentry);
	int err, mark = forkfs_mark(dentry);

	if (likely(mark == FORKFS_PLAIN) || mark < 0)
		return min(mark, 0);
	if (forkfs_is_version(d_inode(dentry)))
		return -EROFS;
	err = forkfs_call_fill(dentry, FORKFS_DURABLY);
	if (forkfs_unanswered(err) || err == -ESTALE)
		return forkfs_read_mark(forkfs_lower(dentry)) == FORKFS_FILLED ? 0 : err;
	if (!err && d_is_dir(dentry))
		forkfs_cache_mark(dentry, epoch, FORKFS_PLAIN);
	return err;
}

/* Makes a hydrated file full, where no controller does. */
int forkfs_unmark(struct dentry *dentry)
{
	struct dentry *lower = forkfs_lower(dentry);
	int err = forkfs_get_lower_write(dentry->d_sb);

	if (err)
		return err;
	inode_lock(d_inode(lower));
	err = __vfs_removexattr(&nop_mnt_idmap, lower, FORKFS_MARK_XATTR);
	inode_unlock(d_inode(lower));
	forkfs_put_lower_write(dentry->d_sb);
	return err == -ENODATA ? 0 : err;
}
