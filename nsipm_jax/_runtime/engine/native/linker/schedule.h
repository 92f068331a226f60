// The order of a graph's work: what is needed, and which operations run as one chain.
#pragma once

#include "nodes.h"

namespace engine::linker {

// The earliest first. The keys are copied, since the nodes lie far apart.
inline void sort_by_rank(Nodes& nodes) {
  std::vector<std::pair<std::uint64_t, Node*>> keyed(nodes.size());
  for (std::size_t k = 0; k < nodes.size(); ++k) keyed[k] = {nodes[k]->rank, nodes[k]};
  std::sort(keyed.begin(), keyed.end(), [](auto a, auto b) { return a.first < b.first; });
  for (std::size_t k = 0; k < nodes.size(); ++k) nodes[k] = keyed[k].second;
}

// Counts each node's uses, and lists each scope's live nodes. A value is widened, to eight of each
// number, where a batch's lanes or a vector meet it.
class Liveness {
 public:
  Liveness(Graph& graph, const Nodes& roots) : graph_(graph) {
    for (auto whole = graph.controls.rbegin(); whole != graph.controls.rend(); ++whole)
      for (Scope* body : (*whole)->control->bodies) body->is_wide = (*whole)->scope->is_wide;
    for (Node* root : roots) used(root, false);
    while (!pending_.empty()) {
      Node* const node = pending_.back();
      pending_.pop_back();
      node->kind == Kind::slot ? visit_slot(*node) : visit(*node);
    }
  }

 private:
  Node* used(Node* node, bool widens) {
    if (widens && node->size && !node->scope->is_wide) {
      if (!node->widened) {
        graph_.enter(node->scope, node->rank >> 32);
        node->widened = graph_.made(Kind::widen, {node}, node->size, {}, node->scope);
      }
      node = node->widened;
    }
    if (!node->uses++) pending_.push_back(node);
    return node;
  }

  // A long array that is kept for a loop takes memory. A chain changes signs for nothing, and a
  // branch, which is seldom taken, can spread a shorter array again.
  static bool is_made_again(const Node& user, const Node& node) {
    if (!is_elementwise(user.kind) || node.size <= kLongestSteady) return false;
    if (node.kind != Kind::gather) return node.kind == Kind::abs || node.kind == Kind::neg;
    return user.scope->is_branch && user.scope != node.scope && node.args[0]->size < node.size;
  }

  Node* copy_for(const Node& user, const Node& node) {
    graph_.enter(user.scope, node.rank >> 32);
    return graph_.made(node.kind, node.args, node.size, node.parameters, user.scope);
  }

  void visit_slot(const Node& slot) {
    Control& control = *slot.control;
    const auto use = [&](Nodes& values) {
      values[slot.number(0)] = used(values[slot.number(0)], slot.scope->is_wide);
    };
    if (!slot.scope->is_branch) use(control.given);
    for (Scope* body : control.bodies) use(body->values);
  }

  void visit(Node& node) {
    const bool is_wide = node.scope->is_wide;
    node.scope->live.push_back(&node);
    if (node.kind == Kind::outcome) {
      used(node.control->slots[node.number(0)], false)->has_outcome = true;
    } else if (node.is_control()) {
      Control& control = *node.control;
      for (Scope* body : control.bodies)
        for (Node* effect : body->effects) used(effect, false);
      if (node.kind == Kind::loop) used(control.slots[0], false);
      if (node.kind == Kind::branches) control.given[0] = used(control.given[0], is_wide);
    }
    // The lanes of a batch can share one operand of a product as it is.
    const Size shareable =
        node.kind == Kind::matrix_product ? 2 : node.kind == Kind::sparse_product;
    for (Size k = 0; k < node.args.size; ++k) {
      Node*& arg = node.args[k];
      const bool is_shared = is_wide && k < shareable && !node.shared && !arg->scope->is_wide;
      if (is_shared) node.shared = k + 1;
      if (is_made_again(node, *arg)) arg = copy_for(node, *arg);
      const bool is_repeated = is_elementwise(node.kind) && arg->size < node.size;
      arg = used(arg, (is_wide && !is_shared) || (is_repeated && !graph_.is_for_gpu));
    }
  }

  Graph& graph_;
  Nodes pending_;
};

// A set of small numbers, which is far quicker than a heap.
class Ready {
 public:
  explicit Ready(Size bound = 0) : words_(bound / 64 + 1) {}

  bool empty() const { return !count_; }
  void add(Size k) {
    words_[k / 64] |= std::uint64_t(1) << k % 64, first_ = std::min(first_, k / 64), ++count_;
  }
  Size take_least() {
    while (!words_[first_]) ++first_;
    std::uint64_t& word = words_[first_];
    return --count_, 64 * first_ + __builtin_ctzll(std::exchange(word, word & (word - 1)));
  }

 private:
  std::vector<std::uint64_t> words_;
  Size first_ = 0, count_ = 0;
};

// Orders a scope and those within it. It goes backwards, so that an operation joins the chain of
// its first user. In a scope that `may_skip`, work on steady values alone is put together.
class Schedule {
 public:
  Nodes outside;  // what it needs from other scopes

