// Reads from a mapped file that is not in memory. A page fault waits for one read at a time, while
// reads that are announced together overlap. Announcing costs a system call, so a search does it
// only while its thread is seen to read from a disk.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

namespace rabitq {

// Each thread has one, in this_threads().
class Disk {
 public:
  // Whether the work that update() last judged had to read from a disk.
  bool is_cold() const { return cold_; }

  // Call before some work, and update() after each part of it. Both are cheap while that is quick.
  void watch();
  void update();

  // Collects memory that is about to be read, and then starts the reads.
  void want(const void* start, int64_t bytes);
  void announce();

 private:
  bool cold_ = false, slow_ = true;
  int64_t since_ = 0, reads_ = -1;
  std::vector<std::pair<uintptr_t, uintptr_t>> spans_;
};

}  // namespace rabitq
