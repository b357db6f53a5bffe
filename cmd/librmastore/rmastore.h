/* rmastore keeps copies of an MPI program's data in the memory of its own
 * ranks, so that the survivors of a death can read it back.
 *
 * Most programs need only REGIONS: rmastore_begin, rmastore_protect,
 * rmastore_step and rmastore_end, under `rmastore run --restarts`. The next three
 * paragraphs are about the store of BLOCKS that lies below them.
 *
 * Its data is a sequence of blocks, numbered from 0. The main job takes
 * rmastore_open, rmastore_submit, and after a death rmastore_recover,
 * rmastore_share, rmastore_load and rmastore_repair.
 *
 * COMMUNICATE ON THE COMMUNICATOR THAT rmastore_open RETURNS, and on its
 * successors from rmastore_recover. Recovery revokes it, which is what frees
 * the ranks that are waiting for a dead one. It reaches a rank that waits on
 * any other only if that was given to rmastore_register_comm.
 *
 * CHECK EVERY MPI CALL ON IT, OR INSTALL AN ERROR HANDLER. It has
 * MPI_ERRORS_RETURN, and so do communicators made from it: an error that would
 * have aborted the job is otherwise silent, and the results are wrong.
 *
 * Unless it says otherwise, a function returns RMASTORE_OK or an error code,
 * and does not communicate. Every working rank makes the collective calls, in
 * the same order; a bad argument on one rank is then an error on all, unless
 * it is the store or the communicator itself. An output marked optional may be
 * NULL, and so may an array of no elements.
 *
 * Below MPI_THREAD_MULTIPLE, all calls must come from the thread that first
 * called rmastore_open. Calls on one store take turns. In the child of a fork,
 * calls give RMASTORE_ERR_THREAD and do nothing.
 *
 * Build with `pkg-config --cflags --libs rmastore`.
 * SPDX-License-Identifier: Apache-2.0
 */
#ifndef RMASTORE_H
#define RMASTORE_H

#include <mpi.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A store's handle. It is never an address, and is not reused after close. */
typedef struct rmastore_handle rmastore_t;

/* A run of consecutive blocks. */
typedef struct rmastore_range {
    uint64_t first;
    uint64_t count;
} rmastore_range;

/* A Reed-Solomon code, in place of copies: m ranges of parity for every k of data.
 * It survives m deaths in (k + m) / k times the memory of the data. k + m is at
 * most 32, and at most the working ranks. {0, 0} is no parity. */
typedef struct rmastore_parity {
    int k;
    int m;
} rmastore_parity;

/* ---- Errors ---- */

/* Later versions may add codes. */
enum {
    RMASTORE_OK = 0,
    RMASTORE_ERR_RANK_FAILED = 1,  /* a rank has died: call rmastore_recover */
    RMASTORE_ERR_LOST = 2,         /* blocks have no good copy: see rmastore_lost_blocks */
    RMASTORE_ERR_INVALID = 3,      /* a bad argument or configuration; nothing was changed */
    RMASTORE_ERR_HANDLE = 4,       /* the store is NULL, closed, or was never opened */
    RMASTORE_ERR_NO_VERSION = 5,   /* nothing is submitted yet, or not that version */
    RMASTORE_ERR_VERSION_GONE = 6, /* newer versions have displaced that one */
    RMASTORE_ERR_OUT_OF_RANGE = 7, /* blocks past the end of the version */
    RMASTORE_ERR_SHORT_BUFFER = 8, /* the buffer is too small for the blocks */
    RMASTORE_ERR_NO_MEMORY = 9,    /* some rank could not get the memory for its copies */
    RMASTORE_ERR_DISK = 10,        /* a spill could not be written or listed */
    RMASTORE_ERR_RELEASED = 11,    /* this rank has no part in the job any more: close the store */
    RMASTORE_ERR_THREAD = 12,      /* MPI may not be called from this thread or process */
    RMASTORE_ERR_MPI = 13,         /* MPI is not running, or one of its calls failed */
    RMASTORE_ERR_OTHER = 14,       /* anything else, a bug in the library included */
    RMASTORE_ERR_STOPPED = 15,     /* the job was warned and has saved: end it with RMASTORE_EXIT_STOPPED */
    RMASTORE_ERR_MISMATCH = 16     /* the checkpoint does not fit the program's regions */
};

