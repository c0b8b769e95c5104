// SPDX-License-Identifier: GPL-2.0
/*
 * How an upcall names a file. The path is the lower dentry's, which is right even
 * while ours has yet to follow a rename.
 */

#include <linux/slab.h>

#include "shim.h"

/* As stat() gives it, which on some filesystems is not i_ino. */
static int forkfs_ino(struct forkfs_mount *mount, struct dentry *lower, u64 *ino)
{
	struct path path = { .mnt = mount->lower.mnt, .dentry = lower };
	struct kstat stat;
	int err;

	*ino = 0;
	/* Pairs with the store that makes it positive. */
	if (d_flags_negative(smp_load_acquire(&lower->d_flags)))
		return 0;
	err = vfs_getattr_nosec(&path, &stat, STATX_INO, AT_STATX_SYNC_AS_STAT);
	if (!err)
		*ino = stat.ino;
	return err;
}

/* Moves the path of @lower from the mount's root to the start of @buf. */
static int forkfs_relative_path(struct forkfs_mount *mount, struct dentry *lower,
				char *buf, int size)
{
	char *root = dentry_path_raw(mount->lower.dentry, buf, size / 2);
	char *path = dentry_path_raw(lower, buf + size / 2, size / 2);
	size_t len;

	if (IS_ERR(root) || IS_ERR(path))
		return -ENAMETOOLONG;
	len = strcmp(root, "/") ? strlen(root) : 0;
	if (strncmp(path, root, len) || (path[len] && path[len] != '/'))
		return -ESTALE;
	path += len + !!path[len];
	len = strlen(path);
	memmove(buf, path, len);
	return len;
}

/* On success the caller must kvfree() *@path. */
int forkfs_describe(struct forkfs_mount *mount, struct dentry *lower,
		    struct forkfs_name *name, char **path)
{
	struct dentry *parent;
	int err, size;

	if (d_unlinked(lower))
		return -ESTALE;
	parent = dget_parent(lower);
	err = forkfs_ino(mount, lower, &name->ino);
	if (!err && lower != mount->lower.dentry)
		err = forkfs_ino(mount, parent, &name->dir);
	dput(parent);
	if (err)
		return err;

	for (size = 512; size <= 2 * FORKFS_PATH_MAX; size *= 16) {
		char *buf = kvmalloc(size, GFP_KERNEL);

		if (!buf)
			return -ENOMEM;
		err = forkfs_relative_path(mount, lower, buf, size);
		if (err >= 0) {
			name->length = err;
			*path = buf;
			return 0;
		}
		kvfree(buf);
		if (err != -ENAMETOOLONG)
			break;
	}
	return err;
}
