/* The stencil with POSIX threads: each has a band of rows, and all meet after each step. */
#include "plate.h"

#include <stdatomic.h>

struct job {
    struct plate plate;
    double *grids[2];
    atomic_long heat;
};

static void relax_band(const struct member *member, void *shared) {
    struct job *job = shared;
    const struct plate plate = job->plate;
    struct range rows = share_of(plate.size, member->index, member->size);
    long offset = (rows.begin + 1) * row_length(&plate);
    double *bands[] = {job->grids[0] + offset, job->grids[1] + offset};

    heat_rows(&plate, bands[0], rows);
    for (long step = 0; step < plate.steps; step++) {
        meet(member);
        relax_rows(&plate, bands[step % 2], bands[1 - step % 2], rows);
    }
    job->heat += heat_in_rows(&plate, bands[plate.steps % 2], rows);
}

int main(int argc, char **argv) {
    struct job job = {.plate = read_plate(argc, argv)};
    long length = row_length(&job.plate);
    for (int i = 0; i < 2; i++) job.grids[i] = allocate(length * length, sizeof(double));
    run_team(job.plate.threads, relax_band, &job);
    print_heat(&job.plate, job.heat);
}