/* Returns a fixed phrase for any code. */
const char *rmastore_strerror(int code);

/* Returns the full story of the calling thread's last error, or "". Like the
 * two lists below, it is valid until another call fails on this thread. */
const char *rmastore_message(void);

/* Gives the blocks behind this thread's last error, sorted and merged, if that
 * was RMASTORE_ERR_LOST. Otherwise there are none. */
int rmastore_lost_blocks(const rmastore_range **ranges, size_t *count);

/* Gives those lost blocks that have copies, none of which passes its checksum. */
int rmastore_corrupt_blocks(const rmastore_range **ranges, size_t *count);

/* ---- Regions: checkpoints of named memory ---- */

/* A process has one set of regions at a time, from rmastore_begin to
 * rmastore_end, and calls these functions from one thread. The program goes on
 * using its own communicators.
 *
 * THESE CALLS NEED NO CHECKING. One that fails prints the cause and ends the job
 * with status 1, unless the options have RMASTORE_RETURN_ERRORS. */

/* The exit status of a job that has saved and stopped on a warning. */
#define RMASTORE_EXIT_STOPPED 75

/* Looks for the checkpoint of an earlier job. Collective over comm. */
int rmastore_begin(MPI_Comm comm);

/* Names memory that is private to this rank. Call it again with the same name
 * when the memory moves or changes size. Order does not matter, ranks may have
 * different regions, and an empty region is the same as none. */
int rmastore_protect(const char *name, void *data, size_t bytes);

/* The same for a value that is equal on all ranks. Rank 0's is saved. */
int rmastore_protect_shared(const char *name, void *data, size_t bytes);

/* The same for this rank's part of a global array, offset bytes into it. The
 * parts must cover the array exactly once. A job that has only shared values
 * and parts may restart on any number of ranks. */
int rmastore_protect_part(const char *name, void *data, size_t bytes, uint64_t offset);

/* The same for private input that never changes, and so is saved only once. */
int rmastore_protect_static(const char *name, void *data, size_t bytes);

/* The flags of a region. RMASTORE_STATIC goes with either of the others. */
enum { RMASTORE_SHARED = 1, RMASTORE_PART = 2, RMASTORE_STATIC = 4 };

/* The general form of those four. offset is 0 without RMASTORE_PART. */
int rmastore_protect_as(const char *name, void *data, size_t bytes, uint64_t offset, int flags);

/* Returns the address of object's memory, and sets *bytes to its size. If resize
 * is not 0, it first gives the memory the size that *bytes has, if it can. */
typedef void *(*rmastore_locator)(void *object, size_t *bytes, int resize);

/* rmastore_protect_as for memory that locate finds at each save. A restore has it
 * resized, unless it is a part. C++ can simply protect a std::vector: see below. */
int rmastore_protect_movable(const char *name, rmastore_locator locate, void *object, uint64_t offset, int flags);

/* Forgets a region or a stream, if there is one of that name. */
int rmastore_unprotect(const char *name);

/* Marks a point at which the regions hold the program's whole state. Collective:
 * every rank calls it as often. The first call restores the regions, if there is
 * a checkpoint. Later ones save them when that is due. After a warning it saves,
 * spills, and ends the job with RMASTORE_EXIT_STOPPED (with RMASTORE_RETURN_ERRORS
 * it returns RMASTORE_ERR_STOPPED on all ranks). */
int rmastore_step(void);

/* Says that the computation is finished, and removes its spills. Collective. */
int rmastore_end(void);

/* Returns 1 if there is a checkpoint that is yet to be restored, and otherwise 0. */
int rmastore_restarting(void);

/* Returns the bytes that a region or stream has in that checkpoint, or else
 * otherwise. For a part it is the bytes of the whole array. */
size_t rmastore_saved_size(const char *name, size_t otherwise);

/* Restores now and not in the first step, if there is a checkpoint. Collective. */
int rmastore_resume(void);

/* A step that saves whether or not that is due. Collective. */
int rmastore_save(void);

/* Returns 1 if the next step will save, and otherwise 0. Collective. If it
 * fails, it returns 0 and that step returns the error. */
int rmastore_due(void);

