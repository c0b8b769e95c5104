// SPDX-License-Identifier: GPL-2.0
/*
 * Open files. Each has a real file below, which does all the I/O and has the only
 * pages. It is used with the caller's credentials, as if the caller had it open.
 */

#include <linux/backing-file.h>
#include <linux/cred.h>
#include <linux/file.h>
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/uio.h>

#include "shim.h"

#define FORKFS_SETFL_FLAGS	(O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME)
#define FORKFS_OPEN_FLAGS	(FORKFS_SETFL_FLAGS | O_ACCMODE | O_LARGEFILE | \
				 O_SYNC | O_DSYNC | O_DIRECTORY)

/* Its first parameter was the file's path until a stable release of 6.12. */
#define forkfs_user_of(file)						\
	_Generic(&backing_file_open,					\
		 struct file *(*)(const struct path *, int,		\
				  const struct path *,			\
				  const struct cred *) : &(file)->f_path, \
		 default : (file))

static struct file *forkfs_open_real(struct file *file)
{
	struct path lower = forkfs_lower_path(file->f_path.dentry);
	int flags = file->f_flags & FORKFS_OPEN_FLAGS;

	if (forkfs_is_version(file_inode(file)))
		flags |= O_NOATIME;
	if (d_is_dir(lower.dentry))
		return dentry_open(&lower, flags, current_cred());
	return backing_file_open(forkfs_user_of(file), flags, &lower, current_cred());
}

static void forkfs_close(struct file *file, struct forkfs_file *ff)
{
	/* Now, so that the controller and a commit find it closed. */
	if (ff->real)
		__fput_sync(ff->real);
	forkfs_end(forkfs_channel(file->f_path.dentry), ff->change, 0, false);
	kvfree(ff->versions);
	kfree(ff);
}

static int forkfs_open_to_read(struct file *file, struct forkfs_file *ff)
{
	struct dentry *dentry = file->f_path.dentry;
	struct file *real;
	int err;

	/* A directory is filled when it is read or searched. */
	err = d_is_reg(dentry) ? forkfs_fill(dentry) : 0;
	if (err)
		return err;
	real = forkfs_open_real(file);
	if (IS_ERR(real))
		return PTR_ERR(real);
	ff->real = real;
	return 0;
}

/* The inode is locked, so the file keeps its name in the mount. */
static int forkfs_open_to_write(struct file *file, struct forkfs_file *ff)
{
	struct dentry *dentry = file->f_path.dentry;
	u32 flags = file->f_mode & FMODE_CREATED ? FORKFS_NEW :
		    file->f_flags & O_TRUNC ? FORKFS_EMPTIES : 0;
	struct file *real;
	int err;

	err = forkfs_begin_write(dentry, flags, &ff->change);
	if (err)
		return err;
	real = forkfs_open_real(file);
	if (IS_ERR(real))
		return PTR_ERR(real);
	ff->real = real;
	/* A commit may have given the name to another file since the hook ran. */
	if (ff->change && flags != FORKFS_NEW && !forkfs_is_current(dentry))
		return -ESTALE;
	return 0;
}

int forkfs_open(struct inode *inode, struct file *file)
{
	struct forkfs_file *ff = kzalloc(sizeof(*ff), GFP_KERNEL_ACCOUNT);
	int err;

	if (!ff)
		return -ENOMEM;
	if (file->f_mode & FMODE_WRITE) {
		err = down_read_killable(&inode->i_rwsem);
		if (!err) {
			err = forkfs_open_to_write(file, ff);
			up_read(&inode->i_rwsem);
		}
	} else {
		err = forkfs_open_to_read(file, ff);
	}
	if (err) {
		forkfs_close(file, ff);
		return err;
	}
	file->f_mode |= ff->real->f_mode & FMODE_CAN_ODIRECT;
	file->private_data = ff;
	forkfs_check_attr(inode);
	return 0;
}

int forkfs_release(struct inode *inode, struct file *file)
{
	forkfs_drop_stray_locks(FORKFS_F(file)->real);
	forkfs_close(file, FORKFS_F(file));
	return 0;
}

/* With the flags that F_SETFL has given @file since it was opened. */
static struct file *forkfs_real(struct file *file)
{
	struct file *real = FORKFS_F(file)->real;
	unsigned int changed = (READ_ONCE(file->f_flags) ^ READ_ONCE(real->f_flags)) &
			       (O_APPEND | O_NONBLOCK | O_DIRECT);

	if (unlikely(changed)) {
		/* F_SETFL went by our inode, which may not have had the attribute. */
		if (IS_APPEND(file_inode(real)))
			changed &= ~O_APPEND;
		spin_lock(&real->f_lock);
		real->f_flags = (real->f_flags & ~changed) | (file->f_flags & changed);
		real->f_iocb_flags = iocb_flags(real);
		spin_unlock(&real->f_lock);
	}
	return real;
}

/* copy_file_range() and SEEK_END in a lock go by our inode's size. */
static void forkfs_accessed(struct file *file)
{
	forkfs_check_attr(file_inode(file));
}

static void forkfs_written(struct file *file, loff_t pos, ssize_t len)
{
	forkfs_accessed(file);
}

#define FORKFS_CTX(file) (&(struct backing_file_ctx) {	\
	.cred		= current_cred(),		\
	.user_file	= (file),			\
	.accessed	= forkfs_accessed,		\
	.end_write	= forkfs_written,		\
})

