// The long diagonals of a sparse matrix, such as its bounds. Their products need no indices.
#pragma once

#include "numbers.h"

namespace engine::linker {

struct Bands {
  // Its entries lie that far apart among the matrix's.
  struct Band {
    Size row, col, entry, stride, count;
  };

  std::vector<Band> all;
  // The other entries, if any. Their rows lie from `first` to `last`, and count from there. If
  // they are all of the matrix, no table lists them.
  Numbers *rows, *cols, *entries = nullptr;
  Size first = 0, last;
  std::vector<Size> cuts;  // of the rows, wherever a band or the others begin or end

  Bands(Library& library, Numbers* given_rows, Numbers* given_cols, Size height)
      : rows(given_rows), cols(given_cols), last(height), cuts{0, height} {
    find(rows->words, cols->words, rows->size);
    if (!are_worth_their_passes(height)) all.clear();
    if (all.empty()) return;
    keep_the_others(library);
    cuts = with_ends({0, first, last, height});
  }

 private:
  static constexpr Size kShortest = 64, kMost = 8, kLeastShare = 4, kLeastPass = 256, kWidest = 4;

  std::vector<Size> with_ends(std::vector<Size> places) const {
    for (const Band& band : all) places.insert(places.end(), {band.row, band.row + band.count});
    std::sort(places.begin(), places.end());
    return {places.begin(), std::unique(places.begin(), places.end())};
  }

  // Between two cuts each band is a pass, which takes time to link and to run. All of them also
  // cost one over the rows.
  bool are_worth_their_passes(Size height) const {
    const std::vector<Size> ends = with_ends({});
    Size covered = 0, passes = 0;
    for (const Band& band : all) {
      covered += band.count;
      for (const Size end : ends) passes += end >= band.row && end < band.row + band.count;
    }
    return covered >= std::max(height / kLeastShare, passes * kLeastPass);
  }

  void find(const Word* row, const Word* col, Size size) {
    std::vector<bool> is_taken(size);
    for (Size stride = 1; stride <= kWidest; ++stride) {
      const auto follows = [&](Size k) {
        const Size next = k + stride;
        return next < size && row[next] == row[k] + 1 && col[next] == col[k] + 1 && !is_taken[next];
      };
      for (Size start = 0; start < stride; ++start)
        for (Size k = start, count; k < size; k += count * stride) {
          for (count = 1; follows(k + (count - 1) * stride) && !is_taken[k];) ++count;
          if (count < kShortest) continue;
          all.push_back({row[k], col[k], k, stride, count});
          for (Size i = 0; i < count; ++i) is_taken[k + i * stride] = true;
        }
    }
    std::stable_sort(all.begin(), all.end(), [](Band a, Band b) { return a.count > b.count; });
    all.resize(std::min<Size>(all.size(), kMost));
  }

  void keep_the_others(Library& library) {
    std::vector<bool> is_taken(rows->size);
    for (const Band& band : all)
      for (Size i = 0; i < band.count; ++i) is_taken[band.entry + i * band.stride] = true;
    Words others;
    first = std::exchange(last, 0);
    for (Size k = 0; k < rows->size; ++k) {
      if (is_taken[k]) continue;
      const Size row = rows->words[k];
      others.push_back(k), first = std::min(first, row), last = std::max(last, row + 1);
    }
    if (others.empty()) return rows = nullptr, void(first = 0);
    const Size count = others.size();
    rows = library.made(count, [&](Size k) { return Word(rows->words[others[k]] - first); });
    cols = library.made(count, [&](Size k) { return cols->words[others[k]]; });
    entries = library.of(std::move(others));
  }
};

}  // namespace engine::linker
