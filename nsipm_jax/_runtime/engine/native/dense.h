// Dense factorisations. Matrices are stored by columns, and a failure gives NaN, as in JAX.
#pragma once

#include <vector>

#include "jacobi.h"
#include "panels.h"

namespace engine {

// Takes the terms of the earlier columns from some rows of column j, which stay in registers.
template <Size rows>
INLINE void reduce_rows(Size n, Size j, Size i, Pack* a) {
  Pack sums[rows];
  UNROLLED for (Size r = 0; r < rows; ++r) sums[r] = a[j * n + i + r];
  for (const Pack* earlier = a; earlier < a + j * n; earlier += n)
    UNROLLED for (Size r = 0; r < rows; ++r) {
      sums[r] = subtract_product(sums[r], earlier[j], earlier[i + r]);
    }
  UNROLLED for (Size r = 0; r < rows; ++r) a[j * n + i + r] = sums[r];
}

inline void reduce_column(Size n, Size j, Pack* a) {
  Size i = j;
  for (; i + 6 <= n; i += 6) reduce_rows<6>(n, j, i, a);
  for (; i + 3 <= n; i += 3) reduce_rows<3>(n, j, i, a);
  for (; i < n; ++i) reduce_rows<1>(n, j, i, a);
}

// These two give a bit for each lane whose matrix is not definite.
inline unsigned cholesky_of(Size n, const Pack* given, Pack* a) {
  unsigned failed = 0;
  copy(n * n, given, a);
  for (Size j = 0; j < n; ++j) {
    Pack* column = a + j * n + j;
    reduce_column(n, j, a);
    failed |= lanes_equal(maximum(*column, 0), 0);
    const Pack root = apply([](Vec x) { return xsimd::sqrt(x); }, *column);
    multiply(n - j, 1 / root, column, column);
    *column = root, clear(j, a + j * n);
  }
  return failed;
}

inline unsigned cholesky_of(Size n, const double* given, double* a) {
  if (n <= Panels<true>::kLargest) {
    Panels<true> panels(n, given);
    return !panels.cholesky() || (panels.copy_to(a), false);
  }
  int order = n, info;
  copy(n * n, given, a), host.dpotrf("L", &order, a, &order, &info);
  for (Size j = 1; j < n; ++j) clear(j, a + j * n);
  return info != 0;
}

template <class T>
void cholesky(Operands o) {
  T* const to = o.array<T>();
  const T* given = o.array<T>();
  const Size count = o.number(), n = o.number();
  in_pieces(o.machine.team, count, count * n * n * (20 + n / 16), 1, [=](Size first, Size last) {
    for (Size at = first * n * n; at < last * n * n; at += n * n)
      for (unsigned failed = cholesky_of(n, given + at, to + at); failed; failed &= failed - 1)
        for (Size i = 0; i < n * n; ++i) lane(to[at + i], __builtin_ctz(failed)) = kNan;
  });
}

// Right-looking, with the panels from LAPACK and the updates shared between threads.
inline void blocked_lu(Team& team, int n, double* a, int* swaps) {
  constexpr int kPanel = 64, kColumns = 96;
  const double one = 1;
  const auto exchange = [=](int first, int last, int from, int to) {
    for (double* column = a + Size(from) * n; column < a + Size(to) * n; column += n)
      for (int i = first; i < last; ++i) std::swap(column[i], column[swaps[i]]);
  };
  const auto factor_panel = [=](int j) {
    int rows = n - j, width = std::min(kPanel, rows), info;
    host.dgetrf(&rows, &width, a + Size(j) * n + j, &n, swaps + j, &info);
    for (int i = j; i < j + width; ++i) swaps[i] += j - 1;
  };
  factor_panel(0);
  for (int j = 0, next = kPanel; next < n; j = next, next += kPanel) {
    // The first task is the next panel, which is factored while the others are updated.
    team.share(1 + (std::max(n - next - kPanel, 0) + kColumns - 1) / kColumns, [=](Size k) {
      const int first = k ? next + kPanel + (k - 1) * kColumns : next;
      const int width = std::min(k ? kColumns : kPanel, n - first);
      double *panel = a + Size(j) * n + j, *block = a + Size(first) * n + j;
      exchange(j, next, first, first + width);
      host.dtrsm("L", "L", "N", "U", &kPanel, &width, &one, panel, &n, block, &n);
      by_blas(width, n - next, kPanel, -1, {block, n, 1}, {panel + kPanel, n, 1}, 1,
              {block + kPanel, n, 1});
      if (k == 0) factor_panel(next);
    });
  }
  team.share((n - 1) / kPanel,
             [=](Size k) { exchange((k + 1) * kPanel, n, k * kPanel, (k + 1) * kPanel); });
}

// The LU factors of a symmetric matrix, by an LDL' with no exchanges, which is half the work. It
// gives up, and puts the matrix back, once the terms that it takes from a row dwarf that row.
inline bool symmetric_lu(Team& team, int n, double* a) {
  constexpr int kPanel = 128, kColumns = 192;
  constexpr double kMostGrowth = 1e4, one = 1;
  const Matrix<double> m{a, 1, n};
  std::vector<double> diagonal(n), room(n), scaled(2 * Size(n) * kPanel + kLanes);
  for (int j = 0; j < n; ++j) {
    diagonal[j] = m(j, j);
    for (int i = 0; i < n; ++i) room[j] = std::max(room[j], kMostGrowth * std::fabs(m(i, j)));
  }
  // Two panels' columns of L D, so that the next is factored while the others are updated.
  const auto LD = [&](int j) {
    return Matrix<double>{scaled.data() + j / kPanel % 2 * Size(n) * kPanel, 1, n};
  };
  bool is_stable = true;
  const auto factor_panel = [&](int first) {
    const int width = std::min(kPanel, n - first), last = first + width, below = n - last;
    for (int j = first; j < last; ++j) {
      for (int k = first; k < j; ++k) subtract(last - j, m(j, k) * m(k, k), &m(j, k), &m(j, j));
      is_stable &= std::fabs(m(j, j)) > 0;
      for (int i = j + 1; i < last; ++i) {
        room[i] -= std::fabs(m(i, j) * m(i, j) / m(j, j));
        m(i, j) /= m(j, j);
      }
    }
    host.dtrsm("R", "L", "T", "U", &below, &width, &one, &m(first, first), &n, &m(last, first), &n);
    for (int j = first; j < last; ++j) {
      double *column = &m(last, j), *kept = &LD(first)(last, j - first);
      copy(below, column, kept);
      multiply(below, 1 / m(j, j), kept, column);
      for (int i = 0; i < below; ++i) room[last + i] -= std::fabs(column[i] * kept[i]);
    }
    is_stable &= std::all_of(room.begin(), room.end(), [](double v) { return v >= 0; });
  };
  // The updates spoil the upper triangle near the diagonal, which is needed to go back.
  const int band = std::max(kPanel, kColumns);
  std::vector<double> upper(Size(n) * band);
  const auto each_in_band = [&](const auto& f) {
    for (int j = 0; j < n; ++j)
      f(std::min(j, band), &m(std::max(j - band, 0), j), &upper[j * band]);
  };
  each_in_band([](Size count, double* entries, double* kept) { copy(count, entries, kept); });
  factor_panel(0);
  for (int j = 0, next = kPanel; next < n && is_stable; j = next, next += kPanel)
    team.share(1 + (std::max(n - next - kPanel, 0) + kColumns - 1) / kColumns, [&](Size k) {
      const int first = k ? next + kPanel + (k - 1) * kColumns : next;
      by_blas(std::min(k ? kColumns : kPanel, n - first), n - first, kPanel, -1,
              {&LD(j)(first, 0), 1, n}, {&m(first, j), n, 1}, 1, {&m(first, first), n, 1});
      if (k == 0) factor_panel(next);
    });
  if (!is_stable)
    each_in_band([](Size count, double* entries, double* kept) { copy(count, kept, entries); });
  team.share((n + 15) / 16, [&](Size k) {
    for (int i = 16 * k; i < n; ++i)
      for (int j = 16 * k; j < i && j < 16 * (k + 1); ++j)
        is_stable ? m(j, i) = m(j, j) * m(i, j) : m(i, j) = m(j, i);
  });
  for (int j = 0; j < n && !is_stable; ++j) m(j, j) = diagonal[j];
  return is_stable;
}

// In the lanes whose key is `wanted`.
template <class T>
INLINE void exchange_where(const T& keys, double wanted, T& a, T& b) {
  const T old = a;
  a = where(keys, wanted, b, old), b = where(keys, wanted, old, b);
}

// These two are LU with row exchanges. Row j was exchanged with row swaps[j].
inline void lu_of(Team&, Size n, const Pack* given, Pack* a, Pack* swaps) {
  if (a != given) copy(n * n, given, a);
  for (Size j = 0; j < n; ++j) {
    Pack *const column = a + j * n, rows = j, largest = size_of(column[j]);
    for (Size i = j + 1; i < n; ++i) {
      const Pack most = apply([](Vec x, Vec y) { return xsimd::select(y > x, y, x); }, largest,
                              size_of(column[i]));
      rows = apply([=](Vec x, Vec y, Vec row) { return xsimd::select(y > x, Vec(i), row); },
                   largest, most, rows);
      largest = most;
    }
    each_distinct(swaps[j] = rows, [=](Size row) {
      for (Size i = 0; row != j && i < n; ++i)
        exchange_where(rows, row, a[i * n + j], a[i * n + row]);
    });
    multiply(n - j - 1, where(column[j], 0, 1, 1 / column[j]), column + j + 1, column + j + 1);
    for (Size i = j + 1; i < n; ++i)
      subtract(n - j - 1, a[i * n + j], column + j + 1, a + i * n + j + 1);
  }
}

inline void lu_of(Team& team, Size n, const double* given, double* a, double* swaps) {
  if (n <= Panels<false>::kLargest) {
    Panels<false> panels(n, given);
    return panels.lu(swaps), panels.copy_to(a);
  }
  std::vector<int> rows(n);
  if (a != given) copy(n * n, given, a);
  blocked_lu(team, n, a, rows.data()), std::copy(rows.begin(), rows.end(), swaps);
}

// The row that each came from.
template <class T>
void order_after(Size n, const T* swaps, T* order) {
  for (Size j = 0; j < n; ++j) order[j] = static_cast<double>(j);
  for (Size j = 0; j < n; ++j)
    each_distinct(swaps[j], [=](Size row) {
      if (row != j) exchange_where(swaps[j], row, order[j], order[row]);
    });
}

// Each result is the factors, the exchanges and the order.
template <class T>
void lu(Operands o) {
  T* to = o.array<T>();
  const T* given = o.array<T>();
  const Size count = o.number(), n = o.number();
  for (Size k = 0; k < count; ++k, to += n * (n + 2)) {
    lu_of(o.machine.team, n, given + k * n * n, to, to + n * n);
    order_after(n, to + n * n, to + n * n + n);
  }
}

// y = A x, where A has at most eight rows. y has room for eight.
INLINE void few_products(Size m, Size n, Matrix<const double> a, Matrix<const double> x,
                         double* y) {
  if (a.down == 1) return by_terms<1>(m, n, x, a.transposed(), y);
  const Size first = x.across < 0 ? n - 1 : 0;
  by_dots(m, n, {&a(0, first), a.down, 1}, &x(0, first), y);
}

INLINE void few_products(Size m, Size n, Matrix<const Pack> a, Matrix<const Pack> x, Pack* y) {
  by_tiles(m, 1, n, a, x.transposed(), Matrix<Pack>{y, 1, 1}, false);
}

// Solves with a triangle whose columns or whose rows are contiguous, for eight unknowns at a time.
// Those stay in registers, and each sum takes the latest of the others last.
template <bool lower, class T>
void substitute(Size n, Matrix<const T> a, bool unit, const T* b, T* x) {
  constexpr Size way = lower ? 1 : -1;
  const Size origin = lower ? 0 : n - 1;
  for (Size done = 0, width; done < n; done += width) {
    width = lower ? std::min(kLanes, n - done) : (n - done - 1) % kLanes + 1;
    const Size start = origin + way * done, first = lower ? done : n - done - width;
    T sums[kLanes], known[kLanes];
    if (done)
      few_products(width, done, {&a(first, origin), a.down, way * a.across}, {x + origin, 0, way},
                   sums);
    UNROLLED for (Size i = 0; i < kLanes; ++i) {
      if (i == width) break;
      const Size row = start + way * i;
      T sum = done ? b[row] - sums[row - first] : b[row];
      UNROLLED for (Size j = 0; j < i; ++j) {
        sum = subtract_product(sum, a(row, start + way * j), known[j]);
      }
      x[row] = known[i] = unit ? sum : sum * (1 / a(row, row));
    }
  }
}

template <class T>
INLINE void substitute(Size n, Matrix<const T> a, bool lower, bool unit, const T* b, T* x) {
  lower ? substitute<true>(n, a, unit, b, x) : substitute<false>(n, a, unit, b, x);
}

// x = (LU)^-1 x, by blocks of columns, so that threads can share a large matrix.
template <class T>
void solve_lu(Team& team, Size n, const T* factors, T* x) {
  constexpr Size kBlock = 256;
  const Matrix<const T> a{factors, 1, n};
  const Size blocks = (n + kBlock - 1) / kBlock;
  for (const bool lower : {true, false})
    for (Size k = 0; k < blocks; ++k) {
      const Size first = (lower ? k : blocks - 1 - k) * kBlock, last = std::min(first + kBlock, n);
      const Size start = lower ? last : 0, rows = lower ? n - last : first;
      substitute<T>(last - first, a.from(first, first), lower, lower, x + first, x + first);
      in_pieces(team, rows, rows * kBlock, 512, [=](Size from, Size to) {
        for (Size j = first; j < last && from < to; ++j)
          subtract(to - from, x[j], &a(start + from, j), x + start + from);
      });
    }
}

template <class T>
void triangular_solve(Operands o) {
  T* x = o.array<T>();
  const T *a = o.array<T>(), *b = o.array<T>();
  const Size count = o.number();
  const int n = o.number(), columns = o.number();
  const bool by_rows = o.number(), lower = o.number(), unit = o.number();
  const auto solve = [=](const T* triangle, const T* given, T* own) {
    substitute<T>(n, {triangle, by_rows ? n : 1, by_rows ? 1 : n}, lower, unit, given, own);
  };
  if (count * columns == 1) return solve(a, b, x);
  copy(count * n * columns, b, x);
  // Many columns of a large triangle are shared out too.
  const Size parts = n < 128 ? 1 : (columns + 63) / 64, work = Size(n) * columns * (8 + n / 8);
  in_pieces(o.machine.team, count * parts, count * work, 1, [=](Size first, Size last) {
    for (Size k = first; k < last; ++k) {
      const Size start = columns * (k % parts) / parts;
      const int width = columns * (k % parts + 1) / parts - start;
      const T* triangle = a + k / parts * n * n;
      T* own = x + (k / parts * columns + start) * n;
      if constexpr (kIsSingle<T>) {
        if (const double one = 1; n > 6 && width > 3) {
          host.dtrsm("L", lower != by_rows ? "L" : "U", by_rows ? "T" : "N", unit ? "U" : "N", &n,
                     &width, &one, triangle, &n, own, &n);
          continue;
        }
      }
      for (Size j = 0; j < width; ++j) solve(triangle, own + j * n, own + j * n);
    }
  });
}

// Matrices that LAPACK takes one at a time, and lane by lane.
template <class T>
class Matrices {
 public:
  explicit Matrices(Operands& o)
      : machine_(o.machine),
        to_(o.array<T>()),
        from_(o.array<T>()),
        count_(o.number()),
        given_(o.number()),
        wanted_(o.number()) {}

