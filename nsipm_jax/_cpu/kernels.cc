// The sparse LDL', products and dense substitutions on a CPU. Each kernel gives the
// same arrays as its twin in JAX, and symbolic.py describes the plan. XLA's C interface is
// used because its C++ one takes several times as long to compile.

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

namespace {

using Index = uint32_t;
using Size = int64_t;

// The call's arguments or its results, taken in order.
struct Buffers {
  void** next;
  Size left;

  template <class T>
  T* take(Size* size = nullptr, Size* width = nullptr) {
    auto* buffer = static_cast<XLA_FFI_Buffer*>(*next++);
    --left;
    if (size) *size = buffer->dims[0];
    if (width) *width = buffer->dims[1];
    return static_cast<T*>(buffer->data);
  }
};

template <class T>
struct Lapack {
  static inline void (*syrk)(const char*, const char*, int*, int*, T*, T*, int*, T*, T*, int*);
  static inline void (*getrf)(int*, int*, T*, int*, int*, int*);
};

template <class T>
T dot(Size n, const T* a, const T* b) {
  T sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Size i = 0; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

template <class T>
void subtract(Size n, T scale, const T* __restrict x, T* __restrict y) {
#pragma omp simd
  for (Size i = 0; i < n; ++i) y[i] -= scale * x[i];
}

template <class T>
void clear(Size n, T* x) {
  if (n) memset(x, 0, n * sizeof(T));
}

// y = A x, from coordinates.
template <class T>
void multiply(Buffers in, Buffers out) {
  Size count, m;
  const T* values = in.take<T>(&count);
  const Index *rows = in.take<Index>(), *cols = in.take<Index>();
  const T* x = in.take<T>();
  T* y = out.take<T>(&m);
  clear(m, y);
  // Neighbours share a row and would wait for each other, so four runs go side by side.
  const Size run = count / 4;
  for (Size first = 0; first < run; ++first)
    for (Size k = 0, e = first; k < 4; ++k, e += run) y[rows[e]] += values[e] * x[cols[e]];
  for (Size e = 4 * run; e < count; ++e) y[rows[e]] += values[e] * x[cols[e]];
}

// A term that shrinks a pivot is cut by the margin, so that rounding keeps the sign.
template <class T>
T pivot_change(T term, T floor, T margin) {
  return -term * (1 - margin * (term * floor > 0));
}

// The long columns, whose products are gathered by the column that they change.
template <class T>
struct LongColumns {
  static constexpr Index kNone = ~Index(0);
  const Index *row, *col, *start, *nested;
  T *columns, *inverse, *total;
  T margin;

  // Subtract from `target` the products of the entry e with those below it, in its column
  // and in all that are nested in it. Returns the change in the target's pivot.
  T update(Index e, T floor, T* __restrict target) const {
    Index k = col[e];
    const Size length = start[k + 1] - e - 1;
    const Index* rows = row + e + 1;
    T change = 0;
    auto next = [&](T& factor) {
      const T* entry = columns + start[k + 1] - length - 1;
      factor = *entry * inverse[k];
      change += pivot_change(*entry * factor, floor, margin);
      k = nested[k];
      return entry + 1;
    };
    T scale;
    const T* sum = next(scale);
    for (; k != kNone; sum = total, scale = 1) {
      T f, g = 0, h = 0, l = 0;
      const T *a = next(f), *b = k == kNone ? a : next(g);
      const T *c = k == kNone ? a : next(h), *d = k == kNone ? a : next(l);
#pragma omp simd
      for (Size i = 0; i < length; ++i)
        total[i] = scale * sum[i] + (f * a[i] + g * b[i]) + (h * c[i] + l * d[i]);
    }
    for (Size i = 0; i < length; ++i) target[rows[i]] -= scale * sum[i];
    return change;
  }
};

// The upper triangle of panel' D^-1 panel, from a block of `most` rows at a time.
template <class T>
struct Panel {
  Size height;
  int top, most, width;  // the last two are the shape of `block`
  const T *panel, *inverse;
  const Index* nodes;
  T *block, *product;

  void run() {
    clear(Size(top) * top, product);
    clear(Size(most) * width, block);
    top < 4 || top > 300 ? by_blas() : by_tiles();
  }

  T weight(Size p) const { return inverse ? inverse[nodes[p]] : 1; }

  void by_blas() {
    T one = 1;
    for (T sign = -1; sign <= 1; sign += 2) {
      int filled = 0;
      for (Size p = 0; p < height; ++p) {
        if (T square = sign * weight(p); !(square < 0)) keep(p, sqrt(square), filled++);
        if (filled == most || (filled && p == height - 1)) {
          Lapack<T>::syrk("L", "N", &top, &filled, &sign, block, &width, &one, product, &top);
          filled = 0;
        }
      }
    }
  }

  // For a narrow panel, where BLAS spends longer on packing and threads than on products.
  void by_tiles() {
    typedef T Lanes __attribute__((vector_size(32), aligned(4), may_alias));
    constexpr int kLanes = 32 / sizeof(T);
    for (Size first = 0; first < height; first += most) {
      const Size count = height - first < most ? height - first : most;
      for (Size p = 0; p < count; ++p) keep(first + p, weight(first + p), p);
      for (int j = 0; j < top; j += 3 * kLanes)
        for (int i = 0; i < top && i < j + 3 * kLanes; i += 4) {
          const int back = i + 4 > top ? i + 4 - top : 0;  // the last tile overlaps
          Lanes tile[4][3] = {};
          for (Size p = 0; p < count; ++p) {
            const T* left = panel + (first + p) * top + i - back;
            const Lanes* right = reinterpret_cast<const Lanes*>(block + p * width + j);
#pragma GCC unroll 12
            for (int k = 0; k < 12; ++k) tile[k / 3][k % 3] += left[k / 3] * right[k % 3];
          }
          T sums[4][3 * kLanes];
#pragma GCC unroll 12
          for (int k = 0; k < 12; ++k) reinterpret_cast<Lanes*>(sums)[k] = tile[k / 3][k % 3];
          const int length = top - j < 3 * kLanes ? top - j : 3 * kLanes;
          for (int k = back; k < 4; ++k)
            subtract<T>(length, -1, sums[k], product + (i - back + k) * top + j);
        }
    }
  }

  void keep(Size p, T scale, Size place) {
    T* scaled = block + place * width;
#pragma omp simd
    for (Size i = 0; i < top; ++i) scaled[i] = scale * panel[p * top + i];
  }
};

// B'B. For a small B, XLA spends far longer on sharing out the work than on doing it.
template <class T>
void gram(Buffers in, Buffers out) {
  Size m, n, most, width;
  const T* B = in.take<T>(&m, &n);
  T *product = out.take<T>(), *block = out.take<T>(&most, &width);
  Panel<T>{m, int(n), int(most), int(width), B, nullptr, nullptr, block, product}.run();
  for (Size i = 0; i < n; ++i)
    for (Size j = 0; j < i; ++j) product[i * n + j] = product[j * n + i];
}

template <class T>
void factor_dense(int n, T* matrix, int* swaps, int* permutation) {
  int singular;
  Lapack<T>::getrf(&n, &n, matrix, &n, swaps, &singular);
  for (int i = 0; i < n; ++i) permutation[i] = i;
  for (int i = 0; i < n; ++i) {
    const int other = permutation[swaps[i] - 1];
    permutation[swaps[i] - 1] = permutation[i];
    permutation[i] = other;
  }
}

template <class T>
void factor(Buffers in, Buffers out) {
  Size n, sparse, filled, height, walked, top, most, width;
  const T *diagonal = in.take<T>(&n), *floors = in.take<T>(), margin = *in.take<T>();
  const Index *node = in.take<Index>(), *slots = in.take<Index>();
  const Index *row = in.take<Index>(&filled), *col = in.take<Index>();
  const Index *start = in.take<Index>(), *stop = in.take<Index>(&sparse);
  const Index longest_short = *in.take<Index>(), *targets = in.take<Index>();
  const Index *nested = in.take<Index>(), *heads = in.take<Index>(), *bounds = in.take<Index>();
  const Index* panel_cols = in.take<Index>(&height);
  T *L = out.take<T>(&walked), *inverse_by_node = out.take<T>(), *panel = out.take<T>();
  T* lu = out.take<T>(&top);
  int *permutation = out.take<int>(), *swaps = out.take<int>();
  T *block = out.take<T>(&most, &width), *columns = out.take<T>();
  T *square = columns + filled, *work = square + top * top, *pivots = work + n;
  T *floor = pivots + n, *inverse = floor + n, *total = inverse + n;

  clear(filled + top * top + n, columns);
  for (Size j = 0; j < n; ++j) pivots[j] = diagonal[node[j]], floor[j] = floors[node[j]];
  for (Size count; in.left; slots += count) {
    const T* entries = in.take<T>(&count);
    for (Size e = 0; e < count; ++e) columns[slots[e]] += entries[e];
  }

  const LongColumns<T> long_columns{row, col, start, nested, columns, inverse, total, margin};
  T *next_entry = L, *next_row = panel;
  for (Size j = 0; j < n; ++j) {
    T* target = j < sparse ? work : square + (j - sparse) * top - sparse;
    for (Index u = bounds[j]; u < bounds[j + 1]; ++u)
      pivots[j] += long_columns.update(heads[u], floor[j], target);
    if (j >= sparse) {
      inverse_by_node[node[j]] = 0;
      continue;
    }
    const Index first = start[j], own = stop[j], end = start[j + 1];
    if (bounds[j] < bounds[j + 1])
      for (Index e = first; e < end; ++e) columns[e] += work[row[e]], work[row[e]] = 0;
    const T pivot = fabs(pivots[j]) < fabs(floor[j]) ? floor[j] : copysign(pivots[j], floor[j]);
    const T over_pivot = inverse_by_node[node[j]] = inverse[j] = 1 / pivot;
    for (Index e = first; e < own; ++e) {
      const T factor = *next_entry++ = columns[e] * over_pivot;
      if (end - first > longest_short) continue;
      pivots[row[e]] += pivot_change(columns[e] * factor, floor[row[e]], margin);
      for (Index below = e + 1; below < end; ++below) columns[*targets++] -= factor * columns[below];
    }
    if (own == end) continue;
    if (end - own == top) {
      memcpy(next_row, columns + own, top * sizeof(T));
    } else {
      clear(top, next_row);
      for (Index e = own; e < end; ++e) next_row[row[e] - sparse] = columns[e];
    }
    next_row += top;
  }
  clear(L + walked - next_entry, next_entry);
  if (top == 0) return;

  Panel<T>{height, int(top), int(most), int(width), panel, inverse_by_node, panel_cols, block, lu}
      .run();
  for (Size first = 0; first < top; first += 32)  // in strips, for the cache
    for (Size i = first; i < top; ++i)
      for (Size j = first; j < i && j < first + 32; ++j)
        lu[i * top + j] = lu[j * top + i] =
            square[i * top + j] + square[j * top + i] - lu[j * top + i];
  for (Size j = 0; j < top; ++j) {
    T& corner = lu[j * top + j];
    corner = pivots[sparse + j] - corner + copysign(margin * corner, floor[sparse + j]);
  }
  factor_dense(top, lu, swaps, permutation);
}

// Dense factors are stored by columns.
template <class T>
void substitute(Size n, const T* lu, const int* permutation, const T* rhs, T* x) {
  for (Size i = 0; i < n; ++i) x[i] = rhs[permutation[i]];
  for (Size j = 0; j < n; ++j) subtract(n - j - 1, x[j], lu + j * n + j + 1, x + j + 1);
  for (Size j = n; j--;) subtract(j, x[j] /= lu[j * n + j], lu + j * n, x);
}

template <class T>
void solve_lu(Buffers in, Buffers out) {
  Size n;
  const T *rhs = in.take<T>(&n), *lu = in.take<T>();
  substitute(n, lu, in.take<int>(), rhs, out.take<T>());
}

template <class T>
void solve_cholesky(Buffers in, Buffers out) {
  Size n;
  const T *rhs = in.take<T>(&n), *L = in.take<T>();
  T* x = out.take<T>();
  memcpy(x, rhs, n * sizeof(T));
  for (Size j = 0; j < n; ++j)
    subtract(n - j - 1, x[j] /= L[j * n + j], L + j * n + j + 1, x + j + 1);
  for (Size j = n; j--;)
    x[j] = (x[j] - dot(n - j - 1, L + j * n + j + 1, x + j + 1)) / L[j * n + j];
}

template <class T>
void solve(Buffers in, Buffers out) {
  Size n, sparse, height, top;
  const T* rhs = in.take<T>(&n);
  const Index *node = in.take<Index>(), *start = in.take<Index>(), *stop = in.take<Index>(&sparse);
  const Index *rows = in.take<Index>(), *panel_cols = in.take<Index>(&height);
  const T *L = in.take<T>(), *inverse = in.take<T>(), *panel = in.take<T>(), *lu = in.take<T>(&top);
  const int* permutation = in.take<int>();
  T *x = out.take<T>(), *given = out.take<T>(), *y = given + top;

  memcpy(x, rhs, n * sizeof(T));
  Size e = 0;
  for (Size j = 0; j < sparse; ++j) {
    const T known = x[node[j]];
    for (const Size end = e + stop[j] - start[j]; e < end; ++e) x[rows[e]] -= L[e] * known;
    x[node[j]] = known * inverse[node[j]];
  }
  for (Size i = 0; i < top; ++i) given[i] = x[node[sparse + i]];
  for (Size p = 0; p < height; ++p) subtract(top, x[panel_cols[p]], panel + p * top, given);

  substitute(top, lu, permutation, given, y);
  for (Size i = 0; i < top; ++i) x[node[sparse + i]] = y[i];
  for (Size p = height; p--;)
    x[panel_cols[p]] -= dot(top, panel + p * top, y) * inverse[panel_cols[p]];
  for (Size j = sparse; j--;) {
    T unknown = x[node[j]];
    for (const Size end = e - (stop[j] - start[j]); e > end; --e)
      unknown -= L[e - 1] * x[rows[e - 1]];
    x[node[j]] = unknown;
  }
}

using Kernel = void (*)(Buffers, Buffers);

// Answers XLA's question about the version, or runs in the precision of the first argument.
XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, Kernel in_float, Kernel in_double) {
  if (auto* query = frame->extension_start; query && query->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(query)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
    return nullptr;
  }
  const bool wide = static_cast<XLA_FFI_Buffer*>(*frame->args.args)->dtype == XLA_FFI_DataType_F64;
  (wide ? in_double : in_float)({frame->args.args, frame->args.size},
                                {frame->rets.rets, frame->rets.size});
  return nullptr;
}

}  // namespace

#define EXPORT(kernel)                                                 \
  extern "C" XLA_FFI_Error* nsipm_##kernel(XLA_FFI_CallFrame* frame) { \
    return handle(frame, kernel<float>, kernel<double>);               \
  }

EXPORT(multiply)
EXPORT(gram)
EXPORT(factor)
EXPORT(solve)
EXPORT(solve_lu)
EXPORT(solve_cholesky)

extern "C" void nsipm_link(decltype(Lapack<float>::syrk) ssyrk,
                           decltype(Lapack<float>::getrf) sgetrf,
                           decltype(Lapack<double>::syrk) dsyrk,
                           decltype(Lapack<double>::getrf) dgetrf) {
  Lapack<float>::syrk = ssyrk, Lapack<float>::getrf = sgetrf;
  Lapack<double>::syrk = dsyrk, Lapack<double>::getrf = dgetrf;
}
