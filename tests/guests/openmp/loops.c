/* GCC's OpenMP runtime, which spins, waits on futexes and binds threads.
 * The cases run on the main thread: another would end its pool just as the process exits, which can abort a static
 * program natively. */
#include "../support/case.h"

#include <omp.h>

MAIN_THREAD_CASE(loops_reduce_and_synchronise) {
    enum { COUNT = 100000 };
    static long values[COUNT];
    long sum = 0, entered = 0;
#pragma omp parallel num_threads(4)
    {
#pragma omp for schedule(dynamic, 1000)
        for (long i = 0; i < COUNT; i++) values[i] = i;
#pragma omp for reduction(+ : sum)
        for (long i = 0; i < COUNT; i++) sum += values[COUNT - 1 - i];
#pragma omp critical
        entered++;
    }
    CHECK_EQ(sum, (long)COUNT * (COUNT - 1) / 2);
    CHECK_EQ(entered, 4);
}

static long fibonacci(int n) {
    if (n < 2) return n;
    long first, second;
#pragma omp task shared(first) if (n > 12)
    first = fibonacci(n - 1);
    second = fibonacci(n - 2);
#pragma omp taskwait
    return first + second;
}

MAIN_THREAD_CASE(tasks_share_their_parents_stacks) {
#pragma omp parallel num_threads(4)
#pragma omp single
    CHECK_EQ(fibonacci(20), 6765);
}

STAGE(check_binding) {
    CHECK_EQ(omp_get_proc_bind(), omp_proc_bind_close);
    CHECK_EQ(omp_get_num_places(), omp_get_max_threads());
#pragma omp parallel
    {
        int cpu;
        CHECK_EQ(omp_get_place_num_procs(omp_get_thread_num()), 1);
        omp_get_place_proc_ids(omp_get_thread_num(), &cpu);
        CHECK_EQ(sched_getcpu(), cpu);
    }
}

MAIN_THREAD_CASE(omp_proc_bind_puts_a_thread_on_each_cpu) {
    CHECK_OK(setenv("OMP_PROC_BIND", "close", true));
    CHECK_OK(setenv("OMP_PLACES", "threads", true));
    exec_stage("check_binding");
}
