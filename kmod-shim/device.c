// SPDX-License-Identifier: GPL-2.0
/* /dev/forkfs. An open file of it holds its channel, and never the mount. */

#include <linux/capability.h>
#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/uaccess.h>

#include "shim.h"

static DEFINE_MUTEX(forkfs_attach_mutex);

static struct forkfs_channel *forkfs_attached(struct file *file)
{
	/* Pairs with the store in forkfs_attach(). */
	return smp_load_acquire(&file->private_data);
}

static int forkfs_attach(struct file *file, const void __user *arg)
{
	struct file *target __free(fput) = NULL;
	struct forkfs_channel *channel;
	struct forkfs_attach attach;
	int err;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (copy_from_user(&attach, arg, sizeof(attach)))
		return -EFAULT;
	if (attach.protocol != FORKFS_PROTOCOL)
		return -EPROTONOSUPPORT;
	if ((attach.flags & ~(FORKFS_LISTENS | FORKFS_SHOWS_VERSIONS)) || attach.padding)
		return -EINVAL;
	target = fget_raw(attach.fd);
	if (!target)
		return -EBADF;
	if (target->f_path.dentry->d_sb->s_type != &forkfs_type)
		return -EINVAL;

	channel = forkfs_channel(target->f_path.dentry);
	guard(mutex)(&forkfs_attach_mutex);
	if (file->private_data)
		return -EISCONN;
	err = forkfs_channel_attach(channel, attach.flags);
	if (!err)
		/* Readers take no lock. */
		smp_store_release(&file->private_data, channel);
	return err;
}

static long forkfs_device_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	struct forkfs_channel *channel = forkfs_attached(file);
	void __user *argp = (void __user *)arg;
	struct forkfs_reply reply;

	switch (cmd) {
	case FORKFS_IOC_ATTACH:
		return forkfs_attach(file, argp);
	case FORKFS_IOC_REPLY:
		if (copy_from_user(&reply, argp, sizeof(reply)))
			return -EFAULT;
		return channel ? forkfs_channel_answer(channel, &reply) : -ENOTCONN;
	case FORKFS_IOC_REFRESH:
		return channel ? forkfs_refresh(channel) : -ENOTCONN;
	default:
		return -ENOTTY;
	}
}

static ssize_t forkfs_device_read(struct file *file, char __user *buf, size_t size,
				  loff_t *pos)
{
	struct forkfs_channel *channel = forkfs_attached(file);

	if (!channel)
		return -ENOTCONN;
	return size < FORKFS_REQUEST_MAX ? -EINVAL : forkfs_channel_read(channel, buf);
}

static int forkfs_device_open(struct inode *inode, struct file *file)
{
	file->private_data = NULL;
	return stream_open(inode, file);
}

static int forkfs_device_release(struct inode *inode, struct file *file)
{
	struct forkfs_channel *channel = file->private_data;

	if (channel) {
		forkfs_channel_detach(channel);
		forkfs_channel_put(channel);
	}
	return 0;
}

static const struct file_operations forkfs_device_fops = {
	.owner		= THIS_MODULE,
	.open		= forkfs_device_open,
	.release	= forkfs_device_release,
	.read		= forkfs_device_read,
	.unlocked_ioctl	= forkfs_device_ioctl,
	.compat_ioctl	= compat_ptr_ioctl,
};

struct miscdevice forkfs_device = {
	.minor	= MISC_DYNAMIC_MINOR,
	.name	= "forkfs",
	.fops	= &forkfs_device_fops,
	.mode	= 0600,
};
