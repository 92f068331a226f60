// Nested dissection by Karypis and Kumar's multilevel method: a separator is found in a coarse
// graph, and improved in each finer one by moves in the manner of Fiduccia and Mattheyses.
#pragma once

#include <array>
#include <queue>
#include <tuple>
#include <utility>

#include "graph.h"

namespace ordering {

class Dissection {
 public:
  // For each node, the height of its separator in the tree of them all, or zero.
  static Indices heights(const Graph& graph) {
    Dissection dissection(graph.size());
    Indices names(graph.size());
    std::iota(names.begin(), names.end(), 0);
    dissection.dissect(graph, names);
    return dissection.heights_;
  }

 private:
  static constexpr Index kLeaf = 100;     // nodes, among which minimum degree does as well
  static constexpr Index kCoarsest = 60;  // nodes
  static constexpr Index kTries = 4, kTriedShare = 16;  // all levels below that share are repeated
  static constexpr Index kMostFruitless = 100;          // moves in a row
  static constexpr double kLargestSide = 0.62, kLeastShrinking = 0.9;
  static constexpr std::uint8_t kSeparator = 2;

  struct Cut {
    std::vector<std::uint8_t> side;
    std::array<Index, 3> weight{};

    std::pair<Index, Index> cost() const { return {weight[2], std::abs(weight[0] - weight[1])}; }
    void move(const Graph& graph, Index v, std::uint8_t to) {
      weight[side[v]] -= graph.weight[v], weight[side[v] = to] += graph.weight[v];
    }
  };

  explicit Dissection(Index n) : heights_(n), pull_(n) {}

  Index random(Index below) { return mixed(++draws_) % below; }

  Index dissect(const Graph& graph, const Indices& names) {
    if (graph.size() <= kLeaf) return 0;
    const Cut cut = best_cut(graph, graph.size() / kTriedShare);
    if (!cut.weight[0] || !cut.weight[1]) return 0;
    Indices number(graph.size());
    std::array<Indices, 3> members;
    for (Index v = 0; v < graph.size(); ++v)
      number[v] = members[cut.side[v]].size(), members[cut.side[v]].push_back(v);
    Index height = 0;
    for (const int side : {0, 1}) {
      Graph part;
      for (Index& v : members[side]) {
        for (Index u : graph.around(v))
          if (cut.side[u] == side) part.neighbour.push_back(number[u]);
        part.close(graph.weight[v]), v = names[v];
      }
      height = std::max(height, 1 + dissect(part, members[side]));
    }
    for (Index v : members[kSeparator]) heights_[names[v]] = height;
    return height;
  }

  Cut best_cut(const Graph& graph, Index tried_below) {
    if (graph.size() > std::max(tried_below, kCoarsest)) return by_levels(graph, tried_below);
    Cut best = by_levels(graph, -1);
    for (Index k = 1; k < kTries && tried_below >= 0; ++k)
      if (Cut cut = by_levels(graph, -1); cut.cost() < best.cost()) best = std::move(cut);
    return best;
  }

  Cut by_levels(const Graph& graph, Index tried_below) {
    Indices image;
    const Graph coarse = graph.size() > kCoarsest ? coarsened(graph, image) : Graph();
    if (!coarse.size() || coarse.size() > kLeastShrinking * graph.size())
      return refined(graph, grown(graph));
    const Cut rough = best_cut(coarse, tried_below);
    Cut cut{std::vector<std::uint8_t>(graph.size()), rough.weight};
    for (Index v = 0; v < graph.size(); ++v) cut.side[v] = rough.side[image[v]];
    return refined(graph, std::move(cut));
  }

