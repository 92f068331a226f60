// A computation on flat arrays of doubles.
//
// Equal expressions are one node, and each lives in the outermost scope that its arguments allow.
// That lifts work out of loops, and out of the items of a batch.
#pragma once

#include <memory>

#include "../format.h"
#include "numbers.h"

namespace engine::linker {

// A "slot" is a variable of a loop or of some branches, and an "outcome" is its last value. An
// "alias" is its argument, which is told whether the alias is used. An "empty" has no values until
// some are written to it. The second line stands only in templates.
// clang-format off
#define OTHER_KINDS(X)                                                          \
  X(slice) X(concatenate) X(slot) X(outcome) X(alias) X(empty) X(branches)      \
  X(body) X(scalar) X(length) X(table) X(literal) X(iota) X(random) X(pad)
// clang-format on

enum class Kind : Word { OPERATIONS(ENUMERATOR) INSTRUCTIONS(LISTED) OTHER_KINDS(LISTED) };
constexpr char kKinds[] = OPERATIONS(FIRST_WORD) INSTRUCTIONS(WORD) OTHER_KINDS(WORD) " ";

// A longer array is not kept from one run to the next, since its memory could serve others.
constexpr Size kLongestSteady = 30000;

constexpr Word kForever = ~Word(0);  // when an array dies that has its place for good

inline bool is_elementwise(Kind kind) { return kind < Kind::chain; }

// An array in the graph's own memory.
template <class T>
struct List {
  T* first = nullptr;
  Size size = 0;

  T* begin() const { return first; }
  T* end() const { return first + size; }
  T& operator[](Size k) const { return first[k]; }
};

// What an instruction is told beside its arrays.
struct Parameter {
  Parameter(Size number = 0) : number(number) {}
  Parameter(Combiner combiner) : number(Size(combiner)) {}
  Parameter(Numbers* table) : table(table) {}
  bool operator==(const Parameter& other) const {
    return number == other.number && table == other.table;
  }

  Size number = 0;
  Numbers* table = nullptr;
};

using Nodes = std::vector<Node*>;
using Parameters = std::vector<Parameter>;

// What all items share, what each computes, a loop's body, or a branch.
struct Scope {
  std::vector<Scope*> path;  // from the outermost to itself
  Size depth = 0;
  bool is_branch = false, is_wide = false;
  Size rare = 0;             // the depth of the innermost branch, or loop of mostly one pass
  bool has_effects = false;  // or a scope within it has; reading the clock is one
  std::uint64_t reads = 0;   // a bit for each depth that its nodes' arguments have
  Nodes effects, values;     // the second are for the slots
  Nodes live, steps;         // see schedule.h
};

// A loop, whose first slot says whether to go on, or some branches.
struct Control {
  Nodes slots, given;  // the slots' first values, or the index of the branch
  std::vector<Scope*> bodies;
};

struct Address {
  Node* owner = nullptr;
  Size offset = 0;
  bool operator==(const Address& other) const {
    return owner == other.owner && offset == other.offset;
  }
};

struct Node {
  Kind kind;
  Word uses = 0;
  Size size;
  Scope* scope;
  List<Node*> args;
  List<Parameter> parameters;  // those of a slot and an outcome are its number in the `control`
  std::uint64_t rank;          // its place in the template, and then in the order of making
  bool seems_steady;           // as far as can be told before the schedule
  double value = 0;            // of a constant of one entry
  Numbers* numbers = nullptr;  // of a longer one
  Control* control = nullptr;
  Node* alias = nullptr;

  // What the later passes note.
  Node *widened = nullptr, *needed_by = nullptr;
  Address home{};
  std::int64_t time = 0, last_read = 0;
  std::int32_t waiting = 0, shared = 0, exports = -1, reg = -1, reads = 0;
  double heat = 0;  // about how often it is read or written
  Word born = 0, dies = 0, place = 0;
  Word block = 0;  // the `if_stale` in which it is first used, if any
  bool is_placed = false, starts_step = false, has_outcome = false;
  bool is_judged = false, is_steady = false;  // it depends on nothing but steady values
  bool is_kept = false;                       // from one run to the next

  bool is_known() const { return kind == Kind::constant; }
  bool is_scalar() const { return is_known() && size == 1; }
  bool is(double number) const { return is_scalar() && value == number; }
  bool is_control() const { return kind == Kind::loop || kind == Kind::branches; }
  bool is_skipped() const { return is_steady && kind != Kind::steady; }
  double at(Size k) const { return numbers ? (*numbers)[k] : value; }
  Size number(Size k) const { return parameters[k].number; }
};

class Graph {
  std::deque<Scope> scopes_;

 public:
  using Arguments = std::initializer_list<Node*>;

  Library library;
  Scope* const outermost = &scopes_.emplace_back();
  Node* nothing;   // the array of no entries
  Nodes controls;  // the inner before the outer
  bool has_batch = false, is_for_gpu = false, may_have_lanes = false;
  Size longest_inner = 0;  // of the arrays outside the outermost scope

  Graph() {
    outermost->path = {outermost}, enter(outermost, 0);
    nothing = made(Kind::empty, {}, 0, {}, outermost);
  }

  // Where the next nodes are asked for.
  void enter(Scope* scope, Word place) { here_ = scope, place_ = place; }

  Scope* scope_in(Scope* outer, bool is_branch, bool is_brief = false) {
    require(outer->depth < 60, "it is nested too deeply");
    Scope& scope = scopes_.emplace_back();
    scope.path = outer->path, scope.path.push_back(&scope);
    scope.depth = outer->depth + 1, scope.is_branch = is_branch;
    scope.rare = is_branch || is_brief ? scope.depth : outer->rare;
    return &scope;
  }

  Control* control() { return &controls_.emplace_back(); }

