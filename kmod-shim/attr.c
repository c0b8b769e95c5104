// SPDX-License-Identifier: GPL-2.0
/* Permissions, attributes and symlinks. */

#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>

#include "shim.h"

int forkfs_permission(struct mnt_idmap *idmap, struct inode *inode, int mask)
{
	if ((mask & MAY_WRITE) && forkfs_is_version(inode))
		return -EROFS;
	/* A walk's first directory is not revalidated, and its sticky bit counts. */
	if (S_ISDIR(inode->i_mode))
		forkfs_check_attr(inode);
	return inode_permission(&nop_mnt_idmap, FORKFS_I(inode)->lower, mask);
}

int forkfs_getattr(struct mnt_idmap *idmap, const struct path *path,
		   struct kstat *stat, u32 mask, unsigned int flags)
{
	struct dentry *dentry = path->dentry;
	struct path lower = forkfs_lower_path(dentry);
	int err;

	err = vfs_getattr_nosec(&lower, stat, mask, flags);
	if (err)
		return err;
	/* Another btrfs subvolume keeps its device: its numbers are not unique. */
	if (stat->dev == FORKFS_M(dentry->d_sb)->lower_dev)
		stat->dev = dentry->d_sb->s_dev;
	if (forkfs_is_version(d_inode(dentry))) {
		stat->ino ^= FORKFS_VERSION_INO;
		stat->nlink = 1;
	}
	if (unlikely(READ_ONCE(FORKFS_I(d_inode(dentry))->guise.worn)))
		forkfs_disguise(dentry, stat);
	return 0;
}

/* Before a change to an inode. Pair it with forkfs_put_lower_write(). */
int forkfs_want_change(struct dentry *dentry)
{
	if (forkfs_is_version(d_inode(dentry)))
		return -EROFS;
	forkfs_drop_guise(d_inode(dentry));
	return forkfs_get_lower_write(dentry->d_sb);
}

static int forkfs_change_lower(struct dentry *dentry, struct iattr *attr)
{
	struct dentry *lower = forkfs_lower(dentry);
	struct inode *inode = d_inode(lower);
	int err, kill;

	err = forkfs_want_change(dentry);
	if (err)
		return err;
	inode_lock(inode);
	/* The VFS judged set-id bits by our inode, which has none. */
	if (attr->ia_valid & ATTR_KILL_SUID) {
		attr->ia_valid |= setattr_should_drop_sgid(&nop_mnt_idmap, inode);
	} else if ((attr->ia_valid & ATTR_SIZE) && !(attr->ia_valid & ATTR_MODE)) {
		kill = setattr_should_drop_suidgid(&nop_mnt_idmap, inode);
		attr->ia_valid |= ATTR_KILL_PRIV | (kill ? kill | ATTR_FORCE : 0);
	}
	if (attr->ia_valid & (ATTR_KILL_SUID | ATTR_KILL_SGID))
		attr->ia_valid &= ~ATTR_MODE;
	/* ftruncate() went by our inode, and notify_change() does not look. */
	if ((attr->ia_valid & ATTR_SIZE) && IS_APPEND(inode))
		err = -EPERM;
	else
		err = notify_change(&nop_mnt_idmap, lower, attr, NULL);
	inode_unlock(inode);
	forkfs_put_lower_write(dentry->d_sb);
	return err;
}

/* With no file open for writing, it is a whole change by itself. */
static int forkfs_truncate(struct dentry *dentry, struct iattr *attr)
{
	struct inode *lower = d_inode(forkfs_lower(dentry));
	u64 change;
	int err;

	err = forkfs_begin_write(dentry, attr->ia_size ? 0 : FORKFS_EMPTIES, &change);
	if (err)
		return err;
	err = get_write_access(lower);
	if (err)
		goto out;
	err = break_lease(lower, O_WRONLY);
	if (!err && change && !forkfs_is_current(dentry))
		err = -ESTALE;
	if (!err)
		err = forkfs_change_lower(dentry, attr);
	put_write_access(lower);
out:
	forkfs_end(forkfs_channel(dentry), change, 0, false);
	return err;
}

/* Whoever may write to a placeholder may change its mark. */
static bool forkfs_lets_others_in(const struct iattr *attr)
{
	return (attr->ia_valid & ATTR_UID) ||
	       ((attr->ia_valid & ATTR_MODE) && (attr->ia_mode & 0022));
}

int forkfs_setattr(struct mnt_idmap *idmap, struct dentry *dentry,
		   struct iattr *attr)
{
	struct file *file = attr->ia_valid & ATTR_FILE ? attr->ia_file : NULL;
	struct iattr lower = *attr;
	int err = 0;

	if (forkfs_is_version(d_inode(dentry)))
		return -EROFS;
	if (forkfs_lets_others_in(attr))
		err = forkfs_fill_durably(dentry);
	if (err)
		return err;

	lower.ia_valid &= ~(ATTR_FILE | ATTR_OPEN);
	if ((attr->ia_valid & ATTR_SIZE) && !(file && (file->f_mode & FMODE_WRITE)))
		err = forkfs_truncate(dentry, &lower);
	else
		err = forkfs_change_lower(dentry, &lower);
	forkfs_copy_attr(d_inode(dentry));
	return err;
}

int forkfs_fileattr_get(struct dentry *dentry, struct fileattr *fa)
{
	return vfs_fileattr_get(forkfs_lower(dentry), fa);
}

int forkfs_fileattr_set(struct mnt_idmap *idmap, struct dentry *dentry,
			struct fileattr *fa)
{
	/* An immutable placeholder could never be filled. */
	int err = forkfs_fill_durably(dentry) ?: forkfs_want_change(dentry);

	if (err)
		return err;
	err = vfs_fileattr_set(&nop_mnt_idmap, forkfs_lower(dentry), fa);
	forkfs_put_lower_write(dentry->d_sb);
	forkfs_copy_attr(d_inode(dentry));
	return err;
}

static int forkfs_fiemap(struct inode *inode, struct fiemap_extent_info *info,
			 u64 start, u64 len)
{
	struct inode *lower = FORKFS_I(inode)->lower;

	return lower->i_op->fiemap ? lower->i_op->fiemap(lower, info, start, len) :
				     -EOPNOTSUPP;
}

static const char *forkfs_get_link(struct dentry *dentry, struct inode *inode,
				   struct delayed_call *done)
{
	struct path lower;

	if (!dentry)
		return ERR_PTR(-ECHILD);
	lower = forkfs_lower_path(dentry);
	touch_atime(&lower);
	return vfs_get_link(lower.dentry, done);
}

const struct inode_operations forkfs_file_iops = {
	.permission	= forkfs_permission,
	.getattr	= forkfs_getattr,
	.setattr	= forkfs_setattr,
	.listxattr	= forkfs_listxattr,
	.get_acl	= forkfs_get_acl,
	.set_acl	= forkfs_set_acl,
	.fileattr_get	= forkfs_fileattr_get,
	.fileattr_set	= forkfs_fileattr_set,
	.fiemap		= forkfs_fiemap,
};

const struct inode_operations forkfs_symlink_iops = {
	.get_link	= forkfs_get_link,
	.permission	= forkfs_permission,
	.getattr	= forkfs_getattr,
	.setattr	= forkfs_setattr,
	.listxattr	= forkfs_listxattr,
};
