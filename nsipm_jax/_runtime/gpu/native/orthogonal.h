// Eigenvalues and singular values by Jacobi's rotations, and QR by Householder's reflections.
// Each needs the room in `spare` that calls.py gives it. What is not finite gives NaN.
#pragma once

#include "movement.h"

namespace engine {

constexpr int kMostSweeps = 40;  // they converge quadratically, in ten or so

struct Complex {
  double real, imaginary;

  INLINE Complex(double real = 0, double imaginary = 0) : real(real), imaginary(imaginary) {}
};
INLINE Complex operator+(Complex a, Complex b) {
  return {a.real + b.real, a.imaginary + b.imaginary};
}
INLINE Complex operator*(Complex a, double b) { return {a.real * b, a.imaginary * b}; }
INLINE Complex operator*(Complex a, Complex b) {
  return a * b.real + Complex(-a.imaginary, a.real) * b.imaginary;
}
INLINE Complex conjugate(Complex a) { return {a.real, -a.imaginary}; }
INLINE double conjugate(double a) { return a; }
INLINE double real(Complex a) { return a.real; }
INLINE double real(double a) { return a; }

// The rotation that makes a Hermitian matrix of order two diagonal, and that diagonal.
template <class T>
struct Rotation {
  double first, second, c = 1;
  T s = 0;
  bool turns;

  INLINE Rotation(double p, double q, T off, double negligible) : first(p), second(q) {
    const double square = real(off * conjugate(off)), half = (q - p) / 2;
    if (!(turns = square > fabs(p * q) * negligible + 0x1p-200)) return;
    const double over = 1 / copysign(fabs(half) + sqrt(half * half + square), half);
    c = 1 / sqrt(1 + square * over * over), s = off * (c * over);
    first -= square * over, second += square * over;
  }

  INLINE void turn(T& x, T& y, bool are_rows = false) const {
    const T old = x, sine = are_rows ? conjugate(s) : s;
    x = old * c + conjugate(sine) * y * -1.0, y = sine * old + y * c;
  }
};

// A round of a tournament, in which each of n columns meets each other once.
template <int n>
struct Round {
  static constexpr int kPairs = n / 2, kRounds = n - 1 + n % 2;
  int number;

