// ULFM's calls, looked up at run time so that one binary serves Open MPI 4.1 and 5.
#ifndef RMA_ULFM_H
#define RMA_ULFM_H

#include "result.h"

#pragma GCC visibility push(hidden)

typedef struct {
    bool on;
    int (*revoke)(MPI_Comm);
    int (*is_revoked)(MPI_Comm, int *);
    int (*shrink)(MPI_Comm, MPI_Comm *);
    int (*iagree)(MPI_Comm, int *, MPI_Request *);
    int (*get_failed)(MPI_Comm, MPI_Group *);
} rma_ulfm_calls;
extern rma_ulfm_calls rma_ulfm;

void rma_find_ulfm(void);
bool rma_means_death(int code);
// Has the next few calls that make progress take in any news of a death. It costs
// them one system call.
void rma_listen_for_deaths(void);
// How many deaths this process has heard of, or -1 if this MPI does not show
// that. Any thread may ask, and it takes constant time.
int rma_deaths_heard(void);
// Sets dead[rank] for each rank of comm that is known to have failed. *heard goes
// with dead, starts as 0, and changes if dead may have.
rma_result rma_mark_failed(MPI_Comm comm, bool *dead, int *heard);

#pragma GCC visibility pop
#endif
