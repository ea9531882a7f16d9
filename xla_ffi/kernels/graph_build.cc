// Builds an HNSW or an NSSG graph.
//
// Nodes are linked in batches. A batch reads only what earlier ones wrote, so the graph does not
// depend on the number of threads.
#include <numeric>
#include <string_view>

#include "kernels/graph_links.h"
#include "runtime/threads.h"

namespace rabitq::RABITQ_ISA {
namespace {

[[gnu::noinline]] Linker& this_threads_linker() {
  thread_local Linker linker;
  return linker;
}

class Builder {
 public:
  explicit Builder(Call& call)
      : call_(call),
        store_(call),
        size_(store_.size),
        order_(call.input<int32_t>("order", {size_})),
        nssg_(call.integer("builder", 0, 1)),
        width_(call.integer("ef_construction", 1, 1 << 16)) {
    const auto neighbors = call.output<int32_t>("neighbors", {size_, kAny});
    links_ = {neighbors.data, neighbors.shape[1]};
    require(size_ >= 1, "a graph needs a node");
    require(links_.degree >= 2 && links_.degree <= kMaxDegree, "the degree must be from 2 to 256");
    std::vector<bool> seen(size_);
    for (int64_t i = 0; i < size_; ++i) {
      const int32_t node = order_[i];
      require(node >= 0 && node < size_ && !seen[node], "order must name every node once");
      seen[node] = true;
    }
    std::fill_n(links_.targets, size_ * links_.degree, -1);
  }

  void build() {
    norms_.resize(size_);
    std::vector<float> p(store_.dim);
    for (int64_t i = 0; i < size_ && store_.metric == Metric::ip; ++i) {
      widen(store_, i, p.data());
      norms_[i] = inner_product(p.data(), p.data(), store_.dim);
    }
    set_copies_aside();
    insert_all();
    if (nssg_) relink();
    chain_copies();
    connect();
  }

 private:
  static constexpr int64_t kLayerRatio = 16;

  // Runs body(linker, i) with the linker focused on nodes[i].
  template <class Body>
  void for_nodes(const int32_t* nodes, int64_t count, const Body& body) const {
    parallel_ranges(count, 16, [&](int64_t begin, int64_t end) {
      Linker& linker = this_threads_linker();
      for (int64_t i = begin; i < end; ++i) {
        linker.focus(store_, norms_.data(), nodes[i]);
        body(linker, i);
      }
      if (begin % 256 == 0) call_.report(done_);
    });
  }

  // Equal rows would fill each other's slots, so only the first of them is linked.
  void set_copies_aside() {
    const auto bytes = [&](int32_t node) {
      return std::string_view(store_.row(node), store_.row_bytes);
    };
    std::vector<std::pair<size_t, int32_t>> hashes(size_);
    parallel_ranges(size_, 4096, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i)
        hashes[i] = {std::hash<std::string_view>()(bytes(i)), i};
    });
    std::sort(hashes.begin(), hashes.end());
    std::vector<bool> is_copy(size_);
    for (int64_t i = 1; i < size_; ++i) {
      const int32_t before = hashes[i - 1].second, node = hashes[i].second;
      if (hashes[i - 1].first != hashes[i].first || bytes(before) != bytes(node)) continue;
      copies_.emplace_back(before, node);
      is_copy[node] = true;
    }
    std::copy_if(order_.data, order_.data + size_, std::back_inserter(nodes_),
                 [&](int32_t node) { return !is_copy[node]; });
  }

  // Each copy takes the edges of the one before it, whose last slot then leads to the copy.
  void chain_copies() {
    for (const auto& [before, copy] : copies_) {
      std::copy_n(links_.of(before), links_.degree, links_.of(copy));
      links_.of(before)[std::min(links_.count(before), links_.degree - 1)] = copy;
    }
  }

  // HNSW. The order is random, so its first n / 16^l nodes can be those that reach layer l, and
  // that layer is then the graph as it stood when they were in.
  void insert_all() {
    const int64_t total = nodes_.size();
    Rule rule{false, {knob("A1", 1)}, (int)knob("IP1", 0)};
    const int64_t width = nssg_ ? knob("W1", width_ / 2) : width_;
    const int64_t forward = knob("F1", links_.degree / 2);
    int64_t layer_size = total;
    while (layer_size > kLayerRatio * kLayerRatio) layer_size /= kLayerRatio;
    std::vector<int32_t> starts, found;
    for (int64_t done = 1; done < total;) {
      const int64_t count = std::min({done / 16 + 1, total / 64 + 1, total - done});
      const int32_t* batch = &nodes_[done];
      starts.resize(count);
      for_nodes(batch, count, [&](Linker& linker, int64_t i) { starts[i] = descend(linker); });
      // Nodes that enter at the same place read the same rows, so they go one after another.
      std::vector<int64_t> keys(count);
      for (int64_t i = 0; i < count; ++i) keys[i] = int64_t{starts[i]} << 32 | batch[i];
      std::sort(keys.begin(), keys.end());
      for (int64_t i = 0; i < count; ++i) nodes_[done + i] = static_cast<int32_t>(keys[i]);
      for_nodes(batch, count, [&](Linker& linker, int64_t i) {
        linker.search(links_, keys[i] >> 32, width);
        linker.select(rule, forward, links_);
      });
      link_back(batch, count, rule, false);
      done_ = done += count;
      if (done >= layer_size && done * 4 < total) {
        keep_layer(done);
        layer_size *= kLayerRatio;
      }
    }
  }

