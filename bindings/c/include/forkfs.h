/* forkfs: fork files or trees, work on the forks, and commit them all or nothing.
 *
 * Calls return 0 or a negative errno:
 *
 *   -EBUSY   a file is in use               -EINVAL           a bad name, option or null pointer
 *   -ESTALE  a conflict                     -EOPNOTSUPP       not for this file or filesystem
 *   -ENOENT  no such fork, version or path  -EUCLEAN          a damaged, newer or foreign store
 *   -EEXIST  the fork exists                -ENOTRECOVERABLE  a bug in forkfs
 *
 * or what a system call failed with. Any thread may call at any time, and so may a child of fork(2),
 * but not a signal handler. The library never prints, changes signal handling, or drops a POSIX lock
 * of yours. A file that you have open is busy for your own commit.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FORKFS_H
#define FORKFS_H

#include <linux/ioctl.h>
#include <linux/limits.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* On a directory of a forkfs mount: how many versions a file may have. */
#define FIGETMAXVERSIONS _IOR(0xf0, 1, int)
#define FISETMAXVERSIONS _IOW(0xf0, 2, int)

/* What a commit does about a file in use. */
enum forkfs_commit_mode {
    COMMIT_MODE_AGENT = 0,       /* refuse at once */
    COMMIT_MODE_INTERACTIVE = 1, /* wait up to 45 s, then refuse */
    COMMIT_MODE_FORCE = 2        /* wait up to 5 s, then go on */
};

/* Forks a file or a directory. `out`, of PATH_MAX bytes, gets the path to work at. */
int forkfs_fork(const char *base, const char *name, char *out);
/* The same path, for a fork that exists. */
int forkfs_resolve(const char *base, const char *name, char *out);
/* Moves a fork's changes into its base, in agent mode. The fork is gone afterwards. */
int forkfs_commit(const char *base, const char *name);
int forkfs_commit_ex(const char *base, const char *name, int mode);
/* Drops a fork, with whatever was done in it. */
int forkfs_discard(const char *base, const char *name);
/* Finishes interrupted work in the current directory's store, and rebuilds a damaged registry. */
int forkfs_recover(void);
/* Closes the stores that are kept open between calls, as before an unmount. Calls may follow. */
int forkfs_close(void);

/* The path, cause and way out if this thread's last call that returns an int failed, else "". It is
 * valid until the next such call. */
const char *forkfs_last_error(void);

#define FORKFS_NO_SYNC 0x01u   /* flush nothing: safe against a kill, not a power cut */
#define FORKFS_SKIP_BUSY 0x02u /* commit: take what is free, and return 0 */
#define FORKFS_MERGE 0x04u     /* commit: merge text that changed on both sides */
#define FORKFS_KEEP 0x08u      /* commit: keep the forks */
#define FORKFS_OVERWRITE 0x10u /* commit, undo, restore: win a conflict */
#define FORKFS_IN_PLACE 0x20u  /* commit, undo, restore: rewrite the base's inode */
#define FORKFS_DRY_RUN 0x40u   /* commit, undo, restore: only report */
#define FORKFS_FORCE 0x80u     /* discard: even a fork that is in use or has forks */

/* Start from FORKFS_OPTIONS_INIT; zero is each field's default. Fields are only ever added at the
 * end, and a library that does not know one that is set returns -E2BIG. */
struct forkfs_options {
    uint32_t size;              /* sizeof(struct forkfs_options) */
    uint32_t flags;             /* FORKFS_... */
    int32_t mode;               /* COMMIT_MODE_... */
    uint32_t timeout_ms;        /* how long that mode waits */
    const char *directory;      /* for a call without paths, in place of the current directory */
    const char *store;          /* this store, whatever the paths */
    const char *parent;         /* fork: start from this fork, and commit into it */
    const char *at;             /* fork: put the fork of one tree here */
    const char *method;         /* fork: "auto", "snapshot", "lazy", "reflink" or "copy" */
    const char *const *exclude; /* fork: globs to leave out of a tree; NULL ends each list */
    const char *const *share;   /* fork: globs to hard-link from a template */
    const char *const *only;    /* commit: globs to take from a tree; NULL is all */
};

#define FORKFS_OPTIONS_INIT {sizeof(struct forkfs_options), 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0}

/* As the `count` of a commit, discard or diff: every fork of the name. `bases` is not read. */
#define FORKFS_ALL SIZE_MAX
/* As the `id` of an undo: the newest commit that is neither undone nor an undo. */
#define FORKFS_NEWEST UINT64_MAX

/* In the calls below, `options` and `report` may be NULL. `*report` is set on failure too, and must
 * be given to forkfs_report_free. */
typedef struct forkfs_report forkfs_report;

/* Each is all or nothing. */
int forkfs_fork_many(const char *const *bases, size_t count, const char *name,
                     const struct forkfs_options *options, forkfs_report **report);
int forkfs_commit_many(const char *const *bases, size_t count, const char *name,
                       const struct forkfs_options *options, forkfs_report **report);
int forkfs_discard_many(const char *const *bases, size_t count, const char *name,
                        const struct forkfs_options *options, forkfs_report **report);
/* What was changed in forks. */
int forkfs_diff(const char *const *bases, size_t count, const char *name,
                const struct forkfs_options *options, forkfs_report **report);
/* Every fork in the store. */
int forkfs_list(const struct forkfs_options *options, forkfs_report **report);
/* The `most` newest commits, newest first. */
int forkfs_log(size_t most, const struct forkfs_options *options, forkfs_report **report);
/* Reverses a commit. 0, the id of a commit that changed nothing, gives -EINVAL. */
int forkfs_undo(uint64_t id, const struct forkfs_options *options, forkfs_report **report);
/* A file's versions, oldest first. */
int forkfs_versions(const char *file, const struct forkfs_options *options, forkfs_report **report);
/* Makes a copy of a version the live file. */
int forkfs_restore(const char *file, uint64_t number, const struct forkfs_options *options,
                   forkfs_report **report);
/* The processes that hold these files, or files under these directories. */
int forkfs_holders(const char *const *paths, size_t count, const struct forkfs_options *options,
                   forkfs_report **report);
/* Frees all the space that may be freed. */
int forkfs_gc(const struct forkfs_options *options, forkfs_report **report);

/* The lists of strings in a report. */
enum forkfs_list {
    /* Where each fork or version is; what was committed, discarded, changed or is held; or what a
     * failure is about. */
    FORKFS_PATHS = 0,
    FORKFS_BASES = 1,   /* fork, list: the base of each of those paths */
    FORKFS_SKIPPED = 2, /* commit: what was left because it was busy */
    FORKFS_PATCHES = 3, /* diff: for each of those paths, what `git apply` takes */
    FORKFS_NOTICES = 4  /* sentences that a user should see */
};

/* An entry of a list, or NULL past its end. Strings live as long as their report. */
const char *forkfs_report_get(const forkfs_report *report, int list, size_t index);
/* The id of the commit, undo or restore, or 0 if nothing changed. */
uint64_t forkfs_report_id(const forkfs_report *report);
/* All of it, with the fields of `forkfs --json`. */
const char *forkfs_report_json(const forkfs_report *report);
void forkfs_report_free(forkfs_report *report);

#ifdef __cplusplus
}
#endif

#endif
