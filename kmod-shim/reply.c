// SPDX-License-Identifier: GPL-2.0
/* Checking what the controller answers. Nothing else in the module reads a reply. */

#include <linux/file.h>
#include <linux/slab.h>
#include <linux/string.h>
#include <linux/uaccess.h>

#include "shim.h"

void forkfs_put_answer(struct forkfs_answer *answer)
{
	path_put(&answer->version);
	kvfree(answer->names);
}

static int forkfs_take_version(int fd, struct forkfs_answer *answer)
{
	struct file *file = fget_raw(fd);
	const struct path *path;
	int err = -EINVAL;

	if (!file)
		return -EBADF;
	path = &file->f_path;
	if ((d_is_reg(path->dentry) || d_is_symlink(path->dentry)) &&
	    !is_idmapped_mnt(path->mnt)) {
		answer->version = *path;
		path_get(path);
		err = 0;
	}
	fput(file);
	return err;
}

static int forkfs_take_names(const struct forkfs_reply *reply,
			     struct forkfs_answer *answer)
{
	size_t at, len, size = reply->names_size;
	char *names;

	if (size > FORKFS_NAMES_MAX)
		return -E2BIG;
	if (!size)
		return 0;
	names = vmemdup_user(u64_to_user_ptr(reply->names), size);
	if (IS_ERR(names))
		return PTR_ERR(names);
	answer->names = names;
	answer->names_size = size;
	for (at = 0; at < size; at += len + 1) {
		len = strnlen(names + at, size - at);
		if (len == size - at || len > NAME_MAX ||
		    !memchr(names + at, '#', len) || memchr(names + at, '/', len))
			return -EINVAL;
	}
	return 0;
}

/* The caller must put @answer, on an error too. */
int forkfs_take_reply(u32 op, const struct forkfs_reply *reply,
		      struct forkfs_answer *answer)
{
	/* The higher numbers have meanings inside the kernel. */
	if (reply->error >= ERESTARTSYS || reply->padding)
		return -EINVAL;
	/* Callers go on without a hook on these, so no answer may pass for one. */
	if (forkfs_unanswered(-(int)reply->error))
		return -EINVAL;
	if (reply->error)
		return 0;
	if (reply->value > INT_MAX || (reply->flags & ~(FORKFS_UNIFORM | FORKFS_NO_HISTORY)))
		return -EINVAL;
	answer->value = reply->value;
	answer->flags = reply->flags;
	if (op == FORKFS_OP_FIND)
		return forkfs_take_version(reply->fd, answer);
	if (op == FORKFS_OP_LIST)
		return forkfs_take_names(reply, answer);
	return 0;
}
