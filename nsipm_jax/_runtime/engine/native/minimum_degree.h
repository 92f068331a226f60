// An order of elimination by Amestoy, Davis and Duff's approximate degrees, on a quotient graph:
// an eliminated node stays as an element, which stands for the clique of its neighbours.
//
// Nodes are ranked by Rothberg and Eisenstat's estimate of their fill, and go out in independent
// sets, which keeps the tree shallow. A node whose pivot is still zero is held back.
#pragma once

#include <cmath>
#include <utility>

#include "graph.h"

namespace ordering {

class Elimination {
 public:
  struct Clique {
    Index leader, width, border;
    bool is_bare;  // its pivot is zero, but for the regularisation
  };

  Elimination(Graph graph, const bool* has_pivot)
      : nodes_(graph.size()),
        pool_(std::move(graph.neighbour)),
        buckets_(graph.size() + kSlack + 1),
        remaining_(graph.size()),
        variables_(graph.size()) {
    for (Index v = graph.size(); v--;) {
      Node& node = nodes_[v];
      node.start = graph.start[v], node.length = node.size = graph.start[v + 1] - graph.start[v];
      node.parent = node.last_member = v, node.has_pivot = has_pivot[v];
      link(v);
    }
  }

  // Eliminates nodes until all that may go have a greater score.
  void run(Index most_score) {
    while (linked_) {
      while (!buckets_[least_].count) ++least_;
      if (least_ > most_score) return;
      for (Index score = least_, last = end_of_round(); score <= last; ++score)
        while (buckets_[score].count) eliminate(buckets_[score].first);
      for (Index v : held_)
        if (nodes_[v].is_held = false; nodes_[v].weight) link(v);
      held_.clear();
    }
  }

  // The same for all nodes, in the order of their stages. They are those of `remaining_graph`.
  void run_by_stages(const Indices& stages) {
    std::vector<Indices> members(1 + *std::max_element(stages.begin(), stages.end()));
    for (Index v = 0, k = 0; v < Index(nodes_.size()); ++v)
      if (nodes_[v].weight) unlink(v), members[nodes_[v].stage = stages[k++]].push_back(v);
    for (; stage_ < Index(members.size()); ++stage_) {
      for (Index v : members[stage_])
        if (nodes_[v].weight) link(v);
      run(nodes_.size());
    }
  }

  // It is empty if it would have more edges than that.
  Graph remaining_graph(std::size_t most_edges) {
    Indices number(nodes_.size());
    for (Index v = 0, k = 0; v < Index(nodes_.size()); ++v) number[v] = nodes_[v].weight ? k++ : 0;
    Graph graph;
    for (Index v = 0; v < Index(nodes_.size()); ++v) {
      if (!nodes_[v].weight) continue;
      each_neighbour(v, [&](Index u) { graph.neighbour.push_back(number[u]); }, [](Index) {});
      if (graph.neighbour.size() > most_edges) return {};
      graph.close(nodes_[v].weight);
    }
    return graph;
  }

  const std::vector<Clique>& cliques() const { return cliques_; }
  Index next_member(Index v) const { return nodes_[v].next_member; }

 private:
  // A round takes nodes of a score this much above the least, if that makes it so large a share.
  // Otherwise a chain would be eaten from its ends, which leaves nothing to do side by side.
  static constexpr Index kSlack = 2, kShare = 16;
  // A longer list is gone through only once a pivot for every so many of its entries has touched
  // it. Otherwise a dense row would cost its whole length at every pivot.
  static constexpr Index kShortList = 64, kEntriesForAPivot = 16;
  static constexpr Index kZeroPivotFactor = 4, kZeroPivotTerm = 16;  // on the score

  struct Node {
    std::size_t start;  // of a variable's neighbours and elements, or of an element's variables
    Index length;
    Index weight = 1;   // the nodes that it stands for; zero unless it is a variable
    Index size;         // a variable's degree at most, or the weight of an element's variables
    Index parent;       // the element that has absorbed it; kNone for a variable that was merged
    Index mark = 0;     // the last set that it was in
    Index outside = 0;  // an element's weight outside the newest
    Index clique = 0;   // the size of a variable's newest element
    Index touches = 0, stage = 0, next_member = kNone, last_member;
    Index score = kNone, previous, next;  // in its bucket
    bool has_pivot, is_held = false;
  };

  struct Bucket {
    Index first = kNone, count = 0;
  };

  // The degree of a lone node that would cause as much fill for each pivot.
  Index score_of(const Node& node) const {
    const double degree = node.size, covered = std::clamp(node.clique - node.weight, 0, node.size);
    double score = std::sqrt((degree * degree - covered * covered) / std::sqrt(node.weight)) + 0.5;
    if (!node.has_pivot) score = kZeroPivotFactor * score + kZeroPivotTerm;
    return std::min<double>(score, nodes_.size());
  }

  void link(Index v) {
    Node& node = nodes_[v];
    if (node.stage > stage_) return;
    Bucket& bucket = buckets_[node.score = score_of(node)];
    if (bucket.count++) nodes_[bucket.first].previous = v;
    node.previous = kNone, node.next = std::exchange(bucket.first, v);
    least_ = std::min(least_, node.score), ++linked_;
  }

