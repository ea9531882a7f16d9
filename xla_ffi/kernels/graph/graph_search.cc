// Search of a graph, with or without a routing test.
#include "kernels/graph/edge_estimates.h"
#include "kernels/graph/node_estimates.h"
#include "kernels/graph/queued_walk.h"
#include "kernels/graph/tested_walk.h"
#include "runtime/threads.h"

namespace rabitq::RABITQ_ISA {

void graph_search(Call& call) {
  const Graph graph(call);
  // Walks overlap within a task, so tasks are long where the batch has enough for every thread.
  const int64_t size = graph.batch.size();
  const int64_t grain = size <= 4 ? 4 : std::clamp<int64_t>(size / (8 * thread_count()), 4, 64);
  parallel_ranges(size, grain, [&](int64_t begin, int64_t end) {
    if (graph.format.routing == Routing::ks2_4bit) {
      this_threads<QueuedWalks<EdgeEstimates>>().search(graph, begin, end);
    } else if (graph.format.routing == Routing::rabitq) {
      this_threads<QueuedWalks<NodeEstimates>>().search(graph, begin, end);
    } else {
      this_threads<TestedWalk>().search(graph, begin, end);
    }
    if (end < size) call.report(end);
  });
  scan_deferred(call, graph.batch, graph.store);
}

}  // namespace rabitq::RABITQ_ISA
