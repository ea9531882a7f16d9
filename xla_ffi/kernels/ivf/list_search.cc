// Search of inverted lists of RaBitQ codes, for the flat and IVF indexes.
//
// With y the code of the residual r = x - c, and s = |r|^2 / <y, r>, RaBitQ estimates
//   l2:  |q - c|^2 + |r|^2 - 2 s <y, q - c>
//   ip:  -<q, c> - a <c, r> - s <y, q - a c>,  where a c is the projection of q on c.
// The terms in <y, c> are folded into a stored bias, so that both become
//   base + a * bias - weight * s <y, q>
// and one table of q serves every list. A vector passes from its 1-bit code to its multi-bit code
// to its stored row for as long as its lower bound stays under the k-th exact distance.
//
// With a `depth`, a query goes on past its first lists to all that may still hold a neighbour,
// judging by the distance of its depth-th result so far. See `Stop` in kernels/common/search.py.
//
// Reading codes takes longer than scanning them, so queries go in groups. Each scans a few of its
// nearest rows, its lead, for a threshold. Then the lists are read in order, each once for all the
// queries that probe it. A query's answer does not depend on its group.
#include <memory>
#include <numeric>

#include "kernels/ivf/shortlist.h"
#include "runtime/threads.h"

namespace rabitq::RABITQ_ISA {
namespace {

// Queries that share no lists still share the ranking of centroids, and the wait for a disk.
int64_t largest_group(const Lists& lists) {
  constexpr int64_t kMemory = 8 << 20, kFromDisk = 32;
  const int64_t wanted = lists.sharing_pays()             ? lists.cached_queries()
                         : this_threads<Disk>().is_cold() ? kFromDisk
                                                          : Centroids::kTile;
  const int64_t each =
      21 * lists.dim + 4 * lists.centroids.padded() + 64 * lists.nprobe + 256 * lists.batch.k();
  return std::clamp<int64_t>(kMemory / each, 1, std::max<int64_t>(wanted, Centroids::kTile));
}

class Group {
 public:
  void search(const Call& call, const Lists& lists, int64_t begin, int64_t end) {
    // A report can run a signal handler, and that may search too.
    if (lists_) return std::make_unique<Group>()->search(call, lists, begin, end);
    const auto release = [](const Lists** own) { *own = nullptr; };
    const std::unique_ptr<const Lists*, decltype(release)> in_use(&lists_, release);
    lists_ = &lists;
    start(begin, end);
    disk_.watch();
    in_steps(&Shortlist::lead);
    while (!active_.empty()) {
      scan_lists(call, begin);
      in_steps(&Shortlist::examine_best, &Shortlist::examine_rest, &Shortlist::settle);
      size_t left = 0;
      for (Member* member : active_) {
        member->done = member->probes.size();
        if (member->probes.take_more(member->kth(), work_.filter, work_.ranking)) {
          active_[left++] = member;
        } else {
          member->finish();
        }
      }
      active_.resize(left);
    }
    if (disk_.is_cold()) disk_.update();
  }

 private:
  static constexpr int64_t kKeptBlocks = 32;

  struct Member : Shortlist {
    int64_t done = 0;  // Its probes that have been scanned.
  };
  struct Visit {
    int32_t list, member, probe;
  };

  void start(int64_t begin, int64_t end) {
    const Lists& lists = *lists_;
    if (static_cast<int64_t>(members_.size()) < end - begin) members_.resize(end - begin);
    const int64_t padded = lists.centroids.padded();
    float* bounds = centroid_bounds_.reserve((end - begin) * padded);
    active_.clear();
    for (int64_t i = begin; i < end;) {
      const size_t first = active_.size();
      const ByteQuery* tile[Centroids::kTile];
      for (; i < end && active_.size() < first + Centroids::kTile; ++i) {
        Member& member = members_[active_.size()];
        if (lists.scan_is_cheaper(i)) {
          lists.batch.defer(i);
        } else if (lists.batch.prepare(i, lists.store, member.query)) {
          member.start(lists, i, work_);
          member.done = 0;
          tile[active_.size() - first] = &member.probes.rounded;
          active_.push_back(&member);
        }
      }
      lists.centroids.bound(tile, active_.size() - first, bounds + first * padded);
      for (size_t q = first; q < active_.size(); ++q) {
        active_[q]->probes.take_first(bounds + q * padded, active_[q]->k(), work_.filter,
                                      work_.ranking);
      }
    }
  }

  // Takes each query through the steps. From a disk, each step is first rehearsed for them all.
  template <class... Step>
  void in_steps(Step... steps) {
    size_t done = 0;
    for (; done < active_.size() && !disk_.is_cold(); ++done) {
      ((active_[done]->*steps)(nullptr), ...);
      disk_.update();
    }
    if (done == active_.size()) return;
    for (const auto step : {steps...}) {
      for (size_t q = done; q < active_.size(); ++q) (active_[q]->*step)(&disk_);
      disk_.announce();
      for (size_t q = done; q < active_.size(); ++q) (active_[q]->*step)(nullptr);
    }
  }