  struct Layer {
    std::vector<int32_t> nodes, targets;  // Targets are places in nodes_, as in every layer.
  };

  void keep_layer(int64_t count) {
    std::vector<int32_t> places(size_);
    for (int64_t i = 0; i < count; ++i) places[nodes_[i]] = i;
    std::vector<int32_t>& layer = layers_.emplace_back();
    for (int64_t i = 0; i < count; ++i) {
      const int32_t* targets = links_.of(nodes_[i]);
      for (int64_t j = 0; j < links_.degree; ++j) {
        layer.push_back(targets[j] < 0 ? -1 : places[targets[j]]);
      }
    }
  }

  // Greedy steps through the upper layers.
  int32_t descend(const Linker& linker) const {
    int32_t place = 0;
    float best = linker.distance(nodes_[0]);
    for (const std::vector<int32_t>& layer : layers_) {
      for (int32_t from = -1; from != place;) {
        from = place;
        const int32_t* targets = &layer[from * links_.degree];
        for (int64_t j = 0; j < links_.degree && targets[j] >= 0; ++j) {
          const float distance = linker.distance(nodes_[targets[j]]);
          if (distance < best) best = distance, place = targets[j];
        }
      }
    }
    return nodes_[place];
  }

  // Offers each edge of `sources` to its target, which selects anew if it must or has no room.
  void link_back(const int32_t* sources, int64_t count, const Rule& rule, bool must_select) {
    // Edges are dealt to buckets of neighbouring targets, and each bucket is one task.
    const int64_t buckets = std::min(size_, count / 16 + 1), span = ceil_div(size_, buckets);
    std::vector<int64_t> ends(buckets + 1);
    const auto for_edges = [&](auto body) {
      for (int64_t i = 0; i < count; ++i) {
        const int32_t* targets = links_.of(sources[i]);
        for (int64_t j = 0; j < links_.degree && targets[j] >= 0; ++j) body(sources[i], targets[j]);
      }
    };
    for_edges([&](int32_t, int32_t target) { ++ends[target / span + 1]; });
    std::partial_sum(ends.begin(), ends.end(), ends.begin());
    std::vector<int64_t> edges(ends.back());
    for_edges([&](int32_t source, int32_t target) {
      edges[ends[target / span]++] = int64_t{target} << 32 | source;
    });
    parallel_for(buckets, [&](int64_t bucket) {
      Linker& linker = this_threads_linker();
      int64_t *edge = edges.data() + (bucket ? ends[bucket - 1] : 0),
              *end = edges.data() + ends[bucket];
      std::sort(edge, end);
      std::vector<int32_t> all;
      while (edge < end) {
        const auto node = static_cast<int32_t>(*edge >> 32);
        int32_t* own = links_.of(node);
        const int64_t had = links_.count(node);
        all.assign(own, own + had);
        for (; edge < end && *edge >> 32 == node; ++edge) {
          const auto source = static_cast<int32_t>(*edge);
          if (std::find(own, own + had, source) == own + had) all.push_back(source);
        }
        if (static_cast<int64_t>(all.size()) <= (must_select ? had : links_.degree)) {
          std::copy(all.begin(), all.end(), own);
          continue;
        }
        linker.focus(store_, norms_.data(), node);
        linker.candidates.clear();
        linker.add_candidates(all.data(), all.size());
        linker.select(rule, links_.degree, links_);
      }
      if (bucket % 16 == 0) call_.report(done_);
    });
  }

  // The nodes in depth-first order, in which near ones tend to follow each other.
  std::vector<int32_t> tour() const {
    std::vector<int32_t> result, stack;
    std::vector<bool> seen(size_);
    for (const int32_t root : nodes_) {
      if (seen[root]) continue;
      seen[root] = true;
      result.push_back(root);
      for (stack.push_back(root); !stack.empty();) {
        const int32_t* targets = links_.of(stack.back());
        stack.pop_back();
        for (int64_t j = links_.degree; j-- > 0;) {
          if (targets[j] < 0 || seen[targets[j]]) continue;
          seen[targets[j]] = true;
          result.push_back(targets[j]);
          stack.push_back(targets[j]);
        }
      }
    }
    return result;
  }

