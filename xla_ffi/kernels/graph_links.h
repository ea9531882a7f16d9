// A graph under construction, and what one thread needs to search it and to choose edges in it.
#pragma once

#include <cstdio>
#include "kernels/graph_beam.h"

namespace rabitq::RABITQ_ISA {

inline float knob(const char* name, float value) {
  const char* text = std::getenv(name);
  return text ? std::atof(text) : value;
}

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

// Which candidates a kept edge shadows. Each limit is one pass over those that are left.
struct Rule {
  bool by_angle;
  std::vector<float> limits;
  int ip_mode = 0;
};

class Linker {
 public:
  std::vector<Ranked> candidates;

  // Distances are from `node` until the next call.
  void focus(const Store& store, const float* norms, int32_t node) {
    store_ = &store;
    norms_ = norms;
    node_ = node;
    load_point(node, point_);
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

  // Makes up to `most` candidates the node's edges, the best first.
  void select(const Rule& rule, int64_t most, Links links) {
    std::sort(candidates.begin(), candidates.end());
    states_.assign(candidates.size(), {-kInfinity, 0});
    kept_.clear();
    for (size_t i = 0; i < candidates.size(); ++i) {
      const int32_t node = candidates[i].row();
      if (node == node_ || (i > 0 && node == candidates[i - 1].row())) states_[i].shade = kInfinity;
    }
    for (const float limit : rule.limits) {
      for (size_t i = 0; i < candidates.size() && static_cast<int64_t>(kept_.size()) < most; ++i) {
        if (!(states_[i].shade < limit)) continue;
        if (limit < kInfinity && shadowed(rule, candidates[i], states_[i], limit)) continue;
        kept_.push_back(candidates[i]);
        states_[i].shade = kInfinity;
      }
    }
    int32_t* out = links.of(node_);
    for (size_t i = 0; i < static_cast<size_t>(links.degree); ++i) {
      out[i] = i < kept_.size() ? kept_[i].row() : -1;
    }
  }

  // The `Walk` of graph_beam.h.
  float distance(int32_t node) const { return between(point_.data(), node); }
  bool allows(int32_t) const { return true; }
  bool proceed() const { return true; }
  void fetch(int32_t node) const { prefetch(links_.of(node), 4 * links_.degree); }
  int64_t neighbors(Ranked node, float, int32_t* out) const {
    std::copy_n(links_.of(node.row()), links_.degree, out);
    return links_.count(node.row());
  }

 private:
  struct State {
    float shade;     // The most that a kept edge shadows the candidate,
    size_t checked;  // among this many.
  };

  void load_point(int32_t node, Scratch<float>& to) const {
    widen(*store_, node, to.reserve(store_->dim));
  }

  float between(const float* point, int32_t node) const {
    const auto measure = [&](const auto* row) {
      return store_->metric == Metric::ip ? -inner_product(point, row, store_->dim)
                                          : squared_distance(point, row, store_->dim);
    };
    const char* row = store_->row(node);
    if (store_->type == Type::u8) return measure(reinterpret_cast<const uint8_t*>(row));
    if (store_->type == Type::f16) return measure(reinterpret_cast<const Half*>(row));
    return measure(reinterpret_cast<const float*>(row));
  }

  bool shadowed(const Rule& rule, Ranked candidate, State& state, float limit) {
    if (state.checked < kept_.size()) load_point(candidate.row(), other_);
    while (state.checked < kept_.size()) {
      const Ranked kept = kept_[state.checked++];
      if (!rule.by_angle && candidate < kept) continue;
      float a = candidate.distance(), b = kept.distance(), c = between(other_.data(), kept.row());
      if (store_->metric == Metric::ip) {
        const float p = norms_[node_], x = norms_[candidate.row()], y = norms_[kept.row()];
        if (rule.ip_mode == 0) {
          const float m = std::sqrt(p * x);
          a += m;
          c += m;
          b += m;
        } else if (rule.ip_mode == 1) {
          a = p + x + 2 * a;
          b = p + y + 2 * b;
          c = x + y + 2 * c;
        } else {
          a = 1 + a / std::sqrt(p * x);
          b = 1 + b / std::sqrt(p * y);
          c = 1 + c / std::sqrt(x * y);
        }
      }
      const float shade = !(c > 0)        ? kFarthest
                          : rule.by_angle ? (a + b - c) / (2 * std::sqrt(a) * std::sqrt(b) + 1e-37f)
                                          : std::min(a / c, kFarthest);
      state.shade = std::max(state.shade, shade);
      if (state.shade >= limit) return true;
    }
    return false;
  }

  const Store* store_ = nullptr;
  const float* norms_ = nullptr;
  int32_t node_ = 0;
  Links links_{};
  Beam beam_;
  Scratch<float> point_, other_;
  std::vector<State> states_;
  std::vector<Ranked> kept_;
};

}  // namespace rabitq::RABITQ_ISA