  // f(matrix, result) returns LAPACK's `info`, and takes about `work` cycles.
  template <class F>
  void each(Size work, const F& f) const {
    in_pieces(machine_.team, count_, count_ * work, 1, [&](Size first, Size last) {
      std::vector<double> matrix(given_ + kLanes), result(wanted_);  // `copy` reads whole packs
      for (Size j = first; j < last; ++j)
        for (Size k = 0; k < kWidth<T>; ++k) {
          bool is_sound = machine_.lanes.active >> k & 1;
          for (Size i = 0; i < given_; ++i)
            is_sound &= std::isfinite(matrix[i] = lane(from_[j * given_ + i], k));
          is_sound = is_sound && f(matrix.data(), result.data()) == 0;
          for (Size i = 0; i < wanted_; ++i)
            lane(to_[j * wanted_ + i], k) = is_sound ? result[i] : kNan;
        }
    });
  }

  // The eigenvalues of tiny ones. Without a batch, the matrices themselves fill the lanes.
  void by_rotations(Size n, bool has_vectors) const {
    constexpr Size kEach = kLanes / kWidth<T>;
    in_pieces(machine_.team, count_, count_ * n * n * n * 12, kEach, [&](Size first, Size last) {
      for (Size j = first; j < last; j += kEach) {
        const Size count = std::min(kEach, last - j);
        const Jacobi found(n, has_vectors, [&](Size i) {
          Pack entries = 0;
          for (Size k = 0; k < count; ++k)
            reinterpret_cast<T*>(&entries)[k] = from_[(j + k) * given_ + i];
          return entries;
        });
        for (Size i = 0; i < (has_vectors ? wanted_ : n); ++i) {
          const Pack entries = found.result(i);
          for (Size k = 0; k < count; ++k)
            to_[(j + k) * wanted_ + i] = reinterpret_cast<const T*>(&entries)[k];
        }
      }
    });
  }

