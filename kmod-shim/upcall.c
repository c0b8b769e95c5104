// SPDX-License-Identifier: GPL-2.0
/*
 * The queue between a mount and its controller.
 *
 * A message is on the unread list, then on the unanswered one. Whoever takes it
 * off the lists for good owns that reference, and completes it unless it is the
 * caller giving up. All of that happens under the channel's lock, so a reply is
 * either taken by its caller or refused to the controller, never lost.
 */

#include <linux/cred.h>
#include <linux/module.h>
#include <linux/pid.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "shim.h"

/* How often a call follows a path that is being renamed */
#define FORKFS_ATTEMPTS		32

static unsigned int timeout = 10;
module_param(timeout, uint, 0644);
MODULE_PARM_DESC(timeout, "Seconds without a sign of life until upcalls fail with ETIMEDOUT");

struct forkfs_message {
	struct kref ref;
	struct list_head list;
	struct completion done;
	bool awaited;
	int err;
	struct forkfs_answer answer;
	kuid_t uid;
	struct pid *thread;
	struct forkfs_request request;
	char paths[];
};

static void forkfs_free_message(struct kref *ref)
{
	struct forkfs_message *msg = container_of(ref, struct forkfs_message, ref);

	forkfs_put_answer(&msg->answer);
	put_pid(msg->thread);
	kvfree(msg);
}

/* It may sleep. */
static void forkfs_put_message(struct forkfs_message *msg)
{
	kref_put(&msg->ref, forkfs_free_message);
}

static void forkfs_init_message(struct forkfs_message *msg, u32 op, bool awaited)
{
	kref_init(&msg->ref);
	INIT_LIST_HEAD(&msg->list);
	init_completion(&msg->done);
	msg->awaited = awaited;
	msg->uid = current_fsuid();
	msg->thread = get_pid(task_pid(current));
	msg->request.op = op;
}

struct forkfs_channel *forkfs_channel_new(void)
{
	struct forkfs_channel *channel = kzalloc(sizeof(*channel), GFP_KERNEL);

	if (!channel)
		return NULL;
	kref_init(&channel->ref);
	init_waitqueue_head(&channel->readers);
	spin_lock_init(&channel->lock);
	INIT_LIST_HEAD(&channel->unread);
	INIT_LIST_HEAD(&channel->unanswered);
	channel->next_id = 1;
	return channel;
}

static void forkfs_free_channel(struct kref *ref)
{
	kfree(container_of(ref, struct forkfs_channel, ref));
}

void forkfs_channel_put(struct forkfs_channel *channel)
{
	kref_put(&channel->ref, forkfs_free_channel);
}

/* On success the controller has a reference. */
int forkfs_channel_attach(struct forkfs_channel *channel, u32 wishes)
{
	int err = -EBUSY;

	spin_lock(&channel->lock);
	if (!channel->attached) {
		channel->attached = true;
		channel->first_id = channel->next_id;
		WRITE_ONCE(channel->wishes, wishes);
		WRITE_ONCE(channel->heard, jiffies);
		kref_get(&channel->ref);
		err = 0;
	}
	spin_unlock(&channel->lock);
	return err;
}

/* Under the lock. The caller must put the list's reference. */
static void forkfs_finish(struct forkfs_message *msg, int err)
{
	list_del_init(&msg->list);
	msg->err = err;
	complete(&msg->done);
}

void forkfs_channel_detach(struct forkfs_channel *channel)
{
	struct forkfs_message *msg;
	LIST_HEAD(orphans);

	spin_lock(&channel->lock);
	channel->attached = false;
	WRITE_ONCE(channel->wishes, 0);
	list_splice_init(&channel->unanswered, &orphans);
	list_splice_init(&channel->unread, &orphans);
	/* A caller that gives up may take its message off this list too. */
	while ((msg = list_first_entry_or_null(&orphans, struct forkfs_message, list))) {
		forkfs_finish(msg, -ENOTCONN);
		spin_unlock(&channel->lock);
		forkfs_put_message(msg);
		spin_lock(&channel->lock);
	}
	spin_unlock(&channel->lock);
}

void forkfs_channel_unmount(struct forkfs_channel *channel)
{
	spin_lock(&channel->lock);
	WRITE_ONCE(channel->unmounted, true);
	spin_unlock(&channel->lock);
	wake_up_all(&channel->readers);
}

