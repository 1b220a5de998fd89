#include <getopt.h>
#include <linux/magic.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/bench/cases.h"
#include "tests/bench/race.h"
#include "transports/support/text.h"

enum {
    STATUS_USAGE = 2,
    ROOM_IN_SIZES = 3
};

static const struct bench_case {
    const char *name;
    const char *title;
    void (*run)(void);
} cases[] = {
    { "dense", "a dense copy between two tgt arrays", bench_dense },
    { "stock", "the same with tgt's stock 8 KiB segments", bench_stock },
    { "far", "the same with a round trip of 10 ms to each array", bench_far },
    { "thin", "a thin disk of 64 times the size, 1% allocated", bench_thin },
    { "offload", "both disks on an array that can copy by itself", bench_offload },
    { "files", "a copy between two files", bench_files },
    { "latency", "copies of 4 KiB, one at a time", bench_latency },
    { "hosts", "256 hosts copying at once", bench_hosts },
    { "scaling", "ten times the size, segments, LUNs and history", bench_scaling },
    { "start", "a start with 256 LUNs after kill -9, as in a takeover", bench_start },
    { "rebuild", "an XOR rebuild from four arrays", bench_rebuild },
    { "compare", "a comparison of two dense disks on two tgt arrays", bench_compare },
    { "changes", "copy --changes with 1% differing", bench_changes },
    { "slow", "the same with writes limited to a tenth of the read speed", bench_slow_writes },
    { "salvage", "a salvage, with 100 bad areas a GiB that take 100 ms to fail", bench_salvage },
    { "extents", "a set of scattered extents on 64 TiB", bench_extents },
    { "backup", "a second backup with 1% changed, in runs of 1 MiB", bench_backup },
    { "snapshots", "hosts' random 4 KiB writes with a change record or a snapshot",
      bench_snapshots },
    { "records", "a LUN of 64 TiB with 8 change records", bench_records },
    { "luns", "reads and writes of a file LUN on the disk, against tgt", bench_luns },
    { "through", "the same through a remote LUN, against its tgt directly", bench_through },
    { "arrays", "a dense copy between two fast arrays, xcopyd's own file LUNs", bench_arrays },
    { "blocks", "a copy between two block devices on the disk (needs root)", bench_blocks },
    { "cold", "a copy between two files on the disk", bench_cold },
    { "nbd", "a copy between two NBD servers", bench_nbd },
    { "nbdfar", "the same with a round trip of 10 ms to each", bench_nbd_far },
    { "qcow2", "from a tgt array to a qcow2 image on the disk, and back", bench_qcow2 },
    { "move", "the time that a move takes to get ready, idle and under writes", bench_move },
    { "mirror", "a host's 4 KiB requests during a move, against the plain LUN", bench_mirror },
    { "catchup", "a move that is ready, after writes to 1 MiB and kill -9", bench_catch_up },
    { "lio", "EXTENDED COPY against LIO's, in the Linux guest (emulated)", bench_lio },
};

static void print_usage(FILE *stream)
{
    fprintf(stream,
            "usage: ./dev bench [--size=1G] [--rounds=5] [--disk=/var/tmp] [CASE...]\n"
            "The size is that of the dense copy; the other cases scale from it. The disks are\n"
            "files in $TMPDIR, or /dev/shm; those \"on the disk\" are in the folder --disk.\n"
            "With no case given, all of these run:\n");
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        fprintf(stream, "  %-8s %s\n", cases[i].name, cases[i].title);
}

static _Noreturn void refuse(const char *what, const char *text)
{
    fprintf(stderr, "bench: %s: %s\n", what, text);
    print_usage(stderr);
    exit(STATUS_USAGE);
}

static void parse_options(int argc, char **argv)
{
    static const struct option options[] = {
        { "size", required_argument, NULL, 's' },
        { "rounds", required_argument, NULL, 'r' },
        { "disk", required_argument, NULL, 'd' },
        { "help", no_argument, NULL, 'h' },
        { 0 },
    };
    uint64_t rounds;

    for (int option; (option = getopt_long(argc, argv, "h", options, NULL)) != -1;) {
        switch (option) {
        case 's':
            if (text_parse_size(optarg, &settings.size_bytes) < 0 || settings.size_bytes < MIB)
                refuse("not a size of 1M or more", optarg);
            break;
        case 'r':
            if (text_parse_number(optarg, MAX_ROUNDS, &rounds) < 0 || rounds == 0)
                refuse("not a number of rounds from 1 to 25", optarg);
            settings.rounds = (unsigned)rounds;
            break;
        case 'd':
            settings.disk_folder = optarg;
            break;
        case 'h':
            print_usage(stdout);
            exit(EXIT_SUCCESS);
        default:
            print_usage(stderr);
            exit(STATUS_USAGE);
        }
    }
}

static size_t find_case(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (strcmp(cases[i].name, name) == 0)
            return i;
    refuse("no such case", name);
}

static void choose_folder(void)
{
    const char *folder = getenv("TMPDIR");
    struct statvfs room;

    if (!folder) {
        folder = "/dev/shm";
        setenv("TMPDIR", folder, 1);
    }
    if (statvfs(folder, &room) < 0 ||
        room.f_bavail * room.f_frsize / ROOM_IN_SIZES < settings.size_bytes)
        refuse("less than three times the size is free in", folder);

    struct statfs disk;
    if (!getenv("XCOPYD_IN_GUEST") &&
        (statfs(settings.disk_folder, &disk) < 0 || disk.f_type == TMPFS_MAGIC))
        refuse("not a folder on a disk", settings.disk_folder);
}

static bool run_case(const struct bench_case *bench_case)
{
    int status;

    if (!getenv("XCOPYD_IN_GUEST"))
        printf("\n%s: %s\n", bench_case->name, bench_case->title);
    pid_t pid = fork();
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        bench_case->run();
        exit(EXIT_SUCCESS);
    }
    if (pid > 0 && waitpid(pid, &status, 0) == pid && status == 0)
        return true;
    printf("  %s FAILED\n", bench_case->name);
    return false;
}

int main(int argc, char **argv)
{
    bool chosen[COUNT_OF(cases)] = { false };
    bool passed = true;

    parse_options(argc, argv);
    for (int i = optind; i < argc; i++)
        chosen[find_case(argv[i])] = true;
    choose_folder();
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (!getenv("XCOPYD_IN_GUEST"))
        printf("Size %s, %ld cores. Figures are medians of %u interleaved rounds, each verified.\n",
               text_size(settings.size_bytes).text, sysconf(_SC_NPROCESSORS_ONLN), settings.rounds);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        if (chosen[i] || optind == argc)
            passed &= run_case(&cases[i]);
    return passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
