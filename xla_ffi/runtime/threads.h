// The one thread pool, used under XLA and from Python alike.
#pragma once

#include <cstdint>
#include <functional>

namespace rabitq {

// RABITQ_THREADS where that is set. Otherwise the cores that this thread may run on, up to the
// limit.
int thread_count();

// For a container whose quota of CPU time is less than its cores could use.
void limit_threads(int64_t most);

// Runs task(0) to task(count - 1), in any order, and rethrows the first exception. The caller works
// too and waits only for tasks that have started, so concurrent calls cannot deadlock. The threads
// persist: keep scratch in this_threads().
void parallel_for(int64_t count, const std::function<void(int64_t)>& task);

// This thread's own object of a class. Out of line, or each use would look the thread up again.
template <class T>
[[gnu::noinline]] T& this_threads() {
  thread_local T own;
  return own;
}

// Runs body(begin, end) over [0, count) in ranges of `grain`.
template <class Body>
void parallel_ranges(int64_t count, int64_t grain, const Body& body) {
  if (count <= grain) {
    if (count > 0) body(int64_t{0}, count);
    return;
  }
  parallel_for((count + grain - 1) / grain, [&](int64_t task) {
    const int64_t begin = task * grain;
    body(begin, count - begin < grain ? count : begin + grain);
  });
}

}  // namespace rabitq
