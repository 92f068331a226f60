// An undirected graph with weights, as the orderings see a symmetric matrix.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

namespace ordering {

using Index = std::int32_t;
using Indices = std::vector<Index>;
constexpr Index kNone = -1;

struct Graph {
  std::vector<std::size_t> start{0};  // of each node's edges, and the end of the last
  Indices neighbour, edge_weight, weight;

  struct Neighbours {
    const Index *first, *last;
    const Index* begin() const { return first; }
    const Index* end() const { return last; }
  };

  Index size() const { return weight.size(); }
  Neighbours around(Index v) const {
    return {neighbour.data() + start[v], neighbour.data() + start[v + 1]};
  }

  // Ends a node, whose edges are those that were added since the last.
  void close(Index own_weight) { weight.push_back(own_weight), start.push_back(neighbour.size()); }
};

// From pairs that are given one way round, and perhaps several times.
inline Graph graph_of(Index n, std::size_t count, const Index* rows, const Index* cols) {
  std::vector<std::size_t> start(n + 1);
  for (std::size_t e = 0; e < count; ++e) ++start[rows[e]], ++start[cols[e]];
  std::partial_sum(start.begin(), start.end(), start.begin());
  Indices both(2 * count), seen(n, kNone);
  for (std::size_t e = count; e--;)
    both[--start[rows[e]]] = cols[e], both[--start[cols[e]]] = rows[e];
  Graph graph;
  graph.neighbour.reserve(both.size());
  for (Index v = 0; v < n; graph.close(1), ++v) {
    seen[v] = v;
    for (std::size_t e = start[v]; e < start[v + 1]; ++e)
      if (seen[both[e]] != v) seen[both[e]] = v, graph.neighbour.push_back(both[e]);
  }
  return graph;
}

// Steele, Lea and Flood's mixing function. Unlike <random>, it is the same on every platform.
inline std::uint64_t mixed(std::uint64_t x) {
  x += 0x9e3779b97f4a7c15;
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
  x = (x ^ x >> 27) * 0x94d049bb133111eb;
  return x ^ x >> 31;
}

}  // namespace ordering
