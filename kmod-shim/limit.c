// SPDX-License-Identifier: GPL-2.0
/*
 * Version limits. Only the controller can read them, so each directory caches
 * its answer. Where that holds for a whole subtree, the directories in it
 * inherit it without asking.
 *
 * A cached limit is one word: the epoch at which it was asked for, the flags of
 * the reply, and the limit. A new epoch forgets them all.
 */

#include <linux/bitfield.h>
#include <linux/uaccess.h>
#include <linux/xattr.h>

#include "shim.h"

#define LIMIT_VALUE	GENMASK_ULL(30, 0)
#define LIMIT_FLAGS	GENMASK_ULL(32, 31)
#define LIMIT_KNOWN	BIT_ULL(33)
#define LIMIT_EPOCH	GENMASK_ULL(63, 34)

static u64 forkfs_stamp(const atomic_t *epoch)
{
	return LIMIT_KNOWN | FIELD_PREP(LIMIT_EPOCH, (u32)atomic_read_acquire(epoch));
}

/* The limit and its flags, with LIMIT_KNOWN; or 0. */
static u64 forkfs_cached(struct dentry *dir)
{
	struct forkfs_channel *channel = forkfs_channel(dir);
	bool root = IS_ROOT(dir);
	u64 word = atomic64_read(root ? &channel->root_limit :
					&FORKFS_I(d_inode(dir))->limit);
	u64 stamp = forkfs_stamp(root ? &channel->root_epoch : &channel->epoch);

	return (word & (LIMIT_EPOCH | LIMIT_KNOWN)) == stamp ? word & ~LIMIT_EPOCH : 0;
}

static u64 forkfs_word(const struct forkfs_answer *answer)
{
	return LIMIT_KNOWN | FIELD_PREP(LIMIT_FLAGS, answer->flags) |
	       FIELD_PREP(LIMIT_VALUE, answer->value);
}

static int forkfs_ask_root(struct forkfs_channel *channel, u64 *word)
{
	struct forkfs_call call = { .op = FORKFS_OP_LIMIT };
	u64 stamp = forkfs_stamp(&channel->root_epoch);
	int err = forkfs_ask(channel, &call);

	if (err)
		return err;
	*word = forkfs_word(&call.answer);
	atomic64_set(&channel->root_limit, stamp | *word);
	return 0;
}

int forkfs_refresh(struct forkfs_channel *channel)
{
	u64 word;

	atomic_inc(&channel->root_epoch);
	/* Pairs with forkfs_stamp(): nothing inherits an old limit in the new epoch. */
	smp_mb__after_atomic();
	atomic_inc(&channel->epoch);
	return forkfs_ask_root(channel, &word);
}

/* A project with a store of its own has limits of its own. In doubt, it has one. */
static bool forkfs_has_store(struct dentry *lower)
{
	struct dentry *store;
	ssize_t len;

	len = __vfs_getxattr(lower, d_inode(lower), FORKFS_STORE_XATTR, NULL, 0);
	if (len != -ENODATA && len != -EOPNOTSUPP)
		return true;
	store = lookup_positive_unlocked(FORKFS_STORE_NAME, lower,
					 strlen(FORKFS_STORE_NAME));
	if (IS_ERR(store))
		return PTR_ERR(store) != -ENOENT;
	dput(store);
	return true;
}

/* With no store there are no limits, and a mount works before any controller. */
void forkfs_guess_root_limit(struct forkfs_mount *mount)
{
	struct forkfs_answer none = { .flags = FORKFS_UNIFORM | FORKFS_NO_HISTORY };
	struct dentry *parent, *dir = dget(mount->lower.dentry);
	bool found = mount->store.dentry;

	while (!found && !(found = forkfs_has_store(dir)) &&
	       dir != mount->lower.mnt->mnt_root && !IS_ROOT(dir)) {
		parent = dget_parent(dir);
		dput(dir);
		dir = parent;
	}
	dput(dir);
	if (!found)
		atomic64_set(&mount->channel->root_limit,
			     forkfs_stamp(&mount->channel->root_epoch) | forkfs_word(&none));
}

/* Sets *@word to what @dir inherits, or to 0 if it has to ask for itself. */
static int forkfs_inherit(struct dentry *dir, u64 *word)
{
	struct dentry *parent;
	bool follows = true;
	int err = 0;

	*word = 0;
	for (dget(dir); follows && !*word && !err; dir = parent) {
		parent = dget_parent(dir);
		follows = READ_ONCE(forkfs_lower(dir)->d_parent) == forkfs_lower(parent) &&
			  !forkfs_has_store(forkfs_lower(dir));
		dput(dir);
		if (follows)
			*word = forkfs_cached(parent);
		if (follows && !*word && IS_ROOT(parent))
			err = forkfs_ask_root(forkfs_channel(parent), word);
	}
	dput(dir);
	if (!(FIELD_GET(LIMIT_FLAGS, *word) & FORKFS_UNIFORM))
		*word = 0;
	return err;
}

static int forkfs_learn_limit(struct dentry *dir, u64 *word)
{
	struct forkfs_call call = {
		.op = FORKFS_OP_LIMIT,
		.lower = { forkfs_lower(dir) },
	};
	u64 stamp = forkfs_stamp(&forkfs_channel(dir)->epoch);
	int err;

	if (IS_ROOT(dir))
		return forkfs_ask_root(forkfs_channel(dir), word);
	err = forkfs_inherit(dir, word);
	if (!err && !*word) {
		err = forkfs_upcall(dir->d_sb, &call);
		*word = forkfs_word(&call.answer);
	}
	if (!err)
		atomic64_set(&FORKFS_I(d_inode(dir))->limit, stamp | *word);
	return err;
}

/* Returns the limit of @dir, or an error. */
int forkfs_limit(struct dentry *dir, u32 *flags)
{
	u64 word = forkfs_cached(dir);
	int err = likely(word) ? 0 : forkfs_learn_limit(dir, &word);

	if (flags)
		*flags = FIELD_GET(LIMIT_FLAGS, word);
	return err ?: FIELD_GET(LIMIT_VALUE, word);
}

static int forkfs_set_limit(struct file *file, int __user *arg)
{
	struct dentry *dir = file->f_path.dentry;
	struct forkfs_call call = {
		.op = FORKFS_OP_SET_LIMIT,
		.lower = { forkfs_lower(dir) },
	};
	int err, limit;

	if (get_user(limit, arg))
		return -EFAULT;
	err = file_permission(file, MAY_WRITE);
	if (err)
		return err;
	if (limit < 0)
		return -EINVAL;
	err = mnt_want_write_file(file);
	if (err)
		return err;
	call.value = limit;
	err = forkfs_upcall(dir->d_sb, &call);
	mnt_drop_write_file(file);
	/* A call that was sent may have set it, even if it got no answer. */
	if (call.answer.id)
		forkfs_refresh(forkfs_channel(dir));
	return err;
}

long forkfs_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	int limit;

	if (cmd != FIGETMAXVERSIONS && cmd != FISETMAXVERSIONS)
		return -ENOTTY;
	if (!d_is_dir(file->f_path.dentry))
		return -ENOTDIR;
	if (cmd == FISETMAXVERSIONS)
		return forkfs_set_limit(file, (int __user *)arg);
	limit = forkfs_limit(file->f_path.dentry, NULL);
	return limit < 0 ? limit : put_user(limit, (int __user *)arg);
}