  // Sorts by list the probes that are left to scan.
  void plan_visits() {
    const auto for_each = [&](auto use) {
      for (size_t q = 0; q < active_.size(); ++q) {
        const Probes& probes = active_[q]->probes;
        for (int64_t i = active_[q]->done; i < probes.size(); ++i) {
          const Probe& probe = probes[i];
          if (probe.led == probe.rows.end - probe.rows.first) continue;
          use(Visit{probe.list, static_cast<int32_t>(q), static_cast<int32_t>(i)});
        }
      }
    };
    int64_t most = 0;
    for (const Member* member : active_) most += member->probes.size() - member->done;
    visits_.clear();
    if (16 * most < lists_->centroids.size()) {
      for_each([&](Visit visit) { visits_.push_back(visit); });
      std::sort(visits_.begin(), visits_.end(), [](Visit a, Visit b) { return a.list < b.list; });
      return;
    }
    starts_.assign(lists_->centroids.size() + 1, 0);
    for_each([&](Visit visit) { ++starts_[visit.list + 1]; });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    visits_.resize(starts_.back());
    for_each([&](Visit visit) { visits_[starts_[visit.list]++] = visit; });
  }

  const Probe& probe_of(Visit visit) const { return active_[visit.member]->probes[visit.probe]; }

  void scan_lists(const Call& call, int64_t progress) {
    constexpr int64_t kReport = 4096;
    const Lists& lists = *lists_;
    const int64_t step = lists.stretch_rows();
    plan_visits();
    make_room();
    const Visit* const last = visits_.data() + visits_.size();
    int64_t stretches = 0;
    for (const Visit *first = visits_.data(), *end; first < last; first = end) {
      int64_t done = kMaxRows;
      for (end = first; end < last && end->list == first->list; ++end) {
        done = std::min<int64_t>(done, probe_of(*end).led);
      }
      const Stretch all = probe_of(*first).rows;
      for (; all.first + done < all.end; done += step) {
        const Stretch rows = all.part(done, step);
        const Stretch next = rows.end < all.end ? all.part(done + step, step)
                             : end < last       ? probe_of(*end).rows.part(0, step)
                                                : Stretch{};
        const int64_t tiles = ceil_div(end - first, ScannedBlocks::kReaders);
        work_.scanned.expect(lists, next, tiles * rows.blocks());
        scan_stretch(rows, done, first, end);
        if (++stretches % kReport == 0) call.report(progress);
      }
    }
    hand_out();
  }

  // `skipped` rows of the list come before these.
  void scan_stretch(Stretch rows, int64_t skipped, const Visit* visit, const Visit* end) {
    ScannedBlocks& scanned = work_.scanned;
    while (visit < end) {
      Reader readers[ScannedBlocks::kReaders];
      int64_t count = 0;
      for (; visit < end && count < ScannedBlocks::kReaders; ++visit) {
        if (probe_of(*visit).led > skipped) continue;
        const Member& member = *active_[visit->member];
        readers[count] = member.probes.reader(visit->probe, member.threshold());
        readers[count++].owner = visit->member;
      }
      if (!count) return;
      scanned.scan_within(*lists_, rows, readers, count);
      if (scanned.size() >= kKeptBlocks) hand_out();
      for (int64_t q = 0; q < count; ++q) {
        Member& member = *active_[readers[q].owner];
        if (!member.expects_many(readers[q].passed)) continue;
        hand_out();
        member.catch_up();
      }
    }
  }

  // Gives the queries the rows that passed, and makes room for more.
  void hand_out() {
    ScannedBlocks& scanned = work_.scanned;
    for (int64_t b = 0; b < scanned.size(); ++b) active_[scanned.block(b).owner]->offer(scanned, b);
    make_room();
  }

  void make_room() {
    work_.scanned.reset(kKeptBlocks + ScannedBlocks::kReaders * lists_->stretch_rows() / kBlock);
  }

  const Lists* lists_ = nullptr;
  Disk& disk_ = this_threads<Disk>();
  Workspace work_;
  std::vector<Member> members_;
  std::vector<Member*> active_;
  Scratch<float> centroid_bounds_;
  std::vector<Visit> visits_;
  std::vector<int32_t> starts_;
};

}  // namespace

void list_search(Call& call) {
  const Lists lists(call);
  // Groups of about equal size, and as many as give every thread the same number.
  const int64_t size = lists.batch.size(), threads = size > Centroids::kTile ? thread_count() : 1;
  const int64_t groups = round_up(ceil_div(size, largest_group(lists)), threads);
  parallel_ranges(size, ceil_div(size, std::max<int64_t>(groups, 1)),
                  [&](int64_t begin, int64_t end) {
                    this_threads<Group>().search(call, lists, begin, end);
                    call.report(end);
                  });
  scan_deferred(call, lists.batch, lists.store);
}

}  // namespace rabitq::RABITQ_ISA