  void unlink(Index v) {
    Node& node = nodes_[v];
    if (node.score == kNone) return;
    Bucket& bucket = buckets_[std::exchange(node.score, kNone)];
    (node.previous == kNone ? bucket.first : nodes_[node.previous].next) = node.next;
    if (node.next != kNone) nodes_[node.next].previous = node.previous;
    --bucket.count, --linked_;
  }

  Index end_of_round() const {
    for (Index score = least_, count = 0; score <= least_ + kSlack; ++score)
      if ((count += buckets_[score].count) > variables_ / kShare) return score;
    return least_;
  }

  // The element that now stands for a node which is no variable, or kNone.
  Index element(Index e) {
    while (e != kNone && nodes_[e].parent != e) {
      Index& parent = nodes_[e].parent;
      e = parent == kNone ? kNone : parent = nodes_[parent].parent;
    }
    return e;
  }

  // Meets each variable and element beside v once, and marks them. `pool_` may grow meanwhile.
  template <class F, class G>
  void each_neighbour(Index v, const F& on_variable, const G& on_element) {
    nodes_[v].mark = ++mark_;
    const auto meet = [&](Index u) {
      if (nodes_[u].weight && std::exchange(nodes_[u].mark, mark_) != mark_) on_variable(u);
    };
    for (Index i = 0; i < nodes_[v].length; ++i) {
      const Index u = pool_[nodes_[v].start + i], e = nodes_[u].weight ? kNone : element(u);
      meet(u);
      if (e == kNone || std::exchange(nodes_[e].mark, mark_) == mark_) continue;
      for (Index k = 0; k < nodes_[e].length; ++k) meet(pool_[nodes_[e].start + k]);
      on_element(e);
    }
  }

  void eliminate(Index p) {
    Node& pivot = nodes_[p];
    const std::size_t start = pool_.size();
    Index border = 0;
    each_neighbour(
        p, [&](Index v) { pool_.push_back(v), border += nodes_[v].weight; },
        [&](Index e) { nodes_[e].parent = p; });
    unlink(p), remaining_ -= pivot.weight, --variables_;
    cliques_.push_back({p, std::exchange(pivot.weight, 0), border, !pivot.has_pivot});
    pivot.start = start, pivot.length = pool_.size() - start, pivot.size = border;

    due_.clear();
    for (std::size_t k = start; k < pool_.size(); ++k) {
      const Index v = pool_[k];
      Node& node = nodes_[v];
      unlink(v), node.has_pivot = true, node.clique = border;
      if (!std::exchange(node.is_held, true)) held_.push_back(v);
      node.size = std::min(node.size + border, remaining_) - node.weight;
      if (node.length <= kShortList + kEntriesForAPivot * ++node.touches) prune(v, p);
    }
    for (auto& [hash, v] : due_) hash = measure(v, p);
    std::sort(due_.begin(), due_.end());
    for (std::size_t k = 1, leader = 0; k < due_.size(); ++k)
      due_[k].first == due_[leader].first ? merge(due_[leader].second, due_[k].second)
                                          : void(leader = k);
  }

  // Drops from v's list all that the element p covers, and takes v's weight from other elements.
  void prune(Index v, Index p) {
    Node& node = nodes_[v];
    Index *const list = &pool_[node.start], *kept = list;
    for (Index i = 0; i < node.length; ++i) {
      const Index u = nodes_[list[i]].weight ? list[i] : element(list[i]);
      if (u == kNone || u == p) continue;
      Node& other = nodes_[u];
      if (other.weight && other.mark == mark_) continue;
      if (!other.weight) {
        if (std::exchange(other.mark, mark_) != mark_) other.outside = other.size, other.next = p;
        if (std::exchange(other.next, v) == v) continue;  // the link is free, and tells repeats
        other.outside -= node.weight;
      }
      *kept++ = u;
    }
    node.length = kept - list, node.touches = 0;
    due_.push_back({0, v});
  }

  // Bounds v's degree, and adds p to its list, where pruning has left room. Gives a hash of it.
  std::uint64_t measure(Index v, Index p) {
    Node& node = nodes_[v];
    Index *const list = &pool_[node.start], *kept = list;
    std::int64_t degree = nodes_[p].size - node.weight;
    std::uint64_t hash = node.stage;
    for (Index i = 0; i < node.length; ++i) {
      Node& other = nodes_[list[i]];
      const Index added = other.weight ? other.weight : other.outside;
      added ? void(hash += mixed(*kept++ = list[i])) : void(other.parent = p);
      degree += added;
    }
    *kept++ = p;
    node.length = kept - list, node.size = std::min<std::int64_t>(node.size, degree);
    return hash;
  }

  // Variables with the same neighbours go out together.
  void merge(Index leader, Index v) {
    Node &kept = nodes_[leader], &gone = nodes_[v];
    nodes_[kept.last_member].next_member = v, kept.last_member = gone.last_member;
    kept.size = std::max(kept.size - gone.weight, 0);
    kept.weight += std::exchange(gone.weight, 0), gone.parent = kNone, --variables_;
  }

  std::vector<Node> nodes_;
  Indices pool_, held_;
  std::vector<Bucket> buckets_;
  std::vector<Clique> cliques_;
  std::vector<std::pair<std::uint64_t, Index>> due_;
  Index remaining_, variables_, linked_ = 0, least_ = 0, mark_ = 0, stage_ = 0;
};

}  // namespace ordering