/* Acts as the scheduler's warning. One rank is enough. Safe in a signal handler. */
void rmastore_warn(void);

/* Streams are private to a rank. Read each before the first step, and write each
 * anew before every step that saves (ask rmastore_due): one that is not is an error. */

/* Opens a stream. With mode "r" the result is NULL if the checkpoint has none of
 * that name, as in a first run. Mode "w" empties it. Close it before the step. */
extern FILE *rmastore_fopen(const char *name, const char *mode);

/* Appends to a stream, which the first write after each step empties. */
int rmastore_write(const char *name, const void *data, size_t bytes);

/* Reads the next bytes of a saved stream. Reading past its end is RMASTORE_ERR_MISMATCH.
 * Both ways of reading can also look into a saved region before it is protected. */
int rmastore_read(const char *name, void *data, size_t bytes);

/* The flags of the options. */
enum {
    /* Return errors, as the store's calls do, and never end the job. Collective
     * calls return the same on all ranks, except for RMASTORE_ERR_RANK_FAILED. */
    RMASTORE_RETURN_ERRORS = 1,
    /* Install no signal handlers; see rmastore_warn. */
    RMASTORE_NO_SIGNALS = 2
};

/* Zero or NULL selects a field's default. A variable in rank 0's environment
 * overrides the field. The strings are copied. */
typedef struct rmastore_options {
    size_t struct_size;
    const char *every;          /* RMASTORE_EVERY: steps, as "10"; a time, as "30s"; or "auto", the default */
    double mtbf_seconds;        /* RMASTORE_MTBF: for "auto", the job's mean time between failures: a day */
    const char *spill_dir;      /* RMASTORE_SPILL_DIR: where a warned job leaves its checkpoint for the next */
    double spill_every_seconds; /* RMASTORE_SPILL_EVERY: also spill a save, in the background, this often: never */
    int replicas;               /* RMASTORE_REPLICAS: 4, or the working ranks if fewer */
    int spares;                 /* for rmastore_settle: the last ranks wait in rmastore_begin_with to replace dead ones */
    int flags;
    rmastore_parity parity;     /* RMASTORE_PARITY, as 4+2: in place of replicas. Either variable overrides both fields */
} rmastore_options;

/* rmastore_begin with options, which may be NULL. A spare returns once it has a
 * dead rank's place, or with RMASTORE_ERR_RELEASED (and no need of rmastore_end). */
int rmastore_begin_with(MPI_Comm comm, const rmastore_options *options);

/* rmastore_end for a computation that is not finished: its checkpoint stays for
 * the next job. Collective. After a warning or a failed restore, rmastore_end does this. */
int rmastore_leave(void);

/* To recover in place under ULFM, begin with RMASTORE_RETURN_ERRORS and write
 *
 *     do {
 *         rmastore_regions_comm(&comm);
 *         code = set_up_protect_and_compute(comm);
 *         code = rmastore_settle(code, &again);
 *     } while (again);
 */

/* Gives the communicator of the working ranks. It has MPI_ERRORS_RETURN, and is
 * the library's: it lasts until a recovery, rmastore_end or rmastore_leave. */
int rmastore_regions_comm(MPI_Comm *comm);

/* Gives the store behind the regions, for rmastore_register_comm,
 * rmastore_get_stats and rmastore_lost_ranks. Do not submit to it, recover or close it. */
int rmastore_regions_store(rmastore_t **store);

/* Ends one try at the computation, whose outcome on this rank was code: RMASTORE_OK,
 * RMASTORE_ERR_RANK_FAILED if MPI failed, or any other error. Collective. After a
 * death it recovers, forgets all regions and sets *again to 1: the program is then
 * as after rmastore_begin in a restarted job. Otherwise it returns RMASTORE_OK if
 * all ranks gave that, and an error on all if one did not. Under ULFM, a rank that
 * comes with an error of its own frees the others from their MPI calls. Without ULFM
 * nothing can: if they have not come too within 10 s, it returns its own code,
 * rmastore_damaged() is 1, and the caller should MPI_Abort. */
int rmastore_settle(int code, int *again);

/* ---- Blocks: opening and closing a store ---- */

/* As block_size, lets each block have its own length. */
#define RMASTORE_VARIABLE_SIZE ((size_t)-1)