loff_t forkfs_llseek(struct file *file, loff_t offset, int whence)
{
	struct file *real = FORKFS_F(file)->real;

	if (whence == SEEK_CUR) {
		if (!offset)
			return file->f_pos;
		if (check_add_overflow(offset, file->f_pos, &offset))
			return -EINVAL;
		whence = SEEK_SET;
	}
	offset = vfs_llseek(real, offset, whence);
	if (offset >= 0)
		file->f_pos = offset;
	return offset;
}

static ssize_t forkfs_read_iter(struct kiocb *iocb, struct iov_iter *iter)
{
	struct file *file = iocb->ki_filp;

	return backing_file_read_iter(forkfs_real(file), iter, iocb, iocb->ki_flags,
				      FORKFS_CTX(file));
}

/*
 * The helper for writing may call notify_change() on our inode, which wants it
 * locked. A shared lock does, and lets writers go on side by side.
 */
static ssize_t forkfs_write_iter(struct kiocb *iocb, struct iov_iter *iter)
{
	struct file *file = iocb->ki_filp;
	struct inode *inode = file_inode(file);
	bool async = !is_sync_kiocb(iocb);
	ssize_t ret;

	if (iocb->ki_flags & IOCB_NOWAIT)
		ret = inode_trylock_shared(inode) ? 0 : -EAGAIN;
	else
		ret = down_read_killable(&inode->i_rwsem);
	if (ret)
		return ret;
	/* An asynchronous write may end, and put the file, before we return. */
	if (async)
		get_file(file);
	ret = backing_file_write_iter(forkfs_real(file), iter, iocb, iocb->ki_flags,
				      FORKFS_CTX(file));
	inode_unlock_shared(inode);
	if (async)
		fput(file);
	return ret;
}

static ssize_t forkfs_splice_read(struct file *file, loff_t *pos,
				  struct pipe_inode_info *pipe, size_t len,
				  unsigned int flags)
{
	return backing_file_splice_read(forkfs_real(file), pos, pipe, len, flags,
					FORKFS_CTX(file));
}

/* Without the helper, since our lock would be held for as long as the pipe is empty. */
static ssize_t forkfs_splice_write(struct pipe_inode_info *pipe, struct file *file,
				   loff_t *pos, size_t len, unsigned int flags)
{
	struct file *real = forkfs_real(file);
	ssize_t ret;

	if (!real->f_op->splice_write || (real->f_flags & O_APPEND))
		return -EINVAL;
	file_start_write(real);
	ret = real->f_op->splice_write(pipe, real, pos, len, flags);
	file_end_write(real);
	forkfs_accessed(file);
	return ret;
}

static int forkfs_mmap(struct file *file, struct vm_area_struct *vma)
{
	return backing_file_mmap(forkfs_real(file), vma, FORKFS_CTX(file));
}

int forkfs_fsync(struct file *file, loff_t start, loff_t end, int datasync)
{
	return vfs_fsync_range(FORKFS_F(file)->real, start, end, datasync);
}

static long forkfs_fallocate(struct file *file, int mode, loff_t offset, loff_t len)
{
	long err = vfs_fallocate(forkfs_real(file), mode, offset, len);

	forkfs_accessed(file);
	return err;
}

static int forkfs_fadvise(struct file *file, loff_t offset, loff_t len, int advice)
{
	return vfs_fadvise(forkfs_real(file), offset, len, advice);
}

/* The VFS calls this and the next only if both files are ours. */
static ssize_t forkfs_copy_file_range(struct file *in, loff_t in_pos,
				      struct file *out, loff_t out_pos,
				      size_t len, unsigned int flags)
{
	ssize_t ret = vfs_copy_file_range(forkfs_real(in), in_pos, forkfs_real(out),
					  out_pos, len, flags);

	forkfs_accessed(in);
	forkfs_accessed(out);
	return ret;
}

static loff_t forkfs_remap_file_range(struct file *in, loff_t in_pos,
				      struct file *out, loff_t out_pos,
				      loff_t len, unsigned int flags)
{
	loff_t ret;

	if (flags & REMAP_FILE_DEDUP)
		return -EOPNOTSUPP;
	ret = vfs_clone_file_range(forkfs_real(in), in_pos, forkfs_real(out),
				   out_pos, len, flags);
	forkfs_accessed(out);
	return ret;
}

const struct file_operations forkfs_file_fops = {
	.open		= forkfs_open,
	.flush		= forkfs_flush,
	.release	= forkfs_release,
	.llseek		= forkfs_llseek,
	.read_iter	= forkfs_read_iter,
	.write_iter	= forkfs_write_iter,
	.splice_read	= forkfs_splice_read,
	.splice_write	= forkfs_splice_write,
	.mmap		= forkfs_mmap,
	.fsync		= forkfs_fsync,
	.fallocate	= forkfs_fallocate,
	.fadvise	= forkfs_fadvise,
	.copy_file_range = forkfs_copy_file_range,
	.remap_file_range = forkfs_remap_file_range,
	.lock		= forkfs_lock,
	.flock		= forkfs_flock,
	.unlocked_ioctl	= forkfs_ioctl,
	.compat_ioctl	= compat_ptr_ioctl,
};
