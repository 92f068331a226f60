// The words of a program, and what is made of them when it is loaded.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <new>
#include <numeric>
#include <utility>
#include <vector>

namespace engine {

using Size = std::ptrdiff_t;
using Word = std::uint32_t;
using Words = std::vector<Word>;

constexpr Size kLanes = 8;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

inline Size padded_to_lanes(Size size) { return (size + kLanes - 1) / kLanes * kLanes; }

// A dense trailing block of a greater order is first tried without exchanges of rows.
constexpr Size kLargeTop = 500;

struct Refusal {
  const char* reason;  // it completes "the engine refuses this program, since ..."
};

inline void require(bool holds, const char* otherwise) {
  if (!holds) throw Refusal{otherwise};
}

// Null, or why `f` was refused. The text is empty if memory ran out.
template <class F>
const char* attempt(const F& f) try {
  return f(), nullptr;
} catch (const Refusal& refusal) {
  return refusal.reason;
} catch (const std::bad_alloc&) {
  return "";
}

template <class T>
struct Span {
  const T *first = nullptr, *last = nullptr;

  const T* begin() const { return first; }
  const T* end() const { return last; }
  Size size() const { return last - first; }
};

struct Range {
  Word first = 0, last = 0;

  Size size() const { return last - first; }
  template <class T>
  Span<T> of(const std::vector<T>& all) const {
    return {all.data() + first, all.data() + last};
  }
};

// The numbers below `items`, sorted by their keys. One with a key beyond the last is left out.
class Buckets {
 public:
  template <class F>
  Buckets(Word keys, Word items, const F& key_of) : start_(Size(keys) + 1) {
    for (Word k = 0; k < items; ++k)
      if (const Word key = key_of(k); key < keys) ++start_[key];
    std::partial_sum(start_.begin(), start_.end(), start_.begin());
    sorted_.resize(start_.back());
    for (Word k = items; k--;)
      if (const Word key = key_of(k); key < keys) sorted_[--start_[key]] = k;
  }

  Span<Word> operator[](Word key) const { return Range{start_[key], start_[key + 1]}.of(sorted_); }

 private:
  Words start_, sorted_;
};

}  // namespace engine