static bool forkfs_is_silent(struct forkfs_channel *channel)
{
	unsigned long patience = clamp(READ_ONCE(timeout), 2U, 86400U) * HZ;

	return time_after(jiffies, READ_ONCE(channel->heard) + patience);
}

/* Under the lock. An END has its id already, and is for the controller that gave it. */
static int forkfs_admit(struct forkfs_channel *channel, struct forkfs_request *request)
{
	if (!channel->attached)
		return -ENOTCONN;
	if (request->op == FORKFS_OP_END)
		return request->id < channel->first_id ? -ENOTCONN : 0;
	if (channel->unmounted)
		return -ENODEV;
	if (forkfs_is_silent(channel))
		return -ETIMEDOUT;
	request->id = channel->next_id++;
	return 0;
}

static int forkfs_send(struct forkfs_channel *channel, struct forkfs_message *msg)
{
	int err;

	spin_lock(&channel->lock);
	err = forkfs_admit(channel, &msg->request);
	if (!err) {
		channel->upcalls++;
		kref_get(&msg->ref);
		list_add_tail(&msg->list, &channel->unread);
	}
	spin_unlock(&channel->lock);
	if (!err)
		wake_up(&channel->readers);
	return err;
}

/*
 * Returns @err, unless the reply has come after all. An END stays queued: the
 * controller holds locks until it gets it.
 */
static int forkfs_give_up(struct forkfs_channel *channel,
			  struct forkfs_message *msg, int err)
{
	bool withdrawn = false;

	spin_lock(&channel->lock);
	if (list_empty(&msg->list)) {
		err = msg->err;
	} else if (msg->request.op != FORKFS_OP_END) {
		list_del_init(&msg->list);
		withdrawn = true;
	}
	spin_unlock(&channel->lock);
	if (withdrawn)
		forkfs_put_message(msg);
	return err;
}

/* A big file takes as long as it takes, so only silence ends the wait. */
static int forkfs_wait(struct forkfs_channel *channel, struct forkfs_message *msg)
{
	long left;

	do {
		left = wait_for_completion_killable_timeout(&msg->done, HZ);
	} while (!left && !forkfs_is_silent(channel));
	if (left > 0)
		return msg->err;
	return forkfs_give_up(channel, msg, left ? -EINTR : -ETIMEDOUT);
}

static int forkfs_exchange(struct forkfs_channel *channel, struct forkfs_call *call,
			   const struct forkfs_name *names, char *const *paths)
{
	size_t len = names[0].length + names[1].length;
	struct forkfs_message *msg;
	int err;

	msg = kvzalloc(struct_size(msg, paths, len), GFP_KERNEL_ACCOUNT);
	if (!msg)
		return -ENOMEM;
	forkfs_init_message(msg, call->op, true);
	msg->request.flags = call->flags;
	msg->request.value = call->value;
	memcpy(msg->request.names, names, sizeof(msg->request.names));
	if (names[0].length)
		memcpy(msg->paths, paths[0], names[0].length);
	if (names[1].length)
		memcpy(msg->paths + names[0].length, paths[1], names[1].length);

	err = forkfs_send(channel, msg) ?: forkfs_wait(channel, msg);
	if (!err)
		swap(call->answer, msg->answer);
	call->answer.id = msg->request.id;
	forkfs_put_message(msg);
	return err;
}

/* A call that is about the root, or the whole mount. */
int forkfs_ask(struct forkfs_channel *channel, struct forkfs_call *call)
{
	struct forkfs_name names[2] = {};
	char *paths[2] = {};

	return forkfs_exchange(channel, call, names, paths);
}

static int forkfs_attempt(struct forkfs_mount *mount, struct forkfs_call *call)
{
	struct forkfs_name names[2] = {};
	char *paths[2] = {};
	int i, err = 0;

	for (i = 0; i < 2 && call->lower[i] && !err; i++)
		err = forkfs_describe(mount, call->lower[i], &names[i], &paths[i]);
	if (!err)
		err = forkfs_exchange(mount->channel, call, names, paths);
	kvfree(paths[0]);
	kvfree(paths[1]);
	return err;
}

/*
 * A call about one or two lower dentries. The caller holds none of the lower
 * filesystem's locks. call->answer.id is set if it was sent, whatever came of it.
 */
