// SPDX-License-Identifier: GPL-2.0
/* The module, the filesystem type, and mounts. */

#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/statfs.h>

#include "shim.h"

static unsigned int reap_interval = 15;
module_param(reap_interval, uint, 0644);
MODULE_PARM_DESC(reap_interval, "Seconds until a file that was deleted below is let go");

enum { Opt_lower, Opt_store };

static const struct fs_parameter_spec forkfs_parameters[] = {
	fsparam_string("lower", Opt_lower),
	fsparam_string("store", Opt_store),
	{}
};

/* Never held across an upcall: freezing the lower filesystem would deadlock. */
int forkfs_get_lower_write(struct super_block *sb)
{
	return mnt_want_write(FORKFS_M(sb)->lower.mnt);
}

void forkfs_put_lower_write(struct super_block *sb)
{
	mnt_drop_write(FORKFS_M(sb)->lower.mnt);
}

static void forkfs_schedule_reaper(struct forkfs_mount *mount)
{
	unsigned int seconds = clamp(READ_ONCE(reap_interval), 1U, 3600U);

	queue_delayed_work(system_unbound_wq, &mount->reaper, seconds * HZ);
}

/*
 * Nothing tells us of a deletion below, and our cached dentry would keep the
 * file's blocks from being freed until its name is used again.
 */
static void forkfs_reap(struct work_struct *work)
{
	struct forkfs_mount *mount = container_of(to_delayed_work(work),
						  struct forkfs_mount, reaper);
	struct super_block *sb = mount->sb;
	struct inode *inode, *held = NULL;

	spin_lock(&sb->s_inode_list_lock);
	list_for_each_entry(inode, &sb->s_inodes, i_sb_list) {
		struct inode *lower;
		bool deleted;

		/* Eviction clears it before it lets the lower inode go. */
		rcu_read_lock();
		lower = READ_ONCE(inode->i_private);
		deleted = lower && !READ_ONCE(lower->i_nlink);
		rcu_read_unlock();
		if ((!deleted && !need_resched()) || !igrab(inode))
			continue;

		/* The reference keeps our place in the list. */
		spin_unlock(&sb->s_inode_list_lock);
		iput(held);
		held = inode;
		if (deleted)
			d_prune_aliases(inode);
		cond_resched();
		spin_lock(&sb->s_inode_list_lock);
	}
	spin_unlock(&sb->s_inode_list_lock);
	iput(held);
	forkfs_schedule_reaper(mount);
}

static int forkfs_statfs(struct dentry *dentry, struct kstatfs *buf)
{
	int err = vfs_statfs(&FORKFS_M(dentry->d_sb)->lower, buf);

	buf->f_type = FORKFS_SUPER_MAGIC;
	return err;
}

static int forkfs_sync_fs(struct super_block *sb, int wait)
{
	struct super_block *lower = FORKFS_M(sb)->lower.mnt->mnt_sb;
	int err;

	if (!wait)
		return 0;
	down_read(&lower->s_umount);
	err = sync_filesystem(lower);
	up_read(&lower->s_umount);
	return err;
}

/* The mount table gives the lower directory as the source. */
static int forkfs_show_devname(struct seq_file *m, struct dentry *root)
{
	seq_path(m, &FORKFS_M(root->d_sb)->lower, " \t\n\\#");
	return 0;
}

static int forkfs_show_options(struct seq_file *m, struct dentry *root)
{
	struct forkfs_mount *mount = FORKFS_M(root->d_sb);

	seq_puts(m, ",lower=");
	seq_path(m, &mount->lower, ", \t\n\\");
	if (mount->store.dentry) {
		seq_puts(m, ",store=");
		seq_path(m, &mount->store, ", \t\n\\");
	}
	return 0;
}

static int forkfs_show_stats(struct seq_file *m, struct dentry *root)
{
	struct forkfs_channel *channel = forkfs_channel(root);

	spin_lock(&channel->lock);
	seq_printf(m, "upcalls=%llu attached=%d", channel->upcalls,
		   channel->attached);
	spin_unlock(&channel->lock);
	return 0;
}

static const struct super_operations forkfs_super_ops = {
	.alloc_inode	= forkfs_alloc_inode,
	.free_inode	= forkfs_free_inode,
	.evict_inode	= forkfs_evict_inode,
	.drop_inode	= generic_delete_inode,
	.statfs		= forkfs_statfs,
	.sync_fs	= forkfs_sync_fs,
	.show_devname	= forkfs_show_devname,
	.show_options	= forkfs_show_options,
	.show_stats	= forkfs_show_stats,
};

static void forkfs_free_mount(struct forkfs_mount *mount)
{
	if (!mount)
		return;
	forkfs_channel_unmount(mount->channel);
	path_put(&mount->store);
	path_put(&mount->lower);
	forkfs_channel_put(mount->channel);
	kfree(mount);
}

static int forkfs_check_lower(struct fs_context *fc, const struct path *lower)
{
	struct dentry *sample;
	bool odd;

	if (!lower->dentry)
		return invalfc(fc, "lower= is missing");
	if (lower->mnt->mnt_sb->s_stack_depth >= FILESYSTEM_MAX_STACK_DEPTH)
		return invalfc(fc, "too many filesystems are stacked under it");
	if (is_idmapped_mnt(lower->mnt))
		return invalfc(fc, "its mount is idmapped");

	/* A filesystem's root is no sample of its dentries. */
	sample = lookup_one_len_unlocked(FORKFS_STORE_NAME, lower->dentry,
					 strlen(FORKFS_STORE_NAME));
	if (IS_ERR(sample))
		return PTR_ERR(sample);
	odd = forkfs_is_odd(sample);
	dput(sample);
	return odd ? invalfc(fc, "its filesystem is remote, FUSE, forkfs or blind to case") : 0;
}

