// The walk on 4-bit codes. Edges are queued by their estimates, and a node is measured only when it
// leaves the queue. By then the threshold is tighter, so far fewer pass than in Algorithm 7.
#pragma once

#include "kernels/graph_frontier.h"
#include "kernels/graph_walk.h"

namespace rabitq::RABITQ_ISA {

class QueuedWalk {
 public:
  Trip trip;

  // Call after trip.start(), with the query's bounds on the entry points.
  void enter(const Graph& graph, const float* bounds) {
    nearest_.reset(graph.ef);
    visited_.reset(2 * graph.ef + 16);
    frontier_.reset();
    exact_ = 0;
    if (graph.has(trip.hidden)) visited_.insert(trip.hidden);
    for (int64_t first = 0; first < graph.entries.size(); first += kBlock) {
      I32 nodes[kBlockRegisters], skip[kBlockRegisters];
      F32 estimates[kBlockRegisters];
      for (int r = 0; r < kBlockRegisters; ++r) {
        nodes[r] = load<I32>(&graph.entry_nodes[first + r * kLanes]);
        estimates[r] = load<F32>(bounds + first + r * kLanes);
        skip[r] = graph.lacks(nodes[r]);
      }
      frontier_.add(nodes, estimates, skip, kFarthest);
    }
  }

  void fill_tables(const Graph& graph) { tables_.fill(trip.rotated.exact, graph.rotation.size()); }

  // Picks the next node and asks for its memory. False if the query has been answered instead.
  bool choose(const Graph& graph) {
    node_ = frontier_.best(visited_, nearest_.threshold());
    if (node_ < 0 || !trip.proceed(graph)) {
      trip.finish(graph, nearest_, exact_, node_ < 0);
      return false;
    }
    fetch(graph, node_);
    frontier_.pop();
    visited_.insert(node_);
    return true;
  }

  // Asks for the node that is likeliest to follow the chosen one.
  void look_ahead(const Graph& graph) {
    const int32_t node = frontier_.best(visited_, nearest_.threshold());
    if (node >= 0) fetch(graph, node);
  }

  // Measures the chosen node, and queues its edges.
  void visit(const Graph& graph) {
    const float distance = graph.store.distance(trip.query, node_);
    ++exact_;
    if (distance < nearest_.threshold() && trip.mask.allows(node_)) nearest_.push(distance, node_);
    // The tables' rounding is small, unless the query is far nearer to this node than to the
    // centre. Allowing for it lets more edges pass there, so that the walk still finds its way.
    float offset = tables_.offset + kRounding * tables_.noise;
    if (graph.margin > 0) {
      const float residual = graph.ip ? trip.rotated.squared_norm : distance;
      offset += graph.margin * graph.sine * std::sqrt(residual * graph.rotation.size());
    }
    const float x = trip.along(graph, distance);
    for (int64_t b = 0; b < graph.blocks(); ++b) {
      const int32_t* block = graph.block(node_, b);
      if (block[0] < 0) break;
      I32 sums[kBlockRegisters], nodes[kBlockRegisters], skip[kBlockRegisters], spare{};
      F32 estimates[kBlockRegisters];
      tables_.scan(reinterpret_cast<const uint8_t*>(block + graph.format.codes_at()), sums);
#pragma GCC unroll 8
      for (int r = 0; r < kBlockRegisters; ++r) {
        const auto factor = [&](Factor f) { return EdgeFormat::factor(block, f, r * kLanes); };
        nodes[r] = load<I32>(block + r * kLanes);
        spare += graph.lacks(nodes[r]);
        skip[r] = graph.lacks(nodes[r]) | visited_.known(nodes[r]);
        estimates[r] = factor(kBias) - factor(kAlong) * x -
                       factor(kSlope) * (to_floats(sums[r]) * tables_.step + offset) + distance;
      }
      trip.tested += kBlock + sum(spare);
      frontier_.add(nodes, estimates, skip, nearest_.threshold());
    }
  }

 private:
  static constexpr float kRounding = 1;

  static void fetch(const Graph& graph, int32_t node) {
    prefetch(graph.store.row(node), graph.store.row_bytes);
    prefetch(graph.edges.row(node), 4 * graph.edges.stride);
  }

  SignTables tables_;
  TopK nearest_;
  Visited visited_;
  Frontier frontier_;
  int32_t node_ = -1;
  int64_t exact_ = 0;
};

// Walks take turns, so that one computes while the others' rows arrive. The turns do not change
// any walk's path.
class QueuedWalks {
 public:
  void search(const Graph& graph, int64_t begin, int64_t end) {
    QueuedWalk* active[kWalks];
    int count = 0;
    for (QueuedWalk& walk : walks_) {
      if (start(graph, walk, begin, end)) active[count++] = &walk;
    }
    for (int turn = 0; count > 0; turn = turn + 1 < count ? turn + 1 : 0) {
      QueuedWalk& walk = *active[turn];
      if (count == 1) walk.look_ahead(graph);
      walk.visit(graph);
      if (!walk.choose(graph) && !start(graph, walk, begin, end)) active[turn] = active[--count];
    }
  }

 private:
  static constexpr int kWalks = 4;

  // Takes queries until one needs a walk.
  bool start(const Graph& graph, QueuedWalk& walk, int64_t& next, int64_t end) {
    while (next < end) {
      if (!walk.trip.start(graph, next++)) continue;
      const ByteQuery* tile = &walk.trip.rotated;
      graph.entries.bound(&tile, 1, bounds_.reserve(graph.entries.padded()));
      walk.enter(graph, bounds_.data());
      if (!walk.choose(graph)) continue;
      walk.fill_tables(graph);
      return true;
    }
    return false;
  }

  QueuedWalk walks_[kWalks];
  Scratch<float> bounds_;
};

}  // namespace rabitq::RABITQ_ISA
