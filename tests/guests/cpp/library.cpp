// The C++ library's threads and exceptions.
#include "../support/case.h"

#include <atomic>
#include <future>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

namespace {

std::atomic<int> destroyed;

struct Counted {
    ~Counted() {
        destroyed++;
    }
};

int throw_from_depth(int depth, int id) {
    Counted local;
    if (depth) return throw_from_depth(depth - 1, id) + 1;
    if (id % 2) throw std::runtime_error("task " + std::to_string(id));
    return id;
}

} // namespace

CASE(exceptions_cross_std_async) {
    std::vector<std::future<int>> tasks;
    for (int id = 0; id < 8; id++) tasks.push_back(std::async(std::launch::async, throw_from_depth, 9, id));
    int caught = 0;
    for (auto &task : tasks) {
        try {
            printf("%d\n", task.get());
        } catch (const std::runtime_error &error) {
            puts(error.what());
            caught++;
        }
    }
    CHECK_EQ(caught, 4);
    CHECK_EQ(destroyed, 80);
}

CASE(thread_locals_are_destroyed_and_statics_made_once) {
    static std::atomic<int> made;
    std::vector<std::thread> threads;
    for (int i = 0; i < 8; i++)
        threads.emplace_back([] {
            thread_local Counted mine;
            static const int order = (sleep_ms(5), ++made);
            CHECK_EQ(order, 1);
        });
    for (auto &thread : threads) thread.join();
    CHECK_EQ(destroyed, 8);
}

CASE_ENDING(an_uncaught_exception_aborts, -SIGABRT) {
    std::thread(throw_from_depth, 0, 1).join();
}
