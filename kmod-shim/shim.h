/* SPDX-License-Identifier: GPL-2.0 */
/*
 * forkfs: a filesystem that passes everything to one lower directory, and calls
 * its controller only where a version or a placeholder is at stake.
 *
 * Each dentry holds one lower dentry and each inode one lower inode, for life.
 * The lower directory may change at any time. A dentry whose lower one has
 * moved fails revalidation, or its operation with ESTALE, and the VFS looks the
 * name up again.
 *
 * Locks nest in this order: the mount's own, an upcall, the lower filesystem's.
 * So the controller, which works only below, never waits for a caller that is
 * waiting for it.
 */
#ifndef _FORKFS_SHIM_H
#define _FORKFS_SHIM_H

#include <linux/fs.h>
#include <linux/kref.h>
#include <linux/mount.h>
#include <linux/namei.h>
#include <linux/workqueue.h>

#include "uapi.h"

/* What a mount shares with its controller. It lasts while either does. */
struct forkfs_channel {
	struct kref ref;
	wait_queue_head_t readers;
	unsigned long heard;		/* jiffies at the last sign of life */
	atomic_t epoch;			/* of cached marks and limits */
	atomic_t root_epoch;		/* of root_limit, which renames leave */
	atomic64_t root_limit;

	spinlock_t lock;		/* guards the rest */
	struct list_head unread;
	struct list_head unanswered;
	u64 next_id;
	u64 first_id;			/* of the present controller */
	u64 upcalls;
	u32 wishes;			/* its forkfs_attach.flags */
	bool attached;
	bool unmounted;
};

struct forkfs_mount {
	struct super_block *sb;
	struct path lower;
	struct path store;		/* one that has an unusual name */
	dev_t lower_dev;		/* as stat() gives it */
	struct forkfs_channel *channel;
	struct delayed_work reaper;
};

/* How an inode looked before it was filled. Under i_lock. */
struct forkfs_guise {
	bool worn;
	bool mark_may_flip;
	loff_t size;
	struct timespec64 ctime;
	struct timespec64 lower_ctime;
	struct timespec64 lower_mtime;
};

struct forkfs_inode {
	struct inode *lower;
	struct vfsmount *version_mnt;	/* set only for a name#N */
	atomic_t mark;			/* epoch and enum forkfs_mark */
	atomic64_t limit;		/* of a directory; see limit.c */
	struct forkfs_guise guise;
	struct inode vfs;
};

struct forkfs_file {
	struct file *real;
	u64 change;			/* to end when it is closed */
	char *versions;			/* listed after a directory's entries */
	u32 versions_size;
	u32 versions_done;
};

enum forkfs_mark {
	FORKFS_PLACEHOLDER,
	FORKFS_LISTED,			/* has its entries, but not durably */
	FORKFS_FILLED,
	FORKFS_PLAIN,			/* no mark that anyone need heed */
};

/* An upcall. The caller fills the first part, and owns what comes back. */
struct forkfs_call {
	u32 op;
	u32 flags;
	u32 value;
	struct dentry *lower[2];

	struct forkfs_answer {
		u64 id;
		u32 value;
		u32 flags;
		struct path version;
		char *names;
		u32 names_size;
	} answer;
};

static inline struct forkfs_mount *FORKFS_M(const struct super_block *sb)
{
	return sb->s_fs_info;
}

static inline struct forkfs_inode *FORKFS_I(const struct inode *inode)
{
	return container_of(inode, struct forkfs_inode, vfs);
}

static inline struct forkfs_file *FORKFS_F(const struct file *file)
{
	return file->private_data;
}

static inline struct forkfs_channel *forkfs_channel(const struct dentry *dentry)
{
	return FORKFS_M(dentry->d_sb)->channel;
}

static inline bool forkfs_wishes(const struct dentry *dentry, u32 flag)
{
	return READ_ONCE(forkfs_channel(dentry)->wishes) & flag;
}

/* NULL for a name that is hidden. */
static inline struct dentry *forkfs_lower(const struct dentry *dentry)
{
	return READ_ONCE(dentry->d_fsdata);
}

static inline bool forkfs_is_version(const struct inode *inode)
{
	return inode && FORKFS_I(inode)->version_mnt;
}

/* Of a positive dentry. It takes no references. */
static inline struct path forkfs_lower_path(const struct dentry *dentry)
{
	return (struct path) {
		.mnt = FORKFS_I(d_inode(dentry))->version_mnt ?:
		       FORKFS_M(dentry->d_sb)->lower.mnt,
		.dentry = forkfs_lower(dentry),
	};
}

static inline bool forkfs_is_store_name(const char *name, size_t len)
{
	return len == strlen(FORKFS_STORE_NAME) &&
	       !memcmp(name, FORKFS_STORE_NAME, len);
}

/* We neither revalidate lower dentries nor compare names in any way but ours. */
static inline bool forkfs_is_odd(const struct dentry *lower)
{
	return READ_ONCE(lower->d_flags) &
	       (DCACHE_OP_HASH | DCACHE_OP_COMPARE | DCACHE_OP_REVALIDATE |
		DCACHE_NEED_AUTOMOUNT | DCACHE_MANAGE_TRANSIT);
}

/* The errors of an upcall that nobody answered. */
static inline bool forkfs_unanswered(int err)
{
	return err == -ENOTCONN || err == -ETIMEDOUT;
}

/* A version has another number than the same inode under a real name. */
#define FORKFS_VERSION_INO	BIT_ULL(62)

