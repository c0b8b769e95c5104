// SPDX-License-Identifier: GPL-2.0
/* Extended attributes and ACLs, and the questions that the engine asks by them. */

#include <linux/cred.h>
#include <linux/fs.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/sched.h>
#include <linux/slab.h>
#include <linux/unaligned.h>
#include <linux/xattr.h>

#include "shim.h"

static int forkfs_give(const void *value, size_t len, void *buffer, size_t size)
{
	if (size && size < len)
		return -ERANGE;
	if (size)
		memcpy(buffer, value, len);
	return len;
}

/*
 * The lower inode's number, then its path. A file with several names would not
 * know which was meant, so its directory is asked.
 */
static int forkfs_ask_lower(struct dentry *dentry, void *buffer, size_t size)
{
	struct path lower = forkfs_lower_path(dentry);
	char *page __free(kfree) = NULL;
	struct kstat stat;
	char *path;
	int err;

	if (!d_is_dir(dentry) && !forkfs_is_version(d_inode(dentry)))
		return -ENODATA;
	if (d_unlinked(lower.dentry))
		return -ESTALE;
	err = vfs_getattr_nosec(&lower, &stat, STATX_INO, AT_STATX_SYNC_AS_STAT);
	if (err)
		return err;
	page = kmalloc(sizeof(u64) + PATH_MAX, GFP_KERNEL);
	if (!page)
		return -ENOMEM;
	path = d_path(&lower, page + sizeof(u64), PATH_MAX);
	if (IS_ERR(path))
		return PTR_ERR(path);
	put_unaligned_le64(stat.ino, path - sizeof(u64));
	return forkfs_give(path - sizeof(u64), sizeof(u64) + strlen(path), buffer, size);
}

static int forkfs_ask_settle(struct dentry *dentry, void *buffer, size_t size)
{
	struct forkfs_call call = { .op = FORKFS_OP_SETTLE };
	int err = forkfs_ask(forkfs_channel(dentry), &call);
	__le32 pid = cpu_to_le32(call.answer.value);

	return err ?: forkfs_give(&pid, sizeof(pid), buffer, size);
}

static int forkfs_xattr_get(const struct xattr_handler *handler,
			    struct dentry *dentry, struct inode *inode,
			    const char *name, void *buffer, size_t size)
{
	/* A security module asks before the dentry has its inode. */
	struct dentry *lower = forkfs_lower(dentry);

	if (!lower)
		return -EOPNOTSUPP;
	if (!strcmp(name, FORKFS_MARK_XATTR))
		return -ENODATA;
	/* Like set-id bits, file capabilities are shown and take no effect. */
	if (current->in_execve && !strcmp(name, XATTR_NAME_CAPS))
		return -ENODATA;
	if (!strcmp(name, FORKFS_ASK_LOWER))
		return forkfs_ask_lower(dentry, buffer, size);
	if (!strcmp(name, FORKFS_ASK_FILL))
		return inode_permission(&nop_mnt_idmap, d_inode(lower), MAY_READ) ?:
		       forkfs_fill(dentry);
	if (!strcmp(name, FORKFS_ASK_SETTLE))
		return forkfs_ask_settle(dentry, buffer, size);
	/* With no controller to say what they are, it stops most writes. */
	if (!strcmp(name, FORKFS_ASK_REFRESH))
		return uid_eq(current_fsuid(), GLOBAL_ROOT_UID) ?
		       forkfs_refresh(forkfs_channel(dentry)) : -EPERM;
	/* The VFS translates capabilities for the caller, and must do so once. */
	if (!strcmp(name, XATTR_NAME_CAPS))
		return __vfs_getxattr(lower, d_inode(lower), name, buffer, size);
	return vfs_getxattr(&nop_mnt_idmap, lower, name, buffer, size);
}

static int forkfs_xattr_set(const struct xattr_handler *handler,
			    struct mnt_idmap *idmap, struct dentry *dentry,
			    struct inode *inode, const char *name,
			    const void *value, size_t size, int flags)
{
	struct dentry *lower = forkfs_lower(dentry);
	int err;

	if (!strcmp(name, FORKFS_MARK_XATTR))
		return value ? -EPERM : -ENODATA;
	err = forkfs_want_change(dentry);
	if (err)
		return err;
	if (value)
		err = vfs_setxattr(&nop_mnt_idmap, lower, name, value, size, flags);
	else
		err = vfs_removexattr(&nop_mnt_idmap, lower, name);
	forkfs_put_lower_write(dentry->d_sb);
	forkfs_copy_attr(inode);
	return err;
}

static const struct xattr_handler forkfs_xattr_handler = {
	.prefix	= "",
	.get	= forkfs_xattr_get,
	.set	= forkfs_xattr_set,
};

const struct xattr_handler *const forkfs_xattr_handlers[] = {
	&forkfs_xattr_handler,
	NULL
};

/* Takes the mark out of @len bytes of names, and returns what is left. */
static ssize_t forkfs_hide_mark(char *list, size_t len)
{
	size_t at, step;

	for (at = 0; at < len; at += step) {
		step = strnlen(list + at, len - at) + 1;
		if (step > len - at)
			return -EIO;
		if (!strcmp(list + at, FORKFS_MARK_XATTR)) {
			memmove(list + at, list + at + step, len - at - step);
			return len - step;
		}
	}
	return len;
}

ssize_t forkfs_listxattr(struct dentry *dentry, char *list, size_t size)
{
	struct dentry *lower = forkfs_lower(dentry);
	char *all __free(kvfree) = NULL;
	ssize_t len;

	len = vfs_listxattr(lower, NULL, 0);
	if (len <= 0)
		return len;
	all = kvmalloc(XATTR_LIST_MAX, GFP_KERNEL);
	if (!all)
		return -ENOMEM;
	len = vfs_listxattr(lower, all, XATTR_LIST_MAX);
	if (len > 0)
		len = forkfs_hide_mark(all, len);
	return len < 0 ? len : forkfs_give(all, len, list, size);
}

struct posix_acl *forkfs_get_acl(struct mnt_idmap *idmap, struct dentry *dentry,
				 int type)
{
	struct posix_acl *acl;

	acl = vfs_get_acl(&nop_mnt_idmap, forkfs_lower(dentry),
			  posix_acl_xattr_name(type));
	return acl == ERR_PTR(-ENODATA) ? NULL : acl;
}

int forkfs_set_acl(struct mnt_idmap *idmap, struct dentry *dentry,
		   struct posix_acl *acl, int type)
{
	const char *name = posix_acl_xattr_name(type);
	struct dentry *lower = forkfs_lower(dentry);
	int err;

	/* An ACL may let others write to it, and so change its mark. */
	err = forkfs_fill_durably(dentry) ?: forkfs_want_change(dentry);
	if (err)
		return err;
	if (acl)
		err = vfs_set_acl(&nop_mnt_idmap, lower, name, acl);
	else
		err = vfs_remove_acl(&nop_mnt_idmap, lower, name);
	forkfs_put_lower_write(dentry->d_sb);
	forkfs_copy_attr(d_inode(dentry));
	return err;
}
