// Reading and writing runs of entries. Known starts become tables, which need no check when they
// run. A negative start lies nowhere: it reads any finite numbers, and writes none.
#pragma once

#include <tuple>

#include "arrangement.h"
#include "bands.h"

namespace engine::linker {

class Indexing : public Arrangement {
 public:
  using Arrangement::Arrangement;

  Node* take(Value x, Value starts, Size run) {
    const Size size = starts.size * run;
    if (x.size < run) return graph_.scalar(0);
    if (x.is_uniform()) return x.node;
    if (Numbers* indices = is_tabled(starts, run) ? table(starts, run) : nullptr) {
      const auto inside = [&](Size k) { return std::max((*indices)[k], 0.0); };
      return gather(x, indices->words ? indices : graph_.library.made(size, inside)).node;
    }
    if (is_one_run(starts, run)) return slice(x, starts.node->at(0), size).node;
    return graph_.node(Kind::take, {x.node, filled(graph_, starts)}, size,
                       {x.size, starts.size, run});
  }

  Node* put(Value x, Value starts, Value updates, Size run, Combiner combiner) {
    require(updates.size == starts.size * run, "the updates do not fit their places");
    const bool is_sum = combiner == Combiner::Sum;
    if (!updates.size || (is_sum && updates.node->is(0))) return x.node;
    if (combiner == Combiner::Largest && x.node == updates.node && x.is_uniform()) return x.node;
    if ((is_sum || combiner == Combiner::Last) && is_one_run(starts, run))
      return replaced(x, starts.node->at(0), updates, is_sum);
    if (!is_tabled(starts, run)) {
      const Nodes args{filled(graph_, x), filled(graph_, starts), filled(graph_, updates)};
      return graph_.node(Kind::put, args, x.size, {x.size, starts.size, run, combiner});
    }
    Numbers* targets = table(starts, run);
    if (!targets->words) {
      Words kept;
      for (Size k = 0; k < targets->size; ++k)
        if ((*targets)[k] >= 0) kept.push_back(k);
      if (kept.empty()) return x.node;
      Numbers* const sources = graph_.library.of(std::move(kept));
      targets = composed(targets, sources), updates = gather(updates, sources);
    }
    require(targets->words && targets->most < x.size, "an index is out of range");
    if (combiner == Combiner::Last) return overwritten(x, *targets, updates);
    if (Node* product = is_sum ? sparse_product(targets, updates, x.size) : nullptr)
      return elementwise(Kind::add, x.node, product);
    Parameters parameters = segments(targets, x.size, false);
    parameters.insert(parameters.begin(), x.size), parameters.push_back(combiner);
    return graph_.node(Kind::scatter, {filled(graph_, x), filled(graph_, updates)}, x.size,
                       parameters);
  }

 private:
  static constexpr Size kEntriesInAPiece = 6000;  // of a scatter that threads share
  // With both, copying runs is faster than following a table.
  static constexpr Size kLongRun = 12, kLongTable = 5000;

  static bool is_tabled(Value starts, Size run) {
    return starts.node->is_known() && (run < kLongRun || starts.size * run <= kLongTable);
  }

  static bool is_one_run(Value starts, Size run) {
    const Node& node = *starts.node;
    if (!node.is_known() || !is_word(node.at(0))) return false;
    for (Size k = 1; k < starts.size; ++k)
      if (node.at(k) != node.at(0) + k * run) return false;
    return true;
  }

  // The index of every entry.
  Numbers* table(Value starts, Size run) {
    if (run == 1 && starts.node->numbers) return starts.node->numbers;
    Numbers*& found = tables_[{starts.node, starts.size, run}];
    const auto index = [&](Size k) { return starts.node->at(k / run) + k % run; };
    return found ? found : found = graph_.library.made(starts.size * run, index);
  }

  Node* replaced(Value x, Size first, Value updates, bool adds) {
    const Size end = first + updates.size;
    if (adds)
      updates.node = elementwise(Kind::add, slice(x, first, updates.size).node, updates.node);
    return concatenate({slice(x, 0, first), updates, slice(x, end, x.size - end)}).node;
  }

  Node* overwritten(Value x, const Numbers& targets, Value updates) {
    Words sources(x.size);
    std::iota(sources.begin(), sources.end(), 0);
    for (Size k = 0; k < targets.size; ++k) sources[targets.words[k]] = x.size + k;
    return gather(concatenate({x, updates}), graph_.library.of(std::move(sources))).node;
  }

