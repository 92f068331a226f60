// The sparse LDL' with a dense top. _linalg/symbolic.py describes the plan, and
// _linalg/elimination.py computes the same factors in JAX.
#pragma once

#include "dense.h"

namespace engine {

// A term that shrinks a pivot is cut by a margin, so that rounding keeps the sign.
constexpr double kMargin = 8 * std::numeric_limits<double>::epsilon();

INLINE double cut(double term, double floor) { return term * (1 - kMargin * (term * floor > 0)); }
INLINE Pack cut(const Pack& term, const Pack& floor) {
  const auto of = [](Vec t, Vec f) { return xsimd::select(t * f > 0., t * (1 - kMargin), t); };
  return by_parts(of, term, floor);
}

// With the sign of `floor`, and at least its size.
template <class T>
INLINE T safe_pivot(const T& pivot, const T& floor) {
  const auto of = [](Vec p, Vec f) {
    return xsimd::select(xsimd::abs(p) < xsimd::abs(f), f, xsimd::copysign(p, f));
  };
  return apply(of, pivot, floor);
}

struct Plan {
  explicit Plan(Operands& o)
      : n(o.number()),
        sparse(o.number()),
        top(n - sparse),
        walked(o.number()),
        height(o.number()),
        node(o.table()),
        start(o.table()),
        stop(o.table()),
        panel_cols(o.table()) {}

  Size n, sparse, top, walked, height;
  const Word *node, *start, *stop, *panel_cols;
};

// The factors, one after another in one array.
template <class T>
struct Factors {
  Factors(const Plan& plan, T* L)
      : L(L),
        inverse(L + plan.walked),
        panel(inverse + plan.n),
        lu(panel + plan.height * plan.top),
        order(lu + plan.top * plan.top),
        pivots(order + plan.top) {}

  T *L, *inverse, *panel, *lu, *order, *pivots;
};

// The long columns, whose products are gathered by the column that they change.
template <class T>
struct LongColumns {
  static constexpr Word kNone = ~Word(0);
  const Word *row, *col, *start, *nested;
  T *columns, *inverse, *sums;

