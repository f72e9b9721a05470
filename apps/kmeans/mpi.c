/* k-means clustering with MPI: each rank keeps a share of the points, and a round costs one all-reduce. */
#include "lloyd.h"

#include <mpi.h>
#include <string.h>

/* MPI has no 128-bit integers, and does not promise to align its buffers for them. */
static void add_cells(void *from, void *into, int *count, MPI_Datatype *type) {
    (void)type;
    for (size_t offset = 0; offset < *count * sizeof(tally_cell); offset += sizeof(tally_cell)) {
        tally_cell addend, sum;
        memcpy(&addend, (char *)from + offset, sizeof addend);
        memcpy(&sum, (char *)into + offset, sizeof sum);
        sum += addend;
        memcpy((char *)into + offset, &sum, sizeof sum);
    }
}

int main(int argc, char **argv) {
    int rank, ranks;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    MPI_Datatype cell;
    MPI_Type_contiguous(sizeof(tally_cell), MPI_BYTE, &cell);
    MPI_Type_commit(&cell);
    MPI_Op add;
    MPI_Op_create(add_cells, true, &add);

    const struct problem problem = read_problem(argc, argv);
    struct range mine = share_of(problem.count, rank, ranks);
    const double *points = points_in(&problem, mine);
    double *centres = choose_centres(&problem);
    tally_cell *tally = allocate(tally_length(&problem), sizeof *tally);

    long rounds = 0;
    bool converged = false;
    for (; !converged && rounds < problem.rounds; rounds++) {
        tally_points(&problem, points, mine.end - mine.begin, centres, tally);
        MPI_Allreduce(MPI_IN_PLACE, tally, (int)tally_length(&problem), cell, add, MPI_COMM_WORLD);
        converged = !move_centres(&problem, tally, centres);
    }
    if (rank == 0) print_clusters(&problem, tally, centres, rounds, converged);
    MPI_Finalize();
}
