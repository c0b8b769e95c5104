// SPDX-License-Identifier: GPL-2.0
/*
 * Which changes go to the controller first.
 *
 * One that could lose content without it must, and fails if nobody answers. One
 * that the controller only wants to hear of goes on without it. The rest never
 * leave the kernel. Each sets *@change, to be given to forkfs_end().
 */

#include "shim.h"

static bool forkfs_listens(struct dentry *dentry)
{
	return forkfs_wishes(dentry, FORKFS_LISTENS);
}

static int forkfs_begin(struct dentry *dentry, struct forkfs_call *call,
			bool needed, u64 *change)
{
	int err = forkfs_upcall(dentry->d_sb, call);

	if (!err)
		*change = call->answer.id;
	return !needed && forkfs_unanswered(err) ? 0 : err;
}

/* Above 0 if it is a file whose content is to be kept, below on an error. */
static int forkfs_is_versioned(struct dentry *dentry)
{
	struct dentry *parent;
	int limit;

	if (!d_is_reg(dentry))
		return 0;
	parent = dget_parent(dentry);
	limit = forkfs_limit(parent, NULL);
	dput(parent);
	return limit;
}

/* A directory that is filled again would take an emptied file for a placeholder. */
static int forkfs_make_full(struct dentry *dentry, bool named)
{
	struct dentry *parent = dget_parent(dentry);
	int err = named ? forkfs_fill_durably(parent) : 0;

	dput(parent);
	return err ?: forkfs_unmark(dentry);
}

/* The caller has the inode locked. */
int forkfs_begin_write(struct dentry *dentry, u32 flags, u64 *change)
{
	struct forkfs_call call = {
		.op = FORKFS_OP_WRITE,
		.flags = flags,
		.lower = { forkfs_lower(dentry) },
	};
	bool named = !d_unlinked(call.lower[0]);
	int err = 0, mark, versioned;

	*change = 0;
	forkfs_drop_guise(d_inode(dentry));
	versioned = named ? forkfs_is_versioned(dentry) : 0;
	/* A new file has nothing to lose, so nothing here can fail its open. */
	if (flags & FORKFS_NEW) {
		if (named && (versioned > 0 || forkfs_listens(dentry)))
			forkfs_begin(dentry, &call, false, change);
		return 0;
	}
	mark = forkfs_mark(dentry);
	if (versioned < 0 || mark < 0)
		return min(versioned, mark);

	if (mark == FORKFS_PLACEHOLDER || versioned)
		err = forkfs_begin(dentry, &call, true, change);
	else if (named && (mark == FORKFS_FILLED || forkfs_listens(dentry)))
		err = forkfs_begin(dentry, &call, false, change);
	if (!err && mark == FORKFS_FILLED && !*change)
		err = forkfs_make_full(dentry, named);
	if (!err && mark != FORKFS_PLAIN)
		forkfs_forget_mark(d_inode(dentry));
	return err;
}

/* Like forkfs_is_versioned(). A directory must show that it is not empty. */
static int forkfs_loss_needs_hook(struct dentry *loser)
{
	int mark;

	if (!d_is_dir(loser))
		return forkfs_is_versioned(loser);
	mark = forkfs_mark(loser);
	return mark < 0 ? mark : mark == FORKFS_PLACEHOLDER;
}

/* A file that nobody can reach may become a version as it is, without a copy. */
static u32 forkfs_idle_flag(struct dentry *loser, unsigned int refs)
{
	return d_is_reg(loser) && forkfs_seclude(loser, refs) ? FORKFS_IDLE : 0;
}

/* A limit must not outlast a directory whose name another user can take. */
static bool forkfs_may_leave_limit(struct dentry *dentry)
{
	/* The caller has the parent locked. */
	struct dentry *parent = dentry->d_parent;
	u32 flags;

	return d_is_dir(dentry) && (d_inode(parent)->i_mode & (S_IWGRP | S_IWOTH)) &&
	       forkfs_limit(parent, &flags) > 0 && !(flags & FORKFS_UNIFORM);
}

int forkfs_begin_remove(struct dentry *dentry, u64 *change)
{
	struct forkfs_call call = {
		.op = FORKFS_OP_REMOVE,
		.lower = { forkfs_lower(dentry) },
	};
	int needed = forkfs_loss_needs_hook(dentry);

	*change = 0;
	if (needed < 0 ||
	    (!needed && !forkfs_listens(dentry) && !forkfs_may_leave_limit(dentry)))
		return needed;
	call.flags = forkfs_idle_flag(dentry, 1);
	return forkfs_begin(dentry, &call, needed, change);
}

/* Above 0 unless no limit or version could have to follow a directory in it. */
static int forkfs_has_history(struct dentry *dir)
{
	u32 flags;
	int limit = forkfs_limit(dir, &flags);

	return limit ?: !(flags & FORKFS_NO_HISTORY);
}

static int forkfs_rename_needs_hook(struct dentry *old, struct dentry *new)
{
	int needed = forkfs_is_versioned(old) ?: forkfs_loss_needs_hook(new);

	if (!needed && (d_is_dir(old) || d_is_dir(new)))
		return forkfs_has_history(old->d_parent) ?: forkfs_has_history(new->d_parent);
	return needed;
}

int forkfs_begin_rename(struct dentry *old, struct dentry *new, bool exchange,
			u64 *change)
{
	struct forkfs_call call = {
		.op = FORKFS_OP_RENAME,
		.lower = { forkfs_lower(old), forkfs_lower(new) },
	};
	int needed = forkfs_rename_needs_hook(old, new);

	*change = 0;
	if (needed < 0 || (!needed && !forkfs_listens(old)))
		return needed;
	/* vfs_rename() has a reference to the target, as its caller has. */
	call.flags = exchange ? FORKFS_EXCHANGE : forkfs_idle_flag(new, 2);
	return forkfs_begin(old, &call, needed, change);
}

/* The name is made by now, whatever comes of this. */
void forkfs_created(struct dentry *dentry)
{
	struct forkfs_call call = {
		.op = FORKFS_OP_CREATED,
		.lower = { forkfs_lower(dentry) },
	};

	if (forkfs_listens(dentry))
		forkfs_upcall(dentry->d_sb, &call);
}
