/* What the library does, and does not do, to the process around it. */
#include "project.h"

#include <pthread.h>
#include <signal.h>

enum { THREADS = 4, ROUNDS = 10 };

static void *commit_often(void *name)
{
    /* It must wait: a child of the main thread may inherit a file while that is being written. */
    struct forkfs_options options = FORKFS_OPTIONS_INIT;
    const char *base = name;
    options.mode = COMMIT_MODE_INTERACTIVE;
    for (int round = 0; round < ROUNDS; round++) {
        put(base, "old");
        edit(base);
        CHECK(forkfs_commit_many(&base, 1, "draft", &options, NULL) == 0 && says(base, "new"));
        CHECK(forkfs_discard(base, base) == -ENOENT);
        CHECK(strstr(forkfs_last_error(), base));
    }
    return NULL;
}

static void threads_and_children_share_a_store(void)
{
    char names[THREADS][16];
    pthread_t threads[THREADS];
    for (int index = 0; index < THREADS; index++) {
        sprintf(names[index], "thread-%d", index);
        CHECK(pthread_create(&threads[index], NULL, commit_often, names[index]) == 0);
    }
    for (int round = 0; round < ROUNDS; round++) {
        pid_t child = fork();
        if (child == 0) {
            edit("a");
            _exit(forkfs_discard("a", "draft") != 0);
        }
        CHECK(succeeds(child));
    }
    for (int index = 0; index < THREADS; index++)
        CHECK(pthread_join(threads[index], NULL) == 0);
    CHECK(*forkfs_last_error() == 0);
}

/* Only another process can see a POSIX lock. */
static int is_locked_by(const char *path, pid_t owner)
{
    pid_t child = fork();
    if (child == 0) {
        struct flock lock = {.l_type = F_WRLCK};
        _exit(fcntl(open(path, O_RDWR), F_GETLK, &lock) != 0 || lock.l_pid != owner);
    }
    return succeeds(child);
}

static void signals_and_posix_locks_are_left_alone(void)
{
    struct sigaction before[32], after;
    struct flock lock = {.l_type = F_WRLCK};
    sigset_t mask, later;
    CHECK(pthread_sigmask(SIG_SETMASK, NULL, &mask) == 0);
    for (int number = 1; number < 32; number++)
        CHECK(sigaction(number, NULL, &before[number]) == 0);
    CHECK(fcntl(open("a", O_RDWR), F_SETLK, &lock) == 0);

    edit("a");
    edit("b");
    CHECK(forkfs_commit("a", "draft") == -EBUSY && forkfs_commit("b", "draft") == 0);

    CHECK(is_locked_by("a", getpid()) && pthread_sigmask(SIG_SETMASK, NULL, &later) == 0);
    for (int number = 1; number < 32; number++) {
        CHECK(sigaction(number, NULL, &after) == 0 && after.sa_handler == before[number].sa_handler);
        CHECK(sigismember(&mask, number) == sigismember(&later, number));
    }
}

static void a_child_inherits_no_connection(void)
{
    int lowest = dup(1);
    CHECK(close(lowest) == 0);
    edit("a");
    CHECK(fcntl(lowest, F_GETFD) >= 0);
    pid_t child = fork();
    if (child == 0)
        _exit(fcntl(lowest, F_GETFD) >= 0 || forkfs_commit("a", "draft") != 0);
    CHECK(succeeds(child) && says("a", "new"));
}

int main(void)
{
    RUN(threads_and_children_share_a_store);
    RUN(signals_and_posix_locks_are_left_alone);
    RUN(a_child_inherits_no_connection);
    return 0;
}
