// Tiny linear algebra in the lanes of a batch, entry by entry. An entry is a whole vector there, so
// these steps join the chains around them and stay in registers, and no kernel is called.
#pragma once

#include "indexing.h"

namespace engine::linker {

// A stack of matrices that are multiplied along the depth.
struct Factor {
  Value x;
  Size offset, stack, across, along;
};

// Each function gives null if the work is not of that kind.
class Unrolling : public Indexing {
 public:
  using Indexing::Indexing;

  Node* unrolled_product(Factor a, Factor b, Size count, Size rows, Size columns, Size depth,
                         bool is_symmetric) {
    if (!is_tiny(count * rows * columns * depth, {a.x, b.x})) return nullptr;
    return each(count * rows * columns, [&](Size k) {
      Size stack = k / (rows * columns), i = k / columns % rows, j = k % columns;
      if (is_symmetric && j < i) std::swap(i, j);
      const auto of = [&](const Factor& f, Size line, Size d) {
        return entry(f.x, f.offset + stack * f.stack + line * f.across + d * f.along);
      };
      return total(Kind::add, 0, depth,
                   [&](Size d) { return elementwise(Kind::mul, of(a, i, d), of(b, j, d)); });
    });
  }

  Node* unrolled_reduction(Value x, Size outer, Size n, Size inner, Combiner combiner) {
    if (n == 1 || x.is_uniform() || !is_tiny(x.size, {x})) return nullptr;
    return each(outer * inner, [&](Size k) {
      return total(kind_of(combiner), 0, n,
                   [&](Size i) { return term(x, (k / inner * n + i) * inner + k % inner); });
    });
  }

  // The starts are those of single entries.
  Node* unrolled_sums(Value x, Value starts, Value updates) {
    require(updates.size == starts.size, "the updates do not fit their places");
    if (!starts.node->is_known() || !is_tiny(x.size + updates.size, {updates})) return nullptr;
    return each(x.size, [&](Size target) {
      Node* sum = entry(x, target);
      for (Size k = 0; k < updates.size; ++k)
        if (starts.node->at(k) == target) sum = elementwise(Kind::add, sum, term(updates, k));
      return sum;
    });
  }

  Node* unrolled_substitution(Value a, Value b, Size n, bool by_rows, bool lower, bool unit) {
    if (b.size != n || a.size != n * n || !is_tiny(n * n / 2, {a, b})) return nullptr;
    const auto at = [&](Size i, Size j) { return entry(a, by_rows ? i * n + j : j * n + i); };
    const auto row = [&](Size k) { return lower ? k : n - 1 - k; };
    Nodes x(n);
    for (Size k = 0; k < n; ++k) {
      Node* rest = entry(b, row(k));
      for (Size j = 0; j < k; ++j)
        rest = elementwise(Kind::sub, rest, elementwise(Kind::mul, at(row(k), row(j)), x[row(j)]));
      Node* const inverse = elementwise(Kind::div, graph_.scalar(1), at(row(k), row(k)));
      x[row(k)] = unit ? rest : elementwise(Kind::mul, rest, inverse);
    }
    return each(n, [&](Size k) { return x[k]; });
  }

 private:
  static constexpr Size kMostTerms = 128, kLongestRun = 6;

  bool is_tiny(Size terms, std::initializer_list<Value> args) const {
    const auto is_in_lanes = [](Value x) { return x.node->scope->depth; };
    return graph_.may_have_lanes && terms <= kMostTerms &&
           std::any_of(args.begin(), args.end(), is_in_lanes);
  }

  static Kind kind_of(Combiner combiner) {
    constexpr Kind kKinds[] = {Kind::add, Kind::mul, Kind::max, Kind::min};
    return require(Size(combiner) < Size(std::size(kKinds)), "a reduction is unknown"),
           kKinds[Size(combiner)];
  }

  Node* entry(Value x, Size k) {
    Node* const node = slice(x, k, 1).node;
    if (node->kind != Kind::slice || node->args[0]->kind != Kind::gather) return node;
    const Node& gather = *node->args[0];
    return entry(value_of(gather.args[0]), gather.parameters[0].table->words[node->number(0)]);
  }

  // Of a reduction, which then needs no array of products or of sizes.
  Node* term(Value x, Size k) {
    const auto arg = [&](Size j) { return entry({x.node->args[j], x.size}, k); };
    if (x.node->kind == Kind::mul) return elementwise(Kind::mul, arg(0), arg(1));
    return x.node->kind == Kind::abs ? elementwise(Kind::abs, arg(0)) : entry(x, k);
  }

  // In runs that do not wait for each other.
  template <class F>
  Node* total(Kind kind, Size first, Size last, const F& get) {
    if (const Size middle = (first + last) / 2; last - first > kLongestRun) {
      Node* const half = total(kind, first, middle, get);
      return elementwise(kind, half, total(kind, middle, last, get));
    }
    Node* all = get(first);
    while (++first < last) all = elementwise(kind, all, get(first));
    return all;
  }

  template <class F>
  Node* each(Size size, const F& get) {
    Values entries;
    for (Size k = 0; k < size; ++k) entries.push_back({get(k), 1});
    return concatenate(entries).node;
  }
};

}  // namespace engine::linker
