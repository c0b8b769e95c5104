#include "project.h"

static const char *const BOTH[] = {"a", "b"};

/* Whether that entry of the list is the file called `name`. */
static int lists(const forkfs_report *report, int list, size_t index, const char *name)
{
    const char *path = forkfs_report_get(report, list, index);
    return path && strcmp(strrchr(path, '/') + 1, name) == 0;
}

static void a_fork_is_private_until_it_is_committed(void)
{
    char draft[PATH_MAX], again[PATH_MAX];
    put("caf\xe9", "old");
    CHECK(forkfs_fork("caf\xe9", "draft", draft) == 0);
    CHECK(forkfs_resolve("caf\xe9", "draft", again) == 0 && strcmp(draft, again) == 0);
    put(draft, "new");
    CHECK(says("caf\xe9", "old"));
    CHECK(forkfs_commit("caf\xe9", "draft") == 0 && says("caf\xe9", "new"));
    CHECK(forkfs_recover() == 0 && forkfs_gc(NULL, NULL) == 0 && forkfs_close() == 0);
}

static void refusals_have_their_errno_and_message(void)
{
    char out[PATH_MAX];
    CHECK(forkfs_commit("a", "draft") == -ENOENT && access(".forkfs", F_OK) != 0);
    edit("a");
    CHECK(forkfs_fork("a", "draft", out) == -EEXIST);
    int held = open("a", O_RDONLY);
    CHECK(forkfs_commit_ex("a", "draft", COMMIT_MODE_AGENT) == -EBUSY);
    CHECK(strstr(forkfs_last_error(), "/a is in use; ") && close(held) == 0);
    put("a", "theirs");
    CHECK(forkfs_commit_ex("a", "draft", COMMIT_MODE_FORCE) == -ESTALE);
    CHECK(forkfs_discard("a", "draft") == 0 && *forkfs_last_error() == 0);
    CHECK(forkfs_resolve("a", "draft", out) == -ENOENT && says("a", "theirs"));
}

static void a_batch_skips_or_forces_what_is_busy(void)
{
    struct forkfs_options options = FORKFS_OPTIONS_INIT;
    forkfs_report *report;
    CHECK(forkfs_fork_many(BOTH, 2, "x", NULL, &report) == 0);
    CHECK(lists(report, FORKFS_BASES, 1, "b") && !forkfs_report_get(report, FORKFS_PATHS, 2));
    CHECK(!forkfs_report_get(report, -1, 0) && !forkfs_report_get(report, 99, 0));
    put(forkfs_report_get(report, FORKFS_PATHS, 0), "new");
    put(forkfs_report_get(report, FORKFS_PATHS, 1), "new");
    forkfs_report_free(report);

    CHECK(open("b", O_RDONLY) >= 0);
    CHECK(forkfs_commit_many(NULL, 0, "x", NULL, NULL) == 0);
    CHECK(forkfs_commit_many(BOTH, 2, "x", NULL, &report) == -EBUSY && says("a", "old"));
    CHECK(lists(report, FORKFS_PATHS, 0, "b"));
    CHECK(strstr(forkfs_report_json(report), "{\"error\":{\"kind\":\"busy\""));
    forkfs_report_free(report);
    CHECK(forkfs_holders(BOTH, 2, NULL, &report) == 0 && lists(report, FORKFS_PATHS, 0, "b"));
    forkfs_report_free(report);

    options.flags = FORKFS_SKIP_BUSY;
    CHECK(forkfs_commit_many(NULL, FORKFS_ALL, "x", &options, &report) == 0);
    CHECK(lists(report, FORKFS_SKIPPED, 0, "b") && says("a", "new") && says("b", "old"));
    forkfs_report_free(report);
    options.mode = COMMIT_MODE_FORCE;
    options.timeout_ms = 1;
    CHECK(forkfs_commit_many(NULL, FORKFS_ALL, "x", &options, &report) == 0 && says("b", "new"));
    CHECK(forkfs_report_get(report, FORKFS_NOTICES, 0));
    forkfs_report_free(report);
}

