// SPDX-License-Identifier: GPL-2.0
/* Finding a name: in the lower directory, or else among the versions. */

#include <linux/ctype.h>

#include "shim.h"

/* Ends in '#' and digits. The controller knows the finer rules. */
static bool forkfs_is_numbered(const struct qstr *name)
{
	unsigned int at = name->len;

	while (at && isdigit(name->name[at - 1]))
		at--;
	return at > 1 && at < name->len && name->name[at - 1] == '#';
}

/* The caller has the parent of @dentry locked, which keeps its name still. */
struct dentry *forkfs_lookup_lower(struct dentry *dentry)
{
	return lookup_one_len_unlocked(dentry->d_name.name,
				       forkfs_lower(dentry->d_parent),
				       dentry->d_name.len);
}

/* The mount shows one filesystem, and never what another one covers. */
static int forkfs_check_found(struct forkfs_mount *mount, struct dentry *lower)
{
	struct path path = { .mnt = mount->lower.mnt, .dentry = lower };

	if (path_is_mountpoint(&path))
		return -EXDEV;
	return forkfs_is_odd(lower) ? -EREMOTE : 0;
}

/* Takes over the reference to @vacant, the lower dentry of the name. */
static struct dentry *forkfs_lookup_version(struct dentry *dentry,
					    struct dentry *vacant,
					    unsigned int flags)
{
	struct forkfs_call call = { .op = FORKFS_OP_FIND, .lower = { vacant } };
	struct path *version = &call.answer.version;
	struct inode *inode;
	int err;

	/* A rename is the way to give a real file the name of a version. */
	err = flags & LOOKUP_RENAME_TARGET ? -ENOENT :
					     forkfs_upcall(dentry->d_sb, &call);
	if (err == -ENOENT || (forkfs_unanswered(err) && (flags & LOOKUP_CREATE))) {
		forkfs_attach_lower(dentry, vacant, false);
		return d_splice_alias(NULL, dentry);
	}
	dput(vacant);
	if (err)
		return ERR_PTR(err);

	if (version->mnt->mnt_sb->s_stack_depth >= dentry->d_sb->s_stack_depth)
		inode = ERR_PTR(-ELOOP);
	else
		inode = forkfs_version_inode(dentry->d_sb, version);
	if (!IS_ERR(inode))
		forkfs_attach_lower(dentry, dget(version->dentry), false);
	forkfs_put_answer(&call.answer);
	return d_splice_alias(inode, dentry);
}

struct dentry *forkfs_lookup(struct inode *dir, struct dentry *dentry,
			     unsigned int flags)
{
	struct forkfs_mount *mount = FORKFS_M(dir->i_sb);
	struct dentry *lower, *alias;
	struct inode *inode = NULL;
	int err;

	/* A hidden name has no lower dentry, so nothing can be made there. */
	if (forkfs_is_store_name(dentry->d_name.name, dentry->d_name.len))
		return d_splice_alias(NULL, dentry);
	err = forkfs_fill(dentry->d_parent);
	if (err)
		return ERR_PTR(err);
	lower = forkfs_lookup_lower(dentry);
	if (IS_ERR(lower))
		return lower;
	err = lower == mount->store.dentry ? -ENOENT : forkfs_check_found(mount, lower);
	if (err) {
		dput(lower);
		return err == -ENOENT ? d_splice_alias(NULL, dentry) : ERR_PTR(err);
	}

	/* A dentry that we hold can turn positive, but never negative. */
	if (!d_flags_negative(smp_load_acquire(&lower->d_flags)))
		inode = forkfs_iget(dir->i_sb, d_inode(lower));
	else if (forkfs_is_numbered(&dentry->d_name))
		return forkfs_lookup_version(dentry, lower, flags);
	forkfs_attach_lower(dentry, lower, true);
	/* A directory was renamed below, and inherits its limit from elsewhere. */
	if (!IS_ERR_OR_NULL(inode) && S_ISDIR(inode->i_mode) &&
	    !hlist_empty(&inode->i_dentry))
		atomic_inc(&mount->channel->epoch);
	alias = d_splice_alias(inode, dentry);
	/* What was checked under its former name does not hold for this one. */
	if (!IS_ERR_OR_NULL(alias))
		forkfs_set_moving(alias, false);
	return alias;
}
