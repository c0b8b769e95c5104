// SPDX-License-Identifier: GPL-2.0
/* Reading directories: the lower entries without the stores, then the versions. */

#include <linux/slab.h>

#include "shim.h"

struct forkfs_listing {
	struct dir_context ctx;
	struct dir_context *caller;
	u64 store_ino;			/* to leave out, or 0 */
	bool full;			/* the caller's buffer */
};

static bool forkfs_pass_entry(struct dir_context *ctx, const char *name, int len,
			      loff_t pos, u64 ino, unsigned int type)
{
	struct forkfs_listing *listing = container_of(ctx, struct forkfs_listing, ctx);

	if (unlikely(forkfs_is_store_name(name, len) ||
		     (listing->store_ino && ino == listing->store_ino)))
		return true;
	listing->full = !listing->caller->actor(listing->caller, name, len, pos, ino, type);
	return !listing->full;
}

static void forkfs_forget_versions(struct forkfs_file *ff)
{
	kvfree(ff->versions);
	ff->versions = NULL;
	ff->versions_size = 0;
	ff->versions_done = 0;
}

static int forkfs_start_listing(struct file *file)
{
	struct dentry *dentry = file->f_path.dentry;
	struct forkfs_call call = {
		.op = FORKFS_OP_LIST,
		.lower = { forkfs_lower(dentry) },
	};
	struct forkfs_file *ff = FORKFS_F(file);
	loff_t pos;
	int err;

	/* btrfs lists only what was there at the open, or at the last seek. */
	pos = vfs_llseek(ff->real, 0, SEEK_SET);
	if (pos < 0)
		return pos;
	forkfs_forget_versions(ff);
	if (!forkfs_wishes(dentry, FORKFS_SHOWS_VERSIONS))
		return 0;

	err = forkfs_upcall(dentry->d_sb, &call);
	if (err)
		return forkfs_unanswered(err) ? 0 : err;
	ff->versions = call.answer.names;
	ff->versions_size = call.answer.names_size;
	return 0;
}

/* They all have the position of the lower directory's end. */
static void forkfs_emit_versions(struct forkfs_file *ff, struct dir_context *ctx)
{
	while (ff->versions_done < ff->versions_size) {
		const char *name = ff->versions + ff->versions_done;
		size_t len = strlen(name);

		if (!dir_emit(ctx, name, len, FORKFS_VERSION_INO, DT_UNKNOWN))
			return;
		ff->versions_done += len + 1;
	}
}

static int forkfs_iterate(struct file *file, struct dir_context *ctx)
{
	struct dentry *dentry = file->f_path.dentry;
	struct dentry *store = FORKFS_M(dentry->d_sb)->store.dentry;
	struct forkfs_listing listing = {
		.ctx.actor = forkfs_pass_entry,
		.caller = ctx,
	};
	struct forkfs_file *ff = FORKFS_F(file);
	loff_t before;
	int err;

	err = forkfs_fill(dentry);
	if (!err && !ctx->pos)
		err = forkfs_start_listing(file);
	if (err)
		return err;
	if (store && READ_ONCE(store->d_parent) == forkfs_lower(dentry))
		listing.store_ino = d_inode(store)->i_ino;

	/* A filesystem may stop early, and only a call that gives nothing is the end. */
	do {
		before = ff->real->f_pos;
		err = iterate_dir(ff->real, &listing.ctx);
		ctx->pos = ff->real->f_pos;
	} while (ff->versions && !err && !listing.full && ctx->pos != before);
	if (!err && !listing.full)
		forkfs_emit_versions(ff, ctx);
	return err;
}

const struct file_operations forkfs_dir_fops = {
	.open		= forkfs_open,
	.flush		= forkfs_flush,
	.release	= forkfs_release,
	.llseek		= forkfs_llseek,
	.read		= generic_read_dir,
	.iterate_shared	= forkfs_iterate,
	.fsync		= forkfs_fsync,
	.lock		= forkfs_lock,
	.flock		= forkfs_flock,
	.unlocked_ioctl	= forkfs_ioctl,
	.compat_ioctl	= compat_ptr_ioctl,
};
