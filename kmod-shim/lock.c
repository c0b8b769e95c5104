// SPDX-License-Identifier: GPL-2.0
/* File locks are taken on the real file, so they meet those taken below. */

#include <linux/filelock.h>

#include "shim.h"

/* A lock that belongs to the open file names it as its owner too. */
static void forkfs_move_lock(struct file_lock *fl, struct file *from, struct file *to)
{
	if (fl->c.flc_file == from)
		fl->c.flc_file = to;
	if (fl->c.flc_owner == from)
		fl->c.flc_owner = to;
}

int forkfs_lock(struct file *file, int cmd, struct file_lock *fl)
{
	struct file *real = FORKFS_F(file)->real;
	int err;

	forkfs_move_lock(fl, file, real);
	if (IS_GETLK(cmd))
		err = vfs_test_lock(real, fl);
	else if (real->f_op->lock)
		err = real->f_op->lock(real, cmd, fl);
	else
		err = locks_lock_file_wait(real, fl);
	forkfs_move_lock(fl, real, file);
	return err;
}

int forkfs_flock(struct file *file, int cmd, struct file_lock *fl)
{
	struct file *real = FORKFS_F(file)->real;
	int err;

	forkfs_move_lock(fl, file, real);
	if (real->f_op->flock)
		err = real->f_op->flock(real, cmd, fl);
	else
		err = locks_lock_file_wait(real, fl);
	forkfs_move_lock(fl, real, file);
	return err;
}

/* Closing a descriptor drops its process's POSIX locks. The VFS sees none. */
int forkfs_flush(struct file *file, fl_owner_t id)
{
	struct file *real = FORKFS_F(file)->real;
	int err = real->f_op->flush ? real->f_op->flush(real, id) : 0;

	locks_remove_posix(real, id);
	return err;
}

static fl_owner_t forkfs_stray_owner(struct file_lock_context *ctx, struct file *real)
{
	fl_owner_t owner = NULL;
	struct file_lock *fl;

	spin_lock(&ctx->flc_lock);
	for_each_file_lock(fl, &ctx->flc_posix)
		if (fl->c.flc_file == real && fl->c.flc_owner != real)
			owner = fl->c.flc_owner;
	spin_unlock(&ctx->flc_lock);
	return owner;
}

/*
 * A lock may be granted after another thread has closed its descriptor. fcntl()
 * then takes it back, but looks only at our inode. Left alone, the lock would
 * outlive the file that it points to.
 */
void forkfs_drop_stray_locks(struct file *real)
{
	struct file_lock_context *ctx = locks_inode_context(file_inode(real));
	fl_owner_t owner;

	while (ctx && (owner = forkfs_stray_owner(ctx, real))) {
		locks_remove_posix(real, owner);
		cond_resched();
	}
}