  // Subtracts from `target` the products of the entry e with those below it, in its column
  // and in all that are nested in it. Returns what to subtract from the target's pivot.
  INLINE T update(Word e, const T& floor, T* __restrict target) const {
    Word k = col[e];
    const Size length = start[k + 1] - e - 1;
    const Word* rows = row + e + 1;
    T change = 0;
    const auto next = [&](T& factor) {
      const T* entry = columns + start[k + 1] - length - 1;
      factor = *entry * inverse[k];
      change += cut(*entry * factor, floor);
      k = nested[k];
      return entry + 1;
    };
    T scale;
    const T* sum = next(scale);
    for (; k != kNone; sum = sums, scale = 1) {
      T f, g = 0, h = 0, l = 0;
      const T *a = next(f), *b = k == kNone ? a : next(g);
      const T *c = k == kNone ? a : next(h), *d = k == kNone ? a : next(l);
      const auto at = [](const T* x, Size i) {
        return load(reinterpret_cast<const double*>(x + i));
      };
      for (Size i = 0; i < length; i += kLanes / kWidth<T>)
        store(reinterpret_cast<double*>(sums + i),
              add_product(add_product(scale * at(sum, i), f, at(a, i)), g, at(b, i)) +
                  add_product(h * at(c, i), l, at(d, i)));
    }
    for (Size i = 0; i < length; ++i)
      target[rows[i]] = subtract_product(target[rows[i]], scale, sum[i]);
    return change;
  }
};

template <class T>
void factor_ldl(Operands o) {
  T* result = o.array<T>();
  const T *entries = o.array<T>(), *diagonal = o.array<T>(), *floors = o.array<T>();
  const Plan plan(o);
  const auto [n, sparse, top, walked, height, node, start, stop, panel_cols] = plan;
  const Factors<T> factors(plan, result);
  const Word *slots = o.table(), *row = o.table(), *col = o.table(), *targets = o.table();
  const Word *nested = o.table(), *heads = o.table(), *bounds = o.table();
  const Size count = o.number(), longest_short = o.number(), filled = start[sparse];
  const bool factors_top = o.number();
  T* columns = workspace.reserve<T>(filled + top * (top + height) + 4 * n + kLanes);
  T *square = columns + filled, *work = square + top * top, *pivots = factors.pivots;
  T *floor = work + n, *inverse = floor + n, *sums = inverse + n, *weighted = sums + n + kLanes;

  clear(filled + top * top + n, columns);
  for (Size j = 0; j < n; ++j) pivots[j] = diagonal[node[j]], floor[j] = floors[node[j]];
  for (Size e = 0; e < count; ++e) columns[slots[e]] += entries[e];

  const LongColumns<T> long_columns{row, col, start, nested, columns, inverse, sums};
  T *next_entry = factors.L, *next_row = factors.panel;
  for (Size j = 0; j < n; ++j) {
    T* target = j < sparse ? work : square + (j - sparse) * top - sparse;
    for (Word u = bounds[j]; u < bounds[j + 1]; ++u)
      pivots[j] -= long_columns.update(heads[u], floor[j], target);
    if (j >= sparse) {
      factors.inverse[node[j]] = 0;
      continue;
    }
    const Size first = start[j], own = stop[j], end = start[j + 1];
    if (bounds[j] < bounds[j + 1])
      for (Size e = first; e < end; ++e) columns[e] += work[row[e]], work[row[e]] = 0;
    const T over_pivot = 1 / safe_pivot(pivots[j], floor[j]);
    factors.inverse[node[j]] = inverse[j] = over_pivot;
    for (Size e = first; e < own; ++e) {
      const T factor = *next_entry++ = columns[e] * over_pivot;
      if (end - first > longest_short) continue;
      pivots[row[e]] -= cut(columns[e] * factor, floor[row[e]]);
      for (Size below = e + 1; below < end; ++below, ++targets)
        columns[*targets] = subtract_product(columns[*targets], factor, columns[below]);
    }
    if (own == end) continue;
    if (end - own == top) {
      copy(top, columns + own, next_row);
    } else {
      clear(top, next_row);
      for (Size e = own; e < end; ++e) next_row[row[e] - sparse] = columns[e];
    }
    multiply(top, over_pivot, next_row, weighted + (next_row - factors.panel));
    next_row += top;
  }
  if (top == 0) return;

  T* lu = factors.lu;
  if (height) {
    product(o.machine.team, top, top, height, Matrix<const T>{factors.panel, 1, top},
            Matrix<const T>{weighted, top, 1}, lu, true);
  } else {
    clear(top * top, lu);
  }
  for (Size first = 0; first < top; first += 16)  // in strips, for the cache
    for (Size i = first; i < top; ++i)
      for (Size j = first; j < i && j < first + 16; ++j)
        lu[i * top + j] = lu[j * top + i] =
            square[i * top + j] + square[j * top + i] - lu[j * top + i];
  for (Size j = 0; j < top; ++j) {
    T& corner = lu[j * top + j];
    const auto margin = [](Vec term, Vec sign) { return xsimd::copysign(kMargin * term, sign); };
    corner = pivots[sparse + j] - corner + apply(margin, corner, floor[sparse + j]);
  }
  if (factors_top) lu_in_place(o.machine.team, top, lu, work, factors.order);
}

template <class T>
void solve_ldl(Operands o) {
  T* x = o.array<T>();
  const T *factors = o.array<T>(), *rhs = o.array<T>();
  const Plan plan(o);
  const auto [n, sparse, top, walked, height, node, start, stop, panel_cols] = plan;
  const Word* rows = o.table();
  const auto [L, inverse, panel, lu, order, pivots] = Factors<const T>(plan, factors);
  T *given = workspace.reserve<T>(2 * top + height), *y = given + top, *along = y + top;

  copy(n, rhs, x);
  Size e = 0;
  for (Size j = 0; j < sparse; ++j) {
    const T known = x[node[j]];
    for (const Size end = e + stop[j] - start[j]; e < end; ++e)
      x[rows[e]] = subtract_product(x[rows[e]], L[e], known);
    x[node[j]] = known * inverse[node[j]];
  }

  clear(top, given);
  for (Size p = 0; p < height; ++p) along[p] = x[panel_cols[p]];
  if (height)
    product(o.machine.team, 1, top, height, Matrix<const T>{along, 1, 1},
            Matrix<const T>{panel, top, 1}, given, false);
  for (Size i = 0; i < top; ++i) given[i] = x[node[sparse + i]] - given[i];
  for (Size i = 0; i < top; ++i)
    for (Size k = 0; k < kWidth<T>; ++k) lane(y[i], k) = lane(given[Size(lane(order[i], k))], k);
  substitute<T>(top, {lu, 1, top}, true, true, y);
  substitute<T>(top, {lu, 1, top}, false, false, y);
  for (Size i = 0; i < top; ++i) x[node[sparse + i]] = y[i];
  if (height)
    product(o.machine.team, 1, height, top, Matrix<const T>{y, 1, 1},
            Matrix<const T>{panel, 1, top}, along, false);
  for (Size p = 0; p < height; ++p) x[panel_cols[p]] -= along[p] * inverse[panel_cols[p]];

  for (Size j = sparse; j--;) {
    T unknown = x[node[j]];
    for (const Size end = e - (stop[j] - start[j]); e > end; --e)
      unknown = subtract_product(unknown, L[e - 1], x[rows[e - 1]]);
    x[node[j]] = unknown;
  }
}

}  // namespace engine