  // NSSG, with the HNSW graph as its approximate neighbour graph.
  void relink() {
    Rule rule{knob("ANGLE", 1) > 0, {knob("A2", 0.5)}, (int)knob("IP2", 0)};
    for (int i = 0; i < knob("STEPS", 3); ++i)
      rule.limits.push_back(rule.limits.back() + knob("STEP", 0.05));
    Rule back = rule;
    if (knob("FILL", 1) > 0) back.limits.push_back(kInfinity);
    if (knob("FILL", 1) > 1) rule.limits.push_back(kInfinity);
    const int64_t forward = knob("F2", links_.degree);
    std::vector<int32_t> old(links_.targets, links_.targets + size_ * links_.degree);
    const Links first{old.data(), links_.degree};
    const std::vector<int32_t> nodes = tour();
    const int64_t total = nodes.size();
    for (int64_t done = 0; done < total; done += 4096) {
      done_ = size_ + done;
      for_nodes(&nodes[done], std::min<int64_t>(4096, total - done),
                [&](Linker& linker, int64_t i) {
                  const int32_t node = nodes[done + i];
                  linker.search(first, node, width_);
                  linker.add_candidates(first.of(node), first.count(node));
                  linker.select(rule, forward, links_);
                });
    }
    old = {};
    if (knob("BACK", 1) > 0) link_back(nodes.data(), total, back, true);
  }

  // Makes every node reachable from the first. A spanning tree of the reached nodes is kept, and an
  // edge outside it may give way to one that leads to an unreached node.
  void connect() {
    std::vector<int32_t> parents(size_, -1), reached;
    const auto reach = [&](int32_t node, int32_t parent) {
      parents[node] = parent;
      reached.push_back(node);
      for (size_t i = reached.size() - 1; i < reached.size(); ++i) {
        const int32_t from = reached[i], *targets = links_.of(from);
        for (int64_t j = 0; j < links_.degree && targets[j] >= 0; ++j) {
          if (parents[targets[j]] >= 0) continue;
          parents[targets[j]] = from;
          reached.push_back(targets[j]);
        }
      }
    };
    const auto attach = [&](int32_t node, int32_t host, bool displace) {
      int32_t* targets = links_.of(host);
      int64_t slot = links_.count(host);
      if (slot == links_.degree) {
        if (!displace) return false;
        for (--slot; slot >= 0 && parents[targets[slot]] == host;) --slot;
        if (slot < 0) return false;
      }
      targets[slot] = node;
      reach(node, host);
      return true;
    };
    const int32_t root = nodes_[0];
    reach(root, root);
    if (knob("SAY", 0)) fprintf(stderr, "unreached %ld\n", size_ - (long)reached.size());
    if (!knob("CONNECT", 1)) return;

    constexpr int64_t kHosts = 32;
    std::vector<int32_t> batch, hosts;
    for (int64_t next = 0; next < size_;) {
      batch.clear();
      for (; next < size_ && batch.size() < 256; ++next) {
        if (parents[next] < 0) batch.push_back(next);
      }
      hosts.assign(batch.size() * kHosts, root);
      for_nodes(batch.data(), batch.size(), [&](Linker& linker, int64_t i) {
        const int32_t start = descend(linker);
        linker.search(links_, parents[start] >= 0 ? start : root, kHosts);
        for (size_t j = 0; j < linker.candidates.size(); ++j) {
          hosts[i * kHosts + j] = linker.candidates[j].row();
        }
      });
      for (size_t i = 0; i < batch.size(); ++i) {
        const int32_t node = batch[i];
        for (int64_t j = 0; j < kHosts && parents[node] < 0; ++j)
          attach(node, hosts[i * kHosts + j], true);
        // The node reached last is a leaf of the tree, so it always has an edge to give.
        if (parents[node] < 0) attach(node, reached.back(), true);
      }
    }
  }

  Call& call_;
  const Store store_;
  const int64_t size_;
  const View<const int32_t> order_;
  const bool nssg_;
  const int64_t width_;
  Links links_{};
  std::vector<float> norms_;
  std::vector<int32_t> nodes_;                       // Those that are not copies, as inserted.
  std::vector<std::pair<int32_t, int32_t>> copies_;  // Each after the row that it repeats.
  std::vector<std::vector<int32_t>> layers_;         // From the top. Targets are places in nodes_.
  int64_t done_ = 0;
};

}  // namespace

void graph_build(Call& call) { Builder(call).build(); }

}  // namespace rabitq::RABITQ_ISA
