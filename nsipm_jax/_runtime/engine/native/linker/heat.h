// Places for arrays on a GPU. Thousands of items share its caches, so each keeps its arrays close
// together, and the most used ones in the same few lines.
#pragma once

#include "nodes.h"

namespace engine::linker {

struct Parts {
  Size apart, end;  // of the memory, as the `Header` has them
};

// What the code for each item takes from the shared code lies from `first` on. The others come by
// their use for the room and the time that they take, each to the lowest place that is free.
inline Parts placed_by_heat(const Nodes& arrays, Size first, Size own) {
  constexpr Size kLine = 16, kSector = 4;  // of the caches, in doubles
  constexpr Size kWait = 64;               // any access costs as much as so many more entries
  const auto aligned = [](Size n, Size unit) { return (n + unit - 1) / unit * unit; };
  Nodes rest, placed;
  for (Node* node : arrays) {
    if (node->dies == kForever) continue;
    if (node->born >= own || node->dies < own) {
      rest.push_back(node);
    } else {
      node->place = aligned(first, node->size < kLine ? 1 : kLine);
      first = node->place + node->size;
    }
  }
  const auto worth = [](const Node* node) {
    return node->heat * (node->size + kWait) / (node->size + 1.0) /
           (node->dies - node->born + kWait);
  };
  std::stable_sort(rest.begin(), rest.end(), [&](Node* a, Node* b) { return worth(a) > worth(b); });
  const Size apart = aligned(first, kLine);
  Size end = apart;
  for (Node* node : rest) {
    Size place = apart;
    for (const Node* other : placed) {  // in the order of their places
      if (other->place >= place + node->size) break;
      if (other->born <= node->dies && node->born <= other->dies)
        place = std::max(place, aligned(other->place + other->size, node->size > 1 ? kSector : 1));
    }
    node->place = place, end = std::max(end, place + node->size);
    const auto is_lower = [](const Node* a, const Node* b) { return a->place < b->place; };
    placed.insert(std::upper_bound(placed.begin(), placed.end(), node, is_lower), node);
  }
  return {apart, aligned(end + kLanes, kLine)};
}

}  // namespace engine::linker