/* The flags of a configuration. */
enum {
    /* Keep each rank's copies consecutive: best where survivors load all the data. */
    RMASTORE_PLAIN_PLACEMENT = 1,
    /* Do not verify what is loaded. */
    RMASTORE_NO_CHECKSUMS = 2,
    /* Hash each submit, and send only what differs from the version before. */
    RMASTORE_DETECT_CHANGES = 4,
    /* Serve other ranks' loads from a thread, from now until MPI ends. Needs
     * MPI_THREAD_MULTIPLE. See rmastore_progress. */
    RMASTORE_BACKGROUND_PROGRESS = 8
};

/* Zero or NULL selects a field's default, so write
 *
 *     rmastore_config config = {.struct_size = sizeof config, .block_size = 64};
 *
 * Later versions may add fields at the end; struct_size tells the library which
 * ones the program knows. All ranks must give the same values, except for
 * domain, link_gbps and timeout_seconds. The strings are copied. */
typedef struct rmastore_config {
    size_t struct_size;
    size_t block_size;     /* required: bytes, at most 1 GiB, or RMASTORE_VARIABLE_SIZE */
    int replicas;          /* copies of each block: 4, or the working ranks if fewer */
    int keep;              /* versions that stay loadable: 1; at most 1024 */
    size_t range_bytes;    /* consecutive bytes placed together: 256 KiB, less for small data */
    const char *spill_dir; /* where spills go; all ranks must see the same files there */
    int flags;
    /* From here to resident_dir, the fields describe the job. A sibling leaves them zero. */
    int spares;             /* how many of the last ranks wait to replace dead ones */
    const char *domain;     /* what this rank may die with, such as its rack: its node */
    double link_gbps;       /* the rate of this node's ports together: discovered */
    double timeout_seconds; /* under ULFM, how long a silent holder is waited for: 30 */
    uint64_t reserve_bytes; /* memory exposed from the start, so that growing needs no new window */
    /* A name for the store within its job, which keeps its copies in files in each node's memory, where
     * they outlive the job: see rmastore_restore. Under `rmastore run --restarts`, or with RMASTORE_JOB
     * in the environment, the copies are resident with or without it. */
    const char *resident;
    const char *resident_dir; /* node-local, for those files: $RMASTORE_RESIDENT_DIR, or /dev/shm */
    rmastore_parity parity;   /* such as {4, 2}, with replicas left 0: none */
} rmastore_config;

/* Makes an empty store over the ranks of parent, which is left as it is.
 * Collective over parent. On failure *store is NULL. Where MPI detects deaths,
 * one gives RMASTORE_ERR_RANK_FAILED whatever error handler parent has. Ranks
 * that came up alone under another MPI's launcher get RMASTORE_ERR_MPI.
 *
 * *comm (optional) gets the communicator for the program's own work. It has
 * MPI_ERRORS_RETURN, and belongs to the store: do not free it. A spare gets
 * MPI_COMM_NULL, and calls rmastore_await next. */
int rmastore_open(MPI_Comm parent, const rmastore_config *config, rmastore_t **store, MPI_Comm *comm);

/* Makes another empty store on the same ranks. One recover, repair, scrub or
 * close, on any of them, serves all siblings. Every rank, spares too, must make
 * the same siblings in the same order. */
int rmastore_sibling(rmastore_t *store, const rmastore_config *config, rmastore_t **sibling);

/* Gives the store's current communicator, or MPI_COMM_NULL on a waiting spare. */
int rmastore_comm(rmastore_t *store, MPI_Comm *comm);

/* Has the next recovery revoke comm too, which frees the ranks that wait on it.
 * Call it on each rank for every other communicator that the program waits on,
 * such as those from MPI_Comm_split and MPI_Cart_create, and again for those it
 * makes after a recovery. A death can fail the making on some ranks only, so
 * call rmastore_agree before using them.
 *
 * comm stays the program's, which may free it at any time. If its errors are
 * fatal, it gets the handler of the store's communicator. For MPI_COMM_NULL, and
 * where MPI does not detect deaths, the call does nothing. */
int rmastore_register_comm(rmastore_t *store, MPI_Comm comm);

/* Ends the store, its siblings and its communicator, and releases the spares.
 * Collective. The handles are gone afterwards, whatever the result, unless that
 * is RMASTORE_ERR_THREAD. */