  // Each node joins the free neighbour with the heaviest edge.
  Graph coarsened(const Graph& graph, Indices& image) {
    constexpr Index kWindow = 256;  // nodes are shuffled only so far, for the cache
    const Index n = graph.size();
    const Index heaviest =
        2 * std::accumulate(graph.weight.begin(), graph.weight.end(), 0) / kCoarsest;
    const auto weight_of = [&](std::size_t e) {
      return graph.edge_weight.empty() ? 1 : graph.edge_weight[e];
    };
    Indices order(n), mate(n, kNone);
    for (Index v = 0; v < n; ++v)
      order[v] = v, std::swap(order[v], order[v - random(v % kWindow + 1)]);
    for (Index v : order) {
      if (mate[v] != kNone) continue;
      Index best = v, most = 0;
      for (std::size_t e = graph.start[v]; e < graph.start[v + 1]; ++e) {
        const Index u = graph.neighbour[e];
        if (mate[u] == kNone && weight_of(e) > most &&
            graph.weight[u] + graph.weight[v] <= heaviest)
          best = u, most = weight_of(e);
      }
      mate[v] = best, mate[best] = v;
    }
    image.resize(n);
    for (Index v = 0, k = 0; v < n; ++v) image[v] = mate[v] < v ? image[mate[v]] : k++;
    Graph coarse;
    coarse.neighbour.reserve(graph.neighbour.size()),
        coarse.edge_weight.reserve(graph.neighbour.size());
    std::vector<std::size_t> end_of(n);  // one past the latest edge to each coarse node
    for (Index v = 0; v < n; ++v) {
      if (mate[v] < v) continue;
      const auto add_edges = [&](Index member) {
        for (std::size_t e = graph.start[member]; e < graph.start[member + 1]; ++e) {
          const Index u = image[graph.neighbour[e]];
          if (u == image[v]) continue;
          if (end_of[u] <= coarse.start.back()) {
            coarse.neighbour.push_back(u), coarse.edge_weight.push_back(0);
            end_of[u] = coarse.neighbour.size();
          }
          coarse.edge_weight[end_of[u] - 1] += weight_of(e);
        }
        return graph.weight[member];
      };
      const Index own = add_edges(v);
      coarse.close(own + (mate[v] == v ? 0 : add_edges(mate[v])));
    }
    return coarse;
  }

  // One side grows breadth first, and its front is the separator.
  Cut grown(const Graph& graph) {
    Cut cut{std::vector<std::uint8_t>(graph.size(), 1), {}};
    cut.weight[1] = std::accumulate(graph.weight.begin(), graph.weight.end(), 0);
    std::queue<Index> front;
    for (Index seed = random(graph.size()); cut.weight[0] < cut.weight[1]; front.pop()) {
      for (; front.empty(); seed = (seed + 1) % graph.size())
        if (cut.side[seed] == 1) front.push(seed);
      cut.move(graph, front.front(), 0);
      for (Index u : graph.around(front.front()))
        if (cut.side[u] == 1) cut.move(graph, u, kSeparator), front.push(u);
    }
    return cut;
  }

  Cut refined(const Graph& graph, Cut cut) {
    for (int to = cut.weight[1] < cut.weight[0], idle = 0; idle < 2; to = 1 - to) {
      const Index before = cut.weight[kSeparator];
      sweep(graph, cut, to);
      idle = cut.weight[kSeparator] < before ? 0 : idle + 1;
    }
    return cut;
  }

  // Moves nodes of the separator to one side, which pulls their neighbours from the other into it.
  // It goes on through some losses, and then back to the best cut that it has seen.
  void sweep(const Graph& graph, Cut& cut, int to) {
    const Index most = kLargestSide * (cut.weight[0] + cut.weight[1] + cut.weight[2]);
    std::priority_queue<std::tuple<Index, Index, Index>> queue;  // the gain, the time, the node
    Index time = 0;
    const auto offer = [&](Index v) { queue.emplace(graph.weight[v] - pull_[v], ++time, v); };
    const auto enter = [&](Index v) {
      pull_[v] = 0;
      for (Index u : graph.around(v)) pull_[v] += (cut.side[u] == 1 - to) * graph.weight[u];
      offer(v);
    };
    for (Index v = 0; v < graph.size(); ++v)
      if (cut.side[v] == kSeparator) enter(v);
    const Index patience = std::min(kMostFruitless, 3 * time);
    std::vector<std::pair<Index, std::uint8_t>> since_best;
    auto best = cut.cost();
    for (Index fruitless = 0; !queue.empty() && fruitless < patience;) {
      const auto [gain, when, v] = queue.top();
      queue.pop();
      if (cut.side[v] != kSeparator || gain != graph.weight[v] - pull_[v]) continue;
      if (cut.weight[to] + graph.weight[v] > most) break;
      cut.move(graph, v, to), since_best.push_back({v, kSeparator});
      for (Index u : graph.around(v)) {
        if (cut.side[u] != 1 - to) continue;
        for (Index x : graph.around(u))
          if (cut.side[x] == kSeparator) pull_[x] -= graph.weight[u], offer(x);
        cut.move(graph, u, kSeparator), since_best.push_back({u, 1 - to}), enter(u);
      }
      if (++fruitless; cut.cost() < best) best = cut.cost(), since_best.clear(), fruitless = 0;
    }
    for (; !since_best.empty(); since_best.pop_back())
      cut.move(graph, since_best.back().first, since_best.back().second);
  }

  Indices heights_;
  Indices pull_;  // the weight that moving a node of the separator would pull into it
  std::uint64_t draws_ = 0;
};

}  // namespace ordering
