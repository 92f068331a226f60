// Moving entries in ways that are known when linking. Short moves go by tables, which compose.
#pragma once

#include <map>

#include "algebra.h"

namespace engine::linker {

struct Axis {
  Size length, stride;
};
using Axes = std::vector<Axis>;
using Values = std::vector<Value>;

class Arrangement : public Algebra {
 public:
  explicit Arrangement(Graph& graph) : Algebra(graph), graph_(graph) {}

  Value slice(Value x, Size offset, Size size) {
    require(offset >= 0 && size >= 0 && offset + size <= x.size, "a slice is out of range");
    Node* const node = x.node;
    if (!size) return {graph_.nothing, 0};
    if (size == x.size || x.is_uniform()) return {node, size};
    if (node->is_known()) {
      const auto index = [=](Size k) { return offset + k; };
      return {graph_.constant(graph_.library.taken(*node->numbers, size, index)), size};
    }
    if (node->kind == Kind::slice)
      return slice(value_of(node->args[0]), node->number(0) + offset, size);
    if (Size start = 0; node->kind == Kind::concatenate)
      for (Node* piece : node->args) {
        if (start <= offset && offset + size <= start + piece->size)
          return slice(value_of(piece), offset - start, size);
        start += piece->size;
      }
    return {graph_.node(Kind::slice, {node}, size, {offset}), size};
  }

  // The entries of a view, which has some.
  Value strided(Value x, Size offset, const Axes& given) {
    Axes& axes = merged_;
    Size size = 1, first = offset, last = offset;
    axes.clear();
    for (auto [length, stride] : given) {
      size *= length, (stride < 0 ? first : last) += (length - 1) * stride;
      if (length == 1) continue;
      if (!axes.empty() && axes.back().stride == length * stride)
        length *= axes.back().length, axes.pop_back();
      axes.push_back({length, stride});
    }
    require(first >= 0 && last < x.size, "a view is out of range");
    if (x.is_uniform() || first == last) return {slice(x, offset, 1).node, size};
    if (axes.size() == 1 && axes[0].stride == 1) return slice(x, offset, size);
    if (axes.size() > 3 || size <= kLongestTable || (x.node->numbers && x.node->numbers->words))
      return gather(x, offsets(offset, axes, size));
    axes.insert(axes.begin(), 3 - axes.size(), {1, 0});
    const Parameters parameters{offset,         axes[0].length, axes[1].length, axes[2].length,
                                axes[0].stride, axes[1].stride, axes[2].stride};
    return {graph_.node(Kind::strided, {x.node}, size, parameters), size};
  }

  Value gather(Value x, Numbers* indices) {
    require(indices->words && indices->most < x.size, "an index is out of range");
    const Size size = indices->size;
    Node* const node = x.node;
    if (x.is_uniform() || indices->is_uniform) return {slice(x, indices->least, 1).node, size};
    if (indices->is_range) return slice(x, indices->least, size);
    // Spreading numbers or truth values over a long table when the program runs takes less room.
    const bool are_indices = node->is_known() && node->numbers->words && node->numbers->most > 1;
    if (are_indices || (node->is_known() && size <= std::max<Size>(x.size, 999)))
      return {graph_.constant(composed(node->numbers, indices)), size};
    if (node->kind == Kind::gather)
      return gather(value_of(node->args[0]), composed(node->parameters[0].table, indices));
    return {graph_.node(Kind::gather, {node}, size, {indices, size}), size};
  }

  Value concatenate(const Values& given) {
    Values pieces;
    Size size = 0;
    for (const Value& x : given) {
      size += x.size;
      if (x.node->kind != Kind::concatenate) {
        append(pieces, x);
      } else {
        for (Node* piece : x.node->args) append(pieces, value_of(piece));
      }
    }
    if (pieces.size() < 2) return size ? pieces[0] : Value{graph_.nothing, 0};
    if (std::all_of(pieces.begin(), pieces.end(), [](Value x) { return x.node->is_known(); })) {
      Size k = 0, start = 0;
      const auto next = [&](Size i) {
        if (i == start + pieces[k].size) start = i, ++k;
        return pieces[k].node->at(i - start);
      };
      return {graph_.constant(graph_.library.made(size, next)), size};
    }
    Nodes nodes;
    for (const Value& piece : pieces) nodes.push_back(filled(graph_, piece));
    return {graph_.node(Kind::concatenate, nodes, size), size};
  }