  Schedule(Graph& graph, Scope& scope, bool may_skip) : graph_(graph), scope_(scope) {
    Nodes& live = scope.live;
    sort_by_rank(live), std::reverse(live.begin(), live.end());
    for (Node* node : live)
      if (node->uses) fuse(*node);
    live.erase(std::remove_if(live.begin(), live.end(), [](Node* n) { return !n->uses; }),
               live.end());
    ready_[0] = ready_[1] = Ready(live.size());
    Size number = 0;
    for (Node* node : live) {
      node->time = number++;
      if (node->is_control()) schedule_bodies(*node);
      for (Node* arg : node->args) is_local(arg) ? void(++arg->waiting) : outside.push_back(arg);
    }
    if (may_skip) std::for_each(live.rbegin(), live.rend(), [&](Node* node) { is_steady(*node); });
    for (Node* node : live)
      if (!node->waiting) offer(node);
    for (bool skips = false; !ready_[skips].empty() || !ready_[skips = !skips].empty();) {
      Node* const node = live[ready_[skips].take_least()];
      if (node->is_placed) continue;
      if (!is_elementwise(node->kind)) place(node);
      while (is_elementwise(node->kind) && !candidates(node).empty()) {
        Nodes& all = candidates(node);
        Node* const next = all.back();
        all.pop_back(), place(next);
      }
      scope.steps.back()->starts_step = true;
    }
    std::reverse(scope.steps.begin(), scope.steps.end());
  }

 private:
  bool is_local(const Node* node) const {
    return node->scope == &scope_ && node->kind != Kind::slot;
  }

  bool is_steady(Node& node) const {
    if (node.scope != &scope_ || std::exchange(node.is_judged, true)) return node.is_steady;
    if (node.kind == Kind::steady) return node.is_steady = true;
    bool is_new = node.kind == Kind::argument || node.kind == Kind::result ||
                  node.kind == Kind::print || node.kind == Kind::read_clock;
    if (node.is_control())
      for (const Scope* body : node.control->bodies) is_new |= body->has_effects;
    const auto is_same = [&](Node* arg) { return is_steady(*arg); };
    return node.is_steady = !is_new && node.size <= kLongestSteady &&
                            std::all_of(node.args.begin(), node.args.end(), is_same);
  }

  // Those that can be in one chain with it.
  Nodes& candidates(const Node* node) {
    const Size kind = 2 * node->size + node->is_steady;
    for (auto& [own, nodes] : chains_)
      if (own == kind) return nodes;
    return chains_.emplace_back(kind, Nodes()).second;
  }

  void offer(Node* node) {
    ready_[node->is_skipped()].add(node->time);
    if (is_elementwise(node->kind)) candidates(node).push_back(node);
  }

  void place(Node* node) {
    node->is_placed = true, scope_.steps.push_back(node);
    for (Node* arg : node->args)
      if (is_local(arg) && !--arg->waiting) offer(arg);
  }

  // A product that only one sum uses is not rounded, so every user sees the same number.
  void fuse(Node& node) {
    if (node.kind != Kind::add && node.kind != Kind::sub && node.kind != Kind::mul) return;
    Node *const a = node.args[0], *const b = node.args[1];
    const auto is = [&](const Node* x, Kind kind) {
      return x->kind == kind && x->uses == 1 && x->scope == node.scope && x->size == node.size;
    };
    const auto take_in = [&](Kind fused, Node* inner, Node* other) {
      node.kind = fused, inner->uses = 0;
      node.args = graph_.list<Node*>(Graph::Arguments{inner->args[0], inner->args[1], other});
    };
    const bool adds = node.kind == Kind::add;
    if (node.kind == Kind::mul) {
      for (const auto& [x, other] : {std::pair(a, b), std::pair(b, a)}) {
        if (is(x, Kind::mul)) return take_in(Kind::mul_mul, x, other);
        if (is(x, Kind::add)) return take_in(Kind::add_mul, x, other);
        if (is(x, Kind::sub)) return take_in(Kind::sub_mul, x, other);
      }
    } else if (is(a, Kind::mul) && is(b, Kind::mul)) {
      node.kind = adds ? Kind::products_add : Kind::products_sub, a->uses = b->uses = 0;
      node.args =
          graph_.list<Node*>(Graph::Arguments{a->args[0], a->args[1], b->args[0], b->args[1]});
    } else if (is(a, Kind::mul)) {
      take_in(adds ? Kind::mul_add : Kind::mul_sub, a, b);
    } else if (is(b, Kind::mul)) {
      take_in(adds ? Kind::mul_add : Kind::mul_subtracted, b, a);
    }
  }

  // What they need from outside joins its arguments.
  void schedule_bodies(Node& whole) {
    const Control& control = *whole.control;
    Nodes needs(whole.args.begin(), whole.args.end());
    const auto need = [&](Node* node) {
      if (node->scope->depth < control.bodies[0]->depth && node->needed_by != &whole)
        node->needed_by = &whole, needs.push_back(node);
    };
    const auto need_live = [&](const Nodes& values) {
      for (std::size_t k = 0; k < values.size(); ++k)
        if (control.slots[k]->uses) need(values[k]);
    };
    whole.kind == Kind::loop ? need_live(control.given) : need(control.given[0]);
    for (Scope* body : control.bodies) {
      for (Node* node : Schedule(graph_, *body, false).outside) need(node);
      need_live(body->values);
    }
    whole.args = graph_.list<Node*>(needs);
  }

  Graph& graph_;
  Scope& scope_;
  Ready ready_[2];                              // the second are skipped
  std::vector<std::pair<Size, Nodes>> chains_;  // the ready operations of each kind
};

}  // namespace engine::linker
