// Dense matrix products.
#pragma once

#include "machine.h"

namespace engine {

template <class T>
struct Matrix {
  T* data;
  Size down, across;  // the strides

  INLINE T& operator()(Size i, Size j) const { return data[i * down + j * across]; }
  Matrix from(Size i, Size j) const { return {&(*this)(i, j), down, across}; }
  Matrix transposed() const { return {data, across, down}; }
};

// The accumulators of a tile fill most of the registers.
constexpr Size kTileRows = 4, kTileColumns = kParts == 1 ? 3 : 1;

// C = A B on one tile, whose sums stay in registers.
template <Size rows, Size columns, class A, class B, class T>
INLINE void tile(Size depth, Matrix<const A> a, Matrix<const B> b, Matrix<T> c) {
  T sums[rows][columns];
  UNROLLED for (Size e = 0; e < rows * columns; ++e) sums[e / columns][e % columns] = 0;
  for (Size k = 0; k < depth; ++k) UNROLLED for (Size e = 0; e < rows * columns; ++e) {
      T& sum = sums[e / columns][e % columns];
      sum = add_product(sum, a(e / columns, k), b(k, e % columns));
    }
  UNROLLED for (Size e = 0; e < rows * columns; ++e) {
    c(e / columns, e % columns) = sums[e / columns][e % columns];
  }
}

// For any strides and types. With `upper`, entries below the diagonal may be left out.
template <class A, class B, class T>
void by_tiles(Size m, Size n, Size depth, Matrix<const A> a, Matrix<const B> b, Matrix<T> c,
              bool upper) {
  const auto rows_from = [&](auto rows, Size i) {
    Size j = upper ? i : 0;
    // One row needs more sums under way, or each waits for its last term.
    if constexpr (rows == 1)
      for (; j + 2 * kTileColumns <= n; j += 2 * kTileColumns)
        tile<1, 2 * kTileColumns>(depth, a.from(i, 0), b.from(0, j), c.from(i, j));
    for (; j + kTileColumns <= n; j += kTileColumns)
      tile<rows, kTileColumns>(depth, a.from(i, 0), b.from(0, j), c.from(i, j));
    for (; j < n; ++j) tile<rows, 1>(depth, a.from(i, 0), b.from(0, j), c.from(i, j));
  };
  Size i = 0;
  // So does one column.
  for (constexpr Size kTall = 10 / kParts; n == 1 && i + kTall <= m; i += kTall)
    tile<kTall, 1>(depth, a.from(i, 0), b, c.from(i, 0));
  for (; i + kTileRows <= m; i += kTileRows)
    rows_from(std::integral_constant<Size, kTileRows>(), i);
  if (i + 2 <= m) rows_from(std::integral_constant<Size, 2>(), i), i += 2;
  if (i < m) rows_from(std::integral_constant<Size, 1>(), i);
}

// As `tile`, with vectors along the rows of B and C, of which `width` entries are wanted.
template <Size rows, Size packs>
INLINE void row_tile(Size width, Size depth, Matrix<const double> a, Matrix<const double> b,
                     Matrix<double> c, double sign) {
  // One row is summed in several runs, or each term would wait for the last.
  constexpr Size kRuns = rows > 1 ? 1 : std::clamp<Size>(8 / (packs * kParts), 1, 4);
  Pack sums[kRuns * rows][packs];
  UNROLLED for (Size e = 0; e < kRuns * rows * packs; ++e) sums[e / packs][e % packs] = 0;
  const auto add_term = [&](Size k, Size run) __attribute__((always_inline)) {
    UNROLLED for (Size j = 0; j < packs; ++j) {
      const Pack row = load(b.data + k * b.down + j * kLanes);
      UNROLLED for (Size i = 0; i < rows; ++i) {
        sums[run + i][j] = add_product(sums[run + i][j], a(i, k), row);
      }
    }
  };
  Size k = 0;
  for (; k + kRuns <= depth; k += kRuns) UNROLLED for (Size r = 0; r < kRuns; ++r) {
      add_term(k + r, r);
    }
  UNROLLED for (Size r = 0; r + 1 < kRuns; ++r) if (k + r < depth) add_term(k + r, r);
  UNROLLED for (Size e = 0; e < rows * packs; ++e) {
    double* to = c.data + e / packs * c.down + e % packs * kLanes;
    const Size count = e % packs == packs - 1 ? width - (packs - 1) * kLanes : kLanes;
    Pack sum = sums[e / packs][e % packs];
    UNROLLED for (Size r = 1; r < kRuns; ++r) sum += sums[r][e];
    if (count == kLanes && !sign)
      store(to, sum);
    else
      store_first(count, to, sign ? add_product(load_first(count, to), sign, sum) : sum);
  }
}

template <Size rows, Size packs>
INLINE void row_tiles(Size n, Size depth, Matrix<const double> a, Matrix<const double> b,
                      Matrix<double> c, double sign) {
  Size j = 0;
  for (; n - j > (packs - 1) * kLanes; j += packs * kLanes)
    row_tile<rows, packs>(std::min(n - j, packs * kLanes), depth, a, b.from(0, j), c.from(0, j),
                          sign);
  if constexpr (packs > 1)
    if (j < n) row_tiles<rows, packs - 1>(n - j, depth, a, b.from(0, j), c.from(0, j), sign);
}

// C = A B, or with a `sign` C += sign A B, for B and C with contiguous rows. Unlike BLAS it packs
// nothing, which suits narrow ones.
inline void by_rows(Size m, Size n, Size depth, Matrix<const double> a, Matrix<const double> b,
                    Matrix<double> c, bool upper, double sign = 0) {
  constexpr Size kDepth = 96;
  for (Size k = 0; k < depth; k += kDepth, sign += !sign) {
    const Size count = std::min(kDepth, depth - k);
    for (Size i = 0; i < m;) {
      const Size j = upper ? i / kLanes * kLanes : 0;
      if (i + kTileRows <= m) {
        row_tiles<kTileRows, kTileColumns>(n - j, count, a.from(i, k), b.from(k, j), c.from(i, j),
                                           sign);
        i += kTileRows;
      } else {
        row_tiles<1, kTileColumns + 1>(n - j, count, a.from(i, k), b.from(k, j), c.from(i, j),
                                       sign);
        ++i;
      }
    }
  }
}

// C = alpha A B + beta C, where one stride of each is 1, and C has contiguous rows.
inline void by_blas(int m, int n, int depth, double alpha, Matrix<const double> a,
                    Matrix<const double> b, double beta, Matrix<double> c) {
  const int lda = std::max(a.down, a.across), ldb = std::max(b.down, b.across), ldc = c.down;
  host.dgemm(b.across == 1 ? "N" : "T", a.across == 1 ? "N" : "T", &n, &m, &depth, &alpha, b.data,
             &ldb, a.data, &lda, &beta, c.data, &ldc);
}

inline bool suits_blas(Matrix<const double> a, Size rows, Size columns) {
  return (a.across == 1 && a.down >= columns) || (a.down == 1 && a.across >= rows);
}

// The products of x with as many rows as a vector has lanes.
template <class Row>
INLINE Vec dots_with(Size depth, const Row& row, const double* x) {
  const Size whole = depth / kLanes * kLanes, rest = depth - whole;
  Pack sums[kStep];
  UNROLLED for (Size r = 0; r < kStep; ++r) sums[r] = 0;
  for (Size k = 0; k < whole; k += kLanes) {
    const Pack part = load(x + k);
    UNROLLED for (Size r = 0; r < kStep; ++r) sums[r] =
        add_product(sums[r], part, load(row(r) + k));
  }
  if (rest) {
    const Pack part = first_of(rest, load(x + whole), 0);
    UNROLLED for (Size r = 0; r < kStep; ++r) {
      sums[r] = add_product(sums[r], part, load_first(rest, row(r) + whole));
    }
  }
  Vec folded[kStep];
  UNROLLED for (Size r = 0; r < kStep; ++r) {
    folded[r] = sums[r].part[0];
    UNROLLED for (Size k = 1; k < kParts; ++k) folded[r] += sums[r].part[k];
  }
  return xsimd::haddp(folded);
}

// y = A x, for contiguous rows. It may write on to a multiple of eight.
inline void by_dots(Size m, Size depth, Matrix<const double> a, const double* x, double* y) {
  Size i = 0;
  for (; i + kStep <= m; i += kStep)
    dots_with(depth, [=](Size r) { return &a(i + r, 0); }, x).store_unaligned(y + i);
  if (i + kStep / 4 < m)
    return dots_with(
               depth, [=](Size r) { return &a(std::min(i + r, m - 1), 0); }, x)
        .store_unaligned(y + i);
  for (; i < m; ++i) y[i] = dot(depth, &a(i, 0), x);
}

// y = x'B, for contiguous rows. It writes on to a multiple of eight.
template <Size packs = 8 / kParts>
INLINE void by_terms(Size n, Size depth, Matrix<const double> x, Matrix<const double> b,
                     double* y) {
  Size j = 0;
  for (; n - j > (packs - 1) * kLanes; j += packs * kLanes)
    row_tile<1, packs>(packs * kLanes, depth, x, b.from(0, j), {y + j, 0, 1}, 0);
  if constexpr (packs > 1)
    if (j < n) by_terms<packs - 1>(n - j, depth, x, b.from(0, j), y + j);
}

// A long sum of small products, in a few parts that threads can share.
inline void by_depths(Team& team, Size m, Size n, Size depth, Matrix<const double> a,
                      Matrix<const double> b, double* c, bool upper) {
  const Size work = m * n * depth / (m == 1 ? 2 : 8);
  if (work < 120000) return by_rows(m, n, depth, a, b, {c, n, 1}, upper);
  const Size parts = std::min({work / 60000, Size(m == 1 ? 16 : 4), (depth + 15) / 16});
  const Size size = (m * n + kLanes - 1) / kLanes * kLanes;
  double* const sums = scratch.reserve(parts * size);
  team.share(parts, [=](Size k) {
    const Size first = depth * k / parts, count = depth * (k + 1) / parts - first;
    clear(m * n, k ? sums + k * size : c);
    by_rows(m, n, count, a.from(0, first), b.from(first, 0), {k ? sums + k * size : c, n, 1}, upper,
            1);
  });
  for (Size k = 1; k < parts; ++k) subtract(m * n, -1, sums + k * size, c);
}

// C = A B, with C contiguous.
inline void product(Team& team, Size m, Size n, Size depth, Matrix<const double> a,
                    Matrix<const double> b, double* to, bool upper) {
  constexpr Size kNarrow = 160, kBlock = 192;
  const Matrix<double> c{to, n, 1};
  if (m == 1 && b.down == 1 && a.across == 1 && depth > 2)
    return in_pieces(team, n, n * depth / 2, kLanes, [=](Size first, Size last) {
      const Size whole = (last - first) / kLanes * kLanes, rest = last - first - whole;
      double sums[kLanes];
      by_dots(whole, depth, b.transposed().from(first, 0), a.data, to + first);
      by_dots(rest, depth, b.transposed().from(first + whole, 0), a.data, sums);
      std::copy_n(sums, rest, to + first + whole);
    });
  if (b.across == 1 && (m == 1 || std::max(m, n) <= kNarrow))
    return by_depths(team, m, n, depth, a, b, to, upper);
  if (m == 1 || m * n * depth < 200 || !suits_blas(a, m, depth) || !suits_blas(b, depth, n))
    return by_tiles(m, n, depth, a, b, c, upper);
  const Size down = (m + kBlock - 1) / kBlock, across = (n + kBlock - 1) / kBlock;
  team.share(down * across, [=](Size k) {
    const Size row = k / across, column = k % across;
    const Size i = m * row / down, j = n * column / across;
    if (upper && column < row) return;
    by_blas(m * (row + 1) / down - i, n * (column + 1) / across - j, depth, 1, a.from(i, 0),
            b.from(0, j), 0, c.from(i, j));
  });
}

template <class A, class B>
void product(Team&, Size m, Size n, Size depth, Matrix<const A> a, Matrix<const B> b, Pack* to,
             bool upper) {
  if (m == 1)
    return by_tiles(n, m, depth, b.transposed(), a.transposed(), Matrix<Pack>{to, 1, 1}, false);
  by_tiles(m, n, depth, a, b, Matrix<Pack>{to, n, 1}, upper);
}

// Copies the upper triangle to the lower, in strips for the cache.
template <class T>
void mirror(Size n, T* c) {
  for (Size first = 0; first < n; first += 16)
    for (Size i = first; i < n; ++i)
      for (Size j = first; j < i && j < first + 16; ++j) c[i * n + j] = c[j * n + i];
}

template <class A, class B, class T>
__attribute__((noinline)) void matrix_product_of(Operands o) {
  T* c = o.array<T>();
  const A* a = o.array<A>();
  const B* b = o.array<B>();
  a += o.number(), b += o.number();
  const Size count = o.number(), m = o.number(), n = o.number(), depth = o.number();
  Size strides[6];
  for (Size& stride : strides) stride = o.signed_number();
  const bool symmetric = o.number();
  const auto some = [&](Team& team, Size first, Size last) {
    for (Size k = first; k < last; ++k) {
      product(team, m, n, depth, Matrix<const A>{a + k * strides[0], strides[1], strides[2]},
              Matrix<const B>{b + k * strides[3], strides[4], strides[5]}, c + k * m * n,
              symmetric);
      if (symmetric) mirror(n, c + k * m * n);
    }
  };
  // For a tiny product, choosing among the kernels would take longer than any of them.
  if constexpr (kIsSingle<T>)
    if (strides[5] == 1 && n <= kLanes && m * depth <= kLanes * kLanes) {
      return in_pieces(
          o.machine.team, count, count * m * (4 + depth), 1, [=](Size first, Size last) {
            for (Size k = first; k < last; ++k)
              for (Size i = 0; i < m; ++i) {
                const double *row = a + k * strides[0] + i * strides[1],
                             *right = b + k * strides[3];
                Pack sum = 0;
                for (Size d = 0; d < depth; ++d)
                  sum = add_product(sum, row[d * strides[2]], load(right + d * strides[4]));
                double* const to = c + (k * m + i) * n;
                to + kLanes <= c + last * m * n ? store(to, sum) : store_first(n, to, sum);
              }
          });
    }
  if (count < 4) return some(o.machine.team, 0, count);
  in_pieces(o.machine.team, count, count * m * n * (4 + depth / 8), 1, [&](Size first, Size last) {
    Team alone(1);
    some(alone, first, last);
  });
}

// Of one vector and one small matrix, which is the commonest case. Says whether it was that.
INLINE bool vector_product(Operands o) {
  constexpr Size kSmall = 16000;  // entries, which one thread takes
  double* const y = o.array<double>();
  const double *x = o.array<double>(), *b = o.array<double>();
  x += o.number(), b += o.number();
  const Size count = o.number(), m = o.number(), n = o.number(), depth = o.number();
  const auto stride = [&](Size k) -> Size { return std::int32_t(o.next[k]); };
  const Size step = stride(2), down = stride(4), across = stride(5);
  if (count * m > 1 || n == 1 || n * depth > kSmall || step != 1) return false;
  if (across == 1) return by_terms(n, depth, {x, 0, 1}, {b, down, 1}, y), true;
  return down == 1 && (by_dots(n, depth, {b, across, 1}, x, y), true);
}

// All lanes may share one of the two factors.
template <class T>
void matrix_product(Operands o) {
  if (kIsSingle<T> && vector_product(o)) return;
  const Size shared = o.end()[-1];
  if (shared == 1) return matrix_product_of<double, T, T>(o);
  shared == 2 ? matrix_product_of<T, double, T>(o) : matrix_product_of<T, T, T>(o);
}

}  // namespace engine
