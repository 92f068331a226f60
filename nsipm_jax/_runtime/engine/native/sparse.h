// The sparse LDL', with a dense trailing block that is called the top. _linalg/supernodes.py
// describes the tables, and _linalg/multifrontal.py factors the same matrices on XLA.
#pragma once

#include <numeric>

#include "dense.h"

namespace engine {

// A term that shrinks a pivot is cut by a margin, so that rounding keeps the sign.
constexpr double kMargin = 8 * std::numeric_limits<double>::epsilon();

constexpr Size kLargeTop = 500;  // as in _linalg/symbolic.py

// With the sign of `floor`, and at least its size.
template <class T>
INLINE T safe_pivot(const T& pivot, const T& floor) {
  return with_sign(maximum(size_of(pivot), size_of(floor)), floor);
}

// Columns that lie `stride` apart, which falls by `shrink` from each to the next.
template <class T>
struct Columns {
  const T* first;
  Size count, stride, shrink;

  // For each r, to[r * gap + i] = the sum of weights[k * rows + r] column_k[i]. It writes on
  // past `length`.
  template <Size rows>
  INLINE void combine(Size length, const T* weights, T* to, Size gap) const {
    constexpr Size kEach = kLanes / kWidth<T>, kPacks = kParts == 1 || rows == 1 ? 2 : 1;
    for (Size i = 0; i < length; i += kPacks * kEach) {
      Pack sums[rows * kPacks];
      UNROLLED for (Pack& sum : sums) sum = 0;
      const T* column = first + i;
      for (Size k = 0; k < count; column += stride - k++ * shrink)
        UNROLLED for (Size e = 0; e < rows * kPacks; ++e) {
          const Pack part = load(reinterpret_cast<const double*>(column + e % kPacks * kEach));
          sums[e] = add_product(sums[e], weights[k * rows + e / kPacks], part);
        }
      UNROLLED for (Size e = 0; e < rows * kPacks; ++e) {
        store(reinterpret_cast<double*>(to + e / kPacks * gap + i + e % kPacks * kEach), sums[e]);
      }
    }
  }

  // weights[k * rows + r] = column_k[r] scales[k].
  template <Size rows>
  INLINE void weigh(const T* scales, T* weights) const {
    const T* column = first;
    for (Size k = 0; k < count; column += stride - k++ * shrink)
      UNROLLED for (Size r = 0; r < rows; ++r) weights[k * rows + r] = column[r] * scales[k];
  }

  Columns from(Size row) const { return {first + row, count, stride, shrink}; }
};

template <class T>
class Ldl {
 public:
  Ldl(Operands& o, T* factors)
      : team(o.machine.team),
        n(o.number()),
        sparse(o.number()),
        top(n - sparse),
        stored(o.number()),
        height(o.number()),
        groups(o.number()),
        supernodes(o.number()),
        longest(o.number() + 3 * kLanes),
        node(o.table()),
        start(o.table()),
        row(o.table()),
        group(o.table()),
        supernode(o.table()),
        panel_cols(o.table()),
        LD(factors),
        panel(LD + stored),
        square(panel + height * top),
        inverse(square + top * top),
        order(inverse + n),
        pivots(order + top) {}

  void factor(Operands& o, const T* entries, const T* diagonal, const T* given_floors) {
    const Word *slots = o.table(), *targets = o.table();
    signed_row = o.table(), panel_row = o.table();
    const Word *updates = o.table(), *bounds = o.table();
    const Size count = o.number();
    const bool factors_top = o.number();
    floors = given_floors;
    weights = workspace.reserve<T>(9 * longest + top * (top + height) + n);
    sums = weights + 4 * longest;
    T *product_of_panel = sums + 4 * longest, *weighted = product_of_panel + top * top;
    place = reinterpret_cast<Word*>(weighted + top * height);

    clear(inverse - LD, LD);
    for (Size j = 0; j < n; ++j) pivots[j] = diagonal[node[j]];
    for (Size e = 0; e < count; ++e) LD[slots[e]] += entries[e];
    factor_thin(targets);
    for (Size s = 0; s <= supernodes; ++s) {
      // The top comes last, as one more supernode.
      const Size first = supernode[s], last = s < supernodes ? supernode[s + 1] : n;
      if (s < supernodes) {
        place[first] = 0;
        for (Size e = start[first]; e < start[first + 1]; ++e) place[row[e]] = 1 + e - start[first];
      } else {
        std::iota(place + sparse, place + n, 0);
      }
      for (const Word* u = updates + 3 * bounds[s]; u < updates + 3 * bounds[s + 1]; u += 3)
        update(first, u[0], u[1], u[2]);
      if (s < supernodes) factor_supernode(first, last);
    }
    if (top) complete_top(product_of_panel, weighted);
    if (!factors_top) return;
    if constexpr (kIsSingle<T>)
      if (top > kLargeTop && symmetric_lu(team, top, square))
        return std::iota(order, order + top, 0);
    lu_in_place(team, top, square, product_of_panel, order);
  }