int rmastore_close(rmastore_t *store);

/* Call this in place of MPI_Finalize, after closing every store, and then exit.
 * It calls MPI_Finalize unless the job is damaged and the MPI is Open MPI,
 * where that can wait for the dead for ever. Then it waits for the other
 * survivors instead, so that this rank's last messages arrive: for at most
 * 30 seconds, or as many as RMASTORE_LINGER_SECONDS in the environment says. */
int rmastore_finalize(void);

/* Returns 1 if this process knows that ranks have died or been declared lost,
 * and otherwise 0. It is for programs that end MPI by themselves. */
int rmastore_damaged(void);

/* ---- Submitting ---- */

/* The flags of a run. */
enum {
    /* The data may end inside a block, if that is the version's last. It loads
     * padded with zeros. */
    RMASTORE_SHORT_LAST = 1,
    /* Outside the changed ranges, the run equals the version before, and need
     * not be sent. The data must still be whole. Ignored with variable sizes. */
    RMASTORE_ONLY_CHANGED = 2
};

/* Consecutive blocks that one rank submits. Fields that do not apply are zero. */
typedef struct rmastore_run {
    uint64_t first;   /* the id of the first block */
    const void *data; /* the blocks, end to end */
    size_t bytes;
    const size_t *sizes; /* with RMASTORE_VARIABLE_SIZE, each block's bytes */
    size_t size_count;
    const rmastore_range *changed; /* block ids, with RMASTORE_ONLY_CHANGED */
    size_t changed_count;
    int flags;
} rmastore_run;

/* Stores a new version, to which this rank gives one run, perhaps empty.
 * Collective. The ranks' blocks together must cover the ids from 0 exactly once.
 * Either every survivor gets the new version, whose number goes to *version
 * (optional), or all get an error and keep the versions they had. */
int rmastore_submit(rmastore_t *store, uint64_t first, const void *data, size_t bytes, uint64_t *version);

/* The same, for any number of runs. */
int rmastore_submit_runs(rmastore_t *store, const rmastore_run *runs, size_t count, uint64_t *version);

/* Begins rmastore_submit_runs and returns once all ranks have. Collective. The
 * runs' data must not change until the submit has finished; until then loads
 * read the version before. The next collective call finishes it first. */
int rmastore_start(rmastore_t *store, const rmastore_run *runs, size_t count);

/* Moves the store's last started submit along, and sets *done to 1 if it has
 * finished, well or not. rmastore_wait then returns at once. */
int rmastore_test(rmastore_t *store, int *done);

/* Waits for the store's last started submit, and returns its outcome as
 * rmastore_submit would. */
int rmastore_wait(rmastore_t *store, uint64_t *version);

/* ---- Loading ---- */

/* As a version number, means the newest. */
#define RMASTORE_NEWEST 0

/* Reads the given blocks into buffer, end to end and in the order asked, with
 * one-sided gets. Not collective. After RMASTORE_ERR_LOST the lost blocks'
 * places are zero and all others are loaded. A request that is refused leaves
 * the buffer untouched. */
int rmastore_load(rmastore_t *store, uint64_t version, const rmastore_range *ranges, size_t count, void *buffer,
                  size_t buffer_bytes);

/* Writes the bytes of each of the given blocks to sizes, which has room for
 * capacity of them. Not collective. After RMASTORE_ERR_LOST a block whose size
 * is lost counts as empty, here and in rmastore_load. */
int rmastore_sizes(rmastore_t *store, uint64_t version, const rmastore_range *ranges, size_t count, size_t *sizes,
                   size_t capacity);

/* Lets MPI serve other ranks' loads once. Without real RDMA a holder serves
 * them only inside MPI, so call this now and then from a long computation. */
int rmastore_progress(void);

/* The data of one submit. */
typedef struct rmastore_version {
    uint64_t number; /* counts from 1, or on from what an earlier job has left */
    uint64_t blocks; /* of all ranks together */
    uint64_t bytes;
    int replicas; /* 1 with parity, and 0 for a version that is on disk only */
    int domains;  /* the fewest failure domains that any block's copies, or any stripe, are in */
} rmastore_version;

