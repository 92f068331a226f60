// Triangular factors and solves. Matrices are stored by columns.
#pragma once

#include "movement.h"

namespace engine {

// Every thread finds each pivot for itself, which saves a wait.
template <int count, int n>
INLINE void cholesky(double* a, const double* given) {
  ROLLED for (int k = 0; k < count; ++k, a += n * n, given += n * n) {
    bool is_definite = true;
    ROLLED for (int j = 0; j < n; ++j, wait()) {
      ROLLED for (int first = 0; first < n; first += kThreads) {
        const int i = first + thread(), row = lesser(greater(i, j), n - 1);
        double pivot = given[j * n + j], entry = given[j * n + row];
        PARTLY_UNROLLED for (int c = 0; c < j; ++c) {
          const double weight = a[c * n + j];
          pivot = fnma(weight, weight, pivot), entry = fnma(weight, a[c * n + row], entry);
        }
        is_definite &= pivot > 0;
        if (i < n) a[j * n + i] = i < j ? 0 : entry * inverse_root(pivot);
      }
    }
    if (!is_definite) write<n * n>(a, [](int) { return kNan; });
  }
}

// The first of the largest entries from row j on. Each warp finds it for itself.
template <int n>
INLINE int pivot_row(const double* column, int j) {
  double largest = -1;
  int row = j;
  for (int i = j + thread() % kWarp; i < n; i += kWarp)
    if (fabs(column[i]) > largest) largest = fabs(column[i]), row = i;
  UNROLLED for (int gap = kWarp / 2; gap; gap /= 2) {
    const double size = __shfl_xor_sync(kWholeWarp, largest, gap);
    const int other = __shfl_xor_sync(kWholeWarp, row, gap);
    if (size > largest || (size == largest && other < row)) largest = size, row = other;
  }
  return row;
}

INLINE void exchange(double& a, double& b) {
  const double old = a;
  a = b, b = old;
}

// In place. Row j came from row order[j], and was exchanged with row swaps[j] if those are wanted.
template <int n>
INLINE void lu_of(double* a, double* order, double* swaps) {
  constexpr int kDown = lesser(power_within(2 * n - 1), kThreads), kAcross = kThreads / kDown;
  write<n>(order, [](int i) { return double(i); });
  ROLLED for (int j = 0; j < n; ++j, wait()) {
    const int row = pivot_row<n>(a + j * n, j);
    const double pivot = agreed(a + j * n + row), over = pivot == 0 ? 1 : quotient(1, pivot);
    if (swaps && !thread()) swaps[j] = row;
    each(n + 1, [=](int c) {
      double* const column = c < n ? a + c * n : order;
      exchange(column[j], column[row]);
    });
    wait(), each(n - j - 1, [=](int i) { a[j * n + j + 1 + i] *= over; }), wait();
    ROLLED for (int i = j + 1 + thread() % kDown; i < n; i += kDown) {
      const double weight = a[j * n + i];
      for (int c = j + 1 + thread() / kDown; c < n; c += kAcross)
        a[c * n + i] = fnma(weight, a[c * n + j], a[c * n + i]);
    }
  }
}

template <int count, int n>
INLINE void lu(double* to, const double* given) {
  ROLLED for (int k = 0; k < count; ++k, to += n * (n + 2), given += n * n) {
    copy<n * n>(to, given), wait(), lu_of<n>(to, to + n * n + n, to + n * n);
  }
}

// A triangle and its unknowns, turned so that it is a lower one.
template <int n, bool by_rows, bool lower, bool unit>
struct Triangle {
  const double* a;

  static INLINE int place(int i) { return lower ? i : n - 1 - i; }
  INLINE double operator()(int i, int j) const {
    return a[by_rows ? place(i) * n + place(j) : place(j) * n + place(i)];
  }
  INLINE double over(int i) const { return unit ? 1 : quotient(1, (*this)(i, i)); }

  // By all threads. One warp solves for a strip in its registers. `x` may be `b`.
  INLINE void solve_together(double* x, const double* b) const {
    ROLLED for (int first = 0; first < n; first += kWarp, b = x) {
      const int width = lesser(kWarp, n - first), last = first + width;
      if (thread() < kWarp) {
        const int i = lesser(first + thread(), last - 1);
        const double scale = over(i);
        double own = b[place(i)];
        _Pragma("unroll 8") for (int j = 0; j < width - 1; ++j) {
          const double less =
              fnma((*this)(i, first + j), __shfl_sync(kWholeWarp, own * scale, j), own);
          own = thread() > j ? less : own;
        }
        __syncwarp();
        if (thread() < width) x[place(i)] = own * scale;
      }
      wait();
      if (last == n) return;
      each(n - last, [=](int k) {
        double own = b[place(last + k)];
        PARTLY_UNROLLED for (int j = first; j < last; ++j) own =
            fnma((*this)(last + k, j), x[place(j)], own);
        x[place(last + k)] = own;
      });
      wait();
    }
  }

  INLINE void solve_alone(double* x, const double* b) const {
    ROLLED for (int i = 0; i < n; ++i) {
      double own = b[place(i)];
      for (int j = 0; j < i; ++j) own = fnma((*this)(i, j), x[place(j)], own);
      x[place(i)] = own * over(i);
    }
  }
};

template <int count, int n, int columns, bool by_rows, bool lower, bool unit>
INLINE void triangular_solve(double* x, const double* a, const double* b) {
  const auto triangle = [=](int k) {
    return Triangle<n, by_rows, lower, unit>{a + k / columns * n * n};
  };
  if constexpr (4 * count * columns > n) {
    each(count * columns, [=](int k) { triangle(k).solve_alone(x + k * n, b + k * n); }), wait();
  } else {
    ROLLED for (int k = 0; k < count * columns; ++k) triangle(k).solve_together(x + k * n,
                                                                                b + k * n);
  }
}

}  // namespace engine