static int forkfs_fill_super(struct super_block *sb, struct fs_context *fc)
{
	struct forkfs_mount *mount = FORKFS_M(sb);
	struct super_block *lower = mount->lower.mnt->mnt_sb;
	struct inode *root;
	struct kstat stat;
	int err;

	err = vfs_getattr(&mount->lower, &stat, STATX_INO, AT_STATX_SYNC_AS_STAT);
	if (err)
		return err;
	mount->lower_dev = stat.dev;
	mount->sb = sb;

	sb->s_magic = FORKFS_SUPER_MAGIC;
	sb->s_op = &forkfs_super_ops;
	sb->s_d_op = &forkfs_dentry_ops;
	sb->s_xattr = forkfs_xattr_handlers;
	sb->s_stack_depth = lower->s_stack_depth + 1;
	sb->s_maxbytes = lower->s_maxbytes;
	sb->s_blocksize = lower->s_blocksize;
	sb->s_blocksize_bits = lower->s_blocksize_bits;
	sb->s_time_gran = 1;
	/* This leaves the umask to the lower filesystem, with or without ACLs. */
	sb->s_flags |= SB_POSIXACL;
	sb->s_iflags |= SB_I_NODEV | SB_I_SKIP_SYNC;
	if ((mount->lower.mnt->mnt_flags & MNT_NOEXEC) ||
	    (lower->s_iflags & SB_I_NOEXEC))
		sb->s_iflags |= SB_I_NOEXEC;

	root = forkfs_iget(sb, d_inode(mount->lower.dentry));
	if (IS_ERR(root))
		return PTR_ERR(root);
	sb->s_root = d_make_root(root);
	if (!sb->s_root)
		return -ENOMEM;
	forkfs_attach_lower(sb->s_root, dget(mount->lower.dentry), true);
	forkfs_guess_root_limit(mount);
	forkfs_schedule_reaper(mount);
	return 0;
}

static int forkfs_get_tree(struct fs_context *fc)
{
	struct forkfs_mount *mount = fc->s_fs_info;

	return forkfs_check_lower(fc, &mount->lower) ?:
	       get_tree_nodev(fc, forkfs_fill_super);
}

static int forkfs_parse_param(struct fs_context *fc, struct fs_parameter *param)
{
	struct forkfs_mount *mount = fc->s_fs_info;
	struct fs_parse_result result;
	struct path *path;
	int opt, err;

	opt = fs_parse(fc, forkfs_parameters, param, &result);
	if (opt < 0)
		return opt;
	/* mount(8) repeats the present options, and none of them can change. */
	if (fc->purpose == FS_CONTEXT_FOR_RECONFIGURE)
		return 0;

	path = opt == Opt_lower ? &mount->lower : &mount->store;
	if (path->dentry)
		return invalfc(fc, "%s= is given twice", param->key);
	err = kern_path(param->string, LOOKUP_FOLLOW | LOOKUP_DIRECTORY, path);
	if (err)
		errorfc(fc, "%s is no directory", param->string);
	return err;
}

static void forkfs_free_context(struct fs_context *fc)
{
	forkfs_free_mount(fc->s_fs_info);
}

static const struct fs_context_operations forkfs_context_ops = {
	.parse_param	= forkfs_parse_param,
	.get_tree	= forkfs_get_tree,
	.free		= forkfs_free_context,
};

static int forkfs_init_context(struct fs_context *fc)
{
	struct forkfs_mount *mount = kzalloc(sizeof(*mount), GFP_KERNEL);

	if (!mount)
		return -ENOMEM;
	mount->channel = forkfs_channel_new();
	if (!mount->channel) {
		kfree(mount);
		return -ENOMEM;
	}
	INIT_DELAYED_WORK(&mount->reaper, forkfs_reap);
	fc->s_fs_info = mount;
	fc->ops = &forkfs_context_ops;
	return 0;
}

static void forkfs_kill_sb(struct super_block *sb)
{
	struct forkfs_mount *mount = FORKFS_M(sb);

	if (mount)
		cancel_delayed_work_sync(&mount->reaper);
	kill_anon_super(sb);
	forkfs_free_mount(mount);
}

struct file_system_type forkfs_type = {
	.owner		= THIS_MODULE,
	.name		= "forkfs",
	.init_fs_context = forkfs_init_context,
	.parameters	= forkfs_parameters,
	.kill_sb	= forkfs_kill_sb,
};
MODULE_ALIAS_FS("forkfs");

static int __init forkfs_init(void)
{
	int err;

	err = forkfs_inodes_init();
	if (err)
		return err;
	err = misc_register(&forkfs_device);
	if (err)
		goto out_inodes;
	err = register_filesystem(&forkfs_type);
	if (err)
		goto out_device;
	return 0;

out_device:
	misc_deregister(&forkfs_device);
out_inodes:
	forkfs_inodes_exit();
	return err;
}

static void __exit forkfs_exit(void)
{
	unregister_filesystem(&forkfs_type);
	misc_deregister(&forkfs_device);
	forkfs_inodes_exit();
}

module_init(forkfs_init);
module_exit(forkfs_exit);
MODULE_DESCRIPTION("The forkfs mount: a stackable filesystem with hooks in user space");
MODULE_LICENSE("GPL");
