// Dense factorisations. Matrices are stored by columns, and a failure gives NaN, as in JAX.
#pragma once

#include <vector>

#include "jacobi.h"
#include "products.h"

namespace engine {

constexpr Size kSmall = 40;  // up to this order, a call of LAPACK costs more than it saves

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

inline void reduce_column(Size n, Size j, double* a) {
  for (Size k = 0; k < j; ++k) subtract(n - j, a[k * n + j], a + k * n + j, a + j * n + j);
}

template <class T>
void cholesky_in_place(Size n, T* a) {
  bool failed[kWidth<T>] = {};
  if (kIsSingle<T> && n > kSmall) {
    int order = n, info;
    host.dpotrf("L", &order, &lane(*a, 0), &order, &info);
    failed[0] = info != 0;
  } else {
    for (Size j = 0; j < n; ++j) {
      T* column = a + j * n + j;
      reduce_column(n, j, a);
      for (Size k = 0; k < kWidth<T>; ++k) failed[k] |= lane(*column, k) <= 0;
      const T root = apply([](Vec x) { return xsimd::sqrt(x); }, *column);
      multiply(n - j, 1 / root, column, column);
      *column = root;
    }
  }
  for (Size j = 1; j < n; ++j) clear(j, a + j * n);
  for (Size k = 0; k < kWidth<T>; ++k)
    for (Size i = 0; failed[k] && i < n * n; ++i) lane(a[i], k) = kNan;
}

template <class T>
void cholesky(Operands o) {
  T* a = o.array<T>();
  const T* given = o.array<T>();
  const Size count = o.number(), n = o.number();
  copy(count * n * n, given, a);
  in_pieces(o.machine.team, count, count * n * n * (20 + n / 16), 1, [=](Size first, Size last) {
    for (Size k = first; k < last; ++k) cholesky_in_place(n, a + k * n * n);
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

// LU with row exchanges. Row j was exchanged with row swaps[j], and came from row order[j].
template <class T>
void lu_in_place(Team& team, Size n, T* a, T* swaps, T* order) {
  if (kIsSingle<T> && n > kSmall) {
    std::vector<int> rows(n);
    blocked_lu(team, n, &lane(*a, 0), rows.data());
    std::copy(rows.begin(), rows.end(), &lane(*swaps, 0));
  } else {
    for (Size j = 0; j < n; ++j) {
      T* column = a + j * n;
      for (Size k = 0; k < kWidth<T>; ++k) {
        Size row = j;
        for (Size i = j + 1; i < n; ++i)
          if (std::fabs(lane(column[i], k)) > std::fabs(lane(column[row], k))) row = i;
        lane(swaps[j], k) = row;
        for (Size i = 0; row != j && i < n; ++i)
          std::swap(lane(a[i * n + j], k), lane(a[i * n + row], k));
      }
      const auto invert = [](Vec x) { return xsimd::select(x == 0., Vec(1), 1. / x); };
      multiply(n - j - 1, apply(invert, column[j]), column + j + 1, column + j + 1);
      for (Size i = j + 1; i < n; ++i)
        subtract(n - j - 1, a[i * n + j], column + j + 1, a + i * n + j + 1);
    }
  }
  for (Size j = 0; j < n; ++j) order[j] = static_cast<double>(j);
  for (Size k = 0; k < kWidth<T>; ++k)
    for (Size j = 0; j < n; ++j)
      std::swap(lane(order[j], k), lane(order[Size(lane(swaps[j], k))], k));
}

// Each result is the factors, the exchanges and the order.
template <class T>
void lu(Operands o) {
  T* to = o.array<T>();
  const T* given = o.array<T>();
  const Size count = o.number(), n = o.number();
  for (Size k = 0; k < count; ++k, to += n * (n + 2)) {
    copy(n * n, given + k * n * n, to);
    lu_in_place(o.machine.team, n, to, to + n * n, to + n * n + n);
  }
}

// Solves with a triangle whose columns or whose rows are contiguous.
template <class T>
INLINE void substitute(Size n, Matrix<const T> a, bool lower, bool unit, T* x) {
  for (Size step = 0; step < n; ++step) {
    const Size j = lower ? step : n - 1 - step;
    if (a.down != 1) x[j] -= dot(step, &a(j, lower ? 0 : j + 1), lower ? x : x + j + 1);
    if (!unit) x[j] /= a(j, j);
    if (a.down == 1) subtract(n - 1 - step, x[j], &a(lower ? j + 1 : 0, j), lower ? x + j + 1 : x);
  }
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
      substitute<T>(last - first, a.from(first, first), lower, lower, x + first);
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
      for (Size j = 0; j < width; ++j)
        substitute<T>(n, {triangle, by_rows ? n : 1, by_rows ? 1 : n}, lower, unit, own + j * n);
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
      std::vector<double> matrix(given_), result(wanted_);
      for (Size j = first; j < last; ++j)
        for (Size k = 0; k < kWidth<T>; ++k) {
          bool is_sound = machine_.active >> k & 1;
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
