// Eigenvalues of tiny symmetric matrices by Jacobi's rotations, eight matrices at a time. For such
// a matrix, a call of LAPACK costs far more than its arithmetic.
#pragma once

#include "vectors.h"

namespace engine {

class Jacobi {
 public:
  static constexpr Size kLargest = 8;

  // entry(i) gives that entry of each matrix. The lower triangle counts, by columns.
  template <class F>
  Jacobi(Size n, bool has_vectors, const F& entry) : n(n), rows(has_vectors ? n : 0) {
    for (Size j = 0; j < n; ++j)
      for (Size i = j; i < n; ++i) scale = maximum(scale, size_of(a[i][j] = entry(j * n + i)));
    for (Size j = 0; j < n; ++j)
      for (Size i = j; i < n; ++i) a[j][i] = a[i][j] /= scale, v[j][i] = v[i][j] = double(i == j);
    for (Size sweeps = 0, is_moving = true; is_moving && sweeps < kMostSweeps; ++sweeps) {
      is_moving = false;
      for (Size p = 0; p < n; ++p)
        for (Size q = p + 1; q < n; ++q) is_moving |= rotate(p, q);
    }
    for (Size last = n; last > 1; --last)
      for (Size p = 0; p + 1 < last; ++p) put_in_order(p, p + 1);
  }

  // The rising eigenvalues, and then the vectors. All are NaN unless the matrix was finite.
  Pack result(Size i) const {
    return i < n ? a[i][i] * scale : v[i / n - 1][i % n] + (scale - scale);
  }

 private:
  static constexpr Size kMostSweeps = 30;  // they converge quadratically, in six or so

  // A lane whose entry is negligible stays exactly as it is, so that no lane depends on another.
  bool rotate(Size p, Size q) {
    constexpr double kNegligible = 0x1p-108, kTiny = 0x1p-200;  // for the square of an entry
    const Pack off = a[p][q], half = (a[q][q] - a[p][p]) * 0.5;
    const Pack least = size_of(a[p][p] * a[q][q]) * kNegligible + kTiny;
    const Pack turns = by_parts([](Vec x, Vec y) { return xsimd::select(x > y, Vec(1), Vec(0)); },
                                off * off, least);
    if (!lanes_equal(turns, 1)) return false;
    const auto root = [](const Pack& x) {
      return by_parts([](Vec y) { return xsimd::sqrt(y); }, x);
    };
    const Pack t = turns * off /
                   with_sign(size_of(half) + root(half * half + off * off + kTiny * kTiny), half);
    const Pack c = 1 / root(1 + t * t), s = t * c;
    const auto turn = [&](Pack& x, Pack& y) __attribute__((always_inline)) {
      const Pack old = x;
      x = c * old - s * y, y = s * old + c * y;
    };
    for (Size k = 0; k < n; ++k)
      if (k != p && k != q) turn(a[p][k], a[q][k]), a[k][p] = a[p][k], a[k][q] = a[q][k];
    for (Size k = 0; k < rows; ++k) turn(v[p][k], v[q][k]);
    a[p][p] -= t * off, a[q][q] += t * off, a[p][q] = a[q][p] = off - turns * off;
    return true;
  }

  void put_in_order(Size p, Size q) {
    const Pack fall = a[p][p] - a[q][q];
    const auto exchange = [&](Pack& x, Pack& y) {
      const auto choose = [](Vec d, Vec kept, Vec other) {
        return xsimd::select(d > 0., other, kept);
      };
      const Pack old = x;
      x = by_parts(choose, fall, old, y), y = by_parts(choose, fall, y, old);
    };
    exchange(a[p][p], a[q][q]);
    for (Size k = 0; k < rows; ++k) exchange(v[p][k], v[q][k]);
  }

  const Size n, rows;
  Pack scale = std::numeric_limits<double>::min();
  Pack a[kLargest][kLargest], v[kLargest][kLargest];  // each vector is a row
};

}  // namespace engine
