// Arrays whose numbers are known when linking. Equal ones are kept once.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <deque>
#include <string_view>
#include <unordered_map>

#include "../words.h"

namespace engine::linker {

struct Node;
using Reals = std::vector<double>;

// They are words if they can be, as indices and truth values are.
struct Numbers {
  const Word* words = nullptr;
  const double* reals = nullptr;
  Size size = 0;
  Word least = 0, most = 0;  // of words
  bool is_range = false, is_uniform = false;
  Node* node = nullptr;  // the constant that holds them
  Word offset = 0;       // in the program

  double operator[](Size k) const { return words ? words[k] : reals[k]; }
  Span<Word> all() const { return {words, words + size}; }
  std::string_view bytes() const {
    if (words) return {reinterpret_cast<const char*>(words), size * sizeof(Word)};
    return {reinterpret_cast<const char*>(reals), size * sizeof(double)};
  }
};

inline bool is_word(double x) { return !std::signbit(x) && x < 0x1p32 && Word(x) == x; }

inline std::uint64_t bits_of(double x) {
  std::uint64_t word;
  return std::memcpy(&word, &x, sizeof x), word;
}

// No array may be empty.
class Library {
 public:
  // These two borrow the array.
  Numbers* of(const Word* words, Size size) {
    Numbers numbers{words, nullptr, size, *words, *words};
    Word strays = 0;
    for (Size k = 0; k < size; ++k) {
      numbers.least = std::min(numbers.least, words[k]);
      numbers.most = std::max(numbers.most, words[k]);
      strays |= words[k] - *words - Word(k);
    }
    numbers.is_range = !strays && numbers.least == *words;
    numbers.is_uniform = numbers.least == numbers.most;
    return interned(numbers);
  }

  Numbers* of(const double* reals, Size size) {
    if (std::all_of(reals, reals + size, is_word)) return of(Words(reals, reals + size));
    Numbers numbers{nullptr, reals, size};
    numbers.is_uniform = !std::memcmp(reals, reals + 1, (size - 1) * sizeof(double));
    return interned(numbers);
  }

  Numbers* of(Words words) {
    Numbers* found = of(words.data(), words.size());
    if (found->words == words.data()) words_.push_back(std::move(words));
    return found;
  }

  Numbers* of(Reals reals) {
    Numbers* found = of(reals.data(), reals.size());
    if (found->reals == reals.data()) reals_.push_back(std::move(reals));
    return found;
  }

  // get(0) to get(size - 1).
  template <class F>
  Numbers* made(Size size, const F& get) {
    require(size < Size(1) << 31, "the problem needs more than the engine's 16 GiB");
    std::vector<decltype(get(0))> values(size);
    for (Size k = 0; k < size; ++k) values[k] = get(k);
    return of(std::move(values));
  }

  // Those of `from` at index(0) to index(size - 1).
  template <class F>
  Numbers* taken(const Numbers& from, Size size, const F& index) {
    if (from.words) return made(size, [&](Size k) { return from.words[index(k)]; });
    return made(size, [&](Size k) { return from.reals[index(k)]; });
  }

 private:
  Numbers* interned(const Numbers& numbers) {
    constexpr Size kSamples = 16;
    std::uint64_t hash = numbers.size * 31 + numbers.most;
    for (Size k = 0; k < numbers.size; k += 1 + numbers.size / kSamples)
      hash = (hash ^ bits_of(numbers[k]) >> 20) * 0x9e3779b97f4a7c15;
    for (auto [each, end] = known_.equal_range(hash); each != end; ++each)
      if (each->second.size == numbers.size && each->second.bytes() == numbers.bytes())
        return &each->second;
    return &known_.emplace(hash, numbers)->second;
  }

  std::unordered_multimap<std::uint64_t, Numbers> known_;
  std::vector<Words> words_;
  std::vector<Reals> reals_;
};

}  // namespace engine::linker
