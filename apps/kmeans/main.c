/* k-means clustering with POSIX threads. */
#include "lloyd.h"

#include <string.h>

struct job {
    struct problem problem;
    double *centres;
    tally_cell **tallies;
    tally_cell *total;
    long rounds_done;
    bool converged;
};

static void end_round(struct job *job) {
    long length = tally_length(&job->problem);
    memset(job->total, 0, length * sizeof *job->total);
    for (long thread = 0; thread < job->problem.threads; thread++)
        for (long i = 0; i < length; i++) job->total[i] += job->tallies[thread][i];
    job->converged = !move_centres(&job->problem, job->total, job->centres);
    job->rounds_done++;
}

static void cluster(const struct member *member, void *shared) {
    struct job *job = shared;
    const struct problem problem = job->problem;
    struct range mine = share_of(problem.count, member->index, member->size);
    const double *points = points_in(&problem, mine);
    tally_cell *tally = job->tallies[member->index] = allocate(tally_length(&problem), sizeof *tally);

    while (!job->converged && job->rounds_done < problem.rounds) {
        tally_points(&problem, points, mine.end - mine.begin, job->centres, tally);
        meet(member);
        if (member->index == 0) end_round(job);
        meet(member);
    }
}

int main(int argc, char **argv) {
    struct job job = {.problem = read_problem(argc, argv)};
    job.centres = choose_centres(&job.problem);
    job.tallies = allocate(job.problem.threads, sizeof *job.tallies);
    job.total = allocate(tally_length(&job.problem), sizeof *job.total);
    run_team(job.problem.threads, cluster, &job);
    print_clusters(&job.problem, job.total, job.centres, job.rounds_done, job.converged);
}
