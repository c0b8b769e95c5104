/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * What crosses /dev/forkfs. proto/src/module.rs repeats it for the controller,
 * and a test has the compiler compare the two.
 *
 * A controller opens the device, attaches it to one mount, takes requests with
 * read() and answers them with FORKFS_IOC_REPLY. A read() waits for a second at
 * most, then fails with EAGAIN: calling it again is how the controller shows
 * that it is alive. ENODEV means that the mount is gone.
 */
#ifndef _UAPI_FORKFS_SHIM_H
#define _UAPI_FORKFS_SHIM_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define FORKFS_PROTOCOL		1
#define FORKFS_SUPER_MAGIC	0x666f726b

/* The longest path, request, and list of names */
#define FORKFS_PATH_MAX		0x10000
#define FORKFS_REQUEST_MAX	0x21000
#define FORKFS_NAMES_MAX	0x4000000

/*
 * WRITE, REMOVE and RENAME begin a change. Once FORKFS_IOC_REPLY has accepted
 * a reply of 0 to one of them, exactly one END with the same id follows.
 */
#define FORKFS_OP_FILL		1	/* fill a directory, hydrate a file */
#define FORKFS_OP_LIMIT		2	/* a directory's version limit */
#define FORKFS_OP_SET_LIMIT	3	/* make it @value */
#define FORKFS_OP_WRITE		4	/* a file is about to be written to */
#define FORKFS_OP_REMOVE	5	/* a name is about to go */
#define FORKFS_OP_RENAME	6	/* a name is about to move */
#define FORKFS_OP_END		7	/* that is over; @value is its errno */
#define FORKFS_OP_CREATED	8	/* a name has been made */
#define FORKFS_OP_FIND		9	/* what name#N stands for */
#define FORKFS_OP_LIST		10	/* each name#N of a directory */
#define FORKFS_OP_DELETE	11	/* delete the version name#N */
#define FORKFS_OP_SETTLE	12	/* finish what is under way */

/* forkfs_request.flags */
#define FORKFS_DURABLY		0x01	/* FILL: and mark it so for good */
#define FORKFS_EMPTIES		0x02	/* WRITE: it is cut to nothing */
#define FORKFS_NEW		0x04	/* WRITE: the caller has just made it */
#define FORKFS_IDLE		0x08	/* nobody can reach the file that goes */
#define FORKFS_EXCHANGE		0x10	/* RENAME: the names are swapped */

/* forkfs_reply.flags for LIMIT */
#define FORKFS_UNIFORM		0x01	/* no directory beneath has its own */
#define FORKFS_NO_HISTORY	0x02	/* nor is a mount's version beneath */

/* forkfs_attach.flags */
#define FORKFS_LISTENS		0x01	/* call up for every change */
#define FORKFS_SHOWS_VERSIONS	0x02	/* list each name#N */

/*
 * Paths go stale, so each comes with the lower inode numbers that it should
 * lead to. On a mismatch the controller answers ESTALE, and is asked again.
 */
struct forkfs_name {
	__u64 dir;		/* of the directory that it is in */
	__u64 ino;		/* 0 if nothing has the name */
	__u32 length;		/* of its path, which is empty for the root */
	__u32 padding;
};

/* The paths follow: relative to the mount, and with no NUL. */
struct forkfs_request {
	__u64 id;
	__u32 op;
	__u32 flags;
	__u32 value;
	__u32 uid;		/* the caller's, for file access */
	__u32 thread;		/* 0 if the reader can't see it */
	__u32 padding;
	struct forkfs_name names[2];
};

struct forkfs_reply {
	__u64 id;
	__u64 names;		/* LIST: address of names, each with a NUL */
	__u32 names_size;
	__u32 error;		/* an errno, or 0 */
	__u32 value;		/* LIMIT: the limit; SETTLE: the controller's pid */
	__u32 flags;
	__s32 fd;		/* FIND: the version; O_PATH will do */
	__u32 padding;
};

struct forkfs_attach {
	__u32 protocol;
	__u32 flags;
	__s32 fd;		/* anything in the mount; O_PATH will do */
	__u32 padding;
};

/* On a directory of the mount */
#define FIGETMAXVERSIONS	_IOR(0xf0, 1, int)
#define FISETMAXVERSIONS	_IOW(0xf0, 2, int)

/* On the device. REPLY fails with ENOENT if the caller has stopped waiting. */
#define FORKFS_IOC_ATTACH	_IOW(0xf0, 16, struct forkfs_attach)
#define FORKFS_IOC_REPLY	_IOW(0xf0, 17, struct forkfs_reply)
/* Forget the cached limits and marks. It returns after a LIMIT for the root. */
#define FORKFS_IOC_REFRESH	_IO(0xf0, 18)

/* What the module must know of the lower directory */
#define FORKFS_STORE_NAME	".forkfs"
#define FORKFS_STORE_XATTR	"user.forkfs.store"
#define FORKFS_MARK_XATTR	"user.forkfs.state"
#define FORKFS_MARK_FILLED	0	/* offset of a byte: 0 or 1 */
#define FORKFS_MARK_SIZE	1	/* offset of a little-endian __u64 */
#define FORKFS_MARK_MIN		17

/* The engine's questions, which it asks with getxattr() */
#define FORKFS_ASK_LOWER	"system.forkfs.lower"
#define FORKFS_ASK_FILL		"system.forkfs.fill"
#define FORKFS_ASK_SETTLE	"system.forkfs.settle"
#define FORKFS_ASK_REFRESH	"system.forkfs.refresh"

#endif