/* The lists that a store gives belong to it. They are valid until the next
 * collective call, rmastore_test or rmastore_wait on it or a sibling. */

/* Gives the versions that can be loaded, oldest first. */
int rmastore_versions(rmastore_t *store, const rmastore_version **versions, size_t *count);

/* What a version has to survive deaths with. Later releases may add fields at the end. */
typedef struct rmastore_redundancy {
    size_t struct_size; /* the caller sets it to the size of the struct */
    int replicas;       /* as in rmastore_version */
    /* On fewer than k + m ranks k is smaller than was asked for, and where it
     * would be 1 there are copies instead. */
    rmastore_parity parity;
    int domain_tolerance; /* how many whole failure domains it was placed to survive */
} rmastore_redundancy;

/* Describes a version that can be loaded. Fields that the library does not know become zero. */
int rmastore_get_redundancy(rmastore_t *store, uint64_t version, rmastore_redundancy *redundancy);

/* Gives the blocks that this rank is responsible for, sorted: those it gave to
 * the newest version, and its shares from every recovery since. */
int rmastore_owned(rmastore_t *store, const rmastore_range **ranges, size_t *count);

/* ---- Recovering ---- */

/* Returns 1 if MPI reports deaths (ULFM), and 0 if the program must declare
 * them. It returns 0 before the first rmastore_open. */
int rmastore_detects_deaths(void);

/* Turns each rank's own outcome, given as a code, into one for all. Collective.
 * The result is RMASTORE_OK if all gave that, RMASTORE_ERR_RANK_FAILED if any
 * gave that or has gone on to rmastore_recover, and otherwise RMASTORE_ERR_OTHER.
 * A program's last MPI collective may fail on some ranks only, and so may a
 * load: this keeps the survivors from parting ways after either. */
int rmastore_agree(rmastore_t *store, int code);

/* Makes the store usable after a death: revokes its communicator, agrees on who
 * is gone, and promotes spares or shrinks. Collective over the survivors; call
 * it on RMASTORE_ERR_RANK_FAILED, or when MPI fails on the communicator.
 * *comm (optional) gets the new one, in which survivors keep their order. It has
 * the old one's error handler.
 *
 * Where MPI detects deaths, lost may be empty. Elsewhere every survivor lists
 * the same ranks OF MPI_COMM_WORLD, before any call that could involve them.
 * A listed rank that is alive calls this too, and gets RMASTORE_ERR_RELEASED. */
int rmastore_recover(rmastore_t *store, const int *lost, size_t count, MPI_Comm *comm);

/* What a spare calls after opening. It sleeps until a recovery gives it a dead
 * rank's place, and then goes on as the workers do after rmastore_recover. If
 * they close the store first, the result is RMASTORE_ERR_RELEASED. */
int rmastore_await(rmastore_t *store, MPI_Comm *comm);

/* Gives the blocks of this store that the last recovery handed to this rank: all
 * of a dead rank's on its spare, otherwise an even part. */
int rmastore_share(rmastore_t *store, const rmastore_range **ranges, size_t *count);

/* Gives the ranks of MPI_COMM_WORLD that the last recovery found gone. */
int rmastore_lost_ranks(rmastore_t *store, const int **ranks, size_t *count);

/* Gives the ranks of MPI_COMM_WORLD that it turned from spares into workers. */
int rmastore_promoted_ranks(rmastore_t *store, const int **ranks, size_t *count);

/* Rebuilds the copies that died, after a recovery. Collective. */
int rmastore_repair(rmastore_t *store);

/* Counts of copies of ranges, over all ranks. */
typedef struct rmastore_scrub_report {
    uint64_t checked;
    uint64_t mended;  /* were corrupt, and are good again */
    uint64_t corrupt; /* still are, having bytes that are good nowhere */
} rmastore_scrub_report;

/* Verifies every copy and mends bad ones. Collective. report is optional. */
int rmastore_scrub(rmastore_t *store, rmastore_scrub_report *report);

/* ---- Disk, and restarts ---- */

/* Starts writing a version to spill_dir in the background. Collective. Once
 * that is complete, loads fall back to it and a new job can restore it. */
int rmastore_spill(rmastore_t *store, uint64_t version);

/* Waits until the spill is complete on disk, or says why not. Collective. */
int rmastore_flush(rmastore_t *store);