  // f(matrix, pair, p, q, i) for each matrix, each pair of columns, and each i below `length`.
  template <class F>
  INLINE void each_pair(int count, int length, const F& f) const {
    each(count * kPairs * length, [&](int e) {
      const int pair = e / length, gap = pair % greater(kPairs, 1) + n % 2;
      const int p = (number + gap) % kRounds, q = gap ? (number + kRounds - gap) % kRounds : n - 1;
      f(pair / greater(kPairs, 1), pair, p, q, e % length);
    });
    wait();
  }
};

// Rounds of step(round, has_turned) until a whole sweep has turned nothing.
template <int n, class F>
INLINE void sweep(const F& step) {
  for (int sweeps = 0; sweeps < kMostSweeps; ++sweeps) {
    bool has_turned = false;
    ROLLED for (int r = 0; r < Round<n>::kRounds; ++r) step(Round<n>{r}, has_turned);
    if (!any(has_turned)) return;
  }
}

// Of the entries that size(k, i) gives. It is NaN unless all are finite.
template <int count, int n, class F>
INLINE void find_scales(double* scales, const F& size) {
  totals<Largest, count, n>(scales, [&](double total, int k, int i) {
    const double own = size(k, i);
    return maximum(total, maximum(own + (own - own), 0x1p-1022));
  });
}

// Each result is the rising eigenvalues, and then the vectors. The lower triangle counts.
template <class T, int count, int n>
INLINE void eigenvalues(double* to, const T* from, double* spare) {
  constexpr int kSize = n * n, kWanted = n + kSize * sizeof(T) / sizeof(double);
  double* const scales = spare;
  T *const a = reinterpret_cast<T*>(scales + count), *const v = a + count * kSize;
  auto* const rotations = reinterpret_cast<Rotation<T>*>(v + count * kSize);
  const auto given = [=](int k, int e) {
    const int i = e % n, j = e / n;
    const T entry = from[k * kSize + lesser(i, j) * n + greater(i, j)];
    return i > j ? entry : i < j ? conjugate(entry) : T(real(entry));
  };
  find_scales<count, kSize>(scales, [=](int k, int e) {
    const Complex entry = given(k, e);
    return maximum(fabs(entry.real), fabs(entry.imaginary));
  });
  each(count * kSize, [=](int e) {
    a[e] = given(e / kSize, e % kSize) * (1 / scales[e / kSize]),
    v[e] = double(e % kSize % (n + 1) == 0);
  });
  wait();
  sweep<n>([=](Round<n> round, bool& has_turned) {
    const auto at = [](T* all, int k, int i, int j) -> T& { return all[(k * n + j) * n + i]; };
    round.each_pair(count, 1, [&](int k, int pair, int p, int q, int) {
      rotations[pair] = {real(at(a, k, p, p)), real(at(a, k, q, q)), at(a, k, p, q), 0x1p-108};
      has_turned |= rotations[pair].turns;
    });
    round.each_pair(count, n, [=](int k, int pair, int p, int q, int i) {
      const Rotation<T> rotation = rotations[pair];
      rotation.turn(at(a, k, i, p), at(a, k, i, q)), rotation.turn(at(v, k, i, p), at(v, k, i, q));
    });
    round.each_pair(count, n, [=](int k, int pair, int p, int q, int j) {
      const Rotation<T> rotation = rotations[pair];
      if (j != p && j != q) return rotation.turn(at(a, k, p, j), at(a, k, q, j), true);
      at(a, k, p, j) = j == p ? rotation.first : 0, at(a, k, q, j) = j == q ? rotation.second : 0;
    });
  });
  each(count * n, [=](int e) {
    const int k = e / n;
    const auto value = [=](int i) { return real(a[k * kSize + i * (n + 1)]); };
    const int rank =
        rank_of(e % n, n, [=](int i, int j) { return 2 * compared(value(i), value(j)) < (i < j); });
    T* const vector = reinterpret_cast<T*>(to + k * kWanted + n) + rank * n;
    to[k * kWanted + rank] = value(e % n) * scales[k];
    for (int i = 0; i < n; ++i) vector[i] = v[e * n + i] * (scales[k] / scales[k]);
  });
  wait();
}

template <int count, int n>
INLINE void eigh(double* to, const double* from, double* spare) {
  eigenvalues<double, count, n>(to, from, spare);
}

template <int count, int n>
INLINE void hermitian_eigh(double* to, const double* from, double* spare) {
  eigenvalues<Complex, count, n>(to, reinterpret_cast<const Complex*>(from), spare);
}

// An m x n matrix as R, above the vectors of its reflections. Their first entries are ones.
template <int m, int n>
struct Reflections {
  static constexpr int kRank = lesser(m, n);
  double *a, *weights;

  INLINE void reflect(int j, double* x) const {
    double sum = x[j];
    for (int i = j + 1; i < m; ++i) sum = fma(a[j * m + i], x[i], sum);
    x[j] -= sum *= weights[j];
    for (int i = j + 1; i < m; ++i) x[i] = fnma(a[j * m + i], sum, x[i]);
  }

  INLINE void factor() const {
    ROLLED for (int j = 0; j < kRank; ++j) {
      double *const column = a + j * m, largest = 0x1p-1022, tail = 0;
      for (int i = j; i < m; ++i) largest = maximum(largest, fabs(column[i]));
      const double scale = 1 / largest;
      for (int i = j + 1; i < m; ++i) tail = fma(column[i] * scale, column[i] * scale, tail);
      const double head = agreed(column + j) * scale,
                   norm = -copysign(sqrt(head * head + tail), head);
      each(m - j, [=](int i) {
        if (!i) weights[j] = tail == 0 ? 0 : (norm - head) / norm;
        if (tail != 0) column[j + i] = i ? column[j + i] * scale / (head - norm) : norm * largest;
      });
      wait(), each(n - j - 1, [=](int c) { reflect(j, column + (c + 1) * m); }), wait();
    }
  }