static void a_tree_has_a_diff_and_a_history(void)
{
    struct forkfs_options options = FORKFS_OPTIONS_INIT;
    const char *const here = ".", *const exclude[] = {"b", NULL};
    forkfs_report *report;
    char tree[] = "../tree-XXXXXX", file[64];
    CHECK(mkdtemp(tree) && rmdir(tree) == 0);
    options.at = tree;
    options.method = "copy";
    options.exclude = exclude;
    CHECK(forkfs_fork_many(&here, 1, "x", &options, NULL) == 0);
    CHECK(sprintf(file, "%s/b", tree) > 0 && access(file, F_OK) != 0);
    CHECK(sprintf(file, "%s/a", tree) > 0);
    put(file, "new");
    CHECK(forkfs_diff(&here, 1, "x", NULL, &report) == 0 && lists(report, FORKFS_PATHS, 0, "a"));
    CHECK(strstr(forkfs_report_get(report, FORKFS_PATCHES, 0), "\n+new\n"));
    forkfs_report_free(report);
    CHECK(forkfs_commit(".", "x") == 0 && says("a", "new"));
    CHECK(forkfs_versions("a", NULL, &report) == 0);
    CHECK(says(forkfs_report_get(report, FORKFS_PATHS, 0), "old"));
    forkfs_report_free(report);
    options.flags = FORKFS_DRY_RUN;
    CHECK(forkfs_undo(FORKFS_NEWEST, &options, NULL) == 0 && says("a", "new"));
    CHECK(forkfs_undo(0, NULL, NULL) == -EINVAL && says("a", "new"));
    CHECK(forkfs_undo(FORKFS_NEWEST, NULL, NULL) == 0 && says("a", "old"));
    CHECK(forkfs_restore("a", 1, NULL, NULL) == 0 && says("a", "new"));
}

static void bad_input_is_an_errno(void)
{
    const char *const holed[] = {"a", NULL};
    char out[PATH_MAX];
    CHECK(forkfs_fork(NULL, "x", out) == -EINVAL && forkfs_fork("a", NULL, out) == -EINVAL);
    CHECK(forkfs_fork("a", "x", NULL) == -EINVAL && strstr(forkfs_last_error(), "`out`"));
    CHECK(forkfs_fork("a", "\xff", out) == -EINVAL && forkfs_fork("a", "../x", out) == -EINVAL);
    CHECK(forkfs_fork("", "x", out) == -EINVAL && forkfs_resolve("a", "x", NULL) == -EINVAL);
    CHECK(forkfs_commit(NULL, "x") == -EINVAL && forkfs_discard(NULL, NULL) == -EINVAL);
    CHECK(forkfs_commit_ex("a", "x", 3) == -EINVAL);
    CHECK(forkfs_fork_many(NULL, 1, "x", NULL, NULL) == -EINVAL);
    CHECK(forkfs_fork_many(holed, 2, "x", NULL, NULL) == -EINVAL);
    CHECK(forkfs_fork_many(BOTH, FORKFS_ALL, "x", NULL, NULL) == -EINVAL);
    CHECK(forkfs_versions(NULL, NULL, NULL) == -EINVAL && access(".forkfs", F_OK) != 0);
    CHECK(!forkfs_report_json(NULL) && !forkfs_report_get(NULL, 0, 0) && !forkfs_report_id(NULL));
    forkfs_report_free(NULL);
}

static void options_are_checked_by_their_size(void)
{
    struct {
        struct forkfs_options known;
        uint64_t newer;
    } options = {FORKFS_OPTIONS_INIT, 0};
    edit("a");
    options.known.size = sizeof options;
    CHECK(forkfs_list(&options.known, NULL) == 0);
    options.known.flags = FORKFS_DRY_RUN;
    CHECK(forkfs_discard_many(BOTH, 1, "draft", &options.known, NULL) == -EINVAL);
    options.newer = 1;
    CHECK(forkfs_list(&options.known, NULL) == -E2BIG);
    options.known.size = 0;
    CHECK(forkfs_list(&options.known, NULL) == -EINVAL);
    CHECK(forkfs_discard_many(BOTH, 1, "draft", NULL, NULL) == 0);
}

static void a_panic_is_an_errno_and_the_next_call_works(void)
{
    CHECK(setenv("FORKFS_FAULT", "commit.exchange:2=panic", 1) == 0);
    edit("a");
    edit("b");
    CHECK(forkfs_commit_many(BOTH, 2, "draft", NULL, NULL) == -ENOTRECOVERABLE);
    CHECK(forkfs_list(NULL, NULL) == 0 && says("a", "old") && says("b", "old"));
    CHECK(forkfs_commit_many(BOTH, 2, "draft", NULL, NULL) == 0 && says("b", "new"));
}

int main(void)
{
    CHECK(FIGETMAXVERSIONS == _IOR(0xf0, 1, int) && FISETMAXVERSIONS == _IOW(0xf0, 2, int));
    RUN(a_fork_is_private_until_it_is_committed);
    RUN(refusals_have_their_errno_and_message);
    RUN(a_batch_skips_or_forces_what_is_busy);
    RUN(a_tree_has_a_diff_and_a_history);
    RUN(bad_input_is_an_errno);
    RUN(options_are_checked_by_their_size);
    RUN(a_panic_is_an_errno_and_the_next_call_works);
    return 0;
}