/* Makes the newest whole version that an earlier job has left, in resident copies
 * or in spill_dir, the version of an empty store, whatever number of ranks wrote
 * it. Collective. rmastore_owned then gives this rank's old blocks if the copies
 * are resident and the job has as many ranks, and otherwise an even share.
 * Submit again, or call rmastore_repair, to have as many copies as before.
 *
 * RMASTORE_ERR_NO_VERSION means a first run. If a version was completed and none
 * is whole, the result is RMASTORE_ERR_LOST for resident copies and
 * RMASTORE_ERR_DISK for spills. A store that has neither resident copies nor a
 * spill_dir gives RMASTORE_ERR_INVALID, as does a version that does not fit the
 * configuration. A program that also runs without restarts calls this only if
 * RMASTORE_JOB is in its environment.
 *
 * *skipped gets a line for each newer version that was passed over, or "": show
 * it to the user. It lasts as a list does. Both outputs are optional. */
int rmastore_restore(rmastore_t *store, uint64_t *version, const char **skipped);

/* ---- Counters ---- */

/* What this rank has done, for a store and its siblings together. Later
 * versions may add fields at the end. */
typedef struct rmastore_stats {
    size_t struct_size;      /* the caller sets it to the size of the struct */
    uint64_t sent_bytes;     /* by submits, to other ranks */
    uint64_t local_bytes;    /* loaded from this rank's own copies */
    uint64_t remote_bytes;   /* loaded from other ranks */
    uint64_t disk_bytes;     /* loaded from a spill */
    uint64_t repaired_bytes; /* that repairs made this rank hold */
    uint64_t get_calls;      /* every MPI get */
    uint64_t get_bytes;
    uint64_t corrupt_reads; /* that failed their checksum; rmastore_scrub mends the copies */
    uint64_t memory_bytes;  /* that hold copies now */
    uint64_t windows;       /* created so far */
    /* Read straight from the memory of a rank on this node, and not in get_bytes.
     * RMASTORE_FORCE_GETS=1 in the environment turns such reads into gets. */
    uint64_t direct_bytes;
    uint64_t rebuilt_bytes; /* loaded from the rest of a stripe, with parity */
} rmastore_stats;

/* Fills in the counters. Those that the library does not know become zero. */
int rmastore_get_stats(rmastore_t *store, rmastore_stats *stats);

/* Returns the release of the library in use. */
const char *rmastore_library_version(void);

/* ---- For other languages: the same calls, with MPI's Fortran handles ---- */

int rmastore_begin_fortran(MPI_Fint comm, const rmastore_options *options);
int rmastore_regions_comm_fortran(MPI_Fint *comm);
int rmastore_open_fortran(MPI_Fint parent, const rmastore_config *config, rmastore_t **store);
int rmastore_comm_fortran(rmastore_t *store, MPI_Fint *comm);
int rmastore_register_comm_fortran(rmastore_t *store, MPI_Fint comm);

/* Returns the elem_len of a Fortran array's descriptor, a CFI_cdesc_t. */
size_t rmastore_element_bytes_fortran(const void *descriptor);

#ifdef __cplusplus
}
#endif

#if defined(__cplusplus) && __cplusplus >= 201103L
extern "C++" {
#include <type_traits>
#include <vector>

/* Protects whatever a vector holds at each step, so that swapping and resizing it
 * need no second call. A restore resizes it, unless it is a part, whose first
 * element then has the index first in its array. */
template <class T, class Allocator>
int rmastore_protect(const char *name, std::vector<T, Allocator> &values, int flags = 0, uint64_t first = 0) {
    static_assert(std::is_trivially_destructible<T>::value && !std::is_pointer<T>::value && !std::is_polymorphic<T>::value,
                  "a region's elements must be plain data");
    rmastore_locator locate = [](void *object, size_t *bytes, int resize) noexcept -> void * {
        std::vector<T, Allocator> &v = *static_cast<std::vector<T, Allocator> *>(object);
        if (resize) v.resize(*bytes / sizeof(T));
        *bytes = v.size() * sizeof(T);
        return v.data();
    };
    return rmastore_protect_movable(name, locate, &values, first * sizeof(T), flags);
}
}
#endif

#endif