int forkfs_upcall(struct super_block *sb, struct forkfs_call *call)
{
	int err, attempts = FORKFS_ATTEMPTS;
	unsigned int seq;

	do {
		seq = read_seqbegin(&rename_lock);
		err = forkfs_attempt(FORKFS_M(sb), call);
	} while (err == -ESTALE && read_seqretry(&rename_lock, seq) && --attempts);
	return err;
}

/*
 * Ends a change that the controller let begin; 0 stands for none. The change is
 * made or has failed by now, so the controller has no say in the result.
 */
void forkfs_end(struct forkfs_channel *channel, u64 change, int err, bool wait)
{
	struct forkfs_message *msg;

	if (!change)
		return;
	msg = kzalloc(sizeof(*msg), GFP_KERNEL | __GFP_NOFAIL);
	forkfs_init_message(msg, FORKFS_OP_END, wait);
	msg->request.id = change;
	msg->request.value = -err;
	if (!forkfs_send(channel, msg) && wait)
		forkfs_wait(channel, msg);
	forkfs_put_message(msg);
}

/* Returns it with a reference. */
static struct forkfs_message *forkfs_next(struct forkfs_channel *channel)
{
	struct forkfs_message *msg;

	spin_lock(&channel->lock);
	WRITE_ONCE(channel->heard, jiffies);
	msg = list_first_entry_or_null(&channel->unread, struct forkfs_message, list);
	if (!msg) {
		msg = ERR_PTR(channel->unmounted ? -ENODEV : -EAGAIN);
	} else if (msg->awaited) {
		kref_get(&msg->ref);
		list_move_tail(&msg->list, &channel->unanswered);
	} else {
		list_del_init(&msg->list);
	}
	spin_unlock(&channel->lock);
	return msg;
}

/* Gives @msg the answer, unless its caller has gone. */
static bool forkfs_deliver(struct forkfs_channel *channel, struct forkfs_message *msg,
			   int err, struct forkfs_answer *answer)
{
	bool awaited;

	spin_lock(&channel->lock);
	awaited = !list_empty(&msg->list);
	if (awaited) {
		swap(msg->answer, *answer);
		forkfs_finish(msg, err);
	}
	spin_unlock(&channel->lock);
	if (awaited)
		forkfs_put_message(msg);
	return awaited;
}

/* @buf has room for FORKFS_REQUEST_MAX bytes. */
ssize_t forkfs_channel_read(struct forkfs_channel *channel, char __user *buf)
{
	struct forkfs_answer none = {};
	struct forkfs_request request;
	struct forkfs_message *msg;
	ssize_t len;

	len = wait_event_interruptible_timeout(channel->readers,
					       !list_empty(&channel->unread) ||
					       READ_ONCE(channel->unmounted), HZ / 2);
	if (len < 0)
		return len;
	msg = forkfs_next(channel);
	if (IS_ERR(msg))
		return PTR_ERR(msg);

	request = msg->request;
	request.uid = from_kuid_munged(current_user_ns(), msg->uid);
	request.thread = pid_vnr(msg->thread);
	len = request.names[0].length + request.names[1].length;
	if (copy_to_user(buf, &request, sizeof(request)) ||
	    copy_to_user(buf + sizeof(request), msg->paths, len)) {
		forkfs_deliver(channel, msg, -EIO, &none);
		len = -EFAULT;
	} else {
		len += sizeof(request);
	}
	forkfs_put_message(msg);
	return len;
}

static struct forkfs_message *forkfs_find(struct forkfs_channel *channel, u64 id)
{
	struct forkfs_message *msg, *found = NULL;

	spin_lock(&channel->lock);
	list_for_each_entry(msg, &channel->unanswered, list) {
		if (msg->request.id == id) {
			kref_get(&msg->ref);
			found = msg;
			break;
		}
	}
	spin_unlock(&channel->lock);
	return found;
}

/* A malformed reply is refused, and its caller gets EIO. */
int forkfs_channel_answer(struct forkfs_channel *channel,
			  const struct forkfs_reply *reply)
{
	struct forkfs_message *msg = forkfs_find(channel, reply->id);
	struct forkfs_answer answer = {};
	int err;

	if (!msg)
		return -ENOENT;
	err = forkfs_take_reply(msg->request.op, reply, &answer);
	if (!forkfs_deliver(channel, msg, err ? -EIO : -(int)reply->error, &answer))
		err = -ENOENT;
	forkfs_put_answer(&answer);
	forkfs_put_message(msg);
	return err;
}