  // For what reads from those depths. Work that only a branch needs stays in it.
  Scope* scope_for(std::uint64_t reads) const {
    Size depth = 63 - __builtin_clzll(reads | 1);
    require(depth <= here_->depth, "a value is used outside its scope");
    while (depth < here_->depth && here_->path[depth + 1]->is_branch) ++depth;
    return here_->path[depth];
  }

  // A node that is equal to no other.
  template <class A = Arguments, class P = std::initializer_list<Parameter>>
  Node* made(Kind kind, const A& args, Size size, const P& parameters, Scope* scope = nullptr) {
    std::uint64_t reads = 0;
    bool seems_steady = size <= kLongestSteady && kind != Kind::argument && kind != Kind::slot;
    for (const Node* arg : args) {
      reads |= std::uint64_t(1) << arg->scope->depth;
      seems_steady &= arg->seems_steady || kind == Kind::steady;
    }
    // Long work that is seldom needed would cost time and memory outside, unless it is reused.
    const bool leaves = size < kLong || seems_steady || (has_batch && reads <= 1);
    if (!scope) scope = scope_for(leaves ? reads : reads | std::uint64_t(1) << here_->rare);
    if (scope->depth) longest_inner = std::max(longest_inner, size);
    scope->reads |= reads;
    const std::uint64_t rank = std::uint64_t(place_) << 32 | count_++;
    return new (reserve<Node>(1)) Node{
        kind, 0, size, scope, list<Node*>(args), list<Parameter>(parameters), rank, seems_steady};
  }

  template <class A = Arguments, class P = std::initializer_list<Parameter>>
  Node* node(Kind kind, const A& args, Size size, const P& parameters = {}) {
    std::uint64_t hash = Size(kind) + 256 * size;
    for (const Node* arg : args) hash = mixed(hash, Word(arg->rank));
    for (const Parameter& p : parameters) hash = mixed(hash, p.number ^ std::uintptr_t(p.table));
    Node*& found = find(hash, [&](const Node& n) {
      const Size depth = n.scope->depth;
      return n.kind == kind && n.size == size && is_same(n.args, args) &&
             is_same(n.parameters, parameters) && depth <= here_->depth &&
             here_->path[depth] == n.scope;
    });
    return found ? found : found = made(kind, args, size, parameters);
  }

  void note_effect() {
    for (Scope* scope : here_->path) scope->has_effects = true;
  }

  // A node that runs where it stands, after the effects before it.
  Node* effect(Kind kind, Nodes args, const Parameters& parameters) {
    if (note_effect(), !here_->effects.empty()) args.push_back(here_->effects.back());
    return here_->effects.emplace_back(made(kind, args, 0, parameters, here_));
  }

  Node* scalar(double value) {
    Node*& found = find(mixed(1, bits_of(value) ^ bits_of(value) >> 32), [&](const Node& n) {
      return n.is_scalar() && bits_of(n.value) == bits_of(value);
    });
    if (!found) found = made(Kind::constant, {}, 1, {}, outermost), found->value = value;
    return found;
  }

  // It has one entry if all are equal.
  Node* constant(Numbers* numbers) {
    if (numbers->is_uniform) return scalar((*numbers)[0]);
    Node*& node = numbers->node;
    if (!node) node = made(Kind::constant, {}, numbers->size, {}, outermost);
    return node->numbers = numbers, node;
  }

  template <class T, class Items>
  List<T> list(const Items& items) {
    const Size size = items.end() - items.begin();
    T* const first = reserve<T>(size);
    return std::uninitialized_copy(items.begin(), items.end(), first), List<T>{first, size};
  }

 private:
  static constexpr Size kLong = 500, kBlock = 1 << 16, kFirstEntries = 1 << 14;

  struct Entry {
    std::uint64_t hash = 0;
    Node* node = nullptr;
  };

  static std::uint64_t mixed(std::uint64_t hash, std::uint64_t more) {
    return (hash ^ hash >> 29 ^ more) * 0x9e3779b97f4a7c15;
  }

  template <class A, class B>
  static bool is_same(const A& a, const B& b) {
    return std::equal(a.begin(), a.end(), b.begin(), b.end());
  }

  // The place of a node that matches, or else one for it.
  template <class F>
  Node*& find(std::uint64_t hash, const F& matches) {
    if (2 * known_count_ > known_.size()) {
      const auto old = std::exchange(known_, std::vector<Entry>(4 * known_.size()));
      known_count_ = 0;
      for (const Entry& entry : old)
        if (entry.node) probe(entry.hash, [](const Node&) { return false; }) = entry.node;
    }
    return probe(hash, matches);
  }

  template <class F>
  Node*& probe(std::uint64_t hash, const F& matches) {
    for (std::size_t k = hash >> 36;; ++k) {
      Entry& entry = known_[k & (known_.size() - 1)];
      if (!entry.node) return ++known_count_, entry.hash = hash, entry.node;
      if (entry.hash == hash && matches(*entry.node)) return entry.node;
    }
  }

  template <class T>
  T* reserve(Size count) {
    const Size bytes = count * sizeof(T);
    if (bytes > left_) {
      left_ = std::max(bytes, kBlock);
      free_ = blocks_.emplace_back(new char[left_]).get();
    }
    return left_ -= bytes, reinterpret_cast<T*>(std::exchange(free_, free_ + bytes));
  }

  std::vector<Entry> known_ = std::vector<Entry>(kFirstEntries);
  std::size_t known_count_ = 0;
  std::vector<std::unique_ptr<char[]>> blocks_;
  char* free_ = nullptr;
  Size left_ = 0;
  std::deque<Control> controls_;
  Scope* here_ = nullptr;
  Word place_ = 0, count_ = 0;
};

}  // namespace engine::linker
