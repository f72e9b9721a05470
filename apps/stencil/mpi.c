/* The stencil with MPI: each rank has a band of rows, and swaps edge rows with its neighbours before each step. */
#include "plate.h"

#include <mpi.h>

static void swap_edges(double *band, long rows, int length, int above, int below) {
    MPI_Request requests[4];
    MPI_Irecv(band - length, length, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[0]);
    MPI_Irecv(band + rows * length, length, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[1]);
    MPI_Isend(band, length, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[2]);
    MPI_Isend(band + (rows - 1) * length, length, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[3]);
    MPI_Waitall(4, requests, MPI_STATUSES_IGNORE);
}

int main(int argc, char **argv) {
    int rank, ranks;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    const struct plate plate = read_plate(argc, argv);
    if (ranks > plate.size) fail("%d ranks cannot share %ld rows; give a larger --size", ranks, plate.size);
    struct range rows = share_of(plate.size, rank, ranks);
    long length = row_length(&plate), count = rows.end - rows.begin;
    double *bands[2];
    for (int i = 0; i < 2; i++) bands[i] = (double *)allocate((count + 2) * length, sizeof(double)) + length;

    heat_rows(&plate, bands[0], rows);
    int above = rank ? rank - 1 : MPI_PROC_NULL, below = rank + 1 < ranks ? rank + 1 : MPI_PROC_NULL;
    for (long step = 0; step < plate.steps; step++) {
        swap_edges(bands[step % 2], count, (int)length, above, below);
        relax_rows(&plate, bands[step % 2], bands[1 - step % 2], rows);
    }
    long heat = heat_in_rows(&plate, bands[plate.steps % 2], rows), total;
    MPI_Reduce(&heat, &total, 1, MPI_LONG, MPI_SUM, 0, MPI_COMM_WORLD);
    if (rank == 0) print_heat(&plate, total);
    MPI_Finalize();
}
