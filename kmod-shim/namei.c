// SPDX-License-Identifier: GPL-2.0
/*
 * Making, removing and renaming names.
 *
 * Each runs the hooks, locks the lower directory, checks that the dentries still
 * mean there what they meant to the hooks, and only then changes anything.
 */

#include <linux/cred.h>
#include <linux/file.h>

#include "shim.h"

/* Before a directory gains or loses the name of @dentry. */
static int forkfs_prepare_entry(struct dentry *dentry)
{
	int err;

	if (!forkfs_lower(dentry))
		return -EPERM;
	err = forkfs_fill_durably(dentry->d_parent);
	if (!err)
		forkfs_drop_guise(d_inode(dentry->d_parent));
	return err;
}

static struct inode *forkfs_lower_dir(struct dentry *dentry)
{
	return d_inode(forkfs_lower(dentry->d_parent));
}

static void forkfs_unlock_entry(struct dentry *dentry)
{
	inode_unlock(forkfs_lower_dir(dentry));
	forkfs_put_lower_write(dentry->d_sb);
}

static int forkfs_lock_entry(struct dentry *dentry)
{
	int err = forkfs_get_lower_write(dentry->d_sb);

	if (err)
		return err;
	inode_lock_nested(forkfs_lower_dir(dentry), I_MUTEX_PARENT);
	if (forkfs_is_current(dentry))
		return 0;
	forkfs_unlock_entry(dentry);
	return -ESTALE;
}

static int forkfs_begin_make(struct dentry *dentry)
{
	int err = forkfs_prepare_entry(dentry) ?: forkfs_lock_entry(dentry);

	if (!err)
		forkfs_set_moving(dentry, true);
	return err;
}

static int forkfs_instantiate(struct dentry *dentry, struct inode *lower)
{
	struct inode *inode;

	/*
	 * A directory must have one dentry. If it has been renamed below since,
	 * a lookup may be giving it one, so ours is left to a lookup too.
	 */
	if (!lower || S_ISDIR(lower->i_mode)) {
		d_drop(dentry);
		return 0;
	}
	inode = forkfs_iget(dentry->d_sb, lower);
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	d_instantiate(dentry, inode);
	return 0;
}

/* @err is what the lower filesystem made of it. */
static int forkfs_end_make(struct dentry *dentry, int err)
{
	struct inode *lower = d_inode(forkfs_lower(dentry));

	forkfs_unlock_entry(dentry);
	if (!err)
		err = forkfs_instantiate(dentry, lower);
	forkfs_set_moving(dentry, false);
	if (!err)
		forkfs_created(dentry);
	return err;
}

static int forkfs_create(struct mnt_idmap *idmap, struct inode *dir,
			 struct dentry *dentry, umode_t mode, bool excl)
{
	int err = forkfs_begin_make(dentry);

	if (err)
		return err;
	err = vfs_create(&nop_mnt_idmap, forkfs_lower_dir(dentry),
			 forkfs_lower(dentry), mode, excl);
	return forkfs_end_make(dentry, err);
}

static int forkfs_mkdir(struct mnt_idmap *idmap, struct inode *dir,
			struct dentry *dentry, umode_t mode)
{
	int err = forkfs_begin_make(dentry);

	if (err)
		return err;
	err = vfs_mkdir(&nop_mnt_idmap, forkfs_lower_dir(dentry),
			forkfs_lower(dentry), mode);
	return forkfs_end_make(dentry, err);
}

static int forkfs_mknod(struct mnt_idmap *idmap, struct inode *dir,
			struct dentry *dentry, umode_t mode, dev_t dev)
{
	int err = forkfs_begin_make(dentry);

	if (err)
		return err;
	err = vfs_mknod(&nop_mnt_idmap, forkfs_lower_dir(dentry),
			forkfs_lower(dentry), mode, dev);
	return forkfs_end_make(dentry, err);
}

static int forkfs_symlink(struct mnt_idmap *idmap, struct inode *dir,
			  struct dentry *dentry, const char *target)
{
	int err = forkfs_begin_make(dentry);

	if (err)
		return err;
	err = vfs_symlink(&nop_mnt_idmap, forkfs_lower_dir(dentry),
			  forkfs_lower(dentry), target);
	return forkfs_end_make(dentry, err);
}

/* The VFS protects others' set-id files from links, but our inode has no such bits. */
static bool forkfs_may_link(struct inode *lower)
{
	umode_t mode = READ_ONCE(lower->i_mode);

	return !((mode & S_ISUID) || ((mode & S_ISGID) && (mode & S_IXGRP))) ||
	       inode_owner_or_capable(&nop_mnt_idmap, lower);
}

static int forkfs_link(struct dentry *old, struct inode *dir, struct dentry *new)
{
	int err;

	if (forkfs_is_version(d_inode(old)))
		return -EROFS;
	if (!forkfs_may_link(d_inode(forkfs_lower(old))))
		return -EPERM;
	err = forkfs_begin_make(new);
	if (err)
		return err;
	forkfs_drop_guise(d_inode(old));
	err = vfs_link(forkfs_lower(old), &nop_mnt_idmap, forkfs_lower_dir(new),
		       forkfs_lower(new), NULL);
	return forkfs_end_make(new, err);
}

static int forkfs_tmpfile(struct mnt_idmap *idmap, struct inode *dir,
			  struct file *file, umode_t mode)
{
	struct dentry *dentry = file->f_path.dentry;
	struct path parent = forkfs_lower_path(dentry->d_parent);
	struct inode *inode;
	struct file *made;
	int err;

