/* Each test runs in a process and a scratch project of its own, in which `a` and `b` say "old". */
#ifndef PROJECT_H
#define PROJECT_H

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <forkfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define RUN(test) run(#test, test)

static void fail(const char *file, int line, const char *condition)
{
    printf("%s:%d: %s\n  last error: %s\n", file, line, condition, forkfs_last_error());
    exit(1);
}

static void put(const char *path, const char *text)
{
    FILE *file = fopen(path, "w");
    CHECK(file && fputs(text, file) >= 0 && fclose(file) == 0);
}

static int says(const char *path, const char *text)
{
    char found[64] = "";
    int file = open(path, O_RDONLY);
    CHECK(file >= 0 && read(file, found, sizeof found - 1) >= 0 && close(file) == 0);
    return strcmp(found, text) == 0;
}

static void edit(const char *base)
{
    char draft[PATH_MAX];
    CHECK(forkfs_fork(base, "draft", draft) == 0);
    put(draft, "new");
}

static int succeeds(pid_t child)
{
    int status;
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

static void run(const char *name, void (*test)(void))
{
    char project[] = "project-XXXXXX";
    pid_t child = fork();
    if (child == 0) {
        CHECK(mkdtemp(project) && chdir(project) == 0);
        put("a", "old");
        put("b", "old");
        test();
        exit(0);
    }
    if (!succeeds(child))
        fail(__FILE__, __LINE__, name);
}

#endif