  void solve(const Word* position, const T* rhs, T* result) {
    T* x = workspace.reserve<T>(n + longest + top + height + kLanes);
    sums = x + n;
    for (Size j = 0; j < n; ++j) x[j] = rhs[node[j]];
    forward(x);
    if (top) solve_top(x, sums + longest);
    backward(x);
    for (Size j = 0; j < n; ++j) result[j] = x[position[j]];
  }

 private:
  static constexpr Word kNone = ~Word(0);

  // The first `width` columns of a supernode, from the row that ends `below` before their ends.
  Columns<T> columns(Size first, Size width, Size below) const {
    return {LD + start[first + 1] - below, width, Size(start[first + 1] - start[first]) - 1, 1};
  }
  T* in_panel(Size j) const { return panel + panel_row[j] * top; }

  // Inverts a finished column's pivot, and takes its terms from the later ones.
  template <class Length>
  INLINE T eliminate(Size j, Size first, Length length) const {
    const T over = inverse[j] = 1 / safe_pivot(pivots[j], floors[node[j]]);
    const T shares[2] = {over, over * (1 - kMargin)};
    for (Size e = first; e < first + length; ++e) {
      T& pivot = pivots[signed_row[e] >> 1];
      pivot = subtract_product(pivot, LD[e] * shares[signed_row[e] & 1], LD[e]);
    }
    return over;
  }

  void factor_thin(const Word* targets) const {
    for (const Word* g = group; g < group + 2 * groups; g += 2)
      with_length(g[1], [&](auto length) {
        for (Size j = g[0], e = start[j]; j < g[2]; ++j, e += length) {
          const T over = eliminate(j, e, length), *column = LD + e;
          for (Size i = 0; i + 1 < length; ++i) {
            const T factor = column[i] * over;
            for (Size below = i + 1; below < length; ++below, ++targets)
              LD[*targets] = subtract_product(LD[*targets], factor, column[below]);
          }
          for (Size i = 0; panel_row[j] != kNone && i < length; ++i)
            subtract(top, column[i] * over, in_panel(j), in_panel(row[e + i]));
        }
      });
  }

  // Subtracts the products of an earlier supernode from `count` columns of a later one, which
  // begins at `first`. They are the earlier one's rows that begin `length` before its end.
  void update(Size first, Size source, Size length, Size count) const {
    const Size from = supernode[source], width = supernode[source + 1] - from;
    const Word* rows = row + start[from + 1] - length;
    const Columns<T> all = columns(from, width, length);
    Word* places = place + n;
    Size own = length;  // of the rows; the later one keeps the others in the panel
    while (panel_row[first] != kNone && rows[own - 1] >= sparse) --own;
    for (Size i = 0; i < own; ++i) places[i] = place[rows[i]];

    const auto some_columns = [&](auto at_once, Size i) {
      constexpr Size kRows = decltype(at_once)::value;
      all.from(i).template weigh<kRows>(inverse + from, weights);
      if (width > 1)
        all.from(i + 1).template combine<kRows>(length - i - 1, weights, sums, longest);
      for (Size r = 0; r < kRows; ++r) {
        const Size j = rows[i + r];
        T* __restrict target =
            j < sparse ? LD + start[j] - (j - first + 1) : square + (j - sparse) * top;
        const T scale = width > 1 ? T(1) : weights[r];
        const T* terms = width > 1 ? sums + r * longest - i - 1 : all.first;
#pragma GCC unroll 4
        for (Size below = i + r + 1; below < own; ++below)
          target[places[below]] = subtract_product(target[places[below]], scale, terms[below]);
        for (Size below = own; below < length; ++below)
          in_panel(j)[rows[below] - sparse] -= scale * terms[below];
      }
      if (panel_row[from] == kNone) return;
      Columns<T>{in_panel(from), width, top, 0}.template combine<kRows>(top, weights, sums,
                                                                        longest);
      for (Size r = 0; r < kRows; ++r) subtract(top, 1, sums + r * longest, in_panel(rows[i + r]));
    };
    Size i = 0;
    for (; i + 4 <= count; i += 4) some_columns(std::integral_constant<Size, 4>(), i);
    for (; i < count; ++i) some_columns(std::integral_constant<Size, 1>(), i);
  }

  void factor_supernode(Size first, Size last) const {
    for (Size j = first; j < last; ++j) {
      const Size length = start[j + 1] - start[j];
      if (const Columns<T> earlier = columns(first, j - first, length + 1); j > first) {
        earlier.template weigh<1>(inverse + first, weights);
        earlier.from(1).template combine<1>(length, weights, sums, 0);
        subtract(length, 1, sums, LD + start[j]);
        if (panel_row[j] != kNone) {
          Columns<T>{in_panel(first), j - first, top, 0}.template combine<1>(top, weights, sums, 0);
          subtract(top, 1, sums, in_panel(j));
        }
      }
      eliminate(j, start[j], length);
    }
  }