 private:
  Machine& machine_;
  T* to_;
  const T* from_;
  Size count_, given_, wanted_;
};

// Each result is the eigenvalues, then the vectors if they are wanted.
template <class T>
void eigh(Operands o) {
  const Matrices<T> matrices(o);
  const int n = o.number();
  const bool vectors = o.number();
  if (n <= Jacobi::kLargest) return matrices.by_rotations(n, vectors);
  matrices.each(3000 + Size(n) * n * (100 + n), [=](double* a, double* result) {
    const int reals = 1 + 70 * n + 2 * n * n, integers = 3 + 5 * n;
    double* work = scratch.reserve(reals + integers);
    int info;
    host.dsyevd(vectors ? "V" : "N", "L", &n, a, &n, result, work, &reals,
                reinterpret_cast<int*>(work + reals), &integers, &info);
    if (vectors) copy(Size(n) * n, a, result + n);
    return info;
  });
}

// The same for complex matrices, whose entries are pairs, and always with the vectors.
template <class T>
void hermitian_eigh(Operands o) {
  const Matrices<T> matrices(o);
  const int n = o.number();
  matrices.each(3000 + Size(n) * n * (200 + 4 * n), [=](double* a, double* result) {
    const int pairs = 70 * n + n * n, reals = 1 + 5 * n + 2 * n * n, integers = 3 + 5 * n;
    double *work = scratch.reserve(2 * pairs + reals + integers), *more = work + 2 * pairs;
    int info;
    host.zheevd("V", "L", &n, a, &n, result, work, &pairs, more, &reals,
                reinterpret_cast<int*>(more + reals), &integers, &info);
    copy(2 * Size(n) * n, a, result + n);
    return info;
  });
}

// Each result is the singular values, then U and V' with that many columns and rows.
template <class T>
void svd(Operands o) {
  const Matrices<T> matrices(o);
  const int m = o.number(), n = o.number(), columns = o.number(), rows = o.number();
  const int rank = std::min(m, n), leading = std::max(rows, 1);
  const char* job = columns == 0 ? "N" : columns == m && rows == n ? "A" : "S";
  matrices.each(6000 + Size(m) * n * (200 + rank), [=](double* a, double* result) {
    const int reals = 4 * rank * rank + 72 * (m + n);
    double *work = scratch.reserve(reals + 8 * rank), *u = result + rank;
    int info;
    host.dgesdd(job, &m, &n, a, &m, result, u, &m, u + Size(m) * columns, &leading, work, &reals,
                reinterpret_cast<int*>(work + reals), &info);
    return info;
  });
}

// Each result is Q with that many columns, then R with as many rows.
template <class T>
void qr(Operands o) {
  const Matrices<T> matrices(o);
  const int m = o.number(), n = o.number(), columns = o.number(), rank = std::min(m, n);
  matrices.each(2000 + Size(m) * n * rank, [=](double* a, double* q) {
    const int reals = 64 * std::max(n, columns);
    double *work = scratch.reserve(reals + rank), *r = q + Size(m) * columns;
    int info;
    host.dgeqrf(&m, &n, a, &m, work + reals, work, &reals, &info);
    for (Size j = 0; j < n; ++j)
      for (Size i = 0; i < columns; ++i) r[j * columns + i] = i <= j ? a[j * m + i] : 0;
    copy(Size(m) * rank, a, q);
    host.dorgqr(&m, &columns, &rank, q, &m, work + reals, work, &reals, &info);
    return info;
  });
}

}  // namespace engine