/* super.c */
extern struct file_system_type forkfs_type;
int forkfs_get_lower_write(struct super_block *sb);
void forkfs_put_lower_write(struct super_block *sb);

/* dentry.c */
extern const struct dentry_operations forkfs_dentry_ops;
void forkfs_attach_lower(struct dentry *dentry, struct dentry *lower, bool cache);
bool forkfs_is_current(struct dentry *dentry);
void forkfs_set_moving(struct dentry *dentry, bool moving);
bool forkfs_seclude(struct dentry *dentry, unsigned int refs);

/* inode.c */
int forkfs_inodes_init(void);
void forkfs_inodes_exit(void);
struct inode *forkfs_alloc_inode(struct super_block *sb);
void forkfs_free_inode(struct inode *inode);
void forkfs_evict_inode(struct inode *inode);
struct inode *forkfs_iget(struct super_block *sb, struct inode *lower);
struct inode *forkfs_version_inode(struct super_block *sb, const struct path *path);
void forkfs_copy_attr(struct inode *inode);
void forkfs_check_attr(struct inode *inode);

/* attr.c */
extern const struct inode_operations forkfs_file_iops;
extern const struct inode_operations forkfs_symlink_iops;
int forkfs_permission(struct mnt_idmap *idmap, struct inode *inode, int mask);
int forkfs_getattr(struct mnt_idmap *idmap, const struct path *path,
		   struct kstat *stat, u32 mask, unsigned int flags);
int forkfs_setattr(struct mnt_idmap *idmap, struct dentry *dentry,
		   struct iattr *attr);
int forkfs_fileattr_get(struct dentry *dentry, struct fileattr *fa);
int forkfs_fileattr_set(struct mnt_idmap *idmap, struct dentry *dentry,
			struct fileattr *fa);
int forkfs_want_change(struct dentry *dentry);

/* xattr.c */
extern const struct xattr_handler *const forkfs_xattr_handlers[];
ssize_t forkfs_listxattr(struct dentry *dentry, char *list, size_t size);
struct posix_acl *forkfs_get_acl(struct mnt_idmap *idmap, struct dentry *dentry,
				 int type);
int forkfs_set_acl(struct mnt_idmap *idmap, struct dentry *dentry,
		   struct posix_acl *acl, int type);

/* lookup.c */
struct dentry *forkfs_lookup(struct inode *dir, struct dentry *dentry,
			     unsigned int flags);
struct dentry *forkfs_lookup_lower(struct dentry *dentry);

/* namei.c */
extern const struct inode_operations forkfs_dir_iops;

/* file.c */
extern const struct file_operations forkfs_file_fops;
int forkfs_open(struct inode *inode, struct file *file);
int forkfs_release(struct inode *inode, struct file *file);
loff_t forkfs_llseek(struct file *file, loff_t offset, int whence);
int forkfs_fsync(struct file *file, loff_t start, loff_t end, int datasync);

/* readdir.c */
extern const struct file_operations forkfs_dir_fops;

/* lock.c */
int forkfs_lock(struct file *file, int cmd, struct file_lock *fl);
int forkfs_flock(struct file *file, int cmd, struct file_lock *fl);
int forkfs_flush(struct file *file, fl_owner_t id);
void forkfs_drop_stray_locks(struct file *real);

/* mark.c */
int forkfs_mark(struct dentry *dentry);
int forkfs_fill(struct dentry *dentry);
int forkfs_fill_durably(struct dentry *dentry);
void forkfs_forget_mark(struct inode *inode);
int forkfs_unmark(struct dentry *dentry);
void forkfs_disguise(struct dentry *dentry, struct kstat *stat);
void forkfs_drop_guise(struct inode *inode);

/* limit.c */
int forkfs_limit(struct dentry *dir, u32 *flags);
int forkfs_refresh(struct forkfs_channel *channel);
void forkfs_guess_root_limit(struct forkfs_mount *mount);
long forkfs_ioctl(struct file *file, unsigned int cmd, unsigned long arg);

/* hooks.c */
int forkfs_begin_write(struct dentry *dentry, u32 flags, u64 *change);
int forkfs_begin_remove(struct dentry *dentry, u64 *change);
int forkfs_begin_rename(struct dentry *old, struct dentry *new, bool exchange,
			u64 *change);
void forkfs_created(struct dentry *dentry);

/* name.c */
int forkfs_describe(struct forkfs_mount *mount, struct dentry *lower,
		    struct forkfs_name *name, char **path);

/* upcall.c */
struct forkfs_channel *forkfs_channel_new(void);
void forkfs_channel_put(struct forkfs_channel *channel);
int forkfs_channel_attach(struct forkfs_channel *channel, u32 wishes);
void forkfs_channel_detach(struct forkfs_channel *channel);
void forkfs_channel_unmount(struct forkfs_channel *channel);
ssize_t forkfs_channel_read(struct forkfs_channel *channel, char __user *buf);
int forkfs_channel_answer(struct forkfs_channel *channel,
			  const struct forkfs_reply *reply);
int forkfs_ask(struct forkfs_channel *channel, struct forkfs_call *call);
int forkfs_upcall(struct super_block *sb, struct forkfs_call *call);
void forkfs_end(struct forkfs_channel *channel, u64 change, int err, bool wait);

/* reply.c */
int forkfs_take_reply(u32 op, const struct forkfs_reply *reply,
		      struct forkfs_answer *answer);
void forkfs_put_answer(struct forkfs_answer *answer);

/* device.c */
extern struct miscdevice forkfs_device;

#endif
