// Usage: regions SCENE DIR
// "returned" checks the calls with errors returned. The other scenes are jobs that
// check nothing, and follow each other through RMASTORE_SPILL_DIR.
#include <errno.h>

#include "check.h"

#define OPTIONS(...) (&(rmastore_options){.struct_size = sizeof(rmastore_options), __VA_ARGS__})

// Restart-file code, which goes back to fill in its header.
static void write_file(FILE *file, int lines) {
    fprintf(file, "%8s\n", "");
    for (int i = 0; i < lines; i++) fprintf(file, "%d %d\n", rank, i);
    rewind(file);
    fprintf(file, "%8d", lines);
}

static int read_file(FILE *file) {
    int lines, who, which;
    CHECK(fseek(file, 0, SEEK_END) == 0 && ftell(file) > 9 && fseek(file, 0, SEEK_SET) == 0 && fscanf(file, "%d", &lines) == 1);
    for (int i = 0; i < lines; i++) CHECK(fscanf(file, "%d %d", &who, &which) == 2 && who == rank && which == i);
    CHECK(fscanf(file, "%d", &who) == EOF);
    return lines;
}

static volatile sig_atomic_t own_handler_ran;

static void own_handler(int number) { own_handler_ran = number; }

static void returned(const char *dir) {
    int value = 7 + rank, read = 0, again;
    rmastore_t *store;
    FAILS(rmastore_begin_with(MPI_COMM_WORLD, OPTIONS(.flags = RMASTORE_RETURN_ERRORS, .mtbf_seconds = -rank)), INVALID, "mtbf_seconds cannot be -1");
    FAILS(rmastore_begin_with(MPI_COMM_WORLD, OPTIONS(.flags = RMASTORE_RETURN_ERRORS, .every = "often")), INVALID, "often");
    FAILS(rmastore_begin_with(MPI_COMM_NULL, OPTIONS(.flags = RMASTORE_RETURN_ERRORS)), INVALID, "MPI_COMM_NULL");
    FAILS(rmastore_step(), HANDLE, "rmastore_begin");
    FAILS(rmastore_end(), HANDLE, "rmastore_begin");

    signal(SIGUSR2, own_handler);
    rmastore_options *options = OPTIONS(.flags = RMASTORE_RETURN_ERRORS, .every = "2", .spill_dir = dir);
    OK(rmastore_begin_with(MPI_COMM_WORLD, options));
    FAILS(rmastore_begin(MPI_COMM_WORLD), INVALID, "twice");
    FAILS(rmastore_protect(NULL, &value, 4), INVALID, "NULL");
    FAILS(rmastore_protect("Data", NULL, 4), INVALID, "\"Data\" has 4 bytes");
    FAILS(rmastore_protect("x", &value, -4), INVALID, "cannot have -4 bytes");
    FAILS(rmastore_protect_part("x", &value, 4, -8), INVALID, "offset -8");
    FAILS(rmastore_protect_as("x", &value, 4, 0, RMASTORE_SHARED | RMASTORE_PART), INVALID, "flags");
    CHECK(!rmastore_fopen("file", "a") && errno == EINVAL);
    CHECK(!rmastore_fopen("file", "r") && errno == ENOENT);
    OK(rmastore_regions_store(&store));
    FAILS(rmastore_close(store), INVALID, "rmastore_end");
    CHECK(!rmastore_restarting() && rmastore_saved_size("value", 99) == 99);
    OK(rmastore_protect_part("value", &value, 4, 4 * rank));
    OK(rmastore_protect("nothing", NULL, 0));
    raise(SIGUSR2); // which is the program's, and so no warning
    CHECK(own_handler_ran);
    for (int step = 0; step < 5; step++) {
        CHECK(rmastore_due() == (step == 2 || step == 4));
        if (step == 4 && rank == 1) rmastore_warn();
        if (rmastore_due()) {
            OK(rmastore_write("list", &rank, sizeof rank));
            OK(rmastore_write("list", &step, sizeof step));
        }
        CHECK(rmastore_step() == (step < 4 ? RMASTORE_OK : RMASTORE_ERR_STOPPED));
    }
    OK(rmastore_end());
    FAILS(rmastore_get_stats(store, NULL), HANDLE, "closed");

    OK(rmastore_begin_with(MPI_COMM_WORLD, options));
    CHECK(rmastore_restarting() && rmastore_saved_size("value", 99) == 4u * ranks && rmastore_saved_size("nothing", 99) == 0);
    CHECK(rmastore_read("value", &read, 4) == RMASTORE_OK && read == 7); // a look at rank 0's part
    CHECK(rmastore_read("list", &read, 4) == RMASTORE_OK && read == rank);
    FAILS(rmastore_read("list", all, 5), MISMATCH, "4 bytes left");
    CHECK(rmastore_read("list", &read, 4) == RMASTORE_OK && read == 4);
    FAILS(rmastore_step(), MISMATCH, "\"value\"");
    OK(rmastore_protect_part("value", &read, 4, 4 * rank));
    CHECK(rmastore_resume() == RMASTORE_OK && read == value && !rmastore_restarting());
    CHECK(rmastore_settle(RMASTORE_OK, &again) == RMASTORE_OK && !again);
    OK(rmastore_end());
}

// Its state grows, and it is warned by the signal that its scene names.
static void job(const char *scene) {
    int step = 0, lines = 0, warning = !strcmp(scene, "usr1") ? SIGUSR1 : !strcmp(scene, "term") ? SIGTERM : 0;
    rmastore_begin(MPI_COMM_WORLD);
    size_t count = rmastore_saved_size("words", 0) / sizeof *mine;
    FILE *file = rmastore_fopen("file", "rb");
    if (file) {
        lines = read_file(file);
        fclose(file);
    }
    rmastore_protect_shared("step", &step, sizeof step);
    if (!strcmp(scene, "misfit") && rank == 1) count++;
    for (int first = 1; step < 60; step++, first = 0) {
        rmastore_protect("words", mine, count * sizeof *mine);
        if (rmastore_due()) {
            write_file(file = rmastore_fopen("file", "wb"), lines);
            fclose(file);
        }
        rmastore_step();
        if (first && rank == 0) printf("began at %d\n", step);
        if (first && rank == 1 && warning) raise(warning);
        for (int i = 0; i < rank; i++, count++) mine[count] = word(count, rank);
        lines += 1000;
    }
    CHECK(lines == 60000 && count == 60u * rank);
    for (size_t i = 0; i < count; i++) CHECK(mine[i] == word(i, rank));
    if (strcmp(scene, "no end")) rmastore_end();
}

int main(int argc, char **argv) {
    start_mpi(MPI_THREAD_SINGLE);
    CHECK(argc == 3);
    strcmp(argv[1], "returned") ? job(argv[1]) : returned(argv[2]);
    MPI_Finalize();
}