  // So far the top has only its part below the diagonal, without the panel's products.
  void complete_top(T* change, T* weighted) const {
    for (Size p = 0; p < height; ++p)
      multiply(top, inverse[panel_cols[p]], panel + p * top, weighted + p * top);
    if (height) {
      product(team, top, top, height, Matrix<const T>{panel, 1, top},
              Matrix<const T>{weighted, top, 1}, change, true);
    }
    for (Size j = 0; j < top; ++j) {
      T *column = square + j * top, corner = height ? change[j * top + j] : 0;
      if (height) subtract(top - j - 1, 1, change + j * top + j + 1, column + j + 1);
      column[j] =
          pivots[sparse + j] - corner + with_sign(kMargin * corner, floors[node[sparse + j]]);
    }
    mirror(top, square);
  }

  void forward(T* __restrict x) const {
    for (const Word* g = group; g < group + 2 * groups; g += 2)
      with_length(g[1], [&](auto length) {
        for (Size j = g[0], e = start[j]; j < g[2]; ++j, e += length) {
          const T known = x[j] *= inverse[j];
          for (Size i = e; i < e + length; ++i)
            x[row[i]] = subtract_product(x[row[i]], LD[i], known);
        }
      });
    for (const Word* s = supernode; s < supernode + supernodes; ++s) {
      const Size first = s[0], last = s[1], length = start[last] - start[last - 1];
      for (Size j = first; j < last; ++j) {
        const T known = x[j] *= inverse[j], *column = LD + start[j] - j - 1;
        for (Size i = j + 1; i < last; ++i) x[i] = subtract_product(x[i], column[i], known);
      }
      const Columns<T> border = columns(first, last - first, length);
      if (border.count > 1) border.template combine<1>(length, x + first, sums, 0);
      const T scale = border.count > 1 ? T(1) : x[first],
              *terms = border.count > 1 ? sums : border.first;
      const Word* rows = row + start[last - 1];
#pragma GCC unroll 4
      for (Size i = 0; i < length; ++i) x[rows[i]] = subtract_product(x[rows[i]], scale, terms[i]);
    }
  }

  void solve_top(T* x, T* given) const {
    T *y = x + sparse, *along = given + top;
    clear(top, given);
    for (Size p = 0; p < height; ++p) along[p] = x[panel_cols[p]];
    if (height)
      product(team, 1, top, height, Matrix<const T>{along, 1, 1}, Matrix<const T>{panel, top, 1},
              given, false);
    for (Size i = 0; i < top; ++i) given[i] = y[i] - given[i];
    for (Size i = 0; i < top; ++i)
      for (Size k = 0; k < kWidth<T>; ++k) lane(y[i], k) = lane(given[Size(lane(order[i], k))], k);
    solve_lu(team, top, square, y);
    if (height)
      product(team, 1, height, top, Matrix<const T>{y, 1, 1}, Matrix<const T>{panel, 1, top}, along,
              false);
    for (Size p = 0; p < height; ++p) x[panel_cols[p]] -= along[p] * inverse[panel_cols[p]];
  }

  void backward(T* __restrict x) const {
    for (const Word* s = supernode + supernodes; s-- > supernode;) {
      const Size first = s[0], last = s[1], length = start[last] - start[last - 1];
      const Word* rows = row + start[last - 1];
#pragma GCC unroll 4
      for (Size i = 0; i < length; ++i) sums[i] = x[rows[i]];
      for (Size j = first; j < last; ++j)
        x[j] -= inverse[j] * dot(length, LD + start[j + 1] - length, sums);
      for (Size j = last - 1; j-- > first;) {
        const T* column = LD + start[j] - j - 1;
        T sum = 0;
        for (Size i = last; --i > j;) sum += column[i] * x[i];
        x[j] -= inverse[j] * sum;
      }
    }
    for (const Word* g = group + 2 * groups; g > group; g -= 2)
      with_length(g[-1], [&](auto length) {
        for (Size j = g[0], e = start[j]; length > 0 && j-- > g[-2];) {
          e -= length;
          T sum = LD[e] * x[row[e]];
          for (Size i = e + 1; i < e + length; ++i) sum = add_product(sum, LD[i], x[row[i]]);
          x[j] = subtract_product(x[j], inverse[j], sum);
        }
      });
  }

  Team& team;
  const Size n, sparse, top, stored, height, groups, supernodes, longest;
  const Word *node, *start, *row, *group, *supernode, *panel_cols;
  T *LD, *panel, *square, *inverse, *order, *pivots;  // the factors, in one array
  const Word *signed_row = nullptr, *panel_row = nullptr;
  const T* floors = nullptr;
  T *weights = nullptr, *sums = nullptr;
  Word* place = nullptr;  // of each row in the supernode at hand
};

template <class T>
void factor_ldl(Operands o) {
  T* factors = o.array<T>();
  const T *entries = o.array<T>(), *diagonal = o.array<T>(), *floors = o.array<T>();
  Ldl<T>(o, factors).factor(o, entries, diagonal, floors);
}

template <class T>
void solve_ldl(Operands o) {
  T *x = o.array<T>(), *factors = o.array<T>();
  const T* rhs = o.array<T>();
  Ldl<T> ldl(o, factors);
  ldl.solve(o.table(), rhs, x);
}

}  // namespace engine