  // The sum by rows of `values * x[cols]`, if that is what the terms are.
  Node* sparse_product(Numbers* rows, Value terms, Size size) {
    if (terms.node->kind != Kind::mul) return nullptr;
    Node *values = terms.node->args[0], *gathered = terms.node->args[1];
    // If both are gathered, x is the one that changes more often, or else the shorter.
    const auto fitness = [](Node* x) {
      if (x->kind != Kind::gather) return std::pair<Size, Size>(-1, 0);
      return std::pair(x->scope->depth, -x->args[0]->size);
    };
    if (fitness(gathered) < fitness(values)) std::swap(values, gathered);
    if (gathered->kind != Kind::gather || values->size != terms.size ||
        gathered->size != terms.size)
      return nullptr;
    Numbers* const cols = gathered->parameters[0].table;
    const auto found = bands_.try_emplace({rows, cols, size}, graph_.library, rows, cols, size);
    return banded_product(found.first->second, {values, terms.size}, value_of(gathered->args[0]));
  }

  Node* banded_product(const Bands& bands, Value entries, Value x) {
    // So a matrix and its magnitudes share one copy.
    const bool is_of_sizes = entries.node->kind == Kind::abs;
    if (is_of_sizes) entries.node = entries.node->args[0];
    Value rest{graph_.scalar(0), bands.last - bands.first};
    if (bands.rows) {
      Parameters parameters = segments(bands.rows, rest.size, true);
      Numbers* const order = parameters.back().table;
      Numbers* const sources = bands.entries ? composed(bands.entries, order) : order;
      parameters.back() = composed(bands.cols, order), parameters.push_back(Size(is_of_sizes));
      const Nodes args{filled(graph_, gather(entries, sources)), x.node};
      rest.node = graph_.node(Kind::sparse_product, args, rest.size, parameters);
    }
    Values pieces;
    for (auto cut = bands.cuts.begin(); cut + 1 < bands.cuts.end(); ++cut) {
      const Size first = cut[0], length = cut[1] - first;
      const bool has_rest = first >= bands.first && first < bands.last;
      Node* sum = has_rest ? slice(rest, first - bands.first, length).node : graph_.scalar(0);
      for (const auto& [row, col, entry, stride, count] : bands.all) {
        if (first < row || first >= row + count) continue;
        Node* own = strided(entries, entry + (first - row) * stride, {{length, stride}}).node;
        own = is_of_sizes ? elementwise(Kind::abs, own) : own;
        Node* const factor = slice(x, col + first - row, length).node;
        sum = elementwise(Kind::add, sum, elementwise(Kind::mul, own, factor));
      }
      pieces.push_back({sum, length});
    }
    return concatenate(pieces).node;
  }

  // The operands of `Segments` in reductions.h, and the order in which it takes entries.
  const Parameters& segments(Numbers* targets, Size size, bool with_empty) {
    Parameters& found = segments_[{targets, size, with_empty}];
    if (!found.empty()) return found;
    Words lengths(size), next(size), ranked, groups, bounds;
    for (Word target : targets->all()) ++lengths[target];
    const Word longest = *std::max_element(lengths.begin(), lengths.end());
    const Buckets by_length(longest + 1, size, [&](Word k) { return lengths[k]; });
    Size first = 0;
    for (Word length = !with_empty; length <= longest; ++length)
      for (Word target : by_length[length])
        ranked.push_back(target), next[target] = first, first += length;
    const auto piece = [&](Size k) { return (next[ranked[k]] + k) / kEntriesInAPiece; };
    const bool is_shared = piece(ranked.size() - 1) > 1;
    for (Size k = 0; k < Size(ranked.size()); ++k) {
      const bool starts_piece = !k || (is_shared && piece(k) != piece(k - 1));
      if (starts_piece) bounds.push_back(groups.size() / 4);
      if (starts_piece || lengths[ranked[k]] != lengths[ranked[k - 1]])
        groups.insert(groups.end(), {lengths[ranked[k]], 0, Word(k), next[ranked[k]]});
      ++groups[groups.size() - 3];
    }
    bounds.push_back(groups.size() / 4);
    Words order(targets->size);
    for (Size k = 0; k < targets->size; ++k) order[next[targets->words[k]]++] = k;
    found.push_back(Size(bounds.size() - 1));
    for (Words* table : {&bounds, &groups, &ranked, &order})
      found.push_back(graph_.library.of(std::move(*table)));
    return found;
  }

  std::map<std::tuple<Node*, Size, Size>, Numbers*> tables_;
  std::map<std::tuple<Numbers*, Size, bool>, Parameters> segments_;
  std::map<std::tuple<Numbers*, Numbers*, Size>, Bands> bands_;
};

}  // namespace engine::linker
