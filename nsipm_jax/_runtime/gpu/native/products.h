// Dense matrix products.
#pragma once

#include "elementwise.h"

namespace engine {

struct Tile {
  int rows, columns;
};

// What one thread sums in its registers. It is as large as leaves no thread idle.
constexpr Tile tile_for(int count, int m, int n, Tile tile = {1, 1}) {
  constexpr int kLargest = 4;
  const bool may_widen = tile.columns < lesser(kLargest, n),
             may_deepen = tile.rows < lesser(kLargest, m);
  if (count * pieces(m, tile.rows) * pieces(n, tile.columns) <= kThreads ||
      !(may_widen || may_deepen))
    return tile;
  may_deepen && (tile.rows <= tile.columns || !may_widen) ? ++tile.rows : ++tile.columns;
  return tile_for(count, m, n, tile);
}

// Every entry adds its terms in the same order, so a symmetric product is exactly symmetric.
template <int count, int m, int n, int depth, int a_stack, int a_down, int a_along, int b_stack,
          int b_along, int b_across>
INLINE void matrix_product(double* c, const double* a, const double* b) {
  if constexpr (m == 1 && (b_across != 1 || 4 * count * n <= kThreads)) {
    totals<Sum, count * n, depth, b_along == 1 ? 4 : 1>(c, [=](double total, int e, int d) {
      return fma(a[e / n * a_stack + d * a_along],
                 b[e / n * b_stack + d * b_along + e % n * b_across], total);
    });
  } else {
    constexpr int kRows = tile_for(count, m, n).rows, kColumns = tile_for(count, m, n).columns;
    constexpr int kDown = pieces(m, kRows), kAcross = pieces(n, kColumns);
    constexpr int kAhead = lesser(depth, greater(24 / (kRows + kColumns), 2));
    each(count * kDown * kAcross, [=](unsigned e) {
      const int k = e / (kDown * kAcross), i = e / kAcross % kDown, j = e % kAcross;
      const double *rows[kRows], *columns[kColumns];
      UNROLLED for (int r = 0; r < kRows; ++r) rows[r] =
          a + k * a_stack + lesser(i + r * kDown, m - 1) * a_down;
      UNROLLED for (int s = 0; s < kColumns; ++s) columns[s] =
          b + k * b_stack + lesser(j + s * kAcross, n - 1) * b_across;
      double sums[kRows][kColumns] = {};
      const auto add = [&](int d) {
        UNROLLED for (int r = 0; r < kRows; ++r) UNROLLED for (int s = 0; s < kColumns; ++s) {
          sums[r][s] = fma(rows[r][d * a_along], columns[s][d * b_along], sums[r][s]);
        }
      };
      ROLLED for (int first = 0; first + kAhead <= depth; first += kAhead) {
        UNROLLED for (int d = 0; d < kAhead; ++d) add(first + d);
      }
      UNROLLED for (int d = depth / kAhead * kAhead; d < depth; ++d) add(d);
      UNROLLED for (int r = 0; r < kRows; ++r) UNROLLED for (int s = 0; s < kColumns; ++s) {
        if (const int row = i + r * kDown, column = j + s * kAcross; row < m && column < n)
          c[(k * m + row) * n + column] = sums[r][s];
      }
    });
    wait();
  }
}

}  // namespace engine
