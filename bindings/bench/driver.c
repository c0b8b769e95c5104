/* The C driver of measure.py, which describes what a driver does. */
#define _GNU_SOURCE
#include <err.h>
#include <forkfs.h>
#include <stdio.h>
#include <time.h>

enum { MOST_FILES = 100000 };

static double now(void)
{
    struct timespec time;
    if (clock_gettime(CLOCK_MONOTONIC, &time) != 0)
        err(1, "cannot read the clock");
    return time.tv_sec + time.tv_nsec / 1e9;
}

static double cycle(const char *const *bases, int size, int round)
{
    forkfs_report *forks;
    double start = now(), spent;
    if (forkfs_fork_many(bases, size, "bench", NULL, &forks) < 0 || !forkfs_report_get(forks, FORKFS_PATHS, 0))
        errx(1, "%s", forkfs_last_error());
    spent = now() - start;
    for (int index = 0; index < size; index++) {
        FILE *file = fopen(forkfs_report_get(forks, FORKFS_PATHS, index), "w");
        if (!file || fprintf(file, "%4096d", round) < 0 || fclose(file) != 0)
            err(1, "cannot edit the fork of %s", bases[index]);
    }
    start = now();
    forkfs_report_free(forks);
    if (forkfs_commit_many(bases, size, "bench", NULL, NULL) < 0)
        errx(1, "%s", forkfs_last_error());
    return spent + now() - start;
}

int main(void)
{
    static char names[MOST_FILES][8];
    static const char *files[MOST_FILES];
    int count, size, round;
    for (int number = 0; number < MOST_FILES; number++) {
        sprintf(names[number], "%d", number);
        files[number] = names[number];
    }
    while (scanf("%d %d %d", &count, &size, &round) == 3 && count <= MOST_FILES) {
        double spent = 0;
        for (int first = 0; first < count; first += size)
            spent += cycle(files + first, size, round);
        if (printf("%.9f\n", spent) < 0 || fflush(stdout) != 0)
            err(1, "cannot answer");
    }
    return 0;
}
