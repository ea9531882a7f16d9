// A graph under construction, and what one thread needs to search it and to choose edges in it.
#pragma once

#include "kernels/graph/beam.h"
#include "runtime/threads.h"

namespace rabitq::RABITQ_ISA {

// Each node's targets, followed by -1 in the spare slots.
struct Links {
  int32_t* targets;
  int64_t degree;

  int32_t* of(int32_t node) const { return targets + node * degree; }
  int64_t count(int32_t node) const {
    const int32_t* first = of(node);
    return std::count_if(first, first + degree, [](int32_t target) { return target >= 0; });
  }
};

// A kept edge p -> y casts a shade on a candidate p -> x. By angle it is the cosine between them,
// as in NSSG. Otherwise it is d(p, x) / d(y, x), and HNSW's heuristic is a limit of 1. Each limit
// is a pass that keeps the candidates whose shade is below it.
struct Rule {
  bool by_angle;
  std::vector<float> limits;

  static Rule hnsw() { return {false, {1}}; }

  // Edges at least 60 degrees apart. Angles say nothing about inner products, so there the rule
  // stays HNSW's. To fill a node's slots the limit is eased, and then dropped.
  static Rule nssg(Metric metric, bool fill) {
    Rule rule = metric == Metric::ip ? Rule{false, {1, 1.15f}} : Rule{true, {0.5f, 0.6f}};
    rule.limits.resize(fill ? 3 : 1, kInfinity);
    return rule;
  }
};

// A stored row, as the origin of distances.
class Origin {
 public:
  float length = 0;  // Only under ip.

  void move_to(const Store& store, int32_t node) {
    const int64_t dim = store.dim;
    float* point = point_.reserve(dim);
    store.widen(node, point);
    if (store.metric != Metric::ip) return;
    const float* shift = store.shift;
    for (int64_t i = 0; i < dim; ++i) point[i] += shift[i];
    shift_product_ = inner_product(point, shift, dim);
    length = std::sqrt(inner_product(point, point, dim));
  }

  float distance(const Store& store, int32_t node) const {
    return store.with_row(node, [&](auto row) {
      return store.metric == Metric::ip
                 ? -shift_product_ - inner_product(point_.data(), row, store.dim)
                 : squared_distance(point_.data(), row, store.dim);
    });
  }

 private:
  Scratch<float> point_;
  float shift_product_ = 0;
};

class Linker {
 public:
  std::vector<Ranked> candidates;

  // This thread's linker, without candidates. Its distances are from `node`.
  [[gnu::noinline]] static Linker& at(const Store& store, int32_t node) {
    thread_local Linker linker;
    linker.store_ = &store;
    linker.node_ = node;
    linker.origin_.move_to(store, node);
    linker.candidates.clear();
    return linker;
  }

  // Sets the candidates to the nearest nodes that a search from `start` finds.
  void search(Links links, int32_t start, int64_t width) {
    links_ = links;
    beam_.start(store_->size, width);
    beam_.offer(*store_, *this, &start, 1);
    beam_.run(*store_, *this);
    candidates = beam_.nearest.sorted();
  }

  void add_candidates(const int32_t* nodes, int64_t count) {
    pipeline(
        count, store_->row_bytes,
        [&](int64_t i) { prefetch(store_->row(nodes[i]), store_->row_bytes); },
        [&](int64_t i) {
          candidates.emplace_back(distance(nodes[i]), nodes[i]);
          return true;
        });
  }

  // Up to `most` of the candidates, those of the earlier passes first.
  const std::vector<Ranked>& choose(const Rule& rule, size_t most) {
    std::sort(candidates.begin(), candidates.end());
    states_.assign(candidates.size(), {-kInfinity, 0});
    kept_.clear();
    for (size_t i = 0; i < candidates.size(); ++i) {
      const int32_t node = candidates[i].row();
      if (node == node_ || (i > 0 && node == candidates[i - 1].row())) states_[i].shade = kInfinity;
    }
    for (const float limit : rule.limits) {
      for (size_t i = 0; i < candidates.size() && kept_.size() < most; ++i) {
        if (!(states_[i].shade < limit)) continue;
        if (limit < kInfinity && shaded(rule, candidates[i], states_[i], limit)) continue;
        kept_.push_back(candidates[i]);
        states_[i].shade = kInfinity;
      }
    }
    return kept_;
  }

  // Makes those the node's edges.
  void select(const Rule& rule, size_t most, Links links) {
    choose(rule, most);
    int32_t* out = links.of(node_);
    for (size_t i = 0; i < static_cast<size_t>(links.degree); ++i) {
      out[i] = i < kept_.size() ? kept_[i].row() : -1;
    }
  }

  // The `Walk` of beam.h.
  float distance(int32_t node) const { return origin_.distance(*store_, node); }
  bool allows(int32_t) const { return true; }
  bool proceed() const { return true; }
  void fetch(int32_t node) const { prefetch(links_.of(node), 4 * links_.degree); }
  int64_t neighbors(Ranked node, float, int32_t* out) const {
    std::copy_n(links_.of(node.row()), links_.degree, out);
    return links_.count(node.row());
  }

 private:
  struct State {
    float shade;     // The deepest on the candidate,
    size_t checked;  // from this many kept edges.
  };

  bool shaded(const Rule& rule, Ranked candidate, State& state, float limit) {
    if (state.checked == kept_.size()) return false;
    other_.move_to(*store_, candidate.row());
    // Under ip, adding |p| |x| to both distances makes the first one positive.
    const float lift = store_->metric == Metric::ip ? origin_.length * other_.length : 0;
    const float px = candidate.distance() + lift;
    while (state.checked < kept_.size()) {
      const Ranked kept = kept_[state.checked++];
      if (!rule.by_angle && candidate < kept) continue;
      const float py = kept.distance(), yx = other_.distance(*store_, kept.row()) + lift;
      const float shade = rule.by_angle
                              ? (px + py - yx) / (2 * std::sqrt(px) * std::sqrt(py) + 1e-37f)
                          : yx > 0 ? px / yx
                                   : kFarthest;
      state.shade = std::max(state.shade, std::min(shade, kFarthest));
      if (state.shade >= limit) return true;
    }
    return false;
  }

  const Store* store_ = nullptr;
  int32_t node_ = 0;
  Links links_{};
  Beam beam_;
  Origin origin_, other_;
  std::vector<State> states_;
  std::vector<Ranked> kept_;
};

}  // namespace rabitq::RABITQ_ISA
