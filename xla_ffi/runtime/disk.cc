#include "runtime/disk.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>

namespace rabitq {
namespace {

constexpr int64_t kSlowNanoseconds = 100'000;  // About one read.
constexpr uintptr_t kGap = 16 * 1024;  // Reading past so many bytes is quicker than another read.

int64_t now() {
  const auto time = std::chrono::steady_clock::now().time_since_epoch();
  return std::chrono::duration_cast<std::chrono::nanoseconds>(time).count();
}

// Rises with each read from a disk.
int64_t count_reads() {
  rusage usage{};
#ifdef RUSAGE_THREAD
  getrusage(RUSAGE_THREAD, &usage);
#else
  getrusage(RUSAGE_SELF, &usage);
#endif
  return usage.ru_majflt + usage.ru_inblock;
}

}  // namespace

void Disk::watch() {
  spans_.clear();
  reads_ = slow_ ? count_reads() : -1;
  since_ = now();
}

void Disk::update() {
  const int64_t before = std::exchange(since_, now());
  slow_ = since_ - before > kSlowNanoseconds;
  if (!slow_) {
    cold_ = false;
    return;
  }
  const int64_t earlier = std::exchange(reads_, count_reads());
  cold_ = earlier >= 0 && reads_ > earlier;
}

void Disk::want(const void* start, int64_t bytes) {
  const auto first = reinterpret_cast<uintptr_t>(start);
  if (bytes > 0) spans_.emplace_back(first, first + bytes);
}

void Disk::announce() {
  static const auto page = static_cast<uintptr_t>(sysconf(_SC_PAGESIZE));
  std::sort(spans_.begin(), spans_.end());
  for (size_t i = 0; i < spans_.size();) {
    const uintptr_t first = spans_[i].first / page * page;
    uintptr_t end = spans_[i].second;
    while (++i < spans_.size() && spans_[i].first <= end + kGap)
      end = std::max(end, spans_[i].second);
    madvise(reinterpret_cast<void*>(first), end - first, MADV_WILLNEED);  // Only a hint.
  }
  spans_.clear();
}

}  // namespace rabitq