  // Each has that many rows, which are joined.
  Value side_by_side(const Values& given, Size rows) {
    const Value whole = concatenate(given);
    const auto is_whole = [&](Value x) { return x.size == whole.size; };
    if (rows == 1 || whole.is_uniform() || std::any_of(given.begin(), given.end(), is_whole))
      return whole;
    if (!whole.node->is_known() && whole.size > std::max(kLongestTable, 2 * kLanes * rows))
      return std::accumulate(given.begin(), given.end(), Value{}, [&](Value a, Value b) {
        if (!a.size || !b.size) return a.size ? a : b;
        const Nodes args{filled(graph_, a), filled(graph_, b)};
        return value_of(
            graph_.node(Kind::beside, args, a.size + b.size, {rows, a.size / rows, b.size / rows}));
      });
    Words indices;
    for (Size row = 0; row < rows; ++row) {
      Size start = 0;
      for (const Value& x : given) {
        for (Size k = 0, n = x.size / rows; k < n; ++k) indices.push_back(start + row * n + k);
        start += x.size;
      }
    }
    require(Size(indices.size()) == whole.size && whole.size, "rows of other lengths are joined");
    return gather(whole, graph_.library.of(std::move(indices)));
  }

  // Each row moves on by `shift`, and is cut or filled to that width.
  Value padded(Value x, Node* fill, Size rows, Size shift, Size width) {
    const Size old = x.size / rows, first = std::clamp<Size>(shift, 0, width);
    const Size kept = std::clamp(shift + old, first, width) - first;
    if (!kept) return {fill, rows * width};
    const Value middle = strided(x, first - shift, {{rows, old}, {kept, 1}});
    return side_by_side({{fill, rows * first}, middle, {fill, rows * (width - first - kept)}},
                        rows);
  }

 protected:
  // first[second].
  Numbers* composed(Numbers* first, Numbers* second) {
    Numbers*& found = compositions_[{first, second}];
    const auto index = [=](Size k) { return second->words[k]; };
    return found ? found : found = graph_.library.taken(*first, second->size, index);
  }

  Graph& graph_;

 private:
  static constexpr Size kLongestTable = 200;  // a longer copy goes by strides

  void append(Values& pieces, Value x) {
    if (!x.size) return;
    if (pieces.empty()) return pieces.push_back(x);
    Value& last = pieces.back();
    const auto is_slice = [](Value v) {
      return v.node->kind == Kind::slice && v.node->size == v.size;
    };
    if (x.node->is_scalar() && last.node == x.node) {
      last.size += x.size;
    } else if (is_slice(last) && is_slice(x) && last.node->args[0] == x.node->args[0] &&
               last.node->number(0) + last.size == x.node->number(0)) {
      last = slice(value_of(x.node->args[0]), last.node->number(0), last.size + x.size);
    } else {
      pieces.push_back(x);
    }
  }

  Numbers* offsets(Size offset, const Axes& axes, Size size) {
    require(size < Size(1) << 31, "the problem needs more than the engine's 16 GiB");
    Words all(size, offset);
    Size done = 1;
    for (auto axis = axes.rbegin(); axis != axes.rend(); done *= axis++->length)
      for (Size k = done; k < done * axis->length; ++k) all[k] = all[k - done] + axis->stride;
    return graph_.library.of(std::move(all));
  }

  Axes merged_;
  std::map<std::pair<Numbers*, Numbers*>, Numbers*> compositions_;
};

}  // namespace engine::linker
