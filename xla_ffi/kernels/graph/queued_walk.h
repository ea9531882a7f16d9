// The walk on 4-bit codes. Nodes are queued by their estimates, and a node is measured only when it
// leaves the queue. By then the threshold is tighter, so far fewer pass than in Algorithm 7.
#pragma once

#include "kernels/graph/frontier.h"
#include "kernels/graph/walk.h"

namespace rabitq::RABITQ_ISA {

// `Estimates` gives one query's estimates, for the neighbours of one node at a time:
//   start(graph, walker)
//   limit(graph, nearest, short) the estimate beyond which a node is not visited
//   leave()                      another node has been chosen
//   touch(graph, node)           asks for a line of each page that fetch() will start from
//   fetch(graph, node, half)     asks for half 0 or 1 of what expand() will read
//   fetch_likely(graph, node)    asks for what it can of a node that may be chosen next
//   expand(...)                  queues the estimates, and meanwhile may fetch for a later walk
template <class Estimates>
class QueuedWalk {
 public:
  Walker walker;

  // Call after walker.start(), with the query's bounds on the entry points.
  void enter(const Graph& graph, const float* bounds) {
    walker.reset(graph, bounds, nearest_);
    visited_.reset(2 * walker.ef + 16);
    frontier_.reset();
    estimates_.start(graph, walker);
    exact_ = 0;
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

  // Picks the next node. False if the query has been answered instead.
  bool choose(const Graph& graph) {
    node_ = frontier_.best(visited_,
                           estimates_.limit(graph, nearest_, exact_ < kShortSteps * walker.ef));
    if (node_ < 0 || !walker.proceed(nearest_)) {
      walker.finish(graph, nearest_, exact_, node_ < 0);
      return false;
    }
    estimates_.leave();
    frontier_.pop();
    visited_.insert(node_);
    return true;
  }

  // Has the CPU look up the chosen node's pages.
  void touch(const Graph& graph) const {
    touch_pages(graph.store.row(node_), graph.store.row_bytes);
    if (graph.store.steps) prefetch(graph.store.steps + node_, 1);
    estimates_.touch(graph, node_);
  }

  // Asks for part 0, 1 or 2 of the chosen node. All at once is more than a CPU keeps track of.
  void fetch_part(const Graph& graph, int part) {
    if (part == 2) return prefetch(graph.store.row(node_), graph.store.row_bytes);
    if (walker.may_leave(graph, node_)) estimates_.fetch(graph, node_, part);
  }

  // For a walk that runs alone: asks for the chosen node, and for the likeliest to follow it.
  void fetch_ahead(const Graph& graph) {
    const int32_t next = frontier_.best(visited_, nearest_.threshold());
    touch(graph);
    if (next >= 0) {
      touch_pages(graph.store.row(next), graph.store.row_bytes);
      estimates_.touch(graph, next);
    }
    for (int part = 3; part-- > 0;) fetch_part(graph, part);
    if (next < 0) return;
    prefetch(graph.store.row(next), graph.store.row_bytes);
    estimates_.fetch_likely(graph, next);
  }

  // Returns the chosen node's distance.
  float measure(const Graph& graph) {
    const float distance = graph.store.distance(walker.query, node_);
    ++exact_;
    if (distance < nearest_.threshold() && walker.mask.allows(node_))
      nearest_.push(distance, node_);
    return distance;
  }

  // Queues the chosen node's neighbours.
  void expand(const Graph& graph, float distance, QueuedWalk& later) {
    if (!walker.may_leave(graph, node_)) return;
    estimates_.expand(graph, walker, {distance, node_}, visited_, nearest_, frontier_,
                      later.estimates_);
  }

 private:
  static constexpr int64_t kShortSteps = 6;  // For each of ef, until a walk counts as long.

  Estimates estimates_;
  Horizon nearest_;
  Visited visited_;
  Frontier frontier_;
  int32_t node_ = -1;
  int64_t exact_ = 0;
};

// Walks take turns, so that one computes while the others' rows arrive. The turns do not change
// any walk's path.
template <class Estimates>
class QueuedWalks {
  using Walk = QueuedWalk<Estimates>;

 public:
  void search(const Graph& graph, int64_t begin, int64_t end) {
    Walk* active[kWalks];
    int count = 0;
    for (Walk& walk : walks_) {
      if (start(graph, walk, begin, end)) active[count++] = &walk;
    }
    for (int turn = 0; count > 0; turn = turn + 1 < count ? turn + 1 : 0) {
      Walk& walk = *active[turn];
      if (count == 1) {
        walk.fetch_ahead(graph);
        walk.expand(graph, walk.measure(graph), walk);
      } else {
        const int place = turn + std::min(kLead, count - 1);
        Walk& later = *active[place < count ? place : place - count];
        later.fetch_part(graph, 0);
        const float distance = walk.measure(graph);
        later.fetch_part(graph, 2);
        walk.expand(graph, distance, later);
        later.fetch_part(graph, 1);
      }
      if (!walk.choose(graph) && !start(graph, walk, begin, end)) active[turn] = active[--count];
      // A CPU waits for the lookup of a page, but does several at once.
      if (turn % kTouched == kTouched - 1 || turn >= count - 1) {
        for (int i = turn / kTouched * kTouched; i <= turn && i < count; ++i)
          active[i]->touch(graph);
      }
    }
  }

 private:
  static constexpr int kWalks = 9, kTouched = 3;
  static constexpr int kLead = 2;  // The turns between asking for a node and reading it.

  // Takes queries until one needs a walk.
  bool start(const Graph& graph, Walk& walk, int64_t& next, int64_t end) {
    while (next < end) {
      if (!walk.walker.start(graph, next++)) continue;
      const ByteQuery* tile = &walk.walker.rotated;
      graph.entries.bound(&tile, 1, bounds_.reserve(graph.entries.padded()));
      walk.enter(graph, bounds_.data());
      if (walk.choose(graph)) return true;
    }
    return false;
  }

  Walk walks_[kWalks];
  Scratch<float> bounds_;
};

}  // namespace rabitq::RABITQ_ISA
