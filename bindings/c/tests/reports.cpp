// Prints the reports that `tests/bindings` compares with the command's. It is C++ to try the header so.
#include <forkfs.h>

#include <cstdio>

int main()
{
    const forkfs_options options = FORKFS_OPTIONS_INIT;
    const char *const held = "held";
    forkfs_report *reports[5];
    int status = forkfs_list(&options, &reports[0]);
    status |= forkfs_diff(nullptr, FORKFS_ALL, "draft", &options, &reports[1]);
    status |= forkfs_log(10, &options, &reports[2]);
    status |= forkfs_versions("config", &options, &reports[3]);
    status |= forkfs_holders(&held, 1, &options, &reports[4]);
    for (forkfs_report *report : reports) {
        status |= std::puts(forkfs_report_json(report)) < 0;
        forkfs_report_free(report);
    }
    return status != 0;
}