	err = forkfs_get_lower_write(dir->i_sb);
	if (err)
		return err;
	made = kernel_tmpfile_open(&nop_mnt_idmap, &parent, mode,
				   file->f_flags & (O_ACCMODE | O_EXCL),
				   current_cred());
	forkfs_put_lower_write(dir->i_sb);
	if (IS_ERR(made))
		return PTR_ERR(made);
	forkfs_attach_lower(dentry, dget(made->f_path.dentry), false);
	fput(made);

	inode = forkfs_iget(dir->i_sb, d_inode(forkfs_lower(dentry)));
	if (IS_ERR(inode))
		return PTR_ERR(inode);
	d_mark_tmpfile(file, inode);
	d_instantiate(dentry, inode);
	return finish_open_simple(file, 0);
}

static int forkfs_delete_version(struct dentry *dentry)
{
	struct forkfs_call call = { .op = FORKFS_OP_DELETE };
	struct dentry *vacant = forkfs_lookup_lower(dentry);
	int err;

	if (IS_ERR(vacant))
		return PTR_ERR(vacant);
	call.lower[0] = vacant;
	err = forkfs_upcall(dentry->d_sb, &call);
	dput(vacant);
	return err;
}

static int forkfs_remove_lower(struct dentry *dentry)
{
	struct inode *dir = forkfs_lower_dir(dentry);
	struct dentry *lower;
	int err;

	err = forkfs_lock_entry(dentry);
	if (err)
		return err;
	/* With only our reference, it would turn negative under our open files. */
	lower = dget(forkfs_lower(dentry));
	if (d_is_dir(dentry))
		err = vfs_rmdir(&nop_mnt_idmap, dir, lower);
	else
		err = vfs_unlink(&nop_mnt_idmap, dir, lower, NULL);
	dput(lower);
	forkfs_unlock_entry(dentry);
	return err;
}

static int forkfs_remove(struct inode *dir, struct dentry *dentry)
{
	u64 change;
	int err;

	if (forkfs_is_version(d_inode(dentry)))
		return forkfs_delete_version(dentry);
	err = forkfs_prepare_entry(dentry) ?: forkfs_begin_remove(dentry, &change);
	if (err)
		return err;
	err = forkfs_remove_lower(dentry);
	forkfs_end(forkfs_channel(dentry), change, err, true);
	if (err)
		return err;
	forkfs_copy_attr(d_inode(dentry));
	d_drop(dentry);
	return 0;
}

static int forkfs_rename_lower(struct dentry *old, struct dentry *new,
			       unsigned int flags)
{
	struct dentry *old_dir = forkfs_lower(old->d_parent);
	struct dentry *new_dir = forkfs_lower(new->d_parent);
	struct renamedata data = {
		.old_mnt_idmap	= &nop_mnt_idmap,
		.old_dir	= d_inode(old_dir),
		.old_dentry	= forkfs_lower(old),
		.new_mnt_idmap	= &nop_mnt_idmap,
		.new_dir	= d_inode(new_dir),
		.new_dentry	= forkfs_lower(new),
		.flags		= flags,
	};
	struct dentry *trap;
	int err;

	trap = lock_rename(new_dir, old_dir);
	if (IS_ERR(trap))
		return PTR_ERR(trap);
	/* Our own tree had no such loop, so it is out of date. */
	if (trap == data.old_dentry || trap == data.new_dentry ||
	    !forkfs_is_current(old) || !forkfs_is_current(new)) {
		err = -ESTALE;
	} else {
		forkfs_set_moving(old, true);
		forkfs_set_moving(new, true);
		err = vfs_rename(&data);
		if (err) {
			forkfs_set_moving(old, false);
			forkfs_set_moving(new, false);
		}
	}
	unlock_rename(new_dir, old_dir);
	return err;
}

static int forkfs_rename(struct mnt_idmap *idmap, struct inode *old_dir,
			 struct dentry *old, struct inode *new_dir,
			 struct dentry *new, unsigned int flags)
{
	struct forkfs_channel *channel = forkfs_channel(old);
	u64 change;
	int err;

	if (forkfs_is_version(d_inode(old)) || forkfs_is_version(d_inode(new)))
		return -EROFS;
	err = forkfs_prepare_entry(old) ?: forkfs_prepare_entry(new) ?:
	      forkfs_begin_rename(old, new, flags & RENAME_EXCHANGE, &change);
	if (err)
		return err;
	err = forkfs_get_lower_write(old->d_sb);
	if (!err) {
		err = forkfs_rename_lower(old, new, flags);
		forkfs_put_lower_write(old->d_sb);
	}
	/* A directory inherits its limit from its new parent. */
	if (!err && (d_is_dir(old) || d_is_dir(new)))
		atomic_inc(&channel->epoch);
	forkfs_end(channel, change, err, true);
	if (d_really_is_positive(new))
		forkfs_copy_attr(d_inode(new));
	return err;
}

const struct inode_operations forkfs_dir_iops = {
	.lookup		= forkfs_lookup,
	.create		= forkfs_create,
	.mkdir		= forkfs_mkdir,
	.mknod		= forkfs_mknod,
	.symlink	= forkfs_symlink,
	.link		= forkfs_link,
	.tmpfile	= forkfs_tmpfile,
	.unlink		= forkfs_remove,
	.rmdir		= forkfs_remove,
	.rename		= forkfs_rename,
	.permission	= forkfs_permission,
	.getattr	= forkfs_getattr,
	.setattr	= forkfs_setattr,
	.listxattr	= forkfs_listxattr,
	.get_acl	= forkfs_get_acl,
	.set_acl	= forkfs_set_acl,
	.fileattr_get	= forkfs_fileattr_get,
	.fileattr_set	= forkfs_fileattr_set,
};
