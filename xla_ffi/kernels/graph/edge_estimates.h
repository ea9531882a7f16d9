// The distances to a node's neighbours, from the 4-bit tables and the codes of its edges.
#pragma once

#include "kernels/graph/frontier.h"
#include "kernels/graph/walk.h"

namespace rabitq::RABITQ_ISA {

// See `Estimates` in queued_walk.h.
class EdgeEstimates {
 public:
  void start(const Graph& graph, const Walker& walker) {
    tables_.fill(walker.rotated.exact, graph.rotation.size());
  }

  float limit(const Graph&, const Horizon& nearest, bool) const { return nearest.threshold(); }

  void leave() {}

  void touch(const Graph& graph, int32_t node) const {
    touch_pages(graph.edges_of(node), 4 * graph.edges.stride);
  }

  void fetch(const Graph& graph, int32_t node, int half) {
    prefetch(graph.edges_of(node) + half * graph.edges.stride / 2, 2 * graph.edges.stride);
  }

  void fetch_likely(const Graph& graph, int32_t node) const {
    prefetch(graph.edges_of(node), 4 * graph.edges.stride);
  }

  void expand(const Graph& graph, Walker& walker, Ranked node, const Visited& visited,
              const Horizon& nearest, Frontier& frontier, EdgeEstimates&) {
    // The tables' rounding is small, unless the query is far nearer to this node than to the
    // centre. Allowing for it lets more edges pass there, so that the walk still finds its way.
    const float distance = node.distance();
    float offset = tables_.offset + kRounding * tables_.noise;
    if (graph.margin > 0) {
      const float residual = graph.ip ? walker.rotated.squared_norm : distance;
      offset += graph.margin * graph.sine * std::sqrt(residual * graph.rotation.size());
    }
    const float x = walker.along(graph, distance);
    for (int64_t b = 0; b < graph.blocks(); ++b) {
      const int32_t* block = graph.block(node.row(), b);
      if (block[0] < 0) break;
      I32 sums[kBlockRegisters], nodes[kBlockRegisters], skip[kBlockRegisters], spare{};
      F32 estimates[kBlockRegisters];
      tables_.scan(reinterpret_cast<const uint8_t*>(block + graph.format.codes_at()), sums);
#pragma GCC unroll 8
      for (int r = 0; r < kBlockRegisters; ++r) {
        const auto factor = [&](Factor f) { return EdgeFormat::factor(block, f, r * kLanes); };
        nodes[r] = load<I32>(block + r * kLanes);
        spare += graph.lacks(nodes[r]);
        skip[r] = graph.lacks(nodes[r]) | visited.known(nodes[r]);
        estimates[r] = factor(kBias) - factor(kAlong) * x -
                       factor(kSlope) * (to_floats(sums[r]) * tables_.step + offset) + distance;
      }
      walker.tested += kBlock + sum(spare);
      frontier.add(nodes, estimates, skip, nearest.threshold());
    }
  }

 private:
  static constexpr float kRounding = 1;

  SignTables tables_;
};

}  // namespace rabitq::RABITQ_ISA
