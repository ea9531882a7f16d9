// The exact nearest rows of a store.
#include "kernels/search.h"
#include "runtime/threads.h"

namespace rabitq::RABITQ_ISA {

void exact_search(Call& call) {
  const Batch batch(call);
  const Store store(call);
  // The queries of a task take turns on a stretch of rows that stays in cache.
  constexpr int64_t kTogether = 16;
  const int64_t stretch = round_up(ceil_div(128 * 1024, store.row_bytes), 32);
  parallel_ranges(batch.size(), kTogether, [&](int64_t begin, int64_t end) {
    struct State {
      Query query;
      TopK nearest;
      bool valid = false;
      int64_t exact = 0;
    } states[kTogether];
    for (int64_t i = begin; i < end; ++i) {
      states[i - begin].valid = batch.prepare(i, store, states[i - begin].query);
      states[i - begin].nearest.reset(batch.k());
    }
    for (int64_t first = 0; first < store.size; first += stretch) {
      for (int64_t i = begin; i < end; ++i) {
        State& state = states[i - begin];
        if (!state.valid) continue;
        state.exact += scan_store(store, state.query, batch.mask(i), first,
                                  std::min(first + stretch, store.size), state.nearest);
      }
    }
    for (int64_t i = begin; i < end; ++i) {
      State& state = states[i - begin];
      if (state.valid) batch.write(i, state.query, state.nearest.sorted(), 0, state.exact);
    }
    if (end < batch.size()) call.report(end);
  });
}

}  // namespace rabitq::RABITQ_ISA