  // By one thread.
  INLINE void column_of_q(int c, double* x) const {
    for (int i = 0; i < m; ++i) x[i] = i == c;
    for (int j = lesser(c, kRank - 1); j >= 0; --j) reflect(j, x);
  }
};

// Each result is Q with that many columns, then R with as many rows.
template <int count, int m, int n, int columns>
INLINE void qr(double* q, const double* from, double* spare) {
  const Reflections<m, n> found{spare + 1, spare + 1 + m * n};
  ROLLED for (int k = 0; k < count; ++k, from += m * n, q += (m + n) * columns) {
    find_scales<1, m * n>(spare, [=](int, int e) { return fabs(from[e]); });
    const double one = *spare / *spare;
    copy<m * n>(found.a, from), wait(), found.factor();
    each(columns, [=](int c) { found.column_of_q(c, q + c * m); }), wait();
    write<(m + n) * columns>(q, [=](int e) {
      const int i = (e - m * columns) % columns, j = (e - m * columns) / columns;
      return one * (j < 0 || i < 0 ? q[e] : i <= j ? found.a[j * m + i] : 0);
    });
  }
}

// Each result is the singular values, then U and V' with that many columns and rows. Rotations make
// the columns of the tall form orthogonal. Reflections give their directions, even if some are
// zero.
template <int count, int m, int n, int columns, int rows>
INLINE void svd(double* to, const double* from, double* spare) {
  constexpr bool kIsTall = m >= n;
  constexpr int kLong = greater(m, n), kShort = lesser(m, n), kBoth = kLong + kShort;
  // Each column of `g` has that of V below it.
  double *const g = spare + 1, *const norms = g + kBoth * kShort, *const u = norms + kShort;
  const Reflections<kLong, kShort> found{u + kLong * greater(columns, rows), norms};
  auto* const rotations = reinterpret_cast<Rotation<double>*>(found.a);
  const auto dot = [=](int p, int q) {
    double sum = 0;
    for (int i = 0; i < kLong; ++i) sum = fma(g[p * kBoth + i], g[q * kBoth + i], sum);
    return sum;
  };
  ROLLED for (int k = 0; k < count; ++k, from += m * n, to += kShort + m * columns + rows * n) {
    find_scales<1, m * n>(spare, [=](int, int e) { return fabs(from[e]); });
    const double scale = *spare, one = scale / scale;
    write<kBoth * kShort>(g, [=](int e) {
      const int i = e % kBoth, j = e / kBoth;
      return i >= kLong ? i - kLong == j : from[kIsTall ? j * m + i : i * m + j] / scale;
    });
    sweep<kShort>([=](Round<kShort> round, bool& has_turned) {
      round.each_pair(1, 1, [&](int, int pair, int p, int q, int) {
        rotations[pair] = {dot(p, p), dot(q, q), dot(p, q), kLong * 0x1p-104};
        has_turned |= rotations[pair].turns;
      });
      round.each_pair(1, kBoth, [=](int, int pair, int p, int q, int i) {
        rotations[pair].turn(g[p * kBoth + i], g[q * kBoth + i]);
      });
    });
    write<kShort>(norms, [=](int j) { return sqrt(dot(j, j)); });
    double *const left = to + kShort, *const right = left + m * columns;
    each(kShort, [=](int j) {
      const int rank = rank_of(
          j, kShort, [=](int a, int b) { return 2 * compared(norms[b], norms[a]) < (a < b); });
      to[rank] = norms[j] * scale;
      for (int i = 0; columns && i < kLong; ++i) found.a[rank * kLong + i] = g[j * kBoth + i];
      for (int i = 0; columns && i < kShort; ++i)
        (kIsTall ? right[i * rows + rank] : left[rank * m + i]) = g[j * kBoth + kLong + i] * one;
    });
    wait();
    if (!columns) continue;
    found.factor();
    each(kIsTall ? columns : rows, [=](int c) {
      const double sign = c < kShort ? copysign(1.0, found.a[c * kLong + c]) * one : one;
      found.column_of_q(c, u + c * kLong);
      for (int i = 0; i < kLong; ++i)
        (kIsTall ? left[c * m + i] : right[i * rows + c]) = u[c * kLong + i] * sign;
    });
    wait();
  }
}

}  // namespace engine
