/* Adds a line to a config file, and rolls the change back if a health check then fails.
 *
 *   cc -o edit-config examples/c/edit-config.c $(pkg-config --cflags --libs forkfs)
 *   ./edit-config nginx.conf 'worker_processes 4;' 'nginx -t'
 */
#include <forkfs.h>
#include <stdio.h>
#include <stdlib.h>

static const char NAME[] = "edit-config";

static int failed(void)
{
    fprintf(stderr, "error: %s\n", forkfs_last_error());
    return 1;
}

/* The fork must be closed before the commit, for which it would be in use. */
static int append(const char *path, const char *line)
{
    FILE *file = fopen(path, "a");
    int written = file && fprintf(file, "%s\n", line) >= 0;
    if (file && fclose(file) == 0 && written)
        return 0;
    perror(path);
    return 1;
}

int main(int argc, char **argv)
{
    struct forkfs_options options = FORKFS_OPTIONS_INIT;
    forkfs_report *report = NULL;
    char draft[PATH_MAX];
    const char *config;
    uint64_t id;
    int status;

    if (argc != 4) {
        fprintf(stderr, "usage: edit-config FILE LINE CHECK\n");
        return 2;
    }
    config = argv[1];
    options.mode = COMMIT_MODE_INTERACTIVE;
    /* The undo names no path, so this tells it the store. */
    options.directory = config;

    if (forkfs_fork(config, NAME, draft) < 0)
        return failed();
    status = append(draft, argv[2]);
    if (status == 0 && forkfs_commit_many(&config, 1, NAME, &options, &report) < 0)
        status = failed();
    id = forkfs_report_id(report);
    forkfs_report_free(report);
    if (status != 0)
        return forkfs_discard(config, NAME) < 0 ? failed() : status;

    if (system(argv[3]) == 0) {
        printf("changed %s\n", config);
        return 0;
    }
    if (forkfs_undo(id, &options, NULL) < 0)
        return failed();
    printf("the check failed, and %s is as it was\n", config);
    return 1;
}
