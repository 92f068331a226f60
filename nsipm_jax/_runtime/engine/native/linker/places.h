// Places for arrays in a thread's memory.
#pragma once

#include <algorithm>

#include "../words.h"

namespace engine::linker {

// A length is one, or a multiple of the lanes.
class Places {
 public:
  Size end;

  explicit Places(Size start) : end(start) {}

  Size take(Size size) {
    if (size >= kLong) return from_a_gap(size);
    std::vector<Size>& free = short_[size / kLanes];
    if (free.empty())
      for (const Size last = end + std::max(size, kLanes); end < last; end += size)
        free.push_back(end);
    const Size start = free.back();
    return free.pop_back(), start;
  }

  void give_back(Size start, Size size) {
    if (size < kLong) return short_[size / kLanes].push_back(start);
    Gap gap{start, start + size};
    auto next = std::lower_bound(gaps_.begin(), gaps_.end(), gap);
    if (next != gaps_.end() && next->first == gap.second)
      gap.second = next->second, next = gaps_.erase(next);
    if (next != gaps_.begin() && next[-1].second == start) {
      next[-1].second = gap.second;
    } else {
      gaps_.insert(next, gap);
    }
  }

 private:
  using Gap = std::pair<Size, Size>;  // its start and its end
  static constexpr Size kLong = 512;  // a shorter array's place serves only others of its length

  // The shortest that is long enough.
  Size from_a_gap(Size size) {
    const auto length = [](const Gap& gap) { return gap.second - gap.first; };
    auto best = gaps_.end();
    for (auto gap = gaps_.begin(); gap != gaps_.end(); ++gap)
      if (length(*gap) >= size && (best == gaps_.end() || length(*gap) < length(*best))) best = gap;
    if (best == gaps_.end()) {
      if (!gaps_.empty() && gaps_.back().second == end) end = gaps_.back().first, gaps_.pop_back();
      return std::exchange(end, end + size);
    }
    const Size start = std::exchange(best->first, best->first + size);
    if (!length(*best)) gaps_.erase(best);
    return start;
  }

  std::vector<Size> short_[kLong / kLanes];
  std::vector<Gap> gaps_;  // in order
};

}  // namespace engine::linker
